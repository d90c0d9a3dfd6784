"""The report of what a mesh makes of one pair's rate constant, and two cases in closed form.

A step is one direction of a reaction, and its kernel is its pair's reaction rate as a function of
their separation. Its `rate` scales that kernel, and its `constant` is its rate constant if it were
well mixed. Its `macroscopic_constant` is the measured k_on if one was given (`given_by_k_on`).
Otherwise it is `constant` as slowed by diffusion, but only for a pair that meets in 3D by a kernel
that is not local. For any other pair it is `constant` itself.

The particle model is the same reaction in continuous space. A step is matched if its rate is scaled
so that the mesh gives that model's constant.
"""

import math
from dataclasses import dataclass

from crdme.model.resolved import ResolvedModel


@dataclass(frozen=True)
class MeshConstant:
    """Holds the rate constant of a step with two reactants, for dilute partners far from walls.

    `asked` is the nominal constant. A *true* constant is the one at which pairs do react, and the
    particle model's is `achieved`. That can differ from `asked`: diffusion slows a pair in 2D too,
    and short-lived partners react faster, as their turnover refills the depleted zone around each.
    The mesh's true constant is `achieved` × `meshed` / `asked`. In a well-mixed box, and for a
    local kernel, the particle model is not solved, and `achieved` is taken to be `asked`.

    Where the constant differs from place to place in the volume, the report is for the place where
    diffusion limits it most, among those with no match if there are any. On a membrane it is a mean
    over the cells near the 90th centile of the step's rate over the pair's diffusion constant.
    """

    step: int  # its index in the resolved model
    asked: float  # the step's `macroscopic_constant`; but see `well_mixed_constant`
    meshed: float  # `asked`, times the mesh's true constant over the particle model's
    matched: bool  # whether its rate was scaled
    note: str = ""  # why there is no match, or what the match leaves out
    failed: bool = False  # it was to be matched, and is not, or the match cannot be trusted
    achieved: float = math.nan  # the particle model's true constant; by default, `asked`
    loss_rate: float = 0.0  # κ: the rate at which either partner is lost, as by decay; 0 if never

    def __post_init__(self) -> None:
        """Fill in the default of `achieved`."""
        if math.isnan(self.achieved):
            object.__setattr__(self, "achieved", self.asked)

    @property
    def error(self) -> float:
        """Return the relative error that the mesh makes in the constant.

        It is negative if the mesh is too slow.
        """
        if not self.asked:
            return math.inf if self.meshed else 0.0
        return self.meshed / self.asked - 1


def well_mixed_constant(resolved: ResolvedModel, number: int) -> MeshConstant:
    """Report on a step, by its number, in a well-mixed box, where no diffusion slows its kernel.

    A kernel that was fitted to a k_on in 3D allows for that slowing, unless it is local, so in the
    box it is faster than was asked. `asked` is the k_on if there is one, and otherwise the
    well-mixed constant. `meshed` is always the well-mixed one.
    """
    step = resolved.steps[number]
    asked = step.macroscopic_constant(resolved.diffusion) if step.given_by_k_on else step.constant
    note = ""
    if asked != step.constant:
        note = 'A well-mixed box has no diffusion to slow the kernel. Use type = "local" there'
    return MeshConstant(number, asked, step.constant, False, note)


def local_constant(
    resolved: ResolvedModel, number: int, diffusion: float, resistance: float
) -> MeshConstant:
    """Report on a step, by its number, whose kernel is local: its pair reacts only in one cell.

    As in the classic RDME, the mesh slows the kernel's rate k to k_h, where 1 / k_h = 1 / k + G(0)
    / D. `diffusion` is the pair's relative D, and `resistance` is G(0), the lattice's Green's
    function at its source. That grows without bound as the voxel's width h falls. In 2D it is
    measured against the distance from which partners come, so it can be negative on a very coarse
    mesh, and is then taken as 0. `meshed` is `constant` × k_h / k, and is 0 if D is.

    Here k is `step.rate`, which is `constant`, or twice that for A + A.
    """
    step = resolved.steps[number]
    total = diffusion + step.rate * max(resistance, 0)
    note = "A local kernel loses its reactions as h falls. Use a larger h, or a Doi kernel"
    meshed = step.constant * diffusion / total if total else 0.0
    return MeshConstant(number, step.constant, meshed, False, note)
