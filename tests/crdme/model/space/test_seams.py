"""A shape or a potential that a periodic seam cuts gets a warning, and nothing else does."""

import numpy as np
import pytest

from crdme import Ball, Box, Cylinder, Difference, Event, Intersection, Union
from crdme.model.model import resolved_of
from tests.helpers import model, periodic

BOX = periodic(2, 1, 1)
ACROSS = Ball(0.3, [0.1, 0.5, 0.5])
IMAGE = Ball(0.3, [2.1, 0.5, 0.5])


def well(x, stiffness=10):
    return {"type": "harmonic", "center": [x, 0.5, 0.5], "stiffness": stiffness}


def test_a_cut_region_and_a_cut_hole_are_named():
    with pytest.warns(UserWarning, match="regions.drop: crosses the periodic seam at x = 0 and 2"):
        model(BOX, {"A": 1}, regions={"drop": ACROSS})
    with pytest.warns(UserWarning, match="domain.of: crosses the periodic seam at z"):
        model(Difference([BOX, Ball(0.2, [1, 0.5, 0.9])]), {"A": 1})


@pytest.mark.parametrize(
    "shape",
    [
        Box([1, 1, 1], origin=[1, 0, 0]),
        Box([0.5, 9, 9], origin=[1, -4, -4]),
        Cylinder([-1, 0.5, 0.5], [3, 0.5, 0.5], 0.2),
        Ball(0.5, [1, 0.5, 0.5]),
        Union([ACROSS, IMAGE]),
    ],
)
def test_shapes_that_are_flush_or_run_through_or_have_their_image_are_fine(shape):
    for domain in BOX, Difference([BOX, shape]), Intersection([BOX, shape]):
        assert not resolved_of(model(domain, {"A": 1}, regions={"r": shape})).cautions


def test_a_wall_is_no_seam():
    assert not resolved_of(
        model([2, 1, 1], {"A": {"potential": well(0.1)}}, regions={"r": ACROSS})
    ).cautions


@pytest.mark.parametrize(
    ("match", "potential"),
    [
        ("18 kT across the periodic seam at x = 0 and 2.*well is cut", well(0.1)),
        ("seam at y = 0 and 1.*sawtooth.*drift", {"type": "linear", "gradient": [0, 2, 0]}),
        ("seam at z", lambda x, y, z: np.sin(2 * z)),
    ],
)
def test_a_potential_that_jumps_at_a_seam_is_named(match, potential):
    with pytest.warns(UserWarning, match=f"species.A.potential: .*{match}"):
        model(BOX, {"A": {"potential": potential}})


@pytest.mark.parametrize("potential", [well(1), well(0.7, 200), lambda x, y, z: np.sin(np.pi * x)])
def test_a_potential_that_is_continuous_or_too_high_to_visit_there_is_fine(potential):
    assert not resolved_of(model(BOX, {"A": {"potential": potential}})).cautions


def test_a_potential_that_an_event_switches_on_is_named_once():
    events = [Event(time, set={"k": time}) for time in (1, 2, 3)]
    with pytest.warns(UserWarning, match="periodic seam") as caught:
        model(BOX, {"A": {"potential": well(0.1, "k")}}, parameters={"k": 0}, events=events)
    assert len(caught) == 1
