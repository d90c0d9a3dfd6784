"""The inside of a closed triangulated surface.

A point's depth is its signed distance to the surface, positive inside. So that a point need not be
tested against every triangle, they are listed in bins: by vertical columns for the inside test, and
by cubes for the distance.
"""

import numpy as np
from numpy.typing import NDArray

from lattice.compile.jit import entry, inline
from lattice.compile.vectors import Vector, cross, dot
from lattice.shapes.solids import Array, Bounds, Shape

# Triangles listed by the cubes of a grid: the grid's low corner, a cube's width, the grid's shape,
# where each cube's list starts, and the lists end to end.
Bins = tuple[Array, float, NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]


class Polyhedron(Shape):
    """The solid inside closed triangulated surfaces, given over (face, corner, axis).

    A point is inside if the ray up from it crosses an odd number of triangles. So cavities are
    kept, and the triangles may face either way.
    """

    def __init__(self, triangles: Array) -> None:
        """Keep the triangles, and list those that each vertical ray may cross."""
        self.triangles = np.ascontiguousarray(triangles, dtype=float)  # (face, corner, axis)
        self._bounds = self.triangles.min(axis=(0, 1)), self.triangles.max(axis=(0, 1))
        self._columns = self._bin(0.0, flat=True)
        self._near: tuple[float, Bins] | None = None  # the last `reach` used, and its cubes

    def bounds(self) -> Bounds:
        """Return the corners of the box round the triangles."""
        return self._bounds

    def depth(self, points: Array, reach: float) -> Array:
        """Return the signed distance to the nearest triangle, cut off at ± `reach`."""
        near = self._near
        if near is None or near[0] != reach:
            near = self._near = reach, self._bin(reach, flat=False)
        depth = np.empty(len(points))
        _depth(self.triangles, self._columns, near[1], reach, np.ascontiguousarray(points), depth)
        return depth

    def _bin(self, margin: float, flat: bool) -> Bins:
        """List the triangles within `margin` of each cube of a grid, or of each column if `flat`.

        The cubes are widened until the lists hold at most 4 million entries, or 30 for each
        triangle. These sizes, like the others here, trade memory against the number of triangles
        that a point is tested against, and do not affect any depth.
        """
        low, high = self.bounds()
        low, high = low - margin, high + margin
        lows = self.triangles.min(axis=1) - margin - low
        highs = self.triangles.max(axis=1) + margin - low
        # The number of bins along the longest side. A surface of n triangles is about √n across.
        across = min(512 if flat else 160, 4 * len(lows) ** 0.5)
        width = max(margin, (high - low).max() / across)
        axes = np.array([1, 1, 0 if flat else 1])
        while True:
            first, last = ((corner / width).astype(np.int64) * axes for corner in (lows, highs))
            spans = last - first + 1
            counts = spans.prod(axis=1)
            if counts.sum() <= max(4_000_000, 30 * len(counts)):
                break
            width *= 1.3
        shape = last.max(axis=0) + 1
        # Make one entry for each cube of each triangle's box. `rank` numbers a triangle's entries,
        # and is unravelled into the cube's offset within that box.
        triangle = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(triangle)) - np.repeat(np.cumsum(counts) - counts, counts)
        cube = np.zeros(len(triangle), np.int64)
        for axis in range(3):
            rank, step = np.divmod(rank, spans[triangle, axis])
            cube = cube * shape[axis] + first[triangle, axis] + step
        starts = np.concatenate([[0], np.cumsum(np.bincount(cube, minlength=shape.prod()))])
        return low, float(width), shape, starts, triangle[np.argsort(cube, kind="stable")]


@inline
def _members(bins: Bins, point: Array) -> tuple[int, int]:
    """Return the start and the end of the list of triangles for the bin that holds a point.

    They are indices into `bins[4]`, the lists laid end to end. A point outside the grid of bins
    takes the nearest bin.
    """
    low, width, shape, starts, _ = bins
    cube = 0
    for axis in range(3):
        index = int(min(max((point[axis] - low[axis]) / width, 0.0), shape[axis] - 1.0))
        cube = cube * shape[axis] + index
    return starts[cube], starts[cube + 1]


@inline
def _minus(a: Array, b: Array) -> Vector:
    """Return a − b as a tuple, which needs no allocation."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _left_of(a: Vector, b: Vector) -> bool:
    """Return whether the origin is left of the line a→b, seen from above.

    Ties go opposite ways for a→b and b→a, so a ray through a shared edge crosses exactly one of its
    triangles.
    """
    area = a[0] * b[1] - a[1] * b[0]
    if area != 0:
        return area > 0
    return a[1] > b[1] if a[1] != b[1] else b[0] > a[0]


@inline
def _is_above(triangle: Array, point: Array) -> bool:
    """Return whether the ray that goes up from a point, along z, crosses a triangle."""
    a, b, c = _minus(triangle[0], point), _minus(triangle[1], point), _minus(triangle[2], point)
    side = _left_of(a, b)
    if _left_of(b, c) != side or _left_of(c, a) != side:
        return False
    # The point is within the triangle as seen from above. The triple product has the sign of the
    # triangle's winding if the triangle is the higher of the two.
    volume = dot(a, cross(b, c))
    return volume > 0 if side else volume < 0


@inline
def _squared_distance(triangle: Array, point: Array, best: float) -> float:
    """Return the squared distance from a point to a triangle, or `best` if that is less.

    A triangle with no area gives `best`.
    """
    normal = cross(_minus(triangle[1], triangle[0]), _minus(triangle[2], triangle[0]))
    # The normal is not a unit vector: height2 / area2 is the squared distance to the plane.
    area2 = dot(normal, normal)
    height2 = dot(_minus(point, triangle[0]), normal) ** 2
    if height2 >= best * area2:
        return best
    over_face = True
    for corner in range(3):
        edge = _minus(triangle[(corner + 1) % 3], triangle[corner])
        arm = _minus(point, triangle[corner])
        if dot(cross(edge, arm), normal) < 0:  # outside this edge, so try its nearest point
            over_face = False
            t = min(max(dot(arm, edge) / dot(edge, edge), 0.0), 1.0)
            gap = arm[0] - t * edge[0], arm[1] - t * edge[1], arm[2] - t * edge[2]
            best = min(best, dot(gap, gap))
    return height2 / area2 if over_face else best


@entry
def _depth(
    triangles: Array, columns: Bins, cubes: Bins, reach: float, points: Array, depth: Array
) -> None:
    """Write each point's signed distance to the triangles, at most `reach`, into `depth`.

    `columns` lists the triangles over each vertical column, and `cubes` those within `reach` of
    each cube. The point is inside if an odd number of triangles lie above it.
    """
    for p in range(len(points)):
        inside, nearest = False, reach**2
        first, last = _members(columns, points[p])
        for n in range(first, last):
            inside ^= _is_above(triangles[columns[4][n]], points[p])
        first, last = _members(cubes, points[p])
        for n in range(first, last):
            nearest = _squared_distance(triangles[cubes[4][n]], points[p], nearest)
        depth[p] = np.sqrt(nearest) if inside else -np.sqrt(nearest)
