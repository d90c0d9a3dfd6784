"""Planning hybrid runs: choosing the fields and the time step, and building the engine.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. The user may name the fields in `continuous`. An *exchange* is a hand-over
between the fields' solver and the sampler, and dt is the longest time between two. The *pilot* is
a rough solution of the mean field, on which the choices rest. *Baths* are the constant species.

A step is one direction of a reaction. It has a `contact` kernel if its partners may not overlap.
`check_sampled` refuses a model that has too many molecules outside the fields. `matching.warn`
warns of the rate constants that the mesh cannot be made to give, for the steps listed or for all.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, refusals
from crdme.hybrid import cautions, choices
from crdme.hybrid.engine import HybridEngine
from crdme.hybrid.field_stepper import Accuracy
from crdme.hybrid.pilot import Pilot, pilot_of
from crdme.hybrid.roles import takes_mesh_rate
from crdme.hybrid.split import SplitModel
from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.solvers.mean_field.solve import smallest_start
from lattice.shapes.solids import Array
from ssa.samplers.sampler import Program

_MAX_INTERVALS = 1e10  # days of work, at the very least
# Each is (tolerance, depth): the relative error allowed in a step of the fields, and the share of
# its peak down to which a field is followed closely.
# Beside molecules, noise hides the error that remains, of some 1e-4 in a total. Alone, the fields
# match the mean field.
_BESIDE_MOLECULES, _ALONE = (3e-3, 3e-2), (1e-4, 1e-4)


@dataclass(frozen=True, eq=False)
class HybridPlan:
    """A hybrid simulation that is ready to run. It can be pickled."""

    split: SplitModel
    program: Program
    dt: float  # the longest interval between exchanges
    accuracy: Accuracy
    explanation: str  # of what was chosen for the user, and why; empty if nothing was

    @property
    def continuous(self) -> list[str]:
        """Return the names of the fields, in the model's order."""
        return self.split.unknowns.solved

    @property
    def initial_molecules(self) -> NDArray[np.int64]:
        """Return the molecules of each species at the start; 0 for a field."""
        return self.program.initial

    def engine(
        self, stops: Array, recorded: NDArray[np.bool_], halts: bool = False
    ) -> HybridEngine:
        """Return an engine for runs through the times in `stops`, with frames at those `recorded`.

        `halts` allows an engine to end a run at its first reaction, to save time. This one ignores
        it, and takes it only to match the other methods.
        """
        return HybridEngine(self.split, self.program, self.dt, self.accuracy, stops, recorded)


def plan_hybrid(
    system: Discretization, run: Run, schedule: Schedule, tracked: Sequence[str] = ()
) -> HybridPlan:
    """Plan hybrid runs, with the `continuous` and `dt` of `run`, or else with chosen ones.

    `system` need not be one that could be sampled whole. `tracked` names the species whose
    molecules are to be followed. Warns of choices that cannot be trusted.

    Raises ModelError for a field that is tracked or has a contact kernel, for too many molecules
    outside the fields, and for a dt that is far too short.
    """
    model, t_end = system.resolved, float(schedule.times[-1])
    barred = _must_be_molecules(model, tracked)
    for name in run.continuous or ():
        if name in barred:
            raise ModelError(f"continuous: {name} {barred[name]}")
    if run.dt is not None:
        _check_dt(run.dt, t_end, "")
    if run.continuous is not None:
        model.check_sampled(continuous=run.continuous)

    # `continuous` is None if the fields are to be chosen, and () if the user wants none.
    pilot = None if run.continuous == () else pilot_of(system, t_end)
    sentences = []
    if run.continuous is None:
        assert pilot is not None
        fields = set(choices.choose_fields(model, pilot, barred))
        model.check_sampled(continuous=fields)
        sentences.append(_explain_fields(model, fields))
    else:
        fields = set(run.continuous) - set(model.baths)
    dt = run.dt or t_end or 1.0  # with no fields nothing is exchanged, so one interval will do
    if run.dt is None and pilot and fields:
        dt, cause = choices.choose_dt(system, fields, pilot, t_end)
        _check_dt(dt, t_end, f", set by {cause},")
        # 0 and 1 are the powers of length and of time in its unit.
        sentences.append(f"dt = {format_quantity(model, dt, 0, 1)}, set by {cause}.")

    if pilot:
        _warn(system, fields, pilot)
    else:
        matching.warn(system)
    with refusals():
        split = SplitModel(system, fields)
        numbers = sorted(model.species_index[name] for name in tracked)
        program = Program(split.network, "thinning", numbers)
    # `split.molecules` is empty if every species that is simulated is a field.
    tolerance, depth = _BESIDE_MOLECULES if split.molecules else _ALONE
    floor = min(smallest_start(model), 1.0)  # molecules; less of a field is not followed closely
    if not split.molecules:  # then there is no noise to hide an error, as in the mean field
        floor *= depth
    explanation = "hybrid: " + " ".join(sentences) if sentences else ""
    return HybridPlan(split, program, float(dt), Accuracy(tolerance, depth, floor), explanation)


def _must_be_molecules(model: ResolvedModel, tracked: Collection[str]) -> dict[str, str]:
    """Return the species that cannot be fields, each with the reason and the fix."""
    reason = (
        "is tracked, but a field has no single molecules to follow. Leave it out of continuous, "
        "or out of track"
    )
    barred = dict.fromkeys(tracked, reason)
    for step in model.steps:
        if not step.contact:
            continue
        for name in step.reactants + step.products:
            barred[name] = (
                f"is in {step.label}, whose contact kernel needs single molecules that keep each "
                "other out. Leave it out of continuous, or use a Doi kernel, or k_on alone"
            )
    return barred


def _check_dt(dt: float, t_end: float, origin: str) -> None:
    """Raise ModelError if a run would have too many intervals. `origin` says what set dt."""
    if t_end / dt > _MAX_INTERVALS:
        raise ModelError(
            f"dt: {dt:g}{origin} gives more than the limit of {_MAX_INTERVALS:g} exchanges. Use a "
            "longer dt, a shorter run, or other fields"
        )


def _explain_fields(model: ResolvedModel, fields: set[str]) -> str:
    """Return sentences on the fields that were chosen."""
    rule = (
        f"above {choices.ABUNDANT:,} molecules for most of the run, or takes it above "
        f"{choices.VERY_ABUNDANT:,}"
    )
    if not fields:
        return (
            f"every species is sampled exactly. One is a field if the mean field keeps it {rule}."
        )
    simulated = [name for name in model.species if name not in model.baths]
    molecules = cautions.listing(name for name in simulated if name not in fields)
    return (
        f"the fields are {cautions.listing(name for name in simulated if name in fields)}, since "
        f"the mean field keeps each {rule}. They have no noise of their own. "
        + (f"The molecules are {molecules}." if molecules else "Nothing is sampled.")
    )


def _warn(system: Discretization, fields: set[str], pilot: Pilot) -> None:
    """Warn of fields that cannot be trusted, and of constants that the mesh cannot match.

    The latter matters only for the steps that run at the rate that they have in an exact run.
    """
    model = system.resolved
    for sentence in chain(
        cautions.few_molecules(system, fields, pilot),
        cautions.fast_binding(system, fields),
        cautions.unslowed_pairs(system, fields),
        cautions.unslowed_unbindings(system, fields),
    ):
        warnings.warn(sentence, stacklevel=4)
    on_mesh = [n for n, step in enumerate(model.steps) if takes_mesh_rate(model, step, fields)]
    matching.warn(system, on_mesh)
