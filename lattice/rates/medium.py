"""What one species feels from place to place: a potential, a diffusion constant and a drift.

U is the potential in kT, exp(−U) its Boltzmann factor, and D the diffusion constant. Points are
arrays over (point, axis). A shape's `depth` is the distance to its boundary, positive inside, and
need be exact only out to the distance `reach`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from lattice.shapes.solids import Array, Shape

LOWEST = -300.0  # the least U allowed; the product of two Boltzmann factors must not overflow
WIDEST = 300.0  # the widest range of U allowed within one voxel, for the same reason
# This stands for D = 0. Formulas that divide by D then still hold, and for a drift they give the
# limit in which molecules hop only downstream.
STILL = 1e-40


@dataclass(frozen=True, eq=False)
class Medium:
    """The potential, diffusion constant and drift of one species, as functions of position.

    Attributes
    ----------
    diffusion
        D wherever no layer holds the point.
    smooth
        The smooth part of the potential U in kT, as a function of points (n, dim).
    steps
        Shapes, each with an energy that is added to U inside it.
    layers
        Shapes, each with the D inside it. The last that holds a point decides.
    drift
        The velocity, as a function of points (n, dim).
    """

    diffusion: float
    smooth: Callable[[Array], Array] | None = None
    steps: tuple[tuple[Shape, float], ...] = ()
    layers: tuple[tuple[Shape, float], ...] = ()
    drift: Callable[[Array], Array] | None = None

    @property
    def shapes(self) -> list[Shape]:
        """The shapes of the steps, followed by those of the layers."""
        return [shape for shape, _ in self.steps + self.layers]

    @property
    def has_potential(self) -> bool:
        """Whether U has any term, even one that is zero."""
        return self.smooth is not None or bool(self.steps)

    def potential_alone(self) -> "Medium":
        """Return the medium without its diffusion and drift, and so without their shapes."""
        return Medium(0.0, self.smooth, self.steps)

    def insides(self, points: Array, reach: float) -> list[NDArray[np.bool_]]:
        """Return, for each of `shapes`, a mask of the points that it holds."""
        return [shape.depth(points, reach) >= 0 for shape in self.shapes]

    def energy(self, points: Array, insides: list[NDArray[np.bool_]]) -> Array:
        """Return U at some points, given which of them each of `shapes` holds.

        Refuses a potential that is not finite, or whose Boltzmann factor would overflow.
        """
        energy = np.zeros(len(points))
        with np.errstate(all="ignore"):
            if self.smooth is not None and len(points):
                energy += self.smooth(points)
            for inside, (_, step) in zip(insides, self.steps):
                np.add(energy, step, out=energy, where=inside)
        if (bad := ~(np.isfinite(energy) & (energy >= LOWEST))).any():
            value, where = energy[bad][0], place(points[bad][0])
            if not np.isfinite(value):
                raise Refusal(
                    f"the potential is {value} at {where}. It must be finite wherever the species "
                    "lives; to keep the species out of a place, give it a region"
                )
            raise Refusal(
                f"the potential is {value:.4g} kT at {where}, where exp(−U) overflows. It must "
                f"stay above {LOWEST:g} kT: check its unit, or add a constant"
            )
        return energy

    def diffusivity(self, count: int, insides: list[NDArray[np.bool_]]) -> Array:
        """Return D at `count` points, given which of them each of `shapes` holds.

        It is never below `STILL`.
        """
        values = np.full(count, float(self.diffusion))
        for inside, (_, value) in zip(insides[len(self.steps) :], self.layers):
            values[inside] = value
        return np.maximum(values, STILL)


def check_spread(spread: Array, centres: Array) -> None:
    """Refuse a potential whose range within a voxel, `spread`, is too wide for floating point.

    `centres` has a point in the voxel for each entry of `spread`, for the message.
    """
    if len(spread) and spread.max() > WIDEST:
        raise Refusal(
            f"the potential changes by {spread.max():.4g} kT within the voxel at "
            f"{place(centres[spread.argmax()])}, so exp(−U) overflows; the limit is {WIDEST:g} kT. "
            "Check its unit, or use a gentler potential or a smaller h"
        )


def check_floor(least: float) -> None:
    """Refuse a potential whose lowest value is so high that exp(−U) underflows everywhere."""
    if least > -LOWEST:
        raise Refusal(
            f"the potential is at least {least:.4g} kT everywhere, so exp(−U) underflows. It must "
            f"fall below {-LOWEST:g} kT somewhere: check its unit, or subtract a constant"
        )


def place(point: Array) -> str:
    """Format a point for a message."""
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ")"
