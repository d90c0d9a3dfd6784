"""Places the products of a step whose placement is "anywhere".

Each lands uniformly in its own species' region (its *solid*) or membrane, wherever the reactant
was. `index` numbers a *channel*, one direction of a reaction, and `landings` holds the place of
each product. A molecule's *rank* is its index among those of its species.

`s` is the run's whole state. A species' `membrane` and a channel's `region` are -1 if it has none.
`work` counts effort, so that compiled code returns to Python now and then. MEMBRANES is a
constant at compile time, which says whether the model has any. Such a channel has one reactant, and
its `products` are a range of `s.products`.
"""

from crdme.brownian.layout import MEMBRANES, State
from crdme.brownian.molecules import molecule_at
from crdme.brownian.shapes.membranes import normal_at, settled, try_membrane_point
from crdme.brownian.shapes.solids import borders
from crdme.brownian.space import draw_point, in_region, position
from lattice.compile.jit import inner, never_inline
from lattice.mesh.geometry import Point


@inner
def _uniform_point(s: State, species: int) -> Point:
    """Return a point drawn uniformly from a species' membrane or solid, which is never empty.

    Points are drawn from simple shapes that cover the place, until one lies in it. `settled` wraps
    a membrane's point into the box.
    """
    while True:
        s.runs[0].work += 10
        if MEMBRANES:
            membrane = s.environment.fields[species].membrane
            if membrane >= 0:
                found, point, _ = try_membrane_point(s.environment, membrane, s.rng)
                if found:
                    return settled(s.environment, membrane, point)
                continue
        point = draw_point(s, s.species[species])
        if in_region(s, s.species[species].solid, point):
            return point


@inner
def _is_in(s: State, solid: int, species: int, point: Point) -> bool:
    """Return whether a molecule is in a solid.

    One on a membrane also counts if it lies on the solid's surface.
    """
    if MEMBRANES:
        env = s.environment
        if env.fields[species].membrane >= 0:
            return borders(env, solid, point, normal_at(env, env.fields[species].membrane, point))
    return in_region(s, solid, point)


@inner
def place_anywhere(s: State, index: int, rank: int) -> bool:
    """Fill in a channel's `landings`, for the reactant of this rank, and return True.

    Returns False instead if the channel is limited to a region, and the reactant is outside that.
    """
    never_inline()
    channel = s.channels[index]
    reactant = channel.reactants[0]
    site = position(molecule_at(s, reactant, rank))
    if channel.region >= 0 and not _is_in(s, channel.region, reactant, site):
        return False
    for product in range(channel.products[0], channel.products[1]):
        point = _uniform_point(s, s.products[product].species)
        s.landings[product, 0], s.landings[product, 1], s.landings[product, 2] = point
    return True
