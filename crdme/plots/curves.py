"""Counts against time, and against the parameters of a sweep.

A *name* is that of a species or an observable, which is a weighted sum of species. A *moment* is
the output times whose mean is drawn. `species` is the user's choice of names, and `other` a second
result to draw over the first. An *event* is one of the model's timed changes. Sizes of figures are
in inches, and were chosen by eye.

`select` returns the names to draw, as a dict of their labels, and a note on any that it left out,
or "". `time_course` returns a name's molecules in a region over run, time and any swept parameters,
or None if the result cannot tell. A moment has the `indices` of its times, and a `label` such as "t
= 2 s". The band is a confidence interval of the mean, not the spread of the runs.
"""

import itertools
import json
import math
import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from scipy.special import stdtrit

from crdme.analysis.observing.names import time_course
from crdme.drawing.canvas import (
    Canvas,
    LegendEntries,
    add_legend,
    add_legend_below,
    set_heading,
    set_labels,
)
from crdme.errors import ModelError
from crdme.plots.selection import (
    Moment,
    NamesRequest,
    TimeRequest,
    axis_label,
    joined,
    moment_at,
    select,
)
from crdme.runs.results.files import swept_parameters
from crdme.runs.results.frames import WHOLE_DOMAIN
from lattice.shapes.solids import Array

_MOST_REGIONS = 12  # panels
_MOST_EVENTS = 30  # more grey lines than this would hide the curves, so then none is drawn
_LEGEND_INSIDE = 6  # entries; a longer legend goes under the picture
_LABEL_INSIDE = 24  # characters; a legend with a longer label goes there too
_COLORS = 10  # in matplotlib's cycle "C0", "C1", ...
_LOG_RATIO = 30  # a parameter whose values span more than this factor gets a log axis
_LINE_STYLES = "-", "--", "-."  # so that equal counts both show, and colours can be used again


def draw_band(axes: Axes, x: Array, samples: Array, style: str, color: str) -> Line2D:
    """Draw the mean of `samples` over (run, x) with its 95% band, leaving out any NaN."""
    values = np.ma.masked_invalid(samples)
    mean, runs = values.mean(axis=0), values.count(axis=0)
    (line,) = axes.plot(x, mean, style if len(x) > 1 else "o", markersize=4, color=color)
    if len(samples) > 1:
        student = stdtrit(np.maximum(runs - 1, 1), 0.975)  # Student's t for a two-sided 95%
        error = student * values.std(axis=0) / np.ma.sqrt(runs - 1)
        axes.fill_between(x, mean - error, mean + error, color=color, alpha=0.25, lw=0)
    return line


def caption(result: xr.Dataset) -> str:
    """Say what the curves of a result are."""
    if result.attrs.get("method") == "mean-field":
        return "The mean field"
    runs = result.sizes["run"]
    return f"Mean of {runs:,} runs, with 95% confidence bands" if runs > 1 else "One run"


def place_legend(figure: Canvas, axes: Axes, entries: LegendEntries) -> None:
    """Put a short legend inside a figure's only panel, and a long one under it."""
    if len(entries) <= _LEGEND_INSIDE and max(map(len, entries), default=0) <= _LABEL_INSIDE:
        add_legend(axes, entries)
    else:
        add_legend_below(figure, entries)


class Comparison:
    """Another result, drawn in dashes over the first, in a darker shade of its colours."""

    def __init__(self, result: xr.Dataset, other: xr.Dataset, names: list[str]) -> None:
        if "counts" not in other or all(time_course(other, name) is None for name in names):
            raise ModelError("compare: has no counts of the species that are drawn")
        if swept_parameters(other) != swept_parameters(result):
            raise ModelError(
                "compare: both results must be sweeps of the same parameters, or neither"
            )
        for name in "time", *swept_parameters(result):
            units = {each[name].attrs.get("units", "no unit") for each in (result, other)}
            if len(units) > 1:
                raise ModelError(
                    f"compare: the results give {name} in {' and in '.join(sorted(units))}"
                )
        method = str(other.attrs.get("method", "compared"))
        label = "mean field" if method == "mean-field" else f"compared ({method})"
        self.result = other
        self.legend_entry = {label: Line2D([], [], color="0.2", linestyle="--", lw=1.2)}

    def same_times(self, times: xr.DataArray, moment: Moment) -> list[int]:
        """Return the indices at which the other result has a moment's times, or refuse if not.

        `times` is the first result's axis "time" or "record_time", which the moment indexes.
        """
        available = (
            self.result[times.name].to_numpy() if times.name in self.result.dims else np.zeros(0)
        )
        found = [
            np.flatnonzero(np.isclose(available, t, rtol=1e-9, atol=0))
            for t in times.values[moment.indices]
        ]
        if not all(map(len, found)):
            raise ModelError(f"compare: has no counts at {moment.label.removeprefix('mean over ')}")
        return [int(indices[0]) for indices in found]

    def draw(self, axes: Axes, values: xr.DataArray | None, along: str, color: str) -> None:
        """Draw the mean over runs of some of the other result's values; nothing for None.

        `along` names their other dimension, which is the horizontal axis. `color` is that of the
        first result's curve.
        """
        if values is not None:
            mean = values.mean("run").sortby(along)
            darker = tuple(0.6 * part for part in to_rgb(color))
            style = "--" if mean.size > 1 else "x"
            axes.plot(mean[along], mean, style, color=darker, lw=1.2, zorder=3)


def _event_times(result: xr.Dataset) -> list[float]:
    """Return the times of the model's events that lie within the result's, if they are few."""
    events, times = json.loads(result.attrs["model"]).get("events", []), result["time"].to_numpy()
    found = {float(time) for event in events for time in np.ravel(event["at"])}
    within = [time for time in found if times[0] < time <= times[-1]]
    return within if len(within) <= _MOST_EVENTS else []


def _regions(result: xr.Dataset) -> list[str]:
    """Return the regions that get a panel each."""
    regions = result["region"].values.tolist() if "region_counts" in result else [WHOLE_DOMAIN]
    if len(regions) > _MOST_REGIONS:
        message = f"the first {_MOST_REGIONS} of {len(regions)} regions are drawn"
        warnings.warn(message, stacklevel=2)
    return regions[:_MOST_REGIONS]


def counts(result: xr.Dataset, species: NamesRequest, other: xr.Dataset | None = None) -> Canvas:
    """Draw counts against time, with a panel for each region, and a grey line at each event."""
    (labels, note), times, regions = select(result, species), result["time"], _regions(result)
    comparison = None if other is None else Comparison(result, other, list(labels))
    columns = 2 if len(regions) == 4 else min(len(regions), 3)  # four panels make a square
    rows, several = math.ceil(len(regions) / columns), len(regions) > 1
    figure = Canvas(0.4 + 3.7 * columns, 0.9 + 2.9 * rows) if several else Canvas()
    # Dashes are kept for the comparison, unless there are too many curves for the colours alone.
    styles = ["-"] if comparison and len(labels) <= _COLORS else _LINE_STYLES
    heading = f"{caption(result)}\n{note}" if note else caption(result)
    entries: LegendEntries = {}
    for panel, region in enumerate(regions):
        axes = figure.add_subplot(rows, columns, panel + 1)
        for number, (name, style) in enumerate(zip(labels, itertools.cycle(styles))):
            if (
                values := time_course(result, name, region)
            ) is None:  # it has no counts in this region
                continue
            samples, color = values.transpose("run", "time").to_numpy(), f"C{number}"
            entries[labels[name]] = draw_band(axes, times.to_numpy(), samples, style, color)
            if comparison:
                comparison.draw(axes, time_course(comparison.result, name, region), "time", color)
        if comparison and len(times) > 1:  # the other result may run for longer
            first, last = times.values[[0, -1]]
            axes.set_xlim(first - 0.05 * (last - first), last + 0.05 * (last - first))
        for time in _event_times(result):
            axes.axvline(time, color="0.85", lw=0.8, zorder=0)
        whole_title = "whole domain" if several else heading
        title = whole_title if region == WHOLE_DOMAIN else region
        set_labels(axes, axis_label(times), "molecules", title)
    if comparison:
        entries |= comparison.legend_entry
    if several:
        set_heading(figure, heading)
        add_legend_below(figure, entries)
    else:
        place_legend(figure, axes, entries)
    return figure


def sweep(
    result: xr.Dataset, species: NamesRequest, time: TimeRequest, other: xr.Dataset | None = None
) -> Canvas:
    """Draw counts against a sweep's first parameter, with a curve for each value of the others."""
    if not swept_parameters(result):
        raise ModelError("this result is not a sweep")
    first, *others = swept_parameters(result)
    (labels, note), moment = select(result, species), moment_at(result["time"], time)
    comparison = None if other is None else Comparison(result, other, list(labels))
    other_times = comparison.same_times(result["time"], moment) if comparison else []
    rows, columns = math.ceil(len(labels) / 3), min(len(labels), 3)
    figure, x = Canvas(1.8 + 3.8 * columns, 0.6 + 3.4 * rows), np.sort(result[first].to_numpy())
    points = list(itertools.product(*(result[key].values for key in others)))
    for panel, name in enumerate(labels):
        axes = figure.add_subplot(rows, columns, panel + 1)
        entries: LegendEntries = {}
        for number, point in enumerate(points):
            chosen, color = dict(zip(others, point)), f"C{number}"
            values = _at_point(result, name, chosen, moment.indices)
            assert values is not None
            line = draw_band(
                axes, x, values.sortby(first).transpose("run", first).values, "o-", color
            )
            if others:
                texts = (axis_label(result[key], f"{key} = {v:g}") for key, v in chosen.items())
                entries[joined(*texts)] = line
            if comparison:
                comparison.draw(
                    axes, _at_point(comparison.result, name, chosen, other_times), first, color
                )
        axes.set_xscale("log" if 0 < _LOG_RATIO * x[0] < x[-1] else "linear")
        if labels[name] == name:  # a longer label would not fit along the axis
            set_labels(axes, axis_label(result[first]), f"{name} (molecules)")
        else:
            set_labels(axes, axis_label(result[first]), "molecules", labels[name])
        if comparison:
            entries |= comparison.legend_entry
        if panel == 0 and entries:
            add_legend(axes, entries)
    when = f"at {moment.label}" if len(moment.indices) == 1 else moment.label
    set_heading(figure, joined(caption(result), when, note))
    return figure


def _at_point(
    result: xr.Dataset, name: str, point: dict[str, float], times: list[int]
) -> xr.DataArray | None:
    """Return a name's mean over some times, at given values of some parameters; None if absent.

    `times` are indices of output times. The mean is over those alone, so the result is over the
    runs and the remaining parameter. It is None if the result lacks the name or one of the values.
    """
    values = time_course(result, name)
    if values is None or not all(value in result[key].values for key, value in point.items()):
        return None
    return values.sel(point).isel(time=times).mean("time", skipna=False)
