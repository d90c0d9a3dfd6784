"""Tells whether a point is in a solid, and where a straight line first meets a surface.

A *solid* is a postfix formula that joins the insides of patches, closed surfaces and images by AND,
OR and LESS (difference). Any other term is a guard, which pushes False and skips some terms if the
point is outside its box. A *patch* is a whole plane, sphere or endless cylinder (a tube), or a
triangle. A `framed` one lies on a face of the box. A *nudge* is the tiny distance, 1e-10 of the
box, at which a surface's two sides are told apart.

Points are measured from the low corner of the box, so an axis runs from 0 to its `size`. They have
three coordinates even in 2D. An axis's `absorbs` has a flag for its low face and its high one. A
patch's `height` at a point is the distance from it, negative inside. A triangle's `surface` is the
number of the closed surface that it is part of, and that of any other patch is -1.

`plus(a, k, b)` is a + k b. The patches are held in a tree of boxes. `next_leaf` steps through its
leaves that meet a given box, starting from -1 and ending with -1. A leaf is a row of `members`:
patches' numbers, padded with -1.
"""

import math

from crdme.brownian.shapes.images import image_crossing, in_image
from crdme.brownian.shapes.layout import (
    AND,
    IN_IMAGE,
    IN_PATCH,
    IN_SURFACE,
    LESS,
    OR,
    Axis,
    Environment,
)
from crdme.brownian.shapes.patches import beyond_edges, blocks_ray, first_root, height, normal_of
from crdme.brownian.shapes.tree import box_around, next_leaf, overlaps_box
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import dot, plus, scaled
from lattice.mesh.geometry import Point

BELOW_ONE = 1 - 2.0**-52  # times a side of the box, the last coordinate that is still inside


@inline
def _wrapped(axis: Axis, x: float) -> float:
    """Return a coordinate, brought back into the box if its axis is periodic."""
    if axis.periodic and not 0 <= x < axis.size:
        return min(x % axis.size, axis.size * BELOW_ONE)
    return x


@inline
def wrapped(env: Environment, p: Point) -> Point:
    """Return p, brought back into the box along the periodic axes."""
    return _wrapped(env.axes[0], p[0]), _wrapped(env.axes[1], p[1]), _wrapped(env.axes[2], p[2])


@inner
def _in_surface(env: Environment, surface: int, p: Point) -> bool:
    """Return whether a ray from p crosses a closed surface an odd number of times.

    If so, p is inside it. The ray runs towards x = +∞.
    """
    never_inline()
    inside, end = False, (math.inf, p[1], p[2])
    leaf = next_leaf(env, -1, p, end)
    while leaf >= 0:
        for number in env.members[leaf]:
            if number >= 0 and env.patches[number].surface == surface:
                inside ^= blocks_ray(env.patches[number], p)
        leaf = next_leaf(env, leaf, p, end)
    return inside


@inner
def contains(env: Environment, solid: int, point: Point) -> bool:
    """Return whether a solid holds a point, by evaluating its formula.

    `env.formulas` says where each solid's terms begin. A term's `index` is the number of its patch,
    surface, image or guard's box. The `skip` terms after a guard are the part of the formula that
    is known to be False outside that box.
    """
    never_inline()
    p, stack = wrapped(env, point), 0  # a stack of answers, one to a bit, with the top lowest
    index, end = env.formulas[solid], env.formulas[solid + 1]
    while index < end:
        term, top = env.terms[index], stack & 1
        if term.operation == IN_PATCH:
            stack = stack << 1 | (height(env.patches[term.index], p) <= 0)
        elif term.operation == AND:
            stack = (stack >> 1) & (top | ~1)
        elif term.operation == OR:
            stack = (stack >> 1) | top
        elif term.operation == LESS:
            stack = (stack >> 1) & ~top
        elif term.operation == IN_SURFACE:
            stack = stack << 1 | _in_surface(env, term.index, p)
        elif term.operation == IN_IMAGE:
            stack = stack << 1 | in_image(env, env.images[term.index], p)
        elif not overlaps_box(env.guards, term.index, p, p):
            stack, index = stack << 1, index + term.skip
        index += 1
    return stack == 1


@inline
def beside(env: Environment, p: Point, nudges: float, normal: Point) -> Point:
    """Return the point so many nudges from p along a normal, or against it if they are negative."""
    return plus(p, nudges * env.nudge, normal)


@inner
def borders(env: Environment, solid: int, p: Point, normal: Point) -> bool:
    """Return whether a solid holds a point of a surface, or reaches it from one side."""
    if contains(env, solid, beside(env, p, 1.0, normal)):
        return True
    return contains(env, solid, beside(env, p, -1.0, normal))


@inner
def absorbing_face_at(env: Environment, p: Point) -> int:
    """Return the absorbing face that p is on or past, as 2 × axis + (1 if high); -1 if none."""
    for number in range(env.dim):
        axis = env.axes[number]
        if axis.absorbs[0] and p[number] < env.nudge:
            return 2 * number
        if axis.absorbs[1] and p[number] > axis.size - env.nudge:
            return 2 * number + 1
    return -1


@inline
def _unit_vector(axis: int) -> Point:
    """Return the unit vector along an axis."""
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


@inner
def next_crossing(env: Environment, p: Point, d: Point) -> tuple[float, Point]:
    """Return the share of the way from p to p + d at which a line first meets some surface.

    p must be in the box. With the share comes the unit normal there that points onward. If the line
    meets no surface, the share is 1 and the normal is of no use. A surface is a face of the box, a
    patch, or the boundary of an image's chosen pixels, whether or not it bounds any solid at that
    place: the caller asks what lies beyond it.
    """
    never_inline()
    first, normal = 1.0, (0.0, 0.0, 0.0)
    for axis in range(env.dim):
        if not 0 <= p[axis] + first * d[axis] < env.axes[axis].size:
            first = ((d[axis] > 0) * env.axes[axis].size - p[axis]) / d[axis]
            normal = _unit_vector(axis)

    low, high = box_around(p, plus(p, first, d))
    leaf = next_leaf(env, -1, low, high)
    while leaf >= 0:
        for number in env.members[leaf]:
            # A framed patch has been met above, as a face of the box.
            if number < 0 or env.patches[number].framed:
                continue
            patch = env.patches[number]
            # The share is NaN or negative for a miss. A triangle is met as its whole plane, so the
            # point must also lie within its edges.
            share = first_root(patch, p, d)
            if 0 < share < first and beyond_edges(patch, plus(p, share, d)) <= env.nudge:
                first, normal = share, normal_of(patch, plus(p, share, d))
        leaf = next_leaf(env, leaf, low, high)

    for image in env.images:
        first, axis = image_crossing(env, image, p, d, first)
        if axis >= 0:
            normal = _unit_vector(axis)
    return first, normal if first == 1 or dot(normal, d) > 0 else scaled(-1.0, normal)


@inner
def visible(env: Environment, solid: int, start: Point, end: Point) -> bool:
    """Return whether the straight line between two points stays in a solid.

    `end` is not wrapped: it lies beyond a periodic face if the line is to cross that. The solid is
    asked about at the start, and a nudge past each surface on the way.
    """
    never_inline()
    p, d = wrapped(env, start), plus(end, -1.0, start)
    while contains(env, solid, p):
        share, normal = next_crossing(env, p, d)
        if not share < 1:
            return True
        p, d = wrapped(env, beside(env, plus(p, share, d), 1.0, normal)), scaled(1 - share, d)
    return False
