"""This module checks the arguments of `load` that change a network: parameters, volume, scale.

A network is the species and reactions of an SBML or .net file. Overrides are the user's new values
for its parameters. A `Measure` is a unit as (value, length, time): value × metre^length ×
second^time. Where a `Scope` is given, a value may also be the name of one of its parameters.
`Scope.read` returns a value's number and its unit, which is None for a bare number.
"""

import math
from collections.abc import Mapping

from crdme.errors import ModelError, shown, unknown
from crdme.files.networks.network import NetworkFile
from crdme.files.networks.tables import LARGEST
from crdme.model.parsing.quantities import Measure
from crdme.model.parsing.scope import Scope


def bare_number(name: str, value: object, scope: Scope | None = None) -> float:
    """Return the number that a user gives for the parameter `name`, or refuse one with a unit."""
    try:
        number, unit = (scope or Scope()).read(value)
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    if unit is not None:
        raise ModelError(f"{name}: give a bare number in the file's units, not {shown(value)}")
    if not math.isfinite(number):
        raise ModelError(f"{name}: must be finite, not {shown(value)}")
    return float(number)


def checked_overrides(file: NetworkFile, overrides: Mapping[str, object]) -> dict[str, float]:
    """Return the overrides as numbers, or refuse one that the file has no parameter for.

    A name in `file.given_by_rules` is refused too, since a formula in the file gives its value at
    all times.
    """
    for name in overrides:
        if name in file.given_by_rules:
            raise ModelError(f"{name} cannot be set, since a rule gives it; set what the rule uses")
        if name not in file.parameters:
            raise ModelError(unknown("parameter", name, file.parameters))
    return {name: bare_number(name, value) for name, value in overrides.items()}


def checked_volume(volume: object) -> float | None:
    """Return a volume such as "1 fL" in m³, or None for None."""
    if volume is None:
        return None
    number, unit = positive_quantity("volume", volume)
    if unit is None or (unit.length, unit.time) != (3, 0):
        raise ModelError(f'volume: needs a unit of volume, like "1 fL", not {shown(volume)}')
    return number * unit.value


def checked_scale(scale: object, key: str = "scale", scope: Scope | None = None) -> float:
    """Return a factor on the numbers of molecules, which is 1 for None. An error names `key`."""
    number, unit = positive_quantity(key, 1 if scale is None else scale, scope)
    if unit is not None:
        raise ModelError(f"{key}: must be a pure number, not {shown(scale)}")
    return float(number)


def positive_quantity(
    key: str, value: object, scope: Scope | None = None
) -> tuple[float, Measure | None]:
    """Return a positive number, and its unit if it has one. An error names `key`.

    The number must lie between 1 / LARGEST and LARGEST, the largest that a model takes.
    """
    try:
        number, unit = (scope or Scope()).read(value)
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
    if not 1 / LARGEST < number < LARGEST:
        raise ModelError(f"{key}: must be positive and finite, not {shown(value)}")
    return number, unit
