"""The weight of each of a species' cells: its size, or in a potential Z = ∫ exp(−U) over it.

U is the potential in kT, and a cell's energy is −ln(Z / size). A species is in uneven space if it
has a potential, a drift or a D that differs by region.

D is the diffusion constant. A `Motion` says where a species lives and how it moves; its `transport`
is None in even space. A `shared` function builds its result once for equal arguments.

A cell's size is its volume, or on a membrane its area. A motion's `place` has a `membrane`, which
is None in the volume. A membrane's `facets` are its flat triangles or segments, `owner` gives each
facet's cell, and `voxel` each cell's voxel. `species_refusals` names the species in any refusal.
"""

from typing import NamedTuple

import numpy as np

from crdme.discrete.memo import shared
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion, species_refusals
from lattice.memory import require
from lattice.rates import boltzmann
from lattice.rates.cell_rates import BoltzmannProfile
from lattice.rates.fluxes import Coefficients
from lattice.rates.medium import check_floor
from lattice.shapes.solids import Array

_BYTES = 330  # per cell and axis, at the measured peak of building the hops in uneven space


class CellAverages(NamedTuple):
    """A species' potential and diffusion, averaged over each of its cells."""

    coefficients: Coefficients  # each cell's energy, and its resistances to a flux
    profile: BoltzmannProfile | None  # exp(−U) within cells; only for a potential in the volume


@shared
def cell_averages(geometry: MeshedGeometry, motion: Motion) -> CellAverages:
    """Average the potential and the diffusion of a species in uneven space over its cells.

    It refuses a mesh on which the hops that are later built from these would not fit in memory, and
    a potential so high that exp(−U) underflows everywhere.
    """
    place, medium, grid = motion.place, geometry.medium(motion), geometry.grid
    with species_refusals(motion.species):
        count = len(geometry.cells(place).size)
        require(count * grid.dim * _BYTES, f"a table of the hops of {count:,} cells")
        if place.membrane:
            cells = geometry.membrane(place.membrane)
            averages = CellAverages(
                boltzmann.on_surface(grid, cells.facets, cells.owner, cells.voxel, medium), None
            )
        else:
            space, solid = geometry.space(place), geometry.true_shape(place)
            averages = CellAverages(*boltzmann.in_volume(geometry.mesh, space, solid, medium))
        check_floor(averages.coefficients.energy.min())
    return averages


def cell_weights(geometry: MeshedGeometry, motion: Motion) -> Array:
    """Return each cell's weight, to which its count is proportional in equilibrium."""
    size = geometry.cells(motion.place).size
    if motion.transport is None:
        return size
    return size * np.exp(-cell_averages(geometry, motion).coefficients.energy)


def boltzmann_profile(geometry: MeshedGeometry, motion: Motion) -> BoltzmannProfile | None:
    """Return exp(−U) within the cells of a volume species in a potential; otherwise None."""
    return cell_averages(geometry, motion).profile if motion.has_potential else None
