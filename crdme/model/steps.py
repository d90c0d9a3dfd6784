"""A reaction as one or two one-way steps, with every default settled and every product placed."""

import math
from dataclasses import dataclass, replace

from crdme.errors import ModelError
from crdme.model import constants
from crdme.model.equations import Equation, parse_equation
from crdme.model.reactions import Contact, Either, Reaction
from lattice.rates.kernels import Kernel, Kind, Placement, sphere_area
from lattice.rates.rule import Spot, Walls

_KINDS = {"local": Kind.LOCAL, "doi": Kind.BALL, "gaussian": Kind.GAUSSIAN, "contact": Kind.SPHERE}

Placed = tuple[tuple[str, Spot], ...]


@dataclass(frozen=True)
class Step:
    """`rate` scales the kernel for two reactants, is per molecule for one, and is per unit
    volume for none. A species at the same spot before and after is a catalyst."""

    reaction: int
    reverse: bool  # against the equation as written
    before: Placed
    after: Placed
    rate: float
    kernel: Kernel | None
    placement: Placement
    walls: Walls
    region: str | None
    line_of_sight: bool
    contact: bool

    @property
    def reactants(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.before)

    @property
    def products(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.after)

    @property
    def label(self) -> str:
        return str(Equation(self.reactants, self.products, False))

    @property
    def orderings(self) -> int:
        return 2 if len(self.before) == 2 and len(set(self.reactants)) == 1 else 1

    @property
    def constant(self) -> float:
        """The well-mixed mass-action constant: events per volume are this × Π concentrations."""
        mass = self.kernel.mass if self.kernel and len(self.before) == 2 else 1.0
        return self.rate * mass / self.orderings

    def measured(self, diffusion: dict[str, float]) -> float:
        """As `constant`, but slowed by diffusion as in a dilute solution."""
        if self.kernel is None or len(self.before) < 2:
            return self.rate
        both = sum(diffusion[name] for name in self.reactants)
        return constants.macroscopic(self.kernel, self.rate, both) / self.orderings

    @property
    def changes(self) -> tuple[tuple[bool, ...], Placed]:
        """Whether each reactant is consumed, and the molecules that are new."""
        new, consumed = list(self.after), []
        for name, spot in self.before:
            stays = [(name, spot)]
            if len(self.before) == 1:  # the site is x or y when γ is 1 or 0
                lines = self.placement.lines
                stays += [(name, s) for s, g in ((Spot.X, 1), (Spot.Y, 0)) if lines == [(1, g)]]
            elif (1, 1 - spot) in self.placement.lines:
                stays.append((name, Spot.SITE))
            kept = next((item for item in stays if item in new), None)
            consumed.append(kept is None)
            if kept:
                new.remove(kept)
        return tuple(consumed), tuple(new)


def steps_of(reaction: Reaction, number: int, diffusion: dict[str, float], dim: int) -> list[Step]:
    """The step as written, then the way back if there is one."""
    sides = reaction.sides
    turned = sides != parse_equation(reaction.equation)
    kernel = None
    if given := reaction.kernel:
        kernel = Kernel(_KINDS[given.type], getattr(given, "radius", 0.0), dim)
    before, after, placement = _arrange(reaction, sides, diffusion)
    forward = Step(
        reaction=number,
        reverse=turned,
        before=before,
        after=after,
        rate=reaction.rate,
        kernel=kernel,
        placement=placement,
        walls=Walls[reaction.walls.upper()],
        region=reaction.region,
        line_of_sight=reaction.line_of_sight,
        contact=isinstance(given, Contact),
    )
    if len(before) == 2:
        forward = replace(forward, rate=_kernel_rate(reaction, forward, diffusion))
    if not sides.reversible:
        return [forward]
    if reaction.unbinding_radius is not None:
        kernel = Kernel(Kind.SPHERE, reaction.unbinding_radius, dim)
    back = replace(forward, reverse=not turned, before=after, after=before, rate=1.0, kernel=kernel)
    kd = reaction.kd
    if reaction.k_off is not None:
        if not (k_on := forward.measured(diffusion)):
            raise ModelError("k_off needs a forward rate constant above zero; give off_rate")
        kd = reaction.k_off / k_on
    rate = reaction.rate if reaction.off_rate is None else reaction.off_rate
    back = replace(back, rate=rate if kd is None else kd * forward.constant / back.constant)
    return [back, forward] if turned else [forward, back]


def _kernel_rate(reaction: Reaction, step: Step, diffusion: dict[str, float]) -> float:
    given, kernel = reaction.kernel, step.kernel
    assert given is not None and kernel is not None
    if given.k_on is not None:
        both = sum(diffusion[name] for name in step.reactants)
        return constants.microscopic(kernel, given.k_on * step.orderings, both)
    if (alpha := getattr(given, "alpha", None)) is not None:
        return math.sqrt(2) * alpha * sphere_area(kernel.radius, kernel.dim)
    return float(given.rate)  # type: ignore[arg-type]


def _at_site(names: tuple[str, ...]) -> Placed:
    return tuple((name, Spot.SITE) for name in names)


def _arrange(
    reaction: Reaction, sides: Equation, diffusion: dict[str, float]
) -> tuple[Placed, Placed, Placement]:
    reactants, products = sides.reactants, sides.products
    if reaction.kernel is None:
        return _at_site(reactants), _at_site(products), Placement()
    pair, rest = (reactants, products) if len(reactants) == 2 else (products, reactants)
    ends = (pair[0], Spot.X), (pair[1], Spot.Y)
    first, second = (diffusion[name] for name in pair)
    given = reaction.placement
    if len(rest) == 1 and rest[0] in pair:  # a catalyst, which stays where it is
        placement = Placement(1.0 if rest[0] == pair[0] else 0.0)
    elif isinstance(given, Either):
        placement = Placement(given.rho, either=True)
    elif given is not None and given.gamma is not None:
        placement = Placement(given.gamma)
    else:
        placement = Placement(second / (first + second) if first + second else 0.5)
    others = _at_site(rest) if len(rest) < 2 else _successors(pair, rest, diffusion)
    return (ends, others, placement) if len(reactants) == 2 else (others, ends, placement)


def _successors(
    pair: tuple[str, ...], products: tuple[str, ...], diffusion: dict[str, float]
) -> Placed:
    """Catalysts keep their places, then immobile products take those of immobile reactants, and
    the others go in the order written. Any beyond two appear at the site."""
    left, heirs = list(products), dict[int, str]()
    for matches in (
        lambda old, new: old == new,
        lambda old, new: diffusion[old] == diffusion[new] == 0,
        lambda old, new: True,
    ):
        for spot in sorted({0, 1} - heirs.keys()):
            if heir := next((name for name in left if matches(pair[spot], name)), None):
                heirs[spot] = heir
                left.remove(heir)
    return (heirs[0], Spot.X), (heirs[1], Spot.Y), *_at_site(tuple(left))
