"""Recorded frames as the variables of a result, made one block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.runs.ensemble import Ensemble, Request
from ssa.engine import Arrays

AXES = ("x", "y", "z")
WHOLE_DOMAIN = "(domain)"
MAX_FRAME = 100_000_000  # numbers
MAX_RECORDED = 50_000_000_000
_BLOCK = 4_000_000


@dataclass
class Field:
    """A variable whose last axes are one frame. `fill` writes a frame into zeros."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    fill: Callable[[NDArray, int, int], None]  # given the run's position and the frame
    attributes: dict[str, str]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def leading(self) -> int:
        """How many axes pick a frame."""
        return self.dims.index("record_time") + 1

    def blocks(self) -> Iterator[tuple[tuple[Any, ...], NDArray]]:
        frames, shape = self.shape[self.leading - 1], self.shape[self.leading :]
        step = max(_BLOCK // max(math.prod(shape), 1), 1)
        for run in range(self.shape[0] if self.leading == 2 else 1):
            for start in range(0, frames, step):
                block = np.zeros((min(step, frames - start), *shape), self.dtype)
                for offset, frame in enumerate(block):
                    self.fill(frame, run, start + offset)
                yield (run, slice(start, start + len(block)))[-self.leading :], block

    def whole(self) -> NDArray:
        array = np.empty(self.shape, self.dtype)
        for index, block in self.blocks():
            array[index] = block
        return array


def recorded_size(request: Request) -> int:
    """The numbers that a request records, as far as is known before it runs; within the limits."""
    scheme, frames = request.scheme, len(request.schedule.record)
    mesh = request.mesh
    frame = len(scheme.species) * mesh.grid.voxels if mesh else 4 * int(scheme.initial.sum())
    size = frame * frames * (1 if request.options.record_mean else request.runs)
    if frames and frame > MAX_FRAME:
        raise ModelError(
            f"record: one frame has {frame:,} numbers; the limit is {MAX_FRAME:,}. Use a larger h"
        )
    if size > MAX_RECORDED:
        raise ModelError(
            f"record: that is {size:,} numbers in all; the limit is {MAX_RECORDED:,}. Record "
            "fewer times or runs, or only the mean over runs"
        )
    return size


def fields_of(ensemble: Ensemble, runs: NDArray[np.int64]) -> list[Field]:
    request, store = ensemble.request, ensemble.store
    scheme, frames = request.scheme, len(request.schedule.record)
    if not frames:
        return []

    def read(run: int, frame: int) -> Arrays:
        return store.get("frame", int(runs[run]), frame)

    if request.mesh is None:
        return _particles(ensemble, runs, read)
    dims = "record_time", "species", *AXES[: scheme.dim]
    shape = frames, len(scheme.species), *request.mesh.grid.shape

    def counts(out: NDArray, run: int, frame: int) -> None:
        if stored := read(run, frame):
            out.flat[stored["places"]] = stored["counts"]
        else:  # the run exploded before this frame
            out[:] = -1

    def mean(out: NDArray, run: int, frame: int) -> None:
        if stored := store.get("total", 0, frame):
            out.flat[stored["places"]] = stored["counts"] / ensemble.done.sum()
        elif stored := read(0, frame):  # the only run exploded
            out.flat[stored["places"]] = stored["counts"]
        else:
            out[:] = np.nan

    if request.options.record_mean:
        return [Field("voxel_mean", dims, shape, float, mean, {"long_name": "mean molecules"})]
    dims, shape = ("run", *dims), (len(runs), *shape)
    return [Field("voxel_counts", dims, shape, np.int32, counts, {"long_name": "molecules"})]


def _particles(
    ensemble: Ensemble, runs: NDArray, read: Callable[[int, int], Arrays]
) -> list[Field]:
    scheme, frames = ensemble.request.scheme, len(ensemble.request.schedule.record)
    most = max(len(read(r, f).get("species", ())) for r in range(len(runs)) for f in range(frames))
    dims, shape = ("run", "record_time", "molecule"), (len(runs), frames, max(most, 1))

    def padded(name: str, blank: float, out: NDArray, run: int, frame: int) -> None:
        out[:] = blank
        if stored := read(run, frame):
            out[: len(stored[name])] = stored[name]

    units = {"units": unit} if (unit := scheme.scope.unit(1, 0)) else {}
    places, kinds = partial(padded, "position", np.nan), partial(padded, "species", -1)
    meaning = {"long_name": "index into species; -1 where there is no molecule"}
    return [
        Field("positions", (*dims, "axis"), (*shape, scheme.dim), float, places, units),
        Field("molecule_species", dims, shape, np.int32, kinds, meaning),
    ]
