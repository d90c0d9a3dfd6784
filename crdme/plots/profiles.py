"""Molecules against position: profiles at one time, and kymographs over all times.

A *kymograph* shows density in colour, over time and one axis. A *name* is that of a species or an
observable, which is a weighted sum of species. Its `power` is that of length in the volume or area
that it is divided by. A *moment* is the output times whose mean is drawn. `species` is the user's
choice of names, and *frames* are a result's recorded snapshots of the molecules in each voxel.

`select` returns the label of each name to draw, and a note if it left some out. `frames.unit` is
the unit of length, or "" if the model has none.
"""

from typing import TypedDict

import numpy as np
import xarray as xr

from crdme.analysis.observing import profiles
from crdme.analysis.observing.frames import Frames
from crdme.analysis.observing.names import density_unit, time_course
from crdme.analysis.observing.smoothing import Smoother
from crdme.drawing.canvas import (
    Canvas,
    LegendEntries,
    add_legend,
    pretty_unit,
    set_heading,
    set_labels,
    with_unit,
)
from crdme.errors import ModelError
from crdme.model.parsing.base import Quantities
from crdme.plots.curves import Comparison, caption, draw_band, place_legend
from crdme.plots.selection import (
    MOST_PANELS,
    Moment,
    NamesRequest,
    add_molar_axis,
    axis_label,
    joined,
    runs_text,
    select,
)
from crdme.plots.shot_noise import is_shallow
from crdme.runs.results.frames import AXES

_MOST_MARKERS = 40  # from this many points on, a curve is drawn as a line alone
# In bin widths. A profile leaves out the bins in which a name cannot be, so there is such a bin
# between two neighbouring points that are further apart than this.
_GAP = 1.9
# The top of a kymograph's colour scale, among its occupied pixels, so that a few hot ones do not
# set it.
_TOP_QUANTILE = 0.995


class Binning(TypedDict):
    """The keywords of `crdme.profile` that say how space is cut into slabs or shells."""

    axis: str | None
    center: Quantities | None
    width: float | None


def profile(
    result: xr.Dataset,
    species: NamesRequest,
    moment: Moment,
    binning: Binning,
    other: xr.Dataset | None,
) -> Canvas:
    """Draw concentrations against position, in one panel for volumes and one for membranes.

    `binning` holds the keywords of `crdme.profile`, and `other` is a result to compare, or None.

    A name that `other` lacks is drawn with no comparison.
    """
    frames = Frames(result)
    labels, note = select(result, species, frames=frames)
    comparison = None if other is None else Comparison(result, other, list(labels))
    if comparison and other is not None:
        if other.attrs.get("length_unit", "") != frames.unit:
            raise ModelError("compare: the results give lengths in different units")
        other = other.isel(record_time=comparison.same_times(result["record_time"], moment))
    shown = result.isel(record_time=moment.indices)
    power_of = {name: frames.capacity(name).power for name in labels}
    powers = sorted(set(power_of.values()), reverse=True)
    figure = Canvas(6.4, 1.4 + 2.8 * len(powers))
    panels = figure.subplots(len(powers), sharex=True, squeeze=False)[:, 0]
    for power, axes in zip(powers, panels):
        entries: LegendEntries = {}
        for number, name in enumerate(labels):
            if power_of[name] != power:
                continue
            values, color = _mean_profile(shown, name, binning), f"C{number}"
            positions, samples = values["position"].to_numpy(), values.to_numpy()
            gaps = 1 + np.flatnonzero(np.diff(positions) > _GAP * values["position"].attrs["width"])
            x = np.insert(positions, gaps, positions[gaps])  # no line is drawn across a gap
            samples = np.insert(samples, gaps, np.nan, axis=1)
            style = ".-" if len(x) < _MOST_MARKERS else "-"
            entries[labels[name]] = draw_band(axes, x, samples, style, color)
            if comparison and other is not None and time_course(other, name) is not None:
                comparison.draw(axes, _mean_profile(other, name, binning), "position", color)
        if comparison:
            entries |= comparison.legend_entry
        # The scale starts from 0, unless that would hide a shallow gradient or negative values.
        if axes.dataLim.y0 >= 0 and not is_shallow(axes.dataLim.y0, axes.dataLim.y1):
            axes.set_ylim(0, 1.08 * axes.dataLim.y1 or 1)
        position = _position_label(values["position"], frames.dim)
        set_labels(axes, position if axes is panels[-1] else "", pretty_unit(values.attrs["units"]))
        if power == 3 and frames.unit:
            add_molar_axis(axes, frames.unit, "right")
        if len(powers) == 1:
            place_legend(figure, axes, entries)
        else:
            add_legend(axes, entries)
    # A result that kept only the mean over runs has no confidence bands to speak of.
    runs = runs_text(result).capitalize() if "voxel_mean" in result else caption(result)
    set_heading(figure, f"{runs}\n{joined(moment.label, note)}")
    return figure


def _mean_profile(result: xr.Dataset, name: str, binning: Binning) -> xr.DataArray:
    """Return a profile's mean over all the result's frames, over (run, position)."""
    values = profiles.profile(result, name, **binning)
    return values.mean("record_time", skipna=False, keep_attrs=True)


def _position_label(position: xr.DataArray, dim: int) -> str:
    """Label a profile's positions. Along an axis, say that the other axes are averaged over."""
    meaning = position.attrs["long_name"]  # an axis' name, or "distance from" some point
    label = axis_label(position, meaning)
    if meaning not in AXES:
        return label
    others = " and ".join(axis for axis in AXES[:dim] if axis != meaning)
    return f"{label}, in {'slabs' if dim == 3 else 'strips'} averaged over {others}"


def kymograph(
    result: xr.Dataset, species: NamesRequest, axis: str | None, smooth: float | None
) -> Canvas:
    """Draw molecules per length along an axis, by default the longest, against time.

    It shows the mean over runs, summed over the other axes. `smooth` is the width by which the
    frames are first smoothed, or None for no smoothing.
    """
    frames = Frames(result)
    along, smoother = profiles.axis_number(frames, axis), Smoother(frames)
    if len(times := result["record_time"].to_numpy()) < 2:
        raise ModelError("a kymograph needs two recorded times or more; try --record all")
    time_edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    labels, note = select(result, species, MOST_PANELS, frames)
    figure = Canvas(8, 1 + 2.6 * len(labels) ** 0.75)  # each panel is lower if there are many
    panels = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    across = tuple(n for n in range(frames.dim) if n != along)
    for name, axes in zip(labels, panels):
        sums = [smoother.mean(name, [n], smooth or 0).sum(axis=across) for n in range(len(times))]
        picture = np.transpose(sums) / frames.widths[along]
        top = np.quantile(picture[picture > 0], _TOP_QUANTILE) if (picture > 0).any() else 1
        bottom = np.nanmin(picture, initial=0)
        mesh = axes.pcolormesh(
            time_edges,
            frames.edges[along],
            picture,
            cmap="magma",
            vmin=bottom,
            vmax=top,
            rasterized=True,
        )
        bar = figure.colorbar(mesh, ax=axes, pad=0.015, aspect=12)
        bar.set_label(pretty_unit(density_unit(frames.unit, 1)), parse_math=False)
        time_label = axis_label(result["record_time"], "time") if axes is panels[-1] else ""
        set_labels(axes, time_label, with_unit(AXES[along], frames.unit), labels[name])
    if heading := joined(runs_text(result).capitalize(), note):
        set_heading(figure, heading)
    return figure
