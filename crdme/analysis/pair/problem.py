"""Which two molecules a model starts with, and the states that they can be in.

Pair states form an array over (first molecule's cell, second's). Two symmetries shrink the second
axis to one cell: a partner that never moves, and a periodic box, where only the separation counts.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from crdme.analysis.pair.walkers import Walker
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, refusals
from crdme.model.scheme import Scheme
from lattice.rates.events import Events, points_per_site
from lattice.rates.stencil import Offsets
from lattice.shapes.solids import Array

MAX_STATES = 20_000_000
MAX_HARD_STATES = 3_000_000  # over time, with curved walls, or with contact
MAX_EVENTS = 300_000_000
_POINTS = 2e7  # in all, for the sites near curved walls
_SITES_AT_ONCE = 256


class Unsolvable(ModelError):
    """The model needs sampling."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason}. Sample it instead, with crdme.simulate or crdme.converge")


@dataclass
class Cast:
    """`binding` and `unbinding` are steps. If there is a way back, `bound` is the complex."""

    pair: tuple[str, str]
    binding: list[int]
    bound: str | None
    unbinding: list[int]
    starts_bound: bool


def cast_of(scheme: Scheme, whole_course: bool) -> Cast:
    """Unless `whole_course`, nothing after the first reaction matters."""
    steps = {n: step for n, step in enumerate(scheme.steps) if step.rate > 0}
    present = [name for name, n in zip(scheme.species, scheme.initial) for _ in range(min(n, 3))]
    partings = [step.products for step in steps.values() if list(step.reactants) == present]
    starts_bound = whole_course and len(present) == 1 and bool(partings)
    pair = sorted(partings[0] if starts_bound else present)
    if len(pair) != 2:
        raise Unsolvable(
            f"the solver needs two molecules at the start, not {scheme.initial.sum():,}"
        )
    binding = [n for n, step in steps.items() if sorted(step.reactants) == pair]
    outcomes = {steps[n].products for n in binding} if whole_course else set()
    bound = present[0] if starts_bound else None
    if len(outcomes) == 1 and len(product := next(iter(outcomes))) == 1 and product[0] not in pair:
        bound = bound or product[0]
    unbinding = [
        n
        for n, step in steps.items()
        if step.reactants == (bound,) and sorted(step.products) == pair and step.kernel
    ]
    if unbinding and outcomes - {(bound,)}:
        raise Unsolvable("the two-molecule solver takes one product where there is a way back")
    groups = [pair, [bound] if bound else [], *(list(outcome) for outcome in outcomes)]
    for n, step in steps.items():
        possible = any(
            all(step.reactants.count(name) <= group.count(name) for name in step.reactants)
            for group in groups
        )
        if possible and (
            n not in binding + unbinding
            or sorted(step.products) in [pair] * bool(outcomes and n in binding)
        ):
            raise Unsolvable(f"the two-molecule solver cannot take the reaction {step.label}")
    first, second = sorted(pair, key=lambda name: scheme.diffusion[name] == 0)
    return Cast((first, second), binding, bound if unbinding else None, unbinding, starts_bound)


class Problem:
    def __init__(self, system: Discretization, whole_course: bool) -> None:
        self.system, self.scheme, self.mesh = system, system.scheme, system.mesh
        self.cast = cast = cast_of(self.scheme, whole_course)
        self.radius = self.scheme.exclusions.get((min(cast.pair), max(cast.pair)))
        self.relative = not self.mesh.cut and all(self.mesh.grid.periodic)
        self.anchor = 0 if self.relative else self._anchor()
        spaces = [system.space(name) for name in cast.pair]
        self.shape = (
            self.mesh.size(spaces[0]),
            self.mesh.size(spaces[1]) if self.anchor is None else 1,
        )
        hard = whole_course or self.mesh.cut or self.radius
        if (size := math.prod(self.shape)) > (limit := MAX_HARD_STATES if hard else MAX_STATES):
            raise Unsolvable(
                f"the two molecules have {size:,} states on this mesh; the solver's limit is "
                f"{limit:,}. Use a larger h, or sample it: crdme.simulate gives first_reaction"
            )
        first, second = (self.scheme.diffusion[name] for name in cast.pair)
        self.first = Walker(self.mesh, spaces[0], first + second * self.relative)
        self.second = Walker(self.mesh, spaces[1], second, self.anchor)
        self.complex = None
        if cast.bound:
            space, diffusion = system.space(cast.bound), self.scheme.diffusion[cast.bound]
            only = self.anchor if self.anchor is None or self.relative else self._cell(cast.bound)
            self.complex = Walker(self.mesh, space, diffusion, only)

    def _seeds(self, name: str) -> np.ndarray:
        seeds = self.system.network.seeds
        return seeds[seeds["species"] == self.scheme.species.index(name)]

    def _cell(self, name: str) -> int:
        """Of the one immobile molecule, as `name`'s space numbers it."""
        seed = self._seeds((self.cast.starts_bound and self.cast.bound) or self.cast.pair[1])[0]
        voxel = self.system.flat(tuple(seed["low"][: self.scheme.dim]))
        return int(self.mesh.cells_in(self.system.space(name), voxel)[max(seed["piece"], 0)])

    def _anchor(self) -> int | None:
        """The second molecule's cell, if it never leaves it, bound or free."""
        scheme, cast = self.scheme, self.cast
        held = [cast.pair[1], *filter(None, [cast.bound])]
        if any(
            scheme.diffusion[name] or scheme.homes[name] != scheme.homes[held[0]] for name in held
        ):
            return None
        for step in (scheme.steps[n] for n in cast.binding + cast.unbinding if cast.bound):
            spot = dict(step.before + step.after)[held[0]]
            if step.placement.lines != [(1, 1 - spot)] or cast.pair[0] == cast.pair[1]:
                return None
        seeds = self._seeds(held[cast.starts_bound])
        at_a_point = len(seeds) == 1 and seeds["count"][0] == 1 and seeds["piece"][0] >= 0
        return self._cell(held[0]) if at_a_point else None

    def _spread(self, name: str, seed: np.void) -> Array:
        """The chance that a seed's molecule starts in each cell of its space."""
        mesh, space, dim = self.mesh, self.system.space(name), self.scheme.dim
        chosen = np.zeros(mesh.grid.shape, bool)
        chosen[tuple(map(slice, seed["low"][:dim], seed["high"][:dim]))] = True
        weights = chosen.ravel()[mesh.voxels(space, np.arange(mesh.size(space)))] * 1.0
        if seed["piece"] >= 0:
            weights *= np.cumsum(weights) == seed["piece"] + 1
        elif mesh.cut:
            weights *= mesh.spaces[space].overlap(mesh.spaces[seed["space"]])
        return weights / weights.sum()

    def start(self) -> tuple[Array, Array]:
        """The chance of each pair state, before exclusion, and of each bound state."""
        pairs, bound = np.zeros(self.shape), np.zeros(self.complex.size if self.complex else 0)
        names = [self.cast.bound] if self.cast.starts_bound else dict.fromkeys(self.cast.pair)
        spreads = [
            self._spread(name, seed)
            for name in filter(None, names)
            for seed in self._seeds(name)
            for _ in range(seed["count"])
        ]
        if self.cast.starts_bound:
            bound[:] = spreads[0] if self.anchor is None else 1
        elif self.relative:
            a, b = (np.fft.fftn(spread.reshape(self.mesh.grid.shape)) for spread in spreads)
            pairs[:, 0] = np.fft.ifftn(a * b.conj()).real.ravel()
            pairs[pairs < 1e-9 * pairs.max()] = 0
        else:
            pairs[:] = np.outer(spreads[0], spreads[1] if self.anchor is None else 1)
        return pairs, bound

    @cached_property
    def offsets(self) -> Offsets:
        """Over (axis, first, second), in voxels."""
        return (self.first.voxels[:, :, None] - self.second.voxels[:, None, :]).astype(np.int32)

    def weights(self, number: int) -> sparse.csr_array:
        """A step's W at unit rate, in voxels, over (pair state, bound state); summed over the
        latter if there is no complex."""
        grid, step = self.mesh.grid, self.scheme.steps[number]
        assert step.kernel is not None
        ends = (step.reactants if len(step.before) == 2 else step.products)[:2]
        orders = [turn for turn in (1, -1) if ends[::turn] == self.cast.pair]
        sites = np.arange(grid.voxels if self.anchor is None else 1)
        wanted: list[tuple[int, ...] | None] = [None, None]
        if self.anchor is not None and not self.relative:
            held = tuple(self.second.voxels[:, 0].tolist())
            span = grid.span(self.system.network.channels[number].rule.arms[orders[0] > 0])
            around = [
                np.unique(np.arange(i - n, i + n + 1) % s)
                for i, n, s in zip(held, span, grid.shape)
            ]
            sites = np.ravel_multi_index(np.ix_(*around), grid.shape).ravel()
            wanted[orders[0] > 0] = held if len(orders) == 1 else None
        elif (size := len(sites) * np.prod(4.0 * grid.span(step.kernel.reach) + 1)) > MAX_EVENTS:
            raise Unsolvable(
                f"the kernel joins about {size:.2g} triples of voxels; the solver's limit is "
                f"{MAX_EVENTS:.2g}. Use a larger h"
            )
        shape = math.prod(self.shape), self.complex.size if self.complex else 1
        with refusals():
            rough = self.system.quadrature(number).split(sites)[1]
        parts = []
        for start in range(0, len(sites), _SITES_AT_ONCE):
            some, points = (
                sites[start : start + _SITES_AT_ONCE],
                points_per_site(len(rough), _POINTS),
            )
            events = self.system.events(number, some, points, *wanted)
            for turn in orders:
                parts.append(sparse.coo_array(self._entries(events, turn), shape))
                parts[-1].sum_duplicates()
        data, rows, columns = map(np.concatenate, zip(*((p.data, *p.coords) for p in parts)))
        return sparse.csr_array((data / len(orders) / grid.voxel_volume, (rows, columns)), shape)

    def _entries(self, events: Events, turn: int) -> tuple[Array, tuple[Offsets, Offsets]]:
        (first, second), weights = events.cells[:2][::turn], events.weights
        site = events.cells[2] if self.complex and self.anchor is None else np.zeros_like(first)
        if self.relative:
            shape = self.mesh.grid.shape
            apart = np.subtract(np.unravel_index(first, shape), np.unravel_index(second, shape))
            return weights, (np.ravel_multi_index(tuple(apart), shape, mode="wrap"), site)
        if self.anchor is not None:
            return weights * (second == self.anchor), (first, site)
        return weights, (first * self.shape[1] + second, site)
