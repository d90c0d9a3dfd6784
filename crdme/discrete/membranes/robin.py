"""The correction of an uptake at a membrane for the layer that hops do not resolve.

Hops carry a molecule only to its voxel's centre, at the depth d from the membrane. A steady flux
J = κ c(0) through that layer leaves c(d) = c(0) (1 + κ d / D). So the mesh, which knows only c(d),
must use κ / (1 + κ d / D). The term κ d / D is the layer's Damköhler number.

In a cut cell the centre may lie outside, where d is negative and that rate could diverge. The
cell's node is then moved in to the depth p, and its faces conduct more to make up for that.

A cell's node is the point whose concentration it stands for, and κ is the uptake's constant, in
length per time. A facet is one triangle of the membrane, or in 2D one segment. A rim is the edge of
a patch that takes the species up.

An uptake is a step (one direction of a reaction) by which a membrane takes one molecule from the
volume. c is the concentration as a function of depth, D the diffusion constant, and h a voxel's
width. A facet has two sides, and a contact is one side of a facet at which the species is taken up.
A `shared` function builds its result once for equal arguments.

A `MembraneRegions`, called a surface, names the region whose surface a membrane is, and the region
`within` which it is kept, or None if it is the whole surface. A step's `active_share` of a facet,
or cover, is the part on which it can happen, and its `acceptance` is Metropolis's chance in a
potential. A mesh of `revision` 1 is that of release 0.1, which had no correction at rims.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crdme.discrete.membranes import facets
from crdme.discrete.membranes.facets import MembraneStep, SpeciesAtMembrane
from crdme.discrete.membranes.rims import RIM_DEPTH, constriction_lengths
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion
from crdme.errors import ModelError
from crdme.model.chemistry.steps import Step
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.schema.reaction_types import ReactionType
from lattice.mesh.membranes.polygons import Flags, Indices, dots
from lattice.shapes.solids import Array

# The least of p + D / κ, in voxels, and the largest factor on a face. Each keeps a rate within
# twenty times that of an ordinary hop, so that a fast uptake does not slow the sampler.
_NEAREST = 0.05
_MAX_FACE_FACTOR = 1 / _NEAREST
_SLOW_UPTAKE = 0.01  # κ h / D, below which the rim of a patch changes its flux by under 0.2%
_INSTANT = 1e9  # κ h / D that stands for rate = inf; it is then within 1e-9 of the limit


@dataclass(frozen=True)
class Uptake:
    """One step by which a membrane takes a volume species up."""

    step: MembraneStep
    constant: float  # κ, in length / time
    is_instant: bool  # whether its rate was given as inf
    title: str = field(compare=False)  # for messages


class _Contacts(NamedTuple):
    """Where a membrane takes the species up, with one entry for each side of each such facet."""

    side: Indices
    facet: Indices
    cell: Indices  # the species' cell there
    area: Array  # of the facet
    strength: Array  # κ / D, with κ summed over the species' uptakes
    depth: Array  # d, from the membrane to the centre of the cell's voxel
    inward: Array  # over (contact, axis): the unit vector along which depth grows
    spanned: Flags  # whether the species lives on both sides, so that its cell spans the membrane


class _Nodes(NamedTuple):
    """The cells that a membrane bounds and takes the species up from, in increasing order."""

    cells: Indices
    depth: Array  # d, averaged over the cell's contacts
    inward: Array  # likewise; it is shorter than 1 where the cell's walls face different ways
    shift: Array  # p − d


@dataclass(frozen=True, eq=False)
class RobinCorrection:
    """The correction for one volume species, at all the membranes that take it up.

    Attributes
    ----------
    damkohler
        For each such membrane, κ p / D over (side, facet).
    face_factors
        For each axis, the factor on the conductance of each face across it. The list is empty if
        all the factors are 1.
    """

    damkohler: dict[MembraneRegions, Array]
    face_factors: list[Array]


def finite_constant(meshed: MeshedModel, step: Step) -> float:
    """Return a step's constant, with inf replaced by a number at which only diffusion limits it.

    The way back of such a step is infinite too, and has a `kd`, its ratio to the way there, which
    is kept. `kd` is NaN for any other step.
    """
    if math.isfinite(step.rate):
        return step.constant
    fastest = max(meshed.resolved.diffusion.values()) or 1.0
    return _INSTANT * fastest / meshed.grid.h.min() * (1 if math.isnan(step.kd) else step.kd)


def correction_for(meshed: MeshedModel, species: str) -> RobinCorrection | None:
    """Return the correction for a volume species, or None if no membrane takes it up."""
    resolved, uptakes = meshed.resolved, []
    for number in resolved.steps_by_reactants.get((species,), ()):
        step = resolved.steps[number]
        # A FLUX step has one reactant, from the volume. One that it leaves as it is is no uptake.
        is_consumed = step.changes[0][0]
        if step.reaction_type == ReactionType.FLUX and is_consumed and step.rate:
            described = MembraneStep.of(meshed, step, facets.surface_of(meshed, step))
            title = f"reactions[{step.reaction}] ({step.label})"
            constant = finite_constant(meshed, step)
            uptakes.append(Uptake(described, constant, math.isinf(step.rate), title))
    if not uptakes:
        return None
    return _correction(meshed.geometry, meshed.motions[species], tuple(uptakes))


@shared
def _correction(
    geometry: MeshedGeometry, motion: Motion, uptakes: tuple[Uptake, ...]
) -> RobinCorrection:
    """Return the correction for a species that moves so, and is taken up by these steps."""
    contacts = {
        surface: _contacts(
            SpeciesAtMembrane(geometry, surface, motion),
            [uptake for uptake in uptakes if uptake.step.surface == surface],
        )
        for surface in dict.fromkeys(uptake.step.surface for uptake in uptakes)
    }
    nearest = _NEAREST * geometry.grid.h.min()
    nodes = _place_nodes(_Contacts._make(map(np.concatenate, zip(*contacts.values()))), nearest)
    damkohler = {}
    for surface, found in contacts.items():
        # Where the species lives on both sides no node is moved, and the depth is only raised until
        # d + D / κ ≥ `nearest`. The other contacts take the depth p of their cell's node.
        depth, bounded = np.maximum(found.depth, nearest - 1 / found.strength), ~found.spanned
        rows = np.searchsorted(nodes.cells, found.cell[bounded])
        depth[bounded] = (nodes.depth + nodes.shift)[rows]
        if geometry.revision > 1:
            depth = _at_rims(geometry, surface, uptakes, found, depth)
        damkohler[surface] = np.zeros((2, len(geometry.membrane(surface).sizes)))
        damkohler[surface][found.side, found.facet] = found.strength * depth
    return RobinCorrection(damkohler, _face_factors(geometry, geometry.space(motion.place), nodes))


def _at_rims(
    geometry: MeshedGeometry,
    surface: MembraneRegions,
    uptakes: tuple[Uptake, ...],
    contacts: _Contacts,
    depth: Array,
) -> Array:
    """Return the contacts' depths, corrected where uptakes cover only part of a voxel's wall.

    There a contact keeps only `RIM_DEPTH` of its `depth`, and gains the length that stands for the
    crowding of the flux toward the covered part. It keeps no less than `_NEAREST` voxels, unless it
    had less. A slow uptake, or one that covers a whole surface, is left as it is.
    """
    steps = [uptake.step for uptake in uptakes if uptake.step.surface == surface]
    cover = np.max([facets.active_share(geometry, step) for step in steps], axis=0)
    is_slow = contacts.strength.max(initial=0) * geometry.grid.h.max() < _SLOW_UPTAKE
    if is_slow or (surface.within is None and cover.min() == 1):
        return depth
    whole = geometry.membrane(surface._replace(within=None))
    crowding = constriction_lengths(geometry.membrane(surface), cover, whole)[contacts.facet]
    nearest = _NEAREST * geometry.grid.h.min()
    at_rim = np.minimum(depth, np.maximum(RIM_DEPTH * depth, nearest)) + crowding
    # A facet's strength is already scaled by its cover, and its layer conducts only that share too.
    return np.where(crowding > 0, at_rim / cover[contacts.facet], depth)


def _contacts(species: SpeciesAtMembrane, uptakes: list[Uptake]) -> _Contacts:
    """Return the places at which some uptakes at one membrane act on a species.

    Refuses an infinite rate where the species does not diffuse, as nothing would then limit it.
    A finite rate there needs no correction, and gives no contact. `sides.is_present`, whether the
    species lives there, and `sides.cells`, its cell there, are over (side, facet).
    """
    geometry, sides = species.geometry, species.sides
    well_mixed = geometry.shapes.well_mixed
    diffusion = np.zeros((2, 1)) if well_mixed else species.diffusion
    constant = np.zeros((2, 1))
    for uptake in uptakes:
        share = facets.active_share(geometry, uptake.step)
        if uptake.is_instant and (sides.is_present * share * (diffusion == 0)).any():
            cause = "a well-mixed box has none" if well_mixed else "it has none"
            raise ModelError(
                f"{uptake.title}: with rate = inf only the diffusion of {species.motion.species} "
                f"limits it, and {cause}. Give a finite rate"
            )
        constant = constant + uptake.constant * share * facets.acceptance(geometry, uptake.step)
    strength = sides.is_present * constant / np.where(diffusion > 0, diffusion, np.inf)
    side, facet = np.nonzero(strength > 1e-100)  # above 0, and with a reciprocal that is finite
    depth, inward = sides.depths(side, facet)
    spanned = sides.is_present[1 - side, facet]
    # A membrane that runs along the grid through one cell is taken to lie at that cell's node. A
    # tilted one passes nodes at all depths, on both its sides.
    is_level = (abs(inward).max(axis=1) > 1 - 1e-9) & np.equal(*sides.cells[:, facet])
    depth = np.where(spanned, np.where(is_level, 0, abs(depth)), depth)
    cell, area = sides.cells[side, facet], species.membrane.sizes[facet]
    return _Contacts(side, facet, cell, area, strength[side, facet], depth, inward, spanned)


def _place_nodes(contacts: _Contacts, nearest: float) -> _Nodes:
    """Place the node of each cell that a membrane bounds, so that p + D / κ ≥ `nearest`."""
    contacts = _Contacts._make(column[~contacts.spanned] for column in contacts)
    cells, row = np.unique(contacts.cell, return_inverse=True)
    area = np.bincount(row, contacts.area)
    depth = np.bincount(row, contacts.area * contacts.depth) / area
    inward = np.stack([np.bincount(row, contacts.area * x) / area for x in contacts.inward.T], 1)
    shift = np.zeros(len(cells))
    np.maximum.at(shift, row, nearest - 1 / contacts.strength - depth[row])
    return _Nodes(cells, depth, inward, shift)


def _face_factors(geometry: MeshedGeometry, space: int, nodes: _Nodes) -> list[Array]:
    """Return, for each axis, (d_i − d_j) / (p_i − p_j) for each face of a space across it.

    With those factors, a density that is linear in the depth has the flux that it had before the
    nodes were moved. Each is kept from 1 to `_MAX_FACE_FACTOR`, and the list is empty if all are 1.
    `space` numbers the domain or region in which the species lives; i and j are a face's two cells.
    """
    mesh, factors = geometry.mesh, list[Array]()
    if not nodes.shift.any():
        return factors
    # `row` is each cell's position in `nodes`. A cell with no contact has −1, and so reads the
    # entries that are appended here.
    row = np.full(mesh.size(space), -1)
    row[nodes.cells] = np.arange(len(nodes.cells))
    depth, shift = np.append(nodes.depth, 0), np.append(nodes.shift, 0)
    # The formula assumes one flat wall. Where walls face different ways, the mean normal is short.
    has_one_wall = np.append(dots(nodes.inward, nodes.inward) > 0.5, True)
    for axis, width in enumerate(geometry.grid.h):
        lower, upper = (row[cells] for cells in mesh.faces(space, axis)[:2])
        factors.append(np.ones(len(lower)))
        changed = np.flatnonzero(shift[lower] + shift[upper])
        lower, upper = lower[changed], upper[changed]
        # `rise` is d_j − d_i. If one cell has no contact, it follows from the other's normal.
        rise = width * nodes.inward[np.maximum(lower, upper), axis]
        rise = np.where(np.minimum(lower, upper) < 0, rise, depth[upper] - depth[lower])
        moved_rise = (rise + shift[upper] - shift[lower]) * np.sign(rise)
        # The nodes may have been moved level or past each other, so the ratio is bounded.
        ratio = abs(rise) / np.maximum(moved_rise, abs(rise) / _MAX_FACE_FACTOR + 1e-6 * width)
        applies = has_one_wall[lower] & has_one_wall[upper]
        factors[-1][changed] = np.where(applies, np.maximum(ratio, 1), 1)
    return factors if any((along > 1).any() for along in factors) else []
