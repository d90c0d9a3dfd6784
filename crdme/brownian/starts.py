"""Places the molecules that start a run, and those that an event adds or converts.

An *event* is one of the model's timed changes. A *group* is a number of molecules of one species,
placed uniformly in a region (a *solid*) or at a point. *Contact partners* are species that may not
come closer than a contact radius. `excluding` says that the model has some. A molecule's *rank* is
its index among those of its species.

`s` is the run's whole state. The *cell lists* index molecules by position, so that overlaps are
found quickly, and hold each species' first `filed` ranks. A *handle* packs a molecule's species and
rank into one number, and -1 stands for none. A dead molecule keeps its rank until the ranks are
closed up. A species' `used` counts its ranks, and `count` its living molecules. A *track* numbers a
molecule's recorded path. MEMBRANES and TRACKS are constants at compile time, which say whether the
run has those. A species' `membrane` is -1 if it lives in a volume.

`run.stale` asks for the propensities to be summed again, and `run.replan` for the cell lists to be
planned again. `run.listing` says that they are in use.
"""

import math

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.layout import MEMBRANES, TRACKS, StartingGroup, State
from crdme.brownian.molecules import (
    add_molecule,
    choose_cells,
    compact,
    handle_of,
    inherit_track,
    link_molecule,
    molecule_at,
    overlaps,
    remove_molecule,
    unlink_all,
)
from crdme.brownian.space import draw_point, in_region, position
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner
from lattice.compile.records import Records
from lattice.compile.vectors import plus, triple
from lattice.mesh.geometry import Point
from lattice.shapes.solids import Array
from ssa.random.streams import exponential, normal
from ssa.state.status import CROWDED, DONE

# Each is about a second of failures, after which a start is refused.
_MOST_TRIES = 5_000_000  # for a point within the walls
_MOST_OVERLAPS = 100_000  # with contact partners


@inline
def _is_at_point(group: StartingGroup) -> bool:
    """Return whether all of a group's molecules start at one given point."""
    # `low` and `high` are the corners of the group's box, which for a point are equal.
    return group.low[0] == group.high[0]


@inner
def _candidate(s: State, group: StartingGroup, attempt: int) -> Point:
    """Return a point to try for a molecule of a group.

    A given point that has failed may lie on a wall, so later attempts move it at random. The move
    grows over the first 128 attempts, up to four times the tiny distance `s.jitter`.
    """
    x, y, z = draw_point(s, group)
    if attempt == 0 or not _is_at_point(group):
        return x, y, z
    shift = s.jitter * min(attempt / 32, 4)
    deep = s.dim - 2  # 0 in 2D, where z stays as it is
    return x + shift * normal(s.rng), y + shift * normal(s.rng), z + shift * normal(s.rng) * deep


@inner
def _clear_of_walls(s: State, solid: int, point: Point) -> bool:
    """Return whether a point stays in a solid when moved by `s.clearance` either way on each axis.

    A path that began exactly on a wall would not see it, and might leave the solid.
    """
    for axis in range(s.dim):
        direction = 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)
        for distance in (s.clearance, -s.clearance):
            if not in_region(s, solid, plus(point, distance, direction)):
                return False
    return True


@inline
def _add_linked(s: State, species: int, point: Point) -> None:
    """Add a molecule, and put it in the cell lists if later ones must keep away from it."""
    add_molecule(s, species, point)
    if s.excluding:
        link_molecule(s, species, s.populations[species].filed)
        s.populations[species].filed += 1


@inner
def _place(s: State, group: StartingGroup, patience: int) -> bool:
    """Place one molecule of a group, within both the group's solid and its species' own.

    Returns False after `patience` overlaps with partners, or after `_MOST_TRIES` points in all.
    """
    home = s.species[group.species].solid
    for attempt in range(_MOST_TRIES):
        point = _candidate(s, group, attempt)
        if not (in_region(s, home, point) and in_region(s, group.solid, point)):
            continue
        if _is_at_point(group) and not _clear_of_walls(s, home, point):
            continue
        if not overlaps(s, group.species, point, (-1, -1)):
            _add_linked(s, group.species, point)
            return True
        patience -= 1
        if patience == 0:
            break
    return False


@inner
def _place_groups(s: State, groups: Records[StartingGroup], patience: int) -> bool:
    """Place every molecule of these groups. Returns False as soon as one cannot be placed."""
    for group in groups:
        for _ in range(group.count):
            if not _place(s, group, patience):
                return False
    return True


@entry
def begin(state: State) -> int:
    """Reset a run to time 0 and place its starting groups. Returns DONE, or CROWDED on failure.

    A molecule that overlaps a partner is drawn again. But if the run starts with just two, both are
    drawn again, which makes the pair uniform over all its allowed positions.
    """
    s = by_reference(state)
    run, total = s.runs[0], 0
    run.time = run.until = 0.0
    run.left = run.passed = run.work = run.queued = run.needed = 0
    # `wait` is the integral of the propensity that must pass before the first attempt.
    run.first_reaction, run.wait = math.nan, exponential(s.rng)
    run.stale, run.replan, run.listing, run.full = True, True, s.excluding, False
    for row in s.rows:
        row.fired, row.listed = 0, False
    for group in s.groups:
        total += group.count

    lone_pair = s.excluding and total == 2
    for _ in range(_MOST_OVERLAPS if lone_pair else 1):
        unlink_all(s)
        choose_cells(s, total)
        run.total = 0
        for population in s.populations:
            population.used = population.count = population.absorbed = 0
        if _place_groups(s, s.groups, 1 if lone_pair else _MOST_OVERLAPS):
            return DONE
    return CROWDED


@entry
def prepare_for_event(state: State) -> None:
    """Close up the ranks of the dead and, if there are contact partners, fill the cell lists."""
    s = by_reference(state)
    run = s.runs[0]
    unlink_all(s)
    compact(s)
    run.stale = run.replan = True
    choose_cells(s, run.total)
    if s.excluding:
        for species in range(len(s.populations)):
            for rank in range(s.populations[species].used):
                link_molecule(s, species, rank)
            s.populations[species].filed = s.populations[species].used


@entry
def add_groups(state: State, groups: Records[StartingGroup]) -> int:
    """Place the groups that an event adds. Returns DONE, or CROWDED on failure."""
    return DONE if _place_groups(by_reference(state), groups, _MOST_OVERLAPS) else CROWDED


@inner
def _fits(s: State, species: int, point: Point, skip: int) -> bool:
    """Return whether a molecule may be at a point, ignoring the molecule with the handle `skip`.

    A membrane species' point is taken to be on its membrane. It needs no test for overlaps, since a
    model with a membrane species cannot have contact partners.
    """
    if MEMBRANES:  # noqa: SIM102
        if s.environment.fields[species].membrane >= 0:
            return True
    inside = in_region(s, s.species[species].solid, point)
    return inside and not overlaps(s, species, point, (skip, -1))


@entry
def add_at_points(state: State, species: int, points: Array, most: int) -> int:
    """Add molecules at those of the points where they fit, up to `most`. Returns how many.

    `points` is over (point, axis), with three axes even in 2D.
    """
    s, count = by_reference(state), 0
    for row in range(len(points)):
        if count < most and _fits(s, species, triple(points[row]), -1):
            _add_linked(s, species, triple(points[row]))
            count += 1
    return count


@inner
def _convert(s: State, species: int, rank: int, product: int) -> None:
    """Turn one molecule into the species `product` where it stands, or remove it if that is -1.

    If the product does not fit there, the molecule stays as it is.
    """
    molecule = molecule_at(s, species, rank)
    point = position(molecule)
    if product < 0:
        remove_molecule(s, species, rank)
    elif _fits(s, product, point, handle_of(species, rank)):
        _add_linked(s, product, point)
        if TRACKS:
            inherit_track(s, molecule, product)
        remove_molecule(s, species, rank)


@entry
def convert(state: State, species: int, ranks: NDArray[np.int64], product: int) -> None:
    """Turn the molecules of these ranks into a product, or remove them if it is -1.

    One whose product would not fit stays as it is. `ranks` must descend: in a run with no time
    step, a removal gives the freed rank to the species' last molecule.
    """
    s = by_reference(state)
    for rank in ranks:
        _convert(s, species, rank, product)
