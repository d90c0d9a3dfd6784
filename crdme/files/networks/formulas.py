"""This module holds formulas as trees, which are walked and never evaluated as text.

A tree is a float, a name, or a tuple of an operator and its operands, such as
("times", "k", ("plus", "A", 1.0)). Operators have their MathML names, and truth is 1 and 0.
Three forms are special: `TIME`, ("call", function, *arguments), and ("less_one", x), which
marks an x − 1 that may be part of a count of pairs, P (P − 1).
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from crdme.errors import ModelError

Tree = float | str | tuple[Any, ...]  # a tuple's first member is a name, and the others are trees
Numbers = Any  # a float, or an array of floats or of truth values

TIME = ("time",)
MAX_PARTS = 100_000  # nodes of a tree: functions that call each other can double it at each level
_LEVELS_IN_MESSAGE = 8  # of a formula that a message quotes; more would bury the message
RELATIONS: dict[str, Callable[..., Numbers]] = {
    "lt": np.less,
    "leq": np.less_equal,
    "gt": np.greater,
    "geq": np.greater_equal,
    "eq": np.equal,
    "neq": np.not_equal,
}


def _piecewise(*operands: Numbers) -> Numbers:
    """Return the value of the first piece whose condition holds.

    The operands are piece, condition, piece, condition, ..., and perhaps a last value for where
    none holds. Without that value, the result there is NaN.
    """
    value = operands[-1] if len(operands) % 2 else math.nan
    for piece, condition in reversed(list(zip(operands[::2], operands[1::2]))):
        value = np.where(condition, piece, value)
    return value


def _factorial(x: Numbers) -> Numbers:
    """Return x! for any real x, by the gamma function."""
    from scipy.special import gamma

    return gamma(np.add(x, 1))


def _root(*operands: Numbers) -> Numbers:
    """Return the root of x, given the operands (degree, x), or (x,) for a square root.

    An odd root of a negative number is real, and any other root of one is NaN.
    """
    degree, x = operands if len(operands) == 2 else (2, *operands)
    is_odd = np.mod(degree, 2) == 1
    sign = np.where(is_odd, np.sign(x), np.where(np.less(x, 0), np.nan, 1.0))
    return sign * np.power(np.abs(x), np.divide(1, degree))


def _chain(relation: Callable[..., Numbers]) -> Callable[..., Numbers]:
    """Extend a relation to any number of operands, as in a < b < c."""
    return lambda *operands: reduce(np.logical_and, map(relation, operands, operands[1:]), True)


def _variadic(operator: Callable[..., Numbers], *identity: float) -> Callable[..., Numbers]:
    """Extend a binary operator to any number of operands; with none it gives `identity`."""
    return lambda *operands: reduce(operator, operands, *identity)


def _trigonometry() -> Iterator[tuple[str, Callable[..., Numbers]]]:
    """Yield (MathML name, function) for the six circular and six hyperbolic ones, and inverses."""
    for plain, reciprocal in ("sin", "csc"), ("cos", "sec"), ("tan", "cot"):
        for h in "", "h":
            function, inverse = getattr(np, plain + h), getattr(np, f"arc{plain}{h}")
            yield plain + h, _unary(function)
            yield f"arc{plain}{h}", _unary(inverse)
            yield reciprocal + h, _unary(np.reciprocal, function)
            yield f"arc{reciprocal}{h}", _unary(inverse, np.reciprocal)


def _unary(
    outer: Callable[..., Numbers], inner: Callable[..., Numbers] = np.asarray
) -> Callable[..., Numbers]:
    """Return outer(inner(x)) as a function that takes exactly one argument."""
    return lambda x: outer(inner(x))


OPERATORS: dict[str, Callable[..., Numbers]] = {
    "plus": _variadic(np.add, 0.0),
    "times": _variadic(np.multiply, 1.0),
    "minus": lambda x, *rest: reduce(np.subtract, rest, x) if rest else np.negative(x),
    "less_one": lambda x: x - 1,
    "divide": lambda x, y: np.divide(x, y),
    "power": lambda x, y: np.power(x, y),
    "root": _root,
    # Its operands are (base, x), or (x,) for the base 10.
    "log": lambda *parts: np.log(parts[-1]) / np.log(parts[0] if len(parts) == 2 else 10),
    "ln": _unary(np.log),
    "exp": _unary(np.exp),
    "abs": _unary(np.abs),
    "floor": _unary(np.floor),
    "ceiling": _unary(np.ceil),
    "factorial": _factorial,
    "max": _variadic(np.maximum),
    "min": _variadic(np.minimum),
    "rem": lambda x, y: np.fmod(x, y),
    "quotient": lambda x, y: np.trunc(np.divide(x, y)),
    "and": _variadic(np.logical_and, True),
    "or": _variadic(np.logical_or, False),
    "xor": _variadic(np.logical_xor, False),
    "not": _unary(np.logical_not),
    "implies": lambda x, y: np.logical_or(np.logical_not(x), y),
    "piecewise": _piecewise,
    **{name: _chain(relation) for name, relation in RELATIONS.items()},
    **dict(_trigonometry()),
}


def apply(operator: str, operands: list[Numbers]) -> Numbers:
    """Apply an operator to numbers or arrays. Where it has no value the result is NaN or inf."""
    if operator not in OPERATORS:
        raise ModelError(f"the function {operator!r} is not supported")
    try:
        with np.errstate(all="ignore"):
            return np.asarray(OPERATORS[operator](*operands), float)
    except (TypeError, ValueError, IndexError):
        raise ModelError(f"{operator} cannot take {len(operands)} arguments") from None


def evaluate(tree: Tree, values: Mapping[str, Numbers] | Mapping[Tree, Numbers]) -> Numbers:
    """Return a formula's value, given numbers or arrays for its names and for `TIME`.

    Each "call" must have been replaced by its function's body, or it is refused as not supported.
    """
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str) or tree == TIME:
        return values[tree]  # type: ignore[index]  # only a formula with the time looks it up
    return apply(tree[0], [evaluate(part, values) for part in tree[1:]])


def subtrees(tree: Tree) -> Iterator[Tree]:
    """Yield a tree and every tree within it, or refuse one that is too large."""
    waiting = [tree]
    for _ in range(MAX_PARTS):
        if not waiting:
            return
        yield (part := waiting.pop())
        if isinstance(part, tuple):
            waiting += part[2:] if part[0] == "call" else part[1:]  # a function's name is no tree
    raise ModelError(f"its formula has more than the limit of {MAX_PARTS:,} parts")


def names(tree: Tree) -> set[Tree]:
    """Return the names in a formula, and `TIME` if it is there."""
    return {part for part in subtrees(tree) if isinstance(part, str) or part == TIME}


def variables(tree: Tree) -> set[str]:
    """Return the names in a formula, without the time."""
    return {part for part in subtrees(tree) if isinstance(part, str)}


def text_of(tree: Tree, depth: int = _LEVELS_IN_MESSAGE) -> str:
    """Write a formula for a message, leaving out what lies more than `depth` levels down."""
    if not isinstance(tree, tuple):
        return tree if isinstance(tree, str) else f"{tree:g}"
    if not depth:
        return "…"
    if tree == TIME:
        return "time"
    operator, *operands = tree[1:] if tree[0] == "call" else tree
    signs = {"plus": " + ", "minus": " - ", "times": " * ", "divide": " / ", "power": "^"}
    signs |= {"lt": " < ", "leq": " <= ", "gt": " > ", "geq": " >= ", "eq": " == "}
    texts = [text_of(part, depth - 1) for part in operands]
    if operator == "less_one":
        return f"({texts[0]} - 1)"
    if operator not in signs or len(texts) < 2:
        return f"{'-' if operator == 'minus' else operator}({', '.join(texts)})"
    text = signs[operator].join(texts)
    is_outermost = depth == _LEVELS_IN_MESSAGE
    return text if is_outermost else f"({text})"
