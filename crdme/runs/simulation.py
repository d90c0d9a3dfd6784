"""Ensembles of lattice runs."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.discrete.forecast import forecast
from crdme.errors import ModelError, refusals, unknown
from crdme.model.model import Model, scheme_of
from crdme.model.options import Run
from crdme.model.settings import Schedule, arguments, spacing
from crdme.readers.access import PathLike
from crdme.runs.ensemble import Request
from crdme.runs.study import Handling, conduct
from ssa.samplers.sampler import SAMPLERS, Program, Sampler

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    t_end: Any = None,
    *,
    h: Any = None,
    times: Any = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    record: Any = None,
    record_mean: bool = False,
    workers: int | None = None,
    progress: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Sample the convergent RDME exactly. Arguments left out come from the model's [run].

    t_end, times: count at 101 even times from 0 to `t_end`, or at the given times.
    h: the largest voxel width, or one per axis.
    runs, seed: run i depends on (seed, i) alone. A seed is drawn, and stored, if none is given.
    method: "auto" (the default), "nrm", "thinning" or "pair-clock"; all sample the same process.
    record: times at which to keep the count in every voxel, or True for all of `times`.
    record_mean: keep the mean of those counts over the runs, in place of each run's.
    workers, executor: threads to use (default: every core), or an Executor or Dask client.
    checkpoint: a file to save progress to, every `checkpoint_every` seconds, and to resume from.
    output: a netCDF file to write the result to.
    """
    scheme = scheme_of(model)
    if method in ("bd", "bd-exact"):
        raise ModelError("method: for Brownian dynamics, call crdme.bd.simulate")
    given = {"t_end": t_end, "times": times, "runs": runs, "seed": seed, "record": record}
    run = arguments(scheme, method=method, workers=workers, **given)
    handling = Handling(run.workers, progress, executor, checkpoint, checkpoint_every, output)
    system = Discretization(scheme, spacing(scheme, h))
    return conduct([lattice_request(system, run, record_mean)], handling)


def lattice_request(system: Discretization, run: Run, record_mean: bool = False) -> Request:
    scheme = system.scheme
    schedule = Schedule.of(scheme, run)
    if record_mean and not len(schedule.record):
        raise ModelError("record_mean: needs record, the times to record at")
    method: str = run.method or "auto"
    if method not in ("auto", *SAMPLERS):
        raise ModelError("method: " + unknown("value", method, ("auto", *SAMPLERS)))
    if method == "auto":
        method = forecast(system, schedule.times[-1]).fastest
    with refusals():
        engine = partial(Sampler, Program(system.network, method))
    attributes = {"method": method, "h": np.array(system.h), "volume": system.mesh.volume()}
    runs = run.runs or 1
    return Request(
        scheme, schedule, engine, attributes, runs, run.seed, system.mesh, bool(record_mean)
    )
