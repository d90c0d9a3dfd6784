"""Planning an ensemble by whichever method samples it.

A *request* is an ensemble of runs of one model, planned and ready to run. A `Run` holds its
arguments, as in a model's [run] table. A *family* is a group of methods: lattice, hybrid, Brownian
or mean field. h is the width of a voxel, and a request's `system` is its model on that mesh, or
None for Brownian dynamics. The mean field is solved and not sampled, and is not planned here.
"""

from crdme.discrete import matching
from crdme.errors import ModelError
from crdme.methods import Family, family_of
from crdme.model.achieved import warn_of_slow_pairs
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs.planning.brownian import brownian_request
from crdme.runs.planning.hybrid import hybrid_request
from crdme.runs.planning.lattice import lattice_request
from crdme.runs.planning.meshes import system_for, warn_of_impossible_reactions, with_widths
from crdme.runs.planning.options import Options
from crdme.runs.planning.request import Request
from crdme.runs.planning.stops import warn_of_late_events
from lattice.shapes.solids import Array


def request_of(
    resolved: ResolvedModel, options: Options, part: int = 0, common: Array | None = None
) -> Request:
    """Plan the ensemble that a user's call asks for, check it, and warn of its events and rates.

    It does not judge whether a given h is too coarse: the caller does, by `warn_of_coarse_mesh`.
    `part` is the ensemble's place in the checkpoint, and `common` the voxel widths of a sweep's
    points. Those serve only if the call, the model's [run] and the checkpoint give no h, and
    without them one is chosen. The hybrid method's own planning warns of its rate constants.
    """
    if options.revision == 1:  # the checkpoint is of release 0.1, and keeps its rates
        resolved = resolved.as_released()
    run = options.run(resolved)
    # This also refuses any option that the user chose and that the method does not take.
    family = family_of(run.method, options.chosen)
    schedule = Schedule.of(resolved, run)
    warn_of_late_events(resolved, schedule.times[-1])
    if family is not Family.BROWNIAN:
        if options.record_mean and not len(schedule.record):
            raise ModelError("record_mean: needs record, the times to record at")
        run = with_widths(resolved, options, part, common)
    request = build_request(resolved, run, options, part)
    if request.system:
        warn_of_impossible_reactions(request.system)
    if family is Family.LATTICE and request.system:
        matching.warn(request.system)  # of rate constants that this mesh gets wrong
    elif family is Family.BROWNIAN:
        warn_of_slow_pairs(resolved)  # that in 2D bind far more slowly than their k_on says
    return request


def build_request(resolved: ResolvedModel, run: Run, options: Options, part: int = 0) -> Request:
    """Plan an ensemble whose h is settled, without the checks and warnings of `request_of`.

    Meshing, and the method's own planning, may still warn. `part` is the ensemble's place in a
    study, and only for part 0 does the hybrid method print its choices.
    """
    family = family_of(run.method)
    if family is Family.BROWNIAN:
        return brownian_request(resolved, run, options, exact=run.method == "bd-exact")
    plan = hybrid_request if family is Family.HYBRID else lattice_request
    return plan(system_for(resolved, run, options), run, options, part)
