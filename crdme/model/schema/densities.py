"""Reads the density of an uneven start, which is a function, an array or an image.

A start is a group of molecules that is put in, and its density is the relative chance of each
position. The word "boltzmann" stands for exp(−U), with U the species' potential in kT.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, shown, unknown
from crdme.model.schema.functions import CoordinateFunction, UserFunction, name_of
from crdme.readers import images
from lattice.shapes.solids import Array

BOLTZMANN = "boltzmann"
# The keys of a table that names an image. A frame is a time point.
_IMAGE_KEYS = ("file", "channel", "frame")

Density = str | CoordinateFunction | NDArray | Mapping[str, Any] | None
"""A checked density: "boltzmann", a function, an array, a table that names an image, or none."""


@dataclass(frozen=True, eq=False)
class Raster:
    """Turns an array into a function of points, by stretching it over the box from low to high.

    Each entry is the function's value throughout one of the equal boxes that divide that box.
    """

    values: NDArray  # indexed [x][y][z]
    low: Array
    high: Array

    def __call__(self, points: Array) -> Array:
        """Return the values at points (n, dim). A point outside takes that of the nearest box."""
        shape = np.array(self.values.shape)
        index = np.clip((points - self.low) / (self.high - self.low) * shape, 0, shape - 1)
        return self.values[tuple(index.astype(np.int64).T)].astype(float)


def checked_density(value: object, dim: int | None) -> Density:
    """Check a density, and return it as a model keeps it.

    That is "boltzmann", a function, a read-only array, a table that names an image, or None for an
    even start. A bare path becomes such a table, and the image is read in order to check its
    values. `dim` is the number of the domain's axes, or None if it is not known yet.
    """
    if value is None or callable(value) or (isinstance(value, str) and value == BOLTZMANN):
        return value
    if isinstance(value, str) and not Path(value).suffix:  # a misspelt word, and not a file's name
        raise ModelError(f'must be "{BOLTZMANN}", an array or an image file, not {shown(value)}')
    if isinstance(value, str | Path):
        value = {"file": value}
    if isinstance(value, dict):
        for key in value.keys() - _IMAGE_KEYS:
            raise ModelError(unknown("key", key, _IMAGE_KEYS))
        if not isinstance(value.get("file"), str | Path):
            raise ModelError("needs the key 'file', the path of an image")
        for key in value.keys() & {"channel", "frame"}:
            if type(value[key]) is bool or not isinstance(value[key], Integral) or value[key] < 0:
                raise ModelError(f"{key}: must be a whole number from 0, not {shown(value[key])}")
        indices = {key: int(index) for key, index in value.items() if key != "file"}
        value = indices | {"file": str(value["file"])}
    else:
        try:
            value = np.array(value)
        except ValueError:
            raise ModelError("the array's rows must all have the same length") from None
        value.flags.writeable = False
    values = _values(value)
    # The kinds are booleans, signed and unsigned integers, and floats.
    if values.dtype.kind not in "biuf" or values.ndim not in ((dim,) if dim else (2, 3)):
        raise ModelError("must hold numbers, with one axis per axis of the domain")
    if not np.isfinite(values).all() or (values < 0).any():
        raise ModelError("must be finite, and nowhere negative")
    if not values.any():
        raise ModelError("is zero everywhere, so the molecules have nowhere to go")
    return value


def density_of(
    value: Density, key: str, low: Array, high: Array
) -> str | Callable[[Array], Array] | None:
    """Turn a checked density into a function of points, unless it is None or "boltzmann".

    An array or an image is stretched over the box low..high. A user's function is wrapped so that a
    negative or non-finite value is refused, in a message that calls it `key`.
    """
    if value is None or isinstance(value, str):
        return value
    if callable(value):
        return UserFunction(value, key, signed=False)
    return Raster(_values(value), low, high)


def density_summary(value: Density) -> object:
    """Return what stands for a density in the JSON that identifies a model.

    A word stays as it is, and a function is known by its name. An array or an image gives its shape
    and a checksum of its values, to which an image adds its table, with no folder in the file's
    name.
    """
    if value is None or isinstance(value, str):
        return value
    if callable(value):
        return name_of(value)
    values = np.ascontiguousarray(_values(value), "<f8")
    named = value | {"file": Path(value["file"]).name} if isinstance(value, dict) else {}
    return named | {"shape": list(values.shape), "sha256": hashlib.sha256(values.data).hexdigest()}


def _values(value: NDArray | Mapping[str, Any]) -> NDArray:
    """Return the array of a density that is an array, or a table that names an image."""
    if not isinstance(value, Mapping):
        return value
    choice = images.Choice(value.get("channel"), value.get("frame"))
    return images.read(value["file"], choice).brightness()
