"""This module reads sampled-field geometry: an image of labels, or samples of a level set.

A domain type is SBML's name for one kind of volume or membrane in the geometry. A layer is a domain
type with the shape that it fills. `Pixels.mask` has a border of 2 pixels around the image.

`definition` is the geometry's element in the file. Each of its sampled volumes gives a domain type
and the values that belong to it. `values` is the image, indexed (x, y[, z]), and `axes` gives the
box that it fills. An element's `get` is "" for a missing attribute. A layer's shape is None if it
is empty.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.files.sbml.markup import Element
from crdme.files.sbml.spatial.analytic import ConditionShapes
from crdme.files.sbml.spatial.axes import Axes
from crdme.files.sbml.spatial.fields import field_of
from crdme.files.sbml.spatial.layers import Layer
from lattice.shapes.pixels import Pixels
from lattice.shapes.solids import Array, Shape


class Labels(Pixels):
    """These are the pixels that have one label, in an image that fills the geometry's box.

    Where they reach a face of the box, that face is no part of their surface, so no membrane lies
    there.
    """

    def without_faces_on(self, low: Array, high: Array) -> Shape:
        """Return the pixels continued beyond the box, so that they have no surface on its faces.

        `low` and `high` are taken to be the corners of the image's own box, and are not read.
        """
        return self._continued

    @cached_property
    def _continued(self) -> Pixels:
        """Return the same pixels, with those at the image's edge repeated outward."""
        inner = self.mask[(slice(2, -2),) * len(self.sides)]
        other = Pixels(inner, self.size, self.origin)
        other.mask = np.pad(inner, 2, mode="edge")
        return other


def masks_of(definition: Element, values: Array) -> dict[str, NDArray[np.bool_]]:
    """Return the pixels of each domain type, chosen by one value or by a range of them.

    A range whose two ends are equal chooses that one value. A pixel that two volumes claim is
    refused.
    """
    masks: dict[str, NDArray[np.bool_]] = {}
    taken = np.zeros(values.shape, bool)
    volumes = list(definition.listed("SampledVolumes"))
    for volume in volumes:
        if volume.get("sampledValue"):
            mask = values == volume.number("sampledValue")
        else:
            low, high = volume.number("minValue"), volume.number("maxValue")
            # By the specification a range lacks its upper end. Some files mean it to be included,
            # so it is if it is the image's largest value and no other volume starts at it.
            claims = [
                v.get("sampledValue") or v.get("minValue") for v in volumes if v is not volume
            ]
            closed = not any(_is(text, high) for text in claims) and high == values.max()
            mask = (values >= low) & (
                (values <= high) if closed or low == high else (values < high)
            )
        if (mask & taken).any():
            raise ModelError(f"sampledVolume {volume.get('id')!r} claims the pixels of another")
        taken |= mask
        domain_type = volume.get("domainType")
        masks[domain_type] = masks[domain_type] | mask if domain_type in masks else mask
    return masks


def _is(text: str, number: float) -> bool:
    """Tell whether a text is this number."""
    try:
        return float(text) == number
    except ValueError:
        return False


def layers_of(definition: Element, values: Array, axes: Axes) -> list[Layer]:
    """Return a layer of pixels for each domain type of an image of labels."""
    size = axes.size / values.shape
    return [
        Layer(domain_type, Labels(mask, size, axes.low) if mask.any() else None)
        for domain_type, mask in masks_of(definition, values).items()
    ]


def level_sets(definition: Element, values: Array, axes: Axes) -> list[Layer]:
    """Return a layer for each range of values of an interpolated field.

    A range includes its lower end and not its upper one. An end that reaches the field's least or
    greatest value sets no limit, so its condition is 1.0, which stands for true.
    """
    shapes, layers = ConditionShapes(axes, {"field": field_of(values, axes, linear=True)}), []
    for volume in definition.listed("SampledVolumes"):
        low, high = volume.number("minValue"), volume.number("maxValue")
        above = ("geq", "field", low) if low > values.min() else 1.0
        below = ("lt", "field", high) if high < values.max() else 1.0
        layers.append(Layer(volume.get("domainType"), shapes.where(("and", above, below))))
    return layers
