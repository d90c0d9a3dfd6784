"""Pass a named tuple to compiled functions by reference.

numba passes a tuple by value, at seven words or more per array, which makes every call that is not
inlined cost more than a reaction. `by_reference(state)` is one pointer with the same attributes.
It is valid until the function that made it returns.

The type is built with numba's low-level extension interface.
"""

import hashlib

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from lattice.compile.intrinsics import Context, Intrinsic, Signature


class _Reference(types.Type):
    """This is numba's type for a pointer to a named tuple, whose own type is `dtype`."""

    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.dtype = target
        # Functions are linked by name, so the name must tell apart states with other fields.
        # Twelve digits of a hash do that, and keep the name short.
        fields = hashlib.sha256(str(target).encode()).hexdigest()[:12]
        super().__init__(f"&{target.instance_class.__name__}.{fields}")

    @property
    def key(self) -> types.BaseNamedTuple:
        """Return what numba compares, to tell whether two references have the same type."""
        return self.dtype


register_model(_Reference)(models.PointerModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    """This template tells numba the type of `reference.name`."""

    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> types.Type:
        """Return the field's type; a field that is itself a named tuple stays a reference."""
        field = reference.dtype[reference.dtype.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _load_field(
    context: Context, builder: ir.IRBuilder, reference: _Reference, pointer: ir.Value, name: str
) -> ir.Value:
    """Emit the code for `reference.name`: a load, or the address of a nested named tuple."""
    index = reference.dtype.fields.index(name)
    address, field = cgutils.gep_inbounds(builder, pointer, 0, index), reference.dtype[index]
    if isinstance(field, types.BaseNamedTuple):
        return address
    return context.unpack_value(builder, field, address)


@intrinsic
def by_reference(typing_context: object, value: types.BaseNamedTuple) -> Intrinsic:
    """Copy a named tuple to the stack of the calling compiled function, and return its address."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        """Emit the copy."""
        data = context.get_value_as_data(builder, value, arguments[0])
        return cgutils.alloca_once_value(builder, data)

    return _Reference(value)(value), generate  # numba writes a signature as result(arguments)
