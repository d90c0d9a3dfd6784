"""Green's functions of diffusion at D = 1, as time integrals of heat kernels.

The heat kernel is a product over axes, so voxels may have a different width along each.
"""

import math
from functools import reduce

import numpy as np

from lattice.shapes.solids import Array

_STEP = 0.4  # of the trapezoid rule in ln t, whose error is exp(−π² / step)

Side = tuple[int, bool]
"""An axis's number of voxels, and whether it is periodic."""


def _times(h: tuple[float, ...]) -> tuple[Array, Array]:
    """Nodes and weights for ∫ dt over 0..∞."""
    times = np.exp(np.arange(2 * math.log(min(h)) - 24, 2 * math.log(max(h)) + 50, _STEP))
    return times, _STEP * times


def _heat(times: Array, width: float, most: int) -> Array:
    """Over (time, offset n = 0..most), the density of a walk along one endless axis:
    (1 / πh) ∫ exp(−4t sin²(k/2) / h²) cos(nk) dk over 0..π."""
    hops = 2 * times[:, None] / width**2
    count = most // 2 + 28
    top = np.minimum(np.pi, 10 / np.sqrt(hops))  # beyond which the integrand is nothing
    k = top * (np.arange(count) + 0.5) / count
    weights = np.exp(-2 * hops * np.sin(k / 2) ** 2) * top / (count * np.pi * width)
    return np.einsum("tk,tkn->tn", weights, np.cos(k[:, :, None] * np.arange(most + 1)))


def green(h: tuple[float, ...], most: tuple[int, ...], outer: float = math.inf) -> Array:
    """The steady density about a unit source on the endless lattice, at the offsets 0..most.

    In 3D it tends to 1 / 4πr. In 2D it is a constant less the potential kernel, and tends to
    ln(outer / r) / 2π.
    """
    times, weights = _times(h)
    first, *rest = (_heat(times, width, n) for width, n in zip(h, most))
    others = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(times), -1), rest)
    table = ((first.T * weights) @ others).reshape([n + 1 for n in most])
    if len(h) == 2:
        table -= weights @ (np.exp(-(outer**2) / (4 * times)) / (4 * np.pi * times))
    return table


def _circle(times: Array, length: float) -> Array:
    """The density of return on a circle, Σ exp(−t (2πn / L)²) / L, by its faster series."""
    n = np.arange(-4, 5)[:, None]
    modes = np.exp(-times * (2 * np.pi * n / length) ** 2).sum(axis=0) / length
    images = np.exp(-((n * length) ** 2) / (4 * times)).sum(axis=0) / np.sqrt(4 * np.pi * times)
    return np.where(times > length**2 / (4 * np.pi), modes, images)


def short_axes(
    h: tuple[float, ...], sides: tuple[Side | None, ...], spread: float, meshed: Array
) -> float:
    """What the ends of short axes add to a source's own mean density on the lattice, less what
    they add in the continuum.

    Each is ∫ (Π_a P_a − Π_a P_a^∞) dt, where P_a is an axis's mean density of return, the trace
    of its heat kernel over its length. A source of finite size starts with the variance `spread`
    along each axis, or `meshed` on the lattice. An endless axis has no side.
    """
    times, weights = _times(h)
    returns = np.empty((4, len(h), len(times)))  # lattice, endless lattice, and the same unmeshed
    for axis, (width, side) in enumerate(zip(h, sides)):
        late, later = times + spread, times + meshed[axis]
        returns[:2, axis] = _heat(later, width, 0)[:, 0]
        returns[2:, axis] = 1 / np.sqrt(4 * np.pi * late)
        if side is not None:
            count, periodic = side
            length = count * width
            k = np.pi * (1 + periodic) * np.arange(count)[:, None] / count
            returns[0, axis] = np.exp(-4 * later * (np.sin(k / 2) / width) ** 2).sum(0) / length
            returns[2, axis] = (
                _circle(late, length) if periodic else _circle(late, 2 * length) + 0.5 / length
            )
    products = returns.prod(axis=1)
    felt = times < 1e6 * max(max(h) ** 2, spread)  # later the terms cancel, but for round-off
    return float((weights * felt) @ (products[0] - products[2] - products[1] + products[3]))
