"""Place molecules, at the start of a run or at a later time, and convert them.

A *group* asks for a number of molecules of one species. `s` is the state of the run. `m` is a
molecule's *address*, its index in `s.molecules`. The cells of a species are sorted into *levels*,
groups that share bounds on their rates, and a *kind* is a species at one level. A *space* is the
whole domain (0) or a region, to which a species is confined. *Contact partners* are species that
react on touching, and cannot overlap.

Molecules are stored in one of two ways: by their coordinates, in *cell lists*; or by *occupancy*,
as entries that each name a *node*, the sampler's number for one of the species' cells. A cell is
one connected *piece* of a voxel, which walls may divide. A *landing* is a voxel and a piece, or
with occupancy a node in the piece's stead. A *place* is a cell as one integer. With occupancy, a
molecule that has reacted may leave its entry behind, and `stop_counting` deletes those. A *plan*
chooses how partners are sought.

Names such as CONTACT are constants at compile time, which say whether the model uses that feature.
They can be tested only in a function that takes the state by reference, so each entry point hands
over to one. `raise_all` marks every molecule as one that may be beside a contact partner, which is
always safe.

A kind's molecules have the `count` addresses from its `base` on. `locate` gives a point's voxel and
its piece in a space, or -1 for the piece if the point is outside. `s.geometry.cut` is false for a
plain box, which has no regions to test. TRACKS says that some molecules are followed through the
run, and a converted molecule hands its track on to its product.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner
from lattice.compile.records import Records
from lattice.mesh.geometry import Voxel, locate
from ssa.random.streams import uniform
from ssa.state.cell_lists.search import plan_search
from ssa.state.layout import CONTACT, OCCUPANCY, TRACKS, Placements, StartingGroup, State
from ssa.state.molecules import add, cell_for, piece_for, place_of, remove
from ssa.state.occupancy.store import clear_entry, stop_counting
from ssa.state.status import CROWDED, DONE
from ssa.state.tracks import restore_track, save_track
from ssa.steps.contact.exclusion import non_overlap_chance, raise_all
from ssa.steps.picking import first_above
from ssa.steps.points import point_in_range

# Placing gives up after so many points outside the species' space, or so many overlaps with contact
# partners. Either takes about a second.
_TRIES, _OVERLAPS = 5_000_000, 100_000


@inner
def _reset(s: State, groups: Records[StartingGroup]) -> None:
    """Remove every molecule, and set the run's clock and counters to zero.

    The samplers' own state is cleared too: the thinning sampler's batch of tries, and the clocks
    and heap of the next-reaction method. `stale` asks for the bounds on the rates to be renewed
    before the next event. Cell lists are planned for the groups that are about to be placed; until
    then each species' `buckets` is -1, which says that it is in no list.
    """
    run, batch = s.runs[0], s.picker.batches[0]
    for species in range(len(s.tallies)):
        if OCCUPANCY:
            stop_counting(s, species)
        s.tallies[species].count = s.tallies[species].absorbed = 0
    run.time = batch.until = 0.0
    run.passed = run.total = run.hops = run.work = run.next_plan = batch.drawn = batch.left = 0
    run.first_reaction, run.reacted, run.full, run.stale = math.nan, False, False, True
    for kind in s.kinds:
        if OCCUPANCY:
            for m in range(kind.base, kind.base + kind.count):
                clear_entry(s, m)
        kind.count = kind.cap = 0
    for channel in s.channel_states:
        channel.fired = 0
    for index in range(len(s.picker.clocks)):
        clock, s.picker.heap[index] = s.picker.clocks[index], index
        clock.time, clock.weight, clock.node = math.inf, 0.0, index
    if OCCUPANCY:
        for census in s.occupancy.censuses:
            census.slack = census.misses = 0
    else:
        grid, lists = s.lists.grids[0], s.lists
        grid.cells[0] = grid.cells[1] = grid.cells[2] = grid.filled = 0
        for species in range(len(s.tallies)):
            lists.listings[species].max_count, lists.listings[species].buckets = 0, -1
            lists.populations[species] = 0.0
        for group in groups:
            lists.populations[group.species] += group.count
        plan_search(s)


@inline
def _draw_cell(s: State, placements: Placements, group: StartingGroup) -> tuple[Voxel, int]:
    """Draw a landing for one molecule of a group. Its piece is -1 if this try has failed.

    If the group's `places` is a range that is not empty, one of those in `placements` is drawn by
    weight. Otherwise its `piece`, unless that is negative, names a cell of the voxel `low`. Failing
    both, a uniform point is drawn in the voxels from `low` up to, but without, `high`. That point
    must lie both in the species' space and in the group's.

    `placements.cumulative` is the running sum of the weights, and starts afresh for each group.
    """
    low, high = group.places[0], group.places[1]
    if high > low:
        chosen = first_above(
            placements.cumulative, low, high, uniform(s.rng) * placements.cumulative[high - 1]
        )
        return cell_for(s, placements.places[chosen])
    voxel, piece = (group.low[0], group.low[1], group.low[2]), group.piece
    if piece < 0:
        point = point_in_range(s, group.low, group.high)
        voxel, piece = locate(s.geometry, s.tables.species[group.species].space, point)
        if s.geometry.cut and locate(s.geometry, group.space, point)[1] < 0:
            piece = -1
    return voxel, piece_for(s, group.species, voxel, piece)


@inner
def _place_one(s: State, placements: Placements, group: StartingGroup, overlaps: int) -> bool:
    """Place one molecule of a group, drawing again until it fits, and return whether it did.

    Positions are known only to a voxel, so whether it overlaps a contact partner is decided by
    chance. It gives up after _TRIES draws, or once it has overlapped one `overlaps` times.
    """
    for _ in range(_TRIES):
        voxel, piece = _draw_cell(s, placements, group)
        if piece < 0:
            continue
        # The pair (-1, -1) says that no molecule is to be left out of the test.
        chance = non_overlap_chance(s, group.species, voxel, (-1, -1)) if CONTACT else 1.0
        if chance == 1 or uniform(s.rng) < chance:
            add(s, group.species, voxel, piece)
            return True
        overlaps -= 1
        if overlaps == 0:
            break
    return False


@inner
def _place_all(s: State, placements: Placements, overlaps: int) -> bool:
    """Place the molecules of every group in turn. Returns False if one cannot be placed.

    `overlaps` is how many times each may overlap a contact partner before that is decided. Those
    that were placed before a failure stay.
    """
    for group in placements.groups:
        for _ in range(group.count):
            if not _place_one(s, placements, group, overlaps):
                return False
    return True


@inner
def _place_pair(s: State, placements: Placements) -> bool:
    """Place a new run's only two molecules, and draw both again whenever they overlap.

    Drawing only the second again would favour the places of the first that leave it little room.
    This way the pair is uniform over its allowed places. Returns False if it never fits.
    """
    for _ in range(_OVERLAPS):
        if _place_all(s, placements, 1):
            return True
        for kind in s.kinds:
            while kind.count:
                remove(s, kind.species, kind.base)
    return False


@entry
def place_molecules(state: State, molecules: Placements, fresh: bool) -> int:
    """Place molecules in turn, each clear of its contact partners, and return DONE or CROWDED.

    `molecules` holds the groups, and the weighted places that they may draw from. With `fresh`, a
    new run is begun first. CROWDED says that a molecule kept overlapping its partners, or that no
    point was found in its space.
    """
    return _place(by_reference(state), by_reference(molecules), fresh)


@inner
def _place(s: State, placements: Placements, fresh: bool) -> int:
    """Begin a run if `fresh`, place the molecules, and return DONE, or CROWDED if one won't fit."""
    if fresh:
        _reset(s, placements.groups)
    if CONTACT:
        total = 0
        for group in placements.groups:
            total += group.count
        if fresh and total == 2:
            placed = _place_pair(s, placements)
        else:
            placed = _place_all(s, placements, _OVERLAPS)
        raise_all(s)
    else:
        placed = _place_all(s, placements, 1)
    return DONE if placed else CROWDED


@inner
def _convert(
    s: State,
    species: int,
    product: int,
    places: NDArray[np.int64],
    chances: NDArray[np.float64],
    targets: NDArray[np.int64],
) -> None:
    """Convert a species' molecules by chance, with the arguments that `convert` describes.

    Each kind is gone through from its end, because a removal moves its last molecule into the gap.
    `first_above` finds the first of `places` that is at least the molecule's, or else the last one.
    """
    if OCCUPANCY:
        stop_counting(s, species)
        s.runs[0].next_plan = 0  # a plan is then due, and counts the species again if need be
    for index in range(species * s.tables.levels, (species + 1) * s.tables.levels):
        kind = s.kinds[index]
        for m in range(kind.base + kind.count - 1, kind.base - 1, -1):
            place = place_of(s, species, m)
            found = first_above(places, 0, len(places), place - 1)  # 0 if there are no places
            if (len(places) and places[found] != place) or uniform(s.rng) >= chances[found]:
                continue
            if TRACKS:
                save_track(s, species, m)
            remove(s, species, m)
            if product >= 0:
                voxel, piece = cell_for(s, targets[found] if len(places) else place)
                new = add(s, product, voxel, piece)
                if TRACKS:
                    restore_track(s, product, new)
    if CONTACT:
        raise_all(s)


@entry
def convert(
    state: State,
    species: int,
    product: int,
    places: NDArray[np.int64],
    chances: NDArray[np.float64],
    targets: NDArray[np.int64],
) -> None:
    """Turn each molecule of `species` into one of `product` by chance, or remove it if that is -1.

    A molecule at one of the sorted `places` has the entry of `chances` for that place, and its
    product goes to the entry of `targets`. Molecules elsewhere are left alone. If `places` is
    empty, every molecule has `chances[0]`, and its product stays in its place. A product is not
    tested for overlap with its contact partners.
    """
    _convert(by_reference(state), species, product, places, chances, targets)
