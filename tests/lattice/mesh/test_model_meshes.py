"""Cut voxels: volumes, faces, thin walls and pieces."""

import math

import numpy as np
import pytest

import crdme
from crdme.discrete.discretization import discretization
from lattice.shapes import solids
from tests.helpers import HOPPERS, binding, counts, model, refused

SHELL = crdme.Difference([crdme.Ball(40), crdme.Ball(20)])


def disc(x, y):
    return x**2 + y**2 - 100


@pytest.mark.parametrize(
    ("shape", "h", "volume"),
    [
        (crdme.Ball(40), 10, 4 / 3 * math.pi * 40**3),
        (SHELL, 5, 4 / 3 * math.pi * (40**3 - 20**3)),
        (crdme.Cylinder([0, 0, 0], [20, 30, 60], 12), 3, math.pi * 144 * 70),
        (crdme.Ball(10, [3, 4]), 2.5, math.pi * 100),
        (crdme.LevelSet(disc, [24, 24], origin=[-12, -12]), 2.5, math.pi * 100),
        (crdme.Intersection([crdme.Ball(10), crdme.Box([20] * 3)]), 2.5, math.pi * 1000 / 6),
        (crdme.Union([crdme.Box([10, 10]), crdme.Box([10, 10], origin=[5, 5])]), 1, 175),
    ],
)
def test_volumes(shape, h, volume):
    system = crdme.discretize(model(shape, {"A": 1}), h)
    assert system.volume == pytest.approx(volume, rel=1e-3)
    assert system.voxel_volumes().sum() == pytest.approx(system.volume)


@pytest.mark.parametrize("seed", range(8))
def test_volumes_do_not_rest_on_a_lucky_mesh(seed):
    rng = np.random.default_rng(seed)
    end = rng.normal(size=3) * 8
    rod = crdme.Cylinder([0, 0, 0], end, 4), 16 * math.pi * np.linalg.norm(end)
    for shape, volume in rod, (crdme.Ball(4), 4 / 3 * math.pi * 64):
        system = crdme.discretize(model(shape, {"A": 1}), rng.uniform(0.8, 1, 3))
        assert system.volume == pytest.approx(volume, rel=5e-4)


@pytest.mark.parametrize("shape", [SHELL, crdme.Cylinder([0, 0], [50, 30], 9)])
def test_the_apertures_give_the_edges_rates(shape):
    dim = 3 if shape is SHELL else 2
    geometry = discretization(model(shape, {"A": 1}), [7, 5, 6][:dim]).network.hops.geometry
    cells, edges = geometry.cells, geometry.edges
    origin = np.repeat(np.arange(len(cells) - 1), np.diff(cells["edge"]))
    own = geometry.apertures[0, cells["voxel"][origin]]
    simple = own["volume"] > 0
    own, edges = own[simple], edges[simple]
    faces = own["faces"][np.arange(len(own)), edges["direction"]]
    assert simple.mean() > 0.9
    assert faces * geometry.per_face[edges["direction"] // 2] / own["volume"] == pytest.approx(
        edges["rate"], rel=1e-12
    )
    assert (own["levels"] >> 2 * edges["direction"] & 3 == cells["level"][edges["target"]]).all()


def test_voxels_far_from_walls_keep_no_edges_and_hop_plainly():
    geometry = discretization(model(crdme.Ball(20), {"A": 1}), 2).network.hops.geometry
    inner = geometry.cells["voxel"][:-1][np.diff(geometry.cells["edge"]) == 0]
    assert len(inner) > 4 / 3 * math.pi * (10 - 2 - 3**0.5 / 2) ** 3
    assert (geometry.plain[0, inner] == 63).all()
    own = geometry.apertures[0, inner]
    assert (own["faces"] * geometry.division == own["volume"][:, None]).all()


@pytest.mark.parametrize("seed", range(3))
def test_skipping_far_parts_changes_no_depth(seed):
    rng = np.random.default_rng(seed)
    spots = rng.uniform(0, 50, (12, 3))
    parts = [solids.Ball(at, 3) for at in spots[:4]]
    parts += [solids.Cylinder(at, at + rng.normal(size=3) * 4, 2) for at in spots[4:8]]
    parts += [solids.Box(at, at + 3) for at in spots[8:]]
    parts += [solids.Intersection((parts[0], solids.Ball(spots[0] + 4, 5)))]
    points = np.indices((50,) * 3).reshape(3, -1).T + 0.3
    each, whole = np.max([part.depth(points, 1) for part in parts], 0), solids.Ball(spots[0], 30)
    assert solids.Union(tuple(parts)).depth(points, 1) == pytest.approx(each, abs=1e-12)
    holed = solids.Difference((whole, *parts)).depth(points, 1)
    assert holed == pytest.approx(np.minimum(whole.depth(points, 1), -each), abs=1e-12)


def divided(wall, **options):
    """A on one side of a wall a tenth of the radius thick, and B on the other."""
    return model(
        crdme.Difference([crdme.Box([30, 30]), wall]),
        {
            "A": {"initial": {"count": 20, "at": [2, 28]}},
            "B": {"initial": {"count": 20, "at": [28, 2]}},
            "C": 0,
            "D": {"initial": {"count": 20, "at": [2, 28]}},
            "E": 0,
        },
        crdme.Reaction("A + B -> C", kernel=crdme.Doi(10, 1e4), **options),
        crdme.Reaction("D -> 2 E", rate=2e3, kernel=crdme.Doi(10), **options),
        crdme.Reaction("E + B -> C", kernel=crdme.Doi(1, 1e6)),
    )


WALLS = [crdme.Box([1, 40], origin=[13, -5]), crdme.Cylinder([-5, -4], [35, 36], 0.5)]


@pytest.mark.parametrize("method", [*HOPPERS, pytest.param("bd", marks=pytest.mark.slow)])
@pytest.mark.parametrize("wall", WALLS)
def test_nothing_crosses_a_thin_wall(wall, method):
    def bound(built):
        if method == "bd":
            with pytest.warns(UserWarning, match="dt = .* is too coarse"):
                return counts(crdme.bd.simulate(built, 2e-3, dt=1e-6, runs=5, seed=1), "C").max()
        with (
            pytest.warns(UserWarning, match="the domain has 2 disconnected pieces"),
            pytest.warns(UserWarning, match=r"E \+ B -> C\): on this mesh the rate constant"),
        ):
            result = crdme.simulate(built, 2e-3, h=6, method=method, runs=5, seed=1)
        return counts(result, "C").max()

    assert bound(divided(wall)) == 0
    assert bound(divided(wall, line_of_sight=False)) > 0


def test_disconnected_pieces_are_reported():
    with pytest.warns(UserWarning, match="2 disconnected pieces"):
        pieces = crdme.discretize(divided(WALLS[0]), 6).pieces
    assert pieces == pytest.approx([480, 390], rel=0.005)


def test_an_empty_domain_is_refused():
    nothing = crdme.Difference([crdme.Ball(5), crdme.Ball(6)])
    refused("empty", crdme.discretize, model(nothing, {"A": 1}), 1)


def test_too_many_voxels_are_refused():
    refused("limit", crdme.discretize, binding(crdme.Ball(1e4)), 1)
    refused("limit", crdme.discretize, binding([1e9] * 3), 1)
