"""Matches a pair at a membrane, with one factor s for each of the membrane's cells.

One partner is taken as held at its cell, and the other diffuses to it. The resistance that the
other meets is a flat membrane's, plus an excess that comes from the cut cells nearby.

The factor s scales the pair's rate so that the mesh gives the particle model's rate constant. A
strength is a rate over the pair's relative D, and a channel is the steps that have one kernel. A
sink is the held partner at one cell, and its load is its strength summed over the kernel. A
screening is the chance that two partners are still a reactive pair after a time, as a sum of
exponentials, each with a share and a `rate` κ / D for the rate of loss κ. G is the lattice's
Green's function. Revision 1 keeps the mesh and the rates of release 0.1, for its checkpoints.

A step is one direction of a reaction, and its `before` lists its reactants. A kernel is a pair's
reaction rate as a function of its separation; a local one has the radius 0, and its `dim` is that
in which the pair meets. D is a diffusion constant, h a voxel's width, and a resistance is D over a
rate constant. A facet is one triangle of a membrane's cell, or in 2D one segment, and has two
sides. In a step between the volume and the membrane, the volume molecule is the first reactant. A
step's table lists its events: `cells` over (reactants and then products, event), and the area that
each stands for in `weights`. The excess is found from a short random walk out of each sink. A
`shared` function builds its result once for equal arguments.

A step's `membrane` is None if it happens in the volume, as does a reaction that only ends a
partner's life. Its `metropolis` says that it is accepted by its change of potential energy. A
kernel's `mass` is its integral at unit rate. Of the meshed membrane, `area` is by cell, and `sizes`
and `owner` are each facet's area and cell. An `Encounter` compares how the pair meets on an endless
lattice and in the particle model; `flat` is the one at a flat membrane.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crdme.discrete.matching.mesh_constant import MeshConstant, local_constant, well_mixed_constant
from crdme.discrete.matching.pairs import PairMatch, diffusion_load, kernel_of
from crdme.discrete.matching.surroundings import Channels, Reading, Surroundings
from crdme.discrete.membranes import facets
from crdme.discrete.membranes.environment import MembraneEnvironment
from crdme.discrete.membranes.tables import MembraneTable
from crdme.discrete.memo import shared
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.model.achieved import SQUARE_RADIUS
from crdme.model.chemistry.steps import Step
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.schema.reaction_types import ReactionType
from lattice.rates.cell_rates import Indices
from lattice.rates.green import UNSCREENED, Screening, green
from lattice.rates.kernels import Kernel
from lattice.rates.matching import Encounter
from lattice.rates.membranes import resistance
from lattice.shapes.solids import Array

_FREE = 1e-3  # a resistance that changes a constant by less than this is left out
_UNMATCHED = 0.05  # the share of a step's events that may lack a match before it is reported
# The excess changes slowly with a sink's load and with its screening. So loads are rounded to this
# step in their logarithm, and screenings interpolated between powers of 2, and like reactions share
# their walks. Below 2 to the least power, κ h² / D does not change the first few hops.
_LOAD_STEP = 0.25
_LEAST_POWER = -6


class Match:
    """Matches one step with two reactants at a membrane, given the table of its events.

    Attributes
    ----------
    solvable
        Whether there is a factor to find: the kernel has a radius, the pair does not meet along a
        line, and the box is not well mixed.
    wanted
        Whether the step is to be matched. If not, s is 1, and it is only reported on.
    pair, row
        The match of all the steps of the same two species, and this step's position among them.
    """

    def __init__(self, environment: MembraneEnvironment, step: Step, table: MembraneTable) -> None:
        """Set up the match among all the steps of the same pair. Nothing is solved yet.

        The model's `rates` are "matched", "averaged" or "auto", which matches only the steps that
        were given by a measured k_on. Steps with a local kernel are left out of the match, so for
        such a step `row` is 0 and is not used. `held` here means factors that are fixed at 1, and
        is not the held partner.
        """
        resolved, rates = environment.resolved, environment.meshed.rates
        self.resolved, self.step, self.kernel = resolved, step, kernel_of(step)
        self.solvable = self.kernel.radius > 0 and self.kernel.dim > 1 and not resolved.well_mixed
        asked = rates == "matched" or (rates == "auto" and step.given_by_k_on)
        self.wanted = self.solvable and asked
        self.surroundings = _AtMembrane(environment, step, table, self.wanted)
        numbers = resolved.steps_by_reactants[tuple(sorted(step.reactants))]
        steps = [resolved.steps[n] for n in numbers if kernel_of(resolved.steps[n]).radius]
        self.row = steps.index(step) if step in steps else 0
        held = {} if self.wanted else dict.fromkeys(range(len(steps)), np.ones(1))
        self.pair = PairMatch(self.surroundings, steps, step.region, held)

    def of_events(self, step: Step, table: MembraneTable) -> Array:
        """Return s for each event in the table of this step, or of one that undoes it.

        It is a single 1 if the step is not to be matched.
        """
        if not self.wanted:
            return np.ones(1)
        return np.nan_to_num(self.pair.factors(self.row), nan=1)[self.held_cells(step, table)]

    def held_cells(self, step: Step, table: MembraneTable) -> Indices:
        """Return the held partner's cell, for each event of this step or of one that undoes it.

        `surroundings.held` is that partner's position among this step's reactants. In a step that
        undoes it, the partner is a product.
        """
        held = self.step.reactants[self.surroundings.held]
        if sorted(step.reactants) == sorted(self.step.reactants):
            return table.cells[step.reactants.index(held)]
        return table.cells[len(step.before) + step.products.index(held)]

    def constant(self, number: int) -> MeshConstant:
        """Report on the step of this number, which is this one or its reverse.

        The membrane is taken as flat on the scale of the kernel.
        """
        resolved, step = self.resolved, self.resolved.steps[number]
        if resolved.well_mixed:
            return well_mixed_constant(resolved, number)
        if not self.kernel.radius:
            diffusion = step.relative_diffusion(resolved.diffusion)
            return local_constant(resolved, number, diffusion, self._local_resistance())
        if not self.solvable:  # along a line, a kernel needs no match
            asked = step.macroscopic_constant(resolved.diffusion)
            return MeshConstant(number, asked, asked, False)
        return self.pair.constant(self.row, number, self.wanted)

    def _local_resistance(self) -> float:
        """Return G at a local kernel's own cell. At a wall, its mirror image adds to that.

        For a partner in the volume, that image is in the next voxel, so G at the offsets 0 and 1 is
        summed. Along a line the result is 0.
        """
        if self.kernel.dim == 1:
            return 0.0
        around = self.surroundings
        h = tuple(around.meshed.grid.h.tolist())[: self.kernel.dim]
        offsets = (0,) * (len(h) - 1) + (1 if around.meets_volume else 0,)
        return float(green(h, offsets, around.far()).sum())


class _AtMembrane(Surroundings):
    """Gives the matcher a step's surroundings at a membrane.

    Coefficients are over (side, facet), or broadcast to that. The places are the membrane's cells.
    """

    factor_per_kernel = False

    def __init__(
        self, environment: MembraneEnvironment, step: Step, table: MembraneTable, is_matched: bool
    ) -> None:
        """Choose the partner that is held: the membrane molecule, or else the slower."""
        self.environment, self.step, self.table = environment, step, table
        self.meshed, self.membrane = environment.meshed, environment.membrane
        self.places = len(self.membrane.area)
        self.meets_volume = step.reaction_type == ReactionType.VOLUME_SURFACE
        first, second = (environment.resolved.diffusion[name] for name in step.reactants)
        self.held = 1 if self.meets_volume or second < first else 0
        self.is_matched = is_matched
        self._weights = _cell_weights(self.meshed.geometry, environment.surface, table, self.held)

    def diffusion(self, step: Step) -> Array:
        """Return the pair's relative D, which is 0 wherever a volume partner is immobile."""
        first, second = map(self.environment.diffusion, step.reactants)
        relative = step.relative_diffusion_of(first, second)
        at_wall = step.reaction_type == ReactionType.VOLUME_SURFACE
        return relative * (first > 0) if at_wall else relative

    def acceptance(self, step: Step) -> Array:
        """Return Metropolis's chance for a step whose molecules are all at one facet."""
        if not step.metropolis:
            return np.ones(1)
        if step.membrane:
            return self.environment.acceptance(step)
        before, after = (  # a volume partner's loss, beside the facet
            sum((self.environment.species(name).energy for name in names), np.zeros((2, 1)))
            for names in (step.reactants, step.products)
        )
        return np.exp(np.minimum(before - after, 0))

    def share(self, step: Step) -> Array:
        """Return the share of each facet on which, or beside which, a step can happen."""
        if step.membrane:
            return self.environment.active_share(step)
        return facets.region_share(self.meshed.geometry, self.environment.surface, step.region)

    def by_place(self, values: Array) -> Array:
        """Return the mean over both sides, and over the part of each cell where the step acts."""
        values = values.mean(axis=0) if values.ndim == 2 else values
        return values if len(values) == 1 else self.cell_means(values, self.share(self.step))

    def cell_means(self, values: Array, shares: Array) -> Array:
        """Return each cell's mean of a value by facet, over these shares of its facets."""
        areas, owner = (shares + 1e-100) * self.membrane.sizes, self.membrane.owner
        return np.bincount(owner, areas * values) / np.bincount(owner, areas)

    def weights(self, step: Step) -> Array:
        """Return the area that the events of each cell's held molecule stand for."""
        return self._weights

    def size(self) -> float:
        """Return the domain's volume for a volume partner, and else the membrane's area."""
        return self.meshed.mesh.volume() if self.meets_volume else float(self.membrane.area.sum())

    def far(self) -> float:
        """Return the distance from which a lone molecule's partner comes, if that is in 2D.

        It is the radius of the disc that drains into a small sink as a square of this `size` would.
        """
        return SQUARE_RADIUS * math.sqrt(self.size())

    def immobile_note(self) -> str:
        """Say why the pair has no relative diffusion."""
        return "Its volume partner never diffuses" if self.meets_volume else super().immobile_note()

    def factors(self, channels: Channels, held: Array) -> Array:
        """Return s over (channel, cell), the same for all channels.

        Of `held`, which would give factors that are already settled, only the number of rows is
        used.
        """
        return np.tile(self._solved(channels).factors, (len(held), 1))

    def reported_place(
        self, weights: Array, strengths: Array, unmatched: Array
    ) -> tuple[int, bool]:
        """Return the cell to report a step's constant for, and whether its match has failed.

        It is a cell where the step is about as strong as it usually gets: the 90th centile. The
        match has failed if more than `_UNMATCHED` of the `weights` is in `unmatched` cells.
        """
        failed = bool(weights @ unmatched > _UNMATCHED * weights.sum())
        cells = np.flatnonzero(weights * strengths)
        if not len(cells):
            return int(np.argmax(weights)), failed
        # The maximum would let a few unusual cells speak for the whole membrane.
        usual = np.quantile(strengths[cells], 0.9, method="nearest")
        return int(np.argmax(weights * (strengths == usual))), failed

    def reading(self, channels: Channels, factors: Array, channel: int, place: int) -> Reading:
        """Compare the mesh with the particle model, over the cells as strong as the given one."""
        ratio = self._solved(channels).ratio(factors[channel], place, self.far())
        return Reading(channels.strengths[:, place], ratio)

    @cached_property
    def _sinks(self) -> "_Sinks":
        """Return what identifies this step's sinks.

        A cell's number of sides is 1, plus the share of its area that has the volume partner on
        both.
        """
        sides, space = b"", -1
        if self.meets_volume:
            free = self.step.reactants[0]
            on_both = self.environment.sides(free).is_present.all(axis=0)
            areas = np.bincount(self.membrane.owner, on_both * self.membrane.sizes)
            sides, space = (1 + areas / self.membrane.area).tobytes(), self.meshed.space(free)
        surface, kernel = self.environment.surface, kernel_of(self.step)
        return _Sinks(surface, self.table, self.held, kernel, space, sides)

    def _solved(self, channels: Channels) -> "_Solution":
        """Return the match at the cells of `channels`. Pairs with the same numbers share it.

        A screening that could hardly change the factors is left out.
        """
        kernels, strengths, screening, cells = channels
        if _screening_effect(channels, self.meshed.grid.h.max()) < _FREE / 2:
            screening = UNSCREENED
        numbers = strengths.tobytes(), cells.tobytes()
        geometry = self.meshed.geometry
        return _solve(geometry, self._sinks, kernels, *numbers, screening, self.is_matched)


class _Sinks(NamedTuple):
    """Identifies the sinks that a step makes on a membrane, so that like steps share their work.

    Arrays are passed to shared functions as bytes, so that they can be part of a key.
    """

    surface: MembraneRegions
    table: MembraneTable
    held: int  # which reactant is the sink
    kernel: Kernel
    space: int  # of the other reactant, or -1 if it is on the membrane
    sides: bytes  # for a volume partner: by cell, the number of sides from which it comes


class _Solution(NamedTuple):
    """Holds a pair's match at some cells. If diffusion does not slow it, `flat` is None."""

    factors: Array  # s by cell; NaN where there is none
    flat: Encounter | None
    strengths: Array  # the mean over the cells, for each of the encounter's kernels
    multiples: Array  # each cell's multiple of those
    excess: Array  # each cell's resistance beyond the flat membrane's
    weights: Array  # the area that each cell's events stand for

    def ratio(self, factors: Array, cell: int, far: float) -> float:
        """Return the mesh's constant over the particle model's, at cells as strong as this one.

        That is a mean over the cells within 2% of its strength. `factors` is s by cell, and `far`
        the distance from which partners come in 2D.
        """
        if self.flat is None:
            return 1.0
        multiple = self.multiples[cell]
        # A wider band would average over more cells, but they would be less like this one.
        weights = self.weights * (abs(self.multiples / multiple - 1) < 0.02)
        strengths = self.strengths * multiple
        return resistance.mean_ratio(self.flat, strengths, factors, self.excess, weights, far)


def _screening_effect(channels: Channels, h: float) -> float:
    """Return about the most by which a pair's screening can change its factor s.

    Far from the sink it changes the lattice and the continuum alike. They differ only within the
    distance L = h + the kernel's reach, where a resistance is about L^(2 − dim). Screening changes
    that by less than the share κ L² / 10D, and s changes by the load times as much.
    """
    mean_rate = sum(share * rate for share, rate in channels.screening)
    return sum(
        kernel.mass * strength * mean_rate * (h + kernel.reach) ** (4 - kernel.dim) / 10
        for kernel, strength in zip(channels.kernels, channels.strengths.max(axis=1))
    )


@shared
def _solve(
    geometry: MeshedGeometry,
    sinks: _Sinks,
    kernels: tuple[Kernel, ...],
    strength_bytes: bytes,
    cell_bytes: bytes,
    screening: Screening,
    is_matched: bool,
) -> _Solution:
    """Match a pair at some cells, given its strengths there over (kernel, cell).

    `is_matched` says whether the pair is to be matched. The cells and the strengths are arrays that
    are passed as bytes. Each cell is taken to have a multiple of the mean strengths. Its load gives
    its excess, and the two give its s. If the pair is not to be matched, its excess is that at its
    unscaled rates.
    """
    cells = np.frombuffer(cell_bytes, np.int64)
    by_cell = np.frombuffer(strength_bytes).reshape(len(kernels), len(cells))
    weights = _cell_weights(geometry, sinks.surface, sinks.table, sinks.held)[cells]
    acts = by_cell.sum(axis=0) > 0
    factors, unused = np.where(acts, 1.0, np.nan), np.zeros(0)
    if diffusion_load(kernels, by_cell[:, weights > 0].max(axis=1, initial=0)) <= _FREE:
        return _Solution(factors, None, unused, unused, unused, weights)
    means = by_cell @ weights / weights.sum()
    strengths, multiples = means[means > 0], by_cell.sum(axis=0) / means.sum()
    kernels = tuple(kernel for kernel, mean in zip(kernels, means) if mean)
    flat = resistance.flat_encounter(kernels, tuple(geometry.grid.h.tolist()), screening)
    positive = np.maximum(multiples, 1e-6)  # so that a cell where it does not act has a logarithm
    # `flat.lattice.rates` is each kernel's integral over each node of the sink, at unit rate.
    loads = positive * (strengths @ flat.lattice.rates.sum(axis=1))
    if is_matched:  # the load is that of the rates as a flat membrane would scale them
        if_flat = resistance.cell_factors(flat, strengths, positive, np.zeros(len(cells)))
        loads *= np.nan_to_num(if_flat, nan=1)
    if geometry.revision > 1:
        loads = np.exp(_LOAD_STEP * np.rint(np.log(loads) / _LOAD_STEP))
    # The walk is from all the membrane's cells. The others get a load that is already in the range.
    every_load = np.full(len(geometry.membrane(sinks.surface).area), loads.max())
    every_load[cells] = loads
    excess = np.zeros(len(cells))
    for decay, share in _on_powers_of_two(screening, min(flat.h)).items():
        excess += share * _walked_excess(geometry, sinks, every_load.tobytes(), decay)[cells]
    if geometry.revision > 1:
        excess[weights == 0] = 0  # no sink is there to be walked from
    factors[acts] = resistance.cell_factors(flat, strengths, multiples[acts], excess[acts])
    return _Solution(factors, flat, strengths, multiples, excess, weights)


def _on_powers_of_two(screening: Screening, h: float) -> dict[float, float]:
    """Share each term of a screening between the nearest powers of 2 of κ h² / D.

    Returns the total share at each such rate κ / D. The least power stands for the rate 0.
    """
    shares: dict[float, float] = {}
    for share, rate in screening:
        power = math.log2(max(rate * h**2, 2.0**_LEAST_POWER))
        below = math.floor(power)
        for node, weight in (below, below + 1 - power), (below + 1, power - below):
            if weight:
                decay = 2.0**node / h**2 if node > _LEAST_POWER else 0.0
                shares[decay] = shares.get(decay, 0.0) + share * weight
    return shares


@shared
def _cell_weights(
    geometry: MeshedGeometry, surface: MembraneRegions, table: MembraneTable, held: int
) -> Array:
    """Sum a table's weights by the cell of the held reactant."""
    cells = len(geometry.membrane(surface).area)
    return np.bincount(table.cells[held], table.weights, cells).astype(float)


@shared
def _walked_excess(geometry: MeshedGeometry, sinks: _Sinks, loads: bytes, decay: float) -> Array:
    """Return each cell's excess resistance, for partners whose κ / D is `decay`.

    `loads` holds every cell's load, as the bytes of an array.
    """
    surface, table, held, kernel, space, sides = sinks
    membrane = geometry.membrane(surface)
    cells = len(membrane.area)
    shape = geometry.mesh.size(space) if space >= 0 else cells, cells
    weights = sparse.csc_array((table.weights, (table.cells[1 - held], table.cells[held])), shape)
    if space < 0:
        return resistance.excess_within(membrane, kernel, weights, np.frombuffer(loads), decay)
    return resistance.excess_at_wall(
        geometry.mesh, space, kernel, weights, np.frombuffer(loads), np.frombuffer(sides), decay
    )
