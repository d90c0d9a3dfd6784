"""The choice of search cells.

Small cells offer few false partners, and large ones are seldom left. Any choice samples the same
process, so it is made again from time to time, from the populations of the moment.
"""

import math
from typing import Any

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Voxel
from ssa.state.layout import CELL_SHIFT, LOOSE, PAIR, State
from ssa.state.molecules import BUCKETS_PER_MOLECULE, SPARE_BUCKETS, check_room, file

# Rough costs in nanoseconds. Only their ratios matter.
CANDIDATE_COST = 35.0
_CROSSING_COST = 40.0
_RECOUNT_COST = 3.0  # per cell of a window
_SCAN_COST = 4.0


@inline
def _skin(s: State, cells: int, axis: int) -> int:
    """The most that leaves every window two cells wide."""
    return max(s.geometry.n[axis] // cells // 2 - s.tables.spans[axis], 0)


@inner
def window(s: State, cells: int, axis: int, span: int) -> int:
    """How many cells can hold the molecules within `span` of any one voxel."""
    narrowest = s.geometry.n[axis] // cells
    return min(cells, (2 * (span + _skin(s, cells, axis)) + narrowest - 1) // narrowest + 1)


@inline
def first_in_window(s: State, axis: int, index: int, span: int) -> int:
    low, side = index - span - s.runs[0].skin[axis], s.geometry.n[axis]
    low = max(low + (side * s.geometry.periodic[axis] & low >> 63), 0)
    return low * s.runs[0].multiplier[axis] >> CELL_SHIFT


@inner
def _windows(s: State, cells: Voxel, span: Any, extra: int) -> int:
    never_inline()
    count = 1
    for axis in range(3):
        count *= window(s, cells[axis], axis, span[axis] + extra)
    return count


@inline
def _occupancy(s: State, cells: Voxel, species: int) -> float:
    n = s.geometry.n
    voxels = n[0] * n[1] * n[2] / (cells[0] * cells[1] * cells[2])
    return s.populations[species] * min(voxels / s.tables.species[species].voxels, 1.0)


@inner
def _depth(s: State, cells: Voxel, species: int) -> float:
    """About the fullest window's count, by a Poisson tail."""
    never_inline()
    size = _windows(s, cells, s.tables.species[species].span, 0)
    mean, rarity = (
        size * _occupancy(s, cells, species),
        3 + math.log(cells[0] * cells[1] * cells[2]),
    )
    tail = math.sqrt(2 * mean * rarity) + rarity / (2 + math.log(1 + rarity / (mean + 1e-9)))
    return min(mean + tail, s.populations[species])


@inner
def _hop_rate(s: State, species: int, cells: Voxel) -> float:
    """Of a whole species, over the faces of the given cells."""
    rate = 0.0
    for axis in range(3):
        if cells[axis] > 1:
            apart = s.geometry.n[axis] / cells[axis] * (2 * _skin(s, cells[axis], axis) + 1)
            rate += 2 / apart / s.geometry.h[axis] ** 2
    return rate * s.tables.species[species].diffusion * s.populations[species]


@inner
def _cost(s: State, cells: Voxel) -> float:
    """Per unit of simulated time. Also chooses each channel's seeker, and whom to list."""
    never_inline()
    for tally in s.tallies:
        tally.wanted = False
    cost, n = 0.0, s.geometry.n
    for pair in s.tables.exclusions:
        s.tallies[pair.other].wanted = True
        scans = 4 * _hop_rate(s, pair.species, (n[0], n[1], n[2]))
        crowd = _windows(s, cells, pair.span, 1) * (1 + _occupancy(s, cells, pair.other))
        cost += _SCAN_COST * scans * crowd
    for row in s.rows:
        if row.action != PAIR or row.flipped or s.kinds[row.kind].level:
            continue
        channel, best = s.tables.channels[row.channel], math.inf
        for seeker in range(2):
            sought = channel.reactants[1 - seeker]
            tries = s.populations[channel.reactants[seeker]] * _depth(s, cells, sought)
            price = CANDIDATE_COST * row.unit * tries
            if not s.tallies[sought].wanted:
                size = _windows(s, cells, s.tables.species[sought].span, 0)
                price += (_CROSSING_COST + _RECOUNT_COST * size) * _hop_rate(s, sought, cells)
            if price < best:
                best, s.searches[row.channel].flipped = price, seeker == 1
        s.tallies[channel.reactants[0 if s.searches[row.channel].flipped else 1]].wanted = True
        cost += best
    return cost


@inner
def population(s: State) -> float:
    total = 0.0
    for species in range(len(s.populations)):
        total += s.populations[species]
    return total


@inline
def _cells_across(s: State, axis: int, width: float) -> int:
    voxels = min(max(int(width / s.geometry.h[axis] + 0.5), 1), LOOSE // 8)
    return (
        1
        if 2 * width > s.geometry.n[axis] * s.geometry.h[axis]
        else max(s.geometry.n[axis] // voxels, 1)
    )


@inner
def cheapest(s: State) -> tuple[Voxel, float]:
    """The best cells for `populations`, and their cost."""
    never_inline()
    geometry, best, chosen = s.geometry, _cost(s, (1, 1, 1)), (1, 1, 1)
    allowed = BUCKETS_PER_MOLECULE * population(s) + SPARE_BUCKETS
    width, finest = 0.0, math.inf
    for axis in range(geometry.dim):
        width = max(width, geometry.n[axis] * geometry.h[axis] / 2)
        finest = min(finest, geometry.h[axis])
    while best > 0 and width >= 0.9 * finest:
        cells = _cells_across(s, 0, width), _cells_across(s, 1, width), _cells_across(s, 2, width)
        cost, listed = _cost(s, cells), 0
        for tally in s.tallies:
            listed += tally.wanted
        if listed * cells[0] * cells[1] * cells[2] > allowed:
            break
        if cost < best:
            best, chosen = cost, cells
        width /= 1.25
    return chosen, _cost(s, chosen)


@inner
def review(s: State) -> None:
    """Choose the cells for `populations`, file the molecules, and tighten the depths."""
    never_inline()
    run = s.runs[0]
    run.stale, run.misses = True, LOOSE**2  # which tightens the caps
    run.review = run.work + 128 * int(population(s)) + 2000 * len(s.rows) + 20_000
    if run.lazy:
        return
    cells = cheapest(s)[0]
    same = run.filled <= 8 * run.total + SPARE_BUCKETS
    for axis in range(3):
        same &= cells[axis] == run.cells[axis]
        run.cells[axis] = cells[axis]
        run.multiplier[axis] = -((-cells[axis] << CELL_SHIFT) // s.geometry.n[axis])
        run.skin[axis] = _skin(s, cells[axis], axis)
        width = s.geometry.n[axis] // cells[axis] + 2 * run.skin[axis]
        run.leash[axis] = width if cells[axis] > 1 else LOOSE
        for species in range(len(s.tallies)):
            span = s.tables.species[species].span[axis]
            s.tallies[species].window[axis] = window(s, cells[axis], axis, span)
    for tally in s.tallies:
        same &= tally.wanted == (tally.buckets >= 0)
    if not same:
        refill(s)
    count = cells[0] * cells[1] * cells[2]
    for tally in s.tallies:
        tally.depth = 0
        for index in range(tally.buckets, tally.buckets + count * tally.wanted):
            tally.depth = max(tally.depth, s.buckets[index].crowd)


@inner
def refill(s: State) -> None:
    never_inline()
    run = s.runs[0]
    run.filled, used = 0, 0
    for tally in s.tallies:
        tally.buckets = used if tally.wanted else -1
        used += run.cells[0] * run.cells[1] * run.cells[2] * tally.wanted
    for index in range(used):
        s.buckets[index].count = s.buckets[index].room = s.buckets[index].crowd = 0
    for kind in s.kinds:
        if s.tallies[kind.species].wanted:
            for m in range(kind.base, kind.base + kind.count):
                file(s, m, kind.species)
    check_room(s)
