"""This module reads SBML's assignment rules as results: derived species, and sums of species.

A species' symbol is its id in a formula, which stands for an amount or a concentration. A `Tree` is
a formula: a float, a name, or a tuple of a MathML operator and its operands. A `Series` lists
(time, value), and each value holds until the next.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import Series
from crdme.files.sbml.document import Document
from lattice.shapes.solids import Array

Weights = dict[str, float]  # by species


@dataclass(frozen=True)
class DerivedSpecies:
    """This computes a species that is not simulated from the counts of those that are."""

    trees: Series[Tree]  # its symbol, as a formula of the others' symbols and the time
    molecules_per_symbol: Mapping[str, float]  # of each species in those formulas
    own_molecules_per_symbol: float  # its own count when its symbol is 1

    def __call__(self, times: Array, counts: Mapping[str, Array]) -> Array:
        """Return its molecules, given each species' counts over (..., time)."""
        symbol = np.zeros(np.shape(next(iter(counts.values()))))
        starts = [time for time, _ in self.trees]
        # This is the formula that holds at each time. A time that is a start but for round-off
        # counts as after it.
        interval = np.searchsorted(starts, times * (1 + 1e-14), "right") - 1
        for number in np.unique(interval):
            during = interval == number
            values: dict[Tree, Array] = {formulas.TIME: times[during]}
            for name, molecules in self.molecules_per_symbol.items():
                values[name] = counts[name][..., during] / molecules
            symbol[..., during] = formulas.evaluate(self.trees[number][1], values)
        return symbol * self.own_molecules_per_symbol


def sums_of_species(document: Document) -> dict[str, Weights]:
    """Return the weights of each species or parameter whose rule is a sum such as A + 2 B.

    They multiply the species' symbols, and a name that has a rule of its own is replaced by that
    rule. The weights must be written as positive numbers. So k A, a flux, is no sum whatever k is,
    and a sweep over parameters cannot change which rules are.
    """
    known: dict[str, Weights | None] = {}

    def weights_of(tree: Tree) -> Weights | None:
        """Return the weights of a formula, or None if it is no sum of species.

        The number 0 is the empty sum, which is allowed as a term.
        """
        match tree:
            case 0.0:
                return {}
            case str(name) if name in document.rules:
                if name not in known:
                    known[name] = None  # a circular rule ends here
                    known[name] = weights_of(document.rules[name])
                return known[name]
            case str(name) if name in document.species:
                return {name: 1.0}
            case ("times", float(factor), part) | ("times", part, float(factor)):
                inner = weights_of(part) if 0 < factor < np.inf else None
                return inner and {name: factor * weight for name, weight in inner.items()}
            case ("plus", *parts):
                total: Weights = {}
                for inner in map(weights_of, parts):
                    if inner is None:
                        return None
                    total |= {name: total.get(name, 0.0) + weight for name, weight in inner.items()}
                return total
        return None

    targets = (n for n in document.rules if n in document.species or n in document.parameters)
    return {name: weights for name in targets if (weights := weights_of(name))}
