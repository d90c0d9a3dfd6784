"""SBML's events and assignment rules."""

import math
from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from crdme.model.parsing.quantities import AVOGADRO
from tests import sbml_files as s
from tests.helpers import DATA, agree, counts, needs_data, refused

SOURCE = s.species("A", 0), s.parameter("k", 0), s.parameter("next", 1), s.reaction("> A", "k")


@pytest.mark.parametrize(
    ("events", "made"),
    [
        ([s.event("time >= 4", k=1)], 6),
        ([s.event("8 < 2 * time", k=1)], 6),
        ([s.event("time == 4", k=1)], 6),
        ([s.event("time > 4", delay=3, k="time")], 12),
        ([s.event("time > 4", delay=3, early=False, k="time")], 21),
        ([s.event("time >= 0", k=1)], 10),
        ([s.event("time >= 0", was=True, k=1)], 0),
        ([s.event("time > 0", was=True, k=1)], 10),
        ([s.event("time < 4", was=True, k=1)], 0),
        ([s.event("(time > 1 && time < 2) || time > 8", k="k + 1")], 11),
        ([s.event("time > 1 && time < 2", delay=3, k=1)], 6),
        ([s.event("time > 1 && time < 2", delay=3, persistent=False, k=1)], 0),
        ([s.event("time >= 5", priority=1, k=1), s.event("time >= 5", priority=2, k=7)], 5),
        ([s.event("time > 5", k=1), s.event("time >= 5", k=7)], 5),
        ([s.event("time >= 5", k=1), s.event("k > 0", delay=1, k=3)], 13),
        ([s.event("time >= next && next < 9", A="A + 2", next="next + 2")], 8),
        ([s.event("time >= 0", k=1), s.event("time >= 4", A=50)], 56),
        ([s.event("time >= 0", k=1), s.event("time >= 4", A="A / 4 + 0.5")], 7.5),
        ([s.rule("k", "piecewise(2, 1 < time < 4, 0.5)")], 9.5),
    ],
)
def test_when_events_fire_and_what_they_do(events, made):
    assert s.solved(s.document(*SOURCE, *events), [0, 10])["A"][-1] == pytest.approx(made)


@pytest.mark.parametrize(
    ("part", "match"),
    [
        (s.event("A > 5", k=1), "its trigger, 'A > 5', is not a time"),
        (s.event("sin(time) > 0", k=1), "is not a time"),
        (s.event("time > 1", k="A"), "new value of 'k' must be a constant"),
        (s.event("time > 1", A="2 * A"), "can be set to a constant"),
        (s.event("time > 1", A=-1), "non-negative"),
        (s.event("time > 1", c=2), "size of the compartment"),
        (s.event("time > 1", delay=1, A="A + 1"), "through a delay"),
        (s.event("time > next", next="next + 1"), "repeats more than"),
        (s.rule("k", "time"), "only in steps"),
        (s.rule("k", "k + 1"), "circular"),
        (s.rule("c", "1 + A"), "rule for the compartment 'c'"),
    ],
)
def test_other_events_and_rules_are_refused(part, match):
    refused(match, crdme.load, s.document(*SOURCE, part))


def test_a_boundary_species_that_an_event_sets():
    bath = s.species("L", 0, boundaryCondition=True)
    parts = s.species("A", 100), s.species("B", 0), s.reaction("A L = B", "A * L - B")
    path = s.document(bath, *parts, s.event("time >= 1", L=3), s.event("time >= 2", L=0))
    result = crdme.simulate(crdme.load(path), times=[0, 1, 2, 3], runs=200, seed=1)
    assert counts(result, "L")[0].tolist() == [0, 3, 0, 0]
    bound = 75 * (1 - math.exp(-4))
    agree(counts(result, "B"), [0, 0, bound, bound / math.e])


def test_a_toml_file_sets_an_sbml_parameter():
    s.document(s.compartment(), *SOURCE, s.event("time >= 8", k=0))
    Path("m.toml").write_text(
        'sbml = "m.xml"\nunits = { length = "um", time = "min" }\ndomain.size = [1, 1, 1]\n'
        'species.A.diffusion = 1\nevents = [{ at = "3 s", set = { k = 2 } }]'
    )
    assert s.solved("m.toml", [0, 1], h=1)["A"][-1] == pytest.approx(10)


def test_rules_are_put_into_laws_and_their_species_are_reported():
    given = s.species("total", 0), s.species("ratio", 0), s.species("A", 10), s.species("B", 1)
    rules = s.rule("total", "A + B"), s.rule("ratio", "A / total + time")
    model = crdme.load(s.document(*given, *rules, s.reaction("> B", "2 * total")))
    assert {step.label for step in resolved_of(model).steps} == {"A -> A + B", "B -> B + B"}
    result = crdme.simulate(model, 1, runs=3, seed=1)
    total = counts(result, "A") + counts(result, "B")
    assert (counts(result, "total") == total).all()
    assert counts(result, "ratio") == pytest.approx(10 / total + result["time"].values)
    assert "total" not in crdme.simulate(model, 0.1, record=[0.1])["species"]


# By libroadrunner 2.12, at a relative tolerance of 1e-10: the time, and amounts in the file's unit.
BIOMODELS = {
    "001": (30, AVOGADRO, {"D": 9.92378e-22}),
    "026": (500, 1e-9 * AVOGADRO, {"Mpp": 31.025, "M": 331.142}),
    "035": (5, AVOGADRO, {"C": 1353.87, "MA": 48.0137}),
    "105": (30000, 1, {"MisP": 102.015, "Ub": 17.473}),
    "150": (5, AVOGADRO, {"CDK2cycA_star_": 2.32633e-20}),
    "156": (10, 1, {"x": 0.556297, "y": 0.327928}),
    "230": (2000, AVOGADRO, {"NFkBn": 0.0887498, "IkBat": 0.0938557}),
    "271": (50, 1e-12 * AVOGADRO, {"Epo": 1097.72, "dEpoi": 45.6645}),
}


@needs_data
@pytest.mark.parametrize("number", BIOMODELS)
def test_biomodels(number):
    time, unit, expected = BIOMODELS[number]
    found = s.solved(DATA / "biomodels" / f"BIOMD{number}.xml", [0, time])
    values = np.array([found[name][-1] for name in expected]) / unit
    assert values == pytest.approx(list(expected.values()), rel=1e-3, abs=0)


@needs_data
def test_michaelis_menten_is_refused_with_its_mend():
    match = r"(?s)'J1'.*is not mass action.*no limit as h → 0.*E \+ S <-> ES"
    refused(match, crdme.load, DATA / "biomodels" / "BIOMD010.xml")
