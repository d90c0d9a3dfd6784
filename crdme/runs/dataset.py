"""An ensemble as an xarray Dataset."""

import json
import platform
from collections import Counter
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from crdme.model.scheme import Scheme
from crdme.runs.ensemble import Ensemble
from crdme.runs.fields import AXES, WHOLE_DOMAIN
from crdme.runs.results import FORMAT_VERSION
from crdme.version import __version__
from lattice.mesh.mesh import Mesh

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


def dataset_of(ensemble: Ensemble, runs: NDArray[np.int64]) -> xr.Dataset:
    """All but the recorded frames."""
    request, scheme = ensemble.request, ensemble.request.scheme
    chosen = slice(None) if len(runs) == request.runs else runs
    tallies = {name: values[chosen] for name, values in ensemble.tallies.items()}
    fired = np.zeros((len(runs), len(scheme.source.reactions), 2), np.int64)
    for number, step in enumerate(scheme.steps):
        fired[:, step.reaction, int(step.reverse)] = tallies["fired"][:, number]
    variables: dict[str, Any] = {}
    for name in filter(tallies.__contains__, ("counts", "absorbed")):
        values = tallies[name]
        values = values if ensemble.exploded is None else np.where(values < 0, np.nan, values)
        variables[name] = ("run", "time", "species"), values, {"units": "molecules"}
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
    if len(record := request.schedule.record):
        coordinates["record_time"] = "record_time", record, units(scheme, 0, 1)
        if mesh := request.mesh:
            coordinates |= voxel_coordinates(scheme, mesh)
        else:
            coordinates["axis"] = list(AXES[: scheme.dim])
        if mesh and mesh.cut:
            coordinates["region"] = [WHOLE_DOMAIN, *scheme.used_regions]
            fractions = [mesh.fractions(n).astype(np.float32) for n in range(len(mesh.spaces))]
            variables["open_fraction"] = ("region", *AXES[: scheme.dim]), np.array(fractions)
    attributes = provenance(scheme) | request.attributes | {"seed": ensemble.seed}
    if scheme.scope.style != "bare":
        attributes |= {"length_unit": scheme.scope.length, "time_unit": scheme.scope.time}
    return xr.Dataset(variables, coordinates, attributes | {"runs_requested": request.runs})
