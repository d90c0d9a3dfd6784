"""Works out how often each channel at a membrane is attempted.

A *step*, or *channel*, is one direction of a reaction. Its *bound* is the rate of its attempts, and
its *rule* holds what else compiled code needs. An *uptake* (the type FLUX) is a step that takes a
volume molecule at a membrane with the reactivity κ: the molecule casts a *probe*, a Gaussian
segment of spread σ = √(2 D dt), and reacts if that meets the membrane. Probes overreach, so the
rates of an uptake and its reverse are divided by 1 + *lag*, where the lag is about 0.9 to 1 times
the *load* κ σ / D. Revision 1 serves only old checkpoints.

The other steps at a membrane are an INFLUX, a source per unit area; a RELEASE, in which a membrane
molecule puts a product into the volume at a separation drawn from its *kernel*; and a dissociation
within the membrane, which has a kernel too. A membrane is the surface `of` a region, and may be
confined `within` another. It lies on *patches*: planes, spheres, tubes or triangles. Its `sheets`
are its range in `env.sheets`, whose rows name the patches on which it may lie. Its `area` here is
that of the parts of them from which points are tried.

A step's `region` must hold its site, and None is everywhere. A volume species' *home* is the region
that it is confined to. A membrane is `triangulated` if some of its patches are triangles. The
builder's *samples* are some points of a membrane, beside which regions are tested on both sides. A
kernel's `peak` is its highest value, its `mass` its integral, and its `reach` the distance at which
it ends. A Gaussian's reach is along each axis, so it ends on a cube.

A step is `metropolis` if its events are accepted by their change of potential energy. It is
`anywhere` if its new products appear uniformly in their own places, however far from the reactant.
"""

import math

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.environment.builder import EnvironmentBuilder
from crdme.brownian.environment.uptake import lag_of
from crdme.brownian.shapes import layout
from crdme.brownian.shapes.layout import PLANE, Environment
from crdme.brownian.shapes.membranes import near_point_density
from crdme.errors import ModelError
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.reaction_types import ReactionType
from lattice.compile.records import records_of, zeros
from lattice.rates.kernels import Kernel, KernelShape
from lattice.shapes.solids import ball_volume

_INSTANT = 1e9  # the load κ σ / D that stands for a rate of inf; the flux is then right to 1e-9


class MembraneRates:
    """Completes an environment with the rules of a model's channels, under one set of rates."""

    def __init__(
        self, builder: EnvironmentBuilder, resolved: ResolvedModel, dt: float, revision: int
    ) -> None:
        """Prepare for time steps of the length `dt`.

        In revision 1, a one-way step and its reverse share a lag only if they name one region,
        and are in detailed balance only at a flat wall.
        """
        self.builder, self.resolved, self.dt, self.revision = builder, resolved, dt, revision
        self.environment = builder.with_fields(resolved)
        self._uptakes: list[tuple[int, int, float, bool, bool]] = []

    def complete(self, channels: NDArray) -> Environment:
        """Return the environment with its rules, and set the bounds of the membranes' channels.

        `channels` has a record for each step, and is changed in place. The environment's `probes`
        is σ over (species, membrane), or 0 where there is no uptake. In a rule, -1 stands for no
        membrane or region.
        """
        resolved, membranes = self.resolved, self.builder.membranes
        rules = zeros(layout.Rule, len(resolved.steps))
        probes = np.zeros((len(resolved.species), len(membranes)))
        for step, rule, channel in zip(resolved.steps, np.asarray(rules), channels):
            rule["reaction_type"], rule["metropolis"] = step.reaction_type, step.metropolis
            rule["membrane"], rule["anywhere"] = -1, step.anywhere
            if step.membrane:
                # `membrane_for` gives the step's own membrane, or the whole surface if its species
                # live on different parts of that.
                rule["membrane"] = membranes.index(self.builder.membrane_for(step))
                named = resolved.source.reactions[step.reaction].membrane
                # If the geometry is worked out on a larger surface than the membrane that the
                # reaction names, the site must be tested against the named one.
                apart = named and named != self.builder.membrane_for(step)
                rule["named"] = membranes.index(step.membrane) if apart else -1
                self._check_touching(step)
                self._describe(step, rule, channel)
            if _is_uptake(step):
                probes[channel["reactants"][0], rule["membrane"]] = self._spread(step)
        uptakes = records_of(layout.Uptake, self._uptakes)
        return self.environment._replace(rules=rules, uptakes=uptakes, probes=probes)

    def _describe(self, step: Step, rule: np.void, channel: np.void) -> None:
        """Fill in the rule of a step at a membrane and, unless it is a pair's, its bound."""
        rule["region"] = self._solid(step.region)
        # `balanced` rejects a released product whose way out meets the membrane again.
        rule["balanced"] = self.revision > 1 or self._is_reversible(step)
        channel["sight"] = step.line_of_sight
        if len(step.before) == 2:
            return
        self._describe_lag(step, rule)
        rule["doubled"] = self._is_doubled(step)
        bound = self._rate(step) / (1 + rule["least_lag"]) * (1 + rule["doubled"])
        if _is_uptake(step):
            spread = self._spread(step)
            # Probes cast at the rate ν give the reactivity ν σ / √(2π).
            bound = bound * math.sqrt(2 * math.pi) / spread if spread else 0.0
        elif step.reaction_type == ReactionType.INFLUX:
            bound *= self.environment.membranes["area"][rule["membrane"]]
        elif step.reaction_type == ReactionType.RELEASE:
            bound *= 2  # half of the kernel lies on each side
        elif kernel := step.kernel:
            # A try is accepted with the chance kernel / peak, so this makes up for the rejected.
            rule["disc"], area = self._dissociation_tries(kernel, int(rule["membrane"]))
            bound *= area * kernel.peak / kernel.mass
        channel["bound"] = bound

    def _dissociation_tries(self, kernel: Kernel, membrane: int) -> tuple[float, float]:
        """Return the radius within which a dissociation in a membrane tries its separation, and
        the area over which one try is spread.

        On planes, spheres and tubes a try picks one of the patches, and a point of a disc on it.
        On triangles it picks a point of the membrane within a ball. A Gaussian is cut off on a
        cube, and only that ball is widened to hold the cube's corners. A disc may miss them, which
        does no harm: they are over 6 standard deviations out, with under 1e-7 of the kernel's mass.
        """
        env = self.environment
        if env.membranes["triangulated"][membrane]:
            # A cube's corners are √3 times as far as its faces.
            radius = kernel.reach * (3**0.5 if kernel.kind == KernelShape.GAUSSIAN else 1)
            return radius, 1 / near_point_density(radius)
        patches = env.patches[env.sheets["patch"][slice(*env.membranes["sheets"][membrane])]]
        curved = patches["radius"][patches["kind"] != PLANE]
        radius = kernel.reach * max([1.0, *(_detour(kernel.reach, size) for size in curved)])
        return radius, len(patches) * ball_volume(radius, kernel.dim)

    def _describe_lag(self, step: Step, rule: np.void) -> None:
        """Fill in a step's `least_lag`, which is due to the uptakes that happen wherever it does.

        The uptakes that count are those of its reactant, if it is an uptake itself, and those of
        its product, if its reverse is one. If some of them happen in only part of the step's place,
        all are listed in the rule, so that compiled code can work out the lag at each site. The
        rule's `uptakes` is then their range in `_uptakes`, whose rows are (the solid of its region,
        the solid that its membrane is within, its load, whether it takes the step's product,
        whether it undoes the step).
        """
        reverses = [other for other in self.resolved.reverse_steps(step) if _is_uptake(other)]
        if self.revision == 1:
            reverses = [other for other in reverses if other.region == step.region]
        on_reactant = self._uptakes_like(step) if _is_uptake(step) else []
        on_product = self._uptakes_like(reverses[0]) if reverses else []

        def least_load(uptakes: list[Step]) -> float:
            """Return the load of those uptakes that happen wherever the step does."""
            return sum(self._load(other) for other in uptakes if self._covers(other, step))

        # `paired` says that an uptake undoes the step wherever it happens.
        rule["paired"] = any(self._covers(other, step) for other in reverses)
        rule["least_lag"] = lag_of(least_load(on_reactant))
        if rule["paired"]:
            rule["least_lag"] += lag_of(least_load(on_product))
        if self.revision > 1 and not all(self._covers(o, step) for o in on_reactant + on_product):
            start = len(self._uptakes)
            for takes_product, uptakes in enumerate((on_reactant, on_product)):
                for other in uptakes:
                    solids = self._solid(other.region), self._solid(self._within(other))
                    undoes = other in reverses
                    self._uptakes.append((*solids, self._load(other), bool(takes_product), undoes))
            rule["uptakes"] = start, len(self._uptakes)

    def _uptakes_like(self, uptake: Step) -> list[Step]:
        """Return all the steps by which the same surface takes the same volume species.

        The given one is among them. Membranes that are parts of one region's surface count as the
        same, except in revision 1.
        """
        numbers = self.resolved.steps_by_reactants[uptake.reactants]
        steps = (self.resolved.steps[number] for number in numbers)
        uptakes = [step for step in steps if _is_uptake(step)]
        if self.revision == 1:
            return [step for step in uptakes if step.membrane == uptake.membrane]
        of = {name: outline.of for name, outline in self.builder.outlines.items()}
        return [step for step in uptakes if of[str(step.membrane)] == of[str(uptake.membrane)]]

    def _within(self, step: Step) -> str | None:
        """Return the region that a step's membrane is confined to, if any."""
        return self.builder.outlines[str(step.membrane)].within

    def _covers(self, other: Step, step: Step) -> bool:
        """Return whether, by their regions' names, `other` happens wherever `step` does."""
        regions = None, step.region, self._within(step)
        if self.revision == 1:
            return other.region in regions[:2]
        return other.region in regions and self._within(other) in regions

    def _load(self, uptake: Step) -> float:
        """Return κ σ / D for an uptake, or 0 if it does not consume its reactant.

        It is infinite if the reactant cannot move, since then the reverse may not happen either.
        """
        if not (spread := self._spread(uptake)):
            return math.inf
        if not uptake.changes[0][0]:  # whether its one reactant is consumed
            return 0.0
        return self._rate(uptake) * (1 + self._is_doubled(uptake)) * (2 * self.dt / spread)  # σ / D

    def _solid(self, region: str | None) -> int:
        """Return the number of a region's solid, or -1 for no region."""
        return self.builder.solids[region] if region else -1

    def _is_reversible(self, step: Step) -> bool:
        """Return whether a step is one direction of a reaction that is written with <->."""
        return len(self.resolved.directions(step.reaction)) == 2

    def _lives(self, species: str, step: Step) -> NDArray[np.bool_]:
        """Return where a volume species lives beside a step's membrane, over (side, sample)."""
        home = self.resolved.region_by_species[species]
        return self.builder.holds_beside(str(step.membrane), home, in_domain=True)

    def _in_volume(self, species: tuple[str, ...]) -> list[str]:
        """Return those of the species that do not live on a membrane."""
        return [name for name in species if not self.resolved.membrane_by_species[name]]

    def _check_touching(self, step: Step) -> None:
        """Raise a ModelError if one of a step's volume species never reaches its membrane."""
        for name in self._in_volume(step.reactants + step.products):
            if not self._lives(name, step).any():
                raise ModelError(
                    f"reactions[{step.reaction}] ({step.label}): {name} lives in "
                    f"{self.resolved.region_by_species[name]!r}, which never touches the membrane "
                    f"{step.membrane!r}. Give {name} a region that the membrane bounds, or use a "
                    "membrane of its region"
                )

    def _is_doubled(self, step: Step) -> bool:
        """Return whether, somewhere, a product of a reversible step lives on both sides of the
        membrane and no reactant does. The step then happens once for each side.

        It is False for a step with a kernel, since the kernel already spreads the products over
        all the places open to them. A release, for one, always tries both sides.
        """
        if step.kernel or not self._is_reversible(step):
            return False
        before, after = (
            np.any([self._lives(name, step).all(axis=0) for name in self._in_volume(side)], axis=0)
            for side in (step.reactants, step.products)
        )
        return bool((after & ~before).any())

    def _diffusion(self, uptake: Step) -> float:
        """Return the largest D that an uptake's reactant has beside the membrane."""
        name = uptake.reactants[0]
        if (field := self.resolved.transport_fields.get(name)) is None:
            return self.resolved.diffusion[name]
        lives = self._lives(name, uptake)
        values = np.full(lives.shape, field.default_diffusion)
        for region, value in field.region_diffusion:
            values[self.builder.holds_beside(str(uptake.membrane), region, in_domain=False)] = value
        return float(values[lives].max(initial=0))

    def _spread(self, uptake: Step) -> float:
        """Return σ, the spread of an uptake's probes: √(2 D dt), as for one time step's move."""
        return math.sqrt(2 * self._diffusion(uptake) * self.dt)

    def _rate(self, step: Step) -> float:
        """Return a step's rate, with a huge finite one in place of infinity.

        An infinite uptake gets the κ at which its load is `_INSTANT`. Its reverse gets that times
        the dissociation constant `kd`, which keeps their equilibrium.
        """
        if math.isfinite(step.rate):
            return step.rate
        # The first direction of such a reaction is its uptake.
        forward = self.resolved.steps[self.resolved.directions(step.reaction)[0]]
        instant = _INSTANT * math.sqrt(self._diffusion(forward) / self.dt / 2)
        return instant if step is forward else instant * step.kd


def _is_uptake(step: Step) -> bool:
    """Return whether a step's one reactant is a volume molecule that arrives at a membrane."""
    return step.reaction_type == ReactionType.FLUX


def _detour(reach: float, radius: float) -> float:
    """Return a bound on a geodesic's length over `reach`, on a sphere or tube of this radius.

    The geodesic goes from the projection of a dissociation's site on the patch to any place of the
    patch that is within `reach` of the site in a straight line. The site is on the membrane, but
    perhaps on another of its patches, and so off this one.

    Let the geodesic turn by θ about the centre or axis, and go z along a tube, so that its length
    is √((radius θ)² + z²). The site is on the normal at its start, and its end is
    √((radius sin θ)² + z²) from that line. So the length is at most θ / sin θ times `reach`. If
    `reach` is at most half the radius, then θ ≤ π/6 and that factor is at most π/3, which 1.5
    covers with room to spare. On a thinner patch the geodesic may go half-way round, which is
    π radius, and `reach` along the axis. A bound that is too high only wastes tries.
    """
    return 1.5 if 2 * reach <= radius else math.hypot(math.pi * radius / reach, 1)
