"""Ensembles over a grid of a model's named parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.errors import ModelError, shown, unknown
from crdme.model.base import listed
from crdme.model.model import Model, scheme_of
from crdme.model.quantities import unit_in
from crdme.model.scheme import Scheme
from crdme.model.scope import as_written
from crdme.readers.access import PathLike
from crdme.runs.ensemble import Request
from crdme.runs.options import Options
from crdme.runs.simulation import request_of
from crdme.runs.study import run_all
from ssa.samplers.sampler import SAMPLERS

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("auto", *SAMPLERS, "bd", "bd-exact")
MAX_POINTS = 10_000
# The names that a result has for itself.
_TAKEN = {"run", "time", "species", "reaction", "direction", "record_time", "x", "y", "z", "axis"}
_TAKEN |= {"region", "molecule", "counts", "fired", "hops", "first_reaction", "absorbed"}


def sweep(
    model: Model,
    parameters: Mapping[str, Any],
    t_end: Any = None,
    *,
    h: Any = None,
    dt: Any = None,
    times: Any = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    record: Any = None,
    record_mean: bool = False,
    workers: int | None = None,
    progress: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Run `simulate` at every combination of values of some named parameters.

    The result has one more dimension for each. Every point has the same seed, so it equals a call
    of `simulate` on that model. `method` may also be "bd", with `dt`, or "bd-exact".
    """
    options = Options.of(locals())
    if not isinstance(parameters, Mapping) or not parameters:
        raise ModelError(f"parameters: must map names to lists of values, not {shown(parameters)}")
    axes = {name: listed(values) for name, values in parameters.items()}
    for name, values in axes.items():
        if not isinstance(values, list) or not values:
            raise ModelError(f"parameters.{name}: must be a list of values, not {shown(values)}")
        if name in _TAKEN:
            raise ModelError(f"parameters.{name}: a result uses this name; rename the parameter")
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise ModelError(
            f"parameters: a sweep of {size:,} points is past the limit of {MAX_POINTS:,}"
        )
    scheme = scheme_of(model)
    coordinates = {name: _coordinate(scheme, name, values) for name, values in axes.items()}
    points = (dict(zip(axes, point)) for point in itertools.product(*axes.values()))
    requests = [request_of(scheme_of(model.with_parameters(**p)), options) for p in points]
    for request in requests:
        _check_alike(requests[0], request)
    return run_all(requests, options, lambda parts: _merge(parts, coordinates, scheme))


def _coordinate(scheme: Scheme, name: str, values: list[Any]) -> tuple[str, list[float], dict]:
    """In the unit of the first value that has one, else in the model's."""
    scope = scheme.scope
    if name not in scope.parameters:
        raise ModelError(unknown("parameter", name, scope.parameters))
    try:
        read = [scope.read(value) for value in values]
    except ModelError as error:
        raise ModelError(f"parameters.{name}: {error}") from None
    numbers, attributes = [float(number) for number, _ in read], {}
    if written := [(unit, value) for (_, unit), value in zip(read, values) if unit]:
        common, example = written[0]
        sizes = [unit.value if unit else scope.size(*common[1:]) for _, unit in read]
        numbers = [float(f"{x * size / common.value:.15g}") for x, size in zip(numbers, sizes)]
        attributes = {"units": unit_in(str(as_written(example)))}
    elif usual := scope.read(scope.parameters[name])[1]:
        attributes = {"units": scope.unit(*usual[1:])}
    if len(set(numbers)) < len(numbers):
        raise ModelError(f"parameters.{name}: holds one value twice")
    return name, numbers, attributes


def _check_alike(first: Request, other: Request) -> None:
    one, two = first.schedule, other.schedule
    alike = np.array_equal(one.times, two.times) and np.array_equal(one.record, two.record)
    if not alike or first.runs != other.runs:
        raise ModelError("parameters: all the points of a sweep must have the same times and runs")
    if len(one.record) and first.mesh and other.mesh and first.mesh.grid != other.mesh.grid:
        raise ModelError("record: needs the same mesh at all the points of a sweep")


def _merge(
    parts: list["xr.Dataset | None"], coordinates: dict[str, Any], scheme: Scheme
) -> "xr.Dataset":
    """Runs that did not finish are NaN. Attributes that differ become variables."""
    import xarray as xr

    done = [part for part in parts if part is not None]
    attributes = done[0].attrs | {"model": scheme.description}
    varying = [
        name
        for name in attributes.keys() - {"model"}
        if not all(np.array_equal(part.attrs[name], attributes[name]) for part in done)
    ]
    filled = []
    for part in parts:
        own = done[0].isel(run=[]) if part is None else part
        if "molecule" in own.dims:
            own = own.assign_coords(molecule=np.arange(own.sizes["molecule"]))
        extras = {name: np.asarray(own.attrs[name]) for name in varying}
        filled.append(own.assign({f"{n}_used": (["axis"] * v.ndim, v) for n, v in extras.items()}))
    for name, (_, values, _) in reversed(coordinates.items()):
        groups = [filled[n : n + len(values)] for n in range(0, len(filled), len(values))]
        blank = {"molecule_species": -1}
        filled = [
            xr.concat(g, name, data_vars="all", join="outer", fill_value=blank) for g in groups
        ]
    result = filled[0].assign_coords(coordinates)
    result.attrs = {name: value for name, value in attributes.items() if name not in varying}
    return result
