"""The h that is chosen for a run that is given none, and the estimate from the mean field."""

import math

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Difference, Membrane, MeshWarning, Reaction
from crdme.accuracy import Case, chosen_h, estimate_error, first_guess
from crdme.model.model import resolved_of
from tests import small_features
from tests.crdme.accuracy.closed_forms import decaying_wave
from tests.helpers import model
from tests.small_features import count_in


def guessed(*arguments, **more):
    return first_guess(Case(resolved_of(model(*arguments, **more))))[0]


def test_the_first_guess_is_half_the_shortest_length():
    assert guessed([1600] * 3, {"A": 1}) == 100
    assert guessed([1600] * 3, {"A": 1}, Reaction("A -> 0", rate=400)) == 25  # √(D/k) / 2
    slab = {"slab": Box([1600, 1600, 100], origin=[0, 0, 700])}
    assert 35 < guessed([1600] * 3, {"A": {"initial": 1, "region": "slab"}}, regions=slab) <= 50


def test_a_ball_that_coincides_with_a_hole_asks_nothing_of_h(capsys):
    hole = Ball(2.5, [4, 4, 4])
    more = {"regions": {"cell": hole}, "membranes": {"pm": Membrane("cell")}, "diffusion": 1}
    species = {"A": 10, "R": {"membrane": "pm", "initial": 10}}
    built = model(Difference([Box([8] * 3), hole]), species, **more)
    assert first_guess(Case(resolved_of(built))).min() == 0.5


@pytest.mark.parametrize("thickness", [1e-3, 1e-6])
def test_a_sheet_that_only_holds_a_start_neither_sets_h_nor_is_refused(thickness, capsys):
    regions = {
        "sheet": Box([1, 1, thickness], origin=[0, 0, 0.31]),
        "low": Box([1, 1, 0.5]),
    }
    start = {"initial": {"count": 1000, "region": "sheet"}}
    built = model([1, 1, 1], {"A": start}, diffusion=1, regions=regions)
    result = crdme.mean_field(built, times=[0.1], by_region=True)
    assert "h = 0.062, for the size of the domain" in capsys.readouterr().err
    odd = np.arange(1, 12, 2) * math.pi
    waves = 2 * np.sin(odd / 2) / odd * np.cos(0.31 * odd) * np.exp(-0.1 * odd**2)
    low = result["region_counts"].sel(region="low").item()
    assert low == pytest.approx(1000 * (0.5 + waves.sum()), rel=0.03)


def test_only_the_axis_across_a_slab_is_refined(capsys):
    known = small_features.absorbing_slab()
    result = crdme.simulate(known.model, known.t_end, runs=20, seed=1, workers=1)
    assert capsys.readouterr().err.count("for the distance between the absorbing faces") == 1
    assert result.attrs["h"][0] == 0.25 and result.attrs["h"][2] < 0.03
    assert count_in(result, known) == pytest.approx(known.count, rel=0.05)


SOLVED = ["tube", "pore", "small_organelle", "boundary_layer", "short_range_source", "hot_spot"]


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_the_mean_field_at_the_chosen_h_is_within_five_percent(name):
    known = getattr(small_features, name)()
    by_region = bool(known.region)
    result = crdme.mean_field(known.model, times=[known.t_end], by_region=by_region, tolerance=1e-3)
    assert count_in(result, known) == pytest.approx(known.count, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "runs"), [("thin_barrier", 16), ("cleft", 16)])
def test_runs_at_the_chosen_h_are_within_five_percent(name, runs):
    """The runs give a standard error of under 1% of the count."""
    known = getattr(small_features, name)()
    result = crdme.simulate(known.model, times=[known.t_end], by_region=True, runs=runs, seed=1)
    assert count_in(result, known) == pytest.approx(known.count, rel=0.05)


def test_a_mesh_that_is_not_affordable_gives_way_to_the_finest_that_is(capsys):
    sink = Reaction("A -> 0", rate=math.inf, membrane="pm", region="pore")
    more = {"regions": {"pore": Ball(0.002, [0.3, 0.4, 0])}, "membranes": {"pm": Membrane()}}
    case = Case(
        resolved_of(model(Ball(0.5), {"A": 1000}, sink, diffusion=1, **more)), np.array([60.0])
    )
    with pytest.warns(MeshWarning, match="finest that is affordable.*'pore'.*Use h = 0.000"):
        h = chosen_h([case])
    assert 0.005 < h.min() < 0.02 and "to keep the cost down" in capsys.readouterr().err


def test_the_mean_field_estimates_the_error_of_a_region():
    known = decaying_wave()
    times = np.array([known.t_end])
    result = crdme.mean_field(known.model, times=times, h=1 / 24, by_region=True)
    error = abs(count_in(result, known) / known.count - 1)
    estimate = estimate_error(Case(resolved_of(known.model), times), 1 / 24)
    assert estimate.regions == {"A": "trough"}
    assert error < estimate.errors["A"] < 3 * error


def test_the_mean_field_refines_what_no_feature_asks_for(capsys):
    known = decaying_wave(t_end=0.0005)
    result = crdme.mean_field(known.model, times=[known.t_end], by_region=True)
    assert "A in 'trough', by the mean field on several meshes" in capsys.readouterr().err
    assert count_in(result, known) == pytest.approx(known.count, rel=0.05)


def test_an_even_model_is_not_solved_for_an_error_that_it_cannot_have():
    built = model([1, 1], {"A": 10}, Reaction("A -> 0", rate=1))
    assert (
        "evenly spread" in estimate_error(Case(resolved_of(built), np.array([1.0])), 0.5).lines()[0]
    )
