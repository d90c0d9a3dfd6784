"""Find which polygons of a surface meet along an edge.

Within one triangulation two edges coincide. Along a seam between two triangulations they only
run side by side, so a seam is cut into short pieces that each look for a partner. Solids that only
touch, at a point or along a line, have no seam: each one's surface goes on as itself.

Each simple solid (a ball, a box, ...) has its own triangulation, which trimming has cut down to the
exposed part. A hairline is the thin hole that trimming leaves where two solids only touch.
`periods` is the grid's side in voxels along each periodic axis, and 0 along the others. An edge is
LOOSE if it has no one coinciding partner.

The polygons are in voxel units, and a polygon's source is the triangle (in 2D, the segment) that it
was cut from. An edge has the number of the corner at which it starts. Revision 1 of the mesh, which
is kept for old checkpoints, does not tell a seam from a mere contact.

`polygons.points` has the corners of all the polygons in a row, and `sizes` the number that each
has. `following` gives the next corner round a polygon. `partners` gives each edge's coinciding
edge, or a negative code: LOOSE, or another if it needs none. `grid.absorbing` is over (axis, low or
high face). SHORTEST is the length, in voxels, below which a distance counts as 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.grid import Grid
from lattice.mesh.membranes.polygons import Flags, Indices, Polygons, dots, lengths, ranks
from lattice.mesh.membranes.slicing import LOOSE, SHORTEST, partners
from lattice.mesh.membranes.surface import Surface
from lattice.shapes.solids import Array

_PIECE = 1 / 8  # in voxels: the longest piece of a seam that looks for its own partner
# In voxels, so that no real feature which the mesh can see is taken for a hairline.
_WIDEST_HAIRLINE = 0.02
_TANGENT = 1e-6  # 1 + the cosine between two normals, below which their surfaces only touch
_CANDIDATES = 12  # nearest pieces, among which a partner is sought; half are on the same side


class Edges(NamedTuple):
    """Straight edges of polygons, in voxel units, with three axes.

    Attributes
    ----------
    polygon
        The polygon that each belongs to.
    middle
        Its midpoint.
    span
        The vector along it, anticlockwise round the polygon as seen from outside.
    """

    polygon: Indices
    middle: Array
    span: Array  # anticlockwise round the polygon, seen from outside

    def take(self, chosen: Indices | Flags) -> "Edges":
        """Return the chosen edges."""
        return Edges._make(column[chosen] for column in self)


class Joins(NamedTuple):
    """The places at which one polygon goes on as another.

    Edges that coincide come first, once each. The pieces of seams follow, listed from both sides.

    Attributes
    ----------
    polygon, other
        The two polygons of each join.
    turns
        Over (join, axis), the periods by which the other must be moved to meet the first.
    corners
        Over (start or end, coinciding edge), the edge's corners among the polygons' points.
    seams
        The pieces of seams.
    """

    polygon: Indices
    other: Indices
    turns: Indices  # (join, axis): the periods by which the other must be moved to meet it
    corners: Indices  # (2, coinciding edge): where it starts and ends
    seams: Edges

    def edges(self, points: Array, chosen: Indices) -> tuple[Edges, Array]:
        """Return the edges of the chosen joins, and the share of each one's length that counts.

        The share is ½ for a piece of a seam, which is listed twice. `chosen` must be increasing.
        """
        count = self.corners.shape[1]
        exact, pieces = chosen[chosen < count], chosen[chosen >= count] - count
        coinciding = _edges(points, self.polygon[exact], *self.corners[:, exact])
        share = np.repeat([1, 0.5], [len(exact), len(pieces)])
        return Edges._make(map(np.concatenate, zip(coinciding, self.seams.take(pieces)))), share


def joins_of(polygons: Polygons, surface: Surface, grid: Grid, gap: float) -> tuple[Joins, Edges]:
    """Return the joins between polygons, and the edges that lie on an absorbing face.

    The polygons were cut from `surface`. `gap` is the widest seam, in voxels.
    """
    sides, points = np.array(grid.shape + (1,) * (3 - grid.dim)), polygons.points
    periods = sides * (grid.periodic + (False,) * (3 - grid.dim))
    following = polygons.following
    partner = partners(polygons, following, periods)
    owner = np.repeat(np.arange(len(polygons.sizes)), polygons.sizes)
    may_touch = len(surface.triangulations) > 1 and surface.shapes.revision > 1
    if may_touch:
        # An edge that two solids share may be a line of contact, so judge it as a seam.
        solid = surface.triangulation_of_source[polygons.source][owner]
        partner[(partner >= 0) & (solid != solid[np.maximum(partner, 0)])] = LOOSE
    first = np.flatnonzero(partner > np.arange(len(owner)))  # one edge of each coinciding pair
    loose = np.flatnonzero(partner == LOOSE)
    edges = _edges(points, owner[loose], loose, following[loose])
    drained = np.asarray((_on_faces(edges, grid) & grid.absorbing).any(axis=(1, 2)))
    pieces = _pieces(edges.take(~drained))
    source = polygons.source[pieces.polygon]
    contacts = _Contacts(pieces, source, surface, grid) if may_touch else None
    near, far = _alongside(pieces, surface.normals[source], grid, periods, gap, contacts)
    turns = np.zeros((len(first) + len(near), 3), np.int64)
    for axis in np.flatnonzero(periods):
        apart = points[following[first], axis] - points[partner[first], axis]
        apart = np.append(apart, pieces.middle[near, axis] - pieces.middle[far, axis])
        turns[:, axis] = np.rint(apart / sides[axis])
    polygon = np.append(owner[first], pieces.polygon[near])
    other = np.append(owner[partner[first]], pieces.polygon[far])
    corners = np.stack([first, following[first]])
    return Joins(polygon, other, turns, corners, pieces.take(near)), edges.take(drained)


def _edges(points: Array, polygon: NDArray, starts: Indices, ends: Indices) -> Edges:
    """Return the edges that run between these pairs of corners."""
    first, last = points.take(starts, 0), points.take(ends, 0)
    return Edges(polygon, (first + last) / 2, last - first)


def _on_faces(edges: Edges, grid: Grid) -> Flags:
    """Return whether each edge lies on each face of the grid, over (edge, axis, low or high)."""
    ends = np.outer(grid.shape, [0, 1])
    off = abs(edges.middle[:, : grid.dim, None] - ends) + abs(edges.span[:, : grid.dim, None])
    return off < SHORTEST


def _pieces(edges: Edges) -> Edges:
    """Cut each edge into equal pieces no longer than `_PIECE`."""
    counts = np.ceil(lengths(edges.span) / _PIECE).astype(np.int64)
    edge, place = ranks(counts)  # for each piece: its edge, and its number along that edge
    span, count = edges.span[edge], counts[edge, None]
    middle = edges.middle[edge] + span * ((place[:, None] + 0.5) / count - 0.5)
    return Edges(edges.polygon[edge], middle, span / count)


class _Contacts:
    """What tells a seam between two solids from a place where they only touch.

    Attributes
    ----------
    solid, normals
        Per piece of a seam: its triangulation, and the true surface's normal at its middle.
    hairline
        In voxels, the widest hole that trimming makes at such a place.
    is_tiny
        Per piece, whether it is shorter than that.
    """

    def __init__(self, pieces: Edges, source: Indices, surface: Surface, grid: Grid) -> None:
        """Look up the pieces, each of which was cut from a `source` simplex of the surface."""
        middles = grid.origin + pieces.middle[:, : grid.dim] * grid.h
        self.solid = surface.triangulation_of_source[source]
        self.normals = surface.project_to_surface(middles, source)[1]
        self.hairline = min(surface.hairline / surface.spacing, _WIDEST_HAIRLINE)
        self.is_tiny = lengths(pieces.span) < self.hairline

    def forbidden(self, near: Indices, fits: Flags, distance: Array) -> Flags:
        """Return, over (piece, candidate), whether a join would cross a mere contact.

        `near` lists each piece's candidates, `fits` says which could be its partner otherwise, and
        `distance` how far they are. A piece does not join another solid if its own surface goes on
        across a hairline, or the candidate's does; if all its candidates within `_PIECE` are
        shorter than a hairline; or if the two surfaces are tangent.
        """
        same = self.solid[near] == self.solid[:, None]
        goes_on = (fits & same & (distance < self.hairline)).any(axis=1)
        closed = goes_on | (self.is_tiny[near] | (distance > _PIECE)).all(axis=1)
        tangent = dots(self.normals[:, None], self.normals[near]) < _TANGENT - 1
        return ~same & (closed[:, None] | goes_on[near] | tangent)


def _alongside(
    pieces: Edges,
    normals: Array,
    grid: Grid,
    periods: Indices,
    gap: float,
    contacts: _Contacts | None,
) -> tuple[Indices, Indices]:
    """Pair each piece of a seam with the nearest one that runs the other way, within `gap`.

    Returns the pieces that have such a partner, and their partners. `normals` are the pieces' own.
    `contacts` is None if no two solids can merely touch, or the mesh is of revision 1.
    """
    if len(pieces.polygon) < 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    from scipy.spatial import KDTree

    # The tree wraps every axis, so one that is not periodic gets a period too long to matter.
    box = np.where(periods > 0, periods, 4 * max(grid.shape) + 4 * gap + 4)
    # The shift keeps a coordinate that round-off has made negative from wrapping to `box` itself.
    places = (pieces.middle + 0.25) % box
    count = min(_CANDIDATES, len(places))
    near = KDTree(places, boxsize=box).query(places, count)[1]
    size = lengths(pieces.span)
    unit = pieces.span / size[:, None]
    apart = pieces.middle[:, None] - pieces.middle[near]
    apart -= np.rint(apart / box) * box
    # The distance from each piece's middle to the nearest point of each candidate.
    along = np.clip(dots(apart, unit[near]), -size[near] / 2, size[near] / 2)
    distance = lengths(apart - along[..., None] * unit[near])
    # A partner runs the other way, to within 60°.
    fits = (dots(unit[:, None], unit[near]) < -0.5) & (distance < gap)
    fits &= pieces.polygon[near] != pieces.polygon[:, None]
    # Two sheets that both end at one of the grid's walls do not meet there, unless their edges
    # coincide. A sheet that lies flat on the wall does not end at it.
    walls = _on_faces(pieces, grid).any(axis=2) & ~np.array(grid.periodic)
    ends = walls & (abs(normals[:, : grid.dim]) < 1 - 1e-9)
    fits &= ~(ends[:, None] & ends[near]).any(axis=2) | (distance < 10 * SHORTEST)
    if contacts is not None:
        fits &= ~contacts.forbidden(near, fits, distance)
    best = np.where(fits, distance, np.inf).argmin(axis=1)
    found = np.flatnonzero(fits.any(axis=1))
    return found, near[found, best[found]]
