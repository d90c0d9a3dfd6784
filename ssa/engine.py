"""This is the interface between a sampler and whatever runs ensembles of it."""

from typing import Protocol

from numpy.typing import NDArray

WORK = 10_000_000  # the computing effort between pauses, in units of about one hop

Arrays = dict[str, NDArray]


class Explosion(RuntimeError):
    """A run's population passed MAX_MOLECULES. The engine's tally is still good."""


class Engine(Protocol):
    """An engine takes one run at a time through a fixed, increasing list of times: the *stops*.

    A run's course depends on (seed, run) alone: not on the runs that the engine did before, on
    where `advance` pauses, or on a `save` and `restore` in between. An engine may be built to halt
    at the first reaction, after which nothing more happens at the later stops.
    """

    def prepare(self) -> None:
        """Compile the code, or load it from the cache."""

    def start(self, seed: int, run: int) -> None:
        """Begin a run at time 0."""

    def advance(self, stops: int, work: int = WORK) -> bool:
        """Go on with the run, for a fraction of a second at most.

        It pauses after `work` more units of effort, each about one hop. Returns True once `stops`
        stops have been passed since the start. The state is then that at the last of them.
        """

    @property
    def passed(self) -> int:
        """Return how many stops have been passed."""

    def frame(self) -> Arrays:
        """Return each molecule's `species` and its place: a flat `voxel` index, or a `position`.

        An engine may add the molecule's `cell`; its `track` number and the net periodic faces that
        it has crossed (`images`); or the `amount` that an item stands for, where that is a field's.
        """

    def tally(self) -> Arrays:
        """Return copies of the run's counts so far.

        They are `counts` and `absorbed` over (stop, species), `fired` for each direction of each
        reaction, `hops`, and `first_reaction`, which is a time or NaN. Rows of stops not yet passed
        hold -1. `absorbed` counts the molecules lost at absorbing faces since the start.
        """

    def save(self) -> Arrays:
        """Return a copy of the whole state, as plain arrays."""

    def restore(self, state: Arrays) -> bool:
        """Take up a saved state.

        Returns False if another release laid it out differently. The run must then start again.
        """
