"""The forecast of a run's cost. No test here depends on how fast the machine is."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import crdme
from crdme.discrete.forecast import forecast
from crdme.model.model import resolved_of
from crdme.report import format_duration
from crdme.runs import cost, study
from crdme.runs.planning import lattice
from crdme.runs.planning.dispatch import build_request
from crdme.runs.planning.options import Options
from tests.helpers import model

ABSORBING = """
domain = { size = [24, 24, 24], boundary = "absorb" }
species.X = { diffusion = 27 }
reactions = [{ equation = "0 -> X", rate = 0.5 }]
run = { t_end = 4500, h = 3 }
"""


def planned(built, **given):
    resolved, options = resolved_of(built), Options(given)
    return build_request(resolved, options.run(resolved), options)


@pytest.mark.filterwarnings("always::crdme.errors.MeshWarning")
def test_the_forecast_counts_what_absorbing_faces_take(cli):
    """The mean time to leave a cube is 0.0202 L²/D, which leaves 2,980 molecules."""
    Path("m.toml").write_text(ABSORBING)
    request = planned(crdme.load("m.toml"))
    assert cost.measure(lambda: request)[1].peak_populations == pytest.approx([2980], rel=0.1)
    steady = request.effort(np.array([4500]), np.array([[2980.0]]), 0.5 * 24**3 * 4500)
    assert 0.5 < min(forecast(request.system, 4500).seconds.values()) / steady < 2
    code, out, errors = cli("check", "m.toml", "--json")
    assert "warning: h = 3 is too coarse" in errors  # this mesh holds 3,230
    assert code == 0 and json.loads(out)["cost"].keys() == {"seconds", "megabytes"}
    assert json.loads(out)["refused"] is None


def test_the_forecast_follows_a_rate_that_an_event_sets():
    source, decay = crdme.Reaction("0 -> A", rate="k"), crdme.Reaction("A -> 0", rate=1)
    events = [crdme.Event(at=5e5, set={"k": 400})]
    built = model([1, 1], {"A": 0}, source, decay, diffusion=1, parameters={"k": 0}, events=events)
    peaks = cost.measure(lambda: planned(built, t_end=1e6, h=0.25))[1].peak_populations
    assert peaks == pytest.approx([400], rel=0.05)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda built: crdme.simulate(built, 1e9, h=0.1, method="thinning"), "Twice the h"),
        (lambda built: crdme.bd.simulate(built, 1e9, dt=1e-3, runs=3), "3 runs of"),
    ],
)
def test_a_long_run_says_so_before_it_starts(call, advice, monkeypatch, capsys):
    monkeypatch.setattr(study, "execute", lambda *_: [crdme.ModelError("it began")])
    with pytest.raises(crdme.ModelError, match="it began"):
        call(model([1, 1], {"A": 100}, diffusion=1))
    notice = capsys.readouterr().err
    assert "This will take about" in notice and "days" in notice and advice in notice


def test_one_forecast_serves_the_choice_of_sampler_and_the_guess_of_cost(monkeypatch):
    ends = []
    monkeypatch.setattr(lattice, "forecast", lambda *a: ends.append(a[1]) or forecast(*a))
    request = planned(model([1, 1], {"A": 100}, diffusion=1), t_end=2, h=0.1)
    assert cost.rough_seconds(request) == min(forecast(request.system, 2).seconds.values())
    assert ends == [2]


def test_a_short_run_says_nothing_and_pays_for_no_pilot(monkeypatch, capsys):
    monkeypatch.setattr(cost, "measure", None)
    crdme.simulate(model([1, 1], {"A": 100}, diffusion=1), 1, h=0.1)
    assert "will take" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0.0123, "12 ms"),
        (1.26, "1.3 s"),
        (100, "100 s"),
        (4000, "67 minutes"),
        (math.e * 1e6, "31 days"),
    ],
)
def test_durations_are_written_to_two_digits(seconds, text):
    assert format_duration(seconds) == text


def test_the_pilot_of_a_hybrid_run_with_no_fields_stops_early():
    request = planned(model([8, 8], {"A": 20}), t_end=1, h=2, method="hybrid", continuous=[])
    first_stop = cost._Pilot(request).times[0]  # noqa: SLF001
    assert request.attributes["dt"] == 1 and first_stop < 1e-3
