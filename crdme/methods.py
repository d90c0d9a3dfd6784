"""The table of methods: their names, their families, and the options that each one refuses.

An *option* is a keyword of `simulate`. Of these, `h` is the width of a voxel, `rates` says whether
the reactions' kernels are scaled to suit the mesh, and `continuous` names the species that the
hybrid method treats as *fields*, and not as single molecules.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from crdme.errors import ModelError, unknown
from ssa.samplers.sampler import SAMPLERS


class Family(Enum):
    """A group of methods that are planned and run alike."""

    LATTICE = auto()  # exact samplers of the master equation
    HYBRID = auto()  # an exact sampler for rare species, coupled to fields for abundant ones
    BROWNIAN = auto()  # molecules in continuous space
    MEAN_FIELD = auto()  # the rate equations, which are solved and not sampled


@dataclass(frozen=True)
class Method:
    """One way to simulate a model. `refuses` maps each option that it cannot take to the reason."""

    family: Family
    refuses: Mapping[str, str]


_NO_FIELDS = {"continuous": 'is for the method "hybrid" alone'}
_NO_STEP = {"dt": 'is for the methods "bd" and "hybrid" alone'}
_NO_MESH = dict.fromkeys(("h", "rates", "record_mean"), "Brownian dynamics has no mesh")
_NO_RUNS = {
    "dt": 'the method "mean-field" chooses its own time steps',
    "rates": 'the method "mean-field" sets its kernels by itself',
    "track": 'the method "mean-field" has no single molecules to follow',
    "record_mean": 'the method "mean-field" has one run, which is the mean; use record alone',
    "checkpoint": 'the method "mean-field" is solved in one piece',
    "executor": 'the method "mean-field" is solved in this process',
}

# SAMPLERS names the lattice's exact samplers, of which "auto" picks one. "bd" is Brownian dynamics
# in time steps, and "bd-exact" is the same with no time step.
METHODS = {
    **dict.fromkeys(("auto", *SAMPLERS), Method(Family.LATTICE, _NO_FIELDS | _NO_STEP)),
    "hybrid": Method(Family.HYBRID, {}),
    "bd": Method(Family.BROWNIAN, _NO_FIELDS | _NO_MESH),
    "bd-exact": Method(Family.BROWNIAN, _NO_FIELDS | _NO_MESH | _NO_STEP),
    "mean-field": Method(Family.MEAN_FIELD, _NO_FIELDS | _NO_RUNS),
}


def family_of(method: str | None, options: Collection[str] = ()) -> Family:
    """Return a method's family, after checking that it takes all the options that were given.

    `options` holds the names of the options that the user chose. A `method` of None stands for
    "auto". An unknown method, or an option that it refuses, is a ModelError.
    """
    name = "auto" if method is None else method
    if name not in METHODS:
        raise ModelError("method: " + unknown("method", name, METHODS))
    for option, reason in METHODS[name].refuses.items():
        if option in options:
            raise ModelError(f"{option}: {reason}")
    return METHODS[name].family
