import subprocess
import sys

import pytest

from lattice import memory
from lattice.errors import Refusal
from tests.helpers import ROOT

MB = 10**6


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "use", "statistic"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", "inactive_file"),
        (
            "5:cpu:/\n4:memory:/job/step",
            "memory/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_parent_cgroups_limit_counts_and_its_file_cache_does_not(
    membership, folder, limit, use, statistic, tmp_path, monkeypatch
):
    (tmp_path / folder / "step").mkdir(parents=True)
    files = {limit: 200 * MB, use: 150 * MB, "memory.stat": f"anon 7\n{statistic} {30 * MB}"}
    for name, text in (files | {f"step/{limit}": "max", f"step/{use}": 1}).items():
        (tmp_path / folder / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available() == 80 * MB
    memory.require(70 * MB, "the mesh")
    with pytest.raises(Refusal, match=r"the mesh needs about 2\.5 GB of memory, and 80 MB is free"):
        memory.require(2.5e9, "the mesh")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind", ["AS", "DATA"])
def test_what_is_said_to_be_left_under_ulimit_can_be_had_and_no_more(kind):
    script = f"""
import mmap, resource
from lattice import memory
resource.setrlimit(resource.RLIMIT_{kind}, (300_000_000, 300_000_000))
left = int(memory.available())
mmap.mmap(-1, left - 5_000_000, mmap.MAP_PRIVATE).close()
try:
    mmap.mmap(-1, left + 5_000_000, mmap.MAP_PRIVATE)
except OSError:
    print("full")
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT) == b"full\n"
