"""Describes where a model's species live, whatever the mesh.

A shape is the user's description of a place, and a solid is the geometric object built from it. A
membrane is the surface `of` a region, or of the domain if that is None, and may be cut down to the
part `within` another region. h is a voxel's width, and D is a diffusion constant.

A `constant` species is a uniform bath that is held at its concentration, so it has no transport. A
`well_mixed` box is one that the user has asked to keep as a single voxel. In 2D, a volume is an
area and a membrane's area is a length. The private methods of `ModelGeometry` are called by its
subclass `ResolvedModel`, as it checks the model.
"""

import hashlib
from collections.abc import Hashable, Iterator
from functools import lru_cache

from numpy.typing import ArrayLike

from crdme.errors import refusals
from crdme.model.schema import domains
from crdme.model.schema.contents import Contents
from crdme.model.schema.membranes import MembraneRegions
from crdme.model.space.membrane_sides import MembraneProbes
from crdme.model.space.transport_fields import TransportField, transport_field_of
from lattice.mesh.grid import Grid
from lattice.shapes import solids

Measures = dict[tuple[str | None, frozenset[str]], float]
"""Volumes and areas that are known, by membrane (None for a volume) and regions."""


@lru_cache(maxsize=8)  # a script seldom takes turns among more geometries
def _shared_measures(shapes: Hashable) -> Measures:
    """Return the one table of measures for all models with these shapes; it starts empty.

    Measuring takes some tenths of a second, which each point of a sweep would otherwise pay.
    """
    return {}


class ModelGeometry:
    """Holds a model's solids and membranes, and which of them each species lives in.

    Attributes
    ----------
    source : the model's tables, with every quantity a number in its units.
    species : the species' names, in order. `species_index` gives a name's position.
    region_by_species, membrane_by_species : where each lives; None means no such limit.
    domain, regions : the solids. A region may reach outside the domain.
    membranes : the regions that define each membrane.
    box : the Box whose faces bound the domain, if it is one or is cut from one.
    low, high : the corners of that box, or else of the domain's bounding box.
    faces : the boundary of the low and the high face, for each axis.
    is_box : whether the domain is the whole of `box`.
    transport_fields : those of the species that have a potential, a drift or a D by region.
    checksums : the SHA-256 of each file that a shape is read from, by its path.
    """

    def __init__(self, source: Contents) -> None:
        """Build the solids. Transport fields and checksums are filled in when they are checked."""
        self.source = source
        self.species = [species.name for species in source.species]
        self.species_index = {name: number for number, name in enumerate(self.species)}
        self.region_by_species = {species.name: species.region for species in source.species}
        self.membrane_by_species = {species.name: species.membrane for species in source.species}
        self.domain = domains.solid(source.domain)
        self.regions = {name: domains.solid(shape) for name, shape in source.regions.items()}
        self.membranes = {
            name: MembraneRegions.around(membrane) for name, membrane in source.membranes.items()
        }
        self.box = domains.frame(source.domain)
        self.low, self.high = (domains.solid(self.box) if self.box else self.domain).bounds()
        self.dim = len(self.low)
        self.faces = self.box.faces if self.box else (("reflect", "reflect"),) * self.dim
        self.is_box = self.box is source.domain
        self.transport_fields: dict[str, TransportField] = {}
        self.checksums: dict[str, str] = {}
        self._probes: dict[str, MembraneProbes] = {}  # by the region whose surface they are on
        self._measures: Measures = {}
        for name, shape in source.regions.items():
            function = getattr(shape, "function", None)  # a file's reader may know the exact volume
            if isinstance(function, domains.PrebuiltSolid) and function.volume is not None:
                self._measures[None, frozenset([name])] = function.volume

    @property
    def absorbing(self) -> bool:
        """Return whether any face of the domain absorbs."""
        return any("absorb" in pair for pair in self.faces)

    @property
    def well_mixed(self) -> bool:
        """Return whether the domain is a single voxel, whatever h is."""
        return self.box is not None and self.box.well_mixed

    def has_potential(self, species: str) -> bool:
        """Return whether a species has a potential, even one that is zero at the present time."""
        return species in self.transport_fields and self.transport_fields[species].has_potential

    def grid(self, h: ArrayLike) -> Grid:
        """Cover the domain with the fewest equal voxels that are no wider than h."""
        with refusals():
            return Grid.cover(self.low, self.high, h, self.faces)  # type: ignore[arg-type]

    def solid(self, *regions: str | None) -> solids.Shape:
        """Return the part of the domain that lies in all these regions. None is skipped."""
        parts = [self.regions[name] for name in dict.fromkeys(regions) if name]
        return solids.Intersection((self.domain, *parts)) if parts else self.domain

    def volume(self, *regions: str | None) -> float:
        """Return the volume of the part of the domain that lies in all these regions."""
        names = frozenset(filter(None, regions))
        if (None, names) not in self._measures:
            with refusals():
                self._measures[None, names] = solids.measure(self.solid(*sorted(names)))
        return self._measures[None, names]

    def area(self, membrane: str, *regions: str | None) -> float:
        """Return the area of the part of a membrane that lies in all these regions."""
        names = frozenset(filter(None, regions))
        if (membrane, names) not in self._measures:
            from lattice.mesh.membranes import area_of

            of, within = self.membranes[membrane]
            # The surface is clipped to every region but its own, which holds all of it.
            limits = [self.regions[n] for n in sorted({within or "", *names}) if n and n != of]
            enclosed = self.regions[of] if of else None
            one_voxel = self.grid(self.high - self.low)  # gives the box and its faces
            with refusals():
                self._measures[membrane, names] = area_of(self.domain, enclosed, limits, one_voxel)
        return self._measures[membrane, names]

    def available_size(self, species: str, *regions: str | None) -> float:
        """Return the volume, or the area, that a species has within all these regions."""
        if membrane := self.membrane_by_species[species]:
            return self.area(membrane, *regions)
        return self.volume(self.region_by_species[species], *regions)

    def probes(self, surface_of: str) -> MembraneProbes:
        """Return what tells on which sides of a region's surface any other region lies."""
        if surface_of not in self._probes:
            self._probes[surface_of] = MembraneProbes(
                self.regions[surface_of],
                self.domain,
                self.regions,
                (self.low, self.high),
                self.faces,
            )
        return self._probes[surface_of]

    def named_shapes(self) -> dict[str, domains.ShapePart]:
        """Return the domain's and the regions' shapes, each under its key in the model."""
        regions = {f"regions.{name}": shape for name, shape in self.source.regions.items()}
        return {"domain": self.source.domain, **regions}

    def _read_transport_fields(self) -> None:
        """Fill in `transport_fields`: each species' potential, drift and D by region, if any."""
        size = (self.high - self.low).max()
        fields = {
            species.name: transport_field_of(species, self.regions, size)
            for species in self.source.species
            if not species.constant
        }
        self.transport_fields = {name: field for name, field in fields.items() if field}

    def _share_measures(self) -> None:
        """Keep volumes and areas together with other models that have the same shapes and files.

        `checksums` must be filled in. A shape that is given by a function may change, so a model
        with one keeps its own.
        """
        shapes = self.named_shapes()
        leaves = (leaf for shape in shapes.values() for leaf in domains.leaves(shape))
        if not any(getattr(leaf, "function", None) for leaf in leaves):
            tables = shapes, self.membranes, self.checksums
            self._measures = _shared_measures(tuple(tuple(table.items()) for table in tables))

    def _check_shapes(self) -> Iterator[str]:
        """Yield a message for each fault of the shapes and membranes, and fill in `checksums`."""
        for key, shape in self.named_shapes().items():
            if domains.dimension(shape) != self.dim:
                yield f"{key}: is not {self.dim}D like the domain"
            for leaf in domains.leaves(shape):  # the simple shapes of which it is made
                if file := getattr(leaf, "file", None):
                    with open(file, "rb") as stream:
                        self.checksums[file] = hashlib.file_digest(stream, "sha256").hexdigest()
                boundaries = {face for pair in getattr(leaf, "faces", ()) for face in pair}
                if leaf is not self.box and boundaries - {"reflect"}:
                    yield (
                        f"{key}: boundary applies only to a box that is the domain, or the first "
                        "part of its difference or intersection"
                    )
        if not (self.high > self.low).all():
            yield "domain: is empty"
        has_wall = not self.is_box or any("reflect" in pair for pair in self.faces)
        for name, membrane in self.membranes.items():
            if membrane.of is None and not has_wall:
                yield (
                    f"membranes.{name}: is empty, since the domain has no reflecting wall. Make a "
                    'face "reflect", or name a region in of'
                )
