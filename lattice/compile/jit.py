"""These decorators compile the project's loops. This is the only place where numba's flags are set.

Compiled code allocates nothing, so it is built without numba's runtime. That removes the
reference counting that arrays in tuples would otherwise pay at every call. `fastmath` stays off,
because idle clocks hold infinite times.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from types import FunctionType, ModuleType
from typing import NoReturn, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from lattice.compile.cache import attach_cache
from lattice.compile.intrinsics import Context, Intrinsic, Signature
from lattice.errors import Refusal

F = TypeVar("F", bound=Callable[..., object])

# Release Python's lock, so that threads run side by side. Divide by zero as numpy does, with no
# check. Leave out numba's runtime, and the wrapper that would let C call the function.
_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Whether to use only numba's public interface, without the project's cache and linker.
_PLAIN_NUMBA = os.environ.get("CRDME_PLAIN_NUMBA", "0") not in ("", "0")


@dataclass(frozen=True)
class Feature:
    """A global of this class lets `inner` functions leave out code that a model does not use.

    While a function is compiled, the global is a constant: whether the function's first argument,
    a state passed by reference, has this field and it is not None. The other branch of an `if` on
    it is never compiled, so it costs nothing and need not be well typed.
    """

    field: str

    def is_in(self, reference: types.Type) -> bool:
        """Return whether the state that a reference type points to has the field, and not as None.

        `reference.dtype` is numba's type of that state, which is a named tuple.
        """
        state = reference.dtype
        return self.field in state.fields and state[state.fields.index(self.field)] != types.none


def _refuse_to_interpret(*arguments: object) -> NoReturn:
    """Stand in for an entry point when numba's compiler is turned off."""
    raise Refusal("crdme's loops run only when compiled. Unset NUMBA_DISABLE_JIT")


def entry(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk.

    `attach_cache` returns whether it could give the function the project's cache. If not, or with
    CRDME_PLAIN_NUMBA, it is compiled afresh in each process.
    """
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_to_interpret)
    if not _PLAIN_NUMBA and attach_cache(compiled := numba.njit(**_FLAGS)(function)):
        return cast(F, compiled)
    return cast(F, numba.njit(**_FLAGS)(function))


def inner(function: F) -> F:
    """Mark a function that only compiled code may call, with all its arguments by position."""
    return _register(function, forceinline=False)


def inline(function: F) -> F:
    """Mark a function as `inner` does, and have it inlined: for the small parts of a hot loop."""
    return _register(function, forceinline=True)


@cache
def _fast_linker() -> ModuleType | None:
    """Return the module `linking`, or None if it is turned off or does not fit this numba.

    That module shortens compilation, by optimising each entry point once with all that it calls.
    """
    if _PLAIN_NUMBA:
        return None
    try:
        from lattice.compile import linking
    except (ImportError, AttributeError):
        return None
    return linking


def _specialise(function: Callable, arguments: tuple[types.Type, ...]) -> FunctionType:
    """Return a copy of a function in which each `Feature` is True or False, for these types."""
    scope = function.__globals__
    constants = {
        name: scope[name].is_in(arguments[0])
        for name in function.__code__.co_names
        if isinstance(scope.get(name), Feature)
    }
    copy = FunctionType(function.__code__, scope | constants, closure=function.__closure__)
    copy.__annotations__ = function.__annotations__  # `overload` compares the two signatures
    return copy


def _register(function: F, forceinline: bool) -> F:
    """Make a function callable from compiled code, by the fast linker or by numba's `overload`.

    Either way the plain Python function is returned. It is specialised and compiled only when a
    compiled caller is.
    """
    options = {"no_cpython_wrapper": True, "forceinline": forceinline, **_FLAGS}
    if linker := _fast_linker():
        linker.register(function, partial(_specialise, function), options)
        return function

    def implementation(*arguments: types.Type) -> FunctionType:
        """Return the function to compile for these argument types."""
        return _specialise(function, arguments)

    implementation.__wrapped__ = function  # type: ignore[attr-defined]  # numba reads its signature
    overload(function, jit_options=options)(implementation)
    return function


# The rest are instructions to LLVM. Each returns its signature, and a function that emits its code.


@intrinsic
def never_inline(typing_context: object) -> Intrinsic:
    """Keep LLVM from inlining the function that calls this.

    It is for a large function, whose copies would slow the compiler, and for a hot loop that needs
    all the registers.
    """

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        """Set the attribute on the function that is being built."""
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), generate


@intrinsic
def prefetch(typing_context: object, array: types.Array, index: types.Integer) -> Intrinsic:
    """Start to load an item of a contiguous array, by its flat index, without waiting for it.

    An index out of bounds does no harm.
    """

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        """Emit a call to LLVM's prefetch."""
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return numba.none(array, numba.int64), generate


@intrinsic
def opaque(typing_context: object, value: types.Integer) -> Intrinsic:
    """Return the same integer, of which LLVM then knows nothing.

    It would otherwise turn arithmetic on a mask back into a branch, which is mispredicted if the
    mask is random.
    """

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        """Emit an empty piece of assembly that claims to change its register."""
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.asm(kind, "", "=r,0", arguments, side_effect=False)

    return numba.int64(numba.int64), generate
