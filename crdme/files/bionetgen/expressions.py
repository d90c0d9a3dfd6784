"""This module parses the arithmetic of a .net file into formula trees. Nothing is run as code.

Precedence is that of BioNetGen's simulator, run_network: −2^2 is −4, and 2^3^2 is 2^9.

A tree is a float, a name, or a tuple of a MathML operator's name and its operands.
"""

import math
import re
from collections.abc import Callable

from crdme.errors import ModelError, shown
from crdme.files.networks.formulas import TIME, Tree

MAX_DEPTH = 200  # of brackets and operators; the parser recurses, and Python allows 1,000 calls

_TOKEN = re.compile(
    r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z_]\w*|\*\*|[<>=!~]=|&&|\|\||[-+*/^<>!~(),])",
    re.ASCII,
)

# Each sign has its operator, and how tightly it binds.
_BINARY = {
    "||": ("or", 1),
    "&&": ("and", 2),
    "==": ("eq", 3),
    "!=": ("neq", 3),
    "~=": ("neq", 3),
    "<": ("lt", 3),
    "<=": ("leq", 3),
    ">": ("gt", 3),
    ">=": ("geq", 3),
    "+": ("plus", 4),
    "-": ("minus", 4),
    "*": ("times", 5),
    "/": ("divide", 5),
    "^": ("power", 6),
    "**": ("power", 6),
}
_POWER_BINDING = 6  # only a power binds more tightly than a leading sign


def _unary(operator: str) -> Callable[[Tree], Tree]:
    """Return a function that applies a formula operator to one tree."""
    return lambda x: (operator, x)


# The built-in functions, each of which makes a tree of its arguments.
_FUNCTIONS: dict[str, Callable[..., Tree]] = {
    "_pi": lambda: math.pi,
    "_e": lambda: math.e,
    "time": lambda: TIME,
    "log10": lambda x: ("log", 10.0, x),
    "log2": lambda x: ("log", 2.0, x),
    "sqrt": lambda x: ("root", 2.0, x),
    "rint": lambda x: ("floor", ("plus", x, 0.5)),
    "ceil": _unary("ceiling"),
    "if": lambda condition, yes, no: ("piecewise", yes, condition, no),
    "min": lambda x, *rest: ("min", x, *rest),
    "max": lambda x, *rest: ("max", x, *rest),
    "sum": lambda x, *rest: ("plus", x, *rest),
    "avg": lambda x, *rest: ("divide", ("plus", x, *rest), 1.0 + len(rest)),
    **{name: _unary(name) for name in ("exp", "ln", "abs", "floor")},
    **{name + h: _unary(name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{name}{h}": _unary(f"arc{name}{h}") for name in ("sin", "cos", "tan") for h in ("", "h")},
}
CONSTANTS = {"_pi": math.pi, "_e": math.e}  # which may also be written without brackets


def parse_expression(text: str) -> Tree:
    """Return the tree of a formula.

    A call with no arguments, f(), becomes the name f, unless f is built in, as time() is.

    >>> parse_expression("0.5*kp2")
    ('times', 0.5, 'kp2')
    """
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.peek():
        raise parser.unreadable()
    return tree


class _Parser:
    """This reads tokens from left to right by precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text = text = text.strip()
        self.tokens: list[str] = []
        position = 0
        while position < len(text):
            if not (token := _TOKEN.match(text, position)):
                raise self.unreadable()
            self.tokens.append(token[1])
            position = token.end()
        self.tokens.reverse()  # so that the next one is popped from the end

    def unreadable(self) -> ModelError:
        """Return the error for a formula that is not arithmetic."""
        return ModelError(f"cannot read the formula {shown(self.text)}")

    def peek(self) -> str:
        """Return the next token without taking it; it is empty at the end."""
        return self.tokens[-1] if self.tokens else ""

    def take(self, expected: str | None = None) -> str:
        """Take the next token, which must exist, and be the `expected` one if that is given."""
        if not self.tokens or expected not in (None, self.peek()):
            raise self.unreadable()
        return self.tokens.pop()

    def expression(self, least_binding: int, depth: int) -> Tree:
        """Read operands and the signs between them, and return their tree.

        Reading stops at the first sign that binds less tightly than `least_binding`; 0 admits every
        sign. `depth` counts the expressions that enclose this one.
        """
        if depth > MAX_DEPTH:
            raise ModelError(f"its formula is nested more than the limit of {MAX_DEPTH} deep")
        tree = self._operand(depth)
        while self.peek() in _BINARY and _BINARY[self.peek()][1] >= least_binding:
            operator, binding = _BINARY[self.take()]
            # Powers group from the right, and all other operators from the left.
            right = self.expression(binding if operator == "power" else binding + 1, depth + 1)
            if operator in ("plus", "times") and isinstance(tree, tuple) and tree[0] == operator:
                tree = (*tree, right)  # a long sum stays flat
            else:
                tree = (operator, tree, right)
        return tree

    def _operand(self, depth: int) -> Tree:
        """Read a number, a name, a call, a bracket, or one of those after a sign."""
        token = self.take()
        if token in ("+", "-", "!", "~"):
            operand = self.expression(_POWER_BINDING, depth + 1)
            return operand if token == "+" else ("minus" if token == "-" else "not", operand)
        if token == "(":
            inner = self.expression(0, depth + 1)
            self.take(")")
            return inner
        if token[0].isdigit() or token[0] == ".":
            return float(token)
        if not token.isidentifier():
            raise self.unreadable()
        return self._call(token, depth) if self.peek() == "(" else token

    def _call(self, name: str, depth: int) -> Tree:
        """Read the arguments of a function, and return its tree.

        A name that is not built in may be called only with no arguments, and is then returned as it
        is.
        """
        self.take("(")
        arguments: list[Tree] = []
        while self.peek() != ")":
            if arguments:
                self.take(",")
            arguments.append(self.expression(0, depth + 1))
        self.take(")")
        if name not in _FUNCTIONS:
            if arguments:
                raise ModelError(f"the function {shown(name)} is not supported")
            return name
        try:
            return _FUNCTIONS[name](*arguments)
        except TypeError:
            raise ModelError(f"{name} cannot take {len(arguments)} arguments") from None
