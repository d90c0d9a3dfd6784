"""Potentials, drift, and diffusion by region, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, sparse, special
from scipy.sparse import linalg

import crdme
from crdme import Ball, Box, Doi, Reaction
from crdme.discrete.discretization import discretization
from tests.helpers import HOPPERS, agree, distributed_as, final, model, periodic, refused
from tests.ssa.networks import mesh_warning

WELL = {"type": "harmonic", "center": [20, 20, 20], "stiffness": 0.01}
SLOPE = {"type": "linear", "gradient": [0.05, 0, 0]}


def generator(built, h):
    """Of species A, acting on chances; and its walk."""
    walk = discretization(built, h).hop_rates("A")
    size, kept = len(walk.voxel), walk.target >= 0
    flow = sparse.csc_array((walk.rate[kept], (walk.target[kept], walk.origin[kept])), (size, size))
    return flow - sparse.diags_array(np.bincount(walk.origin, walk.rate, size)), walk


def well_weights(edges):
    return np.diff(special.erf((edges - 20) * math.sqrt(0.005))) * math.sqrt(math.pi / 0.02)


def slope_weights(edges):
    return -np.diff(np.exp(-0.05 * edges)) / 0.05


@pytest.mark.parametrize("method", HOPPERS)
def test_each_cell_has_its_boltzmann_weight_at_four_voxels_a_side(method):
    species = {"A": {"initial": 20_000, "potential": WELL}}
    species["B"] = {"initial": {"count": 20_000, "density": "boltzmann"}, "potential": SLOPE}
    result = crdme.simulate(
        model([40] * 3, species), times=[0, 2e-3], h=10, record=True, seed=1, method=method
    )
    field, edges = result["voxel_counts"].values[0], np.linspace(0, 40, 5)
    well = well_weights(edges)
    distributed_as(field[1, 0], np.einsum("i,j,k", well, well, well))
    for frame in field[:, 1]:
        distributed_as(frame, np.broadcast_to(slope_weights(edges)[:, None, None], (4, 4, 4)))


@pytest.mark.parametrize(("h", "method"), [(10, "thinning"), (10, "nrm"), (4, "thinning")])
@pytest.mark.parametrize("complex_feels", [[], [WELL, SLOPE]])
def test_one_pair_is_bound_by_its_partition_functions(h, method, complex_feels):
    species = {"A": {"potential": WELL}, "B": {"potential": SLOPE}}
    species["C"] = {"initial": 1} | ({"potential": complex_feels} if complex_feels else {})
    z_a, z_b, z_c = (
        well_weights(np.array([0, 40]))[0] ** 3,
        1600 * slope_weights(np.array([0, 40]))[0],
        40.0**3,
    )
    if complex_feels:
        along = integrate.quad(lambda x: math.exp(-0.005 * (x - 20) ** 2 - 0.05 * x), 0, 40)[0]
        z_c = along * z_a ** (2 / 3)
    kd = z_c / (z_a * z_b)  # half bound
    reaction = Reaction("A + B <-> C", kernel=Doi(8, 300), kd=kd)
    built = model([40] * 3, species, reaction, diffusion=1e4)
    with mesh_warning(h == 10):
        result = crdme.simulate(built, times=[0.5], h=h, runs=3000, seed=1, method=method)
    agree(final(result, "C"), 0.5)
    assert float(crdme.equilibrium(built)["mean"][2]) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("energy", [-3, 2, -8])
def test_a_step_through_voxels_gives_the_partition_coefficient(energy):
    step, drop = {"type": "step", "region": "drop", "energy": energy}, Ball(11, [21, 19, 20.5])
    built = model([40] * 3, {"A": {"initial": 3000, "potential": step}}, regions={"drop": drop})
    inside = 4 / 3 * math.pi * 11**3
    weights = inside * math.exp(-energy), 40**3 - inside
    assert generator(built, 8)[1].weight.sum() == pytest.approx(sum(weights), rel=0.003)
    result = crdme.simulate(built, times=[6e-3], h=8, runs=8, seed=1, by_region=True)
    held = result["region_counts"].sel(region="drop").values[:, 0, 0]
    agree(held / 3000, weights[0] / sum(weights), 0.002 * min(weights) / sum(weights))


def test_a_well_relaxes_at_second_order():
    well = {"type": "harmonic", "center": [50, 1], "stiffness": 0.01}
    built, errors = model([100, 2], {"A": {"potential": well}}, diffusion=1), []
    for h in 10, 5, 2.5:
        rates = np.sort(-np.linalg.eigvals(generator(built, h)[0].toarray()).real)
        errors.append(abs(rates[1] / 0.01 - 1))
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.8 and errors[-1] < 0.01


def test_two_layers_have_the_exact_exit_time():
    domain = Box([8, 1], boundary=[["reflect", "absorb"], "reflect"])
    species = {
        "A": {"diffusion": {"default": 1, "far": 0.2}, "initial": {"count": 1, "at": [0, 0]}}
    }
    built = model(domain, species, regions={"far": Box([4, 1], origin=[4, 0])})
    times = linalg.spsolve(-generator(built, 1)[0].T.tocsc(), np.ones(8))
    assert times[0] == pytest.approx(64 / 8 + 3 * 64 / (8 * 0.2), rel=1e-9)
    result = crdme.simulate(built, times=np.arange(0.5, 2000), h=1, runs=2000, seed=1)
    agree(result["counts"].sum(["time", "species"]), times[0])


def test_uneven_diffusion_leaves_the_density_uniform():
    species = {"A": {"diffusion": {"default": 1e6, "core": 1e5}, "initial": 50_000}}
    built = model(Ball(20), species, regions={"core": Ball(9, [3, 0, 1])})
    field = crdme.simulate(built, times=[1e-3], h=6, record=True, seed=1)["voxel_counts"]
    distributed_as(field.values, crdme.discretize(built, 6).voxel_volumes())


def test_a_drift_carries_molecules_round_a_periodic_box():
    built = model(periodic(10, 10), {"A": {"initial": 2000, "drift": [5, -1]}}, diffusion=1)
    tracks = crdme.simulate(built, times=[0, 8], h=2, record=True, track=["A"], seed=1)["tracks"]
    agree(tracks.values[0, 1] - tracks.values[0, 0], [40, -8])


def test_a_one_way_reaction_goes_by_the_density_in_the_well():
    """For slow reactions the rate is k ∫ρ² / (∫ρ)², on any mesh."""
    species = {name: {"potential": WELL, "initial": 1} for name in "AB"}
    built = model([40] * 3, species, Reaction("A + B -> 0", kernel=Doi(0.2, 1e7)), diffusion=1e4)
    squared = integrate.quad(lambda x: math.exp(-0.01 * (x - 20) ** 2), 0, 40)[0]
    rate = 1e7 * 4 / 3 * math.pi * 0.2**3 * (squared / well_weights(np.array([0, 40]))[0] ** 2) ** 3
    with mesh_warning():
        times = crdme.simulate(built, times=[20 / rate], h=40, runs=8000, seed=1)["first_reaction"]
    agree(times, 1 / rate)


@pytest.mark.parametrize("potential", [lambda x, y: np.log(x - 5), lambda x, y: -1e4 * x])
def test_a_potential_must_be_a_number_that_fits(potential):
    with np.errstate(invalid="ignore"):
        built = model([10, 10], {"A": {"potential": potential, "initial": 1}})
        refused("species.A.*potential", crdme.simulate, built, 1, h=2)


def test_samplers_refuse_by_name_what_they_cannot_do():
    species = {"A": {"potential": SLOPE, "initial": 1}, "B": 1}
    refused("potentials", crdme.simulate, model([40] * 3, species), 1, h=10, method="pair-clock")
    touch = Reaction("A + B -> 0", kernel=crdme.Contact(5, 1e6))
    refused("contact kernel", lambda: crdme.simulate(model([40] * 3, species, touch), 1, h=5))
