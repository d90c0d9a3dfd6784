"""Result files: netCDF-4 that plain xarray opens."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from crdme.errors import ModelError, shown
from crdme.readers.access import PathLike, reading, replacing, stamp

if TYPE_CHECKING:
    import xarray as xr

    from crdme.runs.fields import Field

FORMAT_VERSION = 1
_CHUNK_SIDE = 64
_OWNERS = {  # the variables that are drawn or exported, by their dimensions
    "run": {"counts", "voxel_counts", "positions", "molecule_species"},
    "time": {"counts"},
    "record_time": {"voxel_counts", "voxel_mean", "positions", "molecule_species"},
    "species": {"counts", "voxel_counts", "voxel_mean"},
}


def write(result: "xr.Dataset", path: PathLike, fields: Sequence["Field"] = ()) -> None:
    """The fields are streamed, in compressed chunks that never span two frames."""
    import h5netcdf

    encoding = {
        name: {"zlib": True, "complevel": 1}
        for name, variable in result.data_vars.items()
        if variable.size > 1000 and variable.dtype.kind in "if"
    }
    with replacing(path) as scratch:
        result.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)
        with h5netcdf.File(scratch, "a") as file:
            for field in fields:
                chunks = []
                for axis, (name, size) in enumerate(zip(field.dims, field.shape)):
                    if name not in file.dimensions:
                        file.dimensions[name] = size
                    side = {"molecule": 2**16, "species": 1}.get(name, _CHUNK_SIDE)
                    chunks.append(1 if axis < field.leading else min(size, side))
                layout = {"chunks": tuple(chunks), "compression": "gzip", "compression_opts": 1}
                variable = file.create_variable(field.name, field.dims, field.dtype, **layout)
                variable.attrs.update(field.attributes)
                for index, block in field.blocks():
                    variable[index] = block


def is_result(path: PathLike) -> bool:
    """By its first bytes, which are HDF5's."""
    stamp(path, 2**63)
    with reading(path, "a file"), open(path, "rb") as file:
        return file.read(4) == b"\x89HDF"


def read(path: PathLike) -> "xr.Dataset":
    """Values are read from the file only when they are used."""
    import xarray as xr

    stamp(path, 2**63)
    with reading(path, "a crdme result (a netCDF file from `crdme run` or `crdme converge`)"):
        result = xr.open_dataset(path, engine="h5netcdf", cache=False)
    if (version := result.attrs.get("format_version")) is None:
        raise ModelError(f"{path} is not a crdme result")
    if version > FORMAT_VERSION:
        raise ModelError(f"{path} has format version {version}; it needs a newer crdme")
    return result


def as_result(source: Any) -> "xr.Dataset":
    """From a Dataset or a path. A selection of one run or one frame gets that dimension back."""
    import xarray as xr

    if isinstance(source, str | os.PathLike):
        return read(source)
    if not isinstance(source, xr.Dataset) or "model" not in source.attrs:
        raise ModelError(f"expected a crdme result or the path of one, not {shown(source)}")
    for dim in sorted(_OWNERS.keys() & {*source.coords} - {*source.dims}):
        owners = _OWNERS[dim] & source.data_vars.keys()
        spread = {name: source[name].reset_coords(drop=True).expand_dims(dim) for name in owners}
        value = source[dim]
        source = source.drop_vars(dim).assign(spread)
        source = source.assign_coords({dim: (dim, [value.item()], value.attrs)})
    return source


def swept(result: "xr.Dataset") -> list[str]:
    """The parameters that a sweep's result has dimensions for."""
    dims = result["counts"].dims if "counts" in result else ()
    return [str(dim) for dim in dims if dim not in ("run", "time", "species")]


def one_point(result: "xr.Dataset") -> "xr.Dataset":
    if names := swept(result):
        raise ModelError(
            f'this is a sweep: draw it as the kind "sweep", or export it as CSV. For one point, '
            f"run that alone, or in Python take result.sel({names[0]}=...)"
        )
    return result
