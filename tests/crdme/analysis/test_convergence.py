import math

import numpy as np
import pytest
import xarray as xr

import crdme
from crdme.analysis.fitting import fit
from tests.helpers import annihilation, binding, model, periodic, refused

PAIR, WIDTHS = annihilation(periodic(100, 100)), [5, 2.5, 1.25, 0.625]


def test_a_pair_converges_at_second_order():
    study = crdme.converge(PAIR, WIDTHS, compare=["rdme", "bd"], runs=4000, seed=1)
    assert 1.8 < study["order"] < 2.1
    assert float(study["limit"]) == pytest.approx(1.28944e-3, rel=5e-4)
    assert float(study["value"][-1]) == pytest.approx(1.288359e-3, rel=1e-5)
    assert float(study["rdme_value"][-1]) == pytest.approx(4.600827e-3, rel=1e-5)
    assert abs(study["bd_value"] - 1.28944e-3) < 4 * study["bd_error"]


@pytest.mark.parametrize("domain", [periodic(100, 100), periodic(40, 40, 40)])
def test_the_classic_rdme_diverges(domain):
    study = crdme.converge(annihilation(domain, crdme.Local(math.pi * 1e7)), WIDTHS)
    assert study.attrs["verdict"] == "diverges"
    assert np.isnan(study["order"]) and np.isnan(study["limit"])


def test_noise_is_named_and_gives_no_limit():
    study = crdme.converge(binding([40] * 3, 8), [20, 10, 5], "C", t_end=0.1, runs=50, seed=1)
    assert study.attrs["verdict"] == "noise" and np.isnan(study["limit"])
    assert (study["error"] > 0).all()


def test_a_function_of_the_result_is_an_observable():
    built, given = annihilation([60, 60], count=5), {"t_end": 1e-4, "runs": 200, "seed": 1}
    named = crdme.converge(built, [20, 10], "A", **given)
    own = crdme.converge(built, [20, 10], lambda r: r["counts"][:, -1, 0].mean(), **given)
    assert abs(own["value"] - named["value"]).max() < 4 * named["error"].max() * 2**0.5
    assert own["error"].values == pytest.approx(named["error"].values, rel=0.6)


def test_a_pairs_count_is_solved():
    study = crdme.converge(PAIR, [10, 5], "A", t_end=1e-3)
    survival = crdme.solve_pair(PAIR, times=[1e-3], h=5)["survival"]
    assert float(study["value"][-1]) == pytest.approx(float(survival[0]))


def test_noisy_limits_are_honest():
    rng, h, errors = np.random.default_rng(1), np.array([8.0, 4, 2, 1]), np.full(4, 0.2)
    fits = [fit(h, 10 + 0.3 * h**2 + rng.normal(0, errors), errors) for _ in range(200)]
    scores = [(f.limit - 10) / f.limit_error for f in fits if f.verdict == "converges"]
    assert len(scores) > 150 and 0.6 < np.std(scores) < 1.3
    flat = [fit(h, 10 + rng.normal(0, errors), errors).verdict for _ in range(200)]
    assert "converges" not in flat


def test_refusals():
    refused("same voxel width", crdme.converge, PAIR, [5, 5.01, 2])
    refused("did you mean", crdme.converge, PAIR, WIDTHS, "mean_reaction_tim")
    refused("give h", crdme.converge, PAIR)
    refused("between 0 and 1", crdme.converge, PAIR, tolerance=5)


@pytest.mark.parametrize("h", [None, 50, [20, 10]])
@pytest.mark.parametrize("tolerance", [0.05, 0.005])
def test_the_recommended_h_is_within_the_tolerance(h, tolerance):
    study = crdme.converge(PAIR, h, tolerance=tolerance)
    width = float(study["recommended_h"])
    error = abs(crdme.mean_reaction_time(PAIR, width) / 1.28944e-3 - 1)
    assert tolerance / 10 < error < tolerance
    assert f"is within {100 * tolerance:g}%" in study.attrs["message"]


def test_coarse_values_that_agree_and_are_wrong_are_not_recommended():
    """Far above the radius, averaged rates hardly change with h."""
    pair = annihilation(periodic(640, 640, 640), crdme.Doi(10, 2e4))
    widths = [640, 320, 160]
    averaged, matched = (
        crdme.converge(pair, widths, tolerance=0.1, rates=rates)
        for rates in ("averaged", "matched")
    )
    assert averaged["recommended_h"] <= 20
    assert matched["recommended_h"] >= 160
    assert matched.attrs["rates"] == "matched"


@pytest.mark.slow
def test_a_sampled_study_adds_runs_until_it_can_tell(tmp_path):
    built, given = annihilation(periodic(60, 60), count=5), {"t_end": 2e-4, "seed": 1, "workers": 1}
    files = {"checkpoint": tmp_path / "study.db", "output": tmp_path / "study.nc"}
    study = crdme.converge(built, observable="A", tolerance=0.05, **given, **files)
    assert study.attrs["runs"] > 1000
    fine = crdme.simulate(built, h=1, runs=4000, **given)["counts"][:, -1, 0].mean()
    assert abs(study["value"].sel(h=study["recommended_h"]) / fine - 1) < 0.05
    assert xr.load_dataset(files["output"])["recommended_h"] == study["recommended_h"]
    again = crdme.converge(built, observable="A", tolerance=0.05, **given, **files)
    assert again["value"].equals(study["value"])


def test_a_tolerance_that_cannot_be_met_is_named():
    local = annihilation(periodic(100, 100), crdme.Local(math.pi * 1e7))
    with pytest.warns(UserWarning, match="local kernel"):
        assert np.isnan(crdme.converge(local, tolerance=0.01)["recommended_h"])
    built = annihilation([60, 60], count=5)
    with pytest.warns(UserWarning, match="noise would need about"):
        study = crdme.converge(built, observable="A", t_end=1e-4, tolerance=0.01, runs=20, seed=1)
    assert np.isnan(study["recommended_h"])


def test_the_mean_field_converges():
    start = {"initial": {"count": 1000, "density": lambda x, y: np.exp(-x / 20)}}
    leak = crdme.Reaction("A -> 0", membrane="pm", rate=1e5)
    built = model([100, 100], {"A": start}, leak, membranes={"pm": crdme.Membrane()})
    given = {"t_end": 2e-4, "method": "mean-field"}
    study = crdme.converge(built, [10, 5, 2.5], "A", tolerance=0.01, **given)
    assert study["order"] == pytest.approx(2, abs=0.2)
    assert abs(study["value"].sel(h=study["recommended_h"]) / study["limit"] - 1) < 0.01
    refused("no single reactions", crdme.converge, built, [10, 5], **given)


def test_a_study_at_a_membrane():
    each, kernel = {"membrane": "pm", "initial": 1}, crdme.Doi(10, 1e5)
    reaction = crdme.Reaction("A + B -> 0", kernel=kernel)
    built = model([100, 100], {"A": each, "B": each}, reaction, membranes={"pm": crdme.Membrane()})
    study = crdme.converge(built, [10, 5, 2.5], compare="rdme")
    assert study.attrs["verdict"] == "converges"
    assert float(study["rdme_value"][-1]) == pytest.approx(400**2 / 24e6 + 400 / 2e6, rel=0.01)
