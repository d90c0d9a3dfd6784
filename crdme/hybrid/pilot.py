"""The pilot: a rough mean field, which tells the hybrid method a model's amounts and speeds.

A *step* is one direction of a reaction. *Baths* are the constant species, which have no cells.
"Averaged" rates are the kernels' plain means over voxels, which the mean field takes.
"""

from dataclasses import dataclass

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field.solve import solve
from lattice.shapes.solids import Array

_SAMPLES = 20  # even intervals of the run
_TOLERANCE = 1e-3  # choices need amounts only to some tens of percent


@dataclass(frozen=True)
class Pilot:
    """What the mean field does. Arrays are over the model's species, unless it says otherwise."""

    counts: Array  # over (time, species), at the end of each interval
    fluxes: Array  # over (time, step): events per unit time, in each interval
    peak: Array  # the most molecules at those times, or put in at once
    size: Array  # the volume or area of all its cells
    highest: Array  # the highest concentration in a cell, and at least peak / size
    fullest: Array  # the most molecules in a cell


def pilot_of(system: Discretization, t_end: float) -> Pilot:
    """Solve the mean field roughly, on the system's own mesh, from time 0 to `t_end`.

    A snapshot has each species' total in `counts`, each step's events since time 0 in `fired`, and
    a species' molecules by cell in `cell_amounts`. None is taken at time 0 itself.
    """
    model = system.resolved
    simulated = [(n, name) for n, name in enumerate(model.species) if name not in model.baths]
    sizes = {name: system.cells(name).size for _, name in simulated}
    size = np.ones(len(model.species))  # it stays 1 for a species with no cells, as it divides
    highest, fullest = np.zeros((2, len(model.species)))
    counts, fired = [], [np.zeros(len(model.steps))]
    times = np.linspace(0, t_end, _SAMPLES + 1)[1:]
    for snapshot in solve(system.with_rates("averaged"), times, _TOLERANCE, rough=True):
        counts.append(snapshot.counts)
        fired.append(snapshot.fired)
        for n, name in simulated:
            amounts, size[n] = snapshot.cell_amounts(name), sizes[name].sum() or 1
            highest[n] = (amounts / sizes[name]).max(initial=highest[n])
            fullest[n] = amounts.max(initial=fullest[n])
    peak = np.maximum(np.max(counts, axis=0), _most_put_in(model, t_end))
    fluxes = np.diff(fired, axis=0) / (times[0] or 1)  # times[0] is the length of an interval
    return Pilot(np.array(counts), fluxes, peak, size, np.maximum(highest, peak / size), fullest)


def _most_put_in(model: ResolvedModel, t_end: float) -> Array:
    """Return the most molecules of each species that the start, or one addition, puts in.

    `model.amounts` has the totals at the start. An addition is one group of molecules that a timed
    event adds, and counts only if that is by `t_end`.
    """
    most = model.amounts.astype(float)
    for change in model.timeline:
        for start in change.add if change.time <= t_end else ():
            number = model.species_index[start.species]
            most[number] = max(most[number], start.amount)
    return most
