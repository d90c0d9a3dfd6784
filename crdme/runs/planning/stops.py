"""The times at which a run pauses: to be counted, to be recorded, or for an event.

To be *counted* is to give each species' total, and to be *recorded* is to give a frame: a snapshot
of where the molecules are. An *event* is one of the model's timed changes.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import Schedule
from lattice.shapes.solids import Array

_ROUND_OFF = 1e-12  # the relative difference below which two times are meant to be the same


@dataclass(frozen=True)
class Stops:
    """The increasing times at which a run pauses, and whether each is counted or recorded."""

    times: Array
    counted: NDArray[np.bool_]
    recorded: NDArray[np.bool_]

    @classmethod
    def of(cls, resolved: ResolvedModel, schedule: Schedule) -> "Stops":
        """Merge the times of a schedule's counts and frames with those of the model's events.

        The *outputs* are `schedule.times`, at which the run is counted, and `schedule.record`, at
        which it is recorded. A stop that is only for an event is neither counted nor recorded.
        """
        outputs = np.union1d(schedule.times, schedule.record)
        events = np.unique([change.time for change in resolved.timeline])
        # The times at which the outputs are really taken. Events after the last are left out.
        taken = _snapped_to_events(outputs, events) if len(events) else outputs
        times = np.union1d(taken, events[events <= taken[-1]])
        counted = np.isin(times, taken[np.isin(outputs, schedule.times)])
        recorded = np.isin(times, taken[np.isin(outputs, schedule.record)])
        return cls(times, counted, recorded)


def _snapped_to_events(outputs: Array, events: Array) -> Array:
    """Move each output time that round-off has put just before an event onto that event.

    An output at an event's time includes the event. Without this, 0.3 among 101 even times, or
    "300 ms", might miss an event at 0.3. No output is moved as far as the next one.

    Both arrays must be increasing, and there must be at least one event.
    """
    # Where no event is early enough, the index -1 picks the last, which `limit` then rules out.
    latest_event = events[np.searchsorted(events, outputs * (1 + _ROUND_OFF), "right") - 1]
    limit = np.minimum(np.append(outputs[1:], np.inf), outputs * (1 + 2 * _ROUND_OFF))
    return np.where((outputs < latest_event) & (latest_event < limit), latest_event, outputs)


def warn_of_late_events(resolved: ResolvedModel, end: float) -> None:
    """Warn if any of the model's events come after the end of the run."""
    late = sorted({c.time for c in resolved.timeline if c.time > end * (1 + _ROUND_OFF)})
    if not late:
        return
    in_time = 0, 1  # the powers of length and of time in the unit
    first, last = (format_quantity(resolved, time, *in_time) for time in (late[0], end))
    which = f"{len(late):,} times from {first} on are" if len(late) > 1 else f"t = {first} is"
    warnings.warn(f"events: {which} after the end, {last}, and never reached", stacklevel=2)
