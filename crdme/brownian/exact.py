"""Samples a box with no time step: a molecule is moved only when one of its clocks rings.

Every pair has a clock at the kernel's peak rate, wherever the two are. Between rings each
coordinate is a free Brownian motion, folded at the walls, and is drawn only when it is read.

A *ring* is an attempt at a reaction, which the kernel may then reject. A *channel* is one direction
of a reaction. A molecule's *rank* is its index among those of its species. A *stop* is a time at
which the counts are recorded. `work` counts effort, so that compiled code returns to Python now and
then.

`s` is the run's whole state. The *kernel* is a pair's reaction rate as a function of its
separation, and is zero beyond `reach`. A channel's `order` is its number of reactants. With TRACKS,
a molecule's `images` count its net crossings of the periodic faces. The casts to `uint64` spare
numba its test for negative indices.

`run.rate` is the total rate of all the clocks, and `run.passed` the number of stops passed. A
species' `used` is its number of molecules. Pairs and single molecules have clocks, and so does a
source, whose order is 0.
"""

import math

from numba import uint64

from crdme.brownian.layout import TRACKS, State
from crdme.brownian.molecules import crossings, molecule_at
from crdme.brownian.propensities import pass_stop, pick_event, update_propensities
from crdme.brownian.reactions import react_alone, react_pair
from crdme.brownian.space import folded, shortest
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner
from ssa.random.streams import exponential, normal
from ssa.state.status import RUNNING, status_of


@inline
def _update_axis(s: State, species: int, rank: int, axis: int) -> float:
    """Bring one coordinate of a molecule up to the present time, and return it.

    It is x(t₀) + √(2 D (t − t₀)) ξ, mirrored or wrapped into the box. Here ξ is standard normal,
    and t₀ (`since`) is when the coordinate was last drawn.
    """
    molecule, now, a = molecule_at(s, species, rank), s.runs[0].time, uint64(axis)
    spread = math.sqrt(2 * s.species[uint64(species)].diffusion * (now - molecule.since[a]))
    free = molecule.at[a] + spread * normal(s.rng)
    molecule.at[a] = folded(s.axes[a], free)
    if TRACKS:
        molecule.images[a] += crossings(s, axis, free - molecule.at[a])
    molecule.since[a] = now
    return molecule.at[a]


@inner
def _update_all_axes(s: State, species: int, rank: int) -> None:
    """Bring a molecule's position up to the present time."""
    for axis in range(s.dim):
        _update_axis(s, species, rank, axis)


@inline
def _attempt_event(s: State) -> None:
    """Pick a channel and its reactants, and attempt it.

    A pair is drawn one axis at a time, and is given up as soon as it is out of reach.
    """
    index, first, second = pick_event(s)
    channel = s.channels[uint64(index)]
    a, b = channel.reactants[0], channel.reactants[1]
    if channel.order < 2:
        if channel.order:
            _update_all_axes(s, a, first)
        react_alone(s, index, first)
    elif a != b or first != second:  # in A + A, a molecule picked twice does nothing
        for axis in range(s.dim):
            gap = _update_axis(s, a, first, axis) - _update_axis(s, b, second, axis)
            if abs(shortest(s.axes[uint64(axis)], gap)) >= channel.reach:
                return
        react_pair(s, index, first, second)


@entry
def advance(state: State, stops: int, work: int) -> int:
    """Run until `stops` stops have been passed, `work` more effort is spent, or an array is full.

    The stops are counted from the run's start. Returns the status code that says which of these
    happened. A ring that would fall after the next stop is dropped, as the clocks have no memory.
    """
    s = by_reference(state)
    run = s.runs[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale:  # the populations have changed
            update_propensities(s)
        run.work += 10  # the unit is the cost of about one hop on the lattice
        time = run.time + exponential(s.rng) / run.rate
        if time < s.stops[run.passed]:
            run.time = time
            _attempt_event(s)
            continue
        pass_stop(s)
        if s.recorded[run.passed - 1]:  # every position is needed at this stop
            for species in range(len(s.populations)):
                for rank in range(s.populations[species].used):
                    _update_all_axes(s, species, rank)
    return status_of(run, stops, limit)
