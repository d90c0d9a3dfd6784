"""This module splits a rate law into one-way mass-action steps, one for each of its terms.

A law is a `Polynomial`, which maps (monomial, sign) to a size of at least 0. The sign is 1 for a
term that is added and -1 for one taken away. A monomial is a set of (name, power). A name is a
species' count, and "P-1" stands for the factor (P − 1).
"""

import math
from collections import Counter
from typing import NamedTuple

from crdme.errors import ModelError
from crdme.files.sbml.polynomials import Monomial, NotPolynomial, Polynomial, expand_lone_decrements

Sides = tuple[Counter[str], Counter[str]]  # the stoichiometries of reactants and of products

_ROUND_OFF = 1e-13  # weights that differ by less than this share are taken as equal
_MAX_POWER = 100  # a step lists each of its molecules, so an absurd power is turned away first


class Term(NamedTuple):
    """This is the step that one term of a law stands for."""

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    backward: bool  # it runs against the reaction as written
    distinct: bool  # the law has P (P − 1), and not P²


def mass_action(law: Polynomial, sides: Sides, reversible: bool) -> dict[Term, float]:
    """Return the rate of each of a law's steps, or raise NotPolynomial if it is not mass action.

    A rate is k in the propensity k n_A n_B, or k n (n − 1) for two of one species. A term that is
    added runs the reaction forward, and one that is taken away runs it backward. It must hold every
    molecule that its direction uses up, and its other species are catalysts. P² and P (P − 1) both
    give a step with two P. `Term.distinct` records which was written, as their rate equations
    differ.

    If the reaction is not marked `reversible`, a term that is taken away is merged into another
    where that is possible, and otherwise still runs backward. So is any term that is no step by
    itself. One that cannot be merged is refused, unless its size is 0. A step of more than two
    reactants raises ModelError. The caller's `law` is not changed.
    """
    # After this, P − 1 occurs only as a factor of P (P − 1).
    law = expand_lone_decrements(law)
    for monomial, sign in list(law):
        if (monomial, sign) not in law:  # an earlier turn has merged it away
            continue
        if (sign < 0 and not reversible) or _step(monomial, sign, sides) is None:
            _absorb(law, monomial, sign)
    rates: dict[Term, float] = {}
    forward_first = sorted(law.items(), key=lambda item: -item[0][1])
    for (monomial, sign), rate in forward_first:
        if (term := _step(monomial, sign, sides)) is None:
            if rate:
                raise NotPolynomial
        elif len(term.reactants) <= 2:
            rates[term] = rates.get(term, 0.0) + rate
        elif rate:
            raise ModelError(
                "it is of third order or more; split it into steps with an intermediate"
            )
    return rates


def _absorb(law: Polynomial, monomial: Monomial, sign: int) -> None:
    """Merge a term that is no step of its own into another, in place, if it is part of one.

    So k A − c A becomes (k − c) A, and k P² − k P becomes k P (P − 1). If c exceeds k, the term
    that is left is (c − k) A with the sign of c A, and that is tried against a square.
    """
    size, opposite = law[monomial, sign], (monomial, -sign)
    if opposite in law and law[opposite] >= size * (1 - _ROUND_OFF):
        law[opposite] = max(law[opposite] - law.pop((monomial, sign)), 0.0)
        return
    if opposite in law:
        size = law[monomial, sign] = size - law.pop(opposite)
    for name, power in monomial:
        square = monomial - {(name, power)} | {(name, 2.0)}
        if power == 1 and math.isclose(law.get((square, -sign), 0), size, rel_tol=_ROUND_OFF):
            del law[monomial, sign]
            falling = monomial | {(f"{name}-1", 1.0)}, -sign
            law[falling] = law.get(falling, 0.0) + law.pop((square, -sign), 0.0)
            return


def _step(monomial: Monomial, sign: int, sides: Sides) -> Term | None:
    """Return the step of a term, or None if the term is not mass action.

    That is so if a power is not a whole number from 1 to `_MAX_POWER`, or if the term lacks a
    molecule that the reaction uses up. The name "P-1" stands for the factor (P − 1).
    """
    before, after = sides if sign > 0 else sides[::-1]
    in_term: Counter[str] = Counter()
    for name, power in sorted(monomial):
        if power % 1 or not 1 <= power <= _MAX_POWER:
            return None
        in_term[name.removesuffix("-1")] += int(power)
    # A difference of Counters drops what is not positive, and | takes the larger of each count.
    used_up = before - after
    if used_up - in_term:
        return None
    bystanders = before - in_term  # on both sides, and not in the law
    before, after = before - bystanders, after - bystanders
    catalysts = in_term - before  # in the law only, so the step needs them and gives them back
    reactants, products = before | in_term, catalysts + after
    distinct = any(name.endswith("-1") for name, _ in monomial)
    return Term(tuple(reactants.elements()), tuple(products.elements()), sign < 0, distinct)
