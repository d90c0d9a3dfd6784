"""Take a combination of solids apart into simple ones, and triangulate each.

A leaf is a simple solid: one that is no union, intersection or difference. A shape's depth is the
signed distance to its boundary, positive inside. `spacing` is a voxel's width, and `window` is the
box within which the surface is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lattice.mesh.membranes.contours import ContourTriangulation
from lattice.mesh.membranes.polygons import Flags, Indices
from lattice.mesh.membranes.smoothing import PixelTriangulation
from lattice.mesh.membranes.triangulations import (
    BallTriangulation,
    CylinderTriangulation,
    Triangulation,
    triangulate_box,
    triangulate_rectangle,
)
from lattice.shapes import solids
from lattice.shapes.pixels import Pixels
from lattice.shapes.polyhedron import Polyhedron
from lattice.shapes.shells import TouchingShells
from lattice.shapes.solids import Array, Bounds, Shape


class _Negative(solids.LevelSet):
    """The place where a level set's function is negative, with no boundary at the faces
    of its box.
    """

    def depth(self, points: Array, reach: float) -> Array:
        """Return the depth of the level set, with its function continued beyond the box."""
        # Put the faces of the box so far off that they never set the depth.
        room = 1e3 * (self.high - self.low)
        wide = solids.LevelSet(self._clamped, self.low - room, self.high + room)
        return wide.depth(points, reach)

    def _clamped(self, *axes: Array) -> Array:
        """Return the function's value at the nearest point of the box."""
        return self.values(np.clip(np.stack(axes, axis=1), self.low, self.high))


@dataclass(frozen=True)
class _Node:
    """A solid in the tree of a combination.

    Attributes
    ----------
    kind
        Union, Intersection or Difference; Shape for a simple solid.
    children
        The nodes of its parts.
    firsts
        The number of the first leaf under each child; for a simple solid, its own number.
    """

    kind: type
    children: list["_Node"]
    firsts: list[int]


class Parts:
    """A shape as a tree of combinations, whose leaves are simple solids.

    Attributes
    ----------
    leaves
        The simple solids, in the order written.
    hollow
        Whether each is cut out of the rest, so that its surface faces the other way.
    tolerance
        The width of a gap between leaves that is only round-off in a surface file, or zero.
    """

    def __init__(self, shape: Shape) -> None:
        """Take the shape apart, and note the bounds of each leaf."""
        self.leaves: list[Shape] = []
        self.hollow: list[bool] = []
        self.tolerance = 0.0
        self._root = self._read(shape, False)
        self._low, self._high = map(np.array, zip(*(leaf.bounds() for leaf in self.leaves)))

    def _read(self, shape: Shape, hollow: bool) -> _Node:
        """Return the node of a shape, and add its simple solids to `leaves`.

        `hollow` says that the shape is cut out of the rest. A level set becomes the intersection of
        its box and the place where its function is negative. `TouchingShells` is no true
        combination: it wraps its one part, a surface file's solid, to carry a `tolerance`.
        """
        if type(shape) is solids.LevelSet:
            bare = _Negative(shape.function, shape.low, shape.high)
            shape = solids.Intersection((solids.Box(shape.low, shape.high), bare))
        if not isinstance(shape, solids.Combination):
            self.leaves.append(shape)
            self.hollow.append(hollow)
            return _Node(Shape, [], [len(self.leaves) - 1])
        if isinstance(shape, TouchingShells):
            self.tolerance = max(self.tolerance, shape.tolerance)
            return self._read(shape.parts[0], hollow)
        cuts = isinstance(shape, solids.Difference)
        children = [self._read(p, hollow ^ (cuts and n > 0)) for n, p in enumerate(shape.parts)]
        return _Node(type(shape), children, [child.firsts[0] for child in children])

    def touching(self, bounds: Bounds, margin: float) -> Indices:
        """Return the leaves whose bounds come within `margin` of a box."""
        meets = (self._low <= bounds[1] + margin) & (self._high >= bounds[0] - margin)
        return np.flatnonzero(meets.all(axis=1))

    def holds(self, leaves: Indices, inside: Callable[[int], Flags]) -> Flags:
        """Return which of some points are in the whole shape.

        `inside(n)` says which are in leaf n, for each of `leaves`, of which there must be at least
        one. The points are taken to be outside all the other leaves.
        """

        def visit(node: _Node, leaves: Indices) -> Flags:
            """Return which points are in a node's solid, given the leaves under it that may hold
            any.
            """
            if not node.children:
                return inside(node.firsts[0])
            # For each leaf, the child that it lies under.
            under = np.searchsorted(node.firsts, leaves, side="right") - 1
            found = {n: visit(node.children[n], leaves[under == n]) for n in np.unique(under)}
            values = list(found.values())
            # A child that is missing from `found` holds none of the points.
            if node.kind is solids.Union:
                return np.logical_or.reduce(values)
            if node.kind is solids.Intersection:
                return np.logical_and.reduce(values) & (len(found) == len(node.children))
            # A difference holds what is in its first child, and in none of the others.
            return values[0] & ~np.logical_or.reduce(values[1:]) & (0 in found)

        return visit(self._root, leaves)


def seam_resolution(leaf: Shape, spacing: float) -> float:
    """Return how small another surface's triangles must be to follow their seam with this solid.

    The seam is the curve in which the two surfaces cross. The size is a fraction of a voxel, or of
    the solid's own scale: its radius or its pixel. Smaller fractions would follow the seam better,
    at the cost of more triangles.
    """
    if isinstance(leaf, solids.Ball | solids.Cylinder):
        return min(spacing / 2, leaf.radius / 8)
    if isinstance(leaf, Pixels):
        return float(leaf.size.min()) / 2
    return spacing / 4


def triangulate(leaf: Shape, window: Bounds, spacing: float, revision: int = 2) -> Triangulation:
    """Return a simple solid's surface, fine enough for voxels of width `spacing` within
    `window`.

    `revision` is the edition of the mesh; 1 smooths an image's pixels as old checkpoints need.
    A cylinder whose `end` has only two coordinates is a rectangle in the plane.
    """
    if isinstance(leaf, solids.Box):
        return triangulate_box(leaf, window)
    if isinstance(leaf, solids.Ball):
        return BallTriangulation(leaf, window, spacing)
    if isinstance(leaf, solids.Cylinder) and len(leaf.end) == 3:
        return CylinderTriangulation(leaf, spacing)
    if isinstance(leaf, solids.Cylinder):
        return triangulate_rectangle(leaf)
    if isinstance(leaf, solids.LevelSet):
        return ContourTriangulation(leaf, window, spacing)
    if isinstance(leaf, Pixels):
        return PixelTriangulation(leaf, revision)
    if isinstance(leaf, Polyhedron):
        return _outer_triangles(leaf, spacing)

    def height(*coordinates: Array) -> Array:
        """Return minus the depth, of which any other solid is the level set."""
        return -leaf.depth(np.stack(coordinates, axis=1), spacing)

    low, high = leaf.bounds()
    level_set = solids.LevelSet(height, low - spacing, high + spacing)
    return ContourTriangulation(level_set, window, spacing)


def _outer_triangles(solid: Polyhedron, spacing: float) -> Triangulation:
    """Return the triangles of a polyhedron that have the solid on just one side, wound outward.

    A file's triangles may wind either way, and some may lie inside the solid. They are the true
    surface, so each one's area factor, the second argument of `Triangulation`, is 1.
    """
    triangles, (low, high) = solid.triangles, solid.bounds()
    normals = Triangulation(triangles, np.ones(len(triangles))).normals
    # Test a point just behind and just ahead of each triangle, by a step well above round-off.
    middles, nudge = triangles.mean(axis=1), 1e-8 * (high - low).max() * normals
    behind, ahead = (solid.depth(middles + step, 2 * spacing) > 0 for step in (-nudge, nudge))
    outer = np.where(ahead[:, None, None], triangles[:, ::-1], triangles)[behind != ahead]
    return Triangulation(outer, np.ones(len(outer)))
