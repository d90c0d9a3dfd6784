"""Build the tables of contact kernels, and of the volume that they exclude.

A contact kernel binds a pair that touches at its radius, with the rate constant κ, and keeps the
two from overlapping. An *offset* is the difference between two voxels' indices, and the *span* is
the largest at which they can touch, per axis. The kernel's *stencil* lists the *links*: each gives
a weight to one offset of the partner's voxel and one of the complex's (the *site*).

With `two_levels`, molecules that may be beside a partner have bounds of their own. Partners are
found in coarse *search cells*, each with a *bucket* of molecules for each species. `numbers`
collects small tables end to end.
"""

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Records, dtype_of, records_of, zeros
from lattice.mesh.grid import Grid
from lattice.rates import whole
from lattice.rates.contact import exclusion_on
from lattice.rates.rule import Rule
from lattice.shapes.solids import Array
from ssa.network import Network
from ssa.state.contact_layout import Contact, Exclusion, Link
from ssa.state.layout import ChannelInfo, SpeciesInfo
from ssa.state.tables import ArrayBuilder, triple

# Fine search cells let most hops skip the scan for partners. These limit them to 4 MB of buckets,
# and to cells of about four voxels to a side.
_MOST_BUCKETS, _VOXELS_PER_BUCKET = 2**18, 64


def contact_tables(
    network: Network,
    species: Records[SpeciesInfo],
    channels: Records[ChannelInfo],
    numbers: ArrayBuilder,
    two_levels: bool,
) -> Contact:
    """Return the contact tables, and fill in the fields of `species` and `channels` about them.

    `network.exclusions` has the contact radius of each pair of species, and each pair is entered
    both ways round. Its two tables in `numbers` give, by offset, the share of two voxels' positions
    that do not overlap, and the open share of each face. `add` appends to a builder, and returns
    the index at which the values start.

    A species `excludes` if it is in any such pair, and `ranges` says where its entries start. A
    contact channel's `binding` is where `numbers` has its rates by offset, over their largest. Its
    `offsets` is where `starts` has the first link for each offset.
    """
    grid, exclusions = network.mesh.grid, []
    starts, links = ArrayBuilder(np.int64), ArrayBuilder(dtype_of(Link))
    for pair, radius in network.exclusions.items():
        tables = exclusion_on(grid, radius)
        where = numbers.add(tables.non_overlap_fraction), numbers.add(tables.openings)
        for one, other in sorted({pair, pair[::-1]}):
            exclusions.append((one, other, triple(grid.span(radius), 0), *where))
            species["excludes"][one] = True
    for number, channel in enumerate(network.channels):
        if channel.rule.contact:
            rates = contact_rates(grid, channel.rule)
            channels["binding"][number] = numbers.add(rates / rates.max())
            stencil, firsts = _links(grid, channel.rule)
            channels["offsets"][number] = starts.add(firsts + links.add(stencil))
    table = records_of(Exclusion, sorted(exclusions, key=lambda pair: pair[0]))
    ranges = np.searchsorted(table["species"], np.arange(len(species) + 1))
    buckets = 0
    if two_levels:
        buckets = min(_MOST_BUCKETS, len(species) * grid.voxels // _VOXELS_PER_BUCKET)
    return Contact(table, links.joined(), starts.joined(), ranges, two_levels, buckets)


def contact_rates(grid: Grid, rule: Rule) -> Array:
    """Return a contact pair's rate of binding at unit κ, by the offset between its voxels.

    The offset is taken without its signs. The last entry along each axis stands for all beyond it.
    """
    assert rule.kernel is not None
    return exclusion_on(grid, rule.kernel.radius).binding


def _links(grid: Grid, rule: Rule) -> tuple[NDArray, NDArray[np.int64]]:
    """Return a contact stencil's links in order of the partner's offset, and where each starts.

    Offsets from −span to span are numbered in C order. The second array has one entry for each, and
    a last one for the end. The site is γ x + (1 − γ) y, for a pair at x and y. A placement may have
    several γ, each with its `share` of the events and a stencil of its own.
    """
    assert rule.kernel is not None
    parts, weights = [], []
    for (share, table), (_, gamma) in zip(whole.stencils(grid, rule), rule.placement.lines):
        # Along each axis a stencil lists the possible pairs of offsets, in `partner` and `site`.
        # `weights` has an entry for each combination of the axes' pairs.
        index = np.nonzero(table.weights)
        links_of_gamma = zeros(Link, len(index[0]))
        for axis, along in enumerate(index):
            links_of_gamma["partner"][:, axis] = table.partner[axis][along]
            links_of_gamma["site"][:, axis] = table.site[axis][along]
        links_of_gamma["gamma"] = gamma
        parts.append(links_of_gamma)
        weights.append(share * table.weights[index])
    links, span = np.concatenate(parts), np.array(triple(grid.span(rule.kernel.reach), 0))
    offset = np.ravel_multi_index(tuple((links["partner"] + span).T), 2 * span + 1)
    order = np.argsort(offset, kind="stable")
    links = links[order]
    links["cumulative"] = np.cumsum(np.concatenate(weights)[order])
    return links, np.searchsorted(offset[order], np.arange((2 * span + 1).prod() + 1))
