"""Adding, removing and filing molecules.

A species that others seek is *listed*: the box is divided into coarse search cells, and each cell
has a bucket of the molecules in it. A walker crosses the same border many times, so it stays in its
bucket until it is a skin's depth outside. Buckets live in one pool and double when full.
"""

from typing import Any

from numba import int64

from lattice.geometry import Voxel, flatten
from lattice.jit import inline, inner, never_inline
from ssa.engine import MAX_MOLECULES
from ssa.layout import CELL_SHIFT, LOOSE, State

SPARE_BUCKETS = 4096
BUCKETS_PER_MOLECULE = 4


@inline
def voxel_of(s: State, m: int) -> Voxel:
    at = s.molecules[m].at
    return int64(at[0]), int64(at[1]), int64(at[2])


@inline
def species_of(s: State, m: int) -> int:
    return s.kinds[s.filings[m].kind].species


@inline
def cell_of(s: State, m: int) -> int:
    """On a cut mesh."""
    space = s.tables.species[species_of(s, m)].space
    return s.geometry.first[space, s.molecules[m].flat] + s.filings[m].piece


@inline
def _tether(s: State, m: int) -> int:
    """Set a molecule's leash for the search cell that it is in, and return that cell."""
    run, molecule, cell = s.runs[0], s.molecules[m], 0
    for axis in range(3):
        along = molecule.at[axis] * run.multiplier[axis] >> CELL_SHIFT
        low = int(along * s.geometry.n[axis] / run.cells[axis] + 1 - 1e-7)
        # A cell one voxel wider than the rest has a last layer that no leash fits. With no skin
        # to spare, a molecule there is left off its leash, to be filed again whenever it hops.
        inside = molecule.at[axis] - low + run.skin[axis]
        molecule.leash[axis] = inside if inside < run.leash[axis] else LOOSE - 2
        cell = cell * run.cells[axis] + along
    return cell


@inline
def check_room(s: State) -> None:
    """Leave room for whatever the next event, or the next choice of search cells, may need."""
    run = s.runs[0]
    total = run.total + s.tables.margin
    run.cramped |= run.filled + 4 * total + 8 * s.tables.margin > len(s.pool)
    run.cramped |= BUCKETS_PER_MOLECULE * total + SPARE_BUCKETS + len(s.tallies) > len(s.buckets)
    run.cramped |= run.total > MAX_MOLECULES


@inner
def _widen(s: State, index: int) -> None:
    never_inline()
    run, bucket = s.runs[0], s.buckets[index]
    for slot in range(bucket.count):
        s.pool[run.filled + slot] = s.pool[bucket.start + slot]
    bucket.start, bucket.room = run.filled, max(2 * bucket.room, 2)
    run.filled += bucket.room
    check_room(s)


@inline
def file(s: State, m: int, species: int) -> None:
    tally = s.tallies[species]
    index = tally.buckets + _tether(s, m)
    bucket, filing = s.buckets[index], s.filings[m]
    if bucket.count == bucket.room:
        _widen(s, index)
    s.pool[bucket.start + bucket.count] = m
    filing.bucket, filing.slot = index, bucket.count
    bucket.count += 1
    if bucket.count > tally.depth:
        tally.depth, s.runs[0].stale = bucket.count, True


@inline
def _unfile(s: State, m: int) -> None:
    filing = s.filings[m]
    bucket = s.buckets[filing.bucket]
    bucket.count -= 1
    last = s.pool[bucket.start + bucket.count]
    s.pool[bucket.start + filing.slot], s.filings[last].slot = last, filing.slot


@inner
def refile(s: State, m: int, species: int) -> None:
    never_inline()
    _unfile(s, m)
    file(s, m, species)


@inline
def tug(s: State, m: int, species: int, direction: int) -> None:
    """After a hop."""
    leash, axis = s.molecules[m].leash, direction >> 1
    leash[axis] += 2 * (direction & 1) - 1
    if s.tallies[species].buckets >= 0 and leash[axis] >= s.runs[0].leash[axis]:
        refile(s, m, species)


@inline
def _count(s: State, kind: Any, change: int) -> None:
    kind.count += change
    s.tallies[kind.species].count += change
    s.runs[0].total += change
    for row in range(kind.hop_rows[0], kind.hop_rows[1]):
        s.lanes[row].taken = 2 * kind.count


@inline
def place(s: State, m: int, voxel: Voxel, piece: int) -> None:
    molecule = s.molecules[m]
    molecule.at[0], molecule.at[1], molecule.at[2] = voxel
    molecule.flat = flatten(s.geometry, voxel) if s.geometry.cut else 0
    s.filings[m].piece = piece


@inline
def level_at(s: State, species: int, voxel: Voxel, piece: int) -> int:
    geometry = s.geometry
    if not geometry.cut:
        return 0
    first = geometry.first[s.tables.species[species].space, flatten(geometry, voxel)]
    return geometry.cells[first + piece].level


@inner
def add(s: State, species: int, voxel: Voxel, piece: int) -> None:
    never_inline()
    run, index = s.runs[0], species * s.tables.levels + level_at(s, species, voxel, piece)
    kind = s.kinds[index]
    m = kind.base + kind.count
    place(s, m, voxel, piece)
    s.filings[m].kind = index
    if run.lazy:
        s.since[m, 0] = s.since[m, 1] = s.since[m, 2] = run.time
    _count(s, kind, 1)
    if s.tallies[species].buckets >= 0:
        file(s, m, species)
    run.stale |= kind.count > kind.cap
    run.cramped |= kind.count + s.tables.margin > kind.room
    check_room(s)


@inner
def remove(s: State, m: int) -> None:
    """The last molecule of the kind takes the freed place."""
    never_inline()
    run, kind = s.runs[0], s.kinds[s.filings[m].kind]
    tally = s.tallies[kind.species]
    if tally.buckets >= 0:
        _unfile(s, m)
    _count(s, kind, -1)
    last = kind.base + kind.count
    if last == m:
        return
    s.molecules[m], s.filings[m] = s.molecules[last], s.filings[last]
    if run.lazy:
        for axis in range(3):
            s.since[m, axis] = s.since[last, axis]
    if tally.buckets >= 0:
        s.pool[s.buckets[s.filings[m].bucket].start + s.filings[m].slot] = m
