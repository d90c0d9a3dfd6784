"""Pass a named tuple to compiled functions by reference.

numba passes a tuple by value, at seven words or more per array, which makes every call that is not
inlined cost more than a reaction. `by_reference(state)` is one pointer with the same attributes.
It is good until the function that made it returns.
"""

import hashlib
from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.dtype = target
        # Functions are linked by name, so the name must tell apart states with other fields.
        fields = hashlib.sha256(str(target).encode()).hexdigest()[:12]
        super().__init__(f"&{target.instance_class.__name__}.{fields}")

    @property
    def key(self) -> Any:
        return self.dtype


register_model(_Reference)(models.PointerModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        field = reference.dtype[reference.dtype.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.dtype.fields.index(name)
    address, field = cgutils.gep_inbounds(builder, pointer, 0, index), reference.dtype[index]
    if isinstance(field, types.BaseNamedTuple):
        return address
    return context.unpack_value(builder, field, address)


@intrinsic
def by_reference(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.get_value_as_data(builder, value, arguments[0])
        return cgutils.alloca_once_value(builder, data)

    return _Reference(value)(value), generate
