"""Ensembles of Brownian dynamics runs."""

import math
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from crdme.errors import ModelError, unknown
from crdme.model.model import Model, scheme_of
from crdme.model.options import Run
from crdme.model.scheme import Scheme
from crdme.model.settings import Schedule
from crdme.readers.access import PathLike
from crdme.runs.options import Options
from crdme.runs.regions import counter
from crdme.runs.request import Request
from crdme.runs.stops import warn_of_late_events
from crdme.runs.study import run_all
from crdme.runs.tracks import tracks_of
from lattice.rates.kernels import Kind

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_STEP = 0.5  # of a radius; a third of that for contact
_LIKELIEST = 0.2  # rate × dt
_MAX_STEPS = 1e15


def simulate(
    model: Model,
    t_end: Any = None,
    *,
    dt: Any = None,
    times: Any = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str = "stepped",
    record: Any = None,
    by_region: bool = False,
    track: Any = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Sample the continuous particle model. The result and the other arguments are those of
    `crdme.simulate`.

    method: "stepped", with steps no longer than `dt`; or "exact", which has no time step and takes
        boxes with volume kernels.
    record: times at which to keep every molecule's position, or True for all of `times`.
    """
    options, scheme = Options.of(locals(), method=None), scheme_of(model)
    if method not in ("stepped", "exact"):
        raise ModelError(unknown("method", method, ("stepped", "exact")))
    if method == "exact" and dt is not None:
        raise ModelError('dt: the method "exact" has no time step')
    request = continuous_request(scheme, options.run(scheme), options, method == "exact")
    warn_of_late_events(scheme, request.schedule.times[-1])
    return run_all([request], options)


def obstacle(scheme: Scheme) -> str | None:
    """What keeps the exact method from a model, if anything does."""
    if scheme.exclusions:
        return "a contact kernel"
    if scheme.absorbing:
        return "absorbing faces"
    if not scheme.is_box or any(scheme.homes.values()):
        return "confined species or a domain that is not a box"
    return None


def continuous_request(scheme: Scheme, run: Run, options: Options, exact: bool) -> Request:
    from crdme.bd.engine import Walkers
    from crdme.bd.tables import Tables

    schedule = Schedule.of(scheme, run)
    for step in scheme.steps:
        if step.kernel and step.kernel.kind == Kind.LOCAL:
            raise ModelError(
                f"reactions[{step.reaction}]: the local kernel has no continuous form, so Brownian "
                "dynamics cannot simulate it. Use a doi, gaussian or contact kernel"
            )
    attributes: dict[str, Any] = {"method": "bd-exact" if exact else "bd"}
    if exact and (reason := obstacle(scheme)):
        raise ModelError(f"exact Brownian dynamics cannot simulate {reason}. Use time steps (dt)")
    if not exact:
        if run.dt is None:
            raise ModelError("dt: is required for time steps, here or in the model's [run]")
        if schedule.times[-1] / run.dt > _MAX_STEPS:
            raise ModelError(f"dt: gives more than the limit of {_MAX_STEPS:g} steps")
        attributes["dt"] = run.dt
        _warn_if_coarse(scheme, run.dt)
    tracks = tracks_of(scheme, schedule, options.track)
    regions = counter(scheme) if options.by_region else None
    tables = Tables(scheme, attributes.get("dt", 0.0), *([tracks.species] if tracks else []))
    attributes["volume"] = tables.mesh.volume()
    engine = partial(Walkers, tables)
    return Request(scheme, run, options, schedule, engine, attributes, None, tracks, regions)


def _warn_if_coarse(scheme: Scheme, dt: float) -> None:
    limits = [(math.inf, "")]
    for step in scheme.steps:
        rate = step.rate if step.before else 0.0
        if step.kernel and len(step.before) == 2:
            rate *= 0 if step.contact else step.kernel.peak
            longest = step.kernel.radius * _LONGEST_STEP / (3 if step.contact else 1)
            if diffusion := sum(scheme.diffusion[name] for name in step.reactants):
                limits.append((longest**2 / (2 * diffusion), f"the radius of {step.label}"))
        if rate:
            limits.append((_LIKELIEST / rate, f"the rate of {step.label}"))
    limit, cause = min(limits)
    if dt > limit:
        unit = f" {scheme.scope.unit(0, 1)}".rstrip()
        warnings.warn(
            f"dt = {dt:g}{unit} is too coarse for {cause}; use {limit:.2g}{unit} or less",
            stacklevel=4,
        )
