"""Means over a species' cells, such as the share of each that lies in a region.

They come from the true shapes, so the mesh need not know the region.

A place is where a species lives: the domain, a region or a membrane. U is the species' potential in
kT. A shape's `depth` is positive inside it.

A cell is a connected piece of a place within one voxel. A `Medium` holds a potential: its `smooth`
part, and the `shapes` inside which it steps. A batch of `QuadraturePoints` is (each point's cell,
the points, their weights). A `shared` function builds its result once for equal arguments.

A `Motion` says where a species lives, its `place`, and what moves it; a `still` one has no
potential. A region of None is no limit. `reach` is the distance out to which a depth must be right.
A membrane's `facets` are its flat triangles or segments, and `owner` gives the cell of each.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion, Place, species_refusals
from lattice.mesh import quadrature_points
from lattice.mesh.quadrature_points import QuadraturePoints
from lattice.rates.cell_rates import Indices
from lattice.rates.medium import Medium
from lattice.shapes.solids import Array, Shape

# The pieces into which all the voxels together are cut for a smooth integrand, unless there are
# more voxels than that. They take about half a second.
_SMOOTH_PIECES = 2**19


def region_share(
    meshed: MeshedModel, species: str, region: str | None, weighted: bool = True
) -> Array:
    """Return, for each of a species' cells, the share of its molecules that is in a region.

    If `weighted`, the molecules are spread over the cell as exp(−U), and otherwise evenly.
    """
    motion = meshed.motions[species]
    if not (weighted and motion.has_potential):
        motion = Motion.still(motion.place, species)
    return weighted_share(meshed.geometry, motion, region)


@shared
def weighted_share(geometry: MeshedGeometry, motion: Motion, region: str | None) -> Array:
    """Return, for each cell, ∫ exp(−U) over its part in a region, over that of the whole cell."""
    with species_refusals(motion.species):
        potential = geometry.medium(motion).potential_alone()
        return cell_means(geometry, motion.place, (region,), potential=potential)[0]


def cell_means(
    geometry: MeshedGeometry,
    place: Place,
    regions: tuple[str | None, ...],
    function: Callable[[Array], Array] | None = None,
    potential: Medium | None = None,
    effort: float = 1.0,
    tested: tuple[str, ...] = (),
) -> Array:
    """Return the mean over each of a place's cells of a function that is 0 outside some regions.

    Where all the `regions` hold a point, the value is that of `function`, or 1 if there is none.
    The mean is weighted by exp(−U) of `potential`. `effort` scales the number of points.

    The result is over (1 + tested, cell). The first row is that mean. In each of the others the
    function is also 0 outside one of the `tested` regions, in their order. A cell in the volume
    that no boundary crosses needs no points, unless `function` has to be evaluated in it.
    """
    names, grid = [name for name in dict.fromkeys(regions) if name], geometry.grid
    if not (names or tested or function):
        return np.ones((1, len(geometry.cells(place).size)))
    potential = potential or Medium(0.0)
    limits = [geometry.region_shape(name, place) for name in names]
    tests = [geometry.region_shape(name, place) for name in tested]
    shapes, reach = limits + tests + potential.shapes, quadrature_points.depth_reach(grid)
    smooth = function is not None or potential.smooth is not None
    if place.membrane:
        membrane = geometry.membrane(place.membrane)
        means = np.ones((1 + len(tests), len(membrane.voxel)))
        batches = quadrature_points.on_facets(grid, membrane.facets, membrane.owner, shapes, smooth)
    else:
        # Voxels' centres decide the cells that no boundary crosses. Only the others need points.
        shapes_by_row = [limits, *([*limits, test] for test in tests)]
        rows = [_by_centres(geometry, place, row_shapes) for row_shapes in shapes_by_row]
        means = np.array([at_centre for at_centre, _ in rows])
        varies = np.any([is_crossed for _, is_crossed in rows], axis=0)
        if function is not None:
            varies |= means[0] > 0
        batches = _in_cells(geometry, place, np.flatnonzero(varies), names, shapes, smooth, effort)
    # Per cell, `inside` sums each row's integrand, and `whole` sums the weights.
    inside, whole = np.zeros(means.shape), np.zeros(means.shape[1])
    least = np.full(len(whole), np.inf)  # the lowest U so far, from which exp(−U) is measured
    for cells, points, weights in batches:
        if potential.has_potential:
            energy = potential.energy(points, potential.insides(points, reach))
            before = least[cells]
            np.minimum.at(least, cells, energy)
            # Where the lowest U has fallen, the sums so far are rescaled to the new one.
            for total in *inside, whole:
                total[cells] = total[cells] * np.exp(least[cells] - before)
            weights = weights * np.exp(least[cells] - energy)
        np.add.at(whole, cells, weights)
        held = np.ones(len(points), bool)
        for limit in limits:
            held &= limit.depth(points, reach) >= 0
        if held.any():
            cells, points, weights = cells[held], points[held], weights[held]
            if function:
                weights = weights * function(points)
            np.add.at(inside[0], cells, weights)
            for row, test in zip(inside[1:], tests):
                np.add.at(row, cells, weights * (test.depth(points, reach) >= 0))
    return np.divide(inside, whole, out=means, where=whole > 0)


def _by_centres(
    geometry: MeshedGeometry, place: Place, shapes: list[Shape]
) -> tuple[Array, NDArray[np.bool_]]:
    """Return, for each cell, 1 if all the shapes hold its voxel's centre and otherwise 0.

    Also returns whether a boundary may cross the voxel, so that the centre does not decide.
    """
    voxels = geometry.cells(place).voxel
    everywhere, somewhere, at_centre = np.ones((3, len(voxels)), bool)
    for shape in shapes:
        # Whether the shape's boundary may cross each voxel, and whether it holds the centre.
        near, inside = quadrature_points.classify_voxels(shape, geometry.grid, voxels)
        everywhere &= inside & ~near
        somewhere &= inside | near
        at_centre &= inside
    return at_centre.astype(float), somewhere & ~everywhere


def _in_cells(
    geometry: MeshedGeometry,
    place: Place,
    cells: Indices,
    regions: list[str],
    shapes: list[Shape],
    smooth: bool,
    effort: float,
) -> Iterator[QuadraturePoints]:
    """Yield points in the true shape of some cells, which must include all those of their voxels.

    The true shape is the place's exact one, which the mesh only approximates.

    Points are denser at the boundaries of `shapes`, and everywhere if the integrand is `smooth`.
    Voxels are also cut at the bounding box of the first of `regions`, so that a region far smaller
    than a voxel is not missed. `effort` scales the number of points.
    """
    if not len(cells):
        return
    mesh, grid = geometry.mesh, geometry.grid
    space, solid = geometry.space(place), geometry.true_shape(place)
    voxels = np.unique(mesh.voxels(space, cells))
    planes = geometry.shapes.regions[regions[0]].bounds() if regions else None
    pieces, budget = effort * _SMOOTH_PIECES / len(voxels), int(effort * quadrature_points.EFFORT)
    halvings = max(int(np.log2(pieces) // grid.dim), 0) if smooth else 0
    is_cut = quadrature_points.classify_voxels(solid, grid, voxels)[0]
    batches = quadrature_points.in_voxels(grid, voxels, [*shapes, solid], planes, halvings, budget)
    for row, points, weights in batches:
        held = ~is_cut[row]
        if not held.all():
            held[~held] = solid.depth(points[~held], quadrature_points.depth_reach(grid)) >= 0
        found = mesh.cells_at(space, voxels[row[held]], points[held])
        known = found >= 0  # -1 if the mesh cannot tell which of a voxel's cells has the point
        yield QuadraturePoints(found[known], points[held][known], weights[held][known])
    # A sliver may have caught no point, so each cell gets one more, of next to no weight.
    tiny = np.full(len(cells), 1e-20 * grid.voxel_volume)
    yield QuadraturePoints(cells, mesh.inner_points(space, cells), tiny)
