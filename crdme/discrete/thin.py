"""Reactions in regions that are too thin or small for sub-voxels to give their volume.

Such a reaction runs in every voxel that the region touches, scaled by the region's true share.

Sub-voxels are the finer grid within a voxel by which the mesh measures a region. A space is the
domain (number 0) or a region, with cells of its own. A step is one direction of a reaction, its
site is the point at which it happens, and a source is a step with no reactants.

A start is an initial condition. A model has `exclusions` if it has a contact kernel, whose partners
cannot overlap. `fractions` are the shares of each voxel that a space fills, and a volume is
doubtful if so much of it is in cut voxels that sub-voxels may get it wrong. Revision 1 keeps the
mesh and the rates of release 0.1, for its checkpoints.

A place is a region's name, or None for the whole domain. `system.spaces` maps each place that the
mesh has to its space, and `region_by_species` gives the place that each species is confined to. A
step's `before` and `after` hold its molecules as (species, spot), where the spot is the site or one
of the two positions of a pair. A flat voxel is an index into the flattened grid.
"""

import warnings

import numpy as np

from crdme.discrete.meshed import MeshedModel
from crdme.errors import MeshWarning, ModelError
from crdme.model.chemistry.steps import Step
from crdme.model.meshing import finer_h_advice, place_name
from crdme.model.resolved import ResolvedModel
from lattice.mesh.thin import has_doubtful_volume, is_below_subvoxels, measure_true_volume
from lattice.rates.cell_rates import EventList
from lattice.rates.rule import Spot
from lattice.shapes.solids import Array

_TOLERANCE = 0.01  # the relative error in a place's volume that is let pass
# A sampler tries a source at points all over the box round its region. If the region fills less
# than this share of that box, most tries would be wasted.
_SPARSE = 0.05


def regions_needing_no_cells(resolved: ResolvedModel) -> set[str | None]:
    """Return the regions that only hold starts or reactions, and so may be too thin to have cells.

    There are none in a model with a contact kernel, whose rates cannot be scaled by a share.
    """
    if resolved.exclusions:
        return set()
    used: set[str | None] = {*resolved.used_regions}
    return used - {*resolved.region_by_species.values()}


def can_seed(system: MeshedModel, species: str, region: str | None) -> bool:
    """Return whether a region's own cells can place the molecules that start in it.

    If not, because the mesh lacks the region or it is thinner than a sub-voxel, they must be
    scattered by its true share of each cell. The species' own region always can, since the species
    has no other cells. In revision 1 so can any region that the mesh has.
    """
    if region not in system.spaces:
        return False
    if system.revision == 1 or region in (None, system.resolved.region_by_species[species]):
        return True
    return not is_below_subvoxels(system.mesh, system.spaces[region])


def warn_of_wrong_volumes(system: MeshedModel) -> None:
    """Warn of each place whose meshed volume is over 1% off, where no share can make up for it.

    Those are the domain, the species' own regions and, with a contact kernel, the reactions'
    regions.
    """
    resolved = system.resolved
    places = {None, *resolved.region_by_species.values()}
    if resolved.exclusions:
        places |= {step.region for step in resolved.steps}
    sentences, finest = [], np.inf
    for name, space in system.spaces.items():
        if name in places and has_doubtful_volume(system.mesh, space):
            # `needed` is the h that would resolve the place.
            fractions, needed = measure_true_volume(resolved.solid(name), system.grid)
            ratio = system.mesh.fractions(space).sum() / max(fractions.sum(), 1e-300)
            if needed and abs(ratio - 1) > _TOLERANCE:
                finest = min(finest, needed)
                sentences.append(
                    f"{place_name(name)} is thin beside h, and has {ratio:.3g} times its true "
                    "volume on this mesh"
                )
    if sentences:
        message = f"{'; '.join(sentences)}. {finer_h_advice(resolved, finest)}"
        warnings.warn(message, MeshWarning, stacklevel=5)


def site_regions(system: MeshedModel, step: Step) -> tuple[str | None, ...]:
    """Return the regions that must all hold a step's site.

    The first is the step's own, which may be None. The others are those of the species whose
    molecules are at the site itself, and not at the positions of a pair.
    """
    homes = {
        system.resolved.region_by_species[name]
        for name, spot in step.before + step.after
        if spot == Spot.SITE
    }
    return step.region, *sorted(filter(None, homes))


def true_shares(system: MeshedModel, places: tuple[str | None, ...], source: bool) -> Array | None:
    """Return, per flat voxel, the factor on a step's rate that stands for its thin region.

    `places` are the regions that must all hold the site, with the step's own first. The factor is
    the true volume in all of them, over the meshed volume in all but the first. It is then scaled
    so that the total true volume is kept, even where part of that lies in voxels with no cell.

    The result is None if the region's own sub-voxels serve as well. It is also None with a contact
    kernel, whose rates cannot be scaled, and if the region has sub-voxels but shares no meshed
    volume with the other places. The step's region must be a space of the mesh. A `source` also
    gets shares when its region fills little of the box around it. Refuses a region that has no
    sub-voxels and lies outside the other places.
    """
    mesh, space = system.mesh, system.spaces[places[0]]
    if system.resolved.exclusions or not has_doubtful_volume(mesh, space):
        return None
    # Per flat voxel: `true` is the true share in all the places, and `whole` that in the step's
    # region alone. `meshed` is the mesh's share in that region, and `room` its share in the others.
    true = whole = measure_true_volume(system.resolved.solid(*places), system.grid).fractions
    if places[1:]:
        whole = measure_true_volume(system.resolved.solid(places[0]), system.grid).fractions
    meshed = mesh.fractions(space).ravel()
    room = np.min(
        [mesh.fractions(system.spaces[name]).ravel() for name in (None, *places[1:])], axis=0
    )
    found = np.divide(true, room, out=np.zeros_like(true), where=room > 0)
    if meshed.any():
        low, high = mesh.extent(space)
        sparse = source and meshed.sum() < _SPARSE * np.prod(high - low)
        if not found.any():
            return None
        # Shares are used from a third of the error that would be warned of.
        is_off = abs(meshed.sum() / whole.sum() - 1) > _TOLERANCE / 3
        if not (sparse or is_off):
            return None
    elif not found.any():
        raise ModelError(f"the region {places[0]!r} lies outside where its reaction's species live")
    return found * (true.sum() / (found @ room))


def source_events(system: MeshedModel, step: Step, share: Array) -> EventList | None:
    """Return the events of a source in a thin region, cell by cell, given the region's shares.

    `share` is the result of `true_shares`. There is an event for each cell in a voxel that has a
    share, at the step's rate per volume × the share × the cell's volume.

    The result is None unless the step has no reactants and all its products appear in one cell.
    They do if they live in one space, and no kernel sets them apart.
    """
    spaces = {system.space(name) for name in step.products}
    if step.before or step.kernel or len(spaces) != 1:
        return None
    space = spaces.pop()
    cells = system.mesh.cells_in(space, np.flatnonzero(share))
    rates = step.rate * share[system.mesh.voxels(space, cells)] * system.mesh.volumes(space, cells)
    products = np.tile(cells, (len(step.products), 1))
    return EventList(np.zeros((0, len(cells)), np.int64), products, rates)
