"""Defines one-way steps, and works out where each puts its products.

Each time that a step happens, it has three points, the `Spot`s: the positions x and y of a pair,
and the site between them. A lone molecule is at the site. The site is γ x + (1 − γ) y.
`Placement(γ)` fixes it so, and `Placement(p, either=True)` puts it at x with the chance p, and else
at y. `Placement.lines` lists each possible γ as (its chance, γ).

A kernel says how fast a pair reacts at each distance, and its `mass` is its integral at a rate of
1. The LOCAL kernel acts within one voxel. A VOLUME_SURFACE step is a meeting of a volume molecule,
listed first, and a membrane molecule. `reaction.sides` is the equation as (reactants, products,
reversible), turned round if it is reversible and only its right side is a pair.

`membrane_by_species` and `region_by_species` say where each species lives, with None for a species
that has no membrane, or no region. `diffusion` gives each one's diffusion constant.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from crdme.model.chemistry.competing_reactions import Channels, shared_constant
from crdme.model.parsing.equations import Equation
from crdme.model.schema.kernels import Either, Line
from crdme.model.schema.reaction_types import MembraneBySpecies, ReactionType
from crdme.model.schema.reactions import Reaction
from lattice.rates.kernels import Kernel, KernelShape, Placement
from lattice.rates.rule import Spot, WallRule
from lattice.shapes.solids import Array

Values = TypeVar("Values", float, Array)
Placed = tuple[tuple[str, Spot], ...]
"""Molecules, each as its species and the point of the event at which it is."""


class Arrangement(NamedTuple):
    """Says where a step's molecules are."""

    before: Placed
    after: Placed
    placement: Placement  # where the site lies between x and y


@dataclass(frozen=True)
class Step:
    """Describes one direction of a reaction, with its microscopic rate.

    `rate` scales the kernel for two reactants, is per molecule for one, and is per unit volume for
    none. At a membrane, `rate` times a lone volume reactant's concentration is a flux, and the rate
    of a step with no reactant is per unit area. A species at the same point before and after is a
    catalyst. Within a membrane the kernel has the membrane's dimension.
    """

    reaction: int  # its index in the model
    reverse: bool  # whether it runs against the equation as written
    before: Placed  # the reactants
    after: Placed  # the products
    rate: float
    kernel: Kernel | None  # by which a pair meets, or two products are set apart
    placement: Placement
    walls: WallRule  # what becomes of an unbinding that would put a product outside
    region: str | None  # which must hold the site
    line_of_sight: bool  # whether x and y must see each other
    contact: bool  # whether the pair excludes each other within the kernel's radius
    reaction_type: ReactionType = ReactionType.VOLUME
    membrane: str | None = None  # at which it happens
    # Whether an event is accepted by its change of energy: the reaction is reversible, and one of
    # its species has a potential.
    metropolis: bool = False
    measured_constant: float | None = None  # of this direction, if the reaction gave a k_on
    competing_channels: Channels = ()  # the other ways in which its pair reacts, with their rates
    kd: float = math.nan  # where the rates are infinite, the reverse one over the forward one

    @cached_property
    def reactants(self) -> tuple[str, ...]:
        """Return the species of each reactant."""
        return tuple(name for name, _ in self.before)

    @cached_property
    def products(self) -> tuple[str, ...]:
        """Return the species of each product."""
        return tuple(name for name, _ in self.after)

    @property
    def label(self) -> str:
        """Return the step's equation."""
        return str(Equation(self.reactants, self.products, False))

    @property
    def anywhere(self) -> bool:
        """Return whether its new products appear uniformly in their own places."""
        return self.reaction_type == ReactionType.ANYWHERE

    @property
    def given_by_k_on(self) -> bool:
        """Return whether its rate was solved from a measured constant."""
        return self.measured_constant is not None

    @property
    def orderings(self) -> int:
        """Return 2 for A + A, whose molecules can take x and y either way round, and else 1."""
        return 2 if len(self.before) == 2 and len(set(self.reactants)) == 1 else 1

    @property
    def symmetry_factor(self) -> int:
        """Return the constant of an unordered pair in free space, over this step's constant.

        It is 2 for A + A, of which n molecules make only n²/2 pairs. It is also 2 for a kernel
        around a membrane molecule, since only half of that lies on one side. Otherwise it is 1.
        """
        at_wall = self.reaction_type == ReactionType.VOLUME_SURFACE
        if at_wall and self.kernel and self.kernel.kind != KernelShape.LOCAL:
            return 2
        return self.orderings

    @property
    def constant(self) -> float:
        """Return the well-mixed mass-action constant, which diffusion does not slow.

        Times the reactants' concentrations it gives events per volume or, at a membrane, per
        area and per side.
        """
        integral = self.kernel.mass if self.kernel and len(self.before) == 2 else 1.0
        return self.rate * integral / self.symmetry_factor

    def relative_diffusion(self, diffusion: Mapping[str, float]) -> float:
        """Return the diffusion constant of the two reactants' separation, from those by species."""
        first, second = (diffusion[name] for name in self.reactants)
        return self.relative_diffusion_of(first, second)

    def relative_diffusion_of(self, first: Values, second: Values) -> Values:
        """Return the diffusion constant of the separation, given the two reactants' own.

        A membrane molecule moves along dim − 1 of its volume partner's dim axes, so its constant
        counts by that share.
        """
        if self.reaction_type == ReactionType.VOLUME_SURFACE and self.kernel:
            return first + second * (1 - 1 / self.kernel.dim)
        return first + second

    def macroscopic_constant(self, diffusion: Mapping[str, float]) -> float:
        """Return the mass-action constant as slowed by diffusion in a dilute solution.

        A step without a pair gives its rate, and one with a measured constant gives that. Otherwise
        `shared_constant` gives this step's part of the pair's constant, while its other channels
        compete for the same encounters.
        """
        if self.kernel is None or len(self.before) < 2:
            return self.rate
        if self.measured_constant is not None:
            return self.measured_constant
        relative = self.relative_diffusion(diffusion)
        in_free_space = shared_constant(self.kernel, self.rate, self.competing_channels, relative)
        return in_free_space / self.symmetry_factor

    @cached_property
    def changes(self) -> tuple[tuple[bool, ...], Placed]:
        """Return whether each reactant is consumed, and the molecules that are new.

        A reactant is kept if a product of its species appears at the same position. The site is
        at x when the placement's γ is 1, and at y when it is 0.
        """
        new, consumed, lines = list(self.after), [], self.placement.lines
        gamma_at = {Spot.X: 1, Spot.Y: 0}
        # The end of the pair, if any, at which the site always is.
        site_ends = [end for end, gamma in gamma_at.items() if lines == [(1, gamma)]]
        for name, spot in self.before:
            same_position = [(name, spot)]
            if len(self.before) == 1:  # a lone reactant is at the site, and so at that end
                same_position += [(name, end) for end in site_ends]
            elif spot in site_ends:
                same_position.append((name, Spot.SITE))
            kept = next((molecule for molecule in same_position if molecule in new), None)
            consumed.append(kept is None)
            if kept:
                new.remove(kept)
        return tuple(consumed), tuple(new)


def at_site(names: tuple[str, ...]) -> Placed:
    """Put one molecule of each of these species at the site."""
    return tuple((name, Spot.SITE) for name in names)


def arrange_pair(
    reaction: Reaction, diffusion: Mapping[str, float], membrane_by_species: MembraneBySpecies
) -> Arrangement:
    """Arrange a reaction of which one side is a pair within the volume, or within a membrane.

    The volume products of a pair on a membrane appear beside the site. `reaction.placement` is the
    user's choice, if any: an `Either` with the chance `rho` of x, or a `Line` whose `gamma` may be
    None. It is ignored if the other side, apart from those volume products, is a single molecule of
    one of the pair's own species.
    """
    reactants, products, _ = reaction.sides
    pair, rest = (reactants, products) if len(reactants) == 2 else (products, reactants)
    on_membrane = bool(membrane_by_species[pair[0]])
    # `beside` are those on the other side that are in the volume while the pair is on a membrane.
    beside = tuple(name for name in rest if bool(membrane_by_species[name]) != on_membrane)
    rest = tuple(name for name in rest if name not in beside)
    first, second = (diffusion[name] for name in pair)
    given = reaction.placement
    if len(rest) == 1 and rest[0] in pair:  # a catalyst, which stays where it is
        placement = Placement(1.0 if rest[0] == pair[0] else 0.0)
    elif isinstance(given, Either):
        placement = Placement(given.rho, either=True)
    elif isinstance(given, Line) and given.gamma is not None:
        placement = Placement(given.gamma)
    else:  # nearer to the slower partner, so that an immobile one never moves
        placement = Placement(second / (first + second) if first + second else 0.5)
    ends = (pair[0], Spot.X), (pair[1], Spot.Y)
    others = at_site(rest) if len(rest) < 2 else _successors(pair, rest, diffusion)
    others += at_site(beside)
    if len(reactants) == 2:
        return Arrangement(ends, others, placement)
    return Arrangement(others, ends, placement)


def arrange_volume_surface(
    sides: Equation,
    membrane_by_species: MembraneBySpecies,
    region_by_species: Mapping[str, str | None],
) -> Arrangement:
    """Arrange a reaction of a volume molecule at x and a membrane molecule at y, the site.

    `rest` is the side that is not this pair. If it has several molecules, or holds the volume
    reactant itself, one of its volume molecules takes x: one of the same species, or else the first
    written. In a one-way reaction it must also have no region, or that of the volume reactant. One
    membrane molecule of `rest` likewise takes y. All others are at the site, or beside it if they
    live in the volume.
    """
    reactants, products, reversible = sides
    pair, rest = (reactants, products) if len(reactants) == 2 else (products, reactants)
    in_volume, on_membrane = sorted(pair, key=lambda name: bool(membrane_by_species[name]))
    ends, unplaced = ((in_volume, Spot.X), (on_membrane, Spot.Y)), list(rest)
    others: Placed = ()
    if len(rest) > 1 or in_volume in rest:
        may_take_x = [
            name
            for name in rest
            if not membrane_by_species[name]
            and (reversible or region_by_species[name] in (None, region_by_species[in_volume]))
        ]
        may_take_y = [name for name in rest if membrane_by_species[name]]
        for (old, spot), candidates in zip(ends, (may_take_x, may_take_y)):
            if candidates:
                successor = old if old in candidates else candidates[0]
                others += ((successor, spot),)
                unplaced.remove(successor)
    others += at_site(tuple(unplaced))
    if len(reactants) == 2:
        return Arrangement(ends, others, Placement(0))
    return Arrangement(others, ends, Placement(0))


def _successors(
    pair: tuple[str, ...], products: tuple[str, ...], diffusion: Mapping[str, float]
) -> Placed:
    """Choose which two of the products take the places of a pair. Any others are at the site.

    Catalysts keep their places, then immobile products take those of immobile reactants, and the
    rest go in the order written.

    There must be at least two products.
    """
    preferences: list[Callable[[str, str], bool]] = [
        lambda old, new: old == new,
        lambda old, new: diffusion[old] == diffusion[new] == 0,
        lambda old, new: True,
    ]
    unplaced, successors = list(products), dict[int, str]()
    for suits in preferences:
        for end in sorted({0, 1} - successors.keys()):  # 0 is x and 1 is y
            if chosen := next((name for name in unplaced if suits(pair[end], name)), None):
                successors[end] = chosen
                unplaced.remove(chosen)
    return (successors[0], Spot.X), (successors[1], Spot.Y), *at_site(tuple(unplaced))
