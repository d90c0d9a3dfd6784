"""Run one or more ensembles, from the checks beforehand to the results."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.errors import ModelError
from crdme.model.settings import MAX_COUNTS
from crdme.readers.access import PathLike
from crdme.runs import checkpoint as store
from crdme.runs import results
from crdme.runs.ensemble import Ensemble, Request, new_seed
from crdme.runs.fields import Field, fields_of, recorded_size
from crdme.runs.options import Options
from crdme.runs.scheduler import schedule
from lattice.errors import MAX_MOLECULES

if TYPE_CHECKING:
    import xarray as xr

_IN_MEMORY = 200_000_000  # bytes of recorded frames; more stay in a file


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `result` is the Dataset of the runs that had finished, or None."""

    result: Any = None


Merge = Callable[[list["xr.Dataset | None"]], "xr.Dataset"]


def run_all(requests: list[Request], options: Options, merge: Merge | None = None) -> "xr.Dataset":
    """Without `merge` there is one request. With it, all the results are held in memory, and
    those of ensembles that were stopped before any run finished are None."""
    held = sum(map(recorded_size, requests))
    held += sum(r.runs * len(r.schedule.times) * len(r.scheme.species) for r in requests)
    if merge and held > MAX_COUNTS:
        raise ModelError(
            f"the study's results have {held:,} numbers; the limit is {MAX_COUNTS:,}. Use fewer "
            "runs, times or frames"
        )
    with store.opened(options.checkpoint) as connection:
        ensembles: list[Ensemble] = []
        for part, request in enumerate(requests):
            seed = ensembles[0].seed if ensembles else new_seed()
            ensembles.append(
                Ensemble(request, store.Store(connection, part, options.checkpoint), seed)
            )
        connection.commit()
        for ensemble in {
            ensemble.request.attributes["method"]: ensemble for ensemble in ensembles
        }.values():
            ensemble.job.engine().prepare()  # here, where Ctrl-C can stop the compiler
        stop = _stop(ensembles, schedule(ensembles, options))
        parts = [_gather(ensemble) for ensemble in ensembles]
        if stop and not any(parts):
            raise stop
        output = options.output
        if stop and output is not None and os.path.exists(output):
            output = Path(output).with_suffix(".partial.nc")
        if merge:
            parts = [(merge([part and _deliver(*part, None, True) for part in parts]), [])]
        assert parts[0] is not None
        result = _deliver(*parts[0], output)
    if stop:
        stop.result = result
        if output is not None:
            stop.args = (f"{stop}. What was recorded is in {output}",)
        raise stop
    return result


def _stop(ensembles: list[Ensemble], interrupted: bool) -> ModelError | Interrupted | None:
    for ensemble in ensembles:
        if ensemble.exploded is not None:
            reached = (ensemble.tallies["counts"][ensemble.exploded, :, 0] >= 0).sum()
            after = ensemble.request.schedule.times[reached - 1] if reached else 0
            return ModelError(
                f"the population of run {ensemble.exploded} exploded: it passed the limit of "
                f"{MAX_MOLECULES:,} molecules after t = {after:g}"
            )
    done, asked = (
        sum(map(f, (ensemble.done for ensemble in ensembles))) for f in (np.sum, np.size)
    )
    return Interrupted(f"interrupted with {done} of {asked} runs finished") if interrupted else None


def _gather(ensemble: Ensemble) -> tuple["xr.Dataset", list[Field]] | None:
    from crdme.runs.dataset import dataset_of

    runs = np.flatnonzero(ensemble.done)
    if ensemble.exploded is not None:
        runs = np.union1d(runs, [ensemble.exploded])
    return (dataset_of(ensemble, runs), fields_of(ensemble, runs)) if len(runs) else None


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
