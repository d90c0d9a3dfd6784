"""Tables that are built once and then shared: by like species and reactions, and between calls.

A function that is decorated with `shared` takes a meshed geometry and some hashable values, and
reads nothing else. Its arguments are therefore a complete key for its result, and nobody writes a
key by hand. A result lasts as long as any geometry that has asked for it. Beyond that, the most
recently used results are kept for later calls, up to `MAX_KEPT_BYTES`.
"""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import numpy as np

from crdme.errors import refusals

MAX_KEPT_BYTES = 250_000_000
"""The most memory that tables may hold once nothing uses them. It is about what the interpreter
and its libraries take, and enough for a cell of several hundred thousand voxels."""

_OBJECT_BYTES = 200  # charged for each Python object, so that many tiny results are bounded too


@dataclass(eq=False)
class _Entry:
    """One result, wrapped so that it can be referred to weakly."""

    value: object


# `_alive` finds every result that anything still holds. `_recent` holds results for later calls.
_alive: weakref.WeakValueDictionary[Hashable, _Entry] = weakref.WeakValueDictionary()
_recent: OrderedDict[Hashable, _Entry] = OrderedDict()  # the last one is the most recently used
_lock = threading.RLock()


class Memo:
    """The results that one geometry has asked for.

    Memos with equal `identity` stand for the same geometry, and share their results.
    """

    def __init__(self, identity: Hashable) -> None:
        self._identity = _Identity(identity)
        self._entries: dict[Hashable, _Entry] = {}
        _trim()
        # Trim again when this geometry goes, but not when the interpreter exits.
        weakref.finalize(self, _trim).atexit = False  # type: ignore[misc]

    def result(self, call: Hashable, build: Callable[[], object]) -> object:
        """Return the result of a call, and build it only if no equal call has left one.

        `call` is the key, and `build` makes the result. The lock is not held meanwhile, so two
        threads may each build it. `refusals` turns a `Refusal` from `build` into a ModelError.
        """
        if (entry := self._entries.get(call)) is None:
            key = self._identity, call
            with _lock:
                entry = _alive.get(key)
            if entry is None:
                with refusals():
                    entry = _Entry(build())
            with _lock:
                self._entries[call] = _alive[key] = _recent[key] = entry
                _recent.move_to_end(key)
        return entry.value


class _Identity:
    """A large hashable value, whose hash is worked out only once."""

    def __init__(self, value: Hashable) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value == other.value


class HasMemo(Protocol):
    """What a shared function takes first: the geometry that its result belongs to."""

    memo: Memo


Owner = TypeVar("Owner", bound=HasMemo)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def shared(
    build: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Decorate a function of a geometry and hashable values, so that equal calls share a result.

    The result must never be written to, and must not refer to the geometry itself.
    """

    @functools.wraps(build)
    def lookup(geometry: Owner, /, *values: Arguments.args, **named: Arguments.kwargs) -> Result:
        """Return the result of an equal call, or else build it."""
        call = build, values, tuple(named.items())
        return cast(Result, geometry.memo.result(call, lambda: build(geometry, *values, **named)))

    return lookup


def forget() -> None:
    """Stop keeping results for later calls. Those that a living geometry holds stay shared."""
    with _lock:
        _recent.clear()


def kept_bytes() -> int:
    """Return the bytes of the results that are kept for later calls, whether in use or not."""
    with _lock:
        return sum(_sizes([*_recent, *_recent.values()], {}).values())


def _trim() -> None:
    """Keep the most recently used results that fit within the bound together, and drop the rest.

    A result that does not fit is dropped from `_recent`, and older ones are still tried. It lives
    on if a geometry holds it. Sizes are measured afresh each time, since some tables fill in their
    parts on demand.
    """
    with _lock:
        counted: dict[int, int] = {}
        room = MAX_KEPT_BYTES
        for key, entry in reversed(list(_recent.items())):
            added = _sizes([key, entry], counted)
            if (size := sum(added.values())) <= room:
                counted |= added
                room -= size
            else:
                _recent.pop(key, None)


def _sizes(roots: list[object], counted: dict[int, int]) -> dict[int, int]:
    """Return the bytes of each object that `roots` hold, by id, but for those already counted."""
    sizes: dict[int, int] = {}
    waiting = list(roots)
    while waiting:
        item = waiting.pop()
        if id(item) in sizes or id(item) in counted:
            continue
        sizes[id(item)] = _OBJECT_BYTES
        if isinstance(item, np.ndarray):
            # A view is charged to the array that owns its memory.
            if isinstance(item.base, np.ndarray):
                waiting.append(item.base)
            else:
                sizes[id(item)] += item.nbytes
        elif isinstance(item, bytes):
            sizes[id(item)] += len(item)
        elif isinstance(item, dict):
            waiting += item.values()
        elif isinstance(item, list | tuple):
            waiting += item
        elif not isinstance(item, type | ModuleType | FunctionType):
            waiting += getattr(item, "__dict__", {}).values()
    return sizes
