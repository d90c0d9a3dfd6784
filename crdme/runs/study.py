"""Run one or more ensembles, from the checks beforehand to the results."""

import atexit
import numbers
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.errors import ModelError, shown
from crdme.model.settings import MAX_COUNTS, cores
from crdme.readers.access import PathLike, check_writable
from crdme.runs import checkpoint as store
from crdme.runs import results
from crdme.runs.drive import as_executor, drive
from crdme.runs.ensemble import Ledger, Request, new_seed
from crdme.runs.fields import Field, fields_of, recorded_size
from lattice.errors import MAX_MOLECULES

if TYPE_CHECKING:
    import xarray as xr

_IN_MEMORY = 200_000_000  # bytes of recorded frames; more stay in a file


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `result` is the Dataset of the runs that had finished, or None."""

    result: Any = None


@dataclass(frozen=True)
class Handling:
    """The arguments that do not change a result's numbers."""

    workers: int | None = None
    progress: bool = False
    executor: Any = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    output: PathLike | None = None

    def __post_init__(self) -> None:
        every = self.checkpoint_every
        if not isinstance(every, numbers.Real) or not 0 <= every < np.inf:
            raise ModelError(f"checkpoint_every: must be a number of seconds, not {shown(every)}")
        paths = [path for path in (self.output, self.checkpoint) if path is not None]
        for path in paths:
            if not isinstance(path, str | os.PathLike):
                raise ModelError(f"expected the path of a file, not {shown(path)}")
            check_writable(path)
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise ModelError("the output and the checkpoint must be different files")
        if self.executor is not None:
            as_executor(self.executor)


Merge = Callable[[list["xr.Dataset | None"]], "xr.Dataset"]


def conduct(
    requests: list[Request], handling: Handling, merge: Merge | None = None
) -> "xr.Dataset":
    """Without `merge` there is one request. With it, all the results are held in memory, and
    those of ensembles that were stopped before any run finished are None."""
    held = sum(map(recorded_size, requests))
    held += sum(r.runs * len(r.schedule.times) * len(r.scheme.species) for r in requests)
    if merge and held > MAX_COUNTS:
        raise ModelError(
            f"the study's results have {held:,} numbers; the limit is {MAX_COUNTS:,}. Use fewer "
            "runs, times or frames"
        )
    with store.opened(handling.checkpoint) as connection:
        lasting, seed = handling.checkpoint is not None, new_seed()
        ledgers: list[Ledger] = []
        for part, request in enumerate(requests):
            spare = ledgers[0].seed if ledgers else seed
            ledgers.append(Ledger(request, store.Store(connection, part), lasting, spare))
        connection.commit()
        for ledger in {ledger.request.attributes["method"]: ledger for ledger in ledgers}.values():
            ledger.job.engine().prepare()  # here, where Ctrl-C can stop the compiler
        workers, every = handling.workers or cores(), handling.checkpoint_every
        interrupted = drive(ledgers, handling.executor, workers, every, handling.progress)
        stop = _stop(ledgers, interrupted)
        parts = [_gather(ledger) for ledger in ledgers]
        if stop and not any(parts):
            raise stop
        output = handling.output
        if stop and output is not None and os.path.exists(output):
            output = Path(output).with_suffix(".partial.nc")
        if merge:
            result = _deliver(
                merge([part and _deliver(*part, None, True) for part in parts]), [], output
            )
        else:
            assert parts[0] is not None
            result = _deliver(*parts[0], output)
    if stop:
        stop.result = result
        if output is not None:
            stop.args = (f"{stop}. What was recorded is in {output}",)
        raise stop
    return result


def _stop(ledgers: list[Ledger], interrupted: bool) -> ModelError | Interrupted | None:
    for ledger in ledgers:
        if ledger.exploded is not None:
            reached = (ledger.tallies["counts"][ledger.exploded, :, 0] >= 0).sum()
            after = ledger.request.schedule.times[reached - 1] if reached else 0
            return ModelError(
                f"the population of run {ledger.exploded} exploded: it passed the limit of "
                f"{MAX_MOLECULES:,} molecules after t = {after:g}"
            )
    done, asked = (sum(map(f, (ledger.done for ledger in ledgers))) for f in (np.sum, np.size))
    return Interrupted(f"interrupted with {done} of {asked} runs finished") if interrupted else None


def _gather(ledger: Ledger) -> tuple["xr.Dataset", list[Field]] | None:
    from crdme.runs.dataset import dataset_of

    runs = np.flatnonzero(ledger.done)
    if ledger.exploded is not None:
        runs = np.union1d(runs, [ledger.exploded])
    return (dataset_of(ledger, runs), fields_of(ledger, runs)) if len(runs) else None


def _deliver(
    result: "xr.Dataset", fields: list[Field], output: PathLike | None, in_memory: bool = False
) -> "xr.Dataset":
    in_memory = in_memory or sum(field.nbytes for field in fields) <= _IN_MEMORY
    if output is None and not in_memory:
        folder = tempfile.mkdtemp(prefix="crdme-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        output = Path(folder) / "result.nc"
    filled = result
    if in_memory:
        filled = result.assign({f.name: (f.dims, f.whole(), f.attributes) for f in fields})
    if output is not None:
        try:
            results.write(result, output, fields)
        except ModelError as error:
            error.result = filled
            raise
    return filled if in_memory or output is None else results.read(output)
