"""The examples that ship with the package."""

import re
import shutil
import tomllib
from collections.abc import Iterator
from pathlib import Path

from crdme.errors import ModelError, unknown
from crdme.readers.access import check_writable, replacing
from crdme.report import Report

_PACKAGE = Path(__file__).parents[1]


def models() -> dict[str, Path]:
    """Find the example models by name: inside the package in a wheel, beside it in a checkout."""
    folder = _PACKAGE / "examples"
    folder = folder if folder.is_dir() else _PACKAGE.parent / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def listing() -> Report:
    """Tabulate the examples, each with the first sentence of its opening comment."""
    rows = [["name", "what it shows"]]
    for name, path in models().items():
        opening = path.read_text("utf-8").partition("\n[")[0]  # all before the first table
        comment = " ".join(re.findall(r"^# ?(.*)", opening, re.M))
        sentences = re.split(r"(?<!\b[A-Z])\. ", comment)  # but not after the E. of E. coli
        rows.append([name, sentences[0].removesuffix(".")])
    return Report().table("Examples; copy one here with: crdme example NAME", rows)


def copy(name: str) -> list[Path]:
    """Copy an example into the current folder, and return the paths of its files.

    Those are the model, the files that it names, and any script, rule file or notebook of its name.
    A file that is already there is never replaced.
    """
    if (model := models().get(name.removesuffix(".toml"))) is None:
        raise ModelError(unknown("example", name, models()))
    companions = [model.with_suffix(suffix).name for suffix in (".py", ".bngl", ".ipynb")]
    named = [model.name, *companions, *_texts(tomllib.loads(model.read_text("utf-8")))]
    shipped = {path.relative_to(model.parent).as_posix(): path for path in model.parent.rglob("*")}
    files = {Path(n): shipped[n] for n in named if n in shipped and shipped[n].is_file()}
    for target, source in files.items():
        is_same = target.is_file() and target.read_bytes() == source.read_bytes()
        if target.exists() and not is_same:
            raise ModelError(
                f"{target} is already here, and differs. Move it, or use another folder"
            )
    check_writable(model.name)
    for target, source in files.items():
        if target.exists():  # and the same, as was checked above
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as scratch:
            shutil.copyfile(source, scratch)
    return list(files)


def _texts(value: object) -> Iterator[str]:
    """Yield every string in a parsed TOML value, since any may name a file."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
