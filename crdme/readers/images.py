"""Label images. In a file the axes are (page, row, column); here they are (x, y, z)."""

import math
import numbers
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, shown
from crdme.readers.access import MAX_GEOMETRY_BYTES, extra, reading, stamp

MAX_PIXELS = 150_000_000


@dataclass(frozen=True, eq=False)
class Labels:
    labels: NDArray
    pixel_size: tuple[str, ...] | None = None  # per axis, with its unit

    def mask(self, wanted: tuple[int, ...] | None) -> NDArray[np.bool_]:
        if missing := [value for value in wanted or () if not (self.labels == value).any()]:
            present = np.unique(self.labels)[:20].tolist()
            raise ModelError(f"no pixel has the label {missing[0]}; the image has {present}")
        mask = self.labels != 0 if wanted is None else np.isin(self.labels, wanted)
        if not mask.any():
            raise ModelError("no pixel of the image is chosen")
        return mask


def label(value: Any) -> int:
    """A whole number, or a colour written "#rrggbb"."""
    if isinstance(value, str) and re.fullmatch("#[0-9a-fA-F]{6}", value):
        return int(value[1:], 16)
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or abs(int(value)) >= 2**63
    ):
        raise ModelError(
            f'a label is a whole number or a colour like "#ff0000", not {shown(value)}'
        )
    return int(value)


def read(file: str) -> Labels:
    return _read(*stamp(file, MAX_GEOMETRY_BYTES))


@lru_cache(maxsize=4)
def _read(path: str, *version: int) -> Labels:
    suffix = Path(path).suffix.lower()
    readers = {".tif": _tiff, ".tiff": _tiff, ".png": _png, ".npy": _npy}
    if suffix not in readers:
        raise ModelError(f"{path}: an image must be a .tif, .tiff, .png or .npy file")
    with reading(path, "an image"):
        pixels, sizes = readers[suffix](path)
    if pixels.ndim not in (2, 3) or not pixels.size:
        raise ModelError(f"{path} has the shape {pixels.shape}; an image needs 2 or 3 axes")
    if pixels.dtype.kind not in "biuf" or (pixels.dtype.kind == "f" and (pixels % 1 != 0).any()):
        raise ModelError(f"{path} is not a label image: its values must be whole numbers")
    sizes = sizes[: pixels.ndim]
    return Labels(pixels.T, tuple(sizes) if len(sizes) == pixels.ndim else None)


def _check_size(path: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise ModelError(f"{path} has {math.prod(shape):,} pixels; the limit is {MAX_PIXELS:,}")


def _from_colours(pixels: NDArray) -> NDArray:
    """Grey levels if there is no colour, else 0xRRGGBB. Transparent pixels are 0."""
    channels = np.moveaxis(pixels, -1, 0).astype(np.int64)
    opaque = channels[-1] > 0 if len(channels) in (2, 4) else True
    if len(channels) < 3 or (channels[:3] == channels[0]).all():
        return channels[0] * opaque
    return (channels[0] << 16 | channels[1] << 8 | channels[2]) * opaque


def _npy(path: str) -> tuple[NDArray, list[str]]:
    pixels = np.load(path, mmap_mode="r", allow_pickle=False)
    _check_size(path, pixels.shape)
    return np.array(pixels), []


def _png(path: str) -> tuple[NDArray, list[str]]:
    with extra("PIL.Image", "geometry").open(path) as image:
        _check_size(path, image.size)
        pixels = np.asarray(image)  # a palette image gives its indices
    return _from_colours(pixels) if pixels.ndim == 3 else pixels, []


def _tiff(path: str) -> tuple[NDArray, list[str]]:
    tifffile = extra("tifffile", "geometry")
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        _check_size(path, series.shape)
        pixels, axes = series.asarray(), series.axes
        if len(tiff.series) > 1 and pixels.ndim == 2:  # a stack that was written page by page
            _check_size(path, (len(tiff.pages), *series.shape))
            pixels = np.stack([page.asarray() for page in tiff.pages])
        sizes = _tiff_pixel_size(tifffile, tiff)
        if "S" in axes and axes[-1] == "S":
            pixels = _from_colours(pixels)
        elif not tiff.is_shaped and any(n > 1 for a, n in zip(axes, series.shape) if a in "CTS"):
            raise ModelError(f"{path} has channels or time points (axes {axes}); save one alone")
    return pixels.squeeze() if pixels.ndim > 3 else pixels, sizes


def _tiff_pixel_size(tifffile: Any, tiff: Any) -> list[str]:
    """Along x, y and z, as far as the file says. Inches are a printer's default, not a scale."""
    if tiff.is_ome:
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        keys = [key for axis in "XYZ" if (key := f"PhysicalSize{axis}") in pixels]
        return [f"{pixels[key]} {pixels.get(key + 'Unit', 'um')}" for key in keys]
    tags, imagej = tiff.pages[0].tags, tiff.imagej_metadata or {}
    unit = imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(tags.valueof("ResolutionUnit"))
    resolutions = [tags.valueof(f"{axis}Resolution") for axis in "XY"]
    if unit in (None, "pixel", "pixels", "inch") or not all(r and r[0] for r in resolutions):
        return []
    sizes = [length / pixels for pixels, length in resolutions]
    sizes += [imagej.get("spacing", 1.0)] if imagej else []  # ImageJ leaves out a spacing of 1
    units = [unit, imagej.get("yunit", unit), imagej.get("zunit", unit)]
    return [f"{size!r} {_unescaped(name)}" for size, name in zip(sizes, units)]


def _unescaped(text: str) -> str:
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), text)
