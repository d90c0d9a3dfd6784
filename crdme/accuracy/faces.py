"""The error of absorbing faces with few voxels between them.

Along one axis the problem is small enough to solve: once on the mesh's own row of voxels, and once
on a row several times as fine.

A *feature* is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A *sketch* is a rough count through time, summed over the row's
modes of diffusion. A *drain* is an end voxel's conductance into an absorbing face. A species with a
*reservoir* is held at that concentration at the absorbing faces, in place of zero.

The argument `species` is a `Populations`: the rough counts, rates of loss and places of all the
model's species. `name` is one of them, and `times` are the output times that are compared.

Its `mobile` species are those that diffuse. `decay_rate` is the rate at which a molecule is lost
for good, and `absorption_rate` the slowest at which all the absorbing faces would empty the box.
`room` is the volume or area that a species lives in. `starts` lists (time, start), and a start puts
its `amount` either `at` a point or over its `region`. `resolved.reservoirs` gives a species'
highest level at any face.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from crdme.accuracy.case import length_text, relative_error
from crdme.accuracy.feature import Feature
from crdme.accuracy.species import Populations
from lattice.mesh.grid import ROUND_OFF
from lattice.rates.conductances import FEW_VOXELS, slab_factor
from lattice.shapes.solids import Array

_MOST_VOXELS = 128  # in a row that is solved
# The fine row has at least so many voxels, and so many for each of the mesh's. Its own error is
# then a sixteenth of the mesh's, or less.
_FEWEST_FINE, _REFINEMENT = 64, 4


def absorbing_faces(species: Populations, times: Array) -> Iterator[Feature]:
    """Yield a feature for each axis that has an absorbing face, and each species that moves."""
    resolved = species.resolved
    sides = resolved.high - resolved.low
    axes = [axis for axis, pair in enumerate(resolved.faces) if "absorb" in pair]
    for axis in axes:
        # The errors of absorbing axes of about the same length add up. This one is among them.
        alike = sum(0.5 < sides[other] / sides[axis] < 2 for other in axes)
        what = "the distance between the absorbing faces"
        if "reflect" in resolved.faces[axis]:
            what = "the distance to the absorbing face"
        what += f" ({length_text(resolved, sides[axis])} along {'xyz'[axis]})"
        for name in species.mobile:
            low, high = resolved.solid(resolved.region_by_species[name]).bounds()
            # Whether the place where it lives reaches the low face, and the high one.
            reaches = low[axis] <= resolved.low[axis], high[axis] >= resolved.high[axis]
            if any(r and face == "absorb" for r, face in zip(reaches, resolved.faces[axis])):
                yield Feature(
                    what, partial(_error, species, name, axis, times, alike), (axis,), "(faces)"
                )


def _error(
    species: Populations, name: str, axis: int, times: Array, alike: int, width: float
) -> float:
    """Return the error in a species' count that voxels of this width along one axis cause.

    The error is relative. On a row that is short enough to solve, it is multiplied by `alike`, the
    number of absorbing axes that have about the same error. `relative_error` plays down counts that
    are small beside the `peaks`. Below, k is the rate of decay plus one over the run's length.
    """
    side = species.resolved.high[axis] - species.resolved.low[axis]
    voxels = max(math.ceil(side / width - ROUND_OFF), 1)
    if voxels > _MOST_VOXELS:  # then only a thin layer at a reservoir can be wrong
        if name not in species.resolved.reservoirs:
            return 0.0
        # The layer has the depth ℓ = √(D/k), and the mesh holds 1 / √(1 + h² / 4ℓ²) of its count.
        depth2 = species.resolved.diffusion[name] / (species.decay_rate(name) + 1 / times[-1])
        return 1 - 1 / math.sqrt(1 + width**2 / (4 * depth2))
    fine = voxels * max(_REFINEMENT, math.ceil(_FEWEST_FINE / voxels))
    meshed, true = (_counts(species, name, axis, times, row) for row in (voxels, fine))
    started = sum(start.amount for _, start in species.starts if start.species == name)
    peaks = np.maximum(true.max(axis=0), [started, 0])  # a start may be gone by the first output
    return alike * float(relative_error(meshed, true, peaks).max())


def _counts(species: Populations, name: str, axis: int, times: Array, voxels: int) -> Array:
    """Return sketches of a species' count on a row of voxels, over (time, sketch).

    The first sketch is the count that comes from its starts and its reservoir. The second is the
    count that reactions make, per unit rate of an even production; it is zero if none makes it.
    """
    resolved = species.resolved
    low, side = resolved.low[axis], resolved.high[axis] - resolved.low[axis]
    is_plain = name not in resolved.transport_fields and name not in resolved.uneven_reservoirs
    eigenvalues, modes = _modes(voxels, resolved.faces[axis], is_plain)
    rates = resolved.diffusion[name] * eigenvalues / side**2  # at which each mode decays
    totals = modes.sum(axis=0)  # the count in each mode, at unit amplitude
    decay = species.decay_rate(name)
    # What absorbing faces across the other axes take is the slowest rate less this axis's part.
    waves = resolved.faces[axis].count("absorb") * math.pi / (2 * side)
    other_axes = max(species.absorption_rate(name) - resolved.diffusion[name] * waves**2, 0)
    even = totals**2 / voxels  # each mode's share of an even spread

    present = np.zeros(len(times))
    for time, start in species.starts:
        if start.species == name and time <= times[-1]:
            ends = resolved.solid(start.region).bounds() if start.at is None else [start.at] * 2
            spread = _spread(voxels, *((end[axis] - low) / side for end in ends))
            left = np.exp(-np.outer(np.maximum(times - time, 0), rates + decay + other_axes))
            present += start.amount * (times >= time) * (left @ (spread @ modes * totals))
    total = rates + decay + other_axes  # each mode's whole rate of loss
    if full := resolved.reservoirs.get(name, 0) * species.room(name):  # the count, if none decayed
        filled = full * -np.expm1(-np.outer(times, total)) @ (even * (rates + other_axes) / total)
        present += filled
    made = np.zeros(len(times))
    if name in species.made:
        made = -np.expm1(-np.outer(times, total)) @ (even / total)
    return np.stack([present, made], axis=1)


def _spread(voxels: int, low: float, high: float) -> Array:
    """Return each voxel's share of molecules spread over low..high, on a row of length 1.

    The interval is kept within the row, and given a tiny width if it is a point.
    """
    low = min(max(low, 0) + ROUND_OFF, 1 - 2 * ROUND_OFF)
    edges = np.clip(np.linspace(0, 1, voxels + 1), low, max(high, low + ROUND_OFF))
    return np.diff(edges) / (edges[-1] - edges[0])


@lru_cache(maxsize=16)
def _modes(voxels: int, faces: tuple[str, str], is_plain: bool) -> tuple[Array, Array]:
    """Return the rates of decay per unit D on a row of length 1, and its modes as columns.

    `faces` are the kinds of its two ends. `is_plain` means that the species has one D, no potential
    or drift, and no uneven reservoir. The mesh then corrects the drains of a short row so that its
    slowest rate is exact, and so does this.
    """
    from scipy.linalg import eigh_tridiagonal

    drain = 2.0  # a face is half as far as a neighbour
    if is_plain and faces == ("absorb", "absorb") and voxels <= FEW_VOXELS:
        drain *= slab_factor(voxels)
    diagonal = np.full(voxels, 2.0)
    for end, face in zip((0, -1), faces):  # an end has one neighbour fewer, and perhaps a drain
        diagonal[end] += drain - 1 if face == "absorb" else -1
    eigenvalues, modes = eigh_tridiagonal(diagonal, -np.ones(voxels - 1))
    return eigenvalues * voxels**2, modes
