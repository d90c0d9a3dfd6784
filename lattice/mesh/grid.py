"""The Cartesian grid of voxels over a box."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lattice.errors import Refusal

# Far beyond any useful mesh, and small enough that no product of indices overflows 64 bits.
MAX_SIDE = 2**19
MAX_VOXELS = 2**42
ROUND_OFF = 1e-9  # in voxels; the slack with which a quotient like 0.3 / 0.1 counts as whole


@dataclass(frozen=True)
class Grid:
    """Equal voxels that fill a box, in two or three dimensions.

    A voxel's flat index is its place in a C-ordered array of the grid's shape.

    Attributes
    ----------
    origin, size
        The box's low corner and its sides.
    shape
        The number of voxels along each axis.
    faces
        Per axis, what the low and the high face do: "reflect", "periodic" or "absorb".
    """

    origin: tuple[float, ...]
    size: tuple[float, ...]
    shape: tuple[int, ...]
    faces: tuple[tuple[str, str], ...]

    @classmethod
    def cover(
        cls, low: ArrayLike, high: ArrayLike, h: ArrayLike, faces: tuple[tuple[str, str], ...]
    ) -> "Grid":
        """Return the grid over low..high that has the fewest equal voxels no wider than h."""
        size = np.subtract(high, low, dtype=float)
        with np.errstate(over="ignore"):
            sides = np.maximum(np.ceil(size / np.asarray(h) - ROUND_OFF), 1)
        if sides.max() > MAX_SIDE or sides.prod() > MAX_VOXELS:
            raise Refusal(
                f"h gives {' x '.join(f'{n:.6g}' for n in sides)} voxels; the limits are "
                f"{MAX_SIDE:,} on a side and {MAX_VOXELS:.2g} in all. Use a larger h"
            )
        origin = np.asarray(low, dtype=float)
        return cls(tuple(origin.tolist()), tuple(size.tolist()), tuple(map(int, sides)), faces)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def h(self) -> NDArray[np.float64]:
        """The width of a voxel along each axis."""
        return np.divide(self.size, self.shape)

    @property
    def voxels(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel, or its area in two dimensions."""
        return float(self.h.prod())

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(low == "periodic" for low, _ in self.faces)

    @property
    def absorbing(self) -> NDArray[np.bool_]:
        """Whether each face absorbs, over (axis, low or high face)."""
        return np.array(self.faces) == "absorb"

    def centres(self, axis: int) -> NDArray[np.float64]:
        """Return the coordinates of the voxels' centres along one axis."""
        return self.origin[axis] + (np.arange(self.shape[axis]) + 0.5) * self.h[axis]

    def corners(self, voxels: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the low corner of each flat voxel, over (voxel, axis)."""
        return self.origin + np.stack(np.unravel_index(voxels, self.shape), axis=1) * self.h

    def span(self, distance: float) -> NDArray[np.int64]:
        """Return, per axis, the largest voxel offset between points nearer than `distance`."""
        span = np.ceil(distance / self.h - ROUND_OFF).astype(np.int64)
        return np.maximum(span, int(distance > 0))

    def distances(self, offsets: NDArray, caps: tuple[int, ...]) -> tuple[NDArray, ...]:
        """Return the indices at which to look up voxel offsets in a table of absolute offsets.

        `offsets` is over (axis, ...), and `caps` is the table's shape. The result has one array for
        each axis. Each offset is a difference of two voxels' indices, so is shorter than the grid's
        side. Along a periodic axis the shorter way round counts, and an offset beyond the table
        gets its last entry.
        """
        indices = []
        for offset, side, periodic, cap in zip(offsets, self.shape, self.periodic, caps):
            distance = np.minimum(abs(offset), side - abs(offset) if periodic else side)
            indices.append(np.minimum(distance, cap - 1))
        return tuple(indices)

    def scaled(self, point: ArrayLike) -> NDArray[np.float64]:
        """Return a point in voxel units from the low corner.

        A point on a face between voxels goes to the upper one, and a point on a wall goes inside.
        """
        position = (np.asarray(point) - self.origin) / self.h + ROUND_OFF
        return np.clip(position, 0, np.array(self.shape) * (1 - 1e-15))
