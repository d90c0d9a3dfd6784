"""This sampler tries events as one Poisson process at the rows' total weight: uniformisation.

The number of tries up to the next stop is drawn once, and each is then one draw, with no clock.
If the weights must change after k of K tries, the time is the k-th of K sorted uniform numbers,
a Beta variate, and the rest are dropped: a Poisson process has no memory.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A row's *weight* bounds the total propensity of its events. The weights are renewed when an event
has made them `stale`, and when the work reaches `next_plan`, at which the way to search for
partners is chosen again. *Work* is computing effort, in units of about one hop. A *stop* is a time
at which the counts are recorded. `s` is the state of the run.

A *try* is a proposed event, a *batch* is the tries drawn for one interval, and a *burst* is a
series of them made in one tight loop. Molecules are stored by their coordinates (CELL_LISTS) or by
their cells' numbers (OCCUPANCY); both names are constants at compile time. The second store may
draw a *block* of tries ahead.

A batch covers the time from `run.time` to its `until`. It has `drawn` tries, of which `left` are
still to be made, and `run.time` does not move while they are. `run.rate` is the total weight, and
`run.passed` the number of stops behind the run. A *draw* is 64 random bits, which pick a try's row
and then its molecule.
"""

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline
from ssa.random.streams import Bits, gamma, poisson, remixed
from ssa.state.layout import CELL_LISTS, OCCUPANCY, State
from ssa.state.status import RUNNING, status_of
from ssa.steps.bounds import record_stop, update_weights
from ssa.steps.cell_lists import bursts as by_coordinates
from ssa.steps.dispatch import try_event
from ssa.steps.occupancy import blocks
from ssa.steps.occupancy import bursts as by_node
from ssa.steps.picking import index_rows

_BATCH = 1e8  # the most tries that a batch expects, which keeps its Poisson draw accurate


@inline
def _may_go_on(s: State, limit: int) -> bool:
    """Return whether the next try of the batch is to be made before anything else is done.

    A block that has been begun is finished even past the `limit` on work, or if the arrays are
    nearly `full`, so that the run's course does not depend on where it pauses.
    """
    run = s.runs[0]
    if run.stale or s.picker.batches[0].left == 0:
        return False
    if OCCUPANCY:  # noqa: SIM102
        if blocks.is_pending(s):
            return True
    return run.work < limit and not run.full


@inline
def _burst(s: State, limit: int) -> tuple[int, Bits, int]:
    """Make tries in the fastest loop that serves, until one needs the general code.

    Returns how many were made, the last draw, and its row if it is still to be tried, or -1. The
    number includes that last try. `blocks.serves` is true if a block is under way, or if the run is
    one that gains by blocks.
    """
    left = s.picker.batches[0].left
    most = min(left, limit - s.runs[0].work)
    if CELL_LISTS:
        return by_coordinates.burst(s, most)
    if blocks.serves(s):
        return blocks.burst(s, left)  # a block's size must not depend on where the run pauses
    return by_node.burst(s, most)


@inline
def _run_batch(s: State, limit: int) -> None:
    """Work through the batch, until the weights must change or the work reaches `limit`."""
    while _may_go_on(s, limit):
        done, drawn, row = _burst(s, limit)
        s.picker.batches[0].left -= done
        s.runs[0].work += done
        if row >= 0:
            try_event(s, row, remixed(drawn))  # the draw that picked the row, made uniform again
    if OCCUPANCY:
        blocks.drop_block(s)


@inline
def _index_weights(s: State) -> None:
    """Rebuild the tables that take a draw to its row, after the weights have changed."""
    index_rows(s)
    if CELL_LISTS:
        by_coordinates.fill_shortcut(s)
    else:
        by_node.fill_shortcut(s)


@inline
def _start_batch(s: State) -> None:
    """Draw the number of tries from now to the next stop, or to an earlier time if that is far.

    At a rate of 0 the division gives infinity in compiled code, so the batch is empty and lasts
    until the stop.
    """
    run, batch = s.runs[0], s.picker.batches[0]
    batch.until = min(s.stops[run.passed], run.time + _BATCH / run.rate)
    batch.drawn = batch.left = poisson(s.rng, run.rate * (batch.until - run.time))


@inline
def _drop_batch(s: State) -> None:
    """Move the time to that of the last try made, so that the rest of the batch can be dropped.

    The fraction of the interval that has passed is a Beta variate, drawn as a ratio of two gammas.
    If no try has been made, the time stays.
    """
    run, batch = s.runs[0], s.picker.batches[0]
    if batch.drawn > batch.left:
        before = gamma(s.rng, float(batch.drawn - batch.left))
        after = gamma(s.rng, batch.left + 1.0)
        run.time = min(run.time + (batch.until - run.time) * before / (before + after), batch.until)


@entry
def advance(state: State, stops: int, work: int) -> int:
    """Try events until `stops` stops are passed or `work` more is done, and return the status.

    `stops` is counted from the start of the run. The status is DONE if they are passed, else FULL
    if the arrays must grow before the run can go on, and else PAUSED.
    """
    s = by_reference(state)
    run, batch = s.runs[0], s.picker.batches[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale or run.work >= run.next_plan:
            _drop_batch(s)
            update_weights(s)
            _index_weights(s)
            _start_batch(s)
        elif batch.left > 0:
            _run_batch(s, min(limit, run.next_plan))
        else:
            run.time = batch.until
            if run.time >= s.stops[run.passed]:
                record_stop(s)
            if run.passed < len(s.stops):
                _start_batch(s)
    return status_of(run, stops, limit)
