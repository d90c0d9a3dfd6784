"""The rate equations dn/dt = source + L n + Q(n, n) of a model on a mesh, at one set of rates.

n holds the molecules in each cell of the *solved* species. A *step* is one direction of a reaction,
and a *term* is a list of its events between given cells. L has the hops and the first-order steps,
and Q the steps of two reactants. J is the Jacobian. A *tally* is an entry of the state that counts
a step's events so far.

A *stencil* sums a kernel's events by offsets between voxels; the *rough* events are those that it
cannot give, near curved walls or in potentials. `slowing` is the factor that turns a kernel's
integral into the measured k_on.

`unknowns.of[name]` gives the entry of the state for each of a species' cells. After the solved
cells come the molecules `absorbed`, by species, and the tallies (`fired`), by step. A `Term` is
(its reactants' entries, whether each is consumed, the other entries that it changes and by how
much, its rates, its tally or None). A *reservoir* is a concentration held at absorbing faces, from
which molecules flow in.
"""

from collections.abc import Container, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from crdme.discrete.discretization import Discretization
from crdme.solvers.mean_field import terms
from crdme.solvers.mean_field.polynomial import Polynomial, Term
from crdme.solvers.mean_field.stencils import SharedArrays, Stencil
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.rates.cell_rates import EventList
from lattice.shapes.solids import Array

_HOPS_AT_ONCE = 4_000_000  # in one part of the matrix of hops, which bounds the memory to build it
_LEAST_WEIGHT = 1e-37  # near the smallest normal float32, so that no weight becomes 0


class RateEquations:
    """The rate of change of a state, and the products of its Jacobian with vectors.

    They hold the hops and reservoirs of the solved species, and some `steps`: by default, all. A
    kernel that reaches no more than `narrow` voxels is lumped: it acts at one point. Further steps
    may be `given`, by number, with their events, whose rates are used as they are. `distinct_pairs`
    holds (reaction, reverse) for each step whose rate is k n (n − 1), not k n². Threads may share
    the equations.

    Attributes
    ----------
    stencils : one for each step whose kernel joins different cells, for the sites far from walls.
    polynomials : the equations as they would be if each of those kernels acted at one point. That
        is near enough for the Jacobian. The first polynomial has the hops.
    weight : per solved cell, its weight in its species' equilibrium, relative to the largest.
    hop_rate : the usual rate at which a molecule of the fastest species leaves a cell.
    """

    def __init__(
        self,
        system: Discretization,
        unknowns: Unknowns,
        steps: Iterable[int] | None = None,
        given: Mapping[int, EventList] | None = None,
        narrow: float = terms.NARROW,
        distinct_pairs: Container[tuple[int, bool]] = (),
    ) -> None:
        model = system.resolved
        self.unknowns, self.grid = unknowns, system.grid
        self.stencils: list[Stencil] = []
        listed = dict(given or {})  # by step number, the events of those that need no stencil
        # For the steps with stencils: their rough events, and their stand-ins at one point.
        rough, lumped = list[Term](), list[Term]()
        shared: SharedArrays = {}
        for number in range(len(model.steps)) if steps is None else steps:
            step = model.steps[number]
            if not step.rate:
                continue
            slowing = terms.slowing(model, step)
            if not terms.is_spread(system, number, narrow):
                listed[number] = terms.local_events(system, number, narrow).scaled(slowing)
                continue
            # A stencil applies the slowing by itself.
            self.stencils.append(Stencil(system, unknowns, number, shared))
            at_one_point = system.step_events(number).lumped().scaled(slowing)
            lumped.append(terms.term_of(unknowns, number, step, at_one_point))
            for events in terms.rough_events(system, number):
                rough.append(terms.term_of(unknowns, number, step, events.scaled(slowing)))
        self._find_deliveries(system, listed)

        self.weight, self.hop_rate = np.ones(unknowns.cell_count, np.float32), 0.0
        local = self._local_terms(system, listed, distinct_pairs)
        # `_exact` and the stencils together give the true rates.
        self._exact = [Polynomial(unknowns.size, local, self._hop_matrices(system))]
        self.polynomials = self._exact.copy()
        if self.stencils:
            self._exact.append(Polynomial(unknowns.size, rough))
            self.polynomials.append(Polynomial(unknowns.size, lumped))

    def _local_terms(
        self,
        system: Discretization,
        listed: dict[int, EventList],
        distinct_pairs: Container[tuple[int, bool]],
    ) -> Iterator[Term]:
        """Yield the terms of the `listed` steps, and then those of the reservoirs' inflows.

        `listed` is emptied on the way, so that each list of events can be freed.
        """
        model, unknowns = system.resolved, self.unknowns
        for number in sorted(listed):
            step = model.steps[number]
            term = terms.term_of(unknowns, number, step, listed.pop(number))
            yield term
            if (step.reaction, step.reverse) in distinct_pairs:  # add −k n, to make k n (n − 1)
                yield Term(term.reactants[:1], (False,), term.changes(), -term.rates, term.tally)
        for name, events in system.inflows.items():
            if name in unknowns.solved:
                yield Term([], (), [(unknowns.of[name][events.products[0]], 1)], events.rates, None)

    def _find_deliveries(self, system: Discretization, numbers: Iterable[int]) -> None:
        """Find where the products go of those steps that place them anywhere.

        Such a step's term has no products. They arrive at the rate at which its tally grows, in
        the shares that a column of `_deliveries` gives.
        """
        steps, unknowns = system.resolved.steps, self.unknowns
        anywhere = [number for number in numbers if steps[number].anywhere]
        self._delivering_tallies = unknowns.fired.start + np.array(anywhere, np.int64)
        rows, columns, shares = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
        for column, number in enumerate(anywhere):
            destinations = system.step_events(number).destinations
            for (name, _), destination in zip(steps[number].changes[1], destinations):
                rows.append(unknowns.of[name][destination.cells])
                columns.append(np.full(len(destination.cells), column, np.int32))
                shares.append(destination.weights)
        entries = np.concatenate(shares), (np.concatenate(rows), np.concatenate(columns))
        self._deliveries = sparse.csc_array(entries, (unknowns.size, len(anywhere)))

    def _hop_matrices(self, system: Discretization) -> Iterator[sparse.csr_array]:
        """Yield the matrix of all hops, in parts, and note each cell's `weight`, and `hop_rate`."""
        unknowns, entries_held = self.unknowns, 0
        rows, columns, values = list[NDArray](), list[NDArray](), list[Array]()
        for name in unknowns.solved:
            # Free diffusion in one whole voxel has no hops. A mesh is `cut` if it has walls or
            # absorbing faces, and a species' hops are its own if they are not free diffusion's.
            if system.grid.voxels > 1 or system.mesh.cut or system.has_own_hops(name):
                hops, entries = system.hop_rates(name), unknowns.of[name]
                leaving = np.bincount(hops.origin, hops.rate, len(entries))
                self.weight[entries] = np.maximum(hops.weight / hops.weight.max(), _LEAST_WEIGHT)
                self.hop_rate = max(self.hop_rate, float(np.median(leaving)))
                absorbed = np.int32(unknowns.absorbed.start + system.resolved.species_index[name])
                # A hop into an absorbing face has the target −1, which picks the appended entry.
                rows += [np.append(entries, absorbed)[hops.target], entries]
                columns += [entries[hops.origin], entries]
                values += [hops.rate, -leaving]
                entries_held += len(hops.rate)
            if rows and (entries_held > _HOPS_AT_ONCE or name == unknowns.solved[-1]):
                where = np.concatenate(rows), np.concatenate(columns)
                yield sparse.csr_array((np.concatenate(values), where), (unknowns.size,) * 2)
                rows, columns, values, entries_held = [], [], [], 0

    def deliver(self, rates: Array) -> None:
        """Add to `rates`, in place, the arrival of the products that are placed anywhere.

        `rates` is a vector over the state's entries, or a matrix of such columns. The arrivals are
        read from its tallies' entries, which must be complete.
        """
        if len(self._delivering_tallies):
            rates += self._deliveries @ rates[self._delivering_tallies]

    def rates(self, state: Array) -> Array:
        """Return dn/dt for a whole state, with the rates of its tallies and its absorbed counts."""
        rates = np.zeros(len(state))
        for polynomial in self._exact:
            polynomial.add_rates(state, rates)
        for stencil in self.stencils:
            stencil.add_rates(state, rates)
        self.deliver(rates)
        return rates

    def add_lumped_jacobian_times(
        self, state: Array, direction: Array, factor: float, out: Array, first_row: int = 0
    ) -> None:
        """Add factor × J × direction to `out`, with J that of `polynomials`.

        Only the rows from `first_row` on are sure to be right, as work on earlier ones may be
        skipped.
        """
        # `deliver` must see the product alone. With nothing to deliver, `out` is added to directly.
        product = np.zeros(len(out)) if len(self._delivering_tallies) else out
        for polynomial in self.polynomials:
            polynomial.add_jacobian_times(state, direction, factor, first_row, product)
        if product is not out:
            self.deliver(product)
            out += product

    def jacobian_times(self, state: Array, direction: Array) -> Array:
        """Return the true Jacobian at a state, times the vector `direction`.

        A central difference is exact for a quadratic, so its step can be as large as the state.
        """
        step = (np.abs(state).max() or 1.0) / (np.abs(direction).max() or 1.0)
        ahead, behind = self.rates(state + step * direction), self.rates(state - step * direction)
        return (ahead - behind) / (2 * step)
