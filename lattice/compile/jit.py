"""The only place where numba's flags are set.

Compiled code allocates nothing, so it is built without numba's runtime. That removes the
reference counting that arrays in tuples would otherwise pay at every call. `fastmath` stays off:
idle clocks are infinite.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import FunctionType
from typing import Any, NoReturn, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import errors, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from lattice.compile.cache import cached
from lattice.errors import Refusal

F = TypeVar("F", bound=Callable[..., Any])

_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@dataclass(frozen=True)
class Feature:
    """A global for `inner` functions to test. While one is compiled it is a constant: whether the
    first argument, a state passed by reference, has this field and it is not None. The other
    branch is never compiled, so a model pays nothing for what it does not use."""

    field: str

    def of(self, reference: Any) -> bool:
        state = reference.dtype
        return self.field in state.fields and state[state.fields.index(self.field)] != types.none


def _no_interpreter(*arguments: Any) -> NoReturn:
    raise Refusal("crdme's loops run only when compiled. Unset NUMBA_DISABLE_JIT")


def entry(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    if numba.config.DISABLE_JIT:
        return cast(F, _no_interpreter)
    compiled = numba.njit(**_FLAGS)(function)
    return cast(F, compiled if cached(compiled) else numba.njit(**_FLAGS)(function))


@cache
def _compiled(function: Any, arguments: tuple[Any, ...], forceinline: bool) -> Any:
    scope = function.__globals__
    used = {name: scope.get(name) for name in function.__code__.co_names}
    known = {name: it.of(arguments[0]) for name, it in used.items() if isinstance(it, Feature)}
    special = FunctionType(function.__code__, scope | known, closure=function.__closure__)
    options = {"no_cpython_wrapper": True, "forceinline": forceinline, **_FLAGS}
    try:
        from lattice.compile.linking import to_ir

        if result := to_ir(special, arguments, options):
            return result
    except (ImportError, AttributeError):
        pass
    dispatcher = numba.njit(**options)(special)
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def _callable(function: F, forceinline: bool) -> F:
    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if keywords or len(arguments) != function.__code__.co_argcount:
                raise errors.TypingError(f"pass {function.__name__} all its arguments, by position")
            return _compiled(
                function, tuple(map(types.unliteral, arguments)), forceinline
            ).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _compiled(function, tuple(signature.args), forceinline)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, result.signature, values)

    infer_global(function, types.Function(Template))
    return function


def inner(function: F) -> F:
    """Mark a function that only compiled code may call."""
    return _callable(function, forceinline=False)


def inline(function: F) -> F:
    """Like `inner`, for the small functions of a hot loop."""
    return _callable(function, forceinline=True)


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


@intrinsic
def opaque(typing_context: Any, value: Any) -> Any:
    """The same integer, of which LLVM knows nothing. It would otherwise turn arithmetic on a mask
    back into a branch, which is mispredicted if the mask is random."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.asm(kind, "", "=r,0", arguments, side_effect=False)

    return numba.int64(numba.int64), generate
