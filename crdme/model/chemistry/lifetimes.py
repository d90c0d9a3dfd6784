"""Works out how long two molecules remain a reactive pair.

A reaction depletes the partners around it. That hole is filled by diffusion, and also by whatever
replaces the partners, so a pair that does not last reacts faster than one that does. If each is
lost at a first-order rate, and the two rates add up to κ, the hole heals as exp(−κt).

A molecule may also come back: it switches to an idle form and on again, or an enzyme converts it
and the product reverts. Those forms are further states of a small linear system, and the pair's
memory is then a sum of exponentials, one for each of its modes.

A step is one direction of a reaction, and is known by its `number` in the model's list. Its
`changes` are (whether each reactant is consumed, the new molecules). A loss is a step that consumes
a partner. A form is a species that the partner turns into. It is alike if it moves and reacts much
as the partner does, and otherwise idle. D is the pair's relative diffusion constant, and ε its
kernel's radius. A `Screening` lists the modes, each as a `Decay`: its share of the hole, and its
decay rate over D. UNSCREENED is that of partners that last for ever.

A step's `before` lists its reactants, and each new molecule is (species, the point where it
appears). Its `constant` is that of well-mixed mass action, and times its `symmetry_factor` that of
an unordered pair in free space. A step of the type FLUX takes a volume molecule only where it
touches a membrane, at a speed and not a rate, so it is no loss. A collision is a step with two
reactants. A kernel of the shape SPHERE is that of partners that react on touching, and cannot come
nearer than ε.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crdme.model.chemistry.network import StepIndex
from crdme.model.chemistry.steps import Step
from crdme.model.schema.reaction_types import ReactionType
from crdme.model.space.geometry import ModelGeometry
from lattice.rates.green import UNSCREENED, Decay, Screening
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.matching import slowing
from lattice.shapes.solids import Array

_REACTS_ALIKE = 0.5  # a form with at least this share of a molecule's constant still counts as it
_MOVES_ALIKE = 3.0  # diffusion constants within this factor reach about equally far
_MOST_FORMS = 4  # idle forms of one partner that are followed; any others count as losses
_MOST_STATES = 16  # that are searched for a way back from an idle form
# A memory that is this nearly one exponential is taken as exactly that. The rest would change even
# a strongly diffusion-limited constant by only about 2%.
_NEGLIGIBLE_SHARE = 2.5e-3
_FASTEST = 1e12  # κ ε² / D for an infinite rate: by then diffusion plays no part


class PairMemory(NamedTuple):
    """Says how quickly a pair forgets that it has been depleted."""

    screening: Screening
    loss_rate: float  # κ: the sum of the rates at which either stops being that partner


class _Return(NamedTuple):
    """Describes an idle form by the rates of its two fates."""

    back: float  # at which it becomes the reactive form again
    lost: float  # at which it is gone for good


class _States(NamedTuple):
    """Describes one partner as a linear system. State 0 is its reactive form."""

    species: list[str]
    rates: Array  # minus the generator: outflows on the diagonal, and −(rate from i to j) at (i, j)


class Lifetimes:
    """Answers questions about the lives of a model's molecules, under one set of rates."""

    def __init__(
        self,
        geometry: ModelGeometry,
        steps: list[Step],
        index: StepIndex,
        diffusion: Mapping[str, float],
    ) -> None:
        """List each species' losses: its first-order ones, and apart from those its collisions."""
        self._steps, self._index, self._diffusion = steps, index, diffusion
        self._membranes, self._regions = geometry.membrane_by_species, geometry.region_by_species
        self._losses: dict[str, list[int]] = {name: [] for name in geometry.species}
        self._pair_steps: dict[str, list[Step]] = {name: [] for name in geometry.species}
        for number, step in enumerate(steps):
            if not step.rate:
                continue
            consumed = [name for name, used in zip(step.reactants, step.changes[0]) if used]
            for name in consumed:
                if len(step.before) == 2:
                    self._pair_steps[name].append(step)
                elif step.reaction_type != ReactionType.FLUX:  # uptake only at a membrane
                    self._losses[name].append(number)
        # What `_return`, `_loss_rate` and `_exits` have worked out so far.
        self._returns: dict[tuple[str, str], _Return] = {}
        self._loss_rates: dict[int, float] = {}
        self._exits_by_species: dict[str, list[tuple[float, list[str]]]] = {}
        self._reactivities = {  # the summed well-mixed constants, by pair in sorted order
            pair: sum(steps[n].constant * steps[n].symmetry_factor for n in numbers)
            for pair, numbers in index.by_reactants.items()
            if len(pair) == 2
        }

    def uneven_losses(self, step: Step) -> list[int]:
        """List those losses of a pair's two partners whose rates may differ from place to place."""
        return [
            number
            for name in dict.fromkeys(step.reactants)
            for number in self._losses[name]
            if self._is_uneven(self._steps[number])
        ]

    def memory(self, step: Step, diffusion: float, activity: Mapping[int, float]) -> PairMemory:
        """Return the memory of a step's pair, at a place where its relative D is `diffusion`.

        The step's kernel must have a radius above 0. `activity` holds by step number, for each of
        its `uneven_losses`, the share of its rate that acts there.
        """
        assert step.kernel is not None
        if not (diffusion and any(self._losses[n] for n in step.reactants + step.products)):
            return PairMemory(UNSCREENED, 0.0)  # the pair is immobile, or nothing here is lost
        fastest = _FASTEST * diffusion / step.kernel.radius**2
        converted, product = self._conversion(step)
        first, second = (
            self._states(name, other, product if converted == n else None, activity, fastest)
            for n, (name, other) in enumerate([step.reactants, step.reactants[::-1]])
        )
        # The pair's states are all combinations of its partners'.
        shape = len(first.species), len(second.species)
        rates = np.kron(first.rates, np.eye(shape[1])) + np.kron(np.eye(shape[0]), second.rates)
        hole = np.zeros(shape)  # what one event takes from each state
        hole[0, 0] = 1
        # A catalyst that converts its partner is left beside the product, so that state gains one.
        if converted == 0 and product in first.species:
            hole[first.species.index(product), 0] = -1
        elif converted == 1 and product in second.species:
            hole[0, second.species.index(product)] = -1
        constants = self._relative_diffusion(step, first.species, second.species, diffusion)
        return PairMemory(_modes(rates, constants.ravel(), hole.ravel()), float(rates[0, 0]))

    def collision_losses(self, step: Step) -> Iterator[tuple[str, Step]]:
        """Yield (third molecule's species, loss) for each collision that ends a step's pair.

        A collision whose product is an alike form does not end it.
        """
        for name, other in step.reactants, step.reactants[::-1]:
            for loss in self._pair_steps[name]:
                if self._alike_product(loss, name, other) is None:
                    yield loss.reactants[1 if loss.reactants[0] == name else 0], loss

    def _is_uneven(self, loss: Step) -> bool:
        """Return whether a first-order loss may have different rates in different places.

        It may if it has a region, if its rate depends on a potential (`metropolis`), or if a
        product is confined otherwise than the reactant, and so cannot appear everywhere.
        """
        (name,) = loss.reactants
        place = self._membranes[name], self._regions[name]
        confined = (
            (self._membranes[product], self._regions[product]) not in (place, (None, None))
            for product in self._products_in_place(loss, name)
        )
        return bool(loss.region) or loss.metropolis or any(confined)

    def _products_in_place(self, step: Step, name: str) -> list[str]:
        """List the new products that stay where the reactant `name` was.

        Those are on a membrane if it is, and otherwise in the volume. With the placement "anywhere"
        none stays.
        """
        if step.anywhere:
            return []
        on_membrane = bool(self._membranes[name])
        return [new for new, _ in step.changes[1] if bool(self._membranes[new]) == on_membrane]

    def _conversion(self, step: Step) -> tuple[int | None, str | None]:
        """Return which of a pair a catalyst converts (0 or 1), and to what species.

        The catalyst is the reactant that is not consumed. Both are None unless just one reactant is
        consumed, and a product can turn back into it.
        """
        consumed, _ = step.changes
        if sum(consumed) == 1:
            name = step.reactants[converted := consumed.index(True)]
            for product in self._products_in_place(step, name):
                if product != name and self._return(product, name).back:
                    return converted, product
        return None, None

    def _alike_product(self, loss: Step, name: str, partner: str) -> str | None:
        """Return a product of a loss that moves like `name`, and reacts with the partner alike.

        Returns None if there is none.
        """
        least = _REACTS_ALIKE * self._reactivity(name, partner)
        for product in self._products_in_place(loss, name):
            moves_alike = self._move_alike(name, product, self._diffusion[partner])
            if moves_alike and self._reactivity(product, partner) >= least:
                return product
        return None

    def _reactivity(self, one: str, other: str) -> float:
        """Return the summed well-mixed constant of all the steps of a pair."""
        return self._reactivities.get((one, other) if one < other else (other, one), 0.0)

    def _move_alike(self, one: str, other: str, shared: float = 0.0) -> bool:
        """Return whether two species' diffusion constants, each plus `shared`, are similar.

        With a partner's constant as `shared`, this compares their motion relative to that partner.
        """
        first, second = self._diffusion[one] + shared, self._diffusion[other] + shared
        return first <= _MOVES_ALIKE * second and second <= _MOVES_ALIKE * first

    def _states(
        self,
        name: str,
        partner: str,
        converted_to: str | None,
        activity: Mapping[int, float],
        fastest: float,
    ) -> _States:
        """Return a species' states: its reactive form `name`, and the idle forms that revert.

        A form that reacts alike with `partner` is no loss. If the molecule comes back from it, the
        two are one state, which is lost at the mean of their rates over the time spent in each.
        `converted_to` is a form that the pair's own step makes, or None. It always has a state of
        its own, and counts as idle even if it is alike. `activity` is as in `memory`, and `fastest`
        caps every rate, so that an infinite one can be used.
        """
        outflow, time = 0.0, 1.0  # the time in all alike forms, per unit time in this one
        # The rate at which the reactive form turns into each idle one.
        idle: dict[str, float] = {converted_to: 0.0} if converted_to else {}
        for number in self._losses[name]:
            loss = self._steps[number]
            rate = min(self._loss_rate(number), fastest) * activity.get(number, 1.0)
            if (alike := self._alike_product(loss, name, partner)) not in (None, converted_to):
                assert alike is not None
                back, lost = self._return(alike, name)
                if back:
                    outflow += rate * lost / (back + lost)
                    time += rate / (back + lost)
                continue
            outflow += rate
            for form in self._products_in_place(loss, name):
                if self._return(form, name).back and (form in idle or len(idle) < _MOST_FORMS):
                    idle[form] = idle.get(form, 0.0) + rate
                    break
        rates = np.zeros((1 + len(idle),) * 2)
        rates[0, 0] = outflow / time
        for state, (form, rate) in enumerate(idle.items(), 1):
            back, lost = self._return(form, name)
            rates[0, state] = -rate / time
            rates[state, 0] = -back
            rates[state, state] = back + lost
        return _States([name, *idle], rates)

    def _loss_rate(self, number: int) -> float:
        """Return a first-order step's rate, without the unbindings that are soon undone.

        If the step has a reverse that binds two molecules, its rate is multiplied by the chance
        that they escape. Any other step keeps its rate.
        """
        if number not in self._loss_rates:
            step, rate = self._steps[number], self._steps[number].rate
            for binding in self._index.reverse_steps(step):
                kernel = binding.kernel
                if len(binding.before) < 2 or not kernel or not kernel.radius or kernel.dim < 2:
                    continue  # rebinding is worked out only for a pair with a radius, in 2D or 3D
                if binding.rate and (diffusion := binding.relative_diffusion(self._diffusion)):
                    # The two parts may be lost before they rebind. Their own unbindings, which
                    # have a kernel and may be undone in turn, are not counted.
                    parted = (self._steps[n] for s in binding.reactants for n in self._losses[s])
                    loss = sum(other.rate for other in parted if other.kernel is None)
                    rate *= _escape_chance(
                        kernel, binding.rate / diffusion, rate / diffusion, loss / diffusion
                    )
            self._loss_rates[number] = rate
        return self._loss_rates[number]

    def _return(self, form: str, target: str) -> _Return:
        """Return how a form comes back to being `target`, through forms that move as it does.

        The two rates give the true chance of coming back, and the true mean time that it takes. A
        loss that leads neither to `target` nor to a single such form counts as final. `back` is 0
        if there is no way back.
        """
        if (form, target) not in self._returns:
            states = [form]
            flows = np.zeros((_MOST_STATES, _MOST_STATES))  # minus the generator, as in _States
            arrivals = np.zeros(_MOST_STATES)  # the rate at which each state becomes `target`
            for state, name in enumerate(states):  # the list grows as forms are found
                for rate, products in self._exits(name):
                    flows[state, state] += rate
                    if target in products:
                        arrivals[state] += rate
                    elif len(products) == 1 and self._move_alike(form, products[0]):
                        if products[0] not in states and len(states) < _MOST_STATES:
                            states.append(products[0])
                        if products[0] in states:
                            flows[state, states.index(products[0])] -= rate
            count = len(states)
            self._returns[form, target] = _as_one_state(flows[:count, :count], arrivals[:count])
        return self._returns[form, target]

    def _exits(self, name: str) -> list[tuple[float, list[str]]]:
        """List (rate, products that stay in place) for each of a species' first-order losses.

        An infinite rate is replaced by a huge finite one, so that it can enter a matrix.
        """
        if name not in self._exits_by_species:
            self._exits_by_species[name] = [
                (min(self._loss_rate(n), 1e100), self._products_in_place(self._steps[n], name))
                for n in self._losses[name]
            ]
        return self._exits_by_species[name]

    def _relative_diffusion(
        self, step: Step, first: list[str], second: list[str], diffusion: float
    ) -> Array:
        """Return the relative D of each two forms, over (form in `first`, form in `second`).

        `diffusion` is that of the two reactive forms at the place in question, which may differ
        from the species' defaults. The others are scaled in proportion, or shifted if the default
        is 0.
        """
        by_form = [
            [step.relative_diffusion_of(self._diffusion[a], self._diffusion[b]) for b in second]
            for a in first
        ]
        from_defaults = np.array(by_form)
        local = (
            from_defaults * diffusion / from_defaults[0, 0]
            if from_defaults[0, 0]
            else from_defaults + diffusion
        )
        return np.maximum(local, 1e-6 * diffusion)  # an immobile form is taken as a very slow one


def _as_one_state(flows: Array, arrivals: Array) -> _Return:
    """Reduce states that are entered at state 0 to one, of the same chance and time of return.

    `flows` is minus the generator among the states, and `arrivals` holds the rate at which each
    becomes the reactive form again.
    """
    if not arrivals.any():
        return _Return(0.0, float(flows[0, 0]))
    # A state with no way out would make the matrix singular, so each is given a trace of one.
    flows = flows + np.diag(1e-12 * flows.diagonal() + (flows.diagonal() == 0))
    chances = np.linalg.solve(flows, arrivals)
    time = np.linalg.solve(flows, chances)[0] / chances[0]  # the mean, for those that come back
    chance = 1.0 if chances[0] > 1 - 1e-9 else float(chances[0])  # undoes that trace
    return _Return(chance / time, (1 - chance) / time)


@lru_cache(maxsize=1024)
def _escape_chance(kernel: Kernel, strength: float, unbinding: float, loss: float) -> float:
    """Return the chance that two molecules that have just parted do not soon rebind.

    All rates are over their relative D. `loss` is that at which either is lost. "Soon" is within
    the complex's own lifetime, which depends on the result, so a few passes find it.

    `strength` is the binding kernel's rate, and `unbinding` the rate at which the complex parts.
    """
    excluded = kernel.radius if kernel.kind == KernelShape.SPHERE else 0.0
    chance = 1.0
    for _ in range(4):  # the chance depends on the rate at most by its logarithm
        rate = min(loss + unbinding * chance, _FASTEST / kernel.radius**2)
        chance = float(slowing((kernel,), [strength], excluded, (Decay(1.0, rate),))[0])
    return chance


def _modes(rates: Array, diffusion: Array, hole: Array) -> Screening:
    """Return the hole's effect on state 0 as a sum of screened Green's functions.

    At the wavenumber q, the deficits d of the states obey (q² D + ratesᵀ) d = hole. Diagonalising
    ratesᵀ / D splits d₀ into terms share / (D₀ (q² + rate)).

    `rates` is minus the generator among the pair's states, `diffusion` holds each state's D, and
    `hole` what one event takes from each. State 0 is the reactive pair.
    """
    plain = (Decay(1.0, float(rates[0, 0] / diffusion[0])),)  # as if nothing ever came back
    if len(hole) == 1:
        return plain
    # Two modes of exactly one rate could not be separated, so the constants are set a hair apart.
    diffusion = diffusion * (1 + 1e-4 * np.arange(len(hole)))
    values, vectors = np.linalg.eig(rates.T / diffusion[:, None])
    shares = (vectors[0] * np.linalg.solve(vectors, hole * diffusion[0] / diffusion)).real
    # A rate that is 0 but for round-off is that of molecules that are conserved.
    values = np.where(values.real > 1e-13 * values.real.max(), values.real, 0.0)
    # Keep to the plain mode if one rate is within 1% of it, and the others have almost no share.
    is_plain = abs(values - plain[0].rate) < 4 * _NEGLIGIBLE_SHARE * plain[0].rate
    if is_plain.sum() == 1 and abs(shares[~is_plain]).sum() < _NEGLIGIBLE_SHARE:
        return plain
    return combined([(1.0, tuple(map(Decay, shares.tolist(), values.tolist())))])


def combined(parts: list[tuple[float, Screening]]) -> Screening:
    """Return the weighted mean of several screenings, each given as (weight, screening).

    Modes of one rate are joined, and those whose share is only round-off are dropped. A lone mode
    that is left has the whole share.
    """
    total = sum(weight for weight, _ in parts)
    shares: dict[float, float] = {}
    for weight, screening in parts:
        for share, rate in screening:
            shares[rate] = shares.get(rate, 0.0) + share * weight / total
    kept = [Decay(share, rate) for rate, share in sorted(shares.items()) if abs(share) > 1e-9]
    return tuple(kept) if len(kept) > 1 else (Decay(1.0, kept[0].rate),)
