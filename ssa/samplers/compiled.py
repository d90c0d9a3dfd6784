"""The Python side of any Engine whose state is a named tuple of arrays for a compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattice.errors import MAX_MOLECULES, Refusal
from ssa.engine import WORK, Arrays, Explosion
from ssa.random.streams import stream
from ssa.state.layout import CRAMPED, CROWDED, DONE


def taken(stretches: NDArray, count: str) -> NDArray[np.int64]:
    """The first `count` addresses from each stretch's `base`."""
    counts = stretches[count]
    gaps = stretches["base"] - (np.cumsum(counts) - counts)
    return np.arange(counts.sum()) + np.repeat(gaps, counts)


def spread_out(stretches: NDArray, count: str, rooms: NDArray) -> tuple[NDArray, NDArray]:
    """Give each stretch at least this room. Returns its members' old and new addresses."""
    old = taken(stretches, count)
    stretches["room"] = np.maximum(stretches["room"], rooms)
    stretches["base"] = np.cumsum(stretches["room"]) - stretches["room"]
    return old, taken(stretches, count)


class CompiledEngine(ABC):
    """See `ssa.engine.Engine`. With `halts` set in its run, nothing follows the first reaction."""

    own_fields: tuple[str, ...]  # those of the state that a run changes
    state: Any
    _begin: Callable[[Any], int]
    _advance: Callable[[Any, int, int], int]

    @abstractmethod
    def _make_room(self) -> None:
        """Grow whichever arrays are nearly full."""

    def start(self, seed: int, run: int) -> None:
        self.state.rng[:] = stream(seed, run)
        self.state.counts.fill(-1)
        self.state.absorbed.fill(-1)
        if self._begin(self.state) == CROWDED:
            raise Refusal(
                "the initial molecules cannot all be placed: contact partners would overlap, or "
                "a starting place lies outside the species' own region"
            )

    def advance(self, stops: int, work: int = WORK) -> bool:
        status = self._advance(self.state, stops, work)
        if status == CRAMPED:
            if self.state.runs["total"][0] > MAX_MOLECULES:
                raise Explosion
            self._make_room()
            self.state.runs["cramped"] = False
        return status == DONE

    @property
    def passed(self) -> int:
        return int(self.state.runs["passed"][0])

    def _tally(self, fired: NDArray[np.int64], hops: int) -> Arrays:
        return {
            "counts": self.state.counts.copy(),
            "absorbed": self.state.absorbed.copy(),
            "fired": fired.copy(),
            "hops": np.array(hops),
            "first_reaction": np.array(self.state.runs["first_reaction"][0]),
        }

    def save(self) -> Arrays:
        return {name: getattr(self.state, name).copy() for name in self.own_fields}

    def restore(self, state: Arrays) -> bool:
        types = {name: getattr(self.state, name).dtype for name in self.own_fields}
        if {n: a.dtype.names for n, a in state.items()} != {n: t.names for n, t in types.items()}:
            return False
        self.state = self.state._replace(**{n: state[n].astype(types[n]) for n in types})
        return True
