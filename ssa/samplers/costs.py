"""Estimates of each sampler's running time, from the populations that a run is expected to have."""

import numpy as np
from numpy.typing import NDArray

from lattice.compile.byref import by_reference
from lattice.compile.jit import entry
from ssa.network import Network
from ssa.samplers.sampler import SAMPLERS, Program, obstacle
from ssa.state import layout
from ssa.state.layout import State
from ssa.state.search import CANDIDATE_COST, cheapest

# Only the ratios of these costs decide the choice.
_UNIT = 2e-9  # seconds, on the machine of docs/performance.md
_HOP = {"nrm": 35.0, "thinning": 4.5}
_ROUGH_HOP = 45.0
_RING = 35.0
_REACTION = {"nrm": 90.0, "thinning": 140.0, "pair-clock": 100.0}
_REWEIGH = 4.0  # per row


@entry
def _search_cost(state: State) -> float:
    return cheapest(by_reference(state))[1]


def costs(
    network: Network, spans: NDArray, populations: NDArray, reactions: float
) -> dict[str, float]:
    """Seconds per run, for each sampler that can take the network. `populations` (step, species)
    each last for one of `spans`, and `reactions` is how many fire in all."""
    program = Program(network, "thinning")
    state, rows = program.blank(np.zeros(1), np.zeros(1, bool)), program.rows
    searching = 0.0
    for span, counts in zip(spans, populations):
        state.populations[:] = counts
        searching += span * _search_cost(state)
    kinds = state.kinds[rows["kind"]]
    shares = network.hops.shares[np.array(network.spaces)[kinds["species"]], kinds["level"]]
    tries = populations[:, kinds["species"]] * rows["unit"] * shares  # per step, row and partner

    def total(action: int, weights: NDArray | float = 1.0) -> float:
        return float(spans @ (tries * weights)[:, rows["action"] == action].sum(axis=1))

    partners = np.zeros_like(tries)
    first = (rows["action"] == layout.PAIR) & ~rows["flipped"]
    partners[:, first] = populations[
        :, state.tables.channels["reactants"][rows["channel"][first], 1]
    ]
    moving = {
        "thinning": total(layout.HOP) * _HOP["thinning"] + searching,
        "nrm": total(layout.HOP) * _HOP["nrm"] + searching * (1 + _HOP["nrm"] / CANDIDATE_COST / 2),
        "pair-clock": total(layout.PAIR, partners) * _RING,
    }
    rough = total(layout.ROUGH_HOP) * _ROUGH_HOP
    return {
        name: _UNIT * (moving[name] + rough + reactions * (_REACTION[name] + _REWEIGH * len(rows)))
        for name in SAMPLERS
        if not obstacle(network, name)
    }
