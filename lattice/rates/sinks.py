"""Treats one molecule as a steady sink for its partners, on the lattice and in the continuum.

Both come to u = 1 − G β u on a set of nodes, where u is the partners' density over that far away,
β the rate at each node over D, and G the Green's function at D = 1. The flux into the sink is
βᵀ u, which is the rate constant over D. For partners that last in 2D, "far away" is the radius
`outer`.

A kernel is a pair's reaction rate as a function of its separation, and its strength is its rate
over D. A node is a separation: an offset between voxels on the lattice, or a distance in the
continuum (the particle model). `screening` is the chance that a pair is still reactive after a
time, as terms (share, decay rate / D); partners "last" if that rate is 0. `excluded` is the contact
radius, within which the two cannot come, or 0.

D is the pair's relative diffusion constant, and `h` holds a voxel's widths. A kernel's reach is the
distance beyond which it is zero; a `BALL` (Doi) kernel is constant within its radius, and a
`SPHERE` acts only at it. A `GAUSSIAN` has the width `sigma`, and at unit rate the height `peak`.
`green(h, most, ...)` tabulates the lattice's G over the offsets from 0 to `most` along each axis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import pairwise, product

import numpy as np
from numpy.polynomial.legendre import Legendre
from numpy.typing import NDArray

from lattice.rates.contact import MAX_CONDUCTANCE_RATIO, exclusion
from lattice.rates.green import UNSCREENED, Screening, green
from lattice.rates.kernels import Kernel, KernelShape, sphere_area
from lattice.rates.stencil import apply_along_axes, pair_weights
from lattice.shapes.solids import Array

_MOST_DENSE = 200  # nodes that are diagonalised whole; past that, Lanczos's method is faster
_LANCZOS_STEPS = 48  # these give the flux to 1e-8, as the spectrum of G falls off quickly
_MOST_KEPT = 64  # sets of modes of one sink: more than a large network has classes of pairs
_DEGREE = 7  # of the radial elements, which gives the closed forms to 1e-6
# The edges of those elements, in units of a kernel's reach. They crowd inside the edge of a Doi
# kernel, where a fast one has a boundary layer.
_ELEMENT_EDGES = {
    KernelShape.BALL: np.append(1 - 6.0 ** -np.arange(5), 1),
    KernelShape.GAUSSIAN: np.arange(9) / 8,
}


@dataclass(frozen=True, eq=False)
class Sink:
    """Holds some kernels about one molecule, and the Green's function between their nodes."""

    rates: Array  # over (kernel, node): ∫ β over the node, at unit rate
    green: Array | Callable[[Array], Array]  # the matrix G, or the function that applies it
    # Recent results of `modes`, by its argument, since like reactions ask for the same.
    _last_modes: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def modes(self, strengths: Array) -> tuple[Array, Array]:
        """Return μ and c, which give the fluxes at any multiple x of these strengths.

        With β = x Σ strength × kernel, the flux into kernel n is Σ_i c_ni / (1/x + μ_i). The μ are
        the eigenvalues of √β G √β.

        μ is over modes, and c over (kernel, mode). `strengths` has one entry for each kernel.
        """
        if (found := self._last_modes.get(key := strengths.tobytes())) is None:
            found = self._diagonalise(strengths)
            if len(self._last_modes) >= _MOST_KEPT:
                self._last_modes.clear()
            self._last_modes[key] = found
        return found

    def _diagonalise(self, strengths: Array) -> tuple[Array, Array]:
        """Return μ and c of `modes`, from the eigenvalues and eigenvectors of √β G √β.

        A large G is first reduced to the Krylov space of √β, which is all that the flux depends on.
        """
        root = np.sqrt(strengths @ self.rates)
        apply_green = self.green if callable(self.green) else self.green.__matmul__
        if callable(self.green) or len(root) > _MOST_DENSE:
            basis, reduced = _lanczos(lambda v: root * apply_green(root * v), root)
        else:
            basis, reduced = np.eye(len(root)), root[:, None] * self.green * root
        values, vectors = np.linalg.eigh(reduced)
        by_kernel = strengths[:, None] * self.rates / np.where(root > 0, root, 1)
        # G has no negative eigenvalues, but for round-off.
        return np.maximum(values, 0), (by_kernel @ basis.T @ vectors) * (basis @ root @ vectors)

    def fluxes(self, strengths: Array) -> Array:
        """Return each kernel's rate constant over D, given each one's rate over D."""
        values, weights = self.modes(strengths)
        return weights @ (1 / (1 + values))


def _lanczos(apply: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the Krylov space, in rows, and the operator in that basis.

    `apply` applies a symmetric operator to a vector, and `start` is the first vector. Only the
    operator's lower triangle is filled in. The basis ends early if the next vector is round-off.
    """
    basis, reduced = np.zeros((_LANCZOS_STEPS, len(start))), np.zeros((_LANCZOS_STEPS,) * 2)
    vector, size = start / np.linalg.norm(start), 0
    while size < _LANCZOS_STEPS and (length := np.linalg.norm(vector)) > 1e-12 * reduced[0, 0]:
        basis[size] = vector / length
        vector, size = apply(basis[size]), size + 1
        reduced[size - 1, :size] = basis[:size] @ vector
        for _ in range(2):  # twice, against round-off
            vector = vector - basis[:size] @ vector @ basis[:size]
    return basis[:size], reduced[:size, :size]


@lru_cache(maxsize=32)
def offset_rates(kernel: Kernel, h: tuple[float, ...], shape: tuple[int, ...]) -> Array:
    """Return a kernel's integral, split by the absolute offset between the pair's voxels.

    The result has the given `shape`, with an axis of offsets 0, 1, … for each of the lattice's.
    """
    # `weights` is that integral by signed offset, and `partner` lists those offsets for each axis.
    table = pair_weights(kernel, h)
    folds = [1.0 * (np.arange(n)[:, None] == abs(j)) for n, j in zip(shape, table.partner)]
    return apply_along_axes(table.weights, folds)


def lattice_sink(
    kernels: tuple[Kernel, ...],
    h: tuple[float, ...],
    excluded: float,
    outer: float,
    screening: Screening = UNSCREENED,
) -> Sink:
    """Return the sink on the endless lattice. `excluded` is the pair's contact radius, or 0.

    A node is an absolute offset between voxels, and stands for all its mirror images.
    """
    reach = max(excluded, *(kernel.reach for kernel in kernels))
    # Exclusion needs one more layer, for the faces that lead out of the last nodes that it narrows.
    shape = tuple(math.ceil(reach / width) + (2 if excluded else 1) for width in h)
    rates = np.array([offset_rates(kernel, h, shape) for kernel in kernels])
    if excluded:
        return _excluding_sink(kernels, rates, h, excluded, outer, screening)
    table = green(h, tuple(2 * n - 2 for n in shape), outer, screening)
    nodes = np.argwhere(rates.any(axis=0))
    if len(nodes) > _MOST_DENSE:
        return Sink(rates.reshape(len(rates), -1), _convolution(table, shape))
    return Sink(rates[:, *nodes.T], _mirrored(table, nodes))


def _mirrored(table: Array, nodes: NDArray[np.int64]) -> Array:
    """Return G between nodes: the mean of its table over the mirror images of one of the two.

    `table` is G by absolute offset, and `nodes` is over (node, axis). Along an axis, the offsets m
    and n are |m − n| apart, and m is m + n from the image of n.
    """
    gaps = [(abs(n[:, None] - n), n[:, None] + n) for n in nodes.T]
    return sum(table[index] for index in product(*gaps)) / 2 ** len(gaps)


def _convolution(table: Array, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """Return a function that multiplies sources by the matrix G that `_mirrored` would give.

    The nodes are all the offsets in a block of this `shape`, flattened. The matrix is never made:
    it is a convolution with the even function `table`, which cosine transforms make diagonal.
    """
    table_transforms, transforms = [], []
    for count, size in zip(shape, table.shape):
        index = np.arange(size)
        cosines = np.cos(np.pi * np.outer(index, index) / max(size - 1, 1))
        images = np.where((index == 0) | (index == size - 1), 1, 2)
        table_transforms.append(cosines * images * images[:, None] / images.sum())
        transforms.append(cosines[:, :count])
    spectrum = apply_along_axes(table, table_transforms)
    inverses = [transform.T for transform in transforms]

    def apply(sources: Array) -> Array:
        """Return the density that these sources give at each node."""
        transformed = apply_along_axes(sources.reshape(shape), transforms)
        return apply_along_axes(transformed * spectrum, inverses).ravel()

    return apply


def _excluding_sink(
    kernels: tuple[Kernel, ...],
    rates: Array,
    h: tuple[float, ...],
    radius: float,
    outer: float,
    screening: Screening,
) -> Sink:
    """Return the lattice's sink for a pair that cannot come nearer than `radius`.

    Exclusion narrows the faces near the sphere, and leaves each node only a free share of its
    volume. That changes the matrix of hops and losses by some Δ, and G into (I + GΔ)⁻¹ G.

    `rates` is over (kernel, offset along each axis), as it would be without exclusion. The rest is
    as in `lattice_sink`. The tables of `exclusion` give, by offset, the share of a pair's positions
    that do not overlap, and for each axis the open share of the face towards the next offset. As in
    the sampler, an opening is capped at MAX_CONDUCTANCE_RATIO times either node's free share.
    """
    tables, shape = exclusion(radius, h, ()), rates.shape[1:]
    index = np.indices(shape).reshape(len(h), -1)
    # The tables' last entry along an axis stands for all the offsets beyond it.
    capped = tuple(np.minimum(index, np.array(tables.non_overlap_fraction.shape)[:, None] - 1))
    free, rates = tables.non_overlap_fraction[capped], rates.reshape(len(rates), -1)
    # Only pairs that do not overlap can react. A contact kernel lies on the sphere, and is whole.
    rates = np.array(
        [row if k.kind == KernelShape.SPHERE else row * free for k, row in zip(kernels, rates)]
    )
    volumes = 2.0 ** (index > 0).sum(axis=0) * math.prod(h)  # of a node with its mirror images
    # Per axis: each face's two nodes, its open share, and its conductance if it were fully open.
    faces = []
    for axis, width in enumerate(h):
        lower = np.flatnonzero(index[axis] < shape[axis] - 1)
        upper = lower + math.prod(shape[axis + 1 :])
        widest = MAX_CONDUCTANCE_RATIO * np.minimum(free[lower], free[upper])
        opening = np.minimum(tables.openings[axis][capped][lower], widest)
        faces.append((lower, upper, opening, volumes[upper] / width**2))
    lower, upper, opening, conductance = map(np.concatenate, zip(*faces))
    # A node is reached if any of its faces is open by more than round-off. Only nodes that react,
    # or that have a narrowed face, take part in Δ.
    reached = np.bincount(np.append(lower, upper), np.tile(opening, 2)) > 1e-9
    narrowed = (opening < 1 - 1e-9) & (reached[lower] | reached[upper])
    lower, upper = lower[narrowed], upper[narrowed]
    change = ((opening - 1) * conductance)[narrowed]
    reacts = reached & rates.any(axis=0)
    nodes = np.flatnonzero(reacts | np.isin(np.arange(len(free)), [lower, upper]))
    lower, upper = np.searchsorted(nodes, [lower, upper])
    # The sealed inside of the sphere is given a loss, or its equations would be singular.
    delta = np.diag(~reached[nodes] * conductance.max())
    for one, other in (lower, upper), (upper, lower):
        np.add.at(delta, (one, one), change)
        np.add.at(delta, (one, other), -change)
    # Pairs are lost only from a node's free volume, so Δ takes back the loss from the rest.
    excluded_volumes = (reached * (1 - free) * volumes)[nodes]
    kept, hindered = reacts[nodes], np.zeros((reacts.sum(),) * 2)
    for decay in screening:
        table = green(h, tuple(2 * n - 2 for n in shape), outer, (decay._replace(share=1.0),))
        plain = _mirrored(table, index[:, nodes].T)
        matrix = np.eye(len(nodes)) + plain @ (delta - np.diag(decay.rate * excluded_volumes))
        hindered += decay.share * np.linalg.solve(matrix, plain[:, kept])[kept]
    return Sink(rates[:, reacts], (hindered + hindered.T) / 2)  # symmetric but for round-off


def radial_sink(
    kernels: tuple[Kernel, ...], excluded: float, outer: float, screening: Screening = UNSCREENED
) -> Sink:
    """Return the particle model's sink, by spectral elements in the distance r.

    The elements end at the widest kernel's reach, beyond which the density is known exactly.
    """
    rates, stiffness, volumes, last = _radial_elements(kernels, excluded)
    green_matrix = np.zeros(stiffness.shape)
    for share, rate in screening:
        matrix = stiffness + np.diag(rate * volumes)
        matrix[-1, -1] += _outer_conductance(kernels[0].dim, last, outer, rate)
        green_matrix += share * np.linalg.inv(matrix)
    return Sink(rates, green_matrix)


def _outer_conductance(dim: int, radius: float, outer: float, rate: float) -> float:
    """Return the flux through a sphere or circle, per unit deficit on it, of partners outside it.

    The flux is over D. `outer` matters only in 2D at a rate of 0, and must then exceed `radius`.

    The deficit is 1 − u, and `rate` is the screening's decay rate over D. The deficit falls off as
    exp(−r √rate) / r in 3D, and in 2D as K₀(r √rate), or as ln(outer / r) if the rate is 0.
    """
    b = radius * math.sqrt(rate)
    if dim == 3:
        return 4 * math.pi * radius * (1 + b)
    if not b:
        return 2 * math.pi / math.log(outer / radius)
    from scipy.special import k0e, k1e

    return 2 * math.pi * b * k1e(b) / k0e(b)


@lru_cache(maxsize=64)
def _radial_elements(
    kernels: tuple[Kernel, ...], excluded: float
) -> tuple[Array, Array, Array, float]:
    """Return the kernels' rates, the stiffness matrix, the nodes' volumes and the last radius.

    The elements run from `excluded` out to that radius, and neighbours share their end nodes. The
    rates are ∫ β over (kernel, node) at unit rate. The stiffness is ∫ φ_i′ φ_j′ dV for the nodes'
    basis functions φ, and a node's volume is ∫ φ_i dV.
    """
    dim, (nodes, weights, slopes) = kernels[0].dim, _lobatto()
    breaks = [k.reach * _ELEMENT_EDGES.get(k.kind, np.ones(1)) for k in kernels]
    edges = np.unique(np.maximum(np.concatenate([[0], *breaks]), excluded))
    # Edges that differ only by round-off are merged.
    edges = edges[np.diff(edges, prepend=-1) > 1e-9 * edges[-1]]
    size = _DEGREE * (len(edges) - 1) + 1
    stiffness, rates = np.zeros((size, size)), np.zeros((len(kernels), size))
    node_volumes = np.zeros(size)
    for element, (low, high) in enumerate(pairwise(edges)):
        span = slice(_DEGREE * element, _DEGREE * (element + 1) + 1)
        r = low + (high - low) * nodes
        volumes = sphere_area(1, dim) * r ** (dim - 1) * (high - low) * weights
        node_volumes[span] += volumes
        stiffness[span, span] += slopes.T * volumes @ slopes / (high - low) ** 2
        for row, kernel in zip(rates, kernels):
            if kernel.kind == KernelShape.GAUSSIAN:
                row[span] += volumes * kernel.peak * np.exp(-((r / kernel.sigma) ** 2) / 2)
            elif kernel.kind == KernelShape.BALL and (low + high) / 2 < kernel.radius:
                row[span] += volumes
    for row, kernel in zip(rates, kernels):
        if kernel.kind == KernelShape.SPHERE:
            row[_DEGREE * np.argmin(abs(edges - kernel.radius))] = 1
    return rates, stiffness, node_volumes, edges[-1]


@cache
def _lobatto() -> tuple[Array, Array, Array]:
    """Return Gauss-Lobatto nodes and weights on 0..1, and the matrix that differentiates there."""
    polynomial = Legendre.basis(_DEGREE)
    x = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    values = polynomial(x)
    slopes = values[:, None] / values / (x[:, None] - x + np.eye(len(x)))
    slopes -= np.diag(slopes.sum(axis=1))
    return (x + 1) / 2, 1 / (_DEGREE * (_DEGREE + 1) * values**2), 2 * slopes
