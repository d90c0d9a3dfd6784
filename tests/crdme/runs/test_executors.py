"""Other processes, a Dask cluster on loopback, and sweeps."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import crdme
from tests.helpers import EXAMPLES, annihilation, binding, model, refused

BUILT = binding([40] * 3, 30)
DECAY = model(
    [9, 9], {"A": "n"}, crdme.Reaction("A -> 0", rate="k"), diffusion=1,
    parameters={"n": 5, "k": 1}, units={"length": "nm", "time": "s"},
)  # fmt: skip


@pytest.fixture(scope="module")
def client():
    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_process_pool():
    given = {"t_end": 0.01, "runs": 6, "seed": 1, "record": [0.01]}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for simulate, own in (crdme.simulate, {"h": 10}), (crdme.bd.simulate, {"dt": 5e-6}):
            assert simulate(BUILT, executor=pool, **given, **own).identical(
                simulate(BUILT, **given, **own)
            )


def test_a_cluster_runs_studies_sweeps_and_commands(client, cli):
    def everything(**where):
        study = crdme.converge(annihilation([40, 40], count=3), [10, 5], runs=20, seed=1, **where)
        return study, crdme.sweep(DECAY, {"k": [1, 2]}, 1, h=3, runs=4, seed=1, **where)

    for remote, local in zip(everything(executor=client), everything()):
        assert remote.identical(local)
    command = ["run", EXAMPLES / "cube.toml", "--runs", 4, "--seed", 1, "--no-plot"]
    assert (
        cli(*command, "--scheduler", client.scheduler.address, "-o", "far.nc")[0]
        == cli(*command)[0]
        == 0
    )
    assert xr.load_dataset("far.nc").identical(xr.load_dataset("cube.nc"))


def test_a_killed_worker_changes_nothing(client):
    given = {"t_end": 2, "h": 5, "runs": 40, "seed": 1, "method": "thinning"}
    local = crdme.simulate(BUILT, **given)
    crdme.simulate(BUILT, executor=client, **given | {"runs": 4})
    victim = next(iter(client.run(os.getpid).values()))
    killer = threading.Timer(0.7, os.kill, (victim, signal.SIGKILL))
    killer.start()
    remote = crdme.simulate(BUILT, executor=client, **given)
    assert not killer.is_alive()
    assert remote.identical(local)


@pytest.mark.parametrize("how", [{"h": 3}, {"method": "bd-exact"}])
def test_a_sweep_has_a_dimension_for_each_parameter(how):
    given = {"times": [0, 1], "runs": 3, "seed": 1, "record": True}
    result = crdme.sweep(
        DECAY, {"k": ["1 /s", "120 /min"], "n": [4, 6, 9]}, output="r.nc", **given, **how
    )
    assert result["counts"].dims == ("k", "n", "run", "time", "species")
    assert (result["k"].values.tolist(), result["k"].units) == ([1, 2], "1/s")
    point = DECAY.with_parameters(k=2, n=6)
    alone = (
        crdme.simulate(point, **given, **how)
        if "h" in how
        else crdme.bd.simulate(point, method="exact", **given)
    )
    assert (result["counts"].sel(k=2, n=6) == alone["counts"]).all()
    assert xr.load_dataset("r.nc")["counts"].equals(result["counts"])


def test_refusals():
    refused("unknown parameter", crdme.sweep, DECAY, {"q": [1]}, 1, h=3)
    refused("twice", crdme.sweep, DECAY, {"k": [1, 1]}, 1, h=3)
    refused("executor", crdme.simulate, DECAY, 1, h=3, executor="cluster")
