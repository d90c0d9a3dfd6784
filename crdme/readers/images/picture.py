"""Describes what an image shows, whatever its format, and picks pixels by their labels.

A sample is one component of a pixel, such as its red, and a level is a sample's value. A palette
gives the colour of each value of a one-sample image. A label is a pixel's number or colour, by
which the user picks it. A doubt is the text of a warning that is given only if what it concerns is
used.
"""

import math
import numbers
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, shown
from lattice.shapes.solids import Array

MAX_PIXELS = 150_000_000  # a mask and its distance map then take about 2 GB
_MOST_LISTED = 20  # labels in a message

Label = int | str  # a pixel's number, or its colour as "#rrggbb"
Mask = NDArray[np.bool_]
PixelSize = tuple[str | float, ...]  # per axis: a length with its unit, or a bare number


class Choice(NamedTuple):
    """Names the part of a file to read."""

    channel: int | None = None  # counted from 0
    frame: int | None = None  # a time point, counted from 0
    by_colour: bool = False  # the labels are colours, so a doubtful axis is taken to hold colours

    def chosen(self, path: str, key: str, count: int) -> int:
        """Return the index of the "channel" or the "frame", of which the file has `count`.

        Raises a ModelError if the index is too large, or if there are several and none is named.
        """
        chosen = getattr(self, key)
        what = {"channel": "channels", "frame": "time points"}[key]
        if chosen is None and count > 1:
            raise ModelError(f"{path} has {count} {what}; choose one with {key} = 0 to {count - 1}")
        if chosen and chosen >= count:
            has = f"{count} {what}, numbered from 0" if count > 1 else f"no axis of {what}"
            raise ModelError(f"{path} has no {key} {chosen}: it has {has}")
        return chosen or 0


def label(value: object) -> Label:
    """Return a user's label as an int or a lower-case colour, or raise a ModelError."""
    if isinstance(value, str) and re.fullmatch("#[0-9a-fA-F]{6}", value):
        return value.lower()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or abs(int(value)) >= 2**63  # numpy compares it as a 64-bit integer
    ):
        raise ModelError(
            f'a label is a whole number or a colour like "#ff0000", not {shown(value)}'
        )
    return int(value)


def check_size(path: str, shape: Sequence[int]) -> None:
    """Raise a ModelError if an image of this shape has too many pixels to be loaded."""
    if math.prod(shape) > MAX_PIXELS:
        raise ModelError(f"{path} has {math.prod(shape):,} pixels; the limit is {MAX_PIXELS:,}")


def colour_picture(
    path: str, planes: NDArray, choice: Choice, stored_size: PixelSize | None = None
) -> "Picture":
    """Return the picture of bare RGB or RGBA planes, indexed (sample, x, y[, z]).

    No header says which level is white, so it is 1 or else 255 if no level passes that, and
    otherwise 65535. Floats up to 1 are scaled to 255, so that colours can be told by whole numbers.
    If `choice` names a channel, only that plane is kept. `stored_size` is the file's pixel size.
    """
    largest = planes.max(initial=0)
    if planes.dtype.kind == "f" and largest <= 1:
        planes, largest = np.rint(planes * 255).astype(np.uint8), 255
    white = next((level for level in (1, 255) if largest <= level), 65535)
    opacity = planes[3] if len(planes) == 4 else None
    samples = planes[:3]
    if choice.channel is not None:
        samples, opacity = planes[[choice.chosen(path, "channel", len(planes))]], None
    return Picture(path, samples, white, opacity, stored_size=stored_size)


def _packed(levels: NDArray, white: int) -> NDArray[np.int32]:
    """Return red, green and blue, which run along the first axis, as numbers 0xRRGGBB.

    The level `white` becomes 0xFF.
    """
    red, green, blue = (np.rint(level * (255 / white)).astype(np.int32) for level in levels)
    return red << 16 | green << 8 | blue


@dataclass(frozen=True, eq=False)
class Picture:
    """Holds the pixels of a 2D or 3D image, and what its file says of their meaning."""

    path: str
    samples: NDArray  # (sample, x, y[, z]): grey levels or palette indices, or red, green and blue
    white: int = 255  # the largest level
    opacity: NDArray | None = None  # (x, y[, z]), from 0 to `white`
    palette: NDArray | None = None  # (3, index), from 0 to 255
    display_only: bool = False  # the palette is a look-up table for measured values
    negative: bool = False  # level 0 is shown as white
    stored_size: PixelSize | None = None  # of a pixel, if the file gives it for every axis
    size_doubt: str | None = None  # a warning to give if `stored_size` is used
    doubts: tuple[str, ...] = ()  # warnings to give if the pixels are used
    unsigned_offset: int = 0  # what a program that takes signed values as unsigned adds to them

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along x, y and, in a volume, z."""
        return self.samples.shape[1:]

    @property
    def pixel_size(self) -> PixelSize | None:
        """The size of a pixel along each axis, if the file gives it. A doubtful one warns."""
        if self.stored_size and self.size_doubt:
            warnings.warn(self.size_doubt, stacklevel=1)
        return self.stored_size

    @cached_property
    def coloured(self) -> bool:
        """Whether some visible pixel is not grey, so that a pixel's number is its colour."""
        return bool(((self.samples != self.samples[0]) & self._visible).any())

    @cached_property
    def _visible(self) -> Mask:
        """Where the pixels are not wholly transparent; one value if that is everywhere."""
        return np.array(True) if self.opacity is None else self.opacity > 0

    @cached_property
    def numbers(self) -> NDArray:
        """Each pixel's grey level, palette index or 0xRRGGBB; 0 where it is transparent."""
        if self.samples.dtype.kind == "f" and not (np.floor(self.samples) == self.samples).all():
            raise ModelError(f"{self.path} is not a label image: its values must be whole numbers")
        found = _packed(self.samples, self.white) if self.coloured else self.samples[0]
        return found if self.opacity is None else found * self._visible

    def _levels(self) -> tuple[NDArray, int]:
        """Return red, green and blue as a viewer shows them, and the level of white."""
        if self.palette is not None:
            return self.palette[:, self.samples[0].astype(np.intp)], 255
        levels = self.white - self.samples.astype(float) if self.negative else self.samples
        return np.broadcast_to(levels, (3, *self.shape)), self.white

    def _colours(self) -> NDArray[np.int32]:
        """Return each pixel's colour as 0xRRGGBB, or -1 where it is transparent."""
        return np.where(self._visible, _packed(*self._levels()), -1)

    def brightness(self) -> Array:
        """Return each pixel's value, or the mean of its red, green and blue, times its opacity.

        The result is indexed (x, y[, z]). It is on the scale of the file's own levels, or from 0 to
        255 for a palette's colours, which count unless the palette is only for display. The opacity
        is taken from 0 to 1. Grey levels are not inverted for `negative`.
        """
        self._give_doubts()
        painted = self.palette is not None and not self.display_only
        values = (self._levels()[0] if painted else self.samples).mean(axis=0, dtype=float)
        return values if self.opacity is None else values * (self.opacity / self.white)

    def mask(self, labels: tuple[Label, ...] | None) -> Mask:
        """Return which pixels have one of the labels or, with None, are not background.

        Raises a ModelError if some label has no pixel, or no pixel is chosen.
        """
        self._give_doubts()
        mask = self._foreground() if labels is None else np.zeros(self.shape, bool)
        for wanted in labels or ():
            mask |= self._pixels_of(wanted)
        if not mask.any():
            raise ModelError("no pixel of the image is chosen")
        return mask

    def _pixels_of(self, wanted: Label) -> Mask:
        """Return which pixels have a label, or raise a ModelError that lists the labels."""
        if isinstance(wanted, str):
            values = self._colours()
            chosen = values == int(wanted[1:], 16)
        else:
            values = self.numbers
            chosen = values == wanted
            # The label may be the unsigned reading of a signed value: 200 for the byte −56. Only
            # a label from half the offset upwards is past the signed range, and so can mean that.
            if not chosen.any() and 2 * wanted >= self.unsigned_offset > 0:
                chosen = values == wanted - self.unsigned_offset
        if not chosen.any():
            present = _listed(values, as_colours=self.coloured or isinstance(wanted, str))
            raise ModelError(f"no pixel has the label {wanted}; the image has {present}")
        return chosen

    def _foreground(self) -> Mask:
        """Return which pixels are not background, and warn where that is a doubtful guess.

        The background is the transparent pixels, if there are any. If not, and a palette paints
        index 0 in some colour but other pixels black, it is the black ones. Otherwise it is the
        pixels of value 0.
        """
        nonzero = self.numbers != 0
        if not self._visible.all():
            if (colours := self._colours()).max() > 0 and (colours == 0).any():
                self._warn("both transparent and black pixels. The black ones are taken as inside")
            return self._visible
        if self.palette is not None and not self.display_only and self.palette[:, 0].any():
            lit = self._colours() != 0
            if not lit.all() and lit.any():
                if not nonzero.all():
                    self._warn("black pixels that are not index 0. They are taken as outside")
                return lit
        least, most = self.numbers.min(), self.numbers.max()
        if least < most and nonzero.all():
            present = _listed(self.numbers, self.coloured)
            self._warn(f"the labels {present} and no background of 0, so every pixel is inside")
        elif least < 0 < most:
            present = _listed(self.numbers, self.coloured)
            self._warn(f"the labels {present}. Only 0 is taken as background")
        return nonzero

    def _warn(self, text: str) -> None:
        """Warn that the background was guessed. `text` says what the image has that casts doubt."""
        warnings.warn(f"{self.path} has {text}; give labels to be sure", stacklevel=1)

    def _give_doubts(self) -> None:
        """Give the warnings that the reader left."""
        for doubt in self.doubts:
            warnings.warn(doubt, stacklevel=1)


def _listed(values: NDArray, as_colours: bool) -> list[Label]:
    """Return the first few distinct values, for a message. A colour of -1 is transparent."""
    present = [int(value) for value in np.unique(values)[:_MOST_LISTED]]
    return [f"#{colour:06x}" for colour in present if colour >= 0] if as_colours else [*present]
