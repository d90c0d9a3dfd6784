"""What species, regions and steps are like at a membrane, facet by facet.

A facet is one triangle of a membrane's cell, or in 2D one segment. Side 0 of a membrane is inside
its solid, and side 1 is outside. Arrays are over (side, facet), or broadcast to that.

A patch is the part of a surface that lies within a region. An event has three points, its spots:
the positions x and y of a pair, and the site between them, where a lone molecule is. U is a
species' potential in kT, and Z is the integral of exp(−U) over a cell. A sliver is a cell with a
small share of its voxel.

A step is one direction of a reaction, and ΔU is its products' U less its reactants'. D is a
diffusion constant. A membrane is named by its `MembraneRegions`: it is the surface `of` a region,
or the domain's walls if that is None, and may be limited to the patch `within` another region. Its
mesh gives each facet's area in `sizes` and its cell in `owner`, and each cell's `area`. A `Motion`
says where a species lives and how it moves. A volume species' Boltzmann profile gives, per cell,
the lowest U in its voxel (`energy`) and the `mean` of exp(−U) measured from that. A `shared`
function builds its result once for equal arguments.

A `Place` has a species' `membrane`, which is None in the volume, or else its `region`, which is
None for the whole domain. A space is the domain or a region with cells of its own, by its number in
the mesh. A motion's `transport` holds its potential, drift and D by region, and is None if it has
none of them. A mesh is `cut` if it is more than a plain box of whole voxels. A solid's `depth` is
the signed distance to its boundary, positive inside and exact up to the given reach. A `Sides` has,
over (side, facet), whether a volume species `is_present` there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crdme.discrete.cell_weights import boltzmann_profile, cell_weights
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion, Place, species_refusals
from crdme.model.chemistry.steps import Placed, Step
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.schema.reaction_types import ReactionType
from lattice.mesh import quadrature_points
from lattice.mesh.membranes.polygons import Flags, Indices
from lattice.mesh.membranes.sides import Sides, sides_of
from lattice.rates.kernels import Kernel, Placement
from lattice.rates.rule import Spot
from lattice.shapes.solids import Array

# How far, in kT, U at a point may lie below the least that its cell's own quadrature has seen. A
# well that the cell has missed would otherwise give a rate out of all proportion to its weight.
_DEEPEST = 2.0
# A cell with less than _SLIVER of a voxel leaves its meetings to a neighbour that is at least
# _HOST_RATIO times as large. That keeps the fastest pair rates within about ten times the usual.
_SLIVER, _HOST_RATIO = 0.1, 3


class Molecule(NamedTuple):
    """A reactant or a product of a step, without its name."""

    motion: Motion
    spot: Spot


@dataclass(frozen=True)
class MembraneStep:
    """All that decides where a step at a membrane happens.

    It has no names and no rate, so it is equal for like steps.

    Attributes
    ----------
    surface
        The membrane whose facets the step is worked out on; see `surface_of`.
    membrane
        The step's own membrane, which is `surface` or a patch of it.
    before, after
        The reactants and the products.
    meets_volume
        Whether the pair, on one side of the equation, is a volume and a membrane molecule.
    keeps_partner
        Whether just one species is at x, among the reactants and the products together.
    kernel, placement, region, line_of_sight, metropolis
        The step's own: how its pair's rate depends on their separation, where its site lies between
        them, the region that must hold the site, whether the two must see each other, and whether
        an event is accepted with Metropolis's chance min(1, exp(−ΔU)).
    """

    surface: MembraneRegions
    membrane: MembraneRegions
    before: tuple[Molecule, ...]
    after: tuple[Molecule, ...]
    meets_volume: bool
    keeps_partner: bool
    kernel: Kernel | None
    placement: Placement
    region: str | None
    line_of_sight: bool
    metropolis: bool

    @classmethod
    def of(cls, meshed: MeshedModel, step: Step, surface: MembraneRegions) -> "MembraneStep":
        """Describe a step of a model, as it is seen on the facets of `surface`."""
        assert step.membrane is not None
        at_x = {name for name, spot in step.before + step.after if spot == Spot.X}
        return cls(
            surface=surface,
            membrane=meshed.resolved.membranes[step.membrane],
            before=_molecules(meshed.motions, step.before),
            after=_molecules(meshed.motions, step.after),
            meets_volume=step.reaction_type in (ReactionType.VOLUME_SURFACE, ReactionType.RELEASE),
            keeps_partner=len(at_x) == 1,
            kernel=step.kernel,
            placement=step.placement,
            region=step.region,
            line_of_sight=step.line_of_sight,
            metropolis=step.metropolis,
        )

    @property
    def molecules(self) -> tuple[Molecule, ...]:
        """The reactants, followed by the products."""
        return self.before + self.after

    @property
    def patches(self) -> dict[MembraneRegions, list[Spot]]:
        """The membranes other than `surface` that an event must be on, with its spots on each."""
        spots = {self.membrane: [Spot.SITE]}
        for motion, spot in self.molecules:
            if motion.place.membrane:
                spots.setdefault(motion.place.membrane, []).append(spot)
        return {patch: held for patch, held in spots.items() if patch != self.surface}


def _molecules(motions: Mapping[str, Motion], placed: Placed) -> tuple[Molecule, ...]:
    """Return one side of a step, with each species' name replaced by its motion.

    The D of a species that moves and has no `transport` is set to 1, so that steps which differ
    only in their D are equal.
    """
    return tuple(Molecule(motions[name].at_unit_speed(), spot) for name, spot in placed)


def surface_of(meshed: MeshedModel, step: Step) -> MembraneRegions:
    """Return the membrane on whose facets a step is worked out.

    That is the step's own, unless its species live on different patches of one surface. Then it
    is the whole of that surface.
    """
    assert step.membrane is not None
    membrane = meshed.resolved.membranes[step.membrane]
    places = [meshed.motions[name].place for name in step.reactants + step.products]
    if all(place.membrane in (None, membrane) for place in places):
        return membrane
    return MembraneRegions(membrane.of, None)


@shared
def region_share(geometry: MeshedGeometry, surface: MembraneRegions, region: str | None) -> Array:
    """Return the share of each facet of a membrane that lies in a region.

    It is 1 throughout for None, and for a region that defines the membrane, since a region holds
    its own surface. Where a region ends on a face of the grid's box, that is not a boundary.
    """
    membrane, grid, shapes = geometry.membrane(surface), geometry.grid, geometry.shapes
    if region is None or region in (surface.of, surface.within):
        return np.ones(len(membrane.sizes))
    facets, reach = membrane.facets, quadrature_points.depth_reach(grid)
    centres = facets.mean(axis=1)
    radii = np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)
    solid = shapes.regions[region].without_faces_on(shapes.low, shapes.high)
    depth = solid.depth(centres, 8 * reach)  # exact out to a voxel's diagonal
    # Flat facets stray from the true surface by up to `offset`. Only the facets that the region's
    # boundary may cross are integrated, and the others go by their centres.
    offset = max(part.max_offset for part in membrane.surface.triangulations)
    near = np.flatnonzero(abs(depth) < radii + offset)
    inside, whole = np.zeros((2, len(facets)))
    if len(near):
        shape = geometry.region_shape(region, Place(membrane=surface))
        batches = quadrature_points.on_facets(grid, facets[near], near, [shape], smooth=False)
        for facet, points, weights in batches:
            np.add.at(whole, facet, weights)
            np.add.at(inside, facet, weights * (shape.depth(points, reach) >= 0))
    return np.divide(inside, whole, out=(depth >= 0) * 1.0, where=whole > 0)


class Cover(NamedTuple):
    """How a patch lies on the facets of another membrane of the same surface."""

    cell: Indices  # per facet, the patch's cell that covers it, or -1
    share: Array  # per facet, how much of it the patch covers


@shared
def cover(geometry: MeshedGeometry, surface: MembraneRegions, patch: MembraneRegions) -> Cover:
    """Lay a patch over the facets of `surface`, each of which goes to the patch's nearest cell.

    On a whole surface the shares are scaled so that each cell of the patch gets exactly its area.
    """
    below, above = geometry.membrane(surface), geometry.membrane(patch)
    if patch == surface:
        return Cover(below.owner, np.ones(len(below.owner)))
    from scipy.spatial import KDTree

    share = region_share(geometry, surface, patch.within).copy()
    covered = np.flatnonzero(share)
    nearest = KDTree(above.facets.mean(axis=1)).query(below.facets[covered].mean(axis=1))[1]
    cell = np.full(len(share), -1)
    cell[covered] = above.owner[nearest]
    if surface.within is None:
        areas = np.bincount(cell[covered], (share * below.sizes)[covered], len(above.area))
        share[covered] *= above.area[cell[covered]] / areas[cell[covered]]
    return Cover(cell, share)


def site_share(geometry: MeshedGeometry, step: MembraneStep) -> Array:
    """Return the share of each facet that is in a step's region and beside its volume species.

    The result is over facets. It is 0 where any of those species is on neither side.
    """
    beside: Flags = np.ones(1, bool)
    for motion, _ in step.molecules:
        if not motion.place.membrane:
            beside = beside & _sides(geometry, step.surface, motion.place).is_present.any(axis=0)
    return region_share(geometry, step.surface, step.region) * beside


def active_share(geometry: MeshedGeometry, step: MembraneStep) -> Array:
    """Return the share of each facet on which a step can happen with all its molecules there."""
    share = site_share(geometry, step)
    for patch in step.patches:
        share = share * cover(geometry, step.surface, patch).share
    return share


def acceptance(geometry: MeshedGeometry, step: MembraneStep) -> Array:
    """Return Metropolis's chance min(1, exp(−ΔU)), for molecules that are all at one facet.

    It is 1 for a step that is not subject to Metropolis's rule.
    """
    if not step.metropolis:
        return np.ones((2, 1))
    before, after = (
        sum(
            (SpeciesAtMembrane(geometry, step.surface, m.motion).energy for m in side),
            np.zeros((2, 1)),
        )
        for side in (step.before, step.after)
    )
    return np.exp(np.minimum(before - after, 0))


class SpeciesAtMembrane:
    """One species, as it is found on the facets of a membrane or in the volume beside them."""

    def __init__(self, geometry: MeshedGeometry, surface: MembraneRegions, motion: Motion) -> None:
        self.geometry, self.surface, self.motion = geometry, surface, motion
        self.membrane = geometry.membrane(surface)
        self.is_on_membrane = motion.place.membrane is not None

    @cached_property
    def sides(self) -> Sides:
        """The cells of a volume species on each side of each facet."""
        return _sides(self.geometry, self.surface, self.motion.place)

    @property
    def cover(self) -> Cover:
        """The cell of a membrane species on each facet, and the share of the facet it covers."""
        assert self.motion.place.membrane is not None
        return cover(self.geometry, self.surface, self.motion.place.membrane)

    @property
    def diffusion(self) -> Array:
        """The species' D at each facet."""
        if self.motion.transport is None:
            return np.full((2, 1), self.motion.diffusion)
        values = _energy_and_diffusion(self.geometry, self.surface, self.motion)[1]
        return values * (values > 1e-30)  # a medium gives a tiny number in place of 0

    @property
    def energy(self) -> Array:
        """U at each facet. Where a volume species lives on one side, that side stands for both."""
        if not self.motion.has_potential:
            return np.zeros((2, 1))
        return _energy_and_diffusion(self.geometry, self.surface, self.motion)[0]

    def present_side(self, side: int, facet: Indices) -> Indices:
        """Return, for each facet, `side` if the volume species lives there, or else the other."""
        return np.where(self.sides.is_present[side, facet], side, 1 - side)

    def log_weight(self, cells: Indices) -> Array:
        """Return ln Z for some of the species' cells."""
        geometry, place = self.geometry, self.motion.place
        if self.is_on_membrane:
            if self.motion.has_potential:
                return np.log(np.maximum(cell_weights(geometry, self.motion)[cells], 1e-300))
            return np.log(geometry.cells(place).size[cells])
        logs = np.log(geometry.mesh.volumes(geometry.space(place), cells))
        if profile := boltzmann_profile(geometry, self.motion):
            logs += np.log(profile.mean[cells]) - profile.energy[cells]
        return logs

    def energy_at(self, points: Array, cells: Indices) -> Array:
        """Return U of a volume species at one point in each of these cells, raised by `bounded`."""
        if not self.motion.has_potential:
            return np.zeros(len(cells))
        return self.bounded(self.medium_at(points)[0], cells)

    def bounded(self, energy: Array, cells: Indices) -> Array:
        """Return energies in these cells, raised to no less than their lowest known U − `_DEEPEST`.

        A species with no Boltzmann profile keeps its energies as they are.
        """
        profile = boltzmann_profile(self.geometry, self.motion)
        return np.maximum(energy, profile.energy[cells] - _DEEPEST) if profile else energy

    def hosted(self, cells: Indices) -> Indices:
        """Return some cells of a volume species, with each sliver replaced by its host.

        The host is the larger neighbour that reacts in the sliver's place. A cell of −1 stays −1. A
        species that is immobile anywhere keeps its cells, since it could not reach the host.
        """
        geometry = self.geometry
        if not geometry.mesh.cut or not self.diffusion.all():
            return cells
        return np.where(cells < 0, -1, _hosts(geometry, geometry.space(self.motion.place))[cells])

    def medium_at(self, points: Array) -> tuple[Array, Array]:
        """Return U and D at some points near the membrane."""
        medium, points = self.geometry.medium(self.motion), self.membrane.surface.wrapped(points)
        with species_refusals(self.motion.species):
            insides = medium.insides(points, quadrature_points.depth_reach(self.geometry.grid))
            return medium.energy(points, insides), medium.diffusivity(len(points), insides)


@shared
def _sides(geometry: MeshedGeometry, surface: MembraneRegions, place: Place) -> Sides:
    """Return the cells of a place in the volume that lie on each side of a membrane's facets."""
    # The whole domain lies on the inner side of all its walls, which needs no test.
    is_its_wall = place.region is None and surface.of is None
    membrane, space = geometry.membrane(surface), geometry.space(place)
    return sides_of(membrane, geometry.mesh, space, geometry.true_shape(place), is_its_wall)


@shared
def _hosts(geometry: MeshedGeometry, space: int) -> Indices:
    """Return, for each cell of a space, the cell that meets membrane molecules in its place.

    That is the cell itself, or for a sliver the far larger neighbour that it is most open to.
    """
    cells = geometry.mesh.spaces[space]
    # The faces that are not between two whole voxels: their two cells, and how open each is. Each
    # is taken both ways round. `volume` is in voxels.
    lower, upper, area = map(np.concatenate, zip(*cells.cut_faces))
    guest, host, volume = np.append(lower, upper), np.append(upper, lower), cells.volume
    fits = np.flatnonzero((volume[guest] < _SLIVER) & (volume[host] > _HOST_RATIO * volume[guest]))
    fits = fits[np.argsort(np.tile(area, 2)[fits], kind="stable")]  # the last one written wins
    hosts = np.arange(len(volume))
    hosts[guest[fits]] = host[fits]
    # A host may itself be a sliver, so the chain is followed for three links.
    return hosts[hosts[hosts]]


@shared
def _energy_and_diffusion(
    geometry: MeshedGeometry, surface: MembraneRegions, motion: Motion
) -> Array:
    """Return a species' U and D, over (U or D, side, facet).

    A membrane species has the same values on both sides. So has a volume species that lives on only
    one. Where a species does not live at all, U is 0 and D is `motion.diffusion`.
    """
    species = SpeciesAtMembrane(geometry, surface, motion)
    values = np.zeros((2, 2, len(species.membrane.sizes)))
    values[1] = motion.diffusion
    if species.is_on_membrane:
        facet = np.flatnonzero(species.cover.cell >= 0)
        energy, diffusion = species.medium_at(species.membrane.facet_projections[0][facet])
        values[0][:, facet], values[1][:, facet] = _normalised(species, facet, energy), diffusion
    else:
        side, facet = np.nonzero(species.sides.is_present)
        found = species.medium_at(species.sides.points(side, facet))
        values[:, 1 - side, facet] = found  # overwritten next, where it lives on both sides
        values[:, side, facet] = found
    return values


def _normalised(species: SpeciesAtMembrane, facet: Indices, energy: Array) -> Array:
    """Shift a membrane species' U on some facets, so that Σ area × exp(−U) is each cell's Z.

    `facet` must list all the facets that the species covers, and `energy` holds U on each. The
    shift is one constant for each cell.
    """
    cells, row = np.unique(species.cover.cell[facet], return_inverse=True)
    areas = (species.membrane.sizes * species.cover.share)[facet]
    least = np.full(len(cells), np.inf)
    np.minimum.at(least, row, energy)
    energy = energy - least[row]
    logs = np.log(np.bincount(row, areas * np.exp(-energy)))
    return energy + (logs - species.log_weight(cells))[row]
