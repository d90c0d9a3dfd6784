"""Try hops between nodes, one at a time. `bursts` has a faster loop for the plain ones.

A *node* is one of a species' cells, and an *entry* names a molecule's node. Nodes that hop alike
share a *profile*. A *level* is a group of nodes that share bounds on their rates. A *move* is a
change of node, shifted above four low bits. Those are 0 within the level, 1 + the new level, or
RARE for a hop that needs a second draw. A hop is rare if it is unlikely, past the sixth, into an
absorbing face, or across a periodic one that a track must count. `drawn` is 64 random bits. A
*track* follows one molecule, and must be carried over when its entry gets a new index in
`s.molecules`.
"""

import numpy as np
from numba import int64, uint32, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline, opaque
from ssa.random.streams import Bits, uniform
from ssa.state.layout import TRACKS, State
from ssa.state.occupancy.store import move, remove
from ssa.state.occupancy_layout import ABSORBED, OUTCOMES, RARE
from ssa.state.tracks import restore_track, save_track


@inline
def draw_move(moves: NDArray[np.int32], profile: int, drawn: Bits) -> int:
    """Return the move that a draw picks from a profile's alias table; 0 means to stay.

    A profile has OUTCOMES = 8 columns of Walker's table, and then the move of each outcome. A
    column has a threshold in its top 29 bits, and its alias in the low 3. The draw's top 3 bits
    choose a column, which is kept if the next 29 are below its threshold. Otherwise its alias is
    taken.
    """
    column, start = int64(drawn >> uint64(61)), int64(profile) * (2 * OUTCOMES)
    word = int64(uint32(moves[uint64(start + column)]))
    # `| 7` takes the low 3 bits out of the comparison. The sign then becomes a mask of all ones or
    # of zeros, which selects with no branch: one here would often be mispredicted.
    keeps_column = opaque((int64(uint32(drawn >> uint64(29))) | 7) - (word | 7)) >> 63
    outcome = (word ^ (word ^ column) & keeps_column) & 7  # the column if it is kept, or the alias
    return int64(moves[uint64(start + OUTCOMES + outcome)])


@inner
def _rare_step(s: State, profile: int) -> int:
    """Draw one of a profile's rare hops. Returns its change of node, 0 to stay, or ABSORBED."""
    never_inline()
    drawn, ends = uniform(s.rng), s.graph.profile_info[profile].rare
    for index in range(ends[0], ends[1]):
        if drawn < s.graph.rare[index].cumulative:
            return s.graph.rare[index].step
    return 0


@inline
def hop(s: State, species: int, m: int, drawn: Bits) -> None:
    """Try a hop of the molecule at index m, which may also change level, be absorbed or wrap round.

    The caller has checked that the entry stands for a molecule. `move` finds the new level itself,
    so the low bits of a move are dropped here.
    """
    entry = s.molecules[uint64(m)]
    chosen = draw_move(s.graph.moves, entry.profile, drawn)
    step = _rare_step(s, entry.profile) if chosen == RARE else chosen >> 4
    if step == ABSORBED:
        s.tallies[species].absorbed += 1
        remove(s, species, m)
    elif step:
        s.runs[0].hops += 1
        if TRACKS:
            save_track(s, species, m)
        m = move(s, species, m, entry.node + step)
        if TRACKS:
            restore_track(s, species, m)
