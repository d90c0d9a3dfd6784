"""What each release offered and wrote works in every later one.

tests/data/released holds the files of 587b8a0, and its folder e49f691 those of that commit, which
scripts/pin_release.py wrote.
"""

import inspect
import json
import shutil
from contextlib import nullcontext
from operator import attrgetter

import numpy as np
import pytest
import typer
import xarray as xr

import crdme
from crdme.cli.commands import app
from tests.helpers import EXAMPLES, ROOT

RELEASED = ROOT / "tests" / "data" / "released"
SECOND = RELEASED / "e49f691"
INTERFACES = [json.loads((folder / "interface.json").read_text()) for folder in (RELEASED, SECOND)]
SHORT = {"times": [0, 1e-4, 1e-3], "runs": 3, "seed": 1}
BY_REGION = {"times": [0, 0.1, 0.2], "record": [0.2], "by_region": True}


def stored(name, folder=RELEASED):
    return xr.load_dataset(folder / f"{name}.nc", engine="h5netcdf")


def pinned(kind):
    cases = [case for interface in INTERFACES for case in interface[kind].items()]
    return pytest.mark.parametrize(("name", "released"), cases, ids=[name for name, _ in cases])


def assert_takes(function, released):
    """Every call that was good then is good now, and binds to the same parameters."""
    now = dict(inspect.signature(function).parameters)
    for position, (name, kind, default) in enumerate(released):
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == name
        assert now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert default is None or repr(now[name].default) == default
    for name in now.keys() - {name for name, _, _ in released}:
        assert now[name].default is not inspect.Parameter.empty


def assert_alike(old, new):
    """A new result has all that the released one of the same call has."""
    for key, variable in old.variables.items():
        assert (new[key].dims, new[key].attrs) == (variable.dims, variable.attrs)
        assert new[key].dtype.kind == variable.dtype.kind or variable.dtype.kind in "OU"
    for key in old.coords:
        assert new[key].values.tolist() == old[key].values.tolist()
    assert new.attrs.keys() >= old.attrs.keys()
    assert json.loads(new.attrs["model"]) == json.loads(old.attrs["model"])
    for key in old.attrs.keys() & {"h", "dt", "volume", "seed", "length_unit", "runs_requested"}:
        assert np.array_equal(new.attrs[key], old.attrs[key])
    if "value" in old:
        np.testing.assert_allclose(new["value"], old["value"], rtol=1e-6)
    else:
        np.testing.assert_allclose(new["counts"].isel(time=0), old["counts"].isel(time=0), 1e-12)


@pinned("functions")
def test_functions_keep_their_parameters(name, released):
    assert name.partition(".")[0] in crdme.__all__
    assert_takes(attrgetter(name)(crdme), released)


@pinned("classes")
def test_classes_keep_their_keywords(name, released):
    cls = getattr(crdme, name)
    assert name in crdme.__all__
    assert list(cls.positional[: len(released["positional"])]) == released["positional"]
    for key, default in released["keywords"].items():
        field = cls.model_fields[key]
        assert default is None or repr(field.get_default(call_default_factory=True)) == default
    for key in cls.model_fields.keys() - released["keywords"].keys():
        assert not cls.model_fields[key].is_required()


@pinned("members")
def test_returned_objects_keep_their_members(name, released):
    make = {"System": crdme.discretize, "Audit": crdme.audit}[name]
    made = make(crdme.load(EXAMPLES / "cube.toml"), 10)
    for member, parameters in released.items():
        assert callable(getattr(made, member)) == (parameters is not None)
        if parameters is not None:
            assert_takes(getattr(made, member), parameters)


@pinned("commands")
def test_commands_keep_their_flags(name, released):
    command = typer.main.get_command(app).commands[name]
    flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    assert flags >= set(released)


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
    assert_alike(stored(name), make(crdme.load(RELEASED / "model.toml")))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("lattice", lambda m: crdme.simulate(m, h=0.25, track=["R"], runs=2, seed=1, **BY_REGION)),
        ("mean-field", lambda m: crdme.mean_field(m, h=0.25, **BY_REGION)),
        (
            "sweep",
            lambda m: crdme.sweep(m, {"release": [5, 10]}, h=0.25, runs=2, seed=1, **BY_REGION),
        ),
    ],
)
def test_results_with_membranes_keep_their_variables_and_attributes(name, make):
    assert_alike(stored(name, SECOND), make(crdme.load(SECOND / "model.toml")))


@pytest.mark.parametrize(
    "path",
    [*sorted(RELEASED.glob("*.nc")), *sorted(SECOND.glob("*.nc"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_results_still_draw_and_export(path, tmp_path):
    crdme.plot(path, output="picture.png")
    crdme.export(path, "table.csv")
    assert (tmp_path / "picture.png").stat().st_size > 1000
    assert len((tmp_path / "table.csv").read_text().splitlines()) > 3


@pytest.mark.parametrize(
    ("folder", "same", "given"),
    [
        (RELEASED, 2, {"h": 10, "times": [0, 1e-4, 1e-3, 1e-2], "record": [1e-4, 1e-2]}),
        (SECOND, 4, {"times": [0, 0.1, 0.2, 0.3], "record": [0.1, 0.3]}),
    ],
    ids=["587b8a0", "e49f691"],
)
def test_an_unfinished_checkpoint_keeps_its_runs_and_goes_on_as_it_began(folder, same, given):
    """Each holds two finished runs, and others that were stopped after their first frame.

    The first `same` runs are those that its release got. 587b8a0 stored molecules in another way,
    so its unfinished runs start again.
    """
    shutil.copy(folder / "unfinished.db", "c.db")
    model = crdme.load(folder / "model.toml")
    averaged = pytest.warns(UserWarning, match="1.16 times k_on")  # as 587b8a0's rates were
    with averaged if folder == RELEASED else nullcontext():
        resumed = crdme.simulate(model, runs=4, checkpoint="c.db", **given)
    finished = stored("finished", folder)
    assert resumed.sizes == {**resumed.sizes, **finished.sizes}
    for name in finished.data_vars.keys() & {"counts", "absorbed", "fired", "voxel_counts"}:
        np.testing.assert_array_equal(resumed[name][:same], finished[name][:same])
    for name in "h", "seed", "method":
        assert np.array_equal(resumed.attrs[name], finished.attrs[name])
    assert resumed.attrs["rates"] == finished.attrs.get("rates", "averaged")
    in_frames = resumed["voxel_counts"].sum(["x", "y", "z"]).values
    assert (in_frames == resumed["counts"].sel(time=given["record"]).values).all()


@pytest.mark.parametrize("name", ["mixed.xml", "hosted.toml", "spatial.xml"])
def test_a_checkpoint_of_an_sbml_model_ends_as_it_does_in_its_release(name):
    """The model is in one voxel, in a TOML file's space, or in the SBML file's own geometry."""
    path = SECOND / "sbml" / name
    shutil.copy(path.with_suffix(".db"), "c.db")
    overlap = pytest.warns(UserWarning, match="'cyt' and 'nuc' overlap")
    with overlap if name == "hosted.toml" else nullcontext():
        model = crdme.load(path)
    given = {"times": [0, 0.1, 0.2, 0.3], "record": [0.1, 0.3]}
    resumed = crdme.simulate(model, runs=4, checkpoint="c.db", **given)
    finished = stored(path.stem, path.parent)
    for variable in "counts", "fired", "voxel_counts":
        np.testing.assert_array_equal(resumed[variable], finished[variable])
    for key in "h", "seed", "method", "rates":
        assert np.array_equal(resumed.attrs[key], finished.attrs[key])


def test_a_checkpoint_keeps_the_rates_of_baths_that_have_since_been_corrected():
    shutil.copy(SECOND / "baths.db", "c.db")
    model, finished = crdme.load(SECOND / "baths.toml"), stored("baths", SECOND)
    given = {"times": [0, 0.1, 0.2, 0.3], "record": [0.1, 0.3], "runs": 4}
    resumed = crdme.simulate(model, checkpoint="c.db", **given)
    for variable in "counts", "fired", "voxel_counts":
        np.testing.assert_array_equal(resumed[variable], finished[variable])
    # A new run has L stick to the left half of the envelope alone, and the old ones to all of it.
    fresh = crdme.simulate(model, h=0.125, seed=1, **given)
    on_the_right = [
        r["voxel_counts"].sel(species="C", x=slice(1.3, 2)).sum() for r in (fresh, resumed)
    ]
    assert on_the_right[0] < on_the_right[1] / 4
