"""The parts of SBML's spatial package, as text."""

import zlib

import numpy as np

from tests import sbml_files as s
from tests.sbml_files import tag

UNITS = s.unit("um", ("metre", 1, 1e-6))


def listed(title, *children):
    return tag(f"s_listOf{title}", *children) if children else ""


def place(name, kind=None, dimensions=None, share=1, **more):
    mapping = tag("s_compartmentMapping", id=f"{name}_map", domainType=kind or name, unitSize=share)
    return s.compartment(name, mapping, spatialDimensions=dimensions, **more)


def spread(name, concentration, home="c", diffusion=1, **more):
    """A species and its diffusion coefficient."""
    plain = not isinstance(concentration, str)
    more = {"s_isSpatial": True, "initialConcentration": concentration if plain else None} | more
    link = tag("s_diffusionCoefficient", variable=name, type="isotropic")
    parts = s.species(name, None, home, **more), s.parameter(f"D_{name}", diffusion, link)
    return parts if plain else (*parts, s.assignment(name, concentration))


def local(equation, law, home="c", name="r"):
    return s.reaction(equation, law, name, compartment=home, s_isLocal=True)


def held(name, kind, value, face=None, membrane=None):
    link = tag(
        "s_boundaryCondition",
        variable=name,
        type=kind,
        coordinateBoundary=face,
        boundaryDomainType=membrane,
    )
    return s.parameter(f"{name}_{kind}_{face or membrane}", value, link)


def analytic(**volumes):
    """The first covers the others."""
    layers = (
        tag(
            "s_analyticVolume",
            s.math(formula),
            id=f"{kind}_v",
            domainType=kind,
            ordinal=len(volumes) - n,
        )
        for n, (kind, formula) in enumerate(volumes.items())
    )
    return tag(
        "s_analyticGeometry", listed("AnalyticVolumes", *layers), id="formulas", isActive=True
    )


def field(name, values, packed=None, **more):
    """`values` is indexed [x][y][z]. Deflated, it is `packed` as "text" or as "bytes"."""
    flat = np.asarray(values).T.ravel()
    text = " ".join(map(str, flat))
    if packed:
        data = zlib.compress(text.encode() if packed == "text" else flat.astype("u1").tobytes())
        text = " ".join(map(str, np.frombuffer(data, "u1" if packed == "text" else "i1")))
    sides = {f"numSamples{n + 1}": side for n, side in enumerate(np.shape(values))}
    more = {"compression": "deflated" if packed else "uncompressed"} | more
    return tag("s_sampledField", text, id=name, **sides, **more)


def sampled(**labels):
    """Of the field "image". A label is a value, or a range."""
    keys = [
        dict(zip(("minValue", "maxValue"), v)) if isinstance(v, tuple) else {"sampledValue": v}
        for v in labels.values()
    ]
    volumes = (
        tag("s_sampledVolume", id=f"{k}_v", domainType=k, **own) for k, own in zip(labels, keys)
    )
    return tag(
        "s_sampledFieldGeometry",
        listed("SampledVolumes", *volumes),
        id="labels",
        isActive=True,
        sampledField="image",
    )


def document(size, definition, *parts, kinds="c", membranes=None, fields=(), inner=None, **model):
    """In µm, from the origin. `membranes` holds the two sides of each, and `inner` interior points.
    Each domain type gets a compartment of its name, unless `parts` holds one."""
    axes = [
        tag(
            "s_coordinateComponent",
            tag("s_boundaryMin", id=f"{x}min", value=0),
            tag("s_boundaryMax", id=f"{x}max", value=side),
            id=f"{x}_axis",
            type=f"cartesian{x.upper()}",
        )
        for x, side in zip("xyz", size)
    ]
    membranes = membranes or {}
    dimensions = dict.fromkeys(kinds.split(), len(size)) | dict.fromkeys(membranes, len(size) - 1)
    points = {
        kind: listed(
            "InteriorPoints",
            tag("s_interiorPoint", **{f"coord{n + 1}": x for n, x in enumerate(point)}),
        )
        for kind, point in (inner or {}).items()
    }
    links = (
        tag("s_adjacentDomains", domain1=f"{m}0", domain2=f"{k}0")
        for m, sides in membranes.items()
        for k in sides
    )
    geometry = tag(
        "s_geometry",
        listed("CoordinateComponents", *axes),
        listed(
            "DomainTypes",
            *(tag("s_domainType", id=k, spatialDimensions=d) for k, d in dimensions.items()),
        ),
        listed(
            "Domains",
            *(tag("s_domain", points.get(k, ""), id=f"{k}0", domainType=k) for k in dimensions),
        ),
        listed("AdjacentDomains", *links),
        listed("GeometryDefinitions", definition),
        listed("SampledFields", *fields),
        coordinateSystem="cartesian",
    )
    places = [
        place(k, dimensions=d)
        for k, d in dimensions.items()
        if not any(p.startswith(f'<compartment id="{k}"') for p in parts)
    ]
    coordinates = (
        s.parameter(x, None, tag("s_spatialSymbolReference", spatialRef=f"{x}_axis"))
        for x in "xyz"[: len(size)]
    )
    return s.document(UNITS, *places, *coordinates, *parts, geometry, lengthUnits="um", **model)
