"""Defines the top-level tables of a model file.

In a validator, `info.context` holds the names and units of the whole model. It is None in the pass
that keeps the tables as they were written.
"""

import re
from collections import Counter
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from crdme.errors import ModelError, shown
from crdme.model.parsing.base import FieldValue, Part, printable
from crdme.model.parsing.equations import NAME
from crdme.model.parsing.scope import Scope, as_written
from crdme.model.schema.domains import Shape
from crdme.model.schema.events import Event
from crdme.model.schema.membranes import Membrane
from crdme.model.schema.observables import ObservableOrSum
from crdme.model.schema.options import Run, Units
from crdme.model.schema.reactions import Reaction
from crdme.model.schema.species import MAX_NAME_LENGTH, Species

# Words that already mean something else where an observable's name may stand.
_RESERVED = {"mean_reaction_time": "the quantity that converge computes"}


def _parameter(value: object) -> float | str:
    """Check that a parameter's value is a number or a quantity, and return it as written.

    One parameter cannot be defined by another, so a bare name is refused.
    """
    value = as_written(value)
    if isinstance(value, str) and value.strip().isidentifier():
        raise ModelError(f"must be a number or a quantity, not the name {shown(value)}")
    Scope().read(value)  # refuses text that is not a number with a known unit
    return value


class Contents(Part):
    """Holds the tables of a model. `Model` documents them."""

    units: Units | None = None
    parameters: dict[str, Annotated[FieldValue, BeforeValidator(_parameter)]] = Field(
        default_factory=dict
    )
    domain: Shape
    regions: dict[str, Shape] = Field(default_factory=dict)
    species: tuple[Species, ...]
    reactions: tuple[Reaction, ...] = ()
    run: Run | None = None
    membranes: dict[str, Membrane] = Field(default_factory=dict)
    events: tuple[Event, ...] = ()
    observables: dict[str, ObservableOrSum] = Field(default_factory=dict)

    @field_validator("parameters", "regions", "membranes")
    @classmethod
    def _usable_names(cls, table: dict[str, object]) -> dict[str, object]:
        """Check that the names of parameters, regions or membranes can be labels in a result."""
        for name in table:
            if not printable(name).strip():  # `printable` refuses control characters
                raise ModelError("a name cannot be blank")
            if name == "(domain)":
                raise ModelError('results use the name "(domain)" for the whole; choose another')
        return table

    @field_validator("species")
    @classmethod
    def _distinct(cls, species: tuple[Species, ...]) -> tuple[Species, ...]:
        """Check that there are species, and that no two have one name."""
        if not species:
            raise ModelError("needs at least one species")
        name, uses = Counter(item.name for item in species).most_common(1)[0]
        if uses > 1:
            raise ModelError(f"{name!r} is defined {uses} times")
        return species

    @field_validator("observables")
    @classmethod
    def _no_clash(cls, table: dict[str, object], info: ValidationInfo) -> dict[str, object]:
        """Check that each observable's name follows the rules for a species', and is not taken."""
        for name in table:
            if not re.fullmatch(NAME, name) or len(name) > MAX_NAME_LENGTH:
                raise ModelError(
                    f"{shown(name)} cannot be a name. Start with a letter, and go on with "
                    "letters, digits and _ . : '"
                )
            is_species = info.context and name in info.context.species
            if is_species or name in _RESERVED:
                taken_by = "a species" if is_species else _RESERVED[name]
                raise ModelError(f"{name!r} is already the name of {taken_by}; choose another")
        return table
