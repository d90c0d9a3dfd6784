"""Uniformisation: events come as a Poisson process at the rows' total weight.

The number of events up to the next stop is drawn once, and each is then one draw, with no clock.
If the weights must change after k of K events, the time is the k-th of K sorted uniform numbers,
a Beta variate, and the rest are dropped: a Poisson process has no memory.
"""

from typing import Any

from numba import int64, uint64

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from ssa.random.streams import gamma, peek, poisson, scaled, step, stirred
from ssa.state.layout import (
    INDEX_BITS,
    INDEX_MASK,
    LOOSE,
    SHORTCUT_BITS,
    STEP,
    WAYS,
    State,
)
from ssa.state.molecules import refile, species_of
from ssa.state.status import RUNNING, status_of
from ssa.steps.bounds import lay_out, pass_stop, row_at, spare_misses, weigh
from ssa.steps.dispatch import act

_BATCH = 1e8  # expected events, at most
_NOTHING, _THE_EVENT = -1, -2


@inner
def _open_lanes(s: State) -> None:
    """Point each entry of `shortcut` that lies wholly within one row of hops at that row's lane."""
    run, shortcut, width = s.runs[0], s.shortcut, 53 - SHORTCUT_BITS
    last, begin = s.tables.hop_rows, 0
    if last == 0:  # the one lane that there is takes no picks
        return
    for slot in range(uint64(len(shortcut))):
        shortcut[slot] = last
    for index in range(last):
        row, lane = s.rows[index], s.lanes[index]
        kind = s.kinds[row.kind]
        lane.picks, lane.taken = row.picks, 2 * (kind.base + kind.count)
        leash = run.leash[row.axis] if s.tallies[kind.species].buckets >= 0 else LOOSE
        lane.leash = leash << INDEX_BITS
        for slot in range(uint64(-(-begin >> width)), uint64(row.end >> width)):
            shortcut[slot] = index if lane.way or s.geometry.cut else last
        begin = row.end


@inline
def _lane(lanes: Any, shortcut: Any, drawn: Any) -> Any:
    return lanes[uint64(shortcut[drawn >> uint64(64 - SHORTCUT_BITS)])]


@inline
def _pick(lane: Any, drawn: Any) -> int:
    """Twice the molecule's address, plus 1 for a hop upward."""
    return lane.base + scaled(stirred(drawn), lane.picks)


@inline
def _plain_hops(s: State, most: int, cut: bool) -> tuple[int, Any, int]:
    """Carry out events until one is more than a plain hop, or `most` are done.

    Returns how many were drawn, the last draw, and what it leaves to do: _NOTHING, _THE_EVENT, or
    the filing of the molecule with that index. Unsigned indices spare numba's sign checks.
    """
    lanes, shortcut, molecules, rng = s.lanes, s.shortcut, s.molecules, s.rng
    plain = s.geometry.plain
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    end, drawn, rest = counter + uint64(most), uint64(0), _NOTHING
    next_lane = _lane(lanes, shortcut, peek(a, b, counter))
    next_pick = _pick(next_lane, peek(a, b, counter))
    while counter != end:
        drawn, a, b, c, counter = step(a, b, c, counter)
        # Decoding one draw ahead keeps the processor from waiting on this hop's store.
        lane, next_lane = next_lane, _lane(lanes, shortcut, peek(a, b, counter))
        pick, next_pick = next_pick, _pick(next_lane, peek(a, b, counter))
        if pick >= lane.taken:
            if cut and lane.picks and spare_misses(s) > 0:  # the levels' counts change all the time
                s.runs[0].misses += 1
                s.runs[0].hops -= 1
                continue
            rest = _THE_EVENT
            break
        m, sign, axis = pick >> 1, 2 * (pick & 1) - 1, uint64(lane.axis)
        molecule = molecules[uint64(m)]
        word = molecule.words[axis] + sign * STEP
        if cut:
            if not molecule.place & lane.way << (pick & 1):
                rest = _THE_EVENT
                break
            flat = (molecule.place >> WAYS) + sign * lane.stride
            molecule.place = flat << WAYS | plain[uint64(0), uint64(lane.space + flat)]
        elif word & INDEX_MASK >= lane.side:
            word -= sign * lane.wrap
            s.runs[0].hops -= lane.bumps
        molecule.words[axis] = word
        if word & 0xFFFFFFFF >= lane.leash:
            rest = m
            break
    done = int64(counter - rng[3])
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    return done, drawn, rest


@inner
def _hops_in_box(s: State, most: int) -> tuple[int, Any, int]:
    never_inline()
    return _plain_hops(s, most, False)


@inner
def _hops_in_cut_mesh(s: State, most: int) -> tuple[int, Any, int]:
    never_inline()
    return _plain_hops(s, most, True)


@inline
def _events(s: State, limit: int) -> None:
    """Work through the batch, until the weights must change or `limit` is reached."""
    run = s.runs[0]
    while run.left > 0 and run.work < limit and not (run.stale or run.full):
        most = min(run.left, limit - run.work)
        done, drawn, rest = _hops_in_cut_mesh(s, most) if s.geometry.cut else _hops_in_box(s, most)
        run.left -= done
        run.work += done
        run.hops += done - (rest == _THE_EVENT)
        if rest == _THE_EVENT:
            index = uint64(s.shortcut[drawn >> uint64(64 - SHORTCUT_BITS)])
            if index == s.tables.hop_rows:
                index = row_at(s.rows, s.guide, drawn)
            act(s, int64(index), scaled(stirred(drawn), s.rows[index].picks))
        elif rest != _NOTHING:
            refile(s, rest, species_of(s, rest))


@inline
def _start_batch(s: State) -> None:
    run = s.runs[0]
    run.until = min(s.stops[run.passed], run.time + _BATCH / run.rate)
    run.drawn = run.left = poisson(s.rng, run.rate * (run.until - run.time))


@inline
def _drop_batch(s: State) -> None:
    run = s.runs[0]
    if run.drawn > run.left:
        before, after = gamma(s.rng, float(run.drawn - run.left)), gamma(s.rng, run.left + 1.0)
        run.time = min(run.time + (run.until - run.time) * before / (before + after), run.until)


@entry
def advance(state: State, stops: int, work: int) -> int:
    s = by_reference(state)
    run = s.runs[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale or run.work >= run.review:
            _drop_batch(s)
            weigh(s)
            lay_out(s)
            _open_lanes(s)
            _start_batch(s)
        elif run.left > 0:
            _events(s, min(limit, run.review))
        else:
            run.time = run.until
            if run.time >= s.stops[run.passed]:
                pass_stop(s)
            if run.passed < len(s.stops):
                _start_batch(s)
    return status_of(run, stops, limit)
