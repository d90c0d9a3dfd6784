"""The names of a result's species and observables, and what each stands for.

An *observable* is a weighted sum of species, which may be limited to a region. A *sweep* is a
result with a further dimension for each parameter that was varied.

A user may have selected from a result. Picking one observable or species drops that dimension and
leaves a scalar coordinate, which `atleast_1d` and the tests of `dims` allow for. WHOLE_DOMAIN is
the label that stands for no region. `counts` has each species' molecules in the whole domain, and
`region_counts` has them by region.
"""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.scope import Scope
from crdme.runs.results.frames import WHOLE_DOMAIN

if TYPE_CHECKING:
    import xarray as xr


def described_species(result: "xr.Dataset") -> dict[str, dict[str, Any]]:
    """Return, by name and in the model's order, the settings of each species of a result's model.

    They are the keys of a model file, such as `diffusion` and `region`, as read from JSON.
    """
    return {item["name"]: item for item in json.loads(result.attrs["model"])["species"]}


def species_names(result: "xr.Dataset") -> list[str]:
    """Return the species that a result holds."""
    return [str(name) for name in result["species"].values]


def observable_names(result: "xr.Dataset") -> list[str]:
    """Return the observables that a result holds."""
    if "observables" not in result.data_vars:
        return []
    return [str(name) for name in np.atleast_1d(result["observable"].values)]


def holds_all_species(result: "xr.Dataset") -> bool:
    """Say whether no species has been selected away, so that observables can be summed anew."""
    return described_species(result).keys() <= set(species_names(result))


def display_names(result: "xr.Dataset") -> dict[str, str]:
    """Return the names that an imported network gave its species, where those are not the ids."""
    if "species_name" not in result.coords:
        return {}
    pairs = zip(species_names(result), np.atleast_1d(result["species_name"].values))
    return {species: str(name) for species, name in pairs if name != species}


def checked_name(result: "xr.Dataset", name: object) -> str:
    """Return the species or observable that a user's name stands for.

    A species may also be given by its `species_name`, if no other has the same.
    """
    if not isinstance(name, str):
        raise ModelError(f"species: must be a species or an observable, not {shown(name)}")
    observables = observable_names(result)
    choices = [*observables, *species_names(result)]
    if name in choices:
        return name
    matches = [species for species, text in display_names(result).items() if text == name]
    if len(matches) > 1:
        raise ModelError(f"{shown(name)} is the name of {' and '.join(matches)}; give one of those")
    if not matches:
        raise ModelError(
            unknown("species or observable" if observables else "species", name, choices)
        )
    return matches[0]


def region_of(result: "xr.Dataset", name: str) -> str | None:
    """Return the region that an observable is limited to; None if it is not, or is a species."""
    if name not in observable_names(result):
        return None
    regions = np.atleast_1d(result["observable_region"].values)
    return str(regions[observable_names(result).index(name)]) or None  # "" stands for no region


def weights_of(result: "xr.Dataset", name: str) -> dict[str, float]:
    """Return the weight of each species in an observable, leaving out those of weight 0.

    Any name that is not an observable is taken for a species, which is itself with weight 1.
    """
    if name not in observable_names(result):
        return {name: 1.0}
    if not holds_all_species(result):
        raise ModelError(
            f"{name} is a sum of species, and this selection has left some out. Keep them all"
        )
    weights = result["observable_weights"]
    if "observable" in weights.dims:
        weights = weights.sel(observable=name)
    if weights.ndim > 1:  # a sweep, whose points all have the same weights
        weights = weights.max([dim for dim in weights.dims if dim != "species"])
    pairs = zip(species_names(result), np.atleast_1d(weights.values).tolist())
    return {species: weight for species, weight in pairs if weight}


def time_course(
    result: "xr.Dataset", name: str, region: str = WHOLE_DOMAIN
) -> "xr.DataArray | None":
    """Return the molecules of a species or observable in a region, over run and time.

    A sweep's dimensions are kept. An observable that is limited to a region stays so, even if
    `region` is WHOLE_DOMAIN. Returns None if the result cannot tell: it lacks the name or the
    region, the observable is limited to another region, or it would have to be summed anew and
    some species have been selected away.
    """
    is_observable = name in observable_names(result)
    if is_observable and region in (WHOLE_DOMAIN, region_of(result, name)):
        values = result["observables"]
        return values.sel(observable=name, drop=True) if "observable" in values.dims else values
    if not is_observable and name not in species_names(result):
        return None
    if region == WHOLE_DOMAIN:
        return result["counts"].sel(species=name, drop=True)
    if "region_counts" not in result or region not in result["region"].values:
        return None
    if region_of(result, name) or (is_observable and not holds_all_species(result)):
        return None
    counts = result["region_counts"].sel(region=region, drop=True)
    total = 0 * counts.isel(species=0, drop=True)  # zeros with the right dimensions
    for species, weight in weights_of(result, name).items():
        total = total + weight * counts.sel(species=species, drop=True)
    return total


def in_result_units(
    result: "xr.Dataset", key: str, value: object, powers: tuple[int, int]
) -> float:
    """Return a number, or a quantity such as "200 nm", in the units of a result.

    `powers` are those of length and time, and `key` names the argument in an error.
    """
    length, time = result.attrs.get("length_unit"), result.attrs.get("time_unit")
    # A result of a model without units takes only bare numbers.
    scope = Scope("declared", length, time) if length and time else Scope("bare")
    try:
        return scope.number(value, powers, sign="any")
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None


def density_unit(length_unit: str, power: int) -> str:
    """Return the unit of molecules per length, area or volume, for a power of 1, 2 or 3."""
    if not length_unit:
        return f"molecules per unit {('length', 'area', 'volume')[power - 1]}"
    return f"molecules/{length_unit}" if power == 1 else f"molecules/{length_unit}^{power}"
