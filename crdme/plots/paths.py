"""Tracked molecules: their paths, and their mean square displacement."""

import numbers
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from crdme.errors import ModelError, unknown
from crdme.files.frames import Frames, species_of
from crdme.plots.canvas import Z95, Canvas, axis_title, label, legend, listed_names, titled
from crdme.plots.maps import View
from lattice.shapes.solids import Array

_MOST_PATHS = 30


def _tracked(result: xr.Dataset, species: Any) -> dict[str, NDArray]:
    """The tracks of each species that they began as."""
    if "tracks" not in result:
        raise ModelError(
            "this result holds no tracks. Run it with track= and record=, or --track and --record"
        )
    owners = np.atleast_1d(result["track_species"].to_numpy())
    names = [str(name) for name in dict.fromkeys(owners) if name]
    for name in (wanted := listed_names(species)):
        if name not in names:
            raise ModelError(unknown("tracked species", name, names))
    return {name: np.flatnonzero(owners == name) for name in wanted or names}


def tracks(result: xr.Dataset, species: Any, axis: str, frame: int) -> Canvas:
    """Of the first run, up to a frame. A dot marks where each has got to, or where it ended."""
    groups, frames = _tracked(result, species), Frames(result)
    view = View.of(frames.edges, result.attrs.get("length_unit", ""), axis, None, cut=False)
    figure, (axes,) = view.panels(1, 5.6)
    entries, drawn = {}, 0
    for number, (name, own) in enumerate(groups.items()):
        some = own[:: -(-len(own) * len(groups) // _MOST_PATHS)]
        points = result["tracks"].isel(run=0, record_time=slice(frame + 1), track=some).to_numpy()
        paths = [p[np.isfinite(p[:, 0])] for p in points[..., view.shown].swapaxes(0, 1)]
        if paths := [path for path in paths if len(path)]:
            colors = [f"C{number if len(groups) > 1 else n}" for n in range(len(paths))]
            axes.add_collection(LineCollection(paths, colors=colors, linewidths=0.8, alpha=0.8))
            x, y = np.transpose([path[-1] for path in paths])
            axes.scatter(x, y, s=14, c=colors, zorder=4)
            entries[name], drawn = Line2D([], [], color=colors[0]), drawn + len(paths)
    view.outline(
        axes, [*frames.fractions().values()] or [np.ones([len(e) - 1 for e in view.edges])]
    )
    axes.set_aspect("equal")
    axes.autoscale()
    title = f"{drawn:,} of {sum(map(len, groups.values())):,} tracks"
    title += f" of {next(iter(groups))}" * (len(groups) == 1)
    view.label(axes, title + f", run {int(result['run'][0])}" * (result.sizes["run"] > 1))
    if len(entries) > 1:
        legend(axes, entries)
    return figure


def displacements(result: xr.Dataset, own: NDArray) -> tuple[Array, Array]:
    """The mean square displacement from the first frame, over the tracks that are still there and
    over the runs, with its standard error."""
    sums = np.zeros((3, result.sizes["record_time"]))
    for run in range(result.sizes["run"]):
        points = result["tracks"].isel(run=run).to_numpy()[:, own]
        squares = ((points - points[0]) ** 2).sum(axis=2)
        sums += np.isfinite(squares).sum(axis=1), np.nansum(squares, 1), np.nansum(squares**2, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[1] / sums[0]
        return mean, np.sqrt(np.maximum(sums[2] / sums[0] - mean**2, 0) / (sums[0] - 1))


def msd(result: xr.Dataset, species: Any) -> Canvas:
    groups, described = _tracked(result, species), species_of(result)
    if len(times := result["record_time"].to_numpy()) < 2:
        raise ModelError("a displacement needs two recorded times or more")
    axes, lags = (figure := Canvas()).subplots(), times - times[0]
    entries, free = {}, {}
    for name, own in groups.items():
        mean, error = displacements(result, own)
        (entries[name],) = axes.plot(lags, mean, "o-" if len(lags) < 30 else "-", markersize=3)
        color = entries[name].get_color()
        axes.fill_between(
            lags, mean - Z95 * error, mean + Z95 * error, color=color, alpha=0.25, lw=0
        )
        diffusion = described[name].get("diffusion")
        if isinstance(diffusion, numbers.Real):
            free[color] = 2 * (result.sizes["axis"] - ("membrane" in described[name])) * diffusion
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    for color, slope in free.items():
        axes.plot(lags, slope * lags, ":", color=color)
        entries["free diffusion, 2dDt"] = Line2D([], [], color="0.3", linestyle=":")
    unit = result["tracks"].attrs.get("units", "")
    lag = axis_title(result["record_time"], f"time since t = {times[0]:g}" if times[0] else "time")
    count = sum(map(len, groups.values())) * result.sizes["run"]
    title = f"{count:,} tracks, with 95% confidence bands"
    label(axes, lag, titled("mean square displacement", unit and f"{unit}^2"), title)
    legend(axes, entries)
    return figure
