"""The Jacobian J of the rate equations, as an explicit matrix between groups of unknowns.

With one unknown to a group it is the Jacobian itself, for a direct solver. With a species' cells
in a cube of voxels as one group, it is the coarse problem of an iterative one.

The equations are a sum of *polynomials*. Each holds a sparse matrix, `linear`, and `pairs`: terms
of two reactants. A term is a list of like events, and each event has a *record* of state entries,
with its reactants first. A *tally* is an entry of the state that counts a term's events so far.

An event's *flux* is its rate times the state at its two reactants. All the records of a term have
one width, and share the amounts by which an event changes each of their entries. In `Pairs` the
records lie end to end in `entries`. Per term, `first_entry` says where they begin, `first_event`
where its `rates` do, and `first_amount` where its amounts do. The last two have one more item, for
the end. `pair_records` yields each term's records over (event, entry), its amounts and its tally.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from crdme.solvers.mean_field.polynomial import Entries, Pairs, Polynomial
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.compile.jit import entry
from lattice.mesh.grid import Grid
from lattice.shapes.solids import Array

# The coarse problem has one unknown for so many fine ones, by dimension, within these bounds.
# Tuned so that its sparse factorisation costs about as much as a few sweeps.
_COARSENING = {2: 25, 3: 100}
_FEWEST_GROUPS, _MOST_GROUPS = 150, 4000
_MOST_FILL = 5e5  # groups × species. A large network's factors fill in, so it gets few cubes


class GroupedJacobian:
    """The matrix R J P, where R sums a group's entries and P spreads an amount over a group.

    `groups` gives the group of each entry of the state, or −1 for an entry that is left out.
    `weights` gives the share of its group's amount that an entry receives. The matrix is a list of
    values at fixed `rows` and `columns`, in which a position may come more than once. The values at
    one position are to be added. `size` is the number of groups.
    """

    def __init__(self, polynomials: list[Polynomial], groups: NDArray, weights: Array) -> None:
        self.polynomials, self.weights = polynomials, weights
        self.size = int(groups.max()) + 1
        kept = np.flatnonzero(groups >= 0)
        shape = self.size, len(groups)
        gather = sparse.csr_array((np.ones(len(kept), np.int8), (groups[kept], kept)), shape)
        spread = sparse.csr_array((weights[kept], (kept, groups[kept])), shape[::-1])
        linear = sparse.coo_array(sum(gather @ part.linear @ spread for part in polynomials))
        self._constant_values = linear.data

        # Pair events between the same groups are merged. A merged event has two partial
        # derivatives, by its first and its second reactant, and each enters several rows.
        # `partials` says which derivative each value takes, as 2 × merged event + reactant, and
        # `amounts` gives the change in its row's count by which that is multiplied.
        self._merged_events: list[Entries] = []  # per polynomial, the merged event of each event
        rows, columns = [linear.row], [linear.col]
        partials, amounts, merged_count = [np.zeros(0, np.int64)], [np.zeros(0)], 0
        for polynomial in polynomials:
            merged = [np.zeros(0, np.uint32)]
            for records, changes, tally in polynomial.pair_records():
                distinct, which = _distinct_rows(groups[records])
                merged.append((merged_count + which).astype(np.uint32))
                changed = [*zip(distinct.T, changes), (np.full(len(distinct), groups[tally]), 1.0)]
                for row, amount in changed:
                    for reactant in range(2):
                        column = distinct[:, reactant]
                        used = np.flatnonzero((row >= 0) & (column >= 0) & (amount != 0))
                        rows.append(row[used])
                        columns.append(column[used])
                        partials.append(2 * (merged_count + used) + reactant)
                        amounts.append(np.full(len(used), amount))
                merged_count += len(distinct)
            self._merged_events.append(np.concatenate(merged))
        self.rows, self.columns = np.concatenate(rows), np.concatenate(columns)
        self._partials, self._amounts = np.concatenate(partials), np.concatenate(amounts)
        self._merged_count = merged_count

    def values(self, state: Array) -> Array:
        """Return the values at `rows` and `columns`, for the Jacobian at this state."""
        partials = np.zeros(2 * self._merged_count)
        for polynomial, merged in zip(self.polynomials, self._merged_events):
            _sum_partials(polynomial.pairs, merged, state, self.weights, partials)
        return np.concatenate([self._constant_values, self._amounts * partials[self._partials]])


def _distinct_rows(table: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct rows of a table of integers from −1 up, and which of them each row is."""
    keys = np.zeros(len(table), np.int64)  # each row as one number, with a digit for each column
    for column in table.T:
        if keys.max(initial=0) > 2**30:  # renumber them, or the next digit could overflow
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (int(column.max(initial=0)) + 2) + column + 1
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[first], which


@entry
def _sum_partials(
    pairs: Pairs, merged: Entries, state: Array, weights: Array, partials: Array
) -> None:
    """Add each event's derivatives by its reactants' groups to those of its merged event.

    `merged` gives the merged event of each, and `weights` each state entry's share of its group.
    `partials` has two numbers for each merged event: the derivatives of its flux by the group of
    its first reactant, and by that of its second.
    """
    for term in range(len(pairs.tally)):
        record = pairs.first_entry[term]
        width = pairs.first_amount[term + 1] - pairs.first_amount[term]
        for event in range(pairs.first_event[term], pairs.first_event[term + 1]):
            first, second = pairs.entries[record], pairs.entries[record + np.uint64(1)]
            partials[2 * merged[event]] += pairs.rates[event] * weights[first] * state[second]
            partials[2 * merged[event] + 1] += pairs.rates[event] * weights[second] * state[first]
            record += width


def coarse_groups(unknowns: Unknowns, grid: Grid) -> NDArray[np.int32]:
    """Return a group for each solved cell: one for each species in each cube of voxels.

    The cubes are about the smallest that keep the groups few, and grow no further once one covers
    the grid. Groups are numbered from 0 with no gaps. The result is over the state's first
    `cell_count` entries, for which `unknowns` gives the flat `voxel` and the index of the
    `species`.
    """
    species = len(unknowns.solved)
    fewest = max(_FEWEST_GROUPS, 8 * species)  # room for two cubes to a side, in three dimensions
    most = np.clip(unknowns.cell_count / _COARSENING[grid.dim], fewest, _MOST_GROUPS)
    most = min(most, _MOST_FILL / species)
    index, side = np.unravel_index(unknowns.voxel, grid.shape), 1
    while True:
        shape = [-(-voxels // side) for voxels in grid.shape]  # cubes along each axis, rounded up
        cubes = np.ravel_multi_index(tuple(along // side for along in index), shape)
        keys = cubes * unknowns.species_count + unknowns.species
        used = np.bincount(keys) > 0
        count = int(used.sum())
        if count <= most or side >= max(grid.shape):
            return (np.cumsum(used, dtype=np.int32) - 1)[keys]  # the keys in use, numbered from 0
        side = max(side + 1, int(side * (count / most) ** (1 / grid.dim)))
