"""The error of uneven space: barriers, wells and drift.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A sketch is a rough formula for the counts through time, given
the one rate that the feature controls. U is the potential in kT. A region's hindrance is its
resistance over that of open space: exp(U) over its relative D. A pool is the volume behind a
barrier or in a well. A resistance is written as the length of open space that has as much.

The argument `species` is a `Populations`: the rough counts, rates of loss and places of all the
model's species. `name` is one of them, and `times` are the output times that are compared.
A species' *room* is the volume or area that it lives in, and it is *uneven* if it has gradients.

Its *place* is the region that it lives in, or the whole domain. A place's `thickness` is that of a
slab or shell, or a ball's radius; its `area` is 2 × volume / thickness; and its `axes` are those
across which it has a boundary. `places.extent` is the longest side of the domain's box. A feature's
`axes` are those along which it needs narrow voxels. `exchange(..., share)` is the sketch for a pool
that holds that share of the species, and `error_of_rate` turns the error of the rate at which the
pool empties into that of the counts.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from crdme.accuracy.case import length_text
from crdme.accuracy.feature import Feature, error_of_rate, exchange
from crdme.accuracy.sizes import diffusion_length
from crdme.accuracy.species import Populations
from crdme.model.space.transport_fields import TransportField
from lattice.shapes.solids import Array, ball_volume

_NOTABLE = 1.5  # a factor in D or in exp(−U); a region with less changes no rate by much
_MOST_HINDRANCE = 1e6  # stands for a region that nothing can cross
# In voxels: how far out the mesh moves the edge of a deep well, as a sliver of it in a voxel draws
# in all that enters. Fitted to a small absorbing droplet.
_WELL_SHIFT = 0.3
# The rates have a barrier's resistance right, however thin it is. What is left is the error in the
# pool's shape: this times (h over its volume per area)². Fitted to a ball in a slow coat.
_BARRIER_ERROR = 0.22
_CAPTURE_STIFFNESS = 1.5  # of a well in a plateau, times its radius²; fitted to a Gaussian one
# The share of a region's barrier error that a smooth ridge has, as no edge lies in its voxels.
_RIDGE_SHARE = 0.4


def uneven_space(species: Populations, times: Array) -> Iterator[Feature]:
    """Yield the features of the potentials, drifts and regional diffusion that species feel."""
    resolved = species.resolved
    for name, field in resolved.transport_fields.items():
        if name not in species.uneven or not species.counts[name]:
            continue
        energies, constants = dict[str, float](), dict(field.region_diffusion)
        for region, energy in field.region_energies:
            # Several terms may name one region, and they add up.
            energies[region] = energies.get(region, 0) + energy
        if not resolved.diffusion[name] or not species.room(name):
            continue
        for region in {**energies, **constants}:
            speed = constants.get(region, resolved.diffusion[name]) / resolved.diffusion[name]
            yield from _region(species, name, region, energies.get(region, 0), speed, times)
        if resolved.membrane_by_species[name]:
            continue  # its potential or drift may be undefined in the volume, which is probed below
        if field.smooth_potential:
            yield from _smooth_potential(species, name, field, times)
        if field.drift:
            yield from _drift(species, name, field.drift, times)


def _region(
    species: Populations, name: str, region: str, energy: float, speed: float, times: Array
) -> Iterator[Feature]:
    """Yield the features of a region with its own energy in kT, or a D of `speed` times the usual.

    It is a barrier if it hinders the species, and a well if it gathers or speeds it. A slow well is
    both. A region that is empty, or is all of the species' place, has none.
    """
    resolved = species.resolved
    home = resolved.region_by_species[name]
    place, volume = species.places.place(home, region), species.places.place(home).volume
    # The volumes are estimates, so a region within 0.1% of the whole counts as all of it.
    if not 0 < place.volume < 0.999 * volume:
        return
    hindrance = min(math.exp(energy) / max(speed, 1e-100), _MOST_HINDRANCE)
    what = f"the region {region!r} ({length_text(resolved, place.thickness)} thick) that "
    if hindrance > _NOTABLE:
        # A region with boundaries across just one axis is a slab that spans the domain.
        is_flat = len(place.axes) == 1
        error = _barrier_error(
            species, name, place.area, place.thickness, hindrance, times, is_flat
        )
        yield Feature(f"{what}hinders {name}", error, place.axes, region)
    if energy < -math.log(_NOTABLE) or hindrance < 1 / _NOTABLE:
        # The well holds as much as this volume of open space, and is fed at D × area / `length`.
        capacity = place.volume * math.exp(-energy)
        length = diffusion_length(place.area, volume - place.volume, resolved.dim)
        # The relative error of the rate per unit h. It vanishes as the well becomes open space.
        shift = _WELL_SHIFT * (1 - min(hindrance, math.exp(energy))) ** 2 / length
        error = _well_error(
            species, name, place.area / length, capacity, lambda h: shift * h, times
        )
        yield Feature(
            f"{what}{'gathers' if energy < 0 else 'speeds'} {name}", error, place.axes, region
        )


def _barrier_error(
    species: Populations,
    name: str,
    area: float,
    thickness: float,
    hindrance: float,
    times: Array,
    is_flat: bool = False,
) -> Callable[[float], float]:
    """Return the function from a voxel's width to the error in the counts that a barrier causes.

    The barrier is a layer whose resistance is `hindrance` times that of open space, and `area` is
    that of both its sides. The pool behind it is taken to be the ball or disc that it could
    enclose, up to half the species' place. A flat layer encloses nothing, and has that half.
    """
    resolved = species.resolved
    volume = species.places.place(resolved.region_by_species[name]).volume
    area /= 2  # a layer has two sides
    enclosed = (
        area**1.5 / (6 * math.sqrt(math.pi)) if resolved.dim == 3 else area**2 / (4 * math.pi)
    )
    pool = volume / 2 if is_flat else min(enclosed, volume / 2)
    length, layer = pool / area, thickness * hindrance  # the pool's resistance, and the layer's
    has_drift = resolved.transport_fields[name].drift is not None

    def rate_error(width: float) -> float:
        """Return the relative error of the rate at which the pool empties."""
        if has_drift:  # the layer is then averaged over voxels, and leaks once they span half of it
            ratio = width / thickness
            # The share of its resistance that the layer keeps, by a rough empirical formula.
            kept = 1 / (1 + (0.1 * ratio**2 + max(ratio - 0.5, 0) ** 2 * hindrance / 10))
            return (length + layer) / (length + layer * kept) - 1
        error = _BARRIER_ERROR * (width / max(length, thickness / 2)) ** 2
        if is_flat:  # a voxel that it divides is put on one side, and the same all along it
            error = max(width - thickness, 0) / (4 * length) + error / 2
        # It counts only as far as the layer, and not the pool, is what limits the rate.
        return error * layer / (length + layer)

    rate = resolved.diffusion[name] * area / ((length + layer) * pool)
    return error_of_rate(exchange(species, name, times, pool / volume), rate, rate_error)


def _well_error(
    species: Populations,
    name: str,
    access: float,
    capacity: float,
    rate_error: Callable[[float], float],
    times: Array,
) -> Callable[[float], float]:
    """Return the function from a voxel's width to the error in the counts that a well causes.

    The well holds as much as a volume `capacity` of open space. Diffusion brings it the molecules
    of the volume D × `access` in unit time. `rate_error` gives the relative error of that flux from
    a voxel's width.
    """
    resolved = species.resolved
    volume = species.places.place(resolved.region_by_species[name]).volume
    pool = min(capacity, volume)
    rate = resolved.diffusion[name] * access / pool
    sketch = exchange(species, name, times, pool / (capacity + volume))
    return error_of_rate(sketch, rate, rate_error)


def _smooth_potential(
    species: Populations, name: str, field: TransportField, times: Array
) -> Iterator[Feature]:
    """Yield the features of a smooth potential's highest ridge and of its deepest well.

    Each has the width σ = 1 / √|∇²U| there, over which U changes by half a kT. The derivatives are
    central differences at points spread over the species' place. A ridge must rise 1 kT above the
    median energy, and a well must be narrower than the domain.
    """
    resolved, potential = species.resolved, field.smooth_potential
    assert potential is not None
    place = species.places.place(resolved.region_by_species[name])
    # Second differences lose to round-off as 1 / step², and to truncation as step². The two balance
    # near 1e-4, the fourth root of a float's precision.
    step, axes = 1e-4 * species.places.extent, tuple(range(resolved.dim))
    solid = resolved.solid(resolved.region_by_species[name])  # the function may fail outside it
    points = place.points[solid.depth(place.points, 2 * step) > step]
    if not len(points):
        return
    energy = potential(points)
    ahead, behind = (
        np.array([potential(points + sign * move) for move in step * np.eye(resolved.dim)])
        for sign in (1, -1)
    )
    curvature = (ahead + behind - 2 * energy).sum(axis=0) / step**2
    slope2 = (((ahead - behind) / (2 * step)) ** 2).sum(axis=0)
    usual = float(np.median(energy))
    each = place.volume / len(place.points)  # the volume that one point stands for

    # On a parabolic ridge, |∇U|² < −∇²U holds within σ of the crest.
    on_ridge = (slope2 < -curvature) & (energy > usual + 1)
    if on_ridge.any():
        width = 1 / math.sqrt(np.median(-curvature[on_ridge]))
        height = min(float(np.median(energy[on_ridge])) - usual, math.log(_MOST_HINDRANCE))
        area = on_ridge.sum() * each / width  # of both sides; the points are within σ of the crest
        thickness = math.sqrt(2 * math.pi) * width  # of a flat top with the same resistance
        ridge_error = _barrier_error(species, name, area, thickness, math.exp(height), times)
        what = f"the barrier {length_text(resolved, thickness)} wide in the potential of {name}"
        scale = 1.0 if field.drift else _RIDGE_SHARE
        yield Feature(what, lambda h: scale * ridge_error(h), axes)

    weights = np.exp(energy.min() - energy)  # Boltzmann's, so the deepest well dominates
    stiffness = float(np.average(curvature, weights=weights)) / resolved.dim
    if stiffness > species.places.extent**-2:
        width, depth = 1 / math.sqrt(stiffness), _flat_above(energy)
        capacity = each * float(weights.sum()) * math.exp(min(depth, 50))  # capped, to stay finite
        if depth > 2:  # a well in a plateau catches molecules at the radius where it is 1 kT deep
            inside = each * (energy < energy.min() + depth - 1).sum()
            width = (inside / ball_volume(1, resolved.dim)) ** (1 / resolved.dim)
            stiffness = _CAPTURE_STIFFNESS / width**2
        # Smoluchowski's 4πa for a ball; for a disc, 2π with its logarithm taken as 1.
        access = 4 * math.pi * width if resolved.dim == 3 else 2 * math.pi
        # The rate at which molecules relax in a parabola is off by h² / 12σ².
        error = _well_error(species, name, access, capacity, lambda h: h**2 * stiffness / 12, times)
        size = length_text(resolved, 2 * width)
        yield Feature(f"the well {size} wide in the potential of {name}", error, axes)


def _flat_above(energy: Array) -> float:
    """Return how far a plateau that covers half of the place is above the lowest energy, or 0.

    There is a plateau if the middle half of the energies lie within 1 kT. Molecules find a well in
    a plateau by diffusion alone. Elsewhere they slide down to it.
    """
    low, high = np.quantile(energy, [0.25, 0.75])
    return float(low - energy.min()) if high - low < 1 else 0.0


def _drift(
    species: Populations, name: str, drift: Callable[[Array], Array], times: Array
) -> Iterator[Feature]:
    """Yield the feature of a drift, which the mesh adds to the spread of molecules.

    Its hops diffuse at D (P/2) coth(P/2), where P = v h / D. That shows in the counts of a species
    whose front has not yet left the domain. It has a front only if it is `released`, that is put
    out of its even spread by a start or an event, or if it enters from a reservoir on the box's
    faces.
    """
    resolved = species.resolved
    place = species.places.place(resolved.region_by_species[name])
    speeds, diffusion = abs(drift(place.points)).mean(axis=0), resolved.diffusion[name]
    speed = float(speeds.max())
    if not speed or not (name in species.released or name in resolved.reservoirs):
        return
    # The share of the outputs at which the front, with its tail, has not yet crossed the domain.
    on_the_way = float(np.mean(speed * times[times > 0] < 1.5 * species.places.extent))

    def error(width: float) -> float:
        """Return the error in the share of the molecules that are one deviation into the front.

        That is taken as half the relative widening of the front, and as at most 1.
        """
        half = speed * width / (2 * diffusion)
        widening = math.sqrt(half / math.tanh(half)) - 1
        return min(0.5 * widening * on_the_way, 1)

    size = length_text(resolved, diffusion / speed)
    axes = tuple(np.flatnonzero(speeds > speed / 4).tolist())  # those with a notable drift
    yield Feature(f"the drift of {name}, which outruns diffusion beyond {size}", error, axes)
