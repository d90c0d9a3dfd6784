"""Results for other programs: CSV tables, and VTK time series for ParaView."""

import base64
import csv
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from crdme.errors import ModelError
from crdme.readers.access import PathLike, check_writable, replacing
from crdme.runs import results
from crdme.runs.fields import WHOLE_DOMAIN
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr


def export(result: Any, output: PathLike) -> None:
    """Write a result, or a result file, in the format that `output` ends in.

    .csv: the counts, and any by region, with a row per run and time; or a refinement study's table.
    .pvd: the recorded frames, as a VTK time series of the mean over runs. The frames' own files
        go in a folder beside it.
    """
    suffix = Path(output).suffix.lower()
    if suffix not in (".csv", ".pvd"):
        raise ModelError(f"{output}: the name must end in .csv, or in .pvd for a VTK time series")
    check_writable(output)
    with results.opened(result) as result:
        if suffix == ".pvd":
            _series(results.one_point(result), Path(output))
            return
        with replacing(output) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(_counts(result) if "counts" in result else _columns(result))


def _inert(text: Any) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" * str(text).lstrip().startswith(tuple("=+-@")) + str(text)


def _heading(array: "xr.DataArray") -> str:
    unit = array.attrs.get("units")
    return _inert(f"{array.name} ({unit})" if unit else array.name)


def _counts(result: "xr.Dataset") -> Iterator[list[Any]]:
    keys = [*results.swept(result), "run"]
    species = result["species"].values.tolist()
    counts = result["counts"].transpose(*keys, "time", "species").to_numpy()
    shares = np.zeros((*counts.shape[:-1], 0))
    headings = [_heading(result[key]) for key in [*keys, "time"]]
    headings += [
        f"{name} (molecules)" if name in headings else name for name in map(_inert, species)
    ]
    if "region_counts" in result:
        names = [name for name in result["region"].values.tolist() if name != WHOLE_DOMAIN]
        shares = (
            result["region_counts"].sel(region=names).to_numpy().reshape(*shares.shape[:-1], -1)
        )
        headings += [_inert(f"{name} in {region}") for region in names for name in species]
    yield headings
    times, values = result["time"].values.tolist(), [result[key].values.tolist() for key in keys]
    for index in np.ndindex(counts.shape[:-2]):
        point = [axis[n] for axis, n in zip(values, index)]
        for time, row, more in zip(times, counts[index].tolist(), shares[index].tolist()):
            yield [*point, time, *map(_cell, row + more)]


def _cell(count: float) -> float | str:
    """Blank for a time that a run did not reach. The mean field's counts are not whole."""
    return "" if math.isnan(count) else int(count) if count % 1 == 0 else count


def _columns(result: "xr.Dataset") -> Iterator[list[Any]]:
    """Of a refinement study or the pair solver, which have one dimension."""
    if len(result.dims) != 1:
        raise ModelError("this result holds no counts to export")
    arrays = [result[name] for name in [*result.dims, *result.data_vars]]
    yield [*map(_heading, arrays)]
    for row in zip(*(np.broadcast_to(array, arrays[0].shape).tolist() for array in arrays)):
        yield [_inert(cell) if isinstance(cell, str) else cell for cell in row]


def _series(result: "xr.Dataset", output: Path) -> None:
    from crdme.files.frames import Frames

    frames, folder = Frames(result), output.with_name(f"{output.stem}_frames")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {folder}: {error.strerror}") from None
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    fixed = {f"open fraction {name}": share for name, share in frames.fractions().items()}
    for number, time in enumerate(result["record_time"].values.tolist()):
        fields = {str(name): frames.mean(name, number) for name in result["species"].values}
        _write(_image(frames.edges, fields | fixed), path := folder / f"{number:05}.vti")
        SubElement(collection, "DataSet", timestep=repr(time), file=f"{folder.name}/{path.name}")
    _write(root, output)


def _write(root: Element, path: Path) -> None:
    with replacing(path) as scratch:
        ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _image(edges: list[Array], fields: dict[str, Array]) -> Element:
    """VTK's XML image format, which meshio does not write. A cell is a voxel."""
    root = Element("VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    axes = [(f"0 {len(e) - 1}", str(e[0]), str(e[1] - e[0])) for e in edges] + [("0 0", "0", "1")]
    extent, origin, spacing = map(" ".join, zip(*axes[:3]))
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    cells = SubElement(SubElement(image, "Piece", Extent=extent), "CellData")
    for name, field in fields.items():
        raw = field.astype("<f4").tobytes(order="F")
        packed = zlib.compress(raw, 1)
        header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
        array = SubElement(cells, "DataArray", type="Float32", Name=name, format="binary")
        array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    return root
