"""The public functions of the pair solver, which needs no sampling.

The solver itself, and with it SciPy, is loaded only when one of them is called. `matching.warn`
warns of rate constants that the mesh cannot be made to give.
"""

from typing import TYPE_CHECKING

import numpy as np

from crdme.analysis.discretizing import on_mesh
from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.model.model import Model, resolved_of
from crdme.model.settings import Schedule, run_arguments
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr


def mean_reaction_time(model: Model, h: object = None, *, rates: str | None = None) -> float:
    """Return the mean time until a model's two molecules first react on the mesh.

    It is solved from their master equation, so it has no noise.

    Parameters
    ----------
    model : Model
        One that starts with exactly two molecules, and has no events or reservoirs.
    h : length or sequence of lengths, optional
        The largest voxel width, as in `simulate`. By default it is that of the model's [run].
        Failing that, one is chosen and printed.
    rates : {"auto", "matched", "averaged"}, optional
        As in `simulate`. By default it is that of the model's [run], or "auto".

    Returns
    -------
    float
        In the model's unit of time. With absorbing faces it is the mean over the pairs that react
        before one is lost. It is infinite if the two cannot react, or if there is a chance that
        they neither react nor are absorbed.

    Raises
    ------
    ModelError
        If anything but their reaction can happen to the two, or they have too many states.

    Examples
    --------
    In one voxel of area 4, a pair reacts at the rate k_on / 4.

    >>> import crdme
    >>> pair = [crdme.Species(name, diffusion=1, initial=1) for name in "AB"]
    >>> reaction = crdme.Reaction("A + B -> 0", k_on=2)
    >>> model = crdme.Model(crdme.Box([2, 2], well_mixed=True), pair, [reaction])
    >>> round(crdme.mean_reaction_time(model), 6)
    2.0
    """
    from crdme.solvers.pair.solutions import mean_time

    system = on_mesh(model, h, rates)
    matching.warn(system)
    return mean_time(system)


def solve_pair(
    model: Model,
    t_end: object = None,
    *,
    h: object = None,
    times: object = None,
    rates: str | None = None,
) -> "xr.Dataset":
    """Solve the master equation of two molecules, or of their one complex, over time.

    Parameters
    ----------
    model : Model
        One that starts with two molecules or their complex, and has no events or reservoirs.
    t_end : time, optional
        Give the chances at 101 even times from 0 to this. By default it is that of the [run].
    h : length or sequence of lengths, optional
        The largest voxel width, as in `simulate`.
    times : sequence of times, optional
        Increasing times to use in place of `t_end`.
    rates : {"auto", "matched", "averaged"}, optional
        As in `simulate`. By default it is that of the model's [run], or "auto".

    Returns
    -------
    xarray.Dataset
        Over `time`, `bound` is the chance that the two are in the complex, or that they have
        reacted if there is no way back. `survival` is the chance that both are there and have
        never been bound. `steady_bound` is the limit of `bound`.

    Raises
    ------
    ModelError
        If anything but binding and unbinding can happen, or there are too many states.

    Examples
    --------
    >>> import crdme
    >>> species = [crdme.Species(name, diffusion=1, initial=int(name != "C")) for name in "ABC"]
    >>> reaction = crdme.Reaction("A + B <-> C", k_on=12, k_off=1)
    >>> model = crdme.Model(crdme.Box([2, 2], well_mixed=True), species, [reaction])
    >>> round(float(crdme.solve_pair(model, 1)["steady_bound"]), 6)
    0.75
    """
    import xarray as xr

    from crdme.runs.results.dataset import provenance, unit_attributes
    from crdme.solvers.pair.equation import PairEquation
    from crdme.solvers.pair.problem import PairProblem
    from crdme.solvers.pair.solutions import steady_bound, transient

    resolved = resolved_of(model)
    run = run_arguments(resolved, t_end=t_end, times=times, record=False)
    output_times = Schedule.of(resolved, run).times
    system = on_mesh(model, h, rates)
    matching.warn(system)
    problem = PairProblem(system, whole_course=True)  # and not only up to the first reaction
    equation = PairEquation(problem)
    # The chances that the two are apart and that they are bound, and the mean bindings so far.
    survival, in_complex, reacted = transient(equation, output_times).T
    # `equation.complex` is None if binding has no way back. If it has one, a pair that is apart
    # may have been bound before, so survival is that of the same pair with no way back.
    if equation.complex:
        survival = transient(PairEquation(problem, unbinds=False), output_times)[:, 0]
    variables = {
        "survival": ("time", np.minimum(survival, 1)),
        "bound": ("time", np.minimum(in_complex if equation.complex else reacted, 1)),
        "steady_bound": ((), steady_bound(equation)),
    }
    return xr.Dataset(
        variables,
        {"time": ("time", output_times, unit_attributes(resolved, 0, 1))},
        provenance(resolved) | {"method": "solver", "h": np.array(system.h), "rates": system.rates},
    )


def mean_counts(system: Discretization, time: float) -> Array:
    """Return the mean count of each species at a time, for a model of two molecules.

    The counts are in the model's order of species. Raises Unsolvable if the model has absorbing
    faces, or the pair has several sets of products.
    """
    from crdme.solvers.pair.equation import PairEquation
    from crdme.solvers.pair.problem import PairProblem, Unsolvable
    from crdme.solvers.pair.solutions import transient

    resolved, problem = system.resolved, PairProblem(system, whole_course=True)
    # `roles.pair` names the two, `binding` numbers the steps by which they react, and `bound`
    # names their complex, or is None if there is no way back.
    roles = problem.roles
    outcomes = {resolved.steps[number].products for number in roles.binding}
    if resolved.absorbing or len(outcomes) > 1:
        raise Unsolvable("the solver gives no counts with absorbing faces or competing reactions")
    # The chance that both are still free. Otherwise their complex or their products are there.
    apart = transient(PairEquation(problem), np.array([time]))[0, 0]
    products = (roles.bound,) if roles.bound else next(iter(outcomes), ())
    # Over (species, 2): its count while the two are apart, and once they have reacted.
    counts = np.array([[roles.pair.count(name), products.count(name)] for name in resolved.species])
    return counts @ [apart, 1 - apart]
