"""Sums the propensities, picks an event and passes a stop, for both methods.

The methods are the stepped and the exact one. A *channel* is one direction of a reaction. Its
`bound` is the rate of attempts for one pair, one molecule or a whole source, and its *row* holds
its state in a run. A *listed* channel finds its close pairs through the cell lists, and so is left
out here. A molecule's *rank* is its index among those of its species. A *stop* is a time at which
the counts are recorded.

`s` is the run's whole state, and a channel's `order` is its number of reactants. The *cell lists*
index molecules by position. `work` counts effort, so that compiled code returns to Python now and
then.

A species' `count` is its living molecules. Its `used` is its number of ranks, which in the stepped
method also includes the dead that have not been cleared away. `run.first_reaction` is NaN until
there has been one, and `run.passed` is the number of stops behind the run.
"""

import math

from crdme.brownian.layout import State
from lattice.compile.jit import inline, inner, never_inline
from ssa.random.streams import integer_below, uniform


@inline
def halted(s: State) -> bool:
    """Return whether the run was to stop at its first reaction, and has had it."""
    return s.runs[0].halts and not math.isnan(s.runs[0].first_reaction)


@inner
def update_propensities(s: State) -> None:
    """Sum the unlisted channels' propensities: bound × Π reactants' numbers, ÷ 2 for A + A.

    The total goes to `run.rate`, and the running sum to each row's `cumulative`. That clears
    `run.stale`, which says that they are out of date. All are 0 once the run has halted. The
    numbers include molecules that died in this step, whose picks are then rejected.
    """
    never_inline()
    run = s.runs[0]
    run.rate, run.stale = 0.0, False
    for index in range(len(s.rows)):
        channel, row = s.channels[index], s.rows[index]
        weight = 0.0 if row.listed or halted(s) else channel.bound
        for n in range(channel.order):
            weight *= s.populations[channel.reactants[n]].used
        if channel.order == 2 and channel.reactants[0] == channel.reactants[1]:
            weight /= 2  # both orders are picked
        run.rate += weight
        row.cumulative = run.rate
    run.work += len(s.rows)


@inline
def pick_event(s: State) -> tuple[int, int, int]:
    """Return a channel drawn by its propensity, and a uniform rank for each of two reactants.

    The sums must be up to date, and their total above 0. A rank has no meaning if the channel lacks
    that reactant. The two are independent, so for A + A they may be the same molecule. Such a pick
    must not react.
    """
    target, low, high = uniform(s.rng) * s.runs[0].rate, 0, len(s.rows) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if target < s.rows[middle].cumulative else (middle + 1, high)
    reactants = s.channels[low].reactants
    first = integer_below(s.rng, s.populations[reactants[0]].used)
    return low, first, integer_below(s.rng, s.populations[reactants[1]].used)


@inner
def pass_stop(s: State) -> None:
    """Record the counts at the next stop, and set the time to it.

    A species' `absorbed` is how many of its molecules have left through absorbing faces so far.
    """
    run = s.runs[0]
    for species in range(len(s.populations)):
        s.counts[run.passed, species] = s.populations[species].count
        s.absorbed[run.passed, species] = s.populations[species].absorbed
    run.time = s.stops[run.passed]
    run.passed += 1
