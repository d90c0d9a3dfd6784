"""The states that a closed, reversible network can reach: how many there are, and which.

A *state* is a count for each species. An *exchange* is a reversible conversion of one set of
molecules into another. `needs` is over (exchange, side, species): the molecules that an exchange
needs in order to go forward, and to go back. The network is *closed*: each species can be given a
positive *mass* such that no exchange changes the total. So every exchange both uses up some species
and makes some, and the states are finite in number.
"""

import math

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, refusals
from crdme.solvers.network import conserved_masses, dependencies
from lattice import memory

MAX_NUMBERS = 50_000_000  # states × species, of one connected part of the network
_BYTES = 48  # per number, measured at the peak
_ESTIMATE_SLACK = 1.5  # the estimate is rough, so it must pass the limit by this factor to refuse
_SAMPLE = "Sample it instead: crdme.simulate with h as large as the domain"

Counts = NDArray[np.int64]


def reachable_states(start: Counts, needs: Counts) -> Counts:
    """Return all the states that can be reached from `start`, over (state, species).

    One exchange gives a line of states. More are searched breadth first. As every step can be
    undone, a state that is found again lies in one of the last two layers. Raises ModelError if
    there are too many states.
    """
    if len(needs) == 1:
        return _line_of_states(start, needs[0])
    change = needs[:, 1] - needs[:, 0]
    _check_size(estimate_state_count(start, needs), len(start), _ESTIMATE_SLACK * MAX_NUMBERS)
    # Layer k holds the states that are k steps from the start. An empty one comes before them.
    layers, size = [start[None][:0], start[None]], 1
    while len(last := layers[-1]):
        moved = [
            last[(last >= side).all(axis=1)] + sign * step
            for step, sides in zip(change, needs)
            for sign, side in zip((1, -1), sides)
        ]
        known = len(layers[-2]) + len(last)
        states = np.concatenate([*layers[-2:], *moved])
        first_seen = np.unique(state_keys(states), return_index=True)[1]
        layers.append(states[first_seen[first_seen >= known]])
        size += len(layers[-1])
        if size * len(start) > MAX_NUMBERS:
            _check_size(size, len(start), MAX_NUMBERS)
    return np.concatenate(layers)


def _line_of_states(start: Counts, sides: Counts) -> Counts:
    """Return the states that one exchange can reach, given its needs over (side, species)."""
    change = sides[1] - sides[0]
    spare = start - sides.min(axis=0)  # less the molecules that both sides need, as catalysts
    if (spare < 0).any():
        return start[None]
    turns = spare // np.maximum(abs(change), 1)  # how often each species could pay for its change
    back, forth = turns[change > 0].min(), turns[change < 0].min()
    _check_size(back + forth + 1, len(start), math.inf)  # a line is limited only by memory
    return start + np.arange(-back, forth + 1)[:, None] * change


def _check_size(states: float, species: int, most: float) -> None:
    """Raise ModelError if `states` × `species` counts are over `most`, or do not fit in memory.

    The message always names the limit that MAX_NUMBERS sets, whatever `most` is.
    """
    if states * species > most:
        raise ModelError(
            f"the well-mixed master equation has about {states:.2g} states or more, which is past "
            f"the limit of {MAX_NUMBERS // species:,}. {_SAMPLE}"
        )
    with refusals():
        memory.require(_BYTES * states * species, "the well-mixed master equation", _SAMPLE)


def estimate_state_count(start: Counts, needs: Counts) -> float:
    """Estimate the number of reachable states, by the local central limit theorem.

    Take independent geometric counts with P(n) ∝ exp(−y n), for a y in the span of the
    conserved sums. They give every state the same chance. Choose y so that their mean has the
    start's sums. The number of states is then the Gaussian chance of keeping those sums, over
    the chance of one state.
    """
    from scipy.linalg import null_space

    # Only the exchanges that can ever happen count. Each may supply the species for another.
    present = start > 0
    for _ in needs:
        possible = ((needs == 0) | present).all(axis=2).any(axis=1)
        present = present | needs[possible].any(axis=(0, 1))
    change, start = (needs[possible, 1] - needs[possible, 0])[:, present], start[present]
    # Each combination maps some rows to weights with which they add up to 0. Its last row goes.
    redundant = [max(combination) for combination in dependencies(change)]
    change = np.delete(change, redundant, axis=0)
    masses = conserved_masses(change) if len(change) else None
    if masses is None:  # no exchange can happen, so the start is the only state
        return 1.0

    # Find y by Newton's method on the entropy, from a multiple of the masses.
    sums = null_space(change)  # over (species, conserved sum)
    y = masses * len(masses) / (masses @ start + len(masses))
    for _ in range(200):
        mean = 1 / np.expm1(np.minimum(y, 50))  # at 50 the mean is as good as 0
        variance = mean * (1 + mean) + 1e-3  # a little more keeps the matrix from being singular
        step = sums @ np.linalg.solve(sums.T * variance @ sums, sums.T @ (mean - start))
        relative_step = abs(step / y).max()
        y = y + step / max(2 * relative_step, 1)  # no y changes by over half, so all stay above 0
        if relative_step < 1e-6:
            break

    variance = np.maximum(variance, 1 / (2 * np.pi))  # so that no Gaussian chance is above 1
    entropy = y @ start - np.log(-np.expm1(-y)).sum()  # −ln of the chance of one state
    # The Gaussian's peak, summed over the lattice of states that the exchanges span.
    log_determinant = np.linalg.slogdet(change / (2 * np.pi * variance) @ change.T)[1]
    log_chance_of_sums = -(np.log(2 * np.pi * variance).sum() + log_determinant) / 2
    return math.exp(min(entropy + log_chance_of_sums, 700))  # exp overflows a little above 700


def state_keys(states: Counts) -> NDArray:
    """Return each row as one item that can be sorted and compared."""
    rows = np.ascontiguousarray(states, np.int32)
    return rows.view(f"V{4 * rows.shape[1]}").ravel()  # raw bytes, four for each count
