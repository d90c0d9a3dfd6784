""".net files, loaded alone as well-mixed models."""

from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from tests.helpers import DATA, EXAMPLES, agree, final, needs_data, refused
from tests.net_files import net, rate_equations

EXAMPLE = EXAMPLES / "receptor_rules.net"


def propensities(path, **keywords):
    """Return each step's rate per ordered choice of its reactants, by its equation."""
    resolved = resolved_of(crdme.load(path, **keywords))
    return {s.label: s.constant * resolved.volume() ** (1 - len(s.before)) for s in resolved.steps}


@pytest.mark.parametrize(
    ("path", "t_end"),
    [
        (EXAMPLE, 10),
        pytest.param(DATA / "bionetgen" / "rec_dim_comp.net", 2000, marks=needs_data),
        pytest.param(DATA / "bionetgen" / "Motivating_example_cBNGL.net", 50, marks=needs_data),
        pytest.param(
            DATA / "bionetgen" / "egfr_net.net", 100, marks=[needs_data, pytest.mark.slow]
        ),
    ],
    ids=["example", "rec_dim", "compartments", "egfr"],
)
def test_the_mean_field_follows_the_rate_equations(path, t_end):
    times = t_end * np.array([0.01, 0.1, 1])
    counts, groups = rate_equations(path, times)
    result = crdme.mean_field(crdme.load(path), times=times)
    assert result["species"].values.tolist() == [f"S{n + 1}" for n in range(counts.shape[1])]
    assert result["counts"].values[0] == pytest.approx(counts, rel=1e-3, abs=1e-3)
    assert result["observable"].values.tolist() == list(groups)
    expected = np.transpose(list(groups.values()))
    assert result["observables"].values[0] == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_results_name_the_species():
    result = crdme.simulate(crdme.load(EXAMPLE), 0.01, seed=1)
    assert result["species_name"].values[1] == "@PM::R(d,l,y~U)"


def test_a_pair_of_equals_has_the_propensity_of_the_file():
    """Two molecules react at 0.5 × 2 × 1 a second."""
    model = crdme.load(net(["A(a) 2", "A(a!1).A(a!1) 0"], ["1,1 2 0.5*k"], ["k 1"]))
    agree(final(crdme.simulate(model, 1, runs=2000, seed=1), "S2"), 1 - np.exp(-1))


def test_fixed_species_are_folded_into_rates_and_still_shown():
    path = net(
        ["$L() 4e6", "R() 10", "@c::$Sink() 0"],
        ["1,2 3 1e-6", "1 1,2 2e-6", "1,1,2 2,2 1e-13", "1 3 5"],
        groups=["all 1,2", "none"],
    )
    assert propensities(path) == pytest.approx({"S2 -> 0": 4, "0 -> S2": 8, "S2 -> S2 + S2": 1.6})
    result = crdme.mean_field(crdme.load(path), times=[20])
    assert result["counts"].values[0, 0] == pytest.approx([4e6, 8 / 2.4, 0], rel=1e-4)
    assert result["observables"].values[0, 0] == pytest.approx([4e6 + 8 / 2.4, 0], abs=1e-3)


def test_parameters_formulas_and_functions_of_them():
    path = net(
        ["A() n"],
        ["1 0 2*f", "0 1 2*k #R2 unit_conversion=V"],
        ["k 3", "V 2", "n late*2", "late 5", "spare mratio(1,2,3)"],
        ["seen 1"],
        ["f() k^2", "output() seen/n"],
    )
    assert propensities(path) == pytest.approx({"S1 -> 0": 18, "0 -> S1": 6})
    assert propensities(path, parameters={"k": 1}) == pytest.approx({"S1 -> 0": 2, "0 -> S1": 2})
    assert propensities(path, parameters={"V": 20})["0 -> S1"] == pytest.approx(60)
    assert resolved_of(crdme.load(path).with_parameters(late=7)).initial.tolist() == [14]
    with pytest.warns(UserWarning, match="setting spare changes nothing"):
        crdme.load(path, parameters={"spare": 1})
    refused("did you mean 'late'", crdme.load, path, parameters={"lat": 1})
    refused("bare number", crdme.load, path, parameters={"k": "1 /s"})
    for endless in float("nan"), "1e999":
        refused("k: must be", crdme.load, path, parameters={"k": endless})


def test_a_sweep_takes_the_files_parameters():
    model = crdme.load(net(["A() 100"], ["1 0 k"], ["k 1"]))
    result = crdme.sweep(model, {"k": [1, 2]}, times=[1], method="mean-field")
    assert result["counts"].values.ravel() == pytest.approx(100 * np.exp([-1, -2]), rel=1e-4)


def test_scale_keeps_the_course_of_the_mean_field():
    one, tenth = (crdme.mean_field(crdme.load(EXAMPLE, scale=s), times=[2]) for s in (1, 0.1))
    assert tenth["counts"].values == pytest.approx(one["counts"].values / 10, rel=1e-3)
    refused("use scale", crdme.load, EXAMPLE, volume="1 fL")


@pytest.mark.parametrize(
    ("reaction", "match"),
    [
        ("1,2 2 0.5*MM k k", r"'R1': its rate law, '0.5\*MM k k', is not mass action.\nLaws such"),
        ("1 0 Sat k k", "'Sat k k', is not mass action"),
        ("1 0 Hill k k 2", "is not mass action"),
        ("1 0 feedback", "a function of the observable 'total', is not mass action"),
        ("1 0 ramp", "depends on the time"),
        ("1,1,2 0 k", "third order"),
        ("1 0 -k", "non-negative, not -1"),
        ("1 0 1/(k-1)", "finite"),
        ("1 0 kk", "unknown parameter 'kk'; did you mean 'k'"),
        ("1 0 loop", "circular"),
        ("1 3 k", "line 15.*no species 3"),
        ("1 k", "line 15.*cannot be read"),
    ],
)
def test_reactions_that_are_refused(reaction, match):
    functions = ["feedback() k*total", "ramp() k*time()"]
    path = net(["A() 1", "B() 1"], [reaction], ["k 1", "loop 2*loop"], ["total 1,2"], functions)
    refused(match, crdme.load, path)


TEXT = EXAMPLE.read_text()


def load(text, name="m.net", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return crdme.load(name)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(" ", "\t"),
        TEXT.replace("begin", "\n  BEGIN"),
        TEXT.replace("k_bind    0.05", "k_bind = 0.1 / \\\n 2"),
        TEXT.replace("4,7 6", "4, 7 6").replace("1,2 k_free", "1,2 Ele k_free"),
        'substanceUnits("Number");\nbegin model\n' + TEXT + "end model\n",
        TEXT + "begin reaction rules\n A() -> 0 k\nend reaction rules\n",
        TEXT + "begin reactions_text\n 1 A() -> 0 k\nend reactions_text",
    ],
    ids=["crlf", "tabs", "case", "continued", "old", "wrapped", "rules", "text"],
)
def test_other_ways_of_writing_the_same_network(text):
    assert load(text, "m.txt", "utf-16") == crdme.load(EXAMPLE)


@pytest.mark.parametrize(
    ("text", "match"),
    [
        (TEXT[: TEXT.index("   12 7,7")], 'no "end reactions", so it may have been cut short'),
        (TEXT[: TEXT.index("begin reactions")], 'no block "begin reactions"'),
        (TEXT.replace("end species\n", ""), 'comes before "end species"'),
        (TEXT + TEXT, "a second time"),
        (TEXT.replace("    9 @CP", "    8 @CP"), "a number of its own"),
        (TEXT.replace("k_free    0.5", "k_bind 1"), "defined twice"),
        (TEXT.replace("0.05  #", "0,05 #"), "cannot read the formula '0,05'"),
        (TEXT.replace("L(r) 2000", "L(r) -1"), "'S1'.*non-negative"),
        (TEXT.replace("2*5,", "2x5,"), "cannot read the term '2x5'"),
        ((EXAMPLES / "receptor_rules.bngl").read_text(), "generate_network"),
        ("", 'no block "begin species"'),
        ("begin species\n" + "A() 1\n" * 10_001 + "end species", "10,001 species; the limit"),
    ],
    ids=range(12),
)
def test_bad_files(text, match):
    refused(match, load, text)


def test_a_group_named_like_a_species_is_renamed():
    with pytest.warns(UserWarning, match="S1 is named S1_"):
        model = crdme.load(net(["E() 1", "S() 2"], ["2 0 1"], groups=["S1 2"]))
    assert resolved_of(model).observables["S1_"].weights == {"S2": 1}
