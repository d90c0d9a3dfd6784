"""Warnings of fields that cannot be trusted, for the hybrid method.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. The user names the fields in the option `continuous`. A *step* is one
direction of a reaction. The *pilot* is a rough solution of the mean field.

k_on is a pair's macroscopic constant, which diffusion has slowed below the integral of its kernel.
D is the sum of the pair's diffusion constants, and h is the voxel's width. A step *takes the mesh
rate* if it runs at the rate that it has in an exact run, and not at k_on.

A step's `constant` is its well-mixed one, from the kernel's integral. `terms.slowing` is the factor
that brings that down to k_on if the reaction was given by one, and is otherwise 1. A step has the
role FIELD if all its species are fields. A kernel's `dim` is below 3 in a plane or on a membrane.
`pilot.counts` is over (time, species).
"""

import math
from collections.abc import Iterable, Iterator

from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.hybrid.encounters import field_and_molecule, resistance
from crdme.hybrid.pilot import Pilot
from crdme.hybrid.roles import Role, changed_species, role_of, takes_mesh_rate
from crdme.hybrid.split import macroscopic_factor
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field import terms

_FEW = 100  # molecules, whose own noise would be 10%
_NOTICEABLE = 0.05  # a relative error in a rate
_MOST_LISTED = 8  # names in one message; a longer list is cut, if that saves at least three


def listing(items: Iterable[str]) -> str:
    """Return some names with commas between them, or the first few and a count of the rest."""
    names = list(items)
    if len(names) > _MOST_LISTED + 2:
        return f"{', '.join(names[:_MOST_LISTED])} and {len(names) - _MOST_LISTED:,} more"
    return ", ".join(names)


def few_molecules(system: Discretization, fields: set[str], pilot: Pilot) -> Iterator[str]:
    """Yield a sentence on the fields that hold few molecules, if there are any."""
    means = zip(system.resolved.species, pilot.counts.mean(axis=0))
    few = [f"{name} (about {n:.2g})" for name, n in means if name in fields and 0 < n < _FEW]
    if few:
        yield (
            f"continuous: too few molecules for a field: {listing(few)}. A field has no noise of "
            "its own, and that of so few would be over 10%. If it matters, leave them out of "
            "continuous, so that they are sampled"
        )


def fast_binding(system: Discretization, fields: set[str]) -> Iterator[str]:
    """Yield a sentence on the fields that molecules bind too fast, if there are any.

    When a sampled step releases a molecule into a field, it is spread over its cell. It then binds
    again with a chance of about k_on / (4 D h). k_on allows for such returns already, so they are
    counted twice, and that chance is the relative error in the rates.
    """
    chances: dict[str, float] = {}
    for model, _, step in _pair_steps(system.resolved):
        pair = field_and_molecule(step, fields)
        if pair is None or takes_mesh_rate(model, step, fields):
            continue
        field, molecule = pair
        used_up, _ = changed_species(step)
        if field in used_up:
            diffusion = model.diffusion[field] + model.diffusion[molecule]
            k_on = step.macroscopic_constant(model.diffusion)
            # The resistance is about 1 / (4 D h) in 3D, and has other forms in fewer dimensions.
            chance = k_on * resistance(system, field, molecule, diffusion)
            chances[field] = max(chances.get(field, 0.0), chance)
    if found := _noticeable(chances):
        yield (
            f"continuous: molecules bind these fields so fast that one molecule's return matters: "
            f"{found}. That is about how far the rates of binding and release may be off. Leave "
            "them out of continuous, so that they are sampled, or use a larger h"
        )


def unslowed_pairs(system: Discretization, fields: set[str]) -> Iterator[str]:
    """Yield a sentence on the pairs of fields that diffusion would slow, if there are any.

    Two fields react at k_on, or at their kernel's integral. A real pair achieves less than that
    integral in a volume, and in two dimensions less than k_on too.
    """
    excesses: dict[str, float] = {}  # by pair, the relative excess of the constant that is used
    achieved: dict[int, float] = {}  # by step number, a real pair's constant; found when needed
    for model, number, step in _pair_steps(system.resolved):
        if role_of(step, fields) != Role.FIELD:
            continue
        used = step.constant * terms.slowing(model, step)
        real = step.macroscopic_constant(model.diffusion)
        diffusion = sum(model.diffusion[name] for name in step.reactants)
        # `matching.constants` knows only the starting rates, which are `system.resolved`.
        planar = step.kernel is not None and step.kernel.dim < 3 and model is system.resolved
        if planar and used > _NOTICEABLE * diffusion:  # a slower pair is not worth the work
            achieved = achieved or {c.step: c.achieved for c in matching.constants(system)}
            real = achieved.get(number, real)
        if real:
            name = " + ".join(step.reactants)
            excesses[name] = max(excesses.get(name, 0.0), used / real - 1)
    if found := _noticeable(excesses):
        yield (
            f"continuous: diffusion does not slow a pair of fields, so these react faster than in "
            f"an exact run: {found}. Leave them out of continuous, so that they are sampled; or, "
            "in a volume, give their reactions by k_on"
        )


def unslowed_unbindings(system: Discretization, fields: set[str]) -> Iterator[str]:
    """Yield a sentence for each unbinding that is not slowed as its binding is, so that K_d is off.

    It is the mean field's check, given the factors that the hybrid method puts on bindings.
    """

    def factor_of(model: ResolvedModel, binding: Step) -> float:
        """Return the factor by which a binding is slowed, beyond what an exact run does to it."""
        if takes_mesh_rate(model, binding, fields):
            return 1.0
        if role_of(binding, fields) == Role.FIELD:
            return terms.slowing(model, binding)
        return macroscopic_factor(model, binding)

    return terms.unslowed_unbindings(system.resolved, factor_of, "the hybrid method")


def _pair_steps(model: ResolvedModel) -> Iterator[tuple[ResolvedModel, int, Step]]:
    """Yield (model, step number, step) for each step of two reactants with a positive, finite rate.

    The models are the given one, and each version of it whose rates a timed event has set.
    """
    # A change's `resolved` is None if it sets no rates.
    revisions = [change.resolved for change in model.timeline if change.resolved]
    for revision in dict.fromkeys([model, *revisions]):
        for number, step in enumerate(revision.steps):
            if len(step.reactants) == 2 and 0 < step.rate < math.inf:
                yield revision, number, step


def _noticeable(errors: dict[str, float]) -> str:
    """Return text that lists the names whose relative errors are noticeable; "" if none is."""
    return listing(
        f"{name} (by {error:.0%})" if error < 1 else f"{name} (by over 100%)"
        for name, error in errors.items()
        if error > _NOTICEABLE
    )
