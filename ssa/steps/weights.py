"""Compute one row's weight.

A *row* is one action, such as a hop or a reaction, for one *kind*: a species in the cells of one
*level*, which share bounds on their rates. Its *weight* bounds the total propensity of its events,
and the kind's *cap* bounds its count. `picks` is the number of choices for a try: the cap, or twice
that for a hop among cell lists, which also picks a sign.

`s` is the state of the run, and OCCUPANCY says at compile time that it has no cell lists. The two
actions up to ROUGH_HOP are the hops.
"""

from lattice.compile.jit import inline
from ssa.state.layout import LISTED_SOURCE, OCCUPANCY, ROUGH_HOP, SOURCE, Row, State


@inline
def is_source(row: Row) -> bool:
    """Return whether a row's events have no reactant."""
    return (row.action == SOURCE) | (row.action == LISTED_SOURCE)


@inline
def set_weight(s: State, row: Row) -> None:
    """Set a row's weight to its unit rate × the cap on its molecules × the bound on their partners.

    It is zero once a run that halts at its first reaction has had that.

    The unit rate bounds the rate per molecule, or per pair. `row.bound` is 1 unless the row is a
    pair's, and a source counts as one molecule.
    """
    run = s.runs[0]
    cap = 1 if is_source(row) else s.kinds[row.kind].cap
    row.weight = 0.0 if run.halts and run.reacted else row.unit_rate * cap * row.bound
    row.picks = cap if OCCUPANCY else cap << (row.action <= ROUGH_HOP)
