"""A species' hops, cell by cell: in a volume or on a membrane, in even or uneven space.

The hop from i to j has the rate D G / |V_i|, where G is the conductance of the face between them.
In uneven space D is an effective one for that face, and differs in its two directions.

Space is uneven for a species with a potential, a drift or a D that differs by region. A drain is a
cell's conductance into an absorbing face of the box, and a hop through it has the target −1.
Revision 1 keeps the mesh and the rates of release 0.1, for its checkpoints.

D is the diffusion constant, |V_i| a cell's volume or area, and v the drift velocity. A `Motion`
says where a species lives and how it moves; its `transport` is None in even space. A batch of
`Faces` has the cells `first` and `second` on their two sides (`second` is None at an absorbing
face), their conductances, the `axis` that crosses them, and the `side` of the first cell that they
lie on: 0 for low and 1 for high. In uneven space, `coefficients` give each cell's energy, which is
−ln of its mean Boltzmann factor, and its `halves`: its resistance toward each face, over (cell,
axis, side). A `shared` function builds its result once for equal arguments.

A motion `has_gradient` if its reservoir holds different concentrations at different faces of the
box, and `is_fixed` if its molecules never move. A membrane's `faces` are the two cells and the
conductance of each inner face, and its `drains` have one conductance for each cell, which is 0 for
most. In uneven space a D of 0 is stood in for by the tiny number `STILL`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crdme.discrete.cell_weights import boltzmann_profile, cell_averages, cell_weights
from crdme.discrete.memo import shared
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Motion, species_refusals
from lattice.memory import require
from lattice.rates import conductances, fluxes
from lattice.rates.cell_rates import HopRates, Indices
from lattice.rates.conductances import Faces
from lattice.rates.medium import STILL
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    from crdme.discrete.membranes.robin import RobinCorrection
    from lattice.mesh.membranes.cells import MembraneMesh
    from lattice.rates.barriers import Barriers

_BYTES = 200  # per cell and axis, at the measured peak of building the hops in even space
_CHUNK = 2**17  # faces at a time, which bounds the memory of the temporary arrays
_MOTIONLESS = 1e8 * STILL  # an effective D below this comes from D = 0, and is set to 0


class Inflow(NamedTuple):
    """The way into a species' cells from one absorbing face of the box."""

    axis: int
    side: int  # 0 for the low face, and 1 for the high one
    cells: Indices
    rates: Array  # per cell, the molecules that enter in unit time at unit concentration


@shared
def hop_rates(
    geometry: MeshedGeometry, motion: Motion, uptake: "RobinCorrection | None"
) -> HopRates:
    """Return all the hops of a species.

    `uptake` is the correction for its uptake at membranes, or None. Only its `face_factors` are
    used, as `_Crossings.faces` describes. Hops of rate 0 are left out. The result also holds each
    cell's weight, which is its size or in a potential its ∫ exp(−U), and how exp(−U) varies within
    cells.
    """
    with species_refusals(motion.species):
        cells = geometry.cells(motion.place)
        count = len(cells.size)
        require(count * geometry.grid.dim * _BYTES, f"a table of the hops of {count:,} cells")
        crossings = _Crossings(geometry, motion)
        batches = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for faces in crossings.faces(uptake.face_factors if uptake else []):
            outward, inward = crossings.diffusion(faces)
            if faces.second is None:
                ways = [(faces.first, np.full(len(faces.first), -1), outward)]
            else:
                ways = [(faces.first, faces.second, outward), (faces.second, faces.first, inward)]
            for origin, target, diffusion in ways:
                rate = diffusion * faces.conductance / cells.size[origin]
                kept = (diffusion > 0) & (rate > 0)
                batches.append((origin[kept], target[kept], rate[kept]))
    origin, target, rate = map(np.concatenate, zip(*batches))
    weight, profile = cell_weights(geometry, motion), boltzmann_profile(geometry, motion)
    return HopRates(
        geometry.space(motion.place), cells.voxel, weight, origin, target, rate, profile
    )


@shared
def inflows(geometry: MeshedGeometry, motion: Motion) -> list[Inflow]:
    """Return the ways into a species' cells from absorbing faces: the reverse of its losses."""
    with species_refusals(motion.species):
        crossings = _Crossings(geometry, motion)
        return [
            Inflow(
                faces.axis,
                faces.side,
                faces.first,
                crossings.diffusion(faces)[1] * faces.conductance,  # D into the cells, times G
            )
            for faces in crossings.absorbing_faces()
        ]


class _Crossings:
    """The faces between one species' cells, and the effective D with which it crosses each."""

    def __init__(self, geometry: MeshedGeometry, motion: Motion) -> None:
        self.geometry, self.motion, self.grid = geometry, motion, geometry.grid
        place = motion.place
        self.membrane = geometry.membrane(place.membrane) if place.membrane else None
        self.voxel = geometry.cells(place).voxel
        self.coefficients = None
        if motion.transport is not None:
            self.coefficients = cell_averages(geometry, motion).coefficients

    def faces(self, factors: list[Array]) -> Iterator[Faces]:
        """Yield all the faces in batches.

        `factors` is empty, or has for each axis a factor on the conductance of each inner face of a
        volume across it.
        """
        every = self._on_membrane(self.membrane) if self.membrane else self._in_volume(factors)
        for first, second, conductance, axis, side in every:
            for start in range(0, len(first), _CHUNK):
                part = slice(start, start + _CHUNK)
                others = None if second is None else second[part]
                yield Faces(first[part], others, conductance[part], axis, side)

    def absorbing_faces(self) -> list[Faces]:
        """Return the faces that lead out of the box, in one batch for each face of the box."""
        if self.membrane:
            return self._membrane_drains(self.membrane)
        return [faces for faces in self._in_volume([]) if faces.second is None]

    def _in_volume(self, factors: list[Array]) -> Iterator[Faces]:
        """Yield the faces of a volume species, with the inner ones scaled by `factors`."""
        motion, space = self.motion, self.geometry.space(self.motion.place)
        # The drains of a thin slab are corrected to give free diffusion its true rate of decay.
        # That would be wrong in uneven space, or where reservoirs drive a steady flux through the
        # box.
        only_decays = motion.transport is None and not motion.has_gradient
        for faces in conductances.faces(self.geometry.mesh, space, corrected_drains=only_decays):
            if factors and faces.second is not None:
                faces = faces._replace(conductance=faces.conductance * factors[faces.axis])
            yield faces

    def _on_membrane(self, membrane: "MembraneMesh") -> Iterator[Faces]:
        """Yield the faces of a membrane species, sorted by the direction that each runs most in."""
        lower, upper, conductance = membrane.faces
        if self.coefficients is None:  # in even space a face's direction does not matter
            cells = np.flatnonzero(membrane.drains)
            yield Faces(lower, upper, conductance, 0, 1)
            yield Faces(cells, None, membrane.drains[cells], 0, 1)
            return
        index = np.stack(np.unravel_index(self.voxel, self.grid.shape), axis=1)
        offset = self._between(membrane, lower, upper) / self.grid.h
        # An axis along which the voxel changes wins over any along which it does not.
        axes = (abs(offset) + 10 * (index[upper] != index[lower])).argmax(axis=1)
        sides = offset[np.arange(len(offset)), axes] > 0
        # There is one batch of drains for every direction, so this loop visits all the directions.
        for drains in self._membrane_drains(membrane):
            chosen = (axes == drains.axis) & (sides == drains.side)
            yield Faces(lower[chosen], upper[chosen], conductance[chosen], drains.axis, drains.side)
            yield drains

    def _membrane_drains(self, membrane: "MembraneMesh") -> list[Faces]:
        """Return a membrane's drains, in one batch for each face of the box, which may be empty.

        A cell that drains is given to the absorbing face that is nearest to its centroid.
        """
        grid = self.grid
        walls = grid.origin + np.array([[0], [1]]) * grid.size  # over (side, axis)
        gaps = abs(membrane.centroid[:, :, None] - walls.T) / grid.h[:, None]  # (cell, axis, side)
        nearest = np.where(grid.absorbing, gaps, np.inf).reshape(len(gaps), -1).argmin(axis=1)
        drains = []
        for axis, side in np.ndindex(grid.dim, 2):
            cells = np.flatnonzero((membrane.drains > 0) & (nearest == 2 * axis + side))
            drains.append(Faces(cells, None, membrane.drains[cells], axis, side))
        return drains

    def _between(self, membrane: "MembraneMesh", first: Indices, second: Indices) -> Array:
        """Return the vectors between membrane cells' centroids, the short way round a period."""
        grid = self.grid
        offset = membrane.centroid[second] - membrane.centroid[first]
        return offset - np.round(offset / grid.size) * grid.size * grid.periodic

    def diffusion(self, faces: Faces) -> tuple[Array, Array]:
        """Return the effective D of some faces: out of their first cells, and into them.

        At an absorbing face, the second is for molecules that enter from a reservoir.
        """
        first, second, _, axis, side = faces
        if self.coefficients is None:
            uniform = np.full(len(first), self.motion.diffusion)
            return uniform, uniform
        halves, energy = self.coefficients.halves[:, axis], self.coefficients.energy
        arm = self._arm(faces)
        if second is None:
            outward, inward = fluxes.boundary_rates(halves[first, side], self._push(first, arm))
        else:
            outward, inward = fluxes.hop_rates(
                (halves[first, side], halves[second, 1 - side]),
                energy[second] - energy[first],
                (self._push(first, arm), self._push(second, -arm)),
            )
            self._cross_barriers(faces, outward, inward)
        motionless = np.maximum(outward, inward) < _MOTIONLESS
        return np.where(motionless, 0, outward), np.where(motionless, 0, inward)

    def _cross_barriers(self, faces: Faces, outward: Array, inward: Array) -> None:
        """Replace, in place, the effective D of those inner faces that lie at a thin barrier.

        These are the faces with a cell on either side that `is_near` a barrier.
        """
        first, second, _, axis, _ = faces
        if self._barriers is not None and second is not None:
            near = np.flatnonzero(self._barriers.is_near[first] | self._barriers.is_near[second])
            found = self._barriers.diffusion(
                first[near], second[near], None if self.membrane else axis
            )
            outward[near], inward[near] = found

    @cached_property
    def _barriers(self) -> "Barriers | None":
        """The thin layers of low mobility that the species meets, which need their own face rates.

        It is None in even space, under a drift, for a species that never moves, and in revision 1.
        """
        from lattice.rates.barriers import Barriers, points_in_volume, points_on_membrane

        geometry, place = self.geometry, self.motion.place
        if geometry.revision == 1 or self.coefficients is None:
            return None
        medium = geometry.medium(self.motion)
        if medium.drift or self.motion.is_fixed:
            return None
        if self.membrane:
            points = points_on_membrane(self.membrane)
        else:
            points = points_in_volume(
                geometry.mesh, geometry.space(place), geometry.true_shape(place)
            )
        return Barriers(self.grid, medium, self.coefficients, points)

    def _arm(self, faces: Faces) -> Array:
        """Return the vectors from the first cells' nodes to the faces.

        A cell's node is its voxel's centre, or on a membrane its centroid. Between membrane cells
        there is a vector for each face, half way to the other node. Otherwise one vector, of half a
        voxel, serves them all.
        """
        if self.membrane and faces.second is not None:
            return self._between(self.membrane, faces.first, faces.second) / 2
        return np.eye(self.grid.dim)[faces.axis] * self.grid.h * (faces.side - 0.5)

    def _push(self, cells: Indices, arm: Array) -> Array | None:
        """Return ∫ v·dx from each cell's node along `arm`, by Gauss's rule; None with no drift."""
        grid, transport = self.grid, self.motion.transport
        if transport is None or transport.drift is None:
            return None
        if self.membrane:
            nodes = self.membrane.centroid[cells]
        else:
            nodes = grid.corners(self.voxel[cells]) + grid.h / 2
        total = np.zeros(len(cells))
        for share in fluxes.nodes(2):
            points = nodes + share * arm
            wrapped = (points - grid.origin) % grid.size + grid.origin
            velocity = transport.drift(np.where(grid.periodic, wrapped, points))
            total += (velocity * arm).sum(axis=1) / 2
        return total
