"""What happens to each species, roughly: how many there are, how long they last, and where.

A step is one direction of a reaction. `step.changes` holds whether each reactant is consumed, and
then the molecules that are new. `baths` are the species of constant concentration. A *partner* is
the other reactant of a pair. A *start* is a group of molecules that is put in. A species' *home* is
the region that it lives in, or None for the whole domain, and its *reservoir* is the concentration
at which absorbing faces hold it.

`step.before` and `step.after` list the reactants and the products, and `step.orderings` is 2 for
A + A and else 1. A timed change may `add` starts, `convert` a species into a `product` (or remove
it, if it has none), or set parameters, and then has the model with those as its `resolved`. A start
is `at` a point, has `counts` per voxel, or follows a `density`: a function, or BOLTZMANN for the
equilibrium in its potential. With none of those it is even over its `region` or its home.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from crdme.accuracy.sizes import Places
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.densities import BOLTZMANN
from crdme.model.space.starts import InitialCondition

_GENERATIONS = 10  # of products of products, through which amounts and gradients are followed


class RateSum:
    """The sum of the rates at which several steps take one molecule.

    Partners that are only made from others are each given the whole amount of what they are made
    from, and cannot all have it at once. So only the fastest of those counts.
    """

    def __init__(self) -> None:
        """Start from nothing."""
        self._sum = self._fastest = 0.0

    def add(self, rate: float, has_derived_partner: bool) -> None:
        """Add the rate of one step. A derived partner is one that is only made from others."""
        if has_derived_partner:
            self._fastest = max(self._fastest, rate)
        else:
            self._sum += rate

    @property
    def rate(self) -> float:
        """The total so far."""
        return self._sum + self._fastest


class Populations:
    """A model's species under one set of its rates, known without solving anything.

    Attributes
    ----------
    resolved
        The model with those rates.
    starts
        The molecules that are put in, at the start or by events, each with its time.
    """

    def __init__(self, first: ResolvedModel, resolved: ResolvedModel, places: Places) -> None:
        """Take the starts and events from the `first` model, and the rates from `resolved`."""
        self.resolved, self.places, self.timeline = resolved, places, first.timeline
        self.starts = [(0.0, start) for start in first.starts]
        # The repeats of an event share one list of additions, which counts once, at its first time.
        additions = {id(change.add): change for change in reversed(first.timeline)}
        self.starts += [(c.time, start) for c in additions.values() for start in c.add]
        self.steps = [step for step in resolved.steps if step.rate]

    @cached_property
    def mobile(self) -> list[str]:
        """The species that diffuse, and of which there may be any."""
        resolved = self.resolved
        moving = (name for name in resolved.species if resolved.diffusion[name])
        return [name for name in moving if name not in resolved.baths and self.counts[name]]

    @cached_property
    def counts(self) -> dict[str, float]:
        """Roughly the most of each species: its start, or what its reactants can turn into.

        A source with no reactant counts as making 1, which only marks the species as present.
        """
        counts = dict.fromkeys(self.resolved.species, 0.0)
        for _, start in self.starts:
            counts[start.species] += start.amount
        for name, level in self.resolved.reservoirs.items():
            counts[name] = max(counts[name], level * self.room(name))
        for conversion in filter(None, (change.convert for change in self.timeline)):
            if product := conversion.product:
                counts[product] = max(counts[product], counts[conversion.species])
        for _ in range(_GENERATIONS):
            before = dict(counts)
            for step in self.steps:
                made = min((counts[name] for name in step.reactants), default=1.0)
                for name, _ in step.changes[1]:
                    counts[name] = max(counts[name], made)
            if counts == before:
                break
        return counts

    def room(self, species: str) -> float:
        """Return the volume in which a species lives, or the area of its membrane."""
        if membrane := self.resolved.membrane_by_species[species]:
            return self.area(membrane)
        return self.places.place(self.resolved.region_by_species[species]).volume

    def area(self, membrane: str, region: str | None = None) -> float:
        """Return the area of a membrane in a region. That of a whole one is rough, to be quick."""
        resolved = self.resolved
        # It is the surface of the region `of`, or for None the domain's walls, as far as that lies
        # in the region `within`, if there is one.
        of, within = resolved.membranes[membrane]
        if within or region or (resolved.is_box and not of):
            return self.places.patch(resolved.membranes[membrane], region).area
        place = self.places.place(of)
        # `place.area` is right for a slab, and ⅔ of a ball's, so 1.25 lies midway. It is 0 for a
        # region that is a hole in the domain, and so has no volume in it.
        return 1.25 * place.area or self.places.patch(resolved.membranes[membrane], None).area

    def is_one_way(self, step: Step) -> bool:
        """Return whether no step undoes this one where it happens.

        A source and a decay do not count as such a pair: what decays does not come back nearby.
        """
        if not (step.before and step.after):
            return True
        others = self.resolved.reverse_steps(step)
        return not any(other.rate and other.region == step.region for other in others)

    def consumed(self, step: Step) -> Iterator[tuple[str, str | None]]:
        """Yield each reactant that a step uses up, with its partner, or None if it has none.

        A molecule that is consumed does not count if the products have as many of its species.
        """
        names = step.reactants
        for n, is_consumed in enumerate(step.changes[0]):
            if is_consumed and names.count(names[n]) > step.products.count(names[n]):
                yield names[n], names[1 - n] if len(names) == 2 else None

    def local_rate(self, step: Step, partner: str | None, room: float | None = None) -> float:
        """Return the rate at which a step takes one molecule, where it happens.

        That is per time, or a speed for a volume molecule at a membrane. A partner is taken to be
        spread over `room`, by default all of its own place.
        """
        if partner is None:
            return step.rate
        room = self.room(partner) if room is None else room
        constant = step.macroscopic_constant(self.resolved.diffusion) * step.orderings
        return constant * self.counts[partner] / room if room else 0.0

    @cached_property
    def _losses(self) -> dict[str, dict[str, RateSum]]:
        """The rates at which one well-mixed molecule is lost, by kind of loss and then by species.

        The kinds are "at membranes", "in regions" that are only a part of its home, and, for steps
        that act throughout its home, "one way" and "reversible".
        """
        losses: dict[str, dict[str, RateSum]] = defaultdict(lambda: defaultdict(RateSum))
        resolved = self.resolved
        for step in self.steps:
            for name, partner in self.consumed(step):
                rate, home = self.local_rate(step, partner), resolved.region_by_species[name]
                derived = self.is_derived(partner)
                if step.membrane and not resolved.membrane_by_species[name]:
                    area, volume = self.area(step.membrane, step.region), self.room(name)
                    if area and volume:  # diffusion limits it to π²/4 D over the volume's depth
                        speed = min(rate, 2.5 * resolved.diffusion[name] * area / volume)
                        losses["at membranes"][name].add(speed * area / volume, derived)
                elif step.region not in (None, home):
                    whole = self.places.place(home).volume or math.inf
                    share = self.places.place(home, step.region).volume / whole
                    losses["in regions"][name].add(rate * share, derived)
                else:
                    losses["one way" if self.is_one_way(step) else "reversible"][name].add(
                        rate, derived
                    )
        return losses

    def decay_rate(self, species: str) -> float:
        """Return a molecule's rate of loss by one-way steps that act throughout its home."""
        return self._losses["one way"][species].rate

    def reaction_rate(self, species: str) -> float:
        """Return `decay_rate` plus that of the reversible steps that act throughout the home."""
        return self.decay_rate(species) + self._losses["reversible"][species].rate

    def turnover_rate(self, species: str) -> float:
        """Return the rate at which a well-mixed molecule would be lost or taken up anywhere.

        It counts absorbing faces, and every kind of loss in `_losses` but "reversible".
        """
        kinds = "one way", "at membranes", "in regions"
        by_reactions = sum(self._losses[kind][species].rate for kind in kinds)
        return by_reactions + self.absorption_rate(species)

    def absorption_rate(self, species: str) -> float:
        """Return the slowest rate at which absorbing faces would empty the box of a species."""
        resolved = self.resolved
        waves = [  # the slowest mode's wave number along each axis
            pair.count("absorb") * math.pi / (2 * side)
            for pair, side in zip(resolved.faces, resolved.high - resolved.low)
        ]
        return resolved.diffusion[species] * sum(wave**2 for wave in waves)

    @cached_property
    def supplied(self) -> set[str]:
        """The species that a start, an event or a reservoir puts in."""
        return {start.species for _, start in self.starts} | set(self.resolved.reservoirs)

    def is_derived(self, species: str | None) -> bool:
        """Return whether a species is only ever made from others. None, for no partner, is not."""
        return species is not None and species not in self.supplied

    @cached_property
    def made(self) -> set[str]:
        """The species that some step makes, other than by giving back what it had bound.

        A `supplied` species that comes from a reversible step is taken to be only given back.
        """
        return {
            name
            for step in self.steps
            for name, _ in step.changes[1]
            if name not in self.supplied or self.is_one_way(step)
        }

    @cached_property
    def reactants(self) -> set[str]:
        """The species that react with a partner or at a membrane."""
        meetings = (step for step in self.steps if step.membrane or len(step.before) == 2)
        return {name for step in meetings for name in step.reactants}

    def is_local(self, start: InitialCondition) -> bool:
        """Return whether a start is away from the even spread to which diffusion leads."""
        resolved = self.resolved
        if start.at is not None or start.counts is not None or callable(start.density):
            return True
        if start.region not in (None, resolved.region_by_species[start.species]):
            return True
        return resolved.has_potential(start.species) and start.density != BOLTZMANN

    @cached_property
    def released(self) -> set[str]:
        """The species that a start or an event puts out of their even spread."""
        found = {start.species for _, start in self.starts if self.is_local(start)}
        for conversion in filter(None, (change.convert for change in self.timeline)):
            if conversion.region:
                found |= {conversion.species, conversion.product or conversion.species}
        if any(change.resolved for change in self.timeline):  # a potential may be switched
            found |= set(filter(self.resolved.has_potential, self.resolved.species))
        return found

    @cached_property
    def uneven(self) -> set[str]:
        """The species that have gradients. The others are right on any mesh, in the mean.

        Gradients come from absorbing faces, a local start or a drift; from a step that is confined
        to a region, joins species of different homes, or drives one out of equilibrium with its
        potential; and from a membrane's reactions with the volume. A step then passes them on from
        its reactants to all that it changes.
        """
        resolved = self.resolved
        found = set(resolved.species) if resolved.absorbing else set(self.released)
        found |= {name for name, field in resolved.transport_fields.items() if field.drift}
        for step in self.steps:
            names = {*step.reactants, *step.products}
            homes = {resolved.region_by_species[name] for name in names} | {step.region or None}
            is_confined = step.region and len(homes) > 1
            has_potential = self.is_one_way(step) and any(map(resolved.has_potential, names))
            differ = len({resolved.region_by_species[name] for name in names}) > 1
            if is_confined or has_potential or differ:
                found |= names
            elif step.membrane:
                found |= {name for name in names if not resolved.membrane_by_species[name]}
        for _ in range(_GENERATIONS):
            for step in self.steps:
                if not found.isdisjoint(step.reactants):
                    found |= {name for name, _ in [*self.consumed(step), *step.changes[1]]}
        return found
