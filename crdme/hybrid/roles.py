"""What each step of a model is to the hybrid method, given which species are fields.

A *step* is one direction of a reaction. A *field* is a species kept as real amounts by cell, under
the rate equations; the others are sampled as *molecules*. A *catalyst* is a molecule that sets the
rate of a step that changes only fields. An *exact run* is one with no fields, in which every
molecule is sampled.
"""

from collections.abc import Collection
from enum import Enum, auto

from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel


class Role(Enum):
    """How a step is simulated."""

    FIELD = auto()  # it has only fields, and is a term of the mean field
    CATALYSED = auto()  # it changes only fields, at a rate that one molecule sets: also a term
    COUPLED = auto()  # it is sampled, and reads or changes a field
    MOLECULAR = auto()  # it has only molecules, and is sampled as in an exact run


def changed_species(step: Step) -> tuple[list[str], list[str]]:
    """Return the species, fields included, that a step uses up, and those that it makes.

    A reactant that comes out of the step as the same species at the same point is in neither list.
    A species is listed once for each of its molecules.
    """
    consumed, new = step.changes
    used_up = [name for name, gone in zip(step.reactants, consumed) if gone]
    return used_up, [name for name, _ in new]


def is_molecular_pair(step: Step, fields: Collection[str]) -> bool:
    """Return whether a step has two reactants, neither of them a field."""
    return len(step.reactants) == 2 and not any(name in fields for name in step.reactants)


def role_of(step: Step, fields: Collection[str]) -> Role:
    """Return a step's role. A step whose two reactants are both molecules is always sampled."""
    is_field = [name in fields for name in step.reactants + step.products]
    if not any(is_field):
        return Role.MOLECULAR
    if all(is_field):
        return Role.FIELD
    used_up, made = changed_species(step)
    if all(name in fields for name in used_up + made) and not is_molecular_pair(step, fields):
        return Role.CATALYSED
    return Role.COUPLED


def takes_mesh_rate(model: ResolvedModel, step: Step, fields: Collection[str]) -> bool:
    """Return whether a step keeps the rate that it has in an exact run.

    That rate is higher than the macroscopic constant, to make up for a reactant being depleted
    beside its partner on the mesh. So it is right where that depletion is simulated: a molecule
    beside a molecule, or a field beside a catalyst. The reverse of a step of two molecules takes it
    too, to keep the equilibrium. So does any step among molecules alone, whatever its order. Every
    other step runs at its macroscopic constant.
    """
    if role_of(step, fields) in (Role.MOLECULAR, Role.CATALYSED):
        return True
    return any(is_molecular_pair(way, fields) for way in (step, *model.reverse_steps(step)))
