import json
import re
from pathlib import Path

import pytest
import xarray as xr

import crdme
from tests.helpers import EXAMPLES, ROOT, spawn

CUBE = EXAMPLES / "cube.toml"


def test_run_gives_a_summary_a_result_and_a_plot(tmp_path):
    with spawn("run", CUBE, "--seed", 1, "--json", "-o", tmp_path / "r.nc") as process:
        out, errors = process.communicate()
    bound = json.loads(out)["species"]["C"]
    assert process.returncode == 0 and "100 runs" in errors
    assert abs(bound["mean"] - 125 * 0.551102) < 4 * bound["standard_error"]
    assert xr.load_dataset("r.nc")["counts"][:, -1, 2].mean() == bound["mean"]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_repeats_exactly(cli):
    command = "run", CUBE, "--runs", 3, "--seed", 5, "--t-end", "20 ms", "--json", "--no-plot"
    assert cli(*command, "--workers", 1)[1] == cli(*command)[1]
    assert "C        " in cli(*command[:-2])[1]


def test_set_and_sweep(cli):
    command = "run", EXAMPLES / "tethers.toml", "--t-end", 0.01, "--runs", 2, "--set", "reach=12 nm"
    code, out, _ = cli(*command, "--sweep", "mobility=100 nm^2/s,0.001 um^2/s", "--json")
    assert code == 0 and json.loads(out)["parameters"] == {"mobility": [100, 1000]}
    assert (
        json.loads(xr.load_dataset("tethers.nc").attrs["model"])["reactions"][0]["kernel"]["radius"]
        == 12
    )
    assert cli("export", "tethers.nc")[0] == 0
    assert Path("tethers.csv").read_text().startswith("mobility (nm^2/s),run,time (s)")


def test_check(cli):
    code, out, _ = cli("check", CUBE)
    assert code == 0
    for part in (
        "ε/h = 2",
        "microscopic",
        "Detailed balance: kept",
        "A + C = 125",
        "time: about",
        "memory: about",
    ):
        assert part in out
    assert json.loads(cli("check", EXAMPLES / "pair.toml", "--json")[1])["balanced"] is False


def test_converge(cli):
    code, out, _ = cli("converge", EXAMPLES / "pair.toml", "--h", 5, 2.5, "--h", "1.25,0.625")
    assert code == 0 and "converges with order 1.94" in out
    assert Path("pair-convergence.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "none.toml"], "cannot read none.toml"),
        (["run", CUBE, "--h", "5 s"], "cube.toml: h: '5 s' is time, but must be length"),
        (["run", CUBE, "--runs", 0], "runs: must be"),
        (["run", CUBE, "--method", "thining"], "did you mean 'thinning'"),
        (["run", CUBE, "--set", "k"], "name=value"),
        (["run", CUBE, "--set", "k=1"], "unknown parameter 'k'"),
        (["run", CUBE, "-o", CUBE], "both the model and the result"),
        (["run", CUBE, "-o", "none/r.nc", "--t-end", 1e9], "cannot write"),
        (["run", CUBE, "-o", "."], "cannot write"),
        (["run", ROOT / "tests/data/result-1.nc"], "is a result, not a model"),
        (["export", CUBE], "crdme result"),
        (["plot", CUBE, "--kind", "counts"], "unbinding"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(cli, arguments, message):
    code, out, errors = cli(*arguments)
    assert (code, out) == (2, "") and message in errors and "Traceback" not in errors
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", [[], ["run"], ["check"], ["converge"], ["plot"], ["example"]])
def test_help_names_no_python_type(cli, command):
    code, out, _ = cli(*command, "--help")
    assert code == 0 and "--help" in out and not re.search(r"<\w+>", out)


def test_examples_are_listed_and_copied_with_their_data(cli):
    names = [path.stem for path in EXAMPLES.glob("*.toml")]
    listed = cli("example")[1]
    assert all(re.search(rf"^  {name} +\w", listed, re.M) for name in names)
    for name in names:
        assert cli("example", name)[0] == 0
        crdme.load(f"{name}.toml")
    assert cli("example", "cube")[0] == 0
    Path("cube.toml").write_text("mine")
    assert "already here" in cli("example", "cube")[2] and Path("cube.toml").read_text() == "mine"
    assert "did you mean 'cube'" in cli("example", "cubes")[2]


def test_a_model_whose_pair_never_unbinds_is_drawn_as_its_geometry(cli):
    assert cli("plot", EXAMPLES / "pair.toml", "-o", "pair.png")[0] == 0
    assert Path("pair.png").exists()
