"""Classifies a step by where its molecules live: in the volume, or on a membrane.

A step is one direction of a reaction. A kernel says how fast a pair, at the positions x and y,
reacts at each distance, or how far apart two products appear. A membrane is the surface `of` a
region or of the domain, and several membranes may be parts of one surface.
"""

from collections.abc import Mapping
from enum import IntEnum

from crdme.errors import ModelError
from crdme.model.parsing.equations import Equation
from crdme.model.schema.membranes import MembraneRegions

MembraneBySpecies = Mapping[str, str | None]
"""Each species' membrane. A species in the volume is absent, or has None."""


class ReactionType(IntEnum):
    """Says where the reactants and products of a one-way step are."""

    VOLUME = 0  # no membrane takes part
    SURFACE = 1  # all the reactants are on the membrane; products are on it or beside it
    FLUX = 2  # one volume reactant, at the flux rate × concentration: adsorption, transport, a leak
    DESORPTION = 3  # the reverse of an adsorption
    INFLUX = 4  # no reactant; per area and time
    VOLUME_SURFACE = 5  # a volume reactant at x and a membrane reactant at y
    RELEASE = 6  # a membrane reactant parts into a volume product at x and a membrane one at y
    ANYWHERE = 7  # one reactant, whose products appear uniformly in their own places


# The reactions at a membrane that may be reversible: those whose two directions can be kept in
# detailed balance. Each is the set of its sides, which "|" parts here. A side is spelt with an m
# for each molecule on the membrane and a v for each in the volume, so "v|" is A <-> 0.
_REVERSIBLE = {
    frozenset(sides.split("|"))
    for sides in ("mv|m", "mv|mv", "mm|m", "mm|mm", "m|m", "v|m", "v|v", "v|", "m|")
}


def membrane_in(
    equation: Equation,
    named: str | None,
    membrane_by_species: MembraneBySpecies,
    membranes: Mapping[str, MembraneRegions],
) -> str | None:
    """Return the membrane at which a reaction happens, or None if it is in the volume.

    `named` is the reaction's own `membrane` key. Its species may live on different parts of one
    surface, and it then happens where those overlap. The result is `named` if that is given. If
    not, a part that its key `within` cuts down to a region is preferred, and then the first by
    name.
    """
    names = [named, *map(membrane_by_species.get, equation.reactants + equation.products)]
    found = list(dict.fromkeys(filter(None, names)))
    for other in found[1:]:
        if membranes[other].of != membranes[found[0]].of:
            raise ModelError(
                f"involves two membranes, {found[0]!r} and {other!r}, but a reaction happens at "
                "one. Put its species on one membrane, and confine the reaction with region. To "
                'carry a molecule from one to the other, give placement = { type = "anywhere" }'
            )
    return named or min(found, key=lambda name: (not membranes[name].within, name), default=None)


def length_power(
    reactants: tuple[str, ...], dim: int, at_membrane: bool, membrane_by_species: MembraneBySpecies
) -> int:
    """Return the power of length in a mass-action constant.

    The constant is events per volume, or per area at a membrane, over the product of the
    reactants' concentrations. Those of membrane species are per area.

    So the result is n in the unit lengthⁿ / time: 3 for A + B in a volume of `dim` = 3.
    """
    spaces = (dim - 1 if membrane_by_species.get(name) else dim for name in reactants)
    return sum(spaces) - (dim - 1 if at_membrane else dim)


def reaction_types_of(
    sides: Equation, has_kernel: bool, membrane_by_species: MembraneBySpecies
) -> tuple[ReactionType, ReactionType]:
    """Return the types (forward, reverse) of a reaction at a membrane, or refuse the reaction.

    In `sides`, a reversible reaction with only one pair has that pair on the left. So only the left
    need be checked for two volume molecules: on the right of a reversible reaction they are refused
    as unbalanced. The reverse type is given even if there is no reverse. `has_kernel` is true if
    two molecules meet, or if a kernel is given to set two products apart.
    """
    left = _spelt(sides.reactants, membrane_by_species)
    right = _spelt(sides.products, membrane_by_species)
    if left == "vv":
        raise ModelError(
            "two volume molecules cannot meet each other and a membrane at once. Let one of them "
            'bind first, as in "A -> Am" and "B + Am -> C"'
        )
    if sides.reversible and frozenset((left, right)) not in _REVERSIBLE:
        raise ModelError(
            "at a membrane these two directions cannot be kept in detailed balance. Write two "
            'one-way reactions, or go through a complex, as in "L + R <-> LR" and "LR <-> P + R"'
        )
    if has_kernel and len(left) < 2 and (left != "m" or right not in ("mv", "mm")):
        raise ModelError(
            "at a membrane a kernel can only set apart two products of a membrane species, one or "
            "both of them on the membrane. Drop the kernel"
        )
    return (
        _type_of(left, right, has_kernel, sides.reversible),
        _type_of(right, left, has_kernel, sides.reversible),
    )


def _spelt(side: tuple[str, ...], membrane_by_species: MembraneBySpecies) -> str:
    """Spell a side with an m for each membrane molecule, and then a v for each other."""
    return "".join(sorted("m" if membrane_by_species.get(name) else "v" for name in side))


def _type_of(reactants: str, products: str, has_kernel: bool, reversible: bool) -> ReactionType:
    """Return the type of one direction at a membrane, from its sides as `_spelt` gives them.

    Only the reverse of an adsorption is a DESORPTION. A one-way step from the membrane to the
    volume is SURFACE, as is a split that has no kernel.
    """
    if (reactants, products) == ("m", "mv") and has_kernel:
        return ReactionType.RELEASE
    if (reactants, products) == ("m", "v") and reversible:
        return ReactionType.DESORPTION
    types = {"": ReactionType.INFLUX, "v": ReactionType.FLUX, "mv": ReactionType.VOLUME_SURFACE}
    return types.get(reactants, ReactionType.SURFACE)
