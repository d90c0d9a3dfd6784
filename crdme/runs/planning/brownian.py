"""Planning an ensemble of runs of Brownian dynamics.

A *stop* is a time at which a run pauses, to be counted or recorded, or for an event. An *effort*
function guesses a run's seconds from some `spans` of time, the `populations` over (span, species),
and the number of `reactions` in all. A *request* is the plan of an ensemble. A model's `steps` are
the directions of its reactions; any other *step* here is a time step, of at most dt.
"""

import warnings
from functools import partial

import numpy as np

from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs.planning.options import Options
from crdme.runs.planning.regions import region_counter
from crdme.runs.planning.request import Request, needs_region_counts
from crdme.runs.planning.stops import Stops
from crdme.runs.planning.tracks import tracks_of
from lattice.shapes.solids import Array

_MAX_STEPS = 1e15  # beyond this, adding dt no longer changes the time in double precision
_PER_MOVE = 1e-7  # seconds, roughly, for one molecule's step or for one test of a pair


def brownian_request(resolved: ResolvedModel, run: Run, options: Options, exact: bool) -> Request:
    """Plan runs in continuous space: with no time step if `exact`, or else with steps of dt.

    `run` holds the arguments that a model's [run] table may give, and `options` all those of the
    user's call. `schedule.times` are the times to count at. `options.revision` is that of the rules
    by which rates are made: a checkpoint's, or else the newest.
    """
    from crdme.brownian import limits
    from crdme.brownian.engine import BrownianEngine
    from crdme.brownian.tables import BrownianTables

    schedule = Schedule.of(resolved, run)
    limits.check_supported(resolved, exact)
    attributes: dict[str, object] = {"method": "bd-exact" if exact else "bd"}
    dt = step = 0.0  # the longest time step and the mean one; the exact method has none
    if not exact:
        if run.dt is None:
            raise ModelError("dt: is required for time steps, here or in the model's [run]")
        if schedule.times[-1] / run.dt > _MAX_STEPS:
            raise ModelError(f"dt: gives more than the limit of {_MAX_STEPS:g} steps")
        attributes["dt"] = dt = run.dt
        step = _mean_step(Stops.of(resolved, schedule).times, dt)
        _warn_if_coarse(resolved, dt, *limits.longest_step(resolved))
    tracks = tracks_of(resolved, schedule, options.track, resolved.initial)
    by_region = needs_region_counts(resolved, options.by_region)
    regions = region_counter(resolved) if by_region else None
    tracked = tracks.species if tracks else ()
    tables = BrownianTables(resolved, dt, tracked, step, options.revision)
    attributes["volume"] = tables.volume
    return Request(
        resolved,
        run,
        options,
        schedule,
        engine=partial(BrownianEngine, tables),
        attributes=attributes,
        effort=partial(_exact_effort, resolved) if exact else partial(_stepped_effort, step),
        molecules=int(resolved.initial.sum()),
        tracks=tracks,
        regions=regions,
    )


def _mean_step(stops: Array, dt: float) -> float:
    """Return the length of the steps that are really taken, averaged over the run's time.

    Each gap between stops is cut into equal steps no longer than dt. If no time passes, the result
    is dt.
    """
    gaps = np.diff(stops, prepend=0)
    # The 1e-6 keeps round-off from adding a step to a gap that is a whole number of dt.
    steps = gaps / np.maximum(np.ceil(gaps / dt - 1e-6), 1)
    return float(np.average(steps, weights=gaps)) if gaps.any() else dt


def _warn_if_coarse(resolved: ResolvedModel, dt: float, limit: float, cause: str) -> None:
    """Warn if dt is longer than the limit that some feature of the model, `cause`, sets."""
    if dt > limit:
        unit = f" {resolved.scope.unit(0, 1)}".rstrip()
        warnings.warn(
            f"dt = {dt:g}{unit} is too coarse for {cause}; use {limit:.2g}{unit} or less",
            stacklevel=4,
        )


def _stepped_effort(step: float, spans: Array, populations: Array, reactions: float) -> float:
    """Guess the seconds for a run in which every molecule moves at every step.

    `step` is the mean time step. `reactions` is not used, but every effort function takes it.
    """
    return _PER_MOVE * float(spans @ (1 + populations.sum(axis=1))) / step


def _exact_effort(
    resolved: ResolvedModel, spans: Array, populations: Array, reactions: float
) -> float:
    """Guess the seconds for a run in which each pair is tested at its kernel's peak rate."""
    tests = reactions
    for step in resolved.steps:
        if step.kernel and len(step.reactants) == 2:
            first, second = (populations[:, resolved.species_index[n]] for n in step.reactants)
            tests += step.rate * step.kernel.peak * float(spans @ (first * second))
    return _PER_MOVE * tests
