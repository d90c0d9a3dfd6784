"""Shapes, each known by its depth: the distance to its boundary, positive inside.

A depth may understate the distance, never overstate it, and need only be right up to `reach`.

`reach` is a distance that the caller of `depth` chooses. Arrays of points are over (point, axis).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lattice.errors import Refusal

Array = NDArray[Any]  # of floats; numpy's stubs lose track of their width
Bounds = tuple[Array, Array]

_ENOUGH_HITS = 5_000  # of evenly spread points in a shape, which then give its volume to about 1%
_BLOCK = 2**13  # points at a time, where neighbours in a list are likely to be near in space


def ball_volume(radius: float, dim: int) -> float:
    """Return the volume of a ball in one, two or three dimensions."""
    return (2, np.pi, 4 / 3 * np.pi)[dim - 1] * radius**dim


class Shape(ABC):
    """A solid in two or three dimensions, known by the depth of any point in it."""

    @abstractmethod
    def depth(self, points: Array, reach: float) -> Array:
        """Return the distance to the boundary, positive inside, of points over (point, axis).

        The sign is always right. The size may be understated, and beyond `reach` may be cut off.
        """

    @abstractmethod
    def bounds(self) -> Bounds:
        """Return the low and high corners of a box that holds the shape."""

    @property
    def convex(self) -> bool:
        """Whether the shape is known to be convex."""
        return False

    @property
    def depth_falls_with_distance(self) -> bool:
        """Whether the depth outside `bounds` is known to be at most minus the distance to them.

        Such a shape can be skipped for points far from its bounds.
        """
        return False

    @property
    def volume(self) -> float | None:
        """The volume if it has a closed form, and otherwise None."""
        return None

    def without_faces_on(self, low: Array, high: Array) -> "Shape":
        """Return a shape that is the same within the box low..high, with no boundary on its faces.

        A mesh over that box then need not cut the voxels along its faces. Only boxes, and
        combinations that hold them, are changed by this.
        """
        return self


def _norm(vectors: Array) -> Array:
    """Return the length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _corner_depth(excesses: list[Array]) -> Array:
    """Return the depth in a shape that is a product of intervals, such as a box.

    `excesses` has an array for each coordinate, which says how far each point lies outside that
    coordinate's interval, and is negative within it.
    """
    outside = np.sqrt(sum(np.maximum(excess, 0) ** 2 for excess in excesses))
    return -outside - np.minimum(reduce(np.maximum, excesses), 0)


@dataclass(frozen=True, eq=False)
class Box(Shape):
    """The box between the corners `low` and `high`, with faces along the axes."""

    low: Array
    high: Array
    convex = depth_falls_with_distance = True

    def depth(self, points: Array, reach: float) -> Array:
        """Return the exact signed distance to the faces."""
        sides = zip(points.T, self.low, self.high)
        return _corner_depth([np.maximum(low - x, x - high) for x, low, high in sides])

    def bounds(self) -> Bounds:
        """Return the box's own corners."""
        return self.low, self.high

    @property
    def volume(self) -> float:
        """The product of the sides."""
        return float(np.prod(self.high - self.low))

    def without_faces_on(self, low: Array, high: Array) -> Shape:
        """Return this box, with each face on or beyond a face of low..high moved far outward."""
        # At a thousand times the box, a moved face is never the nearest, yet depths stay finite.
        far = 1e3 * (high - low).max()
        slack = 1e-12 * (high - low)
        return Box(
            np.where(self.low <= low + slack, self.low - far, self.low),
            np.where(self.high >= high - slack, self.high + far, self.high),
        )


@dataclass(frozen=True, eq=False)
class Ball(Shape):
    """A ball, or a disc if `center` has two coordinates."""

    center: Array
    radius: float
    convex = depth_falls_with_distance = True

    def depth(self, points: Array, reach: float) -> Array:
        """Return the radius less each point's distance from the centre."""
        return self.radius - _norm(points - self.center)

    def bounds(self) -> Bounds:
        """Return the corners of the cube round the ball."""
        return self.center - self.radius, self.center + self.radius

    @property
    def volume(self) -> float:
        """The ball's volume, or the disc's area."""
        return ball_volume(self.radius, len(self.center))


@dataclass(frozen=True, eq=False)
class Cylinder(Shape):
    """A cylinder with flat ends, whose axis runs from `start` to `end`.

    In two dimensions it is a rectangle of width 2 `radius`.
    """

    start: Array
    end: Array
    radius: float
    convex = depth_falls_with_distance = True

    @property
    def length(self) -> float:
        """The distance between the ends."""
        return float(np.linalg.norm(self.end - self.start))

    def depth(self, points: Array, reach: float) -> Array:
        """Return the exact signed distance to the side or the ends."""
        axis = (self.end - self.start) / self.length
        offsets = [x - start for x, start in zip(points.T, self.start)]
        along = sum(offset * cosine for offset, cosine in zip(offsets, axis))
        across = np.sqrt(sum((x - along * cosine) ** 2 for x, cosine in zip(offsets, axis)))
        return _corner_depth([across - self.radius, np.maximum(-along, along - self.length)])

    def bounds(self) -> Bounds:
        """Return the corners of the box round the rims of both ends."""
        cosines = (self.end - self.start) / self.length
        rim = self.radius * np.sqrt(np.maximum(1 - cosines**2, 0))
        return np.minimum(self.start, self.end) - rim, np.maximum(self.start, self.end) + rim

    @property
    def volume(self) -> float:
        """The length times the cross-section."""
        return self.length * (2 * self.radius if len(self.end) == 2 else np.pi * self.radius**2)


@dataclass(frozen=True, eq=False)
class Combination(Shape):
    """A shape made from other shapes, its `parts`."""

    parts: tuple[Shape, ...]

    def without_faces_on(self, low: Array, high: Array) -> Shape:
        """Return the same combination of parts that have no boundary on the box's faces."""
        return replace(self, parts=tuple(part.without_faces_on(low, high) for part in self.parts))


def _deepest(parts: Sequence[Shape], points: Array, reach: float, floor: Array) -> Array:
    """Return, per point, the greatest of `floor` and the parts' depths. `floor` may be overwritten.

    The points are taken in blocks. A block tries the parts from the nearest to the farthest, and
    stops at one that is too far off to raise any of its depths. So many parts cost little more than
    a few.
    """
    skippable = (
        [part for part in parts if part.depth_falls_with_distance]
        if len(points) > _BLOCK // 8  # for fewer points, sorting the parts is not worth it
        else []
    )
    for part in parts:
        if not (skippable and part.depth_falls_with_distance):
            floor = np.maximum(floor, part.depth(points, reach))
    if not skippable:
        return floor
    lows, highs = np.array([part.bounds() for part in skippable]).transpose(1, 0, 2)
    for start in range(0, len(points), _BLOCK):
        block, depth = np.asfortranarray(points[start : start + _BLOCK]), floor[start:][:_BLOCK]
        # The distance from the box round the block's points to each part's bounds.
        gaps = _norm(np.maximum(np.maximum(lows - block.max(0), block.min(0) - highs), 0))
        for n in np.argsort(gaps):
            if gaps[n] > 0 and -gaps[n] < depth.min():
                break
            np.maximum(depth, skippable[n].depth(block, reach), out=depth)
    return floor


class Union(Combination):
    """All that lies in any of the parts."""

    def depth(self, points: Array, reach: float) -> Array:
        """Return the greatest of the parts' depths, which is understated where parts meet."""
        return _deepest(self.parts, points, reach, np.full(len(points), -np.inf))

    @property
    def depth_falls_with_distance(self) -> bool:
        """Whether every part's depth is known to fall with the distance from its bounds."""
        return all(part.depth_falls_with_distance for part in self.parts)

    def bounds(self) -> Bounds:
        """Return the corners of the box round all the parts' bounds."""
        lows, highs = zip(*(part.bounds() for part in self.parts))
        return np.min(lows, axis=0), np.max(highs, axis=0)


class Intersection(Combination):
    """All that lies in every one of the parts."""

    def depth(self, points: Array, reach: float) -> Array:
        """Return the least of the parts' depths."""
        return reduce(np.minimum, (part.depth(points, reach) for part in self.parts))

    def bounds(self) -> Bounds:
        """Return the overlap of the parts' bounds; low exceeds high if there is none."""
        lows, highs = zip(*(part.bounds() for part in self.parts))
        return np.max(lows, axis=0), np.min(highs, axis=0)

    @property
    def convex(self) -> bool:
        """Whether every part is known to be convex."""
        return all(part.convex for part in self.parts)


class Difference(Combination):
    """The first part, less all the others."""

    def depth(self, points: Array, reach: float) -> Array:
        """Return the least of the depth in the first part and the distances outside the others."""
        return -_deepest(self.parts[1:], points, reach, -self.parts[0].depth(points, reach))

    @property
    def depth_falls_with_distance(self) -> bool:
        """Whether the first part's depth is known to fall with the distance from its bounds."""
        return self.parts[0].depth_falls_with_distance

    def bounds(self) -> Bounds:
        """Return the first part's bounds."""
        return self.parts[0].bounds()


@dataclass(frozen=True, eq=False)
class LevelSet(Shape):
    """The part of the box low..high where a user's `function(x, y[, z])` is negative."""

    function: Callable[..., ArrayLike]
    low: Array
    high: Array

    def values(self, points: Array) -> Array:
        """Return the function's values at points, refusing any but one finite number for each."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*points.T), dtype=float)
        except Exception as error:
            raise Refusal(
                f"the level-set function must take one array per axis; it raised {error!r}"
            ) from error
        if values.shape != (len(points),) or not np.isfinite(values).all():
            raise Refusal("the level-set function must return one finite number per point")
        return values

    def depth(self, points: Array, reach: float) -> Array:
        """Return an estimate of the signed distance, from the function's value and its slope.

        The slope is taken over steps of `reach`, which must be positive. The function is evaluated
        only within the box, whose faces bound the shape too.
        """
        # Value over slope estimates the distance; the half allows for curvature within reach.
        inner = np.clip(points, self.low, self.high)
        values = self.values(inner)
        slope2 = np.full(len(points), 1e-200)  # the squared slope; never zero, as it divides
        for step in reach * np.eye(len(self.low)):
            up, down = (self.values(np.clip(inner + s, self.low, self.high)) for s in (step, -step))
            slope2 += (np.maximum(abs(up - values), abs(down - values)) / reach) ** 2
        frame = Box(self.low, self.high).depth(points, reach)
        return np.minimum(-0.5 * values / np.sqrt(slope2), frame)

    def bounds(self) -> Bounds:
        """Return the corners of the level set's box."""
        return self.low, self.high


def measure(shape: Shape) -> float:
    """Return a shape's volume: in closed form, or from two million evenly spread points.

    That gives about 1e-4 for a shape that fills much of its bounds. If too few points fall in it,
    as with thin oblique tubes, they are spread again over the boxes that may hold any of it.
    """
    if shape.volume is not None:
        return shape.volume
    from scipy.stats import qmc

    low, high = shape.bounds()
    if (high <= low).any():
        return 0.0
    # Only the sign of the depth is used, so a short reach will do.
    points, reach = qmc.Sobol(len(low), seed=0), float((high - low).max()) / 500
    inside = [shape.depth(low + points.random(2**18) * (high - low), reach) >= 0 for _ in range(8)]
    if np.sum(inside) >= _ENOUGH_HITS:
        return float(np.mean(inside) * np.prod(high - low))
    # More boxes would fit the shape more closely, but each costs a depth. With a million points in
    # all, each box gets at least 16.
    corners, size = covering_boxes(shape, low, high, 2**16)
    if not len(corners):
        return 0.0
    hits = shape.depth(spread_over(corners, size, 2**20), reach) >= 0
    return float(hits.mean() * len(corners) * size.prod())


def covering_boxes(shape: Shape, low: Array, high: Array, most: int) -> tuple[Array, Array]:
    """Return equal boxes that cover the part of a shape within low..high, and little else.

    Boxes are halved across their longest side, and dropped if they lie wholly outside the shape,
    until there are more than half of `most`, and at most that. The result is their low corners over
    (box, axis), of which there may be none, and the sides that they all share.
    """
    corners, size = low[None].astype(float), (high - low).astype(float)
    # The limit on the size ends the halving for a shape with no volume, such as a point.
    while 0 < len(corners) <= most // 2 and size.max() > 1e-9 * (high - low).max():
        axis = int(size.argmax())
        size[axis] /= 2
        corners = np.concatenate([corners, corners + np.eye(len(size))[axis] * size])
        if len(corners) >= 2**9:  # fewer are not worth a look
            radius = float(np.linalg.norm(size)) / 2
            # Ask a little past the radius, so that a depth cut off at the reach is below -radius.
            corners = corners[shape.depth(corners + size / 2, 1.001 * radius) > -radius]
    return corners, size


def spread_over(corners: Array, size: Array, count: int) -> Array:
    """Return about `count` evenly spread points, the same number in each of these equal boxes.

    The boxes are given by their low `corners`, over (box, axis), and their sides `size`.
    """
    corners = np.repeat(corners, max(count // len(corners), 1), axis=0)
    # The multiples of these steps, modulo 1, are the low-discrepancy sequences R₂ and R₃. The
    # bases are the roots of x³ = x + 1 and x⁴ = x + 1.
    steps = {2: 1.324717957244746, 3: 1.2207440846057596}[len(size)] ** -np.arange(1, len(size) + 1)
    return corners + (0.5 + np.arange(len(corners))[:, None] * steps) % 1 * size
