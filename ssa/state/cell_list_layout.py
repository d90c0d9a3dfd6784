"""These are the arrays of the cell lists, which find partners on a fine mesh.

The box is divided into coarse *search cells*. The *seeker* of a pair is the reactant that looks for
the other. A species that others seek is *listed*: each search cell has a *bucket* of the
*addresses* of its molecules, their indices in `State.molecules`. A walker crosses the same border
many times, so it stays in its bucket until it has left the cell's *skin*, a margin of a few voxels.
Buckets live in one pool, and double when they are full. A *window* is a block of search cells that
holds every molecule that one seeker can reach. A *plan* is a new choice of the search cells and the
listed species.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A try picks a row and then a molecule. A hop is *plain* if it goes between whole voxels with no
contact partner near. *Contact partners* are species that react on touching, and cannot overlap. On
a *cut* mesh, curved walls divide some voxels, and a cell is one connected *piece* of a voxel.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Int32, IntTriple, Record, Records, UInt32

# A voxel's search cell is its index × `SearchGrid.multiplier` >> CELL_SHIFT, with no division.
CELL_SHIFT = 38
INDEX_BITS = 20  # the low bits of a word of `Molecule`, for the voxel index; the rest are its inset
INDEX_MASK = 2**INDEX_BITS - 1
WAYS = 6  # the directions of a hop
STEP = 1 + 2**INDEX_BITS  # one voxel up, in both parts of a word
ENDLESS = 2 ** (32 - INDEX_BITS)  # a padded width that no inset reaches
# These limit the number of search cells, so that the buckets' memory follows the molecules'. They
# are round figures: higher ones allow finer cells, and take more memory.
SPARE_BUCKETS = 4096
BUCKETS_PER_MOLECULE = 4
# A bucket that has doubled until it holds n molecules has used 2 + 4 + ... < 4 n of the pool.
POOL_PER_MOLECULE = 4


class Molecule(Record):
    """This record holds a molecule's coordinates.

    Each axis has one word, with the voxel's index in its low bits and the *inset* above them. The
    inset counts voxels from the low end of the molecule's search cell, skin included. So one
    addition makes a hop, and one comparison tells whether the molecule has left its bucket.
    """

    words: Annotated[NDArray[np.uint32], (np.uint32, 3)]
    # On a cut mesh, the flat voxel index << WAYS, plus one bit for each direction in which a hop
    # stays in level 0.
    place: UInt32


class Filing(Record):
    """This record holds the rest of what is known about a molecule, which a hop seldom reads."""

    kind: Int32
    piece: Int32  # which of its voxel's cells it is in
    bucket: Int32
    slot: Int32  # its index in the bucket


class Bucket(Record):
    """This record locates the molecules of one species in one search cell."""

    start: Int32  # in the pool
    count: Int32
    room: Int32  # how many addresses fit
    window_count: Int32  # the molecules in the window whose low corner is this cell


class Listing(Record):
    """This record says how one species is listed."""

    buckets: int  # the index of its first bucket, or -1 if it is not listed
    max_count: int  # a bound on the molecules in any window
    window: IntTriple  # the window's size in search cells
    wanted: bool  # whether the plan that is being made would list it


class SearchGrid(Record):
    """This record describes the search cells, axis by axis."""

    cells: IntTriple  # their number
    multiplier: IntTriple  # see CELL_SHIFT
    skin: IntTriple  # how many voxels a molecule may stray from the cell that it is filed in
    padded: IntTriple  # a cell's width in voxels, with both its skins
    filled: int  # how much of the pool is used


class Hopper(Record):
    """A hopper is a row of hops, with all that the loop of plain hops reads in one place."""

    # A *pick* is 2 × address + (1 for a hop upward). It is drawn as `base` + a number below
    # `picks`, and no molecule has it if it is `taken` or more.
    picks: int
    taken: int
    base: int
    axis: Int32
    side: Int32  # the voxels along that axis
    outside: int  # the least word that has left the skin
    space: int  # where the species' region starts in the flattened `FlatMesh.plain`
    species: int
    wrap: Int32  # what a hop past the last voxel takes back: the side if periodic, else STEP
    bumps: Int32  # 1 if such a hop meets a wall, and so does not count
    way: Int32  # the bit of `Molecule.place` for a hop down the axis; 0 if the row has no one axis
    stride: Int32  # of the axis, in flat voxels
    # The first buckets of up to two contact partners, and masks that are -1 where there is one.
    partners: Annotated[NDArray[np.int32], (np.int32, 2)]
    masks: Annotated[NDArray[np.int32], (np.int32, 2)]
    # Their count in the window of a molecule that is alone: 1 if it is its own partner, else 0.
    alone: int  # -1 if there are more than two partner species


class CellLists(NamedTuple):
    """These arrays are one run's cell lists."""

    grids: Records[SearchGrid]  # one record
    listings: Records[Listing]  # for each species
    populations: NDArray[np.float64]  # for each species, the count that the cells are chosen for
    hoppers: Records[Hopper]  # for each row of hops, and a last one that takes no picks
    ahead: NDArray[np.uint64]  # a copy of the random stream, some draws ahead, for prefetching
    buckets: Records[Bucket]
    pool: NDArray[np.int32]  # the addresses in the buckets
