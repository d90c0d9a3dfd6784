"""Species, and how they start."""

import re
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ValidationInfo, field_serializer, field_validator, model_validator

from crdme.errors import ModelError, shown
from crdme.model.base import Count, Part, Point, RegionName, quantity
from crdme.model.equations import NAME
from crdme.model.scope import Scope, as_written
from lattice.errors import MAX_MOLECULES


class Initial(Part):
    """One of `count`, `concentration` and `counts`, an array with one number per voxel."""

    count: Count | None = None
    concentration: Annotated[Any, quantity(lambda dim: (-dim, 0))] | None = None
    counts: Any = None
    at: Point | None = None
    region: RegionName | None = None

    @field_validator("counts")
    @classmethod
    def _array(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        try:
            counts = np.asarray(value)
        except ValueError:
            raise ModelError("the array's rows must all have the same length") from None
        dim = getattr(info.context, "dim", None)
        if counts.dtype.kind not in "iuf" or counts.ndim not in ((dim,) if dim else (2, 3)):
            raise ModelError("must be an array of counts with one axis per axis of the domain")
        if not np.isfinite(counts).all() or (counts < 0).any() or (counts % 1).any():
            raise ModelError("the array must hold whole numbers, none negative")
        if counts.sum(dtype=float) > MAX_MOLECULES:
            raise ModelError(f"the array holds more than the limit of {MAX_MOLECULES:,} molecules")
        counts = counts.astype(np.int32)
        counts.flags.writeable = False
        return counts

    @field_serializer("counts")
    def _nested_lists(self, counts: Any) -> Any:
        return None if counts is None else counts.tolist()

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if sum(amount is not None for amount in (self.count, self.concentration, self.counts)) != 1:
            raise ModelError("give exactly one of count, concentration and counts")
        if self.at is not None and (self.count is None or self.region is not None):
            raise ModelError("at goes with count alone")
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Initial) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash((self.count, self.concentration, self.at, self.region))


class Species(Part):
    """`initial` is a count, a concentration with its unit, an array of counts per voxel, or a
    table of `count` or `concentration`, with `at` or `region`. `region` confines the species."""

    positional = ("name",)
    name: str
    diffusion: Annotated[Any, quantity((2, -1))]
    initial: Initial | None = None
    region: RegionName | None = None

    @field_validator("name")
    @classmethod
    def _usable(cls, name: str) -> str:
        if not re.fullmatch(NAME, name) or len(name) > 200 or name == "Ø":
            raise ModelError(
                f"{shown(name)} cannot stand in an equation. Start with a letter, and go on with "
                "letters, digits and _ . : '"
            )
        return name

    @field_validator("initial", mode="before")
    @classmethod
    def _long_form(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, Initial) and isinstance(value.count, str) and info.context:
            # Only now is it known whether this parameter is a count or a concentration.
            unit = info.context.read(value.count)[1]
            if unit and unit.length and value.at is None:
                return {"concentration": value.count, "region": value.region}
        if value is None or isinstance(value, dict | Initial):
            return value
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
            return {"counts": value}
        value = as_written(value)
        if isinstance(value, str) and value.isidentifier() and info.context is None:
            return {"count": value}
        unit = (info.context or Scope()).read(value)[1]
        return {"concentration" if unit and unit.length else "count": value}
