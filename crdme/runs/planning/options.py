"""The options behind `simulate`, `bd.simulate`, `sweep`, `converge` and the commands.

An ensemble's *part* is its number in the checkpoint. The *revision* numbers the rules by which a
mesh and its rates are made; it is 1 for checkpoints from before release 0.2.0. With
*averaged* `rates` a kernel is its mean over voxels; *matched* ones are scaled so that the mesh
gives each pair's rate constant.
"""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from crdme.errors import ModelError, shown
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.options import Run
from crdme.model.settings import run_arguments
from crdme.readers.access import PathLike, check_writable
from crdme.runs.checkpoint import REVISION, Settings, read_settings


class DaskClient(Protocol):
    """Describes what is used of a `distributed.Client`, since Dask need not be installed."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Return an executor whose tasks run on the cluster."""

    def submit(self, function: Callable[..., object], /, *args: object, pure: bool) -> object:
        """Start a task on the cluster, and return its future."""


@dataclass(frozen=True)
class Options:
    """The arguments of one call, checked. Those named like `simulate`'s mean what they do there.

    `given` holds, as the user wrote them, the arguments that a model's [run] table may also give,
    such as `t_end` and `h`. `deadline` is a value of `time.monotonic` at which to stop early.
    """

    given: Mapping[str, object]
    record_mean: bool = False
    by_region: bool = False
    track: Collection[str] | None = None
    progress: bool = False
    executor: Executor | DaskClient | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    output: PathLike | None = None
    deadline: float = math.inf

    @classmethod
    def of(cls, arguments: dict[str, Any], **overrides: Any) -> "Options":
        """Pick the options out of a public function's `locals()`, and ignore all else there.

        `overrides` replace the arguments that have the same names.
        """
        arguments = arguments | overrides
        given = {key: arguments[key] for key in Run.model_fields if arguments.get(key) is not None}
        others = {key: arguments[key] for key in arguments.keys() & cls.__annotations__}
        return cls(given, **others)

    def run(self, resolved: ResolvedModel) -> Run:
        """Return the model's [run] table, overridden by what is given, in the model's units.

        The table's `dt` is dropped if the table is for Brownian dynamics and the call asks for the
        hybrid method, or the other way round.
        """
        run = run_arguments(resolved, **self.given)
        written_for = run_arguments(resolved).method  # the method of the table's own dt
        if "dt" not in self.given and {written_for, run.method} == {"bd", "hybrid"}:
            return run.updated(dt=None)  # the two methods' time steps have nothing in common
        return run

    @property
    def chosen(self) -> set[str]:
        """The names of the options that are not at their defaults, which a method may refuse.

        Those are the names in `given`, and the four that are tested below. No method refuses the
        others, such as `by_region`.
        """
        names = set(self.given)
        # "auto" is the default. The value is still unchecked, and an array would not compare.
        if isinstance(self.given.get("rates"), str) and self.given["rates"] == "auto":
            names.remove("rates")
        if self.record_mean:
            names.add("record_mean")
        for name in ("track", "checkpoint", "executor"):
            if getattr(self, name) is not None:
                names.add(name)
        return names

    @cached_property
    def stored(self) -> dict[int, Settings]:
        """The settings of each ensemble that the checkpoint already holds, by its part."""
        if self.checkpoint is None or not os.path.exists(self.checkpoint):
            return {}
        return read_settings(self.checkpoint)

    @property
    def revision(self) -> int:
        """The revision of the mesh and its rates to use: the checkpoint's, or else the newest."""
        for settings in self.stored.values():  # all its ensembles have the same
            return settings["revision"]
        return REVISION

    def resumed_rates(self, run: Run) -> str | None:
        """Return the `rates` to use: "averaged" in place of "auto" if the checkpoint has those.

        That holds only for a checkpoint of revision 1. Those from before rates were matched are
        read as "averaged", and their runs must go on with the rates that they began with.
        """
        stored = {settings["rates"] for settings in self.stored.values()}
        if run.rates in (None, "auto") and stored == {"averaged"} and self.revision == 1:
            return "averaged"
        return run.rates

    def __post_init__(self) -> None:
        """Refuse bad options before any work is done. Those in `given` are checked by `run`."""
        if not isinstance(self.by_region, bool):
            raise ModelError(f"by_region: must be True or False, not {shown(self.by_region)}")
        every = self.checkpoint_every
        if not isinstance(every, numbers.Real) or not 0 <= every < math.inf:
            raise ModelError(f"checkpoint_every: must be a number of seconds, not {shown(every)}")
        paths = [path for path in (self.output, self.checkpoint) if path is not None]
        for path in paths:
            if not isinstance(path, str | os.PathLike):
                raise ModelError(f"expected the path of a file, not {shown(path)}")
            check_writable(path)
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise ModelError("the output and the checkpoint must be different files")
        pool = self.executor
        if not (pool is None or hasattr(pool, "submit") or hasattr(pool, "get_executor")):
            raise ModelError(f"executor: must be an Executor or a Dask client, not {shown(pool)}")
