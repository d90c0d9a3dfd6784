"""Integrals of a kernel against piecewise linear functions, by Gauss quadrature.

Each axis of the positive orthant is split at given breaks. On every interval there are two basis
functions, one falling from 1 to 0 and one rising. `moments` gives ∫ β Π_a basis_a(r_a) dr for all
their products. The sphere is never integrated across, so the error is near 1e-10.

The kernel β(r) is a pair's reaction rate as a function of its separation r: constant within a ball,
spread over a sphere (`shell`), or Gaussian. A box is a product of intervals, one from each axis.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

from lattice.rates.kernels import Kernel, KernelShape
from lattice.shapes.solids import Array

_BATCH = 1000  # boxes at a time, which bounds the memory of their nodes


def _rule(points: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss's rule on 0..1."""
    nodes, weights = leggauss(points)
    return (nodes + 1) / 2, weights / 2


# The orders at which the error is near 1e-10, along an arc of the rim and along an axis.
_ARC = _rule(9)
_LINE = _rule(24)
# Nodes and weights that crowd to both ends, where a slice's area has a square-root singularity.
_CROWDED = (1 - np.cos(np.pi * _LINE[0])) / 2, _LINE[1] * np.pi / 2 * np.sin(np.pi * _LINE[0])


def moments(kernel: Kernel, breaks: list[Array]) -> Array:
    """Return the integrals of a kernel at unit rate against all products of basis functions.

    `breaks` holds the ends of the intervals along each of two or three axes, rising and not
    negative. At unit rate a ball is 1 inside, a sphere has the integral 1 over all the orthants,
    and a Gaussian has the height `kernel.peak`. The Gaussian is not cut off here, so the breaks
    must not pass its reach. On an axis of the result, the index 2n + b is the basis function b of
    the interval n: 0 falls, and 1 rises.
    """
    dim = len(breaks)
    if kernel.kind == KernelShape.GAUSSIAN:
        return kernel.peak * _outer([_gaussian(kernel.sigma, edges) for edges in breaks])
    index = np.indices([len(edges) - 1 for edges in breaks]).reshape(dim, -1)
    low, high = (np.stack([e[i + end] for e, i in zip(breaks, index)]) for end in (0, 1))
    inside = (high**2).sum(axis=0) <= kernel.radius**2
    result = np.zeros((index.shape[1],) + (2,) * dim)
    shell = kernel.kind == KernelShape.SPHERE
    if not shell:
        # In a box wholly inside the ball, each basis function has the mean ½.
        result.T[..., inside] = (high - low)[:, inside].prod(axis=0) / 2**dim
    crossed = np.flatnonzero(~inside & ((low**2).sum(axis=0) < kernel.radius**2))
    for start in range(0, len(crossed), _BATCH):
        part = crossed[start : start + _BATCH]
        cut = _disc if dim == 2 else _ball
        result[part] = cut(np.array(kernel.radius), low[:, part], high[:, part], shell)
    if shell:  # `_disc` measures a circle by angle, and a sphere's area is radius dx dθ
        result /= 2 * np.pi if dim == 2 else 4 * np.pi * kernel.radius
    result = result.reshape([len(edges) - 1 for edges in breaks] + [2] * dim)
    # Put each axis's interval beside its basis function, so that the two merge into one index.
    paired = [axis + half for axis in range(dim) for half in (0, dim)]
    return result.transpose(paired).reshape([2 * len(edges) - 2 for edges in breaks])


def _outer(factors: list[Array]) -> Array:
    """Return the outer product of some vectors."""
    product = factors[0]
    for factor in factors[1:]:
        product = np.multiply.outer(product, factor)
    return product


def _basis(t: Array) -> Array:
    """Return the falling and the rising basis function at t in 0..1, along a new last axis."""
    return np.stack([1 - t, t], axis=-1)


def _basis_integrals(t: Array) -> Array:
    """Return the integrals of the two basis functions from 0 to t, along a new last axis."""
    return np.stack([t - t * t / 2, t * t / 2], axis=-1)


def _gaussian(sigma: float, edges: Array) -> Array:
    """Return the integrals of exp(−r² / 2σ²) against the basis functions of one axis."""
    nodes, weights = _LINE
    width = np.diff(edges)[:, None]
    r = edges[:-1, None] + width * nodes
    return ((np.exp(-(r**2) / (2 * sigma**2)) * width * weights) @ _basis(nodes)).ravel()


def _disc(radius: Array, low: Array, high: Array, shell: bool) -> Array:
    """Return the moments (..., 2, 2) of a disc about the origin, over some rectangles.

    `low` and `high` are their corners, over (axis, ...), and the two axes are called y and z. With
    `shell`, the moments are those of the disc's rim, per radian. Otherwise they are the sum of two
    parts: the columns along z that end on the rim, and those that lie wholly inside it.
    """
    (y0, z0), (y1, z1) = low, high

    def angle(inverse: np.ufunc, coordinate: Array) -> Array:
        """Return arcsin or arccos of a coordinate over the radius, taken as 1 beyond the rim."""
        return inverse(np.minimum(coordinate / np.maximum(radius, 1e-300), 1))

    # The rim is at y = radius sin θ, z = radius cos θ. It is within the rectangle for θ from
    # `start` to `start + length`.
    start = np.maximum(angle(np.arcsin, y0), angle(np.arccos, z1))
    length = np.maximum(np.minimum(angle(np.arcsin, y1), angle(np.arccos, z0)) - start, 0)
    theta = start[..., None] + length[..., None] * _ARC[0]
    weights = length[..., None] * _ARC[1]
    y, z = radius[..., None] * np.sin(theta), radius[..., None] * np.cos(theta)
    across = _basis((y - y0[..., None]) / (y1 - y0)[..., None])
    up = (z - z0[..., None]) / (z1 - z0)[..., None]
    if shell:
        return np.einsum("...n,...na,...nb->...ab", weights, across, _basis(up))
    # Along the arc, dy = z dθ.
    under_arc = np.einsum("...n,...na,...nb->...ab", weights * z, across, _basis_integrals(up))
    full = np.clip((radius * np.sin(start) - y0) / (y1 - y0), 0, 1)  # columns wholly inside
    columns = _basis_integrals(full) * ((y1 - y0) / 2)[..., None]
    return (under_arc + columns[..., None]) * (z1 - z0)[..., None, None]


def _ball(radius: Array, low: Array, high: Array, shell: bool) -> Array:
    """Return the moments (box, 2, 2, 2) of a ball about the origin, or with `shell` of its surface.

    `low` and `high` are the boxes' corners, over (axis, box). With `shell` the measure is dx dθ,
    which is area over the radius. The moments are summed from discs along x. That integral is split
    wherever a disc's rim passes a corner of the box's cross-section, so that each stretch is
    smooth.
    """
    # The squared distance from the x axis to each of those corners, and then the x at which it is
    # on the sphere.
    corners = np.stack([y**2 + z**2 for y in (low[1], high[1]) for z in (low[2], high[2])], axis=1)
    cuts = np.sqrt(np.maximum(radius**2 - corners, 0))
    cuts = np.sort(np.clip(cuts, low[0][:, None], high[0][:, None]), axis=1)
    cuts = np.concatenate([low[0][:, None], cuts], axis=1)
    box, stretch = np.nonzero(np.diff(cuts, axis=1) > 0)
    start, width = cuts[box, stretch, None], np.diff(cuts, axis=1)[box, stretch, None]
    x = start + width * _CROWDED[0]
    rim = np.sqrt(np.maximum(radius**2 - x**2, 0))
    slices = _disc(rim, low[1:, box, None], high[1:, box, None], shell)
    along = _basis((x - low[0, box, None]) / (high[0] - low[0])[box, None])
    result = np.zeros((low.shape[1], 2, 2, 2))
    np.add.at(result, box, np.einsum("sn,sna,snbc->sabc", width * _CROWDED[1], along, slices))
    return result
