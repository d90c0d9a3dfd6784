"""The rough sizes of a model's places, from some thousands of points in each and no mesh.

A *place* is the part of the domain that lies in some regions. A shape's `depth` at a point is the
distance to its boundary, positive inside, and need be exact only up to a given `reach`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from crdme.model.resolved import ResolvedModel
from crdme.model.schema.membranes import MembraneRegions
from lattice.mesh.membranes.surface import MembraneShapes, PatchSize, measure_patch
from lattice.shapes.solids import Array, Box, Shape, covering_boxes, spread_over

_POINTS = 20_000  # tried in a place, which gives its volume to a few percent
_FEW_HITS = 200  # of them; with fewer, the place is sought out and they are spread again
_COVERING_BOXES = 2**13  # with which it is sought out; fewer than the points, so each gets some


@dataclass(frozen=True, eq=False)
class Place:
    """The part of the domain that lies in some regions.

    Attributes
    ----------
    solid
        Its shape, with no boundary on the faces of the grid, which is the box round the domain.
    points
        Some evenly spread points of it; none if it is empty.
    volume
        Its volume.
    thickness
        Four times the mean depth of the points in the last of the regions, or in the domain if
        there is none. That is the thickness of a slab or a shell, and the radius of a ball. For an
        empty place it is the domain's longest side.
    axes
        If that last shape is a box, the axes across which it has a face within the grid. For any
        other shape, all the axes.
    """

    solid: Shape
    points: Array
    volume: float
    thickness: float
    axes: tuple[int, ...]

    @property
    def area(self) -> float:
        """The area of the boundary: right for a slab or a shell, and ⅔ of a ball's."""
        return 2 * self.volume / self.thickness if self.volume else 0.0


class Places:
    """The places of one geometry, each measured when it is first asked for.

    Two are equal if their models have the same shapes, as the points of a sweep mostly do.
    """

    def __init__(self, resolved: ResolvedModel) -> None:
        """Take the geometry of a model."""
        self.resolved = resolved
        self.extent = float((resolved.high - resolved.low).max())
        self._measured: dict[tuple[str, ...], Place] = {}
        self._patches: dict[tuple[MembraneRegions, str | None], PatchSize] = {}

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """The shapes as they were written, and the checksums of their files."""
        source = self.resolved.source
        return source.domain, *source.regions.items(), *self.resolved.checksums.values()

    def __eq__(self, other: object) -> bool:
        """Return whether another has the same shapes."""
        return isinstance(other, Places) and self._key == other._key

    def __hash__(self) -> int:
        """Return a hash of the regions' names and the domain's extent."""
        return hash((self.extent, *self.resolved.regions))

    def place(self, *regions: str | None) -> Place:
        """Return the part of the domain in all these regions. None stands for the whole."""
        names = tuple(dict.fromkeys(filter(None, regions)))
        if names not in self._measured:
            self._measured[names] = self._measure(names)
        return self._measured[names]

    def patch(self, membrane: MembraneRegions, region: str | None) -> PatchSize:
        """Return the measures of the part of a membrane in a region, or of all of it for None.

        A membrane is the surface of the region `of`, or the domain's walls for None, cut down to
        the region `within` if it has one.
        """
        if (membrane, region) not in self._patches:
            resolved, of = self.resolved, membrane.of  # the region that it bounds; None: the domain
            names = sorted({name for name in (membrane.within, region) if name and name != of})
            shapes = MembraneShapes.on(
                resolved.domain,
                resolved.regions[of] if of else None,
                [resolved.regions[name] for name in names],
                resolved.grid(resolved.high - resolved.low),  # one voxel, the whole box
            )
            self._patches[membrane, region] = measure_patch(shapes)
        return self._patches[membrane, region]

    def _measure(self, names: tuple[str, ...]) -> Place:
        """Spread points over a place's bounds, and measure it by those that fall in it."""
        resolved, reach = self.resolved, self.extent / 8
        low, high = resolved.solid(*names).bounds()
        solid = resolved.solid(*names).without_faces_on(resolved.low, resolved.high)
        outline = resolved.regions[names[-1]] if names else resolved.domain
        outline = outline.without_faces_on(resolved.low, resolved.high)
        points, volume = np.zeros((0, resolved.dim)), 0.0
        if (high > low).all():
            reach = min(reach, float((high - low).min()) / 2)
            points, volume = _points_in(solid, low[None], high - low, reach)
            if len(points) < _FEW_HITS:
                corners, size = covering_boxes(solid, low, high, _COVERING_BOXES)
                points, volume = _points_in(solid, corners, size, reach)
        # The cap keeps the thickness within the domain, for an outline with no boundary in it.
        depths = np.minimum(outline.depth(points, reach), self.extent / 4)
        thickness = 4 * float(depths.mean()) if len(points) else self.extent
        axes = np.ones(resolved.dim, bool)
        if isinstance(outline, Box):
            axes = (outline.low > resolved.low) | (outline.high < resolved.high)
        return Place(solid, points, volume, thickness, tuple(np.flatnonzero(axes).tolist()))


def _points_in(solid: Shape, corners: Array, size: Array, reach: float) -> tuple[Array, float]:
    """Return the points spread over some equal boxes that fall in a solid, and its volume there.

    The boxes have these low `corners`, over (box, axis), and this `size`.
    """
    if not len(corners):
        return corners, 0.0
    points = spread_over(corners, size, _POINTS)
    inside = solid.depth(points, reach) > 0
    return points[inside], float(inside.mean() * len(corners) * size.prod())


def places_of(resolved: ResolvedModel) -> Places:
    """Return the places of a model, with all that is known of them from a model of like shape."""
    return _first_of_its_kind(Places(resolved))


@lru_cache(maxsize=2)
def _first_of_its_kind(places: Places) -> Places:
    """Return the earliest of the recent arguments that is equal to this one."""
    return places


def diffusion_length(area: float, volume: float, dim: int) -> float:
    """Return the L for which diffusion carries D × area / L between a surface and a volume.

    For a small round surface that is its radius. A large one is limited by the depth of the volume
    behind it, which a flat layer drains as if from 0.4 of that depth (4 / π²).
    """
    radius = {1: np.inf, 2: area / (2 * np.pi), 3: np.sqrt(area / (4 * np.pi))}[dim]
    return float(min(radius, 0.4 * volume / area))


def far_length(length: float, volume: float, dim: int) -> float:
    """Return what the way from afar adds to a small sink's `diffusion_length`.

    In a plane that grows as the logarithm of the distance; otherwise it is nothing. The mesh
    resolves it well, so it dilutes the error near the sink.

    `length` is that diffusion length, and `volume` is that of the place which the sink drains.
    """
    if dim != 2:
        return 0.0
    return length * max(float(np.log(np.sqrt(volume / np.pi) / length)) - 1, 0)
