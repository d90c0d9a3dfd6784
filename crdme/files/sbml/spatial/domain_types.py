"""This module reads a geometry's domain types: its volumes' solids, and its membranes' sides.

A domain type is SBML's name for one kind of volume or membrane in the geometry. A domain is one
piece of a type. A layer is a type with a shape that it fills, except where an earlier layer does.

`axes` is the geometry's box, from `low` to `high` in the file's unit of length. Its `file_dim` is
the number of coordinates in the file, 1 to 3. Its `dim` is the model's, which is the same but that
a line becomes a 2D strip of width 1. `axes.everywhere` is a solid that more than covers the box.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from crdme.errors import ModelError, refusals, unknown
from crdme.files.networks.formulas import Tree
from crdme.files.sbml.document import Document, warn_about_file
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial import constructive, parametric, sampled
from crdme.files.sbml.spatial.analytic import ConditionShapes
from crdme.files.sbml.spatial.axes import Axes
from crdme.files.sbml.spatial.dialects import written_by_sme, written_by_vcell
from crdme.files.sbml.spatial.fields import Field, is_linear, read_samples
from crdme.files.sbml.spatial.layers import Layer, visible
from lattice.shapes.solids import Array, Shape

# Where several are active they describe one geometry; the first of these is the most exact.
_DEFINITIONS = ("analytic", "cs", "mixed", "sampledField", "parametric")


class DomainTypes:
    """These are the domain types of a geometry.

    `shapes` holds the solid of each type that fills space, with None for an empty one. The others,
    of lower dimension, are `membrane_types`, and `adjacent_types` holds the types on the two sides
    of each of their pieces, as far as the file says. `dimensions` holds each type's dimension as
    the file states it. `bind` puts values into a formula, and `fields` gives the names that vary in
    space.
    """

    def __init__(
        self,
        document: Document,
        axes: Axes,
        bind: Callable[[Tree], Tree],
        fields: Mapping[str, Field],
    ) -> None:
        assert document.geometry is not None
        self.document, self.geometry, self.axes = document, document.geometry, axes
        self.bind, self.fields = bind, fields
        self.dimensions = {  # by type; some files spell the attribute without its last letter
            element.get("id"): element.number(
                "spatialDimensions", element.number("spatialDimension", axes.file_dim)
            )
            for element in self.geometry.listed("DomainTypes")
        }
        highest = max(self.dimensions.values(), default=0)
        self.membrane_types = {
            domain_type for domain_type, dimension in self.dimensions.items() if dimension < highest
        }
        self.adjacent_types, self.interior_points = self._topology()
        # The pixels along each axis, if the geometry is one image whose pixels tile the box.
        self.image_shape: tuple[int, ...] | None = None
        self._touching: dict[tuple[str, int, int], bool] = {}
        definition = active_definition(document)
        with refusals():
            layers = self._layers(definition)
        if definition.tag == "sampledFieldGeometry":  # an image's layers need no cutting
            self.shapes: dict[str, Shape | None] = dict(layers)
        else:
            layers = self._completed(layers) if definition.tag == "parametricGeometry" else layers
            self.shapes, self.image_shape = visible(layers), None
        self.order = list(self.shapes)  # inner ones first, if the file tells
        for domain_type in self.shapes.keys() - self.dimensions.keys():
            raise ModelError(
                "its geometry has an " + unknown("domain type", domain_type, self.dimensions)
            )

    def _topology(self) -> tuple[dict[str, list[list[str]]], dict[str, Array]]:
        """Return two dicts by domain type: what lies beside it, and its interior points.

        The first has, for each piece of a membrane type, a list of the volume types beside it. The
        second has the points that the file says lie in a type, as an array over (point, axis).
        """
        type_by_domain, interior = {}, dict[str, list[list[float]]]()
        for domain in self.geometry.listed("Domains"):
            type_by_domain[domain.get("id")] = domain_type = domain.get("domainType")
            for point in domain.listed("InteriorPoints"):
                place = [point.number(f"coord{n + 1}", 0) for n in range(self.axes.file_dim)]
                # A line is modelled as a strip of width 1, and its points lie along the middle.
                interior.setdefault(domain_type, []).append([*place, 0.5][: self.axes.dim])
        beside: dict[str, dict[str, None]] = {}  # by a membrane's domain, an ordered set of types
        for link in self.geometry.listed("AdjacentDomains"):
            for one, other in itertools.permutations((link.get("domain1"), link.get("domain2"))):
                if (
                    type_by_domain.get(one) in self.membrane_types
                    and other in type_by_domain
                    and type_by_domain[other] not in self.membrane_types
                ):
                    beside.setdefault(one, {})[type_by_domain[other]] = None
        pairs: dict[str, list[list[str]]] = {}
        for name, sides in beside.items():
            pairs.setdefault(type_by_domain[name], []).append(list(sides))
        return pairs, {domain_type: np.array(points) for domain_type, points in interior.items()}

    def _layers(self, definition: Element) -> list[Layer]:
        """Return the layers of a geometry's definition, of whichever kind, topmost first.

        A layer's shape is None if it is empty. A mixed geometry gives its parts' layers, by falling
        ordinal. An image gives a layer for each type's pixels; but if it is a smooth field
        (`is_linear`) that is divided by ranges of values, it gives the solids between its level
        sets. This also sets `image_shape` for an image whose pixels tile the box.
        """
        axes = self.axes
        if definition.tag == "analyticGeometry":
            shapes = ConditionShapes(axes, self.fields)
            return [
                Layer(
                    element.get("domainType"),
                    shapes.where(self.bind(self.document.formula(element))),
                )
                for element in _by_ordinal(list(definition.listed("AnalyticVolumes")))
            ]
        if definition.tag == "csGeometry":
            objects = _by_ordinal(list(definition.listed("CSGObjects")))
            return constructive.layers_of(
                objects, axes, self.interior_points, written_by_vcell(self.document)
            )
        if definition.tag == "parametricGeometry":
            sides = {  # all the volume types beside each membrane type
                membrane: sorted({*itertools.chain(*self.adjacent_types.get(membrane, []))})
                for membrane in self.membrane_types
            }
            return parametric.layers_of(definition, axes, sides, self.interior_points)
        if definition.tag == "mixedGeometry":
            ranks = _by_ordinal(list(definition.listed("OrdinalMappings")))
            parts = {
                element.get("id"): element for element in definition.listed("GeometryDefinitions")
            }
            order = [element.get("geometryDefinition") for element in ranks]
            if sorted(order) != sorted(parts):
                raise ModelError("a mixed geometry needs one ordinalMapping for each of its parts")
            return [layer for name in order for layer in self._layers(parts[name])]
        if definition.tag != "sampledFieldGeometry":
            raise ModelError(f"a {definition.tag} is not read")
        stored = image_of(self.geometry, definition)
        values = read_samples(stored, axes)
        ranged = not any(
            element.get("sampledValue") for element in definition.listed("SampledVolumes")
        )
        # Interpolated values that are chosen by ranges, and are not all whole, are no labels.
        if is_linear(stored) and ranged and (values % 1).any():
            return sampled.level_sets(definition, values, axes)
        if written_by_vcell(self.document):
            # VCell centres the first and last pixels on the box's faces, so the image reaches half
            # a pixel beyond them.
            gaps = np.array(values.shape) - 1
            half = np.where(gaps > 0, axes.size / np.maximum(2 * gaps, 1), 0)
            return sampled.layers_of(
                definition, values, replace(axes, low=axes.low - half, high=axes.high + half)
            )
        self.image_shape = values.shape
        return sampled.layers_of(definition, values, axes)

    def _completed(self, layers: list[Layer]) -> list[Layer]:
        """Return a parametric geometry's layers, and one more if just one volume type has none.

        That type is the space around the surfaces. In 3D the surfaces often reach outside the
        stated box. With a warning, `self.axes` is then widened to hold them, or moved to them if
        they lie wholly apart from it.
        """
        axes = self.axes
        bounds = [layer.shape.bounds() for layer in layers if layer.shape]
        if bounds and axes.dim == 3:
            low, high = np.min(bounds, axis=(0, 1)), np.max(bounds, axis=(0, 1))
            slack = 1e-6 * axes.size  # for the rounding of coordinates in the file
            margin = 0.1 * (high - low)  # room for the type that surrounds the surfaces
            if (low < axes.low - slack).any() or (high > axes.high + slack).any():
                warn_about_file(
                    "the surfaces reach outside the geometry's box, which is moved to hold them"
                )
                low, high = low - margin, high + margin
                if (low < axes.high).all() and (high > axes.low).all():  # they meet: cover both
                    low, high = np.minimum(low, axes.low), np.maximum(high, axes.high)
                self.axes = replace(axes, low=low, high=high)
        rest = (
            self.dimensions.keys() - self.membrane_types - {layer.domain_type for layer in layers}
        )
        return layers + [
            Layer(domain_type, self.axes.everywhere) for domain_type in rest if len(rest) == 1
        ]

    def touches(self, domain_type: str, axis: int, side: int) -> bool:
        """Tell whether a volume type reaches the box's low (side 0) or high (1) face on an axis."""
        if (key := (domain_type, axis, side)) not in self._touching:
            axes, shape = self.axes, self.shapes.get(domain_type)
            points = axes.probes(40_000)  # about 200 by 200 on a face; a smaller contact is missed
            # They are moved onto the face, but a millionth of the box inside it.
            points[:, axis] = axes.low[axis] + abs(side - 1e-6) * axes.size[axis]
            self._touching[key] = shape is not None and bool(axes.contains(shape, points).any())
        return self._touching[key]


def active_definition(document: Document) -> Element:
    """Return the definition of the geometry that is to be read.

    Of several active ones it is the first in `_DEFINITIONS`, and a file's only definition need not
    be marked active. In a file from spatial-model-editor the image comes first, since that tool
    simulates its image and leaves the older definitions active.
    """
    geometry = document.geometry
    assert geometry is not None
    definitions = list(geometry.listed("GeometryDefinitions"))
    if not (chosen := [definition for definition in definitions if definition.flag("isActive")]):
        if len(definitions) != 1:
            raise ModelError(f"its geometry has {len(definitions)} definitions, and none is active")
        chosen = definitions
    ranks = {f"{name}Geometry": n for n, name in enumerate(_DEFINITIONS)}
    ranks |= {"sampledFieldGeometry": -1} if written_by_sme(document) else {}
    return min(chosen, key=lambda definition: ranks.get(definition.tag, len(ranks)))


def image_of(geometry: Element, definition: Element) -> Element:
    """Return the sampled field that a sampled-field geometry holds or names."""
    fields = {element.get("id"): element for element in geometry.listed("SampledFields")}
    image = definition.child("sampledField") or fields.get(definition.get("sampledField"))
    if image is None:
        raise ModelError(unknown("sampled field", definition.get("sampledField"), fields))
    return image


def _by_ordinal(elements: list[Element]) -> list[Element]:
    """Sort elements by their ordinals, the highest first."""
    return sorted(elements, key=lambda element: -element.number("ordinal", 0))
