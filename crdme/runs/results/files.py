"""Result files: netCDF-4 that plain xarray opens.

A *result* is the Dataset of a simulation. Its *frames* are the recorded snapshots of where the
molecules are. A *sweep's* result has one more dimension for each parameter that was varied.
"""

import numbers
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from crdme.errors import ModelError, shown
from crdme.readers.access import PathLike, file_signature, reading, replacing
from crdme.runs.results import netcdf
from crdme.runs.results.frames import AXES, FrameVariable

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_UNLABELLED = ("run", "molecule", "track")  # dimensions that can be put back with no label
_FRAME = ("run", "record_time")
# The dimensions, in order, of the variables that are drawn or exported, but for those of space,
# which follow them. `as_result` puts back any that a user's selection has dropped.
_LAYOUT = {
    "counts": ("run", "time", "species"),
    "absorbed": ("run", "time", "species"),
    "region_counts": ("run", "time", "region", "species"),
    "observables": ("run", "time", "observable"),
    "voxel_counts": (*_FRAME, "species"),
    "voxel_mean": ("record_time", "species"),
    "open_fraction": ("region",),
    "open_faces": ("region",),
    "membrane_area": ("membrane",),
    "positions": (*_FRAME, "molecule"),
    "molecule_species": (*_FRAME, "molecule"),
    "tracks": (*_FRAME, "track"),
    "species_name": ("species",),
    "observable_weights": ("observable", "species"),
    "observable_region": ("observable",),
}


def write(
    result: "xr.Dataset",
    path: PathLike,
    frames: Sequence[FrameVariable] = (),
    after_frames: Callable[[int], None] = lambda written: None,
) -> None:
    """Write a result, and stream its frames. An old file stays until the new one is whole.

    `frames` are variables that are not in `result`, and are written a part at a time.
    `after_frames` is called with the number of frames written so far, and may raise in order to
    stop.
    """
    with replacing(path) as scratch:
        netcdf.write(result, scratch, frames, after_frames)


def _engine(path: PathLike) -> str | None:
    """Return xarray's engine for a file, by its first bytes, or None if it is not netCDF.

    Some versions of xarray write netCDF 3, so that is taken as well as HDF5.
    """
    file_signature(path, 2**63)  # only to refuse what is missing or no file; any size will do
    with reading(path, "a file"), open(path, "rb") as file:
        return {b"\x89HDF": "h5netcdf", b"CDF\1": "scipy", b"CDF\2": "scipy"}.get(file.read(4))


def is_result(path: PathLike) -> bool:
    """Tell whether a file is netCDF, and so may be a result and not a model."""
    return _engine(path) is not None


def read(path: PathLike) -> "xr.Dataset":
    """Open a result's file. Its values are read only when they are used."""
    import xarray as xr

    engine = _engine(path) or "h5netcdf"  # which will refuse a file that is not netCDF
    with reading(path, "a crdme result (a netCDF file from `crdme run` or `crdme converge`)"):
        result = xr.open_dataset(path, engine=engine, cache=False)
    if not isinstance(version := result.attrs.get("format_version"), numbers.Real):
        raise ModelError(f"{path} is not a crdme result, or has lost its attributes")
    if float(version) > FORMAT_VERSION:
        raise ModelError(f"{path} has format version {version}; it needs a newer crdme")
    return result


@contextmanager
def opened(source: object) -> Iterator["xr.Dataset"]:
    """Yield a result as `as_result` returns it, and report a damaged file as a ModelError.

    Damage shows only as values are read, which may be anywhere in the block.
    """
    try:
        yield as_result(source)
    except (OSError, RuntimeError, ModelError) as raised:
        error: BaseException = raised
        if isinstance(raised, ModelError) and raised.__context__:  # the failure that it reports
            error = raised.__context__
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        came_from_hdf5 = any("h5py" in name for name in files)
        is_already_told = "cannot read" in str(raised)
        if not came_from_hdf5 or is_already_told:
            raise
        path = getattr(source, "encoding", {}).get("source", source)
        raise ModelError(f"cannot read {path}: the file is damaged ({error})") from None


def as_result(source: object) -> "xr.Dataset":
    """Return a result, given one or its path, with the dimensions in their usual order.

    A selection of one run, time, species or region, or a mean over runs, gets that dimension back,
    with a length of one. A dimension that is empty is refused. So is one that has lost its
    coordinate, as a mean over it does, unless it is in `_UNLABELLED`. A sweep's dimensions come
    first, and the spatial ones last: x, y and z, or a position's `axis`.
    """
    import xarray as xr

    result = read(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(result, xr.Dataset) or "model" not in result.attrs:
        raise ModelError(f"expected a crdme result or the path of one, not {shown(source)}")
    layout = {name: dims for name, dims in _LAYOUT.items() if name in result.variables}
    for dim in sorted({dim for dims in layout.values() for dim in dims}):
        if result.sizes.get(dim) == 0 or not (dim in result.coords or dim in _UNLABELLED):
            raise ModelError(f"this result has no {dim} left; select or average over less")
        if dim not in result.dims:
            result = _with_dimension(result, dim, [name for name in layout if dim in layout[name]])
    for name, dims in layout.items():
        last = [*dims, *(dim for dim in (*AXES, "axis") if dim in result[name].dims)]
        if list(result[name].dims[-len(last) :]) != last:
            result = result.assign({name: result[name].variable.transpose(..., *last)})
    return result


def _with_dimension(result: "xr.Dataset", dim: str, names: list[str]) -> "xr.Dataset":
    """Give some variables a dimension of length one, labelled by what was selected, or by 0."""
    label, attributes = 0, {}
    if dim in result.coords:
        label, attributes = result[dim].item(), result[dim].attrs
    widened = {name: result[name].variable.set_dims((dim, *result[name].dims)) for name in names}
    result = result.drop_vars(dim, errors="ignore").assign(widened)
    return result.assign_coords({dim: (dim, [label], attributes)})


def swept_parameters(result: "xr.Dataset") -> list[str]:
    """List the parameters that a sweep's result has dimensions for; none if it is no sweep."""
    dims = result["counts"].dims if "counts" in result else ()
    return [str(dim) for dim in dims if dim not in ("run", "time", "species")]


def refuse_sweep(result: "xr.Dataset") -> "xr.Dataset":
    """Return a result as it is, unless it is a sweep's, which is refused with advice."""
    if names := swept_parameters(result):
        raise ModelError(
            f'this is a sweep: draw it as the kind "sweep", or export it as CSV. For one point, '
            f"run that alone, or in Python take result.sel({names[0]}=...)"
        )
    return result
