"""Absorbing faces that hold a concentration, and so send molecules back in.

A level is the concentration that one face holds, and |V| is a cell's size. An inflow is the way in
from one face. Its `rates` are the molecules that enter each of its `cells` in unit time at unit
concentration, which is |V| times one molecule's rate of loss through that face.
"""

import numpy as np

from crdme.discrete import hops
from crdme.discrete.meshed import MeshedModel
from crdme.errors import ModelError
from lattice.rates.cell_rates import EventList


def inflow_events(meshed: MeshedModel, species: str) -> EventList:
    """Return the events by which a species enters from its reservoir, one for each cell at a face.

    A cell at a face of level c gains c |V| times its rate of loss there. So in even space, with one
    level c, every cell's count is Poisson with the mean c |V|. Refuses a reservoir from which no
    cell can be reached. The events have no reactant and one product. One at a face of level 0 is
    listed too, with the rate 0.
    """
    levels = meshed.resolved.reservoir_levels[species]
    is_reached, rates = np.zeros((2, len(meshed.cells(species).size)))
    for inflow in hops.inflows(meshed.geometry, meshed.motions[species]):
        is_reached[inflow.cells] += inflow.rates
        rates[inflow.cells] += levels[inflow.axis, inflow.side] * inflow.rates
    if not len(cells := np.flatnonzero(is_reached)):
        raise ModelError(
            f"species.{species}.reservoir: nothing can enter, since {species} does not move "
            "or lives where no absorbing face is"
        )
    return EventList(np.zeros((0, len(cells)), np.int64), cells[None], rates[cells])
