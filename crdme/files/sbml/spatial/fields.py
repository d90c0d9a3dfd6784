"""This module reads SBML's arrays and sampled fields, and makes formulas functions of position.

A sampled field is an image that fills the geometry's box. A `Tree` is a formula: a float, a name,
or a tuple of a MathML operator and its operands.
"""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from crdme.errors import ModelError
from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.axes import Axes
from crdme.model.schema.densities import Raster
from lattice.shapes.solids import Array

MAX_SAMPLES = 100_000_000  # 800 MB as floats
_MAX_INFLATED_BYTES = 1_000_000_000  # a small file can inflate to any size
_TYPES = {"uint8": "u1", "uint16": "u2", "uint32": "u4", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}

Field = Callable[[Array], Array]  # of points (n, dim)


def read_array(element: Element, count: int | None = None) -> Array:
    """Return an element's numbers, of which there must be `count` if that is given.

    A deflated array is a list of bytes. Inflated, they hold the numbers as text or in binary. Some
    tools deflate without saying so, which the length and zlib's first byte, 0x78, give away. Binary
    numbers are known by their length, and so are read only if `count` is given.
    """
    what = f"{element.tag} {element.get('id')!r}"
    # The numbers are the element's text, or else in one of these attributes.
    stored = (element.get(key) for key in ("samples", "arrayData", "pointIndex", "components"))
    text = element.text.strip() or next(filter(None, stored), "")
    if (values := _parsed(text.encode())) is None:
        raise ModelError(f"{what} holds something other than finite numbers")
    compression = element.get("compression", "uncompressed").lower()
    if compression not in ("uncompressed", "deflated", "compressed"):
        raise ModelError(f"{what} has the compression {compression!r}, which is not read")
    unlabelled = count not in (None, len(values)) and values[:1].tolist() == [0x78]
    if compression != "uncompressed" or unlabelled:
        # Some tools write the bytes as signed, which the cast to uint8 wraps around.
        data = _inflated(values.astype(np.int64).astype(np.uint8).tobytes(), what)
        values = _parsed(data)
        if values is None or count not in (None, len(values)):
            values = _binary(data, element, count, values)
    if values is None or count not in (None, len(values)):
        found = "no readable" if values is None else f"{len(values):,}"
        needed = f", and needs {count:,}" if count else ""
        raise ModelError(f"{what} has {found} values{needed}")
    if not np.isfinite(values).all():  # binary floats can be NaN or infinite
        raise ModelError(f"{what} holds something other than finite numbers")
    return values


def _parsed(data: bytes) -> Array | None:
    """Return the numbers in a text, or None if it holds anything but finite numbers."""
    data = data.rstrip(b"\0").translate(bytes.maketrans(b";,", b"  "))
    pieces, start = [np.zeros(0)], 0
    while start < len(data):  # in parts of about 4 MB that end at a space, to spare memory
        end = data.find(b" ", start + 2**22) + 1 or len(data)
        try:
            pieces.append(np.array([float(word) for word in data[start:end].split()]))
        except ValueError:
            return None
        start = end
    values = np.concatenate(pieces)
    return values if np.isfinite(values).all() else None


def _inflated(data: bytes, what: str) -> bytes:
    """Return the bytes that zlib, gzip or raw deflate data stand for, up to a limit."""
    for window in zlib.MAX_WBITS + 32, -zlib.MAX_WBITS:  # with a header, and with none
        stream = zlib.decompressobj(window)
        try:
            inflated = stream.decompress(data, _MAX_INFLATED_BYTES)
        except zlib.error:
            continue
        if stream.unconsumed_tail:
            raise ModelError(
                f"{what} inflates to more than the limit of {_MAX_INFLATED_BYTES:,} bytes"
            )
        if stream.eof:
            return inflated
    raise ModelError(f"{what} is marked as deflated, but its data are damaged")


def _binary(
    data: bytes, element: Element, count: int | None, otherwise: Array | None
) -> Array | None:
    """Return `count` binary values of the element's type, or `otherwise` if the length is wrong."""
    if count == len(data):  # one byte each, whatever type the element claims
        return np.frombuffer(data, np.uint8).astype(float)
    dtype = np.dtype("<" + _TYPES.get(element.get("dataType"), "f8"))
    return (
        np.frombuffer(data, dtype).astype(float)
        if len(data) == dtype.itemsize * (count or 0)
        else otherwise
    )


def sample_counts(element: Element) -> list[float]:
    """Return a sampled field's numbers of samples along x, y and z. A missing or zero one is 1."""
    return [element.number(f"numSamples{n}", 1) or 1 for n in (1, 2, 3)]


def read_samples(element: Element, axes: Axes) -> Array:
    """Return a sampled field's values, indexed [x][y][z]. In the file, x runs fastest.

    The result has the model's `axes.dim` axes. The file's geometry has `axes.file_dim`, which
    differs only if that is 1: a line becomes a strip that is one sample wide.
    """
    sides = sample_counts(element)
    what = f"sampledField {element.get('id')!r}"
    if min(sides) < 1 or any(side % 1 for side in sides) or math.prod(sides) > MAX_SAMPLES:
        raise ModelError(f"{what} must have between 1 and {MAX_SAMPLES:,} samples")
    if max(sides[axes.file_dim :], default=1) > 1:
        raise ModelError(f"{what} has more axes than the geometry")
    shape = [int(side) for side in sides[: axes.dim]]
    return read_array(element, math.prod(shape)).reshape(shape[::-1]).T


def is_linear(element: Element) -> bool:
    """Tell whether a sampled field asks for linear interpolation."""
    return element.get("interpolationType").lower() == "linear"


def field_of(values: Array, axes: Axes, linear: bool) -> Field:
    """Return samples that fill the box as a function of position.

    It is interpolated if `linear`, and otherwise constant on each pixel.
    """
    return (Interpolated if linear else Raster)(values, axes.low, axes.high)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """This field is linear between samples, of which the first and last lie on the box's faces."""

    values: Array  # indexed [x][y][z]
    low: Array  # the box's corners
    high: Array

    def __call__(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        index = (points - self.low) / (self.high - self.low) * (np.array(self.values.shape) - 1)
        return map_coordinates(self.values, index.T, order=1, mode="nearest")


@dataclass(frozen=True)
class Coordinate:
    """This field is one coordinate of the position."""

    axis: int

    def __call__(self, points: Array) -> Array:
        return points[:, self.axis]


@dataclass(frozen=True)
class Function:
    """This is `factor` times a formula, as a function of x, y and perhaps z.

    Where the formula has no value it is `otherwise`, and it is never below `least`. Its size is
    limited to 1e100.
    """

    tree: Tree
    fields: Mapping[str, Field] = field(compare=False)  # by the names in the tree
    factor: float = 1.0
    otherwise: float = math.nan
    least: float = -math.inf

    def __call__(self, *coordinates: Array) -> Array:
        points = np.stack(coordinates, axis=-1).astype(float)
        values = {name: field_at(points) for name, field_at in self.fields.items()}
        result = formulas.evaluate(self.tree, values) * np.ones(len(points)) * self.factor
        result = np.where(np.isnan(result), self.otherwise, result)
        result = np.clip(result, -1e100, 1e100)  # so that it can be squared without overflow
        return np.maximum(result, self.least)


def function_of(tree: Tree, fields: Mapping[str, Field], **options: float) -> Function:
    """Return a formula as a `Function` that keeps only the fields that it uses."""
    return Function(tree, {name: fields[name] for name in formulas.variables(tree)}, **options)


@dataclass(frozen=True)
class Vector:
    """This function of position returns one array for each component, as a drift does."""

    components: tuple[Function, ...]

    def __call__(self, *coordinates: Array) -> list[Array]:
        return [component(*coordinates) for component in self.components]
