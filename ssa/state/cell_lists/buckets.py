"""File molecules in the buckets of the search cells, so that their partners can find them.

*Search cells* are coarse blocks of voxels, and a *bucket* holds the addresses of one species'
molecules in one of them. `s` is the state of the run. `m` is a molecule's *address*, its index in
`s.molecules`. All the buckets are stretches of one array, the *pool*. A species' *listing* says
where its buckets start, and a molecule's *filing* gives its bucket and its *slot*, or index there.

A molecule stays in its bucket until it leaves the cell's *skin*, a margin of a few voxels. The
*padded* width is that of a cell with both skins. For each axis a molecule has one *word*, with its
voxel index in the low bits and its *inset* above them. The inset counts voxels from the low end of
the skin, and is below ENDLESS.

A *window* is a block of search cells that holds all that one molecule can reach. Its count is kept
in the bucket at its low corner. A *plan* chooses the cells anew, and refills the buckets.
`run.stale` asks for the bounds on the rates to be renewed before the next event. `run.full` asks
Python for larger arrays, and `tables.margin` is the most molecules that can be made before the run
can pause for that.

`grid` describes the search cells: `cells` is their number along each axis, and `filled` is how much
of the pool is used. `geometry.n` is the number of voxels along each axis, and `run.total` that of
all the molecules. `s.tallies` has one record for each species. CONTACT is a constant at compile
time, which is true if some partners react on touching and cannot overlap.
"""

from numba import int64, uint32, uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.errors import MAX_MOLECULES
from ssa.state.cell_list_layout import (
    BUCKETS_PER_MOLECULE,
    CELL_SHIFT,
    ENDLESS,
    INDEX_BITS,
    INDEX_MASK,
    POOL_PER_MOLECULE,
    SPARE_BUCKETS,
)
from ssa.state.layout import CONTACT, State

# An inset beyond every padded width, to which a hop can still add 1 without overflow.
_OUTSIDE = ENDLESS - 2


@inline
def is_listed(s: State, species: int) -> bool:
    """Return whether a species' molecules are filed in buckets.

    Only a species that others seek is. For any other, the listing's `buckets` is -1.
    """
    return s.lists.listings[uint64(species)].buckets >= 0


@inline
def _set_insets(s: State, m: int) -> int:
    """Set a molecule's insets for the search cell that it is in, and return that cell's index."""
    grid, molecule, cell = s.lists.grids[0], s.molecules[m], 0
    for axis in range(3):
        index = molecule.words[axis] & INDEX_MASK
        cell_index = index * grid.multiplier[axis] >> CELL_SHIFT  # index // a cell's width
        # The cell's first voxel: the quotient rounded up, with 1e-7 to keep a whole one as it is.
        low = int(cell_index * s.geometry.n[axis] / grid.cells[axis] + 1 - 1e-7)
        # A cell one voxel wider than the rest has a last layer that no padded width holds. With no
        # skin to spare, a molecule there is marked as outside, to be filed again whenever it hops.
        inset = index - low + grid.skin[axis]
        inset = inset if inset < grid.padded[axis] else _OUTSIDE
        molecule.words[axis] = index | inset << INDEX_BITS
        cell = cell * grid.cells[axis] + cell_index
    return cell


@inline
def most_buckets(s: State, molecules: float) -> float:
    """Return how many buckets the search cells may use, with so many molecules.

    Models with contact kernels get more, since finer cells let most of their hops skip the search
    for partners in the way.
    """
    return BUCKETS_PER_MOLECULE * molecules + SPARE_BUCKETS + (s.contact.buckets if CONTACT else 0)


@inline
def check_room(s: State) -> None:
    """Ask Python for larger arrays, unless the next event or the next plan surely fits.

    It does so by setting `run.full`, which it also sets if there are more than MAX_MOLECULES.
    """
    run, lists = s.runs[0], s.lists
    total = run.total + s.tables.margin
    # The pool must hold a refill, and twice as much again for each molecule of the margin.
    needed = POOL_PER_MOLECULE * total + 2 * POOL_PER_MOLECULE * s.tables.margin
    run.full |= lists.grids[0].filled + needed > len(lists.pool)
    # One search cell is always allowed, which takes a bucket for each species.
    run.full |= most_buckets(s, total) + len(s.tallies) > len(lists.buckets)
    run.full |= run.total > MAX_MOLECULES


@inner
def _grow_bucket(s: State, index: int) -> None:
    """Move a full bucket to the end of the pool, with twice the room."""
    never_inline()
    grid, bucket, pool = s.lists.grids[0], s.lists.buckets[index], s.lists.pool
    for slot in range(bucket.count):
        pool[grid.filled + slot] = pool[bucket.start + slot]
    bucket.start, bucket.room = grid.filled, max(2 * bucket.room, 2)
    grid.filled += bucket.room
    check_room(s)


@inner
def _count_in_windows(s: State, species: int, index: int, change: int) -> None:
    """Add `change` to the count of every window that holds the bucket `index`.

    `index` counts among the buckets of all the species, and `listing.window` is a window's width in
    search cells along each axis. Those windows have their low corners at the bucket's cell (x, y,
    z), or less than a window's width below it. If one passes the species' bound on a window's
    count, the bound is raised. Windows wrap round: `cells & i >> 63` adds a period to a negative
    index, with no branch.
    """
    never_inline()
    listing, buckets = s.lists.listings[uint64(species)], s.lists.buckets
    cells, window, most = s.lists.grids[0].cells, listing.window, 0
    xy, z = divmod(uint32(index - listing.buckets), uint32(cells[2]))
    x, y = divmod(uint32(xy), uint32(cells[1]))
    for i in range(int64(x) + 1 - window[0], int64(x) + 1):
        plane = (i + (cells[0] & i >> 63)) * cells[1]
        for j in range(int64(y) + 1 - window[1], int64(y) + 1):
            start = listing.buckets + (plane + j + (cells[1] & j >> 63)) * cells[2]
            for k in range(int64(z) + 1 - window[2], int64(z) + 1):
                bucket = buckets[uint64(start + k + (cells[2] & k >> 63))]
                bucket.window_count += change
                most = max(most, bucket.window_count)
    if most > listing.max_count:
        listing.max_count, s.runs[0].stale = most, True


@inner
def add_to_bucket(s: State, m: int, species: int) -> None:
    """File a molecule in the bucket of the search cell that it is in."""
    index = s.lists.listings[species].buckets + _set_insets(s, m)
    bucket, filing = s.lists.buckets[index], s.filings[m]
    if bucket.count == bucket.room:
        _grow_bucket(s, index)
    s.lists.pool[bucket.start + bucket.count] = m
    filing.bucket, filing.slot = index, bucket.count
    bucket.count += 1
    _count_in_windows(s, species, index, 1)


@inline
def remove_from_bucket(s: State, m: int, species: int) -> None:
    """Take a molecule out of its bucket, whose last member fills the gap."""
    filing, pool = s.filings[m], s.lists.pool
    bucket = s.lists.buckets[filing.bucket]
    bucket.count -= 1
    last = pool[bucket.start + bucket.count]
    pool[bucket.start + filing.slot], s.filings[last].slot = last, filing.slot
    _count_in_windows(s, species, filing.bucket, -1)


@inner
def change_bucket(s: State, m: int, species: int) -> None:
    """File a molecule again, after it has left the skin of its search cell."""
    never_inline()
    remove_from_bucket(s, m, species)
    add_to_bucket(s, m, species)
