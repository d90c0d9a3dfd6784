"""Potentials in a step's events: Boltzmann's weights within cells, and Metropolis's rule.

A step is one direction of a reaction. An event's spots are the positions x and y of its pair and
the site at which they react, and `rule.arms` is how far x and y can be from the site. U is a
species' potential in kT, and ΔU is the products' U less the reactants'. A cell has the volume |V|
and the weight Z = ∫ exp(−U). A voxel's profile is exp(−U) over its highest value there, on 2^shift
parts to a side; `density.start` is -1 where it is 1 throughout.

A species' `density` holds its profiles, each cell's `mean` of them, and as `energy` the lowest U in
each cell's voxel. A space is the domain or a region, and a mesh is cut if it is more than a plain
box. `density.start` and `density.shift` are by flat voxel, and the first says where the voxel's
values begin in `density.profile`. `grid.span` turns a distance into whole voxels along each axis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import BoltzmannProfile, Indices
from lattice.rates.rule import Rule, Spot
from lattice.shapes.solids import Array


class SpeciesInPotential(NamedTuple):
    """A reactant or a product of a step that feels a potential."""

    spot: Spot  # where it is in an event
    space: int  # the number of the space that it lives in
    density: BoltzmannProfile  # its exp(−U) within cells
    reactant: bool  # False for a product


@dataclass(frozen=True, eq=False)
class PotentialWeighting:
    """The factors by which potentials weigh a step's events.

    An event counts by Π ρ |V| / Z over its reactants, where ρ = exp(−U) at each one's point.
    With `metropolis` it is also accepted with the chance min(1, exp(−ΔU)).
    """

    in_potentials: tuple[SpeciesInPotential, ...]
    metropolis: bool

    def factors(self, mesh: Mesh, cells: Indices, voxels: Indices, inner: Array) -> Array:
        """Return the factor of each of some events.

        `cells` and `voxels` are over (spot, event). `inner` is over (spot, event, axis), and gives
        each point's place within its voxel, from 0 to 1.
        """
        # `chance` gathers Π ρ |V| / Z, and `climb` gathers ΔU.
        chance, climb = np.ones(cells.shape[1]), np.zeros(cells.shape[1])
        for spot, space, density, reactant in self.in_potentials:
            profile = _profile(density, voxels[spot], inner[spot])
            energy = _floors(mesh, space, density, voxels[spot]) - np.log(profile)
            climb += -energy if reactant else energy
            if reactant:
                chance *= profile / density.mean[cells[spot]]
        return chance * np.exp(-np.maximum(climb, 0)) if self.metropolis else chance

    def level(self, mesh: Mesh, rule: Rule) -> tuple[NDArray[np.bool_], Array]:
        """Find the site voxels round which every U is constant, as far as their events reach.

        Returns that mask over flat voxels, and for each flat voxel the factor that all its events
        share. That factor means nothing where the mask is false. It is 1 without `metropolis`.
        """
        from scipy import ndimage

        grid, everywhere = mesh.grid, np.arange(mesh.grid.voxels)
        modes = ["wrap" if periodic else "nearest" for periodic in grid.periodic]
        size = 2 * grid.span(max(rule.arms)) + 1
        level, climb = np.ones(grid.shape, bool), np.zeros(grid.voxels)
        for _, space, density, reactant in self.in_potentials:
            floors = _floors(mesh, space, density, everywhere)
            climb += -floors if reactant else floors
            # A voxel with an uneven profile counts as infinitely high, so no site near it is level.
            tops = np.where(density.start < 0, floors, np.inf).reshape(grid.shape)
            lowest = ndimage.minimum_filter(floors.reshape(grid.shape), size, mode=modes)
            level &= ndimage.maximum_filter(tops, size, mode=modes) == lowest
        return level.ravel(), np.exp(-np.maximum(climb, 0) * self.metropolis)


def _floors(mesh: Mesh, space: int, density: BoltzmannProfile, voxels: Indices) -> Array:
    """Return the lowest U in each of some flat voxels.

    It is read from each voxel's first cell in the space, so it means nothing for a voxel that has
    none. In a plain box the cells are the voxels.
    """
    return density.energy[mesh.spaces[space].first[voxels] if mesh.cut else voxels]


def _profile(density: BoltzmannProfile, voxels: Indices, inner: Array) -> Array:
    """Return exp(−U) over its highest value in the voxel, at points given as in `factors`."""
    profile, start = np.ones(len(voxels)), density.start[voxels]
    uneven = np.flatnonzero(start >= 0)
    side, part = 1 << density.shift[voxels[uneven]].astype(np.int64), 0
    for coordinate in inner[uneven].T:
        part = part * side + np.minimum((coordinate * side).astype(np.int64), side - 1)
    profile[uneven] = density.profile[start[uneven] + part]
    return profile
