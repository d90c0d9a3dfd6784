"""Pick a row by its weight, with one draw. Unsigned indices spare numba's checks of their signs.

A *row* is one action, such as a hop or a reaction, for one group of a species' molecules. A row's
*weight* bounds the total propensity of its events, and `run.rate` is the sum of all the weights.
The rows divide the integers below 2⁵³ in proportion to their weights, and a draw's top 53 bits fall
in one of those shares. The *guide* takes a draw's top bits to the first row that it can fall in. A
row's share runs from the `end` of the row before it up to its own `end`. `fraction` turns a draw's
64 bits into a number in [0, 1), and `scaled(drawn, n)` into an integer below n. `s` is the state of
the run.

A large network (TREE, a constant at compile time) has a binary tree of the weights' sums instead.
Its root is node 1, node n is the sum of 2n and 2n + 1, and the leaves are the rows.
"""

from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner
from ssa.random.streams import Bits, fraction, scaled
from ssa.state.layout import TREE, State

_ALL_SHARES = 2**53  # the rows share the integers below this, which a float holds exactly


@inner
def index_rows(s: State) -> None:
    """Give each row its share of 0..2⁵³, and point each entry of the guide at its first row.

    It must be called again whenever the weights change. With no weight at all nothing is changed,
    and no row may be picked.
    """
    run = s.runs[0]
    if TREE:  # the tree is its own index
        return
    if run.rate == 0:
        return
    total, begin, filled, per_entry = 0.0, 0, 0, _ALL_SHARES // len(s.picker.guide)
    for index in range(len(s.rows)):
        row = s.rows[index]
        total += row.weight
        row.end = int(total / run.rate * _ALL_SHARES)
        if row.end > begin:  # its share is not empty
            # So many entries start below this row's end. The first `filled` have earlier rows.
            needed = (row.end + per_entry - 1) // per_entry
            for slot in range(uint64(filled), uint64(needed)):
                s.picker.guide[slot] = index
            begin, filled = row.end, needed
    run.work += len(s.picker.guide) >> 3  # eight entries cost about as much as one hop


@inline
def _descend(s: State, fraction: float) -> int:
    """Return the row at which the running sum of the weights passes a fraction of their total.

    It never goes into a subtree of no weight, where rounding might otherwise lead.
    """
    sums = s.tree.sums
    leaves, node, rest = len(sums) >> 1, 1, fraction * sums[1]
    while node < leaves:
        left = sums[uint64(2 * node)]
        goes_right = (rest >= left) & (sums[uint64(2 * node + 1)] > 0)
        rest -= left * goes_right
        node = 2 * node + goes_right
    return node - leaves


@inline
def row_at(s: State, drawn: Bits) -> int:
    """Return the index of the row whose share holds a draw's top 53 bits."""
    if TREE:
        return _descend(s, fraction(drawn))
    index = uint64(s.picker.guide[uint64(scaled(drawn, len(s.picker.guide)))])
    while int64(drawn >> uint64(11)) >= s.rows[index].end:
        index += uint64(1)
    return int64(index)


@inline
def first_above(values: NDArray, low: int, high: int, target: float) -> int:
    """Return the first index with low ≤ index < high at which the sorted values exceed a target.

    Returns high − 1 if there is none, and `low` if the range is empty.
    """
    while low < high - 1:
        middle = (low + high - 1) >> 1
        low, high = (low, middle + 1) if values[middle] > target else (middle + 1, high)
    return low
