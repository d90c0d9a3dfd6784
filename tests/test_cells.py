"""The published cell models, shortened, show what the gallery says."""

import numpy as np
import pytest

import crdme
from benchmarks.observables import period, rebinding
from tests.helpers import EXAMPLES, agree, alike, final


def run(name, *arguments, parameters=None, **keywords):
    built = crdme.load(EXAMPLES / f"{name}.toml", parameters=parameters)
    return crdme.simulate(built, *arguments, **{"seed": 1} | keywords)


def swings(h, end):
    result = run("min", times=np.arange(end), h=h, record=True)
    along = result["voxel_counts"].sel(species="D_bound").sum(["run", "y", "z"]).values
    return period(result["time"].values, along), along[60:]


def test_min_swings_from_pole_to_pole():
    (mean, _), along = swings(0.25, 200)
    left = along[:, :9].sum(axis=1) / along.sum(axis=1)
    assert left.min() < 0.15 and left.max() > 0.85
    assert 25 < mean < 35  # Smoldyn's is 31.9 s at dt = 5 ms


@pytest.mark.slow
def test_min_keeps_its_period_as_h_is_halved():
    (coarse, error), (fine, other) = (swings(h, 400)[0] for h in (0.2, 0.1))
    assert abs(coarse - fine) < 4 * np.hypot(error, other)


def test_enzymes_that_recover_quickly_speed_the_response():
    given = {"h": "10 nm", "runs": 16}
    results = (run("mapk", 1, parameters={"recovery": rate}, **given) for rate in (7e5, 70))
    quick, slow = (result["fired"].values[:, 3, 0] for result in results)  # Kpp that is made
    assert quick.mean() - slow.mean() > 2 * np.hypot(quick.std(), slow.std()) / 15**0.5


@pytest.mark.slow
def test_rebinding_agrees_with_brownian_dynamics():
    given = {"times": [2e-4], "runs": 60, "seed": 1}
    stepped = crdme.bd.simulate(rebinding(), dt=2e-8, **given)
    alike(final(crdme.simulate(rebinding(), h=0.00125, **given), "again"), final(stepped, "again"))


def test_calcium_enters_the_head_is_buffered_and_is_pumped_out():
    result = run("spine", times=[2, 4, 30], h=0.12, runs=4, by_region=True)
    agree(result["fired"].values[:, 0, 0], 3000, 3000**0.5 / 2)
    counts = result["region_counts"].mean("run")
    free, held = counts.sel(species="Ca"), counts.sel(species=["fast_Ca", "slow_Ca"]).sum("species")
    head, neck, whole = (held.sel(region=name).values for name in ("head", "neck", "(domain)"))
    in_ten = 10 * whole[1] / (whole[1] + float(free.sel(region="(domain)")[1]))
    assert whole[0] == 0 and round(in_ten) == 9
    assert head[1] > 10 * neck[1] > 0 and whole[2] < 0.7 * whole[1]


def test_a_ligand_sends_a_factor_into_the_nucleus_of_an_image():
    result = run("signal", times=[10, 50], h=0.5, runs=2, by_region=True)
    factor = result.sel(species=["factor", "active", "nuclear", "spent"]).sum("species")
    nuclear = factor["region_counts"].sel(region="nucleus").mean("run").values
    assert nuclear[0] == 0 and nuclear[1] > 400
    assert np.ptp(factor["counts"].values) == 0


def test_a_droplet_gathers_partners_and_speeds_their_reaction():
    """Slow binding goes as ∫ρ² / (∫ρ)², which here is 5.3 times that of an even density."""
    share = 4 / 3 * np.pi * 0.2**3
    gain = (share * np.exp(6) + 1 - share) / (share * np.exp(3) + 1 - share) ** 2
    for depth, factor in (0, 1), (-3, gain):
        made = final(run("condensate", 0.5, runs=100, parameters={"depth": depth}), "C")
        agree(made, 300 - 1 / (1 / 300 + factor * 1.66054e-4 * 0.5))
