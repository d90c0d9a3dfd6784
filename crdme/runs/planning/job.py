"""A job: all that a worker needs to do any run of an ensemble, here or on another machine.

An *engine* samples one run at a time. A *stop* is a time at which a run pauses, to be counted or
recorded, or for an event. A *frame* is a snapshot of where a run's molecules are.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from ssa.engine import Arrays, Engine


@dataclass(frozen=True)
class Job:
    """The recipe for an ensemble's runs. It can be pickled, with any user's functions in it."""

    make_engine: Callable[[], Engine]
    seed: int  # of the ensemble; with a run's number, it decides that run's course
    recorded: NDArray[np.bool_]  # for each stop, whether a frame is recorded there
    reduce_frame: Callable[[Arrays], Arrays]  # from an engine's frame to the arrays that are stored

    @cached_property
    def _pickled(self) -> bytes:
        """The fields, pickled once by cloudpickle, which can carry lambdas."""
        import cloudpickle

        fields = self.make_engine, self.seed, self.recorded, self.reduce_frame
        try:
            return cloudpickle.dumps(fields)
        except (TypeError, pickle.PicklingError) as error:
            raise ModelError(f"the model cannot be sent to another process: {error}") from None

    def __reduce__(self) -> tuple[Callable[[bytes], "Job"], tuple[bytes]]:
        """Pickle the job as its cached bytes, since it is sent again with every batch of runs."""
        return _unpickled, (self._pickled,)


@lru_cache(maxsize=1)
def _unpickled(data: bytes) -> Job:
    """Rebuild a job. A worker gets the same one with every batch, so the last is kept."""
    return Job(*pickle.loads(data))
