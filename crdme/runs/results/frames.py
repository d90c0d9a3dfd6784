"""Recorded frames as the variables of a result, read from their store one block at a time.

A *frame* is a snapshot of where a run's molecules are. The *store* is the ensemble's part of the
checkpoint, or of a temporary file. A run's *position* is its index in the result, which is not its
number if some runs are unfinished. A run has *exploded* if its population outgrew the limits.
*Tracks* are the positions of the molecules that are followed one by one. A request `has_fields` if
it is for the hybrid method, whose counts are not whole numbers.

`runs` holds the number of the run at each position. A request's `schedule.record` are the times of
the frames, and its `mesh` is None for Brownian dynamics. `store.get` returns a dict of arrays,
which is empty if nothing was stored. On a mesh that holds the occupied `places` of a flattened
(species, voxel) array, and their `counts`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike, NDArray

from crdme.runs.execution.ensemble import Ensemble

AXES = ("x", "y", "z")
WHOLE_DOMAIN = "(domain)"  # the label of the first region
_BLOCK_NUMBERS, _BLOCK_FRAMES = 4_000_000, 1000  # a block's limits: 32 MB, and quick to read

Entries = tuple[NDArray, NDArray]
"""A sparse frame: flat indices, and the values there. All other values are 0."""


@dataclass
class FrameVariable:
    """A variable of a result that may be too large for memory. Its last axes are one frame.

    It has one of two readers, which take a run's position and a frame's index among the recorded
    times. `rows` returns the first rows of the frame, whose other rows are `blank`. `entries`
    returns a sparse frame. Both return None for a frame that the run did not reach, which is all
    `blank`.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: DTypeLike
    blank: float
    attributes: dict[str, str]
    rows: Callable[[int, int], NDArray | None] | None = None
    entries: Callable[[int, int], Entries | None] | None = None

    @property
    def nbytes(self) -> int:
        """The size of the whole variable in memory."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def leading(self) -> int:
        """How many axes pick a frame: two, or one in a mean over runs."""
        return self.dims.index("record_time") + 1

    def frames(self) -> Iterator[tuple[tuple[int, ...], int, int]]:
        """Yield each frame's index in the variable, with the two arguments to read it by.

        Those are the run's position, which is 0 in a mean over runs, and the frame's index in time.
        """
        for index in np.ndindex(self.shape[: self.leading]):
            yield index, index[0] if self.leading == 2 else 0, index[-1]

    def _fill(self, out: NDArray, run: int, frame: int) -> None:
        """Read one frame into an array of zeros. `run` is the run's position."""
        if self.entries and (entries := self.entries(run, frame)):
            places, values = entries
            out.flat[places] = values
            return
        out[:] = self.blank
        if self.rows and (rows := self.rows(run, frame)) is not None:
            out[: len(rows)] = rows

    def blocks(self) -> Iterator[tuple[tuple[int | slice, ...], NDArray]]:
        """Yield (index in the variable, block), where a block is one run's consecutive frames."""
        frames, shape = self.shape[self.leading - 1], self.shape[self.leading :]
        step = min(max(_BLOCK_NUMBERS // max(math.prod(shape), 1), 1), _BLOCK_FRAMES)
        for run in range(self.shape[0] if self.leading == 2 else 1):
            for start in range(0, frames, step):
                block = np.zeros((min(step, frames - start), *shape), self.dtype)
                for offset, frame in enumerate(block):
                    self._fill(frame, run, start + offset)
                times = slice(start, start + len(block))
                yield (run, times) if self.leading == 2 else (times,), block

    def whole(self) -> NDArray:
        """Read all the frames into one array."""
        array = np.zeros(self.shape, self.dtype)
        for index, run, frame in self.frames():
            self._fill(array[index], run, frame)
        return array


def frame_variables(ensemble: Ensemble, runs: NDArray[np.int64]) -> list[FrameVariable]:
    """Describe the frames and tracks that some runs of an ensemble have recorded."""
    request = ensemble.request
    if not len(request.schedule.record):
        return []
    if request.mesh:
        variables = [_voxel_variable(ensemble, runs, request.mesh.grid.shape)]
    else:
        variables = _molecule_variables(ensemble, runs)
    if request.tracks:
        read = partial(_stored_rows, ensemble, runs, "tracks", "tracks")
        variables.append(_points(ensemble, runs, "tracks", "track", request.tracks.count, read))
    return variables


def _stored_rows(
    ensemble: Ensemble, runs: NDArray[np.int64], kind: str, name: str, position: int, frame: int
) -> NDArray | None:
    """Read the array `name` at one frame of the run at some position in `runs`; None if absent.

    `kind` is what the store files it under: "frame" or "tracks".
    """
    return ensemble.store.get(kind, int(runs[position]), frame, name).get(name)


def _points(
    ensemble: Ensemble,
    runs: NDArray[np.int64],
    name: str,
    dimension: str,
    count: int,
    read: Callable[[int, int], NDArray | None],
) -> FrameVariable:
    """Describe a variable that holds the positions of up to `count` points in each frame.

    `dimension` names the axis of the points. `read` takes a run's position and a frame's number,
    and returns the points over (point, axis).
    """
    resolved = ensemble.request.resolved
    shape = len(runs), len(ensemble.request.schedule.record), count, resolved.dim
    unit = resolved.scope.unit(1, 0)
    dims = "run", "record_time", dimension, "axis"
    return FrameVariable(name, dims, shape, float, np.nan, {"units": unit} if unit else {}, read)


def _molecule_variables(ensemble: Ensemble, runs: NDArray[np.int64]) -> list[FrameVariable]:
    """Describe Brownian dynamics' frames: each molecule's position, and its species."""
    read_species = partial(_stored_rows, ensemble, runs, "frame", "species")
    read_positions = partial(_stored_rows, ensemble, runs, "frame", "position")
    most = 1  # molecules in any frame; never 0, which netCDF would take for an unlimited dimension
    for run, frame in np.ndindex(len(runs), len(ensemble.request.schedule.record)):
        if (species := read_species(run, frame)) is not None:
            most = max(most, len(species))
    positions = _points(ensemble, runs, "positions", "molecule", most, read_positions)
    meaning = {"long_name": "index into species; -1 where there is no molecule"}
    dims, shape = positions.dims[:3], positions.shape[:3]
    return [
        positions,
        FrameVariable("molecule_species", dims, shape, np.int32, -1, meaning, read_species),
    ]


def _voxel_variable(
    ensemble: Ensemble, runs: NDArray[np.int64], grid: tuple[int, ...]
) -> FrameVariable:
    """Describe the counts in every voxel: each run's, or with `record_mean` their mean."""
    request, store = ensemble.request, ensemble.store
    dims = "record_time", "species", *AXES[: len(grid)]
    shape = len(request.schedule.record), len(request.resolved.species), *grid

    def counts(position: int, frame: int) -> Entries | None:
        """Read a frame of one run."""
        stored = store.get("frame", int(runs[position]), frame)
        return (stored["places"], stored["counts"]) if stored else None

    def mean(position: int, frame: int) -> Entries | None:
        """Read a frame's mean over the finished runs; `position` is not used.

        If no run has finished, the result holds only one that exploded. Its frame is read.
        """
        # The store keeps each frame's sum over the `finished` runs, under the run number 0.
        total = store.get("total", 0, frame)
        return (total["places"], total["counts"] / ensemble.finished) if total else counts(0, frame)

    if request.options.record_mean:
        meaning = {"long_name": "mean molecules"}
        return FrameVariable("voxel_mean", dims, shape, float, np.nan, meaning, entries=mean)
    dims, shape, meaning = ("run", *dims), (len(runs), *shape), {"long_name": "molecules"}
    if request.has_fields:
        return FrameVariable("voxel_counts", dims, shape, float, np.nan, meaning, entries=counts)
    return FrameVariable("voxel_counts", dims, shape, np.int32, -1, meaning, entries=counts)
