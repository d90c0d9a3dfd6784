"""What a result needs to know of its voxels to smooth frames, and to limit them to a region.

A *frame* is a snapshot of where a run's molecules are. A *space* is the number by which a mesh
knows the domain or a region, and a *cell* is one connected piece of it in a voxel. A *facet* is one
of a membrane's triangles, or in 2D segments, and its `owner` is the membrane cell that it belongs
to. An *observable* is a weighted sum of species. A species' *home* is the region that it is
confined to, or None for the whole domain. A shape's *depth* is the distance from its surface, and
is positive inside.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crdme.model.resolved import ResolvedModel
from crdme.runs.results.frames import AXES
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    from lattice.mesh.membranes.cells import MembraneMesh


def open_faces(mesh: Mesh, space: int) -> NDArray[np.uint8]:
    """Return, for each voxel, bit n set if molecules can hop to the next voxel along axis n.

    A voxel that a wall divides takes the faces of its largest piece, so that no path of open
    faces leads through the wall.
    """
    cells = np.arange(mesh.size(space))
    voxels = mesh.voxels(space, cells)
    by_volume = np.argsort(mesh.volumes(space, cells))
    largest = np.full(mesh.grid.voxels, -1)
    largest[voxels[by_volume]] = by_volume  # the last assignment to a voxel stands
    is_largest = largest[voxels] == cells
    bits = np.zeros(mesh.grid.voxels, np.uint8)
    for axis in range(mesh.grid.dim):
        # For each face across this axis: the cells on its two sides, and its open share.
        lower, upper, open_share = mesh.faces(space, axis)
        joined = is_largest[lower] & is_largest[upper] & (open_share > 0)
        bits[voxels[lower[joined]]] |= np.uint8(1 << axis)
    return bits.reshape(mesh.grid.shape)


def part_label(home: str | None, membrane: str | None, region: str) -> str:
    """Return the label, in `observed_part`, of the part of a species' place that is in a region.

    The place is its `membrane`, or else its `home` region, or else the domain.
    """
    if membrane:
        return f"membrane {membrane} in {region}"
    return f"region {home} in {region}" if home else f"domain in {region}"


def observed_shares(
    resolved: ResolvedModel, mesh: Mesh, membranes: Mapping[str, "MembraneMesh"]
) -> dict[str, object]:
    """Return the variable `observed_share` and its coordinate, for observables within a region.

    For each place where such an observable's species live, and each voxel, it holds how much of
    the place's volume or area in that voxel lies in the region, as a share. The result is empty if
    no observable has a region. `membranes` has the mesh of each membrane, by name.
    """
    shares: dict[str, Array] = {}
    for observable in resolved.observables.values():
        if (region := observable.region) is None:
            continue
        for species in observable.weights:
            home = resolved.region_by_species[species]
            membrane = resolved.membrane_by_species[species]
            if (label := part_label(home, membrane, region)) in shares:
                continue
            if membrane:
                shares[label] = _share_of_membrane(resolved, membranes[membrane], region)
            else:
                shares[label] = _share_of_volume(resolved, mesh, home, region)
    if not shares:
        return {}
    values = np.array([share.reshape(mesh.grid.shape) for share in shares.values()], np.float32)
    dims = "observed_part", *AXES[: resolved.dim]
    return {"observed_part": list(shares), "observed_share": (dims, values)}


def _share_of_volume(resolved: ResolvedModel, mesh: Mesh, home: str | None, region: str) -> Array:
    """Return, over the grid, the share of each voxel's part of `home` that lies in the region.

    It is 0 where a voxel has none of `home`. `solid` gives the part of the domain that is in all
    the regions named, and `fractions(n)` the share of each voxel that the mesh's nth solid fills.
    """
    both = Mesh(mesh.grid, [resolved.solid(home), resolved.solid(home, region)])
    whole, inside = both.fractions(0), both.fractions(1)
    return np.divide(inside, whole, out=np.zeros_like(whole), where=whole > 0).clip(0, 1)


def _share_of_membrane(resolved: ResolvedModel, membrane: "MembraneMesh", region: str) -> Array:
    """Return, per flat voxel, the share of its membrane that lies in the region, or on its surface.

    It is 0 where a voxel has no membrane. `membrane.sizes` are the facets' areas, and
    `membrane.voxel` has each cell's flat voxel.
    """
    grid, facets = membrane.grid, membrane.facets
    width = float(grid.h.min())
    # Each facet is probed at its middle and half-way to each corner. A flat facet lies a little off
    # the curved surface. The membrane may be the region's own surface, so a probe up to a fiftieth
    # of a voxel outside the region counts as inside.
    middles = facets.mean(axis=1, keepdims=True)
    points = np.concatenate([middles, (middles + facets) / 2], axis=1)
    depths = resolved.regions[region].depth(points.reshape(-1, grid.dim), width)
    inside = (depths > -width / 50).reshape(points.shape[:2]).mean(axis=1)
    voxels = membrane.voxel[membrane.owner]
    whole = np.bincount(voxels, membrane.sizes, grid.voxels)
    within = np.bincount(voxels, membrane.sizes * inside, grid.voxels)
    return np.divide(within, whole, out=np.zeros_like(whole), where=whole > 0)
