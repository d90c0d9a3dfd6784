"""What the pair's master equation gives: a mean reaction time, a course, and a steady state.

The equation is M du/dt = −A u. M is the diagonal matrix of the states' `measure`, and u is each
state's probability over that. The first `pairs` states are those of the free pair, and the rest are
the complex's; there is no `complex` if binding has no way back. `reactivity` and `losses` are the
fluxes at u = 1 into reactions and into absorbing faces. `equation.solver(s, tolerance)` returns a
function that solves (A + s M) u = r, on the states that are marked `live`.

`equation.start` is each state's chance at time 0, and `equation.apply(u)` is A u.
`equation.reaches(sink)` marks the states of the free pair from which diffusion leads to one where
`sink` is above zero. `first`, `second` and `complex` say how each molecule diffuses, and their
`drains` are their losses at absorbing faces.
"""

import math

import numpy as np
from scipy import linalg

from crdme.discrete.discretization import Discretization
from crdme.solvers.blas import one_blas_thread
from crdme.solvers.pair.equation import PairEquation
from crdme.solvers.pair.problem import PairProblem, Unsolvable
from lattice.shapes.solids import Array

_TOLERANCE = 1e-8  # on a probability
_MAX_BASIS = 60  # vectors of a Krylov space; this bounds the memory
_SPAN = 30  # the ratio of the times that share one Krylov space
# Relative residuals of linear solves. A result that one solve gives must be within `_TOLERANCE`,
# a Krylov space gathers the errors of many, and steps to the steady state correct their own.
_ONE_SOLVE, _KRYLOV_SOLVE, _STEADY_SOLVE = 1e-9, 1e-10, 1e-6
_STEADY_STEP = 30  # the length of a step to the steady state, in the slowest times of the model
_MOST_STEADY_STEPS = 200


@one_blas_thread()
def mean_time(system: Discretization) -> float:
    """Return the mean time to the pair's first reaction; infinite if it may never come.

    If A u is the starting distribution, then M u is the time spent in each state before the
    reaction. With absorbing faces a second solve gives the mean over the pairs that react.
    """
    # Only the course up to the first reaction is wanted, so there are no states of a complex.
    equation = PairEquation(PairProblem(system, whole_course=False))
    # Per state, whether the pair can go on from there to react or to be absorbed.
    ends = equation.reaches(equation.reactivity + equation.losses.ravel())
    if equation.start[~ends].any():
        return math.inf
    equation.live &= ends
    solve = equation.solver(0.0, _ONE_SOLVE)
    dwelling = solve(equation.start)
    if not equation.losses.any():
        return float(equation.measure @ dwelling)
    chance = equation.reactivity @ dwelling  # that the pair reacts before one is absorbed
    if not chance:
        return math.inf
    return float(equation.reactivity @ solve(equation.measure * dwelling) / chance)


@one_blas_thread()
def transient(equation: PairEquation, times: Array) -> Array:
    """Return the pair's course, over (time, 3).

    The columns are the chance that the pair is apart, the chance that it is in the complex, and
    the expected number of bindings so far.
    """
    readings = np.zeros((3, len(equation.measure)))
    readings[0, : equation.pairs] = equation.measure[: equation.pairs]
    readings[1, equation.pairs :] = equation.measure[equation.pairs :]
    readings[2, : equation.pairs] = equation.reactivity
    u = _starting_u(equation)
    values = np.tile([*readings[:2] @ u, 0], (len(times), 1))  # those at time 0
    unsolved = times > 0
    # u is all 0 if the model starts as a complex that this equation leaves out.
    while unsolved.any() and u.any():
        group = unsolved & (times >= times[unsolved].max() / _SPAN)
        values[group] = _krylov(equation, u, readings, times[group])
        unsolved &= ~group
    return np.maximum(values, 0)


def _starting_u(equation: PairEquation) -> Array:
    """Return u at time 0; it is 0 in the states that cannot occur."""
    u = np.zeros(len(equation.measure))
    return np.divide(equation.start, equation.measure, u, where=equation.live)


def _krylov(equation: PairEquation, start: Array, readings: Array, times: Array) -> Array:
    """Return the rows of `transient` for times of a like size, from one Krylov space.

    `start` is u at time 0. `readings`, over (3, state), turns u into the two chances and the flux
    of binding. exp(−t M⁻¹A) is taken in the Arnoldi basis of s (A + sM)⁻¹M, for a shift s near the
    inverse of the times. The size of that basis does not grow as the mesh is refined.
    """
    measure = equation.measure  # lengths and angles are weighted by it
    shift = 5 / math.sqrt(times.min() * times.max())  # any value near this converges
    solve, size = equation.solver(shift, _KRYLOV_SOLVE), math.sqrt(start @ (measure * start))
    basis, hessenberg = [start / size], np.zeros((_MAX_BASIS + 1, _MAX_BASIS))
    basis_readings = [readings @ start]  # of each vector of the basis, times `size`
    history = [np.full((len(times), 3), np.inf)] * 2  # the results from smaller bases
    for n in range(1, _MAX_BASIS + 1):
        # Find the next vector, and take from it its parts along the basis.
        vector = shift * solve(measure * basis[-1])
        length = math.sqrt(vector @ (measure * vector))
        for row in [*range(n)] * 2:  # twice, against round-off
            along = basis[row] @ (measure * vector)
            hessenberg[row, n - 1] += along
            vector -= along * basis[row]
        hessenberg[n, n - 1] = rest = math.sqrt(vector @ (measure * vector))

        # Within the basis each reading is a sum of decaying modes. A mode that decays at the rate
        # λ has the eigenvalue s / (λ + s), and `shares` is over (reading, mode).
        eigenvalues, modes = linalg.eig(hessenberg[:n, :n])
        shares = (np.array(basis_readings).T @ modes) * linalg.solve(modes, np.eye(n)[0])
        rates = shift * (1 / eigenvalues - 1)
        # A steady mode gets a tiny rate, since the integral below divides by it.
        decay = np.outer(times, np.where(rates.real > 0, rates, 1e-30 * shift))
        values = (np.exp(-decay) @ shares.T).real
        values[:, 2] = times * (-np.expm1(-decay) / decay @ shares[2]).real  # the flux's integral

        # With a way back, the bindings grow without limit, so only the two chances are watched.
        watched = slice(2 if equation.complex else 3)
        change = max(abs(values - earlier)[:, watched].max() for earlier in history[-2:])
        basis_is_complete = rest < 1e-9 * length  # the next vector would be round-off
        if change < _TOLERANCE or basis_is_complete:
            return values
        history.append(values)
        basis.append(vector / rest)
        basis_readings.append(size * (readings @ basis[-1]))
    if change > 100 * _TOLERANCE:  # a full basis that has come this near is good enough
        raise Unsolvable("the two-molecule solver did not converge on this model")
    return values


@one_blas_thread()
def steady_bound(equation: PairEquation) -> float:
    """Return the chance of being bound as t → ∞, by implicit steps longer than any relaxation.

    With no way back it is the chance of ever reacting, which takes one solve. In that case
    `equation.live` is narrowed, for good, to the states that can lead to a reaction.
    """
    pairs, grid = equation.pairs, equation.problem.mesh.grid
    if not equation.complex:
        equation.live &= equation.reaches(equation.reactivity)
        dwelling = equation.solver(0.0, _ONE_SOLVE)(equation.start * equation.live)
        return float(equation.reactivity @ dwelling)
    # The slowest process is a molecule's crossing of the domain, or else unbinding.
    steps = equation.problem.resolved.steps
    molecules = equation.first, equation.second, equation.complex
    rates = [molecule.diffusion / max(grid.size) ** 2 for molecule in molecules]
    rates.append(sum(steps[number].rate for number in equation.problem.roles.unbinding))
    slowest = min(rate for rate in rates if rate)
    solve = equation.solver(slowest / _STEADY_STEP, _STEADY_SOLVE)
    u = _starting_u(equation)
    for _ in range(_MOST_STEADY_STEPS):
        change = solve(equation.apply(u))  # a step of backward Euler
        u = u - change
        if not (equation.losses.any() or equation.complex.drains.any()):
            u /= equation.measure @ u  # nothing is absorbed, so the chances must add up to 1
        if equation.measure @ abs(change) < _TOLERANCE:
            return float(np.clip(equation.measure[pairs:] @ u[pairs:], 0, 1))
    raise Unsolvable("the two-molecule solver did not reach a steady state on this model")
