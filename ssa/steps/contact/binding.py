"""Bind and unbind by a contact kernel, under which a pair reacts on touching.

The kernel is a surface, which points drawn in two voxels would never hit. So an event's voxels come
from a *stencil*, a list of *links*. Each gives a weight to one offset from the voxel of x to that
of y (`partner`), and one to that of the *site*, γ x + (1 − γ) y. Here x and y are the pair's
points, in voxels, and the site is the complex's. A point is then drawn in each voxel, but the site
is x itself if γ is 1, and y if γ is 0.

A *channel* is one direction of a reaction. Its *span* is the largest offset of a pair along each
axis. The offsets from −span to span are numbered in C order, and the links are sorted by them. `s`
is the state of the run. `first` and `second` are the reactants' indices in `s.molecules`, or -1. A
*landing* is the cell that a new molecule is to go to.

A channel's `products` is the range of its new molecules in `s.tables.products` and `s.landings`.
`s.contact.starts[channel.offsets + n]` is the first link of its offset number n. A link's `site`
and `partner` are both offsets from the voxel of x.
"""

from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, Voxel
from ssa.random.streams import uniform
from ssa.state.cell_lists.store import voxel_of
from ssa.state.layout import ChannelInfo, State
from ssa.steps.contact.exclusion import non_overlap_chance, pair_non_overlap_chance, table_index
from ssa.steps.points import Points, offset_between, point_in_voxel, point_of


@inner
def has_room(s: State, channel: ChannelInfo, first: int, second: int) -> bool:
    """Draw whether an event's products, at their landings, overlap no contact partner.

    A reactant is left out of the test if it is consumed, or if the channel is a contact channel,
    whose stencil allows for it. The products are tested against each other too, unless it is a
    contact channel.
    """
    never_inline()
    skip = (
        first if channel.consumed[0] or channel.contact else -1,
        second if channel.consumed[1] or channel.contact else -1,
    )
    chance = 1.0
    for p in range(channel.products[0], channel.products[1]):
        product, at = s.tables.products[p], s.landings[p].at
        chance *= non_overlap_chance(s, product.species, (at[0], at[1], at[2]), skip)
        if channel.contact:  # its stencil keeps its own two products apart
            continue
        for q in range(channel.products[0], p):
            other, there = s.tables.products[q].species, s.landings[q].at
            here, elsewhere = (at[0], at[1], at[2]), (there[0], there[1], there[2])
            chance *= pair_non_overlap_chance(s, product.species, here, other, elsewhere)
    return uniform(s.rng) < chance


@inner
def _draw_link(s: State, channel: ChannelInfo, low: int, high: int) -> int:
    """Draw by weight a link whose offset has a number with low ≤ number < high.

    Returns its index, or -1 if there is none. The links hold the running sum of their weights,
    which starts again for each channel.
    """
    links, starts = s.contact.links, s.contact.starts
    low, high = starts[channel.offsets + low], starts[channel.offsets + high] - 1
    if high < low:
        return -1
    floor = links[low - 1].cumulative if low > starts[channel.offsets] else 0.0
    target = floor + uniform(s.rng) * (links[high].cumulative - floor)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if target < links[middle].cumulative else (middle + 1, high)
    return low


@inline
def _plus(voxel: Voxel, offset: Voxel | NDArray, sign: int) -> Voxel:
    """Return voxel + sign × offset."""
    return voxel[0] + sign * offset[0], voxel[1] + sign * offset[1], voxel[2] + sign * offset[2]


@inner
def part_in_contact(s: State, channel: ChannelInfo, site: Point) -> tuple[Point, Point]:
    """Draw the points x and y into which a complex at the site parts."""
    span = channel.span
    offsets = (2 * span[0] + 1) * (2 * span[1] + 1) * (2 * span[2] + 1)
    link = s.contact.links[_draw_link(s, channel, 0, offsets)]
    voxel = _plus((int(site[0]), int(site[1]), int(site[2])), link.site, -1)
    x = site if link.gamma == 1 else point_in_voxel(s, voxel)
    return x, site if link.gamma == 0 else point_in_voxel(s, _plus(voxel, link.partner, 1))


@inner
def meet_in_contact(s: State, channel: ChannelInfo, first: int, second: int) -> tuple[bool, Points]:
    """Draw whether two molecules bind, and return that with the points (x, y, site).

    The chance is the rate of binding at their offset, over the largest at any offset. If they do
    not bind the points are zeros. y is the periodic image that is nearest to x.

    The table of those chances starts at `channel.binding` in `s.tables.numbers`. The molecules must
    be within the channel's span of each other.
    """
    never_inline()
    here, there, span = voxel_of(s, first), voxel_of(s, second), channel.span
    offset, number, chosen = offset_between(s, here, there), 0, -1
    if uniform(s.rng) < s.tables.numbers[channel.binding + table_index(s, span, offset)]:
        for axis in range(3):  # find the offset's number
            number = number * (2 * span[axis] + 1) + offset[axis] + span[axis]
        chosen = _draw_link(s, channel, number, number + 1)
    if chosen < 0:
        nowhere = 0.0, 0.0, 0.0
        return False, (nowhere, nowhere, nowhere)
    link, x = s.contact.links[chosen], point_of(s, channel.reactants[0], first)
    y = point_of(s, channel.reactants[1], second)
    to_image = _plus(_plus(here, offset, 1), there, -1)
    y = y[0] + to_image[0], y[1] + to_image[1], y[2] + to_image[2]
    site = point_in_voxel(s, _plus(here, link.site, 1))
    if link.gamma == 1:
        site = x
    elif link.gamma == 0:
        site = y
    return True, (x, y, site)
