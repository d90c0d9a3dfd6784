"""Symmetric Gauss-Seidel for (I − c J) x = b, by blocks that each hold one voxel's unknowns.

Each block is inverted, so however fast the reactions within a voxel are, they are solved exactly.
Between blocks only the matrix of the first polynomial counts. That is the *constant part* of J: the
hops, and the first-order steps.

J is the Jacobian of the rate equations, and c is in proportion to the time step. A polynomial holds
a sparse matrix, `rows`, and terms of two reactants, `pairs`. Each event of such a term has a record
of state entries, with its reactants first, and `amounts` says how much each changes. The entries
past the blocks are those that are not solved cells, such as counts of events.

The matrix is stored by compressed rows, with increasing columns in each row. In `pairs`,
`first_event` and `first_amount` give each term's range of events and of `amounts`, and
`first_entry` the start of its records in `entries`. `tally` has one item for each term. An event
happens at its entry of `rates`, times the state at its two reactants.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from crdme.solvers.mean_field.polynomial import Entries, Pairs, Polynomial, Rows
from lattice.compile.jit import entry, inline
from lattice.memory import require
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array

# A block of n unknowns costs n per unknown in every sweep, and n² to invert. Past this size that
# outweighs all else, so a voxel of a large network is split, and GMRES makes up the difference.
_LARGEST_BLOCK = 32
_SPLIT_BLOCK = 8  # the unknowns in each block of a voxel that is split


class Layout(NamedTuple):
    """Where the blocks lie among the unknowns, and in the flat array of their entries."""

    starts: NDArray[np.uint64]  # per block, and one more: its first unknown
    offsets: NDArray[np.uint64]  # per block, and one more: its first entry, by rows
    block_of: Entries  # per unknown
    lower_end: Entries  # per row of the constant part: the end of its entries left of the block
    upper_start: Entries  # and the start of those right of it
    upper_end: Entries  # and the end of those, before any columns past the blocks


class Blocks:
    """The blocks of a Jacobian, which is that of the sum of some polynomials.

    `voxels` gives each unknown's voxel, in increasing order. The hops are in the first polynomial.
    """

    def __init__(self, voxels: NDArray, polynomials: list[Polynomial]) -> None:
        self.polynomials = polynomials
        voxel_starts = np.flatnonzero(np.diff(voxels, prepend=-1, append=-1))
        sizes = np.diff(voxel_starts)
        self.splits_voxels = bool(sizes.max() > _LARGEST_BLOCK)
        starts = voxel_starts
        if self.splits_voxels:
            # Per unknown: its position within its voxel, and the size of that voxel's blocks.
            rank = np.arange(len(voxels)) - np.repeat(voxel_starts[:-1], sizes)
            most = np.repeat(np.where(sizes > _LARGEST_BLOCK, _SPLIT_BLOCK, sizes), sizes)
            starts = np.append(np.flatnonzero(rank % most == 0), len(voxels))
            sizes = np.diff(starts)
        offsets = np.append(0, np.cumsum(sizes**2))
        require(8 * offsets[-1], f"the mean field's {len(sizes):,} blocks of reactions")
        self.largest = int(sizes.max())
        self.layout = Layout(
            starts.astype(np.uint64),
            offsets.astype(np.uint64),
            np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes),
            *np.zeros((3, len(voxels)), np.uint32),
        )
        _split_rows(self.layout, polynomials[0].rows)

    def inverses(self, c: float, state: Array) -> Array:
        """Return the inverse of each block of I − c J(state), one after another."""
        blocks = np.zeros(self.layout.offsets[-1])
        for polynomial in self.polynomials:
            _add_linear(self.layout, polynomial.rows, -c, blocks)
            _add_pairs(self.layout, polynomial.pairs, state, -c, blocks)
        _invert_all(self.layout, blocks, np.empty(self.largest, np.int64))
        return blocks

    def sweep(self, c: float, inverses: Array, b: Array) -> Array:
        """Return an approximate x, from a forward and a backward sweep that start at 0.

        `inverses` is what the method of that name returned. Entries past the blocks get 0.
        """
        x = np.zeros(len(b))
        _sweep(self.layout, self.polynomials[0].rows, c, inverses, b, x, np.empty(self.largest))
        return x


@entry
def _split_rows(layout: Layout, rows: Rows) -> None:
    """Fill in the layout's `lower_end`, `upper_start` and `upper_end` for a sparse matrix."""
    for row in range(len(layout.block_of)):
        # Adding 0 gives numba the integer type that `k += 1` has.
        block, k, end = layout.block_of[row], rows.starts[row] + 0, rows.starts[row + 1] + 0
        while k < end and rows.columns[k] < layout.starts[block]:
            k += 1
        layout.lower_end[row] = k
        while k < end and rows.columns[k] < layout.starts[block + 1]:
            k += 1
        layout.upper_start[row] = k
        while k < end and rows.columns[k] < len(layout.block_of):
            k += 1
        layout.upper_end[row] = k


@inline
def _add_entry(layout: Layout, row: int, column: int, value: float, blocks: Array) -> None:
    """Add a value to `blocks` at a row and column of J, if both are in one block."""
    if row < len(layout.block_of):
        block = uint64(layout.block_of[row])
        low, high = layout.starts[block], layout.starts[block + uint64(1)]
        if low <= column < high:
            within = (uint64(row) - low) * (high - low) + uint64(column) - low
            blocks[layout.offsets[block] + within] += value


@entry
def _add_linear(layout: Layout, rows: Rows, factor: float, blocks: Array) -> None:
    """Add factor × a sparse matrix to the blocks."""
    for row in range(len(layout.block_of)):
        for k in range(rows.starts[row], rows.starts[row + 1]):
            _add_entry(layout, row, rows.columns[k], factor * rows.values[k], blocks)


@entry
def _add_pairs(layout: Layout, pairs: Pairs, state: Array, factor: float, blocks: Array) -> None:
    """Add factor × the Jacobian of the terms of two reactants to the blocks."""
    for term in range(len(pairs.tally)):
        amounts = pairs.amounts[pairs.first_amount[term] : pairs.first_amount[term + 1]]
        record, width = pairs.first_entry[term], uint64(len(amounts))
        for event in range(pairs.first_event[term], pairs.first_event[term + 1]):
            first, second = pairs.entries[record], pairs.entries[record + uint64(1)]
            for k in range(width):
                row, rate = pairs.entries[record + k], factor * amounts[k] * pairs.rates[event]
                _add_entry(layout, row, first, rate * state[second], blocks)
                _add_entry(layout, row, second, rate * state[first], blocks)
            record += width


@entry
def _invert_all(layout: Layout, blocks: Array, swaps: Indices) -> None:
    """Add the identity to each block, and invert it in place. `swaps` is work space for pivots."""
    for block in range(len(layout.starts) - 1):
        n = int64(layout.starts[block + 1] - layout.starts[block])
        matrix = blocks[layout.offsets[block] : layout.offsets[block + 1]]
        for i in range(n):
            matrix[i * n + i] += 1.0
        _invert(matrix, n, swaps)


@inline
def _invert(a: Array, n: int, swaps: Indices) -> None:
    """Invert a flat n × n matrix in place, by Gauss-Jordan elimination with partial pivoting."""
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(a[i * n + k]) > abs(a[best * n + k]):
                best = i
        swaps[k] = best
        for j in range(n):
            a[k * n + j], a[best * n + j] = a[best * n + j], a[k * n + j]
        scale = 1 / a[k * n + k]
        a[k * n + k] = 1.0
        for j in range(n):
            a[k * n + j] *= scale
        for i in range(n):
            factor = a[i * n + k]
            if i != k and factor != 0:
                a[i * n + k] = 0.0
                for j in range(n):
                    a[i * n + j] -= factor * a[k * n + j]
    for k in range(n - 1, -1, -1):  # the swaps of rows are undone as swaps of columns
        for i in range(n):
            a[i * n + k], a[i * n + swaps[k]] = a[i * n + swaps[k]], a[i * n + k]


@entry
def _sweep(
    layout: Layout, rows: Rows, c: float, inverses: Array, b: Array, x: Array, work: Array
) -> None:
    """Sweep forward over the blocks and then backward, improving `x` from 0.

    The forward pass solves each block, given the blocks before it. The backward pass adds the
    effect of the blocks after it. `work` has room for the right-hand side of the largest block.
    """
    starts, columns, values = rows
    for block in range(len(layout.starts) - 1):
        low, high = layout.starts[block], layout.starts[block + 1]
        for i in range(low, high):
            total = 0.0
            for k in range(starts[i], layout.lower_end[i]):
                total += values[k] * x[columns[k]]
            work[i - low] = b[i] + c * total
        _add_block_product(inverses, layout.offsets[block], work, x, low, high)
    for block in range(len(layout.starts) - 2, -1, -1):
        low, high = layout.starts[block], layout.starts[block + 1]
        for i in range(low, high):
            total = 0.0
            for k in range(layout.upper_start[i], layout.upper_end[i]):
                total += values[k] * x[columns[k]]
            work[i - low] = c * total
        _add_block_product(inverses, layout.offsets[block], work, x, low, high)


@inline
def _add_block_product(
    inverses: Array, offset: int, work: Array, x: Array, low: int, high: int
) -> None:
    """Add the block at `offset`, times `work`, to x[low:high]."""
    for i in range(low, high):
        total = 0.0
        for j in range(high - low):
            total += inverses[offset + j] * work[j]
        x[i] += total
        offset += high - low
