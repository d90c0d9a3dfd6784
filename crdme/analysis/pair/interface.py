"""The solver's public functions. scipy is loaded only when one is called."""

from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.discrete import matching
from crdme.discrete.discretization import Discretization, discretization
from crdme.model.model import Model, scheme_of
from crdme.model.settings import Schedule, arguments
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr


def mean_reaction_time(model: Model, h: Any = None, *, rates: str | None = None) -> float:
    """The mean time until a model's two molecules first react on the mesh, with no sampling.

    It is infinite if they may never meet. With absorbing faces it is the mean over the pairs that
    react before one is lost.
    """
    from crdme.analysis.pair.solutions import mean_time

    matching.warn(system := discretization(model, h, rates))
    return mean_time(system)


def solve_pair(
    model: Model, t_end: Any = None, *, h: Any = None, times: Any = None, rates: str | None = None
) -> "xr.Dataset":
    """The master equation of two molecules, or of their one complex, with no sampling.

    Over time, `bound` is the chance that they are in the complex (or have reacted, if there is no
    way back), and `survival` the chance that they are both there and have never been bound.
    `steady_bound` is the limit of `bound`.
    """
    import xarray as xr

    from crdme.analysis.pair.equation import Equation
    from crdme.analysis.pair.problem import Problem
    from crdme.analysis.pair.solutions import steady_bound, transient
    from crdme.runs.dataset import provenance, units

    scheme = scheme_of(model)
    times = Schedule.of(scheme, arguments(scheme, t_end=t_end, times=times, record=False)).times
    matching.warn(system := discretization(model, h, rates))
    equation = Equation(problem := Problem(system, whole_course=True))
    apart, bound, reacted = transient(equation, times).T
    if equation.complex:
        apart, reacted = transient(Equation(problem, unbinds=False), times)[:, 0], bound
    variables = {
        "survival": ("time", np.minimum(apart, 1)),
        "bound": ("time", np.minimum(reacted, 1)),
    }
    return xr.Dataset(
        variables | {"steady_bound": ((), steady_bound(equation))},
        {"time": ("time", times, units(scheme, 0, 1))},
        provenance(scheme) | {"method": "solver", "h": np.array(system.h), "rates": system.rates},
    )


def mean_counts(system: Discretization, time: float) -> Array:
    """Over species."""
    from crdme.analysis.pair.equation import Equation
    from crdme.analysis.pair.problem import Problem, Unsolvable
    from crdme.analysis.pair.solutions import transient

    scheme, problem = system.scheme, Problem(system, whole_course=True)
    outcomes = {scheme.steps[number].products for number in problem.cast.binding}
    if scheme.absorbing or len(outcomes) > 1:
        raise Unsolvable("the solver gives no counts with absorbing faces or competing reactions")
    apart = transient(Equation(problem), np.array([time]))[0, 0]
    after = (problem.cast.bound,) if problem.cast.bound else next(iter(outcomes), ())
    pair = problem.cast.pair
    return np.array([apart * pair.count(n) + (1 - apart) * after.count(n) for n in scheme.species])
