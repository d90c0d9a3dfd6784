"""Defines events: what an experimenter does at given times.

Validators run twice. For an event built alone, `info.context` is None, and quantities stay as they
were written. Within a model it is a `Scope`, with the model's units and names, and `resolve` turns
each quantity into a number. Its argument (0, 1) gives the powers of length and time in the unit.
`as_written` gives a user's value as a number or as text, and refuses anything else. An `Initial` is
a table that says how many molecules are put in, and where.
"""

from collections.abc import Mapping
from typing import Self

from pydantic import ValidationError, ValidationInfo, field_validator, model_validator

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.base import (
    FieldValue,
    Part,
    Quantities,
    Quantity,
    RegionName,
    Share,
    Table,
    as_list,
    resolve,
    signature_only,
)
from crdme.model.parsing.equations import parse_equation
from crdme.model.parsing.messages import explain
from crdme.model.parsing.scope import Scope, as_written
from crdme.model.schema.species import Initial, Initials, each_initial, read_initials


class Convert(Part):
    """Changes each molecule in `region`, by "A -> B" or "A -> 0", with the chance `fraction`."""

    positional = ("equation",)
    equation: str
    region: RegionName | None = None
    fraction: Share = 1.0

    @field_validator("equation")
    @classmethod
    def _one_to_one(cls, text: str, info: ValidationInfo) -> str:
        """Check that one molecule becomes at most one, and return the equation in standard form.

        The species are checked only within a model, which knows their names.
        """
        equation = parse_equation(text)
        if equation.reversible or len(equation.reactants) != 1 or len(equation.products) > 1:
            raise ModelError(f'must be like "A -> B" or "A -> 0", not {shown(text)}')
        for name in equation.reactants + equation.products:
            if (scope := info.context) and name not in scope.species:
                raise ModelError(unknown("species", name, scope.species))
        return str(equation)


class Event(Part):
    """Change a running model at given times.

    At least one of `set`, `convert` and `add` is needed. They act in that order.

    Parameters
    ----------
    at : quantity or list of quantities
        The time, or the times, at which it acts.
    set : dict, optional
        New values for named parameters. These may give rates, diffusion constants, potentials
        and the levels of baths, but not the geometry or a start.
    convert : str or dict, optional
        An equation "A -> B" or "A -> 0", or a table with that `equation`, a `region` (by
        default everywhere) and the `fraction` that is converted (by default 1).
    add : dict, optional
        Molecules to put in, by species, in any form that a species' `initial` takes.

    Raises
    ------
    ModelError
        If a key is unknown, a time is negative, or the event does nothing.

    Examples
    --------
    >>> import crdme
    >>> bleach = crdme.Event("2 s", convert={"equation": "bright -> dark", "region": "spot"})
    >>> bleach.convert.fraction
    1.0
    """

    at: FieldValue  # one time, or a tuple of them
    set: dict[str, FieldValue] | None = None
    convert: Convert | None = None
    add: dict[str, FieldValue] | None = None  # by species: an Initial, or a tuple of them

    @signature_only
    def __init__(
        self,
        at: Quantity | Quantities,
        *,
        set: Mapping[str, Quantity] | None = None,
        convert: str | Table | Convert | None = None,
        add: Table | None = None,
    ) -> None: ...

    @field_validator("at")
    @classmethod
    def _times(cls, value: object, info: ValidationInfo) -> object:
        """Resolve one time, or a list of them."""
        if not isinstance(value := as_list(value), list):
            return resolve(as_written(value), info, (0, 1), "non-negative")
        if not value:
            raise ModelError("needs at least one time")
        return tuple(resolve(as_written(time), info, (0, 1), "non-negative") for time in value)

    @field_validator("set")
    @classmethod
    def _parameters(cls, table: Table | None, info: ValidationInfo) -> Table | None:
        """Check that each name is a parameter and each value readable. Values stay as written.

        An empty table becomes None.
        """
        values = {}
        for name, value in (table or {}).items():
            if info.context and name not in info.context.parameters:
                raise ModelError(unknown("parameter", name, info.context.parameters))
            try:
                values[name] = value = as_written(value)
                is_name = isinstance(value, str) and value.strip().isidentifier()
                if info.context or not is_name:  # only a model can look up another parameter
                    (info.context or Scope()).read(value)
            except ModelError as error:
                raise ModelError(f"{name}: {error}") from None
        return values or None

    @field_validator("convert", mode="before")
    @classmethod
    def _equation_alone(cls, value: object) -> object:
        """Expand the short form of a conversion, which is just its equation."""
        return {"equation": value} if isinstance(value, str) else value

    @field_validator("add")
    @classmethod
    def _amounts(cls, table: Table | None, info: ValidationInfo) -> dict[str, Initials] | None:
        """Resolve what is added of each species. An empty table becomes None."""
        amounts, scope = {}, info.context
        for name, value in (table or {}).items():
            if scope and name not in scope.species:
                raise ModelError(unknown("species", name, scope.species))
            try:
                amounts[name] = read_initials(value, scope, name)
            except ValidationError as error:
                raise ModelError(explain(error, Initial, value, name)) from None
            except ModelError as error:
                raise ModelError(f"{name}: {error}") from None
        return amounts or None

    @model_validator(mode="after")
    def _acts(self) -> Self:
        """Refuse an event that does nothing."""
        if not (self.set or self.convert or self.add):
            raise ModelError("needs set, convert or add")
        return self

    @property
    def times(self) -> tuple[float, ...]:
        """Return the times at which the event acts, however many there are."""
        return self.at if isinstance(self.at, tuple) else (self.at,)

    def added(self, species: str) -> tuple[Initial, ...]:
        """Return the tables by which the event adds a species, however many there are."""
        return each_initial((self.add or {}).get(species))

    def __hash__(self) -> int:
        """Hash the fields that are never tables."""
        return hash((self.at, self.convert))
