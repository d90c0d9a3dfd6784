"""Contact kernels among many molecules, where most hops skip the scan for partners."""

import numpy as np
import pytest

import crdme
from crdme import Contact, Reaction
from crdme.discrete.discretization import discretization
from lattice.rates.contact import exclusion_on
from ssa.samplers import arrays
from ssa.samplers.sampler import Program, Sampler
from tests.helpers import alike, distributed_as, model, periodic
from tests.ssa.networks import network_of, sampler_of


def crowd(domain, **more):
    binding = Reaction("A + B <-> C", kernel=Contact(5, 3e6), off_rate=4e3)
    pairing = Reaction("2 A -> B", kernel=Contact(3, 1e6))
    return model(domain, {"A": 60, "B": 40, "C": 0}, binding, pairing, **more)


def finish(sampler, run):
    sampler.start(1, run)
    while not sampler.advance(1):
        pass
    return sampler.tally()["fired"]


@pytest.mark.parametrize("domain", [periodic(400, 380), [300, 420]])
def test_every_molecule_beside_a_partner_is_at_level_one(domain):
    events = [crdme.Event(at=2e-4, add={"A": 30}, convert={"equation": "C -> B"})]
    program = Program(discretization(crowd(domain, events=events), 4).network, "thinning")
    sampler, alone = Sampler(program, np.array([2e-4, 1e-3]), np.zeros(2, bool)), 0
    sampler.start(1, 0)
    while not sampler.advance(2, 3000):
        state, frame = sampler.state, sampler.frame()
        levels = state.filings["kind"][arrays.molecules(state)[1]] & 1
        at = np.transpose(np.unravel_index(frame["voxel"], state.geometry.n))
        gaps = abs(at[:, None] - at)
        gaps = np.where(state.geometry.periodic, np.minimum(gaps, state.geometry.n - gaps), gaps)
        spans = np.array([[1, 2, -1], [2, -1, -1], [-1, -1, -1]])[np.ix_(*[frame["species"]] * 2)]
        beside = ((gaps.max(axis=2) <= spans) & ~np.eye(len(at), dtype=bool)).any(axis=1)
        assert levels[beside].all()
        alone += (levels == 0).sum()
    assert alone > 0


def test_skipping_scans_changes_no_rate():
    network = discretization(crowd(periodic(300, 300)), 4).network
    fired = []
    for skip_scans in True, False:
        program = Program(network, "thinning", skip_scans=skip_scans)
        sampler = Sampler(program, np.array([3e-4]), np.zeros(1, bool))
        fired.append([finish(sampler, run if skip_scans else run + 1000) for run in range(300)])
    assert np.mean(fired, axis=(0, 1)).min() > 1
    alike(*fired)


@pytest.mark.parametrize("domain", [crdme.Ball(15, [0, 0]), [30, 30]])
def test_dense_partners_exclude_alike_on_every_side(domain):
    """Among fixed obstacles, a voxel's weight is its volume times each one's share left free.

    So many obstacles make the search cells narrower than the reach of a hop's scan.
    """
    species = {"B": {"diffusion": 0, "initial": 300}, "A": 8000}
    never = Reaction("A + B -> 0", kernel=Contact(1, 1e-9))
    built = model(domain, species, never, diffusion=1)
    network = network_of(built, 1)
    sampler, grid = sampler_of(network, [5]), network.mesh.grid
    finish(sampler, 0)
    frame = sampler.frame()
    obstacles, walkers = (frame["voxel"][frame["species"] == n] for n in range(2))
    free = exclusion_on(grid, 1).non_overlap_fraction
    at = np.indices(grid.shape).reshape(2, -1)
    weights = crdme.discretize(built, 1).voxel_volumes().ravel().copy()
    for voxel in obstacles:
        weights *= free[tuple(np.minimum(abs(at - at[:, [voxel]]), len(free) - 1))]
    distributed_as(np.bincount(walkers, minlength=grid.voxels), weights)
