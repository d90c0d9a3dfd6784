"""This module evaluates a .net file's formulas, and gives its reactions as mass-action steps.

BioNetGen writes such a file. A step is one direction of a reaction. Overrides are the user's new
values for parameters. A firing is one time at which an event sets values. A `Series` lists
(time, value), and each value holds until the next. A fixed species, marked with $, is not
simulated: its count is multiplied into the rates. A group is BioNetGen's observable, a weighted sum
of species. A `Tree` is a parsed formula.

`contents` is the file as parsed. Its `parameters` and `functions` hold formulas as text, by name,
and its `amounts` the formula of each species' initial count. The base class keeps the names of the
species that are not fixed in `simulated`. Its `collecting_errors` catches a block's ModelError and
notes it for a later report, so that the loop round it goes on. The times of firings and of a
`Series` are in the file's unit.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

from crdme.errors import ModelError, shown, unknown
from crdme.files.bionetgen.expressions import CONSTANTS, parse_expression
from crdme.files.bionetgen.net_file import NetContents, NetReaction
from crdme.files.networks import formulas
from crdme.files.networks.formulas import TIME, Tree
from crdme.files.networks.network import (
    NOT_MASS_ACTION,
    Firing,
    MassActionStep,
    Network,
    NetworkFile,
    Series,
    SizeOfCompartment,
)
from crdme.files.networks.tables import LARGEST

# A named law is followed by its constants, and may follow a factor: "0.5*MM kcat Km".
_NAMED_LAW = re.compile(r"(?:(?P<factor>\S+)\*)?(?P<law>[A-Za-z]\w*) (?P<constants>[\w.].*)")
_tree_of = lru_cache(maxsize=4096)(parse_expression)  # many reactions share one formula


class NetFile(NetworkFile):
    """This is a .net file. Its amounts are molecules, and its rates are propensities.

    The file does not name its unit of time, which is taken to last `seconds_per_time_unit`.
    """

    has_measured_constants = False  # its rates hold only in the volume that it was written for

    def __init__(self, text: str, seconds_per_time_unit: float = 1.0) -> None:
        self.contents = contents = NetContents(text)
        self._seconds = seconds_per_time_unit
        self.species, self.dimensions = contents.species, contents.dimensions
        self.reaction_ids, self.given_by_rules = (
            contents.reactions.keys(),
            contents.functions.keys(),
        )
        self.values = _Values(contents, {})  # as the file is written
        # A parameter whose formula fails is listed as 0. Its error is reported where it is needed.
        self.parameters = {name: self.values.known.get(name, 0.0) for name in contents.parameters}

    def seconds_per_time_unit(self) -> float:
        """Return the length of the file's unit of time."""
        return self._seconds

    def network(
        self,
        overrides: Mapping[str, float],
        default_size: SizeOfCompartment,
        firings: Sequence[Firing] = (),
    ) -> Network:
        """Return the file's network, with some parameters overridden, and others set by `firings`.

        `default_size` is not used: the compartments need no size, since the rates already hold
        them.
        """
        return _NetNetwork(self, overrides, firings)


class _Values:
    """This evaluates formulas for one setting of the parameters, each formula once."""

    def __init__(self, contents: NetContents, overrides: Mapping[str, float]) -> None:
        self._contents = contents
        self._formulas = contents.parameters | contents.functions
        self.known = dict(overrides)  # by name, or by a formula's text
        self._failures: dict[str, str] = {}  # the error of each name that has no value
        self._pending: set[str] = set()  # the names being worked out, to catch a circular one
        # In the file's order each finds those before it known, so a long chain does not recurse.
        for name in self._formulas:
            with contextlib.suppress(ModelError):  # reported if a rate or an amount needs it
                self.of(name)

    def of(self, text: str) -> float:
        """Return the value of a formula."""
        if text not in self.known:
            try:
                self.known[text] = self._evaluate(_tree_of(text))
            except RecursionError:
                raise ModelError("its formula is nested too deeply") from None
        return self.known[text]

    def _evaluate(self, tree: Tree) -> float:
        """Return the value of a tree, whose names are parameters and functions of them."""
        values = {name: self._named(name) for name in sorted(formulas.names(tree), key=str)}
        return float(formulas.evaluate(tree, values))

    def _named(self, name: Tree) -> float:
        """Return the value of a parameter, a function or a constant, working it out once.

        The time and the groups are refused, since they change during a run.
        """
        if not isinstance(name, str):
            assert name == TIME
            raise ModelError("it depends on the time; change parameters with [[events]] instead")
        if name in self.known:
            return self.known[name]
        if name in self._failures:
            raise ModelError(self._failures[name])
        if name not in self._formulas:
            if name in self._contents.groups:
                raise ModelError(f"a function of the observable {name!r}, {NOT_MASS_ACTION}")
            if name in CONSTANTS:
                return CONSTANTS[name]
            raise ModelError(unknown("parameter", name, self._formulas))
        if name in self._pending:
            raise ModelError(f"the formula for {name!r} is circular")
        self._pending.add(name)
        try:
            self.known[name] = self._evaluate(_tree_of(self._formulas[name]))
        except ModelError as error:
            self._failures[name] = str(error)
            raise
        finally:
            self._pending.remove(name)
        return self.known[name]


class _NetNetwork(Network):
    """This is a .net file's network, with some parameters overridden or set at given times."""

    file: NetFile

    def __init__(
        self, file: NetFile, overrides: Mapping[str, float], firings: Sequence[Firing]
    ) -> None:
        super().__init__(file, {name for name, one in file.species.items() if not one.fixed})
        contents = file.contents
        self._start = _Values(contents, overrides) if overrides else file.values
        self._values: Series[_Values] = [(0.0, self._start)]
        settings = dict(overrides)  # the parameters that have been changed so far
        # Events often return to an earlier setting, whose values are then used again.
        by_settings: dict[frozenset[tuple[str, float]], _Values] = {}
        for firing in sorted(firings, key=lambda firing: firing.time):
            # In other formats a value may be a formula. Those that a user gives here are floats.
            settings |= {name: x for name, x in firing.values.items() if isinstance(x, float)}
            if (key := frozenset(settings.items())) not in by_settings:
                by_settings[key] = _Values(contents, settings)
            if firing.time == self._values[-1][0]:  # of several at one time, the last holds
                self._values.pop()
            self._values.append((firing.time, by_settings[key]))

        self._fixed: dict[str, Series[float]] = {}
        for name in (name for name in file.species if name not in self.simulated):
            with self.collecting_errors(f"species {name!r}"):
                self._fixed[name] = [(t, self._amount(name, now)) for t, now in self._values]
        self._warn_of_idle_parameters(overrides, {name for f in firings for name in f.values})

    def _amount(self, species: str, values: _Values) -> float:
        """Return the molecules that the file's formula gives a species."""
        if not 0 <= (amount := values.of(self.file.contents.amounts[species])) < LARGEST:
            raise ModelError(f"its amount must be finite and non-negative, not {amount:g}")
        return amount

    def molecules(self, species: str, value: Tree) -> float:
        """Return a species' initial count.

        `value` is not used. It serves formats whose events set a species, and a .net file has no
        events.
        """
        return self._amount(species, self._start)

    def constant_species(self) -> Mapping[str, Series[float]]:
        """Return the counts of the species marked with $, which follow the parameters."""
        return self._fixed

    def observables(self) -> dict[str, dict[str, float]]:
        """Return the file's groups."""
        return self.file.contents.observables()

    @cached_property
    def steps(self) -> list[MassActionStep]:
        """Return a step for each reaction that changes a simulated species."""
        steps = []
        for name, reaction in self.file.contents.reactions.items():
            reactants, products = (
                tuple(species for species in side if species in self.simulated)
                for side in (reaction.reactants, reaction.products)
            )
            if sorted(reactants) == sorted(products):
                continue
            with self.collecting_errors(f"reaction {name!r}"):
                rates = [(time, self._rate(reaction, now)) for time, now in self._values]
                if len(reactants) > 2:
                    raise ModelError(
                        "it is of third order or more; split it into steps with an intermediate"
                    )
                steps.append(MassActionStep(name, reactants, products, rates))
        return steps

    def _rate(self, reaction: NetReaction, values: _Values) -> float:
        """Return k, per second, in a reaction's propensity k n_A n_B, or k n (n − 1) for A + A.

        The n are the counts of the simulated reactants. Those of fixed reactants are multiplied
        into k.
        """
        try:
            rate = values.of(_mass_action_formula(reaction.rate))
        except ModelError as error:
            # The message reads "its rate law, X, is not mass action", or "its rate law, X: cause".
            separator = "," if str(error).endswith(NOT_MASS_ACTION) else ":"
            raise ModelError(f"its rate law, {shown(reaction.rate)}{separator} {error}") from None
        if reaction.unit_conversion and values is not self.file.values:
            # `rate` already holds a factor from compartment sizes, as a plain number. BioNetGen
            # gives its formula in the line's comment, by which it is rescaled to the new sizes.
            with contextlib.suppress(ModelError, ZeroDivisionError):  # a comment may be unusable
                formula = reaction.unit_conversion
                rate *= values.of(formula) / self.file.values.of(formula)
        if not 0 <= rate < LARGEST:
            raise ModelError(
                f"its rate, {shown(reaction.rate)}, must be finite and non-negative, not {rate:g}"
            )
        fixed = (name for name in reaction.reactants if name not in self.simulated)
        amounts = math.prod(self._amount(name, values) for name in fixed)
        return rate * amounts / self.file.seconds_per_time_unit()

    def _warn_of_idle_parameters(self, overridden: Iterable[str], set_later: set[str]) -> None:
        """Warn of each parameter that is changed although nothing depends on it.

        `overridden` names those that are changed from the start, and `set_later` those that events
        set, which is too late to change an initial amount.
        """
        if not (overridden or set_later):
            return
        contents = self.file.contents
        # The formulas that matter after the start: rates, and the amounts of fixed species.
        lasting = [contents.amounts[name] for name in self._fixed]
        for reaction in contents.reactions.values():
            lasting += [reaction.rate, reaction.unit_conversion]
        for name in sorted(set_later - self._names_behind(lasting)):
            warnings.warn(
                f"events: setting {name} changes nothing, since no rate or fixed species of the "
                "network depends on it. Use add to put in molecules",
                stacklevel=2,
            )
        used = self._names_behind([*lasting, *contents.amounts.values()])
        for name in sorted(set(overridden) - used):
            warnings.warn(
                f"setting {name} changes nothing, since no rate or amount of the network depends "
                "on it",
                stacklevel=2,
            )

    def _names_behind(self, texts: Iterable[str]) -> set[str]:
        """Return the names that some formulas use, directly or through other formulas."""
        definitions = self.file.contents.parameters | self.file.contents.functions
        found, waiting = set[str](), list(set(texts))
        while waiting:
            new = set(re.findall(r"\b[A-Za-z_]\w*", waiting.pop())) - found
            found |= new
            waiting += [definitions[name] for name in new if name in definitions]
        return found


def _mass_action_formula(rate: str) -> str:
    """Return the formula of a reaction's rate constant, given the rate as the file writes it.

    That is usually the text itself. "2*Ele k" gives "2*(k)", and any other named law, such as Sat,
    MM or Hill, is refused.
    """
    if not (named := _NAMED_LAW.fullmatch(rate)):
        return rate
    if named["law"] != "Ele":  # the name of mass action, which old versions write out
        raise ModelError(NOT_MASS_ACTION)
    return f"{named['factor'] or 1}*({named['constants']})"
