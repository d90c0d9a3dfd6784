"""The geometries of SBML's spatial package."""

import math
import pickle
import re
import warnings
import zlib
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from tests import sbml_geometries as g
from tests.helpers import DATA, needs_data, refused
from tests.sbml_files import assignment, parameter, tag

PI = math.pi
START = g.spread("A", 1)


def volume(size, definition, **options):
    """Of the compartment c."""
    return resolved_of(crdme.load(g.document(size, definition, *START, **options))).amounts[0]


def holds(*points):
    region = resolved_of(crdme.load("m.xml")).regions["c"]
    return (region.depth(np.array(points, float), 0.01) > 0).tolist()


@pytest.mark.parametrize(
    ("formula", "area"),
    [
        ("true", 16),
        ("(x - 1)^2 + (y - 2)^2 < 1", PI),
        ("x^2 + y^2 >= 4", 16 - PI),
        ("((x - 2) / 2)^2 + (y - 2)^2 <= 1", 2 * PI),
        ("1 < x < 2 && !(y > 3)", 3),
        ("x < 1 || y < 1", 7),
        ("xor(x < 1, y < 1)", 6),
        ("piecewise(1, x < y, 0) * piecewise(1, x > 2, 0)", 2),
        ("(piecewise(1, x < 1, 0) + piecewise(1, y < 1, 0)) != 0", 7),
        ("(piecewise(1, x < 1, 0) + piecewise(1, y < 1, 0)) > 1", 1),
        ("piecewise(2, x < 1, 0) > 1", 4),
        ("piecewise(y < 1, x < 2, y < 3)", 8),
        ("sqrt(1 - x) > y", 2 / 3),
        ("y_axis < 2 + sin(pi * x_axis)", 8),
    ],
)
def test_analytic(formula, area):
    assert volume([4, 4], g.analytic(c=formula)) == pytest.approx(area, rel=1e-3)


def test_higher_ordinals_cover_lower_ones():
    layers = g.analytic(core="x < 1", c="x < 3", rest=1)
    assert volume([4, 1, 2], layers, kinds="rest c core") == pytest.approx(4, rel=1e-3)
    model = crdme.load("m.xml")
    assert model == crdme.load("m.xml") == pickle.loads(pickle.dumps(model))


IMAGE = np.zeros((4, 3, 2), int)
IMAGE[0, 0, 0], IMAGE[3, 1:, 1] = 200, 7


@pytest.mark.parametrize("packed", [None, "text", "bytes"])
def test_sampled(packed):
    fields = [g.field("image", IMAGE, packed)]
    assert volume([8, 3, 1], g.sampled(c=7), fields=fields) == 2
    assert holds([7, 2.5, 0.7], [7, 0.5, 0.7], [7, 2.5, 0.2]) == [True, False, False]
    assert volume([8, 3, 1], g.sampled(rest=(0, 7), c=(7, 200)), fields=fields, kinds="c rest") == 3


def test_vcell_centres_its_outer_pixels_on_the_faces():
    mark = '<annotation><v:info xmlns:v="http://sourceforge.net/projects/vcell"/></annotation>'
    path = g.document([3, 2, 1], g.sampled(c=7), *START, mark, fields=[g.field("image", IMAGE)])
    assert resolved_of(crdme.load(path)).amounts == pytest.approx([0.5 * 1.5 * 0.5], rel=1e-3)


def test_a_sampled_level_set():
    x, y = np.meshgrid(*[np.linspace(0, 4, 81)] * 2)
    fields = [g.field("image", np.hypot(x - 2, y - 2), interpolationType="linear")]
    assert volume([4, 4], g.sampled(c=(0, 1)), fields=fields) == pytest.approx(PI, rel=2e-3)


def primitive(kind, **more):
    return tag("s_csgPrimitive", primitiveType=kind, **more)


def moved(node, *shift):
    return tag(
        "s_csgTranslation", node, **dict(zip(("translateX", "translateY", "translateZ"), shift))
    )


def scaled(node, *factors, **more):
    return tag("s_csgScale", node, **dict(zip(("scaleX", "scaleY", "scaleZ"), factors)), **more)


def combined(operation, *nodes, **more):
    return tag("s_csgSetOperator", g.listed("CSGNodes", *nodes), operationType=operation, **more)


def built(node, kind="c"):
    objects = g.listed("CSGObjects", tag("s_csgObject", node, id="o", domainType=kind, ordinal=1))
    return tag("s_csGeometry", objects, id="solids", isActive=True)


HOLED = scaled(primitive("cube"), 2, 2, 2, id="a"), primitive("sphere", id="b")
SHEAR = tag("s_forwardTransformation", components="2 1 0 1  0 1 0 0  0 0 1 0  0 0 0 1")


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (primitive("sphere"), 4 / 3 * PI),
        (scaled(primitive("cylinder"), 2, 2, 1), 8 * PI),
        (scaled(primitive("cone"), 1, 2, -1), 4 / 3 * PI),
        (scaled(primitive("sphere"), 1, 2, 3), 8 * PI),
        (
            combined("intersection", primitive("sphere"), moved(primitive("cube"), 1, 0, 0)),
            2 / 3 * PI,
        ),
        (combined("union", primitive("cube"), moved(primitive("cube"), 1, 1, 1)), 15),
        (combined("difference", *HOLED, complementA="b", complementB="a"), 64 - 4 / 3 * PI),
        (combined("difference", *HOLED, complementA="a", complementB="b"), 64 - 4 / 3 * PI),
        (tag("s_csgHomogeneousTransformation", SHEAR, primitive("cube")), 16),
    ],
)
def test_constructive(node, expected):
    assert volume([10] * 3, built(moved(node, 5, 5, 5))) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "length"),
    [("circle", 4), ("sphere", 4), ("square", 4), ("cube", 4), ("cylinder", 4), ("cone", 2)],
)
@pytest.mark.parametrize("across", [0.5, 2])
def test_a_solid_on_a_line_is_its_section(kind, length, across):
    node = moved(scaled(primitive(kind), 2, across), 5)
    assert volume([10], built(node)) == pytest.approx(length, rel=1e-3)


def test_a_scaling_is_about_the_middle_of_the_shape_itself():
    ellipse = moved(scaled(primitive("circle"), 4, 1), 5, 0)
    pair = combined("union", primitive("circle"), ellipse)  # from x = -1 to 9
    volume([30, 4], built(moved(scaled(pair, 2, 1), 10, 2)), inner={"c": [4.5, 2]})
    ends = [3.95, 2], [4.05, 2], [23.95, 2], [24.05, 2]
    assert holds(*ends) == [False, True, True, False]


def test_an_interior_point_settles_the_sense_of_a_rotation():
    rod = scaled(primitive("square"), 2, 0.2)
    node = built(
        moved(tag("s_csgRotation", rod, rotateX=0, rotateY=0, rotateAngleInRadians=PI / 4), 3, 3)
    )
    with pytest.warns(match="sense of a rotation"):
        assert volume([6, 6], node) == pytest.approx(1.6, rel=2e-3)
        assert holds([4, 4], [4, 2]) == [False, True]
    with warnings.catch_warnings(action="error"):
        volume([6, 6], node, inner={"c": [4, 4]})
        assert holds([4, 4], [4, 2]) == [True, False]


def meshed(points, polygon="quadrilateral", **objects):
    stored = tag("s_spatialPoints", "; ".join(" ".join(map(str, point)) for point in points))
    faces = (
        tag(
            "s_parametricObject",
            " ".join(map(str, np.ravel(own))),
            id=f"{k}_o",
            domainType=k,
            polygonType=polygon,
        )
        for k, own in objects.items()
    )
    return tag(
        "s_parametricGeometry",
        stored,
        g.listed("ParametricObjects", *faces),
        id="mesh",
        isActive=True,
    )


CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
FACES = np.array(
    [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
)
NESTED = np.concatenate([1 + 3 * CORNERS, 2 + CORNERS])


def test_parametric():
    def near(expected):
        return pytest.approx(expected, rel=2e-3)

    assert volume([5] * 3, meshed(NESTED, c=FACES, core=FACES + 8), kinds="c core") == near(26)
    wall = {"kinds": "c cell", "membranes": {"m": ["c", "cell"]}, "inner": {"cell": [2, 2, 2]}}
    assert volume([5] * 3, meshed(NESTED, m=FACES), **wall) == near(98)
    with pytest.warns(match="open along 4 edges"):
        assert volume([5] * 3, meshed(NESTED, c=FACES[1:])) == near(27)
    with pytest.warns(match="reach outside"):
        assert volume([2] * 3, meshed(NESTED, c=FACES)) == near(27)
    flat = meshed([[1, 1], [3, 1], [3, 2], [1, 4]], "triangle", c=[0, 1, 2, 0, 2, 3])
    assert volume([5, 5], flat) == near(4)
    refused("not among the 16", volume, [5] * 3, meshed(NESTED, c=FACES + 9))


def test_mixed():
    parts = g.analytic(c="x < 3"), built(moved(primitive("circle"), 2, 2), "core")
    ranks = (
        tag("s_ordinalMapping", geometryDefinition=name, ordinal=n)
        for n, name in enumerate(["formulas", "solids"])
    )
    mixed = tag(
        "s_mixedGeometry",
        g.listed("GeometryDefinitions", *parts),
        g.listed("OrdinalMappings", *ranks),
        isActive=True,
    )
    assert volume([4, 4], mixed, kinds="c core") == pytest.approx(12 - PI, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "match"),
    [
        ('numSamples1="4"', 'numSamples1="5"', "has 24 values, and needs 30"),
        ('numSamples1="4"', 'numSamples1="1e12"', "between 1 and"),
        (">200 ", ">two ", "other than finite numbers"),
        ('"uncompressed"', '"deflated"', "damaged"),
        ('"cartesian"', '"polar"', "only cartesian"),
        ('"cartesianY"', '"cartesianX"', "once each"),
        ('spatial:value="8"', 'spatial:value="0"', "no extent"),
        ('sampledValue="7"', 'sampledValue="8"', "gives 'c' no volume"),
        ('sampledField="image"', 'sampledField="imag"', "did you mean 'image'"),
    ],
)
def test_damaged_geometry(old, new, match):
    path = Path(g.document([8, 3, 1], g.sampled(c=7), *START, fields=[g.field("image", IMAGE)]))
    path.write_text(path.read_text().replace(old, new))
    refused(match, crdme.load, path)


def test_untidy_files_warn():
    path = Path(g.document([2, 3], g.analytic(c=1), *START, g.place("c", size=50)))
    text = (
        path.read_text().replace(' lengthUnits="um"', "").replace(' boundaryCondition="false"', "")
    )
    path.write_text(text)
    with pytest.warns() as caught:
        assert resolved_of(crdme.load(path)).amounts == [6]
    for warning, words in zip(
        caught, ["despite 1 error", "taken in um", "has 6, not 50"], strict=True
    ):
        assert words in str(warning.message)
    assert re.search(
        r"line \d+: The required attribute 'boundaryCondition'", str(caught[0].message)
    )


@pytest.mark.filterwarnings("default:SBML. the file has no species")  # the command prints it
def test_check_needs_no_species(cli):
    code, out, err = cli(
        "check", g.document([4, 4], g.analytic(c="x < 1", rest=1), kinds="c rest"), "--h", 1
    )
    assert not code and "in_rest" in out and "no species" in err


UNTIDY = {
    "fb_advection": "lengths have no unit",
    "sme_analytic_2d": "lengths have no unit",
    "sme_all_SpatialImage_SpatialUseCompression": "no species to simulate|sizes replace those",
    "sme_parametric-three-compartments": (
        "is open along|no species to simulate|sizes replace those|reach outside the geometry's box"
    ),
    "xito_example2D": "'A' is an amount|'re1' names no compartment",
}


@needs_data
@pytest.mark.parametrize(
    "path", sorted((DATA / "spatial").glob("*.xml")), ids=lambda path: path.stem
)
def test_other_tools_files(path):
    if "liver" in path.stem:
        refused("'IkBa_translation'.*not mass action", crdme.load, path)
        return
    expected = UNTIDY.get(path.stem)
    with pytest.warns(UserWarning, match=expected) if expected else nullcontext():
        resolved = resolved_of(crdme.load(path))
    filled = sum(map(resolved.volume, resolved.regions))
    assert filled == pytest.approx(
        3149 if len(resolved.regions) == 1 else resolved.volume(), rel=1e-3
    )


def test_binary_samples_that_are_not_finite_are_refused():
    values = np.where(IMAGE == 7, 7, np.nan).T.astype("<f8")
    text = " ".join(map(str, zlib.compress(values.tobytes())))
    sides = {f"numSamples{n + 1}": side for n, side in enumerate(IMAGE.shape)}
    field = tag("s_sampledField", text, id="image", compression="deflated", **sides)
    path = g.document([8, 3, 1], g.sampled(c=7), *START, fields=[field])
    refused("other than finite numbers", crdme.load, path)


@pytest.mark.parametrize("assigned", [False, True])
def test_a_domain_s_size_does_not_depend_on_its_compartment_s_unit_size(assigned):
    def refer(name, target):
        return parameter(name, None, tag("s_spatialSymbolReference", spatialRef=target))

    half = [g.place("c", share=0.5)]
    if assigned:
        half = [g.place("c", share=1), refer("u", "c_map"), assignment("u", "0.5")]
    path = g.document([2, 2], g.analytic(c=1), *half, refer("V", "c0"), *g.spread("A", "V"))
    # The concentration is the domain's size, 4, and the compartment is half that size.
    assert resolved_of(crdme.load(path)).amounts[0] == pytest.approx(8)
