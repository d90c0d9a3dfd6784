"""A step's events as the rate equations take them.

A *step* is one direction of a reaction, and `number` is its index in the model. An *event* is one
way for it to happen, between given cells, and its *site* is the point between its pair at which it
does. A *stencil* gives the events by offsets between whole voxels. The sites where it cannot, near
curved walls and in potentials, are *rough*.

A kernel that is narrow beside a voxel is *lumped*: it acts as if all its molecules were at one
point. A wider one is *spread*: its events join different cells. `narrow` is the reach, in voxels,
up to which a kernel is lumped. A system's rates are *averaged*, the kernels' plain means over
voxels, or *matched*: multiplied by a `scale` so that a pair on the mesh has the right constant.

A step's `constant` is its well-mixed rate constant, with no slowing by diffusion. Its
`measured_constant` is the k_on that the user gave, or None. Its `changes` are (whether each
reactant is consumed, the new molecules). It is `anywhere` if its products appear uniformly in their
own places, and `metropolis` if it is reversible and a potential acts on it. Its `region` must hold
the site, and None is everywhere. A mesh is `cut` if it has a shape, a region or an absorbing face.
"""

from collections.abc import Callable, Iterator

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field.polynomial import Term
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.memory import require
from lattice.rates.cell_rates import EventList, joined, merged
from lattice.rates.kernels import KernelShape

# Reaches, in voxels, up to which a kernel is lumped. By default only one whose spreading no result
# could show. Where that would cost too much, one that mostly stays within a voxel: the error of
# lumping it, of order (reach × gradient)², is then below that of the mesh.
NARROW, FAIRLY_NARROW = 2e-3, 0.3
# Past so many kernels the fairly narrow ones are lumped, as each can take a second to set up.
_MANY_KERNELS = 40
_NOTICEABLE_SLOWING = 0.95  # a factor on a binding's rate; a smaller one moves K_d by over 5%

_POINTS = 2**22  # of the quadrature, over all the sites that no stencil serves
_LOG2_POINTS_PER_SITE = 6, 12  # the fewest and the most for one of those sites: 64 and 4096
_BYTES_PER_EVENT = 200  # while a batch of them is merged


def usual_narrowness(model: ResolvedModel) -> float:
    """Return the reach, in voxels, up to which the mean field lumps a model's kernels."""
    return FAIRLY_NARROW if sum(map(_has_extent, model.steps)) > _MANY_KERNELS else NARROW


def term_of(unknowns: Unknowns, number: int, step: Step, events: EventList) -> Term:
    """Return the events of the step of this number, with state entries in place of cells."""
    consumed, new = step.changes
    reactants = [unknowns.of[name][cells] for name, cells in zip(step.reactants, events.reactants)]
    made = [(unknowns.of[name][cells], 1) for (name, _), cells in zip(new, events.products)]
    # The last argument is the entry that counts this step's events.
    return Term(reactants, consumed, made, events.rates, unknowns.fired.start + number)


def binding_of(model: ResolvedModel, step: Step) -> Step | None:
    """Return the step of two reactants whose slowing by diffusion a step shares, if there is one.

    That is the step itself, or a binding that undoes it wherever it happens, even if the two are
    written as separate reactions. Released partners then bind again as often as new ones do.
    """
    for way in step, *model.reverse_steps(step):
        if len(way.reactants) == 2 and way.region in (None, step.region):
            return way
    return None


def slowing(model: ResolvedModel, step: Step) -> float:
    """Return the factor that makes a kernel's integral equal the measured k_on, if one was given.

    A single pair is slowed by diffusion, so its kernel is stronger than k_on. In a mean field
    nothing slows it. The way back has the same factor, so the equilibrium is that of exact runs.
    """
    for way in step, binding_of(model, step):
        if way and way.measured_constant is not None and way.constant:
            return way.measured_constant / way.constant
    return 1.0


def unslowed_unbindings(
    model: ResolvedModel, factor_of: Callable[[ResolvedModel, Step], float], method: str
) -> Iterator[str]:
    """Yield a sentence for each unbinding that is not slowed as its binding is, so that K_d is off.

    That happens if the two are separate reactions, and the binding is confined to a region that
    the unbinding is not. A step has one factor on its rate, which cannot apply in that region
    alone. `factor_of` returns the factor by which a method slows a binding, and `method` names the
    method in the sentence. The rates that timed events set are checked too.
    """
    told = set[tuple[int, int]]()  # the reactions of an unbinding and of its binding
    later_models = [change.resolved for change in model.timeline if change.resolved]
    for revised in dict.fromkeys([model, *later_models]):
        for step in revised.steps:
            if len(step.reactants) != 1 or binding_of(revised, step):
                continue
            for binding in revised.reverse_steps(step):
                if len(binding.reactants) != 2 or (step.reaction, binding.reaction) in told:
                    continue
                factor = factor_of(revised, binding)
                if 0 < factor < _NOTICEABLE_SLOWING:
                    told.add((step.reaction, binding.reaction))
                    yield (
                        f"reactions[{step.reaction}]: where reactions[{binding.reaction}] acts "
                        f"too, in {binding.region!r}, {method}'s K_d is {1 / factor:.2g} times "
                        "that of exact runs. Write the two as one reversible reaction in that "
                        "region"
                    )


def _has_extent(step: Step) -> bool:
    """Return whether a step has a kernel that is more than a point."""
    return step.kernel is not None and step.kernel.kind != KernelShape.LOCAL


def _is_narrow(system: Discretization, step: Step, narrow: float) -> bool:
    """Return whether a step has a kernel that reaches no more than `narrow` voxels."""
    return step.kernel is not None and step.kernel.reach <= narrow * system.grid.h.min()


def _is_one_cell(system: Discretization) -> bool:
    """Return whether the volume is one whole voxel."""
    return system.grid.voxels == 1 and not system.mesh.cut


def is_spread(system: Discretization, number: int, narrow: float) -> bool:
    """Return whether a step is in the volume, and cannot be lumped.

    In a mesh of one whole voxel every kernel can. Elsewhere even a narrow one cannot if lumping
    would leave it no events, because its species live in regions that only touch.
    """
    step = system.resolved.steps[number]
    if step.membrane or not _has_extent(step) or _is_one_cell(system):
        return False
    if not _is_narrow(system, step, narrow):
        return True
    return not len(system.step_events(number).shared_lumped().events.rates)


def local_events(system: Discretization, number: int, narrow: float) -> EventList:
    """Return the events of a step that is not spread, at the system's own rates.

    A kernel at a membrane is lumped too if it is narrow, the system's rates are "averaged", and
    none of its molecules has a potential. Otherwise that step keeps all its events.
    """
    model, step = system.resolved, system.resolved.steps[number]
    if step.membrane or step.anywhere:
        events = system.step_events(number)
        has_potential = any(map(model.has_potential, step.reactants + step.products))
        can_lump = system.rates == "averaged" and not has_potential
        if can_lump and _has_extent(step) and _is_narrow(system, step, narrow):
            return events.lumped()
        return joined(events.stream())
    volume = system.volume_events(number)
    if _has_extent(step) and _is_one_cell(system):  # the part of the kernel outside it is lost
        assert step.kernel is not None
        # `totals` is the kernel's double integral over the pairs that the walls allow.
        inside = volume.quadrature.totals(_POINTS).sum() / step.kernel.mass / system.mesh.volume()
        return volume.lumped().scaled(inside * float(np.max(volume.scale)))
    if _feels_potential(system, number):  # it is lumped only where the potentials are constant
        return joined([volume.lumped(volume.stencil_factors()), *rough_events(system, number)])
    if isinstance(volume.scale, np.ndarray):  # the factor on its rate differs by voxel
        return volume.lumped(volume.scale)
    return volume.lumped().scaled(volume.scale)


def _feels_potential(system: Discretization, number: int) -> bool:
    """Return whether potentials affect a volume step's events.

    They do not for a one-way step of one reactant that can react anywhere in its cell. Its rate
    does not depend on where in the cell the potential keeps it.
    """
    step, volume = system.resolved.steps[number], system.volume_events(number)
    if len(step.before) == 1 and not step.metropolis:
        # The parts of the mesh that must hold the event: −1 is none, and 0 is the whole domain.
        spaces = {*map(system.space, step.products), volume.rule.region}
        if spaces <= {-1, 0, system.space(step.reactants[0])}:
            return False
    return volume.weighting is not None


def rough_events(system: Discretization, number: int) -> Iterator[EventList]:
    """Yield a volume step's events at the sites that no stencil serves: those near curved walls,
    and those in potentials."""
    sites = system.volume_events(number).rough_sites()
    if len(sites):
        yield from _merged_stream(system, number, sites)


def all_events(system: Discretization, number: int, narrow: float) -> EventList:
    """Return the events of any step in one list, at the system's own rates."""
    if not is_spread(system, number, narrow):
        return local_events(system, number, narrow)
    # An empty list of the right shape, in case the stream has no events.
    empty = system.volume_events(number).lumped().take(np.zeros(0, np.int64))
    return joined([empty, *_merged_stream(system, number, None)])


def _merged_stream(
    system: Discretization, number: int, sites: np.ndarray | None
) -> Iterator[EventList]:
    """Yield a volume step's events at some site voxels, or at all for None, in batches.

    Within a batch the events between the same cells are merged into one.
    """
    volume, kept = system.volume_events(number), 0
    affordable = _POINTS / max(len(volume.rough_sites()), 1)
    points = 2 ** int(np.clip(np.log2(affordable), *_LOG2_POINTS_PER_SITE))  # a power of two
    for batch in volume.stream(sites, points):
        if len(batch.rates):
            require(_BYTES_PER_EVENT * (kept + len(batch.rates)), "the list of a kernel's events")
            events = merged(batch)
            kept += len(events.rates)
            yield events
