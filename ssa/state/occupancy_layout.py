"""These are the arrays of the store by occupancy, which finds partners by their count in a cell.

A species' cells are the *nodes* of a graph. In a volume, the first cell of a voxel has the voxel's
flat index, and any others follow the last voxel. On a membrane the cells keep their own numbers.
A molecule is an *entry* that names its node. Nodes that hop alike share a *profile*.

A species that others seek is *counted*: `node_counts` has its number at each node. A partner is
found by that count alone, and its entry is not known. So a partner that reacts leaves a *ghost*:
one of the entries at its node no longer stands for a molecule. Entries at one node are alike, so
when one is picked it is taken to be a ghost with the chance (ghosts there) / (entries there), and
it is deleted then.

A *row* is one action, such as a hop or a reaction, for one *kind*: a species in the cells of one
*level*, which share bounds on their rates. A *try* is a proposed event of a row, which may fail. A
kind's *cap* is a bound on its count, by which its rows' rates of tries are set. From time to time a
*plan* chooses which reactant of each pair seeks the other, and so which species are counted. A
*block* is a series of tries that are drawn together. A *track* follows one molecule through a run.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import Int32, IntPair, Record, Records, UInt32, UInt64

GHOST = 2**25  # a word of `node_counts` is molecules + GHOST × ghosts
MOST_GHOSTS = 127  # at one node: what the word's other seven bits can hold
OUTCOMES = 8  # of a try at a hop: six hops, STAY, and a rare hop
STAY = 6
ABSORBED = 2**40  # as the step of a rare hop, this removes the molecule
# So many words at the start of `node_counts` stay 0. Hops of species that are not counted use them
# in place of counts, and are spread over many so that each need not wait for the last one's write.
SPARE = 64
RARE = 15  # in a move's low four bits; see `Graph`


class Entry(Record):
    """An entry stands for one molecule, or for a ghost. An unused address holds zeros."""

    node: UInt32
    profile: UInt32  # a copy of the node's, which saves a hop from waiting for it


class Census(Record):
    """This record says how one kind is counted and bounded. It fills one cache line.

    `node_counts[start + (node & mask)]` is the count at a node. Both `start` and `mask` are 0
    unless the species is counted, so that the same code then reads a word that stays 0.
    """

    profiles: int  # where the species starts in `Graph.profiles`
    start: int
    mask: int
    max_count: int  # a bound on the count at any one node
    unit_density: float  # the largest `unit_density` of its profiles
    slack: int  # the cap is set to the count plus this
    misses: int  # picks of a rank that nobody holds, since the cap was set
    padding: int  # unused; it brings the record to 64 bytes


class SpeciesNodes(Record):
    """This record locates one species' nodes."""

    node_counts: int  # its start in that array
    extras: IntPair  # its range of `Graph.extras`
    wanted: bool  # whether the plan that is being made would count it
    counted: bool


class Profile(Record):
    """This record holds what the nodes of one profile share, beside their moves."""

    rare: Annotated[NDArray[np.int32], (np.int32, 2)]  # its range of `Graph.rare`
    level: int
    unit_density: float  # the highest density of one molecule within such a cell, per voxel


class RareHop(Record):
    """A rare hop is one that the alias table cannot hold: an unlikely one, or one past the sixth.

    So are a hop into an absorbing face, and one across a periodic face that a track must count.
    """

    cumulative: float  # the running sum of the profile's chances, given the rare outcome
    step: int  # the change of node, or ABSORBED


class Event(Record):
    """This record is one of the listed events that a molecule at some node can start."""

    cumulative: float  # the running sum of the rates of that node's events
    partner: Int32  # the other reactant's node
    number: Int32  # its index in the channel's `EventList`
    products: int  # its start in `Listed.products`


class Firing(Record):
    """This record logs one firing of a channel."""

    channel: int
    event: int  # its index in the channel's `EventList`, or -1
    nodes: IntPair  # those of the reactants, or -1


class Pick(Record):
    """This is one try of a block, with the move that it makes if it is a plain hop."""

    drawn: UInt64  # the try's random bits
    rest: UInt64  # the bits that are left once those have picked a kind and an address
    meaning: UInt32  # the entry of `Picker.shortcut` for those bits
    address: UInt32
    profile: UInt32  # that of the entry there, when the move was worked out
    move: Int32


class Graph(NamedTuple):
    """These arrays hold the hops of all the species.

    A profile has 2 × OUTCOMES words of `moves`. The first half is Walker's alias table over the
    outcomes, each word with 29 bits of threshold above 3 of alias. The second half has each
    outcome's *move*: the change of node, above four bits. Those are 0 for a hop within the level,
    1 + the new level for a hop to another, or RARE.
    """

    profiles: NDArray[np.uint32]  # for each node
    moves: NDArray[np.int32]
    profile_info: Records[Profile]
    extras: NDArray[np.int64]  # 256 × flat voxel + piece, for the nodes after the last voxel
    rare: Records[RareHop]


class Listed(NamedTuple):
    """These arrays hold the events of the channels that come with an `EventList`."""

    starts: NDArray[np.int32]  # at a row's `table` + a node, where that node's events start
    events: Records[Event]
    products: NDArray[np.int32]  # the nodes of each event's new molecules
    stocks: NDArray[np.int32]  # two indices into `Exchange.stocks` for each event, or -1


class Potentials(NamedTuple):
    """These arrays hold the Boltzmann factor within cells, for all the species that have one.

    See `lattice.rates.cell_rates` for their meaning.
    """

    # Over (species, 2): its start in `energies`, and its start in `starts` and `shifts`; or -1.
    species: NDArray[np.int64]
    energies: NDArray[np.float64]  # for each node
    starts: NDArray[np.int64]  # for each voxel, its start in `profile`, or -1 if that is flat
    shifts: NDArray[np.uint8]  # for each voxel; it has 2^shift parts to a side
    profile: NDArray[np.float32]


class Destinations(NamedTuple):
    """These arrays hold where the products that appear anywhere may go."""

    nodes: NDArray[np.int32]
    cumulative: NDArray[np.float64]  # the running sum of their weights, within each range


class Occupancy(NamedTuple):
    """These arrays are one run's counts by node."""

    censuses: Records[Census]  # for each kind
    nodes: Records[SpeciesNodes]  # for each species
    node_counts: NDArray[np.uint32]


class Block(NamedTuple):
    """This is scratch space for `ssa.steps.occupancy.blocks`."""

    picks: Records[Pick]  # empty if the run does not go by blocks
    cursor: NDArray[np.int64]  # the next pick to apply, and the number drawn


class Exchange(NamedTuple):
    """These arrays are what one run exchanges with a solver outside it."""

    rates: NDArray[np.float64]  # of the events of all the adjustable channels
    stocks: NDArray[np.float64]
    log: Records[Firing]
    log_length: NDArray[np.int64]  # one number: how much of the log is used


class RowTree(NamedTuple):
    """These arrays let a large network update only the rows that an event has outdated."""

    sums: NDArray[np.float64]  # a binary tree: node n adds 2n and 2n + 1, and the leaves are rows
    # A *key* is a kind, and stands for its cap; or it is the number of kinds + a species, and
    # stands for the bounds on that species' counts.
    outdated: NDArray[np.int32]  # a stack of the keys whose bounds must be set again
    outdated_count: NDArray[np.int64]  # one number: the stack's height
    is_outdated: NDArray[np.bool_]  # for each key, whether it is on the stack
    starts: NDArray[np.int32]  # for each key, where its dependents start
    dependents: NDArray[np.int32]  # the rows in which a kind acts, or that seek a species
