"""The mesh as flat arrays, and the geometric questions that compiled code asks of it.

Points are triples in voxel units, measured from the low corner. They may lie past a periodic
face. In two dimensions the third coordinate is ½. Direction 2a is down axis a, 2a + 1 is up.
A space is the domain (0) or a region, as in `Mesh`.

A voxel that a wall crosses is cut into sub-voxels, each open (in the space) or closed. A cell is
one connected piece of a voxel's open part. A site is the point at which a reaction happens.

A hop is a molecule's move to a neighbouring cell, and D is its diffusion constant. A small cell
hops faster than a whole voxel, so cells are sorted into four levels, 0 to 3, and a sampler bounds
the hop rate of each level separately. A voxel's aperture is a compact record of its hops.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline

Point = tuple[float, float, float]
Voxel = tuple[int, int, int]

CELL = np.dtype(
    [
        ("edge", np.int64),  # its hops are edges[edge : next cell's edge], if near a wall
        ("volume", np.float64),  # in voxels
        ("voxel", np.int32),
        ("block", np.int32),  # its row of `labels`, or -1 for a whole voxel
        ("level", np.int32),  # 0 for a whole voxel, rising as the cell gets smaller and faster
    ],
    align=True,
)
# `rate` is per unit D. A target of -1 is an absorbing face.
EDGE = np.dtype([("target", np.int32), ("direction", np.int32), ("rate", np.float64)], align=True)
# A voxel's hops in one place, for speed: the sub-voxel faces open in each direction, the number
# of sub-voxels, and each neighbour's level, as digits of base 4.
# `volume` is 0 unless the voxel is one cell whose hops all go straight to such a neighbour.
APERTURE = np.dtype(
    [("faces", np.uint16, 6), ("volume", np.uint16), ("levels", np.uint16)], align=True
)


class FlatMesh(NamedTuple):
    """A `Mesh` and its hops in arrays that compiled code can read.

    Each field is explained beside it. `apertures`, `cells` and `edges` are arrays of the records
    APERTURE, CELL and EDGE. The cells of all the spaces are numbered in one row.
    """

    dim: int  # the model's, 2 or 3; the arrays over axes always have three entries
    cut: bool  # if false, the domain is the whole box and the arrays are empty
    division: int  # sub-voxels to a side
    shift: int  # its binary logarithm
    n: NDArray[np.int64]  # per axis, the number of voxels
    h: NDArray[np.float64]  # per axis, a voxel's width
    periodic: NDArray[np.bool_]  # per axis
    strides: NDArray[np.int64]  # of the axes, in flat voxels
    per_face: NDArray[np.float64]  # per axis, the hop rate per unit D is this × faces / volume
    first: NDArray[np.int32]  # (space, flat voxel): its first cell, or -1
    plain: NDArray[np.uint8]  # (space, flat voxel): a bit for each hop that stays in level 0
    apertures: NDArray[np.void]  # (space, flat voxel)
    cells: NDArray[np.void]  # with one more at the end, where the last cell's edges stop
    edges: NDArray[np.void]  # the hops of the cells near walls
    labels: NDArray[np.uint8]  # (cut voxel, flat sub-voxel): 0 if closed, else 1 + which cell


@inline
def flatten(geometry: FlatMesh, voxel: Voxel) -> int:
    """Return the flat index of a voxel."""
    return (voxel[0] * geometry.n[1] + voxel[1]) * geometry.n[2] + voxel[2]


@inline
def unflatten(geometry: FlatMesh, flat: int) -> Voxel:
    """Return the voxel that has a flat index."""
    rest, k = divmod(flat, geometry.n[2])
    i, j = divmod(rest, geometry.n[1])
    return i, j, k


@inline
def _wrapped(index: int, side: int, periodic: bool) -> int:
    """Return an index wrapped into 0..side on a periodic axis, or -1 if it is past a wall."""
    if 0 <= index < side:
        return index
    return index % side if periodic else -1


@inline
def _piece_at(geometry: FlatMesh, space: int, fine: Voxel) -> tuple[Voxel, int]:
    """Return the voxel of a sub-voxel, and which of that voxel's cells it is in, counted from 0.

    `fine` is the sub-voxel's index along each axis of the whole grid. The second result is -1 if
    the sub-voxel is closed, or lies past a wall of the grid.
    """
    division, n, periodic = geometry.division, geometry.n, geometry.periodic
    z_division = division if geometry.dim == 3 else 1
    a = _wrapped(fine[0], n[0] * division, periodic[0])
    b = _wrapped(fine[1], n[1] * division, periodic[1])
    c = _wrapped(fine[2], n[2] * z_division, periodic[2])
    if min(a, b, c) < 0:
        return (0, 0, 0), -1
    if not geometry.cut:
        return (a, b, c), 0
    voxel = a >> geometry.shift, b >> geometry.shift, c >> geometry.shift
    first = geometry.first[space, flatten(geometry, voxel)]
    if first < 0:
        return voxel, -1
    block = geometry.cells[first]["block"]
    if block < 0:
        return voxel, 0
    # The flat index of the sub-voxel within its voxel; `division` is a power of two.
    inside = ((a & (division - 1)) * division + (b & (division - 1))) * z_division + (
        c & (division - 1)
    )
    return voxel, int64(geometry.labels[block, inside]) - 1


@inline
def _refined(geometry: FlatMesh, point: Point) -> Point:
    """Return a point in units of sub-voxels."""
    division = geometry.division
    return (
        point[0] * division,
        point[1] * division,
        point[2] * (division if geometry.dim == 3 else 1),
    )


@inner
def locate(geometry: FlatMesh, space: int, point: Point) -> tuple[Voxel, int]:
    """Return the voxel of a point and which of its cells holds it, or -1 if it is outside the
    space.
    """
    never_inline()
    x, y, z = _refined(geometry, point)
    return _piece_at(geometry, space, (math.floor(x), math.floor(y), math.floor(z)))


@inline
def _first_crossing(start: float, index: int, change: float) -> float:
    """Return the share of a move after which a coordinate first leaves its sub-voxel.

    The coordinate goes from `start`, in the sub-voxel `index`, to `start + change`, in units of
    sub-voxels. The share is infinite if it does not move.
    """
    if change == 0:
        return math.inf
    return (index + (change > 0) - start) / change


@inner
def has_line_of_sight(geometry: FlatMesh, space: int, start: Point, end: Point) -> bool:
    """Return whether the straight line from `start` to `end` stays in open sub-voxels of a space.

    The sub-voxel of `start` itself is not tested. The line is followed face by face: tx, ty and tz
    are the shares of it at which it next crosses a face of each axis.
    """
    never_inline()
    a, b = _refined(geometry, start), _refined(geometry, end)
    i, j, k = math.floor(a[0]), math.floor(a[1]), math.floor(a[2])
    dx, dy, dz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    tx, ty = _first_crossing(a[0], i, dx), _first_crossing(a[1], j, dy)
    tz = _first_crossing(a[2], k, dz)
    steps = abs(math.floor(b[0]) - i) + abs(math.floor(b[1]) - j) + abs(math.floor(b[2]) - k)
    for _ in range(steps):
        if tx <= ty and tx <= tz:
            i, tx = i + (1 if dx > 0 else -1), tx + 1 / abs(dx)
        elif ty <= tz:
            j, ty = j + (1 if dy > 0 else -1), ty + 1 / abs(dy)
        else:
            k, tz = k + (1 if dz > 0 else -1), tz + 1 / abs(dz)
        if _piece_at(geometry, space, (i, j, k))[1] < 0:
            return False
    return True


@inline
def pair_positions(site: Point, r: Point, gamma: float) -> tuple[Point, Point]:
    """Return the positions x and y of a pair with x − y = r and γ x + (1 − γ) y at the site."""
    x = site[0] + (1 - gamma) * r[0], site[1] + (1 - gamma) * r[1], site[2] + (1 - gamma) * r[2]
    return x, (site[0] - gamma * r[0], site[1] - gamma * r[1], site[2] - gamma * r[2])


@inline
def _folded(geometry: FlatMesh, axis: int, coordinate: float) -> float:
    """Return a coordinate reflected in the grid's walls until it is inside.

    A coordinate along a periodic axis is returned unchanged.
    """
    side = geometry.n[axis]
    if geometry.periodic[axis] or 0 <= coordinate < side:
        return coordinate
    return side - abs(coordinate % (2 * side) - side)


@inner
def reflect_into_box(geometry: FlatMesh, p: Point) -> Point:
    """Return a point reflected in the walls of the grid until it is inside."""
    return _folded(geometry, 0, p[0]), _folded(geometry, 1, p[1]), _folded(geometry, 2, p[2])


@inline
def permits_reaction(
    geometry: FlatMesh, region: int, sight: bool, x: Point, y: Point, site: Point
) -> bool:
    """Return whether the geometry lets a pair at x and y react at a site, or be made from it.

    The site must lie in the space `region`, unless that is -1. If `sight` is true it must also lie
    in the domain, with no wall on the straight lines from it to x and to y. A reaction and its
    reverse share this test, for detailed balance.
    """
    if region >= 0 and locate(geometry, region, site)[1] < 0:
        return False
    if not sight:
        return True
    if locate(geometry, 0, site)[1] < 0:
        return False
    return has_line_of_sight(geometry, 0, site, x) and has_line_of_sight(geometry, 0, site, y)
