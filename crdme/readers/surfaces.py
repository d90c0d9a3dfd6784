"""Closed triangulated surfaces."""

import io
from functools import lru_cache
from pathlib import Path

import numpy as np

from crdme.errors import ModelError
from crdme.readers.access import MAX_GEOMETRY_BYTES, extra, read_text, reading, stamp
from lattice.shapes.solids import Array

MAX_FACES = 5_000_000
_FORMATS = ("stl", "obj", "ply", "off")


def read(file: str) -> Array:
    """The triangles, as (face, corner, axis). Which way they face does not matter."""
    return _read(*stamp(file, MAX_GEOMETRY_BYTES))


def _contents(path: str, kind: str) -> bytes:
    """Binary files as they are, and text files as plain UTF-8."""
    data = Path(path).read_bytes()
    if kind == "stl" and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return data
    return data if kind == "ply" and b"binary" in data[:200] else read_text(path).encode()


@lru_cache(maxsize=4)
def _read(path: str, *version: int) -> Array:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise ModelError(f"{path}: a surface must be an STL, OBJ, PLY or OFF file")
    trimesh = extra("trimesh", "geometry")
    with reading(path, "a surface"):
        source = io.BytesIO(_contents(path, kind))
        triangles = np.array(trimesh.load_mesh(source, kind, process=False).triangles)
    if not 0 < len(triangles) <= MAX_FACES:
        raise ModelError(f"{path} has {len(triangles):,} faces; it needs 4 to {MAX_FACES:,}")
    if not np.isfinite(triangles).all():
        raise ModelError(f"{path} has a vertex that is not a finite number")
    corners = triangles.reshape(-1, 3)
    vertices, faces = _merged(corners)
    faces = np.sort(faces, axis=1)
    faces = faces[(faces[:, 0] != faces[:, 1]) & (faces[:, 1] != faces[:, 2])]
    # A repeated face is a slip, unless two closed shells share it.
    for candidate in np.unique(faces, axis=0), faces:
        edges = candidate[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
        edges, uses = np.unique(edges, axis=0, return_counts=True)
        if len(candidate) >= 4 and not (uses % 2).any():
            return vertices[candidate]
    loose = edges[uses % 2 == 1]
    if not len(loose):
        raise ModelError(f"{path} encloses no volume")
    where = ", ".join(f"{x:.4g}" for x in vertices[loose[0]].mean(axis=0))
    raise ModelError(
        f"{path} is not a closed surface: it is open along {len(loose)} edges, one of them at "
        f"({where}). Fill its holes in a mesh editor"
    )


def _merged(corners: Array) -> tuple[Array, np.ndarray]:
    """Vertices and faces. Corners within 1e-7 of the surface's size are one vertex."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points, index = np.unique(corners, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(1e-7 * np.ptp(points, axis=0).max(), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(points),) * 2)
    group = connected_components(graph, directed=False)[1]
    return points[np.unique(group, return_index=True)[1]], group[index].reshape(-1, 3)
