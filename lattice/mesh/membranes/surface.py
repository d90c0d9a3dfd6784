"""A membrane's true surface, before the voxels cut it.

The membrane's solid is a combination of simple solids, its leaves; a hollow leaf is one that is cut
out of the rest. Each leaf is triangulated into flat simplices (triangles, or segments in 2D). A
point's foot is the point of the true boundary that it stands for, and its probes are the two points
just inside and just outside that foot. A `Trim` cuts simplices down to the part that passes a test.
The "latest" triangulation is the one that `Surface.__init__` is working on, and `on_face` says that
the simplices in hand lie flat on a face of the grid's box.

A polygon's source is the simplex that it was cut from. In 2D a polygon is an upright ribbon that
stands on a segment. A shape's depth is the signed distance to its boundary, positive inside.
Revision 1 of the mesh is that of release 0.1, which is kept for its checkpoints.

A triangulation's `max_offset` is how far a point may be from its foot, and it `is_staircase` if its
solid is made of pixels. A polygon's edge is a `border` if the membrane ends there. `Parts` holds a
shape's leaves: `touching` lists those near a box, and `holds` tells whether points are in the whole
shape, from which leaves they are in. Its `tolerance` is the round-off of a surface file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lattice.mesh.grid import Grid
from lattice.mesh.membranes.parts import Parts, seam_resolution, triangulate
from lattice.mesh.membranes.polygons import Flags, Indices, Polygons, area_vectors, lengths
from lattice.mesh.membranes.triangulations import Triangulation, near_window
from lattice.mesh.membranes.trimming import Trim
from lattice.shapes.shells import at_revision
from lattice.shapes.solids import Array, Bounds, Box, Shape

_RIM_STEP = 0.03  # of a patch's size: how far the wall must go on, on both sides of its rim


@dataclass(frozen=True, eq=False)
class MembraneShapes:
    """The shapes that say where a membrane is.

    It is the domain's reflecting walls, or a region's own surface where that lies in the domain or
    on such a wall. Either way, it is only the part that is in all the `limits` or on their
    surfaces.

    Attributes
    ----------
    region
        The shape whose surface it is, or None for the domain's walls.
    low, high, faces
        The corners of the grid, and what its faces do.
    revision
        The revision of the mesh.
    """

    domain: Shape
    region: Shape | None
    limits: Sequence[Shape]
    low: Array  # the corners and faces of the grid
    high: Array
    faces: tuple[tuple[str, str], ...]
    revision: int = 2

    @classmethod
    def on(
        cls,
        domain: Shape,
        region: Shape | None,
        limits: Sequence[Shape],
        grid: Grid,
        revision: int = 2,
    ) -> "MembraneShapes":
        """Return the shapes of a membrane within the box of a grid."""
        low = np.array(grid.origin)
        domain, region = at_revision(domain, revision), region and at_revision(region, revision)
        limits = [at_revision(shape, revision) for shape in limits]
        return cls(domain, region, limits, low, low + grid.size, grid.faces, revision)

    def bounds(self) -> Bounds:
        """Return the corners of a box that holds the membrane; it is flat if the membrane is."""
        low, high = self.low, self.high
        for shape in filter(None, (self.region, *self.limits)):
            low, high = np.maximum(low, shape.bounds()[0]), np.minimum(high, shape.bounds()[1])
        return low, high


def area_of(domain: Shape, region: Shape | None, limits: Sequence[Shape], grid: Grid) -> float:
    """Return a membrane's area, or its length in the plane, whatever the grid's voxels are.

    It is exact for a whole ball, box, cylinder or surface file, and otherwise right to about 1e-3.
    """
    # The surface is 48 voxels across in 3D, and 1024 in 2D, where facets are far fewer. The error
    # falls as the square of their width, and in 3D the cost rises as fast.
    surface = _surface_across(MembraneShapes.on(domain, region, limits, grid), 48, 1024)
    return surface.area() if surface else 0.0


class PatchSize(NamedTuple):
    """The rough measures of a patch of membrane.

    Attributes
    ----------
    area
        Its area, or its length in the plane.
    rim
        The length of the border at which the wall goes on without the patch, or in the plane the
        number of such ends. A border along a crease is no rim, so a whole face of a box has none.
    axes
        The axes along which a notable part of it faces.
    """

    area: float
    rim: float
    axes: tuple[int, ...]


def measure_patch(shapes: MembraneShapes) -> PatchSize:
    """Return the rough measures of a membrane, whatever the grid's voxels are."""
    # Rough measures need only a coarse, quick surface: 16 voxels across in 3D, and 256 in 2D.
    surface = _surface_across(shapes, 16, 256)
    if surface is None or not (area := surface.area()):
        return PatchSize(0.0, 0.0, ())
    polygons, dim = surface.polygons, surface.dim
    edges = np.flatnonzero(polygons.border)
    starts, ends = polygons.points[edges], polygons.points[polygons.following[edges]]
    normals = surface.normals[np.repeat(polygons.source, polygons.sizes)[edges]]
    sizes = lengths(ends - starts)
    if dim == 2:  # only a ribbon's upright edges are ends of the curve
        sizes = 1.0 * (starts[:, 2] != ends[:, 2])
    # Step across each border edge both ways, in the patch's plane. The edge is rim only if both
    # steps end near the wall, which they do not at a crease.
    across = np.cross(ends - starts, np.pad(normals, ((0, 0), (0, 3 - dim))))[:, :dim]
    step = _RIM_STEP * area ** (1 / (dim - 1))
    across *= step / np.maximum(lengths(across), 1e-300)[:, None]
    middles, wall = (starts + ends)[:, :dim] / 2, shapes.region or shapes.domain
    slack = step / 2 + max(each.max_offset for each in surface.triangulations)
    for points in surface.wrapped(middles + across), surface.wrapped(middles - across):
        sizes = sizes * (abs(wall.depth(points, 2 * slack)) < slack)
    # Per axis, the area as projected along it. A twentieth of the whole is notable.
    facing = abs(area_vectors(polygons.simplices(dim)[0])).sum(axis=0)
    return PatchSize(area, float(sizes.sum()), tuple(np.flatnonzero(facing > area / 20).tolist()))


def _surface_across(shapes: MembraneShapes, in_space: int, in_plane: int) -> "Surface | None":
    """Return a membrane's surface at a resolution set by its size, or None if its bounds are empty.

    It is fine enough for `in_space` voxels along its longest side in 3D, or `in_plane` in 2D.
    """
    low, high = shapes.bounds()
    if (extent := (high - low).max()) <= 0 or (high - low < -1e-9 * extent).any():
        return None
    return Surface(shapes, float(extent) / (in_space if len(low) == 3 else in_plane))


class Surface:
    """The polygons of a membrane, cut from the triangulations of its solid's simple parts.

    Attributes
    ----------
    triangulations
        One for each simple solid near the membrane.
    polygons
        The exposed parts of them. A polygon's source numbers all their simplices in a row.
    normals, area_factor, triangulation_of_source
        Per source: the normal out of the whole solid, its true area over its own, and where it is
        from.
    spacing
        The width of the voxels that it is fine enough for.
    nudge
        A distance well above round-off and far below any feature.
    hairline
        The widest hole that trimming makes where two solids only touch, at a point or a line.
    """

    def __init__(self, shapes: MembraneShapes, spacing: float) -> None:
        """Triangulate each simple solid near the membrane, and keep the parts that belong to it."""
        self.shapes, self.spacing, self.dim = shapes, spacing, len(shapes.low)
        # Round-off grows with the largest coordinate.
        self.nudge = 1e-10 * float(abs(np.array([shapes.low, shapes.high])).max())
        self._parts = parts = Parts(shapes.region or shapes.domain)
        self._limits = [shapes.domain, *shapes.limits] if shapes.region else [*shapes.limits]
        low, high = shapes.bounds()
        window = np.maximum(low - spacing, shapes.low), np.minimum(high + spacing, shapes.high)
        self._contact = max(self.nudge, parts.tolerance)  # solids nearer than this have no gap
        # Round solids are within c of each other over a width of about √(8 c R), and flat faces
        # that meet at an angle of a thirtieth of a radian over 60 c.
        extent = float((shapes.high - shapes.low).max())
        self.hairline = max(5 * np.sqrt(self.nudge * extent), 60 * parts.tolerance)
        self.triangulations: list[Triangulation] = []
        self._signs: list[int] = []  # per triangulation: -1 if its solid is cut out of the rest
        self._firsts = [0]  # per triangulation, the source number of its first simplex
        pieces = []
        has_room = (window[0] < window[1]).all()
        for leaf in parts.touching(window, self.nudge) if has_room else ():
            self.triangulations.append(
                triangulate(parts.leaves[leaf], window, spacing, shapes.revision)
            )
            self._signs.append(-1 if parts.hollow[leaf] else 1)
            pieces += self._exposed(leaf)
            self._firsts.append(self._firsts[-1] + len(self.triangulations[-1].simplices))
        self.polygons = Polygons.joined(pieces)
        normals = [sign * each.normals for sign, each in zip(self._signs, self.triangulations)]
        self.normals = np.concatenate([np.zeros((0, self.dim)), *normals])
        self.area_factor = np.concatenate(
            [np.zeros(0), *(triangulation.area_factor for triangulation in self.triangulations)]
        )
        self.triangulation_of_source = np.repeat(
            np.arange(len(self.triangulations)), np.diff(self._firsts)
        )

    def area(self) -> float:
        """Return the area of the true surface that the polygons stand for."""
        simplices, polygon = self.polygons.simplices(self.dim)
        factors = self.area_factor[self.polygons.source[polygon]]
        return float(lengths(area_vectors(simplices)) @ factors)

    def project_to_surface(self, points: Array, source: Indices) -> tuple[Array, Array]:
        """Return, for points on the polygons of these sources, their feet on the solid's true
        boundary and its outward normals there.
        """
        feet, normals = np.empty_like(points), np.empty_like(points)
        order = np.argsort(self.triangulation_of_source[source], kind="stable")
        ends = np.searchsorted(
            self.triangulation_of_source[source[order]], np.arange(len(self.triangulations) + 1)
        )
        for n, triangulation in enumerate(self.triangulations):
            some = order[ends[n] : ends[n + 1]]
            feet[some], outward = triangulation.project_to_surface(
                points[some], source[some] - self._firsts[n]
            )
            normals[some] = self._signs[n] * outward
        return feet, normals

    def wrapped(self, points: Array) -> Array:
        """Return points brought into the grid across its periodic faces."""
        low, high = self.shapes.low, self.shapes.high
        periodic = np.array(self.shapes.faces)[:, 0] == "periodic"
        if not periodic.any():
            return points
        return np.where(periodic, low + (points - low) % (high - low), points)

    def _exposed(self, leaf: int) -> list[Polygons]:
        """Return the parts of the latest triangulation, that of `leaf`, which belong to the
        membrane.

        Simplices that lie flat on a face of the grid are treated apart from the rest, and those on
        an absorbing face are dropped.
        """
        triangulation, shapes, found = self.triangulations[-1], self.shapes, []
        # A hollow leaf's corners are reversed, so that its simplices face out of the whole solid.
        simplices, source = self._framed(triangulation.simplices[:, :: self._signs[-1]])
        # Over (simplex, axis, low or high face): whether it lies flat on that face of the grid.
        flat = np.stack([(simplices == end).all(axis=1) for end in (shapes.low, shapes.high)], 2)
        kept = ~(flat & (np.array(shapes.faces) == "absorb")).any(axis=(1, 2))
        on_face = flat.any(axis=(1, 2))
        for group, lies_on_face in (kept & on_face, True), (~on_face, False):
            if not group.any():
                continue
            some, number = simplices[group], source[group]
            bounds = some.min(axis=(0, 1)), some.max(axis=(0, 1))
            others = self._parts.touching(bounds, triangulation.max_offset + self._contact)
            if len(others) > 1:
                polygons = self._seams(leaf, others, lies_on_face).apply(some, number)
                some, polygon = polygons.simplices(self.dim)
                number = polygons.source[polygon]
            elif not self._parts.holds(np.array([leaf]), lambda _: np.ones(1, bool))[0]:
                continue  # a lone leaf that is no part of the whole, as a hole outside its solid
            if trim := self._confines(bounds, lies_on_face):
                polygons = trim.apply(some, number)
            else:
                polygons = Polygons.of(some, number, self.spacing)
            polygons.source[:] += self._firsts[-1]
            found.append(polygons)
        return found

    def _framed(self, simplices: Array) -> tuple[Array, Indices]:
        """Cut simplices down to the grid's box, and return them with the simplex that each came
        from.
        """
        low, high = self.shapes.low, self.shapes.high
        source = near_window(simplices, (low, high), self.nudge)
        simplices = simplices[source]
        # Move corners that are within round-off of a face onto it.
        for end in low, high:
            simplices = np.where(abs(simplices - end) < self.nudge, end, simplices)
        polygons = Polygons.of(simplices, source, self.spacing)
        for axis in range(self.dim):
            polygons = polygons.beyond(axis, low[axis], 1)[0].beyond(axis, high[axis], -1)[0]
        simplices, polygon = polygons.simplices(self.dim)
        some = lengths(area_vectors(simplices)) > 1e-14 * self.spacing ** (self.dim - 1)
        return simplices[some], polygons.source[polygon[some]]

    def _probes(self, points: Array, simplex: Indices) -> Array:
        """Return points just inside and just outside the latest solid, over (side, point, axis)."""
        feet, normals = self.triangulations[-1].project_to_surface(points, simplex)
        return np.stack([feet - self._contact * normals, feet + self._contact * normals])

    def _feet(self, points: Array, simplex: Indices) -> Array:
        """Return the feet of points on the latest triangulation."""
        return self.triangulations[-1].project_to_surface(points, simplex)[0]

    def _contains(self, shape: Shape, probes: Array) -> Flags:
        """Return whether a shape holds each probe, over (side, point)."""
        points = probes.reshape(-1, self.dim)
        if not shape.depth_falls_with_distance:  # it is not known to be negative beyond the bounds
            return shape.depth(points, 2 * self.spacing).reshape(2, -1) >= 0
        # For speed, ask any other shape only about the points within its bounds.
        some = np.arange(len(points))
        for axis, (low, high) in enumerate(zip(*shape.bounds())):
            x = points[some, axis]
            some = some[(x >= low - self.nudge) & (x <= high + self.nudge)]
        inside = np.zeros(len(points), bool)
        inside[some] = shape.depth(points[some], 2 * self.spacing) >= 0
        return inside.reshape(2, -1)

    def _seen(self, shape: Shape, on_face: bool) -> Shape:
        """Return a shape as it should be asked about the simplices in hand.

        Its faces on the grid's box are moved far out, so that they trim nothing. But if the
        simplices lie flat on the box (`on_face`), those faces matter and the shape is unchanged.
        """
        return shape if on_face else shape.without_faces_on(self.shapes.low, self.shapes.high)

    def _seams(self, leaf: int, leaves: Indices, on_face: bool) -> Trim:
        """Return the trim that keeps the part of a leaf's surface which the other `leaves` leave
        exposed.

        It is exposed where the whole solid lies on one of its sides and not on the other. Where
        several leaves' surfaces coincide, the first stands for all.
        """
        others = {n: self._seen(self._parts.leaves[n], on_face) for n in leaves if n != leaf}
        sign = self._signs[-1]

        def passes(points: Array, simplex: Indices) -> Flags:
            """Return whether the surface is exposed at each point, and no earlier
            leaf's is there.
            """
            probes = self._probes(points, simplex)
            inside = {n: self._contains(shape, probes) for n, shape in others.items()}
            inside[leaf] = np.repeat([[True], [False]], len(points), axis=1)
            in_whole = self._parts.holds(np.union1d(leaves, leaf), inside.__getitem__)
            behind, ahead = in_whole[::sign]  # a hollow leaf's outside is behind its surface
            exposed = behind & ~ahead
            for n in leaves[leaves < leaf]:
                # Drop the points with the earlier leaf's solid behind them and not ahead: its own
                # surface is there, facing the same way.
                in_earlier = inside[n][:: sign * (-1 if self._parts.hollow[n] else 1)]
                exposed &= ~in_earlier[0] | in_earlier[1]
            return exposed

        borders = [(shape, self._grain(shape)) for shape in others.values()]
        return Trim(passes, self._feet, borders, self.spacing, border=False)

    def _confines(self, bounds: Bounds, on_face: bool) -> Trim | None:
        """Return the trim that keeps a surface within the domain and the limits, or None if none
        cuts it.

        On a periodic face it also drops the parts where the solid goes on across the face. `bounds`
        are those of the simplices in hand. A point is within a limit if either of its probes is.
        """
        shapes, whole = self.shapes, self.shapes.region or self.shapes.domain
        corners = np.array([shapes.low, shapes.high])
        limits, ends_at_grid = [], []
        for shape in self._limits:
            seen = self._seen(shape, False)
            # A box that holds the whole grid cuts nothing.
            if not (isinstance(seen, Box) and (seen.depth(corners, 1) > 0).all()):
                limits.append(seen)
                # A limit that touches one of the grid's walls from outside holds the membrane on
                # that wall. The domain ends at the grid, so its probes beyond it do not count.
                ends_at_grid.append(shape is shapes.domain or shapes.revision == 1)
        wraps = on_face and any("periodic" in pair for pair in shapes.faces)
        if not limits and not wraps:
            return None

        def passes(points: Array, simplex: Indices) -> Flags:
            """Return whether each point is within every limit, and not on an open part of a
            periodic face.
            """
            probes, kept = self._probes(points, simplex), np.ones(len(points), bool)
            beyond = ((probes < shapes.low) | (probes > shapes.high)).any(axis=2) & on_face
            for shape, ends in zip(limits, ends_at_grid):
                kept &= (self._contains(shape, probes) & ~(beyond & ends)).any(axis=0)
            if wraps:
                kept &= np.not_equal(*self._contains(whole, self.wrapped(probes)))
            return kept

        borders = []
        for shape in [*limits, whole] if wraps else limits:
            parts = Parts(shape)
            near = parts.touching(bounds, self.triangulations[-1].max_offset + self.nudge)
            borders += [(parts.leaves[n], self._grain(parts.leaves[n])) for n in near]
        return Trim(passes, self._feet, borders, self.spacing, border=True)

    def _grain(self, leaf: Shape) -> float:
        """Return the size to which simplices are halved where a leaf's surface crosses the latest
        one.
        """
        triangulation = self.triangulations[-1]
        grain = seam_resolution(leaf, self.spacing)
        if triangulation.is_staircase:  # its feet are too rough for anything finer to help
            return max(grain, min(triangulation.max_offset, self.spacing))
        return grain
