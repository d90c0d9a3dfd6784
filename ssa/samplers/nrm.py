"""This is the next-reaction method (Gibson and Bruck, 2000), with a clock for each row on a heap.

A row's molecules all have the same bound, so one clock and a uniform pick stand for all of theirs.
When a weight changes, its clock is rescaled rather than drawn again.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A row's *weight* bounds the total propensity of its events. `s` is the state of the run. A *stop* is
a time at which the counts are recorded. *Work* is computing effort, in units of about one hop. The
weights are renewed when an event has made them `stale`, and when the work reaches `next_plan`, at
which the way to search for partners is chosen again.

`heap` holds the rows, with the earliest clock first. The children of its position n are 2n + 1 and
2n + 2, and a clock's `node` is its position.
"""

import math

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner
from ssa.random.streams import bits, exponential
from ssa.state.layout import State
from ssa.state.status import RUNNING, status_of
from ssa.steps.bounds import record_stop, update_weights
from ssa.steps.dispatch import try_event


@inline
def _set_clock(s: State, index: int, time: float) -> None:
    """Set a row's clock, and move it up or down the heap to its place."""
    clocks, heap = s.picker.clocks, s.picker.heap
    node = clocks[index].node
    while node > 0 and clocks[heap[(node - 1) >> 1]].time > time:
        heap[node] = heap[(node - 1) >> 1]
        clocks[heap[node]].node, node = node, (node - 1) >> 1
    while 2 * node + 1 < len(heap):
        child = 2 * node + 1
        # Take the right child, if there is one and it is the earlier.
        child += clocks[heap[min(child + 1, len(heap) - 1)]].time < clocks[heap[child]].time
        if clocks[heap[child]].time >= time:
            break
        heap[node] = heap[child]
        clocks[heap[node]].node, node = node, child
    heap[node], clocks[index].node, clocks[index].time = index, node, time


@inner
def _rescale(s: State) -> None:
    """Stretch the time left on each clock whose weight has changed. An idle one is drawn afresh.

    A clock is idle if its weight was 0. `left` is the time left at a weight of 1. A clock whose
    weight becomes zero never rings.
    """
    now = s.runs[0].time
    for index in range(len(s.rows)):
        clock, weight = s.picker.clocks[index], s.rows[index].weight
        if weight != clock.weight:
            left = (clock.time - now) * clock.weight if clock.weight else exponential(s.rng)
            clock.weight = weight
            _set_clock(s, index, now + left / weight if weight else math.inf)


@entry
def advance(state: State, stops: int, work: int) -> int:
    """Try events until `stops` stops are passed in all, or `work` more effort is spent.

    It also returns if an array must grow. The result is the status code that says which happened.
    `run.rate` is the rows' total weight, and `run.passed` the number of stops passed. A try may
    fail, since a weight is only a bound.
    """
    s = by_reference(state)
    run = s.runs[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale or run.work >= run.next_plan:
            update_weights(s)
            _rescale(s)
        elif run.rate == 0 or s.picker.clocks[s.picker.heap[0]].time >= s.stops[run.passed]:
            record_stop(s)
        else:
            index = s.picker.heap[0]
            row, run.time = s.rows[index], s.picker.clocks[index].time
            _set_clock(s, index, run.time + exponential(s.rng) / row.weight)
            try_event(s, index, bits(s.rng))
    return status_of(run, stops, limit)
