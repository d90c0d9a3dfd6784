"""Pictures of concentrations in colour: slices, projections, and maps of membranes.

A *name* is that of a species or an observable, which is a weighted sum of species. A *frame* is a
snapshot of where a run's molecules are. A *moment* is the output times whose mean is drawn. A
*sliver* is a pixel with so little room for a name that its density would be mostly noise. A name's
*capacity* is the volume or membrane area that is open to it in each voxel, and its `power` is that
of length in those sizes: 3 for a volume and 2 for an area, or one less in 2D. A *view* is a slice,
a sum along an axis, or a flat domain.

A view looks along its `axis`, and shows the `shown_axes`. Its `layer` is the index of a slice's
voxels, and is None for a sum (`is_summed`) and for a flat domain. `frames.unit` is the unit of
length, or "" if the model has none. A capacity's `membranes` is empty if any of the name's species
lives in a volume.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
import xarray as xr
from matplotlib.colorbar import Colorbar
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from crdme.analysis.observing.frames import Frames, Place
from crdme.analysis.observing.names import density_unit
from crdme.analysis.observing.smoothing import Smoother
from crdme.drawing.canvas import Animation, Canvas, add_legend_below, pretty_unit, set_heading
from crdme.drawing.walls import membrane_color
from crdme.plots.selection import (
    MOST_PANELS,
    Moment,
    NamesRequest,
    add_molar_axis,
    joined,
    moment_at,
    runs_text,
    select,
)
from crdme.plots.shot_noise import is_shallow, legible_width, smoothing_text, top_of_scale
from crdme.plots.views import View
from lattice.shapes.solids import Array

_SLIVER = 0.3  # of the median capacity; one molecule in less would pass for a hot spot
_PROBES = 10  # frames from which an animation's colour scale is set

Key = TypeVar("Key")
"""What tells a figure's images apart: a name, or a name and a membrane."""


class DensityPanels(ABC, Generic[Key]):
    """A figure with an image for each name, of the mean over a result's runs.

    A subclass makes the figure, fills `images`, and says in `picture` what each shows.
    """

    figure: Canvas

    def __init__(self, frames: Frames, subtitle: str) -> None:
        self.frames, self.smoother, self.subtitle = frames, Smoother(frames), subtitle
        self.images: dict[Key, AxesImage] = {}
        self._molar_bars: list[Colorbar] = []  # those that are still to get their molar scale

    @abstractmethod
    def picture(self, key: Key, frame_numbers: Sequence[int]) -> Array:
        """Return the mean of some frames over (across, up) for one image; NaN where it is blank."""

    def still(self, moment: Moment) -> Canvas:
        """Return the figure of one time, or of the mean over several."""
        for key, image in self.images.items():
            picture = self.picture(key, moment.indices)
            image.set_data(picture.T)
            _set_color_scale(image, [picture])
        self._add_molar_scales()
        self._set_heading(moment)
        return self.figure

    def animation(self) -> Animation:
        """Return an animation of all the frames, with one colour scale throughout."""
        times = self.frames.result["record_time"]
        probes = range(len(times) - 1, -1, -max(len(times) // _PROBES, 1))
        for key, image in self.images.items():
            _set_color_scale(image, [self.picture(key, [frame]) for frame in probes])
        self._add_molar_scales()

        def show(frame: int) -> None:
            """Put one frame in the figure."""
            for key, image in self.images.items():
                image.set_data(self.picture(key, [frame]).T)
            self._set_heading(moment_at(times, float(times[frame])))

        return self.figure.animate(show, len(times))

    def _set_heading(self, moment: Moment) -> None:
        """Say when and where the picture is."""
        set_heading(self.figure, joined(moment.label, runs_text(self.frames.result), self.subtitle))

    def add_color_bar(self, image: AxesImage, power: int, shrink: float) -> None:
        """Give an image a colour bar of molecules per length to this power.

        `shrink` is the bar's height over the panel's. A bar per volume, in a model that has units,
        also gets a molar scale.
        """
        is_molar = power == 3 and bool(self.frames.unit)
        # A common factor such as 1e-7 would stand above the bar, and seem to be of both scales.
        ticks = "%g" if is_molar else None
        bar = self.figure.colorbar(image, ax=image.axes, extend="max", shrink=shrink, format=ticks)
        bar.set_label(pretty_unit(density_unit(self.frames.unit, power)), parse_math=False)
        if is_molar:
            self._molar_bars.append(bar)

    def _add_molar_scales(self) -> None:
        """Add the colour bars' molar scales, whose units depend on the colour scales' limits."""
        while self._molar_bars:
            add_molar_axis(self._molar_bars.pop().ax, self.frames.unit, "left")


def _set_color_scale(image: AxesImage, pictures: list[Array]) -> None:
    """Set a scale that few pixels of these pictures pass.

    It starts from 0, unless that would hide a shallow gradient, or some values are negative. With a
    shallow gradient it starts from the lowest value, and with negative values it is symmetric about
    0.
    """
    top = top_of_scale(pictures)
    lowest = min(picture[np.isfinite(picture)].min(initial=top) for picture in pictures)
    if lowest < -0.01 * top:  # an observable with negative weights, and not a solver's round-off
        image.set(cmap="RdBu_r", clim=(-top, top))
    elif is_shallow(lowest, top):
        image.set_clim(lowest, top)
    else:
        image.set_clim(0, top)


class Slices(DensityPanels[str]):
    """Slices or projections along an axis, with a panel for each name that `species` selects.

    If `sliced`, they show the layer of voxels at the coordinate `at`, by default the middle one;
    otherwise the sum along `axis`. `smooth` is the width of a blur. If it is None, each name is
    smoothed as far as its counts in `sample_frames` call for.
    """

    def __init__(
        self,
        result: xr.Dataset,
        species: NamesRequest,
        axis: str,
        at: float | None,
        sliced: bool,
        smooth: float | None,
        sample_frames: Sequence[int],
    ) -> None:
        frames = Frames(result)
        labels, note = select(result, species, MOST_PANELS, frames)
        self.view = view = View.along(frames.edges, frames.unit, axis, at, sliced)
        where = view.description if view.layer is None else f"slice at {view.description}"
        super().__init__(frames, joined(where, note))
        side = 5.4 if len(labels) == 1 else 4.2  # inches, of a panel with its labels and its bar
        molar_room = 0.9 if frames.unit and view.layer is not None else 0
        self.figure, panels = view.panels(len(labels), side, molar_room)
        self.divisors = {name: self._divisor(name) for name in labels}
        self.widths: dict[str, float] = {}  # by which each name is smoothed
        membranes: dict[str, Line2D] = {}
        for name, axes in zip(labels, panels):
            summed_axis = view.axis if view.is_summed else None
            width = (
                legible_width(frames, name, sample_frames, summed_axis)
                if smooth is None
                else smooth
            )
            self.widths[name], title = width, labels[name]
            if np.isnan(self.divisors[name]).all():
                title += " (cannot be in this plane)"
            elif width:  # a long title takes a second line, and a very long one small type
                title += ("\n" if len(title) > 12 else ", ") + smoothing_text(width, frames.unit)
            self.images[name] = view.draw(
                axes, self.divisors[name], frames.fractions.values(), title
            )
            if len(labels[name]) > 30:
                axes.title.set_fontsize("small")
            power = frames.dim - 1 if view.is_summed else frames.capacity(name).power
            self.add_color_bar(self.images[name], power, shrink=0.85)
            for number, membrane in enumerate([] if view.is_summed else frames.membranes):
                color, (facets, _) = membrane_color(number), frames.facets(membrane)
                # A thick line would hide the colours of the membrane's own species. `terms` is
                # keyed by the places, as (region, membrane), where the name's species live.
                points = 0.5 if Place(None, membrane) in frames.terms(name) else 1.4
                if view.draw_membrane(axes, facets, frames.areas(membrane), color, points):
                    membranes[membrane] = Line2D([], [], color=color)
        add_legend_below(self.figure, membranes)

    def _divisor(self, name: str) -> Array:
        """Return the size by which each pixel's molecules are divided; NaN for none, or a sliver.

        That is the name's capacity there. But in a projection, a name that lives in a volume is
        divided by the pixel's own area.
        """
        view, capacity = self.view, self.frames.capacity(name)
        sizes = view.flatten(capacity.sizes)
        if view.is_summed and not capacity.membranes:
            return np.where(sizes > 0, self.frames.widths[view.shown_axes].prod(), np.nan)
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 0
        return np.where(sizes > _SLIVER * typical, sizes, np.nan)

    def picture(self, key: str, frame_numbers: Sequence[int]) -> Array:
        """Return the density of one name in this view."""
        counts = self.smoother.mean(key, frame_numbers, self.widths[key])
        return self.view.flatten(counts) / self.divisors[key]
