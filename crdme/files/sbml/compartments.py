"""This module gives the sizes and units of an SBML file's compartments, and of their species.

A species' symbol is its id in a formula, which stands for an amount or a concentration. A level is
one of SBML's editions, 1 to 3. A `Measure` is (value, length, time): value × metre^length ×
second^time. So a unit's `length` is its dimension, and `units.SIZES` maps 1, 2 and 3 to the kinds
"length", "area" and "volume".

`units.unit(model, kind, name)` returns the named unit, or with no name the model's unit of that
kind, and raises ModelError if it is of another kind. A dimensionless unit is accepted, as a
multiple of the default: molecules, seconds, litres, square metres or metres. `units.named` only
looks a name up, and gives None if it cannot. `units.declared` is the name of the model's unit, or
"" if it has none.
"""

import math
from collections.abc import Callable, Mapping

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.files.sbml import units
from crdme.files.sbml.document import Document
from crdme.files.sbml.mathml import LibsbmlObject
from crdme.model.parsing.quantities import Measure
from lattice.shapes.solids import Array


class Compartments:
    """This answers questions of size and unit for a file with no geometry.

    `default_size` gives the size of a compartment that has none in the file, if it can. The
    spatial package's `Space` answers the same questions from a geometry.
    """

    coordinates: Mapping[str, Callable[[Array], Array]] = {}  # the names that vary in space

    def __init__(
        self, document: Document, default_size: Callable[[str], Measure | None] = lambda name: None
    ) -> None:
        self.document, self.default_size = document, default_size

    def unit(self, name: str) -> Measure | None:
        """Return the unit of a compartment's size.

        A compartment that names no unit has the model's unit of volume, area or length, according
        to its dimension. A length, area or volume that it names is taken, whatever its dimension.
        Failing that, the result is None if its dimension is 0, or if its unit is neither a size nor
        dimensionless.
        """
        model, compartment = self.document.model, self.document.compartments[name]
        dimensions = compartment.getSpatialDimensionsAsDouble()
        named = units.named(model, compartment.getUnits()) if compartment.getUnits() else None
        if named and named.length in units.SIZES and not named.time:
            return named
        try:  # a compartment that states no dimension is a volume
            kind = units.SIZES.get(dimensions, "volume")
            return units.unit(model, kind, compartment.getUnits()) if dimensions else None
        except ModelError:
            return None

    def substance(self, species: str) -> float:
        """Return the number of molecules in a species' unit of substance, such as a mole."""
        unit_name = self.document.species[species].getSubstanceUnits()
        return units.unit(self.document.model, "substance", unit_name).value

    def time(self) -> Measure:
        """Return the model's unit of time."""
        return units.unit(self.document.model, "time")

    def extent(self) -> float | None:
        """Return the molecules in the unit that rate laws count, or None if the file has none."""
        model = self.document.model
        declared = units.declared(model, "extent") or units.declared(model, "substance")
        return units.unit(model, "extent").value if declared else None

    def has_size(self, name: str) -> bool:
        """Tell whether the file gives a compartment's size, as a number or by a formula.

        In level 1 it always does, since the size defaults to 1.
        """
        document = self.document
        return (
            document.compartments[name].isSetSize()
            or document.model.getLevel() == 1
            or name in document.rules
            or name in document.initial_assignments
        )

    def value_from_geometry(self, name: str) -> Tree | None:
        """Return the value of a symbol that the geometry settles; with no geometry, None."""
        return None

    def size(self, name: str) -> float:
        """Return a compartment's size as a multiple of its `unit`, where no formula gives it.

        If the file has none, it is 1 for a compartment whose `unit` is None. For any other it is
        that from `default_size`, and failing that the compartment is refused. A default of another
        dimension, such as an area for a volume, is returned in the model's unit of that dimension.
        """
        if self.has_size(name):
            size = self.document.compartments[name].getSize()
            return 1.0 if math.isnan(size) and self.document.model.getLevel() == 1 else size
        if (unit := self.unit(name)) is None:  # no length can be put to it, so it scales nothing
            return 1.0
        if (measure := self.default_size(name)) is None:
            raise ModelError(
                f"the compartment {name!r} has no size. Give it one with --set {name}=SIZE, in the "
                "file's units"
            )
        if measure.length != unit.length:  # the default's dimension overrides the compartment's
            unit = units.unit(self.document.model, units.SIZES[measure.length])
        return measure.value / unit.value

    def is_amount(self, species: LibsbmlObject) -> bool:
        """Tell whether a species' symbol is an amount, and not a concentration."""
        compartment = self.document.compartments[species.getCompartment()]
        return species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0

    def size_conversion(self, species: LibsbmlObject) -> float:
        """Return a compartment's unit of size over the one that a species' concentration is per.

        The two can differ only in early versions of level 2.
        """
        unit = self.unit(species.getCompartment())
        if not species.getSpatialSizeUnits() or unit is None:
            return 1.0
        kind = units.SIZES[unit.length]
        species_unit = units.unit(self.document.model, kind, species.getSpatialSizeUnits())
        return unit.value / species_unit.value
