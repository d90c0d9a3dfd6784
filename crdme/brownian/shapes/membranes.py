"""Finds, samples and crosses the patches on which a membrane lies.

A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle. A membrane is the
surface of a solid, and its *sheets* are the patches on which it may lie. A sheet's *window* is a
simple part of it that holds all that the membrane covers. A *nudge* is the tiny distance, 1e-10 of
the box, at which a surface's two sides are told apart. `beside` moves a point by so many nudges
along a normal, and `plus(a, k, b)` is a + k b. Solid 0 is the domain.

The patches are held in a tree of boxes. `next_leaf` steps through its leaves that meet a given box,
starting from -1 and ending with -1. A leaf is a row of `members`: patches' numbers, padded with -1.

A membrane's record has its `solid`, the solid that it is confined `within` or -1, the range of its
`sheets` in `env.sheets`, and the `area` of their windows. It is `triangulated` if some sheets are
triangles. A patch's `axis` is a flat one's normal, a tube's direction, or 0 for a sphere. Its
`period` is 0 unless it is a plane on a periodic face. `beyond_edges` is how far a point is past a
triangle's edges, and is 0 for other patches. A solid `borders` a point of a surface if it is on
either side of it. Points are measured from the box's low corner.
"""

import math

from crdme.brownian.shapes.layout import SPHERE, TRIANGLE, Environment
from crdme.brownian.shapes.patches import (
    beyond_edges,
    distance_to,
    first_root,
    is_flat,
    normal_of,
    periodic_height,
    project,
)
from crdme.brownian.shapes.solids import (
    BELOW_ONE,
    absorbing_face_at,
    beside,
    borders,
    contains,
    wrapped,
)
from crdme.brownian.shapes.tree import box_around, next_leaf
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from lattice.compile.vectors import cross, dot, perpendicular_part, plus, triple, unit
from lattice.mesh.geometry import Point
from lattice.shapes.solids import Array
from ssa.random.streams import Rng, integer_below, normal, uniform

EDGE_NUDGES = 1000  # patches this near to an edge meet there: far above round-off, 1e-7 of the box
ON_PATCH_NUDGES = 10  # a point this near to a patch lies on it
MOST_CROSSINGS = 8  # of a membrane by one chord of a kernel; a flat one has 1, and a fold 2
_PARALLEL = 1e-2  # below this sine two patches join smoothly, and their edge has no sure direction


@inline
def gaussian(env: Environment, rng: Rng) -> Point:
    """Return a standard normal vector, whose z is 0 in two dimensions."""
    return normal(rng), normal(rng), normal(rng) if env.dim == 3 else 0.0


@inner
def patch_at(env: Environment, membrane: int, point: Point) -> int:
    """Return the sheet of a membrane that a point lies on, as a patch's number.

    Where several coincide it is always the same one, and a triangle if there is one. For a point
    off the membrane it is just some sheet.
    """
    never_inline()
    p, least = wrapped(env, point), math.inf
    best = env.sheets[env.membranes[membrane].sheets[0]].patch
    leaf = next_leaf(env, -1, p, p)
    while leaf >= 0:
        for number in env.members[leaf]:
            if number >= 0 and env.is_sheet[membrane, number]:
                patch = env.patches[number]
                # A triangle gets a head start, and a later sheet must win by more than round-off.
                distance = distance_to(patch, p) - 0.1 * env.nudge * (patch.kind == TRIANGLE)
                if distance < least - 0.01 * env.nudge:
                    best, least = number, distance
        leaf = next_leaf(env, leaf, p, p)
    return best


@inner
def normal_at(env: Environment, membrane: int, p: Point) -> Point:
    """Return a unit normal of a membrane at one of its points. It may point to either side."""
    return normal_of(env.patches[patch_at(env, membrane, p)], wrapped(env, p))


@inner
def membrane_orientation(env: Environment, membrane: int, p: Point, normal: Point) -> float:
    """Return 1 if a surface's normal at p points out of a membrane's solid, and -1 if into it.

    Returns 0 if the membrane is not there: the surface does not bound the solid at p, or is an
    absorbing face, or p is outside the domain or the region that the membrane is confined to.
    """
    never_inline()
    solid, within = env.membranes[membrane].solid, env.membranes[membrane].within
    behind = contains(env, solid, beside(env, p, -1.0, normal))
    if behind == contains(env, solid, beside(env, p, 1.0, normal)):
        return 0.0
    if absorbing_face_at(env, p) >= 0 or (solid != 0 and not borders(env, 0, p, normal)):
        return 0.0
    if within >= 0 and not borders(env, within, p, normal):
        return 0.0
    return 1.0 if behind else -1.0


@inner
def patch_orientation(env: Environment, membrane: int, patch: int, p: Point) -> float:
    """Return `membrane_orientation` for a point of a patch, or 0 if it is off that triangle."""
    if beyond_edges(env.patches[patch], p) > env.nudge:
        return 0.0
    return membrane_orientation(env, membrane, p, normal_of(env.patches[patch], p))


@inner
def meets_membrane(env: Environment, membrane: int, p: Point, normal: Point) -> bool:
    """Return whether the surface that a line has met at p is the membrane.

    A solid that a periodic face cuts off ends there, but has no sheet there and so no membrane.
    """
    if not membrane_orientation(env, membrane, p, normal):
        return False
    sheet = env.patches[patch_at(env, membrane, p)]
    return distance_to(sheet, wrapped(env, p)) < ON_PATCH_NUDGES * env.nudge


@inner
def settled(env: Environment, membrane: int, point: Point) -> Point:
    """Return a point of a membrane, wrapped into the box.

    A sheet on a periodic face is on both ends of the box. Its points go to the end where the
    membrane's solid is, so that they are counted in the regions there.
    """
    p = wrapped(env, point)
    for axis in range(env.dim):
        size = env.axes[axis].size
        if env.axes[axis].periodic and min(p[axis], size - p[axis]) < env.nudge:
            sheet = env.patches[patch_at(env, membrane, p)]
            # The sheet is a plane on a periodic face, and it is this axis's face.
            if sheet.period and abs(sheet.axis[axis]) > 0.5:
                at_low_end = contains(env, env.membranes[membrane].solid, _put(p, axis, env.nudge))
                return _put(p, axis, 0.0 if at_low_end else size * BELOW_ONE)
    return p


@inline
def _put(p: Point, axis: int, x: float) -> Point:
    """Return p with one coordinate replaced."""
    return x if axis == 0 else p[0], x if axis == 1 else p[1], x if axis == 2 else p[2]


@inner
def _onto_patch(
    env: Environment, membrane: int, number: int, p: Point, u: Point, old_normal: Point
) -> tuple[bool, Point, Point]:
    """Return whether the membrane goes on along this patch from an edge at p, and if so a place
    just past the edge and the velocity u there, as if the two patches were unfolded."""
    patch = env.patches[number]
    new_normal = normal_of(patch, p)
    # The edge runs along both patches. Where they join smoothly, take it to be across u.
    edge = cross(old_normal, new_normal)
    smooth = dot(edge, edge) < _PARALLEL**2
    edge = cross(unit(u), new_normal) if smooth else unit(edge)
    onward, over = cross(new_normal, edge), perpendicular_part(u, edge)
    # The new patch may lead either way from the edge. Keep u's part along the edge, and turn its
    # part `over` the edge that way.
    for sign in (1.0, -1.0):
        q = project(patch, plus(p, sign * EDGE_NUDGES * env.nudge, onward))
        # At a smooth join the path goes on only in the first sense.
        if (sign > 0 or not smooth) and patch_orientation(env, membrane, number, q):
            v = plus(plus(u, -1.0, over), sign * math.sqrt(dot(over, over)), onward)
            return True, q, perpendicular_part(v, normal_of(patch, q))
    return False, p, u


@inner
def cross_edge(
    env: Environment, membrane: int, patch: int, p: Point, u: Point
) -> tuple[int, Point, Point]:
    """Return the patch, place and velocity with which a path goes on from a patch's edge at p.

    The patch is -1 where the membrane ends, and p and u are then returned as they are.
    """
    never_inline()
    old_normal = normal_of(env.patches[patch], p)
    leaf = next_leaf(env, -1, p, p)
    while leaf >= 0:
        for number in env.members[leaf]:
            if number < 0 or number == patch or not env.is_sheet[membrane, number]:
                continue
            if distance_to(env.patches[number], p) <= EDGE_NUDGES * env.nudge:
                found, q, v = _onto_patch(env, membrane, number, p, u, old_normal)
                if found:
                    return number, q, v
        leaf = next_leaf(env, leaf, p, p)
    return -1, p, u


@inner
def try_membrane_point(env: Environment, membrane: int, rng: Rng) -> tuple[bool, Point, Point]:
    """Draw a point evenly from a membrane's windows.

    Returns whether it is on the membrane, the point, and the normal there.
    """
    never_inline()
    whole = env.membranes[membrane]
    low, high, target = whole.sheets[0], whole.sheets[1] - 1, uniform(rng) * whole.area
    while low < high:
        middle = (low + high) >> 1
        if env.sheets[middle].cumulative_area <= target:
            low = middle + 1
        else:
            high = middle
    sheet = env.sheets[low]
    patch, p = env.patches[sheet.patch], triple(sheet.corner)
    # Draw a point of the window's parallelogram, folded in half for a triangle. On a tube that is a
    # point of the axis, and on a sphere the centre, from which the radius is then added.
    if patch.kind != SPHERE:
        a, b = uniform(rng), uniform(rng)
        if patch.kind == TRIANGLE and a + b > 1:
            a, b = 1 - a, 1 - b
        p = plus(plus(p, a, triple(sheet.edges[0])), b, triple(sheet.edges[1]))
    if not is_flat(patch):
        p = plus(p, patch.radius, unit(perpendicular_part(gaussian(env, rng), triple(patch.axis))))

    found = patch_orientation(env, membrane, sheet.patch, p) != 0
    if found and whole.triangulated:  # sheets that coincide are to count once
        found = patch_at(env, membrane, p) == sheet.patch
    for axis in range(env.dim):  # and so are periodic images
        found &= -env.nudge < p[axis] < env.axes[axis].size + env.nudge
    return found, p, normal_of(patch, p)


@inner
def try_point_near(
    env: Environment, membrane: int, centre: Point, radius: float, rng: Rng
) -> tuple[bool, Point]:
    """Try for a point of a membrane's sheets, spread evenly over their part within a ball.

    It is for three dimensions only, as are the triangulated membranes that need it. A random chord
    of the ball crosses any surface with the same density, whatever its tilt (the Cauchy–Crofton
    formula). One of MOST_CROSSINGS slots is drawn, and the try fails if the chord has too few
    crossings to fill it. See `near_point_density` for the chance per area. Returns whether it
    succeeded, and the point. That is on a sheet, but need not be on the membrane itself.
    """
    never_inline()
    heading = unit(gaussian(env, rng))
    offset = radius * math.sqrt(uniform(rng))
    middle = plus(centre, offset, unit(perpendicular_part(gaussian(env, rng), heading)))
    half = math.sqrt(radius**2 - offset**2)
    start, end = plus(middle, -half, heading), plus(middle, half, heading)
    slot = integer_below(rng, MOST_CROSSINGS)

    low, high = box_around(start, end)
    leaf = next_leaf(env, -1, low, high)
    while leaf >= 0:
        for number in env.members[leaf]:
            if number < 0 or not env.is_sheet[membrane, number]:
                continue
            patch, p = env.patches[number], start
            # A line crosses a flat patch at most once, and a round one twice.
            for _ in range(1 if is_flat(patch) else 2):
                d = plus(end, -1.0, p)
                share = first_root(patch, p, d)  # of the way from p to the end
                if not 0 < share < 1:
                    break
                hit = plus(p, share, d)
                if beyond_edges(patch, hit) == 0:
                    if slot == 0:
                        # Of sheets that coincide, only one counts.
                        return patch_at(env, membrane, hit) == number, hit
                    slot -= 1
                p = plus(hit, EDGE_NUDGES * env.nudge, heading)
        leaf = next_leaf(env, leaf, low, high)
    return False, centre


def near_point_density(radius: float) -> float:
    """Return the chance per unit area that `try_point_near` gives a point.

    It is ½, the mean cosine between a chord and a surface's normal, over the ball's cross-section
    and the number of slots.
    """
    return 0.5 / (math.pi * radius**2) / MOST_CROSSINGS


@entry
def sample(environment: Environment, membrane: int, rng: Rng, out: Array) -> int:
    """Try for an evenly spread point of a membrane once for each row of `out`.

    Returns how many were found. They fill the first rows of `out`, which is over (row, 0 for the
    point or 1 for the normal, axis).
    """
    env, count = by_reference(environment), 0
    for _ in range(len(out)):
        found, point, normal = try_membrane_point(env, membrane, rng)
        if found:
            point = settled(env, membrane, point)
            for axis in range(3):
                out[count, 0, axis], out[count, 1, axis] = point[axis], normal[axis]
            count += 1
    return count


@entry
def nearest(environment: Environment, membrane: int, point: Array, best: Array) -> None:
    """Replace `best`, a point of a membrane, by any projection of `point` on it that is nearer."""
    env, p = by_reference(environment), triple(point)
    for index in range(env.membranes[membrane].sheets[0], env.membranes[membrane].sheets[1]):
        number = env.sheets[index].patch
        patch, gap = env.patches[number], plus(triple(best), -1.0, p)
        if periodic_height(patch, p) ** 2 < dot(gap, gap):
            q = project(patch, p)
            if distance_to(patch, q) < env.nudge and patch_orientation(env, membrane, number, q):
                best[0], best[1], best[2] = q
