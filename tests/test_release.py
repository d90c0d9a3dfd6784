"""What release 0.1.0 offered and wrote, in tests/data/released, works in every later one."""

import inspect
import json
import shutil
from operator import attrgetter

import numpy as np
import pytest
import typer
import xarray as xr

import crdme
from crdme.cli.commands import app
from tests.helpers import EXAMPLES, ROOT

RELEASED = ROOT / "tests" / "data" / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())
SHORT = {"times": [0, 1e-4, 1e-3], "runs": 3, "seed": 1}


def stored(name):
    return xr.load_dataset(RELEASED / f"{name}.nc", engine="h5netcdf")


def assert_takes(function, released):
    """Every call that was good then is good now, and binds to the same parameters."""
    now = dict(inspect.signature(function).parameters)
    for position, (name, kind, default) in enumerate(released):
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == name
        assert now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert default is None or repr(now[name].default) == default
    for name in now.keys() - {name for name, _, _ in released}:
        assert now[name].default is not inspect.Parameter.empty


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_functions_keep_their_parameters(name):
    assert name.partition(".")[0] in crdme.__all__
    assert_takes(attrgetter(name)(crdme), INTERFACE["functions"][name])


@pytest.mark.parametrize("name", INTERFACE["classes"])
def test_classes_keep_their_keywords(name):
    cls, released = getattr(crdme, name), INTERFACE["classes"][name]
    assert name in crdme.__all__
    assert list(cls.positional[: len(released["positional"])]) == released["positional"]
    for key, default in released["keywords"].items():
        field = cls.model_fields[key]
        assert default is None or repr(field.get_default(call_default_factory=True)) == default
    for key in cls.model_fields.keys() - released["keywords"].keys():
        assert not cls.model_fields[key].is_required()


@pytest.mark.parametrize(("name", "make"), [("System", crdme.discretize), ("Audit", crdme.audit)])
def test_returned_objects_keep_their_members(name, make):
    made = make(crdme.load(EXAMPLES / "cube.toml"), 10)
    for member, parameters in INTERFACE["members"][name].items():
        assert callable(getattr(made, member)) == (parameters is not None)
        if parameters is not None:
            assert_takes(getattr(made, member), parameters)


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_commands_keep_their_flags(name):
    command = typer.main.get_command(app).commands[name]
    flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    assert flags >= set(INTERFACE["commands"][name])


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("lattice", lambda m: crdme.simulate(m, h=10, record=[1e-3], method="thinning", **SHORT)),
        (
            "mean",
            lambda m: crdme.simulate(
                m, h=10, record=[1e-3], record_mean=True, method="nrm", **SHORT
            ),
        ),
        ("bd", lambda m: crdme.bd.simulate(m, dt=2e-6, record=[1e-3], **SHORT)),
        ("sweep", lambda m: crdme.sweep(m, {"off": [1000, 2000]}, h=10, **SHORT)),
        ("study", lambda m: crdme.converge(crdme.load(EXAMPLES / "pair.toml"), [20, 10, 5])),
    ],
)
def test_results_keep_their_variables_and_attributes(name, make):
    old, new = stored(name), make(crdme.load(RELEASED / "model.toml"))
    for key, variable in old.variables.items():
        assert (new[key].dims, new[key].attrs) == (variable.dims, variable.attrs)
        assert new[key].dtype.kind == variable.dtype.kind or variable.dtype.kind in "OU"
    for key in old.coords:
        assert new[key].values.tolist() == old[key].values.tolist()
    assert new.attrs.keys() >= old.attrs.keys()
    assert json.loads(new.attrs["model"]) == json.loads(old.attrs["model"])
    for key in old.attrs.keys() & {"h", "dt", "volume", "seed", "length_unit", "runs_requested"}:
        assert np.array_equal(new.attrs[key], old.attrs[key])
    if name == "study":
        np.testing.assert_allclose(new["value"], old["value"], rtol=1e-6)
    else:
        assert (new["counts"].isel(time=0) == old["counts"].isel(time=0)).all()


@pytest.mark.parametrize("name", ["lattice", "mean", "bd", "sweep", "study"])
def test_results_still_draw_and_export(name, tmp_path):
    crdme.plot(RELEASED / f"{name}.nc", output="picture.png")
    crdme.export(RELEASED / f"{name}.nc", "table.csv")
    assert (tmp_path / "picture.png").stat().st_size > 1000
    assert len((tmp_path / "table.csv").read_text().splitlines()) > 3


def test_an_unfinished_checkpoint_resumes_to_the_counts_of_its_release():
    """It holds two finished runs, and one that was stopped after its first frame."""
    shutil.copy(RELEASED / "unfinished.db", "c.db")
    model, times = crdme.load(RELEASED / "model.toml"), [0, 1e-4, 1e-3, 1e-2]
    resumed = crdme.simulate(
        model, h=10, times=times, record=[1e-4, 1e-2], runs=4, checkpoint="c.db"
    )
    finished = stored("finished")
    for name in "counts", "absorbed", "fired", "voxel_counts":
        np.testing.assert_array_equal(resumed[name], finished[name])
