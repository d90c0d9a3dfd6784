"""Defines membranes: the surfaces that species may live on, bind to or cross."""

from typing import NamedTuple, Self

from pydantic import ValidationInfo, field_validator

from crdme.errors import ModelError, unknown
from crdme.model.parsing.base import Part, RegionName, signature_only


class Membrane(Part):
    """Name a surface that species can live on, bind to or cross.

    In two dimensions a membrane is a curve.

    Parameters
    ----------
    of : str, default "domain"
        The region whose surface it is, or "domain" for the domain's reflecting walls.
    within : str, optional
        A region. Only the part of the surface that lies in it belongs to the membrane.

    Raises
    ------
    ModelError
        If a key is unknown; or, once it is in a model, if a region is.

    Examples
    --------
    >>> import crdme
    >>> crdme.Membrane("nucleus")
    Membrane(of='nucleus')
    """

    of: str = "domain"
    within: RegionName | None = None

    @signature_only
    def __init__(self, of: str = "domain", *, within: str | None = None) -> None: ...

    @field_validator("of")
    @classmethod
    def _known(cls, name: str, info: ValidationInfo) -> str:
        """Check that `of` names a region or the domain, and could not mean both.

        `info.context.regions` lists the names of the model's regions. A membrane that is built
        alone has no context, and is checked when it is put in a model.
        """
        regions = info.context.regions if info.context else None
        if regions is not None and name not in ("domain", *regions):
            raise ModelError(unknown("region", name, ["domain", *regions]))
        if regions and name == "domain" and name in regions:
            raise ModelError("could be the domain or the region named so; rename the region")
        return name


class MembraneRegions(NamedTuple):
    """Names the regions that define a membrane."""

    of: str | None  # the region whose surface it is; None for the domain's walls
    within: str | None  # the region that it is cut down to, if any

    @classmethod
    def around(cls, membrane: Membrane) -> Self:
        """Return the regions that define a user's `Membrane`, with None in place of "domain"."""
        return cls(None if membrane.of == "domain" else membrane.of, membrane.within)
