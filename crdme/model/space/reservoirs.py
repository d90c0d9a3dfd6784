"""Works out the concentration that each absorbing face holds.

A species' reservoir is a concentration, or level, that is held at the absorbing faces of the
domain's box. It is one number, or a table by face ("x_low", "x_high", ...) with an optional
"default". `faces` holds a (low, high) pair of boundary conditions for each axis, such as "absorb".
"""

from collections.abc import Mapping

import numpy as np

from crdme.errors import ModelError
from crdme.model.schema.simple_shapes import Faces
from crdme.model.schema.species import FACE_NAMES
from lattice.shapes.solids import Array


def levels_by_face(reservoir: float | Mapping[str, float], faces: Faces) -> Array:
    """Return a species' reservoir as an array over (axis, low or high face).

    A face that does not absorb holds 0. Naming such a face is an error, and so is a domain with no
    absorbing face. An absorbing face that a table does not name holds its "default", or else 0. The
    schema has checked the names of the faces, and the caller begins each error with the species.
    """
    boundaries = dict(zip(FACE_NAMES, (face for pair in faces for face in pair)))
    if "absorb" not in boundaries.values():
        raise ModelError(
            "is held at absorbing faces, and the domain has none. "
            'Give a box the boundary "absorb", or use constant = true for a uniform bath'
        )
    table = reservoir if isinstance(reservoir, Mapping) else {"default": reservoir}
    for face in table:
        if face != "default" and boundaries[face] != "absorb":
            raise ModelError(
                f'names the face {face}, whose boundary is "{boundaries[face]}". Only a face with '
                'the boundary "absorb" can hold a level'
            )
    levels = [
        table.get(face, table.get("default", 0.0)) if boundary == "absorb" else 0.0
        for face, boundary in boundaries.items()
    ]
    return np.reshape(levels, (len(faces), 2))


def is_uneven(levels: Array, faces: Faces) -> bool:
    """Return whether the absorbing faces hold different levels, which drives a steady current.

    `levels` is an array over (axis, low or high face), as `levels_by_face` returns.
    """
    return bool(np.ptp(levels[np.array(faces) == "absorb"]))
