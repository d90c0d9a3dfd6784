"""Defines observables: named sums of species' counts."""

from typing import Annotated

from pydantic import BeforeValidator, ValidationInfo, field_validator

from crdme.errors import ModelError, shown, unknown
from crdme.model.parsing.base import Part, RegionName
from crdme.model.parsing.equations import parse_sum


class Observable(Part):
    """Holds a weighted sum of counts, such as "A + 2 B", in the whole domain or in one region."""

    sum: str
    region: RegionName | None = None  # None is the whole domain

    @field_validator("sum")
    @classmethod
    def _of_known_species(cls, text: str, info: ValidationInfo) -> str:
        """Check that the sum can be read and, within a model, that its species are known.

        `info.context` holds the names of the whole model. It is None for an observable that is made
        by itself.
        """
        for name in parse_sum(text):
            if info.context and name not in info.context.species:
                raise ModelError(unknown("species", name, info.context.species))
        return text.strip()

    @property
    def weights(self) -> dict[str, float]:
        """Return the weight of each species in the sum."""
        return parse_sum(self.sum)


def _sum_alone(value: object) -> object:
    """Expand the short form of an observable, which is just the text of its sum.

    A table or an `Observable` is returned as it is, and anything else is refused.
    """
    if not isinstance(value, str | dict | Observable):
        raise ModelError(
            f'must be a sum like "A + 2 B", or a table of sum and region, not {shown(value)}'
        )
    return {"sum": value} if isinstance(value, str) else value


# This is the type of an entry in a model's `observables`, which may be in the short form.
ObservableOrSum = Annotated[Observable, BeforeValidator(_sum_alone)]
