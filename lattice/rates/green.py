"""Computes Green's functions of diffusion at D = 1, as time integrals of heat kernels.

The heat kernel is a product over axes, so voxels may have a different width along each. A pair
that does not last weights the integral by its chance of still being that pair; see `Screening`.

`h` holds the voxel's widths. Times are multiplied by D, and so are squared lengths. A resistance is
D / k for a rate constant k: the steady drop in density per unit flux.

D is the diffusion constant, and κ the rate at which two molecules stop being a reactive pair. The
lattice is the random walk between voxels, and the continuum is Brownian motion.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from lattice.shapes.solids import Array

_STEP = 0.4  # of the trapezoid rule in ln t, whose error is exp(−π² / step) = 2e-11
# The range of ln(t / h²). The integrands over ln t fall off as t at early times, and at worst as
# 1 / √t at late ones, so each end leaves out about as much as the rule's own error.
_EARLIEST, _LATEST = -24, 50

Side = tuple[int, bool]
"""An axis's number of voxels, and whether it is periodic."""


class Decay(NamedTuple):
    """One term, `share` × exp(−`rate` t), of the chance that a pair is still reactive."""

    share: float
    rate: float  # κ / D, which is one over the square of the screening length


Screening = tuple[Decay, ...]
"""The chance that two molecules are still a reactive pair after the time t, as a sum of terms.

Their shares add up to 1. Partners that are lost at the rate κ have one term. A partner that
switches off and on again in place has a second, of rate 0.
"""

UNSCREENED: Screening = (Decay(1.0, 0.0),)


def green(
    h: tuple[float, ...],
    most: tuple[int, ...],
    outer: float = math.inf,
    screening: Screening = UNSCREENED,
) -> Array:
    """Return the steady density about a unit source on the endless lattice.

    The result has an axis for each of the lattice's, over the voxel offsets from 0 to that axis's
    entry in `most`. Unscreened, it tends to 1 / 4πr in 3D. In 2D the integral then diverges, and is
    shifted by the constant that makes it tend to ln(outer / r) / 2π. That shift is made only for
    the share of the screening that never decays, and `outer` must then be finite. Otherwise `outer`
    is not used. There must be two or three axes.
    """
    times, weights = _time_nodes(h)
    first, *rest = (_heat_kernel(times, width, n) for width, n in zip(h, most))
    # The outer product of the other axes' kernels, over (time, their flattened offsets).
    others = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(times), -1), rest)
    table = (first.T * (weights * _survival(times, screening))) @ others
    lasting = sum(share for share, rate in screening if not rate)
    if len(h) == 2 and lasting:
        table -= lasting * (weights @ (np.exp(-(outer**2) / (4 * times)) / (4 * np.pi * times)))
    return table.reshape([n + 1 for n in most])


def short_axes(
    h: tuple[float, ...],
    sides: tuple[Side | None, ...],
    spread: float,
    meshed_spread: Array,
    screening: Screening = UNSCREENED,
) -> float:
    """Return the resistance that the ends of short axes add on the lattice, less the continuum's.

    Each is ∫ (Π_a P_a − Π_a P_a^∞) dt, where P_a is an axis's mean density of return: the trace of
    its heat kernel over its length. A source of finite size is a point source that has already
    diffused for the time `spread`, or on the lattice for `meshed_spread` along each axis. P_a^∞ is
    that of an endless axis. An axis whose side is None is endless, and one that is not periodic
    reflects at both ends.
    """
    times, weights = _time_nodes(h)
    returns = np.empty((4, len(h), len(times)))
    lattice, endless_lattice, continuum, endless_continuum = returns
    for axis, (width, side) in enumerate(zip(h, sides)):
        age, meshed_age = times + spread, times + meshed_spread[axis]
        lattice[axis] = endless_lattice[axis] = _heat_kernel(meshed_age, width, 0)[:, 0]
        continuum[axis] = endless_continuum[axis] = 1 / np.sqrt(4 * np.pi * age)
        if side is not None:
            count, periodic = side
            length = count * width
            # The wave numbers of the axis's modes, per voxel.
            k = (2 if periodic else 1) * np.pi * np.arange(count)[:, None] / count
            lattice[axis] = np.exp(-4 * meshed_age * (np.sin(k / 2) / width) ** 2).sum(0) / length
            if periodic:
                continuum[axis] = _return_on_circle(age, length)
            else:  # by reflection, and averaged over the source's position
                continuum[axis] = _return_on_circle(age, 2 * length) + 0.5 / length
    meshed, meshed_endless, true, true_endless = returns.prod(axis=1)  # each is over time
    early = times < 1e6 * max(max(h) ** 2, spread)  # later the terms cancel, but for round-off
    weights = weights * early * _survival(times, screening)
    return float(weights @ (meshed - true - meshed_endless + true_endless))


def _time_nodes(h: tuple[float, ...]) -> tuple[Array, Array]:
    """Return nodes and weights for ∫ dt over 0..∞."""
    first, last = 2 * math.log(min(h)) + _EARLIEST, 2 * math.log(max(h)) + _LATEST
    times = np.exp(np.arange(first, last, _STEP))
    return times, _STEP * times


def _survival(times: Array, screening: Screening) -> Array:
    """Return the chance that the pair is still reactive at each time."""
    return np.sum([share * np.exp(-rate * times) for share, rate in screening], axis=0)


def _heat_kernel(times: Array, width: float, most: int) -> Array:
    """Return the density of a walk along one endless axis, over (time, offset n = 0..most).

    With h the `width`, it is (1 / πh) ∫ exp(−4t sin²(k/2) / h²) cos(nk) dk over 0..π, by the
    midpoint rule.
    """
    hops = 2 * times[:, None] / width**2
    count = most // 2 + 28  # nodes: enough for the cosine, and for the peak to round-off
    top = np.minimum(np.pi, 10 / np.sqrt(hops))  # ten standard deviations of that peak
    k = top * (np.arange(count) + 0.5) / count
    weights = np.exp(-2 * hops * np.sin(k / 2) ** 2) * top / (count * np.pi * width)
    return np.einsum("tk,tkn->tn", weights, np.cos(k[:, :, None] * np.arange(most + 1)))


def _return_on_circle(times: Array, length: float) -> Array:
    """Return the density of return on a circle, Σ exp(−t (2πn / L)²) / L.

    Early on, the sum over periodic images converges faster than this sum over modes.
    """
    # Each sum is used only where its terms fall off as exp(−π n²) or faster, so nine are enough.
    n = np.arange(-4, 5)[:, None]
    modes = np.exp(-times * (2 * np.pi * n / length) ** 2).sum(axis=0) / length
    images = np.exp(-((n * length) ** 2) / (4 * times)).sum(axis=0) / np.sqrt(4 * np.pi * times)
    return np.where(times > length**2 / (4 * np.pi), modes, images)
