"""Cut polygons at the faces of the voxels, and pair up the edges that coincide.

All positions here are in voxel units from the grid's low corner, and have three coordinates even in
2D. `Polygons` are flat and convex. Their corners are stored end to end in `points`, and `sizes`
gives each polygon's number of corners. An edge has the number of the corner that it starts from.

A polygon's source is the triangle (in 2D, the segment) that it was cut from. A corner's border flag
says that the membrane ends at the edge from it to the next corner, so that edge needs no partner.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.jit import entry, inline, prefetch
from lattice.mesh.grid import ROUND_OFF
from lattice.mesh.membranes.polygons import Flags, Indices, Polygons
from lattice.shapes.solids import Array

SHORTEST = 1e-7  # in voxels: a shorter edge is round-off, and joins nothing
LOOSE, IDLE = -1, -2  # an edge with no partner; one that needs none
_FINE = 2**20  # steps to a voxel, in which the middles of edges are compared


class Slices(NamedTuple):
    """Polygons that each lie within one voxel.

    Attributes
    ----------
    voxel
        Per polygon, its flat voxel.
    moments
        Over (polygon, 4): ∫ x, ∫ y, ∫ z and ∫ 1 over it, in the model's lengths from the low
        corner.
    """

    polygons: Polygons
    voxel: Indices
    moments: Array


def sliced(whole: Polygons, normals: Array, shape: tuple[int, ...], h: Array, guess: int) -> Slices:
    """Cut polygons at the voxels' faces, on a grid of this shape and these widths.

    A polygon that lies on a face goes to the voxel on its inner side, by the `normals` of the
    source simplices, which point outward. One beyond the grid goes to the nearest voxel. `guess` is
    about how many parts there will be; if too low, the work is done twice.
    """
    given = whole.points, whole.border, whole.sizes, whole.source, normals
    # Room for the parts that wait to be cut. There is at most one for each axis, besides the two
    # halves in hand, and each cut adds at most a corner, so these sizes are generous.
    stack = np.empty((12, 2 * whole.sizes.max() + 16, 4)), np.empty((12, 3), np.int64)
    counts = guess, 5 * guess  # of parts, and of their corners
    while True:
        points, border = np.empty((counts[1], 3)), np.empty(counts[1], bool)
        table, moments = np.empty((3, counts[0]), np.int64), np.empty((counts[0], 4))
        counts = _slice(given, np.array(shape), h, stack, (points, border, table, moments))
        if counts[0] <= len(moments) and counts[1] <= len(points):
            sizes, source, voxel = table[:, : counts[0]]
            parts = Polygons(points[: counts[1]], border[: counts[1]], sizes, source)
            return Slices(parts, voxel, moments[: counts[0]])


def partners(polygons: Polygons, following: Indices, periods: Indices) -> Indices:
    """Return, per corner, the corner whose edge has the same middle and runs the other way.

    A corner's edge is that to the `following` corner. It gets IDLE if it needs no partner, being a
    border or no longer than SHORTEST. It gets LOOSE if it finds none; see `_pair` for more than two
    edges with one middle. `periods` has, for each of three axes, the grid's side in voxels, or 0 if
    it is not periodic.
    """
    count = len(polygons.points)
    found, keys = np.full(count, IDLE), np.empty(count, np.int64)
    slots = np.full(1 << count.bit_length(), -1, np.int32)  # a power of two above the count
    _hash(polygons.points, polygons.border, following, periods, keys)
    _pair(polygons.points, following, keys, slots, found)
    return found


@inline
def _put(corners: Array, n: int, x: float, y: float, z: float, border: float) -> int:
    """Write a corner and its border flag into row n, and return the next row."""
    corners[n, 0], corners[n, 1], corners[n, 2], corners[n, 3] = x, y, z, border
    return n + 1


@inline
def _clip(whole: Array, size: int, axis: int, level: float, sign: int, part: Array) -> int:
    """Write into `part` the part of a polygon where sign × (coordinate − level) ≥ 0.

    The polygon is the first `size` rows of `whole`, each a corner and its border flag. Returns the
    number of the part's corners.

    An edge along the cut is never a border, and the other edges keep their flags.
    """
    count = 0
    for n in range(size):
        a, b = whole[n], whole[n + 1 if n + 1 < size else 0]
        excess_a, excess_b = sign * (a[axis] - level), sign * (b[axis] - level)
        if excess_a >= 0 and count < len(part) - 1:
            count = _put(part, count, a[0], a[1], a[2], 0.0 if excess_a == 0 > excess_b else a[3])
        if excess_a * excess_b < 0 and count < len(part):
            t = excess_a / (excess_a - excess_b)
            x, y, z = a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1]), a[2] + t * (b[2] - a[2])
            count = _put(part, count, x, y, z, a[3] if excess_a < 0 else 0.0)
            part[count - 1, axis] = level
    return count


@inline
def _layers(corners: Array, size: int, axis: int) -> tuple[int, int]:
    """Return the first layer of voxels that a polygon reaches along an axis, and the one past its
    last.

    Corners within round-off of a face are moved onto it, in place. The two results are equal for a
    polygon that lies flat on a face.
    """
    least, most = math.inf, -math.inf
    for n in range(size):
        nearest = math.floor(corners[n, axis] + 0.5)
        if abs(corners[n, axis] - nearest) < ROUND_OFF:
            corners[n, axis] = nearest
        least, most = min(least, corners[n, axis]), max(most, corners[n, axis])
    return math.floor(least), math.ceil(most)


@inline
def _measure(corners: Array, size: int, h: Array, moments: Array) -> None:
    """Write ∫ x, ∫ y, ∫ z and ∫ 1 over a polygon into `moments`, for voxels of widths h.

    The polygon is the first `size` rows of `corners`. The results are in the model's lengths.
    """
    x = y = z = total = 0.0
    a = corners[0]
    for n in range(1, size - 1):
        b, c = corners[n], corners[n + 1]
        u = (b[0] - a[0]) * h[0], (b[1] - a[1]) * h[1], (b[2] - a[2]) * h[2]
        v = (c[0] - a[0]) * h[0], (c[1] - a[1]) * h[1], (c[2] - a[2]) * h[2]
        w = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
        third = math.sqrt(w[0] * w[0] + w[1] * w[1] + w[2] * w[2]) / 6  # of this triangle's area
        x, y = x + third * (a[0] + b[0] + c[0]), y + third * (a[1] + b[1] + c[1])
        z, total = z + third * (a[2] + b[2] + c[2]), total + 3 * third
    moments[0], moments[1], moments[2], moments[3] = x * h[0], y * h[1], z * h[2], total


@entry
def _slice(given: tuple, shape: Indices, h: Array, stack: tuple, out: tuple) -> tuple[int, int]:
    """Cut every polygon at the voxels' faces, and return the numbers of parts and of their corners.

    `given` holds the arrays of `Polygons` and the sources' normals. As many parts as fit are
    written to `out`: their points, their border flags, a table of (size, source, voxel), and their
    moments. `stack` holds the parts still to be cut, each with its size, its next axis and its
    voxel so far.
    """
    points, border, sizes, source, normals = given
    (corners, state), (new_points, new_border, table, moments) = stack, out
    read = made = written = 0
    for polygon in range(len(sizes)):
        for n in range(sizes[polygon]):
            _put(
                corners[0], n, points[read, 0], points[read, 1], points[read, 2], 1.0 * border[read]
            )
            read += 1
        state[0, 0], state[0, 1], state[0, 2], top = sizes[polygon], 0, 0, 0
        while top >= 0:
            current, size, axis, voxel = corners[top], state[top, 0], state[top, 1], state[top, 2]
            if axis == len(shape):  # cut along every axis, so it lies in one voxel
                if made < len(moments) and written + size <= len(new_border):
                    table[0, made], table[1, made], table[2, made] = size, source[polygon], voxel
                    _measure(current, size, h, moments[made])
                    for n in range(size):
                        new_border[written + n] = current[n, 3] > 0
                        for along in range(3):
                            new_points[written + n, along] = current[n, along]
                made, written, top = made + 1, written + size, top - 1
                continue
            low, high = _layers(current, size, axis)
            if high - low > 1:
                # Push the part in the lowest layer, and leave the rest to be cut again.
                below = _clip(current, size, axis, low + 1.0, -1, corners[top + 1])
                rest = corners[top + 2]
                state[top, 0] = _clip(current, size, axis, low + 1.0, 1, rest)
                for n in range(state[top, 0]):
                    _put(current, n, rest[n, 0], rest[n, 1], rest[n, 2], rest[n, 3])
                top += 1
                state[top, 0] = below
            elif high == low and normals[source[polygon], axis] > 0:
                # It lies flat on a face and looks up the axis, so its inner side is below.
                low -= 1
            layer = min(max(low, 0), shape[axis] - 1)
            state[top, 1], state[top, 2] = axis + 1, voxel * shape[axis] + layer
    return made, written


@entry
def _hash(
    points: Array, border: Flags, following: Indices, periods: Indices, keys: Indices
) -> None:
    """Write a hash of each edge's midpoint into `keys`, or 0 for an edge that needs no partner.

    Midpoints are wrapped round the periods and rounded. The offset of 0.37 keeps round coordinates
    away from the points at which the rounding jumps.
    """
    for edge in range(len(points)):
        end, length, key = following[edge], 0.0, 0
        for axis in range(3):
            length += (points[end, axis] - points[edge, axis]) ** 2
            step = int((points[edge, axis] + points[end, axis]) * (_FINE / 2) + 0.37)
            key += step % (periods[axis] * _FINE) if periods[axis] else step
            # Mix the bits, with the multiplier of the xorshift* generator.
            key = (key ^ (key >> 31)) * 0x2545F4914F6CDD1D + 1
        keys[edge] = 0 if border[edge] or length <= SHORTEST**2 else key | 1


@entry
def _pair(points: Array, following: Indices, keys: Indices, slots: NDArray, found: Indices) -> None:
    """Write into `found` each edge's partner: the one with the same key that runs the other way.

    `slots` is an empty hash table, all −1, which keeps the first edge of each key. An edge whose
    key is 0 is left as it is in `found`. Any other is LOOSE until it is paired, and is only ever
    compared with that first edge. If a third edge comes with the key of a pair, all three are
    LOOSE, and the first is free to pair with a fourth.
    """
    mask = len(slots) - 1
    for edge in range(len(keys)):
        # For speed only: start to load the slot that will be needed 16 edges from now.
        prefetch(slots, (keys[min(edge + 16, len(keys) - 1)] >> 24) & mask)
        if keys[edge] == 0:
            continue
        # The slot comes from the key's middle bits, which are better mixed than its lowest.
        found[edge], slot = LOOSE, (keys[edge] >> 24) & mask
        while slots[slot] >= 0 and keys[slots[slot]] != keys[edge]:
            slot = (slot + 1) & mask
        other = slots[slot]
        if other < 0:
            slots[slot] = edge
        elif found[other] >= 0:
            found[found[other]] = LOOSE
            found[other] = LOOSE
        else:
            # The two edges' vectors must cancel, to within 1e-6 of a voxel.
            miss = 0.0
            for axis in range(3):
                span = points[following[other], axis] - points[other, axis]
                miss += (span + points[following[edge], axis] - points[edge, axis]) ** 2
            if miss < 1e-12:
                found[edge], found[other] = other, edge
