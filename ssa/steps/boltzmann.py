"""Evaluate the Boltzmann factor ρ = exp(−U) within cells, and apply Metropolis's rule.

U is a species' potential energy, in units of kT. `s` is the state of the run. Points are in voxels,
and a *node* is one of a species' cells. An event has three points: x and y, where a pair is, and
the *site* between them, where a single reactant or product is. A *landing* is the cell that a new
molecule is to go to, and its `piece` is that node. A *channel* is one direction of a reaction.

`potentials.species` gives, for each species, its start in the arrays by node (column 0) and in
those by voxel (column 1); or -1 if it has no potential. `energies` holds the lowest U in each
node's voxel. A voxel in which U varies is divided into 2^shift parts to a side, and `profile` holds
ρ in each, over its highest value in the voxel.

By voxel, `starts` gives where its values begin in `profile`, or -1 if U does not vary in it. A
channel's `order` is its number of reactants, and `products` is the range of its new molecules in
`s.tables.products`. A product's `spot` is the index of its point in (x, y, site). A channel's
`local` is where `s.tables.numbers` has the share of its rate that holds in each flat voxel, or -1
if all of it holds everywhere.
"""

import math

from numba import int64

from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point, flatten
from ssa.random.streams import exponential, uniform
from ssa.state.layout import ChannelInfo, State
from ssa.state.occupancy.store import node_of


@inline
def _flat_at(s: State, point: Point) -> int:
    """Return the flat voxel of a point, which may lie past a periodic face."""
    n = s.geometry.n
    voxel = math.floor(point[0]) % n[0], math.floor(point[1]) % n[1], math.floor(point[2]) % n[2]
    return flatten(s.geometry, voxel)


@inner
def profile_at(s: State, species: int, point: Point) -> float:
    """Return a species' ρ at a point, over its highest in the voxel; 1 with no potential."""
    never_inline()
    potentials = s.potentials
    if potentials.species[species, 1] < 0:
        return 1.0
    voxel_entry = potentials.species[species, 1] + _flat_at(s, point)
    if potentials.starts[voxel_entry] < 0:  # U is the same throughout this voxel
        return 1.0
    parts, index = 1 << int64(potentials.shifts[voxel_entry]), 0
    for axis in range(s.geometry.dim):  # find the flat index of the part that holds the point
        index = index * parts + (math.floor(point[axis] * parts) & (parts - 1))
    return float(potentials.profile[potentials.starts[voxel_entry] + index])


@inline
def _energy(s: State, species: int, node: int, point: Point) -> float:
    """Return a species' energy U, in kT, at a point of a node."""
    start = s.potentials.species[species, 0]
    if start < 0:
        return 0.0
    return s.potentials.energies[start + node] - math.log(profile_at(s, species, point))


@inner
def accepts(
    s: State, channel: ChannelInfo, reactants: tuple[int, int], points: tuple[Point, Point, Point]
) -> bool:
    """Draw whether an event at (x, y, site) happens, with its products at their landings.

    The chance is the share of the channel's rate that holds in the site's voxel, times min(1,
    exp(−ΔU)) if the channel has `metropolis`. ΔU is the energy of the new molecules less that of
    those consumed. A reactant that the reaction leaves as it is counts on neither side. `reactants`
    are the molecules, by their indices in `s.molecules` or in another form that `node_of` turns
    into a node. Only the first `channel.order` are read.
    """
    never_inline()
    if (
        channel.local >= 0
        and uniform(s.rng) >= s.tables.numbers[channel.local + _flat_at(s, points[2])]
    ):
        return False
    if not channel.metropolis:
        return True
    rise = 0.0
    for p in range(channel.products[0], channel.products[1]):
        product = s.tables.products[p]
        rise += _energy(s, product.species, s.landings[p].piece, points[product.spot])
    for n in range(channel.order):
        if channel.consumed[n]:
            point = points[n if channel.order == 2 else 2]
            rise -= _energy(s, channel.reactants[n], node_of(s, reactants[n]), point)
    return rise <= 0 or exponential(s.rng) > rise  # which has the chance exp(−rise)
