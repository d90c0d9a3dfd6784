"""Keep the weights of a large network's rows in a tree of sums.

An event outdates the bounds of a few kinds at most. Only the rows that depend on those are
weighed again, each at a cost of log(rows), and a row is picked by descending the tree. So the cost
of an event depends on the reactions of the species that it changes, and not on all the others.
Every sum is recomputed from its two parts, so rounding errors do not build up.

A *row* is one action, such as a hop or a reaction, for one *kind*: a species in the cells of one
*level*, which share bounds on their rates. A row's *weight* bounds the total propensity of its
events. A kind's *cap* is the count that the rows' weights allow for. A `node` here is one of the
tree: node n holds the sum of 2n and 2n + 1, and the leaves are the rows.

A *key* names one bound on which weights rest: a kind's index names its cap, and the number of kinds
+ a species names the bounds on that species' counts in a cell. A bound that no longer serves is
*outdated*, and its key waits on a stack. A key's *dependents* are the rows that use its bound; they
are the range `starts[key]` to `starts[key + 1]` of `tree.dependents`.

`s` is the run's state. The second half of `tree.sums` holds the leaves, in the rows' order. Node 1
is the root, and entry 0 is unused.
"""

from numba import uint64

from lattice.compile.jit import inline, inner, never_inline
from ssa.state.layout import State
from ssa.steps.occupancy.bounds import set_cap, set_partner_bound
from ssa.steps.weights import set_weight


@inner
def fill_tree(s: State) -> None:
    """Put every row's weight into the tree, so that nothing is outdated."""
    tree = s.tree
    leaves = len(tree.sums) >> 1
    for index in range(len(s.rows)):
        tree.sums[leaves + index] = s.rows[index].weight
    for node in range(leaves - 1, 0, -1):
        tree.sums[node] = tree.sums[2 * node] + tree.sums[2 * node + 1]
    for key in range(len(tree.is_outdated)):
        tree.is_outdated[key] = False
    tree.outdated_count[0] = 0


@inner
def update_row(s: State, index: int) -> None:
    """Weigh one row again, and correct the sums above it."""
    sums, row = s.tree.sums, s.rows[uint64(index)]
    set_weight(s, row)
    node = (len(sums) >> 1) + index
    if sums[uint64(node)] != row.weight:
        total = sums[uint64(node)] = row.weight
        while node > 1:
            total += sums[uint64(node ^ 1)]  # its sibling
            node >>= 1
            sums[uint64(node)] = total


@inner
def update_outdated(s: State) -> None:
    """Renew the caps and the bounds on partners that are outdated, and their rows' weights."""
    never_inline()
    tree = s.tree
    while tree.outdated_count[0] > 0:
        tree.outdated_count[0] -= 1
        key = tree.outdated[tree.outdated_count[0]]
        tree.is_outdated[key] = False
        is_cap = key < len(s.kinds)
        if is_cap:
            set_cap(s, key)
        for position in range(tree.starts[key], tree.starts[key + 1]):
            index = tree.dependents[position]
            if not is_cap:
                set_partner_bound(s, s.rows[index])
            update_row(s, index)


@inline
def next_heavy_row(s: State, node: int, before: float, least: float) -> tuple[int, int, float]:
    """Find the next row whose weight is at least `least`, skipping the subtrees that are lighter.

    The walk starts at `node`, which is 1 at first, and `before` is the weight of all the rows to
    its left. Returns the row, or -1 at the end; the node to go on from; and the weight before the
    row. To find the next, pass that node, and that weight plus the row's own. A node of 0 means
    that the walk is over.
    """
    sums = s.tree.sums
    leaves = len(sums) >> 1
    while node > 0:
        here = node
        heavy = sums[uint64(here)] >= least
        if heavy and here < leaves:
            node = 2 * here
            continue
        while node & 1:  # climb out of right branches, and then step to the right
            node >>= 1
        if node > 0:  # or else the climb has passed the root, and the walk is over
            node += 1
        if heavy:
            return here - leaves, node, before
        before += sums[uint64(here)]
    return -1, 0, before
