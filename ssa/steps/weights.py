"""Compute one row's weight.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A kind's *cap* bounds its count. A *row* is one action, such as a
hop or a reaction, for one kind, and its *weight* bounds the total propensity of its events. A
sampler picks a row by weight, and then makes a *try*: it proposes one event, which may be rejected.

`s` is the state of the run. Molecules are stored either by their coordinates, in *cell lists*, or
by *occupancy*, as entries that each name a cell. OCCUPANCY is a constant at compile time, which is
true for the latter. The two actions up to ROUGH_HOP are the hops. A LISTED_SOURCE is a source that
draws its event from a list.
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

    The unit rate bounds the rate per molecule, or per pair. `row.bound` is 1 unless the row is a
    pair's, and a source counts as one molecule. If the run is to halt at its first reaction, the
    weight is zero once that has fired.

    This also sets `row.picks`, the number of choices among which a try draws. It is the cap, or
    twice the cap for a hop among cell lists. The extra bit says whether a hop along an axis goes up
    or down. A ROUGH_HOP, which draws its own direction, ignores that bit.
    """
    run = s.runs[0]
    cap = 1 if is_source(row) else s.kinds[row.kind].cap
    row.weight = 0.0 if run.halts and run.reacted else row.unit_rate * cap * row.bound
    row.picks = cap if OCCUPANCY else cap << (row.action <= ROUGH_HOP)
