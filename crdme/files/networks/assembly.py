"""This module assembles a Model from a network and a layout that says where it lives.

A network is the species and reactions of an SBML or .net file. A step is one direction of a
reaction. A table is a dict with the keys of a model file, and a `Tree` is a parsed formula. A
species' symbol is its id in a formula, which stands for an amount or a concentration. A `Measure`
is a number with its powers of metres and seconds. A step's `reaction` is the name of the file's
reaction that it comes from, and it `acts` if its rate is ever above zero. A layout's `writer` makes
the model's tables of reactions, events and parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import MassActionStep, Network
from crdme.files.networks.tables import Table, TableWriter
from crdme.model.model import Model
from crdme.model.parsing.base import build
from crdme.model.parsing.equations import Equation
from crdme.model.parsing.quantities import Measure
from crdme.model.schema.reaction_types import MembraneBySpecies, reaction_types_of

Directions = Sequence[MassActionStep]
"""One step, or a step and its reverse. If one of them joins two molecules, it comes first."""


class Layout(ABC):
    """A layout answers every question about a network that depends on its space."""

    network: Network
    writer: TableWriter
    error_title = ""  # names the network's file, if that is not the one being loaded

    @abstractmethod
    def species_table(self, name: str) -> Table | None:
        """Return a species' table, or None if the model leaves the species out."""

    @abstractmethod
    def initial(self, name: str, value: Tree) -> Table | str:
        """Return the amount, as a model writes it, that a value of a species' symbol stands for."""

    @abstractmethod
    def pairing_key(self, step: MassActionStep) -> Hashable | None:
        """Return what a step's reverse must share to join it, or None if it must stay alone."""

    @abstractmethod
    def location(self, steps: Directions) -> Table | None:
        """Return the keys that say where a reaction happens, or None if that is nowhere."""

    @abstractmethod
    def constant_unit(self, step: MassActionStep, reversible: bool) -> Measure:
        """Return the factor that turns a step's rate in the file into its mass-action constant.

        `reversible` says whether the step has been joined to its reverse.
        """

    def kernel(self, steps: Directions) -> Table:
        """Return the table of the kernel, which says at what distances two molecules react.

        It lacks the strength, k_on. It is empty if the model is to choose a kernel.
        """
        return {}

    def boundary_reactions(self, species: Table) -> list[Table]:
        """Return the tables of the reactions that stand for boundary conditions.

        `species` holds each species' table by name, and those may gain keys.
        """
        return []

    @abstractmethod
    def complete(self, tables: Table) -> Table:
        """Return a whole model file's tables, given those that come from the network."""

    def finish(self, model: Model, reactions: list[Directions]) -> None:
        """Record on the built model what no table can say, and give any last warnings.

        `reactions` holds the steps of each reaction that was written for the network, in their
        order.
        """
        return


def assemble(layout: Layout) -> Model:
    """Build the Model of a layout's network, or raise one ModelError with all that is wrong.

    `collecting_errors` keeps the error of one species or reaction and goes on, and `raise_errors`
    raises them together. A reaction that the layout locates nowhere is left out.
    """
    network, writer = layout.network, layout.writer
    species: Table = {}
    for name, listed in network.file.species.items():
        with network.collecting_errors(f"species {name!r}"):
            if (table := layout.species_table(name)) is not None:
                species[name] = {"display_name": listed.display_name or None} | table

    reactions, written = [], []
    for steps in pair_reverses(network.steps, layout.pairing_key):
        with network.collecting_errors(f"reaction {steps[0].reaction!r}"):
            if (location := layout.location(steps)) is not None:
                units = [layout.constant_unit(step, len(steps) > 1) for step in steps]
                reactions.append(writer.reaction(steps, units, layout.kernel(steps)) | location)
                written.append(steps)
    reactions += layout.boundary_reactions(species)
    events = writer.events(layout.initial)
    network.raise_errors(layout.error_title)

    tables = {
        "parameters": writer.parameters,
        "species": species,
        "reactions": reactions,
        "events": events,
        "observables": _observables(network, species),
    }
    model = build(Model, layout.complete(tables))
    layout.finish(model, written)
    return model


def pair_reverses(
    steps: Iterable[MassActionStep], pairing_key: Callable[[MassActionStep], Hashable | None]
) -> list[Directions]:
    """Return the reactions that some steps form, each as one step or as a step and its reverse.

    Joining them matters, since the model keeps detailed balance only between the two directions of
    one reaction. The two must have the same `pairing_key`. A step whose key is None, or whose rate
    is always zero, stays alone.
    """
    reactions: list[list[MassActionStep]] = []
    unpaired: dict[Hashable, list[MassActionStep]] = {}  # by (key, reactants, products)
    for step in steps:
        left, right = tuple(sorted(step.reactants)), tuple(sorted(step.products))
        key = pairing_key(step) if step.acts else None
        if key is not None and (reaction := unpaired.pop((key, right, left), None)):
            reaction.append(step)
            reaction.sort(key=lambda direction: len(direction.reactants) != 2)  # a pair is first
        else:
            reactions.append([step])
            unpaired[key, left, right] = reactions[-1]
    return [*reactions]


def is_reversible_at_membrane(step: MassActionStep, membranes: MembraneBySpecies) -> bool:
    """Tell whether the model takes a step at a membrane and its reverse as one reversible reaction.

    It must do so whichever is written first. `membranes` gives the membrane of each species that
    lives on one. `reaction_types_of` is called only for its refusal of an equation that the model
    cannot run at a membrane.
    """
    try:
        for sides in (step.reactants, step.products), (step.products, step.reactants):
            reversible_equation = Equation(*sides, True)
            reaction_types_of(reversible_equation, has_kernel=False, membrane_by_species=membranes)
    except ModelError:
        return False
    return True


def _observables(network: Network, species: Collection[str]) -> dict[str, str]:
    """Return the network's named sums of species as text, such as "A + 2 B".

    A sum is left out if it has a term that is not among the model's `species`.
    """
    return {
        name: " + ".join(_term(member, weight) for member, weight in weights.items()) or "0"
        for name, weights in network.observables().items()
        if all(member in species for member in weights)
    }


def _term(species: str, weight: float) -> str:
    """Write one term of a sum, such as "2 A"; twelve digits hide the round-off of units."""
    number = f"{weight:.12g}"
    return species if number == "1" else f"{number} {species}"
