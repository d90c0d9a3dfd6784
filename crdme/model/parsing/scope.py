"""Holds what gives a model's numbers their meaning: its units, parameters, dimension and names.

A quantity is a bare number (one with no unit), text with a unit such as "10 nm", a pint quantity,
or the name of a parameter. Its `powers` are the exponents of (length, time) in its unit. A parsed
unit is a `Measure`: its size in metres and seconds, and then those two exponents.
"""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, cast

import numpy as np

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.quantities import Measure, parse_quantity, parse_unit, unit_text

if TYPE_CHECKING:
    import pint

Sign = Literal["any", "non-negative", "positive"]
Powers = tuple[int, int]  # of length and time

_RANGE = 1e60  # so that no power of a quantity overflows


def as_written(value: object) -> float | str:
    """Return a user's value as a number, or as text that holds a quantity or names a parameter."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):  # from any pint registry
        unit_items = cast("pint.Quantity", value).unit_items()
        unit = " ".join(f"{name}^{power:g}" for name, power in unit_items)
        return f"{as_written(value.magnitude)!r} {unit}"
    if getattr(value, "shape", None) == ():  # a numpy scalar, or an array with no axes
        value = np.asarray(value).item()
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f'must be a number, or text like "10 nm", not {shown(value)}')
    if not abs(cast(float, value)) <= _RANGE:  # written so that NaN is refused too
        raise ModelError(f"must be a finite number up to {_RANGE:g}, not {shown(value)}")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def check_sign(value: float, sign: Sign) -> float:
    """Check that a number is finite and has the required sign, and return it as a float.

    A positive number must be at least 1 / `_RANGE`, so that its negative powers do not overflow.
    """
    as_written(value)  # refuses what is not finite, or is too large
    if sign != "any" and (value < 0 or (sign == "positive" and value < 1 / _RANGE)):
        raise ModelError(f"must be {sign}, not {value:g}")
    return float(value)


@dataclass
class Scope:
    """Holds what a validator needs to know of the whole model, and converts quantities.

    `style` is "declared" if the model has [units]. If not, its numbers must all be "bare", or all
    carry "units" and are then held in nm and s. The style "open" takes both and counts them, so
    that the commoner can be chosen.
    """

    style: Literal["declared", "open", "bare", "units"] = "open"
    length: str = "nm"  # the model's unit, as text
    time: str = "s"
    parameters: dict[str, object] = field(default_factory=dict)  # their values as written
    dim: int | None = None  # None while the domain is unreadable
    species: Collection[str] = ()  # in order, and quick to search: the keys of a dict
    regions: list[str] = field(default_factory=list)
    membranes: list[str] = field(default_factory=list)
    membrane_by_species: dict[str, str] = field(default_factory=dict)  # species: its membrane
    style_counts: Counter[str] = field(default_factory=Counter)  # of "units" and "bare" so far
    measured_dim: int | None = None  # the dimension that `measuring` has put in place of `dim`
    hint: str = ""  # what `measuring` adds to an error of dimension

    @contextmanager
    def measuring(self, measured_dim: int | None, hint: str) -> Iterator[None]:
        """Within this context, take a volume to have `measured_dim` axes, in place of the model's.

        A concentration on a membrane is per area, for instance. With None, volumes keep the model's
        dimension. `hint` is a sentence that is added to any error about a quantity's dimension.
        Validators read `measured_dim` to work out the `powers` that they pass to `number`.
        """
        self.measured_dim, self.hint = measured_dim, f". {hint}"
        try:
            yield
        finally:
            self.measured_dim, self.hint = None, ""

    def unit(self, length: int, time: int) -> str:
        """Spell the model's unit for these powers of length and time; "" if it has no units."""
        return "" if self.style == "bare" else unit_text(length, time, (self.length, self.time))

    def size(self, length: int, time: int) -> float:
        """Return the size, in metres and seconds, of the model's unit for these powers."""
        return parse_unit(self.length).value ** length * parse_unit(self.time).value ** time

    def warn_if_bare(self, name: str, old: object) -> None:
        """Warn if a parameter whose `old` value had some other unit is now a bare number.

        That number is in the model's units, which may not be what the user meant. A zero is the
        same in any unit.
        """
        number, unit = self.read(self.parameters[name])
        _, old_unit = self.read(old)
        if not number or unit or not old_unit:
            return
        powers = old_unit.length, old_unit.time
        if not math.isclose(old_unit.value, self.size(*powers)):
            warnings.warn(
                f"{name} = {number:g} is in the model's {self.unit(*powers)}, though the "
                f"model gives {name} as {shown(old)}. Write its unit to be sure",
                stacklevel=3,
            )

    def check_like(self, name: str, old: object) -> None:
        """Check that a parameter's value in this scope has the dimension of its `old` one.

        If either value has no unit, there is nothing to compare, and `warn_if_bare` may warn.
        """
        unit, old_unit = self.read(self.parameters[name])[1], self.read(old)[1]
        if unit and old_unit and unit[1:] != old_unit[1:]:
            raise ModelError(
                f"{name} is {unit_text(*old_unit[1:])}, but {shown(self.parameters[name])} is "
                f"{unit_text(*unit[1:])}"
            )
        self.warn_if_bare(name, old)

    def read(self, value: object) -> tuple[float, Measure | None]:
        """Return the number and any unit of a quantity, or of the parameter that it names."""
        value = as_written(value)
        if isinstance(value, str) and value.strip().isidentifier():
            if value.strip() not in self.parameters:
                raise ModelError(unknown("parameter", value, self.parameters))
            value = as_written(self.parameters[value.strip()])
        return parse_quantity(value) if isinstance(value, str) else (value, None)

    def number(self, value: object, powers: Powers | None, sign: Sign = "non-negative") -> float:
        """Convert a quantity to the model's units, and check its dimension and its sign.

        `powers` is None if the dimension is not known, as when another error hides it. Only the
        sign is checked then, and the number is returned with no conversion. A bare number is taken
        to be in the model's units.
        """
        number, unit = self.read(value)
        check_sign(number, sign)
        if powers is None:
            return number
        if unit is not None and (unit.length, unit.time) != powers:
            wanted = unit_text(*powers) if any(powers) else "a pure number"
            # A power of length beyond 1 is usually that of a volume, which differs in 2D and 3D.
            where = f" in this {self.dim}D model" if self.dim and abs(powers[0]) > 1 else ""
            given = unit_text(unit.length, unit.time)
            raise ModelError(f"{shown(value)} is {given}, but must be {wanted}{where}{self.hint}")
        if number and any(powers):  # a zero or a pure number needs no unit in any style
            self._check_style(value, unit is not None, powers)
        if unit is None:
            return float(number)
        scaled = number * unit.value / self.size(*powers)
        if math.isfinite(scaled):  # drop the conversion's round-off, so that 0.1 um is 100 nm
            scaled = float(f"{scaled:.15g}")
        return check_sign(scaled, sign)

    def _check_style(self, value: object, has_unit: bool, powers: Powers) -> None:
        """Refuse a mixture of bare numbers and units; or count each, while the style is open.

        The style "declared" allows both, since its [units] say what a bare number is in.
        """
        if self.style == "open":
            self.style_counts["units" if has_unit else "bare"] += 1
        elif self.style == "bare" and has_unit:
            raise ModelError(
                f"{shown(value)} has a unit, but the model's other numbers are bare. Add [units] "
                "to say what they are in"
            )
        elif self.style == "units" and not has_unit:
            raise ModelError(
                f"{shown(value)} has no unit, but the model's other quantities do. Write it like "
                f'"{self.read(value)[0]:g} {self.unit(*powers).removeprefix("1")}", in quotes, or '
                "add [units] to the model"
            )

    def whole(self, value: object, least: int, most: float) -> int:
        """Return a value, or the parameter that it names, as a whole number within these limits."""
        # An int is not passed through a float, which would round a large one, such as a seed.
        number = value if isinstance(value, int) else self.number(value, (0, 0), "any")
        if isinstance(value, bool) or number % 1 or number < least:
            raise ModelError(f"must be a whole number of at least {least}, not {shown(value)}")
        if number > most:
            raise ModelError(f"{shown(value)} is past the limit of {most:,}")
        return int(number)
