"""A model's timed changes, divided between the fields and the molecules of a hybrid run.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. *Entries* are indices into the fields' state vector, and `Unknowns` says
which belong to each species: `solved` names the fields, and `of` gives a species' entry for each of
its cells.

A *timed change* may do three things, in this order: set new rates (then its `resolved` is the model
with those rates), convert, and add molecules. A *conversion* turns a share of one species into
another, or removes it. In the sampler's `Conversion`, `chances` is that share, for each cell or for
all. `cells` is the product's cell at the place of each of the source's, or -1 where it has none; it
is None if the two species have the same cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import timeline
from crdme.discrete.discretization import Discretization
from crdme.discrete.starts import mean_counts_of, seeds_of
from crdme.model.resolved import TimedChange
from crdme.solvers.mean_field.unknowns import Unknowns
from lattice.rates.cell_rates import Indices
from lattice.shapes.solids import Array
from ssa.network import Change, Conversion, Network, WeightedGroup

# New molecules as the sampler takes them: rows for those spread evenly, and groups with a weight
# for each cell.
_Groups = tuple[NDArray, list[WeightedGroup]]
_ROUND_OFF = 1e-12  # relative; a sum that falls short of a whole number by this still reaches it


@dataclass(frozen=True, eq=False)
class FieldChange:
    """What one of the sampler's timed changes does to the fields: a conversion, or additions.

    `source` and `target` are the state entries of the conversion's species and of its product, by
    cell, or None for one that is not a field. `additions` holds entries, and what each gains.
    """

    conversion: Conversion | None = None
    source: NDArray | None = None
    target: NDArray | None = None
    additions: tuple[tuple[NDArray, Array], ...] = ()

    def product_cells(self, cells: Indices) -> Indices:
        """Return the product's cell at the place of each of these cells of the source species."""
        assert self.conversion is not None
        return cells if self.conversion.cells is None else self.conversion.cells[cells]

    def deposit(self, state: Array, amounts: Array) -> None:
        """Add to the product's field, in `state`, the `amounts` converted in each source cell."""
        assert self.target is not None
        cells = np.flatnonzero(amounts)
        np.add.at(state, self.target[self.product_cells(cells)], amounts[cells])


def whole_molecules(
    held: Array, chances: Array, generator: np.random.Generator
) -> tuple[Array, Indices]:
    """Draw the whole molecules that a conversion makes from a field.

    `held` is the field's amount in each cell, and `chances` the share to be converted there. The
    number of molecules is binomial, as in an exact run. Its trials are the whole molecules in all
    the cells that have a chance, so a last fraction of one stays in the field.

    Returns the amount that each cell gives up, which adds up to that number, and the cell of each
    new molecule.
    """
    exposed = held * (chances > 0)  # all that the conversion could take
    expected = held * chances
    if not expected.any():
        return expected, np.zeros(0, np.int64)
    whole = math.floor(exposed.sum() * (1 + _ROUND_OFF))
    count = int(generator.binomial(whole, min(expected.sum() / exposed.sum(), 1)))
    if count <= expected.sum() * (1 + _ROUND_OFF):
        given = expected * min(count / expected.sum(), 1)
    else:  # the excess comes from what the cells have left, so that none gives more than it has
        spare = exposed - expected
        given = expected + spare * min((count - expected.sum()) / spare.sum(), 1)
    if count == 0:
        return given, np.zeros(0, np.int64)
    counts = generator.multinomial(count, given / given.sum())
    return given, np.repeat(np.arange(len(held)), counts)


class ChangeSplitter:
    """Divides each timed change into a part for the fields and a part for the sampler.

    Changes that do the same thing under the same rates, as a repeated one does, share their arrays.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._conversions: dict[object, tuple[FieldChange, Conversion | None]] = {}
        self._additions: dict[object, tuple[FieldChange, _Groups]] = {}

    def split(
        self, system: Discretization, change: TimedChange, network: Network
    ) -> Iterator[tuple[FieldChange, Change]]:
        """Yield up to two pairs (the fields' part, the sampler's part) that make up a timed change.

        The first pair sets the new rates and converts, and the second adds molecules. A pair with
        nothing to do is left out. `system` and `network` have the rates that hold from then on.
        """
        if change.resolved or change.convert:
            key: object = change.convert, system
            if key not in self._conversions:
                self._conversions[key] = self._conversion(system, change)
            field_change, conversion = self._conversions[key]
            new_rates = network if change.resolved else None
            no_molecules = seeds_of(system, [], False)  # empty groups, of the right types
            yield field_change, Change(change.time, new_rates, conversion, *no_molecules)
        if change.add:
            key = tuple(change.add), system
            if key not in self._additions:
                self._additions[key] = self._added(system, change)
            field_change, groups = self._additions[key]
            yield field_change, Change(change.time, None, None, *groups)

    def _entries(self, species: str | None) -> NDArray | None:
        """Return the state entries of a field; None for any other species, or for none."""
        return self._unknowns.of[species] if species in self._unknowns.solved else None

    def _conversion(
        self, system: Discretization, change: TimedChange
    ) -> tuple[FieldChange, Conversion | None]:
        """Return the fields' part and the sampler's part of a change's conversion, if it has one.

        If the source is a field, the sampler's part is None, and the engine converts it, also into
        molecules. If molecules become a field, the sampler just removes them. The engine sees from
        which cells they went, and adds them to the field there.
        """
        if not change.convert:
            return FieldChange(), None
        conversion = timeline.conversion_of(system, change.convert)
        source, target = map(self._entries, (change.convert.species, change.convert.product))
        if source is None and target is None:
            return FieldChange(), conversion
        if conversion.cells is not None:  # nothing is converted where the product has no cell
            conversion = replace(conversion, chances=conversion.chances * (conversion.cells >= 0))
        removal = None
        if source is None:  # a product of -1 makes the sampler remove the molecules
            removal = Conversion(conversion.species, -1, conversion.chances)
        return FieldChange(conversion, source, target), removal

    def _added(self, system: Discretization, change: TimedChange) -> tuple[FieldChange, _Groups]:
        """Return what a change adds to the fields, and the groups of molecules that it adds.

        `system.refine` says whether an array of counts may be coarser than the mesh.
        """
        fields = self._unknowns.solved
        additions = tuple(
            (self._unknowns.of[start.species], mean_counts_of(system, start))
            for start in change.add
            if start.species in fields
        )
        molecules = [start for start in change.add if start.species not in fields]
        return FieldChange(additions=additions), seeds_of(system, molecules, system.refine)
