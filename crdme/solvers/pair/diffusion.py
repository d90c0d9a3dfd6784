"""One molecule's diffusion, as matrices over its cells.

A *space* is the domain (number 0) or a region, with cells of its own. A mesh is *cut* if walls or
regions divide some voxels, or if any face absorbs; otherwise it is a plain box, which loses no
molecule. A *density* is a cell's probability over its entry of `volumes`. A cell's weight Z is the
integral of exp(−U) over it, for the potential U in kT.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from lattice.mesh.mesh import Mesh
from lattice.rates import conductances
from lattice.rates.cell_rates import HopRates, Indices
from lattice.shapes.solids import Array

_MOST_DIAGONALISED = 3000  # cells at once, which takes some seconds
_LEAST_WEIGHT = 1e-200  # of the largest, so that products of two weights stay above 0

# Eigenvalues and eigenvectors of diffusion, as pairs: (decay rates, modes over (cell, mode)).
Modes = list[tuple[Array, Array]]


@dataclass
class InnerFaces:
    """The faces across one axis. The flux up through one is its conductance times the fall in
    density from its `lower` cell to its `upper`."""

    lower: Indices
    upper: Indices
    conductance: Array

    def gradient(self, cells: int) -> sparse.csr_array:
        """Return the matrix from densities in the cells to their rise across each face."""
        rows, signs = np.tile(np.arange(len(self.lower)), 2), np.repeat([1.0, -1], len(self.lower))
        where = rows, np.concatenate([self.upper, self.lower])
        return sparse.csr_array((signs, where), (len(self.lower), cells))


class DiffusionOperator:
    """Free diffusion in a space of the mesh. With `only`, the molecule is held in that one cell.

    Attributes
    ----------
    cells, size : the cells that the molecule can be in, and their number.
    volumes : per cell, in voxels.
    drains : per cell, the flux into absorbing faces at unit density.
    faces : the inner faces, by axis.
    symmetric : whether `stiffness` is.
    moves : False if the molecule is held in one cell, or does not diffuse.
    """

    symmetric = True

    def __init__(self, mesh: Mesh, space: int, diffusion: float, only: int | None = None) -> None:
        self.mesh, self.space, self.diffusion = mesh, space, diffusion
        self.cells = np.arange(mesh.size(space)) if only is None else np.array([only])
        self.size = len(self.cells)
        self.volumes = mesh.volumes(space, self.cells) / mesh.grid.voxel_volume
        self.drains = np.zeros(self.size)
        self.faces: list[InnerFaces] = []
        self.moves = only is None and diffusion > 0
        for part in conductances.faces(mesh, space) if self.moves else ():
            conductance = diffusion * part.conductance / mesh.grid.voxel_volume
            if part.second is None:  # absorbing faces, with no cell beyond them
                self.drains[part.first] += conductance
            else:
                self.faces.append(InnerFaces(part.first, part.second, conductance))

    @property
    def voxels(self) -> Indices:
        """Return each cell's voxel, over (axis, cell)."""
        flat = self.mesh.voxels(self.space, self.cells)
        return np.array(np.unravel_index(flat, self.mesh.grid.shape))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """Return the matrix from densities to the rates at which probability leaves each cell."""
        total = sparse.diags_array(self.drains).tocsr()
        for faces in self.faces:
            gradient = faces.gradient(self.size)
            total += gradient.T @ sparse.diags_array(faces.conductance) @ gradient
        return total.tocsr()

    @cached_property
    def pieces(self) -> NDArray[np.int32]:
        """Return a label for each cell, which is shared by the cells that it can reach."""
        return connected_components(self.stiffness, directed=False)[1]

    @cached_property
    def modes(self) -> Modes | None:
        """Return the decay rates and the modes of diffusion; None if there are too many to find.

        The modes are orthonormal when weighted by `volumes`. On a cut mesh, or for one cell, the
        list has one pair. A box has one for each axis, and its modes are their products.
        """
        grid = self.mesh.grid
        if self.mesh.cut or self.size == 1:
            if self.size > _MOST_DIAGONALISED:
                return None
            return [linalg.eigh(self.stiffness.toarray(), np.diag(self.volumes))]
        if max(grid.shape) > _MOST_DIAGONALISED:
            return None
        modes = []
        for side, width, periodic in zip(grid.shape, grid.h, grid.periodic):
            differences = np.roll(np.eye(side), 1, axis=1) - np.eye(side)
            if not periodic:  # drop the face that joins the last voxel to the first
                differences = differences[:-1]
            modes.append(linalg.eigh(differences.T @ differences * self.diffusion / width**2))
        return modes


class ListedDiffusionOperator(DiffusionOperator):
    """Motion by a list of hops, as on a membrane or in a potential.

    Its `volumes` are in proportion to the cells' weights Z, and its `diffusion` is a typical value.

    `hops` has each cell's `weight`, and each hop's `origin`, `target` and `rate` per molecule. This
    operator has no `faces` and no `space`, so `voxels` does not apply to it.
    """

    def __init__(self, mesh: Mesh, hops: HopRates, only: int | None = None) -> None:
        self.mesh, self.faces = mesh, []
        self.cells = np.arange(len(hops.weight)) if only is None else np.array([only])
        self.size, self.moves = len(self.cells), only is None and len(hops.rate) > 0
        self.volumes = np.maximum(hops.weight / hops.weight.max(), _LEAST_WEIGHT)[self.cells]
        self.drains, self.diffusion = np.zeros(self.size), 0.0
        self.stiffness = sparse.csr_array((self.size, self.size))
        if self.moves:
            flux = self.volumes[hops.origin] * hops.rate
            inner = hops.target >= 0  # the other hops lead into absorbing faces
            np.add.at(self.drains, hops.origin[~inner], flux[~inner])
            outflow = np.bincount(hops.origin, flux, self.size)
            where = hops.target[inner], hops.origin[inner]
            inflow = sparse.csr_array((flux[inner], where), (self.size, self.size))
            self.stiffness = (sparse.diags_array(outflow) - inflow).tocsr()
            self.symmetric = abs(inflow - inflow.T).sum() <= 1e-12 * flux.sum()
            # Free diffusion leaves a voxel at the rate D Σ 2/h², so this D gives the mean rate.
            self.diffusion = outflow.sum() / self.volumes.sum() / (2 / mesh.grid.h**2).sum()

    @cached_property
    def modes(self) -> Modes | None:
        """Return the decay rates and modes of the symmetric part of `stiffness`; None if too many.

        That part is the whole of it, unless a drift keeps a current going.
        """
        if self.size > _MOST_DIAGONALISED:
            return None
        roots, matrix = np.sqrt(self.volumes), self.stiffness.toarray()
        matrix = (matrix + matrix.T) / 2
        matrix -= np.diag(matrix.sum(axis=0) - self.drains)  # again only drains lose probability
        rates, vectors = linalg.eigh(matrix / roots / roots[:, None])
        return [(rates, vectors / roots[:, None])]
