"""Choosing the fields and the time step of a hybrid run, from a pilot.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. The fields' solver and the sampler take turns, and each holds the other's
species still meanwhile. An *exchange* is a hand-over between them, and dt is the longest time
between two. The *pilot* is a rough solution of the mean field.

A *step* is one direction of a reaction. It is *catalysed* if it changes only fields, at a rate
that one molecule sets: its *catalyst*. It is *coupled* if it is sampled, but reads or changes a
field. A cell's *resistance* is the rise in a field's concentration there per unit of steady inflow.

The pilot's `counts` are over (time, species), and its `fluxes`, in events per unit time, over
(time, step). By species, `peak` is the most molecules at any time, `size` is the volume or area
that it lives in, `highest` is its highest concentration in a cell, and `fullest` is its most
molecules in a cell. A step's `changes[0]` says of each reactant whether it is used up.
`field_and_molecule` returns a step's two reactants in that order, or None unless it has one of
each. `dimension` is that of the place where a species lives.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.hybrid.encounters import dimension, field_and_molecule, resistance
from crdme.hybrid.pilot import Pilot
from crdme.hybrid.roles import Role, changed_species, role_of
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from lattice.shapes.solids import Array

ABUNDANT = 1000  # molecules, whose own noise is 3%
VERY_ABUNDANT = 100_000  # at any time, even briefly; sampling so many would be most of the cost

# dt is so many lifetimes of a catalyst's states. Reading a state of lifetime τ every dt inflates
# the variance of its time integral by (dt / τ)² / 12.
_OF_A_LIFETIME = 0.1
# Holding something that changes at the rate r for a time dt biases it by r dt / 2. This is the
# r dt that is allowed for a field's total, and for an effect that is confined to a few cells.
_OF_A_TOTAL, _OF_A_CELL = 0.02, 0.05
_NEGLIGIBLE = 0.02  # a local depletion that is smaller, even in the steady state, sets no limit
_FEWEST_INTERVALS = 100  # in a run whose fields and molecules act on each other at all
_NEARLY = 0.999  # of ABUNDANT, so that the pilot's error cannot rule out a count of just that
# A field may start from nothing, so its gains are judged against at least this share of its peak.
_LEAST_OF_PEAK = 0.2


class _Speed(NamedTuple):
    """A process that the time step must resolve: dt may be at most `allowed` / `rate`."""

    allowed: float
    rate: float  # per unit time
    cause: str  # words that can follow "set by"


class Limit(NamedTuple):
    """A bound on dt, and what sets it, as words that can follow "set by"."""

    dt: float
    cause: str


def choose_fields(model: ResolvedModel, pilot: Pilot, barred: Collection[str]) -> list[str]:
    """Return the species that are abundant for most of the run, or very abundant at some time.

    The `barred` species, which must stay molecules, are left out, and so are the `baths`, which are
    held at a constant concentration.
    """
    usually_abundant = np.median(pilot.counts, axis=0) >= _NEARLY * ABUNDANT
    abundant = usually_abundant | (pilot.peak >= VERY_ABUNDANT)
    chosen = (name for name, many in zip(model.species, abundant) if many)
    return [name for name in chosen if name not in barred and name not in model.baths]


def choose_dt(system: Discretization, fields: set[str], pilot: Pilot, t_end: float) -> Limit:
    """Return the longest interval between exchanges that keeps the bias near 1%, and what sets it.

    It is rounded down to 1, 2 or 5 times a power of ten. The rates that timed events set before
    `t_end` count too. A run that ends at time 0 is treated as one of length 1.
    """
    model = system.resolved
    if not {Role.CATALYSED, Role.COUPLED} & {role_of(step, fields) for step in model.steps}:
        return Limit(t_end or 1.0, "the length of the run, as no step joins fields and molecules")
    limits = [Limit((t_end or 1.0) / _FEWEST_INTERVALS, "the length of the run")]
    # A change's `resolved` is the model with the rates that it sets, or None if it sets none.
    revisions = [change.resolved for change in model.timeline if change.time < t_end]
    for revision in dict.fromkeys([model, *filter(None, revisions)]):
        limits += _Speeds(system, revision, fields, pilot).limits()
    dt, cause = min(limits)
    # The two small allowances keep round-off from pushing a dt that is already round down a notch.
    power = 10.0 ** math.floor(math.log10(dt) + 1e-9)
    digit = max(digit for digit in (1, 2, 5) if digit * power <= dt * (1 + 1e-8))
    return Limit(float(f"{digit * power:.1g}"), cause)


class _Speeds:
    """The rates at which fields and molecules act on each other, under one set of constants."""

    def __init__(
        self, system: Discretization, model: ResolvedModel, fields: set[str], pilot: Pilot
    ) -> None:
        self._system, self._model, self._fields, self._pilot = system, model, fields, pilot
        self._index, self._h = model.species_index, float(system.grid.h.min())
        self._steps = {role: list[tuple[int, Step]]() for role in Role}
        for number, step in enumerate(model.steps):
            if step.rate:
                self._steps[role_of(step, fields)].append((number, step))

    def limits(self) -> Iterator[Limit]:
        """Yield a limit on dt for each way in which holding some species still can mislead."""
        sources = self._switching(), self._turnover(), self._depletion(), self._feedback()
        for source in sources:
            for allowed, rate, cause in source:
                if 0 < rate < math.inf:
                    yield Limit(allowed / rate, cause)

    def _constant(self, step: Step) -> float:
        """Return a step's macroscopic constant; 0 if it is infinite, so that it sets no limit."""
        constant = step.macroscopic_constant(self._model.diffusion)
        return constant if math.isfinite(constant) else 0.0

    def _loss_rates(self, roles: list[Role], concentrations: Array) -> Array:
        """Return for each species the rate at which one of its molecules is used up.

        Only the steps with these `roles` count. Its partners are at the given `concentrations`,
        which are over species.
        """
        model, rates = self._model, np.zeros(len(self._index))
        for _, step in (item for role in roles for item in self._steps[role]):
            for position, (name, gone) in enumerate(zip(step.reactants, step.changes[0])):
                rate = self._constant(step) if gone else 0.0
                if len(step.reactants) == 2:
                    partner = step.reactants[1 - position]
                    rate *= concentrations[self._index[partner]]
                if step.membrane and not model.membrane_by_species[name]:
                    # The constant is per area, and the loss is shared by the species' volume.
                    area = self._system.membranes[step.membrane].area.sum()
                    rate *= area / self._pilot.size[self._index[name]]
                rates[self._index[name]] += rate
        return rates

    def _switching(self) -> Iterator[_Speed]:
        """Yield for each catalyst how fast it appears and disappears.

        The fields see a catalyst only at exchanges, so it must last for several of them. So must
        the states that it comes from, or its absences would be missed.
        """
        sampled = [Role.COUPLED, Role.MOLECULAR]
        losses = self._loss_rates(sampled, self._pilot.highest)
        catalysts = {name for _, step in self._steps[Role.CATALYSED] for name in step.reactants}
        for name in sorted(catalysts - self._fields):
            earlier = [0.0]  # the loss rates of the molecules that turn into this catalyst
            for _, step in (item for role in sampled for item in self._steps[role]):
                used_up, made = changed_species(step)
                if name in made:
                    earlier += [losses[self._index[n]] for n in used_up if n not in self._fields]
            rate = losses[self._index[name]] + max(earlier)
            yield _Speed(_OF_A_LIFETIME, rate, f"how fast the catalyst {name} comes and goes")

    def _turnover(self) -> Iterator[_Speed]:
        """Yield for each field the share of it that sampled events take, or add, per unit time.

        They must change only a small part of a field in one interval.
        """
        pilot = self._pilot
        gains = np.zeros(pilot.counts.shape)  # molecules per unit time, over (time, species)
        for number, step in self._steps[Role.COUPLED]:
            _, made = changed_species(step)
            for name in made:
                gains[:, self._index[name]] += pilot.fluxes[:, number]
        amounts = np.maximum(pilot.counts, np.maximum(_LEAST_OF_PEAK * pilot.peak, 1))
        losses = self._loss_rates([Role.COUPLED], pilot.peak / pilot.size)
        rates = np.maximum(losses, (gains / amounts).max(axis=0))
        for name in sorted(self._fields):
            cause = f"how fast sampled steps turn over the field {name}"
            yield _Speed(_OF_A_TOTAL, rates[self._index[name]], cause)

    def _depletion(self) -> Iterator[_Speed]:
        """Yield how fast molecules empty their own cell of a field, where that depletion matters.

        A cluster of molecules shields itself from a field that it uses up. That is simulated only
        if its cells are not emptied within one interval. And a catalyst that should move on
        depletes its cell too much while it is held still.
        """
        model, pilot = self._model, self._pilot
        for role in Role.COUPLED, Role.CATALYSED:
            for _, step in self._steps[role]:
                pair = field_and_molecule(step, self._fields)
                if pair is None or pair[0] not in changed_species(step)[0]:
                    continue
                field, molecule = pair
                number, constant = self._index[molecule], self._constant(step)
                at_rest = resistance(self._system, field, molecule, model.diffusion[field])
                per_cell = max(pilot.fullest[number], 1.0)  # molecules in the fullest cell
                # `depletion` is the relative fall of the field there, in the steady state.
                if role == Role.COUPLED:
                    # A cluster of n cells in d dimensions is n^(1/d) wide. It takes up n times as
                    # much as one cell, through a resistance that is smaller by that width.
                    cells = max(pilot.peak[number] / per_cell, 1.0)
                    crowding = cells ** (1 - 1 / dimension(model, molecule))
                    depletion = constant * at_rest * per_cell * crowding
                elif model.diffusion[molecule]:  # only the part that is due to holding it still
                    both = model.diffusion[field] + model.diffusion[molecule]
                    moving = resistance(self._system, field, molecule, both)
                    depletion, per_cell = constant * (at_rest - moving), 1.0
                else:  # a catalyst that never moves is rightly held still
                    continue
                if depletion > _NEGLIGIBLE:
                    rate = constant * per_cell / self._h ** dimension(model, field)
                    cause = f"how fast {molecule} depletes {field} beside it"
                    yield _Speed(_OF_A_CELL, rate, cause)

    def _feedback(self) -> Iterator[_Speed]:
        """Yield how fast molecules react with the cloud of a field that a catalyst makes near it.

        The cloud lingers until the next exchange after the catalyst has gone. A molecule that
        reads that field must seldom react in so short a time.
        """
        model, pilot = self._model, self._pilot
        clouds: dict[str, float] = {}  # by field, the concentration that catalysts add beside them
        # Per species, the rate at which reactions use it up, summed over the pilot's times.
        outflows = -pilot.fluxes.sum(axis=0) @ np.minimum(model.stoichiometry, 0)
        for _, step in self._steps[Role.CATALYSED]:
            catalyst = next(name for name in step.reactants if name not in self._fields)
            output = self._constant(step)  # of one catalyst, in molecules per unit time
            if pair := field_and_molecule(step, self._fields):
                output *= pilot.highest[self._index[pair[0]]]
            for name in changed_species(step)[1]:
                n = self._index[name]
                lifetime = pilot.counts[:, n].sum() / outflows[n] if outflows[n] > 0 else 0.0
                near = resistance(self._system, name, catalyst, model.diffusion[name])
                if math.isinf(near):  # it never moves, so it piles up in one cell
                    near = lifetime / self._h ** dimension(model, name)
                everywhere = lifetime / pilot.size[n]  # what it adds once it has spread evenly
                clouds[name] = clouds.get(name, 0.0) + output * (near + everywhere)
        for _, step in self._steps[Role.COUPLED]:
            if (pair := field_and_molecule(step, self._fields)) and pair[0] in clouds:
                cause = f"how fast {pair[1]} responds to the {pair[0]} round a source"
                yield _Speed(_OF_A_CELL, self._constant(step) * clouds[pair[0]], cause)
