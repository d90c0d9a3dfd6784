"""Puts a model's shapes in the form in which they are drawn. Importing this loads matplotlib."""

from crdme.drawing.geometry import GeometrySketch
from crdme.model.resolved import ResolvedModel


def sketch_of(resolved: ResolvedModel) -> GeometrySketch:
    """Return the domain, regions and membranes of a model, ready to be drawn."""
    return GeometrySketch(
        resolved.low,  # the corners of the box around the domain
        resolved.high,
        resolved.scope.unit(1, 0),  # the name of the length unit
        resolved.is_box,
        resolved.faces,  # the boundary of the low and the high face of each axis
        resolved.domain,
        resolved.regions,
        # Each membrane as the region whose surface it is, and the one that it is cut down to.
        {name: (regions.of, regions.within) for name, regions in resolved.membranes.items()},
    )
