"""Parses reaction equations, such as "2 A <-> C", and weighted sums, such as "A + 2 C"."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from crdme.errors import ModelError, shown

MAX_PRODUCTS = 1000  # molecules on one side, each of which is listed by name
NAME = r"[^\W\d][\w.:']*"
"""The pattern of a species' name: a letter or _, and then letters, digits and _ . : '"""

_ARROW = re.compile("(<-->|<->|<=>|⇌|⇄|⇋|⇆|↔|⟷|-->|->|=>|→|⟶)")
_ONE_WAY = ("-->", "->", "=>", "→", "⟶")
# One term of a side, such as "A", "2A" or "2 * A". Group 1 is the count, and group 2 the name.
_TERM = re.compile(rf"(?:([0-9]{{1,9}})\s*[*×]?\s*)?({NAME})")
_NOTHING = ("", "0", "∅", "Ø", "⌀")  # the ways to write a side that has no molecules
# An exponent needs a space or a product sign after it, so that "2e1" is two of the species e1.
_WEIGHT = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3}(?=\s*[*×]|\s+[^\W\d]))?"
_SUM_TERM = re.compile(
    rf"(?P<sign>[+-]?)\s*(?:(?P<weight>{_WEIGHT})\s*(?:[*×]\s*)?)?(?P<name>{NAME})\s*"
)


class Equation(NamedTuple):
    """Holds the two sides of an equation. A species appears once for each of its molecules."""

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    reversible: bool

    def __str__(self) -> str:
        """Return the equation in its one standard spelling, such as "A + A <-> C"."""
        left, right = (" + ".join(side) or "0" for side in (self.reactants, self.products))
        return f"{left} {'<->' if self.reversible else '->'} {right}"


@lru_cache(maxsize=2**18)  # enough for the largest model's equations, in two spellings each
def parse_equation(text: str) -> Equation:
    """Read an equation, and refuse one in which more than two molecules would have to meet."""
    parts = _ARROW.split(_plain_minus(text))
    if len(parts) != 3:  # the left side, the arrow and the right side
        raise ModelError(f'{shown(text)} needs exactly one arrow, as in "A + B -> C" or "A <-> B"')
    left, arrow, right = parts
    equation = Equation(_parse_side(left), _parse_side(right), arrow not in _ONE_WAY)
    if not equation.reactants and not equation.products:
        raise ModelError(f"{shown(text)} has no species")
    if len(equation.reactants) > 2 or (equation.reversible and len(equation.products) > 2):
        raise ModelError(
            f"{shown(text)} has a step of third order or more. Molecules meet two at a time: "
            'split it into steps with an intermediate, such as "A + B <-> AB" and "AB + C -> D"'
        )
    return equation


def parse_sum(text: str) -> dict[str, float]:
    """Read a weighted sum of species, and return each one's weight. "0" is the empty sum.

    >>> parse_sum("T + 2 GT - 0.5*D")
    {'T': 1.0, 'GT': 2.0, 'D': -0.5}
    """
    text = _plain_minus(text).strip()
    weights: dict[str, float] = {}
    position = 0
    if text == "0":
        return weights
    while position < len(text) or not weights:  # empty text is tried too, and so refused
        term = _SUM_TERM.match(text, position)
        if not term or (weights and not term["sign"]):  # only the first term needs no sign
            raise ModelError(
                f'cannot read {shown(text[position:])}; write a sum of species, like "A + 2 B"'
            )
        weight = float(term["sign"] + (term["weight"] or "1"))
        if not math.isfinite(weight):
            raise ModelError(f"the weight of {shown(term['name'])} must be a finite number")
        weights[term["name"]] = weights.get(term["name"], 0.0) + weight
        position = term.end()
    return weights


def _plain_minus(text: str) -> str:
    """Replace the minus signs and dashes of typeset text by hyphens."""
    return re.sub("[−–]", "-", text)


def _parse_side(text: str) -> tuple[str, ...]:
    """Read one side of an equation, and return one name for each molecule."""
    if text.strip() in _NOTHING:
        return ()
    names: list[str] = []
    for term in text.split("+"):
        if not (found := _TERM.fullmatch(term.strip())) or (count := int(found[1] or 1)) == 0:
            raise ModelError(f'cannot read {shown(term.strip())}; write a term like "A" or "2 A"')
        if len(names) + count > MAX_PRODUCTS:
            raise ModelError(f"a side of an equation may have at most {MAX_PRODUCTS} molecules")
        names += [found[2]] * count
    return tuple(names)
