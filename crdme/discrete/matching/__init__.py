"""Matches rates: scales each kernel so that the mesh gives the particle model's rate constant.

`pairs` holds the one matcher. It asks its `surroundings` for the mesh's resistances: `volume` gives
those of the volume, and `crdme.discrete.membranes.matching` those at a membrane. `mesh_constant`
records what the mesh makes of one constant, and `reports` gathers those records and warns.
"""

from crdme.discrete.matching.mesh_constant import MeshConstant
from crdme.discrete.matching.pairs import ways_of
from crdme.discrete.matching.reports import TOLERANCE, constants, mismatches, warn
from crdme.discrete.matching.volume import scales, wanted

__all__ = [
    "TOLERANCE",
    "MeshConstant",
    "constants",
    "mismatches",
    "scales",
    "wanted",
    "warn",
    "ways_of",
]
