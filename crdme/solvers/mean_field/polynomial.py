"""Mass-action rates as a compiled polynomial: source + L n + Q(n, n), and its derivatives.

n is the state vector, and an *entry* is an index into it. L is the matrix of the hops and the terms
of one reactant, Q holds the terms of two, and J is the Jacobian. An *event* is one way for a
reaction to happen, between given cells.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray
from scipy import sparse

from lattice.compile.jit import entry, inline
from lattice.shapes.solids import Array

Entries = NDArray[np.uint32]  # unsigned, which spares compiled loops the test for negative indices


class Term(NamedTuple):
    """A list of like events. Each happens at its rate times the product of its reactants' counts.

    All arrays are over the events, and those of integers name entries of the state.
    """

    reactants: list[NDArray]  # none, one or two
    consumed: tuple[bool, ...]  # per reactant, whether an event takes one molecule from it
    effects: list[tuple[NDArray, int]]  # the other entries that an event changes, and by how much
    rates: Array
    tally: int | None  # the entry that counts the events, if any; a term of two reactants has one

    def changes(self) -> list[tuple[NDArray, int]]:
        """Return all the entries that an event changes, but for the tally, and by how much."""
        taken = [(entries, -1) for entries, gone in zip(self.reactants, self.consumed) if gone]
        return taken + self.effects

    def tallied_changes(self) -> list[tuple[NDArray, int]]:
        """Return `changes`, with the tally as one more."""
        if self.tally is None:
            return self.changes()
        return [*self.changes(), (np.broadcast_to(np.int32(self.tally), self.rates.shape), 1)]


class Rows(NamedTuple):
    """A sparse matrix by compressed rows, as compiled code reads it."""

    starts: Entries  # per row, and one more: where it begins in `columns` and `values`
    columns: Entries  # increasing within a row
    values: Array


class Pairs(NamedTuple):
    """The terms of two reactants, as compiled code reads them.

    Each event has a record of entries: its first reactant, its second, and its other effects.
    The events of a term share the amounts by which those entries change.
    """

    first_event: NDArray[np.uint64]  # per term, and one more: its range of `rates`
    first_entry: NDArray[np.uint64]  # per term: where its records begin in `entries`
    first_amount: NDArray[np.uint64]  # per term, and one more: its range of `amounts`
    tally: NDArray[np.uint64]  # per term: the entry that counts its events
    amounts: Array  # per term, and place in its records: the change in that entry, in one event
    entries: Entries  # all the records, end to end
    rates: Array  # per event


class Polynomial:
    """The rate of change of a state of `size` entries, under some terms and matrices of hops.

    Attributes
    ----------
    source : the constant part, by entry; empty if no term is without reactants.
    linear, rows : L as a SciPy matrix, and as compiled code reads it.
    pairs : Q.
    """

    def __init__(
        self, size: int, terms: Iterable[Term], hops: Iterable[sparse.csr_array] = ()
    ) -> None:
        self.size = size
        by_order: list[list[Term]] = [[], [], []]
        for term in terms:
            by_order[len(term.reactants)].append(term)
        self.source = np.zeros(size if by_order[0] else 0)
        for term in by_order[0]:
            for entries, amount in term.tallied_changes():
                np.add.at(self.source, entries, amount * term.rates)
        self.linear = _first_order_matrix(size, by_order[1])
        for matrix in hops:
            self.linear += matrix
        self.linear.sort_indices()
        self.rows = Rows(
            _unsigned(self.linear.indptr), _unsigned(self.linear.indices), self.linear.data
        )
        self.pairs = _packed(by_order[2])

    def add_rates(self, state: Array, out: Array) -> None:
        """Add the polynomial's value at a state to `out`."""
        _add_rates(self.source, self.rows, self.pairs, state, out)

    def add_jacobian_times(
        self, state: Array, direction: Array, factor: float, first_row: int, out: Array
    ) -> None:
        """Add factor × J(state) × direction to `out`.

        Only the entries from `first_row` on are right: those before it get Q's part, and not L's.
        """
        _add_jacobian_times(self.rows, self.pairs, state, direction, factor, first_row, out)

    def pair_records(self) -> Iterator[tuple[Entries, Array, int]]:
        """Yield, for each term of two reactants, its records over (event, entry), the amounts by
        which those entries change, and its tally."""
        pairs = self.pairs
        for term, tally in enumerate(pairs.tally):
            amounts = pairs.amounts[pairs.first_amount[term] : pairs.first_amount[term + 1]]
            events = int(pairs.first_event[term + 1] - pairs.first_event[term])
            entries = pairs.entries[pairs.first_entry[term] :][: events * len(amounts)]
            yield entries.reshape(events, len(amounts)), amounts, int(tally)


def _unsigned(indices: NDArray) -> Entries:
    """Return indices as 32-bit unsigned integers, without a copy if they have that width."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def _first_order_matrix(size: int, terms: list[Term]) -> sparse.csr_array:
    """Return the matrix L of some terms of one reactant."""
    rows, columns, values = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for term in terms:
        for entries, amount in term.tallied_changes():
            rows.append(entries)
            columns.append(term.reactants[0])
            values.append(amount * term.rates)
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), shape=(size, size))


def _packed(terms: list[Term]) -> Pairs:
    """Lay out some terms of two reactants for compiled code."""
    records, amounts = [np.zeros(0, np.int32)], list[float]()
    first_amount = [0]
    for term in terms:
        columns = [*term.reactants, *(entries for entries, _ in term.effects)]
        records.append(np.stack(columns, axis=1).ravel())
        amounts += [-float(gone) for gone in term.consumed]
        amounts += [amount for _, amount in term.effects]
        first_amount.append(len(amounts))
    return Pairs(
        first_event=np.cumsum([0, *(len(term.rates) for term in terms)]).astype(np.uint64),
        first_entry=np.cumsum([len(part) for part in records]).astype(np.uint64),
        first_amount=np.array(first_amount, np.uint64),
        tally=np.array([term.tally for term in terms], np.uint64),
        amounts=np.array(amounts, float),
        entries=_unsigned(np.concatenate(records)),
        rates=np.concatenate([np.zeros(0), *(term.rates for term in terms)]),
    )


@inline
def _add_product(rows: Rows, vector: Array, factor: float, first_row: int, out: Array) -> None:
    """Add factor × matrix × vector to `out`, from a given row on."""
    starts, columns, values = rows
    for row in range(uint64(first_row), uint64(len(out))):
        total = 0.0
        for k in range(starts[row], starts[row + uint64(1)]):
            total += values[k] * vector[columns[k]]
        out[row] += factor * total


@inline
def _add_pair_events(pairs: Pairs, a: Array, b: Array, factor: float, out: Array) -> None:
    """Add factor × the symmetric bilinear form of the pair terms, Q(a, b) + Q(b, a), to `out`."""
    entries, one = pairs.entries, uint64(1)
    for term in range(len(pairs.tally)):
        amounts = pairs.amounts[pairs.first_amount[term] : pairs.first_amount[term + 1]]
        record, width, total = pairs.first_entry[term], uint64(len(amounts)), 0.0
        for event in range(pairs.first_event[term], pairs.first_event[term + 1]):
            first, second = entries[record], entries[record + one]
            flux = factor * pairs.rates[event] * (a[first] * b[second] + b[first] * a[second])
            for k in range(width):
                out[entries[record + k]] += amounts[k] * flux
            total += flux
            record += width
        out[pairs.tally[term]] += total


@entry
def _add_rates(source: Array, rows: Rows, pairs: Pairs, state: Array, out: Array) -> None:
    """Add source + L n + Q(n, n) to `out`."""
    for i in range(len(source)):
        out[i] += source[i]
    _add_product(rows, state, 1.0, 0, out)
    _add_pair_events(pairs, state, state, 0.5, out)  # half of Q(n, n) + Q(n, n)


@entry
def _add_jacobian_times(
    rows: Rows,
    pairs: Pairs,
    state: Array,
    direction: Array,
    factor: float,
    first_row: int,
    out: Array,
) -> None:
    """Add factor × (L v + Q(n, v) + Q(v, n)) to `out`, for the state n and the direction v.

    L v is added only from `first_row` on.
    """
    _add_product(rows, direction, factor, first_row, out)
    _add_pair_events(pairs, state, direction, factor, out)
