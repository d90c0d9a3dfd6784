"""Solves the rates of a model's reactions, and returns their steps.

A measured `k_on` includes the slowing by diffusion, so the kernel's rate has to be solved from it.
In three dimensions no rate gives more than the pair's diffusion limit, 4πDε, where D is their
relative diffusion constant and ε the kernel's radius. All the reactions of one pair of species
deplete the same partners and share that limit, so they are solved together, as a group.

A step is one direction of a reaction, with its molecules `before` and `after`. A `Draft` holds a
reaction's two steps while they are solved. A kernel β(r) says how fast a pair reacts at the
distance r, and its `mass` is its integral at a rate of 1. A channel is a kernel with its rate. A
step's `constant` is the well-mixed one, and its `symmetry_factor` (2 for A + A, or beside a
membrane) turns a constant into that of one pair in free space.

A bath is a species held at a constant concentration. `reaction.sides` is the equation, turned
round if it is reversible and only its right side is a pair; "forward" means from its left.

A reaction gives either a microscopic strength (`rate`, or its kernel's own) or a measured one
(`measured_k_on`, which is a draft's `k_on` and its forward step's `measured_constant`; else those
are None). If reversible, it also gives one of the microscopic `reverse_rate`, the measured `k_off`,
and `kd` = k_off / k_on. Where `reaction.kernel` is None, a pair gets the default kernel: a ball of
radius `DEFAULT_RADIUS`, 5 nm, or the local kernel in a well-mixed box.

A draft's `reaction` and `reverse` are a Reaction and a Step. A step's `reaction` is only that
reaction's index in the model, and its `reverse` says whether it runs against the user's equation.
Its `region` is the one that it is confined to, or None if it acts everywhere.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from crdme.errors import ModelError
from crdme.model.chemistry import constants
from crdme.model.chemistry.baths import (
    confine_to_baths,
    doubled_share,
    drop_bath_products,
    fold_baths,
    fold_baths_as_released,
)
from crdme.model.chemistry.competing_reactions import Channels, shared_constant, shared_rates
from crdme.model.chemistry.drafts import DEFAULT_RADIUS, Draft, Drafter
from crdme.model.chemistry.steps import (
    Step,
)
from crdme.model.schema.reactions import Reaction
from crdme.model.space.geometry import ModelGeometry
from lattice.rates.kernels import Kernel

_LARGE_RADIUS = 10 * DEFAULT_RADIUS  # twice a ribosome's width: no molecule reaches so far
_STARVED = 0.95  # the share of its k_on below which a reaction's author is told
_ODD_SIDES = 0.05  # the share of a membrane that may have its sides miscounted with no caution
# Fixed-point passes over pairs that are also made by the reverse of another pair's reaction. Each
# shrinks the error by about the share of the diffusion limit that is taken, at most a half.
_PASSES = 30

Pair = tuple[str, ...]
"""Two species in sorted order; empty for a step that has no diffusion limit."""


class Kinetics:
    """Solves the steps of a model's reactions.

    `metre` is one metre in the model's length unit, or None if the model has no units. After
    `steps`, `problems` holds a message for each reaction that failed, by its index, and
    `cautions` holds sentences for the model's author.
    """

    def __init__(
        self,
        geometry: ModelGeometry,
        diffusion: dict[str, float],
        baths: dict[str, float],
        metre: float | None,
        released_baths: bool = False,
    ) -> None:
        """Keep the model's geometry, and its diffusion constants and bath levels by species.

        `released_baths` asks for release 0.1's rule for baths at membranes, for its checkpoints.
        """
        self._released_baths = released_baths
        self.geometry, self.diffusion, self.baths, self.metre = geometry, diffusion, baths, metre
        self._drafter = Drafter(geometry, diffusion, metre)
        self.problems: dict[int, str] = {}
        self.cautions: list[str] = []
        # The species that were given no diffusion constant, as only a bath may be.
        self._no_diffusion = {s.name for s in geometry.source.species if s.diffusion is None}

    def steps(self) -> list[Step]:
        """Return each reaction's step as written, and then its reverse if it has one.

        A reaction that fails raises nothing here, but is noted in `problems`. Its steps are then
        missing or unsolved.
        """
        drafts = []
        for number, reaction in enumerate(self.geometry.source.reactions):
            with self.noting(number):
                folded, turned = self._without_baths(reaction, number)
                drafts.append(self._drafter.draft(folded, turned, number))
        groups: dict[Pair, list[Draft]] = defaultdict(list)
        for draft in drafts:
            groups[_limited_pair(draft.forward)].append(draft)
        for draft in groups.pop((), []):  # with no diffusion limit to share, each is solved alone
            with self.noting(draft.forward.reaction):
                self._solve_group([draft], [])
        self._solve_pairs(groups)
        self._note_large_radii(drafts)
        steps = [step for draft in drafts for step in (draft.forward, draft.reverse) if step]
        return _with_competitors(sorted(steps, key=lambda step: (step.reaction, step.reverse)))

    @contextmanager
    def noting(self, number: int) -> Iterator[None]:
        """Record a ModelError as the problem of this reaction, and go on."""
        try:
            yield
        except ModelError as error:
            reaction = self.geometry.source.reactions[number]
            label = reaction.name or reaction.equation
            self.problems.setdefault(number, f"reactions[{number}] ({label}): {error}")

    def _solve_pairs(self, groups: dict[Pair, list[Draft]]) -> None:
        """Solve the reactions of every pair that has a diffusion limit.

        The reverse of A + B <-> C + D competes with the other reactions of C + D, and its rate
        follows from the forward one. Pairs that are coupled so are solved by repeated passes.
        """
        makers: dict[Pair, list[Draft]] = defaultdict(list)  # by the pair that they make
        for group in groups.values():
            for draft in group:
                if draft.reaction.sides.reversible and len(draft.forward.after) == 2:
                    makers[tuple(sorted(draft.forward.products))].append(draft)
        coupled = [pair for pair in groups if pair in makers]
        for pair in list(groups) + coupled * (_PASSES - 1):  # one pass over all, then the coupled
            group = groups[pair]
            # A maker has no reverse step until its own group has been solved once.
            made = (draft.reverse for draft in makers.get(pair, ()))
            reverses = [step for step in made if step and _limited_pair(step) == pair]
            blamed = next((draft for draft in group if draft.k_on), group[0])  # in an error
            with self.noting(blamed.forward.reaction):
                self._solve_group(group, reverses)

    def _without_baths(self, reaction: Reaction, number: int) -> tuple[Reaction, bool]:
        """Return the reaction with its baths folded into its constants, and whether it is turned.

        It is turned if its forward direction runs against the user's equation. `number` is its
        index in the model. To fold a bath in is to take it out of the equation, and to multiply the
        constant of each direction that draws on it by its concentration.
        """
        sides = reaction.sides
        if self.baths.keys().isdisjoint(sides.reactants + sides.products):
            return reaction, reaction.turned
        if reaction.anywhere:  # the products appear uniformly in their own places
            return drop_bath_products(reaction, self.baths), False
        # The membrane is written in now, since the only species on it may be a bath.
        reaction = reaction.rewritten(membrane=self._drafter.membrane_of(reaction))
        if self._released_baths and reaction.membrane:
            constants = self._measured_constants(reaction, number)
            return fold_baths_as_released(reaction, self.baths, constants, self.geometry)
        reaction = confine_to_baths(reaction, self.baths, self.geometry)
        factor = self._side_factor(reaction, number)
        return fold_baths(reaction, self.baths, self._measured_constants(reaction, number), factor)

    def _side_factor(self, reaction: Reaction, number: int) -> float:
        """Return 2 if a reaction's baths add a second side to most of its membrane, and else 1.

        A reaction has one rate, so its author is told if the membrane's parts would need two.
        """
        share = doubled_share(reaction, self.baths, self.geometry)
        is_doubled = share > 0.5
        if _ODD_SIDES < share < 1 - _ODD_SIDES:
            self.cautions.append(
                f"reactions[{number}] ({reaction.name or reaction.equation}): a constant species "
                f"lives on both sides of only part of {reaction.membrane!r}, but is taken to be on "
                f"{'both sides' if is_doubled else 'one side'} throughout. Keep it to one side "
                "with a region, or write the reaction once for each part"
            )
        return 2.0 if is_doubled else 1.0

    def _measured_constants(self, reaction: Reaction, number: int) -> tuple[float, float]:
        """Return the measured constants (forward, reverse) of a reaction that has a bath.

        Those that are not given are worked out from the kernel, as if the bath were molecules. That
        needs each reactant's diffusion constant, so a bath that has none is then refused. With
        fewer than two reactants nothing has to meet, so `rate` is the forward constant. The reverse
        constant of a one-way reaction is 0.
        """
        sides = reaction.sides
        k_on = reaction.rate if len(sides.reactants) < 2 else reaction.measured_k_on
        if k_on is not None:
            if reaction.kd is not None:
                return k_on, reaction.kd * k_on
            if reaction.k_off is not None or not sides.reversible:
                return k_on, reaction.k_off or 0.0
            if reaction.kernel is None or len(sides.reactants) < 2:
                return k_on, reaction.reverse_rate  # no kernel is given by which to slow it
        for name in self._no_diffusion.intersection(sides.reactants):
            raise ModelError(
                f"give k_on, with k_off or kd if it is reversible; or give {name} a diffusion"
            )
        draft = self._drafter.draft(reaction, False, number)
        self._solve_group([draft], [])
        forward, reverse = draft.forward, draft.reverse
        slowing = 1.0  # the measured constant over the well-mixed one, alike in both directions
        if forward.constant:
            slowing = forward.macroscopic_constant(self.diffusion) / forward.constant
        return forward.constant * slowing, reverse.constant * slowing if reverse else 0.0

    def _solve_group(self, group: list[Draft], reverses: list[Step]) -> None:
        """Solve one pair's rates, and then make the reverse steps of its reactions.

        The drafts of `group` are changed in place. Only those with a k_on have a rate to solve, and
        the others keep theirs and compete. `reverses` are the steps by which the pair undoes other
        reactions, whose rates are held. Reactions that act everywhere are solved first, and then
        those of each region. A load is the constant that a reaction with a k_on asks of the pair;
        see `_load`.
        """
        first = group[0].forward
        # D is left at 0 for a group with no diffusion limit.
        diffusion = first.relative_diffusion(self.diffusion) if _limited_pair(first) else 0.0
        loads = {draft: self._load(draft, diffusion) for draft in group if draft.k_on is not None}
        if diffusion:
            self._widen_default_kernels(loads, diffusion)
        for region in sorted({draft.forward.region or "" for draft in loads}):
            # The region "" stands for everywhere, and sorts first.
            here = {d: load for d, load in loads.items() if (d.forward.region or "") == region}
            asked = tuple((_kernel_of(draft.forward), load) for draft, load in here.items())
            if not diffusion and all(draft.reaction.kernel is None for draft in here):
                # A default kernel with no diffusion to slow it takes the well-mixed rate.
                rates = tuple(load / kernel.mass for kernel, load in asked)
            else:
                others = [draft.forward for draft in group if draft not in here] + reverses
                competitors = _competitors(others, next(iter(here)).forward)
                rates = shared_rates(asked, competitors, diffusion)
            for (draft, load), rate in zip(here.items(), rates):
                # The forward step takes its share of the load, and the reverse step the rest.
                share = draft.k_on * draft.forward.symmetry_factor / load if draft.k_on else 0.0
                draft.forward = replace(draft.forward, rate=rate * share)
        steps = [draft.forward for draft in group] + reverses
        for draft in group:
            if competitors := _competitors(steps, draft.forward):
                draft.forward = replace(draft.forward, competing_channels=competitors)
            draft.reverse = (
                self._drafter.reverse(draft) if draft.reaction.sides.reversible else None
            )
        if diffusion:
            self._note_starved([draft.forward for draft in group], diffusion)

    def _load(self, draft: Draft, diffusion: float) -> float:
        """Return what a reaction takes of its pair's diffusion limit, as a constant in free space.

        That is its k_on, with one addition. For A + B <-> C + D, with the kernels β⁺ and β⁻, the
        net rate w obeys ∇²w = (β⁺ / D_AB + β⁻ / D_CD) w, so the reverse direction takes k_off D_AB
        / D_CD too. This is allowed for only with the default kernel: the rate of a kernel that the
        user gave is solved from k_on alone. `diffusion` is D_AB, or 0 if the pair has no diffusion
        limit. Nothing is added if neither C nor D moves.
        """
        forward, reaction, k_on = draft.forward, draft.reaction, draft.k_on or 0.0
        load = k_on * forward.symmetry_factor
        exchanges = reaction.sides.reversible and len(forward.after) == 2
        if k_on and reaction.kernel is None and exchanges:
            reverse = replace(forward, before=forward.after, after=forward.before)
            if reverse_diffusion := reverse.relative_diffusion(self.diffusion):
                k_off = reaction.k_off if reaction.kd is None else reaction.kd * k_on
                load += k_off * reverse.symmetry_factor * diffusion / reverse_diffusion
        return load

    def _widen_default_kernels(self, loads: dict[Draft, float], diffusion: float) -> None:
        """Widen a pair's default kernels, until it asks for at most half its diffusion limit.

        The limit is 4πDε for the radius ε, so ε must be at least the summed load over 2πD.
        """
        defaulted = [draft for draft in loads if draft.reaction.kernel is None]
        if not defaulted:
            return
        most = max(  # over the places where different sets of reactions act
            sum(load for draft, load in loads.items() if draft.forward.region in (None, region))
            for region in {draft.forward.region for draft in loads}
        )
        least = self._drafter.kernel(None, 3)  # the default; only a pair in 3D has a limit
        kernel = replace(least, radius=max(least.radius, most / (2 * math.pi * diffusion)))
        for draft in defaulted:
            draft.forward = replace(draft.forward, kernel=kernel)

    def _note_starved(self, steps: list[Step], diffusion: float) -> None:
        """Note each of a pair's steps that a competitor in one region slows below its k_on.

        A step that acts everywhere has one rate, which cannot be raised for that region alone.
        `diffusion` is the pair's relative diffusion constant. `shared_constant` gives a channel's
        constant as slowed by diffusion and by its competitors.
        """
        for region in sorted({step.region for step in steps if step.region}):
            for step in steps:
                if not step.measured_constant or step.region:
                    continue
                in_region = _competitors(steps, replace(step, region=region))
                slowed, usual = (
                    shared_constant(_kernel_of(step), step.rate, competitors, diffusion)
                    for competitors in (in_region, step.competing_channels)
                )
                if slowed < _STARVED * usual:
                    self.cautions.append(
                        f"reactions[{step.reaction}] ({step.label}): in {region!r} it runs at "
                        f"{slowed / usual:.2g} of its k_on, since another reaction there takes the "
                        "same pair. Write it once for that region and once for the rest"
                    )

    def _note_large_radii(self, drafts: list[Draft]) -> None:
        """Note, in one sentence, the default kernels that had to be far wider than a molecule."""
        if self.metre is None:
            return
        radii = {
            draft: draft.forward.kernel.radius / self.metre
            for draft in drafts
            if draft.reaction.kernel is None and draft.forward.kernel
        }
        large = [draft for draft, radius in radii.items() if radius > _LARGE_RADIUS]
        if large:
            widest = max(large, key=radii.__getitem__)
            others = f" (and {len(large) - 1} more)" if len(large) > 1 else ""
            self.cautions.append(
                f"reactions[{widest.forward.reaction}] ({widest.forward.label}){others}: k_on is "
                "so fast for these diffusion constants that the default kernel takes a radius of "
                f"{radii[widest] * 1e9:,.0f} nm, far above a molecule's size. Check k_on and "
                "diffusion, or give a kernel with the radius that you mean"
            )


def _kernel_of(step: Step) -> Kernel:
    """Return the kernel of a step that is known to have one."""
    assert step.kernel is not None
    return step.kernel


def _limited_pair(step: Step) -> Pair:
    """Return a step's reactants in sorted order if they have a diffusion limit, and else ().

    A pair has none in two dimensions, within a membrane, or with the local kernel, which acts
    within one voxel.
    """
    limited = len(step.before) == 2 and step.kernel and not constants.reaction_limited(step.kernel)
    return tuple(sorted(step.reactants)) if limited else ()


def _competitors(steps: Iterable[Step], step: Step) -> Channels:
    """Return the kernels and rates of the other reactions' steps that act wherever `step` does.

    `steps` must all be those of one pair of species.
    """
    return tuple(
        (other.kernel, other.rate)
        for other in steps
        if other.kernel and other.reaction != step.reaction and other.region in (None, step.region)
    )


def _with_competitors(steps: list[Step]) -> list[Step]:
    """Give every step of a pair its competitors' final rates, reverse steps included."""
    groups: dict[Pair, list[Step]] = defaultdict(list)
    for step in steps:
        groups[_limited_pair(step)].append(step)
    return [
        replace(step, competing_channels=_competitors(groups[pair], step))
        if (pair := _limited_pair(step))
        else step
        for step in steps
    ]
