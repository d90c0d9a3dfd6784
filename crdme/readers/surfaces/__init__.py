"""Reads closed surfaces from OBJ, OFF, PLY and STL files.

A file may hold several shells, each a closed surface of its own, such as a cell and its nucleus.
"""

from functools import lru_cache
from pathlib import Path

from crdme.errors import ModelError
from crdme.readers.access import MAX_GEOMETRY_BYTES, file_signature, reading
from crdme.readers.surfaces import formats, ply
from crdme.readers.surfaces.polygons import triangles_of
from crdme.readers.surfaces.topology import shells_of
from lattice.shapes.solids import Array

__all__ = ["read", "shells_of"]

_READERS = {
    ".stl": formats.read_stl,
    ".obj": formats.read_obj,
    ".off": formats.read_off,
    ".ply": ply.read,
}


def read(file: str) -> list[Array]:
    """Return the triangles of each shell, as an array over (face, corner, axis).

    The order of a triangle's corners does not tell its inside from its outside.
    """
    return _read(*file_signature(file, MAX_GEOMETRY_BYTES))


@lru_cache(maxsize=4)
def _read(path: str, *signature: int) -> list[Array]:
    """Read a file. Its time and size, in `signature`, keep the cache from giving an old version."""
    if (reader := _READERS.get(Path(path).suffix.lower())) is None:
        raise ModelError(f"{path}: a surface must be an STL, OBJ, PLY or OFF file")
    with reading(path, "a surface"):
        triangles = triangles_of(reader(path))
    return shells_of(triangles, path)
