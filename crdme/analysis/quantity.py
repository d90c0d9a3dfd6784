"""The one number that a refinement study follows, and how it is taken from a result.

To *solve* is to find it with no sampling, from the master equation of two molecules. A *step* is
one direction of a reaction. A `Run` holds the arguments of a simulation, as in a model's [run]
table. Its `times` are None unless they were listed, and `Schedule.of` works out the output times
either way. Its `record` lists the times at which positions are kept, and is cleared for a quantity
that needs none. `scope.unit(0, 1)` spells the model's unit of time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crdme.analysis.observing.names import time_course
from crdme.analysis.time_statistics import STATISTICS
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, shown, unknown
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import Schedule
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

REACTION_TIME = "mean_reaction_time"
PATIENCE = 200  # times the rough reaction time, after which a run is given up
_JACKKNIFE_BLOCKS = 20  # gives an error to about 16% of itself, for 20 calls of the function
_TIMES_FOR_A_PERIOD = 1001  # resolves up to 160 cycles


class Estimate(NamedTuple):
    """A value, its standard error, and the number of runs behind it: 0 if it was solved.

    Runs that gave no sample are counted too.
    """

    value: float
    error: float
    runs: int = 0


@dataclass
class Quantity:
    """What a study follows."""

    label: str
    unit: str
    run: Run  # the arguments of the ensembles that measure it
    samples: Callable[["xr.Dataset"], Array]  # one number, or a sample for each run that gave one
    solve: Callable[[Discretization], float] | None = None  # for two molecules; may be Unsolvable
    halts: bool = False  # whether a run may stop at its first reaction
    if_missing: str = ""  # what to tell the user if there is no sample

    def estimate(self, result: "xr.Dataset") -> Estimate:
        """Return the value in a result, with its standard error.

        That is the mean of the samples, if each run gives one. One number from all the runs gets a
        jackknife error, by leaving out each block of runs in turn. The error is NaN if there is
        only one sample, and so is the value if there is none.
        """
        samples, runs = self.samples(result), result.sizes["run"]
        if samples.ndim == 0 and runs > 1:
            blocks = min(runs, _JACKKNIFE_BLOCKS)
            others = [np.arange(runs) % blocks != block for block in range(blocks)]
            spread = np.std([self.samples(result.isel(run=kept)) for kept in others])
            return Estimate(float(samples), float(spread) * math.sqrt(blocks - 1), runs)
        if samples.size < 2:
            return Estimate(float(samples.mean()) if samples.size else math.nan, math.nan, runs)
        error = float(samples.std(ddof=1)) / math.sqrt(len(samples))
        return Estimate(float(samples.mean()), error, runs)


def quantity_of(
    resolved: ResolvedModel, observable: object, statistic: object, run: Run, times_given: bool
) -> Quantity:
    """Return the quantity that the arguments of `converge` name.

    `observable` is the name of a species or of one of the model's observables, or REACTION_TIME, or
    a function of a result. `statistic` is "final", "mean", "peak" or "period", and only a species
    or a named observable takes the last three.

    `times_given` says that the times are the caller's, and not those of the model's [run]. It
    matters only for the reaction time, whose runs otherwise go on to `_horizon`.
    """
    if not isinstance(statistic, str) or statistic not in STATISTICS:
        raise ModelError("statistic: " + unknown("name", statistic, STATISTICS))
    names = [REACTION_TIME, *resolved.observables, *resolved.species]
    if not callable(observable) and not (isinstance(observable, str) and observable in names):
        raise ModelError("observable: " + unknown("name", observable, names))
    if statistic != "final" and (callable(observable) or observable == REACTION_TIME):
        raise ModelError(
            f'statistic: "{statistic}" is taken over time; name a species or one of the '
            "model's observables in observable"
        )
    if callable(observable):
        label = getattr(observable, "__name__", "observable").strip("<>")
        return Quantity(label, "", run, partial(_checked_call, observable))
    if observable != REACTION_TIME:
        return _statistic_of(resolved, str(observable), statistic, run)
    from crdme.solvers.pair.solutions import mean_time

    end = Schedule.of(resolved, run).times[-1] if times_given else _horizon(resolved)
    run, unit = run.updated(t_end=None, times=(end,), record=None), resolved.scope.unit(0, 1)
    return Quantity("mean reaction time", unit, run, _first_reactions, mean_time, halts=True)


def _statistic_of(resolved: ResolvedModel, name: str, statistic: str, run: Run) -> Quantity:
    """Return the quantity that is a statistic of the time course of a species or observable."""
    from crdme.analysis.two_molecules import mean_counts

    run = run.updated(record=None)
    times, time_unit = Schedule.of(resolved, run).times, resolved.scope.unit(0, 1)
    if statistic == "final":
        times = times[-1:]
    elif statistic == "period" and run.times is None:
        times = np.linspace(0, times[-1], _TIMES_FOR_A_PERIOD)
    run = run.updated(t_end=None, times=tuple(times.tolist()))

    def samples(result: "xr.Dataset") -> Array:
        """Return the statistic's sample for each run; a period only for runs that show one.

        The samples' mean is the statistic. So a run's "peak" is its value at the time when the mean
        over the runs is highest, and not its own maximum.
        """
        values = time_course(result, name)
        assert values is not None
        return STATISTICS[statistic](times, values.to_numpy().astype(float))

    def solve(system: Discretization) -> float:
        """Return the final mean count, if the model is one pair of molecules."""
        return float(mean_counts(system, times[-1])[resolved.species.index(name)])

    if statistic == "period":
        advice = (
            f"No oscillation of {name} was found. After the first quarter of the time there must "
            "be over two cycles, with six output times in each. If a pattern moves and its total "
            "does not, give the observable a region."
        )
        return Quantity(f"period of {name}", time_unit, run, samples, if_missing=advice)
    end = f"{times[-1]:g} {time_unit}".strip()
    label = {
        "final": f"mean count of {name} at t = {end}",
        "mean": f"mean count of {name} from t = {times[0]:g} to {end}",
        "peak": f"peak of the mean count of {name}",
    }[statistic]
    is_solvable = statistic == "final" and name in resolved.species
    return Quantity(label, "molecules", run, samples, solve if is_solvable else None)


def _checked_call(function: Callable[["xr.Dataset"], object], result: "xr.Dataset") -> Array:
    """Return what the user's function gives, which must be one number or one for each run."""
    given = function(result)
    values = np.asarray(given)
    if (
        values.dtype.kind not in "biuf"
        or values.shape not in ((), (result.sizes["run"],))
        or getattr(given, "dims", ()) not in ((), ("run",))
    ):
        raise ModelError(f"observable: must return one number, or one per run, not {shown(given)}")
    return values.astype(float)


def _horizon(resolved: ResolvedModel) -> float:
    """Return a time far longer than the first reaction takes: to mix, and then to meet.

    Mixing takes L² / D for the slowest species that moves. Meeting takes one over the total rate at
    which the starting molecules would react if they were well mixed. The result is PATIENCE times
    their sum, with L the longest side of the domain's box. The estimate is rough: every volume
    species and volume step is given the whole domain, whatever its region.
    """
    counts = dict(zip(resolved.species, resolved.initial.tolist()))
    volume, total_rate = resolved.volume(), 0.0
    for step in resolved.steps:
        # Its rate is constant × (size of where it happens) × the product of the concentrations.
        extent = resolved.area(step.membrane, step.region) if step.membrane else volume
        sizes = [
            resolved.available_size(name) if resolved.membrane_by_species[name] else volume
            for name in step.reactants
        ]
        ways = math.prod(  # to pick the reactants: n (n − 1) for two of one species
            counts[name] - step.reactants[:n].count(name) for n, name in enumerate(step.reactants)
        )
        if ways > 0:
            # Take the constant as slowed by diffusion. That is 0 for a pair in 3D of which neither
            # moves, and then the well-mixed constant stands in.
            constant = step.macroscopic_constant(resolved.diffusion) or step.constant
            total_rate += constant * ways * extent / (math.prod(sizes) or math.inf)
    if total_rate <= 0:
        raise ModelError("observable: no reaction can fire, so there is no mean reaction time")
    slowest = min(filter(None, resolved.diffusion.values()), default=math.inf)
    return PATIENCE * (1 / total_rate + float((resolved.high - resolved.low).max()) ** 2 / slowest)


def _first_reactions(result: "xr.Dataset") -> Array:
    """Return the time of each run's first reaction, leaving out the runs that had none.

    A run may lack one only if it lost a molecule through an absorbing face. Otherwise it ended too
    soon, which is an error. The result's "first_reaction" is NaN for a run with none, and it has
    "absorbed" only if some face absorbs.
    """
    times = result["first_reaction"].to_numpy()
    waiting = np.isnan(times)
    if "absorbed" in result:
        waiting &= result["absorbed"].isel(time=-1).sum("species").to_numpy() == 0
    if waiting.any():
        raise ModelError(
            f"t_end: {waiting.sum()} of {len(times)} runs had no reaction by "
            f"t = {float(result['time'][-1]):g}, so their mean is unknown. Give a later t_end"
        )
    return times[~np.isnan(times)]
