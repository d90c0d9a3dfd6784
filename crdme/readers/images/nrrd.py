"""Reads NRRD files, as Fiji, 3D Slicer and ITK write them, through pynrrd.

The header gives each axis of the array a "kind", from which its role here follows: space, frame
(time), colour or channel. `choice.chosen(path, key, count)` returns the index of the "frame" or
"channel" that the user chose among `count`, and refuses a missing or impossible choice. A `Picture`
is indexed (sample, x, y[, z]), where a sample is one component of a pixel, such as its red.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crdme.errors import ModelError
from crdme.readers.access import import_extra
from crdme.readers.images.picture import Choice, Picture, PixelSize, check_size, colour_picture

Header = Mapping[str, Any]  # pynrrd's fields by name; each has a type of its own

_SPATIAL_KINDS = ("domain", "space", "none", "???")  # the last two say nothing
_COLOUR_KINDS = ("rgb-color", "rgba-color", "3-color", "4-color")
_NO_UNIT = ("", "pixel", "pixels", "px", "???")
_MOST_SHEAR = 1e-3  # the cosine between two axes; headers round their directions


def read(path: str, choice: Choice) -> Picture:
    """Return a file's image or volume, with its spacings.

    The file's first spatial axis is x. Its origin and orientation are not used. If the spacings may
    be in another unit than the model's, the picture's `size_doubt` holds a warning of that.
    """
    nrrd = import_extra("nrrd", "geometry")
    with open(path, "rb") as file:
        header = nrrd.read_header(file)
        if "data file" in header or "datafile" in header:
            raise ModelError(
                f"{path} is only a header, with its pixels in another file. Save both as one "
                ".nrrd file"
            )
        check_size(path, [int(side) for side in header["sizes"]])
        pixels = nrrd.read_data(header, file)

    roles = _axis_roles(header, pixels.ndim)
    size = _pixel_size(path, header, [n for n, role in enumerate(roles) if role == "space"])
    for key in "frame", "channel":
        if key in roles:
            axis = roles.index(key)
            pixels = pixels.take(choice.chosen(path, key, pixels.shape[axis]), axis)
            del roles[axis]
        # The file has no such axis, so this call only refuses an index above 0.
        elif key == "frame" or "colour" not in roles:  # a channel may also pick one colour, below
            choice.chosen(path, key, 1)
    if "frame" in roles or "channel" in roles:  # the file had a second axis of that role
        raise ModelError(f"{path} has more axes than space, time and channel; save one volume")
    if "colour" in roles:
        picture = colour_picture(path, np.moveaxis(pixels, roles.index("colour"), 0), choice, size)
    else:
        picture = Picture(path, pixels[None], stored_size=size)

    # A header that names its "space" comes from medical software. A size with a unit is text.
    if size and "space" in header and not isinstance(size[0], str):
        doubt = (
            f"{path} gives its spacings with no unit, so they are taken in the model's. 3D Slicer "
            "and ITK mean millimetres; give pixel_size to be sure"
        )
        return replace(picture, size_doubt=doubt)
    return picture


def _directions(header: Header) -> list[np.ndarray | None]:
    """Return the step from one pixel to the next along each axis; None where it is not spatial.

    The list is empty if the header gives no directions at all.
    """
    rows = header.get("space directions", ())
    return [None if row is None or np.isnan(row).any() else np.array(row) for row in rows]


def _axis_roles(header: Header, count: int) -> list[str]:
    """Return "space", "frame", "colour" or "channel" for each of the array's `count` axes.

    An axis of a spatial kind is a channel if the header gives other axes a direction, but not this
    one.
    """
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
    directions, roles = _directions(header), []
    for axis, kind in enumerate(kinds):
        if kind == "time":
            roles.append("frame")
        elif kind in _COLOUR_KINDS:
            roles.append("colour")
        elif kind in _SPATIAL_KINDS and not (directions and directions[axis] is None):
            roles.append("space")
        else:
            roles.append("channel")
    return roles


def _pixel_size(path: str, header: Header, axes: list[int]) -> PixelSize | None:
    """Return the spacings along the array's spatial `axes`, or None if the file has no scale.

    Each is text with its unit, or a bare number if the header has no units. A file has no scale if
    it gives no spacings, if one is not finite and positive, or if a unit is one of `_NO_UNIT`. Axes
    that are not at right angles are refused.
    """
    if directions := _directions(header):
        steps = np.array([directions[axis] for axis in axes])
        sizes = np.linalg.norm(steps, axis=1)
        overlaps = np.triu(abs(steps @ steps.T), 1)  # the dot product of each two different steps
        if (overlaps > _MOST_SHEAR * np.outer(sizes, sizes)).any():
            raise ModelError(f"{path} has axes that are not at right angles; resample it")
    elif "spacings" in header:
        sizes = abs(np.array(header["spacings"])[axes])
    else:
        return None
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return None

    # "space units" are by axis of space, so each step takes that of the axis nearest to it.
    if directions and "space units" in header:
        units = [header["space units"][abs(step).argmax()] for step in steps]
    elif "units" in header:
        units = [header["units"][axis] for axis in axes]
    else:
        return tuple(float(size) for size in sizes)
    if any(unit.lower() in _NO_UNIT for unit in units):
        return None
    return tuple(f"{size:.15g} {unit}" for size, unit in zip(sizes, units))
