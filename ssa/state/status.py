"""These statuses say why a compiled loop returns to Python.

A *stop* is a time at which the counts are recorded. *Work* is computing effort, in units of about
one hop.
"""

from typing import Protocol

from lattice.compile.jit import inline

RUNNING = -1  # it goes on; this is never returned to Python
PAUSED = 0  # it has done its share of work
DONE = 1  # it has passed the stops asked for
FULL = 2  # an array must grow before the next event
CROWDED = 3  # the molecules of a start cannot be placed


class RunProgress(Protocol):
    """These are the fields of any engine's record of a run that decide whether it goes on."""

    passed: int  # the number of stops passed
    full: bool  # whether an array must grow
    work: int  # done so far


@inline
def status_of(run: RunProgress, stops: int, limit: int) -> int:
    """Return a run's status between two events, given the stops to pass and the limit on work.

    `stops` and `limit` are totals since the run began, like `run.passed` and `run.work`.
    """
    if run.passed >= stops:
        return DONE
    if run.full:
        return FULL
    return PAUSED if run.work >= limit else RUNNING
