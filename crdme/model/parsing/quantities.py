"""Parses numbers with units, such as "1e7 /M/s".

The text is taken apart here, and pint is asked only what each unit's name means. Nothing is
evaluated, so no input can run code or take long. An amount of substance counts molecules.
"""

import re
import unicodedata
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from crdme.errors import ModelError, shown

if TYPE_CHECKING:
    import pint

AVOGADRO = 6.02214076e23
_LONGEST_TEXT = 200  # characters that are read: far more than any real quantity has


class Measure(NamedTuple):
    """Holds the size of a unit or a quantity: value × metre^length × second^time."""

    value: float
    length: int = 0
    time: int = 0

    def times(self, other: "Measure", power: int = 1) -> "Measure":
        """Return this measure multiplied by a power of another."""
        length, time = self.length + power * other.length, self.time + power * other.time
        return Measure(self.value * other.value**power, length, time)


# The usual [units] of a model, which spare a short run the half second that pint takes to load.
_COMMON = {"nm": Measure(1e-9, 1), "um": Measure(1e-6, 1), "s": Measure(1, 0, 1)}
_COMMON["kT"] = Measure(1.0)  # energies are in kT; to pint it is a kilotesla
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
# A number: a power of ten such as "2.5 x 10^7" (`lead` and `power`), or a `plain` one, as "2.5e7".
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?:(?:(?P<lead>\d+\.?\d*)\s*[x×*]\s*)?10\s*\^\s*(?P<power>[+-]?\d{1,3})"
    r"|(?P<plain>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?))",
    re.ASCII,
)
# One token of a unit. Its groups are:
#   name, tight       a unit's name, and a power written straight after it, as in "um2" or "s-1"
#   one               the 1 of "1/s"
#   power, bracketed  the exponent of "^2", or of "^(-1)"
#   sign              one of * / ( )
#   factor            a number above zero just after an opening bracket, as in "(10 s)"
_TOKEN = re.compile(
    r"\s*(?:(?P<name>[^\W\d]+)(?P<tight>-?[0-9](?![0-9.]))?|(?P<one>1)(?=\s*/)"
    r"|\^\s*(?:(?P<power>[+-]?[0-9])|\((?P<bracketed>[+-]?[0-9])\))(?![0-9.])|(?P<sign>[*/()]))"
    r"(?:(?<=\()(?P<factor>(?=[0.]*[1-9])[0-9]{1,20}(?:\.[0-9]+)?(?:e[+-]?[0-9]{1,2})?) )?"
)


@cache
def _registry() -> "pint.UnitRegistry":
    """Load pint's table of units, on first use."""
    try:
        import pint

        return pint.UnitRegistry()
    except Exception as error:  # a mismatched flexparser raises TypeError
        raise ImportError(
            f"units are read with pint, which failed to load ({error!r}). Fix it with: pip "
            "install --upgrade pint"
        ) from error


@lru_cache(maxsize=256)
def _named(name: str) -> Measure:
    """Return the size of the unit of this name, such as "uM". A mole is Avogadro's number."""
    if name in _COMMON:
        return _COMMON[name]
    registry = _registry()
    try:
        base = registry.Quantity(1.0, registry.get_name(name)).to_base_units()
    except Exception:  # pint raises several unrelated types
        raise ModelError(f"unknown unit {shown(name)}") from None
    powers: dict[str, Any] = dict(base.dimensionality)
    length, time, amount = (powers.pop(f"[{d}]", 0) for d in ("length", "time", "substance"))
    if powers or length % 1 or time % 1:  # another dimension is left, or a power is fractional
        raise ModelError(f"{shown(name)} is not a unit of length, time or amount")
    return Measure(base.magnitude * AVOGADRO**amount, int(length), int(time))


def _tidy(text: str) -> str:
    """Rewrite typeset text in plain characters: superscripts, minus signs and product dots."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda found: "^" + found[0].translate(_RAISED), text)
    text = unicodedata.normalize("NFKC", text).replace("**", "^").replace("−", "-")
    return re.sub("[·⋅]", "*", text).strip()


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Measure:
    """Read a unit: names with one-digit powers, joined by spaces, `*`, `/` and brackets.

    A bracket may start with a number, for a unit that has no name: "(10 s)". A slash divides by the
    next factor alone, so "/M s" is s/M.
    """
    unreadable = ModelError(f'cannot read the unit {shown(text)}; write it like "um^2/s"')
    if len(text) > _LONGEST_TEXT:
        raise unreadable
    text, position = _tidy(text), 0
    # The whole text counts as the outermost bracket.
    groups: list[list[tuple[Measure, int]]] = [[]]  # per open bracket: factors and their powers
    dividing = [False]  # per open bracket: whether the next factor follows a slash
    raised = False  # whether the last factor already has a power
    expecting = False  # whether an operator is waiting for its factor

    def product(factors: list[tuple[Measure, int]]) -> Measure:
        """Multiply the factors of one bracket, each raised to its power."""
        total = Measure(1.0)
        for factor, power in factors:
            total = total.times(factor, power)
        return total

    try:
        while position < len(text):
            if not (token := _TOKEN.match(text, position)):
                raise unreadable
            position, sign, factor = token.end(), token["sign"], None
            if power := token["power"] or token["bracketed"]:
                if raised or expecting or not groups[-1]:
                    raise unreadable
                last_factor, last_power = groups[-1][-1]  # that power is -1 after a slash
                groups[-1][-1] = last_factor, last_power * int(power)
                raised = True
            elif sign == "(":
                groups.append([(Measure(float(token["factor"])), 1)] if token["factor"] else [])
                dividing.append(False)
                expecting = False
            elif sign == ")":
                if len(groups) == 1 or expecting:
                    raise unreadable
                factor = product(groups.pop())
                dividing.pop()
            elif sign:  # * or /
                if expecting:
                    raise unreadable
                dividing[-1], expecting = sign == "/", True
            elif token["one"]:
                factor = Measure(1.0)
            else:
                factor = Measure(1.0).times(_named(token["name"]), int(token["tight"] or 1))
            if factor is not None:  # a name, a 1 or a closed bracket joins the open bracket
                groups[-1].append((factor, -1 if dividing[-1] else 1))
                dividing[-1], raised, expecting = False, bool(token["tight"]), False
        if len(groups) > 1 or expecting:
            raise unreadable
        return product(groups[0])
    except (OverflowError, ZeroDivisionError):
        raise unreadable from None


def parse_quantity(text: str) -> tuple[float, Measure | None]:
    """Read a quantity, and return its number and its unit, which is None if it has none."""
    tidy = _tidy(text) if len(text) <= _LONGEST_TEXT else ""  # "" is refused below
    if not (number := _NUMBER.match(tidy)):
        raise ModelError(f'cannot read {shown(text)}; write a number and a unit, like "10 nm"')
    digits = number["plain"] or f"{number['lead'] or 1}e{number['power']}"
    rest = tidy[number.end() :]
    if rest.startswith(","):
        raise ModelError(f"{shown(text)} has a comma; write decimals with a point, and no groups")
    return float(number["sign"] + digits), parse_unit(rest) if rest else None


def unit_in(quantity: str) -> str:
    """Return the text of a quantity's unit, much as it is written.

    A leading slash gains a 1, so "5 /s" gives "1/s", and a power of 1 is dropped.
    """
    unit = _NUMBER.sub("", _tidy(quantity), 1).strip()
    return re.sub(r"\^1\b", "", "1" + unit if unit.startswith("/") else unit)


def unit_text(length: int, time: int, names: tuple[str, str] = ("length", "time")) -> str:
    """Spell a unit from its powers of length and time, such as "nm^2/s".

    `names` are the words for the units of length and of time. With no positive power the text
    starts with "1", as in "1/s".
    """
    parts = [
        (name if abs(power) == 1 else f"{name}^{abs(power)}", power)
        for name, power in zip(names, (length, time))
        if power
    ]
    above = " ".join(text for text, power in parts if power > 0) or "1"
    return "/".join([above, *(text for text, power in parts if power < 0)])
