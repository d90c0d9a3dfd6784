"""From a Network to the samplers' fixed tables and rows."""

import math

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from lattice.mesh.grid import Grid
from lattice.rates import whole
from lattice.rates.contact import MAX_RATIO, exclusion
from lattice.rates.rule import Rule, Walls
from lattice.shapes.solids import Array
from ssa.network import Channel, Network
from ssa.state import layout
from ssa.state.layout import Tables


def triple(values: object, fill: int) -> list[int]:
    return [*np.asarray(values).tolist(), fill][:3]


class _Store:
    """Arrays laid end to end."""

    def __init__(self, dtype: object) -> None:
        self.parts, self.size = [np.zeros(0, dtype)], 0  # type: ignore[call-overload]

    def add(self, values: NDArray) -> int:
        self.parts.append(values.ravel())
        self.size += values.size
        return self.size - values.size

    def joined(self) -> NDArray:
        return np.concatenate(self.parts, dtype=self.parts[0].dtype)


def build(network: Network, hopping: bool) -> tuple[Tables, NDArray]:
    """The tables, and the rows. With `hopping` false there are no rows for hops."""
    mesh, grid = network.mesh, network.mesh.grid
    numbers, starts, links = _Store(float), _Store(np.int64), _Store(layout.LINK)
    species = np.zeros(len(network.diffusion), layout.SPECIES)
    species["diffusion"], species["space"] = network.diffusion, network.spaces
    species["voxels"] = [mesh.volume(space) / grid.voxel_volume for space in network.spaces]
    moves = 2 / grid.h**2 * (np.array(grid.shape) > 1)
    species["hop_rates"][:, : grid.dim] = np.outer(network.diffusion, moves)
    exclusions = []
    for pair, radius in network.exclusions.items():
        table = exclusion(radius, tuple(grid.h))
        where = numbers.add(table.free), numbers.add(table.openings)
        for one, other in sorted({pair, pair[::-1]}):
            exclusions.append((one, other, triple(grid.span(radius), 0), *where))
            species["excludes"][one] = True
    channels = np.zeros(len(network.channels), layout.CHANNEL)
    products: list[tuple[int, int]] = []
    for channel, flat in zip(network.channels, channels):
        flat["products"] = len(products), len(products) + len(channel.products)
        products += channel.products
        _describe(network, channel, flat, numbers)
        for reactant in channel.reactants if len(channel.reactants) == 2 else ():
            species["span"][reactant] = np.maximum(species["span"][reactant], flat["span"])
        if channel.rule.contact:
            rates = _contact_rates(grid, channel.rule)
            flat["binding"] = numbers.add(rates / rates.max())
            table_links, first = _links(grid, channel.rule)
            flat["offsets"] = starts.add(first + links.add(table_links))
    rows = _rows(network, species, channels, hopping)
    tables = Tables(
        levels=network.hops.fastest.shape[1],
        margin=max([1, *(len(channel.products) for channel in network.channels)]),
        hop_rows=int((rows["action"] <= layout.ROUGH_HOP).sum()),
        spans=species["span"].max(axis=0) + bool(exclusions),
        species=species,
        channels=channels,
        products=np.array(products, layout.PRODUCT),
        seeds=network.seeds,
        exclusions=np.array(exclusions, layout.EXCLUSION),
        links=links.joined(),
        starts=starts.joined(),
        numbers=numbers.joined(),
    )
    return tables, rows


def _describe(network: Network, channel: Channel, flat: np.void, numbers: _Store) -> None:
    rule, mesh, order = channel.rule, network.mesh, len(channel.reactants)
    flat["order"] = order
    flat["reactants"][:order], flat["consumed"][:order] = channel.reactants, channel.consumed
    flat["weight"], flat["either"] = rule.placement.weight, rule.placement.either
    flat["walls"], flat["region"], flat["sight"] = rule.walls, rule.region, rule.sight
    flat["kernel"], flat["least_share"], flat["contact"] = -1, 1, rule.contact
    if kernel := rule.kernel:
        flat["kernel"], flat["radius"], flat["sigma"] = kernel.kind, kernel.radius, kernel.sigma
        flat["reach"], flat["span"] = kernel.reach, triple(mesh.grid.span(kernel.reach), 0)
    if rule.walls == Walls.UNIFORM:
        shares = whole.inside_shares(mesh.grid, rule)[1]
        if shares.min() < 1e-9:
            raise Refusal(
                'walls = "uniform" needs room to unbind in every voxel, and some have none. '
                'Use a larger h, or walls = "reject"'
            )
        flat["shares"], flat["layers"] = numbers.add(shares), triple(shares.shape, 1)
        flat["least_share"] = shares.min()
    if order == 0:
        holders = [*rule.spaces[2], *[rule.region] * (rule.region >= 0)]
        lows, highs = zip(*(mesh.extent(space) for space in holders)) if holders else ((), ())
        flat["low"] = triple(np.max([[0] * mesh.grid.dim, *lows], axis=0), 0)
        flat["high"] = triple(np.min([mesh.grid.shape, *highs], axis=0), 1)


def _contact_rates(grid: Grid, rule: Rule) -> Array:
    assert rule.kernel is not None
    return exclusion(rule.kernel.radius, tuple(grid.h)).binding


def _links(grid: Grid, rule: Rule) -> tuple[NDArray, NDArray[np.int64]]:
    """A contact stencil's entries in order of signed offset, and where each offset's start."""
    assert rule.kernel is not None
    parts, weights = [], []
    for (share, table), (_, gamma) in zip(whole.stencils(grid, rule), rule.placement.lines):
        index = np.nonzero(table.weights)
        part = np.zeros(len(index[0]), layout.LINK)
        for axis, along in enumerate(index):
            part["partner"][:, axis] = table.partner[axis][along]
            part["site"][:, axis] = table.site[axis][along]
        part["gamma"] = gamma
        parts.append(part)
        weights.append(share * table.weights[index])
    links, span = np.concatenate(parts), np.array(triple(grid.span(rule.kernel.reach), 0))
    offset = np.ravel_multi_index(tuple((links["partner"] + span).T), 2 * span + 1)
    order = np.argsort(offset, kind="stable")
    links = links[order]
    links["cumulative"] = np.cumsum(np.concatenate(weights)[order])
    return links, np.searchsorted(offset[order], np.arange((2 * span + 1).prod() + 1))


def _rows(network: Network, species: NDArray, channels: NDArray, hopping: bool) -> NDArray:
    grid, hops = network.mesh.grid, network.hops
    levels = hops.fastest.shape[1]

    def kinds(index: int) -> list[tuple[int, float, float]]:
        """A species' kinds that have cells, with their hop bounds and least volumes."""
        bounds = zip(hops.fastest[network.spaces[index]], hops.smallest[network.spaces[index]])
        return [(index * levels + n, *b) for n, b in enumerate(bounds) if b[0] > 0 or b[1] < 1]

    rows: list[dict] = []
    for index, diffusion in enumerate(network.diffusion):
        excludes = species["excludes"][index]
        for kind, fastest, _ in kinds(index) if hopping and diffusion > 0 else []:
            if excludes or kind % levels:
                unit = diffusion * fastest * (MAX_RATIO if excludes else 1)
                rows.append({"action": layout.ROUGH_HOP, "kind": kind, "unit": unit})
                continue
            for axis in np.flatnonzero(np.array(grid.shape) > 1):
                unit = species["hop_rates"][index, axis]
                rows.append({"action": layout.HOP, "kind": kind, "unit": unit, "axis": axis})
    for number, (channel, flat) in enumerate(zip(network.channels, channels)):
        if channel.rate == 0:
            continue
        if not channel.reactants:
            volume = np.maximum(flat["high"] - flat["low"], 0).prod() * grid.voxel_volume
            rows.append({"action": layout.SOURCE, "channel": number, "unit": channel.rate * volume})
        for flipped, reactant in enumerate(channel.reactants):
            for kind, _, smallest in kinds(reactant):
                row = {"action": layout.SINGLE, "unit": channel.rate}
                if len(channel.reactants) == 2:
                    row = _pair_row(grid, channel, smallest, flat["least_share"])
                rows.append({**row, "kind": kind, "channel": number, "flipped": flipped})
    table = np.zeros(len(rows), layout.ROW)
    for flat, row in zip(table, sorted(rows, key=lambda row: max(row["action"], layout.ROUGH_HOP))):
        for name, value in row.items():
            flat[name] = value
    if not (table["unit"] < 1e200).all():
        raise Refusal("a rate on this mesh is too large to hold. Check the units and h")
    return table


def _pair_row(grid: Grid, channel: Channel, smallest: float, least_share: float) -> dict:
    """A pair's rate is at most the kernel's peak, and at most its mass over the seeker's volume.
    The lower bound decides how the points are drawn."""
    kernel = channel.rule.kernel
    assert kernel is not None
    spread = kernel.mass / (smallest * grid.voxel_volume)
    bound = min(kernel.peak, spread)
    if channel.rule.contact:
        bound, spread = _contact_rates(grid, channel.rule).max(), math.inf
    orders = 2 if channel.reactants[0] == channel.reactants[1] else 1  # both are picked
    unit = channel.rate * bound / least_share / orders
    return {"action": layout.PAIR, "unit": unit, "by_kernel": bound == spread, "smallest": smallest}


def lanes_of(network: Network, rows: NDArray) -> NDArray:
    grid, levels = network.mesh.grid, network.hops.fastest.shape[1]
    rows = rows[rows["action"] <= layout.ROUGH_HOP]
    lanes = np.zeros(len(rows) + 1, layout.LANE)
    per_axis = {
        "axis": range(3),
        "way": [1, 4, 16],
        "side": grid.shape,
        "wrap": np.where(grid.periodic, grid.shape, layout.STEP),
        "bumps": np.logical_not(grid.periodic),
        "stride": network.hops.geometry.strides * network.mesh.cut,
    }
    for name, values in per_axis.items():
        lanes[name][:-1] = np.array(values)[rows["axis"]]
    lanes["space"][:-1] = np.array(network.spaces)[rows["kind"] // levels] * grid.voxels
    lanes["way"][:-1] *= rows["action"] == layout.HOP
    return lanes
