"""The algebra of a reaction network: its reversible pairs, conserved totals and cycles.

A *step* is one direction of a reaction, and its `constant` is that of well-mixed mass action. A
model's `timeline` lists its timed events, which may set rates, convert a species or add molecules.
*Baths* are the constant species.

`stoichiometry` is the change in each count, over (step, species). A timed change's `resolved` is
the model under its new rates, or None if they stay. A conversion's `product` is None for a removal.
`absorbing` says whether any face of the domain absorbs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from crdme.model.resolved import ResolvedModel

Side = tuple[str, ...]  # the species of each molecule on one side of an equation
Vector = dict[int, Fraction]  # a sparse vector: its entries that are not 0, by index

_ROUND_OFF = 1e-9  # in a sum of logarithms of equilibrium constants


@dataclass
class Exchange:
    """All the steps that lead between two sides, in the volume or at one membrane.

    They may have been written as several reactions. `left` and `right` are species' names, and
    `forward` and `backward` are the numbers of the steps from left to right, and back.
    """

    left: Side
    right: Side
    forward: list[int]
    backward: list[int]
    membrane: str | None = None
    anywhere: bool = False  # its products appear uniformly in their own places

    @property
    def label(self) -> str:
        """Return the exchange as an equation."""
        left, right = (" + ".join(side) or "0" for side in (self.left, self.right))
        return f"{left} {'<->' if self.backward else '->'} {right}"


def exchanges(resolved: ResolvedModel) -> list[Exchange]:
    """Group a model's steps into exchanges. Those with no rate or no effect are left out."""
    found: dict[tuple[Side, Side, object], Exchange] = {}
    for number, step in enumerate(resolved.steps):
        left, right = tuple(sorted(step.reactants)), tuple(sorted(step.products))
        if step.rate == 0 or left == right:
            continue
        route = step.membrane, step.anywhere
        if (right, left, route) in found:
            found[right, left, route].backward.append(number)
        else:
            new = Exchange(step.reactants, step.products, [], [], *route)
            found.setdefault((left, right, route), new).forward.append(number)
    return list(found.values())


def log_equilibrium_constant(resolved: ResolvedModel, exchange: Exchange) -> float:
    """Return ln K of a reversible exchange.

    K is the product of the concentrations on its right over that on its left, at equilibrium.
    """
    sides = [[resolved.steps[n] for n in side] for side in (exchange.forward, exchange.backward)]
    # Infinite rates have no ratio. The reverse step of such a reaction carries it as `kd`: its own
    # rate over that of the other direction. For every other step `kd` is NaN.
    for sign, steps in zip((1, -1), sides):
        for step in steps:
            if step.kd > 0:
                return sign * math.log(step.kd)
    forward, backward = (sum(step.constant for step in steps) for steps in sides)
    # With products placed anywhere, each side is one molecule, and the constants' ratio is one of
    # counts. The volume or area that each species has turns it into one of concentrations.
    if exchange.anywhere:
        forward *= resolved.available_size(exchange.left[0])
        backward *= resolved.available_size(exchange.right[0])
    return math.log(forward) - math.log(backward)


def net_changes(resolved: ResolvedModel, chosen: list[Exchange]) -> NDArray[np.int64]:
    """Return the change in each count when an exchange goes forward, over (exchange, species)."""
    return resolved.stoichiometry[[link.forward[0] for link in chosen]]


def dependencies(rows: NDArray[np.int64]) -> Iterator[dict[int, int]]:
    """Yield, for each row that depends on earlier ones, a combination of rows that adds up to zero.

    Each maps the numbers of rows to whole weights.

    This is Gaussian elimination in exact fractions, on sparse rows. It leads with the last column:
    networks list complexes after their parts, so the rows are then nearly triangular already.
    """
    # By leading column: a reduced row, and the weights of the given rows that add up to it.
    basis: dict[int, tuple[Vector, Vector]] = {}
    for number, row in enumerate(rows):
        rest = defaultdict(Fraction, {int(c): Fraction(int(row[c])) for c in np.flatnonzero(row)})
        weights = defaultdict(Fraction, {number: Fraction(1)})
        while rest and (lead := max(rest)) in basis:
            factor = rest[lead] / basis[lead][0][lead]
            for vector, pivot in zip((rest, weights), basis[lead]):
                for key, value in pivot.items():
                    vector[key] -= factor * value
                    if not vector[key]:
                        del vector[key]
        if rest:
            basis[max(rest)] = rest, weights
        else:
            scale = math.lcm(*(weight.denominator for weight in weights.values()))
            yield {key: int(weights[key] * scale) for key in sorted(weights)}


def conserved_masses(change: NDArray[np.int64]) -> NDArray[np.float64] | None:
    """Return a mass of at least 1 for each species, such that no step changes the total mass.

    Of all such masses, these have the least sum. `change` is over (step, species). Returns None if
    there are no such masses, which means that the network is open.
    """
    from scipy.optimize import linprog

    ones = np.ones(change.shape[1])
    return linprog(ones, A_eq=change, b_eq=np.zeros(len(change)), bounds=(1, None)).x


def conserved_sums(resolved: ResolvedModel) -> list[dict[str, int]]:
    """Return a basis of the sums of counts that no reaction, event or absorbing face changes.

    Each maps species to whole weights, which are positive wherever that can be arranged.
    """
    fires = np.zeros(len(resolved.steps), bool)  # whether a step has a rate at any time
    revisions = {resolved, *(change.resolved or resolved for change in resolved.timeline)}
    for revision in revisions:
        fires |= np.array([step.rate > 0 for step in revision.steps], bool)
    # `change` gets a row for each way in which the counts can change.
    unit = dict(zip(resolved.species, np.eye(len(resolved.species), dtype=np.int64)))
    rows = [*resolved.stoichiometry[fires]]
    for convert in filter(None, {change.convert for change in resolved.timeline}):
        rows.append(unit[convert.species] - unit.get(convert.product or "", 0))
    change = np.unique(np.array(rows, np.int64).reshape(-1, len(unit)), axis=0)
    # With the heaviest species eliminated first, each sum is a building block and its complexes.
    order = np.argsort(-_heaviness(change), kind="stable")
    # A loose species gains or loses molecules on its own, so it can be in no sum.
    loose = {start.species for timed in resolved.timeline for start in timed.add}
    loose |= set(resolved.baths)
    if resolved.absorbing:
        for revision in revisions:
            loose |= {name for name in resolved.species if is_mobile(revision, name)}
    change = np.vstack([change, *(unit[name] for name in sorted(loose))])
    sums = []
    for found in dependencies(change.T[order]):
        sums.append(np.zeros(len(unit), np.int64))
        sums[-1][order[list(found)]] = list(found.values())
    terms = sorted([(n, int(row[n])) for n in np.flatnonzero(row)] for row in _positive(sums))
    return [{resolved.species[n]: weight for n, weight in found} for found in terms]


def is_mobile(resolved: ResolvedModel, species: str) -> bool:
    """Return whether a species diffuses or drifts anywhere.

    A species has a transport field only if it has a potential, a drift or a D by region. Its
    `region_diffusion` lists (region, D there).
    """
    field = resolved.transport_fields.get(species)
    elsewhere = field is not None and (
        field.drift is not None or any(d for _, d in field.region_diffusion)
    )
    return resolved.diffusion[species] > 0 or elsewhere


def _heaviness(change: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return a mass for each species, whose total no row of `change` (step, species) alters.

    It is at least 1 for each species that can have a mass, and 0 for the rest. Each mass is the
    sum of a part up to 1, which a linear program makes large, and an excess, which it keeps small.
    """
    from scipy.optimize import linprog

    size = change.shape[1]
    # The excess costs so little that it never outweighs giving one more species a mass.
    costs, bounds = np.repeat([-1, 1e-6], size), [(0, 1)] * size + [(0, None)] * size
    found = linprog(costs, A_eq=np.tile(change, 2), b_eq=np.zeros(len(change)), bounds=bounds).x
    return found.reshape(2, size).sum(axis=0).round(6)  # so that equal masses compare equal


def _positive(sums: list[NDArray[np.int64]]) -> Iterator[NDArray[np.int64]]:
    """Yield conserved sums with the same span, with no negative weights wherever that can be had.

    Each sum is its weights over species. One with mixed signs, or its negative, has multiples of
    the all-positive ones added to it until no weight is negative. If that fails it is yielded as
    a difference, with its first weight positive.
    """
    totals = [row for row in sums if row.min() >= 0]
    for row in sums:
        for signed in row, -row:
            candidate = signed
            for total in totals:
                # The multiples of this total that would bring each of its species' weights to 0.
                lack = -candidate[total > 0] / total[total > 0]
                candidate = candidate + max(math.ceil(lack.max()), 0) * total
            if candidate.min() >= 0:
                yield candidate // np.gcd.reduce(candidate)
                break
        else:
            yield row * np.sign(row[np.flatnonzero(row)[0]])


def unbalanced_cycles(
    resolved: ResolvedModel, activities: dict[str, float]
) -> list[tuple[list[str], float]]:
    """Return the cycles that break Wegscheider's condition.

    Each comes as the labels of its exchanges, and its affinity: the size of the logarithm of
    the product of their equilibrium constants, which is 0 in balance. A species' reservoir counts
    as an exchange that makes it from nothing, and `activities` gives its ln K by species.
    """
    links = [link for link in exchanges(resolved) if link.backward]
    labels = [link.label for link in links] + [f"reservoir <-> {name}" for name in activities]
    logs = [log_equilibrium_constant(resolved, link) for link in links] + list(activities.values())
    sources = ([int(name == fed) for name in resolved.species] for fed in activities)
    cycles = []
    for cycle in dependencies(np.vstack([net_changes(resolved, links), *sources])):
        affinity = abs(math.fsum(turns * logs[n] for n, turns in cycle.items()))
        if affinity > _ROUND_OFF:
            cycles.append(([labels[n] for n in cycle], affinity))
    return cycles
