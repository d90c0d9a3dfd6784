"""Species that are not simulated, but follow from the counts of those that are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crdme.errors import ModelError
from crdme.files.sbml import formulas
from crdme.files.sbml.document import caution
from crdme.files.sbml.formulas import Tree
from crdme.files.sbml.network import Network, Series
from crdme.files.sbml.polynomials import expand, netted
from lattice.shapes.solids import Array


@dataclass(frozen=True)
class Rule:
    """A species' molecules, from the times and the counts over (..., time) of the others."""

    trees: Series[Tree]
    per_symbol: Mapping[str, float]
    own: float  # its molecules when its symbol is 1
    clock: float  # the model's unit of time, in the file's

    def __call__(self, times: Array, counts: Mapping[str, Array]) -> Array:
        times = times * self.clock
        found = np.zeros(np.shape(next(iter(counts.values()))))
        piece = np.searchsorted([time for time, _ in self.trees], times * (1 + 1e-14), "right") - 1
        for number in np.unique(piece):
            some = piece == number
            values = {name: counts[name][..., some] / per for name, per in self.per_symbol.items()}
            found[..., some] = formulas.evaluate(
                self.trees[number][1], {**values, formulas.TIME: times[some]}
            )
        return found * self.own


def rules_of(network: Network, scale: float, clock: float, mixed: bool) -> dict[str, Rule]:
    """For the species that rules give, and the fixed ones that events set. Unless they are well
    `mixed`, only a weighted sum of totals is a total."""
    document, found = network.document, {}
    assigned = {name for firing in network.firings for name in firing.values}
    for name in document.species:
        if name not in document.rules and name not in assigned:
            continue
        try:
            trees = network.series(lambda moment, name=name: moment.bind(name))  # type: ignore[misc]
            used = {own for _, tree in trees for own in formulas.names(tree)} - {formulas.TIME}
            for _, tree in trees:
                network.start.check_supported(tree)
                if not mixed and not _is_sum(network, name, tree):
                    raise ModelError("in space, its total does not follow from the others'")
            per_symbol = {own: network.per_symbol(own) * scale for own in sorted(used)}
            found[name] = Rule(trees, per_symbol, network.per_symbol(name) * scale, clock)
        except ModelError as error:
            caution(f"results leave out {name!r}, which a rule gives: {error}")
    return found


def _is_sum(network: Network, name: str, tree: Tree) -> bool:
    home = network.document.home
    beside = {own: 1.0 for own in network.changing if home(own) == home(name)}
    try:
        terms = netted(expand(tree, beside))
    except ModelError:
        return False
    return all([power for _, power in term] in ([], [1]) for term in terms)
