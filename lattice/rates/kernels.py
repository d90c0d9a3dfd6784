"""Reaction kernels β(r), r = x − y, and the rules that place a reaction's site between x and y.

β is the rate at which a pair at the positions x and y reacts, and the site is the point at which it
does so. "At unit rate" means with the kernel's rate parameter set to 1.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import ball_volume

GAUSSIAN_CUTOFF = 3.5
"""In radii, along each axis: six standard deviations, which leaves out 4e-9 of the integral."""


class KernelShape(IntEnum):
    """The forms that β can take as a function of the separation."""

    LOCAL = 0  # rate δ(r): the classic RDME
    BALL = 1  # rate inside the radius: Doi
    GAUSSIAN = 2  # rate (3 / 2πε²)^(3/2) exp(−3r² / 2ε²), in two dimensions too
    SPHERE = 3  # rate in all, spread over the sphere: contact, and the unbinding radius


def sphere_area(radius: float, dim: int) -> float:
    """Return the area of a sphere, or in two dimensions the length of a circle."""
    return dim * ball_volume(radius, dim) / radius


@dataclass(frozen=True)
class Kernel:
    """A kernel β at unit rate: its form, its radius ε, and the dimension that it acts in.

    A local kernel has the radius 0. A Gaussian keeps its factor of three dimensions in a plane, so
    its `mass` is about 1 only in space.
    """

    kind: KernelShape
    radius: float
    dim: int

    @property
    def reach(self) -> float:
        """The distance along any axis beyond which β is zero."""
        return self.radius * (GAUSSIAN_CUTOFF if self.kind == KernelShape.GAUSSIAN else 1.0)

    @property
    def sigma(self) -> float:
        """The standard deviation of a Gaussian kernel along one axis."""
        return self.radius / math.sqrt(3)

    @property
    def peak(self) -> float:
        """The largest value of β at unit rate; infinite for the local and the sphere's kernel."""
        if self.kind == KernelShape.GAUSSIAN:
            return (2 * math.pi * self.sigma**2) ** -1.5
        return 1.0 if self.kind == KernelShape.BALL else math.inf

    @property
    def mass(self) -> float:
        """The integral of β over all separations at unit rate, less what the cut-off drops."""
        if self.kind == KernelShape.GAUSSIAN:
            kept = math.erf(self.reach / (self.sigma * math.sqrt(2)))
            return self.peak * (math.sqrt(2 * math.pi) * self.sigma * kept) ** self.dim
        return ball_volume(self.radius, self.dim) if self.kind == KernelShape.BALL else 1.0

    def quantiles(self, cube: NDArray[np.float64]) -> NDArray[np.float64]:
        """Map evenly spread points of the unit cube to separations that are distributed as β.

        `cube` is over (point, 3 or more), and the result over (point, axis). For a ball or a
        sphere, column 0 sets the length, 1 the azimuth, and 2 the height on the sphere. For a
        Gaussian each column sets one axis, within the cut-off.
        """
        if self.kind == KernelShape.GAUSSIAN:
            from scipy.special import ndtr, ndtri

            tail = ndtr(-self.reach / self.sigma)
            return self.sigma * ndtri(tail + (1 - 2 * tail) * cube[:, : self.dim])
        height = 2 * cube[:, 2] - 1 if self.dim == 3 else np.zeros(len(cube))
        ring, angle = np.sqrt(1 - height**2), 2 * np.pi * cube[:, 1]
        unit = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
        length = cube[:, :1] ** (1 / self.dim) if self.kind == KernelShape.BALL else 1.0
        return self.radius * length * unit[:, : self.dim]


@dataclass(frozen=True)
class Placement:
    """Where the site of a reaction lies between the positions x and y of its pair.

    It is `weight` x + (1 − `weight`) y. With `either` it is x with the chance `weight`, and
    otherwise y.
    """

    weight: float = 0.5
    either: bool = False

    @property
    def lines(self) -> list[tuple[float, float]]:
        """The placement as a mixture of points γ x + (1 − γ) y, given as pairs (share, γ)."""
        if not self.either:
            return [(1.0, self.weight)]
        return [line for line in ((self.weight, 1.0), (1 - self.weight, 0.0)) if line[0] > 0]
