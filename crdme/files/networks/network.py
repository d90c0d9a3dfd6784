"""This module describes a reaction network from a file, apart from its format and its space.

A species' symbol is its id in a formula, which stands for an amount or a concentration. A `Tree` is
a formula: a float, a name, or a tuple of a MathML operator and its operands. To fold a species into
the rates is to multiply them by its amount, so that it need not be simulated. A place is the region
or membrane of a TOML file that a compartment is put in. A `Measure` is a number with its powers of
metres and seconds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.model.parsing.messages import join_problems
from crdme.model.parsing.quantities import Measure

Value = TypeVar("Value")

Series = list[tuple[float, Value]]
"""Pairs of a time and the value that holds from then on. The first time is 0."""

SizeOfCompartment = Callable[[str], Measure | None]
"""Gives the size of the place that a compartment is put in, if that is known."""

NOT_MASS_ACTION = "is not mass action"
"""An error that ends in these words is followed by advice on enzymes."""

_ENZYME_ADVICE = (
    "Laws such as Michaelis–Menten and Hill have no limit as h → 0. Write the enzyme's steps "
    'instead: "E + S <-> ES" and "ES -> E + P", with k_cat = V_max / E and k_on = (k_off + k_cat) '
    "/ K_m"
)


class NetworkSpecies(NamedTuple):
    """This is what a file says of a species before any formula is evaluated."""

    compartment: str  # empty if the file has no compartments
    display_name: str  # empty if it has no name but its id
    fixed: bool  # reactions do not change it, so it is folded into their rates


@dataclass(frozen=True, eq=False)
class MassActionStep:
    """This is one direction of a reaction, between species that are simulated.

    Events per second are its rate times the ordered choices of its reactants: n for A, n (n − 1)
    for A + A. In an SBML file with geometry, events per second and unit of size are its rate times
    the reactants' densities.
    """

    reaction: str  # the file's id of the reaction
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rates: Series[float]
    zone: Tree | None = None  # a condition on the coordinates, if it acts only where that holds
    distinct: bool = False  # the file's rate equation has P (P − 1), and not P²

    @property
    def acts(self) -> bool:
        """Tell whether its rate is ever above zero."""
        return any(rate for _, rate in self.rates)


class Reset(NamedTuple):
    """An event sets a species' symbol to `kept` times itself, plus `added`."""

    species: str
    kept: float
    added: Tree


class Firing(NamedTuple):
    """This is what one event does, at a time in the file's unit."""

    time: float
    values: Mapping[str, Tree]  # the new values of parameters and fixed species
    resets: Sequence[Reset] = ()


class NetworkFile(ABC):
    """This is a file that has been parsed, and whose formulas are not yet evaluated."""

    species: Mapping[str, NetworkSpecies]  # by id, in the file's order
    reaction_ids: Collection[str]
    parameters: Mapping[str, float]  # those that a user may override, with the file's values
    dimensions: Mapping[str, float]  # by compartment; NaN where the file does not tell
    given_by_rules: Collection[str] = ()  # names whose values a formula gives at all times
    has_geometry = False

    has_measured_constants: bool
    """True if the file's rate constants and concentrations hold in any space (SBML), and False if
    its counts and propensities do (a .net file)."""

    @abstractmethod
    def seconds_per_time_unit(self) -> float:
        """Return the length of the file's unit of time."""

    @abstractmethod
    def network(
        self,
        overrides: Mapping[str, float],
        default_size: SizeOfCompartment,
        firings: Sequence[Firing] = (),
    ) -> "Network":
        """Evaluate the file with some parameters overridden.

        `default_size` serves for compartments that have no size in the file, and `firings` are
        changes of parameters that a TOML file adds.
        """


class Network(ABC):
    """This is a file's species and one-way mass-action steps, whose rates change only in jumps.

    Errors are collected and raised together, so that a user sees all that is wrong at once.
    """

    def __init__(self, file: NetworkFile, simulated: set[str]) -> None:
        self.file = file
        self.simulated = simulated  # all other species are folded into the rates
        self.firings: list[Firing] = []  # in order of time
        self.errors: list[str] = []

    @contextmanager
    def collecting_errors(self, subject: str) -> Iterator[None]:
        """Catch any ModelError of the block, and add it to `errors` as "subject: message"."""
        try:
            yield
        except ModelError as error:
            self.errors.append(f"{subject}: {error}" if subject else str(error))

    def raise_errors(self, title: str = "") -> None:
        """Raise one ModelError with all that were collected, if there are any."""
        if not self.errors:
            return
        message = join_problems(list(dict.fromkeys(self.errors)), title)
        if any(line.endswith(f", {NOT_MASS_ACTION}") for line in self.errors):
            message += f".\n{_ENZYME_ADVICE}"
        raise ModelError(message)

    @property
    @abstractmethod
    def steps(self) -> list[MassActionStep]:
        """Return the steps of all reactions that can be read; the others add to `errors`."""

    @abstractmethod
    def molecules(self, species: str, value: Tree) -> float:
        """Return how many molecules a value of a species' symbol stands for.

        The species' own id, as the value, gives its initial amount.
        """

    @abstractmethod
    def observables(self) -> dict[str, dict[str, float]]:
        """Return the file's named sums of molecules, each as weights by species."""

    def is_concentration(self, species: str, value: Tree) -> bool:
        """Tell whether the file gives this value as a concentration, and not as an amount."""
        return False

    def compartment_size(self, compartment: str) -> Measure | None:
        """Return a compartment's size in the file, if it has one with a unit; else None."""
        return None

    def constant_species(self) -> Mapping[str, Series[float]]:
        """Return the molecules over time of each fixed species that the model lists as constant."""
        return {}

    def derived_species(self, scale: float) -> Mapping[str, Callable]:
        """Return a function for each species whose counts are computed from those of the others.

        It takes the times and the others' counts by name, in a model with `scale` times the file's
        molecules, and returns that species' counts.
        """
        return {}

    def warn_about_space(self, size_of_place: Callable[[str], Measure], shown: set[str]) -> None:
        """Warn of how the network in a TOML file's space differs from that in its own file.

        `size_of_place` gives the size of a compartment's place, and `shown` names the observables
        that the results will hold.
        """
        return
