"""Gives a species' potential, drift and diffusion constant at a point. Energies are in kT.

A *layer* is a region in which a species has a further energy, or another D (negative for no
change). A *table* holds a user's function on a grid over the box, and its number is -1 if there is
none. A *kick* is added to u, a step's displacement in units of √(2 D dt).

`s` is the run's whole state, and `env` its tables of shapes and forces. A species' *field* is the
record of what acts on it, whose `membrane` is -1 in the volume. A *medium* is the pair of D and the
regions' energy at a point. `plus(a, k, b)` is a + k b.

Points are measured from the box's low corner, and have three coordinates even in 2D. A field's
`layers` is a range of `env.layers`, and a layer's `solid` is the number of its region. `MEMBRANES`
is a constant at compile time, true if the model has any.
"""

import math

from crdme.brownian.layout import MEMBRANES, State
from crdme.brownian.shapes.layout import Environment
from crdme.brownian.shapes.membranes import normal_at
from crdme.brownian.shapes.solids import borders, wrapped
from crdme.brownian.space import in_region
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import dot, plus, scaled, triple
from lattice.mesh.geometry import Point

Medium = tuple[float, float]  # what changes in steps from region to region: D, and an energy


@inline
def _bracket(nodes: int, size: float, x: float) -> tuple[int, float, float]:
    """Locate x among `nodes` equally spaced nodes from 0 to `size`.

    Returns the index of the node below x, x's share of the way to the next, and the number of
    intervals per unit length.
    """
    scale = (nodes - 1) / size
    index = min(max(int(x * scale), 0), nodes - 2)
    return index, x * scale - index, scale


@inner
def _interpolated(env: Environment, row: int, p: Point) -> tuple[float, Point]:
    """Return the multilinear value at p of the table numbered `row`, and its gradient."""
    never_inline()
    table = env.tables[row]
    i, a, per_x = _bracket(table.shape[0], env.axes[0].size, p[0])
    j, b, per_y = _bracket(table.shape[1], env.axes[1].size, p[1])
    k, c, per_z = _bracket(table.shape[2], env.axes[2].size, p[2])
    value = x = y = z = 0.0
    for corner in range(8):
        di, dj, dk = corner >> 2, corner >> 1 & 1, corner & 1
        u, v, w = a if di else 1 - a, b if dj else 1 - b, c if dk else 1 - c
        here = table[i + di, j + dj, k + dk]
        value += u * v * w * here
        x += (2 * di - 1) * v * w * here
        y += (2 * dj - 1) * u * w * here
        z += (2 * dk - 1) * u * v * here
    return value, (x * per_x, y * per_y, z * per_z if env.dim == 3 else 0.0)


@inner
def smooth_potential(env: Environment, species: int, p: Point) -> tuple[float, Point]:
    """Return a species' potential without the jumps between regions, and its gradient.

    It is a quadratic about the box's centre, plus the function in a table if there is one.
    """
    field = env.fields[species]
    r = plus(p, -0.5, (env.axes[0].size, env.axes[1].size, env.axes[2].size))  # from the centre
    energy = field.stiffness / 2 * dot(r, r) + dot(triple(field.gradient), r) + field.offset
    gradient = plus(triple(field.gradient), field.stiffness, r)
    if field.potential_table < 0:
        return energy, gradient
    value, slope = _interpolated(env, field.potential_table, p)
    return energy + value, plus(gradient, 1.0, slope)


@inner
def drift(env: Environment, species: int, p: Point) -> Point:
    """Return the velocity with which a species is carried at p.

    It is the field's constant `drift`, or else comes from consecutive tables, one for each axis.
    """
    row = env.fields[species].drift_table
    if row < 0:
        return triple(env.fields[species].drift)
    x, y = _interpolated(env, row, p)[0], _interpolated(env, row + 1, p)[0]
    return x, y, _interpolated(env, row + 2, p)[0] if env.dim == 3 else 0.0


@inner
def _layered_medium(s: State, species: int, p: Point) -> Medium:
    """Return `medium_at` for a species with layers. Energies add up, and the last D wins.

    On a membrane, a layer applies if its region reaches the point from either side.
    """
    never_inline()
    env = s.environment
    field, diffusion, energy = env.fields[species], s.species[species].diffusion, 0.0
    for index in range(field.layers[0], field.layers[1]):
        layer = env.layers[index]
        applies = field.membrane < 0 and in_region(s, layer.solid, p)
        if MEMBRANES:  # noqa: SIM102
            if field.membrane >= 0:
                applies = borders(env, layer.solid, p, normal_at(env, field.membrane, p))
        if applies:
            energy += layer.energy
            diffusion = diffusion if layer.diffusion < 0 else layer.diffusion
    return diffusion, energy


@inline
def medium_at(s: State, species: int, p: Point) -> Medium:
    """Return a species' D at p, and the sum of the energies of the regions there."""
    layers = s.environment.fields[species].layers
    if layers[0] == layers[1]:
        return s.species[species].diffusion, 0.0
    return _layered_medium(s, species, p)


@inline
def crossing_probability(here: Medium, there: Medium) -> float:
    """Return the chance, which may pass 1, that a path goes on into another medium.

    Paths reach a boundary at the rate √D exp(−U), so this keeps Boltzmann's distribution, and the
    flux is continuous as in Fick's law.
    """
    return 1.0 if here == there else math.sqrt(there[0] / here[0]) * math.exp(here[1] - there[1])


@inner
def energy_at(s: State, species: int, point: Point) -> float:
    """Return a species' whole potential at a point, which may lie beyond a periodic face."""
    never_inline()
    p = wrapped(s.environment, point)
    return smooth_potential(s.environment, species, p)[0] + medium_at(s, species, p)[1]


@inline
def half_kick(s: State, diffusion: float, gradient: Point, velocity: Point) -> Point:
    """Return the shift that the force v / D − ∇U gives a molecule in a step, over √(2 D dt).

    That is half of the whole kick to u: one half comes before the path, and the other after it.
    `gradient` is ∇U and `velocity` is the drift v. dt is `s.runs[0].step`, the length of the
    present time step. D must be positive.
    """
    half = math.sqrt(diffusion * s.runs[0].step / 2)
    return plus(scaled(-half, gradient), half / diffusion, velocity)
