"""Samples by time steps: all molecules diffuse for dt, and then react for dt where they stand.

The reactions of a step are sampled exactly, in order of time. Each half of the step therefore
keeps the model's equilibrium, and dt affects only the way there. A pair channel that seldom
fires picks from all pairs. One that fires often is *listed*: its close pairs are found through
the cell lists, and the times at which their clocks ring go on a binary heap.

A *channel* is one direction of a reaction. A *ring* of a pair's clock is an attempt at it, and
comes at the rate `bound`. A molecule's *rank* is its index among those of its species. The first
`filed` ranks are in the cell lists. A *stop* is a time at which the counts are recorded. `stale`
asks for the propensities to be summed again, and `replan` for the listed channels to be chosen
again. `work` counts effort, so that compiled code returns to Python now and then.

`s` is the run's whole state. The *cell lists* index molecules by position; `listing` says that they
are in use. A time step ends at `until`, and `left` more follow before the next stop. `excluding`
says that some species may not overlap. A `Partner` record describes a pair channel as one reactant
sees it: the `other` species, and whether this one is the `second` reactant. A run is `halted` if it
was to end at its first reaction, and has had it.

A species' population has `count` living molecules in its first `used` ranks, since the dead keep
their ranks until `compact` is called. A population is `listed` if a listed channel or an exclusion
seeks it. A channel's `order` is its number of reactants, and its row in `s.rows` says whether it is
listed. `run.rate` is the total propensity of the unlisted channels, `run.total` is the number of
living molecules, and `run.queued` is the number of rings on the heap. ENVIRONMENT is a constant at
compile time, which says whether the run has shapes or forces to allow for.
"""

import math

from crdme.brownian.diffusion import diffuse
from crdme.brownian.environment.moves import move_molecules
from crdme.brownian.kernels import in_kernel
from crdme.brownian.layout import ENVIRONMENT, Partner, State
from crdme.brownian.molecules import (
    choose_cells,
    compact,
    link_molecule,
    molecule_at,
    over_neighbours,
    unlink_all,
)
from crdme.brownian.propensities import halted, pass_stop, pick_event, update_propensities
from crdme.brownian.reactions import react_alone, react_pair
from crdme.brownian.space import position
from lattice.compile.byref import by_reference
from lattice.compile.jit import entry, inline, inner, never_inline
from lattice.mesh.geometry import Point
from ssa.random.streams import exponential
from ssa.state.status import RUNNING, status_of

_PICKS_PER_SEARCH = 1.5  # so many picks of a pair cost as much as one search of the cell lists


@inner
def _push(s: State, channel: int, first: int, second: int) -> None:
    """Draw when a pair's clock next rings, and put that on the heap if it is within the step."""
    run, heap = s.runs[0], s.heap
    time = run.time + exponential(s.rng) / s.channels[channel].bound
    if time < run.until:
        node = run.queued  # sift up from the end; a node's parent is (node - 1) // 2
        run.queued += 1
        while node > 0 and heap[(node - 1) >> 1].time > time:
            heap[node] = heap[(node - 1) >> 1]
            node = (node - 1) >> 1
        event = heap[node]
        event.time, event.channel, event.ranks[0], event.ranks[1] = time, channel, first, second


@inner
def _pop(s: State) -> tuple[int, int, int]:
    """Take the earliest ring off the heap, and return its channel and its two ranks."""
    run, heap, node = s.runs[0], s.heap, 0
    top = heap[0].channel, heap[0].ranks[0], heap[0].ranks[1]
    run.queued -= 1
    while 2 * node + 1 < run.queued:  # sift the last ring down from the root
        child = 2 * node + 1
        # Take the second child if there is one and it is the earlier.
        child += child + 1 < run.queued and heap[child + 1].time < heap[child].time
        if heap[child].time >= heap[run.queued].time:
            break
        heap[node] = heap[child]
        node = child
    heap[node] = heap[run.queued]
    return top


@inline
def _start_clock(s: State, partner: Partner, rank: int, r: Point, seeker: int) -> bool:
    """Start the clock of the molecule of rank `seeker` and a neighbour, if they are in the kernel.

    The neighbour is of the species `partner.other`, has the rank `rank`, and is at the separation
    r. Returns False, so that the search goes on.
    """
    if in_kernel(s.channels[partner.channel], r):
        _push(
            s,
            partner.channel,
            rank if partner.second else seeker,
            seeker if partner.second else rank,
        )
    return False


# This takes (s, partner, point, seeker), and calls `_start_clock` for each living neighbour.
_start_clocks = over_neighbours(_start_clock)


@inner
def _link_new_molecules(s: State, clocks: bool) -> None:
    """Put each molecule of a listed species in the cell lists, if it is not there yet.

    With `clocks`, first start its clocks with those that are there, so each pair gets one. If
    the heap might overflow, this flags the run as full and returns, to go on when called again.
    `run.needed` is then the length to which the heap must grow. A species' `partners` is its range
    of `s.partners`.
    """
    never_inline()
    run = s.runs[0]
    for species in range(len(s.populations)):
        population, partners = s.populations[species], s.species[species].partners
        while population.listed and population.filed < population.used:
            molecule = molecule_at(s, species, population.filed)
            run.needed = run.queued + 1
            if clocks:
                for index in range(partners[0], partners[1]):
                    run.needed += s.populations[s.partners[index].other].filed
            if run.needed > len(s.heap):
                run.full = True
                return
            if clocks and molecule.alive:
                for index in range(partners[0], partners[1]):
                    partner = s.partners[index]
                    if s.rows[partner.channel].listed and s.populations[partner.other].filed:
                        _start_clocks(s, partner, position(molecule), population.filed)
            link_molecule(s, species, population.filed)
            population.filed += 1
            run.work += 8


@inner
def _choose_listed_channels(s: State) -> None:
    """Choose the channels to list, and the cells, for the populations of the moment.

    A channel is listed if its picks in a step, bound × dt × N_A N_B, would cost more than a
    search from each molecule.
    """
    never_inline()
    run = s.runs[0]
    run.replan, run.stale, run.listing = False, True, s.excluding
    for species in range(len(s.populations)):
        exclusions = s.species[species].exclusions  # the range of those that it may not overlap
        s.populations[species].listed = exclusions[0] < exclusions[1]
    for index in range(len(s.rows)):
        channel, row = s.channels[index], s.rows[index]
        a, b = s.populations[channel.reactants[0]], s.populations[channel.reactants[1]]
        # The counts are raised by one, so that a fast channel is listed before its reactant
        # appears.
        picks = channel.bound * s.dt * (a.count + 1) * (b.count + 1)
        row.listed = channel.order == 2 and picks > _PICKS_PER_SEARCH * (a.count + b.count + 2)
        if row.listed:
            a.listed = b.listed = run.listing = True
    if run.listing:
        choose_cells(s, run.total)


@inline
def _begin_step(s: State) -> None:
    """Set the end of the next step, and move every molecule."""
    run, stop = s.runs[0], s.stops[s.runs[0].passed]
    if run.left == 0:  # the fewest equal steps, none longer than dt, that end at the stop
        # The 1e-6 keeps round-off from adding a step.
        run.left = max(math.ceil((stop - run.time) / s.dt - 1e-6), 1)
        run.step = (stop - run.time) / run.left
    run.left -= 1
    run.until = stop - run.left * run.step
    if run.listing:
        unlink_all(s)
    if run.replan:
        compact(s)
        _choose_listed_channels(s)
    if s.excluding:  # moves are tested for overlaps through the cell lists, and need no clocks
        _link_new_molecules(s, False)
    if s.free_steps:  # no shaped walls or forces affect a move
        diffuse(s)
    elif ENVIRONMENT:  # always so here; the test keeps this code out of runs that have none
        move_molecules(s)
    if run.listing:
        unlink_all(s)
        run.stale = True  # so that `advance` files the molecules anew, and starts their clocks


@inline
def _alive(s: State, index: int, first: int, second: int) -> bool:
    """Return whether the reactants of these ranks are alive, and are not one molecule twice."""
    channel = s.channels[index]
    a, b = channel.reactants[0], channel.reactants[1]
    if channel.order and not molecule_at(s, a, first).alive:
        return False
    return channel.order < 2 or (molecule_at(s, b, second).alive and (a != b or first != second))


@inline
def _react_or_end_step(s: State) -> None:
    """Attempt the next event of this step or, if there is none, go to the step's end.

    It is the earlier of the next ring on the heap and the next pick of an unlisted channel,
    which is due when the integral of their propensity reaches `wait`.
    """
    run = s.runs[0]
    queued = run.queued > 0 and not halted(s)
    end = s.heap[0].time if queued else run.until
    run.work += 6
    if run.wait < run.rate * (end - run.time):
        run.time += run.wait / run.rate
        run.wait, queued = exponential(s.rng), False
        index, first, second = pick_event(s)
    else:
        run.wait -= run.rate * (end - run.time)
        run.time = end
        if not queued:
            return
        index, first, second = _pop(s)
    if not _alive(s, index, first, second):
        return
    if s.channels[index].order < 2:
        react_alone(s, index, first)
        return
    react_pair(s, index, first, second)
    if queued and _alive(s, index, first, second):  # a pair that is still there may ring again
        _push(s, index, first, second)


@inline
def _idle(s: State) -> bool:
    """Return whether there is no molecule, and none can come.

    A species' field has a `reservoir` above 0 if the box's faces let its molecules in.
    """
    if ENVIRONMENT:
        for field in s.environment.fields:
            if field.reservoir:
                return False
    return s.runs[0].total + s.runs[0].rate == 0


@entry
def advance(state: State, stops: int, work: int) -> int:
    """Run until `stops` stops have been passed, `work` more effort is spent, or an array is full.

    Returns the status code that says which of these happened.
    """
    s = by_reference(state)
    run = s.runs[0]
    limit = run.work + work
    while status_of(run, stops, limit) == RUNNING:
        if run.stale:
            if run.listing:
                _link_new_molecules(s, True)
            if not run.full:
                update_propensities(s)
        elif run.time < run.until:
            _react_or_end_step(s)
        elif halted(s) or _idle(s) or run.time >= s.stops[run.passed]:
            pass_stop(s)
            run.left = 0
        else:
            _begin_step(s)
    return status_of(run, stops, limit)
