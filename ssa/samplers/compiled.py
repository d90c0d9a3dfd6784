"""This is the Python side of any engine whose state is a named tuple for a compiled loop.

Such an engine keeps its molecules in *segments* of one array. A segment's record has the fields
`base`, its first address; `room`, its length; and one that counts the addresses in use.

A *stop* is a time at which the counts are recorded. A *change* is a timed event of the model, which
is applied at a stop. *Work* is computing effort, in units of about one hop.

`state.runs` is an array of one record, with the run's scalars. A compiled function returns a
*status*: DONE if it has passed the stops asked for, FULL if an array must grow first, CROWDED if
the molecules of a start cannot be placed, or another if it has only used up its work.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattice.errors import MAX_MOLECULES, Refusal
from ssa.engine import WORK, Arrays, Explosion
from ssa.random.streams import stream
from ssa.state.status import CROWDED, DONE, FULL


def used_addresses(segments: NDArray, count: str) -> NDArray[np.int64]:
    """Return the addresses in use, segment by segment. `count` names the field that counts them.

    An address is an index in the array of molecules. Each segment's are in use from its `base` on.
    """
    counts = segments[count]
    # This is the unused room that lies before each segment.
    gaps = segments["base"] - (np.cumsum(counts) - counts)
    return np.arange(counts.sum()) + np.repeat(gaps, counts)


def resize_segments(segments: NDArray, count: str, rooms: NDArray) -> tuple[NDArray, NDArray]:
    """Give each segment at least its entry of `rooms`, and lay them end to end again.

    Returns the old and the new addresses of their members, for the caller to move them.
    """
    old = used_addresses(segments, count)
    segments["room"] = np.maximum(segments["room"], rooms)
    segments["base"] = np.cumsum(segments["room"]) - segments["room"]
    return old, used_addresses(segments, count)


class CompiledEngine(ABC):
    """This base class runs a compiled loop through its stops and timed changes. See `Engine`.

    A subclass sets `state`, and two compiled functions that return a status: `_begin(state)`, which
    places a run's molecules, and `_advance(state, stops, work)`.
    """

    saved_fields: tuple[str, ...]  # those of the state that a run changes
    state: Any  # a named tuple, whose class each subclass declares
    _change_stops: Sequence[int] = ()  # the stop of each change
    _begin: Callable[[Any], int]
    _advance: Callable[[Any, int, int], int]

    @abstractmethod
    def _make_room(self) -> None:
        """Grow whichever arrays are nearly full."""

    def _plan(self, times: Sequence[float]) -> None:
        """Note the stop of each change, from their times in order.

        Changes after the last stop never happen, and are left out.
        """
        stops = self.state.stops
        self._change_stops = np.searchsorted(stops, [t for t in times if t <= stops[-1]]).tolist()

    def _apply_rates(self, done: int) -> None:
        """Take up the rates that hold after `done` changes, at a start or in a restored state."""
        raise NotImplementedError

    def _apply_change(self, number: int) -> None:
        """Carry out a change at the stop just passed, and correct that stop's counts."""
        raise NotImplementedError

    def start(self, seed: int, run: int) -> None:
        """Begin a run at time 0.

        The counts and the absorbed molecules, over (stop, species), are -1 until their stop is
        passed.
        """
        if self._change_stops:
            self._apply_rates(0)
        self.state.rng[:] = stream(seed, run)
        self.state.counts.fill(-1)
        self.state.absorbed.fill(-1)
        if self._begin(self.state) == CROWDED:
            raise Refusal(
                "the initial molecules cannot all be placed: contact partners would overlap, or "
                "a starting place lies outside the species' own region"
            )

    def advance(self, stops: int, work: int = WORK) -> bool:
        """Work toward `stops` stops, with the changes on the way. Returns True once there.

        `stops` is the number to have passed since time 0. One call goes no further than the stop of
        the next change, and then applies all that are due. It also ends when its `work` is used up,
        or an array had to grow. After False, the caller calls again.
        """
        due = self._change_stops
        next_change = bisect_left(due, self.passed) if due else 0
        if next_change == len(due) or due[next_change] >= stops:
            return self._advance_to(stops, work)
        if not self._advance_to(due[next_change] + 1, work):
            return False
        for change in range(next_change, bisect_left(due, self.passed)):
            self._apply_change(change)
        return self.passed >= stops

    def _advance_to(self, stops: int, work: int) -> bool:
        """Call the compiled loop once, and make room if it asks. Returns True if it has arrived.

        Raises Explosion if the room is wanted for more than MAX_MOLECULES.
        """
        status = self._advance(self.state, stops, work)
        if status == FULL:
            if self.state.runs["total"][0] > MAX_MOLECULES:
                raise Explosion
            self._make_room()
            self.state.runs["full"] = False
        return status == DONE

    @property
    def passed(self) -> int:
        """Return how many stops have been passed."""
        return int(self.state.runs["passed"][0])

    def _tally(self, fired: NDArray[np.int64], hops: int) -> Arrays:
        """Return the result of `Engine.tally`, given the two counts that a subclass keeps."""
        return {
            "counts": self.state.counts.copy(),
            "absorbed": self.state.absorbed.copy(),
            "fired": fired.copy(),
            "hops": np.array(hops),
            "first_reaction": np.array(self.state.runs["first_reaction"][0]),
        }

    def save(self) -> Arrays:
        """Return a copy of the fields that a run changes."""
        return {name: getattr(self.state, name).copy() for name in self.saved_fields}

    def restore(self, state: Arrays) -> bool:
        """Take up a saved state. Returns False if its arrays or their fields have other names."""
        types = {name: getattr(self.state, name).dtype for name in self.saved_fields}
        if {n: a.dtype.names for n, a in state.items()} != {n: t.names for n, t in types.items()}:
            return False
        self.state = self.state._replace(**{n: state[n].astype(types[n]) for n in types})
        if self._change_stops:
            self._apply_rates(bisect_left(self._change_stops, self.passed))
        return True
