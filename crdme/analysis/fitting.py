"""What a sequence of values over h supports: an order and a limit, divergence, or nothing.

The law that is fitted is value = limit + c h^order. It serves for a time step as well.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from crdme.accuracy.extrapolation import SAFETY_FACTOR
from lattice.shapes.solids import Array

_ORDERS = np.arange(-4, 8, 0.002) + 0.001  # that are tried; 0 is left out, where the law is flat
LEAST_ORDER = 0.25  # below it the differences do not shrink enough to be summed
_SIGNIFICANT = 3.0  # standard errors, from which a change between two values is taken to be real
_CONSTANT = 1e-7  # the relative spread of exact values that is put down to the solvers' round-off
_WIDEST_ORDERS = 2.0  # a wider range of orders that fit the values fixes no order
_REJECTED = 0.002  # the chance of a misfit, below which the law is taken not to hold


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit. Its numbers are NaN unless the values support them."""

    verdict: str  # "converges", "diverges", "constant", "noise" or "unclear"
    message: str  # says the same to the user
    order: float = math.nan
    order_error: float = math.nan
    limit: float = math.nan
    limit_error: float = math.nan


_DIVERGES = Fit("diverges", "The sequence diverges: its differences do not shrink as {h} falls.")
_NOISE = Fit(
    "noise",
    "Noise hides the difference between the last values: there {h} matters less than the error "
    "bars. More runs would show it.",
)
_UNSETTLED = Fit(
    "unclear",
    "The value still changes at the smallest {h}, but these runs do not fix an order. "
    "Add smaller {h}, or more runs.",
)
_IRREGULAR = Fit("unclear", "The values do not yet follow one power of {h}. Add smaller {h}.")


def fit(
    h: Array, values: Array, errors: Array, variable: str = "h", is_first_order: bool = False
) -> Fit:
    """Fit the law to values and their standard errors, with h falling.

    Errors that are all 0 mark exact values. `variable` is the name of h in messages.
    `is_first_order` says that the error is known to have a term in h itself. Coarse values may hide
    that term and show a higher order, so the limit's error is then widened to reach the limit that
    first order would give. That extrapolation is lengthened by SAFETY_FACTOR, Roache's 1.25.
    """
    if not np.isfinite(values).all() or not np.isfinite(errors).all():
        return Fit("unclear", "Some values or errors are missing or infinite.")
    if len(h) > 1 and not errors.any() and np.ptp(values) <= _CONSTANT * abs(values).max():
        message = f"The value does not depend on {variable}."
        return Fit("constant", message, limit=values[-1], limit_error=float(np.ptp(values)))
    if len(h) < 3:
        return Fit("unclear", f"An order needs at least three values of {variable}.")
    found = (_fit_noisy(h, values, errors) if errors.any() else _fit_exact(h, values)) or _IRREGULAR
    if is_first_order and found.order > 1:  # False for NaN
        to_come = SAFETY_FACTOR * (values[-1] - values[-2]) / (h[-2] / h[-1] - 1)
        limit_error = max(found.limit_error, abs(values[-1] + to_come - found.limit))
        found = _converges(found.order, found.order_error, found.limit, limit_error)
    return replace(found, message=found.message.format(h=variable))


def _converges(order: float, order_error: float, limit: float, limit_error: float) -> Fit:
    """Return the fit of a sequence that converges.

    `order_error` is NaN if it is unknown.
    """
    spread = "" if math.isnan(order_error) else f" ± {order_error:.2f}"
    error = float(f"{limit_error:.2g}")
    message = f"It converges with order {order:.2f}{spread} to {limit:.6g} ± {error:g}."
    return Fit("converges", message, order, order_error, limit, limit_error)


def _law_through(h: Array, values: Array) -> tuple[float, float] | None:
    """Return the order and the limit of the law that passes through three values.

    Returns None if they are not monotone, or need an order above all of _ORDERS. If they need one
    below them all, the lowest is returned, with a limit of NaN.
    """
    from scipy.optimize import brentq

    first, second = np.diff(values)
    if first * second <= 0:
        return None

    def mismatch(order: float) -> float:
        """Return the log of the law's ratio of the two differences, over the values' ratio."""
        steps = np.diff((h / h[1]) ** order)
        return math.log(steps[0] / steps[1] * second / first)

    if mismatch(_ORDERS[0]) > 0:
        return _ORDERS[0], math.nan
    if mismatch(_ORDERS[-1]) < 0:
        return None
    order = brentq(mismatch, _ORDERS[0], _ORDERS[-1])
    return order, values[2] + second / ((h[1] / h[2]) ** order - 1)


def _fit_exact(h: Array, values: Array) -> Fit | None:
    """Extrapolate values with no noise from the three finest; None if they follow no law.

    The same is done for the three that end one value earlier, and the uncertainty is the difference
    between the two results. If there are no earlier three, or they give no limit, the limit's
    uncertainty is its whole distance from the finest value, and the order's is NaN. Orders that
    differ by more than 1 are no law. Divergence is reported only if the earlier three, where there
    are any, also have a low order: one below 2 × LEAST_ORDER.
    """
    if (last := _law_through(h[-3:], values[-3:])) is None:
        return None
    order, limit = last
    before = _law_through(h[-4:-1], values[-4:-1]) if len(h) > 3 else None
    if order < LEAST_ORDER:
        return _DIVERGES if len(h) == 3 or (before and before[0] < 2 * LEAST_ORDER) else None
    if before is None or before[0] < LEAST_ORDER:
        return _converges(order, math.nan, limit, abs(limit - values[-1]))
    if abs(order - before[0]) > 1:
        return None
    return _converges(order, abs(order - before[0]), limit, abs(limit - before[1]))


def _fit_noisy(h: Array, values: Array, errors: Array) -> Fit | None:
    """Fit sampled values by weighted least squares at every order; None if they follow no law.

    The coarsest values are left out, one by one, until the law fits the rest. The verdict is
    "noise" or "unclear" if fewer than two changes are significant, or if the orders that fit span
    too wide a range or reach too low.
    """
    from scipy.stats import chi2

    errors = np.maximum(errors, errors[errors > 0].min())  # an exact value would weigh infinitely
    for start in range(len(h) - 2):
        y, weights = values[start:], errors[start:] ** -2.0
        changes = np.diff(y) / np.hypot(errors[start:-1], errors[start + 1 :])  # in errors
        no_order = _UNSETTLED if abs(changes[-1]) > _SIGNIFICANT else _NOISE
        if (abs(changes) > _SIGNIFICANT).sum() < 2:  # an order is the ratio of two real changes
            return no_order
        # At each order, the law is a straight line in x = h^order, whose intercept is the limit.
        x = (h[start:] / h[-1]) ** _ORDERS[:, None]  # over (order, value)
        x_mean, y_mean = x @ weights / weights.sum(), y @ weights / weights.sum()
        x = x - x_mean[:, None]
        slopes = (x * (y - y_mean)) @ weights / (x**2 @ weights)
        misfit = (y - y_mean - slopes[:, None] * x) ** 2 @ weights  # χ² at each order
        best = int(misfit.argmin())
        if chi2.sf(misfit[best], max(len(y) - 3, 1)) < _REJECTED:
            continue
        low, high = _ORDERS[misfit < misfit[best] + 4][[0, -1]]  # within two standard errors
        if high < 2 * LEAST_ORDER and _ORDERS[best] < LEAST_ORDER:
            return _DIVERGES
        if low < LEAST_ORDER or high - low > _WIDEST_ORDERS:
            return no_order
        limits = y_mean - slopes * x_mean
        # The limit's variance at the best order, and its range over orders within one error.
        at_best_order = 1 / weights.sum() + x_mean[best] ** 2 / (x[best] ** 2 @ weights)
        from_order = abs(limits[misfit < misfit[best] + 1] - limits[best]).max()
        limit_error = math.hypot(from_order, at_best_order**0.5)
        return _converges(_ORDERS[best], (high - low) / 4, limits[best], limit_error)
    return None
