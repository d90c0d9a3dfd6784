"""A request: one ensemble of runs, described in the same way for every method that samples.

An *engine* samples one run at a time. A *stop* is a time at which a run pauses, to be counted or
recorded, or for an *event*, one of the model's timed changes. A *frame* is a snapshot of where a
run's molecules are. *Tracks* are the paths of chosen molecules. The *revision* numbers the rules by
which a mesh and its rates are made.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs.checkpoint import Settings
from crdme.runs.planning.job import Job
from crdme.runs.planning.options import Options
from crdme.runs.planning.regions import ByRegion, Counter
from crdme.runs.planning.stops import Stops
from crdme.runs.planning.tracks import Tracks
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array
from ssa.engine import Arrays, Engine

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization
    from crdme.discrete.forecast import Forecast

EngineFactory = Callable[[Array, NDArray[np.bool_], bool], Engine]
"""Makes an engine from the times of its stops, which of them need a frame, and whether a run
ends at its first reaction."""

Effort = Callable[[Array, Array, float], float]
"""Guesses the seconds that a run takes, from some spans of time, the populations over (span,
species), and the number of reactions in all. A pilot run corrects the guess's scale."""


@dataclass
class Request:
    """An ensemble that is ready to run."""

    resolved: ResolvedModel
    run: Run  # the arguments that a model's [run] table may give, such as `t_end` and `seed`
    options: Options  # all the arguments of the user's call
    schedule: Schedule  # the times to count at, and to record frames at
    engine: EngineFactory
    attributes: dict[str, Any]  # for the result: the method, the volume, and h, rates or dt
    effort: Effort
    molecules: int  # how many there are at the start, apart from those in the hybrid's fields
    system: "Discretization | None" = None  # the model on its mesh; None for Brownian dynamics
    tracks: Tracks | None = None
    regions: Counter | None = None  # set if `by_region` or an observable needs counts by region
    halts: bool = False  # whether a run ends at its first reaction
    stream: int = 0  # ensembles with one seed and different streams are independent
    # For exact runs on a mesh: takes an end time, and guesses each sampler's seconds for a run. It
    # remembers its answers, since choosing the sampler and guessing the cost both ask.
    forecast: Callable[[float], "Forecast"] | None = None

    @property
    def runs(self) -> int:
        """The number of runs asked for."""
        return self.run.runs or 1

    @property
    def mesh(self) -> Mesh | None:
        """The mesh, or None for Brownian dynamics."""
        return self.system.mesh if self.system else None

    @property
    def has_fields(self) -> bool:
        """Whether counts may be fractions, as they are in the hybrid method.

        Only that method has the attribute "continuous", which lists the species that it keeps as
        fields.
        """
        return "continuous" in self.attributes

    @cached_property
    def stops(self) -> Stops:
        """The times at which each run pauses."""
        return Stops.of(self.resolved, self.schedule)

    def job(self, seed: int) -> Job:
        """Return what workers need to do these runs.

        For each stop, `counted` says whether the result has its counts, and `recorded` whether it
        keeps its frame. `ByRegion` wraps an engine, to count in the domain and in each region.
        """
        stops = self.stops
        # Counts by region are taken from frames, so then every counted stop needs a frame too.
        framed = stops.recorded | stops.counted if self.regions else stops.recorded
        engine: Callable[[], Engine] = partial(self.engine, stops.times, framed, self.halts)
        if self.regions:
            shape = 1 + len(self.resolved.regions), len(self.resolved.species)
            engine = partial(ByRegion, engine, self.regions, stops.counted, shape, stops.times)
        voxels = self.mesh.grid.voxels if self.mesh else None
        reduce_frame = partial(_stored_frame, voxels, self.tracks)
        # A user's seed has fewer than 64 bits, so no stream's seed is that of another.
        return Job(engine, seed + (self.stream << 64), stops.recorded, reduce_frame)

    def settings(self, seed: int) -> Settings:
        """Return what decides the runs' numbers, for a checkpoint to store and compare.

        The `stream` is left out, since the checkpoint files the ensemble under it. So is the number
        of runs, which changes no single run. "functions" holds a checksum of the values of each
        Python function in the model.
        """
        model = json.loads(self.resolved.description)
        # An observable changes no run, but one with a region needs the counts by region.
        model.pop("observables", None)
        return {
            "model": model,
            "functions": dict(self.resolved.fingerprints),
            "revision": self.options.revision,
            # A field starts unrounded, and a model's description may give only whole counts.
            "starting amounts": self.resolved.amounts.tolist() if self.has_fields else None,
            "rates": None,  # for Brownian dynamics; any other method's attributes replace it
            **{name: np.asarray(value).tolist() for name, value in self.attributes.items()},
            "seed": seed,
            "times": self.schedule.times.tolist(),
            "record": self.schedule.record.tolist(),
            "record_mean": bool(self.options.record_mean),
            "by_region": True if self.regions else None,  # None equals a key that is absent
            "track": self.tracks.names if self.tracks else None,
            "stops at the first reaction": self.halts,
        }


def needs_region_counts(resolved: ResolvedModel, by_region: bool) -> bool:
    """Tell whether molecules must be counted by region: on request, or for an observable."""
    return by_region or any(observable.region for observable in resolved.observables.values())


def _stored_frame(voxels: int | None, tracks: Tracks | None, frame: Arrays) -> Arrays:
    """Reduce an engine's frame to what is stored of it.

    On a mesh of so many voxels, that is the occupied `places` of a flat (species, voxel) array and
    their `counts`. With no mesh it is each molecule's `species` and `position`. With `tracks`, the
    positions of the tracked molecules are stored too.
    """
    if voxels is None:
        stored = {"species": frame["species"], "position": frame["position"]}
    else:
        flat = frame["species"].astype(np.int64) * voxels + frame["voxel"]
        if "amount" in frame:  # the hybrid method's rows each stand for so many molecules
            places, rows = np.unique(flat, return_inverse=True)
            counts = np.bincount(rows, frame["amount"], len(places))
        else:
            places, counts = np.unique(flat, return_counts=True)
        stored = {"places": places, "counts": counts}
    if tracks:
        stored["tracks"] = tracks.locate(frame)
    return stored
