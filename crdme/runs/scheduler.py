"""Share out batches of runs until every ensemble is done."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any

from crdme.errors import refusals
from crdme.model.settings import cores
from crdme.runs.batch import work
from crdme.runs.ensemble import Ensemble
from crdme.runs.options import Options

_LOCAL_BATCH, _REMOTE_BATCH = 0.25, 1.0  # seconds
_BRIEF = 3e-4  # seconds; runs this short are mostly Python, and threads would only contend
_GRACE = 1.5  # seconds to wait, after Ctrl-C, for the batches under way


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """Batch Ctrl-C into a flag, so that it never lands in the middle of a save."""
    flag = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, lambda *_: flag.set())
    try:
        yield flag
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _bar(total: int) -> Iterator[Callable[[float], None]]:
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(f"{total:,} run{'s' * (total > 1)}", total=total)
        yield lambda done: bar.update(task, completed=done)


class _Scheduler:
    def __init__(self, ensembles: list[Ensemble], options: Options) -> None:
        self.ensembles, self.client, self.every = (
            ensembles,
            options.executor,
            options.checkpoint_every,
        )
        self.workers = ensembles[0].request.run.workers or cores()
        self.remote, self.dask = self.client is not None, hasattr(self.client, "get_executor")
        self.executor = self.client if self.remote else ThreadPoolExecutor(self.workers)
        self.executor = self.client.get_executor(pure=False) if self.dask else self.executor
        self.seconds = min(_REMOTE_BATCH if self.remote else _LOCAL_BATCH, self.every)
        self.busy: dict[Future, tuple[Ensemble, bool]] = {}
        self.jobs: dict[Ensemble, Any] = {}
        self.committed = time.monotonic()
        self.states_saved: dict[tuple[Ensemble, int], float] = {}

    def _width(self) -> int:
        """How many batches to keep under way."""
        if hasattr(self.client, "nthreads"):
            return max(2 * sum(self.client.nthreads().values()), 8)
        if self.remote:
            return 2 * getattr(self.client, "_max_workers", 32)
        waiting = [ensemble for ensemble in self.ensembles if ensemble.waiting or ensemble.paused]
        return 1 if waiting and waiting[0].seconds_per_run < _BRIEF else self.workers

    def _job(self, ensemble: Ensemble) -> Any:
        """On a Dask cluster the job travels once, as a task that can be redone if it is lost."""
        if self.dask and ensemble not in self.jobs:
            self.jobs[ensemble] = self.client.submit(copy, ensemble.job, pure=False)
        return self.jobs.get(ensemble, ensemble.job)

    def submit(self) -> None:
        width = self._width()
        for ensemble in self.ensembles:
            while len(self.busy) < width and (ensemble.paused or ensemble.waiting):
                runs, state = ensemble.take(self.seconds, width)
                arguments = self._job(ensemble), runs, state, self.seconds, self.remote
                self.busy[self.executor.submit(work, *arguments)] = ensemble, bool(state)

    def collect(self, futures: set[Future], closing: bool) -> None:
        now = time.monotonic()
        for future in futures:
            ensemble, resumed = self.busy.pop(future)
            if closing and (future.cancelled() or future.exception()):
                continue
            batch, due = future.result(), False
            if ensemble.checkpointed and batch.state is not None:
                key = ensemble, batch.waiting[0]
                last = self.states_saved.setdefault(key, now - batch.seconds)
                if due := closing or now - last >= self.every:
                    self.states_saved[key], self.committed = now, -self.every
            ensemble.receive(batch, resumed, due)
        if closing or now - self.committed >= self.every:
            for ensemble in self.ensembles:
                ensemble.save()
            self.ensembles[0].store.connection.commit()
            self.committed = now

    def close(self) -> None:
        """Keep whatever the batches under way can still give."""
        running = {future for future in self.busy if future.done() or not future.cancel()}
        for ensemble in self.ensembles:
            for run, state in ensemble.paused if ensemble.checkpointed else ():
                ensemble.save_state(run, state)
        self.collect(wait(running, _GRACE).done, closing=True)
        if not self.remote:
            self.executor.shutdown(wait=False)


def schedule(ensembles: list[Ensemble], options: Options) -> bool:
    """Returns whether Ctrl-C cut the work short. An explosion stops all of it too."""
    scheduler = _Scheduler(ensembles, options)
    with ExitStack() as stack, refusals():
        interrupted = stack.enter_context(_interruption())
        total = sum(ensemble.request.runs for ensemble in ensembles)
        show = stack.enter_context(_bar(total)) if options.progress else None
        stack.callback(scheduler.close)
        while not interrupted.is_set() and all(ensemble.exploded is None for ensemble in ensembles):
            scheduler.submit()
            if show:
                show(
                    sum(
                        ensemble.done.sum() + sum(ensemble.progress.values())
                        for ensemble in ensembles
                    )
                )
            if not scheduler.busy:
                break
            scheduler.collect(wait(scheduler.busy, 0.2, FIRST_COMPLETED).done, closing=False)
    return interrupted.is_set()
