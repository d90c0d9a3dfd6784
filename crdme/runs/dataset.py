"""An ensemble as an xarray Dataset."""

import json
import platform
from collections import Counter
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.model.scheme import Scheme
from crdme.runs.baths import bath_counts
from crdme.runs.derived import with_derived
from crdme.runs.ensemble import Ensemble
from crdme.runs.fields import AXES, WHOLE_DOMAIN
from crdme.runs.outline import outline_of
from crdme.runs.request import Request
from crdme.runs.results import FORMAT_VERSION
from crdme.version import __version__
from lattice.mesh.mesh import Mesh
from ssa.engine import Arrays

if TYPE_CHECKING:
    from crdme.discrete.discretization import Discretization

# xarray would batch a variable with one of these units into time spans.
_DECODED = {"days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"}


def units(scheme: Scheme, length: int, time: int) -> dict[str, str]:
    unit = scheme.scope.unit(length, time)
    return {"units": unit[:-1] if unit in _DECODED else unit} if unit else {}


@cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "xarray")}
    return json.dumps({"crdme": __version__, "python": platform.python_version(), **libraries})


def provenance(scheme: Scheme) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "model": scheme.description, "versions": _versions()}


def reaction_labels(scheme: Scheme) -> list[str]:
    labels = [reaction.name or reaction.equation for reaction in scheme.source.reactions]
    uses = Counter(labels)
    return [f"{label} [{n}]" if uses[label] > 1 else label for n, label in enumerate(labels)]


def voxel_coordinates(scheme: Scheme, mesh: Mesh) -> dict[str, Any]:
    return {
        name: (name, mesh.grid.centres(axis), units(scheme, 1, 0))
        for axis, name in enumerate(AXES[: scheme.dim])
    }


def geometry_of(scheme: Scheme, system: "Discretization | None", by_region: bool) -> dict[str, Any]:
    """The variables and coordinates that go with frames."""
    mesh, variables = outline_of(scheme, system, by_region)
    coordinates = voxel_coordinates(scheme, mesh)
    for (_, _, attributes), width in zip(coordinates.values(), mesh.grid.h.tolist()):
        attributes |= {} if system else {"width": width}  # as the result has no h
    return coordinates | variables


def dataset_of(ensemble: Ensemble, runs: NDArray[np.int64], frames: bool = True) -> xr.Dataset:
    """All but the recorded frames; without `frames`, nor what goes with them."""
    request, scheme = ensemble.request, ensemble.request.scheme
    chosen = slice(None) if len(runs) == request.runs else runs
    tallies = {name: values[chosen] for name, values in ensemble.tallies.items()}
    if ensemble.exploded is not None:
        for name in tallies.keys() & {"counts", "absorbed"}:
            tallies[name] = np.where(tallies[name] < 0, np.nan, tallies[name])
    if scheme.baths:
        _fill_baths(request, tallies)
    fired = np.zeros((len(runs), len(scheme.source.reactions), 2), np.int64)
    for number, step in enumerate(scheme.steps):
        fired[:, step.reaction, int(step.reverse)] += tallies["fired"][:, number]
    variables: dict[str, Any] = {}
    for name in filter(tallies.__contains__, ("counts", "absorbed", "region_counts")):
        dims = ("run", "time", *["region"] * (name == "region_counts"), "species")
        variables[name] = dims, tallies[name], {"units": "molecules"}
    variables["fired"] = ("run", "reaction", "direction"), fired
    variables["first_reaction"] = "run", tallies["first_reaction"], units(scheme, 0, 1)
    variables["hops"] = "run", tallies["hops"]
    coordinates: dict[str, Any] = {
        "run": runs,
        "time": ("time", request.schedule.times, units(scheme, 0, 1)),
        "species": np.array(scheme.species, str),
        "reaction": np.array(reaction_labels(scheme), str),
        "direction": ["forward", "reverse"],
    }
    if request.options.by_region:
        variables["region"] = [WHOLE_DOMAIN, *scheme.regions]
    if frames and len(record := request.schedule.record):
        coordinates["record_time"] = "record_time", record, units(scheme, 0, 1)
        variables |= geometry_of(scheme, request.system, request.options.by_region)
        if request.tracks or not request.mesh:
            variables["axis"] = list(AXES[: scheme.dim])
        if tracks := request.tracks:
            coordinates["track"] = np.arange(tracks.count)
            coordinates["track_species"] = "track", np.repeat(tracks.names, tracks.counts)
    attributes = provenance(scheme) | request.attributes | {"seed": ensemble.seed}
    if scheme.scope.style != "bare":
        attributes |= {"length_unit": scheme.scope.length, "time_unit": scheme.scope.time}
    attributes["runs_requested"] = request.runs
    return with_derived(scheme, xr.Dataset(variables, coordinates, attributes))


def _fill_baths(request: Request, tallies: Arrays) -> None:
    """`counts` stay whole numbers, so a bath's are rounded."""
    scheme, stops = request.scheme, request.stops
    regions = [None, *(scheme.regions if request.options.by_region else ())]
    levels = bath_counts(scheme, stops.times[stops.counted], regions)
    columns = [scheme.species.index(name) for name in scheme.baths]
    counts = tallies["counts"].astype(float) if levels.max() >= 2**63 else tallies["counts"]
    counts[..., columns] = np.where(np.isnan(counts[..., columns]), np.nan, levels[:, 0].round())
    tallies["counts"] = counts
    if request.options.by_region:
        tallies["region_counts"][..., columns] += levels
