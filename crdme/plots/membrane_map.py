"""A closed membrane laid flat, so that equal areas of it take equal areas of the picture.

The membrane is first carried onto a sphere. A point's height on the sphere is the share of the
membrane's area at lower latitudes about a polar axis, and its longitude is the share of its own
band that lies before it round that axis; so areas keep their proportions. A round membrane is then
drawn in Mollweide's ellipse, and a long one as a rectangle with its axis across the page.

The code calls those two shares `below` and `before`. A *band* is the points at about one latitude,
and a *turn* is an angle round the axis over 2π. A *name* is that of a species or an observable,
which is a weighted sum of species. Its *cap* is the side of the membrane on which it has gathered.
*Facets* are the membrane's triangles, and *frames* the result's recorded snapshots.
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage, sparse, spatial

from crdme.analysis.observing import names
from crdme.analysis.observing.frames import Frames, Place
from crdme.analysis.observing.smoothing import facet_sizes
from crdme.drawing.canvas import Canvas, set_labels, with_unit
from crdme.errors import ModelError, unknown
from crdme.plots.caps import cap_direction
from crdme.plots.densities import DensityPanels
from crdme.plots.selection import MOST_PANELS, NamesRequest, select
from crdme.plots.shot_noise import legible_width, smoothing_text
from crdme.plots.views import COLOR_MAP
from crdme.runs.results.frames import AXES
from lattice.shapes.solids import Array

_PIXELS = 400, 200  # across and up
_SAMPLES = 120_000  # points on the membrane; a few more than there are pixels
_BANDS, _SECTORS = 24, 48  # in which the spread of area round the polar axis is measured
_LONG = 1.3  # times as long as wide, from which a membrane is unrolled as a rectangle
# The limits on a membrane's solid angle from its centre, over 4π. A closed convex one has 1.
# Holes lower it and folds raise it. Separate pieces can give any value, so they are counted apart.
_SKY = 0.85, 1.25
_LEAST_SMOOTHING = 0.6  # the least automatic width, in voxels; it evens out the small cells


class FlatMembrane:
    """The pixels of one membrane's map, and the voxel that each of them shows.

    `axis` names the polar axis, or is None to have it chosen from the shape. `cap` is a direction
    to keep near the middle of the map, or None. A membrane in several pieces is refused, and so
    is one that is wide open or deeply folded. Small holes pass, up to 15% of the view from the
    centre, and the map shows the rest of the membrane in their place.
    """

    def __init__(self, frames: Frames, membrane: str, axis: str | None, cap: Array | None) -> None:
        facets, facet_voxels = frames.facets(membrane)
        points, facet_of_point = _even_points(facets)
        centre = points.mean(axis=0)
        area = facet_sizes(facets).sum()
        surrounds_centre = _SKY[0] < _sky_covered(facets - centre) < _SKY[1]
        if not surrounds_centre or _piece_count(points, area) > 1:
            raise ModelError(
                f"the membrane {membrane} is not closed like a sphere or a capsule, so it has no "
                'map. Draw it as "projection" or "3d"'
            )
        self.basis, length_to_width = _basis(points - centre, axis, cap)
        self.is_long, self.unit = length_to_width > _LONG, frames.unit
        # The points' two coordinates across the polar axis, and the one along it.
        first, second, heights = self.basis @ (points - centre).T
        # Points are ranked by latitude, since those of a flat end would all have one height.
        across = np.hypot(first / first.std(), second / second.std())
        order = np.argsort(np.arctan2(heights / heights.std(), across))
        below = np.empty(len(points))
        below[order] = (np.arange(len(points)) + 0.5) / len(points)
        # For the ticks of a long map: the points' true positions along the polar axis.
        self.sorted_heights = np.sort(heights) + self.basis[2] @ centre
        before = _share_of_band(below, np.arctan2(second, first) / (2 * np.pi) + 0.5)
        # Each pixel shows the voxel of the point that is nearest to it on the sphere.
        tree = spatial.KDTree(_on_sphere(below, before))
        pixel_below, pixel_before, self.inside = _rectangle() if self.is_long else _mollweide()
        _, nearest = tree.query(_on_sphere(pixel_below[self.inside], pixel_before[self.inside]))
        self.voxels = facet_voxels[facet_of_point[nearest]]
        length = np.ptp(heights)
        # Height over width. A rectangle's is the girth over the length, within what stays legible.
        self.aspect = float(np.clip(area / length**2, 0.3, 0.8)) if self.is_long else 0.5

    def picture(self, values: Array) -> Array:
        """Return values over the voxels as a picture over (across, up); NaN outside the map."""
        picture = np.full(_PIXELS, np.nan)
        picture[self.inside] = values.flat[self.voxels]
        return picture

    def label(self, axes: Axes, title: str) -> None:
        """Mark the directions on a panel whose extent is the unit square."""
        first, second, pole = (_direction_name(vector) for vector in self.basis)
        # The directions at each quarter of a turn round the polar axis, from the map's edge.
        around = [_direction_name(-self.basis[0]), _direction_name(-self.basis[1]), first, second]
        quarters = np.linspace(0, 1, 5)
        if self.is_long:
            ends = self.sorted_heights[[0, -1]]
            slack = np.ptp(ends) / 200  # so that a tick at a very tip is kept
            ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*ends)
            shown = [x for x in ticks if ends[0] - slack <= x <= ends[1] + slack]
            shares = np.searchsorted(self.sorted_heights, shown) / len(self.sorted_heights)
            axes.set_xticks(shares, [f"{round(x, 12) + 0:g}" for x in shown])  # + 0 makes -0 into 0
            axes.set_yticks(quarters, [*around, around[0]])
            along = pole[1:] if pole.startswith("+") else f"position along {pole}"
            set_labels(axes, with_unit(along, self.unit), "side", title)
            return
        turn = np.linspace(0, 2 * np.pi, 200)
        for width, color in (1, "black"), (0.5, "0.6"), (0, "0.6"):  # the outline, and meridians
            x, y = 0.5 + width * np.cos(turn) / 2, 0.5 + np.sin(turn) / 2
            axes.plot(x, y, color=color, lw=0.4 + 0.5 * (width == 1), clip_on=False)
        axes.plot([0, 1], [0.5, 0.5], color="0.6", lw=0.4)
        axes.set_xticks(quarters, [*around, around[0]])
        axes.set_yticks([0.06, 0.94], [_direction_name(-self.basis[2]), pole])
        axes.set_frame_on(False)
        axes.tick_params(length=0)
        set_labels(axes, "", "", title)


def _even_points(facets: Array) -> tuple[Array, NDArray]:
    """Return points spread evenly by area over some triangles, and the triangle of each."""
    running, numbers = np.cumsum(facet_sizes(facets)), np.arange(_SAMPLES)
    owners = np.searchsorted(running, (numbers + 0.5) / _SAMPLES * running[-1])
    shares = numbers[:, None] * np.array([0.7548776662, 0.5698402910]) % 1  # the R₂ sequence
    # These lie evenly in the unit square. Its far half is folded back onto the triangle.
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
    a, b, c = facets[owners].swapaxes(0, 1)
    return a + shares[:, :1] * (b - a) + shares[:, 1:] * (c - a), owners


def _piece_count(points: Array, area: float) -> int:
    """Return the number of separate pieces of a surface, from points spread evenly over its area.

    Space is cut into cubes, and those that hold points are joined if they touch. A cube is twice as
    wide as the points' spacing, so that chance gaps between points do not split a piece. Pieces
    that come within a cube or two of each other count as one.
    """
    width = 2 * np.sqrt(area / len(points))
    cubes = np.unique(np.floor(points / width), axis=0)
    pairs = spatial.KDTree(cubes).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cubes),) * 2)
    return int(sparse.csgraph.connected_components(touching, directed=False)[0])


def _sky_covered(triangles: Array) -> float:
    """Return the sum of some triangles' unsigned solid angles from the origin, over 4π."""
    a, b, c = (
        x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
        for x in triangles.swapaxes(0, 1)
    )
    volume = abs((a * np.cross(b, c)).sum(axis=1))
    # The solid angle of a triangle whose corners are the unit vectors a, b and c.
    angles = 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=1))
    return float(angles.sum() / (4 * np.pi))


def _basis(offsets: Array, axis: str | None, cap: Array | None) -> tuple[Array, float]:
    """Return a right-handed frame, as rows, whose last is the polar axis; and length over width.

    `offsets` are points of the membrane, measured from their centre. The polar axis is the one
    named; or else a long shape's longest, a flat one's shortest, or z. The first row is the
    direction that the middle of the map shows. Quarter turns bring that as near to `cap` as they
    can, and a cap at a round shape's pole makes y the polar axis.
    """
    covariance = np.cov(offsets.T)
    variances, directions = np.linalg.eigh(covariance)  # from the least variance up
    pole = np.eye(3)[2]
    if axis is not None:
        if axis not in AXES:
            raise ModelError(unknown("axis", axis, AXES))
        pole = np.eye(3)[AXES.index(axis)]
    elif variances[2] / variances[1] > max(_LONG**2, variances[1] / variances[0]):  # long
        pole = directions[:, 2]
    elif variances[1] > _LONG**2 * variances[0]:  # flat
        pole = directions[:, 0]
    elif cap is not None and abs(cap).argmax() == 2:
        pole = np.eye(3)[1]
    # A pole within 2.5° of x, y or z is taken to be that axis. Any other pole is given the
    # sign that makes its largest component positive.
    nearest = int(abs(pole).argmax())
    pole = np.eye(3)[nearest] if abs(pole[nearest]) > 0.999 else pole * np.sign(pole[nearest])
    first = np.eye(3)[(nearest + 1) % 3]
    first = first - (first @ pole) * pole
    first /= np.linalg.norm(first)
    if cap is not None:
        second = np.cross(pole, first)
        first = max([first, second, -first, -second], key=lambda direction: direction @ cap)
    along = pole @ covariance @ pole  # the variance along the polar axis, and the mean one across
    across = (variances.sum() - along) / 2
    return np.array([first, np.cross(pole, first), pole]), float(np.sqrt(along / across))


def _direction_name(vector: Array) -> str:
    """Return "+x" or "−z" for a direction along an axis, and otherwise its components."""
    nearest = abs(vector).argmax()
    if abs(vector[nearest]) > 0.97:  # within 14° of that axis
        return ("+" if vector[nearest] > 0 else "−") + AXES[nearest]
    return "(" + ", ".join(f"{round(x, 1) + 0:g}" for x in vector) + ")"


def _share_of_band(below: Array, turns: Array) -> Array:
    """Return, for evenly spread points, the share of each one's band that has a smaller turn.

    Both arguments run from 0 to 1. For a surface of revolution the answer is `turns` itself.
    """
    histogram, _, _ = np.histogram2d(below, turns, (_BANDS, _SECTORS), [(0, 1), (0, 1)])
    running = np.pad(histogram.cumsum(axis=1), ((0, 0), (1, 0)))
    indices = [below * _BANDS - 0.5, turns * _SECTORS]
    return ndimage.map_coordinates(running / running[:, -1:], indices, order=1, mode="nearest")


def _on_sphere(below: Array, before: Array) -> Array:
    """Return the points of the unit sphere with these shares of its area below and before them."""
    height, longitude = 2 * below - 1, 2 * np.pi * before
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), height])


def _rectangle() -> tuple[Array, Array, NDArray]:
    """Return each pixel's shares `below` and `before`, and whether it is on the map.

    All three are over (across, up). In the rectangle the polar axis runs across the page.
    """
    across, up = np.meshgrid(*((np.arange(n) + 0.5) / n for n in _PIXELS), indexing="ij")
    return across, up, np.ones(_PIXELS, bool)


def _mollweide() -> tuple[Array, Array, NDArray]:
    """Return each pixel's shares `below` and `before`, and whether it is in Mollweide's ellipse."""
    across, up, _ = _rectangle()
    angle = np.arcsin(2 * up - 1)
    below = 0.5 + (2 * angle + np.sin(2 * angle)) / (2 * np.pi)
    before = 0.5 + (across - 0.5) / np.cos(angle)
    return below, before, abs(before - 0.5) <= 0.5


class MembraneMaps(DensityPanels[tuple[str, str]]):
    """A map for each name, on each membrane that it lives on.

    With `smooth` None, each name is smoothed as far as its counts in `sample_frames` call for.
    Otherwise `smooth` is the width for all, as a length, and 0 is no smoothing. `axis` is as in
    `FlatMembrane`. A panel's key is (name, membrane).
    """

    def __init__(
        self,
        result: xr.Dataset,
        species: NamesRequest,
        axis: str | None,
        smooth: float | None,
        sample_frames: Sequence[int],
    ) -> None:
        frames = Frames(result)
        if frames.dim != 3:
            raise ModelError('the kind "map" needs a model in three dimensions. Use "slice"')
        labels, note = select(result, species, MOST_PANELS, frames, among=_on_membranes(frames))
        if not labels:
            raise ModelError('the kind "map" needs a species on a membrane. Use "slice"')
        super().__init__(frames, note)
        keys = []
        for name in labels:
            if not (membranes := frames.capacity(name).membranes):
                raise ModelError(
                    f'{name} is not on a membrane alone, so it has no map. Use "slice"'
                )
            keys += [(name, membrane) for membrane in membranes]
        self.maps: dict[str, FlatMembrane] = {}
        for name, membrane in keys:
            if membrane not in self.maps:  # all its names get the view that faces the first's cap
                cap = cap_direction(frames, name, membrane, sample_frames)
                self.maps[membrane] = FlatMembrane(frames, membrane, axis, cap)
        least = float(f"{_LEAST_SMOOTHING * frames.widths.max():.2g}")  # round, for the title
        self.widths = {
            name: max(legible_width(frames, name, sample_frames), least)
            if smooth is None
            else smooth
            for name in labels
        }
        columns = min(len(keys), 2)
        rows, aspect = (
            math.ceil(len(keys) / columns),
            max(each.aspect for each in self.maps.values()),
        )
        self.figure = Canvas(6.2 * columns, 0.4 + (0.9 + 4.5 * aspect) * rows)
        for number, (name, membrane) in enumerate(keys):
            axes, flat = self.figure.add_subplot(rows, columns, number + 1), self.maps[membrane]
            image = axes.imshow(
                np.zeros(_PIXELS).T,
                COLOR_MAP,
                origin="lower",
                extent=(0, 1, 0, 1),
                aspect=flat.aspect,
            )
            title = f"{labels[name]} on {membrane}"
            if self.widths[name]:
                title += f", {smoothing_text(self.widths[name], frames.unit)}"
            flat.label(axes, title)
            self.add_color_bar(image, 2, shrink=0.8)  # in molecules per length²
            self.images[name, membrane] = image

    def picture(self, key: tuple[str, str], frame_numbers: Sequence[int]) -> Array:
        """Return the map of one name's molecules per area on one membrane, over (across, up).

        It is the mean over the runs and these frames. It is NaN off the map, and in voxels that lie
        wholly outside the region to which an observable is limited.
        """
        (name, membrane), frames = key, self.frames
        place = Place(None, membrane)
        counts = frames.mean_in(name, place, frame_numbers)
        counts, areas = (
            self.smoother.smooth(counts, place, self.widths[name]),
            frames.areas(membrane),
        )
        counted = (areas > 0) & (frames.share(name, place) > 0)
        density = np.divide(counts, areas, out=np.full(frames.shape, np.nan), where=counted)
        return self.maps[membrane].picture(density)


def _on_membranes(frames: Frames) -> list[str]:
    """Return the species and observables that live on membranes alone.

    Observables count only if the result still has all its species. A name that includes a constant
    species is not held in the frames, and is left out.
    """
    result = frames.result
    observables = names.observable_names(result) if names.holds_all_species(result) else []
    held = [name for name in [*observables, *names.species_names(result)] if frames.is_held(name)]
    return [name for name in held if all(place.membrane for place in frames.terms(name))]
