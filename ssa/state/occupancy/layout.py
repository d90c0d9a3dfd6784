"""The arrays of the search by occupancy.

A species' cells are the *nodes* of a graph. In a volume, the first cell of a voxel has the voxel's
flat index, and any others follow the last voxel. On a membrane the cells keep their own numbers.
A molecule is an entry that names its node.

A species that others seek is *counted*: `held` has its number at each node. A partner is found by
that count alone, and its entry is not known. So a partner that reacts leaves a *ghost*: one of the
entries at its node no longer stands for a molecule. Entries at one node are alike, so when one is
picked it is a ghost with the chance ghosts / entries, and is deleted then.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssa.state.layout import record

GHOST = 2**25  # a word of `held` is molecules + GHOST × ghosts
MOST_GHOSTS = 127
OUTCOMES = 8  # of a try at a hop: six hops, STAY, and a rare hop
STAY = 6
ABSORBED = 2**40  # as the step of a rare hop
SPARE = 64  # words at the start of `held`, which stay 0
RARE = 15  # in a move's low four bits, which otherwise are 0, or 1 + the level that it enters

ENTRY = record(node=np.uint32, profile=np.uint32)
# Per kind. `held[start + (node & mask)]` is a node's count; both are 0 unless it is counted.
MARK = record(
    profiles=int,  # where the species starts in `Graph.profiles`
    start=int,
    mask=int,
    depth=int,  # bounds the count at any one node
    crowding=float,  # the largest density of one molecule in its cell, per voxel
    slack=int,  # of the cap
    misses=int,  # picks of a rank that nobody holds, since the cap was set
    padding=int,  # to a cache line
)
# Per species. Its `extras` are a range.
NODES = record(held=int, extras=(int, 2), wanted=bool, counted=bool)
PROFILE = record(
    rare=(np.int32, 2),  # a range of `Graph.rare`
    level=int,
    crowding=float,  # the largest density of one molecule in its cell, per voxel
)
RARE_HOP = record(until=float, step=int)  # `until` adds up a profile's chances
# `until` adds up the rates of the events that one node can start; `products` is an index.
EVENT = record(until=float, partner=int, products=int)


class Graph(NamedTuple):
    """Nodes that hop alike share a *profile*. Its row of `moves` is Walker's alias table over the
    outcomes, as 29 bits of threshold above 3 of alias; then each outcome's move, as the change of
    node above four bits."""

    profiles: NDArray[np.uint32]  # per node
    moves: NDArray[np.int32]  # 2 × OUTCOMES to a profile
    traits: Any  # per profile
    extras: NDArray[np.int64]  # 256 × flat voxel + piece, for the nodes after the last voxel
    rare: Any


class Listed(NamedTuple):
    starts: NDArray[np.int32]  # per row and node, where its events start
    events: Any
    products: NDArray[np.int32]  # nodes


class Uneven(NamedTuple):
    """`lattice.rates.walks.Density`, for all the species that have one."""

    species: Any  # (species, 2): its start in `energies`, and in `starts` and `shifts`; or -1
    energies: NDArray[np.float64]  # per node
    starts: NDArray[np.int64]
    shifts: NDArray[np.uint8]
    profile: NDArray[np.float32]


class Occupancy(NamedTuple):
    marks: Any
    nodes: Any
    held: NDArray[np.uint32]
