"""This module turns SBML's boundary conditions into absorbing faces, or reactions at a membrane.

A level is a concentration that is held. An absorbing face of the box takes every molecule that
reaches it, and sends in those of a species that has a reservoir, which holds a level there.

A `Series` lists (time, value), and each value holds until the next. `Coefficients` maps a
parameter's id to the XML element that makes it a species' condition or coefficient. A domain type
is SBML's name for one kind of volume or membrane in the geometry.

`space.domain_types.dimensions` has every domain type as a key, and `.shapes` only the volumes.
`space.places` gathers the model's regions and membranes. `space.axes` is the geometry's box:
`faces` maps a boundary's id to its `Face`, `dim` is the model's dimension, and `everywhere` is a
box that is larger on all sides. A `Measure` is a size in SI units, with powers of length and time.
"""

from collections.abc import Iterator
from typing import NamedTuple

from crdme.errors import ModelError, unknown
from crdme.files.networks.network import Series
from crdme.files.networks.tables import Table, TableWriter
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.amounts import density_per_concentration
from crdme.files.sbml.spatial.movement import Coefficients, coefficient_unit, geometry_unit
from crdme.files.sbml.spatial.reactions import SpatialNetwork
from crdme.files.sbml.spatial.space import Space
from crdme.files.sbml.symbols import SymbolsAtTime
from crdme.model.parsing.quantities import Measure
from lattice.shapes import solids

Face = tuple[int, int]  # of the box: an axis, and 0 or 1 for low or high

_ROBIN = ("Robin_valueCoefficient", "Robin_inwardNormalGradientCoefficient", "Robin_sum")
_DRAFT_NAMES = {"Flux": "Neumann", "Value": "Dirichlet"}  # from drafts of the specification
# The region that picks out one face reaches this share of the box inward: far below any voxel,
# and far above round-off.
_FACE_THICKNESS = 1e-6


class BoundaryCondition(NamedTuple):
    """A species is held at a `level`, or else has the inward flux influx − leak × concentration.

    All three are in the file's units.
    """

    species: str
    place: Face | str  # a face of the box, or a domain type
    level: Series[float] | None = None
    influx: Series[float] = [(0.0, 0.0)]  # noqa: RUF012
    leak: Series[float] = [(0.0, 0.0)]  # noqa: RUF012


def type_of(condition: Element) -> str:
    """Return a boundary condition's type, such as "Dirichlet", under its present name."""
    return _DRAFT_NAMES.get(condition.get("type"), condition.get("type"))


def conditions(
    network: SpatialNetwork, species: str, given: Coefficients, diffusion: Coefficients
) -> Iterator[BoundaryCondition]:
    """Yield those of a species' boundary conditions that have an effect.

    `given` holds the parameters of its conditions, and `diffusion` those of its diffusion, which a
    Robin condition needs. Tools write a condition for every face, even where the species cannot
    reach.
    """
    space = network.space
    parameters_by_place: dict[Face | str, dict[str, str]] = {}
    for parameter, element in given.items():
        by_type = parameters_by_place.setdefault(_place_of(space, parameter, element), {})
        if by_type.setdefault(type_of(element), parameter) != parameter:
            raise ModelError(f"{parameter!r} is a second condition at one boundary")
    compartment = space.document.compartment_of(species)
    diagonal = [
        parameter
        for parameter, element in diffusion.items()
        if element.get("coordinateReference2") in ("", element.get("coordinateReference1"))
    ]  # anisotropic diffusion is refused elsewhere, so any one of these gives D
    for place, by_type in parameters_by_place.items():
        if isinstance(place, tuple) and not _reaches(space, compartment, place):
            continue
        condition = _read_condition(network, species, place, by_type, next(iter(diagonal), None))
        fluxes = condition.influx + condition.leak
        if condition.level is None and not any(value for _, value in fluxes):
            continue
        if space.places.is_membrane(compartment):
            raise ModelError("a membrane species can only have no flux at its membrane's edge")
        if any(value < 0 for _, value in (condition.level or []) + fluxes):
            raise ModelError(
                f"its boundary condition {next(iter(by_type.values()))!r} is negative, or takes "
                "out molecules whether or not they are there. Use an outflow that is proportional "
                "to it"
            )
        yield condition


def _place_of(space: Space, parameter: str, element: Element) -> Face | str:
    """Return the domain type or the face of the box that a condition names."""
    if domain_type := element.get("boundaryDomainType"):
        if domain_type not in (known := space.domain_types.dimensions):
            raise ModelError(f"{parameter!r} names an {unknown('domain type', domain_type, known)}")
        return domain_type
    if (boundary := element.get("coordinateBoundary")) not in space.axes.faces:
        raise ModelError(
            f"{parameter!r} names an {unknown('boundary', boundary, space.axes.faces)}"
        )
    return space.axes.faces[boundary]


def _reaches(space: Space, compartment: str, face: Face) -> bool:
    """Tell whether a compartment touches a face.

    A membrane does if all the volumes beside one of its pieces do. `sides` lists those, by piece.
    """
    domain_type = space.places.domain_type_of(compartment)
    pairs = (
        space.places.sides(domain_type)
        if space.places.is_membrane(compartment)
        else [[domain_type]]
    )
    return any(all(space.domain_types.touches(side, *face) for side in pair) for pair in pairs)


def _read_condition(
    network: SpatialNetwork,
    species: str,
    place: Face | str,
    parameter_by_type: dict[str, str],
    diffusion: str | None,
) -> BoundaryCondition:
    """Return a Dirichlet, Neumann or Robin condition as a level, or as an influx and a leak.

    `parameter_by_type` has the id of the parameter for each type of condition at this place.
    `diffusion` is the id of the species' diffusion coefficient, or None if it has none.
    """
    first = next(iter(parameter_by_type.values()))
    if parameter_by_type.keys() == {"Dirichlet"}:
        return BoundaryCondition(species, place, network.numbers_over_time(first, repr(first)))
    if parameter_by_type.keys() == {"Neumann"}:
        influx = network.numbers_over_time(first, repr(first))
        return BoundaryCondition(species, place, influx=influx)
    if parameter_by_type.keys() != set(_ROBIN):
        raise ModelError(
            "a boundary needs Dirichlet, Neumann or the three Robin values, not "
            + ", ".join(parameter_by_type)
        )

    def read(symbols: SymbolsAtTime) -> list[float]:
        """Return a, b and g of the Robin condition, and D in the geometry's units."""
        parameters = [parameter_by_type[name] for name in _ROBIN]
        robin = [symbols.number(parameter, repr(parameter)) for parameter in parameters]
        if diffusion is None:
            return [*robin, 0.0]
        space = network.space
        conversion = coefficient_unit(space, diffusion, 2).value / geometry_unit(space, 2).value
        return [*robin, symbols.number(diffusion, repr(diffusion)) * conversion]

    # a c + b ∂c/∂n = g along the inward normal, and the inward flux is −D ∂c/∂n.
    series = network.series(read)
    if all(a and not b for _, (a, b, _, _) in series):
        return BoundaryCondition(species, place, [(time, g / a) for time, (a, _, g, _) in series])
    if not all(b for _, (_, b, _, _) in series):
        raise ModelError("its Robin condition must keep a gradient coefficient, or never have one")
    influx = [(time, 0.0 - d * g / b) for time, (_, b, g, d) in series]  # so zero is never −0.0
    leak = [(time, 0.0 - d * a / b) for time, (a, b, _, d) in series]
    return BoundaryCondition(species, place, None, influx, leak)


def absorbing_faces(
    space: Space, conditions: list[BoundaryCondition], mobile: dict[str, str]
) -> set[Face]:
    """Return the faces with a held level, if they can all be absorbing faces; else the empty set.

    An absorbing face acts on every species that reaches it, and a species has only one reservoir.
    So each species that reaches such a face must be held there, at the same level as on its other
    faces. `mobile` holds the compartment of each species that moves.
    """
    held = [(one, one.place) for one in conditions if one.level and isinstance(one.place, tuple)]
    faces = {face for _, face in held}
    wanted = {(condition.species, face) for condition, face in held}
    reached = {
        (species, face)
        for species, compartment in mobile.items()
        for face in faces
        if _reaches(space, compartment, face)
    }
    levels = {(condition.species, tuple(condition.level or ())) for condition, _ in held}
    one_level_each = len(levels) == len({species for species, _ in levels})
    return faces if wanted == reached and one_level_each else set()


def _concentration_unit(space: Space, writer: TableWriter, species: str) -> Measure:
    """Return the model's density of a volume species whose concentration in the file is 1.

    The model has `writer.scale` times the file's molecules.
    """
    return Measure(density_per_concentration(space, species) * writer.scale, -space.axes.dim)


def level_of(space: Space, writer: TableWriter, condition: BoundaryCondition) -> str:
    """Return a held level as a model writes it: a quantity, or a parameter's name if it changes."""
    unit = _concentration_unit(space, writer, condition.species)
    return writer.quantity(f"level_{condition.species}", condition.level or [], unit)


def reactions(space: Space, writer: TableWriter, condition: BoundaryCondition) -> Iterator[Table]:
    """Yield the reactions at a membrane that impose a condition.

    This is for any condition that is not at one of the `absorbing_faces`. A level that is 0 only
    at some times is refused, since only an absorbing face can hold that.
    """
    species, level, membrane = condition.species, condition.level, _membrane(space, condition)
    speed = space.axes.unit.times(space.time(), -1)

    def table(equation: str, action: str, **constants: str) -> Table:
        """Return one reaction at the membrane, named for what it does."""
        name = f"{species} {action} {membrane}"
        return {"equation": equation, "membrane": membrane, "name": name} | constants

    if level is not None and len(level) == 1 and not level[0][1]:  # it is 0 at all times
        yield table(f"{species} -> 0", "absorbed at", rate="inf")
    elif level is not None:
        if not all(value for _, value in level):
            raise ModelError(
                "its boundary value passes through 0, which needs all species to have one value "
                "each, on the same faces"
            )
        # An infinitely fast exchange holds the concentration there at its equilibrium, kd.
        kd = level_of(space, writer, condition)
        yield table(f"{species} <-> 0", "held at", rate="inf", kd=kd)
    if any(value for _, value in condition.influx):
        unit = _concentration_unit(space, writer, species).times(speed)
        rate = writer.quantity(f"influx_{species}", condition.influx, unit)
        yield table(f"0 -> {species}", "in at", rate=rate)
    if any(value for _, value in condition.leak):
        rate = writer.quantity(f"leak_{species}", condition.leak, speed)
        yield table(f"{species} -> 0", "out at", rate=rate)


def _membrane(space: Space, condition: BoundaryCondition) -> str:
    """Return the name of the membrane at which a condition holds, adding it to the model if new.

    `add_membrane` takes the pairs of volume types that it lies between. A "pair" of one type stands
    for all of that type's surface.
    """
    place, volumes = condition.place, space.domain_types.shapes
    inside = space.places.domain_type_of(space.document.compartment_of(condition.species))
    if isinstance(place, str):
        if place not in volumes:  # the condition names a membrane
            return space.places.membrane(place)
        if place == inside:  # the species' own volume: its whole border
            name, others = (
                f"{space.places.name(inside)} to the rest",
                sorted(volumes.keys() - {inside}),
            )
        else:
            name, others = f"{space.places.name(inside)} to {space.places.name(place)}", [place]
        return space.places.add_membrane(name, [[inside, other] for other in others] or [[inside]])
    (axis, side), axes = place, space.axes
    name = "xyz"[axis] + ("min", "max")[side] + " face"
    corners = [axes.everywhere.low, axes.everywhere.high]
    # The membrane is the domain's surface within a box that reaches in just past this one face.
    inner_end = axes.low[axis] + abs(side - _FACE_THICKNESS) * axes.size[axis]
    corners[1 - side][axis] = inner_end
    space.places.membranes[name] = {
        "of": "domain",
        "within": space.places.add_region(name, solids.Box(*corners)),
    }
    return name
