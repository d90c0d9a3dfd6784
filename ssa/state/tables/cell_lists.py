"""Build the rows of a network whose molecules are stored by their coordinates.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A kind's index is species × levels + level. Whole voxels are in
level 0, and the smaller cells that curved walls cut are above it. A *row* is one action, such as a
hop or a reaction, for one kind. Its `unit_rate` bounds the rate per molecule, or per pair. A
*channel* is one direction of a reaction. The *seeker* is the reactant that looks for a partner, and
a row is `flipped` if that is the second.

*Contact partners* are species that react on touching, and cannot overlap. A species `excludes` if
it has any. With `two_levels`, which is only for a box, level 1 holds the molecules that may be
beside a partner. A *hopper* holds what the fast loop of hops reads of one row.

`network.hops.levels` holds, over (space, level), the fastest total hop rate at a diffusion constant
D of 1, and the least volume of a cell. A *space* is the domain or a region, and `network.spaces`
gives each species' own. A row is built as a dict of its fields. Its action is SINGLE for a reaction
of one molecule, and PAIR for one of two, whose partner's species is `sought`.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, zeros
from lattice.mesh.grid import Grid
from lattice.rates.contact import MAX_CONDUCTANCE_RATIO
from ssa.network import Channel, Network
from ssa.state import layout
from ssa.state.cell_list_layout import STEP, Hopper
from ssa.state.layout import ChannelInfo, Row, SpeciesInfo
from ssa.state.tables.channels import RowFields, pair_unit_rate, source_row
from ssa.state.tables.contact import contact_rates


class _KindBounds(NamedTuple):
    """These are the bounds over the cells of one kind."""

    kind: int
    hop_rate: float  # the fastest total rate at D = 1
    volume: float  # the least, in voxels


def level_count(network: Network, two_levels: bool) -> int:
    """Return the levels of each species: the mesh's, or two in a box with contact partners."""
    return network.hops.levels.fastest.shape[1] + two_levels


def _kinds(network: Network, species: int, excludes: bool, two_levels: bool) -> list[_KindBounds]:
    """Return the bounds of those kinds of a species that have any cells."""
    fastest, smallest, _ = network.hops.levels
    bounds = list(zip(fastest[network.spaces[species]], smallest[network.spaces[species]]))
    if two_levels and excludes:
        bounds *= 2  # level 1 has the same cells as level 0
    first = species * level_count(network, two_levels)
    return [
        _KindBounds(first + level, rate, volume)
        for level, (rate, volume) in enumerate(bounds)
        if rate > 0 or volume < 1  # a level with no cells has a rate of 0 and a volume of 1
    ]


def hop_rows(network: Network, species: Records[SpeciesInfo], two_levels: bool) -> list[RowFields]:
    """Return the rows of hops of all the species that diffuse.

    A kind whose hops all have the free rate gets a HOP row for each axis of more than one voxel, at
    the rate of both ways together. One above level 0, or that may be beside a contact partner (as
    any kind of a species that `excludes` may, without `two_levels`), gets a single ROUGH_HOP row
    for all directions. A partner can speed a hop up by MAX_CONDUCTANCE_RATIO at most.
    """
    rows: list[RowFields] = []
    levels, shape = level_count(network, two_levels), network.mesh.grid.shape
    for index, diffusion in enumerate(network.diffusion):
        if diffusion == 0:
            continue
        excludes = species["excludes"][index]
        for kind, rate, _ in _kinds(network, index, excludes, two_levels):
            if (excludes and not two_levels) or kind % levels:
                unit_rate = diffusion * rate * (MAX_CONDUCTANCE_RATIO if excludes else 1)
                rows.append({"action": layout.ROUGH_HOP, "kind": kind, "unit_rate": unit_rate})
                continue
            for axis in np.flatnonzero(np.array(shape) > 1).tolist():
                fields = {"kind": kind, "unit_rate": species["hop_rates"][index, axis]}
                rows.append({"action": layout.HOP, "axis": axis, **fields})
    return rows


def reaction_rows(
    network: Network,
    species: Records[SpeciesInfo],
    channels: Records[ChannelInfo],
    two_levels: bool,
) -> list[RowFields]:
    """Return a row for each source, and for each kind of each reactant of the other channels.

    A source is a channel with no reactant. A pair has rows for both its reactants as seekers, and a
    run gives weight to one set at a time. A channel whose rate is 0 has none.
    """
    rows: list[RowFields] = []
    infos = cast(NDArray[np.void], channels)
    for number, (channel, info) in enumerate(zip(network.channels, infos)):
        if channel.rate == 0:
            continue
        if not channel.reactants:
            rows.append(source_row(network, channel, info) | {"channel": number})
        paired = len(channel.reactants) == 2
        for flipped, reactant in enumerate(channel.reactants):
            kinds = _kinds(network, reactant, species["excludes"][reactant], two_levels)
            if two_levels and paired and channel.rule.contact:
                kinds = kinds[1:]  # at level 0 a molecule is beside no contact partner
            for kind, _, volume in kinds:
                row: RowFields = {"action": layout.SINGLE, "unit_rate": channel.rate}
                if paired:
                    row = _pair_row(network.mesh.grid, channel, info, volume)
                    row["sought"] = channel.reactants[1 - flipped]
                rows.append({**row, "kind": kind, "channel": number, "flipped": flipped})
    return rows


def _pair_row(grid: Grid, channel: Channel, info: np.void, smallest: float) -> RowFields:
    """Return the row of a pair whose seeker is in a cell of at least `smallest` voxels.

    A pair's rate is at most the kernel's peak, and at most its integral (`mass`) over the seeker's
    volume. If the second bound is the lower, a try draws a separation from the kernel
    (`by_kernel`); otherwise it draws a point in each cell. A contact kernel has its rates in a
    table by offset, and its bound is their largest. These bounds are at unit rate. `pair_unit_rate`
    multiplies by the channel's rate, halves it for two of one species, and allows for a wall rule
    that raises rates. `info` is the channel's `ChannelInfo`.
    """
    kernel = channel.rule.kernel
    assert kernel is not None
    spread = kernel.mass / (smallest * grid.voxel_volume)
    bound = min(kernel.peak, spread)
    if channel.rule.contact:
        bound, spread = contact_rates(grid, channel.rule).max(), math.inf
    return {
        "action": layout.PAIR,
        "unit_rate": pair_unit_rate(channel, info, bound),
        "by_kernel": bound == spread,
        "smallest": smallest,
    }


def hopper_table(network: Network, rows: Records[Row], levels: int) -> Records[Hopper]:
    """Return a hopper for each row of hops, with the fields that never change, and an idle one.

    The idle one is last, and takes no picks. The rows of hops are those whose action is HOP (0) or
    ROUGH_HOP (1).

    A hopper's `side` is the number of voxels along its axis, and `stride` that axis's step in flat
    voxels, which only a mesh with curved walls or regions (`cut`) needs. `wrap` is what is taken
    back from a hop past the last voxel: the side on a periodic axis, or else the hop itself, which
    is STEP in a packed coordinate. `bumps` is 1 in that second case, where the hop meets a wall.
    `space` is where the species' space begins in an array that is flattened from (space, voxel).
    """
    grid = network.mesh.grid
    rows = rows[rows["action"] <= layout.ROUGH_HOP]
    hoppers = zeros(Hopper, len(rows) + 1)
    per_axis = {
        "axis": range(3),
        "way": [1, 4, 16],  # bit 2a, for a hop down the axis a
        "side": grid.shape,
        "wrap": np.where(grid.periodic, grid.shape, STEP),
        "bumps": np.logical_not(grid.periodic),
        "stride": network.hops.geometry.strides if network.mesh.cut else [0, 0, 0],
    }
    for name, values in per_axis.items():
        hoppers[name][:-1] = np.array(values)[rows["axis"]]
    hoppers["space"][:-1] = np.array(network.spaces)[rows["kind"] // levels] * grid.voxels
    hoppers["species"][:-1] = rows["kind"] // levels
    hoppers["way"][:-1] *= rows["action"] == layout.HOP  # a ROUGH_HOP has no one direction
    return hoppers
