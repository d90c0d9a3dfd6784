"""Planning an ensemble of hybrid runs, with fields for abundant species and molecules for rare.

A *field* is a species that is treated as a continuous concentration. Fields and molecules are
advanced in turn, and each hand-over, once in dt, is an *exchange*. An *effort* function guesses a
run's seconds from some `spans` of time, the `populations` over (span, species), and the number of
`reactions` in all. A *request* is the plan of an ensemble, a `system` is a model on a mesh, and a
`Run` holds the arguments that a model's [run] table may give; its `continuous` names the fields.
"""

import sys
from functools import partial

from crdme.discrete.discretization import Discretization
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.report import printable
from crdme.runs.planning.lattice import mesh_attributes
from crdme.runs.planning.options import Options
from crdme.runs.planning.regions import region_counter
from crdme.runs.planning.request import Request, needs_region_counts
from crdme.runs.planning.tracks import tracked_names, tracks_of
from lattice.shapes.solids import Array

# Rough costs of one exchange, in seconds: a fixed part, and a part for each field in each voxel.
_PER_EXCHANGE, _PER_CELL = 3e-4, 1e-7


def hybrid_request(system: Discretization, run: Run, options: Options, part: int = 0) -> Request:
    """Plan hybrid runs, and print the fields and the time step if they had to be chosen.

    `part` numbers this ensemble, from 0, among those of one call, such as the points of a sweep.
    Only part 0 prints its choices, although each point of a sweep makes its own.

    `options.stored` holds the settings of each part in the checkpoint, if there is one. Fields or a
    dt that the user left as None are taken from there, so that a resumed run goes on with the same.
    """
    from crdme.hybrid.plan import plan_hybrid

    resolved = system.resolved
    schedule = Schedule.of(resolved, run)
    stored = options.stored.get(part, {})  # it has "continuous" only if it is of hybrid runs
    if run.continuous is None and "continuous" in stored:
        run = run.updated(continuous=tuple(stored["continuous"]))
    if run.dt is None and "continuous" in stored:
        run = run.updated(dt=stored["dt"])
    plan = plan_hybrid(system, run, schedule, tracked_names(resolved, options.track))
    if plan.explanation and not part:
        print(printable(plan.explanation), file=sys.stderr)
    attributes = {"method": "hybrid", **mesh_attributes(system)}
    attributes |= {"dt": plan.dt, "continuous": list(plan.continuous)}
    per_exchange = _PER_EXCHANGE + _PER_CELL * len(plan.continuous) * system.grid.voxels
    by_region = needs_region_counts(resolved, options.by_region)
    # A plan's dt is positive even if there are no fields: by default it is then the whole run.
    return Request(
        resolved,
        run,
        options,
        schedule,
        engine=plan.engine,
        attributes=attributes,
        effort=partial(_effort, per_exchange / plan.dt if plan.dt else 0.0),
        molecules=int(plan.initial_molecules.sum()),
        system=system,
        tracks=tracks_of(resolved, schedule, options.track, plan.initial_molecules, system),
        regions=region_counter(resolved, system) if by_region else None,
    )


def _effort(per_time: float, spans: Array, populations: Array, reactions: float) -> float:
    """Guess a run's seconds as `per_time` seconds for each unit of time that is simulated.

    The exchanges set the cost, so the populations and the reactions are not used.
    """
    return per_time * float(spans.sum())
