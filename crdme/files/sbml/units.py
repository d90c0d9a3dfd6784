"""This module converts an SBML file's units to molecules, metres and seconds.

A `Measure` is (value, length, time): value × metre^length × second^time. So `measure[1:]` is its
dimension, and `times` multiplies two measures. A level is one of SBML's editions, 1 to 3.
"""

import math

from crdme.errors import ModelError
from crdme.files.sbml.mathml import LibsbmlObject, libsbml
from crdme.model.parsing.quantities import AVOGADRO, Measure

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
    "hertz": Measure(1, 0, -1),
    "becquerel": Measure(1, 0, -1),
    "katal": Measure(AVOGADRO, 0, -1),
}
# Before level 3 these are the names of a model's units, with these sizes unless the file defines
# them. `named` accepts them at every level.
_BUILT_IN = {
    "substance": _BASE["mole"],
    "volume": _BASE["litre"],
    "area": Measure(1, 2),
    "length": _BASE["metre"],
    "time": _BASE["second"],
}
SIZES = {1: "length", 2: "area", 3: "volume"}  # the kinds of size, by dimension


def named(model: LibsbmlObject, name: str) -> Measure | None:
    """Return the unit that a name stands for in a model, with amounts in molecules.

    Return None if it is undefined, or is not made of amounts, lengths and times alone. So too if it
    has an offset, a part with a power beyond ±9, a total power of length or time that is not whole,
    or a multiplier or size that is not positive and finite.
    """
    if (definition := model.getUnitDefinition(name)) is None:
        return (_BASE | _BUILT_IN).get(name)
    value, length, time = 1.0, 0.0, 0.0
    for part in definition.getListOfUnits():
        base = _BASE.get(libsbml().UnitKind_toString(part.getKind()))
        # libsbml gives NaN for an exponent or a multiplier that the file leaves out.
        power, multiplier = (
            1.0 if math.isnan(x) else x for x in (part.getExponentAsDouble(), part.getMultiplier())
        )
        scale = part.getScale() if part.isSetScale() or model.getLevel() < 3 else 0
        # Each part is (multiplier × 10^scale × base)^power. No real unit has a power above 9.
        if base is None or part.getOffset() or not multiplier > 0 or abs(power) > 9:
            return None
        try:
            value *= (base.value * (multiplier * 10.0**scale)) ** power
        except ArithmeticError:
            return None
        length, time = length + base.length * power, time + base.time * power
    # The powers must add up to whole ones, though a file may write a third as 0.33333.
    whole = abs(length - round(length)) + abs(time - round(time)) < 1e-4
    return Measure(value, round(length), round(time)) if whole and 0 < value < math.inf else None


def declared(model: LibsbmlObject, kind: str) -> str:
    """Return the name of the model's unit of a kind, such as "time" or "volume".

    It is empty if a level 3 file gives none. Extent is the amount of reaction that rate laws count.
    """
    if model.getLevel() < 3:
        return "substance" if kind == "extent" else kind
    return getattr(model, f"get{kind.title()}Units")()


def unit(model: LibsbmlObject, kind: str, stated: str = "") -> Measure:
    """Return the unit of "substance", "extent", "time", "volume", "area" or "length".

    The name `stated` overrides the model's. With no unit of extent, that of substance serves. What
    a level 3 file leaves unsaid is in molecules, seconds, litres, square metres or metres; earlier
    levels have moles in place of molecules. At every level, a dimensionless unit is taken as a
    multiple of level 3's default. Raises ModelError for a unit of another kind, or one for which
    `named` returns None.
    """
    base_kind = "substance" if kind == "extent" else kind
    usual = Measure(1) if base_kind == "substance" else _BUILT_IN[base_kind]
    if not (name := stated or declared(model, kind) or declared(model, base_kind)):
        return usual
    measure = named(model, name)
    if measure is not None and measure[1:] == (0, 0):
        return measure.times(usual)
    if measure is None or measure[1:] != usual[1:]:
        message = f"the unit {name!r} is not a unit of {base_kind}"
        if base_kind == "substance":
            message += ". Molecules are counted, so give it in moles or items"
        raise ModelError(message)
    return measure
