"""Stopping, resuming and extending."""

import os
import random
import signal
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import crdme
from tests.helpers import EXAMPLES, binding, counts, model, refused, spawn

BUILT, GIVEN = binding([30] * 3, 20), {"t_end": 0.02, "h": 10}
# Each takes some seconds.
LONG = {
    "nrm": ["--t-end", 0.5],
    "thinning": ["--t-end", 5],
    "pair-clock": ["--t-end", 60],
    "bd": ["--t-end", 0.3, "--dt", 2e-6],
    "bd-exact": ["--t-end", 60],
}


def wait_for_change(path, process):
    def stamp():
        return os.stat(path).st_mtime_ns if os.path.exists(path) else 0

    before = stamp()
    while stamp() == before and process.poll() is None:
        time.sleep(0.005)


@pytest.mark.parametrize(
    "method",
    [pytest.param(m, marks=[] if m in ("thinning", "bd") else pytest.mark.slow) for m in LONG],
)
def test_a_killed_run_resumes_to_the_same_result(method, cli, tmp_path):
    command = [
        "run",
        EXAMPLES / "cube.toml",
        "--runs",
        3,
        "--seed",
        1,
        "--method",
        method,
        *LONG[method],
    ]
    command += ["--no-plot", "--workers", 1, "--record", "0.1,0.3"]
    assert cli(*command, "-o", "whole.nc")[0] == 0
    command += [
        "-o",
        tmp_path / "r.nc",
        "--checkpoint",
        tmp_path / "c.db",
        "--checkpoint-every",
        0.02,
    ]
    moments = random.Random(1)
    for _ in range(3):
        with spawn(*command) as process:
            for _ in range(3):
                wait_for_change("c.db", process)
            time.sleep(moments.uniform(0, 0.2))
            process.kill()
        assert process.returncode == -signal.SIGKILL
    with closing(sqlite3.connect("c.db")) as store:
        assert store.execute(
            "SELECT count(*) FROM arrays WHERE kind IN ('flight', 'tallies')"
        ).fetchone()[0]
    assert cli(*command)[0] == 0
    assert xr.load_dataset("r.nc").equals(xr.load_dataset("whole.nc"))


def test_ctrl_c_keeps_the_finished_runs(tmp_path):
    crdme.simulate(BUILT, **GIVEN)
    files = ["-o", tmp_path / "r.nc", "--checkpoint", tmp_path / "c.db", "--checkpoint-every", 0.3]
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with spawn(
        "run", EXAMPLES / "cube.toml", "--runs", 50_000, "--seed", 1, *files, **restore
    ) as process:
        while process.poll() is None and not (
            os.path.exists("c.db") and os.path.getsize("c.db") > 20_000
        ):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130 and "interrupted with" in errors and "Traceback" not in errors
    kept = xr.load_dataset("r.nc")
    assert 0 < kept.sizes["run"] < 50_000
    whole = crdme.simulate(crdme.load(EXAMPLES / "cube.toml"), runs=int(kept["run"][0]) + 1, seed=1)
    assert (counts(kept, "C")[0] == counts(whole, "C")[-1]).all()


@pytest.mark.parametrize("mean", [False, True])
def test_a_checkpoint_extends_and_remembers_its_seed(mean):
    given = GIVEN | {"record": [0.01], "record_mean": mean}
    seed = crdme.simulate(BUILT, runs=3, checkpoint="c.db", **given).attrs["seed"]
    extended = crdme.simulate(BUILT, runs=8, checkpoint="c.db", **given)
    assert extended.identical(crdme.simulate(BUILT, runs=8, seed=seed, **given))


def test_another_simulations_checkpoint_is_refused():
    crdme.simulate(BUILT, seed=1, checkpoint="c.db", **GIVEN)
    before = Path("c.db").read_bytes()
    refused(
        "off_rate: 17.3 there, 2.0 here",
        crdme.simulate,
        binding([30] * 3, 20, off_rate=2),
        checkpoint="c.db",
        **GIVEN,
    )
    refused("seed: 1 there", crdme.simulate, BUILT, seed=2, checkpoint="c.db", **GIVEN)
    refused(r"h\[0\]", crdme.simulate, BUILT, 0.02, h=5, checkpoint="c.db")
    assert Path("c.db").read_bytes() == before
    Path("notes.txt").write_text("precious" * 100)
    refused("not a crdme checkpoint", crdme.simulate, BUILT, checkpoint="notes.txt", **GIVEN)
    assert Path("notes.txt").read_text() == "precious" * 100


def test_an_explosion_stops_and_keeps_what_was_recorded():
    built = model([9, 9], {"A": 1000}, crdme.Reaction("A -> 100 A", rate=1), diffusion=0)
    error = refused(
        "exploded",
        crdme.simulate,
        built,
        times=[0, 0.01, 5],
        h=9,
        seed=1,
        method="nrm",
        output="r.nc",
    )
    for result in error.result, xr.load_dataset("r.nc"):
        first, second, last = counts(result, "A")[0]
        assert first == 1000 and second > 1000 and np.isnan(last)
