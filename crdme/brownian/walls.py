"""Says how a model's walls are represented: by their true shapes, or on voxels.

Every new run has the true shapes. Voxels serve only to finish a checkpoint of revision 1 just as
it began, since its walls were stored that way.

`spaces` numbers the domain (None) and the regions in use. `free_steps` says that a time step needs
no test of the true shapes or forces. `jitter` is the scale on which a starting point is moved off a
wall, and `clearance` is the distance that it must keep.

`needs_environment` says that compiled code needs the tables of shapes, membranes and forces. A
*cover* is a set of equal boxes that hold a region, from which its points are drawn. A *bath* is a
species held at a fixed concentration, and *fields* are potentials, drifts and diffusion by region;
`has_membranes_or_fields` also counts reservoirs. A reaction's step is `anywhere` if its products
appear uniformly in their own regions. `resolved.is_box` says that the domain is a plain box.
"""

from dataclasses import replace

import numpy as np

from crdme.brownian.environment.builder import (
    has_membranes_or_fields,
    referenced_regions,
    used_membranes,
)
from crdme.brownian.shapes.covers import Cover, cover_of
from crdme.brownian.shapes.formulas import SimpleShape, leaves
from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from lattice.mesh.geometry import FlatMesh
from lattice.mesh.mesh import Mesh
from lattice.rates.mesh_arrays import mesh_arrays_of

# Shares of the box's size. A given point may lie 1e-9 of it outside a wall.
_JITTER, _CLEARANCE = 1e-8, 1e-10
# Revision 1's constants: the usual number of voxels, by dimension, and the greatest; and the most
# boxes, balls and cylinders for which a model without membranes had the true shapes.
_USUAL_VOXELS, _MOST_VOXELS = {2: 40_000, 3: 64_000}, 2_000_000
_MOST_SIMPLE_SHAPES = 16


class TrueWalls:
    """Represents walls by their shapes. Its attributes are those that the module describes."""

    voxel_walls: FlatMesh | None = None  # the voxels that moves are tested against; here, none

    def __init__(self, resolved: ResolvedModel) -> None:
        """Number the parts of the domain that the model uses, and refuse any that is empty."""
        self.resolved, self._covers = resolved, dict[frozenset[str], Cover | None]()
        self.spaces = {name: n for n, name in enumerate([None, *resolved.used_regions])}
        # The region to which each species but a bath is confined, or None for the whole domain.
        homes = [h for name, h in resolved.region_by_species.items() if name not in resolved.baths]
        self.free_steps = resolved.is_box and not (any(homes) or has_membranes_or_fields(resolved))
        anywhere = any(step.anywhere for step in resolved.steps)
        self.needs_environment = not self.free_steps or len(self.spaces) > 1 or anywhere
        size = float((resolved.high - resolved.low).max())
        self.jitter, self.clearance = _JITTER * size, 0.0 if self.free_steps else _CLEARANCE * size
        for name in self.spaces:
            if self.cover(name) is None:
                what = f"the region {name!r}" if name else "the domain"
                raise ModelError(f"{what} is empty: no point of it was found within the walls")

    def cover(self, *regions: str | None) -> Cover | None:
        """Return boxes that hold the part of the domain in all these regions; None if it is empty.

        They are measured from the low corner of the model's box.
        """
        key = frozenset(filter(None, regions))
        if key not in self._covers:
            cover = cover_of(self.resolved.solid(*sorted(key)))
            self._covers[key] = cover and cover._replace(corners=cover.corners - self.resolved.low)
        return self._covers[key]

    def volume(self) -> float:
        """Return the volume of the domain."""
        return self.resolved.volume()


class VoxelWalls:
    """Represents walls as revision 1 did. The attributes are those of `TrueWalls`.

    A model with membranes or fields had the true shapes if they were boxes, balls and cylinders,
    and took only its bounding boxes and its volume from the voxels. Its `voxel_walls` is None, as
    is a plain box's. Any other model has its moves tested against those, which `free_steps` does
    not rule out.
    """

    def __init__(self, resolved: ResolvedModel) -> None:
        """Cut the voxels. They are twice the least kernel radius wide, within the limits on their
        number.
        """
        names = [None, *resolved.used_regions]
        # The regions that only membranes or fields name. They need voxels only if the true shapes
        # are not used.
        further = [name for name in referenced_regions(resolved) if name not in names]
        shapes = [resolved.regions[name] if name else resolved.domain for name in names + further]
        parts = [leaf for shape in shapes for leaf in leaves(shape)]
        few = len(parts) <= _MOST_SIMPLE_SHAPES or bool(used_membranes(resolved))
        self.needs_environment = has_membranes_or_fields(resolved)
        self.free_steps = not self.needs_environment
        has_true_shapes = (
            self.needs_environment and few and all(isinstance(p, SimpleShape) for p in parts)
        )
        if not has_true_shapes:
            names += further

        # A plain box with no regions has no walls to cut, and is one voxel.
        size, plain = resolved.high - resolved.low, resolved.is_box and len(names) == 1
        counts = np.array([_MOST_VOXELS, _USUAL_VOXELS[resolved.dim]])
        fine, coarse = (float(size.prod() / count) ** (1 / resolved.dim) for count in counts)
        radius = min((step.kernel.radius for step in resolved.steps if step.kernel), default=coarse)
        grid = resolved.grid(size if plain else np.clip(2 * radius, fine, coarse))
        # Absorption is tested apart from the voxels, so to them those faces are plain walls.
        faces = [tuple(face.replace("absorb", "reflect") for face in pair) for pair in grid.faces]
        solids = None if plain else [resolved.solid(name) for name in names]
        self.mesh = Mesh(replace(grid, faces=tuple(faces)), solids, 1)  # type: ignore[arg-type]
        self.spaces = {name: space for space, name in enumerate(names)}
        self.voxel_walls = None if has_true_shapes or plain else mesh_arrays_of(self.mesh).geometry
        self.jitter, self.clearance = 0.0 if plain else grid.h[0] / self.mesh.division, 0.0

    def cover(self, *regions: str | None) -> Cover | None:
        """Return the box of the voxels that all these regions span; None if there is none."""
        lows, highs = zip(*(self.mesh.extent(self.spaces[name]) for name in [None, *regions]))
        low, high = (
            np.max(lows, axis=0) * self.mesh.grid.h,
            np.min(highs, axis=0) * self.mesh.grid.h,
        )
        return Cover(low[None], high - low) if (low < high).all() else None

    def volume(self) -> float:
        """Return the volume of the domain's open sub-voxels."""
        return self.mesh.volume()
