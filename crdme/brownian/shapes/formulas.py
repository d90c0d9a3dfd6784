"""Translates a model's shapes into the patches, images and formulas of `layout`.

A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle. It is *framed* if it
is a plane on a face of the box. A *solid* is a shape as a *formula*: postfix terms that join the
insides of patches, closed surfaces and images. A *guard* is a term that skips others for a point
outside its box. A membrane's *sheets* are the patches on which it may lie. A sheet's *window* is a
simple part of it that holds all that the membrane covers. Compiled code measures points from the
box's low corner, with z = ½ in 2D.

A term is (operation, index, skip). IN_PATCH, IN_SURFACE and IN_IMAGE ask about the one numbered
`index`; AND, OR and LESS (difference) join the last two answers; and a GUARD, for a point outside
its box, answers False in place of the next `skip` terms. A patch's `at` is a point of a plane or of
a tube's axis, or a sphere's centre. Its `axis` is a plane's outward normal, a tube's direction, or
0. A framed plane on a periodic face recurs at the distance `period`. A *nudge* is the tiny distance
at which a surface's two sides are told apart, and a *leaf* is a shape that is no combination of
others. An *image* is a `Pixels` shape. A leaf that is no box, ball, cylinder or image is a
`Polyhedron` from a surface file, or a level set.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.shapes import layout
from crdme.brownian.shapes.layout import (
    AND,
    GUARD,
    IN_IMAGE,
    IN_PATCH,
    IN_SURFACE,
    LESS,
    OR,
    PLANE,
    SPHERE,
    TRIANGLE,
    TUBE,
)
from crdme.brownian.shapes.level_sets import facets_of
from crdme.brownian.shapes.membranes import EDGE_NUDGES
from crdme.brownian.shapes.tree import build_tree
from crdme.model.resolved import ResolvedModel
from lattice.compile.records import dtype_of, records_of, zeros
from lattice.shapes import solids
from lattice.shapes.pixels import Pixels
from lattice.shapes.polyhedron import Polyhedron
from lattice.shapes.solids import Array, Shape

Term = tuple[int, int, int]  # the fields of `layout.Term`
SimpleShape = solids.Box | solids.Ball | solids.Cylinder

_NUDGE = 1e-10  # of the box's size: a million times round-off, and far below any molecule
_DIGITS = 11  # to which two patches agree if they are one
_UNGUARDED_PARTS = 4  # of a union, at most; a guard costs about as much as a ball


class _Patch(NamedTuple):
    """Describes a plane, a sphere or a tube, by the first fields of `layout.Patch`."""

    kind: int
    at: Array
    axis: Array
    radius: float
    framed: bool
    period: float


def leaves(shape: Shape) -> Iterator[Shape]:
    """Yield the shapes that a shape is combined from, or itself if it is no combination."""
    if isinstance(shape, solids.Combination):
        for part in shape.parts:
            yield from leaves(part)
    else:
        yield shape


class Formulas:
    """Collects solids, and the patches and images that they share.

    Add every solid, then ask for membranes' sheets and for the finished arrays. Planes, spheres and
    tubes are numbered first, and the triangles follow.
    """

    def __init__(self, resolved: ResolvedModel) -> None:
        """Begin with no solids, in a model's box."""
        self.resolved, self.size = resolved, resolved.high - resolved.low
        self.nudge = _NUDGE * float(self.size.max())
        self._terms: list[Term] = []
        self._starts = [0]  # of each solid's terms
        self._guards: list[Array] = []
        self._patches: list[_Patch] = []
        self._numbers: dict[tuple, int] = {}  # of the patches, by their points and their inside
        self._extents: dict[tuple, list[Array]] = {}  # boxes of the shapes on a set of points
        self._triangles: dict[int, NDArray] = {}  # patches, by the id of the shape they bound
        self._images: dict[int, Pixels] = {}  # by id

    def add(self, shape: Shape) -> int:
        """Add a solid, and return its number."""
        self._terms += self._formula(shape)
        self._starts.append(len(self._terms))
        return len(self._starts) - 2

    def point(self, at: Array) -> Array:
        """Return a point of the model as compiled code has it."""
        return np.append(at - self.resolved.low, 0.5)[:3]

    def _box(self, shape: Shape) -> Array:
        """Return a shape's bounds as compiled code has them, over (low or high, axis)."""
        return self._widened(np.array([self.point(corner) for corner in shape.bounds()]))

    def _widened(self, boxes: Array) -> Array:
        """Return boxes with a margin, so that they hold all points that count as on an edge."""
        return boxes + 2 * EDGE_NUDGES * self.nudge * np.array([[-1], [1]])

    def _formula(self, shape: Shape) -> list[Term]:
        """Return the terms of a shape, in postfix order."""
        if isinstance(shape, solids.Union):
            return self._union(shape.parts)
        if isinstance(shape, solids.Difference):
            first, rest = self._formula(shape.parts[0]), shape.parts[1:]
            return _joined([first, self._union(rest)], LESS) if rest else first
        if isinstance(shape, solids.Intersection):
            return _joined([self._formula(part) for part in shape.parts], AND)
        if isinstance(shape, SimpleShape):
            return _joined([[(IN_PATCH, patch, 0)] for patch in self._bounding(shape)], AND)
        if isinstance(shape, Pixels):
            self._images[id(shape)] = shape
            return [(IN_IMAGE, list(self._images).index(id(shape)), 0)]
        if id(shape) not in self._triangles:
            self._triangles[id(shape)] = self._triangulate(shape)
        inside = [(IN_SURFACE, list(self._triangles).index(id(shape)), 0)]
        if isinstance(shape, Polyhedron):
            return inside
        # A level set's triangles are closed off a little beyond its box, so cut it to the box.
        return _joined([inside, self._formula(solids.Box(*shape.bounds()))], AND)

    def _union(self, parts: Sequence[Shape]) -> list[Term]:
        """Return the terms of a union. Many parts are halved again and again by their places,
        and each half is guarded by its box, so that a point is tested against only a few."""
        if len(parts) <= _UNGUARDED_PARTS:
            return _joined([self._formula(part) for part in parts], OR)
        centres = np.array([np.mean(part.bounds(), axis=0) for part in parts])
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        halves = []
        for numbers in np.array_split(order, 2):
            half = tuple(parts[number] for number in numbers)
            terms = self._union(half)
            self._guards.append(self._box(solids.Union(half)))
            halves.append([(GUARD, len(self._guards) - 1, len(terms)), *terms])
        return _joined(halves, OR)

    def _bounding(self, leaf: SimpleShape) -> list[int]:
        """Return the numbers of the patches that bound a box, a ball or a cylinder.

        The shape is the intersection of their insides. New patches are added, and the shape's box
        is noted for each, so that `arrays` can tell where the patch matters.
        """
        dim = self.resolved.dim
        if isinstance(leaf, solids.Ball):
            patches = [self._patch(SPHERE, leaf.center, np.zeros(dim), leaf.radius)]
        elif isinstance(leaf, solids.Box):
            faces = product(np.eye(dim), ((leaf.low, -1), (leaf.high, 1)))
            patches = [self._patch(PLANE, at, sign * axis) for axis, (at, sign) in faces]
        else:
            axis = (leaf.end - leaf.start) / leaf.length
            patches = [self._patch(PLANE, leaf.start, -axis), self._patch(PLANE, leaf.end, axis)]
            if dim == 3:
                patches.insert(0, self._patch(TUBE, leaf.start, axis, leaf.radius))
            else:
                for out in np.outer([1, -1], [axis[1], -axis[0]]):
                    patches.append(self._patch(PLANE, leaf.start + leaf.radius * out, out))
        for number in patches:
            points = self._point_set(self._patches[number])
            self._extents.setdefault(points, []).append(self._box(leaf))
        return patches

    def _patch(self, kind: int, at: Array, axis: Array, radius: float = 0.0) -> int:
        """Return the number of a plane, sphere or tube, which is added if it is new."""
        at, axis, framed, period = self.point(at), np.append(axis, 0.0)[:3], False, 0.0
        if kind == PLANE and abs(axis).max() > 1 - 1e-14:
            along = int(abs(axis).argmax())
            share = at[along] / self.size[along]
            framed = bool(min(abs(share), abs(share - 1)) < 10.0**-_DIGITS)
            if framed:
                at[along] = round(share) * self.size[along]
            if framed and self.resolved.faces[along][0] == "periodic":
                period = self.size[along]
        patch = _Patch(kind, at, axis, radius, framed, period)
        outward = tuple(axis.round(_DIGITS)) if kind == PLANE else ()
        key = self._point_set(patch._replace(period=0.0)), outward
        if key not in self._numbers:
            self._numbers[key] = len(self._patches)
            self._patches.append(patch)
        return self._numbers[key]

    def _point_set(self, patch: _Patch) -> tuple:
        """Return a key that is equal for patches with the same points, periodic images included."""
        # A plane is fixed by its offset along the normal, and a tube by its offset across its axis.
        # The outer product of the axis with itself is the same for either sign of it.
        along = patch.axis * (patch.at @ patch.axis)
        place = along if patch.kind == PLANE else patch.at - along
        if patch.period:
            place = np.zeros(3)
        lengths = np.append(place, patch.radius) / self.size.max()
        return patch.kind, *np.append(lengths, np.outer(patch.axis, patch.axis)).round(_DIGITS)

    def _triangulate(self, shape: Shape) -> NDArray:
        """Return the triangles of a surface file or a level set, as patches.

        In 2D each segment of the outline becomes an upright wall of two triangles, from z = 0 to 1.
        """
        if isinstance(shape, Polyhedron):
            corners = shape.triangles - self.resolved.low
        else:
            low, high = shape.bounds()
            low, high = np.maximum(low, self.resolved.low), np.minimum(high, self.resolved.high)
            corners = np.zeros((0, 3, 3))
            if (low < high).all():
                corners = facets_of(shape, low, high) - self.resolved.low
        if corners.shape[1] == 2:
            feet, tops = (np.insert(corners, 2, z, axis=2) for z in (0, 1))
            quads = np.concatenate([feet, tops], axis=1)
            corners = quads[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3, 3)

        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        lengths = np.linalg.norm(normals, axis=1)
        kept = lengths > 0
        patches = zeros(layout.Patch, kept.sum())
        patches["kind"], patches["surface"] = TRIANGLE, len(self._triangles)
        patches["corners"], patches["at"] = corners[kept], corners[kept, 0]
        patches["axis"] = normals[kept] / lengths[kept, None]
        return patches

    def sheets(self, shape: Shape, limit: Shape) -> NDArray:
        """Return the sheets of an added solid's surface, as far as it is in `limit`'s bounds.

        No leaf there may be an image, which has no patches. All the solids must have been added,
        since a new plane, sphere or tube would shift the triangles' numbers.
        """
        found: dict[tuple, tuple[int, list[Array]]] = {}  # a patch, and corners round its window
        triangulated = {}
        for leaf in leaves(shape):
            lows, highs = zip(leaf.bounds(), limit.bounds())
            low, high = np.max(lows, axis=0), np.min(highs, axis=0)
            if (low > high).any():
                continue
            if not isinstance(leaf, SimpleShape):
                triangulated[id(leaf)] = self._triangle_sheets(leaf, limit)
                continue
            corners = [self.point(np.array(corner)) for corner in product(*zip(low, high))]
            for number in self._bounding(leaf):
                points = self._point_set(self._patches[number])
                found.setdefault(points, (number, []))[1].extend(corners)
        windows = [self._window(number, np.array(corners)) for number, corners in found.values()]
        sheets = np.concatenate([records_of(layout.Sheet, windows), *triangulated.values()])
        # Up to here this field has held each sheet's own area.
        sheets["cumulative_area"] = np.cumsum(sheets["cumulative_area"])
        return sheets

    def _window(self, number: int, corners: Array) -> tuple[int, Array, Array, float]:
        """Return the sheet of a patch whose window spans some points, given over (point, axis).

        The result is the patch's number, the window's corner, its two edges, and its area. A
        plane's window is a rectangle (a segment in 2D), a tube's is a band along the first edge,
        and a sphere's is all of it. Edges that are not needed are zero.
        """
        kind, at, axis, radius, *_ = self._patches[number]
        dim, directions, area = self.resolved.dim, [axis], 2 * math.pi * radius
        if kind == SPHERE:
            directions, area = [], area * (2 * radius) ** (dim - 2)
        elif kind == PLANE:
            first = np.cross(axis, np.eye(3)[2 if dim == 2 else abs(axis).argmin()])
            first /= np.linalg.norm(first)
            directions, area = [first, np.cross(axis, first)][: dim - 1], 1.0
        corner, edges = at.copy(), np.zeros((2, 3))
        for edge, direction in zip(edges, directions):
            along = (corners - at) @ direction
            edge[:] = np.ptp(along) * direction
            corner += along.min() * direction
            area *= np.ptp(along)
        return number, corner, edges, area

    def _triangle_sheets(self, leaf: Shape, limit: Shape) -> NDArray:
        """Return the sheets of a leaf's triangles that reach `limit`'s bounds, with their areas."""
        before = list(self._triangles.values())[: list(self._triangles).index(id(leaf))]
        corners, (low, high) = self._triangles[id(leaf)]["corners"], self._box(limit)
        near = ((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)).all(axis=1)
        sheets = zeros(layout.Sheet, near.sum())
        sheets["patch"] = len(self._patches) + sum(map(len, before)) + np.flatnonzero(near)
        sheets["corner"] = corners[near, 0]
        sheets["edges"] = edges = corners[near, 1:] - corners[near, :1]
        sheets["cumulative_area"] = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
        return sheets

    def arrays(self) -> dict[str, NDArray]:
        """Return the fields of an `Environment` that describe the solids."""
        # A patch that is no triangle has no corners, and -1 for its closed surface.
        smooth = [(*patch, np.zeros((3, 3)), -1) for patch in self._patches]
        patches = np.concatenate([records_of(layout.Patch, smooth), *self._triangles.values()])
        corners = patches["corners"]
        boxes = self._widened(np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1))
        # A plane, sphere or tube matters only within the boxes of the shapes that it bounds.
        for box, patch in zip(boxes, self._patches):
            extents = np.array(self._extents[self._point_set(patch)])
            box[:] = extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
            if patch.period:
                box[:] = [[-np.inf], [np.inf]]
        tree, members = build_tree(boxes, flat=self.resolved.dim == 2)

        images, masks = np.zeros(len(self._images), dtype_of(layout.Image)), [np.zeros(0, bool)]
        for image, pixels in zip(images, self._images.values()):
            # `mask` has a border of empty pixels round the image's own `sides`.
            padding = (np.array(pixels.mask.shape) - pixels.sides) // 2
            origin = pixels.origin - padding * pixels.size - self.resolved.low
            image["origin"] = np.append(origin, 0)[:3]
            image["pixel"] = np.append(pixels.size, 1)[:3]
            image["shape"] = np.append(pixels.mask.shape, 1)[:3]
            image["offset"] = sum(map(len, masks))
            masks.append(pixels.mask.ravel())
        return {
            "patches": patches,
            "tree": tree,
            "members": members,
            "images": images,
            "masks": np.concatenate(masks),
            "terms": records_of(layout.Term, self._terms),
            "guards": np.reshape(self._guards, (-1, 2, 3)),
            "formulas": np.array(self._starts, np.int64),
        }


def _joined(formulas: list[list[Term]], operation: int) -> list[Term]:
    """Return the formula that joins several with one operation, from left to right."""
    terms = list(formulas[0])
    for formula in formulas[1:]:
        terms += [*formula, (operation, 0, 0)]
    return terms
