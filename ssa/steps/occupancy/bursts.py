"""Carry out a burst: hops and fruitless tries in one tight loop, with the stream in registers.

The loop handles only what it can finish without a further draw or a change of weights. It leaves
anything else untouched, and hands the same draw to `ssa.steps.dispatch.try_event`.

A *try* is a proposed event. An *entry* names a molecule's *node*, or cell, and `m` is its index in
`s.molecules`. Nodes that hop alike share a *profile*. A *row* is one action, such as a hop or a
reaction, for one *kind*: a species in the cells of one *level*, which share bounds on their rates.
A row's *weight* is the rate of its tries. A try picks a *rank* below its kind's `cap`, and is a
*miss* if no molecule has it. A *move* is a change of node, shifted above four low bits. Those are 0
within the level, 1 + the new level, or RARE for a hop that needs a second draw. A move of 0 stays.

A species that others seek is *counted*: each node has a word of `node_counts`, with its molecules +
GHOST × its ghosts. A *ghost* is an entry left behind by a molecule that has reacted. A kind's
`census` gives the word as `start + (node & mask)`, and bounds its count by `max_count`. If the
species is not counted, `start` and `mask` are 0, and the first SPARE words, which hold 0, stand in.

`shortcut` takes a draw's top bits straight to what they pick, where they decide it. A try *by
offset* looks for a partner in a voxel that is drawn from the kernel. A *listed* try draws one of
the events that are stored for its node. A *track* follows one molecule.

A kind's entries are the `count` from the index `base` on. The first `hop_rows` rows are the hops,
one for each kind that hops. One draw serves several choices: `remixed` makes it uniform again once
it has picked a row, `scaled` takes a number below n from it, and the `rest`, its product with n, is
uniform too. For a row, n is `picks`, which is its kind's cap. LISTED, TRACKS and TREE are constants
at compile time, which say whether the model uses that feature.
"""

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline, opaque, prefetch
from ssa.random.streams import Bits, next_state, remixed, scaled
from ssa.state.layout import (
    BY_OFFSET,
    LISTED,
    LISTED_PAIR,
    LISTED_SINGLE,
    SHORTCUT_BITS,
    TRACKS,
    TREE,
    Row,
    State,
)
from ssa.state.occupancy.store import clear_entry, count_at, goes_by_blocks, slot_of
from ssa.state.occupancy_layout import GHOST, OUTCOMES, RARE, SPARE, Census, Entry
from ssa.steps.occupancy.bounds import most_misses
from ssa.steps.occupancy.hops import draw_move
from ssa.steps.occupancy.listed import is_idle, misses_partner
from ssa.steps.occupancy.partners import draw_offset, node_beyond
from ssa.steps.occupancy.tree import next_heavy_row
from ssa.steps.picking import row_at
from ssa.steps.weights import is_source

# An entry of `shortcut` is a kind that hops, or TRY + any other row. It is ANY_ROW if the top bits
# leave the row open.
TRY, ANY_ROW = 2**15, 2**16 - 1


@inline
def enter_node(s: State, entry: Entry, census: Census, node: int) -> None:
    """Put an entry at a node, and start to fetch its hops for when it is next picked."""
    profile = s.graph.profiles[uint64(census.profiles + node)]
    entry.node, entry.profile = node, profile
    prefetch(s.graph.moves, int64(profile) * (2 * OUTCOMES))


@inline
def move_count(
    counts: NDArray[np.uint32], census: Census, source: int, target: int, moved: int
) -> bool:
    """Move one molecule's count from the source node to the target. `moved` is 1, or 0 for a stay.

    Returns False, and changes nothing, if either node holds a ghost, or the target would exceed the
    bound on its count. (A ghost puts a word above any such bound.) A species that is not counted
    adds 0 to the spare words, with no branch.
    """
    # The mask is all ones if the species is counted. If not, spread the hops over the spare words.
    mask, one = census.mask | (SPARE - 2), census.mask & 1
    old, new = uint64(census.start + (source & mask)), uint64(census.start + (target & mask))
    word = int64(counts[old])
    if word >= GHOST or counts[new] + moved > census.max_count:
        return False
    counts[old] = word - one
    counts[new] += one
    return True


@inline
def hop_to_other_level(s: State, index: int, m: int, move: int) -> bool:
    """Make a move that takes the entry m out of the kind `index`, into another of its species.

    Returns False, and changes nothing, if either node holds a ghost, or if the new kind's cap or
    `max_count` would be passed. All the kinds of a species share their words of the counts. The old
    kind's last entry fills the gap.
    """
    old, counts = s.kinds[uint64(index)], s.occupancy.node_counts
    other, node = uint64(index - old.level + (move & 15) - 1), int64(s.molecules[uint64(m)].node)
    new, census, target = s.kinds[other], s.occupancy.censuses[other], node + (move >> 4)
    here, there, one = slot_of(census, node), slot_of(census, target), census.mask & 1
    if (new.count >= new.cap) | (counts[there] >= census.max_count) | (counts[here] >= GHOST):
        return False
    counts[here] -= one
    counts[there] += one
    last, address = uint64(old.base + old.count - 1), uint64(new.base + new.count)
    enter_node(s, s.molecules[address], census, target)
    s.molecules[uint64(m)] = s.molecules[last]
    clear_entry(s, last)
    if TRACKS:
        s.tracks[address] = s.tracks[m]
        s.tracks[m] = s.tracks[last]
    old.count, new.count = old.count - 1, new.count + 1
    return True


@inner
def _change_level(s: State, index: int, m: int, move: int) -> bool:
    """Call `hop_to_other_level` out of line, which leaves the loop its registers."""
    never_inline()
    return hop_to_other_level(s, index, m, move)


@inline
def _finds_no_partner(s: State, row: Row, node: int, drawn: Bits) -> bool:
    """Return whether a try by offset from a node surely fails, by the count where it leads.

    `row.sought` is the partner's species. Here `rank` is uniform below the row's bound on the
    partners at one node, and the try finds one only if it is below their count.
    """
    offset, rank = draw_offset(s, row, drawn)
    # Past a wall the node is -1 and the try fails anyway, so the count at node 0 will do.
    return rank >= count_at(s, row.sought, max(node_beyond(s, node, offset), 0))


@inner
def row_to_try(s: State, meaning: int, drawn: Bits) -> int:
    """Return the row of a draw, or -1 if the draw alone shows that it fails, as most tries do.

    `meaning` is the draw's entry of `shortcut`. A row that has no reactant, a source, is always
    returned. A miss is counted here, until there have been `most_misses`. A listed try fails if it
    `is_idle`, falling beyond all the node's events. A pair's may also fail for want of a partner,
    which is tested only in a run that draws its tries in blocks. Why a try fails cannot be
    predicted, so `opaque` keeps the reasons from becoming branches.
    """
    never_inline()
    index = meaning - TRY if TRY <= meaning < ANY_ROW else row_at(s, drawn)
    row, mixed = s.rows[uint64(index)], remixed(drawn)
    kind, census = s.kinds[uint64(row.kind)], s.occupancy.censuses[uint64(row.kind)]
    rank, rest = scaled(mixed, row.picks), mixed * uint64(row.picks)
    if is_source(row):
        return index
    missed = rank >= kind.count
    if missed & (census.misses >= most_misses(s)):
        return index  # the general code asks for a lower cap
    census.misses += missed
    node = int64(s.molecules[uint64(kind.base + rank)].node)  # 0 after a miss
    fails = False
    if row.action == BY_OFFSET:
        fails = _finds_no_partner(s, row, node, rest)
    if LISTED:
        if row.action == LISTED_PAIR and goes_by_blocks(s):
            fails = misses_partner(s, row, node, rest)
        elif row.action >= LISTED_SINGLE:  # that, or LISTED_PAIR
            fails = is_idle(s, row, node, rest)
    return -1 if opaque(int64(missed | fails)) else index


@inner
def burst(s: State, most: int) -> tuple[int, Bits, int]:
    """Carry out up to `most` tries, and stop early at one that needs the general code.

    Returns three things: the number of draws, the last included; the last draw; and its row if it
    is still to be tried, or else -1. The caller keeps the time.
    """
    never_inline()
    shortcut, rng, counts = s.picker.shortcut, s.rng, s.occupancy.node_counts
    kinds, censuses, molecules, moves = s.kinds, s.occupancy.censuses, s.molecules, s.graph.moves
    has_pairs = len(counts) > SPARE  # or else no species is ever counted
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]  # the stream's state; `counter` counts draws
    end, drawn, hops, left = counter + uint64(most), uint64(0), 0, -1
    while counter != end:
        drawn, a, b, c, counter = next_state(a, b, c, counter)
        index, mixed = uint64(shortcut[drawn >> uint64(64 - SHORTCUT_BITS)]), remixed(drawn)
        if index < TRY:
            kind, census = kinds[index], censuses[index]
            rank, rest = scaled(mixed, kind.cap), mixed * uint64(kind.cap)
            if rank < kind.count:
                entry = molecules[uint64(kind.base + rank)]
                move, node = draw_move(moves, entry.profile, rest), int64(entry.node)
                moved, target = int64(move != 0), node + (move >> 4)
                if move & 15:
                    if move != RARE and _change_level(s, int64(index), kind.base + rank, move):
                        hops += 1
                        continue
                elif not has_pairs or move_count(counts, census, node, target, moved):
                    enter_node(s, entry, census, target)
                    hops += moved
                    continue
        elif index != ANY_ROW and s.rows[index - uint64(TRY)].action == BY_OFFSET:
            row = s.rows[index - uint64(TRY)]
            kind = kinds[uint64(row.kind)]
            rank, rest = scaled(mixed, row.picks), mixed * uint64(row.picks)
            if rank < kind.count:
                node = int64(molecules[uint64(kind.base + rank)].node)
                if _finds_no_partner(s, row, node, rest):
                    continue
        left = row_to_try(s, int64(index), drawn)
        if left >= 0:
            break
    done = int64(counter - rng[3])
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    s.runs[0].hops += hops
    return done, drawn, left


@inline
def _point_shortcut(s: State, index: int, begin: int, end: int) -> None:
    """Point at a row the entries of `shortcut` that lie wholly in its share of 0..2⁵³.

    That share is from `begin` to `end`, and each entry covers 2^width of those numbers. A row whose
    number is too large for the 16 bits of an entry is left as ANY_ROW.
    """
    row, entry, width = s.rows[index], ANY_ROW, 53 - SHORTCUT_BITS
    if index < s.tables.hop_rows and row.kind < TRY:
        entry = row.kind
    elif index < ANY_ROW - TRY:
        entry = TRY + index
    shortcut = s.picker.shortcut
    first = (begin + (1 << width) - 1) >> width  # rounded up
    for slot in range(uint64(first), uint64(min(end >> width, len(shortcut)))):
        shortcut[slot] = entry


@inner
def fill_shortcut(s: State) -> None:
    """Fill the table that takes most draws straight to a kind that hops, or to another row.

    `rate` is the total weight of the rows. Without a tree, a row's `end` is where its share of
    0..2⁵³ ends.
    """
    shortcut, rate = s.picker.shortcut, s.runs[0].rate
    for slot in range(uint64(len(shortcut))):
        shortcut[slot] = ANY_ROW
    if rate == 0:
        return
    if TREE:  # a large network keeps its weights in a tree of sums, and most are slight
        least = 4 * rate / len(shortcut)  # a lighter row would fill under four entries
        index, node, before = next_heavy_row(s, 1, 0.0, least)
        while index >= 0:
            after = before + s.rows[index].weight
            _point_shortcut(s, index, int(before / rate * 2**53), int(after / rate * 2**53))
            index, node, before = next_heavy_row(s, node, after, least)
    else:
        begin = 0
        for index in range(len(s.rows)):
            _point_shortcut(s, index, begin, s.rows[index].end)
            begin = s.rows[index].end
