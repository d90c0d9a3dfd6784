"""One hybrid run at a time, as an `ssa.engine.Engine`.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. These are the model's two *halves*. They take turns by Strang's splitting,
so each *interval* of time is covered as

    sampler, first half  →  fields, whole interval  →  sampler, second half.

So the sampler reads the fields at the ends of an interval, as the trapezoid rule would, and the
fields read the molecules at its middle. The second half of one interval and the first half of the
next are sampled in one go, unless a stop lies between them. The fields may take several *steps*
in time to cross an interval, and the stepper's `proposal` is the length that it suggests for one.

An interval is at most `dt` long. Where sampled events read fields, it is also shortened while the
fields change quickly, as they do after a start or a timed change.

A *stop* is a time at which the counts are recorded, or a timed change is due. A *catalyst* is a
molecule that sets the rate of a reaction that changes only fields. A *regime* is the fields' half
under one set of rates; its `solver` is None if there are no fields. A *stock* is what a connected
piece of a field can give to sampled events. *Work* is computing effort, in units of about one hop.

A regime's `coupling` is about the sampled events that involve fields. It `reads_fields` if their
rates depend on fields, `changes_fields` if they add to or take from them, and `takes_from_fields`
if they use them up. The split `is_coupled` if either half ever affects the other. The fields'
*state* is one vector, which `unknowns` lays out: the `cell_count` amounts of the fields (`solved`),
the totals `absorbed` by species and `fired` by direction of a reaction, and the catalysts' counts
by cell.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from crdme.hybrid.changes import whole_molecules
from crdme.hybrid.field_stepper import Accuracy, FieldStepper
from crdme.hybrid.split import Regime, SplitModel
from crdme.solvers.mean_field.solve import unbounded_growth
from lattice.shapes.solids import Array
from ssa.engine import WORK, Arrays
from ssa.random.streams import stream
from ssa.samplers.sampler import Program, Sampler

# An interval may be this many times the last one, and this many times the step that the fields'
# accuracy asks for. The trapezoid rule then integrates a decay of any speed to about 1%.
_MOST_GROWTH, _MOST_STEPS = 1.3, 3.0
_SHORTEST = 64  # the shortest step, in units in the last place of the time; less is round-off
_NEAR_ZERO = 1e-290  # stands for a time of 0, whose last place is too small to compute with
# The work of a step of the fields, in hops: a fixed part, and a part for each unknown.
_STEP_WORK, _CELL_WORK = 20_000, 20


class _Phase(IntEnum):
    """What a run does next."""

    PLAN = 0  # choose the next interval
    SAMPLE = 1  # run the sampler to the middle of it, or to a stop
    STEP = 2  # step the fields to its end
    PASS = 3  # pass the stop, with its timed changes


@dataclass
class _Clock:
    """Where a run has got to, between two stops."""

    phase: int = _Phase.PLAN
    time: float = 0.0  # of the fields
    end: float = 0.0  # of the present interval
    interval: float = math.inf  # the length last chosen, before it was fitted to a stop
    transfers: int = 0  # events that have changed the fields in this interval
    disturbed: bool = False  # whether events or catalysts have changed the state since a step
    unread: bool = True  # whether the sampler has yet to be given the present fields
    changes_done: int = 0  # how many of the model's timed changes have been carried out


class _HookedSampler(Sampler):
    """A sampler that hands each timed change to `on_change`, with a function that applies it."""

    on_change: Callable[[int, Callable[[int], None]], None]

    def _apply_change(self, number: int) -> None:
        """Let the hook carry out a change."""
        self.on_change(number, super()._apply_change)


class HybridEngine:
    """Runs a model, split into fields and molecules, through the times in `stops`.

    `program` is the compiled sampler of the molecules, and `recorded` says at which stops their
    positions are wanted. `ssa.engine.Engine` describes the methods.

    Its tally holds floats. Its frame has a row for each molecule and for each cell of each field,
    with the column `amount`. `first_reaction` is the time of the first sampled one, and a run
    never halts there.
    """

    def __init__(
        self,
        split: SplitModel,
        program: Program,
        dt: float,
        accuracy: Accuracy,
        stops: Array,
        recorded: NDArray[np.bool_],
    ) -> None:
        self._split, self._unknowns, self._dt, self._stops = split, split.unknowns, dt, stops
        self._sampler = _HookedSampler(program, stops, recorded)
        self._stepper = FieldStepper(split.unknowns, split.law_weights, accuracy)
        index = split.model.species_index
        self._catalysts = [(index[name], split.unknowns.of[name]) for name in split.catalysts]
        self._field_columns = [index[name] for name in split.unknowns.solved]
        self._state, self._clock = split.start.copy(), _Clock()
        # Over (stop, field): the totals, and the molecules absorbed; −1 until the stop is passed.
        self._counts, self._absorbed = np.full((2, len(stops), len(self._field_columns)), -1.0)
        self._entropy = np.zeros(4, np.uint64)  # seeds the conversions of fields to molecules

    @property
    def passed(self) -> int:
        """Return how many stops have been passed."""
        return self._sampler.passed

    @property
    def _regime(self) -> Regime:
        """Return the fields' half under the rates that now hold."""
        done = self._clock.changes_done
        if not done:
            return self._split.regime
        _, regime = self._split.changes[done - 1]
        return regime

    def prepare(self) -> None:
        """Compile the sampler, or load it from the cache. The fields' loops are small."""
        self._sampler.prepare()

    def start(self, seed: int, run: int) -> None:
        """Begin a run at time 0."""
        self._sampler.start(seed, run)
        self._state, self._clock = self._split.start.copy(), _Clock()
        self._counts[:] = self._absorbed[:] = -1
        self._entropy = stream(seed, run)
        self._stepper.forget()
        self._restart_fields()

    def _restart_fields(self) -> None:
        """Begin again with short steps, as the fields or their rates have jumped."""
        self._count_catalysts()
        if solver := self._regime.solver:
            self._stepper.use(solver, self._regime.pieces)
            with np.errstate(all="ignore"):
                self._stepper.restart(self._state)
        # `_plan` lets the interval grow once, so the first is as long as the stepper's proposal.
        self._clock.interval = self._stepper.proposal / _MOST_GROWTH
        self._clock.unread = True

    def advance(self, stops: int, work: int = WORK) -> bool:
        """Do about so much `work`, and return whether `stops` stops have now been passed."""
        clock, left = self._clock, work
        with np.errstate(all="ignore"):
            while self.passed < stops and left > 0:
                if clock.phase == _Phase.PLAN:
                    self._plan()
                elif clock.phase == _Phase.STEP:
                    self._step_fields()
                    left -= _STEP_WORK + _CELL_WORK * self._unknowns.cell_count
                else:
                    before = self._sampler_work()
                    act = self._sample if clock.phase == _Phase.SAMPLE else self._pass_stop
                    if not act(left):
                        return False
                    left -= self._sampler_work() - before + 1  # an idle turn costs something too
        return self.passed >= stops

    def _sampler_work(self) -> int:
        """Return the work that the sampler has done in this run."""
        return int(self._sampler.state.runs["work"][0])

    def _plan(self) -> None:
        """Choose the next interval, and give the sampler the fields if they have been stepped.

        If the fields have reached the stop, the interval is empty, and the sampler only catches up.
        Passing a stop does not make it read the fields again. If it did, a molecule just released
        into a field would seem to stay in its cell for half an interval.
        """
        clock, coupling = self._clock, self._regime.coupling
        clock.end = stop = float(self._stops[self.passed])
        if clock.time < stop and self._regime.solver:
            length = self._dt
            if coupling.reads_fields:
                quick = min(_MOST_GROWTH * clock.interval, _MOST_STEPS * self._stepper.proposal)
                length = clock.interval = min(length, max(quick, _SHORTEST * math.ulp(stop)))
            clock.end = _first_of_equal_parts(clock.time, stop, length)
        if clock.unread and coupling.reads_fields:
            self._sampler.set_event_rates(coupling.event_rates(self._state))
            if coupling.takes_from_fields:
                self._regime.pieces.fill_stocks(self._state, self._sampler.stocks)
        clock.unread = False
        clock.phase = _Phase.SAMPLE

    def _sample(self, work: int) -> bool:
        """Sample to the middle of the interval, and pass on to the fields what has happened.

        Returns False if the work ran out first. If the halves are not coupled, nothing is sampled
        here, and `_pass_stop` runs the sampler all the way to the stop.
        """
        clock, coupling = self._clock, self._regime.coupling
        if self._split.is_coupled:
            if not self._sampler.run_until((clock.time + clock.end) / 2, work):
                return False
            if coupling.changes_fields:
                firings = self._sampler.take_firings()
                if len(firings.event):
                    coupling.settle(self._state, firings.channel, firings.event)
                    clock.transfers += len(firings.event)
                    clock.disturbed = True
            self._count_catalysts()
        clock.phase = _Phase.STEP if clock.time < clock.end else _Phase.PASS
        return True

    def _count_catalysts(self) -> None:
        """Copy the catalysts' counts by cell into the state of the fields."""
        for species, entries in self._catalysts:
            held = self._state[entries[0] : entries[-1] + 1]  # a view: its entries are consecutive
            counts = self._sampler.counts_by_cell(species)
            if (held != counts).any():
                held[:], self._clock.disturbed = counts, True

    def _step_fields(self) -> None:
        """Try one step of the fields, towards the end of the interval."""
        clock, end = self._clock, self._clock.end
        if self._regime.solver:
            shortest = _SHORTEST * math.ulp(clock.time or _NEAR_ZERO)
            end = _first_of_equal_parts(clock.time, end, max(self._stepper.proposal, shortest))
            length = end - clock.time
            state = self._stepper.try_step(self._state, length, clock.transfers, clock.disturbed)
            if state is None and length <= shortest:
                raise unbounded_growth(self._split.model, self._unknowns, self._state, clock.time)
            if state is None:  # the stepper has shortened its proposal, for the next try
                return
            self._state = state
        clock.time, clock.disturbed = end, False
        if end == clock.end:
            clock.phase, clock.transfers, clock.unread = _Phase.PLAN, 0, True

    def _pass_stop(self, work: int) -> bool:
        """Let the sampler pass the stop, and note the fields' totals there. Returns False if the
        work ran out first, as it can if the halves are not coupled."""
        stop, changes_done = self.passed, self._clock.changes_done
        self._sampler.on_change = self._change
        try:
            if not self._sampler.advance(stop + 1, work):
                return False
        finally:
            del self._sampler.on_change  # no cycle is left to keep the arrays alive
        if self._clock.changes_done > changes_done:
            self._restart_fields()
        self._counts[stop] = self._unknowns.totals(self._state)[self._field_columns]
        self._absorbed[stop] = self._state[self._unknowns.absorbed][self._field_columns]
        self._clock.phase = _Phase.PLAN
        return True

    def _change(self, number: int, apply_to_molecules: Callable[[int], None]) -> None:
        """Carry out the timed change of this number, on the fields and on the molecules.

        `apply_to_molecules` is the sampler's own way to carry out its part, given that number.

        A change either makes a `conversion` of one species to another, or has `additions`: entries
        of the state, and what each gains. `source` and `target` are the state's entries for the
        converted species and for its product, or None for one that is not a field. If neither is a
        field, `conversion` is None, and the sampler does it all. If only the product is one, the
        sampler removes the molecules, and `deposit` adds them to the field where they were.
        """
        change, state, sampler = self._split.changes[number][0], self._state, self._sampler
        conversion = change.conversion
        if conversion and change.source is None:  # from molecules to a field
            before = sampler.counts_by_cell(conversion.species)
            apply_to_molecules(number)
            change.deposit(state, before - sampler.counts_by_cell(conversion.species) * 1.0)
        else:
            if conversion:
                self._convert_field(number)
            apply_to_molecules(number)
        for entries, amounts in change.additions:
            state[entries] += amounts
        self._clock.changes_done = number + 1

    def _convert_field(self, number: int) -> None:
        """Carry out a change's conversion of a field: to a field, to molecules, or to nothing.

        `chances` is the share that is converted in each cell. Molecules are made only in whole
        numbers, and a last fraction of one stays in the field.
        """
        change, state = self._split.changes[number][0], self._state
        assert change.conversion is not None and change.source is not None
        held, product = state[change.source], change.conversion.product
        converted = held * change.conversion.chances
        if change.target is not None:
            change.deposit(state, converted)
        elif product >= 0:  # the product is sampled; −1 would mean that there is none
            generator = np.random.default_rng([*self._entropy.tolist(), number])
            converted, cells = whole_molecules(held, change.conversion.chances, generator)
            self._sampler.add_molecules(product, change.product_cells(cells))
        state[change.source] = np.maximum(state[change.source] - converted, 0)

    def frame(self) -> Arrays:
        """Return where everything is: a row for each molecule, and then for each field's cells."""
        unknowns, frame = self._unknowns, self._sampler.frame()
        frame["amount"] = np.ones(len(frame["species"]))
        fields = {
            "species": unknowns.species,
            "voxel": unknowns.voxel,
            "cell": unknowns.cell,
            "amount": self._state[: unknowns.cell_count],
        }
        if "track" in frame:  # a field belongs to no track, and has crossed no periodic side
            fields["track"] = np.full(unknowns.cell_count, -1)
            fields["images"] = np.zeros((unknowns.cell_count, 3), frame["images"].dtype)
        return {name: np.concatenate([rows, fields[name]]) for name, rows in frame.items()}

    def tally(self) -> Arrays:
        """Return the sampler's tally so far, with the fields' totals and reactions filled in.

        `counts` and `absorbed` are over (stop, species). `fired` counts the events of each
        direction of each of the model's reactions.
        """
        tally, sampled = self._sampler.tally(), self._split.sampled
        for name, values in ("counts", self._counts), ("absorbed", self._absorbed):
            tally[name] = tally[name].astype(float)
            tally[name][:, self._field_columns] = values
        fired = self._state[self._unknowns.fired].copy()
        # `sampled` lists the directions that the sampler carries out, in the order of its channels.
        fired[sampled] = tally["fired"][: len(sampled)]  # later channels are inflows at faces
        return tally | {"fired": fired}

    def save(self) -> Arrays:
        """Return a copy of the whole state of the run."""
        parts = {
            "sampler": self._sampler.save(),
            "stepper": self._stepper.save(),
            "engine": {
                "state": self._state.copy(),
                "clock": np.array(astuple(self._clock), float),
                "counts": self._counts.copy(),
                "absorbed": self._absorbed.copy(),
                "entropy": self._entropy.copy(),
            },
        }
        return {f"{part}:{name}": a for part, arrays in parts.items() for name, a in arrays.items()}

    def restore(self, state: Arrays) -> bool:
        """Take up a saved run. Returns False if it is laid out differently."""
        parts: dict[str, Arrays] = {"sampler": {}, "stepper": {}, "engine": {}}
        for key, values in state.items():
            part, _, name = key.partition(":")
            parts.setdefault(part, {})[name] = values
        saved = parts["engine"]
        if len(saved.get("state", ())) != self._unknowns.size:
            return False
        if not self._sampler.restore(parts["sampler"]):
            return False
        phase, time, end, interval, transfers, disturbed, unread, done = saved["clock"].tolist()
        self._clock = _Clock(
            int(phase),
            time,
            end,
            interval,
            int(transfers),
            bool(disturbed),
            bool(unread),
            int(done),
        )
        self._state, self._entropy = saved["state"].copy(), saved["entropy"].copy()
        self._counts[:], self._absorbed[:] = saved["counts"], saved["absorbed"]
        if solver := self._regime.solver:
            self._stepper.use(solver, self._regime.pieces)
            with np.errstate(all="ignore"):
                self._stepper.restore(parts["stepper"])
        return True


def _first_of_equal_parts(start: float, end: float, longest: float) -> float:
    """Return where the first part ends, if start..end is cut into equal parts.

    They are the fewest that are no longer than `longest`. Implicit steps of equal length can share
    one factorisation of their matrix.
    """
    parts = (end - start) / longest - 1e-6  # less a little, so that round-off adds no part
    return end if parts <= 1 else start + (end - start) / math.ceil(parts)
