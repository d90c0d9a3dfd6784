"""Uniformisation: events come as a Poisson process at the rows' total weight.

The number of events up to the next stop is drawn once, and each is then one draw, with no clock.
If the weights must change after k of K events, the time is the k-th of K sorted uniform numbers,
a Beta variate, and the rest are dropped: a Poisson process has no memory.
"""

from numba import int64, uint64

from lattice.byref import by_reference
from lattice.jit import entry, inline, inner
from ssa.bounds import lay_out, pass_stop, weigh
from ssa.dispatch import act
from ssa.layout import CELL_SHIFT, CRAMPED, DONE, PAUSED, State
from ssa.molecules import refile
from ssa.random import gamma, poisson, step

_BATCH = 1e8  # expected events, at most


@inline
def _plain_hops(s: State, most: int, cut: bool) -> tuple[int, int, int, int]:
    """Carry out events until one is more than a plain hop, or `most` are done.

    Returns the events drawn, the last one's row, its pick if it is still to do (else -1), and the
    molecule if it left its search cell (else -1). Unsigned indices spare numba's sign checks.
    """
    rows, guide, kinds, molecules, rng = s.rows, s.guide, s.kinds, s.molecules, s.rng
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    entries, hop_rows = uint64(len(guide)), uint64(s.tables.hop_rows)
    done, blocked, index, undone, crossed = 0, 0, uint64(0), -1, -1
    while done < most:
        done += 1
        drawn, a, b, c, counter = step(a, b, c, counter)
        point = int64(drawn >> uint64(11))
        index = uint64(guide[(drawn >> uint64(32)) * entries >> uint64(32)])
        while point >= rows[index].end:
            index += uint64(1)
        row = rows[index]
        pick, kind = int64((point - row.begin) * row.scale), kinds[uint64(row.kind)]
        if index >= hop_rows or pick >> 1 >= kind.count:
            undone = pick
            break
        m, sign, axis = kind.base + (pick >> 1), 2 * (pick & 1) - 1, uint64(row.axis)
        molecule = molecules[uint64(m)]
        old = int64(molecule.at[axis])
        new = old + sign
        if cut:
            ways = s.geometry.plain[uint64(row.space), uint64(molecule.flat)]
            if not ways >> (2 * row.axis + (pick & 1)) & 1:
                undone = pick
                break
            molecule.flat += sign * row.stride
        else:
            below, above = row.below, row.above
            new = below if new < 0 else new
            new = above if new == row.side else new
            blocked += new == old
        molecule.at[axis] = new
        if (old * row.multiplier ^ new * row.multiplier) >> CELL_SHIFT:
            crossed = m
            break
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    s.runs[0].hops += done - blocked - (undone >= 0)
    return done, int64(index), undone, crossed


@inner
def _events(s: State, limit: int) -> None:
    """Work through the batch, until the weights must change or `limit` is reached."""
    run = s.runs[0]
    while run.left > 0 and run.work < limit and not (run.stale or run.cramped):
        most = min(run.left, limit - run.work)
        if s.geometry.cut:
            done, index, undone, crossed = _plain_hops(s, most, True)
        else:
            done, index, undone, crossed = _plain_hops(s, most, False)
        run.left -= done
        run.work += done
        if undone >= 0:
            act(s, index, undone)
        elif crossed >= 0:
            refile(s, crossed, s.kinds[s.rows[index].kind].species)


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
    while run.passed < stops:
        if run.cramped:
            return CRAMPED
        if run.work >= limit:
            return PAUSED
        if run.stale or run.work >= run.review:
            _drop_batch(s)
            weigh(s)
            lay_out(s)
            _start_batch(s)
        elif run.left > 0:
            _events(s, min(limit, run.review))
        else:
            run.time = run.until
            if run.time >= s.stops[run.passed]:
                pass_stop(s)
            if run.passed < len(s.stops):
                _start_batch(s)
    return DONE
