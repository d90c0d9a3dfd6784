"""This sampler makes no hops: in a box, it moves a molecule only when one of its clocks rings.

Every pair has a clock at the bound on its rate, wherever the two are. Between rings the molecules
are free walks, whose axes are independent. Each axis is brought up to date alone, by a draw from
Skellam's law, the net displacement after a Poisson number of hops. So a pair that is too far apart
on one axis leaves the others out of date. `s.since` holds, for each molecule and axis, the time at
which the coordinate was last true; for a new molecule that is when it was made. `table` holds the
alias tables of Skellam's law. The walks must be free, so the box can have no regions, membranes,
absorbing faces, potentials or drift.

`s` is the state of the run. `m` is a molecule's *address*, its index in `s.molecules`. A *row* is
one reaction for one reactant, the *seeker* if it is a pair's. Here a `kind` is just a species. A
try picks a rank below its `cap`, a bound on its count, and is a *miss* if no molecule has it. Too
many misses ask for tighter caps. A *span* is a reach in voxels, per axis. A *stop* is a time at
which the counts are recorded. *Work* is computing effort, in units of about one hop. A *track* is
the identity of a molecule that is followed, with the net number of periodic faces that it has
crossed (`images`). TRACKS is a constant at compile time, which says whether any are followed.
"""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from ssa.random.skellam import displacement
from ssa.random.streams import bits, exponential, integer_below, remixed, scaled
from ssa.state.layout import PAIR, SOURCE, TRACKS, State
from ssa.state.status import RUNNING, status_of
from ssa.steps.bounds import record_stop, update_weights
from ssa.steps.cell_lists.bounds import miss
from ssa.steps.cell_lists.partners import react_pair
from ssa.steps.picking import index_rows, row_at
from ssa.steps.points import nearest_offset
from ssa.steps.reactions import react_alone

Aliases = NDArray[np.uint64]


@inline
def _update(s: State, table: Aliases, m: int, species: int, axis: int) -> int:
    """Bring one coordinate of a molecule up to the present, and return it.

    In this sampler a molecule's `words` are plain voxel indices, one for each axis. `hop_rates`
    counts both directions together.
    """
    geometry, now = s.geometry, s.runs[0].time
    at, side = s.molecules[uint64(m)].words, geometry.n[uint64(axis)]
    rate = s.tables.species[uint64(species)].hop_rates[uint64(axis)]
    expected_hops = rate * (now - s.since[uint64(m), uint64(axis)])
    index = at[uint64(axis)] + displacement(s.rng, table, expected_hops)
    if uint64(index) >= uint64(side):  # outside the box: as an unsigned number, a negative is large
        if geometry.periodic[axis]:
            if TRACKS:
                s.tracks[m].images[axis] += index // side
            index %= side
        else:  # mirror it in the walls, which repeats with a period of twice the side
            index = -1 - index if index < 0 else index
            index = index if index < 2 * side else index % (2 * side)
            index = min(index, 2 * side - 1 - index)
    at[uint64(axis)], s.since[uint64(m), uint64(axis)] = index, now
    return index


@inner
def _update_all_axes(s: State, table: Aliases, m: int, species: int) -> None:
    """Bring a molecule's whole position up to the present."""
    never_inline()
    for axis in range(s.geometry.dim):
        _update(s, table, m, species, axis)


@inline
def _ring(s: State, table: Aliases, index: int, seeker: int) -> None:
    """Pick a partner for the seeker, and try the row `index` if the two are within its span.

    `react_pair` then accepts or rejects the event, so that the pair reacts at its true rate.
    """
    row = s.rows[uint64(index)]
    other = row.sought
    kind, span = s.kinds[uint64(other)], s.tables.channels[uint64(row.channel)].span
    rank = integer_below(s.rng, kind.cap)
    partner = kind.base + rank
    if rank >= kind.count:
        miss(s)
    elif partner != seeker:
        for axis in range(s.geometry.dim):
            here = _update(s, table, seeker, row.kind, axis)
            gap = _update(s, table, partner, other, axis) - here
            if abs(nearest_offset(s, axis, gap)) > span[uint64(axis)]:
                return
        react_pair(s, row, seeker, partner)


@inline
def _event(s: State, table: Aliases) -> None:
    """Pick a row and a molecule with one draw, and try that event."""
    drawn = bits(s.rng)
    index = row_at(s, drawn)
    row = s.rows[uint64(index)]
    kind, rank = s.kinds[uint64(row.kind)], scaled(remixed(drawn), row.picks)  # `picks` is its cap
    if row.action == SOURCE:
        react_alone(s, row.channel, -1)  # which stands for no reactant
    elif rank >= kind.count:
        miss(s)
    elif row.action == PAIR:
        _ring(s, table, index, kind.base + rank)
    else:
        _update_all_axes(s, table, kind.base + rank, row.kind)
        react_alone(s, row.channel, kind.base + rank)


@inner
def _stop(s: State, table: Aliases) -> None:
    """Record the next stop. If positions are read there, bring every molecule up to date.

    `record_stop` moves the run's time to the stop, and adds it to `passed`. `s.recorded` marks the
    stops that need positions: for a snapshot, or for a timed conversion or change of network.
    """
    record_stop(s)
    if s.recorded[s.runs[0].passed - 1]:
        for kind in s.kinds:
            for m in range(kind.base, kind.base + kind.count):
                _update_all_axes(s, table, m, kind.species)


@entry
def advance(state: State, stops: int, work: int, table: Aliases) -> int:
    """Try events, and return the run's status when it must pause.

    That is when `stops` stops have been passed in all, `work` more is done, or an array must grow.
    Tries come at `run.rate`, the sum of the rows' *weights*, which bound their propensities.
    `run.stale` says that the weights must be renewed.
    """
    s = by_reference(state)
    run = s.runs[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale:
            update_weights(s)
            index_rows(s)
        run.work += 10  # about what a ring costs, in hops
        time = run.time + exponential(s.rng) / run.rate  # infinite if nothing can happen
        if time < s.stops[run.passed]:
            run.time = time
            _event(s, table)
        else:
            _stop(s, table)
    return status_of(run, stops, limit)
