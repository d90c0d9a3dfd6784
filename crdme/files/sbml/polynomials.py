"""This module multiplies a formula out, into a sum of products of its names.

Terms that are added stay apart from those that are taken away, and terms of weight zero are kept,
so the sum's form does not depend on the values of parameters.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands.
("less_one", x), a decrement, is an x − 1 that may be part of a count of pairs, P (P − 1).
"""

import math
from collections.abc import Iterable, Mapping

from crdme.errors import ModelError
from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree

# Names to powers. The name "P-1" stands for one less than the count of P.
Monomial = frozenset[tuple[str, float]]
Polynomial = dict[tuple[Monomial, int], float]  # (monomial, 1 or -1): the weight's absolute value

ONE: Monomial = frozenset()
_MAX_TERMS = 1000  # no law of mass action comes near this, and products of sums grow quickly


class NotPolynomial(ModelError):
    """This is raised for a formula that cannot be written as a sum of products of powers."""

    pass


def expand(tree: Tree, factors: Mapping[str, float]) -> Polynomial:
    """Multiply a formula out, or raise NotPolynomial.

    Each name in it stands for `factors[name]` times the polynomial's variable of that name, as a
    concentration stands for 1 / volume times a count. A name that is not in `factors` makes it no
    polynomial, and so do more than `_MAX_TERMS` terms. A formula that has no finite value, as with
    a division by 0, raises a plain ModelError.
    """
    try:
        polynomial = _expanded(tree, factors)
    except NotPolynomial:
        raise
    except (ArithmeticError, ValueError):
        raise ModelError("its formula has no value") from None
    if not all(map(math.isfinite, polynomial.values())):
        raise ModelError("its formula has no value")
    return polynomial


def merge_like_terms(polynomial: Polynomial) -> dict[Monomial, float]:
    """Return the net weight of each monomial, leaving out those that cancel but for round-off."""
    weights = {}
    for term, _ in polynomial:
        added, taken = (polynomial.get((term, sign), 0.0) for sign in (1, -1))
        if not math.isclose(added, taken, rel_tol=1e-13):
            weights[term] = added - taken
    return weights


def coefficients(tree: Tree, variables: Iterable[str]) -> dict[Monomial, float]:
    """Return a formula as an ordinary polynomial, with x − 1 multiplied out."""
    return merge_like_terms(expand(_without_decrements(tree), dict.fromkeys(variables, 1.0)))


def linear_coefficients(tree: Tree, variable: str) -> tuple[float, float]:
    """Return a and b of a formula that is a + b x, or raise NotPolynomial."""
    terms = coefficients(tree, [variable])
    offset, slope = terms.pop(ONE, 0.0), terms.pop(frozenset({(variable, 1.0)}), 0.0)
    if terms:
        raise NotPolynomial
    return offset, slope


def _without_decrements(tree: Tree) -> Tree:
    """Return a formula in which each marked x − 1 is an ordinary difference."""
    if not isinstance(tree, tuple):
        return tree
    operands = tuple(map(_without_decrements, tree[1:]))
    return ("minus", *operands, 1.0) if tree[0] == "less_one" else (tree[0], *operands)


def _term(monomial: Monomial, weight: float) -> Polynomial:
    """Return the polynomial of one term."""
    return {(monomial, -1 if weight < 0 else 1): abs(weight)}


def _sum(parts: Iterable[Polynomial]) -> Polynomial:
    """Add polynomials, keeping added terms apart from those taken away."""
    total: Polynomial = {}
    for part in parts:
        for key, size in part.items():
            total[key] = total.get(key, 0.0) + size
        if len(total) > _MAX_TERMS:
            raise NotPolynomial
    return total


def _multiply_monomials(one: Monomial, other: Monomial) -> Monomial:
    """Return the product of two monomials."""
    powers = dict(one)
    for name, power in other:
        powers[name] = powers.get(name, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the product of two polynomials."""
    return _sum(
        {(_multiply_monomials(one, other), sign * other_sign): size * other_size}
        for (one, sign), size in left.items()
        for (other, other_sign), other_size in right.items()
    )


def multiplies_differences(tree: Tree, factors: Mapping[str, float]) -> bool:
    """Tell whether a formula multiplies two differences, as (a − P) (b − P) does.

    The square or the cube of a difference counts too. Its terms might each pass for mass action,
    but they are not reactions that the author meant. `factors` is as in `expand`.
    """

    def mixed(part: Tree) -> bool:
        """Tell whether a part has terms of both signs."""
        return len({sign for (_, sign), size in _expanded(part, factors).items() if size}) == 2

    for part in formulas.subtrees(tree):
        match part:
            case ("times", *operands) if sum(map(mixed, operands)) > 1:
                return True
            case ("power", base, 2.0 | 3.0) if mixed(base):
                return True
    return False


def expand_lone_decrements(polynomial: Polynomial) -> Polynomial:
    """Multiply out each P − 1 that is not a factor of P (P − 1).

    A decrement is kept only in a term where both it and P have the power 1.
    """
    parts = []
    for (term, sign), size in polynomial.items():
        powers = dict(term)
        lone = [
            (name, power)
            for name, power in term
            if name.endswith("-1") and (power, powers.get(name.removesuffix("-1"))) != (1, 1)
        ]
        part = {(term.difference(lone), sign): size}
        for name, power in lone:
            decrement = _term(frozenset({(name.removesuffix("-1"), 1.0)}), 1) | _term(ONE, -1)
            part = product(part, _power(decrement, power))
        parts.append(part)
    return _sum(parts)


def _power(base: Polynomial, exponent: float) -> Polynomial:
    """Raise a polynomial to the power 1, 2 or 3, or a single term to any power.

    Any polynomial to the power 0 is 1. Any other power of several terms raises NotPolynomial.
    """
    if exponent in (1, 2, 3):
        return base if exponent == 1 else product(base, _power(base, exponent - 1))
    if len(terms := merge_like_terms(base)) > 1 and exponent:
        raise NotPolynomial
    term, weight = next(iter(terms.items()), (ONE, 0.0))
    powers = frozenset((name, power * exponent) for name, power in term if exponent)
    return _term(powers, math.pow(weight, exponent))


def _expanded(tree: Tree, factors: Mapping[str, float]) -> Polynomial:
    """Do the work of `expand`, by the tree's operator.

    A marked P − 1 stays whole, as the name "P-1", only if P's factor is 1, so that P is a count.
    """
    if isinstance(tree, float):
        return _term(ONE, tree)
    if isinstance(tree, str):
        if tree not in factors:
            raise NotPolynomial
        return _term(frozenset({(tree, 1.0)}), factors[tree])
    match tree:
        case ("less_one", str(name)) if math.isclose(factors.get(name, 0), 1, rel_tol=1e-13):
            return _term(frozenset({(f"{name}-1", 1.0)}), 1)
        case ("less_one", part):
            return _expanded(("minus", part, 1.0), factors)
        case ("plus", *parts):
            return _sum(_expanded(part, factors) for part in parts)
        case ("minus", *kept, part):  # `kept` is empty for a negation
            return _expanded(("plus", *kept, ("times", part, -1.0)), factors)
        case ("times", *parts):
            total = _term(ONE, 1)
            for part in parts:
                total = product(total, _expanded(part, factors))
            return total
        case ("divide", above, below):
            return _expanded(("times", above, ("power", below, -1.0)), factors)
        case ("power", base, float(exponent)):
            return _power(_expanded(base, factors), exponent)
        case ("root", float(degree), base):
            return _power(_expanded(base, factors), 1 / degree)
    raise NotPolynomial
