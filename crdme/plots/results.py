"""Drawing the kind of picture that the arguments of `plot` ask for, from a simulation's result.

A *frame* is a snapshot of where a run's molecules are. A *moment* is the output times whose mean is
drawn; its `indices` are theirs. A result with an `order` is a refinement study, from `converge`. A
*sweep* is a result with a further dimension for each parameter that was varied. A `TimeRequest` is
one time, a *span* (start, end), or None. For a moment, None means the last time.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import xarray as xr

from crdme.analysis.observing.frames import Frames
from crdme.analysis.observing.names import in_result_units
from crdme.drawing import page
from crdme.drawing.canvas import Animation, Canvas
from crdme.drawing.perspective import Perspective
from crdme.errors import ModelError, shown
from crdme.model.parsing.base import Quantities, Quantity, as_list
from crdme.plots import convergence, curves, profiles, tracks
from crdme.plots.densities import Slices
from crdme.plots.membrane_map import MembraneMaps
from crdme.plots.scene import Scene
from crdme.plots.selection import Moment, NamesRequest, TimeRequest, moment_at
from crdme.runs.results.files import refuse_sweep, swept_parameters

if TYPE_CHECKING:
    from plotly.graph_objects import Figure as PlotlyFigure

_LENGTH, _TIME = (1, 0), (0, 1)  # the powers of length and of time in their units

Picture: TypeAlias = "Canvas | Animation | PlotlyFigure"
"""A still, an animation, or the figure of an HTML page."""


@dataclass
class Choices:
    """The arguments of `plot` that choose what is drawn, as the user gave them."""

    species: NamesRequest
    time: Quantity | Quantities | None
    axis: str | None  # "x", "y" or "z"
    at: Quantity | None  # where on that axis to slice
    center: Quantities | None  # for a profile, the point to measure distance from
    smooth: Quantity | None  # the width of a blur, or of a profile's bins
    other: xr.Dataset | None  # the result to compare with
    suffix: str  # of the output, in lower case; empty if there is none


def picture_of(result: xr.Dataset, kind: str | None, choices: Choices) -> Picture:
    """Return a result's figure or animation. With no kind, it is the one that suits the result."""
    if "order" in result.data_vars and kind in (None, "convergence"):
        if choices.other is not None:
            raise ModelError('compare: is drawn over "counts" or a "sweep", not over a study')
        return convergence.convergence(result)
    if "counts" not in result or kind == "convergence":
        raise ModelError(f"this result holds nothing to draw as {shown(kind or 'counts')}")
    time = _time_request(result, choices.time)
    if kind == "sweep" or (kind is None and swept_parameters(result)):
        return curves.sweep(result, choices.species, time, choices.other)
    refuse_sweep(result)
    if kind is None or kind == "counts":
        return curves.counts(_within(result, "time", time), choices.species, choices.other)
    if kind in ("tracks", "msd") and "tracks" not in result:
        raise ModelError(tracks.NO_TRACKS)
    Frames(result)  # refuses a result that has none
    return _of_frames(result, kind, time, choices)


def _of_frames(result: xr.Dataset, kind: str, time: TimeRequest, choices: Choices) -> Picture:
    """Return a picture of recorded frames.

    One that runs over time is limited to a span of `time`; one of a moment shows the span's mean.
    """
    species, axis, smooth = choices.species, choices.axis, _smoothing_width(result, choices.smooth)
    moves = kind == "animation" or choices.suffix in (".gif", ".html")
    if isinstance(time, tuple) and (moves or kind in ("kymograph", "tracks", "msd")):
        result, time = _within(result, "record_time", time), None
    moment = moment_at(result["record_time"], time)
    if kind == "kymograph":
        return profiles.kymograph(result, species, axis, smooth)
    if kind == "tracks":
        return tracks.paths(result, species, axis or "z", moment.indices[0])
    if kind == "msd":
        return tracks.msd(result, species)
    if kind == "profile":
        binning = profiles.Binning(axis=axis, center=choices.center, width=smooth or None)
        return profiles.profile(result, species, moment, binning, choices.other)
    if kind == "3d":
        return _in_space(result, moment, smooth, choices)
    panels: MembraneMaps | Slices
    if kind == "map":
        panels = MembraneMaps(result, species, axis, smooth, moment.indices)
    else:
        at = None if choices.at is None else in_result_units(result, "at", choices.at, _LENGTH)
        sliced = kind == "slice" or (kind == "animation" and at is not None)
        panels = Slices(result, species, axis or "z", at, sliced, smooth, moment.indices)
    return panels.animation() if moves else panels.still(moment)


def _in_space(
    result: xr.Dataset, moment: Moment, smooth: float | None, choices: Choices
) -> Picture:
    """Return the kind "3d": a page for the suffix .html, an animation for .gif, or else a still.

    A still is of the moment, and so of a mean if that has several frames. The others have all the
    result's frames.
    """
    frame = moment.indices[0]
    if choices.suffix not in (".gif", ".html"):
        averaged = moment if len(moment.indices) > 1 else None
        return Perspective(Scene(result, choices.species, [frame], smooth, averaged)).show(frame)
    scene = Scene(result, choices.species, list(range(result.sizes["record_time"])), smooth)
    if choices.suffix == ".html":
        return page.plotly_figure(scene, frame)
    return Perspective(scene).animation()


def _time_request(result: xr.Dataset, time: object) -> TimeRequest:
    """Return the user's `time`, one or a pair, in the result's unit."""
    if time is None:
        return None
    given = as_list(time)
    items = given if isinstance(given, list) else [given]
    values = [in_result_units(result, "time", item, _TIME) for item in items]
    if len(values) == 1:
        return values[0]
    if len(values) != 2 or values[0] > values[1]:
        raise ModelError(f"time: must be one time, or a start and an end, not {shown(time)}")
    return values[0], values[1]


def _within(result: xr.Dataset, dim: str, time: TimeRequest) -> xr.Dataset:
    """Return the part of a result within a span of time; all of it, if `time` is no span."""
    if not isinstance(time, tuple):
        return result
    indices = moment_at(result[dim], time).indices
    return result.isel({dim: slice(indices[0], indices[-1] + 1)})


def _smoothing_width(result: xr.Dataset, smooth: object) -> float | None:
    """Return the user's `smooth` as a length in the result's unit, which is 0 for False.

    For None or True it returns None, with which each kind of picture chooses for itself.
    """
    if smooth is None or smooth is True:
        return None
    width = 0.0 if smooth is False else in_result_units(result, "smooth", smooth, _LENGTH)
    if width < 0:
        raise ModelError(f"smooth: must be a length of 0 or more, not {shown(smooth)}")
    return width
