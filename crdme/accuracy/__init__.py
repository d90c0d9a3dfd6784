"""The mesh's own error: choosing h, warning of one that is too coarse, and estimating the error.

Two tests are used, as each is blind where the other sees. `features` lists the small things in a
model, each with the error that it is likely to cause at a given h; it builds no mesh, and is quick.
`mean_field_error` solves the mean field at h, 2h and 4h; it needs no list, but cannot see what all
those meshes miss. docs/mesh-error.md explains them to users.
"""

from crdme.accuracy.case import Case
from crdme.accuracy.choice import chosen_h, first_guess, given_or_chosen_h
from crdme.accuracy.coarseness import warn_if_coarse
from crdme.accuracy.mean_field_error import ErrorEstimate, estimate_error

__all__ = [
    "Case",
    "ErrorEstimate",
    "chosen_h",
    "estimate_error",
    "first_guess",
    "given_or_chosen_h",
    "warn_if_coarse",
]
