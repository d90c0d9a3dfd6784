"""A model's domain, regions and membranes on a grid: all that no rate and no event can change.

A place is where a species lives: the domain, a region or a membrane. A space is the domain (number
0) or a region, with cells of its own. A patch is the part of a surface that lies within a region.

A cell is a connected piece of a place within one voxel. A membrane is named by its
`MembraneRegions`: it is the surface `of` a region, or the domain's walls if that is None, and may
be limited to the patch `within` another region. A `shared` function builds its result once for
equal arguments, and keeps it in the geometry's `memo`.

A `Place` has a `region`, or a `membrane`, or for the whole domain neither. A `Motion` holds a
species' place, its diffusion constant and its `transport`: its potential, drift and diffusion by
region, or None if it has none of those.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crdme.discrete.memo import Memo, shared
from crdme.discrete.motion import Motion, Place
from crdme.errors import ModelError
from crdme.model.meshing import Spaces, build_mesh
from crdme.model.resolved import ResolvedModel
from crdme.model.schema import domains
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.space.geometry import ModelGeometry
from lattice.memory import require
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.mesh.quadrature_points import RegionOnSurface
from lattice.rates.cell_rates import Indices
from lattice.rates.medium import Medium
from lattice.rates.mesh_arrays import MeshArrays
from lattice.shapes.solids import Array, Shape

if TYPE_CHECKING:
    from lattice.mesh.membranes.cells import MembraneMesh

_CELL_BYTES = 64  # per cell: its voxel and size, and the temporary arrays of those who ask for them


class SpeciesCells(NamedTuple):
    """The cells that a species can be in, with one entry for each cell in the arrays."""

    voxel: Indices  # the flat index of the voxel that holds it
    size: Array  # its volume, or on a membrane its area


class MeshedGeometry:
    """The cells of a model's places, and the owner of all the tables that are built on them.

    Attributes
    ----------
    shapes
        The model, of which only the shapes and the regions that it uses may be read here.
    grid, mesh
        The voxels, and the volume's cells in them.
    spaces
        The number of each region's space in the mesh. The domain's name is None.
    revision
        2 for today's mesh and rates, or 1 for those of release 0.1, which its checkpoints need.
    token
        A value that equals no other, to mark tables that must not be kept for other calls.
    """

    def __init__(
        self, shapes: ResolvedModel, grid: Grid, optional: Iterable[str | None], revision: int
    ) -> None:
        """Build the mesh. `optional` names the regions that may be too thin to have any cells."""
        self.shapes, self.grid, self.revision = shapes, grid, revision
        self.token: Hashable = object()
        # Beside its shapes, a mesh depends on which regions are used, and on whether any pair of
        # species cannot overlap.
        uses = tuple(shapes.used_regions), bool(shapes.exclusions)
        self.memo = Memo((_identity(shapes, self.token), uses, grid, revision))
        self.mesh, self.spaces = _mesh(self, frozenset(optional))

    @property
    def arrays(self) -> MeshArrays:
        """The mesh in the flat form that compiled code reads."""
        return _mesh_arrays(self)

    @cached_property
    def membranes(self) -> dict[str, "MembraneMesh"]:
        """The cells of each of the model's membranes, by name."""
        return _named_membranes(self.shapes, partial(_membrane, self))

    def membrane(self, regions: MembraneRegions) -> "MembraneMesh":
        """Return the cells of a membrane, which may also be the whole surface round a patch.

        The model's named membranes are built first, so that an empty one is refused by its name.
        `regions` must be one of those, or the whole surface that one lies on, so it cannot be
        empty.
        """
        cells = _membrane(self, regions) if self.membranes else None
        assert cells is not None  # `membranes` has refused an empty one
        return cells

    def space(self, place: Place) -> int:
        """Return the number of a place's space in the mesh, or -1 for a membrane."""
        return -1 if place.membrane else self.spaces[place.region]

    def cells(self, place: Place) -> SpeciesCells:
        """Return the cells of a place."""
        if place.membrane:
            membrane = self.membrane(place.membrane)
            return SpeciesCells(membrane.voxel, membrane.area)
        space = self.space(place)
        count = self.mesh.size(space)
        require(_CELL_BYTES * count, f"a table over {count:,} cells")
        cells = np.arange(count)
        return SpeciesCells(self.mesh.voxels(space, cells), self.mesh.volumes(space, cells))

    def true_shape(self, place: Place) -> Shape:
        """Return the exact shape of a place in the volume.

        Where it ends on a face of the grid's box, that face is not counted as part of its boundary.
        """
        return self.shapes.solid(place.region).without_faces_on(self.shapes.low, self.shapes.high)

    def region_shape(self, region: str, place: Place) -> Shape:
        """Return the shape by which to test whether the points of a place lie in a region.

        For a membrane, a region holds the part of its own boundary that the membrane shares.
        """
        shapes = self.shapes
        shape = shapes.regions[region].without_faces_on(shapes.low, shapes.high)
        if place.membrane is None:
            return shape
        solid = shapes.regions[place.membrane.of] if place.membrane.of else shapes.domain
        return RegionOnSurface(shape, solid)

    def medium(self, motion: Motion) -> Medium:
        """Return a species' potential, diffusion and drift, with shapes in place of names."""
        transport = motion.transport
        if transport is None:
            return Medium(motion.diffusion)
        steps, layers = (
            tuple((self.region_shape(region, motion.place), value) for region, value in pairs)
            for pairs in (transport.region_energies, transport.region_diffusion)
        )
        return Medium(motion.diffusion, transport.smooth_potential, steps, layers, transport.drift)


def meshed_membranes(shapes: ModelGeometry, mesh: Mesh) -> dict[str, "MembraneMesh"]:
    """Return the cells of each membrane by name, on a mesh that has no `MeshedGeometry`."""
    return _named_membranes(shapes, partial(_cut_membrane, shapes, mesh))


def _identity(shapes: ModelGeometry, token: Hashable) -> Hashable:
    """Return a value that is equal for models with the same shapes.

    A shape that is given by a Python function may have other values the next time that it is
    called. A model with one is therefore like no other, and its unique `token` is returned. A
    `PrebuiltSolid` is no such function: it wraps a fixed solid that a file's reader has built.
    """
    source = shapes.source
    for shape in source.domain, *source.regions.values():
        for leaf in domains.leaves(shape):
            function = getattr(leaf, "function", None)
            if function is not None and not isinstance(function, domains.PrebuiltSolid):
                return token
    return source.domain, tuple(source.regions.items()), tuple(shapes.checksums.items())


@shared
def _mesh(geometry: MeshedGeometry, optional: frozenset[str | None]) -> tuple[Mesh, Spaces]:
    """Return the geometry's mesh, and the number of each region's space in it."""
    return build_mesh(geometry.shapes, geometry.grid, optional, geometry.revision)


@shared
def _mesh_arrays(geometry: MeshedGeometry) -> MeshArrays:
    """Return the flat form of the geometry's mesh."""
    return MeshArrays(geometry.mesh)


@shared
def _membrane(geometry: MeshedGeometry, regions: MembraneRegions) -> "MembraneMesh | None":
    """Return the cells of a membrane on the geometry's grid, or None if it is empty."""
    return _cut_membrane(geometry.shapes, geometry.mesh, regions)


def _cut_membrane(
    shapes: ModelGeometry, mesh: Mesh, regions: MembraneRegions
) -> "MembraneMesh | None":
    """Cut a membrane into cells on a mesh's grid. Returns None if it is empty."""
    from lattice.mesh.membranes.cells import membrane_of
    from lattice.mesh.membranes.surface import MembraneShapes

    solid = shapes.regions[regions.of] if regions.of else None
    limits = [] if regions.within in (None, regions.of) else [shapes.regions[str(regions.within)]]
    outline = MembraneShapes.on(shapes.domain, solid, limits, mesh.grid, mesh.revision)
    return membrane_of(outline, mesh.grid, shapes.well_mixed)


def _named_membranes(
    shapes: ModelGeometry, cut: Callable[[MembraneRegions], "MembraneMesh | None"]
) -> dict[str, "MembraneMesh"]:
    """Return the cells that `cut` gives for each membrane, and refuse one that is empty."""
    found = {}
    for name, regions in shapes.membranes.items():
        if (cells := cut(regions)) is not None:
            found[name] = cells
            continue
        what = f"the surface of {regions.of!r}" if regions.of else "the domain's reflecting walls"
        where, fix = "in the domain", "Move the region"
        if regions.within not in (None, regions.of):
            where, fix = f"in {regions.within!r}", "Move or widen that region, or drop within"
        raise ModelError(f"membranes.{name}: is empty: no part of {what} lies {where}. {fix}")
    return found
