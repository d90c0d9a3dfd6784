"""Flat convex polygons in space, stored end to end, and the ways to cut them.

A curve in the plane is handled as a ribbon that stands on it, so all polygons have three axes.

A simplex is a triangle, or a segment in the plane. Arrays of them are over (simplex, corner, axis).
The polygons are parts of a membrane, and "outside" is outside the solid that it bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import Array

Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


def ranks(counts: Indices) -> tuple[Indices, Indices]:
    """Return, for items laid out in runs of these lengths, each item's run and its place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def sums(group: Indices, values: Array, count: int = 0) -> Array:
    """Return the sum of the values in each group, as floats even if there are none.

    `group` has each value's group. The result has at least `count` entries.
    """
    return np.bincount(group, values, count).astype(np.float64)


def dots(a: Array, b: Array) -> Array:
    """Return the dot products of two arrays of vectors, along their last axis."""
    return np.einsum("...i,...i->...", a, b)


def lengths(vectors: Array) -> Array:
    """Return the length of each vector, along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def area_vectors(simplices: Array) -> Array:
    """Return each simplex's area times its outward unit normal.

    Triangles must wind anticlockwise seen from outside, and segments have the outside on their
    right.
    """
    first = simplices[:, 1] - simplices[:, 0]
    if simplices.shape[1] == 2:
        return first[:, ::-1] * [1, -1]
    return np.cross(first / 2, simplices[:, 2] - simplices[:, 0])


@dataclass(frozen=True, eq=False)
class Polygons:
    """Flat convex polygons, whose corners are stored end to end.

    Attributes
    ----------
    points
        Over (corner, axis), anticlockwise round each polygon as seen from outside.
    border
        Per corner, whether the membrane ends at the edge to the next corner.
    sizes
        Per polygon, its number of corners.
    source
        Per polygon, the simplex that it was cut from.
    """

    points: Array
    border: Flags
    sizes: Indices
    source: Indices

    @classmethod
    def of(cls, simplices: Array, source: Indices, height: float) -> "Polygons":
        """Return triangles as polygons, or segments in the plane as upright ribbons of
        this height.

        `source` is the number to keep for each simplex. A ribbon stands on z = 0.
        """
        count = len(simplices)
        if simplices.shape[1] == 3:
            return cls(
                simplices.reshape(-1, 3), np.zeros(3 * count, bool), np.full(count, 3), source
            )
        points = np.empty((count, 4, 3))
        points[..., :2], points[..., 2] = simplices[:, [0, 1, 1, 0]], [0, 0, height, height]
        # A ribbon's bottom and top edges are borders. Its upright ones join the next ribbons.
        border = np.tile([True, False], 2 * count)
        return cls(points.reshape(-1, 3), border, np.full(count, 4), source)

    @classmethod
    def joined(cls, parts: list["Polygons"]) -> "Polygons":
        """Return the polygons of all the parts, in a row."""
        # With no parts, an empty one gives the arrays their shapes and types.
        parts = parts or [cls.of(np.zeros((0, 3, 3)), np.zeros(0, np.int64), 0)]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    @property
    def starts(self) -> Indices:
        """Return the index of each polygon's first corner."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def following(self) -> Indices:
        """Return the corner that follows each one round its polygon."""
        following, starts = np.arange(1, len(self.points) + 1), self.starts
        following[starts + self.sizes - 1] = starts
        return following

    def take(self, chosen: Indices) -> "Polygons":
        """Return the chosen polygons."""
        sizes = self.sizes[chosen]
        corners = np.repeat(self.starts[chosen] - np.cumsum(sizes) + sizes, sizes)
        corners += np.arange(len(corners))
        return Polygons(
            self.points.take(corners, 0), self.border[corners], sizes, self.source[chosen]
        )

    def simplices(self, dim: int) -> tuple[Array, Indices]:
        """Return the polygons as fans of triangles, and the polygon of each triangle.

        With `dim` 2 they are ribbons, and it returns the segments that they stand on.
        """
        if dim == 2:
            following, on_floor = self.following, self.points[:, 2] == 0
            first = np.flatnonzero(on_floor & on_floor[following])
            corners = np.stack([first, following[first]], axis=1)
            return self.points[:, :2][corners], ranks(self.sizes)[0][first]
        polygon, place = ranks(self.sizes - 2)
        first = self.starts[polygon]
        corners = np.stack([first, first + place + 1, first + place + 2], axis=1)
        return self.points.take(corners, 0), polygon

    def clipped(
        self, inside: Flags, crossing: Callable[[Indices, Indices], Array], border: bool = False
    ) -> tuple["Polygons", Indices]:
        """Cut each polygon down to the part whose corners are `inside`.

        `inside` has a flag for each corner. `crossing(inner, outer)` must return where the edges
        between those corners leave the part. The new edges get the flag `border`, and a polygon
        with no corner inside is dropped. Returns the parts, and the polygon that each came from.
        """
        if inside.all():
            return self, np.arange(len(self.sizes))
        following = self.following
        crosses = inside != inside[following]
        # Each corner gives itself if it is inside, and then a new corner if its edge crosses.
        counts = inside.astype(np.int64) + crosses
        origin = np.repeat(np.arange(len(inside)), counts)
        points, borders = self.points.take(origin, 0), self.border[origin]
        start = np.flatnonzero(crosses)
        end, exits, slots = following[start], inside[start], np.cumsum(counts)[start] - 1
        points[slots] = crossing(np.where(exits, start, end), np.where(exits, end, start))
        borders[slots[exits]] = border
        sizes = np.add.reduceat(counts, self.starts)
        kept = np.flatnonzero(sizes)
        return Polygons(points, borders, sizes[kept], self.source[kept]), kept

    def beyond(self, axis: int, level: float, sign: int) -> tuple["Polygons", Indices]:
        """Return the parts where sign × (coordinate − level) ≥ 0, and the polygon that each came
        from.
        """
        excess = sign * (self.points[:, axis] - level)

        def crossing(inner: Indices, outer: Indices) -> Array:
            """Return where the edges from inner to outer corners meet the plane."""
            share = excess[inner] / (excess[inner] - excess[outer])
            start = self.points.take(inner, 0)
            points = start + share[:, None] * (self.points.take(outer, 0) - start)
            points[:, axis] = level
            return points

        return self.clipped(excess >= 0, crossing)
