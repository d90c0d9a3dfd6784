"""A rule's events between whole voxels, from the stencil and the walls of the box.

A rule says where one direction of a reaction can happen. An event puts its pair at x and y, and
reacts at a site between them. The stencil is a table over the voxel offsets of y (`partner`) and of
the site (`site`), both from x's voxel. Each axis lists the pairs of these two offsets that can
occur along it, and `weights` has an entry for every combination of the axes' pairs. That is the
kernel's integral W over those voxels, divided by a voxel's volume. The weights add up to the
kernel's `mass`, its integral over all separations.

A flat voxel is an index into the flattened grid, and an `Index` has one entry for each axis. "At
unit rate" means with the kernel's rate set to 1. Under the wall rule `REFLECT`, x and y are
mirrored in the box's walls. Otherwise an event with either outside is dropped, and `UNIFORM` then
scales up the site's other events to make up for it. A rule's `arms` are the farthest that x and y
can be from the site, and `grid.span` turns such a length into voxels along each axis.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.grid import Grid
from lattice.rates.rule import Rule, WallRule
from lattice.rates.stencil import Offsets, Stencil, apply_along_axes, stencil
from lattice.shapes.solids import Array

Index = tuple[int, ...]


def stencils(grid: Grid, rule: Rule) -> Iterator[tuple[float, Stencil]]:
    """Yield the probability and the stencil of each place at which a rule can put the site.

    The site is γ x + (1 − γ) y, for a pair at x and y. A placement has one γ, or picks x or y. The
    rule must have a kernel.
    """
    assert rule.kernel is not None
    for share, gamma in rule.placement.lines:
        yield share, stencil(rule.kernel, gamma, tuple(grid.h))


def voxel_at_index(grid: Grid, rule: Rule, axis: int, index: Offsets) -> Offsets:
    """Map indices along an axis, which may lie beyond the grid, to those of real voxels.

    They wrap round a periodic side, and are mirrored under the reflecting rule. Otherwise
    one beyond the grid gives -1.
    """
    side = grid.shape[axis]
    if grid.periodic[axis]:
        return index % side
    if rule.walls == WallRule.REFLECT:
        folded = index % (2 * side)
        return np.minimum(folded, 2 * side - 1 - folded)
    return np.where((index >= 0) & (index < side), index, -1)


def _ends(grid: Grid, rule: Rule, table: Stencil, axis: int, site: Offsets) -> list[Offsets]:
    """Return the indices of x and of y along an axis, for a site and each offset of a stencil.

    `site` is the site's index along that axis. An index of −1 means that the point is beyond a
    wall.
    """
    first = site - table.site[axis]
    return [voxel_at_index(grid, rule, axis, end) for end in (first, first + table.partner[axis])]


def events(
    grid: Grid, rule: Rule, site: Index, x: Index | None = None, y: Index | None = None
) -> tuple[Offsets, Offsets, Array]:
    """Return the flat voxels of x and of y, and W at unit rate, for each event at one site.

    The site is the voxel in which the pair reacts. W is the kernel's integral over the positions x
    and y in their voxels for which the reaction's point lies in that voxel.

    A pair of voxels may come more than once. Given `x` or `y`, only the events with that
    molecule in that voxel are returned.
    """
    parts = []
    for share, table in stencils(grid, rule):
        kept, flat = [], np.zeros(2, np.int64)
        for axis in range(grid.dim):
            ends = np.array(_ends(grid, rule, table, axis, np.array(site[axis])))
            keep = (ends >= 0).all(axis=0)
            for end, wanted in zip(ends, (x, y)):
                if wanted is not None:
                    keep &= end == wanted[axis]
            kept.append(keep)
            # The flat voxels are built up over (x or y, kept offsets of each axis so far).
            flat = flat[..., None] * grid.shape[axis] + ends[:, keep].reshape(2, *[1] * axis, -1)
        weights = table.weights[np.ix_(*kept)]
        some = weights > 0
        parts.append((flat[0][some], flat[1][some], share * weights[some]))
    first, second, weights = (np.concatenate(column) for column in zip(*parts))
    if rule.walls == WallRule.UNIFORM and len(weights):
        layers, shares = inside_shares(grid, rule)
        weights = weights / shares[tuple(layer[i] for layer, i in zip(layers, site))]
    return first, second, weights * grid.voxel_volume


@lru_cache(maxsize=16)
def inside_shares(grid: Grid, rule: Rule) -> tuple[list[NDArray[np.int64]], Array]:
    """Return the share of a site voxel's events that the box's walls let through.

    It depends only on the distances to the walls. So the result is, for each axis, the layer of
    every index along it, and then a table of the share over the layers. A layer is the distance in
    voxels to the nearer wall, capped where the kernel no longer reaches it; 0 if periodic. The
    table has one axis for each of the grid's, and the share is by weight, so it is 1 far from the
    walls.
    """
    assert rule.kernel is not None
    layers = []
    for side, periodic, span in zip(grid.shape, grid.periodic, grid.span(max(rule.arms))):
        index = np.arange(side)
        layers.append(np.minimum(np.minimum(index, index[::-1]), 0 if periodic else span))
    total: Array = np.zeros([layer.max() + 1 for layer in layers])
    for share, table in stencils(grid, rule):
        # Per axis, over (layer, offset): 1 if both x and y are inside the box.
        masks: list[NDArray] = [
            1.0 * (np.minimum(*_ends(grid, rule, table, axis, np.arange(count)[:, None])) >= 0)
            for axis, count in enumerate(total.shape)
        ]
        total += share * apply_along_axes(table.weights, masks)
    return layers, total / rule.kernel.mass
