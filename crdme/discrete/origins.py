"""Where the molecules that cannot move were put.

A mesh knows only a molecule's cell, and takes it to be anywhere in that cell. For one that moves,
that soon becomes true. One that cannot move stays where it was put, which may be a region far
smaller than a cell, and so does whatever it becomes while it stays fixed. This module follows
those origins through a model's reactions and timed events. It needs no mesh.

A step is one direction of a reaction. An event has three points, its spots: the positions x and y
of a pair, and the site between them, where a lone molecule is. The site is at γ x + (1 − γ) y. U is
a species' potential in kT.

A start is one initial condition: it puts molecules `at` a point, or spreads them by a `density`,
perhaps within a `region`. A timed event may change the rates (it then has a new `resolved` model),
`convert` a fraction of one species into another, and `add` starts. A `Motion` says where a species
lives and how it moves. A step's `before` lists its reactants and `changes[1]` its new molecules,
each as (species, spot); its products appear `anywhere` in their places if that is set.
`placement.weight` is γ, or the chance that the site is x if it is either x or y. A start whose
density is BOLTZMANN is spread by its species' exp(−U). A species is *fixed* if it neither diffuses
nor drifts anywhere. `baths` are the species of constant concentration.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from crdme.discrete.motion import Motion, motions_of
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel, SpeciesConversion
from crdme.model.schema.densities import BOLTZMANN
from crdme.model.space.starts import InitialCondition
from lattice.rates.rule import Spot
from lattice.shapes.solids import Array

# The most conversions whose losses are followed within cells. Each one needs new tables, and an
# event may be repeated a million times; after this many, little is left in its region.
_MAX_DEPLETIONS = 8


@dataclass(frozen=True)
class Origin:
    """One way in which fixed molecules came to be where they are.

    Attributes
    ----------
    start
        The start, or the event's addition, that put them in; None if a reaction made them.
    regions
        Regions that all hold them.
    potential
        The motion of a species by whose exp(−U) they are spread, if any.
    depletions
        Regions from which an event has since taken some, each with the share that was left.
    """

    start: InitialCondition | None
    regions: frozenset[str]
    potential: Motion | None = None
    depletions: tuple[tuple[str, float], ...] = ()

    @property
    def point(self) -> Array | None:
        """The one point at which they were put, if any."""
        return self.start.at if self.start else None

    @property
    def density(self) -> Callable[[Array], Array] | None:
        """The function of position by which they were spread, if any."""
        return self.start.density if self.start and callable(self.start.density) else None

    def within(self, *regions: str | None) -> "Origin":
        """Return the origin of those of these molecules that lie in some more regions."""
        return replace(self, regions=self.regions | set(filter(None, regions)))

    def includes(self, other: "Origin") -> bool:
        """Return whether `other` stands for the same molecules as this, or for a part of them.

        Depletions are not compared.
        """
        same = (self.start, self.potential) == (other.start, other.potential)
        return same and self.regions <= other.regions


Origins = Mapping[str, tuple[Origin, ...]]
"""The origins of each species that has been fixed so far, and that can have any molecules."""


class Period(NamedTuple):
    """A stretch of time in which no event changes how molecules are spread within cells."""

    start: float
    resolved: ResolvedModel  # whose rates and potentials are in force
    origins: Origins


class OriginHistory:
    """The origins of a model's fixed species through time, worked out when first asked for.

    `token` is a value that is unique to the model's geometry. Potentials that are Python functions
    compare equal only if they were given the same token.
    """

    def __init__(self, resolved: ResolvedModel, token: Hashable) -> None:
        self._first, self._token = resolved, token

    @cached_property
    def periods(self) -> list[Period]:
        """The periods in order of time. The first begins at the start."""
        tracer = _Tracer(self._first, self._token)
        tracer.add(self._first.starts)
        periods = [Period(0.0, self._first, tracer.origins)]
        for change in self._first.timeline:
            if change.resolved:
                tracer.revise(change.resolved)
            if change.convert:
                tracer.convert(change.convert)
            tracer.add(change.add)
            if tracer.resolved is not periods[-1].resolved or tracer.origins != periods[-1].origins:
                periods.append(Period(change.time, tracer.resolved, tracer.origins))
        return periods

    def overall(self, species: str) -> tuple[Origin, ...]:
        """Return all the origins that a species ever has, without their depletions.

        There are none unless the species is fixed throughout the run.
        """
        origins = self.periods[-1].origins.get(species, ())
        return tuple(dict.fromkeys(replace(origin, depletions=()) for origin in origins))


class _Tracer:
    """Follows the origins of the fixed species through a model's timed events.

    `fixed` names the species that have not been able to move so far. `origins` is replaced, never
    changed in place, so that earlier periods can keep theirs.
    """

    def __init__(self, resolved: ResolvedModel, token: Hashable) -> None:
        self.resolved, self.token = resolved, token
        self.motions = {resolved: motions_of(resolved, token)}
        self.fixed = {name for name, motion in self.motions[resolved].items() if motion.is_fixed}
        self.fixed -= resolved.baths.keys()
        self.origins: dict[str, tuple[Origin, ...]] = {}
        self._follow_reactions()

    def revise(self, resolved: ResolvedModel) -> None:
        """Go on under other rates. A species that now moves is never taken as fixed again."""
        self.resolved = resolved
        if self.fixed and resolved not in self.motions:
            self.motions[resolved] = motions = motions_of(resolved, self.token)
            self.fixed = {name for name in self.fixed if motions[name].is_fixed}
            self.origins = {
                name: found for name, found in self.origins.items() if name in self.fixed
            }
        self._follow_reactions()

    def add(self, starts: Iterable[InitialCondition]) -> None:
        """Give each fixed species among some starts its new origin, and pass it on to products."""
        is_new = False
        for start in starts:
            if start.species in self.fixed:
                motion = self.motions[self.resolved][start.species]
                origin = Origin(start, frozenset(), motion if start.density == BOLTZMANN else None)
                is_new |= self._note(
                    start.species, origin.within(start.region, motion.place.region)
                )
        if is_new:
            self._follow_reactions()

    def convert(self, conversion: SpeciesConversion) -> None:
        """Note an event that turns some of one species into another, or removes them.

        A fixed product inherits the origins of the species, within the event's region. If there is
        such a region, the species' own origins are depleted in it. `product` is None for a removal,
        and `region` for everywhere. A conversion everywhere thins the molecules evenly, so it
        leaves their spread as it was.
        """
        species, product, region, fraction = conversion
        if product in self.fixed:
            noted = [self._note(product, origin.within(region)) for origin in self._of(species)]
            if any(noted):
                self._follow_reactions()
        if region and species in self.origins:
            left = [_depleted(origin, region, 1 - fraction) for origin in self.origins[species]]
            self.origins = self.origins | {species: tuple(left)}

    def _follow_reactions(self) -> None:
        """Pass origins on to the fixed products of the reactions, until nothing changes."""
        if not self.fixed:
            return
        steps = [s for s in self.resolved.steps if s.rate and not self.fixed.isdisjoint(s.products)]
        is_new = True
        while is_new:
            is_new = False
            for step in steps:
                for product, spot in step.changes[1]:
                    if product in self.fixed:
                        for origin in self._made_by(step, spot):
                            is_new |= self._note(product, origin)

    def _made_by(self, step: Step, spot: Spot) -> Iterator[Origin]:
        """Yield the origins of a fixed product that a step puts at a spot.

        A product that appears anywhere, or from no reactant, is spread evenly. Any other inherits
        the origins of its fixed parents, or if none is fixed, the spread of its first parent.
        """
        if step.anywhere or not step.before:
            yield Origin(None, frozenset()).within(None if step.anywhere else step.region)
            return
        spots = spots_at_site(step) if spot in spots_at_site(step) else {spot}
        # Its parents are the reactants at its own point. If there are none they are all the
        # reactants, since it is within a kernel's reach of them.
        parents = [name for name, at in step.before if at in spots] or list(step.reactants)
        for parent in [name for name in parents if name in self.fixed] or parents[:1]:
            yield from (origin.within(step.region) for origin in self._of(parent))

    def _of(self, species: str) -> tuple[Origin, ...]:
        """Return the origins that stand for where a species' molecules are now.

        A fixed species has its own. One that moves is taken to be in equilibrium in its region.
        """
        if species in self.fixed:
            return self.origins.get(species, ())
        motion = self.motions[self.resolved][species]
        origin = Origin(None, frozenset(), motion if motion.has_potential else None)
        return (origin.within(motion.place.region),)

    def _note(self, species: str, origin: Origin) -> bool:
        """Give a species one more origin, and return whether that was new.

        An origin that a known one includes is not new. One that is new replaces those that it
        includes.
        """
        known = self.origins.get(species, ())
        if any(other.includes(origin) for other in known):
            return False
        kept = [other for other in known if not origin.includes(other)]
        self.origins = self.origins | {species: (*kept, origin)}
        return True


def spots_at_site(step: Step) -> set[Spot]:
    """Return the spots of a step that are always at its site: that, and x or y if γ is 1 or 0."""
    if step.placement.weight == 1:
        return {Spot.SITE, Spot.X}
    if step.placement.weight == 0:
        return {Spot.SITE, Spot.Y}
    return {Spot.SITE}


def _depleted(origin: Origin, region: str, left: float) -> Origin:
    """Return an origin after an event has left only a share of its molecules in a region.

    Molecules that a reaction goes on making, or that all lie in the region, stay spread as before.
    The former have no `start`. An origin that has `_MAX_DEPLETIONS` already is also returned as it
    is.
    """
    if (
        origin.start is None
        or region in origin.regions
        or len(origin.depletions) >= _MAX_DEPLETIONS
    ):
        return origin
    return replace(origin, depletions=(*origin.depletions, (region, left)))
