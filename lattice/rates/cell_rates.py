"""Hops and reaction events, listed cell by cell. These are the forms that every method reads.

A cell is a connected piece of a volume or a membrane within one voxel. A step is one direction of a
reaction. U is the species' potential, in kT.

A space is the domain or a region. A flat voxel is a voxel's index into the flattened grid, and an
event's site is the point at which its molecules react.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import Array

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class BoltzmannProfile:
    """The Boltzmann factor ρ = exp(−U) within cells: exp(−`energy`) times a voxel's profile.

    A voxel's profile lies in (0, 1], and is constant on each of 2^`shift` parts to a side. The
    integral of ρ over a cell is exactly the cell's weight.
    """

    energy: Array  # per cell, the least U in its voxel; exp(−energy) may underflow
    start: Indices  # per flat voxel, where its parts begin in `profile`; -1 if it is 1 throughout
    shift: NDArray[np.uint8]  # per flat voxel
    profile: NDArray[np.float32]  # the parts of all the voxels, each voxel's in C order
    mean: Array  # per cell, the mean of the profile over it


@dataclass(frozen=True, eq=False)
class HopRates:
    """A species' cells, and all the hops between them.

    Without drift, weight[origin] × rate is the same for a hop and for its reverse.
    """

    space: int  # the number of its space in the mesh; -1 on a membrane
    voxel: Indices  # per cell, the flat voxel that holds it
    weight: Array  # per cell, its volume or area, or in a potential Z = ∫ exp(−U)
    origin: Indices  # per hop, the cell that is left
    target: Indices  # per hop, the cell that is entered; -1 is an absorbing face
    rate: Array  # per hop and molecule
    density: BoltzmannProfile | None = None  # for a volume species in a potential


@dataclass(frozen=True, eq=False)
class EventList:
    """Ways in which a step can happen, with each molecule in one of its own species' cells.

    An event's propensity is its rate times the number of ordered choices of its reactants: 1, n,
    n n', or n (n − 1) for two of one species in one cell. An event may be listed more than once.
    """

    reactants: Indices  # their cells, over (reactant, event)
    products: Indices  # their cells, over (new molecule, event); a catalyst is not among them
    rates: Array  # per event
    sites: Indices | None = None  # per event, the flat voxel where it happens, if that is kept

    def scaled(self, factor: float | Array) -> "EventList":
        """Return the same events with their rates multiplied by a factor, or by one for each."""
        return replace(self, rates=self.rates * factor)

    def take(self, chosen: NDArray) -> "EventList":
        """Return the events that an array of indices, or a mask, picks out."""
        sites = None if self.sites is None else self.sites[chosen]
        return EventList(
            self.reactants[:, chosen], self.products[:, chosen], self.rates[chosen], sites
        )


def joined(parts: Iterable[EventList]) -> EventList:
    """Return the events of one or more lists, end to end. Sites are kept if all have them."""
    parts = list(parts)
    sites = [part.sites for part in parts if part.sites is not None]
    return EventList(
        np.hstack([part.reactants for part in parts]),
        np.hstack([part.products for part in parts]),
        np.concatenate([part.rates for part in parts]),
        np.concatenate(sites) if len(sites) == len(parts) else None,
    )


def merged(events: EventList) -> EventList:
    """Return a list in which the events between the same cells are summed. It has no sites."""
    first, group = distinct_columns(np.vstack([events.reactants, events.products]))
    rates = np.bincount(group, events.rates, len(first)).astype(float)
    return EventList(events.reactants[:, first], events.products[:, first], rates)


def distinct_columns(cells: Indices) -> tuple[Indices, Indices]:
    """Group the equal columns of an array of non-negative integers, in lexicographic order.

    Returns the index of each group's first column, and the group of each column. This is what
    `numpy.unique` along an axis gives, but many times faster, since each column is packed into one
    integer.
    """
    keys = np.zeros(cells.shape[1], np.int64)
    for row in cells if len(keys) else ():
        # Replace the keys by their ranks if one more row could overflow 64 bits.
        if (int(keys.max()) + 1) * (int(row.max()) + 1) > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (row.max() + 1) + row
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group
