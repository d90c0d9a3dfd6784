"""A guess at each sampler's time for a run, made in milliseconds from well-mixed rate equations.

It picks the sampler for `method="auto"`, and tells whether a study is long enough for its cost to
be measured. It ignores the rates that events set, and may be several times off.

A step is one direction of a reaction, and its `constant` is its well-mixed rate constant. A
reservoir is a concentration that the box's absorbing faces hold. Events here are the model's timed
ones. Counts and populations are numbers of molecules, by species. A species' *place* is the
membrane, region or domain that it lives in. A *source* is a step with no reactants. D is a
diffusion constant.
"""

from dataclasses import dataclass

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.errors import refusals
from crdme.model.chemistry.steps import Step
from lattice.errors import MAX_MOLECULES
from lattice.shapes.solids import Array
from ssa.samplers.costs import seconds_by_sampler

_SPANS = 12  # that a run is cut into; they grow, as populations change most at the start
_MOST_STEPS = 500  # of the integrator, after which the populations stay as they are
_MOST_SPECIES = 200  # a larger network keeps its initial populations, to spare the dense solves


@dataclass(frozen=True)
class Forecast:
    """The seconds that a run would take, for each sampler that can take the model."""

    seconds: dict[str, float]

    @property
    def fastest(self) -> str:
        """The name of the sampler that would take least."""
        return min(self.seconds, key=self.seconds.__getitem__)


def forecast(system: Discretization, t_end: float) -> Forecast:
    """Guess each sampler's time for one run to `t_end`."""
    edges = t_end * np.linspace(0, 1, _SPANS + 1) ** 2
    spans, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    # The counts at the middle of each span, over (span, species), and the reactions in all.
    populations, reactions = np.tile(_amounts(system, t_end), (_SPANS, 1)), 0.0
    if system.resolved.steps and t_end:
        equations = _WellMixed(system)
        if populations.shape[1] <= _MOST_SPECIES:
            populations = equations.solve(populations[0], middles)
        reactions = float(spans @ [equations.rates(counts).sum() for counts in populations])
    with refusals():
        return Forecast(seconds_by_sampler(system.network, spans, populations, reactions))


def _amounts(system: Discretization, end: float) -> Array:
    """Return the number of each species from which the guess starts.

    It is the model's start, as if each reservoir had already filled its species' place, and all
    that events add up to the time `end` were there at once.
    """
    resolved = system.resolved
    amounts = resolved.amounts.copy()
    for name, level in resolved.reservoirs.items():
        amounts[resolved.species_index[name]] += level * _size_of_place(system, name)
    for change in resolved.timeline:
        if change.time <= end:
            for start in change.add:
                amounts[resolved.species_index[start.species]] += start.amount
    return np.minimum(amounts, MAX_MOLECULES)


def _size_of_place(system: Discretization, species: str) -> float:
    """Return the area of a species' membrane, or else the volume that it lives in."""
    if membrane := system.resolved.membrane_by_species[species]:
        return float(system.membranes[membrane].area.sum())
    return system.mesh.volume(system.space(species))


class _WellMixed:
    """The rate equations of a model whose species are each spread evenly over their own place."""

    def __init__(self, system: Discretization) -> None:
        resolved = system.resolved
        self.system = system
        self.sizes = {name: _size_of_place(system, name) for name in resolved.species}
        # Each step's reactants. The index -1 stands for none, and picks the 1 that `_factors` adds.
        self.reactants = np.full((len(resolved.steps), 2), -1)
        for row, step in zip(self.reactants, resolved.steps):
            row[: len(step.reactants)] = [resolved.species_index[n] for n in step.reactants]
        self.constants = np.array([self._constant(step) for step in resolved.steps])
        for reaction in range(len(resolved.source.reactions)):
            directions = resolved.directions(reaction)
            # The first direction is the one with two reactants, if there is one. Its macroscopic
            # constant is its `constant` as diffusion slows it.
            step = resolved.steps[directions[0]]
            if 0 < step.constant < np.inf:  # diffusion slows both directions alike
                slowing = step.macroscopic_constant(resolved.diffusion) / step.constant
                self.constants[directions] *= slowing

    def _constant(self, step: Step) -> float:
        """Return a step's events per unit time when there is one molecule of each reactant.

        That is its constant × the size of the place where it happens / Π the sizes of its
        reactants' places. It is 0 if one of those is empty, or if the constant is infinite.
        """
        system, constant = self.system, step.constant
        sizes = [self.sizes[name] for name in step.reactants]
        if not all(sizes):
            return 0.0
        if step.membrane:
            site = float(system.membranes[step.membrane].area.sum())
            if len(sizes) == 1 and not system.resolved.membrane_by_species[step.reactants[0]]:
                diffusion = system.resolved.diffusion[step.reactants[0]]
                # An uptake from the volume is no faster than diffusion over half of volume / area.
                constant = min(constant, 2 * diffusion * site / sizes[0])
        else:
            # The smallest place of a reactant or, for a source, of a product.
            site = min(sizes or [self.sizes[name] for name in step.products] or [0.0])
        return constant * site / float(np.prod(sizes)) if np.isfinite(constant) else 0.0

    def _losses(self) -> Array:
        """Return the rate at which absorbing faces take each species that no reservoir refills.

        Along a side of length L, a molecule lasts L²/12D between two such faces, and L²/3D if one
        of them reflects. So n absorbing faces give the rate 3 n² D / L².
        """
        resolved = self.system.resolved
        per_diffusion = 0.0
        for side, faces in zip(resolved.high - resolved.low, resolved.faces):
            per_diffusion += 3 * list(faces).count("absorb") ** 2 / side**2
        losses = per_diffusion * np.array([resolved.diffusion[name] for name in resolved.species])
        losses[[resolved.species_index[name] for name in resolved.reservoirs]] = 0
        return losses

    def _factors(self, counts: Array) -> Array:
        """Return the counts of each step's reactants over (step, 2), with 1 for a missing one."""
        return np.append(counts, 1)[self.reactants]

    def rates(self, counts: Array) -> Array:
        """Return each step's events per unit time."""
        return self.constants * self._factors(counts).prod(axis=1)

    def solve(self, counts: Array, times: Array) -> Array:
        """Return the populations over (time, species) from these counts, to within tens of percent.

        The method is linearly implicit Euler, since SciPy's solvers would take longer to import
        than most runs take. If it fails or runs out of time steps, the last counts stand for all
        later times.
        """
        # `change` is what one event does to the counts, over (species, step).
        change, losses = self.system.resolved.stoichiometry.T.astype(float), self._losses()
        steps = np.arange(len(self.constants))[:, None]
        populations = np.tile(counts, (len(times), 1))
        now, dt = 0.0, times[0]
        for _ in range(_MOST_STEPS):
            slopes = np.zeros((len(steps), len(counts) + 1))  # of the rates, by the counts
            # A rate's slope by one reactant is the constant times the other one's count.
            by_reactant = self.constants[:, None] * self._factors(counts)[:, ::-1]
            np.add.at(slopes, (steps, self.reactants), by_reactant)
            jacobian = change @ slopes[:, :-1] - np.diag(losses)
            derivative = change @ self.rates(counts) - losses * counts
            try:
                moved = np.linalg.solve(np.eye(len(counts)) / dt - jacobian, derivative)
            except np.linalg.LinAlgError:
                break
            # The largest relative change, where a rare species is measured against 1% of the
            # commonest.
            jump = (abs(moved) / (counts + 0.01 * counts.max() + 1)).max()
            # A step in time that is longer than a population's time to grow points against the
            # derivative. It is then tried again at a quarter of the length, as is too big a jump.
            if jump < 1 and moved @ derivative >= 0:
                counts = np.clip(counts + moved, 0, MAX_MOLECULES)
                populations[times > now] = counts
                now += dt
                # Aim at a change of 30%, but at most double the step, and take at least fifty.
                dt = min(dt * min(2, 0.3 / (jump + 1e-9)), times[-1] / 50)
            else:
                dt /= 4
            if now >= times[-1]:
                break
        return populations
