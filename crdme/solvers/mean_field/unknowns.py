"""The layout of the mean field's state vector, and what starts and timed changes do to it.

A *start* puts molecules of one species in, at time 0 or at a timed change. A *step* is one
direction of a reaction. A *flat* voxel is its index in the flattened grid. A `system` is a model on
a mesh, and `system.cells` gives the flat voxel and the size of each of a species' cells. A model's
`baths` are its constant species, which are never solved.
"""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray

from crdme.discrete import timeline
from crdme.discrete.discretization import Discretization
from crdme.discrete.starts import mean_counts_of
from crdme.model.resolved import TimedChange
from crdme.model.space.starts import InitialCondition
from lattice.compile.jit import entry
from lattice.memory import require
from lattice.shapes.solids import Array

BYTES_PER_UNKNOWN = 550  # measured at the solver's peak, on a million cells of three species


class Unknowns:
    """Says which entry of a state vector holds what.

    A state has four parts, in this order:

    1. The molecules of each solved species in each of its cells. They are sorted by voxel, so
       that the unknowns which react with each other are neighbours.
    2. `absorbed`: per species of the model, the molecules lost at absorbing faces so far.
    3. `fired`: per step of the model, its events so far.
    4. The molecules of each `held` species in each of its cells. The equations read these and
       never change them: they are the hybrid method's catalysts.

    Attributes
    ----------
    solved : the names of the species of part 1. By default, all that are not constant.
    cell_count, size : the lengths of part 1, and of a whole state.
    of : for each solved or held species, the entry of each of its cells.
    voxel, species, cell : for each entry of part 1, its flat voxel, the number of its species,
        and its number among that species' cells.
    share : for each entry of part 1, its cell's share of the species' volume or area.
    """

    def __init__(
        self,
        system: Discretization,
        solved: Collection[str] | None = None,
        held: Iterable[str] = (),
    ) -> None:
        model = system.resolved
        self.species_count = len(model.species)
        wanted = set(model.species if solved is None else solved) - set(model.baths)
        self.solved = [name for name in model.species if name in wanted]
        in_volume = [name for name in self.solved if not model.membrane_by_species[name]]
        count = sum(system.mesh.size(system.space(name)) for name in in_volume)
        require(count * BYTES_PER_UNKNOWN, f"the mean field of {count:,} unknowns")

        cells = [system.cells(name) for name in self.solved]
        lengths = [len(voxels) for voxels, _ in cells]
        voxels = np.concatenate([np.zeros(0, np.int64), *(voxels for voxels, _ in cells)])
        shares = np.concatenate([np.zeros(0), *(sizes / (sizes.sum() or 1) for _, sizes in cells)])
        numbers = np.array([model.species_index[name] for name in self.solved], np.uint32)
        order = np.argsort(voxels, kind="stable")
        self.cell_count = len(order)
        # The narrowest signed integers that can hold a voxel's index, to save memory.
        self.voxel: NDArray = voxels[order].astype(np.min_scalar_type(-system.grid.voxels - 1))
        self.species = np.repeat(numbers, lengths)[order]
        self.share = shares[order].astype(np.float32)
        entries = np.empty(self.cell_count, np.int32)
        entries[order] = np.arange(self.cell_count)
        self.of = dict(zip(self.solved, np.split(entries, np.cumsum(lengths)[:-1])))

        self.absorbed = slice(self.cell_count, self.cell_count + self.species_count)
        self.fired = slice(self.absorbed.stop, self.absorbed.stop + len(model.steps))
        self.size = self.fired.stop
        for name in held:
            length = len(system.cells(name).voxel)
            self.of[name] = np.arange(self.size, self.size + length, dtype=np.int32)
            self.size += length

    @property
    def cell(self) -> NDArray[np.int64]:
        """Return the number of each entry of part 1 among the cells of its species."""
        cells = np.empty(self.cell_count, np.int64)
        for name in self.solved:
            cells[self.of[name]] = np.arange(len(self.of[name]))
        return cells

    def sums(self, values: Array) -> Array:
        """Return two rows over species: the sums of its cells' values, and of their moduli.

        `values` is laid out like a state, and only part 1 is read. All the model's species have a
        column.
        """
        sums = np.zeros((2, self.species_count))
        _sum_by_species(self.species, values, sums)
        return sums

    def totals(self, values: Array) -> Array:
        """Return the sum of each species' values over its cells; 0 if it is not solved."""
        return self.sums(values)[0]

    def magnitudes(self, values: Array) -> Array:
        """Return the sum of each species' absolute values over its cells."""
        return self.sums(values)[1]

    def add_starts(
        self, state: Array, system: Discretization, starts: Iterable[InitialCondition]
    ) -> None:
        """Add the molecules of some starts to a state, without rounding them."""
        for start in starts:
            state[self.of[start.species]] += mean_counts_of(system, start)

    def apply_change(self, state: Array, system: Discretization, change: TimedChange) -> None:
        """Carry out a timed change on a state: its conversion, and then its additions.

        Either may be missing. A conversion turns a share of one species into a `product`, and its
        `chances` are that share, for each cell or one for all. Where the product has no cell,
        nothing is converted. The state is changed in place.
        """
        if given := change.convert:
            conversion, sources = timeline.conversion_of(system, given), self.of[given.species]
            moved = state[sources] * conversion.chances
            target_cells = conversion.cells  # per source cell; None if the two species share cells
            if target_cells is not None:
                moved[target_cells < 0] = 0  # the product has no cell at these places
            state[sources] -= moved
            if given.product:  # otherwise the molecules are just removed
                targets = self.of[given.product]
                np.add.at(state, targets if target_cells is None else targets[target_cells], moved)
        self.add_starts(state, system, change.add)


@entry
def _sum_by_species(species: NDArray[np.uint32], values: Array, sums: Array) -> None:
    """Add each value to its species in row 0 of `sums`, and its absolute value in row 1."""
    for i in range(len(species)):
        sums[0, species[i]] += values[i]
        sums[1, species[i]] += abs(values[i])
