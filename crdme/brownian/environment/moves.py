"""Moves the molecules for one time step in an environment, and lets others in from reservoirs.

A force gives the path half a kick at each end, and Metropolis's rule then accepts the step. Away
from walls that is the Metropolis-adjusted Langevin step.

u is a step's displacement in units of √(2 D dt), and a *medium* is the pair of D and the regions'
energy at a point. Faces are numbered 2 × axis + (1 if high). A face's *level* is the concentration
that the reservoir holds there, and `reservoir` is the highest level. A molecule's *rank* is its
index among those of its species.

`s` is the run's whole state, and `plus(a, k, b)` is a + k b. The *environment* is the shaped walls,
membranes and forces. U is the potential, in kT. A path's *outcome* is LANDED, REFUSED (the molecule
stays), or ABSORBED plus the number of the face, and its `resistance` is ∫ dx / D along it.
`fastest` is a species' largest D. `run.work` counts effort, so that compiled code returns to Python
now and then; the amounts added to it are rough costs.

dt is `run.step`. Points are measured from the box's low corner. `env.fields[species]` says what
acts on a species: it is `forced` if a smooth potential or a drift does, and its `membrane` is the
one that it lives on, or -1. MEMBRANES is a constant at compile time, true if the model has any. A
path goes from a point along u, and turns at walls. Its `end` is wrapped into the box, `moved` is
its whole displacement without that wrapping, and its `u` is as it was after the last turn.
"""

import math

from crdme.brownian.environment.fields import Medium, drift, half_kick, medium_at, smooth_potential
from crdme.brownian.environment.paths import (
    ABSORBED,
    LANDED,
    REFUSED,
    Path,
    membrane_path,
    volume_path,
)
from crdme.brownian.layout import MEMBRANES, State
from crdme.brownian.molecules import absorb, add_molecule, molecule_at, try_move
from crdme.brownian.shapes.membranes import gaussian, normal_at, settled, try_membrane_point
from crdme.brownian.space import absorbing_face_touched, in_region, position
from lattice.compile.jit import inline, inner, never_inline
from lattice.compile.vectors import dot, perpendicular_part, plus
from lattice.mesh.geometry import Point
from ssa.random.streams import exponential, poisson, uniform

ENTRY_SPREADS = 7.0  # times √(2 D dt): a molecule enters further than this once in 1e12


@inline
def _tangent(s: State, species: int, p: Point, u: Point) -> Point:
    """Return the part of a vector along which a species can move at p."""
    if MEMBRANES:
        membrane = s.environment.fields[species].membrane
        if membrane >= 0:
            return perpendicular_part(u, normal_at(s.environment, membrane, p))
    return u


@inline
def _path(s: State, species: int, p: Point, u: Point, here: Medium) -> Path:
    """Return a molecule's path, on its membrane or in the volume."""
    if MEMBRANES:  # noqa: SIM102
        if s.environment.fields[species].membrane >= 0:
            return membrane_path(s, species, p, u, here)
    return volume_path(s, species, p, u, here)


@inner
def _draw_step(s: State, species: int, p: Point, sign: float) -> tuple[int, Point, Point]:
    """Draw a step from p, and return its outcome, its end and its displacement.

    The last two mean nothing unless the outcome is LANDED. A `sign` of -1 turns round the first
    half kick, which gives a step backwards in time. Such a step is asked only whether it is
    absorbed. That is known before Metropolis's test, so the test ignores the sign.
    """
    never_inline()
    env, here = s.environment, medium_at(s, species, p)
    if not here[0]:  # D is zero here
        return REFUSED, p, p
    forced = env.fields[species].forced
    u = _tangent(s, species, p, gaussian(env, s.rng))
    cost, first_drift = -dot(u, u) / 2, u  # the change in |u|²/2 + U, less the drift's work
    if forced:
        (energy, gradient), first_drift = smooth_potential(env, species, p), drift(env, species, p)
        u = plus(u, sign, _tangent(s, species, p, half_kick(s, here[0], gradient, first_drift)))
        cost -= energy

    path = _path(s, species, p, u, here)
    if path.outcome != LANDED:
        return path.outcome, p, p
    end, spread = path.end, math.sqrt(2 * here[0] * s.runs[0].step)
    for axis in range(env.dim):
        face = absorbing_face_touched(s, axis, p[axis], end[axis], spread)
        if face >= 0:
            return ABSORBED + face, p, p

    if forced:
        energy, gradient = smooth_potential(env, species, end)
        last_drift = drift(env, species, end)
        kick = half_kick(s, medium_at(s, species, end)[0], gradient, last_drift)
        u = plus(path.u, 1.0, _tangent(s, species, end, kick))
        work = dot(plus(first_drift, 1.0, last_drift), path.resistance) / 2
        cost += dot(u, u) / 2 + energy - work
        # Accept with the chance exp(−cost). A cost that is only round-off needs no random number.
        if not (cost <= 1e-12 or cost < exponential(s.rng)):
            return REFUSED, p, p
    return LANDED, end, path.moved


@inline
def _near_face(s: State, p: Point, width: float, faces: int) -> bool:
    """Return whether p is within `width` of an absorbing face whose number is below `faces`."""
    for face in range(faces):
        axis, high = s.axes[face >> 1], face & 1
        if axis.absorbs[high] and abs(p[face >> 1] - high * axis.size) < width:
            return True
    return False


@inner
def _admit(s: State, species: int, p: Point) -> None:
    """Add a molecule at p if a step backwards from there reaches an absorbing face.

    Such a step retraces that of a molecule that came in from the reservoir. Points are tried at the
    highest level, so one from a lower face is kept in proportion.
    """
    # ABSORBED is above the other outcomes, so they give a negative face.
    face, field = _draw_step(s, species, p, -1.0)[0] - ABSORBED, s.environment.fields[species]
    if face >= 0:
        share = field.levels[face] / field.reservoir
        if share == 1 or uniform(s.rng) < share:
            add_molecule(s, species, p)


@inner
def _let_in_on_membrane(s: State, species: int, width: float) -> None:
    """Try points of a species' membrane, and admit those within `width` of an absorbing face.

    The points are drawn evenly over simple pieces of surface that hold the whole membrane, and
    whose total is its `area` here. Those that miss the membrane are not `found`. `settled` wraps a
    point into the box.
    """
    env = s.environment
    membrane = env.fields[species].membrane
    for _ in range(poisson(s.rng, env.fields[species].reservoir * env.membranes[membrane].area)):
        found, p, _normal = try_membrane_point(env, membrane, s.rng)
        s.runs[0].work += 10
        if found and _near_face(s, p, width, 6):  # any of the six faces
            _admit(s, species, settled(env, membrane, p))


@inner
def _let_in(s: State, species: int) -> None:
    """Add the molecules that come from a species' reservoir in this step.

    Points are tried at the reservoir's concentration, in a slab along each absorbing face. Where
    slabs overlap, only the tries of the face with the lowest number count.
    """
    never_inline()
    run, field = s.runs[0], s.environment.fields[species]
    width = ENTRY_SPREADS * math.sqrt(2 * field.fastest * run.step)
    if MEMBRANES:  # noqa: SIM102
        if field.membrane >= 0:
            _let_in_on_membrane(s, species, width)
            return
    sizes = s.axes[0].size, s.axes[1].size, s.axes[2].size
    for face in range(2 * s.dim):
        axis, high = face >> 1, face & 1
        if not (s.axes[axis].absorbs[high] and width):
            continue
        depth = min(width, sizes[axis])
        slab = sizes[0] * sizes[1] * sizes[2] * depth / sizes[axis]
        for _ in range(poisson(s.rng, field.reservoir * slab)):
            along = abs(high * sizes[axis] - depth * uniform(s.rng))
            x = along if axis == 0 else sizes[0] * uniform(s.rng)
            y = along if axis == 1 else sizes[1] * uniform(s.rng)
            z = along if axis == 2 else sizes[2] * uniform(s.rng)
            p = x, y, z if s.dim == 3 else 0.5  # in 2D every molecule has z = ½
            run.work += 10
            if not _near_face(s, p, width, face) and in_region(s, s.species[species].solid, p):
                _admit(s, species, p)


@inner
def move_molecules(s: State) -> None:
    """Move every molecule by one step, and let in those that come from reservoirs.

    Dead molecules must have been cleared away, so that all the `used` ranks are alive. Contact
    partners, which may not overlap, must be in the cell lists that index molecules by position:
    `try_move` looks there, and leaves a molecule where it is if it would overlap one.
    """
    never_inline()
    env = s.environment
    for species in range(len(s.populations)):
        population, field = s.populations[species], env.fields[species]
        # This is a rough cost, in hops on the lattice. A move costs more with more patches, but not
        # without limit, as a tree finds the near ones. It sets only when Python gets control.
        s.runs[0].work += 2 + population.used * (20 + min(len(env.patches), 60))
        for rank in range(population.used if field.fastest else 0):
            start = position(molecule_at(s, species, rank))
            outcome, end, moved = _draw_step(s, species, start, 1.0)
            if outcome == LANDED:
                try_move(s, species, rank, end, plus(start, 1.0, moved))
            elif outcome >= ABSORBED:
                absorb(s, species, rank)
        if field.reservoir:
            _let_in(s, species)
