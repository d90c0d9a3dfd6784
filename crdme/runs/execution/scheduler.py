"""Sharing out batches of runs among workers until every ensemble is done.

An *ensemble* is the runs of one model, and its *job* is the recipe that a worker needs for them. A
*batch* is a moment's work on some runs; it may leave one *paused*, to go on in a later batch. An
ensemble's *store* is its part of the checkpoint, or of a temporary file of recorded snapshots.

An ensemble's `waiting` runs are those not yet begun, and `done` marks its finished ones. It is
`checkpointed` if its store is the user's checkpoint. A batch's `waiting` runs are those that it
left unfinished, and its `state` is that of the first of them if it is paused, and otherwise None.
`runs_done` counts the finished runs, plus the shares done of the paused ones. `checkpoint.ERRORS`
are the errors of a full disk or a damaged store.
"""

import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from copy import copy
from typing import cast

from crdme.errors import ModelError
from crdme.runs import checkpoint
from crdme.runs.execution.batch import Batch, run_batch
from crdme.runs.execution.ensemble import Ensemble
from crdme.runs.interrupts import deferred_interrupts
from crdme.runs.planning.job import Job
from crdme.runs.planning.options import DaskClient, Options
from crdme.runs.progress import progress_bar

# Seconds in a batch: short enough that Ctrl-C and the progress bar feel prompt, and on a cluster
# long enough to outweigh sending a paused run there and back.
_LOCAL_BATCH, _REMOTE_BATCH = 0.25, 1.0
_BRIEF_RUN = 3e-4  # seconds; runs this short are mostly Python, and threads would only contend
_POLL = 0.2  # seconds between looks at the flag that Ctrl-C sets
_GRACE = 1.5  # seconds to wait, after Ctrl-C, for the batches under way
_ASSUMED_WORKERS = 32  # of an executor that does not show how many it has
_FEWEST_ON_DASK = 8  # batches, so that a cluster whose workers are yet to start has work waiting


class OutOfTime(ModelError):
    """A study has reached the deadline in its options."""


class _Scheduler:
    """Keeps batches under way on an executor, and passes what they bring to their ensembles.

    `failures` gathers whatever stops the work, so that the finished runs outlive it.
    """

    def __init__(self, ensembles: list[Ensemble], options: Options, workers: int) -> None:
        self.workers, self.save_every = workers, options.checkpoint_every
        self.client = options.executor  # the user's executor or Dask client, if any
        self.remote = self.client is not None
        self.dask: DaskClient | None = None
        self.executor: Executor
        if self.client is None:
            self.executor = ThreadPoolExecutor(workers)
        elif hasattr(self.client, "get_executor"):
            self.dask = cast(DaskClient, self.client)
            self.executor = self.dask.get_executor(pure=False)  # Dask must not reuse a result
        else:
            self.executor = self.client
        # The length of a batch. Work is saved only between batches.
        self.seconds = min(_REMOTE_BATCH if self.remote else _LOCAL_BATCH, self.save_every)
        # All the ensembles' stores are in one SQLite file.
        self.connection = ensembles[0].store.connection
        self.queue = deque(ensembles)  # those that may have runs to hand out
        self.changed: set[Ensemble] = set()  # since the last commit
        # For each batch under way, its ensemble and whether it resumes a paused run.
        self.busy: dict[Future[Batch], tuple[Ensemble, bool]] = {}
        self.sent_jobs: dict[Ensemble, Job] = {}  # Dask's futures, which stand in for the jobs
        self.failures: list[BaseException] = []
        self.runs_done = sum(ensemble.runs_done for ensemble in ensembles)
        self.last_commit = time.monotonic()
        self.last_saved: dict[tuple[Ensemble, int], float] = {}  # when each paused run was saved

    def _batches_wanted(self, ensemble: Ensemble) -> int:
        """Return how many batches to keep under way.

        The user's executor gets two for each worker, so that none waits for its next. Our own
        threads get one each, unless the runs are so brief that one thread alone is faster.
        """
        if self.client is None:
            # `seconds_per_run` is infinite until a run has been timed.
            return 1 if ensemble.seconds_per_run < _BRIEF_RUN else self.workers
        if hasattr(self.client, "nthreads"):  # a Dask client, which gives each worker's threads
            return max(2 * sum(self.client.nthreads().values()), _FEWEST_ON_DASK)
        # Python's own executors have no public count of their workers.
        return 2 * getattr(self.client, "_max_workers", _ASSUMED_WORKERS)

    def _job(self, ensemble: Ensemble) -> Job:
        """Return an ensemble's job, or on a Dask cluster a future of it.

        There it travels once, as a task that can be redone if its worker is lost.
        """
        if self.dask is None:
            return ensemble.job
        if ensemble not in self.sent_jobs:
            self.sent_jobs[ensemble] = cast(Job, self.dask.submit(copy, ensemble.job, pure=False))
        return self.sent_jobs[ensemble]

    def submit(self) -> None:
        """Start batches until enough are under way, or no run is left to hand out."""
        wanted = self._batches_wanted(self.queue[0]) if self.queue else 0
        while self.queue and len(self.busy) < wanted:
            ensemble = self.queue[0]
            if ensemble.paused or ensemble.waiting:
                runs, state = ensemble.take(self.seconds, wanted)
                arguments = self._job(ensemble), runs, state, self.seconds, self.remote
                self.busy[self.executor.submit(run_batch, *arguments)] = ensemble, bool(state)
            else:
                self.queue.popleft()

    def collect(self, futures: set[Future[Batch]], closing: bool) -> None:
        """Take in some finished batches, and commit the checkpoint if a save is due.

        With `closing` this is the last call, so the paused runs are saved and the commit is made
        whatever the time. Errors are added to `failures`.
        """
        now = time.monotonic()
        commit = closing or now - self.last_commit >= self.save_every
        for future in futures:
            ensemble, resumed = self.busy.pop(future)
            try:
                batch = future.result()
            except BaseException as error:  # a worker's KeyboardInterrupt too
                self.failures.append(error)
                continue
            if batch.error:
                self.failures.append(batch.error)
            save_state = self._state_is_due(ensemble, batch, now, closing)
            commit = commit or save_state
            self.changed.add(ensemble)
            self.runs_done -= ensemble.runs_done
            ensemble.receive(batch, resumed, save_state)
            self.runs_done += ensemble.runs_done
            # The ensemble may have left the queue while its last runs were out in this batch.
            if batch.waiting and not (self.queue and self.queue[0] is ensemble):
                self.queue.appendleft(ensemble)
        if commit:
            while self.changed:
                self.changed.pop().save()
            self.connection.commit()
            self.last_commit = now

    def _state_is_due(self, ensemble: Ensemble, batch: Batch, now: float, closing: bool) -> bool:
        """Tell whether a batch's paused run is to be saved now, and if so note that it is."""
        if not ensemble.checkpointed or batch.state is None:
            return False
        run = ensemble, batch.waiting[0]
        last = self.last_saved.setdefault(run, now - batch.seconds)  # at first, when it began
        if closing or now - last >= self.save_every:
            self.last_saved[run] = now
            return True
        return False

    def close(self) -> None:
        """Cancel the batches that have not begun, and keep what the others can still give.

        A store that has failed may lack frames, so nothing more is committed to it.
        """
        running = {future for future in self.busy if future.done() or not future.cancel()}
        if not self.remote:
            self.executor.shutdown(wait=False)
        if not any(isinstance(failure, checkpoint.ERRORS) for failure in self.failures):
            self.collect(wait(running, _GRACE).done, closing=True)
            for ensemble in self.queue:
                ensemble.release_paused()  # this saves them first, if there is a checkpoint
            self.connection.commit()


def execute(ensembles: list[Ensemble], options: Options, workers: int) -> list[BaseException]:
    """Do the ensembles' runs, and return what cut the work short: any interrupt, then failures.

    The list is empty if all went well. If every run is done, an interrupt or a passed deadline cut
    nothing short, and is not added.
    """
    scheduler = _Scheduler(ensembles, options, workers)
    total = sum(ensemble.request.runs for ensemble in ensembles)
    label = "1 run" if total == 1 else f"{total:,} runs"
    with deferred_interrupts() as interrupted, progress_bar(label, total, options.progress) as show:
        try:
            while not (interrupted.is_set() or scheduler.failures):
                scheduler.submit()
                show(round(scheduler.runs_done, 6))  # round-off must not keep the bar from 100%
                if not scheduler.busy:
                    break
                if time.monotonic() > options.deadline:
                    raise OutOfTime
                finished = wait(scheduler.busy, _POLL, FIRST_COMPLETED).done
                scheduler.collect(finished, closing=False)
        except (Exception, KeyboardInterrupt) as error:
            scheduler.failures.append(error)
        try:
            scheduler.close()
        except Exception as error:
            scheduler.failures.append(error)
    if all(ensemble.done.all() for ensemble in ensembles):
        return [failure for failure in scheduler.failures if not isinstance(failure, OutOfTime)]
    if interrupted.is_set():
        interrupted.clear()  # it has had its effect; another will stop the writing of frames
        return [KeyboardInterrupt(), *scheduler.failures]
    return scheduler.failures
