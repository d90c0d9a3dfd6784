"""Where the cells of several spaces coincide.

A space is the domain or a region, and a cell is one connected piece of it within a voxel. A voxel
that a wall cuts has a row (`block`) of `labels`, with one for each sub-voxel: 0 outside the space,
1 in the voxel's first cell, and so on. A whole voxel's block is -1. A space's `first` gives each
flat voxel's first cell, or -1 if it has none, and a voxel's other cells follow in order.
`mesh.division` is the number of sub-voxels along a voxel's side.
"""

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.mesh import Mesh

_CHUNK = 2**21  # sub-voxels at a time


def overlaps(mesh: Mesh, spaces: list[int]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Find every set of cells, one from each of several spaces, that have some volume in common.

    Returns the cells, over (space, overlap), and the volume of each overlap.
    """
    if len(set(spaces)) == 1:  # all are the same space, so each cell overlaps only itself
        cells = np.arange(mesh.size(spaces[0]))
        return np.tile(cells, (len(spaces), 1)), mesh.volumes(spaces[0], cells)
    layouts = [mesh.spaces[space] for space in spaces]
    # Over (space, voxel): the voxel's first cell. Only voxels that all the spaces enter are kept.
    first = np.array([cells.first for cells in layouts], np.int64)
    first = first[:, (first >= 0).all(axis=0)]
    blocks = np.array([cells.block[row] for cells, row in zip(layouts, first)])
    whole, per_voxel = (blocks < 0).all(axis=0), mesh.division**mesh.grid.dim
    found, shares = [first[:, whole]], [np.ones(whole.sum())]
    cut = np.flatnonzero(~whole)
    for voxels in np.array_split(cut, len(cut) * per_voxel // _CHUNK + 1):
        labels = np.ones((len(layouts), len(voxels), per_voxel), np.uint8)
        for space, block, out in zip(layouts, blocks[:, voxels], labels):
            out[block >= 0] = space.labels[block[block >= 0]].reshape(-1, per_voxel)
        # Over (voxel, sub-voxel): in every space, and not yet counted. Each pass takes a voxel's
        # first such sub-voxel, and counts all that have the same labels as one overlap.
        unassigned = np.asarray(labels.all(axis=0))
        while len(rows := np.flatnonzero(unassigned.any(axis=1))):
            voxels, labels, unassigned = voxels[rows], labels[:, rows], unassigned[rows]
            chosen_labels = labels[:, np.arange(len(rows)), unassigned.argmax(axis=1)]
            same = (labels == chosen_labels[..., None]).all(axis=0)
            found.append(first[:, voxels] + chosen_labels - 1)
            shares.append(same.mean(axis=1))
            unassigned &= ~same
    return np.hstack(found), np.concatenate(shares) * mesh.grid.voxel_volume
