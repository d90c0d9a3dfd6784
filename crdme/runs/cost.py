"""What a run will cost, measured before it starts.

A short pilot run of the real engine gives the speed on this machine. The mean field on a coarse
mesh gives the populations through the whole run. The request's `effort` function, which says how
the work grows with the populations, carries the one over to the other.

A *request* is an ensemble of runs of one model, planned and ready to run. A *stop* is a time at
which a run pauses, to be counted or recorded, or for an event. *Fields* are the species that the
hybrid method treats as continuous. A request that `halts` ends each run at its first reaction.
A request's `system` is its model on its mesh, of voxel width h; Brownian dynamics has none.
`effort` returns a guess in seconds. An *exact* run is one of the family LATTICE, which samples
every molecule on the mesh. `resolved.amounts` holds each species' molecules at the start.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import psutil

from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError
from crdme.methods import Family, family_of
from crdme.model.settings import Schedule
from crdme.report import format_duration, printable
from crdme.runs.planning import sizes
from crdme.runs.planning.dispatch import build_request
from crdme.runs.planning.options import Options
from crdme.runs.planning.request import Request
from crdme.runs.planning.stops import Stops
from lattice.errors import MAX_MOLECULES
from lattice.shapes.solids import Array
from ssa.engine import Explosion

LONG = 600.0  # seconds: a study that will take longer says so at its start
_WORTH_MEASURING = 60.0  # seconds by the rough guess, which may be several times too low

_PILOT_SECONDS = 0.6  # enough to pass the first cache misses, and short beside a `check`
_PILOT_WORK = 1_000_000  # hops, roughly, between looks at the clock
_PILOT_TIMES = np.geomspace(1e-9, 1, 150)  # its stops, as shares of the run; each is 15% later
_MEAN_FIELD_SECONDS = 2.0  # after which the populations are taken to stay as they are
_COARSE_VOXELS = 1000  # in the bounding box, for that mean field
_COARSE_TOLERANCE = 1e-2  # the relative error of its steps in time, as loose as a forecast allows

# The hybrid method's cost is measured, which takes a second pilot, only if an exact run takes more
# seconds than this and some species has more molecules than this. Both are round numbers.
_SLOW_RUN, _ABUNDANT = 10, 1000

# Bytes, as measured by `python -m benchmarks.forecast`: of Python with the libraries that any run
# loads, and of one more molecule in a run, with the copies made as its arrays grow.
LIBRARY_BYTES, _PER_MOLECULE = 2.0e8, 200


class History(NamedTuple):
    """The populations through a run or a part of one, as the arguments of `Request.effort`."""

    spans: Array  # lengths of time
    populations: Array  # over (span, species)
    reactions: float  # how many fire in all


@dataclass(frozen=True)
class Cost:
    """The forecast for one run on one core."""

    set_up_seconds: float  # paid once, however many runs follow
    run_seconds: float
    megabytes: float  # of the whole process, with no frames recorded
    peak_populations: Array  # of each species

    @property
    def seconds(self) -> float:
        """The time for a single run, with its set-up."""
        return self.set_up_seconds + self.run_seconds


def measure(plan: Callable[[], Request]) -> tuple[Request, Cost]:
    """Plan a request, and return it with the cost of planning it and of doing one of its runs."""
    process = psutil.Process()
    memory_before, begun = process.memory_info().rss, time.process_time()
    request = plan()
    set_up_seconds = time.process_time() - begun
    pilot = _Pilot(request)
    grown = max(pilot.resident_bytes - memory_before, 0)
    history = pilot.history() if pilot.finished else _expected_history(request)
    peaks = history.populations.max(axis=0)
    # Add the molecules that the run will have beyond the pilot's. Fields need no memory for them.
    if not request.has_fields:
        most_in_pilot = pilot.history().populations.sum(axis=1).max()
        most_in_run = min(peaks.sum(), MAX_MOLECULES)
        grown += _PER_MOLECULE * max(most_in_run - most_in_pilot, 0)
    total = LIBRARY_BYTES + grown + sizes.result_bytes([request], merged=False) / request.runs
    return request, Cost(set_up_seconds, pilot.seconds_for(history), total / 1e6, peaks)


def measure_instead(request: Request, method: str) -> Cost | None:
    """Measure a request's run by another method on the same mesh; None if that method refuses.

    The request must have a mesh. The run that is measured records no frames.
    """
    assert request.system is not None
    run = request.run.updated(method=method, h=np.array(request.system.h), dt=None, record=False)
    # A part other than 0 stands for a study's later ensemble, whose choices are not printed.
    with suppress(ModelError), _silence():
        return measure(lambda: build_request(request.resolved, run, Options({}), part=1))[1]
    return None


def announce_if_long(studies: list[tuple[Request, int]], workers: int) -> None:
    """Print how long some requests will take, and what is cheaper, if that is over ten minutes.

    Each request comes with the number of its runs that are left. The first, the middle and the last
    request stand for them all. Runs that halt at their first reaction get no notice.
    """
    left = [(request, runs) for request, runs in studies if runs]
    if not left:
        return
    samples = [left[n][0] for n in sorted({0, len(left) // 2, len(left) - 1})]
    runs = sum(runs for _, runs in left)
    rounds = math.ceil(runs / workers)  # the runs that the busiest worker does, one after another
    guesses = [rough_seconds(request) for request in samples]
    if np.mean(guesses) * rounds < _WORTH_MEASURING:
        return
    if samples[0].halts:  # such a run ends long before the last time, which the guess is for
        return
    # The dearest sample is measured, and the guesses scale its time down to that of a mean run.
    request = samples[int(np.argmax(guesses))]
    cost = measure(lambda: request)[1]
    each = cost.run_seconds * float(np.mean(guesses)) / max(guesses)
    if each * rounds <= LONG:
        return
    notice = f"This will take about {format_duration(each * rounds)}"
    if runs > 1:
        notice += f": {runs:,} runs of {format_duration(each)}, {min(workers, runs)} at a time"
    notice += f". {' '.join(ways_to_save(request, cost))}"
    if request.options.checkpoint is None:
        notice += " With a checkpoint it can be stopped and resumed."
    print(printable(notice), file=sys.stderr)


def hybrid_may_pay(request: Request, cost: Cost) -> bool:
    """Tell whether exact runs are slow enough, and a species abundant enough, to try fields."""
    exact = family_of(request.attributes["method"]) is Family.LATTICE
    return exact and cost.run_seconds > _SLOW_RUN and cost.peak_populations.max() > _ABUNDANT


def ways_to_save(request: Request, cost: Cost) -> Iterator[str]:
    """Yield a sentence for each change that would make a request's runs cheaper."""
    family = family_of(request.attributes["method"])
    hybrid = measure_instead(request, "hybrid") if hybrid_may_pay(request, cost) else None
    if hybrid and hybrid.seconds < cost.seconds / 2:  # a smaller gain is not worth the advice
        yield (
            f'By the method "hybrid" a run takes about {format_duration(hybrid.seconds)}, but '
            "abundant species lose their own noise."
        )
    if family is Family.BROWNIAN:
        yield "The lattice (crdme.simulate) is usually far faster."
    elif family is Family.HYBRID:
        yield "A larger h or dt is cheaper; crdme converge tells what error that brings."
    elif not request.resolved.well_mixed:
        yield "Twice the h needs a quarter of the hops; crdme check tells what error that brings."
    yield 'The method "mean-field" gives the mean with no noise, at little cost.'


def rough_seconds(request: Request) -> float:
    """Guess a run's seconds within a few milliseconds, with no pilot.

    Exact runs on a mesh have a forecast from the well-mixed rate equations. For any other method
    the populations are taken to stay as they start.
    """
    t_end, method = request.schedule.times[-1], request.attributes["method"]
    if request.forecast:
        seconds = request.forecast(t_end).seconds
        return seconds.get(method, seconds["thinning"])  # for a sampler with no estimate of its own
    return request.effort(np.array([t_end]), request.resolved.amounts[None], 0.0)


class _Pilot:
    """The first moments of one run, timed at each of its stops. Creating one runs it.

    `seconds` are those of the processor. `engine.advance` pauses after the work that it is given,
    and returns True if it has by then passed the stop that was asked for.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        t_end = request.schedule.times[-1]
        times = t_end * _PILOT_TIMES
        # Stops closer than dt would shorten the steps. But a hybrid run that has no fields takes
        # the whole run as its one step, and a pilot would never get to the end of that.
        step = request.attributes.get("dt")
        if step and step < t_end:
            times = np.minimum(np.ceil(times / step) * step, t_end)
        self.times = Stops.of(request.resolved, Schedule(np.unique(times), np.zeros(0))).times
        engine = request.engine(self.times, np.zeros(len(self.times), bool), request.halts)
        engine.prepare()
        begun = time.process_time()
        self.seconds, self.fired = [0.0], [0.0]  # so far, at the start and at each stop passed
        with suppress(Explosion, MemoryError, ValueError):  # the real run will tell of these
            engine.start(seed=0, run=0)
            self.seconds[0] = time.process_time() - begun
            # A run that is slow to place its molecules is a large one, and gets a longer pilot.
            budget = _PILOT_SECONDS + 4 * self.seconds[0]
            while engine.passed < len(self.times) and time.process_time() - begun < budget:
                if engine.advance(engine.passed + 1, _PILOT_WORK):
                    self.seconds.append(time.process_time() - begun)
                    self.fired.append(float(engine.tally()["fired"].sum()))
        self.passed = len(self.seconds) - 1
        self.finished = self.passed == len(self.times)
        # The populations over (stop passed, species).
        self.counts = np.maximum(engine.tally()["counts"][: self.passed], 0)
        self.resident_bytes = psutil.Process().memory_info().rss

    def history(self, first: int = 0) -> History:
        """Return the pilot's populations and reactions from the time it had passed `first` stops.

        If it passed no stop at all, this is the starting populations over a span of no length.
        """
        if not self.passed:
            return History(np.zeros(1), self.request.resolved.amounts[None], 0.0)
        spans = np.diff(self.times, prepend=0)[first : self.passed]
        return History(spans, self.counts[first:].astype(float), self.fired[-1] - self.fired[first])

    def seconds_for(self, history: History) -> float:
        """Return the seconds that a run with this history takes, at the speed that was measured.

        The request's guess for the history is scaled by the ratio of the pilot's real time to the
        guess for the pilot. A pilot that finished the whole run needs no guess.
        """
        if self.finished:
            return self.seconds[-1]
        # The first third is left out, as it builds lists and warms caches once for the whole run.
        third = self.seconds[0] + (self.seconds[-1] - self.seconds[0]) / 3
        first = max(min(int(np.searchsorted(self.seconds, third)), self.passed - 1), 0)
        guessed = self.request.effort(*self.history(first))
        correction = (self.seconds[-1] - self.seconds[first]) / guessed if guessed else 1.0
        return self.seconds[first] + correction * self.request.effort(*history)


class _OutOfBudget(Exception):
    """The coarse mean field has used the time that it is allowed."""


def _expected_history(request: Request) -> History:
    """Return the populations through a whole run, by the mean field on a coarse mesh.

    From wherever that fails or runs out of time, they are taken to stay as they are.
    """
    from crdme.solvers.mean_field.solve import solve

    resolved, t_end = request.resolved, request.schedule.times[-1]
    # The run is cut into 32 even spans, and more finely at the start, where most changes.
    edges = t_end * np.union1d(np.linspace(0, 1, 33), np.linspace(0, 1, 17) ** 3)
    middles = (edges[:-1] + edges[1:]) / 2
    populations, reactions = np.tile(resolved.amounts, (len(middles), 1)), 0.0
    sides = resolved.high - resolved.low
    h = sides if resolved.well_mixed else sides / round(_COARSE_VOXELS ** (1 / resolved.dim))
    if request.system:
        h = np.maximum(h, request.system.h)
    clock: list[float] = []  # the processor's time at each of the solver's steps

    def check_budget(reached: float) -> None:
        """Stop the solver once its time is up, counted from its first step."""
        clock.append(time.process_time())
        if clock[-1] - clock[0] > _MEAN_FIELD_SECONDS:
            raise _OutOfBudget

    with suppress(ModelError, _OutOfBudget), _silence():
        # A rough solution serves, so rates are not matched, and no limit on sampling is checked.
        system = Discretization(resolved, h, rates="averaged", sampled=False)
        snapshots = solve(system, middles, _COARSE_TOLERANCE, check_budget, rough=True)
        for row, snapshot in enumerate(snapshots):
            populations[row:] = np.maximum(snapshot.counts, 0)
            reactions = snapshot.fired.sum() * t_end / middles[row]  # at the mean rate so far
    return History(np.diff(edges), populations, float(reactions))


@contextmanager
def _silence() -> Iterator[None]:
    """Drop the warnings about a mesh or a method that only the forecast uses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
