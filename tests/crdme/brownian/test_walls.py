"""Walls are the true shapes, however thin, oblique or many, and membranes lie on surface files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial import ConvexHull

import crdme
from crdme import Ball, Box, Cylinder, Difference, Doi, LevelSet, Membrane, Reaction, Union
from crdme.brownian.shapes.covers import cover_of
from crdme.brownian.shapes.level_sets import facets_of
from crdme.brownian.shapes.tree import build_tree
from crdme.model.model import resolved_of
from lattice.shapes import solids
from tests.helpers import DATA, ROOT, agree, counts, final, model, needs_data, periodic, refused

ON = {"membrane": "pm"}
WALL = {"membranes": {"pm": Membrane()}}
RELEASED = ROOT / "tests" / "data" / "brownian"


def simulate(built, times, dt, **more):
    return crdme.bd.simulate(built, times=times, dt=dt, seed=1, **more)


def positions(built, time, dt):
    return simulate(built, [time], dt, record=True)["positions"].values[0, 0]


def coarse():
    return pytest.warns(UserWarning, match="too coarse")


def hull(points, name="hull.obj"):
    """Return a surface file of the points' convex hull, and the hull."""
    found = ConvexHull(points)
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in points.tolist()]
    lines += [f"f {a} {b} {c}" for a, b, c in found.simplices + 1]
    Path(name).write_text("\n".join(lines))
    return crdme.Surface(name), found


def faceted_ball(radius, count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return hull(radius * np.stack([ring * np.cos(turn), ring * np.sin(turn), z], axis=1))


def tube_along_diagonal(kind):
    """Return a tube of radius about 0.1, from the origin to (45, 45, 45)."""
    if kind == "cylinder":
        return Cylinder([0, 0, 0], [45, 45, 45], 0.1)
    across = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
    angles = np.arange(12) * np.pi / 6
    ring = 0.1 * np.stack([np.cos(angles), np.sin(angles)], axis=1) @ across
    return hull(np.vstack([ring, ring + 45]))[0]


@pytest.mark.parametrize("kind", ["cylinder", "surface"])
def test_diffusion_along_an_oblique_tube_is_free_even_at_a_long_step(kind):
    start = {"initial": {"count": 4000, "at": [20, 20, 20]}}
    moved = positions(model(tube_along_diagonal(kind), {"A": start}, diffusion=1), 0.25, 5e-3) - 20
    along = moved.sum(axis=1) / 3**0.5
    agree(along**2, 0.5)
    assert ((moved**2).sum(axis=1) - along**2).max() < 0.01


def test_a_very_thin_tube_is_filled_and_fed_evenly():
    tube = Cylinder([0, 0, 0], [100, 100, 100], 0.05)
    volume = np.pi * 0.05**2 * 100 * 3**0.5
    built = model(tube, {"A": 1000, "B": 0}, Reaction("0 -> B", rate=1e5), diffusion=1e-3)
    result = simulate(built, [0.01], 1e-3, record=True)
    assert result.attrs["volume"] == pytest.approx(volume)
    assert abs(final(result, "B")[0] - 1000 * volume) < 4 * (1000 * volume) ** 0.5
    along = result["positions"].values[0, 0].mean(axis=1) / 100
    assert stats.kstest(along, "uniform").pvalue > 6e-5


def test_a_start_on_a_wall_does_not_leak():
    built = model(Ball(5), {"A": {"initial": {"count": 500, "at": [0, 0, 5]}}})
    assert np.linalg.norm(positions(built, 1e-6, 1e-7), axis=1).max() <= 5


def test_molecules_spread_evenly_round_many_obstacles():
    centres = np.indices((8, 8)).reshape(2, -1).T + 0.5
    holes = [Ball(0.4, center=centre.tolist()) for centre in centres]
    start = {"initial": {"count": 2000, "at": [4, 4]}}
    built = model(Difference([periodic(8, 8), *holes]), {"A": start}, diffusion=1)
    distances = np.linalg.norm(positions(built, 3, 0.05) % 1 - 0.5, axis=1)
    assert distances.min() > 0.4
    agree(distances < 0.5, np.pi * 0.09 / (1 - np.pi * 0.16))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_wall_one_pixel_thick_holds_at_a_long_step(dim):
    pixels = np.ones((6,) * (dim - 1) + (40,), int)
    pixels[..., 20] = 0
    np.save("cells.npy", pixels)
    start = {"initial": {"count": 2000, "at": [0.5] + [0.3] * (dim - 1)}}
    built = model(crdme.Image("cells.npy", pixel_size=0.1), {"A": start}, diffusion=1)
    x = positions(built, 6, 0.3)[:, 0]
    assert x.max() < 2 and stats.kstest(x / 2, "uniform").pvalue > 6e-5


def test_diffusion_along_an_oblique_level_set_is_free():
    channel = LevelSet(lambda x, y: abs(x - y) - 0.05, size=[40, 40])
    start = {"initial": {"count": 4000, "at": [20, 20]}}
    moved = positions(model(channel, {"A": start}, diffusion=1), 0.25, 0.01) - 20
    agree(moved.sum(axis=1) ** 2 / 2, 0.5)
    assert abs(moved[:, 0] - moved[:, 1]).max() < 0.05


@pytest.mark.slow
def test_the_facets_of_a_level_set_are_closed_and_have_its_area():
    def torus(x, y, z):
        return (np.hypot(x, y) - 1) ** 2 + z**2 - 0.04

    low, high = np.full(3, -1.5), np.full(3, 1.5)
    facets = facets_of(solids.LevelSet(torus, low, high), low, high)
    spans = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    assert np.linalg.norm(spans, axis=1).sum() / 2 == pytest.approx(0.8 * np.pi**2, rel=2e-3)
    corners = np.unique(facets @ np.sqrt([2, 3, 5]), return_inverse=True)[1].reshape(-1, 3)
    edges = np.sort([corners, np.roll(corners, 1, axis=1)], axis=0)
    assert (np.unique(edges[0] * len(facets) + edges[1], return_counts=True)[1] == 2).all()


def test_a_cover_holds_all_of_a_thin_shape_and_little_else():
    tube = solids.Cylinder(np.zeros(3), np.array([10.0, 20, 30]), 0.05)
    cover = cover_of(tube)
    assert tube.volume < cover.volume < 25 * tube.volume
    points = np.linspace(0.01, 0.99, 500)[:, None] * tube.end + [0.04, 0, 0]
    boxes = {tuple(index) for index in np.rint((cover.corners - tube.bounds()[0]) / cover.size)}
    assert {tuple(index) for index in (points - tube.bounds()[0]) // cover.size} <= boxes
    assert cover_of(solids.Difference((tube, tube))) is None


@pytest.mark.parametrize("count", [33, 100, 257])
def test_the_tree_holds_each_patch_once_within_all_its_ancestors(count):
    boxes = np.sort(np.random.default_rng(count).random((count, 2, 3)), axis=1)
    tree, members = build_tree(boxes, flat=False)
    assert sorted(members[members >= 0]) == list(range(count))
    leaves, slots = np.nonzero(members >= 0)
    nodes, held = leaves + len(members), boxes[members[leaves, slots]]
    while nodes.any():
        assert ((tree[nodes, 0] <= held[:, 0]) & (held[:, 1] <= tree[nodes, 1])).all()
        nodes //= 2


def test_an_empty_region_is_refused_with_no_word_of_h():
    regions = {"away": Ball(1, center=[9, 0, 0])}
    built = model(Ball(5), {"A": {"region": "away"}}, regions=regions)
    assert "h =" not in str(refused("'away' is empty", simulate, built, [1], 1))


@pytest.mark.parametrize(("origin", "near", "far"), [(0, "low", "high"), (0.6, "high", "low")])
def test_a_membrane_on_a_periodic_face_is_on_its_own_solids_side(origin, near, far):
    regions = {"slab": Box([0.4, 3], origin=[origin, -1])}
    regions |= {"low": Box([0.3, 1]), "high": Box([0.3, 1], origin=[0.7, 0])}
    species = {"A": 600, "M": ON, "S": ON | {"initial": 300}}
    reaction = Reaction("A <-> M", rate=1, off_rate=1)
    more = {"regions": regions, "membranes": {"pm": Membrane("slab")}}
    built = model(periodic(1, 1), species, reaction, diffusion=1, **more)
    found = simulate(built, [0.1], 2e-4, by_region=True)["region_counts"].sel(species=["M", "S"])
    assert (found.sel(region=far) == 0).all() and (found.sel(region=near) > 40).all()


def test_a_walk_on_a_surface_file_is_a_walk_on_its_unfolded_sides():
    cuboid, _ = hull(np.indices((2, 2, 2)).reshape(3, -1).T * [10.0, 10, 400])
    built = model(cuboid, {"R": ON | {"initial": {"count": 6000, "at": [5, 0, 130]}}}, **WALL)
    x, y, z = positions(built, 4e-5, 2e-5).T
    round_about = np.where(x > y, x + y, 40 - x - y) - 5
    agree(np.cos(2 * np.pi * round_about / 40), np.exp(-40 * (2 * np.pi / 40) ** 2))
    agree((z - 130) ** 2, 80)


def test_the_modes_of_a_faceted_sphere_decay():
    sphere, found = faceted_ball(50, 1500)
    built = model(sphere, {"R": ON | {"initial": {"count": 3000, "at": [0, 0, 49.9]}}}, **WALL)
    points = positions(built, 5e-4, 1e-5)
    heights = (points @ found.equations[:, :3].T + found.equations[:, 3]).max(axis=1)
    assert abs(heights).max() < 1e-6
    cosine = points[:, 2] / np.linalg.norm(points, axis=1)
    agree(np.stack([cosine, 1.5 * cosine**2 - 0.5], axis=1), np.exp([-0.4, -1.2]))


def test_adsorption_on_a_surface_file_is_in_balance():
    sphere, found = faceted_ball(20, 60)
    built = model(
        sphere, {"L": 400, "Lm": ON}, Reaction("L <-> Lm", rate=1e5, off_rate=2e4), **WALL
    )
    with coarse():
        bound = counts(simulate(built, np.arange(2, 22) * 4e-4, 4e-5), "Lm")[0]
    agree(bound / 400, found.area / (found.area + 0.2 * found.volume))


@pytest.mark.parametrize("kernel", [Doi(10, 3e4), crdme.Gaussian(5, 3e7)])
@pytest.mark.parametrize("ligand", [False, True])
def test_one_pair_at_a_surface_file_is_in_balance(kernel, ligand):
    sphere, found = faceted_ball(20, 60)
    reaction = Reaction(
        "A + B <-> C", kernel=kernel, kd=1 / (found.volume if ligand else found.area)
    )
    species = {"A": {} if ligand else ON, "B": ON, "C": ON | {"initial": 1}}
    with coarse():
        result = simulate(model(sphere, species, reaction, **WALL), np.arange(3, 1500) * 2e-3, 1e-4)
    agree(counts(result, "C")[0], 0.5)


def test_a_surface_file_and_a_box_that_share_a_plane_count_it_once():
    cube, _ = hull(np.indices((2, 2, 2)).reshape(3, -1).T * 1.0)
    built = model(
        Union([cube, Box([1.5, 1, 1], origin=[0.5, 0, 0])]),
        {"R": ON | {"initial": 4000}},
        diffusion=1,
        **WALL,
    )
    for x in simulate(built, [0, 0.2], 0.05, record=True)["positions"].values[0, :, :, 0]:
        agree((x > 0.5) & (x < 1), 2 / 10)


@needs_data
@pytest.mark.slow
def test_molecules_stay_even_in_a_real_spine_and_on_it():
    spine = crdme.Surface(DATA / "meshes" / "spine_mushroom.stl")
    built = model(spine, {"A": 2000, "R": ON | {"initial": 2000}}, diffusion=1, **WALL)
    first, last = simulate(built, [0, 0.1], 2e-3, record=True)["positions"].values[0]
    depth = resolved_of(built).domain.depth(last, 0.01)
    assert depth[:2000].min() > 0 and abs(depth[2000:]).max() < 1e-7
    for part in slice(2000), slice(2000, None):
        assert stats.ks_2samp(first[part, 2], last[part, 2]).pvalue > 6e-5


@pytest.mark.slow  # it compiles the voxel walls
@pytest.mark.parametrize("name", ["volume", "membrane"])
def test_a_checkpoint_of_the_last_release_goes_on_as_it_began(name):
    """Each holds finished runs and one that was stopped. The result is that release's own."""
    shutil.copy(RELEASED / f"{name}.db", "c.db")
    built = crdme.load(RELEASED / f"{name}.toml")
    resumed = crdme.bd.simulate(built, checkpoint="c.db", workers=1)
    finished = xr.load_dataset(RELEASED / f"{name}.nc", engine="h5netcdf")
    for key in "counts", "fired":
        np.testing.assert_array_equal(resumed[key], finished[key])


def test_a_thread_too_fine_for_a_level_sets_first_grid_is_found():
    def disc_with_thread(x, y):
        return np.minimum(np.hypot(x, y) - 1, np.hypot(np.maximum(abs(x) - 1.4, 0), y - 0.3) - 3e-4)

    low, high = np.full(2, -1.5), np.full(2, 1.5)
    segments = facets_of(solids.LevelSet(disc_with_thread, low, high), low, high)
    length = np.linalg.norm(np.diff(segments, axis=1), axis=2).sum()
    assert length == pytest.approx(2 * np.pi + 4 * (1.4 - 0.91**0.5), rel=2e-3)
