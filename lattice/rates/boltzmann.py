"""Averages of a medium over cells: their weights Z = ∫ exp(−U), and their resistances to a flux.

A voxel is cut into equal parts, and the medium is evaluated at one point in each. From
then on exp(−U) is taken to be constant on every part, so the cells' weights, the
samplers' random points and Metropolis's rule agree exactly.

A medium is one species' potential U, in kT, and its diffusion constant D, as functions of position;
ρ is exp(−U). A cell is a connected piece of a space (the domain or a region) within one voxel, and
a voxel or a part is open if it lies at least partly in the space as meshed. A `shift` is log₂ of
the parts to a voxel's side. A cell's `halves` hold its resistance toward each of its faces (see
`fluxes`), and `log_mobility` its lowest and highest ln(D ρ).

A mesh is cut if it is more than a plain box of whole voxels. A voxel that a wall cuts has
`division` sub-voxels to a side, each labelled 0 if it is closed, 1 in the voxel's first cell, and
so on. A cell's `energy` is −ln of its mean ρ, and a voxel's profile is ρ over its highest value
there, part by part. A facet is a flat triangle of a membrane, or a segment in 2D.

A medium's U is its `smooth` function, or None, plus steps in some shapes. Its `shapes` are the
regions in which U steps or D differs, and `insides` has a mask of points for each. A cut mesh's
`block` gives each cell's index into the `labels` of sub-voxels, or -1 if its voxel is whole. `even`
gives the halves of cells in which nothing varies, and `halves_of` gives them from ∫ 1, ∫ ρ, ∫ D ρ
and ∫ D over slices of each cell.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lattice.mesh import quadrature_points
from lattice.mesh.carve import hash_to_unit_interval
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import BoltzmannProfile, Indices
from lattice.rates.fluxes import Coefficients, even, halves_of, nodes
from lattice.rates.medium import Medium, check_spread
from lattice.shapes.solids import Array, Shape

_CHUNK = 2**18  # parts at a time, which bounds the memory of the temporary arrays
# The parts of all the smooth voxels together, and of all those that are steep or on a boundary,
# unless there are very many voxels. They keep the averaging to about a second.
_SMOOTH_PARTS, _ROUGH_PARTS = 2**18, 2**21
# By dimension, the most log₂ of the parts to a side for those two kinds: 4,096 parts in a smooth
# voxel, and no more than one chunk in the other.
_FINEST = {2: (6, 8), 3: (4, 6)}
_STEEP = 0.6  # kT from one part to the next; Gauss's rule then errs by 3e-4
_RARE = 25.0  # kT above the lowest voxel, past which a steep one is not worth more parts
_SLICES = 4  # of a membrane's cell along an axis: the fewest that tell a slope from a jump


def in_volume(
    mesh: Mesh, space: int, solid: Shape, medium: Medium
) -> tuple[Coefficients, BoltzmannProfile | None]:
    """Average a medium over the cells of a space, whose true shape is `solid`.

    Returns the cells' coefficients, and the profile of exp(−U) within them, which is None if
    there is no potential. Voxels get more parts where a region's boundary crosses them, or
    where a smooth potential is steep.
    """
    averages = _VoxelAverages(mesh, space, solid, medium)
    dim, everywhere = mesh.grid.dim, np.arange(len(averages.voxels))
    crossed = np.zeros(len(everywhere), bool)
    for near, _ in averages.regions:
        crossed |= near
    on_boundary, uncrossed = everywhere[crossed], everywhere[~crossed]
    if medium.smooth is None:
        averages.take_even(uncrossed)
    else:
        shift = _shift(len(uncrossed), _SMOOTH_PARTS, dim, 1, _FINEST[dim][0])
        averages.take(uncrossed, shift)
        likely = averages.least[uncrossed] < averages.least[uncrossed].min(initial=np.inf) + _RARE
        steep = uncrossed[likely & (averages.jump[uncrossed] > _STEEP)]
        # Steep voxels are done again with up to four times the parts to a side, and 64 at most.
        if (finer := _shift(len(steep), _ROUGH_PARTS, dim, 1, min(shift + 2, 6))) > shift:
            averages.take(steep, finer)
    # A voxel on a region's boundary gets at least 2² parts to a side.
    averages.take(on_boundary, _shift(len(on_boundary), _ROUGH_PARTS, dim, 2, _FINEST[dim][1]))
    density = averages.density() if medium.has_potential else None
    return Coefficients(averages.energy, averages.halves, averages.log_mobility), density


def _shift(voxels: int, parts: int, dim: int, least: int, most: int) -> int:
    """Return log₂ of the parts to a side that spends about `parts` on all the voxels together.

    It is kept between `least` and `most`.
    """
    return int(np.clip(np.log2(parts / max(voxels, 1)) // dim, least, most))


class _VoxelAverages:
    """The averages of a medium over one space's cells, filled in for some voxels at a time.

    A row is an open voxel, in order of flat index.

    Attributes
    ----------
    voxels, first, counts
        Per row: its flat voxel, its first cell, and the number of its cells.
    walled
        Per row, whether the space's true wall may cross it.
    regions
        For each of the medium's shapes, two masks over rows: whether its boundary may cross
        the voxel, and whether it holds the centre.
    energy, halves, log_mobility
        The fields of `Coefficients`, per cell.
    least, jump
        Per row: the lowest U, and roughly its change from one part to the next.
    start, shift, profiles
        Per flat voxel: where its profile starts, or -1 if that is 1 throughout, and its shift.
        `profiles` is a list of arrays, which are joined at the end.
    """

    def __init__(self, mesh: Mesh, space: int, solid: Shape, medium: Medium) -> None:
        self.mesh, self.space, self.solid, self.medium = mesh, space, solid, medium
        grid, count = mesh.grid, mesh.size(space)
        self.voxels, self.first, self.counts = np.unique(
            mesh.voxels(space, np.arange(count)), return_index=True, return_counts=True
        )
        self.walled = quadrature_points.classify_voxels(solid, grid, self.voxels)[0] & mesh.cut
        self.regions = [
            quadrature_points.classify_voxels(shape, grid, self.voxels) for shape in medium.shapes
        ]
        self.energy, self.halves = np.zeros(count), even(np.ones(count), grid.dim)
        self.log_mobility = np.zeros((count, 2))
        self.least, self.jump = np.zeros((2, len(self.voxels)))
        self.start = np.full(grid.voxels, -1, np.int64)
        self.shift = np.zeros(grid.voxels, np.uint8)
        self.profiles = [np.zeros(0, np.float32)]

    def density(self) -> BoltzmannProfile:
        """Return the profile of exp(−U) within the cells, once every row has been averaged.

        Here `energy` is, per cell, the lowest U of its voxel. It differs from the cell's own, in
        `self.energy`, by the logarithm of `mean`: the mean of the profile over the cell.
        """
        energy = np.repeat(self.least, self.counts)
        mean = np.exp(energy - self.energy)
        return BoltzmannProfile(energy, self.start, self.shift, np.concatenate(self.profiles), mean)

    def _cells(self, rows: Indices) -> tuple[Indices, Indices]:
        """Return the cells of these rows, and for each cell its index into `rows`."""
        counts = self.counts[rows]
        owner = np.repeat(np.arange(len(rows)), counts)
        pieces = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        return self.first[rows][owner] + pieces, owner

    def take_even(self, rows: Indices) -> None:
        """Fill in rows within which nothing varies, from the medium at their centres."""
        grid, insides = self.mesh.grid, [inside[rows] for _, inside in self.regions]
        self.least[rows] = self.medium.energy(grid.corners(self.voxels[rows]) + grid.h / 2, insides)
        cells, owner = self._cells(rows)
        self.energy[cells] = self.least[rows][owner]
        diffusion = self.medium.diffusivity(len(rows), insides)[owner]
        self.halves[cells] = even(diffusion, grid.dim)
        self.log_mobility[cells] = (np.log(diffusion) - self.energy[cells])[:, None]

    def take(self, rows: Indices, shift: int) -> None:
        """Fill in some rows by evaluating the medium on 2^`shift` parts to a side.

        A voxel that a wall cuts uses its sub-voxels as the parts, if those are finer; `division` is
        a power of two. A row may be taken again, and its new values then replace the old.
        """
        groups = [(rows, shift, False)]
        if self.mesh.cut:
            cut = self.mesh.spaces[self.space].block[self.first[rows]] >= 0
            finer = max(shift, self.mesh.division.bit_length() - 1)
            groups = [(rows[~cut], shift, False), (rows[cut], finer, True)]
        for members, group_shift, is_cut in groups:
            parts_per_voxel = 2 ** (group_shift * self.mesh.grid.dim)
            batch = max(_CHUNK // parts_per_voxel, 1)
            for start in range(0, len(members), batch):
                self._take(members[start : start + batch], group_shift, is_cut)

    def _take(self, rows: Indices, shift: int, cut: bool) -> None:
        """Fill in one batch of rows, which are all cut by a wall or all whole."""
        grid, side = self.mesh.grid, 2**shift
        (cells, owner), block = self._cells(rows), (side,) * grid.dim
        labels = np.ones((len(rows), *block), np.uint8)
        if cut:
            space = self.mesh.spaces[self.space]
            labels = space.labels[space.block[self.first[rows]]]
            for axis in range(grid.dim):
                labels = np.repeat(labels, side // self.mesh.division, axis + 1)
        is_open = labels.reshape(len(rows), -1) > 0
        energy, diffusion = self._values(rows, side, is_open)
        least = self.least[rows] = energy.min(axis=1, where=is_open, initial=np.inf)
        energy = np.where(is_open, energy - least[:, None], 0)
        check_spread(energy.max(axis=1), grid.corners(self.voxels[rows]) + grid.h / 2)
        # This is twice the change from part to part of a U that rises equally along all axes.
        self.jump[rows] = energy.max(axis=1) / side * 2 / grid.dim
        rho = np.exp(-energy)
        self._keep(self.voxels[rows], shift, rho)
        mobility = rho * diffusion
        ends = mobility.min(axis=1, where=is_open, initial=np.inf), mobility.max(axis=1)
        self.log_mobility[cells] = (np.log(ends) - least).T[owner]

        # Over (cell, part along each axis): `room` is 1 in the cell's own parts, and `mass` is ρ.
        pieces = (cells - self.first[rows][owner] + 1).reshape(-1, *(1,) * grid.dim)
        room = (labels[owner] == pieces).astype(float)
        mass = room * rho[owner].reshape(room.shape)
        diffusion = diffusion[owner].reshape(room.shape)
        every = tuple(range(1, grid.dim + 1))
        mean = mass.sum(axis=every) / room.sum(axis=every)
        self.energy[cells] = least[owner] - np.log(mean)
        mass /= mean.reshape(pieces.shape)
        integrands = room, mass, mass * diffusion, room * diffusion
        for axis in range(grid.dim):
            # Sum over all the other axes, which leaves (cell, slice across this one).
            sums = (np.einsum(values, [0, *every], [0, axis + 1]) for values in integrands)
            self.halves[cells, axis] = halves_of(*sums)

    def _keep(self, voxels: Indices, shift: int, rho: Array) -> None:
        """Store ρ over (voxel, part) as the voxels' profiles, but not where it is 1 throughout.

        `rho` is already over its highest value in each voxel, and is 1 in the closed parts.
        """
        uneven = rho.min(axis=1) < 1
        kept = sum(map(len, self.profiles))
        self.start[voxels] = np.where(uneven, kept + (np.cumsum(uneven) - 1) * rho.shape[1], -1)
        self.shift[voxels] = shift * uneven
        # The floor keeps a profile above 0 in single precision, so that it has a logarithm.
        self.profiles.append(np.maximum(rho[uneven], 1e-30).astype(np.float32).ravel())

    def _values(self, rows: Indices, side: int, is_open: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Return U and D over (row, part); both are 0 in the parts that are not open.

        Regions are tested at dithered points, which place a boundary well. Smooth functions are
        evaluated at Gauss's points, which integrate them well.
        """
        grid, voxels = self.mesh.grid, self.voxels[rows]
        corners, reach = grid.corners(voxels)[:, None], quadrature_points.depth_reach(grid)
        index, offsets = _dither(side, grid.dim)
        insides, points = [], None
        for shape, (near, inside) in zip(self.medium.shapes, self.regions):
            held = np.repeat(inside[rows, None], len(index), axis=1)
            if (near := near[rows]).any():
                if points is None:
                    # Each voxel shifts the pattern in its own way, so that errors do not add up.
                    turn = hash_to_unit_interval(3 * voxels[:, None] + np.arange(grid.dim))[:, None]
                    points = corners + (index + (offsets + turn) % 1) * (grid.h / side)
                    self._bring_inside(rows, points, is_open)
                depth = shape.depth(points[near].reshape(-1, grid.dim), reach)
                held[near] = depth.reshape(-1, len(index)) >= 0
            insides.append(held[is_open])
        if points is None or self.medium.smooth is not None:
            points = corners + nodes(side)[index] * grid.h
            self._bring_inside(rows, points, is_open)
        energy, diffusion = np.zeros((2, *is_open.shape))
        energy[is_open] = self.medium.energy(points[is_open], insides)
        diffusion[is_open] = self.medium.diffusivity(int(is_open.sum()), insides)
        return energy, diffusion

    def _bring_inside(self, rows: Indices, points: Array, is_open: NDArray[np.bool_]) -> None:
        """Move, in place, each point that lies beyond the true wall to a point inside it.

        An open part may jut through the wall, and the medium need not be defined out there.
        `points` is over (row, part, axis), and `is_open` over (row, part). The new point is the one
        by which the mesh found that sub-voxel to be open, and so lies in the true shape.
        """
        row, part = np.nonzero(is_open & self.walled[rows, None])
        if len(row):
            reach = quadrature_points.depth_reach(self.mesh.grid)
            out = self.solid.depth(points[row, part], reach) < 0
            row, part = row[out], part[out]
            points[row, part] = self.mesh.sample_points(self.voxels[rows][row], points[row, part])


@lru_cache(maxsize=4)
def _dither(side: int, dim: int) -> tuple[Indices, Array]:
    """Return the index of each part of a voxel, and the offset of its point within the part.

    Both are over (part, axis), and the offsets lie in 0..1. Along an axis, every line of parts has
    a different offset, so a flat step is placed to within 1 / side^dim of a voxel. The offsets
    follow the golden ratio, to spread them evenly.
    """
    index, rows = np.indices((side,) * dim).reshape(dim, -1).T, side ** (dim - 1)
    golden = int(rows * 0.6180339887) | 1  # odd, so that it permutes the 2ⁿ lines
    ranks = [
        np.ravel_multi_index(tuple(np.delete(index, axis, 1).T), (side,) * (dim - 1))
        for axis in range(dim)
    ]
    return index, np.stack(ranks, axis=1) * golden % rows / rows


def on_surface(
    grid: Grid, facets: Array, owner: Indices, voxel: Indices, medium: Medium
) -> Coefficients:
    """Average a medium over a membrane's cells, and return their coefficients.

    `facets` holds the corners over (facet, corner, axis), `owner` gives the cell of each facet, and
    `voxel` the flat voxel of each cell. Each batch of quadrature points holds whole cells.
    """
    energy, halves = np.zeros(len(voxel)), even(np.ones(len(voxel)), grid.dim)
    log_mobility = np.tile([np.inf, -np.inf], (len(voxel), 1))
    for batch in quadrature_points.on_facets(grid, facets, owner, medium.shapes):
        cells, row = np.unique(batch.owner, return_inverse=True)
        insides = medium.insides(batch.points, quadrature_points.depth_reach(grid))
        values = medium.energy(batch.points, insides)  # U
        diffusion = medium.diffusivity(len(row), insides)
        least, corners = np.full(len(cells), np.inf), grid.corners(voxel[cells])
        np.minimum.at(least, row, values)
        for column, extreme in enumerate((np.minimum, np.maximum)):
            extreme.at(log_mobility[:, column], batch.owner, np.log(diffusion) - values)
        check_spread(values - least[row], batch.points)
        room = batch.weights + 1e-100 * grid.voxel_volume  # a facet may have no area
        mass = room * np.exp(least[row] - values)
        mean = np.bincount(row, mass) / np.bincount(row, room)
        energy[cells], mass = least - np.log(mean), mass / mean[row]
        slices = np.clip((batch.points - corners[row]) / grid.h * _SLICES, 0, _SLICES - 1)
        for axis, index in enumerate(slices.astype(np.int64).T):
            sums: Iterator[NDArray] = (
                np.bincount(row * _SLICES + index, part, len(cells) * _SLICES).reshape(-1, _SLICES)
                for part in (room, mass, mass * diffusion, room * diffusion)
            )
            halves[cells, axis] = halves_of(*sums)
    return Coefficients(energy, halves, log_mobility)
