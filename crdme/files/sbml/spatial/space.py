"""This module gives the sizes and units of compartments in an SBML file that has a geometry.

Each compartment is mapped to a domain type, which is one kind of volume or membrane in the
geometry. The mapping's unitSize is the compartment's size per unit of that type's. A "measure" is a
volume, area or length in metres, and a "size" is in a compartment's own unit. A species' symbol is
its id in a formula. To bind a formula is to put in the values of its names. A `Measure` is (value,
length, time): value × metre^length × second^time.

A unit of size is a `Measure` whose `length` is its dimension, and `units.SIZES` maps 1, 2 and 3 to
"length", "area" and "volume". `axes` is the geometry's box, in the length `axes.unit`. Its
`file_dim` is the number of coordinates in the file, and its `dim` the model's, which is the same
but that a line becomes a 2D strip. A compartment's place is the region or membrane that it fills in
the model. An override is a value that the user gives for one of the file's names.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.files.sbml import units
from crdme.files.sbml.compartments import Compartments
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.mathml import LibsbmlObject
from crdme.files.sbml.spatial import dialects
from crdme.files.sbml.spatial.axes import axes_of
from crdme.files.sbml.spatial.domain_types import DomainTypes, active_definition, image_of
from crdme.files.sbml.spatial.fields import (
    Coordinate,
    Field,
    field_of,
    is_linear,
    read_samples,
    sample_counts,
)
from crdme.files.sbml.spatial.regions import Places
from crdme.files.sbml.symbols import InitialSymbols
from crdme.model.parsing.quantities import Measure

# A stated size within this share of the geometry's passes with no warning. A tighter limit would
# warn of every size that a tool has measured on its own mesh.
_SIZE_TOLERANCE = 0.05


class Space(Compartments):
    """This answers questions of size and unit for a file with a geometry.

    `places` holds the model's regions and membranes, `start` the values of the file's names at time
    0, and `coordinates` the names that vary in space. `mappings` has each compartment's
    <compartmentMapping>, and `references` the id of the part of the geometry that a parameter
    stands for.
    """

    def __init__(self, document: Document, overrides: Mapping[str, float]) -> None:
        super().__init__(document)
        assert document.geometry is not None
        self.geometry, self.axes = document.geometry, axes_of(document, document.geometry)
        self.mappings = {
            element.get("id"): mapping
            for element in document.element.listed("Compartments")
            if (mapping := element.child("compartmentMapping")) is not None
        }
        self.type_by_compartment = {
            name: element.get("domainType") for name, element in self.mappings.items()
        }
        self.references = {
            element.get("id"): link.get("spatialRef")
            for element in document.element.listed("Parameters")
            if (link := element.child("spatialSymbolReference")) is not None
        }
        self.coordinates = dict(self._fields())
        # spatial-model-editor uses the model's units, whatever a species or a compartment states.
        self._by_sme = dialects.written_by_sme(document)
        self._checksum = hashlib.sha256(document.markup.source(self.geometry).encode())
        self.start = InitialSymbols(document, self, overrides)
        self._has_shapes = False  # while the formulas of the geometry are being read
        self.domain_types = DomainTypes(document, self.axes, self._bind, self.coordinates)
        self.axes = self.domain_types.axes  # reading the shapes may have moved the box
        self.places = Places(
            self.domain_types, self.type_by_compartment, self.time(), self._checksum.digest()
        )
        self._has_shapes = True

    def _fields(self) -> Iterator[tuple[str, Field]]:
        """Yield each name that varies in space, with its function of position.

        Those are parameters that refer to a coordinate or a sampled field, and the coordinates'
        ids, which formulas of the geometry may use. An id that also names a parameter, a species or
        a compartment does not stand for its coordinate.
        """
        axes, document = self.axes, self.document
        stored = {element.get("id"): element for element in self.geometry.listed("SampledFields")}
        definition, image = active_definition(document), None
        if definition.tag == "sampledFieldGeometry":
            image = sample_counts(image_of(self.geometry, definition))
        taken = document.parameters.keys() | document.species.keys() | document.compartments.keys()
        targets = {name: name for name in axes.ids if name not in taken} | self.references
        for name, target in targets.items():
            if target in axes.ids:
                yield name, Coordinate(axes.ids.index(target))
            elif target in stored:
                # A field with one value for each of the geometry's pixels is never interpolated.
                linear = is_linear(stored[target]) and sample_counts(stored[target]) != image
                yield name, field_of(read_samples(stored[target], axes), axes, linear)

    def _bind(self, tree: Tree) -> Tree:
        """Bind a formula of the geometry, and add it to the checksum that names the regions."""
        self.start.check_supported(bound := self.start.bind(tree))
        self._checksum.update(repr(bound).encode())
        return bound

    # Units

    def _unit(self, kind: str, stated: str = "") -> Measure | None:
        """Return the stated unit of a kind, or else the model's, or None if the file has neither.

        A kind is "time", "substance", "volume", "area" or "length". Some tools give the model's
        unit only by defining one of that very name, as in SBML's level 2.
        """
        model = self.document.model
        defined = kind if model.getUnitDefinition(kind) is not None else ""
        name = stated or units.declared(model, kind) or defined
        return units.unit(model, kind, name) if name else None

    def time(self) -> Measure:
        """Return the model's unit of time."""
        return self._unit("time") or super().time()

    def substance(self, species: str) -> float:
        """Return the molecules in a species' unit of substance; with none, it counts molecules."""
        stated = "" if self._by_sme else self.document.species[species].getSubstanceUnits()
        unit = self._unit("substance", stated)
        return unit.value if unit else 1.0

    def unit(self, name: str) -> Measure:
        """Return the unit of a compartment's size: its own, the model's, or from the axes.

        The last is a power of the axes' unit of length. A compartment that states no dimension has
        that of its domain type. In a 2D file from spatial-model-editor, sizes are volumes, or areas
        for a membrane.
        """
        compartment = self.document.compartments[name]
        if compartment.getUnits() and not self._by_sme and (named := super().unit(name)):
            return named
        if math.isnan(dimensions := compartment.getSpatialDimensionsAsDouble()):
            dimensions = self.domain_types.dimensions.get(self.type_by_compartment.get(name, ""), 3)
        if self._by_sme and self.axes.file_dim == 2:  # its plane is one unit of length deep
            dimensions = 3 - self.places.is_membrane(name)
        unit = self._unit(units.SIZES[int(dimensions)]) if dimensions in units.SIZES else None
        return unit or Measure(1).times(self.axes.unit, int(dimensions))

    def dimension(self, name: str) -> int:
        """Return the dimension of the place that a compartment fills in the model."""
        return self.axes.dim - self.places.is_membrane(name)

    def size_per_measure(self, name: str) -> float:
        """Return a compartment's size, in its own unit, per m³, m² or m of its place.

        Where its unit has more dimensions than its place, as a volume in a plane has, each missing
        one is a unit of length deep.
        """
        unit, length = self.unit(name), self.axes.unit.value
        return self._unit_size(name) * length ** (unit.length - self.dimension(name)) / unit.value

    def _unit_size(self, name: str) -> float:
        """Return the unitSize of a compartment's mapping, or the value that is assigned to it."""
        unit_size = self.mappings[name].number("unitSize", 1)
        for parameter, target in self.references.items():
            if target == self.mappings[name].get("id") and self._is_assigned(parameter):
                unit_size = self.start.number(parameter, f"the unit size of {name!r}")
        if not unit_size > 0:
            raise ModelError(f"the compartment {name!r} must have a unitSize above zero")
        return unit_size

    def unnamed_size_per_measure(self) -> float:
        """Return `size_per_measure` for a membrane that is no compartment of the file.

        Its unit is the model's for one dimension less than the volumes' units have.
        """
        volume_dimensions = (
            self.unit(name).length
            for name in self.type_by_compartment
            if not self.places.is_membrane(name)
        )
        dimension = max(volume_dimensions, default=self.axes.file_dim) - 1
        unit = self._unit(units.SIZES[dimension]) if dimension in units.SIZES else None
        length = self.axes.unit.value
        unit_in_metres = unit.value if unit else length**dimension
        missing_dimensions = dimension - (self.axes.dim - 1)
        return length**missing_dimensions / unit_in_metres

    # Symbols

    def _is_assigned(self, name: str) -> bool:
        """Tell whether a formula or an override gives a parameter its value."""
        document = self.document
        return (
            name in document.rules
            or name in document.initial_assignments
            or name in self.start.overrides
        )

    def is_amount(self, species: LibsbmlObject) -> bool:
        """Tell whether a species' symbol is an amount, and not a concentration."""
        return species.getHasOnlySubstanceUnits()

    def _size(self, compartment: str) -> float:
        """Return a compartment's size in its own unit, as the geometry gives it."""
        if not self._has_shapes:
            raise ModelError("a formula of the geometry uses the size of a compartment")
        measure = self.places.measure(self.type_by_compartment[compartment])
        return measure * self.size_per_measure(compartment)

    def value_from_geometry(self, name: str) -> Tree | None:
        """Return a compartment's size, or the value of a parameter that refers to the geometry.

        Such a parameter is a face's position in the axes' unit, a mapping's unitSize, or a domain's
        size in the unit of its compartment. None leaves the value to the file. That is the result
        for any other name, for a unitSize that is assigned, and for a parameter that has a value
        and refers to a missing axis y or z. Any other reference is refused. Names in `coordinates`
        have no single value, and must not be asked for.
        """
        if name in self.mappings:
            return self._size(name)
        if (target := self.references.get(name)) is None:
            return None
        if target in self.axes.faces:
            axis, side = self.axes.faces[target]
            return float((self.axes.low, self.axes.high)[side][axis])
        for mapping in self.mappings.values():
            if target == mapping.get("id"):
                return None if self._is_assigned(name) else mapping.number("unitSize", 1)
        if (compartment := self._compartment_filling(target)) is not None:
            return self._size(compartment) / self._unit_size(compartment)
        if self.document.parameters[name].isSetValue() and target.lower() in ("y", "z"):
            return None  # an axis that the geometry lacks
        raise ModelError(f"{name!r} refers to {target!r} of the geometry, which has no value")

    def _compartment_filling(self, target: str) -> str | None:
        """Return a compartment that is mapped to the domain type, or to the domain, with this id.

        A domain is one piece of a type, and counts only if it is the type's only piece. Return None
        if there is no such compartment.
        """
        domains = list(self.geometry.listed("Domains"))
        type_of_each = [domain.get("domainType") for domain in domains]
        named = (domain.get("domainType") for domain in domains if domain.get("id") == target)
        domain_type = next(named, target)
        if domain_type != target and type_of_each.count(domain_type) != 1:
            return None
        mapped = (name for name, kind in self.type_by_compartment.items() if kind == domain_type)
        return next(mapped, None)

    def check_sizes(self) -> None:
        """Warn of compartments whose stated sizes the geometry contradicts.

        Only volumes with some part in the box (`is_filled`) are checked, and no membranes.
        """
        stale = []
        for name, domain_type in self.type_by_compartment.items():
            compartment = self.document.compartments[name]
            if not (compartment.isSetSize() and self.places.is_filled(domain_type)):
                continue
            size, stated = self._size(name), compartment.getSize()
            if not math.isclose(size, stated, rel_tol=_SIZE_TOLERANCE):
                stale.append(f"{name!r} has {size:.4g}, not {stated:.4g}")
        if stale:
            warn_about_file(
                f"the geometry's sizes replace those that the file states: {'; '.join(stale)}"
            )
