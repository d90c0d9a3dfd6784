"""The only place where numba's flags are set.

Compiled code allocates nothing, so it is built without numba's runtime. That removes the
reference counting that arrays in tuples would otherwise pay at every call. `fastmath` stays off:
idle clocks are infinite.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _sources_digest(package: str) -> str:
    """A digest of all the sources whose functions or constants this package may compile in."""
    layers = {"lattice": "lattice", "ssa": "ssa", "crdme": "crdme/bd"}
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for layer, folder in layers.items():
        for path in sorted((root / folder).rglob("*.py")):
            digest.update(path.read_bytes())
        if layer == package:
            break
    return digest.hexdigest()


def entry(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    try:
        compiled = numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # no folder to cache in
        return cast(F, numba.njit(**_FLAGS)(function))
    # numba stamps a cache with the function's own file alone, and so misses a changed callee.
    store: Any = getattr(compiled, "_cache", None)
    if index := getattr(store, "_cache_file", None):
        vars(index)["_source_stamp"] = _sources_digest(function.__module__.partition(".")[0])
    # Before a load numba imports its whole compiler and runtime, which this code does not use.
    if load := getattr(store, "_load_overload", None):
        store.load_overload = load
    return cast(F, compiled)


def inner(function: F) -> F:
    """Compile a function that only compiled code may call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=False, **_FLAGS)(function))


def inline(function: F) -> F:
    """Like `inner`, for the small functions of a hot loop."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function))


@intrinsic
def never_inline(typing_context: Any) -> Any:
    """Call this first in a function that LLVM must keep apart: a large one, whose copies would slow
    the compiler, or a hot loop that needs all the registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to load an item of a contiguous array, by its flat index, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return numba.none(array, numba.int64), generate
