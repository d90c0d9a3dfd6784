"""This module finds where in a TOML file's space an imported step can happen, and on what size.

A step is one direction of a reaction. An SBML or .net file says which molecules react, but not
where. That follows from where they live:

- species of volumes that overlap react in the overlap;
- with a membrane species, they react on the part of the membrane that all of them touch;
- one molecule that becomes others of a neighbouring volume crosses the membrane between them;
- one molecule whose products live out of its reach gets the placement `anywhere`, which puts each
  product at a uniformly random point of its own place.

A `Measure` here is a volume or an area in metres, with its power of length. `resolved` is the
geometry as a model. Its `volume(*regions)` is that of the part of the domain in all those regions,
in the model's units; with none, or None, it is the whole domain's. Its `membranes` gives each one's
(`of`, `within`): it is the surface of the first region, or of the domain for None, as far as that
lies in the second, if there is one.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, refusals, unknown
from crdme.files.networks.surfaces import membrane_pieces
from crdme.files.networks.tables import Table
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import build
from crdme.model.parsing.quantities import Measure
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.domains import leaves
from crdme.model.schema.domains import solid as solid_of
from lattice.shapes.pixels import Pixels
from lattice.shapes.solids import Array

_GEOMETRY_KEYS = ("units", "parameters", "domain", "regions", "membranes")
_SAMPLES = 2**16  # points of a volume or a membrane: they give a share of it to under 1%
_NEGLIGIBLE = 1e-3  # a share of a place below this is taken for the blur of a shared border
# A membrane's two sides are probed this far from it, as a share of its extent. That is ten times
# the distance by which its flat pieces stray.
_PROBE_DISTANCE = 1e-3


class Place(NamedTuple):
    """A species lives in a region, on a membrane, or with neither in the whole domain."""

    region: str | None = None
    membrane: str | None = None

    def __str__(self) -> str:
        name = self.region or self.membrane
        return repr(name) if name else "the domain"

    @property
    def keys(self) -> Table:
        """Return the keys that put a species here."""
        return {"membrane": self.membrane} if self.membrane else {"region": self.region}


class Site(NamedTuple):
    """This is where a step happens: in a volume, at a membrane, or by `anywhere` placement."""

    membrane: str | None = None
    anywhere: bool = False


class _Probes(NamedTuple):
    """These are points just off a membrane, on both sides of each of its small pieces."""

    points: Array  # (side, piece, axis)
    shares: Array  # of the membrane's area, by piece


class HostSpace:
    """This is the geometry of a TOML file, without its species.

    `added_membranes` holds the tables of membranes that were put between touching volumes, because
    a step crosses there and the file names none.
    """

    def __init__(self, tables: Table) -> None:
        self._tables = {key: tables[key] for key in _GEOMETRY_KEYS if key in tables}
        self.added_membranes: Table = {}
        self.resolved = self._resolve({})
        if self.resolved.scope.style == "bare":  # the file gives no units at all
            raise ModelError("units: is required, to match bare numbers to the network's units")
        self._probes_by_membrane: dict[str, _Probes] = {}
        # Thousands of steps ask the same few questions, so these methods are used through caches.
        self.site = cache(self._site)
        self.size = cache(self._size)
        self.site_size = cache(self._site_size)
        self.overlap = cache(self._overlap)
        self._touched = cache(self._touched_sides)

    def _resolve(self, more_membranes: Table) -> ResolvedModel:
        """Build a model of the geometry with some more membranes, and return its resolved form.

        It has one dummy species, since every model needs one.
        """
        tables = self._tables | {"species": {"A": {"diffusion": 0}}}
        if more_membranes:
            tables["membranes"] = tables.get("membranes", {}) | more_membranes
        return resolved_of(build(Model, tables))

    def place_in(self, keys: Table) -> Place:
        """Return the place that a species' keys name, or refuse a name that the space lacks."""
        for key, names in ("membrane", self.resolved.membranes), ("region", self.resolved.regions):
            if (name := keys.get(key)) is not None:
                if not isinstance(name, str) or name not in names:
                    raise ModelError(f"{key}: {unknown(key, name, names)}")
                return Place(**{key: name})
        return Place()

    def _in_metres(self, size: float, on_membrane: bool) -> Measure:
        """Convert a volume or an area from the model's unit, of `scope.size(1, 0)` metres."""
        power = self.resolved.dim - on_membrane
        return Measure(size * self.resolved.scope.size(1, 0) ** power, power)

    def _size(self, place: Place) -> Measure:
        """Return a place's volume or area."""
        if place.membrane:
            size = self.resolved.area(place.membrane)
        else:
            size = self.resolved.volume(place.region)
        if not size:
            raise ModelError(f"the place where it lives, {place}, is empty")
        return self._in_metres(size, bool(place.membrane))

    def _site(self, reactants: tuple[Place, ...], products: tuple[Place, ...]) -> Site:
        """Return where a step between these places happens, or refuse one that cannot.

        It may add a membrane to the geometry, through `_meeting_site`.
        """
        places = frozenset(reactants + products)
        if (site := self._meeting_site(places, reactants)) is not None:
            return site
        if len(reactants) == 1:
            return Site(anywhere=True)
        if reactants and self._meeting_site(frozenset(reactants), reactants) is None:
            raise ModelError(
                f"its reactants live in {reactants[0]} and {reactants[1]}, where they cannot meet"
            )
        raise ModelError(
            f"its products cannot all appear where it happens, among "
            f"{', '.join(sorted(map(str, places)))}. Only a step with one reactant can send its "
            "products elsewhere, so give this one an intermediate"
        )

    def _meeting_site(self, places: frozenset[Place], reactants: Sequence[Place]) -> Site | None:
        """Return the volume or the membrane that all these places reach, or None if there is none.

        `places` are those of all of a step's species, and `reactants` has one for each molecule
        that it takes. Of several membranes among them, the smallest is the site. Volumes that do
        not overlap meet at a membrane between them, but only for a step of under two reactants.
        If the geometry has none there, `_membrane_between` may add one.
        """
        on_membranes = [place for place in places if place.membrane]
        if not on_membranes:
            if self.overlap(places):
                return Site()
            membrane = self._membrane_between(places) if len(reactants) < 2 else None
            return Site(membrane) if membrane else None
        if len(reactants) == 2 and not any(place.membrane for place in reactants):
            return None  # two volume molecules cannot meet each other and a membrane at once
        membrane = min(sorted(on_membranes), key=lambda place: self.size(place).value).membrane
        return Site(membrane) if membrane and self._exposure(membrane, places) else None

    def _overlap(self, places: frozenset[Place]) -> float:
        """Return the volume that some regions share, in the model's units; 0 if negligible."""
        from scipy.stats import qmc

        resolved = self.resolved
        regions = sorted(filter(None, (place.region for place in places)))
        if len(regions) < 2:
            return resolved.volume(*regions)
        smallest = min(regions, key=resolved.volume)
        low, high = resolved.solid(smallest).bounds()
        points = low + qmc.Sobol(resolved.dim, seed=0).random(_SAMPLES) * (high - low)
        points = points[self._contains(smallest, points)]
        # Measuring an overlap is slow, and most regions are either apart or nested. Samples can
        # tell that, unless the smallest region is so thin that under 1% of them fall in it.
        if len(points) > _SAMPLES / 100:
            share = np.all([self._contains(name, points) for name in regions], axis=0).mean()
            if share in (0, 1):
                return float(share) * resolved.volume(smallest)
        shared = resolved.volume(*regions)
        return shared if shared > _NEGLIGIBLE * resolved.volume(smallest) else 0.0

    def _contains(self, region: str | None, points: Array) -> NDArray[np.bool_]:
        """Tell which points lie in a region's part of the domain."""
        # The depth is positive inside. Only its sign is needed, so it is asked for a short reach.
        reach = float((self.resolved.high - self.resolved.low).max()) * _PROBE_DISTANCE
        with refusals():
            return self.resolved.solid(region).depth(points, reach) > 0

    def _membrane_between(self, places: frozenset[Place]) -> str | None:
        """Return the name of the membrane with the largest area that all these volumes touch.

        If there is none, and the places are two regions that touch, a membrane is added between
        them and its name is returned. Failing that too, the result is None.
        """
        exposures = {name: self._exposure(name, places) for name in self.resolved.membranes}
        if any(exposures.values()):
            return max(exposures, key=exposures.__getitem__)
        regions = sorted(filter(None, (place.region for place in places)))
        if len(regions) != 2:
            return None
        inner, outer = sorted(regions, key=self.resolved.volume)
        name = f"{inner} to {outer}"
        while name in self.resolved.membranes:
            name += "_"
        table = {name: {"of": inner, "within": outer}}  # the smaller's surface, inside the larger
        trial = self._resolve(self.added_membranes | table)
        self._probes_by_membrane[name] = _probes_of(trial, name)
        if not self._share_touched(name, places).any():
            return None
        self.added_membranes |= table
        self.resolved = trial
        return name

    def _probes(self, membrane: str) -> _Probes:
        """Return a membrane's probes, making them on first use."""
        if membrane not in self._probes_by_membrane:
            self._probes_by_membrane[membrane] = _probes_of(self.resolved, membrane)
        return self._probes_by_membrane[membrane]

    def _touched_sides(self, membrane: str, place: Place) -> NDArray[np.int64]:
        """Count, for each piece of a membrane, on how many of its sides a place is: 0, 1 or 2.

        A place that is itself a membrane counts 1 where it is the same surface, as a patch is of
        its whole. That means that both have the same `of`: surfaces that merely coincide count 0.
        """
        points, shares = self._probes(membrane)
        if place.membrane == membrane:
            return np.ones(len(shares), np.int64)
        region = place.region
        if place.membrane:
            # A membrane is the surface of the region `of`, as far as that lies within `region`.
            of, region = self.resolved.membranes[place.membrane]
            if of != self.resolved.membranes[membrane].of:
                return np.zeros(len(shares), np.int64)
        sides = np.sum([self._contains(region, side) for side in points], axis=0)
        return np.minimum(sides, 1) if place.membrane else sides

    def _share_touched(self, membrane: str, places: frozenset[Place]) -> Array:
        """Return each piece's share of a membrane's area, or 0 where some place does not touch it.

        All are 0 if the shares that remain are negligible.
        """
        shares = self._probes(membrane).shares
        for place in places:
            shares = shares * (self._touched(membrane, place) > 0)
        return shares if shares.sum() > _NEGLIGIBLE else np.zeros_like(shares)

    def _exposure(
        self, membrane: str, places: frozenset[Place], partners: frozenset[Place] = frozenset()
    ) -> float:
        """Return the area of a membrane that all places touch, in the model's units.

        `partners` are the places from which volume molecules come to it. The area counts twice
        where one of them lies on both sides.
        """
        shares = self._share_touched(membrane, places)
        if partners:
            shares = shares * np.max([self._touched(membrane, place) for place in partners], axis=0)
        total = float(shares.sum())
        # Within the probes' error of one whole side, or of two, it is exactly that.
        if total > 0.5 and abs(total - round(total)) < _NEGLIGIBLE:
            total = round(total)
        if not total:  # this spares measuring the membrane
            return 0.0
        return total * self.resolved.area(membrane)

    def _site_size(
        self, site: Site, places: frozenset[Place], partners: frozenset[Place]
    ) -> Measure:
        """Return the volume or the area on which a step between these places happens.

        A constant at a membrane is per side. `partners` are the places of the volume molecules
        that come to it, in the step or in its reverse. `site` must be the one that `_site` gives
        for these places, and not an `anywhere` site, whose places need not overlap.
        """
        if site.membrane:
            return self._in_metres(self._exposure(site.membrane, places, partners), True)
        return self._in_metres(self.overlap(places), False)


def _probes_of(resolved: ResolvedModel, membrane: str) -> _Probes:
    """Place a point on each side of each small piece of a membrane.

    A piece's vector is its area times its unit normal. An empty membrane gets no points.
    """
    with refusals():
        centres, vectors = membrane_pieces(resolved, membrane, _SAMPLES)
    areas = np.linalg.norm(vectors, axis=1)
    centres, vectors, areas = centres[areas > 0], vectors[areas > 0], areas[areas > 0]
    if not len(areas):
        return _Probes(np.zeros((2, 0, resolved.dim)), areas)
    distance = _PROBE_DISTANCE * np.ptp(centres, axis=0).max()
    # An image's membrane is smooth and its regions are staircases, up to a pixel away from it.
    offsets = np.maximum(distance, _pixel_size(resolved, membrane)) * vectors / areas[:, None]
    return _Probes(np.stack([centres - offsets, centres + offsets]), areas / areas.sum())


def _pixel_size(resolved: ResolvedModel, membrane: str) -> Array:
    """Return, per axis, the largest pixel of any image in the shape that a membrane is `of`.

    It is 0 if that shape has no image. The region that the membrane is `within` is not searched.
    """
    of = resolved.membranes[membrane].of
    shape = resolved.source.regions[of] if of else resolved.source.domain
    sizes = [solid.size for solid in map(solid_of, leaves(shape)) if isinstance(solid, Pixels)]
    return np.max([np.zeros(resolved.dim), *sizes], axis=0)
