"""One event of a row, for the samplers that carry out hops."""

from typing import Any

from numba import uint64

from lattice.compile.jit import inline
from ssa.random.streams import below
from ssa.state.layout import HOP, PAIR, ROUGH_HOP, SINGLE, SOURCE, State
from ssa.state.molecules import voxel_of
from ssa.state.search import first_in_window
from ssa.steps.bounds import miss, sought
from ssa.steps.crowding import offset_between
from ssa.steps.moves import hop, rough_hop
from ssa.steps.reactions import react_alone, react_pair


@inline
def _in_window(s: State, tally: Any, x: int, y: int, z: int, slot: int) -> int:
    """The molecule with this rank in the window that starts at a cell."""
    cells, window = s.runs[0].cells, tally.window
    for i in range(x - cells[0], x - cells[0] + window[0]):
        plane = (i + (cells[0] & i >> 63)) * cells[1]
        for j in range(y - cells[1], y - cells[1] + window[1]):
            start = tally.buckets + (plane + j + (cells[1] & j >> 63)) * cells[2]
            for k in range(z - cells[2], z - cells[2] + window[2]):
                bucket = s.buckets[uint64(start + k + (cells[2] & k >> 63))]
                if slot < bucket.count:
                    return s.pool[uint64(bucket.start + slot)]
                slot -= bucket.count
    return -1


@inline
def _seek(s: State, index: int, seeker: int) -> None:
    """Pick a rank in the window of search cells around the seeker, and try whoever has it."""
    row, species, cells = s.rows[uint64(index)], uint64(sought(s, index)), s.runs[0].cells
    tally, reach, here = s.tallies[species], s.tables.species[species].span, voxel_of(s, seeker)
    x, y = first_in_window(s, 0, here[0], reach[0]), first_in_window(s, 1, here[1], reach[1])
    z, slot = first_in_window(s, 2, here[2], reach[2]), below(s.rng, tally.depth)
    if slot >= s.buckets[uint64(tally.buckets + (x * cells[1] + y) * cells[2] + z)].crowd:
        if cells[0] * cells[1] * cells[2] == 1:
            miss(s)
        return
    partner, span = _in_window(s, tally, x, y, z, slot), s.tables.channels[uint64(row.channel)].span
    i, j, k = offset_between(s, here, voxel_of(s, partner))
    if (abs(i) <= span[0]) & (abs(j) <= span[1]) & (abs(k) <= span[2]) & (partner != seeker):
        react_pair(s, row, seeker, partner)


@inline
def act(s: State, index: int, pick: int) -> None:
    """`pick` is uniform below the kind's cap, or twice that for hops."""
    row = s.rows[uint64(index)]
    kind, rank = s.kinds[uint64(row.kind)], pick >> (row.action <= ROUGH_HOP)
    s.runs[0].work += 6
    if row.action == SOURCE:
        react_alone(s, row.channel, -1)
    elif rank >= kind.count:
        miss(s)
    elif row.action == PAIR:
        _seek(s, index, kind.base + rank)
    elif row.action == HOP:
        hop(s, kind.base + rank, kind, 2 * row.axis + (pick & 1))
    elif row.action == ROUGH_HOP:
        rough_hop(s, kind.base + rank, kind, row.unit)
    elif row.action == SINGLE:
        react_alone(s, row.channel, kind.base + rank)
