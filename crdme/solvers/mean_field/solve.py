"""The mean field through time, from one timed change to the next.

A *timed change* sets rates, converts a species or adds molecules. In `fired`, a *step* is one
direction of a reaction. To *lump* a kernel is to let it act at one point, and `narrow` is the
reach, in voxels, up to which that is done. *Averaged* rates are the kernels' means over voxels,
with no factor to match a rate constant. `depth` is the share of its peak down to which a species is
followed closely.

A `system` is a model, `resolved`, on a mesh. A *state* is a vector whose first `cell_count` entries
are the molecules of each species in each of its cells. Running counts of absorbed molecules and of
events follow, and `unknowns` says which entry is which. A *start* is a group of molecules that is
put in.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import timeline
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, refusals
from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from crdme.solvers.blas import one_blas_thread
from crdme.solvers.mean_field import terms
from crdme.solvers.mean_field.bdf import BdfIntegrator
from crdme.solvers.mean_field.conservation import ConservationLaws, conserved_weights
from crdme.solvers.mean_field.equations import RateEquations
from crdme.solvers.mean_field.linear import LinearSolver, linear_solver_for
from crdme.solvers.mean_field.newton import NewtonSolver
from crdme.solvers.mean_field.tolerance import Tolerance
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.shapes.solids import Array

LARGEST_COUNT = 1e140  # past it, the product of two counts may overflow
# Timed events may bring back earlier rates, so their equations are cached, up to so many unknowns.
_KEPT_UNKNOWNS = 1_000_000
_MOST_NAMED = 5  # species in one warning


@dataclass(frozen=True)
class Snapshot:
    """The mean field at one time, after the timed changes of that time."""

    unknowns: Unknowns
    state: Array

    @property
    def counts(self) -> Array:
        """Return the molecules of each of the model's species; 0 for a constant one."""
        return self.unknowns.totals(self.state)

    @property
    def absorbed(self) -> Array:
        """Return the molecules of each species that absorbing faces have taken so far."""
        return self.state[self.unknowns.absorbed].copy()

    @property
    def fired(self) -> Array:
        """Return the events of each step so far."""
        return self.state[self.unknowns.fired].copy()

    def cell_amounts(self, species: str) -> Array:
        """Return the molecules in each cell of a species that is not constant."""
        return self.state[self.unknowns.of[species]]

    def frame(self) -> dict[str, NDArray]:
        """Return a row for each cell of each species: `species`, `voxel`, `cell` and `amount`."""
        unknowns = self.unknowns
        return {
            "species": unknowns.species.astype(np.int64),
            "voxel": unknowns.voxel.astype(np.int64),
            "cell": unknowns.cell,
            "amount": self.state[: unknowns.cell_count].copy(),
        }


def default_tolerance(system: Discretization) -> float:
    """Return the relative error of a step in time, unless the user gives one.

    It is tighter in one voxel, where steps are cheap and no error of the mesh outweighs it.
    """
    return 1e-8 if system.grid.voxels == 1 else 1e-6


def solve(
    system: Discretization,
    times: Array,
    tolerance: float | None = None,
    on_progress: Callable[[float], None] | None = None,
    *,
    rough: bool = False,
) -> Iterator[Snapshot]:
    """Yield the mean field at each of some increasing times.

    `system` should have averaged rates. `tolerance` is the relative error of a step in time.
    `on_progress` is given the time after every such step, and may raise to end the work. A `rough`
    solution, for an estimate, lumps each kernel that is narrow beside a voxel, and warns of
    nothing.

    Raises ModelError if a population grows without bound, or the mesh does not fit in memory.
    """
    narrow = terms.FAIRLY_NARROW if rough else terms.usual_narrowness(system.resolved)
    tolerance = tolerance or default_tolerance(system)
    if not rough:
        # Diffusion slows a binding. If its unbinding cannot be slowed alike, their K_d is off.
        for sentence in terms.unslowed_unbindings(system.resolved, terms.slowing, "the mean field"):
            warnings.warn(sentence, stacklevel=4)
    with refusals():
        integration = _Integration(system, tolerance, narrow, on_progress)
    states = integration.states(times)
    for remaining in reversed(range(len(times))):
        with refusals(), np.errstate(all="ignore"), one_blas_thread():
            state = next(states)
        if remaining == 0 and not rough:  # before the last yield, after which callers may not ask
            _warn_of_revivals(system.resolved, integration.tolerance)
        yield Snapshot(integration.unknowns, state)


def _warn_of_revivals(model: ResolvedModel, tolerance: Tolerance) -> None:
    """Warn of the species that may have grown back from round-off.

    `tolerance.revived` says for each species whether it sank below what is resolved, and rose
    again.
    """
    if revived := [*compress(model.species, tolerance.revived)]:
        names = ", ".join(revived[:_MOST_NAMED])
        warnings.warn(
            f"the mean field of {names} fell below what the solver resolves, "
            "and grew back. That may be growth from round-off, at the wrong time: compare a "
            "smaller tolerance, or sample the model, in which a species can die out",
            stacklevel=5,
        )


def smallest_start(model: ResolvedModel) -> float:
    """Return the fewest molecules, above 0, that a start or a timed change puts in.

    It is 1 if none puts in any.
    """
    added = [start for change in model.timeline for start in change.add]
    return min((start.amount for start in model.starts + added if start.amount), default=1.0)


def unbounded_growth(
    model: ResolvedModel, unknowns: Unknowns, state: Array, time: float
) -> ModelError:
    """Return the error for a state from which no step can be taken."""
    sizes = unknowns.magnitudes(state)
    return ModelError(
        f"the mean field cannot be followed past t = {format_quantity(model, time, 0, 1)}, where "
        f"{model.species[sizes.argmax()]} has reached {sizes.max():.3g} molecules. If it "
        "grows without bound, end sooner, or add a reaction that limits it"
    )


class _Integration:
    """One solution of a model's rate equations."""

    def __init__(
        self,
        system: Discretization,
        tolerance: float,
        narrow: float,
        on_progress: Callable[[float], None] | None,
    ) -> None:
        self._first_system, self._on_progress = system, on_progress
        self.unknowns = unknowns = Unknowns(system)
        model = system.resolved
        depth = 1e-9 if system.grid.voxels == 1 else 1e-4  # depth is cheap in one voxel
        self.tolerance = Tolerance(unknowns, tolerance, depth, smallest_start(model))
        self._laws = ConservationLaws(conserved_weights(model, unknowns), unknowns)

        @lru_cache(_KEPT_UNKNOWNS // unknowns.size)
        def solver_for(revised: Discretization) -> LinearSolver:
            """Return the equations under one set of rates, with their linear solver."""
            # The steps P + P whose rate equation an imported file gives as k P (P − 1).
            distinct = model.distinct_pairs
            equations = RateEquations(revised, unknowns, narrow=narrow, distinct_pairs=distinct)
            return linear_solver_for(equations)

        self._solver_for = solver_for

    def states(self, times: Array) -> Iterator[Array]:
        """Yield the state at each of these times, after that time's changes."""
        system, now = self._first_system, 0.0
        state = np.zeros(self.unknowns.size)
        self.unknowns.add_starts(state, system, system.resolved.starts)
        for change, revised in timeline.revisions(system):  # `revised` holds from that change on
            if change.time > times[-1]:
                break
            # Solve for the output times before the change, and last for the time of the change.
            before = times[np.searchsorted(times, now) : np.searchsorted(times, change.time)]
            states = self._between(system, state, now, np.append(before, change.time) - now)
            for _ in before:
                yield next(states)
            (state,) = states
            system, now, state = revised, change.time, state.copy()
            self.unknowns.apply_change(state, system, change)
        yield from self._between(system, state, now, times[times >= now] - now)

    def _between(
        self, system: Discretization, state: Array, now: float, delays: Array
    ) -> Iterator[Array]:
        """Yield the state at each of some increasing `delays` after `now`, from `state` at `now`.

        There must be no timed change on the way. Time is counted from `now`, so that a fast
        transient late in a run is not lost in round-off.
        """
        if delays[-1] == 0 or self.unknowns.cell_count == 0:  # nothing can change
            yield from (state for _ in delays)
            return
        solver, tolerance = self._solver_for(system), self.tolerance
        if system.grid.voxels > 1:  # in one voxel it is cheap to follow a species up from nothing
            # Loosen the error allowed in empty species, by what they will hold at the first output.
            tolerance.foresee(solver, state, delays[delays > 0][0])
        tolerance.restart()  # a species that a timed change brings back is no revival
        self._laws.begin(state)  # the conserved totals are those of this state
        newton = NewtonSolver(solver, self._laws)
        integrator = BdfIntegrator(newton, state, tolerance.allowed(state), delays[-1])
        for delay in delays:
            while integrator.time < delay:
                stepped = integrator.advance(tolerance.allowed(integrator.state))
                if not stepped or np.abs(integrator.state).max() > LARGEST_COUNT:
                    time = now + integrator.time
                    raise unbounded_growth(system.resolved, self.unknowns, integrator.state, time)
                if self._on_progress:
                    self._on_progress(now + integrator.time)
            yield integrator.interpolate(delay) if delay else state
