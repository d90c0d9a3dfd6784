"""These functions do arithmetic on triples, for compiled code."""

import math

from numpy.typing import NDArray

from lattice.compile.jit import inline

Vector = tuple[float, float, float]


@inline
def triple(values: NDArray | Vector) -> Vector:
    """Return the first three values of an array as a tuple, which needs no allocation."""
    return values[0], values[1], values[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def plus(a: Vector, times: float, b: Vector) -> Vector:
    """Return a + times × b."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@inline
def scaled(times: float, a: Vector) -> Vector:
    """Return times × a."""
    return times * a[0], times * a[1], times * a[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def unit(a: Vector) -> Vector:
    """Return a vector scaled to length 1; the zero vector stays zero."""
    return scaled(1 / math.sqrt(dot(a, a) + 1e-300), a)  # the tiny term avoids 0 / 0


@inline
def perpendicular_part(a: Vector, normal: Vector) -> Vector:
    """Return the part of a that is perpendicular to a unit vector."""
    return plus(a, -dot(a, normal), normal)
