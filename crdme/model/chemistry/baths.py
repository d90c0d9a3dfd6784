"""Folds constant species, or baths, into the rates of the molecules that react with them.

`baths` gives each one's concentration, by name. `reaction.sides` is the equation, turned round if
it is reversible and only its right side is a pair, and `reaction.turned` says if it was. A kernel
says how fast a pair reacts at each distance, or how far apart two products appear. The placement
"anywhere" puts each product uniformly in its own region or membrane.

`geometry.membranes[name]` is a pair of regions: the one that the membrane is the surface `of`, with
None for the domain's wall, and the one that it is confined `within`, or None. A species' region is
None if it has the whole domain. `rewritten` returns a copy with some keys changed. A reaction's
`rate` and `off_rate` are microscopic rates, its `k_on` and `k_off` are measured constants, and its
`kd` is the reverse constant over the forward one.
"""

import math
from collections.abc import Mapping

import numpy as np

from crdme.errors import ModelError
from crdme.model.parsing.equations import Equation
from crdme.model.schema.kernels import AnyKernel
from crdme.model.schema.reactions import Reaction
from crdme.model.space.geometry import ModelGeometry

_COVERED = 0.99  # a region with this share of a membrane has all of it, as areas have some error
_NO_CONSTANTS = dict.fromkeys(("rate", "k_on", "off_rate", "k_off", "kd"))


def confine_to_baths(
    reaction: Reaction, baths: Mapping[str, float], geometry: ModelGeometry
) -> Reaction:
    """Return the reaction, confined to the region of any bath that it draws on."""
    sides = reaction.sides
    partners = [geometry.region_by_species[n] for n in sides.reactants if n not in baths]
    for name in _drawn_on(reaction):
        if name not in baths or not (region := geometry.region_by_species[name]):
            continue
        if reaction.membrane and _covers_membrane(name, region, reaction, geometry):
            continue
        if reaction.region not in (None, region):
            raise ModelError(
                f"the constant {name} is confined to {region!r}, and the reaction to another "
                "region. Give the reaction one region that is the intersection of the two"
            )
        # A one-way reaction is confined already if a simulated reactant lives in that region.
        if sides.reversible or region not in partners:
            reaction = reaction.rewritten(region=region)
    return reaction


def _covers_membrane(bath: str, region: str, reaction: Reaction, geometry: ModelGeometry) -> bool:
    """Return whether a bath's region holds or borders all of the membrane that a reaction uses.

    A bath that touches none of it is refused.

    `geometry.area` gives the area of the membrane's part that lies in all the regions it is given.
    """
    assert reaction.membrane is not None
    if region in (reaction.region, *geometry.membranes[reaction.membrane]):
        return True
    whole = geometry.area(reaction.membrane, reaction.region)
    covered = geometry.area(reaction.membrane, reaction.region, region)
    if whole and not covered:
        raise ModelError(
            f"the constant {bath} lives in {region!r}, which never touches the membrane "
            f"{reaction.membrane!r} where this reaction happens. Give {bath} a region that does"
        )
    return covered >= _COVERED * whole


def doubled_share(reaction: Reaction, baths: Mapping[str, float], geometry: ModelGeometry) -> float:
    """Return about what share of a reaction's membrane has a second side only through its baths.

    Constants are per side, and a reaction acts on both sides wherever a volume species that it
    draws on lives on both. Once the baths are folded in, it does so by itself only if that species
    is simulated. If only baths live on both sides, the constants have to be doubled.
    """
    if not reaction.membrane:
        return 0.0
    surface_of, within = geometry.membranes[reaction.membrane]
    in_volume = [name for name in _drawn_on(reaction) if not geometry.membrane_by_species[name]]
    regions = {name: geometry.region_by_species[name] for name in in_volume}
    # The domain's wall has one side, and so has a region's surface for a bath in that region.
    if surface_of is None or all(regions[name] == surface_of for name in regions.keys() & baths):
        return 0.0
    probes = geometry.probes(surface_of)
    # The rest are arrays with one entry for each probe, which is a place on the surface.
    # `sides_reached` counts on how many of a probe's two sides a region lies.
    reacts = probes.touch_all(within, reaction.region, *regions.values())
    by_bath, by_simulated = np.zeros((2, len(reacts)), bool)
    for name, region in regions.items():
        two_sided = by_bath if name in baths else by_simulated
        two_sided |= probes.sides_reached(region) == 2
    if not reacts.any():  # too small or thin a place to probe, so go by which species have a region
        unconfined = {name for name, region in regions.items() if region is None}
        return float(bool(unconfined) and unconfined <= baths.keys())
    return float((by_bath & ~by_simulated)[reacts].mean())


def _drawn_on(reaction: Reaction) -> tuple[str, ...]:
    """Return the species that are reactants in some direction of a reaction."""
    reactants, products, reversible = reaction.sides
    return reactants + products if reversible else reactants


def fold_baths(
    reaction: Reaction, baths: Mapping[str, float], constants: tuple[float, float], factor: float
) -> tuple[Reaction, bool]:
    """Return the reaction without its baths, and whether it now runs against the user's equation.

    `constants` are the measured ones of `reaction.sides`, forward and reverse. Each is multiplied
    by the concentrations of the baths among its reactants, and by `factor`, which is 2
    where they add a second side of a membrane (see `doubled_share`), and otherwise 1. An infinite
    forward constant stays so, and the baths then change only `kd`.
    """
    reactants, products, reversible = reaction.sides
    left = tuple(name for name in reactants if name not in baths)
    right = tuple(name for name in products if name not in baths)
    left_factor, right_factor = (
        factor * math.prod(baths.get(name, 1.0) for name in side) for side in (reactants, products)
    )
    equation = str(Equation(left, right, reversible))
    if math.isinf(constants[0]):  # instant uptake at a membrane, where only the ratio kd can change
        if not left:
            raise ModelError("rate = inf would draw on a constant species without end; give a rate")
        kd = None if reaction.kd is None else reaction.kd * right_factor / left_factor
        return reaction.rewritten(equation=equation, kd=kd), reaction.turned
    forward, reverse = constants[0] * left_factor, constants[1] * right_factor
    keys: dict[str, object] = dict(_NO_CONSTANTS)
    if len(left) == 2:  # the pair meets as before
        keys |= {"k_on": reaction.k_on, "k_off": reverse if reversible else None}
        if factor != 1:  # it must gain the same factor as the reverse, or the equilibrium moves
            keys |= {"k_on": forward, "kernel": _without_strength(reaction.kernel)}
        return reaction.rewritten(equation=equation, **keys), reaction.turned
    if len(right) == 2 and reversible:  # only the reverse direction still needs a meeting
        keys |= {"k_on": reverse, "k_off": forward, "kernel": _without_strength(reaction.kernel)}
        turned_round = str(Equation(right, left, True))
        return reaction.rewritten(equation=turned_round, **keys), not reaction.turned
    if not (left or right):  # nothing that is simulated takes part
        forward = reverse = 0.0
    # No two simulated molecules have to meet, so the constants are plain rates.
    keys |= {"rate": forward, "off_rate": reverse if reversible else None, "unbinding_radius": None}
    # A kernel is kept only if it was given to set two products apart, and both are simulated.
    if len(reactants) == 2 or len(right) != 2:
        keys |= {"kernel": None, "placement": None, "walls": "reject"}
    return reaction.rewritten(equation=equation, **keys), reaction.turned


def fold_baths_as_released(
    reaction: Reaction,
    baths: Mapping[str, float],
    constants: tuple[float, float],
    geometry: ModelGeometry,
) -> tuple[Reaction, bool]:
    """Return what `fold_baths` does for a reaction at a membrane, by the rule of release 0.1.

    Only that release's checkpoints use it, so that all their runs have the same rates. The rule
    ignored a bath's region, gave a bath with none two sides on any region's surface, and did not
    double the constant of a simulated pair along with that of its reverse.
    """
    assert reaction.membrane is not None
    in_volume = [
        n for n in _drawn_on(reaction) if n in baths and not geometry.membrane_by_species[n]
    ]
    unconfined = bool(in_volume) and not geometry.region_by_species[in_volume[0]]
    factor = 2.0 if unconfined and geometry.membranes[reaction.membrane].of else 1.0
    folded, turned = fold_baths(reaction, baths, constants, factor)
    if sum(name not in baths for name in reaction.sides.reactants) == 2:
        folded = folded.rewritten(k_on=reaction.k_on, kernel=reaction.kernel)
    return folded, turned


def _without_strength(kernel: AnyKernel | None) -> AnyKernel | None:
    """Return a kernel with only its type and radius, so that the reaction's k_on sets its rate."""
    if kernel is None:
        return None
    strengths = [key for key in ("rate", "k_on", "alpha") if hasattr(kernel, key)]
    return kernel.rewritten(**dict.fromkeys(strengths))


def drop_bath_products(reaction: Reaction, baths: Mapping[str, float]) -> Reaction:
    """Return a reaction of the placement "anywhere" without the baths among its products.

    A bath that would be a reactant, in either direction, is refused.
    """
    reactants, products, reversible = reaction.sides
    for name in _drawn_on(reaction):
        if name in baths:
            raise ModelError(
                f'{name} is constant, so the placement "anywhere" has no molecule to carry. '
                'Write a source, such as "0 -> A"'
            )
    kept = tuple(name for name in products if name not in baths)
    return reaction.rewritten(equation=str(Equation(reactants, kept, reversible)))
