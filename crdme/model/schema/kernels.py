"""Defines the kernels by which a pair reacts, and the placements of its products.

A kernel says how fast two molecules react at each distance. Its strength is given as a microscopic
`rate`, as a measured `k_on` or, at contact, as a reactivity `alpha`. A placement says where their
product appears. h is the voxel width, and D_A and D_B are the reactants' diffusion constants.

An `__init__` marked `signature_only` is never run. It declares the arguments for editors and for
`inspect.signature`, and pydantic does the work. A `Part` is one validated table of a model.
"""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from crdme.errors import ModelError
from crdme.model.parsing.base import (
    FieldValue,
    Frequency,
    Length,
    Part,
    Quantity,
    RateConstant,
    Share,
    quantity,
    signature_only,
)


def given_keys(part: Part, *keys: str) -> list[str]:
    """List those of the keys that have a value in this part."""
    return [key for key in keys if getattr(part, key, None) is not None]


class _Kernel(Part):
    """Is the base of the kernels, which say how fast a pair reacts at each distance."""

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        """Check that the kernel's strength is given in at most one way."""
        if len(given := given_keys(self, "rate", "k_on", "alpha")) > 1:
            raise ModelError(f"give only one of {' and '.join(given)}")
        return self


class Doi(_Kernel):
    """Let a pair react at a fixed rate while it is nearer than a radius.

    Parameters
    ----------
    radius : quantity
        The reaction radius ε, a length.
    rate : quantity, optional
        The rate λ within the radius, in 1/time.
    k_on : quantity, optional
        A measured rate constant, in volume/time or as in "1e7 /M/s", from which the rate is
        solved. Give one of `rate` and `k_on`, unless the reaction has a `k_on` itself.
    type : str, default "doi"
        The kernel's name in a model file.

    Raises
    ------
    ModelError
        If both `rate` and `k_on` are given, or a value is out of range.

    Examples
    --------
    >>> import crdme
    >>> crdme.Doi("10 nm", k_on="1e7 /M/s")
    Doi(radius='10 nm', k_on='1e7 /M/s')
    """

    type: Literal["doi"] = "doi"
    radius: Length
    rate: Frequency | None = None
    k_on: RateConstant | None = None

    @signature_only
    def __init__(
        self,
        radius: Quantity,
        rate: Quantity | None = None,
        *,
        k_on: Quantity | None = None,
        type: Literal["doi"] = "doi",
    ) -> None: ...


class Gaussian(_Kernel):
    """Let a pair at the distance r react at rate × (3 / 2πε²)^(3/2) exp(−3r² / 2ε²).

    Parameters
    ----------
    radius : quantity
        The length ε. In three dimensions it is the root mean square of r.
    rate : quantity, optional
        The factor in the formula, in length³/time, in two dimensions too.
    k_on : quantity, optional
        A measured rate constant, in volume/time, from which the rate is solved. Give one of
        `rate` and `k_on`, unless the reaction has a `k_on` itself.
    type : str, default "gaussian"
        The kernel's name in a model file.

    Raises
    ------
    ModelError
        If both `rate` and `k_on` are given, or a value is out of range.

    Examples
    --------
    >>> import crdme
    >>> crdme.Gaussian(10, 2e8)
    Gaussian(radius=10.0, rate=200000000.0)
    """

    type: Literal["gaussian"] = "gaussian"
    radius: Length
    rate: Annotated[FieldValue, quantity((3, -1))] | None = None  # length³/time
    k_on: RateConstant | None = None

    @signature_only
    def __init__(
        self,
        radius: Quantity,
        rate: Quantity | None = None,
        *,
        k_on: Quantity | None = None,
        type: Literal["gaussian"] = "gaussian",
    ) -> None: ...


class Contact(_Kernel):
    """Let partners exclude each other within a radius, and react when they touch.

    Give one of `rate`, `k_on` and `alpha`, unless the reaction has a `k_on` itself.

    Parameters
    ----------
    radius : quantity
        The distance of contact, a length.
    rate : quantity, optional
        The intrinsic rate constant, in volume/time: the flux over the pair's density at contact.
    k_on : quantity, optional
        A measured rate constant, in volume/time, from which the intrinsic one is solved.
    alpha : quantity, optional
        A reactivity in length/time. The intrinsic constant is √2 `alpha` times the sphere's area.
    type : str, default "contact"
        The kernel's name in a model file.

    Raises
    ------
    ModelError
        If the strength is given in two ways, or a value is out of range.

    Examples
    --------
    >>> import crdme
    >>> crdme.Contact("5 nm", k_on="0.02 /nM/s").radius
    '5 nm'
    """

    type: Literal["contact"] = "contact"
    radius: Length
    rate: RateConstant | None = None
    k_on: RateConstant | None = None
    alpha: Annotated[FieldValue, quantity((1, -1))] | None = None  # length/time

    @signature_only
    def __init__(
        self,
        radius: Quantity,
        rate: Quantity | None = None,
        *,
        k_on: Quantity | None = None,
        alpha: Quantity | None = None,
        type: Literal["contact"] = "contact",
    ) -> None: ...


class Local(_Kernel):
    """Let only molecules in the same voxel react, as in the classic RDME.

    This kernel does not converge: as h falls, its reactions are lost.

    Parameters
    ----------
    rate : quantity, optional
        The rate constant k, in volume/time. A pair in a voxel of volume V reacts at k / V.
    k_on : quantity, optional
        Another name for `rate`.
    type : str, default "local"
        The kernel's name in a model file.

    Raises
    ------
    ModelError
        If both `rate` and `k_on` are given, or a value is out of range.

    Examples
    --------
    >>> import crdme
    >>> crdme.Local("1e7 /M/s")
    Local(rate='1e7 /M/s')
    """

    type: Literal["local"] = "local"
    rate: RateConstant | None = None
    k_on: RateConstant | None = None

    @signature_only
    def __init__(
        self,
        rate: Quantity | None = None,
        *,
        k_on: Quantity | None = None,
        type: Literal["local"] = "local",
    ) -> None: ...


class Line(Part):
    """Place a pair's product at γ x + (1 − γ) y, where x is the first reactant's position.

    Parameters
    ----------
    gamma : float or str, optional
        The weight γ, from 0 to 1, or a parameter's name. It defaults to D_B / (D_A + D_B), so
        that an immobile partner never moves.
    type : str, default "line"
        The placement's name in a model file.

    Raises
    ------
    ModelError
        If `gamma` is not between 0 and 1.

    Examples
    --------
    >>> import crdme
    >>> crdme.Line(0.5)
    Line(gamma=0.5)
    """

    type: Literal["line"] = "line"
    gamma: Share | None = None

    @signature_only
    def __init__(
        self, gamma: Quantity | None = None, *, type: Literal["line"] = "line"
    ) -> None: ...


class Either(Part):
    """Place a pair's product where one of its two reactants was, chosen at random.

    Parameters
    ----------
    rho : float or str, default 0.5
        The chance that it is the first reactant's place, or a parameter's name.
    type : str, default "either"
        The placement's name in a model file.

    Raises
    ------
    ModelError
        If `rho` is not between 0 and 1.

    Examples
    --------
    >>> import crdme
    >>> crdme.Either(0.25)
    Either(rho=0.25)
    """

    type: Literal["either"] = "either"
    rho: Share = 0.5

    @signature_only
    def __init__(self, rho: Quantity = 0.5, *, type: Literal["either"] = "either") -> None: ...


class Anywhere(Part):
    """Places each product uniformly in its own region or membrane, wherever the reactant was."""

    type: Literal["anywhere"] = "anywhere"


AnyKernel = Annotated[Doi | Gaussian | Contact | Local, Field(discriminator="type")]
AnyPlacement = Annotated[Line | Either | Anywhere, Field(discriminator="type")]
