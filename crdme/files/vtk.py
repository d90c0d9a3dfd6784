"""Recorded frames as a time series in VTK's XML formats, which meshio does not write."""

import base64
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.files.frames import Frames
from crdme.readers.access import replacing
from lattice.shapes.solids import Array

_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64"}


def write_series(result: xr.Dataset, output: Path) -> None:
    """Each time has an image of molecules per voxel, and a surface for each membrane with its
    species' molecules per area."""
    frames, folder = Frames(result), output.with_name(f"{output.stem}_frames")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {folder}: {error.strerror}") from None
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    names = [n for n in result["species"].values.tolist() if not frames.species[n].get("constant")]
    fixed = {f"open fraction {name}": share for name, share in frames.fractions().items()}
    surfaces = [_Surface(frames, name) for name in frames.membranes]
    for number, time in enumerate(result["record_time"].values.tolist()):
        fields = {name: frames.mean(name, number) for name in names}
        parts = [("volume", ".vti", _image(frames.edges, fields | fixed))]
        parts += [(s.name, f"-{n}.vtp", s.holding(fields)) for n, s in enumerate(surfaces, 1)]
        for part, (name, ending, contents) in enumerate(parts):
            _write(contents, path := folder / f"{number:05}{ending}")
            entry = {"timestep": repr(time), "file": f"{folder.name}/{path.name}"}
            entry |= {"part": str(part), "name": name} if surfaces else {}
            SubElement(collection, "DataSet", entry)
    _write(root, output)


def _write(root: Element, path: Path) -> None:
    with replacing(path) as scratch:
        ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _file(kind: str) -> Element:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    return root


def _add(parent: Element, name: str, values: NDArray, kind: str = "<f4") -> Element:
    raw = values.astype(kind).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    array = SubElement(parent, "DataArray", type=_TYPES[kind], Name=name, format="binary")
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    return array


def _image(edges: list[Array], fields: dict[str, Array]) -> Element:
    """A cell is a voxel."""
    root = _file("ImageData")
    axes = [(f"0 {len(e) - 1}", str(e[0]), str(e[1] - e[0])) for e in edges] + [("0 0", "0", "1")]
    extent, origin, spacing = map(" ".join, zip(*axes[:3]))
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    cells = SubElement(SubElement(image, "Piece", Extent=extent), "CellData")
    for name, field in fields.items():
        _add(cells, name, field.T)
    return root


class _Surface:
    """A membrane's triangles, or in 2D its segments, encoded once for all the frames."""

    def __init__(self, frames: Frames, name: str) -> None:
        facets, self.voxels = frames.facets(name)
        self.name, self.areas = name, frames.areas(name).flat[self.voxels]
        self.species = [own for own in frames.species if frames.membrane_of(own) == name]
        count, _, dim = facets.shape
        points, corners = np.unique(facets.reshape(-1, dim), return_inverse=True, axis=0)
        self.points, self.cells = Element("Points"), Element("Polys" if dim == 3 else "Lines")
        self.sizes = {"NumberOfPoints": str(len(points)), f"NumberOf{self.cells.tag}": str(count)}
        array = _add(self.points, "Points", np.pad(points, ((0, 0), (0, 3 - dim))), "<f8")
        array.set("NumberOfComponents", "3")
        _add(self.cells, "connectivity", corners, "<i8")
        _add(self.cells, "offsets", dim * np.arange(1, count + 1), "<i8")

    def holding(self, fields: dict[str, Array]) -> Element:
        root = _file("PolyData")
        piece = SubElement(SubElement(root, "PolyData"), "Piece", self.sizes)
        piece.extend([self.points, self.cells])
        data = SubElement(piece, "CellData")
        for name in filter(fields.__contains__, self.species):
            _add(data, name, fields[name].flat[self.voxels] / self.areas)
        return root
