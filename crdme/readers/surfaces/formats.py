"""Reads OBJ, OFF and STL files. Text is read line by line, so it may be large.

Each reader returns `Polygons`, three flat arrays: `coordinates`, with three for each vertex;
`corners`, the vertex indices of each face in turn, from 0; and `sizes`, each face's number of
corners. A fault in a file is a ValueError, and so are more faces than `check_face_count` allows.
"""

import os
import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from crdme.errors import shown
from crdme.readers.access import wide_encoding
from crdme.readers.surfaces.polygons import Polygons, check_face_count

Lines = Iterator[list[str]]

# A binary STL file has 80 bytes of any text, a 32-bit count of its facets, and then those records.
_STL_COUNT_AT, _STL_FACETS_AT = 80, 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", 9), ("attribute", "<u2")])


@contextmanager
def words_by_line(path: str) -> Iterator[Lines]:
    """Open a text file, and give the words of each line that has any, without comments.

    A ValueError or an OverflowError in the block becomes a ValueError that names the line last
    read. A StopIteration, from `next` at the end of the file, becomes one that says so.
    """
    with open(path, "rb") as stream:
        encoding = wide_encoding(stream.read(4)) or "utf-8"
    number, line = 0, ""

    def words() -> Lines:
        """Yield each line's words. A vertex or a face that ends in a backslash goes on below."""
        nonlocal number, line
        continued: list[str] = []
        for number, line in enumerate(file, 1):  # noqa: B007
            # Strip a byte order mark, DOS's end of file, and padding with zeros.
            line_words = continued + line.partition("#")[0].strip("\ufeff\x1a\0").split()
            continued = []
            if line_words and line_words[0] in ("v", "f") and line_words[-1].endswith("\\"):
                continued = " ".join(line_words)[:-1].split()
            elif line_words:
                yield line_words

    with open(path, encoding=encoding, errors="replace") as file:
        try:
            yield words()
        except StopIteration:
            raise ValueError("it ends too soon") from None
        except (ValueError, OverflowError) as error:
            raise ValueError(f"line {number}, {shown(line.strip())}: {error}") from None


def parse_vertex(words: list[str]) -> list[float]:
    """Return the first three numbers. Any more are a weight, a normal or a colour."""
    if len(words) < 3:
        raise ValueError("a vertex needs three coordinates")
    try:
        return [float(words[0]), float(words[1]), float(words[2])]
    except ValueError:  # exporters write decimal commas in some locales, and Fortran writes 1D0
        return [float(word.replace(",", ".").lower().replace("d", "e")) for word in words[:3]]


def empty_polygons() -> Polygons:
    """Return polygons with no vertices or faces, in compact arrays that can grow."""
    return Polygons(array("d"), array("q"), array("q"))


def add_face(polygons: Polygons, corners: list[int]) -> None:
    """Append a face, given its vertices' indices. Refuse it if there are then too many faces."""
    polygons.corners.extend(corners)
    polygons.sizes.append(len(corners))
    check_face_count(len(polygons.sizes))


def read_obj(path: str) -> Polygons:
    """Read the vertices and faces of a Wavefront OBJ file."""
    polygons = empty_polygons()
    with words_by_line(path) as lines:
        for key, *words in lines:
            if key == "v":
                polygons.coordinates.extend(parse_vertex(words))
            elif key in ("f", "fo"):
                # A corner is "vertex/texture/normal", and "fo" is an old spelling of "f".
                indices = [int(word.partition("/")[0]) for word in words]
                if 0 in indices:
                    raise ValueError("vertices are numbered from 1")
                so_far = len(polygons.coordinates) // 3  # negative indices count back from here
                add_face(polygons, [n - 1 if n > 0 else so_far + n for n in indices])
            elif key == "surf":
                raise ValueError("free-form surfaces are not read; export polygons")
    return polygons


def read_off(path: str) -> Polygons:
    """Read a text OFF file.

    It has an optional keyword, the counts of vertices and faces, the vertices, and then each face
    as its number of corners and their indices. The keyword is [ST][C][N][4][n]OFF. ST, C and N
    announce extra columns, which are ignored. With 4, a vertex has a fourth coordinate by which the
    others are divided. With n, the dimension is stated before the counts.
    """
    polygons = empty_polygons()
    with words_by_line(path) as lines:
        header = re.fullmatch(r"(?:(?:ST)?C?N?(4?)(n?)OFF)?\s*(.*)", " ".join(next(lines)), re.I)
        assert header is not None
        homogeneous, states_dimension, rest = header.groups()
        counts = rest.split() or next(lines)
        if counts[0].upper() == "BINARY":
            raise ValueError("binary OFF is not read; export it as text")
        if states_dimension:
            if counts[0] != "3":
                raise ValueError("a surface must be in three dimensions")
            counts = counts[1:] or next(lines)
        vertices, faces = map(int, counts[:2])
        for _ in range(vertices):
            words = next(lines)
            weight = parse_vertex(words[1:])[2] if homogeneous else 1  # the fourth number
            polygons.coordinates.extend([x / weight for x in parse_vertex(words)])
        for _ in range(faces):
            size, *words = next(lines)
            while len(words) < int(size):
                words += next(lines)
            add_face(polygons, [int(word) for word in words[: int(size)]])
    return polygons


def read_stl(path: str) -> Polygons:
    """Read an STL file, binary or text.

    A binary file may start with "solid" too, so it is told by a size that fits its count of facets.
    A file of any other size is text if its start has a loop of vertices. If not, it is still read
    as binary if it has room for the stated facets, or states 0 and holds whole ones.
    """
    with open(path, "rb") as file:
        start = file.read(4096)  # enough to reach the first facet of a text file
    stated = int.from_bytes(start[_STL_COUNT_AT:_STL_FACETS_AT], "little")
    # The whole facets that the file has room for, and the bytes that are then left over.
    fitting, spare = divmod(os.path.getsize(path) - _STL_FACETS_AT, _FACET.itemsize)
    text = start.decode(wide_encoding(start) or "utf-8", errors="replace")
    if (fitting, spare) != (stated, 0) and re.search(r"(?i)\bloop\s+vertex\b", text):
        return _text_stl(path)
    if not (0 < stated <= fitting or (stated == spare == 0)):
        raise ValueError("it is neither a text STL file nor a whole binary one")
    check_face_count(count := stated or fitting)  # some programs leave the count at 0
    facets = np.fromfile(path, _FACET, count, offset=_STL_FACETS_AT)
    return Polygons(facets["corners"], np.arange(3 * count), np.full(count, 3))


def _text_stl(path: str) -> Polygons:
    """Read a text STL file, in which each loop of vertices is a face."""
    polygons = empty_polygons()
    with words_by_line(path) as lines:
        for words in lines:
            if "solid" in words[0].lower():  # "solid" or "endsolid", then a name of any words
                continue
            for n, word in enumerate(words):
                if word.lower() == "vertex":
                    polygons.coordinates.extend(parse_vertex(words[n + 1 : n + 4]))
                elif word.lower() == "endloop":
                    # Faces share no vertices, so this one's are all that no face has used yet.
                    used, read = len(polygons.corners), len(polygons.coordinates) // 3
                    add_face(polygons, list(range(used, read)))
    return polygons
