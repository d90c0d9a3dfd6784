"""Says what the mesh and the particle model make of each pair's rate constant, and warns.

The particle model is the same reaction in continuous space. A step, one direction of a reaction, is
matched if its rate is scaled so that the mesh gives that model's constant. ∫β is the integral of a
pair's rate over its separation: the well-mixed constant.

k_on is a measured rate constant that the user gave. D is a pair's relative diffusion constant. A
report is a `MeshConstant`. Its `asked` is the constant that was asked for, `error` the relative
error that the mesh makes in it, and `achieved` the particle model's true constant, for partners
that stop being reactive at its `loss_rate`. It has `failed` if it was to be matched and could not
be, or if its match cannot be trusted; its `note` then says why. It is `matched` if its rate was
scaled, and its `step` is an index into the model's steps.
"""

import warnings
from collections.abc import Collection
from typing import Protocol, cast

from crdme.discrete.matching.mesh_constant import MeshConstant
from crdme.discrete.matching.pairs import kernel_of
from crdme.discrete.matching.volume import binds_in_volume, volume_constants
from crdme.discrete.meshed import MeshedModel
from crdme.errors import refusals
from crdme.model.achieved import Achieved, k_on_sentences, shortened
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel

TOLERANCE = 0.05
"""A run warns if the mesh changes a rate constant by more than this share."""


class _HasMembranePairs(Protocol):
    """Describes a discretization, which builds the pairs at its membranes itself."""

    def membrane_constants(self) -> list[MeshConstant]:
        """Return a report on each pair's step at a membrane."""


def constants(system: MeshedModel) -> list[MeshConstant]:
    """Return a report on each step of two reactants that has a rate, in the order of the steps."""
    with refusals():
        found = [*volume_constants(system), *cast(_HasMembranePairs, system).membrane_constants()]
    return sorted(found, key=lambda constant: constant.step)


def mismatches(system: MeshedModel, steps: Collection[int] | None = None) -> list[str]:
    """Return a sentence for each constant that the mesh gets wrong, or that is far from its k_on.

    `steps` limits that to the steps of these numbers. Those on the mesh come first, from the worst.
    If there are many of either kind, only the first few are given in full.
    """
    resolved = system.resolved
    numbers = set(range(len(resolved.steps)) if steps is None else steps)
    if not any(_may_be_off(system, resolved.steps[number]) for number in numbers):
        return []
    found = [constant for constant in constants(system) if constant.step in numbers]
    on_mesh = [c for c in found if c.failed or abs(c.error) > TOLERANCE]
    on_mesh.sort(key=lambda constant: -abs(constant.error))
    achieved = (Achieved(c.step, c.achieved, c.loss_rate) for c in found)
    return [
        *shortened([_mesh_sentence(resolved, constant) for constant in on_mesh]),
        *k_on_sentences(resolved, achieved),
    ]


def warn(system: MeshedModel, steps: Collection[int] | None = None) -> None:
    """Give each of `mismatches` as a warning."""
    for sentence in mismatches(system, steps):
        warnings.warn(sentence, stacklevel=3)


def _mesh_sentence(resolved: ResolvedModel, constant: MeshConstant) -> str:
    """Say how the mesh changes a constant, and what would help."""
    step = resolved.steps[constant.step]
    sentence = f"reactions[{step.reaction}] ({step.label}): "
    # A match that cannot be trusted gives its own figure in its note.
    if constant.asked and constant.error and not (constant.matched and constant.failed):
        # The particle model's constant is k_on only in 3D, and for partners that last.
        is_k_on = step.given_by_k_on and kernel_of(step).dim == 3 and not constant.loss_rate
        reference = "k_on" if is_k_on else "the particle model's"
        sentence += (
            f"on this mesh the rate constant is {1 + constant.error:.3g} times {reference}. "
        )
    if constant.note:
        return sentence + constant.note
    return sentence + (
        "Use a smaller h" if constant.matched else 'Use rates = "matched", or a smaller h'
    )


def _may_be_off(system: MeshedModel, step: Step) -> bool:
    """Return whether a step may need a report, by a quick test that solves nothing.

    Far from the diffusion limit, a pair's constant is ∫β on any mesh. Diffusion changes it by about
    ∫β × resistance / D, so a pair is passed over if that is below half the tolerance. Pairs at a
    membrane, in contact, or in a model with potentials, drifts or D by region are never passed
    over.
    """
    resolved = system.resolved
    # A step binds in the volume if it has two reactants, no membrane, and a rate above 0.
    if not binds_in_volume(step):
        return step.membrane is not None and len(step.before) == 2
    if step.contact or resolved.transport_fields:
        return True
    pair = (resolved.steps[n] for n in resolved.steps_by_reactants[tuple(sorted(step.reactants))])
    # This is ∫β for all the ways in which the pair reacts. `orderings` is 2 for A + A, and else 1.
    total = sum(other.constant * other.orderings for other in pair)
    # A local kernel has the radius 0, and acts within one voxel.
    length = kernel_of(step).radius or system.grid.h.min()
    resistance = 0.3 / length if resolved.dim == 3 else 2.0  # times D: more than any mesh has
    return total * resistance >= step.relative_diffusion(resolved.diffusion) * TOLERANCE / 2
