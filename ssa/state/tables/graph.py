"""Join the nodes of all the species into the one graph that the store by occupancy reads.

That store keeps each molecule as the number of its cell, its *node*, and finds partners by their
count at a node. Nodes that hop alike share a *profile*, which has a table of *moves* and a list of
*rare* hops that the table cannot hold. *Extras* are the nodes that are not numbered by their voxel:
the further cells of a voxel that walls divide, and those of membranes.

A *level* is a group of a species' cells that share bounds on their rates, and has a *census* that
locates and bounds its counts. A species is `traced` if its molecules may be followed, and
`by_blocks` says whether hops are drawn many at a time. A channel is *listed* if its events are
given cell by cell. A `Role` is what a species' nodes depend on, beside its hops.

A network's `hop_rates` list the hops of the species that do not diffuse freely in their space (the
domain or a region), and a `density` there is the Boltzmann factor of a species in a potential. A
channel's `share` scales its rate by voxel. A mesh is `cut` if it is no plain box. In a `Nodes`,
`profiles` has an entry for each node, `fastest` one for each level, and `node` one for each cell.
`ArrayBuilder.add` appends an array, and returns where it starts.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, dtype_of, zeros
from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import HopRates
from ssa.network import Network
from ssa.state.occupancy_layout import (
    GHOST,
    OUTCOMES,
    SPARE,
    Census,
    Graph,
    Potentials,
    Profile,
    RareHop,
    SpeciesNodes,
)
from ssa.state.tables import ArrayBuilder, nodes
from ssa.state.tables.nodes import Nodes, Role

# Tables of nodes last as long as the mesh or the hop rates that they were built from, so that
# species, timed changes and later calls all share them. The inner key is (space, role).
_BUILT: WeakKeyDictionary[Mesh | HopRates, dict[tuple[int, Role], Nodes]] = WeakKeyDictionary()
_CACHE_LINE = 64  # bytes


def _nodes_of(network: Network, species: int, role: Role) -> Nodes:
    """Return a species' nodes, which are built only if no like species has had them built."""
    given, space = network.hop_rates.get(species), network.spaces[species]
    built = _BUILT.setdefault(given or network.mesh, {})
    if (space, role) not in built:
        if given:
            built[space, role] = nodes.of_hop_rates(network.mesh, given, role)
        else:
            built[space, role] = nodes.of_space(network.mesh, space, role)
    return built[space, role]


class GraphTables:
    """These are all the species' nodes, end to end. Species that hop alike share theirs.

    Attributes
    ----------
    nodes
        The `Nodes` of each species.
    levels
        The most levels that any species has.
    graph, potentials
        The fields of a `State`.
    censuses, species_nodes, count_words
        What a run's `Occupancy` starts from: two arrays, and the length of its `node_counts`.
    """

    def __init__(
        self, network: Network, traced: NDArray[np.bool_], by_blocks: bool, rarely_tried: bool
    ) -> None:
        """Build the tables. `rarely_tried` says that tries of pairs are few beside the hops."""
        pairs = [channel for channel in network.channels if len(channel.reactants) == 2]
        paired = {species for channel in pairs for species in channel.reactants}
        listed = {species for channel in pairs if channel.events for species in channel.reactants}
        self.nodes: list[Nodes] = []
        for species in range(len(network.spaces)):
            # In a plain box every voxel is whole and at level 0, with or without partners. So all
            # species there are given the role of one with partners, and share one table.
            plain = not network.mesh.cut and species not in network.hop_rates
            # Blocks are faster with a wide level 0, which molecules seldom leave. But listed pairs
            # gain more from a level of only whole voxels, since few of those have any events.
            wide = rarely_tried or (by_blocks and species not in listed)
            role = Role(bool(traced[species]), plain or species in paired, wide, rarely_tried)
            self.nodes.append(_nodes_of(network, species, role))
        self.levels = max(len(part.fastest) for part in self.nodes)
        self.graph, starts = _joined(self.nodes)
        censuses = zeros(Census, (len(self.nodes), self.levels))
        self.species_nodes, self.count_words = zeros(SpeciesNodes, len(self.nodes)), SPARE
        # `node_counts` starts with SPARE words of zeros. No species is counted yet, so each has a
        # bound, GHOST, that no count reaches.
        censuses["max_count"] = GHOST
        for species, part in enumerate(self.nodes):
            censuses["profiles"][species], first_extra = starts[part]
            censuses["unit_density"][species, : len(part.unit_density)] = part.unit_density
            self.species_nodes["extras"][species] = first_extra, first_extra + len(part.extras)
            self.species_nodes["node_counts"][species] = self.count_words
            if species in paired:  # only those that may be partners need counts by node
                self.count_words += len(part.profiles)
        self.censuses: Records[Census] = censuses.ravel()  # type: ignore[assignment]
        self.potentials = _potentials(network, self.nodes)


def _joined(parts: list[Nodes]) -> tuple[Graph, dict[Nodes, tuple[int, int]]]:
    """Return the graph of some tables of nodes, and where each starts in its profiles and extras.

    Each distinct table is stored once, and its indices are shifted by what comes before it. Profile
    0 belongs to no node and never hops, so an unused molecule's record of zeros stays as it is.
    """
    profiles, moves = ArrayBuilder(np.uint32), ArrayBuilder(np.int32)
    infos, rare = ArrayBuilder(dtype_of(Profile)), ArrayBuilder(dtype_of(RareHop))
    extras, starts = ArrayBuilder(np.int64), {}
    moves.add(np.zeros(2 * OUTCOMES, np.int32))
    infos.add(zeros(Profile, 1))
    for part in dict.fromkeys(parts):
        info = part.profile_info.copy()
        info["rare"] += rare.add(part.rare)
        moves.add(part.moves)
        starts[part] = profiles.add(part.profiles + infos.add(info)), extras.add(part.extras)
    aligned_moves = _aligned(moves.joined())
    graph = Graph(profiles.joined(), aligned_moves, infos.joined(), extras.joined(), rare.joined())
    return graph, starts


def _aligned(words: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return a copy that starts at a 64-byte cache line, so that each profile lies within one."""
    room = np.zeros(len(words) + _CACHE_LINE // words.itemsize, np.int32)
    bytes_to_skip = -room.ctypes.data % _CACHE_LINE
    copy = room[bytes_to_skip // words.itemsize :][: len(words)]
    copy[:] = words
    return copy


def _potentials(network: Network, parts: list[Nodes]) -> Potentials | None:
    """Return the species' Boltzmann factors within cells, with each distinct one stored once.

    `table` gives for each species its start in `energies`, which is by node, and in `starts` and
    `shifts`, which are by voxel; or -1 if it has no potential. `profile` here is the factor's shape
    within voxels. A voxel's entry of `starts` is its start in that, or -1 if the factor is flat
    there, and it has 2^shift parts to a side.

    Returns None if no species has a potential and no channel's rate varies from voxel to voxel. The
    compiled code tests both in one place, which it leaves out if this is None.
    """
    densities = {n: given.density for n, given in network.hop_rates.items() if given.density}
    if not densities and all(channel.share is None for channel in network.channels):
        return None
    energies, starts = ArrayBuilder(float), ArrayBuilder(np.int64)
    shifts, profile = ArrayBuilder(np.uint8), ArrayBuilder(np.float32)
    table, stored = np.full((len(parts), 2), -1), {}
    for species, density in densities.items():
        if density not in stored:
            energy = np.zeros(len(parts[species].profiles))
            energy[parts[species].node] = density.energy
            start = np.where(density.start < 0, -1, density.start + profile.add(density.profile))
            stored[density] = energies.add(energy), starts.add(start)
            shifts.add(density.shift)
        table[species] = stored[density]
    return Potentials(table, energies.joined(), starts.joined(), shifts.joined(), profile.joined())
