"""Reads label images and densities from TIFF, PNG, NRRD, MRC and numpy files.

In a file the axes are (page, row, column). In a `Picture` they are (x, y, z). Its `samples` are
over (sample, x, y[, z]), with one sample to a pixel for grey levels or palette indices, and three
for colours. Its `shape` leaves out that first axis, and `stored_size` is the size of a pixel if the
file gives one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from crdme.errors import ModelError
from crdme.readers.access import MAX_GEOMETRY_BYTES, file_signature, reading
from crdme.readers.images import mrc, npy, nrrd, png, tiff
from crdme.readers.images.picture import Choice, Label, Picture, label
from lattice.shapes.solids import Array

__all__ = ["Choice", "Label", "Picture", "grey", "label", "read"]

_WHOLE_FILE = Choice()
_READERS: dict[str, Callable[[str, Choice], Picture]] = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf2", ".tf8"], tiff.read),
    **dict.fromkeys([".mrc", ".rec", ".map"], mrc.read),
    **dict.fromkeys([".nrrd", ".nhdr"], nrrd.read),
    ".png": png.read,
    ".npy": npy.read,
}
_ZARR_METADATA = (".zarray", ".zgroup", ".zattrs", "zarr.json")


def read(file: str, choice: Choice = _WHOLE_FILE) -> Picture:
    """Return the picture in a file, or the channel and frame of it that `choice` names.

    The format is told by the file's suffix. Whatever is wrong with the file is a ModelError.
    """
    _refuse_zarr(Path(file))
    # The signature is the file's path, its time of last change and its size.
    return _read(*file_signature(file, MAX_GEOMETRY_BYTES), choice)


def grey(file: str) -> Array:
    """Return the brightness of each pixel, indexed (x, y[, z])."""
    return read(file).brightness()


def _refuse_zarr(path: Path) -> None:
    """Raise a ModelError if the path is a Zarr store, a group within one, or its metadata."""
    named = ".zarr" in map(str.lower, path.suffixes) or path.name in _ZARR_METADATA
    if named or (path.is_dir() and any((path / name).exists() for name in _ZARR_METADATA)):
        raise ModelError(
            f"{path} is a Zarr store, which crdme does not read. Export its labels, at full "
            "resolution, as an OME-TIFF or NRRD file"
        )


@lru_cache(maxsize=4)
def _read(path: str, modified: int, size: int, choice: Choice) -> Picture:
    """Read and check a file, of `size` bytes. `modified` serves only to tell the cache of a change.

    A picture's `doubts` are warnings that are given once its pixels are used. Messages give its
    shape in the file's order of axes.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _READERS:
        raise ModelError(f"{path}: an image must be a .tif, .btf, .png, .nrrd, .mrc or .npy file")
    if not size:
        raise ModelError(f"{path} is empty")
    with reading(path, "an image"):
        picture = _READERS[suffix](path, choice)
    if len(picture.shape) not in (2, 3) or not picture.samples.size:
        raise ModelError(f"{path} has the shape {picture.shape[::-1]}; an image needs 2 or 3 axes")
    if picture.samples.dtype.kind not in "biuf":  # booleans, integers of either kind, and floats
        raise ModelError(f"{path} is not an image: its values must be real numbers")
    if _may_be_colours(picture):
        doubt = (
            f"{path} has the shape {picture.shape[::-1]}, and is taken as a volume "
            f"{picture.shape[0]} pixels wide. If it is a flat RGB picture, save it as a PNG file"
        )
        if suffix == ".npy":
            doubt += ', or give colours such as "#ff0000" as labels, or a channel'
        return replace(picture, doubts=(*picture.doubts, doubt))
    return picture


def _may_be_colours(picture: Picture) -> bool:
    """Return whether a volume may really be a flat RGB or RGBA picture.

    It may if it has one value per pixel, is 3 or 4 pixels wide and longer on its other two axes,
    and its file gives no pixel size.
    """
    width, *others = picture.shape
    grey_volume = len(others) == 2 and len(picture.samples) == 1
    return grey_volume and width in (3, 4) and min(others) > 4 and picture.stored_size is None
