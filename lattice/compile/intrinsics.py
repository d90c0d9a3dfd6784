"""These types annotate numba's intrinsics: functions that write their own instructions for LLVM.

An intrinsic is called while its caller is compiled, with the types of its arguments. It returns
its signature and an *emitter*. The emitter gets the arguments' values, adds its instructions with
a builder, and returns the value of the result.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from llvmlite import ir

if TYPE_CHECKING:
    from numba.core.base import BaseContext as Context
    from numba.core.typing import Signature
else:  # an annotation is no reason to fail if numba moves a private class
    Context = Signature = object

Emitter = Callable[[Context, ir.IRBuilder, Signature, list[ir.Value]], ir.Value]
Intrinsic = tuple[Signature, Emitter]
