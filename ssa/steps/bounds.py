"""The rows' weights, and the bookkeeping between events that all samplers share."""

import math
from typing import Any

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline
from ssa.random.streams import scaled
from ssa.state.layout import PAIR, ROUGH_HOP, SOURCE, State
from ssa.state.search import review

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
    return weight * s.tallies[sought(s, index)].depth


@inline
def spare_misses(s: State) -> int:
    """How many more picks of ranks that nobody holds cost less than tighter weights would."""
    return ((64 + 4 * len(s.rows)) << 4 * s.geometry.cut) - s.runs[0].misses


@inner
def weigh(s: State) -> None:
    """Bound every row's rate, with enough slack that most reactions leave the bounds standing."""
    never_inline()
    run = s.runs[0]
    if run.reacted and math.isnan(run.first_reaction):
        run.first_reaction = run.time
    if run.work >= run.review:
        for species in range(len(s.tallies)):
            s.populations[species] = s.tallies[species].count
        review(s)
    tighten = spare_misses(s) < 0
    for kind in s.kinds:
        if tighten or kind.count >= kind.cap:
            kind.cap = kind.count + (kind.count >> 8)
            elsewhere = s.tallies[kind.species].count - kind.count  # at other levels
            if elsewhere > 0 and kind.count > 0:
                spread = math.sqrt(kind.count * elsewhere / (kind.count + elsewhere))
                kind.cap += min(int(1.5 + 2 * spread), elsewhere)
    if run.cells[0] * run.cells[1] * run.cells[2] == 1:
        for tally in s.tallies:
            if tighten or tally.count >= tally.depth:
                tally.depth = tally.count + (tally.count >> 8)
    run.rate = 0.0
    for index in range(len(s.rows)):
        row = s.rows[index]
        kind = s.kinds[row.kind]
        row.weight = 0.0 if run.halts and run.reacted else _weight(s, index)
        run.rate += row.weight
        row.picks = kind.cap << (row.action <= ROUGH_HOP)
    run.stale, run.misses = False, 0 if tighten else run.misses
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
        row.end = int(total / run.rate * _LINE)
        if row.end > begin:
            last = (row.end + step - 1) // step
            for slot in range(uint64(entry), uint64(last)):
                s.guide[slot] = index
            begin, entry = row.end, last
    run.work += len(s.guide) >> 3


@inline
def row_at(rows: Any, guide: Any, drawn: Any) -> Any:
    """The row whose share holds a draw. Unsigned indices spare numba's sign checks."""
    index = uint64(guide[uint64(scaled(drawn, len(guide)))])
    while int64(drawn >> uint64(11)) >= rows[index].end:
        index += uint64(1)
    return index


@inline
def miss(s: State) -> None:
    s.runs[0].misses += 1
    s.runs[0].stale |= spare_misses(s) < 0


@inner
def pass_stop(s: State) -> None:
    run = s.runs[0]
    for species in range(len(s.tallies)):
        s.counts[run.passed, species] = s.tallies[species].count
        s.absorbed[run.passed, species] = s.tallies[species].absorbed
    run.time = s.stops[run.passed]
    run.passed += 1
