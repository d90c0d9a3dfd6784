"""These classes describe what a sampler is given: numbered species and channels on a mesh.

A *channel* is one direction of a reaction. Tables are shared by identity: species that hold the
same `HopRates` object, and channels that hold the same `EventList` or `Destination`, get one
compiled table between them. A sampler never writes into these arrays.

A *cell* is a voxel, a piece of one that walls divide, or a patch of a membrane. Each species
numbers its own. A *space* is the domain (0) or a region. An event has three points: x and y, where
a pair is, and the *site* between them. A *stock* is a supply of molecules that a solver outside the
sampler holds.
"""

from dataclasses import dataclass, field
from functools import cached_property

from numpy.typing import NDArray

from lattice.mesh.mesh import Mesh
from lattice.rates.cell_rates import EventList, HopRates, Indices
from lattice.rates.mesh_arrays import MeshArrays, mesh_arrays_of
from lattice.rates.rule import Rule, Spot
from lattice.shapes.solids import Array


@dataclass(frozen=True, eq=False)
class Destination:
    """A product appears in one of `cells`, with chances in proportion to `weights`."""

    cells: Indices
    weights: Array


@dataclass(frozen=True)
class Channel:
    """A channel is one direction of a reaction, with at most two reactants.

    It is given either by `rate` and `rule`, from which the sampler draws the points of each event,
    or by a list of `events` cell by cell. Under a rule two reactants sit at the points x and y, and
    one sits at the site.

    Attributes
    ----------
    reactants, consumed
        The species that react, and whether each is used up. One that is not stays where it is.
    products
        The species of each new molecule, and the point of the event at which it appears.
    rate
        The factor on the kernel for two reactants, the rate per molecule for one, and the rate per
        unit volume for none. It is not read if there are `events`.
    rule
        The kernel, the placement of products, and the tests that an event must pass.
    events, event_scale
        Every way in which the channel can fire. An event's rate is `event_scale` times the list's.
    metropolis
        Whether to accept with min(1, Π ρ of the new molecules / Π ρ of those consumed), where
        ρ = exp(−U), for each species' potential U in kT.
    share
        For each flat voxel of the site, the fraction of `rate` that holds there; None means 1.
    destinations
        If not empty, one for each product, which appears there wherever the event took place. The
        channel must then have `events`, or be a plain first-order one.
    adjustable
        Whether `Sampler.set_event_rates` may replace the rates of its `events`. It needs fewer than
        two reactants.
    logged
        Whether `Sampler.take_firings` reports its firings.
    stocks
        Indices into `Sampler.stocks` over (1 or 2, event), with −1 for none. An event takes one
        from each of its stocks, and does not happen if they cannot all give one.
    """

    reactants: tuple[int, ...]
    consumed: tuple[bool, ...]
    products: tuple[tuple[int, Spot], ...]
    rate: float
    rule: Rule
    events: EventList | None = None
    metropolis: bool = False
    share: Array | None = None
    event_scale: float = 1.0
    destinations: tuple[Destination, ...] = ()
    adjustable: bool = False
    logged: bool = False
    stocks: Indices | None = None

    @property
    def is_coupled(self) -> bool:
        """Return whether the channel exchanges anything with a solver outside the sampler."""
        return self.adjustable or self.logged or self.stocks is not None


@dataclass(frozen=True, eq=False)
class WeightedGroup:
    """Each of `count` molecules goes to one of `cells`, with chances in proportion to `weights`."""

    species: int
    count: int
    cells: Indices
    weights: Array


@dataclass(frozen=True, eq=False)
class Conversion:
    """Each molecule of `species` becomes a `product` with the chance of its cell."""

    species: int
    product: int  # -1 if the molecule is removed
    chances: Array  # one for each cell, or one for all
    cells: Indices | None = None  # each cell's counterpart for the product, or -1; None if the same


@dataclass(frozen=True, eq=False)
class Change:
    """A change is what happens at a given time: new rates, a conversion, and then additions.

    The additions are the two kinds of groups, which are as in `Network`.
    """

    time: float
    network: "Network | None"  # whose rates hold from now on; None if they stay
    conversion: Conversion | None
    starting_groups: NDArray  # the molecules to add, as in `Network`
    weighted_groups: list[WeightedGroup]


@dataclass(eq=False)
class Network:
    """A network is the whole jump process: species, channels, the start and the timed changes."""

    mesh: Mesh
    diffusion: list[float]  # for each species
    spaces: list[int]  # for each species, its space in the mesh; -1 on a membrane
    channels: list[Channel]
    # The molecules that start evenly in blocks of voxels: `ssa.state.layout.StartingGroup` records.
    starting_groups: NDArray
    # By a pair of species with a contact kernel, the distance within which they cannot come.
    exclusions: dict[tuple[int, int], float] = field(default_factory=dict)
    # By species, the hops of those that do not diffuse freely in their space.
    hop_rates: dict[int, HopRates] = field(default_factory=dict)
    weighted_groups: list[WeightedGroup] = field(default_factory=list)  # placed after the others
    changes: list[Change] = field(default_factory=list)  # in order of time
    stock_count: int = 0  # the length of `Sampler.stocks`
    mesh_arrays: MeshArrays | None = None  # those of `mesh`, if the caller has them already
    # 1 keeps the sampler's choices of bounds and random draws as they were in release 0.1, so that
    # a run from one of its checkpoints takes the same course. Both sample the same process.
    revision: int = 2

    @property
    def is_coupled(self) -> bool:
        """Return whether the network takes turns with a solver outside the sampler."""
        return self.stock_count > 0 or any(channel.is_coupled for channel in self.channels)

    @cached_property
    def hops(self) -> MeshArrays:
        """Return the mesh as flat arrays, with the hops of free diffusion."""
        return self.mesh_arrays or mesh_arrays_of(self.mesh)
