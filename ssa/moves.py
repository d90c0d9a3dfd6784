"""Hops, one at a time. The thinning sampler has a faster loop for the plain ones."""

from lattice.contact import MAX_RATIO
from lattice.geometry import Voxel, unflatten
from lattice.jit import inline, inner, never_inline
from ssa.crowding import hop_chance
from ssa.layout import State
from ssa.molecules import add, cell_of, place, remove, tug, voxel_of
from ssa.random import uniform


@inline
def _move(s: State, m: int, direction: int, voxel: Voxel, piece: int, level: int) -> None:
    kind = s.kinds[s.filings[m].kind]
    species = kind.species
    if s.tables.species[species].excludes and (
        uniform(s.rng) >= hop_chance(s, m, species, direction)
    ):
        return
    s.runs[0].hops += 1
    if level == kind.level:
        place(s, m, voxel, piece)
        tug(s, m, species, direction)
    else:
        remove(s, m)
        add(s, species, voxel, piece)


@inner
def _hop_in_box(s: State, m: int, direction: int) -> None:
    axis, (i, j, k) = direction >> 1, voxel_of(s, m)
    old, side = (i, j, k)[axis], s.geometry.n[axis]
    new = old + 2 * (direction & 1) - 1
    if not 0 <= new < side:
        if not s.geometry.periodic[axis] or side == 1:
            return
        new %= side
    voxel = new if axis == 0 else i, new if axis == 1 else j, new if axis == 2 else k
    _move(s, m, direction, voxel, 0, 0)


@inner
def _hop_by_edge(s: State, m: int, rate: float, direction: int) -> None:
    """Take the edge that a point of the cell's total rate falls in, if any. A direction of -1
    counts the edges of all directions."""
    never_inline()
    geometry, cell = s.geometry, cell_of(s, m)
    for index in range(geometry.cells[cell].edge, geometry.cells[cell + 1].edge):
        edge = geometry.edges[index]
        rate -= edge.rate if direction < 0 or edge.direction == direction else 0.0
        if rate >= 0:
            continue
        species = s.kinds[s.filings[m].kind].species
        if edge.target >= 0:
            target = geometry.cells[edge.target]
            piece = edge.target - geometry.first[s.tables.species[species].space, target.voxel]
            voxel = unflatten(geometry, target.voxel)
            _move(s, m, edge.direction, voxel, piece, target.level)
        elif not s.tables.species[species].excludes or uniform(s.rng) * MAX_RATIO < 1:
            s.tallies[species].absorbed += 1
            remove(s, m)
        return


@inline
def hop(s: State, m: int, direction: int) -> None:
    """From level 0."""
    if s.geometry.cut:
        _hop_by_edge(s, m, uniform(s.rng) / s.geometry.h[direction >> 1] ** 2, direction)
    else:
        _hop_in_box(s, m, direction)


@inner
def rough_hop(s: State, m: int, unit: float) -> None:
    never_inline()
    species = s.tables.species[s.kinds[s.filings[m].kind].species]
    rate = uniform(s.rng) * unit / species.diffusion / (MAX_RATIO if species.excludes else 1.0)
    if s.geometry.cut:
        _hop_by_edge(s, m, rate, -1)
        return
    for direction in range(2 * s.geometry.dim):
        rate -= 1 / s.geometry.h[direction >> 1] ** 2
        if rate < 0:
            _hop_in_box(s, m, direction)
            return
