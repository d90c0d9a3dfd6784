"""The algebra of a reaction network: its reversible pairs, conserved totals and cycles."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from crdme.model.scheme import Scheme

Side = tuple[str, ...]
Vector = dict[int, Fraction]


@dataclass
class Exchange:
    """All the steps that lead between two sides, however many reactions they were written as."""

    left: Side
    right: Side
    forward: list[int]
    backward: list[int]

    @property
    def label(self) -> str:
        left, right = (" + ".join(side) or "0" for side in (self.left, self.right))
        return f"{left} {'<->' if self.backward else '->'} {right}"


def exchanges(scheme: Scheme) -> list[Exchange]:
    """Steps that never fire, or that change no count, are left out."""
    found: dict[tuple[Side, Side], Exchange] = {}
    for number, step in enumerate(scheme.steps):
        left, right = tuple(sorted(step.reactants)), tuple(sorted(step.products))
        if step.rate == 0 or left == right:
            continue
        if (right, left) in found:
            found[right, left].backward.append(number)
        else:
            new = Exchange(step.reactants, step.products, [], [])
            found.setdefault((left, right), new).forward.append(number)
    return list(found.values())


def changes(scheme: Scheme, links: list[Exchange]) -> NDArray[np.int64]:
    """Over (exchange, species), going forward."""
    return scheme.stoichiometry[[link.forward[0] for link in links]]


def dependencies(rows: NDArray[np.int64]) -> Iterator[dict[int, int]]:
    """For each row that depends on earlier ones, whole weights of rows that add up to zero."""
    basis: dict[int, tuple[Vector, Vector]] = {}  # by leading column: a row, and its make-up
    for number, row in enumerate(rows):
        rest = defaultdict(Fraction, {int(c): Fraction(int(row[c])) for c in np.flatnonzero(row)})
        weights = defaultdict(Fraction, {number: Fraction(1)})
        while rest and (lead := min(rest)) in basis:
            factor = rest[lead] / basis[lead][0][lead]
            for own, other in zip((rest, weights), basis[lead]):
                for key, value in other.items():
                    own[key] -= factor * value
                    if not own[key]:
                        del own[key]
        if rest:
            basis[min(rest)] = rest, weights
        else:
            scale = math.lcm(*(weight.denominator for weight in weights.values()))
            yield {key: int(weights[key] * scale) for key in sorted(weights)}


def masses(change: NDArray[np.int64]) -> NDArray[np.float64] | None:
    """The least masses, each at least 1, that all these changes conserve. None if open."""
    from scipy.optimize import linprog

    ones = np.ones(change.shape[1])
    return linprog(ones, A_eq=change, b_eq=np.zeros(len(change)), bounds=(1, None)).x


def conserved(scheme: Scheme) -> list[dict[str, int]]:
    """A basis of the sums of counts that never change."""
    change = changes(scheme, exchanges(scheme))
    weights = masses(change)
    # With the heaviest species eliminated first, each sum is a building block and its complexes.
    order = np.argsort(-weights if weights is not None else -change.sum(axis=0), kind="stable")
    if scheme.absorbing:
        mobile = [scheme.diffusion[name] > 0 for name in scheme.species]
        change = np.vstack([change, np.eye(len(mobile), dtype=np.int64)[mobile]])
    sums = [
        sorted((order[n], w) for n, w in found.items()) for found in dependencies(change.T[order])
    ]
    return [{scheme.species[n]: weight for n, weight in found} for found in sorted(sums)]


def unbalanced_cycles(scheme: Scheme) -> list[tuple[list[tuple[Exchange, int]], float]]:
    """Cycles that break Wegscheider's condition: their exchanges, each with how often it is taken
    forward, and the logarithm of the product of the equilibrium constants, which should be 0."""
    links = [link for link in exchanges(scheme) if link.backward]
    logs = [
        math.log(sum(scheme.steps[n].constant for n in link.forward))
        - math.log(sum(scheme.steps[n].constant for n in link.backward))
        for link in links
    ]
    cycles = []
    for cycle in dependencies(changes(scheme, links)):
        affinity = math.fsum(turns * logs[n] for n, turns in cycle.items())
        if abs(affinity) > 1e-9:
            sign = 1 if affinity > 0 else -1
            cycles.append(([(links[n], sign * turns) for n, turns in cycle.items()], abs(affinity)))
    return cycles
