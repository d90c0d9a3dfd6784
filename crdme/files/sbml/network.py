"""This module turns an SBML model's reactions into one-way mass-action steps.

A species' symbol is its id in a formula, which stands for an amount or a concentration. A fixed
species is one that reactions do not change. A term is one product of species in a rate law that
has been multiplied out. A zone is a condition on the coordinates, and None is everywhere. A
`Series` lists (time, value), and each value holds until the next. A firing is what one event does
at one time. A place is the region or membrane of a TOML file that a compartment is put in. Extent
is SBML's word for the amount of reaction that a rate law counts.

`simulated` holds the species that the model keeps; the values of all others are folded into the
rates. A species' *substance* is the number of molecules in its unit of amount, such as a mole. A
`Measure` is a `value` in SI units, with its power of `length`. A `Tree` is a parsed formula, and
may be a bare name or number. A step `acts` if its rate is ever above zero. A term is `backward` if
it runs against the reaction as written, and `distinct` if the law has P (P − 1) and not P².
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

from crdme.errors import ModelError, shown, unknown
from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import (
    NOT_MASS_ACTION,
    Firing,
    MassActionStep,
    Network,
    NetworkFile,
    Series,
    Value,
)
from crdme.files.sbml import rate_laws, units
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.events import EventSchedule
from crdme.files.sbml.mathml import LibsbmlObject
from crdme.files.sbml.polynomials import NotPolynomial, expand, multiplies_differences
from crdme.files.sbml.rules import DerivedSpecies, sums_of_species
from crdme.files.sbml.symbols import InitialSymbols, SymbolsAtTime
from crdme.model.parsing.equations import MAX_PRODUCTS
from crdme.model.parsing.quantities import Measure

# A compartment that is this many times larger or smaller than the place it is put in is probably
# a placeholder, such as the usual 1 L. Real cells of one kind differ by far less.
_PLACEHOLDER_RATIO = 100


class SbmlNetwork(Network):
    """This is an SBML file's network. `start` holds the values of its symbols at time 0.

    `extra_firings` are changes of parameters from outside the file.
    """

    def __init__(
        self,
        file: NetworkFile,
        start: InitialSymbols,
        simulated: set[str],
        extra_firings: Sequence[Firing] = (),
    ) -> None:
        super().__init__(file, simulated)
        self.start, self.document, self.compartments = start, start.document, start.compartments
        self.seconds_per_time_unit = file.seconds_per_time_unit()
        self.errors += self.document.unsupported()
        with self.collecting_errors(""):
            self.firings = EventSchedule(start, simulated, extra_firings).firings
        if self.document.model.getNumConstraints():
            warn_about_file("the file's constraints are not checked")

    # Values over time

    def series(self, read: Callable[[SymbolsAtTime], Value]) -> Series[Value]:
        """Return what `read` finds at time 0, and after each change of what it looks at.

        `read` is given the symbols' values at one time. They note the names that it looks up
        (`names_read`), and the next time at which a comparison with the time turns (`next_change`,
        infinite if none does).
        """
        series: Series[Value] = []
        assigned: dict[str, Tree] = {}
        time, firings = 0.0, self.firings
        passed = 0  # how many of the firings have happened by `time`
        while time < math.inf:
            while passed < len(firings) and firings[passed].time <= time:
                assigned.update(firings[passed].values)
                passed += 1
            symbols = SymbolsAtTime(self.start, self.simulated, assigned, time)
            value = read(symbols)
            if not series or value != series[-1][1]:
                series.append((time, value))
            # The value can next change when a comparison with the time turns, or at the first
            # firing before then that sets a name which `read` looked up.
            time, names = symbols.next_change, symbols.names_read
            for firing in map(firings.__getitem__, range(passed, len(firings))):
                if firing.time >= time or not names.isdisjoint(firing.values):
                    time = min(time, firing.time)
                    break
        return series

    def numbers_over_time(self, name: str, what: str) -> Series[float]:
        """Return the values of a symbol that must be a number. An error calls it `what`."""
        return self.series(lambda symbols: symbols.number(name, what))

    def formulas_over_time(self, name: str) -> Series[Tree]:
        """Return the formulas of a symbol that may depend on species, time or position."""
        return self.series(lambda symbols: symbols.bind(name))

    # Amounts and sizes

    def molecules_per_symbol(self, species: str) -> float:
        """Return the molecules that a species has when its symbol is 1."""
        return self.start.amount_per_symbol(species) * self.compartments.substance(species)

    def molecules(self, species: str, value: Tree) -> float:
        """Return the molecules for a value of a species' symbol. Zero needs no compartment size."""
        number = self.start.number(value, "its amount")
        return number * self.molecules_per_symbol(species) if number else 0.0

    def is_concentration(self, species: str, value: Tree) -> bool:
        """Tell whether the file gives a value of a species' symbol as a concentration.

        The species' own id, as the value, means its start, for which the attribute that is set
        decides. Any formula, and an initial assignment too, gives whichever the symbol stands for.
        """
        element = self.document.species[species]
        if value != species or species in self.document.initial_assignments:
            return not self.compartments.is_amount(element)
        return element.isSetInitialConcentration()

    def compartment_size(self, compartment: str) -> Measure | None:
        """Return a compartment's size, if the file or an override gives it one.

        The result is None otherwise, and also if the compartment's unit is no length, area or
        volume.
        """
        unit = self.compartments.unit(compartment)
        given = self.compartments.has_size(compartment) or compartment in self.start.overrides
        if unit is None or not given:
            return None
        if not (size := self.start.number(compartment, f"the size of {compartment!r}")) > 0:
            raise ModelError(f"the compartment {compartment!r} must have a size above zero")
        return Measure(size).times(unit)

    # What rules give

    def derived_species(self, scale: float) -> Mapping[str, DerivedSpecies]:
        """Return a function that computes the counts of each species that is given by formulas.

        Those are the species that rules give, and the fixed ones that events set. The model has
        `scale` times the file's molecules. One that cannot be computed is left out, with a warning.
        """
        assigned = {name for firing in self.firings for name in firing.values}
        derived = {}
        for name in self.document.species:
            if name not in self.document.rules and name not in assigned:
                continue
            try:
                trees = self.formulas_over_time(name)
                used = {symbol for _, tree in trees for symbol in formulas.variables(tree)}
                for _, tree in trees:
                    self.start.check_supported(tree)
                per_symbol = {one: self.molecules_per_symbol(one) * scale for one in sorted(used)}
                derived[name] = DerivedSpecies(
                    trees, per_symbol, self.molecules_per_symbol(name) * scale
                )
            except ModelError as error:
                warn_about_file(f"results leave out {name!r}, which a rule gives: {error}")
        return derived

    def observables(self) -> dict[str, dict[str, float]]:
        """Return the rules that are sums of species, each as weights on the species' molecules.

        A rule for a species is converted to that species' molecules. A rule for a parameter has no
        unit to convert to, so it is kept only if all its terms' symbols stand for equally many
        molecules.
        """
        observables = {}
        for name, weights in sums_of_species(self.document).items():
            is_species = name in self.document.species
            reference = name if is_species else next(iter(weights))
            try:
                ratios = [self._symbol_ratio(reference, species) for species in weights]
            except ModelError:
                continue
            if is_species or all(math.isclose(ratio, 1) for ratio in ratios):
                observables[name] = {s: w * r for (s, w), r in zip(weights.items(), ratios)}
        return observables

    def _symbol_ratio(self, one: str, other: str) -> float:
        """Return the molecules in a unit of one species' symbol, over those of another's.

        With a geometry there is such a ratio only between symbols of the same unit and compartment,
        or between amounts of the same unit. Any others raise ModelError.
        """

        def unit(name: str) -> tuple[str, bool, float]:
            """Return a name for the size that a symbol is per, whether it is an amount, and its
            substance.
            """
            element = self.document.species[name]
            is_amount = self.compartments.is_amount(element)
            per = "" if is_amount else element.getCompartment() + element.getSpatialSizeUnits()
            return per, is_amount, self.compartments.substance(name)

        if unit(one) == unit(other):
            return 1.0
        if self.file.has_geometry:
            raise ModelError("a sum over compartments has no one value at a point")
        return self.molecules_per_symbol(one) / self.molecules_per_symbol(other)

    def warn_about_space(self, size_of_place: Callable[[str], Measure], shown: set[str]) -> None:
        """Warn of compartment sizes that look like placeholders, and of species that results lack.

        The latter are those that rules give, unless they are among the observables in `shown`.
        """
        for compartment in sorted(set(map(self.document.compartment_of, self.simulated))):
            if size := self.compartment_size(compartment):
                self._warn_if_placeholder(compartment, size, size_of_place(compartment))
        if lost := [
            n for n in self.document.species if n in self.document.rules and n not in shown
        ]:
            warn_about_file(
                "in a TOML file's space, results leave out the species that rules give, unless "
                f"they are sums of others: {', '.join(lost[:10])}"
            )

    def _warn_if_placeholder(self, compartment: str, size: Measure, place: Measure) -> None:
        """Warn if molecules that are counted would react far faster or slower than in the file.

        `size` is the compartment's in the file, and `place` that of the region or membrane that it
        is put in. Sizes of different dimension are not compared.
        """
        ratio = size.value / place.value
        if size.length != place.length or 1 / _PLACEHOLDER_RATIO < ratio < _PLACEHOLDER_RATIO:
            return
        counted = {  # the species whose unit is the molecule, or that start from a given amount
            name
            for name in self.simulated
            if self.document.compartment_of(name) == compartment
            and (
                self.compartments.substance(name) == 1
                or (not self.is_concentration(name, name) and self.start.value(name))
            )
        }
        # The rate of a first-order step does not depend on the size.
        affected = (step for step in self.steps if len(step.reactants) != 1 and step.acts)
        if any(counted.intersection(step.reactants + step.products) for step in affected):
            unit = self.compartments.unit(compartment) or place
            amount = f"{size.value * 1e3:.3g} L" if size.length == 3 else f"{size.value:.3g} m²"
            warn_about_file(
                f"the file counts molecules in a compartment {compartment!r} of {amount}, which "
                f"is {ratio:.3g} times the size of the place that they are put in. So pairs react "
                "that many times as often as in the file, and sources are slower by as much. If "
                "its size is a placeholder, remove it, or use "
                f"--set {compartment}={place.value / unit.value:.6g}"
            )

    # What a file with geometry answers differently

    def variable_per_symbol(self, species: str, reaction: str) -> float:
        """Return a species' count when its symbol in that reaction's law is 1.

        A file with geometry returns a density instead, as its steps' rates multiply densities.
        """
        return self.molecules_per_symbol(species)

    def law_factor(self, reaction: str) -> float:
        """Return the factor from a law's events to a step's, which is 1 with no geometry.

        With a geometry, a step's rate gives events per unit of volume or area.
        """
        return 1.0

    def split_by_zone(self, law: Tree) -> list[tuple[Tree | None, Tree]]:
        """Return the zones of space, each with the law that holds there; None is everywhere."""
        return [(None, law)]

    def report_undeclared_reverse(self, reaction: str) -> None:
        """Refuse a negative term in an irreversible law.

        A law such as k (10 − P) has the mean of two opposite steps, but less noise than they do.
        """
        raise ModelError(
            "it is marked irreversible, so the negative term of its rate law is not mass action. "
            "If that term is the way back, mark it reversible"
        )

    # Reactions

    @cached_property
    def steps(self) -> list[MassActionStep]:
        """Return the steps of all reactions that can be read; the others add to `errors`."""
        steps = []
        for name in self.document.reactions:
            with self.collecting_errors(f"reaction {name!r}"):
                steps += self._steps_of(name)
        return steps

    def _steps_of(self, name: str) -> list[MassActionStep]:
        """Return one step for each term of a reaction's law, in each zone where it acts."""
        reaction = self.document.reactions[name]
        references = reaction.getListOfReactants(), reaction.getListOfProducts()
        for species in (reference.getSpecies() for side in references for reference in side):
            if species not in self.document.species:
                raise ModelError(unknown("species", species, self.document.species))
        if name not in self.document.rate_laws:
            raise ModelError("it has no rate law")
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError("fast reactions are not supported")
        (_, sides), *later = self.series(
            lambda symbols: (self._side(symbols, references[0]), self._side(symbols, references[1]))
        )
        if later:
            raise ModelError("its stoichiometry changes in time")
        if not any(sides):  # it has only fixed species, and so changes nothing
            return []
        unit = self._events_per_second(name, [*sides[0], *sides[1]]) * self.law_factor(name)
        series = self.series(lambda symbols: self._rates_by_term(symbols, name, sides))
        steps = []
        for term, zone in dict.fromkeys(key for _, by_term in series for key in by_term):
            rates = [(time, by_term.get((term, zone), 0.0) * unit) for time, by_term in series]
            step = MassActionStep(name, term.reactants, term.products, rates, zone, term.distinct)
            # A step whose rate is always zero is kept only if it is the reaction as written.
            is_as_written = not (term.backward or zone)
            if (term.reactants or term.products) and (step.acts or is_as_written):
                steps.append(step)
                if term.backward and not reaction.getReversible():
                    self.report_undeclared_reverse(name)
        # A reaction with no step stays in the model, with a rate of zero, unless it has more than
        # the two reactants that a model allows.
        if not steps and sides[0].total() <= 2:
            before, after = (tuple(side.elements()) for side in sides)
            steps.append(MassActionStep(name, before, after, [(0.0, 0.0)]))
        return steps

    def _side(self, symbols: SymbolsAtTime, references: Iterable[LibsbmlObject]) -> Counter[str]:
        """Return the whole stoichiometries of one side of a reaction, without fixed species."""
        counts: dict[str, float] = {}
        for reference in references:
            if not self.document.is_fixed(name := reference.getSpecies()):
                counts[name] = counts.get(name, 0) + symbols.stoichiometry(reference)
        for name, count in counts.items():
            if not 0 <= count <= MAX_PRODUCTS or abs(count - round(count)) > 1e-9:
                raise ModelError(
                    f"the stoichiometry of {name!r} must be a whole number up to {MAX_PRODUCTS}, "
                    f"not {count:g}"
                )
        return Counter({name: round(count) for name, count in counts.items() if round(count)})

    def _rates_by_term(
        self, symbols: SymbolsAtTime, name: str, sides: rate_laws.Sides
    ) -> dict[tuple[rate_laws.Term, Tree | None], float]:
        """Return the rate of each term of a reaction's law in each zone, at one time."""
        return {
            (term, zone): rate
            for zone, law in self.split_by_zone(symbols.law(name))
            for term, rate in self._mass_action(law, name, sides).items()
        }

    def _mass_action(
        self, law: Tree, name: str, sides: rate_laws.Sides
    ) -> dict[rate_laws.Term, float]:
        """Return the rate of each mass-action term in a law of the reaction `name`, or refuse it.

        `law` has its parameters' values put in. `sides` holds the stoichiometries of the reactants
        and of the products.
        """
        variables = formulas.variables(law)
        factors = {
            species: 1 / self.variable_per_symbol(species, name)
            for species in variables & self.simulated
        }
        try:
            reversible = self.document.reactions[name].getReversible()
            polynomial = expand(law, factors)
            # The terms of (a − P) (b − P) might pass for mass action, but are not meant as steps.
            if multiplies_differences(law, factors):
                raise NotPolynomial
            return rate_laws.mass_action(polynomial, sides, reversible)
        except NotPolynomial:
            subject = f"its rate law, {shown(formulas.text_of(self.document.rate_laws[name]))},"
        if formulas.TIME in formulas.names(law):
            raise ModelError(f"{subject} {NOT_MASS_ACTION}: it may change with time only in steps")
        # Any other variable that is left in a law is a coordinate.
        if coordinates := sorted(variables - self.simulated):
            raise ModelError(
                f"{subject} varies in space, with {', '.join(coordinates)}, other than in steps"
            )
        raise ModelError(f"{subject} {NOT_MASS_ACTION}")

    def _events_per_second(self, name: str, species: list[str]) -> float:
        """Return a reaction's events per second when its law is 1.

        One event must change whole molecules, so one unit of extent must change each of `species`,
        the reaction's species that are not fixed, by the same number. `extent` below is the
        molecules in that unit, or None if the file declares none.
        """
        model, law = self.document.model, self.document.reactions[name].getKineticLaw()
        seconds, extent = self.seconds_per_time_unit, self.compartments.extent()
        # Early versions of SBML let a law name its own units.
        if law.getTimeUnits():
            seconds = units.unit(model, "time", law.getTimeUnits()).value
        if law.getSubstanceUnits():
            return units.unit(model, "substance", law.getSubstanceUnits()).value / seconds
        factors = [
            self.document.species[one].getConversionFactor() or model.getConversionFactor()
            for one in species
        ]
        molecules = [  # by which each species changes in one unit of extent
            self.compartments.substance(one)
            * self.start.number(factor or 1.0, "a conversion factor")
            for one, factor in zip(species, factors)
        ]
        # The tolerance admits the several values of Avogadro's number that files use.
        if all(math.isclose(count, extent or molecules[0], rel_tol=1e-6) for count in molecules):
            if any(factors) and not extent:
                raise ModelError("a conversion factor needs the model's extentUnits")
            return molecules[0] / seconds
        if any(factors):
            raise ModelError(
                "a conversion factor must turn the unit of extent into its species' unit, so that "
                "one event changes whole molecules"
            )
        # From level 2, version 4, SBML no longer requires units to agree, so such a file may mean
        # its laws in its species' unit.
        alike = all(math.isclose(count, molecules[0]) for count in molecules)
        if not alike or (model.getLevel(), model.getVersion()) < (2, 4):
            raise ModelError("its species' unit of substance must be that of the reactions' extent")
        warn_about_file(
            "the unit of extent is not the species' own; rate laws are taken in the species'"
        )
        return molecules[0] / seconds
