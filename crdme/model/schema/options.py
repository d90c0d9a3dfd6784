"""Defines a model's [units] and [run] tables.

Within a model, a validator's `info.context` holds the model's units and names, and `resolve` turns
a quantity into a number in those units. Otherwise the context is None, and text stays text. A pair
such as (0, 1) gives the powers of length and time in a unit. `whole(low, high)` admits a whole
number in that range, and `as_list` turns any iterable but text or a table into a list.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import ValidationInfo, field_validator

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.base import Duration, FieldValue, Part, Spacing, as_list, resolve, whole
from crdme.model.parsing.quantities import parse_unit
from crdme.model.parsing.scope import as_written

MAX_RUNS = 100_000_000
MAX_TIMES = 1_000_000
_MAX_WORKERS = 4096  # more than one machine has cores, so a larger number is a slip


class Units(Part):
    """Gives the units of bare numbers and of results."""

    length: str
    time: str

    @field_validator("length", "time")
    @classmethod
    def _of_that_kind(cls, text: str, info: ValidationInfo) -> str:
        """Check that the unit measures a length or a time, as its key says."""
        unit = parse_unit(text)
        wanted = (1, 0) if info.field_name == "length" else (0, 1)
        if (unit.length, unit.time) != wanted:
            raise ModelError(f"{shown(text)} is not a unit of {info.field_name}")
        return text.strip()


class Run(Part):
    """Holds defaults for the arguments of `simulate` that have the same names."""

    t_end: Duration | None = None
    times: FieldValue = None  # a tuple of the times at which counts are taken
    record: FieldValue = None  # the times at which positions are kept, or true for all `times`
    h: Spacing = None
    dt: Duration | None = None
    runs: Annotated[FieldValue, whole(1, MAX_RUNS)] | None = None
    seed: Annotated[FieldValue, whole(0, 2**63 - 1)] | None = None  # fits a signed 64-bit integer
    workers: Annotated[FieldValue, whole(1, _MAX_WORKERS)] | None = None
    method: str | None = None
    rates: Literal["auto", "matched", "averaged"] | None = None
    continuous: tuple[str, ...] | None = None

    def updated(self, **values: FieldValue) -> "Run":
        """Return a copy with some values replaced. They must be resolved already."""
        return Run.model_construct(**dict(self) | values)

    @field_validator("times", "record", mode="before")
    @classmethod
    def _increasing(cls, value: object, info: ValidationInfo) -> object:
        """Resolve a list of increasing times. `record` may also be true or false.

        One time alone counts as a list of one. The result is a tuple, which only for `record` may
        be empty.
        """
        if value is None or (info.field_name == "record" and isinstance(value, bool)):
            return value
        array_size = getattr(getattr(value, "magnitude", value), "size", 0)  # numpy's or pint's
        # A slice tells if a sequence is too long, even for a range whose `len` would overflow.
        if array_size > MAX_TIMES or (
            isinstance(value, list | tuple | range) and value[MAX_TIMES:]
        ):
            raise ModelError(f"has more than the limit of {MAX_TIMES:,} times")
        value = as_list(value)
        items = value if isinstance(value, list) else [value]
        times = tuple(resolve(as_written(t), info, (0, 1), "non-negative") for t in items)
        if not times and info.field_name == "times":
            raise ModelError("needs at least one time")
        if info.context and (np.diff(np.array(times)) <= 0).any():  # only then are all numbers
            raise ModelError("must be in increasing order, with no time twice")
        return times

    @field_validator("continuous", mode="before")
    @classmethod
    def _known_species(cls, value: object, info: ValidationInfo) -> tuple[str, ...] | None:
        """Check the names of the species that a hybrid run treats as continuous concentrations.

        They are given as a list, or as text with commas. Repeated names are dropped.
        """
        if value is None:
            return None
        if isinstance(value, str):
            value = [name.strip() for name in value.split(",")]
        names = as_list(value)
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise ModelError(f"must be a list of species' names, not {shown(value)}")
        for name in names:
            if info.context and name not in info.context.species:
                raise ModelError(unknown("species", name, info.context.species))
        return tuple(dict.fromkeys(map(str, names)))
