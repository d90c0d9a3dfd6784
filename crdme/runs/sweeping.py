"""`sweep`: ensembles over a grid of a model's named parameters.

A *point* is one combination of values, and its *part* is its number, which is also its place in a
checkpoint. A *corner* is a point at which each parameter has its least or its greatest value. h is
the width of a voxel, a *request* is one point's runs, planned and ready to run, and a *frame* is a
snapshot of where a run's molecules are.

A method's `Family` is its kind of solver, and BROWNIAN has no mesh. `options.run(model)` is the
arguments of a run, with the model's [run] table for those left out. `options.chosen` names the
options that are not at their defaults, and `options.stored` is what the checkpoint already holds,
which is empty if there is none. A model's `scope` holds its units and its named parameters.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crdme.errors import ModelError, refusals, shown, unknown
from crdme.methods import Family, family_of
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import Quantities, Quantity
from crdme.model.parsing.quantities import unit_in
from crdme.model.parsing.scope import as_written
from crdme.model.resolved import ResolvedModel
from crdme.readers.access import PathLike
from crdme.runs.interrupts import Interrupted, deferred_interrupts
from crdme.runs.mean_field import solve_call
from crdme.runs.planning import sizes
from crdme.runs.planning.dispatch import request_of
from crdme.runs.planning.meshes import chosen_widths, warn_of_coarse_mesh
from crdme.runs.planning.options import DaskClient, Options
from crdme.runs.planning.request import Request
from crdme.runs.progress import progress_bar
from crdme.runs.results.delivery import deliver, partial_path
from crdme.runs.results.merging import Coordinate, merge_points, reserved_names, voxel_centres
from crdme.runs.study import Merge, run_all
from lattice import memory
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS = 10_000  # every point is planned, and held in memory, before any of them runs

# The mesh is chosen or checked at 16 corners at most, as each takes time. Corner n takes the
# greater value of the k-th parameter that varies if n & _CORNER_MASKS[k] has an odd number of bits.
# That gives all the corners of up to four parameters, and of more, all four corners of every pair.
# MAX_POINTS lets no more than 13 parameters vary.
_MAX_CORNERS = 16
_CORNER_MASKS = (8, 4, 2, 1, 15, 14, 13, 11, 7, 12, 10, 9, 6)

Axes = dict[str, list[Quantity]]
"""Each swept parameter's values, as the user wrote them."""


def sweep(
    model: Model,
    parameters: Mapping[str, Quantities],
    t_end: Quantity | None = None,
    *,
    h: Quantity | Quantities | None = None,
    dt: Quantity | None = None,
    times: Quantities | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    rates: str | None = None,
    continuous: Sequence[str] | None = None,
    record: bool | Quantities | None = None,
    record_mean: bool = False,
    by_region: bool = False,
    track: Collection[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Executor | DaskClient | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Simulate a model at every combination of values of some of its named parameters.

    Every point has the same seed, so it equals a call of `simulate` on that point's model with the
    same h.

    Parameters
    ----------
    model : Model
        What to simulate. It must have the swept names among its ``parameters``.
    parameters : mapping of str to sequence
        The values of each parameter, as numbers in the model's units or as text with units.
    t_end : float or str, optional
        The time to run to. Molecules are counted at 101 even times from 0.
    h : float or str, or one for each axis, optional
        The largest width of a voxel. By default all the points share the finest that is needed at
        the corners of the sweep, where each parameter is least or greatest.
    dt : float or str, optional
        The time step of the methods ``"bd"`` and ``"hybrid"``.
    times : sequence of float or str, optional
        Increasing times to count at, in place of `t_end`.
    runs : int, optional
        The number of independent runs at each point; by default 1.
    seed : int, optional
        By default one is drawn, and stored in the result.
    method : str, optional
        Any of `simulate`'s, or ``"bd"`` or ``"bd-exact"`` for Brownian dynamics.
    rates, continuous, record, record_mean, by_region, track : optional
        What to simulate and to keep at each point, as in `simulate`.
    workers, progress, executor, checkpoint, checkpoint_every, output : optional
        How to run and where to write, as in `simulate`. The mean field takes no checkpoint and no
        executor.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, with one more dimension for each parameter. An attribute that differs
        between the points becomes a variable, such as ``h_used``.

    Raises
    ------
    ModelError
        If a parameter or an argument is bad. If it is raised part-way, its ``result`` holds the
        runs that had finished.

    Examples
    --------
    >>> import crdme
    >>> species = crdme.Species("A", diffusion=1, initial=100)
    >>> decay = crdme.Reaction("A -> 0", rate="k")
    >>> model = crdme.Model(crdme.Box([1, 1]), [species], [decay], parameters={"k": 1})
    >>> result = crdme.sweep(model, {"k": [1, 2]}, t_end=1, h=0.5, method="mean-field")
    >>> result["counts"].isel(time=-1).squeeze().round(1).values
    array([36.8, 13.5])
    """
    options = Options.of(locals())
    resolved = resolved_of(model)
    family = family_of(options.run(resolved).method, options.chosen)
    axes = _checked_axes(parameters, resolved, options)
    coordinates = {name: _coordinate(resolved, name, values) for name, values in axes.items()}
    merge = partial(merge_points, coordinates=coordinates, description=resolved.description)
    size = math.prod(map(len, axes.values()))
    common = None
    if family is not Family.BROWNIAN:
        common = _common_widths(model, corner_values(axes, coordinates), options)
    if family is Family.MEAN_FIELD:
        return _solve_all(_points(model, axes), size, options, common, merge)
    requests: list[Request] = []
    for part, point in enumerate(_points(model, axes)):
        requests.append(request_of(point, options, part, common))
        _Shape.of_request(requests[0]).check_same(_Shape.of_request(requests[-1]))
        if not part:  # refuse a sweep that is too large before all its points are planned
            sizes.check(requests, merged=True, repeats=size)
    return run_all(requests, options, merge)


def _checked_axes(parameters: object, resolved: ResolvedModel, options: Options) -> Axes:
    """Check the argument `parameters`, and return its values as lists.

    No more values are drawn from a range or a generator than could be used, except one to show that
    there are too many. A name that is no parameter of the model passes here, and `_coordinate`
    refuses it.
    """
    if not isinstance(parameters, Mapping) or not parameters:
        raise ModelError(f"parameters: must map names to lists of values, not {shown(parameters)}")
    reserved = reserved_names(resolved, tracks=options.track is not None)
    axes = {}
    for name, given in parameters.items():
        single = isinstance(given, str | bytes | Mapping) or getattr(given, "shape", None) == ()
        if not single and isinstance(given, Iterable):
            axes[name] = list(itertools.islice(given, MAX_POINTS + 1))
        if not axes.get(name):
            raise ModelError(f"parameters.{name}: must be a list of values, not {shown(given)}")
        if name in reserved:
            raise ModelError(f"parameters.{name}: a result uses this name; rename the parameter")
        if name in resolved.scope.parameters and not _can_name_dimension(name):
            raise ModelError(
                f"parameters: {shown(name)} cannot name a dimension of a netCDF file. Rename it, "
                "with letters, digits and underscores"
            )
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        count = f"{size:,}" if max(map(len, axes.values())) <= MAX_POINTS else "so many"
        raise ModelError(
            f"parameters: a sweep of {count} points is past the limit of {MAX_POINTS:,}"
        )
    return axes


def _can_name_dimension(name: str) -> bool:
    """Tell whether a name can be that of a dimension in a netCDF file.

    It must begin with a letter, a digit or "_", and have no "/" and at most 100 characters. It may
    have no space either, since a file's lists of names are split at spaces.
    """
    return bool(re.fullmatch(r"\w[^/\s]{0,99}", name)) and name.isprintable()


def _points(model: Model, axes: Axes) -> Iterator[ResolvedModel]:
    """Yield the model at each combination of values, with the last parameter changing fastest."""
    for values in itertools.product(*axes.values()):
        yield resolved_of(model.with_parameters(**dict(zip(axes, values))))


def corner_values(axes: Axes, coordinates: dict[str, Coordinate]) -> list[dict[str, Quantity]]:
    """Return the parameters' values at the corners of a sweep, or at 16 of them if it has more.

    The values are as the user wrote them. `coordinates` has them as numbers in one unit, by which
    the least and the greatest are found. No corner comes twice.
    """
    masks = dict(zip([name for name, values in axes.items() if len(values) > 1], _CORNER_MASKS))
    corners = []
    for number in range(_MAX_CORNERS):
        indices = []
        for name in axes:
            _, numbers, _ = coordinates[name]
            takes_greatest = (number & masks.get(name, 0)).bit_count() % 2
            indices.append(int(np.argmax(numbers) if takes_greatest else np.argmin(numbers)))
        corners.append(tuple(indices))
    return [{name: axes[name][n] for name, n in zip(axes, at)} for at in sorted(set(corners))]


def _common_widths(
    model: Model, at_corners: list[dict[str, Quantity]], options: Options
) -> Array | None:
    """Choose one h for all the points, so that they differ by their parameters alone.

    It is the finest that suits the sweep's corners. If the checkpoint's points share an h, points
    that are new to it get that one. Returns None, so that each point has its own, if the domain's
    size is swept or the checkpoint's points differ. It also returns None if the user gave an h,
    after warning if that is too coarse at any corner.
    """
    corners = [resolved_of(model.with_parameters(**values)) for values in at_corners]
    if options.run(resolved_of(model)).h is not None:
        warn_of_coarse_mesh(corners, options)
        return None
    if len({tuple(corner.high - corner.low) for corner in corners}) > 1:
        return None
    if options.stored:
        stored = {tuple(settings.get("h", ())) for settings in options.stored.values()}
        return np.array(stored.pop()) if len(stored) == 1 and () not in stored else None
    return chosen_widths(corners, options)


def _solve_all(
    points: Iterator[ResolvedModel], size: int, options: Options, common: Array | None, merge: Merge
) -> "xr.Dataset":
    """Solve the mean field at each of the `size` points in turn, and deliver the merged result.

    `common` is the voxel widths that the points share, if any. After an error or Ctrl-C, the points
    that were solved are still written, and are the `result` of the exception that is raised. If the
    output's file exists already, they go to one beside it (`partial_path`). `merge` takes None for
    a point that is unsolved. `deliver` writes a result if it is given a path, and returns it.
    """
    solved: list[xr.Dataset] = []
    quiet = replace(options, progress=False)
    try:
        with progress_bar(f"{size:,} points", size, options.progress) as show:
            for part, point in enumerate(points):
                result = solve_call(point, quiet, common, part=part).dataset()
                if solved:
                    _Shape.of_result(solved[0]).check_same(_Shape.of_result(result))
                with refusals():
                    needed = 3 * (size - part) * result.nbytes  # merging makes two more copies
                    memory.require(needed, "holding the results", "Use fewer points or frames")
                solved.append(result)
                show(len(solved))
    except (ModelError, KeyboardInterrupt) as error:
        if not solved:
            raise
        stop = error if isinstance(error, ModelError) else Interrupted("interrupted")
        message = f"{stop}. {len(solved)} of {size} points are solved."
        output = partial_path(options.output) if options.output else None
        with deferred_interrupts():
            stop.result = deliver(merge([*solved, *[None] * (size - len(solved))]), [], output)
        stop.args = (f"{message} They are in {output}" if output else message,)
        raise stop from None
    with deferred_interrupts():
        return deliver(merge(list(solved)), [], options.output)


def _coordinate(resolved: ResolvedModel, name: str, values: list[Quantity]) -> Coordinate:
    """Return a swept parameter's coordinate: its name, its values as numbers, and its attributes.

    The numbers are in the unit of the first value that is written with one. If none is, they are
    in the model's units, as the user gave them.
    """
    scope = resolved.scope
    if name not in scope.parameters:
        raise ModelError(unknown("parameter", name, scope.parameters))
    try:
        # Each is a number and its unit, or None. A unit has its `value` in SI units, and its powers
        # of `length` and `time`.
        quantities = [scope.read(value) for value in values]
    except ModelError as error:
        raise ModelError(f"parameters.{name}: {error}") from None
    numbers, attributes = [float(number) for number, _ in quantities], {}
    with_units = [(unit, value) for (_, unit), value in zip(quantities, values) if unit]
    if with_units:
        common, first = with_units[0]
        model_unit = scope.size(common.length, common.time)
        scales = [unit.value if unit else model_unit for _, unit in quantities]
        # Rounding to 15 digits drops the conversion's round-off, so that `sel` finds the value.
        numbers = [float(f"{x * scale / common.value:.15g}") for x, scale in zip(numbers, scales)]
        attributes = {"units": unit_in(str(as_written(first)))}
    elif usual := scope.read(scope.parameters[name])[1]:
        attributes = {"units": scope.unit(usual.length, usual.time)}
    if len(set(numbers)) < len(numbers):
        raise ModelError(f"parameters.{name}: holds one value twice")
    return name, numbers, attributes


class _Shape(NamedTuple):
    """What the points of a sweep must have in common for their results to be merged."""

    times: list[float]
    record: list[float]  # the times of the frames
    runs: int
    grid: object  # anything that compares equal for equal meshes

    @classmethod
    def of_request(cls, request: Request) -> "_Shape":
        """Return the shape of a point that is still to be run."""
        schedule, grid = request.schedule, request.mesh.grid if request.mesh else None
        return cls(schedule.times.tolist(), schedule.record.tolist(), request.runs, grid)

    @classmethod
    def of_result(cls, result: "xr.Dataset") -> "_Shape":
        """Return the shape of a point whose mean field has been solved."""
        record = result["record_time"].values.tolist() if "record_time" in result.coords else []
        return cls(result["time"].values.tolist(), record, 1, voxel_centres(result))

    def check_same(self, other: "_Shape") -> None:
        """Refuse another point with other times or runs, or with frames on another mesh."""
        if (self.times, self.record, self.runs) != (other.times, other.record, other.runs):
            raise ModelError(
                "parameters: all the points of a sweep must have the same times and runs"
            )
        if self.record and self.grid != other.grid:
            raise ModelError("record: needs the same mesh at all the points of a sweep")
