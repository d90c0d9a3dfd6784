"""The surface of each simple solid as triangles, or as segments in the plane.

`spacing` is the width of the voxels that the surface must be fine enough for. `window` is the box,
as its low and high corners, within which the surface is needed.

A simplex is such a triangle or segment. It is wound outward if its corners run anticlockwise as
seen from outside the solid; a segment then has the outside on its right.
"""

import math
from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np

from lattice.errors import Refusal
from lattice.mesh.membranes.polygons import Indices, area_vectors, dots, lengths
from lattice.shapes.solids import Array, Ball, Bounds, Box, Cylinder

MAX_FACETS = 20_000_000  # whose corners alone take 1.4 GB


@dataclass(eq=False)
class Triangulation:
    """The surface of one simple solid as flat simplices, wound outward.

    Each point of them stands for a point of the solid's true boundary, its foot, where the solid
    can be asked what lies on either side.

    Attributes
    ----------
    simplices
        Triangles, or segments in the plane, over (simplex, corner, axis).
    area_factor
        Per simplex, the true area that it stands for, over its own.
    max_offset
        How far a point may be from its foot.
    is_staircase
        Whether the boundary is made of pixels' faces, so that the simplices are the truer surface.
    normals
        Per simplex, its outward unit normal.
    """

    simplices: Array
    area_factor: Array
    max_offset: float = 0.0
    is_staircase: bool = False
    normals: Array = field(init=False)

    def __post_init__(self) -> None:
        """Work out the normals."""
        vectors = area_vectors(self.simplices)
        self.normals = vectors / np.maximum(lengths(vectors), 1e-300)[:, None]

    def project_to_surface(self, points: Array, simplex: Indices) -> tuple[Array, Array]:
        """Return the feet of points on these simplices, and the outward normals there.

        `simplex` gives the index of each point's simplex. Here each point is its own foot, and the
        subclasses for round solids move it.
        """
        return points, self.normals[simplex]


def wound_outward(simplices: Array, outward: Array) -> Array:
    """Return the simplices, wound so that their normals point the way of `outward`.

    `outward` has a vector for each simplex. An area vector is a simplex's area times its normal.
    """
    turned = dots(area_vectors(simplices), outward) < 0
    return np.where(turned[:, None, None], simplices[:, ::-1], simplices)


def check_facet_count(facets: float, advice: str = "Use a larger h") -> None:
    """Refuse a surface that would have more than MAX_FACETS facets, and say what to do."""
    if facets > MAX_FACETS:
        raise Refusal(
            f"the membrane needs {facets:.3g} facets; the limit is {MAX_FACETS:,}. {advice}"
        )


def near_window(simplices: Array, window: Bounds, margin: float) -> Indices:
    """Return the indices of the simplices whose bounds come within `margin` of the box `window`."""
    corners = simplices.swapaxes(0, 1)
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    return np.flatnonzero(((low <= window[1] + margin) & (high >= window[0] - margin)).all(axis=1))


def _chord(radius: float, spacing: float) -> float:
    """Return the scale of the edges on a round surface, for voxels of width `spacing`.

    It is half a voxel, kept between 1/32 and 1/8 of the radius, and never more than two voxels.
    Shorter edges would follow the curve better, at the cost of more simplices.
    """
    return min(radius / 8, max(spacing / 2, radius / 32), 2 * spacing)


def _circle(radius: float, spacing: float) -> tuple[Array, float]:
    """Return the unit circle's chords, over (chord, end, axis), and the angle that each spans.

    `radius` is that of the circle to which they will be scaled, and decides only their number.
    """
    # The chords are at most half of `_chord`. A multiple of four puts a corner on each axis.
    count = 4 * math.ceil(math.pi * radius / _chord(radius, spacing))
    check_facet_count(count)
    angles = 2 * np.pi / count * ((np.arange(count)[:, None] + [0, 1]) % count)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1), 2 * math.pi / count


def triangulate_box(box: Box, window: Bounds) -> Triangulation:
    """Return the faces of a box.

    A face that is further outside `window` than the window's longest side is moved in to that
    distance.
    """
    margin = (window[1] - window[0]).max()
    low, high = np.maximum(box.low, window[0] - margin), np.minimum(box.high, window[1] + margin)
    dim, faces = len(low), []
    # The simplices of one face of the unit cube, in the coordinates along that face.
    fans = [[[0], [1]]] if dim == 2 else [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]
    for axis, end in product(range(dim), (0, 1)):
        faces.append(np.insert(fans, axis, end, axis=2))
    unit = np.concatenate(faces)
    simplices = np.where(wound_outward(unit, unit.mean(axis=1) - 0.5), high, low)
    return Triangulation(simplices, np.ones(len(simplices)))


class BallTriangulation(Triangulation):
    """The surface of a ball or a disc. The simplices stand for exactly its area."""

    def __init__(self, ball: Ball, window: Bounds, spacing: float) -> None:
        """Triangulate the part of a sphere that is near `window`, or the whole of a circle.

        A triangle's true area is its solid angle times r², and a chord's true length is its arc.
        """
        self.ball = ball
        if len(ball.center) == 2:
            unit, angle = _circle(ball.radius, spacing)
            true = np.full(len(unit), angle)
        else:
            unit, angle = _geodesic(ball, window, _chord(ball.radius, spacing) / ball.radius)
            a, b, c = unit.swapaxes(0, 1)
            # The solid angle, by Van Oosterom and Strackee's formula; `volume` is a · (b × c).
            volume = 2 * dots(a, area_vectors(unit))
            true = 2 * np.arctan2(volume, 1 + dots(a, b) + dots(b, c) + dots(c, a))
        stretch = true / lengths(area_vectors(unit))
        # A triangle whose edges span this angle sinks at most r angle² / 6 below the sphere.
        super().__init__(ball.center + ball.radius * unit, stretch, ball.radius * angle**2 / 6)

    def project_to_surface(self, points: Array, simplex: Indices) -> tuple[Array, Array]:
        """Move points along the radius onto the sphere, and return them with its normals."""
        normals = points - self.ball.center
        normals /= lengths(normals)[:, None]
        return self.ball.center + self.ball.radius * normals, normals


def _geodesic(ball: Ball, window: Bounds, widest: float) -> tuple[Array, float]:
    """Return triangles on the unit sphere, and a bound on the angle that an edge spans.

    An octahedron's faces are quartered until that is at most twice `widest`. Triangles whose image
    on the ball is far from `window` are dropped on the way.
    """
    signs = np.array(list(product((-1.0, 1.0), repeat=3)))
    # √6 is the edge of the octahedron whose faces touch the unit sphere. The bound on the angle
    # starts there, and halves with each quartering.
    unit, angle = wound_outward(signs[:, :, None] * np.eye(3), signs), math.sqrt(6)
    while angle > 2 * widest:
        unit = unit[near_window(ball.center + ball.radius * unit, window, ball.radius * angle**2)]
        check_facet_count(4 * len(unit))
        middles = unit + np.roll(unit, -1, axis=1)
        corners = np.concatenate([unit, middles / lengths(middles)[..., None]], axis=1)
        # 0 to 2 are a triangle's corners, and 3 to 5 the middles of its edges 01, 12 and 20.
        unit = corners[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
        angle /= 2
    return unit, angle


class CylinderTriangulation(Triangulation):
    """The surface of a cylinder in three dimensions.

    The first `sides` triangles are those of its curved side, and the ends' follow.
    """

    def __init__(self, cylinder: Cylinder, spacing: float) -> None:
        """Triangulate the side and both ends, finely enough for voxels of width `spacing`."""
        self.cylinder, self.axis = cylinder, (cylinder.end - cylinder.start) / cylinder.length
        first = np.cross(self.axis, np.eye(3)[abs(self.axis).argmin()])
        first /= lengths(first)
        chords, angle = _circle(cylinder.radius, spacing)
        arms = cylinder.radius * chords @ np.stack([first, np.cross(self.axis, first)])
        # Rings from the middle of one end to that of the other. The outer ring of an end stands
        # for the segments that the chords cut off, so that the middle has its own area exactly.
        inner = 0.9
        rings = [cylinder.start + share * arms for share in (0, inner, 1)]
        rings += [cylinder.end + share * arms for share in (1, inner, 0)]
        # True area over flat area: arc over chord on the side, and sector over triangle on an end.
        side, end = angle / (2 * math.sin(angle / 2)), angle / math.sin(angle)
        end = (end - inner**2) / (1 - inner**2)
        simplices, stretch = [], []
        # The band between each ring and the next: the side first, then the ends' outer bands, then
        # their middles.
        for ring, factor in (2, side), (1, end), (3, end), (0, 1), (4, 1):
            corners = np.concatenate(rings[ring : ring + 2], axis=1)
            halves = [[0, 1, 3], [0, 3, 2]]  # of each quadrilateral between two rings
            if ring == 0:  # one of the two rings is the point on the axis
                halves = halves[1:]
            elif ring == 4:
                halves = halves[:1]
            simplices.append(corners[:, halves].reshape(-1, 3, 3))
            stretch.append(np.full(len(simplices[-1]), factor))
        self.sides = len(simplices[0])
        slack = cylinder.radius * angle**2 / 8  # the gap between a chord and its arc
        super().__init__(np.concatenate(simplices), np.concatenate(stretch), slack)

    def project_to_surface(self, points: Array, simplex: Indices) -> tuple[Array, Array]:
        """Move points on the side away from the axis onto the cylinder; those on the ends stay."""
        feet, normals, side = points.copy(), self.normals[simplex], simplex < self.sides
        arms = points[side] - self.cylinder.start
        arms -= dots(arms, self.axis)[:, None] * self.axis
        normals[side] = arms / lengths(arms)[:, None]
        feet[side] += self.cylinder.radius * normals[side] - arms
        return feet, normals


def triangulate_rectangle(cylinder: Cylinder) -> Triangulation:
    """Return the four sides of a cylinder in the plane."""
    start, end = cylinder.start, cylinder.end
    right = (end - start)[::-1] * [1, -1] * cylinder.radius / cylinder.length
    corners = np.array([start + right, end + right, end - right, start - right])
    return Triangulation(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1), np.ones(4))
