"""A model's timed events on a mesh. Those that do the same thing share their arrays.

A conversion turns a fraction of one species into another, or removes it. A space is the domain
(number 0) or a region, with cells of its own.

A timed change may set new rates (it then has a `resolved` model), `convert` a species, and `add`
molecules by starts, which are initial conditions. A start whose density is `BOLTZMANN` follows the
potential then in force. A discretization is a model on a mesh under one set of rates, and `refine`
is whether an array of counts may be coarser than its mesh.
"""

from collections.abc import Iterator
from functools import cache
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.meshed import MeshedModel
from crdme.discrete.region_shares import share_in
from crdme.discrete.starts import seeds_of
from crdme.model.resolved import ResolvedModel, SpeciesConversion, TimedChange
from crdme.model.schema.densities import BOLTZMANN
from crdme.model.space.starts import InitialCondition
from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import Indices
from ssa.network import Change, Conversion, Network, WeightedGroup


class Revisable(Protocol):
    """What this module needs of a `Discretization`, which itself depends on this module."""

    resolved: ResolvedModel
    refine: bool

    @property
    def meshed(self) -> MeshedModel:
        """The model with its cells."""

    @property
    def kinetics(self) -> Network:
        """The hops and the channels that a sampler runs."""

    def revised(self, resolved: ResolvedModel) -> Self:
        """Return the discretization under other rates."""


System = TypeVar("System", bound=Revisable)


def revisions(first: System) -> Iterator[tuple[TimedChange, System]]:
    """Yield each of a model's timed changes, with the discretization that holds from then on.

    `first` is the one at the start. Changes that set the same rates share one discretization.
    """
    now, revised = first, cache(first.revised)
    for change in first.resolved.timeline:
        if change.resolved:
            now = revised(change.resolved)
        yield change, now


def changes_of(first: Revisable) -> list[Change]:
    """Return a model's timed changes in the form that a sampler takes.

    A change's network is None if it leaves the rates as they are.
    """

    @cache
    def added(
        meshed: MeshedModel, starts: tuple[InitialCondition, ...]
    ) -> tuple[NDArray, list[WeightedGroup]]:
        """Return the molecules that an event adds, as (even groups, groups weighted by cell)."""
        return seeds_of(meshed, starts, first.refine)

    changes, converted = [], cache(conversion_of)
    for change, now in revisions(first):
        # Only a potential makes these depend on the rates in force. Otherwise the first rates are
        # used, so that repeated events share their arrays.
        conversion = None
        if given := change.convert:
            depends = now.resolved.has_potential(given.species)
            conversion = converted((now if depends else first).meshed, given)
        depends = any(start.density == BOLTZMANN for start in change.add)
        groups = added((now if depends else first).meshed, tuple(change.add))
        network = now.kinetics if change.resolved else None
        changes.append(Change(change.time, network, conversion, *groups))
    return changes


def conversion_of(meshed: MeshedModel, given: SpeciesConversion) -> Conversion:
    """Return an event's conversion cell by cell.

    A molecule is converted with the chance `fraction`, times the share of its cell's molecules that
    is in the event's region. The product is −1 for a removal. If it lives in another space, the
    result also maps each cell to the product's cell there. That map is None if the space is the
    same, as it always is on a membrane. A molecule whose cell maps to -1 is not converted. With no
    region, there is one chance for all the cells.
    """
    species, product, region, fraction = given
    chances = fraction * (share_in(meshed, species, region) if region else np.ones(1))
    if product is None:
        return Conversion(meshed.index[species], -1, chances)
    spaces = meshed.space(species), meshed.space(product)
    cells = None if spaces[0] == spaces[1] else counterparts(meshed.mesh, *spaces)
    return Conversion(meshed.index[species], meshed.index[product], chances, cells)


def counterparts(mesh: Mesh, space: int, other: int) -> Indices:
    """Return, for each cell of one space, the cell of another at the same place, or -1 for none.

    Where the other space has one cell in the voxel, that one is taken, whether or not the two
    overlap. Where it has several and none holds the cell's point, the first is. `first` is a
    space's first cell in each flat voxel, or -1.
    """
    cells = np.arange(mesh.size(space))
    voxels = mesh.voxels(space, cells)
    found = mesh.spaces[other].first[voxels].astype(np.int64)
    # Where the other space has several cells in a voxel, a point of the cell decides among them.
    is_split = np.bincount(mesh.spaces[other].voxel, minlength=mesh.grid.voxels)[voxels] > 1
    exact = mesh.cells_at(other, voxels[is_split], mesh.inner_points(space, cells[is_split]))
    found[is_split] = np.where(exact >= 0, exact, found[is_split])
    return found
