"""The options that commands share, and how their text is read.

`flags` is a command's parameters by name, as typer passes them in.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option
from typer.models import OptionInfo

from crdme.errors import ModelError, shown
from crdme.files.loading import load
from crdme.methods import METHODS
from crdme.model.model import Model, resolved_of
from crdme.model.schema.options import Run
from crdme.readers.access import import_extra
from crdme.report import printable
from crdme.runs.planning.options import Options

if TYPE_CHECKING:
    from distributed import Client


def option(help: str, metavar: str, *names: str) -> OptionInfo:
    """Declare a flag with its help and the word for its value; `names` replace the usual name."""
    return Option(*names, help=help, metavar=metavar, show_default=False)


ModelFile = Annotated[Path, Argument(metavar="MODEL", hidden=True)]
File = Annotated[Path, Argument(metavar="FILE", hidden=True)]
Width = Annotated[
    str | None, option("The largest voxel width, or one per axis: 5,5,2.", "LENGTH", "--h")
]
End = Annotated[str | None, option("The time to run to.", "TIME")]
Step = Annotated[str | None, option("The time step of the methods bd and hybrid.", "TIME")]
Times = Annotated[str | None, option("The times to count at, in place of --t-end.", "T,T,...")]
MethodName = Annotated[str | None, option(f"One of {', '.join(METHODS)}.", "NAME")]
Fields = Annotated[str | None, option("The hybrid method's fields; by default chosen.", "A,B,...")]
Runs = Annotated[int | None, option("How many independent runs.", "N")]
Seed = Annotated[int | None, option("Drawn and stored if not given.", "N")]
Workers = Annotated[int | None, option("Threads; by default one per core.", "N")]
Output = Annotated[Path | None, option("The file to write.", "FILE", "-o", "--output")]
ByRegion = Annotated[bool, Option("--by-region", help="Also count in each region.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Plot = Annotated[bool, Option(help="Draw a .png beside the result.")]
Settings = Annotated[list[str] | None, option("Override a named parameter.", "NAME=VALUE", "--set")]
Checkpoint = Annotated[Path | None, option("Save progress here, and resume from it.", "FILE")]
Every = Annotated[float, Option(help="The interval between checkpoints.", metavar="SECONDS")]
Rates = Annotated[str | None, option("Kernels on the mesh: auto, matched or averaged.", "NAME")]
Volume = Annotated[
    str | None, option("Keep an SBML or .net file's concentrations in this volume.", "VOLUME")
]
Scale = Annotated[
    float | None, option("Multiply an SBML or .net file's molecules by this.", "FACTOR")
]
Scheduler = Annotated[str | None, option("Run on the Dask cluster with this scheduler.", "ADDRESS")]


def split_list(given: str | None) -> list[str] | None:
    """Split a flag's text at its commas. None, for no flag, stays None, and blank text gives []."""
    if given is None:
        return None
    return [item.strip() for item in given.split(",")] if given.strip() else []


def split_if_list(given: str | None) -> str | list[str] | None:
    """Split a flag's text at its commas if it has any, and otherwise leave it as one value."""
    return split_list(given) if given and "," in given else given


def length_text(model: Model, value: float) -> str:
    """Write a length in a model's own unit, in a form that the model reads back exactly."""
    return f"{value!r} {resolved_of(model).scope.unit(1, 0)}".strip()


def assignments(flag: str, given: list[str] | None) -> dict[str, str]:
    """Read the NAME=VALUE texts that a repeated flag has been given."""
    found = {}
    for item in given or ():
        name, sign, value = (part.strip() for part in item.partition("="))
        if not (name and sign and value):
            raise ModelError(f"{flag}: write name=value, not {shown(item)}")
        if name in found:
            raise ModelError(f"{flag}: {name} is given twice")
        found[name] = value
    return found


@contextmanager
def opened_model(path: Path, flags: dict[str, Any]) -> Iterator[Model]:
    """Load a command's model, and put its file's name in any error that is raised in the block.

    `flags["settings"]` holds the texts of `--set`. An interrupt in the block is told in one line,
    and ends the command with the code 130.
    """
    resized = {name: flags[name] for name in ("volume", "scale") if flags.get(name) is not None}
    model = load(path, parameters=assignments("--set", flags["settings"]), **resized)
    try:
        yield model
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except KeyboardInterrupt as stop:
        with suppress(OSError):  # after SIGHUP there is no terminal to tell
            print(printable(f"crdme: {str(stop) or 'interrupted'}"), file=sys.stderr)
        raise Exit(130) from None


def require_distinct(**paths: Path | None) -> None:
    """Refuse one path in two roles, so that a command never writes over a file that it uses.

    Each keyword is the name of a role, as the message gives it. A path of None is skipped.
    """
    seen: dict[str, str] = {}
    for role, path in paths.items():
        if path is not None and (other := seen.setdefault(os.path.realpath(path), role)) != role:
            raise ModelError(
                f"{path} would be both the {other} and the {role}; choose another name"
            )


@contextmanager
def simulation_keywords(
    flags: dict[str, Any], output: Path, **parsed: object
) -> Iterator[dict[str, Any]]:
    """Yield a command's flags as the keywords of a simulation, with any cluster connected.

    The flags that are passed on are those named in `Run` or `Options`, the two sets of a
    simulation's arguments. `parsed` replaces the flags whose text had to be split.
    """
    names = flags.keys() & {*Run.model_fields, *Options.__annotations__}
    address = flags["scheduler"]
    with nullcontext() if address is None else _cluster(address) as client:
        always = {"output": output, "progress": True, "executor": client}
        yield {name: flags[name] for name in names} | parsed | always


def _cluster(address: str) -> "Client":
    """Connect to the Dask scheduler at an address."""
    distributed = import_extra("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=10)  # seconds; a wrong address should fail soon
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"--scheduler: cannot reach {shown(address)}: {error}") from None
