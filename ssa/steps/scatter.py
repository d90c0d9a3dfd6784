"""The start of a run."""

import math
from typing import Any

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inner
from lattice.mesh.geometry import locate
from ssa.random.streams import uniform
from ssa.state.layout import State
from ssa.state.molecules import add, remove
from ssa.state.search import population, review
from ssa.state.status import CROWDED, DONE
from ssa.steps.crowding import vacancy
from ssa.steps.points import point_in_range

_TRIES = 5_000_000


@inner
def _reset(s: State) -> None:
    run = s.runs[0]
    run.time = run.until = 0.0
    run.passed = run.total = run.hops = run.work = run.drawn = run.left = run.filled = 0
    run.first_reaction, run.reacted, run.full = math.nan, False, False
    run.cells[0] = run.cells[1] = run.cells[2] = 0
    for kind in s.kinds:
        kind.count = kind.cap = 0
    for species in range(len(s.tallies)):
        tally, s.populations[species] = s.tallies[species], 0.0
        tally.count, tally.absorbed, tally.depth, tally.buckets = 0, 0, 0, -1
    for search in s.searches:
        search.fired = 0
    for index in range(len(s.clocks)):
        clock, s.heap[index] = s.clocks[index], index
        clock.time, clock.weight, clock.node = math.inf, 0.0, index
    for seed in s.tables.seeds:
        s.populations[seed.species] += seed.count
    review(s)


@inner
def _sow(s: State, seed: Any, overlaps: int) -> bool:
    """Place one molecule, giving up once it has overlapped a partner `overlaps` times."""
    for _ in range(_TRIES):
        voxel, piece = (seed.low[0], seed.low[1], seed.low[2]), seed.piece
        if piece < 0:
            point = point_in_range(s, seed.low, seed.high)
            voxel, piece = locate(s.geometry, s.tables.species[seed.species].space, point)
            if piece < 0 or locate(s.geometry, seed.space, point)[1] < 0:
                continue
        chance = vacancy(s, seed.species, voxel, (-1, -1))
        if chance == 1 or uniform(s.rng) < chance:
            add(s, seed.species, voxel, piece)
            return True
        overlaps -= 1
        if overlaps == 0:
            break
    return False


@inner
def _sow_all(s: State, overlaps: int) -> bool:
    for seed in s.tables.seeds:
        for _ in range(seed.count):
            if not _sow(s, seed, overlaps):
                return False
    return True


@entry
def begin(state: State) -> int:
    """Molecules are placed in turn, each clear of its contact partners. A lone pair is drawn again
    together, which makes it uniform over the pair's allowed places."""
    s = by_reference(state)
    _reset(s)
    lone_pair = len(s.tables.exclusions) > 0 and population(s) == 2
    for _ in range(100_000 if lone_pair else 1):
        if _sow_all(s, 1 if lone_pair else 100_000):
            return DONE
        for kind in s.kinds:
            while kind.count:
                remove(s, kind.base)
    return CROWDED
