"""The rows' weights, and the bookkeeping between events that all samplers share."""

import math

from numba import uint64

from lattice.jit import inline, inner
from ssa.layout import HOP, PAIR, SOURCE, State
from ssa.search import review

_LINE = 2**53


@inline
def sought(s: State, index: int) -> int:
    """The species that a PAIR row looks for."""
    row = s.rows[index]
    return s.tables.channels[row.channel].reactants[0 if row.flipped else 1]


@inline
def _weight(s: State, index: int) -> float:
    row = s.rows[index]
    if row.action == SOURCE:
        return row.unit
    weight = row.unit * s.kinds[row.kind].cap
    if row.action != PAIR:
        return weight
    search = s.searches[row.channel]
    if row.flipped != search.flipped:
        return 0.0
    if s.runs[0].lazy:
        return weight * s.kinds[sought(s, index)].cap
    cells = search.window[0] * search.window[1] * search.window[2]
    return weight * s.tallies[sought(s, index)].depth * cells


@inner
def weigh(s: State) -> None:
    """Bound every row's rate, with enough slack that most reactions leave the bounds standing."""
    run = s.runs[0]
    if run.reacted and math.isnan(run.first_reaction):
        run.first_reaction = run.time
    if run.work >= run.review:
        for species in range(len(s.tallies)):
            s.populations[species] = s.tallies[species].count
        review(s)
    for kind in s.kinds:
        kind.cap = kind.count + (kind.count >> (3 if kind.level else 7))
    one_cell = run.cells[0] * run.cells[1] * run.cells[2] == 1
    for tally in s.tallies:
        tally.depth = tally.count + (tally.count >> 7) if one_cell else min(tally.depth, tally.count)
    run.rate = 0.0
    for index in range(len(s.rows)):
        s.rows[index].weight = 0.0 if run.halts and run.reacted else _weight(s, index)
        run.rate += s.rows[index].weight
        if s.rows[index].action == HOP:
            listed = s.tallies[s.kinds[s.rows[index].kind].species].buckets >= 0
            s.rows[index].multiplier = run.multiplier[s.rows[index].axis] * listed
    run.stale, run.misses = False, 0
    run.work += 2 * len(s.rows)


@inner
def lay_out(s: State) -> None:
    """Give each row its share of 0..2⁵³, so that one draw picks the row and the molecule."""
    run = s.runs[0]
    if run.rate == 0:
        return
    total, begin, entry, step = 0.0, 0, 0, _LINE // len(s.guide)
    for index in range(len(s.rows)):
        row = s.rows[index]
        total += row.weight
        row.begin, row.end = begin, int(total / run.rate * _LINE)
        if row.end > begin:
            picks = s.kinds[row.kind].cap * (2 if row.action == HOP else 1)
            row.scale = picks / (row.end - begin)
            last = (row.end + step - 1) // step
            for slot in range(uint64(entry), uint64(last)):
                s.guide[slot] = index
            begin, entry = row.end, last
    run.work += len(s.guide) >> 3


@inline
def row_at(s: State, point: int) -> int:
    """The row that holds a point of 0..2⁵³."""
    index = uint64(s.guide[(uint64(point) >> uint64(21)) * uint64(len(s.guide)) >> uint64(32)])
    while point >= s.rows[index].end:
        index += uint64(1)
    return index


@inline
def miss(s: State) -> None:
    """Count a wasted pick. Once they have cost more than new weights would, ask for those."""
    run = s.runs[0]
    run.misses += 1
    run.stale |= run.misses > 64 + 4 * len(s.rows)


@inner
def pass_stop(s: State) -> None:
    run = s.runs[0]
    for species in range(len(s.tallies)):
        s.counts[run.passed, species] = s.tallies[species].count
        s.absorbed[run.passed, species] = s.tallies[species].absorbed
    run.time = s.stops[run.passed]
    run.passed += 1
