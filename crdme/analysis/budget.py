"""The time that a refinement study may take, and what its rounds of runs will cost.

An *ensemble* is the runs at one voxel width or time step. A *round* samples some ensembles
together, with the same number of runs for each.
"""

import math
import sys
import time
from collections.abc import Sequence

from crdme.errors import ModelError
from crdme.model.parsing.scope import Scope
from crdme.report import format_duration, printable

DEFAULT_SECONDS = 600.0  # for a study that refines by itself
FEWEST_RUNS = 4  # from which a standard error is still worth having
_PLANNED_SHARE = 0.85  # of the time that is left; a forecast is often off by the rest
_MOST_FIRST_CORRECTION = 1.5  # the first round may have spent its time compiling
_TELLING = 5.0  # seconds; a shorter round is mostly overhead, and corrects no forecast


def budget_seconds(budget: object, default: float) -> float:
    """Return the user's `budget`, a number of seconds or text such as "10 min", in seconds.

    None gives the `default`, and "inf" no limit.
    """
    if budget is None:
        return default
    if isinstance(budget, float | str) and str(budget) == "inf":
        return math.inf
    try:
        # Read it in metres and seconds. (0, 1) are the powers of length and time that it must have.
        return Scope("declared", "m", "s").number(budget, (0, 1), "positive")
    except ModelError as error:
        raise ModelError(f'budget: {error}. Give seconds, or text like "10 min"') from None


class Budget:
    """A limit on the time by the clock, from when this is made."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.deadline = seconds, time.monotonic() + seconds
        self.workers = 1  # how many runs are done at once
        self.correction = 1.0  # the factor on forecasts that the rounds so far have called for
        self._rounds = 0

    def __str__(self) -> str:
        return f"the budget of {format_duration(self.seconds)}"

    @property
    def left(self) -> float:
        """The seconds until the deadline."""
        return max(self.deadline - time.monotonic(), 0.0)

    def duration(self, run_seconds: Sequence[float], runs: float) -> float:
        """Forecast the seconds for so many runs of each of some ensembles.

        `run_seconds` has the time of one run of each. The workers share the runs, but cannot finish
        before the longest single run does.
        """
        shared = runs * sum(run_seconds) / self.workers
        return self.correction * max(shared, max(run_seconds, default=0))

    def affordable_runs(self, run_seconds: Sequence[float], wanted: int, share: float = 1) -> int:
        """Return how many runs of each ensemble, up to `wanted`, fit in a share of what is left.

        It is 0 if not even one run of each would fit. `run_seconds` is as in `duration`.
        """
        allowed = _PLANNED_SHARE * share * self.left
        if self.duration(run_seconds, wanted) <= allowed:
            return wanted
        if self.duration(run_seconds, 1) > allowed:
            return 0
        return int(allowed * self.workers / (self.correction * sum(run_seconds)))

    def learn(self, forecast: float, taken: float) -> None:
        """Correct later forecasts, given a round's forecast and the seconds that it took.

        `forecast` is what `duration` gave, so it already holds the earlier `correction`.
        """
        self._rounds += 1
        if taken > _TELLING and forecast > 0:
            ratio = taken / forecast
            if self._rounds == 1:
                ratio = min(ratio, _MOST_FIRST_CORRECTION)
            self.correction *= ratio

    def announce(self, work: str, seconds: float | None) -> None:
        """Print what is about to be done, and how long it should take if that is known."""
        line = work if seconds is None else f"{work}: about {format_duration(seconds)}"
        if math.isfinite(self.seconds):
            line += f" ({format_duration(self.left)} of the budget left)"
        print(printable(line), file=sys.stderr)
