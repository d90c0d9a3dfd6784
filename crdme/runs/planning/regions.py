"""Counts by region at every output time, taken from frames that are never stored.

A *frame* is a snapshot of where a run's molecules are. It has a row for each molecule. A *cell* is
a molecule's place on the mesh, and may lie partly in a region. A *stop* is a time at which a run
pauses, to be counted or recorded, or for an event. A *tally* is a run's other results: its counts
over time, and how often each reaction fired.

A frame is a dict of arrays over its rows: "species", by index, and on a mesh "cell", among that
species' cells, or with no mesh "position". An *engine* does one run at a time. Its `passed` is the
number of stops behind it, and its *work* is computing effort, which bounds how long one call takes.
A region's `depth` at a point is the signed distance to its surface, positive inside.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from lattice.shapes.solids import Array, Shape
from ssa.engine import WORK, Arrays, Engine

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization
    from crdme.discrete.region_shares import RegionShares

Counter = Callable[[Arrays, float], Array]
"""Takes a frame and its time, and returns its molecules over (region, species). The whole domain is
the first region. If the frame has an "amount" for each row, the row stands for so many molecules.
"""

# As shares of the domain's size: how far from a region's surface a point's depth must be exact, and
# how far outside it round-off may have put a molecule that is on it.
_DEPTH_REACH, _ON_SURFACE = 1e-6, 1e-9


def region_counter(resolved: ResolvedModel, system: "Discretization | None" = None) -> Counter:
    """Return the counter for a model: by cells on the mesh of `system`, or else by positions."""
    if not resolved.regions:
        raise ModelError("by_region: the model has no regions. Give it some, under [regions]")
    if system is None:
        size = float((resolved.high - resolved.low).max())
        return partial(_by_position, [*resolved.regions.values()], size, len(resolved.species))
    from crdme.discrete.region_shares import RegionShares

    return _ByShare(RegionShares(system), resolved.species, len(resolved.regions))


class _ByShare:
    """A counter in which a molecule counts by the share of its cell's molecules in each region."""

    def __init__(self, shares: "RegionShares", species: list[str], regions: int) -> None:
        self.shares, self.species, self.regions = shares, species, regions
        # The last argument of `_table` and its two results, as the shares seldom change.
        self._last: tuple[dict[str, Array], Array, NDArray[np.int64]] | None = None

    def __call__(self, frame: Arrays, time: float) -> Array:
        """Return a frame's molecules over (region, species)."""
        table, offsets = self._table(self.shares.at(time))
        species, amounts = frame["species"], frame.get("amount")
        weights = table[:, offsets[species] + frame["cell"]]
        if amounts is not None:
            weights *= amounts
        # The first row is the whole domain's; weights of None count each molecule as 1.
        rows = [np.bincount(species, row, len(offsets)) for row in (amounts, *weights)]
        return np.array(rows, float)

    def _table(self, by_species: dict[str, Array]) -> tuple[Array, NDArray[np.int64]]:
        """Join the species' shares, each over (region, cell), into one table over (region, column).

        Returns the table, and for each species the column of its cell 0. Species that have the very
        same array of shares use the same columns. One that has no array gets the column 0. That is
        a constant species, which has no rows in a frame. The table's regions are the model's,
        without the whole domain.
        """
        last = self._last  # read once, since threads share a counter
        if last is None or last[0] is not by_species:
            distinct = {id(shares): shares for shares in by_species.values()}
            starts = dict(zip(distinct, np.cumsum([0, *(s.shape[1] for s in distinct.values())])))
            offsets = [starts.get(id(by_species.get(name)), 0) for name in self.species]
            table = np.hstack([np.zeros((self.regions, 0)), *distinct.values()])
            self._last = last = by_species, table, np.array(offsets, np.int64)
        return last[1:]


def _by_position(
    regions: list[Shape], size: float, species_count: int, frame: Arrays, time: float
) -> Array:
    """Return a frame's molecules over (region, species), from their positions.

    `size` is the domain's longest side. A region holds its own surface, and so the molecules of a
    membrane there. `time` is not used, but every Counter takes it.
    """
    species, points = frame["species"], frame["position"]
    if not len(species):
        return np.zeros((1 + len(regions), species_count))
    inside = [
        region.depth(points, size * _DEPTH_REACH) >= -size * _ON_SURFACE for region in regions
    ]
    return np.array([np.bincount(species, held, species_count) for held in (None, *inside)], float)


class ByRegion:
    """An Engine whose tally also has `region_counts`, over (output time, region, species).

    Parameters
    ----------
    make
        Makes the engine that is wrapped.
    count
        The counter.
    times, counted
        The time of each of the engine's stops, and whether it is an output time.
    shape
        That of one time's counts: (1 + regions, species). They are NaN until the run gets there.
    """

    def __init__(
        self,
        make: Callable[[], Engine],
        count: Counter,
        counted: NDArray[np.bool_],
        shape: tuple[int, int],
        times: Array,
    ) -> None:
        self.engine, self.count, self.times = make(), count, times[counted]
        self.marks = np.flatnonzero(counted) + 1  # the stops that have been passed at each output
        self.counts = np.full((len(self.marks), *shape), np.nan)
        self.prepare, self.frame = self.engine.prepare, self.engine.frame

    @property
    def passed(self) -> int:
        """The number of stops that the run has passed."""
        return self.engine.passed

    def start(self, seed: int, run: int) -> None:
        """Begin a run."""
        self.counts.fill(np.nan)
        self.engine.start(seed, run)

    def advance(self, stops: int, work: int = WORK) -> bool:
        """Do some work toward passing `stops` stops, and return whether they have been passed.

        `stops` is counted from the start of the run. One call goes no further than the next output
        time, and counts the regions if it gets there. So it may return False with work to spare.
        """
        row = int(self.marks.searchsorted(self.passed, "right"))
        if row == len(self.marks) or self.marks[row] > stops:  # no output time lies on the way
            return self.engine.advance(stops, work)
        if self.engine.advance(int(self.marks[row]), work):
            self.counts[row] = self.count(self.frame(), float(self.times[row]))
        return self.passed >= stops

    def tally(self) -> Arrays:
        """Return the run's results so far."""
        return self.engine.tally() | {"region_counts": self.counts.copy()}

    def save(self) -> Arrays:
        """Return the state from which the run can go on."""
        return self.engine.save() | {"region_counts": self.counts.copy()}

    def restore(self, state: Arrays) -> bool:
        """Go on from a saved state, and return whether the engine could take it."""
        state = dict(state)
        self.counts[:] = state.pop("region_counts")
        return self.engine.restore(state)
