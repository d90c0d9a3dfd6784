"""SBML's units and levels, and what `load` may change."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from crdme.model.parsing.quantities import AVOGADRO
from tests import sbml_files as s
from tests.helpers import EXAMPLES, ROOT, agree, final, refused

FAULTS = ROOT / "tests" / "data" / "faults"
ITEMS = s.unit("substance", ("item", 1, 1))
DECAY = s.species("A", 1000), s.reaction("A >", "A")


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("l2v1_law_time_units.xml", "A", 1000 * math.exp(-1 / 60)),
        ("time_week.xml", "A", 1000 / math.e),
        ("l1_denominator.xml", "B", 2000 * (1 - 1 / math.e)),
        ("l1_default_volume.xml", "A", 1000 / math.e),
        ("l2_dimensionless_volume.xml", "A", 1000 / math.e),
        ("no_size.toml", "A", 10e-9 * AVOGADRO * 1e-15 / math.e),
    ],
)
def test_small_files(file, name, expected):
    end = "1 s" if file.endswith("toml") else 1
    assert s.solved(FAULTS / file, [0, end])[name][-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("file", "mean"), [("logistic.xml", 1 / (1 - 1 / math.e)), ("birth_death.xml", 1)]
)
def test_terms_of_equal_weight_do_not_cancel(file, mean):
    """Their stationary laws are Poisson's, the first given that it is not 0."""
    agree(final(crdme.simulate(crdme.load(FAULTS / file), 10, runs=2000, seed=1), "A"), mean)


@pytest.mark.parametrize("seconds", [1e-9, 0.25, 10, 60, 2592000, 31536000, 1e20])
def test_any_unit_of_time(seconds):
    path = s.document(s.unit("t", ("second", 1, seconds)), *DECAY, timeUnits="t")
    assert s.solved(path, [0, 1])["A"][-1] == pytest.approx(1000 / math.e, rel=1e-5)
    assert s.solved(path, [0, f"{2 * seconds} s"])["A"][-1] == pytest.approx(
        1000 / math.e**2, rel=1e-5
    )


def amounts(path, **options):
    return resolved_of(crdme.load(path, **options)).amounts.tolist()


def constants(path, **options):
    return [step.constant for step in resolved_of(crdme.load(path, **options)).steps]


def test_the_unit_attributes_of_early_level_2():
    cubic, dozen = s.unit("mL", ("litre", 1, 1e-3)), s.unit("dozen", ("item", 1, 12))
    dilute = s.species("A", initialConcentration=5, spatialSizeUnits="mL")
    law = s.tag("kineticLaw", s.math("A"), substanceUnits="dozen")
    path = s.document(ITEMS, cubic, dozen, dilute, s.reaction("A >", law, level=2), level=(2, 1))
    assert amounts(path) == pytest.approx([5000]) and constants(path) == pytest.approx([12e-3])


def test_a_delay_in_its_own_unit():
    parts = s.tag("trigger", s.math("time > 1")), s.tag("delay", s.math(2))
    sets = s.tag("listOfEventAssignments", s.tag("eventAssignment", s.math(0), variable="A"))
    late = s.tag("event", *parts, sets, timeUnits="minute")
    path = s.document(
        ITEMS, s.unit("minute", ("second", 1, 60)), s.species("A", 5), late, level=(2, 1)
    )
    assert [change.time for change in resolved_of(crdme.load(path)).timeline] == [121]


def test_compound_and_fractional_units():
    units = (
        s.unit("n", ("katal", 1, 1e-21), ("second", 1, 1)),
        s.unit("v", ("litre", 0.5, 1e-15), ("metre", 1.5, 1e-6)),
    )
    path = s.document(
        *units, s.compartment(size=2, units="v"), s.species("A", 1, substanceUnits="n")
    )
    assert amounts(path) == pytest.approx([602.214076])
    assert resolved_of(crdme.load(path)).volume() == pytest.approx(2)
    refused("moles or items", crdme.load, s.document(s.species("A", 1, substanceUnits="gram")))


def test_conversion_factors():
    parts = s.unit("dozen", ("item", 1, 12)), s.species("A", 10), s.reaction("A >", "A")
    model = {"substanceUnits": "item", "extentUnits": "dozen", "conversionFactor": "f"}
    assert constants(s.document(*parts, s.parameter("f", 12), **model)) == pytest.approx([12])
    refused("conversion factor", crdme.load, s.document(*parts, s.parameter("f", 5), **model))


@pytest.mark.parametrize(
    ("formula", "rates"),
    [
        ("log(4) * A", [math.log(4)]),
        ("log10(100) * sqr(3) * sqrt(4) * ceil(0.2) * pow(2, 2) * A", [144]),
        ("(cos(0) + asin(1)) * A", [1 + math.pi / 2]),
        ("massi(A, 3)", [3]),
        ("massr(A, B, 3, 5)", [3, 5]),
    ],
)
def test_the_functions_of_level_1(formula, rates):
    text = (FAULTS / "l1_default_volume.xml").read_text().replace(' reversible="false"', "")
    Path("m.xml").write_text(text.replace("1*A", formula))
    assert constants("m.xml") == pytest.approx(rates)
    Path("m.xml").write_text(text.replace("1*A", "uui(A, 1, 2)"))
    refused("not mass action", crdme.load, "m.xml")


@pytest.mark.parametrize("name", [None, "named"])
def test_stoichiometry_by_formula(name):
    def made(formula):
        given = s.tag("stoichiometryMath", s.math(formula))
        count = s.tag("speciesReference", given, species="A", id=name)
        source = s.tag(
            "reaction", s.tag("listOfProducts", count), s.tag("kineticLaw", s.math(1)), id="r"
        )
        return s.document(ITEMS, s.species("A", 0), source, level=(2, 4))

    assert s.solved(made("6 / 2"), [0, 1])["A"][-1] == pytest.approx(3)
    refused("whole number.*not 0.5", crdme.load, made("1 / 2"))
    refused("must be a constant", crdme.load, made("A"))
    refused("must be a constant", crdme.load, made("1 + time"))


@pytest.mark.parametrize("law", ["P * (P - 1)", "P^2 - P"])
def test_the_mean_field_takes_distinct_pairs_as_written(law):
    parts = ITEMS, s.species("P", 4), s.species("Q", 0), s.reaction("P P > Q", law)
    path = s.document(*parts)
    assert s.solved(path, [1])["P"][-1] == pytest.approx(1 / (1 - 0.75 * np.exp(-2)), rel=1e-6)
    assert s.solved(path, [1], scale=100)["P"][-1] == pytest.approx(400 / 9, rel=1e-6)
    squared = s.document(*parts[:3], s.reaction("P P > Q", "P^2"))
    assert s.solved(squared, [1])["P"][-1] == pytest.approx(4 / 9, rel=1e-6)


def test_a_layout_that_is_declared_in_level_2_does_not_matter():
    spaces = (
        ' layout:required="false" old:required="false"'
        ' xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
        ' xmlns:old="http://projects.eml.org/bcb/sbml/level2"'
    )
    parts = ITEMS, s.species("A", 5), s.reaction("A >", "A", level=2)
    assert constants(s.document(*parts, level=(2, 4), root=spaces)) == [1]


def test_errors_in_layout_render_and_notes_do_not_matter():
    spaces = "".join(
        f' xmlns:{n}="http://www.sbml.org/sbml/level3/version1/{n}/version1" {n}:required="{r}"'
        for n, r in (("layout", "false"), ("render", "true"))
    )
    broken = (
        '<layout:listOfLayouts><layout:layout layout:id="1 2" odd="1"><layout:nonsense/>'
        "<render:listOfRenderInformation><render:renderInformation/></render:listOfRenderInformation>"
        "</layout:layout><layout:layout/></layout:listOfLayouts><notes>bare</notes><annotation><a/><a/></annotation>"
    )
    assert constants(s.document(*DECAY, broken, root=spaces)) == [1]
    refused("not valid SBML", crdme.load, s.document(*DECAY, "<nonsense/>", root=spaces))


def test_rounding_warns_and_the_mean_field_does_not_round():
    path = s.document(s.species("A", 0.2), DECAY[1])
    assert s.solved(path, [0, 1])["A"] == pytest.approx([0.2, 0.2 / math.e], rel=1e-5)
    with pytest.warns(match="0.2 molecules.*rounds to none"):
        crdme.simulate(crdme.load(path), 1)


def host():
    cube = 'domain = { size = ["1 um", "1 um", "1 um"] }\nspecies.A.diffusion = "1 um^2/s"\n'
    Path("m.toml").write_text(
        'sbml = { file = "m.xml", kernel = "local" }\nunits = { length = "um", time = "s" }\n'
        + cube
    )
    return "m.toml"


def test_a_placeholder_litre_warns():
    s.document(s.species("A", 100), s.reaction("> A", 5))
    with pytest.warns(match=r"1e\+15 times.*--set c=1e-15"):
        crdme.load(host())
    with warnings.catch_warnings(action="error"):
        assert s.solved(host(), [0, 2], "1 um", parameters={"c": 1e-15})["A"] == pytest.approx(
            [100, 110]
        )
    with pytest.warns(match="placeholder"):
        crdme.load("m.xml", volume="1 fL")


MOLAR = s.species("A", initialConcentration=1e-6), s.parameter("k", 1e6)
MOLAR += s.reaction("A A =", "c * (k * A^2 - 1e-7)"), s.event("time >= 1", A="A + 1e-6")


def test_volume_and_scale_keep_the_mean_field():
    path, times = s.document(*MOLAR, substanceUnits="mole"), [0, 0.5, 2]
    whole = s.solved(path, times)["A"]
    assert whole[0] == pytest.approx(1e-6 * AVOGADRO)
    for options, share in ({"volume": "2 fL"}, 2e-15), ({"volume": "1 um^3", "scale": 3}, 3e-15):
        assert s.solved(path, times, **options)["A"] == pytest.approx(whole * share, rel=1e-5)
    assert s.solved(host(), times, "1 um", scale=3)["A"] == pytest.approx(whole * 3e-15, rel=1e-5)
    refused("volume=.*mean field", crdme.simulate, crdme.load(path), 1)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"volume": 1e-15}, "needs a unit of volume"),
        ({"volume": "1 um"}, "needs a unit of volume"),
        ({"volume": "-1 fL"}, "positive"),
        ({"scale": 0}, "positive"),
        ({"scale": math.nan}, "finite"),
        ({"scale": "2 nm"}, "pure number"),
        ({"parameters": {"kcat": 1}}, "did you mean 'k_cat'"),
        ({"parameters": {"k_cat": "1 /s"}}, "bare number"),
    ],
)
def test_bad_options(options, match):
    refused(match, crdme.load, EXAMPLES / "enzyme.xml", **options)


def test_volume_and_scale_are_for_sbml():
    refused("scale: is for an SBML file", crdme.load, EXAMPLES / "cube.toml", scale=2)
    refused("has a geometry", crdme.load, EXAMPLES / "enzyme.toml", volume="1 fL")


@pytest.mark.parametrize("in_space", [False, True])
def test_parameters_can_be_swept(in_space):
    local = s.tag("listOfLocalParameters", s.tag("localParameter", id="f", value=1))
    law = s.tag("kineticLaw", s.math("f * half * A"), local)
    parts = s.parameter("k", 1), s.parameter("half"), s.rule("half", "k / 2")
    path = s.document(s.species("A", 1000), *parts, s.reaction("A >", law))
    model = crdme.load(host() if in_space else path)
    Path(path).unlink()
    values = {"k": [0, 4], "r.f": [1, 0.5]}
    result = crdme.sweep(model, values, 1, h="1 um", method="mean-field", output="swept.nc")
    left = result["counts"].isel(time=-1).values.ravel()
    assert left == pytest.approx([1000, 1000, 1000 / math.e**2, 1000 / math.e], rel=1e-5)
    refused("a rule gives it", model.with_parameters, half=1)
