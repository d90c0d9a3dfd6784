"""Update the rows' weights, and do the bookkeeping between events that all samplers share.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A row's *weight* bounds the total propensity of its events, and `run.stale` says that the weights
must be renewed. `s` is the state of the run. A *stop* is a time at which the counts are recorded.
*Work* is computing effort, in units of about one hop. A *plan* chooses again how partners are
sought, and is due once the run's work reaches `next_plan`.

Names such as OCCUPANCY are constants at compile time, which say whether the model uses that
feature. With OCCUPANCY, molecules are stored by their cells' numbers rather than by coordinates.
With TREE, a large network keeps its weights in a tree of sums, whose root is `sums[1]`, and updates
only those that an event has outdated.
"""

import math

from lattice.compile.jit import inner, never_inline
from ssa.state.layout import OCCUPANCY, TREE, State
from ssa.steps.cell_lists import bounds as by_coordinates
from ssa.steps.occupancy import bounds as by_node
from ssa.steps.occupancy.tree import fill_tree, update_outdated
from ssa.steps.weights import set_weight


@inner
def update_weights(s: State) -> None:
    """Make the rows' weights, and their total `run.rate`, bound the propensities again.

    The run's time must be up to date. The run's first reaction sets `reacted` and asks for this
    call, so its time is noted here, in `first_reaction`, which is NaN until then. If the run
    `halts` at that reaction, `set_weight` gives every row zero from then on. So with TREE, that
    case updates all the rows, as a new plan does.
    """
    never_inline()
    run = s.runs[0]
    if run.reacted and math.isnan(run.first_reaction):
        run.first_reaction = run.time
    if TREE:
        if run.work >= run.next_plan or (run.halts and run.reacted):
            _update_all(s)
            fill_tree(s)
        else:
            update_outdated(s)
        run.rate = s.tree.sums[1]
    else:
        _update_all(s)
    run.stale = False


@inner
def _update_all(s: State) -> None:
    """Renew all the bounds, weigh every row, and put the total in `run.rate`.

    The bounds are those on each kind's count and on the partners that a row can find. `set_bounds`
    first makes a new plan, if one is due.
    """
    if OCCUPANCY:
        by_node.set_bounds(s)
    else:
        by_coordinates.set_bounds(s)
    rate = 0.0
    for row in s.rows:
        set_weight(s, row)
        rate += row.weight
    s.runs[0].rate = rate
    s.runs[0].work += 2 * len(s.rows)  # a row costs about as much as two hops


@inner
def record_stop(s: State) -> None:
    """Move the run's time to its next stop, and record the counts there.

    `run.passed` is the number of stops behind it. A species' `absorbed` is how many of its
    molecules have left through absorbing faces so far.
    """
    run = s.runs[0]
    for species in range(len(s.tallies)):
        s.counts[run.passed, species] = s.tallies[species].count
        s.absorbed[run.passed, species] = s.tallies[species].absorbed
    run.time = s.stops[run.passed]
    run.passed += 1
