"""The error of molecules that get no further than a few voxels from where they appear.

One that lives, or is followed, for a time t gets about √(2 D t) along each axis. If that is small
beside h, the counts of the regions around its source are those of the voxels, not of the model.
A region's own thinness does not matter.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts.

The argument `species` is a `Populations`: the rough counts, rates of loss and places of all the
model's species. A *step* is one direction of a reaction; `step.changes[1]` are its new molecules,
as (species, point of the event). h is a voxel's width, and D a diffusion constant.

`species.mobile` are those that diffuse and may be present, and `species.made` those that some step
makes other than by giving back what it had bound. `species.starts` holds (time, start) for the
molecules that are put in at time 0 or by an event. A start puts them at the point `at`, or if that
is None within its `region`. A region of None is the whole domain, and a species' `home` is the
region that it is confined to. `species.timeline` holds the events' changes, and one that converts a
species into a `product` has a `convert`.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from crdme.accuracy.case import length_text
from crdme.accuracy.feature import Feature
from crdme.accuracy.species import Populations
from lattice.shapes.solids import Array

_MOST_REGIONS = 20  # whose edges are looked for near a source
_MOST_POINTS = 2_000  # of a source, from which they are looked for


class _Source(NamedTuple):
    """Where a species appears: its name, some points of that place, and for how long it spreads."""

    species: str
    points: Array
    duration: float


def short_reaches(species: Populations, times: Array) -> Iterator[Feature]:
    """Yield a feature for each local source whose molecules are counted by some region nearby.

    There is one for each source and each region other than the species' home, and its error is 0 if
    that region's edge is far away. Only the last of the output `times` is used. `places.extent` is
    the domain's longest side, and `decay_rate` the rate at which a molecule is lost for good. Where
    a region ends on a face of the domain's box, that is no edge.
    """
    resolved = species.resolved
    regions = list(resolved.regions)[:_MOST_REGIONS]
    for name, points, duration in _sources(species, times[-1]) if regions else ():
        decay = species.decay_rate(name)
        # A molecule spreads for the duration, or for its life 1 / decay if that is shorter.
        reach = math.sqrt(2 * resolved.diffusion[name] * duration / (1 + decay * duration))
        if not len(points) or not 0 < reach < species.places.extent / 3:
            continue  # by then the molecules are spread over the whole domain
        points = points[:: len(points) // _MOST_POINTS + 1]
        home = resolved.region_by_species[name]
        # From each point to each region's edge. Beyond eight reaches they need not be exact.
        distances = [
            abs(shape.without_faces_on(resolved.low, resolved.high).depth(points, 8 * reach))
            for shape in (resolved.regions[region] for region in regions if region != home)
        ]
        how = "before it reacts" if decay * duration > 1 else "in this run"
        what = f"the {length_text(resolved, reach)} that {name} diffuses {how}"
        for distance in distances:
            yield Feature(what, partial(_error, distance, reach), tuple(range(resolved.dim)))


def _error(distances: Array, reach: float, width: float) -> float:
    """Return the error in a region's count, given how far a source's points are from its edge.

    The error is relative, and `width` is h. A steady flux of molecules that decay at the rate k
    spans a distance ℓ = √(D/k). It is off by h² / 8ℓ², and `reach` is √2 ℓ. Only the molecules that
    come near the edge are affected, and about half of those cross it. Near is within 1.5 times
    their spread, which is the reach widened by half a voxel.
    """
    near = float(np.mean(distances < 1.5 * math.hypot(reach, width / 2)))
    return near / 2 * (math.sqrt(1 + (width / reach) ** 2 / 2) - 1)


def _sources(species: Populations, end: float) -> Iterator[_Source]:
    """Yield the points and regions in which a species that moves appears, before the time `end`.

    It may be put there by a start, converted there by an event, or made there by a reaction that is
    confined to a region or has a reactant that does not move. A region that is the whole of the
    species' own place is no local source, and is left out.
    """
    resolved, mobile = species.resolved, set(species.mobile)
    durations: dict[tuple[str, str | None], float] = {}  # by species and region
    for time, start in species.starts:
        if start.species in mobile and time < end:
            if start.at is not None:
                yield _Source(start.species, start.at[None], end - time)
            durations[start.species, start.region] = end - time
    for change in species.timeline:
        if change.convert and change.convert.product in mobile and change.time < end:
            durations.setdefault((change.convert.product, change.convert.region), end - change.time)
    fixed = [start for _, start in species.starts if not resolved.diffusion[start.species]]
    for step in species.steps:
        for name in mobile.intersection(name for name, _ in step.changes[1]) & species.made:
            durations[name, step.region] = end
            for start in (start for start in fixed if start.species in step.reactants):
                if start.at is not None:
                    yield _Source(name, start.at[None], end)
                durations[name, start.region] = end
    for (name, region), duration in durations.items():
        home = resolved.region_by_species[name]
        if region not in (None, home):
            yield _Source(name, species.places.place(home, region).points, duration)
