"""The frames of a run of Brownian dynamics that exploded."""

import numpy as np
import pytest

import crdme
from crdme.analysis.observing.frames import Frames
from tests.helpers import model


def test_frames_that_were_not_reached_are_left_out_and_empty_ones_are_not():
    built = model([9, 9], {"A": 10}, diffusion=1)
    result = crdme.bd.simulate(built, times=[0, 2, 4], record=[0, 1, 2, 3, 4], dt=1, runs=2, seed=1)
    result = result.load().copy(deep=True)
    result["counts"] = result["counts"].astype(float)
    result["counts"][1, 2] = np.nan  # as if run 1 exploded after t = 2
    result["molecule_species"][1, 3:] = -1
    result["molecule_species"][1, 1] = -1  # reached, and empty
    totals = [Frames(result).mean("A", [frame]).sum() for frame in range(5)]
    assert totals == pytest.approx([10, 5, 10, 10, 10])
    assert np.isnan(Frames(result.isel(run=[1])).mean("A", [3, 4])).all()
