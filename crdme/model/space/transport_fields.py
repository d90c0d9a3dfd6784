"""Describes uneven space as one species finds it: its potential, drift and diffusion by region.

D is a diffusion constant. A shape's `depth` at a point is its distance to the boundary, positive
inside. Its size may be cut off beyond a given `reach`, but only its sign is used here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from crdme.model.schema.functions import UserFunction
from crdme.model.schema.potentials import StepPotential
from crdme.model.schema.species import Species
from lattice.shapes.solids import Array, Shape

Field = Callable[[Array], Array]  # of points (n, dim)


@dataclass(frozen=True, eq=False)
class TransportField:
    """Holds what moves one species, beyond diffusion with a single constant.

    The potential U, in kT, is `smooth_potential` plus the energy of each region that holds a point.
    """

    smooth_potential: Field | None
    region_energies: list[tuple[str, float]]  # region, energy
    region_diffusion: list[tuple[str, float]]  # region, D; the last that holds a point wins
    drift: Field | None  # a velocity
    default_diffusion: float  # D elsewhere
    regions: Mapping[str, Shape]
    reach: float  # for `depth`: any length that is small beside the domain

    @property
    def has_potential(self) -> bool:
        """Return whether any term of a potential is given, even one that is zero."""
        return self.smooth_potential is not None or bool(self.region_energies)

    def energy(self, points: Array) -> Array:
        """Return U, in kT, at points (n, dim)."""
        total = self.smooth_potential(points) if self.smooth_potential else np.zeros(len(points))
        for region, energy in self.region_energies:
            total = total + energy * self._holds(region, points)
        return total

    def diffusivity(self, points: Array) -> Array:
        """Return the diffusion constant at points (n, dim)."""
        values = np.full(len(points), self.default_diffusion)
        for region, value in self.region_diffusion:
            values[self._holds(region, points)] = value
        return values

    def _holds(self, region: str, points: Array) -> NDArray[np.bool_]:
        """Return whether each point is in a region."""
        return self.regions[region].depth(points, self.reach) >= 0


def transport_field_of(
    species: Species, regions: Mapping[str, Shape], size: float
) -> TransportField | None:
    """Return a species' transport field, or None if space is even for it.

    A term that is zero counts, since an event may switch it on. `size` is the domain's extent.
    A term of a potential is a user's function, a step of `energy` in a `region`, or a formula that
    its method `at` evaluates. `species.usual_diffusion` is D outside the regions with their own.
    """
    key, terms = f"species.{species.name}", species.potential or ()
    table = species.diffusion if isinstance(species.diffusion, dict) else {}
    region_diffusion = [(name, value) for name, value in table.items() if name != "default"]
    if not (terms or region_diffusion or species.drift):
        return None
    region_energies = [
        (term.region, term.energy) for term in terms if isinstance(term, StepPotential)
    ]
    smooth_terms: list[Field] = [
        UserFunction(term, f"{key}.potential") if callable(term) else term.at
        for term in terms
        if not isinstance(term, StepPotential)
    ]
    drift: Field | None = None
    if callable(species.drift):
        drift = UserFunction(species.drift, f"{key}.drift", vector=True)
    elif species.drift:
        drift = partial(_uniform, species.drift)
    smooth = partial(_summed, smooth_terms) if smooth_terms else None
    # The last argument is `reach`. Only the sign of a depth is used, so any short one will do.
    return TransportField(
        smooth,
        region_energies,
        region_diffusion,
        drift,
        species.usual_diffusion,
        regions,
        size / 1000,
    )


def _summed(parts: list[Field], points: Array) -> Array:
    """Add up the values of several fields at these points."""
    return sum((part(points) for part in parts[1:]), parts[0](points))


def _uniform(velocity: tuple[float, ...], points: Array) -> Array:
    """Return the same velocity at every point."""
    return np.tile(velocity, (len(points), 1))
