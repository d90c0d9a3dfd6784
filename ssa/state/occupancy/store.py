"""Add, remove and move the entries of molecules, and keep their counts.

A *node* is one of a species' cells, and an *entry* names a molecule's node. An entry's *address* is
its index in `s.molecules`. A molecule `m` is given by that address, m ≥ 0. If only its node is
known, it is given by the negative number `at_node(node)`. The value -1 stands for no molecule.

A *counted* species also has its number at each node, in a *word* of `node_counts`. A molecule that
is removed by that count alone leaves a *ghost*, an entry that is deleted when it is next picked. A
word is the node's molecules + GHOST × its ghosts. GHOST is a power of two, above any count.

A *try* is a proposed hop or reaction, which may fail. It picks an address below its kind's cap, and
so may pick one that is unused.

Nodes that hop alike share a *profile*. A *kind* is a species at one *level*, a group of its cells
that share bounds on their rates. Its entries fill the addresses from `base` on, and it has `room`
for so many. Its *cap* is a bound on its count. Its `census` says where its words are (`mask` is 0
if it is not counted), and bounds the count at one node. The sampler's *weights*, its rates of
tries, rest on these bounds, and must be updated when one is passed. A run is `full`, and pauses to
grow, when a kind has less than `margin` addresses left.

A *piece* is one of the cells into which walls cut a voxel. A volume species' first piece of a voxel
has the voxel's flat index as its node. Other pieces, and all the cells of a membrane, are *extras*.
A volume species' extras are numbered after the voxels, and a membrane species' from 0.

`s` is the run's state, and `s.runs[0]` the one record of its flags and totals. A kind's index is
species × `levels` + level. Its `count` is of its entries, ghosts included, whereas a species' count
in `s.tallies` is of real molecules. `TREE` and `TRACKS` are constants at compile time, which say
whether the run keeps a tree of weights, and whether it follows molecules.
"""

from numba import int64, uint32, uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.errors import MAX_MOLECULES
from lattice.mesh.geometry import Voxel, flatten
from ssa.random.streams import integer_below
from ssa.state.layout import MAX_PIECES, PIECE_BITS, TRACKS, TREE, Kind, State
from ssa.state.occupancy_layout import GHOST, MOST_GHOSTS, Census


@inline
def at_node(node: int) -> int:
    """Return the number that stands for any one molecule at a node."""
    return -2 - node


@inline
def node_of(s: State, m: int) -> int:
    """Return a molecule's node, or -1 for no molecule."""
    return int64(s.molecules[uint64(m)].node) if m >= 0 else -2 - m


@inline
def goes_by_blocks(s: State) -> bool:
    """Return whether the run may draw its tries many at a time, in blocks."""
    return len(s.block.picks) > 0


@inline
def voxels(s: State) -> int:
    """Return the number of voxels in the grid."""
    return s.geometry.n[0] * s.geometry.strides[0]  # that stride is the voxels in one layer


@inner
def node_at(s: State, species: int, voxel: Voxel, piece: int) -> int:
    """Return the node of a volume species in one piece of a voxel, or -1 if `piece` is -1.

    The piece must exist. A species' `extras` is its range of `s.graph.extras`.
    """
    flat = flatten(s.geometry, voxel)
    if piece <= 0:
        return flat if piece == 0 else -1
    first, high = s.occupancy.nodes[species].extras[0], s.occupancy.nodes[species].extras[1]
    low = first  # bisect the species' extras, which are sorted by MAX_PIECES × flat voxel + piece
    while low < high:
        middle = (low + high) >> 1
        if s.graph.extras[middle] < MAX_PIECES * flat + piece:
            low = middle + 1
        else:
            high = middle
    return voxels(s) + low - first


@inline
def voxel_at(s: State, flat: int) -> Voxel:
    """Return the voxel with a flat index. It uses unsigned 32-bit division, for speed."""
    line, k = divmod(uint32(flat), uint32(s.geometry.n[2]))
    i, j = divmod(uint32(line), uint32(s.geometry.n[1]))
    return int64(i), int64(j), int64(k)


@inline
def cell_at(s: State, species: int, node: int) -> tuple[Voxel, int]:
    """Return the voxel of a species' node, and the piece of that voxel.

    On a membrane the piece is always 0, even if several of its cells share the voxel.
    """
    in_volume = s.tables.species[uint64(species)].space >= 0  # it is -1 on a membrane
    extra = node - voxels(s) if in_volume else node
    key = MAX_PIECES * node  # a key is MAX_PIECES × flat voxel + piece
    if extra >= 0:
        key = s.graph.extras[s.occupancy.nodes[species].extras[0] + extra]
    return voxel_at(s, key >> PIECE_BITS), key & (MAX_PIECES - 1)


@inline
def profile_at(s: State, species: int, node: int) -> int:
    """Return the profile of a species' node. Its censuses say where it starts in the graph."""
    return s.graph.profiles[
        uint64(s.occupancy.censuses[uint64(species * s.tables.levels)].profiles + node)
    ]


@inline
def kind_at(s: State, species: int, node: int) -> int:
    """Return the kind to which a molecule of a species belongs at a node."""
    if s.tables.levels == 1:
        return species
    return (
        species * s.tables.levels + s.graph.profile_info[uint64(profile_at(s, species, node))].level
    )


@inline
def slot_of(census: Census, node: int) -> int:
    """Return the index of a node's word in `node_counts`.

    For a species that is not counted it is 0 at every node, and that word stays 0.
    """
    return uint64(census.start + (node & census.mask))


@inline
def count_at(s: State, species: int, node: int) -> int:
    """Return the number of molecules of a counted species at a node."""
    return s.occupancy.node_counts[
        uint64(s.occupancy.nodes[uint64(species)].node_counts + node)
    ] & (GHOST - 1)


@inline
def _outdate(s: State, key: int) -> None:
    """Ask for the weights to be updated, because a bound no longer serves.

    A large network keeps its weights in a tree, and updates only those that rest on this bound.
    `key` is a kind, for its cap; or the number of kinds + a species, for the bounds on its counts.
    """
    s.runs[0].stale = True
    if TREE:  # noqa: SIM102
        if not s.tree.is_outdated[key]:
            s.tree.is_outdated[key] = True
            s.tree.outdated[s.tree.outdated_count[0]] = key
            s.tree.outdated_count[0] += 1


@inline
def outdate_cap(s: State, kind: int) -> None:
    """Ask for a kind's cap to be set again before the next event."""
    _outdate(s, kind)


@inline
def clear_entry(s: State, m: int) -> None:
    """Mark an address as unused, by the profile 0, under which every try at a hop stays put."""
    entry = s.molecules[uint64(m)]
    entry.node = entry.profile = 0


@inline
def _delete(s: State, kind: Kind, m: int) -> None:
    """Delete an entry. The last one of its kind takes the freed address."""
    kind.count -= 1
    s.molecules[uint64(m)] = s.molecules[uint64(kind.base + kind.count)]
    clear_entry(s, kind.base + kind.count)
    if TRACKS:
        s.tracks[m] = s.tracks[kind.base + kind.count]


@inline
def _with_slack(count: int) -> int:
    """Return a bound for a count at one node: an eighth more, so that it is seldom passed."""
    return count + (count >> 3)


@inner
def _arrive(s: State, species: int, node: int) -> int:
    """Count a molecule at a node, and return the address of its new entry.

    If the node has a ghost, the molecule takes over that entry instead, and -1 is returned.
    """
    index, run = uint64(kind_at(s, species, node)), s.runs[0]
    kind, census = s.kinds[index], s.occupancy.censuses[index]
    if census.mask:
        word = s.occupancy.node_counts[slot_of(census, node)] + 1
        count = word & (GHOST - 1)
        s.occupancy.node_counts[slot_of(census, node)] = word - GHOST if word >= GHOST else word
        if count > census.max_count:
            census.max_count = _with_slack(count)
            _outdate(s, len(s.kinds) + species)
        if word >= GHOST:
            return -1
    m = kind.base + kind.count
    entry = s.molecules[uint64(m)]
    entry.node, entry.profile = node, profile_at(s, species, node)
    kind.count += 1
    if kind.count > kind.cap:
        outdate_cap(s, int64(index))
    run.full |= kind.count + s.tables.margin > kind.room
    return m


@inline
def _depart(s: State, species: int, m: int) -> None:
    """Take a molecule off its node's count, and delete its entry.

    If it is given only by its node, a counted species leaves a ghost instead. But if the node has
    MOST_GHOSTS already, or the species is not counted, an entry there is searched for and deleted.
    """
    node = node_of(s, m)
    index = uint64(kind_at(s, species, node))
    kind, census = s.kinds[index], s.occupancy.censuses[index]
    if census.mask:
        word = s.occupancy.node_counts[slot_of(census, node)]
        leaves_ghost = m < 0 and word < MOST_GHOSTS * GHOST
        s.occupancy.node_counts[slot_of(census, node)] = word - 1 + GHOST * leaves_ghost
        if leaves_ghost:
            return
    _delete(s, kind, m if m >= 0 else find(s, kind, node, 0, -1))


@inner
def find(s: State, kind: Kind, node: int, rank: int, other: int) -> int:
    """Return the address of one of a kind's entries at a node, other than the address `other`.

    `rank` says which: 0 is the one with the highest address, 1 the next below it, and so on.
    There must be such an entry. An `other` of -1 leaves out none.
    It scans the kind's entries, so it is only for tracked molecules and nodes full of ghosts.
    """
    m = kind.base + kind.count
    while rank >= 0:
        m -= 1
        rank -= (s.molecules[uint64(m)].node == node) & (m != other)
    return m


@inner
def add(s: State, species: int, node: int) -> int:
    """Add a molecule at a node. Returns its address, or -1 if it took over a ghost's entry.

    The run also becomes `full` if it now has more than MAX_MOLECULES, so that it is stopped. The
    caller must set the new entry's track.
    """
    never_inline()
    run = s.runs[0]
    s.tallies[uint64(species)].count += 1
    run.total += 1
    run.full |= run.total > MAX_MOLECULES
    return _arrive(s, species, node)


@inner
def remove(s: State, species: int, m: int) -> None:
    """Remove a molecule, given by its address or its node."""
    never_inline()
    s.tallies[uint64(species)].count -= 1
    s.runs[0].total -= 1
    _depart(s, species, m)


@inline
def move(s: State, species: int, m: int, node: int) -> int:
    """Move a molecule to any node. Returns its new address, or -1 as `add` does.

    Its track does not move with it. The caller must save that before, and restore it after.
    """
    _depart(s, species, m)
    return _arrive(s, species, node)


@inline
def is_ghost(s: State, index: int, m: int) -> bool:
    """Draw whether a picked entry of the kind `index` is a ghost, and delete it if so.

    The entries at a node are alike, and none is marked as the ghost. So the chance is the node's
    ghosts over its ghosts and molecules together.
    """
    slot = slot_of(s.occupancy.censuses[uint64(index)], node_of(s, m))
    word = int64(s.occupancy.node_counts[slot])
    if word < GHOST or integer_below(s.rng, word // GHOST + word % GHOST) >= word // GHOST:
        return False
    s.occupancy.node_counts[slot] = word - GHOST
    _delete(s, s.kinds[uint64(index)], m)
    return True


@inner
def stop_counting(s: State, species: int) -> None:
    """Delete a species' ghosts, and clear its counts. Nothing is done if it is not counted.

    Its `max_count` becomes GHOST, a bound that no count reaches.
    """
    node_counts, first = s.occupancy.node_counts, species * s.tables.levels
    if not s.occupancy.nodes[species].counted:
        return
    for index in range(first, first + s.tables.levels):
        kind, census = s.kinds[index], s.occupancy.censuses[index]
        for m in range(kind.base + kind.count - 1, kind.base - 1, -1):
            slot = slot_of(census, node_of(s, m))
            if node_counts[slot] >= GHOST:
                node_counts[slot] -= GHOST
                _delete(s, kind, m)
            if node_counts[slot] < GHOST:  # a node's word is cleared once its last ghost has gone
                node_counts[slot] = 0
        census.start = census.mask = 0
        census.max_count = GHOST
    s.occupancy.nodes[species].counted = False


@inner
def start_counting(s: State, species: int) -> None:
    """Count a species' entries by node, and set each level's bound on those counts.

    It must not be counted already: its words must be 0, as `stop_counting` leaves them.
    """
    node_counts, first, nodes = (
        s.occupancy.node_counts,
        species * s.tables.levels,
        s.occupancy.nodes[species],
    )
    for index in range(first, first + s.tables.levels):
        kind, census, most = s.kinds[index], s.occupancy.censuses[index], 0
        census.start, census.mask = nodes.node_counts, -1  # all bits set
        for m in range(kind.base, kind.base + kind.count):
            slot = uint64(nodes.node_counts + s.molecules[uint64(m)].node)
            node_counts[slot] += 1
            most = max(most, int64(node_counts[slot]))
        census.max_count = _with_slack(most)
    nodes.counted = True
