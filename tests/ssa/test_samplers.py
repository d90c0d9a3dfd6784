"""One suite for every sampler, in boxes."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import crdme
from crdme import Doi, Reaction
from tests import master_equation
from tests.helpers import (
    WAYS,
    agree,
    alike,
    annihilation,
    binding,
    counts,
    distributed_as,
    final,
    model,
    periodic,
)
from tests.ssa.networks import mesh_warning


@pytest.fixture(params=[pytest.param(WAYS[0], marks=pytest.mark.slow), *WAYS[1:]])
def run(request, stored):
    def simulate(built, t_end=None, **keywords):
        return crdme.simulate(built, t_end, method=stored(request.param), **{"seed": 1} | keywords)

    return simulate


def placed(diffusion, count, *point):
    return {"diffusion": diffusion, "initial": {"count": count, "at": point}}


SMALL = {
    "unequal diffusion": ([3, 2], "A + B <-> C", Doi(1.3, 4), {}),
    "periodic, either": (
        crdme.Box([4, 2], boundary=["periodic", "reflect"]),
        "A + B <-> C",
        Doi(1.6, 3),
        {"placement": crdme.Either(0.3)},
    ),
    "small radius": ([3, 2], "A + B <-> C", Doi(0.3, 40), {"placement": crdme.Line(0.8)}),
    "gaussian": ([3, 2], "A + B <-> C", crdme.Gaussian(0.9, 9), {}),
    "local": ([3, 2], "A + B <-> C", crdme.Local(6), {}),
    "reflect": ([3, 2], "A + B <-> C", Doi(1.8, 3), {"walls": "reflect"}),
    "uniform": ([3, 2], "A + B <-> C", Doi(1.3, 3), {"walls": "uniform"}),
    "dimer": ([3, 2], "2 A <-> C", Doi(1.3, 3), {}),
}


QUICK = ("unequal diffusion", "reflect")  # the first has the default wall rule


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in SMALL],
)
def test_the_master_equation_state_by_state(run, case):
    domain, equation, kernel, options = SMALL[case]
    species = {
        "A": placed(0.7, 1, 0.5, 0.5),
        "B": {"diffusion": 0.2},
        "C": placed(0.4, 1, 2.5, 1.5),
    }
    built = model(domain, species, Reaction(equation, kernel=kernel, off_rate=3, **options))
    with mesh_warning(case in ("small radius", "local")):
        law = master_equation.law(built, 1, [("A", (0, 0)), ("C", (2, 1))], 0.8)
        result = run(built, times=[0.8], h=1, runs=8000, record=True)
    seen = Counter(master_equation.states_of(result))
    assert seen.keys() <= law.keys()
    distributed_as([seen[state] for state in law], list(law.values()))


@pytest.mark.parametrize("h", [5, 10, 20])
def test_one_pair_has_the_well_mixed_equilibrium(run, h):
    agree(final(run(binding([20] * 3, diffusion=2e4), times=[0.4], h=h, runs=6000), "C"), 0.551171)


@pytest.mark.parametrize("h", [pytest.param(10, marks=pytest.mark.slow), 100])
def test_many_pairs_have_its_mean_and_variance(run, h):
    built = binding([100] * 3, 125, Doi(10, 89.7914), diffusion=3e4)
    with mesh_warning(h == 100):
        bound = final(run(built, times=[0.3], h=h, runs=800), "C")
    agree(bound, 125 * 0.551102)
    agree((bound - 125 * 0.551102) ** 2, 4.47271**2)


@pytest.mark.parametrize("h", [5, 40])
def test_dimers(run, h):
    reaction = Reaction("A + A <-> C", kernel=Doi(10, 200), off_rate=100)
    built = model([40] * 3, {"A": 20, "C": 0}, reaction, diffusion=5e4)
    with mesh_warning(h == 40):
        bound = final(run(built, times=[0.08], h=h, runs=2500), "C")
    agree(bound, 5.38836)
    agree((bound - 5.38836) ** 2, 1.27302**2)


@pytest.mark.parametrize(("walls", "bound"), [("reflect", 0.393), ("uniform", 0.551171)])
@pytest.mark.slow
def test_other_wall_rules(run, walls, bound):
    result = run(binding([20] * 3, walls=walls), times=[0.3], h=10, runs=3000)
    agree(final(result, "C"), bound, 0.002 * (walls == "reflect"))


@pytest.mark.parametrize(
    ("domain", "kernel", "h", "time", "coarse"),
    [
        (periodic(100, 100), Doi(10, 1e5), 10, 1.102853e-3, True),
        (periodic(100, 100), Doi(10, 1e5), 1.25, 1.285176e-3, False),
        (periodic(100, 100), crdme.Local(math.pi * 1e7), 5, 2.945704e-3, True),
        (periodic(100, 100), crdme.Gaussian(10, 2e8), 5, 1.567102e-3, False),
        (periodic(50, 50, 50), Doi(10, 1e5), 5, 5.688960e-4, True),
    ],
)
def test_mean_reaction_times(run, domain, kernel, h, time, coarse):
    with mesh_warning(coarse):
        result = run(annihilation(domain, kernel), times=[25 * time], h=h, runs=6000)
    agree(result["first_reaction"], time)


def test_the_waiting_time_of_a_pair(run):
    built, edges = annihilation([40, 40]), np.linspace(0, 1e-3, 21)
    with mesh_warning():
        survival = crdme.solve_pair(built, times=edges, h=5)["survival"].values
        times = run(built, 0.01, h=5, runs=6000)["first_reaction"]
    distributed_as(np.histogram(times, [*edges, 1])[0], -np.diff([*survival, 0]))


def test_a_first_order_wait_is_exponential(run):
    built = model([10, 10], {"A": 3}, Reaction("A -> 0", rate=2), diffusion=100)
    times = run(built, 10, h=2, runs=4000)["first_reaction"]
    assert stats.kstest(times, stats.expon(scale=1 / 6).cdf).pvalue > 6e-5


@pytest.mark.parametrize(
    ("domain", "coarse"),
    [(crdme.Box([200] * 3), True), (periodic(200, 200, 200), True), (periodic(900, 700), False)],
)
@pytest.mark.parametrize("way", WAYS[:-1])
def test_the_search_finds_every_partner(way, domain, coarse, stored):
    """Against pair-clock, which has no search."""
    built, times = annihilation(domain, count=200), [2e-5, 1e-4, 2e-4]
    with mesh_warning(coarse):
        plain = crdme.simulate(built, times=times, h=7, runs=100, seed=2, method="pair-clock")
        found = crdme.simulate(built, times=times, h=7, runs=300, seed=1, method=stored(way))
    alike(counts(found, "A"), counts(plain, "A"))


def test_births_raise_the_bound(run):
    built = model([10, 10], {"A": 5}, Reaction("A -> 2 A", rate=1), diffusion=1)
    agree(counts(run(built, times=[1, 3, 7], h=2, runs=300), "A"), 5 * np.exp([1, 3, 7]))


def test_a_source_is_per_volume_and_gives_poisson_counts(run):
    built = model([4, 5], {"A": 0}, Reaction("0 <-> A", rate=0.5, off_rate=2), diffusion=1)
    observed = np.bincount(final(run(built, times=[1], h=2, runs=5000), "A"))
    distributed_as(observed, stats.poisson.pmf(np.arange(len(observed)), 5 * (1 - math.exp(-2))))


def test_a_crowded_voxel_overflows_nothing(run):
    built = model([10, 10], {"A": placed(1e-3, 70_000, 0, 0)})
    field = run(built, times=[0, 1], h=5, record=True)["voxel_counts"].values[0, :, 0]
    assert field[0, 0, 0] == field[1].sum() == 70_000


def test_recorded_positions_spread_as_a_walk(run):
    built = model(periodic(41, 82), {"A": placed(2, 20_000, 0, 41)})
    field = run(built, times=[3], h=[1, 2], record=True)["voxel_counts"].values[0, 0, 0]
    along_x = stats.skellam.pmf((np.arange(41) + 20) % 41 - 20, 6, 6)
    distributed_as(field, np.outer(along_x, stats.skellam.pmf(np.arange(41) - 20, 1.5, 1.5)))


@pytest.mark.parametrize(
    "equation", ["A + B <-> C", "B + A <-> C", "C <-> A + B", "A + B -> B", "B + A -> C + B"]
)
def test_an_immobile_partner_never_moves(run, equation):
    back = {"off_rate": 1e3} if "<" in equation else {}
    species = {"A": 5, "B": placed(0, 1, 12, 17), "C": {"diffusion": 0 if back else 1e6}}
    built = model([30, 30], species, Reaction(equation, kernel=Doi(10, 1e4), **back))
    result = run(built, 0.01, h=5, runs=3, record=True)
    fixed = result["voxel_counts"].sel(species=["B", "C"] if back else ["B"]).sum("species")
    assert result["fired"].sum() > 5
    assert (fixed.isel(x=2, y=3) == 1).all()


def test_a_pair_across_a_periodic_edge_leaves_its_product_there(run):
    species = {"A": placed(0, 1, 1, 22), "B": placed(0, 1, 49, 22), "C": {"diffusion": 0}}
    built = model(periodic(50, 50), species, Reaction("A + B -> C", kernel=Doi(12, 3)))
    result = run(built, times=[10], h=5, runs=2000, record=True)
    agree(result["first_reaction"], 1 / 3)
    assert result["voxel_counts"].sel(species="C").isel(x=[0, -1], y=4).sum() == 2000


def test_an_exchange_reaches_its_equilibrium(run):
    reaction = Reaction("A + B <-> C + D", kernel=Doi(4, 30), kd=0.25)
    built = model([12, 12], {"A": 6, "B": 4, "C": 0, "D": 1}, reaction, diffusion=100)
    with mesh_warning():
        result = run(built, times=[2], h=3, runs=1000)
    agree(final(result, "C"), float(crdme.equilibrium(built)["mean"][2]))


def test_runs_differ_and_do_not_depend_on_workers(run):
    built = binding([30] * 3, 20)
    one, two = (run(built, 0.02, h=10, runs=40, workers=n) for n in (1, 2))
    assert one.identical(two)
    assert one.isel(run=slice(7)).equals(run(built, 0.02, h=10, runs=7))
    assert len(np.unique(one["first_reaction"])) == 40


def test_the_time_axis_outlasts_the_molecules(run):
    built, times = model([10, 10], {"A": 3}, Reaction("A -> 0", rate=1e4)), [0, 0.1, 0.25, 7]
    result = run(built, times=times, h=5)
    assert result["time"].values.tolist() == times
    assert counts(result, "A").tolist() == [[3, 0, 0, 0]]
    assert result["fired"].values.tolist() == [[[3, 0]]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "total", "rate", "mean", "std"),
    [
        ([200] * 3, 1000, 90.3269519, 0.551167, 12.63130),
        ([200, 200, 30], 150, 89.8725, 0.551078, 4.89827),
    ],
)
def test_the_larger_boxes(run, size, total, rate, mean, std):
    built = binding(size, total, Doi(10, rate), diffusion=5e4)
    bound = final(run(built, times=[0.3], h=10, runs=300), "C")
    agree(bound, total * mean)
    agree((bound - total * mean) ** 2, std**2)
