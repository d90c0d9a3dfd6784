"""Matches the steps by which one pair of species reacts, in the volume or at a membrane.

The steps share one diffusion limit, so they are solved together. A step's *strength* is its rate
over the pair's relative diffusion constant. Strengths, and how long the partners last, may differ
from place to place. An array over places has length 1 if it is the same everywhere.

A step is one direction of a reaction. To match it is to find the factor s on its rate at which the
mesh gives the particle model's rate constant. A place is a sample point in the volume, or a cell of
a membrane. A step's ways are itself and the steps that undo it. β is the rate at which a pair
reacts, as a function of its separation. A screening is the chance that two partners are still a
reactive pair after a time, as a sum of exponentials, each with a share and a `rate` κ / D for the
rate of loss κ. Revision 1 keeps the mesh and the rates of release 0.1, for its checkpoints.

D is a pair's relative diffusion constant, and ε a kernel's radius. A row is a step's position in
the pair's list of steps. A channel is those of the steps that have one kernel and take one factor.
A case is a set of places that share one screening. A loss is a step that ends a partner's life as a
reactant, and its activity is the share of its rate at which it acts at a place. A step's `before`
lists its reactants. The `Surroundings` give all that depends on whether the pair is in the volume
or at a membrane.

Of the surroundings, `share` is the part of each point at which a step can happen, and `acceptance`
its chance under Metropolis's rule in a potential. Those and `diffusion` are over sample points,
which `by_place` reduces to places. `weights` says how often a step happens at each place, `places`
is the least number of places, and `factor_per_kernel` is false if all the kernels must take one
factor. A kernel's `mass` is ∫β at unit rate, and its `dim` is that in which the pair meets. A
step's `constant` is its well-mixed one, and its `macroscopic_constant` is that as slowed by
diffusion, or the measured k_on.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crdme.discrete.matching.mesh_constant import MeshConstant
from crdme.discrete.matching.surroundings import Channels, Surroundings
from crdme.discrete.meshed import MeshedModel
from crdme.model.achieved import partner_distance
from crdme.model.chemistry.lifetimes import combined
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from lattice.rates.cell_rates import Indices
from lattice.rates.green import UNSCREENED, Decay, Screening
from lattice.rates.kernels import Kernel
from lattice.rates.matching import slowing
from lattice.shapes.solids import Array

_MOST_SCREENINGS = 16  # that are solved for one pair, where lifetimes differ from place to place
_UNLIMITED = 1e-5  # a pair that diffusion slows by less than this is not worth screening
_DOUBTFUL = 0.25  # the change in a constant, by what the match leaves out, that is warned of


class _Case(NamedTuple):
    """Holds a set of places at which a pair's partners last equally long."""

    places: Indices
    screening: Screening
    loss_rate: float  # κ, for reports
    diffusion: float  # the pair's D there


class PairMatch:
    """Finds the factor s on each of one pair's steps, and says what the mesh makes of them.

    `home` is the region within which the match is made. A step in that region is taken to act at
    every place, and any other step only where its own region is. If `home` is None, each step acts
    only in its own region, or everywhere if it has none. `held` gives the factors by place, for
    each row whose factor is not to be solved for.
    """

    def __init__(
        self,
        surroundings: Surroundings,
        steps: list[Step],
        home: str | None,
        held: Mapping[int, Array],
    ) -> None:
        """Keep the arguments. Nothing is solved until it is asked for."""
        self.surroundings, self.steps, self.home, self.held = surroundings, steps, home, held
        self.resolved, self.revision = surroundings.meshed.resolved, surroundings.meshed.revision

    @cached_property
    def _way_strengths(self) -> list[list[tuple[Step, Array]]]:
        """Return, for each step, its ways that have two reactants, each with its strength by place.

        For A + B <-> C + D the net rate w obeys ∇²w = (β⁺ / D_AB + β⁻ / D_CD) w, so the strengths
        of the two directions add. A reverse in another region adds only where that region is. A
        pair that does not diffuse has the strength 0.
        """
        around, found = self.surroundings, []
        for step in self.steps:
            share = 1.0 if step.region == self.home else around.share(step)
            acts = (around.diffusion(step) > 0) * share
            ways = []
            for way in ways_of(self.resolved, step):
                if len(way.before) == 2:
                    diffusion = around.diffusion(way)
                    strength = way.rate * around.acceptance(way)
                    strength = strength / np.where(diffusion > 0, diffusion, np.inf) * acts
                    if way.region != step.region and self.revision > 1:
                        strength = strength * around.share(way)
                    ways.append((way, around.by_place(strength)))
            found.append(ways)
        return found

    @cached_property
    def _lifetime_inputs(self) -> tuple[Array, dict[int, Array]]:
        """Return, by place, the pair's D and the activity of each loss that is not uniform.

        The activities are keyed by the number of the loss's step. Revision 1 has none.
        """
        around, activities = self.surroundings, {}
        ways = (way for ways in self._way_strengths for way, _ in ways) if self.revision > 1 else ()
        for way in ways:
            for number in self.resolved.lifetimes.uneven_losses(way):
                loss = self.resolved.steps[number]
                activities[number] = around.by_place(around.share(loss) * around.acceptance(loss))
        return around.by_place(around.diffusion(self.steps[0])), activities

    @cached_property
    def strengths(self) -> Array:
        """Return each step's strength, both directions together, over (step, place)."""
        rows = [sum(strength for _, strength in ways) for ways in self._way_strengths]
        diffusion, activities = self._lifetime_inputs
        others = diffusion, *activities.values(), *self.held.values()
        count = max(self.surroundings.places, *(np.size(row) for row in (*rows, *others)))
        return np.array([np.broadcast_to(row, count) for row in rows])

    @cached_property
    def _cases(self) -> list[_Case]:
        """Return the cases: groups of places at which the partners last about equally long.

        In revision 1, or if diffusion hardly slows the pair, there is a single case. It is
        unscreened: its partners last for ever.
        """
        count = self.strengths.shape[1]
        diffusion, activities = self._lifetime_inputs
        if self.revision == 1 or not self._is_limited():
            return [_Case(np.arange(count), UNSCREENED, 0.0, float(diffusion.max()))]
        # Shares below a thousandth are all alike, so that their logarithms do not spread the cases.
        rows = [diffusion, *(np.maximum(row, 1e-3) for row in activities.values())]
        if all(len(row) == 1 for row in rows):
            return [self._case(np.arange(count))]
        values = np.array([np.broadcast_to(row, count) for row in rows])
        return [self._case(places) for places in similar_places(values, _MOST_SCREENINGS)]

    def _is_limited(self) -> bool:
        """Return whether diffusion slows the pair enough for its lifetime to matter."""
        kernels = [kernel_of(step) for step in self.steps]
        return diffusion_load(kernels, self.strengths.max(axis=1)) > _UNLIMITED

    def _case(self, places: Indices) -> _Case:
        """Return the case of these places.

        Its screening is the mean of those of all the steps' ways, weighted by ∫β / D. Its rate of
        loss is that of the last of the pair's own steps that acts there.
        """

        def mean(values: Array) -> float:
            """Return the mean of an array over these places."""
            return float(values[0] if len(values) == 1 else values[places].mean())

        around, lifetimes = self.surroundings, self.resolved.lifetimes
        activities = {number: mean(row) for number, row in self._lifetime_inputs[1].items()}
        parts, loss_rate = [], 0.0
        for step, ways in zip(self.steps, self._way_strengths):
            for way, strength in ways:
                if weight := mean(strength) * kernel_of(way).mass:
                    diffusion = mean(around.by_place(around.diffusion(way)))
                    memory = lifetimes.memory(way, diffusion, activities)
                    parts.append((weight, memory.screening))
                    if way is step:
                        loss_rate = memory.loss_rate
        screening = combined(parts) if parts else UNSCREENED
        return _Case(places, screening, loss_rate, mean(self._lifetime_inputs[0]))

    @cached_property
    def _channel_of_step(self) -> Indices:
        """Return each step's channel. Steps that have one kernel and one factor share theirs."""
        keys: list[object] = [
            (step.kernel, self.held[row].tobytes() if row in self.held else None)
            for row, step in enumerate(self.steps)
        ]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        if self.revision == 1 and len(numbers) > 1 and self.surroundings.factor_per_kernel:
            # Revision 1 gave each step a channel, which leaves s = 1 wherever it does not act.
            return np.arange(len(keys))
        return np.array([numbers[key] for key in keys])

    def _channels(self, case: _Case) -> Channels:
        """Return the channels at the places of a case, each with its steps' summed strength."""
        first_steps = np.unique(self._channel_of_step, return_index=True)[1]
        strengths = np.zeros((len(first_steps), len(case.places)))
        for channel, row in zip(self._channel_of_step, self.strengths):
            strengths[channel] += row[case.places]
        kernels = tuple(kernel_of(self.steps[row]) for row in first_steps)
        return Channels(kernels, strengths, case.screening, case.places)

    @cached_property
    def _channel_factors(self) -> Array:
        """Return s over (channel, place); NaN where there is none.

        A channel that is held keeps its given factors, with 1 in place of NaN. The others are
        solved for, case by case.
        """
        factors = np.full((self._channel_of_step.max() + 1, self.strengths.shape[1]), np.nan)
        for row, held in self.held.items():
            factors[self._channel_of_step[row]] = np.nan_to_num(held, nan=1)
        if len(self.held) < len(self.steps):
            for case in self._cases:
                held = factors[:, case.places]
                factors[:, case.places] = self.surroundings.factors(self._channels(case), held)
        return factors

    def factors(self, row: int) -> Array:
        """Return s by place for the step in this row; NaN where there is none."""
        if row in self.held:
            return self.held[row]
        return self._channel_factors[self._channel_of_step[row]]

    def constant(self, row: int, number: int, wanted: bool) -> MeshConstant:
        """Report what the mesh makes of a step's rate constant.

        `row` is the row whose match the step takes, `number` is the step's number in the model, and
        `wanted` is whether it was to be matched. The report is for the one place that the
        surroundings choose. Its fields are the step, the constant asked for, the mesh's, whether it
        was matched, a note, whether it failed, the particle model's true constant, and κ. A step
        with no strength at that place is reported as having the constant asked for. The report is
        marked as failed if the surroundings find factors lacking, or if losses to third molecules
        would change the result by more than `_DOUBTFUL`. In the second case it is still matched.

        The step of `number` is the one in `row`, or at a membrane it may be that step's reverse.
        The surroundings' `reading` has each channel's strength at the place, and the `ratio` of the
        mesh's constant to the particle model's. The mesh's constant is reported as the one asked
        for, times that ratio.
        """
        around, step = self.surroundings, self.resolved.steps[number]
        asked = step.macroscopic_constant(self.resolved.diffusion)
        weights, strengths, unmatched = np.broadcast_arrays(
            around.weights(step) if self.strengths.shape[1] > 1 else 1.0,
            self.strengths[row],
            np.isnan(self.factors(row)),
        )
        place, failed = around.reported_place(weights, strengths, unmatched)
        if not strengths[place]:
            note = (
                f"{around.immobile_note()}, so it has no rate constant to match, and keeps "
                "averaged rates. Those are right for h well below the kernel's radius"
            )
            return MeshConstant(
                number, asked, asked, wanted and not failed, note if failed else "", failed
            )
        case = next(case for case in self._cases if place in case.places)
        channels, channel = self._channels(case), int(self._channel_of_step[row])
        factors = np.nan_to_num(self._channel_factors[:, case.places], nan=1)
        at = int(np.searchsorted(case.places, place))
        reading = around.reading(channels, factors, channel, at)
        slowed = self._slowing(channels, reading.strengths, channel)
        note, matched = "", wanted and not failed
        if failed:
            note = "No rate on this mesh gives its constant, so it keeps averaged rates. Use a "
            note += "smaller h"
        elif matched and (crowding := self._crowding(step, case)):
            # Read the same factors again, for partners that are also lost to third molecules.
            hurried = tuple(Decay(share, rate + crowding) for share, rate in case.screening)
            ratio = around.reading(channels._replace(screening=hurried), factors, channel, at).ratio
            if failed := abs(ratio / reading.ratio - 1) > _DOUBTFUL:
                note = (
                    "Its match is for dilute partners, but at the starting levels other molecules "
                    f"take them first, and the mesh gives about {ratio:.2g} times the particle "
                    "model's constant. Use an h below the distance between the molecules"
                )
        meshed, achieved = asked * reading.ratio, step.constant * slowed
        return MeshConstant(number, asked, meshed, matched, note, failed, achieved, case.loss_rate)

    def _slowing(self, channels: Channels, strengths: Array, channel: int) -> float:
        """Return a channel's true constant in the particle model, over its well-mixed one.

        `strengths` has one entry for each channel. If that of `channel` is 0, the result is 1.
        `exclusions` gives the distance within which a pair with a contact kernel cannot come. In
        2D, partners that last come from about as far as they are apart at the start.
        """
        resolved, acts = self.resolved, strengths > 0
        first, second = sorted(self.steps[0].reactants)
        far = partner_distance(resolved, self.steps[0], self.surroundings.size())
        kernels = tuple(kernel for kernel, used in zip(channels.kernels, acts) if used)
        excluded = resolved.exclusions.get((first, second), 0.0)
        slowed = slowing(kernels, strengths[acts], excluded, channels.screening, far)
        position = acts[:channel].sum()  # of the channel, among those that act
        return float(slowed[position]) if acts[channel] else 1.0

    def _crowding(self, step: Step, case: _Case) -> float:
        """Return κ / D for the pair's losses to third molecules, at their starting levels.

        Levels change, so the match leaves these losses out. That matters only in 2D, where the
        resistance to a lasting pair grows without bound. So it is 0 in 3D, as also in revision 1
        and for a pair that diffusion hardly slows. `amounts` are the starting numbers of molecules.
        `collision_losses` yields the third molecule's species, and the step by which it takes one
        of the partners.
        """
        resolved, rate = self.resolved, 0.0
        if self.revision == 1 or kernel_of(step).dim != 2 or not self._is_limited():
            return 0.0
        for name, loss in resolved.lifetimes.collision_losses(step):
            if (amount := resolved.amounts[resolved.species_index[name]]) <= 2:
                continue  # so few are taken to be the pair itself, whatever their species
            constant = loss.macroscopic_constant(resolved.diffusion)
            if kernel_of(loss).dim == 2:  # slowed by a typical resistance, ln(20) / 2π ≈ ½
                diffusion = loss.relative_diffusion(resolved.diffusion)
                constant *= diffusion / (diffusion + constant / 2)
            rate += constant * amount / _size_of(self.surroundings.meshed, name)
        return rate / case.diffusion


def ways_of(resolved: ResolvedModel, step: Step) -> list[Step]:
    """Return a step and the steps that undo it, which must all take the same factor."""
    return [step, *resolved.reverse_steps(step)]


def kernel_of(step: Step) -> Kernel:
    """Return the kernel of a step that is known to have one."""
    assert step.kernel is not None
    return step.kernel


def diffusion_load(kernels: list[Kernel] | tuple[Kernel, ...], strengths: Array) -> float:
    """Return about the most by which diffusion can slow a pair, as a share of its constant.

    It is ∫β / D, summed over the kernels, times a high guess at the resistance D / k of diffusion
    alone. In 3D that is 0.3 / ε, three times that of a Doi ball. In a plane it is 1, which is that
    of partners that come from 500 radii away.
    """
    return sum(
        kernel.mass * strength * (0.3 / kernel.radius if kernel.dim == 3 else 1.0)
        for kernel, strength in zip(kernels, strengths)
    )


def similar_places(values: Array, most: int) -> list[Indices]:
    """Return groups of places whose values, over (quantity, place), are alike in every quantity.

    Values are compared by their logarithms, at first to 0.1%. The bins are widened until there are
    no more than `most` groups, or until they are too wide for that to help.
    """
    logs, width = np.log(np.maximum(values, 1e-300)), 1e-3
    while True:
        groups = np.zeros(values.shape[1], np.int64)
        for row in np.rint(logs / width).astype(np.int64):
            groups = np.unique(groups * (np.ptp(row) + 1) + row - row.min(), return_inverse=True)[1]
        # A bin over 100 wide spans a factor of 1e43, so only extremes such as 0 are still apart.
        if groups.max() < most or width > 100:
            return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        width *= 4


def _size_of(meshed: MeshedModel, species: str) -> float:
    """Return the area of a species' membrane on the mesh, or the volume of its space."""
    if membrane := meshed.resolved.membrane_by_species[species]:
        return float(meshed.membranes[membrane].area.sum())
    return meshed.mesh.volume(meshed.space(species))
