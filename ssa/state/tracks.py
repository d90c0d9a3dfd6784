"""Keep a track on a molecule that moves to another address or becomes another species.

A *track* is the number of a molecule that is followed, or -1, with the net periodic faces that it
has crossed along each axis (`images`). A *traced* species is one that may carry tracks. A track is
saved to a spare record, the last of `s.tracks`, before its molecule is removed. It is restored once
the successor is added.

`s` is the state of the run. `m` is a molecule's *address*, its index in `s.molecules`. The value -1
is no molecule. When molecules are stored by OCCUPANCY, each is an *entry* that names its *node*, or
cell, and a value below -1 stands for any one molecule at a node. A *kind* is a group of a species'
entries that lie together in `s.molecules`: `count` of them, from `base`. OCCUPANCY is a constant at
compile time. `s.tracks` is indexed by address, and `s.geometry.n` is the number of voxels along
each axis.
"""

import math

from lattice.compile.jit import inline, inner
from ssa.random.streams import integer_below
from ssa.state.layout import OCCUPANCY, State
from ssa.state.molecules import cell_of
from ssa.state.occupancy.store import count_at, find, kind_at, node_of


@inline
def identify(s: State, species: int, m: int, other: int) -> int:
    """Return the address of a molecule of a traced species, drawing one if only its node is known.

    The draw is uniform among the node's entries, leaving out `other`, the address of the event's
    other reactant, or a negative number if it has none. `m` is returned as it is if it is an
    address already, or cannot have a track.
    """
    if OCCUPANCY:  # noqa: SIM102
        if m < -1 and s.tables.species[species].traced:
            node = node_of(s, m)
            kind = s.kinds[kind_at(s, species, node)]
            has_other = kind.base <= other < kind.base + kind.count and node_of(s, other) == node
            rank = integer_below(s.rng, count_at(s, species, node) - has_other)
            return find(s, kind, node, rank, other)
    return m


@inner
def save_track(s: State, species: int, m: int) -> None:
    """Copy a molecule's track to the spare record, or mark that as empty if it has none.

    In the spare record, `images` holds the voxel's index with the periodic faces unwrapped.
    """
    spare = s.tracks[len(s.tracks) - 1]
    spare.number = s.tracks[m].number if m >= 0 else -1
    if spare.number >= 0:
        voxel = cell_of(s, species, m)[0]
        for axis in range(3):
            spare.images[axis] = voxel[axis] + s.tracks[m].images[axis] * s.geometry.n[axis]


@inner
def restore_track(s: State, species: int, m: int) -> None:
    """Give a molecule the saved track, unless its address is not known (`m` is negative).

    Its `images` are chosen so that its unwrapped position is as near as can be to the saved one. If
    the spare record is empty, the molecule gets the number -1, and so no track.
    """
    if m >= 0:
        spare, voxel = s.tracks[len(s.tracks) - 1], cell_of(s, species, m)[0]
        s.tracks[m].number = spare.number
        for axis in range(3):
            sides = (spare.images[axis] - voxel[axis]) / s.geometry.n[axis]
            s.tracks[m].images[axis] = math.floor(sides + 0.5) * s.geometry.periodic[axis]
