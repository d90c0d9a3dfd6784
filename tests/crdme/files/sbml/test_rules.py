"""What rules and names add to a result, and files that BioNetGen wrote."""

import math

import pytest

import crdme
from crdme.model.model import resolved_of
from tests.helpers import DATA, needs_data
from tests.sbml_files import (
    assignment,
    compartment,
    document,
    event,
    parameter,
    reaction,
    rule,
    solved,
    species,
)


def observables(*parts):
    decay = [species("A", 10), species("B", 5), parameter("k", 2), reaction("A >", "k * A")]
    found = resolved_of(crdme.load(document(*decay, *parts))).observables
    return {name: observable.weights for name, observable in found.items()}


def test_rules_that_sum_species_are_observables():
    assert observables(
        *map(parameter, ["total", "twice", "flux", "share", "offset", "loop"]),
        rule("total", "0 + A + 2 * B"),
        rule("twice", "total * 2 + A"),
        rule("flux", "k * A"),
        rule("share", "A / total"),
        rule("offset", "A + 1"),
        rule("loop", "A + loop"),
    ) == {"total": {"A": 1, "B": 2}, "twice": {"A": 3, "B": 4}}


def test_an_observable_counts_molecules():
    """T is a concentration in a compartment of 4, and C is one in a compartment of 2."""
    assert observables(
        compartment(size=4),
        compartment("small", size=2),
        species("C", home="small", initialConcentration=1),
        species("T"),
        parameter("mixed"),
        rule("T", "C"),
        rule("mixed", "A + C"),
    ) == {"T": {"C": 2}}


def test_a_species_that_a_rule_sums_is_still_in_the_counts():
    path = document(species("A", 10), species("T", 0), rule("T", "2 * A"), reaction("A >", "A"))
    result = crdme.simulate(crdme.load(path), times=[0, 1], seed=1)
    assert (result["counts"].sel(species="T") == result["observables"].sel(observable="T")).all()
    assert result["counts"].values[0, 0].tolist() == [10, 20]


@pytest.mark.parametrize(
    "trigger", ["time - 1 >= 2", "2 <= -1 + time", "(time - 1) / 2 > 1", "2 * (time - 1) - 1 >= 3"]
)
def test_a_trigger_may_take_one_from_the_time(trigger):
    parts = species("A", 100), parameter("k", 0), reaction("A >", "k * A"), event(trigger, k=1)
    assert solved(document(*parts), [1, 4])["A"] == pytest.approx([100, 100 / math.e], rel=1e-4)


def test_so_may_a_law_and_an_events_new_amount():
    law = "piecewise(A, time - 1 > 2, 0)"
    path = document(species("A", 100), reaction("A >", law), event("time > 2", A="(A - 1) + 11"))
    assert solved(path, [2.5, 4])["A"] == pytest.approx([110, 110 / math.e], rel=1e-4)


@pytest.mark.parametrize(("name", "value"), [("pi", math.pi), ("exponentiale", math.e)])
def test_constants_have_all_their_digits(name, value):
    path = document(species("A", 0), assignment("A", f"{name} * 1e9"), reaction("A >", "0 * A"))
    assert solved(path, [1])["A"] == pytest.approx([value * 1e9], rel=1e-13)


def named(name):
    return document(species("S1", 5).replace("id=", f'name="{name}" id='), reaction("S1 >", "S1"))


def test_bionetgens_export_of_compartments_is_warned_of():
    assert resolved_of(crdme.load(named("R(l,d)"))).display_names == ["R(l,d)"]
    with pytest.warns(UserWarning, match=r"BioNetGen.*\.net file"):
        crdme.load(named("@PM::R(l,d)"))


@needs_data
def test_bionetgens_own_export():
    with pytest.warns(UserWarning, match=r"BioNetGen.*\.net file"):
        model = crdme.load(DATA / "bionetgen" / "rec_dim_comp.xml")
    assert resolved_of(model).observables["RecBound"].weights == {"S3": 1, "S4": 2}
