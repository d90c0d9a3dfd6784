"""One event of a row, for the samplers that carry out hops."""

from numba import uint64

from lattice.jit import inline
from ssa.bounds import miss, sought
from ssa.layout import HOP, PAIR, ROUGH_HOP, SINGLE, SOURCE, State
from ssa.moves import hop, rough_hop
from ssa.points import nearest_offset
from ssa.random import uniform
from ssa.reactions import react_alone, react_pair
from ssa.search import first_in_window


@inline
def _seek(s: State, index: int, seeker: int) -> None:
    """Pick a slot of one of the search cells around the seeker, and try whoever is in it."""
    run, row = s.runs[0], s.rows[uint64(index)]
    span = s.tables.channels[uint64(row.channel)].span
    tally, at = s.tallies[uint64(sought(s, index))], s.molecules[uint64(seeker)].at
    pick = uniform(s.rng) * tally.depth
    slot, cell = int(pick), 0
    many = run.cells[0] * run.cells[1] * run.cells[2] > 1
    if many:
        pick -= slot
        for axis in range(3):
            pick *= s.searches[uint64(row.channel)].window[axis]
            along = first_in_window(s, axis, at[axis], span[axis]) + int(pick)
            along -= run.cells[axis] if along >= run.cells[axis] else 0
            cell, pick = cell * run.cells[axis] + along, pick - int(pick)
    bucket = s.buckets[uint64(tally.buckets + cell)]
    if slot >= bucket.count:
        if not many:
            miss(s)
        return
    partner = s.pool[uint64(bucket.start + slot)]
    there, near = s.molecules[uint64(partner)].at, partner != seeker
    for axis in range(3):
        near &= abs(nearest_offset(s, axis, there[axis] - at[axis])) <= span[axis]
    if near:
        react_pair(s, row, seeker, partner)


@inline
def act(s: State, index: int, pick: int) -> None:
    """`pick` is uniform below the kind's cap, or twice that for HOP."""
    row = s.rows[uint64(index)]
    kind, rank = s.kinds[uint64(row.kind)], pick >> (row.action == HOP)
    s.runs[0].work += 6
    if row.action == SOURCE:
        react_alone(s, row.channel, -1)
    elif rank >= kind.count:
        miss(s)
    elif row.action == PAIR:
        _seek(s, index, kind.base + rank)
    elif row.action == HOP:
        hop(s, kind.base + rank, 2 * row.axis + (pick & 1))
    elif row.action == ROUGH_HOP:
        rough_hop(s, kind.base + rank, row.unit)
    elif row.action == SINGLE:
        react_alone(s, row.channel, kind.base + rank)
