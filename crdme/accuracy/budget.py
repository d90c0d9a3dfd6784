"""What a mesh would cost, roughly, before it is built; and the finest that a budget allows.

The argument `species` is a `Populations`: the rough counts and lifetimes of the model's species.
A *cell* is the part of a voxel that lies in the domain. An *unknown* of the mean field is one
species in one cell. A *step* is one direction of a reaction; `step.changes` holds whether each
reactant is consumed, and then the molecules that are new.

A `case` is the model, `resolved`, with what it is run for. Its `method` is "sampled" for stochastic
runs, which pay for hops; any other method pays for the mean field's unknowns. h has the voxel's
width along each axis, and D is a diffusion constant. `species.places.place(region)` is the part of
the domain in a region, or with no region the whole domain.
"""

import math
from typing import NamedTuple

import numpy as np

from crdme.accuracy.case import Case, rounded_down
from crdme.accuracy.mean_field_error import unknowns
from crdme.accuracy.species import Populations
from lattice import memory
from lattice.shapes.solids import Array


class Budget(NamedTuple):
    """The most that a mesh may have of each thing that costs time or memory."""

    voxels: float  # in the box round the domain
    cells: float  # in the domain
    hops: float  # in one sampled run
    unknowns: float  # of the mean field
    bytes: float


# What a mesh may cost for no better reason than to draw the model well: under a minute a run.
CHEAP = Budget(voxels=4e6, cells=3e5, hops=1e9, unknowns=1e6, bytes=math.inf)
# What it may cost to get the counts right: five minutes at 40 ns a hop, and a part of a laptop's
# memory. The mean field takes about as long with this many unknowns.
AFFORDABLE = Budget(voxels=3e7, cells=1e7, hops=7.5e9, unknowns=2e6, bytes=2e9)

# Bytes at the peak of the set-up: for a cell; for a cell of a species whose hop rates vary in
# space; and for an unknown. They are the figures by which the set-up itself checks that it fits.
_CELL_BYTES, _OWN_HOPS_BYTES, _UNKNOWN_BYTES = 180, 1000, 550
_MOST_OWN_HOPS = 4  # such species are counted at most, so a large network is not priced out
_FEWEST_VOXELS = 8  # along the longest side, whatever the hops then cost
_WIDENING = 1.11  # per try; over a tenth, so that a width still grows when cut to two digits


def finest_within(budget: Budget, case: Case, species: Populations, wanted: Array) -> Array:
    """Return the widths `wanted`, with the narrowest widened until the mesh is within a budget.

    The limit on hops gives way if it would leave too few voxels. The widening ends, within the
    budget or not, once one voxel spans the domain. `rounded_down` keeps two significant digits.
    """
    resolved = case.resolved
    longest = float((resolved.high - resolved.low).max())
    travel = _travel(case, species) if case.method == "sampled" else 0.0
    h = wanted.copy()
    while h.min() < longest:
        hops = travel * (2 / h**2).sum()
        can_widen = h.min() < longest / _FEWEST_VOXELS / 1.1  # by a tenth, and keep so many voxels
        too_slow = hops > budget.hops and can_widen
        if not too_slow and _has_room(budget, case, species, h):
            break
        h = np.maximum(h, rounded_down(_WIDENING * h.min()))
    return h


def _has_room(budget: Budget, case: Case, species: Populations, h: Array) -> bool:
    """Return whether a mesh of these widths fits the budget's sizes, and this machine's memory."""
    resolved = case.resolved
    size = resolved.high - resolved.low
    voxels = float(np.ceil(size / h).prod())
    cells = voxels * species.places.place().volume / size.prod()
    if voxels > budget.voxels or cells > budget.cells:
        return False
    # A potential, a drift or an uptake at a membrane gives a volume species hop rates of its own.
    taken_up = {name for step in species.steps if step.membrane for name in step.reactants}
    with_own_hops = {*resolved.transport_fields, *taken_up}
    in_volume = sum(not resolved.membrane_by_species[name] for name in with_own_hops)
    spaces = 1 + len(resolved.used_regions)  # the domain and each region have their own cells
    need = cells * (_CELL_BYTES * spaces + _OWN_HOPS_BYTES * min(in_volume, _MOST_OWN_HOPS))
    if case.method != "sampled":
        count = unknowns(resolved, h)
        need += _UNKNOWN_BYTES * count
        if count > budget.unknowns:
            return False
    return need <= budget.bytes and memory.fits(need)


def _travel(case: Case, species: Populations) -> float:
    """Return the sum of D × lifetime over a run's molecules. Times Σ 2/h², that is its hops.

    It is 0 if the run's length is unknown or zero, when there are no times to compare.
    """
    resolved, times = case.resolved, case.compared_times()
    if not len(times):
        return 0.0
    end, total = times[-1], 0.0
    fastest = dict(resolved.diffusion)  # of a species, and of what it turns into
    changing = set()
    for step in species.steps:
        for name, _ in species.consumed(step):
            for product in step.products:
                fastest[name] = max(fastest[name], resolved.diffusion[product])
                changing.add(name)

    def lifetime(name: str) -> float:
        """Return about how long a molecule hops, in any of its forms: 1 / loss, or the whole run.

        One that reacts into something else goes on hopping, so only absorbing faces end its life.
        Any other is lost at its `turnover_rate`, which counts its reactions and those faces.
        """
        loss = species.absorption_rate(name) if name in changing else species.turnover_rate(name)
        return end / (1 + loss * end)

    for _, start in species.starts:  # the molecules put in, at the start or by events
        total += start.amount * fastest[start.species] * lifetime(start.species)
    for name, level in resolved.reservoirs.items():  # the concentration held at absorbing faces
        # `room` is the volume in which the species lives, or the area of its membrane.
        total += level * species.room(name) * fastest[name] * end
    for step in species.steps:
        # A source uses nothing up. Its rate is per catalyst molecule, per area or per volume.
        if not any(step.changes[0]) and len(step.before) < 2:
            if step.before:
                size = species.counts[step.reactants[0]]
            elif step.membrane:
                size = species.area(step.membrane, step.region)
            else:
                size = species.places.place(step.region).volume
            for name, _ in step.changes[1]:  # made evenly in time, they have half the run to hop
                total += step.rate * size * end * fastest[name] * min(lifetime(name), end / 2)
    return total
