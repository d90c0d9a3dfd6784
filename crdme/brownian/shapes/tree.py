"""Finds the patches near a point or a short line, through a hierarchy of bounding boxes.

The tree is complete and binary. Node 1 is the root, and node n has the children 2n and 2n + 1, so
it is walked with no stack. With L leaves, node L + i holds the patches in row i of `members`.

A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle.
"""

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.shapes.layout import Environment
from lattice.compile.jit import inline, inner
from lattice.mesh.geometry import Point
from lattice.shapes.solids import Array

_FEW_PATCHES = 32  # up to this many, testing them all is as fast as a search
_LEAF_PATCHES = 4  # at most; testing a patch costs about as much as testing two boxes


def build_tree(boxes: Array, flat: bool) -> tuple[Array, NDArray[np.int64]]:
    """Return the nodes' boxes and the leaves' members, given each patch's box.

    Boxes are indexed (box, low or high, axis). Each node is split at the median along its longest
    axis, which is never z if the domain is `flat`. A few patches share one boundless leaf, which is
    the root. The members are numbers of patches, over (leaf, slot), with -1 in the slots that are
    left over.
    """
    count = len(boxes)
    if count <= _FEW_PATCHES:
        return np.tile([[-np.inf], [np.inf]], (2, 1, 3)), np.arange(count)[None]
    depth = int(np.ceil(np.log2(count / _LEAF_PATCHES)))
    per_leaf = -(-count // 2**depth)  # rounded up
    order = np.full(2**depth * per_leaf, -1)  # -1 fills the last leaves
    order[:count] = np.arange(count)
    centres = np.nan_to_num(boxes, posinf=0, neginf=0).mean(axis=1)[:, : 2 if flat else 3]
    centres = np.vstack([centres, np.full(centres.shape[1], np.nan)])  # NaN is sorted last
    for level in range(depth):
        groups = order.reshape(2**level, -1)
        points = centres[groups]
        lengths = np.fmax.reduce(points, axis=1) - np.fmin.reduce(points, axis=1)
        keys = np.take_along_axis(points, lengths.argmax(axis=1)[:, None, None], axis=2)[..., 0]
        halves = np.argpartition(keys, groups.shape[1] // 2, axis=1)
        order = np.take_along_axis(groups, halves, axis=1).ravel()

    members = order.reshape(2**depth, -1)
    # A box that holds nothing. It stands for the members -1, and for the unused node 0.
    empty = np.tile([[np.inf], [-np.inf]], (1, 1, 3))
    levels = [_enclosing(np.concatenate([boxes, empty])[members])]
    while len(levels[0]) > 1:
        levels.insert(0, _enclosing(levels[0].reshape(-1, 2, 2, 3)))
    return np.concatenate([empty, *levels]), members


def _enclosing(groups: Array) -> Array:
    """Return the box round each group of boxes, given over (group, box, low or high, axis)."""
    return np.stack([groups[:, :, 0].min(axis=1), groups[:, :, 1].max(axis=1)], axis=1)


@inline
def overlaps_box(boxes: Array, index: int, low: Point, high: Point) -> bool:
    """Return whether `boxes[index]` meets the box from `low` to `high`."""
    x = (boxes[index, 0, 0] <= high[0]) & (low[0] <= boxes[index, 1, 0])
    y = (boxes[index, 0, 1] <= high[1]) & (low[1] <= boxes[index, 1, 1])
    return x & y & (boxes[index, 0, 2] <= high[2]) & (low[2] <= boxes[index, 1, 2])


@inline
def box_around(a: Point, b: Point) -> tuple[Point, Point]:
    """Return the low and high corners of the least box that holds two points."""
    low = min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])
    return low, (max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2]))


@inline
def _after(node: int) -> int:
    """Return the node that follows a node and all its descendants, or 0 if none does."""
    # An odd node is a second child, so climb to a first child, and go on to its sibling.
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inner
def next_leaf(env: Environment, previous: int, low: Point, high: Point) -> int:
    """Return the next row of `members` whose box meets the given one, or -1 after the last.

    `env.tree` and `env.members` are the two results of `build_tree`. `previous` is the row that the
    last call gave, or -1 to begin.
    """
    leaves = len(env.members)
    node = 1 if previous < 0 else _after(leaves + previous)
    while node:
        if not overlaps_box(env.tree, node, low, high):
            node = _after(node)
        elif node < leaves:
            node *= 2
        else:
            return node - leaves
    return -1
