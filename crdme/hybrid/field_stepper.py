"""A one-step stiff integrator for the fields of a hybrid run, whose equations are dy/dt = f(y).

A *field* is a species kept as real amounts by cell. An *exchange* is a hand-over from the sampler
of the other species, and *catalysts* are those of its molecules that the fields' equations read.

Every exchange changes the fields or their catalysts, and a multistep method would have to start
again each time. This is the diagonally implicit Runge-Kutta method of two stages that is of second
order and L-stable. With γ = 1 − 1/√2, a step of length h from y is

    Y₁ = y + γh f(Y₁),    Y₂ = y + (1 − γ)h f(Y₁) + γh f(Y₂),

and ends at Y₂. Both stages solve Y = offset + c f(Y) with c = γh, so they share one factorisation.

`magnitudes` sums absolute values over each species' cells. A field's *pieces* are its connected
parts, and a *deficit* is a negative amount in a cell. The Newton solver's `solve` returns such a Y
to within the errors `allowed` by cell, or None if it does not converge. Its `damp` applies about
(I − c J)⁻¹, where J is the Jacobian of f.
"""

import math
from typing import NamedTuple

import numpy as np

from crdme.hybrid.pieces import Pieces
from crdme.solvers.mean_field.conservation import ConservationLaws
from crdme.solvers.mean_field.linear import LinearSolver
from crdme.solvers.mean_field.newton import NewtonSolver
from crdme.solvers.mean_field.solve import LARGEST_COUNT
from crdme.solvers.mean_field.tolerance import allowed_errors
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.shapes.solids import Array
from ssa.engine import Arrays

_GAMMA = 1 - math.sqrt(0.5)
_NEWTON_SHARE = 0.2  # of the tolerance, so that the error estimate is not Newton's noise
_LEAST_FACTOR, _MOST_FACTOR, _SAFETY = 0.2, 5.0, 0.9  # on a change of step; the usual values
_FIRST_CHANGE = 0.05  # of any species, in the first step after a start or a timed change
_AFTER_FAILURE = 0.25  # the factor on a step for which Newton's method has failed
_WORTH_DAMPING = 0.1  # of the allowed error; a smaller estimate is not worth a further linear solve


class Accuracy(NamedTuple):
    """How closely the fields are followed.

    A step may misplace `tolerance` times each species' level. That bounds an estimate of first
    order, so the true error is far smaller. The level is the species' total, but at least `depth`
    times its peak so far, and at least `floor` molecules.
    """

    tolerance: float
    depth: float
    floor: float


class FieldStepper:
    """Steps the fields of one run, and leaves no cell negative.

    `law_weights`, over (law, species), gives the sums that the reactions among fields conserve.
    `proposal` is the length of step that the last error estimate suggests.
    """

    _newton: NewtonSolver
    _pieces: Pieces

    def __init__(self, unknowns: Unknowns, law_weights: Array, accuracy: Accuracy) -> None:
        self._unknowns, self._accuracy = unknowns, accuracy
        self._laws = ConservationLaws(law_weights, unknowns)
        self._slope = np.zeros(unknowns.size)  # f at the end of the last step
        self.proposal = math.inf
        self.forget()

    def forget(self) -> None:
        """Forget the peaks of an earlier run."""
        # Per species, the least that its level can be. It rises with the species' peak.
        self._floors = np.full(self._unknowns.species_count, self._accuracy.floor)

    def use(self, solver: LinearSolver, pieces: Pieces) -> None:
        """Switch to the equations of another set of rates. Call `restart` or `restore` next."""
        self._newton, self._pieces = NewtonSolver(solver), pieces

    def restart(self, state: Array) -> None:
        """Propose a first step, in which no species changes or moves by more than a twentieth."""
        self._slope = self._newton.equations.rates(state)
        levels = np.maximum(self._unknowns.magnitudes(state), self._floors)
        speeds = self._unknowns.magnitudes(self._slope) / levels
        self.proposal = float(_FIRST_CHANGE / speeds.max()) if speeds.any() else math.inf

    def try_step(
        self, state: Array, length: float, transfers: int, disturbed: bool
    ) -> Array | None:
        """Return the state after one step of this `length`, or None if that is too long. Either way
        `proposal` is brought up to date.

        `transfers` counts the sampled events that have changed the fields in this interval between
        exchanges. Taking turns with the sampler has already misplaced their molecules in time, so
        their spreading need not be resolved. `disturbed` says whether the state has jumped since
        the last step. A step that takes any entry to LARGEST_COUNT fails like one with no solution.
        """
        unknowns, tolerance, c = self._unknowns, self._accuracy.tolerance, _GAMMA * length
        sizes = unknowns.magnitudes(state)
        self._floors = np.maximum(self._floors, self._accuracy.depth * sizes)
        levels = np.maximum(sizes, self._floors)
        allowed = allowed_errors(unknowns, state, levels, _NEWTON_SHARE * tolerance)
        first = self._newton.solve(c, state, state + c * self._slope, allowed)
        end = None
        if first is not None:
            first_change = first - state  # γh f(Y₁)
            offset = state + (1 - _GAMMA) / _GAMMA * first_change
            # The quick response to a jump is in f(Y₁), and would spoil an extrapolation.
            guess = first + (length - c) * self._slope if disturbed else offset + first_change
            end = self._newton.solve(c, offset, guess, allowed)
        if end is None or not abs(end).max() < LARGEST_COUNT:
            self.proposal = length * _AFTER_FAILURE
            return None

        # The estimate is the difference from y + h f(Y₁). Where that seems too large, its stiff
        # parts are damped first, as the step itself has damped them.
        second_change = end - offset  # γh f(Y₂)
        estimate = second_change - first_change
        # The noise of the transfers is about √transfers molecules, and half of it is allowed too.
        noise = 0.5 * math.sqrt(transfers)
        bounds = tolerance * np.maximum(levels, unknowns.magnitudes(end)) + noise
        error = float((unknowns.magnitudes(estimate) / bounds).max())  # 1 is just allowed
        if error > _WORTH_DAMPING:
            error = min(error, (unknowns.magnitudes(self._newton.damp(estimate)) / bounds).max())
        factor = _SAFETY / math.sqrt(error) if error else math.inf  # the estimate grows as h²
        if error > 1:
            self.proposal = length * max(factor, _LEAST_FACTOR)
            return None
        # A step that was cut short, to end at a stop, is no reason to shorten the next.
        self.proposal = min(length * factor, _MOST_FACTOR * max(length, self.proposal))
        self._slope = second_change / c
        # Clear negative cells, and bring the conserved totals back to those before the step.
        self._laws.begin(state)
        self._pieces.remove_deficits(end)
        self._laws.restore(end)
        return end

    def save(self) -> Arrays:
        """Return all that later steps depend on."""
        saved = {"slope": self._slope.copy(), "proposal": np.array([self.proposal])}
        saved["floors"] = self._floors.copy()
        if self._unknowns.cell_count:  # with no fields there is no Newton solver
            saved |= self._newton.save()
        return saved

    def restore(self, saved: Arrays) -> None:
        """Take up what `save` returned."""
        self._slope, self.proposal = saved["slope"].copy(), float(saved["proposal"][0])
        self._floors = saved["floors"].copy()
        self._newton.restore(saved)
