"""The part of a membrane that lies within a distance of one of its points, cell by cell.

The search spreads from polygon to polygon and never leaves the ball, so it crosses no gap.

A membrane is made of flat polygons, each within one cell, and a polygon is a fan of facets:
triangles, or segments in 2D, where an area is a length. `owner` is each facet's cell. A record is
the running sums for one ball and one cell.

A membrane's `source` has one entry for each polygon, and its `area` one for each cell. `polygon` is
each facet's polygon, whose facets are consecutive. `joins` has the pairs of polygons that meet, and
the periods by which the second must be moved to do so. `plus(a, k, b)` is a + k b.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lattice.compile.jit import entry, inline
from lattice.compile.vectors import Vector, cross, dot, plus
from lattice.mesh.membranes.cells import MembraneMesh
from lattice.mesh.membranes.polygons import Indices
from lattice.shapes.solids import Array

_RECORDS = 2**17  # overlaps in one batch, which bounds its memory


class Overlaps(NamedTuple):
    """The overlaps of balls with a membrane's cells, in order of ball.

    There is one entry for each ball and each cell that it reaches.
    """

    centre: Indices  # the ball's number
    facet: Indices  # the cell's facet that overlaps the ball most
    area: Array  # of the cell, within the ball
    arm: Array  # from the centre to about the middle of the overlap


class Discs:
    """A membrane, laid out for finding the part of it that lies within a ball.

    Attributes
    ----------
    facets
        The facets' corners, padded to three dimensions.
    periods
        The box's size along each of three axes.
    links
        One row for each ordered pair of polygons that meet: the second polygon, and the
        periods that are crossed along each axis on the way to it. They are in order of the first.
    table
        One row for each polygon: its first link, its first facet, and its number of facets. One
        more row at the end says where the last polygon's links stop.
    """

    def __init__(self, membrane: MembraneMesh) -> None:
        self.membrane, count, pad = membrane, len(membrane.source), 3 - membrane.grid.dim
        self.facets = np.pad(membrane.facets, ((0, 0), (0, 0), (0, pad)))
        self.periods = np.append(membrane.grid.size, [0.0] * pad)
        first, second, turns = membrane.joins
        origins = np.append(first, second)
        order = np.argsort(origins, kind="stable")
        self.links = np.column_stack([np.append(second, first), np.vstack([turns, -turns])])[order]
        self.table = np.zeros((count + 1, 3), np.int64)  # first link, first facet, facets
        self.table[:, 0] = np.searchsorted(origins[order], np.arange(count + 1))
        # The facets are written in reverse, so that each polygon is left with its first.
        self.table[membrane.polygon[::-1], 1] = np.arange(len(membrane.polygon))[::-1]
        self.table[:count, 2] = np.bincount(membrane.polygon, minlength=count)

    def overlaps(self, facet: Indices, centres: Array, radii: Array) -> Iterator[Overlaps]:
        """Yield the overlaps of some balls with the membrane's cells, in batches.

        For each ball, `facet` is the facet that its centre lies on. `centres` is over (ball, axis).
        """
        membrane, dim, done = self.membrane, self.membrane.grid.dim, 0
        balls = np.column_stack([np.pad(centres, ((0, 0), (0, 3 - dim))), radii])
        seen, slots = np.full((len(self.table), 2), -1), np.full(len(membrane.area), -1)
        # A row of the queue is a polygon and its periodic image. There is room for four images of
        # each.
        queue = np.empty((4 * len(self.table), 4), np.int64)
        shape = self.facets, membrane.owner, self.table, self.links, self.periods
        while done < len(balls):
            size = _RECORDS + len(slots)
            # `found` holds (ball, facet). `sums` holds a moment along each of three axes, the area,
            # and the largest overlap with one facet.
            found, sums = np.empty((size, 2), np.int64), np.empty((size, 5))
            slots[:] = -1
            scratch = seen, slots, queue
            done, count = _search(shape, scratch, membrane.polygon[facet], balls, done, found, sums)
            arms = sums[:count, :dim] / sums[:count, 3:4]
            yield Overlaps(found[:count, 0], found[:count, 1], sums[:count, 3], arms)


@inline
def _corner(facets: Array, facet: int, corner: int, shift: Vector) -> Vector:
    """Return a corner of a facet, moved by `shift`."""
    point = facets[facet, corner, 0], facets[facet, corner, 1], facets[facet, corner, 2]
    return plus(point, 1.0, shift)


@inline
def _inside(a: Vector, span: Vector, squared: float) -> tuple[float, float]:
    """Return the range of t in 0..1 for which a + t `span` lies in a ball about the origin.

    `squared` is the square of the ball's radius. The two ends are equal if there is no such t.
    """
    length, along = dot(span, span), dot(a, span)
    room = along * along - length * (dot(a, a) - squared)
    if room <= 0:
        return 0.0, 0.0
    low, high = (-along - math.sqrt(room)) / length, (-along + math.sqrt(room)) / length
    return min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)


@inline
def _wedge(a: Vector, b: Vector, normal: Vector, squared: float) -> tuple[float, bool]:
    """Return the signed area that the triangle (origin, a, b) shares with a disc about the origin.

    Also returns whether the side from a to b enters the disc. `normal` is that of their
    plane, and `squared` is the square of the disc's radius.
    """
    span = plus(b, -1.0, a)
    low, high = _inside(a, span, squared)
    p, q, angle = plus(a, low, span), plus(a, high, span), 0.0
    # From p to q the side is in the disc, and gives a triangle. The rest gives sectors.
    if low > 0:
        angle += math.atan2(dot(cross(a, p), normal), dot(a, p))
    if high < 1:
        angle += math.atan2(dot(cross(q, b), normal), dot(q, b))
    return (squared * angle + dot(cross(p, q), normal)) / 2, high > low


@inline
def _overlap(facets: Array, facet: int, shift: Vector, radius: float) -> tuple[float, bool, Vector]:
    """Return the area that a shifted facet has within a ball about the origin.

    Also returns whether the two touch, and the facet's centroid; for a segment, the middle
    of its part in the ball.
    """
    a, b = _corner(facets, facet, 0, shift), _corner(facets, facet, 1, shift)
    span = plus(b, -1.0, a)
    # A facet with two corners is a segment.
    if facets.shape[1] == 2:
        low, high = _inside(a, span, radius * radius)
        middle = plus(a, (low + high) / 2, span)
        return (high - low) * math.sqrt(dot(span, span)), high > low, middle
    c = _corner(facets, facet, 2, shift)
    middle = plus(plus(a, 1 / 3, span), 1 / 3, plus(c, -1.0, a))
    normal = cross(span, plus(c, -1.0, a))
    size = math.sqrt(dot(normal, normal))
    if size == 0 or max(dot(a, a), dot(b, b), dot(c, c)) <= radius * radius:
        return size / 2, True, middle
    normal = plus((0.0, 0.0, 0.0), 1 / size, normal)
    # The ball cuts the facet's plane in a disc. The corners are then taken from its centre.
    height = dot(a, normal)
    squared = radius * radius - height * height
    if squared <= 0:
        return 0.0, False, middle
    a, b, c = plus(a, -height, normal), plus(b, -height, normal), plus(c, -height, normal)
    first, second = _wedge(a, b, normal, squared), _wedge(b, c, normal, squared)
    third = _wedge(c, a, normal, squared)
    area = first[0] + second[0] + third[0]
    # If no side enters the disc, the area is 0 or all of π r²; r² tells the two apart.
    return area, first[1] or second[1] or third[1] or area > squared, middle


@inline
def _is_new(seen: Indices, ball: int, polygon: int, i: int, j: int, k: int) -> bool:
    """Return whether a ball has yet to visit the periodic image (i, j, k) of a polygon.

    The visit is then noted. A row of `seen` holds the last ball that came to the polygon, and
    one bit for each of the 27 nearest images. Any further image gives False, and is never visited.
    """
    if max(abs(i), abs(j), abs(k)) > 1:
        return False
    if seen[polygon, 0] != ball:
        seen[polygon, 0], seen[polygon, 1] = ball, 0
    # The bit's number is that of (i + 1, j + 1, k + 1) in base 3.
    bit, known = 1 << (9 * i + 3 * j + k + 13), seen[polygon, 1]
    seen[polygon, 1] = known | bit
    return known & bit == 0


@inline
def _note(
    found: Indices, sums: Array, row: int, facet: int, area: float, middle: Vector, radius: float
) -> None:
    """Add one facet's overlap to the record `row` of its ball and cell.

    `area` is the overlap's, and `middle` is measured from the ball's centre. The columns of `sums`
    are the three first moments, the area, and the largest overlap of one facet so far. That facet's
    number goes into `found`.
    """
    # A centroid that lies outside the ball is drawn in to its surface.
    pull = area * min(radius / max(math.sqrt(dot(middle, middle)), 1e-300), 1.0)
    for axis in range(3):
        sums[row, axis] += pull * middle[axis]
    sums[row, 3] += area
    if area > sums[row, 4]:
        sums[row, 4], found[row, 1] = area, facet


@entry
def _search(
    shape: tuple,
    scratch: tuple,
    starts: Indices,
    balls: Array,
    first: int,
    found: Indices,
    sums: Array,
) -> tuple[int, int]:
    """Search from the ball `first` onward, until the records may be full.

    Each ball spreads breadth first from its polygon in `starts`, through the polygons that it
    touches. A row of `balls` is a centre and a radius. `shape` holds the arrays that `Discs`
    describes, and `scratch` the working arrays: `seen` as in `_is_new`, `slots` with each cell's
    latest record, and the `queue` of rows (polygon, periodic image along each axis).

    A record is a row (ball, facet) of `found`, and a row of `sums` as in `_note`. Returns the next
    ball to search, and the number of records.
    """
    facets, owner, table, links, periods = shape
    seen, slots, queue = scratch
    count = 0
    for ball in range(first, len(balls)):
        if count + len(slots) > len(found):
            return ball, count
        first_record, radius, head, tail = count, balls[ball, 3], 0, 1
        queue[0, 0], queue[0, 1], queue[0, 2], queue[0, 3] = starts[ball], 0, 0, 0
        _is_new(seen, ball, starts[ball], 0, 0, 0)
        while head < tail:
            polygon, i, j, k = queue[head, 0], queue[head, 1], queue[head, 2], queue[head, 3]
            head += 1
            image = i * periods[0], j * periods[1], k * periods[2]
            shift = plus(image, -1.0, (balls[ball, 0], balls[ball, 1], balls[ball, 2]))
            # A polygon too small to have any facet must still pass the search on.
            touched = table[polygon, 2] == 0
            for facet in range(table[polygon, 1], table[polygon, 1] + table[polygon, 2]):
                area, touches, middle = _overlap(facets, facet, shift, radius)
                touched |= touches
                # An overlap that is only round-off beside the ball's own size gets no record.
                if touches and area > 1e-12 * radius ** (facets.shape[1] - 1):
                    if slots[owner[facet]] < first_record:  # this ball has none for the cell yet
                        slots[owner[facet]], found[count, 0] = count, ball
                        for column in range(5):
                            sums[count, column] = 0.0
                        count += 1
                    _note(found, sums, slots[owner[facet]], facet, area, middle, radius)
            for n in range(table[polygon, 0], table[polygon + 1, 0] if touched else 0):
                other, a, b, c = links[n, 0], i + links[n, 1], j + links[n, 2], k + links[n, 3]
                if tail < len(queue) and _is_new(seen, ball, other, a, b, c):
                    queue[tail, 0], queue[tail, 1], queue[tail, 2], queue[tail, 3] = other, a, b, c
                    tail += 1
    return len(balls), count
