"""Areas, and diffusion on a membrane, from its cells and their hops."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

import crdme
from crdme import Ball, Box, Cylinder, Difference, Intersection, LevelSet, Membrane, Union
from crdme.discrete.discretization import discretization
from tests.helpers import DATA, model, needs_data, refused

CUBE = Box([120] * 3, origin=[-60] * 3)
OFF_GRID = Ball(50, center=[1.3, 2.1, -0.7])
UPPER = Box([200] * 3, origin=[-100, -100, 0])


def coated(domain, region=None, within=None, initial=1):
    regions = {name: own for name, own in (("cell", region), ("part", within)) if own}
    membrane = Membrane("cell" if region else "domain", within="part" if within else None)
    species = {"R": {"membrane": "pm", "diffusion": 1, "initial": initial}}
    return model(domain, species, regions=regions, membranes={"pm": membrane})


def stiffness(walk):
    flux, size = walk.weight[walk.origin] * walk.rate, len(walk.weight)
    stays = walk.target >= 0
    table = sparse.csr_array((flux[stays], (walk.origin[stays], walk.target[stays])), (size, size))
    return sparse.diags_array(np.bincount(walk.origin, flux, size)) - table


def decay_rates(own, h, count=9):
    walk = discretization(own, h).hop_rates("R")
    areas = sparse.diags_array(walk.weight).tocsc()
    start = np.cos(np.arange(len(walk.weight)))
    return np.sort(eigsh(stiffness(walk).tocsc(), count + 3, areas, -1e-6, v0=start)[0])[:count]


def capsule():
    return Union(
        [
            Cylinder(start=[0, 0, 0], end=[100, 0, 0], radius=50),
            Ball(50),
            Ball(50, center=[100, 0, 0]),
        ]
    )


SHAPES = {
    "sphere": (coated(CUBE, OFF_GRID), 1e4 * np.pi, 1),
    "box": (coated(CUBE), 6 * 120**2, 1),
    "floor": (coated(Box([80] * 3, boundary=["periodic", "periodic", "reflect"])), 12_800, 2),
    "capsule": (coated(capsule()), 2e4 * np.pi, 1),
    "cylinder": (coated(Cylinder(start=[0, 0, 0], end=[30, 40, 0], radius=20)), 2800 * np.pi, 1),
    "dome": (coated(Intersection([UPPER, Ball(50)])), 7500 * np.pi, 1),
    "cap": (coated(Ball(50), within=UPPER), 5000 * np.pi, 1),
    "thin shell": (coated(CUBE, Difference([Ball(50), Ball(49)])), 4 * np.pi * 4901, 2),
    "thin slab": (coated(CUBE, Box([200, 200, 1], origin=[-100, -100, 1])), 2 * 120**2, 2),
    "neighbours": (
        coated(CUBE, Union([Ball(25, center=[x, 1, 2]) for x in (-21, 29.5)])),
        5000 * np.pi,
        2,
    ),
    "level set": (
        coated(LevelSet(lambda x, y, z: x**2 + y**2 + z**2 - 2500, [120] * 3, origin=[-60] * 3)),
        1e4 * np.pi,
        1,
    ),
    "circle": (coated(Ball(50, center=[0, 0])), 100 * np.pi, 1),
    "square": (coated(Box([70, 50])), 240, 1),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_membrane_has_its_true_area_and_its_sheets_stay_apart(name):
    own, area, sheets = SHAPES[name]
    system = crdme.discretize(own, 10)
    assert system.areas["pm"] == pytest.approx(area, rel=1e-3)
    assert system.voxel_volumes("R").sum() == pytest.approx(area, rel=1e-3)
    walk = discretization(own, 10).hop_rates("R")
    assert connected_components(stiffness(walk))[0] == sheets
    assert np.bincount(walk.origin, walk.rate).max() < 25 * 6 / min(system.h) ** 2


def test_modes_on_a_sphere_converge_at_second_order():
    widths, exact = np.array([20, 10, 5, 2.5]), np.repeat([2, 6], [3, 5]) / 50**2
    errors = np.array([decay_rates(coated(CUBE, OFF_GRID), h)[1:] / exact - 1 for h in widths])
    for mode, finest in (errors[:, :3], 6e-4), (errors[:, 3:], 1.2e-3):
        worst = abs(mode).max(axis=1)
        assert np.polyfit(np.log(widths), np.log(worst), 1)[0] > 1.8
        assert worst[-1] < finest


@pytest.mark.parametrize("h", [10, [10, 6, 15]])
def test_a_tilted_plane_is_exact(h):
    below = LevelSet(lambda x, y, z: z - 0.31 * x - 0.17 * y - 3, [200] * 3, origin=[-100] * 3)
    d = discretization(coated(CUBE, below), h)
    walk, normal = d.hop_rates("R"), np.array([-0.31, -0.17, 1])
    assert walk.weight.sum() == pytest.approx(120**2 * np.linalg.norm(normal), rel=1e-9)
    centres = d.grid.corners(walk.voxel) + d.grid.h / 2
    nodes = centres - np.outer(centres @ normal, normal) / (normal @ normal)
    inner = (abs(centres[:, :2]) < 40).all(axis=1)
    assert abs((stiffness(walk) @ nodes)[inner]).max() < 1e-5  # a linear density is steady


def test_a_square_is_as_long_round_its_corners_as_along_its_sides():
    rates = decay_rates(coated(Box([120, 120])), 10, 3)
    assert rates[1:] == pytest.approx(4 * np.sin(np.pi / 48) ** 2 / 100)


def test_slivers_along_a_tube_keep_their_resistance():
    """A circle of five voxels' radius passes through their corners."""
    domain = Box([100, 100, 20], origin=[-50, -50, 0], boundary=["reflect", "reflect", "periodic"])
    tube = Cylinder(start=[0, 0, -50], end=[0, 0, 50], radius=50)
    assert decay_rates(coated(domain, tube), 10, 3)[1:] * 50**2 == pytest.approx(1, rel=0.04)


def test_an_absorbing_face_drains_a_membrane():
    domain = Box([120] * 3, origin=[-60] * 3, boundary="absorb")
    tube = Cylinder(start=[0, 0, -90], end=[0, 0, 90], radius=30)
    assert decay_rates(coated(domain, tube), 10, 1)[0] == pytest.approx(np.pi**2 / 120**2, rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_label_image_has_the_area_of_what_it_draws(tmp_path, dim):
    np.save(tmp_path / "ball.npy", ((np.indices((44,) * dim) - 21.7) ** 2).sum(axis=0) < 400)
    own = coated(crdme.Image(tmp_path / "ball.npy", pixel_size=1))
    exact = 1600 * np.pi if dim == 3 else 40 * np.pi
    assert crdme.discretize(own, 4).areas["pm"] == pytest.approx(exact, rel=0.02)
    assert decay_rates(own, 4, 2)[1] * 400 == pytest.approx(dim - 1, rel=0.03)


def test_starts_on_a_membrane():
    def start(initial):
        result = crdme.simulate(
            coated(Ball(50), None, None, initial), 1e-9, h=10, record=True, method="thinning"
        )
        return result.sel(species="R").isel(run=0)

    assert start({"concentration": 0.01})["counts"][0] == 314
    pole = start({"count": 5, "at": [1, 1, 49.98]})["voxel_counts"][0].to_numpy()
    assert pole[5, 5, 9] == 5
    refused("from the membrane 'pm'", start, {"count": 1, "at": [0, 0, 0]})


def test_an_empty_membrane_is_refused():
    for own in coated(CUBE, Ball(5, center=[99, 0, 0])), coated(Ball(50), within=Ball(20)):
        refused(r"membranes\.pm: is empty.*Move", crdme.discretize, own, 10)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["spine_mushroom.stl", "xito_neuron_labels.tiff", "xito_zstack.tiff"]
)
def test_a_receptor_binds_on_a_real_cell(name):
    if name.endswith("stl"):
        domain, h = crdme.Surface(DATA / "meshes" / name, scale="1 um"), "80 nm"
    else:
        domain, h = crdme.Image(DATA / "images" / name), "400 nm"
    held = {"diffusion": "1 um^2/s", "membrane": "pm"}
    flat = "labels" in name
    species = {"L": {"initial": 200}, "R": held | {"initial": 200}, "LR": held}
    k_on = "1 um^2/s" if flat else "1e8 /M/s"
    reaction = crdme.Reaction("L + R <-> LR", k_on=k_on, k_off="1 /s")
    own = model(domain, species, reaction, diffusion="10 um^2/s", membranes={"pm": Membrane()})
    assert crdme.audit(own, h).balanced
    assert crdme.simulate(own, "0.2 s", h=h, seed=1)["counts"].sel(species="LR")[0, -1] > 0


def test_an_extruded_image_keeps_the_outline_of_its_section(tmp_path):
    disc = ((np.indices((44, 44)) - 21.7) ** 2).sum(axis=0) < 400
    np.save(tmp_path / "stack.npy", np.stack([disc] * 2))
    area = crdme.discretize(coated(crdme.Image(tmp_path / "stack.npy", pixel_size=1)), 4).areas[
        "pm"
    ]
    assert (area - 2 * disc.sum()) / 2 == pytest.approx(40 * np.pi, rel=0.01)
