"""A multistep stiff integrator of orders 1 to 5, with variable order and step.

These are the numerical differentiation formulas, a variant of BDF with smaller errors, in the form
of backward differences that SciPy's `BDF` also has. That class forms I − c J as a matrix and fixes
its tolerances at the start, and we need neither.

`allowed` is the error that is allowed in each cell's count. Errors are root mean squares in units
of it, so a step passes at 1 or less. Each step solves y = offset + c f(y), where c is the step over
the formula's leading coefficient. The first `_cells` entries of a state are the cells' counts, and
only they enter the errors; the rest, such as tallies of events, are carried along.
"""

import math

import numpy as np

from crdme.solvers.mean_field.newton import MOST_ITERATIONS, NewtonSolver, scaled_norm
from lattice.compile.jit import entry
from lattice.shapes.solids import Array

_MAX_ORDER = 5
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 10.0  # by which a step may change at once

# By order: the formulas' published coefficients κ, the harmonic numbers, the leading coefficient,
# and the local error per unit of the corrector's change.
_KAPPA = np.array([0, -0.1850, -1 / 9, -0.0823, -0.0415, 0])
_HARMONIC = np.append(0, np.cumsum(1 / np.arange(1, _MAX_ORDER + 1)))
_LEADING = (1 - _KAPPA) * _HARMONIC
_ERROR = _KAPPA * _HARMONIC + 1 / np.arange(1, _MAX_ORDER + 2)


class BdfIntegrator:
    """Integrates autonomous equations from a state at time 0 up to `duration`.

    Row k of `_differences` is the k-th backward difference of the solution, on a grid of equal
    steps that ends at the present `time`. So row 0 is the present state.
    """

    def __init__(self, newton: NewtonSolver, state: Array, allowed: Array, duration: float) -> None:
        self._newton, self._duration = newton, duration
        self._cells = newton.equations.unknowns.cell_count
        self.time, self._order = 0.0, 1
        self._equal_steps = 0  # taken since the step's length last changed
        rates = newton.equations.rates(state)
        self._step = self._first_step(state, rates, allowed)
        self._differences = np.zeros((_MAX_ORDER + 3, len(state)))
        self._differences[0], self._differences[1] = state, rates * self._step

    @property
    def state(self) -> Array:
        """Return the present state. The next step overwrites it."""
        return self._differences[0]

    def _first_step(self, state: Array, rates: Array, allowed: Array) -> float:
        """Return a step at which Euler's error is about a hundredth of what is allowed. The second
        derivative comes from a trial step that changes the state by a hundredth."""
        size, speed = (scaled_norm(values, allowed, self._cells) for values in (state, rates))
        trial = 0.01 * max(size, 1) / speed if speed else math.inf
        trial = min(trial, self._duration)
        if not trial > 0:  # the rates have overflowed, and `advance` will take no step
            return 0.0
        change = self._newton.equations.rates(state + trial * rates) - rates
        curvature = scaled_norm(change, allowed, self._cells) / trial
        step = math.sqrt(0.02 / curvature) if curvature else math.inf  # error = curvature step² / 2
        if not step > 0:  # the curvature has overflowed
            step = trial
        return min(step, 100 * trial, self._duration)  # at most the time to change the whole state

    def advance(self, allowed: Array) -> bool:
        """Take one step, with a local error within `allowed`. Returns False if none can be taken,
        because the step would be lost in the round-off of the time."""
        while True:
            if not self._step > 10 * math.ulp(self.time):
                return False
            end = self.time + self._step
            # Go right to the end, if what would be left is too short for another step.
            if end > self._duration - 20 * math.ulp(self._duration):
                end = self._duration
                self._scale_step((end - self.time) / self._step)
            order = self._order
            predicted, offset = np.empty((2, len(self.state)))
            _predict(self._differences, order, _HARMONIC / _LEADING[order], predicted, offset)
            solved = self._newton.solve(self._step / _LEADING[order], offset, predicted, allowed)
            if solved is None:  # Newton's method has failed
                self._scale_step(0.5)
                continue
            correction = np.subtract(solved, predicted, out=solved)
            error = _ERROR[order] * scaled_norm(correction, allowed, self._cells)
            # SciPy's safety factor: 0.9 after one Newton iteration, and less after more.
            tries = 2 * MOST_ITERATIONS
            safety = 0.9 * (tries + 1) / (tries + self._newton.iterations)
            if error <= 1:
                break
            self._scale_step(max(_LEAST_FACTOR, safety * error ** (-1 / (order + 1))))
        self.time, self._equal_steps = end, self._equal_steps + 1
        _accept(self._differences, order, correction)
        if self._equal_steps > order:  # only then are the higher differences those of real steps
            self._choose_order_and_step(error, safety, allowed)
        return True

    def _choose_order_and_step(self, error: float, safety: float, allowed: Array) -> None:
        """Move to whichever of this order and its neighbours allows the longest step.

        `error` is that of the step just taken. The new step is `safety` times the longest one.
        """
        errors = {self._order: error}
        for order in self._order - 1, self._order + 1:
            if 1 <= order <= _MAX_ORDER:
                size = scaled_norm(self._differences[order + 1], allowed, self._cells)
                errors[order] = _ERROR[order] * size
        # The factor on the step that would bring each error to 1. The floor avoids dividing by 0.
        gains = {order: max(size, 1e-30) ** (-1 / (order + 1)) for order, size in errors.items()}
        self._order = max(gains, key=gains.__getitem__)
        self._scale_step(min(_MOST_FACTOR, safety * gains[self._order]))

    def _scale_step(self, factor: float) -> None:
        """Multiply the step, and resample the interpolating polynomial on the new grid."""
        rows = self._differences[: self._order + 1]
        resampling = _sampling(self._order, 1.0) @ _sampling(self._order, factor)
        rows[1:] = resampling[1:, 1:] @ rows[1:]
        self._step, self._equal_steps = self._step * factor, 0

    def interpolate(self, time: float) -> Array:
        """Return the state at a time within the last step."""
        steps_ahead, orders = (time - self.time) / self._step, np.arange(self._order)
        weights = np.cumprod((steps_ahead + orders) / (orders + 1))
        return self.state + weights @ self._differences[1 : self._order + 1]


def _sampling(order: int, spacing: float) -> Array:
    """Return the matrix from backward differences to the polynomial's values at 0, 1, 2, … times
    `spacing` steps back. At a spacing of 1 it is its own inverse."""
    steps_back, orders = spacing * np.arange(order + 1)[:, None], np.arange(order)
    products = np.cumprod((orders - steps_back) / (orders + 1), axis=1)
    return np.hstack([np.ones((order + 1, 1)), products])


@entry
def _predict(
    differences: Array, order: int, weights: Array, predicted: Array, offset: Array
) -> None:
    """Fill in `predicted`, the state extrapolated by one step, and that step's `offset`.

    The first is the sum of the differences up to `order`. The second leaves out the share
    `weights[k]` of the k-th.
    """
    for i in range(len(predicted)):
        predicted[i] = offset[i] = differences[0, i]
    for k in range(1, order + 1):
        row, weight = differences[k], 1 - weights[k]
        for i in range(len(predicted)):
            predicted[i] += row[i]
            offset[i] += weight * row[i]


@entry
def _accept(differences: Array, order: int, correction: Array) -> None:
    """Move the backward differences on by one step, in place.

    `correction` is the new state less the predicted one, which is the new difference of order + 1.
    """
    for i in range(len(correction)):
        differences[order + 2, i] = correction[i] - differences[order + 1, i]
        differences[order + 1, i] = correction[i]
    for k in range(order, -1, -1):
        row, higher = differences[k], differences[k + 1]
        for i in range(len(correction)):
            row[i] += higher[i]
