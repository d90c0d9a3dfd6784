"""The pieces beneath the mean field's steps, against dense algebra."""

import numpy as np
import pytest

from crdme import Ball, Doi, Reaction
from crdme.discrete.discretization import Discretization
from crdme.model.model import resolved_of
from crdme.solvers.mean_field import gmres, terms
from crdme.solvers.mean_field.equations import RateEquations
from crdme.solvers.mean_field.linear import DirectSolver, IterativeSolver
from crdme.solvers.mean_field.unknowns import Unknowns
from tests.helpers import model


@pytest.mark.parametrize("solver", [DirectSolver, IterativeSolver])
@pytest.mark.parametrize("c", [1e-3, 10])  # without the coarse correction, and with it
def test_a_solver_inverts_the_jacobian_of_the_rates(solver, c):
    reactions = (
        Reaction("A + B <-> C", kernel=Doi(0.01, 1e3), off_rate=50),
        Reaction("A + A -> B", kernel=Doi(0.01, 1e2)),
    )
    built = model(Ball(1, center=[0, 0]), {"A": 1, "B": 1, "C": 0}, *reactions, diffusion=1)
    system = Discretization(resolved_of(built), np.full(2, 0.2), rates="averaged", sampled=False)
    unknowns, generator = Unknowns(system), np.random.default_rng(0)
    equations = RateEquations(system, unknowns, narrow=terms.FAIRLY_NARROW)
    state, b = generator.random((2, unknowns.size))
    unit = np.eye(unknowns.size)
    columns = [equations.rates(state + e) - equations.rates(state - e) for e in unit]
    matrix = unit - c * np.transpose(columns) / 2
    factors, x = solver(equations).factor(c, state), np.zeros(unknowns.size)
    for _ in range(6):  # each solve gains a factor of about 30
        x += factors.solve(b - matrix @ x, np.full(unknowns.cell_count, 1e-12), c, state, False)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), rtol=1e-6, atol=1e-6)


def test_gmres_restarts_and_says_when_it_fails():
    generator = np.random.default_rng(1)
    matrix = (np.diag(np.geomspace(1, 300, 203)) + generator.normal(size=(203, 203)) / 20).astype(
        "f4"
    )
    b, products = generator.normal(size=203).astype("f4"), []

    def apply(vector, out):
        products.append(np.matmul(matrix, vector, out=out))

    x = gmres.gmres(apply, b, 1e-4, 0)
    assert np.linalg.norm(matrix @ x - b) < 2e-4 * np.linalg.norm(b) and len(products) > 31
    matrix = np.roll(np.eye(203, dtype="f4"), 1, axis=0)  # on which it makes no progress
    assert np.isnan(gmres.gmres(apply, np.eye(203, dtype="f4")[0], 1e-4, 0)).all()
