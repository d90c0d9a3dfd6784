"""A model on a mesh, as the samplers and the solvers read it.

A step is one direction of a reaction. A space is the domain (number 0) or a region, with cells of
its own. A kernel is matched if it is scaled so that the mesh gives the particle model's rate
constant. The partners of a contact step cannot overlap, and φ is the share of their positions in
two voxels at which they do not. `baths` are the species of constant concentration.

h is a voxel's width. A sampler draws exact runs of the jump process, and takes each step or inflow
as a `Channel`. A reservoir is a concentration that the box's absorbing faces hold. A timed event
may change the model's rates, which gives another `ResolvedModel`. A step's `before` lists its
reactants. A step is `anywhere` if its products appear uniformly over their own places.

A species' `Motion` holds all that decides its hops. Its `transport` is its potential, drift and
diffusion by region, or None if it has none of these. Its `place.membrane` is None in the volume,
and `has_gradient` says that its reservoir has different levels at different faces.
"""

from collections.abc import Container
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import hops, matching, reservoirs, thin, timeline
from crdme.discrete.anywhere import AnywhereEvents
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.starts import seeds_of
from crdme.discrete.step_events import Index, StepEvents, VolumeEvents
from crdme.errors import ModelError, refusals
from crdme.model.chemistry.steps import Step
from crdme.model.meshing import warn_of_pieces
from crdme.model.model import Model, resolved_of
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import run_arguments, voxel_widths
from lattice.rates.cell_rates import EventList, HopRates
from lattice.rates.conductances import thin_slab_axes
from lattice.rates.contact import exclusion_on
from lattice.rates.rule import Rule, Spot
from lattice.shapes.solids import Array
from ssa.network import Channel, Network
from ssa.state.layout import STARTING_GROUP

if TYPE_CHECKING:
    from crdme.discrete.membranes.events import MembraneReactions
    from crdme.discrete.membranes.robin import RobinCorrection

MAX_MAP = 200_000_000  # voxels in an array over the whole grid, which is then 1.6 GB


def discretization(model: Model, h: object, rates: str | None = None) -> "Discretization":
    """Put a model on a mesh, ready to be sampled.

    `h` is the voxel width as the user gave it, and `rates` is as in `Discretization`. If either is
    None it comes from the model's [run] settings. One of the two places must give an h, unless the
    model is a well-mixed box, which is always one voxel.
    """
    resolved = resolved_of(model)
    rates = run_arguments(resolved, rates=rates).rates or "auto"
    return Discretization(resolved, voxel_widths(resolved, h), rates=rates)


class Discretization(MeshedModel):
    """The jump process of a model on a mesh.

    It offers `cells` and `hop_rates` for a species, `step_events` for a step, and `inflows` for
    the reservoirs. `network` gathers those for a sampler. The arrays that they give are shared, and
    must never be written to.

    Parameters
    ----------
    resolved
        The model.
    h
        The largest width of a voxel along each axis.
    refine
        Whether an array of initial counts may be coarser than the mesh.
    rates
        Which kernels are matched. "matched" matches all that can be. "averaged" matches none, so a
        kernel is only averaged over voxels. "auto" matches those given by a measured k_on, in a 3D
        volume or at a membrane. The default is that of the model's [run], or else "auto".
    like
        A discretization of the same geometry, whose mesh and revision are taken over, with its
        `origins`, the record of where molecules that cannot move were put. `h`, `sampled` and
        `revision` are then ignored.
    sampled
        Whether to check at once that the model can be sampled.
    revision
        2 for today's mesh and rates, or 1 for those of release 0.1, which its checkpoints need.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        h: Array,
        refine: bool = False,
        rates: str | None = None,
        like: "Discretization | None" = None,
        sampled: bool = True,
        revision: int = 2,
    ) -> None:
        rates = rates or getattr(resolved.source.run, "rates", None) or "auto"
        self.refine = refine
        # A mesh that is taken over has been checked already, and is not checked again.
        if like:
            super().__init__(resolved, like.geometry, rates, like.origins)
            return
        grid = resolved.grid(h)
        if sampled:
            self.initial = resolved.initial  # which refuses too many molecules, before any work
        # Regions that only hold starts or reactions may be too thin to have cells.
        optional = thin.regions_needing_no_cells(resolved)
        super().__init__(resolved, MeshedGeometry(resolved, grid, optional, revision), rates)
        with refusals():
            warn_of_pieces(resolved, self.mesh, self.spaces)
            thin.warn_of_wrong_volumes(self)
            # This is for its refusals: of a periodic side too short, or a table too large.
            for radius in resolved.exclusions.values():
                exclusion_on(grid, radius)
        if sampled:
            self.network  # noqa: B018 (building it refuses whatever cannot be sampled)

    @property
    def h(self) -> tuple[float, ...]:
        """The width of a voxel along each axis."""
        return tuple(self.grid.h.tolist())

    def revised(self, resolved: ResolvedModel) -> "Discretization":
        """Return the discretization under the rates that an event leaves in force."""
        if resolved is self.resolved:
            return self
        return Discretization(resolved, self.grid.h, self.refine, self.rates, like=self)

    def with_rates(self, rates: str) -> "Discretization":
        """Return the same model on the same mesh, with another choice of what is matched."""
        if rates == self.rates:
            return self
        return Discretization(self.resolved, self.grid.h, self.refine, rates, like=self)

    def hop_rates(self, species: str) -> HopRates:
        """Return a species' hops, cell by cell. Species that move alike get the same object."""
        return hops.hop_rates(self.geometry, self.motions[species], self._uptake(species))

    def has_own_hops(self, species: str) -> bool:
        """Return whether a species' hops differ from those of free diffusion in a volume."""
        if species in self.resolved.baths:
            return False
        motion = self.motions[species]
        # Between absorbing faces that are few voxels apart, free diffusion's losses are corrected
        # to give the true decay. A species whose reservoirs drive a flux must go without that.
        if motion.has_gradient and thin_slab_axes(self.mesh):
            return True
        return bool(motion.transport or motion.place.membrane or self._uptake(species))

    def _uptake(self, species: str) -> "RobinCorrection | None":
        """Return the correction for a species' uptake at membranes, if that changes its hops.

        An uptake is a step by which a membrane takes one molecule from the volume. The correction
        allows for the layer between the membrane and a voxel's centre, which hops do not resolve.
        Its `face_factors` scale the hops across faces, and are empty if all would be 1.
        """
        if not self.resolved.membranes:
            return None
        from crdme.discrete.membranes.robin import correction_for

        correction = correction_for(self, species)
        return correction if correction and correction.face_factors else None

    def step_events(self, number: int) -> StepEvents:
        """Return the events of a step, by its number in the model."""
        step = self.resolved.steps[number]
        if step.anywhere:
            return AnywhereEvents(self.meshed, step)
        return self._at_membranes.events(step) if step.membrane else self.volume_events(number)

    def volume_events(self, number: int) -> VolumeEvents:
        """Return the events of a step that is known to be in the volume."""
        return VolumeEvents(self.meshed, self.resolved.steps[number], self._matched[number])

    @cached_property
    def meshed(self) -> MeshedModel:
        """The model with its cells, for the parts of this object to refer to.

        If they referred to this object itself, the cycle would keep its tables alive.
        """
        return MeshedModel(self.resolved, self.geometry, self.rates, self.origins)

    @cached_property
    def _matched(self) -> list[float | Array]:
        """The factor that matches each step in the volume; per flat voxel if it varies."""
        return matching.scales(self)

    @cached_property
    def _at_membranes(self) -> "MembraneReactions":
        """The builder of the events, and of the reports, of the reactions at membranes."""
        from crdme.discrete.membranes.events import MembraneReactions

        return MembraneReactions(self.meshed)

    def membrane_constants(self) -> list[matching.MeshConstant]:
        """Return a report of how the mesh changes the rate constant of each pair at a membrane."""
        return self._at_membranes.constants() if self.resolved.membranes else []

    @cached_property
    def inflows(self) -> dict[str, EventList]:
        """For each species with a reservoir, the events by which its molecules enter."""
        return {name: reservoirs.inflow_events(self, name) for name in self.resolved.reservoirs}

    def channel(self, number: int) -> Channel:
        """Return a step, by its number, in the form that a sampler takes."""
        return self.step_events(number).channel()

    def reservoir_channel(self, species: str) -> Channel:
        """Return the inflow from a species' reservoir, in the form that a sampler takes."""
        events = self.inflows[species]
        # The channel has no reactants and one product, which appears at the event's site. The rule
        # is empty, and the rate per unit volume is nominal, since the events hold the true rates.
        rate = float(events.rates.sum() / self.mesh.volume())
        return Channel((), (), ((self.index[species], Spot.SITE),), rate, Rule(), events)

    @cached_property
    def kinetics(self) -> Network:
        """The network that a sampler runs, but with no start and no timed events.

        Its channels are the model's steps in order, and then its reservoirs.
        """
        sources = [self.reservoir_channel(name) for name in self.resolved.reservoirs]
        return self.network_of([*map(self.channel, range(len(self.resolved.steps))), *sources])

    def network_of(self, channels: list[Channel], moving: Container[str] | None = None) -> Network:
        """Return a network of the model's species with some channels, and with no start.

        If `moving` is given, a volume species that is not in it gets no table of its own hops. The
        hybrid method names there the species that it samples as molecules. A membrane species,
        for which `space` gives −1, has a table either way, unless it is a bath.
        """
        resolved, index = self.resolved, self.index
        listed = [
            name
            for name in resolved.species
            if (moving is None or name in moving or self.space(name) < 0)
            and self.has_own_hops(name)
        ]
        return Network(
            mesh=self.mesh,
            diffusion=[0.0 if n in resolved.baths else d for n, d in resolved.diffusion.items()],
            spaces=[self.space(name) for name in resolved.species],
            channels=channels,
            starting_groups=np.zeros(0, STARTING_GROUP),
            exclusions={(index[a], index[b]): r for (a, b), r in resolved.exclusions.items()},
            hop_rates={index[name]: self.hop_rates(name) for name in listed},
            mesh_arrays=self.geometry.arrays,
            revision=self.revision,
        )

    @cached_property
    def network(self) -> Network:
        """The network that a sampler runs: `kinetics`, with the start and the timed events."""
        even, weighted = seeds_of(self, self.resolved.starts, self.refine)
        changes = timeline.changes_of(self)
        return replace(
            self.kinetics, starting_groups=even, weighted_groups=weighted, changes=changes
        )

    def voxel_volumes(self, space: int) -> Array:
        """Return the volume that a space has in each voxel, over the grid's shape."""
        self.check_map()
        return self.mesh.fractions(space) * self.grid.voxel_volume

    def check_map(self) -> None:
        """Refuse a grid that is too large for an array over all its voxels."""
        if self.grid.voxels > MAX_MAP:
            raise ModelError(
                f"an array over {self.grid.voxels:,} voxels is past the limit of {MAX_MAP:,}. "
                "Use a larger h"
            )

    def non_overlap_fraction(self, step: Step, offsets: NDArray) -> Array:
        """Return φ for a contact step's pair at some offsets between voxels; 1 for any other step.

        `offsets` holds differences of voxel indices, over (axis, ...). The result is over the
        remaining axes.
        """
        if not step.contact or step.kernel is None:
            return np.ones(offsets.shape[1:])
        table = exclusion_on(self.grid, step.kernel.radius).non_overlap_fraction
        return table[self.grid.distances(offsets, table.shape)]

    def binding_step(self, reaction: int, binding: bool) -> tuple[int, Step]:
        """Return the number and the step of a volume reaction's binding, or else of its unbinding.

        `binding` says which is wanted. A binding is a step with a kernel and two reactants, and an
        unbinding is one with a kernel and fewer. If an irreversible binding is asked for its
        unbinding, the number is -1, and the step is the binding.
        Refuses a reaction at a membrane, and one that has no such direction with a kernel.
        """
        steps, numbers = self.resolved.steps, self.resolved.directions(reaction)
        if steps[numbers[0]].membrane:
            raise ModelError(
                f"reaction {reaction} is at a membrane, and these rates are between voxels of the "
                "volume. crdme.audit checks a membrane's rates"
            )
        for number in numbers:
            if steps[number].kernel and (len(steps[number].before) == 2) == binding:
                return number, steps[number]
        if not binding and len(numbers) == 1 and steps[numbers[0]].kernel:
            return -1, steps[numbers[0]]
        action = "bind two molecules" if binding else "part one molecule into two by a kernel"
        raise ModelError(f"reaction {reaction} does not {action}")

    def flat_voxel(self, voxel: Index) -> NDArray[np.int64]:
        """Return a voxel's flat index, in an array of one."""
        return np.array([np.ravel_multi_index(voxel, self.grid.shape)])
