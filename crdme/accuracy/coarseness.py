"""The warning of an h that is too coarse for a model's features.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A feature is too small for a mesh if that error is above
TOLERANCE. Its `place` is the region, membrane or faces that it is about, or None.
`feature.refined(h)` narrows the widths h until its error is safely below TOLERANCE. A `Case` is a
model with the settings of its run.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from crdme.accuracy.case import TOLERANCE, Case, error_text, length_text, rounded_down
from crdme.accuracy.features import features_of
from crdme.errors import MeshWarning
from lattice.shapes.solids import Array

_MOST_CASES = 16  # of a sweep's points, evenly picked; as many as it has corners to be judged at
_MOST_NAMED = 3  # features in one message


def warn_if_coarse(cases: Sequence[Case], h: Array | float) -> str | None:
    """Give one MeshWarning if voxels no wider than h are too coarse for any of these runs.

    `cases` are one run, or the points of a sweep, of which only a few are judged. `h` is one width,
    or one for each axis. The warning names the features that are too small, the likely error, and
    an h that serves. Its text is returned, or None if there is no warning.
    """
    resolved = cases[0].resolved
    widths = np.ones(resolved.dim) * h
    judged = [
        (feature.error_at(case.resolved.grid(widths).h), feature)
        for case in some_of(cases)
        for feature in features_of(case)
    ]
    too_small = sorted((pair for pair in judged if pair[0] > TOLERANCE), key=lambda pair: -pair[0])
    if not too_small:
        return None
    by_place: dict[str, str] = {}  # the name of the worst feature at each region or membrane
    for _, feature in too_small:
        by_place.setdefault(feature.place or feature.name, feature.name)
    names = list(by_place.values())
    listed = ", and for ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f", and for {len(names) - _MOST_NAMED} more"
    serving = np.array([rounded_down(width) for width in widths])
    for _, feature in too_small:
        serving = feature.refined(serving)
    message = (
        f"h = {length_text(resolved, widths, 3)} is too coarse for {listed}. Counts may be off by "
        f"{error_text(too_small[0][0])}. Use h = {length_text(resolved, serving)} or less"
    )
    warnings.warn(message, MeshWarning, stacklevel=5)  # the user's call, above the planning
    return message


def some_of(cases: Sequence[Case]) -> list[Case]:
    """Return a few of a sweep's points, so that judging them takes little time."""
    picks = np.linspace(0, len(cases) - 1, min(len(cases), _MOST_CASES)).round().astype(int)
    return [cases[n] for n in picks]
