"""A result's recorded frames as arrays over voxels, read a few at a time.

A *frame* is a snapshot of a run at one `record_time`, and is given by its index among those times.
A result holds them in one of three forms: `voxel_counts` for each run, `voxel_mean` over the runs,
or the `positions` of Brownian dynamics. A run that *exploded*, by outgrowing the limits on its
population, did not reach its later frames. Those are -1 in integer counts, NaN in other counts, and
empty in `positions`.

An *observable* is a weighted sum of species, which may be limited to a region. A *bath* is a
constant species. *Facets* are a membrane's triangles, or in 2D its segments. A *flat* voxel is its
index in the flattened grid, and "over voxels" means with the grid's shape. A *sweep* is a result
with a dimension for each varied parameter. Only results on a mesh have a voxel width, `h`.
"""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.analysis.observing.names import described_species, region_of, weights_of
from crdme.errors import ModelError
from crdme.runs.results.frames import AXES, WHOLE_DOMAIN
from crdme.runs.results.voxel_details import part_label
from lattice.shapes.solids import Array

_BINS = 40  # along the longest side, for positions in a result that has no voxels
_BLOCK = 4_000_000  # numbers that are read at once


class Place(NamedTuple):
    """Where a species lives: on a membrane, or else in a region, or else in the whole domain."""

    region: str | None
    membrane: str | None


class Capacity(NamedTuple):
    """The room that a species or an observable has in each voxel."""

    sizes: Array  # volumes, or areas of membrane, over the voxels
    power: int  # of length in those sizes
    membranes: list[str]  # that it lives on; empty if any of it lives in a volume


class Frames:
    """The frames of a result that is no sweep. A `name` is that of a species or an observable.

    Positions from Brownian dynamics are counted in the result's voxels; or, in a result of
    release 0.1.0, which has none, in bins that span them.

    Attributes
    ----------
    result : the Dataset that holds the frames.
    dim : the number of axes, 2 or 3.
    edges : for each axis, the coordinates of the voxels' faces.
    shape, widths, low, high : by axis, the number of voxels, their width, and the grid's two ends.
    runs : the number of runs; 1 if only their mean is held.
    unit : the unit of length, or "".
    """

    def __init__(self, result: xr.Dataset) -> None:
        if "record_time" not in result.dims:
            raise ModelError("this result holds no frames. Run it with record= or --record")
        if not result.data_vars.keys() & {"positions", "voxel_counts", "voxel_mean"}:
            raise ModelError("this result holds no frames. Keep voxel_counts or positions in it")
        self.result = result
        self.unit: str = result.attrs.get("length_unit", "")
        unbinned = "positions" in result and "x" not in result.coords
        self.edges = self._edges_round_positions() if unbinned else self._voxel_edges()
        self.dim, self.shape = len(self.edges), tuple(len(edges) - 1 for edges in self.edges)
        self.widths = np.array([edges[1] - edges[0] for edges in self.edges])
        self.low, self.high = np.array([(edges[0], edges[-1]) for edges in self.edges]).T
        self.runs = 1 if "voxel_mean" in result else result.sizes["run"]
        self._terms: dict[str, dict[Place, dict[str, float]]] = {}
        self._facets: dict[str, tuple[Array, NDArray]] = {}

    def _voxel_edges(self) -> list[Array]:
        """Return the faces of the result's voxels along each axis."""
        result = self.result
        dim = 3 if "z" in result.coords else 2
        if not {*AXES[:dim]} <= result.sizes.keys():
            raise ModelError(
                "this result was cut along an axis. Keep it whole, and use axis and at"
            )
        if "positions" in result:  # Brownian dynamics has no mesh, and so no h
            widths = [result[name].attrs["width"] for name in AXES[:dim]]
        elif "h" in result.attrs:
            widths = list(result.attrs["h"])
        else:  # a point of a sweep, whose points may have different meshes
            widths = list(result["h_used"].to_numpy())
        centres = [result[name].to_numpy() for name in AXES[:dim]]
        return [np.append(x - h / 2, x[-1] + h / 2) for x, h in zip(centres, widths)]

    def _edges_round_positions(self) -> list[Array]:
        """Return the edges of equal bins that hold the molecules of the first and last frames."""
        runs = range(self.result.sizes["run"])
        points = np.concatenate([self._points(run, frame) for run in runs for frame in (0, -1)])
        points = points[np.isfinite(points[:, 0])]  # NaN pads a frame that has fewer molecules
        if not len(points):
            points = np.zeros((1, points.shape[1]))
        low, high = points.min(axis=0), points.max(axis=0)
        width = (high - low).max() / _BINS or 1.0
        bins = np.maximum(np.ceil((high - low) / width), 1)
        return [start + width * np.arange(count + 1) for start, count in zip(low, bins)]

    # The geometry

    @cached_property
    def species(self) -> dict[str, dict]:
        """The settings of each species in the model, such as its `region`, by name."""
        return described_species(self.result)

    @cached_property
    def membranes(self) -> list[str]:
        """The membranes whose surfaces the result holds."""
        if {"facets", "facet_voxel", "facet_membrane", "membrane_area"} <= {*self.result}:
            return self.result["membrane"].values.tolist()
        return []

    @cached_property
    def fractions(self) -> dict[str, Array]:
        """The share of each voxel's volume that lies in the domain, and in each region, by name.

        The domain comes first, as `WHOLE_DOMAIN`. A result with counts by region has every region;
        any other has those in which volume species live, start or react. The dict is empty if the
        result has no `open_fraction`, as for a plain box with no such regions.
        """
        if "open_fraction" not in self.result:
            return {}
        return dict(zip(self.result["region"].values, self.result["open_fraction"].to_numpy()))

    @cached_property
    def periodic(self) -> list[bool]:
        """Whether the domain wraps round, along each axis."""
        domain = json.loads(self.result.attrs["model"])["domain"]
        # A compound domain has the boundary of its first part.
        while domain.get("shape") in ("difference", "intersection"):
            domain = domain["of"][0]
        boundary = domain.get("boundary", "reflect")
        by_axis = [boundary] * self.dim if isinstance(boundary, str) else boundary
        return ["periodic" in faces for faces in by_axis]

    def areas(self, membrane: str) -> Array:
        """Return a membrane's area in each voxel."""
        return self.result["membrane_area"].sel(membrane=membrane).to_numpy().astype(float)

    def facets(self, membrane: str) -> tuple[Array, NDArray]:
        """Return a membrane's facets over (facet, corner, axis), and the flat voxel of each."""
        if membrane not in self._facets:
            number = list(json.loads(self.result.attrs["model"])["membranes"]).index(membrane)
            chosen = self.result["facet_membrane"].to_numpy() == number
            voxels = self.result["facet_voxel"].to_numpy()[chosen].astype(np.int64)
            self._facets[membrane] = self.result["facets"].to_numpy()[chosen].astype(float), voxels
        return self._facets[membrane]

    def fraction_of(self, region: str | None) -> Array:
        """Return the share of each voxel that lies in a region, or for None in the domain.

        Raises ModelError if the region has been dropped from the result.
        """
        if region and region not in self.fractions:
            if self.fractions or "h" in self.result.attrs:
                raise ModelError(f"this result has lost the region {region} from open_fraction")
            region = None  # Brownian dynamics of release 0.1.0 kept no geometry
        fraction = self.fractions.get(region or WHOLE_DOMAIN)
        return np.ones(self.shape) if fraction is None else fraction.astype(float)

    def size_of(self, place: Place) -> Array:
        """Return the volume of a place, or the area of a membrane, in each voxel."""
        if place.membrane:
            return self.areas(place.membrane)
        return self.fraction_of(place.region) * self.widths.prod()

    # What a name stands for

    def terms(self, name: str) -> dict[Place, dict[str, float]]:
        """Return the species that a name stands for, as {place where they live: {species: weight}}.

        Raises ModelError if one of them is a bath. A species whose membrane the result does not
        hold is treated as one in the volume.
        """
        if name not in self._terms:
            terms: dict[Place, dict[str, float]] = {}
            for species, weight in weights_of(self.result, name).items():
                keys = self.species[species]
                if keys.get("constant"):
                    what = name if species == name else f"{name} includes {species}, which"
                    raise ModelError(
                        f"{what} is constant: it is uniform, and the frames do not hold it"
                    )
                if keys.get("membrane") in self.membranes:
                    place = Place(None, keys["membrane"])
                else:
                    place = Place(keys.get("region"), None)
                terms.setdefault(place, {})[species] = weight
            self._terms[name] = terms or {Place(None, None): {}}  # an empty sum still has a place
        return self._terms[name]

    def is_held(self, name: str) -> bool:
        """Say whether none of a name's species is a bath, which frames never hold.

        It does not check whether a species has been dropped from the result.
        """
        species = weights_of(self.result, name)
        return not any(self.species[each].get("constant") for each in species)

    def share(self, name: str, place: Place) -> Array | float:
        """Return the share of a place in each voxel that lies in an observable's region.

        It is just 1 for a species, and for an observable that has no region or no species.
        """
        if (region := region_of(self.result, name)) is None or not self.terms(name)[place]:
            return 1.0
        if "observed_share" not in self.result:
            raise ModelError(f"{name} is limited to a region. Keep observed_share in the result")
        label = part_label(place.region, place.membrane, region)
        return self.result["observed_share"].sel(observed_part=label).to_numpy().astype(float)

    def capacity(self, name: str) -> Capacity:
        """Return the sizes by which a name's molecules are divided to give its concentration.

        They are areas if all its species are on membranes. Otherwise they are the volumes in which
        any of its volume species can be.
        """
        places = list(self.terms(name))
        if all(place.membrane for place in places):
            areas = sum(self.size_of(place) * self.share(name, place) for place in places)
            membranes = [str(place.membrane) for place in places]
            return Capacity(np.asarray(areas), self.dim - 1, membranes)
        volumes = [self.size_of(p) * self.share(name, p) for p in places if not p.membrane]
        # Only sizes are known, not shapes. So, from the largest down, a place is taken to lie
        # within those already added if it fits there in every voxel, to 0.1%; and else to be apart.
        union = np.zeros(self.shape)
        for volume in sorted(volumes, key=np.sum, reverse=True):
            if (volume > union * (1 + 1e-3)).any():
                union += volume
        return Capacity(np.minimum(union, self.size_of(Place(None, None))), self.dim, [])

    # The molecules

    def _points(self, run: int, frame: int) -> Array:
        """Return the positions of all the molecules of a frame of Brownian dynamics."""
        return self.result["positions"].variable[run, frame].to_numpy()

    def positions(self, species: str, run: int, frame: int) -> Array:
        """Return the positions of one species' molecules, from Brownian dynamics."""
        kinds = self.result["molecule_species"].variable[run, frame].to_numpy()
        return self._points(run, frame)[kinds == list(self.species).index(species)]

    def _binned(self, species: str, place: Place, run: int, frame: int) -> Array:
        """Return how many molecules of a species are in each voxel, in one frame of positions.

        The mesh joins a sliver of membrane to a neighbouring voxel. So a molecule in a voxel with
        no facets is counted in the voxel of the nearest facet. A point outside the grid is counted
        in the nearest voxel at its edge.
        """
        points = self.positions(species, run, frame)
        index = ((points - self.low) / self.widths).astype(np.int64)
        voxels = np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")
        if place.membrane:
            facets, facet_voxels = self.facets(place.membrane)
            if (stray := ~np.isin(voxels, facet_voxels)).any():
                from scipy.spatial import KDTree

                voxels[stray] = facet_voxels[KDTree(facets.mean(axis=1)).query(points[stray])[1]]
        return np.bincount(voxels, minlength=np.prod(self.shape)).reshape(self.shape)

    @cached_property
    def _known_reached(self) -> Array:
        """Return a time that each run is known to have reached; infinite unless it exploded.

        A run that exploded has NaN among its `counts`, and this is the last time that has a number.
        """
        known = np.full(self.runs, np.inf)
        if "counts" in self.result and "time" in self.result.coords:
            counts = self.result["counts"].isel(species=0, missing_dims="ignore")
            missing = np.isnan(counts.to_numpy()).reshape(self.runs, -1)  # over (run, time)
            times = np.atleast_1d(self.result["time"].to_numpy())
            for run in np.flatnonzero(missing.any(axis=1)):
                known[run] = times[~missing[run]].max(initial=-np.inf)
        return known

    def _has_positions(self, run: int, frame: int) -> bool:
        """Say whether a run of Brownian dynamics reached a frame.

        A frame with no molecules may be truly empty. It is taken as not reached only if the run
        exploded, and has no counts from the frame's time or later.
        """
        if self.result["record_time"].to_numpy()[frame] <= self._known_reached[run]:
            return True
        return bool((self.result["molecule_species"].variable[run, frame].to_numpy() >= 0).any())

    def _species_counts(self, species: str, place: Place, run: int, frames: list[int]) -> Array:
        """Return a species' molecules over (frame, voxels).

        A frame that the run did not reach is NaN. `voxel_mean` ignores `run`.
        """
        result = self.result
        if "positions" in result:
            binned = np.full((len(frames), *self.shape), np.nan)
            for row, frame in enumerate(frames):
                if self._has_positions(run, frame):
                    binned[row] = self._binned(species, place, run, frame)
            return binned
        column = result.indexes["species"].get_loc(species)
        if "voxel_mean" in result:
            return result["voxel_mean"].variable[frames, column].to_numpy()
        counts = result["voxel_counts"].variable[run, frames, column].to_numpy().astype(float)
        not_reached = counts.reshape(len(frames), -1)[:, 0] <= -1  # the first voxel tells
        counts[not_reached] = np.nan
        return counts

    def counts_in(self, name: str, place: Place, run: int, frames: list[int]) -> Array:
        """Return the sum of a name's species that live in one place, over (frame, voxels).

        It is not yet limited to an observable's region: multiply it by `share` for that.
        """
        total = np.zeros((len(frames), *self.shape))
        for species, weight in self.terms(name)[place].items():
            total += weight * self._species_counts(species, place, run, frames)
        return total

    def blocks(self, frames: Sequence[int]) -> Iterator[list[int]]:
        """Split a list of frames into parts that are small enough to read at once."""
        length = max(_BLOCK // int(np.prod(self.shape)), 1)
        for start in range(0, len(frames), length):
            yield list(frames[start : start + length])

    def mean_in(self, name: str, place: Place, frames: Sequence[int]) -> Array:
        """Return the mean of `counts_in` over these frames, and over the runs that reached them.

        It is over the voxels, and is NaN if no run reached any of the frames.
        """
        total, samples = np.zeros(self.shape), 0
        for run in range(self.runs):
            for block in self.blocks(frames):
                counts = self.counts_in(name, place, run, block)
                reached = np.isfinite(counts.reshape(len(block), -1)[:, 0])
                total += counts[reached].sum(axis=0)
                samples += int(reached.sum())
        return total / (samples or np.nan)

    def mean(self, name: str, frames: Sequence[int]) -> Array:
        """Return a name's molecules in each voxel, as the mean over the runs and these frames."""
        places = self.terms(name)
        return np.asarray(sum(self.mean_in(name, p, frames) * self.share(name, p) for p in places))
