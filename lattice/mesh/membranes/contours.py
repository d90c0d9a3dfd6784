"""Triangulate the zero set of a function, by marching through the simplices of a grid.

A simplex is a triangle or a tetrahedron in the grid, and a segment or a triangle on the zero set.
The function is negative inside the solid. "Wound outward" means that the order of a simplex's
corners gives a normal that points out of the solid.
"""

from collections.abc import Callable
from itertools import combinations, permutations

import numpy as np

from lattice.mesh.membranes.polygons import Indices, area_vectors, lengths
from lattice.mesh.membranes.triangulations import Triangulation, check_facet_count, wound_outward
from lattice.shapes.solids import Array, Bounds, LevelSet

_ENOUGH = 6_000  # crossed cubes; with fewer, they are halved past the size of a voxel
_COARSE = 24  # cubes along the longest side at the start


def roots(function: Callable[[Array], Array], inner: Array, outer: Array) -> Array:
    """Return a zero of a function on each segment from `inner`, where it is negative, to `outer`.

    It uses the Illinois method, with every fourth step a bisection in case the function jumps.

    The function must not be negative at `outer`. Both ends are over (segment, axis), and so is the
    result. The search ends when the value is 1e-14 of the difference between those at the ends, or
    the bracket 1e-12 of the segment. The 160 turns hold the 40 bisections that this needs at worst.
    """
    ends = np.stack([np.zeros(len(inner)), np.ones(len(inner))])
    values = np.stack([function(inner), function(outer)])
    found, live, last = ends[1].copy(), np.flatnonzero(values[1]), np.full(len(inner), -1)
    small = 1e-14 * (values[1] - values[0])
    for turn in range(160):
        if not len(live):
            break
        (low, high), (below, above) = ends[:, live], values[:, live]
        share = low + (high - low) * (0.5 if turn % 4 == 3 else below / (below - above))
        value = function(inner[live] + share[:, None] * (outer[live] - inner[live]))
        end = (value >= 0).astype(np.int64)
        # The Illinois rule: if the same end moves twice running, halve the other's value.
        values[1 - end, live] *= np.where(end == last[live], 0.5, 1)
        found[live], ends[end, live], values[end, live], last[live] = share, share, value, end
        live = live[(abs(value) > small[live]) & (high - low > 1e-12)]
    return inner + found[:, None] * (outer - inner)


class ContourTriangulation(Triangulation):
    """The zero set of a level set's function, as far as the level set's box.

    Its corners lie on the zero set, so a plane is exact. `width` is the diagonal of the cubes that
    were marched through.
    """

    def __init__(self, shape: LevelSet, window: Bounds, spacing: float) -> None:
        """Triangulate the part within `window`, finely enough for voxels of width `spacing`."""
        self.shape = shape
        low, high = np.maximum(shape.low, window[0]), np.minimum(shape.high, window[1])
        cubes, step = self._crossed(low, high, spacing)
        self.width = float(lengths(step))
        simplices = self._march(cubes, low, step)
        # Drop the simplices with no area, which arise where the zero set meets a grid point.
        simplices = simplices[lengths(area_vectors(simplices)) > 1e-14 * step[1:].prod()]
        super().__init__(simplices, np.ones(len(simplices)))
        # Estimate the greatest distance to the zero set from at most 5,000 simplices.
        middles = simplices.mean(axis=1)[:: len(simplices) // 5000 + 1]
        some = np.arange(len(simplices))[:: len(simplices) // 5000 + 1]
        self.max_offset = float(
            lengths(self.project_to_surface(middles, some)[0] - middles).max(initial=0)
        )

    def values(self, points: Array) -> Array:
        """Return the function's values, with points outside its box moved onto the box."""
        return self.shape.values(np.clip(points, self.shape.low, self.shape.high))

    def project_to_surface(self, points: Array, simplex: Indices) -> tuple[Array, Array]:
        """Move points along their simplices' normals onto the zero set, and also return the
        normals.

        `simplex` numbers each point's simplex. A point stays where it is unless the function is
        negative an eighth of `width` behind it, and is not so the same distance ahead.
        """
        feet, normals = points.copy(), self.normals[simplex]
        inner, outer = points - self.width / 8 * normals, points + self.width / 8 * normals
        held = (self.values(inner) < 0) & (self.values(outer) >= 0)
        feet[held] = roots(self.values, inner[held], outer[held])
        return feet, normals

    def _crossed(self, low: Array, high: Array, spacing: float) -> tuple[Indices, Array]:
        """Return the indices of the cubes that the surface may cross, and the cubes' sides.

        Starting from a coarse grid, it keeps the cubes over which the function varies enough to
        reach zero. It halves them until they are under an eighth of a voxel (`spacing`) wide, or
        at most a voxel wide with over `_ENOUGH` of them crossed. The indices are over (cube, axis),
        counted from `low`.
        """
        dim, size = len(low), high - low
        halvings = max(int(np.log2(size.max() / spacing / _COARSE)), 0)
        counts = np.ceil(size / min(spacing * 2**halvings, size.max() / _COARSE)).astype(np.int64)
        cubes, step = np.indices(counts).reshape(dim, -1).T, size / counts
        halves = np.indices((2,) * dim).reshape(dim, -1).T
        while True:
            centres = low + (cubes + 0.5) * step
            middle, spread = self.values(centres), np.zeros(len(cubes))
            for corner in (halves - 0.5) * step:
                spread = np.maximum(spread, abs(self.values(centres + corner) - middle))
            # Count the cubes that are likely to be crossed, and keep more, with a safety factor 2.
            crossed = (abs(middle) <= spread).sum()
            cubes = cubes[abs(middle) < 2 * spread]
            widest = step.max() / spacing
            # 1.001 is one voxel, with room for round-off.
            if widest < 1 / 8 or (widest < 1.001 and crossed > _ENOUGH) or not len(cubes):
                return cubes, step
            # Refuse too many simplices, by a rough estimate of what the halved cubes will give.
            check_facet_count(8 * crossed)
            cubes, step = (2 * cubes[:, None] + halves).reshape(-1, dim), step / 2

    def _march(self, cubes: Indices, low: Array, step: Array) -> Array:
        """Return the zero set's simplices within these cubes, wound outward.

        Each cube is split into simplices along its diagonal, the same way in all, so the pieces
        meet. The zero set has a corner on every edge of theirs that joins a negative value to one
        that is not.
        """
        dim = len(low)
        shape = tuple(cubes.max(axis=0, initial=0) + 2)
        strides = np.cumprod((1, *shape[:0:-1]))[::-1]
        # Each simplex of a cube is a path from its low corner to its high one, by one step along
        # each axis in some order. A path is held as offsets in the flat index of grid points.
        paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
        cube_corners = (cubes @ strides)[:, None] + np.unique(paths)
        nodes, corners = np.unique(cube_corners, return_inverse=True)
        points = low + np.stack(np.unravel_index(nodes, shape), axis=1) * step
        inside = self.values(points) < 0
        corners = corners.reshape(len(cubes), 2**dim)
        # Keep the cubes in which the sign changes, split them into simplices, and list each
        # simplex's inside corners first.
        corners = corners[inside[corners].any(axis=1) & ~inside[corners].all(axis=1)]
        corners = corners[:, np.searchsorted(np.unique(paths), paths)].reshape(-1, dim + 1)
        corners = np.take_along_axis(corners, np.argsort(~inside[corners], 1, kind="stable"), 1)
        count, edges = inside[corners].sum(axis=1), []
        for inner in range(1, dim + 1):
            # The edges from the `inner` inside corners to the others. A tetrahedron with two
            # corners inside has four, whose quadrilateral is split into two triangles.
            pairs = np.array([e for e in combinations(range(dim + 1), 2) if e[0] < inner <= e[1]])
            fans = pairs[None] if len(pairs) == dim else pairs[[[0, 1, 3], [0, 3, 2]]]
            edges.append(corners[count == inner][:, fans].reshape(-1, dim, 2))
        # Find the root on each edge once, however many simplices share the edge.
        keys, which = np.unique(np.concatenate(edges) @ [len(nodes), 1], return_inverse=True)
        start, end = points[keys // len(nodes)], points[keys % len(nodes)]
        which = which.reshape(-1, dim)
        return wound_outward(
            roots(self.values, start, end)[which], (end - start)[which].sum(axis=1)
        )
