"""The connected pieces of each field, within which molecules are gathered and deficits shared.

Gathering takes from a piece exactly the molecule that an event uses up, and sharing keeps the
piece's total. So neither a sampled event nor a step in time can leave a cell negative, or move
anything between places that do not touch.

A *field* is a species kept as real amounts by cell, and *entries* are indices into the fields'
state vector. A *deficit* is a negative amount that a step in time has left. A piece's *stock* is
what sampled events may take from it.

`unknowns.solved` names the fields, and `unknowns.of[name]` gives the entry of each of a field's
cells. Those are the first `cell_count` entries of the state.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crdme.discrete.discretization import Discretization
from crdme.solvers.mean_field.unknowns import Unknowns
from crdme.solvers.network import is_mobile
from lattice.compile.jit import entry, inline
from lattice.rates import conductances
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array

# A piece that round-off has left this far short of a whole molecule can still give it.
_ROUND_OFF = 1e-9


class Pieces:
    """Knows the connected piece that each cell of each field is in, and the cells' neighbours.

    Two cells are neighbours if the species hops between them or, for one that never moves, if they
    share a face. Neighbours are kept only for the species that sampled events use up: `drawn_on`.

    Attributes
    ----------
    labels : per entry, the number of its piece. No two fields share a number.
    count : the number of pieces, over all the fields.
    """

    def __init__(
        self, system: Discretization, unknowns: Unknowns, drawn_on: Collection[str]
    ) -> None:
        self.labels, self.count = np.zeros(unknowns.cell_count, np.uint32), 0
        rows, columns = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        # By the id of a set of links' owner: the number of pieces, each cell's, and that owner.
        known: dict[int, tuple[int, NDArray, object]] = {}
        for name in unknowns.solved:
            entries = unknowns.of[name]
            origin, target, owner = _links(system, name)
            if id(owner) not in known:  # species that move alike share their hops
                inner = target >= 0
                links = np.ones(inner.sum(), bool), (origin[inner], target[inner])
                graph = sparse.csr_array(links, (len(entries), len(entries)))
                count, labels = connected_components(graph, directed=False)
                known[id(owner)] = count, labels, owner  # which keeps its id from being reused
            count, labels, _ = known[id(owner)]
            self.labels[entries] = self.count + labels
            self.count += count
            if name in drawn_on:
                ends = entries[origin[target >= 0]], entries[target[target >= 0]]
                rows += ends
                columns += ends[::-1]
        where = np.concatenate(rows), np.concatenate(columns)
        graph = sparse.csr_array((np.ones(len(where[0]), bool), where), (len(self.labels),) * 2)
        # The neighbours of entry i are `_neighbours[_starts[i] : _starts[i + 1]]`.
        self._starts, self._neighbours = graph.indptr.astype(int), graph.indices.astype(int)

    def fill_stocks(self, state: Array, stocks: Array) -> None:
        """Set `stocks[n]` to the molecules that the piece n can give, for every piece."""
        _fill_stocks(self.labels, state, stocks)

    def take(self, state: Array, entries: Indices) -> None:
        """Take one molecule from `state`, in place, at each of these entries.

        They must be of species that are `drawn_on`. What a cell lacks comes from the nearest cells
        of its piece, which must hold enough.
        """
        cells = len(self.labels)
        queue, seen = np.empty(cells, np.int64), np.zeros(cells, np.bool_)
        _take(self._starts, self._neighbours, entries, state, queue, seen)

    def remove_deficits(self, state: Array) -> None:
        """Set each negative cell to 0, at the cost of the rest of its piece, in proportion."""
        _remove_deficits(self.labels, state, np.zeros((2, self.count)))


def _links(system: Discretization, species: str) -> tuple[Indices, Indices, object]:
    """Return the pairs of neighbouring cells of a species, as (first cells, second cells, owner).

    A second cell of −1 stands for an absorbing face. The owner is an object that species with the
    same links have in common, so that their pieces are found only once.
    """
    model = system.resolved
    if is_mobile(model, species):
        hops = system.hop_rates(species)
        return hops.origin, hops.target, hops
    if membrane := model.membrane_by_species[species]:
        cells = system.membranes[membrane]
        return cells.faces[0], cells.faces[1], cells  # the two cells of each link
    # A volume species that never moves. Its lists are made anew, so it shares them with no other.
    first, second = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for faces in conductances.faces(system.mesh, system.space(species)):
        if faces.second is not None:  # None for absorbing faces, which join no cells
            first.append(faces.first)
            second.append(faces.second)
    return np.concatenate(first), np.concatenate(second), first


@entry
def _fill_stocks(labels: NDArray[np.uint32], state: Array, stocks: Array) -> None:
    """Set `stocks` to the sum of the state over each piece, plus an allowance for round-off."""
    for piece in range(len(stocks)):
        stocks[piece] = _ROUND_OFF
    for i in range(len(labels)):
        stocks[labels[i]] += state[i]


@entry
def _take(
    starts: Indices,
    neighbours: Indices,
    entries: Indices,
    state: Array,
    queue: Indices,
    seen: NDArray[np.bool_],
) -> None:
    """Take one molecule from the state at each of `entries`, by `_gather`.

    The neighbours of entry i are `neighbours[starts[i] : starts[i + 1]]`. `queue` and `seen` are
    work space with room for every entry; `seen` is all False before and after.
    """
    for cell in entries:
        visited = _gather(starts, neighbours, cell, state, queue, seen)
        for k in range(visited):
            seen[queue[k]] = False


@inline
def _gather(
    starts: Indices,
    neighbours: Indices,
    cell: int,
    state: Array,
    queue: Indices,
    seen: NDArray[np.bool_],
) -> int:
    """Take one molecule from a cell and, as far as is needed, from shells of neighbours round it.

    Inner shells are emptied, and the last gives in proportion to what its cells hold. Returns the
    number of cells that were put in the queue and marked as seen. The arrays are as in `_take`.
    """
    queue[0], seen[cell] = cell, True
    low, high, wanted = 0, 1, 1.0  # the present shell is queue[low:high]
    while low < high:
        held = 0.0
        for k in range(low, high):
            held += state[queue[k]]
        left = max(held - wanted, 0.0) / held if held > 0 else 0.0  # the share that the shell keeps
        for k in range(low, high):
            state[queue[k]] *= left
        if held >= wanted:
            break
        wanted -= held
        end = high
        for k in range(low, high):
            for link in range(starts[queue[k]], starts[queue[k] + 1]):
                if not seen[neighbours[link]]:
                    queue[end], seen[neighbours[link]] = neighbours[link], True
                    end += 1
        low, high = high, end
    return high


@entry
def _remove_deficits(labels: NDArray[np.uint32], state: Array, sums: Array) -> None:
    """Set negative cells to 0, and scale down the rest of each piece so that it keeps its total.

    `sums` is zeros over (2, piece). Row 0 gathers each piece's deficit, and row 1 what its
    positive cells hold. A piece whose total is negative ends with 0 in every cell.
    """
    any_negative = False
    for i in range(len(labels)):
        any_negative |= state[i] < 0
    if not any_negative:
        return
    for i in range(len(labels)):
        sums[int(state[i] > 0), labels[i]] += abs(state[i])
    for i in range(len(labels)):
        deficit, holding = sums[0, labels[i]], sums[1, labels[i]]
        state[i] = state[i] * max(1 - deficit / holding, 0.0) if state[i] > 0 else 0.0
