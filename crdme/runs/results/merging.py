"""Merging the results of a sweep's points into one, with a dimension for each parameter.

A *point* is one combination of the swept parameters' values.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from crdme.model.resolved import ResolvedModel
from crdme.runs.results.frames import AXES

if TYPE_CHECKING:
    import xarray as xr

Coordinate = tuple[str, list[float], dict[str, str]]
"""A parameter's name, which is also its dimension, its values and its attributes, for xarray."""

_RESERVED = {
    "run", "time", "species", "reaction", "direction", "record_time", "x", "y", "z", "axis",
    "region", "molecule", "counts", "fired", "hops", "first_reaction", "absorbed", "voxel_counts",
    "voxel_mean", "positions", "molecule_species", "open_fraction", "region_counts", "tracks",
    "track_species", "membrane_area", "facets", "facet_voxel", "facet_membrane", "species_name",
    "h_used", "dt_used", "volume_used", "method_used", "rates_used", "continuous_used",
    "open_faces", "observed_share", "observed_part",
}  # fmt: skip
_RAGGED = ("molecule", "track", "facet")  # dimensions whose size may differ from point to point
# What fills these variables where a point has fewer entries than another. Others get NaN.
_PADDING = {"molecule_species": -1, "facet_voxel": -1, "facet_membrane": -1, "track_species": ""}
_GEOMETRY_DIMENSIONS = ["x", "y", "z", "membrane", "corner", "facet"]


def reserved_names(resolved: ResolvedModel, tracks: bool) -> set[str]:
    """Return the names that a model's results may use, and which a swept parameter cannot have.

    `tracks` says whether the runs follow the paths of single molecules.
    """
    names = set(_RESERVED)
    if resolved.membranes:
        names |= {"membrane", "facet", "corner"}
    if resolved.observables:
        names |= {"observable", "observables", "observable_weights", "observable_region"}
    if tracks:
        names.add("track")
    return names


def voxel_centres(result: "xr.Dataset") -> list[list[float]]:
    """List the voxels' centres along each axis of a result; nothing if it has no such axes."""
    return [result[axis].values.tolist() for axis in AXES if axis in result.dims]


def merge_points(
    points: list["xr.Dataset | None"], coordinates: dict[str, Coordinate], description: str
) -> "xr.Dataset":
    """Merge the points' results, which are listed with the last parameter changing fastest.

    Every variable gains a leading dimension for each parameter, in the order of `coordinates`. An
    attribute that differs between the points becomes a variable, such as `h_used`. `description` is
    the text of the model as it was before any parameter was swept, for the attribute "model".
    Where a point lacks a run, molecule, track or facet that another has, its entries are NaN, or
    the value in `_PADDING`. If the points' voxels differ, the geometry is left out.

    None stands for a point with no finished run; at least one point must have a result. Its counts
    and frames are NaN. Its geometry and variables such as `h_used` repeat those of the first point
    that has a result.
    """
    import xarray as xr

    done = [point for point in points if point is not None]
    attributes = done[0].attrs | {"model": description}
    varying = [
        name
        for name in attributes.keys() - {"model"}
        if not all(np.array_equal(point.attrs[name], attributes[name]) for point in done)
    ]
    # The voxels differ only for Brownian dynamics, in domains of different sizes. The geometry
    # cannot then be stacked, and is left out.
    same_voxels = all(voxel_centres(point) == voxel_centres(done[0]) for point in done)
    parts = []
    for point in points:
        part = _without_runs(done[0]) if point is None else point
        if not same_voxels:
            part = part.drop_dims(_GEOMETRY_DIMENSIONS, errors="ignore")
        # Labels along these dimensions let xarray pad them to the longest.
        ragged = [name for name in _RAGGED if name in part.dims and name not in coordinates]
        part = part.assign_coords({name: np.arange(part.sizes[name]) for name in ragged})
        if "track_species" in part.coords:  # only a variable is stacked; it is changed back below
            part = part.reset_coords("track_species")
        parts.append(part.assign({f"{n}_used": _as_variable(part.attrs[n]) for n in varying}))
    # Each pass stacks the groups of neighbours that differ in one parameter, from the last.
    for name, (_, values, _) in reversed(coordinates.items()):
        parts = [
            xr.concat(
                parts[start : start + len(values)],
                name,
                data_vars="all",
                coords="minimal",
                compat="override",
                join="outer",
                fill_value=_PADDING,
            )
            for start in range(0, len(parts), len(values))
        ]
    result = parts[0].assign_coords(coordinates)
    result = result.set_coords(result.data_vars.keys() & {"track_species"})
    result.attrs = {name: value for name, value in attributes.items() if name not in varying}
    return result


def _without_runs(result: "xr.Dataset") -> "xr.Dataset":
    """Return a result like this one that has no runs, and so no mean over them either."""
    blank = result.isel(run=[])
    if "voxel_mean" in blank:
        blank["voxel_mean"] = blank["voxel_mean"].where(False)
    return blank


def _as_variable(attribute: ArrayLike) -> tuple[list[str], ArrayLike]:
    """Return an attribute as a variable's dimensions and values.

    A list of names becomes one text, an array lies along "axis" (the axes of space), and a single
    value stays one.
    """
    if isinstance(attribute, list):
        return [], ", ".join(map(str, attribute))
    return ["axis"] if np.ndim(attribute) else [], attribute
