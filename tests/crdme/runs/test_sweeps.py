"""What a sweep refuses before any work, and the names that it takes."""

import csv
import itertools

import pytest

import crdme
from crdme.accuracy.coarseness import some_of
from crdme.runs import sweeping
from crdme.runs.results.merging import merge_points
from tests.helpers import model, refused


def decay(*names):
    reaction = crdme.Reaction("A -> 0", rate=names[0])
    return model(
        [9, 9], {"A": 5, "B": 0, "C": 0}, reaction, diffusion=1, parameters=dict.fromkeys(names, 1)
    )


@pytest.mark.parametrize("values", [range(10**9), range(10**30), itertools.count()])
def test_endless_values_are_not_listed(values):
    refused("past the limit", crdme.sweep, decay("k"), {"k": values}, 1, h=3)


def test_too_many_numbers_are_refused_at_the_first_point(monkeypatch):
    built = []

    def request_of(*arguments, real=sweeping.request_of):
        built.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(sweeping, "request_of", request_of)
    values = {"k": range(100), "j": range(100)}
    refused("303,000,000 numbers", crdme.sweep, decay("k", "j"), values, 1, h=3, runs=100)
    assert len(built) == 1


@pytest.mark.parametrize("name", ["voxel_counts", "voxel_mean", "h_used", "tracks", "k/2", "a b"])
def test_a_name_that_the_result_cannot_hold_is_refused_first(name):
    def run():
        crdme.sweep(decay("k", name), {name: [1, 2]}, 1e12, h=3, record=True, output="r.nc")

    refused("[Rr]ename|name", run)


@pytest.mark.parametrize("name", ["order", "value", "method", "h", "drop", "track", "facet", "κ1"])
def test_other_names_are_stored_drawn_and_exported(name):
    crdme.sweep(decay(name), {name: [1, 2]}, times=[0, 1], h=3, record=True, output="r.nc")
    assert crdme.plot("r.nc", species="A").axes[0].get_xlabel() == name
    crdme.export("r.nc", "r.csv")
    with open("r.csv", encoding="utf-8") as file:
        assert next(csv.reader(file)) == [name, "run", "time", "A", "B", "C"]


def test_with_no_h_all_the_points_share_the_finest(capsys):
    result = crdme.sweep(decay("k"), {"k": [1, 10, 100]}, 0.01)
    assert capsys.readouterr().err.count("No h was given") == 1
    alone = crdme.simulate(decay("k").with_parameters(k=100), 0.01)
    assert (result.attrs["h"] == alone.attrs["h"]).all()
    assert "crdme converge" in capsys.readouterr().err


@pytest.mark.parametrize(
    "axes",
    [
        {"k": [1, 100, 2]},
        {name: [1, 100] for name in "kabcd"},
        {name: [100, 1] for name in "abcdk"},
    ],
    ids=["values out of order", "first of five", "last of five"],
)
def test_the_mesh_is_judged_at_each_parameters_extremes(axes, monkeypatch):
    judged = []

    def note_and_stop(corners, options):
        judged.extend(corner.steps[0].constant for corner in corners)
        raise crdme.ModelError("judged")

    monkeypatch.setattr(sweeping, "chosen_widths", note_and_stop)
    refused("judged", crdme.sweep, decay("k", *axes.keys() - {"k"}), axes, 0.01)
    assert set(judged) == {1, 100}


def test_sixteen_corners_hold_all_four_of_every_pair_of_parameters():
    axes = {f"p{n}": [1, 2] for n in range(sweeping.MAX_POINTS.bit_length() - 1)}
    corners = sweeping.corner_values(axes, {name: (name, [1.0, 2.0], {}) for name in axes})
    assert len(corners) == 16
    for first, second in itertools.combinations(axes, 2):
        assert len({(corner[first], corner[second]) for corner in corners}) == 4


def test_a_point_that_is_added_to_a_checkpoint_gets_the_mesh_of_the_others():
    first = crdme.sweep(decay("k"), {"k": [100, 10]}, 0.01, seed=1, checkpoint="c.db")
    longer = crdme.sweep(decay("k"), {"k": [100, 10, 1]}, 0.01, checkpoint="c.db")
    assert "h_used" not in longer and (longer.attrs["h"] == first.attrs["h"]).all()
    alone = crdme.simulate(decay("k").with_parameters(k=1), 0.01)
    assert (alone.attrs["h"] > first.attrs["h"]).all()


def test_every_corner_of_a_sweep_is_judged():
    axes = {name: [1, 2] for name in "abcd"}
    corners = sweeping.corner_values(axes, {name: (name, [1, 2], {}) for name in axes})
    assert len(corners) == 16
    assert some_of(corners) == corners


def test_a_point_that_was_not_reached_has_no_mean_frame():
    first = crdme.simulate(decay("k"), 0.01, h=3, runs=2, record=[0.01], record_mean=True)
    merged = merge_points([first, None], {"k": ("k", [1, 2], {})}, first.attrs["model"])
    assert merged["voxel_mean"].sel(k=1).sum() > 0 and merged["voxel_mean"].sel(k=2).isnull().all()
