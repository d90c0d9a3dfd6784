"""Observables, several starts, reservoirs by face, the placement "anywhere", and fields."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crdme
from crdme import Ball, Box, Doi, Event, Reaction
from crdme.model.model import resolved_of
from crdme.model.parsing.equations import parse_sum
from crdme.model.settings import run_arguments
from tests.helpers import model, refused

UM_S = {"length": "um", "time": "s"}
ANYWHERE = {"type": "anywhere"}
LEFT = {"left": Box([5, 10])}


def observed(**observables):
    return model([10, 10], {"A": 1, "B": 2, "e1": 0}, regions=LEFT, observables=observables)


def test_observables_become_weights():
    sums = {"total": "A + 2 B", "net": {"sum": "-A + 0.5*B + 2e1 + A+A", "region": "left"}}
    resolved = resolved_of(observed(**sums, none="0"))
    assert resolved.observable_weights.tolist() == [[1, 2, 0], [1, 0.5, 2], [0, 0, 0]]
    assert [item.region for item in resolved.observables.values()] == [None, "left", None]
    assert json.loads(resolved.description)["observables"]["total"] == {"sum": "A + 2 B"}
    assert "total = A + 2 B" in str(observed(**sums))


@pytest.mark.parametrize(
    ("match", "observables"),
    [
        ("'A' is already the name of a species", {"A": "A + B"}),
        ("already the name of the quantity", {"mean_reaction_time": "A"}),
        ("observables.x.sum: unknown species 'Bb'; did you mean 'B'", {"x": "A + Bb"}),
        ("observables.x.region: unknown region 'right'", {"x": {"sum": "A", "region": "right"}}),
        ("did you mean 'region'", {"x": {"sum": "A", "regoin": "left"}}),
        ("cannot read", {"x": "A * B"}),
        ("cannot read", {"x": "A + 3"}),
        ("cannot read", {"x": ""}),
        ("finite", {"x": "1e999 A"}),
        ("must be a sum", {"x": 3}),
        ("cannot be a name", {"a b": "A"}),
    ],
)
def test_bad_observables_are_refused_on_loading(match, observables):
    refused(match, observed, **observables)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(st.sampled_from(["A", "e1", "E", "x.y"]), st.floats(-1e30, 1e30), min_size=1)
)
def test_a_sum_reads_back(weights):
    assert parse_sum(" ".join(f"{weight:+} {name}" for name, weight in weights.items())) == weights


def test_several_starts_add_up_and_each_keeps_its_place():
    starts = [{"count": 34, "at": [1, 1]}, {"count": 6, "at": [9, 1]}, {"count": 0}]
    pulse = Event(1, add={"A": [{"count": 2, "at": [1, 9]}, {"count": 3, "at": [9, 9]}]})
    built = model([10, 10], {"A": {"initial": starts}}, diffusion=0, events=[pulse])
    result = crdme.simulate(built, times=[0, 2], h=5, record=True, workers=1)
    assert result["voxel_counts"][0, :, 0].values.tolist() == [[[34, 0], [6, 0]], [[34, 2], [6, 3]]]
    assert resolved_of(built).initial.tolist() == [40]


def test_each_of_several_starts_is_rounded_and_checked_by_itself():
    halves = [{"concentration": 0.21, "region": "left"}] * 2
    resolved = resolved_of(model([10, 10], {"A": {"initial": halves}}, regions=LEFT))
    assert resolved.amounts == pytest.approx([21])
    assert resolved.initial.tolist() == [sum(start.count for start in resolved.starts)]
    outside = [{"count": 1}, {"count": 1, "at": [11, 0]}]
    refused(r"species.A.initial\[1\].at.*outside", model, [10, 10], {"A": {"initial": outside}})
    misspelt = [{"count": 1}, {"cuont": 1}]
    refused(r"initial\[1\].*did you mean 'count'", model, [10, 10], {"A": {"initial": misspelt}})
    refused("several starts", crdme.Species, "A", constant=True, initial=[{"count": 1}] * 2)


def chamber(reservoir, **more):
    box = Box([2, 1], boundary=["absorb", ["reflect", "absorb"]])
    return model(box, {"L": {"reservoir": reservoir}}, diffusion=1, units=UM_S, **more)


def test_each_absorbing_face_holds_its_own_level():
    resolved = resolved_of(chamber({"x_low": "3 /um^2", "y_high": "c"}, parameters={"c": 1}))
    assert resolved.reservoir_levels["L"].tolist() == [[3, 0], [0, 1]]
    assert resolved.uneven_reservoirs == ["L"]
    for even in 2, {"x_low": 2, "default": 2}:
        resolved = resolved_of(chamber(even))
        assert resolved.reservoir_levels["L"].tolist() == [[2, 2], [0, 2]]
        assert not resolved.uneven_reservoirs


def test_an_event_can_change_the_level_of_one_face():
    events = [Event(1, set={"c": 5})]
    resolved = resolved_of(
        chamber({"x_low": "c", "default": 1}, parameters={"c": 1}, events=events)
    )
    assert resolved.timeline[0].resolved.reservoir_levels["L"][0].tolist() == [5, 1]
    assert (resolved.uneven_reservoirs, resolved.timeline[0].resolved.uneven_reservoirs) == (
        [],
        ["L"],
    )


@pytest.mark.parametrize(
    ("match", "reservoir"),
    [
        ('y_low, whose boundary is "reflect"', {"y_low": 1}),
        ("unknown face 'z_low'", {"z_low": 1}),
        ("non-negative", {"x_low": -1}),
        ("must be 1/length", {"x_low": "1 um"}),
        ("empty", {}),
    ],
)
def test_bad_reservoirs_are_refused(match, reservoir):
    refused(match, chamber, reservoir)


def cell(*reactions, **species):
    places = {"R": {"membrane": "pm"}, "Re": {"membrane": "endosome"}, "L": {}}
    return model(
        Ball(1),
        places | species,
        *reactions,
        diffusion=1,
        units=UM_S,
        regions={"vesicle": Ball(0.3)},
        membranes={"pm": {}, "endosome": {"of": "vesicle"}},
    )


@pytest.mark.parametrize("equation", ["R <-> Re", "L <-> Re", "R <-> L"])
def test_the_rates_of_anywhere_are_per_molecule_wherever_it_lives(equation):
    built = cell(Reaction(equation, rate="6 /min", k_off="1 /s", placement=ANYWHERE))
    steps = resolved_of(built).steps
    assert [(s.anywhere, s.membrane, s.kernel) for s in steps] == [(True, None, None)] * 2
    assert [step.rate for step in steps] == pytest.approx([0.1, 1])
    assert "0.1 /s" in str(built)


@pytest.mark.parametrize(
    ("match", "equation", "keys"),
    [
        ("one molecule", "R + L -> Re", {"k_on": 1}),
        ("one molecule", "0 -> Re", {"rate": 1}),
        ("one molecule", "R <-> Re + L", {"rate": 1, "k_on": 1}),
        ("region would break", "R <-> Re", {"rate": 1, "k_off": 1, "region": "vesicle"}),
        ("kernel does not go", "R -> Re + L", {"rate": 1, "kernel": Doi(0.1)}),
        ("membrane does not go", "L -> Re", {"rate": 1, "membrane": "pm"}),
        ("rate = inf", "L -> Re", {"rate": "inf"}),
        ("with a potential", "R <-> U", {"rate": 1, "k_off": 1}),
        ("is constant", "Bath -> Re", {"rate": 1}),
    ],
)
def test_anywhere_is_refused_where_it_has_no_exact_meaning(match, equation, keys):
    tilted = {"potential": {"type": "linear", "gradient": [1, 0, 0]}}
    more = {"U": tilted, "Bath": {"constant": True, "initial": 5}}
    refused(match, lambda: cell(Reaction(equation, placement=ANYWHERE, **keys), **more))


def test_a_step_between_two_surfaces_is_pointed_to_anywhere():
    refused("two membranes.*anywhere", cell, Reaction("R -> Re", rate=1))


def test_the_names_of_fields_are_checked():
    resolved = resolved_of(model([9, 9], {"K": 1, "Kp": 1}, run={"continuous": ["K"], "dt": 0.5}))
    assert run_arguments(resolved).continuous == ("K",)
    assert run_arguments(resolved, continuous="Kp, K").continuous == ("Kp", "K")
    assert run_arguments(resolved, continuous=np.array(["Kp"])).continuous == ("Kp",)
    refused("continuous: unknown species 'KP'", run_arguments, resolved, continuous=["KP"])
    refused("continuous: must be a list", run_arguments, resolved, continuous=3)


def test_a_display_name_does_not_change_the_model():
    plain, named = (
        resolved_of(model([9, 9], {"S1": keys})) for keys in ({}, {"display_name": "R(l)"})
    )
    assert (plain.display_names, named.display_names) == (["S1"], ["R(l)"])
    assert plain.description == named.description
