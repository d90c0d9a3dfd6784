"""Conductances in, and at the mouth of, a cleft or a pore that is thinner than a voxel.

The usual conductance puts each cell's concentration at its voxel's centre. A cell that holds a
mouth has most of its room outside the cleft, so its concentration is that at the mouth, wherever in
the voxel that lies. The cleft would otherwise be up to half a voxel too long or too short.

Lengths here are in voxels. Let the cleft fill the share A of a face, and run on for the mean length
x into a cell of volume V. The cell's resistance toward that face is ∫ F / a ds, as in `fluxes`,
where s runs through the cell toward the face, a is the open cross-section at s, and F is the share
of the cell's volume that lies farther from the face than s:

    R = x / A − x² / 2V + (1 − x)² / 2V + the resistance of spreading out from the mouth

In a cleft that runs right through the cell, x = 1 and V = A, and that is the usual 1 / 2A.

A space is the domain or a region, and a cell is a connected piece of it within one voxel. A voxel
that a wall cuts has `division` sub-voxels to a side, each labelled 0 if it is closed, 1 in the
voxel's first cell, and so on. A cut face has such a voxel on at least one side. `axis` is the
direction of the flux and `across` that of the cleft's thickness; a column is a line of sub-voxels
along `across`.

Of a space's `cells`, `voxel` is each cell's flat voxel, and `first` each voxel's first cell.
`block` is the row of `labels` for a cell's voxel, or -1 if no wall cuts that. `cut_faces[axis]` has
three arrays: each cut face's lower cell, its upper cell and its open share. `fractions` is the
share of each voxel that lies in the space.
"""

import numpy as np

from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array

# The most of a voxel that a cleft may fill, in its own layer of voxels and in those beside it.
_NARROW = 0.75
# The share of a cell's columns that may be neither as thin as the cleft nor fully open. More than
# that is a wall that widens gradually, for which the usual conductance is of second order.
_GRADUAL = 0.1
# A disc that fills the share A of a voxel's face has the spreading resistance 1 / 4r = this / √A.
# For slits that fill from a fifth to a twentieth it is within a factor of 1.6.
_SPREADING = np.sqrt(np.pi) / 4


def conducting_shares(mesh: Mesh, space: int, axis: int) -> Array:
    """Return the share that conducts, for each of a space's cut faces normal to an axis.

    It is the face's open share, except in a thin cleft, where it is 1 / (R_i + R_j) for the cells i
    and j on its two sides. It is rounded to whole faces of sub-voxels, as the samplers' tables
    need, and is never 0 or above 1. A pore in 3D may be thin along both of the other axes, and the
    one that is tried last then sets its share.
    """
    cells, fractions = mesh.spaces[space], mesh.fractions(space)
    lower, upper, opening = cells.cut_faces[axis]
    shares, narrow = opening.copy(), np.flatnonzero(opening <= _NARROW)
    for across in set(range(mesh.grid.dim)) - {axis}:
        # A narrow face may be in a cleft if, for at least one of its two voxels, that voxel's two
        # neighbours along `across` are mostly closed.
        beside = _beside(mesh, fractions, across)[cells.voxel[[lower[narrow], upper[narrow]]]]
        faces = narrow[beside.min(axis=0) <= _NARROW]
        thickness, section = _cross_section(mesh, space, lower[faces], upper[faces], axis, across)
        is_thin = thickness <= _NARROW
        faces, thickness, section = faces[is_thin], thickness[is_thin], section[is_thin]
        resistance = np.zeros(len(faces))
        for side in lower[faces], upper[faces]:
            wide = _wide_share(mesh, space, side, across, thickness)
            at_mouth = _resistance(section, cells.volume[side], 1 - wide)
            # A cell with no mouth counts as one that the cleft runs right through.
            resistance += np.where(wide > 0, at_mouth, 0.5 / section)
        shares[faces] = 1 / resistance
    subfaces = mesh.division ** (mesh.grid.dim - 1)
    return np.clip(np.rint(shares * subfaces), 1, subfaces) / subfaces


def _resistance(opening: Array, volume: Array, length: Array) -> Array:
    """Return R of the module's formula, given A (`opening`), V (`volume`) and x (`length`).

    The part of R without spreading is kept at or above ½, which is that of a whole voxel.
    """
    outside = np.minimum((1 - length) / volume, 1)  # the share of the cell beyond the mouth
    # Spreading vanishes for a fully open face, and is weighted by the square of `outside`, which
    # is F at the mouth.
    spreading = _SPREADING * (1 / np.sqrt(opening) - 1) * outside**2
    return np.maximum(length / opening + (1 - 2 * length) / (2 * volume), 0.5) + spreading


def _beside(mesh: Mesh, fractions: Array, axis: int) -> Array:
    """Return, for each flat voxel, the summed open shares of its two neighbours along an axis.

    What lies beyond the grid counts as closed, unless the axis is periodic.
    """
    margins = [(int(other == axis),) * 2 for other in range(mesh.grid.dim)]
    padded = np.pad(fractions, margins, "wrap" if mesh.grid.periodic[axis] else "constant")
    padded = np.moveaxis(padded, axis, 0)
    return np.moveaxis(padded[2:] + padded[:-2], 0, axis).ravel()


def _cross_section(
    mesh: Mesh, space: int, lower: Indices, upper: Indices, axis: int, across: int
) -> tuple[Array, Array]:
    """Return the cleft's thickness at the faces between some cells, and the share A that it fills.

    Each voxel rounds a cleft's walls to its sub-voxels in its own way. What is open on both sides
    of a face is therefore too little, by a large part of a cleft that is a few sub-voxels thick. So
    A is the mean of the two sides, each counted to at most two sub-voxels beyond their common part.

    The thickness is that of a face's tallest column of sub-voxels that are open on both sides.
    """
    cells, shape = mesh.spaces[space], (len(lower), *(mesh.division,) * (mesh.grid.dim - 1))
    sides = []
    for side, end in (lower, -1), (upper, 0):
        voxels = cells.voxel[side]
        labels = cells.face_labels(voxels, axis, end)
        sides.append((labels == (side - cells.first[voxels] + 1)[:, None]).reshape(shape))
    # The arrays in `sides` are over (face, the axes other than `axis`), and `along` is the place of
    # `across` among those. Each column then gets its number of open sub-voxels.
    along, columns = 1 + across - (across > axis), mesh.division ** (mesh.grid.dim - 2)
    common, below, above = (
        is_open.sum(axis=along).reshape(len(lower), columns)
        for is_open in (sides[0] & sides[1], *sides)
    )
    # A side that is fully open lies beyond a mouth, and says nothing of the cleft.
    below, above = (
        np.where(side == mesh.division, other, side)
        for side, other in ((below, above), (above, below))
    )
    heights = np.minimum([below, above], common + 2).mean(axis=0) * (common > 0)
    return common.max(axis=1) / mesh.division, heights.mean(axis=1) / mesh.division


def _wide_share(mesh: Mesh, space: int, chosen: Indices, across: int, thickness: Array) -> Array:
    """Return the share of each cell's columns along `across` that lie beyond a cleft's mouth.

    Those are the columns of its voxel that the cell fills, and their share is taken as 1 − x. It is
    0 if more than the share `_GRADUAL` of all the columns are thicker than the cleft but not full.
    `chosen` are the cells, and `thickness` is that of the cleft at each. A whole voxel gets 1.
    """
    cells, division = mesh.spaces[space], mesh.division
    wide = np.ones(len(chosen))
    cut = np.flatnonzero(cells.block[chosen] >= 0)
    label = (chosen - cells.first[cells.voxel[chosen]] + 1)[cut].astype(np.uint8)
    is_open = cells.labels[cells.block[chosen[cut]]] == label.reshape(-1, *[1] * mesh.grid.dim)
    heights = is_open.sum(axis=1 + across).reshape(len(cut), division ** (mesh.grid.dim - 1))
    is_full = heights == division
    # Two sub-voxels are allowed for the rounding of the cleft's two walls.
    is_between = ~is_full & (heights > thickness[cut, None] * division + 2)
    wide[cut] = np.where(is_between.mean(axis=1) > _GRADUAL, 0, is_full.mean(axis=1))
    return wide
