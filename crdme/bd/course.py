"""What both methods do between events: start a run, weigh the channels, and pass a stop."""

import math
from typing import Any

from crdme.bd.layout import State
from crdme.bd.space import holds, point_between
from crdme.bd.stocks import add, choose_cells, file, overlaps, unfile_all
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from lattice.mesh.geometry import Point
from ssa.random.streams import below, exponential, normal, uniform
from ssa.state.layout import CROWDED, DONE

_TRIES = 5_000_000


@inline
def halted(s: State) -> bool:
    return s.runs[0].halts and not math.isnan(s.runs[0].first_reaction)


@inner
def weigh(s: State) -> None:
    """Sum the bounds of the channels that are not listed."""
    never_inline()
    run = s.runs[0]
    run.rate, run.stale = 0.0, False
    for index in range(len(s.rows)):
        channel, row = s.channels[index], s.rows[index]
        weight = 0.0 if row.listed or halted(s) else channel.bound
        for n in range(channel.order):
            weight *= s.stocks[channel.reactants[n]].used
        if channel.order == 2 and channel.reactants[0] == channel.reactants[1]:
            weight /= 2  # both orders are picked
        run.rate += weight
        row.cumulative = run.rate
    run.work += len(s.rows)


@inline
def pick(s: State) -> tuple[int, int, int]:
    """A channel by weight, and the ranks of its reactants."""
    target, low, high = uniform(s.rng) * s.runs[0].rate, 0, len(s.rows) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if target < s.rows[middle].cumulative else (middle + 1, high)
    reactants = s.channels[low].reactants
    first = below(s.rng, s.stocks[reactants[0]].used)
    return low, first, below(s.rng, s.stocks[reactants[1]].used)


@inner
def pass_stop(s: State) -> None:
    run = s.runs[0]
    for species in range(len(s.stocks)):
        s.counts[run.passed, species] = s.stocks[species].count
        s.absorbed[run.passed, species] = s.stocks[species].absorbed
    run.time = s.stops[run.passed]
    run.passed += 1


@inner
def _start_point(s: State, seed: Any, attempt: int) -> Point:
    """A given point may lie just outside the walls as they are stored; it is moved in."""
    x, y, z = point_between(s, seed.low, seed.high)
    if seed.low[0] < seed.high[0] or attempt == 0:
        return x, y, z
    shift = s.geometry.h[0] / s.geometry.division * min(attempt / 32, 4) if s.geometry.cut else 0.0
    deep = s.geometry.dim - 2
    return x + shift * normal(s.rng), y + shift * normal(s.rng), z + shift * normal(s.rng) * deep


@inner
def _sow(s: State, seed: Any, patience: int) -> bool:
    """Place one molecule, giving up once it has overlapped a partner `patience` times."""
    for attempt in range(_TRIES):
        point = _start_point(s, seed, attempt)
        if not (holds(s, s.species[seed.species].space, point) and holds(s, seed.space, point)):
            continue
        if not overlaps(s, seed.species, point, (-1, -1)):
            add(s, seed.species, point)
            if s.excluding:
                file(s, seed.species, s.stocks[seed.species].filed)
                s.stocks[seed.species].filed += 1
            return True
        patience -= 1
        if patience == 0:
            break
    return False


@inner
def _sow_all(s: State, total: int, patience: int) -> bool:
    unfile_all(s)
    choose_cells(s, total)
    s.runs[0].total = 0
    for stock in s.stocks:
        stock.used = stock.count = stock.absorbed = 0
    for seed in s.seeds:
        for _ in range(seed.count):
            if not _sow(s, seed, patience):
                return False
    return True


@entry
def begin(state: State) -> int:
    """A lone contact pair is drawn again together, which makes it uniform over its places."""
    s = by_reference(state)
    run, total = s.runs[0], 0
    run.time = run.until = 0.0
    run.left = run.passed = run.work = run.queued = run.needed = 0
    run.first_reaction, run.wait = math.nan, exponential(s.rng)
    run.stale, run.replan, run.listing, run.cramped = True, True, s.excluding, False
    for row in s.rows:
        row.fired, row.listed = 0, False
    for seed in s.seeds:
        total += seed.count
    lone_pair = s.excluding and total == 2
    for _ in range(100_000 if lone_pair else 1):
        if _sow_all(s, total, 1 if lone_pair else 100_000):
            return DONE
    return CROWDED


@entry
def refile(state: State) -> None:
    """Into an empty table of buckets, in the same order as before."""
    s = by_reference(state)
    for species in range(len(s.stocks)):
        for rank in range(s.stocks[species].filed):
            file(s, species, rank)
