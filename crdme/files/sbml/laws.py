"""What a formula computes: a sum of products of molecule counts, or else no mass action."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from crdme.errors import ModelError
from crdme.files.sbml.document import libsbml

# A product of species to powers. The name "P-1" stands for one less than the count of P.
Monomial = frozenset[tuple[str, float]]
Polynomial = dict[Monomial, float]
Lookup = Callable[[str], Polynomial]

ONE: Monomial = frozenset()
_MOST_TERMS, _MOST_NODES = 64, 100_000
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "exp": math.exp,
    "ln": math.log,
    "log": lambda base, x: math.log(x, base),
    "abs": abs,
    "floor": math.floor,
    "ceiling": math.ceil,
    "max": max,
    "min": min,
}


class NotMassAction(ModelError):
    pass


def count_of(species: str, factor: float) -> Polynomial:
    return {frozenset({(species, 1.0)}): factor}


def constant(value: Polynomial) -> float:
    if value.keys() - {ONE}:
        raise NotMassAction
    return value.get(ONE, 0.0)


def _sum(parts: list[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for term, weight in part.items():
            before = total.get(term, 0.0)
            total[term] = 0.0 if math.isclose(before, -weight, rel_tol=1e-13) else before + weight
    if len(total) > _MOST_TERMS:
        raise NotMassAction
    return {term: weight for term, weight in total.items() if weight}


def _one_less(value: Polynomial) -> Polynomial:
    """Keep c (P − 1) in one piece, so that it cannot mix with a reverse term in P."""
    if len(value) == 2 and ONE in value:
        (term,) = value.keys() - {ONE}
        (name, power), *others = term
        if power == 1 and not others and math.isclose(value[term], -value[ONE], rel_tol=1e-13):
            return count_of(f"{name}-1", value[term])
    return value


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    parts = []
    for one, first in left.items():
        for other, second in right.items():
            powers = dict(one)
            for name, power in other:
                powers[name] = powers.get(name, 0) + power
            parts.append({frozenset(item for item in powers.items() if item[1]): first * second})
    return _sum(parts)


def _power(base: Polynomial, exponent: float) -> Polynomial:
    if len(base) > 1:
        if exponent not in (1, 2):
            raise NotMassAction
        return base if exponent == 1 else _product(base, base)
    term, weight = next(iter(base.items()), (ONE, 0.0))
    powers = frozenset((name, power * exponent) for name, power in term if exponent)
    return {powers: math.pow(weight, exponent)}


class Evaluator:
    def __init__(self, model: Any) -> None:
        self.model, self.nodes, self.codes = model, 0, libsbml()

    def __call__(self, node: Any, lookup: Lookup) -> Polynomial:
        self.nodes = 0
        try:
            value = self._value(node, lookup)
        except ModelError:
            raise
        except (ArithmeticError, ValueError, TypeError, RecursionError) as error:
            raise ModelError(f"its formula has no value ({error})") from None
        if not all(map(math.isfinite, value.values())):
            raise ModelError("its formula has no finite value")
        return _sum([value])

    def _value(self, node: Any, lookup: Lookup) -> Polynomial:
        self.nodes, codes, kind = self.nodes + 1, self.codes, node.getType()
        if self.nodes > _MOST_NODES:
            raise ModelError(f"its formula has more than the limit of {_MOST_NODES:,} parts")
        named = (codes.AST_CONSTANT_E, codes.AST_CONSTANT_PI, codes.AST_NAME_AVOGADRO)
        if node.isNumber() or kind in named:
            return {ONE: node.getValue()}
        if kind == codes.AST_NAME:
            return lookup(node.getName())
        parts = [self._value(node.getChild(n), lookup) for n in range(node.getNumChildren())]
        if kind == codes.AST_FUNCTION:
            return self._call(node.getName(), parts)
        if kind == codes.AST_MINUS and parts:
            parts[-1] = _product(parts[-1], {ONE: -1.0})
        if kind in (codes.AST_PLUS, codes.AST_MINUS):
            return _one_less(_sum(parts))
        if kind == codes.AST_DIVIDE:
            above, below = parts
            return _product(above, _power(below, -1))
        if kind in (codes.AST_POWER, codes.AST_FUNCTION_POWER):
            base, exponent = parts
            return _power(base, constant(exponent))
        if kind == codes.AST_FUNCTION_ROOT and parts:
            return _power(parts[-1], 1 / constant(parts[0]) if len(parts) == 2 else 0.5)
        if kind == codes.AST_TIMES:
            total = {ONE: 1.0}
            for part in parts:
                total = _product(total, part)
            return total
        if node.isFunction() and node.getName() in _FUNCTIONS:
            return {ONE: float(_FUNCTIONS[node.getName()](*map(constant, parts)))}
        raise NotMassAction

    def _call(self, name: str, arguments: list[Polynomial]) -> Polynomial:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise ModelError(f"the function {name!r} is not defined")
        names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        bound = dict(zip(names, arguments, strict=True))

        def lookup(symbol: str) -> Polynomial:
            if symbol not in bound:
                raise ModelError(f"the function {name!r} uses {symbol!r}, which it is not given")
            return bound[symbol]

        return self._value(function.getBody(), lookup)


def mass_action(
    law: Polynomial, sides: tuple[Counter[str], Counter[str]]
) -> list[tuple[Counter[str], float] | None]:
    """The forward and the backward term: who must meet, and the rate per ordered choice of them.

    Each holds all of its side's species; any others are catalysts. P² counts as P (P − 1) where
    two P react, as that is the stochastic form of the same law.
    """
    found: list[tuple[Counter[str], float] | None] = [None, None]
    law = dict(law)
    for term in sorted(law, key=lambda term: -sum(power for _, power in term)):
        if (weight := law.pop(term, None)) is None:
            continue
        side, powers = sides[weight < 0], dict(term)
        meeting: Counter[str] = Counter()
        for name, power in powers.items():
            species = name.removesuffix("-1")
            if (
                power % 1
                or power < 1
                or (name != species and (power, powers.get(species)) != (1, 1))
            ):
                raise NotMassAction
            meeting[species] += int(power)
            lesser = term - {(name, power)} | {(name, 1.0)}
            if power == 2 and math.isclose(law.get(lesser, 0), -weight, rel_tol=1e-13):
                del law[lesser]  # P² − P
            elif power > 1 and side[name] != power:
                raise NotMassAction
        if side - meeting or found[weight < 0]:
            raise NotMassAction
        found[weight < 0] = meeting, abs(weight)
    return found
