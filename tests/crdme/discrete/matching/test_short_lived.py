"""Matched rates for partners that do not last: closed forms, sampled runs and Brownian dynamics.

A sampled mean must be within the stated share of its reference, by four standard errors.
"""

import math

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Doi, Reaction
from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.model.achieved import warn_of_slow_pairs
from crdme.model.model import resolved_of
from tests.helpers import ROOT, agree, alike, model, periodic

FAULTS = ROOT / "tests" / "data" / "faults"
UM_S = {"length": "um", "time": "s"}
TURNOVERS = 192  # of short_lived_2d.toml, from the closed form of k(κ)


def meshed(built, h, rates="matched", revision=2):
    resolved = resolved_of(built)
    return Discretization(resolved, np.full(resolved.dim, h), rates=rates, revision=revision)


def fired(result, reaction):
    return result["fired"].isel(reaction=reaction, direction=0).to_numpy()


@pytest.mark.parametrize(
    ("h", "screened", "released"),
    [
        (0.6, 0.114678, 0.0172),
        (0.2, 0.135866, 0.0305),
        (0.1, 0.175679, 0.0456),
        (0.05, 0.263429, 0.1112),
        (0.025, 0.454930, 0.2595),
    ],
)
def test_the_factor_in_a_plane_now_and_as_released(h, screened, released):
    built = crdme.load(FAULTS / "short_lived_2d.toml")
    assert matching.scales(meshed(built, h))[2] == pytest.approx(screened, abs=1e-6)
    assert matching.scales(meshed(built, h, revision=1))[2] == pytest.approx(released, abs=1e-4)
    (constant,) = matching.constants(meshed(built, h))
    assert (constant.achieved, constant.loss_rate) == pytest.approx((0.157425, 13), abs=1e-6)


def decaying(*more, **keys):
    reactions = Reaction("A + B <-> C", kernel=Doi(10, 1e5), off_rate=3), *more
    return model(periodic(200, 200, 200), dict.fromkeys("ABC", 1), *reactions, **keys)


@pytest.mark.parametrize(("h", "factor"), [(40, 0.561852), (20, 0.644426), (10, 0.750194)])
def test_both_directions_take_the_screened_factor_in_a_volume(h, factor):
    system = meshed(decaying(Reaction("A -> 0", rate=1.5e4), Reaction("B -> 0", rate=5e3)), h)
    assert matching.scales(system)[:2] == pytest.approx([factor] * 2, abs=1e-6)
    assert matching.constants(system)[0].achieved == pytest.approx(2.186279e8, rel=1e-6)


def test_a_loss_in_one_region_screens_there_alone():
    loss = Reaction("A -> 0", rate=2e4, region="left")
    scale = matching.scales(meshed(decaying(loss, regions={"left": Box([80, 200, 200])}), 40))[0]
    assert scale.reshape(5, 5, 5)[:, 0, 0] == pytest.approx(
        [0.561852] * 2 + [0.481989] * 3, abs=1e-6
    )


def test_the_factor_follows_a_loss_that_an_event_switches_on():
    events = [crdme.Event(1, set={"k": 2e4})]
    system = meshed(decaying(Reaction("A -> 0", rate="k"), parameters={"k": 0}, events=events), 40)
    later = system.revised(system.resolved.timeline[0].resolved)
    assert (matching.scales(system)[0], matching.scales(later)[0]) == pytest.approx(
        (0.481989, 0.561852), abs=1e-6
    )


def on_floor(*reactions, floor=2.4, **more):
    """Species are on a flat membrane along the voxels' faces, but for L in the volume above it."""
    box = Box([floor, floor, 0.6], boundary=["periodic", "periodic", ["reflect", "absorb"]])
    species = {name: {"membrane": "pm"} for name in "ABCD"} | {"L": {}}
    return model(box, species, *reactions, diffusion=0.0025, membranes={"pm": {}}, **more)


def factor_by_event(built, h, number):
    matched, averaged = (
        meshed(built, h, rates).step_events(number).shared_list.scaled()
        for rates in ("matched", "averaged")
    )
    return matched.rates / averaged.rates


@pytest.mark.parametrize(("h", "factor"), [(0.6, 0.114678), (0.1, 0.175679)])
def test_a_flat_membrane_has_the_factor_of_a_plane(h, factor):
    built = on_floor(Reaction("A + B -> B", kernel=Doi(0.05, 180)), Reaction("A -> L", rate=13))
    # Each cell's own factor also makes up for the scatter of its quadrature.
    assert factor_by_event(built, h, 0).mean() == pytest.approx(factor, rel=5e-3)


def test_an_unbinding_takes_the_factor_only_where_its_binding_acts():
    """Elsewhere nothing rebinds, so its rate must be the one that was written."""
    kernel = Doi(0.05, 180)
    reactions = (
        Reaction("A + B -> C", kernel=kernel, region="left"),
        Reaction("C -> A + B", kernel=Doi(0.05), rate=1),
    )
    plane = {"left": Box([1.2, 2.4])}
    flat = model(
        periodic(2.4, 2.4), dict.fromkeys("ABC", 0), *reactions, diffusion=0.0025, regions=plane
    )
    binding, unbinding = matching.scales(meshed(flat, 0.6))
    assert unbinding.reshape(4, 4)[:, 0] == pytest.approx([binding] * 2 + [1] * 2)
    on_membrane = on_floor(*reactions, regions={"left": Box([1.2, 2.4, 0.6])})
    factors = factor_by_event(on_membrane, 0.6, 1)
    inside = factor_by_event(on_membrane, 0.6, 0)
    assert (factors.min(), factors.max()) == pytest.approx((inside.min(), 1))
    assert (factors == 1).mean() == pytest.approx(0.5, abs=0.05)


STRIPS = {
    "left": Box([1.2, 2.4, 0.6]),
    "right": Box([1.2, 2.4, 0.6], origin=[1.2, 0, 0]),
    "edge": Box([0.6, 2.4, 0.6]),
}


def factor_by_column(reactions, number, revision=2):
    """Return a step's mean factor in each of the floor's four columns; NaN where it has no events.

    Only the events whose molecules are all in one cell count, so none straddles a region's edge.
    """
    built = on_floor(*reactions, regions=STRIPS)
    system = meshed(built, 0.6, revision=revision)
    matched, averaged = (
        system.with_rates(rates).step_events(number).listed for rates in ("matched", "averaged")
    )
    cells = np.vstack([matched.reactants, matched.products])
    columns = system.membranes["pm"].centroid[cells[0], 0] // 0.6
    factors = matched.rates / averaged.rates
    chosen = [(columns == column) & (cells == cells[0]).all(axis=0) for column in range(4)]
    return np.array([factors[mask].mean() if mask.any() else np.nan for mask in chosen])


def exchange(forward, backward):
    """Return a fast exchange and its slow reverse, as two reactions in these regions."""
    return (
        Reaction("A + B -> C + D", kernel=Doi(0.05, 180), region=forward),
        Reaction("C + D -> A + B", kernel=Doi(0.05, 1), region=backward),
    )


@pytest.mark.parametrize("region", ["right", None])
def test_a_reverse_exchange_shares_a_factor_only_where_both_act(region):
    reactions = exchange("left", region)
    forward, backward = (factor_by_column(reactions, number) for number in (0, 1))
    by_itself = factor_by_column(reactions[1:], 0)
    assert backward[2:] == pytest.approx(by_itself[2:], rel=0.01)
    assert by_itself[2:].min() > 5 * forward[:2].max()
    if region is None:
        assert backward[:2] == pytest.approx(forward[:2], rel=1e-12)
    system = meshed(on_floor(*reactions, regions=STRIPS), 0.6)
    assert not matching.mismatches(system)


@pytest.mark.parametrize("regions", [("left", "edge"), ("edge", "left"), (None, "edge")])
def test_two_exchanges_keep_their_equilibrium_where_their_regions_overlap(regions):
    forward, backward = (factor_by_column(exchange(*regions), number) for number in (0, 1))
    assert backward[0] == pytest.approx(forward[0], rel=1e-12) and forward[0] < 0.1


@pytest.mark.parametrize("regions", [(None, "left"), ("left", None)])
def test_two_exchanges_in_a_volume_keep_their_equilibrium_though_one_has_a_competitor(regions):
    def scales(*reactions):
        left = {"left": Box([80, 200, 200])}
        built = model(periodic(200, 200, 200), dict.fromkeys("ABCD", 1), *reactions, regions=left)
        found = matching.scales(meshed(built, 40))
        return [(scale * np.ones(125)).reshape(5, 5, 5)[:, 0, 0] for scale in found]

    there = Reaction("A + B -> C + D", kernel=Doi(10, 1e5), region=regions[0])
    back = Reaction("C + D -> A + B", kernel=Doi(10, 1e4), region=regions[1])
    forward, backward, _ = scales(there, back, Reaction("A + B -> 0", kernel=Doi(10, 1e6)))
    assert backward[:2] == pytest.approx(forward[:2]) and forward[0] < 0.1
    if back.region is None:
        assert backward[2:] == pytest.approx(scales(back)[0][2:])


def test_the_released_rates_of_two_exchanges_keep_their_one_factor():
    backward = factor_by_column(exchange("left", "right"), 1, revision=1)
    assert backward[2:].max() < 0.1


def test_an_unbinding_takes_the_factor_of_the_binding_that_acts_at_each_place():
    reactions = (
        Reaction("A + B -> C", kernel=Doi(0.05, 180), region="left"),
        Reaction("A + B -> C", kernel=Doi(0.05, 1), region="right"),
        Reaction("C -> A + B", kernel=Doi(0.05), rate=1),
    )
    left, right, unbinding = (factor_by_column(reactions, number) for number in range(3))
    assert unbinding == pytest.approx([*left[:2], *right[2:]], rel=1e-12)


def loss_rate_on_a_sphere(species, *reactions):
    """Return κ where the first reaction is reported. `cap` is a patch of the membrane `pm`."""
    regions = {"top": Box([200, 200, 100], origin=[-100, -100, 10]), "all": Ball(90)}
    membranes = {"pm": {}, "cap": {"within": "top"}}
    built = model(Ball(50), species, *reactions, regions=regions, membranes=membranes)
    return matching.constants(meshed(built, 25))[0].loss_rate


def test_a_volume_partners_loss_is_slowed_by_the_energy_that_it_must_gain():
    uphill = {"potential": {"type": "step", "region": "all", "energy": 1}}
    species = {"L": {}, "M": uphill, "R": {"membrane": "pm"}}
    reactions = Reaction("L + R -> R", kernel=Doi(10, 1e5)), first_order("L <-> M", 1e4, 1)
    assert loss_rate_on_a_sphere(species, *reactions) == pytest.approx(1e4 / math.e)


@pytest.mark.parametrize("partner", ["pm", "cap"])
def test_a_partner_is_lost_by_leaving_its_patch_for_the_whole_membrane(partner):
    species = {"S": {"membrane": "cap"}, "R": {"membrane": "pm"}, "E": {"membrane": partner}}
    reactions = Reaction("S + E -> E", kernel=Doi(10, 1e5)), first_order("S -> R", 1e4)
    assert loss_rate_on_a_sphere(species, *reactions) == pytest.approx(1e4, rel=0.05)


def test_competing_reactions_of_one_kernel_are_matched_as_their_sum():
    parts = [Reaction("A + B -> C", kernel=Doi(10, 1e5 / 50)) for _ in range(50)]
    other = Reaction("A + B -> 0", kernel=crdme.Gaussian(8, 1e8))
    species = dict.fromkeys("ABC", 1)
    split = matching.scales(meshed(model(periodic(200, 200, 200), species, other, *parts), 40))
    whole = Reaction("A + B -> C", kernel=Doi(10, 1e5))
    joined = matching.scales(meshed(model(periodic(200, 200, 200), species, other, whole), 40))
    assert split == pytest.approx([joined[0]] + [joined[1]] * 50, rel=1e-7)


def test_a_run_says_what_a_membrane_pair_achieves_and_then_achieves_it():
    built = crdme.load(FAULTS / "membrane_k_on.toml")
    with pytest.warns(UserWarning, match=r"achieves about 0\.01\d+ um\^2/s, 0\.\d+ of its k_on"):
        result = crdme.simulate(built, h=0.2, runs=40, seed=1, workers=1)
    (constant,) = matching.constants(meshed(built, 0.2, "auto"))
    pairs = 20 * result["counts"].sel(species="Sm").mean("time").to_numpy() / 8
    agree(fired(result, 1) / (pairs * 2), constant.achieved)


def test_the_methods_with_no_matching_can_say_the_same_with_no_mesh():
    built = crdme.load(FAULTS / "membrane_k_on.toml")
    with pytest.warns(UserWarning, match="The mean field leaves this out") as caught:
        warn_of_slow_pairs(resolved_of(built), mean_field=True)
    assert str(caught[0].message).startswith(matching.mismatches(meshed(built, 0.2, "auto"))[0])


def test_a_match_for_crowded_partners_in_a_plane_is_not_trusted():
    def warnings(count, h):
        reaction = Reaction("A + B -> 0", kernel=Doi(0.01, 1e6))
        built = model(periodic(4, 4), {"A": count, "B": count}, reaction, diffusion=0.5)
        return matching.mismatches(meshed(built, h))

    assert "is for dilute partners" in warnings(5000, 0.5)[0]
    assert not warnings(5000, 0.02) and not warnings(10, 0.5)


def test_many_warnings_of_one_kind_become_one():
    reactions = [Reaction(f"A + B{n} -> 0", kernel=Doi(10, 1e4 * (n + 1))) for n in range(10)]
    species = {"A": 1} | {f"B{n}": 1 for n in range(10)}
    system = meshed(model(periodic(200, 200, 200), species, *reactions), 40, "averaged")
    (sentence,) = matching.mismatches(system)
    assert "reactions[9]" in sentence and "1.6 times" in sentence and "9 more" in sentence
    assert "reactions[3]" in matching.mismatches(system, [3])[0]


def twin_on_a_sphere():
    """short_lived_2d.toml on a sphere of the same area, with the fast form inside it."""
    radius = math.sqrt(9 / 4 / math.pi)
    slow = {"diffusion": 0.0025, "membrane": "pm"}
    return model(
        Ball(radius),
        {"Sc": 80, "Sm": slow | {"initial": 220}, "E": slow | {"initial": 5}},
        Reaction("Sc <-> Sm", rate=36 * radius / 3, off_rate=13),
        Reaction("Sm + E -> Sc + E", kernel=Doi(0.05, 180)),
        diffusion=15,
        membranes={"pm": {}},
    )


@pytest.mark.parametrize(("h", "runs"), [(0.6, 40), pytest.param(0.2, 20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("where", ["plane", "sphere"])
def test_the_turnovers_do_not_depend_on_h(where, h, runs):
    built = crdme.load(FAULTS / "short_lived_2d.toml") if where == "plane" else twin_on_a_sphere()
    result = crdme.simulate(built, times=[10], h=h, rates="matched", runs=runs, seed=1, workers=1)
    agree(fired(result, 1), TURNOVERS)


def test_a_short_lived_ligand_reaches_a_fixed_receptor_at_half_the_constant_of_free_space():
    """That is 2.186279e8 for these numbers. With no screening, it would be 35% less."""
    box = Box([200, 200, 200], boundary=["periodic", "periodic", "reflect"])
    receptor = {"initial": 2, "membrane": "pm", "diffusion": 0}
    capture = Reaction("L + R -> R", kernel=Doi(10, 1e5))
    turnover = Reaction("L <-> 0", rate=2e4, off_rate=2e4 * 40 / 200**3)
    built = model(
        box, {"L": 40, "R": receptor}, capture, turnover, diffusion=2e6, membranes={"pm": {}}
    )
    result = crdme.simulate(built, times=[0.1], h=50, rates="matched", runs=40, seed=1, workers=1)
    agree(fired(result, 0), 2.186279e8 / 2 * 2 * 40 / 200**3 * 0.1)


def first_order(equation, rate, off_rate=None):
    return Reaction(equation, rate=rate, off_rate=off_rate)


# An enzyme E takes its substrate S. Each case has that reaction, the others, and the start.
LIVES = {
    "swaps with a fast form": (
        "S + E -> F + E",
        [first_order("S <-> F", 100, 400)],
        {"S": 32, "F": 8},
    ),
    "decays and is remade": ("S + E -> E", [first_order("S <-> 0", 100, 4000)], {"S": 40}),
    "switches in place": (
        "S + E -> E",
        [first_order("S <-> 0", 20, 800), first_order("E <-> I", 300, 300)],
        {"S": 40, "E": 0, "I": 1},
    ),
    "reverts in place": ("S + E -> I + E", [first_order("I -> S", 100)], {"S": 40}),
}


def enzyme(case):
    equation, others, counts = LIVES[case]
    species = {"S": 0, "E": 1, "I": 0, "F": 0} | counts
    species["F"] = {"initial": species["F"], "diffusion": 100}
    reaction = Reaction(equation, kernel=Doi(0.04, 2000))
    return model(periodic(1, 1), species, reaction, *others, diffusion=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("case", LIVES)
def test_a_coarse_mesh_agrees_with_brownian_dynamics(case):
    runs = {"times": [2], "seed": 1, "workers": 1}
    particles = crdme.bd.simulate(enzyme(case), method="exact", runs=30, **runs)
    lattice = crdme.simulate(enzyme(case), h=0.25, rates="matched", runs=100, **runs)
    alike(fired(lattice, 0), fired(particles, 0))


@pytest.mark.slow
def test_the_polarity_circuit_on_its_coarsest_mesh_is_within_8_percent_of_brownian_dynamics():
    """One run of Brownian steps of 0.2 ms gave 2,000 active molecules over these times."""
    built, times = crdme.load(FAULTS / "cdc42_flat.toml"), np.linspace(14, 20, 13)
    result = crdme.simulate(built, times=times, h=0.87, rates="matched", runs=4, seed=1, workers=1)
    active = result["counts"].sel(species=["T", "GT"]).sum("species").mean()
    assert active == pytest.approx(2000, rel=0.08)
