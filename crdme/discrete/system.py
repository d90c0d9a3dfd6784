"""The `System`, through which users look at a model's mesh and its rates.

A step is one direction of a reaction. Its pair is at x and y, and its site, where their complex is,
is the point γ x + (1 − γ) y. `placement.lines` lists a step's values of γ as (chance, γ). A cell is
a connected piece of a space (the domain or a region) within one voxel, and a flat voxel is an index
into the flattened grid.

A step's `orderings` is 2 if its two reactants are of one species, and otherwise 1. `binding_step`
returns the number and the step of a reaction's binding or unbinding, with the number -1 for an
unbinding that the reaction lacks. `check_map` refuses a grid that is too large for an array over
all its voxels.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from crdme.discrete.discretization import Discretization
from crdme.discrete.step_events import Index
from crdme.errors import ModelError, refusals, shown
from crdme.model.chemistry.steps import Step
from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array

_QUERY_POINTS = 2**16  # for a site beside a curved wall; a query then takes some milliseconds


class System:
    """The jump process of one model on one mesh, as `discretize` returns it.

    A voxel is named by a tuple of indices from the low corner. All values are in the model's units.

    Parameters
    ----------
    discretization : Discretization
        The model on its mesh. Call `discretize` rather than making one.

    Examples
    --------
    >>> import crdme
    >>> species = [crdme.Species(name, diffusion=1) for name in "ABC"]
    >>> binding = crdme.Reaction("A + B <-> C", kernel=crdme.Doi(10, rate=1), off_rate=2)
    >>> system = crdme.discretize(crdme.Model(crdme.Box([50, 50]), species, [binding]), h=5)
    >>> system.shape, system.volume
    ((10, 10), 2500.0)
    """

    def __init__(self, discretization: Discretization) -> None:
        self._system = discretization

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each axis."""
        return self._system.grid.shape

    @property
    def h(self) -> tuple[float, ...]:
        """The width of a voxel along each axis."""
        return self._system.h

    @property
    def volume(self) -> float:
        """The volume of the meshed domain, or in 2D its area."""
        return self._system.mesh.volume()

    @property
    def areas(self) -> dict[str, float]:
        """The area of each meshed membrane by name, or in 2D its length."""
        return {name: float(cells.area.sum()) for name, cells in self._system.membranes.items()}

    @property
    def pieces(self) -> list[float]:
        """The volumes of the domain's disconnected pieces, largest first."""
        return self._system.mesh.pieces()

    def voxel_volumes(self, species: str | None = None) -> Array:
        """Return the volume that the domain, or one species, has in each voxel.

        Parameters
        ----------
        species : str, optional
            The species whose place is measured. For one on a membrane, the result is the area in
            each voxel. By default the whole domain is measured.

        Returns
        -------
        numpy.ndarray
            The volumes or areas, with the mesh's `shape`.

        Raises
        ------
        ModelError
            If the species is unknown, or the mesh has too many voxels for such an array.

        Examples
        --------
        >>> import crdme
        >>> model = crdme.Model(crdme.Box([20, 10]), [crdme.Species("A", diffusion=1)])
        >>> crdme.discretize(model, h=10).voxel_volumes().tolist()
        [[100.0], [100.0]]
        """
        system, resolved = self._system, self._system.resolved
        if species is None:
            return system.voxel_volumes(0)
        if species not in resolved.species:
            raise ModelError(f"unknown species {shown(species)}")
        system.check_map()
        if membrane := resolved.membrane_by_species[species]:
            cells = system.membranes[membrane]
            areas = np.bincount(cells.voxel, cells.area, system.grid.voxels)
            return areas.reshape(self.shape).astype(float)
        if (region := resolved.region_by_species[species]) in system.spaces:
            return system.voxel_volumes(system.spaces[region])
        with refusals():  # a constant species' region is not among the mesh's spaces
            mesh = Mesh(system.grid, [resolved.solid(region)])
        return mesh.fractions() * system.grid.voxel_volume

    def binding_rate(self, i: Index, j: Index, k: Index | None = None, reaction: int = 0) -> float:
        """Return the rate at which one pair of molecules in given voxels reacts.

        For a contact kernel, the rate is conditional on the two molecules not overlapping.

        Parameters
        ----------
        i, j : tuple of int
            The voxels of the first reactant and of the second.
        k : tuple of int, optional
            The voxel of the reaction's site, where a single product appears. (Two products take the
            reactants' places instead.) By default the rate is summed over all sites.
        reaction : int, default 0
            The reaction's index in the model.

        Returns
        -------
        float
            The rate, per unit of time.

        Raises
        ------
        ModelError
            If a voxel is not in the mesh, or the reaction does not bind two volume molecules.

        Examples
        --------
        >>> import crdme
        >>> species = [crdme.Species(name, diffusion=1) for name in "ABC"]
        >>> binding = crdme.Reaction("A + B -> C", kernel=crdme.Doi(10, rate=1))
        >>> system = crdme.discretize(crdme.Model(crdme.Box([50, 50]), species, [binding]), h=5)
        >>> round(system.binding_rate((4, 4), (6, 4), (5, 4)), 4)
        0.4595
        """
        system = self._system
        number, step = system.binding_step(reaction, binding=True)
        i, j = self._voxel(i, "i"), self._voxel(j, "j")
        sites = self._between(i, j, step) if k is None else system.flat_voxel(self._voxel(k, "k"))
        rate = self._mean_rate(number, sites, (i, j), i, j)
        if step.orderings == 2:  # two like molecules can be chosen in either order
            rate += self._mean_rate(number, sites, (j, i), j, i)
        # Partners that cannot overlap have only this share of their positions in the two voxels.
        apart = system.non_overlap_fraction(step, np.subtract(i, j)[:, None])[0]
        return float(rate / apart) if apart else 0.0

    def unbinding_rate(
        self, k: Index, i: Index | None = None, j: Index | None = None, reaction: int = 0
    ) -> float:
        """Return the rate at which one molecule in a given voxel parts into two.

        Parameters
        ----------
        k : tuple of int
            The voxel of the molecule that parts.
        i, j : tuple of int, optional
            The voxels of the first product and of the second. The rate is summed over those that
            are not given.
        reaction : int, default 0
            The reaction's index in the model.

        Returns
        -------
        float
            The rate, per unit of time. It is 0 for an irreversible binding, and the voxels are then
            not checked.

        Raises
        ------
        ModelError
            If a voxel is not in the mesh, or the reaction has no kernel in the volume. Also if it
            is reversible and neither direction parts one molecule into two, as in A + B <-> C + D.

        Examples
        --------
        >>> import crdme
        >>> species = [crdme.Species(name, diffusion=1) for name in "ABC"]
        >>> binding = crdme.Reaction("A + B <-> C", kernel=crdme.Doi(10, rate=1), off_rate=2)
        >>> system = crdme.discretize(crdme.Model(crdme.Box([50, 50]), species, [binding]), h=5)
        >>> round(system.unbinding_rate((5, 5)), 4)
        2.0
        """
        number, _ = self._system.binding_step(reaction, binding=False)
        if number < 0:
            return 0.0
        k = self._voxel(k, "k")
        i = None if i is None else self._voxel(i, "i")
        j = None if j is None else self._voxel(j, "j")
        return self._mean_rate(number, self._system.flat_voxel(k), (k,), i, j)

    def __repr__(self) -> str:
        widths = " x ".join(f"{width:.4g}" for width in self.h)
        return f"<System of {' x '.join(map(str, self.shape))} voxels, each {widths}>"

    def _mean_rate(
        self,
        number: int,
        sites: Indices,
        voxels: tuple[Index, ...],
        x: Index | None,
        y: Index | None,
    ) -> float:
        """Return the rate of the step of this `number`, summed over some flat voxels of its site.

        `voxels` has the voxel of each reactant. Where one holds several cells, the rate is the mean
        over them by volume. Only events whose pair is in the voxels `x` and `y` count, where those
        are given. An event's rate is for one molecule in each of its reactants' cells.
        """
        system, mesh = self._system, self._system.mesh
        spaces = [system.space(name) for name in system.resolved.steps[number].reactants]
        flux = 0.0
        for events in system.step_events(number).stream(sites, _QUERY_POINTS, x, y):
            volumes = math.prod(map(mesh.volumes, spaces, events.reactants))
            flux += float((events.rates * volumes).sum())
        if not flux:
            return 0.0
        for space, voxel in zip(spaces, voxels):
            flux /= float(mesh.volumes(space, mesh.cells_in(space, system.flat_voxel(voxel))).sum())
        return flux

    def _voxel(self, voxel: ArrayLike, name: str) -> Index:
        """Return the argument `name` as a tuple of indices, and refuse one that is not a voxel."""
        index = np.asarray(voxel)
        shaped = index.shape == (len(self.shape),) and index.dtype.kind in "iu"
        if not shaped or (index < 0).any() or (index >= self.shape).any():
            raise ModelError(f"{name}: {shown(voxel)} is not a voxel of a {self.shape} mesh")
        return tuple(index.tolist())

    def _between(self, i: Index, j: Index, step: Step) -> Indices:
        """Return the flat voxels in which the site of a pair in the voxels i and j can lie."""
        assert step.kernel is not None
        grid, gammas = self._system.grid, {gamma for _, gamma in step.placement.lines}
        if step.orderings == 2:
            # Two like molecules can be x and y either way round.
            gammas |= {1 - gamma for gamma in gammas}
        spans, found = grid.span(step.kernel.reach), [np.zeros(0, np.int64)]
        for gamma in gammas:
            axes = []
            for a, b, side, periodic, span in zip(i, j, self.shape, grid.periodic, spans):
                # Along this axis, take each periodic image of j that the kernel can reach, and the
                # voxels on either side of the site between the two centres. No image beyond the
                # next can be reached: a periodic side under twice the kernel's reach is refused.
                images = [b + n * side for n in (-1, 0, 1) if periodic or n == 0]
                sites = [
                    a + (1 - gamma) * (image - a) for image in images if abs(image - a) <= span
                ]
                layers = {f(site) % side for site in sites for f in (math.floor, math.ceil)}
                axes.append(np.array(list(layers), np.int64))
            found.append(np.ravel_multi_index(np.ix_(*axes), self.shape).ravel())
        return np.unique(np.concatenate(found))
