"""Hop rates, D A / (h |V|), and the flat form of a mesh that compiled code reads.

A sliver of a voxel hops far faster than a whole one. Cells are therefore sorted into levels, each
with a rate bound of its own, so that slivers set the bound for slivers alone.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.geometry import APERTURE, CELL, EDGE, Geometry
from lattice.mesh.mesh import Mesh

# Upper ends of the levels, in the larger of 1 / volume and the hop rate over a whole voxel's.
_LEVELS = np.array([1 + 1e-9, 3, 24])


class Levels(NamedTuple):
    """Each is over (space, level)."""

    fastest: NDArray[np.float64]  # the largest total hop rate per unit D
    smallest: NDArray[np.float64]  # the least volume, in voxels
    shares: NDArray[np.float64]  # of the space's volume


class Hops:
    """`bare` is the geometry with its cells alone, which is enough to locate points. The hops of
    `geometry` take several times the memory, and are worked out only if they are asked for."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.bare = mesh, _bare(mesh)
        self.starts = np.cumsum([0] + [len(cells.voxel) for cells in mesh.spaces])  # in `cells`

    @property
    def geometry(self) -> Geometry:
        return self._whole[0]

    @property
    def levels(self) -> Levels:
        return self._whole[1]

    @cached_property
    def _whole(self) -> tuple[Geometry, Levels]:
        mesh, starts, cells = self.mesh, self.starts, self.bare.cells.copy()
        plain, apertures = (np.zeros(self.bare.first.shape, kind) for kind in (np.uint8, APERTURE))
        shape = (len(mesh.spaces), len(_LEVELS) + 1) if mesh.cut else (1, 1)
        fastest, smallest, shares = levels = Levels(np.zeros(shape), np.ones(shape), np.ones(shape))
        edges = [np.zeros(0, EDGE)]
        for space in range(len(mesh.spaces)):
            own, (origin, new) = cells[starts[space] : starts[space + 1]], _edges(mesh, space)
            own["level"] = _levels(mesh, own, origin, new)
            np.maximum.at(fastest[space], own["level"], np.bincount(origin, new["rate"], len(own)))
            np.minimum.at(smallest[space], own["level"], own["volume"])
            shares[space] = np.bincount(own["level"], own["volume"], shape[1]) / (
                own["volume"].sum() or 1
            )
            plain[space] = _plain_bits(mesh, own, origin, new)
            _fill_apertures(mesh, apertures[space], own, origin, new, mesh.division)
            counts = np.bincount(origin, minlength=len(own))
            own["edge"] = np.cumsum(counts) - counts + sum(map(len, edges))
            new["target"][new["target"] >= 0] += starts[space]
            edges.append(new[np.argsort(origin, kind="stable")])
        cells["edge"][-1] = sum(map(len, edges))
        fastest[:, 0] = (2 / mesh.grid.h**2).sum()
        arrays: dict[str, Any] = {
            "plain": plain,
            "apertures": apertures,
            "edges": np.concatenate(edges),
        }
        return self.bare._replace(cells=cells, **arrays), levels


def hops_of(mesh: Mesh) -> Hops:
    return Hops(mesh)


def _bare(mesh: Mesh) -> Geometry:
    """A flat domain is one voxel deep."""
    grid, pad, division = mesh.grid, 3 - mesh.grid.dim, mesh.division
    first = np.full((len(mesh.spaces), grid.voxels if mesh.cut else 0), -1, np.int32)
    cells = np.zeros(sum(len(own.voxel) for own in mesh.spaces) + 1, CELL)
    labels, start = [np.zeros((0, division**grid.dim), np.uint8)], 0
    for space, source in enumerate(mesh.spaces):
        first[space] = np.where(source.first >= 0, source.first + start, -1)
        own = cells[start : (start := start + len(source.voxel))]
        own["voxel"], own["volume"] = source.voxel, source.volume
        own["block"] = np.where(source.block >= 0, source.block + sum(map(len, labels)), -1)
        labels.append(source.labels.reshape(-1, division**grid.dim))
    n, h = np.array(grid.shape + (1,) * pad), np.append(grid.h, [1.0] * pad)
    return Geometry(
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
        labels=np.ascontiguousarray(labels[1]) if len(labels) == 2 else np.concatenate(labels),
    )


def _edges(mesh: Mesh, space: int) -> tuple[NDArray[np.int32], NDArray]:
    """The cell that each hop leaves, and the hops."""
    source = mesh.spaces[space]
    groups = []
    for axis in range(mesh.grid.dim):
        lower, upper, area = mesh.faces(space, axis)
        for direction, origin, target in (2 * axis, upper, lower), (2 * axis + 1, lower, upper):
            rate = area / source.volume[origin] / mesh.grid.h[axis] ** 2
            groups.append((origin, target, direction, rate))
    for direction, rate in mesh.drains(space):
        groups.append((np.flatnonzero(rate), np.array(-1), direction, rate[rate > 0]))
    origins = np.concatenate([group[0] for group in groups], dtype=np.int32)
    edges, start = np.zeros(len(origins), EDGE), 0
    for origin, target, direction, rate in groups:
        part = edges[start : (start := start + len(origin))]
        part["target"], part["direction"], part["rate"] = target, direction, rate
    return origins, edges


def _levels(mesh: Mesh, cells: NDArray, origin: NDArray, edges: NDArray) -> NDArray[np.int64]:
    harshness = 1 / cells["volume"]
    for direction in range(2 * mesh.grid.dim):
        along = edges["direction"] == direction
        total = np.bincount(origin[along], edges["rate"][along], len(cells))
        harshness = np.maximum(harshness, total * mesh.grid.h[direction // 2] ** 2)
    return np.searchsorted(_LEVELS, harshness)


def _fill_apertures(
    mesh: Mesh, apertures: NDArray, cells: NDArray, origin: NDArray, edges: NDArray, division: int
) -> None:
    target, direction, voxel = edges["target"], edges["direction"], cells["voxel"]
    shared = (np.bincount(voxel) > 1)[voxel]
    odd = (target < 0) | shared[target] | ((target > origin) != (direction % 2 == 1))
    simple = ~shared & (np.bincount(origin[odd], minlength=len(cells)) == 0)
    volume = cells["volume"] * division**mesh.grid.dim
    apertures["volume"][voxel] = np.rint(volume) * simple
    digits = cells["level"][target] * 4**direction * simple[origin]
    apertures["levels"][voxel] = np.bincount(origin, digits, len(cells))
    faces = edges["rate"] * volume[origin] * (mesh.grid.h**2 / division)[direction // 2]
    apertures["faces"][voxel[origin], direction] = np.rint(faces)


def _plain_bits(mesh: Mesh, cells: NDArray, origin: NDArray, edges: NDArray) -> NDArray[np.uint8]:
    """Hops that stay in level 0 and do not wrap round a periodic edge."""
    target, direction = edges["target"], edges["direction"]
    plain = (cells["level"][origin] == 0) & (cells["level"][target] == 0)
    plain &= (target > origin) == (direction % 2 == 1)
    bits = np.bincount(cells["voxel"][origin[plain]], 1 << direction[plain], mesh.grid.voxels)
    return bits.astype(np.uint8)
