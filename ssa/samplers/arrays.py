"""Make the arrays of one run, give them room, and read the molecules out of them.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A kind's molecules fill a segment of `state.molecules`, whose length is its *room*; an *address* is
an index in that array. Its *cap* is the count that the sampler's rates allow for. The *margin* is
the most molecules that can be made before a run can pause to grow. `more` is a number of further
molecules for each species.

Molecules are stored in one of two ways: by their coordinates, in *cell lists*; or by *occupancy*,
as entries that each name a *node*, the sampler's number for one of the species' cells. Cell lists
keep addresses in *buckets*, which lie in one *pool*, and a molecule's *filing* gives its bucket and
its slot there. A *hopper* holds what their fast loop of hops reads of one row. With occupancy, the
*graph* holds the hops between nodes, and nodes that hop alike share a *profile*. A *ghost* is an
entry left behind by a molecule that has reacted. A word of `node_counts` is a node's molecules +
GHOST × its ghosts, and a kind's *census* locates its words. A *plan* chooses how partners are
sought, and is due at once if `next_plan` is 0.

A *program* holds what all the runs of one network share, and its *rates* are the tables of one set
of parameters. `rates.fixed` has the fields of a `State` that runs share. `rates.graphs` is None
with cell lists, and `rates.hoppers` and `state.lists` are None with occupancy. A run's flag `stale`
asks for the rows' weights to be renewed, and its `total` counts its molecules.
"""

from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, zeros
from lattice.memory import fits
from lattice.rates.cell_rates import Indices
from ssa.samplers.compiled import resize_segments, used_addresses
from ssa.samplers.program import Program, Rates
from ssa.state import cell_list_layout as lists
from ssa.state import layout
from ssa.state.layout import MAX_PIECES, Kind, Picker, State
from ssa.state.occupancy_layout import (
    GHOST,
    Block,
    Entry,
    Exchange,
    Firing,
    Occupancy,
    Pick,
    RowTree,
)
from ssa.state.tables.graph import GraphTables

_Array = TypeVar("_Array", bound=np.ndarray)

BY_ADDRESS = "molecules", "filings", "since", "tracks"  # the arrays with an item for each molecule
# The bytes of one molecule, with its spare room: an entry, its share of the cell lists, a track.
_ENTRY_BYTES, _CELL_LIST_BYTES, _TRACK_BYTES = 12, 220, 24
# The least spare room of a kind and of the log of firings, so that small ones seldom have to grow.
_SPARE_ROOM, _SPARE_FIRINGS = 16, 1024


def blank(program: Program, stops: NDArray, recorded: NDArray) -> State:
    """Return a state under a program's first rates, with no room for molecules.

    `stops` are the times at which counts are recorded, and `recorded` says at which of them
    positions are read too. The parts that the program does not use are None. A `lazy` program moves
    a molecule only when its position is needed, and keeps in `since` when each coordinate was last
    true. A `coupled` one takes turns with an outside solver, through `exchange`. Counts are -1
    until their stop is passed.
    """
    rates, tables = program.rates, program.rates.tables
    species, graphs = len(tables.species), rates.graphs
    parts: dict[str, Any] = dict.fromkeys(
        ["filings", "lists", "occupancy", "since", "tracks", "exchange", "tree", "block"]
    )
    if graphs:
        parts["molecules"] = zeros(Entry, 0)
        parts["occupancy"] = _empty_occupancy(graphs)
        # A block is tries that are drawn together. Its cursor is the next one, and their number.
        parts["block"] = Block(zeros(Pick, program.block_size), np.zeros(2, np.int64))
    else:
        parts["molecules"], parts["filings"] = zeros(lists.Molecule, 0), zeros(lists.Filing, 0)
        parts["lists"] = lists.CellLists(
            grids=zeros(lists.SearchGrid, 1),
            listings=zeros(lists.Listing, species),
            populations=np.zeros(species),
            hoppers=zeros(lists.Hopper, 0),
            ahead=np.zeros(4, np.uint64),  # a copy of the random stream, for prefetching
            buckets=zeros(lists.Bucket, 0),
            pool=np.zeros(0, np.int32),
        )
    if program.lazy:
        parts["since"] = np.zeros((0, 3))
    if program.tracked:
        parts["tracks"] = zeros(layout.Track, 0)
    if program.coupled:
        stocks = np.zeros(program.network.stock_count)
        parts["exchange"] = Exchange(np.zeros(0), stocks, zeros(Firing, 0), np.zeros(1, np.int64))
    if program.has_tree:
        parts["tree"] = _row_tree(rates)
    state = State(
        **rates.fixed,
        stops=stops,
        recorded=recorded,
        runs=zeros(layout.Run, 1),
        rng=np.zeros(4, np.uint64),
        counts=np.full((len(stops), species), -1),
        absorbed=np.full((len(stops), species), -1),
        rows=rates.rows,
        kinds=_empty_kinds(species, tables.levels),
        tallies=zeros(layout.Tally, species),
        channel_states=zeros(layout.ChannelState, len(tables.channels)),
        landings=zeros(layout.Landing, len(tables.products)),
        picker=_picker(rates),
        **parts,
    )
    return with_rates(state, rates)


def _empty_occupancy(graphs: GraphTables) -> Occupancy:
    """Return the counts by node of a run that counts no species yet."""
    counts = np.zeros(graphs.count_words, np.uint32)
    return Occupancy(graphs.censuses.copy(), graphs.species_nodes.copy(), counts)


def _empty_kinds(species: int, levels: int) -> Records[Kind]:
    """Return the kinds of a run, with no molecules and no room."""
    kinds = zeros(Kind, species * levels)
    kinds["species"], kinds["level"] = np.divmod(np.arange(len(kinds)), levels)
    return kinds


def _picker(rates: Rates) -> Picker:
    """Return the arrays by which a sampler picks the next row, before any weight is known.

    The `guide` takes a draw's top bits to the first row that it can fall in. It has several entries
    for each row, so that few draws must step on from there; the factors trade that against the time
    to refill it. The `shortcut` takes those bits straight to a hop, in entries of 16 bits. Those
    entries start as `hop_rows`, which with cell lists numbers the last, idle hopper. The clocks,
    which only the next-reaction method uses, start idle.
    """
    count, tables = len(rates.rows), rates.tables
    clocks = zeros(layout.Clock, count)
    clocks["time"], clocks["node"] = np.inf, np.arange(count)
    if rates.graphs:
        guide = np.zeros(max(8 << count.bit_length(), 256), np.uint32)
    else:
        guide = np.zeros(4 * tables.levels << count.bit_length(), np.uint32)
    shortcut = np.full(1 << layout.SHORTCUT_BITS, min(tables.hop_rows, 2**16 - 1), np.uint16)
    return Picker(guide, shortcut, zeros(layout.Batch, 1), clocks, np.arange(count))


def _row_tree(rates: Rates) -> RowTree:
    """Return a tree of zero weights for these rows, with the rows that depend on each bound.

    Each bound has a *key*: a kind, for its cap; or the number of kinds + a species, for the bound
    on its count at a node. A row depends on its own kind's, and on that of the species it seeks,
    which is `sought`, or -1 for none. The rows that depend on a key are in `dependents`, from its
    entry of `starts` up to the next key's. The sums are a binary tree whose leaves, a power of two
    in number, are the rows.
    """
    rows, species = rates.rows, len(rates.tables.species)
    kinds, pairs = species * rates.tables.levels, np.flatnonzero(rows["sought"] >= 0)
    keys = np.concatenate([rows["kind"], kinds + rows["sought"][pairs]])
    order = np.argsort(keys, kind="stable")
    return RowTree(
        sums=np.zeros(2 << len(rows).bit_length()),
        outdated=np.zeros(kinds + species, np.int32),
        outdated_count=np.zeros(1, np.int64),
        is_outdated=np.zeros(kinds + species, bool),
        starts=np.searchsorted(keys[order], np.arange(kinds + species + 1)).astype(np.int32),
        dependents=np.concatenate([np.arange(len(rows)), pairs])[order].astype(np.int32),
    )


def with_rates(state: State, rates: Rates) -> State:
    """Return a state with the same molecules under other rates.

    Every clock is drawn again, which is exact because none has a memory.

    If the hops differ, which shows in the graph being another object, the molecules are sorted into
    the levels of the new graph.

    The given state must not be used again, since some of its arrays are changed in place.
    """
    to_resort = None if rates.fixed["graph"] is state.graph else molecules(state)
    state = state._replace(**rates.fixed, rows=rates.rows.copy(), picker=_picker(rates))
    state.runs["stale"] = True
    if state.exchange is not None:  # the run writes its own rates into the lists of events
        state = state._replace(
            listed=state.listed._replace(events=state.listed.events.copy()),
            exchange=state.exchange._replace(rates=rates.adjustable_rates.copy()),
        )
    if state.tree is not None:
        state = state._replace(tree=_row_tree(rates))
        state.runs["next_plan"] = 0  # a plan fills the whole tree
    if rates.hoppers is not None:
        # The rows of hops come first, in order of kind. Each kind gets its range of them.
        hopping = rates.rows["kind"][: state.tables.hop_rows]
        ends = np.arange(len(state.kinds))[:, None] + [0, 1]
        state.kinds["hop_rows"] = np.searchsorted(hopping, ends)
        state = state._replace(lists=state.lists._replace(hoppers=rates.hoppers.copy()))
        _aim_hoppers(state)
    if to_resort and rates.graphs:
        return _on_new_graph(state, rates.graphs, *to_resort)
    return state


def _on_new_graph(state: State, graphs: GraphTables, species: Indices, addresses: Indices) -> State:
    """Return a state whose molecules are sorted into the levels and profiles of another graph.

    `species` and `addresses` list the true molecules, so the ghosts are dropped. No species is
    counted by node until the next plan.
    """
    levels, entries = graphs.levels, state.molecules[addresses]
    first_profile = graphs.censuses["profiles"][species * levels]
    entries["profile"] = graphs.graph.profiles[first_profile + entries["node"]]
    kind = species * levels + graphs.graph.profile_info["level"][entries["profile"]]
    order, kinds = np.argsort(kind, kind="stable"), _empty_kinds(len(state.tallies), levels)
    kinds["count"] = np.bincount(kind, minlength=len(kinds))
    resize_segments(kinds, "count", kinds["count"])
    state.runs["next_plan"] = 0
    state = state._replace(
        kinds=kinds, occupancy=_empty_occupancy(graphs), molecules=entries[order]
    )
    if state.tracks is not None:
        state = state._replace(tracks=state.tracks[addresses[order]])
    return grown(state, np.zeros(len(state.tallies), np.int64))


def _aim_hoppers(state: State) -> None:
    """Point each hopper at the present addresses of its kind.

    A hopper counts two picks for each address, one for each way. Those from `base` up to `taken`
    belong to molecules. The last hopper is idle, and has no row.
    """
    hoppers = state.lists.hoppers
    kinds = state.kinds[state.rows["kind"][: len(hoppers) - 1]]
    hoppers["base"][:-1] = 2 * kinds["base"]
    hoppers["taken"][:-1] = 2 * (kinds["base"] + kinds["count"])


def _needed_room(state: State, more: Indices) -> Indices:
    """Return the room that each kind needs, if any level may get all of its species' `more`."""
    species = state.kinds["species"]
    if state.contact is not None and state.contact.two_levels:
        # Level 1 then holds the molecules beside a partner that they may not overlap, and all of a
        # species may move there at once.
        return state.tallies["count"][species] + more[species]
    return np.maximum(state.kinds["count"], state.kinds["cap"]) + more[species]


def has_room(state: State, more: Indices) -> bool:
    """Return whether so many more molecules of each species fit in the segments and the pool.

    The number of buckets and the log of firings are not checked. Compiled code asks for those to
    grow when they are nearly full.
    """
    margin = state.tables.margin
    if (_needed_room(state, more) + margin > state.kinds["room"]).any():
        return False
    if state.lists is None:
        return True
    # The pool must hold a refill of all the buckets, as in `buckets.check_room`. Its first
    # `filled` items are in use.
    total = state.runs["total"][0] + more.sum() + margin
    needed = lists.POOL_PER_MOLECULE * (total + 2 * margin)
    return state.lists.grids["filled"][0] + needed <= len(state.lists.pool)


def grown(state: State, more: Indices) -> State:
    """Return a state with room for so many more of each species, and half as much again.

    Only the addresses change, so a run's course does not depend on when this happens. The given
    state must not be used again, since its `kinds` are changed in place.

    Raises
    ------
    MemoryError
        If the arrays would not fit.
    """
    kinds, margin = state.kinds, state.tables.margin
    needed, total = _needed_room(state, more), int(kinds["count"].sum() + more.sum())
    size = _ENTRY_BYTES if state.lists is None else _CELL_LIST_BYTES
    if not fits(total * (size if state.tracks is None else size + _TRACK_BYTES)):
        raise MemoryError
    # Growing any kind copies them all, so an eighth of the total is shared out for the scarce ones.
    spare = 2 * margin + _SPARE_ROOM + total // (8 * len(kinds))
    old, new = resize_segments(kinds, "count", needed + needed // 2 + spare)
    arrays: dict[str, Any] = {}
    for name in BY_ADDRESS:
        if (source := getattr(state, name)) is not None:
            # The one item past all the segments is the spare record of `tracks`.
            arrays[name] = np.zeros((kinds["room"].sum() + 1, *source.shape[1:]), source.dtype)
            arrays[name][new] = source[old]
    if state.exchange is not None:
        firings = 2 * (state.exchange.log_length[0] + margin) + _SPARE_FIRINGS
        arrays["exchange"] = state.exchange._replace(log=_at_least(state.exchange.log, firings))
    state = state._replace(**arrays)
    return state if state.lists is None else _with_grown_lists(state, total, new)


def _with_grown_lists(state: State, total: int, addresses: Indices) -> State:
    """Return a state whose cell lists have room for `total` molecules, and half as many again.

    The pool gets twice the free room that `has_room` asks for. `addresses` are the molecules' new
    ones, in order of kind, and replace the old ones in the buckets.
    """
    _aim_hoppers(state)
    kinds, margin, old = state.kinds, state.tables.margin, state.lists
    total = 3 * (total + margin) // 2
    spare = 2 * lists.SPARE_BUCKETS + (state.contact.buckets if state.contact else 0)
    buckets = lists.BUCKETS_PER_MOLECULE * total + spare + len(state.tallies)
    needed = lists.POOL_PER_MOLECULE * (total + 2 * margin)
    pool = int(old.grids["filled"][0]) + 2 * needed + lists.SPARE_BUCKETS
    new = old._replace(buckets=_at_least(old.buckets, buckets), pool=_at_least(old.pool, pool))
    has_buckets = new.listings["buckets"][kinds["species"]] >= 0  # per kind; -1 means none
    filed = addresses[np.repeat(has_buckets, kinds["count"])]
    filings = state.filings[filed]
    new.pool[new.buckets["start"][filings["bucket"]] + filings["slot"]] = filed
    return state._replace(lists=new)


def _at_least(array: _Array, length: int) -> _Array:
    """Return an array, or if it is shorter than `length`, a copy that is padded with zeros."""
    if length <= len(array):
        return array
    longer = cast(_Array, np.zeros(length, array.dtype))
    longer[: len(array)] = array
    return longer


def molecules(state: State) -> tuple[Indices, Indices]:
    """Return each molecule's species and address, in order of species. Ghosts are left out."""
    kinds, addresses = state.kinds, used_addresses(state.kinds, "count")
    species = np.repeat(kinds["species"], kinds["count"])
    if len(addresses) == state.runs["total"][0]:  # there are no ghosts
        return species, addresses
    censuses, words = state.occupancy.censuses, state.occupancy.node_counts
    kind = np.repeat(np.arange(len(kinds)), kinds["count"])
    # This is each entry's word of the counts. A species that is not counted reads one that is 0.
    slots = censuses["start"][kind] + (state.molecules["node"][addresses] & censuses["mask"][kind])
    # At a node with g ghosts, the first g entries are taken to be those.
    suspects = np.flatnonzero(words[slots] >= GHOST)
    suspects = suspects[np.argsort(slots[suspects], kind="stable")]
    rank = np.arange(len(suspects)) - np.searchsorted(slots[suspects], slots[suspects])
    ghosts = suspects[rank < words[slots[suspects]] // GHOST]
    return np.delete(species, ghosts), np.delete(addresses, ghosts)


def voxels_and_cells(
    program: Program, state: State, species: Indices, addresses: Indices
) -> tuple[Indices, Indices]:
    """Return each molecule's flat voxel, and its cell among those of its species.

    A voxel's *pieces* are the cells into which walls cut it. A node in a volume is its flat voxel,
    unless it is a further piece. Those, and all the nodes of a membrane (a space of -1), are
    *extras*, whose voxel and piece are looked up. Each is stored as MAX_PIECES × voxel + piece. A
    membrane's node is its cell.

    A *space* is the domain (0) or the region in which a species lives. `geometry.cut` is false for
    a plain box, where a volume's cell is just its voxel. With cell lists, a molecule's three
    `words` hold its voxel's indices in their low bits.
    """
    spaces, geometry = state.tables.species["space"][species], state.geometry
    if state.lists is None:
        cell = state.molecules["node"][addresses].astype(np.int64)
        key = MAX_PIECES * cell
        extra = np.where(spaces >= 0, cell - program.network.mesh.grid.voxels, cell)
        beyond = np.flatnonzero(extra >= 0)
        first_extra = state.occupancy.nodes["extras"][species[beyond], 0]
        key[beyond] = state.graph.extras[first_extra + extra[beyond]]
        voxel, piece = np.divmod(key, MAX_PIECES)
    else:
        at = state.molecules["words"][addresses] & lists.INDEX_MASK
        voxel = np.ravel_multi_index(tuple(at.T), tuple(geometry.n))
        cell, piece = voxel, state.filings["piece"][addresses]
    if geometry.cut:
        # `geometry.first` numbers all the spaces' cells together, so take off each one's start.
        first = geometry.first[spaces, voxel] - program.network.hops.starts[spaces]
        cell = np.where(spaces >= 0, first + piece, cell)
    return voxel, cell
