"""Moves the molecules for one time step, where only the box's faces mirror them.

`environment.moves` does the same among other walls, membranes and forces.

A molecule's *rank* is its index among those of its species. *Contact partners* are species that may
not come closer than a contact radius. `spread` is √(2 D dt). `work` counts effort, so that compiled
code returns to Python now and then.

`s` is the run's whole state. The *cell lists* index molecules by position, so that neighbours are
found quickly. TRACKS and VOXEL_WALLS are constants at compile time. The first says that molecules'
paths are recorded, and the second that the run finishes an old checkpoint whose walls are made of
voxels.

A species' molecules are the `used` ones of `s.molecules` from its `base` on, and `run.step` is dt.
`s.excluding` says whether the model has contact partners. Each of `s.axes` says whether its low and
its high face `absorbs`. `folded` wraps a coordinate round a periodic axis, or mirrors it in the
faces.
"""

import math

from numba import uint64

from crdme.brownian.layout import TRACKS, VOXEL_WALLS, State
from crdme.brownian.molecules import absorb, molecule_at, try_move
from crdme.brownian.space import (
    absorbing_face_touched,
    folded,
    folded_point,
    passes_voxel_walls,
    position,
)
from lattice.compile.jit import inline, inner, never_inline
from ssa.random.streams import normal


@inline
def _axis_step(s: State, axis: int, old: float, spread: float) -> tuple[float, bool]:
    """Draw one coordinate's step, and return its new value and whether the molecule is absorbed.

    The value is mirrored in the box's faces, but is not wrapped round a periodic axis. In 2D the
    third coordinate stays as it is. A molecule is absorbed if its Brownian bridge between the two
    ends touches an absorbing face.
    """
    if axis >= s.dim:
        return old, False
    new = old + spread * normal(s.rng)
    absorbed = absorbing_face_touched(s, axis, old, new, spread) >= 0
    return new if s.axes[axis].periodic else folded(s.axes[axis], new), absorbed


@inner
def _checked_step(s: State, species: int, rank: int, spread: float) -> None:
    """Move one molecule that may be absorbed, tracked, or stopped by a partner or a voxel wall.

    One that is stopped stays where it was. One that is absorbed is only marked as dead, so no rank
    changes. `try_move` gets the end both wrapped and not, to count a track's periodic crossings.
    """
    start = position(molecule_at(s, species, rank))
    x, lost_x = _axis_step(s, 0, start[0], spread)
    y, lost_y = _axis_step(s, 1, start[1], spread)
    z, lost_z = _axis_step(s, 2, start[2], spread)
    if VOXEL_WALLS:  # noqa: SIM102
        if not passes_voxel_walls(s, species, start, (x, y, z)):
            return
    if lost_x or lost_y or lost_z:
        absorb(s, species, rank)
    else:
        try_move(s, species, rank, folded_point(s, (x, y, z)), (x, y, z))


@inner
def diffuse(s: State) -> None:
    """Move each molecule by √(2 D dt) ξ, with ξ standard normal.

    Contact partners must be in the cell lists.
    """
    never_inline()
    run, checked = s.runs[0], s.excluding or TRACKS or VOXEL_WALLS
    for face in s.axes:
        checked |= face.absorbs[0] + face.absorbs[1] > 0
    for species in range(len(s.populations)):
        population = s.populations[species]
        spread = math.sqrt(2 * s.species[species].diffusion * run.step)
        # A step with checks costs about seven times as much as a bare one.
        run.work += 2 + population.used * (20 if checked else 3)
        if spread and checked:
            for rank in range(population.used):
                _checked_step(s, species, rank, spread)
        elif spread:  # unsigned indices spare numba its test for negative ones
            for index in range(uint64(population.base), uint64(population.base + population.used)):
                at = s.molecules[index].at
                for axis in range(uint64(s.dim)):
                    at[axis] = folded(s.axes[axis], at[axis] + spread * normal(s.rng))
