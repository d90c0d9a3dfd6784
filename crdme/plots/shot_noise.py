"""Keeping pictures of few molecules legible: how far to smooth, and where to end a colour scale.

A *name* is that of a species or an observable, which is a weighted sum of species. A *frame* is a
snapshot of where a run's molecules are. A *place* is where a species lives: a membrane, a region or
the whole domain.

`frames.terms(name)` is {place: {species: weight}}. `frames.mean_in` gives a name's weighted count
in one place, as a mean over the runs and some frames, and `frames.size_of` a place's volume or
area. Both are over the grid of voxels, whose sides are `frames.widths`.
"""

import math
from collections.abc import Sequence

import numpy as np

from crdme.analysis.observing.frames import Frames
from crdme.drawing.canvas import pretty_unit
from crdme.plots.selection import run_count
from lattice.shapes.solids import Array

_MOLECULES_IN_A_BLUR = 16  # which leaves a noise of a quarter
# A gradient is shallow if its range lies between these shares of its highest value. A smaller one
# may be the mesh's error, and a larger one shows well enough on a scale from 0.
_SHALLOW = 0.01, 0.2
_WIDEST = 1 / 16  # of the domain's longest side; a wider blur would hide where things are


def legible_width(
    frames: Frames, name: str, frame_numbers: Sequence[int], summed_axis: int | None = None
) -> float:
    """Return the width to smooth a name's mean over some frames by; 0 if it needs none.

    The width is a Gaussian's standard deviation, in the model's unit of length, and is chosen to
    average over about `_MOLECULES_IN_A_BLUR` molecules. None is needed if a molecule typically
    shares its voxel with another, in these runs and frames, or if some voxel holds only a fraction
    of a molecule, as in the mean field. With `summed_axis` the picture is a projection, and a
    column of voxels counts as one.
    """
    weights = [abs(w) for terms in frames.terms(name).values() for w in terms.values()]
    samples = run_count(frames.result) * len(frame_numbers)
    places = frames.terms(name)
    counts = np.asarray(sum(abs(frames.mean_in(name, place, frame_numbers)) for place in places))
    # Undo the mean and the weights, to get the molecules that were seen in each voxel in all.
    counts = counts * samples / min(weights, default=1)
    if not counts.any() or not counts[counts != 0].min() > 0.999:  # some voxel has part of one
        return 0.0
    room = np.asarray(sum(frames.size_of(place) for place in places)) > 0
    dim = frames.capacity(name).power  # of the space that it lives in: 2 on a membrane in 3D
    if summed_axis is not None:
        counts, room, dim = (
            counts.sum(summed_axis),
            np.asarray(room.any(summed_axis)),
            frames.dim - 1,
        )
    # The mean number of other molecules in a molecule's voxel, which is high if they cluster. With
    # few molecules it may come out as 0, so it is taken as no less than the mean count.
    companions = max((counts**2).sum() / counts.sum() - 1, counts.sum() / max(room.sum(), 1))
    if companions >= 1:
        return 0.0
    voxel = float(np.exp(np.log(frames.widths).mean()))  # the side of a cube of its volume
    # A Gaussian of width σ averages over as much as a cube of side 2 √π σ does.
    width = voxel * (_MOLECULES_IN_A_BLUR / companions) ** (1 / dim) / (2 * math.sqrt(math.pi))
    width = min(width, _WIDEST * float((frames.high - frames.low).max()))
    # It is rounded for the title. A blur of under half a voxel would hardly show.
    return float(f"{width:.2g}") if width > voxel / 2 else 0.0


def smoothing_text(width: float, unit: str) -> str:
    """Say by how much a picture is smoothed; nothing if it is not."""
    return f"smoothed by {width:g} {pretty_unit(unit)}".strip() if width else ""


def top_of_scale(pictures: Sequence[Array]) -> float:
    """Return the top of a colour scale that suits most of some pictures; 1 if they are all 0.

    For one picture it is the level below which lie 97% of the molecules, that is, of the sum of the
    pixels' absolute values. A quantile of the pixels would be set by the empty ones, and the
    maximum by shot noise. Of several pictures' levels it is the 80th percentile, so that a few
    bright frames do not leave all the others pale.
    """
    tops = []
    for picture in pictures:
        if len(sizes := np.sort(abs(picture[abs(picture) > 0]))):
            running = np.cumsum(sizes)
            tops.append(sizes[np.searchsorted(running, 0.97 * running[-1])])
    return float(np.quantile(tops, 0.8)) if tops else 1.0


def is_shallow(low: float, high: float) -> bool:
    """Say whether values in this range hold a gradient that a scale from 0 would hide."""
    return _SHALLOW[0] * high < high - low < _SHALLOW[1] * high
