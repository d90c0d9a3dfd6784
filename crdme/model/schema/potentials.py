"""Defines the terms of a species' potential, in kT.

A pair such as (-2, 0) gives the powers of length and time in a quantity's unit, and "any" says that
it may have either sign. A quantity may be text until its term is validated within a model.
"""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field, WrapValidator

from crdme.errors import ModelError
from crdme.model.parsing.base import FieldValue, Part, Point, RegionName, quantity, vector
from lattice.shapes.solids import Array

MAX_ENERGY = 200  # so that a product of Boltzmann factors stays within floating point


def _within_range(energy: float | str) -> float | str:
    """Check that an energy's Boltzmann factor cannot overflow.

    Returns the energy. Text passes, and is checked once a model has turned it into a number.
    """
    if not isinstance(energy, str) and abs(energy) > MAX_ENERGY:
        raise ModelError(
            f"{energy:g} kT would overflow; the limit is {MAX_ENERGY}. To keep a species out of a "
            "place, or in it, give the species a region"
        )
    return energy


class StepPotential(Part):
    """Describes a potential that is `energy` within a region, and 0 outside it."""

    type: Literal["step"] = "step"
    region: RegionName
    energy: Annotated[FieldValue, quantity((0, 0), "any"), AfterValidator(_within_range)]


class Harmonic(Part):
    """Describes the potential well ½ stiffness |x − center|²."""

    type: Literal["harmonic"] = "harmonic"
    center: Point
    stiffness: Annotated[FieldValue, quantity((-2, 0), "any")]

    def at(self, points: Array) -> Array:
        """Return the energy at points (n, dim)."""
        offsets = points - self.center
        return self.stiffness / 2 * np.einsum("ij,ij->i", offsets, offsets)


class Linear(Part):
    """Describes the potential gradient · x, which gives a uniform force."""

    type: Literal["linear"] = "linear"
    gradient: Annotated[FieldValue, vector((-1, 0))]

    def at(self, points: Array) -> Array:
        """Return the energy at points (n, dim)."""
        return points @ np.array(self.gradient)


def _or_function(value: object, validate: Callable[[object], object]) -> object:
    """Let a function through as it is, and validate anything else as a term's table.

    A table is a dict of the keys of one of the three classes, chosen by its `type`.
    """
    return value if callable(value) else validate(value)


Term = Annotated[
    StepPotential | Harmonic | Linear, Field(discriminator="type"), WrapValidator(_or_function)
]
