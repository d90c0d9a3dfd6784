"""Finds on which sides of a membrane a region lies, with no mesh.

The membrane is the surface of a solid, whose `depth` is positive inside it and negative outside.
Its size is the distance to the surface, and may be cut off beyond the reach that is given as its
second argument. A probe is a pair of points, one just inside that surface and one just outside.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from crdme.model.schema.functions import spread_points
from crdme.model.schema.simple_shapes import Faces
from lattice.shapes.solids import Array, Shape

_POINTS = 4096  # that are spread around the solid; at most half as many probes come of them
# How far a probe's points are from the surface, as a share of the solid's narrowest extent. A
# larger offset would jump over thin regions, and a smaller one would see the slight overlap of
# regions that are meant to touch.
_OFFSET = 0.02
_BISECTIONS = 24  # which place a probe to about 1e-7 of the solid's size


class MembraneProbes:
    """Holds probes that are spread over the surface of a solid, though not evenly by area."""

    def __init__(
        self,
        enclosed: Shape,
        domain: Shape,
        regions: Mapping[str, Shape],
        box: tuple[Array, Array],
        faces: Faces,
    ) -> None:
        """Probe the surface of `enclosed`, where it lies in the domain or on a reflecting wall.

        `box` holds the low and the high corner of the box around the domain, and `faces` the kind
        of boundary of its low and its high face on each axis. A face is a wall if that is
        "reflect". Any other face absorbs or is periodic, and a probe that reaches past it is
        dropped. `regions` holds the solids, by name, that `sides_reached` may be asked about. There
        may be no probes at all, if the solid is very thin.
        """
        self._regions = regions
        # By region, or None for the domain: whether it holds each point, over (inside or outside,
        # probe).
        self._reached: dict[str | None, NDArray[np.bool_]] = {}
        solid_low, solid_high = enclosed.bounds()
        low, high = np.maximum(solid_low, box[0]), np.minimum(solid_high, box[1])
        self._offset = _OFFSET * float(abs(high - low).min())
        margin = (high - low) / 10  # so that some points are outside a solid that fills its bounds
        points = self._straddle(enclosed, spread_points(low - margin, high + margin, _POINTS))
        is_open = np.array(faces) != "reflect"  # over (axis, low or high face): it is no wall
        past_open_face = ((points < box[0]) & is_open[:, 0]) | ((points > box[1]) & is_open[:, 1])
        in_domain = self._holds(domain, points)
        # A probe may leave the domain only if the surface lies on the wall. One that merely
        # reaches a wall nearby would miscount the sides.
        on_wall = abs(self._depth(domain, points.mean(axis=0))) < self._offset / 100
        kept = in_domain[0] & (in_domain[1] | on_wall) & ~past_open_face.any(axis=(0, 2))
        self._points = points[:, kept]  # over (inside or outside, probe, axis)
        self._reached[None] = in_domain[:, kept]

    def sides_reached(self, region: str | None) -> NDArray[np.intp]:
        """Return, for each probe, how many of its two points are in a region and in the domain.

        None stands for the whole domain.
        """
        if region is not None and region not in self._reached:
            in_region = self._holds(self._regions[region], self._points)
            self._reached[region] = in_region & self._reached[None]
        return self._reached[region].sum(axis=0)

    def touch_all(self, *regions: str | None) -> NDArray[np.bool_]:
        """Return, for each probe, whether every one of these regions reaches a side of it."""
        return np.all([self.sides_reached(region) > 0 for region in regions], axis=0)

    def _straddle(self, solid: Shape, points: Array) -> Array:
        """Return probes of a solid, over (inside or outside, probe, axis).

        Each of `points` that is inside is joined to one that is outside, and the surface is found
        between them by bisection. The probe's two points lie on that line, `_offset` to each side
        of the surface. The points that are left without a mate are not used.
        """
        is_inside = self._holds(solid, points)
        count = min(is_inside.sum(), (~is_inside).sum())
        # The outer points are reversed, or their regular sequence would make the lines parallel.
        inner, outer = points[is_inside][:count], points[~is_inside][::-1][:count]
        step = self._offset * (outer - inner) / np.linalg.norm(outer - inner, axis=1)[:, None]
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            is_inside = self._holds(solid, middle)[:, None]
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        probes = np.stack([inner - step, outer + step])
        # Drop those that cross the surface at too shallow an angle to stand clear of it.
        inner_depth, outer_depth = self._depth(solid, probes)
        return probes[:, np.minimum(inner_depth, -outer_depth) > self._offset / 4]

    def _depth(self, solid: Shape, points: Array) -> Array:
        """Return a solid's depth at points of any shape, whose last axis holds the coordinates."""
        flat = points.reshape(-1, points.shape[-1])
        depth = solid.depth(flat, 2 * self._offset) if len(flat) else np.zeros(0)
        return depth.reshape(points.shape[:-1])

    def _holds(self, solid: Shape, points: Array) -> NDArray[np.bool_]:
        """Return whether each of the points is in a solid."""
        return self._depth(solid, points) >= 0
