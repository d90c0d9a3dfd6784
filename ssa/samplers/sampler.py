"""This module gives the lattice samplers the interface of an `Engine`.

A *stop* is a time at which the counts are recorded. A *change* is a timed event of the model, which
is applied at a stop. A *channel* is one direction of a reaction. *Work* is computing effort, in
units of about one hop. Setting `stale` has the compiled loop renew its bounds on the rates before
the next event. A *plan* chooses which reactant of each pair seeks the other, and is due at once if
`next_plan` is 0.

A *cell* is a voxel, a piece of one that walls divide, or a patch of a membrane. Each species
numbers its own. A *network* holds the species and channels with their rates, and a change may bring
a new one. A channel may have an `EventList`, whose *events* are the ways in which it can fire. Each
names the cells of the reactants and of the products, and has a rate. *Contact partners* are species
whose molecules may not come within a given distance of each other.

A *coupled* sampler takes turns with another solver, which may set the rates of *adjustable*
channels and read the firings of *logged* ones. A *stock* is a supply of molecules that the other
solver holds, and that events may use up. Molecules are then stored by *node*, the sampler's number
for one of a species' cells.

`state.runs` is an array of one record, the run's. An *action* is a change as compiled code takes
it: the `rates` from then on, a `conversion` or None, and the `placements` of new molecules. A
conversion's `product` is -1 if it removes molecules. A species' cells are sorted into *levels* that
share bounds on their rates, and a *kind* is a species at one level. A *row* is one sort of event,
such as a hop, for one kind. An *address* is an index into `state.molecules`.
"""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import zeros
from lattice.errors import MAX_MOLECULES, Refusal
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array
from ssa.engine import WORK, Arrays, Explosion
from ssa.random import skellam
from ssa.samplers import arrays, nrm, pair_clock, saving, thinning
from ssa.samplers.compiled import CompiledEngine, used_addresses
from ssa.samplers.program import Program
from ssa.state.layout import Placements, StartingGroup, State
from ssa.state.occupancy_layout import GHOST
from ssa.state.status import CROWDED
from ssa.state.tables.nodes import Nodes
from ssa.steps import placing
from ssa.steps.occupancy import exchange

__all__ = ["SAMPLERS", "Firings", "Program", "Sampler"]


def _advance_pair_clock(state: State, stops: int, work: int) -> int:
    """Run the pair-clock sampler, with its tables of displacements, and return the run's status.

    Like each of `SAMPLERS`, it pauses when `stops` stops have been passed since time 0, when `work`
    more is done, or when an array must grow.
    """
    return pair_clock.advance(state, stops, work, skellam.tables())


SAMPLERS: dict[str, Callable[[State, int, int], int]] = {
    "nrm": nrm.advance,
    "thinning": thinning.advance,
    "pair-clock": _advance_pair_clock,
}


class Firings(NamedTuple):
    """These are firings of logged channels, in order of time."""

    channel: Indices
    event: Indices  # the index in the channel's `EventList`, or -1 if it has none
    cells: Indices  # over (firing, 2): the cell of each reactant, or -1


class Sampler(CompiledEngine):
    """A sampler carries out one run of a program at a time. See `ssa.engine.Engine`.

    Parameters
    ----------
    program
        The tables, which samplers in other threads may share.
    stops
        The increasing times at which counts are recorded. They must hold those of the changes.
    recorded
        For each stop, whether `frame` will be called there.
    halts
        Whether nothing is to follow the first reaction.
    """

    state: State

    def __init__(
        self, program: Program, stops: NDArray, recorded: NDArray, halts: bool = False
    ) -> None:
        self.program, self._advance, self._rates = program, SAMPLERS[program.method], program.rates
        blank = arrays.blank(program, stops.astype(float), recorded.copy())
        self.state = arrays.grown(blank, program.initial)
        self.state.runs["halts"] = halts
        changes = program.network.changes
        # This sets `_change_stops`, the index of the stop of each change that comes by the last
        # stop. It has nothing to do with the plan of who seeks whom.
        self._plan([change.time for change in changes])
        # Pair-clock moves a molecule only when its position is needed, as it is at a recorded stop.
        for stop, change in zip(self._change_stops, changes):
            if change.conversion or change.network:  # pair-clock must update every position there
                self.state.recorded[stop] = True

    def prepare(self) -> None:
        """Compile the code, or load it from the cache.

        Each compiled function is called with no molecules, and so nothing to do. That resets the
        run, so call this before `start` or `restore`.
        """
        placements = self.program.placements
        placing.place_molecules(self.state, placements._replace(groups=placements.groups[:0]), True)
        self._advance(self.state, 0, 0)
        for action in self.program.actions:
            if action.conversion:
                placing.convert(self.state, *action.conversion)
                break

    def _begin(self, state: State) -> int:  # type: ignore[override]
        """Place the molecules of a new run, and number those that are tracked.

        Returns DONE, or CROWDED if the molecules cannot all be placed clear of their contact
        partners.
        """
        if self.program.coupled:
            state.exchange.stocks[:], state.exchange.log_length[:] = 0, 0
            self.set_event_rates(self._rates.adjustable_rates)
        status = placing.place_molecules(state, self.program.placements, True)
        if self.program.tracked:
            species, addresses = arrays.molecules(state)
            tracked = addresses[np.isin(species, self.program.tracked)]
            state.tracks["number"][tracked] = np.arange(len(tracked))
            state.tracks["images"][tracked] = 0
        return status

    def _make_room(self) -> None:
        """Grow whichever arrays are nearly full."""
        self.state = arrays.grown(self.state, np.zeros_like(self.program.initial))

    def _reserve(self, more: Indices) -> None:
        """Make sure that so many more molecules of each species fit."""
        if not arrays.has_room(self.state, more):
            self.state = arrays.grown(self.state, more)

    def _apply_rates(self, done: int) -> None:
        """Take up the rates that hold after `done` changes."""
        old, new = self._rates, self.program.actions[done - 1].rates if done else self.program.rates
        if new is not old:
            self.state, self._rates = arrays.with_rates(self.state, new), new
            if new.pairs != old.pairs:  # each is a seeking kind and the species that it seeks
                self.state.runs["next_plan"] = 0  # other species may be sought now
            if not done:  # a new run follows, and its molecules need room in the new levels
                self._reserve(self.program.initial)

    def _apply_change(self, number: int) -> None:
        """Carry out a change at the stop just passed, and correct that stop's counts."""
        action = self.program.actions[number]
        self._apply_rates(number + 1)
        if conversion := action.conversion:
            more = np.zeros_like(action.added)
            if conversion.product >= 0:
                more[conversion.product] = self.state.tallies["count"][conversion.species]
            self._reserve(more)
            placing.convert(self.state, *conversion)
        if len(action.placements.groups):
            self._place(action.placements, action.added)
        self.state.runs["stale"] = True
        self.state.counts[self.passed - 1] = self.state.tallies["count"]

    def _place(self, placements: Placements, added: Indices) -> None:
        """Add molecules to a run that is under way. `added` is their number by species.

        Raises Explosion if there would be too many, and Refusal if they cannot be put clear of
        their contact partners.
        """
        if self.state.runs["total"][0] + added.sum() > MAX_MOLECULES:
            raise Explosion
        self._reserve(added)
        if placing.place_molecules(self.state, placements, False) == CROWDED:
            raise Refusal("the molecules that an event adds cannot all be placed")

    def frame(self) -> Arrays:
        """Return each molecule's `species`, flat `voxel` and `cell`, and its track if any.

        With tracks there are also `track`, the molecule's number or -1, and `images`, the net
        periodic faces that it has crossed along each axis.
        """
        species, addresses = arrays.molecules(self.state)
        voxel, cell = arrays.voxels_and_cells(self.program, self.state, species, addresses)
        frame = {"species": species, "voxel": voxel, "cell": cell}
        if self.program.tracked:
            tracks = self.state.tracks[addresses]
            frame |= {"track": tracks["number"].astype(np.int64), "images": tracks["images"]}
        return frame

    def tally(self) -> Arrays:
        """Return copies of the run's counts so far.

        They are `counts` and `absorbed` over (stop, species), `fired` for each channel, `hops`, and
        `first_reaction`, which is a time or NaN. Stops not yet passed hold -1.
        """
        return self._tally(self.state.channel_states["fired"], self.state.runs["hops"][0])

    def save(self) -> Arrays:
        """Return a copy of the run's state, as plain arrays."""
        return saving.to_arrays(self.state)

    def restore(self, state: Arrays) -> bool:
        """Take up a saved run. Returns False if another release laid it out too differently."""
        saved = saving.with_present_names(state)
        if not saving.has_layout_of(saved, self.state):
            return False
        # The saved run has had the changes at all the stops that it has passed.
        self._apply_rates(bisect_left(self._change_stops, int(saved["runs"]["passed"][0])))
        if not (saving.has_rows_of(saved, self.state) and saving.has_levels_of(saved, self.state)):
            return False
        if self.program.coupled:
            self.set_event_rates(saved["exchange.rates"])
        self.state = saving.from_arrays(self.state, saved)
        return True

    # The rest lets another solver take turns with the sampler. Molecules must be stored by node.

    def run_until(self, time: float, work: int = WORK) -> bool:
        """Sample up to a time that is not after the next stop, without passing that stop.

        Returns False if the work ran out first; call it again with the same time. Nothing else but
        `save` and `restore` may come between those calls.
        """
        passed, stops = self.passed, self.state.stops
        stop = stops[passed]
        if not self.state.runs["time"][0] <= time <= stop:
            raise ValueError("the time must lie between the present and the next stop")
        # Thinning may have drawn its tries, or proposed events, up to a later time. None of those
        # has been made yet, so they can be drawn again.
        if self.state.picker.batches["until"][0] > time:
            self.state.runs["stale"] = True
        stops[passed] = time  # the compiled loop takes it for the stop, which is undone below
        try:
            arrived = self._advance_to(passed + 1, work)
        finally:
            stops[passed] = stop
        if arrived:
            self.state.runs["passed"], self.state.runs["stale"] = passed, True
            self.state.counts[passed] = self.state.absorbed[passed] = -1  # not yet recorded
        return arrived

    def set_event_rates(self, rates: Array) -> None:
        """Replace the rates of the events of all the adjustable channels, in order of channel.

        `rates` has one entry for each event of those channels' `EventList`s, laid end to end. An
        entry is a rate per molecule in the event's cell, or the whole rate if there is no reactant.
        The sampler multiplies it by the channel's `event_scale`.

        Call it at a stop, or when `run_until` has arrived. A new run, and a change that brings a
        network, go back to the rates in that network's `EventList`s.

        Raises ValueError if a rate is negative, too large or NaN. The old rates then stay in force,
        but `save` would store the refused ones.
        """
        self.state.exchange.rates[:] = rates
        if not exchange.take_up_rates(self.state):
            raise ValueError("the rate of an event is negative, too large or not a number")

    @property
    def stocks(self) -> Array:
        """Return the stocks that events draw on, which the caller may overwrite in place.

        Fetch them again after `restore`.
        """
        return self.state.exchange.stocks

    def take_firings(self) -> Firings:
        """Return the firings of the logged channels since the last call, and forget them."""
        part = self.state.exchange
        log = part.log[: part.log_length[0]].copy()
        part.log_length[0] = 0
        cells = log["nodes"].copy()
        species = self.state.tables.channels["reactants"][log["channel"]]
        for each in np.unique(species[cells >= 0]):
            chosen = (species == each) & (cells >= 0)
            cells[chosen] = self._nodes(each).cell[cells[chosen]]
        return Firings(log["channel"], log["event"], cells)

    def counts_by_cell(self, species: int) -> Indices:
        """Return the number of a species' molecules in each of its cells."""
        state, nodes = self.state, self._nodes(species)
        if state.occupancy.nodes["counted"][species]:
            # A species that others seek has a word for each node. The word modulo GHOST is its
            # count, and the rest counts stale entries of molecules that have reacted.
            words = state.occupancy.node_counts[state.occupancy.nodes["node_counts"][species] :]
            return (words[nodes.node] % GHOST).astype(np.int64)
        levels = state.tables.levels
        addresses = used_addresses(state.kinds[species * levels : (species + 1) * levels], "count")
        cells = nodes.cell[state.molecules["node"][addresses]]
        return np.bincount(cells, minlength=len(nodes.node))

    def add_molecules(self, species: int, cells: Indices) -> None:
        """Add one molecule in each of some cells, at a stop or when `run_until` has arrived.

        The counts of a stop that has been passed stay as they were recorded.
        """
        cells, counts = np.unique(np.asarray(cells, np.int64), return_counts=True)
        groups, added = zeros(StartingGroup, len(cells)), np.zeros_like(self.program.initial)
        groups["species"], groups["count"], added[species] = species, counts, counts.sum()
        # Each cell is a group of its own, whose range of places holds just that cell.
        groups["places"] = np.arange(len(cells))[:, None] + [0, 1]
        places = self.program.places(species, cells)
        self._place(Placements(groups, places, np.ones(len(cells))), added)
        self.state.runs["stale"] = True

    def _nodes(self, species: int) -> Nodes:
        """Return a species' table of nodes."""
        assert self._rates.graphs is not None
        return self._rates.graphs.nodes[species]
