"""Evaluates a model's coefficients from place to place, at a few points in every open voxel.

A voxel is open if part of it is in the domain. A step is one direction of a reaction. U is a
potential in kT, and ΔU is the products' U less the reactants'. Space is even where no species has a
potential or a diffusion constant that differs by region. A species' transport field holds those, if
it has any. Some points of an open voxel may lie outside the domain.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array

_MOST_POINTS = 400_000  # about 10 MB of them, unless there are more voxels than that


class SamplePoints:
    """Gives a model's diffusion constants, energies and regions at sample points.

    Every value is an array over the points, or has length 1 if nothing in the model makes it vary.
    The points are made only when needed, so in even space only when a region is asked about.
    """

    def __init__(self, resolved: ResolvedModel, mesh: Mesh) -> None:
        """Keep the model and its mesh."""
        self.resolved, self.mesh = resolved, mesh
        self._insides: dict[str | None, NDArray[np.bool_]] = {None: np.ones(1, bool)}

    @cached_property
    def voxels(self) -> NDArray[np.int64]:
        """Return the flat indices of the voxels that are open."""
        return np.flatnonzero(self.mesh.fractions())

    @cached_property
    def points(self) -> Array:
        """Return a small grid of points in each open voxel, over (voxel × point in it, axis)."""
        grid = self.mesh.grid
        # From one to four points to a side, as many as `_MOST_POINTS` allows.
        side = int(np.clip((_MOST_POINTS / len(self.voxels)) ** (1 / grid.dim), 1, 4))
        inner = (np.indices((side,) * grid.dim).reshape(grid.dim, -1).T + 0.5) / side
        corners = np.transpose(np.unravel_index(self.voxels, grid.shape))
        return (grid.origin + (corners[:, None] + inner) * grid.h).reshape(-1, grid.dim)

    def inside(self, region: str | None) -> NDArray[np.bool_]:
        """Return whether each point is in a region. None stands for everywhere."""
        if region is not None and region not in self._insides:
            reach = self.mesh.grid.h.min() / 100  # any small one: only the depth's sign is used
            self._insides[region] = self.resolved.regions[region].depth(self.points, reach) > 0
        return self._insides[region]

    def diffusion(self, species: tuple[str, ...]) -> Array:
        """Return the sum of these species' diffusion constants.

        Where several of a species' regions hold a point, the last of them counts.
        """
        total = np.zeros(1)
        for name in species:
            constant = np.array([self.resolved.diffusion[name]])
            field = self.resolved.transport_fields.get(name)
            for region, value in field.region_diffusion if field else ():
                constant = np.where(self.inside(region), value, constant)
            total = total + constant
        return total

    def energy(self, species: tuple[str, ...]) -> Array:
        """Return the sum of these species' potentials, in kT."""
        transport_fields = filter(None, map(self.resolved.transport_fields.get, species))
        uneven = [
            field for field in transport_fields if field.region_energies or field.smooth_potential
        ]
        return sum((field.energy(self.points) for field in uneven), np.zeros(1))

    def acceptance(self, step: Step) -> Array:
        """Return min(1, exp(−ΔU)) for a step whose molecules are all at one point.

        It is just 1 unless the step is reversible and one of its species has a potential, which is
        what `step.metropolis` says.
        """
        if not step.metropolis:
            return np.ones(1)
        return np.exp(np.minimum(self.energy(step.reactants) - self.energy(step.products), 0))

    def activity(self, step: Step) -> Array:
        """Return how often a step happens at each point in equilibrium, up to a factor.

        That is the reactants' exp(−U) times the acceptance, within the step's region and those of
        all its species, and 0 elsewhere.
        """
        energy = self.energy(step.reactants)
        activity = np.exp(energy.min() - energy) * self.acceptance(step)
        for region in {
            step.region,
            *map(self.resolved.region_by_species.get, step.reactants + step.products),
        }:
            activity = activity * self.inside(region)
        return activity

    def by_voxel(self, values: Array, weights: Array) -> Array:
        """Return the weighted mean of the values in every flat voxel, and 1 in the closed ones.

        Both arguments are over the points; one of them, but not both, may have length 1. A voxel
        whose weights are all 0 gets the plain mean. The values are factors on a rate, hence the 1.
        """
        values, weights = (
            part.reshape(len(self.voxels), -1)
            for part in np.broadcast_arrays(values, weights + 1e-200)
        )
        means = np.ones(self.mesh.grid.voxels)
        means[self.voxels] = (values * weights).sum(axis=1) / weights.sum(axis=1)
        return means
