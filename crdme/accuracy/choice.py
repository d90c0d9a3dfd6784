"""Choose h for a run that is given none.

The first guess is refined for each feature that needs it, and then for what the mean field on
several meshes still shows. The result is widened again if it is not affordable.

A feature is something small that the mesh must resolve, such as a neck or a sink. `AIM` is the
relative error in the counts at which h is chosen, and `TOLERANCE` the larger one that is warned of.

A `Case` is a model with the times, rates and method of its run. `populations_of` gives its species'
rough counts: for its first rates, and then for a few of those that its events set. A mesh is
*affordable* if its hops and its size are within a fixed budget. `some_of` picks a few of a sweep's
points, which alone are judged.
"""

import math
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crdme.accuracy.budget import AFFORDABLE, finest_within
from crdme.accuracy.case import AIM, TOLERANCE, Case, error_text, length_text, rounded_down
from crdme.accuracy.coarseness import some_of
from crdme.accuracy.extrapolation import SAFETY_FACTOR
from crdme.accuracy.features import features_of, populations_of
from crdme.accuracy.guess import guess
from crdme.accuracy.mean_field_error import MOST_UNKNOWNS, estimate_error, unknowns
from crdme.errors import MeshWarning, refusals
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import run_arguments, voxel_widths
from crdme.report import printable
from lattice.mesh.membranes.parts import Parts
from lattice.shapes.solids import Array, Box

_MOST_ROUNDS = 2  # of refinement by the mean field, in each of which h falls by at most a half
_AIM_WITH_MARGIN = SAFETY_FACTOR * AIM  # for an estimate that includes that factor
_LEEWAY = 1.06  # the factor by which a width may be changed, to put walls on the voxels' faces
_ON_A_FACE = 0.1  # in voxels: how near a wall must then be to one


@dataclass(frozen=True)
class _Choice:
    """A chosen mesh.

    Attributes
    ----------
    h, reason
        The voxels' widths, and a noun phrase for what set them.
    needed, error
        If that needs a mesh which is not affordable: its widths, and the likely error at `h`.
    """

    h: Array
    reason: str
    needed: Array | None = None
    error: float = 0.0


def chosen_h(cases: Sequence[Case]) -> Array:
    """Return voxel widths, one per axis, that put the counts of these runs within about 5%.

    `cases` are one run, or the points of a sweep. One line on stderr says what set the widths. If
    they are not affordable, the finest affordable widths are returned, with a MeshWarning.
    """
    resolved = cases[0].resolved
    if resolved.well_mixed:
        return resolved.high - resolved.low
    with refusals():
        choices = [(_by_features(case), case) for case in some_of(cases)]
        choice, case = min(choices, key=lambda pair: pair[0].h.prod())  # the finest mesh
        choice = _by_mean_field(choice, case)
    h = np.min([choice.h, *(other.h for other, _ in choices)], axis=0)
    line = f"No h was given, so h = {length_text(resolved, h, 6)}, "
    line += "to keep the cost down." if choice.needed is not None else f"for {choice.reason}."
    line += " Check it with: crdme converge MODEL --observable SPECIES --tolerance 0.02"
    print(printable(line), file=sys.stderr)
    worst = max([choice, *(other for other, _ in choices)], key=lambda other: other.error)
    if worst.needed is not None:
        warnings.warn(
            f"h = {length_text(resolved, h)} is the finest that is affordable, and is too coarse "
            f"for {worst.reason}. Counts may be off by {error_text(worst.error)}. Use "
            f"h = {length_text(resolved, worst.needed)} if you have the time and the memory",
            MeshWarning,
            stacklevel=3,
        )
    return h


def given_or_chosen_h(resolved: ResolvedModel, h: object, rates: str | None) -> Array:
    """Return the voxel widths of an argument h, or else of the model's [run], or else chosen ones.

    They are chosen as for a sampled run with the times of [run].
    """
    run = run_arguments(resolved, h=h, rates=rates)
    if resolved.well_mixed or run.h is not None:
        return voxel_widths(resolved, h)
    return chosen_h([Case(resolved, rates=run.rates or "auto")])


def first_guess(case: Case) -> Array:
    """Return cheap voxel widths at which a model is drawn well, with no regard to its error."""
    with refusals():
        return (_fixed_mesh(case) or _guessed(case)).h


def _fixed_mesh(case: Case) -> _Choice | None:
    """Return the mesh that a well-mixed box or an initial array of counts dictates; else None."""
    resolved = case.resolved
    size = resolved.high - resolved.low
    if resolved.well_mixed:
        return _Choice(size, "a well-mixed box")
    for start in resolved.starts:
        if start.counts is not None:
            return _Choice(size / start.counts.shape, f"the initial array of {start.species}")
    return None


def _guessed(case: Case) -> _Choice:
    """Return the first guess as a choice."""
    width, reason = guess(case, populations_of(case)[0])
    return _Choice(np.full(case.resolved.dim, width), reason)


def _by_features(case: Case) -> _Choice:
    """Return the first guess, refined for the model's features as far as is affordable."""
    if fixed := _fixed_mesh(case):
        return fixed
    first, features = _guessed(case), features_of(case)
    h, reason = first.h, first.reason
    for feature in features:
        finer = feature.refined(h)
        if finer.min() < h.min():
            reason = feature.name
        h = finer
    affordable = _affordable(case, h, first.h)
    errors = [feature.error_at(case.resolved.grid(affordable).h) for feature in features]
    if max(errors, default=0) > TOLERANCE and (affordable > h).any():
        return _Choice(affordable, features[int(np.argmax(errors))].name, h, max(errors))
    # Only the axes that a feature has refined are aligned with the walls.
    return _Choice(np.where(h < first.h, _aligned(case.resolved, affordable), affordable), reason)


def _aligned(resolved: ResolvedModel, h: Array) -> Array:
    """Return widths close to h that put the flat walls within the domain on the voxels' faces.

    The mouth of a cleft is most accurate there. An axis with no such width keeps its own.
    """
    boxes = [leaf for leaf in Parts(resolved.domain).leaves if isinstance(leaf, Box)]
    size, aligned = resolved.high - resolved.low, h.copy()
    walls = np.reshape([box.bounds() for box in boxes], (-1, resolved.dim))
    for axis, positions in enumerate(((walls - resolved.low) / size).T):  # as shares of the side
        inner = positions[(positions > 1e-9) & (positions < 1 - 1e-9)]  # not the grid's own faces
        count = size[axis] / h[axis]  # of voxels
        counts = np.arange(math.ceil(count / _LEEWAY), math.floor(count * _LEEWAY) + 1)
        if len(inner) and len(counts):
            in_voxels = np.outer(counts, inner)  # over (count of voxels, wall)
            worst_offsets = abs(in_voxels - in_voxels.round()).max(axis=1)
            if len(fitting := counts[worst_offsets < _ON_A_FACE]):
                width = size[axis] / fitting[abs(fitting - count).argmin()]
                # Four digits can be printed and typed again. Rounding up keeps the count of voxels.
                unit = 10.0 ** (math.floor(math.log10(width)) - 3)
                aligned[axis] = math.ceil(width / unit - 1e-6) * unit
    return aligned


def _by_mean_field(choice: _Choice, case: Case) -> _Choice:
    """Return a choice, refined until the error that the mean field shows is within TOLERANCE.

    That estimate has its own margin for safety, so it need not come down to AIM. It stops after
    `_MOST_ROUNDS` in any case. A choice that is already at the limit of cost, or that the model
    dictates, is returned as it is.
    """
    if choice.needed is not None or _fixed_mesh(case):
        return choice
    for _ in range(_MOST_ROUNDS):
        if unknowns(case.resolved, choice.h) > MOST_UNKNOWNS:
            # It is too large to solve, and coarser meshes would mostly show the features that
            # this one was chosen for.
            break
        estimate = estimate_error(case, choice.h, negligible=TOLERANCE)
        if estimate.worst <= TOLERANCE:  # as it is if no estimate could be made
            break
        # By species, `errors` has the relative error, and `orders` the power of h by which it
        # falls.
        species = max(estimate.errors, key=estimate.errors.__getitem__)
        reason = f"the count of {estimate.count_name(species)}, by the mean field on several meshes"
        order = max(estimate.orders[species], 1)  # a lower one does not last as h falls
        factor = max((_AIM_WITH_MARGIN / estimate.worst) ** (1 / order), 0.5)
        finer = np.array([rounded_down(factor * width) for width in choice.h])
        affordable = _affordable(case, finer, choice.h)
        error = estimate.worst * float((affordable / choice.h).max()) ** order
        if error > TOLERANCE and (affordable > finer).any():
            return _Choice(affordable, reason, finer, error)
        choice = _Choice(_aligned(case.resolved, affordable), reason)
    return choice


def _affordable(case: Case, wanted: Array, coarsest: Array) -> Array:
    """Return the affordable widths nearest to those `wanted`, and no wider than `coarsest`."""
    limits = [finest_within(AFFORDABLE, case, species, wanted) for species in populations_of(case)]
    return np.minimum(np.max(limits, axis=0), coarsest)
