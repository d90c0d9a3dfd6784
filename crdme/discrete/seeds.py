"""Where the molecules of a start go on a mesh."""

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.model.scheme import Start
from lattice.mesh.mesh import Mesh
from ssa.state.layout import SEED
from ssa.state.tables import triple


def seeds_of(
    start: Start, species: int, mesh: Mesh, home: int, region: int, refine: bool
) -> NDArray:
    """`home` is the species' space, and `region` the one that it starts in."""
    grid, key = mesh.grid, f"species.{start.species}.initial"
    counts, piece = np.array([start.count]), -1
    if start.at is not None:
        if (found := mesh.nearest_cell(home, grid.scaled(start.at))) is None:
            raise ModelError(f"{key}.at: the mesh does not reach this point. Use a smaller h")
        low, piece = np.array([np.unravel_index(found[0], grid.shape)]), found[1]
        high = low + 1
    elif start.counts is not None:
        factor, rest = np.divmod(grid.shape, start.counts.shape)
        if rest.any() or (not refine and factor.max() > 1):
            raise ModelError(
                f"{key}: the array has the shape {start.counts.shape}, but at this h the "
                f"mesh has {grid.shape} voxels"
            )
        low, counts = np.argwhere(start.counts) * factor, start.counts[start.counts > 0]
        high = low + factor
        for space in {home, region} if mesh.cut else ():
            blocks = np.ravel(list(zip(start.counts.shape, factor)))
            room = mesh.fractions(space).reshape(blocks).sum(tuple(range(1, len(blocks), 2)))
            for voxel in np.argwhere((start.counts > 0) & (room == 0)).tolist():
                raise ModelError(f"{key}: the voxel {tuple(voxel)} is closed to this species")
    else:
        lows, highs = zip(mesh.extent(home), mesh.extent(region))
        low, high = np.max(lows, axis=0)[None], np.min(highs, axis=0)[None]
        if home != region and not (mesh.fractions(home) * mesh.fractions(region)).any():
            raise ModelError(f"{key}.region: lies outside the species' own region")
    seeds = np.zeros(len(counts), SEED)
    seeds["species"], seeds["count"], seeds["space"] = species, counts, region
    seeds["piece"], seeds["high"] = piece, triple([1] * grid.dim, 1)
    seeds["low"][:, : grid.dim], seeds["high"][:, : grid.dim] = low, high
    return seeds
