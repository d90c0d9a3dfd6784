"""A model's domain and regions on a grid."""

import warnings
from collections.abc import Container

from crdme.errors import ModelError, refusals
from crdme.model.description import amount
from crdme.model.scheme import Scheme
from lattice import memory
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.mesh.thin import survey

_CELL_BYTES = 180  # at the peak, while the hops are worked out and handed to a sampler


def mesh_of(
    scheme: Scheme, grid: Grid, optional: Container[str | None] = ()
) -> tuple[Mesh, dict[str | None, int]]:
    """The mesh, and the number of each region's space. The domain's name is None. An `optional`
    region may be so thin that it has no cells."""
    names = [None, *scheme.used_regions]
    plain = scheme.is_box and len(names) == 1
    with refusals():
        if not (plain or memory.fits(_CELL_BYTES * grid.voxels * len(names))):
            cells = sum(map(scheme.volume, names)) / grid.voxel_volume
            memory.require(_CELL_BYTES * cells, f"a mesh of {cells:,.0f} cells, with its hops,")
        mesh = Mesh(grid, None if plain else [scheme.solid(name) for name in names])
    for space, name in enumerate(names):
        what = f"the region {name!r}" if name else "the domain"
        if not mesh.size(space):
            if needed := survey(scheme.solid(name), grid).needed:
                if name in optional:
                    continue
                raise ModelError(
                    f"{what} is empty on this mesh: it is too thin. {finer(scheme, needed)}"
                )
            raise ModelError(
                f"{what} is empty: it lies outside the domain, or is far thinner than h"
            )
        if len(pieces := mesh.pieces(space)) > 1 and (
            name is None or name in scheme.homes.values()
        ):
            warnings.warn(
                f"{what} has {len(pieces)} disconnected pieces, which molecules cannot diffuse "
                f"between; the largest holds {pieces[0] / sum(pieces):.2%} of its volume. If it is "
                "a thin shell that stands for a surface, use a membrane",
                stacklevel=4,
            )
    return mesh, {name: space for space, name in enumerate(names)}


def finer(scheme: Scheme, needed: float) -> str:
    width = float(f"{0.9 * needed:.2g}")
    return f"It needs h = {amount(scheme, width, 1, 0)} or less"
