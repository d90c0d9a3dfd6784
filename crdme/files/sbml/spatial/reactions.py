"""This module finds where in a geometry each reaction happens, and what its law counts.

A domain type is SBML's name for one kind of volume or membrane in the geometry. A species' symbol
is its id in a formula, which stands for an amount or a concentration. A place's measure is its
volume, area or length in metres, and its size is that in its compartment's own unit.

A law is a reaction's formula for its rate, and a density is molecules per measure.
`space.type_by_compartment` has the domain type of each compartment that is in the geometry, and of
no other. `simulated` names the species that become the model's; the others are folded into the
rates. A modifier is a species that a law reads and the reaction does not change.
"""

from typing import NamedTuple

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree, names
from crdme.files.networks.network import NetworkFile
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.network import SbmlNetwork
from crdme.files.sbml.spatial import amounts, zones
from crdme.files.sbml.spatial.space import Space


class ReactionSite(NamedTuple):
    """This is where a reaction happens."""

    volume_types: list[str]  # the domain types of its volume species
    compartment: str | None  # None for a membrane between those that the file does not name


class SpatialNetwork(SbmlNetwork):
    """This is a network whose steps have rates per unit of size, and act on densities.

    A local law gives events per unit size of its compartment. Any other gives them for the whole
    compartment, and they are spread evenly over it.
    """

    def __init__(self, file: NetworkFile, space: Space, simulated: set[str]) -> None:
        super().__init__(file, space.start, simulated)
        self.space = space
        elements = space.document.element.listed("Reactions")
        self._is_local = {element.get("id"): element.flag("isLocal") for element in elements}
        self._sites: dict[str, ReactionSite] = {}

    def is_local(self, reaction: str) -> bool:
        """Tell whether a reaction's law gives events per unit size, as its attribute isLocal says.

        If that is missing, a law is taken as local unless it names a compartment, with a warning.
        """
        if (flag := self._is_local.get(reaction)) is None:
            flag = names(self.document.rate_laws[reaction]).isdisjoint(self.document.compartments)
            warn_about_file(
                f"reaction {reaction!r} lacks isLocal; it is taken to be {str(flag).lower()}"
            )
        return flag

    def variable_per_symbol(self, species: str, reaction: str) -> float:
        """Return a species' density when its symbol in that reaction's law is 1."""
        if not self.space.is_amount(self.document.species[species]) or not self.is_local(reaction):
            return amounts.density_per_symbol(self.space, species)
        warn_about_file(
            f"{species!r} is an amount; in local rate laws it stands for its concentration"
        )
        return amounts.density_per_concentration(self.space, species)

    def law_factor(self, reaction: str) -> float:
        """Return the factor from a law's events to events per m³, m² or m of its site."""
        space, compartment = self.space, self.site(reaction).compartment
        if compartment is None:
            if self.is_local(reaction):
                return space.unnamed_size_per_measure()
            return 1 / space.places.measure_place(self.membrane(reaction), True)
        if self.is_local(reaction):
            return space.size_per_measure(compartment)
        return 1 / space.places.measure(space.places.domain_type_of(compartment))

    def split_by_zone(self, law: Tree) -> list[tuple[Tree | None, Tree]]:
        """Return the zones that a law's conditions on the coordinates make, each with its law.

        A zone is a condition that holds in a part of space, or None for everywhere.
        """
        return zones.pieces(self.space, law)

    def report_undeclared_reverse(self, reaction: str) -> None:
        """Warn of a negative term in the law of a reaction that is marked irreversible.

        It is not refused as it is with no geometry, since tools made for rate equations ignore the
        mark.
        """
        warn_about_file(
            f"reaction {reaction!r} is marked irreversible, but its rate law has a negative term, "
            "which is run as the reverse reaction"
        )

    def site(self, reaction: str) -> ReactionSite:
        """Return where a reaction happens, finding it on first use."""
        if reaction not in self._sites:
            self._sites[reaction] = self._find_site(reaction)
        return self._sites[reaction]

    def membrane(self, reaction: str) -> str | None:
        """Return the model's membrane at which a reaction happens, or None for a volume."""
        space, (volume_types, compartment) = self.space, self.site(reaction)
        if compartment is None:
            name = " to ".join(sorted(map(space.places.name, volume_types)))
            return space.places.add_membrane(name, [volume_types])
        if space.places.is_membrane(compartment):
            return space.places.membrane(space.places.domain_type_of(compartment))
        return None

    def _find_site(self, reaction: str) -> ReactionSite:
        """Return where a reaction happens.

        That is the compartment that it states, if that is a membrane, or has the domain type of all
        its species. Otherwise it is its first membrane species' compartment, its one volume, or the
        membrane between its two volumes. Its species are its reactants, products and simulated
        modifiers, as far as their compartments are in the geometry.
        """
        space, element = self.space, self.document.reactions[reaction]
        references = [*element.getListOfReactants(), *element.getListOfProducts()]
        modifiers = [modifier.getSpecies() for modifier in element.getListOfModifiers()]
        species = [reference.getSpecies() for reference in references]
        species += [name for name in modifiers if name in self.simulated]
        compartments = [
            compartment
            for compartment in dict.fromkeys(map(self.document.compartment_of, species))
            if compartment in space.type_by_compartment
        ]
        volumes = [name for name in compartments if not space.places.is_membrane(name)]
        membranes = [name for name in compartments if space.places.is_membrane(name)]
        volume_types = list(dict.fromkeys(map(space.places.domain_type_of, volumes)))

        stated = element.getCompartment()
        is_stated = stated in space.type_by_compartment
        if is_stated and (
            space.places.is_membrane(stated)
            or {*map(space.places.domain_type_of, compartments)}
            <= {space.places.domain_type_of(stated)}
        ):
            return ReactionSite(volume_types, stated)

        inferred: str | None
        if membranes:
            inferred = membranes[0]
        elif len(volume_types) == 1:
            inferred = volumes[0]
        elif len(volume_types) == 2:
            inferred = self._compartment_between(volume_types)
        else:
            raise ModelError(
                "its species lie in more volumes than one membrane touches, or in none"
            )
        if is_stated or len(volume_types) > 1:
            between = "between " + " and ".join(map(space.places.name, volume_types))
            warn_about_file(
                f"reaction {reaction!r} names no compartment where its species meet; it is put "
                + (f"in {inferred!r}" if inferred else between)
            )
        return ReactionSite(volume_types, inferred)

    def _compartment_between(self, volume_types: list[str]) -> str | None:
        """Return a membrane compartment that the file puts between two volume types, if any.

        `adjacent_types` has, for a membrane's type, the types on the two sides of each piece.
        """
        space = self.space
        for name in filter(space.places.is_membrane, space.type_by_compartment):
            pairs = space.domain_types.adjacent_types.get(space.places.domain_type_of(name), [])
            if any(set(pair) == set(volume_types) for pair in pairs):
                return name
        return None
