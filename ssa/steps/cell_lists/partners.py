"""Try a pair reaction, with a partner from the cell lists.

*Search cells* are coarse blocks of voxels, with a *bucket* of molecules for each species that is
sought. The species' *listing* says where its buckets start. A *window* is a block of search cells
that holds all that one molecule can reach, and its count is kept in the bucket at its low corner. A
*span* is a reach in voxels, per axis.

A *channel* is one direction of a reaction. The *seeker* is the reactant that looks for a partner. A
*row* is one channel for one group of seekers, and is `flipped` if they are the second reactant. `s`
is the state of the run. Molecules are given by their index in `s.molecules`. β is the kernel, a
pair's rate as a function of x − y, where x and y are the points of the first and the second
reactant, in voxels. A cell is one connected *piece* of a voxel, which walls may divide.

A molecule's `filing` holds its piece. `row.sought` is the partner's species, and `row.kind` the
seekers' group. A *space* is the domain or the region in which a species lives. CONTACT is a
constant at compile time: the model has a contact kernel, whose partners cannot overlap.
"""

import math

from numba import uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, flatten, locate
from ssa.random.streams import integer_below, uniform
from ssa.state.cell_list_layout import Listing
from ssa.state.cell_lists.search import first_in_window
from ssa.state.cell_lists.store import voxel_of
from ssa.state.layout import CONTACT, ChannelInfo, Row, State
from ssa.steps.cell_lists.bounds import miss
from ssa.steps.contact.binding import meet_in_contact
from ssa.steps.points import offset_between, point_of, separation
from ssa.steps.reactions import fire_if_allowed, kernel_accepts, react_at


@inline
def _image(s: State, axis: int, x: Point, y: Point) -> float:
    """Return one coordinate of y's periodic image that is nearest to x."""
    side, gap = s.geometry.n[axis], y[axis] - x[axis]
    if s.geometry.periodic[axis] and 2 * abs(gap) > side:
        return y[axis] - math.copysign(side, gap)
    return y[axis]


@inner
def _meet_by_points(
    s: State, channel: ChannelInfo, first: int, second: int
) -> tuple[bool, Point, Point]:
    """Draw a point in each molecule's cell, and return (whether they react, x, y).

    They react with the chance β(x − y) over its peak. y is the periodic image nearest to x.
    """
    x, y = point_of(s, channel.reactants[0], first), point_of(s, channel.reactants[1], second)
    y = _image(s, 0, x, y), _image(s, 1, x, y), _image(s, 2, x, y)
    return kernel_accepts(s, channel, x, y), x, y


@inner
def _meet_by_kernel(s: State, row: Row, seeker: int, partner: int) -> tuple[bool, Point, Point]:
    """Draw a point in the partner's cell and a separation, and return (whether they react, x, y).

    They react if the separation ends in the seeker's cell. The row is tried as if that cell had the
    least volume of its group, `row.smallest` voxels, so a larger one accepts in proportion less.
    The separation is drawn in proportion to β, which is even, so its sign does not matter.
    """
    geometry, space = s.geometry, s.tables.species[s.kinds[row.kind].species].space
    start, r = point_of(s, row.sought, partner), separation(s, s.tables.channels[row.channel])
    end = start[0] + r[0], start[1] + r[1], start[2] + r[2]
    voxel, piece = locate(geometry, space, end)
    met = piece == s.filings[seeker].piece and voxel == voxel_of(s, seeker)
    if met and row.smallest < 1:
        cell = geometry.first[space, flatten(geometry, voxel)] + piece
        met = uniform(s.rng) * geometry.cells[cell].volume < row.smallest
    return (met, start, end) if row.flipped else (met, end, start)


@inner
def react_pair(s: State, row: Row, seeker: int, partner: int) -> None:
    """Try a channel on two molecules that are within its span.

    A contact kernel has its own test. For the others, `row.by_kernel` says which of two equivalent
    ways to draw the points needs fewer tries.
    """
    never_inline()
    channel = s.tables.channels[row.channel]
    first, second = (partner, seeker) if row.flipped else (seeker, partner)
    if CONTACT:  # noqa: SIM102
        if channel.contact:
            met, points = meet_in_contact(s, channel, first, second)
            if met:
                fire_if_allowed(s, row.channel, first, second, points)
            return
    if row.by_kernel:
        met, x, y = _meet_by_kernel(s, row, seeker, partner)
    else:
        met, x, y = _meet_by_points(s, channel, first, second)
    if met:
        react_at(s, row.channel, first, second, x, y)


@inline
def _in_window(s: State, listing: Listing, x: int, y: int, z: int, rank: int) -> int:
    """Return the molecule with this rank in the window whose low corner is (x, y, z).

    Those are the indices of a search cell, and `cells` is the number of those along each axis.
    The ranks run through the window's buckets in turn. It returns -1 if there are too few.
    """
    cells, window = s.lists.grids[0].cells, listing.window
    # Indices start one period low, and `cells & i >> 63` adds it back to those that are negative.
    for i in range(x - cells[0], x - cells[0] + window[0]):
        plane = (i + (cells[0] & i >> 63)) * cells[1]
        for j in range(y - cells[1], y - cells[1] + window[1]):
            start = listing.buckets + (plane + j + (cells[1] & j >> 63)) * cells[2]
            for k in range(z - cells[2], z - cells[2] + window[2]):
                bucket = s.lists.buckets[uint64(start + k + (cells[2] & k >> 63))]
                if rank < bucket.count:
                    return s.lists.pool[uint64(bucket.start + rank)]
                rank -= bucket.count
    return -1


@inline
def seek(s: State, row: Row, seeker: int) -> None:
    """Pick a rank in the window of search cells around the seeker, and try whoever has it.

    The rank is uniform below the bound on any window's count, so each partner has the same chance.
    The window is sized for the sought species' widest span, so the channel's own is tested after.

    A rank that no molecule has ends the try. With one search cell, that is counted as a miss, so
    that the bound is tightened once it is wasteful; otherwise only a new choice of search cells
    tightens it.
    """
    species, cells = uint64(row.sought), s.lists.grids[0].cells
    listing, reach = s.lists.listings[species], s.tables.species[species].span
    here = voxel_of(s, seeker)
    x, y = first_in_window(s, 0, here[0], reach[0]), first_in_window(s, 1, here[1], reach[1])
    z, rank = first_in_window(s, 2, here[2], reach[2]), integer_below(s.rng, listing.max_count)
    corner = s.lists.buckets[uint64(listing.buckets + (x * cells[1] + y) * cells[2] + z)]
    if rank >= corner.window_count:
        if cells[0] * cells[1] * cells[2] == 1:
            miss(s)
        return
    partner = _in_window(s, listing, x, y, z, rank)
    span = s.tables.channels[uint64(row.channel)].span
    i, j, k = offset_between(s, here, voxel_of(s, partner))
    if (abs(i) <= span[0]) & (abs(j) <= span[1]) & (abs(k) <= span[2]) & (partner != seeker):
        react_pair(s, row, seeker, partner)
