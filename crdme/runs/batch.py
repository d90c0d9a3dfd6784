"""A batch: a moment's work on some runs. This is all that a worker, local or remote, ever does."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssa.engine import Arrays, Engine, Explosion

_FRAME_BYTES = 30_000_000  # a batch ends once it holds this much


@dataclass(frozen=True)
class Job:
    """It can be sent to another process."""

    engine: Callable[[], Engine]
    seed: int
    recorded: NDArray[np.bool_]  # per stop
    voxels: int  # of the mesh; 0 if frames hold positions


@dataclass
class Batch:
    """`waiting[0]` is paused if there is a `state`: its engine, or that engine's arrays."""

    waiting: list[int]
    state: Any = None
    finished: dict[int, Arrays] = field(default_factory=dict)
    frames: list[tuple[int, int, Arrays]] = field(default_factory=list)  # run, frame, contents
    exploded: Arrays | None = None  # the tally of waiting[0]
    progress: float = 0.0  # of the paused run
    seconds: float = 0.0


def work(job: Job, runs: list[int], state: Any, seconds: float, remote: bool) -> Batch:
    """Advance the runs in order, for about `seconds`."""
    begun, batch, held = time.perf_counter(), Batch(runs), 0
    engine = job.engine() if state is None or isinstance(state, dict) else state
    if isinstance(state, dict) and not engine.restore(state):
        state = None
    stops = len(job.recorded)
    marks = [*(np.flatnonzero(job.recorded) + 1).tolist(), stops + 1]
    for position, run in enumerate(runs):
        if position or state is None:
            engine.start(job.seed, run)
        frame = int(np.searchsorted(marks, engine.passed, "right")) if len(marks) > 1 else 0
        spent = done = False
        while not (done or spent):
            try:
                arrived = engine.advance(min(marks[frame], stops))
            except Explosion:
                batch.waiting, batch.exploded = runs[position:], engine.tally()
                return batch
            done = arrived and marks[frame] >= stops
            if arrived and marks[frame] <= stops:
                contents = _compact(engine.frame(), job.voxels)
                batch.frames.append((run, frame, contents))
                frame, held = frame + 1, held + sum(a.nbytes + 200 for a in contents.values())
            batch.seconds = time.perf_counter() - begun
            spent = batch.seconds > seconds or held > _FRAME_BYTES
        if done:
            batch.finished[run] = engine.tally()
        else:
            batch.state, batch.progress = engine.save() if remote else engine, engine.passed / stops
        if spent:
            break
    batch.waiting = runs[len(batch.finished) :]
    return batch


def _compact(frame: Arrays, voxels: int) -> Arrays:
    """A lattice frame as the occupied places of a flat (species, voxel) array, and their counts."""
    if not voxels:
        return frame
    places, counts = np.unique(frame["species"] * voxels + frame["voxel"], return_counts=True)
    return {"places": places, "counts": counts}
