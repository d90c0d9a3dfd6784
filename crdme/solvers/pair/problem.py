"""Which two molecules a model starts with, and the states that they can be in.

Pair states form an array over (first molecule's cell, second's). Two symmetries shrink the second
axis to one cell: a partner that never moves, and a periodic box, where only the separation counts.

`whole_course` is true if the pair is followed through time, and false if only its first reaction
counts. A *step* is one direction of a reaction. A *space* is the domain or a region, with cells of
its own. A species has *listed hops* if it does not just diffuse freely in a space, as on a membrane
or in a potential. With a *contact* kernel, the two molecules exclude each other within its radius.
`resolved.exclusions` has that radius, by the pair's names in sorted order. A mesh is `cut` if it is
more than a plain box. A step's `before` and `after` list its molecules as (species, spot).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.solvers.network import is_mobile
from crdme.solvers.pair.diffusion import DiffusionOperator, ListedDiffusionOperator
from lattice import memory
from lattice.errors import Refusal
from lattice.rates.stencil import Offsets
from lattice.shapes.solids import Array

# Limits on the number of pair states, which bound the time of a solution.
MAX_STATES = 20_000_000
MAX_HARD_STATES = 3_000_000  # over time, or with curved walls, contact or listed hops
# Measured bytes per pair state at the peak: for one solve, for the Krylov basis of a time course,
# for the vectors that a solve without symmetry keeps, and for contact.
_SOLVE, _COURSE, _DRIVEN, _CONTACT = 180, 400, 700, 200
_HOPS = 150  # bytes per cell of a molecule and axis, while its matrix is built


class Unsolvable(ModelError):
    """Raised for a model that the pair solver cannot take, and that must be sampled."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason}. Sample it instead, with crdme.simulate or crdme.converge")


def require_memory(need: float, what: str) -> None:
    """Raise Unsolvable unless so many bytes are free."""
    try:
        memory.require(need, what)
    except Refusal as refusal:
        raise Unsolvable(str(refusal)) from None


@dataclass
class PairRoles:
    """What the model's species and steps are to the two molecules.

    `pair` names them, with one that never moves last. `binding` has the numbers of all the steps
    by which the two react, whatever they make, and `unbinding` of those that part a complex into
    them again. If there is such a way back, `bound` names the complex, and otherwise it is None.
    `starts_bound` says that the model starts with one complex in place of the pair.
    """

    pair: tuple[str, str]
    binding: list[int]
    bound: str | None
    unbinding: list[int]
    starts_bound: bool


def pair_roles(resolved: ResolvedModel, whole_course: bool) -> PairRoles:
    """Find the roles, or raise Unsolvable if anything else can happen to the two molecules.

    Unless `whole_course`, nothing after their first reaction matters.
    """
    for feature, used in ("events", resolved.timeline), ("a reservoir", resolved.reservoirs):
        if used:
            raise Unsolvable(f"the two-molecule solver cannot take {feature}")
    steps = {n: step for n, step in enumerate(resolved.steps) if step.rate > 0}
    # One name per molecule. Three of a species are enough to show that there are too many.
    present = [
        name for name, n in zip(resolved.species, resolved.initial) for _ in range(min(n, 3))
    ]
    # If there is one molecule, it may be a complex. Then the pair is what it parts into.
    partings = [step.products for step in steps.values() if list(step.reactants) == present]
    starts_bound = whole_course and len(present) == 1 and bool(partings)
    pair = sorted(partings[0] if starts_bound else present)
    if len(pair) != 2:
        raise Unsolvable(
            f"the solver needs two molecules at the start, not {resolved.initial.sum():,}"
        )
    binding = [n for n, step in steps.items() if sorted(step.reactants) == pair]
    outcomes = {steps[n].products for n in binding} if whole_course else set()
    bound = present[0] if starts_bound else None
    if bound is None and len(outcomes) == 1:  # a sole new product may be a complex
        (products,) = outcomes
        if len(products) == 1 and products[0] not in pair:
            bound = products[0]
    unbinding = [
        n
        for n, step in steps.items()
        if step.reactants == (bound,) and sorted(step.products) == pair and step.kernel
    ]
    if unbinding and outcomes - {(bound,)}:
        raise Unsolvable("the two-molecule solver takes one product where there is a way back")
    # The sets of molecules that can be present together. No other step may apply to any.
    groups = [pair, [bound] if bound else [], *(list(outcome) for outcome in outcomes)]
    for n, step in steps.items():
        possible = any(
            all(step.reactants.count(name) <= group.count(name) for name in step.reactants)
            for group in groups
        )
        gives_pair_back = whole_course and n in binding and sorted(step.products) == pair
        if possible and (n not in binding + unbinding or gives_pair_back):
            raise Unsolvable(f"the two-molecule solver cannot take the reaction {step.label}")
    first, second = sorted(pair, key=lambda name: not is_mobile(resolved, name))
    return PairRoles(
        (first, second), binding, bound if unbinding else None, unbinding, starts_bound
    )


class PairProblem:
    """The states of a model's two molecules on a mesh, and how each of them diffuses.

    Attributes
    ----------
    relative : whether only the separation counts, as in a periodic box that is alike everywhere.
        The second molecule is then held in cell 0, and the first moves with the sum of their D.
    anchor : the one cell of the second molecule, and of any complex, if they need no more; or None.
    shape : of the array of pair states.
    first, second, complex : the diffusion of each. There is no complex if there is no way back.
    """

    def __init__(self, system: Discretization, whole_course: bool) -> None:
        """Choose the states, and raise Unsolvable if there are too many."""
        self.system, self.resolved, self.mesh = system, system.resolved, system.mesh
        self.roles = roles = pair_roles(self.resolved, whole_course)
        self.contact_radius = self.resolved.exclusions.get((min(roles.pair), max(roles.pair)))
        names, network = [*roles.pair, *filter(None, [roles.bound])], system.network
        self._listed_hops = {
            name: system.hop_rates(name)
            for name in names
            if self.resolved.species.index(name) in network.hop_rates
        }
        # A step has a `share` if its rate differs from voxel to voxel.
        even = all(network.channels[n].share is None for n in roles.binding + roles.unbinding)
        self.relative = (
            even and not (self.mesh.cut or self._listed_hops) and all(self.mesh.grid.periodic)
        )
        self.anchor = 0 if self.relative else self._anchor()
        first, second = map(self._size, roles.pair)
        self.shape = first, second if self.anchor is None else 1
        hard = whole_course or self.mesh.cut or self.contact_radius or self._listed_hops
        if (size := math.prod(self.shape)) > (limit := MAX_HARD_STATES if hard else MAX_STATES):
            raise Unsolvable(
                f"the two molecules have {size:,} states on this mesh; the solver's limit is "
                f"{limit:,}. Use a larger h, or sample it: crdme.simulate gives first_reaction"
            )
        drifts = any(
            field.drift for field in filter(None, map(self.resolved.transport_fields.get, names))
        )
        extras = (_COURSE, whole_course), (_DRIVEN, drifts), (_CONTACT, self.contact_radius)
        each = _SOLVE + sum(cost for cost, needed in extras if needed)
        # A complex makes three molecules whose matrices are built, in place of two.
        hops = _HOPS * self.resolved.dim * sum(self.shape) * (1.5 if roles.bound else 1)
        require_memory(each * size + hops, f"solving for {size:,} states of two molecules")
        self.first = self._operator(roles.pair[0])
        self.second = self._operator(roles.pair[1], self.anchor)
        if self.relative:  # the separation diffuses in the whole domain, which is space 0
            both = sum(self.resolved.diffusion[name] for name in roles.pair)
            self.first = DiffusionOperator(self.mesh, 0, both)
        self.complex = self._operator(roles.bound, self.anchor) if roles.bound else None

    def _size(self, name: str) -> int:
        """Return the number of a species' cells."""
        if name in self._listed_hops:
            return len(self._listed_hops[name].weight)
        return self.mesh.size(self.system.space(name))

    def _operator(self, name: str, only: int | None = None) -> DiffusionOperator:
        """Return a species' diffusion. With `only`, the molecule is held in that cell."""
        if name in self._listed_hops:
            return ListedDiffusionOperator(self.mesh, self._listed_hops[name], only)
        return DiffusionOperator(
            self.mesh, self.system.space(name), self.resolved.diffusion[name], only
        )

    def _anchor(self) -> int | None:
        """Return the second molecule's cell if it never leaves it, bound or free; or else None."""
        resolved, roles = self.resolved, self.roles
        held = [roles.pair[1], *filter(None, [roles.bound])]  # the second molecule, and any complex
        places = {
            (resolved.region_by_species[name], resolved.membrane_by_species[name]) for name in held
        }
        if len(places) > 1 or any(is_mobile(resolved, name) for name in held):
            return None
        if roles.bound:
            # The complex forms at γ x + (1 − γ) y, for a pair at x and y, and `lines` lists each γ
            # after its chance. It must always form at this molecule: γ = 1 if that is at x (spot
            # 0), and γ = 0 if it is at y (spot 1).
            for step in (resolved.steps[n] for n in roles.binding + roles.unbinding):
                spot = dict(step.before + step.after)[held[0]]
                if step.placement.lines != [(1, 1 - spot)] or roles.pair[0] == roles.pair[1]:
                    return None
        if self._size(held[0]) > MAX_STATES:  # too many even to look at; the caller refuses it
            return None
        spreads = self._starting_chances(held[1] if roles.starts_bound else held[0])
        cells = np.flatnonzero(spreads[0])  # there must be one molecule, with one cell to start in
        return int(cells[0]) if len(spreads) == len(cells) == 1 else None

    def _starting_chances(self, name: str) -> list[Array]:
        """Return, for each of a species' molecules, the chance that it starts in each cell."""
        network, number, found = self.system.network, self.resolved.species.index(name), []
        for even_group in network.starting_groups[network.starting_groups["species"] == number]:
            found += [self._even_weights(name, even_group)] * even_group["count"]
        for group in (group for group in network.weighted_groups if group.species == number):
            by_cell = np.bincount(group.cells, group.weights, self._size(name)).astype(np.float64)
            found += [by_cell] * group.count
        return [weights / weights.sum() for weights in found]

    def _even_weights(self, name: str, group: np.void) -> Array:
        """Return the weight of each of a species' cells, for molecules that start evenly.

        `group` is a record of the sampler's. Its molecules are in the voxels from `low` up to
        `high`, within the region `space`. If `piece` is not negative, they are all in the cell
        that comes at that position among the cells of those voxels.
        """
        mesh, space, dim = self.mesh, self.system.space(name), self.resolved.dim
        chosen = np.zeros(mesh.grid.shape, bool)
        chosen[tuple(map(slice, group["low"][:dim], group["high"][:dim]))] = True
        weights = chosen.ravel()[mesh.voxels(space, np.arange(mesh.size(space)))] * 1.0
        if group["piece"] >= 0:
            weights *= np.cumsum(weights) == group["piece"] + 1
        elif mesh.cut:
            weights *= mesh.spaces[space].overlap(mesh.spaces[group["space"]])
        return weights

    def start(self) -> tuple[Array, Array]:
        """Return the starting chances of the pair states, over `shape`, and of the bound states.

        The former do not yet leave out the positions that a contact kernel forbids.
        """
        pairs, bound = np.zeros(self.shape), np.zeros(self.complex.size if self.complex else 0)
        names = [self.roles.bound] if self.roles.starts_bound else dict.fromkeys(self.roles.pair)
        spreads = [
            spread for name in filter(None, names) for spread in self._starting_chances(name)
        ]
        if self.roles.starts_bound:
            bound[:] = spreads[0] if self.anchor is None else 1
        elif self.relative:  # the separation's law is the two starts' cross-correlation
            a, b = (np.fft.fftn(spread.reshape(self.mesh.grid.shape)) for spread in spreads)
            pairs[:, 0] = np.fft.ifftn(a * b.conj()).real.ravel()
            pairs[pairs < 1e-9 * pairs.max()] = 0  # the round-off of the transforms
        else:
            pairs[:] = np.outer(spreads[0], spreads[1] if self.anchor is None else 1)
        return pairs, bound

    @cached_property
    def offsets(self) -> Offsets:
        """Return the first molecule's voxel less the second's, over (axis, first's cell, second's).

        They are not wrapped round periodic sides.
        """
        return (self.first.voxels[:, :, None] - self.second.voxels[:, None, :]).astype(np.int32)
