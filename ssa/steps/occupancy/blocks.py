"""Carry out hops a block at a time, so that their waits for memory overlap.

In a real cell each hop reads three tables in a chain: the molecule's entry, its profile's moves,
and the profile of its target. A loop that does one hop at a time waits for each. But which address
a try picks does not depend on the state. So a block of tries is drawn, and their moves are worked
out, in short passes that change nothing. A last pass applies them in order.

The result is that of doing the tries one by one: a move is applied only if the entry at its address
still has the profile that it was worked out for, and is worked out again otherwise. An address that
no molecule has holds the profile 0, whose every move is a stay, so a pick of one needs no branch.

A *try* is a proposed event, and a *pick* is its record in the block. An *entry* names a molecule's
*node*, or cell, and its *address* is its index in `s.molecules`. Nodes that hop alike share a
*profile*. A *row* is one action, such as a hop or a reaction, for one *kind*: a species in the
cells of one *level*, which share bounds on their rates. A kind's entries start at its `base`, its
`cap` bounds their number, and its `census` locates its counts by node. A pick of an unused address
below the cap is a *miss*. A *move* is a change of node, shifted above four low bits. Those are 0
within the level, 1 + the new level, or RARE for a hop that needs a second draw. A move of 0 is a
*stay*.

`shortcut` takes a draw's top bits to its `meaning`: the kind that hops if that is below TRY, and
otherwise some other try. The *general code* is `ssa.steps.dispatch.try_event`. `block.cursor` holds
the index of the next pick to apply, and the number drawn.

`s` is the state of the run, and `s.runs[0].total` is its number of molecules. `goes_by_blocks` says
whether the run has been given room for a block. A profile has 2 × OUTCOMES words in
`s.graph.moves`. `move_count` moves a molecule's count from one node to another. It returns False,
and changes nothing, if the target is at the bound on its count, or if the source holds an entry
left by a molecule that has reacted. `opaque` returns its argument, and keeps the compiler from
turning a mask into a branch.
"""

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline, opaque, prefetch
from ssa.random.streams import Bits, next_state, remixed, scaled
from ssa.state.layout import SHORTCUT_BITS, State
from ssa.state.occupancy.store import goes_by_blocks
from ssa.state.occupancy_layout import OUTCOMES, RARE, Pick
from ssa.steps.occupancy.bounds import miss
from ssa.steps.occupancy.bursts import TRY, enter_node, hop_to_other_level, move_count, row_to_try
from ssa.steps.occupancy.hops import draw_move

# With fewer molecules, a block so often picks one of them twice that going one by one is faster.
_FEWEST_MOLECULES = 300
# The entries of fewer (240 kB) stay in the second cache. Blocks of half the length then serve, and
# pick fewer molecules twice.
_CACHED_MOLECULES = 30_000


@inline
def is_pending(s: State) -> bool:
    """Return whether a block has been drawn and not finished. A run never pauses within one."""
    return s.block.cursor[0] < s.block.cursor[1]


@inline
def serves(s: State) -> bool:
    """Return whether the next tries are to go by a block, rather than one by one."""
    return is_pending(s) or (goes_by_blocks(s) and s.runs[0].total >= _FEWEST_MOLECULES)


@inline
def drop_block(s: State) -> None:
    """Forget the rest of the block, which was drawn under weights that no longer hold."""
    s.block.cursor[0] = s.block.cursor[1] = 0


@inner
def _draw_bits(s: State, size: int) -> None:
    """Draw the random bits of each of a block's tries."""
    never_inline()
    rng, picks = s.rng, s.block.picks
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]  # the stream's state, kept in registers
    for index in range(uint64(size)):
        picks[index].drawn, a, b, c, counter = next_state(a, b, c, counter)
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter


@inner
def _find_addresses(s: State, size: int) -> None:
    """Find the address that each try picks if it is a hop, and start to load the entry there."""
    never_inline()
    shortcut, picks, kinds, molecules = s.picker.shortcut, s.block.picks, s.kinds, s.molecules
    last_kind = uint64(len(kinds) - 1)
    for index in range(uint64(size)):
        pick = picks[index]
        meaning = uint64(shortcut[pick.drawn >> uint64(64 - SHORTCUT_BITS)])
        kind = kinds[min(meaning, last_kind)]  # any kind will do for a try that is not a hop
        mixed = remixed(pick.drawn)
        # The high word of mixed × cap picks the molecule, and the low word is left for its move.
        address = kind.base + scaled(mixed, kind.cap)
        pick.meaning, pick.address, pick.rest = meaning, address, mixed * uint64(kind.cap)
        prefetch(molecules, address)


@inner
def _fetch_moves(s: State, size: int) -> None:
    """Start to load the moves of the picks' entries."""
    never_inline()
    picks, molecules, moves = s.block.picks, s.molecules, s.graph.moves
    for index in range(uint64(size)):
        prefetch(moves, int64(molecules[picks[index].address].profile) * (2 * OUTCOMES))


@inner
def _work_out_moves(s: State, size: int) -> None:
    """Note the profile at each pick's address, and the move that it would make if it hopped."""
    never_inline()
    picks, molecules, moves = s.block.picks, s.molecules, s.graph.moves
    for index in range(uint64(size)):
        pick = picks[index]
        profile = molecules[pick.address].profile
        pick.profile, pick.move = profile, draw_move(moves, profile, pick.rest)


@inline
def _finish_hop(s: State, pick: Pick) -> bool:
    """Carry out a hop that `_apply_plain_hops` has left.

    Its entry has changed, or its level will, or it is RARE, or `move_count` refused it. Returns
    False, and changes nothing, if the hop needs the general code.
    """
    entry, move = s.molecules[pick.address], int64(pick.move)
    if entry.profile == 0:  # a miss
        return True
    if entry.profile != pick.profile:
        move = draw_move(s.graph.moves, entry.profile, pick.rest)
    if move & 15:
        done = move != RARE and hop_to_other_level(
            s, int64(pick.meaning), int64(pick.address), move
        )
    else:
        census, node = s.occupancy.censuses[pick.meaning], int64(entry.node)
        target = node + (move >> 4)
        done = move_count(s.occupancy.node_counts, census, node, target, int64(move != 0))
        if done:
            enter_node(s, entry, census, target)
    s.runs[0].hops += done & (move != 0)
    return done


@inner
def _apply_plain_hops(s: State, first: int, end: int) -> int:
    """Apply picks from `first` on, while they are hops within a level whose moves still hold.

    Returns the index of the first that is not, or `end`. The loop calls nothing, so that all its
    values stay in registers.
    """
    never_inline()
    picks, molecules, censuses = s.block.picks, s.molecules, s.occupancy.censuses
    counts, profiles = s.occupancy.node_counts, s.graph.profiles
    index, hops = uint64(first), 0
    while index < uint64(end):
        pick = picks[index]
        entry, move = molecules[pick.address], int64(pick.move)
        if pick.meaning >= TRY or move & 15 or entry.profile != pick.profile:
            break
        census, node = censuses[pick.meaning], int64(entry.node)
        target = node + (move >> 4)
        # A stay is tested as if it moved. In a full cell that only leaves it to `_finish_hop`.
        if not move_count(counts, census, node, target, 1):
            break
        # An unused entry must keep its profile 0. This mask is 0 for one, and else all ones.
        is_used = opaque(-int64(pick.profile)) >> 63
        entry.node, entry.profile = target, profiles[uint64(census.profiles + target)] & is_used
        hops += move != 0
        index += uint64(1)
    s.runs[0].hops += hops
    return int64(index)


@inline
def _apply_picks(s: State) -> int:
    """Apply the block's picks in order, up to one that needs the general code.

    Returns that one's row, or -1 at the end of the block.
    """
    picks, cursor = s.block.picks, s.block.cursor
    index, end, row = cursor[0], cursor[1], -1
    while row < 0:
        index = _apply_plain_hops(s, index, end)
        if index == end:
            break
        pick = picks[uint64(index)]
        index += 1
        if pick.meaning >= TRY or not _finish_hop(s, pick):
            row = row_to_try(s, int64(pick.meaning), pick.drawn)
    cursor[0] = index
    return row


@inline
def burst(s: State, most: int) -> tuple[int, Bits, int]:
    """Go on with the pending block, or else with a new one of at most `most` tries.

    `most` must be at least 1. It stops after a try that needs the general code, or at the block's
    end. Returns how many tries it took, the last one's draw, and that one's row if it is still to
    be tried, or else -1.
    """
    picks, cursor = s.block.picks, s.block.cursor
    if not is_pending(s):
        cached = s.runs[0].total < _CACHED_MOLECULES
        cursor[0], cursor[1] = 0, min(most, len(picks) // 2 if cached else len(picks))
        _draw_bits(s, cursor[1])
        _find_addresses(s, cursor[1])
        if not cached:
            _fetch_moves(s, cursor[1])
        _work_out_moves(s, cursor[1])
        # Many misses ask for a lower cap. To save counting them, the first pick is taken as a
        # sample of the block. One here costs about half as much as elsewhere, and is counted as a
        # half.
        if picks[0].meaning < TRY and picks[0].profile == 0:
            miss(s, int64(picks[0].meaning), (cursor[1] + 1) >> 1)
    first = cursor[0]
    row = _apply_picks(s)
    return cursor[0] - first, picks[cursor[0] - 1].drawn, row
