"""The walls, membrane densities and dots of a result, for a picture in three dimensions.

A *name* is that of a species or an observable, which is a weighted sum of species. On a membrane it
is drawn as a *surface field*, a colour on each *facet* (triangle), and otherwise as a *cloud* of
dots. A *frame* is a snapshot of where a run's molecules are. *Probes* are the few frames from which
the colour scales and the molecules per dot are set. A *moment* is the output times whose mean is
drawn. A *cap* is the side of a membrane on which a name has gathered; the camera turns to face it.

`frames.fractions` has the open share of each voxel, for the domain and each region; it is empty for
a plain box. `frames.capacity(name)` has the room that a name has in each voxel (`sizes`), and the
`membranes` that it lives on, which are none if any of it lives in a volume. `frames.share` is the
part of each voxel's molecules that an observable's region lets count.
"""

import itertools

import numpy as np
import xarray as xr
from scipy import ndimage

from crdme.analysis.observing import names
from crdme.analysis.observing.frames import Frames, Place
from crdme.analysis.observing.smoothing import Smoother
from crdme.drawing import walls
from crdme.drawing.stage import DotCloud, Stage, SurfaceField
from crdme.drawing.walls import Wall, membrane_color
from crdme.errors import ModelError
from crdme.plots.caps import cap_direction
from crdme.plots.selection import (
    MOST_CURVES,
    Moment,
    NamesRequest,
    joined,
    listed_names,
    select,
    time_text,
)
from crdme.plots.shot_noise import legible_width, top_of_scale
from crdme.runs.results.frames import WHOLE_DOMAIN
from lattice.shapes.solids import Array

_FIELD_COLORS = "#e0144c", "#1f78e0", "#11994a", "#e08a00"  # more could not be told apart, mixed
_DOT_COLORS = "#1f77b4", "#ff9f1c", "#1a9e5c", "#222222", "#e377c2", "#8c564b", "#a8ad1a", "#9467bd"
# These were chosen by eye, on the gallery's models.
_MOST_DOTS = 6000
_BLUR = 0.8  # voxels
_TRIES = 12  # to put a dot on the right side of a wall
_PROBES = 8  # about so many, from the last frame back
# Walls are drawn where the open share, interpolated between voxels' centres, is 0.5. From this
# share on, a dot is clear of them.
_INSIDE = 0.55


class Scene(Stage):
    """What a picture in three dimensions shows of the first run of a result.

    `species` is the user's choice of names. Colour scales and the molecules per dot suit the frames
    in `shown`. With `averaged`, every frame shows the mean over that moment's frames. `smooth` is
    the width by which densities on membranes are smoothed, or None for what their counts call for.
    """

    def __init__(
        self,
        result: xr.Dataset,
        species: NamesRequest,
        shown: list[int],
        smooth: float | None = None,
        averaged: Moment | None = None,
    ) -> None:
        self.frames = frames = Frames(result.isel(run=[0], missing_dims="ignore"))
        if frames.dim != 3:
            raise ModelError('the kind "3d" needs a model in three dimensions. Use "slice"')
        is_box = bool(np.min(frames.fractions.get(WHOLE_DOMAIN, 1)) > 0.999)  # no voxel is cut
        super().__init__(frames.low, frames.high, frames.unit, is_box)
        self.density_unit = names.density_unit(frames.unit, 2)
        self.times = [time_text(time) for time in result["record_time"]]
        self._averaged, self._smoother = averaged, Smoother(frames)
        # By default only species are shown, as an observable would show their molecules again.
        # With too many species for one picture, observables may be chosen too.
        few = names.species_names(result) if result.sizes["species"] <= MOST_CURVES else None
        self._labels, note = select(result, species, frames=frames, among=few)
        on_membranes = [(n, m) for n in self._labels for m in frames.capacity(n).membranes]
        if len(on_membranes) > (room := len(_FIELD_COLORS)):
            if listed_names(species):
                raise ModelError(f"species: the picture has room for {room} on membranes")
            note = joined(note, f"the first {room} of {len(on_membranes)} on membranes")
        # Such a result holds only the mean over its runs, and not the frames of each.
        if "voxel_mean" in result:
            self._subtitle = joined("mean over runs", note)
        else:
            run = f"run {int(result['run'][0])}" if result.sizes["run"] > 1 else ""
            self._subtitle = joined(run, note)
        surfaces = {
            name: Wall(name, frames.facets(name)[0], membrane_color(number))
            for number, name in enumerate(frames.membranes)
        }
        probes = shown[::-1][:: max(len(shown) // _PROBES, 1)]
        self._add_surface_fields(on_membranes, surfaces, probes, smooth)
        self._add_clouds([name for name in self._labels if name not in dict(on_membranes)], probes)
        self._add_walls(surfaces)
        if on_membranes:
            self.focus = cap_direction(frames, *on_membranes[0], self._frame_numbers(shown[-1]))

    def _frame_numbers(self, frame: int) -> list[int]:
        """Return the frames whose mean is shown for this one."""
        return self._averaged.indices if self._averaged else [frame]

    def _add_surface_fields(
        self,
        wanted: list[tuple[str, str]],
        surfaces: dict[str, Wall],
        probes: list[int],
        smooth: float | None,
    ) -> None:
        """Give the first few (name, membrane) pairs a colour, on a scale that suits the probes.

        Pairs beyond the number of colours are left out. `surfaces` has every membrane's facets, and
        those that get a colour are entered in `self.membranes`.
        """
        self._field_sources: list[tuple[str, str, float]] = []  # name, membrane, smoothing width
        # By membrane: its facets' middles as fractional voxel indices, and its blurred area there.
        self._facet_indices: dict[str, Array] = {}
        self._blurred_areas: dict[str, Array] = {}
        for (name, membrane), color in zip(wanted, _FIELD_COLORS):
            if membrane not in self.membranes:
                self.membranes[membrane] = surfaces[membrane]
                middles = surfaces[membrane].facets.mean(axis=1)
                indices = ((middles - self.low) / self.frames.widths - 0.5).T
                self._facet_indices[membrane] = indices
                self._blurred_areas[membrane] = _blurred(self.frames.areas(membrane), indices)
            if smooth is None:
                width = legible_width(self.frames, name, self._frame_numbers(probes[0]))
            else:
                width = smooth
            self._field_sources.append((name, membrane, width))
            densities = [self._density(name, membrane, width, frame) for frame in probes]
            # An even species gets half the full colour, so that what is inside still shows.
            top = max(top_of_scale(densities), 2 * float(np.mean(densities)))
            self.surface_fields.append(SurfaceField(self._labels[name], membrane, color, top))

    def _add_clouds(self, wanted: list[str], probes: list[int]) -> None:
        """Give each name a colour, and a round number of molecules to a dot that keeps dots few."""
        self._cloud_names, dots = wanted, 1.0
        # The first colour is a blue, which is too like one of the surface fields'.
        colors = _DOT_COLORS[1:] if self.surface_fields else _DOT_COLORS
        for name, color in zip(wanted, itertools.cycle(colors)):
            most = max(np.nansum(self.frames.mean(name, self._frame_numbers(n))) for n in probes)
            # The clouds share the most dots equally. A dot is one molecule, unless that gives too
            # many, or none at all; it is then 1, 2 or 5 times a power of ten molecules.
            per_dot = float(most) * len(wanted) / _MOST_DOTS
            if per_dot > 1 or 0 < most < 1:
                decade = 10 ** np.floor(np.log10(per_dot))
                per_dot = next(n * decade for n in (1, 2, 5, 10) if n * decade >= per_dot)
            else:
                per_dot = 1
            self.clouds.append(DotCloud(self._labels[name], color, float(per_dot)))
            dots += max(most, 0) / per_dot
        # In square points. The more dots there are, the smaller each is.
        self.dot_area = float(np.clip(200 / dots**0.5, 2.5, 25))

    def _add_walls(self, surfaces: dict[str, Wall]) -> None:
        """Add the bare membranes, and the walls of the domain and regions that are no membrane."""
        fields = {
            None if name == WHOLE_DOMAIN else name: walls.field_from_fractions(
                share, self.high - self.low
            )
            for name, share in self.frames.fractions.items()
            if not (name == WHOLE_DOMAIN and self.is_box)
        }
        self.walls = [wall for name, wall in surfaces.items() if name not in self.membranes]
        drawn, tolerance = [wall.facets for wall in surfaces.values()], self.frames.widths.max()
        # Each wall leaves out what an earlier one has drawn. A small region is drawn whole even so,
        # unless there are surface fields.
        self.walls += walls.distinct_walls(
            (self.low, self.high),
            fields,
            drawn,
            tolerance,
            close_small_regions=not self.surface_fields,
        )

    def _density(self, name: str, membrane: str, width: float, frame: int) -> Array:
        """Return a name's molecules per area on each facet, after smoothing them by `width`.

        The molecules and the areas are both blurred a little before they are divided, so that one
        molecule in a voxel with very little membrane does not show as a hot spot.
        """
        place = Place(None, membrane)
        counts = self.frames.mean_in(name, place, self._frame_numbers(frame))
        counts = self._smoother.smooth(counts, place, width) * self.frames.share(name, place)
        blurred = _blurred(counts, self._facet_indices[membrane])
        return np.nan_to_num(blurred / self._blurred_areas[membrane])

    def densities(self, frame: int) -> list[Array]:
        """Return each surface field's density on the facets of its membrane."""
        return [self._density(*source, frame) for source in self._field_sources]

    def dots(self, frame: int) -> list[Array]:
        """Return each cloud's dots, over (dot, axis)."""
        return [self._dots(number, frame) for number in range(len(self.clouds))]

    def _dots(self, number: int, frame: int) -> Array:
        """Return one cloud's dots: true positions if there are any, else random within voxels."""
        frames, name = self.frames, self._cloud_names[number]
        per_dot = self.clouds[number].molecules_per_dot
        # Only Brownian dynamics records positions, and only those of species, frame by frame.
        if "positions" in frames.result and name in frames.species and not self._averaged:
            return frames.positions(name, 0, frame)[:: max(int(per_dot), 1)]
        random = np.random.default_rng([frame, number])  # so that a frame always looks the same
        counts = np.nan_to_num(frames.mean(name, self._frame_numbers(frame))).clip(0) / per_dot
        # A dot at every whole step of the running total also serves counts that are not whole.
        voxels = random.permutation(np.flatnonzero(counts))
        running = np.cumsum(counts.flat[voxels])
        marks = np.arange(0.5, running[-1] if len(running) else 0)
        corners = np.transpose(
            np.unravel_index(voxels[np.searchsorted(running, marks)], counts.shape)
        )
        # Random points in each dot's voxel, over (try, dot, axis), in units of voxels.
        tries = corners + random.random((_TRIES, *corners.shape))
        if not frames.fractions:  # a plain box has no wall within a voxel
            return self.low + tries[0] * frames.widths
        open_share = frames.capacity(name).sizes / frames.widths.prod()
        indices = np.moveaxis(tries - 0.5, 2, 0)
        shares = ndimage.map_coordinates(open_share, indices, order=1, mode="grid-constant")
        # The first try that is inside is taken; failing that, the one with the most open share.
        first_inside = np.minimum(shares, _INSIDE).argmax(axis=0)
        return self.low + tries[first_inside, np.arange(len(corners))] * frames.widths

    def title(self, frame: int) -> str:
        """Return the heading of a frame."""
        when = self._averaged.label if self._averaged else f"t = {self.times[frame]}"
        return joined(when, self._subtitle)


def _blurred(values: Array, indices: Array) -> Array:
    """Return values over the voxels, slightly blurred, at fractional indices over (axis, point)."""
    smooth = ndimage.gaussian_filter(values.astype(float), _BLUR)
    return ndimage.map_coordinates(smooth, indices, order=1, mode="nearest")
