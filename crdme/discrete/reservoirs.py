"""Absorbing faces that hold a concentration: the way back of the hops that drain into them."""

import numpy as np

from crdme.discrete.meshed import Meshed
from crdme.discrete.walks import inflow
from crdme.errors import ModelError
from lattice.rates.rule import Rule, Spot
from lattice.rates.walks import EventList
from ssa.network import Channel


def channels_of(d: Meshed) -> list[Channel]:
    """One source per reservoir. A cell at a face gains c |V| × its rate of loss there, so in even
    space every cell's count is Poisson, of mean c |V|."""
    channels = []
    for species, concentration in d.scheme.reservoirs.items():
        flow = inflow(d, species)
        if not len(cells := np.flatnonzero(flow)):
            raise ModelError(
                f"species.{species}.reservoir: nothing can enter, since {species} does not move "
                "or lives where no absorbing face is"
            )
        events = EventList(
            np.zeros((0, len(cells)), np.int64), cells[None], concentration * flow[cells]
        )
        product = d.scheme.species.index(species), Spot.SITE
        rate = float(events.rates.sum() / d.mesh.volume())
        channels.append(Channel((), (), (product,), rate, Rule(), events))
    return channels
