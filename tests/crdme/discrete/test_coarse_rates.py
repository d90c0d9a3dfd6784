"""The rates that keep a coarse mesh right: at barriers, in clefts, and between absorbing faces."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import crdme
from crdme import Ball, Box, Difference, Membrane
from crdme.discrete.discretization import Discretization
from crdme.discrete.starts import mean_counts_of
from crdme.model.model import resolved_of
from tests.helpers import agree, final, model

CENTRE = [0.81, 0.79, 0.803]


def meshed(built, h, revision=2):
    resolved = resolved_of(built)
    return Discretization(resolved, np.ones(resolved.dim) * h, sampled=False, revision=revision)


def stiffness(hops):
    """The matrix from n / Z to the loss from each cell, which is symmetric in detailed balance."""
    size, flux, stays = len(hops.weight), hops.weight[hops.origin] * hops.rate, hops.target >= 0
    between = sparse.csr_array(
        (flux[stays], (hops.origin[stays], hops.target[stays])), (size, size)
    )
    assert (abs(between - between.T) > 1e-10 * between).nnz == 0
    return (sparse.diags_array(np.bincount(hops.origin, flux, size)) - between).tocsc()


def exit_time(system):
    hops, start = system.hop_rates("A"), mean_counts_of(system, system.resolved.starts[0])
    return spsolve(stiffness(hops), hops.weight) @ start / start.sum()


def hill(r):
    return 8 * np.exp(-(((r - 0.5) / 0.02) ** 2) / 2)


@pytest.mark.parametrize(("dim", "h"), [(2, 0.1), (2, 0.04), (3, 0.12)])
@pytest.mark.parametrize(
    ("kind", "width"), [("slow", 0.05), ("slow", 0.003), ("step", 0.03), ("hill", 0.1)]
)
def test_leaving_through_a_round_barrier_far_thinner_than_a_voxel(kind, width, dim, h):
    """The mean time is ∫ Z(r) / (r^(dim − 1) D exp(−U)) dr, nearly all of it in the barrier."""
    centre, r = CENTRE[:dim], np.arange(0.5e-5, 0.85, 1e-5)
    within = (r > 0.5) & (r < 0.5 + width)
    smooth = lambda *x: hill(np.sqrt(sum((a - b) ** 2 for a, b in zip(x, centre))))  # noqa: E731
    keys, energy, diffusion = {
        "slow": (
            {"diffusion": {"default": 10, "coat": width / 10}},
            0,
            np.where(within, width / 10, 10),
        ),
        "step": ({"potential": {"type": "step", "region": "coat", "energy": 8}}, 8 * within, 10),
        "hill": ({"potential": smooth}, hill(r), 10),
    }[kind]
    density = np.exp(-energy) * r ** (dim - 1)
    exact = (np.cumsum(density) / density / diffusion)[r > 0.2].sum() * 1e-10
    coat = Difference([Ball(0.5 + width, center=centre), Ball(0.5, center=centre)])
    built = model(
        Box([1.6] * dim, boundary="absorb"),
        {"A": keys | {"initial": {"count": 1, "region": "core"}}},
        diffusion=10,
        regions={"core": Ball(0.3, center=centre), "coat": coat},
    )
    assert exit_time(meshed(built, h)) == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": {"default": 10, "plug": 0.001}},
        {"potential": {"type": "step", "region": "plug", "energy": np.log(1e4)}},
    ],
)
def test_a_barrier_across_an_oblique_tube_holds_right_up_to_the_wall(keys):
    """The time is the length behind the plug times its resistance, 10, and 0.08 for the tube."""
    axis = np.array([1, 0.5, 0.3]) / np.linalg.norm([1, 0.5, 0.3])
    frame = Box(
        [1.5, 1.5, 1.2], origin=[-0.3] * 3, boundary=[["reflect", "absorb"], "reflect", "reflect"]
    )
    tube = crdme.Cylinder(start=[0, 0, 0], end=list(3 * axis), radius=0.15)
    plug = crdme.Cylinder(start=list(0.6 * axis), end=list(0.61 * axis), radius=0.5)
    species = {"A": keys | {"initial": {"count": 1, "at": list(0.2 * axis)}}}
    built = model(crdme.Intersection([frame, tube]), species, diffusion=10, regions={"plug": plug})
    assert exit_time(meshed(built, 0.06)) == pytest.approx(6.08, rel=0.05)


def test_a_thin_fast_channel_is_not_taken_for_a_barrier():
    ring = Difference([Ball(0.55, center=CENTRE[:2]), Ball(0.5, center=CENTRE[:2])])
    species = {"A": {"diffusion": {"default": 0.01, "ring": 10}}}
    built = model([1.6, 1.6], species, regions={"ring": ring})
    old, new = (meshed(built, 0.05, revision).hop_rates("A") for revision in (1, 2))
    assert new.rate == pytest.approx(old.rate)


def test_a_barrier_on_a_membrane_holds_its_molecules_back():
    """A slow ring on a flat sheet with absorbing edges. Its resistance gives R w / 2 D."""
    axis = {"start": [0.81, 0.79, -1], "end": [0.81, 0.79, 2]}
    discs = [crdme.Cylinder(radius=radius, **axis) for radius in (0.52, 0.5, 0.3)]
    species = {"diffusion": {"default": 10, "ring": 0.002}, "membrane": "pm"}
    built = model(
        Box([1.6, 1.6, 0.1], boundary=["absorb", "absorb", "reflect"]),
        {"A": species | {"initial": {"count": 1, "region": "core"}}},
        regions={"ring": Difference(discs[:2]), "core": discs[2]},
        membranes={"pm": Membrane()},
    )
    assert exit_time(meshed(built, 0.1)) == pytest.approx(0.51 * 0.02 / 0.004, rel=0.04)


@pytest.mark.parametrize("length", [0.41, 0.45, 0.5, 0.53, 0.58])
def test_a_cleft_ends_where_it_does_within_a_voxel(length):
    """A closed cleft 0.01 wide opens into a room with an absorbing far wall.

    From its end the mean time is L² / 2, and then the cleft's volume times the resistance of the
    mouth, which is ln(1 / sin(π w / 2 W)) / π for a slit of width w into a channel of width W. The
    room itself adds its length squared over 2, and its resistance times the cleft's volume.
    """
    walls = [Box([length + 1, 1], origin=[-1, y]) for y in (0.155, -0.855)]
    frame = Box([0.8, 0.3], boundary=[["reflect", "absorb"], "reflect"])
    start = {"initial": {"count": 1, "at": [0.05, 0.15]}}
    built = model(Difference([frame, *walls]), {"A": start}, diffusion=1)
    room, mouth = 0.8 - length, -np.log(np.sin(np.pi / 60)) / np.pi
    exact = (length**2 + room**2) / 2 + 0.01 * length * (mouth + room / 0.3)
    assert exit_time(meshed(built, 0.1)) == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("voxels", [1, 2, 3, 5, 8])
def test_few_voxels_between_absorbing_faces_decay_at_the_true_rate(voxels):
    slab = model(Box([1, 0.1], boundary=["reflect", "absorb"]), {"A": 1}, diffusion=1)
    hops = meshed(slab, [1, 0.1 / voxels]).hop_rates("A")
    slowest = np.linalg.eigvalsh(stiffness(hops).toarray() / hops.weight).min()
    assert slowest == pytest.approx((np.pi / 0.1) ** 2)
    assert meshed(slab, [1, 0.1], revision=1).hop_rates("A").rate.sum() == pytest.approx(400)


def test_a_thin_absorbing_slab_keeps_its_molecules_by_the_series():
    slab = model(
        Box([4, 4, 0.1], boundary=["reflect", "reflect", "absorb"]), {"A": 10000}, diffusion=1
    )
    result = crdme.simulate(slab, times=[0.003], h=[1, 1, 0.0125], runs=20, seed=1, workers=1)
    agree(final(result, "A"), 8e4 / np.pi**2 * np.exp(-0.3 * np.pi**2))


def test_a_gradient_between_two_reservoirs_is_linear_on_any_mesh():
    ends = {"A": {"reservoir": {"x_low": 80, "x_high": 0}}}
    system = meshed(
        model(Box([1, 1], boundary=["absorb", "reflect"]), ends, diffusion=1), [0.25, 1]
    )
    inflow = system.inflows["A"]
    source = np.bincount(inflow.products[0], inflow.rates, 4)
    assert spsolve(stiffness(system.hop_rates("A")), source) == pytest.approx([70, 50, 30, 10])
    assert 0 in system.network.hop_rates  # or the sampler would take the corrected drains
