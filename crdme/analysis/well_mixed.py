"""The stationary well-mixed master equation of a closed, reversible network.

In detailed balance it is Π c^n / n! over the states that can be reached, worked in logarithms. A
driven cycle has no such form, and its equation is solved directly.
"""

import math
import numbers
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.analysis.network import Exchange, changes, exchanges, masses
from crdme.analysis.states import keys, reachable
from crdme.errors import ModelError, shown
from crdme.model.model import Model, scheme_of
from crdme.model.scheme import Scheme
from lattice.rates.rule import Walls
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

MAX_DRIVEN_STATES = 50_000


def equilibrium(model: Model) -> "xr.Dataset":
    """The `mean` and `std` of each species' count in the stationary well-mixed master equation.

    On a connected domain, a model with volume kernels in detailed balance has this equilibrium
    on every mesh.
    """
    import xarray as xr

    from crdme.runs.dataset import provenance

    scheme = scheme_of(model)
    mean, std = scheme.initial.astype(float), np.zeros(len(scheme.species))
    for links in _parts(scheme):
        part = _Part(scheme, links)
        chances = part.chances()
        mean[part.species] = chances @ part.states
        std[part.species] = np.sqrt(chances @ (part.states - mean[part.species]) ** 2)
    unit = {"units": "molecules"}
    variables = {"mean": ("species", mean, unit), "std": ("species", std, unit)}
    return xr.Dataset(variables, {"species": scheme.species}, provenance(scheme))


def calibrate(model: Model, bound_fraction: float, *, reaction: int = 0) -> float:
    """The kernel's rate at which a reversible binding has this bound fraction at the well-mixed
    equilibrium, with its `off_rate` held. The fraction is the mean count of the complex over the
    most that there can be."""
    from scipy.optimize import brentq

    scheme = scheme_of(model)
    if not isinstance(bound_fraction, numbers.Real) or not 0 < bound_fraction < 1:
        raise ModelError(f"bound_fraction: must be between 0 and 1, not {shown(bound_fraction)}")
    own = scheme.directions(reaction)
    step, written = scheme.steps[own[0]], scheme.source.reactions[reaction]
    if len(own) < 2 or (len(step.before), len(step.after)) != (2, 1):
        raise ModelError(f'reaction {reaction} must be a reversible binding, like "A + B <-> C"')
    if written.kd is not None or written.k_off is not None:
        raise ModelError(f"reaction {reaction}: give off_rate, which calibration holds fixed")
    parts = _parts(scheme)
    part = _Part(scheme, next(p for p in parts if any(own[0] in e.forward + e.backward for e in p)))
    bound = part.states[:, part.species.index(scheme.species.index(step.products[0]))]

    def excess(log_factor: float) -> float:
        chances = part.chances({own[0]: math.exp(log_factor)})
        return float(chances @ bound / max(bound.max(), 1) - bound_fraction)

    for reach in 2.0 ** np.arange(8):
        if excess(-reach) < 0 < excess(reach):
            return step.rate * math.exp(brentq(excess, -reach, reach, xtol=1e-13))
    raise ModelError(f"no rate of reaction {reaction} gives a bound fraction of {bound_fraction}")


def _parts(scheme: Scheme) -> list[list[Exchange]]:
    """The network's independent parts."""
    import networkx

    links, graph = exchanges(scheme), networkx.Graph()
    needs = "the well-mixed equilibrium needs a closed, reversible network"
    for number, step in enumerate(scheme.steps):
        if step.rate == 0 and len(scheme.directions(step.reaction)) == 2:
            raise ModelError(f"{needs}, but {scheme.steps[number].label} has a rate of 0")
    for link in links:
        if not link.backward:
            raise ModelError(f"{needs}, but {link.label} has no way back")
        networkx.add_path(graph, link.left + link.right)
    if scheme.absorbing or masses(changes(scheme, links)) is None:
        raise ModelError(f"{needs}, but this model makes or loses molecules without bound")
    for step, written in ((s, scheme.source.reactions[s.reaction]) for s in scheme.steps):
        if step.contact or step.walls == Walls.REFLECT or written.unbinding_radius:
            cause = "excludes volume" if step.contact else "breaks detailed balance"
            message = (
                f"{written.equation} {cause}, so runs will not reach the well-mixed equilibrium"
            )
            warnings.warn(message, stacklevel=3)
            break
    parts = networkx.connected_components(graph)
    return [[link for link in links if link.left[0] in names] for names in parts]


class _Part:
    def __init__(self, scheme: Scheme, links: list[Exchange]) -> None:
        self.scheme, self.links = scheme, links
        names = {name for link in links for name in link.left + link.right}
        self.species = [n for n, name in enumerate(scheme.species) if name in names]
        self.change = changes(scheme, links)[:, self.species]
        own = [scheme.species[n] for n in self.species]
        self.needs = np.array(
            [[[side.count(name) for name in own] for side in (e.left, e.right)] for e in links]
        )
        self.states = reachable(scheme.initial[self.species], self.needs)

    def _rate(self, steps: list[int], factors: dict[int, float]) -> float:
        """Per ordered choice of reactants."""
        total, scheme = 0.0, self.scheme
        for number in steps:
            step = scheme.steps[number]
            homes = [scheme.homes[name] for name in step.reactants + step.products]
            room = scheme.volume(step.region, *homes)
            if not room and len(self.links) > 1:
                raise ModelError(f"{step.label} happens only at a border, so it is not well mixed")
            rate = step.constant * factors.get(number, 1.0) * (room or 1.0)
            total += rate / math.prod(scheme.volume(home) for home in homes[: len(step.before)])
        return total

    def chances(self, factors: dict[int, float] | None = None) -> Array:
        """Of each state, with the rates of some steps multiplied by `factors`."""
        from scipy.special import gammaln, softmax

        sides = [(link.forward, link.backward) for link in self.links]
        rates = np.array([[self._rate(steps, factors or {}) for steps in both] for both in sides])
        logs = np.log(rates[:, 0]) - np.log(rates[:, 1])
        potentials = np.linalg.lstsq(self.change, logs, rcond=None)[0]
        if abs(self.change @ potentials - logs).max() > 1e-9:
            return self._driven(rates)
        return softmax(self.states @ potentials - gammaln(self.states + 1).sum(axis=1))

    def _driven(self, rates: Array) -> Array:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if (size := len(self.states)) > MAX_DRIVEN_STATES:
            raise ModelError(
                f"this network has a driven cycle and {size:,} states; the limit is then "
                f"{MAX_DRIVEN_STATES:,}. Sample it instead, with crdme.simulate"
            )
        order = np.argsort(known := keys(self.states))
        flows: Any = sparse.csc_array((size, size))
        for change, sides, both in zip(self.change, self.needs, rates):
            for sign, needs, rate in zip((1, -1), sides, both):
                origin = np.flatnonzero((self.states >= needs).all(axis=1))
                counts = self.states[origin]
                ways = np.where(needs > 0, counts, 1.0) * np.where(needs > 1, counts - 1, 1)
                target = order[np.searchsorted(known[order], keys(counts + sign * change))]
                flows += sparse.csc_array(
                    (rate * ways.prod(axis=1), (target, origin)), (size, size)
                )
        outflow = flows.sum(axis=0)
        step = splu(sparse.diags_array(outflow * (1 + 1e-13) + 1e-300).tocsc() - flows)
        chances = np.ones(size)
        for _ in range(4):  # inverse iteration, at a shift far below the slowest rate
            chances = step.solve(chances * outflow) if size > 1 else chances
            chances /= chances.sum()
        return chances
