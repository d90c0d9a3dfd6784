"""The events of the steps at membranes: their tables, with constants and matching applied.

A step is one direction of a reaction. A table lists each event of a reaction once: its molecules'
cells, and its rate in each direction at unit constant. The matching factor scales a pair's rate so
that the mesh gives the particle model's constant. A reaction's ways are its first step and the
steps that undo it. A facet is one triangle of a membrane's cell, or in 2D one segment. A
kernel says how fast a pair reacts at each distance, or how far apart two products appear.

A table's `species_cells` is over (molecule, event), with the first step's reactants and then its
products, and its `weights` are the areas of membrane that the events stand for. A step's `before`
and `after` list its molecules as (species, position in the event), and `changes[1]` those that are
new. A fixed molecule is one that cannot move. An uptake is a step that takes one molecule from the
volume, and is corrected for the layer between the membrane and the voxel's centre. Revision 1 keeps
the mesh and the rates of release 0.1, for its checkpoints. A `shared` function builds its result
once for equal arguments.

A step's `reverse` says that it runs against the equation as written, and its `region`, if it has
one, must hold the point where it happens. A step of the type FLUX has one reactant, from the
volume, and is an uptake only if it consumes it. A `Match` finds the matching factors of one step
with two reactants. It takes one partner as held at its membrane cell, and `held_cells` gives that
cell for each event. A species' `cover` gives, for each facet, the species' cell that lies on it and
the share of the facet that is covered.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from crdme.discrete.matching import MeshConstant, ways_of
from crdme.discrete.membranes import facets, robin
from crdme.discrete.membranes.environment import MembraneEnvironment
from crdme.discrete.membranes.matching import Match
from crdme.discrete.membranes.tables import Corrections, MembraneTable, table_of
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.region_shares import fixed_share
from crdme.discrete.step_events import SharedEvents, StepEvents, fixed_at_site
from crdme.errors import ModelError, refusals
from crdme.model.chemistry.steps import Step
from crdme.model.schema.reaction_types import ReactionType
from lattice.rates.cell_rates import EventList
from lattice.shapes.solids import Array

# Matching factors that differ by less than this share are replaced by their mean, so that the
# reaction can share its list of events. The match itself is good to a few times that.
_UNIFORM = 0.01


class MembraneReactions:
    """The reactions at membranes of one model under one set of rates, each built once on demand."""

    def __init__(self, meshed: MeshedModel) -> None:
        self._meshed = meshed
        self._built: dict[int, _Reaction] = {}

    def events(self, step: Step) -> "MembraneEvents":
        """Return the events of a step at a membrane."""
        return MembraneEvents(self._meshed, step, self._reaction(step.reaction))

    def constants(self) -> list[MeshConstant]:
        """Return the rate constants asked for, each with the one that the mesh achieves.

        There is an entry for each step at a membrane that has two reactants and a nonzero rate.
        """
        steps = self._meshed.resolved.steps
        paired = dict.fromkeys(s.reaction for s in steps if s.membrane and len(s.before) == 2)
        return [constant for number in paired for constant in self._reaction(number).constants]

    def _reaction(self, number: int) -> "_Reaction":
        """Return a reaction by its number."""
        if number not in self._built:
            self._built[number] = _Reaction(self._meshed, number)
        return self._built[number]


class MembraneEvents(StepEvents):
    """The events of one direction of a reaction at a membrane."""

    def __init__(self, meshed: MeshedModel, step: Step, reaction: "_Reaction") -> None:
        super().__init__(meshed, step)
        self._reaction = reaction

    @property
    def shared_list(self) -> SharedEvents:
        """All the events, with the matching factor in their rates."""
        return self._from_table(self._reaction.table(), self._reaction.matched)

    def shared_lumped(self) -> SharedEvents:
        """Return the events that there would be if all the step's molecules were at one facet."""
        return self._from_table(self._reaction.table(lumped=True), np.ones(1))

    def _from_table(self, table: MembraneTable, factor: Array) -> SharedEvents:
        """Return this step's direction of a table, given the matching factor of its events.

        A factor that is the same for all the events goes into the result's scale, so that like
        steps share one list. Otherwise it goes into the list's rates. The scale always holds the
        step's constant, with an infinite one replaced by a number so large that only diffusion
        limits the step. `factor` has one entry for each event, or a single one for all.
        """
        step, matched = self.step, _EventFactors.of(factor * self._reaction.fixed_factor(table))
        is_reverse = step.reverse != self._reaction.first.reverse
        # Find each new molecule's position among the products. Two like ones get different
        # positions.
        unused, new_rows = dict(enumerate(step.after)), []
        for molecule in step.changes[1]:
            new_rows.append(next(row for row, other in unused.items() if other == molecule))
            del unused[new_rows[-1]]
        scale, factors = robin.finite_constant(self.meshed, step), None
        if isinstance(matched, _EventFactors):
            factors = matched
        else:
            scale *= matched
        geometry, reactants = self.meshed.geometry, len(step.before)
        events = _event_list(geometry, table, is_reverse, reactants, tuple(new_rows), factors)
        return SharedEvents(events, scale)


@dataclass(frozen=True)
class _EventFactors:
    """A factor for each event of a table. Two are equal if their values are."""

    values: Array = field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, values: Array) -> "float | _EventFactors":
        """Wrap some factors, or return the one number if they are all the same."""
        if not len(values) or values.min() == values.max():
            return float(values[0]) if len(values) else 1.0
        return cls(values, hashlib.blake2b(np.ascontiguousarray(values).data).digest())


class _MatchInUse(NamedTuple):
    """A match whose factors a reaction takes, and the part of the membrane where it does."""

    match: Match
    share: Array | None  # per cell, of where the reaction acts; None for all that others leave


class _Reaction:
    """One reaction at a membrane. Both its directions come from the table of the `first`.

    `numbers` are the indices in the model of its own one or two steps. The first is the one with
    two reactants, if there is one, and otherwise the direction as written. `ways` may also hold
    steps of other reactions. `described` is the first step in the form from which tables are built.
    """

    def __init__(self, meshed: MeshedModel, number: int) -> None:
        resolved = meshed.resolved
        self.numbers = resolved.directions(number)
        self.first = resolved.steps[self.numbers[0]]
        self.environment = MembraneEnvironment(meshed, facets.surface_of(meshed, self.first))
        _check_reach(self.environment, self.first)
        # The reverse may be written as a reaction of its own, and must be scaled alike.
        self.ways = ways_of(resolved, self.first)
        self.described = self.environment.step(self.first)

    def table(self, lumped: bool = False) -> MembraneTable:
        """Return the reaction's table; if `lumped`, as though it had no kernel."""
        described = replace(self.described, kernel=None) if lumped else self.described
        reversible = len(self.numbers) == 2
        return table_of(
            self.environment.meshed.geometry, described, reversible, self._corrections()
        )

    def fixed_factor(self, table: MembraneTable) -> Array:
        """Return the factor on a table's events for a fixed reactant in the reaction's region.

        The table takes a molecule to be anywhere in its cell, but a fixed one is where it was put.
        So the factor is the share of a cell's fixed molecules that is in the region, over the share
        of its area that is. It is a single 1 unless the reaction has a region, and a fixed membrane
        molecule is at the point where it happens. It is also 1 if `fixed_share` is None, as it is
        for molecules that were spread evenly, and in revision 1.
        """
        meshed, step = self.environment.meshed, self.first
        name = fixed_at_site(meshed, step) if step.region else None
        if not (name and step.region and meshed.motions[name].place.membrane):
            return np.ones(1)
        if (share := fixed_share(meshed, name, step.region)) is None:
            return np.ones(1)
        # Of two like reactants, the second is taken.
        row = max(row for row, other in enumerate(step.reactants) if other == name)
        cells, sizes = table.species_cells[row], meshed.cells(name).size
        surface, geometry = self.environment.surface, meshed.geometry
        cover = self.environment.species(name).cover
        areas = cover.share * self.environment.membrane.sizes
        areas = areas * facets.region_share(geometry, surface, step.region)
        # A facet that the species does not cover has the cell −1, and goes to a bin that is
        # dropped.
        even = np.bincount(cover.cell + 1, areas, len(sizes) + 1)[1:] / sizes
        return (share / np.where(even > 0, even, np.inf))[cells]

    def _corrections(self) -> Corrections:
        """Return the correction of each species that either direction takes up from the volume.

        A correction's `damkohler` has a key for each surface that takes the species up, and only
        those that have this reaction's are returned. Each is paired with the species' `Motion`,
        which says where it lives and how it moves.
        """
        meshed, surface = self.environment.meshed, self.environment.surface
        taken = [way.reactants[0] for way in self.ways if way.reaction_type == ReactionType.FLUX]
        found = {name: robin.correction_for(meshed, name) for name in taken}
        return tuple(
            (meshed.motions[name], correction)
            for name, correction in found.items()
            if correction and surface in correction.damkohler
        )

    @cached_property
    def matched(self) -> Array:
        """The matching factor of each event in the table, or one for them all.

        In a cell that several matches share, it is their mean by area. Where none applies, it is 1.
        Factors that all lie within `_UNIFORM` of each other become their one mean, except in
        revision 1 or if another reaction undoes this one.
        """
        if not self._matches:
            return np.ones(1)
        table, factors = self.table(), np.ones(1)
        with refusals():
            by_match = [match.of_events(self.first, table) for match, _ in self._matches]
        if self._matches[-1].share is None:
            factors = by_match[-1]
        elsewhere, cells = factors, self._matches[0].match.held_cells(self.first, table)
        for (_, share), there in zip(self._matches, by_match):
            if share is not None:
                factors = factors + (there - elsewhere) * share[cells]
        # A reverse that is a reaction of its own has another table, and would get another mean.
        stands_alone = len(self.ways) == len(self.numbers) and self.environment.meshed.revision > 1
        if stands_alone and len(factors) > 1 and np.ptp(factors) < _UNIFORM * factors.min():
            return np.average(factors, weights=self.table().weights, keepdims=True)
        return factors

    @cached_property
    def constants(self) -> list[MeshConstant]:
        """The rate constants asked for, each with the one that the mesh achieves.

        There is an entry for each direction with two reactants and a nonzero rate. They come from
        the last of `_matches`. That is the match of this reaction's first step, unless ways that
        come earlier in the model already cover all of the membrane where it acts.
        """
        steps = self.environment.resolved.steps
        pairs = [n for n in self.numbers if len(steps[n].before) == 2 and steps[n].rate]
        with refusals():
            return [self._matches[-1].match.constant(number) for number in pairs]

    @cached_property
    def _matches(self) -> list[_MatchInUse]:
        """The matches that give the reaction its factors; there are none if no way has a pair.

        Ways that undo each other must take the same factor, but only where both act. So at each
        point of the membrane, consider the ways that have two reactants and act there. The one that
        comes first in the model supplies the match. In revision 1, the first of all served
        everywhere.
        """
        environment, meshed = self.environment, self.environment.meshed
        in_region = partial(facets.region_share, meshed.geometry, environment.surface)
        acts = environment.active_share(self.first)
        bindings = [way for way in self.ways if len(way.before) == 2]
        found = []
        taken = np.zeros(len(acts))  # per facet, the share that the matches so far have taken
        for binding in sorted(bindings, key=lambda way: way.reaction):
            # The larger share stands for the union, which assumes that regions nest within a facet.
            covered = np.maximum(taken, in_region(binding.region))
            is_last = (covered >= in_region(self.first.region))[acts > 0].all()
            if is_last or meshed.revision == 1:
                found.append(_MatchInUse(self._match_of(binding), None))
                break
            if ((covered - taken) * acts).any():
                match = self._match_of(binding)
                share = match.surroundings.cell_means(covered - taken, acts)
                found.append(_MatchInUse(match, share))
            taken = covered
        return found

    def _match_of(self, binding: Step) -> Match:
        """Return the match of one of the reaction's ways that has two reactants."""
        environment = self.environment
        if binding is self.first:
            return Match(environment, binding, self.table())
        table = table_of(environment.meshed.geometry, environment.step(binding), False, ())
        return Match(environment, binding, table)


@shared
def _event_list(
    geometry: MeshedGeometry,
    table: MembraneTable,
    is_reverse: bool,
    reactants: int,
    new_rows: tuple[int, ...],
    factors: _EventFactors | None,
) -> EventList:
    """Return one direction of a table at unit constant.

    That direction has this number of `reactants`, and `new_rows` picks its new molecules from
    among its products.
    """
    entries, cells = table.forward, table.species_cells
    if is_reverse:
        # The table's products, which are its last rows, are this direction's reactants.
        entries, cells = table.reverse, np.roll(cells, reactants, axis=0)
    if factors is not None:
        entries = entries * factors.values
    kept = np.flatnonzero(entries)
    before, after = cells[:reactants], cells[reactants:][list(new_rows)]
    return EventList(before.take(kept, axis=1), after.take(kept, axis=1), entries[kept])


def _check_reach(environment: MembraneEnvironment, step: Step) -> None:
    """Refuse a step whose species and region have no part of its membrane in common."""
    resolved, geometry = environment.resolved, environment.meshed.geometry
    title = f"reactions[{step.reaction}] ({step.label})"
    membrane = f"the membrane {step.membrane!r}"
    for name in step.reactants + step.products:
        if resolved.membrane_by_species[name] or environment.sides(name).is_present.any():
            continue
        home = f"{name} lives in {resolved.region_by_species[name]!r}, which"
        if name in step.reactants:
            fault = f"{home} never touches {membrane}"
        else:
            fault = f"the product has no side to go to: {home} is on neither side of {membrane}"
        raise ModelError(
            f"{title}: {fault}. Give {name} a region that the membrane bounds, or use a membrane "
            "of its region"
        )
    if not facets.region_share(geometry, environment.surface, step.region).any():
        raise ModelError(
            f"{title}: no part of {membrane} lies in the reaction's region {step.region!r}. Move "
            "or widen that region, or drop it"
        )
    if not environment.active_share(step).any():
        raise ModelError(
            f"{title}: no part of {membrane} touches the regions of all its species at once. Use "
            "the membrane that lies between them"
        )
