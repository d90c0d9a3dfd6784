"""Checks the arguments of a simulation once, and puts them in the model's units.

A frame is a record of where the molecules are at one time; counts are only their totals.
"""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from crdme.errors import ModelError
from crdme.model.parsing.messages import explain
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from lattice.shapes.solids import Array

MAX_COUNTS = 250_000_000  # runs × times × species in one result: 2 GB of 64-bit numbers
_DEFAULT_TIMES = 101  # from 0 to t_end, in steps of a hundredth


def run_arguments(resolved: ResolvedModel, **given: object) -> Run:
    """Return the model's [run] table, overridden by those arguments that are not None.

    The arguments are checked, and put in the model's units by its `scope`. `source.run` is None if
    the model has no such table.
    """
    given = {name: value for name, value in given.items() if value is not None}
    try:
        checked = Run.model_validate(given, context=resolved.scope)
    except ValidationError as error:
        raise ModelError(explain(error, Run, given)) from None
    defaults = resolved.source.run or Run()
    if given.keys() & {"t_end", "times"}:  # these are alternatives, so either replaces both
        defaults = defaults.updated(t_end=None, times=None)
    return defaults.updated(**{name: getattr(checked, name) for name in given})


def voxel_widths(resolved: ResolvedModel, h: object) -> Array:
    """Return the largest voxel width on each axis, from `h` or else from the model's [run].

    A well-mixed box is one voxel, whatever is given. `resolved.box` is the box that the model's
    domain is, or is cut from, or else None.
    """
    widths = run_arguments(resolved, h=h).h
    if resolved.box and resolved.box.well_mixed:
        return resolved.high - resolved.low
    if widths is None:
        raise ModelError("h: is required; give the voxel width, here or in the model's [run]")
    return np.ones(resolved.dim) * widths


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Schedule:
    """Holds the `times` at which counts are taken, and those at which frames are recorded."""

    times: Array
    record: Array

    @classmethod
    def of(cls, resolved: ResolvedModel, run: Run) -> "Schedule":
        """Make the schedule of a run, and refuse one whose result would be too large.

        `Run` has already checked that its lists of times increase.
        """
        if run.times is not None and run.t_end is not None:
            raise ModelError("give t_end or times, not both")
        if run.times is None and run.t_end is None:
            raise ModelError(
                "t_end: is required, here or in the model's [run], unless times is given"
            )
        times = np.array(run.times or np.linspace(0, float(run.t_end or 0), _DEFAULT_TIMES))
        # `run.record` is True for a frame at every time, a list of times, or false for none.
        record = times if run.record is True else np.array(run.record or [], float)
        if len(record) and record[-1] > times[-1] * (1 + 1e-12):  # allow for round-off
            raise ModelError(f"record: {record[-1]:g} is after the last time, {times[-1]:g}")
        if (size := (run.runs or 1) * len(times) * len(resolved.species)) > MAX_COUNTS:
            raise ModelError(
                f"runs × times × species is {size:,}; the limit is {MAX_COUNTS:,}. Use fewer "
                "runs or times"
            )
        return cls(times, record)

    @property
    def stops(self) -> Array:
        """Return all the times at which counts or a frame are taken, in order."""
        return np.union1d(self.times, self.record)

    @property
    def recorded(self) -> NDArray[np.bool_]:
        """Return whether a frame is recorded at each of the stops."""
        return np.isin(self.stops, self.record)
