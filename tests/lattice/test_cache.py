"""Compiled code on disk is never stale, and never in the way."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

SOURCE = """
from lattice.compile.jit import entry, inner

@inner
def _value(n):
    return n + {}

@entry
def answer(n):
    return _value(n)
"""
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))"
OTHER_HOOKS = "import numba.core.dispatcher as d; d.Dispatcher.enable_caching = lambda self: None"


def ask(before="", **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "cache"} | variables
    command = [sys.executable, "-B", "-c", f"{before}\nimport small; print(small.answer(0))"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done.stdout.strip(), done.stderr


@pytest.fixture(autouse=True)
def _module(_in_scratch_folder):
    Path("small.py").write_text(SOURCE.format(1))


def test_a_failed_save_or_a_damaged_file_costs_a_compilation_and_no_more():
    first, again = ask(), ask()
    assert (first[0], again[0]) == ("1", "1") and "compiling" in first[1] and not again[1]
    Path("small.py").write_text(SOURCE.format(2))
    assert ask(NO_ROOM)[0] == "2"
    assert ask()[0] == "2"
    (saved,) = Path("cache").rglob("*.nbc")
    for keep in 0, 300:
        saved.write_bytes(saved.read_bytes()[:keep])
        assert ask()[0] == "2"
        assert saved.stat().st_size > 300


def test_it_runs_uncached_if_the_private_hooks_change():
    assert ask(OTHER_HOOKS)[0] == "1"
    assert not list(Path().rglob("*.nbc"))


def test_turning_the_compiler_off_is_refused_by_name():
    assert "Unset NUMBA_DISABLE_JIT" in ask(NUMBA_DISABLE_JIT="1")[1]
