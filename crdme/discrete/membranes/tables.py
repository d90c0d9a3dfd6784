"""A reaction's events at a membrane, with the one symmetric weight that both directions use.

The weight is the area of membrane that an event stands for. A facet is one triangle of a membrane's
cell, or in 2D one segment, and a patch is the part of a surface within a region. An event has three
points, its spots: the positions x and y of a pair, and the site between them, where a lone molecule
is. U is a species' potential in kT, and Z is the integral of exp(−U) over a cell. κ p / D is the
Damköhler number of the layer between the membrane and a cell's node, which slows an uptake of
constant κ by 1 + κ p / D.

A step is one direction of a reaction, and its kernel is its pair's rate as a function of x − y; a
local kernel acts only where the two coincide. ΔU is the products' U less the reactants', and
Metropolis's chance is min(1, exp(−ΔU)). A membrane has the sides 0 and 1, and `is_present` tells,
over (side, facet), where a volume species lives. A tiny volume cell is `hosted` by a larger
neighbour, which reacts in its place. A batch of `Meetings` has a membrane molecule at y (`feet`)
and a volume molecule at x = y + `arms`. A `shared` function builds its result once for equal
arguments.

A step is worked out on the facets of its `surface`. Its `patches` are the smaller membranes that
must hold some of its spots, each with those spots. It `meets_volume` if its pair is a volume and a
membrane molecule. It `keeps_partner` if the molecules at x before and after it are of one species.
`site_share` is the share of each facet that is in the step's region and beside its volume species,
and `active_share` is the part of that on all its patches. A membrane's `sizes` are its facets'
areas, and `owner` gives each facet's cell. A `cover` gives a patch's own `cell` on each facet of
the surface, and the `share` of the facet that it covers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crdme.discrete.membranes import facets
from crdme.discrete.membranes.facets import MembraneStep, SpeciesAtMembrane
from crdme.discrete.membranes.robin import RobinCorrection
from crdme.discrete.memo import shared
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion
from lattice.mesh.membranes.polygons import Flags, Indices, dots
from lattice.rates.cell_rates import distinct_columns
from lattice.rates.kernels import KernelShape
from lattice.rates.membranes import encounters
from lattice.rates.rule import Spot
from lattice.shapes.solids import Array

# The least of 1 + Σ κ p / D, as a share of 1 + Σ |κ p / D|. The two depths of a transport can be
# of opposite signs and cancel, and this bounds its rate where they do.
_LEAST_RESISTANCE = 1e-3

Corrections = tuple[tuple[Motion, RobinCorrection], ...]
"""The species that a reaction takes up from the volume, in either direction, with corrections."""


@dataclass(frozen=True, eq=False)
class MembraneTable:
    """Each event of a reaction once. Like reactions share one table.

    An event's rate in a direction is that direction's constant times its entry here.

    Attributes
    ----------
    species_cells
        Over (molecule, event), each molecule's cell: the reactants', and then the products'.
    cells
        The same, except that a molecule on a patch has its cell of the whole surface.
    weights
        The area of membrane that each event stands for.
    forward, reverse
        The entries of the two directions.
    """

    species_cells: Indices
    cells: Indices
    weights: Array
    forward: Array
    reverse: Array


class _Position(NamedTuple):
    """Where one molecule is, at each point of a quadrature."""

    cell: Indices  # among its species' cells; -1 if it has none there
    surface_cell: Indices  # the same, but for a molecule on a patch its cell of the whole surface
    energy: Array  # its U


class _Batch(NamedTuple):
    """Some points of a quadrature."""

    weights: Array  # the area that each stands for
    positions: list[_Position]  # for each reactant, and then each product


@shared
def table_of(
    geometry: MeshedGeometry, step: MembraneStep, reversible: bool, corrections: Corrections
) -> MembraneTable:
    """Return the events of a step at a membrane, and if it is `reversible`, of its way back.

    The `corrections` are used only for a step with no kernel, or a local one.
    """
    integral = _Integral(geometry, step, reversible)
    if step.kernel is None or step.kernel.kind == KernelShape.LOCAL:
        batches = integral.at_facets(corrections)
    elif step.meets_volume:
        batches = integral.across_layer()
    else:
        batches = integral.within_membrane()
    no_cells = np.zeros((len(step.molecules), 0), np.int64)
    parts = [MembraneTable(no_cells, no_cells, *np.zeros((3, 0)))]
    parts += [_merged([integral.table_of(batch)], bool(step.patches)) for batch in batches]
    return _merged(parts, bool(step.patches))


def _merged(parts: list[MembraneTable], has_patches: bool) -> MembraneTable:
    """Join some tables, and sum the events that are between the same cells.

    Without patches, `species_cells` is the same as `cells`.
    """
    cells = species_cells = keys = np.hstack([part.cells for part in parts])
    if has_patches:
        species_cells = np.hstack([part.species_cells for part in parts])
        keys = np.vstack([cells, species_cells])
    first, group = distinct_columns(keys)
    sums = (
        np.bincount(group, np.concatenate(column), len(first)).astype(float)
        for column in zip(*((part.weights, part.forward, part.reverse) for part in parts))
    )
    cells = cells[:, first]
    return MembraneTable(species_cells[:, first] if has_patches else cells, cells, *sums)


class _Integral:
    """The quadrature of one step over a membrane.

    Its points come from `at_facets` for a step with no kernel or a local one, from `across_layer`
    for a kernel between the volume and the membrane, or from `within_membrane`. `table_of` turns
    them into events.
    """

    def __init__(self, geometry: MeshedGeometry, step: MembraneStep, reversible: bool) -> None:
        self.geometry, self.step, self.reversible = geometry, step, reversible
        self.membrane = geometry.membrane(step.surface)
        self.species = [SpeciesAtMembrane(geometry, step.surface, m.motion) for m in step.molecules]
        self.spots = [molecule.spot for molecule in step.molecules]
        self.reactants = len(step.before)  # their number; they come first in the lists above

    def table_of(self, batch: _Batch) -> MembraneTable:
        """Return one event for each point of a batch at which all the molecules have cells.

        Its entry in a direction is its weight × Π exp(−U) / Z over that direction's reactants,
        times Metropolis's chance if the step uses that. The `reverse` entries mean nothing unless
        the step is reversible.
        """
        cells = np.array([position.cell for position in batch.positions])
        kept = np.flatnonzero((batch.weights > 0) & (cells >= 0).all(axis=0))
        cells, weights = cells[:, kept], batch.weights[kept]
        energy, log_weight = np.zeros((2, 2, len(kept)))  # each is over (direction, event)
        for number in range(len(self.species) if self.reversible else self.reactants):
            direction = int(number >= self.reactants)
            energy[direction] += batch.positions[number].energy[kept]
            log_weight[direction] += self.species[number].log_weight(cells[number])
        # exp(−U) of one side times Metropolis's chance is exp(−U) of the higher side.
        barrier = energy.max(axis=0) if self.step.metropolis else energy
        surface_cells = cells
        if self.step.patches:
            surface_cells = np.array([position.surface_cell[kept] for position in batch.positions])
        forward, reverse = weights * np.exp(-barrier - log_weight)
        return MembraneTable(cells, surface_cells, weights, forward, reverse)

    def at_facets(self, corrections: Corrections) -> Iterator[_Batch]:
        """Yield the points of a step whose molecules are all at one facet.

        A reactant meets the membrane from each side on which it lives. A product that could be on
        either side is on each half of the time. So the weight is doubled where a reactant of either
        direction lives on both sides, and is then shared between the batches of the two sides.
        """
        geometry, surface = self.geometry, self.step.surface
        weights = facets.active_share(geometry, self.step) * self.membrane.sizes
        facet = np.flatnonzero(weights)
        arriving = self.species if self.reversible else self.species[: self.reactants]
        weights = (weights * (1 + self._two_sided(arriving)))[facet]
        sides = range(2 if self._two_sided(self.species).any() else 1)
        for side in sides:
            positions = [self._beside(species, side, facet) for species in self.species]
            for number, (species, spot) in enumerate(zip(self.species, self.spots)):
                if spot == Spot.X and not species.is_on_membrane:
                    cells = species.hosted(positions[number].cell)
                    positions[number] = _Position(cells, cells, positions[number].energy)
            # Each species that is taken up adds its κ p / D, from the side on which it lives.
            terms = []
            for motion, correction in corrections:
                present = SpeciesAtMembrane(geometry, surface, motion).present_side(side, facet)
                terms.append(correction.damkohler[surface][present, facet])
            resistance = np.maximum(1 + sum(terms), _LEAST_RESISTANCE * (1 + sum(map(abs, terms))))
            yield _Batch(weights / len(sides) / resistance, positions)

    def across_layer(self) -> Iterator[_Batch]:
        """Yield the points of a kernel between a volume molecule at x and a membrane one at y."""
        step = self.step
        assert step.kernel is not None
        share, first = facets.active_share(self.geometry, step), self.spots.index(Spot.X)
        partner = self.species[first]
        for meetings in encounters.meetings(partner.sides, step.kernel, step.line_of_sight):
            positions = []
            for number, (species, spot) in enumerate(zip(self.species, self.spots)):
                if spot != Spot.X:
                    positions.append(self._beside(species, meetings.side, meetings.facet))
                elif number != first and step.keeps_partner:
                    positions.append(positions[first])
                else:
                    positions.append(self._at_x(species, partner, meetings))
            yield _Batch(meetings.weights * share[meetings.facet], positions)

    def _at_x(
        self, species: SpeciesAtMembrane, partner: SpeciesAtMembrane, meetings: encounters.Meetings
    ) -> _Position:
        """Return the position of a volume molecule whose spot is x, at each of some meetings.

        `partner` is the species for which the meetings were made, and `species` is that one or a
        product that takes its position. One that lives only across the membrane goes to the mirror
        image of x. Where that point is outside its place, it goes beside the facet.
        """
        facet, side, feet, arms, _ = meetings
        sides, (cells, _, energy) = species.sides, self._beside(species, side, facet)
        # `facet_projections[1]` is the true surface's outward normal at each facet.
        energy, normals = energy.copy(), self.membrane.facet_projections[1][facet]
        is_across = np.zeros(len(facet), bool)
        if species is not partner:
            is_across = sides.is_present[1 - side, facet] & ~sides.is_present[side, facet]
        mirrored = arms - 2 * dots(arms, normals)[:, None] * normals
        for its_side, arm, mask in (side, arms, ~is_across), (1 - side, mirrored, is_across):
            chosen = np.flatnonzero(mask)
            if species.motion.place != partner.motion.place and len(chosen):
                chosen = chosen[sides.contains(feet[chosen] + arm[chosen])]
            points = feet[chosen] + arm[chosen]
            cells[chosen] = species.hosted(
                sides.cells_at(points, its_side, facet[chosen], arm[chosen])
            )
            energy[chosen] = species.energy_at(points, cells[chosen])
        return _Position(cells, cells, energy)

    def within_membrane(self) -> Iterator[_Batch]:
        """Yield the points of a kernel between two molecules on the membrane."""
        step = self.step
        assert step.kernel is not None
        share = facets.site_share(self.geometry, step)
        sides = range(2 if self._two_sided(self.species[self.reactants :]).any() else 1)
        # `facet` is over (spot, point): the facets of x, y and the site.
        for facet, weights in encounters.pairs(self.membrane, step.kernel, step.placement):
            weights = weights * share[facet[Spot.SITE]] * self._on_patches(facet) / len(sides)
            for side in sides:
                molecules = zip(self.species, self.spots)
                yield _Batch(weights, [self._beside(s, side, facet[spot]) for s, spot in molecules])

    def _on_patches(self, facet: Indices) -> Array:
        """Return the chance that all of an event's points lie on the patches that must hold them.

        `facet` is over (spot, event). Points on one facet are taken to be together.
        """
        chance = np.ones(1)
        for patch, spots in self.step.patches.items():
            share = facets.cover(self.geometry, self.step.surface, patch).share
            for number, spot in enumerate(spots):
                is_counted = (facet[spots[:number]] == facet[spot]).any(axis=0)
                chance = chance * np.where(is_counted, 1, share[facet[spot]])
        return chance

    def _beside(self, species: SpeciesAtMembrane, side: int, facet: Indices) -> _Position:
        """Return the position of a molecule on some facets, or in the volume next to them.

        A volume molecule is on `side` if it lives there, and otherwise on the other side. Its U is
        `bounded`: raised if it lies far below the lowest U that is known in its cell.
        """
        energy = np.broadcast_to(species.energy[side], self.membrane.sizes.shape)[facet]
        if species.is_on_membrane:
            return _Position(species.cover.cell[facet], self.membrane.owner[facet], energy)
        cells = species.sides.cells[species.present_side(side, facet), facet]
        return _Position(cells, cells, species.bounded(energy, cells))

    def _two_sided(self, every: list[SpeciesAtMembrane]) -> Flags:
        """Return, for each facet, whether any of these species lives on both its sides."""
        found = np.zeros(len(self.membrane.sizes), bool)
        for species in every:
            if not species.is_on_membrane:
                found |= species.sides.is_present.all(axis=0)
        return found
