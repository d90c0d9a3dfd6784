"""Model files: TOML, SBML, or TOML that takes its reactions from SBML."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from crdme.errors import ModelError, shown, unknown
from crdme.model.base import build
from crdme.model.model import Model, scheme_of
from crdme.readers.access import PathLike, read_text, resolve_path
from crdme.runs.results import is_result

# What word processors and web pages put in place of a quote, a space or a minus sign.
_TYPESET = str.maketrans("“”„‘’\u00a0\u202f\u2009−", '"""\'\'   -', "\u200b\ufeff")


def load(path: PathLike, *, parameters: Mapping[str, Any] | None = None) -> Model:
    """Read a model from a TOML or SBML file. `parameters` overrides its named parameters."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a model file, not {shown(path)}")
    if is_result(path):
        raise ModelError(f"{path} is a result, not a model; crdme plot and export read those")
    text, folder, overrides = read_text(path), Path(path).absolute().parent, dict(parameters or {})
    try:
        if text.lstrip().startswith("<"):
            from crdme.files.sbml import well_mixed

            return build(Model, well_mixed(path, overrides))
        data = _parse(text)
        _anchor(data, folder)
        own = data["parameters"] if isinstance(data.get("parameters"), dict) else {}
        old = {name: own[name] for name in own if name in overrides}
        own.update({name: overrides.pop(name) for name in old})
        if "sbml" in data:
            from crdme.files.sbml import spatial

            data = spatial(data, folder, overrides)
        elif overrides:
            raise ModelError(unknown("parameter", next(iter(overrides)), own))
        model = build(Model, data)
        for name, value in old.items():
            scheme_of(model).scope.warn_if_bare(name, value)
        return model
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text := text.translate(_TYPESET))
    except RecursionError:
        raise ModelError("its tables or lists are nested too deeply") from None
    except ValueError as error:
        message = f"not valid TOML: {error}"
        if found := re.search(r"line (\d+)", message):
            line = text.split("\n")[int(found[1]) - 1].strip()
            message += f"\n  {line[:200]}"
            if re.search(r"=\s*[-\d.e]+\s+[^\s,}#\]]", line):
                message += '\n  A quantity with a unit goes in quotes: "10 nm"'
            elif "\\" in line:
                message += "\n  Write a path with / or in single quotes"
        raise ModelError(message) from None


def _anchor(data: dict[str, Any], folder: Path) -> None:
    regions = data.get("regions")
    tables = [data.get("domain"), *(regions.values() if isinstance(regions, dict) else ())]
    for table in tables:
        if isinstance(table, dict):
            tables += table["of"] if isinstance(table.get("of"), list) else []
            if isinstance(table.get("file"), str):
                table["file"] = resolve_path(folder, table["file"])
    starts = [entry.get("initial") for entry in _tables(data.get("species"))]
    starts += [
        start for event in _tables(data.get("events")) for start in _tables(event.get("add"))
    ]
    for start in _tables(starts):
        if isinstance(start.get("density"), str) and start["density"] != "boltzmann":
            start["density"] = resolve_path(folder, start["density"])


def _tables(holder: Any) -> list[dict[str, Any]]:
    """Those in a list or in a table."""
    items = list(holder.values()) if isinstance(holder, dict) else holder
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
