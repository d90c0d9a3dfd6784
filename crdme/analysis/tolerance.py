"""Refining a study until one of its values is within a tolerance of the limit, or time is up.

A *level* is one mesh's voxel widths, or one time step, and its *size* is the largest width, or that
step. A *series* is the values by one approach, such as sampling or the mean field, and a *point* is
one of them. A *round* samples all the points that wait. An *obstacle* is text that says why
refining cannot go on, or is empty. A mesh's *bias* is a relative error that it is known to have
before any run, in a rate constant or from a small feature of the model that it misses.

A study's `variable` is "h" or "dt". Its `plan` makes a point, and solves it if it can; `add` takes
the point in; and `run` samples those that are `waiting`. A point's `request` is the plan of its
runs, or None if it was solved and needs none. Its `system` is the model on its mesh, if it has one,
and `run_seconds` is the forecast for one run. `study.values` gives four rows over a series' points:
their sizes, values, standard errors and runs. The budget is in seconds, of which some are `left`.
"""

import contextlib
import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crdme.accuracy.extrapolation import formal_order, observed_order, remainder
from crdme.accuracy.feature import Feature
from crdme.accuracy.features import features_of
from crdme.analysis.budget import FEWEST_RUNS
from crdme.analysis.fitting import LEAST_ORDER
from crdme.analysis.refinement import Level, Point, Series, Study
from crdme.discrete import matching
from crdme.errors import ModelError
from crdme.model.description import format_quantity
from crdme.report import format_duration, printable
from lattice.shapes.solids import Array

_SURE = 2.0  # standard errors, which is about 95%
_NOISE_SHARE = 0.3  # of the tolerance, that a value's noise may take
_SPARE_RUNS = 1.3  # times those that seem needed, so that one more round is enough
_PLAINLY_MISSED = 0.15  # a feature's likely error, which is rough, must pass this to count
_NEGLIGIBLE_CHANGE = 0.05  # of the tolerance; a smaller change need not be seen to shrink
_STALLED_BIAS = 0.75  # of the one before; a known bias that stays above this is not yet falling
_MOST_LEVELS = 10  # nine halvings, which divide the first by about 500
_MOST_RUNS = 1_000_000  # of one ensemble
_MOST_COUNTS = 50_000_000  # in one round, which is 400 MB
_FIRST_ROUND = 1 / 8  # of the budget; that round only finds how large the noise and the changes are


class Assessment(NamedTuple):
    """What some values say about a tolerance.

    `size` is NaN if no value was shown to be within it. `more_runs` is 1 if the noise is small
    enough, and also if a finer level is needed, whatever the noise.
    """

    size: float = math.nan  # the largest h or dt that is within it, as all smaller ones are
    more_runs: float = 1.0  # the factor on runs that would bring the noise within its share


def assess(
    h: Array, values: Array, errors: Array, biases: Array, tolerance: float, highest_order: float
) -> Assessment:
    """Find the largest of some falling h whose value is within a tolerance of the limit.

    `errors` are the values' standard errors. `biases` are the meshes' largest relative errors that
    are known beforehand. `highest_order` is the fastest that the error can fall with h.

    A value is within the tolerance if its distance from the finest value, and the doubt about that
    one, add up to no more. The doubt is the error that the finest mesh may still have, with the
    noise. It is larger while the biases fall slowly: far above a kernel's radius, averaged rates
    give values that agree and are all wrong.
    """
    if len(h) < 3 or not (np.isfinite(values).all() and np.isfinite(errors).all()):
        return Assessment()
    allowed, noise = tolerance * abs(values[-1]), _SURE * errors.max()
    more_runs = max((noise / (_NOISE_SHARE * allowed or 1e-100)) ** 2, 1)  # noise goes as 1 / √runs
    last_change = abs(values[-1] - values[-2])
    if _is_unsettled(h[-3:], values[-3:], errors[-3:], _NEGLIGIBLE_CHANGE * allowed):
        return Assessment()
    mesh_error = _mesh_error(h[-3:], values[-3:], errors[-3:], highest_order)
    if biases[-1] > tolerance:
        if biases[-1] > _STALLED_BIAS * biases[-2]:
            return Assessment()
        # If the value follows the bias, this much of its change is still to come.
        mesh_error = max(mesh_error, last_change * biases[-1] / (biases[-2] - biases[-1]))
    doubt = np.hypot(mesh_error, _SURE * np.hypot(errors, errors[-1]))
    # The limit may be smaller than the finest value, and the tolerance is a share of the limit.
    within = abs(values - values[-1]) + doubt <= allowed - tolerance * mesh_error
    count = int(np.cumprod(within[::-1]).sum())  # of the finest values that are all within
    if not count and last_change > allowed + 2 * noise:
        return Assessment()  # it is the mesh, and not the noise, that stands in the way
    return Assessment(float(h[-count]) if count else math.nan, more_runs)


def _changes(values: Array, errors: Array) -> tuple[Array, Array]:
    """Return the change from each value to the next, and how much of each could be noise."""
    return np.diff(values), _SURE * np.hypot(errors[:-1], errors[1:])


def _is_unsettled(h: Array, values: Array, errors: Array, negligible: float) -> bool:
    """Return whether, of three values, the second change is plainly no smaller than the first.

    That is so if, even with the noise counted in their favour, the changes shrink at an order in h
    below `LEAST_ORDER`. Such values give no ground for any limit, unless that change is
    `negligible`.
    """
    changes, noise = _changes(values, errors)
    earlier, last = abs(changes[0]) + noise[0], abs(changes[1]) - noise[1]
    if last <= negligible:
        return False
    return not earlier or bool(observed_order(h, np.array([earlier, last])) < LEAST_ORDER)


def _mesh_error(h: Array, values: Array, errors: Array, highest_order: float) -> float:
    """Return how far the last of three values may be from their limit, apart from its noise."""
    changes, noise = _changes(values, errors)
    # Only the part of the earlier change that is not noise shows that the changes shrink.
    changes[0] = np.sign(changes[0]) * max(abs(changes[0]) - noise[0], 0)
    if abs(changes[1]) < noise[1]:  # it may be small by chance, and so shows no high order
        return float(remainder(h, changes, highest_order=1).error)
    found = remainder(h, changes, highest_order)
    if found.is_seen:  # the changes showed an order in h that can be believed
        return float(found.error)
    # The values turn back, or stop too suddenly for any order, so the last two may agree by chance.
    # The middle one's error is then judged without the last, and taken to fall at first order.
    at_middle = remainder(h[:2], changes[:1], highest_order).error
    return float(max(found.error, at_middle * h[2] / h[1]))


@dataclass(frozen=True)
class Verdict:
    """The end of a refinement."""

    size: float  # the recommended h or dt; NaN if none was shown to serve
    message: str


class Refinement:
    """The halving of one series of a study, with more runs as its noise calls for them.

    `runs` is the number to begin with. Unless `runs_are_fixed`, fewer are taken if those do not fit
    the budget. The refinement may use this `share` of the time that is left.
    """

    def __init__(
        self,
        study: Study,
        series: Series,
        tolerance: float,
        runs: int,
        runs_are_fixed: bool,
        share: float = 1.0,
    ) -> None:
        self.study, self.series, self.tolerance = study, series, tolerance
        self.budget = study.budget
        self.runs = runs if runs_are_fixed else max(runs, 2 * FEWEST_RUNS)
        self.runs_are_fixed = runs_are_fixed
        # The seconds that are left for what follows. An unlimited budget times 0 would be NaN.
        self._kept_back = (1 - share) * self.budget.left if share < 1 else 0.0
        self._biases: dict[float, float] = {}  # by size
        self._last_asked: Level = 0.0  # the latest level, before it was fitted to the domain

    def refine(self, levels: list[Level], optional: int = 0) -> Verdict:
        """Begin with some falling levels, and go on until there is a verdict.

        The first `optional` levels were not asked for, and are left out if the model refuses them.
        """
        obstacle = self._begin(levels, optional)
        while True:
            found = self._assess()
            needs_runs = found.more_runs > 1 and not self.runs_are_fixed
            if not obstacle and needs_runs and (runs := self._runs_to_repeat_with(found)):
                self.study.waiting = [p for p in self._points if p.request]
                obstacle = self._run(runs)
            elif math.isfinite(found.size):
                percent = f"{100 * self.tolerance:g}%"
                return Verdict(found.size, f"{self._named(found.size)} is within {percent}.")
            elif obstacle:
                return self._give_up(obstacle)
            else:
                obstacle = self._noise_obstacle(found) if found.more_runs > 1 else self._halve()

    @property
    def _points(self) -> list[Point]:
        """The points of the series, from the coarsest."""
        return self.study.of_series(self.series)

    def _named(self, size: float) -> str:
        """Return text such as "h = 0.1 um"."""
        powers = (1, 0) if self.study.variable == "h" else (0, 1)  # of length and of time
        amount = printable(format_quantity(self.study.resolved, size, *powers))
        return f"{self.study.variable} = {amount}"

    def _assess(self) -> Assessment:
        """Assess the values so far, with Student's wider errors where the runs are few."""
        from scipy.special import stdtrit

        sizes, values, errors, runs = self.study.values(self.series)
        # 0.97725 is the chance that a normal variable is below two standard deviations.
        widening = np.where(runs > 1, stdtrit(np.maximum(runs - 1, 1), 0.97725) / _SURE, 1)
        biases = np.array([self._biases[size] for size in sizes])
        # The error of a time step may be of first order, in each method that has one.
        order = formal_order(self.study.resolved) if self.study.variable == "h" else 1
        return assess(sizes, values, errors * widening, biases, self.tolerance, order)

    def _begin(self, levels: list[Level], optional: int) -> str:
        """Take the first levels, and run them. Returns what stopped that, or ""."""
        obstacle = ""
        for number, level in enumerate(levels):
            if number < optional:  # the user did not ask for it, so its complaints are not shown
                with contextlib.suppress(ModelError), warnings.catch_warnings(action="ignore"):
                    obstacle = self._add(level)
            else:
                obstacle = self._add(level)
            if obstacle:
                break
        if not self.study.waiting:
            return obstacle
        if not self.runs_are_fixed:
            seconds = [point.run_seconds for point in self.study.waiting]
            affordable = self.budget.affordable_runs(seconds, self.runs, _FIRST_ROUND)
            self.runs = max(affordable, FEWEST_RUNS)
        return self._run(self.runs) or obstacle

    def _add(self, level: Level) -> str:
        """Plan a finer point, and take it if the budget allows. Returns why not, or ""."""
        study, points, self._last_asked = self.study, self._points, level
        if study.variable == "h":
            level = study.resolved.grid(level).h
        if points and np.max(level) >= points[-1].size:
            return ""  # once fitted to the domain it is no finer than the last, so it is skipped
        fewest = self.runs if self.runs_are_fixed else FEWEST_RUNS
        seconds = [point.run_seconds for point in study.waiting]
        if points:  # even to plan a point may take long, so guess first from the one before
            # Half the h has four times the hops, and half the dt twice the steps. Only half of that
            # guess is counted, so that a level which might fit is still planned.
            growth = 4 if study.variable == "h" else 2
            guess = self.budget.duration([*seconds, growth * points[-1].run_seconds], fewest) / 2
            guess += study.next_set_up(self.series) or 0
            if guess > self.budget.left - self._kept_back:
                return self._too_costly(level, guess)
        point = study.plan(self.series, level)
        seconds.append(point.run_seconds)
        if point.request and self.budget.affordable_runs(seconds, fewest) < fewest:
            return self._too_costly(level, self.budget.duration(seconds, fewest))
        study.add(point)
        self._biases[point.size] = self._known_bias(point) if study.variable == "h" else 0.0
        return ""

    def _known_bias(self, point: Point) -> float:
        """Return the largest relative error that a mesh is known to have, with no run.

        That is in a rate constant, or from a feature that the mesh plainly misses. Meshes that all
        miss a thin cleft agree with each other, and are all wrong.
        """
        errors = [feature.error_at(np.asarray(point.level)) for feature in self._features]
        errors = [error for error in errors if error > _PLAINLY_MISSED]
        # `matching.constants` gives the errors of the rate constants that exact runs have.
        if point.system and point.method not in ("mean-field", "hybrid"):
            errors += [abs(constant.error) for constant in matching.constants(point.system)]
        return max(errors, default=0.0)

    @cached_property
    def _features(self) -> list[Feature]:
        """The small things in the model that a mesh must resolve."""
        return features_of(self.study.case)

    def _too_costly(self, level: Level, seconds: float) -> str:
        """Say that a level does not fit the budget."""
        return (
            f"{self._named(float(np.max(level)))} would take {format_duration(seconds)} or more, "
            f"which is past {self.budget}"
        )

    def _run(self, runs: int) -> str:
        """Sample the points that wait. Returns "", or that the time ran out."""
        self.runs = runs
        return "" if self.study.run(runs, self.budget.deadline) else f"{self.budget} ran out"

    def _halve(self) -> str:
        """Add a point at half the last level, and run it. Returns what stopped that, or ""."""
        study, biases = self.study, list(self._biases.values())
        if not np.isfinite(study.values(self.series)).all():
            return "some values or errors are missing or infinite"
        # A kernel with no radius reacts only within a voxel, and its bias grows as h falls.
        local = any(step.kernel and not step.kernel.radius for step in study.resolved.steps)
        if local and len(biases) > 2 and biases[-1] > max(biases[-2], self.tolerance):
            return "a local kernel loses its reactions as h falls. Use a Doi kernel"
        if len(biases) >= _MOST_LEVELS:
            return f"the values have not settled at {_MOST_LEVELS} values of {study.variable}"
        level: Level = self._last_asked / 2
        # These are the voxel widths that a checkpoint has for the next ensemble, or None. The MAIN
        # series is the study's own, as against those that it is compared with.
        stored = study.stored_widths(study.next_stream)
        if self.series is Series.MAIN and stored is not None and study.variable == "h":
            # A checkpoint has the widths as they were fitted, whose half may fit otherwise.
            level = stored if stored.max() < self._points[-1].size else level
        try:
            obstacle = self._add(level)
        except ModelError as error:
            return f"a smaller {study.variable} is refused ({error})"
        if obstacle or not study.waiting:
            return obstacle
        affordable = self.budget.affordable_runs([study.waiting[0].run_seconds], self.runs)
        return self._run(self.runs if self.runs_are_fixed else max(affordable, FEWEST_RUNS))

    def _runs_to_repeat_with(self, found: Assessment) -> int:
        """Return the runs for another round of all the points; 0 if none is worth its time.

        If not all that the noise calls for fit the budget, as many as do are worth it when there
        is no answer yet and they would halve the errors.
        """
        wanted = math.ceil(_SPARE_RUNS * min(found.more_runs, 1e9) * self.runs)  # kept finite
        seconds = [point.run_seconds for point in self._points]
        runs = self.budget.affordable_runs(seconds, min(wanted, self._most_runs()))
        if runs == wanted or (math.isnan(found.size) and runs >= 4 * self.runs):
            return runs
        return 0

    def _most_runs(self) -> int:
        """Return the most runs of each point whose counts can all be held at once."""
        requests = [point.request for point in self._points if point.request]
        counts = sum(len(r.schedule.times) * len(r.resolved.species) for r in requests)
        return min(_MOST_RUNS, _MOST_COUNTS // max(counts, 1))

    def _noise_obstacle(self, found: Assessment) -> str:
        """Say what it would take to get past the noise."""
        runs = float(f"{found.more_runs * self.runs:.2g}")
        seconds = self.budget.duration([point.run_seconds for point in self._points], runs)
        change = "more runs" if self.runs_are_fixed else "a larger budget"
        return (
            f"the noise would need about {runs:,.0f} runs of each, or {format_duration(seconds)}. "
            f"Give {change} or a wider tolerance, or study the mean field, which has no noise"
        )

    def _give_up(self, obstacle: str) -> Verdict:
        """Return the verdict that nothing was shown to serve, with the best that is known."""
        percent, variable = f"{100 * self.tolerance:g}%", self.study.variable
        message = f"No {variable} was shown to be within {percent}: {obstacle}."
        sizes, values, errors, _ = self.study.values(self.series)
        if len(sizes) and np.isfinite(values[-1]):
            best = _with_error(values[-1], errors[-1])
            message += f" The best value is {best}, at {self._named(sizes[-1])}"
            if len(sizes) > 1 and values[-1] and np.isfinite(values[-2]):
                change = 100 * (values[-2] / values[-1] - 1)
                noise = 100 * math.hypot(*errors[-2:]) / abs(values[-1])
                message += (
                    f"; at {self._named(sizes[-2])} it differs by {_with_error(change, noise, 2)}%"
                )
            message += "."
        return Verdict(math.nan, message)


def _with_error(value: float, error: float, digits: int = 5) -> str:
    """Return a value as text, with its standard error if it has one."""
    return f"{value:.{digits}g} ± {error:.2g}" if error > 0 else f"{value:.{digits}g}"
