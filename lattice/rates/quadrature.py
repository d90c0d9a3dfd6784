"""The integrals W of a kernel over a volume's cells, which give binding and unbinding rates.

Where a site's surroundings are whole voxels, the stencil gives W to about 1e-9. Near a curved wall
a fixed set of Sobol' points goes through the same geometric tests that the samplers apply, and so
it does where a potential varies.

A step is one direction of a reaction, and its `Rule` says where it can happen. An event has three
spots: the positions x and y of its pair (0 and 1), and the site γ x + (1 − γ) y at which they react
(2). A line of the placement is one value of γ, with its probability. W is ∫∫ β(x − y) dx dy, for
the kernel β, over the positions whose spots lie in given cells; |V| is a cell's volume. The stencil
is the table of W between whole voxels, by their offsets. "Sites" in an argument are the flat voxels
that hold them: clear ones are served by the stencil, and rough ones need points. A space is the
domain (0) or a region.

A mesh is cut if it is more than a plain box of whole voxels. A rule's `arms` are the farthest that
x and y can be from the site, and `sight` is whether they must see each other. At the box's walls,
`REFLECT` mirrors x and y back inside, and `UNIFORM` divides each site's W by the share of it that
stays inside. Contact partners cannot overlap, and react on touching. "At unit rate" means with the
kernel's rate set to 1, and its mass is then ∫ β.

A rule's `spaces` list, for each spot, those that must hold it. Its `region` is a further space that
must hold the site, or -1. A rule with no kernel is given a LOCAL one, whose three spots coincide.
A space's `first` is the first cell of each flat voxel, and a piece numbers the cells of one voxel.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline
from lattice.mesh.geometry import (
    FlatMesh,
    Point,
    flatten,
    locate,
    permits_reaction,
    reflect_into_box,
    unflatten,
)
from lattice.mesh.mesh import Mesh
from lattice.rates import whole
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.mesh_arrays import MeshArrays
from lattice.rates.rule import Rule, WallRule
from lattice.rates.stencil import Offsets
from lattice.rates.weighting import PotentialWeighting
from lattice.shapes.solids import Array

_CHUNK = 2**19  # points at a time, which bounds the memory of the temporary arrays


class KernelIntegrals(NamedTuple):
    """Integrals of a rule's kernel, by the cells that its points are in. Entries may repeat."""

    cells: Offsets  # over (row, event); see `Quadrature.rows`
    sites: Offsets  # the flat voxel of each site
    weights: Array  # W at unit rate


def points_per_site(sites: int, budget: float) -> int:
    """Return the points to use at each of some sites, so that they take about `budget` in all.

    It is a power of two, as Sobol' points need, from 32 to 262,144.
    """
    # The floor keeps each site's estimate usable, even over budget. The cap bounds its memory.
    return 2 ** int(np.clip(np.log2(budget / max(sites, 1)), 5, 18))


class Quadrature:
    """The integrals W of one rule on a mesh, worked out for the sites that are asked for.

    An event's rate is its step's rate × W / Π |V| over its reactants' cells.

    Attributes
    ----------
    clear, open
        Per flat voxel of the site, whether the stencil serves it, and whether any event can
        happen there. Both are None if they hold everywhere.
    accepted
        Per flat voxel, the factor that potentials put on the stencil's events; None with none.
    """

    def __init__(
        self,
        mesh: Mesh,
        arrays: MeshArrays,
        rule: Rule,
        weighting: PotentialWeighting | None = None,
    ) -> None:
        if rule.kernel is None:
            rule = replace(rule, kernel=Kernel(KernelShape.LOCAL, 0.0, mesh.grid.dim))
        self.mesh, self.arrays, self.rule, self.weighting = mesh, arrays, rule, weighting
        self.clear: NDArray[np.bool_] | None
        self.open: NDArray[np.bool_] | None
        self.clear, self.open = _classify_sites(mesh, rule) if mesh.cut else (None, None)
        self.accepted: Array | None = None
        if weighting:
            # `level` marks the sites round which every potential is constant.
            level, self.accepted = weighting.level(mesh, rule)
            self.clear = level if self.clear is None else level & self.clear
            self.open = np.ones_like(level) if self.open is None else self.open

    @property
    def rows(self) -> list[tuple[int, int]]:
        """The spot and the space of each row of `KernelIntegrals.cells`.

        The first three rows are x, y and the site, each in the first space that must hold it. A
        spot that has none has the space -1, and cells of -1. The spots' other spaces follow.
        """
        by_spot = list(enumerate(self.rule.spaces))
        first = [(spot, spaces[0] if spaces else -1) for spot, spaces in by_spot]
        return first + [(spot, space) for spot, spaces in by_spot for space in spaces[1:]]

    def split(self, sites: Offsets) -> tuple[Offsets, Offsets]:
        """Divide sites into those that the stencil serves, and the rough ones that need points.

        Sites at which no event can happen are left out.
        """
        if self.clear is None or self.open is None:
            return sites, sites[:0]
        return sites[self.clear[sites]], sites[self.open[sites] & ~self.clear[sites]]

    def events(
        self,
        sites: Offsets,
        points: int,
        x: whole.Index | None = None,
        y: whole.Index | None = None,
    ) -> Iterator[KernelIntegrals]:
        """Yield the events at some site voxels, in batches that each hold whole sites.

        A rough site gets that many `points` for each line of the placement. Given the voxel `x` or
        `y`, as its index along each axis, only the events with that molecule there are yielded.
        """
        assert self.rule.kernel is not None
        grid, (clear, rough) = self.mesh.grid, self.split(sites)
        # A local kernel has one event at each site, with all three spots in that voxel.
        if self.rule.kernel.kind == KernelShape.LOCAL and x is None and y is None:
            for start in range(0, len(clear), _CHUNK):
                part = clear[start : start + _CHUNK]
                yield self._in_whole_voxels(part, part, part, np.full(len(part), grid.voxel_volume))
        else:
            for site in clear:
                index = tuple(map(int, np.unravel_index(site, grid.shape)))
                first, second, weights = whole.events(grid, self.rule, index, x, y)
                yield self._in_whole_voxels(first, second, np.full(len(weights), site), weights)
        for batch in self.from_points(rough, points):
            keep = np.ones(len(batch.sites), bool)
            for cells, spaces, wanted in zip(batch.cells, self.rule.spaces, (x, y)):
                if wanted is not None:
                    flat = np.ravel_multi_index(wanted, grid.shape)
                    keep &= self.mesh.voxels(spaces[0], cells) == flat
            if not keep.all():
                batch = KernelIntegrals._make(column[..., keep] for column in batch)
            yield batch

    def _in_whole_voxels(
        self, x: Offsets, y: Offsets, sites: Offsets, weights: Array
    ) -> KernelIntegrals:
        """Return events between whole voxels, given the flat voxels of their spots and their W.

        The voxels are turned into the cells of each row's space, and W takes the potentials'
        factor.
        """
        cells = np.stack([(x, y, sites)[spot] for spot, _ in self.rows])
        for row, (_, space) in zip(cells, self.rows):
            if space < 0:
                row[:] = -1
            elif self.mesh.cut:
                row[:] = self.mesh.spaces[space].first[row]
        if self.accepted is not None:
            weights = weights * self.accepted[sites]
        return KernelIntegrals(cells, sites, weights)

    def from_points(self, sites: Offsets, count: int) -> Iterator[KernelIntegrals]:
        """Yield the events at some sites from `count` Sobol' points at each, in batches."""
        if not len(sites):
            return
        rule, grid, rows = self.rule, self.mesh.grid, np.array(self.rows)
        assert rule.kernel is not None
        points, shares = _points(self.mesh, rule, count)
        tests = rule.region, rule.sight, rule.walls == WallRule.REFLECT
        # `_probe` numbers the cells through all the spaces; these offsets undo that.
        first_cells = np.where(rows[:, 1] < 0, 0, self.arrays.starts[rows[:, 1]])
        step = max(_CHUNK // len(points), 1)
        for start in range(0, len(sites), step):
            part = np.ascontiguousarray(sites[start : start + step])
            cells = np.full((len(rows), len(part), len(points)), -1, np.int64)
            passed = np.zeros((len(part), len(points)), bool)
            _probe(self.arrays.cells_only, rows, *tests, part, points, cells, passed)
            site, point = np.nonzero(passed)
            weights = shares[point] * rule.kernel.mass * grid.voxel_volume
            batch = KernelIntegrals(
                cells[:, site, point] - first_cells[:, None], part[site], weights
            )
            if self.weighting:
                weights *= self._factors(self.weighting, batch, points[point, :, : grid.dim])
            yield batch

    def _factors(
        self, weighting: PotentialWeighting, events: KernelIntegrals, points: Array
    ) -> Array:
        """Return the factor that potentials put on each of some events.

        `points` is over (event, spot, axis), in voxels from the corner of the event's site.
        """
        grid, rule = self.mesh.grid, self.rule
        index, sides = np.unravel_index(events.sites, grid.shape), np.array(grid.shape)
        points = points.swapaxes(0, 1) + np.stack(index, axis=1)
        if rule.walls == WallRule.REFLECT:
            # Fold the points back into 0..sides along the axes that have walls.
            points = np.where(grid.periodic, points, sides - abs(points % (2 * sides) - sides))
        corners = np.floor(points).astype(np.int64)
        voxels = np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), grid.shape, mode="wrap")
        factors = weighting.factors(self.mesh, events.cells, voxels, points - corners)
        if rule.walls == WallRule.UNIFORM:
            layers, shares = whole.inside_shares(grid, rule)
            factors /= shares[tuple(layer[i] for layer, i in zip(layers, index))]
        return factors

    def totals(self, budget: float) -> Array:
        """Return the sum of W at unit rate for each site, over the grid's shape.

        The rough sites together take about `budget` points.
        """
        grid, rule = self.mesh.grid, self.rule
        assert rule.kernel is not None
        # `shares` is the part of W that the box's walls let through, by a site's distances to them.
        # `layers` gives that distance for each index along each axis.
        layers, shares = whole.inside_shares(grid, rule)
        shares = np.ones_like(shares) if rule.walls == WallRule.UNIFORM else shares
        totals = (shares * rule.kernel.mass * grid.voxel_volume)[np.ix_(*layers)].ravel()
        if self.clear is not None:
            totals *= self.clear * (1 if self.accepted is None else self.accepted)
            rough = self.split(np.arange(grid.voxels))[1]
            for batch in self.from_points(rough, points_per_site(len(rough), budget)):
                np.add.at(totals, batch.sites, batch.weights)
        return totals.reshape(grid.shape)


def _classify_sites(mesh: Mesh, rule: Rule) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return two masks over the flat voxels of the site.

    The first is true where all of a site's events touch only whole voxels. The second is false
    where the site can have no event, as a space that it needs is out of reach.
    """
    from scipy import ndimage

    grid = mesh.grid
    # Each need is a space, and the distance round the site within which it is consulted.
    needs = {(s, arm) for spaces, arm in zip(rule.spaces, (*rule.arms, 0)) for s in spaces}
    if rule.region >= 0:
        needs.add((rule.region, 0))
    if rule.sight:
        needs.add((0, max(rule.arms)))
    modes = ["wrap" if periodic else "nearest" for periodic in grid.periodic]
    clear, reachable = np.ones(grid.shape, bool), np.ones(grid.shape, bool)
    for space, arm in needs:
        size, fractions = 2 * grid.span(arm) + 1, mesh.fractions(space)
        clear &= ndimage.minimum_filter(fractions == 1, size, mode=modes)
        reachable &= ndimage.maximum_filter(fractions > 0, size, mode=modes)
    return clear.ravel(), reachable.ravel()


@lru_cache(maxsize=4)
def _sobol(count: int) -> Array:
    """Return fixed Sobol' points in ten dimensions, moved off the faces of the unit cube."""
    from scipy.stats import qmc

    # The seed is fixed so that both directions of a reaction, and every run, get the same points.
    return qmc.Sobol(10, seed=0).random(count) + 2.0**-32


def _points(mesh: Mesh, rule: Rule, count: int) -> tuple[Array, Array]:
    """Return the points of a rule's quadrature, and the share of the kernel that each stands for.

    They are over (point, spot, axis), in voxels from the corner of the site's voxel. There are
    `count` for each line of the placement.
    """
    assert rule.kernel is not None
    grid, cube, dim = mesh.grid, _sobol(count), mesh.grid.dim
    lines = rule.placement.lines
    points = np.full((len(lines), count, 3, 3), 0.5)
    # Columns 0-2 of the cube place the site in its voxel, and 3-5 give the separation. For a
    # contact rule, 3-5 and 6-8 place x and y in their voxels, and 9 picks the stencil's entry.
    site = cube[:, :dim]
    for line, (_, gamma) in enumerate(lines):
        if rule.contact:  # the voxels come from the stencil, with an independent point in each
            table = list(whole.stencils(grid, rule))[line][1]
            chosen = np.searchsorted(np.cumsum(table.weights), cube[:, 9])
            index = np.unravel_index(chosen, table.weights.shape)
            # j is the offset from x's voxel to y's, and k that from x's voxel to the site's.
            j = np.stack([offsets[i] for offsets, i in zip(table.partner, index)], axis=1)
            k = np.stack([offsets[i] for offsets, i in zip(table.site, index)], axis=1)
            x = site if gamma == 1 else cube[:, 3 : 3 + dim] - k
            y = site if gamma == 0 else cube[:, 6 : 6 + dim] - k + j
        else:
            r = rule.kernel.quantiles(cube[:, 3:6]) / grid.h
            x, y = site + (1 - gamma) * r, site - gamma * r
        points[line, :, :, :dim] = np.stack([x, y, site], axis=1)
    return points.reshape(-1, 3, 3), np.repeat([share / count for share, _ in lines], count)


@inline
def _shifted(geometry: FlatMesh, site: int, point: Array, mirror: bool) -> Point:
    """Return the position in the grid of a point that is given from the corner of a site's voxel.

    Both are in voxels. With `mirror`, a position beyond a wall is reflected back into the box.
    """
    i, j, k = unflatten(geometry, site)
    moved = i + point[0], j + point[1], k + point[2]
    return reflect_into_box(geometry, moved) if mirror else moved


@entry
def _probe(
    mesh: FlatMesh,
    rows: Offsets,
    region: int,
    sight: bool,
    mirror: bool,
    sites: Offsets,
    points: Array,
    cells: Offsets,
    passed: NDArray[np.bool_],
) -> None:
    """Put every point at every site through the tests that the samplers apply to an event.

    Fills in `passed` over (site, point), and `cells` over (row, site, point), where `rows` is as
    in `Quadrature.rows`. The cells are numbered through all the spaces.

    `region` is a further space that must hold the site, or −1, and `points` are those of `_points`.
    With `mirror`, x and y are reflected into the box. A point passes if each of its spots lies in
    all its spaces, and the tests of `region` and `sight` allow it.
    """
    geometry = by_reference(mesh)
    for s in range(len(sites)):
        for p in range(len(points)):
            x = _shifted(geometry, sites[s], points[p, 0], mirror)
            y = _shifted(geometry, sites[s], points[p, 1], mirror)
            site = _shifted(geometry, sites[s], points[p, 2], False)
            inside = True
            for row in range(len(rows)):
                spot, space = rows[row, 0], rows[row, 1]
                if space < 0:
                    continue
                voxel, piece = locate(geometry, space, (x, y, site)[spot])
                inside &= piece >= 0
                flat = flatten(geometry, voxel)
                cells[row, s, p] = geometry.first[space, flat] + piece if geometry.cut else flat
            passed[s, p] = inside and permits_reaction(geometry, region, sight, x, y, site)
