"""The picture of a refinement study.

A study is what `converge` returns: some quantity's `value` and standard `error` at each of its
`steps`, which are falling voxel widths h or time steps dt. If it converges, `limit` is the value
extrapolated to a step of 0, and `order` the power of the step by which it gets there; else they are
NaN. It may also hold values by the classic RDME, the mean field and Brownian dynamics ("bd"). A
value that was solved, and not sampled, has an error of 0. `Z95` is the number of standard errors in
a 95% bar.
"""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from crdme.drawing.canvas import (
    Canvas,
    LegendEntries,
    add_legend,
    set_heading,
    set_labels,
    with_unit,
)
from crdme.plots.selection import Z95, axis_label


def convergence(study: xr.Dataset) -> Canvas:
    """Draw a study's values against h or dt, and beside them their errors on log-log axes."""
    figure = Canvas(10, 4.2)
    left, right = figure.subplots(1, 2)
    steps = study[study["value"].dims[0]]
    _draw_values(left, study, steps)
    _draw_errors(right, study, steps)
    for axes in left, right:
        axes.set_xscale("log")
        axes.set_xticks(steps.values, [f"{size:.3g}" for size in steps.values])
        axes.xaxis.set_minor_formatter(NullFormatter())
    set_heading(figure, textwrap.fill(study.attrs["message"], width=110))  # the study's verdict
    return figure


def _draw_values(axes: Axes, study: xr.Dataset, steps: xr.DataArray) -> None:
    """Draw the values, their limit, and whatever they were compared with."""
    x, value, error = steps.to_numpy(), study["value"].to_numpy(), study["error"].to_numpy()
    label = "CRDME, with 95% bars" if error.any() else "CRDME"
    entries: LegendEntries = {label: axes.errorbar(x, value, Z95 * error, fmt="o-", capsize=3)}
    if "rdme_value" in study:
        bars = Z95 * study["rdme_error"]
        entries["classic RDME"] = axes.errorbar(x, study["rdme_value"], bars, fmt="s-", capsize=3)
        # The classic RDME may diverge, and on a linear scale would then flatten our own curve.
        axes.set_yscale("log" if 0 < 5 * value.min() < study["rdme_value"].max() else "linear")
    if "mean_field_value" in study:
        (entries["mean field"],) = axes.plot(x, study["mean_field_value"], "d--", color="C4")
    if "bd_value" in study:
        middle, spread = float(study["bd_value"]), Z95 * float(study["bd_error"])
        axes.axhspan(middle - spread, middle + spread, color="C2", alpha=0.25, lw=0)
        entries["Brownian dynamics"] = axes.axhline(middle, color="C2")
    if np.isfinite(limit := float(study["limit"])):
        entries["extrapolated limit"] = axes.axhline(limit, color="black", linestyle=":")
    add_legend(axes, entries)
    unit = study["value"].attrs.get("units", "")
    label = textwrap.fill(with_unit(study.attrs["observable"], unit), 50)
    set_labels(axes, axis_label(steps), label)


def _draw_errors(axes: Axes, study: xr.Dataset, steps: xr.DataArray) -> None:
    """Draw each value's distance from the limit, or if there is none from the value before."""
    x, value, error = steps.to_numpy(), study["value"].to_numpy(), study["error"].to_numpy()
    if np.isfinite(order := float(study["order"])):
        gaps, name = abs(value - float(study["limit"])), "distance from the limit"
        (slope,) = axes.plot(x, gaps[-1] * (x / x[-1]) ** order, ":", color="black")
        add_legend(axes, {f"slope {order:.2f}": slope})
    else:
        x, gaps, error = x[1:], abs(np.diff(value)), np.hypot(error[1:], error[:-1])
        name = (
            "change from the coarser mesh" if steps.name == "h" else "change from the longer step"
        )
    axes.errorbar(x, gaps, Z95 * error, fmt="o", capsize=3)
    axes.set_yscale("log" if (gaps > 0).any() else "linear")
    set_labels(axes, axis_label(steps), with_unit(name, study["value"].attrs.get("units", "")))
