"""The share of each cell's molecules that lies in each region, by which regions are counted.

Molecules that move are spread over a cell as exp(−U), for the potential that is then in force.
Those that cannot move are *fixed*, and are where they were put; see `origins`.

An origin is one way in which such fixed molecules came to be there: a start, an event or a
reaction, with the regions that hold them. A place is where a species lives: the domain, a region or
a membrane. U is the potential in kT.

An origin's `start` is the initial condition or addition that it comes from, or None for a reaction.
Its molecules are at one `point`, or are spread by a `density` or a `potential`. Its `depletions`
are the regions from which events have taken some, each with the share that was left. A period is a
stretch of time in which no event changes any of that. `baths` are the species of constant
concentration. Revision 1 keeps the mesh and the rates of release 0.1, for its checkpoints. A
`shared` function builds its result once for equal arguments.
"""

import warnings
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from crdme.discrete import shares
from crdme.discrete.cell_weights import cell_weights
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion, Place, species_refusals
from crdme.discrete.origins import Origin
from crdme.errors import MeshWarning
from lattice.mesh.quadrature_points import depth_reach
from lattice.shapes.solids import Array

# Counts are called uncertain if this share of one origin's molecules could be counted differently
# by another origin in the same cells. It is the 5% at which the mesh's other errors are reported.
_UNCERTAIN = 0.05


class RegionShares:
    """The shares of all of a model's species in all its regions, through time.

    It holds only arrays, so it is cheap to send to other processes.
    """

    def __init__(self, meshed: MeshedModel) -> None:
        """Work out the shares for each period, and warn of species whose shares are a guess."""
        self._starts: list[float] = []
        self._tables: list[dict[str, Array]] = []
        known: dict[tuple[object, ...], dict[str, Array]] = {}
        uncertain: set[str] = set()
        for start, resolved, origins in meshed.origins.periods:
            if (period := (resolved, *origins.items())) not in known:
                now = MeshedModel(resolved, meshed.geometry, meshed.rates, meshed.origins)
                known[period] = {
                    name: _shares(now, name, origins.get(name, ()), uncertain)
                    for name in resolved.species
                    if name not in resolved.baths
                }
            self._starts.append(start)
            self._tables.append(known[period])
        if uncertain:
            warnings.warn(
                f"the counts by region of {', '.join(sorted(uncertain)[:5])} are approximate: "
                "molecules that cannot move come in different ways to cells that a region's edge "
                "crosses, and the mesh cannot tell them apart. Use a smaller h, or a species for "
                "each",
                MeshWarning,
                stacklevel=2,
            )

    def at(self, time: float) -> dict[str, Array]:
        """Return each species' shares over (region, cell) at a time, after any events at it.

        Species with the same shares get the same array. A constant species has none.
        """
        return self._tables[max(bisect_right(self._starts, time) - 1, 0)]


def share_in(meshed: MeshedModel, species: str, region: str) -> Array:
    """Return the share of each cell's molecules that lies in a region, for any species."""
    fixed = fixed_share(meshed, species, region)
    return shares.region_share(meshed, species, region) if fixed is None else fixed


def fixed_share(meshed: MeshedModel, species: str, region: str) -> Array | None:
    """Return the share of each cell's molecules that lies in a region, for a fixed species.

    The result is None if the species ever moves, or is spread evenly wherever it is, or if the
    mesh's revision is 1. The usual share then holds.
    """
    motion = meshed.motions[species]
    if meshed.revision == 1 or not motion.is_fixed:
        return None
    origins = meshed.origins.overall(species)
    if all(_is_even(origin, motion.place) for origin in origins):
        return None
    with species_refusals(species):
        return _mixture(meshed.geometry, motion.place, origins, (region,)).shares[0]


def _shares(
    meshed: MeshedModel, species: str, origins: tuple[Origin, ...], uncertain: set[str]
) -> Array:
    """Return a species' shares over (region, cell); add it to `uncertain` if they are a guess.

    `origins` is empty for a species that moves, which therefore takes the first branch. So does a
    fixed one that is spread evenly. `Motion.still` has no potential, and so gives the shares of an
    even spread.
    """
    motion, regions = meshed.motions[species], tuple(meshed.resolved.regions)
    if all(_is_even(origin, motion.place) for origin in origins):
        # A potential spreads only molecules that move, and those have no origins.
        if origins or not motion.has_potential:
            motion = Motion.still(motion.place, species)
        return _mobile_shares(meshed.geometry, motion, regions)
    with species_refusals(species):
        mixture = _mixture(meshed.geometry, motion.place, origins, regions)
    if mixture.is_uncertain:
        uncertain.add(species)
    return mixture.shares


def _is_even(origin: Origin, place: Place) -> bool:
    """Return whether an origin spreads its molecules evenly over the whole of a place.

    It does unless it is shaped in some way, or is held by a region other than the place's own.
    """
    shaped = origin.point is not None or origin.density or origin.potential or origin.depletions
    return not shaped and origin.regions <= {place.region}


@shared
def _mobile_shares(geometry: MeshedGeometry, motion: Motion, regions: tuple[str, ...]) -> Array:
    """Return the shares over (region, cell) of molecules that are spread as exp(−U)."""
    # A species' own region, or those that define its membrane, hold every one of its molecules.
    holders = motion.place.membrane or [motion.place.region]
    # For the region None, `weighted_share` gives the share in the whole cell, which is 1.
    rows = [shares.weighted_share(geometry, motion, None if r in holders else r) for r in regions]
    return np.reshape(rows, (len(regions), len(geometry.cells(motion.place).size)))


class _Mixture(NamedTuple):
    """The shares of fixed molecules that have one or more origins."""

    shares: Array  # over (region, cell)
    is_uncertain: bool  # whether they depend on how many molecules have come from each origin


@shared
def _mixture(
    geometry: MeshedGeometry, place: Place, origins: tuple[Origin, ...], regions: tuple[str, ...]
) -> _Mixture:
    """Return the shares of fixed molecules, with each origin weighted by the number put in.

    That is exact for the starts of one species. How many molecules a reaction makes is not known
    here, so it is taken to be as many as the starts put in. A cell that no origin reaches gets the
    shares of all the molecules together.
    """
    put_in = sum(origin.start.amount for origin in origins if origin.start) or 1.0
    # A route is a set of origins whose numbers keep known proportions: the starts of one species
    # that have since passed through the same regions. Each reaction's origin is a route of its own.
    # Arrays are over (1 + region, cell), as in `_spread`.
    by_route: dict[object, Array] = {}
    for origin in origins:
        start = origin.start
        route = (start.species, origin.regions - {start.region}) if start else origin
        molecules = _spread(geometry, place, origin, regions) * (start.amount if start else put_in)
        by_route[route] = by_route.get(route, 0) + molecules
    total = np.sum(list(by_route.values()), axis=0)
    overall = total[1:].sum(axis=1, keepdims=True) / (total[0].sum() or 1)
    mixed = np.divide(total[1:], total[0], out=overall * np.ones(len(total[0])), where=total[0] > 0)
    # Count each route's molecules in each region by the mixed shares, and compare with its own.
    is_uncertain = any(
        abs(mixed * part[0] - part[1:]).sum(axis=1).max(initial=0) > _UNCERTAIN * part[0].sum()
        for part in by_route.values()
    )
    return _Mixture(mixed, is_uncertain)


def _spread(
    geometry: MeshedGeometry, place: Place, origin: Origin, regions: tuple[str, ...]
) -> Array:
    """Return where one molecule of an origin is, over (1 + region, cell).

    The first row is its chance of being in each cell, and the others are its chances of being in
    that cell and in each region.
    """
    if origin.point is not None:
        return _at_point(geometry, place, origin, regions)
    # `size` is each cell's volume or area. `reach` is how far a shape's depth must be right.
    size, reach = geometry.cells(place).size, depth_reach(geometry.grid)
    potential = None
    # This is the motion of the species whose exp(−U) spread them. Cells then count by ∫ exp(−U).
    if origin.potential:
        motion = origin.potential.moved_to(place)
        size, potential = cell_weights(geometry, motion), geometry.medium(motion).potential_alone()
    depleted = [(geometry.region_shape(name, place), left) for name, left in origin.depletions]

    def density(points: Array) -> Array:
        """Return the origin's density at some points, less what events have taken."""
        values = origin.density(points) if origin.density else np.ones(len(points))
        for shape, left in depleted:
            values = np.where(shape.depth(points, reach) >= 0, left * values, values)
        return values

    holders = tuple(sorted(origin.regions - {place.region}))
    function = density if origin.density or depleted else None
    # These are each cell's means of the function, taken as 0 outside the `holders`. Each row after
    # the first takes it as 0 outside one `tested` region too.
    chances = size * shares.cell_means(
        geometry, place, holders, function, potential, tested=regions
    )
    return chances / (chances[0].sum() or 1)


def _at_point(
    geometry: MeshedGeometry, place: Place, origin: Origin, regions: tuple[str, ...]
) -> Array:
    """Return what `_spread` does, for molecules that were put at one point.

    They are shared equally among the cells of the point's voxel, or are in a membrane's nearest
    cell. All the chances are 0 if the point is outside one of the origin's regions.
    """
    assert origin.point is not None
    grid, voxels, point = geometry.grid, geometry.cells(place).voxel, origin.point
    if place.membrane:
        here = np.arange(len(voxels)) == geometry.membrane(place.membrane).nearest(point)[0]
    else:
        index = tuple(grid.scaled(point).astype(np.int64))
        here = voxels == np.ravel_multi_index(index, grid.shape)
    reach = depth_reach(grid)
    holds = {  # a region holds its own surface, to round-off
        name: geometry.region_shape(name, place).depth(point[None], reach)[0] >= -1e-9 * reach
        for name in {*regions, *origin.regions}
    }
    chance = here / max(here.sum(), 1) * all(holds[name] for name in origin.regions)
    return np.outer([True, *(holds[name] for name in regions)], chance)
