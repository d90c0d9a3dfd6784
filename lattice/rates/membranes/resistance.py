"""Finds the factor s on a kernel at a membrane, cell by cell.

s is first solved on a flat membrane along the voxels' faces. A real cell differs from that by the
open shares of the voxels around it. Its sink draws the shares p of its flux from nearby cells, and
has the resistance pᵀ G p. What the cut cells add to that is felt within a few hops, so it is
summed from a short random walk, and the same sum on the flat membrane is taken off.

The kernel β is a pair's reaction rate as a function of its separation. s multiplies that rate so
that the mesh gives the rate constant k of the particle model, which is continuous in space. A
resistance is D / k, a strength is a kernel's rate over D, and G is the Green's function of
diffusion at D = 1. A sink is a molecule in one membrane cell, seen as a steady drain on its
partners, and its load is s ∫β / D. κ is the rate at which a pair stops being reactive, which
screens the sink. `pace` is the rate at which the walk takes steps, some of which stay put. On a
mesh that is very fine beside the kernel, the flat case is solved on voxels `finer` times as wide,
and its error is scaled down by finer².

D is the pair's relative diffusion constant, and `h` holds a voxel's widths. A cut cell is the part
of a voxel that a wall leaves open. A cell's excess is its resistance beyond a flat membrane's. A
`screening` is the chance that a pair is still reactive after a time. An `Encounter` holds a pair's
sink on the `lattice` and its sink in the particle model (`particles`), each a set of nodes with a
rate at each and G between them.

A kernel's `radius` is its nominal size, its `reach` is the distance along an axis beyond which β is
0, and its `mass` is its integral at unit rate. Its `dim` is the membrane's if both partners are on
the membrane. A space is the domain (number 0) or a region.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lattice.mesh.grid import Grid
from lattice.mesh.membranes.cells import MembraneMesh
from lattice.mesh.membranes.polygons import Indices
from lattice.mesh.mesh import Mesh
from lattice.rates import conductances
from lattice.rates.green import UNSCREENED, Screening, green
from lattice.rates.kernels import Kernel
from lattice.rates.matching import Encounter, encounter
from lattice.rates.sinks import Sink, offset_rates
from lattice.shapes.solids import Array

_FINEST = 8  # voxels across a kernel's reach that are solved for at a wall, by a dense matrix
_RESOLVED = 2.0  # voxels across a kernel's radius, past which the cells' shapes hardly matter
_HOPS = 3  # of the walk, out and as many back: cut cells lie within a voxel or two of a wall
_CONFINED = 1.5  # times the flat chance of return, past which walls are holding the walk in
_MOST = 4.0  # times the flat s: a sliver is not given a rate that would slow the sampler
_SINKS_AT_ONCE = 4096  # which bounds the memory of their walks
_WALL_POINTS = 2**16  # that share a kernel out among the voxels at a wall, to about 1e-4
_GOLDEN_5 = 1.1347241384015194  # x⁶ = x + 1, whose inverse powers fill a 5D cube evenly


class _Graph(NamedTuple):
    """Holds cells, and the faces by which a walk at D = 1 hops between them."""

    lower: Indices  # per face, the cell on one side
    upper: Indices  # and that on the other
    conductance: Array  # per face
    sizes: Array  # per cell, its volume or area


class _Returns(NamedTuple):
    """Holds, for each sink, the first terms of its resistance as a sum over a walk's returns."""

    total: Array
    last: Array  # the last of those terms


@dataclass(frozen=True, eq=False)
class _EncounterAtWall(Encounter):
    """The encounter of a volume molecule with a membrane molecule on one voxel's face.

    With the mirror image of the half space, that is a sink in free space of twice the constant.
    """

    @cached_property
    def lattice(self) -> Sink:
        """Return the sink, whose nodes are offsets along the wall and layers above it."""
        reach = max(kernel.reach for kernel in self.kernels)
        shape = tuple(math.ceil(reach / width) + 1 for width in self.h)
        rates = np.array([_wall_rates(kernel, self.h, shape) for kernel in self.kernels])
        nodes = np.argwhere(rates.any(axis=0))
        table = green(self.h, tuple(2 * n for n in shape), self.outer, self.screening)
        # G between two nodes is the mean over the mirror images of one. Along an axis, the offsets
        # m and n are |m − n| apart, and m is m + n from the image of n.
        gaps = [(abs(n[:, None] - n), n[:, None] + n) for n in nodes.T]
        gaps[-1] = gaps[-1][0], gaps[-1][1] + 1  # layer n is mirrored in layer −1 − n
        return Sink(rates[:, *nodes.T], sum(table[at] for at in product(*gaps)) / 2 ** len(gaps))


@lru_cache(maxsize=32)
def _wall_rates(kernel: Kernel, h: tuple[float, ...], shape: tuple[int, ...]) -> Array:
    """Return a kernel's integral, split by the absolute offset along the wall and by layer.

    The result has the given `shape`. Its last axis counts layers of voxels from the wall, and the
    half of the kernel behind the wall is mirrored to the front. The integral is a count of evenly
    spread points of a 5D cube. Its first three coordinates give the pair's separation, and the
    others the membrane molecule's place on its face.
    """
    cube = (0.5 + np.arange(_WALL_POINTS)[:, None] * _GOLDEN_5 ** -np.arange(1, 6)) % 1
    places = kernel.quantiles(cube) / h
    places[:, :-1] += cube[:, 3 : 2 + len(h)]  # the membrane molecule is anywhere on its face
    places[:, -1] = abs(places[:, -1])
    index = np.ravel_multi_index(tuple(abs(np.floor(places)).astype(np.int64).T), shape)
    return np.bincount(index, minlength=math.prod(shape)).reshape(shape) * kernel.mass / len(cube)


@lru_cache(maxsize=256)
def flat_encounter(
    kernels: tuple[Kernel, ...], h: tuple[float, ...], screening: Screening = UNSCREENED
) -> Encounter:
    """Return a pair's encounter at a flat membrane along the voxels' faces.

    One partner is in the volume if the kernels have the dimension of h. If not, both are on the
    membrane of a 3D mesh, whose cells are taken as squares of the geometric mean of the voxel's
    widths.
    """
    if kernels[0].dim < len(h):
        return encounter(kernels, (math.prod(h) ** (1 / 3),) * 2, screening=screening)
    # The least width of a voxel that is solved on. In 2D the matrix can take three times as many.
    finest = max(kernel.reach for kernel in kernels) / _FINEST / (1 if len(h) == 3 else 3)
    finer = max(finest / max(h), 1)
    solved = tuple(max(width * finer, finest) for width in h)
    return _EncounterAtWall(kernels, solved, 0.0, (), finer, screening)


def cell_factors(flat: Encounter, strengths: Array, multiples: Array, excess: Array) -> Array:
    """Return s for each cell, or NaN where even a flat membrane has none.

    `strengths` has one entry for each of the kernels of `flat`. Each cell has its own entry in
    `multiples` of those, and its own `excess`. Cells that are alike in both to a few digits are
    solved once. s is at most `_MOST` times the flat one, which is also what a cell gets if its
    excess allows no match.
    """
    unit = min(flat.h) ** (2 - len(flat.h))  # of resistances on this mesh
    digits = 3 if flat.screening == UNSCREENED else 4  # screened resistances are smaller
    # The two numbers are packed into a complex one, so that `unique` can compare both.
    keys = np.round(np.log(multiples), 3) + 1j * np.round(excess / unit, digits)
    cases, case_of_cell = np.unique(keys, return_inverse=True)
    if_flat = flat.common_factor(strengths, np.exp(cases.real))
    factors = flat.common_factor(strengths, np.exp(cases.real), cases.imag * unit)
    return np.minimum(np.where(np.isnan(factors), np.inf, factors), _MOST * if_flat)[case_of_cell]


def mean_ratio(
    flat: Encounter, strengths: Array, factors: Array, excess: Array, weights: Array, far: float
) -> float:
    """Return the mesh's rate constant over the particle model's, as a weighted mean over cells.

    The cells have these factors s and these excess resistances. In 2D, both constants are for
    partners that come from the distance `far`, which adds the same resistance to both. In 3D, or if
    `far` is 0, nothing is added.
    """
    shared = flat.far_resistance(far)
    values, shares = flat.lattice.modes(strengths)
    # `meshed` and `true` are resistances. At the factor s, a sink's flux is Σ share / (1/s +
    # value).
    meshed = 1 / (1 / (1 / factors[:, None] ** flat.finer**2 + values) @ shares.sum(axis=0))
    true = 1 / flat.particles.fluxes(strengths).sum()
    ratio = np.average((true + shared) / (meshed + excess + shared), weights=weights)
    return float(ratio**flat.finer**-2)


def excess_at_wall(
    mesh: Mesh,
    space: int,
    kernel: Kernel,
    sinks: sparse.csc_array,
    loads: Array,
    sides: Array,
    decay: float = 0.0,
) -> Array:
    """Return each membrane cell's resistance to volume partners, beyond a flat membrane's.

    Resistances are as mirrored into free space. `sinks` holds the weights of events over (volume
    cell, membrane cell). For each membrane cell, `loads` is s ∫β / D in free space, and `sides` is
    the number of the membrane's sides from which partners come. Partners live in `space`, and
    `decay` is the pair's κ / D. The result is 0 if the mesh resolves the kernel.
    """
    h = tuple(mesh.grid.h.tolist())
    if kernel.radius > _RESOLVED * min(h):
        return np.zeros(len(loads))
    pace = (2 / mesh.grid.h**2).sum()
    shape = tuple(math.ceil(kernel.reach / width) + 1 for width in h)
    # One side of a wall has half the load of free space, and twice the resistance.
    flat = _flat_returns(_wall_rates(kernel, h, shape), h, True, pace, loads / 2, decay)
    total, last = _returns(_graph_of(mesh, space), pace, sinks, loads * sides / 2, decay)
    return _excess(_Returns(total * sides, last * sides), flat) / 2


def excess_within(
    membrane: MembraneMesh,
    kernel: Kernel,
    sinks: sparse.csc_array,
    loads: Array,
    decay: float = 0.0,
) -> Array:
    """Return each membrane cell's resistance to partners on the membrane, beyond a flat one's.

    `sinks` holds the weights of events over (partner's cell, sink's cell). `loads` is each cell's s
    ∫β / D, and `decay` the pair's κ / D. The mesh must be 3D. The result is 0 if the mesh resolves
    the kernel.
    """
    h = (membrane.grid.voxel_volume ** (1 / 3),) * 2
    if kernel.radius > _RESOLVED * h[0]:
        return np.zeros(len(loads))
    # A pace above that of the cells of any tilted plane, so that all walks keep the same time.
    pace = 1.5 * (2 / membrane.grid.h**2).sum()
    shape = (math.ceil(kernel.reach / h[0]) + 1,) * 2
    flat = _flat_returns(offset_rates(kernel, h, shape), h, False, pace, loads, decay)
    graph = _Graph(*membrane.faces, membrane.area)
    return _excess(_returns(graph, pace, sinks, loads, decay), flat)


def _excess(real: _Returns, flat: _Returns) -> Array:
    """Return the resistance of real cells beyond the flat one's, less what confinement explains.

    In a neck or a corner the walk returns more often, but so do the particles, so that must not be
    corrected. Along a line the sum of the first K returns is 2K times the last, which tells how
    much of the sum is due to it.
    """
    confined = np.maximum(real.last - _CONFINED * flat.last, 0)
    # The walk has K = 2 × _HOPS steps, out and back.
    return np.maximum(real.total - 4 * _HOPS * confined, 0) - flat.total


def _graph_of(mesh: Mesh, space: int) -> _Graph:
    """Return the cells and faces of one of a mesh's spaces.

    Absorbing faces, which have no `second` cell, are left out.
    """
    parts = [faces[:3] for faces in conductances.faces(mesh, space) if faces.second is not None]
    lower, upper, conductance = map(np.concatenate, zip(*parts))
    return _Graph(lower, upper, conductance, mesh.volumes(space, np.arange(mesh.size(space))))


def _flat_returns(
    rates: Array, h: tuple[float, ...], wall: bool, pace: float, loads: Array, decay: float
) -> _Returns:
    """Return what `_returns` gives for one sink on whole voxels, at each of these loads.

    The sink's `rates` are by absolute offset. Beside a `wall`, the last axis counts layers instead.
    The sink is put in a box that the walk cannot reach the ends of.
    """
    for axis in range(rates.ndim - 1 if wall else rates.ndim):  # unfold the mirror images
        offsets = np.abs(np.arange(1 - rates.shape[axis], rates.shape[axis], dtype=np.int64))
        rates = np.moveaxis(rates.take(offsets, axis), axis, -1) / np.where(offsets, 2, 1)
        rates = np.moveaxis(rates, -1, axis)
    margin = _HOPS + 1
    rates = np.pad(rates, [(margin, margin)] * (rates.ndim - 1) + [(0 if wall else margin, margin)])
    grid = Grid((0.0,) * len(h), h, rates.shape, (("reflect",) * 2,) * len(h))
    mesh = Mesh(replace(grid, size=tuple(np.multiply(h, rates.shape))))
    # The result is smooth in ln(load), so twelve loads are walked and the rest interpolated.
    nodes = np.unique(np.geomspace(loads.min(), loads.max(), 12))
    sinks = sparse.csc_array(np.tile(rates.reshape(-1, 1), len(nodes)))
    found = _returns(_graph_of(mesh, 0), pace, sinks, nodes, decay)
    return _Returns(*(np.interp(np.log(loads), np.log(nodes), row) for row in found))


def _returns(
    graph: _Graph, pace: float, sinks: sparse.csc_array, loads: Array, decay: float
) -> _Returns:
    """Sum the first terms of each sink's resistance pᵀ G p, over a walk's returns.

    G = Σ Qⁿ / A. Here Q = 1 − K / A is one hop, K is the matrix of conductances and losses, and A
    is at least its diagonal. A is raised to `pace` × size, so that each hop takes the same time.

    A sink's resistance is the least of Σ p²/β + pᵀ G p over the shares p of its flux. It drains
    the cells that it draws on, so p is taken as β / (1 + β / A). The first sum is counted too, by
    what it exceeds 1 / Σβ.

    `sinks` holds weights over (cell, sink), which are scaled so that each sink's β add up to its
    entry in `loads`. `decay` is κ / D. A is called `capacity` below.
    """
    lower, upper, conductance, sizes = graph
    links = sparse.csr_array((conductance, (lower, upper)), (len(sizes),) * 2)
    links = links + links.T
    outflow = links.sum(axis=1) + decay * sizes
    capacity = np.maximum(outflow, (pace + decay) * sizes)
    root = sparse.diags_array(capacity**-0.5)
    # Q in its symmetric form, A^−½ (A − K) A^−½.
    hop = (root @ (links + sparse.diags_array(capacity - outflow)) @ root).tocsr()
    entries = sinks.tocoo()
    cell, sink = entries.coords
    rates = entries.data * (loads / np.maximum(sinks.sum(axis=0), 1e-300))[sink]
    # Here A is K's own diagonal, with a floor for a cell that has no faces.
    shares = rates / (1 + rates / np.maximum(outflow, 1e-3 * capacity)[cell])
    shares /= np.bincount(sink, shares)[sink]
    uneven = np.maximum(np.bincount(sink, shares**2 / rates, len(loads)) - 1 / loads, 0)
    starts = sparse.csr_array((shares, (sink, cell)), sinks.shape[::-1]) @ root
    found = []
    for first in range(0, starts.shape[0], _SINKS_AT_ONCE):
        spread = starts[first : first + _SINKS_AT_ONCE]
        terms = [spread.multiply(spread).sum(axis=1)]
        for _ in range(_HOPS):  # Q is symmetric here, so each hop gives two terms
            before, spread = spread, spread @ hop
            terms += [spread.multiply(before).sum(axis=1), spread.power(2).sum(axis=1)]
        # Odd and even terms alternate on a lattice, so the last two are averaged.
        found.append([sum(terms) - terms[-1] / 2, (terms[-1] + terms[-2]) / 2])
    total, last = np.concatenate(found, axis=1)
    return _Returns(total + uneven, last)
