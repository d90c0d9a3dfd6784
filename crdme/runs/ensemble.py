"""One ensemble's account: which runs wait, which are in mid-flight, and what has been found."""

import json
import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from crdme.errors import ModelError
from crdme.model.scheme import Scheme
from crdme.model.settings import Schedule
from crdme.runs.batch import Job, Turn
from crdme.runs.checkpoint import Store
from lattice.mesh.mesh import Mesh
from ssa.engine import Arrays, Engine

_FOLD = 32  # runs whose frames are added to the total at a time


@dataclass
class Request:
    """An ensemble to run. `engine` takes the stops, which of them are recorded, and `halts`."""

    scheme: Scheme
    schedule: Schedule
    engine: Callable[..., Engine]
    attributes: dict[str, Any]  # the method, and its h or dt
    runs: int
    seed: int | None
    mesh: Mesh | None = None  # on the lattice
    record_mean: bool = False
    halts: bool = False
    stream: int = 0  # ensembles with one seed and different streams are independent


def new_seed() -> int:
    return secrets.randbits(53)  # survives JSON readers that hold numbers as doubles


class Ledger:
    def __init__(self, request: Request, store: Store, lasting: bool, spare_seed: int) -> None:
        self.request, self.store, self.lasting = request, store, lasting
        schedule, seed = request.schedule, request.seed
        self.seed = (store.settings() or {}).get("seed", spare_seed) if seed is None else seed
        if lasting:
            store.claim(self._settings())
        engine = partial(request.engine, schedule.stops, schedule.recorded, request.halts)
        voxels = request.mesh.grid.voxels if request.mesh else 0
        self.job = Job(engine, self.seed + (request.stream << 64), schedule.recorded, voxels)
        self.kept = np.isin(schedule.stops, schedule.times)
        self.tallies: Arrays = {}
        self.done = np.zeros(request.runs, bool)
        self.exploded: int | None = None
        self.progress: dict[int, float] = {}
        self.seconds_per_run = np.inf
        self._unsaved: list[int] = []
        for first in store.runs("tallies"):
            saved = store.get("tallies", first)
            runs = saved.pop("run")
            if request.record_mean and runs.max() >= request.runs:
                raise ModelError(
                    f"runs: the checkpoint's mean already includes run {runs.max()}; ask for more"
                )
            wanted = runs < request.runs
            self._enter(runs[wanted], {name: values[wanted] for name, values in saved.items()})
            self.done[runs[wanted]] = True
        flying = [run for run in store.runs("flight") if run < request.runs]
        self.flights: deque[tuple[int, Any]] = deque((run, None) for run in flying)
        self.waiting = deque(np.setdiff1d(np.flatnonzero(~self.done), flying).tolist())

    def _settings(self) -> dict[str, Any]:
        request = self.request
        return {
            "model": json.loads(request.scheme.description),
            **{name: np.asarray(value).tolist() for name, value in request.attributes.items()},
            "seed": self.seed,
            "times": request.schedule.times.tolist(),
            "record": request.schedule.record.tolist(),
            "record_mean": request.record_mean,
            "stops at the first reaction": request.halts,
        }

    def take(self, seconds: float, workers: int) -> tuple[list[int], Any]:
        """Runs for one turn, and the state of the first if it has begun."""
        if self.flights:
            run, flight = self.flights.popleft()
            return [run], flight or self.store.get("flight", run)
        size = max(int(min(seconds / self.seconds_per_run, len(self.waiting) / (2 * workers))), 1)
        return [self.waiting.popleft() for _ in range(size)], None

    def receive(self, turn: Turn, resumed: bool, save_flight: bool) -> None:
        for run, frame, contents in turn.frames:
            self.store.put("frame", run, frame, contents)
        if turn.finished:
            self._enter_runs(turn.finished)
            self.done[list(turn.finished)] = True
            self._unsaved += turn.finished
            self.progress.pop(next(iter(turn.finished)), None)
            if not resumed:
                self.seconds_per_run = max(turn.seconds, 1e-6) / len(turn.finished)
        begun = turn.flight is not None or turn.exploded is not None
        self.waiting.extendleft(reversed(turn.waiting[begun:]))
        if turn.exploded is not None and self.exploded is None:
            self.exploded = turn.waiting[0]
            self._enter_runs({self.exploded: turn.exploded})
        if turn.flight is not None:
            run, flight = turn.waiting[0], turn.flight
            self.flights.append((run, flight))
            self.progress[run] = turn.progress
            if save_flight:
                self.save_flight(run, flight)
        if self.request.record_mean and len(self._unsaved) >= _FOLD:
            self.save()

    def save_flight(self, run: int, flight: Any) -> None:
        if flight is not None:
            self.store.put("flight", run, 0, flight if isinstance(flight, dict) else flight.save())

    def _enter_runs(self, tallies: dict[int, Arrays]) -> None:
        names = [*next(iter(tallies.values()))]
        stacked = {name: np.array([tally[name] for tally in tallies.values()]) for name in names}
        if not self.request.scheme.absorbing:
            del stacked["absorbed"]
        for name in stacked.keys() & {"counts", "absorbed"}:
            stacked[name] = stacked[name][:, self.kept]
        self._enter(np.array(list(tallies)), stacked)

    def _enter(self, runs: np.ndarray, stacked: Arrays) -> None:
        for name, values in stacked.items():
            if name not in self.tallies:
                self.tallies[name] = np.zeros((self.request.runs, *values.shape[1:]), values.dtype)
            self.tallies[name][runs] = values

    def save(self) -> None:
        """Store the runs finished since the last call. The caller commits."""
        runs, self._unsaved = self._unsaved, []
        if runs and self.lasting:
            saved = {name: values[runs] for name, values in self.tallies.items()}
            self.store.put("tallies", runs[0], 0, saved | {"run": np.array(runs)})
            self.store.drop("flight", runs)
        if runs and self.request.record_mean:
            for frame in range(len(self.request.schedule.record)):
                total = self.store.get("total", 0, frame)
                for start in range(0, len(runs), _FOLD):
                    parts = [self.store.get("frame", r, frame) for r in runs[start : start + _FOLD]]
                    total = _added([total, *parts] if total else parts)
                self.store.put("total", 0, frame, total)
            self.store.drop("frame", runs)


def _added(frames: list[Arrays]) -> Arrays:
    places, index = np.unique(np.concatenate([f["places"] for f in frames]), return_inverse=True)
    counts = np.bincount(index, np.concatenate([f["counts"] for f in frames]), len(places))
    return {"places": places, "counts": counts.astype(np.int64)}
