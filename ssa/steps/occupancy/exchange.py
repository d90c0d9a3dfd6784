"""Take rates and stocks from a solver that takes turns with the sampler.

A *stock* is a supply of molecules that the solver holds, and that events may use up. An
*adjustable* channel is one whose events' rates it sets. Those events are listed by *node*, the
reactant's cell. The channel has a *row* of tries for each *level*, or group of nodes, and the row's
`ceiling` is the highest total rate of one of them. The rows share one table of `width` nodes, and a
node's events are `listed.events[starts[table + node] : starts[table + node + 1]]`. A channel with
no reactant has one node and one row.
"""

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner
from ssa.state.layout import TREE, ChannelInfo, State
from ssa.state.occupancy.store import profile_at
from ssa.steps.occupancy.tree import update_row

_LARGEST_RATE = 1e200  # leaves room to multiply by counts, and to add, without overflow


@inline
def take_stocks(s: State, channel: ChannelInfo, event: int) -> bool:
    """Take one from each of an event's stocks. Returns False, and takes none, if any is short.

    `listed.stocks` has two indices into `exchange.stocks` for each event, with -1 for none.
    """
    if channel.first_stock < 0:  # the channel draws on no stock
        return True
    stocks, start = s.exchange.stocks, channel.first_stock + 2 * event
    first, second = s.listed.stocks[start], s.listed.stocks[start + 1]
    if first >= 0 and stocks[first] < (2 if first == second else 1):
        return False
    if second >= 0 and stocks[second] < 1:
        return False
    if first >= 0:
        stocks[first] -= 1
    if second >= 0:
        stocks[second] -= 1
    return True


@inner
def _take_up_channel(s: State, channel: ChannelInfo) -> None:
    """Rebuild an adjustable channel's running sums, and the bounds of its rows, one per level.

    An event's rate is `exchange.rates[first_rate + its number]`, times the channel's `event_scale`;
    the running sums and the ceilings leave that factor out. `channel.rows` is the range of its
    rows, and `channel.order` its number of reactants. A node's level is read from its *profile*,
    the record of rates that it shares with like nodes. TREE says at compile time that rows are
    drawn from a tree of their weights, which must then be updated.
    """
    starts, events, first_row = s.listed.starts, s.listed.events, channel.rows[0]
    species, table = channel.reactants[0], s.rows[first_row].table
    for index in range(first_row, channel.rows[1]):
        s.rows[index].ceiling = 0.0
    for node in range(s.rows[first_row].width):
        total = 0.0
        for index in range(starts[table + node], starts[table + node + 1]):
            total += s.exchange.rates[channel.first_rate + events[index].number]
            events[index].cumulative = total
        if total > 0:
            level = s.graph.profile_info[profile_at(s, species, node)].level if channel.order else 0
            row = s.rows[first_row + level]
            row.ceiling = max(row.ceiling, total)
    for index in range(first_row, channel.rows[1]):
        s.rows[index].unit_rate = s.rows[index].ceiling * channel.event_scale
        if TREE:
            update_row(s, index)


@entry
def take_up_rates(state: State) -> bool:
    """Put `exchange.rates` into force, and ask for the rows' weights to be renewed (`stale`).

    Returns False, and does nothing, if a rate is negative, NaN, or at least `_LARGEST_RATE`.
    """
    s = by_reference(state)
    for rate in s.exchange.rates:
        if not 0 <= rate < _LARGEST_RATE:
            return False
    for channel in s.tables.channels:
        if channel.first_rate >= 0:  # it is adjustable
            _take_up_channel(s, channel)
    s.runs[0].stale = True
    return True
