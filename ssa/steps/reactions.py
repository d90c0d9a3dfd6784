"""Carry out reactions by drawing the points of one event, and putting them to its tests.

A *channel* is one direction of a reaction, and `index` is its number. Its *kernel* β is a pair's
rate as a function of their separation. An event has three points, in voxels: x and y, where a pair
is, and the *site* between them, where a single reactant or product is. The rate of a reaction
between given cells is β integrated over them. Drawing the points gives exactly those rates, in both
directions, with no table.

`s` is the state of the run. The reactants are `first` and `second`. Each is given by its *address*,
its index in `s.molecules`; by a number below -1 that names only its cell, or *node*; or by -1 for
none. A *landing* is the cell that a new molecule is to go to: the voxel `at`, and a `piece` of that
voxel, or -1 if the species cannot be there. Where molecules are stored by node, `piece` is the node
and `at` is not read. A product's `spot` is the point at which it appears, as an index into
`points`, which is (x, y, site). The site is γ x + (1 − γ) y. A *parting* is a draw of x and y from
the site, as in an unbinding.

The wall rule says what happens if x or y is outside the box. REJECT drops the event, and REFLECT
mirrors the points. UNIFORM draws the parting again, and for detailed balance divides a pair's rate
by the *share* of partings from its site's voxel that stay inside.

Names such as CONTACT are constants at compile time, which say whether the model uses that feature.
CONTACT is for partners that cannot overlap, TRACKS for molecules that are followed, POTENTIALS for
potential energies or rates that vary by voxel, ANYWHERE for products that appear away from the
event, and COUPLED for a solver that takes turns with the sampler and reads a log of firings.
"""

import math

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, locate, pair_positions, permits_reaction, reflect_into_box
from lattice.rates.kernels import KernelShape
from lattice.rates.rule import WallRule
from ssa.random.streams import uniform
from ssa.state.layout import ANYWHERE, CONTACT, COUPLED, POTENTIALS, TRACKS, ChannelInfo, State
from ssa.state.molecules import add, landing_at, remove
from ssa.state.occupancy.store import node_of
from ssa.state.tracks import identify, restore_track, save_track
from ssa.steps.boltzmann import accepts
from ssa.steps.contact.binding import has_room, part_in_contact
from ssa.steps.contact.exclusion import update_levels
from ssa.steps.picking import first_above
from ssa.steps.points import (
    Points,
    draw_gamma,
    point_in_range,
    point_in_voxel,
    point_of,
    separation,
)


@inline
def _draw_destinations(s: State, channel: ChannelInfo) -> None:
    """Draw a landing, by weight, for each of a channel's products that appears anywhere.

    Such a product has a range of cells to go to, whatever the place of the event. That range is
    empty for any other product, whose landing is left as it is.
    """
    cumulative = s.destinations.cumulative
    for p in range(channel.products[0], channel.products[1]):
        low, high = s.tables.products[p].destinations[0], s.tables.products[p].destinations[1]
        if high > low:
            chosen = first_above(cumulative, low, high, uniform(s.rng) * cumulative[high - 1])
            s.landings[p].piece = s.destinations.nodes[chosen]


@inline
def _log_firing(s: State, channel: int, event: int, first: int, second: int) -> None:
    """Log a firing and its reactants' nodes, and ask for a longer log if it is nearly full.

    It must be called before the reactants are removed. `run.full` asks for the longer log, and
    `margin` is the most that can be added before the run can pause for it.
    """
    length = s.exchange.log_length
    firing = s.exchange.log[length[0]]
    firing.channel, firing.event = channel, event
    firing.nodes[0], firing.nodes[1] = node_of(s, first), node_of(s, second)
    length[0] += 1
    s.runs[0].full |= length[0] + s.tables.margin > len(s.exchange.log)


@inner
def fire(s: State, index: int, first: int, second: int, event: int) -> None:
    """Remove the reactants that a channel consumes, and add its products at their landings.

    The caller has set the landings, but for those of products that appear anywhere. `event` is only
    for the log: it is the event's index if the channel lists its events cell by cell, and otherwise
    -1. A channel that `keeps_track` turns one molecule into one, which carries on its track.
    `run.stale` asks for the bounds on the rates to be renewed.
    """
    never_inline()
    channel, run = s.tables.channels[index], s.runs[0]
    if COUPLED:  # noqa: SIM102
        if channel.logged:
            _log_firing(s, index, event, first, second)
    if ANYWHERE:
        _draw_destinations(s, channel)
    first = first if channel.consumed[0] else -1
    second = second if channel.consumed[1] else -1
    if TRACKS:  # a track belongs to one molecule, so a node alone will not do
        first = identify(s, channel.reactants[0], first, second)
        second = identify(s, channel.reactants[1], second, first)
    # A removal moves the molecule at a higher address into the gap. So the reactant with the higher
    # address goes in the first turn, and the other's address stays valid.
    for turn in range(2):
        n = int((first > second) == turn)  # 0 for the first reactant, and 1 for the second
        m = second if n else first
        if m != -1:
            if TRACKS:
                save_track(s, channel.reactants[n], m)
            remove(s, channel.reactants[n], m)
    for p in range(channel.products[0], channel.products[1]):
        species, at = s.tables.products[p].species, s.landings[p].at
        m = add(s, species, (at[0], at[1], at[2]), s.landings[p].piece)
        if TRACKS:  # noqa: SIM102
            if channel.keeps_track:
                restore_track(s, species, m)
        if CONTACT:
            update_levels(s, m, species)  # it may be beside a contact partner
    s.channel_states[index].fired += 1
    run.stale |= not run.reacted  # so that the sampler finds the time of the first reaction
    run.reacted = True


@inner
def fire_if_allowed(s: State, index: int, first: int, second: int, points: Points) -> None:
    """Fire a channel at these points, unless a wall, region, partner or potential forbids it.

    `channel.region` must hold the site, unless it is -1. With `channel.sight`, no wall may lie
    between the site and x or y. `has_room` tests that no product would overlap a contact partner.
    """
    never_inline()
    channel = s.tables.channels[index]
    # Under this rule a pair's rate is divided by the share at its site. It was tried as if at the
    # least share, so thin it back.
    if channel.walls == WallRule.UNIFORM and channel.order == 2:  # noqa: SIM102
        if uniform(s.rng) * _share_at(s, channel, points[2]) >= channel.least_share:
            return
    s.runs[0].work += 16  # the cost of what follows, counted in hops
    for p in range(channel.products[0], channel.products[1]):
        product, landing = s.tables.products[p], s.landings[p]
        voxel, landing.piece = landing_at(s, product.species, points[product.spot])
        if landing.piece < 0:
            return
        landing.at[0], landing.at[1], landing.at[2] = voxel
    allowed = permits_reaction(
        s.geometry, channel.region, channel.sight, points[0], points[1], points[2]
    )
    if CONTACT:
        allowed = allowed and has_room(s, channel, first, second)
    if POTENTIALS:
        allowed = allowed and accepts(s, channel, (first, second), points)
    if allowed:
        fire(s, index, first, second, -1)


@inner
def _parting(s: State, channel: ChannelInfo, site: Point) -> tuple[Point, Point]:
    """Draw the points x and y of an event, given its site. With no kernel both are the site.

    `channel.contact` says that the kernel is one of partners that react on touching.
    """
    never_inline()
    if CONTACT:  # noqa: SIM102
        if channel.contact:
            return part_in_contact(s, channel, site)
    return pair_positions(site, separation(s, channel), draw_gamma(s, channel))


@inner
def react_alone(s: State, index: int, m: int) -> None:
    """Try a first-order channel on the molecule m, or a source if m is -1.

    The site is drawn in the molecule's cell, or in the source's box of voxels. Under UNIFORM, if x
    or y is outside the domain, the site is drawn again within its voxel, and they with it. Products
    that part go to the points x and y that are drawn from it.
    """
    never_inline()
    channel = s.tables.channels[index]
    if m >= 0:
        site = point_of(s, channel.reactants[0], m)
    else:
        site = point_in_range(s, channel.low, channel.high)
    x, y = _parting(s, channel, site)
    if channel.walls == WallRule.REFLECT:
        x, y = reflect_into_box(s.geometry, x), reflect_into_box(s.geometry, y)
    while channel.walls == WallRule.UNIFORM and (
        min(locate(s.geometry, 0, x)[1], locate(s.geometry, 0, y)[1]) < 0
    ):
        site = point_in_voxel(s, (int(site[0]), int(site[1]), int(site[2])))
        x, y = _parting(s, channel, site)
    fire_if_allowed(s, index, m, -1, (x, y, site))


@inner
def kernel_accepts(s: State, channel: ChannelInfo, x: Point, y: Point) -> bool:
    """Return True with the chance β(x − y) / β(0), for a ball or a Gaussian kernel.

    x and y are in voxels, and the kernel's sizes are lengths. A Gaussian is cut off on a cube of
    half-width `reach`.
    """
    h = s.geometry.h
    a, b, c = (x[0] - y[0]) * h[0], (x[1] - y[1]) * h[1], (x[2] - y[2]) * h[2]
    squared = a * a + b * b + c * c
    if channel.kernel == KernelShape.BALL:
        return squared < channel.radius**2
    within = max(abs(a), abs(b), abs(c)) < channel.reach
    return within and uniform(s.rng) < math.exp(-squared / (2 * channel.sigma**2))


@inner
def _share_at(s: State, channel: ChannelInfo, site: Point) -> float:
    """Return the share of partings that stay inside the box, from the voxel of a site.

    The table goes by *layer*: the distance in voxels to the nearer wall along each axis. Its last
    layer serves all that are farther in.
    """
    voxel, index = locate(s.geometry, 0, site)[0], 0
    for axis in range(3):
        layer = min(voxel[axis], s.geometry.n[axis] - 1 - voxel[axis], channel.layers[axis] - 1)
        index = index * channel.layers[axis] + layer
    return s.tables.numbers[channel.shares + index]


@inline
def react_at(s: State, channel: int, first: int, second: int, x: Point, y: Point) -> None:
    """Place the site for two molecules that have met at x and y, and fire if that is allowed."""
    gamma = draw_gamma(s, s.tables.channels[channel])
    site = (
        gamma * x[0] + (1 - gamma) * y[0],
        gamma * x[1] + (1 - gamma) * y[1],
        gamma * x[2] + (1 - gamma) * y[2],
    )
    fire_if_allowed(s, channel, first, second, (x, y, site))
