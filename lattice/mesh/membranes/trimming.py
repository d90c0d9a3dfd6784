"""Cut a triangulation down to the part that passes a test.

A simplex is a triangle, or a segment in 2D. Its `source` is its number in the triangulation, which
the parts cut from it keep. A point's foot is the point of the true, curved surface that it stands
for. A shape's depth is the signed distance to its boundary; `depth(points, reach)` may understate
its size, and may cut it off beyond `reach`.

Simplices come as an array over (simplex, corner, axis), with as many corners as axes. `Polygons`
holds its corners end to end in `points`, and each polygon's number of them in `sizes`. Its points
always have three coordinates: a segment becomes an upright ribbon, here one voxel high.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lattice.mesh.membranes.polygons import Flags, Indices, Polygons, lengths
from lattice.shapes.solids import Array, Shape

_MOST = 100_000  # simplices in doubt at a time; past this they are halved only down to a voxel
_INSET = 1e-6  # a corner is judged this share of the way to the middle, so that ties go its way


@dataclass(frozen=True)
class Trim:
    """A test for the points of a triangulation, and what is needed to cut along its edge.

    Attributes
    ----------
    passes
        Given points and the source simplex of each, whether to keep them.
    feet
        Given the same, their feet on the true surface.
    borders
        The shapes on whose surfaces the test can change, each with its grain: the size of simplex
        that follows it well enough.
    spacing
        The width of a voxel.
    border
        Whether the membrane ends at the cut, rather than going on as another triangulation.
    """

    passes: Callable[[Array, Indices], Flags]
    feet: Callable[[Array, Indices], Array]
    borders: list[tuple[Shape, float]]
    spacing: float
    border: bool

    def apply(self, simplices: Array, source: Indices) -> Polygons:
        """Return the parts of the simplices that pass.

        Simplices near a border are halved down to its grain, and then cut straight. One that turns
        out to pass whole stays whole.
        """
        dim = simplices.shape[1]
        # `root` is the given simplex that each small one came from.
        small, root = self._refined(simplices, source)
        inset = Polygons.of(_inset(small), source[root], self.spacing)
        owner = np.repeat(inset.source, inset.sizes)
        passed = self.passes(inset.points[:, :dim], owner)
        whole = np.ones(len(simplices), bool)
        whole[np.repeat(root, inset.sizes)[~passed]] = False
        # The small simplices of those that failed somewhere are cut. `chosen` flags their corners.
        chosen = np.repeat(~whole[root], inset.sizes)
        parts = Polygons.of(small[~whole[root]], source[root[~whole[root]]], self.spacing)
        judged, owner = inset.points[chosen], owner[chosen]

        def crossing(inner: Indices, outer: Indices) -> Array:
            """Return where the test changes between corners that pass and corners that fail, by
            bisection.

            `inner` and `outer` index the two ends of each edge in `parts.points`. The test is made
            between the inset corners, and the share that it finds is applied to the true edge.
            """
            start, span = judged[inner, :dim], (judged[outer] - judged[inner])[:, :dim]
            share = np.full((len(inner), 1), 0.5)
            for step in 0.5 ** np.arange(2, 28):  # to about 1e-8 of the edge
                ahead = self.passes(start + share * span, owner[inner])
                share += np.where(ahead, step, -step)[:, None]
            return parts.points[inner] + share * (parts.points[outer] - parts.points[inner])

        cut = parts.clipped(passed[chosen], crossing, self.border)[0]
        return Polygons.joined([Polygons.of(simplices[whole], source[whole], self.spacing), cut])

    def _refined(self, simplices: Array, source: Indices) -> tuple[Array, Indices]:
        """Halve the simplices that a border may cross, again and again, down to its grain.

        Returns all the resulting simplices, and the index in `simplices` that each came from.
        """
        root, done = np.arange(len(simplices)), []
        while len(root):
            sides = lengths(np.roll(simplices, -1, axis=1) - simplices)
            longest = sides.max(axis=1)
            doubt = self._in_doubt(simplices, source[root], longest)
            if doubt.sum() > _MOST:
                doubt &= longest > self.spacing
            done.append((simplices[~doubt], root[~doubt]))
            simplices = _halved(simplices[doubt], sides[doubt].argmax(axis=1))
            root = np.tile(root[doubt], 2)
        small, roots = zip(*done) if done else ([simplices], [root])
        return np.concatenate(small), np.concatenate(roots)

    def _in_doubt(self, simplices: Array, source: Indices, longest: Array) -> Flags:
        """Return, for each simplex, whether it may be crossed by a border whose grain is below its
        `longest` side.
        """
        dim, reach = simplices.shape[1], 2 * self.spacing
        doubt = np.zeros(len(source), bool)
        middles = self.feet(simplices.mean(axis=1), source)
        for shape, grain in self.borders:
            some = np.flatnonzero(~doubt & (longest > grain))
            depth = shape.depth(middles[some], reach)
            # No point of a simplex is further from its middle than 2/3 of its longest side. A depth
            # far beyond the reach is not trusted, so a very large simplex is always near.
            near = np.minimum(abs(depth), 2 * reach) < 0.7 * longest[some]
            some, depth = some[near], depth[near]
            corners = self.feet(simplices[some].reshape(-1, dim), np.repeat(source[some], dim))
            tilt = abs(shape.depth(corners, reach).reshape(-1, dim) - depth[:, None]).max(axis=1)
            # If the depth is the same at the corners as at the middle, the border runs alongside or
            # on the surface, and does not cross it. That proves nothing of a large simplex.
            doubt[some] = (tilt > 1e-6 * longest[some]) | (longest[some] > reach)
        return doubt


def _inset(simplices: Array) -> Array:
    """Return the simplices shrunk very slightly toward their middles."""
    return simplices + _INSET * (simplices.mean(axis=1, keepdims=True) - simplices)


def _halved(simplices: Array, side: Indices) -> Array:
    """Cut each simplex in two, at the middle of the side that starts at the corner `side`.

    Returns all the first halves and then all the second, wound as before.
    """
    dim = simplices.shape[1]
    # Rotate a triangle's corners so that this side comes first. A segment has only one side.
    order = (side[:, None] * (dim == 3) + np.arange(dim)) % dim
    first = np.take_along_axis(simplices, order[..., None], axis=1)
    second = first.copy()
    first[:, 1] = second[:, 0] = (first[:, 0] + first[:, 1]) / 2
    return np.concatenate([first, second])
