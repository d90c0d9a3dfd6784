"""The totals that a network conserves, held to round-off however roughly a time step is solved.

A law is a weight for each species, such that no reaction changes the weighted sum of their totals.
The solved species are those whose cells are unknowns of the equations. A state starts with the
molecules in those cells, and its slice `unknowns.absorbed` has each species' losses at absorbing
faces so far. A reservoir is a concentration held at such faces, which lets molecules in.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.compile.jit import entry
from lattice.shapes.solids import Array

_ROUND_OFF = 4e-16  # of the terms of a law; a smaller excess cannot be put right
_NEGLIGIBLE_WEIGHT = 1e-9  # a law's weights are about 1, so less is the round-off of elimination


def conserved_weights(
    model: ResolvedModel, unknowns: Unknowns, steps: Sequence[int] | None = None
) -> Array:
    """Return a basis, over (law, species), of the sums of solved species that some steps keep.

    `steps` holds numbers of the model's steps, each one direction of a reaction; by default, all.
    A species with a reservoir is in no law.
    """
    closed = [model.species_index[name] for name in unknowns.solved if name not in model.reservoirs]
    changes = model.stoichiometry if steps is None else model.stoichiometry[list(steps)]
    changes = np.vstack([changes[:, closed], np.zeros(len(closed))])  # so that it has a row
    if not closed:
        return np.zeros((0, unknowns.species_count))
    # The triangular factor has the same null space, and is small however many steps there are.
    basis = linalg.null_space(np.linalg.qr(changes, mode="r"), rcond=1e-10).T
    laws = np.zeros((len(basis), unknowns.species_count))
    laws[:, closed] = basis
    return laws


class ConservationLaws:
    """Holds weighted sums of the species' totals at their values in a first state.

    `weights` is over (law, species). Molecules that were absorbed still count.
    """

    def __init__(self, weights: Array, unknowns: Unknowns) -> None:
        self._basis, self._unknowns = weights, unknowns
        self._laws, self._order = weights, np.zeros(0, np.int64)
        self._start = np.zeros(unknowns.species_count)

    def begin(self, state: Array) -> None:
        """Take the totals of this state as those to keep."""
        self._start = self._unknowns.totals(state) + state[self._unknowns.absorbed]

    def restore(self, state: Array) -> None:
        """Bring a state back to the totals that are kept. Each species is scaled by one factor,
        and the factors are as near 1 as can be, in least squares weighted by the amounts.

        The state is changed in place. `begin` must have been called.
        """
        if not len(self._basis):
            return
        unknowns, absorbed = self._unknowns, state[self._unknowns.absorbed]
        totals, sizes = unknowns.sums(state)  # per species: its cells' sum, and their moduli's
        sizes += np.abs(absorbed)
        # The species by amount, to a factor of 256, so that their order seldom changes.
        _, binary_exponents = np.frexp(sizes + np.abs(self._start) + 1e-300)  # 0 must come last
        order = np.argsort(-(binary_exponents // 8), kind="stable")
        if not np.array_equal(order, self._order):
            self._laws, self._order = _echelon(self._basis, order), order
        excess = self._laws @ (totals + absorbed - self._start)
        if not (np.abs(excess) > _ROUND_OFF * (np.abs(self._laws) @ sizes)).any():
            return
        # The normal equations of the least squares, scaled to a unit diagonal. The two small terms
        # keep them solvable where the species of a law are all absent.
        gram = (self._laws * sizes) @ self._laws.T
        norms = np.sqrt(gram.diagonal()) + 1e-150
        gram = gram / norms / norms[:, None] + 1e-12 * np.eye(len(gram))
        multipliers = np.linalg.solve(gram, excess / norms) / norms
        shrinkage = (multipliers @ self._laws).clip(-1, 1)  # per species; it cannot flip a sign
        _shrink(unknowns.species, shrinkage, state)
        absorbed -= np.abs(absorbed) * shrinkage  # this is a view, so the state changes


@entry
def _shrink(species: NDArray[np.uint32], shrinkage: Array, state: Array) -> None:
    """Lower each cell of the state by a share of its absolute value.

    `shrinkage` gives that share for each species, and `species` gives each cell's species.
    """
    for i in range(len(species)):
        state[i] -= abs(state[i]) * shrinkage[species[i]]


def _echelon(laws: Array, order: NDArray) -> Array:
    """Return the same laws in reduced echelon form, with the species eliminated in this order.

    With the most abundant first, the laws of scarce species are free of the abundant ones, and
    so of their round-off.
    """
    laws, row = laws.copy(), 0
    for column in order:
        if row < len(laws) and abs(laws[row:, column]).max() > _NEGLIGIBLE_WEIGHT:
            best = row + abs(laws[row:, column]).argmax()
            pivot = laws[best] / laws[best, column]
            laws[best] = laws[row]
            laws -= np.outer(laws[:, column], pivot)
            laws[row], row = pivot, row + 1
    is_whole = abs(laws - laws.round()) < _NEGLIGIBLE_WEIGHT
    return np.where(is_whole, laws.round(), laws)
