"""Defines reactions, and checks their constants and their units.

A pair is two molecules on one side of an equation. Its kernel says how fast they react at each
distance, and its strength is the kernel's rate, k_on or alpha. A reversible reaction that has a
pair only on its right, as "C <-> A + B", is turned round, so that `k_on` is always the left side's.

Validators run twice. For a reaction built alone, `info.context` is None, and quantities stay as
they were written. Within a model it is a `Scope`, with the model's units, dimension and names, and
`resolve` turns each quantity into a number. `info.data` holds the earlier fields that were valid.
`Powers` are the exponents of (length, time) in a unit.

`given_keys(part, ...)` lists those of the named keys that a reaction or a kernel was given. The
scope's `membrane_by_species` has the membrane of each species that lives on one.
"""

import math
import re
from collections.abc import Callable
from typing import Literal, Self

from pydantic import (
    StrictBool,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from crdme.errors import ModelError, unknown
from crdme.model.parsing.base import (
    FieldValue,
    Label,
    Length,
    MembraneName,
    Part,
    Quantity,
    RegionName,
    Table,
    resolve,
    signature_only,
)
from crdme.model.parsing.equations import Equation, parse_equation
from crdme.model.parsing.scope import Powers, Scope
from crdme.model.schema.kernels import (
    AnyKernel,
    AnyPlacement,
    Anywhere,
    Contact,
    Doi,
    Either,
    Gaussian,
    Line,
    Local,
    given_keys,
)
from crdme.model.schema.reaction_types import length_power

_MOST_UNKNOWN = 5  # species that one message names
_UNITS_AT_MEMBRANE = (
    "At a membrane a constant gives events per area and time: it is in length/time for one volume "
    "reactant, and in area/time for two membrane reactants"
)


class Reaction(Part):
    """Describe a reaction of at most two reactants, one-way or reversible.

    Two molecules that meet take `k_on`, or a `kernel` with its own strength. One molecule, or
    none, takes `rate`. A reversible reaction also takes one of `off_rate`, `k_off` and `kd`.

    Parameters
    ----------
    equation : str
        Such as "A + B <-> C", "2 A -> B" or "0 -> A".
    rate : quantity, optional
        In 1/time for one reactant, and per volume and time for none. At a membrane it is in
        length/time for a volume reactant, and may be "inf".
    k_on : quantity, optional
        A pair's measured constant, in volume/time, or in area/time within a membrane.
    kernel : Doi, Gaussian, Contact, Local or dict, optional
        The pair's particle model. By default it is Doi's, with a radius of at least 5 nm.
    off_rate, k_off, kd : quantity, optional
        The reverse direction: its microscopic rate, its measured constant, or k_off / k_on.
    placement : Line, Either or dict, optional
        Where a pair's product appears; by default `Line()`. With one reactant,
        {"type": "anywhere"} puts the products uniformly in their own places.
    region : str, optional
        The region to which the reaction is confined.
    membrane : str, optional
        The membrane at which it happens, if none of its species lives on one.
    walls : {"reject", "reflect", "uniform"}, default "reject"
        What becomes of an unbinding that would put a product outside. Only "reject" keeps
        detailed balance.
    unbinding_radius : quantity, optional
        The exact distance at which products part, which breaks detailed balance.
    line_of_sight : bool, default True
        Whether partners must see each other past walls.
    name : str, optional
        Its label in results. By default that is the equation.

    Raises
    ------
    ModelError
        If the equation cannot be read, or its constants are missing or given twice.

    Examples
    --------
    >>> import crdme
    >>> crdme.Reaction("2A ⇌ C", k_on="1e6 /M/s", kd="1 uM").equation
    'A + A <-> C'
    """

    # The order matters: the units of the constants depend on the fields before them.
    equation: str
    membrane: MembraneName | None = None
    placement: AnyPlacement | None = None
    kernel: AnyKernel | None = None
    rate: FieldValue = None
    k_on: FieldValue = None
    off_rate: FieldValue = None
    k_off: FieldValue = None
    kd: FieldValue = None
    walls: Literal["reject", "reflect", "uniform"] = "reject"
    unbinding_radius: Length | None = None
    region: RegionName | None = None
    line_of_sight: StrictBool = True
    name: Label | None = None

    @signature_only
    def __init__(
        self,
        equation: str,
        *,
        rate: Quantity | None = None,
        k_on: Quantity | None = None,
        kernel: Doi | Gaussian | Contact | Local | Table | None = None,
        off_rate: Quantity | None = None,
        k_off: Quantity | None = None,
        kd: Quantity | None = None,
        placement: Line | Either | Anywhere | Table | None = None,
        region: str | None = None,
        membrane: str | None = None,
        walls: Literal["reject", "reflect", "uniform"] = "reject",
        unbinding_radius: Quantity | None = None,
        line_of_sight: bool = True,
        name: str | None = None,
    ) -> None: ...

    @field_validator("equation")
    @classmethod
    def _standard_spelling(cls, text: str, info: ValidationInfo) -> str:
        """Check that the model has the equation's species, and spell it in the standard way."""
        equation = parse_equation(text)
        if info.context:
            known = info.context.species
            names = dict.fromkeys(equation.reactants + equation.products)
            if missing := [name for name in names if name not in known]:
                sentences = [unknown("species", name, known) for name in missing[:_MOST_UNKNOWN]]
                raise ModelError(" And ".join(sentences))
        return str(equation)

    @field_validator("kernel", mode="wrap")
    @classmethod
    def _kernel_in_its_space(
        cls, value: object, validate: Callable[[object], object], info: ValidationInfo
    ) -> object:
        """Validate the kernel, with its constants measured in the space where the pair meets.

        For two membrane molecules a constant is in area/time, where it is otherwise in volume/time.
        """
        if not (info.context and _at_membrane(info)):
            return validate(value)
        # The power of length in a pair's k_on is that space's dimension. With no pair it is 0 or
        # less, or that of a lone volume reactant, whose kernel is refused later.
        length, _ = _powers("k_on", info)
        # Within `measuring(n, hint)` a volume has n axes, or the model's own for None.
        with info.context.measuring(length if length > 0 else None, _UNITS_AT_MEMBRANE):
            return validate(value)

    @field_validator("rate", "k_on", "off_rate", "k_off", "kd", mode="before")
    @classmethod
    def _constant(cls, value: object, info: ValidationInfo) -> object:
        """Resolve a constant, whose dimension depends on the reactants and where they live."""
        scope, key = info.context, str(info.field_name)
        if value is None:
            return None
        if key == "rate" and _is_infinite(value, scope):
            # Outside a model the text "inf" is kept, as it may prove to be a parameter's name.
            return math.inf if scope or value != "inf" else value
        powers = _powers(key, info) if _dimension_is_known(key, info) else None
        if not (scope and _at_membrane(info)):
            return resolve(value, info, powers, "non-negative")
        with scope.measuring(None, _UNITS_AT_MEMBRANE):  # only adds the hint to an error
            return resolve(value, info, powers, "non-negative")

    @field_serializer("rate")
    def _finite_json(self, rate: object) -> object:
        """Write an infinite rate as text, since JSON has no such number."""
        return "inf" if rate == math.inf else rate

    @property
    def sides(self) -> Equation:
        """Return the equation, turned round if it is reversible and only its right is a pair."""
        return _pair_first(parse_equation(self.equation))

    @property
    def turned(self) -> bool:
        """Return whether `sides` runs against the equation as written."""
        return self.sides != parse_equation(self.equation)

    @property
    def measured_k_on(self) -> float | None:
        """Return the reaction's `k_on`, or else its kernel's."""
        return getattr(self.kernel, "k_on", None) if self.k_on is None else self.k_on

    @property
    def reverse_rate(self) -> FieldValue:
        """Return the microscopic rate from the right of `sides`, or None if it is not given.

        That is `off_rate`. A turned reaction, such as "C <-> A + B", may give it as `rate`.
        """
        return self.rate if self.turned and self.off_rate is None else self.off_rate

    @property
    def anywhere(self) -> bool:
        """Return whether each product appears uniformly in its own region or membrane."""
        return isinstance(self.placement, Anywhere)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Check that each direction's strength is given exactly once, and the options fit."""
        sides = self.sides
        if self.anywhere:
            self._check_anywhere(sides)
        self._check_reverse(sides)
        if self.rate == math.inf and len(sides.reactants) != 1:
            raise ModelError("rate = inf is for one volume reactant at a membrane")
        if len(sides.reactants) == 2:
            self._check_pair(sides)
        elif self.k_on is not None:
            raise ModelError("k_on is for two molecules that meet; give rate")
        elif self.rate is None:
            raise ModelError("needs a rate")
        elif self.kernel and len(sides.products) != 2:
            raise ModelError("a kernel needs two reactants, or two products to set apart")
        self._check_options(sides)
        return self

    def _check_anywhere(self, sides: Equation) -> None:
        """Check that with the placement "anywhere" each direction has a single reactant."""
        if len(sides.reactants) != 1 or (sides.reversible and len(sides.products) != 1):
            raise ModelError(
                'the placement "anywhere" carries off the products of one molecule, as in '
                '"A -> B + C" or "A <-> B". Let a pair form a complex first, and carry that'
            )
        if sides.reversible and self.region is not None:
            raise ModelError(
                'a region would break the detailed balance of the placement "anywhere". Drop '
                "it, or write two one-way reactions"
            )

    def _check_reverse(self, sides: Equation) -> None:
        """Check that a reversible reaction has one reverse constant, and any other has none."""
        keys = given_keys(self, "off_rate", "k_off", "kd")
        if self.turned:  # "C <-> A + B" with a rate: that is the rate of unbinding
            keys += given_keys(self, "rate")
        if sides.reversible and not keys:
            raise ModelError("a reversible reaction needs off_rate, k_off or kd")
        if sides.reversible and len(keys) > 1:
            raise ModelError(f"give only one of {' and '.join(keys)}")
        if keys and not sides.reversible:
            raise ModelError(f"{keys[0]} is for a reversible reaction: write <->, or drop it")

    def _check_pair(self, sides: Equation) -> None:
        """Check that the strength with which two molecules react is given exactly once."""
        strengths = given_keys(self.kernel, "rate", "k_on", "alpha") if self.kernel else []
        if strengths and self.k_on is not None:
            raise ModelError(f"give only one of k_on and the kernel's {strengths[0]}")
        if not strengths and self.k_on is None:
            raise ModelError(
                'two molecules need a measured constant, such as k_on = "1e7 /M/s", or react '
                "through a kernel with a rate or k_on, such as "
                'kernel = { type = "doi", radius = ..., rate = ... }'
            )
        if self.rate is not None and not self.turned:  # if turned, `rate` is that of unbinding
            raise ModelError("rate is for first-order reactions; this one's is the kernel's")
        if not self.kernel and self.off_rate is not None and len(sides.products) == 2:
            raise ModelError("off_rate is a kernel's rate, and there is none; give k_off or kd")

    def _check_options(self, sides: Equation) -> None:
        """Check that `placement`, `walls` and `unbinding_radius` suit the reaction.

        The placement "anywhere" excludes the other two, and also a kernel and a membrane. Otherwise
        each of the three says where a pair or its product goes, and so needs a kernel.
        """
        options = given_keys(self, "placement", "unbinding_radius")
        if self.walls != "reject":
            options.append("walls")
        if self.anywhere:
            options.remove("placement")
            if clashing := given_keys(self, "kernel", "membrane") + options:
                raise ModelError(
                    f'{clashing[0]} does not go with the placement "anywhere"; drop one'
                )
        elif options and not self.kernel and self.k_on is None:  # k_on implies a default kernel
            raise ModelError(f"{options[0]} needs a kernel")
        if self.walls != "reject" and min(len(sides.reactants), len(sides.products)) > 1:
            raise ModelError("walls is for binding and unbinding, not for a pair that stays a pair")
        if self.walls == "reflect" and isinstance(self.kernel, Contact):
            raise ModelError(
                'walls = "reflect" would mirror contact partners into each other; use "reject" '
                'or "uniform"'
            )
        if self.unbinding_radius is not None:
            if not isinstance(self.kernel, Doi | Gaussian):
                raise ModelError("unbinding_radius needs a doi or gaussian kernel")
            if not sides.reversible or len(sides.products) != 1:
                raise ModelError('unbinding_radius is for a reversible binding, "A + B <-> C"')
            if given_keys(self, "kd", "k_off"):
                raise ModelError("unbinding_radius breaks detailed balance; give off_rate")


def _pair_first(equation: Equation) -> Equation:
    """Turn a reversible equation round, if that brings its only pair to the left."""
    if equation.reversible and len(equation.reactants) < len(equation.products) == 2:
        return Equation(equation.products, equation.reactants, True)
    return equation


def _is_infinite(value: object, scope: Scope | None) -> bool:
    """Return whether a rate is written as infinite, with or without a unit.

    Text that names one of the model's parameters does not count, even if the name is "inf".
    """
    value = getattr(value, "magnitude", value)
    if isinstance(value, str) and not (scope and value.strip() in scope.parameters):
        return bool(re.fullmatch(r"\s*\+?(inf|∞)(\s.*)?", value))
    return isinstance(value, float) and value == math.inf


def _dimension_is_known(key: str, info: ValidationInfo) -> bool:
    """Return whether the unit of the constant `key` can be checked.

    It cannot outside a model, if the domain is invalid (the scope then has no `dim`), or if a field
    that the unit depends on is invalid. Nor can that of a k_on with no pair, which
    `Reaction._complete` refuses in plainer words.
    """
    if not (info.context and info.context.dim):
        return False
    if not {"equation", "membrane", "placement", "kernel"} <= info.data.keys():
        return False
    return key != "k_on" or len(_pair_first(parse_equation(info.data["equation"])).reactants) == 2


def _at_membrane(info: ValidationInfo) -> bool:
    """Return whether the reaction being validated is known to happen at a membrane.

    One with the placement "anywhere" does not count: its rate is per molecule, wherever that lives.
    """
    if not (info.context and info.context.dim and "equation" in info.data):
        return False
    if isinstance(info.data.get("placement"), Anywhere):
        return False
    reactants, products, _ = parse_equation(info.data["equation"])
    on_membrane = any(name in info.context.membrane_by_species for name in reactants + products)
    return on_membrane or info.data.get("membrane") is not None


def _powers(key: str, info: ValidationInfo) -> Powers:
    """Return the powers of length and time in a constant of the reaction being validated.

    A mass-action constant is events per time and volume, or per time and area at a membrane, over
    the product of the reactants' concentrations. `length_power` gives its power of length.
    """
    scope = info.context
    assert scope is not None
    equation, kernel = parse_equation(info.data["equation"]), info.data.get("kernel")
    left, right, _ = _pair_first(equation)
    # Away from a membrane, and with "anywhere", every species counts as one in the volume.
    membranes = scope.membrane_by_species if _at_membrane(info) else {}
    # The power of length in the constant of each direction, and in that of the written one.
    forward, reverse, as_written = (
        length_power(side, scope.dim, _at_membrane(info), membranes)
        for side in (left, right, equation.reactants)
    )
    if key == "kd":  # k_off / k_on
        return reverse - forward, 0
    if key == "off_rate" and len(right) == 2 and isinstance(kernel, Doi | Gaussian):
        # The way back is a pair too, so off_rate is its kernel's rate: 1/time for Doi, and
        # length³/time for a Gaussian, in two dimensions too.
        return 0 if isinstance(kernel, Doi) else 3, -1
    return {"rate": as_written, "k_on": forward}.get(key, reverse), -1  # or off_rate, k_off
