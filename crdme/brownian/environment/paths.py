"""Follows a molecule's path through one step, at the speed √(2 D dt) |u| for unit time.

Walls mirror the path, and on a membrane it is a geodesic. Such a path can be run backwards and
keeps volumes in (x, u), so with u standard normal it keeps the equilibrium exactly, at any dt.
A *leg* is the part of it between two surfaces. There is one exception: on a membrane, a leg can
jump a gap or another medium narrower than itself (see `_leg_ends`). Not every path can then be run
backwards, and the equilibrium near that strip is only approximate.

A *medium* is the pair of D and the regions' energy at a point. d is a displacement, and a *share*
is a fraction of it; `near` and `far` lie just before and just past a surface. A *patch* is a whole
plane, sphere or endless cylinder (a tube), or a triangle. A *probe* is a segment that a molecule
casts, without moving, to see whether it reacts at a membrane.

`s` is the run's whole state, and `plus(a, k, b)` is a + k b. A species' *solid* is the region where
it lives. A *nudge* is the tiny distance at which a surface's two sides are told apart, and `beside`
moves a point by so many nudges along a normal. `left` is the share of the step's time that remains.
VOXEL_WALLS is true only in runs that finish an old checkpoint. `work` counts effort, so that
compiled code returns to Python now and then; the amounts added to it are rough costs.

So `here[0]` is D, and `s.runs[0].step` is dt. A path that is REFUSED or ABSORBED has no meaningful
`end`. `next_crossing` gives the share of d at which a line first meets any surface, or 1 for none,
and the normal there that points onward. That surface need not be a wall of the species.
`absorbing_face_at` gives a face's number, or -1 for none. `patch_orientation` is 0 where a point is
off the patch, or not on the membrane. `settled` wraps a point into the box and, on a periodic face,
puts it at the end where the membrane's solid is.
"""

import math
from typing import NamedTuple

from crdme.brownian.environment.fields import Medium, crossing_probability, medium_at
from crdme.brownian.layout import VOXEL_WALLS, State
from crdme.brownian.shapes.layout import TRIANGLE
from crdme.brownian.shapes.membranes import (
    cross_edge,
    meets_membrane,
    patch_at,
    patch_orientation,
    settled,
)
from crdme.brownian.shapes.patches import first_exit, geodesic
from crdme.brownian.shapes.solids import absorbing_face_at, beside, next_crossing, wrapped
from crdme.brownian.space import in_region, passes_voxel_walls
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import dot, plus, scaled
from lattice.mesh.geometry import Point
from ssa.random.streams import uniform

# How a path ends. One that an absorbing face takes has the outcome ABSORBED + the face's number.
LANDED, REFUSED, HIT, ABSORBED = range(4)
_MOST_LEGS = 1000  # a longer path is refused, and so is its reverse
_ZERO = 0.0, 0.0, 0.0


class Path(NamedTuple):
    """Says how a path ended."""

    outcome: int
    end: Point
    u: Point  # after all its turns
    moved: Point  # from the start, not wrapped round the periodic axes
    resistance: Point  # ∫ dx / D; times a drift, it is the work that the drift has done


@inline
def _mirrored(u: Point, normal: Point) -> Point:
    """Return a vector reflected in a surface with this unit normal."""
    return plus(u, -2 * dot(u, normal), normal)


@inline
def _enters(s: State, here: Medium, there: Medium) -> bool:
    """Draw whether a path goes on from one medium into another."""
    chance = crossing_probability(here, there)
    return chance >= 1 or uniform(s.rng) < chance


@inner
def _medium_ends(s: State, species: int, p: Point, d: Point) -> tuple[float, float]:
    """Return the shares of d just before and after a change of medium, by bisection."""
    never_inline()
    low, high, first = 0.0, 1.0, medium_at(s, species, p)
    for _ in range(24):  # to 6e-8 of d
        middle = (low + high) / 2
        same = medium_at(s, species, plus(p, middle, d)) == first
        low, high = (middle, high) if same else (low, middle)
    return low, high


@inner
def volume_path(s: State, species: int, p: Point, u: Point, here: Medium) -> Path:
    """Return the path of a volume molecule from p, where its medium is `here`.

    At each surface it goes on if its solid lies beyond and it `_enters` the medium there, and is
    otherwise mirrored. It is refused if it has too many legs, if round-off leaves it outside its
    solid, or if it meets a voxel wall.
    """
    never_inline()
    env, solid = s.environment, s.species[species].solid
    left, moved, resistance = 1.0, _ZERO, _ZERO
    for leg in range(_MOST_LEGS):
        d = scaled(left * math.sqrt(2 * here[0] * s.runs[0].step), u)
        share, normal = next_crossing(env, p, d)
        hit = plus(p, share, d)
        near, far = beside(env, hit, -1.0, normal), beside(env, hit, 1.0, normal)
        if VOXEL_WALLS:  # they have no normals, so walls refuse a path and media turn it back
            if not passes_voxel_walls(s, species, p, near):
                break
            if medium_at(s, species, near) != here:
                low, high = _medium_ends(s, species, p, plus(near, -1.0, p))
                near, far = plus(p, share * low, d), plus(p, share * high, d)
                share, normal = share * low, scaled(1 / math.sqrt(dot(u, u)), u)
        moved, resistance = plus(moved, share, d), plus(resistance, share / here[0], d)
        left *= 1 - share
        if not share < 1:
            if leg and not in_region(s, solid, hit):  # round-off in a corner must not let it out
                break
            return Path(LANDED, hit, u, moved, resistance)

        # This is the rough cost of a leg, in hops on the lattice.
        s.runs[0].work += 20
        face = absorbing_face_at(env, far)
        if face >= 0:
            return Path(ABSORBED + face, p, u, moved, resistance)
        there = medium_at(s, species, far)
        if in_region(s, solid, far) and _enters(s, here, there):
            p, here = wrapped(env, far), there
        else:
            p, u = near, _mirrored(u, normal)
    return Path(REFUSED, p, u, moved, resistance)


@inner
def _goes_on(s: State, species: int, patch: int, p: Point, here: Medium) -> bool:
    """Return whether a point of a patch is on a species' membrane, and in the same medium."""
    membrane = s.environment.fields[species].membrane
    on_membrane = patch_orientation(s.environment, membrane, patch, p) != 0
    return on_membrane and medium_at(s, species, p) == here


@inner
def _leg_ends(
    s: State, species: int, patch: int, p: Point, u: Point, time: float, here: Medium
) -> tuple[float, float]:
    """Return the shares of a geodesic just before and after it leaves its patch or its medium.

    The geodesic sets out from p along u, and is `time` × |u| long. So `time` is a length, not a
    duration or a share of the step. Both shares are 1 if it ends first.

    A triangle's edges are always found. For the membrane and the medium, only the leg's end is
    tested, and bisection follows if that fails. So the leg can jump a gap in the membrane, or a
    strip of another medium, that is narrower than the leg is long.
    """
    env, surface = s.environment, s.environment.patches[patch]
    last = beyond = 1.0
    if surface.kind == TRIANGLE:
        share, speed = first_exit(surface, p, scaled(time, u))
        if share < 1:
            # Stop one nudge short of the triangle's edge, and look two past it.
            last, beyond = max(share - env.nudge / speed, 0.0), share + 2 * env.nudge / speed
    if _goes_on(s, species, patch, geodesic(surface, p, u, time * last)[0], here):
        return last, beyond

    # Bisection down to a nudge takes up to some 30 tests, each counted as 10 units of work.
    s.runs[0].work += 300
    low, high = 0.0, last
    while (high - low) ** 2 * time**2 * dot(u, u) > env.nudge**2:
        middle = (low + high) / 2
        if _goes_on(s, species, patch, geodesic(surface, p, u, time * middle)[0], here):
            low = middle
        else:
            high = middle
    return low, high


@inner
def membrane_path(s: State, species: int, p: Point, u: Point, here: Medium) -> Path:
    """Return the path of a membrane molecule from p. It turns back where the membrane ends.

    u must be tangent to the membrane at p. The path also turns straight back where it fails to
    enter another medium. It is refused if it has too many legs.
    """
    never_inline()
    env, left, moved, resistance = s.environment, 1.0, _ZERO, _ZERO
    membrane = env.fields[species].membrane
    patch = patch_at(env, membrane, p)
    for _ in range(_MOST_LEGS):
        time = left * math.sqrt(2 * here[0] * s.runs[0].step)
        low, high = _leg_ends(s, species, patch, p, u, time, here)
        near, arriving = geodesic(env.patches[patch], p, u, time * low)
        d = plus(near, -1.0, p)
        moved, resistance = plus(moved, 1.0, d), plus(resistance, 1 / here[0], d)
        left *= 1 - low
        if low == 1:
            return Path(LANDED, settled(env, membrane, near), arriving, moved, resistance)

        s.runs[0].work += 100
        far, leaving = geodesic(env.patches[patch], p, u, time * high)
        face = absorbing_face_at(env, far)
        if face >= 0:
            return Path(ABSORBED + face, p, u, moved, resistance)
        following = patch  # or -1 if the membrane ends here
        if not patch_orientation(env, membrane, patch, far):
            following, far, leaving = cross_edge(env, membrane, patch, wrapped(env, near), arriving)
        there = medium_at(s, species, far)
        if following >= 0 and _enters(s, here, there):
            p, u, patch, here = wrapped(env, far), leaving, following, there
        else:
            p, u = wrapped(env, near), scaled(-1.0, arriving)
    return Path(REFUSED, p, u, moved, resistance)


@inner
def probe(s: State, species: int, membrane: int, p: Point, d: Point) -> tuple[int, Point, Point]:
    """Follow d from p, mirrored by a species' other walls, until it ends or meets a membrane.

    Only the given `membrane` stops it. Returns the outcome (HIT, LANDED or REFUSED), the point
    reached and, for a HIT, the normal there that points back.
    """
    never_inline()
    env, solid = s.environment, s.species[species].solid
    for _ in range(_MOST_LEGS):
        share, normal = next_crossing(env, p, d)
        hit, d = plus(p, share, d), scaled(1 - share, d)
        if not share < 1:
            return LANDED if in_region(s, solid, hit) else REFUSED, hit, normal
        if meets_membrane(env, membrane, hit, normal):
            return HIT, hit, scaled(-1.0, normal)
        if in_region(s, solid, beside(env, hit, 1.0, normal)):
            p = wrapped(env, beside(env, hit, 1.0, normal))
        else:
            p, d = beside(env, hit, -1.0, normal), _mirrored(d, normal)
    return REFUSED, p, d
