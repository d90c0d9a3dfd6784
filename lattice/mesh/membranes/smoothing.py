"""The surface that the pixels of an image stand for.

Their staircase has up to 1.5 times its area. So the corners of the pixels' faces are drawn towards
their neighbours, and the volume that this sweeps is put back close by.

That evens out steps a few pixels long. Where pixels are much taller than wide, as in a confocal
stack, each slice leaves a terrace that is many pixels wide, so the terraces are first made slopes.

The staircase is the set of faces between the chosen pixels and the rest. Positions are in pixels of
the mask, which is padded with two empty pixels on every side: hence the offsets of 2. A sheet is
one connected part of the surface.

Of a shape of `Pixels`, `size` is a pixel's width along each axis, `sides` the number of pixels
along each axis without the padding, and `origin` the image's low corner. A simplex is a triangle,
or in 2D a segment.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from lattice.mesh.membranes.polygons import Flags, Indices, area_vectors, dots, lengths
from lattice.mesh.membranes.triangulations import Triangulation, check_facet_count
from lattice.shapes.pixels import Pixels
from lattice.shapes.solids import Array

# Rounds of smoothing in the plane; twice as many in space, where a corner has twice the neighbours.
# They reach about three pixels, which leaves a ball of 20 pixels' radius 0.4% too much area.
_ROUNDS = 16
_SPREAD = 3  # steps between corners over which a round shares out swept volume; twice that in 3D
_LEASH = 0.6  # in pixels: how far a corner may move along each axis; the truth is within a half
_TALL = 1.4  # the ratio of a pixel's widths from which its terraces are too wide for those rounds
# How far from its edge a terrace is tilted, in slices' heights. It matches the rounds' reach.
_SLOPE_REACH = 3.0


class PixelTriangulation(Triangulation):
    """The smoothed surface of the chosen pixels of an image.

    Attributes
    ----------
    centres, outward
        Per face of the staircase: its centre, in pixels of the padded mask, and its outward normal.
    """

    def __init__(self, shape: Pixels, revision: int = 2) -> None:
        """Smooth the faces of the shape's pixels.

        Revision 1 of the mesh, which is kept for old checkpoints, leaves out the tilting of
        terraces.
        """
        self.shape, dim = shape, len(shape.sides)
        points, faces, self.centres, self.outward = _staircase(shape.mask)
        # Where the image's edge cuts the shape off, the cut stays flat.
        pinned = (points == 2) | (points == shape.sides + 2)
        fans = faces if dim == 2 else faces[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        sloped = points.copy()
        is_tall = (shape.size >= _TALL * shape.size.min()) & (revision > 1)
        for axis in np.flatnonzero(is_tall):
            is_terrace = self.outward[:, axis] != 0
            sloped[:, axis] += _tilt(
                points, faces, is_terrace, pinned[:, axis], int(axis), shape.size
            )
        points = np.clip(_relaxed(points, sloped, faces, fans, pinned), 2, shape.sides + 2)
        simplices = shape.origin + (points[fans] - 2) * shape.size
        # Each simplex stands for its own area (the ones), and lies within a pixel of the staircase.
        super().__init__(simplices, np.ones(len(fans)), float(shape.size.max()), is_staircase=True)

    def project_to_surface(self, points: Array, simplex: Indices) -> tuple[Array, Array]:
        """Move points onto the pixel faces that their simplices came from, and give those faces'
        normals.
        """
        # A face is two triangles in 3D, and one segment in 2D.
        face, size = simplex // (points.shape[1] - 1), self.shape.size
        normals = self.outward[face].astype(float)
        centres = self.shape.origin + (self.centres[face] - 2) * size
        # Stay just inside the face's edges, and exactly in its plane.
        room = 0.49 * size * (normals == 0)
        return np.clip(points, centres - room, centres + room), normals


@cache
def _clusters(dim: int) -> NDArray[np.int8]:
    """Return, for each pattern of the pixels round a corner, the cluster that each pixel is in.

    A pattern has a bit for each pixel, and a cluster is a set of chosen pixels joined by faces.
    """
    bits = np.arange(2**2**dim)[:, None] >> np.arange(2**dim) & 1
    return np.array([ndimage.label(row.reshape((2,) * dim))[0].ravel() for row in bits], np.int8)


def _staircase(mask: NDArray[np.bool_]) -> tuple[Array, Indices, Array, NDArray]:
    """Return the faces between the chosen pixels and the rest.

    The results are the corners' positions, in pixels, and per face its corners, its centre and its
    outward normal. Pixels that touch only at an edge or a corner do not share corners.
    """
    dim, axes = mask.ndim, np.eye(mask.ndim, dtype=np.int64)
    pixels, corners, outward = [], [], []
    for axis in range(dim):
        u, v = axes[(axis + 1) % dim], axes[(axis + 2) % dim]
        # A face's corners, as offsets, in the order that makes its normal point up the axis.
        if dim == 3:
            ring = np.array([0 * u, u, u + v, v])
        else:
            ring = np.array([0 * u, u] if axis == 0 else [u, 0 * u])
        for sign in -1, 1:
            found = np.argwhere(mask & ~np.roll(mask, -sign, axis))
            pixels.append(found)
            corners.append(found[:, None] + ring[::sign] + (sign > 0) * axes[axis])
            outward.append(np.tile((sign * axes[axis]).astype(np.int8), (len(found), 1)))
    # A square face makes two triangles. Their number is the image's, whatever h is.
    check_facet_count(2 * sum(map(len, pixels)), "Crop the image, or give it larger pixels")
    pixel, corner, normals = np.vstack(pixels), np.vstack(corners), np.vstack(outward)
    strides = np.cumprod((1, *mask.shape[:0:-1]))[::-1]
    # For each corner of each face, find the pattern of the pixels round it, and the cluster in that
    # pattern of the face's own pixel. Faces share a corner only if their clusters agree. A corner
    # has at most 8 pixels, so 8 × its flat index + the cluster is a unique key.
    flat, pattern = corner @ strides, np.zeros(corner.shape[:2], np.int64)
    for bit, offset in enumerate(np.ndindex((2,) * dim)):
        pattern += mask.ravel()[flat + (np.array(offset) - 1) @ strides].astype(np.int64) << bit
    cluster = _clusters(dim)[pattern, (pixel[:, None] - corner + 1) @ 2 ** np.arange(dim)[::-1]]
    _, first, faces = np.unique(8 * flat + cluster, return_index=True, return_inverse=True)
    points = corner.reshape(-1, dim)[first].astype(float)
    return points, faces.reshape(flat.shape).astype(np.int64), pixel + 0.5 + normals / 2, normals


def _links(faces: Indices, count: int) -> sparse.csr_array:
    """Return the symmetric matrix that counts how often two corners are neighbours round a face."""
    ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(faces.size), ends), (count, count))
    return links + links.T


def _tilt(
    points: Array, faces: Indices, is_terrace: Flags, pinned: Flags, axis: int, size: Array
) -> Array:
    """Return how far to move each corner along a tall axis, in pixels, to turn terraces into
    slopes.

    A terrace is a connected set of faces across that axis, and the other faces are risers. A slice
    shows the true outline at its own middle, so a terrace's edges move half a pixel, to the middles
    of their risers. Within it the move u solves u − ℓ² ∇²u = p, where ℓ is `_SLOPE_REACH` slices
    and the constant p is such that the terrace sweeps no volume.

    `is_terrace` is per face, and `pinned` flags the corners that may not move. `size` is a pixel's
    width along each axis.
    """
    count, risers = len(points), faces[~is_terrace]
    heights = points[risers, axis]
    to_middle = heights.mean(axis=1, keepdims=True) - heights
    goes_up = np.bincount(risers[to_middle > 0], minlength=count) > 0
    goes_down = np.bincount(risers[to_middle < 0], minlength=count) > 0
    move = np.where(pinned, 0.0, 0.5 * goes_up - 0.5 * goes_down)
    free = np.flatnonzero(~(goes_up | goes_down | pinned))
    if not len(free):
        return move

    links = _links(faces[is_terrace], count).tocoo()
    link_lengths = lengths((points[links.row] - points[links.col]) * size)
    stiffness = (_SLOPE_REACH * size[axis] / link_lengths) ** 2
    pulls = sparse.csr_array((stiffness, (links.row, links.col)), (count, count))
    system = sparse.diags_array(1 + pulls.sum(axis=1)[free]) - pulls[free][:, free]
    bulge = np.zeros(count)  # the solution for p = 1 with the edges held; `move` is that for p = 0
    bulge[free] = cg(system, np.ones(len(free)), rtol=1e-4)[0]
    move[free] = cg(system, (pulls @ move)[free], rtol=1e-4)[0]

    terrace = connected_components(pulls, directed=False)[1]
    area = np.bincount(faces[is_terrace].ravel(), minlength=count)
    swept, per_pressure = (np.bincount(terrace, area * u) for u in (move, bulge))
    pressure = -swept / np.maximum(per_pressure, 1e-9)
    return np.clip(move + pressure[terrace] * bulge, -0.5, 0.5)


def _relaxed(start: Array, sloped: Array, faces: Indices, fans: Indices, pinned: Flags) -> Array:
    """Return the corners, drawn toward their neighbours without a change in the enclosed volume.

    They begin at `sloped`, and stay close to `start`, whose volume they keep. `fans` are the faces
    as simplices, and `pinned` says which corners may not move along which axes. In each round the
    volume that a corner has swept is a debt, which is spread over the corners near it and repaid by
    a push along the normal.
    """
    count, dim = start.shape
    # Where the image's edge cuts the shape off, there are flat faces. Their corners follow the
    # border of the cut and do not pull on it, so an extruded shape keeps its section.
    flat = (pinned[faces].all(axis=1) & (np.ptp(start[faces], axis=1) == 0)).any(axis=1)
    whole, curved = _links(faces, count), _links(faces[~flat], count)
    on_flat = curved.sum(axis=1) == 0
    links = curved + sparse.diags_array(1.0 * on_flat) @ whole
    # In 2D a cut is one straight line, which keeps its shape if its inner corners stay as they are.
    pinned = pinned | (on_flat[:, None] & (dim == 2))
    degree = links.sum(axis=1)  # an ordinary corner's is 2^dim
    # A floor under the squared gradient, so that no corner at a fold is pushed far.
    least = 0.2 * np.minimum(degree / 2**dim, 1) ** 2
    members = (np.repeat(np.arange(len(fans)), dim), fans.ravel())
    gather = sparse.csr_array((np.full(fans.size, 1 / dim), members[::-1]), (count, len(fans)))
    sheet = connected_components(whole, directed=False)[1]

    def gradient(points: Array) -> Array:
        """Return the gradient of the enclosed volume with respect to each corner's position."""
        return gather @ area_vectors(points.take(fans, 0))

    def volumes(points: Array, volume_gradient: Array) -> Array:
        """Return the volume that each closed sheet encloses, given its gradient."""
        return np.bincount(sheet, dots(points, volume_gradient)) / dim

    wanted = volumes(start, gradient(start))
    points, owed, volume_gradient = sloped, np.zeros(count), gradient(sloped)
    for _ in range(_ROUNDS * (dim - 1)):
        # Go only part of the way to the neighbours' mean, or a zigzag would flip and not fade.
        pull = 0.6 * (links @ points / degree[:, None] - points) * ~pinned
        debt = owed - dots(pull, volume_gradient)
        for _ in range(_SPREAD * (dim - 1)):
            debt = (debt + curved @ (debt / degree)) / 2
        free = volume_gradient * ~pinned
        push = free * (debt / np.maximum(dots(free, free), least))[:, None]
        moved = np.clip(points + pull + push, start - _LEASH, start + _LEASH)
        before, volume_gradient = volume_gradient, gradient(moved)
        owed -= dots(moved - points, before + volume_gradient) / 2
        owed = (owed + curved @ (owed / degree)) / 2
        points = moved
    for _ in range(4):  # Newton's method, for what each closed sheet still lacks
        free = volume_gradient * ~pinned
        lack = (wanted - volumes(points, volume_gradient)) / (
            np.bincount(sheet, dots(free, free)) + 1e-9
        )
        points = points + free * lack[sheet, None]
        volume_gradient = gradient(points)
    return points
