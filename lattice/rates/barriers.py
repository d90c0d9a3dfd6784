"""Conductances across thin barriers: layers in which the mobility σ = D exp(−U) is low.

`fluxes` averages σ over a cell's cross-section before it sums resistances along the axis. That is
right for a flux along a layer. But a barrier that crosses a voxel at a tilt leaves part of every
cross-section open, and so it vanishes. Here each cell instead has a node on one side of the
barrier, or within it, and a face's resistance is ∫ dl / σ from node to node.

For a flat barrier with the normal n and a steady flux J through it, u = c exp(U) changes between
two nodes that lie Δ apart by J (n·Δ) ⟨1/σ⟩, where ⟨⟩ is the mean along the line. The flux through
their face, across the axis x, is J n_x A. So the conductance A n_x / ((n·Δ) ⟨1/σ⟩) is exact at any
tilt and any thickness. Between two voxels' centres it is simply A / (h ⟨1/σ⟩).

U is the potential in kT, c the concentration, A a face's open area and h a voxel's width. A cell is
a connected piece of a volume or a membrane within one voxel, and its node is the point at which its
u is taken to hold. A phase is a part of space where σ is low, or one where it is high.

D is the diffusion constant. A face's effective D is the one that gives its hop the rate D A / (h V)
out of a cell of volume V. A space is the domain or a region. A `Medium` holds a species' U and D as
functions of position: `smooth` is the smooth part of U, `steps` are shapes that add an energy
inside them, and `layers` are shapes with a D of their own. A shape's `depth` is the distance to its
boundary, positive inside, and need be exact only out to the reach that it is given. The medium's
`shapes` are those of its steps and layers, and its `diffusion` is D outside the layers. A mesh is
`cut` if it is more than a plain box of whole voxels.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.mesh.quadrature_points import classify_voxels
from lattice.rates.cell_rates import Indices
from lattice.rates.fluxes import Coefficients
from lattice.rates.medium import Medium
from lattice.shapes.solids import Array, Shape

if TYPE_CHECKING:
    from lattice.mesh.membranes.cells import MembraneMesh

Mask = NDArray[np.bool_]

# In ln σ. Below a factor of two, the two ways of averaging differ by under 12% in one cell.
_CONTRAST = np.log(2)
# Half-widths, in voxels, at which a layer is tested for being thin. Past 33 voxels the plain
# averages lose under 4% of a barrier's width.
_SCALES = (1, 2, 4, 8, 16)
_SMOOTH_PIECES = 32  # of a line, for a smooth U; that resolves a Gaussian ridge of width h / 30
_HALVINGS = 14  # of a piece that a region's boundary crosses, which places that to 6e-5 voxels
_MAX_PIECES = 32  # per line on average that are still being halved, if lines run along a boundary
_MAX_SPEED_UP = 4.0  # a bound on n_x h / (n·Δ), and on a cell's effective D over the highest D
_CHUNK = 2**13  # cells or faces at a time


class CellPoints(NamedTuple):
    """The points of some cells, in a volume or on a membrane, that can serve as their nodes."""

    voxel: Indices  # per cell
    # Given some cells, returns their usual nodes, and whether each lies in its cell.
    centres: Callable[[Indices], tuple[Array, Mask]]
    # Given some cells, returns points over (cell, point, axis), and whether each is in its cell.
    samples: Callable[[Indices], tuple[Array, Mask]]
    solid: Shape | None  # for a volume, its true shape, outside which the medium is not defined


def points_in_volume(mesh: Mesh, space: int, solid: Shape) -> CellPoints:
    """Return the possible nodes of a space's cells: its voxel's centre, or a point of a grid."""
    grid, voxels = mesh.grid, mesh.voxels(space, np.arange(mesh.size(space)))
    side = 4 if grid.dim == 3 else 8  # 64 points to a voxel in either dimension
    offsets = (np.indices((side,) * grid.dim).reshape(grid.dim, -1).T + 0.5) / side * grid.h

    def belong(cells: Indices, points: Array) -> Mask:
        """Return whether each point lies in its cell."""
        if not mesh.cut:
            return np.ones(len(cells), bool)
        inside = solid.depth(points, _reach(grid)) >= 0
        return inside & (mesh.cells_at(space, voxels[cells], points) == cells)

    def centres(cells: Indices) -> tuple[Array, Mask]:
        """Return the centres of the cells' voxels."""
        points = grid.corners(voxels[cells]) + grid.h / 2
        return points, belong(cells, points)

    def samples(cells: Indices) -> tuple[Array, Mask]:
        """Return a grid of points in each cell. One that holds none gets a point of its own."""
        points = grid.corners(voxels[cells])[:, None] + offsets
        valid = belong(np.repeat(cells, len(offsets)), points.reshape(-1, grid.dim))
        valid = valid.reshape(len(cells), -1)
        missed = ~valid.any(axis=1)
        points[missed, 0], valid[missed, 0] = mesh.inner_points(space, cells[missed]), True
        return points, valid

    return CellPoints(voxels, centres, samples, solid if mesh.cut else None)


def points_on_membrane(membrane: "MembraneMesh") -> CellPoints:
    """Return the possible nodes of a membrane's cells: its centroid, or a point spread over it."""

    def centres(cells: Indices) -> tuple[Array, Mask]:
        """Return the cells' centroids."""
        return membrane.centroid[cells], np.ones(len(cells), bool)

    def samples(cells: Indices) -> tuple[Array, Mask]:
        """Return sixteen points of each cell, as many as a slice of a volume's cell has."""
        points = membrane.spread_points(cells, 16)[1].reshape(len(cells), 16, -1)
        return points, np.ones((len(cells), 16), bool)

    return CellPoints(membrane.voxel, centres, samples, None)


class Barriers:
    """The thin barriers that one species meets, and the effective D of the faces at them.

    Attributes
    ----------
    energy
        Per cell, −ln of its mean exp(−U).
    lowest, highest
        Per cell, the range of ln σ within it.
    is_near
        Per cell, whether it is at a barrier. All the faces of such a cell are worked out here.
    """

    def __init__(
        self, grid: Grid, medium: Medium, coefficients: Coefficients, points: CellPoints
    ) -> None:
        self.grid, self.medium, self.points = grid, medium, points
        self.energy = coefficients.energy
        self.lowest, self.highest = _mobility_ranges(grid, medium, coefficients, points.voxel)
        self.is_near = _near_barriers(grid, points.voxel, self.lowest, self.highest)

    def diffusion(self, first: Indices, second: Indices, axis: int | None) -> tuple[Array, Array]:
        """Return the effective D of some faces, out of their `first` cells and into them.

        `second` lies above `first` along the `axis`, which is None on a membrane. The two results
        differ by exactly the ratio of the cells' Boltzmann factors, which keeps detailed balance.
        """
        outward, inward = np.zeros((2, len(first)))
        fastest = max([self.medium.diffusion, *(value for _, value in self.medium.layers)])
        for start in range(0, len(first), _CHUNK):
            part = slice(start, start + _CHUNK)
            energies = self.energy[first[part]], self.energy[second[part]]
            log_mobility = self._log_face_mobility(first[part], second[part], axis)
            # The effective D out of a cell is σ exp(its energy). It is bounded, or molecules would
            # leave a sliver of a cell at a rate out of all proportion.
            most = np.log(_MAX_SPEED_UP * fastest) - np.maximum(*energies)
            outward[part], inward[part] = np.exp(np.minimum(log_mobility, most) + energies)
        return outward, inward

    def _log_face_mobility(self, first: Indices, second: Indices, axis: int | None) -> Array:
        """Return ln σ of some faces, where σ A / h is the conductance that the module describes.

        That σ is 1 / ⟨1/σ⟩ along the line between the two nodes. In a volume, where the line is
        skew to the axis and crosses a barrier, it is multiplied by n_x h / (n·Δ). The arguments are
        as in `diffusion`.
        """
        grid = self.grid
        cells, rows = np.unique([first, second], return_inverse=True)
        nodes, at_nodes = self._nodes(cells)
        rows = rows.reshape(2, -1)
        start, span = nodes[rows[0]], nodes[rows[1]] - nodes[rows[0]]
        usual = np.zeros(grid.dim) if axis is None else np.eye(grid.dim)[axis] * grid.h
        # Δ goes the short way round a periodic side.
        span -= np.round((span - usual) / grid.size) * grid.size * grid.periodic
        best = at_nodes[rows].max(axis=0)  # ln σ at the more mobile of the two nodes
        log_mobility = best - np.log(self._mean_resistance(start, span, best))
        if axis is not None:
            is_skew = (abs(span - usual) > 1e-6 * grid.h).any(axis=1)
            skew = np.flatnonzero(is_skew & (log_mobility < best - _CONTRAST))
            normals = self._normals(nodes[rows[:, skew]].reshape(-1, grid.dim))
            normals = normals.reshape(len(normals), 2, len(skew), grid.dim)
            # These are (n_x h)² and (n·Δ)², each summed over the medium's terms and both nodes.
            across = ((normals @ usual) ** 2).sum(axis=(0, 1))
            along = ((normals * span[skew]).sum(axis=-1) ** 2).sum(axis=(0, 1))
            ratio = np.sqrt((across + 1e-12) / (along + 1e-12))  # 1 where no normal is found
            log_mobility[skew] += np.log(np.minimum(ratio, _MAX_SPEED_UP))
        return log_mobility

    def _nodes(self, cells: Indices) -> tuple[Array, Array]:
        """Return the node of each of some cells, and ln σ there.

        It is the usual one, unless most of the cell's molecules are where σ is far higher. Then it
        is the nearest such point, so that the barrier does not trap them.
        """
        nodes, valid = self.points.centres(cells)
        at_nodes = np.full(len(cells), -np.inf)
        at_nodes[valid] = self._medium_at(nodes[valid])[1]
        doubtful = np.flatnonzero(at_nodes < self.highest[cells] - _CONTRAST)
        if not len(doubtful):
            return nodes, at_nodes
        points, valid = self.points.samples(cells[doubtful])
        energy, mobility = np.full(valid.shape, np.inf), np.full(valid.shape, -np.inf)
        energy[valid], mobility[valid] = self._medium_at(points[valid])
        # The median of ln σ over each cell's molecules, which are spread as exp(−U).
        order, row = np.argsort(mobility, axis=1), np.arange(len(doubtful))
        boltzmann = np.exp(energy.min(axis=1)[:, None] - energy)
        cumulative = np.take_along_axis(boltzmann, order, 1).cumsum(1)
        middle = (cumulative < cumulative[:, -1:] / 2).sum(axis=1)
        median = mobility[row, order[row, middle]]
        distance = np.linalg.norm(points - nodes[doubtful, None], axis=2)
        nearest = np.where(mobility >= median[:, None] - _CONTRAST, distance, np.inf).argmin(axis=1)
        moves = at_nodes[doubtful] < median - _CONTRAST
        nodes[doubtful[moves]] = points[row, nearest][moves]
        at_nodes[doubtful[moves]] = mobility[row, nearest][moves]
        return nodes, at_nodes

    def _mean_resistance(self, start: Array, span: Array, log_unit: Array) -> Array:
        """Return the mean of 1 / σ along each of some lines, with σ in units of exp(`log_unit`).

        The lines run from `start` to `start + span`, both over (line, axis). They are summed by the
        midpoint rule, and a piece is halved while a region's boundary may cross it. Pieces beyond a
        wall are left out, and a line that has no others gets 1.
        """
        count, pieces = len(start), _SMOOTH_PIECES if self.medium.smooth else 2
        # Per piece, `line` is its line and `middle` its middle, as a share of the way along it.
        line, width = np.repeat(np.arange(count), pieces), 1 / pieces
        middle = np.tile((np.arange(pieces) + 0.5) * width, count)
        lengths, (total, measured) = np.linalg.norm(span, axis=1), np.zeros((2, count))
        for halving in range(_HALVINGS + 1):
            points = self._wrapped(start[line] + middle[:, None] * span[line])
            crossed = np.zeros(len(line), bool)
            for shape in self.medium.shapes if halving < _HALVINGS else ():
                crossed |= abs(shape.depth(points, _reach(self.grid))) < lengths[line] * width / 2
            if crossed.sum() > _MAX_PIECES * count:
                crossed[:] = False
            done = ~crossed
            if self.points.solid is not None and done.any():
                done[done] = self.points.solid.depth(points[done], _reach(self.grid)) >= 0
            exponent = log_unit[line[done]] - self._medium_at(points[done])[1]
            # The exponent is clipped so that exp neither overflows nor gives 0.
            total += np.bincount(line[done], width * np.exp(np.clip(exponent, -600, 600)), count)
            measured += width * np.bincount(line[done], minlength=count)
            if not crossed.any():
                break
            width /= 2
            line = np.repeat(line[crossed], 2)
            middle = (middle[crossed, None] + [-width / 2, width / 2]).ravel()
        return np.divide(total, measured, out=np.ones(count), where=measured > 0)

    def _normals(self, points: Array) -> Array:
        """Return vectors along which σ changes near some points, over (term, point, axis).

        There is one for the smooth potential, and one for each region. Times a voxel's width, each
        is of the order of 1 where its term is steep or its boundary is near.
        """
        grid, terms = self.grid, []
        # The gradients are forward differences over 1e-4 of a voxel.
        shifted = points + 1e-4 * np.vstack([np.zeros(grid.dim), np.diag(grid.h)])[:, None]
        flat = shifted.reshape(-1, grid.dim)
        if self.medium.smooth is not None and len(points):
            terms.append(self.medium.smooth(flat).reshape(grid.dim + 1, -1))
        for shape in self.medium.shapes if len(points) else ():
            depths = shape.depth(flat, _reach(grid)).reshape(grid.dim + 1, -1)
            terms.append(depths * (abs(depths[0]) < grid.h.max()) / grid.h.max())
        values = np.reshape(terms, (len(terms), grid.dim + 1, len(points)))
        return np.moveaxis(values[:, 1:] - values[:, :1], 1, 2) / (1e-4 * grid.h)

    def _medium_at(self, points: Array) -> tuple[Array, Array]:
        """Return U and ln σ at some points."""
        if not len(points):
            return np.zeros(0), np.zeros(0)
        return _log_mobility(self.medium, points, self.medium.insides(points, _reach(self.grid)))

    def _wrapped(self, points: Array) -> Array:
        """Return points that may lie past a periodic face, brought back into the box."""
        grid = self.grid
        return np.where(grid.periodic, (points - grid.origin) % grid.size + grid.origin, points)


def _reach(grid: Grid) -> float:
    """Return the distance out to which shapes' depths are needed here: a voxel's diagonal."""
    return float(np.linalg.norm(grid.h))


def _log_mobility(medium: Medium, points: Array, insides: list[Mask]) -> tuple[Array, Array]:
    """Return U and ln σ at some points, given which of them each of the medium's shapes holds."""
    energy = medium.energy(points, insides)
    return energy, np.log(medium.diffusivity(len(points), insides)) - energy


def _mobility_ranges(
    grid: Grid, medium: Medium, coefficients: Coefficients, voxels: Indices
) -> tuple[Array, Array]:
    """Return the lowest and the highest ln σ in each cell, given the cells' flat voxels.

    `coefficients.log_mobility` holds both as they were found at a cell's sample points.
    A region may be thin enough to slip between a cell's points. So wherever its boundary may cross
    the voxel, the range is widened to what it would be if the points had found both its sides.
    """
    sampled_lowest, sampled_highest = coefficients.log_mobility.T
    lowest, highest = sampled_lowest.copy(), sampled_highest.copy()
    # Per shape and cell: whether the boundary may cross the voxel, and whether its centre is in.
    classes = [classify_voxels(shape, grid, voxels) for shape in medium.shapes]
    # The medium without its smooth potential gives the jump in ln σ across each shape's boundary.
    stepped = Medium(medium.diffusion, None, medium.steps, medium.layers)
    for number, (near, _) in enumerate(classes):
        # With no smooth potential only `insides` matters, so any points will do.
        points, insides = grid.corners(voxels[near]), [inside[near] for _, inside in classes]
        at_centre = _log_mobility(stepped, points, insides)[1]
        insides[number] = ~insides[number]
        change = _log_mobility(stepped, points, insides)[1] - at_centre
        lowest[near] = np.minimum(lowest[near], sampled_highest[near] + change)
        highest[near] = np.maximum(highest[near], sampled_lowest[near] + change)
    return lowest, highest


def _near_barriers(grid: Grid, voxels: Indices, lowest: Array, highest: Array) -> Mask:
    """Return which cells are at a barrier, given each one's voxel and its range of ln σ.

    Where σ changes steeply, the low phase is a barrier if it is no thicker than the high one. A
    phase is thinner than a cube if no such cube fits in it, which grey-scale morphology tests.

    Cubes of growing half-width are tried, and the first phase that one does not fit in decides.
    Dips in the negated highest ln σ are the peaks of the high phase.
    """
    is_steep = highest - lowest > _CONTRAST
    if not is_steep.any():
        return is_steep
    low, negated_high = np.full((2, grid.voxels), np.inf, np.float32)
    np.minimum.at(low, voxels, lowest)
    np.minimum.at(negated_high, voxels, -highest)
    # A voxel with no cell takes the values of the nearest with one. A layer that ends at a wall
    # then runs on through it, and the wall itself makes nothing thin.
    if (is_closed := np.isinf(low).reshape(grid.shape)).any():
        index = ndimage.distance_transform_edt(is_closed, None, False, return_indices=True)
        low, negated_high = (
            v.reshape(grid.shape)[tuple(index)].ravel() for v in (low, negated_high)
        )
    undecided = np.unique(voxels[is_steep])
    is_barrier = np.zeros(grid.voxels, bool)
    for scale in _SCALES:
        low_is_thin = _closing(grid, low, scale)[undecided] - low[undecided] > _CONTRAST
        is_barrier[undecided[low_is_thin]] = True
        undecided = undecided[~low_is_thin]
        if len(undecided):
            filled = _closing(grid, negated_high, scale)[undecided] - negated_high[undecided]
            undecided = undecided[filled <= _CONTRAST]
        if not len(undecided):
            break
    # One voxel that is missed would be a hole, so the steep ones beside a barrier join it.
    is_beside = ndimage.maximum_filter(is_barrier.reshape(grid.shape), 3).ravel()
    return is_barrier[voxels] | (is_beside[voxels] & is_steep)


def _closing(grid: Grid, values: NDArray[np.float32], scale: int) -> NDArray[np.float32]:
    """Return the grey-scale closing of one value per flat voxel.

    That fills in every dip in which no cube of 2 `scale` + 1 voxels to a side fits.
    """
    padded = values.reshape(grid.shape)
    for axis, periodic in enumerate(grid.periodic):
        margins = [(0, 0)] * grid.dim
        margins[axis] = (2 * scale, 2 * scale) if periodic else (scale, scale)
        padded = np.pad(padded, margins, "wrap" if periodic else "edge")
    closed = ndimage.minimum_filter(ndimage.maximum_filter(padded, 2 * scale + 1), 2 * scale + 1)
    starts = (np.array(padded.shape) - grid.shape) // 2
    return closed[tuple(map(slice, starts, starts + grid.shape))].ravel()
