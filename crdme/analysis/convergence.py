"""`converge`: how one number changes as the mesh, or the time step, gets finer.

A *level* is one mesh's voxel widths, or one time step. A *series* is the values by one approach:
the main one, the classic RDME, the mean field or Brownian dynamics. A *point* is one series' value
at one level, and it *waits* until it is sampled. Each sampled point has a random *stream*, whose
number is also its place in a checkpoint.

A point's `size` is its largest voxel width, or its time step. Its `request` is the plan of its
runs, or None if it was solved with no sampling. `study.plan` builds a point, solving it if it can,
and `study.add` enters it. Brownian dynamics has no mesh, so as a comparison it has one point, at
the nominal level 0. A `Verdict` ends the search for a level that *serves*, by being within the
tolerance. Its `size` is that level's, or NaN if none was shown to serve. The *budget* is the time
allowed, by the clock.
"""

import contextlib
import io
import itertools
import math
import numbers
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme import accuracy
from crdme.analysis.budget import DEFAULT_SECONDS, FEWEST_RUNS, Budget, budget_seconds
from crdme.analysis.quantity import REACTION_TIME, quantity_of
from crdme.analysis.refinement import Level, Series, Study
from crdme.analysis.tolerance import Refinement, Verdict
from crdme.errors import MeshWarning, ModelError, shown, unknown
from crdme.methods import Family, family_of
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import as_list
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import run_arguments, voxel_widths
from crdme.readers.access import PathLike
from crdme.report import format_duration, printable
from crdme.runs.planning.meshes import with_widths
from crdme.runs.planning.options import Options
from crdme.runs.results.delivery import deliver

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_RUNS = 1000
_COMPARISONS = ("bd", "mean-field", "rdme")
_MOST_LEVELS = 100
_MEAN_FIELD_SHARE = 1 / 3  # of the budget, when the mean field is studied before the runs


def converge(
    model: Model,
    h: Any = None,
    observable: Any = REACTION_TIME,
    *,
    statistic: str = "final",
    tolerance: float | None = None,
    budget: Any = None,
    t_end: Any = None,
    times: Any = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    rates: str | None = None,
    record: Any = None,
    by_region: bool = False,
    compare: Any = (),
    dt: Any = None,
    continuous: Any = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Follow one number as h falls, or as dt does, and extrapolate it to the limit.

    Before each round of runs, what it will cost is printed to stderr. A model of two molecules is
    solved with no sampling, where the solver can.

    Parameters
    ----------
    model : Model
        What to study.
    h : sequence of lengths, optional
        The voxel widths. With `tolerance` they are where to begin, and may be left out. In a study
        of `dt` it is one width, as in `simulate`.
    observable : str or callable, default "mean_reaction_time"
        The mean time of the first reaction; a species, or one of the model's observables; or a
        function of a `simulate` result that returns one number, or one for each run.
    statistic : {"final", "mean", "peak", "period"}, default "final"
        What to take from the time course of a species or observable: its mean count at the last
        time, the average of that over the times, its highest value, or the period at which the
        runs oscillate after the first quarter of the time.
    tolerance : float, optional
        Halve h, or dt, until the number is within this share of its limit, by the order that the
        last three values show and with a margin for safety. Runs are added as the noise calls for
        them, unless `runs` is given.
    budget : float or str, optional
        The most time to take, by the clock: seconds, or text such as "10 min", or "inf". The study
        then stops with the best that it knows, and warns. The default is 10 minutes with
        `tolerance`, and otherwise no limit.
    t_end, times : optional
        As in `simulate`. With `t_end`, a period is sought at 1,001 even times.
    runs : int, optional
        Runs for each value. By default those of the model's ``[run]``, or 1,000, or as many of
        them as fit the budget.
    seed : int, optional
        As in `simulate`. Each value has random numbers of its own.
    method : str, optional
        A sampler, to sample even where the solver applies; "hybrid"; "mean-field", which has no
        noise; or, in a study of `dt`, "bd".
    rates, record, by_region : optional
        As in `simulate`. The last two are for a function in `observable`.
    compare : str or sequence of str, optional
        Any of "rdme", for the classic RDME; "bd", for Brownian dynamics, stepped if `dt` is given;
        and "mean-field". The mean field is studied first, and with `tolerance` it shows where the
        runs should begin.
    dt : time, or sequence of times, optional
        The time step of the hybrid method or of Brownian dynamics. A list makes this a study of dt.
    continuous : sequence of str, optional
        The hybrid method's fields. By default they are chosen once, for all the values.
    workers, progress, executor, checkpoint, checkpoint_every, output : optional
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        `value`, its standard `error` and the `method` over `h` or `dt`; and `order` and `limit`
        with their errors, which are NaN unless the values support them. The attributes `verdict`
        and `message` say why. With `tolerance`, `recommended_h` or `recommended_dt` is the largest
        that is within it; NaN, with a warning, if none could be shown to be. Comparisons add
        `rdme_value`, `bd_value`, their errors, `mean_field_value` and `mean_field_recommended_h`.

    Raises
    ------
    ModelError
        If an argument cannot be used, or not even the coarsest value fits the budget.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.Model(
    ...     crdme.Box([100, 100], boundary="periodic"),
    ...     [crdme.Species(name, diffusion=1e6, initial=1) for name in "AB"],
    ...     [crdme.Reaction("A + B -> 0", kernel=crdme.Doi(radius=10, rate=1e5))],
    ... )
    >>> study = crdme.converge(model, [5, 2.5, 1.25])
    >>> study.attrs["verdict"], round(float(study["order"]))
    ('converges', 2)
    """
    if not (tolerance is None or (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1)):
        raise ModelError(f"tolerance: must be a share between 0 and 1, not {shown(tolerance)}")
    variable = "dt" if isinstance(as_list(dt), list) else "h"
    if variable == "h" and h is None and tolerance is None:
        raise ModelError("give h, a list of voxel widths; or tolerance, such as 0.02")
    if variable == "dt" and isinstance(as_list(h), list):
        if len(as_list(h)) != 1:
            raise ModelError(
                "give a list for h or for dt, not for both: a study refines one of them"
            )
        h = as_list(h)[0]
    # The variable's own values are left out of the options, since each level sets one.
    options, resolved = Options.of(locals(), **{variable: None}), resolved_of(model)
    allowed = Budget(budget_seconds(budget, math.inf if tolerance is None else DEFAULT_SECONDS))
    comparisons = _comparisons(compare, options, resolved, variable, observable)
    run = options.run(resolved)
    first_stream = 0 if tolerance is None else 1  # as the checkpoints of each kind of study have it
    if variable == "dt" and family_of(run.method) is Family.HYBRID:
        run = with_widths(resolved, options, part=first_stream)  # one mesh for all the time steps
    count = run.runs or _DEFAULT_RUNS
    times_given = t_end is not None or times is not None
    quantity = quantity_of(resolved, observable, statistic, run.updated(runs=count), times_given)
    study = Study(resolved, quantity, options, variable, allowed, first_stream)
    if variable == "dt":
        levels = _time_steps(resolved, dt)
    elif tolerance is not None and not isinstance(as_list(h), list):
        levels = [] if h is None else _voxel_widths(resolved, [h])
    else:
        levels = _voxel_widths(resolved, h)
    if tolerance is None:
        result = _study_listed(study, levels, comparisons, count, runs is not None)
    else:
        result = _study_to_tolerance(
            study, levels, comparisons, float(tolerance), count, runs is not None
        )
    return deliver(result, [], output)


def _comparisons(
    compare: object, options: Options, resolved: ResolvedModel, variable: str, observable: object
) -> list[str]:
    """Return the names in `compare`, after checking that they and the method suit the study.

    `variable` is what the study refines, "h" or "dt". `options.chosen` names the options that the
    call set, and `family_of` refuses any of those passed to it that the method does not take.
    """
    names = as_list(compare or [])
    names = names if isinstance(names, list) else [names]
    for name in names:
        if not isinstance(name, str) or name not in _COMPARISONS:
            raise ModelError("compare: " + unknown("name", name, _COMPARISONS))
    method = options.run(resolved).method
    family = family_of(method, options.chosen & {"continuous"})
    if variable == "dt":
        if method not in ("hybrid", "bd"):
            raise ModelError('dt: a list of time steps needs the method "hybrid" or "bd"')
        family_of(method, options.chosen)  # refuses any option that this method does not take
        if names:
            raise ModelError("compare: is for a study of h, not of dt")
    elif family is Family.BROWNIAN:
        raise ModelError(
            'method: Brownian dynamics has no h to refine. Use compare="bd", or a list in dt'
        )
    if family is Family.MEAN_FIELD and names:
        raise ModelError("compare: is for sampled studies, not the mean field")
    if family is Family.HYBRID and {"bd", "rdme"} & set(names):
        raise ModelError('compare: a study by the hybrid method takes "mean-field" alone')
    if isinstance(observable, str) and observable == REACTION_TIME:
        if family is Family.MEAN_FIELD or "mean-field" in names:
            raise ModelError(
                "observable: the mean field has no single reactions to time; name a species"
            )
        if family is Family.HYBRID:
            raise ModelError("observable: fields have no single reactions to time; name a species")
    return names


def _checked_list(name: str, given: object, what: str) -> list[object]:
    """Return a study's levels as the user wrote them, after checking that they are a short list.

    `name` is the argument's, and `what` says in the message what it should hold.
    """
    if not isinstance(items := as_list(given), list) or not 0 < len(items) <= _MOST_LEVELS:
        raise ModelError(
            f"{name}: must be a list of up to {_MOST_LEVELS} {what}, not {shown(given)}"
        )
    return items


def _voxel_widths(resolved: ResolvedModel, h: object) -> list[Level]:
    """Return the voxel widths for each of the user's h, as fitted to the domain, coarsest first."""
    items = _checked_list("h", h, "voxel widths")
    widths = sorted(
        (resolved.grid(voxel_widths(resolved, x)).h for x in items), key=max, reverse=True
    )
    for coarse, fine in itertools.pairwise(widths):
        if coarse.max() == fine.max():
            raise ModelError(f"h: two of the values give the same voxel width, {fine.max():g}")
    return list(widths)


def _time_steps(resolved: ResolvedModel, dt: object) -> list[Level]:
    """Return the user's time steps in the model's unit, from the longest."""
    items = _checked_list("dt", dt, "time steps")
    if any(item is None for item in items):
        raise ModelError(f"dt: must be a list of time steps, not {shown(dt)}")
    steps = [float(run_arguments(resolved, dt=item).dt or 0) for item in items]
    if len(set(steps)) < len(steps):
        raise ModelError("dt: holds one time step twice")
    return [*sorted(steps, reverse=True)]


def _study_listed(
    study: Study, levels: list[Level], comparisons: list[str], runs: int, runs_are_fixed: bool
) -> "xr.Dataset":
    """Return the study at some falling levels, or with a warning at as many as the budget allows.

    If time is short, the number of runs is cut first, unless `runs_are_fixed`, and only then are
    levels left out. A quantity's `if_missing` is the warning for a value that no run gave a sample
    of.
    """
    budget, asked = study.budget, len(levels)
    if "mean-field" in comparisons:
        _add_in_time(study, Series.MEAN_FIELD, levels)
    if "bd" in comparisons:
        study.add(study.plan(Series.BROWNIAN, 0.0))
    for series in [Series.MAIN, Series.CLASSIC] if "rdme" in comparisons else [Series.MAIN]:
        _add_in_time(study, series, levels)
    done = _run_what_fits(study, runs, runs if runs_are_fixed else min(runs, FEWEST_RUNS))
    result = _result_so_far(study, "")
    found = len(study.of_series(Series.MAIN))
    if found < asked or not done or ("bd" in comparisons and "bd_value" not in result):
        message = f"Within {budget}, {found} of the {asked} values were found"
        if "runs" in result.attrs:
            message += f", with {result.attrs['runs']:,} of {runs:,} runs"
        if "bd" in comparisons and "bd_value" not in result:
            message += ", and none by Brownian dynamics"
        warnings.warn(message, stacklevel=3)
        result.attrs["message"] += f" {message}."
    elif study.quantity.if_missing and np.isnan(result["value"]).any():
        warnings.warn(study.quantity.if_missing, stacklevel=3)
    return result


def _add_in_time(study: Study, series: Series, levels: list[Level]) -> None:
    """Add a series' points at some falling levels, until the next could not be built in time.

    With no budget the finest comes first, so that one that is too large is refused at once. With a
    budget the coarsest comes first. In either order the finest has the first random stream, so a
    checkpoint can go on with another budget. A series' first point is always built. `next_set_up`
    forecasts the seconds to build the next, and is None until there are two.
    """
    first_stream, limited = study.next_stream, math.isfinite(study.budget.seconds)
    numbered = list(enumerate(reversed(levels), first_stream))
    for stream, level in reversed(numbered) if limited else numbered:
        if study.of_series(series) and (study.next_set_up(series) or 0) >= study.budget.left:
            break
        study.next_stream = stream
        study.add(study.plan(series, level))
    is_sampled = any(point.request for point in study.of_series(series))
    study.next_stream = first_stream + len(levels) if is_sampled else first_stream


def _run_what_fits(study: Study, runs: int, fewest: int) -> bool:
    """Sample the points that wait, and say whether every one of them got all `runs`.

    To fit the budget, runs are cut down to `fewest`, and then the costliest points are left out.
    """
    complete = True
    while study.waiting:
        affordable = study.budget.affordable_runs([p.run_seconds for p in study.waiting], runs)
        if affordable >= fewest:
            return study.run(affordable, study.budget.deadline) and complete and affordable == runs
        costliest = max(study.waiting, key=lambda point: point.run_seconds)
        seconds = study.budget.duration([costliest.run_seconds], fewest)
        notice = f"Left out: {study.describe([costliest])}, where {fewest:,} runs take about"
        print(printable(f"{notice} {format_duration(seconds)}"), file=sys.stderr)
        study.drop(costliest)
        complete = False
    return complete


def _study_to_tolerance(
    study: Study,
    levels: list[Level],
    comparisons: list[str],
    tolerance: float,
    runs: int,
    runs_are_fixed: bool,
) -> "xr.Dataset":
    """Return the study, refined until it is within the tolerance, with its comparisons.

    It begins at the given falling levels, or with none at four times the h that a run would choose.
    It warns if no level was shown to serve, or if the budget cut the comparisons short.
    """
    resolved, variable = study.resolved, study.variable
    optional = 0  # how many of the first levels are our own idea, and may be left out if refused
    if resolved.well_mixed and variable == "h":
        raise ModelError("tolerance: a well-mixed box is one voxel, so it has no h to refine")
    if not levels:
        levels, optional = _first_meshes(study), 2
    of_mean_field: Verdict | None = None
    if "mean-field" in comparisons:
        refinement = Refinement(
            study, Series.MEAN_FIELD, tolerance, 1, runs_are_fixed=True, share=_MEAN_FIELD_SHARE
        )
        of_mean_field = refinement.refine(levels, optional)
        print(printable(f"By the mean field: {of_mean_field.message}"), file=sys.stderr)
        if optional and math.isfinite(of_mean_field.size):
            # The runs begin on the mesh that serves, the one before it and the one after.
            points = study.of_series(Series.MEAN_FIELD)
            serving = [point.size for point in points].index(of_mean_field.size)
            first = min(max(serving - 1, 0), len(points) - 3)
            levels = [point.level for point in points[first : first + 3]]
    verdict = Refinement(study, Series.MAIN, tolerance, runs, runs_are_fixed).refine(
        levels, optional
    )
    skipped = _add_comparisons(study, comparisons, runs)
    result = _result_so_far(study, verdict.message)
    result[f"recommended_{variable}"] = (), verdict.size, result[variable].attrs
    messages = [result.attrs["message"], verdict.message, skipped]
    if math.isfinite(verdict.size) and result.attrs["verdict"] == "unclear":
        # The fit would advise a finer level, which the tolerance does not need.
        messages[0] = "The values fix no order, so no limit is given."
    if of_mean_field:
        result["mean_field_recommended_h"] = (), of_mean_field.size, result["h"].attrs
        messages.append(f"By the mean field: {of_mean_field.message}")
    result.attrs |= {"tolerance": tolerance, "message": " ".join(filter(None, messages))}
    if math.isnan(verdict.size):
        warnings.warn(verdict.message, stacklevel=3)
    if skipped:
        warnings.warn(skipped, stacklevel=3)
    return result


def _first_meshes(study: Study) -> list[Level]:
    """Return four times, twice and once the h that a run would choose; or a checkpoint's meshes."""
    # A study to a tolerance numbers its streams from 1, so these are its first three ensembles.
    stored = [study.stored_widths(stream) for stream in (1, 2, 3)]
    if all(widths is not None for widths in stored):
        return [widths for widths in stored if widths is not None]
    # The choice's remarks are for a single run: they advise the study that this is.
    with (
        warnings.catch_warnings(action="ignore", category=MeshWarning),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        chosen = accuracy.chosen_h([study.case])
    return [factor * chosen for factor in (4, 2, 1)]


def _add_comparisons(study: Study, comparisons: list[str], runs: int) -> str:
    """Add what a refined study is compared with. Returns what the budget left out, or ""."""
    points = study.of_series(Series.MAIN)
    levels = [point.level for point in points]
    if "mean-field" in comparisons and study.budget.left:
        solved = {point.size for point in study.of_series(Series.MEAN_FIELD)}
        _add_in_time(study, Series.MEAN_FIELD, [p.level for p in points if p.size not in solved])
    if not points or not {"bd", "rdme"} & set(comparisons):
        return ""
    if "bd" in comparisons:
        study.add(study.plan(Series.BROWNIAN, 0.0))
    if "rdme" in comparisons:
        _add_in_time(study, Series.CLASSIC, levels)
    # The comparisons get as many runs as the study ended with; or `runs`, if it was solved.
    runs = max([point.estimate.runs for point in points if point.estimate]) or runs
    if _run_what_fits(study, runs, min(runs, FEWEST_RUNS)):
        return ""
    return f"The comparisons were cut short by {study.budget}."


def _result_so_far(study: Study, obstacle: str) -> "xr.Dataset":
    """Return a study's result, or refuse if the budget allowed no value at all.

    `obstacle` is text that says what stopped the study, for the end of that refusal.
    """
    if not study.of_series(Series.MAIN) and not study.of_series(Series.MEAN_FIELD):
        advice = 'Give a larger one or a larger h, or use the method "mean-field".'
        raise ModelError(
            f"budget: no value could be found within {study.budget}. {advice} {obstacle}".strip()
        )
    return study.result()
