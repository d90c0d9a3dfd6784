"""Reactions, their kernels and their placements."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, StrictBool, ValidationInfo, field_validator, model_validator

from crdme.errors import ModelError, unknown
from crdme.model.base import (
    Frequency,
    Length,
    Part,
    RateConstant,
    RegionName,
    Share,
    quantity,
    resolve,
)
from crdme.model.equations import Equation, parse_equation
from crdme.model.scope import Powers


def _given(part: Part, *names: str) -> list[str]:
    return [name for name in names if getattr(part, name, None) is not None]


class _Kernel(Part):
    positional: ClassVar[tuple[str, ...]] = ("radius", "rate")

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        if len(given := _given(self, "rate", "k_on", "alpha")) > 1:
            raise ModelError(f"give only one of {' and '.join(given)}")
        return self


class Doi(_Kernel):
    """A pair nearer than `radius` reacts at `rate`. A measured `k_on` may stand for the rate."""

    type: Literal["doi"] = "doi"
    radius: Length
    rate: Frequency | None = None
    k_on: RateConstant | None = None


class Gaussian(_Kernel):
    """A pair at distance r reacts at rate × (3 / 2πε²)^(3/2) exp(−3r² / 2ε²), with ε the radius."""

    type: Literal["gaussian"] = "gaussian"
    radius: Length
    rate: Annotated[Any, quantity((3, -1))] | None = None
    k_on: RateConstant | None = None


class Contact(_Kernel):
    """Partners exclude each other within `radius`, and react on contact with the intrinsic rate
    constant `rate`, which is √2 `alpha` times the area of the sphere."""

    type: Literal["contact"] = "contact"
    radius: Length
    rate: RateConstant | None = None
    k_on: RateConstant | None = None
    alpha: Annotated[Any, quantity((1, -1))] | None = None


class Local(_Kernel):
    """Only molecules in the same voxel react: the classic RDME, which does not converge."""

    positional = ("rate",)
    type: Literal["local"] = "local"
    rate: RateConstant | None = None
    k_on: RateConstant | None = None


class Line(Part):
    """The product appears at γ x + (1 − γ) y. γ defaults to D_B / (D_A + D_B)."""

    positional = ("gamma",)
    type: Literal["line"] = "line"
    gamma: Share | None = None


class Either(Part):
    """The product takes the first reactant's place with chance ρ, else the second's."""

    positional = ("rho",)
    type: Literal["either"] = "either"
    rho: Share = 0.5


AnyKernel = Annotated[Doi | Gaussian | Contact | Local, Field(discriminator="type")]


class Reaction(Part):
    """A side with two molecules that meet takes its rate from `kernel`; any other takes `rate`.
    The way back is set by one of `off_rate` (microscopic), `k_off` (measured) and `kd`."""

    positional = ("equation",)
    equation: str
    kernel: AnyKernel | None = None
    rate: Any = None
    off_rate: Any = None
    k_off: Any = None
    kd: Any = None
    placement: Annotated[Line | Either, Field(discriminator="type")] | None = None
    walls: Literal["reject", "reflect", "uniform"] = "reject"
    unbinding_radius: Length | None = None
    region: RegionName | None = None
    line_of_sight: StrictBool = True
    name: str | None = None

    @field_validator("equation")
    @classmethod
    def _normal_form(cls, text: str, info: ValidationInfo) -> str:
        equation = parse_equation(text)
        if info.context:
            names = dict.fromkeys(equation.reactants + equation.products)
            strangers = [name for name in names if name not in info.context.species]
            if strangers:
                known = info.context.species
                raise ModelError(" And ".join(unknown("species", s, known) for s in strangers[:5]))
        return str(equation)

    @field_validator("rate", "off_rate", "k_off", "kd", mode="before")
    @classmethod
    def _constant(cls, value: Any, info: ValidationInfo) -> Any:
        dim, powers = getattr(info.context, "dim", None), None
        if dim and "equation" in info.data and "kernel" in info.data:
            equation = parse_equation(info.data["equation"])
            powers = _powers(str(info.field_name), equation, info.data["kernel"], dim)
        return resolve(value, info, powers, "non-negative")

    @property
    def sides(self) -> Equation:
        """The equation; turned round if it is reversible and only its right side is a pair."""
        return _pair_first(parse_equation(self.equation))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        sides, turned = self.sides, self.sides != parse_equation(self.equation)
        backward = _given(self, "off_rate", "k_off", "kd", *["rate"] * turned)
        if sides.reversible and len(backward) != 1:
            raise ModelError(
                f"give only one of {' and '.join(backward)}"
                if backward
                else "a reversible reaction needs off_rate, k_off or kd"
            )
        if backward and not sides.reversible:
            raise ModelError(f"{backward[0]} is for a reversible reaction: write <->, or drop it")
        if len(sides.reactants) == 2:
            if not self.kernel or not _given(self.kernel, "rate", "k_on", "alpha"):
                raise ModelError(
                    "two molecules react through a kernel with a rate or k_on, such as "
                    'kernel = { type = "doi", radius = ..., rate = ... }'
                )
            if self.rate is not None and not turned:
                raise ModelError("rate is for first-order reactions; this one's is the kernel's")
        elif self.rate is None:
            raise ModelError("needs a rate")
        elif self.kernel and len(sides.products) != 2:
            raise ModelError("a kernel needs two reactants, or two products to set apart")
        self._check_options(sides)
        return self

    def _check_options(self, sides: Equation) -> None:
        options = _given(self, "placement", "unbinding_radius") + ["walls"] * (
            self.walls != "reject"
        )
        if options and not self.kernel:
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
            if _given(self, "kd", "k_off"):
                raise ModelError("unbinding_radius breaks detailed balance; give off_rate")


def _pair_first(equation: Equation) -> Equation:
    if equation.reversible and len(equation.reactants) < len(equation.products) == 2:
        return Equation(equation.products, equation.reactants, True)
    return equation


def _powers(key: str, equation: Equation, kernel: Any, dim: int) -> Powers:
    left, right = map(len, _pair_first(equation)[:2])  # type: ignore[arg-type]
    if key == "kd":
        return dim * (right - left), 0
    order = len(equation.reactants) if key == "rate" else right
    if key == "off_rate" and order == 2 and isinstance(kernel, Doi | Gaussian):
        return 0 if isinstance(kernel, Doi) else 3, -1
    return dim * (order - 1), -1
