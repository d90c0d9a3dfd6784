"""Turn a run's state into plain named arrays for a checkpoint, and back.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
The arrays in BY_ADDRESS have an item for each molecule, in one segment for each kind, with spare
room after its molecules. A *node* is one of a species' cells, and nodes that hop alike share a
*profile*. The *fixed tables* are those that are built from the model, and are not saved.

A kind's segment begins at its `base` and has `room` items, of which `count` are used. A state's
`occupancy` is None if it stores molecules by their coordinates, and not by node. Otherwise each
kind has a *census*, whose `profiles` is where its species' nodes start in `graph.profiles`, the
table of each node's profile.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssa.engine import Arrays
from ssa.samplers.arrays import BY_ADDRESS
from ssa.samplers.compiled import used_addresses
from ssa.state.layout import SAVED_FIELDS, State

# What the checkpoints of release 0.1 call some arrays and fields.
_FORMER_NAMES = {
    "searches": "channel_states",
    "occupancy.marks": "occupancy.censuses",
    "occupancy.held": "occupancy.node_counts",
    "held": "node_counts",
    "depth": "max_count",
    "crowding": "unit_density",
    "crowd": "window_count",
    "review": "next_plan",
    "unit": "unit_rate",
    "tie": "takes_ties",
}
# Of these arrays, only some fields are taken from a checkpoint. The others point into the fixed
# tables, which another release may lay out differently.
_FIELDS_OF_THE_RUN = {
    "rows": ("end", "picks", "bound", "weight"),
    "occupancy.censuses": ("start", "mask", "max_count", "slack", "misses"),
    "occupancy.nodes": ("wanted", "counted"),
}


def _arrays(state: State) -> Arrays:
    """Return the arrays that a run changes. Those of the state's parts are named "part.array"."""
    found: Arrays = {}
    for name in SAVED_FIELDS:
        value: NDArray | NamedTuple | None = getattr(state, name)
        if isinstance(value, np.ndarray):
            found[name] = value
        elif value is not None:
            found |= {f"{name}.{key}": part for key, part in value._asdict().items()}
    return found


def to_arrays(state: State) -> Arrays:
    """Return a copy of all that a run has changed, without spare room and empty nodes.

    The counts by node become two rows: the indices of those that are not zero, and their values.
    """
    addresses, saved = used_addresses(state.kinds, "count"), {}
    for name, array in _arrays(state).items():
        if name == "occupancy.node_counts":
            slots = np.flatnonzero(array)
            saved[name] = np.stack([slots, array[slots]])
        else:
            saved[name] = array[addresses] if name in BY_ADDRESS else array.copy()
    return saved


def with_present_names(saved: Arrays) -> Arrays:
    """Return saved arrays under the names that they and their fields have in this release."""
    renamed = {}
    for name, array in saved.items():
        if fields := array.dtype.names:
            new = [(_FORMER_NAMES.get(field, field), array.dtype[field]) for field in fields]
            array = array.astype(new)
        renamed[_FORMER_NAMES.get(name, name)] = array
    return renamed


def has_layout_of(saved: Arrays, state: State) -> bool:
    """Return whether the saved arrays are named as a state's are, with all the fields it needs."""
    present = _arrays(state)
    if saved.keys() != present.keys():
        return False
    for name, array in present.items():
        needed = _FIELDS_OF_THE_RUN.get(name, array.dtype.names or ())
        if not set(needed) <= set(saved[name].dtype.names or ()):
            return False
    return True


def has_rows_of(saved: Arrays, state: State) -> bool:
    """Return whether saved arrays were made under the same kinds and rows as a state's."""
    return len(saved["kinds"]) == len(state.kinds) and all(
        np.array_equal(saved["rows"][field], state.rows[field]) for field in ("action", "kind")
    )


def has_levels_of(saved: Arrays, state: State) -> bool:
    """Return whether each saved molecule is filed at the level that a state's tables give its node.

    The saved arrays must have the state's kinds.
    """
    if state.occupancy is None:
        return True
    counts = saved["kinds"]["count"]
    first = np.repeat(state.occupancy.censuses["profiles"], counts)
    profiles = state.graph.profiles[first + saved["molecules"]["node"]]
    levels = np.repeat(state.kinds["level"], counts)
    return np.array_equal(state.graph.profile_info["level"][profiles], levels)


def from_arrays(state: State, saved: Arrays) -> State:
    """Return a state with the fixed tables of `state`, and the run that was saved.

    `saved` is from `to_arrays`, under this release's names and with the layout of `state`.
    """
    kinds = saved["kinds"]
    addresses, room = used_addresses(kinds, "count"), kinds["room"].sum() + 1  # with one spare item
    fields: dict[str, Any] = {}
    for name, present in _arrays(state).items():
        new: NDArray
        if name == "occupancy.node_counts":
            new = np.zeros_like(present)
            new[saved[name][0]] = saved[name][1]
        elif name in BY_ADDRESS:
            new = np.zeros((room, *present.shape[1:]), present.dtype)
            new[addresses] = saved[name]
        elif name in _FIELDS_OF_THE_RUN:
            new = present.copy()
            for field in _FIELDS_OF_THE_RUN[name]:
                new[field] = saved[name][field]
        else:
            new = saved[name].astype(present.dtype)
        part, _, key = name.partition(".")
        if key:  # it is one array of a part
            fields[part] = fields.get(part, getattr(state, part))._replace(**{key: new})
        else:
            fields[part] = new
    state = state._replace(**fields)
    if state.occupancy is not None:  # profiles, too, are numbered by the fixed tables
        first = np.repeat(state.occupancy.censuses["profiles"], kinds["count"])
        nodes = state.molecules["node"][addresses]
        state.molecules["profile"][addresses] = state.graph.profiles[first + nodes]
    return state
