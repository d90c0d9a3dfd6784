"""A grid with the spaces that molecules live in. Space 0 is the domain; the others are regions."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lattice.geometry import CELL, EDGE, Geometry
from lattice.grid import Grid
from lattice.shapes import Shape


if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from lattice.cells import Cells


class Mesh:
    """With no shapes the one space is the whole box, and nothing is stored per voxel: cell numbers
    are then flat voxel indices. Otherwise each space numbers its own cells from 0."""

    def __init__(self, grid: Grid, shapes: list[Shape] | None = None) -> None:
        self.grid = grid
        self.spaces: list[Cells] = []
        self.convex = not shapes or shapes[0].convex
        if shapes:
            from lattice.carve import carve
            from lattice.cells import find_cells

            self.spaces = [find_cells(carving, grid) for carving in carve(shapes, grid)]

    @property
    def cut(self) -> bool:
        return bool(self.spaces)

    def size(self, space: int) -> int:
        """The number of cells."""
        return len(self.spaces[space].voxel) if self.cut else self.grid.voxels

    def volume(self, space: int = 0) -> float:
        voxels = self.spaces[space].volume.sum() if self.cut else self.grid.voxels
        return float(voxels * self.grid.voxel_volume)

    def volumes(self, space: int, cells: NDArray[np.int64]) -> NDArray[np.float64]:
        shares = self.spaces[space].volume[cells] if self.cut else np.ones(len(cells))
        return shares * self.grid.voxel_volume

    def voxels(self, space: int, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """The flat voxel index of each cell."""
        return self.spaces[space].voxel[cells] if self.cut else cells

    def cells_in(self, space: int, voxels: NDArray[np.int64]) -> NDArray[np.int64]:
        """All the cells of these voxels."""
        return np.flatnonzero(np.isin(self.spaces[space].voxel, voxels)) if self.cut else voxels

    def pieces(self, space: int = 0) -> list[float]:
        """The volumes of a space's connected pieces, largest first."""
        if not self.cut:
            return [self.volume()]
        cells = self.spaces[space]
        volumes = np.bincount(cells.piece, cells.volume) * self.grid.voxel_volume
        return sorted(volumes.tolist(), reverse=True)

    def extent(self, space: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The voxels low ≤ index < high that hold a space."""
        if not self.cut:
            return np.zeros(self.grid.dim, np.int64), np.array(self.grid.shape)
        index = np.unravel_index(self.spaces[space].voxel, self.grid.shape)
        return np.min(index, axis=1), np.max(index, axis=1) + 1

    def fractions(self, space: int = 0) -> NDArray[np.float64]:
        """The open share of every voxel."""
        if not self.cut:
            return np.ones(self.grid.shape)
        cells = self.spaces[space]
        shares = np.bincount(cells.voxel, cells.volume, self.grid.voxels)
        return shares.reshape(self.grid.shape).astype(float)

    def faces(self, space: int, axis: int) -> tuple[NDArray, NDArray, NDArray]:
        """The lower cell, upper cell and open share of each face across an axis."""
        if self.cut:
            return self.spaces[space].faces[axis]
        index = np.arange(self.grid.voxels).reshape(self.grid.shape)
        side = self.grid.shape[axis]
        layers = np.arange(side if self.grid.periodic[axis] and side > 1 else side - 1)
        lower, upper = (index.take(layer, axis).ravel() for layer in (layers, (layers + 1) % side))
        return lower, upper, np.ones(len(lower))

    def drain(self, space: int) -> NDArray[np.float64]:
        """Per cell and unit D, the rate of loss through absorbing faces, half a voxel away."""
        rate = np.zeros(self.size(space))
        for axis, high in np.argwhere(self.grid.absorbing):
            if self.cut:
                cells = self.spaces[space]
                share = cells.opening(self.grid, axis, -high) / cells.volume
            else:
                layer = np.unravel_index(np.arange(len(rate)), self.grid.shape)[axis]
                share = 1.0 * (layer == high * (self.grid.shape[axis] - 1))
            rate += 2 * share / self.grid.h[axis] ** 2
        return rate

    def stiffness(self, space: int) -> "csr_array":
        """The symmetric S in |V| du/dt = −D S u, for a density u."""
        from scipy import sparse

        size = self.size(space)
        matrix = sparse.diags_array(self.drain(space) * self.volumes(space, np.arange(size)))
        for axis in range(self.grid.dim):
            lower, upper, area = self.faces(space, axis)
            conductance = area * self.grid.voxel_volume / self.grid.h[axis] ** 2
            links = sparse.coo_array((conductance, (lower, upper)), (size, size))
            links = links + links.T
            matrix = matrix + sparse.diags_array(links.sum(axis=1)) - links
        return matrix.tocsr()

    def nearest_cell(self, space: int, point: NDArray[np.float64]) -> tuple[int, int] | None:
        """The (flat voxel, piece) at a point in voxel units. A point on a wall may fall in a
        closed sub-voxel; it goes to the nearest open one, if that is close."""
        grid = self.grid
        if not self.cut:
            return int(np.ravel_multi_index(tuple(point.astype(np.int64)), grid.shape)), 0
        cells = self.spaces[space]
        division = cells.labels.shape[1]
        around = np.indices((9,) * grid.dim).reshape(grid.dim, -1).T - 4
        fine = (point * division).astype(np.int64) + around[np.argsort((around**2).sum(axis=1))]
        for index in fine[((fine >= 0) & (fine < np.array(grid.shape) * division)).all(axis=1)]:
            voxel = int(np.ravel_multi_index(tuple(index // division), grid.shape))
            if (first := cells.first[voxel]) >= 0:
                block = cells.block[first]
                if label := 1 if block < 0 else int(cells.labels[block][tuple(index % division)]):
                    return voxel, label - 1
        return None

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """Where each space's cells start in `geometry.cells`."""
        return np.cumsum([0] + [len(cells.voxel) for cells in self.spaces])

    @cached_property
    def geometry(self) -> Geometry:
        """The mesh as compiled code reads it. A flat domain is one voxel deep."""
        grid, pad = self.grid, 3 - self.grid.dim
        voxels = grid.voxels if self.cut else 0
        first = np.full((len(self.spaces), voxels), -1, np.int32)
        plain = np.zeros((len(self.spaces), voxels), np.uint8)
        cells, edges = np.zeros(self.starts[-1] + 1, CELL), [np.zeros(0, EDGE)]
        division = self.spaces[0].labels.shape[1] if self.cut else 1
        labels = [np.zeros((0, division**grid.dim), np.uint8)]
        for space, source in enumerate(self.spaces):
            start = self.starts[space]
            first[space] = np.where(source.first >= 0, source.first + start, -1)
            own = cells[start : self.starts[space + 1]]
            own["voxel"], own["volume"] = source.voxel, source.volume
            own["block"] = np.where(source.block >= 0, source.block + sum(map(len, labels)), -1)
            own["drain"] = self.drain(space)
            labels.append(source.labels.reshape(-1, division**grid.dim))
            new = self._edges(source, own, plain[space])
            own["edge"] += sum(map(len, edges))
            new["target"] += start
            edges.append(new)
        cells["edge"][-1] = sum(map(len, edges))
        drains = np.zeros((3, 2))
        drains[: grid.dim] = 2 * grid.absorbing / grid.h[:, None] ** 2
        return Geometry(
            dim=grid.dim,
            cut=self.cut,
            division=division,
            n=grid.shape + (1,) * pad,
            h=tuple(grid.h.tolist()) + (1.0,) * pad,
            periodic=grid.periodic + (False,) * pad,
            drains=tuple(drains.ravel().tolist()),
            first=first,
            plain=plain,
            cells=cells,
            edges=np.concatenate(edges),
            labels=np.concatenate(labels),
        )

    def _edges(self, source: "Cells", cells: NDArray, plain: NDArray[np.uint8]) -> NDArray:
        """A space's hops, by cell and direction. Fills in the cells' totals and the plain bits."""
        parts, origins = [], []
        for axis, (lower, upper, area) in enumerate(source.faces):
            for direction, origin, target in (2 * axis, upper, lower), (2 * axis + 1, lower, upper):
                part = np.zeros(len(origin), EDGE)
                part["target"], part["direction"] = target, direction
                part["ratio"] = area / source.volume[origin]
                total = np.bincount(origin, part["ratio"], len(cells))
                cells["hop"] += total / self.grid.h[axis] ** 2
                cells["excess"] += np.maximum(total - 1, 0) / self.grid.h[axis] ** 2
                whole = (source.block[origin] < 0) & (source.block[target] < 0)
                plain[source.voxel[origin[whole]]] |= 1 << direction
                parts.append(part)
                origins.append(origin)
        origin = np.concatenate(origins)
        counts = np.bincount(origin, minlength=len(cells))
        cells["edge"] = np.cumsum(counts) - counts
        return np.concatenate(parts)[np.argsort(origin, kind="stable")]
