"""The tallies of some runs, or of the mean field, as an xarray Dataset.

A *frame* is a snapshot of where a run's molecules are. A *tally* is any other array of a run's
results: its counts over time, how often each step fired, and so on. A *step* is one direction of a
reaction. *Baths* are the constant species, which no run simulates. *Derived* species are defined by
a rule from the others. A model's units are *bare* if it declares none. A `system` is a model on a
mesh; Brownian dynamics has none. *Tracks* are the molecules that are followed one by one. An
*observable* is a weighted sum of species, which may be limited to a region. A schedule has the
`times` of the counts, and those at which to `record` frames. A step is `reverse` if it runs against
its reaction's equation as written.
"""

import json
import platform
from collections import Counter
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.model.resolved import ResolvedModel
from crdme.model.settings import Schedule
from crdme.runs.planning.stops import Stops
from crdme.runs.planning.tracks import Tracks
from crdme.runs.results.files import FORMAT_VERSION
from crdme.runs.results.frames import AXES, WHOLE_DOMAIN
from crdme.runs.results.geometry import geometry_variables
from crdme.runs.results.implied import bath_counts, with_derived_species, with_observables
from crdme.version import __version__
from lattice.mesh.mesh import Mesh
from lattice.shapes.solids import Array
from ssa.engine import Arrays

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization

# xarray reads a variable with one of these units as time spans, so they are written singular.
_DECODED = {"days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"}
_COUNT_DIMENSIONS = {
    "counts": ("run", "time", "species"),
    "absorbed": ("run", "time", "species"),
    "region_counts": ("run", "time", "region", "species"),
}


def unit_attributes(resolved: ResolvedModel, length: int, time: int) -> dict[str, str]:
    """Return the `units` attribute of a variable with these powers of length and time.

    The result is empty if the model's units are bare.
    """
    unit = resolved.scope.unit(length, time)
    if not unit:
        return {}
    return {"units": unit[:-1] if unit in _DECODED else unit}


@cache
def _versions() -> str:
    """Return, as JSON, the versions of the software that makes a result."""
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "xarray")}
    return json.dumps({"crdme": __version__, "python": platform.python_version(), **libraries})


def provenance(resolved: ResolvedModel) -> dict[str, object]:
    """Return the attributes that every result has: its format, its model and the versions."""
    return {
        "format_version": FORMAT_VERSION,
        "model": resolved.description,
        "versions": _versions(),
    }


def reaction_labels(resolved: ResolvedModel) -> list[str]:
    """Label each reaction by its name or equation, with its index if another has the same."""
    labels = [reaction.name or reaction.equation for reaction in resolved.source.reactions]
    uses = Counter(labels)
    return [f"{label} [{n}]" if uses[label] > 1 else label for n, label in enumerate(labels)]


def voxel_coordinates(
    resolved: ResolvedModel, mesh: Mesh
) -> dict[str, tuple[str, Array, dict[str, object]]]:
    """Return the coordinates x, y and z of the voxels' centres: dimension, values, attributes."""
    return {
        name: (name, mesh.grid.centres(axis), {**unit_attributes(resolved, 1, 0)})
        for axis, name in enumerate(AXES[: resolved.dim])
    }


class DatasetBuilder:
    """Makes the Dataset of an ensemble, all but its recorded frames.

    Create it before the runs. It then works out all that does not depend on them, such as the
    geometry that goes with frames, so that what is too large is refused while nothing can be lost.
    `by_region` says whether the result is to have counts by region.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        schedule: Schedule,
        system: "Discretization | None",
        by_region: bool,
        tracks: Tracks | None = None,
    ) -> None:
        self.resolved, self.schedule, self.by_region = resolved, schedule, by_region
        self.with_frames = self._frame_companions(system, tracks) if len(schedule.record) else {}
        self.provenance = provenance(resolved)
        self.baths = np.zeros(0)  # over (time, region, bath)
        if resolved.baths:
            # These are the times at which a run pauses, and `counted` flags the output times.
            stops = Stops.of(resolved, schedule)
            regional = by_region or resolved.observables
            regions = [None, *resolved.regions] if regional else [None]  # None is the whole domain
            self.baths = bath_counts(resolved, stops.times[stops.counted], list(regions))

    def _frame_companions(
        self, system: "Discretization | None", tracks: Tracks | None
    ) -> dict[str, object]:
        """Return the coordinates and variables that a result has only if it has frames."""
        resolved = self.resolved
        mesh, geometry = geometry_variables(resolved, system, self.by_region)
        centres = voxel_coordinates(resolved, mesh)
        if system is None:  # the result has no h, so the bins that it is drawn on say their width
            for (_, _, attributes), width in zip(centres.values(), mesh.grid.h.tolist()):
                attributes["width"] = width
        times = "record_time", self.schedule.record, unit_attributes(resolved, 0, 1)
        variables = {"record_time": times, **centres, **geometry}
        if tracks or system is None:
            variables["axis"] = list(AXES[: resolved.dim])
        if tracks:
            variables["track"] = np.arange(tracks.count)
            variables["track_species"] = "track", np.repeat(tracks.names, tracks.counts)
        return variables

    def dataset(
        self,
        runs: NDArray[np.int64],
        tallies: Arrays,
        attributes: Mapping[str, object],
        frames: bool = True,
    ) -> xr.Dataset:
        """Build the Dataset of some runs from their tallies, each of which has a row per run.

        Without `frames`, the geometry and the coordinates that go with frames are left out.
        """
        resolved = self.resolved
        tallies = self._with_baths(tallies) if resolved.baths else tallies
        # Counts by region that only an observable needed are left out.
        variables: dict[str, object] = {
            name: (dimensions, tallies[name], {"units": "molecules"})
            for name, dimensions in _COUNT_DIMENSIONS.items()
            if name in tallies and (self.by_region or name != "region_counts")
        }
        time_unit = unit_attributes(resolved, 0, 1)
        variables["fired"] = ("run", "reaction", "direction"), self._by_reaction(tallies["fired"])
        variables["first_reaction"] = "run", tallies["first_reaction"], time_unit
        variables["hops"] = "run", tallies["hops"]
        if self.by_region:
            variables["region"] = [WHOLE_DOMAIN, *resolved.regions]
        if frames:
            variables |= self.with_frames
        coordinates: dict[str, object] = {
            "run": runs,
            "time": ("time", self.schedule.times, time_unit),
            "species": np.array(resolved.species, str),
            "reaction": np.array(reaction_labels(resolved), str),
            "direction": ["forward", "reverse"],
        }
        if "track_species" in variables:
            coordinates["track_species"] = variables.pop("track_species")
        attributes = {**self.provenance, **attributes}
        if resolved.scope.style != "bare":
            attributes |= {"length_unit": resolved.scope.length, "time_unit": resolved.scope.time}
        result = with_derived_species(resolved, xr.Dataset(variables, coordinates, attributes))
        if any(species.display_name for species in resolved.source.species):
            # The derived species come last, if this result has them at all.
            names = [*resolved.display_names, *resolved.derived][: result.sizes["species"]]
            result = result.assign_coords(species_name=("species", np.array(names, str)))
        return with_observables(resolved, result, tallies.get("region_counts"))

    def _by_reaction(self, by_step: NDArray) -> NDArray:
        """Rearrange the firings over (run, step) into an array over (run, reaction, direction)."""
        dtype = float if by_step.dtype.kind == "f" else np.int64
        fired = np.zeros((len(by_step), len(self.resolved.source.reactions), 2), dtype)
        for number, step in enumerate(self.resolved.steps):
            fired[:, step.reaction, int(step.reverse)] += by_step[:, number]
        return fired

    def _with_baths(self, tallies: Arrays) -> Arrays:
        """Return the tallies with the baths' columns filled in. Their arrays may change in place.

        The counts in the whole domain are rounded if that array holds integers.
        """
        columns = [self.resolved.species.index(name) for name in self.resolved.baths]
        counts, totals = tallies["counts"], self.baths[:, 0]
        if totals.max() >= 2**63:  # too many for an int64
            counts = counts.astype(float)
        if counts.dtype.kind == "i":
            totals = totals.round()
        # NaN marks the times that a run did not reach, and stays.
        counts[..., columns] = np.where(np.isnan(counts[..., columns]), np.nan, totals)
        if "region_counts" in tallies:
            tallies["region_counts"][..., columns] += self.baths
        return tallies | {"counts": counts}
