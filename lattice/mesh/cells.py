"""Join the open sub-voxels of a carving into cells, and find the faces between the cells.

A cell is one connected piece of a voxel's open part. So a voxel that a wall divides holds two
cells, and nothing is carried through the wall.

A carving says which voxels lie wholly in a shape, which are cut by its wall, and which sub-voxels
of the cut ones are open (in the shape). Its `whole` is a flag for each voxel, `cut` lists flat
voxels, and `open` is over (cut voxel, sub-voxel x, y[, z]). A space is the domain or a region.

A face is the area through which two cells touch, and its open share is that area over a voxel's
face. The faces across an axis are those between a cell and its upper neighbour along that axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from lattice.errors import Refusal
from lattice.memory import require
from lattice.mesh.carve import Carving
from lattice.mesh.grid import Grid

_SPECK = 8  # sub-voxels; a cut-off piece this small is an artefact of a sharp edge
_VOXEL_BYTES, _CELL_BYTES = 14, 40  # of memory for each, at the peak of `find_cells`
_CHUNK = 2**20  # sub-voxels at a time
Indices = NDArray[np.int64]
Faces = tuple[Indices, Indices, NDArray[np.float64]]  # lower cells, upper cells, open shares


@dataclass
class Cells:
    """The cells of one space (the domain or a region), numbered in the order of their voxels.

    Attributes
    ----------
    whole
        Over the grid's shape, whether a voxel lies wholly in the space.
    first
        Per flat voxel, its first cell, or -1 if it has none.
    voxel
        Per cell, its flat voxel.
    block
        Per cell, its voxel's row of `labels`, or -1 for a whole voxel.
    volume
        Per cell, its volume as a share of a voxel's.
    labels
        Over (cut voxel, sub-voxel x, y[, z]): 0 if closed, 1 in the voxel's first cell, and so on.
    cut_faces
        Per axis, the faces that do not lie between two whole voxels.
    piece
        Per cell, the number of the connected piece of the space that it is in.
    """

    whole: NDArray[np.bool_]
    first: NDArray[np.int32]
    voxel: Indices
    block: NDArray[np.int32]
    volume: NDArray[np.float64]
    labels: NDArray[np.uint8]
    cut_faces: list[Faces]
    piece: NDArray[np.int32]

    def faces(self, grid: Grid, axis: int, skipped: NDArray[np.bool_] | None = None) -> Faces:
        """Return the lower cell, the upper cell and the open share of each face across an axis.

        `skipped` flags voxels, over the grid's shape. A face between two whole voxels that are both
        flagged is left out.
        """
        chosen = self.whole & np.roll(self.whole, -1, axis)
        if skipped is not None:
            chosen &= ~(skipped & np.roll(skipped, -1, axis))
        lower, upper = _neighbours(chosen, grid, axis)
        plain: tuple[NDArray, ...] = self.first[lower], self.first[upper], np.ones(len(lower))
        low, high, area = (np.append(a, b) for a, b in zip(plain, self.cut_faces[axis]))
        return low, high, area

    def face_labels(self, voxels: Indices, axis: int, side: int) -> NDArray[np.uint8]:
        """Return the labels of the sub-voxels along the low (0) or high (-1) face of some open
        voxels.

        The result is over (voxel, sub-voxel of the face). A whole voxel's labels are all 1.
        """
        slab = np.asarray(self.labels.take(side, axis + 1))
        slab = slab.reshape(len(slab), int(np.prod(slab.shape[1:])))
        # A whole voxel's block is -1, which picks the row of ones that is put last.
        return np.vstack([slab, np.ones(slab.shape[1], np.uint8)])[self.block[self.first[voxels]]]

    def overlap(self, other: "Cells") -> NDArray[np.float64]:
        """Return, per cell, the volume in voxels that it shares with another space."""
        first = other.first[self.voxel]
        shared = self.volume * (first >= 0)  # right unless the other space cuts the voxel
        block = np.where(first >= 0, other.block[first], -1)
        for cell in np.flatnonzero(block >= 0):
            own_block, label = self.block[cell], cell - self.first[self.voxel[cell]] + 1
            both = (other.labels[block[cell]] > 0) & (
                own_block < 0 or self.labels[own_block] == label
            )
            shared[cell] = both.mean()
        return shared

    def opening(self, grid: Grid, axis: int, side: int) -> NDArray[np.float64]:
        """Return, per cell, the share of a voxel's face that it has on the low (0) or high (-1)
        side of the whole grid. It is zero for cells that do not touch that side.
        """
        layer = np.zeros(grid.shape, bool)
        np.moveaxis(layer, axis, 0)[side] = True
        voxels = np.flatnonzero(layer.ravel() & (self.first >= 0))
        labels = self.face_labels(voxels, axis, side)
        cells = (self.first[voxels, None] + labels - 1)[labels > 0]
        return np.bincount(cells, minlength=len(self.voxel)) / labels.shape[1]


def find_cells(carving: Carving, grid: Grid) -> Cells:
    """Return the cells of a carving, leaving out isolated specks of a few sub-voxels.

    A speck is a connected piece of the whole space that has at most `_SPECK` sub-voxels, all in cut
    voxels.
    """
    count = int(carving.whole.sum()) + len(carving.cut)
    require(_VOXEL_BYTES * grid.voxels + _CELL_BYTES * count, f"a mesh of {count:,} cells")
    whole = carving.whole.reshape(grid.shape)
    labels, parts, sizes = _label(carving.open)
    cells = _connect(whole, carving.cut, labels, parts, sizes, grid)
    cut = np.flatnonzero(cells.block >= 0)
    subvoxels = np.bincount(cells.piece, cells.volume) * np.prod(labels.shape[1:])
    speck = subvoxels[cells.piece[cut]] < _SPECK + 0.5  # per cut cell; the half is for round-off
    if not speck.any():
        return cells
    for cell in cut[speck][::-1]:  # last first, since the labels above a speck's move down
        block, label = labels[cells.block[cell]], cell - cells.first[cells.voxel[cell]] + 1
        block[block == label] = 0
        block -= block > label
        parts[cells.block[cell]] -= 1
    del cells  # free its memory before the cells are made again
    kept = parts > 0
    return _connect(whole, carving.cut[kept], labels[kept], parts[kept], sizes[~speck], grid)


def _connect(
    whole: NDArray[np.bool_],
    cut: Indices,
    labels: NDArray[np.uint8],
    parts: Indices,
    sizes: Indices,
    grid: Grid,
) -> Cells:
    """Number the cells in the order of their voxels, and find their faces and connected pieces.

    `whole` and `labels` are as in `Cells`, and `cut` lists the flat voxels that have a row of
    `labels`. `parts` is the number of cells in each of those, and `sizes` is the number of
    sub-voxels in each of their cells.
    """
    count = whole.ravel().astype(np.uint8)
    count[cut] = parts
    voxel = np.flatnonzero(count)
    count = count[voxel]
    first = np.full(grid.voxels, -1, np.int32)
    first[voxel] = np.cumsum(count, dtype=np.int32) - count
    if len(sizes) > len(parts):  # some voxel has several cells
        voxel = np.repeat(voxel, count)
    block, volume = np.full(len(voxel), -1, np.int32), np.ones(len(voxel))
    is_cut = ~whole.ravel()[voxel]
    block[is_cut] = np.repeat(np.arange(len(parts)), parts)
    volume[is_cut] = sizes / np.prod(labels.shape[1:])
    cells = Cells(whole, first, voxel, block, volume, labels, [], np.zeros(0, np.int32))
    cells.cut_faces = [_cut_faces(cells, grid, axis) for axis in range(grid.dim)]
    cells.piece = _pieces(cells, grid)
    return cells


def _label(is_open: NDArray[np.bool_]) -> tuple[NDArray[np.uint8], Indices, Indices]:
    """Number the connected pieces within each cut voxel, from 1.

    Returns the label of every sub-voxel, the number of pieces in each voxel, and the number of
    sub-voxels in each piece.
    """
    touching = ndimage.generate_binary_structure(is_open.ndim, 1)
    # The first axis runs over voxels, and no piece may reach from one into the next.
    touching[0] = touching[2] = False
    labels, parts = np.zeros(is_open.shape, np.uint8), np.zeros(len(is_open), np.int64)
    sizes, batch = [np.zeros(0, np.int64)], max(_CHUNK // int(np.prod(is_open.shape[1:])), 1)
    for start in range(0, len(is_open), batch):
        rows = slice(start, start + batch)
        running = ndimage.label(is_open[rows], touching)[0].reshape(len(parts[rows]), -1)
        last = running.max(axis=1)  # labels rise in scan order, so each block's are consecutive
        parts[rows] = np.diff(last, prepend=0)
        sizes.append(np.bincount(running.ravel())[1:])
        running -= (last - parts[rows])[:, None].astype(running.dtype)
        labels[rows] = np.maximum(running, 0).reshape(labels[rows].shape)
    # A label is stored in one byte.
    if parts.max(initial=0) > 255:
        raise Refusal("walls cut one voxel into more than 255 pieces. Use a smaller h")
    return labels, parts, np.concatenate(sizes)


def _neighbours(chosen: NDArray[np.bool_], grid: Grid, axis: int) -> tuple[Indices, Indices]:
    """Return the chosen flat voxels that have a neighbour above them along an axis, and those
    neighbours. The top layer has a neighbour only along a periodic axis of more than one voxel.
    Otherwise that layer of `chosen` is cleared in place.
    """
    side, stride = grid.shape[axis], int(np.prod(grid.shape[axis + 1 :]))
    if side == 1 or not grid.periodic[axis]:
        np.moveaxis(chosen, axis, 0)[-1] = False
        lower = np.flatnonzero(chosen)
        return lower, lower + stride
    lower = np.flatnonzero(chosen)
    is_top = lower // stride % side == side - 1  # their neighbours are in the bottom layer
    return lower, lower + stride * (1 - is_top * side)


def _cut_faces(cells: Cells, grid: Grid, axis: int) -> Faces:
    """Return the faces across an axis that have a cut voxel on at least one side.

    A face's open share is that of the sub-voxels which are open on both its sides. A pair of voxels
    has one face for each pair of their cells that touch.
    """
    is_open = cells.first.reshape(grid.shape) >= 0
    chosen = is_open & np.roll(is_open, -1, axis) & ~(cells.whole & np.roll(cells.whole, -1, axis))
    lower, upper = _neighbours(chosen, grid, axis)
    if grid.shape[axis] == 1 and grid.periodic[axis]:  # a voxel's cells may meet round the period
        lower = upper = np.flatnonzero(is_open & ~cells.whole)
    below, above = cells.face_labels(lower, axis, -1), cells.face_labels(upper, axis, 0)
    low, high = cells.first[lower].astype(np.int64), cells.first[upper].astype(np.int64)
    both, total = (below > 0) & (above > 0), len(cells.voxel)
    # Most voxels have one cell, so the faces between first cells are counted apart, and quickly.
    firsts = both & (below == 1) & (above == 1)
    row, column = np.divmod(np.flatnonzero(both & ~firsts), both.shape[1])
    # A pair of cells is coded as one integer, lower × total + upper.
    others = (low[row] + below[row, column] - 1) * total + high[row] + above[row, column] - 1
    others, counts = np.unique(others, return_counts=True)
    pairs, shared = np.append(low * total + high, others), np.append(firsts.sum(axis=1), counts)
    order = np.argsort(pairs, kind="stable")
    (low, high), shared = np.divmod(pairs[order], max(total, 1)), shared[order]
    kept = (low != high) & (shared > 0)
    return low[kept], high[kept], shared[kept] / both.shape[1]


def _pieces(cells: Cells, grid: Grid) -> NDArray[np.int32]:
    """Return, per cell, the number of its connected piece of the space.

    Touching whole voxels are first merged into clumps, which keeps the graph to search small.
    """
    clumps, count = ndimage.label(cells.whole)
    vertex, cut = clumps.ravel()[cells.voxel] - 1, np.flatnonzero(cells.block >= 0)
    vertex[cut] = count + np.arange(len(cut))
    links = [(vertex[lower], vertex[upper]) for lower, upper, _ in cells.cut_faces]
    # Clumps also meet across the periodic faces.
    for axis in np.flatnonzero(grid.periodic):
        last, first = clumps.take(-1, axis) - 1, clumps.take(0, axis) - 1
        both = (last >= 0) & (first >= 0)
        links.append((last[both], first[both]))
    lower, upper = map(np.concatenate, zip(*links))
    graph = sparse.coo_array((np.ones(len(lower), bool), (lower, upper)), (count + len(cut),) * 2)
    return connected_components(graph, directed=False)[1][vertex]
