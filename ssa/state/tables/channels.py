"""Build the tables of species, channels and rows, which are alike for both stores of molecules.

A *channel* is one direction of a reaction, its *order* is its number of reactants, and a *source*
is one with none. An event has three points: x and y, where a pair is, and the *site* between them.
The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
Its `unit_rate` bounds the rate per molecule, or per pair.

A *space* is the domain (0) or a region; a species on a membrane has the space -1. A *span* is a
kernel's reach in voxels. A *track* is the identity of a molecule that is followed. `info` is a
channel's `ChannelInfo`, and `numbers` collects small tables end to end. The two stores keep
molecules by their coordinates, or by their counts in each cell.

A channel's `rule` says where its events can happen. Its `kernel` is a pair's rate as a function of
x − y, or None if the three points coincide. Its `region` is a space that must hold the site, or -1.
Its `walls` say what becomes of an event with a point outside the box. Under UNIFORM, rates are
divided by the share of the unbindings from the site's voxel that stay inside. A channel with
`events` has them listed cell by cell, and does not draw them by its rule. Its `products` are the
new molecules, as (species, the point at which each appears).
"""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, zeros
from lattice.errors import Refusal
from lattice.rates import whole
from lattice.rates.rule import Spot, WallRule
from ssa.network import Channel, Network
from ssa.state import layout
from ssa.state.layout import ChannelInfo, Product, Row, SpeciesInfo
from ssa.state.tables import ArrayBuilder, triple

RowFields = dict[str, float]  # some fields of a `Row`, by name

_LARGEST_RATE = 1e200  # leaves room to multiply by counts, and to add, without overflow
# Under the uniform wall rule, rates are divided by the share of unbindings that stay in the box.
# A share below this is taken for zero.
_LEAST_SHARE = 1e-9


def species_table(network: Network) -> Records[SpeciesInfo]:
    """Return the record of each species. The caller fills in `excludes` and `traced`.

    `voxels` is the volume of its space in voxels, or on a membrane its number of cells. `hop_rates`
    is by axis, for both ways together. `span` is the farthest that it can be from a partner.
    """
    mesh, grid = network.mesh, network.mesh.grid
    species = zeros(SpeciesInfo, len(network.diffusion))
    species["diffusion"], species["space"] = network.diffusion, network.spaces
    volumes = {space: mesh.volume(space) for space in set(network.spaces) - {-1}}
    species["voxels"] = [
        len(network.hop_rates[n].voxel) if space < 0 else volumes[space] / grid.voxel_volume
        for n, space in enumerate(network.spaces)
    ]
    # A molecule hops each way at D / h², except along an axis of one voxel.
    rate_per_axis = 2 / grid.h**2 * (np.array(grid.shape) > 1)
    species["hop_rates"][:, : grid.dim] = np.outer(network.diffusion, rate_per_axis)
    for channel in network.channels:
        if len(channel.reactants) == 2 and channel.rule.kernel:
            span = triple(grid.span(channel.rule.kernel.reach), 0)
            for reactant in channel.reactants:
                species["span"][reactant] = np.maximum(species["span"][reactant], span)
    return species


def channel_tables(
    network: Network, numbers: ArrayBuilder
) -> tuple[Records[ChannelInfo], Records[Product]]:
    """Return the records of the channels and of their products. Small tables go to `numbers`."""
    channels = zeros(ChannelInfo, len(network.channels))
    products: list[tuple[int, int]] = []
    for channel, info in zip(network.channels, cast(NDArray[np.void], channels)):
        info["products"] = len(products), len(products) + len(channel.products)
        products += channel.products
        _describe(network, channel, info, numbers)
    table = zeros(Product, len(products))
    table["species"], table["spot"] = np.array(products, np.int64).reshape(-1, 2).T
    return channels, table


def keeps_track(channel: Channel) -> bool:
    """Return whether a channel turns one molecule into one, which then carries on its track."""
    return sum(channel.consumed) == 1 == len(channel.products)


def _is_in_place(network: Network, channel: Channel) -> bool:
    """Return whether an event with its reactants in one cell can skip drawing its points.

    It can if no test depends on the points, and they do not decide where the products go. That
    holds for a pair, and for a single reactant with no kernel to part its products, if all the
    species share one space. Products with `destinations` go there wherever the points are. The
    tests are those of `metropolis`, on the change of potential energy; of `share`, the fraction of
    the rate that holds in each voxel; and of the region. The uniform wall rule also needs the
    points.
    """
    rule, order = channel.rule, len(channel.reactants)
    tested = channel.metropolis or channel.share is not None or rule.region >= 0
    if channel.destinations:
        if not channel.events and (tested or order != 1):
            raise ValueError("a channel with destinations needs events, or a plain first order")
        return True
    spaces = {network.spaces[n] for n in (*channel.reactants, *(p for p, _ in channel.products))}
    starts_in_one_cell = order == 2 or (order == 1 and rule.kernel is None)
    return starts_in_one_cell and len(spaces) == 1 and rule.walls != WallRule.UNIFORM and not tested


def _describe(network: Network, channel: Channel, info: np.void, numbers: ArrayBuilder) -> None:
    """Fill in a channel's `ChannelInfo`, but for the fields that belong to one store.

    `local` and `shares` are where two tables start in `numbers`: the channel's `share` by voxel (-1
    for none), and the share of unbindings that stay inside. `first_rate` and `first_stock` stay -1
    unless the store by counts sets them. `triple` pads a value by axis to three axes, with its
    second argument.
    """
    rule, mesh, order = channel.rule, network.mesh, len(channel.reactants)
    info["order"] = order
    info["reactants"][:order], info["consumed"][:order] = channel.reactants, channel.consumed
    info["weight"], info["either"] = rule.placement.weight, rule.placement.either
    info["walls"], info["region"], info["sight"] = rule.walls, rule.region, rule.sight
    info["kernel"], info["least_share"], info["contact"] = -1, 1, rule.contact
    info["metropolis"], info["keeps_track"] = channel.metropolis, keeps_track(channel)
    info["local"] = -1 if channel.share is None else numbers.add(channel.share)
    info["in_place"], info["logged"] = _is_in_place(network, channel), channel.logged
    info["first_rate"] = info["first_stock"] = -1
    if kernel := rule.kernel:
        info["kernel"], info["radius"], info["sigma"] = kernel.kind, kernel.radius, kernel.sigma
        info["reach"], info["span"] = kernel.reach, triple(mesh.grid.span(kernel.reach), 0)
    if rule.walls == WallRule.UNIFORM:
        shares = whole.inside_shares(mesh.grid, rule)[1]
        if shares.min() < _LEAST_SHARE:
            raise Refusal(
                'walls = "uniform" needs room to unbind in every voxel, and some have none. '
                'Use a larger h, or walls = "reject"'
            )
        info["shares"], info["layers"] = numbers.add(shares), triple(shares.shape, 1)
        info["least_share"] = shares.min()
    if order == 0 and not channel.events:  # a source tries the box that all its spaces share
        at_site = rule.spaces[Spot.SITE]  # those that must hold the site
        spaces = [*at_site, rule.region] if rule.region >= 0 else at_site
        # This is over (the grid and then each space, low or high corner, axis).
        extents = np.array([([0] * mesh.grid.dim, mesh.grid.shape), *map(mesh.extent, spaces)])
        info["low"] = triple(extents[:, 0].max(axis=0), 0)
        info["high"] = triple(extents[:, 1].min(axis=0), 1)


def source_row(network: Network, channel: Channel, info: np.void) -> RowFields:
    """Return the row of a source, which tries uniform points of its box at its rate per volume.

    The box is the voxels with `low` ≤ index < `high`, and may be empty. The row's `unit_rate` is
    that of the whole box.
    """
    voxels = np.maximum(info["high"] - info["low"], 0).prod()
    volume = voxels * network.mesh.grid.voxel_volume
    return {"action": layout.SOURCE, "unit_rate": channel.rate * volume}


def pair_unit_rate(channel: Channel, info: np.void, bound: float) -> float:
    """Return the rate at which one ordered pair is tried, given a bound on its kernel.

    Two molecules of one species are picked in both orders, so each order has half the rate. The
    uniform wall rule raises a rate by up to 1 / `least_share`, which is 1 under the other rules.
    """
    orders = 2 if channel.reactants[0] == channel.reactants[1] else 1
    return channel.rate * bound / info["least_share"] / orders


def row_table(rows: list[RowFields], channels: Records[ChannelInfo]) -> Records[Row]:
    """Return the rows as records: hops, sources, first-order rows, and then all the others.

    This also fills in the range of rows of each channel that has two reactants or is adjustable,
    which means that an outside solver may set its rates. A field that a row does not give is 0,
    except that `sought`, the partner's species, is -1, and `bound`, on the number of partners, is
    1.
    """
    # The actions are numbered HOP, ROUGH_HOP, SOURCE, SINGLE, PAIR, and then the other kinds of
    # pair and of listed event. Clipping makes one group of all hops, and one of all from PAIR on.
    # The sort is stable, so each group keeps its order.
    rows = sorted(rows, key=lambda row: min(max(row["action"], layout.ROUGH_HOP), layout.PAIR))
    table, defaults = zeros(Row, len(rows)), {"sought": -1, "bound": 1}
    for name in set(defaults).union(*rows):
        table[name] = [row.get(name, defaults.get(name, 0)) for row in rows]
    if not (table["unit_rate"] < _LARGEST_RATE).all():
        raise Refusal("a rate on this mesh is too large to hold. Check the units and h")
    others = np.flatnonzero(table["action"] >= layout.PAIR)  # these are in order of channel
    ends = np.searchsorted(table["channel"][others], np.arange(len(channels))[:, None] + [0, 1])
    channels["rows"] = ends + (len(table) - len(others))
    return table
