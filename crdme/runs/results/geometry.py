"""The geometry that a result with frames carries, so that it can be drawn with no model.

A *frame* is a snapshot of where a run's molecules are. A *space* is the number by which a mesh
knows the domain or a region. A mesh is `cut` if the domain is not a box, or has absorbing faces, or
has regions that need cells of their own. A face between two voxels is *open* in a region if
molecules there can hop across it; a voxel that a wall divides has the faces of its largest piece.

A `system` is a model on a mesh. A variable is given as xarray takes it: (dimensions, values[,
attributes]), or labels alone. In a membrane's mesh, `voxel` and `area` are over its cells, and
`owner` is each facet's cell.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from crdme.errors import refusals
from crdme.model.resolved import ResolvedModel
from crdme.runs.results.frames import AXES, WHOLE_DOMAIN
from crdme.runs.results.voxel_details import observed_shares, open_faces
from lattice.mesh.mesh import Mesh

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization
    from lattice.mesh.membranes.cells import MembraneMesh

_BINS = 40  # along the longest side, for positions; enough for a picture, and quick to mesh


def geometry_variables(
    resolved: ResolvedModel, system: "Discretization | None", by_region: bool
) -> tuple[Mesh, dict[str, object]]:
    """Return the mesh that frames are drawn on, and the result's variables that describe it.

    Brownian dynamics has no `system`, and gets a mesh for this alone. With `by_region`, the result
    counts molecules by region, and `open_fraction`, each region's share of each voxel, has every
    region, as it shares that axis with the counts; otherwise it has those in which volume species
    live, start or react. Without `by_region`, a mesh that is not cut gets no variables by region,
    since all its voxels are whole. `observed_shares` adds, for observables that are limited to a
    region, its share of each voxel.
    """
    regions = [
        None,
        *(resolved.regions if by_region else resolved.used_regions),
    ]  # None: the domain
    with refusals():
        if system is None:
            grid = resolved.grid((resolved.high - resolved.low).max() / _BINS)
            is_shaped = len(regions) > 1 or not resolved.is_box
            mesh = Mesh(grid, [resolved.solid(name) for name in regions] if is_shaped else None)
            spaces = {name: n for n, name in enumerate(regions)}
        else:
            mesh, spaces = system.mesh, system.spaces
        variables: dict[str, object] = {}
        if mesh.cut or by_region:
            variables |= _region_variables(resolved, mesh, regions, spaces)
        membranes: Mapping[str, MembraneMesh] = {}
        if resolved.membranes:
            from crdme.discrete.meshed_geometry import meshed_membranes

            membranes = system.membranes if system else meshed_membranes(resolved, mesh)
            variables |= _membrane_variables(resolved, mesh, membranes)
        variables |= observed_shares(resolved, mesh, membranes)
    return mesh, variables


def _region_variables(
    resolved: ResolvedModel, mesh: Mesh, regions: list[str | None], spaces: Mapping[str | None, int]
) -> dict[str, object]:
    """Return each region's share of every voxel, and which of the voxels' faces are open in it.

    `spaces` numbers the regions that the mesh already has; any other is meshed here.
    """
    fractions, faces = [], []
    for name in regions:
        if name in spaces:
            holder, space = mesh, spaces[name]
        else:
            holder, space = Mesh(mesh.grid, [resolved.solid(name)]), 0
        fractions.append(holder.fractions(space))
        faces.append(open_faces(holder, space))
    dims = "region", *AXES[: resolved.dim]
    meaning = {"long_name": "bit n is set if the face to the next voxel along axis n is open"}
    return {
        "region": [name or WHOLE_DOMAIN for name in regions],
        "open_fraction": (dims, np.array(fractions, np.float32)),
        "open_faces": (dims, np.array(faces, np.int8), meaning),
    }


def _membrane_variables(
    resolved: ResolvedModel, mesh: Mesh, membranes: Mapping[str, "MembraneMesh"]
) -> dict[str, object]:
    """Return each membrane's area in every voxel, and its facets: triangles, or in 2D segments."""
    grid, parts = mesh.grid, list(membranes.values())
    areas = [np.bincount(part.voxel, part.area, grid.voxels).reshape(grid.shape) for part in parts]
    length_unit, area_unit = (
        {"units": unit} if (unit := resolved.scope.unit(power, 0)) else {}
        for power in (1, resolved.dim - 1)
    )
    facets = np.concatenate([part.facets for part in parts])
    voxels = np.concatenate([part.voxel[part.owner] for part in parts])
    membrane_of_facet = np.repeat(
        np.arange(len(parts), dtype=np.int32), [len(p.facets) for p in parts]
    )
    axes = AXES[: resolved.dim]
    return {
        "membrane": list(membranes),
        "axis": list(axes),
        "membrane_area": (("membrane", *axes), np.array(areas, np.float32), area_unit),
        "facets": (("facet", "corner", "axis"), facets, length_unit),
        "facet_voxel": ("facet", voxels, {"long_name": "flat index into x, y[, z]"}),
        "facet_membrane": ("facet", membrane_of_facet, {"long_name": "index into membrane"}),
    }
