"""This module cuts a membrane into small flat pieces, for sums over its area."""

import numpy as np

from crdme.model.resolved import ResolvedModel
from lattice.shapes.solids import Array


def membrane_pieces(resolved: ResolvedModel, membrane: str, at_least: float) -> tuple[Array, Array]:
    """Return the centres of at least so many pieces, and each one's area times its unit normal.

    Both arrays are over (piece, axis), and are empty if the membrane is. The normals point out of
    the solid that the membrane bounds. In 2D a piece's area is its length.
    """
    from lattice.mesh.membranes.polygons import area_vectors
    from lattice.mesh.membranes.surface import MembraneShapes, Surface

    # A membrane is the surface of the region `of` (None for the domain), as far as that lies in
    # the region `within` (None for all of it).
    of, within = resolved.membranes[membrane]
    limits = [resolved.regions[within]] if within else []
    grid = resolved.grid(resolved.high - resolved.low)  # one voxel, which is the bounding box
    shapes = MembraneShapes.on(resolved.domain, resolved.regions[of] if of else None, limits, grid)
    low, high = shapes.bounds()
    extent = float((high - low).max())
    # Bounds that cross by more than round-off mean an empty membrane. Equal ones mean a flat one.
    if extent <= 0 or (high - low < -1e-9 * extent).any():
        return np.zeros((0, resolved.dim)), np.zeros((0, resolved.dim))
    # With these spacings the flat pieces of a ball stray from it by under 1e-4 of its diameter.
    spacing = extent / (100 if resolved.dim == 3 else 4000)
    # The pieces are triangles, or segments in 2D, as an array over (piece, corner, axis).
    pieces = Surface(shapes, spacing).polygons.simplices(resolved.dim)[0]
    while 0 < len(pieces) < at_least:
        # Halve each along its first edge, and turn its corners so that the next cut is another.
        middle = pieces[:, :2].mean(axis=1, keepdims=True)
        ends = (pieces[:, n : n + 1] for n in (0, 1))
        pieces = np.concatenate([np.hstack([pieces[:, 2:], end, middle]) for end in ends])
    return pieces.mean(axis=1), area_vectors(pieces)
