"""A batch: a moment's work on some runs. This is all that a worker, local or remote, ever does.

A *job* is the recipe for an ensemble's runs, and an *engine* samples one run at a time. A *stop* is
a time at which a run pauses, to be counted or recorded, or for an event. A *frame* is a snapshot of
where a run's molecules are. A *tally* is a run's other results: its counts over time, and how often
each reaction fired.

`job.recorded` says for each stop whether a frame is taken there, and `engine.passed` is the number
of stops passed. `engine.advance(n)` works for a fraction of a second at most, and returns True once
n stops are passed. `Arrays` is a dict of arrays by name.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from crdme.runs.interrupts import deferred_interrupts
from crdme.runs.planning.job import Job
from ssa.engine import Arrays, Engine, Explosion

_FRAME_BYTES = 30_000_000  # a batch ends once its frames take this much, so that they are stored
_ARRAY_OVERHEAD = 200  # bytes, roughly, that Python adds to each array

PausedRun = Engine | Arrays
"""A run in mid-flight: its engine, or the arrays that the engine saved."""


@dataclass
class Batch:
    """What a worker brings back. The last four fields are about the first of the waiting runs."""

    waiting: list[int]  # the runs that are not finished
    finished: dict[int, Arrays] = field(default_factory=dict)  # each run's tally
    frames: list[tuple[int, int, Arrays]] = field(default_factory=list)  # run, frame, contents
    seconds: float = 0.0  # of wall time that the batch took
    state: PausedRun | None = None  # if it is paused
    progress: float = 0.0  # the share of its stops that it has passed, if it is paused
    exploded: Arrays | None = None  # its tally, if its population outgrew the limits
    error: Exception | None = None  # what stopped it


def run_batch(
    job: Job, runs: list[int], state: PausedRun | None, seconds: float, remote: bool
) -> Batch:
    """Advance some runs in order, for about so many seconds.

    `state` is that of the first run if it was paused, and otherwise None. If a saved state cannot
    be restored, that run starts again. An Explosion, a MemoryError or a ValueError ends the batch,
    and is returned in it.

    Runs that finish are kept whatever follows, also if a terminal's Ctrl-C reaches this process.
    A `remote` worker returns a paused run as arrays, since an engine cannot travel.
    """
    begun, batch = time.perf_counter(), Batch(runs)
    if state is None:
        engine, resumes = job.make_engine(), False
    elif isinstance(state, dict):
        engine = job.make_engine()
        resumes = engine.restore(state)  # a state that another release saved may be of no use
    else:
        engine, resumes = state, True
    with deferred_interrupts() as interrupted:

        def is_over() -> bool:
            """Note the time spent, and tell whether the batch must end."""
            batch.seconds = time.perf_counter() - begun
            return batch.seconds > seconds or interrupted.is_set()

        try:
            if not _advance(job, engine, batch, resumes, is_over):
                batch.state = engine.save() if remote else engine
                batch.progress = engine.passed / len(job.recorded)
        except (Explosion, MemoryError) as error:  # its traceback would keep the memory in use
            batch.exploded, batch.error = engine.tally(), error.with_traceback(None)
        except ValueError as error:  # a refusal, or a fault in a function of the user's
            batch.error = error
    batch.waiting = runs[len(batch.finished) :]
    return batch


def _advance(
    job: Job, engine: Engine, batch: Batch, resumes: bool, is_over: Callable[[], bool]
) -> bool:
    """Work through the batch's runs until it is over, and enter their frames and tallies in it.

    If it `resumes`, the engine already holds the first run. Returns False if a run is left paused.
    """
    stops, frame_bytes = len(job.recorded), 0
    frame_stops = (np.flatnonzero(job.recorded) + 1).tolist()  # the stops passed at each frame
    for position, run in enumerate(batch.waiting):
        if position or not resumes:
            engine.start(job.seed, run)
        # The number of the next frame, which is not 0 if the run is resumed past some.
        frame = int(np.searchsorted(frame_stops, engine.passed, "right")) if frame_stops else 0
        while run not in batch.finished:
            frame_due = frame < len(frame_stops)
            target = frame_stops[frame] if frame_due else stops
            if engine.advance(target):
                tally = engine.tally() if target == stops else None
                if frame_due:
                    contents = job.reduce_frame(engine.frame())
                    batch.frames.append((run, frame, contents))
                    frame += 1
                    frame_bytes += sum(a.nbytes + _ARRAY_OVERHEAD for a in contents.values())
                if tally:
                    batch.finished[run] = tally
            if is_over() or frame_bytes > _FRAME_BYTES:
                return run in batch.finished
    return True
