"""A membrane's cells, and the conductances between them.

A cell is one connected piece of the surface within a voxel. Its node is the foot of the voxel's
centre, and an edge of length L between nodes that lie a apart along the surface conducts L / a.
Across a voxel's face a is h sin θ, which is exact on a plane at any tilt.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lattice.memory import require
from lattice.mesh.grid import Grid
from lattice.mesh.membranes.joins import Edges, Joins, joins_of
from lattice.mesh.membranes.polygons import Indices, Polygons, area_vectors, dots, lengths
from lattice.mesh.membranes.slivers import Faces, without_slivers
from lattice.mesh.membranes.surface import Outline, Surface, area_of
from lattice.shapes.solids import Array

_CREASE = 0.5  # the cosine of the angle between normals, below which a voxel's piece is two cells
_CLOSEST = 0.2  # in voxels: nodes any nearer across a crease are one
_BYTES = 4000  # at the peak, per voxel face of area
_LARGE = 10**8  # voxels, past which even the uncut surface may not fit
_STEP = 1.1127756842787055 ** -np.arange(1, 7)  # of the R₆ sequence, which is evenly spread


@dataclass(frozen=True, eq=False)
class Membrane:
    grid: Grid
    surface: Surface
    voxel: Indices  # per cell, in order
    area: Array
    centroid: Array
    faces: Faces  # two cells, and the conductance between them per unit D
    drains: Array  # per cell, its conductance to absorbing faces
    facets: Array  # (facet, corner, axis), in order of cell
    owner: Indices  # per facet, its cell
    sizes: Array  # per facet, the true area that it stands for
    polygon: Indices  # per facet; those of a polygon are in a row
    source: Indices  # per polygon, its simplex of the surface
    joins: tuple[Indices, Indices, Indices]  # polygons that meet, and the periods between them

    @cached_property
    def footing(self) -> tuple[Array, Array]:
        """Per facet, a point of the solid's own boundary, and the outward normal there."""
        return self.feet(self.facets.mean(axis=1), np.arange(len(self.facets)))

    def feet(self, points: Array, facet: Indices) -> tuple[Array, Array]:
        return self.surface.footing(points, self.source[self.polygon[facet]])

    def scattered(self, cells: Indices, count: int) -> tuple[Indices, Array, Array]:
        """`count` points for each cell, evenly spread over it: their facets, their places, and
        three more evenly spread numbers in 0..1 for each."""
        cell, rank = np.repeat(cells, count), np.tile(np.arange(count), len(cells))
        cube = (0.5 + (cell * count + rank)[:, None] * _STEP) % 1
        totals, ends = self._running
        wanted = totals[ends[cell]] + (rank + cube[:, 5]) / count * self.area[cell]
        facet = np.clip(np.searchsorted(totals, wanted) - 1, ends[cell], ends[cell + 1] - 1)
        corners = self.facets.take(facet, 0)
        shares = cube[:, 3 : 2 + self.grid.dim]
        shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
        arms = np.einsum("nc,ncx->nx", shares, corners[:, 1:] - corners[:, :1])
        return facet, corners[:, 0] + arms, cube[:, :3]

    @cached_property
    def _running(self) -> tuple[Array, Indices]:
        """The area before each facet, and each cell's first facet."""
        ends = np.searchsorted(self.owner, np.arange(len(self.area) + 1))
        return np.append(0, np.cumsum(self.sizes)), ends

    def nearest(self, point: Array) -> tuple[int, float]:
        """The cell that is nearest to a point, and about how far it is."""
        distance = lengths(self.facets.mean(axis=1) - point)
        near = np.flatnonzero(distance <= distance.min() + lengths(self.grid.h))
        grid = np.indices((17,) * self.grid.dim).reshape(self.grid.dim, -1).T
        shares = (grid[grid.sum(axis=1) == 16] + 1e-3) / (16 + 1e-3 * self.grid.dim)
        distance = lengths(shares @ self.facets[near] - point).min(axis=1)
        return int(self.owner[near[distance.argmin()]]), float(distance.min())


def membrane_of(outline: Outline, grid: Grid, mixed: bool = False) -> Membrane | None:
    """None if it is empty. If `mixed`, it is all one cell."""
    spacing, dim = float(grid.h.min()), grid.dim
    if grid.voxels > _LARGE:
        _check_room(area_of(outline.domain, outline.region, outline.limits, grid), grid)
    surface = Surface(outline, spacing)
    extent = lengths(area_vectors(surface.polygons.simplices(dim)[0])).sum()
    if not extent > 1e-9 * spacing ** (dim - 1):
        return None
    _check_room(extent, grid)
    cut = _Cut(surface, grid)
    label, links, drains = cut.linked()
    facets, polygon, sizes = cut.facets()
    pieces = label.max() + 1
    area = np.bincount(label[polygon], sizes, pieces)
    voxel = np.zeros(pieces, np.int64)
    voxel[label] = cut.voxel
    moments = (np.bincount(label[polygon], sizes * x, pieces) for x in facets.mean(axis=1).T)
    centroid = np.stack(list(moments), axis=1) / np.maximum(area, 1e-300)[:, None]

    group = np.zeros(pieces, np.int64)
    if not mixed:
        group, links, drains = without_slivers(area, links, drains, (2 / grid.h**2).sum())
    by_area = np.argsort(area, kind="stable")
    largest = np.zeros(group.max() + 1, np.int64)
    largest[group[by_area]] = by_area
    order = np.argsort(voxel[largest], kind="stable")
    cell, largest = np.argsort(order)[group], largest[order]
    by_cell = np.argsort(owner := cell[label[polygon]], kind="stable")
    return Membrane(
        grid=grid,
        surface=surface,
        voxel=voxel[largest],
        area=np.bincount(cell, area),
        centroid=centroid[largest],
        faces=_summed(links, cell),
        drains=np.bincount(cell, drains),
        facets=facets.take(by_cell, 0),
        owner=owner[by_cell],
        sizes=sizes[by_cell],
        polygon=polygon[by_cell],
        source=cut.polygons.source,
        joins=cut.joins,
    )


def _check_room(area: float, grid: Grid) -> None:
    require(_BYTES * area / grid.voxel_volume ** (1 - 1 / grid.dim), "a membrane on this mesh")


class _Cut:
    """The surface's polygons in voxel units, each within one voxel."""

    def __init__(self, surface: Surface, grid: Grid) -> None:
        self.surface, self.grid, pad = surface, grid, 3 - grid.dim
        self.h = np.append(grid.h, [surface.spacing] * pad)
        self.origin = np.append(grid.origin, [0.0] * pad)
        self.normals = np.pad(surface.normals, ((0, 0), (0, pad)))
        whole: Polygons = surface.polygons
        scaled = replace(whole, points=(whole.points - self.origin) / self.h)
        self.polygons, self.voxel = scaled.sliced(grid.shape, self.normals)
        self.normals = self.normals.take(self.polygons.source, 0)

    def facets(self) -> tuple[Array, Indices, Array]:
        dim = self.grid.dim
        facets, polygon = self.polygons.simplices(dim)
        facets *= self.grid.h
        sizes = lengths(area_vectors(facets)) * self.surface.stretch[self.polygons.source[polygon]]
        kept = np.flatnonzero(sizes > 1e-15 * self.surface.spacing ** (dim - 1))
        return facets.take(kept, 0) + self.grid.origin, polygon[kept], sizes[kept]

    def linked(self) -> tuple[Indices, Faces, Array]:
        """Each polygon's piece, the conductances between pieces, and those to absorbing faces."""
        slack = max(skin.slack for skin in self.surface.skins) / self.surface.spacing
        joins, drained = joins_of(self.polygons, self.normals, self.grid, 0.3 + 2 * slack)
        first, second = joins.edges.polygon, joins.other
        self.joins = first.astype(np.int32), second.astype(np.int32), joins.turns
        within = self.voxel[first] == self.voxel[second]
        bent = dots(self.normals.take(first, 0), self.normals.take(second, 0)) < _CREASE
        some = np.flatnonzero(~within | bent)
        joins = Joins(joins.edges.take(some), *(column[some] for column in joins[1:]))
        apart = self._between_nodes(joins, within[some])
        within[some] &= apart < _CLOSEST * self.surface.spacing
        label = _components(len(self.voxel), first[within], second[within])
        conductance = joins.share * self._length(joins.edges) / np.maximum(apart, 1e-9 * self.h[0])
        links = _summed((first[some], second[some], conductance), label)
        reach = self._arms(drained)[:, : self.grid.dim]
        outward = np.where(abs(reach) > self.grid.h * (0.5 - 1e-6), reach, 0)
        outward = np.pad(outward, ((0, 0), (0, 3 - self.grid.dim)))
        depth = np.maximum(_along(outward, self.normals[drained.polygon]), 1e-3 * self.h[0])
        drains = np.bincount(label[drained.polygon], self._length(drained) / depth, label.max() + 1)
        return label, links, drains

    def _index(self, polygon: Indices) -> Indices:
        index = np.unravel_index(self.voxel[polygon], (*self.grid.shape, 1)[:3])
        return np.stack(index, axis=1)

    def _length(self, edges: Edges) -> Array:
        return lengths(edges.span * self.h) / (self.h[2] if self.grid.dim == 2 else 1)

    def _arms(self, edges: Edges) -> Array:
        """From the centres of the voxels to the middles of the edges."""
        return (edges.middle - self._index(edges.polygon) - 0.5) * self.h

    def _between_nodes(self, joins: Joins, creased: np.ndarray) -> Array:
        """Along the surface. Round a crease within a voxel it may be negative."""
        edges, sides = joins.edges, (*self.grid.shape, 1)[:3]
        near, far = self.normals.take(edges.polygon, 0), self.normals.take(joins.other, 0)
        way = (self._index(joins.other) - self._index(edges.polygon) + joins.turns * sides) * self.h
        apart = (_along(way, near) + _along(way, far)) / 2
        crease = edges.take(creased)
        unit = crease.span * self.h / lengths(crease.span * self.h)[:, None]
        apart[creased] = dots(self._arms(crease), np.cross(unit, (near - far)[creased]))
        return apart


def _along(vectors: Array, normals: Array) -> Array:
    """The length of each vector's part in a plane."""
    return np.sqrt(np.maximum(dots(vectors, vectors) - dots(vectors, normals) ** 2, 0))


def _components(count: int, first: Indices, second: Indices) -> Indices:
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _summed(links: Faces, label: Indices) -> Faces:
    """Between the different labels of the links' ends, each pair once."""
    first, second, count = label[links[0]], label[links[1]], label.max() + 1
    apart = first != second
    ends = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    table = sparse.csr_array((links[2][apart], ends), (count, count)).tocoo()
    return table.row.astype(np.int64), table.col.astype(np.int64), table.data
