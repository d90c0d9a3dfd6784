"""This module lays an SBML file's network out in the file's own geometry.

A step is one direction of a reaction, and a table is a dict with a model file's keys. A domain type
is SBML's name for one kind of volume or membrane in the geometry. A zone is a condition on the
coordinates, within which a formula has one form. A fixed species is one that reactions do not
change, and its level is its value; to fold it into the rates is to multiply them by that.
`start.bind` puts the values at time 0 into a formula, and gives a float if that is uniform in
space. h is the voxels' side.

SBML's attribute `constant` (`getConstant`) says more than *fixed*: the species does not even move.
One that is fixed but not constant, such as a boundary species, may still diffuse or be carried
along. A *well-mixed* species is one that the file marks as not spatial. `network.simulated` names
the species that are not folded into the rates.
"""

import math
from collections.abc import Hashable, Mapping

from crdme.errors import ModelError
from crdme.files.networks.assembly import Directions, Layout, is_reversible_at_membrane
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import MassActionStep, NetworkFile
from crdme.files.networks.tables import Table, TableWriter
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.file import SbmlFile
from crdme.files.sbml.spatial import amounts, boundaries, dialects, movement, zones
from crdme.files.sbml.spatial.reactions import SpatialNetwork
from crdme.files.sbml.spatial.space import Space
from crdme.model.parsing.quantities import Measure

# With no h, an image of up to this many pixels has a voxel for each, as in the tools that write
# such files. The mean field still solves a mesh of that size on a laptop.
_MAX_PIXELS_AS_VOXELS = 300_000
_VOXELS_ALONG_LINE = 200  # with no h, of a geometry with one coordinate: fine, yet cheap to run


class SpatialLayout(Layout):
    """This turns compartments into regions and membranes, and coefficients into motion."""

    network: SpatialNetwork

    def __init__(self, file: NetworkFile, overrides: Mapping[str, float], scale: float) -> None:
        assert isinstance(file, SbmlFile)
        self.document = document = file.document
        self.space = space = Space(document, overrides)
        # Each maps a species to its coefficients: by a parameter's id, the element that makes it
        # one. `start.bind` of such an id is the coefficient's value.
        self._diffusion, self._advection, self._boundaries = (
            movement.coefficients_by_species(document, tag)
            for tag in ("diffusionCoefficient", "advectionCoefficient", "boundaryCondition")
        )
        elements = document.element.listed("Species")
        self._well_mixed = {one.get("id") for one in elements if dialects.is_well_mixed(one)}
        self._absorbing_faces: set[boundaries.Face] = set()
        self.network = SpatialNetwork(file, space, set(filter(self._is_simulated, file.species)))
        self.writer = TableWriter(self.network, scale)

        self.network.errors += dialects.unsupported(document)
        self._check_coefficients()
        for domain_type, shape in space.domain_types.shapes.items():
            if shape is not None:
                space.places.region(domain_type)  # every volume is a region, even with no species

    def _is_simulated(self, name: str) -> bool:
        """Tell whether a species must be simulated, and cannot be folded into the rates.

        A fixed species can be folded if it stays uniform, at least within zones. A fixed one is
        never simulated if a rule gives it, or if its compartment is not mapped to the geometry.
        """
        document, start = self.document, self.space.start
        if not document.is_fixed(name):  # a well-mixed one that reacts is refused later
            return name not in self._well_mixed or self._reacts(name)
        is_mapped = document.compartment_of(name) in self.space.type_by_compartment
        if name in document.rules or not is_mapped:
            return False
        is_constant = document.species[name].getConstant()
        try:
            if not isinstance(level := start.bind(name), float):  # it varies in space
                diffuses = any(map(start.bind, self._diffusion.get(name, {})))
                stays = is_constant or not (diffuses or name in self._advection)
                return not (stays and zones.is_stepwise(self.space, level))
            if is_constant:
                return False
            # A uniform start stays uniform unless it is carried along, or a boundary holds another
            # level or has a flux.
            if any(map(start.bind, self._advection.get(name, {}))):
                return True
            return any(
                start.bind(parameter)
                != (level if boundaries.type_of(element) == "Dirichlet" else 0)
                for parameter, element in self._boundaries.get(name, {}).items()
            )
        except ModelError:
            return False  # reported where it is used

    def _reacts(self, name: str) -> bool:
        """Tell whether any reaction uses up or makes a species."""
        return any(
            reference.getSpecies() == name
            for reaction in self.document.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        )

    def _check_coefficients(self) -> None:
        """Add an error if a parameter is given diffusion, advection or a boundary condition.

        Warn if one of those is given to a name that the file does not have.
        """
        document = self.document
        moved = (self._diffusion | self._advection | self._boundaries).keys()
        for name in sorted(moved & document.parameters.keys()):
            self.network.errors.append(f"the parameter {name!r} is given motion; make it a species")
        if stale := sorted(moved - document.species.keys() - document.parameters.keys()):
            warn_about_file(f"there are coefficients of species that it lacks: {', '.join(stale)}")

    # Species

    def species_table(self, name: str) -> Table | None:
        """Return the table of a species' place, motion and start, or None if it is left out."""
        space, network, writer = self.space, self.network, self.writer
        if name not in network.simulated:
            return self._constant_species(name)
        if name in self._well_mixed and not self.document.is_fixed(name):
            raise ModelError(
                'it is well mixed (isSpatial="false") and reacts, which molecules in space cannot '
                "do. Make it spatial, with a large diffusion coefficient"
            )
        table = self._place(name) | {"diffusion": 0}
        if not self.document.species[name].getConstant():
            diffusion, advection = self._diffusion.get(name, {}), self._advection.get(name, {})
            table["diffusion"] = movement.diffusion(network, writer, name, diffusion)
            table |= movement.drift(network, writer, name, advection)
        return table | {"initial": self.initial(name, space.start.bind(name))}

    def initial(self, name: str, value: Tree) -> Table:
        """Return a mean concentration, with a density if the value varies in space."""
        return amounts.initial_of(self.space, name, value, self.writer.scale)

    def _place(self, name: str) -> Table:
        """Return the key that puts a species in its compartment."""
        space, compartment = self.space, self.document.compartment_of(name)
        if space.places.is_membrane(compartment):
            return {"membrane": space.places.membrane(space.places.domain_type_of(compartment))}
        return {"region": space.places.region(space.places.domain_type_of(compartment))}

    def _constant_species(self, name: str) -> Table | None:
        """Return the table of a species that is folded into the rates, so that results show it.

        Return None if it has no one level in a place of the geometry.
        """
        space, compartment = self.space, self.document.compartment_of(name)
        try:
            levels = self.network.numbers_over_time(name, "its level")
            density = amounts.density_per_symbol(space, name) * self.writer.scale
            unit = Measure(density, -space.dimension(compartment))
            table = self._place(name) | {"constant": True}
        except ModelError as error:
            if name not in self.network.observables():  # else results show it as a sum of others
                warn_about_file(f"results leave out the species {name!r}: {error}")
            return None
        level = self.writer.quantity(f"level_{name}", levels, unit)
        return table | {"initial": {"concentration": level}}

    # Reactions

    def pairing_key(self, step: MassActionStep) -> Hashable | None:
        """Return a step's zone and membrane, which its reverse must share to be joined to it.

        Return None, to keep it alone, if the model could not keep the two in detailed balance
        there.
        """
        try:
            membrane = self.network.membrane(step.reaction)
        except ModelError:
            return None
        if membrane:
            membranes = {
                name: membrane
                for name in step.reactants + step.products
                if self.space.places.is_membrane(self.document.compartment_of(name))
            }
            if not is_reversible_at_membrane(step, membranes):
                return None
        return step.zone, membrane

    def location(self, steps: Directions) -> Table | None:
        """Return a reaction's membrane and region, or None if its zone misses its compartment.

        `steps` is one step, or a step and its reverse, which share their zone. A step's zone is
        None if it acts throughout its place. The table is empty if the reactants' own places
        confine the reaction.
        """
        space, step = self.space, steps[0]
        if membrane := self.network.membrane(step.reaction):
            if step.zone is None:
                return {"membrane": membrane}
            region = zones.region_of(space, step.zone, None)
            meets = region and space.places.geometry_model().area(membrane, region)
            return {"membrane": membrane, "region": region} if meets else None
        domain_type = space.places.domain_type_of(
            self.network.site(step.reaction).compartment or ""
        )
        compartments = map(self.document.compartment_of, step.reactants)
        if any(
            space.places.domain_type_of(compartment) != domain_type for compartment in compartments
        ):
            raise ModelError("its rate law holds a species that lives elsewhere")
        if step.zone is not None:
            region = zones.region_of(space, step.zone, domain_type)
            return {"region": region} if region else None
        if all(direction.reactants for direction in steps):
            return {}  # its reactants confine it
        return {"region": space.places.region(domain_type)}

    def constant_unit(self, step: MassActionStep, reversible: bool) -> Measure:
        """Return the unit, in metres and seconds, of a step's rate, which is already its constant.

        That is events per second and per volume or area of its site, over the reactants' densities.
        """
        space = self.space
        compartments = map(self.document.compartment_of, step.reactants)
        reactant_dimensions = sum(map(space.dimension, compartments))
        # `axes.dim` is the model's dimension, which is 2 for a file whose geometry is a line.
        site_dimension = space.axes.dim - bool(self.network.membrane(step.reaction))
        return Measure(1, length=reactant_dimensions - site_dimension, time=-1)

    def boundary_reactions(self, species: Table) -> list[Table]:
        """Return the reactions at membranes that impose the species' boundary conditions.

        Where it can, a held level becomes an absorbing face of the box instead. The species' table
        in `species` then gains the key `reservoir`, the concentration at such faces, unless that is
        zero.

        A condition's `place` is a face of the box or a domain type. Its `level` lists pairs of a
        time and the value that is held from then on, and is None if it gives a flux instead.
        """
        space, network, writer = self.space, self.network, self.writer
        # A table's diffusion is 0, text such as "0.0 um^2 s^-1", a name, or a table by region.
        mobile = {
            name: self.document.compartment_of(name)
            for name, table in species.items()
            if "drift" in table or str(table.get("diffusion", 0)).split()[0] not in ("0", "0.0")
        }
        conditions: list[boundaries.BoundaryCondition] = []
        for name in (name for name in mobile if name in self._boundaries):
            with network.collecting_errors(f"species {name!r}"):
                given = self._boundaries[name], self._diffusion.get(name, {})
                conditions += boundaries.conditions(network, name, *given)
        self._absorbing_faces = boundaries.absorbing_faces(space, conditions, mobile)
        reactions: list[Table] = []
        for condition in conditions:
            table = species[condition.species]
            with network.collecting_errors(f"species {condition.species!r}"):
                if condition.place not in self._absorbing_faces:
                    reactions += boundaries.reactions(space, writer, condition)
                elif any(level for _, level in condition.level or ()) and "reservoir" not in table:
                    table["reservoir"] = boundaries.level_of(space, writer, condition)
        return reactions

    # The whole

    def complete(self, tables: Table) -> Table:
        """Add the units, the box, its regions and membranes, and any default for h."""
        self.space.check_sizes()
        if not self.network.simulated:
            tables = tables | {"species": tables["species"] | self._stand_in_species()}
        return self.space.places.tables(self._absorbing_faces) | tables | self._default_run()

    def _stand_in_species(self) -> Table:
        """Return an empty species for each volume, since only inhabited regions are meshed."""
        space = self.space
        warn_about_file(
            "the file has no species to simulate; each compartment is given an empty one"
        )
        species = {}
        for domain_type in filter(space.places.is_filled, space.domain_types.shapes):
            name = "".join(
                letter if letter.isalnum() else "_" for letter in space.places.name(domain_type)
            )
            species[f"in_{name}"] = {"diffusion": 0, "region": space.places.region(domain_type)}
        if not species:
            raise ModelError("has no species, and no volume in its geometry")
        return species

    def _default_run(self) -> Table:
        """Return a [run] table with the h of a small image's pixels, or of a line; else nothing.

        `image_shape` is the pixels along each axis if the geometry is one image, and else None.
        `axes.file_dim` is the number of the file's own coordinates. A geometry with just one is a
        line, which the model makes a strip in two dimensions; that gets one voxel across.
        """
        axes, shape = self.space.axes, self.space.domain_types.image_shape
        if not shape and axes.file_dim == 1:
            shape = _VOXELS_ALONG_LINE, 1
        if not shape or math.prod(shape) > _MAX_PIXELS_AS_VOXELS:
            return {}
        return {"run": {"h": (axes.size / shape).tolist()}}
