"""This module reads a TOML file's [network] table, and matches its patterns to species.

That table names an SBML or .net file, whose species and reactions the TOML file gives a space. A
pattern is a [[network.species]] entry: it gives its keys, such as `diffusion`, to every species
whose name fits its `match`. A kernel says at what distances two molecules react.
"""

import fnmatch
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from crdme.errors import ModelError, shown, unknown
from crdme.files.networks.network import NetworkSpecies
from crdme.files.networks.tables import Table
from crdme.model.parsing.quantities import parse_unit
from crdme.model.schema.species import Species

TABLE_NAMES = ("network", "sbml")  # the second is the older name
PLACE_KEYS = ("region", "membrane")

_KEYS = ("file", "kernel", "radius", "radii", "species", "scale", "time_unit")
_KERNELS = ("doi", "gaussian", "contact", "local")
_SPECIES_KEYS = [key for key in Species.model_fields if key not in ("name", "constant")]


@dataclass(frozen=True)
class NetworkOptions:
    """These are the keys of a [network] table. Quantities are still as they were written."""

    table_name: str  # "network" or "sbml", for messages
    file: str
    kernel: str
    radius: object  # of the kernel of every pair that has none in `radii`; or None
    radii: Table  # kernels' radii, by reaction id
    patterns: list[Table]  # the [[network.species]] entries
    scale: object  # a factor on the network's numbers of molecules, or None
    seconds_per_time_unit: float | None  # of a .net file, which does not say; None if not given


def take_options(tables: Table) -> NetworkOptions:
    """Remove the [network] table, under either name, from a TOML file's tables, and check it.

    At least one of the two names must be there. A file's name alone may stand for the table.
    """
    name, *others = (name for name in TABLE_NAMES if name in tables)
    if others:
        raise ModelError("sbml: is the older name of [network]; give only one of them")
    given = tables.pop(name)
    table = {"file": given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise ModelError(f"{name}: must be a file's name or a table, not {shown(given)}")
    for key in table:
        if key not in _KEYS:
            raise ModelError(f"{name}: " + unknown("key", key, _KEYS))
    if not isinstance(table.get("file"), str):
        raise ModelError(f"{name}.file: is required, and must be a file's name")
    if (kernel := table.get("kernel", "doi")) not in _KERNELS:
        raise ModelError(f"{name}.kernel: " + unknown("kernel", kernel, _KERNELS))
    if not isinstance(radii := table.get("radii", {}), dict):
        raise ModelError(f"{name}.radii: must be a table of radii by reaction")
    return NetworkOptions(
        table_name=name,
        file=table["file"],
        kernel=kernel,
        radius=table.get("radius"),
        radii=radii,
        patterns=_checked_patterns(f"{name}.species", table.get("species", [])),
        scale=table.get("scale"),
        seconds_per_time_unit=_seconds(f"{name}.time_unit", table.get("time_unit")),
    )


def _seconds(key: str, text: object) -> float | None:
    """Return the seconds in a unit of time such as "min", or None for None."""
    if text is None:
        return None
    try:
        unit = parse_unit(text) if isinstance(text, str) else None
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
    if unit is None or (unit.length, unit.time) != (0, 1):
        raise ModelError(f'{key}: must be a unit of time, such as "min", not {shown(text)}')
    return unit.value


def _checked_patterns(key: str, entries: object) -> list[Table]:
    """Return the [[network.species]] entries, each with a pattern and only a species' keys."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ModelError(f'{key}: must be a list of tables; write [[{key}]], then match = "*"')
    for number, entry in enumerate(entries):
        if not isinstance(entry.get("match"), str):
            raise ModelError(f'{key}[{number}].match: is required, and must be text such as "*R(*"')
        for name in entry:
            if name != "match" and name not in _SPECIES_KEYS:
                raise ModelError(f"{key}[{number}]: " + unknown("key", name, _SPECIES_KEYS))
        if all(name in entry for name in PLACE_KEYS):
            raise ModelError(f"{key}[{number}]: give membrane or region, not both")
    return entries


def overridden(table: Table, later: Table) -> Table:
    """Return a species' keys with `later` ones on top.

    A species has one place, so a later `region` or `membrane` replaces either of those keys.
    """
    if any(key in later for key in PLACE_KEYS):
        table = {key: value for key, value in table.items() if key not in PLACE_KEYS}
    return table | later


def matching_species(pattern: str, species: Mapping[str, NetworkSpecies]) -> list[str]:
    """Return the ids of the species whose whole id or name matches a shell pattern.

    Case matters. `species` is keyed by id, and a species' name is its `display_name`, if any.
    """
    matches = re.compile(fnmatch.translate(pattern)).match
    return [
        name for name, one in species.items() if matches(name) or matches(one.display_name or name)
    ]


def keys_from_patterns(
    options: NetworkOptions, species: Mapping[str, NetworkSpecies]
) -> dict[str, Table]:
    """Return the keys that the patterns give to each species, later entries overriding earlier."""
    tables: dict[str, Table] = {name: {} for name in species}
    for entry in options.patterns:
        keys = {key: value for key, value in entry.items() if key != "match"}
        for name in matching_species(entry["match"], species):
            tables[name] = overridden(tables[name], keys)
    return tables


def unmatched_patterns(
    options: NetworkOptions, species: Mapping[str, NetworkSpecies]
) -> Iterator[str]:
    """Yield an error for each pattern that matches no species."""
    for number, entry in enumerate(options.patterns):
        pattern = entry["match"]
        if matching_species(pattern, species):
            continue
        if matching_species(wider := f"*{pattern.strip('*')}*", species):
            advice = f"a pattern must cover a whole name, as {shown(wider)} does"
        else:
            examples = [one.display_name or name for name, one in species.items()][:3]
            advice = f"their names are like {', '.join(map(shown, examples))}"
        yield (
            f"{options.table_name}.species[{number}].match: {shown(pattern)} matches no species; "
            f"{advice}"
        )
