"""Cuts a grid by a model's domain and regions, and warns of a mesh that falls into pieces.

A cell is the part of a voxel that lies in the domain or in a region, and a space is the set of all
the cells of one of those. h is the voxel width, and a hop is a jump between cells.
"""

import warnings
from collections.abc import Container, Mapping

from crdme.errors import ModelError, refusals
from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from lattice import memory
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.mesh.thin import measure_true_volume

_CELL_BYTES = 180  # of memory at the peak, while the hops are worked out and handed to a sampler

Spaces = dict[str | None, int]
"""The number of each region's space in a mesh. The domain's name is None."""


def build_mesh(
    resolved: ResolvedModel, grid: Grid, optional: Container[str | None] = (), revision: int = 2
) -> tuple[Mesh, Spaces]:
    """Return the model's mesh on a grid, and the number of each region's space in it.

    The domain is space 0. The others are the `used_regions`, where volume species live, start or
    react. A region with no cells is refused, unless it is among the names in `optional` and is only
    too thin to have any. `revision` is the version of the meshing rules: 2 is today's, and 1 is
    that of release 0.1, which its checkpoints need.
    """
    names = [None, *resolved.used_regions]
    is_plain_box = resolved.is_box and len(names) == 1  # whole voxels, so no cell is stored
    with refusals():
        # Volumes are measured only if a cell for every voxel of every space would not fit.
        if not (is_plain_box or memory.fits(_CELL_BYTES * grid.voxels * len(names))):
            cells = sum(map(resolved.volume, names)) / grid.voxel_volume
            memory.require(_CELL_BYTES * cells, f"a mesh of {cells:,.0f} cells, with its hops,")
        mesh = Mesh(
            grid, None if is_plain_box else [resolved.solid(name) for name in names], revision
        )
    for space, name in enumerate(names):
        if mesh.size(space):
            continue
        needed = measure_true_volume(resolved.solid(name), grid).needed_h  # 0 if it has no volume
        if not needed:
            raise ModelError(
                f"{place_name(name)} is empty: it lies outside the domain, or is far thinner than h"
            )
        if name not in optional:
            raise ModelError(
                f"{place_name(name)} is empty on this mesh: it is too thin. "
                f"{finer_h_advice(resolved, needed)}"
            )
    return mesh, {name: space for space, name in enumerate(names)}


def warn_of_pieces(resolved: ResolvedModel, mesh: Mesh, spaces: Mapping[str | None, int]) -> None:
    """Give one warning for all the places where molecules live that fall into several pieces.

    Those are the domain, and each region that a species is confined to.
    """
    sentences = []
    for name, space in spaces.items():
        if name is not None and name not in resolved.region_by_species.values():
            continue
        pieces = mesh.pieces(space)  # the volume of each connected piece, largest first
        if len(pieces) > 1:
            sentences.append(
                f"{place_name(name)} has {len(pieces)} disconnected pieces, which molecules cannot "
                f"diffuse between; the largest holds {pieces[0] / sum(pieces):.2%} of its volume"
            )
    if sentences:
        advice = "If it is a thin shell that stands for a surface, use a membrane"
        warnings.warn(f"{'; '.join(sentences)}. {advice}", stacklevel=4)


def place_name(region: str | None) -> str:
    """Return how a message names a region, or the domain for None."""
    return f"the region {region!r}" if region else "the domain"


def finer_h_advice(resolved: ResolvedModel, needed: float) -> str:
    """Return a sentence that asks for a voxel width of at most `needed`.

    It names nine tenths of that, so that rounding to two digits cannot take it above.
    """
    width = float(f"{0.9 * needed:.2g}")
    return f"It needs h = {format_quantity(resolved, width, 1, 0)} or less"
