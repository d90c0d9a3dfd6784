"""Matched rates, by the two-molecule solver; and what is said of a mesh's constants."""

import math

import numpy as np
import pytest

import crdme
from crdme import Ball, Contact, Doi, Gaussian, Reaction
from tests.helpers import annihilation, model, periodic

K_ON, SIDE = 1.660539e8, 400  # 1e8 /M/s, in nm³/s
EXACT = SIDE**3 / K_ON - 2.837 * SIDE**2 / (4 * math.pi * 2e6)
CUBE = periodic(SIDE, SIDE, SIDE)
CHANNELS = {
    "doi": [Doi(10, k_on=K_ON)],
    "gaussian": [Gaussian(10, k_on=K_ON)],
    "contact": [Contact(10, k_on=K_ON)],
    "two": [Doi(10, k_on=0.7 * K_ON), Doi(10, k_on=0.3 * K_ON)],
    "two unlike": [Doi(10, k_on=0.7 * K_ON), Gaussian(8, k_on=0.3 * K_ON)],
}


def pair(kernels, **species):
    reactions = [Reaction(f"A + B -> {end}", kernel=own) for own, end in zip(kernels, "0C")]
    return model(CUBE, {"A": 1, "B": 1, "C": 0} | species, *reactions)


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("h", [200, 100, 20, 10, pytest.param(5, marks=pytest.mark.slow)])
def test_one_pair_reacts_at_k_on_on_any_mesh(name, h):
    assert crdme.mean_reaction_time(pair(CHANNELS[name]), h) == pytest.approx(EXACT, rel=3e-3)


@pytest.mark.parametrize(("h", "time"), [(100, 0.367960), (40, 0.367489), (20, 0.367418)])
def test_the_reference_times(h, time):
    assert crdme.mean_reaction_time(pair(CHANNELS["doi"]), h) == pytest.approx(time, rel=1e-3)


@pytest.mark.parametrize("h", [[100, 50, 25], [400, 20, 20], [10, 20, 40]])
def test_unequal_widths_and_an_immobile_partner(h):
    species = {"A": {"initial": 1, "diffusion": 2e6}, "B": {"initial": 1, "diffusion": 0}}
    time = crdme.mean_reaction_time(pair(CHANNELS["doi"], **species), h)
    assert time == pytest.approx(EXACT, rel=3e-3)


def test_a_species_that_binds_itself():
    own = model(CUBE, {"A": 2}, Reaction("A + A -> 0", kernel=Doi(10, k_on=K_ON / 2)))
    assert crdme.mean_reaction_time(own, 40) == pytest.approx(EXACT, rel=3e-3)


@pytest.mark.parametrize(
    ("h", "matched", "averaged"),
    [(25, 1.048, 0.615), (20, 1.034, 0.663), (10, 1.008, 0.855), (5, 1.002, 0.953)],
)
def test_two_dimensions(h, matched, averaged):
    own = annihilation(periodic(100, 100))
    times = [crdme.mean_reaction_time(own, h, rates="matched")]
    with pytest.warns(UserWarning, match="on this mesh the rate constant is"):
        times.append(crdme.mean_reaction_time(own, h))
    assert np.array(times) / 1.28944e-3 == pytest.approx([matched, averaged], abs=1e-3)


def test_matching_keeps_the_equilibrium_and_gives_k_off():
    reaction = Reaction("A + B <-> C", kernel=Doi(10, k_on=K_ON), k_off=3)
    own = model(CUBE, {"A": 1, "B": 1, "C": 0}, reaction)
    solved = crdme.solve_pair(own, times=[0.2], h=40)
    share = 1 / (1 + 3 * SIDE**3 / K_ON)
    assert solved["steady_bound"] == pytest.approx(share, rel=1e-5)
    assert solved["bound"][0] == pytest.approx(share * -math.expm1(-0.6 / (1 - share)), rel=0.03)


def test_the_audit_gives_the_constant_of_the_mesh_and_a_run_warns_past_five_percent(recwarn):
    own = annihilation(periodic(200, 200, 200))
    for h, ratio in (40, 1.599), (10, 1.184), (4, 1.036):
        report = crdme.audit(own, h)
        assert report.k_asked[0] == pytest.approx(1.41469174e8)
        assert report.k_mesh[0] / report.k_asked[0] == pytest.approx(ratio, abs=1e-3)
        assert f"{ratio:.3f}" in repr(report)
        assert len(report.warnings) == (ratio > 1.05)
    assert crdme.audit(own, 40, rates="matched").k_mesh[0] == pytest.approx(1.41469174e8)
    crdme.simulate(own, 1e-9, h=4, method="thinning")
    assert not recwarn
    with pytest.warns(UserWarning, match=r"rate constant is 1\.6 times"):
        crdme.simulate(own, 1e-9, h=40, method="thinning")


def test_partners_that_do_not_diffuse_keep_averaged_rates():
    own = model(CUBE, {"A": 1, "B": 1}, Reaction("A + B -> 0", kernel=Doi(10, 1e3)), diffusion=0)
    assert "keeps averaged rates" in crdme.audit(own, 40, rates="matched").warnings[0]


@pytest.mark.parametrize(
    "held", ["", *(pytest.param(n, marks=pytest.mark.slow) for n in ("A", "AB"))]
)
def test_the_chosen_h_needs_no_warning_for_a_kernel_that_is_not_matched(held):
    species = {name: {"initial": 1, "membrane": "pm" if name in held else None} for name in "AB"}
    reaction = Reaction("A + B -> 0", kernel=Doi(10, 1e5))
    assert not crdme.audit(model(Ball(32), species, reaction, membranes={"pm": {}})).warnings


@pytest.mark.parametrize("order", [1, -1])
def test_a_k_on_is_matched_whether_or_not_its_reverse_is_written_first(order):
    by_rate = Reaction("A + B -> C + D", kernel=Doi(0.1, 500))
    measured = Reaction("C + D -> A + B", kernel=Doi(0.1), k_on=1.0)
    built = model([2] * 3, dict.fromkeys("ABCD", 5), *[by_rate, measured][::order], diffusion=1)
    rates = {
        choice: crdme.discretize(built, 0.5, rates=choice).binding_rate((1, 1, 1), (1, 1, 1))
        for choice in ("auto", "matched", "averaged")
    }
    assert (
        rates["auto"] == pytest.approx(rates["matched"]) and rates["auto"] < rates["averaged"] / 2
    )
