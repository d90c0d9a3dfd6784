"""A model's domain and regions on a grid."""

import warnings

from crdme.errors import ModelError, refusals
from crdme.model.scheme import Scheme
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh


def mesh_of(scheme: Scheme, grid: Grid) -> tuple[Mesh, dict[str | None, int]]:
    """The mesh, and the number of each region's space. The domain's name is None."""
    names = [None, *scheme.used_regions]
    plain = scheme.is_box and len(names) == 1
    with refusals():
        mesh = Mesh(grid, None if plain else [scheme.solid(name) for name in names])
    for space, name in enumerate(names):
        what = f"the region {name!r}" if name else "the domain"
        if not mesh.size(space):
            raise ModelError(
                f"{what} is empty: it lies outside the domain, or is far thinner than h"
            )
        if len(pieces := mesh.pieces(space)) > 1 and (
            name is None or name in scheme.homes.values()
        ):
            warnings.warn(
                f"{what} has {len(pieces)} disconnected pieces, which molecules cannot diffuse "
                f"between; the largest holds {pieces[0] / sum(pieces):.2%} of its volume",
                stacklevel=4,
            )
    return mesh, {name: space for space, name in enumerate(names)}
