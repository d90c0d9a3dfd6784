"""Gives the geometry of a single patch: distances, normals, crossings and geodesics.

A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle. `at` is a point of a
flat patch or of a tube's axis, or a sphere's centre. `axis` is a flat patch's unit normal, a tube's
direction, and 0 for a sphere, so that spheres and tubes share their formulas. A plane on a periodic
face of the box recurs at the distance `period`, which is otherwise 0. `plus(a, k, b)` is a + k b. A
triangle's corners run anticlockwise about its `axis`. `perpendicular_part(a, n)` is a less its part
along n, and `unit` leaves a zero vector as it is. In this compiled code, a division by zero gives
an infinity or NaN, and raises nothing.
"""

import math

from crdme.brownian.shapes.layout import PLANE, TRIANGLE, Patch
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import cross, dot, perpendicular_part, plus, scaled, triple, unit
from lattice.mesh.geometry import Point


@inline
def is_flat(patch: Patch) -> bool:
    """Return whether a patch is a plane or a triangle."""
    return patch.kind == PLANE or patch.kind == TRIANGLE


@inline
def radius_vector(patch: Patch, p: Point) -> Point:
    """Return the shortest vector to p from a sphere's centre, or from a tube's axis."""
    return perpendicular_part(plus(p, -1.0, triple(patch.at)), triple(patch.axis))


@inline
def height(patch: Patch, p: Point) -> float:
    """Return the distance from a patch, negative inside it. A triangle stands for its plane."""
    if is_flat(patch):
        return dot(plus(p, -1.0, triple(patch.at)), triple(patch.axis))
    r = radius_vector(patch, p)
    return math.sqrt(dot(r, r)) - patch.radius


@inline
def periodic_height(patch: Patch, p: Point) -> float:
    """Return `height` above the nearest periodic image of the patch."""
    above = height(patch, p)
    return above - patch.period * math.floor(above / patch.period + 0.5) if patch.period else above


@inline
def normal_of(patch: Patch, p: Point) -> Point:
    """Return the unit normal at the point of a patch nearest to p, along which `height` grows.

    At a sphere's centre, or on a tube's axis, it is 0.
    """
    return triple(patch.axis) if is_flat(patch) else unit(radius_vector(patch, p))


@inner
def project(patch: Patch, p: Point) -> Point:
    """Return the point of a patch, or of a triangle's plane, that is nearest to p.

    A sphere's centre, or a point of a tube's axis, is returned unmoved.
    """
    return plus(p, -periodic_height(patch, p), normal_of(patch, p))


@inline
def _corner(triangle: Patch, number: int) -> Point:
    """Return corner 0, 1 or 2 of a triangle."""
    corners = triangle.corners
    return corners[number, 0], corners[number, 1], corners[number, 2]


@inline
def _edge(triangle: Patch, number: int) -> tuple[Point, Point]:
    """Return the start of an edge, and its outward unit normal in the triangle's plane."""
    start, end = _corner(triangle, number), _corner(triangle, 0 if number == 2 else number + 1)
    return start, unit(cross(plus(end, -1.0, start), triple(triangle.axis)))


@inner
def beyond_edges(patch: Patch, p: Point) -> float:
    """Return how far p is past a triangle's furthest edge; 0 within it, and for other patches."""
    furthest = 0.0
    if patch.kind == TRIANGLE:
        for number in range(3):
            start, outward = _edge(patch, number)
            furthest = max(furthest, dot(plus(p, -1.0, start), outward))
    return furthest


@inline
def distance_to(patch: Patch, p: Point) -> float:
    """Return the distance from a patch. Beside a triangle it is a lower bound."""
    return max(abs(periodic_height(patch, p)), beyond_edges(patch, p))


@inner
def first_exit(triangle: Patch, p: Point, d: Point) -> tuple[float, float]:
    """Return the least f at which p + f d leaves a triangle, and how fast it then crosses the edge.

    p and d lie in the triangle's plane. The speed is the part of d along that edge's outward
    normal. If d is 0, f is infinite and the speed is given as 1.
    """
    first, speed = math.inf, 1.0
    for number in range(3):
        start, outward = _edge(triangle, number)
        leaving = dot(d, outward)
        if leaving > 0 and dot(plus(start, -1.0, p), outward) < first * leaving:
            first, speed = dot(plus(start, -1.0, p), outward) / leaving, leaving
    return first, speed


@inline
def first_root(patch: Patch, p: Point, d: Point) -> float:
    """Return the least f > 0 that gives p + f d a `height` of 0.

    If there is none, the result is not a finite positive number: it may be negative, 0, infinite or
    NaN. A triangle's edges and a plane's periodic images are ignored.
    """
    if is_flat(patch):
        return -height(patch, p) / dot(d, triple(patch.axis))
    r, v = radius_vector(patch, p), perpendicular_part(d, triple(patch.axis))
    b, c = dot(r, v), dot(r, r) - patch.radius**2  # of the quadratic |v|² f² + 2 b f + c
    discriminant = b * b - dot(v, v) * c
    if discriminant < 0:
        return -1.0
    root = math.sqrt(discriminant)
    if c > 0:  # from outside; each form below avoids a cancellation
        return c / (root - b) if b < 0 else -1.0
    return -c / (root + b) if b > 0 else (root - b) / dot(v, v)


@inline
def _turns_left(a: Point, b: Point) -> bool:
    """Return whether a to b goes anticlockwise about the x axis.

    A tie goes one way for a to b and the other for b to a, so that a ray through a shared edge
    crosses exactly one of its two triangles.
    """
    area = a[1] * b[2] - a[2] * b[1]
    if area != 0:
        return area > 0
    return a[2] > b[2] if a[2] != b[2] else b[1] > a[1]


@inline
def blocks_ray(triangle: Patch, p: Point) -> bool:
    """Return whether the ray from p towards x = +∞ goes through a triangle."""
    a, b = plus(_corner(triangle, 0), -1.0, p), plus(_corner(triangle, 1), -1.0, p)
    c = plus(_corner(triangle, 2), -1.0, p)
    left = _turns_left(a, b)
    if _turns_left(b, c) != left or _turns_left(c, a) != left:
        return False
    # `left` means that the normal points up the x axis. The triangle is then ahead of p if p is
    # behind its plane.
    return (height(triangle, p) < 0) == left


@inner
def geodesic(patch: Patch, p: Point, u: Point, time: float) -> tuple[Point, Point]:
    """Return the place and velocity after a time, on setting out from p with the tangent u."""
    never_inline()
    if is_flat(patch):
        return plus(p, time, u), u
    # The motion is a turn about the centre or the axis, and on a tube also a slide along it.
    r, around = radius_vector(patch, p), perpendicular_part(u, triple(patch.axis))
    speed, out, along = math.sqrt(dot(around, around)), unit(r), plus(u, -1.0, around)
    angle, heading = speed * time / patch.radius, unit(around)
    cosine, sine = math.cos(angle), math.sin(angle)
    turned = scaled(patch.radius, unit(plus(scaled(cosine, out), sine, heading)))
    end = plus(plus(plus(p, -1.0, r), time, along), 1.0, turned)
    return end, plus(plus(along, speed * cosine, heading), -speed * sine, out)


@inner
def geodesic_velocity(patch: Patch, p: Point, q: Point) -> Point:
    """Return the velocity at p of the shortest geodesic that reaches q in unit time.

    Between exactly opposite points no one way round is shortest, and the turn is left out.
    """
    chord = plus(q, -1.0, p)
    if is_flat(patch):
        return chord
    a, b = unit(radius_vector(patch, p)), unit(radius_vector(patch, q))
    heading, axis = perpendicular_part(b, a), triple(patch.axis)
    angle = math.atan2(math.sqrt(dot(heading, heading)), dot(a, b))
    return plus(scaled(dot(chord, axis), axis), angle * patch.radius, unit(heading))
