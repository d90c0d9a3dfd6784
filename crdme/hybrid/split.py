"""A hybrid model, divided into two halves: the fields' equations and the sampler's network.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. A *step* is one direction of a reaction. It is *catalysed* if it changes
only fields, at a rate that one molecule sets, and *coupled* if it is sampled but reads or changes a
field. A *channel* is a step in the form that the sampler runs.

To *lump* a narrow kernel is to treat it as having no width. *Averaged* rates are a kernel's plain
means over voxels. *Matched* ones, the mesh rates of an exact run, are scaled so that a pair on the
mesh has the right constant.

A `system` is a model on a mesh, and an *event* is one way for a step to happen, between given
cells. A step's `Role` is FIELD if it has only fields, MOLECULAR if it has only molecules, and else
CATALYSED or COUPLED. A *bath* is a species held at a constant concentration, which is in neither
half. A *reservoir* is a concentration that the absorbing faces hold.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from crdme.discrete import timeline
from crdme.discrete.discretization import Discretization
from crdme.discrete.starts import seeds_of
from crdme.errors import ModelError
from crdme.hybrid.changes import ChangeSplitter, FieldChange
from crdme.hybrid.coupling import CoupledStep, Coupling
from crdme.hybrid.pieces import Pieces
from crdme.hybrid.roles import Role, changed_species, role_of, takes_mesh_rate
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field import terms
from crdme.solvers.mean_field.conservation import conserved_weights
from crdme.solvers.mean_field.equations import RateEquations
from crdme.solvers.mean_field.linear import LinearSolver, linear_solver_for
from crdme.solvers.mean_field.unknowns import BYTES_PER_UNKNOWN, Unknowns
from lattice.memory import require
from lattice.rates.cell_rates import EventList
from ssa.network import Change, Network

# In voxels. A matched rate is made for the true kernel, and lumping one that reaches this far
# changes the slowing by diffusion, itself a correction, by a few percent.
_NARROW_IF_MATCHED = 0.05


@dataclass(frozen=True, eq=False)
class Regime:
    """The fields' half of the model, under one set of rates."""

    solver: LinearSolver | None  # with the equations of the fields, if there are any
    coupling: Coupling
    pieces: Pieces


def macroscopic_factor(model: ResolvedModel, step: Step) -> float:
    """Return the factor on a step's averaged rates that gives the constant of a dilute solution.

    That constant is below the kernel's integral, since diffusion slows a pair. An unbinding has the
    factor of the binding that undoes it, and a step with no such binding has 1. A binding is its
    own such step. Its `constant` is the well-mixed one, which the averaged rates give. If it has a
    `measured_constant`, a k_on, the factor is that over its `constant`.
    """
    if step.measured_constant is not None:
        return terms.slowing(model, step)
    binding = terms.binding_of(model, step)
    if binding and 0 < binding.constant < np.inf:
        return binding.macroscopic_constant(model.diffusion) / binding.constant
    return 1.0


class SplitModel:
    """All that the runs of a hybrid simulation share.

    Attributes
    ----------
    unknowns, start : the layout of the fields' state, which also holds the catalysts' counts, and
        that state at time 0.
    catalysts : the molecule species that terms of the fields read.
    law_weights : the sums of fields that their own steps conserve, over (law, species).
    network : what the sampler runs. Its channels are the `sampled` steps, and then reservoirs.
    regime : the fields' half at the start.
    changes : for each of the network's timed changes, what it does to the fields, and the regime
        from then on.
    is_coupled : whether either half ever affects the other.
    """

    def __init__(self, system: Discretization, fields: Collection[str]) -> None:
        self.model = model = system.resolved
        self.fields = set(fields)
        self.molecules = [n for n in model.species if n not in self.fields and n not in model.baths]
        self._steps = {role: list[int]() for role in Role}
        for number, step in enumerate(model.steps):
            self._steps[role_of(step, self.fields)].append(number)
        self.sampled = sorted(self._steps[Role.COUPLED] + self._steps[Role.MOLECULAR])
        read = {name for n in self._steps[Role.CATALYSED] for name in model.steps[n].reactants}
        self.catalysts = [name for name in self.molecules if name in read]
        self.is_coupled = bool(self.catalysts or self._steps[Role.COUPLED])
        conversions = [change.convert for change in model.timeline if change.convert]
        # Whether a timed change turns a field into molecules, or back. One with no `product` only
        # removes.
        converts_across = any(
            each.product and (each.species in self.fields) != (each.product in self.fields)
            for each in conversions
        )
        halves_interact = self.is_coupled or converts_across
        if halves_interact and model.exclusions:  # the pairs that have a contact kernel
            raise ModelError(
                f"the hybrid method cannot sample the contact kernel of "
                f"{' + '.join(next(iter(model.exclusions)))} while molecules and fields act on "
                "each other. Use a Doi kernel, or k_on alone"
            )

        self.unknowns = Unknowns(system, self.fields, self.catalysts)
        solved_steps = self._steps[Role.FIELD] + self._steps[Role.CATALYSED]
        self.law_weights = conserved_weights(model, self.unknowns, solved_steps)
        self.start = np.zeros(self.unknowns.size)
        field_starts = [start for start in model.starts if start.species in self.fields]
        self.unknowns.add_starts(self.start, system, field_starts)

        revisions = list(timeline.revisions(system))  # each timed change, and the system after it
        systems = list(dict.fromkeys([system, *(revised for _, revised in revisions)]))
        need = len(systems) * self.unknowns.cell_count * BYTES_PER_UNKNOWN
        require(need, f"the fields under {len(systems):,} sets of rates")
        halves = {revised: self._halves(revised) for revised in systems}
        # The sampler keeps a stock for each connected piece of a field: what events may take.
        stock_count = max(regime.pieces.count for regime, _ in halves.values())
        for _, network in halves.values():
            network.stock_count = stock_count if halves_interact else 0

        self.regime, first_network = halves[system]
        self.changes: list[tuple[FieldChange, Regime]] = []
        sampler_changes: list[Change] = []
        splitter = ChangeSplitter(self.unknowns)
        for change, revised in revisions:
            regime, network = halves[revised]
            for field_change, sampler_change in splitter.split(revised, change, network):
                self.changes.append((field_change, regime))
                sampler_changes.append(sampler_change)
        molecule_starts = [start for start in model.starts if start.species not in self.fields]
        # The starts in the sampler's two forms: even over a space, or with a weight for each cell.
        # `refine` lets an array of counts be coarser than the mesh.
        even, weighted = seeds_of(system, molecule_starts, system.refine)
        self.network = replace(
            first_network, starting_groups=even, weighted_groups=weighted, changes=sampler_changes
        )

    def _halves(self, system: Discretization) -> tuple[Regime, Network]:
        """Return the fields' half and the sampler's, under the rates of this system."""
        model, unknowns, fields = system.resolved, self.unknowns, self.fields
        averaged = system.with_rates("averaged")

        def events_of(number: int) -> EventList:
            """Return the events of a catalysed or coupled step, at the hybrid's rates.

            Where the depletion of a reactant beside its partner is simulated, as for a catalysed
            step, it keeps the rate of an exact run (`takes_mesh_rate`). Otherwise it runs at its
            macroscopic constant. The last argument of `all_events` is the reach, in voxels, up to
            which a kernel is lumped.
            """
            step = model.steps[number]
            if takes_mesh_rate(model, step, fields):
                return terms.all_events(system, number, _NARROW_IF_MATCHED)
            events = terms.all_events(averaged, number, terms.FAIRLY_NARROW)
            return events.scaled(macroscopic_factor(model, step))

        catalysed = {number: events_of(number) for number in self._steps[Role.CATALYSED]}
        # Kernels that reach up to `narrow` voxels are lumped. With no molecules, the fields are
        # treated just as the mean field treats them.
        narrow = terms.FAIRLY_NARROW if self.molecules else terms.usual_narrowness(model)
        # `distinct` are the steps whose rate equation an imported file gives as k P (P − 1).
        steps, distinct = self._steps[Role.FIELD], self.model.distinct_pairs
        equations = RateEquations(averaged, unknowns, steps, catalysed, narrow, distinct)

        coupled = [
            CoupledStep(number, events_of(number), averaged.step_events(number).destinations)
            for number in self._steps[Role.COUPLED]
        ]
        # The species that coupled steps use up.
        drawn_on = {name for n, _, _ in coupled for name in changed_species(model.steps[n])[0]}
        pieces = Pieces(system, unknowns, drawn_on)
        positions = {number: position for position, number in enumerate(self.sampled)}
        coupling = Coupling(model, coupled, positions, unknowns, pieces)
        channels = [coupling.channels.get(n) or system.channel(n) for n in self.sampled]
        channels += [system.reservoir_channel(n) for n in model.reservoirs if n not in fields]
        network = system.network_of(channels, self.molecules)
        solver = linear_solver_for(equations) if unknowns.cell_count else None
        return Regime(solver, coupling, pieces), network
