"""Build the tables that all the runs of one network and one sampler share: its *program*.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A *channel* is one direction of a reaction. Molecules are stored in one of two ways: by their
coordinates, in *cell lists*; or by *occupancy*, as entries that each name a *node*, the sampler's
number for one of the species' cells. A *place* is a cell as one integer: its node, or its flat
voxel × MAX_PIECES + which of that voxel's cells it is.

A *change* is a timed event of the model. A *track* is the identity of a molecule that is followed,
which passes to its successor in a reaction of one molecule to one. A species is *traced* if a track
can come to it. *Contact partners* are species that react on touching, and cannot overlap. The
network's `exclusions` list them. A *span* is a reach in voxels, per axis. A network of `revision` 1
must take the course that it did in release 0.1, so it has no blocks and no tree.

A mesh is `cut` if it is more than a plain box. A change's `network` holds the rates from then on,
and is None if they stay. A channel's `share` is the fraction of its rate that holds in each voxel,
and is None if that is 1 throughout. `network.hop_rates` has the hops of the species that do not
diffuse freely, and `network.hops` the mesh as flat arrays. An `ArrayBuilder` lays arrays end to
end, and its `add` returns where the new one starts.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, zeros
from lattice.errors import Refusal
from lattice.mesh.geometry import FlatMesh
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array
from ssa.network import Conversion, Network, WeightedGroup
from ssa.samplers.costs import needs_occupancy, obstacle, prefers_occupancy, tries_pairs_rarely
from ssa.state import layout
from ssa.state.cell_list_layout import Hopper
from ssa.state.contact_layout import Contact
from ssa.state.layout import MAX_PIECES, NetworkTables, Offset, Placements, Row, StartingGroup
from ssa.state.occupancy_layout import Destinations, Graph, Listed, Potentials
from ssa.state.tables import ArrayBuilder, cell_lists, channels
from ssa.state.tables.contact import contact_tables
from ssa.state.tables.graph import GraphTables
from ssa.state.tables.occupancy import RowBuilder

# With more rows than this, `thinning` keeps their weights in a tree. About here, updating them all
# takes as long as the rest of a change of weights: laying out the shortcut and drawing a batch.
_MOST_ROWS_WITHOUT_TREE = 1000
# The most tries in a block. Longer ones hide no more of the waits for memory.
_BLOCK_SIZE = 128


class SharedFields(TypedDict):
    """These are the fields of a `State` that runs share. As there, an unused part is None."""

    geometry: FlatMesh
    tables: NetworkTables
    contact: Contact
    graph: Graph
    listed: Listed
    potentials: Potentials
    destinations: Destinations


@dataclass(frozen=True, eq=False)
class Rates:
    """These are the tables of one network. Each timed change of parameters brings its own."""

    fixed: SharedFields
    rows: Records[Row]  # of which each run has a copy
    hoppers: Records[Hopper] | None  # with cell lists
    graphs: GraphTables | None  # with occupancy
    adjustable_rates: Array  # the first value of `Exchange.rates`

    @property
    def tables(self) -> NetworkTables:
        """Return the tables of species and channels."""
        return self.fixed["tables"]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Return, for each row of a reaction of two molecules, the kind that looks for a partner
        and that partner's species. Any other row has a `sought` of -1."""
        return self.rows[["kind", "sought"]][self.rows["sought"] >= 0].tolist()


class ConversionTable(NamedTuple):
    """This is a `Conversion` as the arguments of `ssa.steps.placing.convert`."""

    species: int
    product: int  # -1 if the molecule is removed
    places: Indices  # sorted; empty if every molecule has the one chance, and stays where it is
    chances: Array  # for each place
    targets: Indices  # for each place, that of the product


@dataclass(frozen=True, eq=False)
class Action:
    """This is a `Change` as the compiled code takes it."""

    rates: Rates  # from then on
    conversion: ConversionTable | None
    placements: Placements
    added: Indices  # the number of each species that those place


class Program:
    """A program is the tables that all the runs of one network and one sampler share.

    Parameters
    ----------
    network
        The process to sample.
    method
        The sampler: "nrm", "thinning" or "pair-clock".
    tracked
        The species whose starting molecules are followed.
    skip_scans
        Whether, in a box, a molecule that is far from its contact partners may hop without a scan
        for them. It changes only the speed.

    Attributes
    ----------
    by_node
        Whether the molecules are stored by occupancy, rather than in cell lists.
    lazy
        Whether the sampler is "pair-clock", which makes no hops, and moves a molecule only when its
        position is needed.
    block_size, has_tree, coupled
        The tries that `thinning` draws at a time, or 0 for one by one; whether it keeps the rows'
        weights in a tree; and whether it takes turns with a solver outside it.
    rates, placements, initial
        The tables at time 0, the molecules to place then, and their number for each species.
    actions
        What each of the network's changes does.

    Raises
    ------
    Refusal
        If the sampler cannot simulate the network exactly.
    """

    def __init__(
        self, network: Network, method: str, tracked: Sequence[int] = (), skip_scans: bool = True
    ) -> None:
        if reason := obstacle(network, method):
            raise Refusal(f'the {method} sampler cannot simulate {reason}. Use method "auto"')
        grid = network.mesh.grid
        # On a shorter periodic side, a hop across the face cannot be told from one within the box.
        if tracked and any(wraps and side < 3 for side, wraps in zip(grid.shape, grid.periodic)):
            raise Refusal("track: needs three voxels or more on a periodic side. Use a smaller h")
        self.network, self.method, self.lazy = network, method, method == "pair-clock"
        self.tracked, self._traced = tuple(tracked), _traced(network, tracked)
        networks = dict.fromkeys([network, *(c.network for c in network.changes if c.network)])
        self.by_node = any(map(needs_occupancy, networks))
        if self.by_node and network.exclusions:
            raise Refusal(
                "a contact kernel cannot be sampled with membranes, potentials, drift, diffusion "
                'by region, reservoirs, fields or the placement "anywhere". Use a Doi kernel, or '
                "k_on alone"
            )
        if not (self.by_node or self.lazy or network.exclusions):
            self.by_node = prefers_occupancy(network)
        # With two levels, the molecules that may be beside a contact partner are kept at level 1.
        self._two_levels = bool(network.exclusions) and skip_scans and not network.mesh.cut
        self.coupled = any(each.is_coupled for each in networks)
        self.block_size = 0
        # Blocks hide the waits for memory. With no curved wall and no membrane (a space of -1),
        # most nodes share a few tables of hops, which stay in the cache.
        curved = network.mesh.cut or -1 in network.spaces
        if self.by_node and method == "thinning" and curved and network.revision > 1:
            self.block_size = _BLOCK_SIZE
        self._graphs: dict[Hashable, GraphTables] = {}
        rates = {each: self._rates(each) for each in networks}
        self.rates = rates[network]
        most_rows = max(len(each.rows) for each in rates.values())
        self.has_tree = self.by_node and method == "thinning" and network.revision > 1
        self.has_tree &= most_rows > _MOST_ROWS_WITHOUT_TREE
        self.placements, self.initial = self.placements_of(
            network.starting_groups, network.weighted_groups
        )
        self.actions = self._actions(rates)

    def _actions(self, rates: dict[Network, Rates]) -> list[Action]:
        """Return the action of each change, given the tables of every network that one brings.

        Changes that do the same thing share their arrays.
        """
        actions, in_force = [], self.rates
        conversions: dict[Conversion | None, ConversionTable | None] = {None: None}
        additions: dict[Hashable, tuple[Placements, Indices]] = {}
        for change in self.network.changes:
            if change.network:
                in_force = rates[change.network]
            if change.conversion and change.conversion not in conversions:
                conversions[change.conversion] = self._conversion_table(change.conversion)
            key = id(change.starting_groups), *change.weighted_groups
            if key not in additions:
                additions[key] = self.placements_of(change.starting_groups, change.weighted_groups)
            actions.append(Action(in_force, conversions[change.conversion], *additions[key]))
        return actions

    def _rates(self, network: Network) -> Rates:
        """Build the tables of the first network, or of one that a change brings."""
        numbers, species = ArrayBuilder(float), channels.species_table(network)
        species["traced"] = self._traced
        infos, products = channels.channel_tables(network, numbers)
        fixed: dict[str, object] = dict.fromkeys(
            ["contact", "graph", "listed", "potentials", "destinations"]
        )
        graphs, hoppers, offsets, adjustable_rates = None, None, zeros(Offset, 0), np.zeros(0)
        spans = species["span"].max(axis=0)
        if network.exclusions:
            contact = contact_tables(network, species, infos, numbers, self._two_levels)
            fixed["contact"], spans = contact, spans + 1  # a hop looks one voxel further
            if self._two_levels:
                # One window of search cells then serves all partners, so its count alone can show
                # that a molecule has none near.
                spans = np.maximum(spans, contact.exclusions["span"].max(axis=0) + 1)
                species["span"][species["excludes"]] = spans
        if self.by_node:
            graphs = self._graphs_of(network)
            built = RowBuilder(network, graphs, infos, products, self.coupled)
            levels, rows = graphs.levels, channels.row_table(built.rows, infos)
            offsets, adjustable_rates = built.offsets, built.adjustable_rates
            fixed |= {"graph": graphs.graph, "potentials": graphs.potentials}
            fixed |= {"listed": built.listed, "destinations": built.destinations}
            fixed["geometry"] = network.hops.cells_only
        else:
            fields = cell_lists.reaction_rows(network, species, infos, self._two_levels)
            if not self.lazy:
                fields += cell_lists.hop_rows(network, species, self._two_levels)
            levels = cell_lists.level_count(network, self._two_levels)
            rows = channels.row_table(fields, infos)
            hoppers = cell_lists.hopper_table(network, rows, levels)
            fixed["geometry"] = network.hops.geometry
        most_products = max([1, *(len(channel.products) for channel in network.channels)])
        # HOP and ROUGH_HOP have the lowest codes of all the actions, which `hop_rows` relies on.
        fixed["tables"] = NetworkTables(
            levels=levels,
            margin=most_products * max(self.block_size, 1),  # a run never pauses within a block
            hop_rows=int((rows["action"] <= layout.ROUGH_HOP).sum()),
            spans=spans,
            species=species,
            channels=infos,
            products=products,
            numbers=numbers.joined(),
            offsets=offsets,
        )
        return Rates(cast(SharedFields, fixed), rows, hoppers, graphs, adjustable_rates)

    def _graphs_of(self, network: Network) -> GraphTables:
        """Return a network's graph: its species' nodes, and the hops between them.

        A change that leaves `hop_rates` alone keeps the same graph. That holds even if it changes a
        free species' diffusion constant, which is applied in the rows and not in the graph.
        """
        # Rates that vary from voxel to voxel need the graph's tables of potentials, even if empty.
        has_shares = any(channel.share is not None for channel in network.channels)
        key = tuple(network.hop_rates.items()), has_shares
        if key not in self._graphs:
            by_blocks = self.block_size > 0
            rarely_tried = by_blocks and tries_pairs_rarely(self.network)
            self._graphs[key] = GraphTables(network, self._traced, by_blocks, rarely_tried)
        return self._graphs[key]

    def places(self, species: int, cells: Indices) -> Indices:
        """Return the place of each of some cells of a species."""
        if self.rates.graphs:
            return self.rates.graphs.nodes[species].node[cells].astype(np.int64)
        mesh, space = self.network.mesh, self.network.spaces[species]
        voxels = mesh.voxels(space, cells).astype(np.int64)
        pieces = cells - mesh.spaces[space].first[voxels] if mesh.cut else 0
        return MAX_PIECES * voxels + pieces

    def placements_of(
        self, starting_groups: NDArray, weighted_groups: list[WeightedGroup]
    ) -> tuple[Placements, Indices]:
        """Return groups of molecules as compiled code takes them, and their number by species.

        `starting_groups` are records of `StartingGroup` already. Each weighted group becomes one
        more, whose `places` is its range in the places and in the running sums of their weights.
        """
        places, cumulative = ArrayBuilder(np.int64), ArrayBuilder(float)
        weighted = zeros(StartingGroup, len(weighted_groups))
        for index, group in enumerate(weighted_groups):
            weighted["species"][index], weighted["count"][index] = group.species, group.count
            first = places.add(self.places(group.species, group.cells))
            weighted["places"][index] = first, places.size
            cumulative.add(np.cumsum(group.weights))
        joined = np.concatenate([starting_groups, weighted], dtype=layout.STARTING_GROUP)
        groups = cast("Records[StartingGroup]", joined)
        counts = np.bincount(groups["species"], groups["count"], len(self._traced))
        return Placements(groups, places.joined(), cumulative.joined()), counts.astype(np.int64)

    def _conversion_table(self, given: Conversion) -> ConversionTable:
        """Return a conversion as compiled code takes it, by the places where it can happen.

        `given.chances` has one entry for each cell, or one for all. `given.cells` has the product's
        cell for each of the species' cells, or is None if the two have the same cells. A cell with
        no counterpart for the product (-1) gets no chance. A conversion that is alike in every cell
        has no places. A `product` of -1 means that the molecule is removed.
        """
        chances, places, targets = given.chances, *np.zeros((2, 0), np.int64)
        if given.cells is not None or len(chances) > 1:
            cells = np.arange(len(chances)) if given.cells is None else given.cells
            chances = chances * (cells >= 0)
            # Cell 0 is always kept, since a table with no places would mean everywhere.
            kept = np.union1d(np.flatnonzero(chances), [0])
            kept = kept[np.argsort(self.places(given.species, kept))]
            places = targets = self.places(given.species, kept)
            if given.product >= 0:
                targets = self.places(given.product, np.maximum(cells[kept], 0))
            chances = chances[kept]
        return ConversionTable(given.species, given.product, places, chances.astype(float), targets)


def _traced(network: Network, tracked: Sequence[int]) -> NDArray[np.bool_]:
    """Return for each species whether a track can come to it, by reactions or conversions."""
    traced = np.isin(np.arange(len(network.spaces)), tracked)
    steps = {(c.conversion.species, c.conversion.product) for c in network.changes if c.conversion}
    # Such a channel consumes exactly one reactant, and has one product, given as (species, spot).
    for channel in filter(channels.keeps_track, network.channels):
        steps.add((channel.reactants[channel.consumed.index(True)], channel.products[0][0]))
    while reached := [new for old, new in steps if new >= 0 and traced[old] and not traced[new]]:
        traced[reached] = True
    return traced
