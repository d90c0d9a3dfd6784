"""Draws places, by rejection, for molecules that start by a density or on a membrane.

A *start* is one group of molecules to be placed, at time 0 or by an event. A shape's *depth* is a
signed distance from its surface, positive inside.

A start gives a count, and may give a `region`, a `density`, a point (`at`), or an array of `counts`
by voxel. The density is a function, an image (`Raster`), or BOLTZMANN, which is exp(−U) for the
species' potential U. The environment's builder holds the membranes as compiled code has them. It
measures points from the box's low corner, and has evenly spread `samples` of each membrane, over
(point, place or normal, axis).

`builder.formulas.point` turns a point of the model into that form, with three coordinates even in
2D. `membranes.nearest` is given a point and a candidate on the membrane, and overwrites the
candidate with any projection of the point that is nearer. A start's `key` is its name in messages.
"""

from abc import ABC, abstractmethod
from itertools import product

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

from crdme.brownian.environment.builder import EnvironmentBuilder
from crdme.brownian.shapes import membranes
from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.densities import BOLTZMANN, Raster
from crdme.model.space.starts import InitialCondition
from lattice.shapes.solids import Array
from ssa.random.streams import stream

_BOXES = 2**17  # on each of which a density gets a bound: 50 to a side in three dimensions
_HEADROOM = 1.25  # of a bound over the largest value that was seen, for peaks between the points
_ROUNDS, _ROUND_TRIES = 300, 2**15  # ten million tries, after which a voxel is taken as closed
# The search for narrow peaks: its rounds in a volume, and its moves on a membrane. More would find
# narrower peaks, and take longer over a density that has a pole or a jump.
_SEARCH_ROUNDS, _SEARCH_MOVES = 20, 200
_BROAD_PEAK = 8  # samples of a membrane within the headroom of the highest, if a peak is resolved


def needs_sampler(resolved: ResolvedModel, start: InitialCondition) -> bool:
    """Return whether a start is beyond compiled code, which places molecules evenly in volumes."""
    return start.density is not None or resolved.membrane_by_species[start.species] is not None


def sampler_for(
    resolved: ResolvedModel, start: InitialCondition, builder: EnvironmentBuilder | None
) -> "PositionSampler":
    """Return the sampler of a start. One on a membrane needs the environment's builder."""
    if builder is None or not resolved.membrane_by_species[start.species]:
        return _InVolume(resolved, start)
    if start.at is not None:
        return _AtMembranePoint(resolved, start, builder)
    if start.counts is not None:
        return _OnMembraneByVoxel(resolved, start, builder)
    return _OnMembrane(resolved, start, builder)


class PositionSampler(ABC):
    """Draws the places of one start's molecules."""

    def __init__(self, resolved: ResolvedModel, start: InitialCondition) -> None:
        """Keep the start, its count and its species' number."""
        self.resolved, self.start, self.count = resolved, start, start.count
        self.species = resolved.species.index(start.species)
        # A shape may cut off depths beyond this, and still gives the right sign.
        self._reach = float((resolved.high - resolved.low).max()) / 1000
        self._least_energy = 0.0

    @abstractmethod
    def draw(self, rng: Generator, tries: int) -> Array:
        """Make some tries, and return the points that succeed, in the model's coordinates."""

    def _calibrate(self, points: Array) -> None:
        """Measure energies from their least value at these points, so that no weight underflows."""
        if self.start.density == BOLTZMANN and len(points):
            self._least_energy = self._energy(points).min()

    def _energy(self, points: Array) -> Array:
        """Return the species' potential, in kT."""
        field = self.resolved.transport_fields[self.start.species]
        total = field.smooth_potential(points) if field.smooth_potential else np.zeros(len(points))
        for region, energy in field.region_energies:
            total = total + energy * self._holds(region, points)
        return total

    def _holds(self, region: str, points: Array) -> NDArray[np.bool_]:
        """Return which points are in a region, or on its surface."""
        return self.resolved.regions[region].depth(points, self._reach) >= -1e-6 * self._reach

    def _density(self, points: Array) -> Array:
        """Return the start's density, up to a factor."""
        if self.start.density == BOLTZMANN:
            # The cap keeps a point far below the least energy that was seen from overflowing.
            return np.exp(np.minimum(self._least_energy - self._energy(points), 600))
        return self.start.density(points) if callable(self.start.density) else np.ones(len(points))

    def _zero_density(self) -> ModelError:
        """Return the error for a density that leaves the molecules no place."""
        return ModelError(f"{self.start.key}: its density is zero wherever the species can start")


class _InVolume(PositionSampler):
    """Picks a box by a bound on the density in it, and a point of the box by the density itself.

    The boxes of a density that is an image are its pixels. It is constant on each of those, so
    their bounds are exact and need no search.
    """

    def __init__(self, resolved: ResolvedModel, start: InitialCondition) -> None:
        """Find the boxes that may reach the species' solid, and the density's bound on each."""
        super().__init__(resolved, start)
        self.solid = resolved.solid(resolved.region_by_species[start.species], start.region)
        self.low, high = self.solid.bounds()
        if (size := high - self.low).min() <= 0:
            raise ModelError(f"{start.key}.region: lies outside the species' own region")
        if isinstance(raster := start.density, Raster):
            self.low, size, self.sides = raster.low, raster.high - raster.low, raster.values.shape
            boxes = np.flatnonzero(raster.values)
        else:
            width = (size.prod() / _BOXES) ** (1 / resolved.dim)
            self.sides = tuple(np.ceil(size / width).astype(int))
            boxes = np.arange(np.prod(self.sides))
        self.width = size / self.sides

        centres, diagonal = self._corners(boxes) + self.width / 2, np.linalg.norm(self.width)
        near = self.solid.depth(centres, float(diagonal)) > -diagonal / 2
        self.boxes, centres = boxes[near], centres[near]
        self._calibrate(centres)
        self.bounds = self._density(centres)
        if not isinstance(raster, Raster):
            # Look just inside the corners, so that a jump on a box's face is not counted.
            for corner in product((-0.4999, 0.4999), repeat=resolved.dim):
                self.bounds = np.maximum(self.bounds, self._density(centres + corner * self.width))
            self.bounds *= _HEADROOM
        if not self.bounds.any():
            raise self._zero_density()
        if not isinstance(raster, Raster):
            self._raise_bounds_to_peaks()
        self.cumulative = np.cumsum(self.bounds / self.bounds.max())

    def _raise_bounds_to_peaks(self) -> None:
        """Raise the bounds of the boxes in which the density has a peak narrower than a box.

        A bound below the density would flatten the peak. Each round tests random points, in boxes
        picked by their bounds. Once a bound has failed, half of the points go to the boxes at and
        beside it, since the peak may reach into those. The seed is fixed, so all runs agree.
        """
        rng, failed = np.random.default_rng(0), np.zeros(self.sides, bool)
        for _ in range(_SEARCH_ROUNDS):
            weights = self.bounds / self.bounds.sum()
            if failed.any():
                suspect = ndimage.maximum_filter(failed, 3).ravel()[self.boxes]
                weights += suspect / suspect.sum()
            chosen, points = self._propose(rng, _ROUND_TRIES, np.cumsum(weights))
            values = self._density(points)
            over = np.flatnonzero(values > self.bounds[chosen])
            if len(over):
                over = over[self.solid.depth(points[over], self._reach) >= 0]
            if not len(over):
                return
            np.maximum.at(self.bounds, chosen[over], _HEADROOM * values[over])
            failed.flat[self.boxes[chosen[over]]] = True

    def _propose(
        self, rng: Generator, tries: int, cumulative: Array
    ) -> tuple[NDArray[np.intp], Array]:
        """Pick boxes by their `cumulative` weights, and return them with a uniform point of each.

        A box is returned as its index in `self.boxes`.
        """
        chosen = np.searchsorted(cumulative, rng.random(tries) * cumulative[-1], "right")
        offsets = rng.random((tries, len(self.low))) * self.width
        return chosen, self._corners(self.boxes[chosen]) + offsets

    def _corners(self, boxes: NDArray[np.int64]) -> Array:
        """Return the low corners of boxes, given their flat indices."""
        return self.low + np.transpose(np.unravel_index(boxes, self.sides)) * self.width

    def draw(self, rng: Generator, tries: int) -> Array:
        """Return the tried points that the density accepts and the solid holds."""
        chosen, points = self._propose(rng, tries, self.cumulative)
        points = points[rng.random(tries) * self.bounds[chosen] < self._density(points)]
        return points[self.solid.depth(points, self._reach) >= 0] if len(points) else points


class _OnMembrane(PositionSampler):
    """Draws even points of a membrane, and keeps them by the start's region and density."""

    def __init__(
        self, resolved: ResolvedModel, start: InitialCondition, builder: EnvironmentBuilder
    ) -> None:
        """Bound the density, from its values at the builder's samples of the membrane."""
        super().__init__(resolved, start)
        name = str(resolved.membrane_by_species[start.species])
        self.environment, self.membrane = builder.environment, builder.membranes.index(name)
        self.samples = self._in_region(resolved.low + builder.samples[name][:, 0, : resolved.dim])
        if not len(self.samples):
            raise ModelError(f"{start.key}.region: lies outside the place where the species lives")
        self._calibrate(self.samples)
        self.bound = _HEADROOM * self._highest_density(builder) if start.density else 1.0
        if not self.bound:
            raise self._zero_density()

    def _highest_density(self, builder: EnvironmentBuilder) -> float:
        """Return the highest value of the density that is found on the membrane.

        If few samples come close to the highest one, the peak is narrow and lies between them. It
        is then climbed by random moves, which start at the samples' spacing and shrink.
        """
        values = self._density(self.samples)
        highest, best = float(values.max()), self.samples[values.argmax()]
        if (_HEADROOM * values >= highest).sum() >= _BROAD_PEAK:
            return highest
        spacing = np.sort(np.linalg.norm(self.samples - best, axis=1))[:_BROAD_PEAK].max()
        rng, compiled_point = np.random.default_rng(0), builder.formulas.point
        # The last moves are a thousandth of the spacing. Going finer would resolve a narrower peak,
        # but leave fewer moves at each length.
        for length in spacing * np.geomspace(1, 1e-3, _SEARCH_MOVES):
            trial, found = best + length * rng.normal(size=len(best)), compiled_point(best)
            membranes.nearest(self.environment, self.membrane, compiled_point(trial), found)
            points = self._in_region(self.resolved.low + found[None, : len(best)])
            if len(points) and (value := float(self._density(points)[0])) > highest:
                highest, best = value, points[0]
        return highest

    def _in_region(self, points: Array) -> Array:
        """Return those of the points that are in the start's region, if it has one."""
        return points[self._holds(self.start.region, points)] if self.start.region else points

    def draw(self, rng: Generator, tries: int) -> Array:
        """Return the tried points that are on the membrane, and that the density accepts."""
        out, compiled_rng = np.empty((tries, 2, 3)), stream(int(rng.integers(2**63)), 0)
        found = membranes.sample(self.environment, self.membrane, compiled_rng, out)
        points = self._in_region(self.resolved.low + out[:found, 0, : self.resolved.dim])
        return points[rng.random(len(points)) * self.bound < self._density(points)]


class _AtMembranePoint(_OnMembrane):
    """Puts every molecule at the point of a membrane that is nearest to a given one."""

    def __init__(
        self, resolved: ResolvedModel, start: InitialCondition, builder: EnvironmentBuilder
    ) -> None:
        """Take the nearest sample, unless a projection on one of the membrane's parts is nearer."""
        super().__init__(resolved, start, builder)
        at = np.asarray(start.at)
        best = builder.formulas.point(
            self.samples[np.linalg.norm(self.samples - at, axis=1).argmin()]
        )
        membranes.nearest(self.environment, self.membrane, builder.formulas.point(at), best)
        self.point = resolved.low + best[: resolved.dim]

    def draw(self, rng: Generator, tries: int) -> Array:
        """Return the point, once for each try."""
        return np.tile(self.point, (tries, 1))


class _OnMembraneByVoxel(_OnMembrane):
    """Places molecules on a membrane by an array of counts, whose entries are voxels of the box."""

    def draw(self, rng: Generator, tries: int) -> Array:
        """Return the places of all the molecules: the first even points to fall in each voxel.

        Unlike the other samplers, it returns exactly the counts that were asked for, whatever
        `tries` is. A voxel that is still short after `_ROUNDS` rounds is refused.
        """
        counts, low, high = np.asarray(self.start.counts), self.resolved.low, self.resolved.high
        missing, found = counts.ravel().copy(), []
        for _ in range(_ROUNDS):
            points = super().draw(rng, max(tries, _ROUND_TRIES))
            indices = ((points - low) / (high - low) * counts.shape).astype(int)
            voxels = np.ravel_multi_index(tuple(indices.T), counts.shape, mode="clip")
            order = np.argsort(voxels, kind="stable")
            turn = np.arange(len(order)) - np.searchsorted(voxels[order], voxels[order])
            kept = order[turn < missing[voxels[order]]]  # a point's turn is its rank in its voxel
            np.subtract.at(missing, voxels[kept], 1)
            found.append(points[kept])
            if not missing.any():
                return np.concatenate(found)
        voxel = tuple(map(int, np.unravel_index(missing.argmax(), counts.shape)))
        raise ModelError(f"{self.start.key}: the voxel {voxel} is closed to this species")
