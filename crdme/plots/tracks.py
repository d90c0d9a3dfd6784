"""Pictures of tracked molecules: their paths, and their mean square displacement.

A *track* is one molecule's positions at the recorded times (the *frames*), with NaN once it is
gone. `species` is the user's choice of species or observables, which are weighted sums of species.

`result["tracks"]` is over (run, record_time, track, axis). Its positions are not wrapped round
periodic axes.
"""

import math
import numbers

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from crdme.analysis.observing import names
from crdme.analysis.observing.frames import Frames
from crdme.drawing.canvas import Canvas, add_legend, set_labels, with_unit
from crdme.errors import ModelError, unknown
from crdme.plots.selection import Z95, NamesRequest, axis_label, listed_names
from crdme.plots.views import View
from lattice.shapes.solids import Array

NO_TRACKS = "this result holds no tracks. Run it with track= and record=, or --track and --record"
_MOST_PATHS = 30  # more make a tangle


def _tracks_by_species(result: xr.Dataset, species: NamesRequest) -> dict[str, NDArray]:
    """Return the numbers of the tracks, by the species that each began as.

    An observable stands for those of its species that were tracked. If `species` names none, all
    the tracked species are given.
    """
    began_as = np.atleast_1d(result["track_species"].to_numpy())
    # An empty name pads the tracks of a sweep's point that has fewer than others.
    tracked, wanted = [str(name) for name in dict.fromkeys(began_as) if name], []
    for name in listed_names(species):
        if not (members := [each for each in names.weights_of(result, name) if each in tracked]):
            raise ModelError(unknown("tracked species", name, tracked))
        wanted += members
    return {name: np.flatnonzero(began_as == name) for name in wanted or tracked}


def paths(result: xr.Dataset, species: NamesRequest, axis: str, last_frame: int) -> Canvas:
    """Draw some tracks of the first run up to a frame, with a dot at the end of each.

    They are seen along `axis`, which a 2D result ignores, and `last_frame` is included. The
    outlines are those of `frames.fractions`, the open share of each voxel for the domain and each
    region. A plain box has none, and is outlined whole.
    """
    groups, frames = _tracks_by_species(result, species), Frames(result)
    view = View.along(frames.edges, frames.unit, axis, None, sliced=False)
    figure, (axes,) = view.panels(1, 5.6)
    entries, drawn = {}, 0
    for number, (name, tracks) in enumerate(groups.items()):
        stride = math.ceil(len(tracks) * len(groups) / _MOST_PATHS)  # each species gets its share
        chosen = {"run": 0, "record_time": slice(last_frame + 1), "track": tracks[::stride]}
        points = result["tracks"].isel(chosen).to_numpy()[..., view.shown_axes]
        lines = [track[np.isfinite(track[:, 0])] for track in points.swapaxes(0, 1)]
        if lines := [line for line in lines if len(line)]:
            # A colour for each species; or if there is only one, for each track.
            colors = [f"C{number if len(groups) > 1 else n}" for n in range(len(lines))]
            axes.add_collection(LineCollection(lines, colors=colors, linewidths=0.8, alpha=0.8))
            x, y = np.transpose([line[-1] for line in lines])
            axes.scatter(x, y, s=14, c=colors, zorder=4)
            entries[name], drawn = Line2D([], [], color=colors[0]), drawn + len(lines)
    view.draw_outlines(axes, [*frames.fractions.values()] or [np.ones(frames.shape)])
    axes.set_aspect("equal")
    axes.autoscale()
    title = f"{drawn:,} of {sum(map(len, groups.values())):,} tracks"
    if len(groups) == 1:
        title += f" of {next(iter(groups))}"
    if result.sizes["run"] > 1:
        title += f", run {int(result['run'][0])}"
    view.label(axes, title)
    if len(entries) > 1:
        add_legend(axes, entries)
    return figure


def _mean_square_displacement(result: xr.Dataset, tracks: NDArray) -> tuple[Array, Array]:
    """Return the mean square displacement from the first frame, and its standard error.

    Both are over the frames. `tracks` holds the numbers of the tracks to use. The mean is over the
    runs, and over those of the tracks that are still there.
    """
    count, total, total_of_squares = np.zeros((3, result.sizes["record_time"]))
    for run in range(result.sizes["run"]):
        points = result["tracks"].isel(run=run).to_numpy()[:, tracks]
        squares = ((points - points[0]) ** 2).sum(axis=2)
        count += np.isfinite(squares).sum(axis=1)
        total += np.nansum(squares, axis=1)
        total_of_squares += np.nansum(squares**2, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        return mean, np.sqrt(np.maximum(total_of_squares / count - mean**2, 0) / (count - 1))


def msd(result: xr.Dataset, species: NamesRequest) -> Canvas:
    """Draw the mean square displacement against time, beside the line of free diffusion."""
    groups, described = _tracks_by_species(result, species), names.described_species(result)
    if len(times := result["record_time"].to_numpy()) < 2:
        raise ModelError("a displacement needs two recorded times or more")
    figure, lags = Canvas(), times - times[0]
    axes = figure.subplots()
    entries, free_slopes = {}, {}
    for name, tracks in groups.items():
        mean, error = _mean_square_displacement(result, tracks)
        (entries[name],) = axes.plot(lags, mean, "o-" if len(lags) < 30 else "-", markersize=3)
        color = entries[name].get_color()
        axes.fill_between(
            lags, mean - Z95 * error, mean + Z95 * error, color=color, alpha=0.25, lw=0
        )
        # Only one constant coefficient gives a line. A membrane has one dimension fewer.
        if isinstance(diffusion := described[name].get("diffusion"), numbers.Real):
            dim = (
                result.sizes["axis"] - 1 if "membrane" in described[name] else result.sizes["axis"]
            )
            free_slopes[color] = 2 * dim * diffusion
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])  # fixed first, as the free lines may go far higher
    for color, slope in free_slopes.items():
        axes.plot(lags, slope * lags, ":", color=color)
        entries["free diffusion, 2dDt"] = Line2D([], [], color="0.3", linestyle=":")
    unit = result["tracks"].attrs.get("units", "")
    lag = axis_label(result["record_time"], f"time since t = {times[0]:g}" if times[0] else "time")
    count = sum(map(len, groups.values())) * result.sizes["run"]
    title = f"{count:,} tracks, with 95% confidence bands"
    set_labels(axes, lag, with_unit("mean square displacement", f"{unit}^2" if unit else ""), title)
    add_legend(axes, entries)
    return figure
