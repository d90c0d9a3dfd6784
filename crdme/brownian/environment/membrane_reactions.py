"""Attempts a reaction at a membrane: draws whether it happens, and where its products land.

Each direction of a reversible reaction proposes the other's start with the density that detailed
balance asks for, and both apply the same tests. `membrane_rates` gives the rates of the attempts.

`index` numbers a *channel*, one direction of a reaction, and `landings` gets the place of each
product. A pair is at x and y (x is the volume molecule, if there is one), and the *site* is the
point of the membrane where it reacts: γ x + (1 − γ) y, for two molecules on one plane. A product's
*spot* says which of the three it takes. In an *uptake* a lone volume molecule casts a *probe*, a
Gaussian segment, and reacts if that meets the membrane; its rate and its reverse's are divided by 1
+ *lag*. A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle. A
membrane's *sheets* are the patches on which it may lie. A *nudge* is the tiny distance, 1e-10 of
the box, at which a surface's two sides are told apart. A molecule's *rank* is its index among those
of its species.

`s` is the run's whole state, and `plus(a, k, b)` is a + k b. The *kernel* is a pair's reaction rate
as a function of its separation, and its `reach` is 0 for a channel with none. A channel's *rule*
holds its membrane and the further tests of an attempt. FLUX is an uptake. In VOLUME_SURFACE a
volume molecule binds a membrane molecule, and RELEASE is the reverse of that. A point is *settled*
when it has been wrapped into the box.

A channel's `order` is its number of reactants, `products` is a range of `s.products`, and `sight`
asks for a line of sight. In a rule, `region` is a solid that must reach the site, and `named` a
membrane that must hold it; each is -1 if there is none. `paired` says that an uptake undoes the
channel. `uptakes` is the range of those that set the lag, and is empty if the lag is the same
everywhere. `disc` is the radius within which a dissociation tries its separation.

`env.fields[species].membrane` is the membrane on which a species lives, or -1 in the volume.
`env.probes` holds a probe's standard deviation along an axis. A probe ends as a HIT if it meets the
membrane, and has LANDED if it runs its full length within the species' region. `patch_orientation`
is 1 or -1 as a patch's normal points out of a membrane's solid or into it, and 0 if the point is
not on the membrane. `beside(env, p, n, normal)` is the point n nudges from p.
"""

import math

from crdme.brownian.environment.paths import HIT, LANDED, probe
from crdme.brownian.environment.uptake import local_lag
from crdme.brownian.kernels import draw_gamma, draw_separation, kernel_accepts
from crdme.brownian.layout import Channel, State
from crdme.brownian.molecules import molecule_at
from crdme.brownian.shapes.layout import PLANE, SPHERE, Rule
from crdme.brownian.shapes.membranes import (
    ON_PATCH_NUDGES,
    gaussian,
    normal_at,
    patch_at,
    patch_orientation,
    settled,
    try_membrane_point,
    try_point_near,
)
from crdme.brownian.shapes.patches import (
    distance_to,
    geodesic,
    geodesic_velocity,
    normal_of,
    project,
)
from crdme.brownian.shapes.solids import beside, borders, visible, wrapped
from crdme.brownian.space import in_region, position
from crdme.model.schema.reaction_types import ReactionType
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import dot, perpendicular_part, plus, scaled, triple, unit
from lattice.mesh.geometry import Point
from lattice.rates.rule import Spot
from ssa.random.streams import exponential, integer_below, uniform

Points = tuple[Point, Point, Point]  # a pair's x and y, and the site on the membrane
_CLEAR_NUDGES = 100.0  # a product put this far off is not counted as on the surface
_OPPOSED = -0.5  # below this cosine between their normals, two sheets face each other over a gap


@inline
def _any_side(s: State, normal: Point) -> Point:
    """Return the normal or its opposite, with equal chances."""
    return scaled(2.0 * integer_below(s.rng, 2) - 1, normal)


@inner
def _lives_beside(s: State, species: int, site: Point, side: float, normal: Point) -> bool:
    """Return whether a volume species lives by a site, along its normal (1) or against (-1)."""
    return in_region(s, s.species[species].solid, beside(s.environment, site, side, normal))


@inner
def _two_sided(s: State, species: int, site: Point, normal: Point) -> bool:
    """Return whether a species lives in the volume on both sides of a site."""
    if s.environment.fields[species].membrane >= 0:
        return False
    ahead = _lives_beside(s, species, site, 1.0, normal)
    return ahead and _lives_beside(s, species, site, -1.0, normal)


@inner
def _counts_twice(s: State, channel: Channel, site: Point, normal: Point) -> bool:
    """Return whether a reversible channel has twice its rate at a site.

    Such a channel, if it has no kernel, happens once for each side, if any of its species lives on
    both. A reactant that does so already arrives from both, so only products double the rate.
    """
    if channel.order and _two_sided(s, channel.reactants[0], site, normal):
        return False
    for product in range(channel.products[0], channel.products[1]):
        if _two_sided(s, s.products[product].species, site, normal):
            return True
    return False


@inner
def _emit_into_volume(
    s: State, rule: Rule, paired: bool, species: int, site: Point, normal: Point
) -> tuple[bool, Point]:
    """Return whether a volume product finds a place beside a site, and the place.

    It is on the side that the normal points to, if the species lives there, and otherwise on the
    other side. If it is `paired` with an uptake, it goes back along a probe that might have brought
    it.
    """
    never_inline()
    env = s.environment
    if not _lives_beside(s, species, site, 1.0, normal):
        normal = scaled(-1.0, normal)
    start = wrapped(env, beside(env, site, 1.0 if paired else _CLEAR_NUDGES, normal))
    if not in_region(s, s.species[species].solid, start):
        return False, start
    if not paired:
        return True, start
    # Probes arrive in proportion to their normal part, which therefore has Rayleigh's law.
    sideways = perpendicular_part(gaussian(env, s.rng), normal)
    heading = plus(sideways, math.sqrt(2 * exponential(s.rng)), normal)
    length = env.probes[species, rule.membrane] * uniform(s.rng)
    outcome, end, _ = probe(s, species, rule.membrane, start, scaled(length, heading))
    # A probe that met the membrane again could not have come this way, so the attempt fails. Only
    # old checkpoints have rules that are not `balanced`; they leave the product at the site.
    return outcome == LANDED or not rule.balanced, end if outcome == LANDED else start


@inner
def _in_reach(s: State, channel: Channel, species: int, x: Point, y: Point, normal: Point) -> bool:
    """Return whether a volume molecule may be at x, to meet a membrane molecule at y.

    x must be in the species' region. If the channel asks for a line of sight, so must the whole
    line to x from just beside y, where the membrane has this `normal`.
    """
    solid = s.species[species].solid
    if not channel.sight:
        return in_region(s, solid, x)
    side = 1.0 if dot(plus(x, -1.0, y), normal) > 0 else -1.0
    return visible(s.environment, solid, beside(s.environment, y, side, normal), x)


@inner
def _place_products(s: State, index: int, points: Points, normal: Point) -> bool:
    """Fill in a channel's `landings`, given the site's normal. Returns False to reject it."""
    never_inline()
    env, channel, (x, y, site) = s.environment, s.channels[index], points
    rule = env.rules[index]
    if rule.region >= 0 and not borders(env, rule.region, site, normal):
        return False
    # The reaction may name a membrane that is only part of the surface it is worked out on.
    if rule.named >= 0 and not _lands_on(s, rule.named, rule.membrane, site)[0]:
        return False
    # The attempts come at twice the rate, so half are dropped where the site counts only once.
    if rule.doubled and not _counts_twice(s, channel, site, normal) and integer_below(s.rng, 2):
        return False
    paired = rule.paired
    if rule.uptakes[0] < rule.uptakes[1]:
        # The lag differs from place to place, and the attempts allow for the least.
        lag, paired = local_lag(env, rule, site, normal)
        if uniform(s.rng) * (1 + lag) > 1 + rule.least_lag:
            return False

    for product in range(channel.products[0], channel.products[1]):
        species, spot = s.products[product].species, s.products[product].spot
        found, point = True, points[spot]
        if env.fields[species].membrane >= 0:
            found, point = _lands_on(s, env.fields[species].membrane, rule.membrane, point)
        elif spot != Spot.X:
            found, point = _emit_into_volume(s, rule, paired, species, site, normal)
        else:
            # A product that cannot live on the volume reactant's side takes the mirror image of its
            # place. That must be closed to the reactant, so that the reverse maps it back.
            if channel.order == 2 and not in_region(s, s.species[species].solid, x):
                point = plus(x, -2 * dot(plus(x, -1.0, y), normal), normal)  # across the membrane
                found = not in_region(s, s.species[channel.reactants[0]].solid, point)
            found &= _in_reach(s, channel, species, point, y, normal)
        if not found:
            return False
        s.landings[product, 0], s.landings[product, 1], s.landings[product, 2] = point
    return True


@inner
def _lands_on(s: State, membrane: int, reacting_on: int, point: Point) -> tuple[bool, Point]:
    """Return whether a point of the membrane `reacting_on` is also on `membrane`, and the point,
    settled.

    The two membranes differ when one is confined to a part of the other's surface.
    """
    env = s.environment
    if membrane != reacting_on:
        patch = patch_at(env, reacting_on, point)
        if not patch_orientation(env, membrane, patch, wrapped(env, point)):
            return False, point
    return True, settled(env, membrane, point)


@inner
def _can_meet(s: State, membrane: int, x: Point, y: Point) -> bool:
    """Return whether two points are on a membrane, and not on sheets that face each other.

    Neither is wrapped, so each must lie on its patch as seen from the other's periodic image.
    """
    never_inline()
    env = s.environment
    first, second = patch_at(env, membrane, x), patch_at(env, membrane, y)
    one, other = env.patches[first], env.patches[second]
    x_from_y = plus(wrapped(env, y), 1.0, plus(x, -1.0, y))
    y_from_x = plus(wrapped(env, x), 1.0, plus(y, -1.0, x))
    if max(distance_to(one, x_from_y), distance_to(other, y_from_x)) > ON_PATCH_NUDGES * env.nudge:
        return False
    if env.membranes[membrane].triangulated and (wrapped(env, x) != x or wrapped(env, y) != y):
        return False  # `try_point_near` does not look across a periodic face
    signs = patch_orientation(env, membrane, first, x) * patch_orientation(env, membrane, second, y)
    cosine = signs * dot(normal_of(one, x), normal_of(other, y))
    return signs != 0 and (first == second or cosine > _OPPOSED)


@inner
def _dissociate_on_patches(s: State, index: int, site: Point) -> tuple[bool, Point, Point]:
    """Try for two points of a membrane of a few patches, as far apart as the kernel has them.

    A sheet is drawn, and then a point of a disc on it. On the site's own patch the two lie on a
    geodesic through the site. If one is on another patch, the other takes the site. Returns whether
    the try succeeded, and then x and y.
    """
    never_inline()
    env, channel = s.environment, s.channels[index]
    rule, gamma = env.rules[index], draw_gamma(s, channel)
    sheets, home = env.membranes[rule.membrane].sheets, patch_at(env, rule.membrane, site)
    drawn = env.sheets[sheets[0] + integer_below(s.rng, sheets[1] - sheets[0])].patch
    patch = env.patches[drawn]
    centre, length = project(patch, site), rule.disc * uniform(s.rng) ** (1 / (env.dim - 1))
    v = scaled(length, unit(perpendicular_part(gaussian(env, s.rng), normal_of(patch, centre))))
    if patch.kind != PLANE:
        around = perpendicular_part(v, triple(patch.axis))
        angle = math.sqrt(dot(around, around)) / patch.radius
        shrinks = patch.kind == SPHERE and env.dim == 3  # its area is sin θ / θ of a disc's
        # Past half-way round, the disc would cover the patch twice.
        if angle > math.pi or (shrinks and uniform(s.rng) * angle > math.sin(angle)):
            return False, site, site
    if drawn == home:
        x, y = geodesic(patch, site, v, 1 - gamma)[0], geodesic(patch, site, v, -gamma)[0]
    else:
        x, y = site, geodesic(patch, centre, v, 1.0)[0]
    found = kernel_accepts(s, channel, plus(x, -1.0, y)) and _can_meet(s, rule.membrane, x, y)
    found &= patch_at(env, rule.membrane, x) == home and patch_at(env, rule.membrane, y) == drawn
    return (found, x, y) if drawn == home or uniform(s.rng) < gamma else (found, y, x)


@inner
def _dissociate_on_triangles(s: State, index: int, site: Point) -> tuple[bool, Point, Point]:
    """Try for two points of a triangulated membrane, as far apart as the kernel has them.

    Returns whether the try succeeded, and then x and y. x takes the site with the chance γ, and
    otherwise y does.
    """
    never_inline()
    env, channel = s.environment, s.channels[index]
    rule = env.rules[index]
    found, other = try_point_near(env, rule.membrane, site, rule.disc, s.rng)
    found = found and kernel_accepts(s, channel, plus(site, -1.0, other))
    found = found and _can_meet(s, rule.membrane, site, other)
    return (found, site, other) if uniform(s.rng) < draw_gamma(s, channel) else (found, other, site)


@inner
def alone_at_membrane(s: State, index: int, rank: int) -> bool:
    """Attempt a channel of one reactant, or none. Returns whether it is to be carried out.

    `rank` picks the reactant, and is not used if there is none. A lone membrane molecule whose
    channel has a kernel, and is not a RELEASE, parts into two on the membrane.
    """
    never_inline()
    env, channel = s.environment, s.channels[index]
    rule, species = env.rules[index], channel.reactants[0]
    if not channel.order:
        found, site, normal = try_membrane_point(env, rule.membrane, s.rng)
        return found and _place_products(s, index, (site, site, site), _any_side(s, normal))

    site = position(molecule_at(s, species, rank))
    if rule.reaction_type == ReactionType.FLUX:
        line = scaled(env.probes[species, rule.membrane], gaussian(env, s.rng))
        outcome, site, normal = probe(s, species, rule.membrane, site, line)
        if outcome != HIT:
            return False
        # If the reactant lives on both sides, products go back to the side that it came from.
        normal = normal if _two_sided(s, species, site, normal) else _any_side(s, normal)
        return _place_products(s, index, (site, site, site), normal)

    found, x, y = True, site, site
    if rule.reaction_type == ReactionType.RELEASE:
        x = plus(site, 1.0, draw_separation(s, channel))
    elif channel.reach and env.membranes[rule.membrane].triangulated:
        found, x, y = _dissociate_on_triangles(s, index, site)
    elif channel.reach:
        found, x, y = _dissociate_on_patches(s, index, site)
    normal = _any_side(s, normal_at(env, rule.membrane, site))
    return found and _place_products(s, index, (x, y, site), normal)


@inner
def pair_at_membrane(s: State, index: int, x: Point, y: Point) -> bool:
    """Attempt a channel on a pair that the kernel has accepted. Returns whether it reacts."""
    never_inline()
    env, channel = s.environment, s.channels[index]
    membrane = env.rules[index].membrane
    if env.rules[index].reaction_type == ReactionType.VOLUME_SURFACE:
        normal = normal_at(env, membrane, y)
        normal = normal if dot(plus(x, -1.0, y), normal) > 0 else scaled(-1.0, normal)
        reached = _in_reach(s, channel, channel.reactants[0], x, y, normal)
        return reached and _place_products(s, index, (x, y, y), normal)

    if not _can_meet(s, membrane, x, y):
        return False
    number, gamma = patch_at(env, membrane, x), draw_gamma(s, channel)
    if not env.membranes[membrane].triangulated and number == patch_at(env, membrane, y):
        patch = env.patches[number]
        site = geodesic(patch, x, geodesic_velocity(patch, x, y), 1 - gamma)[0]
        if not patch_orientation(env, membrane, number, site):
            return False
    else:
        site = x if uniform(s.rng) < gamma else y
    return _place_products(s, index, (x, y, site), _any_side(s, normal_at(env, membrane, site)))
