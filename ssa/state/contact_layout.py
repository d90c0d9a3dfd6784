"""These are the arrays of contact kernels, whose partners cannot come within a radius.

x and y are the positions of a pair, and the *site* is that of its complex. An *offset* is the
difference between two voxels' indices. A *channel* is one direction of a reaction. Its *stencil*
lists the ways in which voxels can bind or part, each with a weight. A face's *conductance* is the
share of it through which a hop makes no overlap. `numbers` is `NetworkTables.numbers`, which holds
small tables end to end.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import IntTriple, Record, Records


class Exclusion(Record):
    """This record says how molecules of `other` keep those of `species` away."""

    species: int
    other: int
    span: IntTriple  # per axis, the most voxels over which they feel each other
    free: int  # where `numbers` has φ by offset: the share of a voxel pair that does not overlap
    openings: int  # where `numbers` has the faces' conductances by offset, one table per axis


class Link(Record):
    """A link is one entry of a contact stencil: one way for a pair of voxels to bind or part."""

    cumulative: float  # the running sum of the channel's weights
    gamma: float  # the site is γ x + (1 − γ) y
    partner: Annotated[NDArray[np.int32], (np.int32, 3)]  # the offset in voxels from x to y
    site: Annotated[NDArray[np.int32], (np.int32, 3)]  # and from x to the site


class Contact(NamedTuple):
    """These tables are fixed for a network that has contact kernels."""

    exclusions: Records[Exclusion]  # in order of species
    links: Records[Link]  # in order of channel, and then of the partner's offset
    starts: NDArray[np.int64]  # for each channel and offset, where its links start
    ranges: NDArray[np.int64]  # for each species, where its exclusions start
    # Whether molecules that may be beside a partner are kept as a second group, at level 1, so
    # that the others can hop with no search for partners.
    two_levels: bool
    buckets: int  # how many more lists of nearby molecules the search may use, for finer cells
