"""Species and reactions in the geometry of an SBML file, against closed forms."""

import math
from contextlib import nullcontext

import numpy as np
import pytest

import crdme
from crdme.model.model import resolved_of
from crdme.model.parsing.quantities import AVOGADRO
from tests import sbml_files as s
from tests import sbml_geometries as g
from tests.helpers import DATA, agree, final, needs_data, refused
from tests.sbml_files import tag

PI = math.pi
OPEN = g.analytic(c=1)
CELL = {"kinds": "c out", "membranes": {"m": ["c", "out"]}}
DISC = g.analytic(c="(x - 2)^2 + (y - 2)^2 < 1", out=1)


def last(path, time, h, **options):
    return {name: own[-1] for name, own in s.solved(path, [0, time], h, **options).items()}


def profile(path, time, h):
    """The first species' molecules by x, and those x."""
    result = crdme.mean_field(crdme.load(path), time, h=h, record=[time])
    counts = result["voxel_counts"].isel(run=0, record_time=0, species=0)
    return counts.sum([axis for axis in counts.dims if axis != "x"]).values, result["x"].values


@pytest.mark.parametrize("size", [[300], [300, 200], [300, 200, 100]])
def test_a_local_law_is_in_concentrations(size):
    """With 1 µM = 602 / µm³. A line or a plane is 1 µm deep."""
    parts = *g.spread("A", 2), g.place("c", dimensions=3), g.local("A A >", "0.25 * A^2")
    units = s.unit("umol", ("mole", 1, 1e-6)), s.unit("min", ("second", 1, 60))
    path = g.document(
        size, OPEN, *parts, *units, substanceUnits="umol", volumeUnits="litre", timeUnits="min"
    )
    assert last(path, 1, 100)["A"] == pytest.approx(1e-21 * AVOGADRO * math.prod(size), rel=1e-4)


def test_a_law_that_is_not_local_is_for_the_whole_compartment():
    made = s.reaction("> A", "5 + c", s_isLocal=False)
    path = g.document([4, 4], DISC, *g.spread("A", 0), made, **CELL)
    assert last(path, 1, 0.5)["A"] == pytest.approx(5 + PI, rel=2e-3)


def test_compartments_that_share_a_place():
    places = g.place("c", share=0.75), g.place("er", "c", 2, share=0.25)
    parts = *g.spread("A", 4), *g.spread("B", 0, "er"), g.local("A = B", "A - B")
    counts = last(g.document([2, 1], OPEN, *places, *parts), 50, 1)
    assert counts == pytest.approx({"A": 4.5, "B": 1.5})


def test_transport_and_a_bath():
    bath = g.spread("L", 3, "out", boundaryCondition=True)
    path = g.document(
        [4, 4],
        DISC,
        *bath,
        *g.spread("A", 0, diffusion=1e4),
        g.local("L = A", "0.5 * (L - A)", "m"),
        **CELL,
    )
    assert last(path, 1, 0.25)["A"] == pytest.approx(3 * PI * (1 - 1 / math.e), rel=3e-3)


def test_a_receptor_on_a_membrane():
    bound = *g.spread("R", 5, "m"), *g.spread("LR", 0, "m")
    path = g.document(
        [4, 4], DISC, *g.spread("L", 10), *bound, g.local("L R = LR", "L * R - 5 * LR", "m"), **CELL
    )
    with pytest.warns(UserWarning, match="of its k_on"):  # which leaves the equilibrium as it is
        counts = last(path, 20, 0.25)
    assert counts["LR"] == pytest.approx(5 * PI, rel=5e-3)


def test_a_membrane_that_the_file_does_not_name():
    parts = (
        *g.spread("A", 1, diffusion=1e4),
        *g.spread("B", 0, "out"),
        g.local("A > B", "A / 2", None),
    )
    with pytest.warns(match="put between c and out"):
        counts = last(g.document([4, 4], DISC, *parts, kinds="c out"), 1, 0.25)
    assert counts["A"] == pytest.approx(PI / math.e, rel=3e-3)


def test_starts_from_formulas_and_fields():
    path = g.document([1, 1], OPEN, *g.spread("A", "1 + cos(pi * x)", diffusion=0.1))
    counts, x = profile(path, 1, [0.02, 1])
    assert 50 * counts == pytest.approx(1 + math.exp(-0.1 * PI**2) * np.cos(PI * x), rel=1e-3)
    link = s.parameter("f", None, tag("s_spatialSymbolReference", spatialRef="stain"))
    for kind, expected in ("nearestNeighbor", [2, 8]), ("linear", [3.5, 6.5]):
        stain = g.field("stain", [[1], [4]], interpolationType=kind)
        path = g.document([2, 1], OPEN, *g.spread("A", "2 * f", diffusion=0), link, fields=[stain])
        assert profile(path, 1, 1)[0] == pytest.approx(expected, rel=1e-3)


def test_a_small_patch_and_a_start_on_a_membrane():
    patch = g.spread("A", "piecewise(1e4, 2 < x < 2.03 && 2 < y < 2.01, 0)")
    path = g.document([4, 4], DISC, *patch, *g.spread("R", "(x - 2)^2", "m"), **CELL)
    assert resolved_of(crdme.load(path)).amounts == pytest.approx([3, PI], rel=2e-3)


@pytest.mark.parametrize(("velocity", "mean"), [(2, 5), ("x / 2", 3 * math.exp(0.5))])
def test_advection(velocity, mean):
    flow = s.parameter(
        "v", None, tag("s_advectionCoefficient", variable="A", coordinate="cartesianX")
    )
    start = g.spread("A", "exp(-4 * (x - 3)^2)", diffusion=0.1)
    counts, x = profile(g.document([10], OPEN, *start, flow, s.rule("v", velocity)), 1, None)
    assert counts @ x / counts.sum() == pytest.approx(mean, rel=5e-3)


ROBIN = {"valueCoefficient": 1, "inwardNormalGradientCoefficient": -1, "sum": 4}


@pytest.mark.parametrize(
    ("conditions", "ends"),
    [
        ([("Dirichlet", 3, "xmax"), ("Neumann", 0, "xmin")], [3, 3]),
        ([("Dirichlet", 3, "xmin"), ("Dirichlet", 1, "xmax")], [3, 1]),
        ([("Neumann", 6, "xmin"), ("Dirichlet", 0, "xmax")], [3, 0]),
        (
            [*((f"Robin_{k}", v, "xmin") for k, v in ROBIN.items()), ("Dirichlet", 0, "xmax")],
            [2, 0],
        ),
    ],
)
@pytest.mark.parametrize("alone", [True, False])
def test_boundary_conditions(conditions, ends, alone):
    """The steady profile is straight, and a species with no condition loses nothing."""
    parts = [*g.spread("A", 0, diffusion=2), *(g.held("A", *own) for own in conditions)]
    path = g.document([1, 2], OPEN, *parts, *([] if alone else g.spread("B", 1)))
    counts, x = profile(path, 10, [0.1, 1])
    assert counts / 0.2 == pytest.approx(np.interp(x, [0, 1], ends), rel=1e-3)
    assert alone or last(path, 10, 0.5)["B"] == pytest.approx(2)


def test_a_condition_at_a_membrane_and_at_a_face_out_of_reach():
    parts = g.held("A", "Dirichlet", 2, membrane="m"), g.held("A", "Dirichlet", 9, "xmin")
    path = g.document([4, 4], DISC, *g.spread("A", 0), *parts, **CELL)
    assert last(path, 10, 0.25)["A"] == pytest.approx(2 * PI, rel=2e-3)


def test_events_in_space():
    parts = g.held("A", "Neumann", 0, "xmin"), s.event("time >= 1", A_Neumann_xmin=4, D_A=3)
    path = g.document([2, 1], OPEN, *g.spread("A", 1), *parts, s.event("time >= 2", A="3 * x"))
    assert s.solved(path, [0, 1, 1.5, 2, 3], 0.5)["A"] == pytest.approx([2, 2, 4, 6, 10], rel=1e-4)


@pytest.mark.parametrize("by_species", [False, True])
def test_a_rate_that_holds_in_a_spot_for_a_while(by_species):
    spot = "piecewise(1, x < 1 && y < 2, 0)"
    laser = (
        g.spread("L", spot, diffusion=0, boundaryCondition=True)
        if by_species
        else (s.parameter("L"), s.rule("L", spot))
    )
    bleach = g.local("A >", "3 * A * L * piecewise(1, 1 < time < 2, 0)")
    path = g.document([4, 4], OPEN, *g.spread("A", 1, diffusion=0), *laser, bleach)
    left_out = pytest.warns(UserWarning, match="results leave out the species 'L'")
    with left_out if by_species else nullcontext():
        assert last(path, 5, 1)["A"] == pytest.approx(14 + 2 * math.exp(-3), rel=1e-5)


def test_an_influx_through_part_of_a_membrane():
    influx = g.local("> A", "piecewise(2, x > 2.5, 0)", "m")
    path = g.document([4, 4], DISC, *g.spread("A", 0), influx, **CELL)
    assert last(path, 1, 0.25)["A"] == pytest.approx(4 / 3 * PI, rel=5e-3)


@pytest.mark.parametrize(
    ("layers", "across"),
    # The second zone is a difference of boxes, which is not known to be uniform across the strip.
    [("piecewise(3, x < 1, 1)", 1), ("piecewise(3, x < 1, 1, x >= 1)", 0.25)],
)
def test_diffusion_in_two_layers(layers, across):
    ends = g.held("A", "Dirichlet", 4, "xmin"), g.held("A", "Dirichlet", 0, "xmax")
    path = g.document([2, 1], OPEN, *g.spread("A", 0), s.rule("D_A", layers), *ends)
    counts, x = profile(path, 20, [0.1, across])
    assert counts / 0.1 == pytest.approx(np.interp(x, [0, 1, 2], [4, 3, 0]), rel=1e-3)


def settings(text):
    editor = f'<spatialModelEditor xmlns="https://github.com/spatial-model-editor">{text}'
    return f"<annotation>{editor}</spatialModelEditor></annotation>"


def test_what_spatial_model_editor_leaves_behind():
    """An older geometry that is still active, old units, and a removed species' coefficient."""
    both = g.analytic(c="x < 1") + g.sampled(c=1)
    parts = *g.spread("A", 1, substanceUnits="mole"), g.spread("gone", 1)[1], settings("")
    path = g.document([2, 3, 1], both, *parts, fields=[g.field("image", np.ones((2, 2, 1)))])
    with pytest.warns(match="species that it lacks: gone"):
        assert resolved_of(crdme.load(path)).amounts == [6]


def test_scale_keeps_the_mean_field_and_samples_approach_it():
    parts = (
        *g.spread("A", 1),
        *g.spread("B", "2 * x"),
        g.local("A B >", "A * B"),
        g.local("> B", 1, name="in"),
    )
    path = g.document([1, 1, 1], OPEN, *parts)
    field = last(path, 1, 0.25, scale=1e9)["A"] / 1e9
    assert last(path, 1, 0.25, scale=300)["A"] / 300 == pytest.approx(field, rel=1e-3)
    result = crdme.simulate(crdme.load(path, scale=300), 1, h=0.25, runs=20, seed=1)
    agree(final(result, "A") / 300, field)


def along(axis, value):
    link = tag(
        "s_diffusionCoefficient",
        variable="B",
        type="anisotropic",
        coordinateReference1=f"cartesian{axis}",
    )
    return s.parameter(f"D{axis}", value, link)


B = s.species("B", 1)


@pytest.mark.parametrize(
    ("parts", "match"),
    [
        ([B, along("X", 1), along("Y", 2)], "anisotropic"),
        ([s.rule("D_A", "1 + x")], "'D_A' must be a constant, but depends on x"),
        ([g.local("A >", "x * A")], "varies in space, with x"),
        ([g.held("A", "Neumann", -1, "xmin")], "takes out molecules"),
        ([g.held("A", "Robin_sum", 1, "xmin")], "three Robin values"),
        ([*g.spread("B", 1, s_isSpatial=False), g.local("B >", "B")], "well mixed"),
        ([*g.spread("B", "x - 0.5")], "negative"),
        ([settings(tag("speciesStorageValues", "<v><key>A</key><value>2</value></v>"))], "storage"),
        (
            [settings(tag("speciesCrossDiffusionConstants", "<v><value>2</value></v>"))],
            "cross-diff",
        ),
        ([s.compartment("far", size=1), s.species("B", 1, "far")], "'far' is not mapped"),
    ],
)
def test_what_has_no_meaning_here_is_refused(parts, match):
    refused(match, crdme.load, g.document([1, 1], OPEN, *g.spread("A", 1), *parts))


def test_equal_coefficients_by_axis_are_isotropic():
    path = g.document([1, 1], OPEN, B, along("X", 2), along("Y", 2))
    assert resolved_of(crdme.load(path)).diffusion == {"B": 2}


@needs_data
@pytest.mark.slow
def test_the_values_of_spatial_model_editor():
    counts = s.solved(DATA / "spatial" / "sme_ABtoC.xml", [0, 100])
    assert counts["C"][-1] / counts["A"][0] == pytest.approx(0.1113, rel=0.01)
    counts = s.solved(DATA / "spatial" / "sme_very-simple-model.xml", [0, 100])
    assert counts["A_c2"][-1] / AVOGADRO == pytest.approx(2693, rel=0.05)


def test_a_robin_condition_takes_its_diffusion_from_a_tensors_diagonal():
    axes = {"coordinateReference1": "cartesianX", "coordinateReference2": "cartesianY"}
    across = s.parameter(
        "DXY", 0, tag("s_diffusionCoefficient", variable="B", type="tensor", **axes)
    )
    species = s.species("B", None, "c", s_isSpatial=True, initialConcentration=0)
    robin = [g.held("B", f"Robin_{name}", value, "xmin") for name, value in ROBIN.items()]
    path = g.document([1, 2], OPEN, species, across, along("X", 2), along("Y", 2), *robin)
    assert last(path, 20, 0.1)["B"] == pytest.approx(4 * 2, rel=1e-3)


def test_a_robin_condition_converts_a_diffusion_coefficient_from_its_own_unit():
    """With D = 2 µm²/s, c − ∂c/∂n = 4 at x = 0 and c = 0 at x = 1 give c = 2 (1 − x)."""
    per_ms = s.unit("um2_per_ms", ("metre", 2, 1e-6), ("second", -1, 1e-3))
    link = tag("s_diffusionCoefficient", variable="B", type="isotropic")
    parts = [
        s.species("B", None, "c", s_isSpatial=True, initialConcentration=0),
        s.parameter("D", 0.002, link, units="um2_per_ms"),
        *(g.held("B", f"Robin_{name}", value, "xmin") for name, value in ROBIN.items()),
        g.held("B", "Dirichlet", 0, "xmax"),
    ]
    with pytest.warns(UserWarning, match="'D' is read in its own unit"):
        counts, x = profile(g.document([1, 2], OPEN, per_ms, *parts), 10, [0.1, 1])
    assert counts / 0.2 == pytest.approx(2 * (1 - x), rel=1e-3)


@pytest.mark.parametrize("name", ["Dirichlet", "Value"])
def test_a_boundary_species_drains_through_a_face_that_is_held_at_zero(name):
    parts = *g.spread("A", 3, boundaryCondition=True), g.held("A", name, 0, "xmin")
    assert last(g.document([1, 2], OPEN, *parts), 10, [0.1, 1])["A"] == pytest.approx(0, abs=1e-4)
