"""The solid that several closed shells bound.

Shells that overlap are a union. One that lies wholly inside another is a cavity, and one inside
that is solid again. Shells that abut are a union too, with no wall where they meet.

A shell is one closed triangulated surface of a file. Depth is the signed distance to a boundary,
positive inside. Revision 1 of the mesh is that of release 0.1, which is kept for its checkpoints.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lattice.shapes.polyhedron import Polyhedron
from lattice.shapes.solids import Array, Combination, Difference, Shape, Union

_PROBES = 2000  # scattered over a shell, besides the corners and the middles of its faces
# Shells nearer than this share of the file's size touch. It covers coordinates that were rounded to
# single precision or to six decimals, also some way from the origin.
_CONTACT = 1e-5


@dataclass(frozen=True, eq=False)
class TouchingShells(Union):
    """The solid of a file in which some shells touch.

    It is a `Union` whose only part is that solid, so that code which walks through combinations of
    shapes looks inside it.

    Attributes
    ----------
    tolerance
        The width of a gap or an overlap between shells that is only round-off in the file.
    as_one
        The solid as revision 1 of the mesh has it, built without looking for shells that touch.
    """

    tolerance: float
    as_one: Shape

    def depth(self, points: Array, reach: float) -> Array:
        """Return the depth in the solid once it is swollen enough to close such gaps."""
        return self.parts[0].depth(points, reach) + self.tolerance / 2


def at_revision(shape: Shape, revision: int) -> Shape:
    """Return a shape as the given revision of the mesh takes it.

    For revision 1, each `TouchingShells` within it is replaced by its `as_one`. Later revisions
    take the shape as it is.
    """
    if revision > 1 or not isinstance(shape, Combination):
        return shape
    if isinstance(shape, TouchingShells):
        return shape.as_one
    return replace(shape, parts=tuple(at_revision(part, revision) for part in shape.parts))


class _Shell:
    """One closed surface of a file, and how it lies among the others.

    Attributes
    ----------
    around
        The shells that hold it wholly.
    crossing
        The shells that it overlaps without either holding the other, or coincides with. `enclosed`
        later adds those that it only touches.
    """

    def __init__(self, triangles: Array) -> None:
        """Start with no known relation to any other shell."""
        self.triangles = triangles
        self.around: set[_Shell] = set()  # the shells that hold it
        self.crossing: set[_Shell] = set()

    @cached_property
    def solid(self) -> Polyhedron:
        """The solid inside this shell alone."""
        return Polyhedron(self.triangles)

    @cached_property
    def probes(self) -> Array:
        """Points on the shell, over (point, axis), at which it is tested against other shells.

        They are its corners, the middles of its faces, and random points from a fixed seed.
        """
        random, corners = np.random.default_rng(0), self.triangles
        weights = random.dirichlet(np.ones(3), _PROBES)
        scattered = np.einsum("nc,ncx->nx", weights, random.choice(corners, _PROBES))
        return np.concatenate([corners.reshape(-1, 3), corners.mean(axis=1), scattered])

    def sides(self, other: "_Shell", slack: float) -> tuple[bool, bool]:
        """Return whether some of this shell is inside the other, and whether some is outside it.

        Points within `slack` of the other shell count as neither.
        """
        low, high = other.solid.bounds()
        near = ((self.probes >= low - slack) & (self.probes <= high + slack)).all(axis=1)
        depth = other.solid.depth(self.probes[near], 2 * slack)
        return bool((depth > slack).any()), bool((depth < -slack).any() or not near.all())

    def touches(self, other: "_Shell", tolerance: float) -> bool:
        """Return whether some of this shell is within `tolerance` of the other's surface."""
        low, high = other.solid.bounds()
        near = ((self.probes >= low - tolerance) & (self.probes <= high + tolerance)).all(axis=1)
        return bool((abs(other.solid.depth(self.probes[near], 2 * tolerance)) < tolerance).any())


def enclosed(triangles: list[Array]) -> Shape:
    """Return the solid that closed shells bound.

    Each shell is given as its triangles, over (face, corner, axis). If any two touch, the result is
    a `TouchingShells`.
    """
    shells = [_Shell(faces) for faces in triangles]
    lows = np.array([faces.min(axis=(0, 1)) for faces in triangles])
    highs = np.array([faces.max(axis=(0, 1)) for faces in triangles])
    size = float((highs.max(axis=0) - lows.min(axis=0)).max())
    # A shell must enter another by more than `slack`, a tenth of the tolerance, to count as being
    # partly inside it.
    slack, tolerance = 1e-6 * size, _CONTACT * size
    neighbours = []  # pairs of shells whose bounding boxes overlap or nearly touch
    for n, one in enumerate(shells):
        overlap = (np.minimum(highs[:n], highs[n]) - np.maximum(lows[:n], lows[n])).min(axis=1)
        for m in np.flatnonzero(overlap > -tolerance):
            neighbours.append((one, shells[m]))
            if overlap[m] > slack:
                _relate(one, shells[m], slack)
    as_one = _solid(shells)
    touching = [
        (one, other)
        for one, other in neighbours
        if _may_abut(one, other, tolerance)
        and (one.touches(other, tolerance) or other.touches(one, tolerance))
    ]
    if not touching:
        return as_one
    for one, other in touching:  # as separate parts, each trims the other's surface where they meet
        one.crossing.add(other)
        other.crossing.add(one)
    return TouchingShells((_solid(shells),), tolerance, as_one)


def _may_abut(one: _Shell, other: _Shell, tolerance: float) -> bool:
    """Return whether two shells do not cross, or do so by no more than the file's round-off."""
    if other not in one.crossing:
        return True
    return not (one.sides(other, tolerance)[0] or other.sides(one, tolerance)[0])


def _relate(one: _Shell, other: _Shell, slack: float) -> None:
    """Record in two shells whether one holds the other, or they overlap or coincide."""
    # Each is (some of it is inside the other shell, some of it is outside).
    first, second = one.sides(other, slack), other.sides(one, slack)
    if first == (True, False) and not second[0]:
        one.around.add(other)
    elif second == (True, False) and not first[0]:
        other.around.add(one)
    # Either one enters the other, or neither has a point off the other and they coincide.
    elif first[0] or second[0] or not (first[1] or second[1]):
        one.crossing.add(other)
        other.crossing.add(one)


def _solid(shells: list[_Shell]) -> Shape:
    """Return the union of the outermost shells, each less the solid of those that it holds.

    Shells that do not cross one another share one polyhedron, which is faster to ask than a union.
    A polyhedron itself takes a shell inside another as a cavity.
    """
    members = set(shells)
    if not any(shell.crossing & members for shell in shells):
        return Polyhedron(np.concatenate([shell.triangles for shell in shells]))
    groups: list[list[_Shell]] = []  # of outermost shells that do not cross one another
    outermost = [shell for shell in shells if not shell.around & members]
    for shell in outermost:
        for group in groups:
            if shell.crossing.isdisjoint(group):
                group.append(shell)
                break
        else:
            groups.append([shell])
    parts = []
    for group in groups:
        held = [shell for shell in shells if not shell.around.isdisjoint(group)]
        parts.append(Difference((_solid(group), _solid(held))) if held else _solid(group))
    return Union(tuple(parts))
