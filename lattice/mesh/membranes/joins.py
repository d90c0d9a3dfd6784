"""Which polygons of a surface meet along an edge.

Within one skin two edges coincide. Along a seam between two skins they only run side by side.
"""

from typing import NamedTuple

import numpy as np

from lattice.mesh.grid import Grid
from lattice.mesh.membranes.polygons import Flags, Indices, Polygons, dots, lengths, ranks
from lattice.shapes.solids import Array

_FINE = 2**20  # steps to a voxel, in which the middles of edges are compared
_SHORTEST = 1e-7  # in voxels
_PIECE = 1 / 8  # in voxels: the longest piece of a seam that looks for its own partner
_CANDIDATES = 12


class Edges(NamedTuple):
    """In voxel units, with three axes."""

    polygon: Indices
    middle: Array
    span: Array  # anticlockwise round the polygon, seen from outside

    def take(self, chosen: Indices | Flags) -> "Edges":
        return Edges._make(column[chosen] for column in self)


class Joins(NamedTuple):
    edges: Edges
    other: Indices  # per edge, the polygon on its far side
    share: Array  # of the edge's length that counts; a seam is listed from both its sides
    turns: Indices  # (edge, axis): the periods by which the other polygon must be moved to meet it


def joins_of(polygons: Polygons, normals: Array, grid: Grid, gap: float) -> tuple[Joins, Edges]:
    """The edges where the surface goes on, and those that lie on an absorbing face. `normals` are
    per polygon, and `gap` is the widest seam, in voxels."""
    sides = np.array(grid.shape + (1,) * (3 - grid.dim))
    periods = sides * (grid.periodic + (False,) * (3 - grid.dim))
    edges = _edges(polygons)
    first, second = _coinciding(edges, periods)
    loose = np.ones(len(edges.polygon), bool)
    loose[first] = loose[second] = False
    loose_edges = edges.take(loose)
    on_face = _on_faces(loose_edges, grid)
    drained = np.asarray((on_face & grid.absorbing).any(axis=(1, 2)))
    pieces = _pieces(loose_edges.take(~drained))
    near, far = _alongside(pieces, normals, grid, periods, gap)
    own = Edges._make(map(np.concatenate, zip(edges.take(first), pieces.take(near))))
    apart = own.middle - np.concatenate([edges.middle[second], pieces.middle[far]])
    turns = (np.rint(apart / sides) * (periods > 0)).astype(np.int8)
    other = np.append(edges.polygon[second], pieces.polygon[far])
    share = np.repeat([1, 0.5], [len(first), len(near)])
    return Joins(own, other, share, turns), loose_edges.take(drained)


def _edges(polygons: Polygons) -> Edges:
    span = polygons.points.take(polygons.following, 0) - polygons.points
    live = np.flatnonzero(~polygons.rim & (dots(span, span) > _SHORTEST**2))
    span = span.take(live, 0)
    owner = np.repeat(np.arange(len(polygons.sizes)), polygons.sizes)
    return Edges(owner[live], polygons.points.take(live, 0) + span / 2, span)


def _coinciding(edges: Edges, periods: Indices) -> tuple[Indices, Indices]:
    """The pairs of opposite edges that have one middle, and share it with no third."""
    keys = np.zeros(len(edges.polygon), np.uint64)
    for along, period in zip(edges.middle.T, periods):
        steps = (along * _FINE + 0.37).astype(np.int64)
        keys += (steps % (period * _FINE) if period else steps).view(np.uint64)
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    order = np.argsort(keys)
    keys = keys[order]
    same = np.concatenate([[False], keys[1:] == keys[:-1], [False]])
    at = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    first, second = order[at], order[at + 1]
    both = edges.span.take(first, 0) + edges.span.take(second, 0)
    opposite = dots(both, both) < 1e-12
    return np.minimum(first, second)[opposite], np.maximum(first, second)[opposite]


def _on_faces(edges: Edges, grid: Grid) -> Flags:
    """Over (edge, axis, low or high face of the grid)."""
    ends = np.outer(grid.shape, [0, 1])
    off = abs(edges.middle[:, : grid.dim, None] - ends) + abs(edges.span[:, : grid.dim, None])
    return off < _SHORTEST


def _pieces(edges: Edges) -> Edges:
    counts = np.ceil(lengths(edges.span) / _PIECE).astype(np.int64)
    edge, place = ranks(counts)
    span, count = edges.span[edge], counts[edge, None]
    middle = edges.middle[edge] + span * ((place[:, None] + 0.5) / count - 0.5)
    return Edges(edges.polygon[edge], middle, span / count)


def _alongside(
    pieces: Edges, normals: Array, grid: Grid, periods: Indices, gap: float
) -> tuple[Indices, Indices]:
    """For each piece that has one, the nearest that runs the other way."""
    if len(pieces.polygon) < 2:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    from scipy.spatial import KDTree

    box = np.where(periods > 0, periods, 4 * max(grid.shape) + 4 * gap + 4)
    places = (pieces.middle + 0.25) % box
    count = min(_CANDIDATES, len(places))
    near = KDTree(places, boxsize=box).query(places, count)[1]
    size = lengths(pieces.span)
    unit = pieces.span / size[:, None]
    apart = pieces.middle[:, None] - pieces.middle[near]
    apart -= np.rint(apart / box) * box
    along = np.clip(dots(apart, unit[near]), -size[near] / 2, size[near] / 2)
    distance = lengths(apart - along[..., None] * unit[near])
    fits = (dots(unit[:, None], unit[near]) < -0.5) & (distance < gap)
    fits &= pieces.polygon[near] != pieces.polygon[:, None]
    # Two sheets that both end at one of the grid's walls do not meet there.
    walls = _on_faces(pieces, grid).any(axis=2) & ~np.array(grid.periodic)
    ends = walls & (abs(normals[pieces.polygon, : grid.dim]) < 1 - 1e-9)
    fits &= ~(ends[:, None] & ends[near]).any(axis=2) | (distance < 10 * _SHORTEST)
    best = np.where(fits, distance, np.inf).argmin(axis=1)
    found = np.flatnonzero(fits.any(axis=1))
    return found, near[found, best[found]]
