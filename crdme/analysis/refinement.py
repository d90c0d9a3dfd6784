"""One quantity at several voxel widths or time steps: solved where it can be, else sampled.

A *request* is an ensemble of runs of one model, planned and ready to run. A *pilot* is a short,
timed run that forecasts the cost. A quantity that `halts` needs each run only up to its first
reaction. *Fields* are the species that the hybrid method treats as continuous. A *point* is one
value, at one *level*, by one of the approaches in `Series`. A `Run` holds the arguments of a
simulation, as in a model's [run] table, and a *system* is the model on one mesh.
"""

import copy
import math
import time
import warnings
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme import accuracy
from crdme.accuracy.extrapolation import formal_order
from crdme.analysis.budget import Budget
from crdme.analysis.fitting import fit
from crdme.analysis.quantity import PATIENCE, Estimate, Quantity
from crdme.discrete.discretization import Discretization
from crdme.errors import MeshWarning
from crdme.methods import Family, family_of
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs import cost
from crdme.runs.execution.scheduler import OutOfTime
from crdme.runs.mean_field import mean_field_result
from crdme.runs.planning import sizes
from crdme.runs.planning.dispatch import build_request
from crdme.runs.planning.lattice import lattice_request
from crdme.runs.planning.meshes import case_of, system_for
from crdme.runs.planning.options import Options
from crdme.runs.planning.request import Request
from crdme.runs.study import run_all
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.rule import WallRule
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

_WORTH_A_PILOT = 10.0  # CPU seconds for an ensemble, by the rough guess; a pilot takes about two
_WORTH_TIMING = 0.5  # seconds; a quicker set-up is mostly overhead, and shows no trend
_MOST_GROWTH = 32  # of a set-up's time per halving: 8 times the cells, and 4 times the time steps
_PER_RUN = 1e-4  # seconds of Python round even the shortest run

Level = Array | float
"""How fine a simulation is: its voxel widths along each axis, or its time step."""


class Series(Enum):
    """The approach that gives a value. Its text is the prefix of its variables in the result.

    MAIN is the method that is studied. The others are for comparison: the classic RDME, the rate
    equations, and Brownian dynamics, which has no mesh and so has a single point.
    """

    MAIN = ""
    CLASSIC = "rdme_"
    MEAN_FIELD = "mean_field_"
    BROWNIAN = "bd_"


@dataclass
class Point:
    """One value of a study."""

    series: Series
    level: Level
    method: str
    system: Discretization | None
    set_up_seconds: float  # that it took to build, and to solve if it was solved
    request: Request | None = None  # None if it was solved
    run_seconds: float = 0.0  # the forecast for one run
    estimate: Estimate | None = None  # None until it is known

    @property
    def size(self) -> float:
        """The largest voxel width, or the time step."""
        return float(np.max(self.level))


def classic(resolved: ResolvedModel) -> ResolvedModel:
    """Return the model as the classic RDME has it.

    Pairs keep their well-mixed rate constants, and react only while they share a voxel.

    No pair excludes another. `step.constant` is the well-mixed constant, and `step.orderings` is 2
    for A + A and else 1.
    """
    local = copy.copy(resolved)
    local.exclusions = {}
    local.steps = [
        replace(
            step,
            kernel=Kernel(KernelShape.LOCAL, 0.0, step.kernel.dim),
            rate=step.constant * step.orderings,
            walls=WallRule.REJECT,
            contact=False,
        )
        if step.kernel
        else step
        for step in resolved.steps
    ]
    # An event that sets parameters holds the model that is then in force, which is converted too.
    after_events = {change.resolved for change in resolved.timeline} - {resolved}
    converted = {model: classic(model) for model in after_events if model} | {resolved: local}
    local.timeline = [
        replace(change, resolved=change.resolved and converted[change.resolved])
        for change in resolved.timeline
    ]
    return local


class Study:
    """The points of a study over `variable`, which is "h" or "dt".

    `plan` makes a point, and solves it if it can. `add` takes it into the study, and `run` samples
    those that wait.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        quantity: Quantity,
        options: Options,
        variable: str,
        budget: Budget,
        first_stream: int,
    ) -> None:
        self.resolved, self.quantity, self.options = resolved, quantity, options
        self.variable, self.budget = variable, budget
        self.run_table: Run = quantity.run  # gains the seed, and the hybrid method's choices
        self.points: list[Point] = []
        self.waiting: list[Point] = []
        self.attributes: dict[str, Any] = {"observable": quantity.label}
        # Each ensemble has its own random stream, which is also its place in a checkpoint.
        self.next_stream = first_stream

    @cached_property
    def case(self) -> accuracy.Case:
        """The study's runs, as the choice of a mesh and the search for small features see them.

        Its times are None if the runs halt at their first reaction.
        """
        times = None if self.quantity.halts else Schedule.of(self.resolved, self.quantity.run).times
        case = case_of(self.resolved, self.options)
        return accuracy.Case(self.resolved, times, case.rates, case.method)

    def stored_widths(self, stream: int) -> Array | None:
        """Return the voxel widths of the checkpoint's ensemble with this stream, if it has one."""
        widths = self.options.stored.get(stream, {}).get("h")
        return None if widths is None else np.array(widths)

    def plan(self, series: Series, level: Level) -> Point:
        """Return the point of a series at a level: solved, or with the request that samples it."""
        begun, run = time.monotonic(), self.run_table
        resolved = classic(self.resolved) if series is Series.CLASSIC else self.resolved
        if series is Series.BROWNIAN:
            run = run.updated(method="bd-exact" if run.dt is None else "bd")
        else:
            run = run.updated(**{self.variable: level})
        if series is Series.MEAN_FIELD:
            run = run.updated(method="mean-field")
        family = family_of(run.method)
        with warnings.catch_warnings():
            if self.variable == "h":  # the study itself measures what they would guess
                warnings.simplefilter("ignore", MeshWarning)
            if family is Family.MEAN_FIELD:
                point = self._mean_field_point(series, level, run)
            elif family is Family.LATTICE:
                point = self._lattice_point(series, level, resolved, run)
            else:
                request = build_request(resolved, run, self.options, self.next_stream)
                point = self._sampled_point(series, level, request)
        point.set_up_seconds = time.monotonic() - begun
        if point.request:
            point.run_seconds = self._run_seconds(point.request)
        return point

    def _mean_field_point(self, series: Series, level: Level, run: Run) -> Point:
        """Return the point that the mean field gives on a mesh, after announcing the work."""
        is_finest = all(point.size > np.max(level) for point in self.of_series(series))
        forecast = self.next_set_up(series) if is_finest else None
        self.budget.announce(f"The mean field at h = {np.max(level):.3g}", forecast)
        system = system_for(self.resolved, run, self.options)
        result = mean_field_result(system, Schedule.of(self.resolved, run), self.options.by_region)
        estimate = Estimate(self.quantity.estimate(result).value, 0.0)
        return Point(series, level, "mean-field", system, 0.0, estimate=estimate)

    def _lattice_point(
        self, series: Series, level: Level, resolved: ResolvedModel, run: Run
    ) -> Point:
        """Solve a pair of molecules on a mesh, unless a sampler was asked for; else plan runs.

        `quantity.solve` is None if the quantity has no solver. It raises Unsolvable for a model
        that it cannot solve, which is then sampled. `options.given` holds the arguments as the user
        wrote them.
        """
        from crdme.solvers.pair.problem import Unsolvable

        system = system_for(resolved, run, self.options)
        self.attributes["rates"] = system.rates
        if self.quantity.solve and self.options.given.get("method") in (None, "auto"):
            try:
                estimate = Estimate(self.quantity.solve(system), 0.0)
                return Point(series, level, "solver", system, 0.0, estimate=estimate)
            except Unsolvable:
                pass
        request = lattice_request(system, run, self.options, self.next_stream)
        return self._sampled_point(series, level, request)

    def _sampled_point(self, series: Series, level: Level, request: Request) -> Point:
        """Return the point that a request will give, with the next random stream."""
        request = replace(request, halts=self.quantity.halts, stream=self.next_stream)
        self.next_stream += 1
        if request.has_fields:  # what was chosen for the first point must hold for them all
            fields, dt = request.attributes["continuous"], request.attributes["dt"]
            self.run_table = self.run_table.updated(continuous=tuple(fields), dt=dt or None)
        return Point(series, level, request.attributes["method"], request.system, 0.0, request)

    def _run_seconds(self, request: Request) -> float:
        """Forecast the seconds of one run: roughly if all are quick, and otherwise from a pilot.

        A run that halts is taken to last for the mean reaction time on the finest mesh so far. With
        none yet, it is taken to last for a rough guess of that time. The run's end was set to
        PATIENCE times that guess.
        """
        if request.halts:
            values = self.values(Series.MAIN)[1]
            known = len(values) and np.isfinite(values[-1])
            end = values[-1] if known else request.schedule.times[-1] / PATIENCE
            shortened = replace(request, schedule=Schedule(np.array([end]), np.zeros(0)))
            return _PER_RUN + cost.rough_seconds(shortened)
        seconds = cost.rough_seconds(request)
        if seconds * request.runs > _WORTH_A_PILOT:
            seconds = cost.measure(lambda: request)[1].run_seconds
        return _PER_RUN + seconds

    def next_set_up(self, series: Series) -> float | None:
        """Forecast the seconds to build, or solve, a series' next point; None for the first two.

        The first is no guide, as it may have had to load or compile code.
        """
        points = self.of_series(series)
        if len(points) < 2:
            return None
        growth = 2**self.resolved.dim if self.variable == "h" else 1
        if len(points) > 2 and points[-2].set_up_seconds > _WORTH_TIMING:
            seen = points[-1].set_up_seconds / points[-2].set_up_seconds
            growth = max(growth, min(seen, _MOST_GROWTH))
        return growth * points[-1].set_up_seconds

    def add(self, point: Point) -> None:
        """Take a planned point into the study."""
        self.points.append(point)
        if point.request:
            self.waiting.append(point)
            self.budget.workers = sizes.workers([point.request])
            # An executor is the user's own pool of processes, which does the runs.
            if self.options.executor is not None:  # its size is unknown, and is learnt from a round
                self.budget.workers = max(self.budget.workers, self.run_table.workers or 1)

    def drop(self, point: Point) -> None:
        """Leave out a point that has not been run."""
        self.points = [each for each in self.points if each is not point]
        self.waiting = [each for each in self.waiting if each is not point]

    def of_series(self, series: Series) -> list[Point]:
        """Return a series' points, from the coarsest."""
        return sorted((p for p in self.points if p.series is series), key=lambda p: -p.size)

    def values(self, series: Series) -> Array:
        """Return a series' known points as four rows: their sizes, values, errors and runs."""
        rows = [(p.size, *p.estimate) for p in self.of_series(series) if p.estimate]
        return np.array(rows, float).reshape(-1, 4).T

    def run(self, runs: int, deadline: float) -> bool:
        """Sample the points that wait, with so many runs each, after saying what that will cost.

        Returns False if the deadline cut that short; points that then have no value are dropped.
        If anything else stops the runs, the error carries the study so far as its `result`.

        `deadline` is a value of `time.monotonic`.
        """
        self.waiting.sort(key=lambda point: point.request.stream if point.request else 0)
        points = self.waiting
        table = {"runs": runs, "seed": self.run_table.seed}
        requests = [
            replace(p.request, run=p.request.run.updated(**table)) for p in points if p.request
        ]
        forecast = self.budget.duration([point.run_seconds for point in points], runs)
        self.budget.announce(f"{runs:,} runs at {self.describe(points)}", forecast)
        begun, in_time = time.monotonic(), True
        options = replace(self.options, deadline=deadline)
        try:
            run_all(requests, options, self._merge)
        except OutOfTime:
            in_time = False
        self.budget.learn(forecast, time.monotonic() - begun)
        self.points = [point for point in self.points if point.estimate]
        self.waiting = []
        return in_time

    def describe(self, points: list[Point]) -> str:
        """Name some points, as in "h = 0.2, 0.1 and no mesh (Brownian dynamics)"."""
        levels = sorted({p.size for p in points if p.series is not Series.BROWNIAN}, reverse=True)
        parts = [f"{self.variable} = " + ", ".join(f"{x:.3g}" for x in levels)] if levels else []
        if any(point.series is Series.BROWNIAN for point in points):
            parts.append("no mesh (Brownian dynamics)")
        text = " and ".join(parts)
        if fields := self.run_table.continuous:
            text += f", with the fields {', '.join(fields[:8])}" + (", ..." if fields[8:] else "")
        return text

    def _merge(self, parts: "list[xr.Dataset | None]") -> "xr.Dataset":
        """Take the results of the points that waited, and return the study so far.

        `parts` has one result for each, or None if it got no runs. A point that was cut short may
        have fewer runs than when it was last sampled, and then keeps its earlier value.
        """
        for point, part in zip(self.waiting, parts):
            if part is None or (point.estimate and point.estimate.runs > part.sizes["run"]):
                continue
            point.estimate = self.quantity.estimate(part)
            self.attributes["seed"] = part.attrs["seed"]
            self.run_table = self.run_table.updated(seed=int(part.attrs["seed"]))
            for name in part.attrs.keys() & {"continuous", "dt", "h"} - {self.variable}:
                if point.series is Series.MAIN:
                    self.attributes[name] = part.attrs[name]
        return self.result()

    def result(self) -> "xr.Dataset":
        """Return the study as a Dataset. If only the mean field has values, they are its own."""
        import xarray as xr

        from crdme.runs.results.dataset import provenance, unit_attributes

        main = Series.MAIN if self.of_series(Series.MAIN) else Series.MEAN_FIELD
        points, dim = self.of_series(main), self.variable
        levels, missing = np.array([point.size for point in points]), Estimate(math.nan, math.nan)
        unit = {"units": self.quantity.unit} if self.quantity.unit else {}
        variables: dict[str, Any] = {}
        for series in dict.fromkeys([main, Series.CLASSIC, Series.MEAN_FIELD]):
            if known := {point.size: point.estimate for point in self.of_series(series)}:
                values, errors, _ = np.transpose([known.get(size) or missing for size in levels])
                prefix = "" if series is main else series.value
                variables[f"{prefix}value"] = dim, values, unit
                if series is main or series is Series.CLASSIC:
                    variables[f"{prefix}error"] = dim, errors, unit
        # The formal order is the power of h that theory gives for the leading term of the error.
        is_first_order = dim == "h" and formal_order(self.resolved) == 1
        outcome = fit(levels, variables["value"][1], variables["error"][1], dim, is_first_order)
        for name in "order", "order_error", "limit", "limit_error":
            variables[name] = (), getattr(outcome, name), unit if "limit" in name else {}
        variables["method"] = dim, [point.method for point in points]
        attributes = self.attributes | {"verdict": outcome.verdict, "message": outcome.message}
        if runs := [point.estimate.runs for point in points if point.request and point.estimate]:
            attributes["runs"] = min(runs)
        # `if_missing` is what to tell the user if a point got no sample. It may be empty.
        if self.quantity.if_missing and np.isnan(variables["value"][1]).any():
            attributes["message"] = self.quantity.if_missing
        for point in self.of_series(Series.BROWNIAN):
            value, error, _ = point.estimate or missing
            variables["bd_value"], variables["bd_error"] = ((), value, unit), ((), error, unit)
            attributes["bd_method"] = point.method
        powers = (1, 0) if dim == "h" else (0, 1)  # of length and of time, in its unit
        coordinates = {dim: (dim, levels, unit_attributes(self.resolved, *powers))}
        return xr.Dataset(variables, coordinates, provenance(self.resolved) | attributes)
