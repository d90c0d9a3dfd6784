"""Newton's method for the equation of an implicit step, y = offset + c f(y).

f gives the rates of change, J is its Jacobian, and c is in proportion to the time step. `allowed`
is the error that is allowed in each cell's count. The factors are the LU factors of I − c J, or a
preconditioner for it. A kernel is lumped in J if it is taken to act at one point.

The first `cell_count` entries of a state y are the cells' counts, and errors are measured over
those alone. The rest are running totals, such as of reactions, and counts that the equations only
read.
"""

import math

import numpy as np
from numpy.typing import NDArray

from crdme.solvers.mean_field.conservation import ConservationLaws
from crdme.solvers.mean_field.linear import Factors, LinearSolver
from lattice.compile.jit import entry
from lattice.shapes.solids import Array

MOST_ITERATIONS = 4  # as in SciPy's BDF; past that, a shorter step is the cheaper remedy
# An unmeasured rate of contraction is taken as _DISTRUST times the last, or as _LEAST_CONTRACTION
# if that is more.
_DISTRUST, _LEAST_CONTRACTION = 1.3, 1e-3
_CONVERGED = 0.2  # of the allowed error; CVODE takes 0.1, and DASSL 0.33
_STALE_AFTER = 50  # solves with one set of factors
_LUMPED_FAILURES = 3  # with fresh factors, after which kernels are no longer lumped in J


class NewtonSolver:
    """Solves one implicit equation after another, and keeps its factors for as long as they serve.

    With `laws`, every iterate is made to keep the conserved totals.
    """

    def __init__(self, linear: LinearSolver, laws: ConservationLaws | None = None) -> None:
        self.linear, self.equations, self.laws = linear, linear.equations, laws
        self.iterations = 0  # of the last solve
        self._cells = self.equations.unknowns.cell_count
        self._factors: Factors | None = None
        self._factored_c, self._factored_state = math.nan, np.zeros(0)
        self._age = 0  # solves since the factors were made
        self._failures = 0  # solves that failed even with fresh factors
        self._contraction = 1.0  # the last estimate of the ratio of successive corrections

    def solve(self, c: float, offset: Array, guess: Array, allowed: Array) -> Array | None:
        """Return y to well within `allowed`, starting from a guess; or None, if the iteration
        does not converge. A shorter step then helps."""
        slack = self.linear.c_slack  # the ratio by which c may differ from the factors' own
        # Before the first factors `_factored_c` is NaN, so this test fails.
        if 1 / slack < c / self._factored_c < slack and self._age < _STALE_AFTER:
            self._age += 1
            if (solution := self._iterate(c, offset, guess, allowed)) is not None:
                return solution
        self._factor(c, guess.copy())
        self._age, self._contraction = 0, 1.0
        solution = self._iterate(c, offset, guess, allowed)
        self._failures += solution is None
        return solution

    def damp(self, values: Array) -> Array:
        """Return about (I − c J)⁻¹ values, which damps their stiff parts as a step does.

        It uses the factors of the last `solve`, so there must have been one.
        """
        assert self._factors is not None
        return self._factors.approximate(values)

    def _factor(self, c: float, state: Array) -> None:
        """Replace the factors. The old ones are freed first, as both may not fit in memory."""
        self._factors = None
        self._factors = self.linear.factor(c, state)
        self._factored_c, self._factored_state = c, state

    def _iterate(self, c: float, offset: Array, guess: Array, allowed: Array) -> Array | None:
        """Iterate with the present factors. The arguments and the result are those of `solve`.

        The error that is left is about the last correction times the rate of contraction. In the
        first iteration that rate is unknown. As in CVODE, the last one seen is trusted, a little
        less each time, and so most solves take one iteration.
        """
        assert self._factors is not None
        # The equations have `stencils` if any kernel is wide enough for lumping to change J.
        exact = self._failures >= _LUMPED_FAILURES and bool(self.equations.stencils)
        y, last_size = guess, 0.0
        for iteration in range(1, MOST_ITERATIONS + 1):
            self.iterations = iteration
            residual = self.equations.rates(y)
            _form_residual(c, offset, y, residual)
            # With `exact`, the linear solve may not lump the kernels. It gives NaN if it fails.
            improved = y + self._factors.solve(residual, allowed, c, y, exact)
            if self.laws:
                self.laws.restore(improved)
            size = scaled_distance(improved, y, allowed, self._cells)
            if not math.isfinite(size):
                return None
            if last_size:
                self._contraction = size / last_size
            else:
                self._contraction = max(_DISTRUST * self._contraction, _LEAST_CONTRACTION)
            if size * min(self._contraction, 1) < _CONVERGED:
                return improved
            to_come = MOST_ITERATIONS - iteration
            if last_size and size * self._contraction ** (to_come + 1) > _CONVERGED:
                return None  # at this rate it will not converge in time
            y, last_size = improved, size
        return None

    def save(self) -> dict[str, NDArray]:
        """Return all that later solves depend on."""
        numbers = [self._factored_c, self._contraction, self._age, self._failures]
        return {"newton": np.array(numbers), "factored_state": self._factored_state.copy()}

    def restore(self, saved: dict[str, NDArray]) -> None:
        """Take up what `save` returned."""
        c, self._contraction, age, failures = saved["newton"].tolist()
        self._age, self._failures = int(age), int(failures)
        if math.isfinite(c):  # it is NaN if nothing had been factored yet
            self._factor(c, saved["factored_state"].copy())


@entry
def _form_residual(c: float, offset: Array, y: Array, rates: Array) -> None:
    """Replace the rates f(y) by the residual, offset + c f(y) − y."""
    for i in range(len(y)):
        rates[i] = (offset[i] - y[i]) + c * rates[i]


@entry
def scaled_distance(a: Array, b: Array, allowed: Array, count: int) -> float:
    """Return the root mean square of (a − b) / allowed, over the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += ((a[i] - b[i]) / allowed[i]) ** 2
    return math.sqrt(total / count)


@entry
def scaled_norm(values: Array, allowed: Array, count: int) -> float:
    """Return the root mean square of values / allowed, over the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += (values[i] / allowed[i]) ** 2
    return math.sqrt(total / count)
