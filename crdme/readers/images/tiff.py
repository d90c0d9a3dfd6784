"""Reads TIFF and BigTIFF files: plain, ImageJ's, OME's and tifffile's own.

Axes are named by tifffile's letters: X, Y and Z; T for time; C for channels; S for the samples
of one pixel, such as its colours; and Q or I for an axis that the file does not name.

A page is one 2D image in the file. A series is the pages that form one array, and its `keyframe` is
the page whose tags describe them all. A hyperstack is a series that may have channels and frames
(time points). `choice.chosen(path, key, count)` returns the index of the "channel" or "frame" that
the user chose among `count`, and refuses a missing or impossible choice. A doubt is the text of a
warning that is given only if what it concerns is used. `choice.channel` and `choice.frame` are
None if the user chose none, and `choice.by_colour` says that the user's labels are colours.
`import_extra` imports an optional package, or refuses with advice on how to install it.
"""

import math
import re
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.readers.access import import_extra
from crdme.readers.images.picture import Choice, Picture, check_size

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_WHITE_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6  # values of the photometric tag
_JPEG = 7  # of the compression tag
_PREMULTIPLIED_ALPHA, _PLAIN_ALPHA = 1, 2  # of the extra samples tag
# The usual resolutions of screens and printers, which programs write when they know no scale.
_DOTS_PER_INCH = (72, 75, 90, 96, 100, 120, 144, 150, 192, 200, 240, 300, 400, 600, 1200)
_NO_UNIT = (None, "", "pixel", "pixels", "px", "inch", "inches", "reference frame")
_UNNAMED_AXES = "QI"
_SIGNED_OFFSET = 32768  # ImageJ adds this to signed 16-bit values, and stores them unsigned
_MOST_ASPECT = 30  # of a believable voxel; confocal ones are up to ten times as tall as wide


def read(path: str, choice: Choice) -> Picture:
    """Return the chosen channel and frame of a file, with the size of its pixels if it has one.

    In the result, `white` is the highest level, `negative` says that level 0 is shown as white, and
    `display_only` that the palette only colours measured values. `unsigned_offset` has been taken
    off the stored values to make them signed.
    """
    with import_extra("tifffile", "geometry").TiffFile(path) as tiff:
        page = _main_pages(tiff)[0].keyframe
        colours = page.photometric
        # Other colour spaces are refused, but for JPEG's YCbCr, which its decoder turns into RGB.
        if colours > _PALETTE and (colours, page.compression) != (_YCBCR, _JPEG):
            raise ModelError(f"{path} has {colours.name} colours; save it as RGB or grey")
        try:
            pixels, axes = _read_hyperstack(path, tiff)
        except (ValueError, NotImplementedError, ImportError):
            import_extra("imagecodecs", "geometry")  # names the cause, if it is a missing codec
            raise

        doubts = []
        # A "shaped" file is an array that tifffile wrote, perhaps with no names for its axes.
        unsaid = axes == "SYX" and tiff.is_shaped and "axes" not in tiff.shaped_metadata[0]
        if unsaid and not choice.by_colour and choice.channel is None:
            axes = "QYX"  # tifffile stores three or four slices just as it does planes of colours
            if colours == _RGB:
                doubts.append(
                    f"{path} does not say if its planes are slices or colours; they are taken as "
                    'slices. Save it with photometric="minisblack", or give colours as labels, or '
                    "a channel"
                )
        pixels, opacity = _select(path, pixels, axes, page, choice)
        offset = _SIGNED_OFFSET if _is_shifted(tiff, pixels) else 0
        if offset:
            pixels = (pixels.astype(np.int32) - offset).astype(np.int16)

        dim = pixels.ndim - 1
        sizes, size_doubt = _pixel_size(path, tiff, page)
        orientation = page.tags.valueof("Orientation", 1)
        if orientation > 4:  # 5 to 8 swap rows and columns
            sizes[:2] = sizes[1::-1]
        palette = page.colormap if colours == _PALETTE and not offset else None
        if palette is not None and palette.max() > 255:  # 16-bit levels, as the standard has them
            palette = palette >> 8
        return Picture(
            path,
            _upright(pixels, orientation),
            white=1 if pixels.dtype.kind == "f" else 2**page.bitspersample - 1,
            opacity=None if opacity is None else _upright(opacity[None], orientation)[0],
            palette=palette,
            display_only=tiff.is_imagej or tiff.is_ome,
            negative=colours == _WHITE_IS_ZERO,
            stored_size=tuple(sizes[:dim]) if len(sizes) >= dim else None,
            size_doubt=size_doubt if dim == 3 else None,
            doubts=tuple(doubts),
            unsigned_offset=offset,
        )


def _main_pages(tiff: "TiffFile") -> list["TiffPage"]:
    """Return all pages but thumbnails, pyramids' lesser levels and printers' masks."""
    pages = [page.aspage() for page in tiff.pages]
    return [page for page in pages if not (page.is_reduced or page.is_mask)] or pages


def _read_hyperstack(path: str, tiff: "TiffFile") -> tuple[NDArray, str]:
    """Return every pixel of the file, and the letters of the axes.

    Pages that no metadata describes are stacked. A file that is cut short, or that holds several
    images, is refused.
    """
    pages = _main_pages(tiff)
    offsets = {page.offset for page in pages}
    series = [one for one in tiff.series if one.keyframe.offset in offsets] or tiff.series
    first, first_page = series[0], pages[0]
    planes = first.size // first.keyframe.size
    if len(series) == 1 and planes >= len(pages):  # one series accounts for every page
        if any(page is None for page in first):
            raise ModelError(f"{path} lacks some of the planes that it declares")
        declared = (tiff.imagej_metadata or {}).get("images", 1)  # ImageJ's count of 2D planes
        if declared > first.size // (first_page.imagelength * first_page.imagewidth):
            raise ModelError(
                f"{path} declares {declared} planes, but has {planes}; it is cut short"
            )
        check_size(path, [n for n, axis in zip(first.shape, first.axes) if axis != "S"])
        try:
            return first.asarray(), first.axes
        except (ValueError, NotImplementedError):  # the pages may differ in their compression
            return np.stack([page.asarray() for page in first]).reshape(first.shape), first.axes
    # The pages are stacked as they are, unless metadata parts them into images or they differ.
    if (
        tiff.is_ome
        or any(one.size != one.keyframe.size and set(one.axes) & set("ZTC") for one in series)
        or any(not _alike(page, first_page) for page in pages)
    ):
        shapes = ", ".join(" × ".join(map(str, one.shape)) for one in series[:5])
        raise ModelError(
            f"{path} holds {max(len(series), 2)} separate images ({shapes}); save one alone"
        )
    check_size(path, (len(pages), first_page.imagelength, first_page.imagewidth))
    return np.stack([page.asarray() for page in pages]), "I" + first_page.axes


def _alike(page: "TiffPage", other: "TiffPage") -> bool:
    """Return whether two pages have the same shape and colours, so that they can be stacked."""
    if (page.shape, page.axes, page.photometric) != (other.shape, other.axes, other.photometric):
        return False
    return page.photometric != _PALETTE or np.array_equal(page.colormap, other.colormap)


def _is_shifted(tiff: "TiffFile", pixels: NDArray) -> bool:
    """Return whether ImageJ's calibration says that these unsigned values are signed ones."""
    imagej = tiff.imagej_metadata or {}
    # "cf" numbers the calibration function, and function 0 is the straight line c0 + c1 x.
    line = imagej.get("cf"), imagej.get("c0"), imagej.get("c1")
    return pixels.dtype.kind == "u" and pixels.itemsize == 2 and line == (0, -_SIGNED_OFFSET, 1)


def _select(
    path: str, pixels: NDArray, axes: str, page: "TiffPage", choice: Choice
) -> tuple[NDArray, NDArray | None]:
    """Return the chosen channel and frame over (sample, x, y[, z]), and its opacity, if any.

    `pixels` is the file's whole array, with the letters `axes`. The opacity is over (x, y[, z]).
    """
    if not {"X", "Y"} <= set(axes):
        raise ModelError(f"{path} has the axes {axes}; an image needs X and Y")
    # Axes of length 1 are dropped, but for X, Y and the depth of a plain stack of one slice.
    kept = [
        (axis, length)
        for axis, length in zip(axes, pixels.shape)
        if length > 1 or axis in "XY" or (len(axes) == 3 and axis in "ZQI")
    ]
    pixels = pixels.reshape([length for _, length in kept])
    letters = ["Q" if axis in _UNNAMED_AXES else axis for axis, _ in kept]
    # The samples after a pixel's grey or colours, and the positions of any opacities among them.
    extras = page.extrasamples if "S" in letters else ()
    alphas = [n for n, kind in enumerate(extras) if kind in (_PREMULTIPLIED_ALPHA, _PLAIN_ALPHA)]
    colour_samples = 3 if page.photometric in (_RGB, _YCBCR) else 1
    if "S" in letters and colour_samples == 1 and not alphas and "C" not in letters:
        letters[letters.index("S")] = "C"  # several grey samples to a pixel are channels

    # With no axis of channels, a channel picks one of the colours. An unnamed axis is depth, unless
    # the user chose a frame and no axis is time.
    channel_axis = "C" if "C" in letters or "S" not in letters else "S"
    frame_axis = "T"
    if letters.count("Q") == 1 and "T" not in letters and choice.frame is not None:
        frame_axis = "Q"
    for key, letter in ("channel", channel_axis), ("frame", frame_axis):
        if letter not in letters:
            choice.chosen(path, key, 1)
        elif letter != "S":  # a colour is picked below, once the opacity has been taken out
            index = letters.index(letter)
            pixels = pixels.take(choice.chosen(path, key, pixels.shape[index]), index)
            del letters[index]

    if "S" not in letters:
        pixels, letters = pixels[None], ["S", *letters]
    if [axis for axis in letters if axis not in "SXY"] not in ([], ["Z"], ["Q"]):
        raise ModelError(
            f"{path} has the axes {axes}, and it is not clear which is depth. Save it as an "
            "ImageJ or OME hyperstack, with the axes T, Z, C, Y and X"
        )
    pixels = pixels.transpose([letters.index(axis) for axis in "SXYZQ" if axis in letters])
    opacity = pixels[colour_samples + alphas[0]] if alphas else None
    pixels = pixels[:colour_samples]
    if channel_axis == "S" and choice.channel is not None:
        pixels = pixels[[choice.chosen(path, "channel", len(pixels))]]
    premultiplied = alphas and extras[alphas[0]] == _PREMULTIPLIED_ALPHA
    if opacity is not None and premultiplied and pixels.dtype.kind == "u":
        # The levels were stored multiplied by the opacity, so divide that out again.
        white = 2**page.bitspersample - 1
        levels = np.rint(pixels * (white / np.maximum(opacity, 1)))
        pixels = np.minimum(levels, white).astype(pixels.dtype)
    return pixels, opacity


def _upright(pixels: NDArray, orientation: int) -> NDArray:
    """Turn pixels over (sample, x, y[, z]) as the orientation tag, from 1 to 8, tells a viewer."""
    pixels = pixels.swapaxes(1, 2) if orientation > 4 else pixels
    # Tags 2 and 6 then mirror x (axis 1), 4 and 8 mirror y (axis 2), and 3 and 7 mirror both.
    mirrored = {2: (1,), 3: (1, 2), 0: (2,)}.get(orientation % 4, ())
    return np.flip(pixels, mirrored)


def _pixel_size(path: str, tiff: "TiffFile", page: "TiffPage") -> tuple[list[str], str | None]:
    """Return a pixel's lengths along x, y and z, as far as the file says, and a doubt about z.

    Each length is a text with its unit, such as "0.1 um". The doubt is None unless z was assumed.
    """
    if tiff.is_ome:
        image = import_extra("tifffile", "geometry").xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
        return _lengths(sizes, [pixels.get(f"PhysicalSize{a}Unit", "um") for a in "XYZ"]), None

    imagej = tiff.imagej_metadata or {}
    # The unit tag's other values, none and inch, are never a microscope's scale.
    unit = imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    resolutions = [page.tags.valueof(f"{axis}Resolution") for axis in "XY"]
    # A resolution is pixels per unit, as (numerator, denominator), so a size is its inverse.
    sizes = [ratio[1] / ratio[0] if ratio and ratio[0] else None for ratio in resolutions]
    if not sizes[0] or _is_print_resolution(sizes[0], unit):
        return [], None
    units = [unit, imagej.get("yunit", unit), imagej.get("zunit", unit)]
    if "spacing" in imagej:
        return _lengths([*sizes, imagej["spacing"]], units), None
    # ImageJ leaves out a spacing of 1, which is also what a stack has that was never calibrated.
    # It is believed if z has a unit of its own, or if it gives a voxel of plausible proportions.
    if imagej and ("zunit" in imagej or abs(math.log(sizes[0])) < math.log(_MOST_ASPECT)):
        doubt = (
            f"{path} gives no spacing between its slices, so it is taken as "
            f"1 {_unescaped(str(units[2]))}, as ImageJ does; give pixel_size to be sure"
        )
        return _lengths([*sizes, 1.0], units), doubt
    return _lengths(sizes, units), None


def _is_print_resolution(size: float, unit: str | None) -> bool:
    """Return whether a pixel of this size is a dot of a screen or a printer, and so no scale.

    It is if it comes within one dot per cm of a usual resolution. Only sizes in cm or mm can be.
    """
    per_cm = {"cm": 1, "mm": 10}.get(str(unit))  # the units in a centimetre
    usual = np.array([2.54, *_DOTS_PER_INCH]) / 2.54  # dots per cm, of which 1 is a default
    return per_cm is not None and bool((abs(per_cm / size - usual) < 1).any())


def _lengths(sizes: list[float | None], units: list[str | None]) -> list[str]:
    """Return sizes with their units, up to the first that is missing or is not a length."""
    lengths = []
    for size, unit in zip(sizes, units):
        if not size or unit in _NO_UNIT:
            break
        lengths.append(f"{abs(size)!r} {_unescaped(str(unit))}")
    return lengths


def _unescaped(text: str) -> str:
    r"""Return ImageJ's text with escapes such as \u00B5 replaced by their characters."""
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), text)
