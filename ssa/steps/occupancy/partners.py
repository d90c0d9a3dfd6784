"""Try a pair reaction: draw a place from the kernel, and look up how many partners it holds.

Tries come at λ ∫β / |V| times a bound, and pass with the partners' density there over that bound.

Here λ is the channel's rate, β its kernel, and |V| a voxel's volume. A *node* is one of a species'
cells, and a *level* is a group of nodes that share bounds. A *row* is one reaction for one reactant
at one level. That reactant is the *seeker* `m`, and the row is `flipped` if it is the second. The
other is `row.sought`, and `row.bound` is at least its density anywhere. A node's `unit_density` is
the highest density that one molecule has in it, per voxel. A voxel's first cell has the voxel's
flat index as its node, and *extras* are the further cells of voxels that walls divide.

A try goes *by offset* between whole voxels at level 0, where a table gives the partner's voxel.
Otherwise it goes *by point*. Points are in units of a voxel. `drawn` and `signs` are 64 random
bits.

`s` is the state of the run. The seeker `m` is an index in `s.molecules`, and `row.kind` is its
species at its level. A *channel* is one direction of a reaction, and its `span` is the kernel's
reach in voxels along each axis. Partners are known only by their counts, so `at_node(node)` stands
for any one molecule at a node, in place of an index. A node's *profile* is a record that like nodes
share, with their level and unit density. POTENTIALS is a constant at compile time, which says
whether the model has potentials or rates that vary in space.
"""

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, Voxel, flatten
from lattice.rates.kernels import KernelShape
from ssa.random.streams import Bits, remixed, scaled, uniform
from ssa.state.layout import POTENTIALS, Row, State
from ssa.state.molecules import landing_at
from ssa.state.occupancy.store import (
    at_node,
    cell_at,
    count_at,
    goes_by_blocks,
    node_of,
    profile_at,
    voxel_at,
    voxels,
)
from ssa.steps import boltzmann
from ssa.steps.occupancy.bounds import top_level
from ssa.steps.points import point_in_voxel, point_of, separation, try_separation
from ssa.steps.reactions import fire, kernel_accepts, react_at

# A look nearby reads every extra. With many more, it would cost as much as the points that it
# saves.
_MOST_EXTRAS = 64


@inline
def partners_at(s: State, row: Row, m: int, node: int) -> int:
    """Return the number of partners that the seeker m has at a node, not counting itself."""
    itself = (s.kinds[uint64(row.kind)].species == row.sought) & (node_of(s, m) == node)
    return count_at(s, row.sought, node) - itself


@inner
def react_in_place(s: State, index: int, first: int, second: int) -> None:
    """Fire the channel `index`, with all its products at the node of its first reactant.

    `second` is -1 if there is only one reactant. The channel must be `in_place`: an event of it
    within one cell always succeeds, so no points need be drawn. A landing's `piece` is the node to
    which `fire` adds that product.
    """
    channel = s.tables.channels[uint64(index)]
    for p in range(channel.products[0], channel.products[1]):
        s.landings[p].piece = node_of(s, first)
    fire(s, index, first, second, -1)  # -1: it is not from a list of events


@inner
def _react(s: State, row: Row, m: int, node: int, here: Point, there: Point) -> None:
    """Go on with a reaction between the seeker m at `here`, and a partner of a node at `there`."""
    first, second = (at_node(node), m) if row.flipped else (m, at_node(node))
    x, y = (there, here) if row.flipped else (here, there)
    react_at(s, row.channel, first, second, x, y)


@inline
def _side_of(signs: Bits, axis: int) -> int:
    """Return -1 or 1, by one of a draw's top three bits."""
    return 2 * int64(signs >> uint64(61 + axis) & uint64(1)) - 1


@inline
def _index_beside(s: State, axis: int, index: int, signs: Bits) -> int:
    """Return the next voxel index along an axis, on the side that `signs` gives.

    If that is past a wall, `index` itself is returned.
    """
    beside = _wrapped_index(s, axis, index + _side_of(signs, axis))
    return index if beside < 0 else beside


@inline
def _density_at(s: State, row: Row, node: int) -> float:
    """Return a bound on the density of partners within a node's cell, in molecules per voxel."""
    info = s.graph.profile_info[uint64(profile_at(s, row.sought, node))]
    return count_at(s, row.sought, node) * info.unit_density


@inline
def _densest_nearby(s: State, row: Row, voxel: Voxel, signs: Bits) -> float:
    """Return a bound on the partners' density in the eight voxels round one corner of a voxel.

    `signs` picks the corner. The nodes of the partners' extras follow that of the last voxel, and
    `extras` is a range whose length is their number.
    """
    strides, densest = s.geometry.strides, 0.0
    for i in (voxel[0], _index_beside(s, 0, voxel[0], signs)):
        for j in (voxel[1], _index_beside(s, 1, voxel[1], signs)):
            for k in (voxel[2], _index_beside(s, 2, voxel[2], signs)):
                densest = max(densest, _density_at(s, row, i * strides[0] + j * strides[1] + k))
    extras = s.occupancy.nodes[uint64(row.sought)].extras
    for node in range(voxels(s), voxels(s) + extras[1] - extras[0]):  # wherever they are
        densest = max(densest, _density_at(s, row, node))
    return densest


@inline
def _looks_first(s: State, row: Row) -> bool:
    """Return whether a try by point is to look at the counts nearby before it draws its points.

    The kernel must reach at most one voxel. A run *goes by blocks* if it may draw many tries at a
    time. Other runs do not look: they have few cells that walls cut, or resume a checkpoint of
    release 0.1.
    """
    span = s.tables.channels[uint64(row.channel)].span
    extras = s.occupancy.nodes[uint64(row.sought)].extras
    short = max(span[0], span[1], span[2]) <= 1 and extras[1] - extras[0] <= _MOST_EXTRAS
    return short and goes_by_blocks(s)


@inner
def seek_by_point(s: State, row: Row, m: int, signs: Bits) -> None:
    """Draw a point in the seeker's cell and a separation, and accept by the density at its end.

    The try passes if that density is above a uniform threshold below the row's bound. Points in
    cut cells are slow to draw, and most tries fail. Every kernel is even along each axis, so the
    separation's signs can be drawn first. If it is no longer than a voxel, it then ends in one of
    eight, and the try is over if the threshold is above all their densities.
    """
    never_inline()
    species, looks_first = s.kinds[uint64(row.kind)].species, _looks_first(s, row)
    threshold = 0.0
    if looks_first:
        threshold = uniform(s.rng) * row.bound
        if threshold >= _densest_nearby(s, row, cell_at(s, species, node_of(s, m))[0], signs):
            return
    here = point_of(s, species, m)
    r = separation(s, s.tables.channels[uint64(row.channel)])
    if looks_first:
        r = (
            abs(r[0]) * _side_of(signs, 0),
            abs(r[1]) * _side_of(signs, 1),
            abs(r[2]) * _side_of(signs, 2),
        )
    there = here[0] + r[0], here[1] + r[1], here[2] + r[2]
    node = landing_at(s, row.sought, there)[1]  # -1 if the partner's species cannot be there
    s.runs[0].work += 6  # the cost of the points, counted in hops
    if node < 0 or count_at(s, row.sought, node) == 0:
        return
    profile_info = s.graph.profile_info[uint64(profile_at(s, row.sought, node))]
    density = partners_at(s, row, m, node) * profile_info.unit_density
    # A pair is tried from one side only. A partner above the highest level that this row takes is
    # itself the seeker, in another row.
    if profile_info.level > top_level(s, row):
        density = 0.0
    if POTENTIALS:  # the factor is exp(−U) at the point, over its highest value in the voxel
        density *= boltzmann.profile_at(s, row.sought, there)
    if not looks_first:
        threshold = uniform(s.rng) * row.bound
    if threshold < density:
        _react(s, row, m, node, here, there)


@inline
def draw_offset(s: State, row: Row, drawn: Bits) -> tuple[Voxel, float]:
    """Draw an offset from the row's alias table, and a number uniform below `row.bound`.

    The try finds a partner if that real number, its *rank*, is below the count at the offset. The
    one draw gives the table's column, then the choice of its offset or its alias, and then the
    rank. The table has `row.width` columns, from the index `row.table` on.
    """
    column = s.tables.offsets[uint64(row.table + scaled(drawn, row.width))]
    rest = drawn * uint64(row.width)  # the product's low word: bits that `scaled` has not used
    offset = column.voxels[uint64(rest >> uint64(32) >= column.threshold)]
    spare = int64(remixed(rest) >> uint64(32))
    return (int64(offset[0]), int64(offset[1]), int64(offset[2])), spare * 2.0**-32 * row.bound


@inline
def _wrapped_index(s: State, axis: int, index: int) -> int:
    """Return an index wrapped round a periodic side, at most once; negative past a wall."""
    side = s.geometry.n[axis]
    # This has no branch. `x >> 63` is all ones if x < 0, and else 0. So the first line adds the
    # side below 0 and takes it off past the end. The second gives -1 if that wrapped a side with
    # walls.
    wrapped = index + (side & index >> 63) - (side & (side - 1 - index) >> 63)
    return wrapped | (-int64(wrapped != index) & (s.geometry.periodic[axis] - 1))


@inline
def node_beyond(s: State, node: int, offset: Voxel) -> int:
    """Return the flat voxel at an offset from a whole one, or -1 if that is past a wall."""
    i, j, k = voxel_at(s, node)
    i, j, k = (
        _wrapped_index(s, 0, i + offset[0]),
        _wrapped_index(s, 1, j + offset[1]),
        _wrapped_index(s, 2, k + offset[2]),
    )
    return flatten(s.geometry, (i, j, k)) | (i | j | k) >> 63  # -1 if any is negative


@inline
def _overlap(r: float, offset: int, share: float) -> tuple[float, float, float]:
    """Relate a separation r to a voxel offset along one axis, after turning r's sign toward it.

    Of the points 0..1 of a voxel, those from which r ends in the voxel at that offset make up an
    interval. Returns its length, the point that is `share` of the way along it, and the turned r.
    """
    r = abs(r) * (1 if offset > 0 else -1) if offset else r
    length = max(1 - abs(r - offset), 0.0)
    return length, max(offset - r, 0.0) + share * length, r


@inner
def _meeting_points(s: State, row: Row, voxel: Voxel, offset: Voxel) -> tuple[Point, Point]:
    """Draw a point in each of two whole voxels, with a joint density in proportion to β.

    The second voxel is at `offset` from the first. Unless `row.by_kernel`, two uniform points are
    accepted by β. Otherwise a separation is drawn from β, and accepted by the share of the first
    voxel from which it ends in the second. A LOCAL kernel has no width, so its separation is 0.
    The second point is not wrapped round a periodic side.
    """
    never_inline()
    channel = s.tables.channels[uint64(row.channel)]
    beyond = voxel[0] + offset[0], voxel[1] + offset[1], voxel[2] + offset[2]
    while not row.by_kernel:
        here, there = point_in_voxel(s, voxel), point_in_voxel(s, beyond)
        if kernel_accepts(s, channel, here, there):
            return here, there
    shares, has_width = point_in_voxel(s, (0, 0, 0)), channel.kernel > KernelShape.LOCAL
    while True:  # one branch for both rejections, as each is hard to predict
        r, inside = try_separation(s, channel) if has_width else ((0.0, 0.0, 0.0), True)
        a, x, dx = _overlap(r[0], offset[0], shares[0])
        b, y, dy = _overlap(r[1], offset[1], shares[1])
        c, z, dz = _overlap(r[2], offset[2], shares[2])
        if uniform(s.rng) < a * b * c * inside:
            here = voxel[0] + x, voxel[1] + y, voxel[2] + z
            return here, (here[0] + dx, here[1] + dy, here[2] + dz)


@inline
def seek_by_offset(s: State, row: Row, m: int, drawn: Bits) -> None:
    """Draw an offset from a whole voxel, and accept by the count there, if that is at level 0 too.

    The points of the event are drawn only once a partner is found.
    """
    offset, rank = draw_offset(s, row, drawn)
    node = node_beyond(s, node_of(s, m), offset)
    if node < 0 or rank >= partners_at(s, row, m, node):
        return
    if s.graph.profile_info[uint64(profile_at(s, row.sought, node))].level:
        return  # a partner at a higher level is itself the seeker, in another row
    if s.tables.channels[uint64(row.channel)].in_place and not offset[0] | offset[1] | offset[2]:
        first, second = (at_node(node), m) if row.flipped else (m, at_node(node))
        react_in_place(s, row.channel, first, second)
    else:
        here, there = _meeting_points(s, row, voxel_at(s, node_of(s, m)), offset)
        _react(s, row, m, node, here, there)
