"""Brownian dynamics as an Engine: the arrays of one run, and their growth."""

import numpy as np
from numpy.typing import NDArray

from crdme.bd import exact, layout, starts, stepped
from crdme.bd.molecules import CELLS_PER_MOLECULE, SPARE_CELLS, refile
from crdme.bd.tables import Tables
from lattice.errors import Refusal
from ssa.engine import Arrays
from ssa.samplers.compiled import CompiledEngine, spread_out, taken

MAX_QUEUED = 60_000_000  # pairs that are due to react within one step


class Walkers(CompiledEngine):
    own_fields = layout.OWN_FIELDS

    def __init__(self, tables: Tables, stops: NDArray, recorded: NDArray, halts: bool) -> None:
        self.origin = tables.scheme.low
        self.state = tables.blank(stops, recorded)
        self.state.runs["halts"], self.state.runs["exact"] = halts, not tables.dt
        self._begin, self._advance = starts.begin, stepped.advance if tables.dt else exact.advance
        self._grow(tables.scheme.initial)

    def prepare(self) -> None:
        empty = self.state._replace(seeds=self.state.seeds[:0])
        self._begin(empty)
        self._advance(empty, 0, 0)

    def _make_room(self) -> None:
        self._grow(self.state.populations["used"])
        if (needed := int(self.state.runs["needed"][0])) > len(self.state.heap):
            if needed > MAX_QUEUED:
                raise Refusal(f"over {MAX_QUEUED:,} pairs react within one step. Use a smaller dt")
            self.state = self.state._replace(heap=np.resize(self.state.heap, 3 * needed // 2))

    def _grow(self, counts: NDArray[np.int64]) -> None:
        """Only addresses change, so a run's result does not depend on when this happens."""
        state, populations = self.state, self.state.populations
        old, new = spread_out(populations, "used", counts + counts // 2 + 2 * state.margin + 16)
        molecules = np.zeros(populations["room"].sum(), layout.MOLECULE)
        molecules[new] = state.molecules[old]
        self.state = state = state._replace(molecules=molecules)
        size = (
            1 << int(CELLS_PER_MOLECULE * (counts.sum() + state.margin) + SPARE_CELLS).bit_length()
        )
        if size > len(state.heads):
            self.state = state._replace(heads=np.full(size, -1))
            refile(self.state)

    def frame(self) -> Arrays:
        populations = self.state.populations
        molecules = self.state.molecules[taken(populations, "used")]
        species = np.repeat(np.arange(len(populations)), populations["used"])[molecules["alive"]]
        at = molecules["at"][molecules["alive"], : len(self.origin)]
        return {"species": species, "position": at + self.origin}

    def tally(self) -> Arrays:
        return self._tally(self.state.rows["fired"], 0)
