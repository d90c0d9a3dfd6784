"""A model together with its meshed geometry: what the builders of rates and starts are given.

A space is the domain (number 0) or a region, with cells of its own. A cell is a connected piece of
a space or a membrane within one voxel. `baths` are the species of constant concentration. A kernel
is matched if its rate is scaled so that the mesh gives the particle model's rate constant. A fixed
molecule is one that cannot move. The mesh's `revision` is 2, or 1 for the checkpoints of release
0.1. The geometry's `token` marks tables that depend on a user's Python function, so that other runs
do not reuse them.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from crdme.discrete.meshed_geometry import MeshedGeometry, SpeciesCells
from crdme.discrete.motion import Motion, motions_of, species_refusals
from crdme.discrete.origins import OriginHistory
from crdme.model.resolved import ResolvedModel

if TYPE_CHECKING:
    from lattice.mesh.membranes.cells import MembraneMesh


class MeshedModel:
    """A model under one set of rates, with each of its species' cells.

    Attributes
    ----------
    resolved
        The model.
    geometry
        Its places on the grid. `grid`, `mesh`, `spaces` and `revision` are those of it.
    rates
        Which kernels are matched: all for "matched" and none for "averaged". "auto" matches those
        given by a k_on, in 3D and on membranes.
    origins
        Where its fixed molecules were put.
    index
        The number of each species.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        geometry: MeshedGeometry,
        rates: str,
        origins: OriginHistory | None = None,
    ) -> None:
        """Keep the model and its geometry.

        `origins` must be given if `resolved` is the model as a timed event leaves it. That has no
        timed events of its own, so the origins could not be worked out from it.
        """
        self.origins = origins or OriginHistory(resolved, geometry.token)
        self.resolved, self.geometry, self.rates = resolved, geometry, rates
        self.grid, self.mesh, self.spaces = geometry.grid, geometry.mesh, geometry.spaces
        self.revision = geometry.revision
        self.index = resolved.species_index

    @property
    def membranes(self) -> Mapping[str, "MembraneMesh"]:
        """The cells of each membrane, by name."""
        return self.geometry.membranes

    @cached_property
    def motions(self) -> dict[str, Motion]:
        """Where each species lives, and how it moves."""
        return motions_of(self.resolved, self.geometry.token)

    def space(self, species: str) -> int:
        """Return the number of a species' space in the mesh, or -1 if it is on a membrane.

        A constant species has no cells, and is given the domain's number.
        """
        if species in self.resolved.baths:
            return 0
        return self.geometry.space(self.motions[species].place)

    def cells(self, species: str) -> SpeciesCells:
        """Return the voxel, and the volume or area, of each of a species' cells.

        A constant species has none. A refusal from the mesh is raised as a ModelError that names
        the species.
        """
        if species in self.resolved.baths:
            return SpeciesCells(np.zeros(0, np.int64), np.zeros(0))
        with species_refusals(species):
            return self.geometry.cells(self.motions[species].place)
