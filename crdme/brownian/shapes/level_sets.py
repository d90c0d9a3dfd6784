"""Turns a level set into a closed surface of triangles, or in two dimensions a closed polygon.

The cubes of a grid are cut into simplices, and each simplex with corners on both sides gets one or
two facets (marching tetrahedra). Their vertices are put on the true surface by bisection. Only
cubes near the surface are kept as the grid is refined, so a thin or oblique shape is as well
resolved as a compact one of the same area.

A *facet* is a triangle, or a segment in 2D, and a *node* is a corner of a cube. A cube is *cut* if
it has corners on both sides of the surface. A shape's *depth* is a signed distance from its
surface, positive inside, which may be understated. A `LevelSet` is the solid where its function's
`values` are negative.
"""

import warnings
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import Array, LevelSet, Shape

Indices = NDArray[np.int64]

_FIRST_CUBES = 2**16  # a level set's depth is a safe bound only over short distances
_ENOUGH_FACETS = {2: 4_000, 3: 60_000}  # a ball's area is then right to better than 0.1%
_MOST_FACETS = 300_000  # that are refined once more; the result then takes about 300 MB
_MOST_LEVELS = 10  # so that a node's flat index fits 63 bits
# Bounds on the relative change in area at the last refinement, which is about thrice the error
# left. Below the first the surface is taken as resolved, and above the second the user is warned.
_SETTLED, _DOUBTFUL = 0.01, 0.04
_PROBES = 2**16  # points by which hidden features are sought
_BISECTIONS = 36  # these put a vertex within 1e-12 of the box's size from the surface
_GRID_SHIFT = 1.381966  # cubes by which the grid overhangs; irrational, to miss round coordinates


def facets_of(shape: Shape, low: Array, high: Array) -> Array:
    """Return the facets of a shape's surface, over (facet, corner, axis).

    They are those of the true surface between `low` and `high`, and are closed off just beyond.
    A surface that needs more facets than can be afforded gives a warning.
    """
    dim = len(low)
    width = float(((high - low).prod() / _FIRST_CUBES) ** (1 / dim))
    while ((high - low) / width + 3).prod() > 2 * _FIRST_CUBES:  # a thin box is mostly margin
        width *= 1.1
    grid = _Grid(shape, low, high, width)
    cubes = np.argwhere(np.ones(grid.sides, bool))
    area = 0.0
    for _ in range(_MOST_LEVELS):
        cut = grid.cut_cubes(cubes)
        facets = grid.facets(cut)
        previous, area = area, _area(facets, low, high)
        change = abs(previous / area - 1) if area else float(previous > 0)
        near = grid.near_cubes(cubes)
        if change < _DOUBTFUL and grid.hides_surface(near, cut):
            change = 1.0  # the area has settled only because a feature is missed
        resolved = len(facets) >= _ENOUGH_FACETS[dim] and change < _SETTLED
        cubes = grid.unique(np.concatenate([cut, near]))
        if resolved or len(facets) > _MOST_FACETS or not 0 < len(cubes) < 2 * _MOST_FACETS:
            break
        cubes = grid.refine(cubes)
    if change > _DOUBTFUL:
        warnings.warn(
            f"a level set has features finer than {grid.width:.2g}, the least that Brownian "
            "dynamics can resolve in it, so its walls are only roughly right. Build it from "
            "boxes, balls and cylinders, or give it as a surface file",
            stacklevel=1,
        )
    return facets


def _area(facets: Array, low: Array, high: Array) -> float:
    """Return the area, or the length, of the facets whose centres lie between two corners."""
    centres = facets.mean(axis=1)
    arms = np.diff(facets[((low < centres) & (centres < high)).all(axis=1)], axis=1)
    spans = np.cross(arms[:, 0], arms[:, 1]) / 2 if len(low) == 3 else arms[:, 0]
    return float(np.linalg.norm(spans, axis=1).sum())


class _Grid:
    """Lays cubes over a shape. A cube is named by the integer coordinates of its low node."""

    def __init__(self, shape: Shape, low: Array, high: Array, width: float) -> None:
        """Cover the box from `low` to `high`, and more than a cube's `width` round it.

        `sides` is the number of cubes along each axis, and `corners` the offsets of a cube's nodes.
        `rim` is how far beyond the box the surface is closed off; refining does not change it.
        """
        self.shape, self.low, self.high, self.width = shape, low, high, width
        self.dim, self.origin, self.rim = len(low), low - _GRID_SHIFT * width, width / 2
        self.sides = np.ceil((high - self.origin) / width).astype(np.int64) + 1
        self.corners = np.array(list(product((0, 1), repeat=self.dim)))

    def inside(self, points: Array) -> NDArray[np.bool_]:
        """Return which points are in the shape.

        Outside the box from `low` to `high`, a point takes the side of the nearest point of the
        box, up to the distance `rim`. Beyond that all is outside, which closes the surface.
        """
        nearest = np.clip(points, self.low, self.high)
        if isinstance(self.shape, LevelSet):
            held = self.shape.values(nearest) < 0
        else:
            held = self.shape.depth(nearest, self.width) >= 0
        return held & (abs(points - nearest) < self.rim).all(axis=1)

    def refine(self, cubes: Indices) -> Indices:
        """Halve the grid's width, and return the cubes into which these are cut."""
        self.width, self.sides = self.width / 2, self.sides * 2
        return (2 * cubes[:, None] + self.corners).reshape(-1, self.dim)

    def _flat(self, nodes: Indices) -> Indices:
        """Return one number for each node, whose coordinates run along the last axis."""
        return np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), self.sides + 1)

    def _nodes(self, flat: Indices) -> Indices:
        """Return the coordinates of nodes, given their numbers."""
        return np.stack(np.unravel_index(flat, self.sides + 1), axis=-1)

    def unique(self, cubes: Indices) -> Indices:
        """Return the cubes with no repeats."""
        return self._nodes(np.unique(self._flat(cubes)))

    def _corner_sides(self, cubes: Indices) -> NDArray[np.bool_]:
        """Return whether each corner of each cube is inside, over (cube, corner)."""
        flat, inverse = np.unique(self._flat(cubes[:, None] + self.corners), return_inverse=True)
        held = self.inside(self.origin + self._nodes(flat) * self.width)
        return held[inverse].reshape(len(cubes), -1)

    def near_cubes(self, cubes: Indices) -> Indices:
        """Return those of the cubes that the surface may enter, by the shape's depth."""
        diagonal = self.width * self.dim**0.5
        centres = self.origin + (cubes + 0.5) * self.width
        return cubes[abs(self.shape.depth(centres, diagonal)) <= diagonal / 2]

    def hides_surface(self, near: Indices, cut: Indices) -> bool:
        """Return whether some feature has slipped between the nodes: whether random points find
        both sides within a near cube that is neither cut nor next to one that is."""
        around = np.array(list(product((-1, 0, 1), repeat=self.dim)))
        known = self._flat(np.clip(cut[:, None] + around, 0, self.sides))
        lone = near[~np.isin(self._flat(near), known)]
        if not len(lone):
            return False
        rng = np.random.default_rng(0)
        cubes = rng.choice(lone, _PROBES)
        probed = self.inside(self.origin + (cubes + rng.random(cubes.shape)) * self.width)
        return bool((probed != self.inside(self.origin + cubes * self.width)).any())

    def cut_cubes(self, cubes: Indices) -> Indices:
        """Return those of the cubes that have corners on both sides, and all others into which
        the surface goes on from them, so that it is closed.

        It goes on through each face that has corners on both sides. The grid's outer nodes lie
        beyond `rim`, and so are all outside, which keeps the search within the grid.
        """
        found, seen = [cubes[:0]], set(self._flat(cubes).tolist())
        while len(cubes):
            sides = self._corner_sides(cubes)
            found.append(cubes[_mixed(sides)])
            neighbours = [
                cubes[_mixed(sides[:, self.corners[:, axis] == high])]
                + (2 * high - 1) * np.eye(self.dim, dtype=np.int64)[axis]
                for axis, high in product(range(self.dim), (0, 1))
            ]
            unseen = set(self._flat(np.concatenate(neighbours)).tolist()) - seen
            seen |= unseen
            cubes = self._nodes(np.array(sorted(unseen), np.int64))
        return np.concatenate(found)

    def facets(self, cubes: Indices) -> Array:
        """Return the facets within these cubes, over (facet, corner, axis)."""
        if not len(cubes):
            return np.zeros((0, self.dim, self.dim))
        # Each order of the axes is a path from the low corner to the high one, and so a simplex.
        bits = [2**axis for axis in range(self.dim)]
        simplices = [np.cumsum([0, *order]) for order in permutations(bits)]
        nodes = self._flat(cubes[:, None] + self.corners)[:, simplices].reshape(-1, self.dim + 1)
        sides = self._corner_sides(cubes)[:, simplices].reshape(-1, self.dim + 1)
        nodes = np.take_along_axis(nodes, np.argsort(~sides, axis=1), axis=1)  # inner ones first
        inner = sides.sum(axis=1)

        edges = []  # each over (facet, corner, inner or outer node)
        for count in range(1, self.dim + 1):
            cut = list(product(range(count), range(count, self.dim + 1)))
            for first in range(len(cut) - self.dim + 1):  # four cut edges make two triangles
                edges.append(nodes[inner == count][:, cut[first : first + self.dim]])
        # Find the vertex on each edge once, so that the facets which share it meet exactly.
        used, ends = np.unique(np.concatenate(edges), return_inverse=True)
        pairs, corners = np.unique(
            np.ravel_multi_index(tuple(ends.reshape(-1, 2).T), (len(used),) * 2),
            return_inverse=True,
        )
        points = self.origin + self._nodes(used) * self.width
        vertices = self._bisect(points[pairs // len(used)], points[pairs % len(used)])
        return vertices[corners].reshape(-1, self.dim, self.dim)

    def _bisect(self, inner: Array, outer: Array) -> Array:
        """Return where the surface is, between points inside it and points outside."""
        step = outer - inner
        for _ in range(_BISECTIONS):
            step = step / 2
            inner = inner + step * self.inside(inner + step)[:, None]
        return inner


def _mixed(sides: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which rows hold both True and False."""
    return np.asarray(sides.any(axis=1) & ~sides.all(axis=1))
