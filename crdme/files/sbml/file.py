"""This module presents an SBML document as a `NetworkFile`, the form that all imports share.

A species is *fixed* if reactions do not change it: SBML marks it as constant or as a boundary
condition, or a rule gives its value. It is not simulated. `document.rules` holds the formulas that
give names their values at all times, and `overridable` the parameters that a user may set.
"""

import re
from collections.abc import Mapping, Sequence

from crdme.errors import ModelError
from crdme.files.networks.network import Firing, NetworkFile, NetworkSpecies, SizeOfCompartment
from crdme.files.sbml import units
from crdme.files.sbml.compartments import Compartments
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.network import SbmlNetwork
from crdme.files.sbml.symbols import InitialSymbols


class SbmlFile(NetworkFile):
    """This is a parsed SBML file.

    Its rate constants and concentrations are taken as measured ones, which hold in a space of any
    size.
    """

    has_measured_constants = True

    def __init__(self, text: str) -> None:
        self.document = document = Document(text)
        self.species = {
            name: NetworkSpecies(
                document.compartment_of(name),
                _display_name(species.getName(), name),
                document.is_fixed(name),
            )
            for name, species in document.species.items()
        }
        self.reaction_ids, self.given_by_rules = document.reactions.keys(), document.rules.keys()
        self.parameters = document.overridable
        self.dimensions = {
            name: compartment.getSpatialDimensionsAsDouble()
            for name, compartment in document.compartments.items()
        }
        self.has_geometry = document.geometry is not None
        if self._is_from_bionetgen_compartments():
            warn_about_file(
                "BioNetGen wrote this file from a model with compartments. Read as SBML specifies, "
                "it is another model, whose amounts and rates are off by the compartments' sizes. "
                "Load the .net file that generate_network() writes instead"
            )

    def _is_from_bionetgen_compartments(self) -> bool:
        """Tell whether BioNetGen wrote this file from a model with compartments.

        The sign is a species named like @PM::R(l). The comment that names the writer may have been
        lost.
        """
        names = (species.display_name for species in self.species.values())
        return any(re.match(r"\$?@\w+::?\$?\w+\(", name) for name in names)

    def seconds_per_time_unit(self) -> float:
        """Return the model's unit of time in seconds, which is 1 if the file gives none."""
        model = self.document.model
        # Tools that write geometry define "time" as in level 2, and do not name it in the model.
        unnamed = self.has_geometry and not units.declared(model, "time")
        defined = "time" if unnamed and model.getUnitDefinition("time") is not None else ""
        return units.unit(model, "time", defined).value

    def network(
        self,
        overrides: Mapping[str, float],
        default_size: SizeOfCompartment,
        firings: Sequence[Firing] = (),
    ) -> SbmlNetwork:
        """Return the network of a file that has no geometry, with some parameters overridden.

        `default_size` sizes the compartments that the file does not, and `firings` are changes of
        parameters from outside the file. A compartment that holds species, and whose rule changes
        its size, adds to the network's errors. Those that hold none are not checked here.
        """
        document = self.document
        start = InitialSymbols(document, Compartments(document, default_size), overrides)
        simulated = {name for name, species in self.species.items() if not species.fixed}
        network = SbmlNetwork(self, start, simulated, firings)
        compartments = {species.compartment for species in self.species.values()}
        for name in sorted(document.rules.keys() & compartments):
            with network.collecting_errors(f"the rule for the compartment {name!r}"):
                # It lists a (time, value) for the start, and more if the size changes.
                if len(network.numbers_over_time(name, "its size")) > 1:
                    raise ModelError("its size cannot change")
        return network


def _display_name(name: str, identifier: str) -> str:
    """Return a species' name on one printable line, or nothing if it only repeats the id."""
    name = " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())
    return "" if name == identifier else name
