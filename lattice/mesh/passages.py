"""Find the narrow passages of a solid, with no mesh: necks, pores and clefts.

A coarse grid of probes shows the solid's wide parts, its pools. A narrow part is found from its
walls, by rays that cross it, so it may be far thinner than the probes are apart. It is a passage if
it joins two pools, or if it opens into one and holds something of interest. A neck with no walls to
speak of, as between two balls that overlap, is found by shrinking the solid until it falls apart.

A cleft is a narrow part of that second kind: it is itself the pool, as the gap of a synapse is. The
simple solids, or leaves, are those of which the solid is a union, intersection or difference. A
solid's depth at a point is the signed distance to its boundary, positive inside. It may be cut off
beyond the reach that is given as its second argument. `bounds` are the low and the high corner of a
box. In 2D, an area here is a length, and a volume is an area.

The result serves to warn of a mesh that is too coarse for a passage, so it is rough. The thresholds
here trade passages that are missed against dents that are taken for passages.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lattice.mesh.membranes.parts import Parts, triangulate
from lattice.mesh.membranes.polygons import Flags, Indices, area_vectors, lengths
from lattice.shapes import solids
from lattice.shapes.polyhedron import Polyhedron
from lattice.shapes.solids import Array, Bounds, Shape

_PROBES = 100_000  # over the solid's bounds
_RAYS, _FEWEST_RAYS = 6_000, 100  # from all the simple solids together, and from each at least
_MOST_LEAVES = 100  # of the simple solids, from which rays start
# The lengths that are tried for a ray, as shares of the solid's size: `_RUNGS` of them, in equal
# ratios of about 1.5. A ray that is still inside at the longest crosses no narrow part.
_SHORTEST, _LONGEST, _RUNGS = 1e-5, 1 / 4, 26
_SMALLEST_POOL = 0.002  # of the solid's volume
_ALIGNED = 0.99  # the squared cosine between a passage and an axis that it runs along: within 6°
# A passage runs along a direction if its walls' unit normals have a mean square below this along
# it. A tube has 0 along its axis and 1/2 across it, and a sphere has 1/3 in every direction.
_ALONG = 0.12


@dataclass(frozen=True)
class Passage:
    """A narrow way between a pool and the rest of a solid, with any that lie in parallel to it.

    Attributes
    ----------
    position, width, length
        A point near its middle, the distance between its walls, and that between its mouths.
    section
        The area across it, summed over the parallel ones.
    pool
        The volume behind it. For a cleft that is its own.
    is_aligned
        Whether it runs along the axes.
    is_cleft
        Whether it is itself the pool, and opens into the rest at its edges.
    """

    position: Array
    width: float
    length: float
    section: float
    pool: float
    is_aligned: bool = False
    is_cleft: bool = False


@dataclass(frozen=True)
class _Rays:
    """Rays from a solid's walls to the walls opposite.

    Attributes
    ----------
    starts, ways, lengths
        Each one's point on a wall, its unit direction into the solid, and its length.
    areas
        The area of wall that each stands for.
    """

    starts: Array
    ways: Array
    lengths: Array
    areas: Array

    def take(self, chosen: Flags) -> "_Rays":
        """Return the chosen rays."""
        return _Rays(*(column[chosen] for column in vars(self).values()))


def passages_of(solid: Shape, bounds: Bounds, landmarks: Sequence[Array]) -> list[Passage]:
    """Return the passages of the part of a solid within `bounds`, narrowest first.

    `landmarks` are sets of points. A narrow part that holds most of one is a cleft, even if it
    joins no two pools. Each set is over (point, axis). A solid that is known to be `convex` has no
    passages. The order is only rough, by factors of two in the width.
    """
    if solid.convex:
        return []
    probes = _Probes(solid, bounds)
    rays, found = _rays_of(solid, bounds), list[Passage]()
    seen = np.zeros(len(rays.lengths), bool)
    # Take in the rays from the shortest up, at least doubling the limit on their length each time.
    limit = 2 * float(rays.lengths.min(initial=np.inf))
    while np.isfinite(limit):
        narrow = rays.lengths <= limit
        if new := list(probes.passages_along(rays.take(narrow), seen[narrow], landmarks)):
            found += new
            seen |= narrow
        limit = 2 * float(rays.lengths[~narrow].min(initial=np.inf))
    # The search for necks is the fallback for when the rays have found nothing.
    return found or probes.necks()


def _rays_of(solid: Shape, bounds: Bounds) -> _Rays:
    """Return rays across a solid's narrow parts, from the walls of its simple solids.

    Each simple solid has as many starts as any other, so a small one that makes a pore is not
    missed. Of `_MOST_LEAVES` or more, only every `stride`-th is used, and its rays stand for that
    many times their area. Images and level sets have none: they show no more detail than the probes
    do.
    """
    low, high = bounds
    size, dim = float((high - low).max()), len(low)
    kinds = solids.Ball, solids.Box, solids.Cylinder, Polyhedron
    leaves = [leaf for leaf in Parts(solid).leaves if isinstance(leaf, kinds)]
    stride = len(leaves) // _MOST_LEAVES + 1
    count = max(_RAYS * stride // max(len(leaves), 1), _FEWEST_RAYS)
    parts = [(np.zeros((0, dim)), np.zeros((0, dim)), np.zeros(0))]
    parts += [_wall_points(leaf, bounds, count) for leaf in leaves[::stride]]
    starts, normals, areas = map(np.concatenate, zip(*parts))

    def is_inside(points: Array) -> Flags:
        """Return whether points are in the solid, and within the bounds."""
        bounded = np.clip(points, low, high)
        return (solid.depth(bounded, size / 64) >= 0) & (bounded == points).all(axis=1)

    # A start is on a wall if the solid lies on just one side of it. Its ray goes to that side.
    nudge = _SHORTEST * size / 2 * normals
    ahead, behind = is_inside(starts + nudge), is_inside(starts - nudge)
    is_wall = (ahead != behind) & ((starts > low) & (starts < high)).all(axis=1)
    starts, ways = starts[is_wall], np.where(ahead[:, None], normals, -normals)[is_wall]

    # Bracket each ray's length: it is still inside at `shorter`, and has left at `longer`.
    ladder = size * np.geomspace(_SHORTEST, _LONGEST, _RUNGS)
    shorter, longer = np.zeros(len(starts)), np.full(len(starts), np.inf)
    for length in ladder:
        going = np.flatnonzero(np.isinf(longer))
        inside = is_inside(starts[going] + length * ways[going])
        shorter[going[inside]], longer[going[~inside]] = length, length
    rays = _Rays(starts, ways, longer, areas[is_wall] * stride).take(np.isfinite(longer))
    shorter = shorter[np.isfinite(longer)]
    for _ in range(4):  # bisections, to 3% of the length
        middle = (shorter + rays.lengths) / 2
        inside = is_inside(rays.starts + middle[:, None] * rays.ways)
        shorter[inside], rays.lengths[~inside] = middle[inside], middle[~inside]
    return rays


def _wall_points(leaf: Shape, bounds: Bounds, count: int) -> tuple[Array, Array, Array]:
    """Return `count` points spread by area over a simple solid's surface, or none if it is empty.

    The results are the points and the unit normals there, both over (point, axis), and the area
    that each point stands for. A polyhedron's normals may point either way.
    """
    low, high = bounds
    if isinstance(leaf, solids.Box):  # it may reach far beyond the bounds
        leaf = solids.Box(np.maximum(leaf.low, low), np.minimum(leaf.high, high))
    if isinstance(leaf, Polyhedron):
        surface, simplices = None, leaf.triangles
    else:
        surface = triangulate(leaf, bounds, np.inf)  # the coarsest triangulation will do
        simplices = surface.simplices
    vectors = area_vectors(simplices)
    totals = np.cumsum(lengths(vectors))
    if not len(totals) or not totals[-1] or (leaf.bounds()[1] < leaf.bounds()[0]).any():
        return np.zeros((0, len(low))), np.zeros((0, len(low))), np.zeros(0)
    simplex = np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])
    shares = np.random.default_rng(0).dirichlet(np.ones(len(low)), count)
    points = np.einsum("nc,ncx->nx", shares, simplices[simplex])
    normals = vectors[simplex] / lengths(vectors[simplex])[:, None]
    if surface is not None:
        points, normals = surface.project_to_surface(points, simplex)
    return points, normals, np.full(count, totals[-1] / count)


class _Probes:
    """A coarse grid of points over a solid.

    Attributes
    ----------
    low, step
        The grid's low corner, and the distance between its points along each axis.
    open
        Whether each point is in the solid, with no thin wall between it and the next ones.
    """

    def __init__(self, solid: Shape, bounds: Bounds) -> None:
        """Spread about `_PROBES` points over the bounds, as evenly along each axis as may be."""
        self.low, size = bounds[0], bounds[1] - bounds[0]
        sides = np.sort(size)[::-1]
        # A side shorter than the spacing gets just one point, so take the widest of the spacings
        # that fill the longest side alone, the longest two, and so on.
        width = max((sides[:n].prod() / _PROBES) ** (1 / n) for n in range(1, len(size) + 1))
        shape = tuple(np.ceil(size / width).astype(int).tolist())
        self.step = size / shape
        points = self.low + (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * self.step
        depth = solid.depth(points.reshape(-1, len(size)), 2 * width).reshape(shape)
        self.open = depth > 0
        for axis, step in enumerate(self.step):
            # A flat wall between two points holds the point that divides them as their depths do.
            following = np.roll(depth, -1, axis)
            doubtful = (depth > 0) & (following > 0) & (depth + following < step)
            np.moveaxis(doubtful, axis, 0)[-1] = False
            between = points[doubtful]
            between[:, axis] += step * depth[doubtful] / (depth + following)[doubtful]
            self.open[doubtful] &= solid.depth(between, 2 * width) >= 0
        # The neighbourhood in which points that meet only at a corner or an edge also touch.
        self._touching = ndimage.generate_binary_structure(len(size), len(size))

    def index_of(self, points: Array) -> tuple[Indices, ...]:
        """Return the index of the probe nearest to each point, as a tuple of arrays."""
        index = np.floor((points - self.low) / self.step).astype(np.int64)
        return tuple(np.moveaxis(np.clip(index, 0, np.array(self.open.shape) - 1), -1, 0))

    def pools(self, mask: Flags, smallest: float) -> tuple[NDArray[np.int32], Array]:
        """Number the connected parts of a mask, and return the labels with each one's volume.

        Parts smaller than the volume `smallest`, or than `_SMALLEST_POOL` of the solid, are given
        the label 0, like all outside the mask. The volumes are indexed by label, and are 0 for
        those.
        """
        labels = ndimage.label(mask)[0]
        volumes = np.bincount(labels.ravel()) * self.step.prod()
        volumes[0] = 0
        volumes[volumes < max(smallest, _SMALLEST_POOL * self.open.sum() * self.step.prod())] = 0
        return np.where(volumes[labels] > 0, labels, 0), volumes

    def passages_along(
        self, rays: _Rays, seen: Flags, landmarks: Sequence[Array]
    ) -> Iterator[Passage]:
        """Yield the passages that some rays cross.

        `seen` flags the rays that an earlier search has accounted for, and a passage with any such
        ray is left out. `landmarks` are as in `passages_of`. Passages that join the same pools are
        yielded as one.
        """
        width, dim = float(np.median(rays.lengths)), len(self.low)
        # Sample each ray about once per probe that it passes, but at no more than 18 points.
        samples = int(min(rays.lengths.max() / self.step.min(), 16)) + 2
        along = np.linspace(0, 1, samples)[:, None, None] * (rays.lengths[:, None] * rays.ways)
        # Block the probes at and beside the rays. What stays open falls into pools, and each
        # connected cluster of blocked probes is a possible passage.
        blocked = np.zeros(self.open.shape, bool)
        blocked[self.index_of(rays.starts + along)] = True
        blocked = ndimage.maximum_filter(blocked, 3)
        # A pool must hold at least two cubes of the passages' width.
        pools, volumes = self.pools(self.open & ~blocked, 2 * width**dim)
        clusters = ndimage.label(blocked, self._touching)[0]
        around = ndimage.maximum_filter(clusters, 3)
        # Each cluster and pool that touch, coded as one integer.
        contacts = np.unique((around * len(volumes) + pools)[(around > 0) & (pools > 0)])
        cluster_of_contact, pool_of_contact = np.divmod(contacts, len(volumes))
        cluster_of_ray = clusters[self.index_of(rays.starts)]
        # The clusters that hold over 80% of a set of landmarks; 0 is no cluster.
        held = set()
        for points in filter(len, landmarks):
            shares = np.bincount(clusters[self.index_of(points)]) / len(points)
            held.add(int(shares.argmax()) if shares.max() > 0.8 else 0)

        parallel: dict[tuple[int, ...], list[Passage]] = {}
        for cluster in np.setdiff1d(cluster_of_contact, cluster_of_ray[seen]):
            joined = pool_of_contact[cluster_of_contact == cluster]
            members = rays.take(cluster_of_ray == cluster)
            if len(joined) > 1:
                # The largest pool is the rest of the solid, and the next is behind the passage.
                passage = _measured(members, float(np.sort(volumes[joined])[-2]))
                parallel.setdefault(tuple(joined), []).append(passage)
            elif cluster in held:
                passage = _measured(members, None)
                if passage.length > 2 * passage.width:  # or it is no more than a dent
                    yield self._unfolded(passage, members)
        for group in parallel.values():
            widest = max(group, key=lambda passage: passage.section)
            yield replace(widest, section=sum(passage.section for passage in group))

    def _unfolded(self, cleft: Passage, rays: _Rays) -> Passage:
        """Return a cleft, at twice its length if one of its two edges is closed by the bounds.

        Such a cleft is left only through its other edge, like one half of a cleft twice as long.
        """
        high = self.low + self.step * self.open.shape
        first, last = rays.starts.min(axis=0), rays.starts.max(axis=0)
        is_closed = (first - self.low < self.step / 2) != (high - last < self.step / 2)
        # The axis counts only if the cleft's length was measured along it, to within 20%.
        is_shortest = abs(last - first - cleft.length) < 0.2 * cleft.length
        return replace(cleft, length=2 * cleft.length) if (is_closed & is_shortest).any() else cleft

    def necks(self) -> list[Passage]:
        """Return a list of the narrowest neck between two pools, or an empty list if there is none.

        The solid is shrunk by a radius that grows by 30% at a time, from just over the probes'
        spacing. What is left are its cores. When one connected piece of the solid has two wide
        cores, the neck is the point midway between the largest two, and is about twice the radius
        wide.
        """
        if self.open.all():
            return []
        dim, finest = len(self.low), float(self.step.max())
        depth = ndimage.distance_transform_edt(self.open, self.step)
        pieces = ndimage.label(self.open)[0]
        # An open probe beside a wall is up to `finest` deep, so the first radius strips those. The
        # search ends when no core could be 1.5 times as wide as the neck, and so count as a pool.
        radius = 1.01 * finest
        while 1.5 * radius < depth.max():
            cores, count = ndimage.label(depth > radius)
            # A core counts if it is well wider than the neck would be.
            wide = np.unique(cores[depth > 1.5 * radius + finest / 2])
            piece_of = np.zeros(count + 1, np.int64)
            piece_of[cores] = pieces
            # Keep the wide cores of the piece that has the most of them.
            joined = wide[piece_of[wide] == np.bincount(piece_of[wide], minlength=1).argmax()]
            if len(joined) > 1:
                sizes = np.bincount(cores.ravel())[joined]
                second, first = joined[np.argsort(sizes)[-2:]]
                to_cores = [
                    ndimage.distance_transform_edt(cores != n, self.step) for n in (first, second)
                ]
                detour = np.where(self.open, np.maximum(*to_cores), np.inf)
                middle = np.unravel_index(detour.argmin(), detour.shape)
                width = 2 * radius - finest
                pool = float((self.open & (to_cores[1] < to_cores[0])).sum() * self.step.prod())
                length = max(2 * float(detour[middle]) - width, 0)
                section = solids.ball_volume(width / 2, dim - 1)
                position = self.low + (np.array(middle) + 0.5) * self.step
                return [Passage(position, width, length, section, pool)]
            # Smaller steps would give the neck's width more closely, but each labels every probe.
            radius *= 1.3
        return []


def _measured(rays: _Rays, pool: float | None) -> Passage:
    """Return the passage that some rays cross. With no `pool` behind it, it is a cleft.

    It runs in the directions that its walls' normals avoid, and its length is its least extent in
    one of them. A sheet that is curved all round has no such direction, and is given its full size.
    `pool` is a volume, and `rays` must not be empty.
    """
    weights, middles = rays.areas, rays.starts + rays.lengths[:, None] * rays.ways / 2
    width = float(np.average(rays.lengths, weights=weights))
    squares, directions = np.linalg.eigh((rays.ways.T * weights) @ rays.ways / weights.sum())
    runs = directions[:, squares < _ALONG]
    across = len(squares) - runs.shape[1]
    if runs.size:
        offsets = (middles - middles.mean(axis=0)) @ runs
        principal = np.linalg.eigh(offsets.T @ offsets)[1]
        length = float(np.ptp(offsets @ principal, axis=0).min())
    else:
        length, across = float(np.ptp(middles, axis=0).max()), 1
    # A hole in a thin wall has next to no length, and the volume is divided by the length below.
    length = max(length, width / 100)
    # Wall area × width is twice the volume of a slab, which is narrow in one direction, and four
    # times that of a round or square tube, which is narrow in two.
    volume = float(weights @ rays.lengths) / (2 * across)
    position = middles[lengths(middles - middles.mean(axis=0)).argmin()]
    axes_along = int(((runs**2).sum(axis=1) > _ALIGNED).sum())
    is_aligned = bool(runs.size) and axes_along == runs.shape[1]
    section = volume / length
    return Passage(position, width, length, section, pool or volume, is_aligned, pool is None)
