"""Share out turns of work until every ensemble is done."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from crdme.errors import ModelError, refusals, shown
from crdme.runs.batch import Job, work
from crdme.runs.ensemble import Ledger

_LOCAL_TURN, _REMOTE_TURN = 0.25, 1.0  # seconds
_BRIEF = 3e-4  # seconds; runs this short are mostly Python, and threads would only contend
_GRACE = 1.5  # seconds to wait, after Ctrl-C, for the turns under way


def as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor: must be an Executor or a Dask client, not {shown(executor)}")
    return executor


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag, so that it never lands in the middle of a save."""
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


def _same(job: Job) -> Job:
    return job


class _Driver:
    def __init__(self, ledgers: list[Ledger], executor: Any, workers: int, every: float) -> None:
        self.ledgers, self.client, self.workers, self.every = ledgers, executor, workers, every
        self.remote = executor is not None
        self.executor = as_executor(executor) if self.remote else ThreadPoolExecutor(workers)
        self.turn = min(_REMOTE_TURN if self.remote else _LOCAL_TURN, every)
        self.busy: dict[Future, tuple[Ledger, bool]] = {}
        self.jobs: dict[Ledger, Any] = {}
        self.committed = time.monotonic()
        self.flights_saved: dict[tuple[Ledger, int], float] = {}

    def _width(self) -> int:
        """How many turns to keep under way."""
        if hasattr(self.client, "nthreads"):
            return max(2 * sum(self.client.nthreads().values()), 8)
        if self.remote:
            return 2 * getattr(self.client, "_max_workers", 32)
        waiting = [ledger for ledger in self.ledgers if ledger.waiting or ledger.flights]
        return 1 if waiting and waiting[0].seconds_per_run < _BRIEF else self.workers

    def _job(self, ledger: Ledger) -> Any:
        """On a Dask cluster the job travels once, as a task that can be redone if it is lost."""
        if ledger not in self.jobs:
            dask = hasattr(self.client, "get_executor")
            job = self.client.submit(_same, ledger.job, pure=False) if dask else ledger.job
            self.jobs[ledger] = job
        return self.jobs[ledger]

    def submit(self) -> None:
        width = self._width()
        for ledger in self.ledgers:
            while len(self.busy) < width and (ledger.flights or ledger.waiting):
                runs, flight = ledger.take(self.turn, width)
                arguments = self._job(ledger), runs, flight, self.turn, self.remote
                self.busy[self.executor.submit(work, *arguments)] = ledger, bool(flight)

    def collect(self, futures: set[Future], closing: bool) -> None:
        now = time.monotonic()
        for future in futures:
            ledger, resumed = self.busy.pop(future)
            if closing and (future.cancelled() or future.exception()):
                continue
            turn, due = future.result(), False
            if ledger.lasting and turn.flight is not None:
                key = ledger, turn.waiting[0]
                last = self.flights_saved.setdefault(key, now - turn.seconds)
                if due := closing or now - last >= self.every:
                    self.flights_saved[key], self.committed = now, -self.every
            ledger.receive(turn, resumed, due)
        if closing or now - self.committed >= self.every:
            for ledger in self.ledgers:
                ledger.save()
            self.ledgers[0].store.connection.commit()
            self.committed = now

    def close(self) -> None:
        """Keep whatever the turns under way can still give."""
        running = {future for future in self.busy if future.done() or not future.cancel()}
        for ledger in self.ledgers:
            for run, flight in ledger.flights if ledger.lasting else ():
                ledger.save_flight(run, flight)
        self.collect(wait(running, _GRACE).done, closing=True)
        if not self.remote:
            self.executor.shutdown(wait=False)


def drive(ledgers: list[Ledger], executor: Any, workers: int, every: float, progress: bool) -> bool:
    """Returns whether Ctrl-C cut the work short. An explosion stops all of it too."""
    driver = _Driver(ledgers, executor, workers, every)
    with ExitStack() as stack, refusals():
        interrupted = stack.enter_context(_interruption())
        total = sum(ledger.request.runs for ledger in ledgers)
        show = stack.enter_context(_bar(total)) if progress else None
        stack.callback(driver.close)
        while not interrupted.is_set() and all(ledger.exploded is None for ledger in ledgers):
            driver.submit()
            if show:
                show(sum(ledger.done.sum() + sum(ledger.progress.values()) for ledger in ledgers))
            if not driver.busy:
                break
            driver.collect(wait(driver.busy, 0.2, FIRST_COMPLETED).done, closing=False)
    return interrupted.is_set()
