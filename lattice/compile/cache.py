"""Keep compiled code on disk: one checked file for each function, signature and set of sources.

numba's own cache misses a changed callee, trusts a damaged file, and writes its index before its
data, so that a failed save leaves old code under a new stamp. Here a file's name is its whole key.

numba has no public way to replace its cache, so `attach_cache` sets private attributes. If they are
not as expected it says so, and the function is compiled afresh in each process.
"""

import hashlib
import logging
import os
import pickle
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numba

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_ROOT = Path(__file__).parents[2]
# This finds each `from package import names` of the project's own, with or without brackets.
_IMPORT = re.compile(r"^from ((?:crdme|ssa|lattice)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_LENGTH = 24  # hexadecimal digits: 96 bits, in names that stay short enough for Windows


def _digest(data: bytes) -> str:
    """Return a short hash of some bytes."""
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


@cache
def _source(module: str) -> str:
    """Return the text of one of the project's modules, by its dotted name.

    The result is "" if the name has no .py file of its own, as for a package or a function.
    """
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


def _sources_digest(function: Callable) -> str:
    """Hash a function's module and all that it imports, since it may compile in their code.

    Only the project's own modules are followed, and only through `from ... import` lines that are
    not indented. Each imported name is tried as a module too. numba's version is part of the hash.
    """
    sources = {function.__module__: Path(function.__code__.co_filename).read_text(encoding="utf-8")}
    pending = list(sources)
    while pending:
        for package, names in _IMPORT.findall(sources[pending.pop()]):
            for name in [package, *(f"{package}.{word}" for word in re.findall(r"\w+", names))]:
                if name not in sources and _source(name):
                    sources[name] = _source(name)
                    pending.append(name)
    return _digest(repr([numba.__version__, *sorted(sources.items())]).encode())


@cache
def _announce_compilation() -> None:
    """Tell the user, once in a process, why there is a wait."""
    logging.getLogger("crdme").warning(
        "crdme: compiling, which takes some seconds; later runs of such a model start at once"
    )


class _CacheFiles:
    """This class stores one function's compiled code, in place of numba's index and data files.

    A file is named `<stem>.<hash of the sources>.<hash of the key>.nbc`, and starts with a hash of
    the rest of its contents.

    `stem` names the function, and `stamp` is the hash of the sources. The files go to numba's
    `folder`, unless the environment variable CRDME_CACHE_DIR names another.
    """

    def __init__(self, folder: str, stem: str, function: Callable) -> None:
        from numba.core.serialize import dumps

        # A folder that the user names may serve several installations, so it is never pruned.
        self.shared = os.environ.get("CRDME_CACHE_DIR")
        self.folder = Path(self.shared or folder)
        self.stem, self.function, self.stamp, self._dumps = stem, function, "", dumps

    def _path(self, key: object) -> Path:
        """Return the file for numba's key, which holds the signature and the processor.

        The key does not say whether NUMBA_BOUNDSCHECK is set, so that is added here. Otherwise a
        checked run would load unchecked code, and leave its slow code to ordinary runs.
        """
        self.stamp = self.stamp or _sources_digest(self.function)
        variant = _digest(repr((key, bool(numba.config.BOUNDSCHECK))).encode())
        return self.folder / f"{self.stem}.{self.stamp}.{variant}.nbc"

    def load(self, key: object) -> object:
        """Return the code saved under a key, or None if it is missing or damaged.

        After None numba compiles the function, so the user is told of the wait here.
        """
        with suppress(Exception):
            data = self._path(key).read_bytes()
            check, contents = data[:_DIGEST_LENGTH], data[_DIGEST_LENGTH:]
            if check.decode() == _digest(contents):
                return pickle.loads(contents)
        _announce_compilation()
        return None

    def save(self, key: object, compiled: object) -> None:
        """Write compiled code under a key, in one atomic step.

        This function's files from other sources are then deleted, unless the folder is `shared`.
        """
        path, data = self._path(key), self._dumps(compiled)
        scratch = path.with_suffix(f".{secrets.token_hex(4)}.part")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(_digest(data).encode() + data)
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
        if self.shared:
            return
        for old in self.folder.glob(f"{self.stem}.*.nbc"):
            if self.stamp not in old.name:
                old.unlink(missing_ok=True)


def attach_cache(dispatcher: "Dispatcher") -> bool:
    """Make a numba dispatcher load and save its code through this cache.

    Returns False if numba's private attributes have changed, or no folder can be written. The
    dispatcher may then be left with numba's own cache, and must not be used.
    """
    try:
        dispatcher.enable_caching()
        numba_cache = vars(dispatcher)["_cache"]
        attributes, save = vars(numba_cache), numba_cache.save_overload
        name = attributes["_impl"].filename_base
        stem = re.sub(r"-\d+(?=\.py\d)", "", name)  # without the function's line number
        attributes.pop("_cache_file")  # raises KeyError if numba has renamed it
        attributes["_cache_file"] = _CacheFiles(numba_cache.cache_path, stem, dispatcher.py_func)
    except (AttributeError, ImportError, KeyError, RuntimeError):
        return False

    def save_if_possible(*arguments: object) -> None:
        """Save compiled code. A full disk costs a compilation next time, and no more."""
        with suppress(OSError):
            save(*arguments)

    numba_cache.save_overload = save_if_possible
    # Before a load numba imports its whole compiler and runtime, which this code does not use.
    # Its private method loads without that.
    numba_cache.load_overload = getattr(numba_cache, "_load_overload", numba_cache.load_overload)
    return True
