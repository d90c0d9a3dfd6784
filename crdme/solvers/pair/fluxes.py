"""A step's events as a matrix over (pair state, bound state), for the solver of two molecules.

A *step* is one direction of a reaction, and an *event* is one way for it to happen, between given
cells. An event's *ends* are the free pair's positions x and y, and its *site* is the complex's. A
site is *rough* if it is near a curved wall or in a potential, and so needs a quadrature by points.

A *pair state* is the cells of the two free molecules, and a *bound state* is the cell of their
complex. u is a state's probability over its volume. If the second molecule stays put, the problem's
`anchor` is its one cell, and otherwise None. If the problem is `relative`, the first molecule's
cell stands for the pair's separation, and the anchor is 0.

`problem.roles.pair` names the species of the first and second molecules, and `problem.shape` has
their numbers of states. `problem.first`, `second` and `complex` describe each molecule's cells,
with their `volumes`. `complex` is None if the pair never comes apart again. A step's `before` lists
its reactants. An `EventList` has its `reactants` and `products` as cells over (molecule, event).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from crdme.errors import refusals
from crdme.solvers.pair.problem import PairProblem, Unsolvable, require_memory
from lattice.rates.cell_rates import EventList, Indices
from lattice.rates.quadrature import points_per_site
from lattice.shapes.solids import Array

MAX_EVENTS = 300_000_000  # of one step; this bounds the time that it takes to build the matrix
# Points of quadrature: over all the sites near curved walls, and for one site in a potential.
_POINTS, _MOST_POINTS_IN_POTENTIAL = 2e7, 2**13
_EVENTS_AT_ONCE, _MOST_SITES_AT_ONCE = 2e6, 256  # in one batch, which bounds the memory
_BYTES, _BYTES_KEPT = 100, 24  # measured per event that is being sorted, and per entry that is kept


def flux_matrix(problem: PairProblem, number: int) -> sparse.csr_array:
    """Return the fluxes at u = 1 of the step with this number, which is a binding or an unbinding.

    An event's flux is its rate times the volumes of its reactants' cells. If there is no complex,
    the matrix has one column.
    """
    step = problem.resolved.steps[number]
    binds = len(step.before) == 2
    names = step.reactants if binds else step.products
    # The ways to match the step's two molecules to the problem's first and second: False keeps
    # their order, and True reverses it. Two molecules of one species match in both ways.
    swaps = [
        swap for swap in (False, True) if (names[::-1] if swap else names) == problem.roles.pair
    ]
    shape = math.prod(problem.shape), problem.complex.size if problem.complex else 1
    parts = [sparse.coo_array(shape)]
    for events in _batches(problem, number, swaps):
        ends, site = _ends_and_site(problem, number, events)
        # A binding has its whole rate in each order. An unbinding's is shared between the orders.
        rates = events.rates if binds else events.rates / len(swaps)
        for swap in swaps:
            entries = _entries(problem, ends[::-1] if swap else ends, site, rates, binds)
            parts.append(sparse.coo_array(entries, shape))
            parts[-1].sum_duplicates()
    values, rows, columns = map(np.concatenate, zip(*((p.data, *p.coords) for p in parts)))
    return sparse.csr_array((values, (rows, columns)), shape)


def _ends_and_site(problem: PairProblem, number: int, events: EventList) -> tuple[Indices, Indices]:
    """Return the cells of the free pair, over (molecule, event), and those of the complex.

    If there is no complex, the second is a stand-in of the right length, which is not read.
    """
    if len(problem.resolved.steps[number].before) == 2:
        return events.reactants, events.products[0] if problem.complex else events.reactants[0]
    return events.products, events.reactants[0]


def _batches(problem: PairProblem, number: int, swaps: list[bool]) -> Iterator[EventList]:
    """Yield a step's events in batches. In the volume, only the sites that the states need count.

    `swaps` is as in `flux_matrix`. Raises Unsolvable if there are too many events.
    """
    system, grid = problem.system, problem.mesh.grid
    if events := system.step_events(number).listed:  # None unless all its events are tabulated
        yield events
        return
    volume, kernel = system.volume_events(number), problem.resolved.steps[number].kernel
    assert kernel is not None
    # Sites are flat voxels. If only the separation counts, one site stands for all. If the second
    # molecule stays put, its sites are chosen below.
    sites = np.arange(grid.voxels if problem.anchor is None else 1)
    fixed_ends: list[tuple[int, ...] | None] = [None, None]  # the voxels that x and y must be in
    # `grid.span` turns a distance into the most voxels that it covers along each axis.
    events_per_site = float(np.prod(4.0 * grid.span(kernel.reach) + 1))  # an estimate
    if problem.anchor is not None and not problem.relative:
        # Only the sites within reach of the fixed molecule matter.
        flat = problem.mesh.voxels(system.space(problem.roles.pair[1]), np.array([problem.anchor]))
        anchor = tuple(map(int, np.unravel_index(flat[0], grid.shape)))
        anchored_end = 0 if swaps[0] else 1  # whether the fixed molecule is the step's x or its y
        spans = grid.span(volume.rule.arms[anchored_end])  # voxels from a site to that end
        around = [
            np.unique(np.arange(index - span, index + span + 1) % side)
            for index, span, side in zip(anchor, spans, grid.shape)
        ]
        sites = np.ravel_multi_index(np.ix_(*around), grid.shape).ravel()
        if len(swaps) == 1:  # then only that end can be the fixed one, and few events are left
            fixed_ends[anchored_end] = anchor
            events_per_site = max(events_per_site / len(sites), 4**grid.dim)
    elif len(sites) * events_per_site > MAX_EVENTS:
        raise Unsolvable(
            f"the kernel joins about {len(sites) * events_per_site:.2g} triples of voxels; the "
            f"solver's limit is {MAX_EVENTS:.2g}. Use a larger h"
        )
    need = events_per_site * (_BYTES + _BYTES_KEPT * len(sites))
    require_memory(need, "the two-molecule solver's table of reactions")
    with refusals():
        rough_count = len(volume.rough_sites(sites))
    points = points_per_site(rough_count, _POINTS)
    if volume.weighting:  # in a potential every site may be rough, so each gets fewer points
        points = min(points, _MOST_POINTS_IN_POTENTIAL)
    most_per_site = max(events_per_site, points) if rough_count else events_per_site
    size = int(np.clip(_EVENTS_AT_ONCE / most_per_site, 1, _MOST_SITES_AT_ONCE))
    for start in range(0, len(sites), size):
        yield from volume.stream(sites[start : start + size], points, *fixed_ends)


def _entries(
    problem: PairProblem, ends: Indices, site: Indices, rates: Array, binds: bool
) -> tuple[Array, tuple[Indices, Indices]]:
    """Return some events as entries of the matrix: (fluxes, (pair states, bound states)).

    `ends` holds the cells of the problem's first and second molecules, over (molecule, event), and
    `site` those of the complex. `binds` is False for an unbinding.
    """
    first, second = ends
    if problem.relative:
        shape = problem.mesh.grid.shape
        apart = np.subtract(np.unravel_index(first, shape), np.unravel_index(second, shape))
        first = np.ravel_multi_index(tuple(apart), shape, mode="wrap")
    elif problem.anchor is not None:  # drop the events in which the second molecule is elsewhere
        rates = np.where(second == problem.anchor, rates, 0.0)
    if problem.anchor is not None:  # the second molecule, and the complex, have one state
        second = np.zeros_like(first)
    if problem.anchor is not None or not problem.complex:
        site = np.zeros_like(first)
    if binds:
        rates = rates * problem.first.volumes[first] * problem.second.volumes[second]
    elif problem.complex:
        rates = rates * problem.complex.volumes[site]
    return rates, (first * problem.shape[1] + second, site)
