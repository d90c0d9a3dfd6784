"""A model's own account of itself, with units."""

import math
from typing import Any

from crdme.model import constants, forms
from crdme.model.quantities import AVOGADRO
from crdme.model.scheme import Scheme
from crdme.model.steps import Step
from crdme.sheet import Sheet
from lattice.rates.kernels import Kind

_KERNELS = {
    Kind.LOCAL: "local",
    Kind.BALL: "doi",
    Kind.GAUSSIAN: "gaussian",
    Kind.SPHERE: "contact",
}
_MOST_EVENTS = 10  # that are listed


def amount(scheme: Scheme, value: Any, length: int, time: int) -> str:
    """A value, or one per axis, with its unit."""
    text = " × ".join(f"{x:.6g}" for x in (value if hasattr(value, "__len__") else [value]))
    unit = scheme.scope.unit(length, time) if length or time else ""
    return f"{text} {unit.removeprefix('1')}".strip()


def with_molar(scheme: Scheme, value: float, length: int, time: int) -> str:
    """A rate constant or K_d, also as a chemist writes it."""
    text = amount(scheme, value, length, time)
    if scheme.scope.style == "bare" or scheme.dim != 3 or abs(length) != 3:
        return text
    per_molar = (scheme.scope.size(3, 0) * 1e3 * AVOGADRO) ** (length // 3)
    value *= per_molar * scheme.scope.size(0, time)
    return f"{text} = {value:.4g} {'/M' if length > 0 else 'M'}{'/s' * bool(time)}"


def sum_text(weights: dict[str, int]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight)} ' * (abs(weight) != 1)}{name}"
        for name, weight in sorted(weights.items(), key=lambda term: term[1] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")


def length_power(scheme: Scheme, step: Step) -> int:
    """Of a step's mass-action constant."""
    at_membrane = step.membrane is not None
    return forms.length_power(step.reactants, scheme.dim, at_membrane, scheme.membrane_of)


def _constants(scheme: Scheme, step: Step) -> tuple[str, str]:
    """Microscopic, and as measured in a dilute solution."""
    powers = length_power(scheme, step), -1
    first = scheme.steps[scheme.directions(step.reaction)[0]]
    finite = 0 < first.constant < math.inf
    slowing = first.measured(scheme.diffusion) / first.constant if finite else 1.0
    measured = with_molar(scheme, step.constant * slowing, *powers)
    if step.kernel is None or len(step.before) < 2:
        return amount(scheme, step.rate, *powers), measured
    own = {Kind.BALL: 0, Kind.GAUSSIAN: 3}.get(step.kernel.kind, step.kernel.dim)
    limited = " (reaction-limited)" * constants.reaction_limited(step.kernel)
    return amount(scheme, step.rate, own, -1), measured + limited


def constants_table(scheme: Scheme) -> list[list[str]]:
    rows = [["step", "kernel", "microscopic", "macroscopic", "K_d"]]
    for number, reaction in enumerate(scheme.source.reactions):
        steps, kd = [scheme.steps[n] for n in scheme.directions(number)], scheme.kd(number)
        shape = steps[0].kernel
        kernel = _KERNELS[shape.kind] if shape else ""
        if shape and shape.radius:
            kernel += f", {amount(scheme, shape.radius, 1, 0)}"
        kernel += f", walls {reaction.walls}" * (reaction.walls != "reject")
        if reaction.unbinding_radius:
            kernel += f", unbinds at {amount(scheme, reaction.unbinding_radius, 1, 0)}"
        power = length_power(scheme, steps[-1]) - length_power(scheme, steps[0])
        constant = "" if math.isnan(kd) else with_molar(scheme, kd, power, 0)
        for step in steps:
            label = step.label + f" at {step.membrane}" * bool(step.membrane)
            label += f" in {step.region}" * bool(step.region)
            rows.append([label, kernel, *_constants(scheme, step), constant])
            kernel = constant = ""
    return rows


def species_table(scheme: Scheme) -> list[list[str]]:
    rows = [["name", "diffusion", "initial", "region", "membrane", "also"]]
    for name, count in zip(scheme.species, scheme.amounts):
        diffusion, also = amount(scheme, scheme.diffusion[name], 2, -1), []
        initial = f"{math.floor(count + 0.5):,}" if 1 <= count < 1e12 else f"{count:.3g}"
        if name in scheme.baths:
            power = bool(scheme.membrane_of[name]) - scheme.dim
            diffusion, initial = "", "constant, " + with_molar(scheme, scheme.baths[name], power, 0)
        if own := scheme.landscapes.get(name):
            diffusion += "".join(f"; {amount(scheme, d, 2, -1)} in {r}" for r, d in own.diffusion)
            also += [f"{energy:g} kT in {region}" for region, energy in own.steps]
            also += ["a smooth potential"] * bool(own.smooth) + ["drift"] * bool(own.drift)
        if name in scheme.reservoirs:
            also.append(f"reservoir {with_molar(scheme, scheme.reservoirs[name], -scheme.dim, 0)}")
        places = scheme.homes[name] or "", scheme.membrane_of[name] or ""
        rows.append([name, diffusion, initial, *places, "; ".join(also)])
    return rows


def event_lines(scheme: Scheme) -> list[str]:
    lines = []
    for change in scheme.timeline[:_MOST_EVENTS]:
        acts = ["set rates"] * bool(change.scheme)
        if own := change.convert:
            place = f" in {own.region}" * bool(own.region)
            acts.append(f"convert {own.fraction:g} of {own.species} -> {own.product or 0}{place}")
        acts += [f"add {start.amount:,.6g} {start.species}" for start in change.add]
        lines.append(f"at {amount(scheme, change.time, 0, 1)}: {', '.join(acts) or 'no change'}")
    rest = len(scheme.timeline) - _MOST_EVENTS
    return lines + [f"and {rest:,} more"] * (rest > 0)


def describe_model(scheme: Scheme) -> Sheet:
    domain = f"{scheme.dim}D {scheme.source.domain.shape}"
    lines = [f"{domain} within {amount(scheme, scheme.high - scheme.low, 1, 0)}"]
    if {face for pair in scheme.faces for face in pair} != {"reflect"}:
        lines.append("faces: " + ", ".join("/".join(dict.fromkeys(pair)) for pair in scheme.faces))
    lines += [f"region {name}: {shape.shape}" for name, shape in scheme.source.regions.items()]
    for name, (of, within) in scheme.membranes.items():
        lines.append(
            f"membrane {name}: of {of or 'the domain'}" + f", within {within}" * bool(within)
        )
    parameters = [f"{name} = {value}" for name, value in scheme.source.parameters.items()]
    sheet = Sheet().lines("Domain", lines).lines("Parameters", parameters)
    sheet.table("Species", species_table(scheme)).table("Reactions", constants_table(scheme))
    return sheet.lines("Events", event_lines(scheme))
