"""A step's events, cell by cell: their common interface, and the events of steps in the volume.

A step is one direction of a reaction. An event has three points, its spots: the positions x and y
of a pair, and the site between them, where a lone molecule is. `sites` are the flat voxels that
hold it. A space is the domain (number 0) or a region, with cells of its own. A stencil is a table
of rates by the offsets between voxels. A step is lumped if all its molecules are put at one point,
and matched if its rate is scaled so that the mesh gives the particle model's constant. For partners
that cannot overlap (a contact kernel), φ is the share of their positions in two voxels at which
they do not.

A kernel is a pair's reaction rate as a function of its separation, and its `mass` is its integral.
A step's `rate` is the factor on its kernel for two reactants, a rate per molecule for one, and a
rate per unit volume for none. Its `before` and `after` list its molecules as (species, spot), and
`changes` is (whether each reactant is consumed, the new molecules). Its `constant` is its
well-mixed rate constant. With `metropolis`, an event is accepted with the chance min(1, exp(−ΔU))
for the change ΔU in potential. A source is a step with no reactants, a fixed molecule one that
cannot move, and a region is thin if the mesh does not get its volume right. A sampler takes a step
as a `Channel`. A species' `Motion` is its place and how it moves. A `shared` function builds its
result once for equal arguments.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crdme.discrete import thin
from crdme.discrete.cell_weights import boltzmann_profile
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion
from crdme.discrete.origins import spots_at_site
from crdme.discrete.region_shares import fixed_share
from crdme.errors import refusals
from crdme.model.chemistry.steps import Step
from lattice.mesh.overlaps import overlaps
from lattice.rates.cell_rates import EventList, Indices
from lattice.rates.quadrature import Quadrature, points_per_site
from lattice.rates.rule import Rule, Spot, WallRule
from lattice.rates.weighting import PotentialWeighting, SpeciesInPotential
from lattice.shapes.solids import Array
from ssa.network import Channel, Destination

Index = tuple[int, ...]
"""A voxel, by its index along each axis."""

_POINTS = 2**22  # by default, over all the rough sites of a stream; that takes about a second


class SharedEvents(NamedTuple):
    """A list of events that like steps share, and the factor on its rates for one of them."""

    events: EventList
    scale: float

    def scaled(self) -> EventList:
        """Return the events at the step's own rates."""
        return self.events.scaled(self.scale)


class StepEvents(ABC):
    """The events of one step, whether its cells are whole, cut or on a membrane.

    Their rates hold the step's constant, the factor that matches it, and the effects of regions
    and potentials. Those of a contact kernel must still be divided by the pair's φ.

    Attributes
    ----------
    step
        The step.
    rule
        The geometric tests that a sampler applies, if it has no list of the events.
    destinations
        Empty, unless the step's products appear anywhere in their places. Then it says where each
        goes, and the lists of events have no rows for products.
    """

    rule = Rule()
    destinations: tuple[Destination, ...] = ()

    def __init__(self, meshed: MeshedModel, step: Step) -> None:
        self.meshed, self.step = meshed, step

    @property
    @abstractmethod
    def shared_list(self) -> SharedEvents | None:
        """All the events; None for a step whose events the samplers draw by its `rule`."""

    @property
    def listed(self) -> EventList | None:
        """The events of `shared_list`, at this step's own rates."""
        found = self.shared_list
        return None if found is None else found.scaled()

    @abstractmethod
    def shared_lumped(self) -> SharedEvents:
        """Return the events that there would be if all the step's molecules were at one point.

        They are at the well-mixed constant, with no matching.
        """

    def lumped(self) -> EventList:
        """Return the events of `shared_lumped`, at this step's own rates."""
        return self.shared_lumped().scaled()

    def stream(
        self,
        sites: Indices | None = None,
        points: int | None = None,
        x: Index | None = None,
        y: Index | None = None,
    ) -> Iterator[EventList]:
        """Yield the events in batches.

        The arguments are for a step in the volume; see `VolumeEvents.stream`. Any other step has
        one batch, with all its events.
        """
        events = self.listed
        assert events is not None
        yield events

    def channel(self) -> Channel:
        """Return the step in the form that a sampler takes."""
        # A membrane that takes up every molecule that reaches it has the rate inf. The sampler goes
        # by the listed events, whose rates are finite, so 1 stands in.
        rate = self.step.rate if np.isfinite(self.step.rate) else 1.0
        found = self.shared_list
        assert found is not None
        return Channel(*self._species(), rate, self.rule, found.events, event_scale=found.scale)

    def _species(self) -> tuple[tuple[int, ...], tuple[bool, ...], tuple[tuple[int, Spot], ...]]:
        """Return a channel's reactants, whether each is consumed, and its products, by number."""
        index, (consumed, new) = self.meshed.index, self.step.changes
        reactants = tuple(index[name] for name in self.step.reactants)
        return reactants, consumed, tuple((index[name], spot) for name, spot in new)


class VolumeEvents(StepEvents):
    """The events of a step in the volume.

    A site voxel whose events touch only whole voxels, where every potential is constant, is served
    by a stencil. The others are called rough, and take a quadrature by points.

    Attributes
    ----------
    region_share
        Per flat voxel, the factor that stands for the step's region; None if the rule tests that.
    scale
        The whole factor on the step's rate, per flat voxel if it varies. It is `region_share` times
        the argument `matched`, which is the factor that matches the step.
    """

    def __init__(self, meshed: MeshedModel, step: Step, matched: float | Array) -> None:
        super().__init__(meshed, step)
        self.region_share = _region_share(meshed, step)
        self.scale = matched if self.region_share is None else matched * self.region_share
        self.rule = _rule(meshed, step, tests_region=self.region_share is None)

    @property
    def weighting(self) -> PotentialWeighting | None:
        """What potentials do to the events; None if they do nothing."""
        return _weighting(self.meshed.geometry, self._in_potentials(), self.step.metropolis)

    @property
    def quadrature(self) -> Quadrature:
        """The integrals of the step's kernel, at unit rate and without `scale`."""
        return _quadrature(self.meshed.geometry, self.rule, self.weighting)

    @property
    def shared_list(self) -> SharedEvents | None:
        """The events of a source whose rate varies by voxel and whose products share a cell.

        Each cell that the source reaches has one event. It is None for any other step.
        """
        if not isinstance(self.scale, np.ndarray):
            return None
        events = thin.source_events(self.meshed, self.step, self.scale)
        return None if events is None else SharedEvents(events, 1.0)

    def channel(self) -> Channel:
        """Return the step in the form that a sampler takes.

        Its rate is the highest in any voxel. If the rate varies, the channel also has a list of the
        events, or else each voxel's share of that highest rate.
        """
        highest = float(np.max(self.scale))
        rate = self.step.rate * highest
        # A list of events holds its own rates, and the sampler then does not read `rate`.
        if events := self.listed:
            return Channel(*self._species(), rate, self.rule, events)
        share = self.scale / (highest or 1) if isinstance(self.scale, np.ndarray) else None
        return Channel(*self._species(), rate, self.rule, None, self.step.metropolis, share)

    def rough_sites(self, sites: Indices | None = None) -> Indices:
        """Return the flat voxels, among `sites` or among all, whose events no stencil gives.

        Those at which no event can happen are left out. A mesh that is not `cut` is a plain box.
        """
        if not (self.meshed.mesh.cut or self.weighting):
            return np.zeros(0, np.int64)
        return self.quadrature.split(self._or_all(sites))[1]

    def stencil_factors(self) -> Array:
        """Return the factor on the stencil's events at each flat voxel; 0 where it is not used."""
        factors, quadrature = np.ones(self.meshed.grid.voxels) * self.scale, self.quadrature
        # `clear` marks the sites that the stencil serves, and `accepted` is the potentials' factor.
        # Each is None where it would be 1 everywhere.
        for part in quadrature.clear, quadrature.accepted:
            if part is not None:
                factors *= part
        return factors

    def stream(
        self,
        sites: Indices | None = None,
        points: int | None = None,
        x: Index | None = None,
        y: Index | None = None,
    ) -> Iterator[EventList]:
        """Yield the events at some flat voxels, or at all, in batches that each hold whole sites.

        A rough site is integrated with that many `points` for each position that the site can have
        between x and y. For equal `points`, both directions of a reaction use the same ones, so the
        equilibrium has no error of quadrature. By default they are as many as take about a second
        over all the rough sites. Given the voxel `x` or `y`, only the events with that molecule of
        the pair there are yielded.
        """
        meshed, step, quadrature = self.meshed, self.step, self.quadrature
        sites = self._or_all(sites)
        points = points or points_per_site(len(self.rough_sites(sites)), _POINTS)
        # The row of `batch.cells` that holds each reactant, and each new molecule.
        reactants, products = (
            [quadrature.rows.index((spot, meshed.space(name))) for name, spot in molecules]
            for molecules in (step.before, step.changes[1])
        )
        # The weights already hold the kernel's mass.
        constant = step.constant / (step.kernel.mass if step.kernel else 1.0)
        with refusals():
            for batch in quadrature.events(sites, points, x, y):
                scale = (
                    self.scale[batch.sites] if isinstance(self.scale, np.ndarray) else self.scale
                )
                rates = batch.weights * (constant * scale)
                for name, row in zip(step.reactants, reactants):
                    rates /= meshed.mesh.volumes(meshed.space(name), batch.cells[row])
                yield EventList(batch.cells[reactants], batch.cells[products], rates, batch.sites)

    def shared_lumped(self) -> SharedEvents:
        """Return the events that there would be if all the step's molecules were at one point.

        They are at the well-mixed constant, with no matching and no potentials.
        """
        events = self._overlaps()
        if self.region_share is not None:
            events = _thinned(events, self.region_share)
        return SharedEvents(events, self.step.constant)

    def lumped(self, factors: Array | None = None) -> EventList:
        """Return the events of `shared_lumped`, at this step's own rates.

        `factors`, per flat voxel, take the place of `region_share` if they are given.
        """
        if factors is None:
            return super().lumped()
        return _thinned(self._overlaps(), factors).scaled(self.step.constant)

    def _overlaps(self) -> EventList:
        """Return the step's events at unit constant, with all its molecules at one point."""
        meshed, step = self.meshed, self.step
        reactants = tuple(map(meshed.space, step.reactants))
        products = tuple(meshed.space(name) for name, _ in step.changes[1])
        return _overlap_events(meshed.geometry, reactants, products, self.rule.region)

    def _or_all(self, sites: Indices | None) -> Indices:
        """Return `sites`, or all the flat voxels if that is None."""
        return np.arange(self.meshed.grid.voxels) if sites is None else sites

    def _in_potentials(self) -> tuple[tuple[Motion, Spot, bool], ...]:
        """Return the molecules whose potentials matter, each as (motion, spot, is a reactant).

        Those of the reactants say where in their cells they are likely to be. Those of the products
        matter only to Metropolis's test.
        """
        step, motions = self.step, self.meshed.motions
        molecules = [(motions[name], spot, True) for name, spot in step.before]
        if step.metropolis:
            molecules += [(motions[name], spot, False) for name, spot in step.after]
        return tuple(molecule for molecule in molecules if molecule[0].has_potential)


def fixed_at_site(meshed: MeshedModel, step: Step) -> str | None:
    """Return a reactant that cannot move and is at the site of a step, if there is one."""
    at_site = (name for name, spot in step.before if spot in spots_at_site(step))
    return next((name for name in at_site if meshed.motions[name].is_fixed), None)


def _rule(meshed: MeshedModel, step: Step, tests_region: bool) -> Rule:
    """Return the geometric tests of a step in the volume.

    Without `tests_region` they leave out the step's region, for which a factor then stands.
    `placement` says where the site lies between x and y. `spaces` lists, for each spot, the spaces
    that must hold it. `sight` asks that the site be in the domain, with no wall between it and x or
    y, which always holds in a convex domain.

    `walls` says what becomes of an event with a point beyond a wall. REJECT drops it, and REFLECT
    mirrors x and y in the box's faces. UNIFORM drops it, and divides the rates at that site voxel
    by the share of its events that stay inside the box.
    """
    molecules = step.before + step.after
    spaces = tuple(
        tuple(dict.fromkeys(meshed.space(name) for name, at in molecules if at == spot))
        for spot in Spot
    )
    binds = len(step.before) == 2  # reactants are inside already, so there is nothing to mirror
    return Rule(
        kernel=step.kernel,
        placement=step.placement,
        walls=WallRule.REJECT if step.walls == WallRule.REFLECT and binds else step.walls,
        spaces=spaces,
        region=meshed.spaces[step.region] if step.region and tests_region else -1,
        sight=step.line_of_sight and step.kernel is not None and not meshed.mesh.convex,
        contact=step.contact,
    )


def _region_share(meshed: MeshedModel, step: Step) -> Array | None:
    """Return the factor per flat voxel that stands for a step's region, or None if none does.

    One does if the region is thin, or if the site is at a fixed molecule, whose place within its
    cell is known. Both directions of a reaction get the same factor. A model with a contact kernel
    (`exclusions`) gets none, since its rates cannot be scaled by voxel.
    """
    if not step.region:
        return None
    resolved = meshed.resolved
    directions = [resolved.steps[number] for number in resolved.directions(step.reaction)]
    # Both directions are judged by the first, which is the binding if there is one.
    name = None if resolved.exclusions else fixed_at_site(meshed, directions[0])
    # The share of each cell's fixed molecules in the region; None if they are evenly spread, and on
    # a mesh of revision 1, which keeps the rates of release 0.1 for that release's checkpoints.
    if name and (share := fixed_share(meshed, name, step.region)) is not None:
        voxels, sizes = meshed.cells(name)  # the shares are averaged over each voxel's cells
        room = np.bincount(voxels, sizes, meshed.grid.voxels)
        return np.bincount(voxels, share * sizes, len(room)) / np.where(room > 0, room, 1)
    has_source = any(not direction.before for direction in directions)
    return _thin_share(meshed.geometry, thin.site_regions(meshed, directions[0]), has_source)


@shared
def _thin_share(
    geometry: MeshedGeometry, regions: tuple[str | None, ...], has_source: bool
) -> Array | None:
    """Return the factor per flat voxel that stands for a thin region, or None if it needs none.

    `regions` must all hold the site. The first is the step's own, and the others are those of the
    species at the site; none of them is None here. The factor is the voxel's true volume in all of
    them, over its meshed volume in the domain and all but the first. It is then scaled so that the
    total true volume is kept. A model with a contact kernel gets None.

    `has_source` is whether either direction is a source. The region may then also get a factor
    because it fills little of the box around it, where a sampler would waste most of its tries.
    The factor depends on no rate, so "averaged", which means no matching, serves here.
    """
    return thin.true_shares(MeshedModel(geometry.shapes, geometry, "averaged"), regions, has_source)


@shared
def _weighting(
    geometry: MeshedGeometry, molecules: tuple[tuple[Motion, Spot, bool], ...], metropolis: bool
) -> PotentialWeighting | None:
    """Return the weighting by the potentials of some molecules, or None if there are none."""
    found = [
        SpeciesInPotential(spot, geometry.space(motion.place), profile, is_reactant)
        for motion, spot, is_reactant in molecules
        if (profile := boltzmann_profile(geometry, motion))
    ]
    return PotentialWeighting(tuple(found), metropolis) if found else None


@shared
def _quadrature(
    geometry: MeshedGeometry, rule: Rule, weighting: PotentialWeighting | None
) -> Quadrature:
    """Return the quadrature of a rule, which all the steps with that rule share."""
    return Quadrature(geometry.mesh, geometry.arrays, rule, weighting)


@shared
def _overlap_events(
    geometry: MeshedGeometry, reactants: tuple[int, ...], products: tuple[int, ...], region: int
) -> EventList:
    """Return the events at unit constant of molecules at one point, given their spaces.

    There is one event for each set of cells that overlap, and its rate is the volume that they
    share over the product of the reactants' cells' volumes. `region` is a further space that must
    hold the point, or -1.
    """
    mesh = geometry.mesh
    spaces = sorted({*reactants, *products, region} - {-1}) or [0]
    cells, rates = overlaps(mesh, spaces)
    before, after = (
        cells[[spaces.index(space) for space in side]] for side in (reactants, products)
    )
    for space, row in zip(reactants, before):
        rates = rates / mesh.volumes(space, row)
    return EventList(before, after, rates, mesh.voxels(spaces[0], cells[0]))


def _thinned(events: EventList, factors: Array) -> EventList:
    """Return some events, each scaled by the factor of its site, less those whose factor is 0."""
    events = events.scaled(factors[events.sites])
    return events.take(events.rates > 0)
