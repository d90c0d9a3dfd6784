"""The stationary well-mixed master equation of a closed, reversible network.

In detailed balance it is Π c^n / n! over the states that can be reached, worked in logarithms. A
driven cycle has no such form, and its equation is solved directly.

Here n is a species' count, and c the constant that balances its reactions. An *exchange* gathers
the steps (directions of reactions) that turn one set of molecules into another, forward and
backward. The code also calls one a *link*. A step's *room* is the volume or area in which it
happens. Z is a species' ∫ exp(−U) over where it lives, with U in kT. *Baths* are the constant
species.

An exchange's `left` and `right` are the species on its two sides, and its `forward` and `backward`
list the numbers of its steps. A step has `metropolis` if its reaction is written as reversible and
a species of it has a potential. It is `anywhere` if its products appear uniformly in their own
places, and `contact` if its pair cannot overlap. Its `walls` say what becomes of an unbinding that
would put a product outside the domain.
"""

import math
import numbers
import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from crdme.accuracy import Case, first_guess
from crdme.analysis.states import reachable_states, state_keys
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, shown
from crdme.model.model import Model, resolved_of
from crdme.model.resolved import ResolvedModel
from crdme.solvers.network import (
    Exchange,
    conserved_masses,
    exchanges,
    log_equilibrium_constant,
    net_changes,
)
from lattice.rates.rule import WallRule
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

MAX_DRIVEN_STATES = 50_000  # the sparse factors of a driven network fill in quickly
_ROUND_OFF = 1e-9  # in the logarithm of an equilibrium constant
_SAMPLE = "Sample it instead, with crdme.simulate"


def equilibrium(model: Model) -> "xr.Dataset":
    """Return the mean and the spread of each count in the stationary well-mixed master equation.

    On a connected domain, a model with volume kernels in detailed balance has this equilibrium
    on every mesh. That holds with membranes, constant species and potentials too.

    Parameters
    ----------
    model : Model
        A closed network in which every step has a way back, with no events or reservoirs.

    Returns
    -------
    xarray.Dataset
        `mean` and `std` over `species`, in molecules.

    Raises
    ------
    ModelError
        If the network is open or has a one-way step, or has too many states.

    Examples
    --------
    >>> import crdme
    >>> species = [crdme.Species("A", diffusion=1, initial=100), crdme.Species("B", diffusion=1)]
    >>> flip = crdme.Reaction("A <-> B", rate=1, off_rate=1)
    >>> found = crdme.equilibrium(crdme.Model(crdme.Box([1, 1]), species, [flip])).sel(species="B")
    >>> round(float(found["mean"]), 6), round(float(found["std"]), 6)
    (50.0, 5.0)
    """
    import xarray as xr

    from crdme.runs.results.dataset import provenance

    resolved = resolved_of(model)
    mean, std = resolved.initial.astype(float), np.zeros(len(resolved.species))
    for name, level in resolved.baths.items():
        mean[resolved.species.index(name)] = level * resolved.available_size(name)
    for connected in _parts(resolved):
        part = _Part(resolved, connected)
        chances = part.chances()
        mean[part.species] = chances @ part.states
        std[part.species] = np.sqrt(chances @ (part.states - mean[part.species]) ** 2)
    unit = {"units": "molecules"}
    variables = {"mean": ("species", mean, unit), "std": ("species", std, unit)}
    return xr.Dataset(variables, {"species": resolved.species}, provenance(resolved))


def calibrate(model: Model, bound_fraction: float, *, reaction: int = 0) -> float:
    """Return the kernel's rate at which a reversible binding has a given bound fraction.

    The fraction is that of the well-mixed equilibrium, with the reaction's `off_rate` held.

    Parameters
    ----------
    model : Model
        One that `equilibrium` takes.
    bound_fraction : float
        The mean count of the complex over the most that there can be, between 0 and 1.
    reaction : int, default 0
        The index of a reaction like "A + B <-> C" that is given by `off_rate`.

    Returns
    -------
    float
        The `rate` to give the kernel, in the model's units: per unit time, for Doi's kernel.

    Raises
    ------
    ModelError
        If the reaction is not such a binding, or no rate gives that fraction.

    Examples
    --------
    >>> import crdme
    >>> species = [crdme.Species(name, diffusion=1e6, initial=int(name == "C")) for name in "ABC"]
    >>> binding = crdme.Reaction("A + B <-> C", kernel=crdme.Doi(10, 1), off_rate=17.3)
    >>> model = crdme.Model(crdme.Box([20, 20, 20]), species, [binding])
    >>> round(crdme.calibrate(model, 0.551), 3)
    40.546
    """
    from scipy.optimize import brentq

    resolved = resolved_of(model)
    if not isinstance(bound_fraction, numbers.Real) or not 0 < bound_fraction < 1:
        raise ModelError(f"bound_fraction: must be between 0 and 1, not {shown(bound_fraction)}")
    directions = resolved.directions(reaction)
    step, written = resolved.steps[directions[0]], resolved.source.reactions[reaction]
    if len(directions) < 2 or (len(step.before), len(step.after)) != (2, 1):
        raise ModelError(f'reaction {reaction} must be a reversible binding, like "A + B <-> C"')
    if written.kd is not None or written.k_off is not None:
        raise ModelError(f"reaction {reaction}: give off_rate, which calibration holds fixed")
    connected = next(
        links
        for links in _parts(resolved)
        if any(directions[0] in link.forward + link.backward for link in links)
    )
    part = _Part(resolved, connected)
    complex_column = part.species.index(resolved.species.index(step.products[0]))
    bound = part.states[:, complex_column]  # the count of the complex in each state

    def excess(log_factor: float) -> float:
        """Return the bound fraction less the one wanted, at exp(log_factor) × the rate."""
        chances = part.chances({directions[0]: math.exp(log_factor)})
        return float(chances @ bound / max(bound.max(), 1) - bound_fraction)

    for reach in 2.0 ** np.arange(8):  # widen the bracket, up to a factor of exp(±128)
        if excess(-reach) < 0 < excess(reach):
            return step.rate * math.exp(brentq(excess, -reach, reach, xtol=1e-13))
    raise ModelError(f"no rate of reaction {reaction} gives a bound fraction of {bound_fraction}")


def _parts(resolved: ResolvedModel) -> list[list[Exchange]]:
    """Return the exchanges of each connected part of the network.

    Raises ModelError if the model has no well-mixed equilibrium, and warns if runs will not
    reach it.
    """
    import networkx

    found, graph = exchanges(resolved), networkx.Graph()
    _check_closed_and_reversible(resolved, found)
    _warn_if_runs_will_differ(resolved)
    for exchange in found:
        networkx.add_path(graph, exchange.left + exchange.right)
    parts = networkx.connected_components(graph)
    return [[exchange for exchange in found if exchange.left[0] in names] for names in parts]


def _check_closed_and_reversible(resolved: ResolvedModel, found: list[Exchange]) -> None:
    """Raise ModelError unless a model, with the exchanges `found`, has a well-mixed equilibrium.

    A network is closed if nothing absorbs, and its species can be given positive masses that every
    exchange conserves. `conserved_masses` is None if they cannot.
    """
    needs = "the well-mixed equilibrium needs a closed, reversible network"
    for feature, used in ("events", resolved.timeline), ("a reservoir", resolved.reservoirs):
        if used:
            raise ModelError(f"{needs} whose rates stay as they are, but this model has {feature}")
    for number, step in enumerate(resolved.steps):
        for name in step.reactants if step.rate else ():
            if name in resolved.transport_fields and resolved.transport_fields[name].drift:
                raise ModelError(f"{needs}, but the drift of {name} drives {step.label}. {_SAMPLE}")
            # Only a reaction written as reversible weighs its events by the change in energy.
            if resolved.has_potential(name) and not step.metropolis:
                raise ModelError(
                    f"{needs}, but {step.label} is written one way, so it ignores the potential "
                    f"of {name}. Write it with <->"
                )
        if step.rate == 0 and len(resolved.directions(step.reaction)) == 2:
            raise ModelError(f"{needs}, but {resolved.steps[number].label} has a rate of 0")
    for exchange in found:
        if not exchange.backward:
            raise ModelError(f"{needs}, but {exchange.label} has no way back")
    if resolved.absorbing or conserved_masses(net_changes(resolved, found)) is None:
        raise ModelError(f"{needs}, but this model makes or loses molecules without bound")


def _warn_if_runs_will_differ(resolved: ResolvedModel) -> None:
    """Warn of the first reaction that keeps runs from reaching the well-mixed equilibrium.

    A contact kernel excludes volume. Reflecting products off the walls, or parting them at a fixed
    `unbinding_radius`, puts them where binding would not take them from.
    """
    for step in resolved.steps:
        written = resolved.source.reactions[step.reaction]
        if step.contact or step.walls == WallRule.REFLECT or written.unbinding_radius:
            cause = "excludes volume" if step.contact else "breaks detailed balance"
            message = (
                f"{written.equation} {cause}, so runs will not reach the well-mixed equilibrium"
            )
            warnings.warn(message, stacklevel=4)
            return


def _log_weight(resolved: ResolvedModel, species: str) -> float:
    """Return ln Z of a species, where Z = ∫ exp(−U) over its volume or area; −inf if empty."""
    if not resolved.has_potential(species):
        weight = resolved.available_size(species)
    elif resolved.membrane_by_species[species]:  # sum the Z of its cells, on some fitting mesh
        h = first_guess(Case(resolved, rates="matched", method="mean-field"))
        weight = Discretization(resolved, h, sampled=False).hop_rates(species).weight.sum()
    else:
        from crdme.analysis.partition import log_partition

        return log_partition(resolved, species)
    return math.log(weight) if weight else -math.inf


class _Part:
    """A connected part of the network, and the states that it can reach.

    `species` holds the numbers of its species. `change` is an exchange's net effect on each count,
    going forward, and `needs` is how many of each species stand on its left and on its right.
    `change` is over (exchange, species), `needs` over (exchange, side, species), and `states` over
    (state, species).
    """

    def __init__(self, resolved: ResolvedModel, links: list[Exchange]) -> None:
        """Enumerate the states of the part that has these exchanges."""
        self.resolved, self.links = resolved, links
        names = {name for link in links for name in link.left + link.right}
        self.species = [n for n, name in enumerate(resolved.species) if name in names]
        self.change = net_changes(resolved, links)[:, self.species]
        ordered = [resolved.species[n] for n in self.species]
        self.needs = np.array(
            [[[side.count(name) for name in ordered] for side in (e.left, e.right)] for e in links]
        )
        self.states = reachable_states(resolved.initial[self.species], self.needs)

    @cached_property
    def _log_weights(self) -> Array:
        """Return ln Z for each of the part's species."""
        resolved, names = self.resolved, [self.resolved.species[n] for n in self.species]
        logs = np.array([_log_weight(resolved, name) for name in names])
        for name, log_weight in zip(names, logs):
            if log_weight == -math.inf:
                raise ModelError(f"species.{name}: the place where it lives is empty")
        return logs

    def _room(self, number: int) -> float:
        """Return the volume in which a step happens; or the area, once for each side."""
        resolved, step = self.resolved, self.resolved.steps[number]
        if step.anywhere:
            return resolved.available_size(step.reactants[0], step.region)
        names = step.reactants + step.products
        regions = [
            resolved.region_by_species[name]
            for name in names
            if not resolved.membrane_by_species[name]
        ]
        if step.membrane is None:
            return resolved.volume(step.region, *regions)
        area = resolved.area(step.membrane, step.region, *regions)
        return area * self._sides(step.membrane, step.region, regions)

    def _sides(self, membrane: str, limit: str | None, regions: list[str | None]) -> float:
        """Return on how many sides of a membrane a step happens, on average over its area.

        It happens on both wherever one of its volume species lives on both. `regions` has each such
        species' region, and `limit` is the step's own; None stands for the whole domain.
        """
        surface_of, within = self.resolved.membranes[membrane]
        if not (regions and surface_of):  # with no `surface_of` it is the domain's wall
            return 1.0
        probes = self.resolved.probes(surface_of)  # places spread over the surface
        happens = probes.touch_all(within, limit, *regions)
        if not happens.any():  # too small a place to probe, so go by which species have a region
            return 1.0 if all(regions) else 2.0
        sides = np.max([probes.sides_reached(region) for region in regions], axis=0)
        return float(sides[happens].mean())

    def _constants(self, factors: dict[int, float]) -> Array:
        """Return constant × room, summed over each direction's steps, over (exchange, direction).

        A step's `constant` is that of mass action. `factors` multiplies some of them, by number.
        """
        totals = np.ones((len(self.links), 2))
        for row, link in zip(totals, self.links):
            rooms = {number: self._room(number) for number in link.forward + link.backward}
            # Between regions that only touch there is no room. With one step each way and no
            # cycle, only the ratio of the two matters, so any room serves and 1 is taken.
            if not all(rooms.values()) and (len(rooms) > 2 or self._cycles):
                raise ModelError(f"{link.label} happens only at a border, so it is not well mixed")
            rates = {n: self.resolved.steps[n].constant * factors.get(n, 1.0) for n in rooms}
            if math.inf in rates.values():  # only their ratio is known
                row[:] = math.exp(log_equilibrium_constant(self.resolved, link)), 1
            else:
                for side, steps in enumerate((link.forward, link.backward)):
                    row[side] = sum(rates[n] * (rooms[n] or 1.0) for n in steps)
        return totals

    @cached_property
    def _cycles(self) -> bool:
        """Return whether some of the exchanges form a cycle."""
        return bool(np.linalg.matrix_rank(self.change) < len(self.links))

    def chances(self, factors: dict[int, float] | None = None) -> Array:
        """Return each state's stationary chance, with some steps' rates multiplied by `factors`.

        A step's rate per ordered choice of reactants is its constant × its room / Π Z. If there
        are chemical potentials that balance every exchange, the chances have the product form.
        """
        from scipy.special import gammaln, softmax

        # ln of the rate per ordered choice of reactants, over (exchange, direction).
        logs = np.log(self._constants(factors or {})) - self.needs @ self._log_weights
        potentials = np.linalg.lstsq(self.change, logs[:, 0] - logs[:, 1], rcond=None)[0]
        if abs(self.change @ potentials - logs[:, 0] + logs[:, 1]).max() <= _ROUND_OFF:
            return softmax(self.states @ potentials - gammaln(self.states + 1).sum(axis=1))
        steps = [self.resolved.steps[n] for link in self.links for n in link.forward]
        for step in (step for step in steps if step.metropolis or math.isinf(step.rate)):
            cause = "has a potential" if step.metropolis else "has an infinite rate"
            raise ModelError(
                f"this network has a driven cycle, and {step.label} {cause}, so it has no "
                f"well-mixed steady state. {_SAMPLE}"
            )
        return self._driven(np.exp(logs))

    def _driven(self, rates: Array) -> Array:
        """Return each state's stationary chance, by solving the master equation itself.

        `rates`, over (exchange, direction), are per ordered choice of reactants.
        """
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if (size := len(self.states)) > MAX_DRIVEN_STATES:
            raise ModelError(
                f"this network has a driven cycle and {size:,} states; the limit is then "
                f"{MAX_DRIVEN_STATES:,}. {_SAMPLE}"
            )
        known = state_keys(self.states)
        order = np.argsort(known)  # by which to look up the state that a step leads to
        flows = sparse.csc_array((size, size))  # the rates between states, over (to, from)
        for change, sides, both in zip(self.change, self.needs, rates):
            for sign, needs, rate in zip((1, -1), sides, both):
                origin = np.flatnonzero((self.states >= needs).all(axis=1))
                counts = self.states[origin]
                # Per species, the ordered choices of the 0, 1 or 2 it needs: 1, n, n (n − 1).
                ways = np.where(needs > 0, counts, 1.0) * np.where(needs > 1, counts - 1, 1)
                target = order[np.searchsorted(known[order], state_keys(counts + sign * change))]
                flows += sparse.csc_array(
                    (rate * ways.prod(axis=1), (target, origin)), (size, size)
                )
        outflow = flows.sum(axis=0)
        # The generator is singular, so its diagonal is raised a little before it is factored.
        step = splu(sparse.diags_array(outflow * (1 + 1e-13) + 1e-300).tocsc() - flows)
        chances = np.ones(size)
        for _ in range(4):  # inverse iteration, at a shift far below the slowest rate
            chances = step.solve(chances * outflow) if size > 1 else chances
            chances /= chances.sum()
        return chances
