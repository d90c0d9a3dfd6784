"""What an image shows, whatever its format and mode."""

import math
import numbers
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, shown
from lattice.shapes.solids import Array

MAX_PIXELS = 150_000_000

Label = int | str  # a pixel's number, or its colour as "#rrggbb"
Mask = NDArray[np.bool_]


class Choice(NamedTuple):
    """The part of a file to read."""

    channel: int | None = None
    frame: int | None = None
    by_colour: bool = False  # settles whether three planes are colours or slices

    def chosen(self, path: str, key: str, count: int) -> int:
        """Of the "channel" or the "frame", among the `count` that the file has."""
        chosen = getattr(self, key)
        what = {"channel": "channels", "frame": "time points"}[key]
        if chosen is None and count > 1:
            raise ModelError(f"{path} has {count} {what}; choose one with {key} = 0 to {count - 1}")
        if chosen and chosen >= count:
            has = f"{count} {what}, numbered from 0" if count > 1 else f"no axis of {what}"
            raise ModelError(f"{path} has no {key} {chosen}: it has {has}")
        return chosen or 0


def label(value: Any) -> Label:
    if isinstance(value, str) and re.fullmatch("#[0-9a-fA-F]{6}", value):
        return value.lower()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or abs(int(value)) >= 2**63
    ):
        raise ModelError(
            f'a label is a whole number or a colour like "#ff0000", not {shown(value)}'
        )
    return int(value)


def check_size(path: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise ModelError(f"{path} has {math.prod(shape):,} pixels; the limit is {MAX_PIXELS:,}")


def _packed(levels: NDArray, white: int) -> NDArray[np.int32]:
    """Red, green and blue along the first axis, as 0xRRGGBB."""
    red, green, blue = (np.rint(level * (255 / white)).astype(np.int32) for level in levels)
    return red << 16 | green << 8 | blue


@dataclass(frozen=True, eq=False)
class Picture:
    path: str
    samples: NDArray  # (sample, x, y[, z]): grey levels or palette indices, or red, green and blue
    white: int = 255  # the largest level
    opacity: NDArray | None = None  # from 0 to `white`
    palette: NDArray | None = None  # (3, index), from 0 to 255
    display_only: bool = False  # the palette is a look-up table for measured values
    negative: bool = False  # level 0 is shown as white
    pixel_size: tuple[str, ...] | None = None  # per axis, with its unit

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape[1:]

    @cached_property
    def coloured(self) -> bool:
        """Whether the pixels' numbers are their colours."""
        return bool(((self.samples != self.samples[0]) & self._visible).any())

    @cached_property
    def _visible(self) -> Any:
        return np.True_ if self.opacity is None else self.opacity > 0

    @cached_property
    def numbers(self) -> NDArray:
        """Grey levels, palette indices or 0xRRGGBB; 0 where a pixel is transparent."""
        if self.samples.dtype.kind == "f" and not (np.floor(self.samples) == self.samples).all():
            raise ModelError(f"{self.path} is not a label image: its values must be whole numbers")
        found = _packed(self.samples, self.white) if self.coloured else self.samples[0]
        return found if self.opacity is None else found * self._visible

    def _levels(self) -> tuple[NDArray, int]:
        """Red, green and blue as they are shown, and the level of white."""
        if self.palette is not None:
            return self.palette[:, self.samples[0].astype(np.intp)], 255
        levels = self.white - self.samples.astype(float) if self.negative else self.samples
        return np.broadcast_to(levels, (3, *self.shape)), self.white

    def _colours(self) -> NDArray[np.int32]:
        return np.where(self._visible, _packed(*self._levels()), -1)

    def brightness(self) -> Array:
        """A pixel's value, or the mean of its red, green and blue; times its opacity."""
        painted = self.palette is not None and not self.display_only
        values = (self._levels()[0] if painted else self.samples).mean(axis=0, dtype=float)
        return values if self.opacity is None else values * (self.opacity / self.white)

    def mask(self, wanted: tuple[Label, ...] | None) -> Mask:
        mask = self._foreground() if wanted is None else np.zeros(self.shape, bool)
        colours = self._colours() if any(isinstance(one, str) for one in wanted or ()) else None
        for one in wanted or ():
            chosen = colours == int(one[1:], 16) if isinstance(one, str) else self.numbers == one
            if not np.any(chosen):
                by_colour = colours is not None and isinstance(one, str)
                present = np.unique(colours if by_colour else self.numbers)[:20].tolist()  # type: ignore[arg-type]
                if by_colour or self.coloured:
                    present = [f"#{colour:06x}" for colour in present if colour >= 0]
                raise ModelError(f"no pixel has the label {one}; the image has {present}")
            mask |= chosen
        if not mask.any():
            raise ModelError("no pixel of the image is chosen")
        return mask

    def _foreground(self) -> Mask:
        """All but the background, which is what is transparent, or else black, or else 0."""
        plain = self.numbers != 0
        if not self._visible.all():
            if (colours := self._colours()).max() > 0 and (colours == 0).any():
                self._warn("both transparent and black pixels. The black ones are taken as inside")
            return self._visible
        if self.palette is not None and not self.display_only and self.palette[:, 0].any():
            lit = self._colours() != 0
            if not lit.all() and lit.any():
                if not plain.all():
                    self._warn("black pixels that are not index 0. They are taken as outside")
                return lit
        return plain

    def _warn(self, text: str) -> None:
        warnings.warn(f"{self.path} has {text}; give labels to be sure", stacklevel=1)
