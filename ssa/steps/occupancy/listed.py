"""Try the reactions whose events are listed node by node, such as those at membranes.

A row is tried at the highest total rate of any node of its level. Each event of the molecule's own
node then has the chance rate / highest, and the rest of the time nothing happens.

A *node* is one of a species' cells, and a *level* is a group of nodes that share bounds. A *row* is
one reaction for one reactant at one level, and its `ceiling` is that highest rate. `drawn` is 64
random bits, `m` is a molecule's index in `s.molecules`, and a reactant of -1 is none.

A node's events are `listed.events[starts[row.table + node] : starts[row.table + node + 1]]`, each
with the running sum of their rates. An event of a pair names the partner's node, and the row's
`bound` is at least the number of partners at any node. `row.flipped` says that the molecule that
acts is the second reactant. A *stock* is a supply of molecules that another solver holds, and that
an event may use up. A *block* is a series of tries that are drawn and planned together.

`s` is the state of the run. `row.sought` is the partner's species, or -1 if there is none, and a
*channel* is one direction of a reaction. `fraction` turns bits into a uniform number from 0 to 1,
and `remixed` scrambles them into fresh ones. COUPLED is a constant at compile time, which says that
the sampler works with another solver.
"""

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline, opaque
from ssa.random.streams import Bits, bits, fraction, remixed, uniform
from ssa.state.layout import COUPLED, Row, State
from ssa.state.occupancy.store import at_node, count_at, goes_by_blocks, node_of
from ssa.state.occupancy_layout import Event
from ssa.steps.occupancy.exchange import take_stocks
from ssa.steps.occupancy.partners import partners_at
from ssa.steps.reactions import fire

# `misses_partner` steps past at most so many events. In examples/min.toml, 99.8% of the nodes that
# have any have five or fewer.
_FEW_EVENTS = 4


@inline
def is_idle(s: State, row: Row, node: int, drawn: Bits) -> bool:
    """Return whether a draw falls beyond all of a node's events."""
    low = s.listed.starts[uint64(row.table + node)]
    high = s.listed.starts[uint64(row.table + node + 1)]
    total = s.listed.events[uint64(max(high - 1, 0))].cumulative  # of no account if it has none
    return (high == low) | (fraction(drawn) * row.ceiling >= total)


@inline
def draw_event(s: State, row: Row, node: int, drawn: Bits) -> int:
    """Return the index of the event of a node in which a draw falls, or -1 if there is none."""
    if is_idle(s, row, node, drawn):
        return -1
    events, starts = s.listed.events, s.listed.starts
    low, high = int64(starts[uint64(row.table + node)]), starts[uint64(row.table + node + 1)] - 1
    target = fraction(drawn) * row.ceiling
    while low < high:
        middle = (low + high) >> 1
        below = target < events[uint64(middle)].cumulative
        low, high = low if below else middle + 1, middle if below else high
    return low


@inline
def partner_rank(s: State, row: Row, drawn: Bits) -> float:
    """Draw a uniform number below a row's bound. A try passes if its partners outnumber that.

    A run by blocks looks ahead at this number, and so takes it from the try's own bits.
    """
    return (fraction(remixed(drawn)) if goes_by_blocks(s) else uniform(s.rng)) * row.bound


@inline
def misses_partner(s: State, row: Row, node: int, drawn: Bits) -> bool:
    """Return whether a pair's try from a node surely fails, in a run that goes by blocks.

    It fails if it falls beyond the node's events, or on one whose partner's node holds too few.
    Which of those it is cannot be predicted, so this has no branch; `opaque` keeps LLVM from making
    one. It sees only the node's first few events, which are its likeliest, and returns False if the
    draw falls on a later one.
    """
    events, starts = s.listed.events, s.listed.starts
    first, end = int64(starts[uint64(row.table + node)]), starts[uint64(row.table + node + 1)]
    last, target = opaque(max(end - 1, 0)), fraction(drawn) * row.ceiling
    chosen = first
    for ahead in range(_FEW_EVENTS):
        chosen += target >= events[uint64(min(first + ahead, last))].cumulative
    event = events[uint64(min(chosen, last))]
    idle = (first == end) | (target >= events[uint64(last)].cumulative)
    partner = opaque(event.partner * int64(not idle))  # an idle try's event may be another row's
    too_few = partner_rank(s, row, drawn) >= count_at(s, row.sought, partner)
    found = target < event.cumulative  # or else the draw falls on a later event
    return idle | (found & too_few)


@inline
def _fire_event(s: State, row: Row, event: Event, first: int, second: int) -> None:
    """Carry out an event on these reactants, with its products at their listed nodes.

    Nothing happens if one of its stocks is short. `event.number` is its index in the channel's own
    list. A product's landing says where it goes, and here its `piece` is the node.
    """
    channel = s.tables.channels[uint64(row.channel)]
    if COUPLED:  # noqa: SIM102
        if not take_stocks(s, channel, event.number):
            return
    for product in range(channel.products[0], channel.products[1]):
        node = s.listed.products[event.products + product - channel.products[0]]
        s.landings[product].piece = node
    fire(s, row.channel, first, second, int64(event.number))


@inner
def try_source(s: State, row: Row) -> None:
    """Carry out one of the events of a channel with no reactant, drawn by its rate.

    All of such a channel's events are listed under node 0.
    """
    never_inline()
    chosen = draw_event(s, row, 0, bits(s.rng))
    if chosen >= 0:
        _fire_event(s, row, s.listed.events[chosen], -1, -1)


@inner
def try_reaction(s: State, row: Row, m: int, drawn: Bits) -> None:
    """Draw an event of the molecule's node; for a pair, accept it with partners / their bound."""
    chosen = draw_event(s, row, node_of(s, m), drawn)
    if chosen < 0:
        return
    event, partner = s.listed.events[uint64(chosen)], -1
    if row.sought >= 0:
        if partner_rank(s, row, drawn) >= partners_at(s, row, m, event.partner):
            return
        partner = at_node(event.partner)  # not an index: it stands for any one molecule there
    _fire_event(s, row, event, partner if row.flipped else m, m if row.flipped else partner)
