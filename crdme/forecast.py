"""What a run is likely to cost, from the mean-field rate equations."""

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np

from crdme.errors import refusals
from crdme.model.scheme import Scheme
from crdme.system import System
from lattice.shapes import Array
from ssa.costs import costs
from ssa.engine import MAX_MOLECULES

_STEPS = 12
_MOST_EVALUATIONS = 5000


class _Enough(Exception):
    pass


@dataclass(frozen=True)
class Forecast:
    seconds: dict[str, float]  # per run, for each sampler that can take the model
    molecules: float  # at most, at any time
    mesh_bytes: int
    species: int

    def memory(self, runs: int, workers: int) -> float:
        """Bytes: the interpreter and libraries, the mesh, the runs under way, and the counts."""
        return (
            3e8 + 3 * self.mesh_bytes + 200 * self.molecules * workers + 1600 * runs * self.species
        )

    @property
    def fastest(self) -> str:
        return min(self.seconds, key=self.seconds.__getitem__)


def forecast(system: System, t_end: float) -> Forecast:
    edges = t_end * np.linspace(0, 1, _STEPS + 1) ** 2
    populations, fluxes = _mean_field(system._scheme, system.volume, (edges[1:] + edges[:-1]) / 2)
    with refusals():
        seconds = costs(system._network, np.diff(edges), populations, np.diff(edges) @ fluxes)
    mesh_bytes = sum(getattr(part, "nbytes", 0) for part in system._network.hops.geometry)
    return Forecast(seconds, float(populations.sum(axis=1).max()), mesh_bytes, populations.shape[1])


def _mean_field(scheme: Scheme, volume: float, times: Array) -> tuple[Array, Array]:
    """The populations at some times, and the total rate of reactions."""
    populations = np.tile(scheme.initial.astype(float), (len(times), 1))
    if not scheme.steps or not times[-1]:
        return populations, np.zeros(len(times))
    index = {name: n for n, name in enumerate(scheme.species)}
    pairs = np.array([[*(index[name] for name in s.reactants), -1, -1][:2] for s in scheme.steps])
    constants = np.array([s.constant * volume ** (1 - len(s.before)) for s in scheme.steps])
    for number in range(len(scheme.source.reactions)):  # diffusion slows both directions alike
        own = scheme.directions(number)
        if (step := scheme.steps[own[0]]).constant:
            constants[own] *= step.measured(scheme.diffusion) / step.constant
    change, evaluations = scheme.stoichiometry.astype(float), iter(range(_MOST_EVALUATIONS))

    def flux(counts: Array) -> Array:
        return constants * np.append(np.clip(counts, 0, MAX_MOLECULES), 1)[pairs].prod(axis=1)

    def slope(time: float, counts: Array) -> Array:
        if next(evaluations, None) is None:
            raise _Enough
        return flux(counts) @ change

    from scipy.integrate import LSODA

    with contextlib.suppress(_Enough), warnings.catch_warnings(action="ignore"):
        solver = LSODA(slope, 0, populations[0].copy(), times[-1], rtol=1e-2, atol=1e-2)
        while solver.status == "running":
            start = solver.t
            solver.step()
            populations[times > start] = solver.y
    populations = np.clip(np.nan_to_num(populations), 0, MAX_MOLECULES)
    return populations, np.array([flux(counts).sum() for counts in populations])
