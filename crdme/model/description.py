"""Summarizes a model for people, and formats its quantities with their units.

The arguments `length` and `time` are the powers in a quantity's unit: 2 and -1 for a diffusion
constant. A step is one direction of a reaction, and its kernel says how fast a pair reacts at each
distance. A bath is a species held at a uniform concentration, and a reservoir is a concentration
held at the domain's absorbing faces. A level is either concentration. A table is a list of rows
of text.

A model's `scope.style` is "bare" if it has no units, and `scope.size(length, time)` is the size in
metres and seconds of its unit for those powers. `resolved.source` holds its tables, and
`resolved.directions(n)` the numbers of a reaction's steps, with one of two reactants first. A
step's `before` lists its reactants. Its `rate` is the microscopic one, and its `constant` is the
mass-action constant when well mixed, which diffusion does not slow.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from crdme.model.chemistry import constants
from crdme.model.chemistry.drafts import KERNEL_SHAPES
from crdme.model.chemistry.steps import Step
from crdme.model.parsing.quantities import AVOGADRO
from crdme.model.resolved import ResolvedModel
from crdme.model.schema import reaction_types
from crdme.model.schema.species import FACE_NAMES
from crdme.report import Report
from lattice.rates.kernels import KernelShape

MOST_ROWS = 40
"""The species, reactions or parameters that a summary lists unless all are asked for: a screen."""

_KERNEL_NAMES = {shape: name for name, shape in KERNEL_SHAPES.items()}
_MOST_EVENTS = 10  # that are listed
_LONGEST_TEXT = 70  # characters of an observable's sum, or of a display name, that are shown


def format_quantity(
    resolved: ResolvedModel, value: float | Iterable[float], length: int, time: int
) -> str:
    """Format a value, or one per axis, with the unit for these powers of length and time."""
    values = value if isinstance(value, Iterable) else [value]
    text = " × ".join(f"{x:.6g}" for x in values)
    unit = resolved.scope.unit(length, time) if length or time else ""
    return f"{text} {unit.removeprefix('1')}".strip()  # "5 /s", and not "5 1/s"


def format_with_molar(resolved: ResolvedModel, value: float, length: int, time: int) -> str:
    """Format a rate constant or a concentration, and add it in molar units where those apply.

    They apply in a 3D model with units, to a volume or its inverse. `time` must then be 0 or -1.
    """
    text = format_quantity(resolved, value, length, time)
    if resolved.scope.style == "bare" or resolved.dim != 3 or abs(length) != 3:
        return text
    # The molecules in the model's unit of volume at 1 M. A cubic metre is 1e3 litres.
    molecules_at_molar = resolved.scope.size(3, 0) * 1e3 * AVOGADRO
    value *= molecules_at_molar ** (length // 3) * resolved.scope.size(0, time)
    return f"{text} = {value:.4g} {'/M' if length > 0 else 'M'}{'/s' if time else ''}"


def format_sum(weights: Mapping[str, int]) -> str:
    """Format a weighted sum of species, such as "A + 2 C - B", with negative terms last."""
    terms = []
    for name, weight in sorted(weights.items(), key=lambda term: term[1] < 0):
        term = name if abs(weight) == 1 else f"{abs(weight)} {name}"
        terms.append(f"{'-' if weight < 0 else '+'} {term}")
    return " ".join(terms).removeprefix("+ ")


def length_power(resolved: ResolvedModel, step: Step) -> int:
    """Return the power of length in a step's mass-action constant."""
    if step.anywhere:  # its products appear far from its one reactant, so its rate is per molecule
        return 0
    return reaction_types.length_power(
        step.reactants, resolved.dim, step.membrane is not None, resolved.membrane_by_species
    )


def describe_model(resolved: ResolvedModel, most: int | None = MOST_ROWS) -> Report:
    """Summarize a model. Each list stops after `most` entries, unless that is None."""
    source = resolved.source
    parameters = [f"{name} = {value}" for name, value in source.parameters.items()]
    report = Report().lines("Domain", _domain_lines(resolved))
    report.lines("Parameters", parameters[:most])
    report.table("Species", species_table(resolved, most))
    report.lines("Observables", observable_lines(resolved))
    report.table("Reactions", constants_table(resolved, most))
    report.lines("Events", event_lines(resolved))
    lists = {"parameters": parameters, "species": source.species, "reactions": source.reactions}
    hidden = [
        f"{len(items) - most:,} more {key}"
        for key, items in lists.items()
        if most is not None and len(items) > most
    ]
    advice = 'print(f"{model:all}") lists them'
    return report.lines("Not shown", [f"{', '.join(hidden)}; {advice}"] if hidden else [])


def _domain_lines(resolved: ResolvedModel) -> list[str]:
    """Describe the domain, its faces, its regions and its membranes."""
    size = format_quantity(resolved, resolved.high - resolved.low, 1, 0)
    lines = [f"{resolved.dim}D {resolved.source.domain.shape} within {size}"]
    if {face for pair in resolved.faces for face in pair} != {"reflect"}:
        # An axis is given one word, or "low/high" if its two faces differ.
        axes = ("/".join(dict.fromkeys(pair)) for pair in resolved.faces)
        lines.append("faces: " + ", ".join(axes))
    lines += [f"region {name}: {shape.shape}" for name, shape in resolved.source.regions.items()]
    for name, (of, within) in resolved.membranes.items():
        part = f", within {within}" if within else ""
        lines.append(f"membrane {name}: of {of or 'the domain'}{part}")
    return lines


def species_table(resolved: ResolvedModel, most: int | None = None) -> list[list[str]]:
    """Tabulate the first `most` species, or all, under a row of headings."""
    rows = [["name", "diffusion", "initial", "region", "membrane", "also"]]
    for name, display_name, count in zip(
        resolved.species[:most], resolved.display_names, resolved.amounts
    ):
        membrane = resolved.membrane_by_species[name]
        diffusion = format_quantity(resolved, resolved.diffusion[name], 2, -1)
        # A count is shown in whole molecules, unless it is below one or too long to read.
        initial = f"{math.floor(count + 0.5):,}" if 1 <= count < 1e12 else f"{count:.3g}"
        also = [] if display_name == name else [_shortened(display_name)]
        if name in resolved.baths:
            power = 1 - resolved.dim if membrane else -resolved.dim  # per area, or per volume
            level = format_with_molar(resolved, resolved.baths[name], power, 0)
            diffusion, initial = "", f"constant, {level}"
        if field := resolved.transport_fields.get(name):
            for region, constant in field.region_diffusion:
                diffusion += f"; {format_quantity(resolved, constant, 2, -1)} in {region}"
            also += [f"{energy:g} kT in {region}" for region, energy in field.region_energies]
            if field.smooth_potential:
                also.append("a smooth potential")
            if field.drift:
                also.append("drift")
        if name in resolved.reservoirs:
            also.append(_reservoir_text(resolved, name))
        region = resolved.region_by_species[name] or ""
        rows.append([name, diffusion, initial, region, membrane or "", "; ".join(also)])
    return rows


def _reservoir_text(resolved: ResolvedModel, species: str) -> str:
    """Describe a species' reservoir: its one level, or that of each absorbing face."""
    power = 1 - resolved.dim if resolved.membrane_by_species[species] else -resolved.dim
    if species not in resolved.uneven_reservoirs:
        return f"reservoir {format_with_molar(resolved, resolved.reservoirs[species], power, 0)}"
    faces = zip(FACE_NAMES, np.ravel(resolved.faces), resolved.reservoir_levels[species].flat)
    return "reservoir " + ", ".join(
        f"{format_with_molar(resolved, level, power, 0)} at {face}"
        for face, boundary, level in faces
        if boundary == "absorb"
    )


def observable_lines(resolved: ResolvedModel) -> list[str]:
    """Describe each observable in one line."""
    return [
        f"{name} = {_shortened(observable.sum)}"
        + (f", in {observable.region}" if observable.region else "")
        for name, observable in resolved.observables.items()
    ]


def _shortened(text: str) -> str:
    """Cut a long text down to what fits on a line."""
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."


def constants_table(resolved: ResolvedModel, most: int | None = None) -> list[list[str]]:
    """Tabulate the steps of the first `most` reactions, or of all, under a row of headings."""
    rows = [["step", "kernel", "microscopic", "macroscopic", "K_d"]]
    for number, reaction in enumerate(resolved.source.reactions[:most]):
        steps = [resolved.steps[n] for n in resolved.directions(number)]
        kernel = ""
        if shape := steps[0].kernel:
            kernel = _KERNEL_NAMES[shape.kind]
            if shape.radius:
                kernel += f", {format_quantity(resolved, shape.radius, 1, 0)}"
        # `walls` says what becomes of an unbinding that would put a product outside.
        if reaction.walls != "reject":  # which is the default
            kernel += f", walls {reaction.walls}"
        if reaction.unbinding_radius:
            kernel += f", unbinds at {format_quantity(resolved, reaction.unbinding_radius, 1, 0)}"
        # K_d is the second step's constant over the first's, and NaN for a one-way reaction.
        power = length_power(resolved, steps[-1]) - length_power(resolved, steps[0])
        kd = resolved.kd(number)
        kd_text = "" if math.isnan(kd) else format_with_molar(resolved, kd, power, 0)
        for step in steps:
            rows.append([_placed_label(step), kernel, *_constant_texts(resolved, step), kd_text])
            kernel = kd_text = ""  # they are shown once for a reaction
    return rows


def _placed_label(step: Step) -> str:
    """Return a step's equation, with where it happens."""
    label = step.label
    if step.membrane:
        label += f" at {step.membrane}"
    if step.region:
        label += f" in {step.region}"
    return f"{label}, to anywhere" if step.anywhere else label


def _constant_texts(resolved: ResolvedModel, step: Step) -> tuple[str, str]:
    """Format a step's microscopic rate, and its constant as measured in a dilute solution."""
    length = length_power(resolved, step)
    first = resolved.steps[resolved.directions(step.reaction)[0]]  # the pair's, if there is one
    slowing = 1.0  # the measured constant over the well-mixed one
    if 0 < first.constant < math.inf:  # diffusion slows both directions alike
        slowing = first.macroscopic_constant(resolved.diffusion) / first.constant
    measured = format_with_molar(resolved, step.constant * slowing, length, -1)
    if step.kernel is None or len(step.before) < 2:
        return format_quantity(resolved, step.rate, length, -1), measured
    if constants.reaction_limited(step.kernel):
        measured += " (reaction-limited)"
    # A Doi (BALL) rate is in 1/time, a Gaussian's in length³/time, and any other in volume/time.
    length = {KernelShape.BALL: 0, KernelShape.GAUSSIAN: 3}.get(step.kernel.kind, step.kernel.dim)
    return format_quantity(resolved, step.rate, length, -1), measured


def event_lines(resolved: ResolvedModel) -> list[str]:
    """Describe the first few changes that events make, one to a line."""
    lines = []
    for change in resolved.timeline[:_MOST_EVENTS]:
        actions = ["set rates"] if change.resolved else []  # the model under its new rates, or None
        if change.convert:
            species, product, region, fraction = change.convert
            place = f" in {region}" if region else ""
            actions.append(f"convert {fraction:g} of {species} -> {product or 0}{place}")
        actions += [f"add {start.amount:,.6g} {start.species}" for start in change.add]
        time = format_quantity(resolved, change.time, 0, 1)
        lines.append(f"at {time}: {', '.join(actions) or 'no change'}")
    if len(resolved.timeline) > _MOST_EVENTS:
        lines.append(f"and {len(resolved.timeline) - _MOST_EVENTS:,} more")
    return lines
