"""Declare the records of numpy structured arrays as classes, so that their fields have types.

    class Clock(Record):
        time: float
        node: Int32

    clocks = zeros(Clock, 10)

Python code reads a column, `clocks["time"]`. Compiled code reads a field of one record,
`clocks[3].time`, and that is what the class describes to a reader and to a type checker. Such a
class is never instantiated.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, TypeVar, cast, get_type_hints

import numpy as np
from numpy.typing import NDArray

# A field declared `int`, `float` or `bool` is stored as int64, float64 or one byte. Any other
# storage is given as the annotation of an `Annotated` type: a scalar type, or (type, shape).
Int32 = Annotated[int, np.int32]
UInt32 = Annotated[int, np.uint32]
UInt64 = Annotated[int, np.uint64]
IntPair = Annotated[NDArray[np.int64], (np.int64, 2)]
IntTriple = Annotated[NDArray[np.int64], (np.int64, 3)]


class Record:
    """A subclass lists the fields of a record, in the order in which they are stored."""


R = TypeVar("R", bound=Record)

if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Generic, Self, overload

    class Records(np.ndarray, Generic[R]):
        """An array of records gives a record for an integer, and a column for a name."""

        @overload  # type: ignore[override]
        def __getitem__(self, key: int) -> R: ...
        @overload
        def __getitem__(self, key: str | list[str]) -> NDArray: ...
        @overload
        def __getitem__(self, key: slice | NDArray) -> Self: ...
        def __getitem__(self, key: object) -> object: ...
        def __setitem__(self, key: object, value: object) -> None: ...
        def __iter__(self) -> Iterator[R]: ...  # type: ignore[override]

else:
    Records = np.ndarray


def dtype_of(record: type[Record]) -> np.dtype:
    """Return the aligned structured dtype that a record class declares."""
    # The storage is the metadata of an `Annotated` type, and otherwise the type itself.
    fields = [
        (name, getattr(hint, "__metadata__", [hint])[0])
        for name, hint in get_type_hints(record, include_extras=True).items()
    ]
    return np.dtype(fields, align=True)


def zeros(record: type[R], shape: int | tuple[int, ...]) -> "Records[R]":
    """Return an array of records whose fields are all zero."""
    return cast("Records[R]", np.zeros(shape, dtype_of(record)))


def records_of(record: type[R], values: Sequence[tuple]) -> "Records[R]":
    """Return an array of records from one tuple of field values for each."""
    return cast("Records[R]", np.array(values, dtype_of(record)))
