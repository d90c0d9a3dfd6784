"""Indexes a model's steps, so that no question about one of them has to scan the others.

A step is one direction of a reaction, so a reaction has one step, or two if it is reversible.
`step.reaction` is that reaction's index in the model, and `step.before` lists the reactants.
`step.reactants` and `step.products` are the species' names, and `step.reverse` says that the step
runs against the equation as written.
"""

from collections import defaultdict
from collections.abc import Hashable

from crdme.model.chemistry.steps import Step


class StepIndex:
    """Finds steps by their reaction, by their reactants, and by the step that they undo."""

    def __init__(self, steps: list[Step]) -> None:
        """Index the steps. `by_reaction` and `by_reactants` hold positions in that list."""
        self._steps = steps
        by_reaction: dict[int, list[int]] = defaultdict(list)
        by_reactants: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for number, step in enumerate(steps):
            by_reaction[step.reaction].append(number)
            by_reactants[tuple(sorted(step.reactants))].append(number)
        self.by_reactants = dict(by_reactants)  # the names in a key are sorted
        self.by_reaction = {  # a step of two reactants comes first
            reaction: sorted(numbers, key=lambda n: len(steps[n].before) != 2)
            for reaction, numbers in by_reaction.items()
        }
        self._one_way: dict[Hashable, list[Step]] = defaultdict(list)  # by `_key`
        for step in steps:
            if len(by_reaction[step.reaction]) == 1:
                self._one_way[_key(step, step.reactants, step.products)].append(step)

    def reverse_steps(self, step: Step) -> tuple[Step, ...]:
        """Return the steps that undo this one.

        For a reversible reaction that is its other direction. For a one-way reaction it is every
        one-way reaction with the sides swapped that happens in the same way, as `_key` defines it.
        A one-way step that changes no species has none, since it would find itself.
        """
        directions = [self._steps[number] for number in self.by_reaction[step.reaction]]
        if len(directions) == 2:
            return tuple(other for other in directions if other.reverse != step.reverse)
        if sorted(step.reactants) == sorted(step.products):
            return ()
        return tuple(self._one_way.get(_key(step, step.products, step.reactants), ()))


def _key(step: Step, reactants: tuple[str, ...], products: tuple[str, ...]) -> Hashable:
    """Return a key that is equal for steps with these sides that happen in the way `step` does.

    They have its kernel (the rate by distance), its membrane, and its choice of whether products
    appear anywhere. The order of the molecules on a side does not count, and nor does the region.
    """
    sides = tuple(sorted(reactants)), tuple(sorted(products))
    return sides, step.kernel, step.membrane, step.anywhere
