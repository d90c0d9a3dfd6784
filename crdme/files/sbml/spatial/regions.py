"""This module makes a model's regions and membranes from an SBML geometry, and measures them.

A domain type is SBML's name for one kind of volume or membrane in the geometry, and each
compartment is mapped to one. A place is a region or a membrane of the model. Its measure is its
volume, area or length, in powers of metres. A table is a dict with a model file's keys.

`axes` is the geometry's box, in the file's `unit` of length. `axes.file_dim` is the number of the
file's coordinates, and `axes.dim` that of the model's: a line is modelled as a strip of width 1,
and so has 1 and 2. `domain_types.shapes` has the solid of each volume type, or None for an empty
one. `Pixels` is a solid made of an image's pixels. A solid's `volume` is None if it has no closed
form. A `PrebuiltSolid` carries a ready solid into the model as a level set's function.
"""

import hashlib
from collections.abc import Collection, Mapping

import numpy as np

from crdme.errors import ModelError, unknown
from crdme.files.networks.formulas import Tree
from crdme.files.networks.tables import Table, unit_name
from crdme.files.sbml.spatial.domain_types import DomainTypes
from crdme.files.sbml.spatial.layers import intersection, union
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import build
from crdme.model.parsing.quantities import Measure
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.domains import PrebuiltSolid
from lattice.shapes import solids
from lattice.shapes.pixels import Pixels

_ROUND_OFF = 1e-9  # as a share of the box's side or of its volume
_PROBES = 100_000  # points that look for a volume in the box; a smaller volume may be missed


class Places:
    """This holds the model's tables of `regions` and `membranes`, which grow as they are asked for.

    `geometry_checksum` is a digest of all that defines the geometry.
    """

    def __init__(
        self,
        domain_types: DomainTypes,
        type_by_compartment: Mapping[str, str],
        time_unit: Measure,
        geometry_checksum: bytes,
    ) -> None:
        for name, domain_type in type_by_compartment.items():
            if domain_type not in domain_types.dimensions:
                cause = unknown("domain type", domain_type, domain_types.dimensions)
                raise ModelError(f"the compartment {name!r} is mapped to an {cause}")
        self.domain_types, self.type_by_compartment = domain_types, type_by_compartment
        self.document, self.axes = domain_types.document, domain_types.axes
        self._time_unit, self._geometry_checksum = time_unit, geometry_checksum
        self.regions: Table = {}
        self.membranes: Table = {}
        # `zones.region_of` keeps here the regions that it made, by (condition, domain type).
        self.zones: dict[tuple[Tree, str | None], str | None] = {}
        self._measures: dict[str, float] = {}

    # Compartments and their domain types

    def _is_membrane_type(self, domain_type: str | None) -> bool:
        """Tell whether a type is of lower dimension than the volumes, and is given no solid."""
        types = self.domain_types
        return domain_type in types.membrane_types and domain_type not in types.shapes

    def is_membrane(self, compartment: str) -> bool:
        """Tell whether a compartment is mapped to a membrane."""
        return self._is_membrane_type(self.type_by_compartment.get(compartment))

    def domain_type_of(self, compartment: str) -> str:
        """Return a compartment's domain type, or refuse a compartment that has none."""
        if compartment not in self.type_by_compartment:
            raise ModelError(f"the compartment {compartment!r} is not mapped to the geometry")
        return self.type_by_compartment[compartment]

    def name(self, domain_type: str) -> str:
        """Return a domain type's name in the model: that of its first compartment, or its own."""
        mapped = (name for name, kind in self.type_by_compartment.items() if kind == domain_type)
        name = next(mapped, domain_type)
        return "domain_" if name == "domain" else name  # a model reserves that word

    # Regions

    def shape(self, domain_type: str) -> solids.Shape:
        """Return the solid of a volume type, or refuse one that is empty."""
        if (shape := self.domain_types.shapes.get(domain_type)) is None:
            raise ModelError(f"the geometry gives {self.name(domain_type)!r} no volume")
        return shape

    def is_filled(self, domain_type: str) -> bool:
        """Tell whether a volume type has any part in the box."""
        shape = self.domain_types.shapes.get(domain_type)
        if shape is None:
            return False
        if isinstance(shape, Pixels):  # it has some, as a label with none has None for its shape
            return True
        return bool(self.axes.contains(shape, self.axes.probes(_PROBES)).any())

    def add_region(
        self, name: str, shape: solids.Shape, volume: float | None = None, source: str = ""
    ) -> str:
        """Add a region unless it is there already, and return its name.

        `volume` is that of its part in the box, if known. `source` is any text that defines it
        beside the geometry. That and the geometry go into a checksum, by which a checkpoint tells
        that the region has changed.
        """
        if name not in self.regions:
            checksum = hashlib.sha256(self._geometry_checksum + source.encode()).hexdigest()[:16]
            function = PrebuiltSolid(f"{name} {checksum}", shape, volume)
            self.regions[name] = self._box() | {"shape": "level_set", "function": function}
        return name

    def region(self, domain_type: str) -> str | None:
        """Add a volume type's region, and return its name, or None if it fills the box.

        The region is added in either case. Only a box or an image is recognized as filling the box.
        """
        shape, axes = self.shape(domain_type), self.axes
        if isinstance(shape, solids.Box):  # cut to the geometry's box, it has an exact volume
            shape = intersection([shape, solids.Box(axes.low, axes.high)]) or shape
        low, high = shape.bounds()
        slack = _ROUND_OFF * axes.size
        is_within = (low >= axes.low - slack).all() and (high <= axes.high + slack).all()
        name = self.add_region(self.name(domain_type), shape, shape.volume if is_within else None)
        fills_box = (
            is_within
            and isinstance(shape, solids.Box | Pixels)
            and np.isclose(shape.volume or 0, axes.size.prod(), rtol=_ROUND_OFF, atol=0)
        )
        return None if fills_box else name

    # Membranes

    def sides(self, domain_type: str) -> list[list[str]]:
        """Return the volume types beside each piece of a membrane type.

        Where the file lists none, it has one piece. Its sides are then sought among the volumes of
        the species that react there, then among those in its name, as in "cyt_nuc_membrane", and
        last they are the geometry's volumes, if it has no more than two. Raises ModelError unless
        that gives exactly two, or the only volume that there is.
        """
        if pairs := self.domain_types.adjacent_types.get(domain_type):
            return pairs
        volumes = self.domain_types.shapes
        beside: dict[str, None] = {}  # an ordered set
        for name, reaction in self.document.reactions.items():
            reacting = self._types_in_reaction(name)
            if domain_type in (self.type_by_compartment.get(reaction.getCompartment()), *reacting):
                beside |= {other: None for other in reacting if other in volumes}
        if len(beside) < 2:
            words = f"_{domain_type}_{self.name(domain_type)}_"
            beside |= {other: None for other in volumes if f"_{self.name(other)}_" in words}
        if len(beside) < 2 and len(volumes) <= 2:
            beside = dict.fromkeys(volumes)
        if len(beside) != min(len(volumes), 2):
            raise ModelError(
                f"the file does not say which volumes {self.name(domain_type)!r} lies between"
            )
        return [list(beside)]

    def _types_in_reaction(self, reaction: str) -> list[str]:
        """Return the domain type of each species in a reaction, as far as it has one."""
        element, types = self.document.reactions[reaction], []
        references = (
            *element.getListOfReactants(),
            *element.getListOfProducts(),
            *element.getListOfModifiers(),
        )
        for species in (reference.getSpecies() for reference in references):
            if species in self.document.species:
                compartment = self.document.compartment_of(species)
                if compartment in self.type_by_compartment:
                    types.append(self.type_by_compartment[compartment])
        return types

    def membrane(self, domain_type: str) -> str:
        """Add a membrane type's membrane, and return its name."""
        return self.add_membrane(self.name(domain_type), self.sides(domain_type))

    def add_membrane(self, name: str, pairs: list[list[str]]) -> str:
        """Add a membrane between the volume types of each pair, and return its name.

        The model takes it as the surface `of` one region, `within` another. The first is the
        innermost type that is in every pair, and the second is all the other types. A "pair" of one
        type stands for all of that type's surface.
        """
        if name in self.membranes:
            return name
        all_types = sorted({side for pair in pairs for side in pair}, key=self._outerness)
        shared = [side for side in all_types if all(side in pair for pair in pairs)]
        if not shared:
            raise ModelError(f"the membrane {name!r} has no one volume on a side of all its pieces")
        others = [side for side in all_types if side != shared[0]]
        table = {"of": self.region(shared[0]) or "domain"}
        if len(others) == 1:
            self.region(others[0])  # this adds it, even if it fills the box
            table["within"] = self.name(others[0])
        elif (beside := union(map(self.shape, others))) is not None:
            table["within"] = self.add_region(f"beside {name}", beside)
        self.membranes[name] = table
        return name

    def _outerness(self, domain_type: str) -> float:
        """Return a key that sorts inner volumes first.

        In an image it is a volume's number of pixels, and otherwise its rank among the layers.
        """
        shape = self.shape(domain_type)
        if isinstance(shape, Pixels):
            return shape.count
        return self.domain_types.order.index(domain_type)

    # The whole geometry

    def _box(self) -> Table:
        """Return the keys of the geometry's box."""
        return {"size": self.axes.size.tolist(), "origin": self.axes.low.tolist()}

    def tables(self, absorbing: Collection[tuple[int, int]] = ()) -> Table:
        """Return the tables of the units, the domain, and the regions and membranes so far.

        `absorbing` lists the box's absorbing faces as (axis, 0 or 1 for low or high). A geometry
        with one coordinate is modelled as a strip, which is periodic across so as to have no sides.
        """
        faces = [
            ["absorb" if (axis, end) in absorbing else "reflect" for end in (0, 1)]
            for axis in range(self.axes.file_dim)
        ]
        if self.axes.file_dim == 1:
            faces.append(["periodic", "periodic"])
        names = {"length": unit_name(self.axes.unit), "time": unit_name(self._time_unit)}
        tables = {"units": names, "domain": self._box() | {"boundary": faces}}
        return tables | {"regions": dict(self.regions), "membranes": dict(self.membranes)}

    def geometry_model(self) -> ResolvedModel:
        """Build a model of the geometry, with one dummy species, to measure its membranes."""
        return resolved_of(build(Model, self.tables() | {"species": {"A": {"diffusion": 0}}}))

    def measure(self, domain_type: str) -> float:
        """Return a domain type's measure, in m³, m² or m."""
        if domain_type not in self._measures:
            is_membrane = self._is_membrane_type(domain_type)
            place = self.membrane(domain_type) if is_membrane else self.region(domain_type)
            self._measures[domain_type] = self.measure_place(place, is_membrane)
        return self._measures[domain_type]

    def measure_place(self, place: str | None, is_membrane: bool) -> float:
        """Return the measure of a region, a membrane or (for None) the box; refuse an empty one.

        It is in powers of metres. For a line it is that of the strip, whose width is one unit of
        the file.
        """
        if place is None:
            size = float(self.axes.size.prod())
        elif is_membrane:
            size = self.geometry_model().area(place)
        else:
            prebuilt = self.regions[place]["function"]
            if not prebuilt.volume:  # it is stored, so that the model uses this same figure
                prebuilt.volume = self.axes.volume(prebuilt.solid)
            size = prebuilt.volume
        if not size:
            raise ModelError(f"the geometry leaves {place!r} empty")
        return size * self.axes.unit.value ** (self.axes.dim - is_membrane)
