"""Small networks written at the samplers' own level, and ways to run them."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import crdme
from crdme.discrete.discretization import discretization
from lattice.rates.rule import Rule, Spot
from ssa.network import Channel
from ssa.samplers.sampler import Program, Sampler
from tests.helpers import model

DISC = crdme.Ball(10, [0, 0])


def mesh_warning(expected=True):
    """Return a context that requires the warning of a rate constant that the mesh changes, or none.

    It is for a test whose reference holds on any mesh, or is that of the lattice process itself.
    Its kernel is not matched, so the cases with a coarse mesh are rightly warned.
    """
    if expected:
        return pytest.warns(UserWarning, match="on this mesh the rate constant is")
    return nullcontext()


def network_of(built, h, **changes):
    """Return a model's network with averaged rates, and some fields replaced."""
    return replace(discretization(built, h, "averaged").network, **changes)


def diffusing(domain, species, h, diffusion=50):
    """Return the network of species that only diffuse, and the volumes of their cells."""
    network = network_of(model(domain, species, diffusion=diffusion), h)
    return network, network.mesh.volumes(0, np.arange(network.mesh.size(0)))


def channel(reactants, products, rate=0.0, **more):
    """Return a channel that consumes all its reactants, with no kernel."""
    new = tuple((species, Spot.SITE) for species in products)
    return Channel(tuple(reactants), (True,) * len(reactants), new, rate, Rule(), **more)


def sampler_of(network, stops, method="thinning", **options):
    """Return a sampler that may be read at each of these times."""
    stops = np.array(stops, float)
    return Sampler(Program(network, method, **options), stops, np.ones(len(stops), bool))


def finish(sampler, run=0, work=10**7):
    """Carry out one whole run, and return its tally."""
    sampler.start(1, run)
    while not sampler.advance(len(sampler.state.stops), work):
        pass
    return sampler.tally()
