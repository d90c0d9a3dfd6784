"""Estimates of how diffusion limits the exchange between a field and one cell.

A *field* is a species kept as real amounts by cell, under the rate equations; the others are
sampled as *molecules*. A *step* is one direction of a reaction. D is a diffusion constant, and h
is the voxel's width.
"""

import math

from crdme.discrete.discretization import Discretization
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel


def dimension(model: ResolvedModel, species: str) -> int:
    """Return the dimension of the place where a species lives."""
    return model.dim - 1 if model.membrane_by_species[species] else model.dim


def resistance(system: Discretization, field: str, molecule: str, diffusion: float) -> float:
    """Return the rise in a field's concentration in a molecule's cell, per unit of inflow there.

    `system` is the model on its mesh, `field` and `molecule` name species, and `diffusion` is the D
    with which the inflow spreads. The result is 0 if there is only one voxel, and infinite if D is
    0.

    This is the lattice's steady Green function at its origin: 0.25 / (D h) in three dimensions. In
    two it grows as the logarithm of the range, and 0.5 / D stands for ten or twenty cells. On a
    ring of length L, the sum of its cells' sizes, it is L / (12 D). The dimension is that of the
    field's place, and h the least width. For a volume field and a molecule on a membrane it
    doubles, as half the space is missing.
    """
    model = system.resolved
    if system.grid.voxels == 1:
        return 0.0
    if diffusion <= 0:
        return math.inf
    beside_membrane = dimension(model, molecule) < dimension(model, field)
    if dimension(model, field) == 3:
        geometric = 0.25 / float(system.grid.h.min())
    elif dimension(model, field) == 2:
        geometric = 0.5
    else:  # the membrane of a model in two dimensions, which is taken to be a ring
        geometric = float(system.cells(field).size.sum()) / 12
    return (2 if beside_membrane else 1) * geometric / diffusion


def field_and_molecule(step: Step, fields: set[str]) -> tuple[str, str] | None:
    """Return (field, molecule) if a step's reactants are one of each, and otherwise None."""
    if len(step.reactants) != 2:
        return None
    first, second = step.reactants
    if (first in fields) == (second in fields):
        return None
    return (first, second) if first in fields else (second, first)
