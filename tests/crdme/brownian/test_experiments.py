"""Events, baths, reservoirs, uneven starts and tracks in Brownian dynamics."""

import numpy as np
import pytest
from scipy import stats

import crdme
from crdme import Box, Contact, Doi, Event, Reaction
from crdme.brownian.engine import BrownianEngine
from crdme.brownian.tables import BrownianTables
from crdme.model.model import resolved_of
from tests.helpers import agree, counts, distributed_as, final, model, periodic, refused

HALF = {"left": Box([50, 100])}


@pytest.fixture(params=["stepped", "exact"])
def run(request):
    def simulate(built, dt, **more):
        step = {"dt": dt} if request.param == "stepped" else {}
        return crdme.bd.simulate(built, method=request.param, seed=1, **step, **more)

    return simulate


def test_a_bleached_half_recovers(run):
    bleach = Event(at=1e-4, convert={"equation": "F -> Dark", "region": "left"})
    built = model([100, 100], {"F": 2000, "Dark": 0}, regions=HALF, events=[bleach])
    result = run(built, 1e-4, times=[1e-4, 3e-4, 1.1e-3], runs=40, by_region=True)
    n, delays = np.arange(1, 99, 2)[:, None], np.array([2e-4, 1e-3])
    exact = 0.5 - 4 / np.pi**2 * (np.exp(-100 * (n * np.pi) ** 2 * delays) / n**2).sum(axis=0)
    left = result["region_counts"].sel(region="left", species="F").values / counts(result, "F")
    assert not left[:, 0].any()
    agree(left[:, 1:], exact)


def test_a_source_fed_by_a_bath_is_switched_on_and_off(run):
    reactions = Reaction("S -> S + A", rate="k"), Reaction("A -> 0", rate=2)
    events = [Event(at=0.5, set={"k": 4}), Event(at=1, set={"k": 0}), Event(at=1.5, add={"A": 70})]
    species = {"S": {"initial": 50, "constant": True}, "A": 0}
    built = model([30, 30], species, *reactions, parameters={"k": 0}, events=events)
    result = run(built, 0.05, times=[0.5, 1, 1.5, 2], runs=200)
    peak = 100 * (1 - np.exp(-1))
    agree(counts(result, "A"), [0, peak, peak / np.e + 70, (peak / np.e + 70) / np.e])
    assert (counts(result, "S") == 50).all()


def test_starts_follow_their_densities(run):
    def narrow(x, y):
        return np.exp(-((x - 30) ** 2) / 2)

    pixels = np.array([[0, 1.0], [3, 0]])
    species = {
        n: {"initial": {"count": 4000, "density": d}} for n, d in zip("AB", (narrow, pixels))
    }
    points = run(model([100, 50], species), 1, times=[0], record=True)["positions"].values[0, 0]
    assert stats.kstest(points[:4000, 0], stats.norm(30).cdf).pvalue > 6e-5
    distributed_as(np.histogram2d(*points[4000:].T, 2, [[0, 100], [0, 50]])[0], pixels)


@pytest.mark.slow  # it compiles two more engines
def test_tracks_spread_freely_in_a_periodic_box_while_others_react(run):
    reactions = (
        Reaction("A <-> A2", rate=1e3, off_rate=1e3),
        Reaction("B + B <-> C", kernel=Doi(4, 1e3), off_rate=1e3),
    )
    built = model(periodic(30, 30), {"B": 20, "A": 1500, "A2": 0, "C": 0}, *reactions)
    result = run(built, 1e-6, times=[0, 2e-3], record=True, track=["A", "B"])
    squares = (result["tracks"].diff("record_time").values[0, 0] ** 2).sum(axis=1)
    assert np.isnan(squares[:20]).any()
    agree(squares[20:], 4e6 * 2e-3)


def test_an_event_keeps_contact_partners_apart():
    events = [
        Event(at=1e-6, add={"B": 30}),
        Event(at=1e-6, convert={"equation": "X -> B", "fraction": 1}),
    ]
    reaction = Reaction("A + B -> 0", kernel=Contact(5, rate=0))
    built = model([60, 60], {"A": 20, "B": 0, "X": 100}, reaction, events=events)
    result = crdme.bd.simulate(built, times=[1e-6, 2e-6], dt=1e-7, record=True, seed=1)
    for points, kinds in zip(result["positions"].values[0], result["molecule_species"].values[0]):
        assert np.linalg.norm(points[kinds == 0][:, None] - points[kinds == 1], axis=2).min() >= 5
    assert final(result, "B") + final(result, "X") == 130 and 0 < final(result, "X") < 100


@pytest.mark.parametrize("size", [[60, 40], [30, 40, 20]])
def test_a_reservoir_gives_poissons_law_even_at_a_long_step(size):
    built = model(Box(size, boundary="absorb"), {"A": {"reservoir": 20 / np.prod(size)}})
    found = final(crdme.bd.simulate(built, times=[2e-3], dt=2e-5, runs=1000, seed=1), "A")
    distributed_as(np.bincount(found, minlength=60), stats.poisson(20).pmf(np.arange(60)))


def test_a_run_that_is_saved_and_taken_up_at_every_pause_is_the_same():
    events = [
        Event(at=[1e-4, 3e-4], set={"k": 2e4}, add={"A": {"count": 90, "density": np.eye(2)}}),
        Event(at=2e-4, set={"k": 0}, convert={"equation": "A -> B", "fraction": 0.5}),
    ]
    species = {"A": {"initial": 10, "reservoir": 0.01}, "B": 0}
    reaction = Reaction("A + B -> B", kernel=Doi(8, "k"))
    built = model(
        Box([100, 100], boundary="absorb"), species, reaction, parameters={"k": 1}, events=events
    )
    tables, stops = BrownianTables(resolved_of(built), 4e-6), np.array([1e-4, 2e-4, 3e-4, 4e-4])
    whole, own = (BrownianEngine(tables, stops, stops < 0, False) for _ in range(2))
    whole.start(1, 0), own.start(1, 0)
    while not whole.advance(4):
        pass
    while not own.advance(4, 5000):
        saved, own = own.save(), BrownianEngine(tables, stops, stops < 0, False)
        assert own.restore(saved)
    assert np.array_equal(own.frame()["position"], whole.frame()["position"])
    assert own.tally()["fired"] == whole.tally()["fired"] > 0


def test_the_exact_method_names_what_it_cannot_do():
    wall = {"membranes": {"pm": crdme.Membrane()}}
    for name, built in {
        "a reservoir": model(Box([9, 9], boundary="absorb"), {"A": {"reservoir": 1}}),
        "a drift": model([9, 9], {"A": {"drift": [1, 0]}}),
        "membranes": model([9, 9], {"A": {"membrane": "pm"}}, **wall),
    }.items():
        refused(name, crdme.bd.simulate, built, 1, method="exact")
