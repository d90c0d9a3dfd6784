"""List the features of a model that its mesh must resolve.

A feature is something that the mesh must resolve, with a function from a voxel's width to the
likely relative error in the counts. A `Case` is a model with the times of its run.

A model's `timeline` lists its timed events, and a start is a group of molecules that is put in:
`at` a point, by `counts` per voxel, by a `density`, or else evenly. The `transport_fields` are the
species' potentials, drifts and diffusion constants by region.
"""

from crdme.accuracy.case import Case
from crdme.accuracy.faces import absorbing_faces
from crdme.accuracy.feature import Feature
from crdme.accuracy.media import uneven_space
from crdme.accuracy.passages import narrow_passages
from crdme.accuracy.reach import short_reaches
from crdme.accuracy.sinks import sinks
from crdme.accuracy.sizes import places_of
from crdme.accuracy.species import Populations
from crdme.errors import refusals
from crdme.model.resolved import ResolvedModel

_FINDERS = absorbing_faces, sinks, uneven_space, narrow_passages, short_reaches
_MOST_RATE_SETS = 4  # that events put in force, and that are looked at


def counts_can_vary(resolved: ResolvedModel) -> bool:
    """Return whether any mean count could depend on the mesh. If not, it need not be examined.

    That takes an absorbing face; or else something that makes space uneven, together with a region
    to count in or a reaction (one of the model's `steps`) that feels the unevenness.
    """
    if resolved.well_mixed:
        return False
    if resolved.absorbing:
        return True
    if not (resolved.regions or resolved.steps):
        return False
    added = [start for change in resolved.timeline for start in change.add]
    is_placed = any(
        start.at is not None or start.counts is not None or start.density is not None
        for start in [*resolved.starts, *added]
    )
    return is_placed or bool(resolved.regions or resolved.membranes or resolved.transport_fields)


def populations_of(case: Case) -> list[Populations]:
    """Return the rough counts and lifetimes of the species, once for each of a few sets of rates.

    The first is for the model's initial rates. The rest are for up to _MOST_RATE_SETS of the
    distinct sets that its events put in force during the run, evenly picked.
    """
    first, times = case.resolved, case.compared_times()
    # An event that sets parameters has, as its `resolved`, the model with the new values.
    changes = [c for c in first.timeline if c.resolved and len(times) and c.time < times[-1]]
    later = list({id(change.resolved): change.resolved or first for change in changes}.values())
    chosen = [first, *later[:: len(later) // _MOST_RATE_SETS + 1]]
    return [Populations(first, resolved, places_of(first)) for resolved in chosen]


def features_of(case: Case) -> list[Feature]:
    """Return the features of a run, under each set of rates of `populations_of`.

    There are none if the run's length is unknown or zero, or if no count can depend on the mesh.
    """
    times = case.compared_times()
    if not len(times) or not counts_can_vary(case.resolved):
        return []
    with refusals():  # which turns the lattice's errors into a ModelError
        return [
            feature
            for species in populations_of(case)
            for finder in _FINDERS
            for feature in finder(species, times)
        ]
