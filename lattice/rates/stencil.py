"""The integral W of a kernel between whole voxels, where it depends only on their offsets.

With x in voxel 0, y = x − r in voxel j and the site x − (1 − γ) r in voxel k,
W = ∫ β(r) Π_a w_a(r_a) dr, where w_a is the length of x_a that meets all three conditions.

The kernel β(r) is a pair's reaction rate as a function of its separation; its mass is its integral,
and its reach the distance beyond which it is zero. The site is the point γ x + (1 − γ) y at which
the pair reacts. The index a runs over the axes, and |V| is a voxel's volume. A LOCAL kernel acts
only within one voxel, and has a mass of 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from lattice.mesh.grid import ROUND_OFF
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.moments import moments
from lattice.shapes.solids import Array

MAX_STENCIL = 30_000_000  # numbers in the quadrature's largest table, which is then 240 MB

Offsets = NDArray[np.int64]


@dataclass(frozen=True)
class Stencil:
    """A table of W over the voxel offsets of y (j) and of the site (k), both from x's voxel.

    Each axis lists the pairs (j, k) that can occur along it, and `weights` has one entry for
    every combination of the axes' pairs.
    """

    partner: list[Offsets]  # for each axis, j of each of its pairs
    site: list[Offsets]  # for each axis, k of each of its pairs
    weights: Array  # W / |V| at unit rate; they add up to the kernel's mass


def apply_along_axes(tensor: Array, matrices: list[Array]) -> Array:
    """Multiply a tensor by one matrix along each of its axes, in order.

    Each matrix is over (new index, old index).
    """
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, axes=(0, 1))
    return tensor


def breaks_of(reach: float, gamma: float = 0.0) -> Array:
    """Return the separations in 0..`reach`, in voxels, at which some w_a has a kink.

    A kink is where r, γ r or (1 − γ) r is a whole number of voxels. The result is in order, from 0
    to `reach`, and kinks that differ only by round-off are merged.
    """
    steps = np.arange(np.ceil(reach) + 1)
    kinks = np.sort(np.concatenate([steps / f for f in (1, gamma, 1 - gamma) if f > 1e-100]))
    slack = ROUND_OFF * min(reach, 1)
    kinks = kinks[kinks < reach - slack]
    return np.append(kinks[np.diff(kinks, prepend=-1) > slack], reach)


def check_size(kernel: Kernel, h: tuple[float, ...], gamma: float = 0.0) -> None:
    """Refuse a kernel that spans so many voxels that its stencil would not fit in memory."""
    size = 1.0
    for width in h:
        reach = kernel.reach / width
        # Each interval has two entries. For a huge reach the breaks are not even listed, and their
        # least possible number is used.
        size *= 2 * (reach if reach > 1e4 else len(breaks_of(reach, gamma)))
    if size > MAX_STENCIL:
        raise Refusal(
            f"a kernel that reaches {kernel.reach / min(h):.3g} voxels needs a stencil of "
            f"{size:.2g} numbers; the limit is {MAX_STENCIL:.2g}. Use a larger h"
        )


@lru_cache(maxsize=8)
def stencil(kernel: Kernel, gamma: float, h: tuple[float, ...]) -> Stencil:
    """Return a kernel's stencil for the placement γ, on voxels of widths `h`."""
    if kernel.kind == KernelShape.LOCAL:
        here = [np.zeros(1, np.int64)] * len(h)
        return Stencil(here, here, np.ones((1,) * len(h)))
    check_size(kernel, h, gamma)
    breaks = [breaks_of(kernel.reach / width, gamma) for width in h]
    axes = [_lengths(edges, gamma) for edges in breaks]
    # Between breaks each w_a is linear, so it is a sum of two ramps, each 1 at one end of its
    # interval. `table` has the kernel's integral against every product of one ramp per axis.
    table = moments(kernel, [edges * width for edges, width in zip(breaks, h)])
    weights = np.maximum(apply_along_axes(table, [axis[2] for axis in axes]), 0)
    # This supplies the constant factors, and removes the quadrature's error in the total.
    weights *= kernel.mass / weights.sum()
    return Stencil([axis[0] for axis in axes], [axis[1] for axis in axes], weights)


@lru_cache(maxsize=8)
def pair_weights(kernel: Kernel, h: tuple[float, ...]) -> Stencil:
    """Return a kernel's stencil by the offset of the pair alone, summed over the site.

    With γ = 1 the site is at x, so k is always 0 and each j is listed once.
    """
    return stencil(kernel, 1.0, h)


def _lengths(edges: Array, gamma: float) -> tuple[Offsets, Offsets, Array]:
    """Return the offsets j and k that can occur along one axis, and w for each such pair.

    `edges` are the breaks from `breaks_of`, between which w is linear. They, r and w are in voxels.
    The third result is w(r) + w(−r) over (pair, end), where the ends are the low and the high one
    of each interval in turn. Both signs are summed because the kernel is even, and is integrated
    over r > 0 only.
    """
    ends = np.repeat(edges, 2)[1:-1]
    span = int(np.ceil(edges[-1]))
    j = np.repeat(np.arange(-span, span + 1), 4)
    # For each j, four values of k round (1 − γ) j cover all that can occur.
    k = np.floor((1 - gamma) * j).astype(np.int64) + np.tile(np.arange(-1, 3), 2 * span + 1)
    total = np.zeros((len(j), len(ends)))
    for r in ends, -ends:
        # x must lie in three intervals of length 1, which begin at 0 and at these two points. w is
        # the length that they have in common.
        to_partner, to_site = j[:, None] + r, k[:, None] + (1 - gamma) * r
        low = np.maximum(np.maximum(to_partner, to_site), 0)
        total += np.maximum(np.minimum(np.minimum(to_partner, to_site), 0) + 1 - low, 0)
    total[total < 1e-13] = 0  # round-off, which would keep pairs that cannot occur
    used = total.any(axis=1)
    return j[used], k[used], total[used]
