"""Quadrature over voxels and facets, for integrands that jump at the boundaries of shapes.

Pieces that a boundary crosses are halved again and again, so the points go where they are needed,
however small the shapes are beside a voxel.

A facet is a flat triangle of a membrane, or a segment in 2D. A shape's depth is the signed distance
to its boundary, positive inside; it need only be right up to the distance `reach`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.mesh.grid import Grid
from lattice.shapes.solids import Array, Bounds, Shape

Indices = NDArray[np.int64]

EFFORT = 2**18  # pieces on the boundaries, unless there are many voxels: a fraction of a second
_CHUNK = 2**18  # pieces at a time, which bounds the memory
_LEAST = 64  # pieces on a boundary per voxel, however many voxels there are: 4 to a side in 3D
_FACET_PIECES = 16  # at least, where the integrand varies: a triangle halved twice
_DEEPEST = 40  # halvings, after which a piece is 1e-12 of a voxel and round-off takes over
# The steps of the R₂ and R₃ sequences, whose multiples modulo 1 are evenly spread.
_STEPS = {2: 1.324717957244746 ** -np.arange(1, 3), 3: 1.2207440846057596 ** -np.arange(1, 4)}


class QuadraturePoints(NamedTuple):
    """A batch of points and weights: ∫ f over item n ≈ Σ weights × f(points), where `owner` is n.

    Attributes
    ----------
    owner
        Per point, the voxel, cell or facet that it helps to integrate over.
    points
        Over (point, axis), its position.
    weights
        Per point, the volume or area that it stands for.
    """

    owner: Indices
    points: Array
    weights: Array


def depth_reach(grid: Grid) -> float:
    """Return the `reach` with which to ask for a shape's depth within the voxels of a grid.

    All callers use the same one, since a shape may keep a table for the last reach that it was
    given.
    """
    return float(np.linalg.norm(grid.h)) / 8


def classify_voxels(shape: Shape, grid: Grid, voxels: Indices) -> tuple[NDArray[np.bool_], ...]:
    """Return two flags per flat voxel: whether the shape's boundary may pass through it, and
    whether its centre is in the shape.
    """
    radius = float(np.linalg.norm(grid.h)) / 2
    near, inside = np.zeros((2, len(voxels)), bool)
    for start in range(0, len(voxels), _CHUNK):
        part = slice(start, start + _CHUNK)
        depth = shape.depth(grid.corners(voxels[part]) + grid.h / 2, 2 * radius)
        near[part], inside[part] = abs(depth) < radius, depth >= 0
    return near, inside


def in_voxels(
    grid: Grid,
    voxels: Indices,
    shapes: Sequence[Shape],
    planes: Bounds | None = None,
    halvings: int = 0,
    effort: int = EFFORT,
) -> Iterator[QuadraturePoints]:
    """Yield quadrature points over some flat voxels, gathered at the boundaries of `shapes`.

    Each voxel is first split at the planes of the faces of the box `planes`, which is (low corner,
    high corner) or None, and halved at least `halvings` times. Pieces near a boundary are then
    halved until there are about `effort` of them in all. A piece has two points, mirrored in its
    centre, so linear functions are integrated exactly. Those two come in separate batches, so a
    voxel's integral is a sum over all the batches. A point's owner is an index into `voxels`.
    """
    dim = grid.dim
    children = np.indices((2,) * dim).reshape(dim, -1).T
    # The number of pieces that each voxel may have near a boundary.
    each = max(effort / max(len(voxels), 1), _LEAST, 2 ** (dim * halvings))
    batch, made = max(int(max(effort, _CHUNK) / each), 1), 0
    for start in range(0, len(voxels), batch):
        owner = np.arange(start, min(start + batch, len(voxels)))
        budget = each * len(owner)
        low = grid.corners(voxels[owner])
        owner, low, size = _split(owner, low, np.tile(grid.h, (len(low), 1)), planes)
        done = []
        for level in range(_DEEPEST):
            if level >= halvings:
                radius = np.linalg.norm(size, axis=1) / 2
                more = _near(shapes, low + size / 2, radius, depth_reach(grid))
                if not 0 < more.sum() * len(children) <= budget:
                    break
                done.append((owner[~more], low[~more], size[~more]))
                owner, low, size = owner[more], low[more], size[more]
            low = (low[:, None] + children * size[:, None] / 2).reshape(-1, dim)
            owner, size = owner.repeat(len(children)), (size / 2).repeat(len(children), axis=0)
        owner, low, size = (np.concatenate(column) for column in zip(*done, (owner, low, size)))
        # Each piece's point is the next of an evenly spread sequence, so that the errors of the
        # pieces along a flat boundary cancel. The sequence's start, 0.3, is arbitrary.
        spot = (0.3 + np.arange(made, made + len(owner))[:, None] * _STEPS[dim]) % 1
        made += len(owner)
        for place in spot, 1 - spot:
            yield QuadraturePoints(owner, low + place * size, size.prod(axis=1) / 2)


def _split(
    owner: Indices, low: Array, size: Array, planes: Bounds | None
) -> tuple[Indices, Array, Array]:
    """Split boxes, given by their low corners and sizes, at each face of the box `planes`.

    Each face counts as an endless plane. `size` is changed in place. Returns the owner, low corner
    and size of each part.
    """
    for corner in planes or ():
        for axis, plane in enumerate(corner):
            below = plane - low[:, axis]
            cut = np.flatnonzero((below > 0) & (below < size[:, axis]))
            upper, rest = low[cut], size[cut]
            upper[:, axis], rest[:, axis] = plane, rest[:, axis] - below[cut]
            size[cut, axis] = below[cut]
            owner, low, size = map(
                np.concatenate, ((owner, owner[cut]), (low, upper), (size, rest))
            )
    return owner, low, size


def _near(shapes: Sequence[Shape], points: Array, radius: Array, reach: float) -> NDArray[np.bool_]:
    """Return whether each point is within its `radius` of the boundary of any of the shapes."""
    near = np.zeros(len(points), bool)
    for shape in shapes:
        near |= abs(shape.depth(points, reach)) < radius
    return near


def on_facets(
    grid: Grid, facets: Array, owner: Indices, shapes: Sequence[Shape] = (), smooth: bool = True
) -> Iterator[QuadraturePoints]:
    """Yield quadrature points over facets, gathered at the boundaries of `shapes`.

    `facets` is over (facet, corner, axis), and `owner` gives the item, such as a membrane's cell,
    that each belongs to. All the points of one owner come in one batch.

    The points are the centroids of the facets' pieces. `smooth` says that the integrand also varies
    away from the boundaries, so that every facet must be halved a few times. Otherwise a facet that
    no boundary crosses stays one piece.
    """
    order = np.argsort(owner, kind="stable")
    facets, owner = facets[order], owner[order]
    # `share` is one facet's share of the effort, and `allowed` the pieces that it may have.
    share = EFFORT / max(len(owner), 1)
    allowed, children = max(share, _FACET_PIECES), 2 ** (grid.dim - 1)
    # The first facet of each batch, moved back to the first facet of its owner.
    ends = np.unique(np.searchsorted(owner, owner[:: max(int(_CHUNK / allowed), 1)]))
    for start, end in zip(ends, [*ends[1:], len(owner)]):
        pieces, owners, done = facets[start:end], owner[start:end], []
        for level in range(_DEEPEST):
            coarse = children**level < _FACET_PIECES
            # For a smooth integrand, a quarter of the allowance goes on halving all pieces alike.
            halve_all = smooth and (coarse or children ** (level + 1) <= allowed / 4)
            if not halve_all:
                centres = _centres(pieces)
                arms = pieces - centres[:, None]
                radius = np.sqrt(reduce(np.maximum, np.einsum("ijk,ijk->ji", arms, arms)))
                more = _near(shapes, centres, radius, depth_reach(grid))
                # Past the first halvings, a facet may have only its share, but at least 4 pieces.
                budget = (end - start) * (allowed if coarse else max(share, 4))
                if not 0 < more.sum() * children <= budget:
                    break
                done.append((pieces[~more], owners[~more]))
                pieces, owners = pieces[more], owners[more]
            pieces, owners = _halved(pieces), np.repeat(owners, children)
        pieces, owners = (np.concatenate(column) for column in zip(*done, (pieces, owners)))
        arms = pieces[:, 1:] - pieces[:, :1]
        spanned = arms[:, 0] if grid.dim == 2 else np.cross(arms[:, 0], arms[:, 1]) / 2
        yield QuadraturePoints(owners, _centres(pieces), np.linalg.norm(spanned, axis=1))


def _centres(facets: Array) -> Array:
    """Return the centroid of each facet."""
    return np.einsum("ijk->ik", facets) / facets.shape[1]


def _halved(facets: Array) -> Array:
    """Cut each facet into copies of half the size: one at every corner, and a triangle's middle."""
    corners = (facets[:, :, None] + facets[:, None]) / 2
    if facets.shape[1] == 3:
        middle = (facets + np.roll(facets, 1, axis=1)) / 2
        corners = np.concatenate([corners, middle[:, None]], axis=1)
    return corners.reshape(-1, *facets.shape[1:])


@dataclass(frozen=True, eq=False)
class RegionOnSurface(Shape):
    """A region as it applies to points on a triangulation of the surface of `solid`.

    Flat facets run a little inside or outside a curved surface. Where the region and the solid
    share their boundary, a point counts as in the region on whichever side its facet happens to
    run.
    """

    region: Shape
    solid: Shape

    def depth(self, points: Array, reach: float) -> Array:
        """Return the region's depth, made positive where its boundary is also the solid's."""
        depth = self.region.depth(points, reach)
        gap = abs(self.solid.depth(points, reach))
        # The boundaries are one if both are equally far, to within round-off. Depths that have been
        # cut off at the reach are equal too, and prove nothing.
        shared = (abs(abs(depth) - gap) < 1e-7 * reach) & (gap < 0.999 * reach)
        return np.where(shared, abs(depth), depth)

    def bounds(self) -> Bounds:
        """Return the region's own bounds."""
        return self.region.bounds()
