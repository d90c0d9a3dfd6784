"""Defines the shapes that are given by a few numbers or by a function.

A shape is the user's description. It is resolved once its quantities are numbers in the model's
units. A solid is the geometric object that is built from a resolved shape, and from which a mesh of
voxels of width h is cut. A model's description is the JSON by which results identify it.

An `__init__` marked `signature_only` is there to be read, by people and type checkers. pydantic's
own does the work.
"""

from collections.abc import Sequence, Sized
from typing import Literal, Self

import numpy as np
from pydantic import (
    Field,
    StrictBool,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from crdme.errors import ModelError, unknown
from crdme.model.parsing.base import (
    Extent,
    FieldValue,
    Length,
    Part,
    Point,
    Quantities,
    Quantity,
    signature_only,
)
from crdme.model.schema.functions import CoordinateFunction, name_of
from lattice.shapes import solids

_BOUNDARIES = ("reflect", "periodic", "absorb")

Faces = tuple[tuple[str, str], ...]
"""The boundary of the low and of the high face, for each axis."""


def check_same_axes(**points: Sized | None) -> None:
    """Check that those of the points that are given have equally many coordinates."""
    if len({len(point) for point in points.values() if point is not None}) > 1:
        raise ModelError(f"{' and '.join(points)} must have the same number of axes")


def _check_axis_boundary(entry: object) -> None:
    """Check the boundary of one axis: a word for both its faces, or a pair (low, high) of words."""
    pair = entry if isinstance(entry, list | tuple) and len(entry) == 2 else [entry] * 2
    for word in pair:
        if not isinstance(word, str) or word not in _BOUNDARIES:
            raise ModelError(unknown("boundary", word, _BOUNDARIES))
    if (pair[0] == "periodic") != (pair[1] == "periodic"):
        raise ModelError("both faces of an axis must be periodic, or neither")


class ShapePart(Part):
    """Is the base of the shapes."""

    def _solid(self) -> solids.Shape:
        """Return the solid that the mesh is cut from. The shape must be resolved."""
        raise NotImplementedError


class Box(ShapePart):
    """Describe a box along the axes, or a rectangle in two dimensions.

    Parameters
    ----------
    size : list of quantities
        Its two or three side lengths.
    origin : list of quantities, optional
        Its lowest corner. By default that is 0 on every axis.
    boundary : str or list, default "reflect"
        "reflect", "periodic" or "absorb", if the box is the domain: one word, or one entry
        per axis, where an entry is a word or a pair of words for the low and the high face.
    well_mixed : bool, default False
        Whether the domain is a single voxel, whatever h is.
    shape : str, default "box"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If a side is not positive, or only one face of an axis is periodic.

    Examples
    --------
    >>> import crdme
    >>> crdme.Box([2, 1], boundary=["periodic", ("reflect", "absorb")]).boundary
    ('periodic', ('reflect', 'absorb'))
    """

    shape: Literal["box"] = "box"
    size: Extent
    origin: Point | None = None
    boundary: FieldValue = "reflect"
    well_mixed: StrictBool = False

    @signature_only
    def __init__(
        self,
        size: Quantities,
        *,
        origin: Quantities | None = None,
        boundary: str | Sequence[str | Sequence[str]] = "reflect",
        well_mixed: bool = False,
        shape: Literal["box"] = "box",
    ) -> None: ...

    @field_validator("boundary")
    @classmethod
    def _known_boundaries(cls, value: object, info: ValidationInfo) -> object:
        """Check the word for every face, and return lists as tuples."""
        if not isinstance(value, list | tuple):
            _check_axis_boundary(value)
            return value
        if "size" in info.data and len(value) != len(info.data["size"]):  # absent if it is invalid
            raise ModelError("must be one word, or one entry per axis")
        for entry in value:
            _check_axis_boundary(entry)
        return tuple(entry if isinstance(entry, str) else tuple(entry) for entry in value)

    @model_validator(mode="after")
    def _same_axes(self) -> Self:
        """Check that the size and the origin agree in dimension."""
        check_same_axes(size=self.size, origin=self.origin)
        return self

    @property
    def faces(self) -> Faces:
        """Return the boundary of every face."""
        axes = [self.boundary] * len(self.size) if isinstance(self.boundary, str) else self.boundary
        return tuple((entry, entry) if isinstance(entry, str) else entry for entry in axes)

    def _solid(self) -> solids.Shape:
        """Return the box as a solid."""
        low = np.array(self.origin or [0.0] * len(self.size))
        return solids.Box(low, low + self.size)


class Ball(ShapePart):
    """Describe a ball, or a disc if its centre has two coordinates.

    Parameters
    ----------
    radius : quantity
        A length.
    center : list of quantities, default (0, 0, 0)
        Its centre.
    shape : str, default "ball"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If the radius is not positive.

    Examples
    --------
    >>> import crdme
    >>> crdme.Ball("0.5 um", [0, 0]).center
    (0.0, 0.0)
    """

    shape: Literal["ball"] = "ball"
    radius: Length
    center: Point = Field((0, 0, 0), validate_default=True)

    @signature_only
    def __init__(
        self, radius: Quantity, center: Quantities = (0, 0, 0), *, shape: Literal["ball"] = "ball"
    ) -> None: ...

    def _solid(self) -> solids.Shape:
        """Return the ball as a solid."""
        return solids.Ball(np.array(self.center), self.radius)


class Cylinder(ShapePart):
    """Describe a cylinder with flat ends, or in two dimensions a rectangle at any angle.

    Parameters
    ----------
    start, end : list of quantities
        The centres of its two ends.
    radius : quantity
        A length. In two dimensions it is half the width.
    shape : str, default "cylinder"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If the ends coincide or differ in dimension, or the radius is not positive.

    Examples
    --------
    >>> import crdme
    >>> crdme.Cylinder([0, 0, 0], [4, 0, 0], 0.5).end
    (4.0, 0.0, 0.0)
    """

    shape: Literal["cylinder"] = "cylinder"
    start: Point
    end: Point
    radius: Length

    @signature_only
    def __init__(
        self,
        start: Quantities,
        end: Quantities,
        radius: Quantity,
        *,
        shape: Literal["cylinder"] = "cylinder",
    ) -> None: ...

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        """Check that the two ends are distinct points of one space."""
        check_same_axes(start=self.start, end=self.end)
        if self.start == self.end:
            raise ModelError("start and end must differ")
        return self

    def _solid(self) -> solids.Shape:
        """Return the cylinder as a solid."""
        return solids.Cylinder(np.array(self.start), np.array(self.end), self.radius)


class PrebuiltSolid:
    """Wraps a solid that a file reader has built, so that it can be a LevelSet's function.

    `name` must tell it from any other solid. `volume` is that of its part in the domain, if that
    is known exactly.
    """

    def __init__(self, name: str, solid: solids.Shape, volume: float | None = None) -> None:
        """Keep the name as `__qualname__`, by which a model's description names a function."""
        self.__qualname__, self.solid, self.volume = name, solid, volume

    def __call__(self, *axes: solids.Array) -> solids.Array:
        """Return a level set of the solid at these coordinates: negative inside."""
        low, high = self.solid.bounds()
        # Depth is the distance to the boundary, positive inside. Its sign is always right, but its
        # size may be cut off beyond `reach`, for which any small share of the solid's size will do.
        reach = float((high - low).max()) / 100
        return -self.solid.depth(np.stack(axes, axis=-1), reach)

    def __eq__(self, other: object) -> bool:
        """Compare by name."""
        return isinstance(other, PrebuiltSolid) and self.__qualname__ == other.__qualname__

    def __hash__(self) -> int:
        """Hash the name."""
        return hash(self.__qualname__)


class LevelSet(ShapePart):
    """Describe the part of a box in which a function is negative.

    Parameters
    ----------
    function : callable
        Takes arrays x, y[, z] in the model's length unit, and returns an array.
    size : list of quantities
        The side lengths of a box that holds the shape.
    origin : list of quantities, optional
        That box's lowest corner. By default it is 0 on every axis.
    shape : str, default "level_set"
        The shape's name in a model's description.

    Raises
    ------
    ModelError
        If `function` cannot be called, or a side is not positive.

    Examples
    --------
    >>> import crdme
    >>> ellipse = crdme.LevelSet(lambda x, y: x**2 / 4 + y**2 - 1, [4, 2], origin=[-2, -1])
    >>> ellipse.size
    (4.0, 2.0)
    """

    shape: Literal["level_set"] = "level_set"
    function: CoordinateFunction
    size: Extent
    origin: Point | None = None

    @signature_only
    def __init__(
        self,
        function: CoordinateFunction,
        size: Quantities,
        *,
        origin: Quantities | None = None,
        shape: Literal["level_set"] = "level_set",
    ) -> None: ...

    @field_serializer("function")
    def _function_by_name(self, function: CoordinateFunction) -> str:
        """Write the function as its name."""
        return name_of(function)

    def _solid(self) -> solids.Shape:
        """Return the level set as a solid, or the prebuilt solid that it stands for."""
        if isinstance(self.function, PrebuiltSolid):
            return self.function.solid
        low = np.array(self.origin or [0.0] * len(self.size))
        return solids.LevelSet(self.function, low, low + self.size)
