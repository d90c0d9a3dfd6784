"""Defines a model in plain numbers: all that the lattice, Brownian dynamics and solvers read.

A step is one direction of a reaction. Its `constant` is its mass-action constant when well mixed,
and its kernel says how fast a pair reacts at each distance. A bath is a species held at a uniform
concentration, and a reservoir is a concentration held at absorbing faces; either concentration is
a level. A start is one group of molecules that is put in, at time 0 or by an event.

The base class, `ModelGeometry`, holds the shapes, the species' names and where each lives, and
`source`: the model's tables, with their quantities as numbers. A species' region is None for the
whole domain, and its membrane None in the volume. `is_box` says that the domain is a plain box, and
`absorbing` that some face of it absorbs. In `source`, a `constant` species is a bath. A start's
`amount` is its number of molecules, and its `count` is that rounded to a whole number.
"""

import copy
import math
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, refusals, shown
from crdme.model import identity
from crdme.model.chemistry import limits
from crdme.model.chemistry.kinetics import Kinetics
from crdme.model.chemistry.network import StepIndex
from crdme.model.chemistry.steps import Step
from crdme.model.parsing.messages import join_problems
from crdme.model.parsing.scope import Scope
from crdme.model.schema.contents import Contents
from crdme.model.schema.observables import Observable
from crdme.model.schema.species import Species
from crdme.model.space import reservoirs, seams
from crdme.model.space.geometry import ModelGeometry
from crdme.model.space.starts import (
    InitialCondition,
    check_countable,
    initial_conditions_of,
    warn_of_rounding,
)
from lattice.rates.rule import WallRule
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    from crdme.model.chemistry.lifetimes import Lifetimes


class SpeciesConversion(NamedTuple):
    """Says which molecules an event converts."""

    species: str
    product: str | None  # None if they are removed
    region: str | None  # in which they must be
    fraction: float  # the chance for each of them


@dataclass(frozen=True, eq=False, slots=True)
class TimedChange:
    """Says what happens at one time, in the order of its fields.

    Changes that do the same thing share the same objects.
    """

    time: float
    resolved: "ResolvedModel | None"  # whose rates hold from now on, for the same species and steps
    convert: SpeciesConversion | None
    add: list[InitialCondition]


class ResolvedModel(ModelGeometry):
    """Holds a checked model, with every default settled and every number in the model's units.

    Attributes
    ----------
    scope : the model's units and parameters.
    diffusion : each species' constant, outside any regions in which it has another.
    baths : the concentration of each constant species. It is folded into the rates, so no step
        has a bath among its reactants or products.
    reservoir_levels : per species that has a reservoir, its concentration over (axis, end).
    reservoirs : per species that has a reservoir, the highest of those levels.
    steps : each reaction's step as written, and then its reverse.
    exclusions : the distance within which a pair with a contact kernel cannot come, by its names.
    starts : the molecules at time 0. A species may have several entries.
    timeline : what the events do, in order of action.
    cautions : sentences about what the model's author may not have meant.
    derived : for each species that is not simulated, a function that gives its counts from the
        times and the others' counts. A file's reader may fill it in.
    distinct_pairs : (reaction, reverse) of the steps whose rate equation a file gives as
        k P (P − 1). A file's reader may fill it in.
    """

    def __init__(self, source: Contents, scope: Scope) -> None:
        """Resolve tables whose quantities are numbers, or raise ModelError with all faults."""
        super().__init__(source)
        self.scope = scope
        self.starts: list[InitialCondition] = []
        self.timeline: list[TimedChange] = []
        self.derived: Mapping[str, Callable[[Array, dict[str, Array]], Array]] = {}
        self.distinct_pairs: set[tuple[int, bool]] = set()
        self.cautions: list[str] = []
        self._released_baths = False  # whether to fold baths into the rates as release 0.1 did
        with refusals():
            problems = list(self._check_shapes())
            self._share_measures()
            if (self.high > self.low).all():  # nothing more can be checked in an empty domain
                problems += [*self._read_rates(), *self._read_starts()]
            if problems:
                raise ModelError(join_problems(problems))
            self.cautions += [*seams.shape_cautions(self), *seams.potential_cautions(self)]

    def revised(self, source: Contents, scope: Scope) -> "ResolvedModel":
        """Return the model with other rates, in the same geometry and with the same start.

        `source` and `scope` are the tables and the parameters after an event has set some of them.
        The result has an empty `timeline`.
        """
        other = copy.copy(self)
        other.source, other.scope, other.timeline = source, scope, []
        for stale in "description", "lifetimes":  # the cached properties that depend on rates
            vars(other).pop(stale, None)
        if problems := list(other._read_rates()):  # noqa: SLF001
            raise ModelError(join_problems(problems))
        other.cautions += seams.potential_cautions(other)
        return other

    def as_released(self) -> "ResolvedModel":
        """Return the model with the rates that release 0.1 gave it, to resume its checkpoints.

        They differ only where a bath reacts at a membrane.
        """
        if not (self.baths and self.membranes):
            return self
        flagged = copy.copy(self)
        flagged._released_baths = True  # noqa: SLF001
        models = {self, *(change.resolved for change in self.timeline if change.resolved)}
        released = {model: flagged.revised(model.source, model.scope) for model in models}
        released[self].timeline = [
            replace(change, resolved=released[change.resolved]) if change.resolved else change
            for change in self.timeline
        ]
        return released[self]

    @cached_property
    def description(self) -> str:
        """Return the model as the JSON that results and checkpoints hold."""
        return identity.description_of(self, self.scope)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Return a checksum of each Python function's values, by its key in the model.

        Two models are the same if these and their descriptions are.
        """
        return identity.fingerprints_of(self)

    @cached_property
    def display_names(self) -> list[str]:
        """Return the name to show for each species."""
        return [species.display_name or species.name for species in self.source.species]

    @property
    def observables(self) -> dict[str, Observable]:
        """Return the observables by name. Each has `weights` by species, and a `region`."""
        return self.source.observables

    @cached_property
    def observable_weights(self) -> Array:
        """Return the observables' weights, over (observable, species)."""
        weights = np.zeros((len(self.observables), len(self.species)))
        for row, observable in zip(weights, self.observables.values()):
            for name, weight in observable.weights.items():
                row[self.species_index[name]] = weight
        return weights

    @cached_property
    def used_regions(self) -> list[str]:
        """List the regions that need cells: those where volume species live, start or react."""
        in_volume = {name for name in self.species if not self.membrane_by_species[name]}
        used = {r for name, r in self.region_by_species.items() if name not in self.baths}
        used |= {start.region for start in self.starts if start.species in in_volume}
        for step in self.steps:
            if not step.membrane and in_volume.issuperset(step.reactants):
                used.add(step.region)
        for event in self.source.events:
            for name in in_volume.intersection(event.add or ()):
                used |= {start.region for start in event.added(name)}
        return [name for name in self.regions if name in used]

    @property
    def uneven_reservoirs(self) -> list[str]:
        """List the species whose absorbing faces hold different levels."""
        levels = self.reservoir_levels
        return [name for name in levels if reservoirs.is_uneven(levels[name], self.faces)]

    def membranes_of(self, step: Step) -> list[str]:
        """List the membranes where a step happens: its own first, then any others of its species.

        They are all parts of one surface, and the step happens where they overlap.
        """
        if not step.membrane:
            return []
        others = (self.membrane_by_species[name] for name in step.reactants + step.products)
        return list(dict.fromkeys([step.membrane, *filter(None, others)]))

    @cached_property
    def amounts(self) -> Array:
        """Return the molecules of each species at the start, unrounded; 0 for a bath."""
        amounts = np.zeros(len(self.species))
        for start in self.starts:
            amounts[self.species_index[start.species]] += start.amount
        return amounts

    @cached_property
    def initial(self) -> NDArray[np.int64]:
        """Return the whole molecules of each species at the start, or refuse too many."""
        self.check_sampled()
        counts = np.zeros(len(self.species), np.int64)
        for start in self.starts:
            counts[self.species_index[start.species]] += start.count
        return counts

    def check_sampled(self, continuous: Collection[str] = ()) -> None:
        """Refuse more molecules than can be followed one by one, and warn of rounding.

        The species in `continuous` are not followed one by one, and do not count.
        """
        # A repeated event shares one list of additions among its times, so that is checked once.
        additions = {id(change.add): change.add for change in self.timeline if change.add}
        first, *later = (
            [start for start in starts if start.species not in continuous]
            for starts in (self.starts, *additions.values())
        )
        check_countable(first)
        for starts in later:
            check_countable(starts, "are added at once")
        every = (start for starts in (first, *later) for start in starts)
        distinct = {(start.species, start.amount): start for start in every}
        warn_of_rounding(distinct.values())

    @cached_property
    def stoichiometry(self) -> NDArray[np.int64]:
        """Return the change in each count when a step fires, over (step, species)."""
        change = np.zeros((len(self.steps), len(self.species)), np.int64)
        for row, step in zip(change, self.steps):
            for name in step.products:
                row[self.species_index[name]] += 1
            for name in step.reactants:
                row[self.species_index[name]] -= 1
        return change

    @property
    def steps_by_reactants(self) -> Mapping[tuple[str, ...], list[int]]:
        """Return the indices of the steps, by their reactants' names in sorted order."""
        return self._step_index.by_reactants

    def directions(self, reaction: int) -> list[int]:
        """Return the indices in `steps` of a reaction's one or two steps.

        A step with two reactants comes first. Otherwise the direction as written does.
        """
        count = len(self.source.reactions)
        if not isinstance(reaction, numbers.Integral) or not 0 <= reaction < count:
            raise ModelError(f"reaction: must be an index below {count}, not {shown(reaction)}")
        return list(self._step_index.by_reaction[reaction])

    def reverse_steps(self, step: Step) -> tuple[Step, ...]:
        """Return the steps that undo a step.

        For a reversible reaction that is its other direction. For a one-way reaction it is every
        one-way reaction with the sides swapped, and the same kernel and membrane. A factor that
        corrects the step's rate must be applied to these too, or the equilibrium would move.

        Their regions may differ from the step's. They undo it only at places that lie in both
        regions, and take its factor only there: elsewhere nothing competes with them.
        """
        return self._step_index.reverse_steps(step)

    @cached_property
    def lifetimes(self) -> "Lifetimes":
        """Return the object that works out how long two molecules remain a reactive pair."""
        from crdme.model.chemistry.lifetimes import Lifetimes  # few models need it

        return Lifetimes(self, self.steps, self._step_index, self.diffusion)

    def kd(self, reaction: int) -> float:
        """Return a reaction's reverse well-mixed constant over its forward one.

        Forward is the first of its `directions`, so "C <-> A + B" too gives unbinding over binding.
        The result is NaN if the reaction is one-way, and infinite if the forward constant is 0.
        """
        forward, *reverse = (self.steps[number] for number in self.directions(reaction))
        if not reverse:
            return math.nan
        if math.isinf(forward.rate):  # both rates are infinite, so the reverse step keeps the ratio
            return reverse[0].kd
        return reverse[0].constant / forward.constant if forward.constant else math.inf

    def _read_rates(self) -> Iterator[str]:
        """Set all that an event can change, and yield a message for each fault in it.

        That is diffusion, baths, potentials and drifts, reservoirs, steps, exclusions and cautions.
        """
        species = self.source.species
        self.diffusion = {item.name: item.usual_diffusion for item in species}
        self.baths = {item.name: self._bath_level(item) for item in species if item.constant}
        self._read_transport_fields()
        yield from self._read_reservoirs()
        # One metre in the model's length unit, from which the default reaction radius follows.
        # A "bare" model has no units, so it cannot say.
        metre = None if self.scope.style == "bare" else 1 / self.scope.size(1, 0)
        kinetics = Kinetics(self, self.diffusion, self.baths, metre, self._released_baths)
        self.steps = kinetics.steps()
        self._step_index = StepIndex(self.steps)
        self.cautions = list(dict.fromkeys(kinetics.cautions))
        self.exclusions: limits.Exclusions = {}
        for step in self.steps:
            with kinetics.noting(step.reaction):  # an error goes into `kinetics.problems`
                limits.check_step(self, step)
                limits.note_exclusion(self.exclusions, step)
        yield from (problem for _, problem in sorted(kinetics.problems.items()))
        yield from limits.clashes(self.steps, self.exclusions)

    def _read_reservoirs(self) -> Iterator[str]:
        """Set the reservoirs' levels, and yield a message for each fault in them."""
        self.reservoir_levels: dict[str, Array] = {}
        for species in self.source.species:
            if species.reservoir is not None:
                try:
                    levels = reservoirs.levels_by_face(species.reservoir, self.faces)
                    self.reservoir_levels[species.name] = levels
                except ModelError as error:
                    yield f"species.{species.name}.reservoir: {error}"
        self.reservoirs = {name: float(at.max()) for name, at in self.reservoir_levels.items()}

    def _bath_level(self, bath: Species) -> float:
        """Return the concentration of a constant species, or 0 if it has no `initial`.

        `bath.starts` lists the entries of its `initial`. One with a `count` of molecules is spread
        over the volume or the area where the species lives.
        """
        if not bath.starts:
            return 0.0
        (given,) = bath.starts  # a bath with several was refused when it was validated
        if not given.count:
            return float(given.concentration or 0)
        if not (size := self.available_size(bath.name)):
            raise ModelError(f"species.{bath.name}: the place where it lives is empty")
        return given.count / size

    def _read_starts(self) -> Iterator[str]:
        """Set the starts, and yield a message for each fault in them or in the regions used."""
        for species in self.source.species:
            if not species.constant:
                key = f"species.{species.name}.initial"
                try:
                    self.starts += initial_conditions_of(self, species.name, species.initial, key)
                except ModelError as error:
                    yield str(error)
        # `walls` says what becomes of an unbinding that would put a product outside the domain.
        if any(step.walls == WallRule.UNIFORM for step in self.steps) and (
            not self.is_box or self.used_regions or self.absorbing
        ):
            yield 'reactions: walls = "uniform" needs a box with no regions and no absorbing face'
