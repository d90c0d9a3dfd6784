"""This module reads SBML's constructive geometry: primitive solids, moved and combined.

A domain type is SBML's name for one kind of volume or membrane in the geometry. A layer is a domain
type with a shape that it fills, except where an earlier layer does. An interior point is one that
the file says lies in a domain type. A node is an XML element of a shape: a primitive, a set
operation or a transformation. None is the empty shape.

`axes` is the geometry's box. `axes.file_dim` is the number of the file's coordinates, and
`axes.dim` that of the model's, which is 2 for a file with one: its line becomes a strip. *Probes*
are points spread evenly through the box. VCell is a tool that writes such files.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crdme.errors import ModelError
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.axes import Axes
from crdme.files.sbml.spatial.fields import read_array
from crdme.files.sbml.spatial.layers import Layer, difference, intersection, union, visible
from lattice.shapes import solids
from lattice.shapes.solids import Array, Bounds, Shape

_ROUND = ("sphere", "circle")
_PRIMITIVES = (*_ROUND, "cube", "square", "cylinder", "cone")
_PROBES = 20_000  # points of the box that compare two readings; more would see smaller objects


class Conventions(NamedTuple):
    """These are the points on which the specification (True) and VCell (False) differ."""

    second_less_first: bool  # a difference is complementB less complementA
    clockwise: bool  # a rotation, seen from the tip of its axis
    about_centre: bool  # a scaling, and not about the origin


# For each field of Conventions: how a warning describes it, and the element that it concerns.
_DISPUTED = (
    ("which part of a difference is taken away", "csgSetOperator"),
    ("the sense of a rotation", "csgRotation"),
    ("the centre of a scaling", "csgScale"),
)


def layers_of(
    objects: list[Element], axes: Axes, interior_points: Mapping[str, Array], by_vcell: bool
) -> list[Layer]:
    """Return the layers of a geometry's objects, under the conventions that fit the file best.

    `objects` are the csgObject elements, topmost first. It warns if the file is not VCell's, and a
    convention that changes the geometry is not settled by it.

    The best leave fewest domain types empty, and fewest interior points outside their types. In a
    tie, the conventions are VCell's if that tool wrote the file, and else the specification's. The
    search starts from those, and tries changing each convention once, in turn.
    """

    def read(conventions: Conventions) -> list[Layer]:
        """Return the layers under some conventions."""
        builder = _Builder(axes, conventions)
        return [
            Layer(element.get("domainType"), builder.solid(_node(element))) for element in objects
        ]

    def judged(conventions: Conventions) -> tuple[int, np.ndarray]:
        """Return the number of faults under some conventions, and which probes each type holds.

        A fault is an empty type or a misplaced interior point. The array is over (type, probe).
        """
        faults, held = 0, []
        for domain_type, shape in visible(read(conventions)).items():
            points = np.concatenate([probes, interior_points.get(domain_type, probes[:0])])
            inside = axes.contains(shape, points) if shape else np.zeros(len(points), bool)
            faults += int((~inside[len(probes) :]).sum()) + (not inside.any())
            held.append(inside[: len(probes)])
        return faults, np.array(held)

    probes = axes.probes(_PROBES)
    by_specification = not by_vcell
    conventions = Conventions(by_specification, by_specification, by_specification)
    faults, held = judged(conventions)
    for key, (question, tag) in zip(Conventions._fields, _DISPUTED):
        if not any(part.tag == tag for element in objects for part in element.descendants()):
            continue
        other = conventions._replace(**{key: not getattr(conventions, key)})
        other_faults, other_held = judged(other)
        if other_faults < faults:
            conventions, faults, held = other, other_faults, other_held
        elif other_faults == faults and not by_vcell and (held != other_held).any():
            warn_about_file(
                f"tools differ on {question}, and no interior point settles it; it is read as the "
                "specification says"
            )
    return read(conventions)


def _node(parent: Element) -> Element:
    """Return the shape that an object or a transformation holds."""
    if not (nodes := [child for child in parent.children if child.tag.startswith("csg")]):
        raise ModelError(f"{parent.tag} {parent.get('id')!r} holds no shape")
    return nodes[0]


@dataclass(frozen=True)
class _Builder:
    """This builds the solids of a geometry's nodes under one set of conventions."""

    axes: Axes
    conventions: Conventions

    def solid(self, node: Element, outer: Array | None = None) -> Shape | None:
        """Return a node's solid, or None if it is empty.

        `outer` is the 4 × 4 matrix of the transformations around the node.
        """
        outer = np.eye(4) if outer is None else outer
        if node.tag == "csgPrimitive":
            return _primitive(node.get("primitiveType").lower(), outer, self.axes)
        if node.tag != "csgSetOperator":
            return self.solid(_node(node), outer @ self._matrix(node))
        children, operation = list(node.listed("CSGNodes")), node.get("operationType")
        parts = [self.solid(child, outer) for child in children]
        if operation in ("union", "intersection"):
            return union(parts) if operation == "union" else intersection(parts)
        if operation not in ("difference", "relativeComplement") or not parts:
            raise ModelError(f"the set operation {operation!r} of {len(parts)} shapes is not read")
        ids = [child.get("id") for child in children]
        # The attributes complementA and complementB hold the ids of two of the parts.
        kept = node.get("complementB" if self.conventions.second_less_first else "complementA")
        whole = parts.pop(ids.index(kept) if kept and kept in ids else 0)  # by default the first
        return difference(whole, parts)

    def _matrix(self, node: Element) -> Array:
        """Return the 4 × 4 matrix of a translation, a scaling, a rotation or an affine map.

        An affine map's 16 numbers are read by rows, unless the last row would then not start with
        three zeros. In that case they are read by columns. So a map with no translation is always
        read by rows.
        """
        matrix = np.eye(4)
        centre = np.zeros(3)  # the point that a scaling or a rotation leaves where it is
        if node.tag == "csgTranslation":
            matrix[:3, 3] = [node.number(f"translate{axis}", 0) for axis in "XYZ"]
        elif node.tag == "csgScale":
            matrix[:3, :3] = np.diag([node.number(f"scale{axis}", 1) for axis in "XYZ"])
            if self.conventions.about_centre and (inner := self.solid(_node(node))):
                dim = self.axes.file_dim
                centre[:dim] = np.mean(_unpadded_bounds(inner), axis=0)[:dim]
        elif node.tag == "csgRotation":
            from scipy.spatial.transform import Rotation

            axis = np.array([node.number(f"rotate{axis}", 0) for axis in "XYZ"])
            if self.axes.file_dim < 3 and not node.get("rotateZ"):
                # In the plane, with no attribute rotateZ, rotateX and rotateY give the point that
                # it turns about.
                centre, axis = axis, np.array([0.0, 0.0, 1.0])
            angle = node.number("rotateAngleInRadians") * (-1 if self.conventions.clockwise else 1)
            if angle and not axis.any():
                raise ModelError(f"csgRotation {node.get('id')!r} has no axis")
            rotation_vector = angle * axis / (np.linalg.norm(axis) or 1)
            matrix[:3, :3] = Rotation.from_rotvec(rotation_vector).as_matrix()
        elif (forward := node.child("forwardTransformation")) is not None:
            matrix = read_array(forward, 16).reshape(4, 4)
            matrix = matrix.T if matrix[3, :3].any() else matrix  # by columns, as in OpenGL
            if matrix[3, :3].any() or not matrix[3, 3]:
                raise ModelError(f"the transformation {node.get('id')!r} is not affine")
            return matrix / matrix[3, 3]
        else:
            raise ModelError(f"{node.tag} {node.get('id')!r} is not read")
        matrix[:3, 3] += centre - matrix[:3, :3] @ centre
        return matrix


def _unpadded_bounds(shape: Shape) -> Bounds:
    """Return the low and high corners of a shape's box, without the margins of its level sets.

    An intersection has the overlap of its parts' boxes, and a difference its first part's box.
    """
    if isinstance(shape, solids.LevelSet) and isinstance(shape.function, _TransformedPrimitive):
        low, high = shape.function.bounds()
        return low[: len(shape.low)], high[: len(shape.low)]
    if isinstance(shape, solids.Combination):
        boxes = tuple(solids.Box(*_unpadded_bounds(part)) for part in shape.parts)
        return type(shape)(boxes).bounds()
    return shape.bounds()


def _primitive(kind: str, matrix: Array, axes: Axes) -> Shape | None:
    """Return a primitive after a 4 × 4 transformation, or None if that leaves it flat.

    Before it, the primitive fits the cube ±1, with its axis along z. The result is a ball, an
    axis-aligned box or a cylinder if it still is one, and otherwise a level set. In the plane, a
    solid stands for its section at z = 0, and on a line for its section at y = z = 0.
    """
    if kind not in _PRIMITIVES:
        raise ModelError(f"the primitive {kind!r} is not read; use one of {', '.join(_PRIMITIVES)}")
    linear, shift, dim = matrix[:3, :3].copy(), matrix[:3, 3].copy(), axes.dim
    if dim == 2 and kind in ("circle", "square"):  # whatever is done along z is ignored
        linear[2], linear[:, 2], linear[2, 2], shift[2] = 0, 0, 1, 0
    if np.linalg.matrix_rank(linear) < 3:  # it is squashed flat
        return None
    function = _TransformedPrimitive(kind, np.linalg.inv(linear).astype(float), shift)
    if axes.file_dim == 1:
        return _across_strip(function, axes)
    lengths = np.linalg.norm(linear, axis=0)  # its half-widths along its own three axes
    rotation = linear / lengths
    # The tolerances of 1e-12 forgive the round-off of composed transformations. Where only one of
    # `rtol` and `atol` is given, numpy's default for the other (1e-5 or 1e-8) applies as well.
    unsheared = np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-12)
    # Whether the plane z = 0 passes through its centre, at right angles to its own z axis.
    cut_through_middle = not shift[2] and np.isclose(abs(rotation[2, 2]), 1, rtol=1e-12)
    if unsheared and (dim == 3 or cut_through_middle):
        equal = np.isclose(lengths, lengths[0], rtol=1e-12, atol=0)
        if kind in _ROUND and equal[:dim].all():
            return solids.Ball(shift[:dim], float(lengths[0]))
        is_along_axes = np.allclose(abs(rotation).sum(axis=1), 1, rtol=1e-12)
        if kind in ("cube", "square") and is_along_axes:
            half = abs(linear).sum(axis=1)
            return solids.Box((shift - half)[:dim], (shift + half)[:dim])
        if kind == "cylinder" and dim == 3 and equal[1]:  # its section is still a circle
            return solids.Cylinder(shift - linear[:, 2], shift + linear[:, 2], float(lengths[0]))
    # A level set needs bounds clear of its surface: those of the cube ±1.1, after the move.
    corners = np.array(list(itertools.product((-1.1, 1.1), repeat=3))) @ linear.T + shift
    return solids.LevelSet(function, corners.min(axis=0)[:dim], corners.max(axis=0)[:dim])


def _across_strip(primitive: "_TransformedPrimitive", axes: Axes) -> Shape | None:
    """Return the interval of the x axis in a primitive, as a box across the strip; None if empty.

    The primitive's function is convex, so each end is the one root on that side of its minimum.
    """
    from scipy.optimize import brentq, minimize_scalar

    low, high = primitive.bounds()
    middle, width = (low[0] + high[0]) / 2, high[0] - low[0]

    def value(offset: float) -> float:
        """Return the function on the x axis, this many widths from the primitive's middle."""
        return float(primitive(np.array([middle + offset * width]), np.zeros(1))[0])

    deepest = minimize_scalar(value, bounds=(-1, 1), method="bounded").x
    if value(deepest) >= 0:
        return None
    start, end = (middle + width * brentq(value, deepest, side, xtol=1e-15) for side in (-1, 1))
    beyond = axes.everywhere  # so that the box has no surface along the strip's sides
    return solids.Box(np.array([start, beyond.low[1]]), np.array([end, beyond.high[1]]))


@dataclass(frozen=True, eq=False)
class _TransformedPrimitive:
    """This function is negative within a primitive that fitted the cube ±1 before it was moved."""

    kind: str
    inverse: Array  # of the transformation's linear part
    shift: Array

    def bounds(self) -> Bounds:
        """Return the low and high corners of the smallest axis-aligned box round it, in 3D."""
        linear = np.linalg.inv(self.inverse)
        # How far its unit circle, and the tip of its own z axis, reach along each axis.
        rim, tip = np.hypot(linear[:, 0], linear[:, 1]), linear[:, 2]
        if self.kind == "cone":
            low, high = np.minimum(tip, -tip - rim), np.maximum(tip, -tip + rim)
            return self.shift + low, self.shift + high
        if self.kind in _ROUND:
            half = np.hypot(rim, tip)
        elif self.kind == "cylinder":
            half = rim + abs(tip)
        else:
            half = abs(linear).sum(axis=1)
        return self.shift - half, self.shift + half

    def __call__(self, x: Array, y: Array, z: Array | float = 0.0) -> Array:
        """Return the function at some points, whose coordinates are 1-D arrays of one length."""
        offsets = np.stack(np.broadcast_arrays(x, y, z)) - self.shift[:, None]
        x, y, z = self.inverse @ offsets
        if self.kind in _ROUND:
            return np.sqrt(x * x + y * y + z * z) - 1
        if self.kind in ("cube", "square"):
            return np.maximum(np.maximum(abs(x), abs(y)), abs(z)) - 1
        radius = (1 - z) / 2 if self.kind == "cone" else 1  # a cone's tip is at z = 1
        return np.maximum(np.hypot(x, y) - radius, abs(z) - 1)
