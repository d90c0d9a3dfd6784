"""Adds, moves and removes molecules, and keeps the cell lists that find their neighbours.

Within a step a removed molecule is only marked dead, so that ranks stay good until the step ends.
A molecule's *handle* packs its species and rank into one number. The box is cut into cells, and
each (species, cell) is hashed to a bucket, which holds a linked list of handles.

A molecule's *rank* is its index among those of its species. The first `filed` ranks are in the cell
lists. *Contact partners* are species that may not come closer than a contact radius. A molecule's
*track* numbers its recorded path, and `images` counts its net crossings of the periodic faces.

`s` is the run's whole state. Each species has a stretch of `s.molecules`, with `room` entries from
`base`. Of these `used` are taken, and `count` are alive. The run's flags `stale` and `replan` say
that the populations have changed, and `full` that Python must grow an array. A `Partner` record
names the `other` species that a species seeks, and the distance (`reach`) within which it matters.
The *exact* method has no time step and no cell lists; it keeps, in `since`, the time at which each
coordinate was last drawn. `s.heads` has the first handle of each bucket, and -1 ends a list. A
species' `exclusions` is the range of `s.partners` that holds its contact partners. Points are
measured from the box's low corner. TRACKS is a constant at compile time, which says whether any
molecule is followed, and a track of -1 is none.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from numba import uint64

from crdme.brownian.layout import TRACKS, Partner, State, TrackedMolecule
from crdme.brownian.space import difference, folded_point, position, squared
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from lattice.errors import MAX_MOLECULES
from lattice.mesh.geometry import Point

CELLS_PER_MOLECULE = 4  # at most, so that clearing and filling the lists costs about one step
SPARE_CELLS = 64  # further cells, so that even a few molecules have a useful grid
_CELL_REACHES = 1.5  # a cell's least width; a search then visits two or three cells on an axis
_GOLDEN = 0x9E3779B1  # 2³² over the golden ratio, which spreads the species over the buckets

Detail = TypeVar("Detail")


@inline
def handle_of(species: int, rank: int) -> int:
    """Return the one number that stands for a molecule."""
    return species << 32 | rank


@inline
def species_of(handle: int) -> int:
    """Return the species in a handle."""
    return handle >> 32


@inline
def rank_of(handle: int) -> int:
    """Return the rank in a handle."""
    return handle & 0xFFFFFFFF


@inline
def molecule_at(s: State, species: int, rank: int) -> TrackedMolecule:
    """Return a molecule's record. It has a track only if the run is tracked."""
    return s.molecules[uint64(s.populations[uint64(species)].base + rank)]


@inline
def molecule_of(s: State, handle: int) -> TrackedMolecule:
    """Return the record of the molecule with this handle."""
    return molecule_at(s, species_of(handle), rank_of(handle))


@inner
def add_molecule(s: State, species: int, point: Point) -> None:
    """Add a molecule as its species' last rank, and flag the run if it is short of room.

    The point is folded into the box. The molecule is not put in the cell lists. `s.margin` is the
    most molecules that one reaction, or one step's inflow, adds to a species.
    """
    never_inline()
    run, population = s.runs[0], s.populations[species]
    molecule = molecule_at(s, species, population.used)
    molecule.at[0], molecule.at[1], molecule.at[2] = folded_point(s, point)
    molecule.since[0] = molecule.since[1] = molecule.since[2] = run.time
    molecule.alive, molecule.bucket = True, -1
    if TRACKS:
        molecule.track = -1
    population.used += 1
    population.count += 1
    run.total += 1
    run.stale = run.replan = True
    run.full |= population.used + s.margin > population.room or run.total > MAX_MOLECULES
    run.full |= CELLS_PER_MOLECULE * run.total + SPARE_CELLS > len(s.heads)


@inline
def crossings(s: State, axis: int, shift: float) -> int:
    """Return the nearest whole number of periods in a shift; 0 if the axis is not periodic."""
    return math.floor(shift / s.axes[axis].size + 0.5) if s.axes[axis].periodic else 0


@inner
def inherit_track(s: State, old: TrackedMolecule, species: int) -> None:
    """Give a species' newest molecule another's track, in the periodic image nearest to it."""
    new = molecule_at(s, species, s.populations[species].used - 1)
    new.track = old.track
    for axis in range(3):
        new.images[axis] = old.images[axis] + crossings(s, axis, old.at[axis] - new.at[axis])


@inner
def remove_molecule(s: State, species: int, rank: int) -> None:
    """Mark a molecule dead. In the exact method its species' last one takes its rank instead."""
    never_inline()
    run, population = s.runs[0], s.populations[species]
    population.count -= 1
    run.total -= 1
    run.stale = run.replan = True
    if run.exact:
        population.used -= 1
        s.molecules[population.base + rank] = s.molecules[population.base + population.used]
    else:
        molecule_at(s, species, rank).alive = False


@inline
def absorb(s: State, species: int, rank: int) -> None:
    """Remove a molecule that has reached an absorbing face, and count it."""
    s.populations[species].absorbed += 1
    remove_molecule(s, species, rank)


@inner
def unlink_all(s: State) -> None:
    """Empty the cell lists."""
    for species in range(len(s.populations)):
        for rank in range(s.populations[species].filed):
            s.heads[molecule_at(s, species, rank).bucket] = -1
        s.populations[species].filed = 0


@inner
def compact(s: State) -> None:
    """Fill the ranks of dead molecules with the last living ones. The cell lists must be empty."""
    for population in s.populations:
        index = population.base
        while population.used > population.count:
            if s.molecules[index].alive:
                index += 1
            else:
                population.used -= 1
                s.molecules[index] = s.molecules[population.base + population.used]


@inner
def choose_cells(s: State, molecules: int) -> None:
    """Cut the box into a few cells per molecule, each at least 1.5 of any reach wide.

    The cell lists must be empty.
    """
    never_inline()
    run, most = s.runs[0], CELLS_PER_MOLECULE * molecules + SPARE_CELLS
    volume = s.axes[0].size * s.axes[1].size * s.axes[2].size
    width = (volume / most) ** (1 / s.dim)
    for partner in s.partners:
        width = max(width, _CELL_REACHES * partner.reach)
    while True:
        for axis in range(3):
            size = s.axes[axis].size
            run.cells[axis] = max(int(size / width), 1) if axis < s.dim else 1
            run.per_length[axis] = run.cells[axis] / size
        if run.cells[0] * run.cells[1] * run.cells[2] <= most:
            return
        width *= 1.2  # a side shorter than `width` still has one cell, so there may be too many


@inline
def _cell_along(s: State, axis: int, x: float) -> int:
    """Return the index of the cell that holds a coordinate."""
    return min(int(x * s.runs[0].per_length[axis]), s.runs[0].cells[axis] - 1)


@inline
def _bucket(s: State, species: int, i: int, j: int, k: int) -> int:
    """Return the bucket of a species in a cell. The number of buckets is a power of two."""
    cells = s.runs[0].cells
    return ((i * cells[1] + j) * cells[2] + k + species * _GOLDEN) & (len(s.heads) - 1)


@inline
def link_molecule(s: State, species: int, rank: int) -> None:
    """Put a molecule at the head of its bucket's list.

    The caller keeps `filed` up to date.
    """
    molecule = molecule_at(s, species, rank)
    x, y, z = position(molecule)
    i, j, k = _cell_along(s, 0, x), _cell_along(s, 1, y), _cell_along(s, 2, z)
    molecule.bucket = _bucket(s, species, i, j, k)
    molecule.next, s.heads[molecule.bucket] = s.heads[molecule.bucket], handle_of(species, rank)


@inline
def unlink_molecule(s: State, species: int, rank: int) -> None:
    """Take a molecule out of its bucket's list, which it must be in."""
    molecule, handle = molecule_at(s, species, rank), handle_of(species, rank)
    if s.heads[molecule.bucket] == handle:
        s.heads[molecule.bucket] = molecule.next
        return
    before = molecule_of(s, s.heads[molecule.bucket])
    while before.next != handle:
        before = molecule_of(s, before.next)
    before.next = molecule.next


@inline
def _cells_in_reach(s: State, axis: int, x: float, reach: float) -> tuple[int, int]:
    """Return the start and the end of the range of cells within `reach` of a coordinate.

    Along a periodic axis the start is never negative, and the end may be up to a period beyond the
    box. No cell is in the range twice.
    """
    run = s.runs[0]
    cells, scale = run.cells[axis], run.per_length[axis]
    low, high = math.floor((x - reach) * scale), math.floor((x + reach) * scale) + 1
    if not s.axes[axis].periodic:
        return max(min(low, cells - 1), 0), min(high, cells)
    high = min(high, low + cells)
    return (low + cells, high + cells) if low < 0 else (low, high)


@inline
def _wrapped_cell(s: State, axis: int, cell: int) -> int:
    """Return the index within the box of a cell that may lie a period further on."""
    cells = s.runs[0].cells[axis]
    return cell - cells if cell >= cells else cell


def over_neighbours(
    visit: Callable[[State, Partner, int, Point, Detail], bool],
) -> Callable[[State, Partner, Point, Detail], bool]:
    """Return a compiled search that calls `visit(s, partner, rank, r, detail)` on neighbours."""

    def search(s: State, partner: Partner, p: Point, detail: Detail) -> bool:
        """Visit each living molecule of `partner.other` in the cell lists round p, with r = p less
        its position. Stops, and returns True, as soon as a visit returns True.

        Molecules beyond the reach may be visited too, so `visit` must test the distance.
        """
        xs = _cells_in_reach(s, 0, p[0], partner.reach)
        ys = _cells_in_reach(s, 1, p[1], partner.reach)
        zs = _cells_in_reach(s, 2, p[2], partner.reach)
        for i in range(xs[0], xs[1]):
            for j in range(ys[0], ys[1]):
                for k in range(zs[0], zs[1]):
                    a, b, c = _wrapped_cell(s, 0, i), _wrapped_cell(s, 1, j), _wrapped_cell(s, 2, k)
                    handle = s.heads[uint64(_bucket(s, partner.other, a, b, c))]
                    while handle >= 0:
                        other = molecule_of(s, handle)
                        s.runs[0].work += 1
                        if species_of(handle) == partner.other and other.alive:
                            r = difference(s, p, position(other))
                            if visit(s, partner, rank_of(handle), r, detail):
                                return True
                        handle = other.next
        return False

    return inline(search)


@inline
def _too_near(s: State, partner: Partner, rank: int, r: Point, skip: tuple[int, int]) -> bool:
    """Return whether a neighbour is within the contact radius, and is not one of those to skip."""
    handle = handle_of(partner.other, rank)
    return squared(r) < partner.reach**2 and handle != skip[0] and handle != skip[1]


_any_too_near = over_neighbours(_too_near)


@inner
def overlaps(s: State, species: int, point: Point, skip: tuple[int, int]) -> bool:
    """Return whether a molecule at a point would overlap one of its contact partners.

    `skip` holds the handles of two molecules that do not count, or -1.
    """
    never_inline()
    for index in range(s.species[species].exclusions[0], s.species[species].exclusions[1]):
        if _any_too_near(s, s.partners[index], point, skip):
            return True
    return False


@inline
def try_move(s: State, species: int, rank: int, end: Point, unwrapped: Point) -> None:
    """Move a molecule to `end`, unless it would overlap a contact partner there.

    `unwrapped` is the same point before it was wrapped round the periodic axes. A molecule with
    contact partners must be in the cell lists, and is moved to its new bucket. Any other is left in
    its old one.
    """
    molecule, exclusions = molecule_at(s, species, rank), s.species[species].exclusions
    excludes = exclusions[0] < exclusions[1]
    if excludes:
        if overlaps(s, species, end, (handle_of(species, rank), -1)):
            return
        unlink_molecule(s, species, rank)
    molecule.at[0], molecule.at[1], molecule.at[2] = end
    if TRACKS:
        for axis in range(3):
            molecule.images[axis] += crossings(s, axis, unwrapped[axis] - end[axis])
    if excludes:
        link_molecule(s, species, rank)


@entry
def relink_all(state: State) -> None:
    """Put the molecules that were in the cell lists into a new, empty table, in the same order."""
    s = by_reference(state)
    for species in range(len(s.populations)):
        for rank in range(s.populations[species].filed):
            link_molecule(s, species, rank)
