"""Hops by blocks, against the one-by-one loop that a network of revision 1 keeps."""

from dataclasses import replace

import numpy as np
import pytest

import crdme
from crdme import Doi, Reaction
from ssa.samplers.compiled import used_addresses
from tests.helpers import alike, model
from tests.ssa.networks import DISC, finish, network_of, sampler_of

# A slit cuts some voxels into two pieces; a hole beside periodic faces tries the wraps.
SLIT = crdme.Difference([crdme.Ball(10, [0, 0]), crdme.Box([0.6, 14], origin=[0.9, -7])])
HOLED = crdme.Difference([crdme.Box([12, 9, 9], boundary="periodic"), crdme.Ball(3.8, [4, 4, 5])])


@pytest.fixture(autouse=True)
def _by_node(stored):
    stored("thinning by node")


def buffered(domain):
    """Return a network in which a plentiful B seeks a scarce A, within less than a voxel."""
    reactions = [
        Reaction("A + B <-> C", kernel=Doi(1.2, 4), off_rate=6),
        Reaction("2 A -> B", kernel=crdme.Gaussian(0.5, 5)),
        Reaction("C -> C + A", rate=1),
    ]
    return network_of(model(domain, {"A": 30, "B": 500, "C": 0}, *reactions, diffusion=15), 3)


@pytest.mark.parametrize(("domain", "tree"), [(SLIT, False), (HOLED, False), (SLIT, True)])
def test_blocks_and_the_look_at_nearby_counts_change_no_rate(domain, tree, monkeypatch):
    if tree:
        monkeypatch.setattr("ssa.samplers.program._MOST_ROWS_WITHOUT_TREE", 0)
    found = []
    for revision in 1, 2:
        sampler = sampler_of(replace(buffered(domain), revision=revision), [0.3])
        assert bool(sampler.program.block_size) == (revision == 2)
        assert sampler.program.has_tree == (tree and revision == 2)
        tallies = [finish(sampler, 10_000 * revision + run) for run in range(500)]
        found.append([[*tally["fired"], tally["hops"]] for tally in tallies])
    assert np.mean(found[0], axis=0).min() > 0.1
    alike(*found)


def test_a_run_by_blocks_does_not_depend_on_pauses_saves_or_earlier_runs():
    whole, paused, fresh = (sampler_of(buffered(SLIT), [0.5, 3]) for _ in range(3))
    finish(whole, 7)
    paused.start(1, 3)
    while not paused.advance(2, 997):
        state = paused.state
        unused = np.delete(state.molecules, used_addresses(state.kinds, "count"))
        assert not unused["profile"].any() and not unused["node"].any()
        assert fresh.restore(paused.save())
        fresh, paused = paused, fresh
    np.testing.assert_equal(paused.tally(), finish(whole, 3))
    np.testing.assert_equal(paused.frame(), whole.frame())


def sticky(radius):
    """Return a network in which molecules in a disc bind to those on its wall, which pair up."""
    species = [
        crdme.Species("A", diffusion=15, initial=300),
        crdme.Species("R", diffusion=1, membrane="wall", initial=150),
        crdme.Species("C", diffusion=1, membrane="wall"),
    ]
    reactions = [
        Reaction("A + R <-> C", kernel=Doi(radius, 2 / radius**2), off_rate=3),
        Reaction("2 R -> C", kernel=Doi(1, 0.5)),
        Reaction("A -> C", rate=0.5),
    ]
    walled = crdme.Model(DISC, species, reactions, membranes={"wall": {"of": "domain"}})
    return network_of(walled, 2)


@pytest.mark.parametrize(("radius", "many_events"), [(0.3, False), (6, True)])
def test_the_quick_test_of_listed_pairs_changes_no_rate(radius, many_events):
    found = []
    for revision in 1, 2:
        sampler = sampler_of(replace(sticky(radius), revision=revision), [0.3])
        tallies = [finish(sampler, 10_000 * revision + run) for run in range(500)]
        found.append([[*tally["fired"], tally["hops"]] for tally in tallies])
    # The quick test sees only a node's first five events.
    events_by_node = np.diff(sampler.state.listed.starts)
    assert (np.median(events_by_node[events_by_node > 0]) > 5) == many_events
    assert np.mean(found[0], axis=0).min() > 1
    alike(*found)


def test_levels_are_wide_only_where_pairs_are_rarely_tried():
    def network(rate):
        binding = Reaction("A + B <-> C", kernel=Doi(1, rate), off_rate=rate / 10)
        return network_of(model(DISC, {"A": 300, "B": 300, "C": 0}, binding, diffusion=15), 1)

    slow, fast = (sampler_of(network(rate), [0.1]) for rate in (0.01, 10))
    densest = [sampler.program.rates.graphs.nodes[0].unit_density[0] for sampler in (slow, fast)]
    assert densest[0] > 1 == densest[1]


def test_a_run_that_was_saved_under_other_levels_is_not_taken_up():
    sampler = sampler_of(buffered(SLIT), [0.1])
    finish(sampler)
    saved, nodes = sampler.save(), sampler.program.rates.graphs.nodes[0]
    assert sampler.restore(saved)
    assert saved["kinds"]["count"][0] > 0  # so the first entry is of the first species, at level 0
    saved["molecules"]["node"][0] = nodes.node[nodes.level > 0][0]
    assert not sampler.restore(saved)
