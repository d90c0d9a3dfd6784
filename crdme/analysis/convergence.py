"""Mesh-refinement studies."""

import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.analysis.fitting import fit
from crdme.analysis.observables import REACTION_TIME, Observable, observable_of
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, shown, unknown
from crdme.model.base import listed
from crdme.model.model import Model, scheme_of
from crdme.model.scheme import Scheme
from crdme.model.settings import spacing
from crdme.readers.access import PathLike
from crdme.runs import results
from crdme.runs.brownian import continuous_request
from crdme.runs.ensemble import Request
from crdme.runs.options import Options
from crdme.runs.simulation import lattice_request
from crdme.runs.study import run_all
from lattice.rates.kernels import Kernel, Kind
from lattice.rates.rule import Walls
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_RUNS = 1000
_COMPARISONS = ("bd", "rdme")


def converge(
    model: Model,
    h: Any,
    observable: Any = REACTION_TIME,
    *,
    t_end: Any = None,
    times: Any = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    record: Any = None,
    compare: Any = (),
    dt: Any = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Follow one observable over a list of `h`, and extrapolate it to h = 0.

    observable: "mean_reaction_time"; a species, for its mean count at `t_end`; or a function of a
        `simulate` result that returns one number, or one per run.
    method: a sampler, to sample even where the two-molecule solver applies.
    compare: "rdme" and "bd" add the classic RDME, and Brownian dynamics (stepped if `dt` is given).

    The result has `value` and its standard `error` over h, and `order`, `limit` and their errors,
    which are NaN unless the data supports them. The attributes `verdict` and `message` say why.
    """
    options, scheme = Options.of(locals(), h=None), scheme_of(model)
    run = options.run(scheme)
    run = run.updated(runs=run.runs or _DEFAULT_RUNS)
    compare = [compare] if isinstance(compare, str) else list(compare)
    for name in compare:
        if name not in _COMPARISONS:
            raise ModelError("compare: " + unknown("name", name, _COMPARISONS))
    observed = observable_of(scheme, observable, run, (t_end, times) != (None, None))
    study = _Study(scheme, observed, options)
    spacings = _spacings(scheme, h)
    if "bd" in compare:
        study.sample("bd", continuous_request(scheme, observed.run, options, exact=run.dt is None))
    variants = {"": scheme} | ({"rdme": _classic(scheme)} if "rdme" in compare else {})
    for name, variant in variants.items():
        for number, widths in reversed(list(enumerate(spacings))):
            study.add((name, number), variant, widths, solve=method in (None, "auto"))
    sizes = np.array([widths.max() for widths in spacings])
    if study.requests:
        return run_all([*study.requests.values()], options, partial(study.result, sizes))
    result = study.result(sizes, [])
    if output is not None:
        results.write(result, output)
    return result


def _spacings(scheme: Scheme, h: Any) -> list[Array]:
    """The true voxel widths, coarsest first."""
    if not isinstance(h := listed(h), list) or not 0 < len(h) <= 100:
        raise ModelError(f"h: must be a list of up to 100 voxel widths, not {shown(h)}")
    spacings = sorted((scheme.grid(spacing(scheme, item)).h for item in h), key=max, reverse=True)
    for coarse, fine in zip(spacings, spacings[1:]):  # noqa: RUF007
        if coarse.max() == fine.max():
            raise ModelError(f"h: two of the values give the same voxel width, {fine.max():g}")
    return spacings


def _classic(scheme: Scheme) -> Scheme:
    """The same well-mixed rate constants, between molecules of one voxel alone."""
    classic, local = copy.copy(scheme), Kernel(Kind.LOCAL, 0.0, scheme.dim)
    classic.exclusions = {}
    classic.steps = [
        replace(
            step,
            kernel=local,
            rate=step.constant * step.orderings,
            walls=Walls.REJECT,
            contact=False,
        )
        if step.kernel
        else step
        for step in scheme.steps
    ]
    return classic


class _Study:
    def __init__(self, scheme: Scheme, observable: Observable, options: Options) -> None:
        self.scheme, self.observable, self.options = scheme, observable, options
        self.requests: dict[Any, Request] = {}
        self.solved: dict[Any, float] = {}

    def sample(self, key: Any, request: Request) -> None:
        self.requests[key] = replace(
            request, halts=self.observable.halts, stream=len(self.requests)
        )

    def add(self, key: Any, scheme: Scheme, h: Array, solve: bool) -> None:
        from crdme.analysis.pair.problem import Unsolvable

        system = Discretization(scheme, h, refine=True)
        try:
            if solve and self.observable.solve:
                self.solved[key] = self.observable.solve(system)
                return
        except Unsolvable:
            pass
        self.sample(key, lattice_request(system, self.observable.run, self.options))

    def result(self, h: Array, parts: list["xr.Dataset | None"]) -> "xr.Dataset":
        import xarray as xr

        from crdme.runs.dataset import provenance, units

        found = {key: (value, 0.0) for key, value in self.solved.items()}
        found |= dict(zip(self.requests, map(self.observable.estimate, parts)))
        methods = {key: request.attributes["method"] for key, request in self.requests.items()}
        unit = {"units": self.observable.unit} if self.observable.unit else {}
        variables: dict[str, Any] = {}
        for name, prefix in ("", ""), ("rdme", "rdme_"):
            if (name, 0) in found:
                values, errors = np.array([found[name, n] for n in range(len(h))]).T
                variables[f"{prefix}value"] = "h", values, unit
                variables[f"{prefix}error"] = "h", errors, unit
        outcome = fit(h, variables["value"][1], variables["error"][1])
        for name in "order", "order_error", "limit", "limit_error":
            variables[name] = (), getattr(outcome, name), unit if "limit" in name else {}
        variables["method"] = "h", [methods.get(("", n), "solver") for n in range(len(h))]
        attributes = {"observable": self.observable.label}
        attributes |= {"verdict": outcome.verdict, "message": outcome.message}
        if "bd" in found:
            variables["bd_value"], variables["bd_error"] = (((), x, unit) for x in found["bd"])
            attributes |= {"bd_method": methods["bd"]}
        for part in filter(None, parts):
            attributes |= {"seed": part.attrs["seed"], "runs": part.attrs["runs_requested"]}
        coordinates = {"h": ("h", h, units(self.scheme, 1, 0))}
        return xr.Dataset(variables, coordinates, provenance(self.scheme) | attributes)
