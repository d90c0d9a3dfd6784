"""Locates points and straight lines among the pixels of an image.

The *chosen* pixels are those that make up the shape. A line runs from p along the displacement d.

`env.masks` says for each pixel whether it is chosen. It holds all the images end to end, each in C
order from the index `image.offset` on. `image.pixel` is a pixel's sides, `image.origin` is the
image's low corner, and `image.shape` is its number of pixels along each of three axes.
"""

import math

from crdme.brownian.shapes.layout import Environment, Image
from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point


@inline
def _pixel_along(image: Image, axis: int, p: Point) -> int:
    """Return the index along one axis of the pixel at p, which may be outside the image."""
    return math.floor((p[axis] - image.origin[axis]) / image.pixel[axis])


@inline
def _is_chosen(env: Environment, image: Image, i: int, j: int, k: int) -> bool:
    """Return whether a pixel is in the image, and is one of those chosen."""
    shape = image.shape
    if not (0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]):
        return False
    return env.masks[image.offset + (i * shape[1] + j) * shape[2] + k]


@inner
def in_image(env: Environment, image: Image, p: Point) -> bool:
    """Return whether p lies in a chosen pixel."""
    i, j, k = _pixel_along(image, 0, p), _pixel_along(image, 1, p), _pixel_along(image, 2, p)
    return _is_chosen(env, image, i, j, k)


@inline
def _leaving(image: Image, axis: int, index: int, p: Point, d: Point) -> float:
    """Return the f at which p + f d leaves the layer of pixels with this index along an axis."""
    if d[axis] == 0:
        return math.inf
    return (image.origin[axis] + (index + (d[axis] > 0)) * image.pixel[axis] - p[axis]) / d[axis]


@inner
def image_crossing(
    env: Environment, image: Image, p: Point, d: Point, limit: float
) -> tuple[float, int]:
    """Return the least f at which p + f d enters or leaves the chosen pixels, and the axis crossed.

    The result is (`limit`, -1) if that does not happen before f = `limit`.
    """
    never_inline()
    i, j, k = _pixel_along(image, 0, p), _pixel_along(image, 1, p), _pixel_along(image, 2, p)
    began_inside = _is_chosen(env, image, i, j, k)
    while True:
        x, y = _leaving(image, 0, i, p, d), _leaving(image, 1, j, p, d)
        share = min(x, y, _leaving(image, 2, k, p, d))
        if not share < limit:
            return limit, -1
        axis = 0 if share == x else 1 if share == y else 2
        onward = 1 if d[axis] > 0 else -1
        i, j, k = i + onward * (axis == 0), j + onward * (axis == 1), k + onward * (axis == 2)
        if _is_chosen(env, image, i, j, k) != began_inside:
            return max(share, 0.0), axis
