"""What one species feels from place to place: a potential, a diffusion constant and a drift."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from lattice.shapes.solids import Array, Shape

LOWEST = -300.0  # kT; the product of two Boltzmann factors must be a float
WIDEST = 300.0  # kT, within one voxel
STILL = 1e-40  # stands for D = 0, so that a drift has its upwind limit


@dataclass(frozen=True, eq=False)
class Medium:
    """U = `smooth` + Σ the steps' energies. The last of `layers` that holds a point gives its D."""

    diffusion: float
    smooth: Callable[[Array], Array] | None = None
    steps: tuple[tuple[Shape, float], ...] = ()
    layers: tuple[tuple[Shape, float], ...] = ()
    drift: Callable[[Array], Array] | None = None

    @property
    def shapes(self) -> list[Shape]:
        """Those of the steps, then those of the layers."""
        return [shape for shape, _ in self.steps + self.layers]

    @property
    def has_potential(self) -> bool:
        return self.smooth is not None or bool(self.steps)

    def insides(self, points: Array, reach: float) -> list[NDArray[np.bool_]]:
        return [shape.depth(points, reach) >= 0 for shape in self.shapes]

    def energy(self, points: Array, insides: list[NDArray[np.bool_]]) -> Array:
        """U, given whether each of `shapes` holds each point."""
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
        values = np.full(count, float(self.diffusion))
        for inside, (_, value) in zip(insides[len(self.steps) :], self.layers):
            values[inside] = value
        return np.maximum(values, STILL)


def check_spread(spread: Array, centres: Array) -> None:
    """`spread` is the range of U within each of the voxels at `centres`."""
    if len(spread) and spread.max() > WIDEST:
        raise Refusal(
            f"the potential changes by {spread.max():.4g} kT within the voxel at "
            f"{place(centres[spread.argmax()])}, so exp(−U) overflows; the limit is {WIDEST:g} kT. "
            "Check its unit, or use a gentler potential or a smaller h"
        )


def check_floor(least: float) -> None:
    if least > -LOWEST:
        raise Refusal(
            f"the potential is at least {least:.4g} kT everywhere, so exp(−U) underflows. It must "
            f"fall below {-LOWEST:g} kT somewhere: check its unit, or subtract a constant"
        )


def place(point: Array) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ")"
