"""Result files: netCDF-4 that plain xarray opens."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from crdme.errors import ModelError
from crdme.files.access import PathLike, reading, replacing, stamp

if TYPE_CHECKING:
    import xarray as xr

    from crdme.ensemble.fields import Field

FORMAT_VERSION = 1
_CHUNK_SIDE = 64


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
                variable = file.create_variable(
                    field.name,
                    field.dims,
                    field.dtype,
                    chunks=tuple(chunks),
                    compression="gzip",
                    compression_opts=1,
                )
                variable.attrs.update(field.attributes)
                for index, block in field.blocks():
                    variable[index] = block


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
