"""Detailed balance of reactions in space: each event's forward and backward fluxes, compared.

A *step* is one direction of a reaction. An *exchange* gathers the steps that turn one set of
molecules into another, forward and backward. An *event* is one way for a step to happen, between
given cells. The events are read from each step's `stream`, as the solvers read them.

An event has three *spots*: a pair is at x and y, and the *site* is the point between them where a
lone molecule, such as their complex, is. `sites` are the flat indices of the voxels that hold it.
A site is *rough* if it is near a curved wall or in a varying potential, so that its events come
from a quadrature by points.

An event's *flux* is its rate times Π Z over its reactants' cells, where Z is a cell's ∫ exp(−U)
for the potential U in kT. In balance, each forward flux is K times the backward one, where K is
the equilibrium constant.

An exchange's `left` and `right` are species' names, and its `forward` and `backward` are numbers of
steps. It is `anywhere` if its products appear uniformly in their own places. A step's `before` and
`after` list (species, spot), and its `changes` are (whether each reactant is consumed, the new
molecules). Its `placement.weight` is the γ of the site γ x + (1 − γ) y. A `rule` says where a
step's events can happen; its `region` is -1 if none is tested. A list of events has their `rates`,
and the cells of their `reactants` and new `products` over (molecule, event). A species' `hop_rates`
has each cell's Z as its `weight`.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.discretization import Discretization
from crdme.discrete.step_events import VolumeEvents
from crdme.errors import refusals
from crdme.model.chemistry.steps import Step
from crdme.solvers.network import Exchange, log_equilibrium_constant
from lattice import memory
from lattice.rates.cell_rates import EventList, Indices, joined
from lattice.rates.kernels import Placement
from lattice.rates.quadrature import points_per_site
from lattice.rates.rule import Spot
from lattice.shapes.solids import Array

# These limits keep the check of one exchange to a second or two.
_MOST_EVENTS = 4e6  # that are compared
_MOST_WHOLE_SITES, _MOST_ROUGH_SITES = 1000, 60_000  # sites that are not rough, and those that are
_MOST_POINTS = 1024  # of quadrature, at each rough site
_SMOOTH_SAMPLES = 9  # sites per step that stand for the smooth part of a mesh that has rough ones
_BATCHES = 64  # of sites, which bounds the memory
_BYTES = 260  # measured, per event that is compared at once
_BYTES_PER_VOXEL = 16  # allowed for sorting the sites of a mesh with curved walls
_FLOOR = 1e-5  # of a site's largest flux; smaller fluxes are compared on this scale


@dataclass(frozen=True)
class Imbalance:
    """How far an exchange is from balance: 0 is balance, and 1 is an event with no way back."""

    largest: float = 0.0  # relative difference between an event's two fluxes
    where: tuple[int, ...] | None = None  # the voxel of that event's site
    interior: float = 0.0  # the largest at sites that no wall can affect


class _Fluxes(NamedTuple):
    """The fluxes of some events in one direction of an exchange."""

    # Each column names one event, and is the same for its reverse. The rows say where its molecules
    # are, and the last gives the position of its site in the list of sites that are compared.
    keys: Indices
    values: Array  # per event
    direction: int  # 0 is forward, and 1 backward


def likeness(system: Discretization, exchange: Exchange) -> Hashable:
    """Return a key that is equal for exchanges with the same imbalance, so one check serves all.

    They are those whose two directions have the same events, at rates that differ by the same
    `skew` from what the equilibrium constant asks. It is rounded, so that round-off does not tell
    them apart. An exchange that is not plainly like others has its steps' numbers as its key. A
    step's `shared_list` is a list of events that like steps share, with the `scale` on its rates.
    It is None if the events are drawn by a rule. Such steps are compared by their rules, unless one
    has `events` of its own or a `share` of its rate that varies by voxel. `orderings` is 2 for A +
    A, and otherwise 1.
    """
    model, numbers = system.resolved, exchange.forward + exchange.backward
    steps, names = [model.steps[n] for n in numbers], exchange.left + exchange.right
    one_reaction = len(steps) == 2 and steps[0].reaction == steps[1].reaction
    if not one_reaction or exchange.anywhere or any(map(model.has_potential, names)):
        return tuple(numbers)
    forward, backward = (system.step_events(number).shared_list for number in numbers)
    if forward and backward and forward.scale and backward.scale:
        skew = math.log(forward.scale / backward.scale) - log_equilibrium_constant(model, exchange)
        repeats = tuple(names.index(name) for name in names)  # tells A + A from A + B
        return forward.events, backward.events, repeats, round(skew, 12)
    channels = [system.channel(number) for number in numbers]
    if any(channel.events is not None or channel.share is not None for channel in channels):
        return tuple(numbers)
    # A channel is a step as a sampler runs it. Its rate holds any factor that matches the mesh.
    skew = channels[0].rate / steps[0].rate / (channels[1].rate / steps[1].rate)
    orderings = max(step.orderings for step in steps)
    return channels[0].rule, channels[1].rule, orderings, round(skew, 12)


def imbalance(system: Discretization, exchange: Exchange) -> Imbalance:
    """Return how far a reversible exchange is from detailed balance."""
    if exchange.anywhere:
        return _anywhere_imbalance(system, exchange)
    if exchange.membrane is not None:
        return _membrane_imbalance(system, exchange)
    with refusals():
        return _volume_imbalance(system, exchange)


def _volume_imbalance(system: Discretization, exchange: Exchange) -> Imbalance:
    """Compare the two directions of an exchange in the volume, at a choice of sites."""
    by_step = {
        number: _aligned_events(system, exchange, number)
        for number in exchange.forward + exchange.backward
    }
    sites, interior, points = _sites(system, list(by_step.values()))
    worst, size = np.zeros(len(sites)), max(len(sites) // _BATCHES, 1)
    for start in range(0, len(sites), size):
        batch = sites[start : start + size]
        if parts := list(_volume_fluxes(system, exchange, by_step, batch, points)):
            worst[start : start + size] = _compare(parts, len(batch))
    return _summary(system, sites, worst, float(worst[interior].max(initial=0)))


def _summary(system: Discretization, sites: Indices, worst: Array, interior: float) -> Imbalance:
    """Return the imbalance, given the `worst` relative difference at each of some sites, and the
    worst among the interior ones."""
    if not worst.any():
        return Imbalance()
    where = np.unravel_index(sites[worst.argmax()], system.grid.shape)
    return Imbalance(float(worst.max()), tuple(map(int, where)), interior)


def _longer_side(exchange: Exchange) -> tuple[str, ...]:
    """Return the side of an exchange whose molecules are at x and y.

    That is the side with two molecules, or the left if both have as many.
    """
    return max(exchange.left, exchange.right, key=len)


def _aligned_events(system: Discretization, exchange: Exchange, number: int) -> VolumeEvents:
    """Return a step's events, with x, y and the site meaning the same in all of an exchange.

    Steps that were written as separate reactions may name the pair in either order. Such a step is
    restated in the exchange's order. That is the same step, but now its quadrature has the same
    points as the others, so their fluxes can agree to round-off. `Placement()` puts the site midway
    between x and y.
    """
    steps, events = system.resolved.steps, system.volume_events(number)
    step = events.step
    if step.kernel is None:  # all its molecules are at the site
        return events
    written_apart = len({steps[n].reaction for n in exchange.forward + exchange.backward}) > 1
    if written_apart and len(exchange.left) == len(exchange.right) and events.rule.region < 0:
        # Where a pair stays a pair and no region is tested, it does not matter where the site is.
        step = replace(step, placement=Placement())
    pair = _longer_side(exchange)
    written = step.reactants if sorted(step.reactants) == sorted(pair) else step.products
    if written != pair:
        step = _with_ends_swapped(step)
    if step is events.step:
        return events
    restated = VolumeEvents(events.meshed, step, matched=1.0)
    restated.scale = events.scale  # the factor on the rate is that of the step as written
    return restated


def _with_ends_swapped(step: Step) -> Step:
    """Return the same step, with the position that it calls x called y, and the other way round."""
    other = {Spot.X: Spot.Y, Spot.Y: Spot.X, Spot.SITE: Spot.SITE}
    return replace(
        step,
        before=tuple((name, other[spot]) for name, spot in step.before),
        after=tuple((name, other[spot]) for name, spot in step.after),
        placement=replace(step.placement, weight=1 - step.placement.weight),
    )


def _volume_fluxes(
    system: Discretization,
    exchange: Exchange,
    by_step: dict[int, VolumeEvents],
    sites: Indices,
    points: int,
) -> Iterator[_Fluxes]:
    """Yield the fluxes of each of an exchange's steps that has events at some sorted sites.

    They are divided by the well-mixed constant of their whole direction, so in balance the two
    directions are equal. `by_step` is by step number, and a rough site gets so many `points`.
    """
    steps = system.resolved.steps
    constants = [
        sum(steps[n].constant for n in numbers) for numbers in (exchange.forward, exchange.backward)
    ]
    for number, step_events in by_step.items():
        batches = list(step_events.stream(sites, points))
        if not batches:
            continue
        events, direction = joined(batches), int(number in exchange.backward)
        assert events.sites is not None
        values = events.rates * _reactant_weights(system, step_events, events)
        x, y = _end_voxels(system, step_events.step, events)
        if len(set(_longer_side(exchange))) == 1:  # like molecules have no order
            x, y = np.minimum(x, y), np.maximum(x, y)
        keys = np.stack([x, y, np.searchsorted(sites, events.sites)])
        yield _Fluxes(keys, values / constants[direction], direction)


def _reactant_weights(
    system: Discretization, step_events: VolumeEvents, events: EventList
) -> Array:
    """Return Π Z over the reactants' cells, for each of some events of a step in the volume.

    Z is the cell's volume times its mean of exp(−U). The species' hop rates hold it too, but they
    would have to be listed for the whole mesh. `weighting` is None if potentials do nothing to the
    step. A profile gives that mean as exp(−`energy`) × `mean`, both by cell.
    """
    weighting = step_events.weighting
    in_potentials = weighting.in_potentials if weighting else ()
    profiles = {each.spot: each.density for each in in_potentials if each.reactant}
    weights = np.ones(len(events.rates))
    for (name, spot), cells in zip(step_events.step.before, events.reactants):
        weights *= system.mesh.volumes(system.space(name), cells)
        if spot in profiles:
            weights *= np.exp(-profiles[spot].energy[cells]) * profiles[spot].mean[cells]
    return weights


def _end_voxels(system: Discretization, step: Step, events: EventList) -> tuple[Indices, Indices]:
    """Return the flat voxels of x and of y, for each of some events of a step in the volume.

    An end that holds neither a reactant nor a new product is at the site: the step has no pair,
    or its one reactant stays where it is.
    """
    assert events.sites is not None
    _, new_products = step.changes
    voxels = {Spot.X: events.sites, Spot.Y: events.sites}
    for (name, spot), cells in zip(
        step.before + new_products, [*events.reactants, *events.products]
    ):
        if spot != Spot.SITE:
            voxels[spot] = system.mesh.voxels(system.space(name), cells)
    return voxels[Spot.X], voxels[Spot.Y]


def _membrane_imbalance(system: Discretization, exchange: Exchange) -> Imbalance:
    """Compare the two directions of an exchange at a membrane, over all their events.

    The forward fluxes between two sets of cells must add up to K times the backward ones. The
    voxel of an event's first molecule stands for its site.
    """
    model, parts = system.resolved, list[_Fluxes]()
    factors = 1.0, math.exp(log_equilibrium_constant(model, exchange))
    for direction, numbers in enumerate((exchange.forward, exchange.backward)):
        for number in numbers:
            step, events = model.steps[number], joined(system.step_events(number).stream())
            consumed, new = step.changes
            # Each molecule is its species, with its cell in each event.
            before = list(zip(step.reactants, events.reactants))
            after = [molecule for molecule, gone in zip(before, consumed) if not gone]
            after += [(name, cells) for (name, _), cells in zip(new, events.products)]
            values = events.rates * factors[direction]
            for name, cells in before:
                values = values * system.hop_rates(name).weight[cells]
            left, right = (after, before) if direction else (before, after)
            molecules = _in_order(left) + _in_order(right)
            first_name, first_cells = molecules[0]
            site = system.cells(first_name).voxel[first_cells]
            keys = np.array([*(cells for _, cells in molecules), site])
            parts.append(_Fluxes(keys, values, direction))
    sites = np.unique(np.concatenate([part.keys[-1] for part in parts]))
    for part in parts:
        part.keys[-1] = np.searchsorted(sites, part.keys[-1])
    return _summary(system, sites, _compare(parts, len(sites)), 0.0)


def _in_order(molecules: list[tuple[str, Indices]]) -> list[tuple[str, Indices]]:
    """Sort molecules, each given as its species and its cell in each event, by species.

    Two of one species are then put in order of cell, event by event. So the result does not depend
    on the order in which a reaction names them.
    """
    return [
        (name, cells)
        for name in sorted(dict(molecules))
        for cells in np.sort([cells for other, cells in molecules if other == name], axis=0)
    ]


def _anywhere_imbalance(system: Discretization, exchange: Exchange) -> Imbalance:
    """Compare the two directions of A <-> B with products placed anywhere.

    The flux from a cell of A to one of B is the first's share of all departures, times the
    second's share of all arrivals. So there is balance if each species leaves its cells, at
    equilibrium, in the shares in which it arrives in them.
    """
    worst = Imbalance()
    sides = (exchange.forward, exchange.backward), (exchange.backward, exchange.forward)
    for leaving, arriving in sides:
        name = system.resolved.steps[leaving[0]].reactants[0]
        hops = system.hop_rates(name)
        departures, arrivals = np.zeros((2, len(hops.weight)))
        for number in leaving:
            for events in system.step_events(number).stream():
                np.add.at(departures, events.reactants[0], events.rates)
        for number in arriving:
            for destination in system.step_events(number).destinations:
                np.add.at(arrivals, destination.cells, destination.weights)
        departures *= hops.weight
        shares = np.array([departures / (departures.sum() or 1), arrivals / (arrivals.sum() or 1)])
        differences = np.ptp(shares, axis=0) / shares.max(axis=0).clip(1e-300)
        found = _summary(system, hops.voxel, differences, float(differences.max()))
        worst = max(worst, found, key=lambda item: item.largest)
    return worst


def _evenly_chosen(sites: Indices, most: float) -> Indices:
    """Return at most `most` of some sites, evenly spaced among them; but never fewer than two."""
    if len(sites) <= most:
        return sites
    return sites[np.linspace(0, len(sites) - 1, max(int(most), 2)).astype(np.int64)]


def _sites(
    system: Discretization, steps: list[VolumeEvents]
) -> tuple[Indices, NDArray[np.bool_], int]:
    """Choose the sites at which to compare the events of an exchange's steps.

    Returns the sites in order, whether each is interior (no wall can affect it), and the points of
    quadrature for each rough one. Where a site is not rough its rates depend only on its distances
    to the box's walls, so one site stands for all at the same distances. A mesh is `cut` if it is
    not a plain box, and a step has a `weighting` if potentials act on it. `stencil_factors` is
    above 0 at the sites where a step acts and that are not rough.
    """
    grid, rules = system.grid, [events.rule for events in steps]
    spans = grid.span(max(max(rule.arms) for rule in rules))  # voxels from a site to x or y
    reach = max((rule.kernel.reach for rule in rules if rule.kernel), default=0.0)
    events_per_site = np.prod(4.0 * grid.span(reach) + 1)  # an estimate of the pairs of voxels
    need = _BYTES * events_per_site * len(rules) / 2
    if system.mesh.cut:
        need += _BYTES_PER_VOXEL * grid.voxels
    memory.require(need, "auditing the rates on this mesh")
    # Along each axis: every index that feels the low wall, the middle one, and the last.
    layers = [
        sorted({*range(min(span + 1, side)), side // 2, side - 1})
        for span, side in zip(spans, grid.shape)
    ]
    by_walls = np.ravel_multi_index(tuple(np.array(list(itertools.product(*layers))).T), grid.shape)
    rough = np.zeros(0, np.int64)
    middle = system.flat_voxel(tuple(side // 2 for side in grid.shape))
    if system.mesh.cut or any(events.weighting for events in steps):
        rough = np.unique(np.concatenate([events.rough_sites() for events in steps]))
        # The middle voxel may be rough, or outside the domain, so others take its place.
        smooth = [np.flatnonzero(events.stencil_factors()) for events in steps]
        middle = np.concatenate([_evenly_chosen(each, _SMOOTH_SAMPLES) for each in smooth])
    most_whole = min(_MOST_EVENTS / events_per_site, _MOST_WHOLE_SITES)
    whole = _evenly_chosen(np.setdiff1d(by_walls, rough), most_whole)
    sites = np.unique(np.concatenate([whole, middle, _evenly_chosen(rough, _MOST_ROUGH_SITES)]))
    interior = ~np.isin(sites, rough)
    for index, span, side, periodic in zip(
        np.unravel_index(sites, grid.shape), spans, grid.shape, grid.periodic
    ):
        interior &= periodic | (np.minimum(index, side - 1 - index) >= span)
    return sites, interior, min(points_per_site(len(rough), _MOST_EVENTS / 2), _MOST_POINTS)


def _compare(parts: list[_Fluxes], site_count: int) -> Array:
    """Return the largest relative difference between forward and backward fluxes at each site.

    The fluxes with equal keys in one direction are summed first.
    """
    keys = np.hstack([part.keys for part in parts])
    values = np.concatenate([part.values for part in parts])
    directions = np.concatenate([np.full(len(part.values), part.direction) for part in parts])
    order = np.lexsort(keys)
    keys = keys[:, order]
    is_new = np.append(True, np.diff(keys).any(axis=0))[: len(order)]
    key_numbers = np.cumsum(is_new) - 1
    sums = np.bincount(2 * key_numbers + directions[order], values[order], 2 * is_new.sum())
    fluxes = sums.reshape(-1, 2)  # over (distinct key, direction)
    site, larger = keys[-1, is_new], fluxes.max(axis=1)
    floors, worst = np.zeros(site_count), np.zeros(site_count)
    np.maximum.at(floors, site, _FLOOR * larger)
    scales = np.maximum(larger, floors[site]).clip(1e-300)  # never 0
    np.maximum.at(worst, site, abs(fluxes[:, 0] - fluxes[:, 1]) / scales)
    return worst
