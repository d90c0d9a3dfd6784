"""A mesh and its hop rates, in the flat arrays that compiled code reads.

A sliver of a voxel hops far faster than a whole one. Cells are therefore sorted into
levels, each with a separate bound on its rate, so that slivers set the bound for slivers
alone.

A space is the domain or a region. A cell is a connected piece of it within one voxel, and a voxel
that a wall cuts has `division` sub-voxels to a side. Level 0 is that of whole voxels. Direction 2a
is down the axis a, and 2a + 1 is up it. A drain is a hop into an absorbing face. The hops are
stored in three forms: `edges` lists each hop of the cells near walls; `plain` has, per voxel, a bit
for each direction whose hop stays in level 0; and a voxel's aperture holds its open sub-voxel faces
in each direction, its number of open sub-voxels, and its neighbours' levels as digits of base 4.

D is the diffusion constant. A mesh is cut if it is more than a plain box of whole voxels; one that
is not has no cells or hops here. A `HopBatch` holds hops in one direction at D = 1, as (origin
cells, target cells, rates, direction), and a drain has the target −1. A cell's `volume` is in
voxels.

A space's `Cells` has, per voxel, whether it is `whole` and its `first` cell, or −1. Per cell it has
its flat `voxel` and its `block`, which is that voxel's row of `labels`, or −1 if it is whole. A row
of `labels` has, per sub-voxel, 0 if it is closed, and else 1 + which of the voxel's cells holds it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lattice.mesh.geometry import APERTURE, CELL, EDGE, FlatMesh
from lattice.mesh.mesh import Mesh
from lattice.rates.conductances import HopBatch, free_hops

# Upper ends of the levels, in the larger of 1 / volume and the hop rate over a whole voxel's. They
# affect only speed: most cut cells fall below 3, and few slivers lie beyond 24.
_LEVELS = np.array([1 + 1e-9, 3, 24])


class Levels(NamedTuple):
    """What a sampler needs to know of the levels. Each array is over (space, level).

    A level above 0 that has no cells has a rate of 0 and a least volume of 1. A mesh that is not
    cut has one space and one level here.
    """

    fastest: NDArray[np.float64]  # the largest total hop rate per unit D
    smallest: NDArray[np.float64]  # the least volume, in voxels
    shares: NDArray[np.float64]  # of the space's volume


class MeshArrays:
    """The flat arrays of a mesh, each made when it is first asked for.

    `starts` gives, for each space, the number of its first cell among those of all the spaces.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.starts = np.cumsum([0] + [len(cells.voxel) for cells in mesh.spaces])  # in `cells`

    @cached_property
    def cells_only(self) -> FlatMesh:
        """The flat mesh without its hops, which is enough to locate points."""
        return _without_hops(self.mesh)

    @property
    def geometry(self) -> FlatMesh:
        """The flat mesh with its hops, which take several times the memory of its cells."""
        return self._with_hops[0]

    @property
    def levels(self) -> Levels:
        """The highest hop rate, the least cell volume and the share of the volume, by level."""
        return self._with_hops[1]

    @cached_property
    def _with_hops(self) -> tuple[FlatMesh, Levels]:
        """The flat mesh with its hops, and its levels.

        An inner voxel, one with only whole voxels within two hops, needs no edges and has none.
        """
        mesh, starts, flat = self.mesh, self.starts, _without_hops(self.mesh)
        cells = flat.cells
        plain, apertures = (np.zeros(flat.first.shape, kind) for kind in (np.uint8, APERTURE))
        shape = (len(mesh.spaces), len(_LEVELS) + 1) if mesh.cut else (1, 1)
        fastest, smallest, shares = levels = Levels(np.zeros(shape), np.ones(shape), np.ones(shape))
        edges = [np.zeros(0, EDGE)]
        for space in range(len(mesh.spaces)):
            inner = ndimage.binary_erosion(mesh.spaces[space].whole, iterations=2)
            space_cells = cells[starts[space] : starts[space + 1]]
            groups = _outer_hops(mesh, space, inner)
            space_cells["level"], total = _levels(mesh, space_cells, groups)
            np.maximum.at(fastest[space], space_cells["level"], total)
            np.minimum.at(smallest[space], space_cells["level"], space_cells["volume"])
            volume_by_level = np.bincount(space_cells["level"], space_cells["volume"], shape[1])
            shares[space] = volume_by_level / (space_cells["volume"].sum() or 1)
            _fill_voxels(mesh, plain[space], apertures[space], space_cells, groups)
            # All 2 × dim bits: every hop of an inner voxel is plain.
            plain[space, inner.ravel()] = 4**mesh.grid.dim - 1
            open_faces = apertures["faces"][space, :, : 2 * mesh.grid.dim]
            open_faces[inner.ravel()] = mesh.division ** (mesh.grid.dim - 1)
            first, new = _edges(groups, len(space_cells), starts[space])
            space_cells["edge"] = first + sum(map(len, edges))
            edges.append(new)
        cells["edge"][-1] = sum(map(len, edges))  # the extra cell marks where the last edges end
        fastest[:, 0] = (2 / mesh.grid.h**2).sum()  # that of a whole voxel
        return flat._replace(plain=plain, apertures=apertures, edges=np.concatenate(edges)), levels


def mesh_arrays_of(mesh: Mesh) -> MeshArrays:
    """Return the flat arrays of a mesh."""
    return MeshArrays(mesh)


def _without_hops(mesh: Mesh) -> FlatMesh:
    """Return the flat mesh with its cells but no hops. A 2D domain is one voxel deep.

    The cells of all the spaces are numbered in one row, with an extra one at the end, and so are
    their rows of labels. `first` and `block` are shifted to match.
    """
    grid, pad, division = mesh.grid, 3 - mesh.grid.dim, mesh.division
    first = np.full((len(mesh.spaces), grid.voxels if mesh.cut else 0), -1, np.int32)
    cells = np.zeros(sum(len(space_cells.voxel) for space_cells in mesh.spaces) + 1, CELL)
    labels, start = [np.zeros((0, division**grid.dim), np.uint8)], 0
    for space, source in enumerate(mesh.spaces):
        first[space] = np.where(source.first >= 0, source.first + start, -1)
        space_cells = cells[start : start + len(source.voxel)]
        start += len(source.voxel)
        space_cells["voxel"], space_cells["volume"] = source.voxel, source.volume
        space_cells["block"] = np.where(source.block >= 0, source.block + sum(map(len, labels)), -1)
        labels.append(source.labels.reshape(-1, division**grid.dim))
    n, h = np.array(grid.shape + (1,) * pad), np.append(grid.h, [1.0] * pad)
    return FlatMesh(
        dim=grid.dim,
        cut=mesh.cut,
        division=division,
        shift=division.bit_length() - 1,
        n=n,
        h=h,
        strides=np.array([n[1] * n[2], n[2], 1]),
        per_face=division / h**2,
        periodic=np.array(grid.periodic + (False,) * pad),
        first=first,
        plain=np.zeros((0, 0), np.uint8),
        apertures=np.zeros((0, 0), APERTURE),
        cells=cells,
        edges=np.zeros(0, EDGE),
        # With one space, its labels are used as they are, which saves a copy.
        labels=np.ascontiguousarray(labels[1]) if len(labels) == 2 else np.concatenate(labels),
    )


def _outer_hops(mesh: Mesh, space: int, inner: NDArray[np.bool_]) -> list[HopBatch]:
    """Return the hops that leave all but the `inner` voxels: by direction, and then the drains."""
    is_outer = ~inner.ravel()[mesh.spaces[space].voxel]
    batches = []
    for origin, target, rate, direction in free_hops(mesh, space, inner):
        kept = is_outer[origin]
        batches.append(HopBatch(origin[kept], target[kept], rate[kept], direction))
    return sorted(batches, key=lambda batch: (bool((batch.target < 0).any()), batch.direction))


def _edges(groups: list[HopBatch], cells: int, start: int) -> tuple[NDArray, NDArray]:
    """Return where each cell's hops begin, and the hops in order of cell, as an array of `EDGE`.

    `cells` is the number of the space's cells, and `start` the number of its first one. The batches
    number cells within the space, and the edges' targets among all the spaces. The first result
    indexes the second.
    """
    origin = np.concatenate([np.zeros(0, np.int64), *(group.origin for group in groups)])
    edges, done = np.zeros(len(origin), EDGE), 0
    for _, target, rate, direction in groups:
        part = edges[done : done + len(target)]
        done += len(target)
        part["target"] = np.where(target < 0, -1, target + start)
        part["direction"], part["rate"] = direction, rate
    counts = np.bincount(origin, minlength=cells)
    return np.cumsum(counts) - counts, edges[np.argsort(origin, kind="stable")]


def _levels(mesh: Mesh, cells: NDArray, groups: list[HopBatch]) -> tuple[NDArray, NDArray]:
    """Return each cell's level, and its total hop rate at D = 1.

    The level is set by the cell's harshness: the largest of 1 / volume and, for each direction, its
    hop rate over that of a whole voxel.
    """
    harshness, total = 1 / cells["volume"], np.zeros(len(cells))
    for direction in range(2 * mesh.grid.dim):
        along = np.zeros(len(cells))
        for group in groups:
            if group.direction == direction:
                np.add.at(along, group.origin, group.rate)
        total += along
        harshness = np.maximum(harshness, along * mesh.grid.h[direction // 2] ** 2)
    return np.searchsorted(_LEVELS, harshness), total


def _fill_voxels(
    mesh: Mesh, plain: NDArray, apertures: NDArray, cells: NDArray, groups: list[HopBatch]
) -> None:
    """Fill in one space's `plain` and `apertures`, the two shortcuts to a voxel's hops.

    A plain hop stays in level 0 and does not wrap round a periodic edge. A voxel has an aperture if
    it and its neighbours are one cell each, and none of its hops wraps or absorbs. One that has
    none is marked by an aperture's `volume` of 0. `cells` are the space's own, with their levels
    set.
    """
    voxel, level, division = cells["voxel"].copy(), cells["level"].astype(np.uint8), mesh.division
    shared = (np.bincount(voxel) > 1)[voxel]
    # `simple` marks the cells that keep their aperture, and `volume` is in sub-voxels.
    simple, volume = ~shared, cells["volume"] * division**mesh.grid.dim
    digits = np.zeros(len(cells), apertures["levels"].dtype)
    for origin, target, rate, direction in groups:
        # Cells are numbered in the order of their voxels, so a hop that wraps goes against it.
        onward, voxels = (target > origin) == (direction % 2 == 1), voxel[origin]
        simple[origin[(target < 0) | shared[target] | ~onward]] = False
        digits[origin] += level[target].astype(digits.dtype) << 2 * direction
        # A drain is never plain: it is at least twice as fast as a hop between whole voxels, which
        # puts its cell above level 0.
        plain[voxels[onward & (level[origin] == 0) & (level[target] == 0)]] |= 1 << direction
        # The number of open sub-voxel faces, from rate = division × faces / (volume h²).
        faces = rate * volume[origin] * (mesh.grid.h[direction // 2] ** 2 / division)
        apertures["faces"][voxels, direction] = np.rint(faces)
    apertures["volume"][voxel] = np.rint(volume) * simple
    apertures["levels"][voxel] = digits * simple
