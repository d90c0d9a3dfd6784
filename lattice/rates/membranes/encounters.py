"""Quadrature of a kernel between a membrane and a volume, and within a membrane.

Weights are W / ∫β, so on a flat membrane they add up to its area, once for each side.

The kernel β(x − y) is the reaction rate of a pair at x and y, and W is its double integral over two
cells. A facet is a flat triangle of the membrane, or a segment in 2D, and `owner` is its cell. A
site is where a reaction happens; `placement.lines` lists its possible places γ x + (1 − γ) y as
pairs (chance, γ).

An event's spots are x, y and the site. A kernel is Doi's, which is constant within its radius, or a
Gaussian. `Sides` describes one volume space (the domain or a region) at a membrane: `is_present`
tells, over (side, facet), whether the space lies there, and `home` is its true shape, the exact
solid that the mesh approximates. `membrane.area` and `membrane.voxel` are by cell. `spread_points`
gives evenly spread points of some cells: their facets, their positions, and three more evenly
spread numbers in 0..1 for each (`cube`). `require` refuses work that needs more bytes than there
are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lattice.memory import require
from lattice.mesh.membranes.cells import MembraneMesh
from lattice.mesh.membranes.polygons import Indices, dots
from lattice.mesh.membranes.sides import SIGNS, Sides
from lattice.rates.kernels import Kernel, KernelShape, Placement
from lattice.shapes.solids import Array, ball_volume

# The points of a kernel with a volume partner, and the centres of discs within a membrane, over a
# whole membrane unless it has many cells. Each takes a few tenths of a second.
_POINTS, _CENTRES = 2**16, 2**14
_CHUNK = 2**17  # points at a time, which bounds the memory of the temporary arrays
_BYTES = 200  # per event at the peak, while the lists of both directions are made
_GLANCES = (0.15, 0.4, 0.7)  # the shares of the way from y to x at which the sight line is checked


class Meetings(NamedTuple):
    """Points of quadrature with a membrane molecule at y, and a volume molecule at x = y + arm."""

    facet: Indices  # the facet that y is on
    side: int  # of the membrane that x is on: 0 is inside its solid, and 1 outside
    feet: Array  # y, on the true surface
    arms: Array  # x − y
    weights: Array  # the area of membrane that each stands for


class Pairs(NamedTuple):
    """Points of quadrature with two molecules on a membrane, and the site of their reaction."""

    facets: Indices  # over (spot, pair): those of x, of y and of the site
    weights: Array  # the area of membrane that each stands for


def meetings(sides: Sides, kernel: Kernel, sight: bool) -> Iterator[Meetings]:
    """Yield, in batches, the points of a kernel between a membrane and a space beside it.

    A point counts only if x lies in the true shape of the space. With `sight`, so must the
    line from y to x.
    """
    membrane, grid = sides.membrane, sides.mesh.grid
    # Roughly the cells that the kernel reaches from one membrane cell; each should get six points.
    reached = np.prod(1 + 1.6 * _width(kernel) / grid.h) / 2
    require(_BYTES * 2 * reached * len(membrane.area), "a kernel at a membrane, on this mesh")
    # The points of one cell: its share of `_POINTS`, but at least 16 and at most some 4,000 more
    # than the cells that it reaches need.
    count = int(np.clip(_POINTS / len(membrane.area), max(16, 6 * reached), 4096 + 6 * reached))
    # A straight line cannot leave a convex space, so there only its end is tested.
    tested = (1, *_GLANCES) if sight and not sides.home.convex else (1,)
    for cells in _batches(membrane, count):
        facet, points, cube = membrane.spread_points(cells, count)
        feet, normals = membrane.project_to_surface(points, facet)
        # The separations x − y, which are distributed as β.
        arms = kernel.quantiles(cube)
        # Turn every arm to the outer side. `sign` then turns it to the side that is wanted.
        arms *= np.where(dots(arms, normals) < 0, -1, 1)[:, None]
        for side, sign in enumerate(SIGNS):
            is_possible = sides.is_present[side, facet]
            if not sight:  # x may then be in the space though the space is not at this side of y
                is_possible = is_possible | sides.is_present[1 - side, facet]
            some = np.flatnonzero(is_possible)
            for share in tested if len(some) else ():  # of the way from y to x
                some = some[sides.contains(feet[some] + share * sign * arms[some])]
            weights = membrane.area[membrane.owner[facet[some]]] / count
            yield Meetings(facet[some], side, feet[some], sign * arms[some], weights)


def pairs(membrane: MembraneMesh, kernel: Kernel, placement: Placement) -> Iterator[Pairs]:
    """Yield, in batches, the points of a kernel between two molecules on a membrane.

    About each point it takes a *disc*, the part of the membrane within a ball, and finds the exact
    area of each cell in that. A pair of cells is reached from both, and the smaller cell, whose
    points are denser, counts for more.
    """
    from lattice.rates.membranes.discs import Discs

    discs, area = Discs(membrane), membrane.area
    # Roughly the cells that a disc about one point reaches.
    reached = (1 + 2.2 * _width(kernel) / membrane.grid.h.min()) ** kernel.dim
    require(_BYTES * 4 * reached * len(area), "a kernel within a membrane, on this mesh")
    # A disc that is smaller than a cell, or whose radius varies, needs more centres in each cell.
    narrow = kernel.radius < membrane.grid.h.min() or kernel.kind == KernelShape.GAUSSIAN
    count = int(np.clip(_CENTRES / len(area), 16 if narrow else 4, 1024))
    for cells in _batches(membrane, int(count * reached / 4)):
        facet, points, cube = membrane.spread_points(cells, count)
        radii = _radii(kernel, cube[:, 0])
        # One entry for each disc and each cell that it reaches: the disc's number, a facet of that
        # cell, the cell's area in the disc, and the way from the centre to the middle of that.
        for centre, far, overlap, arms in discs.overlaps(facet, points, radii):
            near = facet[centre]
            near_area, far_area = area[membrane.owner[near]], area[membrane.owner[far]]
            # The area that the centre stands for, times this end's share of the pair of cells,
            # times the share of the disc that the far cell has.
            weights = near_area / count * far_area / (near_area + far_area)
            weights *= overlap / ball_volume(radii[centre], kernel.dim)  # type: ignore[arg-type]
            between = _Between(membrane, centre, near, far, points[centre], arms)
            # The disc's centre is x in the first batch, and y in the second.
            for share, gamma in placement.lines:
                yield Pairs(np.stack([near, far, between.at(1 - gamma)]), share * weights)
                yield Pairs(np.stack([far, near, between.at(gamma)]), share * weights)


def _width(kernel: Kernel) -> float:
    """Return the radius that holds nearly all of a kernel's mass."""
    return kernel.radius * (2 if kernel.kind == KernelShape.GAUSSIAN else 1)


def _batches(membrane: MembraneMesh, each: int) -> list[Indices]:
    """Split a membrane's cells into batches of about `_CHUNK` points, with `each` to a cell."""
    count = len(membrane.area)
    return np.array_split(np.arange(count), min(count * each // _CHUNK + 1, count))


def _radii(kernel: Kernel, chances: Array) -> Array:
    """Return the radius of a disc for each of some chances in 0..1.

    Doi's kernel is one disc. A Gaussian is a mixture of discs, whose radii follow the χ
    distribution with two more degrees of freedom than the membrane has dimensions.
    """
    if kernel.kind != KernelShape.GAUSSIAN:
        return np.full(len(chances), kernel.radius)
    from scipy.special import gammaincinv

    radii = kernel.sigma * np.sqrt(2 * gammaincinv(kernel.dim / 2 + 1, chances))
    # The floor keeps a disc's area, by which weights are divided, above 0.
    return np.clip(radii, 1e-3 * kernel.sigma, kernel.reach)


class _Between:
    """A search for the sites of pairs, among the cells that each pair's ball has reached.

    For each pair, `centre` is its ball, `near` and `far` are the facets of its two ends,
    `points` is its near end, and `arms` leads from there to the far end.
    """

    def __init__(
        self,
        membrane: MembraneMesh,
        centre: Indices,
        near: Indices,
        far: Indices,
        points: Array,
        arms: Array,
    ) -> None:
        self.membrane, self.near, self.far = membrane, near, far
        self.points, self.arms = points, arms
        # A key stands for a ball and a voxel that it has reached. `known` keeps the results of
        # `at`.
        self.base = (centre - centre[:1]) * membrane.grid.voxels
        keys = self.base + membrane.voxel[membrane.owner[far]]
        self.order = np.argsort(keys, kind="stable")
        self.keys, self.known = keys[self.order], {0.0: near, 1.0: far}

    def at(self, share: float) -> Indices:
        """Return, for each pair, a facet of the cell at this share of the way from near to far.

        A chord leaves a curved surface, so points a little above and below it are tried too. If
        none is in a voxel that the ball has reached, the nearer end is taken.
        """
        if share in self.known:
            return self.known[share]
        membrane, grid = self.membrane, self.membrane.grid
        sites = (self.near if share <= 0.5 else self.far).copy()
        # The pairs whose sites are still sought. A pair within one cell has its site there.
        left = np.flatnonzero(membrane.owner[self.near] != membrane.owner[self.far])
        normals = membrane.facet_projections[1]  # outward, by facet
        # The lifts are in voxels along the normal, nearest first. 1e-6 is taken off them so that a
        # point on a voxel's face falls on the inner side.
        for lift in 0, 0.3, -0.3, 0.8, -0.8:
            points = self.points[left] + share * self.arms[left]
            points += (lift - 1e-6) * grid.h * normals[self.near[left]]
            index = np.floor((membrane.surface.wrapped(points) - grid.origin) / grid.h)
            voxels = np.ravel_multi_index(tuple(index.astype(np.int64).T), grid.shape, mode="clip")
            keys = self.base[left] + voxels
            at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
            found = self.keys[at] == keys
            sites[left[found]], left = self.far[self.order[at[found]]], left[~found]
        return self.known.setdefault(share, sites)
