"""The mean field against closed forms, and against the mean of sampled runs."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import crdme
from crdme import Ball, Box, Doi, Event, Reaction
from crdme.model.model import resolved_of
from tests.helpers import model, periodic

HALF = {"left": Box([50, 100])}


def counts(result, species):
    return result["counts"].sel(run=0, species=species).values


def assert_second_order(errors, finest):
    assert np.log2(abs(errors[-2] / errors[-1])) == pytest.approx(2, abs=0.2)
    assert abs(errors[-1]) < finest


def test_a_bleached_half_recovers_at_second_order():
    bleach = Event(at=0, convert={"equation": "F -> Dark", "region": "left"})
    m = model([100, 100], {"F": 1000, "Dark": 0}, regions=HALF, events=[bleach])
    n = np.arange(1, 99, 2)
    exact = 0.5 - 4 / np.pi**2 * (np.exp(-((n * np.pi) ** 2) * 0.1) / n**2).sum()
    errors = []
    for h in 10, 5:
        result = crdme.mean_field(m, 1e-3, h=h, by_region=True)
        left = result["region_counts"].sel(run=0, region="left", species="F")
        errors.append(float(left[-1]) / 500 - exact)
        assert left[0] == 0
        np.testing.assert_allclose(counts(result, "Dark"), 500, rtol=1e-10)
    assert_second_order(errors, 7e-4)


def test_a_mode_of_a_disc_decays_at_second_order():
    from scipy.special import j0, jn_zeros

    k = jn_zeros(1, 1)[0] / 50
    start = {"count": 1, "density": lambda x, y: 1 + j0(k * np.hypot(x, y))}
    m = model(Ball(50, center=[0, 0]), {"A": {"initial": start}})
    errors = []
    for h in 10, 5:
        frames = crdme.mean_field(m, times=[2e-4, 4e-4, 1], h=h, record=True)["voxel_counts"]
        centre = frames.sel(x=h / 2, y=h / 2, method="nearest").values.ravel()
        errors.append(np.log((centre[0] - centre[2]) / (centre[1] - centre[2])) / 200 / k**2 - 1)
    assert abs(errors[1]) < abs(errors[0]) / 3 and abs(errors[1]) < 0.015


@pytest.mark.parametrize(("equation", "uses"), [("A + B -> C", 1), ("A + A -> C", 2)])
@pytest.mark.parametrize("h", [4, 50])
def test_a_kernel_given_by_k_on_has_that_integral(equation, uses, h):
    reaction = Reaction(equation, kernel=Doi(10), k_on=5e7)
    m = model(periodic(48, 48, 48), {"A": 100, "B": 100, "C": 0}, reaction)
    result = crdme.mean_field(m, times=[1e-5, 1e-4], h=h)
    exact = 100 / (1 + uses * 5e7 * 100 / 48**3 * result["time"].values)
    np.testing.assert_allclose(counts(result, "A"), exact, rtol=3e-5)
    assert result["fired"][0, 0, 0] == pytest.approx(counts(result, "C")[-1], rel=1e-6)


@pytest.mark.parametrize("domain", [Box([40, 30, 20]), Ball(20), Ball(30, center=[0, 0])])
@pytest.mark.parametrize("mobile", [1e6, 0])
def test_binding_settles_at_its_kd_among_walls_and_conserves(domain, mobile):
    reaction = Reaction("A + B <-> C", kernel=Doi(10, 1e4), kd=1e-3)
    species = {"A": 30, "B": {"initial": 20, "diffusion": mobile}, "C": {"diffusion": mobile}}
    result = crdme.mean_field(model(domain, species, reaction), 100, h=7)
    a, b, c = (counts(result, name) for name in "ABC")
    np.testing.assert_allclose([a + c - 30, b + c - 20], 0, atol=1e-8)
    if mobile:
        assert a[-1] * b[-1] / c[-1] / result.volume == pytest.approx(1e-3, rel=1e-5)


def test_a_wide_kernel_joins_molecules_that_never_move():
    here, there = ({"count": 1, "at": [x, 15]} for x in (12, 22))
    species = {"A": {"initial": here}, "B": {"initial": there}, "C": 0}
    m = model([50, 30], species, Reaction("A + B -> C", kernel=Doi(10, 1e3)), diffusion=0)
    rate = crdme.discretize(m, 5).binding_rate((2, 3), (4, 3))
    result = crdme.mean_field(m, times=[1e-3, 1, 100], h=5, record=True)
    np.testing.assert_allclose(counts(result, "A"), 1 / (1 + rate * result["time"]), rtol=1e-3)
    made = result["voxel_counts"].sel(species="C").values[0, -1]
    assert made[3, 3] > 0.5 and made[2:5, 3].sum() == pytest.approx(made.sum())


def test_a_stiff_network_with_scarce_and_abundant_species():
    reactions = (
        Reaction("E + S <-> ES", k_on=1e-14, k_off=1e6),
        Reaction("ES -> E + P", rate=1e21),
    )
    m = model(
        Box([1, 1, 1], well_mixed=True),
        {
            "E": {"initial": {"concentration": 0.25}},
            "S": {"initial": {"concentration": 1e20}},
            "ES": 0,
            "P": 0,
        },
        *reactions,
    )
    result = crdme.mean_field(m, 1e6)
    np.testing.assert_allclose(counts(result, "E") + counts(result, "ES"), 0.25, rtol=1e-8)
    np.testing.assert_allclose(counts(result, "P"), 0.25e6 * result["time"], rtol=1e-5)


def test_an_oscillator_keeps_its_phase():
    steps = {"X -> 2 X": {"rate": 1}, "X + Y -> 2 Y": {"k_on": 0.01}, "Y -> 0": {"rate": 1}}
    reactions = [Reaction(equation, **rate) for equation, rate in steps.items()]
    result = crdme.mean_field(
        model(Box([1, 1, 1], well_mixed=True), {"X": 900, "Y": 10}, *reactions), 50
    )

    def rates(t, logs):
        return 1 - 0.01 * np.exp(logs[1]), 0.01 * np.exp(logs[0]) - 1

    exact = solve_ivp(rates, (0, 50), np.log([900, 10]), t_eval=result["time"], rtol=1e-11, atol=0)
    np.testing.assert_allclose(result["counts"][0], np.exp(exact.y.T), rtol=5e-4)


def test_a_switched_source_with_a_bath():
    reactions = Reaction("S -> S + A", rate="k"), Reaction("A -> 0", rate=2)
    events = [Event(at=1, set={"k": 0}), Event(at=1.5, add={"A": 10})]
    species = {"S": {"initial": 50, "constant": True}, "A": 0}
    m = model([30, 30], species, *reactions, parameters={"k": 4}, events=events)
    result = crdme.mean_field(m, 2, h=2)
    t = result["time"].values
    exact = 100 * (1 - np.exp(-2 * np.minimum(t, 1))) * np.exp(-2 * np.maximum(t - 1, 0))
    exact += 10 * (t >= 1.5) * np.exp(-2 * (t - 1.5))
    np.testing.assert_allclose(counts(result, "A"), exact, rtol=1e-4)
    np.testing.assert_allclose(counts(result, "S"), 50)


def test_absorbing_faces_count_what_they_take_and_a_reservoir_fills():
    species = {"A": 100, "B": {"reservoir": 0.01}}
    result = crdme.mean_field(model(Box([100, 100], boundary="absorb"), species), 0.02, h=5)
    taken = result["absorbed"].sel(run=0, species="A")
    np.testing.assert_allclose(counts(result, "A") + taken, 100, rtol=1e-9)
    assert counts(result, "B")[-1] == pytest.approx(100, rel=1e-5)
    assert result["counts"].min() > -1e-6


def test_potentials_give_boltzmanns_equilibrium():
    def species(energy, count):
        return {"initial": count, "potential": {"type": "linear", "gradient": [energy / 100, 0]}}

    reactions = (
        Reaction("A + B <-> C", kernel=Doi(8, 1e4), kd=0.01),
        Reaction("A <-> D", rate=5e2, off_rate=1e3),
    )
    table = {"A": species(2, 100), "B": species(-1, 100), "C": species(3, 0), "D": species(1, 0)}
    a, b, c, d = crdme.mean_field(model([100, 20], table, *reactions), 5, h=10)["counts"][0, -1]
    za, zb, zc, zd = (2000 * -np.expm1(-u) / u for u in (2, -1, 3, 1))
    assert a * b / c == pytest.approx(0.01 * za * zb / zc, rel=1e-3)
    assert d / a == pytest.approx(0.5 * zd / za, rel=1e-3)


def test_a_reaction_keeps_to_its_region_and_its_products_home():
    regions = {"disc": Ball(23, center=[41, 52])}
    reactions = Reaction("0 -> A", rate=1, region="disc"), Reaction("B -> C", rate=1)
    species = {"A": 0, "B": 1e4, "C": {"region": "disc"}}
    result = crdme.mean_field(model([100, 100], species, *reactions, regions=regions), 1, h=10)
    area = np.pi * 23**2
    assert counts(result, "A")[-1] == pytest.approx(area, rel=2e-3)
    assert counts(result, "B")[-1] == pytest.approx(1e4 * np.exp(-area / 1e4), rel=1e-3)


def test_a_front_invades_at_fishers_speed():
    """Errors far ahead of it would grow by exp(60)."""
    seed = {"initial": {"concentration": 1, "region": "edge"}}
    reaction = Reaction("A + B -> 2 A", kernel=crdme.Local(), k_on=1)
    species = {"A": seed, "B": {"initial": {"concentration": 1}}}
    m = model([200, 1], species, reaction, diffusion=1, regions={"edge": Box([2, 1])})
    a = counts(crdme.mean_field(m, times=[50, 60], h=0.25), "A")
    assert (a[1] - a[0]) / 10 == pytest.approx(2 - 1.5 / 55, rel=0.01)


@pytest.mark.slow
def test_sampled_means_approach_it():
    def scaled(n):
        start = {"initial": {"count": 10 * n, "region": "left"}}
        reaction = Reaction("A + B <-> C", kernel=Doi(10, 2e5 / n), off_rate=1e3)
        return model([100, 100], {"A": start, "B": 10 * n, "C": 0}, reaction, regions=HALF)

    limit = counts(crdme.mean_field(scaled(1), 1e-4, h=10), "C")[-1]
    with pytest.warns(UserWarning, match="on this mesh the rate constant is"):  # of the fast pair
        few, many = (
            crdme.simulate(scaled(n), 1e-4, h=10, runs=100, seed=1)["counts"][:, -1, 2].values / n
            for n in (1, 400)
        )
    assert abs(many.mean() - limit) < 4 * many.std() / 10 + abs(few.mean() - limit) / 100
    assert abs(few.mean() - limit) > 4 * few.std() / 10


def test_it_is_a_method_of_simulate_and_sweep():
    m = model([20, 20], {"A": 1e30}, Reaction("A -> 0", rate="k"), parameters={"k": 1})
    result = crdme.sweep(m, {"k": [1, 2]}, t_end=1, h=10, method="mean-field")
    np.testing.assert_allclose(result["counts"][:, 0, -1, 0], 1e30 * np.exp([-1, -2]), rtol=1e-4)
    assert crdme.simulate(m, 1, method="mean-field").attrs["method"] == "mean-field"


def test_a_population_that_blows_up_is_named():
    m = model(Box([1, 1, 1], well_mixed=True), {"A": 1}, Reaction("2 A -> 3 A", k_on=1))
    with pytest.raises(crdme.ModelError, match=r"past t = (1,|0.999).*A has reached"):
        crdme.mean_field(m, 2)


@pytest.mark.parametrize("given", [{"tolerance": 0}, {"by_region": True}, {"h": 1e-4}])
def test_bad_arguments_are_refused(given):
    with pytest.raises(crdme.ModelError, match=r"tolerance|no regions|memory"):
        crdme.mean_field(model([20, 20], {"A": 1}), 1, **{"h": 10} | given)


def test_the_time_to_leave_a_ball_through_its_membrane():
    """A steady source of one molecule in unit time holds as many as that mean time."""
    leak = Reaction("A -> 0", rate=2e5, membrane="pm")
    source = Reaction("0 -> A", rate=1 / (4 / 3 * np.pi * 50**3))
    m = model(Ball(50), {"A": 0}, leak, source, membranes={"pm": crdme.Membrane()})
    errors = [counts(crdme.mean_field(m, 1, h=h), "A")[-1] / 2.5e-4 - 1 for h in (10, 5)]
    np.testing.assert_allclose(errors, 0, atol=0.005)


def test_a_receptor_binds_at_its_k_on():
    species = {"L": 1000, "R": {"membrane": "pm", "initial": 100}, "LR": {"membrane": "pm"}}
    reaction = Reaction("L + R <-> LR", kernel=Doi(2), k_on=4e6, kd=1e-3)
    box = Box([100, 100, 100], boundary=["periodic", "periodic", "reflect"])
    m = model(box, species, reaction, membranes={"pm": crdme.Membrane()})
    ligand, free, bound = crdme.mean_field(m, times=[1e-7, 1], h=20)["counts"].values[0].T
    assert bound[0] == pytest.approx(4e6 * 1e-3 * 100 * 1e-7, rel=2e-3)
    assert ligand[1] * free[1] / bound[1] == pytest.approx(1000, rel=1e-4)
    np.testing.assert_allclose([free + bound, ligand + bound], [[100] * 2, [1000] * 2], rtol=1e-9)


def test_growth_from_below_the_error_is_not_given_in_silence(recwarn):
    def prey_after(poison):
        kill = Reaction("A + B -> B", kernel=crdme.Local(1.0))
        steps = Reaction("A -> 2 A", rate=0.5), Reaction("B -> 0", rate=1), kill
        built = model([1, 1], {"A": 10, "B": poison}, *steps)
        return counts(crdme.mean_field(built, 200, h=1), "A")[-1]

    assert prey_after(10) == pytest.approx(10 * np.exp(100 - 10), rel=1e-4)
    assert not recwarn
    with pytest.warns(UserWarning, match="mean field of A fell below what the solver resolves"):
        prey_after(60)


@pytest.mark.parametrize("by_event", [False, True])
def test_molecules_can_be_put_at_a_point_of_a_membrane(by_event):
    at_pole = {"count": 100, "at": [0, 0, 1]}
    species = {
        "R": {"diffusion": 0.5, "membrane": "pm"} | ({} if by_event else {"initial": at_pole})
    }
    events = [Event(at=0, add={"R": at_pole})] if by_event else []
    m = model(Ball(1, center=[0, 0, 0]), species, membranes={"pm": crdme.Membrane()}, events=events)
    frames = crdme.mean_field(m, times=[0, 0.5], h=0.25, record=True)["voxel_counts"][0, :, 0]
    np.testing.assert_allclose(frames.sum(("x", "y", "z")), 100, rtol=1e-10)
    heights = (frames * frames["z"]).sum(("x", "y", "z")).values / 100
    assert heights[0] > 0.85 and heights[1] == pytest.approx(np.exp(-0.5), rel=0.05)


def test_several_starts_add_up_and_two_reservoirs_give_a_straight_line():
    starts = [{"count": 30, "at": [5, 5]}, {"count": 4, "at": [95, 5]}, {"count": 20}]
    species = {
        "A": {"initial": starts, "diffusion": 0},
        "L": {"reservoir": {"x_low": 2, "x_high": 0}},
    }
    m = model(Box([100, 10], boundary=["absorb", "reflect"]), species)
    fixed, ligand = crdme.mean_field(m, times=[1], h=10, record=True)["voxel_counts"][0, 0, :, :, 0]
    np.testing.assert_allclose(fixed, [32, *[2] * 8, 6], rtol=1e-12)
    np.testing.assert_allclose(ligand / 100, 2 - ligand["x"] / 50, rtol=1e-5)


@pytest.mark.parametrize("h", [0.5, 0.1])  # for the direct solver, and for the iterative one
@pytest.mark.parametrize("speed", [1, 1e6])
def test_products_are_placed_anywhere(h, speed):
    start = {"count": 90, "at": [0.1, 0.1]}
    species = {"A": {"initial": start, "region": "left"}, "B": {"region": "right"}}
    step = Reaction("A <-> B", rate=2 * speed, off_rate=speed, placement={"type": "anywhere"})
    regions = {"left": Box([1, 1]), "right": Box([2, 1], origin=[2, 0])}
    m = model([4, 1], species, step, diffusion=1e-3, regions=regions)
    result = crdme.mean_field(m, times=[0.3, 10], h=h, record=True)
    np.testing.assert_allclose(
        counts(result, "B"), 60 * -np.expm1(-3 * speed * result["time"]), rtol=1e-4
    )
    arrived = result["voxel_counts"].sel(species="B", x=slice(2, 4))[0, 0]
    np.testing.assert_allclose(arrived, arrived.mean(), rtol=1e-4)


def test_a_large_network_in_space_follows_its_rate_equations():
    """Chains of up to 40 units, which grow and shrink by one: more species than a block holds."""
    names = [f"P{n}" for n in range(1, 41)]
    steps = [
        Reaction(f"{short} + U <-> {long}", kernel=Doi(0.01), k_on=0.05, k_off=20)
        for short, long in pairwise(names)
    ]
    species = {"U": 3000, "P1": 100} | dict.fromkeys(names[1:], 0)
    result = crdme.mean_field(model(periodic(1, 1, 1), species, *steps, diffusion=1), 1, h=0.34)

    def rates(time, state):
        flux = 0.05 * state[0] * state[1:-1] - 20 * state[2:]
        return np.append(-flux.sum(), -np.diff(flux, prepend=0, append=0))

    start = list(species.values())
    exact = solve_ivp(rates, (0, 1), start, "LSODA", result["time"], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(result["counts"][0], exact.y.T, rtol=1e-4, atol=1e-4)


def test_a_law_of_distinct_pairs_holds_after_an_event_too():
    """With dP/dt = −2 k P (P − 1), as an SBML file may have it, the last molecule stays."""
    pairing, start = Reaction("2 P -> 0", k_on="k"), Event(at=1, set={"k": 1})
    m = model(
        Box([1, 1, 1], well_mixed=True), {"P": 5}, pairing, parameters={"k": 0}, events=[start]
    )
    resolved_of(m).distinct_pairs = {(0, False)}
    assert counts(crdme.mean_field(m, 20), "P")[-1] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "more"), [("mean-field", {}), ("hybrid", {"continuous": ["A", "B"]})]
)
def test_an_unbinding_written_apart_keeps_the_equilibrium_of_exact_runs(method, more):
    """At half the diffusion limit the kernel is over twice k_on, and parted pairs often rebind."""
    reactions = (
        Reaction("A + B -> C", kernel=Doi(0.001), k_on=0.0125),
        Reaction("C -> A + B", kernel=Doi(0.001), rate=50),
    )
    m = model(periodic(1, 1, 1), {"A": 2000, "B": 2000, "C": 0}, *reactions, diffusion=1)
    exact = crdme.equilibrium(m).sel(species="C")
    found = counts(crdme.simulate(m, times=[0.5], h=0.5, method=method, seed=1, **more), "C")[-1]
    assert abs(found - float(exact["mean"])) < (4 * float(exact["std"]) if more else 1)


def test_an_unbinding_that_cannot_share_the_slowing_of_a_binding_in_a_region_is_told():
    reactions = (
        Reaction("A + B -> C", kernel=Doi(0.001), k_on=0.0125, region="half"),
        Reaction("C -> A + B", kernel=Doi(0.001), rate=50),
    )
    regions = {"half": Box([0.5, 1, 1])}
    m = model([1, 1, 1], {"A": 20, "B": 20, "C": 0}, *reactions, diffusion=1, regions=regions)
    with pytest.warns(UserWarning, match=r"reactions\[1\].*'half'.*K_d is 2\.. times"):
        crdme.mean_field(m, 0.01, h=0.0625)
