"""The flat arrays that the compiled samplers read and write.

Molecules are stored by *kind*, a species at one level of cell, each kind in
a stretch of its own. Every possible event belongs to a *row*, whose weight bounds its total rate.
A sampler picks a row by weight, and the row's own code accepts with rate over bound.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.geometry import Geometry


def record(**fields: Any) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


_TRIPLE, _SMALL = (np.int64, 3), np.int32

# What a row does.
HOP = 0  # along one axis, from level 0
ROUGH_HOP = 1  # in any direction, from a cut cell or among excluding partners
SOURCE, SINGLE, PAIR = 2, 3, 4

# Why a sampler returns.
PAUSED, DONE, CRAMPED, CROWDED = 0, 1, 2, 3

CELL_SHIFT = 38  # voxel index × `multiplier` >> CELL_SHIFT is the search cell
SHORTCUT_BITS = 12
INDEX_BITS = 20  # the low bits of a molecule's word; the rest are its leash
INDEX_MASK = 2**INDEX_BITS - 1
WAYS = 6  # directions
STEP = 1 + 2**INDEX_BITS  # one voxel up, in both parts of a word
LOOSE = 2 ** (32 - INDEX_BITS)  # a leash that never runs out

SPECIES = record(
    diffusion=float,
    hop_rates=(float, 3),  # per axis, both ways together
    space=int,
    voxels=float,  # the volume of its space
    span=_TRIPLE,  # the farthest that it may be from a partner
    excludes=bool,
)
CHANNEL = record(
    order=int,
    reactants=(np.int64, 2),
    consumed=(np.uint8, 2),
    products=(np.int64, 2),  # a range of `Tables.products`
    kernel=int,  # a `lattice.rates.kernels.Kind`, or -1
    radius=float,
    sigma=float,
    reach=float,
    span=_TRIPLE,  # the reach in voxels
    weight=float,  # γ or ρ
    either=bool,
    walls=int,
    region=int,
    sight=bool,
    low=_TRIPLE,  # a source tries the voxels low ≤ index < high
    high=_TRIPLE,
    shares=int,  # start in `Tables.numbers` of the table that uniform walls divide by
    layers=_TRIPLE,  # its shape
    least_share=float,
    contact=bool,
    binding=int,  # start in `Tables.numbers` of the contact rates over their largest
    offsets=int,  # start in `Tables.starts`, which gives each offset's range of `Tables.links`
)
PRODUCT = record(species=int, spot=int)
LINK = record(cumulative=float, partner=(_SMALL, 3), site=(_SMALL, 3), gamma=float)
# `free` and `openings` are starts in `Tables.numbers`.
EXCLUSION = record(species=int, other=int, span=_TRIPLE, free=int, openings=int)
# Each of `count` molecules goes to a uniform point of low..high within `space`, or to `piece`.
SEED = record(species=int, count=int, space=int, low=_TRIPLE, high=_TRIPLE, piece=int)

ROW = record(
    end=int,  # of the row's share of 0..2⁵³
    picks=int,  # the kind's cap; for hops twice that, for the two signs
    axis=int,
    action=int,
    kind=int,  # of the molecule that acts; in a pair, the one that seeks
    channel=int,
    flipped=bool,  # the seeker is the second reactant
    by_kernel=bool,  # draw the separation from the kernel, rather than a point in each cell
    smallest=float,  # the least volume of the seeker's cell
    unit=float,  # the bound on the rate per molecule or pair
    weight=float,
)
# A row of hops as thinning's inner loop reads it. One more lane, the last, takes no picks.
LANE = record(
    picks=int,
    taken=int,  # twice the address after the kind's last molecule
    base=int,  # twice that of its first
    axis=_SMALL,
    side=_SMALL,
    leash=int,  # the least word that is off the leash
    space=int,  # where its row of `Geometry.plain` starts
    wrap=_SMALL,  # what a hop past the last voxel takes back: the side if periodic, else STEP
    bumps=_SMALL,  # 1 if such a hop does not count
    way=_SMALL,  # the bit for a hop down the axis; 0 for ROUGH_HOP
    stride=_SMALL,  # of the axis, in flat voxels
)
# The rows' weights hold while count ≤ cap. `hop_rows` is a range of rows.
KIND = record(base=int, room=int, count=int, cap=int, species=int, level=int, hop_rows=(int, 2))
# A `window` of search cells holds all of the species that a seeker can reach, and `depth` bounds
# the number in any window. `buckets` is the species' first one, or -1.
TALLY = record(count=int, absorbed=int, buckets=int, depth=int, window=_TRIPLE, wanted=bool)
SEARCH = record(fired=int, flipped=bool)
# Per axis, one word holds the voxel index and the leash, which counts voxels from the low end of
# the range that the molecule may roam without being filed again. On a cut mesh, `place` holds
# the flat voxel above a copy of its `Geometry.plain` bits, so that a hop need not wait for them.
MOLECULE = record(words=(np.uint32, 3), place=np.uint32)
FILING = record(kind=_SMALL, piece=_SMALL, bucket=_SMALL, slot=_SMALL)
# `crowd` counts the molecules in the window that starts at this bucket.
BUCKET = record(start=_SMALL, count=_SMALL, room=_SMALL, crowd=_SMALL)
CLOCK = record(time=float, weight=float, node=int)
LANDING = record(at=_TRIPLE, piece=int)
RUN = record(
    time=float,
    passed=int,  # stops
    total=int,  # molecules
    hops=int,
    first_reaction=float,
    reacted=bool,
    halts=bool,  # at the first reaction
    lazy=bool,  # molecules move only when asked for
    stale=bool,  # the rows' weights must be worked out again
    full=bool,  # an array must grow before the next event
    misses=int,  # picks of a rank that nobody holds, since the weights were set
    work=int,  # in units of about one hop
    review=int,  # the `work` at which the search cells are chosen again
    cells=_TRIPLE,
    multiplier=_TRIPLE,
    skin=_TRIPLE,  # how far a molecule may stray from the cell that it is filed in
    leash=_TRIPLE,
    filled=int,  # of the pool
    rate=float,  # the rows' total weight
    until=float,  # thinning: the end of the batch, its events, and those still to come
    drawn=int,
    left=int,
)


class Tables(NamedTuple):
    """Fixed for a network, and shared by its runs."""

    levels: int
    margin: int  # the most molecules that one event makes
    hop_rows: int  # rows of hops come first, in order of kind
    spans: NDArray[np.int64]  # per axis, the farthest that any molecule seeks another
    species: Any
    channels: Any
    products: Any
    seeds: Any
    exclusions: Any
    links: Any
    starts: NDArray[np.int64]
    numbers: NDArray[np.float64]


class State(NamedTuple):
    geometry: Geometry
    tables: Tables
    stops: NDArray[np.float64]
    recorded: NDArray[np.bool_]  # per stop, whether positions are read there
    # What follows is the run's own.
    runs: Any  # of one RUN
    rng: NDArray[np.uint64]
    counts: NDArray[np.int64]  # (stop, species)
    absorbed: NDArray[np.int64]
    rows: Any
    guide: NDArray[np.uint32]  # from a draw's top bits to the first row that it can be in
    lanes: Any
    shortcut: NDArray[np.uint16]  # from a draw's top bits to the one lane that it must be in
    kinds: Any
    tallies: Any  # per species
    searches: Any  # per channel
    landings: Any  # scratch, per product
    populations: NDArray[np.float64]  # scratch, per species
    clocks: Any  # nrm: per row
    heap: NDArray[np.int64]
    molecules: Any
    filings: Any
    since: NDArray[np.float64]  # pair-clock: (molecule, axis), when that coordinate was last true
    buckets: Any
    pool: NDArray[np.int32]  # the buckets' members


OWN_FIELDS = State._fields[State._fields.index("runs") :]
