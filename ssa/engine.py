"""The interface between a sampler and whatever runs ensembles of it."""

from typing import Protocol

from numpy.typing import NDArray

WORK = 10_000_000  # between pauses, in units of about one hop

Arrays = dict[str, NDArray]


class Explosion(RuntimeError):
    """A run's population passed MAX_MOLECULES. The engine's tally is still good."""


class Engine(Protocol):
    """One run at a time, through a fixed, increasing list of times: the stops.

    A run's course depends on (seed, run) alone: not on the runs that the engine did before, on
    where `advance` pauses, or on a `save` and `restore` in between.
    """

    def prepare(self) -> None:
        """Compile the code, or load it from the cache."""

    def start(self, seed: int, run: int) -> None:
        """Begin a run at time 0."""

    def advance(self, stops: int, work: int = WORK) -> bool:
        """Work for a fraction of a second at most. True once `stops` stops have been passed,
        and the state is then that at the last of them."""

    @property
    def passed(self) -> int:
        """How many stops have been passed."""

    def frame(self) -> Arrays:
        """Where the molecules are: `species`, and flat `voxel` indices or `position` rows."""

    def tally(self) -> Arrays:
        """Copies of `counts` and `absorbed` (stop, species), `fired` (channel), `hops`, and
        `first_reaction` (a time, or NaN). Rows of stops not yet passed hold -1."""

    def save(self) -> Arrays:
        """A copy of the whole state, as plain arrays."""

    def restore(self, state: Arrays) -> bool:
        """Take up a saved state. False if it is laid out differently, by another release: the
        run must then start again."""
