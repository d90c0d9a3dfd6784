"""The checkpoint: an SQLite file, so that every save is atomic and only adds what is new.

With no path it is a temporary file that holds recorded frames until the result is written.
Arrays are stored in numpy's .npy format, compressed, and are never pickled.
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
ERRORS = sqlite3.Error, zlib.error, json.JSONDecodeError  # of a full disk, or a damaged file
_APPLICATION = int.from_bytes(b"crdm")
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
        connection.executescript("BEGIN EXCLUSIVE; COMMIT")
        yield connection
    except ERRORS as error:
        raise failed(error, path) from None
    finally:
        connection.close()


def failed(error: Exception, path: PathLike | None) -> ModelError:
    name = f"checkpoint {path}" if path is not None else "the temporary file of recorded frames"
    cause = {
        "SQLITE_BUSY": "another process is using it",
        "SQLITE_NOTADB": "it is not a crdme checkpoint, and is left as it is",
        "SQLITE_IOERR_WRITE": "a write failed; the disk may be full",
    }.get(getattr(error, "sqlite_errorname", ""), str(error))
    return ModelError(f"cannot use {name}: {cause}")


def all_settings(connection: sqlite3.Connection) -> dict[int, dict[str, Any]]:
    rows = connection.execute("SELECT part, json FROM settings")
    return {part: json.loads(text) for part, text in rows}


class Store(NamedTuple):
    """One ensemble's part of the file. Each set of arrays has a kind, a run and a frame.

    The kinds: "tallies" of finished runs, the "flight" state of an unfinished one, a "frame", its
    "tracks", and the "total" of a frame over runs.
    """

    connection: sqlite3.Connection
    part: int
    path: PathLike | None  # None for a temporary file, which holds frames alone

    def settings(self) -> dict[str, Any] | None:
        query = "SELECT json FROM settings WHERE part = ?"
        row = self.connection.execute(query, (self.part,)).fetchone()
        return json.loads(row[0]) if row else None

    def claim(self, settings: dict[str, Any]) -> None:
        """Record what is being simulated, or refuse if the file holds something else."""
        text = json.dumps(settings)
        if (stored := self.settings()) is None:
            self.connection.execute("INSERT INTO settings VALUES (?, ?)", (self.part, text))
        elif found := list(_differences(_updated(stored, settings), json.loads(text), "")):
            raise ModelError(
                "the checkpoint is of another simulation, and is left as it is. It differs in:\n  "
                + "\n  ".join(found[:10])
            )

    def put(self, kind: str, run: int, frame: int, arrays: Arrays) -> None:
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            row = self.part, kind, run, frame, name, zlib.compress(buffer.getbuffer(), 1)
            self.connection.execute("INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, ?)", row)

    def get(self, kind: str, run: int, frame: int = 0, only: str | None = None) -> Arrays:
        query = "SELECT name, npy FROM arrays WHERE part = ? AND kind = ? AND run = ? AND frame = ?"
        return {
            name: np.load(io.BytesIO(zlib.decompress(npy)), allow_pickle=False)
            for name, npy in self.connection.execute(query, (self.part, kind, run, frame))
            if only in (None, name)
        }

    def runs(self, kind: str) -> list[int]:
        query = "SELECT DISTINCT run FROM arrays WHERE part = ? AND kind = ?"
        return [run for (run,) in self.connection.execute(query, (self.part, kind))]

    def drop(self, kind: str, runs: Iterable[int]) -> None:
        query = "DELETE FROM arrays WHERE part = ? AND kind = ? AND run = ?"
        self.connection.executemany(query, ((self.part, kind, run) for run in runs))


def _updated(stored: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 averaged its rates, and measured a curved domain a little differently."""
    if "rates" in stored:
        return stored
    close = math.isclose(stored["volume"], settings["volume"], rel_tol=0.01)
    volume = (settings if close else stored)["volume"]
    return stored | {"rates": "averaged" if "h" in stored else None, "volume": volume}


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and old != new:
        tables = [n for n, item in enumerate(old) if isinstance(item, dict | list)]
        for n in tables:
            yield from _differences(old[n], new[n], f"{path}[{n}]")
        if not tables:
            n = next(n for n in range(len(old)) if old[n] != new[n])
            yield f"{path}[{n}]: {shown(old[n])} there, {shown(new[n])} here"
    elif old != new:
        yield f"{path}: {shown(old)} there, {shown(new)} here"
