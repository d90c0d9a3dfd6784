"""An SBML model as molecule counts and one-way mass-action steps."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from crdme.errors import ModelError, shown, unknown
from crdme.files.sbml import document, laws
from crdme.files.sbml.laws import ONE, NotMassAction, Polynomial
from crdme.model.equations import MAX_PRODUCTS
from crdme.model.messages import together
from crdme.model.quantities import Measure
from crdme.model.scope import Scope
from crdme.readers.access import PathLike


@dataclass(frozen=True)
class Pool:
    """A species. A `fixed` one is a boundary or constant species, folded into the rates."""

    compartment: str
    molecules: float
    by_concentration: bool
    fixed: bool


@dataclass(frozen=True)
class Way:
    """Its propensity, per second, is `rate` times the ordered choices of its reactants."""

    reaction: str
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: float


class Network:
    def __init__(self, path: PathLike, overrides: Mapping[str, Any]) -> None:
        self._document = document.read(path)
        self.model = model = self._document.getModel()
        self._values = {name: self._override(name, value) for name, value in overrides.items()}
        self._evaluate, self._pending = laws.Evaluator(model), set[str]()
        self.second = document.unit(model, "time").value  # the length of its unit of time
        self._extent = document.unit(model, "extent").value
        self.pools: dict[str, Pool] = {}
        self.ways: list[Way] = []
        if found := [*document.unsupported(model)] + [*self._read()]:
            raise ModelError(together(found))

    def _override(self, name: str, value: Any) -> float:
        names = [parameter.getId() for parameter in self.model.getListOfParameters()]
        if name not in names:
            raise ModelError(unknown("parameter", name, names))
        number, unit = Scope().read(value)
        if unit is not None:
            raise ModelError(
                f"{name}: give a bare number in the SBML file's units, not {shown(value)}"
            )
        return float(number)

    def _read(self) -> Iterator[str]:
        for species in self.model.getListOfSpecies():
            try:
                self.pools[species.getId()] = self._pool(species)
            except ModelError as error:
                yield f"species {species.getId()!r}: {error}"
        whole = len(self.pools) == self.model.getNumSpecies()
        for reaction in self.model.getListOfReactions() if whole else ():
            try:
                self.ways += self._ways(reaction)
            except NotMassAction:
                formula = document.libsbml().formulaToL3String(reaction.getKineticLaw().getMath())
                cause = f"its rate law, {shown(formula)}, is not mass action"
                yield f"reaction {reaction.getId()!r}: {cause}"
            except ModelError as error:
                yield f"reaction {reaction.getId()!r}: {error}"

    def size(self, name: str) -> Measure | None:
        """Of a compartment, if the file gives it one."""
        compartment = self.model.getCompartment(name)
        kind = {0: None, 1: "length", 2: "area"}.get(
            compartment.getSpatialDimensionsAsDouble(), "volume"
        )
        if not kind or not (compartment.isSetSize() or self.model.getInitialAssignment(name)):
            return None
        if not 0 < (size := self._initial(name)) < math.inf:
            raise ModelError(f"the compartment {name!r} must have a size above zero")
        return Measure(size).times(document.unit(self.model, kind, compartment.getUnits()))

    def _initial(self, name: str) -> float:
        """The value that a symbol has in a formula at time 0."""
        if name not in self._values:
            if name in self._pending or len(self._pending) > 50:
                raise ModelError(f"the initial assignment of {name!r} is circular, or too deep")
            self._pending.add(name)
            try:
                self._values[name] = self._declared(name)
            finally:
                self._pending.remove(name)
        return self._values[name]

    def _declared(self, name: str) -> float:
        model = self.model
        if (assignment := model.getInitialAssignment(name)) and assignment.isSetMath():
            try:
                value = self._evaluate(assignment.getMath(), lambda n: {ONE: self._initial(n)})
            except NotMassAction:
                raise ModelError(f"the initial assignment of {name!r} is not arithmetic") from None
            return laws.constant(value)
        if species := model.getSpecies(name):
            if species.isSetInitialAmount():
                return species.getInitialAmount() / self._divisor(species)
            if species.isSetInitialConcentration():
                whole = species.getHasOnlySubstanceUnits()
                return species.getInitialConcentration() * (
                    self._initial(species.getCompartment()) if whole else 1
                )
        elif (parameter := model.getParameter(name)) and parameter.isSetValue():
            return parameter.getValue()
        elif (compartment := model.getCompartment(name)) and compartment.isSetSize():
            return compartment.getSize()
        raise ModelError(f"{name!r} has no value")

    def _divisor(self, species: Any) -> float:
        """Its amount over the value of its symbol."""
        compartment = self.model.getCompartment(species.getCompartment())
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return 1.0
        if self.size(compartment.getId()) is None:
            raise ModelError(f"it is a concentration, but {compartment.getId()!r} has no size")
        return self._initial(compartment.getId())

    def _pool(self, species: Any) -> Pool:
        if self.model.getCompartment(species.getCompartment()) is None:
            raise ModelError(f"its compartment {species.getCompartment()!r} is not defined")
        unit = document.unit(self.model, "substance", species.getSubstanceUnits()).value
        fixed = species.getBoundaryCondition() or species.getConstant()
        if not fixed and not math.isclose(unit, self._extent):
            raise ModelError("its unit of substance must be that of the reactions' extent")
        molecules = self._initial(species.getId()) * self._divisor(species) * unit
        if not 0 <= molecules < math.inf:
            raise ModelError("its initial amount must be finite and non-negative")
        spread = species.isSetInitialConcentration()
        if self.model.getInitialAssignment(species.getId()):
            spread = not species.getHasOnlySubstanceUnits()
        return Pool(species.getCompartment(), molecules, spread, fixed)

    def _side(self, references: Any) -> Counter[str]:
        side: Counter[str] = Counter()
        for reference in references:
            name, count = reference.getSpecies(), reference.getStoichiometry()
            if name not in self.pools:
                raise ModelError(unknown("species", name, self.pools))
            if reference.isSetStoichiometryMath() or self.model.getInitialAssignment(
                reference.getId()
            ):
                raise ModelError(f"the stoichiometry of {name!r} must be a number, not a formula")
            if not 0 <= count <= MAX_PRODUCTS or count % 1:
                raise ModelError(
                    f"the stoichiometry of {name!r} must be a whole number up to {MAX_PRODUCTS}"
                )
            side[name] += int(count) * (not self.pools[name].fixed)
        return +side

    def _ways(self, reaction: Any) -> list[Way]:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise ModelError("it has no rate law")
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError("fast reactions are not supported")

        def lookup(name: str) -> Polynomial:
            if local := law.getParameter(name):
                if not local.isSetValue():
                    raise ModelError(f"{name!r} has no value")
                return {ONE: local.getValue()}
            if name in self.pools and not self.pools[name].fixed:
                return laws.count_of(
                    name, 1 / self._extent / self._divisor(self.model.getSpecies(name))
                )
            return {ONE: self._initial(name)}

        sides = self._side(reaction.getListOfReactants()), self._side(reaction.getListOfProducts())
        forward, backward = laws.mass_action(self._evaluate(law.getMath(), lookup), sides)
        if backward and not reaction.getReversible():
            raise ModelError("it is marked irreversible, but its rate law has a negative term")
        ways = []
        for term, (before, after) in (forward or (sides[0], 0.0), sides), (backward, sides[::-1]):
            if term and (before or after):
                meeting, rate = term
                names = (
                    tuple(side.elements()) for side in (before | meeting, meeting - before + after)
                )
                ways.append(
                    Way(
                        reaction.getId(),
                        next(names),
                        next(names),
                        rate * self._extent / self.second,
                    )
                )
                if meeting.total() > 2:
                    raise ModelError(
                        "it is of third order or more; split it into steps with an intermediate"
                    )
        return ways
