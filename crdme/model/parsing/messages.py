"""Turns pydantic's errors into lines that name the key at fault and say how to fix it.

A model's tables are pydantic classes that derive from `Part`. `root` is the class that was asked to
validate `data`, and a key's `owner` is the class, at any depth, of the table that holds it. An
error's location is pydantic's tuple of keys and list indices that leads to it. A tag is the value
of a `type` or `shape` key, such as "doi" or "ball", which picks one class of a union.
`nearest` returns the choice that a word is likely a misspelling of, or None, and `unknown` writes
the sentence that refuses a word and suggests one of the choices.
"""

import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from crdme.errors import nearest, shown, unknown

Classes = dict[str, type[BaseModel]]

_MOST_LINES = 50  # of one message: about a screen
_LONGEST_LOOP_PATH = 40  # characters shown of the path into shapes that are nested without end
# What a value should have been, by pydantic's name for the error.
_EXPECTED = {
    "tuple_type": "a list",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table (in Python, a dict or its class)",
    "model_attributes_type": "a table (in Python, a dict or its class)",
    "string_type": "text",
    "bool_type": "true or false",
}


def explain(error: ValidationError, root: type[BaseModel], data: object, title: str = "") -> str:
    """Return one message for all the errors found when the class `root` validated `data`."""
    return join_problems(_problems(error, root, data), title)


def join_problems(lines: list[str], title: str = "") -> str:
    """Join the descriptions of one or more problems into a message, under an optional title."""
    prefix = f"{title}: " if title else ""
    if len(lines) == 1:
        return prefix + lines[0]
    listed = lines[:_MOST_LINES]
    if len(lines) > _MOST_LINES:
        listed.append("...")
    return "\n  ".join([f"{prefix}{len(lines)} errors", *listed])


def _problems(error: ValidationError, root: type[BaseModel], data: object) -> list[str]:
    """Return a line for each error. A misspelt key is not also reported as missing."""
    lines = {}  # by location and kind of error, so that a repeated error is listed once
    misspelt = set()  # the locations of the keys that unknown ones were probably meant to be
    by_key, by_tag = _classes_by_key_and_tag(root)
    for item in error.errors(include_url=False):
        location, kind = item["loc"], item["type"]
        path, owner = _locate(location, root, data, by_key, by_tag)
        if kind == "extra_forbidden":
            misspelt.add((*location[:-1], nearest(location[-1], owner.model_fields)))
        elif kind == "recursion_loop":
            path = path[:_LONGEST_LOOP_PATH]
        text = _describe(item, owner)
        lines[location, kind] = f"{path}: {text}" if path else text
    return [
        line
        for (location, kind), line in lines.items()
        if not (kind == "missing" and location in misspelt)
    ]


def _describe(item: ErrorDetails, owner: type[BaseModel]) -> str:
    """Say what is wrong with one key of the class `owner`, given pydantic's record of the error.

    pydantic lists the valid choices in one string, each in single quotes, from which they are
    picked.
    """
    kind, context, given = item["type"], item.get("ctx", {}), item["input"]
    if kind == "value_error":  # one of our own validators raised it
        return str(context["error"])
    if kind == "extra_forbidden":
        return unknown("key", item["loc"][-1], owner.model_fields)
    if kind == "missing":
        return "is required"
    if kind == "union_tag_invalid":
        choices = re.findall("'(.*?)'", context["expected_tags"])
        return unknown(context["discriminator"].strip("'"), context["tag"], choices)
    if kind == "union_tag_not_found":
        key = context["discriminator"].strip("'")
        close = nearest(key, map(str, given)) if isinstance(given, dict) else None
        return unknown("key", close, [key]) if close else f"needs the key {key!r}"
    if kind == "literal_error":
        return unknown("value", given, re.findall("'(.*?)'", context["expected"]))
    if kind == "recursion_loop":
        return "the shapes are nested too deeply"
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}, not {shown(given)}"
    return item["msg"]


def _subclasses(base: type[BaseModel]) -> list[type[BaseModel]]:
    """List all the classes that derive from `base`, at any depth."""
    return [found for child in base.__subclasses__() for found in (child, *_subclasses(child))]


def _classes_by_key_and_tag(root: type[BaseModel]) -> tuple[Classes, Classes]:
    """Return two indexes of the model's classes: by the key that holds them, and by their tag.

    A key is taken to be its class's name in lower case, with an "s" for the reactions, events,
    membranes and observables. The indexes cover every class that derives from `Part`, and `root`
    serves only to find that base.
    """
    # `Part` is found by name, since its module imports this one.
    part = next(base for base in root.__mro__ if base.__name__ == "Part")
    by_key = {cls.__name__.lower(): cls for cls in _subclasses(part)}
    by_tag = {
        tag: cls
        for cls in by_key.values()
        for key in ("type", "shape")
        if key in cls.model_fields
        for tag in get_args(cls.model_fields[key].annotation)
    }
    for key in by_key.keys() & {"reaction", "event", "membrane", "observable"}:
        by_key[f"{key}s"] = by_key[key]
    return by_key, by_tag


def _locate(
    location: tuple[int | str, ...],
    root: type[BaseModel],
    data: Any,
    by_key: Classes,
    by_tag: Classes,
) -> tuple[str, type[BaseModel]]:
    """Return a key's path as users write it, and the class that holds the key.

    pydantic's `location` includes the tag that picked a member of a union, such as "doi", which is
    left out here. It also gives a species by its index, which is replaced by its name in `data`, if
    it has one. So ("species", 0, "diffusion") may become "species.A.diffusion".
    """
    path, owner, previous = "", root, None
    for depth, entry in enumerate(location):
        # A tag follows a key that holds one member of a union, or an item of a collection of them.
        # "of" lists the parts of a compound shape, and "potential" the terms of a potential.
        may_be_tag = previous in ("domain", "kernel", "placement") or (
            depth > 1 and location[depth - 2] in ("of", "regions", "potential")
        )
        if isinstance(entry, int):
            item = data["species"][entry] if path == "species" else None
            name = item.get("name") if isinstance(item, dict) else getattr(item, "name", None)
            path += f".{name}" if isinstance(name, str) else f"[{entry}]"
        elif may_be_tag and entry in by_tag:
            owner = by_tag[entry]
        else:
            path += f".{entry}" if path else entry
            # The last entry is the faulty key itself, and a name that the user chose is no class's.
            is_last = depth == len(location) - 1
            is_users_name = previous in ("regions", "membranes", "observables")
            if not is_last and not is_users_name:
                owner = by_key.get(entry, owner)
        previous = entry
    return path, owner
