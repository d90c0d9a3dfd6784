"""What `crdme check` reports: the constants, the audit, and the cost of a run.

The *audit* tests detailed balance on the mesh, whose voxel width is h. A *summary* is the findings
twice: as data for --json, and as a report to read. A *request* is the plan of some runs; it
`has_fields` if it is for the hybrid method, which treats abundant species as continuous. An *exact*
run samples every molecule on the mesh. A `Cost` forecasts one run: its `seconds` are its
`set_up_seconds` plus its `run_seconds`, and `peak_populations` has the most molecules of each
species. `cost.measure_instead` gives it for another method, or None if that method refuses the
model.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from crdme.accuracy import estimate_error
from crdme.analysis.auditing import Audit, audit, discretization_of, sheet_of
from crdme.cli.options import length_text
from crdme.cli.summaries import Summary
from crdme.discrete import matching
from crdme.errors import ModelError
from crdme.methods import Family, family_of
from crdme.model.description import constants_table
from crdme.model.model import Model, resolved_of
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import available_cores
from crdme.report import format_duration
from crdme.runs import cost
from crdme.runs.planning import sizes
from crdme.runs.planning.dispatch import build_request
from crdme.runs.planning.meshes import case_of, warn_of_coarse_mesh, with_widths
from crdme.runs.planning.options import Options
from crdme.runs.planning.request import Request
from lattice import memory
from lattice.errors import MAX_MOLECULES

# The attributes of an audit that --json gives.
_AUDITED = (
    "balanced", "reasons", "violation", "where", "interior_violation", "kd", "conserved", "cycles",
    "warnings",
)  # fmt: skip


def summary_of_check(model: Model, options: Options) -> Summary:
    """Audit a model on the mesh that a run would use, and forecast that run."""
    resolved = resolved_of(model)
    # This refuses options that the method does not take, but for the two that the audit uses.
    family_of(options.run(resolved).method, options.chosen - {"h", "rates"})
    run = with_widths(resolved, options)
    # The cost comes first, while the mesh is not yet built and its set-up can be timed.
    costs, cost_lines = _forecast(resolved, run, options)
    widths = [length_text(model, side) for side in (np.ones(resolved.dim) * run.h).tolist()]
    audited = audit(model, widths, rates=run.rates)
    coarse = warn_of_coarse_mesh([resolved], options)
    estimate = estimate_error(case_of(resolved, options), run.h)
    error_lines = estimate.lines()
    if coarse:
        error_lines.append(f"but these meshes cannot show what all of them miss: {coarse}")
    report = sheet_of(audited).lines("Estimated error of the counts", error_lines)
    report.lines("Estimated cost", cost_lines)
    if costs["refused"]:
        report.lines("A run would be refused", [str(costs["refused"])])
    errors = {"mesh_error": estimate.as_dict(), "mesh_warning": coarse}
    return _audit_data(audited) | errors | costs, report


def _audit_data(audited: Audit) -> dict[str, object]:
    """Return an audit, its mesh and the model's constants as plain data."""
    system = discretization_of(audited)
    resolved = system.resolved
    heading, *rows = constants_table(resolved, None)
    return {name: getattr(audited, name) for name in _AUDITED} | {
        "h": system.h,
        "shape": system.grid.shape,
        "volume": system.mesh.volume(),
        "initial": {name: int(n + 0.5) for name, n in zip(resolved.species, resolved.amounts)},
        "steps": [dict(zip(heading, row)) for row in rows],
        "rates": system.rates,
        "constants": [asdict(constant) for constant in matching.constants(system)],
    }


def _forecast(
    resolved: ResolvedModel, run: Run, options: Options
) -> tuple[dict[str, object], list[str]]:
    """Return the cost of a run, or why it would be refused, as data and as lines of text.

    With no end time it is the cost of one unit of time. Where the model asks for the mean field, it
    is what an exact run would cost. A hybrid run is compared with an exact one, and a slow exact
    run with a hybrid one if some species is abundant. The data's "cost" is None if the run cannot
    be planned, and its "refused" is then the reason, or None for the mean field.
    """
    span = "run"
    if run.t_end is None and run.times is None:
        run = run.updated(t_end=1.0)
        span = f"{resolved.scope.unit(0, 1) or 'unit of time'} simulated"
    is_mean_field = family_of(run.method) is Family.MEAN_FIELD
    sampled = run.updated(method=None) if is_mean_field else run

    def plan() -> Request:
        """Plan the run, with the checks that a real one makes."""
        request = build_request(resolved, sampled, options)
        sizes.check([request], merged=False)
        return request

    try:
        request, own_cost = cost.measure(plan)
    except ModelError as error:
        # What stops an exact run need not stop the mean field.
        return {"cost": None, "refused": None if is_mean_field else str(error)}, []
    data: dict[str, object] = {"cost": _cost_data(own_cost), "refused": None}
    lines = list(_cost_lines(request, own_cost, span))
    if request.has_fields and (exact := cost.measure_instead(request, "auto")):
        data["exact_cost"] = _cost_data(exact)
        lines.append(f"an exact run would take about {format_duration(exact.seconds)}")
    if cost.hybrid_may_pay(request, own_cost) and (
        hybrid := cost.measure_instead(request, "hybrid")
    ):
        data["hybrid_cost"] = _cost_data(hybrid)
        lines.append(
            f"by the hybrid method, in which abundant species lose their own noise: about "
            f"{format_duration(hybrid.seconds)} per {span}"
        )
    return data, lines


def _cost_data(forecast: cost.Cost) -> dict[str, float]:
    """Return the time and the memory of one run on one core, set-up included."""
    return {"seconds": forecast.seconds, "megabytes": forecast.megabytes}


def _cost_lines(request: Request, forecast: cost.Cost, span: str) -> Iterator[str]:
    """Yield the lines that tell a cost. `span` names what its time is for, such as "run"."""
    runs, method = request.runs, request.attributes["method"]
    line = f"time: about {format_duration(forecast.run_seconds)} per {span}, by the method {method}"
    if forecast.set_up_seconds >= 1:  # less is not worth telling
        line += f", after {format_duration(forecast.set_up_seconds)} of set-up"
    if span == "run" and runs > 1:
        cores = min(available_cores(), runs)
        total = forecast.set_up_seconds + forecast.run_seconds * math.ceil(runs / cores)
        line += f"; {format_duration(total)} for {runs:,} runs on {cores} cores"
    yield line
    yield f"memory: about {forecast.megabytes:,.0f} MB for one run, with no frames recorded"
    if span == "run" and not request.has_fields and forecast.peak_populations.sum() > MAX_MOLECULES:
        yield f"the population is likely to pass the limit of {MAX_MOLECULES:,} molecules"
    elif not memory.fits(1e6 * forecast.megabytes - cost.LIBRARY_BYTES):  # those are loaded already
        yield f"that is more than is free here, {memory.size(memory.available())}"
