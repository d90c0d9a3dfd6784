"""The checkpoint: an SQLite file, so that every save is atomic and only adds what is new.

With no path it is a temporary file that holds recorded frames until the result is written.
Arrays are stored in numpy's .npy format, compressed, and are never pickled.

An *ensemble* is the runs of one model, and its *part* is its number in the file; a sweep or a
refinement study has several. A *frame* is a snapshot of where a run's molecules are. A *tally* is a
run's other results: its counts over time, and how often each reaction fired. A run's *tracks* are
the positions of the molecules that it follows one by one.
"""

import io
import json
import math
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from crdme.errors import ModelError, shown
from crdme.readers.access import PathLike, check_writable
from ssa.engine import Arrays

FORMAT_VERSION = 1
REVISION = 2
"""Which rules make a mesh and its rates. Releases before 0.2.0 had revision 1, and a checkpoint
keeps the revision that it began with."""

Settings = dict[str, Any]
"""All that decides an ensemble's numbers, as plain data: its model, method, seed and so on."""

ERRORS = sqlite3.Error, zlib.error, json.JSONDecodeError  # of a full disk, or a damaged file
# The relative difference allowed between these settings as older releases stored them and as they
# are today: the domain's measured volume, and the numbers in the model's description. Those
# releases measured a curved domain in other ways, and read an SBML file's π to 7 digits.
_DRIFT = {"volume": 0.01, "model": 1e-6}
_APPLICATION = int.from_bytes(b"crdm")  # in the file's header, where it marks the file as ours
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (part INTEGER PRIMARY KEY, json TEXT);
CREATE TABLE arrays (
    part INTEGER, kind TEXT, run INTEGER, frame INTEGER, name TEXT, npy BLOB,
    PRIMARY KEY (part, kind, run, frame, name)
);
COMMIT;
"""


@contextmanager
def opened(path: PathLike | None) -> Iterator[sqlite3.Connection]:
    """Open a checkpoint for this process alone, creating it if need be; None opens a temporary one.

    A file of another kind or of a newer format is refused, and is left as it is.
    """
    if path is not None:
        check_writable(path)
    connection = sqlite3.connect("" if path is None else os.path.abspath(path), timeout=1)
    try:
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = (
            connection.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not tables:
            connection.executescript(_SCHEMA)
        elif application != _APPLICATION:
            raise ModelError(f"{path} is not a crdme checkpoint; it is left as it is")
        elif version > FORMAT_VERSION:
            raise ModelError(f"{path} has format version {version}; it needs a newer crdme")
        connection.executescript("BEGIN EXCLUSIVE; COMMIT")  # takes the lock, which then stays
        yield connection
    except ERRORS as error:
        raise storage_error(error, path) from None
    finally:
        connection.close()


def storage_error(error: Exception, path: PathLike | None) -> ModelError:
    """Turn a failure of SQLite, or of damaged contents, into an error that names the cause."""
    name = f"checkpoint {path}" if path is not None else "the temporary file of recorded frames"
    cause = {
        "SQLITE_BUSY": "another process is using it",
        "SQLITE_NOTADB": "it is not a crdme checkpoint, and is left as it is",
        "SQLITE_IOERR_WRITE": "a write failed; the disk may be full",
    }.get(getattr(error, "sqlite_errorname", ""), str(error))
    return ModelError(f"cannot use {name}: {cause}")


def read_settings(path: PathLike) -> dict[int, Settings]:
    """Return the settings of each ensemble in a checkpoint, by its part."""
    with opened(path) as connection:
        rows = connection.execute("SELECT part, json FROM settings")
        return {part: _parsed(text) for part, text in rows}


def _parsed(text: str) -> Settings:
    """Read stored settings, and fill in what older releases left unsaid."""
    settings = json.loads(text)
    settings.setdefault("revision", 1)
    # Before `rates` could be chosen, every mesh had "averaged" ones. With no h there is no mesh.
    settings.setdefault("rates", "averaged" if "h" in settings else None)
    return settings


class Store(NamedTuple):
    """One ensemble's part of a checkpoint: its settings, and sets of named arrays.

    Each set is filed under a kind, a run's number and a frame's number, which are 0 where they do
    not apply. The kinds are "tallies" (of finished runs), "flight" (the state from which a paused
    run can go on), "frame", "tracks" (at one frame), and "total" (one frame, summed over runs).

    No method commits. What they change is saved when the caller commits the `connection`.
    """

    connection: sqlite3.Connection
    part: int
    path: PathLike | None  # None for a temporary file, which holds frames alone

    def settings(self) -> Settings | None:
        """Return the settings that are stored for this ensemble, or None if it is new."""
        query = "SELECT json FROM settings WHERE part = ?"
        row = self.connection.execute(query, (self.part,)).fetchone()
        return _parsed(row[0]) if row else None

    def claim(self, settings: Settings) -> None:
        """Record what is being simulated, or refuse if the file holds something else."""
        text = json.dumps(settings)
        if (stored := self.settings()) is None:
            self.connection.execute("INSERT INTO settings VALUES (?, ?)", (self.part, text))
        elif found := list(_differences(_comparable(stored, settings), json.loads(text), "")):
            raise ModelError(
                "the checkpoint is of another simulation, and is left as it is. It differs in:\n  "
                + "\n  ".join(found[:10])  # enough to show what is wrong
            )

    def put(self, kind: str, run: int, frame: int, arrays: Arrays) -> None:
        """Store a set of arrays, in place of any that have the same names there."""
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            row = self.part, kind, run, frame, name, zlib.compress(buffer.getbuffer(), level=1)
            self.connection.execute("INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, ?)", row)

    def get(self, kind: str, run: int, frame: int = 0, only: str | None = None) -> Arrays:
        """Return a stored set of arrays, or `only` one of them; it is empty if there is none."""
        query = "SELECT name, npy FROM arrays WHERE part = ? AND kind = ? AND run = ? AND frame = ?"
        return {
            name: np.load(io.BytesIO(zlib.decompress(npy)), allow_pickle=False)
            for name, npy in self.connection.execute(query, (self.part, kind, run, frame))
            if only in (None, name)
        }

    def runs(self, kind: str) -> list[int]:
        """List the runs that have arrays of some kind."""
        query = "SELECT DISTINCT run FROM arrays WHERE part = ? AND kind = ?"
        return [run for (run,) in self.connection.execute(query, (self.part, kind))]

    def drop(self, kind: str, runs: Iterable[int]) -> None:
        """Delete some runs' arrays of one kind."""
        query = "DELETE FROM arrays WHERE part = ? AND kind = ? AND run = ?"
        self.connection.executemany(query, ((self.part, kind, run) for run in runs))


def _comparable(stored: Settings, wanted: Settings) -> Settings:
    """Return the stored settings, with the `wanted` values where only an upgrade made them differ.

    "functions" holds the fingerprints of the model's Python functions, by which a change shows.
    """
    stored = {"functions": wanted["functions"]} | stored  # older releases kept no fingerprints
    if stored["revision"] < REVISION:
        for key, tolerance in _DRIFT.items():
            if _close(stored[key], wanted[key], tolerance):
                stored[key] = wanted[key]
    return stored


def _close(old: object, new: object, tolerance: float) -> bool:
    """Tell whether two nested values are equal, but for a relative tolerance on real numbers."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_close(old[k], new[k], tolerance) for k in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(_close(a, b, tolerance) for a, b in zip(old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=tolerance)
    return bool(old == new)


def _differences(old: object, new: object, path: str) -> Iterator[str]:
    """Yield a line for each place where two nested values differ; `path` names where they are.

    Of two equally long lists of numbers, such as the times, only the first difference is told.
    """
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, now) in enumerate(zip(old, new)):
            yield from _differences(before, now, f"{path}[{index}]")
            if before != now and not isinstance(before, dict | list):
                break
    else:
        yield f"{path}: {shown(old)} there, {shown(new)} here"
