"""Set the caps on the kinds, and the bounds on partners, among cell lists.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
Its *weight* bounds the total rate of its events. A kind's *cap* is the count that the weights allow
for. A try picks a *rank* below the cap, and is a *miss* if no molecule has it. `s` is the state of
the run. `run.stale` asks for the bounds on the rates to be renewed before the next event.

A molecule seeks its partner in a *window*, a block of coarse search cells, and `max_count` bounds a
species' count in any window. A *plan* chooses those cells again, and which reactant seeks: a
reaction or a row is `flipped` if that is the second. The pair-clock sampler (LAZY, a constant at
compile time) has no windows, and picks among all of a species. It has only one level, so a species'
number is also its kind's.

A pair's row seeks the species `sought`, and its `bound` is on the number of those partners.
`s.tallies` has each species' count. `run.work` counts effort, and a plan is due when that reaches
`next_plan`. `run.misses` counts the misses since the caps were last tightened.
"""

import math

from lattice.compile.jit import inline
from ssa.state.cell_lists.search import plan_search
from ssa.state.layout import LAZY, PAIR, State

# Rough costs of an update of the weights, in misses. They decide only how often caps are tightened.
_UPDATE_FIXED, _UPDATE_PER_ROW = 64, 4
# A bound on a count has a slack of count >> _SLACK_SHIFT. That wastes one try in 256, and spares
# most reactions of a large population an update.
_SLACK_SHIFT = 8


@inline
def spare_misses(s: State) -> int:
    """Return how many more misses may come before they have cost as much as tighter caps would.

    A cut mesh, one with curved walls, allows 16 times as many (a shift by 4), since its loop of
    hops passes over them cheaply.
    """
    update_cost = _UPDATE_FIXED + _UPDATE_PER_ROW * len(s.rows)
    return (update_cost << 4 * s.geometry.cut) - s.runs[0].misses


@inline
def miss(s: State) -> None:
    """Count a pick of a rank that nobody holds, and ask for tighter weights after too many."""
    s.runs[0].misses += 1
    s.runs[0].stale |= spare_misses(s) < 0


@inline
def set_bounds(s: State) -> None:
    """Renew the caps and the bounds on partners, after a new plan if one is due.

    A cap is renewed if the count has reached it, or if there have been too many misses. Beside its
    slack of 1/256, it allows for molecules that come in from the species' other levels: two
    standard deviations of the binomial count at its level, and one or two more, but no more than
    there are. A pair's row has a bound of 0 if its reactant is not the one that seeks.
    """
    run, lists, cells = s.runs[0], s.lists, s.lists.grids[0].cells
    if run.work >= run.next_plan:
        for species in range(len(s.tallies)):
            lists.populations[species] = s.tallies[species].count
        plan_search(s)
    tighten = spare_misses(s) < 0
    for kind in s.kinds:
        if tighten or kind.count >= kind.cap:
            kind.cap = kind.count + (kind.count >> _SLACK_SHIFT)
            elsewhere = s.tallies[kind.species].count - kind.count  # at other levels
            if elsewhere > 0 and kind.count > 0:
                spread = math.sqrt(kind.count * elsewhere / (kind.count + elsewhere))
                kind.cap += min(int(1.5 + 2 * spread), elsewhere)
    if cells[0] * cells[1] * cells[2] == 1:  # then the one window holds a whole species
        for species in range(len(s.tallies)):
            count = s.tallies[species].count
            if tighten or count >= lists.listings[species].max_count:
                lists.listings[species].max_count = count + (count >> _SLACK_SHIFT)
    for row in s.rows:
        if row.action == PAIR:
            partners = s.kinds[row.sought].cap if LAZY else lists.listings[row.sought].max_count
            row.bound = partners if row.flipped == s.channel_states[row.channel].flipped else 0
    run.misses = 0 if tighten else run.misses
