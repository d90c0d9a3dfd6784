"""This module reads SBML's parametric geometry: closed surfaces, or polygons that fill an area.

A domain type is SBML's name for one kind of volume or membrane in the geometry. A layer is a domain
type with a shape that it fills, except where an earlier layer does. An interior point is one that
the file says lies in a domain type. Triangles are arrays over (triangle, corner, axis), and `what`
names an object in messages.

`axes` is the geometry's box. Its `file_dim` is the number of coordinates in the file. Its `dim` is
the model's, which is the same except that a line is made a strip, with a `dim` of 2. A level set is
the part of a box where a function is negative.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from crdme.errors import ModelError
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.axes import Axes
from crdme.files.sbml.spatial.fields import read_array
from crdme.files.sbml.spatial.layers import Layer
from crdme.readers.surfaces import shells_of
from lattice.shapes import solids
from lattice.shapes.solids import Array, Shape

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# The triangles that each type of polygon is cut into.
_CORNERS = {"triangle": [[0, 1, 2]], "quadrilateral": [[0, 1, 2], [0, 2, 3]]}


def layers_of(
    definition: Element,
    axes: Axes,
    sides: Mapping[str, list[str]],
    interior_points: Mapping[str, Array],
) -> list[Layer]:
    """Return the layers of a geometry's objects.

    The file does not rank them, so one with a smaller bounding box covers one with a larger.
    `sides` lists the volume types beside each membrane type. An object of a membrane's type gives
    its shape to whichever of those has an interior point within it; exactly one must have.
    `interior_points` are by domain type, each over (point, axis).
    """
    if (stored := definition.child("spatialPoints")) is None or axes.file_dim < 2:
        raise ModelError("a parametric geometry needs spatialPoints, and two or three axes")
    if len(values := read_array(stored)) % axes.dim:
        raise ModelError(f"spatialPoints must hold {axes.dim} numbers for each point")
    points, layers = values.reshape(-1, axes.dim), []
    for element in definition.listed("ParametricObjects"):
        what, domain_type = f"parametricObject {element.get('id')!r}", element.get("domainType")
        triangles = points[_faces(element, len(points), what)]
        shape = _solid(triangles, what) if axes.dim == 3 else _area(triangles)
        if domain_type in sides:
            held = (
                k
                for k in sides[domain_type]
                if k in interior_points and axes.contains(shape, interior_points[k]).any()
            )
            if len(enclosed_types := list(held)) != 1:
                raise ModelError(f"{what} is a membrane, and no interior point says what it holds")
            domain_type = enclosed_types[0]
        layers.append((float(np.ptp(triangles, axis=(0, 1)).prod()), Layer(domain_type, shape)))
    # Each layer is paired with the size of its bounding box, and the smallest comes first.
    return [layer for _, layer in sorted(layers, key=lambda item: item[0])]


def _faces(element: Element, points: int, what: str) -> np.ndarray:
    """Return an object's triangles as indices of points, over (triangle, corner).

    `points` is the number of points that there are. A quadrilateral gives two triangles.
    """
    if (corners := _CORNERS.get(element.get("polygonType", "triangle"))) is None:
        raise ModelError(f"{what} must be made of triangles or quadrilaterals")
    index, per_polygon = read_array(element), 2 + len(corners)
    if not len(index) or len(index) % per_polygon or (index % 1).any():
        raise ModelError(f"{what} must hold {per_polygon} whole numbers for each polygon")
    if index.min() < 0 or index.max() >= points:
        raise ModelError(f"{what} names a point that is not among the {points:,} spatialPoints")
    return index.astype(np.int64).reshape(-1, per_polygon)[:, corners].reshape(-1, 3)


def _solid(triangles: Array, what: str) -> Shape:
    """Return the solid within some triangles, closing any holes with a warning.

    `shells_of` sorts triangles into closed surfaces, and raises a ModelError if they are open.
    """
    from lattice.shapes.shells import enclosed

    try:
        return enclosed(shells_of(triangles, what))
    except ModelError:
        if not len(covers := _hole_covers(triangles)):
            raise
    shells = shells_of(np.concatenate([triangles, covers]), what)
    warn_about_file(f"{what} is open along {len(covers)} edges; each hole is closed to its middle")
    return enclosed(shells)


def _open_edges(triangles: Array) -> tuple[Array, np.ndarray]:
    """Return the distinct corners over (point, axis), and the open edges as pairs of indices.

    An edge is open if it lies in an odd number of distinct triangles: on the rim of a hole, or on
    an outline.
    """
    corners = triangles.reshape(-1, triangles.shape[-1])
    points, faces = np.unique(corners, axis=0, return_inverse=True)
    faces = np.unique(np.sort(faces.reshape(-1, 3), axis=1), axis=0)
    faces = faces[(np.diff(faces, axis=1) > 0).all(axis=1)]  # drop those that repeat a corner
    edges, uses = np.unique(faces[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0, return_counts=True)
    return points, edges[uses % 2 == 1]


def _hole_covers(triangles: Array) -> Array:
    """Return a fan of triangles over each hole, from its edges to its middle."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    points, edges = _open_edges(triangles)
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), (len(points),) * 2)
    hole = connected_components(graph, directed=False)[1]  # by point; a hole's rim has one label
    middles = np.stack([np.bincount(hole, x) for x in points.T], 1) / np.bincount(hole)[:, None]
    return np.concatenate([points[edges], middles[hole[edges[:, :1]]]], axis=1)


def _area(triangles: Array) -> Shape:
    """Return the plane shape that some triangles fill, as a level set."""
    points, edges = _open_edges(triangles)
    if not len(edges):
        raise ModelError("a parametricObject covers no area")
    margin = 0.05 * np.ptp(points, axis=0).max()  # a level set's bounds must clear its outline
    outline = _SignedDistance(points[edges])
    return solids.LevelSet(outline, points.min(axis=0) - margin, points.max(axis=0) + margin)


@dataclass(frozen=True, eq=False)
class _SignedDistance:
    """This is the distance to the nearest of some edges, negative where they enclose a point."""

    edges: Array  # (edge, end, axis)

    @cached_property
    def _marks(self) -> tuple["KDTree", np.ndarray]:
        """Return a search tree of some 4,000 points along the edges, and the edge of each point."""
        from scipy.spatial import KDTree

        lengths = np.linalg.norm(self.edges[:, 1] - self.edges[:, 0], axis=1)
        # More marks make a larger tree, but the nearest is then more surely on the nearest edge.
        counts = np.ceil(4000 * lengths / lengths.sum()).astype(np.int64)
        edge = np.repeat(np.arange(len(counts)), counts)
        first_mark = np.cumsum(counts) - counts  # by edge
        along = (np.arange(len(edge)) - first_mark[edge] + 0.5) / counts[edge]  # from 0 to 1
        start, end = self.edges[edge, 0], self.edges[edge, 1]
        return KDTree(start + along[:, None] * (end - start)), edge

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the distance at each point (x, y). Its sign is exact, but it may be too large."""
        points, (tree, edge) = np.stack([x, y], axis=1), self._marks
        # The distance is to the edge of the nearest mark, or for speed of one up to 10% further.
        nearest_mark = tree.query(points, eps=0.1)[1]
        start, end = self.edges[edge[nearest_mark]].transpose(1, 0, 2)
        span = end - start
        along = np.clip(((points - start) * span).sum(axis=1) / (span * span).sum(axis=1), 0, 1)
        distance = np.linalg.norm(points - start - along[:, None] * span, axis=1)
        # A point is inside if its ray towards +x crosses an odd number of edges. With the points
        # sorted by y, `rows` holds the range of those that are level with each edge.
        order, inside = np.argsort(y), np.zeros(len(x), bool)
        rows = np.searchsorted(y[order], np.sort(self.edges[:, :, 1], axis=1))
        for ((x0, y0), (x1, y1)), (first, last) in zip(self.edges, rows):
            some = order[first:last]  # whose rays along x may cross this edge
            inside[some] ^= x[some] < x0 + (y[some] - y0) * (x1 - x0) / (y1 - y0 or 1)
        return np.where(inside, -distance, distance)
