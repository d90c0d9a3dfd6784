"""Resolves the molecules that are put in, at the start or by an event.

A start is one such group of molecules of one species. The user describes it by a table, an
`Initial`, and resolving that gives an `InitialCondition`, whose amount is in molecules. `key` is
where the table stands in the model, for messages. The density "boltzmann" is exp(−U), with U the
species' potential. A solid's `depth` at a point is positive inside it and negative outside.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError
from crdme.model.schema.densities import BOLTZMANN, density_of
from crdme.model.schema.species import Initial, Initials, each_initial
from crdme.model.space.geometry import ModelGeometry
from lattice.errors import MAX_MOLECULES
from lattice.shapes.solids import Array

_NOTICEABLE = 0.05  # a change by rounding, as a share of the amount, that deserves a warning
# How far outside its place a point may lie, as a share of the domain's size. A point on a curved
# membrane is typed with two or three digits; any other is allowed only round-off.
_SLACK_ON_MEMBRANE, _SLACK = 1e-2, 1e-9


@dataclass(frozen=True, eq=False)
class InitialCondition:
    """Says how many molecules of one species are put in, and how they are spread.

    With none of `region`, `at`, `counts` and `density`, they are uniform where the species lives.
    """

    species: str
    amount: float  # of molecules, before rounding
    region: str | None = None  # to which they are limited
    at: Array | None = None  # the one point at which they all are
    counts: NDArray[np.int64] | None = None  # per voxel
    density: str | Callable[[Array], Array] | None = None  # "boltzmann", or of points (n, dim)
    key: str = ""  # where it stands in the model, for messages

    @property
    def count(self) -> int:
        """Return the amount rounded to whole molecules. A half is rounded up."""
        return math.floor(self.amount + 0.5)


def initial_conditions_of(
    geometry: ModelGeometry, species: str, given: Initials | None, key: str
) -> list[InitialCondition]:
    """Resolve a species' start or starts, and leave out those that have no molecules."""
    tables = each_initial(given)
    starts = (
        _resolve(geometry, species, table, f"{key}[{number}]" if len(tables) > 1 else key)
        for number, table in enumerate(tables)
    )
    return [start for start in starts if start.amount]


def _resolve(geometry: ModelGeometry, species: str, given: Initial, key: str) -> InitialCondition:
    """Turn one table into an amount and a spread.

    A table has exactly one of `count`, `concentration` and `counts`, and `at` goes only with
    `count`. This refuses a point outside the species' region or the domain, and a concentration in
    a region that holds none of the species' place. It does not test that a point is on a membrane.
    """
    amount, at = given.count, None
    if given.counts is not None:
        amount = given.counts.sum()
    elif given.concentration is not None:
        size = geometry.available_size(species, given.region)
        if given.concentration and given.region and not size:
            raise ModelError(f"{key}.region: lies outside the place where {species} lives")
        amount = given.concentration * size
    elif given.at is not None:
        at, region = np.array(given.at), geometry.region_by_species[species]
        length = (geometry.high - geometry.low).max()
        slack = _SLACK_ON_MEMBRANE if geometry.membrane_by_species[species] else _SLACK
        reach = length / 50  # depths beyond this may be cut off, so it exceeds either slack
        if geometry.solid(region).depth(at[None], reach)[0] < -slack * length:
            place = f"the region {region!r}" if region else "the domain"
            raise ModelError(f"{key}.at: {at.tolist()} is outside {place}")
    density = density_of(given.density, f"{key}.density", geometry.low, geometry.high)
    if density == BOLTZMANN and not geometry.has_potential(species):  # it is then uniform
        density = None
    return InitialCondition(
        species, float(amount or 0), given.region, at, given.counts, density, key
    )


def check_countable(starts: Iterable[InitialCondition], when: str = "at the start") -> None:
    """Refuse starts that hold more molecules than a stochastic run can follow one by one.

    `when` is the words that follow "molecules" in the message.
    """
    if (total := sum(start.count for start in starts)) > MAX_MOLECULES:
        raise ModelError(
            f"species: {total:.3g} molecules {when}; the limit is {MAX_MOLECULES:,}. Keep the "
            "concentrations in a smaller volume (for SBML, load with volume= or --volume; if it "
            "has geometry, scale= or --scale), or solve the mean field (crdme.mean_field, or "
            "--method mean-field), which has no limit"
        )


def warn_of_rounding(starts: Iterable[InitialCondition]) -> None:
    """Warn of each start that rounding to whole molecules changes noticeably."""
    for start in starts:
        if abs(start.count - start.amount) > _NOTICEABLE * start.amount:
            warnings.warn(
                f"{start.key}: is {start.amount:.2g} molecules in this volume, which rounds to "
                f"{start.count or 'none'}",
                stacklevel=4,
            )
