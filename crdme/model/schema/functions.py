"""Wraps a user's function of the coordinates as a checked function of points.

A model's description is the JSON by which results and checkpoints identify it. A box is given by
its corners, `low` and `high`.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crdme.errors import ModelError
from lattice.shapes.solids import Array

CoordinateFunction = Callable[..., Any]
"""A user's function of x, y[, z]. It takes arrays, or else single numbers."""

_RELEASED_POINTS = 1024  # sampled for `checksum`. Stored results hold that, so this is fixed
_FINGERPRINT_POINTS = 2**18  # 64 along each axis of a cube, which is about a mesh's resolution


def name_of(function: CoordinateFunction) -> str:
    """Return the name by which a model's description knows a function."""
    return getattr(function, "__qualname__", type(function).__name__)


@dataclass(frozen=True)
class UserFunction:
    """Evaluates `function(x, y[, z])` at an array of points, and checks what it returns."""

    function: CoordinateFunction
    key: str  # where it stands in the model, for messages
    vector: bool = False  # whether it returns one component per axis
    signed: bool = True  # whether it may be negative

    def __call__(self, points: Array) -> Array:
        """Return the values at points (n, dim): an array (n,), or (n, dim) for a vector."""
        values = self._values(np.asarray(points, float))
        wrong = ~np.isfinite(values)
        if not self.signed:
            wrong |= values < 0
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            place = ", ".join(f"{x:.4g}" for x in points[at[0]])
            raise ModelError(
                f"{self.key}: the function gives {values[at]:g} at ({place}). It must be finite"
                f"{'' if self.signed else ' and not negative'} throughout the box around the domain"
            )
        return values

    def checksum(self, low: Array, high: Array) -> str:
        """Return the short checksum that a model's description holds.

        It covers the function's values, to six digits, at a fixed set of points in a box.
        """
        values = self._values(spread_points(low, high, _RELEASED_POINTS))
        return hashlib.sha256(" ".join(f"{v:.6g}" for v in values.flat).encode()).hexdigest()[:16]

    def fingerprint(self, low: Array, high: Array) -> str:
        """Return a checksum of the values throughout a box, which sees even a local change.

        Values are rounded to a millionth of their own size, or of the typical size if that is
        larger. So the last bits, which differ between machines, do not count.
        """
        values = self._values(spread_points(low, high, _FINGERPRINT_POINTS))
        finite = np.isfinite(values)
        sizes = abs(values[finite & (values != 0)])
        scale = float(f"{np.median(sizes):.3g}") if len(sizes) else 1.0
        # arcsinh is linear below the typical size `scale`, and logarithmic above it.
        rounded = np.rint(np.arcsinh(np.where(finite, values, 0) / scale) * 1e6).astype("<i8")
        digest = hashlib.sha256(repr(scale).encode() + rounded.tobytes() + finite.tobytes())
        return digest.hexdigest()[:16]

    def _values(self, points: Array) -> Array:
        """Return the function's values at points (n, dim), without checking that they are finite.

        It is called with one array per axis or, if that fails, point by point. It is given copies,
        which it may change. A single number that it returns stands for all the points.
        """
        shape = points.shape if self.vector else points.shape[:1]
        if not len(points):
            return np.zeros(shape)
        with np.errstate(all="ignore"):
            try:
                try:
                    values = self.function(*points.T.copy())
                except (TypeError, ValueError):  # written for numbers, with math or if
                    values = np.array([self.function(*point) for point in points.tolist()]).T
            except Exception as error:
                raise ModelError(
                    f"{self.key}: the function must take one array per axis; it raised {error!r}"
                ) from error
        try:
            components = [
                np.broadcast_to(np.asarray(component, float), len(points))
                for component in (values if self.vector else [values])
            ]
            return np.stack(components, axis=1).reshape(shape)
        except (TypeError, ValueError):
            each = f"{points.shape[1]} components, each with " if self.vector else ""
            raise ModelError(
                f"{self.key}: the function must return {each}one number per point"
            ) from None


def spread_points(low: Array, high: Array, count: int) -> Array:
    """Return `count` fixed points, over (point, axis), that fill a box evenly.

    Along the three axes, point n lies at the fractional parts of n√2, n√3 and n√5 of the sides.
    """
    strides = np.sqrt([2, 3, 5])[: len(low)]
    fractions = np.arange(1, count + 1)[:, None] * strides % 1
    return low + (high - low) * fractions
