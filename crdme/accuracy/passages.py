"""The error of narrow passages: necks, pores and clefts.

Cut cells give a passage its true volume and cross-section on any mesh, so its thinness alone costs
nothing. The error is at its mouths. A voxel there is taken to be well mixed, and the crowding of
the flux toward a small opening is not resolved. That adds or takes away a part of a voxel's width
from the passage's length, so a short passage needs a finer mesh than a long one.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A passage's pool is the volume that empties through it, and a
species' home is the region that it lives in. A cleft is a passage that is its own pool.

The argument `species` is a `Populations`: the rough counts, rates of loss and places of all the
model's species. `name` is one of them, and `times` are the output times that are compared.

`species.mobile` are those that diffuse and may be present. `species.uneven` are those that have
gradients; the others' means are right on any mesh. `species.room(name)` is the volume that one
lives in. A start's `at` is the point at which it releases its molecules, or None. A passage's
`width` is between its walls, its `length` is between its mouths, and its `section` is the area
across it. It `is_aligned` if it runs along the mesh's axes.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from crdme.accuracy.case import length_text
from crdme.accuracy.feature import Feature, error_of_rate, exchange
from crdme.accuracy.sizes import Places
from crdme.accuracy.species import Populations
from lattice.mesh.passages import Passage, passages_of
from lattice.shapes.solids import Array

_END_LENGTH = 0.8  # in widths: the length that both mouths add, π/4 for a round hole in a thin wall
# In voxels: the error in a passage's length, if they are wider than it. Fitted to tubes and clefts.
_MOUTH_ERROR = 0.5
_RESOLVED_GAIN = 0.7  # the power of h / width by which it falls further in narrower voxels
# A passage along an axis has its mouths placed within their voxels by the rates, and errs less. The
# first number is the error in its length, in voxels, when a voxel is as wide as the passage; it
# falls as (h / width)^1.5 in narrower ones. The second is what each further unit of h adds.
_ALIGNED_ERROR, _ALIGNED_GROWTH = 0.35, 0.14
_MOST_LANDMARKS = 20  # regions, and as many points of release, at which a cleft is looked for


def narrow_passages(species: Populations, times: Array) -> Iterator[Feature]:
    """Yield a feature for each passage in the home of each mobile volume species with gradients."""
    resolved = species.resolved
    points = [tuple(start.at.tolist()) for _, start in species.starts if start.at is not None]
    for name in species.mobile:
        if name in species.uneven and not resolved.membrane_by_species[name]:
            home = resolved.region_by_species[name]
            for passage in _passages(species.places, home, tuple(points[:_MOST_LANDMARKS])):
                yield _feature(species, name, passage, times)


@lru_cache(maxsize=8)
def _passages(
    places: Places, home: str | None, points: tuple[tuple[float, ...], ...]
) -> list[Passage]:
    """Return the passages of a species' home, with the clefts that hold a region or a point.

    `points` are where molecules are released. A convex or empty home has no passages.
    """
    resolved = places.resolved
    solid = resolved.solid(home)
    if solid.convex or not places.place(home).volume:
        return []
    landmarks = [np.array([point]) for point in points]
    regions = [name for name in resolved.regions if name != home][:_MOST_LANDMARKS]
    landmarks += [places.place(home, name).points for name in regions]
    return passages_of(places.place(home).solid, solid.bounds(), landmarks)


def _feature(species: Populations, name: str, passage: Passage, times: Array) -> Feature:
    """Return the feature of one passage, for one species.

    `exchange` sketches the counts as a function of the rate at which the pool empties, and
    `error_of_rate` turns that rate's error into theirs.
    """
    resolved = species.resolved
    length = passage.length + _END_LENGTH * passage.width
    diffusion = resolved.diffusion[name]
    # The rate at which the pool empties goes as 1 / length^power.
    if passage.is_cleft:  # it empties as a disc of this diameter does, or a little slower
        rate, power = 2 * math.pi**2 * diffusion / length**2, 2
    else:
        rate, power = diffusion * passage.section / (length * passage.pool), 1

    def rate_error(width: float) -> float:
        """Return the relative error of the rate at which the pool empties, at this voxel width."""
        # The shift is the error in the passage's length.
        shift = _MOUTH_ERROR * width * min(width / passage.width, 1) ** _RESOLVED_GAIN
        if passage.is_aligned and width < passage.length:
            within = min(width, passage.width)
            # The power 1.5 belongs with `_ALIGNED_ERROR`: it is how fast the error, in voxels,
            # falls once a voxel is narrower than the passage.
            shift = _ALIGNED_ERROR * within * (within / passage.width) ** 1.5
            shift += _ALIGNED_GROWTH * (width - within)
        return (1 + shift / length) ** power - 1

    sketch = exchange(species, name, times, passage.pool / species.room(name))
    # Adding 0 turns −0 into 0.
    place = ", ".join(f"{x + 0:g}" for x in _rounded(passage.position, species.places.extent))
    kind = "cleft" if passage.is_cleft else "passage"
    what = f"the {kind} {length_text(resolved, passage.width)} wide near ({place})"
    return Feature(what, error_of_rate(sketch, rate, rate_error), tuple(range(resolved.dim)))


def _rounded(point: Array, extent: float) -> Array:
    """Return a point rounded to about a hundredth of the domain's extent."""
    return np.round(point, 2 - math.ceil(math.log10(extent) - 0.5))
