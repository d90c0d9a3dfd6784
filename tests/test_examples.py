"""Every example runs, and so does every code block of the manual."""

import re
import runpy
import shlex
import shutil
import sys
import types
from pathlib import Path

import pytest

import crdme
from tests.helpers import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODELS = sorted(path.name for path in EXAMPLES.iterdir() if path.suffix in (".toml", ".xml"))
CELLS = ["condensate.toml", "mapk.toml", "min.toml", "signal.toml", "spine.toml"]  # see test_cells


@pytest.mark.parametrize("name", [name for name in MODELS if name not in CELLS])
def test_models(name):
    built = crdme.load(EXAMPLES / name)
    result = crdme.simulate(built, None if built.run else 1, runs=3, seed=1, record=False)
    assert result["fired"].sum() > 0 or result["counts"].diff("time").any()


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_scripts(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--runs", "2", "--output", "p.png"])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert Path("p.png").stat().st_size > 10_000


@pytest.fixture
def _local_slurm(monkeypatch):
    """dask-jobqueue's cluster, played by one on loopback."""
    from distributed import LocalCluster

    class Cluster(LocalCluster):
        def __init__(self, **queue):
            where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            super().__init__(n_workers=1, threads_per_worker=1, **where)

        def scale(self, n=1, jobs=None):
            return super().scale(n)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=Cluster))


@pytest.mark.usefixtures("_local_slurm")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, cli):
    """A TOML block is a model, saved under the name in its first comment. Of a shell block, the
    crdme commands are run."""
    shutil.copytree(EXAMPLES, "examples")
    text, names = page.read_text("utf-8"), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            path = Path(re.match(r"# (\S+\.toml)", code)[1])
            path.write_text(code, "utf-8")
            crdme.load(path)
        elif language == "sh":
            for command in re.findall(r"(?:^|/)crdme (.*)", code.replace("\\\n", ""), re.M):
                status, _, errors = cli(*shlex.split(command, comments=True))
                assert status == 0, errors


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in crdme.__all__ if not re.search(rf"`(crdme\.)?{name}\b", text)] == []
