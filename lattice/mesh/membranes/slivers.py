"""Take out the pieces of a membrane that are so small that they would hop very fast.

A sliver's area goes to a neighbour. Its conductances G become G_a G_b / Σ G between each two of
its neighbours (the star-mesh transform), so every steady flux is unchanged.

A piece is a connected part of the membrane within one voxel. `links` are two arrays of pieces and
the conductance between each pair; `drains` are the conductances to absorbing faces. A piece's hop
rate per unit D is the sum of its links' conductances over its area.
"""

import numpy as np
from scipy import sparse

from lattice.mesh.carve import hash_to_unit_interval
from lattice.mesh.membranes.polygons import Indices
from lattice.shapes.solids import Array

# The fastest hop rate that a cell may have, over a whole voxel's. A higher one would slow the
# samplers and stiffen the mean field, and a lower one would move more area out of place.
_HARSHEST = 24.0
_FAINT = 1e-7  # of both its cells' totals, below which a conductance is dropped

Faces = tuple[Indices, Indices, Array]


def without_slivers(
    area: Array, links: Faces, drains: Array, usual: float
) -> tuple[Indices, Faces, Array]:
    """Merge every piece that would hop too fast into its best-connected neighbour.

    `area` and `drains` are per piece, `links` has each pair once, and `usual` is a whole voxel's
    hop rate per unit D. Returns each piece's cell, where a cell is a piece that is kept with all
    that were merged into it, numbered from 0. With that come the new links and drains, which are
    still numbered by piece, and belong only to the pieces that are kept.
    """
    count, area = len(area), area.copy()
    table = sparse.csr_array((links[2], links[:2]), (count, count))
    table = table + table.T
    host = np.arange(count)  # per piece, the piece that has taken its area
    # Factors between 1 and 2 that shuffle slivers of like speed, so that many go in each round.
    tie_break = 1 + hash_to_unit_interval(np.arange(count))
    while True:
        total, entries = table.sum(axis=1), table.tocoo()
        origin, target, conductance = entries.row, entries.col, entries.data
        too_fast = total > _HARSHEST * usual * area
        if not too_fast.any():
            break
        # Rank the slivers from the slowest to the fastest. One with a faster neighbour waits.
        rank = np.zeros(count, np.int64)
        speed = (tie_break * total / np.maximum(area, 1e-100))[too_fast]
        rank[too_fast] = 1 + np.argsort(np.argsort(speed))
        too_fast[origin[rank[target] > rank[origin]]] = False  # no two neighbours go at once
        # Sort the slivers' links by conductance, so that the strongest is assigned last and wins.
        out = np.flatnonzero(too_fast[origin])
        out = out[np.argsort(conductance[out], kind="stable")]
        host[origin[out]] = target[out]
        np.add.at(area, host[too_fast], area[too_fast])
        # The star-mesh transform. Over (neighbour, sliver), `shared` is the neighbour's share of
        # all the sliver's conductance, drains included.
        star = sparse.csr_array((conductance[out], (origin[out], target[out])), (count, count))
        shared = star.T @ sparse.diags_array(1 / np.where(too_fast, total + drains, 1))
        drains, new = (drains + shared @ drains) * ~too_fast, (shared @ star).tocoo()
        useful = new.data > _FAINT * np.minimum(total[new.row], total[new.col])
        useful &= new.row != new.col
        kept = ~(too_fast[origin] | too_fast[target])
        ends = np.append(origin[kept], new.row[useful]), np.append(target[kept], new.col[useful])
        values = np.append(conductance[kept], new.data[useful])
        table = sparse.csr_array((values, ends), (count, count))
    # A piece with no area and no links cannot be a cell, so it joins the largest. Then follow each
    # chain of hosts to its end.
    host[(area == 0) & (host == np.arange(count))] = area.argmax()
    while (host != host[host]).any():
        host = host[host]
    once = origin < target
    links = origin[once].astype(np.int64), target[once].astype(np.int64), conductance[once]
    return np.unique(host, return_inverse=True)[1], links, drains
