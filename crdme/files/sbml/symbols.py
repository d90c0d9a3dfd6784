"""This module says what the names in a file's formulas stand for, at the start and later.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands. To bind
one is to put in what its names stand for. A species' symbol is its id in a formula, which stands
for an amount or a concentration. A level is one of SBML's editions, 1 to 3.

The tree TIME stands for the time, and ("call", name, arguments...) for a call of one of the file's
functions. RELATIONS holds the comparisons, and true and false are 1 and 0. `document.rules` holds
the formulas that give a name its value at all times. A *reference* is libsbml's record of one
reactant or product of a reaction; its id, if it has one, stands for its stoichiometry.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

from crdme.errors import ModelError, unknown
from crdme.files.networks import formulas
from crdme.files.networks.formulas import RELATIONS, TIME, Tree
from crdme.files.sbml.compartments import Compartments
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.mathml import LibsbmlObject, tree_of
from crdme.files.sbml.polynomials import NotPolynomial, linear_coefficients

Lookup = Callable[[str], Tree]

# Level 1's own rate laws, but for those of mass action.
_SATURATING = (
    "uui uur uuhr isouur hilli hillr hillmr hillmmr usii usir uai ucii ucir unii unir uuci uucr "
    "umi umr uaii uar ucti uctr umai umar uhmi uhmr ualii ordubr ordbur ordbbr ppbr"
)


class Symbols:
    """This puts rules, functions and values into formulas, and works out what is then constant.

    The names in `free` stay as they are: coordinates, fields and, after the start, the simulated
    species. A subclass says what the other names and the time mean.
    """

    def __init__(self, document: Document, free: set[str]) -> None:
        self.document, self.free = document, free
        self._known: dict[str, Tree] = {}
        self._pending: list[str] = []  # the names being worked out, outermost first
        self._parts = 0  # nodes visited for the present formula

    def bind(self, tree: Tree, lookup: Lookup | None = None) -> Tree:
        """Return a formula with every name that is not free replaced, by `lookup` if given."""
        if not self._pending:
            self._parts = 0
        try:
            bound = self._bind_node(tree, lookup or self.value)
        except RecursionError:
            raise ModelError("its formula is circular, or nested too deeply") from None
        formulas.names(bound)  # refuses one that is too large
        return bound

    def number(self, tree: Tree, what: str) -> float:
        """Return the value of a formula that must be a finite constant.

        An error calls it `what`.
        """
        if not isinstance(value := self.bind(tree), float):
            self.check_supported(value)
            cause = ", ".join(sorted(map(formulas.text_of, formulas.names(value))))
            raise ModelError(f"{what} must be a constant, but depends on {cause}")
        if not math.isfinite(value):
            raise ModelError(f"{what} has no value")
        return value

    @staticmethod
    def check_supported(tree: Tree) -> None:
        """Refuse a formula that holds a function that cannot be evaluated, such as delay."""
        for part in formulas.subtrees(tree):
            if isinstance(part, tuple) and part != TIME and part[0] not in formulas.OPERATORS:
                raise ModelError(f"the function {part[0]!r} is not supported")

    def value(self, name: str) -> Tree:
        """Return what a name stands for, working it out once. A circular definition is refused."""
        if name in self.free:
            return name
        if name not in self._known:
            if name in self._pending:
                raise ModelError(f"the formula for {name!r} is circular")
            self._pending.append(name)
            try:
                self._known[name] = self._meaning(name)
            finally:
                self._pending.pop()
        return self._known[name]

    def law(self, reaction: str) -> Tree:
        """Return a reaction's rate law, in which its own parameters hide the model's."""
        if reaction not in self.document.rate_laws:
            raise ModelError(f"the reaction {reaction!r} has no rate law")
        local = self.document.local_parameters[reaction]
        return self.bind(
            self.document.rate_laws[reaction],
            lambda name: self.value(f"{reaction}.{name}" if name in local else name),
        )

    def stoichiometry(self, reference: LibsbmlObject) -> float:
        """Return the stoichiometry of a reactant or a product, which a formula may give."""
        what = f"the stoichiometry of {reference.getSpecies()!r}"
        return self.number(reference.getId() or _stoichiometry(reference), what)

    def _meaning(self, name: str) -> Tree:
        """Work out what a name that is not free stands for."""
        raise NotImplementedError

    def _bind_time(self, operator: str, operands: list[Tree]) -> Tree:
        """Bind the time, whose operator is "time", or a comparison that is not of constants.

        Here both stay as they are. A subclass that knows the time decides what it can.
        """
        return (operator, *operands)

    def _bind_node(self, tree: Tree, lookup: Lookup) -> Tree:
        """Do the work of `bind` for one node, and fold it to a number if its operands allow."""
        self._parts += 1
        # More nodes may be visited than a tree may have, since those that fold to numbers go.
        if self._parts > 10 * formulas.MAX_PARTS:
            raise ModelError(f"its formula has more than the limit of {formulas.MAX_PARTS:,} parts")
        if not isinstance(tree, tuple):
            return lookup(tree) if isinstance(tree, str) else tree
        if tree == TIME:
            return self._bind_time("time", [])
        if tree[0] == "piecewise":
            return self._piecewise(tree[1:], lookup)
        if tree[0] == "call":
            return self._call(tree[1], tree[2:], lookup)
        operator, operands = tree[0], [self._bind_node(part, lookup) for part in tree[1:]]
        constants = [part for part in operands if isinstance(part, float)]
        if operator == "delay" and operands and operands[1:] == [0.0]:  # x with no delay is x
            return operands[0]
        if len(constants) == len(operands) and operator in formulas.OPERATORS:
            return float(formulas.apply(operator, operands))
        if operator == "and" and not all(constants):
            return 0.0
        if operator == "or" and any(constants):
            return 1.0
        if operator in RELATIONS:
            return self._bind_time(operator, operands)
        return (operator, *operands)

    def _piecewise(self, parts: tuple[Tree, ...], lookup: Lookup) -> Tree:
        """Bind a piecewise formula, whose parts are piece, condition, ..., perhaps a last piece.

        Only the pieces that can hold are read, so an error in another does no harm.
        """
        kept, otherwise = [], parts[-1] if len(parts) % 2 else math.nan
        for piece, condition in zip(parts[::2], parts[1::2]):
            if not isinstance(condition := self._bind_node(condition, lookup), float):
                kept += [self._bind_node(piece, lookup), condition]
            elif condition:
                otherwise = piece
                break
        otherwise = self._bind_node(otherwise, lookup)
        return ("piecewise", *kept, otherwise) if kept else otherwise

    def _call(self, name: str, operands: tuple[Tree, ...], lookup: Lookup) -> Tree:
        """Return a function's body with its arguments put in.

        In level 1, a name that the file does not define may be one of SBML's built-in rate laws.
        """
        if name not in self.document.functions and self.document.model.getLevel() == 1:
            return self._bind_node(self._predefined(name, operands), lookup)
        if name not in self.document.functions:
            raise ModelError(f"the function {name!r} is not defined")
        arguments, body = self.document.functions[name]
        if len(arguments) != len(operands):
            raise ModelError(f"the function {name!r} takes {len(arguments)} arguments")
        bound = {
            parameter: self._bind_node(part, lookup) for parameter, part in zip(arguments, operands)
        }

        def argument(symbol: str) -> Tree:
            """Return an argument's value; a function may use no other name."""
            if symbol not in bound:
                raise ModelError(f"the function {name!r} uses {symbol!r}, which it is not given")
            return bound[symbol]

        return self._bind_node(body, argument)

    def _predefined(self, name: str, operands: tuple[Tree, ...]) -> Tree:
        """Return one of level 1's built-in rate laws. Those of mass action are written out."""
        if name in ("mass", "massi"):
            return ("times", *operands)
        call = ("call", name, *operands)
        reactions = [
            one for one, law in self.document.rate_laws.items() if call in formulas.subtrees(law)
        ]
        if name == "massr" and len(operands) > 2 and reactions:  # substrates, products, k1, k2
            # The reactants of the reaction with this call tell where the substrates end.
            used = {
                r.getSpecies() for r in self.document.reactions[reactions[0]].getListOfReactants()
            }
            *species, forward, reverse = operands
            split = next((n for n, one in enumerate(species) if one not in used), len(species))
            return (
                "minus",
                ("times", forward, *species[:split]),
                ("times", reverse, *species[split:]),
            )
        if name not in _SATURATING.split():
            raise ModelError(f"the function {name!r} is not defined")
        return (name, *operands)  # nothing can expand this, so it is refused as not mass action


def _stoichiometry(reference: LibsbmlObject) -> Tree:
    """Return the formula of a stoichiometry, in whichever way its level gives it."""
    if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
        return tree_of(reference.getStoichiometryMath().getMath())
    if math.isnan(count := reference.getStoichiometry()):
        warn_about_file(
            f"a stoichiometry of {reference.getSpecies()!r} is not given, and is taken as 1"
        )
        return 1.0
    return ("divide", count, float(reference.getDenominator()))


class InitialSymbols(Symbols):
    """These are the symbols at time 0, before any event, with a user's `overrides`."""

    def __init__(
        self, document: Document, compartments: Compartments, overrides: Mapping[str, float]
    ) -> None:
        super().__init__(document, set(compartments.coordinates))
        self.compartments, self.overrides = compartments, overrides

    def amount_per_symbol(self, name: str) -> float:
        """Return a species' amount, in its own unit, when its symbol is 1."""
        species = self.document.species[name]
        return 1.0 if self.compartments.is_amount(species) else self.volume_of(name)

    def volume_of(self, name: str) -> float:
        """Return the size of a species' compartment, in the unit that its concentration is per."""
        species = self.document.species[name]
        compartment = species.getCompartment()
        size = self.number(compartment, f"the size of {compartment!r}")
        if not size > 0:
            raise ModelError(f"the compartment {compartment!r} must have a size above zero")
        # The factor is 1, but for early versions of level 2, where a species has its own unit of
        # size.
        return size * self.compartments.size_conversion(species)

    def _bind_time(self, operator: str, operands: list[Tree]) -> Tree:
        """Return 0 for the time, and leave a comparison as it is."""
        return 0.0 if operator == "time" else (operator, *operands)

    def _meaning(self, name: str) -> Tree:
        """Return what a name stands for at time 0.

        That is its override, else the geometry's value, else its rule or initial assignment, else
        the value of its own element. A reaction's id stands for its rate law.
        """
        document = self.document
        if name in self.overrides:
            return self.overrides[name]
        # A spatial file's geometry settles its compartments' sizes, and parameters that refer to
        # it.
        if (given := self.compartments.value_from_geometry(name)) is not None:
            return given
        if (tree := document.rules.get(name, document.initial_assignments.get(name))) is not None:
            return self.bind(tree)
        if name in document.rate_laws:
            return self.law(name)
        if name in document.species_references:
            return self.bind(_stoichiometry(document.species_references[name]))
        if (species := document.species.get(name)) is not None:
            is_amount = self.compartments.is_amount(species)
            if species.isSetInitialAmount():
                value = species.getInitialAmount()
                return value / self.amount_per_symbol(name) if value else value  # 0 needs no size
            if species.isSetInitialConcentration():
                value = species.getInitialConcentration()
                return value * self.volume_of(name) if is_amount and value else value
        elif (parameter := document.parameters.get(name)) is not None:
            if parameter.isSetValue():
                return parameter.getValue()
        elif name in document.compartments:
            return self.compartments.size(name)
        elif name in document.overridable:  # only a reaction's own is left, such as "binding.k"
            reaction, _, local = name.partition(".")
            if (value := document.local_parameters[reaction][local]) is not None:
                return value
        else:
            raise ModelError(unknown("name", name, [*document.species, *document.parameters]))
        raise ModelError(f"{name!r} has no value")


class SymbolsAtTime(Symbols):
    """These are the symbols at a time, or an instant `after` it, given what events have assigned.

    A comparison of the time with a constant is decided. `next_change` is the earliest later time
    at which one of those met so far turns.
    """

    def __init__(
        self,
        start: InitialSymbols,
        simulated: set[str],
        assigned: Mapping[str, Tree],
        time: float,
        after: bool = True,
    ) -> None:
        super().__init__(start.document, simulated)
        self.start, self.assigned, self.time, self.after = start, assigned, time, after
        self.next_change = math.inf

    @property
    def names_read(self) -> set[str]:
        """Return the names that have been looked up so far."""
        return set(self._known)

    def _meaning(self, name: str) -> Tree:
        """Return what an event assigned to a name, else its rule or law, else its first value."""
        if name in self.assigned:
            return self.assigned[name]
        if (
            name in self.document.rules
            and self.start.compartments.value_from_geometry(name) is None
        ):
            return self.bind(self.document.rules[name])
        reference = self.document.species_references.get(name)
        if reference is not None and reference.isSetStoichiometryMath():
            return self.bind(_stoichiometry(reference))
        return self.law(name) if name in self.document.rate_laws else self.start.value(name)

    def _bind_time(self, operator: str, operands: list[Tree]) -> Tree:
        """Return 1 or 0 for a comparison that is linear in the time, and note when it will turn.

        The time itself, and any other comparison, stay as they are.

        A comparison of several operands, a < b < c, holds if each neighbouring pair does.
        """
        if operator == "time":
            return TIME
        if len(operands) > 2:
            pairs = (self._bind_time(operator, list(pair)) for pair in pairwise(operands))
            return self._bind_node(("and", *pairs), lambda name: name)
        difference = ("minus", *operands)
        if formulas.names(difference) != {TIME}:
            return (operator, *operands)
        try:
            offset, slope = linear_coefficients(_with_time(difference, "t"), "t")
        except NotPolynomial:
            return (operator, *operands)
        if slope:
            crossing = -offset / slope
            if crossing > self.time:
                self.next_change = min(self.next_change, crossing)
            # From here on `offset` stands for the difference now, of which only the sign matters.
            if crossing == self.time:
                offset = slope if self.after else 0.0
            else:
                offset = slope * (self.time - crossing)
        return float(RELATIONS[operator](offset, 0))

    def bind_with_time(self, tree: Tree) -> Tree:
        """Bind a formula, and put in the present time too."""
        return self._bind_node(_with_time(self.bind(tree), self.time), lambda name: name)


def _with_time(tree: Tree, time: Tree) -> Tree:
    """Return a formula with something else in place of the time."""
    if tree == TIME:
        return time
    if not isinstance(tree, tuple):
        return tree
    return (tree[0], *(_with_time(part, time) for part in tree[1:]))
