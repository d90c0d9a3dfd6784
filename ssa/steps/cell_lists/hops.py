"""Try hops among cell lists, one at a time. `bursts` has a faster loop for the plain ones.

Direction 2a is down the axis a, and 2a + 1 is up it. `s` is the state of the run. `m` is a
molecule's *address*, its index in `s.molecules`. A *space* is the whole domain (0) or a region, to
which a species is confined. A mesh is *cut* if walls divide some voxels or any face absorbs, and
a cell is then one connected *piece* of a voxel. A voxel is *simple* if it and its neighbours are
one cell each, and none of its hops wraps round or absorbs. It has its hops in its *aperture*, which
gives the open areas of its faces. Any other has a list of *edges*, each with a target cell
(negative if it absorbs), a direction and a rate at D = 1.

Cells are grouped in *levels*, each with its own bound on the hop rate, so that slivers do not set
the bound for whole voxels, which are in level 0. A *kind* is a species at one level.

*Contact partners* are species that react on touching, and cannot overlap. A species `excludes` if
it has any. A partner can block a hop, or make it up to MAX_CONDUCTANCE_RATIO times faster, so such
hops are tried that much more often. CONTACT says at compile time whether the model has any.
"""

from typing import Protocol

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline, prefetch
from lattice.rates.contact import MAX_CONDUCTANCE_RATIO
from ssa.random.streams import uniform
from ssa.state.cell_list_layout import INDEX_MASK, WAYS
from ssa.state.cell_lists.store import change_level, flat_of, remove, shift, species_of
from ssa.state.layout import CONTACT, Kind, SpeciesInfo, State
from ssa.steps.contact.exclusion import hop_chance, update_levels


class Aperture(Protocol):
    """This is one record of `FlatMesh.apertures`. A voxel has `division` sub-voxels to a side."""

    faces: NDArray[np.uint16]  # for each direction, the open faces of sub-voxels
    volume: int  # in sub-voxels; 0 if the voxel's hops must go by edges
    levels: int  # each neighbour's level, in two bits for each direction


@inline
def _wrap(s: State, m: int, direction: int) -> int:
    """Return the length of the axis, in voxels, if this hop leaves the box; otherwise 0."""
    axis = uint64(direction >> 1)
    # The low bits of a molecule's word for an axis are its voxel's index along that axis.
    new = (int64(s.molecules[uint64(m)].words[axis]) & INDEX_MASK) + 2 * (direction & 1) - 1
    # As an unsigned number -1 is large, so one comparison tests both ends.
    return s.geometry.n[axis] if uint64(new) >= uint64(s.geometry.n[axis]) else 0


@inline
def _blocked(s: State, m: int, species: int, direction: int) -> bool:
    """Draw whether a molecule's contact partners prevent a hop.

    `hop_chance` is the hop's true rate over the rate at which it is tried.
    """
    if CONTACT:
        excludes = s.tables.species[uint64(species)].excludes
        return excludes and uniform(s.rng) >= hop_chance(s, m, species, direction)
    return False


@inner
def _hop_in_box(s: State, m: int, species: int, direction: int) -> None:
    """Hop on a mesh of whole voxels, unless a wall or a contact partner is in the way.

    With contact partners, a box may keep the molecules that are beside one in level 1, so the
    levels are updated after the hop. A cut mesh never does that.
    """
    wrap = _wrap(s, m, direction)
    # An axis of one voxel has nowhere to hop to, even if it is periodic.
    walled = wrap > 0 and (wrap == 1 or not s.geometry.periodic[direction >> 1])
    if not (walled or _blocked(s, m, species, direction)):
        shift(s, m, species, direction, wrap)
        if CONTACT:
            update_levels(s, m, species)


@inner
def _hop_by_edge(s: State, m: int, rate: float, direction: int) -> None:
    """Take the edge that `rate` picks: a uniform draw below the bound on the hop rate at D = 1.

    Only edges in `direction` count, or all if it is -1. A draw past their sum does nothing.
    """
    never_inline()
    geometry, species = s.geometry, species_of(s, m)
    # `first` is a voxel's first cell in a space, and `piece` counts on from there. A cell's edges
    # begin at its `edge`, and end at the next cell's.
    cell = geometry.first[s.tables.species[species].space, flat_of(s, m)] + s.filings[m].piece
    for index in range(geometry.cells[cell].edge, geometry.cells[cell + 1].edge):
        edge = geometry.edges[index]
        rate -= edge.rate if direction < 0 or edge.direction == direction else 0.0
        if rate >= 0:
            continue
        if edge.target < 0:
            # The edge absorbs. A species with contact partners is tried MAX_CONDUCTANCE_RATIO
            # times too often, so thin it back.
            if not s.tables.species[species].excludes or uniform(s.rng) * MAX_CONDUCTANCE_RATIO < 1:
                s.tallies[species].absorbed += 1
                remove(s, m)
        elif not _blocked(s, m, species, edge.direction):
            target = geometry.cells[edge.target]
            if target.level != geometry.cells[cell].level:
                m = change_level(s, m, target.level - geometry.cells[cell].level)
            first = geometry.first[s.tables.species[species].space, target.voxel]
            s.filings[m].piece = edge.target - first
            shift(s, m, species, edge.direction, _wrap(s, m, edge.direction))
        return


@inner
def _hop_by_aperture(s: State, m: int, kind: Kind, aperture: Aperture, direction: int) -> None:
    """Hop through a face of a simple cell, into the level that the aperture gives for it."""
    never_inline()
    geometry, space = s.geometry, s.tables.species[uint64(kind.species)].space
    step = (2 * (direction & 1) - 1) * geometry.strides[uint64(direction >> 1)]
    # The molecule's next hop will read the aperture of its new voxel.
    prefetch(geometry.apertures, space * geometry.apertures.shape[1] + flat_of(s, m) + step)
    level = aperture.levels >> 2 * direction & 3
    if level != kind.level:
        m = change_level(s, m, level - kind.level)
    shift(s, m, kind.species, direction, 0)


@inline
def _aperture(s: State, m: int, species: SpeciesInfo) -> Aperture:
    """Return the aperture of a molecule's voxel. Its volume is 0 if it must go by edges."""
    return s.geometry.apertures[uint64(species.space), uint64(flat_of(s, m))]


@inline
def hop(s: State, m: int, kind: Kind, direction: int) -> None:
    """Try a hop from level 0, and accept it with the open share of the face that it crosses.

    Such a hop is tried at the free rate, 1 / h² at D = 1. By an aperture, its true rate over that
    is faces × division / volume.

    On a cut mesh, a species with contact partners goes only by `rough_hop`. So the hop by an
    aperture needs no test for them here.
    """
    geometry, axis = s.geometry, uint64(direction >> 1)
    if not geometry.cut:
        _hop_in_box(s, m, kind.species, direction)
        return
    aperture = _aperture(s, m, s.tables.species[uint64(kind.species)])
    if aperture.volume == 0:
        _hop_by_edge(s, m, uniform(s.rng) / geometry.h[axis] ** 2, direction)
    elif uniform(s.rng) * aperture.volume < aperture.faces[uint64(direction)] * geometry.division:
        _hop_by_aperture(s, m, kind, aperture, direction)


@inline
def rough_hop(s: State, m: int, kind: Kind, unit_rate: float) -> None:
    """Try a hop in any direction, by thinning from the bound `unit_rate` per molecule.

    It serves the levels above 0, and level 0 too if its molecules may be beside a contact partner.
    `rate` is a uniform number below the bound, at D = 1 and without the factor for partners. It
    falls in one direction's rate, or beyond them all, and then nothing happens.
    """
    geometry, species = s.geometry, s.tables.species[uint64(kind.species)]
    rate = uniform(s.rng) * (
        unit_rate / (species.diffusion * (MAX_CONDUCTANCE_RATIO if species.excludes else 1.0))
    )
    if not geometry.cut:
        for direction in range(2 * geometry.dim):
            rate -= 1 / geometry.h[direction >> 1] ** 2
            if rate < 0:
                _hop_in_box(s, m, kind.species, direction)
                break
        return
    aperture = _aperture(s, m, species)
    if aperture.volume == 0:
        _hop_by_edge(s, m, rate, -1)
        return
    # A direction's rate is faces × per_face / volume. The running sums that `rate` has passed are
    # counted without a branch, which would be mispredicted.
    rate, total, direction = rate * aperture.volume, 0.0, 0
    for way in range(WAYS):
        total += aperture.faces[way] * geometry.per_face[way >> 1]
        direction += rate >= total
    if direction < WAYS and not _blocked(s, m, kind.species, direction):
        _hop_by_aperture(s, m, kind, aperture, direction)
