"""Where a species lives and how it moves, as values that are equal for species that move alike.

D is the diffusion constant. Space is even for a species with no potential, no drift, and one D
everywhere. A reservoir is a concentration (a level) that the box's absorbing faces hold.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.space.transport_fields import TransportField
from lattice.errors import Refusal


class Place(NamedTuple):
    """Says where a species lives: in a named region of the volume, or on a membrane, never both.

    With neither field, that is the whole domain. A membrane is given by the region whose surface it
    is, and the region, if any, that it is cut down to.
    """

    region: str | None = None
    membrane: MembraneRegions | None = None


@dataclass(frozen=True)
class Motion:
    """All that decides a species' cells, their weights, and its hops away from reactions.

    Attributes
    ----------
    place
        Where the species lives.
    diffusion
        D outside the regions that have their own.
    transport
        Its potential, drift and D by region; None in even space.
    transport_source
        A hashable record of what `transport` was made from, which is compared in its place.
    species
        The name of one species that moves so, for messages.
    has_gradient
        Whether its reservoir has different levels, which drive a steady flux through the box.
    """

    place: Place
    diffusion: float
    transport: TransportField | None = field(compare=False)
    transport_source: Hashable
    species: str = field(compare=False)
    has_gradient: bool = False

    @classmethod
    def still(cls, place: Place, species: str) -> "Motion":
        """Return the motion of a species that lies still in a place, with no potential."""
        return cls(place, 0.0, None, None, species)

    def moved_to(self, place: Place) -> "Motion":
        """Return the same motion in another place."""
        return replace(self, place=place)

    @property
    def has_potential(self) -> bool:
        """Whether the species feels a potential."""
        return self.transport is not None and self.transport.has_potential

    @property
    def is_fixed(self) -> bool:
        """Whether its molecules never move.

        A drift moves them even at D = 0, but a potential does not, since its pull goes as D.
        `region_diffusion` holds (region, D) for the regions in which D is different.
        """
        if self.transport is None:
            return not self.diffusion
        regional = any(diffusion for _, diffusion in self.transport.region_diffusion)
        return not (self.diffusion or regional or self.transport.drift)

    def at_unit_speed(self) -> "Motion":
        """Return the motion with D = 1, if it moves in even space.

        Tables that depend only on whether a species moves are then shared by more species.
        """
        if self.transport is None and self.diffusion:
            return replace(self, diffusion=1.0)
        return self


def motions_of(resolved: ResolvedModel, token: Hashable) -> dict[str, Motion]:
    """Return the motion of each species.

    A Python function may give other values the next time that it is called. So a motion that uses
    one is equal only to those that were made with the same `token`. Any other `transport` is known
    by the `repr` of its species' `diffusion`, `potential` and `drift`. The `potential` is None or a
    sequence of terms. Any of those terms, and the `drift`, may be a Python function.
    """
    motions = {}
    for species in resolved.source.species:
        name = species.name
        membrane = resolved.membrane_by_species[name]
        place = Place(
            resolved.region_by_species[name], resolved.membranes[membrane] if membrane else None
        )
        transport = resolved.transport_fields.get(name)
        source: Hashable = None
        if transport is not None:
            functions = [
                part for part in (*(species.potential or ()), species.drift) if callable(part)
            ]
            written = repr((species.diffusion, species.potential, species.drift))
            source = (written, token, *map(id, functions)) if functions else written
        diffusion, has_gradient = resolved.diffusion[name], name in resolved.uneven_reservoirs
        motions[name] = Motion(place, diffusion, transport, source, name, has_gradient)
    return motions


@contextmanager
def species_refusals(species: str) -> Iterator[None]:
    """Turn a `Refusal`, the package `lattice`'s error, into a ModelError that names the species."""
    try:
        yield
    except Refusal as refusal:
        raise ModelError(f"species.{species}: {refusal}") from None
