"""Turn one species' cells into nodes, with their levels, profiles and alias tables of hops.

A *node* is a cell's number in the sampler: its flat voxel, unless it is a further cell of a voxel
that walls divide, or is on a membrane (an *extra*). A *level* is a group of cells that share bounds
on their rates. A cell's *unit density* is the highest density of one molecule in it, per voxel: 1
in a whole voxel with no potential, and more in a smaller cell.

A try at a hop comes at the fastest total rate of the molecule's level. It takes each hop with the
chance rate / fastest, and otherwise stays. Nodes that hop alike share a *profile*, whose alias
table draws one of eight *outcomes*: six hops, STAY, and last a *rare* hop. A rare hop is chosen by
a second draw from a list. It is one that is unlikely, is past the sixth, is absorbed, or crosses a
periodic face that a followed molecule must count.

A *move* is a change of node, shifted above four low bits. Those are 0 within the level, 1 + the new
level, or RARE. `ssa.state.occupancy_layout` describes the resulting arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, zeros
from lattice.errors import Refusal
from lattice.memory import require
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import HopRates, Indices
from lattice.rates.conductances import free_hops
from lattice.shapes.solids import Array
from ssa.random.alias import alias_tables
from ssa.state.layout import MAX_PIECES
from ssa.state.occupancy_layout import ABSORBED, OUTCOMES, RARE, STAY, Profile, RareHop

MAX_NODES = 2**27  # a move holds a signed change of node in 28 bits
# The upper ends of the levels: in the total hop rate over that of level 0, and in unit density.
# They were tuned on cut balls and spheres, and widen as cells get rarer. Any ends are exact.
# The 1e-9 keeps a cell that is at an end, but for rounding, in the lower level.
_RATE_STEPS = np.array([1, 2.2, 6, 24, 200, 3000, 1e5]) * (1 + 1e-9)
_DENSITY_STEPS = np.array([1, 3, 8, 24, 4096]) * (1 + 1e-9)
_LEVEL_CHANGE_COST = 6.0  # in tries at a hop, from a profile of the hop loop
# Whole voxels get a level to themselves if they hold over this share of the molecules. The second
# is higher because with a share of 0.6, in a dendritic spine, a fifth of all hops changed level.
_WHOLE_SHARE, _WHOLE_SHARE_IF_WIDE = 0.5, 0.75
# A word of an alias table has its threshold above its alias.
_THRESHOLD_BITS, _ALIAS_BITS = 29, 3
# In a table of eight columns, a chance of this size keeps 20 of the threshold's bits. Smaller ones
# are rare hops, which are drawn with a float's 53.
_LEAST_CHANCE = 2.0**-12
_CHUNK = 2**19  # hops at a time, which bounds the memory of temporary arrays
_BYTES_PER_CELL = 100  # at the peak of building the tables

_HopArrays = tuple[Indices, Indices, Array]  # origins, targets (-1 is an absorbing face), and rates


class Role(NamedTuple):
    """This is what a species' table of nodes depends on, beside its hops."""

    traced: bool  # whether hops across periodic faces must be counted for tracks
    paired: bool  # whether it has partners; only then do the levels depend on the cells' sizes
    wide: bool  # whether to favour few changes of level over tight bounds for its pairs
    rarely_tried: bool  # whether its pairs are tried so seldom that their bounds hardly matter


@dataclass(frozen=True, eq=False)
class Nodes:
    """These are one species' parts of a `Graph`, and what its rows need to know of each level."""

    node: NDArray[np.int32]  # of each cell
    level: NDArray[np.uint8]  # of each cell
    extras: Indices  # for each extra node, its flat voxel × MAX_PIECES + its piece of that voxel
    profiles: NDArray[np.uint32]  # for each node, its profile
    # Over (profile, 2 × OUTCOMES): the alias table, and each outcome's move.
    moves: NDArray[np.int32]
    profile_info: Records[Profile]
    rare: Records[RareHop]
    fastest: Array  # for each level, the highest total rate of hops
    unit_density: Array  # for each level, the highest of its cells

    @cached_property
    def cell(self) -> Indices:
        """Return the cell of each node, or -1 for a voxel that has none."""
        cell = np.full(len(self.profiles), -1)
        cell[self.node] = np.arange(len(self.node))
        return cell


class _Cells(NamedTuple):
    """These are one species' cells, as `_build` takes them."""

    voxel: Indices  # the flat voxel of each; in a volume, one voxel's cells are next to each other
    on_membrane: bool
    weight: Array  # in proportion to the molecules that each holds in equilibrium
    unit_density: Array  # of each
    hops: Callable[[], Iterator[_HopArrays]]  # yields them all, in batches
    # The total rate of hops from a whole voxel away from walls; None if that differs among them.
    whole_rate: float | None


def of_space(mesh: Mesh, space: int, role: Role) -> Nodes:
    """Return the nodes of free diffusion at D = 1 in a space: the domain (0), or a region."""
    _require_memory(mesh.size(space))
    grid, cells = mesh.grid, np.arange(mesh.size(space))
    volume = mesh.volumes(space, cells) / grid.voxel_volume

    def hops() -> Iterator[_HopArrays]:
        """Yield the hops in batches."""
        for batch in free_hops(mesh, space):
            yield batch.origin, batch.target, batch.rate

    # There are no hops along an axis that has only one voxel.
    whole_rate = (2 / grid.h**2 * (np.array(grid.shape) > 1)).sum()
    voxel = mesh.voxels(space, cells)
    return _build(grid, _Cells(voxel, False, volume, 1 / volume, hops, whole_rate), role)


def of_hop_rates(mesh: Mesh, given: HopRates, role: Role) -> Nodes:
    """Return the nodes of a species whose hops are listed cell by cell.

    On a membrane (a space of -1) every unit density is 1. In a potential it is raised by the
    Boltzmann factor's peak over its mean in the cell, which is 1 / `given.density.mean`.
    `given.density` is None if there is no potential. `given.voxel` and `given.weight` are per cell,
    and its `origin`, `target` and `rate` per hop.
    """
    count = len(given.voxel)
    _require_memory(count)
    unit_density = np.ones(count)
    if given.space >= 0:
        unit_density = mesh.grid.voxel_volume / mesh.volumes(given.space, np.arange(count))
        unit_density /= given.density.mean if given.density else 1

    def hops() -> Iterator[_HopArrays]:
        """Yield the hops in batches."""
        for start in range(0, len(given.rate), _CHUNK):
            part = slice(start, start + _CHUNK)
            yield given.origin[part], given.target[part], given.rate[part]

    cells = _Cells(given.voxel, given.space < 0, given.weight, unit_density, hops, None)
    return _build(mesh.grid, cells, role)


def _require_memory(count: int) -> None:
    """Refuse tables for so many cells if they would not fit in memory."""
    require(_BYTES_PER_CELL * count, f"a table of the hops of {count:,} cells")


def _build(grid: Grid, cells: _Cells, role: Role) -> Nodes:
    """Number the nodes, sort them into levels and profiles, and make each profile's tables."""
    node, extras, size = _number_nodes(grid, cells)
    total_rate = np.zeros(len(node))
    for origin, _, rate in cells.hops():
        np.add.at(total_rate, origin, rate)
    level = _levels(cells, total_rate, role)
    fastest, densest = np.zeros((2, level.max() + 1))
    np.maximum.at(fastest, level, total_rate)
    np.maximum.at(densest, level, cells.unit_density)

    def moves_of(origin: Indices, target: Indices) -> Indices:
        """Return the moves of hops between cells. A target of -1 is an absorbing face."""
        low_bits = np.where(level[target] == level[origin], 0, level[target] + 1)
        if role.traced:
            for axis in np.flatnonzero(grid.periodic):
                here = np.unravel_index(cells.voxel[origin], grid.shape)[axis]
                there = np.unravel_index(cells.voxel[target], grid.shape)[axis]
                low_bits[abs(here - there) > 1] = RARE  # it crosses the periodic face
        step = np.where(target < 0, ABSORBED, node[target] - node[origin])
        return step << 4 | np.where(target < 0, RARE, low_bits)

    # Cells share a profile if a 64-bit hash of their level, density, moves and rates is the same.
    # The hops' hashes are added, so their order does not matter. Each profile's tables are then
    # made from one example of its cells.
    key = _hashed(cells.unit_density.view(np.uint64) + _hashed(level.astype(np.uint64) + 1))
    for origin, target, rate in cells.hops():
        words = _hashed(moves_of(origin, target).view(np.uint64)) + np.array(rate).view(np.uint64)
        np.add.at(key, origin, _hashed(words))
    _, examples, profile = np.unique(key, return_index=True, return_inverse=True)
    is_example = np.zeros(len(node), bool)
    is_example[examples] = True
    # Each part holds the profile, the move and the chance of some of the examples' hops.
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for batch in cells.hops():
        origin, target, rate = (column[is_example[batch[0]]] for column in batch)
        parts.append((profile[origin], moves_of(origin, target), rate / fastest[level[origin]]))
    info = zeros(Profile, len(examples))
    info["level"], info["unit_density"] = level[examples], cells.unit_density[examples]
    moves, rare = _move_tables(info, *map(np.concatenate, zip(*parts)))
    profiles = np.zeros(size, np.uint32)
    profiles[node] = profile
    return Nodes(
        node.astype(np.int32), level, extras, profiles, moves, info, rare, fastest, densest
    )


def _number_nodes(grid: Grid, cells: _Cells) -> tuple[Indices, Indices, int]:
    """Return each cell's node, the species' `extras` as in `Nodes`, and the number of nodes.

    In a volume every voxel has a node, with or without a cell, and the extras follow the last. On a
    membrane each cell's node is its own number, and every cell is an extra, with a piece of 0.
    """
    voxel = cells.voxel
    node, extras, size = np.arange(len(voxel)), MAX_PIECES * voxel.astype(np.int64), len(voxel)
    if not cells.on_membrane:
        is_extra = np.append(False, voxel[1:] == voxel[:-1])
        # A cell's piece is how far it comes after the first cell of its voxel.
        piece = node - np.maximum.accumulate(np.where(is_extra, 0, node))
        extras = (extras + piece)[is_extra]
        node = np.where(is_extra, grid.voxels + np.cumsum(is_extra) - 1, voxel)
        size = grid.voxels + len(extras)
    if size > MAX_NODES:
        raise Refusal(
            f"membranes, potentials and reservoirs need a mesh of at most {MAX_NODES:,} voxels. "
            "Use a larger h"
        )
    return node, extras, size


def _levels(cells: _Cells, total_rate: Array, role: Role) -> NDArray[np.uint8]:
    """Return each cell's level, by its total rate of hops and, with partners, its unit density.

    If whole voxels hold most of the molecules of a species with partners, level 0 has only whole
    voxels, so that its tries can go by a table of offsets. The price is a change of level at each
    hop between a whole voxel and a cut one, which is not paid if pairs are rarely tried.

    Otherwise the ends in density are doubled, so that level 0 takes in cells down to half a voxel.

    In rate, level 0 ends at `whole_rate`. It ends instead at the rate that makes hops cheapest if
    there is no `whole_rate`, if the species has no partners, or if its role is `wide` and level 0
    is not kept for whole voxels. A cell gets the higher of its levels by rate and by density.
    """
    whole = cells.unit_density == 1
    needed = _WHOLE_SHARE_IF_WIDE if role.wide else _WHOLE_SHARE
    mostly_whole = not role.rarely_tried and cells.weight[whole].sum() > cells.weight.sum() * needed
    base_rate = cells.whole_rate
    if base_rate is None or not role.paired or (role.wide and not mostly_whole):
        base_rate = _cheapest_base_rate(total_rate, cells.weight)
    # If that is 0, the slowest cell that hops at all sets the scale.
    base_rate = base_rate or total_rate[total_rate > 0].min(initial=np.inf)
    steps = np.searchsorted(_RATE_STEPS * base_rate, total_rate)
    if role.paired:
        if mostly_whole:
            by_density = np.maximum(np.searchsorted(_DENSITY_STEPS, cells.unit_density), ~whole)
        else:
            by_density = np.searchsorted(2 * _DENSITY_STEPS, cells.unit_density)
        steps = np.maximum(steps, by_density)
    return (np.cumsum(np.bincount(steps) > 0) - 1).astype(np.uint8)[steps]  # no level is empty


def _cheapest_base_rate(total_rate: Array, weight: Array) -> float:
    """Return the upper end of level 0 that makes hops cheapest.

    A high one wastes tries in the slow cells, and a low one has many molecules change level. Each
    cell's rate is costed as the end: the cells up to it are all tried at that rate, and every hop
    from a faster cell is taken for a change of level. `weight` is in proportion to each cell's
    share of the molecules.
    """
    order = np.argsort(total_rate)
    rate, weight = total_rate[order], weight[order]
    flux = np.cumsum(rate * weight)
    cost = rate * np.cumsum(weight) + _LEVEL_CHANGE_COST * (flux[-1] - flux)
    return float(rate[cost.argmin()])


def _hashed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble 64-bit words one to one, with the multipliers of SplitMix64."""
    for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
        words = (words ^ (words >> np.uint64(31))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _move_tables(
    info: Records[Profile], profile: Indices, move: Indices, chance: Array
) -> tuple[NDArray[np.int32], Records[RareHop]]:
    """Return the profiles' tables of moves and their rare hops, and fill in `info["rare"]`.

    The other arguments give each hop's profile, its move, and its chance in one try. The tables are
    over (profile, 2 × OUTCOMES): the words of the alias table, and then each outcome's move.
    `info["rare"]` becomes each profile's range of the rare hops.

    A rare hop's `step` is its change of node, or ABSORBED. Its `cumulative` is the running sum of
    its profile's chances, given the rare outcome.
    """
    count, rare = len(info), (move & 15 == RARE) | (chance < _LEAST_CHANCE)
    order = np.lexsort((rare, profile))
    profile, move, chance, rare = profile[order], move[order], chance[order], rare[order]
    # Each profile's hops are numbered from 0, the rare ones last. Those past the sixth become rare.
    outcome = np.arange(len(profile)) - np.searchsorted(profile, np.arange(count))[profile]
    rare |= outcome >= STAY
    chances, moves = np.zeros((count, OUTCOMES)), np.zeros((count, 2 * OUTCOMES), np.int32)
    chances[profile[~rare], outcome[~rare]] = chance[~rare]
    moves[profile[~rare], OUTCOMES + outcome[~rare]], moves[:, -1] = move[~rare], RARE
    # The rare outcome's chance is rounded up to one that the table holds well. The second draw,
    # among the rare hops, gives the excess back to staying.
    needed, spare = np.bincount(profile[rare], chance[rare], count), 1 - chances.sum(axis=1)
    rounded = np.ceil(needed / _LEAST_CHANCE) * _LEAST_CHANCE
    chances[:, -1] = np.maximum(np.minimum(rounded, spare), needed)
    chances[:, STAY] = np.maximum(spare - chances[:, -1], 0)
    thresholds, aliases = alias_tables(chances)
    words = np.rint(thresholds * 2**_THRESHOLD_BITS).astype(np.int64)
    # A threshold of 1 does not fit. Such a column gets a threshold of 0, and itself as its alias.
    fits = words < 2**_THRESHOLD_BITS
    words = np.where(fits, words << _ALIAS_BITS | aliases, np.arange(OUTCOMES))
    moves[:, :OUTCOMES] = words.astype(np.uint32).view(np.int32)
    rare_hops, profile = zeros(RareHop, rare.sum()), profile[rare]
    info["rare"] = np.searchsorted(profile, np.arange(count)[:, None] + [0, 1])
    rare_hops["step"] = move[rare] >> 4
    rare_hops["cumulative"] = running_sums(profile, chance[rare] / chances[profile, -1])
    return moves, rare_hops


def running_sums(groups: Indices, values: Array) -> Array:
    """Return the running sums of values within each group. `groups` must be sorted.

    Each group's sum starts from zero, so a group of small values loses nothing to large ones.

    Each pass adds the partial sum that lies `gap` before, within the group, and doubles the gap.
    """
    sums, gap = values.copy(), 1
    while (same := groups[gap:] == groups[:-gap]).any():
        sums[gap:] += np.where(same, sums[:-gap], 0)
        gap *= 2
    return sums
