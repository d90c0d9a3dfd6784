"""Fit shapes to a grid, by cutting each voxel that a wall crosses into sub-voxels.

A sub-voxel is open if its one sample point lies in the shape, and closed otherwise. From here
on the union of the open sub-voxels *is* the shape. Volumes, face openings, lines of sight and
the samplers' random points all refer to that one set, so they agree exactly.

A shape's depth at a point is the signed distance to its boundary (its wall), positive inside. It
may be understated, and need only be right up to the `reach` that is asked for. `division` is the
number of sub-voxels along a voxel's side. `revision` is the edition of the discretization: 1 is
kept for the checkpoints of release 0.1.

A wall thinner than a sub-voxel could pass between two sample points unseen. Such walls are searched
for, and sealed by closing a sub-voxel beside them. A shape that is known to be `convex` can have
none. A *flat* index is one into a flattened array, of the grid's voxels or of one voxel's
sub-voxels.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from lattice.memory import require
from lattice.mesh.grid import Grid
from lattice.shapes.solids import Array, Shape

MAX_CUT_GRID = 40_000_000  # voxels in the bounding box of a domain that is not a plain box
MAX_SUBVOXELS = 200_000_000  # 2.4 GB at the peak
_PREFERRED_SUBVOXELS = 16_000_000  # about a second's work for simple shapes
# Sub-voxels to a side, by dimension, finest first. Compiled code needs powers of two.
_DIVISIONS = {2: (128, 64, 32, 16, 8), 3: (16, 8, 4)}
_FEW_VOXELS = 30_000  # cut voxels; with more, their random errors in volume cancel well enough
# By revision of the mesh: the steps of the search for a wall between two points. A flat wall takes
# one. The thin wedge beside a line where two round solids touch takes many.
_WALL_SEARCHES = {1: 4, 2: 12}
# A point between two others is in a dip if its depth is below this share of the lesser of theirs.
# Beside one smooth wall the depth hardly falls between two points.
_DIP = 0.95
_GROUP_SIDE = 4  # sub-voxels that are first tested together; 2 and 8 each leave more to test
_CHUNK = 2**15  # points at a time, few enough to stay in the processor's cache
_VOXEL_BYTES, _SUBVOXEL_BYTES = 8, 12  # of memory at the peak; that for a voxel is per shape


@dataclass
class Carving:
    """The part of a grid that one shape fills.

    Attributes
    ----------
    whole
        Per flat voxel, whether all of it is in the shape.
    cut
        The flat indices, in increasing order, of the voxels that are partly in it.
    open
        Over (cut voxel, sub-voxel x, y[, z]), whether that sub-voxel is in it.
    """

    whole: NDArray[np.bool_]
    cut: NDArray[np.int64]
    open: NDArray[np.bool_]


def carve(
    shapes: list[Shape], grid: Grid, revision: int = 2
) -> tuple[list[Carving], NDArray[np.int64]]:
    """Cut all the shapes into sub-voxels of one size, the finest that is affordable.

    Returns a carving for each shape, and the flat indices of the voxels whose sample points were
    mirrored (see `_balance`), from which `sample_shifts` can find the points again.
    """
    if grid.voxels > MAX_CUT_GRID:
        raise Refusal(
            f"h gives {grid.voxels:,} voxels; the limit with curved walls or regions is "
            f"{MAX_CUT_GRID:,}. Use a larger h"
        )
    require(_VOXEL_BYTES * grid.voxels * len(shapes), f"a mesh of {grid.voxels:,} voxels")
    low = np.array(grid.origin)
    # A box's faces that lie on the grid's own are moved far out, so that they cut no voxel.
    shapes = [shape.without_faces_on(low, low + grid.size) for shape in shapes]
    diagonal = float(np.linalg.norm(grid.h))
    depths = [_centre_depths(shape, grid, diagonal) for shape in shapes]
    for division in _DIVISIONS[grid.dim]:
        # Past this depth no wall is in the voxel, nor in the sub-voxels that touch it.
        margin = diagonal * (0.5 + 1 / division)
        subvoxels = sum(int((abs(d) < margin).sum()) for d in depths) * division**grid.dim
        if subvoxels <= _PREFERRED_SUBVOXELS:
            break
    if subvoxels > MAX_SUBVOXELS:
        raise Refusal(
            f"the walls need {subvoxels:,} sub-voxels; the limit is {MAX_SUBVOXELS:,}. "
            "Use a larger h"
        )
    require(_SUBVOXEL_BYTES * subvoxels, f"a mesh whose walls have {subvoxels:,} sub-voxels")
    carvers = [_Carver(shape, grid, division, d, margin) for shape, d in zip(shapes, depths)]
    del depths
    # Revision 1 keeps each voxel as one group, and so tests every sub-voxel by itself.
    if revision > 1:
        for carver in carvers:
            carver.group(_GROUP_SIDE)
    mirrored = _balance(carvers)
    return [carver.carve(revision) for carver in carvers], mirrored


def _balance(carvers: list["_Carver"]) -> NDArray[np.int64]:
    """Choose the voxels whose sample points are mirrored, and place every carver's points so.

    A voxel's points and their mirror images err in volume by about as much, in opposite ways. Where
    a shape has too few cut voxels for chance to cancel those errors, each voxel takes whichever set
    cancels the errors so far. All shapes share the choice, so a wall they share is in one place.

    Returns the flat indices of the mirrored voxels.
    """
    # Comparing the two sets samples every sub-voxel twice, so it must also be affordable.
    most = min(_FEW_VOXELS, _PREFERRED_SUBVOXELS / len(carvers[0].offsets))
    few = [carver for carver in carvers if carver.near <= most]
    if not few:
        return np.zeros(0, np.int64)
    voxels = np.unique(np.concatenate([carver.voxels for carver in few]))
    errors = np.zeros((len(voxels), len(few)))
    for column, carver in enumerate(few):
        errors[np.searchsorted(voxels, carver.voxels), column] = carver.compare()
    # Take the voxels from the largest error to the smallest. A sign of -1 means mirrored.
    total, signs = np.zeros(len(few)), np.ones(len(voxels))
    for n in np.argsort(-abs(errors).sum(axis=1), kind="stable"):
        signs[n] = -1 if total @ errors[n] > 0 else 1
        total += signs[n] * errors[n]
    for carver in carvers:
        carver.place(voxels[signs < 0])
    return voxels[signs < 0]


def _centre_depths(shape: Shape, grid: Grid, reach: float) -> NDArray[np.float32]:
    """Return the shape's depth at the centre of every flat voxel, clipped to ± `reach`."""
    depth, last = np.empty(grid.voxels, np.float32), grid.shape[-1]
    rows, batch = depth.reshape(-1, last), max(_CHUNK // last, 1)
    centres = [grid.centres(axis) for axis in range(grid.dim)]
    for start in range(0, len(rows), batch):
        index = np.unravel_index(np.arange(start, min(start + batch, len(rows))), grid.shape[:-1])
        points = np.empty((grid.dim, len(index[0]), last))
        points[-1] = centres[-1]
        for axis, along in enumerate(index):
            points[axis] = centres[axis][along, None]
        values = shape.depth(points.reshape(grid.dim, -1).T, reach)
        rows[start : start + batch] = np.clip(values, -reach, reach).reshape(-1, last)
    return depth


def hash_to_unit_interval(keys: NDArray[np.int64]) -> Array:
    """Return a number in (0, 1) for each integer key, which looks random but never changes.

    The multipliers are those of the SplitMix64 generator.
    """
    bits = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(factor)
    # Keep the top 20 bits.
    return ((bits >> np.uint64(44)) + 0.5) / 2**20


def sample_shifts(voxels: NDArray[np.int64], dim: int, mirrored: NDArray[np.int64]) -> Array:
    """Return, over (voxel, axis), where the sample point lies in each of a voxel's sub-voxels.

    The shifts are in (0, 1), in units of a sub-voxel. Voxels in `mirrored` get one minus theirs.
    """
    # Each voxel has three keys to itself, one for each axis.
    shift = hash_to_unit_interval(3 * voxels[:, None] + np.arange(dim))
    return np.where(np.isin(voxels, mirrored)[:, None], 1 - shift, shift)


class _Carver:
    """The work of deciding, for one shape, which sub-voxels near its walls are open.

    Each sub-voxel is judged by one point. The points of a voxel share a shift that differs from
    voxel to voxel, so a flat wall that is parallel to a lattice plane biases no volume. Within this
    class a sub-voxel is a pair: its voxel's row in `voxels`, and its flat index within the voxel.

    Attributes
    ----------
    voxels, index
        The voxels that are sampled: their flat indices, and their indices over (voxel, axis).
    near
        The number of voxels whose centres are within `margin` of a wall. A convex shape samples
        fewer than that.
    mirrored
        Over (sampled voxel, 1), whether the voxel's sample points are now the mirrored ones.
    whole
        Per flat voxel of the grid, whether it is known to lie wholly in the shape.
    corners, offsets
        The sample point of the sub-voxel (row, n) is at `corners[row] + offsets[n]`.
    reach
        Two diagonals of a sub-voxel, which is as far apart as neighbouring sample points can be.
    """

    def __init__(
        self, shape: Shape, grid: Grid, division: int, centres: NDArray[np.float32], margin: float
    ) -> None:
        """Pick the voxels to sample: those whose depth in `centres` is within `margin` of zero."""
        self.near = int((abs(centres) < margin).sum())  # voxels, as `carve` counted them
        if shape.convex:  # nothing is sealed, so only the voxels that a wall may cross matter
            # Half a voxel's diagonal, and a little for round-off.
            margin = 0.5001 * float(np.linalg.norm(grid.h))
        self.shape, self.grid, self.whole = shape, grid, centres >= margin
        self.voxels = np.flatnonzero(abs(centres) < margin)
        self.block = (division,) * grid.dim  # the shape of one voxel's sub-voxels
        self.step = grid.h / division  # a sub-voxel's widths
        self.reach = 2 * float(np.linalg.norm(self.step))
        self.index = np.stack(np.unravel_index(self.voxels, grid.shape), axis=1)
        self.known: dict[str, NDArray[np.float32]] = {}  # the depths, "plain" and "mirrored"
        self.place(self.voxels[:0])
        self.offsets = np.indices(self.block).reshape(grid.dim, -1).T * self.step
        self.group(division)

    def place(self, mirrored: NDArray[np.int64]) -> None:
        """Put each voxel's sample points in place, given the flat voxels that are mirrored."""
        shift = sample_shifts(self.voxels, self.grid.dim, mirrored)
        self.mirrored = np.isin(self.voxels, mirrored)[:, None]
        self.corners = self.grid.origin + self.index * self.grid.h + shift * self.step

    def depths(self) -> NDArray[np.float32]:
        """Return the shape's depth at the sample points, over (sampled voxel, sub-voxel).

        Depths above `reach` are given as `reach`, and a point far outside may be given −`reach`.
        """
        dim, side = self.grid.dim, self.group_side
        within = np.indices((side,) * dim).reshape(dim, -1) * self.step[:, None]
        # The cubes that `group` found to be far from any wall get ± reach, and are not sampled.
        depth = np.repeat(self.group_signs * np.float32(self.reach), side**dim).reshape(
            -1, side**dim
        )
        doubtful, batch = np.flatnonzero(self.group_signs == 0), max(_CHUNK // side**dim, 1)
        for start in range(0, len(doubtful), batch):
            part = doubtful[start : start + batch]
            row, group = np.divmod(part, len(self.group_offsets))
            corners = (self.corners[row] + self.group_offsets[group]).T
            points = np.add(corners[:, :, None], within[:, None], order="C")
            values = self.shape.depth(points.reshape(dim, -1).T, self.reach)
            depth[part] = np.minimum(values, self.reach).reshape(points.shape[1:])
        # From (voxel, group along each axis, sub-voxel of it along each axis) to a voxel's order.
        depth = depth.reshape(-1, *(self.block[0] // side,) * dim, *(side,) * dim)
        order = [0, *(1 + axis + half for axis in range(dim) for half in (0, dim))]
        return depth.transpose(order).reshape(len(self.voxels), len(self.offsets))

    def group(self, side: int) -> None:
        """Gather the sub-voxels into cubes of this side, and find those that no wall comes near.

        `group_signs` is then 1 for such a cube inside the shape, -1 for one outside, and 0 for the
        others, whose sub-voxels `depths` must test one by one. It is over (sampled voxel, cube).
        `side` is in sub-voxels; if it spans the voxel, all the signs are left at 0.
        """
        grid, count = self.grid, self.block[0] // side
        self.group_side = side
        self.group_offsets = (
            np.indices((count,) * grid.dim).reshape(grid.dim, -1).T * side * self.step
        )
        self.group_signs = np.zeros((len(self.voxels), len(self.group_offsets)), np.int8)
        # `reach` is two diagonals of a sub-voxel, so `radius` is half a cube's diagonal.
        radius, batch = side * self.reach / 4, max(_CHUNK // len(self.group_offsets), 1)
        sealed = 0 if self.shape.convex else self.reach  # `_seal` needs the depths within this
        if count == 1:
            return
        for start in range(0, len(self.voxels), batch):
            corners = grid.corners(self.voxels[start : start + batch])
            centres = corners[:, None] + self.group_offsets + side / 2 * self.step
            depth = self.shape.depth(centres.reshape(-1, grid.dim), float(np.linalg.norm(grid.h)))
            signs = (depth > radius + sealed).astype(np.int8) - (depth < -radius)
            self.group_signs[start : start + batch] = signs.reshape(len(corners), -1)

    def compare(self) -> NDArray[np.int64]:
        """Return, per sampled voxel, how many more sub-voxels its plain sample points open than its
        mirrored ones do.

        Both sets of depths are kept, so that `carve` need not work them out again.
        """
        for name, mirrored in ("plain", self.voxels[:0]), ("mirrored", self.voxels):
            self.place(mirrored)
            self.known[name] = self.depths()
        return (self.known["plain"] >= 0).sum(axis=1) - (self.known["mirrored"] >= 0).sum(axis=1)

    def carve(self, revision: int) -> Carving:
        """Open the sub-voxels whose points are in the shape, and sort the voxels into whole and
        cut.
        """
        if self.known:
            depth = np.where(self.mirrored, self.known.pop("mirrored"), self.known.pop("plain"))
        else:
            depth = self.depths()
        is_open = depth >= 0
        if not self.shape.convex:
            self._seal(depth, is_open, revision)
        full = is_open.all(axis=1)
        self.whole[self.voxels[full]] = True
        cut = is_open.any(axis=1) & ~full
        return Carving(self.whole, self.voxels[cut], is_open[cut].reshape(-1, *self.block))

    def _seal(self, depth: NDArray[np.float32], is_open: NDArray[np.bool_], revision: int) -> None:
        """Close the shallower of any two neighbouring sub-voxels that have a wall between their
        points.

        So a wall thinner than a sub-voxel is still a wall. Only points whose depths add up to less
        than the distance between them can have one. `is_open` is changed in place.
        """
        shallow = np.flatnonzero(is_open & (depth < self.reach))
        for start in range(0, len(shallow), _CHUNK):
            part = shallow[start : start + _CHUNK]
            for axis, index in enumerate(np.unravel_index(part % depth.shape[1], self.block)):
                # The next point is one step away. In another voxel, whose shift differs, it may be
                # as far as `reach`.
                may_doubt = (depth.flat[part] < self.step[axis]) | (index == self.block[0] - 1)
                lower = np.divmod(part[may_doubt], depth.shape[1])
                upper, found = self._above(lower[0], lower[1], axis)
                longest = np.where(upper[0] == lower[0], self.step[axis], self.reach)
                doubt = found & (depth[upper] >= 0) & (depth[lower] + depth[upper] < longest)
                first, second = ((p[0][doubt], p[1][doubt]) for p in (lower, upper))
                walled = self._walled(first, second, depth[first], depth[second], revision)
                shallower = depth[first] < depth[second]
                is_open[tuple(np.where(shallower, first, second)[:, walled])] = False

    def _above(
        self, row: NDArray, subvoxel: NDArray, axis: int
    ) -> tuple[tuple[NDArray, NDArray], NDArray[np.bool_]]:
        """Return the sub-voxels that follow the given ones along an axis.

        The results are those sub-voxels, as (rows, flat indices within the voxel), and whether each
        really lies in a sampled voxel. Where it does not, its row has no meaning.
        """
        division, later = self.block[0], self.grid.dim - axis - 1
        stride = division**later
        exits = subvoxel // stride % division == division - 1
        target = self.voxels[row] + exits * int(np.prod(self.grid.shape[axis + 1 :]))
        other = np.minimum(np.searchsorted(self.voxels, target), len(self.voxels) - 1)
        inside = self.index[row, axis] + exits < self.grid.shape[axis]
        is_sampled = inside & (self.voxels[other] == target)
        return (other, subvoxel + stride * (1 - exits * division)), is_sampled

    def _walled(
        self, a: tuple, b: tuple, depth_a: NDArray, depth_b: NDArray, revision: int
    ) -> NDArray[np.bool_]:
        """Return, for each pair of sub-voxels a and b, whether a wall is found between their
        points.

        `a` and `b` are each (rows, flat indices within the voxel). Both points are in the shape, at
        the depths given. The segment between them is divided again and again, and there is a wall
        if a point of division lies outside the shape.
        """
        # A flat wall, however thin, holds the point that divides a→b in the ratio of the depths.
        # A curved one lies close by, and the ratio is taken again on the side that hides it.
        start, end = (self.corners[p[0]] + self.offsets[p[1]] for p in (a, b))
        near, far = depth_a.astype(float), depth_b.astype(float)
        walled = np.zeros(len(start), bool)
        live = np.arange(len(start))  # per segment that is still searched, the pair that it is of
        for _ in range(_WALL_SEARCHES[revision]):
            if not len(live):
                break
            # Stay off the ends, so that each part is shorter than the segment.
            share = np.clip(near / np.maximum(near + far, 1e-300), 1e-3, 1 - 1e-3)
            middle = start + share[:, None] * (end - start)
            depth = self.shape.depth(middle, self.reach)
            # A depth that is zero but for round-off, as where two solids abut, is no wall.
            walled[live[depth < -1e-9 * self.reach]] = True
            # A part of the segment can hide a wall only if its ends' depths do not span it.
            length = np.linalg.norm(end - start, axis=1)
            lower = (depth >= 0) & (near + depth < length * share)
            upper = (depth >= 0) & (far + depth < length * (1 - share))
            lower_is_likelier = (near + depth) / share < (far + depth) / (1 - share)
            # Where the depth dips, as at a glancing cut through a contact, either part may.
            dips = (depth < _DIP * np.minimum(near, far)) & (revision > 1)
            lower &= lower_is_likelier | dips
            upper &= ~lower_is_likelier | dips
            live, start, end, near, far = (
                np.concatenate([below[lower], above[upper]])
                for below, above in (
                    (live, live),
                    (start, middle),
                    (middle, end),
                    (near, depth),
                    (depth, far),
                )
            )
        return walled
