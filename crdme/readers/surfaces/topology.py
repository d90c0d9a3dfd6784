"""Joins loose triangles into closed shells. Triangles are arrays over (face, corner, axis)."""

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from lattice.shapes.solids import Array

Indices = NDArray[np.intp]


def shells_of(triangles: Array, name: str) -> list[Array]:
    """Return the triangles of each closed shell, or refuse a surface that is open.

    A shell is a set of faces joined by edges, each edge in two of them. The triangles do not keep
    their orientation, since each one's corners are sorted. Errors call the surface `name`.
    """
    if len(triangles) < 4:
        raise ModelError(f"{name} has {len(triangles)} faces; a closed surface needs at least 4")
    vertices, faces = _merge_close_vertices(triangles.reshape(-1, 3))
    faces = np.sort(faces, axis=1)
    # Drop the triangles of which two corners have merged.
    faces = faces[(faces[:, 0] != faces[:, 1]) & (faces[:, 1] != faces[:, 2])]
    # A repeated face is usually a slip, so the faces are first tried without repeats. If that
    # leaves the surface open, they are tried with them, since two closed shells may share a face.
    without_repeats = faces[np.sort(_unique_rows(faces)[0])]
    for candidate in without_repeats, faces:
        # Each edge is one number: its lower vertex × the number of vertices + its higher one.
        edges = (candidate[:, [0, 1, 0]] * len(vertices) + candidate[:, [1, 2, 2]]).ravel()
        distinct, uses = np.unique(edges, return_counts=True)
        if len(candidate) >= 4 and not (uses % 2).any():
            # Sorted, the edges fall into equal pairs, and edge n belongs to face n // 3. Where four
            # faces meet, the stable sort joins those that are nearer in the file.
            neighbours = np.argsort(edges, kind="stable").reshape(-1, 2) // 3
            shell = _components(neighbours, len(candidate))  # the number of each face's shell
            ordered = vertices[candidate[np.argsort(shell, kind="stable")]]
            shells = np.split(ordered, np.cumsum(np.bincount(shell))[:-1])
            if shells := [one for one in shells if len(one) >= 4]:  # fewer enclose nothing
                return shells
    if not len(loose := distinct[uses % 2 == 1]):
        raise ModelError(f"{name} encloses no volume")
    ends = vertices[list(divmod(loose[0], len(vertices)))]  # of the first open edge
    where = ", ".join(f"{x:.4g}" for x in ends.mean(axis=0))
    raise ModelError(
        f"{name} is not a closed surface: it is open along {len(loose)} edges, one of them at "
        f"({where}). Fill its holes in a mesh editor"
    )


def _unique_rows(rows: NDArray) -> tuple[Indices, Indices]:
    """Return where each distinct row first occurs, and which of them each row is.

    The distinct rows are numbered in lexicographic order.
    """
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    which = np.empty(len(rows), np.intp)
    which[order] = np.cumsum(new) - 1
    return order[new], which


def _components(pairs: Indices, count: int) -> Indices:
    """Return the number of each node's connected component, in a graph of `count` nodes.

    `pairs` holds the graph's edges, over (edge, end).
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _merge_close_vertices(corners: Array) -> tuple[Array, Indices]:
    """Return the distinct vertices (vertex, axis), and the faces as indices (face, corner).

    `corners` has three rows for each triangle. Those within 1e-7 of the surface's size are one
    vertex: that is the precision of an STL file.
    """
    from scipy.spatial import KDTree

    first, index = _unique_rows(corners)
    points = corners[first]
    pairs = KDTree(points).query_pairs(1e-7 * np.ptp(points, axis=0).max(), output_type="ndarray")
    group = _components(pairs, len(points))
    return points[np.unique(group, return_index=True)[1]], group[index].reshape(-1, 3)
