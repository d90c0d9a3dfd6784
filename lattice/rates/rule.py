"""The geometric conditions under which one direction of a reaction may happen.

A step is such a direction. Its kernel is a pair's reaction rate as a function of x − y, and its
site, γ x + (1 − γ) y, is where it happens; `placement.lines` lists the pairs (probability, γ). A
space is the domain (0) or a region, by its number in the mesh. The stencil is the table of the
kernel's integrals between whole voxels.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from lattice.rates.kernels import Kernel, Placement


class WallRule(IntEnum):
    """What becomes of an event that would put a molecule beyond a wall."""

    REJECT = 0  # an event with a point outside does not happen
    REFLECT = 1  # x and y are mirrored in the box's walls
    UNIFORM = 2  # rates are divided by the share of the site voxel's events that stay inside


class Spot(IntEnum):
    """The three points of an event: the positions x and y of its pair, and the site between."""

    X = 0
    Y = 1
    SITE = 2


@dataclass(frozen=True)
class Rule:
    """Where a step's events can happen, whatever its species and its rate.

    Every event has three points, x, y and the site. With no kernel they coincide. A contact
    rule picks the three voxels from the stencil, and then an independent point in each.
    """

    kernel: Kernel | None = None  # by which x − y is distributed
    placement: Placement = field(default_factory=Placement)
    walls: WallRule = WallRule.REJECT
    spaces: tuple[tuple[int, ...], ...] = ((), (), ())  # per `Spot`, those that must hold it
    region: int = -1  # a further space that must hold the site, or -1 for none
    sight: bool = False  # whether the site must be in the domain, and in sight of both x and y
    contact: bool = False  # whether the partners exclude each other within the radius

    @property
    def arms(self) -> tuple[float, float]:
        """The farthest that x, and y, can be from the site along any axis.

        A kernel's `reach` is the most that x and y can be apart along an axis. x is (1 − γ) of
        their separation from the site, and y is γ of it.
        """
        reach = self.kernel.reach if self.kernel else 0.0
        gammas = [gamma for _, gamma in self.placement.lines]
        return (1 - min(gammas)) * reach, max(gammas) * reach
