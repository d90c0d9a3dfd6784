"""An SBML network as the tables of a model file: well mixed, or in a TOML file's space."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from crdme.errors import ModelError, shown, unknown
from crdme.files.sbml.network import Network, Way
from crdme.model.base import build
from crdme.model.equations import Equation
from crdme.model.messages import together
from crdme.model.model import Model, scheme_of
from crdme.model.quantities import Measure, parse_unit
from crdme.readers.access import PathLike, resolve_path
from lattice.errors import MAX_MOLECULES

_TIME_UNITS = {1e-6: "us", 1e-3: "ms", 60.0: "min", 3600.0: "hour", 86400.0: "day"}
_MOST_FIXED = 100_000  # molecules of a boundary species that is still shown in the counts
_KEYS = ("file", "kernel", "radius", "radii")
_KERNELS = ("doi", "gaussian", "contact", "local")

Table = dict[str, Any]


def well_mixed(path: PathLike, overrides: Mapping[str, Any]) -> Table:
    """One voxel, in the file's unit of time. Every propensity is the file's own."""
    network = Network(path, overrides)
    sizes = map(network.size, {pool.compartment for pool in network.pools.values()})
    volume = sum(sorted(size.value for size in sizes if size and size.length == 3)) or 1e-18
    species = {
        name: {"diffusion": 0, "initial": _count(name, pool.molecules)}
        for name, pool in network.pools.items()
        if not pool.fixed or pool.molecules <= _MOST_FIXED
    }
    groups = _grouped(network.ways, across_reactions=False)
    return {
        "units": {"length": "um", "time": _TIME_UNITS.get(round(network.second, 12), "s")},
        "domain": {"size": [1e6 * volume ** (1 / 3)] * 3, "well_mixed": True},
        "species": species,
        "reactions": [_reaction(ways, Measure(volume, 3), {"type": "local"}) for ways in groups],
    }


def spatial(data: Table, folder: Path, overrides: Mapping[str, Any]) -> Table:
    """Add the species' amounts and the reactions of the file that `data["sbml"]` names. Its rate
    constants are taken as measured ones."""
    data = dict(data)
    options = _options(data.pop("sbml"))
    try:
        network = Network(resolve_path(folder, options["file"]), overrides)
    except ModelError as error:
        raise ModelError(f"sbml: {options['file']}: {error}") from None
    own = data.get("species", {})
    if not isinstance(own, dict) or not all(isinstance(entry, dict) for entry in own.values()):
        raise ModelError("species: must be a table, with entries like A = { diffusion = 1 }")
    if not isinstance(data.setdefault("reactions", []), list):
        raise ModelError("reactions: must be a list")
    pools = {name: pool for name, pool in network.pools.items() if not pool.fixed}
    found = [f"species.{name}: needs a diffusion constant" for name in pools if name not in own]
    found += [
        f"species.{name}: is a boundary species, which is folded into the rates; remove it"
        for name in own
        if name in network.pools and name not in pools
    ]
    names = [way.reaction for way in network.ways]
    found += [
        "sbml.radii: " + unknown("reaction", name, names)
        for name in options["radii"]
        if name not in names
    ]
    if found:
        raise ModelError(together(found))
    space = scheme_of(build(Model, data))
    if space.scope.style == "bare":
        raise ModelError("units: is required, to match bare numbers to the SBML file's units")
    compartments = {pool.compartment for pool in pools.values()}
    if len(compartments) > 1 and (missing := sorted(compartments - space.regions.keys())):
        raise ModelError(
            f"regions: needs one named for each SBML compartment: {', '.join(missing)}"
        )
    regions = {name: name if name in space.regions else None for name in compartments}
    metre = parse_unit(space.scope.length).value ** space.dim
    sizes = {
        name: network.size(name) or Measure(space.volume(region) * metre, space.dim)
        for name, region in regions.items()
    }
    data["species"] = dict(own)
    for name, pool in pools.items():
        given: Table = {"region": regions[pool.compartment]}
        if "initial" not in own[name]:
            dilution = Measure(pool.molecules).times(sizes[pool.compartment], -1)
            given["initial"] = (
                _text(dilution) if pool.by_concentration else _count(name, pool.molecules)
            )
        data["species"][name] = given | own[name]
    imported = []
    for ways in _grouped(network.ways, across_reactions=True):
        first = ways[0]
        home, *others = {pools[name].compartment for name in first.reactants + first.products}
        if others:
            raise ModelError(
                f"sbml: reaction {first.reaction!r} joins two compartments, which has no one "
                "meaning in space; write it in [[reactions]] instead"
            )
        imported.append(_reaction(ways, sizes[home], _kernel(options, ways)))
    return data | {"reactions": data["reactions"] + imported}


def _options(given: Any) -> Table:
    options = {"file": given} if isinstance(given, str) else given
    if not isinstance(options, dict):
        raise ModelError(f"sbml: must be a file's name or a table, not {shown(given)}")
    for key in sorted(options.keys() - set(_KEYS)):
        raise ModelError("sbml: " + unknown("key", key, _KEYS))
    options = {"kernel": "doi", "radii": {}} | options
    if not isinstance(options.get("file"), str):
        raise ModelError("sbml.file: is required, and must be a file's name")
    if options["kernel"] not in _KERNELS:
        raise ModelError("sbml.kernel: " + unknown("kernel", options["kernel"], _KERNELS))
    if not isinstance(options["radii"], dict):
        raise ModelError("sbml.radii: must be a table of radii by reaction")
    return options


def _kernel(options: Table, ways: list[Way]) -> Table:
    if options["kernel"] == "local" or len(ways[0].reactants) < 2:
        return {"type": "local"}
    radii = [options["radii"].get(way.reaction) for way in ways] + [options.get("radius")]
    if (radius := next((radius for radius in radii if radius is not None), None)) is None:
        raise ModelError(f"sbml.radius: is required, or sbml.radii.{ways[0].reaction}")
    return {"type": options["kernel"], "radius": radius}


def _count(name: str, molecules: float) -> int:
    if molecules > MAX_MOLECULES:
        raise ModelError(
            f"species {name!r} starts with {molecules:.3g} molecules; the limit is "
            f"{MAX_MOLECULES:,}. Use a smaller compartment, or check the unit of substance"
        )
    return math.floor(molecules + 0.5)


def _text(measure: Measure) -> str:
    return f"{measure.value * 1e6**measure.length!r} um^{measure.length} s^{measure.time}"


def _grouped(ways: list[Way], across_reactions: bool) -> list[list[Way]]:
    """Each way with its reverse, if it has one: only then can the two be in detailed balance."""
    groups: list[list[Way]] = []
    waiting: dict[Any, list[Way]] = {}
    for way in ways:
        owner = "" if across_reactions else way.reaction
        left, right = tuple(sorted(way.reactants)), tuple(sorted(way.products))
        if way.rate and (group := waiting.pop((owner, right, left), None)):
            group.append(way)
            group.sort(key=lambda item: len(item.reactants) != 2)
        else:
            groups.append([way])
            if way.rate:
                waiting[owner, left, right] = groups[-1]
    return groups


def _reaction(ways: list[Way], size: Measure, kernel: Table) -> Table:
    forward, *back = (_text(Measure(w.rate, 0, -1).times(size, len(w.reactants) - 1)) for w in ways)
    first = ways[0]
    table: Table = {
        "equation": str(Equation(first.reactants, first.products, bool(back))),
        "name": ", ".join(dict.fromkeys(way.reaction for way in ways)),
    }
    table |= (
        {"kernel": kernel | {"k_on": forward}} if len(first.reactants) == 2 else {"rate": forward}
    )
    return table | {"k_off": back[0]} if back else table
