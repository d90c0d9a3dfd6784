"""A volume species' partition function Z = ∫ exp(−U), found without the model's mesh.

U is in kT: a smooth part, plus a constant energy (one of `steps`) within each of some regions. A
`Medium` evaluates it. `home` is the shape in which the species lives, and its `depth` is positive
inside it. The *cubes* are the voxels of a grid that is made for this integral alone. A species'
transport field gives the smooth part as `smooth_potential`, which is None if there is none, and the
steps as `region_energies`. A shape's depth need only be right within a distance `reach` of its
boundary. `without_faces_on` removes the parts of a boundary that lie on the grid's box, so that
quadrature points are not gathered there.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from crdme.discrete.motion import species_refusals
from crdme.model.resolved import ResolvedModel
from lattice.mesh import quadrature_points
from lattice.mesh.grid import Grid
from lattice.rates.medium import Medium
from lattice.shapes.solids import Array, Shape

_START = {2: 64, 3: 16}  # cubes to a side at first, by dimension: 4,096 in all
# These bound the work: the cubes that are kept, and the pieces into which they are cut at the end.
_MOST_CUBES, _PIECES = 2**15, 2**18
_NEGLIGIBLE = 25.0  # kT above the lowest energy, where exp(−U) is down by 1e-11
_HALVINGS = 12  # at most
_STEEP = 0.5  # kT; cubes are halved while U strays further than this within any of them


def log_partition(resolved: ResolvedModel, species: str) -> float:
    """Return ln Z of a species that has a potential; −inf if the place where it lives is empty.

    The integral is over cubes. They are halved again and again, and those whose energy is too
    high to matter are dropped, so a narrow well in a wide space is resolved.
    """
    field = resolved.transport_fields[species]
    home = resolved.solid(resolved.region_by_species[species])
    steps = tuple((resolved.regions[region], energy) for region, energy in field.region_energies)
    medium = Medium(0.0, field.smooth_potential, steps)  # its diffusion constant is not needed
    low, high = home.bounds()
    if (high <= low).any():
        return -math.inf
    grid = Grid.cover(low, high, (high - low) / _START[resolved.dim], resolved.faces)
    index = np.indices(grid.shape).reshape(resolved.dim, -1).T  # over (cube, axis)
    halvings = 0  # of each cube into pieces, for the final sum
    with species_refusals(species):
        if field.smooth_potential:
            # The regions' energies may favour a cube whose smooth part is higher by all of them.
            window = _NEGLIGIBLE + sum(abs(energy) for _, energy in steps)
            grid, index = _cubes_that_matter(resolved, medium, home, grid, index, window)
            halvings = int(np.log2(_PIECES / max(len(index), 1)) // resolved.dim)
        voxels, reach = _flat(index, grid), quadrature_points.depth_reach(grid)
        shapes = [shape.without_faces_on(low, high) for shape in (*medium.shapes, home)]
        logs = [-math.inf]  # of the integrals over each batch of points
        for _, points, weights in quadrature_points.in_voxels(grid, voxels, shapes, None, halvings):
            held = home.depth(points, reach) >= 0
            energy = medium.energy(points[held], medium.insides(points[held], reach))
            logs.append(logsumexp(-energy, b=weights[held]) if held.any() else -math.inf)
    return float(logsumexp(logs))


def _cubes_that_matter(
    resolved: ResolvedModel,
    medium: Medium,
    home: Shape,
    grid: Grid,
    index: NDArray[np.int64],
    window: float,
) -> tuple[Grid, NDArray[np.int64]]:
    """Halve some cubes until U is nearly even within each, and drop those of too high an energy.

    Returns the last grid, and the `index` of its cubes that are left, over (cube, axis). A cube is
    dropped if it is outside `home`, or its smooth energy is surely `window` kT above another's. The
    halving also stops after `_HALVINGS` rounds, or before there would be more than `_MOST_CUBES`.
    """
    dim, (low, high) = resolved.dim, home.bounds()
    children = np.indices((2,) * dim).reshape(dim, -1).T  # the offsets of a cube's halves
    for halving in range(_HALVINGS):
        # Whether the boundary of `home` may cross each cube, and whether its centre is within.
        near, inside = quadrature_points.classify_voxels(home, grid, _flat(index, grid))
        centres = low + (index + 0.5) * grid.h
        # A cube whose centre is outside gets −inf, so its energy never rules it out.
        middle, spread = np.full(len(index), -np.inf), np.zeros(len(index))
        middle[inside], spread[inside] = _range(medium, home, centres[inside], grid)
        lowest_top = (middle + spread)[inside].min(initial=np.inf)
        # `spread` is only an estimate, so twice as much is allowed for.
        kept = (near | inside) & (middle - 2 * spread < lowest_top + window)
        index = index[kept]
        steep = spread[kept].max(initial=0) > _STEEP
        if not steep or len(index) * len(children) > _MOST_CUBES or halving == _HALVINGS - 1:
            break
        index = (2 * index[:, None] + children).reshape(-1, dim)
        grid = Grid.cover(low, high, grid.h / 2, resolved.faces)
    return grid, index


def _flat(index: NDArray[np.int64], grid: Grid) -> NDArray[np.int64]:
    """Return the flat voxel of each row of indices."""
    return np.asarray(np.ravel_multi_index(tuple(index.T), grid.shape))


def _range(medium: Medium, home: Shape, centres: Array, grid: Grid) -> tuple[Array, Array]:
    """Return the smooth part of U at cubes' centres, and about how far it strays within them."""
    smooth = Medium(0.0, medium.smooth)
    middle, spread = smooth.energy(centres, []), np.zeros(len(centres))
    for step in np.diag(0.499 * grid.h):  # along each axis, to just within the cube's two faces
        rise = np.zeros(len(centres))
        for points in centres + step, centres - step:
            held = home.depth(points, quadrature_points.depth_reach(grid)) >= 0
            rise[held] = np.maximum(rise[held], abs(smooth.energy(points[held], []) - middle[held]))
        spread += rise
    return middle, spread
