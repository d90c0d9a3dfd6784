"""This module reads analytic geometry: the set where a formula is true, as combined solids.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands. None is
the empty shape, and `everywhere` is a box that stands for all space. A field is a name whose value
is a function of position; a `Coordinate` is the field that is the position along its `axis`. The
operands of "piecewise" are value, condition, value, condition and so on, and always end with the
value that holds otherwise. A formula that is just NaN counts as false.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from crdme.errors import ModelError
from crdme.files.networks import formulas
from crdme.files.networks.formulas import RELATIONS, Tree
from crdme.files.sbml.polynomials import ONE, coefficients
from crdme.files.sbml.spatial.axes import Axes
from crdme.files.sbml.spatial.fields import Coordinate, Field, function_of
from crdme.files.sbml.spatial.layers import difference, intersection, union
from lattice.shapes import solids
from lattice.shapes.solids import Shape

LOGIC = {"and", "or", "not", "xor", "implies", *RELATIONS}
_TIE_BREAK = 1e-90  # this moves a value off an exact zero, and is lost in any other


def _is_indicator(tree: Tree) -> bool:
    """Tell whether a formula is made of truth values, and so is 0 or else at least 1."""
    if not isinstance(tree, tuple):
        return isinstance(tree, float) and (tree == 0 or tree >= 1)
    if tree[0] == "piecewise":
        return all(map(_is_indicator, tree[1::2]))  # its values, which alternate with conditions
    return tree[0] in LOGIC or (tree[0] in ("times", "plus") and all(map(_is_indicator, tree[1:])))


class ConditionShapes:
    """This turns conditions on the coordinates and on `fields` into shapes.

    Logic becomes unions, intersections and differences, and balls and half-spaces are recognised,
    so that corners and areas are exact. Anything else becomes a level set.
    """

    def __init__(self, axes: Axes, fields: Mapping[str, Field]) -> None:
        self.axes, self.fields, self.everywhere = axes, fields, axes.everywhere

    def where(self, tree: Tree) -> Shape | None:
        """Return the shape in which a formula is not 0, or None if it is 0 everywhere."""
        match tree:
            case float():
                return self.everywhere if tree and not np.isnan(tree) else None
            case ("and" | "times", *parts):
                return self._all_of(parts)
            case ("or" | "plus", *parts) if tree[0] == "or" or _is_indicator(tree):
                return union(map(self.where, parts))
            case ("not", part):
                inner = self.where(part)
                return None if inner is self.everywhere else difference(self.everywhere, [inner])
            case ("implies", one, other):
                return self.where(("or", ("not", one), other))
            case ("xor", one, other):
                return self.where(
                    ("or", ("and", one, ("not", other)), ("and", other, ("not", one)))
                )
            case ("piecewise", value, condition, *rest):
                other = ("piecewise", *rest) if len(rest) > 1 else rest[0]
                both = self._all_of([value, condition])
                return union([both, self._all_of([other, ("not", condition)]) if other else None])
            case (relation, *parts) if relation in RELATIONS and len(parts) > 2:
                return self._all_of([(relation, *pair) for pair in pairwise(parts)])
            case (relation, left, right) if relation in RELATIONS:
                return self._comparison(relation, left, right)
        return self._negative(("piecewise", -1.0, tree, 1.0))  # −1 where it is not 0, else 1

    def _all_of(self, parts: list[Tree]) -> Shape | None:
        """Return the shape in which all these formulas hold."""
        shapes = [shape for shape in map(self.where, parts) if shape is not self.everywhere]
        return intersection(shapes) if shapes else self.everywhere

    def _comparison(self, relation: str, left: Tree, right: Tree) -> Shape | None:
        """Return the shape in which a relation, such as "lt", holds between two formulas.

        A truth value that is compared with a number, as in (x < 1) > 0, is read as that inner
        condition or its opposite.
        """
        compare = RELATIONS[relation]
        for indicator, number, is_on_left in (left, right, True), (right, left, False):
            if isinstance(number, float) and _is_indicator(indicator):
                holds_at_0, holds_at_1 = (
                    compare(x, number) if is_on_left else compare(number, x) for x in (0, 1)
                )
                # A sum of truths may exceed 1. All such values act as 1 does if the number is less.
                is_0_or_1 = isinstance(indicator, tuple) and indicator[0] in LOGIC
                if holds_at_0 != holds_at_1 and (number < 1 or is_0_or_1):
                    return self.where(indicator if holds_at_1 else ("not", indicator))
        if relation in ("eq", "neq"):
            return self._negative(("piecewise", -1.0, (relation, left, right), 1.0))
        excess = ("minus", left, right) if relation in ("lt", "leq") else ("minus", right, left)
        exact = self._exact(excess)
        if exact is not NotImplemented:
            return exact
        # The two sides may be equal throughout a volume, which is then wholly in or wholly out.
        is_strict = relation in ("lt", "gt")
        return self._negative(("plus", excess, _TIE_BREAK if is_strict else -_TIE_BREAK))

    def _negative(self, tree: Tree) -> Shape:
        """Return the level set in which a formula is negative; where it has no value is outside."""
        function = function_of(tree, self.fields, otherwise=1.0)
        return solids.LevelSet(function, self.everywhere.low, self.everywhere.high)

    def _exact(self, tree: Tree) -> Shape | None:
        """Return where a formula is negative, if that is a ball, its outside or a half-space.

        The half-space must be bounded by a plane across one axis. None is a ball that is empty. For
        any other formula, return NotImplemented.
        """
        fields = {n: self.fields[n] for n in formulas.variables(tree)}
        axis = {n: field.axis for n, field in fields.items() if isinstance(field, Coordinate)}
        try:
            terms = coefficients(tree, axis)
        except ModelError:  # it is no polynomial in the coordinates
            return NotImplemented
        # `terms` maps each monomial, a tuple of (name, power), to its weight; ONE is the constant.
        constant, weights = terms.pop(ONE, 0.0), np.zeros((2, self.axes.dim))
        for term, weight in terms.items():
            (name, power), *others = term
            if others or power not in (1, 2):
                return NotImplemented
            weights[int(power) - 1, axis[name]] += weight
        linear, square = weights  # the formula is constant + Σ (linear_i x_i + square_i x_i²)
        if not square.any() and np.count_nonzero(linear) == 1:
            (n,) = np.flatnonzero(linear)
            ends = np.array([self.everywhere.low, self.everywhere.high])
            # The plane is the high face if the formula rises along that axis, and else the low one.
            ends[int(linear[n] > 0), n] = -constant / linear[n]
            return intersection([solids.Box(*ends), self.everywhere])
        if not square[0] or not np.allclose(square, square[0], rtol=1e-12, atol=0):
            return NotImplemented
        centre = -linear / (2 * square[0])
        radius_squared = centre @ centre - constant / square[0]
        ball = solids.Ball(centre, float(np.sqrt(radius_squared))) if radius_squared > 0 else None
        return ball if square[0] > 0 else difference(self.everywhere, [ball])
