"""A grid with the cells of the spaces that molecules live in.

A space is a shape that has cells of its own. Space 0 is the domain, and the others are regions.

A voxel that a wall crosses is cut into sub-voxels, each open (in the space) or closed. A cell is
one connected piece of a voxel's open part, so a voxel may hold several. In a space's `Cells`,
`first` is each voxel's first cell or -1, and `block` is each cell's row of `labels`, or -1 for a
whole voxel. A sub-voxel's label is 0 if it is closed, 1 in its voxel's first cell, and so on.
`voxel` is each cell's flat voxel, which is its index in the flattened grid; cells are numbered in
that order. `volume` is each cell's share of a voxel's volume, and `piece` the number of the
connected part of the space that it is in.

A space's true shape is the exact solid, which its open sub-voxels approximate. D is a diffusion
constant, and h the width of a voxel.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.grid import Grid
from lattice.shapes.solids import Array, Box, Shape

if TYPE_CHECKING:
    from lattice.mesh.cells import Cells


class Mesh:
    """The cells of the domain and of its regions, on one grid.

    With no shapes and no absorbing face the one space is the whole box, and nothing is stored per
    voxel: cell numbers are then flat voxel indices. Otherwise the mesh is `cut`, and each space
    numbers its own cells from 0.

    Attributes
    ----------
    spaces
        The cells of each shape; empty unless the mesh is cut.
    revision
        The edition of the discretization. 1 is that of release 0.1, for its checkpoints.
    convex
        Whether the domain is known to be convex, so that no line of sight need be tested.
    """

    def __init__(self, grid: Grid, shapes: list[Shape] | None = None, revision: int = 2) -> None:
        """Cut the grid by `shapes`, of which the first is the domain."""
        self.grid, self.revision = grid, revision
        self.spaces: list[Cells] = []
        self.convex = not shapes or shapes[0].convex
        if not shapes and grid.absorbing.any():
            # The rates of loss at an absorbing face are kept per cell, so the box needs cells.
            shapes = [Box(np.array(grid.origin), np.add(grid.origin, grid.size))]
        if shapes:
            from lattice.mesh.carve import carve
            from lattice.mesh.cells import find_cells
            from lattice.shapes.shells import at_revision

            # `_mirrored` lists the flat voxels whose sample points were reflected within their
            # sub-voxels, so that errors of volume cancel. `sample_points` needs it to find them
            # again.
            carvings, self._mirrored = carve(
                [at_revision(shape, revision) for shape in shapes], grid, revision
            )
            self.spaces = [find_cells(carving, grid) for carving in carvings]

    @property
    def cut(self) -> bool:
        """Whether the spaces store their cells; false for a plain box."""
        return bool(self.spaces)

    @property
    def division(self) -> int:
        """The number of sub-voxels along a side of a voxel."""
        return self.spaces[0].labels.shape[1] if self.cut else 1

    def sample_points(self, voxels: NDArray[np.int64], points: Array) -> Array:
        """Return, for points in these voxels of a cut mesh, the sample points of their sub-voxels.

        A sub-voxel was opened or closed by its sample point, so an open one's lies in the true
        shape.
        """
        from lattice.mesh.carve import sample_shifts

        shift = sample_shifts(voxels, self.grid.dim, self._mirrored)
        step = self.grid.h / self.division
        return self.grid.corners(voxels) + (self._subvoxels(voxels, points) + shift) * step

    def _subvoxels(self, voxels: NDArray[np.int64], points: Array) -> NDArray[np.int64]:
        """Return the index of each point's sub-voxel within its voxel, over (point, axis)."""
        inner = (points - self.grid.corners(voxels)) / self.grid.h
        return np.clip((inner * self.division).astype(np.int64), 0, self.division - 1)

    def cells_at(self, space: int, voxels: NDArray[np.int64], points: Array) -> NDArray[np.int64]:
        """Return the cells of points that lie in these voxels and in the space's true shape.

        Each voxel must have a cell of the space. A point in a closed sub-voxel goes to the voxel's
        only cell, or to -1 if it has several.
        """
        if not self.cut:
            return voxels
        layout = self.spaces[space]
        cells = layout.first[voxels].astype(np.int64)
        # Only a voxel with several cells needs its labels: there the next cell is in it too.
        following = np.minimum(cells + 1, len(layout.voxel) - 1)
        split = np.flatnonzero((following > cells) & (layout.voxel[following] == voxels))
        index = self._subvoxels(voxels[split], points[split])
        labels = layout.labels[(layout.block[cells[split]], *index.T)]
        cells[split] = np.where(labels > 0, cells[split] + labels - 1, -1)
        return cells

    def inner_points(self, space: int, cells: NDArray[np.int64]) -> Array:
        """Return a point of each cell that lies in the space's true shape."""
        voxels = self.voxels(space, cells)
        inner = np.full((len(cells), self.grid.dim), 0.5)
        if not self.cut:
            return self.grid.corners(voxels) + inner * self.grid.h
        layout = self.spaces[space]
        cut = layout.block[cells] >= 0
        labels = layout.labels[layout.block[cells[cut]]].reshape(-1, self.division**self.grid.dim)
        # In a cut voxel, take the first sub-voxel that has the cell's label.
        found = (labels == (cells - layout.first[voxels] + 1)[cut, None]).argmax(axis=1)
        inner[cut] = (
            np.transpose(np.unravel_index(found, layout.labels.shape[1:])) + 0.5
        ) / self.division
        return self.sample_points(voxels, self.grid.corners(voxels) + inner * self.grid.h)

    def size(self, space: int) -> int:
        """Return the number of cells of a space."""
        return len(self.spaces[space].voxel) if self.cut else self.grid.voxels

    def volume(self, space: int = 0) -> float:
        """Return the total volume of a space's cells."""
        voxels = self.spaces[space].volume.sum() if self.cut else self.grid.voxels
        return float(voxels * self.grid.voxel_volume)

    def volumes(self, space: int, cells: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the volume of each of these cells."""
        shares = self.spaces[space].volume[cells] if self.cut else np.ones(len(cells))
        return shares * self.grid.voxel_volume

    def voxels(self, space: int, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the flat voxel index of each of these cells."""
        return self.spaces[space].voxel[cells] if self.cut else cells

    def cells_in(self, space: int, voxels: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return all the cells that a space has in these flat voxels.

        On a cut mesh they are in increasing order, each once. Otherwise they are `voxels` as given.
        """
        return np.flatnonzero(np.isin(self.spaces[space].voxel, voxels)) if self.cut else voxels

    def pieces(self, space: int = 0) -> list[float]:
        """Return the volumes of a space's connected pieces, largest first."""
        if not self.cut:
            return [self.volume()]
        cells = self.spaces[space]
        volumes = np.bincount(cells.piece, cells.volume) * self.grid.voxel_volume
        return sorted(volumes.tolist(), reverse=True)

    def extent(self, space: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the smallest box of voxels, low ≤ index < high, that holds all of a space.

        The space must not be empty.
        """
        if not self.cut:
            return np.zeros(self.grid.dim, np.int64), np.array(self.grid.shape)
        is_open, axes = self.spaces[space].first.reshape(self.grid.shape) >= 0, range(self.grid.dim)
        layers = [np.flatnonzero(is_open.any(tuple(set(axes) - {axis}))) for axis in axes]
        low = np.array([occupied[0] for occupied in layers])
        high = np.array([occupied[-1] + 1 for occupied in layers])
        return low, high

    def fractions(self, space: int = 0) -> NDArray[np.float64]:
        """Return the share of every voxel that lies in a space, over the grid's shape."""
        if not self.cut:
            return np.ones(self.grid.shape)
        cells = self.spaces[space]
        shares = np.bincount(cells.voxel, cells.volume, self.grid.voxels)
        return shares.reshape(self.grid.shape).astype(float)

    def faces(self, space: int, axis: int) -> tuple[NDArray, NDArray, NDArray]:
        """Return the faces through which a space's cells touch their upper neighbours along an
        axis.

        The three arrays give each face's lower cell, its upper cell, and its area as a share of a
        voxel's face.
        """
        if self.cut:
            return self.spaces[space].faces(self.grid, axis)
        index = np.arange(self.grid.voxels).reshape(self.grid.shape)
        side = self.grid.shape[axis]
        # A periodic axis has one more face, from its last layer to its first, unless they are one.
        layers = np.arange(side if self.grid.periodic[axis] and side > 1 else side - 1)
        lower, upper = (index.take(layer, axis).ravel() for layer in (layers, (layers + 1) % side))
        return lower, upper, np.ones(len(lower))

    def drains(self, space: int) -> list[tuple[int, NDArray[np.float64]]]:
        """Return, per absorbing face of the grid, its direction and each cell's rate of loss per
        unit D.

        Direction 2a is the low face of axis a, and 2a + 1 the high one. The density is zero on the
        face, half a voxel from a cell's centre, so a whole voxel there is drained at 2 D / h².
        """
        rates = []
        for axis, high in np.argwhere(self.grid.absorbing):
            cells = self.spaces[space]
            # `opening` is each cell's open area on that face, as a share of a voxel's face. It
            # names the low side 0 and the high side -1.
            share = cells.opening(self.grid, axis, -high) / cells.volume
            rates.append((2 * axis + high, 2 * share / self.grid.h[axis] ** 2))
        return rates

    def nearest_cell(self, space: int, point: NDArray[np.float64]) -> tuple[int, int] | None:
        """Return the flat voxel at a point in voxel units, and which of its cells holds the point.

        The point is measured from the grid's low corner, and must have 0 ≤ point < shape along each
        axis, as `Grid.scaled` ensures. The cell is counted from 0 within its voxel.

        A point on a wall may fall in a closed sub-voxel. It then goes to the nearest open one
        within four sub-voxels along each axis, and the result is None if there is none. One would
        do at a flat wall. Four allows for corners and tips, yet does not move a point far.
        """
        grid = self.grid
        if not self.cut:
            return int(np.ravel_multi_index(tuple(point.astype(np.int64)), grid.shape)), 0
        cells = self.spaces[space]
        division = cells.labels.shape[1]
        # The offsets from -4 to 4 along each axis are tried from the nearest to the farthest.
        around = np.indices((9,) * grid.dim).reshape(grid.dim, -1).T - 4
        fine = (point * division).astype(np.int64) + around[np.argsort((around**2).sum(axis=1))]
        for index in fine[((fine >= 0) & (fine < np.array(grid.shape) * division)).all(axis=1)]:
            voxel = int(np.ravel_multi_index(tuple(index // division), grid.shape))
            if (first := cells.first[voxel]) >= 0:
                block = cells.block[first]
                label = 1 if block < 0 else int(cells.labels[block][tuple(index % division)])
                if label:
                    return voxel, label - 1
        return None
