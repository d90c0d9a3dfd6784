"""Ensembles of lattice runs."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.discrete.forecast import forecast
from crdme.errors import ModelError, refusals, unknown
from crdme.model.model import Model, scheme_of
from crdme.model.options import Run
from crdme.model.scheme import Scheme
from crdme.model.settings import Schedule, spacing
from crdme.readers.access import PathLike
from crdme.runs.brownian import continuous_request
from crdme.runs.ensemble import Request
from crdme.runs.options import Options
from crdme.runs.study import run_all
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
    options = Options.of(locals())
    if method in ("bd", "bd-exact"):
        raise ModelError("method: for Brownian dynamics, call crdme.bd.simulate")
    return run_all([request_of(scheme_of(model), options)], options)


def request_of(scheme: Scheme, options: Options) -> Request:
    """For a lattice sampler, or for "bd" or "bd-exact"."""
    given, run = options.given, options.run(scheme)
    if "dt" in given and given.get("method") != "bd":
        raise ModelError('dt: is for the method "bd" alone')
    if given.get("method") not in ("bd", "bd-exact"):
        return lattice_request(
            Discretization(scheme, spacing(scheme, given.get("h"))), run, options
        )
    if "h" in given or options.record_mean:
        key = "record_mean" if options.record_mean else "h"
        raise ModelError(f"{key}: Brownian dynamics has no mesh")
    return continuous_request(scheme, run, options, exact=run.method == "bd-exact")


def lattice_request(system: Discretization, run: Run, options: Options) -> Request:
    schedule = Schedule.of(system.scheme, run)
    if options.record_mean and not len(schedule.record):
        raise ModelError("record_mean: needs record, the times to record at")
    method: str = run.method or "auto"
    if method not in ("auto", *SAMPLERS):
        raise ModelError("method: " + unknown("value", method, ("auto", *SAMPLERS)))
    if method == "auto":
        method = forecast(system, schedule.times[-1]).fastest
    with refusals():
        engine = partial(Sampler, Program(system.network, method))
    attributes = {"method": method, "h": np.array(system.h), "volume": system.mesh.volume()}
    return Request(system.scheme, run, options, schedule, engine, attributes, system.mesh)
