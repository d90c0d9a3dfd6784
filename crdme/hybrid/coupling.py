"""The sampled events of a hybrid run that read or change fields.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. An *exchange* is a hand-over between the fields' solver and the sampler. A
*step* is one direction of a reaction, and it is *coupled* if it is sampled but involves a field.
An *event* is one way for it to happen, between given cells. A *channel* is a step in the form that
the sampler runs.

The sampler sees a coupled step without its fields, as a list of events among molecules. The fields
enter through each event's rate, which is set at every exchange. What the events that fired take
from the fields, or give to them, is settled at the next.

*Entries* are indices into the fields' state vector. A *piece* is a connected part of a field, and
its *stock* is the number of molecules that it can give.

`unknowns.solved` names the fields, and `unknowns.of[name]` gives the entry of each of a field's
cells. `step.changes` is whether each reactant is used up, and the *new* molecules as (species,
point of the event); a catalyst is not among them. An `EventList` holds cells over (reactant, event)
and over (new molecule, event), and each event's *base rate*, which is per molecule of each
reactant. If a step's products are *placed anywhere*, its events do not give their cells. Each
product then has a `Destination`: its possible `cells`, with `weights` that sum to 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.hybrid.pieces import Pieces
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.compile.jit import entry
from lattice.rates.cell_rates import EventList, Indices
from lattice.rates.rule import Rule
from lattice.shapes.solids import Array
from ssa.network import Channel, Destination


class CoupledStep(NamedTuple):
    """A coupled step, with its events between the cells of all its species."""

    number: int  # among the model's steps
    events: EventList
    destinations: tuple[Destination, ...]  # per new molecule, if they are placed anywhere


class Coupling:
    """Divides the coupled steps' events, under one set of rates, between sampler and fields.

    `positions` maps a step's number in the model to its index among the sampler's channels.
    Threads may share a coupling.

    Attributes
    ----------
    channels : by step number, the part of each coupled step that the sampler runs.
    reads_fields, takes_from_fields, changes_fields : whether any of the steps does so.
    """

    def __init__(
        self,
        model: ResolvedModel,
        steps: Sequence[CoupledStep],
        positions: dict[int, int],
        unknowns: Unknowns,
        pieces: Pieces,
    ) -> None:
        self._model, self._unknowns, self._pieces = model, unknowns, pieces
        self.channels: dict[int, Channel] = {}
        # Three tables with a row for each event. A row holds the entries of the state that the
        # event reads, takes a molecule from, or gives one to, padded with −1. `read` and
        # `base_rates` leave out the steps that read no field.
        read, taken, given = list[NDArray](), list[NDArray](), list[NDArray]()
        base_rates = [np.zeros(0)]
        # Per channel, the row at which its events begin in `taken` and `given`.
        self._first_event = np.zeros(max(positions.values(), default=0) + 1, np.int64)
        # For each product that is a field and is placed anywhere: the channel that makes it, its
        # entries, and the share of a molecule that each gets.
        self._spread: list[tuple[int, NDArray, Array]] = []
        for coupled in steps:
            position, count = positions[coupled.number], len(coupled.events.rates)
            self._first_event[position] = sum(len(table) for table in taken)
            reads, takes, gives = self._divide(coupled, position)
            if reads:
                read.append(_table(reads, count))
                base_rates.append(coupled.events.rates)
            taken.append(_table(takes, count))
            given.append(_table(gives, count))
        self._base_rates = np.concatenate(base_rates)
        self._read, self._taken, self._given = _stacked(read), _stacked(taken), _stacked(given)
        self.reads_fields = bool(read)
        self.takes_from_fields = bool((self._taken >= 0).any())
        self.changes_fields = any(channel.logged for channel in self.channels.values())

    def _divide(
        self, coupled: CoupledStep, position: int
    ) -> tuple[list[NDArray], list[NDArray], list[NDArray]]:
        """Add a step's channel to `channels`, and return the fields' entries that its events touch.

        `position` is the channel's index in the sampler. The three lists are for the fields that
        the step reads, those that it takes a molecule from, and those that it gives one to. Each
        item is an array with an entry for every event.
        """
        step, events = self._model.steps[coupled.number], coupled.events
        entries, fields, index = self._unknowns.of, self._unknowns.solved, self._model.species_index
        consumed, new = step.changes
        reads, takes, gives = list[NDArray](), list[NDArray](), list[NDArray]()
        # The positions, among the reactants and the new products, of those that are molecules.
        reactants = [n for n, name in enumerate(step.reactants) if name not in fields]
        products = [n for n, (name, _) in enumerate(new) if name not in fields]
        for name, cells, gone in zip(step.reactants, events.reactants, consumed):
            if name in fields:
                reads.append(entries[name][cells])
                if gone:
                    takes.append(reads[-1])
        for n, (name, _) in enumerate(new):
            if name in fields and coupled.destinations:
                cells, shares = coupled.destinations[n].cells, coupled.destinations[n].weights
                self._spread.append((position, entries[name][cells], shares))
            elif name in fields:
                gives.append(entries[name][events.products[n]])
        placed = [] if coupled.destinations else products  # those whose cells the events give
        # The sampler takes its rates from `events`, so `rate` and `rule` are only placeholders.
        # `stocks` gives, over (field that is taken from, event), the piece that must give a
        # molecule.
        self.channels[coupled.number] = Channel(
            reactants=tuple(index[step.reactants[n]] for n in reactants),
            consumed=tuple(consumed[n] for n in reactants),
            products=tuple((index[new[n][0]], new[n][1]) for n in products),
            rate=1.0,
            rule=Rule(),
            events=EventList(events.reactants[reactants], events.products[placed], events.rates),
            destinations=tuple(coupled.destinations[n] for n in products if coupled.destinations),
            adjustable=bool(reads),  # its rates are set anew at each exchange
            logged=bool(takes) or len(products) < len(new),  # it changes a field, so report firings
            stocks=self._pieces.labels[np.array(takes)].astype(np.int64) if takes else None,
        )
        return reads, takes, gives

    def event_rates(self, state: Array) -> Array:
        """Return the rates of the events of all the steps that read fields, at this state.

        They are in one array, step after step in the order of `steps`. Each is still to be
        multiplied by the counts of the reactants that are molecules.
        """
        rates = np.empty(len(self._base_rates))
        _fill_rates(self._base_rates, self._read, state, rates)
        return rates

    def settle(self, state: Array, channels: Indices, events: Indices) -> None:
        """Update the fields in `state` for some events that have fired.

        Each firing is given by its channel's index in the sampler, and its event's index within
        that channel. Gifts come first, so that they can be taken again. Only firings of coupled
        steps may be given. What a cell lacks is taken from the nearest cells of its piece.
        """
        rows = self._first_event[channels] + events
        given, taken = self._given[rows].ravel(), self._taken[rows].ravel()
        np.add.at(state, given[given >= 0], 1.0)
        for channel, entries, shares in self._spread:
            state[entries] += np.count_nonzero(channels == channel) * shares
        if (taken >= 0).any():
            self._pieces.take(state, taken[taken >= 0].astype(np.int64))


def _table(columns: list[NDArray], count: int) -> NDArray[np.int32]:
    """Return some arrays over `count` events as the columns of a table."""
    return np.array(columns, np.int32).reshape(len(columns), count).T


def _stacked(tables: list[NDArray]) -> NDArray[np.int32]:
    """Return tables one below another, with the narrower ones padded by −1."""
    width = max((table.shape[1] for table in tables), default=0)
    stacked, row = np.full((sum(map(len, tables)), width), -1, np.int32), 0
    for table in tables:
        stacked[row : row + len(table), : table.shape[1]] = table
        row += len(table)
    return stacked


@entry
def _fill_rates(base_rates: Array, read: NDArray[np.int32], state: Array, rates: Array) -> None:
    """Set `rates` to each event's base rate times the amounts of the fields that it reads.

    `read` has a row of entries of `state` for each event, padded with −1.
    """
    for event in range(len(rates)):
        rate = base_rates[event]
        for k in range(read.shape[1]):
            if read[event, k] >= 0:
                rate *= state[read[event, k]]
        rates[event] = rate
