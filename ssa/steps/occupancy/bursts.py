"""A burst: hops within a level and fruitless tries, in one tight loop."""

from typing import Any

from numba import int64, uint64

from lattice.compile.jit import inner, never_inline
from ssa.random.streams import peek, scaled, step, stirred
from ssa.state.layout import BY_OFFSET, HOP, LISTED_SOURCE, SOURCE, State
from ssa.state.occupancy.layout import GHOST, SPARE
from ssa.state.occupancy.store import held_at
from ssa.steps.occupancy.bounds import most_misses
from ssa.steps.occupancy.hops import draw_move
from ssa.steps.occupancy.partners import draw_offset, node_beyond
from ssa.steps.picking import row_at


@inner
def burst(s: State, most: int) -> tuple[int, Any, int]:
    """How many events were drawn; the last draw; and its row if it is still to be done, or -1."""
    never_inline()
    rows, guide, rng, held = s.rows, s.picker.guide, s.rng, s.occupancy.held
    kinds, marks, molecules = s.kinds, s.occupancy.marks, s.molecules
    moves, profiles = s.graph.moves, s.graph.profiles
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    end, drawn, hops, left = counter + uint64(most), uint64(0), 0, -1
    following = row_at(rows, guide, peek(a, b, counter))
    while counter != end:
        drawn, a, b, c, counter = step(a, b, c, counter)
        index, following = following, row_at(rows, guide, peek(a, b, counter))
        row, spun = rows[index], stirred(drawn)
        kind, mark = kinds[uint64(row.kind)], marks[uint64(row.kind)]
        rank, rest = scaled(spun, row.picks), spun * uint64(row.picks)
        if rank >= kind.count:
            source = (row.action == SOURCE) | (row.action == LISTED_SOURCE)
            if not source and mark.misses < most_misses(s):
                mark.misses += 1
                continue
        elif row.action == HOP:
            entry = molecules[uint64(kind.base + rank)]
            move, node = draw_move(moves, entry.profile, rest), int64(entry.node)
            # A species that is not counted adds 0 to the spare words, which needs no branch.
            mask, one, target = mark.mask | SPARE - 2, mark.mask & 1, node + (move >> 4)
            old, new = uint64(mark.start + (node & mask)), uint64(mark.start + (target & mask))
            word = held[old]
            if (move & 15 | word & -GHOST | (mark.depth - held[new] - (move != 0)) >> 63) == 0:
                held[old] = word - one
                held[new] += one
                entry.node, entry.profile = target, profiles[uint64(mark.profiles + target)]
                hops += move != 0
                continue
        elif row.action == BY_OFFSET:
            offset, drawn_rank = draw_offset(s, row, rest)
            node = node_beyond(s, int64(molecules[uint64(kind.base + rank)].node), offset)
            if drawn_rank >= held_at(s, row.sought, max(node, 0)):
                continue
        left = int64(index)
        break
    done = int64(counter - rng[3])
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    s.runs[0].hops += hops
    return done, drawn, left
