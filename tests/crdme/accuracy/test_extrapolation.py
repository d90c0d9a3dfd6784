"""The error that `check` estimates and the h that `converge` recommends, against closed forms."""

import math

import numpy as np
import pytest

import crdme
from crdme.accuracy import Case, estimate_error
from crdme.accuracy.extrapolation import SAFETY_FACTOR, formal_order, remainder
from crdme.analysis.tolerance import assess
from crdme.model.model import resolved_of
from tests import small_features
from tests.crdme.accuracy import closed_forms

H = np.array([4.0, 2.0, 1.05])


@pytest.mark.parametrize("order", [0.8, 1, 1.3, 2])
def test_the_remainder_of_a_power_law_is_its_error_with_the_safety_factor(order):
    found = remainder(H, np.diff(7 - H**order), highest_order=2)
    assert found.order == pytest.approx(order, rel=1e-3)
    assert found.error == pytest.approx(SAFETY_FACTOR * H[-1] ** order, rel=1e-3)


def test_an_order_that_is_not_seen_or_cannot_last_is_not_used():
    assert remainder(H, np.diff(H**2), highest_order=1).order == 1
    assert remainder(H[1:], np.diff(H[1:] ** 2), highest_order=2).order == 1
    turning_and_stopping = np.array([[4.0, 4.0], [-1.0, 1e-3]])
    found = remainder(H, turning_and_stopping, highest_order=2)
    assert (found.order == 1).all() and not found.is_seen.any()
    assert (found.error > 4 / 12).all()  # which the first change leaves, at second order


@pytest.mark.parametrize(
    ("values", "size"),
    [
        ([101.6, 100.4, 100.1], 4),  # second order
        ([106.4, 101.6, 100.4], 2),
        ([100.0, 100.3, 100.9], math.nan),  # the changes are small, but they grow
        ([114.2, 102.45, 102.29], math.nan),  # the last two agree by chance
        ([100.0, 100.001, 100.003], 4),  # growth that is far below the tolerance
    ],
)
def test_a_tolerance_is_claimed_only_of_values_that_settle(values, size):
    none = np.zeros(3)
    found = assess(np.array([4.0, 2.0, 1.0]), np.array(values), none, none, 0.02, highest_order=2)
    assert found.size == pytest.approx(size, nan_ok=True)


def final_count(known):
    """Return the function that takes a known model's count from a result."""
    return lambda result: small_features.count_in(result, known)


def study_of(known, h, **more):
    given = {"t_end": known.t_end, "method": "mean-field", "by_region": bool(known.region)}
    return crdme.converge(
        known.model, h, final_count(known) if known.region else "A", **given, **more
    )


@pytest.mark.parametrize(("by_enzyme", "order"), [(True, 1), (False, 2)])
def test_an_uptake_by_a_partner_is_of_first_order(by_enzyme, order):
    known = closed_forms.gradient("slab", by_enzyme)
    errors = study_of(known, [1, 0.5])["value"].values / known.count - 1
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert formal_order(resolved_of(known.model)) == order


@pytest.mark.parametrize(
    ("known", "h"),
    [
        pytest.param(closed_forms.gradient("ball"), 1.1, id="ball with enzymes"),
        pytest.param(closed_forms.gradient("disc"), 1, id="disc with enzymes"),
        pytest.param(closed_forms.gradient("slab"), 1, id="slab with enzymes"),
        pytest.param(closed_forms.gradient("slab", by_enzyme=False), 1, id="slab"),
        pytest.param(closed_forms.absorbing_square(), 1 / 6, id="square, few voxels"),
        pytest.param(closed_forms.absorbing_square(), 1 / 12, id="square, past the correction"),
        pytest.param(closed_forms.absorbing_square(), 1 / 20, id="square"),
        pytest.param(closed_forms.absorbing_disc(), 1 / 8, id="absorbing disc"),
        pytest.param(small_features.boundary_layer(0.1), 1 / 24, id="boundary layer"),
    ],
)
def test_the_estimate_is_above_the_true_error_and_not_far_above(known, h):
    error = abs(study_of(known, [h])["value"].item() / known.count - 1)
    estimate = estimate_error(Case(resolved_of(known.model), np.array([known.t_end])), h)
    assert error < estimate.errors["A"] < 3 * error


@pytest.mark.parametrize(
    ("known", "h", "tolerance"),
    [
        pytest.param(closed_forms.gradient("ball"), [4, 2, 1.1], 0.02, marks=pytest.mark.slow),
        (closed_forms.gradient("disc"), [4, 2, 1.1], 0.02),
        (closed_forms.gradient("slab"), [5, 2.5, 1.25], 0.1),
        (closed_forms.absorbing_square(), [1 / 3, 1 / 6, 1 / 12], 0.02),
        (closed_forms.absorbing_disc(), [0.5, 0.25, 0.125], 0.01),
        (closed_forms.spreading_spot(), [0.5, 0.25, 0.125], 0.02),
    ],
)
def test_the_recommended_h_is_within_the_tolerance_of_a_closed_form(known, h, tolerance):
    study = study_of(known, h, tolerance=tolerance)
    errors = abs(study["value"] / known.count - 1)
    width = float(study["recommended_h"])
    assert errors.sel(h=width) < tolerance
    assert width > 0.45 * errors["h"][errors < tolerance].max()  # at most one halving too many
    assert "Add smaller" not in study.attrs["message"]


def test_a_limit_allows_for_a_first_order_term_that_coarse_meshes_hide():
    known = closed_forms.gradient("ball")
    study = study_of(known, [4, 2, 1.1])
    assert study["order"] > 1.5
    assert abs(study["limit"] - known.count) < study["limit_error"] < 0.03 * known.count
