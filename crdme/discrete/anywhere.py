"""Steps whose products appear anywhere in their own places, for transport that is not resolved.

A molecule in the cell i of A becomes one in the cell j of B at the rate k |V_j| / |V_B|. With each
species spread evenly, the flux from i to j is then k N_A |V_i| |V_j| / (|V_A| |V_B|). That equals
the flux back as soon as k N_A = k' N_B, so a reversible step is in detailed balance.

A step is one direction of a reaction, with the rate constant k; k' is that of its reverse. N_A is
the number of A, |V_i| the size of a cell, and |V_A| that of A's whole place. A place is where a
species lives: the domain, a region or a membrane. To lump a step is to put all its molecules at one
point. `step.changes[1]` lists the step's new molecules, as (species, position in the event).
The step has exactly one reactant, since the model refuses any other with this placement.

`SharedEvents` is a list of events and a factor on their rates, and `self.listed` is that list with
the factor applied. An `EventList` takes the reactants' cells, the products' cells, the rates and
the flat voxels where the events happen. A `shared` function builds its result once for equal
arguments.
"""

import numpy as np

from crdme.discrete import shares
from crdme.discrete.memo import shared
from crdme.discrete.meshed import MeshedModel
from crdme.discrete.meshed_geometry import MeshedGeometry
from crdme.discrete.motion import Place
from crdme.discrete.region_shares import share_in
from crdme.discrete.step_events import SharedEvents, StepEvents
from crdme.errors import ModelError
from crdme.model.chemistry.steps import Step
from lattice.rates.cell_rates import EventList
from ssa.network import Channel, Destination


class AnywhereEvents(StepEvents):
    """The events of a step whose products appear anywhere: one for each cell of its one reactant.

    The events list no products. `destinations` says, for each product, where it goes.
    """

    def __init__(self, meshed: MeshedModel, step: Step) -> None:
        super().__init__(meshed, step)
        places = [meshed.motions[name].place for name, _ in step.changes[1]]
        self.destinations = tuple(_evenly_over(meshed.geometry, place) for place in places)

    @property
    def shared_list(self) -> SharedEvents:
        """All the events. Each cell reacts by the share of its molecules in the step's region.

        Refuses a region that lies wholly outside the reactant's place.
        """
        step, (reactant,) = self.step, self.step.reactants
        events = _losses(self.meshed.geometry, self.meshed.motions[reactant].place)
        if not step.region:
            return SharedEvents(events, step.rate)
        if not shares.region_share(self.meshed, reactant, step.region, weighted=False).any():
            raise ModelError(
                f"reactions[{step.reaction}] ({step.label}): the region {step.region!r} lies "
                f"outside the place where {reactant} lives"
            )
        share = share_in(self.meshed, reactant, step.region)
        return SharedEvents(events.scaled(share).take(share > 0), step.rate)

    def shared_lumped(self) -> SharedEvents:
        """Return the events of `shared_list`, since the step has no kernel to lump."""
        return self.shared_list

    def channel(self) -> Channel:
        """Return the step in the form that a sampler takes. Only one with a region needs a list."""
        events = self.listed if self.step.region else None
        return Channel(
            *self._species(), self.step.rate, self.rule, events, destinations=self.destinations
        )


@shared
def _evenly_over(geometry: MeshedGeometry, place: Place) -> Destination:
    """Return all the cells of a place, with chances in proportion to their sizes that sum to 1."""
    size = geometry.cells(place).size
    return Destination(np.arange(len(size)), size / size.sum())


@shared
def _losses(geometry: MeshedGeometry, place: Place) -> EventList:
    """Return the events in which a molecule in any cell of a place reacts at unit rate."""
    voxels = geometry.cells(place).voxel
    count = len(voxels)
    return EventList(np.arange(count)[None], np.zeros((0, count), np.int64), np.ones(count), voxels)
