"""This module converts libsbml's formulas into our trees.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands. The
operator "less_one" is ours: it marks an x − 1 that may be part of a count of pairs, P (P − 1).
So is "call", which is followed by the name of a function that the file defines, and its arguments.
`TIME` is the tree of the simulation's time. True and false become 1.0 and 0.0.
"""

import math
from functools import cache
from typing import Any

from crdme.errors import ModelError
from crdme.files.networks.formulas import TIME, Tree
from crdme.readers.access import import_extra

LibsbmlObject = Any  # the library has no type hints


def libsbml() -> LibsbmlObject:
    """Return the libsbml module, or say how to install it."""
    return import_extra("libsbml", "sbml")


@cache
def _operators() -> dict[int, str]:
    """Return our name for each of libsbml's types of node.

    A node's own name will not do, since it is as its level spells it: level 1's log is ln.
    """
    codes = vars(libsbml())
    names = {codes[f"AST_{n.upper()}"]: n for n in ("plus", "minus", "times", "divide", "power")}
    for name, code in codes.items():
        for prefix in "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_":
            if name.startswith(prefix):
                names[code] = name.removeprefix(prefix).lower()
    return names


def tree_of(node: LibsbmlObject) -> Tree:
    """Return the tree of one of libsbml's formulas."""
    try:
        return _tree(node, libsbml())
    except RecursionError:
        raise ModelError("a formula is nested too deeply") from None


def _tree(node: LibsbmlObject, library: LibsbmlObject) -> Tree:
    """Convert a node and its children. `library` is the libsbml module.

    A sum that is the first operand of a sum is merged into it, and likewise a product, since
    libsbml nests a + b + c as (a + b) + c.
    """
    kind = node.getType()
    if kind in (library.AST_CONSTANT_TRUE, library.AST_CONSTANT_FALSE):
        return float(kind == library.AST_CONSTANT_TRUE)
    # libsbml's own values of π and e have only 7 to 9 digits.
    if kind in (library.AST_CONSTANT_PI, library.AST_CONSTANT_E):
        return math.pi if kind == library.AST_CONSTANT_PI else math.e
    if node.isNumber() or node.isConstant() or kind == library.AST_NAME_AVOGADRO:
        return float(node.getValue())
    if kind == library.AST_NAME_TIME:
        return TIME
    if kind == library.AST_NAME:
        return node.getName()
    children = [node.getChild(n) for n in range(node.getNumChildren())]
    while (
        kind in (library.AST_PLUS, library.AST_TIMES) and children and children[0].getType() == kind
    ):
        children[:1] = [children[0].getChild(n) for n in range(children[0].getNumChildren())]
    parts = [_tree(child, library) for child in children]
    if kind == library.AST_FUNCTION:
        return ("call", node.getName(), *parts)
    return _mark_decrement((_operators().get(kind, node.getName() or "unknown"), *parts))


def _mark_decrement(tree: tuple[Any, ...]) -> Tree:
    """Rewrite P − 1 as ("less_one", P), and P² − P as P times that; leave other trees as they are.

    This looks at how they are written, before parameters are put in, since one that happens to be 1
    makes no count of pairs. P may be any tree, and ("minus", 1.0) is a negated 1.
    """
    match tree:
        case ("minus", name, 1.0) | ("plus", name, -1.0) | ("plus", -1.0, name):
            return ("less_one", name)
        case ("plus", name, ("minus", 1.0)) | ("plus", ("minus", 1.0), name):
            return ("less_one", name)
        case ("minus", square, name) if square in (("power", name, 2.0), ("times", name, name)):
            return ("times", name, ("less_one", name))
    return tree
