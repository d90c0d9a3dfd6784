"""Add, remove and move molecules that are stored by their coordinates.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. The molecules of a kind fill a segment of `s.molecules`, of length
`room`, and its *cap* is the count that the sampler's rates allow for. `s` is the state of the run.
`m` is a molecule's *address*, its index in `s.molecules`. On a *cut* mesh, curved walls divide some
voxels, and a cell is one connected *piece* of a voxel. A *space* is the whole domain (0) or a
region, to which a species is confined.

For each axis a molecule has one *word*, with its voxel index in the low bits and its position in
its coarse search cell above them. Adding STEP moves both by one. Its *filing* holds its kind, piece
and bucket. A *bucket* lists one species' molecules in a search cell, and keeps each until it leaves
the cell's *skin*, a margin of voxels. Only *listed* species have buckets. `Molecule.place` is the
flat voxel index << WAYS, plus one bit for each direction in which a hop stays in level 0. A
*hopper* holds what the fast loop of hops reads of a kind.

`run.stale` asks for the bounds on the rates to be renewed before the next event. `run.full` asks
Python for larger arrays, and `tables.margin` is the most molecules that can be made before the run
can pause for that. Names such as TRACKS are constants at compile time, which say whether the model
uses that feature. LAZY is the pair-clock sampler, which has no buckets, and notes in `s.since` when
each coordinate was last brought up to date. A *track* is the identity of a molecule that is
followed, with the net number of periodic faces that it has crossed (`images`).

A kind's segment starts at its `base`, and `hop_rows` is its range of the hoppers. `padded` is a
search cell's width in voxels, with its skin. CONTACT says that some pairs cannot overlap.
"""

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Voxel, flatten
from ssa.state.cell_list_layout import INDEX_BITS, INDEX_MASK, STEP, WAYS
from ssa.state.cell_lists.buckets import (
    add_to_bucket,
    change_bucket,
    check_room,
    is_listed,
    remove_from_bucket,
)
from ssa.state.layout import CONTACT, LAZY, TRACKS, Kind, State


@inline
def voxel_of(s: State, m: int) -> Voxel:
    """Return a molecule's voxel."""
    words = s.molecules[uint64(m)].words
    return int64(words[0]) & INDEX_MASK, int64(words[1]) & INDEX_MASK, int64(words[2]) & INDEX_MASK


@inline
def flat_of(s: State, m: int) -> int:
    """Return a molecule's flat voxel index. It is kept only on a cut mesh."""
    return int64(s.molecules[uint64(m)].place) >> WAYS


@inline
def _place_of(s: State, space: int, flat: int) -> int:
    """Return the value of `Molecule.place` for a flat voxel of a space."""
    return flat << WAYS | s.geometry.plain[uint64(space), uint64(flat)]


@inline
def species_of(s: State, m: int) -> int:
    """Return a molecule's species."""
    return s.kinds[s.filings[m].kind].species


@inline
def shift(s: State, m: int, species: int, direction: int, wrap: int) -> None:
    """Move a molecule by one voxel, and to another bucket if it leaves its skin.

    Direction 2a is down the axis a, and 2a + 1 is up it. `wrap` is the axis' length in voxels if
    the hop crosses a periodic face, and otherwise 0.
    """
    molecule, axis, sign = s.molecules[uint64(m)], uint64(direction >> 1), 2 * (direction & 1) - 1
    # Across a periodic face the voxel index goes to the far end, and the position in the cell on.
    molecule.words[axis] += sign * (STEP - wrap)
    if TRACKS:
        s.tracks[m].images[axis] += sign * (wrap > 0)
    if s.geometry.cut:
        flat = flat_of(s, m) + sign * (1 - wrap) * s.geometry.strides[axis]
        molecule.place = _place_of(s, s.tables.species[uint64(species)].space, flat)
    s.runs[0].hops += 1
    # The words are unsigned, so a position that falls below 0 wraps round and is outside too.
    outside = int64(molecule.words[axis]) >> INDEX_BITS >= s.lists.grids[0].padded[axis]
    if outside & is_listed(s, species):
        change_bucket(s, m, species)


@inline
def _count(s: State, kind: Kind, change: int) -> None:
    """Change the count of a kind, and with it those of its species, the run and its hoppers."""
    kind.count += change
    s.tallies[uint64(kind.species)].count += change
    s.runs[0].total += change
    for row in range(kind.hop_rows[0], kind.hop_rows[1]):
        # A hopper counts two picks for each address: a hop down, and a hop up.
        s.lists.hoppers[uint64(row)].taken = 2 * (kind.base + kind.count)


@inner
def add(s: State, species: int, voxel: Voxel, piece: int) -> int:
    """Add a molecule in one piece of a voxel, at that cell's level, and return its address."""
    never_inline()
    run, geometry, kind_index, place = s.runs[0], s.geometry, species * s.tables.levels, 0
    if geometry.cut:
        space, flat = s.tables.species[species].space, flatten(geometry, voxel)
        kind_index += geometry.cells[geometry.first[space, flat] + piece].level
        place = _place_of(s, space, flat)
    kind = s.kinds[kind_index]
    m = kind.base + kind.count
    molecule = s.molecules[m]
    molecule.words[0], molecule.words[1], molecule.words[2] = voxel
    molecule.place, s.filings[m].kind, s.filings[m].piece = place, kind_index, piece
    _count(s, kind, 1)
    if LAZY:
        s.since[m, 0] = s.since[m, 1] = s.since[m, 2] = run.time
    elif is_listed(s, species):
        add_to_bucket(s, m, species)
    run.stale |= kind.count > kind.cap
    run.full |= kind.count + s.tables.margin > kind.room
    if CONTACT:  # if level 1 is for those beside a contact partner, all may move there at once
        run.full |= s.contact.two_levels & (s.tallies[species].count + s.tables.margin > kind.room)
    check_room(s)
    return m


@inline
def _copy(s: State, source: int, target: int, listed: bool) -> None:
    """Copy all that is stored of a molecule to another address; if `listed`, tell its bucket."""
    s.molecules[uint64(target)] = s.molecules[uint64(source)]
    s.filings[uint64(target)] = filing = s.filings[uint64(source)]
    if TRACKS:
        s.tracks[target] = s.tracks[source]
    if LAZY:
        for axis in range(3):
            s.since[target, axis] = s.since[source, axis]
    elif listed:
        s.lists.pool[uint64(s.lists.buckets[uint64(filing.bucket)].start + filing.slot)] = target


@inner
def remove(s: State, m: int) -> None:
    """Remove a molecule. The last one of its kind takes the freed address."""
    never_inline()
    kind = s.kinds[s.filings[m].kind]
    listed = is_listed(s, kind.species)
    if not LAZY:  # noqa: SIM102
        if listed:
            remove_from_bucket(s, m, kind.species)
    _count(s, kind, -1)
    last = kind.base + kind.count
    _copy(s, last, m, listed and last != m)


@inner
def change_level(s: State, m: int, change: int) -> int:
    """Move a molecule by `change` levels within its species, and return its new address.

    `change` must not be 0. The last molecule of its old kind takes the freed address.
    """
    run, kind_index = s.runs[0], s.filings[uint64(m)].kind
    old, new = s.kinds[uint64(kind_index)], s.kinds[uint64(kind_index + change)]
    listed = is_listed(s, old.species)
    last, address = old.base + old.count - 1, new.base + new.count
    _copy(s, m, address, False)
    _copy(s, last, m, listed)
    _copy(s, address, address, listed)  # only to tell its bucket of the new address
    s.filings[uint64(address)].kind = kind_index + change
    _count(s, old, -1)
    _count(s, new, 1)
    run.stale |= new.count > new.cap
    run.full |= new.count + s.tables.margin > new.room
    return address
