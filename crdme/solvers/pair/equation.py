"""The pair's master equation in flux form, M du/dt = −A u, with no matrix over the states.

The states are those of the two free molecules, and then those of their complex. u is each
state's probability divided by its `measure`, and M is the diagonal matrix of the measure. That
is the equilibrium of a model in detailed balance, whose A is therefore symmetric.

With a contact kernel the two molecules cannot overlap, and a face's opening is the share of it that
this leaves open. A molecule's stiffness K is the matrix from its densities to the rates at which
probability leaves each cell.

`first`, `second` and `complex` describe each molecule's diffusion. Their `volumes` are in voxels,
`drains` is each cell's flux into absorbing faces at unit density, and `faces` holds the inner faces
by axis. Unless it `moves`, its stiffness is 0. A piece is a set of cells that diffusion connects.
`problem.roles` numbers the steps (directions of reactions) that bind the pair and that unbind it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from crdme.solvers.pair.diffusion import DiffusionOperator
from crdme.solvers.pair.fluxes import flux_matrix
from crdme.solvers.pair.problem import PairProblem, Unsolvable
from lattice.rates.contact import MAX_CONDUCTANCE_RATIO, exclusion_on
from lattice.rates.stencil import apply_along_axes
from lattice.shapes.solids import Array

_MAX_ITERATIONS = 20_000  # of conjugate gradients
_GCROT_COST = 40  # about so many of those cost as much as one iteration of GCROT

Map = Callable[[Array], Array]


class PairEquation:
    """The operator A of a problem, and solvers for it.

    If not `unbinds`, the pair's first reaction is its last. `complex` is then None, as it is in a
    model with no way back, and there are no bound states. A start that has only overlapping
    positions is refused.

    Attributes
    ----------
    pairs : the number of states of the free pair.
    free : over (first's cell, second's), the share of each state in which the two do not overlap.
        With no contact kernel it is a single 1.
    measure, start, live : per state, its weight, its starting chance, and whether it can occur.
    reactivity, losses : per pair state, the flux at u = 1 into reactions, and into absorbing faces.
    symmetric : whether A is.
    """

    def __init__(self, problem: PairProblem, unbinds: bool = True) -> None:
        """Build the exclusion, the reactions and the start."""
        self.problem, self.first, self.second = problem, problem.first, problem.second
        self.complex = problem.complex if unbinds else None
        self.pairs = self.first.size * self.second.size
        self.volumes = np.outer(self.first.volumes, self.second.volumes)
        self._exclude()
        self._react()
        self.measure = np.append(self.volumes * self.free, self._bound_measure)
        pairs, bound = problem.start()
        self.start = np.append(pairs * self.free, bound if self.complex else [])
        if self.start.sum() == 0 and not problem.roles.starts_bound:
            raise Unsolvable("the two molecules start inside each other's contact radius")
        self.start /= self.start.sum() or 1  # it is all 0 if a complex starts but is left out
        self.live = self.measure > 0

    def _exclude(self) -> None:
        """Set `free`, and the conductances of a pair with a contact kernel.

        Each face's conductance then depends on where the other molecule is. `_links` has a triple
        for each molecule and axis: whether it is the second molecule, the matrix that takes
        differences across those faces, and their conductances over (face, the other's cell).
        """
        problem, grid = self.problem, self.problem.mesh.grid
        self.free: Array = np.ones((1, 1))
        self._links: list[tuple[bool, sparse.csr_array, Array]] = []
        if problem.contact_radius is None:
            return
        # The table is indexed by the voxels between the two along each axis, which `apart` holds
        # over (axis, first's cell, second's cell).
        table = exclusion_on(grid, problem.contact_radius)
        apart = np.array(grid.distances(problem.offsets, table.non_overlap_fraction.shape))
        self.free = table.non_overlap_fraction[tuple(apart)]
        for transposed, mover, other in (
            (False, self.first, self.second),
            (True, self.second, self.first),
        ):
            gaps, free = (apart.swapaxes(1, 2), self.free.T) if transposed else (apart, self.free)
            for axis, faces in enumerate(mover.faces):
                # A face's opening is listed under whichever of its cells is nearer the other
                # molecule. It is capped, so that a state with little room is not left too fast.
                nearer = np.minimum(gaps[:, faces.lower], gaps[:, faces.upper])
                narrowest = MAX_CONDUCTANCE_RATIO * np.minimum(free[faces.lower], free[faces.upper])
                opening = np.minimum(table.openings[axis][tuple(nearer)], narrowest)
                conductance = opening * np.outer(faces.conductance, other.volumes)
                self._links.append((transposed, faces.gradient(mover.size), conductance))

    def _react(self) -> None:
        """Set `binding` and `unbinding`, and what follows from them, such as `reactivity`.

        They are the fluxes at u = 1, over (pair state, bound state). The bound states' measure is
        their volume times `_scale`, which is chosen so that the two have the same total. In
        detailed balance they are then equal.
        """
        problem = self.problem
        shape = self.pairs, problem.complex.size if problem.complex else 1
        self.binding, self.unbinding = sparse.csr_array(shape), sparse.csr_array(shape)
        for number in problem.roles.binding:
            self.binding += flux_matrix(problem, number)
        for number in problem.roles.unbinding if self.complex else ():
            self.unbinding += flux_matrix(problem, number)
        if problem.contact_radius:  # no pair is ever in a state of no weight
            possible = sparse.diags_array(1.0 * (self.free.ravel() > 0))
            self.binding, self.unbinding = possible @ self.binding, possible @ self.unbinding
        forward, backward = self.binding.sum(), self.unbinding.sum()
        self._scale = forward / backward if forward and backward else 1.0
        self.unbinding *= self._scale
        self._bound_measure = self.complex.volumes * self._scale if self.complex else np.zeros(0)
        self.reactivity = self.binding.sum(axis=1)
        self._release = self.unbinding.sum(axis=0)  # per bound state, its flux into unbinding
        self.losses = np.outer(self.first.drains, self.second.volumes)
        self.losses = (self.losses + np.outer(self.first.volumes, self.second.drains)) * self.free
        unbalanced = abs(self.binding - self.unbinding).sum() > 1e-12 * self.reactivity.sum()
        molecules = filter(None, (self.first, self.second, self.complex))
        hops_symmetric = all(molecule.symmetric for molecule in molecules)
        self.symmetric = hops_symmetric and not (self.complex and unbalanced)

    def _diffusion(self, u: Array) -> Array:
        """Return the diffusive outflow from each pair state, for u over (first's cell, second's).

        With no contact kernel it is (K₁ ⊗ M₂ + M₁ ⊗ K₂) u, where M₁ and M₂ are cell volumes.
        """
        if self.problem.contact_radius is None:
            out = (self.first.stiffness @ u) * self.second.volumes
            if self.second.moves:
                out += (u @ self.second.stiffness.T) * self.first.volumes[:, None]
            return out
        out = self.losses * u
        for transposed, gradient, conductance in self._links:
            outflow = gradient.T @ (conductance * (gradient @ (u.T if transposed else u)))
            out += outflow.T if transposed else outflow
        return out

    def apply(self, u: Array) -> Array:
        """Return A u."""
        free, bound = u[: self.pairs], u[self.pairs :]
        out = self._diffusion(free.reshape(self.volumes.shape)).ravel() + self.reactivity * free
        if not self.complex:
            return out
        leaving = self._scale * (self.complex.stiffness @ bound) + self._release * bound
        return np.append(out - self.unbinding @ bound, leaving - free @ self.binding)

    def _diagonal(self) -> Array:
        """Return the diagonal of the pair states' part of A."""
        if self.problem.contact_radius is None:
            diagonal = np.outer(self.first.stiffness.diagonal(), self.second.volumes)
            diagonal += np.outer(self.first.volumes, self.second.stiffness.diagonal())
        else:
            diagonal = self.losses.copy()
            for transposed, gradient, conductance in self._links:
                through = abs(gradient).T @ conductance
                diagonal += through.T if transposed else through
        return diagonal.ravel() + self.reactivity

    def _preconditioner(self, shift: float) -> Map:
        """Return an approximate inverse of A + shift M.

        It is free diffusion with the reaction spread evenly, inverted through its modes. The
        inverse of the diagonal stands in where there are too many modes. With a contact kernel it
        is added to the pair states' part, since the modes know nothing of the exclusion.
        """
        # A part is a range of states, its inverse by modes or None, and the inverse diagonal or 0.
        pairs, parts = slice(self.pairs), []
        mean = self.reactivity.sum() / self.measure[pairs].sum()  # the rate, if spread evenly
        diagonal = self._diagonal() + shift * self.measure[pairs]
        modal = _inverse([self.first, self.second], mean + shift)
        needs_diagonal = not modal or self.problem.contact_radius
        parts.append((pairs, modal, _reciprocal(diagonal) if needs_diagonal else np.zeros(1)))
        if self.complex:
            bound, mean = slice(self.pairs, None), self._release.sum() / self._bound_measure.sum()
            diagonal = self._scale * self.complex.stiffness.diagonal() + self._release
            modal = _inverse([self.complex], mean + shift, self._scale)
            diagonal = diagonal + shift * self._bound_measure
            parts.append((bound, modal, np.zeros(1) if modal else _reciprocal(diagonal)))

        def precondition(r: Array) -> Array:
            """Apply the approximate inverse to a residual."""
            r, out = r * self.live, np.empty_like(r)
            for part, modal, jacobi in parts:
                out[part] = jacobi * r[part] + (modal(r[part]) if modal else 0)
            return out * self.live

        return precondition

    def solver(self, shift: float, tolerance: float) -> Map:
        """Return a function that solves (A + shift M) u = r on the `live` states.

        `tolerance` bounds the residual's norm over that of r. The function raises Unsolvable if it
        does not get there.
        """
        shape, added = (len(self.measure),) * 2, shift * self.measure
        operator = linalg.LinearOperator(shape, lambda u: self.apply(u) + added * u, dtype=float)
        inverse = linalg.LinearOperator(shape, self._preconditioner(shift), dtype=float)

        def solve(r: Array) -> Array:
            """Return u, by conjugate gradients if A is symmetric, and else by GCROT."""
            if not (size := np.linalg.norm(r)):
                return r
            method = linalg.cg if self.symmetric else linalg.gcrotmk
            most = _MAX_ITERATIONS // (1 if self.symmetric else _GCROT_COST)
            with np.errstate(all="ignore"):
                u, failed = method(operator, r / size, rtol=tolerance, maxiter=most, M=inverse)
            if failed or not np.isfinite(u).all():
                raise Unsolvable("the two-molecule solver did not converge on this model")
            return u * size

        return solve

    def reaches(self, sink: Array) -> NDArray[np.bool_]:
        """Return, per pair state, whether diffusion leads to one where `sink` is above zero.

        `sink` has a value for each pair state, and none may be negative.
        """
        # Two states are connected if each molecule is in the same connected piece in both.
        width = int(self.second.pieces.max()) + 1
        piece = (self.first.pieces[:, None].astype(np.int64) * width + self.second.pieces).ravel()
        return (np.bincount(piece, sink.ravel()) > 0)[piece]


def _reciprocal(values: Array) -> Array:
    """Return 1 / values, and 0 where a value is not positive."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _inverse(operators: list[DiffusionOperator], shift: float, scale: float = 1.0) -> Map | None:
    """Return a function that applies the inverse of scale × (K + shift M), or None if it cannot.

    K is the joint stiffness of some molecules that diffuse independently, so its modes are
    products of theirs, and their decay rates add. It cannot if one has too many modes to find.
    An operator's `modes` lists (decay rates, vectors over (cell, mode)): one for each axis of a
    plain box, and otherwise just one. A mode whose shifted rate is 0 is left out.
    """
    if any(operator.modes is None for operator in operators):
        return None
    rates, modes = zip(*(pair for operator in operators for pair in operator.modes or ()))
    total = np.maximum(sum(np.ix_(*rates)), 0) + shift  # over every product of modes
    factors = _reciprocal(scale * total)
    onto_modes = [vectors.T for vectors in modes]

    def invert(r: Array) -> Array:
        """Resolve r into modes, divide each by its rate, and add them up again."""
        amplitudes = apply_along_axes(r.reshape(total.shape), onto_modes)
        return apply_along_axes(amplitudes * factors, list(modes)).ravel()

    return invert
