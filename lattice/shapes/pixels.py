"""A shape made of the chosen pixels of an image.

A point's depth is its signed distance to the boundary, positive inside. That boundary is the
staircase of faces between the chosen pixels and the rest.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lattice.compile.jit import entry
from lattice.shapes.solids import Array, Bounds, Shape


class Pixels(Shape):
    """The union of the chosen pixels of an image.

    Attributes
    ----------
    mask
        Whether each pixel, indexed (x, y[, z]), is chosen. It has two empty pixels on every side.
    size, origin
        A pixel's width along each axis, and the image's low corner.
    sides, count
        The image's pixels along each axis, and the number that are chosen.
    """

    def __init__(self, mask: NDArray[np.bool_], size: Array, origin: Array) -> None:
        """Take the pixels where `mask`, which is not yet padded, is true."""
        self.size, self.origin, self.sides = size, origin, np.array(mask.shape)
        self.count = int(mask.sum())
        self.mask = np.pad(mask, 2)
        self._clearance: NDArray[np.float32] | None = None

    def bounds(self) -> Bounds:
        """Return the corners of the whole image."""
        return self.origin, self.origin + self.sides * self.size

    @property
    def volume(self) -> float:
        """The volume of the chosen pixels."""
        return self.count * float(self.size.prod())

    def depth(self, points: Array, reach: float) -> Array:
        """Return the signed distance to the staircase from points given over (point, axis).

        Its size is understated for points farther away than a pixel's least width. `reach`, the
        distance beyond which the caller needs no accuracy, is not used.
        """
        if self._clearance is None:
            # A pixel's clearance is a lower bound on the distance from any point of it to the
            # boundary: the distance between its centre and that of the nearest pixel on the other
            # side, less a pixel's diagonal. The factor 1.001 covers single-precision round-off.
            centres = ndimage.distance_transform_edt(self.mask, self.size).astype(np.float32)
            centres += ndimage.distance_transform_edt(~self.mask, self.size)
            self._clearance = centres - np.float32(1.001 * np.linalg.norm(self.size))
        depth = np.empty(len(points))
        # In pixels of the mask, whose padding shifts the image by 2.
        scaled = np.ascontiguousarray((points - self.origin) / self.size + 2)
        _depth(np.atleast_3d(self.mask), np.atleast_3d(self._clearance), self.size, scaled, depth)
        return depth


@entry
def _depth(mask: NDArray, clearance: NDArray, size: Array, points: Array, depth: Array) -> None:
    """Write the signed depth of each point, given in pixels of the padded mask, into `depth`.

    It is exact within a pixel's least width of the boundary, where the neighbouring pixels are
    searched. Further off its size is a lower bound: that width, or the pixel's `clearance` if that
    is more. `size` is a pixel's width along each of the image's two or three axes, and `mask` and
    `clearance` always have three.
    """
    # A 2D image is one layer deep, and has no neighbours along z.
    z_reach = 1 if len(size) == 3 else 0
    smallest = min(size[0], size[1], size[-1])
    for p in range(len(points)):
        # Move a point beyond the image into the inner layer of the padding, so that its pixel has
        # neighbours on all sides.
        x = min(max(points[p, 0], 1.0), mask.shape[0] - 1.001)
        y = min(max(points[p, 1], 1.0), mask.shape[1] - 1.001)
        z = min(max(points[p, 2], 1.0), mask.shape[2] - 1.001) if z_reach else 0.5
        i, j, k = int(x), int(y), int(z)
        nearest = smallest**2
        if clearance[i, j, k] < smallest:
            for a in range(i - 1, i + 2):
                for b in range(j - 1, j + 2):
                    for c in range(k - z_reach, k + z_reach + 1):
                        if mask[a, b, c] != mask[i, j, k]:
                            gap = (max(a - x, x - a - 1, 0.0) * size[0]) ** 2
                            gap += (max(b - y, y - b - 1, 0.0) * size[1]) ** 2
                            gap += (max(c - z, z - c - 1, 0.0) * size[-1]) ** 2
                            nearest = min(nearest, gap)
        # It is never zero, so that a point on the boundary keeps the sign of its pixel.
        distance = max(np.sqrt(nearest), clearance[i, j, k], 1e-12 * smallest)
        depth[p] = distance if mask[i, j, k] else -distance
