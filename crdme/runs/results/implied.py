"""Counts that no engine holds, as they follow from the model or from the simulated counts.

They are those of constant species, of species that SBML rules define, and of observables.

A constant species is a *bath*, and its *level* is its concentration. An *observable* is a weighted
sum of species, which may be limited to a region.

`resolved.species` lists the model's own species, baths among them, and `resolved.baths` has each
bath's level. `resolved.derived` has the species that rules define, each as a function of the times
and of the others' counts. In a result they come after the model's own, and no observable sums them.
"""

import numpy as np
import xarray as xr

from crdme.model.resolved import ResolvedModel
from lattice.shapes.solids import Array


def bath_counts(resolved: ResolvedModel, times: Array, regions: list[str | None]) -> Array:
    """Return the constant species' counts over (time, region, bath); None is the whole domain.

    A count is the level times the volume, or the area, that the species has in the region. A level
    that an event sets holds from the event's time on.
    """
    # An event that sets a parameter carries the model as it is from then on.
    revisions = [(change.time, change.resolved) for change in resolved.timeline if change.resolved]
    models = [resolved, *(model for _, model in revisions)]
    in_force = np.searchsorted([time for time, _ in revisions], times, "right")  # a model per time
    levels = np.array([[models[n].baths[name] for name in resolved.baths] for n in in_force])
    sizes = [[resolved.available_size(name, r) for name in resolved.baths] for r in regions]
    return levels[:, None] * sizes


def with_derived_species(resolved: ResolvedModel, result: xr.Dataset) -> xr.Dataset:
    """Add the species that rules define to a result's `counts`.

    Only their totals are known. So a result that has frames, counts by region or counts of absorbed
    molecules, all of which would need values for them too, is returned as it is.
    """
    if not resolved.derived or {"record_time", "region", "absorbed"} & result.variables.keys():
        return result
    old = result["counts"]
    counts, times = old.to_numpy(), result["time"].to_numpy()
    simulated = dict(zip(resolved.species, np.moveaxis(counts, -1, 0)))
    derived = np.stack([rule(times, simulated) for rule in resolved.derived.values()], axis=-1)
    # Integer counts stay integers if the rules give whole numbers, but for round-off. From 2**53
    # on every float is whole, which shows nothing.
    whole = (abs(derived) < 2**53).all() and np.allclose(
        derived, derived.round(), rtol=1e-12, atol=0
    )
    if whole and counts.dtype.kind == "i":
        derived = derived.round().astype(counts.dtype)
    return result.drop_dims("species").assign(
        species=np.array([*resolved.species, *resolved.derived], str),
        counts=(old.dims, np.concatenate([counts, derived], axis=-1), old.attrs),
    )


def with_observables(
    resolved: ResolvedModel, result: xr.Dataset, region_counts: Array | None
) -> xr.Dataset:
    """Add the model's observables to a result, with coordinates that say what each one sums.

    `region_counts` is over (run, time, region, species), with the whole domain first. It is needed
    only if an observable has a region.
    """
    if not resolved.observables:
        return result
    simulated = len(resolved.species)
    weights = np.zeros((len(resolved.observables), result.sizes["species"]))
    weights[:, :simulated] = resolved.observable_weights
    values = result["counts"].to_numpy()[..., :simulated] @ weights[:, :simulated].T
    regions = [observable.region or "" for observable in resolved.observables.values()]
    for number, region in enumerate(regions):
        if region:
            assert region_counts is not None
            in_region = region_counts[:, :, 1 + list(resolved.regions).index(region)]
            values[..., number] = in_region @ weights[number, :simulated]
    return result.assign_coords(
        observable=np.array(list(resolved.observables), str),
        observable_weights=(("observable", "species"), weights),
        observable_region=("observable", np.array(regions, str)),
    ).assign(observables=(("run", "time", "observable"), values, {"units": "molecules"}))
