"""Where the molecules of a start, or those that an event adds, go on a mesh.

A start is one initial condition of one species. A space is the domain (number 0) or a region, with
cells of its own. Where walls split a voxel into several cells, a piece is a cell's number within
that voxel; −1 stands for any.

A start puts its molecules `at` one point, or by an array of `counts` over blocks of voxels, or else
spreads them over its `region`, evenly or by a `density`. That is a function of position, or
`BOLTZMANN` for equilibrium in the species' potential. A start's `amount` is its number of
molecules, `count` is that rounded to a whole number, and `key` is its name in messages. A mesh is
cut if it is more than a plain box; if it is not, a cell's number is its voxel's flat index. Contact
partners are molecules that cannot overlap.

`meshed.space(species)` is the space that a volume species lives in, and `meshed.spaces[region]` is
that of a region, with None for the domain. `meshed.cells(species)` gives each cell's flat `voxel`
and its `size`, a volume or an area. `membrane_by_species` has None for a species in the volume.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import shares, thin
from crdme.discrete.cell_weights import cell_weights
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.motion import species_refusals
from crdme.errors import ModelError
from crdme.model.schema.densities import BOLTZMANN
from crdme.model.space.starts import InitialCondition
from lattice.mesh.grid import Grid
from lattice.mesh.overlaps import overlaps
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array
from ssa.network import WeightedGroup
from ssa.state.layout import STARTING_GROUP

# The share of the usual quadrature points with which a density is averaged for mean counts. All of
# them would cost more than solving the mean-field equations does.
_MEAN_FIELD_EFFORT = 1 / 8


def seeds_of(
    meshed: MeshedModel, starts: Iterable[InitialCondition], refine: bool
) -> tuple[NDArray, list[WeightedGroup]]:
    """Return some starts in the two forms that a sampler takes.

    An even start in a space of the mesh becomes rows of `STARTING_GROUP`, which store nothing per
    cell. Any other becomes groups with a weight for each cell. With `refine`, an array of counts
    may be coarser than the mesh.
    """
    even, weighted = [np.zeros(0, STARTING_GROUP)], list[WeightedGroup]()
    # Molecules with a given place go first, so that contact partners are then put round them.
    for start in sorted(starts, key=lambda start: start.at is None and start.counts is None):
        if _is_even(meshed, start):
            even.append(_even_groups(meshed, start, refine))
        else:
            weighted += _weighted_groups(meshed, start, refine)
    return np.concatenate(even), weighted


def mean_counts_of(meshed: MeshedModel, start: InitialCondition) -> Array:
    """Return the mean number of molecules that a start puts in each of its species' cells."""
    voxels, sizes = meshed.cells(start.species)
    weights = np.zeros(len(sizes))
    if start.at is not None:
        weights[cell_at(meshed, start)] = 1
    elif _is_even(meshed, start):
        spaces = [meshed.space(start.species), meshed.spaces[start.region]]
        cells, volumes = overlaps(meshed.mesh, spaces)
        np.add.at(weights, cells[0], volumes)
        if not weights.any():
            raise ModelError(f"{start.key}.region: lies outside the species' own region")
    else:
        weights = _cell_chances(meshed, start, _MEAN_FIELD_EFFORT)
    if start.counts is None:
        return start.amount * (weights / weights.sum())
    # Each entry of the array is shared among the cells in its block of voxels, by their weights.
    # Only the subclass `Discretization` has `refine`, which allows an array coarser than the mesh.
    entries = _array_entries(start, meshed.grid, voxels, getattr(meshed, "refine", False))
    room = np.bincount(entries, weights, start.counts.size)
    _check_room(start, room.reshape(start.counts.shape))
    return start.counts.ravel()[entries] * weights / np.where(room, room, 1)[entries]


def cell_at(meshed: MeshedModel, start: InitialCondition) -> int:
    """Return the cell of a start that is given by a point, and refuse a point far from any.

    The number is among the species' own cells. A voxel's cells are numbered from its `first` on.
    """
    assert start.at is not None
    grid, name = meshed.grid, meshed.resolved.membrane_by_species[start.species]
    if name is None:
        voxel, piece = _voxel_and_piece(meshed, start)
        mesh, space = meshed.mesh, meshed.space(start.species)
        return int(mesh.spaces[space].first[voxel]) + piece if mesh.cut else voxel
    cell, distance = meshed.membranes[name].nearest(start.at)
    # A point is seldom written exactly on a curved surface, so 2% of the box is allowed. Flat
    # facets stray from the surface too, for which an eighth of a voxel is allowed.
    if distance > max(grid.size) / 50 + grid.h.max() / 8:
        raise ModelError(
            f"{start.key}.at: {start.at.tolist()} is {distance:.3g} from the membrane {name!r}. "
            "Give a point on it"
        )
    return cell


def _is_even(meshed: MeshedModel, start: InitialCondition) -> bool:
    """Return whether a start is even: in the volume, with no density, in a region that has cells.

    A start at a point, or by an array of counts, can be even too. A start is not even if the mesh
    lacks its region, or that is too thin for its cells to place molecules well.
    """
    if start.density is not None or meshed.resolved.membrane_by_species[start.species]:
        return False
    return thin.can_seed(meshed, start.species, start.region)


def _even_groups(meshed: MeshedModel, start: InitialCondition, refine: bool) -> NDArray:
    """Return an even start as rows of `STARTING_GROUP`, each of which fills a block of voxels.

    A block runs from the voxel `low` up to, but not including, `high`. It is the voxel of a point,
    the block of one entry of an array, or the box round where the species' space and the start's
    region overlap.
    """
    mesh, grid = meshed.mesh, meshed.grid
    home, region = meshed.space(start.species), meshed.spaces[start.region]
    counts, piece = np.array([start.count]), -1
    if start.at is not None:
        voxel, piece = _voxel_and_piece(meshed, start)
        low = np.array([np.unravel_index(voxel, grid.shape)])
        high = low + 1
    elif start.counts is not None:
        factor = _voxels_per_entry(start, grid, refine)
        low, counts = np.argwhere(start.counts) * factor, start.counts[start.counts > 0]
        high = low + factor
        for space in {home, region} if mesh.cut else ():
            # Split each axis into (entry, voxel within it), and sum over the latter.
            blocks = mesh.fractions(space).reshape(np.ravel(list(zip(start.counts.shape, factor))))
            _check_room(start, blocks.sum(tuple(range(1, blocks.ndim, 2))))
    else:
        lows, highs = zip(mesh.extent(home), mesh.extent(region))
        low, high = np.max(lows, axis=0)[None], np.min(highs, axis=0)[None]
        if home != region and not (mesh.fractions(home) * mesh.fractions(region)).any():
            raise ModelError(f"{start.key}.region: lies outside the species' own region")
    groups = np.zeros(len(counts), STARTING_GROUP)
    groups["species"], groups["count"] = meshed.index[start.species], counts
    # The rows always have three axes, and in 2D the third runs from 0 to 1.
    groups["space"], groups["piece"], groups["high"] = region, piece, 1
    groups["low"][:, : grid.dim], groups["high"][:, : grid.dim] = low, high
    return groups


def _weighted_groups(
    meshed: MeshedModel, start: InitialCondition, refine: bool
) -> Iterator[WeightedGroup]:
    """Yield a start as groups with a weight for each cell: one, or one per entry of its array."""
    species = meshed.index[start.species]
    if start.at is not None:
        cells = np.array([cell_at(meshed, start)], np.int64)
        yield WeightedGroup(species, start.count, cells, np.ones(1))
        return
    weights = _cell_chances(meshed, start)
    cells = np.flatnonzero(weights)
    if start.counts is None:
        yield WeightedGroup(species, start.count, cells, weights[cells])
        return
    voxels, counts = meshed.cells(start.species).voxel[cells], start.counts.ravel()
    entries = _array_entries(start, meshed.grid, voxels, refine)
    _check_room(start, np.bincount(entries, minlength=len(counts)).reshape(start.counts.shape))
    order = np.argsort(entries, kind="stable")
    ends = np.searchsorted(entries[order], np.arange(len(counts) + 1))
    for entry in np.flatnonzero(counts):
        members = cells[order[ends[entry] : ends[entry + 1]]]
        yield WeightedGroup(species, int(counts[entry]), members, weights[members])


def _voxel_and_piece(meshed: MeshedModel, start: InitialCondition) -> tuple[int, int]:
    """Return the flat voxel at the point of a start in the volume, and which of its cells it is."""
    assert start.at is not None
    found = meshed.mesh.nearest_cell(meshed.space(start.species), meshed.grid.scaled(start.at))
    if found is None:
        raise ModelError(f"{start.key}.at: the mesh does not reach this point. Use a smaller h")
    return found


def _voxels_per_entry(start: InitialCondition, grid: Grid, refine: bool) -> Indices:
    """Return how many voxels one entry of a start's array of counts spans along each axis.

    Refuses an array that does not divide the mesh, and without `refine` one of any other shape than
    the mesh's.
    """
    assert start.counts is not None
    factor, rest = np.divmod(grid.shape, start.counts.shape)
    if rest.any() or (not refine and factor.max() > 1):
        raise ModelError(
            f"{start.key}: the array has the shape {start.counts.shape}, but at this h the "
            f"mesh has {grid.shape} voxels"
        )
    return factor


def _array_entries(start: InitialCondition, grid: Grid, voxels: Indices, refine: bool) -> Indices:
    """Return, for some flat voxels, the flat index of their entry in a start's array of counts."""
    assert start.counts is not None
    index = np.transpose(np.unravel_index(voxels, grid.shape))
    index //= _voxels_per_entry(start, grid, refine)
    return np.asarray(np.ravel_multi_index(tuple(index.T), start.counts.shape))


def _check_room(start: InitialCondition, room: NDArray) -> None:
    """Refuse an array of counts that has molecules in an entry whose `room` is 0."""
    assert start.counts is not None
    if closed := np.argwhere((start.counts > 0) & (room == 0)).tolist():
        raise ModelError(f"{start.key}: the voxel {tuple(closed[0])} is closed to this species")


def _cell_chances(meshed: MeshedModel, start: InitialCondition, effort: float = 1.0) -> Array:
    """Return the integral of a start's density over each cell's part in its region.

    A start with no density has a uniform one. The result is over the species' cells, and its
    largest entry is scaled to 1. `effort` scales the number of quadrature points at which a
    function is evaluated.
    """
    name, geometry = start.species, meshed.geometry
    motion, sizes = meshed.motions[name], meshed.cells(name).size
    if callable(start.density):
        with species_refusals(name):
            means = shares.cell_means(
                geometry, motion.place, (start.region,), start.density, effort=effort
            )
        weights = sizes * means[0]
    elif start.density == BOLTZMANN:
        weights = cell_weights(geometry, motion) * shares.region_share(meshed, name, start.region)
    else:
        weights = sizes * shares.region_share(meshed, name, start.region, weighted=False)
    if weights.any():
        return weights / weights.max()
    if not shares.region_share(meshed, name, start.region, weighted=False).any():
        raise ModelError(f"{start.key}.region: lies outside the place where the species lives")
    raise ModelError(f"{start.key}.density: is zero wherever the species can start")
