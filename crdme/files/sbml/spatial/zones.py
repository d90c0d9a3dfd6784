"""This module splits space into zones for a formula that changes across it only in jumps.

An example is a rate of bleaching that is zero outside a spot. A zone is a condition on the
coordinates. A domain type is SBML's name for one kind of volume or membrane in the geometry.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands.
`space.coordinates` holds the names that vary in space.
"""

import itertools
from collections.abc import Iterator

from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.sbml.spatial.analytic import LOGIC, ConditionShapes
from crdme.files.sbml.spatial.layers import intersection
from crdme.files.sbml.spatial.space import Space

_MAX_CONDITIONS = 6  # every combination of their truths is tried, so 64 zones at most


def pieces(space: Space, tree: Tree) -> list[tuple[Tree | None, Tree]]:
    """Return zones that divide space, each with the formula that holds there.

    If the formula has no conditions on the coordinates, or too many, the one zone is None. None
    stands for all of space. It is also the one zone if every case gives the same formula. A zone
    that is returned may be empty, since conditions can exclude each other.
    """
    conditions = list(dict.fromkeys(_conditions(space, tree)))
    if not 0 < len(conditions) <= _MAX_CONDITIONS:
        return [(None, tree)]
    cases: dict[Tree, list[Tree]] = {}  # each formula that results, with the zones that give it
    for truths in itertools.product((1.0, 0.0), repeat=len(conditions)):
        # Binding with every name left as it is only works out the parts that are now constant.
        formula = space.start.bind(
            _replaced(tree, dict(zip(conditions, truths))), lambda name: name
        )
        zone = ("and", *(c if truth else ("not", c) for c, truth in zip(conditions, truths)))
        cases.setdefault(formula, []).append(zone)
    if len(cases) == 1:
        return [(None, next(iter(cases)))]
    return [(("or", *zones), formula) for formula, zones in cases.items()]


def is_stepwise(space: Space, tree: Tree) -> bool:
    """Tell whether a formula is a constant within each of its zones.

    It can be true only if the formula has numbers in place of all its names but the coordinates.
    """
    return all(isinstance(formula, float) for _, formula in pieces(space, tree))


def region_of(space: Space, zone: Tree, domain_type: str | None) -> str | None:
    """Add a region to the model for a zone, and return its name, or None if the zone is empty.

    If a domain type is given, the region is the zone's part within that volume.
    `space.places.zones` remembers the answer for each (zone, domain type). The volume is found by
    sampling, so a very small zone may count as empty.
    """
    if (key := (zone, domain_type)) not in space.places.zones:
        shape = ConditionShapes(space.axes, space.coordinates).where(zone)
        shape = intersection([shape, space.places.shape(domain_type)]) if domain_type else shape
        space.places.zones[key] = None
        if shape and (volume := space.axes.volume(shape)):
            name = f"zone {sum(map(bool, space.places.zones.values())) + 1}"
            space.places.zones[key] = space.places.add_region(name, shape, volume, repr(zone))
    return space.places.zones[key]


def _conditions(space: Space, tree: Tree) -> Iterator[Tree]:
    """Yield the outermost conditions in a formula that depend on position alone.

    A condition is a comparison or a logical operation: one of the operators in LOGIC.
    """
    if isinstance(tree, tuple):
        if tree[0] in LOGIC and formulas.names(tree) <= space.coordinates.keys():
            yield tree
        else:
            for part in tree[1:]:
                yield from _conditions(space, part)


def _replaced(tree: Tree, values: dict[Tree, float]) -> Tree:
    """Return a formula with numbers in place of some of its subtrees."""
    if not isinstance(tree, tuple) or tree == formulas.TIME:
        return tree
    return values[tree] if tree in values else (tree[0], *(_replaced(p, values) for p in tree[1:]))
