"""A run's course depends on its seed alone, and the search's books stay true."""

import numpy as np
import pytest

import crdme
from crdme.discrete.discretization import discretization
from ssa.samplers.compiled import taken
from ssa.samplers.sampler import Program, Sampler
from ssa.state import layout
from tests.helpers import SAMPLERS, model, periodic

STOPS = np.linspace(0, 2e-3, 4)


def busy(domain):
    return model(
        domain,
        {"A": 150, "B": 100, "C": 0},
        crdme.Reaction("A + B <-> C", kernel=crdme.Doi(6, 3e4), off_rate=2e3),
        crdme.Reaction("C -> C + 2 A", rate=2e3),
        crdme.Reaction("2 A -> B", kernel=crdme.Doi(12, 100)),
    )


def engine(domain, method):
    return Sampler(Program(discretization(busy(domain), 4).network, method), STOPS, STOPS < 0)


@pytest.mark.parametrize(
    ("domain", "method"),
    [*(([300, 300], m) for m in SAMPLERS), (crdme.Ball(170, [0, 0]), "thinning")],
)
def test_pauses_saves_and_earlier_runs_change_nothing(domain, method):
    whole, paused = engine(domain, method), engine(domain, method)
    for run in 7, 3:
        whole.start(1, run)
        while not whole.advance(len(STOPS)):
            pass
    paused.start(1, 3)
    fresh = engine(domain, method)
    while not paused.advance(len(STOPS), 9973):
        assert fresh.restore(paused.save())
        fresh, paused = paused, fresh
    assert whole.tally()["fired"].min() > 0
    np.testing.assert_equal(paused.tally(), whole.tally())


@pytest.mark.parametrize("domain", [periodic(310, 290), [90, 100, 130], crdme.Ball(70)])
def test_buckets_hold_their_molecules_and_windows_their_sums(domain):
    sampler = engine(domain, "thinning")
    sampler.start(1, 0)
    most_cells = 0
    while not sampler.advance(len(STOPS), 20_000):
        state = sampler.state
        cells, addresses = state.runs["cells"][0], taken(state.kinds, "count")
        owners, most_cells = (
            np.repeat(state.kinds["species"], state.kinds["count"]),
            max(most_cells, cells.prod()),
        )
        for species in np.flatnonzero(state.tallies["buckets"] >= 0):
            tally, own = state.tallies[species], addresses[owners == species]
            filings, buckets = state.filings[own], state.buckets[tally["buckets"] :][: cells.prod()]
            assert (
                state.pool[state.buckets["start"][filings["bucket"]] + filings["slot"]] == own
            ).all()
            assert buckets["count"].sum() == len(own)
            grid = buckets["count"].reshape(cells)
            crowds = sum(
                np.roll(grid, np.negative(shift), (0, 1, 2))
                for shift in np.ndindex(*tally["window"])
            )
            assert (buckets["crowd"] == crowds.ravel()).all() and crowds.max() <= tally["depth"]
        if state.geometry.cut:
            flat = state.molecules["place"][addresses] >> layout.WAYS
            levels = state.geometry.cells["level"][
                state.geometry.first[0, flat] + state.filings["piece"][addresses]
            ]
            assert (flat == sampler.frame()["voxel"]).all()
            assert (levels == np.repeat(state.kinds["level"], state.kinds["count"])).all()
    assert most_cells > 8
