"""The samplers that hop, with curved walls, regions, absorbing faces and contact."""

from contextlib import nullcontext

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Doi, Reaction
from tests.helpers import (
    DATA,
    WAYS,
    agree,
    annihilation,
    binding,
    counts,
    distributed_as,
    final,
    model,
    needs_data,
    refused,
    target,
)  # fmt: skip
from tests.ssa.networks import mesh_warning

SHELL = crdme.Difference([Ball(20), Ball(10)])
DUMBBELL = crdme.Union([Ball(12), Ball(12, [30, 0, 0]), crdme.Cylinder([0, 0, 0], [30, 0, 0], 6)])
HOLED = crdme.Difference([Box([30, 20], boundary="periodic"), Ball(6, [3, 9])])
with pytest.warns(UserWarning, match="periodic seam"):  # the hole is cut off there on purpose
    PAIR_ROUND_A_HOLE = annihilation(HOLED, Doi(4, 1e5))


@pytest.fixture(params=WAYS[1:-1])
def run(request, stored):
    method = stored(request.param)
    return lambda *given, **more: crdme.simulate(*given, method=method, seed=1, **more)


def check_equilibrium(run, built, h, time):
    result = run(built, times=[time], h=h, runs=600)
    agree(final(result, "C"), float(crdme.equilibrium(built)["mean"][2]))


@pytest.mark.parametrize("h", [12, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", [SHELL, DUMBBELL])
def test_equilibrium_is_well_mixed(run, shape, h):
    with mesh_warning(h == 12):
        check_equilibrium(run, binding(shape, 10, Doi(8, 1500), 500, diffusion=3e4), h, 0.03)


@needs_data
@pytest.mark.parametrize("h", [0.15, pytest.param(0.04, marks=pytest.mark.slow)])
def test_equilibrium_in_the_spine(run, h):
    spine = crdme.Surface(DATA / "meshes" / "spine_mushroom.stl")
    with mesh_warning(h == 0.15):
        check_equilibrium(run, binding(spine, 10, Doi(0.1, 100), 10, diffusion=0.3), h, 2)


@pytest.mark.parametrize(("shape", "h"), [(SHELL, 6), (DUMBBELL, [4, 5, 7]), (HOLED, 3)])
def test_density_is_uniform_up_to_the_wall(run, shape, h):
    with pytest.warns(UserWarning, match="periodic seam") if shape is HOLED else nullcontext():
        built = model(shape, {"A": 60_000})
    field = run(built, times=[0, 2e-4], h=h, record=True)["voxel_counts"].values[0, :, 0]
    for frame in field:
        distributed_as(frame, crdme.discretize(built, h).voxel_volumes())


@pytest.mark.parametrize(
    ("built", "h", "coarse"),
    [
        (target(), 8, True),
        (target(Doi(3, 3e6)), 10, True),
        (target(crdme.Contact(10, 2e8)), 8, True),
        pytest.param(PAIR_ROUND_A_HOLE, 2.5, False, marks=pytest.mark.slow),
        pytest.param(PAIR_ROUND_A_HOLE, 5, True, marks=pytest.mark.slow),
        (annihilation(Ball(15, [0, 0]), Doi(1, 1e6)), 5, True),
        (annihilation([30, 30], crdme.Contact(8, 5e6)), 3, False),
    ],
)
def test_reaction_times_match_the_solver(run, built, h, coarse):
    with mesh_warning(coarse):
        time = crdme.mean_reaction_time(built, h)
        result = run(built, times=[25 * time], h=h, runs=2500)
    agree(result["first_reaction"], time)


def test_the_contact_pair(run):
    built = binding([20] * 3, kernel=crdme.Contact(10, 1.7e5), diffusion=5e3)
    agree(final(run(built, times=[0.5], h=5, runs=4000), "C"), 0.629311)


def test_many_contact_partners_keep_apart(run):
    built = binding([60, 60], 8, crdme.Contact(8, 2e4), 200, diffusion=1e4)
    result = run(built, 0.1, h=2, record=True)
    assert (result["fired"] > 10).all()
    for a, b, _ in result["voxel_counts"].values[0]:
        gaps = abs(np.argwhere(a)[:, None] - np.argwhere(b))
        assert (np.linalg.norm(2 * (gaps + 1), axis=-1) > 8).all()


def test_a_contact_partner_diffuses_freely_far_from_walls(run):
    start = {"initial": {"count": 4000, "at": [0.5, 0.5]}}
    reaction = Reaction("A + B -> 0", kernel=crdme.Contact(3, 1))
    built = model(Ball(30, [0, 0]), {"A": start, "B": 0}, reaction, diffusion=1)
    field = run(built, times=[5], h=1, record=True)["voxel_counts"].isel(run=0, species=0)
    squares = (field["x"] - 0.5) ** 2 + (field["y"] - 0.5) ** 2
    agree(np.repeat(squares.values.ravel(), field.values.ravel()), 4 * 5)


def test_absorbing_faces_count_their_losses(run):
    box = Box([20, 4], boundary=[["absorb", "reflect"], "reflect"])
    result = run(model(box, {"A": 1000}, diffusion=100), times=[1, 3], h=0.5, runs=10)
    waves = np.pi * (np.arange(50)[:, None] + 0.5)
    agree(
        counts(result, "A"), 1000 * (2 / waves**2 * np.exp(-(waves**2) * [0.25, 0.75])).sum(axis=0)
    )
    assert (result["counts"] + result["absorbed"] == 1000).all()


def test_regions_confine_and_partners_meet_across_their_border(run):
    regions = {"left": Box([10, 20]), "right": Box([10, 20], origin=[10, 0])}
    built = model(
        [20, 20],
        {
            "A": {"region": "left"},
            "B": {"region": "right", "initial": 30},
            "C": {"region": "right"},
        },
        Reaction("0 -> A", rate=1, region="left"),
        Reaction("A + B <-> C", kernel=Doi(5, 50), off_rate=5),
        diffusion=100,
        regions=regions,
    )
    with mesh_warning():
        result = run(built, 0.5, h=2.5, runs=60, record=True)
    field = result["voxel_counts"].sum(["run", "record_time", "y"]).values
    assert not field[0, 4:].any() and not field[1:, :4].any()
    assert field[2].sum() > 0
    agree(result["fired"][:, 0, 0], 100)


@pytest.mark.parametrize(
    ("built", "name"),
    [
        (target(), "not a box"),
        (annihilation([30, 30], crdme.Contact(8, 5e6)), "contact"),
        (annihilation(Box([30, 30], boundary="absorb")), "absorbing"),
    ],
)
def test_pair_clock_refuses_what_it_cannot_do(built, name):
    refused(f"pair-clock.*{name}", crdme.simulate, built, 1, h=5, method="pair-clock")
