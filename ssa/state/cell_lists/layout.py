"""The arrays of the cell lists.

A species that others seek is *listed*: the box is divided into coarse search cells, and each has a
bucket of the molecules in it. A walker crosses the same border many times, so it stays in its
bucket until it leaves the cell's skin. Buckets live in one pool and double when full.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssa.state.layout import TRIPLE, record

_SMALL = np.int32

CELL_SHIFT = 38  # voxel index × `multiplier` >> CELL_SHIFT is the search cell
INDEX_BITS = 20  # the low bits of a molecule's word; the rest are its inset
INDEX_MASK = 2**INDEX_BITS - 1
WAYS = 6  # directions
STEP = 1 + 2**INDEX_BITS  # one voxel up, in both parts of a word
ENDLESS = 2 ** (32 - INDEX_BITS)  # a padded width that no inset reaches
SPARE_BUCKETS = 4096
BUCKETS_PER_MOLECULE = 4

# Per axis, one word holds the voxel index and the inset, which counts voxels from the low end of
# the search cell padded by its skin. On a cut mesh, `place` holds the flat voxel above a copy of
# its `Geometry.plain` bits, so that a hop need not wait for them.
MOLECULE = record(words=(np.uint32, 3), place=np.uint32)
FILING = record(kind=_SMALL, piece=_SMALL, bucket=_SMALL, slot=_SMALL)
# `crowd` counts the molecules in the window that starts at this bucket.
BUCKET = record(start=_SMALL, count=_SMALL, room=_SMALL, crowd=_SMALL)
# A `window` of search cells holds all of the species that a seeker can reach, and `depth` bounds
# the number in any window. `buckets` is the species' first one, or -1.
LISTING = record(buckets=int, depth=int, window=TRIPLE, wanted=bool)
GRID = record(
    cells=TRIPLE,
    multiplier=TRIPLE,
    skin=TRIPLE,  # how far a molecule may stray from the cell that it is filed in
    padded=TRIPLE,  # a cell's width with its skins
    filled=int,  # of the pool
)
# A row of hops as thinning's inner loop reads it. One more, the last, takes no picks.
HOPPER = record(
    picks=int,
    taken=int,  # twice the address after the kind's last molecule
    base=int,  # twice that of its first
    axis=_SMALL,
    side=_SMALL,
    outside=int,  # the least word that has left the skin
    space=int,  # where its row of `Geometry.plain` starts
    species=int,
    wrap=_SMALL,  # what a hop past the last voxel takes back: the side if periodic, else STEP
    bumps=_SMALL,  # 1 if such a hop does not count
    way=_SMALL,  # the bit for a hop down the axis; 0 for ROUGH_HOP
    stride=_SMALL,  # of the axis, in flat voxels
    partners=(_SMALL, 2),  # the first buckets of two species that exclude it
    masks=(_SMALL, 2),  # 0 where there is no such species, else -1
    alone=int,  # their count in a window if it has no company; -1 if there are more species
)


class CellLists(NamedTuple):
    grids: Any  # of one GRID
    listings: Any  # per species
    populations: NDArray[np.float64]  # per species, those that the cells are chosen for
    hoppers: Any
    ahead: NDArray[np.uint64]  # a copy of the random stream, some draws on
    buckets: Any
    pool: NDArray[np.int32]  # the buckets' members
