"""The caps and the bounds on partners, with occupancy.

A pair is found by whichever of the two is at the higher level, so a sliver's high density enters
the bounds of the few molecules in slivers alone. Within one level, one reactant seeks the other.
"""

import math
from typing import Any

from numba import uint64

from lattice.compile.jit import inline, inner, never_inline
from ssa.state.layout import BY_POINT, State
from ssa.state.occupancy.store import start_counting, stop_counting


@inline
def most_misses(s: State) -> int:
    """So many picks of ranks that nobody holds cost as much as weighing the rows again."""
    return 64 + 3 * len(s.rows)


@inline
def miss(s: State, kind: int) -> None:
    mark = s.occupancy.marks[uint64(kind)]
    mark.misses += 1
    s.runs[0].stale |= mark.misses > most_misses(s)


@inline
def top_level(s: State, row: Any) -> int:
    """The highest at which a row takes partners."""
    return row.highest - (row.tie & (row.flipped != s.searches[uint64(row.channel)].flipped))


@inner
def _price(s: State, channel: Any, flipped: bool) -> float:
    """The tries within levels if the search goes this way, with a Poisson tail for the depth."""
    price = 0.0
    for index in range(channel.rows[0], channel.rows[1]):
        row = s.rows[index]
        if row.tie and row.flipped == flipped:
            count = s.tallies[row.sought].count
            mean = count / s.tables.species[row.sought].voxels
            depth = min(count, mean + 4 * math.sqrt(mean) + 1)
            price += row.unit * s.kinds[row.kind].count * depth
    return price


@inner
def _review(s: State) -> None:
    """Choose who seeks whom, count those who are sought, and tighten the depths."""
    never_inline()
    run, nodes = s.runs[0], s.occupancy.nodes
    for species in range(len(nodes)):
        stop_counting(s, species)
        nodes[species].wanted = False
    for index in range(len(s.searches)):
        channel = s.tables.channels[index]
        s.searches[index].flipped = _price(s, channel, True) < _price(s, channel, False)
    for row in s.rows:
        if row.sought >= 0 and top_level(s, row) >= row.lowest:
            nodes[row.sought].wanted = True
    for species in range(len(nodes)):
        if nodes[species].wanted:
            start_counting(s, species)
    run.review = run.work + 48 * run.total + 60 * len(s.rows) + 1500


@inline
def bound(s: State) -> None:
    """A cap's slack grows when it is passed, and shrinks when it has caused many misses."""
    marks, most = s.occupancy.marks, most_misses(s)
    if s.runs[0].work >= s.runs[0].review:
        _review(s)
    for index in range(len(s.kinds)):
        kind, mark = s.kinds[index], marks[index]
        if 2 * mark.misses > most:
            mark.slack -= (mark.slack + 2) // 3
        elif kind.count > kind.cap:
            mark.slack += (1 + (mark.slack >> 1)) * (kind.cap > 0 or kind.count == 1)
        else:
            continue
        kind.cap, mark.misses = kind.count + mark.slack, 0
        s.runs[0].full |= kind.cap + s.tables.margin > kind.room  # a burst trusts the cap
    for row in s.rows:
        if row.sought >= 0:
            first, row.bound = row.sought * s.tables.levels, 0.0
            for index in range(first + row.lowest, first + top_level(s, row) + 1):
                crowding = marks[index].crowding if row.action == BY_POINT else 1.0
                row.bound = max(row.bound, marks[index].depth * crowding)
