"""Set the caps on the kinds, and the bounds on partners, for the store by occupancy.

A pair is found by whichever of the two is at the higher level, so a sliver's high density enters
the bounds of the few molecules in slivers alone. Within one level, one reactant seeks the other.

A *row* is one action, such as a hop or a reaction, for one *kind*: a species in the cells of one
*level*, which share bounds on their rates. Its *weight* is the rate of its tries. A kind's *cap* is
the bound on its count that the weights use. A try picks a *rank* below the cap, and is a *miss* if
no molecule has it. The *slack* is what a new cap adds to the count. A kind's `census` holds its
slack and misses, and a bound on its count in any one cell.

A *plan* chooses which reactant seeks; a channel or a row is `flipped` if that is the second. The
species that are sought are then *counted* cell by cell. *Ties* are pairs within one level. A row
that goes *by point* draws a point from the kernel, and looks up the partners' density there.

A pair's row takes partners of the species `sought`, which is -1 in other rows, at the levels from
`lowest` to `highest`. It `takes_ties` if `highest` is the seeker's own level. A *channel* is one
direction of a reaction, and its `rows` are a start and an end in `s.rows`. A kind's index is
species × levels + level. *Work* is computing effort, in units of about one hop. TREE is a constant
at compile time, true for a large network whose weights are kept in a tree of sums.
"""

import math

from numba import uint64

from lattice.compile.jit import inline, inner, never_inline
from ssa.state.layout import BY_POINT, TREE, ChannelInfo, Row, State
from ssa.state.occupancy.store import outdate_cap, start_counting, stop_counting

# Costs in tries at a hop, from profiles. They decide how often bounds are renewed, never what is
# sampled. A new plan visits every molecule and row, and so comes after this much work for each.
_PLAN_PER_MOLECULE, _PLAN_PER_ROW, _PLAN_FIXED = 48, 60, 1500
_UPDATE_FIXED, _UPDATE_PER_ROW, _UPDATE_OF_TREE = 64, 3, 400


@inline
def most_misses(s: State) -> int:
    """Return how many picks of ranks that nobody holds cost as much as an update of the weights."""
    return _UPDATE_OF_TREE if TREE else _UPDATE_FIXED + _UPDATE_PER_ROW * len(s.rows)


@inline
def miss(s: State, kind: int, count: int) -> None:
    """Count picks of ranks that nobody holds, and ask for a tighter cap after too many."""
    census = s.occupancy.censuses[uint64(kind)]
    census.misses += count
    if census.misses > most_misses(s):
        outdate_cap(s, kind)


@inline
def top_level(s: State, row: Row) -> int:
    """Return the highest level at which a row takes partners under the present plan.

    A row leaves those at the seeker's own level to the other reactant, if that is the one to seek.
    The result is below `row.lowest` if that leaves the row no partners.
    """
    other_seeks = row.flipped != s.channel_states[uint64(row.channel)].flipped
    return row.highest - (row.takes_ties & other_seeks)


@inner
def _tries_within_levels(s: State, channel: ChannelInfo, flipped: bool) -> float:
    """Estimate the rate of tries for pairs within one level, if the search goes this way.

    `flipped` is true for a search by the second reactant. A species' `voxels` is the volume that it
    lives in, in voxels, or on a membrane its number of cells.
    """
    tries = 0.0
    for index in range(channel.rows[0], channel.rows[1]):
        row = s.rows[index]
        if row.takes_ties and row.flipped == flipped:
            count = s.tallies[row.sought].count
            mean = count / s.tables.species[row.sought].voxels
            # The fullest voxel is taken to be four standard deviations up, and to hold one more.
            fullest = min(count, mean + 4 * math.sqrt(mean) + 1)
            tries += row.unit_rate * s.kinds[row.kind].count * fullest
    return tries


@inner
def _plan_search(s: State) -> None:
    """Choose who seeks whom, count those who are sought, and tighten the bounds on their counts.

    The last comes of counting afresh: every species stops being counted, and those that are
    `wanted` start again. The next plan is then set for after a given amount of work.
    """
    never_inline()
    run, nodes = s.runs[0], s.occupancy.nodes
    for species in range(len(nodes)):
        stop_counting(s, species)
        nodes[species].wanted = False
    for index in range(len(s.channel_states)):
        channel = s.tables.channels[index]
        cheaper = _tries_within_levels(s, channel, True) < _tries_within_levels(s, channel, False)
        s.channel_states[index].flipped = cheaper
    for row in s.rows:
        if row.sought >= 0 and top_level(s, row) >= row.lowest:
            nodes[row.sought].wanted = True
    for species in range(len(nodes)):
        if nodes[species].wanted:
            start_counting(s, species)
    interval = _PLAN_PER_MOLECULE * run.total + _PLAN_PER_ROW * len(s.rows) + _PLAN_FIXED
    run.next_plan = run.work + interval


@inline
def set_cap(s: State, index: int) -> None:
    """Renew a kind's cap if it was passed, or has caused many misses.

    Updates of the weights and misses both cost time, and the slack finds its own balance between
    them. It grows by half when the cap is passed, and shrinks by a third, which undoes that, when
    the misses have cost over half of an update. Each change is at least 1, unless the slack is 0.
    `index` is the kind's. If its array has too little `room` for the cap and a margin of new
    molecules, the run is marked `full`, and pauses to grow it.
    """
    kind, census = s.kinds[index], s.occupancy.censuses[index]
    if 2 * census.misses > most_misses(s):
        census.slack -= (census.slack + 2) // 3
    elif kind.count <= kind.cap:
        return
    # A jump from a cap of 0 to many molecules is a run's start, which says nothing of the slack.
    elif kind.cap > 0 or kind.count == 1:
        census.slack += 1 + (census.slack >> 1)
    kind.cap, census.misses = kind.count + census.slack, 0
    # The fast loops read any address below the cap, so the kind's array must first grow past it.
    s.runs[0].full |= kind.cap + s.tables.margin > kind.room


@inline
def set_partner_bound(s: State, row: Row) -> None:
    """Set `row.bound` to a bound on the partners that a pair's row can find in any one cell.

    That is their count, or for a row that goes by point their density per voxel. A kind's
    `unit_density` is the highest density that one molecule gives in any of its cells. The bound is
    0 if the row has no level to take partners at.
    """
    first, row.bound = row.sought * s.tables.levels, 0.0
    for index in range(first + row.lowest, first + top_level(s, row) + 1):
        census = s.occupancy.censuses[index]
        unit_density = census.unit_density if row.action == BY_POINT else 1.0
        row.bound = max(row.bound, census.max_count * unit_density)


@inline
def set_bounds(s: State) -> None:
    """Renew every cap and every bound on partners, after a new plan if one is due."""
    if s.runs[0].work >= s.runs[0].next_plan:
        _plan_search(s)
    for index in range(len(s.kinds)):
        set_cap(s, index)
    for row in s.rows:
        if row.sought >= 0:
            set_partner_bound(s, row)
