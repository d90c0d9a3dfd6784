"""Excluded volume between contact partners, as a cut-cell problem in the space of pairs.

A pair of voxels has the weight φ, the share of its pairs of points that are farther apart
than the contact radius. A hop crosses a face in the space of pairs, which has an open
share too. Both depend only on the absolute offset between the two voxels.

Contact partners cannot overlap, and react on touching, with the intrinsic rate constant κ. |V| is a
voxel's volume. W is the double integral, over the two voxels, of the contact kernel: a unit mass
spread over the sphere of that radius.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lattice.errors import Refusal
from lattice.mesh.grid import Grid
from lattice.rates.kernels import Kernel, KernelShape, sphere_area
from lattice.rates.moments import moments
from lattice.rates.stencil import apply_along_axes, breaks_of, check_size
from lattice.shapes.solids import Array

MAX_CONDUCTANCE_RATIO = 4.0
"""A hop between pair states of weights φ and φ' has the conductance
min(opening, c φ, c φ'), where c is this ratio: symmetric, and bounded as a rate where φ is tiny. A
sampler tries such molecules' hops c times as often, so it is kept small."""

# The highest rate at which a pair may bind, in κ / (sphere area × voxel width). An ordinary pair in
# contact has about 2.
_MAX_BINDING = 30.0


@dataclass(frozen=True)
class ExclusionTables:
    """The tables of one contact radius, over the absolute voxel offset of a pair.

    The last entry along each axis stands for all the offsets beyond it.
    """

    non_overlap_fraction: Array  # φ, over the offset
    openings: Array  # over (axis, offset): open share of the face toward the next offset out
    binding: Array  # W / (|V|² φ), the binding rate at unit κ


def exclusion_on(grid: Grid, radius: float) -> ExclusionTables:
    """Return the tables of a contact radius on a grid, going the short way round periodic sides.

    Refuses a periodic side that is so short that a molecule could touch two images of another.
    """
    sides = list(zip(grid.shape, grid.span(radius), grid.periodic))
    # `span` is the most voxels that a touching pair can be apart. A side of two voxels with a span
    # of one is allowed, since `exclusion` counts both images of the neighbour.
    if any(wraps and count <= 2 * span and (count, span) != (2, 1) for count, span, wraps in sides):
        raise Refusal(
            "a contact kernel needs each periodic side to hold more voxels than twice its radius "
            "does. Use a smaller h or a larger box"
        )
    twos = tuple(axis for axis, (count, _, wraps) in enumerate(sides) if wraps and count == 2)
    return exclusion(radius, tuple(grid.h.tolist()), twos)


@lru_cache(maxsize=8)
def exclusion(
    radius: float, h: tuple[float, ...], two_voxel_axes: tuple[int, ...] = ()
) -> ExclusionTables:
    """Return the tables of a contact radius for voxels of widths `h`.

    `two_voxel_axes` are the periodic axes of two voxels, where one neighbour lies on both sides.
    """
    dim = len(h)
    check_size(Kernel(KernelShape.BALL, radius, dim), h)
    # Along each axis, the edges of the intervals of separation, in voxels: 0, 1, 2, ..., radius.
    breaks = [breaks_of(radius / width) for width in h]
    scaled = [edges * width for edges, width in zip(breaks, h)]
    ball, sphere = (
        moments(Kernel(kind, radius, dim), scaled) / np.prod(h)
        for kind in (KernelShape.BALL, KernelShape.SPHERE)
    )
    # `ball` and `sphere` are the kernels' integrals against piecewise linear functions of the
    # separation, which are given by their values at the `ends` of the intervals. Along an axis, the
    # separation has a tent-shaped density between two voxels, and a flat one between a face and a
    # voxel. Only positive separations are integrated, so the tent of the offset 0 counts twice.
    tents, flats = [], []
    for edges in breaks:
        offset, ends = np.arange(len(edges) + 1)[:, None], np.repeat(edges, 2)[1:-1]
        tents.append(np.maximum(1 - abs(ends - offset), 0) * np.where(offset == 0, 2, 1))
        flats.append(1.0 * (np.arange(len(ends)) // 2 == offset))
    for axis in two_voxel_axes:
        tents[axis][1] *= 2
    touching = np.maximum(apply_along_axes(sphere, tents), 0)  # W / |V|²
    free = 1 - apply_along_axes(ball, tents)  # φ
    # Where the sphere barely cuts a corner, W / φ is unbounded. Raising φ there bounds it, and
    # changes the excluded volume by about 1e-5 of itself.
    floor = touching * sphere_area(radius, dim) * min(h) / _MAX_BINDING
    # A pair of voxels that the sphere does not cut is wholly within it or wholly beyond it, so its
    # φ is rounded to 0 or 1.
    free = np.where(touching > 0, np.clip(np.maximum(free, floor), 0, 1), np.round(free))
    openings = [
        1 - apply_along_axes(ball, [*tents[:a], flats[a], *tents[a + 1 :]]) for a in range(dim)
    ]
    binding = np.divide(touching, free, out=np.zeros_like(free), where=touching > 0)
    return ExclusionTables(free, np.clip(openings, 0, 1), binding)
