"""The faces between a volume's cells, their conductances, and the hops of free diffusion.

A face of open area A between voxels h apart has the conductance G = A / h, and a molecule crosses
it from the cell i at the rate D G / |V_i|. G is the same both ways, so the hops are in detailed
balance. Every method takes its hops in a volume from this module.

Two corrections serve coarse meshes, and keep that symmetry: one at the mouth of a thin cleft (see
`mouths`), and one where few voxels lie between two absorbing faces.

A space is the domain (0) or a region, and a cell is a connected piece of it within one voxel, of
volume |V_i|. A mesh is cut if it has a shape, a region or an absorbing face. A drain is the hop
from a cell into an absorbing face. Revision 1 of the mesh, kept for the checkpoints of release 0.1,
has neither correction.
"""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.mesh import Mesh
from lattice.rates import mouths
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array

_CHUNK = 2**19  # faces in one batch of hops, which bounds the memory of its temporary arrays
FEW_VOXELS = 8  # between absorbing faces; with more, the slowest decay is off by about 1% at most
# For each mesh, the results of `mouths.conducting_shares` by space and axis.
_CONDUCTING_SHARES: WeakKeyDictionary[Mesh, dict[tuple[int, int], Array]] = WeakKeyDictionary()


class Faces(NamedTuple):
    """Faces that are all crossed along one axis, with one entry for each face in the arrays."""

    first: Indices  # the cell on one side
    second: Indices | None  # the cell on the other side; None if these are absorbing faces
    conductance: Array  # G, the flux per unit D and unit difference of concentration
    axis: int
    side: int  # where the face lies on its first cell: 0 at the low end, 1 at the high end


class HopBatch(NamedTuple):
    """Hops in one direction at D = 1, with one entry for each hop in the arrays."""

    origin: Indices  # the cell that is left
    target: Indices  # the cell that is entered, or -1 at an absorbing face
    rate: Array
    direction: int  # 2a is down the axis a, and 2a + 1 is up it


def faces(mesh: Mesh, space: int, corrected_drains: bool = True) -> Iterator[Faces]:
    """Yield the inner faces of a space, one axis at a time, and then each absorbing face.

    Without `corrected_drains`, a steady flux from one absorbing face to the other is exact, in
    place of the decay between them.
    """
    grid = mesh.grid
    for axis in range(grid.dim):
        lower, upper, opening = _openings(mesh, space, axis)
        yield Faces(lower, upper, opening * (grid.voxel_volume / grid.h[axis] ** 2), axis, 1)
    for cells, _, rate, direction in _drains(mesh, space, corrected_drains):
        yield Faces(cells, None, rate * mesh.volumes(space, cells), *divmod(direction, 2))


def free_hops(
    mesh: Mesh, space: int, skipped: NDArray[np.bool_] | None = None
) -> Iterator[HopBatch]:
    """Yield the hops of free diffusion in a space at D = 1, in batches.

    `skipped` is a mask over a cut mesh's grid. Hops between two whole voxels that are both in it
    are left out. It is ignored if the mesh is not cut. The drains come last, and are never left
    out.
    """
    grid = mesh.grid
    volume = mesh.volumes(space, np.arange(mesh.size(space))) / grid.voxel_volume
    for axis, width in enumerate(grid.h):
        lower, upper, opening = _openings(mesh, space, axis, skipped)
        for start in range(0, len(lower), _CHUNK):
            part = slice(start, start + _CHUNK)
            for origin, target, up in (lower[part], upper[part], 1), (upper[part], lower[part], 0):
                rate = opening[part] / volume[origin] / width**2
                yield HopBatch(origin, target, rate, 2 * axis + up)
    yield from _drains(mesh, space)


def _openings(
    mesh: Mesh, space: int, axis: int, skipped: NDArray[np.bool_] | None = None
) -> tuple[Indices, Indices, Array]:
    """Return the lower and upper cell of each face across an axis, and the share that conducts.

    That is the face's open share, except at the mouth of a thin cleft, where it is corrected. A
    convex domain has no clefts, but its regions may. `skipped` is as in `free_hops`.
    """
    if not mesh.cut:
        return mesh.faces(space, axis)
    lower, upper, opening = mesh.spaces[space].faces(mesh.grid, axis, skipped)
    if mesh.revision > 1 and not (space == 0 and mesh.convex):
        known = _CONDUCTING_SHARES.setdefault(mesh, {})
        if (space, axis) not in known:
            known[space, axis] = mouths.conducting_shares(mesh, space, axis)
        cut = known[space, axis]  # for the faces that are not between whole voxels; they come last
        opening = np.concatenate([opening[: len(opening) - len(cut)], cut])
    return lower, upper, opening


def thin_slab_axes(mesh: Mesh) -> list[int]:
    """Return the axes along which the drains are corrected.

    Those are the axes that absorb at both ends, and are no more than `FEW_VOXELS` long.
    """
    grid = mesh.grid
    # `absorbing` is over (axis, low or high face).
    few = grid.absorbing.all(axis=1) & (np.array(grid.shape) <= FEW_VOXELS)
    return np.flatnonzero(few).tolist() if mesh.revision > 1 else []


def _drains(mesh: Mesh, space: int, corrected: bool = True) -> Iterator[HopBatch]:
    """Yield the hops into each absorbing face, which lies half a voxel from the cells beside it.

    If `corrected`, a cell drains faster if it has an open line to the opposite absorbing face, and
    that is only a few voxels long.
    """
    # `rates` has each cell's rate of loss at D = 1, which is 0 away from that face.
    for direction, rates in mesh.drains(space):
        axis, cells = int(direction) // 2, np.flatnonzero(rates)
        rate = rates[cells]
        if corrected and axis in thin_slab_axes(mesh):
            fractions = mesh.fractions(space)  # the open share of each voxel
            narrowest = np.broadcast_to(fractions.min(axis=axis, keepdims=True), fractions.shape)
            voxels = mesh.voxels(space, cells)
            # A cell is joined to the opposite face if no voxel in line with it is less than half as
            # open as its own.
            runs_through = narrowest.flat[voxels] >= fractions.flat[voxels] / 2
            rate = np.where(runs_through, rate * slab_factor(mesh.grid.shape[axis]), rate)
        yield HopBatch(cells, np.full(len(cells), -1), rate, int(direction))


def slab_factor(count: int) -> float:
    """Return the factor on the drains that gives `count` voxels the true slowest rate of decay.

    Between absorbing faces that lie L apart, that rate is π² D / L². A mode cos(θ j), where j
    counts voxels from the middle, has it if 2 − 2 cos θ = (π / count)². The last voxel, at j =
    (count − 1) / 2, must then lose through its drain what it would lose to a next voxel of that
    mode. The result is that rate over the usual 2 D / h².
    """
    theta = np.arccos(complex(1 - (np.pi / count) ** 2 / 2))  # it is not real for one voxel
    return float((1 - np.cos(theta * (count + 1) / 2) / np.cos(theta * (count - 1) / 2)).real / 2)
