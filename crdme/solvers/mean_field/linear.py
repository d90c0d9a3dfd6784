"""Solvers of the linear systems (I − c J) x = b that an implicit step gives.

J is the Jacobian of the rate equations, and c is in proportion to the time step. A state holds the
molecules in each cell, and then *tallies*, which count absorbed molecules and each reaction's
events. Only the cells are truly unknown: no rate depends on a tally, so the tallies' entries of x
follow from the others. A state may end with counts that the equations only read.
`unknowns.cell_count` is the number of the cells' entries, `unknowns.fired` is the slice of the last
tallies, and `unknowns.size` is the whole length.

A solver holds what depends on the equations alone, and threads may share it. Its `factor` returns
what depends on c and on the state too.

A *sweep* is one pass of symmetric block Gauss-Seidel, with a block for each voxel. The *lumped*
Jacobian takes every kernel to act at one point. It differs from the true one only if the equations
have `stencils`, which are the kernels that join different cells.

`equations.polynomials` are the lumped equations. `equations.weight` is each cell's weight in its
species' equilibrium, and `equations.hop_rate` the usual rate at which the fastest species leaves a
cell. `add_lumped_jacobian_times(state, v, factor, out)` adds factor × J v to `out`. A
`GroupedJacobian` is J between groups of entries, each spread by weights within its group, as sparse
`rows`, `columns` and `values`.
"""

import math
from contextlib import suppress
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from crdme.solvers.mean_field.blocks import Blocks
from crdme.solvers.mean_field.equations import RateEquations
from crdme.solvers.mean_field.gmres import gmres
from crdme.solvers.mean_field.grouping import GroupedJacobian, coarse_groups
from lattice.compile.jit import entry
from lattice.shapes.solids import Array

_MOST_DENSE = 150  # unknowns, up to which dense factors are quicker than iteration
_COARSE_FROM = 8.0  # hops in a time c; below it a sweep reaches as far as a molecule does
# GMRES stops once the error has fallen to this share of x, or to this share of the error that is
# allowed. Newton's method corrects what is left; tighter values were only slower.
_REDUCTION, _SMALL_ENOUGH = 0.03, 0.02


class Factors(Protocol):
    """What is kept of I − c J at one c and one state, in order to solve with it."""

    def approximate(self, b: Array) -> Array:
        """Return a quick approximation to x. Its tallies may be left 0."""

    def solve(self, b: Array, allowed: Array, c: float, state: Array, exact: bool) -> Array:
        """Return x, for a c and a state near those that were factored; or NaN, on failure.

        `allowed` is the scale of each entry's error. Unless `exact`, J may be taken as if every
        kernel acted at one point.
        """


class DirectSolver:
    """Dense LU factors, for a few unknowns, as in a well-mixed model."""

    c_slack = 1.001  # the ratio by which c may stray from the one that was factored

    def __init__(self, equations: RateEquations) -> None:
        self.equations, unknowns = equations, equations.unknowns
        entries = np.arange(unknowns.size)
        # Each entry is its own group, so this is J itself. The entries after the tallies hold
        # counts that the equations only read, and −1 leaves them out.
        groups = np.where(entries < unknowns.fired.stop, entries, -1)
        self._jacobian = GroupedJacobian(equations.polynomials, groups, np.ones(unknowns.size))
        self._shape = unknowns.size, unknowns.cell_count
        self._positions = np.ravel_multi_index(
            (self._jacobian.rows, self._jacobian.columns), self._shape
        )

    def factor(self, c: float, state: Array) -> Factors:
        """Return the factors of I − c J(state)."""
        values = self._jacobian.values(state)
        jacobian = np.bincount(self._positions, values, math.prod(self._shape)).astype(float)
        jacobian = jacobian.reshape(self._shape)
        self.equations.deliver(jacobian)  # adds the rows of products that are placed anywhere
        return _DenseFactors(c * jacobian)


class _DenseFactors:
    """The LU factors of the cells' part of I − c J, given c J over (entry, cell)."""

    def __init__(self, scaled_jacobian: Array) -> None:
        self._cells = cells = scaled_jacobian.shape[1]
        self._tally_rows = scaled_jacobian[cells:]
        self._lu, self._pivots, _ = linalg.lapack.dgetrf(np.eye(cells) - scaled_jacobian[:cells])

    def approximate(self, b: Array) -> Array:
        """Return x, which here is exact."""
        x = linalg.lapack.dgetrs(self._lu, self._pivots, b[: self._cells])[0]
        return np.concatenate([x, b[self._cells :] + self._tally_rows @ x])

    def solve(self, b: Array, allowed: Array, c: float, state: Array, exact: bool) -> Array:
        """Return x for the c and the state that were factored."""
        return self.approximate(b)


class IterativeSolver:
    """GMRES, preconditioned by a correction on coarse cells and then a sweep over the voxels.

    Within a coarse cell each species is taken to be in equilibrium with its own hops.
    """

    # The ratio by which c may stray from the one that was factored. It can be wide: GMRES uses the
    # true c, so stale factors only cost iterations.
    c_slack = 1.3

    def __init__(self, equations: RateEquations) -> None:
        self.equations, unknowns = equations, equations.unknowns
        self.blocks = Blocks(unknowns.voxel, equations.polynomials)
        # A group is one species in one coarse cell. `weights` gives each cell's share of its group.
        self.groups = coarse_groups(unknowns, equations.grid).view(np.uint32)
        weights = equations.weight / np.bincount(self.groups, equations.weight)[self.groups]
        others = unknowns.size - unknowns.cell_count
        self.weights = np.pad(weights.astype(np.float32), (0, others))
        groups = np.pad(self.groups.view(np.int32), (0, others), constant_values=-1)
        self.coarse = GroupedJacobian(equations.polynomials, groups, self.weights)

    def factor(self, c: float, state: Array) -> Factors:
        """Return the preconditioner for I − c J(state)."""
        return _Preconditioner(self, c, state)


class _Preconditioner:
    """The inverted blocks of I − c J at one state, and the factors of its coarse version."""

    def __init__(self, solver: IterativeSolver, c: float, state: Array) -> None:
        self._solver, self._equations, self._c, self._state = solver, solver.equations, c, state
        self._inverses = solver.blocks.inverses(c, state)
        self._coarse_factors = None
        # The coarse problem is needed if molecules outrun a sweep, or if a voxel has too many
        # species for one block, so that a sweep misses some of their reactions.
        if c * self._equations.hop_rate > _COARSE_FROM or solver.blocks.splits_voxels:
            coarse = solver.coarse
            entries = coarse.values(state), (coarse.rows, coarse.columns)
            jacobian = sparse.csc_array(entries, (coarse.size, coarse.size))
            matrix = sparse.csc_array(sparse.eye_array(coarse.size) - c * jacobian)
            with suppress(RuntimeError):  # if it is singular, the sweeps go on alone
                self._coarse_factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")

    def approximate(self, b: Array) -> Array:
        """Return the preconditioner's x: the coarse solution, plus a sweep for its residual."""
        solver, c = self._solver, self._c
        if self._coarse_factors is None:
            return solver.blocks.sweep(c, self._inverses, b)
        sums, x = np.zeros(solver.coarse.size), np.zeros(len(b))
        _gather(solver.groups, b, sums)
        _spread(solver.groups, solver.weights, self._coarse_factors.solve(sums), x)
        residual = b - x
        self._equations.add_lumped_jacobian_times(self._state, x, c, residual)
        x += solver.blocks.sweep(c, self._inverses, residual)
        return x

    def solve(self, b: Array, allowed: Array, c: float, state: Array, exact: bool) -> Array:
        """Return x by GMRES. It works in units of the allowed error, and in single precision,
        which is enough for so rough a solution and halves its memory.

        The arguments are as in `Factors.solve`. The tallies always come from the lumped Jacobian.
        """
        equations, x = self._equations, self.approximate(b)
        cells = equations.unknowns.cell_count
        scale = allowed[:cells]

        def apply(scaled: NDArray[np.float32], out: NDArray[np.float32]) -> None:
            """Apply the preconditioned matrix to a vector in units of the allowed error."""
            np.multiply(scaled, scale, out=x[:cells])
            product = x.copy()
            if exact:
                product -= c * equations.jacobian_times(state, x)
            else:
                equations.add_lumped_jacobian_times(state, x, -c, product)
            np.divide(self.approximate(product)[:cells], scale, out=out, casting="same_kind")

        start = (x[:cells] / scale).astype(np.float32)
        solution = gmres(apply, start, _REDUCTION, _SMALL_ENOUGH * math.sqrt(cells))
        if (
            solution is not start
        ):  # else it was small enough, and x is as the preconditioner gave it
            x[:cells] = solution * scale
        tallies = b.copy()
        equations.add_lumped_jacobian_times(state, x, c, tallies, first_row=cells)
        x[cells:] = tallies[cells:]
        return x


@entry
def _gather(groups: NDArray[np.uint32], values: Array, sums: Array) -> None:
    """Add each value to the sum of its group."""
    for i in range(len(groups)):
        sums[groups[i]] += values[i]


@entry
def _spread(groups: NDArray[np.uint32], weights: NDArray, amounts: Array, out: Array) -> None:
    """Give each entry its weight's share of its group's amount."""
    for i in range(len(groups)):
        out[i] = weights[i] * amounts[groups[i]]


LinearSolver = DirectSolver | IterativeSolver


def linear_solver_for(equations: RateEquations) -> LinearSolver:
    """Return the quicker solver for these equations.

    The direct solver has only the lumped Jacobian, so a small system that has stencils is iterated.
    """
    small = equations.unknowns.cell_count <= _MOST_DENSE and not equations.stencils
    if small or equations.grid.voxels == 1:  # one voxel has nothing to sweep over or to coarsen
        return DirectSolver(equations)
    return IterativeSolver(equations)
