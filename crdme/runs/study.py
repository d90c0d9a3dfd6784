"""Running one or more ensembles, from the checks beforehand to the delivered result.

A *request* is an ensemble of runs of one model, planned and ready to run. Its *store* is its part
of the checkpoint, or of a temporary file. A *frame* is a snapshot of where a run's molecules are.
An `Ensemble` keeps the books of a request's runs, and a `DatasetBuilder` makes their result. An
ensemble's `finished` is the number of its runs that are done. Its `exploded` is the number of the
first run whose population outgrew the limit on molecules or the memory, or None. Its tally of
counts is over (run, time, species).
"""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import TYPE_CHECKING

from crdme.errors import ModelError
from crdme.runs import checkpoint
from crdme.runs.cost import announce_if_long
from crdme.runs.execution.ensemble import Ensemble, new_seed
from crdme.runs.execution.scheduler import OutOfTime, execute
from crdme.runs.interrupts import Interrupted, deferred_interrupts
from crdme.runs.planning import sizes
from crdme.runs.planning.options import Options
from crdme.runs.planning.request import Request
from crdme.runs.results.delivery import deliver, partial_path, with_frames
from crdme.runs.results.frames import FrameVariable, frame_variables
from lattice.errors import MAX_MOLECULES, Refusal
from ssa.engine import Explosion

if TYPE_CHECKING:
    import xarray as xr

    from crdme.runs.results.dataset import DatasetBuilder

Merge = Callable[[list["xr.Dataset | None"]], "xr.Dataset"]
"""Merges the ensembles' results into one. It gets None for an ensemble with no finished run."""


def run_all(requests: list[Request], options: Options, merge: Merge | None = None) -> "xr.Dataset":
    """Do the runs of some requests, write the result if the options ask for it, and return it.

    Without `merge` there must be one request. With it, all the frames are held in memory. Whatever
    stops the runs is raised once those that finished are written, and has them as its `result`. If
    there is nothing to write, it is raised at once.
    """
    from crdme.runs.results.dataset import DatasetBuilder

    sizes.check(requests, merged=merge is not None)
    builders = [
        DatasetBuilder(r.resolved, r.schedule, r.system, r.options.by_region, r.tracks)
        for r in requests
    ]
    with checkpoint.opened(options.checkpoint) as connection:
        ensembles: list[Ensemble] = []
        for part, request in enumerate(requests):
            # A refinement study numbers its requests by `stream`; any other's streams are all 0.
            store = checkpoint.Store(connection, request.stream or part, options.checkpoint)
            spare_seed = ensembles[0].seed if ensembles else new_seed()  # all share the first's
            ensembles.append(Ensemble(request, store, spare_seed))
        connection.commit()
        one_per_method = {each.request.attributes["method"]: each for each in ensembles}
        for ensemble in one_per_method.values():
            ensemble.job.make_engine().prepare()  # here, where Ctrl-C can stop the compiler
        workers = sizes.workers(requests)
        announce_if_long([(e.request, e.request.runs - e.finished) for e in ensembles], workers)
        with deferred_interrupts():  # from the first run until the result is safe
            failures = execute(ensembles, options, workers)
            return _conclude(ensembles, builders, failures, options, merge)


def _conclude(
    ensembles: list[Ensemble],
    builders: list["DatasetBuilder"],
    failures: list[BaseException],
    options: Options,
    merge: Merge | None,
) -> "xr.Dataset":
    """Deliver the runs that have finished, and then raise what stopped the others, if anything.

    To deliver is to write the result to `options.output`, if that is set, and to return it. A
    partial result never replaces that file: if it exists, the result goes to NAME.partial.nc. If
    the store has failed, the frames are left out.
    """
    stop = _error_to_show(failures, ensembles, options) if failures else None
    frames_intact = not any(isinstance(failure, checkpoint.ERRORS) for failure in failures)
    parts = [_gather(e, builder, frames_intact) for e, builder in zip(ensembles, builders)]
    if stop and not any(parts):
        raise stop
    if merge:
        parts = [(merge([with_frames(*part) if part else None for part in parts]), [])]
    assert parts[0] is not None
    output = partial_path(options.output) if stop and options.output else options.output
    try:
        result = deliver(*parts[0], output, options.progress)
    except ModelError as error:
        if stop:
            error.args = (f"{stop}. Then: {error}",)
        raise
    if not stop:
        return result
    stop.result = result  # type: ignore[attr-defined]  # whatever kind of exception it is
    if output is not None and isinstance(stop, ModelError | Interrupted):
        stop.args = (f"{stop}. What was recorded is in {output}",)
    raise stop


def _error_to_show(
    failures: list[BaseException], ensembles: list[Ensemble], options: Options
) -> BaseException:
    """Pick the root cause among some failures, and return the exception that tells a user of it.

    A failed store comes first. Ctrl-C comes next, since in a terminal it also breaks a pool of
    worker processes. Then comes a run whose population exploded, and then the first failure, which
    is returned as it is if it is of no kind that is known here.
    """
    done, asked = sum(e.finished for e in ensembles), sum(e.request.runs for e in ensembles)
    first, reached = failures[0], f"with {done} of {asked} runs finished"
    for failure in failures:
        if isinstance(failure, checkpoint.ERRORS):
            message = f"{checkpoint.storage_error(failure, options.checkpoint)}, {reached}"
            if len(ensembles[0].request.schedule.record):
                message += ", whose frames are lost"
            return ModelError(message)
    if any(isinstance(failure, KeyboardInterrupt) for failure in failures):
        return Interrupted(f"interrupted {reached}")
    for ensemble in ensembles:
        if (run := ensemble.exploded) is not None:
            # An exploded run's counts are -1 at the times that it did not reach.
            passed = (ensemble.tallies["counts"][run, :, 0] >= 0).sum()
            after = ensemble.request.schedule.times[passed - 1] if passed else 0
            limit = f"it passed the limit of {MAX_MOLECULES:,} molecules"
            cause = limit if isinstance(first, Explosion) else "it outgrew the free memory"
            return ModelError(f"the population of run {run} exploded: {cause} after t = {after:g}")
    if isinstance(first, OutOfTime):
        return OutOfTime(f"out of time {reached}")
    if isinstance(first, MemoryError):
        return ModelError(f"out of memory {reached}. Use fewer workers, molecules or frames")
    if isinstance(first, BrokenExecutor | CancelledError):
        return ModelError(f"executor: it stopped {reached}: {str(first) or 'they were cancelled'}")
    return ModelError(str(first)) if isinstance(first, Refusal) else first


def _gather(
    ensemble: Ensemble, builder: "DatasetBuilder", frames: bool
) -> tuple["xr.Dataset", list[FrameVariable]] | None:
    """Return an ensemble's Dataset and, if asked, its frames; or None if no run has finished.

    A run that exploded counts as finished here, with the counts that it reached.
    """
    runs, tallies = ensemble.results()
    if not len(runs):
        return None
    request = ensemble.request
    attributes = request.attributes | {"seed": ensemble.seed, "runs_requested": request.runs}
    result = builder.dataset(runs, tallies, attributes, frames)
    return result, frame_variables(ensemble, runs) if frames else []
