"""SBML import."""

from pathlib import Path

import libsbml
import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from tests.helpers import DATA, EXAMPLES, SAMPLERS, needs_data, refused

CASES = sorted(path.name for path in (DATA / "dsmts").glob("0*"))
REFUSED = {"00034": "not mass action"}


@needs_data
@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("case", CASES)
def test_the_stochastic_test_suite(case, method):
    """By the suite's rule. Its points are correlated, and a right simulator misses a few."""
    folder, runs = DATA / "dsmts" / case, 2000
    if case in REFUSED:
        refused(REFUSED[case], crdme.load, folder / f"{case}-sbml-l3v2.xml")
        return
    table = np.genfromtxt(folder / f"{case}-results.csv", delimiter=",", names=True)
    built = crdme.load(folder / f"{case}-sbml-l3v2.xml")
    assert built == crdme.load(folder / f"{case}-sbml-l3v1.xml")
    result = crdme.simulate(built, times=table["time"], runs=runs, seed=1, method=method)
    for name in (column[:-4] for column in table.dtype.names if column.endswith("mean")):
        counts, mean, std = (
            result["counts"].sel(species=name).values,
            table[f"{name}mean"],
            table[f"{name}sd"],
        )
        assert (counts[:, std == 0] == mean[std == 0]).all()
        counts, mean, std = counts[:, std > 0], mean[std > 0], std[std > 0]
        z = runs**0.5 * (counts.mean(axis=0) - mean) / std
        y = (runs / 2) ** 0.5 * (counts.var(axis=0, ddof=1) / std**2 - 1)
        assert (abs(z) > 3).sum() + (abs(y) > 5).sum() <= 3


def write(equation, law, reversible=False, amounts=True, level=(3, 2), edit=None):
    """One reaction in a compartment of size 4, with k = 3. F is a boundary species of 10."""
    document = libsbml.SBMLDocument(*level)
    sbml = document.createModel()
    if level[0] < 3:
        unit = sbml.createUnitDefinition()
        unit.setId("substance")
        unit.createUnit().setKind(libsbml.UNIT_KIND_ITEM)
    for part, name, value in (
        (sbml.createCompartment(), "V", "Size"),
        (sbml.createParameter(), "k", "Value"),
    ):
        (
            part.setId(name),
            part.setConstant(True),
            getattr(part, f"set{value}")(4 if name == "V" else 3),
        )
    for name in "ABCF":
        species = sbml.createSpecies()
        species.setId(name), species.setCompartment("V"), species.setInitialAmount(10)
        species.setHasOnlySubstanceUnits(amounts), species.setConstant(False)
        species.setBoundaryCondition(name == "F")
    function = sbml.createFunctionDefinition()
    function.setId("both"), function.setMath(libsbml.parseL3Formula("lambda(x, y, x * y)"))
    reaction = sbml.createReaction()
    reaction.setId("R"), reaction.setReversible(reversible)
    for side, create in zip(equation.split(">"), (reaction.createReactant, reaction.createProduct)):
        for name in side:
            reference = create()
            reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    if edit:
        edit(sbml)
    libsbml.writeSBMLToFile(document, "m.xml")
    return "m.xml"


def propensities(path, **keywords):
    """Per step, over the ordered choices of its reactants."""
    resolved = resolved_of(crdme.load(path, **keywords))
    return {s.label: s.constant * resolved.volume() ** (1 - len(s.before)) for s in resolved.steps}


@pytest.mark.parametrize(
    ("equation", "law", "options", "steps"),
    [
        ("A>B", "k * (A / 2) / 0.25", {}, {"A -> B": 6}),
        ("A>B", "both(k, A) + A * exp(0) - 2^-1 * A", {}, {"A -> B": 3.5}),
        ("A>B", "k * A * B / B", {"level": (2, 4)}, {"A -> B": 3}),
        ("AB>C", "V * k * A * B", {"amounts": False}, {"A + B -> C": 3 / 4}),
        (">A", "V * k", {"amounts": False}, {"0 -> A": 12}),
        ("AA>C", "k * A * (A - 1) / 2", {}, {"A + A -> C": 1.5}),
        ("AA>C", "k * (A^2 - A)", {}, {"A + A -> C": 3}),
        ("AA>C", "V * k * A^2", {"amounts": False}, {"A + A -> C": 3 / 4}),
        (
            "AA>A",
            "k * A * (A - 1) - 5 * A",
            {"reversible": True},
            {"A + A -> A": 3, "A -> A + A": 5},
        ),
        ("C>AB", "k * (C - 2 * A * B)", {"reversible": True}, {"A + B -> C": 6, "C -> A + B": 3}),
        ("FA>B", "k * F * A", {}, {"A -> B": 30}),
        ("F>A", "k", {}, {"0 -> A": 3}),
        ("A>B", "k * C * A", {}, {"A + C -> B + C": 3}),
        ("A>B", "0 * A", {}, {"A -> B": 0}),
        ("A>B", "A * (k + 2 * C)", {}, {"A -> B": 3, "A + C -> B + C": 2}),
        (">B", "k * C^2 + 1", {}, {"C + C -> C + C + B": 3, "0 -> B": 1}),
        ("A>B", "k * A^2", {}, {"A + A -> A + B": 3}),
        ("AC>BC", "k * A", {}, {"A -> B": 3}),
        ("AA>A", "k * A^2 - k * A", {}, {"A + A -> A": 3}),
        ("A>AA", "k * A * (1 - A)", {"reversible": True}, {"A -> A + A": 3, "A + A -> A": 3}),
        ("A>AA", "k * A - 3 * A", {"reversible": True}, {"A -> A + A": 3, "A -> 0": 3}),
        ("A>", "k * (A - 1)", {"reversible": True}, {"A -> 0": 3, "0 -> A": 3}),
        ("A>B", "piecewise(k * A, F > 2, A / (1 + A))", {}, {"A -> B": 3}),
    ],
)
def test_mass_action_by_what_it_computes(equation, law, options, steps):
    assert propensities(write(equation, law, **options)) == pytest.approx(steps)


@pytest.mark.parametrize(
    "law",
    [
        "k * A / (1 + A)",
        "k",
        "k * A * time",
        "sqrt(A)",
        "k * A + 1",
        "piecewise(A, A > 2, 0)",
    ],
)
def test_other_laws_are_refused(law):
    refused("reaction 'R'.*not mass action", crdme.load, write("A>B", law))


def test_a_product_of_differences_is_no_sum_of_steps():
    path = write(">A", "k * (100 - A) * (99 - A)", reversible=True)
    refused("not mass action", crdme.load, path)


def local(sbml):
    parameter = sbml.getReaction(0).getKineticLaw().createLocalParameter()
    parameter.setId("k"), parameter.setValue(8)


def assigned(sbml):
    assignment = sbml.createInitialAssignment()
    assignment.setSymbol("k"), assignment.setMath(libsbml.parseL3Formula("V + A"))


def ruled(sbml):
    rule = sbml.createRateRule()
    rule.setVariable("B"), rule.setMath(libsbml.parseL3Formula("1"))


def test_parameters_and_rules():
    assert propensities(write("A>B", "k * A", edit=local)) == {"A -> B": 8}
    assert propensities(write("A>B", "k * A", edit=assigned)) == {"A -> B": 14}
    assert propensities(write("A>B", "k * A"), parameters={"k": "7"}) == {"A -> B": 7}
    refused("rate rule for 'B'", crdme.load, write("A>B", "k * A", edit=ruled))
    refused("third order", crdme.load, write("AAB>C", "k * A^2 * B"))
    refused("marked irreversible", crdme.load, write("A>B", "k * (A - B)"))
    refused("no value", crdme.load, write("A>B", "A / (k - 3)"))


@pytest.mark.parametrize("name", ["enzyme.xml", "enzyme.toml"])
def test_molar_units_well_mixed_and_in_space(name):
    built = crdme.load(EXAMPLES / name)
    assert resolved_of(built).initial.tolist() == [60, 301, 0, 0]
    for text in "= 1e+07 /M/s", "= 2e-07 M", "2 /s", "4 /s":
        assert text in str(built)


def test_two_one_way_reactions_become_one_reversible_in_space():
    def reverse(sbml):
        reaction = sbml.getReaction(0).clone()
        reaction.setId("back"), reaction.getKineticLaw().setMath(libsbml.parseL3Formula("C"))
        reaction.removeReactant(1), reaction.getReactant(0).setSpecies("C")
        (
            reaction.getProduct(0).setSpecies("A"),
            reaction.addProduct(sbml.getReaction(0).getReactant(1)),
        )
        sbml.addReaction(reaction), sbml.getCompartment(0).unsetSize()

    write("AB>C", "k * A * B", edit=reverse)
    species = "".join(f"{name} = {{ diffusion = 1e6 }}\n" for name in "ABC")
    text = 'units = { length = "nm", time = "s" }\ndomain = { size = [40, 40, 40] }\n'
    text += f"[species]\n{species}"
    Path("m.toml").write_text(f'sbml = {{ file = "m.xml", radii = {{ R = 5 }} }}\n{text}')
    found = crdme.audit(crdme.load("m.toml"), 10)
    assert found.balanced and found.kd == pytest.approx([1 / 3 / 40**3])
    Path("m.toml").write_text(f'sbml = "m.xml"\n{text}')
    assert "doi, 5 nm" in str(crdme.load("m.toml"))


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252", "utf-8-sig"])
def test_encodings(encoding):
    Path("m.xml").write_bytes((EXAMPLES / "enzyme.xml").read_text("utf-8").encode(encoding))
    assert crdme.load("m.xml") == crdme.load(EXAMPLES / "enzyme.xml")


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ("<html/>", "not SBML"),
        ("<sbml><model>", "not valid XML"),
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>', "entity"),
        ("<sbml>" + "<a>" * 300, "nested"),
        ('<sbml xmlns:comp="c" comp:required="true"/>', "package 'comp'"),
    ],
)
def test_bad_files(text, match):
    Path("m.xml").write_text(text)
    refused(match, crdme.load, "m.xml")
