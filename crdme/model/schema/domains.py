"""Combines shapes into a domain or a region, and gives every shape's class in one place.

A shape is the user's description, as a class or as its table (a dict of its keys). It is resolved
once its quantities are numbers in the model's units. A solid is the geometric object that is built
from a resolved shape, and from which a mesh is cut. A combination holds its parts in `of`.

An `__init__` that is marked `signature_only` is never run. It only declares the arguments, which
pydantic validates as the class's fields.
"""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)

from crdme.errors import ModelError, shown
from crdme.model.parsing.base import (
    Part,
    Table,
    as_list,
    signature_only,
)
from crdme.model.schema.file_shapes import Image, Surface, picture_of
from crdme.model.schema.simple_shapes import Ball, Box, Cylinder, LevelSet, PrebuiltSolid, ShapePart
from lattice.shapes import solids

__all__ = [
    "Ball",
    "Box",
    "Cylinder",
    "Difference",
    "Image",
    "Intersection",
    "LevelSet",
    "PrebuiltSolid",
    "Shape",
    "ShapePart",
    "Surface",
    "Union",
    "dimension",
    "frame",
    "leaves",
    "solid",
]

# Limits on one combination, far above what is written by hand, so that a runaway one is refused.
MAX_NESTING = 32
MAX_SHAPES = 10_000


def _within_limits(parts: tuple[ShapePart, ...]) -> tuple[ShapePart, ...]:
    """Check the number, the depth of nesting and the dimension of a combination's shapes.

    The count includes the shapes within them, at every depth. Returns `parts` unchanged.
    """
    if not parts:
        raise ModelError("needs at least one shape")
    at_this_depth, count = list(parts), 0
    for _ in range(MAX_NESTING):
        if (count := count + len(at_this_depth)) > MAX_SHAPES:
            raise ModelError(f"has more than the limit of {MAX_SHAPES:,} shapes")
        at_this_depth = [inner for part in at_this_depth for inner in getattr(part, "of", ())]
    if at_this_depth:
        raise ModelError(f"shapes are nested more than the limit of {MAX_NESTING} deep")
    if len(set(map(dimension, parts))) > 1:
        raise ModelError("mixes 2D and 3D shapes")
    return parts


class _Combination(ShapePart):
    """Is the base of the shapes that are made of other shapes."""

    of: Annotated[tuple["Shape", ...], AfterValidator(_within_limits)]

    def _solids(self) -> tuple[solids.Shape, ...]:
        """Return the solid of each part."""
        return tuple(map(solid, self.of))


class Union(_Combination):
    """Describe all that is in any of several shapes.

    Parameters
    ----------
    of : list of shapes
        The shapes, or their tables.
    shape : str, default "union"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If there is no shape, or 2D and 3D shapes are mixed.

    Examples
    --------
    >>> import crdme
    >>> spine = crdme.Union([crdme.Ball(0.25), crdme.Cylinder([0, 0, -1], [0, 0, 0], 0.1)])
    >>> len(spine.of)
    2
    """

    shape: Literal["union"] = "union"

    @signature_only
    def __init__(
        self, of: Iterable[ShapePart | Table], *, shape: Literal["union"] = "union"
    ) -> None: ...

    def _solid(self) -> solids.Shape:
        """Return the union as a solid."""
        return solids.Union(self._solids())


class Intersection(_Combination):
    """Describe what is in every one of several shapes.

    Parameters
    ----------
    of : list of shapes
        The shapes, or their tables. If the first is a box, its ``boundary`` is a domain's.
    shape : str, default "intersection"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If there is no shape, or 2D and 3D shapes are mixed.

    Examples
    --------
    >>> import crdme
    >>> octant = crdme.Intersection([crdme.Box([1, 1, 1]), crdme.Ball(1)])
    >>> octant.of[1].radius
    1.0
    """

    shape: Literal["intersection"] = "intersection"

    @signature_only
    def __init__(
        self, of: Iterable[ShapePart | Table], *, shape: Literal["intersection"] = "intersection"
    ) -> None: ...

    def _solid(self) -> solids.Shape:
        """Return the intersection as a solid."""
        return solids.Intersection(self._solids())


class Difference(_Combination):
    """Describe the first of several shapes, less all the others.

    Parameters
    ----------
    of : list of shapes
        The shapes, or their tables. If the first is a box, its ``boundary`` is a domain's.
    shape : str, default "difference"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If there is no shape, or 2D and 3D shapes are mixed.

    Examples
    --------
    >>> import crdme
    >>> cytosol = crdme.Difference([crdme.Ball(5), crdme.Ball(2)])
    >>> [ball.radius for ball in cytosol.of]
    [5.0, 2.0]
    """

    shape: Literal["difference"] = "difference"

    @signature_only
    def __init__(
        self, of: Iterable[ShapePart | Table], *, shape: Literal["difference"] = "difference"
    ) -> None: ...

    def _solid(self) -> solids.Shape:
        """Return the difference as a solid."""
        return solids.Difference(self._solids())


def _box_by_default(value: object) -> object:
    """Read a table that has a `size`, and no keys but a box's, as a box. Refuse a non-shape."""
    if isinstance(value, dict) and "size" in value and value.keys() <= Box.model_fields.keys():
        return {"shape": "box"} | value
    if not isinstance(value, dict | Part):
        raise ModelError(f"must be a shape, such as a box or a ball, not {shown(value)}")
    return value


Shape = Annotated[
    Box | Ball | Cylinder | LevelSet | Image | Surface | Union | Intersection | Difference,
    Field(discriminator="shape"),
    BeforeValidator(_box_by_default),
]


def solid(shape: ShapePart) -> solids.Shape:
    """Return the solid of a resolved shape."""
    return shape._solid()  # noqa: SLF001


def dimension(shape: object) -> int | None:
    """Return the number of axes of a shape or of its raw table, or None if that cannot be told.

    A combination has that of its first simple shape. A box and a level set show it by their `size`,
    a ball by its `center`, and a cylinder by its `start`. An image's file is read to find it.
    """
    for _ in range(MAX_NESTING + 1):  # go down to a combination's first simple shape
        fields = shape if isinstance(shape, dict) else getattr(shape, "__dict__", {})
        if not (isinstance(parts := fields.get("of"), list | tuple) and parts):
            break
        shape = parts[0]
    for key in "size", "center", "start":  # the key that has one number per axis, if any
        if isinstance(axes := as_list(fields.get(key)), list):
            return len(axes) if len(axes) in (2, 3) else None
    if fields.get("shape") == "image":
        try:
            return len(picture_of(fields).shape)
        except ModelError:
            return None
    # A ball with no centre is at (0, 0, 0), and a surface's file is always 3D.
    return 3 if fields.get("shape") in ("ball", "surface") else None


def frame(domain: ShapePart) -> Box | None:
    """Return the box whose faces bound a domain, or None if there is none.

    That is the domain itself, or the box that it is cut from as the first part of a difference or
    an intersection.
    """
    while isinstance(domain, Difference | Intersection):
        domain = domain.of[0]
    return domain if isinstance(domain, Box) else None


def leaves(shape: ShapePart) -> list[ShapePart]:
    """List the simple shapes of which a shape is made, at any depth."""
    if isinstance(shape, _Combination):
        return [leaf for part in shape.of for leaf in leaves(part)]
    return [shape]
