"""Draw points and separations. Their unit is the voxel, and in 2D a point has z = ½.

A *separation* is the vector between the points x and y of a reacting pair, and the *site* is the
point of their complex. A *channel* is one direction of a reaction, and its *kernel* is its rate as
a function of the separation. A kernel's `radius`, `sigma` and `reach` are in the model's lengths,
as are a voxel's widths `geometry.h`. `s` is the state of the run. `m` is a molecule's *address*,
its index in `s.molecules`. A *space* is the whole domain (0) or a region, to which a species is
confined.

On a *cut* mesh, curved walls divide some voxels, and a cell is one connected *piece* of a voxel.
Such a voxel is divided into sub-voxels, `division` = 2^`shift` to a side. Its row of
`geometry.labels`, the `block`, holds 1 + the piece of each. Molecules of level 0 are in whole
voxels. Names such as POTENTIALS are constants at compile time, which say whether the model uses
that feature. With OCCUPANCY, molecules are stored by their cells' numbers. Otherwise they are
stored by their coordinates, in *cell lists*, and `s.filings[m].kind` gives a molecule's species and
level. Pieces are counted from 0 within each voxel, and a whole voxel's `block` is -1.
"""

import math

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, Voxel, flatten, locate
from lattice.rates.kernels import KernelShape
from ssa.random.streams import Bits, bits, integer_below, normal, uniform
from ssa.state.layout import OCCUPANCY, POTENTIALS, ChannelInfo, State
from ssa.state.molecules import cell_of
from ssa.steps.boltzmann import profile_at

Points = tuple[Point, Point, Point]  # x, y and the site


@inline
def _unit_interval(drawn: Bits) -> float:
    """Return a draw's low 32 bits as a number strictly between 0 and 1.

    With so few bits it can be added to a voxel index without rounding into the next voxel.
    """
    return (int64(drawn & uint64(0xFFFFFFFF)) + 0.5) * 2.0**-32


@inline
def point_in_voxel(s: State, voxel: Voxel) -> Point:
    """Draw a uniform point in a voxel."""
    drawn = bits(s.rng)
    z = _unit_interval(bits(s.rng)) if s.geometry.dim == 3 else 0.5
    return (
        voxel[0] + _unit_interval(drawn),
        voxel[1] + _unit_interval(drawn >> uint64(32)),
        voxel[2] + z,
    )


@inner
def point_in_range(s: State, low: NDArray[np.int64], high: NDArray[np.int64]) -> Point:
    """Draw a uniform point in the voxels with low ≤ index < high."""
    i = low[0] + int(uniform(s.rng) * (high[0] - low[0]))
    j = low[1] + int(uniform(s.rng) * (high[1] - low[1]))
    return point_in_voxel(s, (i, j, low[2] + int(uniform(s.rng) * (high[2] - low[2]))))


@inline
def _point_in_piece(s: State, space: int, voxel: Voxel, piece: int) -> Point:
    """Draw a uniform point in one piece of a voxel.

    The space must have that piece in that voxel. Sub-voxels are drawn until one has the piece's
    label, which is quick even in a sliver.
    """
    geometry, point = s.geometry, point_in_voxel(s, (0, 0, 0))
    block = -1
    if geometry.cut:
        block = geometry.cells[geometry.first[space, flatten(geometry, voxel)]].block
    if block < 0:  # the voxel is whole
        return voxel[0] + point[0], voxel[1] + point[1], voxel[2] + point[2]
    index, side = integer_below(s.rng, geometry.labels.shape[1]), geometry.division
    while geometry.labels[uint64(block), uint64(index)] != piece + 1:
        index = integer_below(s.rng, geometry.labels.shape[1])
    # The sub-voxel's index has one digit of base `side` for each axis, with the last axis lowest.
    z = 0.5
    if geometry.dim == 3:
        z, index = voxel[2] + ((index & side - 1) + point[2]) / side, index >> geometry.shift
    x, y = (index >> geometry.shift) + point[0], (index & side - 1) + point[1]
    return voxel[0] + x / side, voxel[1] + y / side, z


@inner
def point_of(s: State, species: int, m: int) -> Point:
    """Draw a point in a molecule's cell: uniform, or in a potential by Boltzmann's factor.

    Points are drawn until one is accepted. In a potential the chance of that is the factor over its
    highest value in the voxel. With cell lists a point of the voxel must fall in the molecule's
    piece.
    """
    never_inline()
    (voxel, piece), space = cell_of(s, species, m), s.tables.species[species].space
    while True:
        if OCCUPANCY:
            point = _point_in_piece(s, space, voxel, piece)
            if not POTENTIALS:
                return point
            if uniform(s.rng) < profile_at(s, species, point):
                return point
        else:
            point = point_in_voxel(s, voxel)
            whole = not s.geometry.cut or s.kinds[s.filings[m].kind].level == 0
            if whole or locate(s.geometry, space, point)[1] == piece:
                return point


@inline
def try_separation(s: State, channel: ChannelInfo) -> tuple[Point, bool]:
    """Draw a candidate for a separation, and return it with whether it is accepted.

    The channel's kernel must be a ball, a sphere or a Gaussian. Those accepted are distributed as
    the kernel. For a ball, a point of the enclosing cube must fall inside it. A Gaussian is cut off
    at its reach along each axis. For a sphere, a normal vector is scaled to the radius. `has_z` is
    1 in three dimensions, and 0 in two.
    """
    rng, h, has_z = s.rng, s.geometry.h, s.geometry.dim - 2
    if channel.kernel == KernelShape.BALL:
        x, y, z = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1, (2 * uniform(rng) - 1) * has_z
        scale, inside = channel.radius, x * x + y * y + z * z < 1
    else:
        x, y, z = normal(rng), normal(rng), normal(rng) * has_z
        scale = channel.sigma
        inside = max(abs(x), abs(y), abs(z)) * scale < channel.reach
        if channel.kernel == KernelShape.SPHERE:
            scale, inside = channel.radius / math.sqrt(x * x + y * y + z * z), True
    return (x * scale / h[0], y * scale / h[1], z * scale / h[2]), inside


@inner
def separation(s: State, channel: ChannelInfo) -> Point:
    """Draw a separation that is distributed as the channel's kernel; zero if it has no width."""
    never_inline()
    while channel.kernel > KernelShape.LOCAL:  # which leaves out LOCAL, and -1 for no kernel
        r, inside = try_separation(s, channel)
        if inside:
            return r
    return 0.0, 0.0, 0.0


@inline
def draw_gamma(s: State, channel: ChannelInfo) -> float:
    """Return the γ that puts the site at γ x + (1 − γ) y.

    It is the channel's `weight`, unless the site is at `either` end. Then it is 1 with that chance,
    and otherwise 0.
    """
    if channel.either:
        return 1.0 if uniform(s.rng) < channel.weight else 0.0
    return channel.weight


@inline
def nearest_offset(s: State, axis: int, offset: int) -> int:
    """Return an offset along an axis, by the shorter way round if the axis is periodic.

    It must be that between two voxels of the grid, and so be shorter than the side.
    """
    side = s.geometry.n[axis]
    if s.geometry.periodic[axis] and 2 * abs(offset) > side:
        return offset - side if offset > 0 else offset + side
    return offset


@inline
def offset_between(s: State, start: Voxel, end: Voxel) -> Voxel:
    """Return the offset from one voxel to another, by the shortest way."""
    i, j = nearest_offset(s, 0, end[0] - start[0]), nearest_offset(s, 1, end[1] - start[1])
    return i, j, nearest_offset(s, 2, end[2] - start[2])
