"""A Python function is known by its values, so that a checkpoint cannot take a changed one."""

import math

import numpy as np
import pytest

import crdme
from crdme import Box, Event, LevelSet, Union
from crdme.model.model import resolved_of
from tests.helpers import model, refused


def disc(radius):
    return lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 - radius**2


def spot(radius):
    """It differs from 1 on less than a ten-thousandth of the square."""
    return lambda x, y: np.where(disc(radius / 100)(x, y) < 0, 2.0, 1.0)


def level_set(radius):
    return LevelSet(disc(radius), [1, 1])


def with_species(**keys):
    return model([1, 1], {"A": keys})


USES = {
    "domain": lambda r: model(level_set(r), {"A": 1}),
    "region": lambda r: model([1, 1], {"A": 1}, regions={"r": level_set(r)}),
    "nested": lambda r: model([1, 1], {"A": 1}, regions={"r": Union([Box([1, 1]), level_set(r)])}),
    "potential": lambda r: with_species(potential=spot(r)),
    "scaled potential": lambda r: with_species(potential=lambda x, y: r * x),
    "drift": lambda r: with_species(drift=lambda x, y: (x, spot(r)(x, y))),
    "density": lambda r: with_species(initial=[{"count": 1}, {"count": 1, "density": spot(r)}]),
    "event": lambda r: model(
        [1, 1], {"A": 1}, events=[Event(1, add={"A": {"count": 1, "density": spot(r)}})]
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_fingerprint_changes_with_the_function_and_with_nothing_else(use):
    first, again, changed = (resolved_of(USES[use](r)).fingerprints for r in (0.2, 0.2, 0.4))
    assert len(first) == 1 and first == again != changed


def test_the_last_bits_of_a_value_do_not_count():
    one, other = (lambda x, y: np.sin(x) * y), (lambda x, y: y * np.cos(math.pi / 2 - x))
    first, second = (resolved_of(with_species(potential=f)).fingerprints for f in (one, other))
    assert first == second


def test_a_checkpoint_refuses_a_changed_level_set():
    def run(radius):
        bleach = Event(0.01, convert={"equation": "A -> 0", "region": "r"})
        built = model(
            [1, 1], {"A": 1000}, diffusion=1, regions={"r": level_set(radius)}, events=[bleach]
        )
        result = crdme.simulate(built, h=0.1, times=[0.02], seed=1, workers=1, checkpoint="c.db")
        return result["counts"].item()

    assert run(0.1) == run(0.1)
    refused("regions.r", run, 0.4)
