"""Build the rows and the lists of events of a network whose molecules are stored by node.

A pair is found by whichever of its two molecules is at the higher level. So each pair channel has
rows for both its reactants as seekers, each taking partners up to its own level. Pairs within one
level are in both sets of rows, and a run gives them to one set at a time.

A *node* is one of a species' cells. A *row* is one action, such as a hop or a reaction, for one
*kind*: a species in the cells of one *level*, which share bounds on their rates. The *seeker* is
the reactant that looks for a partner. A row is `flipped` if that is the second. *Ties* are pairs
within one level. A row's `unit_rate` is its rate of tries for one molecule, or for one pair.

A *channel* is one direction of a reaction. A pair's channel is given either by its kernel, or by a
*list* of events, each with its cells and its rate. The *ceiling* of a listed row is the highest
total rate of the events of any one of its nodes. An *adjustable* channel's rates are set by a
solver outside the sampler, and *stocks* are that solver's supplies of molecules. `graphs` holds
each species' `Nodes`, whose `fastest` has the highest hop rate of each of its levels.

`Nodes` also has the `node` and the `level` of each cell, and one of its `profiles` for each node.
Its `unit_density` is, per level, the highest density of one molecule in a cell, which is 1 for
whole, uniform voxels. A pair's row takes partners of the species `sought`, at the levels from
`lowest` to `highest`; it `takes_ties` if the highest is the seeker's own. `info` is a channel's
record, which is filled in here. An `ArrayBuilder` lays arrays end to end, and its `add` returns
where the new one starts.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, dtype_of, zeros
from lattice.mesh.grid import Grid
from lattice.rates.cell_rates import EventList, Indices
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.stencil import pair_weights
from lattice.shapes.solids import Array
from ssa.network import Channel, Destination, Network
from ssa.random.alias import alias_tables
from ssa.state import layout
from ssa.state.layout import ChannelInfo, Offset, Product
from ssa.state.occupancy_layout import Destinations, Event, Listed
from ssa.state.tables import ArrayBuilder
from ssa.state.tables.channels import RowFields, pair_unit_rate, source_row
from ssa.state.tables.graph import GraphTables
from ssa.state.tables.nodes import Nodes, running_sums

_MOST_OFFSETS = 1500  # in a kernel's table, which then takes 24 kB and stays in the fastest cache


class _EventTable(NamedTuple):
    """These are listed events, stored by the node of the molecule that starts them."""

    flipped: int  # the index of that molecule among the reactants
    ties: bool  # whether its partners are at its own level, rather than below
    start: int  # in `Listed.starts`
    ceilings: Array  # for each of its levels, the highest total rate of one node's events


class RowBuilder:
    """This class makes a network's rows, and the tables that they point into.

    Attributes
    ----------
    rows
        The fields of each row.
    offsets, listed, destinations
        The tables, as a `State` takes them; the last two are None if no channel needs them.
    adjustable_rates
        The first rates of the events of all the adjustable channels.
    """

    def __init__(
        self,
        network: Network,
        graphs: GraphTables,
        channels: Records[ChannelInfo],
        products: Records[Product],
        coupled: bool,
    ) -> None:
        """Build the rows, and fill in the fields of `channels` and `products` that point to tables.

        `coupled` says that a solver outside the sampler takes part. `listed` is then made even if
        no channel has a list.
        """
        self._network, self._nodes, self._levels = network, graphs.nodes, graphs.levels
        self._offsets, self._events = ArrayBuilder(dtype_of(Offset)), ArrayBuilder(dtype_of(Event))
        self._starts, self._products = ArrayBuilder(np.int32), ArrayBuilder(np.int32)
        self._stocks, self._rates = ArrayBuilder(np.int32), ArrayBuilder(float)
        self._offset_tables: dict[Kernel, tuple[int, int] | None] = {}
        self._event_tables: dict[Hashable, list[_EventTable]] = {}
        self.rows: list[RowFields] = []
        for species, part in enumerate(self._nodes):
            # Listed hop rates include D. Those of free diffusion are shared, and are for D = 1.
            scale = 1 if species in network.hop_rates else network.diffusion[species]
            for level, rate in enumerate(part.fastest * scale):
                self._add_row({"action": layout.HOP, "unit_rate": rate}, species, level)
        for number, info in enumerate(cast(NDArray[np.void], channels)):
            first = len(self.rows)
            self._add_channel(network.channels[number], info)
            for row in self.rows[first:]:
                row["channel"] = number
        self.offsets: Records[Offset] = self._offsets.joined()
        self.adjustable_rates: Array = self._rates.joined()
        self.destinations = _destinations(network, self._nodes, products)
        self.listed = None
        if coupled or any(channel.events for channel in network.channels):
            parts = self._starts, self._events, self._products, self._stocks
            self.listed = Listed(*(part.joined() for part in parts))

    def _add_row(self, row: RowFields, species: int, level: int, keep_idle: bool = False) -> None:
        """Add a row for a species at a level, unless its rate is zero.

        With `keep_idle` it is added even then, since a run may raise its rate.
        """
        if row["unit_rate"] != 0 or keep_idle:
            self.rows.append(row | {"kind": species * self._levels + level})

    def _add_channel(self, channel: Channel, info: np.void) -> None:
        """Add all the rows of one channel."""
        if channel.events:
            self._add_listed(channel, channel.events, info)
        elif channel.adjustable or channel.stocks is not None:
            raise ValueError("a channel that is adjustable or has stocks needs events")
        elif len(channel.reactants) == 2:
            self._add_kernel_pair(channel, info)
        elif channel.reactants:
            row = {"action": layout.SINGLE, "unit_rate": channel.rate}
            for level in range(len(self._nodes[channel.reactants[0]].fastest)):
                self._add_row(row, channel.reactants[0], level)
        else:  # a source has no reactant, so its row's kind is never read
            self._add_row(source_row(self._network, channel, info), 0, 0)

    def _add_kernel_pair(self, channel: Channel, info: np.void) -> None:
        """Add the rows of a pair that is given by its kernel.

        A BY_POINT row draws a point from the kernel, and looks for a partner there. Level 0 has a
        BY_OFFSET row instead, which draws the partner's voxel from a table of offsets, if both
        species have only whole voxels at that level and the table is small.
        """
        kernel, grid = channel.rule.kernel, self._network.mesh.grid
        assert kernel is not None
        unit_rate = pair_unit_rate(channel, info, kernel.mass / grid.voxel_volume)
        whole = all(self._nodes[species].unit_density[0] == 1 for species in channel.reactants)
        offsets = self._offsets_of(kernel) if whole and unit_rate else None
        for flipped, species in enumerate(channel.reactants):
            sought = channel.reactants[1 - flipped]
            top = len(self._nodes[sought].fastest) - 1
            for level in range(len(self._nodes[species].fastest)):
                row = {"action": layout.BY_POINT, "unit_rate": unit_rate, "flipped": flipped}
                row |= {"sought": sought, "highest": min(level, top), "takes_ties": level <= top}
                if level == 0 and offsets:
                    row |= {"action": layout.BY_OFFSET, "table": offsets[0], "width": offsets[1]}
                    # The points are drawn by rejection, in one of two ways. A point in each voxel
                    # passes with the chance W / (peak |V|²), for the kernel's integral W over the
                    # two. A separation from the kernel, whose signs are free, passes with up to
                    # 2^dim W / (mass |V|). This picks the likelier.
                    row["by_kernel"] = kernel.peak * grid.voxel_volume > kernel.mass / 2**grid.dim
                self._add_row(row, species, level)

    def _offsets_of(self, kernel: Kernel) -> tuple[int, int] | None:
        """Return the start and the length of a kernel's table of offsets, if it has one."""
        if kernel not in self._offset_tables:
            table = _offset_table(kernel, self._network.mesh.grid)
            place = None if table is None else (self._offsets.add(table), len(table))
            self._offset_tables[kernel] = place
        return self._offset_tables[kernel]

    def _add_listed(self, channel: Channel, events: EventList, info: np.void) -> None:
        """Add the rows of a channel whose events are listed, and its tables if they are new."""
        order = len(channel.reactants)
        if channel.adjustable:
            if order == 2:
                raise ValueError("an adjustable channel has fewer than two reactants")
            info["first_rate"] = self._rates.add(events.rates)
        if channel.stocks is not None:
            stocks = np.full((len(events.rates), 2), -1)
            stocks[:, : len(channel.stocks)] = channel.stocks.T
            info["first_stock"] = self._stocks.add(stocks)
        reactants = tuple(self._nodes[species] for species in channel.reactants)
        products = tuple(self._nodes[species] for species, _ in channel.products)
        # A run writes into the table of an adjustable channel, so that is never shared: its
        # `first_rate` is its own, while that of every other channel is -1.
        key = events, reactants, products, info["first_rate"]
        if key not in self._event_tables:
            self._event_tables[key] = list(self._store_events(events, reactants, products))
        for table in self._event_tables[key]:
            species = channel.reactants[table.flipped] if order else 0
            for level, ceiling in enumerate(table.ceilings.tolist()):
                action = (layout.LISTED_SOURCE, layout.LISTED_SINGLE, layout.LISTED_PAIR)[order]
                row: RowFields = {"action": action, "table": table.start}
                row["width"] = len(reactants[table.flipped].profiles) if order else 1
                row |= {"ceiling": ceiling, "unit_rate": ceiling * channel.event_scale}
                if order == 2:
                    top = len(reactants[1 - table.flipped].fastest) - 1
                    row["lowest"] = level if table.ties else 0
                    row["highest"] = level if table.ties else min(level - 1, top)
                    row["flipped"], row["takes_ties"] = table.flipped, table.ties
                    row["sought"] = channel.reactants[1 - table.flipped]
                self._add_row(row, species, level, keep_idle=channel.adjustable)
        info["event_scale"] = channel.event_scale

    def _store_events(
        self, events: EventList, reactants: tuple[Nodes, ...], products: tuple[Nodes, ...]
    ) -> Iterator[_EventTable]:
        """Store a list's events: in one table, or for a pair in up to two for each seeker.

        One of those two has the partners below the seeker's level, and the other the ties. The
        events of a channel with no reactant are all stored under one dummy node.
        """
        count = len(events.rates)
        landings = np.zeros((count, len(products)), np.int32)
        for column, (part, cells) in enumerate(zip(products, events.products)):
            landings[:, column] = part.node[cells]
        table = zeros(Event, count)
        table["cumulative"], table["number"] = events.rates, np.arange(count)
        table["products"] = self._products.add(landings) + len(products) * np.arange(count)
        if not reactants:
            yield _EventTable(0, False, *self._index(table, np.zeros(count, np.int64), 1))
        elif len(reactants) == 1:
            yield _EventTable(0, False, *self._by_cell(table, reactants[0], events.reactants[0]))
        else:
            levels = [part.level[cells] for part, cells in zip(reactants, events.reactants)]
            for seeker, partner in (0, 1), (1, 0):
                for ties, compare in (False, np.greater), (True, np.equal):
                    kept = compare(levels[seeker], levels[partner])
                    if kept.any():
                        part = table[kept]
                        part["partner"] = reactants[partner].node[events.reactants[partner][kept]]
                        cells = events.reactants[seeker][kept]
                        yield _EventTable(
                            seeker, ties, *self._by_cell(part, reactants[seeker], cells)
                        )

    def _by_cell(self, events: Records[Event], part: Nodes, cells: Indices) -> tuple[int, Array]:
        """Store events by a molecule's cell. Returns their start, and each level's ceiling."""
        start, totals = self._index(events, part.node[cells], len(part.profiles))
        ceilings = np.zeros(len(part.fastest))
        np.maximum.at(ceilings, part.level, totals[part.node])
        return start, ceilings

    def _index(self, events: Records[Event], node: NDArray, count: int) -> tuple[int, Array]:
        """Store events by node, the likeliest first, and turn their rates into running sums.

        On entry, `cumulative` holds each event's own rate, and `node` its node. `Listed.starts`
        gains the position of each of the `count` nodes' first event, and then the end of the last.
        Returns where those begin in it, and the total rate of each node.
        """
        order = np.lexsort((-events["cumulative"], node))
        events, node = events[order], node[order]
        events["cumulative"] = running_sums(node, events["cumulative"])
        totals = np.zeros(count)
        np.maximum.at(totals, node, events["cumulative"])
        starts = np.searchsorted(node, np.arange(count + 1)) + self._events.add(events)
        return self._starts.add(starts), totals


def _destinations(
    network: Network, parts: list[Nodes], products: Records[Product]
) -> Destinations | None:
    """Return the table of where products may appear, and fill in their ranges of it.

    A product with a `Destination` appears in one of its cells, by their weights, wherever the event
    took place. `products` has those of all the channels in turn. The result is None if none has a
    destination.
    """
    nodes, cumulative = ArrayBuilder(np.int32), ArrayBuilder(float)
    ranges: dict[tuple[Destination, Nodes], tuple[int, int]] = {}
    first = 0
    for channel in network.channels:
        for index, destination in enumerate(channel.destinations):
            part = parts[channel.products[index][0]]
            if (destination, part) not in ranges:
                kept = destination.weights > 0
                if not kept.any():
                    raise ValueError("a destination needs a cell of positive weight")
                cumulative.add(np.cumsum(destination.weights[kept]))
                start = nodes.add(part.node[destination.cells[kept]])
                ranges[destination, part] = start, nodes.size
            products["destinations"][first + index] = ranges[destination, part]
        first += len(channel.products)
    return Destinations(nodes.joined(), cumulative.joined()) if ranges else None


def _offset_table(kernel: Kernel, grid: Grid) -> Records[Offset] | None:
    """Return the alias table of the voxel to which a separation leads from a whole voxel.

    Offsets with less than 2⁻³² of the chance, which a threshold cannot hold, are left out.
    Returns None if the table would be large, or the kernel reaches past a whole side of the box.
    """
    span = grid.span(kernel.reach)
    if (2 * span + 1).prod() > _MOST_OFFSETS or (span > grid.shape).any():
        return None
    stencil = pair_weights(kernel, tuple(grid.h))
    index = np.nonzero(stencil.weights > kernel.mass * 2.0**-32)
    voxels = np.zeros((len(index[0]), 3), np.int16)
    if kernel.kind != KernelShape.LOCAL:  # a local kernel acts only at the offset 0
        for axis, along in enumerate(index):
            voxels[:, axis] = stencil.partner[axis][along]
    (thresholds,), (aliases,) = alias_tables(stencil.weights[index][None] / kernel.mass)
    table = zeros(Offset, len(voxels))
    table["threshold"] = np.minimum(np.rint(thresholds * 2**32), 2**32 - 1)
    table["voxels"] = np.stack([voxels, voxels[aliases]], axis=1)
    return table
