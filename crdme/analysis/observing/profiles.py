"""Concentrations along an axis, or by distance from a point.

A *frame* is a snapshot of where a run's molecules are. A name's *capacity* is the volume, or
membrane area, that is open to it in each voxel. A *cut* voxel is one that a wall passes through.

A name is that of a species, or of an *observable*, a weighted sum of species. Its capacity has the
`sizes` by voxel, the `power` of length in their unit, and the `membranes` that it lives on, which
are none if any of it lives in a volume. `frames.fractions` has the open shares of the voxels, and
is empty for a plain box. A *sweep* has a further dimension for each parameter that was varied.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.analysis.observing.names import checked_name, density_unit, in_result_units
from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.base import as_list
from crdme.runs.results import files
from crdme.runs.results.frames import AXES
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

    from crdme.analysis.observing.frames import Capacity, Frames

# A shell at either end is a sliver if it has less than this share of its neighbour's size. A whole
# one has at least a seventh, which is the ratio of the first two shells in three dimensions.
_SLIVER = 0.08


class _Binning(NamedTuple):
    """The arguments of `profile` that say how space is divided, as the user gave them."""

    axis: str | None
    center: object
    width: object


class _Bins(NamedTuple):
    """The slabs or shells of a profile."""

    numbers: NDArray[np.int64]  # per voxel, flattened: the bin that it is in
    positions: Array  # per voxel, flattened: its coordinate, or its distance from the centre
    thickness: float
    meaning: str  # of a position, in words


def profile(
    result: object,
    species: str,
    *,
    axis: str | None = None,
    center: object = None,
    width: object = None,
) -> "xr.DataArray":
    """Return the concentration of a species or observable along an axis, or by distance.

    The molecules in each slab or shell are divided by the true volume that is open to them there,
    or by the true area if they are on a membrane. So a uniform species is flat right up to a
    curved wall.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result with recorded frames, from any method, or its file. It may be a sweep.
    species : str
        A species or an observable. One that sums species in volumes and on membranes is given
        per volume.
    axis : {"x", "y", "z"}, optional
        The axis to go along. With no `center`, it is by default the domain's longest.
    center : sequence of lengths, optional
        The point to measure distance from, in place of `axis`. In a periodic box the distance is
        to its nearest image.
    width : length, optional
        The thickness of a slab or shell: a number in the result's unit, or text like "200 nm".
        It is one voxel by default and at least, and a slab is a whole number of voxels.

    Returns
    -------
    xarray.DataArray
        Molecules per volume or area, in the result's unit of length, over `run`, `record_time`
        and `position`. A position is the mean over the slab or shell, and the coordinate `size`
        is its volume or area. Those with no room for the species are left out. A result with
        `record_mean` gives one run, which is the mean, and a sweep keeps its dimensions.

    Raises
    ------
    ModelError
        If the result has no frames, the name is unknown or is a bath, or both `axis` and `center`
        are given.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.Model(crdme.Box([4, 1]), [crdme.Species("A", diffusion=1, initial=100)])
    >>> result = crdme.mean_field(model, times=[1], h=1, record=True)
    >>> crdme.profile(result, "A", axis="x").values.round(6).tolist()
    [[[25.0, 25.0, 25.0, 25.0]]]
    """
    if axis is not None and center is not None:
        raise ModelError("give axis or center, not both")
    with files.opened(result) as opened:
        if "counts" not in opened and "record_time" not in opened.dims:
            raise ModelError("this result holds no frames. Run it with record= or --record")
        return _over_sweep(opened, checked_name(opened, species), _Binning(axis, center, width))


def _over_sweep(result: "xr.Dataset", name: str, binning: _Binning) -> "xr.DataArray":
    """Return the profile of a plain result, or those of all the points of a sweep."""
    import xarray as xr

    from crdme.analysis.observing.frames import Frames

    if not (parameters := files.swept_parameters(result)):
        return _of_frames(Frames(result), name, binning)
    points = range(result.sizes[parameters[0]])
    parts = [_over_sweep(result.isel({parameters[0]: n}), name, binning) for n in points]
    return xr.concat(
        parts, result[parameters[0]], join="outer", coords="different", compat="equals"
    )


def _bins(frames: "Frames", capacity: "Capacity", binning: _Binning) -> _Bins:
    """Assign each voxel to a slab along an axis, or to a shell round a centre."""
    axis, center, width = binning
    thickness = 0.0 if width is None else in_result_units(frames.result, "width", width, (1, 0))
    if width is not None and thickness <= 0:
        raise ModelError(f"width: must be positive, not {shown(width)}")
    centres = _centres(frames, capacity)
    if center is None:
        along = axis_number(frames, axis)
        layers = max(round(thickness / frames.widths[along]), 1)  # of voxels in a slab
        positions = np.broadcast_to(centres[along], frames.shape).ravel()
        slabs = np.indices(frames.shape, sparse=True)[along] // layers
        slabs = np.broadcast_to(slabs, frames.shape).ravel()
        return _Bins(slabs, positions, layers * frames.widths[along], AXES[along])
    point = _point(frames, center)
    thickness = max(thickness, frames.widths.max())
    if not capacity.membranes and frames.fractions:  # a volume with cut voxels
        centres = _shifted_into_open_part(frames, centres, capacity.sizes)
    positions = _distances(frames, centres, point).ravel()
    # A voxel just on the border of two shells goes to the outer one, whatever the round-off.
    shells = np.floor(positions / thickness + 1e-9).astype(np.int64)
    shells = _without_end_slivers(shells, capacity.sizes.ravel())
    meaning = f"distance from ({', '.join(f'{x:g}' for x in point)})"
    return _Bins(shells, positions, thickness, meaning)


def _of_frames(frames: "Frames", name: str, binning: _Binning) -> "xr.DataArray":
    """Return the profile of a species or observable, from the frames of a result with no sweep."""
    import xarray as xr
    from scipy import sparse

    result, capacity = frames.result, frames.capacity(name)
    bins, positions, thickness, meaning = _bins(frames, capacity, binning)
    occupied = np.unique(bins[capacity.sizes.ravel() > 0])
    if not len(occupied):
        raise ModelError(f"{name} has no room: its species do not live in its region")
    voxels = np.flatnonzero(np.isin(bins, occupied))
    entries = np.ones(len(voxels)), (np.searchsorted(occupied, bins[voxels]), voxels)
    # This matrix sums values over voxels into the bins that have any room.
    gather = sparse.csr_array(entries, shape=(len(occupied), len(bins)))
    sizes = gather @ capacity.sizes.ravel()
    molecules = np.zeros((frames.runs, result.sizes["record_time"], len(occupied)))
    for place in frames.terms(name):  # each region or membrane that its species live in
        share = frames.share(name, place)  # per voxel, the part within an observable's region
        for run in range(frames.runs):
            for block in frames.blocks(range(molecules.shape[1])):
                counts = frames.counts_in(name, place, run, block) * share
                molecules[run, block] += (gather @ counts.reshape(len(block), -1).T).T
    length = {"units": frames.unit} if frames.unit else {}
    size_unit = {"units": f"{frames.unit}^{capacity.power}"} if frames.unit else {}
    mean_positions = gather @ (capacity.sizes.ravel() * positions) / sizes
    about = {"long_name": meaning, "width": float(thickness)}
    coordinates = {
        # A result with `voxel_mean` kept only the mean of its runs' frames.
        "run": [0] if "voxel_mean" in result else result["run"].to_numpy(),
        "record_time": result["record_time"].variable,
        # Rounded, so that the equal positions of a sweep's points are joined as one.
        "position": ("position", [float(f"{x:.12g}") for x in mean_positions], length | about),
        "size": ("position", sizes, size_unit),
    }
    attributes = {"units": density_unit(frames.unit, capacity.power)}
    dims = "run", "record_time", "position"
    return xr.DataArray(molecules / sizes, coordinates, dims, name, attributes)


def _without_end_slivers(shells: Array, sizes: Array) -> Array:
    """Merge the innermost and outermost shells into their neighbours, if they hold little room.

    `shells` gives each voxel's shell, as does the result, and `sizes` its volume or area.
    """
    totals = np.bincount(shells, sizes)
    if len(occupied := np.flatnonzero(totals)) < 3:
        return shells
    for end, neighbour in occupied[:2], occupied[::-1][:2]:
        # Shell 0 is a whole ball round the centre, so it stays however small it is.
        if end and abs(end - neighbour) == 1 and totals[end] < _SLIVER * totals[neighbour]:
            shells = np.where(shells == end, neighbour, shells)
    return shells


def axis_number(frames: "Frames", axis: str | None) -> int:
    """Return the number of a named axis, or for None that of the first of the longest."""
    choices, lengths = AXES[: frames.dim], frames.high - frames.low
    if axis is None:
        return int(np.argmax(lengths > 0.999 * lengths.max()))  # nearly equal lengths tie
    if axis not in choices:
        raise ModelError(unknown("axis", axis, choices))
    return choices.index(axis)


def _point(frames: "Frames", center: object) -> list[float]:
    """Return the user's `center` in the result's unit."""
    given = as_list(center)
    if not isinstance(given, list) or len(given) != frames.dim:
        raise ModelError(f"center: must be {frames.dim} coordinates, not {shown(center)}")
    return [in_result_units(frames.result, "center", x, (1, 0)) for x in given]


def _centres(frames: "Frames", capacity: "Capacity") -> list[Array]:
    """Return where each voxel is, as one array for each axis that broadcasts over the grid.

    That is its centre; or, for species on membranes, the centroid of the membrane within it.
    """
    from crdme.analysis.observing.smoothing import membrane_centres

    if not capacity.membranes:
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in frames.edges]
        return list(np.meshgrid(*middles, indexing="ij", sparse=True))
    areas = [frames.areas(name)[..., None] for name in capacity.membranes]
    moments = sum(a * membrane_centres(frames, name) for a, name in zip(areas, capacity.membranes))
    return list(np.moveaxis(moments / np.maximum(sum(areas), 1e-300), -1, 0))


def _shifted_into_open_part(frames: "Frames", centres: list[Array], volumes: Array) -> list[Array]:
    """Return `centres`, with that of each cut voxel moved to about the centroid of its open part.

    `volumes` are the open volumes. If a wall leaves the share f of a voxel open, that centroid is
    (1 − f) / 2 voxels from the centre, away from the wall.
    """
    share = volumes / frames.widths.prod()
    # The gradient of the open share points away from the wall.
    padded = np.pad(share, 1, "edge")
    slopes = [slope[(slice(1, -1),) * frames.dim] for slope in np.gradient(padded)]
    steepness = np.maximum(np.sqrt(sum(slope**2 for slope in slopes)), 1e-9)
    shift = np.where(share > 0, (1 - share) / 2, 0) / steepness
    return [x + h * shift * slope for x, h, slope in zip(centres, frames.widths, slopes)]


def _distances(frames: "Frames", centres: list[Array], point: list[float]) -> Array:
    """Return each voxel's distance from a point, or from its nearest periodic image."""
    squares = np.zeros(frames.shape)
    for x, origin, side, periodic in zip(centres, point, frames.high - frames.low, frames.periodic):
        offset = (x - origin + side / 2) % side - side / 2 if periodic else x - origin
        squares += offset**2
    return np.sqrt(squares)
