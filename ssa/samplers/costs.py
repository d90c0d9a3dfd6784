"""Estimate each sampler's running time from the populations that a run is expected to have.

The estimates choose between ways to sample one process, so they change no result's distribution.

Molecules are stored by *occupancy* (or by node), with a count in each cell; or by their
coordinates, with *cell lists*. Those file them in *buckets*, cubes of voxels, and offer partners
from a *window* of two buckets to a side. A *try* is a
proposed event, which may be rejected. A *channel* is one direction of a reaction. The samplers are
`thinning`, `nrm` (the next-reaction method) and `pair-clock`. The last carries out no hops: each
pair has a clock, and the two molecules' positions are drawn only when it *rings*.

A network's `spaces` give each species' domain or region, or -1 on a membrane. Its `hop_rates` list
the hops of species that do not diffuse freely, its `exclusions` are the pairs with a contact kernel
(which cannot overlap), and its `changes` are timed, and may each bring a new network. It
`is_coupled` if it takes turns with an outside solver. A mesh is `cut` if it is no plain box.

A channel has either a `rule` with a kernel, or `events` that are listed cell by cell. Its `share`
scales its rate by voxel, and `destinations` send its products anywhere in their places. A kernel's
`peak` is its highest value and its `mass` its integral, both at unit rate.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lattice.rates.contact import MAX_CONDUCTANCE_RATIO
from ssa.network import Change, Channel, Network
from ssa.state.tables.contact import contact_rates

# In nanoseconds, on the machine of docs/performance.md. Only their ratios decide a choice.
_HOP = {"box": 3.5, "cut": 6.0, "node": 7.0, "far node": 25.0}
_AT_WALL = {"cut": 40.0, "node": 25.0}  # on top, in a cut cell
_CLOCK = 30.0  # what an event of nrm costs on top
# A try among cell lists, a change of bucket, a try by occupancy, and a ring of a pair's clock.
_CANDIDATE, _CROSSING, _TRY, _RING = 35.0, 64.0, 8.0, 60.0
_REACTION = {"nrm": 250.0, "thinning": 300.0, "pair-clock": 250.0}
# The nodes whose tables fit in the processor's caches, and the most for which occupancy is chosen.
_NEAR_NODES, _MOST_NODES = 50_000, 2**22
# With more channels, cell lists spend most of their time on weights. The counts may take 256 MB.
_MANY_CHANNELS, _MOST_COUNT_WORDS = 400, 2**26
# Tries of pairs per hop. A try in a wide level costs as much as some ten hops, and wide levels made
# the hops of examples/whole_cell.toml 14% cheaper, so below this they gain.
_RARE_TRIES = 0.01


def needs_occupancy(network: Network) -> bool:
    """Return whether a network has anything that only the store by occupancy can hold."""
    if network.hop_rates or network.is_coupled:
        return True
    return any(
        channel.events or channel.share is not None or channel.destinations
        for channel in network.channels
    )


def obstacle(network: Network, method: str) -> str | None:
    """Return what keeps a sampler from simulating a network exactly, or None if nothing does."""
    if method != "pair-clock":
        return None
    if network.exclusions:
        return "a contact kernel"
    if network.mesh.grid.absorbing.any():
        return "absorbing faces"
    if network.mesh.cut:
        return "regions or a domain that is not a box"
    networks = {network, *(change.network for change in network.changes if change.network)}
    if any(map(needs_occupancy, networks)):
        return 'membranes, potentials, drift, diffusion by region or the placement "anywhere"'
    return None


class _Estimate:
    """This class estimates events and nanoseconds per unit of simulated time, for each store."""

    def __init__(self, network: Network) -> None:
        self.network, mesh, grid = network, network.mesh, network.mesh.grid
        moves = (2 / grid.h**2 * (np.array(grid.shape) > 1)).sum()
        self.hops = np.array(network.diffusion) * moves  # per species, one molecule's rate of hops
        self.voxels = {n: mesh.volume(n) / grid.voxel_volume for n in set(network.spaces) - {-1}}
        # The share of the cells that walls cut.
        self.walls = len(mesh.spaces[0].labels) / mesh.size(0) if mesh.cut else 0.0
        self.pairs = [c for c in network.channels if len(c.reactants) == 2 and c.rule.kernel]

    def _units(self, channel: Channel) -> tuple[float, float]:
        """Return the rate of tries for one pair: by occupancy, and among cell lists.

        The first spreads the kernel's mass over one voxel. The second takes its peak if lower.
        """
        kernel, grid = channel.rule.kernel, self.network.mesh.grid
        assert kernel is not None
        spread = kernel.mass / grid.voxel_volume
        peak = contact_rates(grid, channel.rule).max() if channel.rule.contact else kernel.peak
        return channel.rate * spread, channel.rate * min(spread, peak)

    def _tries(self, channel: Channel, counts: NDArray, window: float) -> float:
        """Return the pairs tried, if the rarer reactant seeks in windows of so many voxels.

        Every window is tried as if it were the fullest.
        """
        seekers, sought = sorted(counts[list(channel.reactants)].tolist())
        voxels = self.voxels[self.network.spaces[channel.reactants[0]]]
        return seekers * _fullest(sought, voxels / window)

    def by_node(self, counts: NDArray) -> tuple[float, float]:
        """Return the events and the nanoseconds with the store by occupancy, for these counts."""
        hops = self.hops @ counts
        tries = sum(self._units(c)[0] * self._tries(c, counts, 1) for c in self.pairs)
        far = max(1 - _NEAR_NODES / self.network.mesh.grid.voxels, 0)  # the share not in cache
        extra = far * (_HOP["far node"] - _HOP["node"])
        each = _HOP["node"] + extra + self.walls * _AT_WALL["node"]
        return hops + tries, hops * each + tries * (_TRY + extra)

    def by_coordinates(self, counts: NDArray) -> tuple[float, float]:
        """Return the events and the nanoseconds with cell lists of the best size."""
        grid, hops = self.network.mesh.grid, self.hops @ counts
        hop = _HOP["cut" if self.network.mesh.cut else "box"] + self.walls * _AT_WALL["cut"]
        events, cost = hops, hops * hop
        for channel in self.pairs:
            assert channel.rule.kernel is not None
            narrowest = 2 * grid.span(channel.rule.kernel.reach).max(initial=1)
            unit = self._units(channel)[1]
            listed_hops, options = max((self.hops * counts)[list(channel.reactants)]), []
            for width in narrowest * 1.5 ** np.arange(12):  # of a bucket: a ladder up to 86 times
                tries = unit * self._tries(channel, counts, (2 * width) ** grid.dim)
                # A molecule is filed again only once it has strayed from its bucket by the width
                # that the kernel leaves over. It takes about width × that many hops to do so.
                crossings = 0.0
                if width < max(grid.shape):
                    crossings = listed_hops / max(width * (width - narrowest + 1), 1)
                options.append((tries * _CANDIDATE + crossings * _CROSSING, tries))
            least_cost, tries = min(options)
            events, cost = events + tries, cost + least_cost
        # With contact kernels, hops are tried at this multiple of their usual rate.
        return events, cost * (MAX_CONDUCTANCE_RATIO if self.network.exclusions else 1)

    def rings(self, counts: NDArray) -> float:
        """Return the rate at which the pairs' clocks of the pair-clock sampler ring."""
        return sum(self._units(c)[1] * counts[list(c.reactants)].prod() for c in self.pairs)


def _is_large(network: Network) -> bool:
    """Return whether a network has so many channels that their weights should be kept in a tree.

    That needs a count of each species in each voxel, so there must be room for those. A network of
    revision 1 resumes a checkpoint of release 0.1, and keeps the store that it had then.
    """
    count_words = network.mesh.grid.voxels * len(network.spaces)
    many = len(network.channels) > _MANY_CHANNELS
    return many and count_words <= _MOST_COUNT_WORDS and network.revision > 1


def _nominal_counts(network: Network) -> NDArray:
    """Return a count of each species by which to lay out a run, whatever its length.

    Each is taken at its start, but at no less than a third of the mean count, which is a guess at
    what a product will grow to. The first timed event counts as part of the start, since many
    models add their molecules then. A model that starts empty is taken at 100 of each species.
    """
    counts = np.zeros(len(network.spaces))
    sources: list[Network | Change] = [network, *network.changes[:1]]
    for source in sources:
        np.add.at(counts, source.starting_groups["species"], source.starting_groups["count"])
        for scatter in source.weighted_groups:
            counts[scatter.species] += scatter.count
    return np.maximum(counts, counts.mean() / 3 if counts.any() else 100)


def prefers_occupancy(network: Network) -> bool:
    """Return whether occupancy is the faster store, for a network that does not need it.

    It is never chosen for a contact kernel, or for more than `_MOST_NODES` voxels.
    """
    if network.mesh.grid.voxels > _MOST_NODES or network.exclusions:
        return False
    if _is_large(network):
        return True
    counts, estimate = _nominal_counts(network), _Estimate(network)
    return estimate.by_node(counts)[1] < estimate.by_coordinates(counts)[1]


def tries_pairs_rarely(network: Network) -> bool:
    """Return whether tries of pairs will be few beside the hops, with the store by occupancy.

    A pair whose events are listed is counted as if all its molecules were in cells that have some.
    """
    counts, estimate = _nominal_counts(network), _Estimate(network)
    hops = estimate.hops @ counts
    tries = estimate.by_node(counts)[0] - hops
    for channel in network.channels:
        if len(channel.reactants) == 2 and channel.events and len(channel.events.rates):
            total_rate = channel.events.rates.sum() * channel.event_scale
            cells = [len(np.unique(row)) for row in channel.events.reactants]
            first, second = counts[list(channel.reactants)]
            # Either reactant may be the one to seek, so take the dearer way.
            tries += total_rate * max(
                first / cells[0] * _fullest(second, cells[1]),
                second / cells[1] * _fullest(first, cells[0]),
            )
    return tries < _RARE_TRIES * hops


def _fullest(count: float, places: float) -> float:
    """Return about the most molecules in any one place, if so many are spread over equal places."""
    mean = count / max(places, 1)
    # Take the count that any of n places passes with the chance e⁻³, and each with e⁻³ / n.
    rarity = 3 + math.log(max(places, 1))  # −log of that chance
    # This is a rough inverse of the Poisson tail: Gaussian for a large mean, with a second term
    # that takes over for a small one.
    tail = math.sqrt(2 * mean * rarity) + rarity / (2 + math.log(1 + rarity / (mean + 1e-9)))
    return min(mean + tail, count)


def seconds_by_sampler(
    network: Network, spans: NDArray, populations: NDArray, reactions: float
) -> dict[str, float]:
    """Return the seconds for one run, by each sampler that can take the network.

    `spans` are lengths of time, `populations` holds the counts over (span, species), and
    `reactions` is how many fire in all. Some samplers that could take it are left out, so that they
    are not chosen: all but thinning if it has very many channels, and nrm if it needs occupancy.
    """
    estimate = _Estimate(network)
    by_node = needs_occupancy(network) or prefers_occupancy(network)
    each = estimate.by_node if by_node else estimate.by_coordinates
    events, cost = spans @ np.array([each(counts) for counts in populations])
    moving = {"thinning": cost, "nrm": cost + events * _CLOCK}
    # Such a model may fill up from nothing, unforeseen; and nrm visits every row at each update.
    if needs_occupancy(network) or _is_large(network):
        del moving["nrm"]
    if not (obstacle(network, "pair-clock") or _is_large(network)):
        moving["pair-clock"] = spans @ [estimate.rings(counts) for counts in populations] * _RING
    return {name: 1e-9 * (time + reactions * _REACTION[name]) for name, time in moving.items()}
