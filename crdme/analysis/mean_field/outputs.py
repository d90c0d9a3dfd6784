"""What is kept of the mean field's states, and the Dataset of it."""

from typing import Any

import numpy as np
import xarray as xr

from crdme.analysis.mean_field.cells import Unknowns
from crdme.discrete.discretization import Discretization
from crdme.discrete.shares import share
from crdme.errors import ModelError
from crdme.model.settings import Schedule
from crdme.runs.baths import bath_counts
from crdme.runs.dataset import geometry_of, provenance, reaction_labels, units
from crdme.runs.derived import with_derived
from crdme.runs.fields import AXES, WHOLE_DOMAIN
from crdme.runs.stops import Stops
from lattice.memory import require
from lattice.shapes.solids import Array


class Outputs:
    def __init__(
        self, d: Discretization, u: Unknowns, schedule: Schedule, stops: Stops, by_region: bool
    ) -> None:
        self.d, self.unknowns, self.schedule, self.stops = d, u, schedule, stops
        scheme = d.scheme
        if by_region and not scheme.regions:
            raise ModelError("by_region: the model has no regions. Give it some, under [regions]")
        self.regions = list(scheme.regions) if by_region else []
        self.shares, known = np.zeros((len(self.regions), u.cells)), dict[Any, Any]()
        for name in (name for name in scheme.species if name not in scheme.baths):
            key = scheme.homes[name], scheme.membrane_of[name], name in scheme.landscapes and name
            known[key] = known.get(key) or [share(d, name, region) for region in self.regions]
            for row, own in zip(self.shares, known[key]):
                row[u.of[name]] = own
        shape = len(schedule.record), u.kinds, d.grid.voxels
        mend = "Record fewer times, or use a larger h"
        require(8 * np.prod(shape, dtype=float), f"a record of {shape[0]:,} frames", mend)
        self.frames, self.recorded = np.zeros(shape), 0
        self.counts: list[list[Array]] = []  # over (time, region, species)
        self.absorbed: list[Array] = []

    def note(self, state: Array, counted: bool, recorded: bool) -> None:
        u = self.unknowns
        cells, self.fired = state[: u.cells], state[u.fired].copy()
        if counted:
            self.counts.append([u.totals(cells), *(u.totals(cells * own) for own in self.shares)])
            self.absorbed.append(state[u.absorbed].copy())
        if recorded:
            np.add.at(self.frames[self.recorded], (u.species, u.voxel), cells)
            self.recorded += 1

    def dataset(self) -> xr.Dataset:
        d, scheme, schedule = self.d, self.d.scheme, self.schedule
        counts, molecules = np.array([self.counts]), {"units": "molecules"}
        if scheme.baths:
            times = self.stops.times[self.stops.counted]
            columns = [scheme.species.index(name) for name in scheme.baths]
            counts[..., columns] = bath_counts(scheme, times, [None, *self.regions])
        fired = np.zeros((1, len(scheme.source.reactions), 2))
        for step, events in zip(scheme.steps, self.fired):
            fired[0, step.reaction, int(step.reverse)] += events
        variables: dict[str, Any] = {
            "counts": (("run", "time", "species"), counts[:, :, 0].copy(), molecules),
            "fired": (("run", "reaction", "direction"), fired),
            "first_reaction": ("run", [np.nan], units(scheme, 0, 1)),
            "hops": ("run", [0]),
        }
        coordinates: dict[str, Any] = {
            "run": [0],
            "time": ("time", schedule.times, units(scheme, 0, 1)),
            "species": np.array(scheme.species, str),
            "reaction": np.array(reaction_labels(scheme), str),
            "direction": ["forward", "reverse"],
        }
        if scheme.absorbing:
            variables["absorbed"] = ("run", "time", "species"), [self.absorbed], molecules
        if self.regions:
            variables["region_counts"] = ("run", "time", "region", "species"), counts, molecules
            variables["region"] = [WHOLE_DOMAIN, *self.regions]
        if len(schedule.record):
            coordinates["record_time"] = "record_time", schedule.record, units(scheme, 0, 1)
            variables |= geometry_of(scheme, d, bool(self.regions))
            dims = "run", "record_time", "species", *AXES[: scheme.dim]
            frames = self.frames.reshape(1, *self.frames.shape[:2], *d.grid.shape)
            variables["voxel_counts"] = dims, frames, {"long_name": "molecules"}
        attributes = {"method": "mean-field", "h": np.array(d.h), "volume": d.mesh.volume()}
        if scheme.scope.style != "bare":
            attributes |= {"length_unit": scheme.scope.length, "time_unit": scheme.scope.time}
        attributes |= {"seed": 0, "runs_requested": 1}
        result = xr.Dataset(variables, coordinates, provenance(scheme) | attributes)
        return with_derived(scheme, result)
