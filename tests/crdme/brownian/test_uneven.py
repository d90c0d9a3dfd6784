"""Potentials, drift and diffusion by region in Brownian dynamics."""

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Doi, Event, LevelSet, Reaction
from tests.helpers import agree, counts, final, model, periodic


def coarse():
    return pytest.warns(UserWarning, match="dt = .* is too coarse")


def positions(built, times, dt):
    result = crdme.bd.simulate(built, times=times, dt=dt, record=True, seed=1)
    return result["positions"].values[0]


def linear(*gradient):
    return {"type": "linear", "gradient": gradient}


@pytest.mark.parametrize(
    "force",
    [{"potential": linear(0.05, 0)}, {"potential": lambda x, y: 0.05 * x}, {"drift": [-5e4, 0]}],
)
def test_a_slope_gives_boltzmanns_distribution_at_a_long_step(force):
    x = positions(model([100, 20], {"A": {"initial": 8000} | force}), [0.01], 2e-4)[0, :, 0]
    agree(x, 20 - 100 / np.expm1(5))


def test_a_harmonic_well_relaxes_and_may_be_switched():
    well = {"type": "harmonic", "center": [10, 0, 0], "stiffness": "k"}
    species = {"A": {"initial": {"count": 4000, "at": [40, 0, 0]}, "potential": well}}
    built = model(
        Ball(100), species, parameters={"k": 0.01}, events=[Event(at=5e-4, set={"k": 0.02})]
    )
    x = positions(built, [1e-4, 5e-4, 7e-4], 1e-6)[..., 0] - 10
    agree(x[0], 30 / np.e)
    agree(x[1:].T ** 2, [100, 50])


def test_a_drift_carries_molecules_round_a_periodic_box():
    start = {"count": 4000, "at": [0, 5]}
    built = model(periodic(100, 10), {"A": {"initial": start, "drift": [1.3e6, 0]}})
    turn = np.exp(2j * np.pi * positions(built, [1e-4], 5e-7)[0, :, 0] / 100)
    exact = np.exp(2j * np.pi * 1.3 - 100 * (2 * np.pi / 100) ** 2)
    agree(np.stack([turn.real, turn.imag], axis=1), [exact.real, exact.imag])


DISCS = [
    Ball(25, center=[40, 45]),
    LevelSet(lambda x, y: np.hypot(x - 40, y - 45) - 25, [100, 100]),
]


@pytest.mark.parametrize("disc", [DISCS[0], pytest.param(DISCS[1], marks=pytest.mark.slow)])
@pytest.mark.parametrize("start", [{}, {"density": "boltzmann"}])
def test_a_slow_droplet_holds_its_share(disc, start):
    step = {"type": "step", "region": "drop", "energy": -2}
    own = {"initial": {"count": 4000} | start, "potential": step}
    own["diffusion"] = {"default": 1e6, "drop": 2e5}
    built = model([100, 100], {"A": own}, regions={"drop": disc})
    points = positions(built, [0, 2e-3] if start else [0.02], 2e-4)
    inside = np.pi * 625 * np.exp(2)
    agree(np.linalg.norm(points - [40, 45], axis=2).T < 25, inside / (inside + 1e4 - np.pi * 625))


def test_the_time_to_cross_two_layers():
    own = {"initial": {"count": 4000, "at": [0, 5]}, "diffusion": {"default": 4e6, "slow": 1e6}}
    domain = Box([100, 10], boundary=[["reflect", "absorb"], "reflect"])
    built = model(domain, {"A": own}, regions={"slow": Box([50, 10])})
    result = crdme.bd.simulate(built, times=np.arange(6000) * 5e-6, dt=5e-6, seed=1)
    left = counts(result, "A")[0]
    assert left[-1] == 0
    agree(np.repeat(result["time"].values[1:] - 2.5e-6, -np.diff(left)), 1 / 800 + 3 / 3200)


def test_a_pair_binds_by_boltzmanns_weights():
    table = {n: {"potential": linear(u / 40, 0)} for n, u in zip("ABC", (2, -1, 3))}
    table["C"]["initial"] = 1
    reaction = Reaction("A + B <-> C", kernel=Doi(10, 2e4), kd=1e-3)
    with coarse():
        result = crdme.bd.simulate(
            model([40, 20], table, reaction), times=[4e-3], dt=5e-5, runs=4000, seed=1
        )
    za, zb, zc = (800 * -np.expm1(-u) / u for u in (2, -1, 3))
    agree(final(result, "C"), zc / (zc + 1e-3 * za * zb))


def test_a_reservoir_holds_its_concentration_at_the_face_of_a_slope():
    domain = Box([50, 10], boundary=[["absorb", "reflect"], "reflect"])
    built = model(domain, {"A": {"reservoir": 0.5, "potential": linear(0.06, 0)}})
    result = crdme.bd.simulate(built, times=[4e-3], dt=1e-5, runs=60, seed=1)
    agree(final(result, "A"), 5 * -np.expm1(-3) / 0.06)


def test_a_step_too_long_for_a_well_is_warned_of():
    well = {"type": "harmonic", "center": [0, 0], "stiffness": 1}
    with pytest.warns(UserWarning, match="too coarse for the potential of A; use 1e-07"):
        crdme.bd.simulate(model([9, 9], {"A": {"potential": well}}), 1e-5, dt=1e-6)
