"""Places for molecules that start by a density, or on a membrane. They are drawn by rejection."""

from itertools import product

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from crdme.bd.shapes import sheets
from crdme.bd.terrain.survey import Survey
from crdme.errors import ModelError
from crdme.model.densities import BOLTZMANN, Raster
from crdme.model.scheme import Scheme
from crdme.model.starts import Start
from lattice.shapes.solids import Array
from ssa.random.streams import stream

_BOXES = 2**17  # on each of which a density gets a bound
_HEADROOM = 1.25  # of a bound over the largest value that was seen


def is_scattered(scheme: Scheme, start: Start) -> bool:
    return start.density is not None or scheme.membrane_of[start.species] is not None


def scatter_of(scheme: Scheme, start: Start, survey: Survey | None) -> "Scatter":
    if not scheme.membrane_of[start.species]:
        return _InVolume(scheme, start)
    assert survey is not None
    if start.at is not None:
        return _AtPoint(scheme, start, survey)
    return (_OnMembrane if start.counts is None else _ByVoxel)(scheme, start, survey)


class Scatter:
    """`draw` makes some tries, and gives those that succeed, in the model's coordinates."""

    def __init__(self, scheme: Scheme, start: Start) -> None:
        self.scheme, self.start, self.count = scheme, start, start.count
        self.species = scheme.species.index(start.species)
        self.reach = float((scheme.high - scheme.low).max()) / 1000

    def draw(self, rng: Generator, tries: int) -> Array:
        raise NotImplementedError

    def _calibrate(self, points: Array) -> None:
        """Energies are taken from their least value at these points, so that none underflows."""
        if self.start.density == BOLTZMANN and len(points):
            self.floor = self._energy(points).min()

    def _energy(self, points: Array) -> Array:
        landscape = self.scheme.landscapes[self.start.species]
        total: NDArray = landscape.smooth(points) if landscape.smooth else np.zeros(len(points))
        return sum((energy * self._held(name, points) for name, energy in landscape.steps), total)

    def _held(self, region: str | None, points: Array) -> Array:
        """A region holds its own surface."""
        shape = self.scheme.regions[region] if region else self.scheme.domain
        return 1.0 * (shape.depth(points, self.reach) >= -1e-6 * self.reach)

    def _density(self, points: Array) -> Array:
        if self.start.density == BOLTZMANN:
            return np.exp(np.minimum(self.floor - self._energy(points), 100))
        return self.start.density(points) if callable(self.start.density) else np.ones(len(points))

    def _nowhere(self) -> ModelError:
        return ModelError(f"{self.start.key}: its density is zero wherever the species can start")


class _InVolume(Scatter):
    """An image's boxes are its pixels."""

    def __init__(self, scheme: Scheme, start: Start) -> None:
        super().__init__(scheme, start)
        self.solid = scheme.solid(scheme.homes[start.species], start.region)
        self.low, high = self.solid.bounds()
        if (size := high - self.low).min() <= 0:
            raise ModelError(f"{start.key}.region: lies outside the species' own region")
        sides = np.ceil(size / (size.prod() / _BOXES) ** (1 / scheme.dim)).astype(int)
        if isinstance(raster := start.density, Raster):
            self.low, size, sides = raster.low, raster.high - raster.low, raster.values.shape
        self.width, self.sides = size / sides, tuple(sides)
        boxes = np.flatnonzero(raster.values) if isinstance(raster, Raster) else None
        self.boxes = np.arange(np.prod(sides)) if boxes is None else boxes
        centres, diagonal = self._corners(self.boxes) + self.width / 2, np.linalg.norm(self.width)
        near = self.solid.depth(centres, float(diagonal)) > -diagonal / 2
        self.boxes, centres = self.boxes[near], centres[near]
        self._calibrate(centres)
        self.bounds = self._density(centres)
        if boxes is None:
            for corner in product((-0.4999, 0.4999), repeat=scheme.dim):
                self.bounds = np.maximum(self.bounds, self._density(centres + corner * self.width))
            self.bounds *= _HEADROOM
        if not self.bounds.any():
            raise self._nowhere()
        self.upto = np.cumsum(self.bounds / self.bounds.max())

    def _corners(self, boxes: NDArray) -> Array:
        return self.low + np.transpose(np.unravel_index(boxes, self.sides)) * self.width

    def draw(self, rng: Generator, tries: int) -> Array:
        chosen = np.searchsorted(self.upto, rng.random(tries) * self.upto[-1], "right")
        points = self._corners(self.boxes[chosen]) + rng.random((tries, len(self.low))) * self.width
        points = points[rng.random(tries) * self.bounds[chosen] < self._density(points)]
        return points[self.solid.depth(points, self.reach) >= 0] if len(points) else points


class _OnMembrane(Scatter):
    def __init__(self, scheme: Scheme, start: Start, survey: Survey) -> None:
        super().__init__(scheme, start)
        name = str(scheme.membrane_of[start.species])
        self.terrain, self.membrane = survey.terrain, survey.membranes.index(name)
        self.samples = self._inside(scheme.low + survey.samples[name][:, 0, : scheme.dim])
        if not len(self.samples):
            raise ModelError(f"{start.key}.region: lies outside the place where the species lives")
        self._calibrate(self.samples)
        self.bound = self._density(self.samples).max() * (_HEADROOM if start.density else 1)
        if not self.bound:
            raise self._nowhere()

    def _inside(self, points: Array) -> Array:
        return points[self._held(self.start.region, points) > 0] if self.start.region else points

    def draw(self, rng: Generator, tries: int) -> Array:
        out, own = np.empty((tries, 2, 3)), stream(int(rng.integers(2**63)), 0)
        found = out[: sheets.sample(self.terrain, self.membrane, own, out), 0, : self.scheme.dim]
        points = self._inside(self.scheme.low + found)
        return points[rng.random(len(points)) * self.bound < self._density(points)]


class _AtPoint(_OnMembrane):
    def __init__(self, scheme: Scheme, start: Start, survey: Survey) -> None:
        super().__init__(scheme, start, survey)
        assert start.at is not None
        best = self.samples[np.linalg.norm(self.samples - start.at, axis=1).argmin()]
        at, best = (survey.formulas.point(np.asarray(point)) for point in (start.at, best))
        sheets.nearest(self.terrain, self.membrane, at, best)
        self.point = scheme.low + best[: scheme.dim]

    def draw(self, rng: Generator, tries: int) -> Array:
        return np.tile(self.point, (tries, 1))


class _ByVoxel(_OnMembrane):
    """An array of counts. All are drawn at once."""

    def __init__(self, scheme: Scheme, start: Start, survey: Survey) -> None:
        super().__init__(scheme, start, survey)
        self.counts = np.asarray(start.counts)

    def draw(self, rng: Generator, tries: int) -> Array:
        left, shape, found = self.counts.ravel().copy(), np.array(self.counts.shape), []
        for _ in range(300):
            points = super().draw(rng, max(tries, 2**15))
            index = (points - self.scheme.low) / (self.scheme.high - self.scheme.low) * shape
            entries = np.ravel_multi_index(tuple(index.astype(int).T), tuple(shape), mode="clip")
            order = np.argsort(entries, kind="stable")
            turn = np.arange(len(order)) - np.searchsorted(entries[order], entries[order])
            taken = order[turn < left[entries[order]]]
            np.subtract.at(left, entries[taken], 1)
            found.append(points[taken])
            if not left.any():
                return np.concatenate(found)
        voxel = tuple(map(int, np.unravel_index(left.argmax(), self.counts.shape)))
        raise ModelError(f"{self.start.key}: the voxel {voxel} is closed to this species")
