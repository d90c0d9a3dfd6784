"""Reads PNG files, in every colour type and bit depth.

A sample is one component of a pixel (its grey, palette index, red, green, blue or alpha), and a
level is a sample's value. `choice.chosen(path, key, count)` returns the index of the "frame" or
"channel" that the user chose among `count`, and refuses a missing or impossible choice.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.readers.access import import_extra
from crdme.readers.images.picture import Choice, Picture, check_size

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _PALETTE = 0, 3  # two of the format's colour types


def read(path: str, choice: Choice) -> Picture:
    """Return a file's picture, or one frame of an animated file.

    The picture's samples are over (sample, x, y), without alpha, and `white` is their largest
    possible level. Its opacity is over (x, y), from 0 to `white`, or None if the file gives none.
    If `choice.channel` is not None, only that sample is kept.
    """
    with open(path, "rb") as file:
        header = file.read(26)  # its last two bytes are the bits per sample and the colour type
    if not header.startswith(_SIGNATURE):
        raise ModelError(f"{path} is not a PNG file, whatever its name says")
    bits, colour_type = header[24:]
    # Image.open would apply Pillow's limit on pixels, which is lower than ours.
    with import_extra("PIL.PngImagePlugin", "geometry").PngImageFile(path) as image:
        check_size(path, image.size)
        image.seek(choice.chosen(path, "frame", image.n_frames))
        if bits == 16 and colour_type != _GREY and image.n_frames == 1:
            # Pillow keeps only the high byte of such colours, which would lose small labels.
            pixels = import_extra("imagecodecs", "geometry").png_decode(Path(path).read_bytes())
        else:
            pixels = np.asarray(image)
        transparent, colours = image.info.get("transparency"), image.getpalette()

    samples = np.atleast_3d(pixels).T  # over (sample, x, y)
    white = {"bool": 1, "uint8": 255}.get(samples.dtype.name, 65535)
    opacity = palette = None
    if len(samples) in (2, 4):  # grey or RGB, followed by alpha
        samples, opacity = samples[:-1], samples[-1]
    elif colour_type == _PALETTE:
        # Pad it with black to 256 colours of 3 levels, and arrange it over (red/green/blue, index).
        palette = np.array(colours + [0] * (768 - len(colours))).reshape(-1, 3).T
        opacity = _palette_opacity(samples[0], transparent)
    elif transparent is not None:  # one level, or one colour, stands for transparency
        key = np.reshape(transparent, (-1, 1, 1))
        if bits < 8:  # Pillow stretches such levels to reach `white`, but not always the key
            stretch = white // (2**bits - 1)
            key = key * stretch if key < 2**bits else np.minimum(key, white)
        opacity = (samples != key).any(axis=0) * white
    if choice.channel is not None:
        samples = samples[[choice.chosen(path, "channel", len(samples))]]
    return Picture(path, samples, white, opacity, palette)


def _palette_opacity(indices: NDArray, transparent: int | bytes | None) -> NDArray | None:
    """Return the opacity, from 0 to 255, of pixels with these palette indices, or None if opaque.

    `transparent` is the one index that is clear, or else the opacities of the palette's first
    entries.
    """
    if isinstance(transparent, int):
        transparent = b"\xff" * transparent + b"\0"
    if not transparent:
        return None
    return np.frombuffer(transparent.ljust(256, b"\xff"), np.uint8)[indices]
