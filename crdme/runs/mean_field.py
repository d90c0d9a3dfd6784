"""`mean_field`: the rate equations' solution, in the form of a simulation's result.

A *stop* is a time at which a run pauses, to be counted or recorded, or for an event. A *frame* is
the amounts in every voxel at one time, and a *tally* is any other array of results, such as the
counts. *Averaged* rates are the kernels' means over voxels, with no scaling to match a rate
constant. A `system` is a model on a mesh, and a `schedule` the times to count and to record at. A
*snapshot* is the solution at one time. Its `frame()` has a row for each cell of each species, with
that cell's "species", flat "voxel" and "amount". A model is `absorbing` if a face of its box is.
"""

import numbers
from typing import TYPE_CHECKING

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, refusals, shown
from crdme.methods import family_of
from crdme.model.achieved import warn_of_slow_pairs
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import Quantities, Quantity
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import Schedule
from crdme.runs.planning.meshes import (
    system_for,
    warn_of_coarse_mesh,
    warn_of_impossible_reactions,
    with_widths,
)
from crdme.runs.planning.options import Options
from crdme.runs.planning.regions import region_counter
from crdme.runs.planning.request import needs_region_counts
from crdme.runs.planning.stops import Stops, warn_of_late_events
from crdme.runs.progress import progress_bar
from crdme.runs.results.frames import AXES
from lattice import memory
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

    from crdme.solvers.mean_field.solve import Snapshot


def mean_field(
    model: Model,
    t_end: Quantity | None = None,
    *,
    h: Quantity | Quantities | None = None,
    times: Quantities | None = None,
    record: bool | Quantities | None = None,
    by_region: bool = False,
    tolerance: float | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Solve the rate equations that a model obeys in the limit of many molecules.

    They are solved on the same cells that `simulate` uses. An argument that is left out comes from
    the model's ``[run]`` table, if that has it.

    Parameters
    ----------
    model : Model
        What to solve.
    t_end : float or str, optional
        The time to solve to, in the model's unit or as text such as ``"2 ms"``. Molecules are
        counted at 101 even times from 0.
    h : float or str, or one for each axis, optional
        The largest width of a voxel. By default one is chosen, and printed with the reason.
    times : sequence of float or str, optional
        Increasing times to count at, in place of `t_end`.
    record : sequence of float or str, or bool, optional
        Times at which to keep the count in every voxel, or True for all the counted times.
    by_region : bool, default False
        Also count the molecules in each of the model's regions.
    tolerance : float, optional
        The relative error of a step in time; by default 1e-6, or 1e-8 if the model is well mixed.
    progress : bool, default False
        Show a progress bar on stderr.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, with one run, and counts that are not whole numbers.

    Raises
    ------
    ModelError
        If an argument is bad, or a population grows without bound.

    Warns
    -----
    MeshWarning
        If `h` is too coarse for some feature of the model.

    Examples
    --------
    >>> import crdme
    >>> result = crdme.mean_field(crdme.load("examples/cube.toml"), t_end=1, h=20)
    >>> round(result["counts"].sel(species="C").isel(time=-1).item())
    69
    """
    options = Options.of(locals(), method="mean-field")
    # Much below 1e-12, round-off would swamp the estimate of a step's error.
    if not (tolerance is None or (isinstance(tolerance, numbers.Real) and 1e-12 <= tolerance < 1)):
        raise ModelError(f"tolerance: must be from 1e-12 to below 1, not {shown(tolerance)}")
    warn_of_coarse_mesh([resolved_of(model)], options)
    return solve_call(resolved_of(model), options, tolerance=tolerance).dataset()


def solve_call(
    resolved: ResolvedModel,
    options: Options,
    common: Array | None = None,
    tolerance: float | None = None,
    part: int = 0,
) -> "Solution":
    """Solve the mean field that a user's call asks for, with all the checks and warnings of a run.

    In a sweep, `part` is the point's number and `common` the voxel widths of all the points. An h
    that the user gave comes first. With neither, one is chosen for this model alone. A mesh that is
    too coarse is not warned of here: the caller does that, once for a whole sweep.
    """
    family_of("mean-field", options.chosen)  # refuses the options that this method does not take
    schedule = Schedule.of(resolved, options.run(resolved).updated(runs=1))
    warn_of_late_events(resolved, schedule.times[-1])
    warn_of_slow_pairs(resolved, mean_field=True)
    system = system_for(resolved, with_widths(resolved, options, part, common), options)
    warn_of_impossible_reactions(system)
    return Solution(system, schedule, options.by_region, tolerance, options.progress)


def mean_field_result(
    system: Discretization,
    schedule: Schedule,
    by_region: bool = False,
    tolerance: float | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Solve the mean field on a given mesh, with none of the checks and warnings of a user's call.

    The `system` should have averaged rates. The last three arguments are those of `mean_field`.
    """
    return Solution(system, schedule, by_region, tolerance, progress).dataset()


class Solution:
    """The mean field at the times of a schedule. Creating one solves it.

    A `tolerance` of None is the default. Regions are counted if `by_region` asks for that, and also
    if one of the model's observables has a region.
    """

    def __init__(
        self,
        system: Discretization,
        schedule: Schedule,
        by_region: bool,
        tolerance: float | None,
        progress: bool,
    ) -> None:
        from crdme.runs.results.dataset import DatasetBuilder
        from crdme.solvers.mean_field.solve import default_tolerance, solve

        resolved = system.resolved
        self.system = system
        self.tolerance = float(tolerance or default_tolerance(system))
        self.count_regions = None
        if needs_region_counts(resolved, by_region):
            self.count_regions = region_counter(resolved, system)
        shape = len(schedule.record), len(resolved.species), system.grid.voxels
        with refusals():
            what, fix = f"a record of {shape[0]:,} frames", "Record fewer times, or use a larger h"
            memory.require(8 * np.prod(shape, dtype=float), what, fix)  # 8 bytes to a float
        self.frames = np.zeros(shape)  # over (recorded time, species, voxel)
        self.builder = DatasetBuilder(resolved, schedule, system, by_region)
        self.rows: dict[str, list[Array]] = {}  # each tally's values at the times counted so far

        stops = Stops.of(resolved, schedule)
        wanted = np.flatnonzero(stops.counted | stops.recorded)
        frames = iter(self.frames)
        with progress_bar("mean field", stops.times[-1], progress) as show:
            snapshots = solve(system, stops.times[wanted], self.tolerance, show)
            for stop, snapshot in zip(wanted, snapshots):
                if stops.counted[stop]:
                    self._count(snapshot, stops.times[stop])
                if stops.recorded[stop]:
                    cells = snapshot.frame()
                    np.add.at(next(frames), (cells["species"], cells["voxel"]), cells["amount"])
        self.fired = snapshot.fired  # how often each direction of each reaction fired in all

    def _count(self, snapshot: "Snapshot", time: float) -> None:
        """Add one time's row to each tally."""
        row = {"counts": snapshot.counts}
        if self.system.resolved.absorbing:
            row["absorbed"] = snapshot.absorbed
        if self.count_regions:
            row["region_counts"] = self.count_regions(snapshot.frame(), time)
        for name, values in row.items():
            self.rows.setdefault(name, []).append(values)

    def dataset(self) -> "xr.Dataset":
        """Return the solution as a result with one run."""
        system = self.system
        tallies = {name: np.array([rows], float) for name, rows in self.rows.items()}
        tallies["fired"] = np.array([self.fired], float)
        # Every result has these two, and a seed, though they mean nothing for a mean field.
        tallies["first_reaction"], tallies["hops"] = np.array([np.nan]), np.array([0])
        attributes = {"method": "mean-field", "h": np.array(system.h), "seed": 0}
        attributes |= {"volume": system.mesh.volume(), "tolerance": self.tolerance}
        result = self.builder.dataset(np.array([0]), tallies, attributes | {"runs_requested": 1})
        if len(self.frames):
            dims = "run", "record_time", "species", *AXES[: system.resolved.dim]
            frames = self.frames.reshape(1, *self.frames.shape[:2], *system.grid.shape)
            result["voxel_counts"] = dims, frames, {"long_name": "molecules"}
        return result
