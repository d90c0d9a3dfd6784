"""Detailed balance of hops: whether diffusion, drift and reservoirs leave any steady current.

A *cell* is a molecule's place on the mesh, and a *hop* takes it to a neighbouring cell or, if the
target is negative, out through an absorbing face. A cell's *weight* Z is its ∫ exp(−U), with U in
kT. A *reservoir* feeds a species in at those faces, to hold a concentration c there. A *space* is
the domain, or a region, as the mesh numbers it. *Baths* are the constant species.

`HopRates` lists a species' hops, each with its `origin`, its `target` and its `rate` per molecule,
and has each cell's `weight`. A species diffuses *freely* if it lives in a volume and has no hops of
its own, as a potential, a drift or diffusion by region would give it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from crdme.discrete.discretization import Discretization
from lattice.rates import conductances
from lattice.rates.cell_rates import EventList, HopRates, Indices
from lattice.shapes.solids import Array

_LEAST = 1e-280  # a weight below it has lost its digits
_ROUND_OFF = 1e-9  # in kT, of a sum along a path


@dataclass(frozen=True)
class HopBalance:
    """What one species' hops do to detailed balance."""

    violation: float = 0.0  # the largest relative difference between the two ways across a face
    circulation: float = 0.0  # the most work, in kT, that the drift does round a closed path
    drains: bool = False  # whether molecules leave by an absorbing face
    activity: float | None = None  # a reservoir's ln(c exp(U)); NaN if that varies over the faces


def hop_balance(system: Discretization) -> dict[str, HopBalance]:
    """Return the balance of the hops of each species that is not constant.

    The hops of free diffusion are left to `free_diffusion_violation`, unless the species has a
    reservoir. `activity` stays None unless a reservoir holds it at a concentration above 0.
    """
    model, found = system.resolved, dict[str, HopBalance]()
    known: dict[HopRates, tuple[HopBalance, Array]] = {}  # species that move alike share hops
    drains: dict[int, bool] = {}  # by space
    for name in (name for name in model.species if name not in model.baths):
        if not system.has_own_hops(name) and name not in model.reservoirs:
            # It diffuses freely, so the only question is whether it can be absorbed.
            space = system.space(name)
            if space not in drains:
                drains[space] = bool(model.absorbing) and _has_drains(system, space)
            found[name] = HopBalance(drains=drains[space] and model.diffusion[name] > 0)
            continue
        hops, field = system.hop_rates(name), model.transport_fields.get(name)
        if hops not in known:
            known[hops] = _listed_balance(hops, drifts=bool(field and field.drift))
        found[name], potential = known[hops]
        if model.reservoirs.get(name):
            activity = _activity(hops, system.inflows[name], potential)
            found[name] = replace(found[name], activity=activity)
    return found


def _has_drains(system: Discretization, space: int) -> bool:
    """Return whether a space of the mesh touches an absorbing face."""
    faces = conductances.faces(system.mesh, space)
    # Faces with no `second` cell beyond them are the absorbing ones.
    return any(part.second is None and part.conductance.any() for part in faces)


def _listed_balance(hops: HopRates, drifts: bool) -> tuple[HopBalance, Array]:
    """Return the balance of a list of hops, and φ per cell: 0, unless the species `drifts`.

    If the drift is a gradient, it changes a cell's weight at equilibrium from Z to Z exp(φ).

    Without a drift only the `violation` is measured, and with one only the `circulation`.
    """
    origin, target, log_ratios = _log_ratios(hops)
    drains, potential = bool((hops.target < 0).any()), np.zeros(len(hops.weight))
    if not drifts:
        violation = -math.expm1(-abs(log_ratios).max(initial=0))  # 1 − smaller flux / larger
        return HopBalance(violation, 0.0, drains), potential
    potential = _integrated(len(hops.weight), origin, target, log_ratios)
    # What φ does not explain at a face is the work round the loop that the face closes.
    work = float(abs(log_ratios - potential[target] + potential[origin]).max(initial=0))
    return HopBalance(0.0, work if work > _ROUND_OFF else 0.0, drains), potential


def free_diffusion_violation(system: Discretization) -> float:
    """Return the largest relative difference between the two fluxes across a face.

    It reads the tables by which the samplers move all the species that diffuse freely. Those list
    the hops of the cells near walls, and the faces between two such cells are compared.
    """
    flat_mesh = system.geometry.arrays.geometry
    # An edge is one listed hop. A cell's edges begin at its `edge`, and end at the next cell's.
    cells, edges = flat_mesh.cells, flat_mesh.edges
    edge_counts = np.diff(cells["edge"])  # 0 far from walls, where all hops have one rate
    origin = np.repeat(np.arange(len(edge_counts)), edge_counts)
    both_listed = (edges["target"] >= 0) & (edge_counts[edges["target"]] > 0)
    origin, edges = origin[both_listed], edges[both_listed]
    flux = edges["rate"] * cells["volume"][origin]
    upward = edges["direction"] % 2 == 1  # a direction is 2 × its axis, plus 1 if it goes up

    def by_face(chosen: np.ndarray, lower: Indices, upper: Indices) -> Array:
        """Return the fluxes of some hops, sorted by the face that they cross."""
        return flux[chosen][np.lexsort((lower[chosen], upper[chosen], edges["direction"][chosen]))]

    up, down = by_face(upward, origin, edges["target"]), by_face(~upward, edges["target"], origin)
    return float((abs(up - down) / np.maximum(up, down)).max(initial=0))


def _log_ratios(hops: HopRates) -> tuple[Indices, Indices, Array]:
    """Return three arrays over the ordered pairs of neighbours: i, j and ln(Z_i q_ij / Z_j q_ji).

    They are sorted by i and then j. q is the rate of a hop and Z the weight of a cell, so the
    logarithm is 0 in balance.

    Hops out of the mesh are left out, and so are those from or to a cell of weight below `_LEAST`.
    """
    size, flux = len(hops.weight), hops.weight[hops.origin] * hops.rate
    kept = (hops.target >= 0) & (np.minimum(*hops.weight[[hops.origin, hops.target]]) > _LEAST)
    origin, target = hops.origin[kept].astype(np.int64), hops.target[kept].astype(np.int64)
    # A pair (i, j) is the number i × size + j. Each hop is listed as it is, and then reversed.
    keys = np.concatenate([origin * size + target, target * size + origin])
    pairs, which = np.unique(keys, return_inverse=True)
    forward, reverse = (np.bincount(part, flux[kept], len(pairs)) for part in np.split(which, 2))
    log_ratios = np.log(np.maximum(forward, _LEAST)) - np.log(np.maximum(reverse, _LEAST))
    return pairs // size, pairs % size, log_ratios


def _integrated(size: int, origin: Indices, target: Indices, log_ratios: Array) -> Array:
    """Return φ for each of `size` cells, with φ_j − φ_i the log ratio along a spanning tree.

    The other arguments are the results of `_log_ratios`. By Kolmogorov's criterion the hops are
    reversible if that holds across every other face too. Their equilibrium is then Z exp(φ).
    """
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    # One more node is joined to a root in each piece, so that one search reaches them all.
    graph = sparse.csr_array((np.ones(len(origin)), (origin, target)), (size, size))
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    ends = np.append(origin, np.full(len(roots), size)), np.append(target, roots)
    rooted = sparse.csr_array((np.ones(len(ends[0])), ends), (size + 1, size + 1))
    parent = breadth_first_order(rooted, size)[1][:size].astype(np.int64)
    parent[roots] = roots
    potential, child = np.zeros(size), np.flatnonzero(parent != np.arange(size))
    links = np.searchsorted(origin * size + target, parent[child] * size + child)
    potential[child] = log_ratios[links]  # so far, φ relative to the parent's
    while (parent != parent[parent]).any():  # each pass doubles the length of path that is summed
        potential, parent = potential + potential[parent], parent[parent]
    return potential


def _activity(hops: HopRates, inflow: EventList, potential: Array) -> float:
    """Return a reservoir's activity: ln(inflow / outflow), for cells that hold Z exp(φ) molecules.

    `potential` is φ. In balance the activity is one number for all the cells at absorbing faces.
    Returns NaN if it is not, or if some of them get no inflow.

    `inflow` lists the reservoir's events: their `rates`, and in `products[0]` the cell that each
    feeds.
    """
    size, leaves = len(hops.weight), hops.target < 0
    outflow = np.bincount(hops.origin[leaves], hops.rate[leaves], size) * hops.weight
    gain, cells = np.bincount(inflow.products[0], inflow.rates, size), np.flatnonzero(outflow)
    if not (len(cells) and gain[cells].all()):
        return math.nan
    logs = np.log(gain[cells] / np.maximum(outflow[cells], _LEAST)) - potential[cells]
    return float(logs.mean()) if np.ptp(logs) < _ROUND_OFF else math.nan
