"""A model's own account of itself, with units."""

import math
from typing import Any

from crdme.model import constants
from crdme.model.quantities import AVOGADRO
from crdme.model.scheme import Scheme
from crdme.model.steps import Step
from crdme.sheet import Sheet
from lattice.rates.kernels import Kind


def amount(scheme: Scheme, value: Any, length: int, time: int) -> str:
    """A value, or one per axis, with its unit."""
    text = " × ".join(f"{x:.6g}" for x in (value if hasattr(value, "__len__") else [value]))
    unit = scheme.scope.unit(length, time) if length or time else ""
    return f"{text} {unit.removeprefix('1')}".strip()


def _with_molar(scheme: Scheme, value: float, length: int, time: int) -> str:
    """A rate constant or K_d, also as a chemist writes it."""
    text = amount(scheme, value, length, time)
    if scheme.scope.style == "bare" or scheme.dim != 3 or not length:
        return text
    per_molar = (scheme.scope.size(3, 0) * 1e3 * AVOGADRO) ** (length // 3)
    value *= per_molar * scheme.scope.size(0, time)
    return f"{text} = {value:.4g} {'/M' if length > 0 else 'M'}{'/s' * bool(time)}"


def sum_text(weights: dict[str, int]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight)} ' * (abs(weight) != 1)}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(terms).removeprefix("+ ")


def _constants(scheme: Scheme, step: Step) -> tuple[str, str]:
    """Microscopic, and as measured in a dilute solution."""
    powers = scheme.dim * (len(step.before) - 1), -1
    first = scheme.steps[scheme.directions(step.reaction)[0]]
    slowing = first.measured(scheme.diffusion) / first.constant if first.constant else 1.0
    measured = _with_molar(scheme, step.constant * slowing, *powers)
    if step.kernel is None or len(step.before) < 2:
        return amount(scheme, step.rate, *powers), measured
    own = {Kind.BALL: 0, Kind.GAUSSIAN: 3}.get(step.kernel.kind, scheme.dim)
    limited = " (reaction-limited)" * constants.reaction_limited(step.kernel)
    return amount(scheme, step.rate, own, -1), measured + limited


def constants_table(scheme: Scheme) -> list[list[str]]:
    rows = [["step", "kernel", "microscopic", "macroscopic", "K_d"]]
    for number, reaction in enumerate(scheme.source.reactions):
        steps, kd = [scheme.steps[n] for n in scheme.directions(number)], scheme.kd(number)
        kernel: str = reaction.kernel.type if reaction.kernel else ""
        if radius := getattr(reaction.kernel, "radius", None):
            kernel += f", {amount(scheme, radius, 1, 0)}"
        kernel += f", walls {reaction.walls}" * (reaction.walls != "reject")
        if reaction.unbinding_radius:
            kernel += f", unbinds at {amount(scheme, reaction.unbinding_radius, 1, 0)}"
        power = scheme.dim * (len(steps[0].after) - len(steps[0].before))
        constant = "" if math.isnan(kd) else _with_molar(scheme, kd, power, 0)
        for step in steps:
            label = step.label + f" in {step.region}" * bool(step.region)
            rows.append([label, kernel, *_constants(scheme, step), constant])
            kernel = constant = ""
    return rows


def species_table(scheme: Scheme) -> list[list[str]]:
    return [["name", "diffusion", "initial", "region"]] + [
        [
            name,
            amount(scheme, scheme.diffusion[name], 2, -1),
            f"{count:,}",
            scheme.homes[name] or "",
        ]
        for name, count in zip(scheme.species, scheme.initial)
    ]


def describe_model(scheme: Scheme) -> Sheet:
    domain = f"{scheme.dim}D {scheme.source.domain.shape}"
    lines = [f"{domain} within {amount(scheme, scheme.high - scheme.low, 1, 0)}"]
    if {face for pair in scheme.faces for face in pair} != {"reflect"}:
        lines.append("faces: " + ", ".join("/".join(dict.fromkeys(pair)) for pair in scheme.faces))
    lines += [f"region {name}: {shape.shape}" for name, shape in scheme.source.regions.items()]
    parameters = [f"{name} = {value}" for name, value in scheme.source.parameters.items()]
    sheet = Sheet().lines("Domain", lines).lines("Parameters", parameters)
    return sheet.table("Species", species_table(scheme)).table("Reactions", constants_table(scheme))
