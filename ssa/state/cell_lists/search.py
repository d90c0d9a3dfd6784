"""Choose the size of the search cells, and which reactant of each pair seeks the other.

A molecule looks for a partner only in nearby *search cells*, which are coarse blocks of voxels.
Small cells offer few partners that prove too far away, and large ones are seldom left. Any choice
samples the same process, so it is made again from time to time, from the populations of the moment.
Such a choice is a *plan*. An argument `cells` is the number of search cells, along one axis or
along each. `s` is the state of the run.

The *seeker* is the reactant that looks for the other. A species that is sought is *listed*: it has
a *bucket* of its molecules in each search cell, and all the buckets lie in one *pool*. A molecule
leaves its bucket only once it is past the cell's *skin*, a margin of voxels. A *window* is a block
of cells that holds all that one seeker can reach, and a *span* is that reach in voxels. Every
seeker tries partners at the rate that the fullest window needs.

A species' molecules are sorted by place into *levels*, which share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A *channel* is one direction of a reaction. *Contact partners* are species that react on touching,
and cannot overlap. Each of their hops *scans* a window for those in the way. *Work* is computing
effort, in units of about one hop. Names such as CONTACT are constants at compile time, which say
whether the model uses that feature.

`s.geometry.n` and `h` are the number of voxels and their width, along each of three axes. A
species' `span` is the farthest that it may be from a partner, and `tables.spans` the longest of
any. Its *listing* has the index of its first bucket, `buckets`, which is -1 if it is not listed.
Each of `contact.exclusions` says that molecules of `other` keep those of `species` away, within a
`span`. `s.runs` and `lists.grids` each hold a single record.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Voxel
from lattice.rates.contact import MAX_CONDUCTANCE_RATIO
from ssa.state.cell_list_layout import CELL_SHIFT, ENDLESS, POOL_PER_MOLECULE, SPARE_BUCKETS
from ssa.state.cell_lists.buckets import add_to_bucket, check_room, most_buckets
from ssa.state.layout import CONTACT, LAZY, PAIR, State

# Rough costs in nanoseconds, from profiles: of a try at a partner, of a change of bucket, of that
# for each cell of a window, and of an item in a contact scan. Only their ratios matter.
_CANDIDATE_COST = 35.0
_CROSSING_COST = 40.0
_RECOUNT_COST = 3.0
_SCAN_COST = 4.0

# Each width that a plan tries is the last over this ratio. It was chosen, not tuned: a smaller one
# would come closer to the best width, and make each plan slower.
_WIDTH_RATIO = 1.25
# The narrowest width to try, in voxels. Any number a little below 1 stops the series near one.
_LEAST_WIDTH = 0.9
# The widest cell to ask for, in voxels. Rounding may double it, and its skins double it again. That
# stays below ENDLESS, the most that a molecule's position within its cell can count.
_MOST_WIDTH = ENDLESS // 8
# The work between two plans. A plan visits every molecule, row and bucket, and these round figures
# keep that to a small part of the work. Larger ones would follow a changing population more slowly.
_PLAN_PER_MOLECULE, _PLAN_PER_ROW, _PLAN_PER_BUCKET, _PLAN_FIXED = 128, 2000, 16, 20_000
# A count of wasted tries that is far above the one at which the bounds on counts are tightened.
_TOO_MANY_MISSES = 2**24


@inline
def _skin(s: State, cells: int, axis: int) -> int:
    """Return the thickest skin, in voxels, that leaves every window two cells wide.

    A window must hold the longest span and a skin on each side of the seeker, so those two may add
    up to half a cell's width. The result is 0 if the span alone is longer.
    """
    return max(s.geometry.n[axis] // cells // 2 - s.tables.spans[axis], 0)


@inner
def window(s: State, cells: int, axis: int, span: int) -> int:
    """Return how many cells along an axis can hold the molecules within `span` of one voxel.

    The span and the skin reach out on both sides. That length is divided by the width of the
    narrowest cell and rounded up, and one cell is added since it may start anywhere in the first.
    """
    narrowest = s.geometry.n[axis] // cells
    return min(cells, (2 * (span + _skin(s, cells, axis)) + narrowest - 1) // narrowest + 1)


@inline
def first_in_window(s: State, axis: int, index: int, span: int) -> int:
    """Return the lowest search cell, along an axis, of the window round the voxel `index`."""
    low, side = index - span - s.lists.grids[0].skin[axis], s.geometry.n[axis]
    # `low >> 63` is all ones if `low` is negative. A periodic axis then adds its side, and a wall
    # stops it at 0. The multiplication and shift divide by a cell's width.
    low = max(low + (side * s.geometry.periodic[axis] & low >> 63), 0)
    return low * s.lists.grids[0].multiplier[axis] >> CELL_SHIFT


@inner
def _window_size(s: State, cells: Voxel, span: NDArray[np.int64], extra: int) -> int:
    """Return the number of search cells in a window for a reach of `span` + `extra` voxels."""
    never_inline()
    count = 1
    for axis in range(3):
        count *= window(s, cells[axis], axis, span[axis] + extra)
    return count


@inline
def _mean_count(s: State, cells: Voxel, species: int) -> float:
    """Return the mean number of a species' molecules in one search cell.

    That is its population times the cell's share of the voxels in which the species lives.
    """
    n = s.geometry.n
    voxels = n[0] * n[1] * n[2] / (cells[0] * cells[1] * cells[2])
    return s.lists.populations[species] * min(voxels / s.tables.species[species].voxels, 1.0)


@inner
def _fullest_window(s: State, cells: Voxel, species: int) -> float:
    """Estimate a species' count in its fullest window, as the mean plus a Poisson tail.

    The count is one that a window passes with a chance of about exp(−rarity). With rarity = 3 +
    log(windows), the chance that any passes it is about exp(−3), or 5%. The tail's first term is
    the normal approximation, and the second a rough correction for small means.
    """
    never_inline()
    size = _window_size(s, cells, s.tables.species[species].span, 0)
    mean = size * _mean_count(s, cells, species)
    rarity = 3 + math.log(cells[0] * cells[1] * cells[2])
    # The 1e-9 keeps an absent species from dividing by zero.
    tail = math.sqrt(2 * mean * rarity) + rarity / (2 + math.log(1 + rarity / (mean + 1e-9)))
    return min(mean + tail, s.lists.populations[species])


@inner
def _crossing_rate(s: State, species: int, cells: Voxel) -> float:
    """Estimate the rate at which all of a species' molecules together change their buckets.

    A molecule hops along an axis at the rate 2 D / h², and changes its bucket about once in width ×
    (2 skin + 1) hops. With one cell for each voxel, the result is the rate of all hops.
    """
    rate = 0.0
    for axis in range(3):
        if cells[axis] > 1:
            width = s.geometry.n[axis] / cells[axis]
            hops_per_crossing = width * (2 * _skin(s, cells[axis], axis) + 1)
            rate += 2 / hops_per_crossing / s.geometry.h[axis] ** 2
    return rate * s.tables.species[species].diffusion * s.lists.populations[species]


@inner
def _cost(s: State, cells: Voxel) -> float:
    """Estimate the nanoseconds per unit of simulated time that the search takes with these cells.

    The search's cost is that of trying partners, of moving molecules between buckets, and of scans.
    This also gives each channel its cheaper seeker (`flipped` if that is the second reactant), and
    marks as `wanted` the species that must then be listed. A listing is paid for only once.
    """
    never_inline()
    for listing in s.lists.listings:
        listing.wanted = False
    cost = 0.0
    if CONTACT:
        # Hops among contact partners are tried MAX_CONDUCTANCE_RATIO times as often as free ones,
        # and each try scans one voxel beyond the span. With `two_levels`, only molecules with a
        # partner in their window scan, and size × partners estimates their share.
        n = s.geometry.n
        for pair in s.contact.exclusions:
            scans = MAX_CONDUCTANCE_RATIO * _crossing_rate(s, pair.species, (n[0], n[1], n[2]))
            size = _window_size(s, cells, pair.span, 1)
            partners = _mean_count(s, cells, pair.other)
            if s.contact.two_levels:
                scans *= min(size * partners, 1.0)
            cost += _SCAN_COST * scans * (size * (1 + partners))  # each bucket and its members
            if s.contact.two_levels and not s.lists.listings[pair.other].wanted:
                crossings = _crossing_rate(s, pair.other, cells)
                cost += (_CROSSING_COST + _RECOUNT_COST * size) * crossings
            s.lists.listings[pair.other].wanted = True
    for row in s.rows:
        # Each channel of two reactants is costed once, by its first reactant's row at level 0. A
        # row is `flipped` if it is the one in which the second reactant seeks.
        if row.action != PAIR or row.flipped or s.kinds[row.kind].level:
            continue
        channel, best = s.tables.channels[row.channel], math.inf
        for seeker in range(2):
            sought = channel.reactants[1 - seeker]
            seekers = s.lists.populations[channel.reactants[seeker]]
            tries = seekers * _fullest_window(s, cells, sought)
            price = _CANDIDATE_COST * row.unit_rate * tries
            if not s.lists.listings[sought].wanted:
                size = _window_size(s, cells, s.tables.species[sought].span, 0)
                price += (_CROSSING_COST + _RECOUNT_COST * size) * _crossing_rate(s, sought, cells)
            if price < best:
                best, s.channel_states[row.channel].flipped = price, seeker == 1
        sought = channel.reactants[0 if s.channel_states[row.channel].flipped else 1]
        s.lists.listings[sought].wanted = True
        cost += best
    return cost


@inner
def _population(s: State) -> float:
    """Return the total of the populations that the cells are chosen for."""
    total = 0.0
    for species in range(len(s.lists.populations)):
        total += s.lists.populations[species]
    return total


@inline
def _cells_across(s: State, axis: int, width: float) -> int:
    """Return how many search cells of about `width`, a length, fit along an axis; at least 1."""
    voxels = min(max(int(width / s.geometry.h[axis] + 0.5), 1), _MOST_WIDTH)
    if 2 * width > s.geometry.n[axis] * s.geometry.h[axis]:
        return 1
    return max(s.geometry.n[axis] // voxels, 1)


@inner
def _cheapest(s: State) -> Voxel:
    """Return the cheapest number of search cells along each axis, and leave their seekers chosen.

    It tries one cell for the whole box, and then ever narrower cells from half the longest side. It
    stops at about one voxel, when the buckets would not fit, or when the search costs nothing.
    """
    never_inline()
    geometry, best, chosen = s.geometry, _cost(s, (1, 1, 1)), (1, 1, 1)
    allowed = most_buckets(s, _population(s))
    width, finest = 0.0, math.inf
    for axis in range(geometry.dim):
        width = max(width, geometry.n[axis] * geometry.h[axis] / 2)
        finest = min(finest, geometry.h[axis])
    while best > 0 and width >= _LEAST_WIDTH * finest:
        cells = _cells_across(s, 0, width), _cells_across(s, 1, width), _cells_across(s, 2, width)
        cost, listed = _cost(s, cells), 0
        for listing in s.lists.listings:
            listed += listing.wanted
        if listed * cells[0] * cells[1] * cells[2] > allowed:
            break
        if cost < best:
            best, chosen = cost, cells
        width /= _WIDTH_RATIO
    _cost(s, chosen)  # for the seekers and the listed species that it sets
    return chosen


@inner
def plan_search(s: State) -> None:
    """Plan the search for `lists.populations`, and set when the next plan is due.

    This also asks the next update to tighten the caps, the bounds on each kind's count. The
    pair-clock sampler (`LAZY`) chooses no search cells here.
    """
    never_inline()
    run = s.runs[0]
    run.stale, run.misses = True, _TOO_MANY_MISSES
    interval = _PLAN_PER_MOLECULE * int(_population(s)) + _PLAN_PER_ROW * len(s.rows) + _PLAN_FIXED
    run.next_plan = run.work + interval
    if CONTACT:
        # Models with contact partners may use this many more buckets.
        run.next_plan += _PLAN_PER_BUCKET * s.contact.buckets
    if not LAZY:
        _choose_cells(s)


@inline
def _window_span(s: State, species: int, axis: int) -> int:
    """Return the farthest, in voxels along an axis, that any molecule looks for this species.

    A scan for contact partners looks one voxel beyond their span, since a hop may enter it.
    """
    span = s.tables.species[species].span[axis]
    if CONTACT:
        for pair in s.contact.exclusions:
            if pair.other == species:
                span = max(span, pair.span[axis] + 1)
    return span


@inner
def _choose_cells(s: State) -> None:
    """Put the cheapest cells into force, and set each listed species' bound to its fullest window.

    The buckets are refilled if the cells, the windows or the listed species change. They are also
    refilled if buckets that have grown take over twice as much of the pool as a refill can.
    """
    run, grid, cells = s.runs[0], s.lists.grids[0], _cheapest(s)
    # `grid.filled` is how much of the pool is in use, and `run.total` counts all the molecules.
    keeps_buckets = grid.filled <= 2 * POOL_PER_MOLECULE * run.total + SPARE_BUCKETS
    for axis in range(3):
        keeps_buckets &= cells[axis] == grid.cells[axis]
        grid.cells[axis] = cells[axis]
        # This is 2^CELL_SHIFT / (a cell's width in voxels), rounded up by the two minus signs.
        grid.multiplier[axis] = -((-cells[axis] << CELL_SHIFT) // s.geometry.n[axis])
        grid.skin[axis] = _skin(s, cells[axis], axis)
        width = s.geometry.n[axis] // cells[axis] + 2 * grid.skin[axis]
        grid.padded[axis] = width if cells[axis] > 1 else ENDLESS  # a lone cell is never left
        for species in range(len(s.lists.listings)):
            window_cells = window(s, cells[axis], axis, _window_span(s, species, axis))
            keeps_buckets &= window_cells == s.lists.listings[species].window[axis]
            s.lists.listings[species].window[axis] = window_cells
    for listing in s.lists.listings:
        keeps_buckets &= listing.wanted == (listing.buckets >= 0)
    if not keeps_buckets:
        _refill(s)
    count = cells[0] * cells[1] * cells[2]
    for listing in s.lists.listings:
        listing.max_count = 0  # and so it stays for a species that is not listed
        for index in range(listing.buckets, listing.buckets + count * listing.wanted):
            listing.max_count = max(listing.max_count, s.lists.buckets[index].window_count)


@inner
def _refill(s: State) -> None:
    """Empty the pool, give each wanted species its buckets, and file all its molecules.

    A kind's molecules are at the `count` addresses from its `base`. At the end, `check_room` asks
    for larger arrays unless the next event and the next plan surely fit.
    """
    never_inline()
    grid = s.lists.grids[0]
    grid.filled, used = 0, 0
    for listing in s.lists.listings:
        listing.buckets = used if listing.wanted else -1
        used += grid.cells[0] * grid.cells[1] * grid.cells[2] * listing.wanted
    for index in range(used):
        bucket = s.lists.buckets[index]
        bucket.count = bucket.room = bucket.window_count = 0
    for kind in s.kinds:
        if s.lists.listings[kind.species].wanted:
            for m in range(kind.base, kind.base + kind.count):
                add_to_bucket(s, m, kind.species)
    check_room(s)
