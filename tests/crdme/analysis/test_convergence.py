import math

import numpy as np
import pytest

import crdme
from crdme.analysis.fitting import fit
from tests.helpers import annihilation, binding, periodic, refused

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
