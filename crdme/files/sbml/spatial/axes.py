"""This module reads the box that an SBML geometry spans and its unit of length, and samples it.

Points are arrays over (point, axis), in that unit. A `Measure` is (value, length, time): value ×
metre^length × second^time. A shape's depth is the signed distance to its surface, positive inside.
"""

import contextlib
from dataclasses import dataclass
from functools import cache

import numpy as np

from crdme.errors import ModelError, shown
from crdme.files.networks.tables import unit_name
from crdme.files.sbml import units
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.dialects import written_by_sme
from crdme.model.parsing.quantities import Measure, parse_unit
from lattice.shapes import solids
from lattice.shapes.solids import Array

COORDINATE_TYPES = ("cartesianX", "cartesianY", "cartesianZ")
QUADRATURE_POINTS = 2**20  # Sobol points: they give the volume of a smooth solid to about 1e-4


@dataclass(frozen=True, eq=False)
class Axes:
    """This is a geometry's box.

    A file with one coordinate describes a line, which becomes a strip of width 1. Its `file_dim` is
    then 1 and its `dim` is 2. Otherwise the two are equal.
    """

    ids: list[str]  # of the file's coordinates
    faces: dict[str, tuple[int, int]]  # a boundary's id: its axis, and 0 or 1 for low or high
    low: Array  # the box's low corner, with `dim` coordinates
    high: Array
    unit: Measure  # of `low` and `high`

    @property
    def file_dim(self) -> int:
        """Return the number of coordinates in the file."""
        return len(self.ids)

    @property
    def dim(self) -> int:
        """Return the model's dimension, 2 or 3."""
        return len(self.low)

    @property
    def size(self) -> Array:
        """Return the box's sides."""
        return self.high - self.low

    @property
    def everywhere(self) -> solids.Box:
        """Return a box that stands for all space.

        It is larger than the geometry's, so that a shape cut from it has no surface on the
        geometry's faces.
        """
        margin = 0.2 * self.size.max()  # any clear margin would do
        return solids.Box(self.low - margin, self.high + margin)

    def probes(self, count: int) -> Array:
        """Return points spread evenly through the box, by irrational steps along each axis."""
        # The roots of different primes have no rational relation, so the axes never fall in step.
        steps = np.sqrt([2, 3, 5])[: self.dim]
        return self.low + (np.arange(1, count + 1)[:, None] * steps % 1) * self.size

    def contains(self, shape: solids.Shape, points: Array) -> np.ndarray:
        """Tell which points lie in a shape.

        This is cheaper than the shape's depth, as each part is asked only where it decides. A level
        set is the part of its bounds where its function, `values`, is at most 0.
        """
        low, high = shape.bounds()
        inside = np.asarray(((points >= low) & (points <= high)).all(axis=1))
        if isinstance(shape, solids.LevelSet):
            inside[inside] = shape.values(points[inside]) <= 0
        elif isinstance(shape, solids.Union):
            outside = inside.copy()
            for part in shape.parts:
                outside[outside] = ~self.contains(part, points[outside])
            inside &= ~outside
        elif isinstance(shape, solids.Combination):  # an intersection, or a first part less others
            for n, part in enumerate(shape.parts):
                cut = n > 0 and isinstance(shape, solids.Difference)
                inside[inside] = self.contains(part, points[inside]) != cut
        elif not isinstance(shape, solids.Box):  # a box is its own bounds
            # The second argument is the distance beyond which the depth's size may be cut off. Its
            # sign is always right, and only that is needed, so a short distance will do.
            inside[inside] = shape.depth(points[inside], float(self.size.max()) / 500) >= 0
        return inside

    def clipped_bounds(self, shape: solids.Shape) -> tuple[Array, Array]:
        """Return the low and high corners of the part of the box that a shape may reach.

        If there is no such part, high is at most low along some axis.
        """
        low, high = shape.bounds()
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def volume(self, shape: solids.Shape) -> float:
        """Return the volume of a shape's part in the box, in `unit` to the power `dim`.

        It is found by sampling `clipped_bounds`. The relative error is about 1e-4 for a smooth
        shape that fills much of those bounds. A shape that fills very little of them may give 0.
        """
        low, high = self.clipped_bounds(shape)
        if (high <= low).any():
            return 0.0
        return float(
            self.contains(shape, quadrature_points(low, high)).mean() * np.prod(high - low)
        )


@cache
def _sobol(dim: int) -> Array:
    """Return `QUADRATURE_POINTS` fixed, evenly spread points in the unit cube.

    Callers share the cached array, in which each axis's coordinates are contiguous.
    """
    from scipy.stats import qmc

    return np.asfortranarray(qmc.Sobol(dim, seed=0).random(QUADRATURE_POINTS))


def quadrature_points(low: Array, high: Array) -> Array:
    """Return `QUADRATURE_POINTS` points, spread evenly between two corners."""
    return low + _sobol(len(low)) * (high - low)


def axes_of(document: Document, geometry: Element) -> Axes:
    """Read a geometry's Cartesian coordinates, their ranges and their unit."""
    if (system := geometry.get("coordinateSystem", "cartesian")).lower() != "cartesian":
        raise ModelError(f"its coordinate system is {shown(system)}; only cartesian is read")
    listed = list(geometry.listed("CoordinateComponents"))
    # A coordinate with no `type` may name its axis in the attribute `componentType`.
    by_type = {element.get("type") or element.get("componentType"): element for element in listed}
    if not listed or by_type.keys() != set(COORDINATE_TYPES[: len(listed)]) or len(listed) > 3:
        raise ModelError("its geometry needs the coordinates x, x and y, or x, y and z, once each")
    components = [by_type[coordinate_type] for coordinate_type in COORDINATE_TYPES[: len(listed)]]
    # `bounds` is over (axis, low or high). The second axis of a line keeps the range 0 to 1.
    bounds, faces = np.tile([0.0, 1.0], (max(len(listed), 2), 1)), {}
    for axis, component in enumerate(components):
        for side, tag in enumerate(("boundaryMin", "boundaryMax")):
            if (boundary := component.child(tag)) is None:
                raise ModelError(f"the coordinate {component.get('id')!r} has no {tag}")
            bounds[axis, side], faces[boundary.get("id")] = boundary.number("value"), (axis, side)
        if not bounds[axis, 0] < bounds[axis, 1]:
            raise ModelError(f"the coordinate {component.get('id')!r} has no extent")
    unit_names = {element.get("unit") for element in components} - {""}
    if written_by_sme(document):  # spatial-model-editor leaves these stale, and uses the model's
        unit_names = set()
    unit = _length(document, unit_names)
    return Axes(
        [element.get("id") for element in components], faces, bounds[:, 0], bounds[:, 1], unit
    )


def _length(document: Document, names: set[str]) -> Measure:
    """Return the coordinates' unit, given the names of the units that they state.

    If they state none, it is the model's unit of length. Failing that, it is the root of the first
    unit of length, area or volume that the file defines for sizes, or else µm. Those last two
    guesses come with a warning.
    """
    model = document.model
    stated = {unit_name(part): part for part in (_named(document, name) for name in names)}
    if len(stated) > 1:
        raise ModelError(f"its coordinates are in different units: {', '.join(sorted(names))}")
    if stated:
        return next(iter(stated.values()))
    if model.getLengthUnits() or model.getUnitDefinition("length") is not None:
        return _named(document, model.getLengthUnits() or "length")
    sizes = [part.getUnits() for part in document.compartments.values()]
    for name in model.getAreaUnits(), *sizes, model.getVolumeUnits(), "area", "volume":
        unit = units.named(model, name) if model.getUnitDefinition(name) is not None else None
        if unit and unit.length in units.SIZES and not unit.time:  # the powers 1, 2 and 3
            # Twelve digits drop the round-off of the root, so that µm³ gives exactly µm.
            length = Measure(float(f"{unit.value ** (1 / unit.length):.12g}"), 1)
            warn_about_file(
                f"lengths have no unit; they are taken in {unit_name(length)}, as {name!r} is"
            )
            return length
    warn_about_file("lengths have no unit; they are taken in um")
    return Measure(1e-6, 1)


def _named(document: Document, name: str) -> Measure:
    """Return the unit of length that a name stands for, or refuse it."""
    if (unit := units.named(document.model, name)) is None:
        with contextlib.suppress(ModelError):  # some tools write "um" and never define it
            unit = parse_unit(name)
    if unit is None or unit[1:] != (1, 0):
        raise ModelError(f"the unit {name!r} of its coordinates is not a unit of length")
    return unit
