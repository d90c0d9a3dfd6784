"""An h that is too coarse is named as such, and one that serves is not.

Warnings are errors in the tests, so a call with no `pytest.warns` round it asserts silence.
"""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Cylinder, Difference, Membrane, MeshWarning, Reaction, Union
from crdme.accuracy import Case, warn_if_coarse
from crdme.model.model import resolved_of
from tests import small_features
from tests.helpers import EXAMPLES, model
from tests.small_features import count_in


def judge(built, t_end, h):
    """Give the warning of a run, without the run."""
    return warn_if_coarse([Case(resolved_of(built), np.linspace(0, t_end, 101))], h)


def advised(warning):
    widths = re.search(r"Use h = ([\d.e× -]+)", str(warning.message))[1]
    return np.squeeze([float(width) for width in widths.split("×")]).tolist()


COARSE = [
    *(("cleft", h) for h in (0.12, 0.1, 0.096, 0.08)),
    ("thin_barrier", 0.13),
    ("smooth_barrier", 0.2),
    ("absorbing_slab", 0.25),
    ("small_sink", 0.1),
    ("small_sink", 0.062),
    ("tube", 0.1),
    ("pore", 0.05),
    ("hot_spot", 0.05),
    ("small_organelle", 0.1),
    ("boundary_layer", 0.05),
    ("short_range_source", 0.07),
    ("deep_well", 0.05),
    ("smooth_well", 0.125),
    ("short_segment", 0.03),
    ("cleft_octant", 0.1),
]


@pytest.mark.parametrize(("name", "h"), COARSE)
def test_a_coarse_h_is_told_its_feature_its_error_and_an_h_that_needs_no_warning(name, h):
    known = getattr(small_features, name)()
    with pytest.warns(MeshWarning, match=f"{known.feature}.*off by (about|a factor)") as caught:
        judge(known.model, known.t_end, h)
    assert len(caught) == 1
    assert judge(known.model, known.t_end, advised(caught[0])) is None


@pytest.mark.parametrize("name", ["absorbing_slab", "tube", "short_range_source"])
def test_the_advised_h_gives_the_right_count(name):
    known = getattr(small_features, name)()
    with pytest.warns(MeshWarning) as caught:
        judge(known.model, known.t_end, 0.25)
    result = crdme.mean_field(
        known.model, times=[known.t_end], h=advised(caught[0]), by_region=bool(known.region)
    )
    assert count_in(result, known) == pytest.approx(known.count, rel=0.05)


def slab(thickness=0.1, **more):
    box = Box([1, 1, thickness], boundary=["reflect", "reflect", "absorb"])
    return model(box, {"A": {"initial": 100, "diffusion": "D"}}, parameters={"D": 1}, **more)


@pytest.mark.parametrize(
    "call",
    [
        lambda built: crdme.simulate(built, 0.003, h=0.25, seed=1),
        lambda built: crdme.simulate(built, 0.003, h=0.25, method="mean-field"),
        lambda built: crdme.mean_field(built, 0.003, h=0.25),
        lambda built: crdme.sweep(built, {"D": [0.5, 1, 2]}, t_end=0.003, h=0.25, seed=1),
    ],
)
def test_each_way_to_run_gives_one_warning(call):
    with pytest.warns(MeshWarning, match=r"absorbing faces \(0.1 along z\)") as caught:
        call(slab())
    assert len(caught) == 1


@pytest.mark.filterwarnings("always::crdme.errors.MeshWarning")  # so that the command prints it
def test_check_warns_and_estimates_the_error(cli):
    Path("m.toml").write_text("""
        domain = { size = [1, 1], boundary = "absorb" }
        species.A = { diffusion = 1, initial = 1000 }
        run = { t_end = 0.15 }
    """)
    _, out, errors = cli("check", "m.toml", "--h", 0.5)
    assert "Estimated error" in out and "too coarse for the distance between" in out + errors
    data = json.loads(cli("check", "m.toml", "--h", 0.05, "--json")[1])
    assert data["mesh_warning"] is None and 0 < data["mesh_error"]["species"]["A"]["error"] < 0.03


def test_several_features_are_gathered_into_one_warning():
    spots = {f"spot{n}": Ball(0.02, [0.2 + 0.15 * n, 0.5, 0.5]) for n in range(5)}
    sinks = [Reaction("A -> 0", rate=1e5, region=name) for name in spots]
    with pytest.warns(MeshWarning, match="and for 2 more") as caught:
        judge(model([1, 1, 1], {"A": 1000}, *sinks, diffusion=1, regions=spots), 3, 0.1)
    assert len(caught) == 1


def test_a_neck_between_two_balls_is_found():
    balls = Union([Ball(0.5), Ball(0.5, [0.99, 0, 0])])
    start = {"initial": {"count": 1000, "region": "left"}}
    built = model(balls, {"A": start}, diffusion=1, regions={"left": Ball(0.5)})
    with pytest.warns(MeshWarning, match=r"passage .* near \(0\.[45]"):
        judge(built, 2, 0.2)


def test_a_sink_that_an_event_switches_on_is_judged():
    sink = Reaction("A -> 0", rate="k", region="spot")
    more = {"parameters": {"k": 0}, "events": [{"at": 0.1, "set": {"k": 1e4}}]}
    built = model(Ball(0.5), {"A": 1000}, sink, diffusion=1, regions={"spot": Ball(0.06)}, **more)
    with pytest.warns(MeshWarning, match="'spot'"):
        judge(built, 1, 0.1)


def test_a_rate_that_is_wrong_but_settled_before_the_output_needs_no_warning():
    known = small_features.tube()
    assert (
        warn_if_coarse([Case(resolved_of(known.model), np.array([50 * known.t_end]))], 0.1) is None
    )


def _quiet_models():
    cube, sheet = Box([1, 1, 1]), Box([1, 1, 0.001], origin=[0, 0, 0.31])
    hole, wall = Ball(0.25, [0.5] * 3), {"pm": Membrane()}
    face = Box([1, 3, 3], origin=[1 - 1e-6, -1, -1])
    tube = small_features.tube().model.domain
    yield (
        "a sheet that holds a start",
        model(
            cube,
            {"A": {"initial": {"count": 100, "region": "r"}}},
            diffusion=1,
            regions={"r": sheet},
        ),
    )
    yield "a sheet that is only counted", model(cube, {"A": 100}, diffusion=1, regions={"r": sheet})
    yield (
        "a slow reaction in a speck",
        model(
            cube,
            {"A": 100},
            Reaction("A -> 0", rate=10, region="r"),
            diffusion=1,
            regions={"r": Ball(0.02, [0.5] * 3)},
        ),
    )
    yield (
        "a membrane round a hole",
        model(
            Difference([cube, hole]),
            {"A": 100, "B": {"membrane": "pm"}},
            Reaction("A <-> B", rate=0.1, off_rate=1),
            diffusion=1,
            regions={"r": hole},
            membranes={"pm": Membrane("r")},
        ),
    )
    yield (
        "a whole face that absorbs",
        model(
            cube,
            {"A": 100},
            Reaction("A -> 0", rate=math.inf, membrane="pm", region="r"),
            diffusion=1,
            regions={"r": face},
            membranes=wall,
        ),
    )
    yield (
        "a neck with no gradient across it",
        model(tube, {"A": 100, "B": 0}, Reaction("A <-> B", rate=1, off_rate=1), diffusion=1),
    )
    yield (
        "a long thin tube",
        model(
            Cylinder([0, 0, 0], [2, 1, 0], 0.02),
            {"A": {"initial": {"count": 100, "region": "r"}}},
            diffusion=1,
            regions={"r": Box([2, 4, 4], origin=[-1, -2, -2])},
        ),
    )
    yield (
        "a reservoir at its own level",
        model(
            Box([0.2, 0.2, 0.2], boundary="absorb"),
            {"A": {"initial": {"concentration": 1e4}, "reservoir": 1e4}},
            diffusion=1,
        ),
    )


QUIET = dict(_quiet_models())


@pytest.mark.parametrize("name", QUIET)
def test_no_false_alarm(name):
    assert judge(QUIET[name], 1, 0.1) is None


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_example_is_too_coarse(path):
    resolved = resolved_of(crdme.load(path))
    if (h := resolved.source.run.h) is not None:
        assert warn_if_coarse([Case(resolved)], np.array(h)) is None
