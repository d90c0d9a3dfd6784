"""The lattice samplers as an Engine: the arrays of one run, their growth, and the compiled loop."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lattice.errors import Refusal
from ssa.engine import Arrays
from ssa.network import Network
from ssa.random import skellam
from ssa.samplers import nrm, pair_clock, thinning
from ssa.samplers.compiled import CompiledEngine, spread_out, taken
from ssa.state import layout, tables
from ssa.state.layout import State
from ssa.state.molecules import BUCKETS_PER_MOLECULE, SPARE_BUCKETS
from ssa.steps import scatter

SAMPLERS: dict[str, Callable[[State, int, int], int]] = {
    "nrm": nrm.advance,
    "thinning": thinning.advance,
    "pair-clock": lambda s, stops, work: pair_clock.advance(s, stops, work, skellam.tables()),
}


def obstacle(network: Network, method: str) -> str | None:
    """What keeps a sampler from simulating a network exactly, if anything does."""
    if method == "pair-clock" and network.exclusions:
        return "a contact kernel"
    if method == "pair-clock" and network.mesh.grid.absorbing.any():
        return "absorbing faces"
    if method == "pair-clock" and network.mesh.cut:
        return "regions or a domain that is not a box"
    return None


class Program:
    """What all the runs of one network and one sampler share."""

    def __init__(self, network: Network, method: str) -> None:
        if reason := obstacle(network, method):
            raise Refusal(f'the {method} sampler cannot simulate {reason}. Use method "auto"')
        self.network, self.method, self.lazy = network, method, method == "pair-clock"
        self.tables, self.rows = tables.build(network, hopping=not self.lazy)
        self.lanes = tables.lanes_of(network, self.rows)

    @cached_property
    def initial(self) -> NDArray[np.int64]:
        seeds = self.network.seeds
        return np.bincount(seeds["species"], seeds["count"], len(self.tables.species)).astype(int)

    def blank(self, stops: NDArray[np.float64], recorded: NDArray[np.bool_]) -> State:
        """A state with no room for molecules."""
        fixed, species = self.tables, len(self.tables.species)
        kinds = np.zeros(species * fixed.levels, layout.KIND)
        kinds["species"], kinds["level"] = np.divmod(np.arange(len(kinds)), fixed.levels)
        hoppers = self.rows["kind"][: fixed.hop_rows]
        kinds["hop_rows"] = np.searchsorted(hoppers, np.arange(len(kinds))[:, None] + [0, 1])
        runs = np.zeros(1, layout.RUN)
        runs["lazy"] = self.lazy
        return State(
            geometry=self.network.hops.geometry,
            tables=fixed,
            stops=stops,
            recorded=recorded,
            runs=runs,
            rng=np.zeros(4, np.uint64),
            counts=np.full((len(stops), species), -1),
            absorbed=np.full((len(stops), species), -1),
            rows=self.rows.copy(),
            guide=np.zeros(4 * fixed.levels << len(self.rows).bit_length(), np.uint32),
            lanes=self.lanes.copy(),
            shortcut=np.full(1 << layout.SHORTCUT_BITS, fixed.hop_rows, np.uint16),
            kinds=kinds,
            tallies=np.zeros(species, layout.TALLY),
            searches=np.zeros(len(fixed.channels), layout.SEARCH),
            landings=np.zeros(len(fixed.products), layout.LANDING),
            populations=np.zeros(species),
            clocks=np.zeros(len(self.rows), layout.CLOCK),
            heap=np.zeros(len(self.rows), np.int64),
            molecules=np.zeros(0, layout.MOLECULE),
            filings=np.zeros(0, layout.FILING),
            since=np.zeros((0, 3)),
            buckets=np.zeros(0, layout.BUCKET),
            pool=np.zeros(0, np.int32),
        )


class Sampler(CompiledEngine):
    own_fields = layout.OWN_FIELDS

    def __init__(
        self, program: Program, stops: NDArray, recorded: NDArray, halts: bool = False
    ) -> None:
        self.program, self._begin, self._advance = program, scatter.begin, SAMPLERS[program.method]
        self.state = program.blank(stops, recorded)
        self.state.runs["halts"] = halts
        self._grow(np.repeat(program.initial, program.tables.levels), program.initial.sum())

    def prepare(self) -> None:
        fixed = self.state.tables
        empty = self.state._replace(tables=fixed._replace(seeds=fixed.seeds[:0]))
        self._begin(empty)
        self._advance(empty, 0, 0)

    def _make_room(self) -> None:
        self._grow(self.state.kinds["count"], int(self.state.runs["total"][0]))

    def _grow(self, counts: NDArray[np.int64], total: int) -> None:
        """Only the addresses change, so a run's course does not depend on when this happens."""
        state, kinds, margin = self.state, self.state.kinds, self.program.tables.margin
        old, new = spread_out(kinds, "count", counts + counts // 2 + 2 * margin + 16)
        hoppers = kinds[state.rows["kind"][: len(state.lanes) - 1]]
        state.lanes["base"][:-1] = 2 * hoppers["base"]
        state.lanes["taken"][:-1] = 2 * (hoppers["base"] + hoppers["count"])
        arrays = {}
        for name in ["molecules", "filings"] + ["since"] * self.program.lazy:
            source = getattr(state, name)
            arrays[name] = np.zeros((kinds["room"].sum(), *source.shape[1:]), source.dtype)
            arrays[name][new] = source[old]
        total = 3 * (total + margin) // 2
        sizes = {
            "buckets": BUCKETS_PER_MOLECULE * total + 2 * SPARE_BUCKETS + len(state.tallies),
            "pool": int(state.runs["filled"][0]) + 8 * total + 16 * margin + SPARE_BUCKETS,
        }
        for name, size in sizes.items():
            arrays[name] = source = getattr(state, name)
            if size > len(source):
                arrays[name] = np.zeros(size, source.dtype)
                arrays[name][: len(source)] = source
        self.state = state = state._replace(**arrays)
        filed = new[np.repeat(state.tallies["buckets"][kinds["species"]] >= 0, kinds["count"])]
        filings = state.filings[filed]
        state.pool[state.buckets["start"][filings["bucket"]] + filings["slot"]] = filed

    def frame(self) -> Arrays:
        kinds = self.state.kinds
        at = self.state.molecules["words"][taken(kinds, "count")] & layout.INDEX_MASK
        voxel = np.ravel_multi_index(tuple(at.T), tuple(self.state.geometry.n))
        return {"species": np.repeat(kinds["species"], kinds["count"]), "voxel": voxel}

    def tally(self) -> Arrays:
        return self._tally(self.state.searches["fired"], self.state.runs["hops"][0])
