"""The error that is allowed in each unknown, which follows the level of its species.

A species' *level* is the number of molecules against which its errors are judged: its total, but no
less than its *floor*. `relative` is the error allowed as a share of that. `depth` is the share of
its peak down to which a species is followed closely. A species has *sunk* if it was once above its
floor, and has since fallen below `relative` × `depth` × its peak, where it is lost in the error.

A *state* starts with the count in each cell of each species. `unknowns.magnitudes` sums their
absolute values for each species, and that is its *total* here.
"""

import numpy as np
from numpy.typing import NDArray

from crdme.solvers.mean_field.linear import LinearSolver
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.compile.jit import entry
from lattice.shapes.solids import Array

_FORESEEN = 1e-2  # of a species' foreseen level: below it, the species is not followed closely
_FORESIGHT_STEPS = 3  # a few, so that the product of a product is foreseen too
_REVIVED = 1e-3  # of a species' peak: growth back to here could be seen in a plot


def allowed_errors(unknowns: Unknowns, state: Array, levels: Array, relative: float) -> Array:
    """Return for each cell `relative` × (its count + its even share of its species' level)."""
    allowed = np.empty(unknowns.cell_count)
    _fill_allowed(unknowns.species, unknowns.share, state, levels, relative, allowed)
    return allowed


@entry
def _fill_allowed(
    species: NDArray, share: NDArray, state: Array, levels: Array, relative: float, out: Array
) -> None:
    """Set `out` to the result of `allowed_errors`.

    `species` and `share` give each cell's species, and its share of that species' volume or area.
    """
    for i in range(len(out)):
        out[i] = relative * (abs(state[i]) + levels[species[i]] * share[i])


class Tolerance:
    """Follows each species' level through a solution, and gives the errors that are allowed.

    A species' level is its total, but no less than `depth` times its peak so far, nor than `depth`
    times `smallest_start`, the fewest molecules that a start or an event puts in. `foresee` may set
    a higher floor. `revived` marks the species that fell below what is resolved and then grew back,
    which may be growth from round-off.
    """

    def __init__(
        self, unknowns: Unknowns, relative: float, depth: float, smallest_start: float
    ) -> None:
        self._unknowns, self._relative, self._depth = unknowns, relative, depth
        count = unknowns.species_count
        self._peaks, self._floors = np.zeros(count), np.full(count, depth * smallest_start)
        self._unseen = np.ones(count, bool)  # has been 0 so far, and is not foreseen to rise
        # Per species: it has been above its floor; it has sunk since; it has then grown back.
        self._resolved, self._sunk, self.revived = np.zeros((3, count), bool)

    def restart(self) -> None:
        """Forget which species have sunk, since a timed change may bring them back."""
        self._resolved[:] = self._sunk[:] = False

    def foresee(self, solver: LinearSolver, state: Array, delay: float) -> None:
        """Set floors for the species that are about to rise from nothing.

        They would otherwise be followed through endless decades. Three rough implicit steps tell
        how much of each there will be after `delay`, when the state is first looked at.
        `solver.factor(step, state).approximate` roughly applies the inverse of I − step × J, where
        J is the Jacobian of the rates.
        """
        self._unseen &= self._unknowns.magnitudes(state) == 0
        if not self._unseen.any():
            return
        step = delay / _FORESIGHT_STEPS
        for _ in range(_FORESIGHT_STEPS):
            change = solver.equations.rates(state) * step
            state = state + solver.factor(step, state).approximate(change)
        sizes = self._unknowns.magnitudes(state)
        if np.isfinite(sizes).all():
            self._floors = np.maximum(self._floors, _FORESEEN * sizes * self._unseen)
            self._unseen &= sizes == 0

    def allowed(self, state: Array) -> Array:
        """Take note of a new state, and return the error that is allowed in each of its cells."""
        sizes = self._unknowns.magnitudes(state)
        self._peaks = np.maximum(self._peaks, sizes)
        deepest = self._depth * self._peaks
        floors = np.maximum(deepest, self._floors)
        self._resolved |= sizes > floors
        self._sunk |= self._resolved & (sizes < self._relative * deepest)
        self.revived |= self._sunk & (sizes > _REVIVED * self._peaks)
        return allowed_errors(self._unknowns, state, np.maximum(sizes, floors), self._relative)
