"""The correction of an uptake at the rim of a patch, where the flux is singular.

Two errors of first order in h meet there. A cell is well mixed, so one that holds only a corner of
a fast patch would be drained as if the patch covered all its wall. In truth the flux must crowd
toward the covered part, which adds a resistance. And a cell's node lies at some depth, though the
flux into a rim comes from the side and need not cross that layer, which takes some resistance away.
Both are written as lengths, and change the depth of the Robin correction in the voxels that hold
the rim.

A disc of area A alone in a wall conducts 4 D a, which is D A over the length √(π A) / 4. That
length is taken to fall with 1 − φ, where φ is the covered share of the voxel's wall. For a segment
of length A in the plane, a conformal map gives −(A / π) ln sin(π φ / 2).

An uptake is a membrane's absorption of a species from the volume, and a patch is the part of a
surface that does it. h is a voxel's width, D the diffusion constant, and a the disc's radius. A
cell's node is the point whose concentration it stands for. The Robin correction slows an uptake of
constant κ by 1 + κ d / D, for a node at the depth d. A facet is one triangle of a membrane, or in
2D one segment: `sizes` are the facets' areas, and `facet_projections[1]` their outward normals.
"""

import numpy as np

from lattice.mesh.membranes.cells import MembraneMesh
from lattice.mesh.membranes.polygons import dots
from lattice.shapes.solids import Array

# The share of its node's depth that a cell at the rim keeps, and the length that crowding adds per
# √A. They were fitted together, to absorbing discs on a face of the grid and on a sphere. The
# second is 0.8 of a lone disc's √π / 4.
RIM_DEPTH = 0.3
_CROWDING = 0.35
_SAME_WALL = 0.5  # the cosine between normals, below which there is a crease or another sheet
_COVERED = 0.99  # of a voxel's wall, above which it holds no rim


def constriction_lengths(patch: MembraneMesh, cover: Array, whole: MembraneMesh) -> Array:
    """Return, per facet of a membrane, the length of diffusion that crowding adds in its voxel.

    `cover` is each facet's share that takes the species up. `whole` is the surface of which the
    membrane is a part, or the membrane itself. A sheet beyond a crease, or one that faces the other
    way, is no part of the wall.

    `patch` is the membrane that takes the species up. The length is 0 in a voxel whose wall it
    covers, which holds no rim.
    """
    # For each voxel of the patch: the area A that takes the species up, and its normals summed by
    # area.
    voxels, row = np.unique(_voxels_of(patch), return_inverse=True)
    covered = np.bincount(row, patch.sizes * cover)
    normals = patch.facet_projections[1] * (patch.sizes * cover)[:, None]
    facing = np.stack([np.bincount(row, column) for column in normals.T], axis=1)

    # A voxel's wall is the facets of the whole surface that lie in it and face the same way.
    wall_voxels = _voxels_of(whole)
    wall_row = np.minimum(np.searchsorted(voxels, wall_voxels), len(voxels) - 1)
    beside = voxels[wall_row] == wall_voxels
    beside &= dots(whole.facet_projections[1], facing[wall_row]) > _SAME_WALL * covered[wall_row]
    wall = np.bincount(wall_row[beside], whole.sizes[beside], len(voxels))
    share = np.clip(covered / np.maximum(wall, np.maximum(covered, 1e-300)), 1e-300, 1)
    share[share > _COVERED] = 1
    if patch.grid.dim == 2:
        return (-covered / np.pi * np.log(np.sin(np.pi * share / 2)))[row]
    return ((1 - share) * np.sqrt(covered) * _CROWDING)[row]


def _voxels_of(membrane: MembraneMesh) -> Array:
    """Return the flat voxel that holds each facet.

    That may differ from the voxel of the facet's cell, since a tiny piece of membrane joins a
    neighbouring cell. A facet that lies on a voxel's face goes to the voxel on its inner side.
    """
    grid = membrane.grid
    # Step inward along the normal by a millionth of a voxel, which is just to beat round-off.
    inside = membrane.facets.mean(axis=1) - 1e-6 * grid.h * membrane.facet_projections[1]
    index = np.clip((inside - grid.origin) // grid.h, 0, np.array(grid.shape) - 1).astype(np.int64)
    return np.ravel_multi_index(tuple(index.T), grid.shape)
