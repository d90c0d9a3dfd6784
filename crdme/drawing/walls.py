"""Walls as triangles to look at: the contours of fields that are positive inside a shape.

A *field* is an array of samples at the centres of a grid over a box. *Facets* are triangles.
"""

import colorsys
import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_hex
from scipy import ndimage, spatial

from lattice.shapes.solids import Array, Bounds

WALL_COLOR = "#5b7083"
REGION_COLORS = "#2a9d8f", "#b5838d", "#8a8f3c", "#7b6fd0", "#c9852b", "#4d96c9"
_MEMBRANE_COLORS = "#6f42c1", "#d9730d", "#5c940d", "#c2185b", "#0b7f8f", "#7a4a21"

# These were chosen by eye, on the gallery's models.
_SAMPLES_ALONG_LONGEST = 56
_FEWEST_SAMPLES = 12  # along any side
_MARGIN = 4  # samples beyond the grid, for the blur
_SCRAP = 0.002  # of a surface; with less than this left, it only repeats others


class Wall(NamedTuple):
    """A translucent surface."""

    name: str | None  # of its region or membrane; None for the domain's own wall
    facets: Array  # over (triangle, corner, axis)
    color: str


def membrane_color(number: int) -> str:
    """Return the colour of a model's n-th membrane, which is the same in every kind of picture."""
    if number < len(_MEMBRANE_COLORS):
        return _MEMBRANE_COLORS[number]
    hue = 0.618034 * number % 1  # steps of the golden ratio never repeat, and spread evenly
    return to_hex(colorsys.hsv_to_rgb(hue, 0.8, 0.65))


def sample_counts(size: Array) -> Array:
    """Return how many samples to take along each side of a box of this size."""
    counts = np.round(_SAMPLES_ALONG_LONGEST * size / size.max())
    return np.maximum(counts, _FEWEST_SAMPLES).astype(int)


def field_from_fractions(fraction: Array, size: Array) -> Array:
    """Return a smooth field that is positive inside a shape, from the open share of each voxel.

    A share is taken relative to the fullest voxel nearby, so that a tube thinner than a voxel still
    shows. `fraction` is over (x, y, z), and `size` holds the sides of the box that the voxels fill.
    The result has the shape `sample_counts(size)`.
    """
    # The floor keeps a voxel that the shape only grazes from being blown up into a wall.
    relative = fraction / np.maximum(ndimage.maximum_filter(fraction, 3), 0.05)
    counts = sample_counts(size)
    zoom = counts / fraction.shape  # samples to a voxel, along each axis
    blur = 0.3 * np.minimum(zoom, 4) + 0.2  # in samples; enough to hide the voxels' corners
    # Where each sample lies, those of the margin too, as a fractional index into the voxels.
    indices = ((np.indices(tuple(counts + 2 * _MARGIN)).T - _MARGIN + 0.5) / zoom - 0.5).T
    resampled = ndimage.map_coordinates(relative, indices, order=1, mode="grid-constant")
    without_margin = (slice(_MARGIN, -_MARGIN),) * 3
    return ndimage.gaussian_filter(resampled, blur)[without_margin] - 0.5  # 0 where half is open


def pad_with_outside(field: Array) -> Array:
    """Return the field with a negative layer round it, so that contours close on the box."""
    # A negative mirror image puts the zero on the box's face, half-way to the new sample. Where the
    # field's own slope would reach zero sooner, it is carried on instead.
    mirrored = -abs(np.pad(field, 1, "edge"))
    extrapolated = np.pad(field, 1, "reflect", reflect_type="odd")
    padded = np.minimum(mirrored, extrapolated)
    padded[(slice(1, -1),) * field.ndim] = field
    return padded


def contour(field: Array, low: Array, high: Array) -> Array:
    """Return the triangles, over (triangle, corner, axis), on which a 3D field is zero.

    The field is given at the centres of a grid over `low..high`, and the faces of that box count
    as outside. The method is the surface net: a vertex in each cube of samples that the surface
    crosses, and a quadrilateral round each edge that it crosses.
    """
    step, field = (high - low) / field.shape, pad_with_outside(field)
    cube_grid, unit = np.array(field.shape) + 1, np.eye(3, dtype=int)
    cubes, crossings = [], []
    for axis, along in enumerate(unit):
        # The lower ends of the edges along this axis on which the field changes sign.
        starts = np.argwhere(np.diff(field > 0, axis=axis))
        at_start, at_end = field[*starts.T], field[*(starts + along).T]
        crossings.append(starts + along * (at_start / (at_start - at_end))[:, None])
        # The four cubes that share each edge, in order round it. u and v are the other two axes.
        u, v = unit[axis - 1], unit[axis - 2]
        around_edge = starts[:, None] + 1 - np.array([0 * u, u, u + v, v])
        cubes.append(np.ravel_multi_index(np.moveaxis(around_edge, 2, 0), cube_grid))
    if not sum(map(len, cubes)):
        return np.zeros((0, 3, 3))
    _, corners = np.unique(np.concatenate(cubes).ravel(), return_inverse=True)
    points = np.repeat(np.concatenate(crossings), 4, axis=0)
    # A cube's vertex is the mean of the crossings on its edges.
    vertices = np.transpose([np.bincount(corners, x) / np.bincount(corners) for x in points.T])
    vertices = np.clip(low + (vertices - 0.5) * step, low, high)  # index 1 is the first centre
    # Each quadrilateral is cut into two triangles.
    return vertices[corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)]


def box_edges(low: Array, high: Array) -> Array:
    """Return the twelve edges of a box, over (edge, end, axis)."""
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    # An edge joins two corners that differ by one step up one axis.
    pairs = [(a, b) for a in corners for b in corners if sum(abs(b - a)) == sum(b - a) == 1]
    return low + np.array(pairs) * (high - low)


def distinct_walls(
    bounds: Bounds,
    fields: dict[str | None, Array],
    drawn: list[Array],
    tolerance: float,
    close_small_regions: bool,
) -> list[Wall]:
    """Return the wall of the domain (the field under None), then its regions', smallest first.

    Each leaves out what lies within `tolerance` of an earlier wall or of the facets in `drawn`: a
    cytosol would otherwise repeat both the cell's wall and the nucleus'. With
    `close_small_regions`, a region under half of the domain keeps all its facets, even the repeats.
    In either case, a wall is dropped if no more than the share `_SCRAP` of its facets is new. All
    the fields span the box `bounds`.
    """
    low, high = bounds
    # Two contours of one surface may lie a little over one sample apart.
    tolerance = max(tolerance, 1.2 * ((high - low) / sample_counts(high - low)).max())
    sizes = {name: (field > 0).mean() for name, field in fields.items()}  # as shares of the box
    walls, colors, drawn = [], itertools.cycle(REGION_COLORS), list(drawn)
    for name in sorted(fields, key=lambda name: (name is not None, sizes[name])):
        new = whole = contour(fields[name], low, high)
        if drawn and len(whole):
            earlier = spatial.KDTree(np.concatenate(drawn).mean(axis=1))
            distances, _ = earlier.query(whole.mean(axis=1), distance_upper_bound=tolerance)
            new = whole[np.isinf(distances)]
        if len(new) > _SCRAP * len(whole):
            is_small = sizes[name] < sizes.get(None, 1) / 2
            drawn.append(whole if close_small_regions and is_small else new)
            walls.append(Wall(name, drawn[-1], WALL_COLOR if name is None else next(colors)))
    return walls
