"""Reads PLY files, as text or binary, with any elements and properties.

An element is a table, such as the vertices or the faces, and its properties are the columns. A
property is one number, or a list that is stored as its length and then its values. A code is a
type's letter in Python's `struct`, so a list has a code of two letters. A byte order is "<" or ">".
`Lines` yields the words of each line that has any. A bad file raises ValueError.
"""

import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from crdme.readers.surfaces.formats import (
    Lines,
    add_face,
    empty_polygons,
    parse_vertex,
    words_by_line,
)
from crdme.readers.surfaces.polygons import Polygons, check_face_count

# PLY's names of types, in both spellings, and their codes in the module struct.
_NAMES = "char uchar short ushort int uint float double"
_SIZED = "int8 uint8 int16 uint16 int32 uint32 float32 float64 int64 uint64"
_CODES = dict(zip(_NAMES.split(), "bBhHiIfd")) | dict(zip(_SIZED.split(), "bBhHiIfdqQ"))
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


Row = list[Any]
"""The value of each property: a word or a number or, for a list property, a sequence of them."""
Rows = Iterator[Row] | np.ndarray
"""An element's rows, one by one or as a structured array whose fields are f0, f1 and so on."""


class _Element(NamedTuple):
    """Describes one table that the header announces, such as the vertices or the faces."""

    name: str
    rows: int
    properties: dict[str, str]  # each one's code; for a list, the length's and then the values'

    def column(self, *names: str) -> int:
        """Return the position of the first property that has one of these names."""
        for n, name in enumerate(self.properties):
            if name in names:
                return n
        raise ValueError(f"its element {self.name} has no property {names[0]}")


def read(path: str) -> Polygons:
    """Read the vertices and faces of a PLY file."""
    with words_by_line(path) as lines:
        order, elements = _header(lines)
        if not order:
            return _collect_polygons((element, _text_rows(lines, element)) for element in elements)
    data = np.memmap(path, np.uint8, "r")
    # The header's last line is taken to have the same line ending as its first. Otherwise a line
    # feed that is the first byte of the data could be mistaken for part of a CR LF.
    ends = re.search(rb"(?is)ply[ \t]*(\r\n|\n|\r).*?[\r\n]end_header[ \t]*\1", data.data)
    if ends is None:
        raise ValueError("its header has no end")
    return _collect_polygons(_binary_tables(data, ends.end(), order, elements))


def _header(lines: Lines) -> tuple[str, list[_Element]]:
    """Return the byte order, which is empty for text, and the elements that the header lists."""
    if next(lines)[0].lower() != "ply":
        raise ValueError("a PLY file starts with ply")
    order, elements = "", []
    try:
        while (words := [word.lower() for word in next(lines)])[0] != "end_header":
            if words[0] == "format":
                order = _ORDERS[words[1]]
            elif words[0] == "element":
                elements.append(_Element(words[1], int(words[2]), {}))
                if words[1] == "face":
                    check_face_count(elements[-1].rows)
            elif words[0] == "property":
                types = [_CODES[word] for word in words[1:-1] if word != "list"]
                elements[-1].properties[words[-1]] = "".join(types)
    except LookupError:
        raise ValueError("this is not PLY") from None
    return order, elements


def _collect_polygons(tables: Iterator[tuple[_Element, Rows]]) -> Polygons:
    """Gather the vertices and faces. Each element comes with its rows, or with an array of them."""
    polygons = empty_polygons()
    for element, rows in tables:
        if element.name == "vertex" and isinstance(rows, np.ndarray):
            columns = [rows[f"f{element.column(axis)}"] for axis in "xyz"]
            # A binary table of fixed rows. numpy names its columns f0, f1 and so on.
            polygons = polygons._replace(coordinates=np.stack(columns, axis=1))
        elif element.name == "vertex":
            x, y, z = map(element.column, "xyz")
            for row in rows:
                polygons.coordinates.extend(parse_vertex([row[x], row[y], row[z]]))
        elif element.name in ("face", "tristrips") and element.rows:
            column = element.column("vertex_indices", "vertex_index")
            for row in rows:
                corners = [int(corner) for corner in row[column]]
                for face in [corners] if element.name == "face" else _strips(corners):
                    add_face(polygons, face)
        elif not isinstance(rows, np.ndarray):  # read past an element that is not needed
            for _ in rows:
                pass
    return polygons


def _strips(corners: list[int]) -> Iterator[list[int]]:
    """Yield the triangles of strips: any three corners in a row, where -1 starts a new strip.

    Every second triangle of a strip winds the other way, and is not turned round here.
    """
    return (list(face) for face in zip(corners, corners[1:], corners[2:]) if -1 not in face)


def _text_rows(lines: Lines, element: _Element) -> Iterator[Row]:
    """Yield an element's rows of words, wherever their lines break. A list property is a list."""
    words: list[str] = []

    def take(count: int) -> list[str]:
        """Take so many words, reading more lines as needed."""
        while len(words) < count:
            if (line := next(lines, None)) is None:
                raise ValueError("the file ends too soon")
            words.extend(line)
        taken = words[:count]
        del words[:count]
        return taken

    codes = element.properties.values()
    plain = all(len(code) == 1 for code in codes)  # no property is a list
    for _ in range(element.rows if codes else 0):
        if plain:
            yield take(len(codes))
        else:
            yield [take(1)[0] if len(code) == 1 else take(int(take(1)[0])) for code in codes]
    if words:
        raise ValueError(f"the rows of {element.name} hold more than the header says")


def _binary_tables(
    data: np.ndarray, position: int, order: str, elements: list[_Element]
) -> Iterator[tuple[_Element, Rows]]:
    """Yield each element with its rows, from the byte at `position` on.

    Rows of a fixed length come as one structured array. Others come one by one, and must be used up
    before the next element is asked for.

    An element with no properties takes no bytes, and is not yielded.
    """
    buffer = data.data

    def take(count: int, code: str) -> tuple[Any, ...]:
        """Take so many values of a type."""
        nonlocal position
        layout = f"{order}{count}{code}"
        start, position = position, position + struct.calcsize(layout)
        if position > len(buffer):
            raise ValueError("it ends too soon")
        return struct.unpack_from(layout, buffer, start)

    def row(codes: list[str]) -> Row:
        """Take one row. A list property is its length, and then its values."""
        return [take(take(1, c[0])[0], c[1]) if len(c) == 2 else take(1, c)[0] for c in codes]

    for element in elements:
        codes = list(element.properties.values())
        if any(len(code) == 2 for code in codes):
            yield element, (row(codes) for _ in range(element.rows))
        elif codes:
            dtype = np.dtype([("", order + code) for code in codes])
            start, position = position, position + element.rows * dtype.itemsize
            if position > len(buffer):
                raise ValueError("it ends too soon")
            yield element, np.frombuffer(buffer, dtype, element.rows, start)
