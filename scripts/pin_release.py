"""Record what the installed crdme offers and writes, for tests/test_release.py to hold it to.

    python scripts/pin_release.py tests/data/released/COMMIT

Run it with the release installed. The folder must hold a `model.toml` with a parameter `release`
and a region, a `baths.toml`, and a folder `sbml` with the models that `pin_sbml_checkpoints` names.
The script adds the public interface, a result of each kind, and checkpoints that were stopped
part-way, with the results that this release gets by resuming them.
"""

import inspect
import json
import shutil
import sqlite3
import sys
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import typer

import crdme
from crdme.cli.commands import app

SHORT: dict[str, Any] = {"times": [0, 0.1, 0.2], "record": [0.2], "by_region": True}
LONG: dict[str, Any] = {"times": [0, 0.1, 0.2, 0.3], "record": [0.1, 0.3], "runs": 4, "seed": 1}


def parameters(function: Callable[..., Any]) -> list[list[str | None]]:
    """List the name, the kind and the default of each parameter of a function."""
    return [
        [name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
    ]


def keywords(cls: Any) -> dict[str, Any]:
    """Describe the arguments of one of the classes that a model is built from."""
    defaults = {
        name: None if field.is_required() else repr(field.get_default(call_default_factory=True))
        for name, field in cls.model_fields.items()
    }
    return {"positional": list(cls.positional), "keywords": defaults}


def members(instance: Any) -> dict[str, Any]:
    """Map an object's public members to their parameters, or to None for plain attributes."""
    found = {name: getattr(instance, name) for name in dir(instance) if name[0] != "_"}
    return {name: parameters(item) if callable(item) else None for name, item in found.items()}


def interface(model: crdme.Model) -> dict[str, Any]:
    """Describe the public functions, classes, returned objects and command-line flags."""
    public = {name: getattr(crdme, name) for name in crdme.__all__}
    public["bd.simulate"] = crdme.bd.simulate
    public["Model.with_parameters"] = crdme.Model.with_parameters
    commands = typer.main.get_command(app).commands
    return {
        "functions": {
            n: parameters(item) for n, item in public.items() if inspect.isfunction(item)
        },
        "classes": {n: keywords(item) for n, item in public.items() if hasattr(item, "positional")},
        "members": {
            "System": members(crdme.discretize(model, 0.25)),
            "Audit": members(crdme.audit(model, 0.25)),
        },
        "commands": {
            name: sorted(
                flag
                for option in command.params
                for flag in option.opts + option.secondary_opts
                if flag.startswith("-")
            )
            for name, command in commands.items()
        },
    }


class FailingExecutor:
    """An executor that works in this process, and fails once the third run has a frame."""

    _max_workers = 1

    def __init__(self) -> None:
        self.broken = False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Do one batch of work at once, or fail."""
        future: Future = Future()
        if self.broken:
            future.set_exception(crdme.ModelError("stopped on purpose"))
        else:
            batch = function(*arguments)
            self.broken = any(run == 2 for run, _, _ in batch.frames)
            future.set_result(batch)
        return future


def pin_checkpoint(model: crdme.Model, h: float | None, checkpoint: Path, output: Path) -> None:
    """Write a checkpoint that was stopped part-way, and the result of resuming a copy of it."""
    # With no interval between saves a batch ends at every frame, so runs are left in mid-flight.
    with suppress(crdme.ModelError):
        stopping = {"executor": FailingExecutor(), "checkpoint_every": 0}
        crdme.simulate(model, h=h, checkpoint=checkpoint, **stopping, **LONG)
    with closing(sqlite3.connect(checkpoint)) as connection:
        connection.execute("VACUUM")
    shutil.copy(checkpoint, copy := checkpoint.with_name("copy.db"))
    crdme.simulate(model, checkpoint=copy, output=output, **LONG)
    copy.unlink()


def pin_sbml_checkpoints(folder: Path) -> None:
    """Pin a checkpoint of an SBML model in one voxel, in a TOML file's space, and in its own."""
    for name, h in ("mixed.xml", None), ("hosted.toml", 0.25), ("spatial.xml", 0.5):
        path = folder / name
        pin_checkpoint(crdme.load(path), h, path.with_suffix(".db"), path.with_suffix(".nc"))


def main(folder: Path) -> None:
    """Write all the pinned files into the folder."""
    model = crdme.load(folder / "model.toml")
    (folder / "interface.json").write_text(json.dumps(interface(model)) + "\n")

    sampled = SHORT | {"runs": 2, "seed": 1}
    crdme.simulate(model, h=0.25, track=["R"], output=folder / "lattice.nc", **sampled)
    crdme.bd.simulate(model, dt=5e-6, output=folder / "bd.nc", **sampled | {"record": False})
    crdme.simulate(model, h=0.25, method="mean-field", output=folder / "mean-field.nc", **SHORT)
    crdme.sweep(model, {"release": [5, 10]}, h=0.25, output=folder / "sweep.nc", **sampled)

    pin_checkpoint(model, 0.125, folder / "unfinished.db", folder / "finished.nc")
    pin_sbml_checkpoints(folder / "sbml")
    baths = folder / "baths.toml"
    pin_checkpoint(crdme.load(baths), 0.25, baths.with_suffix(".db"), baths.with_suffix(".nc"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
