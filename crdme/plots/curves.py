"""Counts over time, sweeps, and convergence."""

import itertools
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from crdme.errors import ModelError
from crdme.plots.canvas import Canvas, axis_title, chosen_species, label, legend, literal, titled
from crdme.runs.results import swept

_Z = 1.96  # standard errors in a 95% band


def _band(axes: Axes, x: np.ndarray, samples: np.ndarray, style: str) -> Any:
    """The mean of `samples` (run, x), over those that are not NaN, with its 95% band."""
    values = np.ma.masked_invalid(samples)
    mean, runs = values.mean(axis=0), values.count(axis=0)
    (line,) = axes.plot(x, mean, style if len(x) > 1 else "o", markersize=4)
    if len(samples) > 1:
        error = _Z * values.std(axis=0) / np.ma.sqrt(runs - 1)
        axes.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.25, lw=0)
    return line


def _caption(result: xr.Dataset) -> str:
    runs = result.sizes["run"]
    return f"Mean of {runs:,} runs, with 95% confidence bands" if runs > 1 else "One run"


def counts(result: xr.Dataset, species: Any) -> Canvas:
    axes = (figure := Canvas()).subplots()
    values, times = result["counts"].transpose("species", "run", "time"), result["time"]
    styles = itertools.cycle(["-", "--", "-."])  # so that equal counts both show
    lines = {
        name: _band(axes, times.to_numpy(), values.sel(species=name).to_numpy(), next(styles))
        for name in chosen_species(result, species)
    }
    label(axes, axis_title(times), "molecules", _caption(result))
    legend(axes, lines)
    return figure


def sweep(result: xr.Dataset, species: Any, time: int) -> Canvas:
    """The counts at one time against the first parameter, with a line for the others' values."""
    if not swept(result):
        raise ModelError("this result is not a sweep")
    first, *others = swept(result)
    names = chosen_species(result, species)
    rows, columns = -(-len(names) // 3), min(len(names), 3)
    figure = Canvas(1.8 + 3.8 * columns, 0.6 + 3.4 * rows)
    values = result["counts"].isel(time=time).sortby(first)
    x = values[first].to_numpy()
    for number, name in enumerate(names):
        axes, lines = figure.add_subplot(rows, columns, number + 1), {}
        for point in itertools.product(*(result[other].values for other in others)):
            samples = values.sel(dict(zip(others, point), species=name)).transpose("run", first)
            text = ", ".join(axis_title(result[n], f"{n} = {v:g}") for n, v in zip(others, point))
            lines[text] = _band(axes, x, samples.to_numpy(), "o-")
        axes.set_xscale("log" if 0 < 30 * x[0] < x[-1] else "linear")
        label(axes, axis_title(result[first]), f"{name} (molecules)")
        if others and number == 0:
            legend(axes, lines)
    moment = f"{float(values['time']):g} {result['time'].attrs.get('units', '')}".strip()
    literal(figure.suptitle(f"{_caption(result)}, at t = {moment}", fontsize="medium"))
    return figure


def convergence(study: xr.Dataset) -> Canvas:
    """The values, and beside them their errors on log-log axes."""
    left, right = (figure := Canvas(10, 4.2)).subplots(1, 2)
    h, value, error = (study[name].to_numpy() for name in ("h", "value", "error"))
    limit, order = float(study["limit"]), float(study["order"])
    entries: dict[str, Any] = {
        "CRDME" + ", with 95% bars" * bool(error.any()): left.errorbar(
            h, value, _Z * error, fmt="o-", capsize=3
        )
    }
    if "rdme_value" in study:
        bars = _Z * study["rdme_error"]
        entries["classic RDME"] = left.errorbar(h, study["rdme_value"], bars, fmt="s-", capsize=3)
        left.set_yscale("log" if 0 < 5 * value.min() < study["rdme_value"].max() else "linear")
    if "bd_value" in study:
        middle, spread = float(study["bd_value"]), _Z * float(study["bd_error"])
        left.axhspan(middle - spread, middle + spread, color="C2", alpha=0.25, lw=0)
        entries["Brownian dynamics"] = left.axhline(middle, color="C2")
    if np.isfinite(limit):
        entries["extrapolated limit"] = left.axhline(limit, color="black", linestyle=":")
    legend(left, entries)
    unit, width = study["value"].attrs.get("units", ""), axis_title(study["h"])
    label(left, width, titled(study.attrs["observable"], unit))
    if np.isfinite(order):
        x, gaps, noise, name = h, abs(value - limit), error, "distance from the limit"
        (slope,) = right.plot(h, gaps[-1] * (h / h[-1]) ** order, ":", color="black")
        legend(right, {f"slope {order:.2f}": slope})
    else:
        x, gaps, noise = h[1:], abs(np.diff(value)), np.hypot(error[1:], error[:-1])
        name = "change from the coarser mesh"
    right.errorbar(x, gaps, _Z * noise, fmt="o", capsize=3)
    right.set_yscale("log" if (gaps > 0).any() else "linear")
    label(right, width, titled(name, unit))
    for axes in left, right:
        axes.set_xscale("log")
        axes.set_xticks(h, [f"{size:.3g}" for size in h])
        axes.xaxis.set_minor_formatter(NullFormatter())
    literal(figure.suptitle(textwrap.fill(study.attrs["message"], 110), fontsize="medium"))
    return figure
