"""This module writes recorded frames as a time series in VTK's XML formats, for ParaView.

The library meshio does not write these formats. A frame records where the molecules are at one
time. An observable is a named sum of species. A bath is a species held at a constant concentration.
A place is the region or the membrane where a species lives. A voxel's open fraction is the share
of its volume that lies in the domain or in a region.

`frames.is_held(name)` is false for a bath, and for an observable that includes one.
`frames.terms(name)` is keyed by the places where a name's species live. `frames.share` is the share
of such a place in each voxel that an observable's region holds, or 1 if there is no such region. A
place's `membrane` is None in the volume.
"""

import base64
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.analysis.observing import names
from crdme.analysis.observing.frames import Frames, Place
from crdme.errors import ModelError
from crdme.readers.access import replacing
from lattice.shapes.solids import Array

_VTK_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64"}


def write_series(result: xr.Dataset, output: Path) -> None:
    """Write a .pvd file that lists the frames, and the frames in a folder beside it.

    Each time has an image of the molecules per voxel of every species and observable, and a surface
    for each membrane with their molecules per area. Baths are left out, as the frames lack them.
    So are all observables, if some species have been selected out of the result. The values are
    means over the runs. The image also has the open fractions.
    """
    frames, folder = Frames(result), output.with_name(f"{output.stem}_frames")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {folder}: {error.strerror}") from None
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    observables = names.observable_names(result) if names.holds_all_species(result) else []
    written = [
        name for name in [*names.species_names(result), *observables] if frames.is_held(name)
    ]
    geometry = {f"open fraction {name}": share for name, share in frames.fractions.items()}
    surfaces = [_Surface(frames, membrane) for membrane in frames.membranes]
    for number, time in enumerate(result["record_time"].values.tolist()):
        by_place = {  # the mean molecules per voxel, of each name in each place where it lives
            (name, place): frames.mean_in(name, place, [number]) * frames.share(name, place)
            for name in written
            for place in frames.terms(name)
        }
        totals: dict[str, Array] = {}
        for (name, _), counts in by_place.items():
            totals[name] = totals[name] + counts if name in totals else counts
        # The files of this time, each as (its name in ParaView, the end of its path, its XML).
        parts = [("volume", ".vti", _image_file(frames.edges, totals | geometry))]
        for n, surface in enumerate(surfaces, 1):
            parts.append((surface.membrane, f"-{n}.vtp", surface.file_with(by_place)))
        for part, (name, ending, contents) in enumerate(parts):
            _write(contents, path := folder / f"{number:05}{ending}")
            entry = {"timestep": repr(time), "file": f"{folder.name}/{path.name}"}
            if surfaces:
                entry |= {"part": str(part), "name": name}
            SubElement(collection, "DataSet", entry)
    _write(root, output)


def _write(root: Element, path: Path) -> None:
    """Write an XML tree to a file, which replaces any earlier one only once it is whole."""
    with replacing(path) as scratch:
        ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _root_element(kind: str) -> Element:
    """Return the root of a VTK file of this kind, whose arrays are compressed."""
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    return root


def _add_array(parent: Element, name: str, values: NDArray, dtype: str = "<f4") -> Element:
    """Add an array to an element as one compressed block, and return the array's element."""
    raw = values.astype(dtype).tobytes()
    packed = zlib.compress(raw, 1)  # the fastest level, since there may be many frames
    # The number of blocks, the size of a block and of the last one, and the compressed size.
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    array = SubElement(parent, "DataArray", type=_VTK_TYPES[dtype], Name=name, format="binary")
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    return array


def _image_file(edges: list[Array], fields: dict[str, Array]) -> Element:
    """Return the XML of a VTK image whose cells are the voxels.

    `edges` holds the voxels' evenly spaced edges along each of two or three axes. Each of `fields`
    has a value for every voxel, indexed [x][y][z]. An image with two axes has no extent along z.
    """
    root = _root_element("ImageData")
    # VTK takes three things for each axis: the range of its indices, its origin and its spacing.
    axes = [(f"0 {len(e) - 1}", str(e[0]), str(e[1] - e[0])) for e in edges]
    if len(axes) == 2:
        axes.append(("0 0", "0", "1"))
    extent, origin, spacing = map(" ".join, zip(*axes))
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    cells = SubElement(SubElement(image, "Piece", Extent=extent), "CellData")
    for name, field in fields.items():
        _add_array(cells, name, field.T)  # VTK wants x to vary fastest
    return root


class _Surface:
    """This holds a membrane's facets, encoded once for all the frames.

    A facet is a triangle, or in 2D a segment, within one voxel. For each facet, `voxels` has that
    voxel's flat index, and `areas` has the membrane's whole area in that voxel.
    """

    def __init__(self, frames: Frames, membrane: str) -> None:
        facets, self.voxels = frames.facets(membrane)
        self.membrane, self.areas = membrane, frames.areas(membrane).flat[self.voxels]
        count, _, dim = facets.shape  # (facet, corner, axis); a facet has `dim` corners
        points, corners = np.unique(facets.reshape(-1, dim), return_inverse=True, axis=0)
        self.points, self.cells = Element("Points"), Element("Polys" if dim == 3 else "Lines")
        self.sizes = {"NumberOfPoints": str(len(points)), f"NumberOf{self.cells.tag}": str(count)}
        array = _add_array(self.points, "Points", np.pad(points, ((0, 0), (0, 3 - dim))), "<f8")
        array.set("NumberOfComponents", "3")
        _add_array(self.cells, "connectivity", corners, "<i8")
        _add_array(self.cells, "offsets", dim * np.arange(1, count + 1), "<i8")

    def file_with(self, counts: dict[tuple[str, Place], Array]) -> Element:
        """Return the XML of the surface, with the molecules per area of all that lives on it.

        `counts` holds molecules per voxel, by (species or observable, place). Those of other places
        are skipped.
        """
        root = _root_element("PolyData")
        piece = SubElement(SubElement(root, "PolyData"), "Piece", self.sizes)
        piece.extend([self.points, self.cells])
        data = SubElement(piece, "CellData")
        for (name, place), per_voxel in counts.items():
            if place.membrane == self.membrane:
                _add_array(data, name, per_voxel.flat[self.voxels] / self.areas)
        return root
