"""Opening an SBML file, and what its units mean."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from crdme.errors import ModelError, shown
from crdme.model.messages import together
from crdme.model.quantities import AVOGADRO, Measure
from crdme.readers.access import PathLike, extra, read_text

MAX_DEPTH = 200  # of XML elements; libsbml recurses

_BASE = {
    "item": Measure(1),
    "dimensionless": Measure(1),
    "mole": Measure(AVOGADRO),
    "avogadro": Measure(AVOGADRO),
    "litre": Measure(1e-3, 3),
    "liter": Measure(1e-3, 3),
    "metre": Measure(1, 1),
    "meter": Measure(1, 1),
    "second": Measure(1, 0, 1),
}
# Before level 3 these names stand for themselves, unless the file defines them.
_BUILT_IN = {
    "substance": _BASE["mole"],
    "volume": _BASE["litre"],
    "area": Measure(1, 2),
    "length": _BASE["metre"],
    "time": _BASE["second"],
}


def libsbml() -> Any:
    return extra("libsbml", "sbml")


def read(path: PathLike) -> Any:
    """The libsbml document, which owns its model."""
    declaration = r"\s*<\?xml[^>]*\?>"
    text = read_text(path)
    if found := re.match(r"\s*<\?xml[^>]*encoding\s*=\s*[\"']((?!utf)[\w-]+)", text, re.I):
        text = read_text(path, found[1])
    text = re.sub(f"^{declaration}", lambda old: "\n" * old[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _check_xml(text)
    document = libsbml().readSBMLFromString(text)
    errors = [document.getError(n) for n in range(document.getNumErrors())]
    if lines := [
        f"line {error.getLine()}: {' '.join(error.getMessage().split())[-300:]}"
        for error in errors
        if error.isError() or error.isFatal()
    ]:
        raise ModelError(together(lines, "not valid SBML"))
    if document.getModel() is None:
        raise ModelError("holds no SBML model")
    return document


def _check_xml(text: str) -> None:
    parser, depth = expat.ParserCreate(), 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise ModelError(f"its elements are nested more than the limit of {MAX_DEPTH} deep")
        if depth == 1 and name.rpartition(":")[2] != "sbml":
            raise ModelError(f"is XML, but not SBML: it starts with {shown(name)}")
        for key, value in attributes.items() if depth == 1 else ():
            if key.endswith(":required") and value.strip() in ("true", "1"):
                raise ModelError(f"needs the SBML package {key.split(':')[0]!r}, which is not read")

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(name: str, *rest: Any) -> None:
        raise ModelError(f"declares the XML entity {shown(name)}, which SBML does not allow")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"not valid XML: {error}") from None


def unsupported(model: Any) -> Iterator[str]:
    """All that would change a trajectory, and is not a reaction."""
    for rule in model.getListOfRules():
        kind = "assignment" if rule.isAssignment() else "rate" if rule.isRate() else "algebraic"
        target = f" for {rule.getVariable()!r}" * (not rule.isAlgebraic())
        yield f"the {kind} rule{target} cannot be simulated: rules are not supported"
    for number, event in enumerate(model.getListOfEvents()):
        yield f"the event {event.getId() or number!r} cannot be simulated: events are not supported"
    for number in range(model.getNumConstraints()):
        yield f"constraint {number} cannot be checked: constraints are not supported"
    for owner in model, *model.getListOfSpecies():
        if owner.isSetConversionFactor():
            yield f"the conversion factor {owner.getConversionFactor()!r} is not supported"


def unit(model: Any, kind: str, own: str = "") -> Measure:
    """Of "substance", "extent", "time", "volume", "area" or "length"; `own` overrides the model's.
    What a level 3 file leaves unsaid is in molecules, seconds, litres and metres."""
    fallback = "substance" if kind == "extent" else kind
    if model.getLevel() < 3:
        name = own or fallback
    else:
        names = [getattr(model, f"get{key.title()}Units")() for key in (kind, fallback)]
        if not (name := own or names[0] or names[1]):
            return Measure(1) if fallback == "substance" else _BUILT_IN[kind]
    measure = (_BASE | _BUILT_IN).get(name)
    if (definition := model.getUnitDefinition(name)) is not None:
        measure = Measure(1)
        for part in definition.getListOfUnits():
            base, power = _BASE.get(libsbml().UnitKind_toString(part.getKind())), part.getExponent()
            if base is None or power != part.getExponentAsDouble() or abs(power) > 9:
                measure = None
                break
            scale = part.getMultiplier() * 10.0 ** max(min(part.getScale(), 30), -30)
            measure = measure.times(base.times(Measure(scale)), power) if scale > 0 else Measure(0)
    if measure is not None and name == "dimensionless":
        return _BUILT_IN[fallback] if fallback != "substance" else measure
    if measure is None or measure[1:] != _BUILT_IN[fallback][1:] or not measure.value > 0:
        raise ModelError(f"the unit {name!r} is not a unit of {fallback}")
    return measure
