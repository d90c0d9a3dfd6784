"""Runs Brownian dynamics as an Engine: keeps a run's arrays, grows them, and applies its events.

A *stop* is a time at which the counts are recorded. An *event* is one of the model's timed changes.
Each species has a stretch of `molecules`, with `room` entries from `base`, of which `used` are
taken; a *rank* is an index in it. `margin` is the room kept spare for one reaction or one step's
inflow. *Buckets* are the slots of the cell lists' hash table, and the *heap* holds the close pairs
that are due to try a reaction in this time step.

The *cell lists* index molecules by position. A *frame* is a record of every molecule's position. A
*track* numbers a molecule's recorded path, and `images` counts its net crossings of the periodic
faces. A *group* is a set of molecules that compiled code places uniformly, and a *sampler* draws,
in Python, the places of those that follow a density or lie on a membrane. Compiled code measures
positions from `origin`, the low corner of the box.

*Contact partners* are species that may not come closer than a contact radius. A molecule *fits* at
a point of its species' own region where it overlaps no such partner. A membrane species' point is
taken to fit without a test.

`tables` holds what all runs share; its `dt` is the time step, or 0 for the exact method.
`state.runs` is an array of one record, with the run's scalars. A species' `used` entries include
molecules that died in this time step and are no longer `alive`; its `count` does not.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from crdme.brownian import exact, layout, starts, stepped
from crdme.brownian.molecules import CELLS_PER_MOLECULE, SPARE_CELLS, relink_all
from crdme.brownian.position_samplers import PositionSampler
from crdme.brownian.tables import Additions, BrownianTables
from crdme.model.resolved import SpeciesConversion
from lattice.errors import MAX_MOLECULES, Refusal
from ssa.engine import Arrays, Explosion
from ssa.samplers.compiled import CompiledEngine, resize_segments, used_addresses
from ssa.state.status import CROWDED

MAX_QUEUED = 60_000_000  # pairs that are due to react within one step; their heap takes 3 GB
_MOST_MISSES = 20_000_000  # tries in a row, for a place by a density: some seconds of failures
_MOST_TRIES = 2**20  # at once


class BrownianEngine(CompiledEngine):
    """Samples runs of one model, by time steps or exactly. See `ssa.engine.Engine`."""

    saved_fields = layout.SAVED_FIELDS

    def __init__(
        self, tables: BrownianTables, stops: NDArray, recorded: NDArray, halts: bool
    ) -> None:
        """Prepare for runs through the times `stops`, with a frame at each for which `recorded` is
        set.

        If `halts` is true, a run makes no further change after its first reaction.
        """
        self.tables, self.origin = tables, tables.resolved.low
        self.state = tables.blank(stops, recorded)
        self.state.runs["halts"], self.state.runs["exact"] = halts, not tables.dt
        self._begin, self._advance = starts.begin, stepped.advance if tables.dt else exact.advance
        self._grow(tables.start.counts)
        self._plan([change.time for change in tables.resolved.timeline])
        self._bits = np.random.SFC64(0)

    def prepare(self) -> None:
        """Compile the code that the runs need, or load it, by calling it with nothing to do."""
        empty = self.state._replace(groups=self.state.groups[:0])
        self._begin(empty)
        self._advance(empty, 0, 0)
        added = [additions for additions in self.tables.added if additions]
        if self._change_stops:
            starts.prepare_for_event(empty)
        if any(len(additions.groups) for additions in added):
            starts.add_groups(empty, empty.groups)
        if any(additions.samplers for additions in [self.tables.start, *added]):
            starts.add_at_points(empty, 0, np.zeros((0, 3)), 0)
        if any(change.convert for change in self.tables.resolved.timeline):
            starts.convert(empty, 0, np.zeros(0, np.int64), 0)

    def start(self, seed: int, run: int) -> None:
        """Begin a run at time 0, and give the tracked species' molecules their tracks."""
        super().start(seed, run)
        for sampler in self.tables.start.samplers:
            self._place_sampled(sampler)
        if tracked := list(self.tables.tracked):
            first = used_addresses(self.state.populations[tracked], "used")
            self.state.molecules["track"][first] = np.arange(len(first))
            self.state.molecules["images"][first] = 0

    def _apply_rates(self, done: int) -> None:
        """Take up the rates that hold after `done` of the model's timed changes."""
        self.state = self.state._replace(**self.tables.rates[done]._asdict())

    def _apply_change(self, number: int) -> None:
        """Carry out a timed change at the stop just passed, and correct that stop's counts.

        A change may bring new rates (`resolved` is then the model from now on), `convert`
        molecules, and add some, in that order. A run that has halted at its first reaction takes
        only the rates. `prepare_for_event` closes up the ranks of the dead, so that all the used
        ones are alive.
        """
        change, runs = self.tables.resolved.timeline[number], self.state.runs
        if change.resolved:
            self._apply_rates(number + 1)
        if runs["halts"][0] and not np.isnan(runs["first_reaction"][0]):
            return
        starts.prepare_for_event(self.state)
        if change.convert:
            self._convert(change.convert)
        if added := self.tables.added[number]:
            self._add(added)
        self.state.counts[self.passed - 1] = self.state.populations["count"]

    @contextmanager
    def _generator(self) -> Iterator[np.random.Generator]:
        """Yield a numpy generator that draws from the run's own stream, and advances it."""
        # Compiled code uses SFC64 too, so the four words of its state are copied in and out.
        self._bits.state = self._bits.state | {"state": {"state": self.state.rng}, "has_uint32": 0}
        yield np.random.Generator(self._bits)
        self.state.rng[:] = self._bits.state["state"]["state"]

    def _convert(self, conversion: SpeciesConversion) -> None:
        """Convert each molecule of a species, within a region, with the conversion's chance.

        With no `region`, all its molecules take part. With no `product`, the chosen ones are
        removed. A chosen molecule stays as it is if its product would not fit where it stands.
        """
        resolved, index = self.tables.resolved, self.tables.index
        base, used = (
            self.state.populations[key][index[conversion.species]] for key in ("base", "used")
        )
        with self._generator() as rng:
            ranks = np.flatnonzero(rng.random(used) < conversion.fraction)
        if conversion.region and len(ranks):
            # A region holds its own surface, so a depth just below zero counts as inside.
            # Depths beyond the second argument of `depth` may be cut off, but keep their sign.
            points = self.state.molecules["at"][base + ranks, : resolved.dim] + self.origin
            size = float(self.tables.size.max())
            depth = resolved.regions[conversion.region].depth(points, size * 1e-6)
            ranks = ranks[depth >= -size * 1e-9]
        product = index[conversion.product] if conversion.product else -1
        self._reserve(len(ranks) * (np.arange(len(index)) == product))
        # The ranks go in descending order, so that no removal moves one that is still to come.
        starts.convert(self.state, index[conversion.species], ranks[::-1].copy(), product)

    def _add(self, added: Additions) -> None:
        """Put in the molecules that an event adds."""
        if self.state.runs["total"][0] + added.counts.sum() > MAX_MOLECULES:
            raise Explosion
        self._reserve(added.counts)
        if len(added.groups) and starts.add_groups(self.state, added.groups) == CROWDED:
            raise Refusal(
                "an event's molecules cannot all be placed: contact partners would overlap"
            )
        for sampler in added.samplers:
            self._place_sampled(sampler)

    def _reserve(self, more: NDArray[np.int64]) -> None:
        """Make sure that each species has room for as many more molecules as `more` gives it."""
        populations = self.state.populations
        if (populations["used"] + more + self.state.margin > populations["room"]).any():
            self._grow(populations["used"] + more)

    def _place_sampled(self, sampler: PositionSampler) -> None:
        """Add a sampler's molecules, trying ever more points at once while few succeed.

        Their species must already have room for them in `molecules`.
        """
        # The first batch should do if half of its points fit; the 16 more are for small counts.
        left, tries, misses = sampler.count, min(2 * sampler.count + 16, _MOST_TRIES), 0
        while left:
            with self._generator() as rng:
                # Compiled code takes three coordinates, also for a flat domain.
                points = self.tables.padded(sampler.draw(rng, tries) - self.origin)
            # This keeps the points at which a molecule fits, up to `left`, and counts them.
            placed = starts.add_at_points(
                self.state, sampler.species, np.ascontiguousarray(points), left
            )
            left, misses = left - placed, 0 if placed else misses + tries
            if placed <= left:  # another such batch might not finish the job
                tries = min(4 * tries, _MOST_TRIES)
            if misses > _MOST_MISSES:
                raise Refusal(
                    f"{sampler.start.key}: the molecules cannot all be placed: the density is "
                    "zero, or nearly so, wherever they have room"
                )

    def _make_room(self) -> None:
        """Grow the molecules' arrays and, if it is full, the heap."""
        self._grow(self.state.populations["used"])
        # `needed` is the length that the heap must have for the run to go on.
        if (needed := int(self.state.runs["needed"][0])) > len(self.state.heap):
            if needed > MAX_QUEUED:
                raise Refusal(f"over {MAX_QUEUED:,} pairs react within one step. Use a smaller dt")
            self.state = self.state._replace(heap=np.resize(self.state.heap, 3 * needed // 2))

    def _grow(self, counts: NDArray[np.int64]) -> None:
        """Resize the arrays for 1.5 times these counts per species, with some spare room.

        The hash table grows to match, and nothing ever shrinks. Only addresses change, so a run's
        result does not depend on when this happens.
        """
        state, populations = self.state, self.state.populations
        # `margin` is the most molecules that can appear at once. Room for twice that, and a few
        # more, keeps a scarce species from needing to grow again straight away.
        old, new = resize_segments(
            populations, "used", counts + counts // 2 + 2 * state.margin + 16
        )
        molecules = np.zeros(populations["room"].sum(), state.molecules.dtype)
        molecules[new] = state.molecules[old]
        self.state = state = state._replace(molecules=molecules)
        cells = int(CELLS_PER_MOLECULE * (counts.sum() + state.margin) + SPARE_CELLS)
        # `heads` is the hash table: the first molecule in each bucket, or -1.
        if (buckets := 1 << cells.bit_length()) > len(state.heads):
            self.state = state._replace(heads=np.full(buckets, -1))
            relink_all(self.state)

    def frame(self) -> Arrays:
        """Return the living molecules' species and positions, and their tracks if there are any.

        A molecule that is not followed has the track -1.
        """
        populations = self.state.populations
        molecules = self.state.molecules[used_addresses(populations, "used")]
        species = np.repeat(np.arange(len(populations)), populations["used"])[molecules["alive"]]
        molecules = molecules[molecules["alive"]]
        frame = {
            "species": species,
            "position": molecules["at"][:, : len(self.origin)] + self.origin,
        }
        if self.state.tracked:
            frame |= {"track": molecules["track"], "images": molecules["images"]}
        return frame

    def tally(self) -> Arrays:
        """Return the run's counts so far, with how often each reaction has fired.

        The number of hops, which the lattice's samplers report in the same place, is 0.
        """
        return self._tally(self.state.rows["fired"], 0)
