"""Reactions whose events are listed node by node: those at membranes and at reservoirs."""

from typing import Any

from numba import uint64

from lattice.compile.jit import inline, inner, never_inline
from ssa.random.streams import bits, fraction, uniform
from ssa.state.layout import State
from ssa.state.occupancy.store import at_node, node_of
from ssa.steps.occupancy.partners import partners_at
from ssa.steps.reactions import fire


@inline
def is_idle(s: State, row: Any, node: int, drawn: Any) -> bool:
    """Each of a node's events has the chance rate / unit. The rest of the time there is none."""
    low, high = (
        s.listed.starts[uint64(row.table + node)],
        s.listed.starts[uint64(row.table + node + 1)],
    )
    return (high == low) | (
        fraction(drawn) * row.unit >= s.listed.events[uint64(max(high - 1, 0))].until
    )


@inline
def _draw_event(s: State, row: Any, node: int, drawn: Any) -> int:
    if is_idle(s, row, node, drawn):
        return -1
    events, index = s.listed.events, s.listed.starts
    low, high = index[uint64(row.table + node)] + 0, index[uint64(row.table + node + 1)] - 1
    target = fraction(drawn) * row.unit
    while low < high:
        middle = (low + high) >> 1
        below = target < events[uint64(middle)].until
        low, high = low if below else middle + 1, middle if below else high
    return low


@inline
def _fire(s: State, row: Any, event: Any, first: int, second: int) -> None:
    ends = s.tables.channels[uint64(row.channel)].products
    for p in range(ends[0], ends[1]):
        s.landings[p].piece = s.listed.products[event.products + p - ends[0]]
    fire(s, row.channel, first, second)


@inner
def emit(s: State, row: Any) -> None:
    never_inline()
    chosen = _draw_event(s, row, 0, bits(s.rng))
    if chosen >= 0:
        _fire(s, row, s.listed.events[chosen], -1, -1)


@inner
def react(s: State, row: Any, m: int, drawn: Any) -> None:
    chosen = _draw_event(s, row, node_of(s, m), drawn)
    if chosen < 0:
        return
    event, partner = s.listed.events[uint64(chosen)], -1
    if row.sought >= 0:
        if uniform(s.rng) * row.bound >= partners_at(s, row, m, event.partner):
            return
        partner = at_node(event.partner)
    _fire(s, row, event, partner if row.flipped else m, m if row.flipped else partner)
