"""One ensemble under way: which runs wait, which are paused, and what the finished ones gave.

The *store* is the ensemble's part of the checkpoint, or of a temporary file; it keeps a paused run
under the kind "flight". A *batch* is a moment's work by one worker. A *frame* is a snapshot of
where a run's molecules are. A *tally* is a run's other results: its counts over time, and how often
each reaction fired. A *stop* is a time at which a run pauses, to be counted or recorded, or for an
event. With `record_mean`, only the total of each frame over the runs is kept. The *request*
is the plan of the ensemble's runs. A run has *exploded* if its population outgrew the limit on
molecules or the free memory. *Tracks* are the positions of the molecules that are followed.
"""

import secrets
from collections import deque

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.runs.checkpoint import Store
from crdme.runs.execution.batch import Batch, PausedRun
from crdme.runs.planning.request import Request
from ssa.engine import Arrays

_RUNS_PER_SUM = 32  # with `record_mean`, so many runs' frames are added to the total at a time


def new_seed() -> int:
    """Draw a seed. It has 53 bits, so that it survives JSON readers that hold only doubles."""
    return secrets.randbits(53)


class Ensemble:
    """The bookkeeping of a request's runs, which starts from what its store already holds.

    The seed is the request's, or else the checkpoint's, or else `spare_seed`. A store whose `path`
    is None is a temporary file. Any other is a checkpoint, and `claim` records this simulation's
    settings in it, or refuses it if it holds another's. `request.runs` is the number of runs.
    """

    def __init__(self, request: Request, store: Store, spare_seed: int) -> None:
        self.request, self.store = request, store
        self.checkpointed = store.path is not None
        self.seed: int = request.run.seed or 0
        if request.run.seed is None:
            self.seed = (store.settings() or {}).get("seed", spare_seed)
        if self.checkpointed:
            store.claim(request.settings(self.seed))
        self.job = request.job(self.seed)
        self.tallies: Arrays = {}  # each has a row for every run, which is 0 until it is done
        self.done = np.zeros(request.runs, bool)
        self.exploded: int | None = None  # the first run whose population outgrew the limits
        self.progress: dict[int, float] = {}  # the share done of each paused run
        self.seconds_per_run = np.inf  # as last measured
        self._unsaved: list[int] = []  # the runs that have finished since the last `save`
        self._load_finished_runs()
        self.finished = int(self.done.sum())
        begun = [run for run in store.runs("flight") if run < request.runs]
        # A paused run whose state is None has it in the store.
        self.paused: deque[tuple[int, PausedRun | None]] = deque((run, None) for run in begun)
        self.waiting = deque(np.setdiff1d(np.flatnonzero(~self.done), begun).tolist())

    def _load_finished_runs(self) -> None:
        """Enter the tallies that the store holds, as far as they are of runs that are wanted."""
        for first in self.store.runs("tallies"):  # each save is filed under its first run
            saved = self.store.get("tallies", first)
            runs = saved.pop("run")
            wanted = runs < self.request.runs
            if self.request.options.record_mean and not wanted.all():
                raise ModelError(
                    f"runs: the checkpoint's mean already includes run {runs.max()}; ask for more"
                )
            self._enter_rows(runs[wanted], {name: rows[wanted] for name, rows in saved.items()})
            self.done[runs[wanted]] = True

    @property
    def runs_done(self) -> float:
        """The number of finished runs, plus the shares done of those that are paused."""
        return self.finished + sum(self.progress.values())

    def take(self, seconds: float, workers: int) -> tuple[list[int], PausedRun | None]:
        """Hand out the runs for a batch of so many seconds, and the first one's state if any.

        A paused run goes first, and alone. No batch gets so many runs that other workers go idle.
        """
        if self.paused:
            run, state = self.paused.popleft()
            return [run], state or self.store.get("flight", run)
        fit_in_time = seconds / self.seconds_per_run  # 0 until a run has been timed
        half_of_fair_share = len(self.waiting) / (2 * workers)
        size = max(int(min(fit_in_time, half_of_fair_share)), 1)
        return [self.waiting.popleft() for _ in range(size)], None

    def receive(self, batch: Batch, resumed: bool, save_state: bool) -> None:
        """Take in what a batch brings back: finished runs, frames, and runs still to be done.

        `resumed` says that its first run had begun in an earlier batch, so that the batch's time is
        no guide to a run's. With `save_state`, a run that it leaves paused is also stored.

        `batch.finished` has each finished run's tally, and `batch.waiting` lists the other runs.
        Only the first of those can have begun. `batch.state` is its state if it is paused, and
        `batch.exploded` its tally if it exploded; otherwise they are None.
        """
        if batch.finished:
            self._enter_tallies(batch.finished)
            self.done[list(batch.finished)] = True
            self._unsaved += batch.finished
            self.finished += len(batch.finished)
            self.progress.pop(next(iter(batch.finished)), None)  # only the first was ever paused
            if not resumed:  # the floor keeps `take` from dividing by 0
                self.seconds_per_run = max(batch.seconds, 1e-6) / len(batch.finished)
        # The unfinished runs go back to the head of the queue, but for one that paused or exploded.
        first_has_begun = batch.state is not None or batch.exploded is not None
        self.waiting.extendleft(reversed(batch.waiting[1:] if first_has_begun else batch.waiting))
        if batch.exploded is not None and self.exploded is None:
            self.exploded = batch.waiting[0]
            self._enter_tallies({self.exploded: batch.exploded})
        for run, frame, contents in batch.frames:
            if "tracks" in contents:  # apart, as they outlast a frame that is added to the total
                self.store.put("tracks", run, frame, {"tracks": contents.pop("tracks")})
            self.store.put("frame", run, frame, contents)
        if batch.state is not None:
            run = batch.waiting[0]
            self.paused.append((run, batch.state))
            self.progress[run] = batch.progress
            if save_state:
                self._save_state(run, batch.state)
        if self.request.options.record_mean and len(self._unsaved) >= _RUNS_PER_SUM:
            self.save()

    def release_paused(self) -> None:
        """Give up the paused runs' memory, after saving them if there is a checkpoint."""
        while self.paused:
            run, state = self.paused.popleft()
            if self.checkpointed and state is not None:
                self._save_state(run, state)

    def save(self) -> None:
        """Store the tallies of the runs that have finished since the last call. The caller commits.

        With `record_mean`, those runs' frames are also added to the totals, and then deleted.
        """
        runs, self._unsaved = self._unsaved, []
        if runs and self.checkpointed:
            saved = {name: rows[runs] for name, rows in self.tallies.items()}
            self.store.put("tallies", runs[0], 0, saved | {"run": np.array(runs)})
            self.store.drop("flight", runs)
        if runs and self.request.options.record_mean:
            for frame in range(len(self.request.schedule.record)):
                self._add_to_total(runs, frame)
            self.store.drop("frame", runs)

    def results(self) -> tuple[NDArray[np.int64], Arrays]:
        """Return the finished runs and their tallies, with any run that exploded among them.

        That run's counts are NaN at the times that it did not reach.
        """
        runs = np.flatnonzero(self.done)
        if self.exploded is None and len(runs) == self.request.runs:
            return runs, self.tallies
        if self.exploded is not None:
            runs = np.union1d(runs, [self.exploded])
        tallies = {name: rows[runs] for name, rows in self.tallies.items()}
        if self.exploded is not None:
            for name in tallies.keys() & {"counts", "absorbed"}:  # engines leave -1 there
                tallies[name] = np.where(tallies[name] < 0, np.nan, tallies[name])
        return runs, tallies

    def _save_state(self, run: int, state: PausedRun) -> None:
        """Store a paused run, given as its saved arrays, or as a live engine that can save them."""
        self.store.put("flight", run, 0, state if isinstance(state, dict) else state.save())

    def _enter_tallies(self, by_run: dict[int, Arrays]) -> None:
        """Enter the tallies that engines gave, by run.

        An engine's "counts" and "absorbed" have a row for every stop. Only the rows of the output
        times are kept, which `stops.counted` flags.
        """
        names = list(next(iter(by_run.values())))
        stacked = {name: np.array([tally[name] for tally in by_run.values()]) for name in names}
        if not self.request.resolved.absorbing:  # no face of the domain absorbs molecules
            del stacked["absorbed"]
        for name in stacked.keys() & {"counts", "absorbed"}:
            stacked[name] = stacked[name][:, self.request.stops.counted]
        self._enter_rows(np.array(list(by_run)), stacked)

    def _enter_rows(self, runs: NDArray[np.int64], stacked: Arrays) -> None:
        """Put some runs' rows into `tallies`, whose arrays are made when they are first needed."""
        for name, rows in stacked.items():
            if name not in self.tallies:
                self.tallies[name] = np.zeros((self.request.runs, *rows.shape[1:]), rows.dtype)
            self.tallies[name][runs] = rows

    def _add_to_total(self, runs: list[int], frame: int) -> None:
        """Add one frame of some runs to the stored total over runs."""
        total = self.store.get("total", 0, frame)  # empty if there is none yet
        for start in range(0, len(runs), _RUNS_PER_SUM):
            group = runs[start : start + _RUNS_PER_SUM]
            frames = [self.store.get("frame", run, frame) for run in group]
            total = _sum_of_frames([total, *frames] if total else frames)
        self.store.put("total", 0, frame, total)


def _sum_of_frames(frames: list[Arrays]) -> Arrays:
    """Add up sparse frames: each has `places`, flat indices of (species, voxel), and `counts`."""
    places, rows = np.unique(np.concatenate([f["places"] for f in frames]), return_inverse=True)
    counts = np.concatenate([frame["counts"] for frame in frames])
    return {"places": places, "counts": np.bincount(rows, counts, len(places)).astype(counts.dtype)}
