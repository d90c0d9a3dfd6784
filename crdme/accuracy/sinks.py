"""The error of places that take molecules up fast: patches, membranes and reactive regions.

The way into a sink is two resistances in series, that of diffusion and that of the reaction. The
mesh has the reaction's right, as volumes and areas are exact. It errs in the diffusive one, so a
slow reaction asks nothing of h, however small its place.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A sketch is a rough formula for the counts through time, given
the one rate that the feature controls. Resistances are written as lengths L, across which diffusion
carries D × area / L at unit concentration. A species' room is the volume or area that it lives in.

The argument `species` is a `Populations`: the rough counts, rates of loss and places of all the
model's species. `name` is one of them, and `times` are the output times that are compared.
A *step* is one direction of a reaction, and `step.changes[1]` are its new molecules. A *partner* is
the other reactant of a pair. The *blur* is the distance over which the mesh smears a sink's edge.

Of the populations, `decay_rate` is the rate at which a molecule is lost for good, and `made` holds
the species that some step makes. `local_rate(step, partner)` is the rate at which a step takes one
molecule, given that partner's rough level. A partner `is_derived` if it is only ever made from
others, and of the rates with such partners a `RateSum` counts only the fastest. A step's `before`
lists its reactants. `places.place` measures the part of the domain in some regions, and
`places.patch` the part of a membrane in one, as (area, length of its rim, axes). A feature's `axes`
are those along which the voxels must be narrow. `far_length` is the resistance of the way from
afar, which is 0 except in a plane. `error_of_rate` makes a feature's function from a sketch, the
true rate, and that rate's relative error at each width.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from crdme.accuracy.case import length_text
from crdme.accuracy.feature import UNBOUNDED, Feature, Sketch, error_of_rate
from crdme.accuracy.sizes import diffusion_length, far_length
from crdme.accuracy.species import Populations, RateSum
from crdme.model.chemistry.steps import Step
from lattice.shapes.solids import Array

# In voxels: how far the mesh blurs the edge of a reactive region, and a whole membrane, whose
# rates allow for its place in each voxel. Fitted to absorbing balls and slabs.
_REGION_BLUR, _MEMBRANE_BLUR = 0.4, 0.17
_SMALL_BODY_BLUR = 0.32  # of a membrane that is small beside the volume around it
# The error in the diffusive flux to an absorbing disc of radius a, per h / a. It is of first order,
# as the flux is singular at the rim. It is the worst seen for discs on a plane and a sphere.
_RIM_ERROR = {3: 0.17, 2: 0.27}  # by dimension; in the plane the patch is a segment


@dataclass
class _Uptake:
    """All the steps that take one species up in one place.

    Attributes
    ----------
    total
        Their total rate there: per time in a region, or a speed at a membrane.
    back
        The least of their rates of giving molecules back or running out of partners. It is zero if
        one of them never does.
    has_products
        Whether something counts what they have taken.
    """

    total: RateSum = field(default_factory=RateSum)
    back: float = math.inf
    has_products: bool = False


def sinks(species: Populations, times: Array) -> Iterator[Feature]:
    """Yield a feature for each membrane or region that takes up a species which diffuses to it."""
    resolved, mobile = species.resolved, set(species.mobile)
    # They are gathered by (species, membrane, region). A membrane is no sink for its own species.
    uptakes: dict[tuple[str, str | None, str | None], _Uptake] = defaultdict(_Uptake)
    for step in species.steps:
        for name, partner in species.consumed(step):
            membrane = None if resolved.membrane_by_species[name] else step.membrane
            region, room = _place_of(species, step, name, partner)
            if name in mobile and (membrane or region):
                uptake = uptakes[name, membrane, region]
                uptake.total.add(
                    species.local_rate(step, partner, room), species.is_derived(partner)
                )
                uptake.back = min(uptake.back, _rate_back(species, step, name, partner))
                uptake.has_products |= bool(step.changes[1])
    for (name, membrane, region), uptake in uptakes.items():
        if uptake.total.rate and species.room(name):
            if membrane:
                yield from _at_membrane(species, name, membrane, region, uptake, times)
            else:
                yield from _in_region(species, name, region, uptake, times)


def _place_of(
    species: Populations, step: Step, name: str, partner: str | None
) -> tuple[str | None, float | None]:
    """Return the region to which a step's uptake of a species is confined, and its partner's room.

    The region is the first of these that is not simply where the species lives: the one in which an
    immobile partner started, the step's own, and the one in which the partner lives. It is None if
    there is none. The room is the volume or area over which an immobile partner started, and is
    otherwise None.
    """
    resolved = species.resolved
    regions, room = [step.region], None
    if partner is not None:
        if not resolved.membrane_by_species[name]:
            regions.append(resolved.region_by_species[partner])
        begun = {start.region for _, start in species.starts if start.species == partner}
        if not resolved.diffusion[partner] and len(begun) == 1 and None not in begun:
            regions.insert(0, begun.pop())
            membrane = resolved.membrane_by_species[partner]
            room = (
                species.area(membrane, regions[0])
                if membrane
                else species.places.place(regions[-1], regions[0]).volume
            )
    elsewhere = (r for r in regions if r not in (None, resolved.region_by_species[name]))
    return next(elsewhere, None), room


def _rate_back(species: Populations, step: Step, name: str, partner: str | None) -> float:
    """Return the rate at which the reverse of an uptake brings it to equilibrium.

    It is zero if the uptake never comes to a halt: it has no reverse, or its products decay. It is
    also zero if the rate would be infinite. Otherwise it is the reverse's rate per molecule, if
    that has one reactant, plus the rate at which `name` takes one partner.
    """
    resolved = species.resolved
    goes_on = any(species.decay_rate(product) for product, _ in step.changes[1])
    if species.is_one_way(step) or goes_on:
        return 0.0
    back = resolved.reverse_steps(step)[0]
    rate = back.rate if len(back.before) == 1 else 0.0
    if back.membrane and back.before and not resolved.membrane_by_species[back.reactants[0]]:
        # The way back is an uptake too, whose rate is a speed. This makes it a rate per time.
        rate *= species.area(back.membrane, back.region) / (species.room(back.reactants[0]) or 1)
    if partner is not None:  # the partners fill up
        rate += species.local_rate(step, name)
    return rate if math.isfinite(rate) else 0.0


def _at_membrane(
    species: Populations,
    name: str,
    membrane: str,
    region: str | None,
    uptake: _Uptake,
    times: Array,
) -> Iterator[Feature]:
    """Yield the feature of a membrane, or a patch of one, that takes up a volume species."""
    resolved = species.resolved
    area, volume = species.area(membrane, region), species.room(name)
    diffusion = resolved.diffusion[name]
    if not area:
        return
    # The membrane bounds the region `of`, or the domain, and may be only the part `within` another.
    of, within = outline = resolved.membranes[membrane]
    what, axes = f"the uptake of {name} at the membrane {membrane!r}", tuple(range(resolved.dim))
    # The diffusive resistance if it were flat: 4/π² of the depth behind it, or as far as molecules
    # get in the run. `length` is that resistance for its true shape, and `radius` is a patch's.
    layer = min(0.4 * volume / area, math.sqrt(diffusion * times[-1]))
    length, blur, radius = layer, _MEMBRANE_BLUR, math.inf
    if not (region or within or (resolved.is_box and not of)):  # the whole surface of a shape
        length = min(layer, diffusion_length(area, volume, resolved.dim))
        blur = _SMALL_BODY_BLUR if length < 0.99 * layer else _MEMBRANE_BLUR
        axes = species.places.place(of).axes
    elif (patch := species.places.patch(outline, region)).rim:
        radius = (resolved.dim - 1) * area / patch.rim  # of a disc, or of each of several
        length = min(layer, math.pi / 4 * radius)  # a disc takes up 4 D a over its area π a²
        size = length_text(resolved, 2 * radius)
        what = f"the patch {region or within!r} ({size} across) that takes up {name}"
    else:  # whole faces of a box, or another part with no rim
        axes = patch.axes
    depth = diffusion / uptake.total.rate  # the reaction's resistance, as a length of diffusion
    total = length + depth + (far_length(length, volume, resolved.dim) if length < layer else 0)
    limited = length / total  # the share of the resistance that is near the sink, where meshes err

    def rate_error(width: float) -> float:
        """Return the relative error of the flux into the sink."""
        blurred = math.hypot(length, blur * width) / length - 1
        # The rim matters less if the layer is thinner than the patch, or the reaction is slow.
        crowding = min(1, length / radius / (math.pi / 4))
        fastness = min(1, max(limited, width / (width + depth)))
        rim = _RIM_ERROR[resolved.dim] * width / radius * crowding
        return _in_series(limited, blurred + rim * fastness)

    rate = diffusion * area / (total * volume)
    sketch = _sketch(species, name, times, uptake, uptake.total.rate * area / volume)
    yield Feature(what, error_of_rate(sketch, rate, rate_error), axes, region or membrane)


def _in_region(
    species: Populations, name: str, region: str | None, uptake: _Uptake, times: Array
) -> Iterator[Feature]:
    """Yield the feature of a region in which a species reacts, and which it enters from outside."""
    resolved = species.resolved
    volume, dim, axes = species.room(name), resolved.dim, tuple(range(resolved.dim))
    if membrane := resolved.membrane_by_species[name]:  # all is then one dimension lower
        inside, edge, _ = species.places.patch(resolved.membranes[membrane], region)
        dim -= 1
    else:
        place = species.places.place(resolved.region_by_species[name], region)
        inside, edge, axes = place.volume, place.area, place.axes
    # The sizes are estimates, so a region within 0.1% of the whole counts as all of it.
    if not (edge and 0 < inside < 0.999 * volume):
        return  # the region is empty, or is all of the species' place
    diffusion, thickness = resolved.diffusion[name], 2 * inside / edge
    # The diffusive resistance outside the region, and then how far a molecule gets into it.
    length = min(diffusion_length(edge, volume - inside, dim), math.sqrt(diffusion * times[-1]))
    penetration = math.sqrt(diffusion / uptake.total.rate)
    used = math.tanh(thickness / (2 * penetration))  # near 1 if few reach the middle
    depth = penetration / used  # the reaction's resistance, as a length of diffusion
    depth += far_length(length, volume, dim) if edge**2 < volume else 0  # if the region is small

    def rate_error(width: float) -> float:
        """Return the relative error of the flux into the region."""
        blur = _REGION_BLUR * width
        outside = _in_series(length / (length + depth), math.hypot(length, blur) / length - 1)
        # The blur also lets molecules react before they have gone as deep as they should.
        shift = (math.hypot(penetration, blur) - penetration) * used**2
        return outside + min(shift, length) / (length + depth)

    size = length_text(resolved, thickness)
    what = f"the region {region!r} ({size} thick) where {name} reacts"
    # The message names the penetration only if that is under about a third of the thickness.
    if used > 0.9:
        what += f" within {length_text(resolved, penetration)} of its edge"
    rate = diffusion * edge / ((length + depth) * volume)
    sketch = _sketch(species, name, times, uptake, uptake.total.rate * inside / volume)
    yield Feature(what, error_of_rate(sketch, rate, rate_error), axes, region)


def _in_series(share: float, excess: float) -> float:
    """Return the relative gain in a flux through two resistances in series.

    One of them has this `share` of the total, and its conductance grows by the factor 1 + `excess`.
    """
    return 1 / (1 - share + share / (1 + excess)) - 1


def _sketch(
    species: Populations, name: str, times: Array, uptake: _Uptake, unhindered: float
) -> Sketch:
    """Return the sketch of a species that a sink takes up, and of what the sink makes of it.

    `unhindered` is the rate of uptake if diffusion were instant. The way back is slowed as much.
    """
    decay = species.decay_rate(name)
    is_supplied = name in species.made or name in species.resolved.reservoirs
    free = uptake.back / (uptake.back + unhindered) if uptake.back else 0.0  # at equilibrium

    def sketch(rate: float) -> Array:
        """Return the counts that depend on the rate of uptake, over (time, count).

        The first is the share that is still free; or, for a species that is supplied and never
        given back, the count that builds up. The second, if there are products, is the share taken.
        The count that builds up has no known total to be a share of. The huge factor UNBOUNDED
        keeps its error from being played down as that of a small count.
        """
        total = rate / max(1 - free, 1e-12) + decay
        settled = -np.expm1(-total * times)
        curves = [1 - (1 - free) * settled]
        if uptake.has_products:
            curves.append(settled * (1 - decay / total))
        if is_supplied and not free:
            curves[0] = UNBOUNDED * settled / (total * times[-1])
        return np.stack(curves, axis=1)

    return sketch
