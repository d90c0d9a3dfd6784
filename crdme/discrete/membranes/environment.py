"""A model's species and steps at one membrane, looked up by name.

A facet is one triangle of a membrane's cell, or in 2D one segment. Its side 0 is inside the
membrane's solid, and side 1 is outside. A step is one direction of a reaction.

D is a diffusion constant. Metropolis's chance of a step is min(1, exp(−ΔU)), where ΔU is its
products' potential less its reactants', in kT.
"""

from crdme.discrete.membranes import facets
from crdme.discrete.membranes.facets import MembraneStep, SpeciesAtMembrane
from crdme.discrete.meshed import MeshedModel
from crdme.model.chemistry.steps import Step
from crdme.model.schema.membranes import MembraneRegions
from lattice.mesh.membranes.sides import Sides
from lattice.shapes.solids import Array


class MembraneEnvironment:
    """What a model is like on the facets of one membrane, `surface`.

    Arrays are over (side, facet), or broadcast to that. `surface` names the region whose surface it
    is, and any region that it is cut down to. `membrane` holds its cells.
    """

    def __init__(self, meshed: MeshedModel, surface: MembraneRegions) -> None:
        self.meshed, self.resolved, self.surface = meshed, meshed.resolved, surface
        self.membrane = meshed.geometry.membrane(surface)

    def species(self, name: str) -> SpeciesAtMembrane:
        """Return a species as it is found on the facets, or beside them."""
        return SpeciesAtMembrane(self.meshed.geometry, self.surface, self.meshed.motions[name])

    def step(self, step: Step) -> MembraneStep:
        """Return all that decides where on the facets a step happens."""
        return MembraneStep.of(self.meshed, step, self.surface)

    def sides(self, name: str) -> Sides:
        """Return the cells of a volume species on each side of each facet."""
        return self.species(name).sides

    def diffusion(self, name: str) -> Array:
        """Return a species' D at each facet."""
        return self.species(name).diffusion

    def active_share(self, step: Step) -> Array:
        """Return the share of each facet on which a step can happen."""
        return facets.active_share(self.meshed.geometry, self.step(step))

    def acceptance(self, step: Step) -> Array:
        """Return Metropolis's chance for a step whose molecules are all at one facet."""
        return facets.acceptance(self.meshed.geometry, self.step(step))
