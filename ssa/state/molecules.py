"""Adding, removing and filing molecules.

A species that others seek is *listed*: the box is divided into coarse search cells, and each cell
has a bucket of the molecules in it. A walker crosses the same border many times, so it stays in its
bucket until it is a skin's depth outside. Buckets live in one pool and double when full.
"""

from typing import Any

from numba import int64, uint32, uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.errors import MAX_MOLECULES
from lattice.mesh.geometry import Voxel, flatten
from ssa.state.layout import CELL_SHIFT, INDEX_BITS, INDEX_MASK, LOOSE, STEP, WAYS, State

SPARE_BUCKETS = 4096
BUCKETS_PER_MOLECULE = 4


@inline
def voxel_of(s: State, m: int) -> Voxel:
    words = s.molecules[uint64(m)].words
    return int64(words[0]) & INDEX_MASK, int64(words[1]) & INDEX_MASK, int64(words[2]) & INDEX_MASK


@inline
def flat_of(s: State, m: int) -> int:
    """On a cut mesh."""
    return int64(s.molecules[uint64(m)].place) >> WAYS


@inline
def place_of(s: State, space: int, flat: int) -> int:
    return flat << WAYS | s.geometry.plain[uint64(space), uint64(flat)]


@inline
def species_of(s: State, m: int) -> int:
    return s.kinds[s.filings[m].kind].species


@inline
def cell_of(s: State, m: int) -> int:
    """On a cut mesh."""
    space = s.tables.species[species_of(s, m)].space
    return s.geometry.first[space, flat_of(s, m)] + s.filings[m].piece


@inline
def _tether(s: State, m: int) -> int:
    """Set a molecule's leash for the search cell that it is in, and return that cell."""
    run, molecule, cell = s.runs[0], s.molecules[m], 0
    for axis in range(3):
        index = molecule.words[axis] & INDEX_MASK
        along = index * run.multiplier[axis] >> CELL_SHIFT
        low = int(along * s.geometry.n[axis] / run.cells[axis] + 1 - 1e-7)
        # A cell one voxel wider than the rest has a last layer that no leash fits. With no skin
        # to spare, a molecule there is left off its leash, to be filed again whenever it hops.
        inside = index - low + run.skin[axis]
        molecule.words[axis] = (
            index | (inside if inside < run.leash[axis] else LOOSE - 2) << INDEX_BITS
        )
        cell = cell * run.cells[axis] + along
    return cell


@inline
def check_room(s: State) -> None:
    """Leave room for whatever the next event, or the next choice of search cells, may need."""
    run = s.runs[0]
    total = run.total + s.tables.margin
    run.full |= run.filled + 4 * total + 8 * s.tables.margin > len(s.pool)
    run.full |= BUCKETS_PER_MOLECULE * total + SPARE_BUCKETS + len(s.tallies) > len(s.buckets)
    run.full |= run.total > MAX_MOLECULES


@inner
def _widen(s: State, index: int) -> None:
    never_inline()
    run, bucket = s.runs[0], s.buckets[index]
    for slot in range(bucket.count):
        s.pool[run.filled + slot] = s.pool[bucket.start + slot]
    bucket.start, bucket.room = run.filled, max(2 * bucket.room, 2)
    run.filled += bucket.room
    check_room(s)


@inner
def _recount(s: State, species: int, index: int, change: int) -> None:
    """In every window that holds a bucket."""
    never_inline()
    run, tally = s.runs[0], s.tallies[uint64(species)]
    cells, window, most = run.cells, tally.window, 0
    line, z = divmod(uint32(index - tally.buckets), uint32(cells[2]))
    x, y = divmod(uint32(line), uint32(cells[1]))
    for i in range(int64(x) + 1 - window[0], int64(x) + 1):
        plane = (i + (cells[0] & i >> 63)) * cells[1]
        for j in range(int64(y) + 1 - window[1], int64(y) + 1):
            start = tally.buckets + (plane + j + (cells[1] & j >> 63)) * cells[2]
            for k in range(int64(z) + 1 - window[2], int64(z) + 1):
                bucket = s.buckets[uint64(start + k + (cells[2] & k >> 63))]
                bucket.crowd += change
                most = max(most, bucket.crowd)
    if most > tally.depth:
        tally.depth, run.stale = most, True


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
    _recount(s, species, index, 1)


@inline
def _unfile(s: State, m: int, species: int) -> None:
    filing = s.filings[m]
    bucket = s.buckets[filing.bucket]
    bucket.count -= 1
    last = s.pool[bucket.start + bucket.count]
    s.pool[bucket.start + filing.slot], s.filings[last].slot = last, filing.slot
    _recount(s, species, filing.bucket, -1)


@inner
def refile(s: State, m: int, species: int) -> None:
    never_inline()
    _unfile(s, m, species)
    file(s, m, species)


@inline
def shift(s: State, m: int, species: int, direction: int, wrap: int) -> None:
    """Hop one voxel, less `wrap` where that crosses a periodic face."""
    molecule, axis, sign = s.molecules[uint64(m)], uint64(direction >> 1), 2 * (direction & 1) - 1
    molecule.words[axis] += sign * (STEP - wrap)
    if s.geometry.cut:
        flat = flat_of(s, m) + sign * (1 - wrap) * s.geometry.strides[axis]
        molecule.place = place_of(s, s.tables.species[uint64(species)].space, flat)
    s.runs[0].hops += 1
    off = int64(molecule.words[axis]) >> INDEX_BITS >= s.runs[0].leash[axis]
    if off & (s.tallies[uint64(species)].buckets >= 0):
        refile(s, m, species)


@inline
def _count(s: State, kind: Any, change: int) -> None:
    kind.count += change
    s.tallies[uint64(kind.species)].count += change
    s.runs[0].total += change
    for row in range(kind.hop_rows[0], kind.hop_rows[1]):
        s.lanes[uint64(row)].taken = 2 * (kind.base + kind.count)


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
    molecule = s.molecules[m]
    molecule.words[0], molecule.words[1], molecule.words[2] = voxel
    if s.geometry.cut:
        molecule.place = place_of(s, s.tables.species[species].space, flatten(s.geometry, voxel))
    s.filings[m].kind, s.filings[m].piece = index, piece
    if run.lazy:
        s.since[m, 0] = s.since[m, 1] = s.since[m, 2] = run.time
    _count(s, kind, 1)
    if s.tallies[species].buckets >= 0:
        file(s, m, species)
    run.stale |= kind.count > kind.cap
    run.full |= kind.count + s.tables.margin > kind.room
    check_room(s)


@inline
def _copy(s: State, source: int, target: int, listed: bool) -> None:
    s.molecules[uint64(target)] = s.molecules[uint64(source)]
    s.filings[uint64(target)] = filing = s.filings[uint64(source)]
    if listed:
        s.pool[uint64(s.buckets[uint64(filing.bucket)].start + filing.slot)] = target


@inner
def remove(s: State, m: int) -> None:
    """The last molecule of the kind takes the freed place."""
    never_inline()
    kind = s.kinds[s.filings[m].kind]
    listed = s.tallies[kind.species].buckets >= 0
    if listed:
        _unfile(s, m, kind.species)
    _count(s, kind, -1)
    last = kind.base + kind.count
    _copy(s, last, m, listed and last != m)
    for axis in range(3 * s.runs[0].lazy):
        s.since[m, axis] = s.since[last, axis]


@inline
def change_level(s: State, m: int, change: int) -> int:
    """Move a molecule to another kind of its species. Returns its new address."""
    run, index = s.runs[0], s.filings[uint64(m)].kind
    old, new = s.kinds[uint64(index)], s.kinds[uint64(index + change)]
    listed = s.tallies[uint64(old.species)].buckets >= 0
    last, address = old.base + old.count - 1, new.base + new.count
    _copy(s, m, address, False)
    _copy(s, last, m, listed)
    _copy(s, address, address, listed)
    s.filings[uint64(address)].kind = index + change
    _count(s, old, -1)
    _count(s, new, 1)
    run.stale |= new.count > new.cap
    run.full |= new.count + s.tables.margin > new.room
    return address
