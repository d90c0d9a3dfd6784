"""Describes a model exactly enough that a checkpoint can tell it from any other.

The description is JSON, which results and checkpoints store, so its form must not change between
releases. Fingerprints are finer checksums of the user's Python functions, and are kept apart from
it. A start is a group of molecules that is put in, and its density says how they are spread.

`geometry.source` is the model's tables, and `low` and `high` are the corners of its box, in which
functions are sampled. A scope's `style` is "bare" if the model has no units at all.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from pydantic.main import IncEx

from crdme.model.parsing.scope import Scope
from crdme.model.schema import domains
from crdme.model.schema.functions import UserFunction
from crdme.model.schema.species import Initials, each_initial
from crdme.model.space.geometry import ModelGeometry

# Keys that are left out when they are empty or false, as the first release did not have them.
_LATER_KEYS = {"membranes", "events", "functions", "constant", "observables"}
# The keys of a reaction that stored descriptions have after "placement", in this order.
_AFTER_PLACEMENT = "walls", "unbinding_radius", "region", "line_of_sight", "name"


def description_of(geometry: ModelGeometry, scope: Scope) -> str:
    """Return the model as JSON, in its own units.

    Geometry files appear by name and checksum. Functions appear by name, and those of species by
    a short checksum too. A feature that is not used leaves no key, so a model keeps the
    description that older results and checkpoints hold. Display names are left out.

    The [run] table is left out too, as it is no part of the model.
    """
    of_species: IncEx = {"__all__": {"display_name"}}
    left_out: dict[str, IncEx | bool] = {"run": True, "species": of_species}
    data = geometry.source.model_dump(mode="json", exclude=left_out, exclude_none=True)
    if scope.style != "bare":
        data["units"] = {"length": scope.length, "time": scope.time}
    shapes = [data["domain"], *data["regions"].values()]
    for shape in shapes:  # the list grows as combinations are opened
        # A combination, such as a union, lists its parts under `of`.
        shapes += shape.get("of", [])
        if "file" in shape:
            shape["sha256"] = geometry.checksums[shape["file"]]
            shape["file"] = Path(shape["file"]).name
    for reaction in data["reactions"]:  # stored descriptions have this order of keys
        for key in "placement", *_AFTER_PLACEMENT:
            if key in reaction:
                reaction[key] = reaction.pop(key)  # moves it to the end
    # A function that several starts share gets one checksum.
    distinct_densities = {id(density.function): density for density in _densities(geometry)}
    data["functions"] = [
        function.checksum(geometry.low, geometry.high)
        for function in (*_transport_functions(geometry), *distinct_densities.values())
    ]
    for table in data, *data["species"]:
        for key in table.keys() & _LATER_KEYS:
            if not table[key]:
                del table[key]
    return json.dumps(data, ensure_ascii=False)


def fingerprints_of(geometry: ModelGeometry) -> dict[str, str]:
    """Return a checksum of the values of each Python function, by its key in the model."""
    found: dict[str, str] = {}
    known: dict[int, str] = {}  # by the function's identity, as many species may share one
    for function in *_transport_functions(geometry), *_densities(geometry):
        if id(function.function) not in known:
            known[id(function.function)] = function.fingerprint(geometry.low, geometry.high)
        found[function.key] = known[id(function.function)]
    # A level set's function is sampled in its own box. Leaves are the simple shapes in a shape.
    for key, shape in geometry.named_shapes().items():
        for number, leaf in enumerate(leaves := domains.leaves(shape)):
            if not isinstance(leaf, domains.LevelSet):
                continue
            if isinstance(leaf.function, domains.PrebuiltSolid):  # a reader's, known by its name
                continue
            name = f"{key}.function" if len(leaves) == 1 else f"{key}, shape {number}"
            function = UserFunction(leaf.function, name)
            found[name] = function.fingerprint(*domains.solid(leaf).bounds())
    return found


def _transport_functions(geometry: ModelGeometry) -> Iterator[UserFunction]:
    """Yield every potential and drift that is a function."""
    for species in geometry.source.species:
        key, terms = f"species.{species.name}", species.potential or ()
        for number, term in enumerate(terms):
            if callable(term):
                index = f"[{number}]" if len(terms) > 1 else ""
                yield UserFunction(term, f"{key}.potential{index}")
        if callable(species.drift):
            yield UserFunction(species.drift, f"{key}.drift", vector=True)


def _densities(geometry: ModelGeometry) -> Iterator[UserFunction]:
    """Yield every density that is a function: those that events add, then those of time 0."""
    given: dict[str, Initials | None] = {}
    for number, event in enumerate(geometry.source.events):
        given |= {f"events[{number}].add.{name}": a for name, a in (event.add or {}).items()}
    given |= {f"species.{s.name}.initial": s.initial for s in geometry.source.species}
    for key, starts in given.items():
        for number, start in enumerate(each_initial(starts)):
            if callable(start.density):
                # The key has an index only if the model gives a list of starts.
                index = f"[{number}]" if isinstance(starts, tuple) else ""
                yield UserFunction(start.density, f"{key}{index}.density")
