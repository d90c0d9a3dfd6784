"""Sampled runs with membranes, against closed forms."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Difference, Doi, Membrane, Reaction
from tests.helpers import agree, final, model

WALLS = {"membranes": {"pm": Membrane()}}
HELD = {"membrane": "pm"}
AREA, VOLUME = 1e4 * np.pi, 5e5 / 3 * np.pi
both = pytest.mark.parametrize("method", ["thinning", pytest.param("nrm", marks=pytest.mark.slow)])


def run(own, t_end, h, method, runs=2000, **more):
    return crdme.simulate(own, t_end, h=h, method=method, runs=runs, seed=1, workers=1, **more)


@both
def test_diffusion_on_a_sphere(method):
    own = model(Ball(50), {"R": HELD | {"initial": {"count": 500, "at": [0, 0, 50]}}}, **WALLS)
    frames = run(own, 1e-3, 100 / 21, method, 20, record=True)["voxel_counts"].isel(record_time=-1)
    cosine = frames.z / np.sqrt(frames.x**2 + frames.y**2 + frames.z**2 + 1e-9)
    agree((frames * cosine).sum(["species", "x", "y", "z"]) / 500, math.exp(-2e3 / 50**2))


@both
@pytest.mark.parametrize("rate", [1e4, math.inf])
def test_the_share_that_is_adsorbed(method, rate):
    own = model(Ball(50), {"L": 20, "Lm": HELD}, Reaction("L <-> Lm", rate=rate, kd=0.05), **WALLS)
    agree(final(run(own, 0.02, 40, method, 300), "Lm") / 20, AREA / (AREA + 0.05 * VOLUME))


@both
def test_the_time_to_leave_a_ball(method):
    leak = Reaction("A -> 0", membrane="pm", rate=1e5)
    result = run(model(Ball(50), {"A": 1}, leak, **WALLS), 0.02, 10, method, 10_000)
    agree(result["first_reaction"], 50 / 3e5 + 2500 / 15e6)


@both
def test_one_pair_on_a_sphere_reacts_in_time(method):
    each = HELD | {"initial": 1}
    own = model(
        Ball(50), {"A": each, "B": each}, Reaction("A + B -> 0", kernel=Doi(10, 1e5)), **WALLS
    )
    agree(run(own, 0.2, 14, method, 5000, rates="matched")["first_reaction"], 6.03706e-3)


@both
@pytest.mark.parametrize("pair", ["A + B", "A + A", "L + B"])
def test_one_pair_is_bound_as_its_kd_says(method, pair):
    species = {"A": HELD, "B": HELD, "L": {}, "C": HELD | {"initial": 1}}
    off_rate = 300 if "L" in pair else 600
    reaction = Reaction(f"{pair} <-> C", kernel=Doi(10, 1e5), off_rate=off_rate)
    result = run(model(Ball(50), species, reaction, **WALLS), 0.05, 30, method, rates="matched")
    odds = VOLUME / (2000 / 3 * np.pi) if "L" in pair else AREA / (100 * np.pi)
    agree(final(result, "C"), 1 / (1 + off_rate / 1e5 * odds))


@both
def test_transport_sets_the_ratio_of_concentrations(method):
    cube = Box([120] * 3, origin=[-60] * 3)
    regions = {"in": Ball(50), "out": Difference([cube, Ball(50)])}
    species = {"O": {"region": "out", "initial": 20}, "I": {"region": "in"}}
    crossing = Reaction("O <-> I", membrane="pm", rate=3e4, off_rate=1e4)
    own = model(cube, species, crossing, regions=regions, membranes={"pm": Membrane("in")})
    agree(final(run(own, 0.03, 30, method, 300), "I") / 20, 3 * VOLUME / (120**3 + 2 * VOLUME))


@both
def test_an_influx_and_a_leak_hold_a_poisson_count(method):
    reactions = (
        Reaction("0 -> A", membrane="pm", rate=2),
        Reaction("A -> 0", membrane="pm", rate=1e5),
    )
    # An equilibrium needs no fine mesh.
    with pytest.warns(crdme.MeshWarning, match="too coarse for the uptake of A"):
        counts = final(run(model(Ball(50), {"A": 0}, *reactions, **WALLS), 5e-3, 25, method), "A")
    agree(counts, 2e-5 * VOLUME)
    agree((counts - 2e-5 * VOLUME) ** 2, 2e-5 * VOLUME)


@both
def test_a_well_mixed_box_follows_mass_action(method):
    species = {"L": 10, "R": HELD | {"initial": 6}, "LR": HELD, "R2": HELD}
    reactions = [
        Reaction("L + R <-> LR", kernel=crdme.Local(1e5), off_rate=1),
        Reaction("R + R <-> R2", kernel=crdme.Local(1e4), off_rate=1),
    ]
    own = model(Box([100] * 3, well_mixed=True), species, *reactions, diffusion=0, **WALLS)
    result = crdme.simulate(own, 10, method=method, runs=2000, seed=1, workers=1)
    agree(result["counts"][:, -1], crdme.equilibrium(own)["mean"].to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(("h", "mobility"), [(10, 0), (50, 1), (200, 0)])
def test_sampled_binding_to_receptors_has_k_on(h, mobility):
    """One receptor on the floor or the ceiling of a periodic box. With
    its mirror image it is a sink in a periodic cube."""
    side, k_on, diffusion = 8 * h + 160, 3e7, 1e6 * (1 + 2 / 3 * mobility)
    side = round(side / (2 * h)) * 2 * h
    frame = Box([side, side, side / 2], boundary=["periodic", "periodic", "reflect"])
    species = {"L": 1, "R": HELD | {"initial": 1, "diffusion": 1e6 * mobility}}
    own = model(frame, species, Reaction("L + R -> R", kernel=Doi(10, k_on=k_on)), **WALLS)
    volume = side**3 / 2
    times = run(own, 30 * volume / k_on, h, "auto", 4000)["first_reaction"].to_numpy()
    sampled = times / volume + 2 * 2.837 / (4 * np.pi * diffusion * side)
    assert abs(sampled.mean() * k_on - 1) < 0.05 + 2 * sampled.std() * k_on / math.sqrt(len(times))


@pytest.mark.slow
def test_a_run_with_a_membrane_resumes_and_goes_to_other_processes(tmp_path):
    species = {"L": 20, "R": HELD | {"initial": 10}, "LR": HELD}
    reaction = Reaction("L + R <-> LR", kernel=Doi(10, k_on=2e7), k_off=500)
    own, given = model(Ball(50), species, reaction, **WALLS), {"h": 25, "seed": 1, "record": True}
    whole = crdme.simulate(own, 2e-3, runs=6, **given)
    crdme.simulate(own, 2e-3, runs=3, checkpoint=tmp_path / "c.db", **given)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        resumed = crdme.simulate(
            own, 2e-3, runs=6, checkpoint=tmp_path / "c.db", executor=pool, **given
        )
    assert resumed["voxel_counts"].equals(whole["voxel_counts"])
    assert (
        whole["voxel_counts"].sel(species=["R", "LR"]).sum(["species", "x", "y", "z"]).min() == 10
    )


def test_a_density_in_a_region_starts_there():
    start = {"initial": {"concentration": 0.05, "region": "cap"}, "diffusion": 0}
    regions = {"cap": Box([200] * 3, origin=[-100, -100, 30])}
    own = model(Ball(50), {"R": HELD | start}, regions=regions, **WALLS)
    frame = run(own, 1e-9, 10, "thinning", 1, record=True)["voxel_counts"].isel(record_time=0)
    assert frame.sum() == frame.sel(z=slice(30, None)).sum() == round(0.05 * 2000 * np.pi)
