"""An SBML file as XML: its elements, and the part of its text that is SBML core."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from crdme.errors import ModelError, shown

MAX_DEPTH = 200  # of XML elements; libsbml recurses

_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(?!core)(\w+)")
_REQUIRED = re.compile(rb"""[\w.-]+:required[ \t]*=[ \t]*("[^"\n]*"|'[^'\n]*')""")
# No trajectory depends on these, whatever a file claims; or they are read here.
_HARMLESS = ("layout", "render", "groups", "req", "spatial")


@dataclass(eq=False)
class Element:
    """Its tag and its attributes' names have no prefixes."""

    tag: str
    attributes: dict[str, str]
    start: int = 0  # its bytes in the file
    end: int = 0
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces)

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default).strip()

    def flag(self, name: str) -> bool | None:
        return {"true": True, "1": True, "false": False, "0": False}.get(self.get(name).lower())

    def number(self, name: str, default: float | None = None) -> float:
        try:
            value = float(self.get(name) or default)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            value = float("nan")
        if not abs(value) < 1e60:
            raise ModelError(f"{self.tag} {self.get('id')!r} needs a number for {name}")
        return value

    def child(self, tag: str) -> "Element | None":
        return next((child for child in self.children if child.tag == tag), None)

    def descendants(self) -> Iterator["Element"]:
        for child in self.children:
            yield child
            yield from child.descendants()

    def listed(self, *plurals: str) -> Iterator["Element"]:
        """The members of its lists with these names, such as "Species"."""
        for child in self.children:
            if child.tag.removeprefix("listOf") in plurals:
                yield from (c for c in child.children if c.tag not in ("annotation", "notes"))


class Markup:
    """`core` is the text less notes, annotations and packages' elements, with the same lines."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"^\s*<\?xml[^>]*\?>", lambda old: "\n" * old[0].count("\n"), text)
        self.data = ('<?xml version="1.0" encoding="UTF-8"?>' + text).encode(errors="replace")
        self._parser = parser = expat.ParserCreate()
        self._open: list[tuple[Element, dict[str, str]]] = [(Element("", {}), {})]
        self._closed: Element | None = None
        self._foreign: list[Element] = []
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.CharacterDataHandler = lambda piece: self._open[-1][0].pieces.append(piece)
        parser.EntityDeclHandler = self._entity
        try:
            parser.Parse(self.data, True)
        except expat.ExpatError as error:
            raise ModelError(f"not valid XML: {error}") from None
        self.root = self._open[0][0].children[0]

    @property
    def core(self) -> str:
        position = self.root.children[0].start if self.root.children else 0
        # These have been judged, and libsbml rejects even a layout's below level 3.
        kept = [_REQUIRED.sub(b"", self.data[:position])]
        for element in self._foreign:
            if element.start >= position:
                lines = self.data.count(b"\n", element.start, element.end)
                kept += [self.data[position : element.start], b"\n" * lines]
                position = element.end
        return b"".join([*kept, self.data[position:]]).decode()

    def source(self, element: Element) -> str:
        return self.data[element.start : element.end].decode()

    def _mark(self) -> int:
        """An element ends where the next tag starts."""
        if self._closed:
            self._closed.end, self._closed = self._parser.CurrentByteIndex, None
        return self._parser.CurrentByteIndex

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._open) > MAX_DEPTH:
            raise ModelError(f"its elements are nested more than the limit of {MAX_DEPTH} deep")
        parent, spaces = self._open[-1]
        if own := {k[6:]: v for k, v in attributes.items() if k.partition(":")[0] == "xmlns"}:
            spaces = spaces | own
        prefix, _, tag = name.rpartition(":")
        if len(self._open) == 1:
            _check_root(name, attributes, spaces)
        plain = {k.rpartition(":")[2]: v for k, v in attributes.items() if k[:5] != "xmlns"}
        parent.children.append(element := Element(tag, plain, self._mark()))
        if tag in ("annotation", "notes") or _PACKAGE.search(spaces.get(prefix, "")):
            self._foreign += [element] * (len(self._open) > 1)
        self._open.append((element, spaces))

    def _leave(self, name: str) -> None:
        self._mark()
        self._closed = self._open.pop()[0]

    def _entity(self, name: str, *rest: object) -> None:
        raise ModelError(f"declares the XML entity {shown(name)}, which SBML does not allow")


def _check_root(name: str, attributes: dict[str, str], spaces: dict[str, str]) -> None:
    if name.rpartition(":")[2] != "sbml":
        raise ModelError(f"is XML, but not SBML: it starts with {shown(name)}")
    for key, value in attributes.items():
        prefix, _, plain = key.rpartition(":")
        if prefix and plain == "required" and value.strip() in ("true", "1"):
            found = _PACKAGE.search(spaces.get(prefix, ""))
            if (package := found[1] if found else prefix) not in _HARMLESS:
                raise ModelError(f"needs the SBML package {package!r}, which is not read")
