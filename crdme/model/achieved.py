"""Compares a reaction's k_on with the constant that its pair achieves in the particle model.

The particle model is the continuous one that the lattice approximates: molecules diffuse, and a
pair at the distance r reacts at the rate β(r), its kernel. In a volume the achieved constant is
k_on unless the partners are very short-lived. In two dimensions k_on is the constant of a
well-mixed system, and slow partners achieve much less, by any method that follows them.

A step is one direction of a reaction, and is known by its `number` in `resolved.steps`. Its
`measured_constant` is its k_on, if one was given, and its `constant` is the well-mixed one. A
kernel's `mass` is ∫β at a rate of 1, and its `strength` is its rate over D, the pair's relative
diffusion constant. `step.before` lists its reactants, and `step.reaction` numbers its reaction,
whose `directions` are its one or two steps, with one of two reactants first.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from crdme.model.chemistry.steps import Step
from crdme.model.description import format_quantity, format_with_molar, length_power
from crdme.model.resolved import ResolvedModel
from lattice.rates.kernels import Kernel

FAR_FROM_K_ON = 1.33
"""A run warns if a pair's true constant is off its k_on by more than this factor, either way. That
is past the precision with which most constants are measured."""

SQUARE_RADIUS = 0.2697
"""A small absorber that drains a square of side L takes up molecules as fast as one around which
their concentration is held at the distance of this × L."""

_MOST_LISTED = 3  # sentences of one kind that a run gives in full
# A pair in 2D whose ∫β / D is below this is not examined. Its partners would have to come from a
# million radii away for diffusion to slow it by FAR_FROM_K_ON.
_WEAK = 0.15


class Achieved(NamedTuple):
    """Holds the true constant of one step of a pair."""

    step: int  # its index in `resolved.steps`
    constant: float
    loss_rate: float  # κ: the rate at which the two stop being a reactive pair; 0 if they last


def k_on_sentences(resolved: ResolvedModel, found: Iterable[Achieved]) -> list[str]:
    """Return a sentence for each of these constants that is far from a given k_on, slowest first.

    A constant above k_on counts only if short lives cause it. Otherwise it is that of some region
    with its own diffusion or energy, which the user chose.
    """
    far = []
    for achieved in found:
        step = resolved.steps[achieved.step]
        # A reverse step has a measured constant too, but the user's k_on is the first direction's.
        if step.measured_constant and achieved.step == resolved.directions(step.reaction)[0]:
            ratio = achieved.constant / step.measured_constant
            if ratio < 1 / FAR_FROM_K_ON or (ratio > FAR_FROM_K_ON and achieved.loss_rate):
                far.append((ratio, achieved))
    return shortened([_sentence(resolved, achieved, ratio) for ratio, achieved in sorted(far)])


def shortened(sentences: list[str]) -> list[str]:
    """Return a short list of warnings as it is. Cut a longer one to its first, with a count."""
    if len(sentences) <= _MOST_LISTED:
        return sentences
    return [f"{sentences[0]}. {len(sentences) - 1:,} more steps are like it; check lists them"]


def warn_of_slow_pairs(resolved: ResolvedModel, mean_field: bool = False) -> None:
    """Warn of each pair in two dimensions that achieves far less than its k_on.

    This needs no mesh. It is for the methods that do not correct their rates for a mesh, and so do
    not find the achieved constants on the way. With `mean_field`, the warning adds that the rate
    equations ignore the slowing.
    """
    ignored = ". The mean field leaves this out, and runs at k_on" if mean_field else ""
    for sentence in k_on_sentences(resolved, _achieved_in_two_dimensions(resolved)):
        warnings.warn(sentence + ignored, stacklevel=3)


def partner_distance(resolved: ResolvedModel, step: Step, area: float) -> float:
    """Return how far a long-lived partner typically travels to a step's reaction, in 2D.

    The `area` is shared out equally among the starting molecules of the commoner reactant, and each
    is taken to drain a square of its share.
    """
    count = max(1.0, *(resolved.amounts[resolved.species_index[n]] for n in step.reactants))
    return SQUARE_RADIUS * math.sqrt(area / count)


def _achieved_in_two_dimensions(resolved: ResolvedModel) -> Iterator[Achieved]:
    """Yield the true constant of each k_on in 2D that diffusion may slow.

    That is in a 2D model or within a membrane. Diffusion constants by region are not considered.
    """
    if resolved.well_mixed:
        return
    for numbers in resolved.steps_by_reactants.values():
        for number in numbers:
            step = resolved.steps[number]
            kernel = step.kernel  # a radius of 0 is that of the kernel that acts within one voxel
            if not (step.measured_constant and len(step.before) == 2 and kernel and kernel.radius):
                continue
            if kernel.dim != 2 or not (diffusion := step.relative_diffusion(resolved.diffusion)):
                continue
            # Sum, by kernel, all the pair's steps that act wherever this one does, itself included.
            strengths: dict[Kernel, float] = {kernel: 0.0}
            for other in (resolved.steps[n] for n in numbers):
                competes = other.rate and other.region in (None, step.region)
                if competes and other.kernel and other.kernel.radius:
                    strength = other.rate / diffusion
                    strengths[other.kernel] = strengths.get(other.kernel, 0.0) + strength
            if sum(shape.mass * strength for shape, strength in strengths.items()) > _WEAK:
                yield _solve(resolved, number, strengths, diffusion)


def _solve(
    resolved: ResolvedModel, number: int, strengths: dict[Kernel, float], diffusion: float
) -> Achieved:
    """Return a step's achieved constant, from the steady density of one partner around the other.

    `strengths` holds every kernel by which the pair reacts, the step's own first. `diffusion` is D.
    """
    from lattice.rates.matching import slowing

    step = resolved.steps[number]
    # `screening` says how fast the partners' turnover refills the hole that reactions leave.
    screening, loss_rate = resolved.lifetimes.memory(step, diffusion, {})
    area = (
        resolved.area(step.membrane) if resolved.dim == 3 and step.membrane else resolved.volume()
    )
    first, second = sorted(step.reactants)
    excluded = resolved.exclusions.get((first, second), 0.0)  # the nearest that they can come
    far = partner_distance(resolved, step, area)
    slowed = slowing(tuple(strengths), list(strengths.values()), excluded, screening, far)
    return Achieved(number, step.constant * float(slowed[0]), loss_rate)


def _sentence(resolved: ResolvedModel, achieved: Achieved, ratio: float) -> str:
    """Say what constant a pair really achieves, which is `ratio` times its k_on, and why."""
    step, rounded = resolved.steps[achieved.step], float(f"{achieved.constant:.3g}")
    sentence = (
        f"reactions[{step.reaction}] ({step.label}): the pair achieves about "
        f"{format_with_molar(resolved, rounded, length_power(resolved, step), -1)}, "
        f"{ratio:.2g} of its k_on, on any mesh. "
    )
    if ratio > 1:
        life = format_quantity(resolved, float(f"{1 / achieved.loss_rate:.2g}"), 0, 1)
        return sentence + f"k_on is for partners that last, and these are replaced after {life}"
    if step.kernel and step.kernel.dim == 2:
        return sentence + (
            "In two dimensions k_on is the constant at well-mixed levels, and diffusion does not "
            "keep up with it. If k_on was measured in place, raise it, the radius or the diffusion"
        )
    return sentence + (
        "Slower diffusion in some region, or the reverse reaction, takes more of its diffusion "
        "limit than k_on allows for. Give a larger radius"
    )
