"""This module splits a BioNetGen .net file into blocks, from "begin NAME" to "end NAME"."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from crdme.errors import ModelError, shown

MAX_LINE_CHARACTERS = 1_000_000  # a group that lists every species of the largest network fits

_MARKER = re.compile(r"(begin|end)\s+([\w ]+)", re.IGNORECASE)
_ACTION = re.compile(r"\w+\s*\(.*\)\s*;?")  # such as setOption(...), which old versions copy over
_SYNONYMS = {"seed species": "species"}


class Line(NamedTuple):
    """This is one statement of the file: an entry of a block, a block's marker, or an action."""

    number: int  # in the file, from 1; of the last, if several lines were joined
    text: str  # without its comment, and with single spaces
    comment: str  # what follows the "#" on that line, or ""

    def error(self, cause: str) -> ModelError:
        """Return an error that names and quotes this line."""
        return ModelError(f"line {self.number}, {shown(self.text)}: {cause}")


def looks_like_net(text: str) -> bool:
    """Tell whether a file's first statement is BioNetGen's: a block's marker, or an action.

    No TOML or XML file starts so.
    """
    for line in _lines(text):
        return bool(_MARKER.fullmatch(line.text) or _ACTION.fullmatch(line.text))
    return False


def split_blocks(text: str) -> dict[str, list[Line]]:
    """Return the lines of each block, by the block's name in lower case.

    The lines "begin model" and "end model" are skipped, and so are actions outside the blocks.
    A block named "seed species" is returned as "species". Raises ModelError if a block is nested,
    repeated or left open, an "end" matches no open block, any other statement is outside the
    blocks, or a line is too long.
    """
    blocks: dict[str, list[Line]] = {}
    open_name: str | None = None
    for line in _lines(text):
        if len(line.text) > MAX_LINE_CHARACTERS:
            raise line.error(f"is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        if not (marker := _MARKER.fullmatch(line.text)):
            if open_name is not None:
                blocks[open_name].append(line)
            elif not _ACTION.fullmatch(line.text):
                raise line.error('is outside any block; a comment starts with "#"')
            continue
        name = _SYNONYMS.get(marker[2].lower(), marker[2].lower())
        if name == "model":  # it encloses all the others
            continue
        if marker[1].lower() == "end":
            if name != open_name:
                raise line.error("ends a block that is not open")
            open_name = None
        elif open_name is not None:
            raise line.error(f'comes before "end {open_name}"')
        elif name in blocks:
            raise line.error("begins that block a second time")
        else:
            open_name, blocks[name] = name, []
    if open_name is not None:
        raise ModelError(f'has no "end {open_name}", so it may have been cut short')
    return blocks


def _lines(text: str) -> Iterator[Line]:
    """Yield the lines that hold more than a comment, joining those that end in a backslash.

    Such a line loses its backslash and is joined to the next, with no space added. If it is the
    last and no newline follows it, the unfinished statement is dropped.
    """
    begun: list[str] = []
    for number, whole in enumerate(text.split("\n"), 1):
        statement, _, comment = whole.partition("#")
        statement = " ".join(statement.split())
        if statement.endswith("\\"):
            begun.append(statement[:-1])
        elif joined := "".join([*begun, statement]).strip():
            yield Line(number, joined, comment)
            begun = []
