"""A membrane's cells, and the conductances between them.

A cell is one connected piece of the surface within a voxel. Its node is the foot of the voxel's
centre, and an edge of length L between nodes that lie a apart along the surface conducts L / a.
Across a voxel's face a is h sin θ, which is exact on a plane at any tilt.

A point's foot is its projection onto the surface, and θ is the angle between the surface's normal
and that of the voxel's face. A simplex is a triangle, or a segment in 2D; a polygon's source is the
simplex that it was cut from. A link is a pair of pieces or cells with the conductance between them.
A sliver is a piece so small that it would hop very fast, and is merged into a neighbour. A seam is
where the surfaces of two solids meet.

A conductance over a cell's area is that cell's hop rate per unit diffusion constant D. A piece is a
cell before the slivers have been merged. A crease is a sharp fold of the surface. Each simple solid
is triangulated by itself, and trimming cuts away the parts that other solids hide.

`Faces` holds links as three arrays: the first ends, the second ends, and the conductances. `Edges`
holds polygons' edges in voxel units: each one's `polygon`, its `middle`, and the vector along it,
`span`. A surface's `spacing` is the voxels' least width. It has one of its `triangulations` for
each simple solid, and its `area_factor` is, per simplex, the true area over the flat one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lattice.memory import require
from lattice.mesh.grid import Grid
from lattice.mesh.membranes.joins import Edges, joins_of
from lattice.mesh.membranes.polygons import (
    Flags,
    Indices,
    Polygons,
    area_vectors,
    dots,
    lengths,
    sums,
)
from lattice.mesh.membranes.slicing import sliced
from lattice.mesh.membranes.slivers import Faces, without_slivers
from lattice.mesh.membranes.surface import MembraneShapes, Surface, area_of
from lattice.shapes.solids import Array

_CREASE = 0.5  # the cosine of the angle between normals, below which a voxel's piece is two cells
_CLOSEST = 0.2  # in voxels: nodes any nearer across a crease are one
_BYTES = 4000  # of memory at the peak, for each voxel face's worth of area
_NOTHING = 1e-13  # of a voxel's face: an area that does not count
_CRUMB = 1e-5  # of a voxel's face; the loose bits of files in single precision are below 1e-7
_LARGE = 10**8  # voxels, past which even the uncut surface may not fit
# The step of the R₆ sequence, whose multiples modulo 1 are evenly spread in six dimensions.
# Its base solves x⁷ = x + 1.
_STEP = 1.1127756842787055 ** -np.arange(1, 7)


@dataclass(frozen=True, eq=False)
class MembraneMesh:
    """A membrane cut into cells by a grid.

    The surface is made of polygons, each within one voxel and one cell, and each polygon is a fan
    of facets. In two dimensions a facet is a segment, and an area is a length.

    Attributes
    ----------
    surface
        The surface before the voxels cut it.
    voxel, area, centroid
        Per cell: its flat voxel, in increasing order; its true area; and the centre of its
        largest piece.
    faces
        The two cells of each link, and the conductance between them per unit D.
    drains
        Per cell, its conductance to absorbing faces per unit D.
    polygons
        The surface's polygons, in voxel units.
    cell
        Per polygon, its cell.
    joins
        The pairs of polygons that meet, and the periods by which the second must be moved to do so.
    """

    grid: Grid
    surface: Surface
    voxel: Indices
    area: Array
    centroid: Array
    faces: Faces
    drains: Array
    polygons: Polygons
    cell: Indices
    joins: tuple[Indices, Indices, Indices]

    @property
    def source(self) -> Indices:
        """Return the simplex of the surface that each polygon was cut from."""
        return self.polygons.source

    @property
    def facets(self) -> Array:
        """The triangles, or segments in the plane, over (facet, corner, axis), in order of cell."""
        return self._fans[0]

    @property
    def polygon(self) -> Indices:
        """Return each facet's polygon. The facets of one polygon follow each other."""
        return self._fans[1]

    @property
    def sizes(self) -> Array:
        """Return the area of the true, curved surface that each facet stands for."""
        return self._fans[2]

    @cached_property
    def owner(self) -> Indices:
        """Return each facet's cell."""
        return self.cell[self.polygon]

    @cached_property
    def _fans(self) -> tuple[Array, Indices, Array]:
        """The facets that have any area, with the polygon and the true area of each."""
        facets, polygon = self.polygons.simplices(self.grid.dim)
        facets *= self.grid.h
        sizes = lengths(area_vectors(facets)) * self.surface.area_factor[self.source[polygon]]
        # The threshold is lower than a polygon's, so that a polygon which counts keeps a facet.
        kept = np.flatnonzero(sizes > _NOTHING / 100 * self.surface.spacing ** (self.grid.dim - 1))
        kept = kept[np.argsort(self.cell[polygon[kept]], kind="stable")]
        return facets.take(kept, 0) + self.grid.origin, polygon[kept], sizes[kept]

    @cached_property
    def facet_projections(self) -> tuple[Array, Array]:
        """Return the solid's true boundary point at each facet's middle, and the outward normal
        there.
        """
        return self.project_to_surface(self.facets.mean(axis=1), np.arange(len(self.facets)))

    def project_to_surface(self, points: Array, facet: Indices) -> tuple[Array, Array]:
        """Return the points of the true boundary that points on these facets stand for, and its
        normals.
        """
        return self.surface.project_to_surface(points, self.source[self.polygon[facet]])

    def spread_points(self, cells: Indices, count: int) -> tuple[Indices, Array, Array]:
        """Spread `count` points evenly by area over each of these cells.

        Returns each point's facet, its position, and three more evenly spread numbers in 0..1 with
        which a caller can choose an offset from it.
        """
        cell, rank = np.repeat(cells, count), np.tile(np.arange(count), len(cells))
        # Six numbers per point: 0 to 2 are for the caller, 3 and 4 give its place in its facet, and
        # 5 chooses the facet, within the point's own share of the cell's area.
        cube = (0.5 + (cell * count + rank)[:, None] * _STEP) % 1
        totals, ends = self._running
        wanted = totals[ends[cell]] + (rank + cube[:, 5]) / count * self.area[cell]
        facet = np.clip(np.searchsorted(totals, wanted) - 1, ends[cell], ends[cell + 1] - 1)
        corners = self.facets.take(facet, 0)
        shares = cube[:, 3 : 2 + self.grid.dim]
        # Fold the far half of the unit square back onto the triangle.
        shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
        arms = np.einsum("nc,ncx->nx", shares, corners[:, 1:] - corners[:, :1])
        return facet, corners[:, 0] + arms, cube[:, :3]

    @cached_property
    def _running(self) -> tuple[Array, Indices]:
        """The total area before each facet, and each cell's first facet.

        Each array has one more entry, for the end: the whole area, and the number of facets.
        """
        ends = np.searchsorted(self.owner, np.arange(len(self.area) + 1))
        return np.append(0, np.cumsum(self.sizes)), ends

    def nearest(self, point: Array) -> tuple[int, float]:
        """Return the cell that is nearest to a point, and about how far away it is.

        The facets close to the point are sampled at 17 points along each side.
        """
        distance = lengths(self.facets.mean(axis=1) - point)
        near = np.flatnonzero(distance <= distance.min() + lengths(self.grid.h))
        grid = np.indices((17,) * self.grid.dim).reshape(self.grid.dim, -1).T
        # Barycentric coordinates in sixteenths, moved just inside the facet, so that a point on an
        # edge between two cells is not at the same distance from both.
        shares = (grid[grid.sum(axis=1) == 16] + 1e-3) / (16 + 1e-3 * self.grid.dim)
        distance = lengths(shares @ self.facets[near] - point).min(axis=1)
        return int(self.owner[near[distance.argmin()]]), float(distance.min())


def membrane_of(outline: MembraneShapes, grid: Grid, mixed: bool = False) -> MembraneMesh | None:
    """Cut a membrane into cells on a grid, or return None if it has no area.

    If `mixed`, as in a well-mixed box, all of it is one cell. A cell that has absorbed slivers
    takes the voxel and the centroid of its largest piece.

    `outline` has the membrane's shapes. It is the surface of their `region`, or with none the
    domain's walls, cut down to what lies in all the `limits`.
    """
    spacing, dim = float(grid.h.min()), grid.dim
    # On so fine a grid, check the memory from a coarse surface before the fine one is built.
    if grid.voxels > _LARGE:
        _check_room(area_of(outline.domain, outline.region, outline.limits, grid), grid)
    surface = Surface(outline, spacing)
    extent = lengths(area_vectors(surface.polygons.simplices(dim)[0])).sum()
    if not extent > 1e-9 * spacing ** (dim - 1):
        return None
    _check_room(extent, grid)
    cut = _Cut(surface, grid, extent)
    label, links, drains = cut.linked()
    # In 2D a polygon is a ribbon of height `spacing`, so its area over that is a length.
    weights = surface.area_factor[cut.polygons.source] / (spacing if dim == 2 else 1)
    # The columns of `moments` are ∫ x, ∫ y, ∫ z and ∫ 1 over each polygon.
    weights *= cut.moments[:, 3] > _NOTHING * spacing**2
    *moments, area = (sums(label, weights * column) for column in cut.moments.T)
    centroid = grid.origin + np.stack(moments[:dim], axis=1) / np.maximum(area, 1e-300)[:, None]
    voxel = np.zeros(pieces := len(area), np.int64)
    voxel[label] = cut.voxel

    group = np.zeros(pieces, np.int64)  # per piece, the cell that it joins
    if not mixed:
        # Only seams make crumbs. Revision 1, the mesh of old checkpoints, leaves them loose.
        if len(surface.triangulations) > 1 and surface.shapes.revision > 1:
            links = _with_crumbs_attached(links, area / spacing ** (dim - 1), voxel)
        # The last argument is the usual rate of leaving a voxel, per unit D.
        group, links, drains = without_slivers(area, links, drains, (2 / grid.h**2).sum())
    # Find each group's largest piece (the last assignment wins), and number the cells in the order
    # of those pieces' voxels.
    by_area = np.argsort(area, kind="stable")
    largest = np.zeros(group.max() + 1, np.int64)
    largest[group[by_area]] = by_area
    order = np.argsort(voxel[largest], kind="stable")
    cell, largest = np.argsort(order)[group], largest[order]
    return MembraneMesh(
        grid=grid,
        surface=surface,
        voxel=voxel[largest],
        area=sums(cell, area),
        centroid=centroid[largest],
        faces=_summed(links, cell),
        drains=sums(cell, drains),
        polygons=cut.polygons,
        cell=cell[label],
        joins=cut.joins,
    )


def _with_crumbs_attached(links: Faces, area: Array, voxel: Indices) -> Faces:
    """Return the links, and one more from each crumb to the largest piece in its voxel.

    A crumb is a connected part of next to no area, which trimming has cut loose along a seam. With
    a link it is a sliver like any other. `area` is per piece, in voxel faces.
    """
    sheet = _components(len(area), links[0], links[1])
    crumbs = np.unique(sheet, return_index=True)[1][sums(sheet, area) < _CRUMB]
    order = np.lexsort((area, voxel))
    hosts = order[np.searchsorted(voxel[order], voxel[crumbs], side="right") - 1]
    apart = sheet[hosts] != sheet[crumbs]
    return (
        np.append(links[0], crumbs[apart]),
        np.append(links[1], hosts[apart]),
        np.append(links[2], np.ones(apart.sum())),
    )


def _check_room(area: float, grid: Grid) -> None:
    """Refuse a membrane of this area if cutting it on the grid would not fit in memory."""
    require(_BYTES * area / grid.voxel_volume ** (1 - 1 / grid.dim), "a membrane on this mesh")


class _Cut:
    """A surface cut at the voxels' faces, before its polygons are joined into cells.

    Attributes
    ----------
    polygons, voxel, moments
        The polygons, in voxel units; the flat voxel of each; and over (polygon, 4), its ∫ x, ∫ y,
        ∫ z and ∫ 1, in the model's lengths from the grid's low corner.
    h, normals
        The voxel's widths, and the normal of each source simplex. Both have three axes, also in 2D.
    """

    def __init__(self, surface: Surface, grid: Grid, area: float) -> None:
        """Slice the surface, whose `area` tells how much room the polygons will need."""
        self.surface, self.grid, pad = surface, grid, 3 - grid.dim
        self.h = np.append(grid.h, [surface.spacing] * pad)
        self.normals = np.pad(surface.normals, ((0, 0), (0, pad)))  # per source
        whole: Polygons = surface.polygons
        scaled = replace(
            whole, points=(whole.points - np.append(grid.origin, [0.0] * pad)) / self.h
        )
        # A generous estimate of the number of polygons after slicing, which only sizes arrays.
        guess = int(4 * area / grid.voxel_volume ** (1 - 1 / grid.dim)) + 3 * len(whole.sizes)
        self.polygons, self.voxel, self.moments = sliced(
            scaled, self.normals, grid.shape, self.h, guess
        )

    def linked(self) -> tuple[Indices, Faces, Array]:
        """Join the polygons into pieces, each connected within one voxel and without a sharp
        crease.

        Returns each polygon's piece, the conductances between pieces, and each piece's conductance
        to absorbing faces. It also keeps the pairs of polygons that meet, as `joins`.
        """
        # Each side of a seam may lie off the true surface by `slack`, in voxels. Another 0.3 allows
        # for the straight cuts with which trimming follows a curved seam.
        slack = max(each.max_offset for each in self.surface.triangulations) / self.surface.spacing
        joins, drained = joins_of(self.polygons, self.surface, self.grid, 0.3 + 2 * slack)
        first, second, turns = self.joins = joins.polygon, joins.other, joins.turns
        within = self.voxel[first] == self.voxel[second]
        creased = dots(self._normals(first), self._normals(second)) < _CREASE
        some = np.flatnonzero(~within | creased)  # the joins that may lie between two pieces
        # `share` is ½ for an edge along a seam, which is listed from both sides, and else 1.
        edges, share = joins.edges(self.polygons.points, some)
        apart = self._between_nodes(edges, second[some], turns.take(some, 0), within[some])
        within[some] &= apart < _CLOSEST * self.surface.spacing
        label = _components(len(self.voxel), first[within], second[within])
        conductance = share * self._length(edges) / np.maximum(apart, 1e-9 * self.h[0])
        links = _summed((first[some], second[some], conductance), label)
        return label, links, self._drains(drained, label)

    def _drains(self, edges: Edges, label: Indices) -> Array:
        """Return each piece's conductance to absorbing faces, through the `edges` that lie on them.

        `label` is each polygon's piece. An edge conducts its length over the distance, along the
        surface, from the node to the face. The floor on that distance keeps the conductance finite
        where the surface is nearly parallel to the face.
        """
        arms = self._arms(edges)[:, : self.grid.dim]
        # Keep the component that leads to the voxel's face, which is half a voxel long.
        outward = np.where(abs(arms) > self.grid.h * (0.5 - 1e-6), arms, 0)
        outward = np.pad(outward, ((0, 0), (0, 3 - self.grid.dim)))
        distance = np.maximum(_along(outward, self._normals(edges.polygon)), 1e-3 * self.h[0])
        return sums(label[edges.polygon], self._length(edges) / distance, label.max() + 1)

    def _index(self, polygon: Indices) -> Indices:
        """Return the voxel of each polygon as three indices."""
        index = np.unravel_index(self.voxel[polygon], (*self.grid.shape, 1)[:3])
        return np.stack(index, axis=1)

    def _length(self, edges: Edges) -> Array:
        """Return the true length of each edge; 1 in the plane, where an edge is a point of the
        curve.
        """
        return lengths(edges.span * self.h) / (self.h[2] if self.grid.dim == 2 else 1)

    def _arms(self, edges: Edges) -> Array:
        """Return the vectors from the centres of the edges' voxels to the middles of the edges."""
        return (edges.middle - self._index(edges.polygon) - 0.5) * self.h

    def _normals(self, polygon: Indices) -> Array:
        """Return the outward normal of each polygon."""
        return self.normals.take(self.polygons.source[polygon], 0)

    def _between_nodes(self, edges: Edges, other: Indices, turns: Indices, creased: Flags) -> Array:
        """Return the distance along the surface between the nodes on the two sides of each edge.

        `other` is the polygon across the edge, `turns` the periods between the two, and `creased`
        says that both are in one voxel. Round such a crease the distance may be negative.
        """
        near, far = self._normals(edges.polygon), self._normals(other)
        index = self._index(np.arange(len(self.voxel)))
        way = index.take(other, 0) - index.take(edges.polygon, 0)
        way = (way + turns * (*self.grid.shape, 1)[:3] if turns.any() else way) * self.h
        # Between voxels: the step from centre to centre, projected onto each side's plane in turn.
        apart = (_along(way, near) + _along(way, far)) / 2
        # Round a crease: from the node to the edge within one plane, and on within the other.
        crease = edges.take(creased)
        unit = crease.span * self.h / lengths(crease.span * self.h)[:, None]
        apart[creased] = dots(self._arms(crease), np.cross(unit, (near - far)[creased]))
        return apart


def _along(vectors: Array, normals: Array) -> Array:
    """Return the length of each vector's part in the plane that has this unit normal."""
    return np.sqrt(np.maximum(dots(vectors, vectors) - dots(vectors, normals) ** 2, 0))


def _components(count: int, first: Indices, second: Indices) -> Indices:
    """Return the connected component of each of `count` items, given the two ends of each link."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _summed(links: Faces, label: Indices) -> Faces:
    """Return the links between groups of items, each pair once, with their conductances added up.

    The items are the polygons or the pieces that `links` joins, and `label` is each one's group.
    Links within a group are dropped.
    """
    first, second, count = label[links[0]], label[links[1]], label.max() + 1
    apart = first != second
    ends = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    table = sparse.csr_array((links[2][apart], ends), (count, count)).tocoo()
    return table.row.astype(np.int64), table.col.astype(np.int64), table.data
