"""This module parses an SBML file as XML, and cuts out the part of its text that is core SBML.

The spatial package is read from these elements, since few files pass libsbml's checks of it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from crdme.errors import ModelError, shown
from crdme.files.networks.tables import LARGEST

MAX_DEPTH = 200  # of XML elements; libsbml recurses

# This matches the namespace of one of SBML's packages, and captures the package's name.
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(?!core)(\w+)")
# This matches an attribute such as layout:required="true", on one line.
_REQUIRED = re.compile(rb"""[\w.-]+:required[ \t]*=[ \t]*("[^"\n]*"|'[^'\n]*')""")
# The packages that a file may require. We read the last, and no trajectory depends on the others.
_HARMLESS = ("layout", "render", "groups", "req", "spatial")


@dataclass(eq=False)
class Element:
    """This is an XML element. Its tag and its attributes' names have no prefixes."""

    tag: str
    attributes: dict[str, str]
    start: int = 0  # with `end`, its range in `Markup.data`, up to the tag that follows it
    end: int = 0
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)  # of its text, as the parser gave them

    @property
    def text(self) -> str:
        """Return the text that lies directly in the element."""
        return "".join(self.pieces)

    def get(self, name: str, default: str = "") -> str:
        """Return an attribute without surrounding spaces."""
        return self.attributes.get(name, default).strip()

    def flag(self, name: str) -> bool | None:
        """Return a boolean attribute, or None if it is missing or unreadable."""
        return {"true": True, "1": True, "false": False, "0": False}.get(self.get(name).lower())

    def number(self, name: str, default: float | None = None) -> float:
        """Return an attribute as a finite number, or refuse it.

        A missing or empty attribute gives `default`, and is refused if there is none. A number as
        large as `LARGEST` counts as infinite.
        """
        try:
            value = float(self.get(name) or default)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            value = float("nan")
        if not abs(value) < LARGEST:
            raise ModelError(f"{self.tag} {self.get('id')!r} needs a number for {name}")
        return value

    def child(self, tag: str) -> "Element | None":
        """Return the first child with this tag, if there is one."""
        return next((child for child in self.children if child.tag == tag), None)

    def descendants(self) -> Iterator["Element"]:
        """Yield every element within this one, in the file's order."""
        for child in self.children:
            yield child
            yield from child.descendants()

    def listed(self, *plurals: str) -> Iterator["Element"]:
        """Yield the members of its child lists with these names: "Species" means listOfSpecies."""
        for child in self.children:
            if child.tag.removeprefix("listOf") in plurals:
                yield from (c for c in child.children if c.tag not in ("annotation", "notes"))


class Markup:
    """This is a file's tree of elements under `root`, and its bytes in `data`.

    It refuses entities, deep nesting, and packages that the file requires and that are not read.
    """

    def __init__(self, text: str) -> None:
        # The text is already decoded, so its declaration gives way to one of UTF-8. Its line breaks
        # stay, so that errors name the right lines.
        text = re.sub(r"^\s*<\?xml[^>]*\?>", lambda old: "\n" * old[0].count("\n"), text)
        self.data = ('<?xml version="1.0" encoding="UTF-8"?>' + text).encode(errors="replace")
        self._parser = parser = expat.ParserCreate()
        # The elements that are open, each with the namespaces that hold within it. The first is a
        # stand-in for the root's parent.
        self._open: list[tuple[Element, dict[str, str]]] = [(Element("", {}), {})]
        self._closed: Element | None = None  # one that has closed, and whose end is not yet known
        self._foreign: list[Element] = []  # those that `core` leaves out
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
        """Return the text for libsbml: without notes, annotations and the elements of packages.

        What remains keeps its line numbers.
        """
        position = self.root.children[0].start if self.root.children else 0
        # The root loses its attributes such as layout:required. `_check_root` has dealt with them,
        # and libsbml would reject them in a file below SBML's level 3.
        kept = [_REQUIRED.sub(b"", self.data[:position])]
        for element in self._foreign:
            if element.start >= position:  # else it lies within one that was cut out
                lines = self.data.count(b"\n", element.start, element.end)
                kept += [self.data[position : element.start], b"\n" * lines]
                position = element.end
        return b"".join([*kept, self.data[position:]]).decode()

    def source(self, element: Element) -> str:
        """Return an element's text as the file has it, tags and all.

        It runs on to the next tag, and so includes any text that follows the element.
        """
        return self.data[element.start : element.end].decode()

    def _mark(self) -> int:
        """Return the parser's position, and make it the end of the element that last closed.

        The parser tells only at which byte a tag starts, so an element is taken to end where the
        next tag starts.
        """
        if self._closed:
            self._closed.end, self._closed = self._parser.CurrentByteIndex, None
        return self._parser.CurrentByteIndex

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        """Open an element, and note it if libsbml is not to see it. The parser calls this."""
        if len(self._open) > MAX_DEPTH:
            raise ModelError(f"its elements are nested more than the limit of {MAX_DEPTH} deep")
        parent, namespaces = self._open[-1]
        declared = {  # namespaces by prefix, which is "" for the default one
            key.partition(":")[2]: value
            for key, value in attributes.items()
            if key.partition(":")[0] == "xmlns"
        }
        if declared:
            namespaces = namespaces | declared
        prefix, _, tag = name.rpartition(":")
        if len(self._open) == 1:
            _check_root(name, attributes, namespaces)
        plain = {
            key.rpartition(":")[2]: value
            for key, value in attributes.items()
            if not key.startswith("xmlns")
        }
        parent.children.append(element := Element(tag, plain, self._mark()))
        is_foreign = tag in ("annotation", "notes") or _PACKAGE.search(namespaces.get(prefix, ""))
        if is_foreign and len(self._open) > 1:  # never the root
            self._foreign.append(element)
        self._open.append((element, namespaces))

    def _leave(self, name: str) -> None:
        """Close an element. The parser calls this."""
        self._mark()
        self._closed = self._open.pop()[0]

    def _entity(self, name: str, *rest: object) -> None:
        """Refuse an entity, which could expand without bound. The parser calls this."""
        raise ModelError(f"declares the XML entity {shown(name)}, which SBML does not allow")


def _check_root(name: str, attributes: dict[str, str], namespaces: dict[str, str]) -> None:
    """Refuse a root that is not <sbml>, or that requires a package that is not read."""
    if name.rpartition(":")[2] != "sbml":
        raise ModelError(f"is XML, but not SBML: it starts with {shown(name)}")
    for key, value in attributes.items():
        prefix, _, plain = key.rpartition(":")
        if prefix and plain == "required" and value.strip() in ("true", "1"):
            found = _PACKAGE.search(namespaces.get(prefix, ""))
            if (package := found[1] if found else prefix) not in _HARMLESS:
                raise ModelError(f"needs the SBML package {package!r}, which is not read")
