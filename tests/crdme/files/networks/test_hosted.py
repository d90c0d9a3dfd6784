"""Networks in the space of a TOML file: patterns, places, and the constants that follow."""

import math
from pathlib import Path

import numpy as np
import pytest
import tifffile

import crdme
from crdme.model.model import resolved_of
from tests import sbml_files as sbml
from tests.helpers import DATA, EXAMPLES, alike, needs_data, refused
from tests.net_files import net, rate_equations

# Three slabs in a row, flush with the walls, and a ball within the last.
SLABS = """
domain = { size = [3, 1, 1] }
regions.left = { size = [0.5, 1, 1] }
regions.middle = { size = [1, 1, 1], origin = [0.5, 0, 0] }
regions.right = { size = [1.5, 1, 1], origin = [1.5, 0, 0] }
regions.top = { size = [3, 1, 0.5], origin = [0, 0, 0.5] }
regions.ball = { shape = "ball", radius = 0.4, center = [2.25, 0.5, 0.5] }
membranes.wall = { of = "domain" }
membranes.skin = { of = "ball" }
membranes.patch = { of = "domain", within = "left" }
"""
BALL = '{ shape = "ball", radius = 0.85 }'
BOX = "{ size = [2, 2, 2], origin = [-1, -1, -1] }"
NUCLEUS = '{ shape = "ball", radius = 0.35, center = [-0.35, 0, 0] }'
ENDOSOME = '{ shape = "ball", radius = 0.25, center = [0.45, 0, 0] }'
CELL = f"""
domain = {BOX}
regions.cell = {BALL}
regions.NU = {NUCLEUS}
regions.EN = {ENDOSOME}
regions.EC = {{ shape = "difference", of = [{BOX}, {BALL}] }}
regions.CP = {{ shape = "difference", of = [{BALL}, {NUCLEUS}, {ENDOSOME}] }}
membranes = {{ PM = {{ of = "cell" }}, NM = {{ of = "NU" }}, EM = {{ of = "EN" }} }}
"""


def hosted(file, space, *patterns, keys="", diffusion=1e4, **keywords):
    """Load a network in a space, after a first pattern that gives all a diffusion constant."""
    entries = [f'match = "*", diffusion = {diffusion}', *patterns] if diffusion else patterns
    Path("m.toml").write_text(
        f'units = {{ length = "um", time = "s" }}\n{space}\n[network]\nfile = "{file}"\n{keys}\n'
        f"species = [{', '.join(f'{{ {entry} }}' for entry in entries)}]\n"
    )
    return crdme.load("m.toml", **keywords)


def follows_the_file(model, path, times, h, rel):
    counts = crdme.mean_field(model, times=times, h=h)["counts"].values[0]
    assert counts == pytest.approx(rate_equations(path, times)[0], rel=rel, abs=1e-6)


def places(model):
    return {one.name: one.membrane or one.region for one in model.species}


def test_later_patterns_override_earlier_and_species_overrides_all():
    path = net(["L(r) 1", "R(l) 2", "L(r!1).R(l!1) 0", "K() 3"], ["1,2 3 0.01"])
    model = hosted(
        path,
        SLABS + 'species = { S4 = { diffusion = 4 }, "L(r)" = { initial = 9 }, X.diffusion = 5 }',
        'match = "*R(*", diffusion = 2, region = "left"',
        'match = "S[23]", membrane = "wall"',
        'match = "K*", diffusion = 7',
        diffusion=1,
    )
    assert resolved_of(model).diffusion == {"S1": 1, "S2": 2, "S3": 2, "S4": 4, "X": 5}
    assert places(model) == {"S1": None, "S2": "wall", "S3": "wall", "S4": None, "X": None}
    assert resolved_of(model).initial.tolist() == [9, 2, 0, 3, 0]
    assert resolved_of(model).steps[0].measured_constant == pytest.approx(0.03)  # 0.01 × the volume


@pytest.mark.parametrize(
    ("patterns", "match"),
    [
        (
            ['match = "*", diffusion = 1', 'match = "R("'],
            r"\[1\].match: 'R\(' matches no.*'\*R\(\*'",
        ),
        (['match = "*", diffusion = 1', 'match = "*r(*"'], r"matches no species; .*'L\(r\)'"),
        (['match = "L*", diffusion = 1'], r"species.S2: needs a diffusion constant .*'R\(l\)'"),
        (['match = "*", difusion = 1'], "did you mean 'diffusion'"),
        (["diffusion = 1"], "match: is required"),
        (['match = "*", diffusion = 1, membrane = "wal"'], "did you mean 'wall'"),
        (['match = "*", region = "left", membrane = "wall"'], "not both"),
    ],
)
def test_bad_patterns(patterns, match):
    refused(match, hosted, net(["L(r) 1", "R(l) 2"], ["1 0 1"]), SLABS, *patterns, diffusion=None)


def test_compartments_need_places_of_their_names():
    message = refused("errors", hosted, EXAMPLES / "receptor_rules.net", SLABS)
    assert "regions or membranes: needs one named for each compartment of the network: CP" in str(
        message
    )
    assert "\n  membranes: needs one named for each compartment of the network: PM" in str(message)


@pytest.mark.parametrize(
    ("homes", "reactions"),
    [
        (["left", "left", "left"], ["1,2 3 0.01", "3 1,2 1", "0 1 50", "1,1 2 0.001"]),
        (["left", "top", "left"], ["1,2 3 0.01", "3 1,2 1"]),  # they meet in the overlap
        (["left", "middle", "right"], ["1 2 2", "2 1 1", "2 3 1"]),  # across faces with no name
        (["left", "wall", "wall"], ["1,2 3 0.01", "3 1,2 1"]),  # on a part of the membrane
        (["right", "skin", "skin"], ["1,2 3 0.01", "3 1,2 1"]),  # from both sides
        (["right", "skin", "skin"], ["1,2 3 0.01", "3 1 1"]),
        (["right", "skin", "skin"], ["1 2 2", "2 1 1", "2,2 3 0.01", "3 2,2 1", "0 3 20"]),
        (["ball", "skin", "ball"], ["1,2 2,3 0.01", "3 1 1"]),
        (["right", "skin", "ball"], ["1,2 2,3 0.01", "2,3 1,2 0.01"]),
        (["wall", "patch", "patch"], ["1,2 3 0.01", "3 1,2 1"]),
    ],
    ids=lambda case: "-".join(case),
)
def test_with_fast_diffusion_the_model_in_space_is_the_files(homes, reactions):
    path = net(["A() 100", "B() 60", "C() 0"], reactions)
    patterns = (
        f'match = "S{n}", {"membrane" if f"membranes.{home}" in SLABS else "region"} = "{home}"'
        for n, home in enumerate(homes, 1)
    )
    follows_the_file(hosted(path, SLABS, *patterns), path, [0.3, 2], 0.25, rel=0.01)


def test_the_compartments_of_a_flat_image():
    radius = np.hypot(*np.mgrid[:24, :24] - 11.5)
    tifffile.imwrite("c.tif", (radius < 10).astype(np.uint8) + (radius < 5))
    image = 'shape = "image", file = "c.tif", pixel_size = 0.1'
    space = f"""
        domain = {{ {image} }}
        regions = {{ CP = {{ {image}, labels = 1 }}, NU = {{ {image}, labels = 2 }} }}
        membranes.NM.of = "NU"
    """
    species = ["@CP::A() 100", "@NM::P() 60", "@NM::A()@CP.P() 0", "@NU::A() 0"]
    path = net(species, ["1,2 3 0.01", "3 2,4 1", "4 1 2"])
    model = hosted(path, space)
    assert model.reactions[2].membrane == "NM"
    follows_the_file(model, path, [0.3, 2], 0.2, rel=0.01)


def test_steps_between_places_that_do_not_touch_go_anywhere():
    path = net(
        ["@left::A() 100", "@right::A() 0", "@wall::R() 50", "@skin::R() 0"],
        ["1 2 2", "2 1 1", "3 4 1", "4 1,3 0.5"],
    )
    with pytest.warns(UserWarning, match="1 from 'left' to 'right'.*anywhere") as caught:
        model = hosted(path, SLABS, diffusion=0.01)
    assert len(caught) == 1
    assert [reaction.equation for reaction in model.reactions][:2] == ["S1 <-> S2", "S3 -> S4"]
    follows_the_file(model, path, [0.3, 2], 0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("reaction", "match"),
    [("1,2 1 1", "'R1': its reactants live in 'left' and 'right'"), ("1,1 2 1", "an intermediate")],
)
def test_pairs_that_cannot_happen_are_refused(reaction, match):
    refused(match, hosted, net(["@left::A() 1", "@right::A() 1"], [reaction]), SLABS)


def test_compartments_that_overlap_are_reported():
    with pytest.warns(UserWarning, match="'right' and 'ball' overlap"):
        hosted(net(["@right::A() 1", "@ball::A() 1"], ["1 2 1"]), SLABS)


def test_scale_time_unit_and_events():
    path = net(["@left::$L() L0", "@wall::R() 600"], ["1,2 1 k"], ["L0 0", "k 6", "idle 1"])
    space = SLABS + 'events = [{ at = 1, set = { L0 = 20 } }]\nobservables.free = "S2"'
    model = hosted(path, space, keys='scale = 0.5\ntime_unit = "min"', scale=4)
    result = crdme.mean_field(model, times=[0.5, 2], h=0.5)
    expected = [[0, 1200], [40, 1200 * math.exp(-2)]]
    assert result["counts"].values[0] == pytest.approx(np.array(expected), rel=1e-3)
    with pytest.warns(UserWarning, match="setting idle changes nothing"):
        hosted(path, SLABS + "events = [{ at = 1, set = { idle = 2 } }]")
    refused("unit of time", hosted, path, SLABS, keys='time_unit = "um"')


def sbml_receptor():
    """Write a ligand that binds receptors, which pair up, in µm and molecules."""
    return sbml.document(
        sbml.unit("um3", ("metre", 3, 1e-6)),
        sbml.unit("um2", ("metre", 2, 1e-6)),
        sbml.compartment("cytosol", size=6, units="um3", spatialDimensions=3),
        sbml.compartment("wall", size=7, units="um2", spatialDimensions=2),
        sbml.species("L", home="cytosol", initialConcentration=10),
        sbml.species("R", home="wall", initialConcentration=5).replace("id=", 'name="a b" id='),
        sbml.species("C", home="wall", initialConcentration=0),
        sbml.species("D", home="wall", initialConcentration=0),
        sbml.parameter("bound"),
        sbml.rule("bound", "C + 2 * D"),
        sbml.reaction("L R = C", "wall * (0.3 * L * R - 2 * C)", "bind"),
        sbml.reaction("C C > D", "wall * 0.05 * C^2", "pair"),
    )


def test_an_sbml_surface_is_the_membrane_of_its_name_and_keeps_its_constants():
    model = hosted(sbml_receptor(), SLABS)
    resolved = resolved_of(model)
    assert places(model) == {"L": None, "R": "wall", "C": "wall", "D": "wall"}
    assert resolved.amounts == pytest.approx([10 * 3, 5 * 14, 0, 0])
    assert [step.measured_constant for step in resolved.steps] == pytest.approx([0.3, 2, 0.05])
    assert resolved.observables["bound"].weights == {"C": 1, "D": 2}
    assert resolved.display_names == ["L", "a b", "C", "D"]
    refused("membranes: needs one named.*wall", hosted, "m.xml", "domain = { size = [1, 1, 1] }")


def test_sbml_transport_keeps_the_ratio_of_concentrations():
    path = sbml.document(
        sbml.compartment("left", size=1e-15),
        sbml.compartment("middle", size=7e-15),
        sbml.species("A", 300, "left"),
        sbml.species("B", 0, "middle"),
        sbml.reaction("A = B", "7 * A - B"),  # so the two end at the same concentration
    )
    model = hosted(path, SLABS)
    assert model.reactions[0].membrane == "left to middle"
    counts = crdme.mean_field(model, times=[5], h=0.5)["counts"].values[0, 0]
    assert counts == pytest.approx([100, 200], rel=1e-3)


def test_the_older_name_gives_the_same_model():
    text = (EXAMPLES / "enzyme.toml").read_text().replace("enzyme.xml", f"{EXAMPLES}/enzyme.xml")
    text = text.replace("[network]", "[sbml]")
    Path("old.toml").write_text(text)
    Path("new.toml").write_text(text.replace("[sbml]", "[network]"))
    assert crdme.load("old.toml") == crdme.load("new.toml")
    Path("both.toml").write_text('network = "m.net"\n' + text)
    refused("only one", crdme.load, "both.toml")


def sampled_observables_agree(path, model, times, h, runs):
    well_mixed = crdme.simulate(crdme.load(path), times=times, runs=4 * runs, seed=1)
    in_space = crdme.simulate(model, times=times, h=h, runs=runs, seed=2)
    alike(in_space["observables"].values, well_mixed["observables"].values)


@needs_data
@pytest.mark.slow
def test_sampled_receptors_agree_with_the_well_mixed_ones():
    path = DATA / "bionetgen" / "rec_dim_comp.net"
    model = hosted(path, CELL, 'match = "@PM*", diffusion = 0.5', diffusion=0.5)
    sampled_observables_agree(path, model, [30, 100], 0.5, runs=60)


@needs_data
@pytest.mark.slow
def test_nested_compartments_lose_no_reaction():
    path = DATA / "bionetgen" / "Motivating_example_cBNGL.net"
    with pytest.warns(UserWarning, match="10 from 'PM' to 'EM'"):
        model = hosted(path, CELL)
    assert len(resolved_of(model).steps) == 354
    result = crdme.mean_field(model, times=[1, 10], h=0.25)
    expected = np.transpose(list(rate_equations(path, [1, 10])[1].values()))
    assert result["observables"].values[0] == pytest.approx(expected, rel=0.02, abs=1e-3)
