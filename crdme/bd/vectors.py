"""Arithmetic on triples, for compiled code."""

import math
from typing import Any

from lattice.compile.jit import inline
from lattice.mesh.geometry import Point


@inline
def triple(values: Any) -> Point:
    return values[0], values[1], values[2]


@inline
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def plus(a: Point, times: float, b: Point) -> Point:
    """a + times × b."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@inline
def scaled(times: float, a: Point) -> Point:
    return times * a[0], times * a[1], times * a[2]


@inline
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def unit(a: Point) -> Point:
    return scaled(1 / math.sqrt(dot(a, a) + 1e-300), a)


@inline
def across(a: Point, normal: Point) -> Point:
    """The part of a that is perpendicular to a unit vector."""
    return plus(a, -dot(a, normal), normal)
