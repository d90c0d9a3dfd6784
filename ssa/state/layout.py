"""These are the flat arrays that all the compiled samplers read and write.

The cells of a species are sorted into *levels*, so that the few small cells with fast hops and
high densities do not set the bounds for all the others. A *kind* is a species at one level. The
molecules of a kind fill a segment of `State.molecules`; a molecule's *address* is its index in that
array, and its *rank* is its index in the segment.

Every possible event belongs to a *row*: one action, such as a hop or one channel, for one kind. A
row's weight, unit_rate × cap × bound, is at least the total propensity of its events. A sampler
picks a row by weight and a rank below the kind's cap. If a molecule has that rank, the row's code
tries the event, and accepts it with the ratio of its true rate to the bound.

A *channel* is one direction of a reaction. Its event has three points: x and y, where a pair is,
and the *site* γ x + (1 − γ) y, where a single reactant or product is. Molecules are stored in one
of two ways: by their coordinates, in *cell lists*; or by *occupancy*, as entries that each name a
*node*, the sampler's number for one of the species' cells. On a *cut* mesh, curved walls divide
some voxels, and a cell is one connected *piece* of a voxel. A *space* is the whole domain (0) or a
region, to which a species is confined. A *stop* is a time at which the counts are recorded. A
*range* is a first index and the one after the last.

Compiled functions call the state `s`, and the address of a molecule `m`.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.jit import Feature
from lattice.compile.records import Int32, IntPair, IntTriple, Record, Records, UInt32, dtype_of
from lattice.mesh.geometry import FlatMesh
from ssa.state.cell_list_layout import CellLists, Filing
from ssa.state.contact_layout import Contact
from ssa.state.occupancy_layout import (
    Block,
    Destinations,
    Exchange,
    Graph,
    Listed,
    Occupancy,
    Potentials,
    RowTree,
)

# A draw's top bits index `Picker.shortcut`. With 12, the table takes 8 kB of the fastest cache.
SHORTCUT_BITS = 12
# A cell is written as one integer: its flat voxel index × MAX_PIECES + its piece of that voxel.
PIECE_BITS = 8
MAX_PIECES = 2**PIECE_BITS

# The parts of a State that may be None. A state has exactly one of the first two.
CELL_LISTS = Feature("lists")
OCCUPANCY = Feature("occupancy")
LAZY = Feature("since")  # the pair-clock sampler, which updates a position only when it is needed
CONTACT = Feature("contact")  # partners that react on touching, and cannot overlap
LISTED = Feature("listed")  # channels whose events are listed cell by cell
POTENTIALS = Feature("potentials")  # Boltzmann factors, or rates that vary from voxel to voxel
TRACKS = Feature("tracks")  # molecules that are followed
ANYWHERE = Feature("destinations")  # products that appear away from the event
COUPLED = Feature("exchange")  # another solver takes turns with the sampler
TREE = Feature("tree")  # a large network keeps the rows' weights in a tree of sums

# The actions of rows.
HOP = 0  # with cell lists, a hop along one axis from level 0; with occupancy, any hop
ROUGH_HOP = 1  # with cell lists, a hop in any direction from a cut cell or beside a contact partner
SOURCE = 2  # a reaction with no reactant
SINGLE = 3  # a reaction with one
PAIR = 4  # with cell lists: a partner is picked, and then a point in each cell
BY_POINT = 5  # with occupancy: a point is drawn from the kernel, and the count there looked up
BY_OFFSET = 6  # the same between whole voxels, where an offset in voxels is drawn from a table
LISTED_SOURCE, LISTED_SINGLE, LISTED_PAIR = 7, 8, 9  # an event from the channel's list


class SpeciesInfo(Record):
    """This record holds what is fixed about one species."""

    diffusion: float
    hop_rates: Annotated[NDArray[np.float64], (float, 3)]  # per axis, both ways together
    space: int  # in the mesh; -1 on a membrane
    voxels: float  # the volume of its space, in voxels; on a membrane, the number of cells
    span: IntTriple  # per axis, the most voxels that it may be from a partner
    excludes: bool  # whether it has a contact partner
    traced: bool  # whether its molecules may carry tracks


class ChannelInfo(Record):
    """This record holds what is fixed about one channel. See `ssa.network.Channel`."""

    order: int  # the number of reactants
    reactants: IntPair
    consumed: Annotated[NDArray[np.uint8], (np.uint8, 2)]
    products: IntPair  # a range of `NetworkTables.products`
    rows: IntPair  # its range of rows, if it has two reactants or is adjustable
    kernel: int  # a `KernelShape`, or -1
    radius: float
    sigma: float  # of a Gaussian kernel
    reach: float  # beyond which the kernel is zero
    span: IntTriple  # the reach in voxels
    weight: float  # the γ of the site; or with `either`, the chance that the site is x
    either: bool  # whether the site is x or y itself
    walls: int  # a `WallRule`
    region: int  # a space that must hold the site, or -1
    sight: bool  # whether no wall may lie between the site and x or y
    low: IntTriple  # a source tries the voxels with low ≤ index < high
    high: IntTriple
    # Under `WallRule.UNIFORM`, where `NetworkTables.numbers` has the share of unbindings that stay
    # inside the box, by the site's distance in voxels from the walls.
    shares: int
    layers: IntTriple  # the shape of that table
    least_share: float  # its least entry; 1 under other wall rules
    contact: bool  # whether the kernel is a contact kernel
    binding: int  # contact: where `numbers` has the rates by offset, over their largest
    offsets: int  # contact: its start in `Contact.starts`
    metropolis: bool  # whether to accept an event by its change of potential energy
    local: int  # where `numbers` has the share of the rate in each voxel, or -1
    in_place: bool  # whether an event within one cell always succeeds, with no points drawn
    keeps_track: bool  # whether its one new molecule carries on the track of the one consumed
    logged: bool  # whether its firings are reported to another solver
    event_scale: float  # the factor on the rates of its listed events
    first_rate: int  # if adjustable, its start in `Exchange.rates`; otherwise -1
    first_stock: int  # its start in `Listed.stocks`, or -1


class Offset(Record):
    """This is one column of the alias table of a kernel's offsets between whole voxels."""

    threshold: UInt32  # a uniform 32-bit number below it takes the first offset
    voxels: Annotated[NDArray[np.int16], (np.int16, (2, 3))]  # the column's offset, and its alias


class Product(Record):
    """This record describes one new molecule of a channel."""

    species: int
    spot: int  # a `Spot`: the point of the event at which it appears
    destinations: IntPair  # its range in `Destinations`; empty unless it appears anywhere


class StartingGroup(Record):
    """This record asks for `count` molecules of one species, each placed independently.

    If `places` is a range of `Placements.places`, one of those is drawn by weight. Otherwise, if
    `piece` is not negative, the cell is that piece of the voxel `low`. Otherwise a uniform point is
    drawn in the voxels low ≤ index < high, within `space`.
    """

    species: int
    count: int
    space: int
    low: IntTriple
    high: IntTriple
    piece: int
    places: IntPair


STARTING_GROUP = dtype_of(StartingGroup)


class Row(Record):
    """A row is one action for one kind, with a bound on its propensity."""

    end: int  # where its share of the integers below 2⁵³ ends, by which a draw picks it
    picks: int  # the kind's cap; for hops among cell lists twice that, for the two signs
    action: int
    kind: int  # of the molecule that acts; in a pair, of the *seeker*, which looks for a partner
    bound: float  # on the partners in the place that is tried; 1 unless it is a pair's row
    table: int  # its start in `NetworkTables.offsets`, or in `Listed.starts`
    width: int  # the number of those offsets, or of the nodes that have such a start
    sought: int  # the partner's species, or -1
    lowest: int  # with occupancy, the lowest and the highest level at which it takes a partner
    highest: int
    # Whether `highest` is the seeker's own level, whose pairs go to the rows of only one reactant
    # at a time.
    takes_ties: bool
    axis: int  # of a HOP among cell lists
    channel: int
    flipped: bool  # whether the seeker is the second reactant
    by_kernel: bool  # whether to draw the separation from the kernel, or a point in each cell
    smallest: float  # with cell lists, the least volume of the seeker's cell, in voxels
    # For listed events, the highest total rate of one node's events, before `event_scale`.
    ceiling: float
    unit_rate: float  # the bound on the rate per molecule, or per pair
    weight: float


class Kind(Record):
    """This record locates the molecules of one species at one level."""

    base: int  # the address of the first
    room: int  # the length of the segment
    count: int
    cap: int  # the count that the rows' weights allow for
    species: int
    level: int
    hop_rows: IntPair  # with cell lists, the range of its rows of hops


class Tally(Record):
    """This record counts one species."""

    count: int
    absorbed: int  # so far, at absorbing faces


class ChannelState(Record):
    """This record holds what a run changes about one channel."""

    fired: int
    flipped: bool  # whether the second reactant seeks the first


class Landing(Record):
    """This record says where a new molecule is to go."""

    at: IntTriple  # the voxel; not read with occupancy
    piece: int  # the piece of that voxel; with occupancy, the node


class Track(Record):
    """This record follows one molecule."""

    number: Int32  # -1 if the molecule is not followed
    images: Annotated[NDArray[np.int32], (np.int32, 3)]  # the net periodic faces crossed, per axis


class Run(Record):
    """This record holds a run's clock, counters and flags."""

    time: float
    passed: int  # the number of stops passed
    total: int  # molecules
    hops: int
    first_reaction: float  # its time, or NaN
    reacted: bool  # whether any reaction has fired
    halts: bool  # whether nothing is to follow the first reaction
    stale: bool  # whether the rows' weights must be updated before the next event
    full: bool  # whether an array must grow before the next event
    misses: int  # with cell lists, picks of a rank that nobody holds since the caps were tightened
    work: int  # done so far, in units of about one hop
    next_plan: int  # the `work` at which the way to search for partners is chosen again
    rate: float  # the rows' total weight


class Batch(Record):
    """A batch is the tries that the thinning sampler has drawn for an interval of time."""

    until: float  # the end of the interval
    drawn: int
    left: int  # those still to come


class Clock(Record):
    """This is the next-reaction method's clock for one row."""

    time: float  # at which it rings
    weight: float  # the row's weight when it was set
    node: int  # its position in `Picker.heap`


class NetworkTables(NamedTuple):
    """These tables are fixed for a network, and shared by its runs."""

    levels: int  # of each species; the kind's index is species × levels + level
    margin: int  # the most molecules that can be made before a run can pause to grow
    hop_rows: int  # the number of rows of hops, which come first and in order of kind
    spans: NDArray[np.int64]  # per axis, the most voxels at which any molecule seeks another
    species: Records[SpeciesInfo]
    channels: Records[ChannelInfo]
    products: Records[Product]
    numbers: NDArray[np.float64]  # small tables laid end to end, into which other records point
    offsets: Records[Offset]


class Placements(NamedTuple):
    """These arrays describe molecules to be placed, at the start or at a timed change."""

    groups: Records[StartingGroup]
    places: NDArray[np.int64]  # see `ssa.state.molecules.place_of`
    cumulative: NDArray[np.float64]  # the running sum of their weights, within each group


class Picker(NamedTuple):
    """The samplers keep these arrays to pick the next row."""

    guide: NDArray[np.uint32]  # from a draw's top bits to the first row that it can be in
    # From those bits to the hop or search that they pick, where they decide it.
    shortcut: NDArray[np.uint16]
    batches: Records[Batch]  # thinning: one record
    clocks: Records[Clock]  # nrm: one for each row
    heap: NDArray[np.int64]  # nrm: the rows, with the earliest clock first


class State(NamedTuple):
    """This is all that compiled code sees of one run.

    A part that has a `Feature` above is None if the model does not use it. Such parts are annotated
    as if they were present, because the code that reads them is compiled only then.
    """

    geometry: FlatMesh
    tables: NetworkTables
    stops: NDArray[np.float64]  # the times at which the counts are recorded
    recorded: NDArray[np.bool_]  # for each stop, whether positions are read there
    contact: Contact
    graph: Graph
    listed: Listed
    potentials: Potentials
    destinations: Destinations
    block: Block  # with occupancy, scratch space for tries that are drawn together
    # A run changes what follows, and a checkpoint saves it.
    runs: Records[Run]  # one record
    rng: NDArray[np.uint64]  # the four words of the random stream
    counts: NDArray[np.int64]  # over (stop, species); -1 until the stop is passed
    absorbed: NDArray[np.int64]  # the molecules lost at absorbing faces so far, likewise
    rows: Records[Row]
    kinds: Records[Kind]
    tallies: Records[Tally]
    channel_states: Records[ChannelState]
    landings: Records[Landing]  # scratch space, with one for each of `tables.products`
    picker: Picker
    molecules: Records[Any]  # by address: a `Molecule` of the cell lists, or an `Entry`
    filings: Records[Filing]  # by address, with cell lists
    lists: CellLists
    occupancy: Occupancy
    since: NDArray[np.float64]  # over (address, axis), when that coordinate was last true
    tracks: Records[Track]  # by address, and one spare at the end
    exchange: Exchange
    tree: RowTree


SAVED_FIELDS = State._fields[State._fields.index("runs") :]
