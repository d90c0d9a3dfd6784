"""What a sequence of values over h supports: an order and a limit, divergence, or nothing."""

import math
from dataclasses import dataclass

import numpy as np

from lattice.shapes.solids import Array

_ORDERS = np.arange(-4, 8, 0.002) + 0.001
_LEAST_ORDER = 0.25  # below it the differences do not shrink enough to be summed
_SIGNIFICANT = 3.0  # standard errors


@dataclass(frozen=True)
class Fit:
    verdict: str  # "converges", "diverges", "constant", "noise" or "unclear"
    message: str
    order: float = math.nan
    order_error: float = math.nan
    limit: float = math.nan
    limit_error: float = math.nan


_DIVERGES = Fit("diverges", "The sequence diverges: its differences do not shrink as h falls.")
_NOISE = Fit(
    "noise",
    "Noise hides the differences between the meshes: h matters less than the error bars. "
    "More runs would show them.",
)
_IRREGULAR = Fit("unclear", "The values do not yet follow one power of h. Add smaller h.")


def fit(h: Array, values: Array, errors: Array) -> Fit:
    """Of value = limit + c h^order, with h falling."""
    if not np.isfinite(values).all() or not np.isfinite(errors).all():
        return Fit("unclear", "Some values or errors are missing or infinite.")
    if len(h) > 1 and not errors.any() and np.ptp(values) <= 1e-7 * abs(values).max():
        message = "The value does not depend on h."
        return Fit("constant", message, limit=values[-1], limit_error=float(np.ptp(values)))
    if len(h) < 3:
        return Fit("unclear", "An order needs at least three values of h.")
    found = _noisy(h, values, errors) if errors.any() else _exact(h, values)
    return found or _IRREGULAR


def _converges(order: float, order_error: float, limit: float, limit_error: float) -> Fit:
    spread = "" if math.isnan(order_error) else f" ± {order_error:.2f}"
    message = f"It converges with order {order:.2f}{spread} to {limit:.6g} ± {limit_error:.2g}."
    return Fit("converges", message, order, order_error, limit, limit_error)


def _through(h: Array, values: Array) -> tuple[float, float] | None:
    """The order and limit that three values give exactly, if they are monotone."""
    from scipy.optimize import brentq

    first, second = np.diff(values)
    if first * second <= 0:
        return None

    def mismatch(order: float) -> float:
        steps = np.diff((h / h[1]) ** order)
        return math.log(steps[0] / steps[1] * second / first)

    if mismatch(_ORDERS[0]) > 0:
        return _ORDERS[0], math.nan
    if mismatch(_ORDERS[-1]) < 0:
        return None
    order = brentq(mismatch, _ORDERS[0], _ORDERS[-1])
    return order, values[2] + second / ((h[1] / h[2]) ** order - 1)


def _exact(h: Array, values: Array) -> Fit | None:
    """From the three finest meshes. The uncertainty is the change from the three before, or the
    whole extrapolation if there are none."""
    if (last := _through(h[-3:], values[-3:])) is None:
        return None
    order, limit = last
    before = _through(h[-4:-1], values[-4:-1]) if len(h) > 3 else None
    if order < _LEAST_ORDER:
        return _DIVERGES if len(h) == 3 or (before and before[0] < 2 * _LEAST_ORDER) else None
    if before is None or before[0] < _LEAST_ORDER:
        return _converges(order, math.nan, limit, abs(limit - values[-1]))
    if abs(order - before[0]) > 1:
        return None
    return _converges(order, abs(order - before[0]), limit, abs(limit - before[1]))


def _noisy(h: Array, values: Array, errors: Array) -> Fit | None:
    """By least squares at every order, leaving out coarse meshes until the law fits."""
    from scipy.stats import chi2

    errors = np.maximum(errors, errors[errors > 0].min())
    for start in range(len(h) - 2):
        y, weights = values[start:], errors[start:] ** -2.0
        steps = np.diff(y) / np.hypot(errors[start:-1], errors[start + 1 :])
        if (abs(steps) > _SIGNIFICANT).sum() < 2:
            return _NOISE
        x = (h[start:] / h[-1]) ** _ORDERS[:, None]
        x_mean, y_mean = x @ weights / weights.sum(), y @ weights / weights.sum()
        x = x - x_mean[:, None]
        slopes = (x * (y - y_mean)) @ weights / (x**2 @ weights)
        misfit = (y - y_mean - slopes[:, None] * x) ** 2 @ weights
        best = int(misfit.argmin())
        if chi2.sf(misfit[best], max(len(y) - 3, 1)) < 0.002:
            continue
        low, high = _ORDERS[misfit < misfit[best] + 4][[0, -1]]
        if high < 2 * _LEAST_ORDER and _ORDERS[best] < _LEAST_ORDER:
            return _DIVERGES
        if low < _LEAST_ORDER or high - low > 2:
            return _NOISE
        limits = y_mean - slopes * x_mean
        variance = 1 / weights.sum() + x_mean[best] ** 2 / (x[best] ** 2 @ weights)
        swing = abs(limits[misfit < misfit[best] + 1] - limits[best]).max()
        return _converges(
            _ORDERS[best], (high - low) / 4, limits[best], math.hypot(swing, variance**0.5)
        )
    return None
