"""The mesh of a call: the width that was given, stored or chosen, and the model on that mesh.

*Averaged* rates are the kernels' means over voxels, and *matched* ones are scaled so that the mesh
gives each pair's rate constant. An ensemble's *part* is its number in the checkpoint. h is the
width of a voxel. A *kernel* gives a pair's rate of reaction by its distance. The *revision* numbers
the rules by which a mesh and its rates are made, as an old checkpoint goes on with the old rules.

A method's *family* is LATTICE for the exact samplers, HYBRID, MEAN_FIELD or BROWNIAN.
`options.run(resolved)` is the model's [run] table, overridden by the call's arguments.
`options.stored` has the settings of each ensemble that the checkpoint already holds, by its part.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from crdme import accuracy
from crdme.discrete.discretization import Discretization
from crdme.methods import Family, family_of
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from crdme.runs.planning.options import Options
from crdme.solvers.cautions import impossible_reactions
from lattice.shapes.solids import Array


def case_of(resolved: ResolvedModel, options: Options) -> accuracy.Case:
    """Return what the choice or check of a mesh needs of a call: its times, rates and method.

    The times are None if the call gives none.
    """
    run, times = options.run(resolved), None
    if run.times or run.t_end:
        # With one run, the schedule's check on the size of the result does not depend on `runs`.
        times = Schedule.of(resolved, run.updated(runs=1)).times
    family = family_of(run.method)
    if family is Family.MEAN_FIELD:  # as with matched rates, no kernel needs a fine mesh there
        return accuracy.Case(resolved, times, "matched", "mean-field")
    # The choice of h weighs the cost of hops, of which the hybrid method has few.
    costs_like = "mean-field" if family is Family.HYBRID else "sampled"
    return accuracy.Case(resolved, times, run.rates or "auto", costs_like)


def chosen_widths(models: Sequence[ResolvedModel], options: Options) -> Array:
    """Choose the finest of the voxel widths that suit some models, and print what set it."""
    return accuracy.chosen_h([case_of(resolved, options) for resolved in models])


def warn_of_coarse_mesh(models: Sequence[ResolvedModel], options: Options) -> str | None:
    """Give one MeshWarning if the h that was given is too coarse for any model; return its text.

    The result is None if there is no warning. An h that is yet to be chosen is not checked, and
    Brownian dynamics has no mesh to check.
    """
    run = options.run(models[0])
    if run.h is None or family_of(run.method) is Family.BROWNIAN:
        return None
    return accuracy.warn_if_coarse([case_of(resolved, options) for resolved in models], run.h)


def with_widths(
    resolved: ResolvedModel, options: Options, part: int = 0, common: Array | None = None
) -> Run:
    """Return a call's [run] table with its h filled in.

    That is the h given, or else the one in the checkpoint's `part`, or else the one `common` to a
    sweep's points. Failing all three, one is chosen.
    """
    run = options.run(resolved)
    if run.h is not None:
        return run
    if "h" in options.stored.get(part, {}):
        return run.updated(h=np.array(options.stored[part]["h"]))
    return run.updated(h=chosen_widths([resolved], options) if common is None else common)


def system_for(resolved: ResolvedModel, run: Run, options: Options) -> Discretization:
    """Put a model on the mesh of `run.h`, with the rates that the run's method needs.

    The mean field is slowed by no pair's diffusion, so it needs no matching. Other methods have the
    run's own `rates`, or "averaged" when they resume a checkpoint from before matching. Only for
    the exact samplers is it checked at once that the whole model can be `sampled`.
    """
    family = family_of(run.method)
    sides = resolved.high - resolved.low  # a well-mixed box is a single voxel
    widths = sides if resolved.well_mixed else np.ones(resolved.dim) * run.h
    return Discretization(
        resolved,
        widths,
        rates="averaged" if family is Family.MEAN_FIELD else options.resumed_rates(run),
        sampled=family is Family.LATTICE,
        revision=options.revision,
    )


def warn_of_impossible_reactions(system: Discretization) -> None:
    """Warn of each reaction that can never fire, as its species never meet, and give the fix."""
    for caution in impossible_reactions(system):
        warnings.warn(caution, stacklevel=2)
