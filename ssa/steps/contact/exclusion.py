"""Weigh a molecule's place among its contact partners, the molecules that it may not overlap.

φ is the share of the point pairs of two voxels that do not overlap. It depends on their *offset*,
the difference of their indices, and is 1 beyond the pair's *span*. A place's weight is the product
of φ over all partners, and hops are in detailed balance with that weight. A hop's *conductance*, or
opening, is the share of the face that it crosses at which the pair does not overlap. An `Exclusion`
says where `tables.numbers` has these for one pair of species, and `contact.ranges` gives each
species' exclusions.

A *level* is a group of a species' molecules that share bounds on their rates. Only a molecule that
is within a partner's span can hop faster than a free one, or react by contact. In a box
(`two_levels`), all such are kept at level 1, which a molecule leaves when it is next found alone.
The level is then the low bit of its `kind`.

*Search cells* are coarse blocks of voxels, with a *bucket* of molecules for each species that is
sought. A molecule may be a *skin* of a few voxels outside the cell of its bucket. A *window* is a
block of search cells that holds all that one molecule can reach, and its count is kept in the
bucket at its low corner. `s` is the state of the run. `m` is a molecule's *address*, its index in
`s.molecules`. Direction 2a is down the axis a, and 2a + 1 is up it. A *hopper* holds what the fast
loop of hops reads.

`s.filings[m]` holds a molecule's kind, and a species `excludes` if it has any contact partner. An
exclusion is for the molecules of its `species`, and its `other` is the partner. A species'
`listing` says where its buckets start, and how many search cells its `window` spans on each axis.
A bucket's molecules are a range of addresses in `lists.pool`. `change_level(s, m, n)` moves a
molecule up by n levels, and returns its new address.
"""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Voxel
from lattice.rates.contact import MAX_CONDUCTANCE_RATIO
from ssa.state.cell_list_layout import CELL_SHIFT, Hopper
from ssa.state.cell_lists.search import first_in_window
from ssa.state.cell_lists.store import change_level, voxel_of
from ssa.state.contact_layout import Exclusion
from ssa.state.layout import State
from ssa.steps.points import nearest_offset, offset_between

# These stand for the direction of a scan that is not for a hop. The second also puts the partners
# that are within their span at level 1.
_NO_HOP, _RAISE = -1, -2

# Along one axis: the reach with the skin, in voxels; the side if it is periodic, or 0; the
# multiplier that divides by a search cell's width; and the number of search cells.
WindowAxis = tuple[int, int, int, int]
WindowAxes = tuple[WindowAxis, WindowAxis, WindowAxis]


@inline
def table_index(s: State, span: NDArray[np.int64], offset: Voxel) -> int:
    """Return an offset's flat index in a contact table.

    Along each axis the table has the distances 0 to span + 1, and the last serves all larger ones.
    """
    index = 0
    for axis in range(s.geometry.dim):
        index = index * (span[axis] + 2) + min(abs(offset[axis]), span[axis] + 1)
    return index


@inline
def _weights(
    s: State, pair: Exclusion, before: Voxel, direction: int
) -> tuple[float, float, float]:
    """Return a pair's φ at an offset, its φ after a hop, and the conductance of that hop.

    `before` is the molecule's voxel less its partner's. The last two results are 1 if the direction
    is negative, which means no hop. `nearest_offset` wraps an offset round a periodic side.
    """
    numbers, index = s.tables.numbers, table_index(s, pair.span, before)
    if direction < 0:
        return numbers[pair.free + index], 1.0, 1.0
    axis, step = direction >> 1, 2 * (direction & 1) - 1
    after = (
        nearest_offset(s, 0, before[0] + step * (axis == 0)),
        nearest_offset(s, 1, before[1] + step * (axis == 1)),
        nearest_offset(s, 2, before[2] + step * (axis == 2)),
    )
    later = table_index(s, pair.span, after)
    # The table of φ is followed by one of openings for each axis, all of its length. A face is
    # listed under the nearer of the two offsets that it joins.
    face = pair.openings + axis * (pair.openings - pair.free) + min(index, later)
    return numbers[pair.free + index], numbers[pair.free + later], numbers[face]


@inline
def _within(offset: Voxel, span: NDArray[np.int64]) -> bool:
    """Return whether an offset is within a span along every axis."""
    return (abs(offset[0]) <= span[0]) & (abs(offset[1]) <= span[1]) & (abs(offset[2]) <= span[2])


@inline
def _wrapped(index: int, cells: int) -> int:
    """Return the remainder of an index below twice `cells`, with no division."""
    return index - (cells & (cells - 1 - index) >> 63)  # the shift is all ones if index ≥ cells


@inner
def _raise(s: State, m: int) -> int:
    """Put a molecule at level 1, unless it is there already, and return its address."""
    return m if s.filings[m].kind & 1 else change_level(s, m, 1)


@inner
def _scan(
    s: State, species: int, voxel: Voxel, direction: int, skip: tuple[int, int]
) -> tuple[float, float, float, int]:
    """Multiply the results of `_weights` over the partners near a molecule in this voxel.

    Returns the weight of its place, the weight after a hop in `direction`, the hop's conductance,
    and how many partners are within their span. The two addresses in `skip` are left out. It looks
    one voxel beyond the span, since a hop may enter that. With `_NO_HOP` or `_RAISE` as the
    direction, the second and third results are 1.
    """
    never_inline()
    here, there, opening, beside = 1.0, 1.0, 1.0, 0
    run, lists, cells = s.runs[0], s.lists, s.lists.grids[0].cells
    for index in range(s.contact.ranges[species], s.contact.ranges[species + 1]):
        pair = s.contact.exclusions[index]
        reach = pair.span[0] + 1, pair.span[1] + 1, pair.span[2] + 1
        low = (
            first_in_window(s, 0, voxel[0], reach[0]),
            first_in_window(s, 1, voxel[1], reach[1]),
            first_in_window(s, 2, voxel[2], reach[2]),
        )
        listing = lists.listings[pair.other]  # its windows are wide enough for this reach
        for i in range(low[0], low[0] + listing.window[0]):
            for j in range(low[1], low[1] + listing.window[1]):
                start = (_wrapped(i, cells[0]) * cells[1] + _wrapped(j, cells[1])) * cells[2]
                for k in range(low[2], low[2] + listing.window[2]):
                    bucket = lists.buckets[uint64(listing.buckets + start + _wrapped(k, cells[2]))]
                    run.work += 2 + bucket.count  # the cost, counted in hops
                    for slot in range(bucket.start, bucket.start + bucket.count):
                        other = lists.pool[slot]
                        offset = offset_between(s, voxel_of(s, other), voxel)
                        # This only saves time: one that is too far along z has factors of 1.
                        near = abs(offset[0]) <= reach[0] and abs(offset[1]) <= reach[1]
                        if near and other != skip[0] and other != skip[1]:
                            a, b, c = _weights(s, pair, offset, direction)
                            here, there, opening = here * a, there * b, opening * c
                            if _within(offset, pair.span):
                                beside += 1
                                if direction == _RAISE:
                                    _raise(s, other)
    return here, there, opening, beside


@inline
def non_overlap_chance(s: State, species: int, voxel: Voxel, skip: tuple[int, int]) -> float:
    """Return the chance that a new molecule overlaps no partner, but for the two in `skip`."""
    return _scan(s, species, voxel, _NO_HOP, skip)[0] if s.tables.species[species].excludes else 1.0


@inner
def pair_non_overlap_chance(
    s: State, species: int, voxel: Voxel, other: int, elsewhere: Voxel
) -> float:
    """Return the chance that two new molecules, in these voxels, do not overlap each other."""
    for pair in s.contact.exclusions:
        if pair.species == species and pair.other == other:
            return _weights(s, pair, offset_between(s, elsewhere, voxel), _NO_HOP)[0]
    return 1.0


@inline
def hop_chance(s: State, m: int, species: int, direction: int) -> float:
    """Return the chance with which to accept a hop among contact partners.

    With R = MAX_CONDUCTANCE_RATIO, a hop's rate is the free rate times min(conductance, R × weight
    here, R × weight there) / weight here. It is tried at R times the free rate, or at the free rate
    itself from level 0 of a box. A molecule whose place has no weight may always leave.
    """
    here, there, opening, _ = _scan(s, species, voxel_of(s, m), direction, (m, m))
    chance = min(opening / MAX_CONDUCTANCE_RATIO, here, there) / here if here > 0 else 1.0
    if s.contact.two_levels and not s.filings[m].kind & 1:
        return chance * MAX_CONDUCTANCE_RATIO
    return chance


@inline
def _window_axis(s: State, axis: int) -> WindowAxis:
    """Return the four numbers that locate a window along one axis; see `WindowAxis`."""
    grid, side = s.lists.grids[0], s.geometry.n[axis] * s.geometry.periodic[axis]
    return (
        s.tables.spans[axis] + grid.skin[axis],
        side,
        grid.multiplier[axis],
        grid.cells[axis],
    )


@inline
def window_axes(s: State) -> WindowAxes:
    """Return what `_window_at` needs, so that the fast loop of hops can fetch it once."""
    return _window_axis(s, 0), _window_axis(s, 1), _window_axis(s, 2)


@inline
def _append_axis(cell: int, axis: WindowAxis, index: int) -> int:
    """Extend the flat index `cell` of a window's low corner by one more axis.

    `index` is the molecule's voxel along it. The window starts a margin below that, wrapped round a
    periodic side or stopped at a wall. `low >> 63` is all ones if `low` is negative.
    """
    margin, side, multiplier, cells = axis
    low = index - margin
    return cell * cells + (max(low + (side & low >> 63), 0) * multiplier >> CELL_SHIFT)


@inline
def _window_at(axes: WindowAxes, voxel: Voxel) -> int:
    """Return the low search cell of the window that holds all partners that a hop may meet."""
    cell = _append_axis(0, axes[0], voxel[0])
    cell = _append_axis(cell, axes[1], voxel[1])
    return _append_axis(cell, axes[2], voxel[2])


@inner
def has_company(s: State, m: int, species: int) -> bool:
    """Return whether a molecule's window holds any partner, not counting the molecule itself.

    If it does not, a hop surely leaves the molecule beyond the span of every partner.
    """
    never_inline()
    cell, found = _window_at(window_axes(s), voxel_of(s, m)), 0
    for index in range(s.contact.ranges[uint64(species)], s.contact.ranges[uint64(species + 1)]):
        other = s.contact.exclusions[uint64(index)].other
        bucket = s.lists.buckets[uint64(s.lists.listings[uint64(other)].buckets + cell)]
        found += bucket.window_count - (other == species)
    return found > 0


@inline
def note_partners(s: State, hopper: Hopper) -> None:
    """Fill in the fields of a hopper that `is_alone` reads.

    For each of the first two partner species, `partners` is its first bucket and `masks` is all
    ones; both are 0 if there is no such species. `alone` is the count that a lone molecule finds in
    its window: 1 if its own species is a partner, and else 0. It is -1 if there are more than two
    partner species, which sends `is_alone` to the general loop.
    """
    first, end = s.contact.ranges[hopper.species], s.contact.ranges[hopper.species + 1]
    hopper.alone = -1 if end - first > 2 else 0
    for n in range(2):
        hopper.partners[n] = hopper.masks[n] = 0
        if first + n < end:
            other = s.contact.exclusions[first + n].other
            hopper.partners[n], hopper.masks[n] = s.lists.listings[other].buckets, -1
            hopper.alone += other == hopper.species and end - first <= 2


@inline
def is_alone(s: State, m: int, hopper: Hopper, axes: WindowAxes) -> bool:
    """Return the opposite of `has_company`, with no loop for up to two partner species.

    A mask of 0 makes a missing partner read bucket 0, and count none of it.
    """
    cell, buckets, masks = _window_at(axes, voxel_of(s, m)), s.lists.buckets, hopper.masks
    found = buckets[uint64(hopper.partners[0] + cell & masks[0])].window_count & masks[0]
    found += buckets[uint64(hopper.partners[1] + cell & masks[1])].window_count & masks[1]
    return found <= hopper.alone or (hopper.alone < 0 and not has_company(s, m, hopper.species))


@inner
def update_levels(s: State, m: int, species: int) -> None:
    """Put a molecule that has moved, or is new, at its level, and raise those that it has met.

    The partners are raised in a second scan, once the molecule's own address is settled, since a
    change of level moves other molecules to new addresses. Nothing is done without `two_levels`,
    or for a species with no contact partner.
    """
    never_inline()
    if not (s.contact.two_levels and s.tables.species[species].excludes):
        return
    voxel = voxel_of(s, m)
    if has_company(s, m, species) and _scan(s, species, voxel, _NO_HOP, (m, m))[3]:
        m = _raise(s, m)
        _scan(s, species, voxel, _RAISE, (m, m))
    elif s.filings[m].kind & 1:
        change_level(s, m, -1)


@inner
def raise_all(s: State) -> None:
    """Put every molecule of a species that has contact partners at level 1, if `two_levels`.

    That is always safe, whether or not a partner is near.
    """
    for kind in s.kinds:
        if s.contact.two_levels and s.tables.species[kind.species].excludes and kind.level == 0:
            while kind.count:
                change_level(s, kind.base + kind.count - 1, 1)
