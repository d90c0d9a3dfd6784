"""Measure shapes that are so thin or small beside a voxel that sub-voxels may miss their volume.

A space is the domain or a region. A voxel that its wall crosses is cut into `mesh.division` sub-
voxels to a side, each judged in or out by one point, and has one row of the space's `labels`. A
layer is one sub-voxel thick, and so is 1 / division of a voxel. Cells' volumes are in voxels.

A mesh that is not `cut` is a plain box of whole voxels, whose volume is exact. A shape's *depth* at
a point is the distance to its boundary, positive inside.
"""

from typing import NamedTuple

import numpy as np

from lattice.mesh import quadrature_points
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array, Shape

_SPREAD = 0.3  # the standard error of a cut voxel's volume, in layers of sub-voxels
_FEWEST_LAYERS = 1.2  # of sub-voxels per cut voxel; a sheet thinner than one layer has exactly 1
_ERROR = 0.003  # a relative standard error at which the volume is nearly always within 1%


class TrueVolume(NamedTuple):
    """A shape's volume on a grid, found without sub-voxels.

    Attributes
    ----------
    fractions
        The share of every flat voxel that lies in the true shape.
    needed_h
        An h at which sub-voxels would give the volume to 1%; zero if the shape is empty.
    """

    fractions: Array
    needed_h: float


def has_doubtful_volume(mesh: Mesh, space: int) -> bool:
    """Return whether the standard error of a space's meshed volume may be above 0.3%.

    The errors of the n cut voxels are independent, so the total's is `_SPREAD` √n layers.
    """
    if not mesh.cut:
        return False
    cells = mesh.spaces[space]
    return _SPREAD * np.sqrt(len(cells.labels)) >= _ERROR * mesh.division * cells.volume.sum()


def is_below_subvoxels(mesh: Mesh, space: int) -> bool:
    """Return whether a space is no thicker than about one sub-voxel.

    Its cells are then a chance scatter of sub-voxels, or none, and say little of where it is.
    """
    if not mesh.cut:
        return False
    cells = mesh.spaces[space]
    return bool(cells.volume.sum() * mesh.division <= _FEWEST_LAYERS * len(cells.labels))


def measure_true_volume(shape: Shape, grid: Grid) -> TrueVolume:
    """Measure a shape in every voxel, by quadrature points that gather at its boundary.

    Its thickness, from which the needed h follows, is taken as four times its mean depth, which is
    exact for a slab. Depth is summed only in the voxels near the boundary, which hold all of a thin
    shape.
    """
    low = np.array(grid.origin)
    # Voxels are first split at `planes`. The grid's own faces do not count as a boundary.
    planes, shape = shape.bounds(), shape.without_faces_on(low, low + grid.size)
    # Per voxel: whether the boundary may pass through it, and whether its centre is in the shape.
    near, inside = quadrature_points.classify_voxels(shape, grid, np.arange(grid.voxels))
    fractions, voxels, moment = 1.0 * (inside & ~near), np.flatnonzero(near), 0.0
    # A point's owner is an index into `voxels`, and its weight is the volume that it stands for.
    for owner, points, weights in quadrature_points.in_voxels(grid, voxels, [shape], planes):
        depth = shape.depth(points, quadrature_points.depth_reach(grid))
        np.add.at(fractions, voxels[owner], weights * (depth >= 0) / grid.voxel_volume)
        moment += float(weights @ np.clip(depth, 0, quadrature_points.depth_reach(grid)))
    if not (volume := fractions.sum() * grid.voxel_volume):
        return TrueVolume(fractions, 0.0)
    thickness = 4 * moment / volume
    # Solve for the h at which the relative error of `has_doubtful_volume` is `_ERROR`, with the
    # fewest sub-voxels to a side, 4, and 2 V / (thickness h^(d − 1)) cut voxels.
    width = (4 * _ERROR / _SPREAD * np.sqrt(volume * thickness / 2)) ** (2 / (grid.dim + 1))
    # The shape must also be two such sub-voxels thick, and h at most half of what it is now.
    return TrueVolume(fractions, float(min(width, 2 * thickness, grid.h.min() / 2)))
