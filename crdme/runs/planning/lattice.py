"""Planning an ensemble of exact runs on a mesh.

An *effort* function guesses a run's seconds from some `spans` of time, the `populations` over
(span, species), and the number of `reactions` in all. A *request* is the plan of an ensemble, a
`system` is a model on a mesh, and a `Run` holds the arguments that a model's [run] table may give.
"""

from functools import cache, partial

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.discrete.forecast import forecast
from crdme.errors import ModelError, refusals, unknown
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs.planning.options import Options
from crdme.runs.planning.regions import region_counter
from crdme.runs.planning.request import Request, needs_region_counts
from crdme.runs.planning.tracks import tracks_of
from lattice.shapes.solids import Array
from ssa.network import Network
from ssa.samplers.costs import seconds_by_sampler
from ssa.samplers.sampler import SAMPLERS, Program, Sampler


def lattice_request(system: Discretization, run: Run, options: Options, part: int = 0) -> Request:
    """Plan exact runs of a model on a mesh. `part` is the ensemble's place in the checkpoint.

    `options.stored` has the settings of the checkpoint's ensembles, by part. The method "auto" is
    the sampler that is stored there, or else the one that is forecast to be fastest. Tracks are the
    molecules that are followed one by one, and `tracks` is None if there are none.
    """
    resolved = system.resolved
    schedule = Schedule.of(resolved, run)
    method = run.method or "auto"
    if method not in ("auto", *SAMPLERS):
        raise ModelError("method: " + unknown("method", method, ("auto", *SAMPLERS)))
    tracks = tracks_of(resolved, schedule, options.track, resolved.initial, system)
    forecast_until = cache(partial(forecast, system))
    if method == "auto":
        # The fastest sampler may change with the release, so a checkpoint keeps the one it has.
        method = options.stored.get(part, {}).get("method", "")
        if method not in SAMPLERS:
            method = forecast_until(schedule.times[-1]).fastest
    with refusals():
        program = Program(system.network, method, tracks.species if tracks else ())
    by_region = needs_region_counts(resolved, options.by_region)
    return Request(
        resolved,
        run,
        options,
        schedule,
        engine=partial(Sampler, program),
        attributes={"method": method, **mesh_attributes(system)},
        effort=partial(_effort, system.network, method),
        molecules=int(resolved.initial.sum()),
        system=system,
        tracks=tracks,
        regions=region_counter(resolved, system) if by_region else None,
        forecast=forecast_until,
    )


def mesh_attributes(system: Discretization) -> dict[str, object]:
    """Return the attributes by which a sampled result tells of its mesh.

    They are a voxel's width along each axis; how the rates of pairs were put on the mesh, which is
    "auto", "matched" or "averaged"; and the domain's volume.
    """
    return {"h": np.array(system.h), "rates": system.rates, "volume": system.mesh.volume()}


def _effort(
    network: Network, method: str, spans: Array, populations: Array, reactions: float
) -> float:
    """Guess a sampler's seconds for a run. One with no estimate is taken to be like thinning."""
    with refusals():
        seconds = seconds_by_sampler(network, spans, populations, reactions)
    return seconds.get(method, seconds["thinning"])
