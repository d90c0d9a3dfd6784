"""Cells and the faces between them. A cell is one connected piece of a voxel's open part, so a
voxel that a wall divides holds two cells and carries nothing through the wall."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from lattice.errors import Refusal
from lattice.mesh.carve import Carving
from lattice.mesh.grid import Grid

_SPECK = 8  # sub-voxels; a cut-off piece this small is an artefact of a sharp edge
Faces = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]


@dataclass
class Cells:
    first: NDArray[np.int32]  # per voxel, its first cell or -1
    voxel: NDArray[np.int64]  # per cell
    block: NDArray[np.int32]  # per cell, its row of `labels`; -1 for a whole voxel
    volume: NDArray[np.float64]  # per cell, in voxels
    labels: NDArray[np.uint8]  # (cut voxel, sub-voxels): 0 if closed, else 1 + cell − first
    faces: list[Faces]  # per axis: the lower cells, the upper cells, the open share of the face
    piece: NDArray[np.int32]  # per cell, the connected piece of the shape that it is in

    def face_cells(self, voxels: NDArray[np.int64], axis: int, side: int) -> NDArray[np.int64]:
        """For open voxels, the cell at each sub-voxel of the low (0) or high (-1) face, or -1."""
        first = self.first[voxels].astype(np.int64)
        slab = np.moveaxis(self.labels, axis + 1, 0)[side]
        slab = slab.reshape(len(slab), int(np.prod(slab.shape[1:])))
        labels = np.ones((len(voxels), slab.shape[1]), np.int64)
        block = self.block[first]
        labels[block >= 0] = slab[block[block >= 0]]
        return np.where(labels > 0, first[:, None] + labels - 1, -1)

    def overlap(self, other: "Cells") -> NDArray[np.float64]:
        """Per cell, the volume that it shares with another space."""
        first = other.first[self.voxel]
        shared, block = self.volume * (first >= 0), np.where(first >= 0, other.block[first], -1)
        for cell in np.flatnonzero(block >= 0):
            own, label = self.block[cell], cell - self.first[self.voxel[cell]] + 1
            both = (other.labels[block[cell]] > 0) & (own < 0 or self.labels[own] == label)
            shared[cell] = both.mean()
        return shared

    def opening(self, grid: Grid, axis: int, side: int) -> NDArray[np.float64]:
        """Per cell, its open share of the grid's own low (0) or high (-1) face."""
        voxels = np.arange(grid.voxels).reshape(grid.shape).take(side, axis=axis).ravel()
        cells = self.face_cells(voxels[self.first[voxels] >= 0], axis, side)
        return np.bincount(cells[cells >= 0], minlength=len(self.voxel)) / cells.shape[1]


def find_cells(carving: Carving, grid: Grid) -> Cells:
    cells = _connect(carving, grid)
    subvoxels = np.bincount(cells.piece, cells.volume) * np.prod(carving.open.shape[1:])
    specks = np.flatnonzero(subvoxels[cells.piece] < _SPECK + 0.5)
    if not len(specks):
        return cells
    for cell in specks:
        block, label = cells.block[cell], cell - cells.first[cells.voxel[cell]] + 1
        carving.open[block] &= cells.labels[block] != label
    kept = carving.open.reshape(len(carving.cut), -1).any(axis=1)
    return _connect(Carving(carving.whole, carving.cut[kept], carving.open[kept]), grid)


def _connect(carving: Carving, grid: Grid) -> Cells:
    labels, parts, sizes = _label(carving.open)
    count = carving.whole.astype(np.int32)
    count[carving.cut] = parts
    first = np.where(count > 0, np.cumsum(count) - count, -1).astype(np.int32)
    voxel = np.repeat(np.arange(grid.voxels), count)
    block, volume = np.full(len(voxel), -1, np.int32), np.ones(len(voxel))
    is_cut = ~carving.whole[voxel]
    block[is_cut] = np.repeat(np.arange(len(parts)), parts)
    volume[is_cut] = sizes / np.prod(labels.shape[1:])
    cells = Cells(first, voxel, block, volume, labels, [], np.zeros(0, np.int32))
    cells.faces = [_faces(cells, carving.whole, grid, axis) for axis in range(grid.dim)]
    lower, upper, _ = (np.concatenate(column) for column in zip(*cells.faces))
    graph = sparse.coo_array((np.ones(len(lower), bool), (lower, upper)), (len(voxel),) * 2)
    cells.piece = connected_components(graph, directed=False)[1]
    return cells


def _label(is_open: NDArray[np.bool_]) -> tuple[NDArray[np.uint8], NDArray, NDArray]:
    """Number the pieces within each block: the labels, pieces per block, and their sizes."""
    if not len(is_open):
        return is_open.astype(np.uint8), np.zeros(0, np.int32), np.zeros(0)
    touching = ndimage.generate_binary_structure(is_open.ndim, 1)
    touching[0] = touching[2] = False
    running = ndimage.label(is_open, touching)[0].reshape(len(is_open), -1)
    last = running.max(axis=1)  # labels rise in scan order, so each block's are consecutive
    parts = np.diff(last, prepend=0)
    if parts.max() > 255:
        raise Refusal("walls cut one voxel into more than 255 pieces. Use a smaller h")
    sizes = np.bincount(running.ravel())[1:]
    running -= (last - parts)[:, None].astype(running.dtype)
    return np.maximum(running, 0).astype(np.uint8).reshape(is_open.shape), parts, sizes


def _faces(cells: Cells, whole: NDArray[np.bool_], grid: Grid, axis: int) -> Faces:
    side, stride = grid.shape[axis], int(np.prod(grid.shape[axis + 1 :]))
    lower = np.flatnonzero(cells.first >= 0)
    wraps = lower // stride % side == side - 1
    upper = lower + stride * (1 - wraps * side)
    joined = (cells.first[upper] >= 0) & (~wraps | grid.periodic[axis])
    lower, upper = lower[joined], upper[joined]
    plain = whole[lower] & whole[upper]
    below = cells.face_cells(lower[~plain], axis, -1)
    above = cells.face_cells(upper[~plain], axis, 0)
    both = (below >= 0) & (above >= 0)
    pairs, shared = np.unique(below[both] * len(cells.voxel) + above[both], return_counts=True)
    low, high = np.divmod(pairs, max(len(cells.voxel), 1))
    low = np.concatenate([cells.first[lower[plain]], low])
    high = np.concatenate([cells.first[upper[plain]], high])
    area = np.concatenate([np.ones(plain.sum()), shared / below.shape[1]])
    return low[low != high], high[low != high], area[low != high]
