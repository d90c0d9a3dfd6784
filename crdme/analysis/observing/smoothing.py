"""Smoothing of frames that stays within walls, and along membranes.

To smooth with a width σ is to let the molecules diffuse until each has spread by σ along every
axis. Far from walls that is a Gaussian blur. No molecule is lost or crosses a wall, and a uniform
concentration stays uniform.

A *frame* is a snapshot of where a run's molecules are. A *place* is where a species lives: a
membrane, a region or the whole domain. *Facets* are a membrane's triangles, or in 2D its segments.
A *flat* voxel is its index in the flattened grid. `frames.widths` are the voxels' sides, and
`frames.fractions` their open shares, which a plain box does not have.

`frames.terms(name)` has the places of the species that a name stands for. `frames.size_of` is a
place's volume or area in each voxel, and `frames.share` is the part of that which lies in an
observable's region, or 1 if it has none. A *link* joins two voxels, and a molecule crosses it at
its conductance over the size of the voxel that it leaves.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse, spatial, special

from crdme.analysis.observing.frames import Frames, Place
from crdme.runs.results.frames import WHOLE_DOMAIN
from lattice.shapes.solids import Array

_NEGLECTED = 1e-7  # the weight of the Chebyshev terms that are left out
_TOUCHING = 0.05  # in voxels: facets whose corners are this close are neighbours

Links = tuple[NDArray, NDArray, Array]
"""Pairs of flat voxels, and the conductance between the two of each pair per unit D."""


class Smoother:
    """Smooths the frames of one result, and keeps each place's operator for the next frame."""

    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self._generators: dict[Place, tuple[NDArray, sparse.csr_array]] = {}

    def mean(self, name: str, frame_numbers: Sequence[int], width: float) -> Array:
        """Return the molecules per voxel of a species or observable, smoothed by `width`.

        They are the mean over the runs and these frames. Each species is smoothed within its own
        place, and only then is an observable limited to its region.
        """
        total = np.zeros(self.frames.shape)
        for place in self.frames.terms(name):
            counts = self.frames.mean_in(name, place, frame_numbers)
            total += self.smooth(counts, place, width) * self.frames.share(name, place)
        return total

    def smooth(self, counts: Array, place: Place, width: float) -> Array:
        """Return molecules per voxel after they have spread by `width` within a place.

        `width` is σ, in the result's unit of length. `counts` is returned as it is for a width of
        0, or if it holds NaN, as it does for frames that no run reached.
        """
        frames = self.frames
        if not width or not np.isfinite(counts).all():
            return counts
        width = min(width, 2 * float((frames.high - frames.low).max()))  # mixed by then
        # In a plain box, a blur at least one voxel wide is an ordinary Gaussian filter.
        if not place.membrane and not frames.fractions and (width >= frames.widths).all():
            modes = ["wrap" if periodic else "reflect" for periodic in frames.periodic]
            return ndimage.gaussian_filter(counts, width / frames.widths, mode=modes)
        if place not in self._generators:
            self._generators[place] = self._generator(place)
        voxels, generator = self._generators[place]
        spread = _evolve(generator, counts.flat[voxels], width**2 / 2)  # σ² = 2 D t, with D = 1
        smoothed = counts.copy()
        # Clip the series' slight undershoot, unless negative weights have made counts below 0.
        smoothed.flat[voxels] = spread if (counts < 0).any() else np.maximum(spread, 0)
        return smoothed

    def _generator(self, place: Place) -> tuple[NDArray, sparse.csr_array]:
        """Return a place's flat voxels, and the matrix of hop rates between them for D = 1.

        The matrix is over (target, source), and its columns add up to 0, so it acts on counts.
        """
        sizes = self.frames.size_of(place).ravel()
        if place.membrane:
            first, second, conductance = self._membrane_links(place.membrane, sizes)
        else:
            first, second, conductance = self._volume_links(place.region, sizes)
        voxels = np.flatnonzero(sizes > 0)
        kept = conductance > 0
        pairs = np.searchsorted(voxels, first[kept]), np.searchsorted(voxels, second[kept])
        links = sparse.csr_array((conductance[kept], pairs), shape=(len(voxels),) * 2)
        links = links + links.T
        laplacian = links - sparse.diags_array(links.sum(axis=0))
        return voxels, sparse.csr_array(laplacian @ sparse.diags_array(1 / sizes[voxels]))

    def _volume_links(self, region: str | None, sizes: Array) -> Links:
        """Return the links between a region's voxels, across their open faces.

        `sizes` is the region's volume in each flat voxel. The smaller of the two sets a link's
        conductance, so that a sliver hops no faster than a whole voxel.
        """
        frames = self.frames
        index = np.arange(len(sizes)).reshape(frames.shape)
        parts = []
        for axis, width in enumerate(frames.widths):
            is_open = np.ones(frames.shape, bool)  # if the result records no closed faces
            if "open_faces" in frames.result:
                bits = frames.result["open_faces"].sel(region=region or WHOLE_DOMAIN).to_numpy()
                # A voxel has a bit for each axis, which is set if its upper face is open.
                is_open = (bits.astype(np.uint8) & (1 << axis)) > 0
            if not frames.periodic[axis]:  # the last voxel is not joined to the first
                np.moveaxis(is_open, axis, 0)[-1] = False
            lower, upper = index[is_open], np.roll(index, -1, axis)[is_open]
            parts.append((lower, upper, np.minimum(sizes[lower], sizes[upper]) / width**2))
        lower, upper, conductance = map(np.concatenate, zip(*parts))
        return lower, upper, conductance

    def _membrane_links(self, membrane: str, areas: Array) -> Links:
        """Return the links between the voxels in which a membrane's facets touch.

        `areas` is its area in each flat voxel. Conductances are scaled to give D = 1 on average.
        """
        frames = self.frames
        facets, facet_voxels = frames.facets(membrane)
        corners = ((facets - frames.low) / frames.widths).reshape(-1, frames.dim)
        voxels = np.repeat(facet_voxels, facets.shape[1])
        # Corners are in voxels. One that several facets of a voxel share is kept once.
        distinct = np.unique(np.column_stack([corners.round(3), voxels]), axis=0)
        corners, voxels = distinct[:, :-1], distinct[:, -1].astype(np.int64)
        # The tree wraps every axis. One that is not periodic gets a period too long to matter.
        periods = np.array(frames.shape) * np.where(frames.periodic, 1, 4)
        tree = spatial.KDTree(corners % periods, boxsize=periods)
        pairs = np.sort(voxels[tree.query_pairs(_TOUCHING, output_type="ndarray")], axis=1)
        first, second = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0).T
        if not len(first):
            return first, second, np.zeros(0)
        centres = membrane_centres(frames, membrane).reshape(-1, frames.dim)
        lengths = periods * frames.widths
        offsets = (centres[first] - centres[second] + lengths / 2) % lengths - lengths / 2
        # Of the weights tried on a sphere, this Gaussian gave the truest spread: within 2%.
        nearness = np.exp(-2 * ((offsets / frames.widths) ** 2).sum(axis=1))
        conductance = areas[first] * areas[second] * nearness
        # A molecule's mean square displacement along the membrane must grow at 2 (dim − 1) D.
        growth = 2 * conductance @ (offsets**2).sum(axis=1) / areas.sum()
        return first, second, conductance * 2 * (frames.dim - 1) / growth


def facet_sizes(facets: Array) -> Array:
    """Return each facet's area, or in 2D its length. `facets` is over (facet, corner, axis)."""
    first_side = facets[:, 1] - facets[:, 0]
    if facets.shape[1] == 2:
        return np.linalg.norm(first_side, axis=1)
    return np.linalg.norm(np.cross(first_side, facets[:, 2] - facets[:, 0]), axis=1) / 2


def membrane_centres(frames: Frames, membrane: str) -> Array:
    """Return the centroid of a membrane's part in each voxel, over (x, y[, z], axis); 0 if none."""
    facets, voxels = frames.facets(membrane)
    sizes, count = facet_sizes(facets), int(np.prod(frames.shape))
    totals = np.maximum(np.bincount(voxels, sizes, count), 1e-300)
    centres = [np.bincount(voxels, sizes * x, count) / totals for x in facets.mean(axis=1).T]
    return np.stack(centres, axis=-1).reshape(*frames.shape, frames.dim)


def _evolve(generator: sparse.csr_array, counts: Array, time: float) -> Array:
    """Return exp(time × generator) @ counts, by its Chebyshev series.

    The generator's eigenvalues lie in [−2r, 0], where r is the largest rate of leaving a voxel. So
    X = 1 + generator / r has them in [−1, 1], and exp(z (X − 1)) = e^−z [I₀(z) + 2 Σ Iₖ(z) Tₖ(X)]
    with z = r × time. That takes about √z terms, where explicit steps would take z.
    """
    rate = -generator.diagonal().min(initial=0)
    if not rate:
        return counts
    z = rate * time
    # The terms fall as exp(−k² / 2z), so this many are more than enough. The small ones then go.
    weights = special.ive(np.arange(int(8 * np.sqrt(z)) + 12), z)
    weights[1:] *= 2
    weights = weights[: max(int((weights > _NEGLECTED).sum()), 2)]
    weights /= weights.sum()  # so that the total is conserved to round-off
    previous, current = counts, counts + generator @ counts / rate
    total = weights[0] * previous + weights[1] * current
    for weight in weights[2:]:
        previous, current = current, 2 * (current + generator @ current / rate) - previous
        total += weight * current
    return total
