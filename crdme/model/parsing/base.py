"""Defines `Part`, the base of the model's classes, and the types of their fields.

A part is one table of a model file, such as a species, held as a pydantic model. A table is a
dict of keys. A quantity is a number, text with a unit, a pint quantity or a parameter's name, and
to resolve it is to turn it into a plain number in the model's units. Its `powers` are the
exponents of (length, time) in its unit: (1, 0) for a length, and (0, -1) for a rate.

A part is validated twice. Built alone, it keeps its quantities as they were written, and
pydantic's `info.context` is None. Within a Model the same validators run with a `Scope` as that
context, which holds the model's units, parameters and names, and they resolve every quantity.
"""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
)

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.messages import explain
from crdme.model.parsing.scope import Powers, Scope, Sign, as_written, check_sign

MAX_ITEMS = 1_000_000
"""The longest list that is read, so that an endless iterator is refused quickly."""


class WithUnits(Protocol):
    """Describes a pint quantity, from any registry."""

    @property
    def magnitude(self) -> object:
        """Return the number, or the array of numbers."""

    @property
    def units(self) -> object:
        """Return the unit."""


# The types of the public constructors' arguments.
Quantity = float | str | WithUnits
Quantities = Iterable[Quantity] | WithUnits
Table = Mapping[str, object]
FilePath = str | os.PathLike[str]

FieldValue = Any
"""The type of a field that holds text in a part built alone, and numbers once it is resolved.

pydantic passes it through unchecked, so the validator attached to the field decides what is taken.
"""

Declared = TypeVar("Declared", bound=Callable[..., None])


def signature_only(init: Declared) -> Declared:
    """Mark an `__init__` as a declaration of its class's arguments, which is never run.

    Editors and type checkers read it from the source. `_PartType` takes it out of the class, and
    uses it for `inspect.signature` and to learn which arguments may be given by position.
    """
    vars(init)["is_signature_only"] = True
    return init


if TYPE_CHECKING:  # checkers need only the declared `__init__`
    from pydantic import BaseModel as _Validated
else:

    class _PartType(type(BaseModel)):
        """Gives parts positional arguments, our own errors, and a short `help`.

        A real `__init__` could not do this: pydantic would call it for nested parts too, without
        the context that holds the model's units.
        """

        def __new__(cls, name, bases, namespace, **keywords):
            """Create a class, and record the signature of its declared `__init__`."""
            if getattr(namespace.get("__init__"), "is_signature_only", False):
                init = namespace.pop("__init__")
                _self, *declared = inspect.signature(init).parameters.values()
                # The docstring gives the types more briefly than the annotations would.
                untyped = [p.replace(annotation=p.empty) for p in declared]
                leading = [p.name for p in declared if p.kind == p.POSITIONAL_OR_KEYWORD]
                namespace["declared_signature"] = inspect.Signature(untyped)
                namespace["positional"] = tuple(leading)
            return super().__new__(cls, name, bases, namespace, **keywords)

        def __call__(cls, *arguments, **keywords):
            """Build a part, or raise ModelError. Too many positions are a TypeError."""
            leading = dict(zip(cls.positional, arguments))
            given_twice = leading.keys() & keywords.keys()
            if len(leading) < len(arguments) or given_twice:
                names = ", ".join(cls.positional)
                if names == "of" and "shape" in cls.model_fields:  # a combination, such as Union
                    names = "a list of shapes"
                raise TypeError(
                    f"write {cls.__name__}({names}), with any other argument by keyword"
                )
            return cls._build(leading | keywords)

        def __dir__(cls):
            """List the members that `help` shows: the class's `documented` ones."""
            return list(cls.documented)

        @property
        def __signature__(cls):
            """Return the signature of the declared `__init__`, if there is one."""
            return cls.declared_signature

        @__signature__.setter
        def __signature__(cls, signature):
            """Ignore the keyword-only signature that pydantic derives from the fields."""

    class _Validated(BaseModel, metaclass=_PartType):
        """Attaches `_PartType` to pydantic's base class."""

        model_config = ConfigDict(defer_build=True)


class Part(_Validated):
    """Is the base of every table of a model. Parts are frozen, and refuse unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        revalidate_instances="always",
        arbitrary_types_allowed=True,
        defer_build=True,
    )
    positional: ClassVar[tuple[str, ...]] = ()  # the fields that may be given by position
    declared_signature: ClassVar[inspect.Signature | None] = None
    documented: ClassVar[tuple[str, ...]] = ()  # the methods that are public

    @classmethod
    def _build(cls, data: Table) -> Self:
        """Validate a table of keys, and report all that is wrong with it in one ModelError."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise ModelError(explain(error, cls, data, cls.__name__)) from None

    def model_copy(self, *, update: Table | None = None, deep: bool = False) -> Self:
        """Return a copy with some fields changed, and validate it afresh.

        `deep` is ignored. It is there because this replaces pydantic's method of the same name.
        """
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return self._build(fields | dict(update or {}))

    def rewritten(self, **fields: object) -> Self:
        """Return a copy with some resolved fields changed, without validating it."""
        return BaseModel.model_copy(self, update=fields)  # type: ignore[return-value]

    def __repr_args__(self) -> list[tuple[str, object]]:
        """List the fields that `repr` shows: those that are not at their defaults."""
        fields = type(self).model_fields
        return [
            (name, value)
            for name, value in super().__repr_args__()
            if name and value is not fields[name].default
        ]


PartT = TypeVar("PartT", bound=Part)


def build(cls: type[PartT], data: Table) -> PartT:
    """Build a part from a file's table, whose keys need not be valid names of arguments."""
    return cls._build(data)


def resolve(
    value: object, info: ValidationInfo, powers: Powers | None, sign: Sign
) -> float | str | None:
    """Check a quantity. Within a model, convert it to a number in the model's units.

    Outside a model, text is returned as it is, since its unit or parameter has no meaning yet.
    `powers` are those that the quantity must have, or None if they are unknown. `sign` names the
    values that are allowed, such as "positive" or "any". A value of None stands for a key that was
    not given, and is passed through.
    """
    if value is None:
        return None
    if isinstance(info.context, Scope):
        return info.context.number(value, powers, sign)
    written = as_written(value)
    if not isinstance(written, str):
        return check_sign(written, sign)
    if not written.strip().isidentifier():  # a number with a unit, and not a parameter's name
        number, _unit = Scope().read(written)
        check_sign(number, sign)
    return written


def quantity(
    powers: Powers | Callable[[int], Powers], sign: Sign = "non-negative"
) -> BeforeValidator:
    """Make the validator of a quantity with these powers of length and time.

    `powers` may be a function of the dimension of the space in which the quantity is measured.
    """

    def validate(value: object, info: ValidationInfo) -> float | str | None:
        """Resolve one value. `as_written` refuses None, which `resolve` would let through."""
        if not callable(powers):
            return resolve(as_written(value), info, powers, sign)
        # `measured_dim` is the membrane's dimension for a part on one, and otherwise None. Outside
        # a model, or if its domain could not be read, the dimension is unknown.
        dim = info.context and (info.context.measured_dim or info.context.dim)
        return resolve(as_written(value), info, powers(dim) if dim else None, sign)

    return BeforeValidator(validate)


def whole(least: int, most: float) -> BeforeValidator:
    """Make the validator of a whole number from `least` to `most`, or a parameter that is one."""

    def validate(value: object, info: ValidationInfo) -> int | str:
        """Return the whole number, or outside a model the parameter's name as it is."""
        if isinstance(value, str) and value.isidentifier() and info.context is None:
            return value
        return (info.context or Scope()).whole(value, least, most)

    return BeforeValidator(validate)


def as_list(value: Any) -> Any:
    """Return an array, a range or another iterable as a list, and anything else as it is.

    Text, tables, parts and arrays with no axes count as single values. A pint quantity is judged by
    its magnitude, and a pint array becomes a list of quantities.
    """
    magnitude = getattr(value, "magnitude", value)
    if isinstance(magnitude, str | bytes | Mapping | BaseModel):
        return value
    if not hasattr(magnitude, "__iter__") or getattr(magnitude, "shape", None) == ():
        return value
    try:
        too_long = len(magnitude) > MAX_ITEMS
    except (TypeError, OverflowError):  # it cannot tell its length, so it is counted below
        too_long = False
    if too_long or len(items := list(islice(value, MAX_ITEMS + 1))) > MAX_ITEMS:
        raise ModelError(f"a list may have at most the limit of {MAX_ITEMS:,} items")
    return items


def vector(powers: Powers, or_function: bool = False) -> BeforeValidator:
    """Make the validator of a list with one quantity of these powers per axis.

    With `or_function`, a function or None may stand in place of the list.
    """

    def validate(value: object, info: ValidationInfo) -> object:
        """Return a tuple of the resolved components, or the function or None as it is."""
        if or_function and (value is None or callable(value)):
            return value
        if not isinstance(value := as_list(value), list):
            raise ModelError(f"must be a list with one number per axis, not {shown(value)}")
        return _one_per_axis(
            tuple(resolve(as_written(item), info, powers, "any") for item in value), info
        )

    return BeforeValidator(validate)


def _one_per_axis(values: tuple[object, ...], info: ValidationInfo) -> tuple[object, ...]:
    """Check that there are as many values as the model has axes, or 2 or 3 if that is unknown."""
    dim = getattr(info.context, "dim", None)
    if len(values) not in ((dim,) if dim else (2, 3)):
        raise ModelError(f"must have {dim or '2 or 3'} numbers, one per axis, not {len(values)}")
    return values


def _widths(value: object, info: ValidationInfo) -> object:
    """Resolve one positive length, or a list with one for each axis."""
    value = as_list(value)
    if not isinstance(value, list):
        return resolve(value, info, (1, 0), "positive")
    return _one_per_axis(
        tuple(resolve(as_written(item), info, (1, 0), "positive") for item in value), info
    )


def _at_most_one(value: float | str) -> float | str:
    """Check that a fraction does not exceed 1. Text is checked later, once it is resolved."""
    if not isinstance(value, str) and value > 1:
        raise ModelError(f"must be between 0 and 1, not {shown(value)}")
    return value


def _known_region(name: str, info: ValidationInfo) -> str:
    """Check that the model has a region of this name."""
    if info.context and name not in info.context.regions:
        raise ModelError(unknown("region", name, info.context.regions))
    return name


def _known_membrane(name: str, info: ValidationInfo) -> str:
    """Check that the model has a membrane of this name."""
    if info.context and name not in info.context.membranes:
        raise ModelError(unknown("membrane", name, info.context.membranes))
    return name


def printable(name: str) -> str:
    """Check that a name has no character that a result file could not hold, and return it.

    Those are control characters, halves of surrogate pairs, and Unicode's two non-characters.
    """
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", name):
        raise ModelError(f"the name {shown(name)} has a control character; remove it")
    return name


Length = Annotated[FieldValue, quantity((1, 0), "positive")]
Coordinate = Annotated[FieldValue, quantity((1, 0), "any")]
Point = Annotated[tuple[Coordinate, ...], BeforeValidator(as_list), AfterValidator(_one_per_axis)]
Extent = Annotated[tuple[Length, ...], BeforeValidator(as_list), AfterValidator(_one_per_axis)]
Spacing = Annotated[FieldValue, BeforeValidator(_widths)]  # one length, or one per axis
Duration = Annotated[FieldValue, quantity((0, 1), "positive")]
Frequency = Annotated[FieldValue, quantity((0, -1))]
RateConstant = Annotated[FieldValue, quantity(lambda dim: (dim, -1))]
Share = Annotated[FieldValue, quantity((0, 0)), AfterValidator(_at_most_one)]  # 0 to 1
Concentration = Annotated[FieldValue, quantity(lambda dim: (-dim, 0))]
Count = Annotated[FieldValue, whole(0, 1e60)]  # as large as any quantity may be
MembraneName = Annotated[str, AfterValidator(_known_membrane)]
RegionName = Annotated[str, AfterValidator(_known_region)]
Label = Annotated[str, AfterValidator(printable)]
