"""Reactions by sub-voxel sampling: draw the points of one event, and put them to its tests.

Averaging over those points gives exactly the voxel integrals W, in both directions, with no table.
A contact channel takes its voxels from the stencil instead, as its kernel has no volume.
"""

import math
from typing import Any

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, Voxel, locate, mirrored, permits, split
from lattice.rates.kernels import Kind
from lattice.rates.rule import Walls
from ssa.random.streams import uniform
from ssa.state.layout import State
from ssa.state.molecules import add, cell_of, remove, species_of, voxel_of
from ssa.steps.crowding import offset_between, pair_vacancy, table_index, vacancy
from ssa.steps.points import draw_gamma, point_in_range, point_in_voxel, point_of, separation

Points = tuple[Point, Point, Point]  # x, y and the site


@inner
def _has_room(s: State, channel: Any, first: int, second: int) -> bool:
    """Whether the products, at their landings, clear their contact partners."""
    never_inline()
    skip = (
        first if channel.consumed[0] or channel.contact else -1,
        second if channel.consumed[1] or channel.contact else -1,
    )
    chance = 1.0
    for p in range(channel.products[0], channel.products[1]):
        product, at = s.tables.products[p], s.landings[p].at
        chance *= vacancy(s, product.species, (at[0], at[1], at[2]), skip)
        for q in range(channel.products[0], p if not channel.contact else 0):
            other, there = s.tables.products[q].species, s.landings[q].at
            here, elsewhere = (at[0], at[1], at[2]), (there[0], there[1], there[2])
            chance *= pair_vacancy(s, product.species, here, other, elsewhere)
    return uniform(s.rng) < chance


@inner
def _commit(s: State, index: int, first: int, second: int, points: Points) -> None:
    """Carry out an event, unless a product or a line of sight meets a wall."""
    never_inline()
    channel, run = s.tables.channels[index], s.runs[0]
    run.work += 16
    for p in range(channel.products[0], channel.products[1]):
        product, landing = s.tables.products[p], s.landings[p]
        space = s.tables.species[product.species].space
        voxel, landing.piece = locate(s.geometry, space, points[product.spot])
        if landing.piece < 0:
            return
        landing.at[0], landing.at[1], landing.at[2] = voxel
    if not permits(s.geometry, channel.region, channel.sight, points[0], points[1], points[2]):
        return
    if len(s.tables.exclusions) and not _has_room(s, channel, first, second):
        return
    first, second = first if channel.consumed[0] else -1, second if channel.consumed[1] else -1
    for m in max(first, second), min(first, second):  # so that neither is moved by the other
        if m >= 0:
            remove(s, m)
    for p in range(channel.products[0], channel.products[1]):
        at = s.landings[p].at
        add(s, s.tables.products[p].species, (at[0], at[1], at[2]), s.landings[p].piece)
    s.searches[index].fired += 1
    run.stale |= not run.reacted  # which makes the sampler find the time
    run.reacted = True


@inner
def _draw_link(s: State, channel: Any, low: int, high: int) -> int:
    """One of the links of the offsets low..high, by weight; -1 if there is none."""
    links, starts = s.tables.links, s.tables.starts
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
def _plus(voxel: Voxel, offset: Any, sign: int) -> Voxel:
    return voxel[0] + sign * offset[0], voxel[1] + sign * offset[1], voxel[2] + sign * offset[2]


@inner
def _parting(s: State, channel: Any, site: Point) -> tuple[Point, Point]:
    never_inline()
    if not channel.contact:
        return split(site, separation(s, channel), draw_gamma(s, channel))
    span = channel.span
    offsets = (2 * span[0] + 1) * (2 * span[1] + 1) * (2 * span[2] + 1)
    link = s.tables.links[_draw_link(s, channel, 0, offsets)]
    voxel = _plus((int(site[0]), int(site[1]), int(site[2])), link.site, -1)
    x = site if link.gamma == 1 else point_in_voxel(s, voxel)
    return x, site if link.gamma == 0 else point_in_voxel(s, _plus(voxel, link.partner, 1))


@inner
def react_alone(s: State, index: int, m: int) -> None:
    """Try a first-order channel on molecule m, or a source if m is -1."""
    never_inline()
    channel = s.tables.channels[index]
    site = point_of(s, m) if m >= 0 else point_in_range(s, channel.low, channel.high)
    x, y = _parting(s, channel, site)
    if channel.walls == Walls.REFLECT:
        x, y = mirrored(s.geometry, x), mirrored(s.geometry, y)
    while channel.walls == Walls.UNIFORM and (
        min(locate(s.geometry, 0, x)[1], locate(s.geometry, 0, y)[1]) < 0
    ):
        site = point_in_voxel(s, (int(site[0]), int(site[1]), int(site[2])))
        x, y = _parting(s, channel, site)
    _commit(s, index, m, -1, (x, y, site))


@inline
def _image(s: State, axis: int, x: Point, y: Point) -> float:
    """The coordinate of y's periodic image nearest to x."""
    side, gap = s.geometry.n[axis], y[axis] - x[axis]
    if s.geometry.periodic[axis] and 2 * abs(gap) > side:
        return y[axis] - math.copysign(side, gap)
    return y[axis]


@inner
def _meet_by_points(s: State, channel: Any, first: int, second: int) -> tuple[bool, Point, Point]:
    """A point in each cell, accepted with β over its peak."""
    x, y, h = point_of(s, first), point_of(s, second), s.geometry.h
    y = _image(s, 0, x, y), _image(s, 1, x, y), _image(s, 2, x, y)
    a, b, c = (x[0] - y[0]) * h[0], (x[1] - y[1]) * h[1], (x[2] - y[2]) * h[2]
    squared = a * a + b * b + c * c
    if channel.kernel == Kind.BALL:
        return squared < channel.radius**2, x, y
    within = max(abs(a), abs(b), abs(c)) < channel.reach
    return within and uniform(s.rng) < math.exp(-squared / (2 * channel.sigma**2)), x, y


@inner
def _meet_by_kernel(s: State, row: Any, seeker: int, partner: int) -> tuple[bool, Point, Point]:
    """A point in the partner's cell and a separation, accepted if it ends in the seeker's."""
    start, r = point_of(s, partner), separation(s, s.tables.channels[row.channel])
    end = start[0] + r[0], start[1] + r[1], start[2] + r[2]
    voxel, piece = locate(s.geometry, s.tables.species[species_of(s, seeker)].space, end)
    met = piece == s.filings[seeker].piece and voxel == voxel_of(s, seeker)
    if met and row.smallest < 1:
        met = uniform(s.rng) * s.geometry.cells[cell_of(s, seeker)].volume < row.smallest
    return (met, start, end) if row.flipped else (met, end, start)


@inner
def _meet_in_contact(s: State, channel: Any, first: int, second: int) -> tuple[bool, Points]:
    never_inline()
    here, there, span = voxel_of(s, first), voxel_of(s, second), channel.span
    offset, signed, chosen = offset_between(s, here, there), 0, -1
    if uniform(s.rng) < s.tables.numbers[channel.binding + table_index(s, span, offset)]:
        for axis in range(3):
            signed = signed * (2 * span[axis] + 1) + offset[axis] + span[axis]
        chosen = _draw_link(s, channel, signed, signed + 1)
    if chosen < 0:
        nowhere = 0.0, 0.0, 0.0
        return False, (nowhere, nowhere, nowhere)
    link, x, y = s.tables.links[chosen], point_of(s, first), point_of(s, second)
    image = _plus(_plus(here, offset, 1), there, -1)
    y = y[0] + image[0], y[1] + image[1], y[2] + image[2]
    site = point_in_voxel(s, _plus(here, link.site, 1))
    return True, (x, y, x if link.gamma == 1 else y if link.gamma == 0 else site)


@inner
def _share_at(s: State, channel: Any, site: Point) -> float:
    voxel, index = locate(s.geometry, 0, site)[0], 0
    for axis in range(3):
        layer = min(voxel[axis], s.geometry.n[axis] - 1 - voxel[axis], channel.layers[axis] - 1)
        index = index * channel.layers[axis] + layer
    return s.tables.numbers[channel.shares + index]


@inner
def react_pair(s: State, row: Any, seeker: int, partner: int) -> None:
    """Try a channel on two molecules that are within its span."""
    never_inline()
    channel = s.tables.channels[row.channel]
    first, second = (partner, seeker) if row.flipped else (seeker, partner)
    if channel.contact:
        met, points = _meet_in_contact(s, channel, first, second)
    else:
        if row.by_kernel:
            met, x, y = _meet_by_kernel(s, row, seeker, partner)
        else:
            met, x, y = _meet_by_points(s, channel, first, second)
        if not met:
            return
        g = draw_gamma(s, channel)
        site = g * x[0] + (1 - g) * y[0], g * x[1] + (1 - g) * y[1], g * x[2] + (1 - g) * y[2]
        points = x, y, site
    if met and channel.walls == Walls.UNIFORM:
        met = uniform(s.rng) * _share_at(s, channel, points[2]) < channel.least_share
    if met:
        _commit(s, row.channel, first, second, points)
