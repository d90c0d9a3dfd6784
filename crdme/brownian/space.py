"""Locates points in the box and among its walls.

A *solid* is the numbered shape of the domain or a region. A *channel* is one direction of a
reaction. Its pair is at x and y, and its *site* is where a single product appears. *Voxel walls*
stand for the true shapes only in runs that finish an old checkpoint.

`s` is the run's whole state. Points are measured from the box's low corner. ENVIRONMENT, like
VOXEL_WALLS, is a constant at compile time. It says that the model has shaped walls, regions,
membranes or forces; without it the box is the only solid.
"""

from crdme.brownian.layout import ENVIRONMENT, VOXEL_WALLS, Channel, Covered, Molecule, State
from crdme.brownian.shapes.layout import Axis
from crdme.brownian.shapes.solids import BELOW_ONE, contains, visible
from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, has_line_of_sight, locate, permits_reaction
from ssa.random.streams import exponential, integer_below, uniform

_NEGLIGIBLE = 50  # a chance below exp(−50) is not worth a random number


@inline
def position(molecule: Molecule) -> Point:
    """Return where a molecule is."""
    return molecule.at[0], molecule.at[1], molecule.at[2]


@inline
def folded(axis: Axis, x: float) -> float:
    """Return a coordinate wrapped round a periodic axis, or mirrored in the box's faces."""
    if 0 <= x < axis.size:
        return x
    x = x % axis.size if axis.periodic else axis.size - abs(x % (2 * axis.size) - axis.size)
    # The result must stay below the side, which round-off or a mirrored face could give exactly.
    return min(x, axis.size * BELOW_ONE)


@inline
def folded_point(s: State, p: Point) -> Point:
    """Return a point with each coordinate `folded` into the box."""
    return folded(s.axes[0], p[0]), folded(s.axes[1], p[1]), folded(s.axes[2], p[2])


@inline
def shortest(axis: Axis, gap: float) -> float:
    """Return the gap between two coordinates of the box, through the nearest periodic image."""
    if axis.periodic and 2 * abs(gap) > axis.size:
        return gap - axis.size if gap > 0 else gap + axis.size
    return gap


@inline
def difference(s: State, x: Point, y: Point) -> Point:
    """Return x − y, through the nearest periodic image."""
    a, b = shortest(s.axes[0], x[0] - y[0]), shortest(s.axes[1], x[1] - y[1])
    return a, b, shortest(s.axes[2], x[2] - y[2])


@inline
def squared(r: Point) -> float:
    """Return the square of a vector's length."""
    return r[0] * r[0] + r[1] * r[1] + r[2] * r[2]


@inline
def _in_voxels(s: State, p: Point) -> Point:
    """Return a point in the units of the voxel walls."""
    h = s.voxel_walls.h
    return p[0] / h[0], p[1] / h[1], p[2] / h[2]


@inline
def _within(axis: Axis, x: float) -> bool:
    """Return whether a coordinate, or a periodic image of it, is in the box."""
    return axis.periodic or 0 <= x < axis.size


@inline
def in_region(s: State, solid: int, p: Point) -> bool:
    """Return whether p lies in a solid: the domain, which is solid 0, or a region."""
    if VOXEL_WALLS:
        # The second result of `locate` is the voxel's cell that holds the point; -1 is outside.
        return locate(s.voxel_walls, solid, _in_voxels(s, p))[1] >= 0
    if ENVIRONMENT:
        return contains(s.environment, solid, p)
    return _within(s.axes[0], p[0]) and _within(s.axes[1], p[1]) and _within(s.axes[2], p[2])


@inline
def passes_voxel_walls(s: State, species: int, start: Point, end: Point) -> bool:
    """Return whether a straight step stays within a species' voxel walls.

    `start` must be in the species' solid. If that is convex, only the end need then be tested.
    """
    solid = s.species[species].solid
    if s.species[species].convex:
        return in_region(s, solid, end)
    return has_line_of_sight(s.voxel_walls, solid, _in_voxels(s, start), _in_voxels(s, end))


@inline
def geometry_allows(s: State, channel: Channel, x: Point, y: Point, site: Point) -> bool:
    """Return whether the site is in the channel's region, and sees x and y if it must.

    A reaction and its reverse pass the same test, which keeps detailed balance.

    `channel.region` is the solid to which the reaction is confined, or -1 for none. `channel.sight`
    says that the straight lines from the site to x and to y must stay within the domain.
    """
    if VOXEL_WALLS:
        a, b, c = _in_voxels(s, x), _in_voxels(s, y), _in_voxels(s, site)
        return permits_reaction(s.voxel_walls, channel.region, channel.sight, a, b, c)
    if ENVIRONMENT:
        env = s.environment
        if channel.region >= 0 and not contains(env, channel.region, site):
            return False
        return not channel.sight or (visible(env, 0, site, x) and visible(env, 0, site, y))
    return True


@inline
def absorbing_face_touched(s: State, axis: int, old: float, new: float, spread: float) -> int:
    """Draw whether a step touched an absorbing face of one axis on its way.

    Returns the face, as 2 × axis + (1 if high), or -1. A Brownian bridge whose ends are a and b
    from a face touches it with the chance exp(−2ab / σ²), where σ = √(2 D dt) is the `spread`.

    `old` and `new` are the coordinate before and after the step, not yet folded into the box. A
    step that ends beyond an absorbing face has ab < 0, and always touches it.
    """
    size = s.axes[axis].size
    for high in range(2):
        if s.axes[axis].absorbs[high]:
            gaps = (old - high * size) * (new - high * size)
            if 2 * gaps < _NEGLIGIBLE * spread**2 and 2 * gaps <= exponential(s.rng) * spread**2:
                return 2 * axis + high
    return -1


@inner
def draw_point(s: State, boxes: Covered) -> Point:
    """Return a point drawn uniformly from the boxes of a species, a source or a starting group."""
    never_inline()
    low, high, shifts = boxes.low, boxes.high, boxes.shifts
    x = low[0] + uniform(s.rng) * (high[0] - low[0])
    y = low[1] + uniform(s.rng) * (high[1] - low[1])
    z = low[2] + uniform(s.rng) * (high[2] - low[2])
    # `shifts` is a range of rows of `s.shifts`, one for each box, which moves the first box onto
    # it; the first row is zero. The range is empty if there is just one box.
    if shifts[0] == shifts[1]:
        return x, y, z
    row = shifts[0] + integer_below(s.rng, shifts[1] - shifts[0])
    return x + s.shifts[row, 0], y + s.shifts[row, 1], z + s.shifts[row, 2]
