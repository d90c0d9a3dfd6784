"""Matches the pairs that react in the volume, whose resistance is that of the endless lattice.

To match a step (one direction of a reaction) is to find the factor s on its rate at which the mesh
gives the particle model's rate constant. A strength is a rate over the pair's relative D. A channel
is those of a pair's steps that have one kernel and one factor. A place is a sample point, and a
site is the point between a pair at which it reacts. `held` factors are already settled, and NaN
marks one that is to be solved for. Revision 1 keeps the mesh and the rates of release 0.1, for its
checkpoints.

A kernel is a pair's reaction rate as a function of its separation; a local one has no radius. D is
a diffusion constant, and a resistance is D over a rate constant. A step's `before` lists its
reactants, and it is `reverse` if it is the way back of a reaction as written. A `PairMatch` solves
all the steps of one pair of species, and calls each one's position in its list a row. An
`Encounter` compares a pair on the endless lattice with the same pair in the particle model.

A step's `region` must hold its site, and is None for everywhere. Its activity is how often it
happens at each place. It is `anywhere` if its products appear uniformly over their own regions.
An array by place may have the length 1, for one value everywhere. A model is `well_mixed` if its
domain is one voxel. A pair's `screening` says how soon its partners stop being reactive.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.matching.mesh_constant import MeshConstant, local_constant, well_mixed_constant
from crdme.discrete.matching.pairs import PairMatch, similar_places
from crdme.discrete.matching.sample_points import SamplePoints
from crdme.discrete.matching.surroundings import Channels, Reading, Surroundings
from crdme.discrete.meshed import MeshedModel
from crdme.errors import refusals
from crdme.model.achieved import SQUARE_RADIUS
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from lattice.rates.green import green
from lattice.rates.kernels import KernelShape
from lattice.rates.matching import Encounter, encounter
from lattice.shapes.solids import Array

_MOST_SOLVES = 64  # sets of local strengths of unlike kernels, each solved by Newton's method
_MOST_NODES = 512  # strengths of one kernel that are solved for; more are interpolated
_SHORT = 3  # an axis with fewer voxels than this is not taken as endless


def wanted(resolved: ResolvedModel, rates: str, step: Step) -> bool:
    """Return whether a step in the volume is to be matched, under this choice of `rates`.

    "matched" asks it for every step that can be, "averaged" for none, and "auto" for those in 3D
    that were given by a measured k_on. A reaction with an unbinding radius is never matched.
    """
    if rates == "averaged" or not _is_matchable(resolved, step):
        return False
    if resolved.source.reactions[step.reaction].unbinding_radius is not None:
        return False
    return rates == "matched" or (step.given_by_k_on and resolved.dim == 3)


def _is_matched(meshed: MeshedModel, step: Step) -> bool:
    """Return whether a step is matched: if it is `wanted`, or if a step that undoes it is.

    The two share one factor, so otherwise it would depend on which was written first. Under
    revision 1, which resumes the checkpoints of release 0.1, it does.
    """
    resolved = meshed.resolved
    if wanted(resolved, meshed.rates, step):
        return True
    if meshed.revision == 1 or not wanted(resolved, "matched", step):  # the latter: it cannot be
        return False
    return any(wanted(resolved, meshed.rates, reverse) for reverse in resolved.reverse_steps(step))


def scales(meshed: MeshedModel) -> list[float | Array]:
    """Return each step's factor s: one number, or an array over flat site voxels if it varies.

    Both directions of a reaction get the same one, which keeps K_d and detailed balance. A step at
    a membrane has 1 here, as its events hold their own factors.
    """
    resolved = meshed.resolved
    by_reaction: dict[int, float | Array] = {}
    if any(wanted(resolved, meshed.rates, step) for step in resolved.steps):
        points = SamplePoints(resolved, meshed.mesh)
        with refusals():
            for reaction, (step, factors) in _VolumePairs(meshed, points).factors.items():
                factors = np.nan_to_num(factors, nan=1)  # where there is no match, the rate stays
                by_reaction[reaction] = (
                    points.by_voxel(factors, points.activity(step))
                    if np.ptp(factors)
                    else float(factors[0])
                )
    return [by_reaction.get(step.reaction, 1.0) for step in resolved.steps]


def volume_constants(meshed: MeshedModel) -> Iterator[MeshConstant]:
    """Yield a report on each step of two volume molecules that has a rate.

    Those that can be matched come first. The rest are in a well-mixed box, or have a local kernel.
    """
    resolved = meshed.resolved
    for numbers, match in _VolumePairs(meshed, SamplePoints(resolved, meshed.mesh)).matches:
        for row, (number, step) in enumerate(zip(numbers, match.steps)):
            constant = match.constant(row, number, _is_matched(meshed, step))
            if resolved.source.reactions[step.reaction].unbinding_radius is not None:
                note = "A reaction with an unbinding_radius is never matched. Use a smaller h"
                constant = replace(constant, note=note)
            yield constant
    h = tuple(meshed.grid.h.tolist())
    for number, step in enumerate(resolved.steps):
        if not binds_in_volume(step) or _is_matchable(resolved, step):
            continue
        if resolved.well_mixed:
            yield well_mixed_constant(resolved, number)
        else:
            # A local kernel's resistance is the lattice's Green's function at the offset 0.
            resistance = green(h, (0,) * len(h), _far(meshed)).item()
            diffusion = step.relative_diffusion(resolved.diffusion)
            yield local_constant(resolved, number, diffusion, resistance)


def binds_in_volume(step: Step) -> bool:
    """Return whether a step is that of two volume molecules, and has a rate."""
    return len(step.before) == 2 and step.membrane is None and step.rate > 0


def _is_matchable(resolved: ResolvedModel, step: Step) -> bool:
    """Return whether a step has a particle model to match.

    It must be that of two volume molecules, by a kernel with a radius, in a box that is not well
    mixed.
    """
    if not binds_in_volume(step) or resolved.well_mixed:
        return False
    return step.kernel is not None and step.kernel.kind != KernelShape.LOCAL


def _far(meshed: MeshedModel) -> float:
    """Return the distance from which a lone molecule's partner comes in 2D; 0 in 3D.

    It is that for a square of the domain's area.
    """
    return SQUARE_RADIUS * math.sqrt(meshed.mesh.volume()) if meshed.resolved.dim == 2 else 0.0


class _VolumePairs:
    """Matches all of a model's pairs in turn, and hands each factor on to the reverse steps.

    Attributes
    ----------
    matches
        For each pair of species, the numbers of its steps in the model, and their match.
    factors
        By the number of each reaction that has one: a step whose activity weights the places
        within a voxel, and s by place.
    """

    def __init__(self, meshed: MeshedModel, points: SamplePoints) -> None:
        """Solve the pairs. Those that hold a reaction's written direction come first.

        A step that is not to be matched is held at s = 1. That too is handed on to its reverses.
        """
        self.resolved, self.points, self.revision = meshed.resolved, points, meshed.revision
        self.matches: list[tuple[list[int], PairMatch]] = []
        self.factors: dict[int, tuple[Step, Array]] = {}
        groups: dict[tuple[str, ...], list[int]] = {}
        for number, step in sorted(
            enumerate(self.resolved.steps), key=lambda item: item[1].reverse
        ):
            if _is_matchable(self.resolved, step):
                groups.setdefault(tuple(sorted(step.reactants)), []).append(number)
        for pair, numbers in groups.items():
            steps, held = [self.resolved.steps[number] for number in numbers], {}
            settled = {step.reaction for step in steps} & self.factors.keys()
            for row, step in enumerate(steps):
                if step.reaction in settled:
                    held[row] = self.factors[step.reaction][1]
                elif not _is_matched(meshed, step):
                    held[row] = np.ones(1)
            regions = {step.region for step in steps}
            # If all the steps are in one region, the match need not know where that is.
            home = regions.pop() if len(regions) == 1 else None
            match = PairMatch(_Volume(meshed, points, pair), steps, home, held)
            for row, step in enumerate(steps):
                if step.reaction not in settled:
                    shared = self._shared_with_reverses(step, match.factors(row))
                    if shared is not None:
                        held = held | {row: shared}
            # `held` is a new object only if a row has taken a reverse's factors. The other steps,
            # and the reports, must then allow for that.
            if held is not match.held:
                match = PairMatch(match.surroundings, steps, home, held)
            self.matches.append((numbers, match))
            for row, step in enumerate(steps):
                if step.reaction not in settled:
                    self._settle(step, match.factors(row))

    def _shared_with_reverses(self, step: Step, factors: Array) -> Array | None:
        """Return a step's factors, with those of each reverse pair wherever both of them act.

        That concerns a reverse that is in another region, and was solved earlier. Its factor may
        differ, as its pair has other reactions or another lifetime, and that would move the
        equilibrium. The result is None if no factor changes by more than round-off.
        """
        shared = factors
        for reverse in self.resolved.reverse_steps(step):
            if len(reverse.before) == 2 and reverse.reaction in self.factors:
                both_act = self.points.inside(step.region) & self.points.inside(reverse.region)
                shared = np.where(both_act, self.factors[reverse.reaction][1], shared)
        return None if np.allclose(shared, factors, rtol=1e-9, equal_nan=True) else shared

    def _settle(self, step: Step, factors: Array) -> None:
        """Record a step's factors, and hand them on to the steps that undo it.

        A reverse in the same region takes them whole, as does any reverse under revision 1. An
        unbinding in another region takes them only inside this step's region, and elsewhere keeps
        what it had, or 1.
        """
        self.factors[step.reaction] = step, factors
        for reverse in self.resolved.reverse_steps(step):
            if reverse.region == step.region or self.revision == 1:
                self.factors[reverse.reaction] = step, factors
            elif len(reverse.before) < 2:  # for a pair, see `_shared_with_reverses`
                _, elsewhere = self.factors.get(reverse.reaction, (reverse, np.ones(1)))
                inside = self.points.inside(step.region)
                self.factors[reverse.reaction] = reverse, np.where(inside, factors, elsewhere)


class _Volume(Surroundings):
    """Gives the matcher one pair's surroundings in the volume. Its places are the sample points."""

    def __init__(self, meshed: MeshedModel, points: SamplePoints, pair: tuple[str, ...]) -> None:
        """Keep the mesh, its sample points and the pair's contact radius."""
        self.meshed, self.points = meshed, points
        self.excluded = meshed.resolved.exclusions.get((pair[0], pair[1]), 0.0)

    def diffusion(self, step: Step) -> Array:
        """Return the sum of the reactants' diffusion constants."""
        return self.points.diffusion(step.reactants)

    def acceptance(self, step: Step) -> Array:
        """Return, by point, the chance min(1, exp(−ΔU)) that a step is accepted there.

        ΔU is the products' potential less the reactants', in kT, with all of them at that point.
        The chance is 1 for a step that Metropolis's rule does not apply to, such as a one-way one.
        """
        return self.points.acceptance(step)

    def share(self, step: Step) -> Array:
        """Return 1 in a step's region, and 0 outside.

        A step of one reactant also needs its products' regions there, unless they appear anywhere.
        The matcher asks about such steps because they limit how long the pair's partners last.
        """
        inside = self.points.inside(step.region)
        if len(step.before) == 1 and not step.anywhere:
            for name in step.products:
                inside = inside & self.points.inside(self.meshed.resolved.region_by_species[name])
        return inside.astype(float)

    def by_place(self, values: Array) -> Array:
        """Return values by sample point as values by place, which in the volume is the same."""
        return values

    def weights(self, step: Step) -> Array:
        """Return how often a step happens at each point, in equilibrium."""
        return self.points.activity(step)

    def size(self) -> float:
        """Return the domain's volume."""
        return self.meshed.mesh.volume()

    def factors(self, channels: Channels, held: Array) -> Array:
        """Return s over (channel, place), at which each channel has its particle model's constant.

        Settled factors are kept as they are. Places with like strengths are solved together. The s
        that is solved for stays NaN where its channel does not act, or there is no match.
        `held` has the shape of the result, and each of its rows is all NaN or all settled. This is
        called only if some channel is to be solved for, so a lone channel is never held.
        """
        free = np.isnan(held[:, 0])
        if len(free) == 1:
            return self._factors_of_one_kernel(channels)[None]
        factors = held.copy()
        values = np.vstack([channels.strengths, np.nan_to_num(held)])
        for places in similar_places(values, _MOST_SOLVES):
            strengths = channels.strengths[:, places].mean(axis=1)
            if (free & (acts := strengths > 0)).any():
                fixed = held[:, places].mean(axis=1)
                solved = self._encounter(channels, acts).factors(strengths[acts], fixed[acts])
                factors[np.ix_(free & acts, places)] = solved[free[acts], None]
        return factors

    def reported_place(
        self, weights: Array, strengths: Array, unmatched: Array
    ) -> tuple[int, bool]:
        """Return the point to report a step's constant for, and whether its match has failed.

        It has failed if any point at which it happens has no factor. The point is the strongest of
        those, or if there are none, the strongest at which it happens. A point with under a
        millionth of the highest weight does not count. The arguments are by point: how often the
        step happens, its strength, and whether it has no factor.
        """
        happens = weights > 1e-6 * weights.max()
        failed = bool((happens & unmatched).any())
        candidates = happens & unmatched if failed else happens
        return int(np.argmax(np.where(candidates, strengths, -1))), failed

    def reading(self, channels: Channels, factors: Array, channel: int, place: int) -> Reading:
        """Return all the strengths at one place, and one channel's rate constant there on the
        lattice over that in the particle model. `factors` is s over (channel, place)."""
        strengths = channels.strengths[:, place]
        acts = strengths > 0
        pair = self._encounter(channels, acts)
        ratios = pair.ratios(strengths[acts], factors[acts, place], _far(self.meshed))
        position = acts[:channel].sum()  # of the channel, among those that act here
        return Reading(strengths, float(ratios[position]))

    def _factors_of_one_kernel(self, channels: Channels) -> Array:
        """Return s by place for a lone channel; NaN where it does not act, or has no match.

        s is smooth in the strength, so if there are many strengths it is interpolated in their
        logarithm.
        """
        (strengths,) = channels.strengths
        factors, acts = np.full(len(strengths), np.nan), strengths > 0
        if acts.any():
            logs = np.log(strengths[acts])
            nodes = np.unique(logs)
            if len(nodes) > _MOST_NODES:  # at exp(−40) of the largest strength, s is 1
                nodes = np.linspace(max(nodes[0], nodes[-1] - 40), nodes[-1], _MOST_NODES)
            multiples = np.exp(np.maximum(nodes - nodes[-1], -100))  # which must not underflow
            pair = self._encounter(channels, np.ones(1, bool))
            factors[acts] = np.interp(
                logs, nodes, pair.common_factor(np.exp(nodes[-1:]), multiples)
            )
        return factors

    def _encounter(self, channels: Channels, chosen: NDArray[np.bool_]) -> Encounter:
        """Return the encounter of the chosen channels on this mesh."""
        grid = self.meshed.grid
        kernels = tuple(kernel for kernel, used in zip(channels.kernels, chosen) if used)
        # A short axis is given as (its voxels, whether it is periodic), and an endless one as None.
        sides = tuple(side if side[0] < _SHORT else None for side in zip(grid.shape, grid.periodic))
        return encounter(kernels, tuple(grid.h.tolist()), self.excluded, sides, channels.screening)
