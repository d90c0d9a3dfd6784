"""A kernel's events between whole voxels, summed with no list of them.

A *step* is one direction of a reaction, and an *event* is one way for it to happen. An event has
three points, its *spots*: the positions x and y of a pair (0 and 1), and the *site* between them
(2), where a lone molecule is. A voxel's *flow* at a spot is the number of events per unit time that
have that spot in it. *Entries* are indices into the state, and the *tally* is the one that counts a
step's events. The tallies are the slice `unknowns.fired`. A step's `rule` says where its events can
happen, and what the box's walls do to them.

A *kernel* is a pair's reaction rate as a function of its separation. A step's `before` lists its
reactants as (species, spot). Its `changes` are whether each of those is used up, and then the new
molecules as (species, spot). Its `constant` is its mass-action constant when well mixed. A mesh is
`cut` if it is more than a plain box. `first` then has each voxel's first cell, or −1 if it has
none; otherwise a cell's number is its voxel's. `unknowns.of[species]` has each cell's entry.
"""

import hashlib
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.discretization import Discretization
from crdme.solvers.mean_field.terms import slowing
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.compile.jit import entry
from lattice.rates import whole
from lattice.rates.cell_rates import Indices
from lattice.rates.rule import Spot, WallRule
from lattice.shapes.solids import Array

SharedArrays = dict[Hashable, NDArray]  # those that several stencils have in common


class Stencil:
    """One step's events at the sites where only the box's walls can affect them.

    There an event's rate depends only on the offsets from its site to its two ends, x and y. All
    arrays are over the grid and a margin round it, flattened, so that an offset is one number. A
    voxel of the margin stands for the one that the box's walls map it to. The events at other
    sites, near curved walls or where a potential varies, come from `terms.rough_events`.

    `number` is the step's index in the model. Large arrays are looked up in `shared`, and left
    there, so that stencils with equal ones hold one copy.
    """

    def __init__(
        self, system: Discretization, unknowns: Unknowns, number: int, shared: SharedArrays
    ) -> None:
        step, grid = system.resolved.steps[number], system.grid
        volume = system.volume_events(number)
        rule = volume.rule
        assert step.kernel is not None
        # A table of events for each place at which the site may be put, with the chance of that
        # place. By axis, `site` lists the site's offsets from x, and `partner` those of y from x.
        tables = list(whole.stencils(grid, rule))
        margins = [
            max(
                abs(np.append(table.site[axis], table.partner[axis] - table.site[axis])).max()
                for _, table in tables
            )
            for axis in range(grid.dim)
        ]
        # By axis, the real index that each padded one stands for; −1 beyond a wall.
        images = [
            whole.voxel_at_index(grid, rule, axis, np.arange(-margin, side + margin))
            for axis, (side, margin) in enumerate(zip(grid.shape, margins))
        ]
        voxels = np.ravel_multi_index(np.ix_(*images), grid.shape, mode="clip")
        inside = np.all(np.meshgrid(*(image >= 0 for image in images), indexing="ij"), axis=0)
        strides = np.array(voxels.strides) // voxels.itemsize  # the flat offset of one voxel

        # Per site, a factor on its events, which is 0 at the sites that the stencil does not serve.
        # Elsewhere it holds the effects of the step's region and of potentials, and any correction
        # that makes the mesh give the particle model's constant.
        # `_ranges` has a row (start, end) for each run of sites whose factor is not 0.
        factors = volume.stencil_factors().reshape(grid.shape)
        if rule.walls == WallRule.UNIFORM:  # this rule makes up for the events that walls cut off
            # The share of a site's events that stay in the box depends only on its layer along
            # each axis, which is its distance from the nearer wall.
            layers, shares = whole.inside_shares(grid, rule)
            factors = factors / shares[np.ix_(*layers)]
        factors = np.pad(factors, [(margin, margin) for margin in margins]).ravel()
        self._factors = shared.setdefault(hashlib.sha256(factors.data).digest(), factors)
        edges = np.flatnonzero(np.diff(self._factors > 0, prepend=False, append=False))
        self._ranges = edges.reshape(-1, 2)
        self._longest_range = int(np.diff(self._ranges).max(initial=0))

        # Per event of a site, the offsets to x and to y, and its rate per choice of reactants.
        # `slowing` brings the kernel's integral, its `mass`, down to a measured k_on, if the model
        # gives one. The kernel is stronger to make up for diffusion, which slows no mean field.
        # The power of the voxel's volume turns a law in concentrations into one in counts.
        scale = step.constant * slowing(system.resolved, step) / step.kernel.mass
        scale *= grid.voxel_volume ** (1 - len(step.before))
        offsets, weights = [], []
        for share, table in tables:
            index = np.nonzero(table.weights)
            x = -strides @ [along[i] for along, i in zip(table.site, index)]
            y = x + strides @ [along[i] for along, i in zip(table.partner, index)]
            offsets.append(np.stack([x, y], axis=1))
            weights.append(scale * share * table.weights[index])
        self._offsets, self._weights = np.concatenate(offsets), np.concatenate(weights)

        # Per species, its entry of the state in each voxel; −1 where it has no cell.
        entries = {}
        for name in {*step.reactants, *step.products}:
            mesh = system.mesh
            cells = mesh.spaces[system.space(name)].first[voxels] if mesh.cut else voxels
            found = np.where(inside & (cells >= 0), unknowns.of[name][cells], -1).ravel()
            entries[name] = shared.setdefault((name, rule.walls, *margins), found)
        consumed, new = step.changes
        self._inside, self._tally = inside.ravel(), unknowns.fired.start + number
        # A reactant is (entries, spot), and a change is (entries, spot, molecules gained).
        self._reactants = [(entries[name], spot) for name, spot in step.before]
        self._changes = [(*taken, -1.0) for taken, gone in zip(self._reactants, consumed) if gone]
        self._changes += [(entries[name], spot, 1.0) for name, spot in new]

    def add_rates(self, state: Array, out: Array) -> None:
        """Add the rates of change by these events to `out`."""
        at_spots = np.empty((3, len(self._inside)))  # the factor that each spot gives an event
        at_spots[Spot.X] = at_spots[Spot.Y] = self._inside
        at_spots[Spot.SITE] = self._factors
        for entries, spot in self._reactants:
            _multiply_by_counts(entries, state, at_spots[spot])
        flows, work = np.zeros_like(at_spots), np.empty(self._longest_range)
        _sum_flows(self._ranges, self._offsets, self._weights, at_spots, flows, work)
        for entries, spot, amount in self._changes:
            _add_flows(entries, amount, flows[spot], out)
        out[self._tally] += flows[Spot.SITE].sum()


@entry
def _multiply_by_counts(entries: NDArray, state: Array, factors: Array) -> None:
    """Multiply each voxel's factor by a species' count there, or by 0 where its entry is −1."""
    for voxel in range(len(entries)):
        factors[voxel] *= state[entries[voxel]] if entries[voxel] >= 0 else 0.0


@entry
def _add_flows(entries: NDArray, amount: float, flows: Array, out: Array) -> None:
    """Add amount × each voxel's flow to a species' entry there."""
    for voxel in range(len(entries)):
        if entries[voxel] >= 0:
            out[entries[voxel]] += amount * flows[voxel]


@entry
def _sum_flows(
    ranges: Indices, offsets: Indices, weights: Array, at_spots: Array, flows: Array, events: Array
) -> None:
    """Add the events' propensities to `flows`, which is over (spot, voxel).

    `ranges` has a row (start, end) for each run of sites. Each site has the same events: a row of
    `offsets` to x and y, with one of `weights`. A propensity is that weight times the factors
    `at_spots`, over (spot, voxel), of its three spots. `events` is work space for one range.

    The inner loops run along a range of sites at one pair of offsets, so they are vectorised.
    """
    for sites in range(len(ranges)):
        low, high = ranges[sites, 0], ranges[sites, 1]
        at_site, flows_at_site = at_spots[2][low:high], flows[2][low:high]
        for event in range(len(weights)):
            i, j, weight = offsets[event, 0], offsets[event, 1], weights[event]
            at_x, at_y = at_spots[0][low + i : high + i], at_spots[1][low + j : high + j]
            flows_at_x, flows_at_y = flows[0][low + i : high + i], flows[1][low + j : high + j]
            for k in range(high - low):
                events[k] = weight * at_x[k] * at_y[k] * at_site[k]
            for k in range(high - low):
                flows_at_x[k] += events[k]
                flows_at_y[k] += events[k]
                flows_at_site[k] += events[k]
