"""Defines the flat arrays that compiled Brownian dynamics reads and writes.

Compiled functions take the whole `State` as their first argument, `s`. Positions are in the
model's length unit, from the low corner of the box. A *channel* is one direction of a reaction.
Each species has a stretch of `molecules`, and a molecule's *rank* is its place in that stretch.
Checkpoints hold the records of a run by their fields' names, so those must not change.

A *solid* is the numbered shape of the domain or a region, and a `Range` is a start and an end in
another array. A *source* is a channel with no reactants. A channel's *kernel* is a pair's reaction
rate as a function of its separation. With the pair at x and y, the *site* is where a single product
appears: γ x + (1 − γ) y for a *line* placement, and for an *either* placement x with the chance ρ,
or else y. An *exclusion* is a distance within which two species may not come.

The *cell lists* find a molecule's neighbours: the box is cut into cells, and each species in each
cell is hashed to a *bucket*, which is a linked list. A *handle* packs a molecule's species and rank
into one number. A *stop* is a time at which the counts are recorded. The *exact* method has no time
step, and a *track* numbers a molecule's recorded path.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.shapes.layout import Axis, Environment, Range, Triple
from lattice.compile.jit import Feature
from lattice.compile.records import Int32, IntPair, IntTriple, Record, Records
from lattice.mesh.geometry import FlatMesh


class Covered(Record):
    """Gives the equal boxes from which random points are drawn.

    They are the box from `low` to `high`, moved by each of the `shifts` in turn.
    """

    low: Triple
    high: Triple
    shifts: Range  # of `State.shifts`; if it is empty, there is just the one box


class Species(Covered):
    """Describes a species. Its boxes hold its solid, for products that appear anywhere."""

    diffusion: float
    solid: int  # where it lives: 0 for the domain, or a region
    convex: bool  # whether that solid is known to be convex
    partners: Range  # of `State.partners`: those that it reacts with
    exclusions: Range  # likewise: those that it may not overlap


class Partner(Record):
    """Describes a pair channel, or an exclusion, as one of its two species sees it."""

    other: int  # the number of the other species
    channel: int  # -1 for an exclusion
    second: bool  # the species that sees it is the channel's second reactant
    reach: float


class Channel(Covered):
    """Describes one direction of a reaction. A source draws its sites from the boxes."""

    order: int  # the number of reactants
    reactants: IntPair
    consumed: Annotated[NDArray[np.uint8], (np.uint8, 2)]  # per reactant; 0 for a catalyst
    products: Range  # of `State.products`: the molecules that are new
    bound: float  # the rate of attempts by one pair, one molecule, or the whole source
    inner: float  # the kernel is flat between `inner` and `reach`, unless it has a `sigma`
    reach: float
    sigma: float  # of a Gaussian kernel, which is cut off on a cube of half-width `reach`
    weight: float  # γ of a line placement, or ρ of an either placement
    either: bool
    walls: int  # a `WallRule`: what becomes of products that would land outside the walls
    safe: float  # for uniform walls: a step this long towards the box's centre stays inside
    region: int  # the solid that holds the site, or -1
    sight: bool  # partners must have a line of sight


class Product(Record):
    """Describes a molecule that a channel makes."""

    species: int
    spot: int  # where it appears: at the first reactant's x, the second's y, or the site


class StartingGroup(Covered):
    """Describes molecules to be placed uniformly in a solid, or at a point if `low` is `high`."""

    species: int
    count: int
    solid: int


class Population(Record):
    """Describes a species' stretch of `molecules`."""

    base: int  # its start
    room: int  # its length
    used: int  # the number of ranks taken, by the living and by those that died in this step
    count: int  # the number of living molecules
    filed: int  # the first so many ranks are in the cell lists
    absorbed: int  # the number lost at absorbing faces so far
    listed: bool  # some channel or exclusion seeks it in the cell lists


class Row(Record):
    """Holds a channel's state in a run."""

    cumulative: float  # the propensity of the unlisted channels, up to and with this one
    fired: int  # how often it has happened
    listed: bool  # its close pairs are found in the cell lists, and not picked from all pairs


class Molecule(Record):
    """Holds one molecule."""

    at: Triple
    since: Triple  # for the exact method, the time at which each coordinate was last drawn
    next: int  # in its bucket of the cell lists, as a handle, or -1
    bucket: Int32
    alive: bool


class TrackedMolecule(Molecule):
    """Holds one molecule of a run with tracks."""

    track: int  # or -1
    images: IntTriple  # its net crossings of each periodic face


class Ring(Record):
    """Says when, within this time step, a close pair is due to attempt a channel."""

    time: float
    channel: int
    ranks: IntPair


class Run(Record):
    """Holds the scalars of a run."""

    time: float
    until: float  # the end of the step
    step: float  # its length
    left: int  # steps before the next stop
    passed: int  # the number of stops passed
    wait: float  # the integral of `rate` that is still to pass before the next pick
    rate: float  # the total propensity of the unlisted channels
    first_reaction: float  # its time, or NaN
    halts: bool  # nothing follows the first reaction
    exact: bool  # there is no time step
    stale: bool  # the populations have changed since the propensities were summed
    replan: bool  # they have changed since the listed channels and the cells were chosen
    listing: bool  # the cell lists are in use
    full: bool  # some array must grow before the next event
    work: int  # done so far, in units of about one hop on the lattice
    total: int  # living molecules
    queued: int  # rings in the heap
    needed: int  # the length that the heap must have for the run to go on
    cells: IntTriple  # the number of the cell lists' cells along each axis
    per_length: Triple  # the number of those cells per unit length


class State(NamedTuple):
    """Holds a model's tables, and then what one run changes."""

    dim: int
    dt: float  # the longest step; 0 for the exact method
    margin: int  # the most molecules that one reaction, or one step's inflow, adds to a species
    excluding: bool  # some contact partners may not overlap
    free_steps: bool  # nothing but the box's faces and contact partners affects a step
    jitter: float  # the scale on which a starting point is moved off a wall
    clearance: float  # the distance that a starting point keeps from the walls
    axes: Records[Axis]
    species: Records[Species]
    partners: Records[Partner]
    channels: Records[Channel]
    products: Records[Product]
    groups: Records[StartingGroup]
    shifts: NDArray[np.float64]  # (box, axis); see `Covered`
    stops: NDArray[np.float64]  # the times at which counts are taken
    recorded: NDArray[np.bool_]  # per stop: every position is needed there
    # Each of the next five is None in a model that does not use it; see the features below.
    tracked: bool
    has_membranes: bool
    voxel_walls: FlatMesh  # see the module `walls`
    environment: Environment
    landings: NDArray[np.float64]  # (product, axis): in an environment, where each is to go
    # What follows is the run's own.
    runs: Records[Run]  # just one
    rng: NDArray[np.uint64]
    counts: NDArray[np.int64]  # (stop, species)
    absorbed: NDArray[np.int64]  # (stop, species)
    populations: Records[Population]
    rows: Records[Row]
    molecules: Records[TrackedMolecule]  # plain molecules, unless it is `tracked`
    heads: NDArray[np.int64]  # per bucket of the cell lists, its first molecule's handle, or -1
    heap: Records[Ring]


# These are constants while a function is compiled, so a model pays nothing for what it lacks.
TRACKS = Feature("tracked")
MEMBRANES = Feature("has_membranes")
VOXEL_WALLS = Feature("voxel_walls")
ENVIRONMENT = Feature("environment")

SAVED_FIELDS = State._fields[State._fields.index("runs") :]
