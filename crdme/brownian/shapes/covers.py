"""Covers a shape with equal boxes, from which its points can be drawn with few rejections.

A shape's `depth` is a signed distance from its surface, positive inside. It need be right only up
to the distance that is given as its second argument.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from lattice.shapes.solids import Array, Shape

_ENOUGH = 0.05  # the share of a cover that the shape must fill: 20 tries for a point
_TRIALS = 4096  # points by which that share is judged
# No box is dropped until there are this many, since a level set's depth is a safe bound only over
# short distances.
_FIRST_BOXES = 2**16
_MOST_BOXES = 2**18  # more than this are not split again; the result then takes up to 50 MB


class Cover(NamedTuple):
    """Holds boxes of one size that do not overlap, and that between them hold a shape."""

    corners: Array  # (box, axis): each box's low corner
    size: Array  # per axis, a box's side

    @property
    def volume(self) -> float:
        """The total volume of the boxes."""
        return len(self.corners) * float(self.size.prod())


def cover_of(shape: Shape) -> Cover | None:
    """Return a cover of a shape, or None if no point of the shape is found.

    It is the bounding box, if the shape fills enough of that. Otherwise boxes are split, and
    those that the shape does not reach are dropped, until it fills enough of the rest. If the boxes
    become too many or too small first, the cover is returned however little of it is filled.
    """
    low, high = shape.bounds()
    if (high <= low).any():
        return None
    cover, rng = Cover(low[None], high - low), np.random.default_rng(0)
    while len(cover.corners):
        diagonal = float(np.linalg.norm(cover.size))
        points = rng.choice(cover.corners, _TRIALS) + rng.random((_TRIALS, len(low))) * cover.size
        filled = (shape.depth(points, min(diagonal, (high - low).max() / 100)) > 0).mean()
        # The limit on the size ends the search for a shape with no volume.
        finest = len(cover.corners) > _MOST_BOXES or diagonal < 1e-7 * (high - low).max()
        if filled >= _ENOUGH or finest:
            return cover if filled else None
        cover = _halved(cover)
        # While the cover is still the whole bounding box, go straight on to small boxes.
        while len(cover.corners) < _FIRST_BOXES and cover.volume > 0.999 * (high - low).prod():
            cover = _halved(cover)
        diagonal = float(np.linalg.norm(cover.size))
        # A box may meet the shape only if its centre is within half a diagonal of it.
        reached = shape.depth(cover.corners + cover.size / 2, diagonal) >= -diagonal / 2
        cover = Cover(cover.corners[reached], cover.size)
    return None


def _halved(cover: Cover) -> Cover:
    """Return a cover with each box cut in two along each side that is over half its longest."""
    parts = np.where(cover.size > cover.size.max() / 2, 2, 1)
    offsets = np.array(list(product(*map(range, parts)))) * cover.size / parts
    return Cover((cover.corners[:, None] + offsets).reshape(-1, len(parts)), cover.size / parts)
