"""Membranes in Brownian dynamics, against closed forms."""

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Cylinder, Difference, Doi, Gaussian, Membrane, Reaction, Union
from tests.helpers import agree, alike, counts, distributed_as, final, model, refused

ON = {"membrane": "pm"}
AXIS = [[0, 0, 0], [24, 32, 0]]
CAPSULE = Union([Cylinder(*AXIS, 15), *(Ball(15, center=end) for end in AXIS)])
SHAPES = {  # with volume and area
    "ball": (Ball(20), 4 / 3 * np.pi * 20**3, 4 * np.pi * 400),
    "box": (Box([30, 20, 25]), 15000, 3700),
    "cylinder": (Cylinder(*AXIS, 15), np.pi * 225 * 40, np.pi * (1200 + 450)),
    "capsule": (CAPSULE, np.pi * 225 * 60, np.pi * (1200 + 900)),
    "shell": (Difference([Ball(20), Ball(14)]), 4 / 3 * np.pi * 5256, 4 * np.pi * 596),
    "disc": (Ball(20, center=[0, 0]), np.pi * 400, np.pi * 40),
    "square": (Box([30, 20]), 600, 100),
}


def coarse():
    return pytest.warns(UserWarning, match="dt = .* is too coarse")


def shapes(*names):
    """The first is tried in every run of the tests, and the others with the slow ones."""
    slow = [pytest.param(name, marks=pytest.mark.slow) for name in names[1:]]
    return pytest.mark.parametrize("shape", [names[0], *slow])


def cell(domain, species, *reactions, **more):
    return model(domain, species, *reactions, **{"membranes": {"pm": Membrane()}} | more)


def simulate(built, times, dt, **more):
    return crdme.bd.simulate(built, times=times, dt=dt, seed=1, **more)


def lifetimes(result, species):
    """Of molecules that can only vanish, from counts at even times."""
    left, times = counts(result, species)[0], result["time"].values
    assert left[-1] == 0
    return np.repeat(times[1:] - times[1] / 2, -np.diff(left))


def test_the_modes_of_a_sphere_decay():
    built = cell(Ball(50), {"R": ON | {"initial": {"count": 6000, "at": [0, 0, 50]}}})
    points = simulate(built, [5e-4], 5e-6, record=True)["positions"].values[0, 0]
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 50)
    cosine = points[:, 2] / 50
    agree(np.stack([cosine, 1.5 * cosine**2 - 0.5], axis=1), np.exp([-0.4, -1.2]))


def test_a_walk_round_a_boxs_edges_is_a_walk_on_its_unfolded_sides():
    tube = Box([10, 10, 50], boundary=["reflect", "reflect", "periodic"])
    built = cell(tube, {"R": ON | {"initial": {"count": 6000, "at": [5, 0, 0]}}})
    x, y, _ = simulate(built, [4e-5], 2e-5, record=True)["positions"].values[0, 0].T
    round_about = np.where(x > y, x + y, 40 - x - y) - 5
    agree(np.cos(2 * np.pi * round_about / 40), np.exp(-40 * (2 * np.pi / 40) ** 2))


@pytest.mark.parametrize(("shape", "middle"), [("cylinder", 1200 / 1650), ("capsule", 12 / 21)])
def test_molecules_spread_evenly_over_the_parts_of_a_surface(shape, middle):
    start = {"count": 1500, "at": [12, 16, 15]}
    built = cell(SHAPES[shape][0], {"R": ON | {"initial": start}, "S": ON | {"initial": 1500}})
    along = simulate(built, [3e-3], 4e-5, record=True)["positions"].values[0, 0] @ [0.6, 0.8, 0]
    agree((abs(along - 20) < 19.9999).reshape(2, -1).T, middle)


@shapes(*SHAPES)
@pytest.mark.parametrize("rates", [{"rate": 1e5, "off_rate": 2e4}, {"rate": np.inf, "kd": 0.2}])
def test_adsorption_is_in_balance_at_a_long_step(shape, rates):
    domain, volume, area = SHAPES[shape]
    built = cell(domain, {"L": 1000, "Lm": ON}, Reaction("L <-> Lm", **rates))
    with coarse():
        bound = counts(simulate(built, np.arange(2, 22) * 4e-4, 4e-5), "Lm")[0]
    agree(bound / 1000, area / (area + 0.2 * volume))


@pytest.mark.parametrize("permeability", [2e4, 2e5, np.inf])
def test_the_time_to_leave_a_ball(permeability):
    built = cell(Ball(50), {"A": 10000}, Reaction("A -> 0", rate=permeability, membrane="pm"))
    mean, dt = 50 / 3 / permeability + 2500 / 15e6, 2e-6
    agree(lifetimes(simulate(built, np.arange(int(20 * mean / dt)) * dt, dt), "A"), mean)


def nucleus(species, *reactions):
    ball, box = Ball(15, center=[18, 20, 21]), Box([40, 40, 40])
    regions = {"in": ball, "out": Difference([box, ball])}
    return model(box, species, *reactions, regions=regions, membranes={"pm": Membrane("in")})


INSIDE = 4 / 3 * np.pi * 15**3
OUTSIDE = 40**3 - INSIDE


def test_transport_settles_at_the_ratio_of_its_permeabilities():
    species = {"Out": {"region": "out", "initial": 2000}, "In": {"region": "in", "diffusion": 3e5}}
    built = nucleus(species, Reaction("Out <-> In", rate=6e5, off_rate=2e5, membrane="pm"))
    with coarse():
        inside = counts(simulate(built, np.arange(3, 23) * 1e-3, 5e-5), "In")[0]
    agree(inside / 2000, 3 * INSIDE / (3 * INSIDE + OUTSIDE))


def test_transport_has_the_flux_of_its_permeability():
    """Across the middle of a box, the slowest mode has k tan(k L) = 2 P / D."""
    regions = {"a": Box([50, 30], origin=[0, -10]), "b": Box([50, 10], origin=[50, 0])}
    regions["middle"] = Box([2, 30], origin=[49, -10])
    k = 1.0768739863 / 50
    start = {"count": 20000, "density": lambda x, y: 1 + np.cos(k * x)}
    other = {"count": 0}
    built = model(
        [100, 10],
        {"A": {"region": "a", "initial": start}, "B": {"region": "b", "initial": other}},
        Reaction("A <-> B", rate=2e4, off_rate=2e4, membrane="pm"),
        regions=regions,
        membranes={"pm": Membrane("a", within="middle")},
    )
    limit = counts(crdme.mean_field(built, times=[1e-3], h=1), "B")[0, 0] / 20000
    with coarse():
        agree(np.arange(20000) < final(simulate(built, [1e-3], 1e-5), "B")[0], limit)


def test_a_ligand_on_both_sides_adsorbs_from_both():
    built = nucleus({"L": 2000, "Lm": ON}, Reaction("L <-> Lm", rate=2e5, off_rate=2e4))
    with coarse():
        bound = counts(simulate(built, np.arange(3, 23) * 1e-3, 5e-5), "Lm")[0]
    agree(bound / 2000, 9000 * np.pi / (9000 * np.pi + 40**3))


@shapes(*SHAPES)
def test_one_ligand_and_one_receptor(shape):
    domain, volume, _ = SHAPES[shape]
    reaction = Reaction("L + R <-> LR", kernel=Doi(10, 3e4), kd=1 / volume)
    built = cell(domain, {"L": 0, "R": ON, "LR": ON | {"initial": 1}}, reaction)
    with coarse():
        agree(counts(simulate(built, np.arange(3, 1500) * 2e-3, 1e-4), "LR")[0], 0.5)


@shapes("cylinder", "ball", "box", "capsule", "disc", "square")
@pytest.mark.parametrize("kernel", [Doi(14, 2e4), Gaussian(6, 4e7)])
def test_one_pair_within_a_membrane(shape, kernel):
    domain, _, area = SHAPES[shape]
    reaction = Reaction("A + B <-> C", kernel=kernel, kd=1 / area)
    built = cell(domain, {"A": ON, "B": ON, "C": ON | {"initial": 1}}, reaction)
    with coarse():
        agree(counts(simulate(built, np.arange(3, 1500) * 2e-3, 1e-4), "C")[0], 0.5)


def test_sheets_that_face_each_other_do_not_react():
    starts = [ON | {"initial": {"count": 20, "at": [0, 0, z]}} for z in (20, 14)]
    built = cell(
        SHAPES["shell"][0], dict(zip("AB", starts)), Reaction("A + B -> 0", kernel=Doi(10, 1e4))
    )
    assert final(simulate(built, [2e-3], 5e-6), "A") == 20


@pytest.mark.slow
def test_the_mean_reaction_time_on_a_sphere():
    species = {name: ON | {"initial": 1} for name in "AB"}
    built = cell(Ball(50), species, Reaction("A + B -> 0", kernel=Doi(10, 1e5)))
    agree(simulate(built, [0.2], 1e-6, runs=1500)["first_reaction"], 6.03706e-3)


@pytest.mark.slow
def test_a_receptor_on_a_flat_membrane_binds_at_the_doi_constant():
    """Mirrored, it is a cubic array of sinks, whose resistance is 1/k − 2.837 / (4πDL)."""
    domain = Box([60, 60, 30], boundary=["periodic", "periodic", "reflect"])
    species = {"L": 3000, "R": ON | {"diffusion": 0, "initial": {"count": 1, "at": [30, 30, 0]}}}
    built = cell(domain, species, Reaction("L + R -> R", kernel=Doi(5, 1e5)))
    z = 5 * np.sqrt(0.1)
    resistance = (1 / (5 * (1 - np.tanh(z) / z)) - 2.837 / 60) / (2e6 * np.pi)
    agree(lifetimes(simulate(built, np.arange(2000) * 1e-4, 1e-6), "L"), 108000 * resistance)


@pytest.mark.slow
def test_the_lattice_agrees_on_a_model_with_every_kind_of_reaction():
    species = {"L": {"region": "out", "initial": 400}, "N": {"region": "in", "diffusion": 5e5}}
    species |= {name: ON | {"diffusion": 2e5} for name in ("Lm", "R", "LR", "R2")}
    species["R"]["initial"] = 30
    built = nucleus(
        species | {"X": 0, "Y": {"region": "in"}},
        Reaction("L <-> Lm", rate=1e4, off_rate=2e3),
        Reaction("L <-> N", rate=2e4, off_rate=3e4, membrane="pm"),
        Reaction("L + R <-> LR", kernel=Doi(4, 4e3), off_rate=3e3),
        Reaction("R + R <-> R2", kernel=Doi(4, 5e3), off_rate=1e3),
        Reaction("LR -> LR + X", rate=4e3),
        Reaction("X <-> Y", rate=2e4, off_rate=1e4, membrane="pm"),
    )
    times = [2e-4, 6e-4]
    lattice = crdme.simulate(built, times=times, h=2.5, runs=100, seed=1)
    alike(simulate(built, times, 1e-6, runs=100)["counts"], lattice["counts"])


def test_a_reversible_pump_carries_molecules_to_the_other_side():
    species = {"Out": {"region": "out", "initial": 300}, "In": {"region": "in"}}
    species["P"] = ON | {"initial": 30}
    built = nucleus(species, Reaction("Out + P <-> In + P", kernel=Doi(5, 3e4), kd=0.5))
    with coarse():
        inside = counts(simulate(built, np.arange(2, 32) * 4e-3, 1e-4), "In")[0]
    agree(inside / 300, 2 * INSIDE / (2 * INSIDE + OUTSIDE))


def test_an_influx_and_a_channel_feed_their_own_sides():
    species = {"A": {"region": "in"}, "B": {"region": "out"}, "Ch": ON | {"initial": 10}}
    reactions = Reaction("0 -> A", rate=100, membrane="pm"), Reaction("Ch -> Ch + B", rate=2e4)
    result = simulate(nucleus(species, *reactions), [1e-3], 5e-6, runs=30, by_region=True)
    agree(result["counts"].values[:, 0, :2], [90 * np.pi, 200])
    assert (
        result["region_counts"].sel(region="in").values[:, 0, :2]
        == result["counts"].values[:, 0, :2] * [1, 0]
    ).all()


def test_a_raft_and_a_slope_on_a_sphere():
    terms = [
        {"type": "step", "region": "cap", "energy": -1},
        {"type": "linear", "gradient": [0, 0, 0.05]},
    ]
    own = ON | {"potential": terms, "diffusion": {"default": 1e6, "cap": 4e5}}
    built = cell(
        Ball(20),
        {"L": 3000, "Lm": own},
        Reaction("L <-> Lm", rate=2e5, off_rate=2e4),
        regions={"cap": Box([50, 50, 50], origin=[-25, -25, 10])},
    )
    with coarse():
        result = simulate(built, [4e-3], 4e-5, record=True)
    z, kinds = result["positions"].values[0, 0, :, 2], result["molecule_species"].values[0, 0]
    bands = -np.diff(np.exp(-np.linspace(-1, 1, 5))) * 20 * 40 * np.pi * [1, 1, 1, np.e]
    found = np.histogram(z[kinds == 1], 4, (-20, 20))[0]
    distributed_as([*found, (kinds == 0).sum()], [*bands, 0.1 * SHAPES["ball"][1]])


@pytest.mark.slow
def test_a_track_outlasts_adsorption():
    domain = Box([20, 20, 20], boundary=["periodic", "periodic", "reflect"])
    built = cell(domain, {"L": 2000, "Lm": ON}, Reaction("L <-> Lm", rate=5e4, off_rate=5e3))
    tracks = simulate(built, [0, 2e-3], 1e-6, record=True, track="L")["tracks"].values[0]
    agree(np.diff(tracks, axis=0)[0, :, :2] ** 2, 4000)


def test_what_cannot_be_simulated_is_named():
    np.save("blob.npy", np.pad(np.ones((5, 5), int), 1))
    disc = crdme.LevelSet(lambda x, y: x**2 + y**2 - 1, size=[4, 4], origin=[-2, -2])
    for blob in crdme.Image("blob.npy", pixel_size=1), disc:
        refused("images or level sets", simulate, cell(blob, {"R": ON}), [1], 1e-9)
    regions = {"core": Ball(5), "away": Ball(1, center=[90, 0, 0])}
    built = cell(
        Ball(20), {"L": {"region": "core"}, "Lm": ON}, Reaction("L -> Lm", rate=1), regions=regions
    )
    refused("never touches", simulate, built, [1], 1e-9)
    built = cell(Ball(20), {"R": ON}, regions=regions, membranes={"pm": Membrane(within="away")})
    refused("is empty", simulate, built, [1], 1e-9)
