"""Why a compiled loop returns to Python."""

from typing import Any

from lattice.compile.jit import inline

RUNNING = -1
PAUSED = 0  # it has done its share of work
DONE = 1  # it has passed the stops asked for
FULL = 2  # an array must grow before the next event
CROWDED = 3  # the molecules of a start cannot be placed


@inline
def status_of(run: Any, stops: int, limit: int) -> int:
    """Of any engine's record of a run, between two events."""
    if run.passed >= stops:
        return DONE
    if run.full:
        return FULL
    return PAUSED if run.work >= limit else RUNNING
