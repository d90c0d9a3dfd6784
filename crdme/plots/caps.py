"""Finding the side of a membrane on which a species has gathered, so that a picture faces it.

A *name* is that of a species or an observable, which is a weighted sum of species. It has a *cap*
if the mean of its molecules' directions from the membrane's centre is longer than an evenly covered
hemisphere would give. *Frames* are a result's recorded snapshots of the molecules in each voxel.
"""

from collections.abc import Sequence

import numpy as np

from crdme.analysis.observing.frames import Frames, Place
from crdme.analysis.observing.smoothing import membrane_centres
from lattice.shapes.solids import Array

_GATHERED = 0.55  # the length of the mean direction; an evenly covered hemisphere gives 0.5


def cap_direction(
    frames: Frames, name: str, membrane: str, frame_numbers: Sequence[int]
) -> Array | None:
    """Return the unit vector from a membrane's centre to a name's cap; None if it has no cap."""
    # The mean molecules in each voxel. A negative weight in an observable can make them negative,
    # and they are NaN if no run reached these frames.
    counts = frames.mean_in(name, Place(None, membrane), frame_numbers).clip(0)
    if not counts.sum() > 0:
        return None
    areas, centres = frames.areas(membrane), membrane_centres(frames, membrane)  # by voxel
    # Each voxel's patch of membrane, as seen from the centroid of the whole membrane.
    offsets = centres - np.tensordot(areas, centres, frames.dim) / areas.sum()
    directions = offsets / np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-300)
    mean = np.tensordot(counts, directions, frames.dim) / counts.sum()
    length = np.linalg.norm(mean)
    return mean / length if length > _GATHERED else None
