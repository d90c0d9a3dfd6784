"""Cuts faces with any number of corners into triangles."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import Array

MAX_FACES = 5_000_000  # their corners take 360 MB, and joining them several times that


# A reader appends to `array.array`s, or gives whole NumPy arrays.
FlatArray = Any


class Polygons(NamedTuple):
    """Holds a file's vertices and faces, in flat arrays."""

    coordinates: FlatArray  # three for each vertex
    corners: FlatArray  # the vertices of each face in turn, from 0
    sizes: FlatArray  # the number of corners of each face


def check_face_count(faces: int) -> None:
    """Refuse a surface with too many faces."""
    if faces > MAX_FACES:
        raise ValueError(f"it has more than the limit of {MAX_FACES:,} faces")


def triangles_of(polygons: Polygons) -> Array:
    """Return the triangles of all faces, over (triangle, corner, axis).

    A face becomes a fan from its first corner, unless it is concave and the fan would fold over.
    Such a face is cut by `_clip_ears`. Faces of fewer than three corners are points and lines, and
    are left out.
    """
    vertices = np.asarray(polygons.coordinates, float).reshape(-1, 3)
    corners, sizes = np.ravel(polygons.corners).astype(int), np.asarray(polygons.sizes, int)
    if len(corners) and not 0 <= corners.min() <= corners.max() < len(vertices):
        raise ValueError(f"a face has a corner that is not among its {len(vertices):,} vertices")
    counts = np.maximum(sizes - 2, 0)  # of triangles in each face
    check_face_count(counts.sum())
    if not np.isfinite(vertices).all(axis=1)[corners].all():
        raise ValueError("it has a vertex that is not a finite number")
    starts = np.cumsum(sizes) - sizes  # where each face starts in `corners`
    firsts = np.cumsum(counts) - counts  # and where it starts among the triangles
    face = np.repeat(np.arange(len(sizes)), counts)  # of each triangle
    # A face's triangle k, from 0, joins its corners 0, k + 1 and k + 2.
    second = starts[face] + np.arange(len(face)) - firsts[face] + 1
    triangles = vertices[corners[np.stack([starts[face], second, second + 1], axis=1)]]
    if len(triangles) and sizes.max() > 3:
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        # A face's normal is the sum of its triangles'. A triangle that points against it, by more
        # than round-off, shows that the fan reaches outside a concave face.
        face_normals = np.stack([np.bincount(face, part, len(sizes)) for part in normals.T], axis=1)
        alignment = np.einsum("ij,ij->i", normals, face_normals[face])
        folded = alignment < -1e-9 * (face_normals**2).sum(axis=1)[face]
        for n in np.unique(face[folded]):
            ring = vertices[corners[starts[n] : starts[n] + sizes[n]]]
            triangles[firsts[n] : firsts[n] + counts[n]] = ring[_clip_ears(ring, face_normals[n])]
    return triangles


def _clip_ears(ring: Array, normal: Array) -> NDArray[np.intp]:
    """Return the triangles of a concave polygon, as indices into `ring`, over (triangle, corner).

    `ring` holds the corners in order, over (corner, axis), and runs anticlockwise about `normal`.
    An ear is a convex corner whose triangle holds no other corner, and ears are cut off in turn. If
    a whole round finds none, the polygon is degenerate, and one corner is cut off anyway.
    """
    remaining, triangles, position, misses = list(range(len(ring))), [], 0, 0
    while len(remaining) > 3:
        position %= len(remaining)
        ear = [
            remaining[position - 1],
            remaining[position],
            remaining[(position + 1) % len(remaining)],
        ]
        a, b, c = ring[ear]
        others = ring[remaining]
        inward = np.cross(normal, [b - a, c - b, a - c])  # across each edge, into the triangle
        # A corner is within the triangle if it is inward of every edge, and is none of a, b and c.
        within = (np.einsum("nej,ej->ne", others[:, None] - ring[ear], inward) >= 0).all(axis=1)
        within &= (others[:, None] != ring[ear]).any(axis=2).all(axis=1)
        is_convex = inward[0] @ (c - a) > 0
        if (is_convex and not within.any()) or misses > len(remaining):
            triangles.append(ear)
            del remaining[position]
            misses = 0
        else:
            position, misses = position + 1, misses + 1
    return np.array([*triangles, remaining])
