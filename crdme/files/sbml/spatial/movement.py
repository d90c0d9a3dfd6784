"""This module reads how an SBML species moves: its diffusion and advection coefficients.

A `Series` lists (time, value), and each value holds until the next. A `Tree` is a float or a parsed
formula. A zone is a condition on the coordinates, and a formula is stepwise if it is constant
within each of its zones. A `Measure` is (value, length, time): value × metre^length × second^time.

`axes.file_dim` is the number of the file's coordinates, and `axes.dim` that of the model's axes.
They differ for a line, which becomes a strip in two dimensions. `image_shape` is the number of
pixels along each axis, if the geometry is an image that tiles the box. `writer.quantity` returns a
series as text if it never changes, and else as the name of a new parameter that events set.
"""

import itertools
import math

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree, names
from crdme.files.networks.network import Series
from crdme.files.networks.tables import Table, TableWriter, quantity_text
from crdme.files.sbml import units
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial import zones
from crdme.files.sbml.spatial.axes import COORDINATE_TYPES
from crdme.files.sbml.spatial.dialects import written_by_sme
from crdme.files.sbml.spatial.fields import Vector, function_of
from crdme.files.sbml.spatial.reactions import SpatialNetwork
from crdme.files.sbml.spatial.space import Space
from crdme.model.parsing.quantities import Measure

Coefficients = dict[str, Element]
"""By a parameter's id, the child element that makes it a coefficient of some species."""


def coefficients_by_species(document: Document, tag: str) -> dict[str, Coefficients]:
    """Return each species' parameters that have a child with a tag like "diffusionCoefficient"."""
    by_species: dict[str, Coefficients] = {}
    for parameter in document.element.listed("Parameters"):
        for child in (child for child in parameter.children if child.tag == tag):
            by_species.setdefault(child.get("variable"), {})[parameter.get("id")] = child
    return by_species


def geometry_unit(space: Space, length_power: int) -> Measure:
    """Return the geometry's unit of length to this power, per the file's unit of time."""
    return Measure(1).times(space.axes.unit, length_power).times(space.time(), -1)


def coefficient_unit(space: Space, parameter: str, length_power: int) -> Measure:
    """Return a coefficient's unit, which is length^`length_power` per time.

    It is the parameter's own if that is of this kind, and else made of the geometry's length and
    the file's time. The units that spatial-model-editor states may be out of date, and are ignored.
    """
    name = space.document.parameters[parameter].getUnits()
    stated = units.named(space.document.model, name) if name else None
    usual = geometry_unit(space, length_power)
    if not stated or stated[1:] != usual[1:] or written_by_sme(space.document):
        return usual
    if not math.isclose(stated.value, usual.value):
        warn_about_file(
            f"{parameter!r} is read in its own unit, {name!r}, which is not the geometry's"
        )
    return stated


def diffusion(
    network: SpatialNetwork, writer: TableWriter, species: str, given: Coefficients
) -> str | Table:
    """Return a species' `diffusion`: one constant, a parameter's name, or a table by region.

    It must be the same along each axis, but for those that are one pixel deep. An axis with no
    coefficient has 0. `given` holds the species' diffusion coefficients.

    It may vary in space only if it is a single isotropic coefficient that is stepwise and constant
    in time. Otherwise it must be uniform, and may change in time only by jumps. Anything else
    raises a ModelError, as do a nonzero entry off a tensor's diagonal and two different
    coefficients for one axis.
    """
    space = network.space
    if len(given) == 1 and (table := _diffusion_by_zone(network, *next(iter(given.items())))):
        return table
    sides = space.domain_types.image_shape or (2, 2, 2)  # with no image, every axis counts
    axes = [axis for axis, side in zip(COORDINATE_TYPES[: space.axes.file_dim], sides) if side > 1]
    by_axis: dict[str, Series[float]] = {}
    for parameter, element in given.items():
        unit = coefficient_unit(space, parameter, 2).value
        values = network.numbers_over_time(parameter, repr(parameter))
        series = [(time, value * unit) for time, value in values]
        first, second = element.get("coordinateReference1"), element.get("coordinateReference2")
        if index := element.get("coordinateIndex"):  # from drafts of the specification
            first = dict(zip("012", COORDINATE_TYPES)).get(index, index)
        if first and second not in ("", first):  # it is off a tensor's diagonal
            if any(value for _, value in series):
                raise ModelError(
                    f"{parameter!r} makes its diffusion a tensor, which is not supported"
                )
            continue
        for axis in [first] if first and element.get("type") != "isotropic" else axes:
            if by_axis.setdefault(axis, series) != series:
                raise ModelError(f"{parameter!r} is a second diffusion coefficient for it")
    zero = [(0.0, 0.0)]
    along_first, *along_others = [by_axis.get(axis, zero) for axis in axes] or [zero]
    if not all(_are_close(along_first, other) for other in along_others):
        raise ModelError("its diffusion differs by axis; anisotropic diffusion is not supported")
    return writer.quantity(f"D_{species}", along_first, Measure(1, 2, -1))


def _diffusion_by_zone(network: SpatialNetwork, parameter: str, element: Element) -> Table:
    """Return a table by region if an isotropic coefficient is stepwise and constant in time.

    The result is {} for any other coefficient, and for one that is a plain number. The last zone's
    value has the key "default". Each of the other zones is added to the model as a region, whose
    name is its key. If one of those is empty, `region_of` gives None for it, and it is left out.
    """
    space = network.space
    (_, tree), *later = network.formulas_over_time(parameter)
    stepwise = not isinstance(tree, float) and zones.is_stepwise(space, tree)
    if later or not stepwise or element.get("type") != "isotropic":
        return {}
    pieces = zones.pieces(space, tree)
    # A piecewise with no "otherwise" is NaN where no condition holds. That zone is usually empty,
    # so it must not come last.
    pieces.sort(key=lambda piece: not (isinstance(piece[1], float) and math.isnan(piece[1])))
    *others, (_, default) = pieces  # the last zone is all that the others leave
    by_region: dict[str | None, Tree] = {"default": default}
    # The argument None says that the region is not confined to any one volume of the geometry.
    by_region |= {zones.region_of(space, zone, None): value for zone, value in others if zone}
    unit = coefficient_unit(space, parameter, 2)
    return {
        region: quantity_text(Measure(value).times(unit))
        for region, value in by_region.items()
        if region and isinstance(value, float)
    }


def _are_close(one: Series[float], other: Series[float]) -> bool:
    """Tell whether two series have the same times and values, but for round-off."""
    pairs = zip(itertools.chain(*one), itertools.chain(*other))
    return len(one) == len(other) and all(math.isclose(*pair) for pair in pairs)


def drift(network: SpatialNetwork, writer: TableWriter, species: str, given: Coefficients) -> Table:
    """Return the key `drift` of a species, or no key if it has no advection.

    `given` holds the species' advection coefficients, each of which is one component of its
    velocity. A component along an axis that the file does not have is ignored.

    A velocity may change in time by jumps or vary in space, but not both. One that changes
    continuously in time, or depends on a species, raises a ModelError even if it is uniform. A
    uniform velocity is written as a list with one quantity for each axis. One that varies in space
    is written as a function, in the geometry's unit of length per the file's unit of time.
    """
    space, axes = network.space, network.space.axes
    components: list[Series[Tree]] = [[(0.0, 0.0)] for _ in range(axes.dim)]
    speed_units = [Measure(1, 1, -1)] * axes.dim
    for parameter, element in given.items():
        if (coordinate := element.get("coordinate")) not in COORDINATE_TYPES:
            raise ModelError(
                f"{parameter!r} must name its coordinate, one of {', '.join(COORDINATE_TYPES)}"
            )
        if (axis := COORDINATE_TYPES.index(coordinate)) < axes.file_dim:
            components[axis] = network.formulas_over_time(parameter)
            speed_units[axis] = coefficient_unit(space, parameter, 1)
    trees = [tree for component in components for _, tree in component]
    if not any(trees):
        return {}
    if all(isinstance(tree, float) for tree in trees):
        uniform = [
            [(t, x) for t, x in component if isinstance(x, float)] for component in components
        ]
        by_axis = zip("xyz", uniform, speed_units)
        return {"drift": [writer.quantity(f"v{x}_{species}", v, unit) for x, v, unit in by_axis]}
    all_components = ("plus", *trees)  # one tree, only so that all can be checked at once
    changes_in_time = len(trees) > axes.dim  # some component has more than one formula
    if changes_in_time or names(all_components) - space.coordinates.keys():
        raise ModelError("its velocity varies in space, so it cannot depend on time or on species")
    network.start.check_supported(all_components)  # refuses functions such as delay
    model_speed = axes.unit.value / network.seconds_per_time_unit
    functions = (
        function_of(tree, space.coordinates, factor=unit.value / model_speed)
        for tree, unit in zip(trees, speed_units)
    )
    return {"drift": Vector(tuple(functions))}
