"""The cells of a volume that lie beside a membrane. Side 0 is inside its solid, and 1 outside.

A space is the domain or a region, and `home` is its true shape, which the mesh approximates by sub-
voxels. A sub-voxel is open if its one sample point lies in that shape, and closed otherwise. A
facet is a flat triangle of the membrane, or a segment in 2D. Its foot is the point of the true,
curved surface that its middle stands for.

In a space's cells, `first` is each voxel's first cell or -1, and `block` is each cell's row of
`labels`, or -1 for a whole voxel. A sub-voxel's label is 0 if it is closed, 1 in its voxel's first
cell, and so on. `mesh.division` is the number of sub-voxels along a voxel's side.

A mesh that is not `cut` is a plain box, whose cells are its flat voxels. `mesh.convex` says that
the domain is known to be convex. `facet_projections` holds each facet's foot and the outward unit
normal there. Of a membrane's `surface`, `shapes.region` is the solid that it encloses, or None if
it is the domain's walls. Its `spacing` is the voxel width that it was made for, and its `nudge` is
a distance well above the round-off of its coordinates.
"""

from dataclasses import dataclass

import numpy as np

from lattice.mesh.membranes.cells import MembraneMesh
from lattice.mesh.membranes.polygons import Flags, Indices, dots, lengths
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array, Shape

SIGNS = (-1, 1)  # of the way to each side, along the outward normal
_NUDGE = 1e-6  # in voxels: how far "just off" the membrane is, well above round-off
_DEPTHS = (0.02, 0.6, 1.2, 2.0)  # in sub-voxels, at which an open one is looked for


@dataclass(frozen=True, eq=False)
class Sides:
    """The cells of one space of a mesh that lie beside each facet of a membrane.

    Attributes
    ----------
    space, home
        The space's number in the mesh, and its true shape.
    cells
        Over (side, facet), the cell beside the facet, or -1 where the space is not there.
    """

    membrane: MembraneMesh
    mesh: Mesh
    space: int
    home: Shape
    cells: Indices  # (side, facet); -1 where the space is not there

    @property
    def is_present(self) -> Flags:
        """Whether the space lies beside each facet, over (side, facet)."""
        return self.cells >= 0

    def points(self, side: Indices, facet: Indices) -> Array:
        """Return a point just off the membrane, on the given side of each facet."""
        return _nudged(self.membrane, side, facet)

    def depths(self, side: Indices, facet: Indices) -> tuple[Array, Array]:
        """Return how far from each facet the voxel of the cell on the given side has its centre.

        The results are that distance along the normal, and the unit normal that points to that
        side. The distance is negative if the centre lies on the membrane's other side. The space
        must be present on each side that is asked for.
        """
        grid, (feet, normals) = self.mesh.grid, self.membrane.facet_projections
        centres = grid.corners(self.mesh.voxels(self.space, self.cells[side, facet])) + grid.h / 2
        way, inward = centres - feet[facet], np.take(SIGNS, side)[:, None] * normals[facet]
        way -= np.round(way / grid.size) * grid.size * grid.periodic
        return dots(way, inward), inward

    def contains(self, points: Array) -> Flags:
        """Return whether each point lies in the space's true shape."""
        return _holds(self.membrane, self.home, points)

    def cells_at(self, points: Array, side: int, facet: Indices, arms: Array) -> Indices:
        """Return the cell of each of some points, which lie in `home` near the membrane.

        Each point lies at the offset `arms` from a point of the true surface on its `facet`, on the
        given side. A point that `_located` does not place gets a cell of its own voxel if its arm
        is long: the voxel's only cell or, among several, that of its sub-voxel if that is open.
        The test for the membrane's far side is not made again. Failing that, it gets the cell
        beside its facet: that on `side` if there is one, and otherwise that on the other side.
        """
        mesh, inward = self.mesh, SIGNS[side] * self.membrane.facet_projections[1][facet]
        cells, voxels = _located(self.membrane, mesh, self.space, points, inward, arms)
        if mesh.cut:
            # A point whose arm is longer than two sub-voxels' diagonals is better placed by its own
            # voxel than by its facet.
            far = lengths(arms) > 2 * lengths(mesh.grid.h) / mesh.division
            some = np.flatnonzero((cells < 0) & far & (mesh.spaces[self.space].first[voxels] >= 0))
            inner = self.membrane.surface.wrapped(points[some])
            cells[some] = mesh.cells_at(self.space, voxels[some], inner)
        beside, opposite = self.cells[side, facet], self.cells[1 - side, facet]
        return np.where(cells >= 0, cells, np.where(beside >= 0, beside, opposite))


def sides_of(
    membrane: MembraneMesh, mesh: Mesh, space: int, home: Shape, is_own_surface: bool
) -> Sides:
    """Find the cell of a space on each side of every facet of a membrane.

    `is_own_surface` says that the membrane is the surface of this very space, which then lies
    inside all of it. The search goes ever deeper along the normal, and then to the sub-voxels
    around. The cell is -1 on a side where `home` is not, or where the search finds none.
    """
    (feet, normals), step = membrane.facet_projections, mesh.grid.h / mesh.division
    cells = np.full((2, len(feet)), -1)
    # A space's own surface, and the domain's walls, have the space on the inside only.
    for side in range(1 if is_own_surface or not membrane.surface.shapes.region else 2):
        left = np.arange(len(feet))
        if not is_own_surface:
            left = left[_holds(membrane, home, _nudged(membrane, np.array(side), left))]
        # Each try is a depth along the normal and a shift. After the depths alone come the shifts
        # of up to two sub-voxels along each axis, nearest first, from a depth of half a sub-voxel.
        around = np.indices((5,) * len(step)).reshape(len(step), -1).T - 2
        tries = [(depth, 0 * step) for depth in _DEPTHS]
        tries += [(0.5, shift * step) for shift in around[np.argsort((around**2).sum(axis=1))]]
        for depth, shift in tries:
            if not len(left):
                break
            inward = SIGNS[side] * normals[left]
            arms = depth * step * inward + shift
            cells[side, left] = _located(membrane, mesh, space, feet[left] + arms, inward, arms)[0]
            left = left[cells[side, left] < 0]
    return Sides(membrane, mesh, space, home, cells)


def _nudged(membrane: MembraneMesh, side: Indices, facet: Indices) -> Array:
    """Return a point just off the true surface, on the given side of each facet."""
    feet, normals = membrane.facet_projections
    nudge = max(_NUDGE * membrane.surface.spacing, membrane.surface.nudge) * np.take(SIGNS, side)
    return membrane.surface.wrapped(feet[facet] + nudge[..., None] * normals[facet])


def _holds(membrane: MembraneMesh, home: Shape, points: Array) -> Flags:
    """Return whether points, once wrapped across periodic faces, lie in the grid and in `home`."""
    surface = membrane.surface
    points = surface.wrapped(points)
    framed = ((points >= surface.shapes.low) & (points <= surface.shapes.high)).all(axis=1)
    # The depth is the distance to the boundary, positive inside, and may be cut off beyond the
    # given reach. Only its sign is used, so a short reach will do.
    return framed & (home.depth(points, surface.spacing / 64) >= 0)


def _located(
    membrane: MembraneMesh, mesh: Mesh, space: int, points: Array, inward: Array, arms: Array
) -> tuple[Indices, Indices]:
    """Return the cells and the flat voxels of points that lie at the offsets `arms` from the
    membrane.

    `inward` points away from the membrane on their side. A cell is -1 if the point's sub-voxel is
    closed. It is also -1 if that sub-voxel's sample point lies on the membrane's far side, since
    its label may then be that of another part of the space, just across the membrane.
    """
    grid, division = mesh.grid, mesh.division
    points = membrane.surface.wrapped(points)
    fine = np.floor((points - grid.origin) / grid.h * division).astype(np.int64)
    index, inner = np.divmod(np.clip(fine, 0, np.array(grid.shape) * division - 1), division)
    voxels = np.ravel_multi_index(tuple(index.T), grid.shape)
    if not mesh.cut:
        return voxels.copy(), voxels
    layout = mesh.spaces[space]
    cells = layout.first[voxels].astype(np.int64)
    cut = np.flatnonzero((cells >= 0) & (layout.block[cells] >= 0))
    labels = layout.labels[(layout.block[cells[cut]], *inner[cut].T)]
    cells[cut] = np.where(labels > 0, cells[cut] + labels - 1, -1)
    # Only a convex domain (space 0) is sure to have no other part just across the membrane.
    if not mesh.convex or space:
        cut, step = cut[labels > 0], lengths(grid.h) / division
        # A sub-voxel can straddle the membrane only if the point is within a diagonal of it.
        cut = cut[abs(dots(arms[cut], inward[cut])) < step]
        sample_arms = mesh.sample_points(voxels[cut], points[cut]) - points[cut] + arms[cut]
        # The margin allows for a membrane that curves away from its tangent plane.
        cells[cut[dots(sample_arms, inward[cut]) < -0.05 * step]] = -1
    return cells, voxels
