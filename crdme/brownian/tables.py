"""Turns a model into the fixed tables of Brownian dynamics.

A reaction's *step* is one direction of it, and its *channel* is that step's record, whose `bound`
is the rate of attempts. `step.changes` holds which reactants are consumed, and then the new
molecules, each with the spot where it appears. A *start* is one group of molecules to be placed. A
*cover* is a set of equal boxes that hold a region, from which its points are drawn. A *stop* is a
time at which the counts are recorded.

An *event* is one of the model's timed changes. A *kernel* is a pair's reaction rate as a function
of its separation. It is zero beyond `reach`, and either flat from the radius `inner` or a Gaussian
of width `sigma`. *Contact* partners react on touching, and may not overlap (`exclusions`). With
*uniform walls*, binding near a wall is sped up to make up for the part of the kernel that the wall
cuts off. The *environment* holds the shaped walls, membranes and forces, if there are any. A *bath*
is a species held at a fixed concentration, and a *reservoir* is a concentration held at absorbing
faces.

A step's `before` lists its reactants. Its `membrane` is None in the volume, and its `region`, if it
has one, must hold the *site*, the point at which it happens. A *source* is a step with no reactant.
A start is `at` one point, or has an array of `counts` over equal blocks of the box, or else is
spread over its `region`. `walls.spaces` numbers the domain (None) and the regions in use. Positions
in the tables are measured from the box's low corner.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from crdme.brownian import layout
from crdme.brownian.environment.builder import EnvironmentBuilder
from crdme.brownian.environment.membrane_rates import MembraneRates
from crdme.brownian.environment.moves import ENTRY_SPREADS
from crdme.brownian.layout import State
from crdme.brownian.position_samplers import PositionSampler, needs_sampler, sampler_for
from crdme.brownian.shapes.layout import Axis, Environment
from crdme.brownian.walls import TrueWalls, VoxelWalls
from crdme.errors import ModelError, refusals
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.densities import BOLTZMANN
from crdme.model.space.starts import InitialCondition
from lattice.compile.records import Records, dtype_of, records_of, zeros
from lattice.errors import MAX_MOLECULES
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.rule import WallRule
from lattice.shapes.solids import Array, ball_volume

_THINNEST_SHELL = 1e-4  # of a contact radius, so that partners that cannot move have a finite rate


def shell_width(diffusion: list[float], dt: float) -> float:
    """Return the thickness of the shell, just outside their contact radius, where partners react.

    A shell makes meeting easier, and refused steps make it harder. For a flat wall the two errors
    cancel at 0.8 of the relative step when one partner moves, and at 0.6 when both move alike.

    `diffusion` holds the two partners' constants. The relative step is √(2 (D₁ + D₂) dt).
    """
    total = sum(diffusion)
    alike = 2 * math.sqrt(math.prod(diffusion)) / total if total else 0.0
    # `alike` goes from 0, if one partner is still, to 1 for equal constants.
    return (0.8 - 0.2 * alike) * math.sqrt(2 * total * dt)


class RateTables(NamedTuple):
    """Holds the fields of a `State` that an event can change."""

    species: NDArray
    partners: NDArray
    channels: NDArray
    environment: Environment | None


class Additions(NamedTuple):
    """Describes the molecules that the start, or an event, puts in."""

    groups: Records[layout.StartingGroup]  # which compiled code places
    samplers: list[PositionSampler]  # for those on membranes, or with a density
    counts: NDArray[np.int64]  # of both kinds, per species


class BrownianTables:
    """Holds all that the runs of one model share.

    `rates[n]` are in force after n of the model's timed changes, and `added[n]` is what the next
    one adds, if anything. `start` is what is there at time 0.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        dt: float,
        tracked: tuple[int, ...] = (),
        step: float | None = None,
        revision: int = 2,
    ) -> None:
        """Build the tables for steps no longer than `dt`, which is 0 for the exact method.

        `tracked` are the numbers of the species to follow. `step` is the usual length of a time
        step, which output times may make shorter than `dt`. Revision 1 is for old checkpoints.
        """
        self.resolved, self.dt, self.size = resolved, dt, resolved.high - resolved.low
        self.tracked, self.step, self.revision = tracked, step or dt, revision
        self.index = {name: number for number, name in enumerate(resolved.species)}
        self.axes = zeros(Axis, 3)
        self.axes["size"] = [*self.size, 1][:3]
        self.axes["periodic"][: resolved.dim] = np.array(resolved.faces)[:, 0] == "periodic"
        self.axes["absorbs"][: resolved.dim] = np.array(resolved.faces) == "absorb"
        self._shifts: dict[int, Array] = {}  # of the covers of many boxes, by id
        with refusals():
            self.walls = VoxelWalls(resolved) if revision == 1 else TrueWalls(resolved)
            self.builder = None
            if self.walls.needs_environment:
                on_voxels = self.walls.voxel_walls is not None
                self.builder = EnvironmentBuilder(resolved, self.walls.spaces, self.axes, on_voxels)
            made = [(self.index[n], spot) for way in resolved.steps for n, spot in way.changes[1]]
            self.products = records_of(layout.Product, made)
            resolved.initial  # noqa: B018  (refuses a start that is too large)
            self.start = self._additions(resolved, resolved.starts)
            self.rates, self.added = self._timeline()
        # The room that each species keeps spare, so that compiled code never overruns its array.
        self.margin = max(map(self._margin, {id(rates): rates for rates in self.rates}.values()))
        self.shifts = np.concatenate([np.zeros((0, 3)), *self._shifts.values()])

    @property
    def volume(self) -> float:
        """The volume of the domain."""
        return self.walls.volume()

    def _timeline(self) -> tuple[list[RateTables], list[Additions | None]]:
        """Return `rates` and `added`. Changes that do the same thing share their tables."""
        # A change's `resolved` is the model with the rates that it sets, or None if it sets none.
        current = self.resolved
        known_rates, known_additions = {current: self._rates(current)}, dict[tuple, Additions]()
        rates, added = [known_rates[current]], list[Additions | None]()
        for change in self.resolved.timeline:
            current = change.resolved or current
            if current not in known_rates:
                known_rates[current] = self._rates(current)
            rates.append(known_rates[current])
            follows_potential = any(start.density == BOLTZMANN for start in change.add)
            # Molecules that are placed by Boltzmann's distribution depend on the potential in
            # force.
            key = *change.add, current if follows_potential else None
            if change.add and key not in known_additions:
                known_additions[key] = self._additions(current, change.add)
            added.append(known_additions.get(key))
        return rates, added

    def _rates(self, resolved: ResolvedModel) -> RateTables:
        """Return the tables under the rates of one version of the model."""
        channels, products = np.zeros(len(resolved.steps), dtype_of(layout.Channel)), 0
        for step, channel in zip(resolved.steps, channels):
            channel["products"] = products, products + len(step.changes[1])
            products += len(step.changes[1])
            self._describe(resolved, step, channel)
        environment = None
        if self.builder:
            membranes = MembraneRates(self.builder, resolved, self.step, self.revision)
            environment = membranes.complete(channels)
        return RateTables(*self._species(resolved, channels), channels, environment)

    def _margin(self, rates: RateTables) -> int:
        """Return the most molecules that one reaction makes, or, but for a chance of 1e-20, that a
        reservoir lets in during one time step.

        `env.fields` has, for each species, its reservoir's highest concentration (0 if it has
        none), its largest diffusion constant, and its membrane (-1 in the volume).
        """
        most, env = int(np.diff(rates.channels["products"]).max(initial=1)), rates.environment
        if env is None:
            return most
        faces_per_length = self.axes["absorbs"].sum(axis=1) @ (1 / self.axes["size"])
        # Points are tried at the reservoir's highest concentration, over the membrane or within
        # slabs of this depth along the absorbing faces. Their number has Poisson's law.
        for level, fastest, membrane in env.fields[["reservoir", "fastest", "membrane"]]:
            depth = ENTRY_SPREADS * math.sqrt(2 * fastest * self.dt)
            room = self.size.prod() * min(depth * faces_per_length, 1)
            mean = level * (env.membranes["area"][membrane] if membrane >= 0 else room)
            if mean > MAX_MOLECULES:
                raise ModelError(
                    f"a reservoir lets in more than the limit of {MAX_MOLECULES:,} molecules. Use "
                    "a smaller box, or the mean field"
                )
            if mean:
                # By Bernstein's inequality, the chance of more than this is under exp(−50).
                most = max(most, int(mean + 10 * math.sqrt(mean) + 50))
        return most

    def _additions(self, resolved: ResolvedModel, starts: list[InitialCondition]) -> Additions:
        """Return how these molecules are placed. Those at given points go first."""
        groups, samplers = [np.zeros(0, dtype_of(layout.StartingGroup))], list[PositionSampler]()
        counts = np.zeros(len(self.index), np.int64)
        for start in sorted(starts, key=lambda start: start.at is None):
            counts[self.index[start.species]] += start.count
            if needs_sampler(resolved, start):
                samplers.append(sampler_for(resolved, start, self.builder))
            else:
                groups.append(self._starting_groups(start))
        return Additions(cast(Records, np.concatenate(groups)), samplers, counts)

    def padded(self, points: Array, z: float = 0.5) -> Array:
        """Return points with three coordinates. A flat domain has all its molecules at z = ½."""
        missing = np.full((*points.shape[:-1], 3 - self.resolved.dim), z)
        return np.concatenate([points, missing], axis=-1)

    def _describe_cover(self, record: np.void, *regions: str | None) -> float:
        """Fill in a `layout.Covered` record with boxes that hold the part of the domain in all
        these regions. Returns their volume, which is 0 if that part is empty.

        `low` and `high` are the corners of the first box. If there are several, `shifts` is the
        range of rows of `State.shifts` that hold each one's offset from the first.
        """
        if (cover := self.walls.cover(*regions)) is None:
            return 0.0
        record["low"] = self.padded(cover.corners[0])
        record["high"] = self.padded(cover.corners[0] + cover.size)
        if len(cover.corners) > 1:
            self._shifts.setdefault(id(cover), self.padded(cover.corners - cover.corners[0], 0))
            # All the covers' shifts will be laid end to end, so find the rows of this one's.
            earlier = list(self._shifts.values())[: list(self._shifts).index(id(cover))]
            record["shifts"] = sum(map(len, earlier)) + np.array([0, len(cover.corners)])
        return cover.volume

    def _describe(self, resolved: ResolvedModel, step: Step, channel: np.void) -> None:
        """Fill in a step's channel. `MembraneRates` amends those at membranes.

        For a pair at x and y the site is γ x + (1 − γ) y, with the placement's `weight` as γ. With
        `either` it is x with the chance `weight`, and else y. In a convex domain two molecules
        always see each other, so their line of sight is not tested.
        """
        order, in_volume = len(step.before), not step.membrane
        channel["order"], channel["bound"], channel["walls"] = order, step.rate, step.walls
        channel["reactants"][:order] = [self.index[name] for name in step.reactants]
        channel["consumed"][:order] = step.changes[0]
        channel["weight"], channel["either"] = step.placement.weight, step.placement.either
        channel["region"] = self.walls.spaces[step.region] if step.region and in_volume else -1
        if step.kernel:
            channel["sight"] = step.line_of_sight and not resolved.domain.convex
            peak = self._describe_kernel(resolved, step, step.kernel, channel)
            if step.walls == WallRule.UNIFORM:
                peak /= self._describe_uniform_walls(step, channel)
            if order == 2:
                channel["bound"] *= peak
        # A source's rate is per volume. It tries points of a cover, and rejects those outside.
        # With no kernel its products appear at the site, which must then be in their regions too.
        if order == 0 and in_volume:
            homes = [] if step.kernel else [resolved.region_by_species[n] for n in step.products]
            channel["bound"] *= self._describe_cover(channel, step.region, *homes)

    def _describe_kernel(
        self, resolved: ResolvedModel, step: Step, kernel: Kernel, channel: np.void
    ) -> float:
        """Fill in a channel's kernel, and return the kernel's largest value at unit rate.

        A SPHERE kernel acts only at its radius: it is a contact, or sets products that far apart.
        """
        channel["reach"] = kernel.reach
        channel["sigma"] = kernel.sigma if kernel.kind == KernelShape.GAUSSIAN else 0
        channel["inner"] = kernel.radius if kernel.kind == KernelShape.SPHERE else 0
        if not step.contact:
            return kernel.peak
        # A contact reacts in a thin shell, from the radius out to `reach`, at a flat rate.
        pair = (step.reactants if len(step.before) == 2 else step.products)[:2]
        width = shell_width([resolved.diffusion[name] for name in pair], self.dt)
        channel["reach"] += max(width, _THINNEST_SHELL * kernel.radius)
        if (2 * channel["reach"] > self.axes["size"][self.axes["periodic"]]).any():
            raise ModelError(
                f"reactions[{step.reaction}]: each periodic side must hold twice the contact "
                "radius and a step. Use a smaller dt or a larger box"
            )
        dim = resolved.dim
        return 1 / (ball_volume(channel["reach"], dim) - ball_volume(kernel.radius, dim))

    def _describe_uniform_walls(self, step: Step, channel: np.void) -> float:
        """Fill in a channel's `safe` length, and return the share of its kernel that is always
        inside.

        A separation no longer than `safe` that points towards the box's centre along every axis
        stays in the box, from any site. The share is that of the kernel within this length and in
        one orthant. The bound is divided by it, and the sampler rejects attempts to match.
        """
        # `lines` lists each γ of the site γ x + (1 − γ) y, for a pair at x and y, after its chance.
        if any(0 < gamma < 1 for _, gamma in step.placement.lines):
            raise ModelError(
                f'reactions[{step.reaction}]: with walls = "uniform" and 0 < gamma < 1 the '
                "continuous binding rate is unbounded at a wall. Use gamma = 0 or 1, either "
                "placement, or the lattice"
            )
        inner, reach, sigma = channel["inner"], channel["reach"], channel["sigma"]
        channel["safe"] = safe = min(reach, self.size.min() / 2)
        if safe <= inner < reach or safe < inner:
            raise ModelError(
                f'reactions[{step.reaction}]: walls = "uniform" needs every side of the box to be '
                "longer than twice the distance that the products are set apart"
            )
        dim = self.resolved.dim
        if sigma:
            return (math.erf(safe / sigma / 2**0.5) / math.erf(reach / sigma / 2**0.5) / 2) ** dim
        within = (safe**dim - inner**dim) / (reach**dim - inner**dim) if inner < reach else 1
        return within / 2**dim

    def _species(self, resolved: ResolvedModel, channels: NDArray) -> tuple[NDArray, NDArray]:
        """Return the records of the species, and those of their partners and exclusions.

        A partner's record is the other species' number; the channel, or -1 for an exclusion;
        whether this species is the channel's second reactant; and the reach. A species' `partners`
        and `exclusions` are ranges of those records. A bath has no molecules, so its region may
        have no number, and it is given the domain.
        """
        reacting: dict[str, list[tuple]] = {name: [] for name in resolved.species}
        excluded: dict[str, list[tuple]] = {name: [] for name in resolved.species}
        for number, (step, channel) in enumerate(zip(resolved.steps, channels)):
            if len(step.before) == 2:
                first, second = step.reactants
                reacting[first].append((self.index[second], number, False, channel["reach"]))
                if second != first:
                    reacting[second].append((self.index[first], number, True, channel["reach"]))
        for pair, radius in resolved.exclusions.items():
            for one, other in sorted({pair, pair[::-1]}):
                excluded[one].append((self.index[other], -1, False, radius))

        species, partners = np.zeros(len(self.index), dtype_of(layout.Species)), list[tuple]()
        for name, record in zip(resolved.species, species):
            home = None if name in resolved.baths else resolved.region_by_species[name]
            record["diffusion"], record["solid"] = resolved.diffusion[name], self.walls.spaces[home]
            record["convex"] = resolved.solid(home).convex
            self._describe_cover(record, home)
            for key, group in ("partners", reacting[name]), ("exclusions", excluded[name]):
                record[key] = len(partners), len(partners) + len(group)
                partners += group
        return species, records_of(layout.Partner, partners)

    def _starting_groups(self, start: InitialCondition) -> NDArray:
        """Return the groups of a start in the volume: one, or one per entry of its `counts`."""
        counts = [start.count] if start.counts is None else start.counts[start.counts > 0]
        groups = np.zeros(len(counts), dtype_of(layout.StartingGroup))
        groups["species"], groups["count"] = self.index[start.species], counts
        groups["solid"] = self.walls.spaces[start.region]
        home = self.resolved.region_by_species[start.species]
        if start.at is not None:
            point = np.clip(start.at - self.resolved.low, 0, self.size * (1 - 1e-12))
            groups["low"] = groups["high"] = self.padded(point)
        elif start.counts is not None:
            width = self.size / start.counts.shape
            low = np.argwhere(start.counts) * width
            groups["low"], groups["high"] = self.padded(low), self.padded(low + width)
        elif not self._describe_cover(groups[0], home, start.region):
            raise ModelError(f"{start.key}.region: lies outside the species' own region")
        return groups

    def blank(self, stops: Array, recorded: NDArray[np.bool_]) -> State:
        """Return a state for runs through these stops, with no room for molecules yet.

        `recorded` flags the stops at which every molecule's position is needed, and the times of
        events are added to those. A field that the model does not use is None, not False, so that
        its code is not compiled. A count of -1 marks a stop that has not been reached.
        """
        species, walls = len(self.index), self.walls
        changes = [change.time for change in self.resolved.timeline]
        optional: dict[str, Any] = {  # their types depend on the model
            "tracked": True if self.tracked else None,
            "has_membranes": True if self.builder and self.builder.membranes else None,
            "voxel_walls": walls.voxel_walls,
            "landings": np.zeros((len(self.products), 3)) if self.builder else None,
            "molecules": zeros(layout.TrackedMolecule if self.tracked else layout.Molecule, 0),
            "groups": self.start.groups,
        }
        return State(
            dim=self.resolved.dim,
            dt=float(self.dt),
            margin=self.margin,
            excluding=bool(self.resolved.exclusions),
            free_steps=walls.free_steps,
            jitter=float(walls.jitter),
            clearance=walls.clearance,
            axes=self.axes,
            products=self.products,
            shifts=self.shifts,
            stops=stops,
            recorded=recorded | np.isin(stops, changes),
            runs=zeros(layout.Run, 1),
            rng=np.zeros(4, np.uint64),
            counts=np.full((len(stops), species), -1),
            absorbed=np.full((len(stops), species), -1),
            populations=zeros(layout.Population, species),
            rows=zeros(layout.Row, len(self.resolved.steps)),
            heads=np.full(1, -1),
            heap=zeros(layout.Ring, 16),
            **self.rates[0]._asdict() | optional,
        )
