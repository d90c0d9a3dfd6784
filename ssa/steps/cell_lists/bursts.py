"""Carry out a burst: a series of plain hops in one tight loop, with the stream in registers.

A hop is plain if it goes from one whole voxel to another, with no *contact partner* near: a
molecule that it may not overlap. The loop leaves any other event untouched, and hands its draw to
`ssa.steps.dispatch.try_event`, the general code. `s` is the state of the run. (a, b, c, counter) is
the state of its random stream, whose counter goes up by one with each draw.

A *row* is one action for one *kind*, a group of a species' molecules. The rows divide the integers
below 2⁵³ by their weights, and a draw's top 53 bits pick one. `shortcut` goes straight from the top
SHORTCUT_BITS to a *hopper*, which holds what this loop reads of a row of hops. A *pick* is twice a
molecule's *address*, its index `m` in `s.molecules`, plus 1 for a hop upward. A *miss* is a pick of
an address that no molecule has.

A molecule's *word* for an axis has its voxel index in the low bits, and above them its position in
its coarse search cell. Adding STEP moves both by one. One that strays too far from that cell is
*filed* again, in the bucket of its new cell. On a *cut* mesh, which has curved walls, a molecule's
`place` is its flat voxel index << WAYS, plus a bit for each direction in which a hop is plain.
Names such as CONTACT are constants at compile time, which say whether the model uses that feature.

A hopper's picks run from `base`, and those below `taken` have a molecule. Its `way` is the bit of
`place` for a hop down its axis, and the next bit is for one up. `way` is 0 for a row that covers
all directions, which only the general code can try. Molecules in cut cells have such rows, and so
do those that may be beside a contact partner.
"""

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline, prefetch
from lattice.compile.records import Records
from ssa.random.streams import Bits, next_state, peek, remixed, scaled
from ssa.state.cell_list_layout import ENDLESS, INDEX_BITS, INDEX_MASK, STEP, WAYS, Hopper
from ssa.state.cell_lists.buckets import change_bucket, is_listed
from ssa.state.cell_lists.store import species_of
from ssa.state.layout import CONTACT, SHORTCUT_BITS, TRACKS, State
from ssa.steps.cell_lists.bounds import spare_misses
from ssa.steps.contact.exclusion import is_alone, note_partners, window_axes
from ssa.steps.picking import row_at

# What the loop may leave to do, beside the address of a molecule to file again: nothing, or the
# whole event of its last draw.
_NOTHING, _THE_EVENT = -1, -2
# More molecules than this (1 MB) do not fit in the processor's second cache, and are fetched ahead.
_CACHED = 60_000
# A burst then has so many draws, about the number of loads that a processor keeps in flight.
_AHEAD = 16


@inner
def fill_shortcut(s: State) -> None:
    """Renew the hoppers after a change of weights, and fill `shortcut`.

    An entry whose draws all pick one row of hops that the loop can take names that row's hopper.
    The others name the last, idle hopper, which sends the draw to the general code.
    """
    # Of the 53 bits that pick a row, the top ones index `shortcut`, and `low_bits` are the rest.
    grid, shortcut, low_bits = s.lists.grids[0], s.picker.shortcut, 53 - SHORTCUT_BITS
    idle, begin = s.tables.hop_rows, 0
    if idle == 0:  # the one hopper that there is takes no picks
        return
    for slot in range(uint64(len(shortcut))):
        shortcut[slot] = idle
    for index in range(idle):
        row, hopper = s.rows[index], s.lists.hoppers[index]
        kind = s.kinds[row.kind]
        hopper.picks, hopper.taken = row.picks, 2 * (kind.base + kind.count)
        # This is the width of a search cell with its margins. One that is in no bucket never
        # strays.
        padded = grid.padded[row.axis] if is_listed(s, kind.species) else ENDLESS
        hopper.outside = padded << INDEX_BITS
        if CONTACT:
            note_partners(s, hopper)
        # These entries lie wholly in the row's share: its start is rounded up, and its end down.
        # A row whose `way` is 0 needs the general code. On a cut mesh it is entered all the same,
        # so that the loop can pass over its misses.
        for slot in range(uint64(-(-begin >> low_bits)), uint64(row.end >> low_bits)):
            shortcut[slot] = index if hopper.way or s.geometry.cut else idle
        begin = row.end


@inline
def _hopper(hoppers: Records[Hopper], shortcut: NDArray[np.uint16], drawn: Bits) -> Hopper:
    """Return the hopper of a draw; the idle one if its top bits do not decide on a row of hops."""
    return hoppers[uint64(shortcut[drawn >> uint64(64 - SHORTCUT_BITS)])]


@inline
def _pick(hopper: Hopper, drawn: Bits) -> int:
    """Return twice the address of the molecule that a draw picks, plus 1 for a hop upward."""
    return hopper.base + scaled(remixed(drawn), hopper.picks)


@inline
def _plain_hops(s: State, most: int, cut: bool) -> tuple[int, Bits, int]:
    """Carry out tries until one is more than a plain hop, or `most` are done.

    Returns how many were drawn, the last draw, and what it leaves to do: _NOTHING, _THE_EVENT, or
    the address of a molecule to file again. The caller counts every draw as a hop, so those that
    move nothing are subtracted here. Unsigned indices spare numba's sign checks.
    """
    hoppers, shortcut, molecules, rng = s.lists.hoppers, s.picker.shortcut, s.molecules, s.rng
    # This has each voxel's bits of plain directions. `hopper.space` is where those of its species'
    # region start.
    plain = s.geometry.plain.flat
    if CONTACT:
        axes = window_axes(s)
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    end, drawn, to_do = counter + uint64(most), uint64(0), _NOTHING
    next_hopper = _hopper(hoppers, shortcut, peek(a, b, counter))
    next_pick = _pick(next_hopper, peek(a, b, counter))
    while counter != end:
        drawn, a, b, c, counter = next_state(a, b, c, counter)
        # Decoding one draw ahead keeps the processor from waiting on this hop's store.
        hopper, next_hopper = next_hopper, _hopper(hoppers, shortcut, peek(a, b, counter))
        pick, next_pick = next_pick, _pick(next_hopper, peek(a, b, counter))
        if pick >= hopper.taken:  # a miss, or the idle hopper, which has no picks
            # On a cut mesh molecules often change kind, so misses are common. Pass over them until
            # they have cost as much as it would to tighten the weights, as the general code does.
            if cut and hopper.picks and spare_misses(s) > 0:
                s.runs[0].misses += 1
                s.runs[0].hops -= 1
                continue
            to_do = _THE_EVENT
            break
        m, sign, axis = pick >> 1, 2 * (pick & 1) - 1, uint64(hopper.axis)
        if CONTACT:  # noqa: SIM102
            # On a cut mesh a species with contact partners has a `way` of 0, so the test of the
            # direction below sends all its hops to the general code.
            if not cut and not is_alone(s, m, hopper, axes):
                to_do = _THE_EVENT
                break
        molecule = molecules[uint64(m)]
        word = molecule.words[axis] + sign * STEP
        if cut:
            if not molecule.place & hopper.way << (pick & 1):  # the bit for this direction
                to_do = _THE_EVENT
                break
            flat = (molecule.place >> WAYS) + sign * hopper.stride
            molecule.place = flat << WAYS | plain[hopper.space + flat]
        elif word & INDEX_MASK >= hopper.side:  # it has left the box; -1 reads as a large index
            word -= sign * hopper.wrap  # wrap round a periodic face, or undo the hop at a wall
            s.runs[0].hops -= hopper.bumps
            if TRACKS:
                s.tracks[m].images[axis] += sign * (1 - hopper.bumps)
        molecule.words[axis] = word
        if word & 0xFFFFFFFF >= hopper.outside:  # as 32 bits, a position below 0 is large too
            to_do = m
            break
    done = int64(counter - rng[3])
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    return done, drawn, to_do


@inner
def _hops_in_box(s: State, most: int) -> tuple[int, Bits, int]:
    """Run `_plain_hops`, compiled for a mesh of whole voxels."""
    never_inline()
    return _plain_hops(s, most, False)


@inner
def _hops_in_cut_mesh(s: State, most: int) -> tuple[int, Bits, int]:
    """Run `_plain_hops`, compiled for a mesh with cut cells."""
    never_inline()
    return _plain_hops(s, most, True)


@inner
def _fetch_ahead(s: State, count: int) -> None:
    """Start to load the molecules that the next `count` draws will pick.

    `ahead` is a copy of the random stream that goes on from where the last call left it. It is
    copied afresh if its counter is behind the stream's, or more than `count` beyond it.
    """
    never_inline()
    hoppers, shortcut, ahead = s.lists.hoppers, s.picker.shortcut, s.lists.ahead
    if not s.rng[3] <= ahead[3] <= s.rng[3] + uint64(count):
        ahead[0], ahead[1], ahead[2], ahead[3] = s.rng[0], s.rng[1], s.rng[2], s.rng[3]
    a, b, c, counter = ahead[0], ahead[1], ahead[2], ahead[3]
    while counter < s.rng[3] + uint64(count):
        drawn, a, b, c, counter = next_state(a, b, c, counter)
        prefetch(s.molecules, _pick(_hopper(hoppers, shortcut, drawn), drawn) >> 1)
    ahead[0], ahead[1], ahead[2], ahead[3] = a, b, c, counter


@inline
def burst(s: State, most: int) -> tuple[int, Bits, int]:
    """Carry out up to `most` tries, and stop early at one that needs the general code.

    Returns how many were drawn, the last draw, and its row if it is still to be tried, or -1.
    """
    if s.runs[0].total > _CACHED:
        _fetch_ahead(s, 2 * _AHEAD)
        most = min(most, _AHEAD)
    done, drawn, to_do = _hops_in_cut_mesh(s, most) if s.geometry.cut else _hops_in_box(s, most)
    s.runs[0].hops += done - (to_do == _THE_EVENT)
    row = -1
    if to_do == _THE_EVENT:
        row = int64(s.picker.shortcut[drawn >> uint64(64 - SHORTCUT_BITS)])
        if row == s.tables.hop_rows:  # the idle hopper: the top bits do not name the row
            row = row_at(s, drawn)
    elif to_do != _NOTHING:
        change_bucket(s, to_do, species_of(s, to_do))
    return done, drawn, row
