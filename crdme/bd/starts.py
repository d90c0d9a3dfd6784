"""The start of a run: its clock and its first molecules."""

import math
from typing import Any

from crdme.bd.layout import State
from crdme.bd.molecules import add, choose_cells, file, overlaps, unfile_all
from crdme.bd.space import holds, point_between
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inner
from lattice.mesh.geometry import Point
from ssa.random.streams import exponential, normal
from ssa.state.status import CROWDED, DONE

_TRIES = 5_000_000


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
def _place(s: State, seed: Any, patience: int) -> bool:
    """Place one molecule, giving up once it has overlapped a partner `patience` times."""
    for attempt in range(_TRIES):
        point = _start_point(s, seed, attempt)
        if not (holds(s, s.species[seed.species].space, point) and holds(s, seed.space, point)):
            continue
        if not overlaps(s, seed.species, point, (-1, -1)):
            add(s, seed.species, point)
            if s.excluding:
                file(s, seed.species, s.populations[seed.species].filed)
                s.populations[seed.species].filed += 1
            return True
        patience -= 1
        if patience == 0:
            break
    return False


@inner
def _place_all(s: State, total: int, patience: int) -> bool:
    unfile_all(s)
    choose_cells(s, total)
    s.runs[0].total = 0
    for population in s.populations:
        population.used = population.count = population.absorbed = 0
    for seed in s.seeds:
        for _ in range(seed.count):
            if not _place(s, seed, patience):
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
    run.stale, run.replan, run.listing, run.full = True, True, s.excluding, False
    for row in s.rows:
        row.fired, row.listed = 0, False
    for seed in s.seeds:
        total += seed.count
    lone_pair = s.excluding and total == 2
    for _ in range(100_000 if lone_pair else 1):
        if _place_all(s, total, 1 if lone_pair else 100_000):
            return DONE
    return CROWDED
