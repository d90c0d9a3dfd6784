"""Attempts one reaction, at the molecules' present positions.

A pair is at x and y, and its *site* is the point between them where a single product appears.

The site is γ x + (1 − γ) y. `index` numbers a *channel*, one direction of a reaction, whose `bound`
is the rate of its attempts. A molecule's *rank* is its index among those of its species. A *handle*
packs species and rank, or is -1 for no molecule. A model with an *environment* (shaped walls,
regions, membranes or forces) puts each product's place in `landings` first, and may pass `_NOWHERE`
for the points.

`s` is the run's whole state. The *kernel* β(r) is a pair's reaction rate at the separation r = x −
y, and `sigma` is its width if it is Gaussian. A product's `spot` says whether it appears at x, at y
or at the site. *Contact partners* are species that may not overlap, and `exclusions` lists them. A
*source* is a channel with no reactants. A *track* numbers a molecule's recorded path. The names in
capitals from `layout` are constants at compile time, so each is tested in an `if` of its own.

A channel's `products` and a species' `exclusions` are ranges (first, past the last), of
`s.products` and of `s.partners`. The products are only the new molecules: a reactant that is not
`consumed` stays where it is. `s.excluding` says whether the model has any contact partners. A
*solid* is the domain (0) or a region. `folded_point` wraps a point round the periodic axes and
mirrors it in the box's other faces. A channel's entry of `environment.rules` says whether its
products appear `anywhere` in their places, and gives the `membrane` at which it happens, or -1.
"""

import math

from crdme.brownian.environment.anywhere import place_anywhere
from crdme.brownian.environment.fields import energy_at
from crdme.brownian.environment.membrane_reactions import alone_at_membrane, pair_at_membrane
from crdme.brownian.kernels import draw_gamma, draw_separation, kernel_accepts
from crdme.brownian.layout import ENVIRONMENT, MEMBRANES, TRACKS, Channel, State
from crdme.brownian.molecules import (
    add_molecule,
    handle_of,
    inherit_track,
    molecule_at,
    molecule_of,
    overlaps,
    rank_of,
    remove_molecule,
    species_of,
)
from crdme.brownian.space import (
    difference,
    draw_point,
    folded_point,
    geometry_allows,
    in_region,
    position,
    squared,
)
from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, pair_positions
from lattice.rates.rule import WallRule
from ssa.random.streams import exponential

Points = tuple[Point, Point, Point]  # x, y and the site
_NOWHERE = ((0.0, 0.0, 0.0),) * 3
_ATTEMPT_WORK = 30  # an attempt's cost, in the units of effort after which a run returns to Python


@inline
def _destination(s: State, product: int, points: Points) -> Point:
    """Return where a product is to appear. In an environment that is its row of `landings`."""
    if ENVIRONMENT:
        return s.landings[product, 0], s.landings[product, 1], s.landings[product, 2]
    return points[s.products[product].spot]


@inner
def _products_fit(s: State, channel: Channel, consumed: tuple[int, int], points: Points) -> bool:
    """Return whether the products overlap neither their contact partners nor each other.

    `consumed` holds the handles of the reactants that will go, and so are not in the way.
    """
    never_inline()
    for product in range(channel.products[0], channel.products[1]):
        species = s.products[product].species
        here = folded_point(s, _destination(s, product, points))
        if overlaps(s, species, here, consumed):
            return False
        for earlier in range(channel.products[0], product):
            there = folded_point(s, _destination(s, earlier, points))
            for index in range(s.species[species].exclusions[0], s.species[species].exclusions[1]):
                partner = s.partners[index]
                close = squared(difference(s, here, there)) < partner.reach**2
                if close and partner.other == s.products[earlier].species:
                    return False
    return True


@inner
def _energy_change(s: State, channel: Channel, consumed: tuple[int, int]) -> float:
    """Return the potential of the products, at their landings, less that of the consumed."""
    never_inline()
    change = 0.0
    for product in range(channel.products[0], channel.products[1]):
        change += energy_at(s, s.products[product].species, _destination(s, product, _NOWHERE))
    for handle in consumed:
        if handle >= 0:
            change -= energy_at(s, species_of(handle), position(molecule_of(s, handle)))
    return change


@inner
def _carry_out(s: State, index: int, first: int, second: int, points: Points) -> None:
    """Replace the reactants of the ranks `first` and `second` by the products.

    A rank is -1 if there is no such reactant. Nothing happens if a product would overlap a contact
    partner. A channel with the Metropolis rule is also rejected, with the chance 1 − exp(−ΔU), if
    it raises the potential energy by ΔU.
    """
    run, channel = s.runs[0], s.channels[index]
    a = handle_of(channel.reactants[0], first) if channel.consumed[0] else -1
    b = handle_of(channel.reactants[1], second) if channel.consumed[1] else -1
    if s.excluding and not _products_fit(s, channel, (a, b), points):
        return
    if ENVIRONMENT:
        metropolis = s.environment.rules[index].metropolis
        if metropolis and _energy_change(s, channel, (a, b)) > exponential(s.rng):
            return

    start, end = channel.products[0], channel.products[1]
    if TRACKS:  # noqa: SIM102
        if (a < 0) != (b < 0) and end - start == 1:  # one becomes one other, which takes its track
            add_molecule(s, s.products[start].species, _destination(s, start, points))
            inherit_track(s, molecule_of(s, max(a, b)), s.products[start].species)
            start = end
    for handle in max(a, b), min(a, b):  # in this order, neither removal moves the other
        if handle >= 0:
            remove_molecule(s, species_of(handle), rank_of(handle))
    for product in range(start, end):
        add_molecule(s, s.products[product].species, _destination(s, product, points))
    s.rows[index].fired += 1
    if math.isnan(run.first_reaction):  # none so far; `stale` asks for the rates to be renewed
        run.first_reaction, run.stale = run.time, True


@inner
def _react_in_volume(s: State, index: int, first: int, second: int, points: Points) -> None:
    """Carry out an event in the volume, if the geometry allows it.

    Each product must land in its own species' region. The site must be in the channel's region, and
    see x and y if the channel asks for that. The reverse has the same test of the site, which keeps
    detailed balance.
    """
    never_inline()
    channel = s.channels[index]
    s.runs[0].work += _ATTEMPT_WORK
    for product in range(channel.products[0], channel.products[1]):
        point = points[s.products[product].spot]
        if not in_region(s, s.species[s.products[product].species].solid, point):
            return
        if ENVIRONMENT:
            s.landings[product, 0], s.landings[product, 1], s.landings[product, 2] = point
    if geometry_allows(s, channel, points[0], points[1], points[2]):
        _carry_out(s, index, first, second, points)


@inner
def _draw_dissociation(s: State, channel: Channel, site: Point) -> tuple[Point, Point]:
    """Return x = site + (1 − γ) r and y = site − γ r, with r drawn from the kernel.

    With no kernel r is 0. The channel's wall rule says what becomes of points outside the domain.
    REFLECT mirrors them in the box, and UNIFORM draws again. REJECT leaves them, for the caller's
    tests to drop the event.
    """
    while True:
        x, y = pair_positions(site, draw_separation(s, channel), draw_gamma(s, channel))
        if channel.walls == WallRule.REFLECT:
            return folded_point(s, x), folded_point(s, y)
        if channel.walls == WallRule.REJECT or (in_region(s, 0, x) and in_region(s, 0, y)):
            return x, y


@inner
def react_alone(s: State, index: int, rank: int) -> None:
    """Attempt a first-order channel on the molecule of this rank, or a source.

    A source has an `order` of 0, and does not use `rank`. `place_anywhere` and `alone_at_membrane`
    return whether the event may go ahead, and if so have filled in the `landings`.
    """
    never_inline()
    channel = s.channels[index]
    if ENVIRONMENT:  # noqa: SIM102
        if s.environment.rules[index].anywhere:
            if place_anywhere(s, index, rank):
                _carry_out(s, index, rank, -1, _NOWHERE)
            return
    if MEMBRANES:  # noqa: SIM102
        if s.environment.rules[index].membrane >= 0:
            s.runs[0].work += _ATTEMPT_WORK
            if alone_at_membrane(s, index, rank):
                _carry_out(s, index, rank, -1, _NOWHERE)
            return
    if channel.order:
        site = position(molecule_at(s, channel.reactants[0], rank))
    else:
        site = draw_point(s, channel)
    x, y = _draw_dissociation(s, channel, site)
    _react_in_volume(s, index, rank, -1, (x, y, site))


@inner
def _passes_uniform_walls(s: State, channel: Channel, site: Point) -> bool:
    """Return True with the chance c / p, where a share p of the site's dissociations stay inside.

    Uniform walls speed binding by 1/p, which has no closed form. Dissociations that are short and
    point to the box's centre always stay inside, and their share c is the same at every site. So
    one that stays inside is drawn, and is tested for being of that kind. Short means no longer than
    `channel.safe`, measured along the axes for a Gaussian kernel, which is cut off on a cube. The
    channel's bound has been divided by c. The box runs from 0 to `size` on each axis.
    """
    x, y = _draw_dissociation(s, channel, site)
    # Uniform walls are refused unless γ is 0 or 1. So one of the two is at the site, and r leads
    # from it to the other.
    r = x[0] + y[0] - 2 * site[0], x[1] + y[1] - 2 * site[1], x[2] + y[2] - 2 * site[2]
    length = max(abs(r[0]), abs(r[1]), abs(r[2])) if channel.sigma else math.sqrt(squared(r))
    for axis in range(s.dim):
        if (r[axis] > 0) != (2 * site[axis] < s.axes[axis].size):
            return False
    return length <= channel.safe


@inner
def react_pair(s: State, index: int, first: int, second: int) -> None:
    """Attempt a pair channel on two ranks, whose clock has rung at the channel's bound.

    The pair reacts with the chance β(r) over the kernel's peak. The bound is that peak, or more
    under uniform walls, whose own test makes up the difference. `pair_at_membrane` returns whether
    the event may go ahead, and if so has filled in the `landings`.
    """
    never_inline()
    channel = s.channels[index]
    x = position(molecule_at(s, channel.reactants[0], first))
    r = difference(s, x, position(molecule_at(s, channel.reactants[1], second)))
    if not kernel_accepts(s, channel, r):
        return
    y = x[0] - r[0], x[1] - r[1], x[2] - r[2]
    if MEMBRANES:  # noqa: SIM102
        if s.environment.rules[index].membrane >= 0:
            if pair_at_membrane(s, index, x, y):
                _carry_out(s, index, first, second, _NOWHERE)
            return
    along = 1 - draw_gamma(s, channel)
    site = x[0] - along * r[0], x[1] - along * r[1], x[2] - along * r[2]
    uniform_walls = channel.walls == WallRule.UNIFORM
    if not uniform_walls or _passes_uniform_walls(s, channel, folded_point(s, site)):
        _react_in_volume(s, index, first, second, (x, y, site))
