"""A checkpoint goes on as it began, whatever would be chosen today."""

import json
import math
import shutil
import sqlite3
from contextlib import closing

import pytest

import crdme
from tests.helpers import ROOT, model, refused

REACTION = crdme.Reaction("A + B -> 0", kernel=crdme.Doi(10, k_on=1.4e8))
BUILT = model([80] * 3, {"A": 20, "B": 20}, REACTION)
GIVEN = {"times": [0, 2e-4], "seed": 1, "workers": 1}


def restate(change):
    with closing(sqlite3.connect("c.db")) as store, store:
        (text,) = store.execute("SELECT json FROM settings").fetchone()
        store.execute("UPDATE settings SET json = ?", (json.dumps(change(json.loads(text))),))


def test_rates_are_stored_and_must_agree():
    result = crdme.simulate(BUILT, h=20, rates="matched", checkpoint="c.db", **GIVEN)
    assert result.attrs["rates"] == "matched"
    given = GIVEN | {"h": 20, "rates": "averaged", "checkpoint": "c.db"}
    with pytest.warns(UserWarning, match="times k_on"):
        refused("rates: 'matched' there", crdme.simulate, BUILT, **given)


@pytest.mark.parametrize("method", ["nrm", "thinning"])
def test_the_stored_method_and_h_stand_in_for_those_left_open(method):
    crdme.simulate(BUILT, h=16, method=method, runs=2, checkpoint="c.db", **GIVEN)
    resumed = crdme.simulate(BUILT, runs=4, checkpoint="c.db", **GIVEN)
    assert resumed.identical(crdme.simulate(BUILT, h=16, method=method, runs=4, **GIVEN))


def test_a_checkpoint_from_before_matching_goes_on_with_averaged_rates():
    with pytest.warns(UserWarning, match="times k_on"):
        crdme.simulate(BUILT, h=20, rates="averaged", method="thinning", checkpoint="c.db", **GIVEN)
    restate(
        lambda settings: {key: settings[key] for key in settings.keys() - {"rates", "revision"}}
    )
    refused("'averaged' there", crdme.simulate, BUILT, rates="matched", checkpoint="c.db", **GIVEN)
    for runs in 2, 3:
        with pytest.warns(UserWarning, match="times k_on"):
            resumed = crdme.simulate(BUILT, h=20, runs=runs, checkpoint="c.db", **GIVEN)
        assert (resumed.attrs["rates"], resumed.attrs["method"]) == ("averaged", "thinning")


def test_a_damaged_checkpoint_is_told_in_a_line():
    shutil.copy(ROOT / "tests/data/released/unfinished.db", "c.db")
    with closing(sqlite3.connect("c.db")) as store, store:
        store.execute("UPDATE settings SET json = substr(json, 1, 50)")
    refused("cannot use checkpoint c.db", crdme.simulate, BUILT, h=20, checkpoint="c.db", **GIVEN)


def test_an_older_checkpoint_takes_a_constant_that_is_now_read_to_more_digits():
    def decay(rate):
        return model([1, 1], {"A": 20}, crdme.Reaction("A -> 0", rate=rate), diffusion=1)

    given = GIVEN | {"h": 0.5, "checkpoint": "c.db"}
    first = crdme.simulate(decay(355 / 113), **given)
    refused("rate: 3.14159292", crdme.simulate, decay(math.pi), **given)
    restate(lambda settings: {key: settings[key] for key in settings.keys() - {"revision"}})
    refused("rate: 3.14159292", crdme.simulate, decay(3.1416), **given)
    assert crdme.simulate(decay(math.pi), **given)["counts"].equals(first["counts"])
