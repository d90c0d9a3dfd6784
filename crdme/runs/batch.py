"""One turn of work on some runs. This is all that a worker, local or remote, ever does."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssa.engine import Arrays, Engine, Explosion

_FRAME_BYTES = 30_000_000  # a turn ends once it holds this much


@dataclass(frozen=True)
class Job:
    """It can be sent to another process."""

    engine: Callable[[], Engine]
    seed: int
    recorded: NDArray[np.bool_]  # per stop
    voxels: int  # of the mesh; 0 if frames hold positions


@dataclass
class Turn:
    """`waiting[0]` is in mid-flight if there is a `flight`: its engine, or its saved state."""

    waiting: list[int]
    flight: Any = None
    finished: dict[int, Arrays] = field(default_factory=dict)
    frames: list[tuple[int, int, Arrays]] = field(default_factory=list)  # run, frame, contents
    exploded: Arrays | None = None  # the tally of waiting[0]
    progress: float = 0.0  # of the run in mid-flight
    seconds: float = 0.0


def work(job: Job, runs: list[int], flight: Any, seconds: float, remote: bool) -> Turn:
    """Advance the runs in order, for about `seconds`."""
    begun, turn, held = time.perf_counter(), Turn(runs), 0
    engine = job.engine() if flight is None or isinstance(flight, dict) else flight
    if isinstance(flight, dict) and not engine.restore(flight):
        flight = None
    stops = len(job.recorded)
    marks = [*(np.flatnonzero(job.recorded) + 1).tolist(), stops + 1]
    for position, run in enumerate(runs):
        if position or flight is None:
            engine.start(job.seed, run)
        frame = int(np.searchsorted(marks, engine.passed, "right")) if len(marks) > 1 else 0
        spent = done = False
        while not (done or spent):
            try:
                arrived = engine.advance(min(marks[frame], stops))
            except Explosion:
                turn.waiting, turn.exploded = runs[position:], engine.tally()
                return turn
            done = arrived and marks[frame] >= stops
            if arrived and marks[frame] <= stops:
                contents = _compact(engine.frame(), job.voxels)
                turn.frames.append((run, frame, contents))
                frame, held = frame + 1, held + sum(a.nbytes + 200 for a in contents.values())
            turn.seconds = time.perf_counter() - begun
            spent = turn.seconds > seconds or held > _FRAME_BYTES
        if done:
            turn.finished[run] = engine.tally()
        else:
            turn.flight, turn.progress = engine.save() if remote else engine, engine.passed / stops
        if spent:
            break
    turn.waiting = runs[len(turn.finished) :]
    return turn


def _compact(frame: Arrays, voxels: int) -> Arrays:
    """A lattice frame as the occupied places of a flat (species, voxel) array, and their counts."""
    if not voxels:
        return frame
    places, counts = np.unique(frame["species"] * voxels + frame["voxel"], return_counts=True)
    return {"places": places, "counts": counts}
