"""Defines species, and the tables that say how they start.

A start is one group of molecules that is put in, and an `Initial` is its table of keys.

Validators run twice. For a species built alone, `info.context` (or `scope`) is None, and quantities
stay as they were written. Within a model it is a `Scope`, with the model's units, dimension and
names, and `resolve` turns each quantity into a number. A pair such as (2, -1) gives the powers of
length and time in its unit. `info.data` holds the earlier fields that were valid. Serializers write
the JSON by which results identify a model.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import (
    Field,
    StrictBool,
    TypeAdapter,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.base import (
    Concentration,
    Count,
    FieldValue,
    Label,
    MembraneName,
    Part,
    Point,
    Quantities,
    Quantity,
    RegionName,
    Table,
    resolve,
    signature_only,
    vector,
)
from crdme.model.parsing.equations import NAME
from crdme.model.parsing.scope import Scope, as_written
from crdme.model.schema.densities import Density, checked_density, density_summary
from crdme.model.schema.functions import CoordinateFunction, name_of
from crdme.model.schema.potentials import Term

MAX_NAME_LENGTH = 200
FACE_NAMES = tuple(f"{axis}_{end}" for axis in "xyz" for end in ("low", "high"))
"""The faces of a box, in the order of an array over (axis, end)."""

_MOST_IN_ARRAY = 1e18  # molecules, so that their sum fits in 64 bits


class Initial(Part):
    """Says how many molecules are put in, and where.

    It has one of `count`, `concentration` and `counts`, an array with one number per voxel.
    Molecules are scattered in proportion to `density`, so that `concentration` is then the mean.
    `at` puts them all at one point, and `region` keeps them to a region at the start.
    """

    count: Count | None = None
    concentration: Concentration | None = None
    counts: FieldValue = None  # a read-only array of integers
    at: Point | None = None
    region: RegionName | None = None
    density: FieldValue = None  # a Density

    @field_validator("counts")
    @classmethod
    def _array(cls, value: object, info: ValidationInfo) -> NDArray[np.int64] | None:
        """Check the counts per voxel, and return them as a read-only array of integers."""
        if value is None:
            return None
        try:
            counts = np.asarray(value)
        except ValueError:
            raise ModelError("the array's rows must all have the same length") from None
        dim = getattr(info.context, "dim", None)
        # The kinds are signed and unsigned integers, and floats.
        if counts.dtype.kind not in "iuf" or counts.ndim not in ((dim,) if dim else (2, 3)):
            raise ModelError("must be an array of counts with one axis per axis of the domain")
        if not np.isfinite(counts).all() or (counts < 0).any() or (counts % 1).any():
            raise ModelError("the array must hold whole numbers, none negative")
        if counts.sum(dtype=float) > _MOST_IN_ARRAY:
            raise ModelError(f"the array holds more than the limit of {_MOST_IN_ARRAY:g} molecules")
        counts = counts.astype(np.int64)
        counts.flags.writeable = False
        return counts

    @field_validator("density")
    @classmethod
    def _usable_density(cls, value: object, info: ValidationInfo) -> object:
        """Check the density against the model's dimension."""
        return checked_density(value, getattr(info.context, "dim", None))

    @field_serializer("counts")
    def _nested_lists(self, counts: NDArray[np.int64] | None) -> object:
        """Write the array of counts as nested lists."""
        return None if counts is None else counts.tolist()

    @field_serializer("density")
    def _summary(self, density: Density) -> object:
        """Write the density as its name or its checksum."""
        return density_summary(density)

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        """Check that exactly one amount is given, and that the other keys go with it."""
        if sum(amount is not None for amount in (self.count, self.concentration, self.counts)) != 1:
            raise ModelError("give exactly one of count, concentration and counts")
        if self.at is not None and (self.count is None or self.region is not None):
            raise ModelError("at goes with count alone")
        if self.density is not None and (self.at is not None or self.counts is not None):
            raise ModelError("density goes with count or concentration, and not with at")
        return self

    def __eq__(self, other: object) -> bool:
        """Compare arrays by their values, and functions by identity."""
        if not isinstance(other, Initial) or self.model_dump() != other.model_dump():
            return False
        return not callable(self.density) or self.density is other.density

    def __hash__(self) -> int:
        """Hash the fields that are never arrays."""
        return hash((self.count, self.concentration, self.at, self.region))


Initials = Initial | tuple[Initial, ...]
"""One start of a species, or several that add up."""


def read_initials(value: object, scope: Scope | None, species: str | None) -> Initials:
    """Validate any form of `initial` for a species, and return one start or a tuple of several.

    A list with a table in it holds several starts. Any other list is an array of counts.
    """
    items = value if isinstance(value, list | tuple) else ()
    with _measured_where(scope, species):
        if not any(isinstance(item, dict | Initial) for item in items):
            return Initial.model_validate(_as_table(value, scope), context=scope)
        tables = [_as_table(item, scope) for item in items]
        starts = _list_validator().validate_python(tables, context=scope)
    return starts if len(starts) > 1 else starts[0]


def each_initial(given: Initials | None) -> tuple[Initial, ...]:
    """Return none, one or several starts as a tuple."""
    if given is None:
        return ()
    return given if isinstance(given, tuple) else (given,)


@cache
def _list_validator() -> TypeAdapter[tuple[Initial, ...]]:
    """Return pydantic's validator for a list of starts, which is built on first use."""
    return TypeAdapter(tuple[Initial, ...])


def _as_table(value: object, scope: Scope | None) -> object:
    """Expand a short form of one start, such as 50, "20 nM" or an array, into its table.

    A quantity whose unit has a power of length is a concentration, and any other is a count.
    `scope.read` gives a quantity's (number, unit), with None for the unit of a bare number.
    """
    if isinstance(value, Initial) and isinstance(value.count, str) and scope:
        # This start was built alone, where a parameter's name is filed as a count (see below).
        # Only within a model is it known whether the parameter is a concentration.
        unit = scope.read(value.count)[1]
        if unit and unit.length and value.at is None:
            return dict(value) | {"count": None, "concentration": value.count}
    if isinstance(value, dict | Initial):
        return value
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return {"counts": value}
    value = as_written(value)
    if isinstance(value, str) and value.isidentifier() and scope is None:
        return {"count": value}
    unit = (scope or Scope()).read(value)[1]
    return {"concentration" if unit and unit.length else "count": value}


def _measured_where(scope: Scope | None, species: str | None) -> AbstractContextManager[None]:
    """Return a context in which concentrations are per area, if the species is on a membrane."""
    if not (scope and scope.dim and species in scope.membrane_by_species):
        return nullcontext()
    example = '"100 /um^2"' if scope.dim == 3 else '"10 /um"'
    return scope.measuring(scope.dim - 1, f"On a membrane, give a density such as {example}")


class Species(Part):
    """Describe one kind of molecule: how it moves, where it lives and how it starts.

    A quantity is a number in the model's units, text such as "1 um^2/s", a pint quantity, or
    the name of a parameter.

    Parameters
    ----------
    name : str
        Its name in equations and results.
    diffusion : quantity or dict
        The diffusion constant, in length²/time, or a table of them by region with a
        "default". Required unless the species is constant; 0 makes it immobile.
    initial : int, quantity, array, dict or list of dicts, optional
        A count, a concentration with its unit, or an array of counts per voxel. A table has
        `count` or `concentration`, and may have `at`, `region` or `density`. The tables of a
        list add up. By default there are no molecules.
    region : str, optional
        The region that it cannot leave. By default it has the whole domain.
    membrane : str, optional
        The membrane that it lives on. Its concentrations are then per area.
    constant : bool, default False
        Whether it is a uniform bath, held at its initial concentration.
    reservoir : quantity or dict, optional
        The concentration held at absorbing faces, or a table of them by face: "x_low",
        "x_high", and so on. A face that is not named holds the table's "default", or 0.
    potential : dict, callable or list, optional
        Its energy in kT: a table of type "step", "harmonic" or "linear", a function of
        x, y[, z], or a list of those to be summed.
    drift : list of quantities or callable, optional
        A velocity in length/time, or a function of x, y[, z] that returns its components.
    display_name : str, optional
        A longer name in any characters, which results keep as `species_name`.

    Raises
    ------
    ModelError
        If a key is unknown, a value is out of range, or two keys contradict each other.

    Examples
    --------
    >>> import crdme
    >>> crdme.Species("Ca", diffusion="220 um^2/s", initial="50 nM").diffusion
    '220 um^2/s'
    """

    # The order matters: a validator can read only the fields before its own.
    name: str
    constant: StrictBool = False
    membrane: MembraneName | None = None
    diffusion: FieldValue = Field(None, validate_default=True)  # one, or a dict by region
    initial: FieldValue = None  # None, or Initials
    region: RegionName | None = None
    reservoir: Concentration | None = None
    potential: tuple[Term, ...] | None = None
    drift: Annotated[FieldValue, vector((1, -1), or_function=True)] = None
    display_name: Label | None = None

    @signature_only
    def __init__(
        self,
        name: str,
        *,
        diffusion: Quantity | Mapping[str, Quantity] | None = None,
        initial: Quantity | Table | Initial | Iterable[Table | Initial] | ArrayLike | None = None,
        region: str | None = None,
        membrane: str | None = None,
        constant: bool = False,
        reservoir: Quantity | Mapping[str, Quantity] | None = None,
        potential: Table | CoordinateFunction | Iterable[Table | CoordinateFunction] | None = None,
        drift: Quantities | CoordinateFunction | None = None,
        display_name: str | None = None,
    ) -> None: ...

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        """Check that the name can be written in an equation."""
        # "Ø" is a letter, but in an equation it stands for a side with no molecules.
        if not re.fullmatch(NAME, name) or len(name) > MAX_NAME_LENGTH or name == "Ø":
            raise ModelError(
                f"{shown(name)} cannot stand in an equation. Start with a letter, and go on with "
                "letters, digits and _ . : '"
            )
        return name

    @field_validator("diffusion")
    @classmethod
    def _one_or_by_region(cls, value: object, info: ValidationInfo) -> object:
        """Resolve one diffusion constant, or a table of them by region."""
        if value is None:
            # A constant species needs none. If `constant` is absent, its own error is enough.
            if info.data.get("constant", True):
                return None
            raise PydanticKnownError("missing")
        if not isinstance(value, dict):
            return resolve(as_written(value), info, (2, -1), "non-negative")
        if "default" not in value:
            raise ModelError("a table by region needs the key 'default', for everywhere else")
        if scope := info.context:
            for name in value.keys() - {"default", *scope.regions}:
                raise ModelError(unknown("region", name, scope.regions))
        return {
            region: resolve(as_written(constant), info, (2, -1), "non-negative")
            for region, constant in value.items()
        }

    @field_validator("initial")
    @classmethod
    def _one_or_several(cls, value: object, info: ValidationInfo) -> Initials | None:
        """Resolve the species' start or starts."""
        return None if value is None else read_initials(value, info.context, info.data.get("name"))

    @field_validator("reservoir", mode="wrap")
    @classmethod
    def _one_or_by_face(
        cls, value: object, validate: Callable[[object], object], info: ValidationInfo
    ) -> object:
        """Resolve one concentration, or a table of them by face.

        `validate` is pydantic's own validator of the field, which resolves one concentration.
        """
        with _measured_where(info.context, info.data.get("name")):
            if not isinstance(value, dict):
                return validate(value)
            dim = getattr(info.context, "dim", None) or 3  # if it is unknown, any face may be named
            faces = [*FACE_NAMES[: 2 * dim], "default"]
            if not value:
                raise ModelError(f"the table is empty; give a level for any of {', '.join(faces)}")
            for face in value:
                if face not in faces:
                    raise ModelError(unknown("face", face, faces))
            return {face: validate(as_written(level)) for face, level in value.items()}

    @field_validator("potential", mode="before")
    @classmethod
    def _list_of_terms(cls, value: object) -> object:
        """Put a lone term in a list, and read an empty list as no potential."""
        if value is None or isinstance(value, list | tuple):
            return value or None
        return [value]

    @field_serializer("potential")
    def _terms_as_tables(self, terms: tuple[Part | CoordinateFunction, ...] | None) -> object:
        """Write each term as its table, or a function as its name."""
        return terms and [name_of(term) if callable(term) else term.model_dump() for term in terms]

    @field_serializer("drift")
    def _drift_by_name(self, drift: object) -> object:
        """Write a function as its name."""
        return name_of(drift) if callable(drift) else drift

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse keys that contradict each other."""
        if self.membrane is not None and self.region is not None:
            raise ModelError(
                "give membrane or region, not both. To keep a species to part of a surface, give "
                "its membrane the key within"
            )
        if self.constant:
            if len(self.starts) > 1:
                raise ModelError("a constant species is uniform, so it cannot have several starts")
            uneven = {key: getattr(self, key) for key in ("reservoir", "potential", "drift")}
            for start in self.starts:
                for key in "counts", "at", "region", "density":
                    uneven[f"initial.{key}"] = getattr(start, key)
            for key, value in uneven.items():
                if value is not None:
                    raise ModelError(f"a constant species is uniform, so it cannot have {key}")
        return self

    @property
    def starts(self) -> tuple[Initial, ...]:
        """Return the tables of `initial`, however many there are."""
        return each_initial(self.initial)

    @property
    def usual_diffusion(self) -> float:
        """Return the diffusion constant outside the regions that have one of their own.

        It is 0 for a constant species that was given none.
        """
        given = self.diffusion
        return given["default"] if isinstance(given, dict) else given or 0.0

    def __hash__(self) -> int:
        """Hash the fields that are never tables."""
        return hash((self.name, self.initial, self.region, self.membrane))
