"""Following the molecules that are present at the start.

A *frame* is a snapshot with a row for each molecule. Its `track` is -1 for one that is not
followed, and `images` counts its net crossings of the periodic faces along each axis. It has a
`position` in continuous space. On a mesh it has a flat `voxel` index, and a `cell`, which for a
membrane species is its patch of the membrane. Its `species` is the index of what the molecule is
now, which may not be what it began as.

A *track* is one followed molecule. It goes on through catalysis and one-to-one conversions, and
ends when the molecule is consumed in any other way, or absorbed. A *bath* is a constant species,
which is not simulated. `schedule.record` holds the times of the frames.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, shown, unknown
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import Schedule
from lattice.mesh.grid import Grid
from lattice.shapes.solids import Array
from ssa.engine import Arrays

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization


@dataclass(frozen=True)
class Tracks:
    """The molecules that a run follows, numbered in the order of the model's species."""

    names: list[str]  # of the species that they begin as
    species: tuple[int, ...]  # the same, as indices
    counts: tuple[int, ...]  # of each, at the start
    period: Array  # the sides of the bounding box
    grid: Grid | None = None  # None in continuous space
    # Of each membrane species' cells, by its index. It has them all, since a followed molecule may
    # turn into any of them.
    centroids: dict[int, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of tracks."""
        return sum(self.counts)

    def locate(self, frame: Arrays) -> Array:
        """Return the tracked molecules' positions over (track, axis), or NaN for those now gone.

        A position is unwrapped: it gains a side of the box for each periodic crossing. On the
        lattice it is the voxel's centre, or the membrane cell's centroid.
        """
        tracked, dim = frame["track"] >= 0, len(self.period)
        if self.grid is None:
            places = frame["position"][tracked]
        else:
            index = np.transpose(np.unravel_index(frame["voxel"][tracked], self.grid.shape))
            places = self.grid.origin + (index + 0.5) * self.grid.h
            for species, centroids in self.centroids.items():
                bound = frame["species"][tracked] == species
                places[bound] = centroids[frame["cell"][tracked][bound]]
        positions = np.full((self.count, dim), np.nan)
        positions[frame["track"][tracked]] = places + frame["images"][tracked, :dim] * self.period
        return positions


def tracked_names(resolved: ResolvedModel, track: object) -> list[str]:
    """Check the argument `track`, and return the species that it names, in the model's order."""
    if track is None:
        return []
    wanted = [track] if isinstance(track, str) else track
    if not isinstance(wanted, list | tuple | set | np.ndarray):
        raise ModelError(f'track: must be a list of species, like ["A"], not {shown(track)}')
    for name in wanted:
        if not isinstance(name, str) or name not in resolved.species:
            raise ModelError("track: " + unknown("species", name, resolved.species))
        if name in resolved.baths:
            raise ModelError(f"track: {name} is constant, so its molecules are not simulated")
    return [name for name in resolved.species if name in wanted]


def tracks_of(
    resolved: ResolvedModel,
    schedule: Schedule,
    track: object,
    initial: NDArray[np.int64],
    system: "Discretization | None" = None,
) -> Tracks | None:
    """Return the tracks that the argument `track` asks for, or None if it asks for none.

    `initial` is each species' count at the start. `system` is the model on its mesh, or None in
    continuous space.
    """
    names = tracked_names(resolved, track)
    if not names:
        return None
    if not len(schedule.record):
        raise ModelError("track: needs record, the times to record at (True, or --record all)")
    species = tuple(resolved.species.index(name) for name in names)
    counts = tuple(initial[list(species)].tolist())
    if not any(counts):
        raise ModelError(
            f"track: there is no {' or '.join(names)} at the start, and only molecules that are "
            "present then are followed. Track the species that it comes from"
        )
    period = resolved.high - resolved.low
    if system is None:
        return Tracks(names, species, counts, period)
    centroids = {
        number: system.membranes[membrane].centroid
        for number, name in enumerate(resolved.species)
        if (membrane := resolved.membrane_by_species[name])
    }
    return Tracks(names, species, counts, period, system.grid, centroids)
