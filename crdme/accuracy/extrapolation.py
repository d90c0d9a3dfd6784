"""How far the finest of two or three values may still be from their limit, as h falls to zero.

h is the width of a voxel. This is Roache's grid convergence index. If the error goes as h^p, the
finest value is off by the last change over r^p − 1, where r is the ratio of the last two h. That is
multiplied by a safety factor. The order p is the one that three values show, and never more than
the mesh can have.

The error of a mesh that cuts curved walls does not fall smoothly, so two values may agree by
chance. The change before the last is therefore extrapolated too, and the larger result is taken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crdme.model.resolved import ResolvedModel
from crdme.model.schema.reaction_types import ReactionType
from lattice.shapes.solids import Array

SAFETY_FACTOR = 1.25
"""Roache's factor on an extrapolated error, for a study of three meshes."""

# The least order that is used. Every term of the error is of first order or higher, so a lower one
# shows meshes that are still too coarse, and will rise. Nearer to 0 the index would be unbounded.
_LOWEST_ORDER = 0.75
# No term is of higher order than 2. Changes that shrink faster than at this order do so by chance.
_HIGHEST_BELIEVED = 3.0
_UNSEEN_ORDER = 1.0  # is used if the values show none


class Remainder(NamedTuple):
    """The error that may remain in the finest values. All the members have the values' shape."""

    error: Array  # in the values' own unit, with the safety factor; never negative
    order: Array  # the power of h by which it was taken to fall
    is_seen: NDArray[np.bool_]  # whether the values showed an order; if not, it was taken as 1


def formal_order(resolved: ResolvedModel) -> int:
    """Return the power of h in the leading term of a model's error: 2, or in two cases 1.

    - A membrane molecule takes up a volume molecule. It meets the concentration of a whole voxel,
      and not the lower one at the membrane. Only an uptake with no partner is corrected for that.
    - A patch of a membrane takes up a volume molecule. The flux is singular at the patch's rim.

    A step is one direction of a reaction. The first case is the type VOLUME_SURFACE, and FLUX is an
    uptake with no partner. That is on a patch if the step is confined to a `region`, or if its
    membrane is only the part of a surface `within` one.
    """
    for step in resolved.steps:
        if step.reaction_type == ReactionType.VOLUME_SURFACE:
            # A bath is held at one concentration, so it is never lower at the membrane.
            in_volume = {name for name in step.reactants if not resolved.membrane_by_species[name]}
            if in_volume.difference(resolved.baths):
                return 1
        elif step.reaction_type == ReactionType.FLUX and step.membrane:
            is_patch = step.region or resolved.membranes[step.membrane].within
            if is_patch:
                return 1
    return 2


def remainder(h: Sequence[float] | Array, changes: Array, highest_order: float) -> Remainder:
    """Return how far the values at the finest of two or three falling h may be from their limits.

    `changes` holds the differences between the values at each h and the next, so it has one or two
    rows. Any further axes hold separate quantities. No order above `highest_order` is used,
    whatever they show. They show none, and the order is taken as 1, if there are only two h, if the
    changes differ in sign or one is zero, or if they shrink at the order `_HIGHEST_BELIEVED` or
    faster.
    """
    last = changes[-1]
    observed, from_earlier = np.full(np.shape(last), np.nan), np.zeros(np.shape(last))
    if len(h) == 3:
        observed = observed_order(h, changes)
        # What the earlier change leaves at the finest h even if the error falls as h².
        from_earlier = abs(changes[0]) * h[2] ** 2 / (h[0] ** 2 - h[1] ** 2)
    is_seen = observed < _HIGHEST_BELIEVED  # False for NaN
    order = np.where(is_seen, np.clip(observed, _LOWEST_ORDER, highest_order), _UNSEEN_ORDER)
    from_last = abs(last) / ((h[-2] / h[-1]) ** order - 1)
    return Remainder(SAFETY_FACTOR * np.maximum(from_last, from_earlier), order, is_seen)


def observed_order(h: Sequence[float] | Array, changes: Array) -> Array:
    """Return the p for which value = limit + c h^p has these two changes over three falling h.

    `changes` is over (earlier and last, ...). The result is NaN where they differ in sign or one
    is zero, as no p then fits. It is clipped to between 0.01 and 4.
    """
    # The ratio is tabulated at orders 0.01 apart, and inverted. At an order of 0 it is 0 / 0.
    orders = np.linspace(0.01, 4, 400)
    coarse, middle, fine = ((width / h[1]) ** orders for width in h)
    ratio_by_order = (coarse - middle) / (middle - fine)  # of the earlier change to the last; rises
    earlier, last = changes
    is_monotone = np.sign(earlier) * np.sign(last) > 0
    ratio = earlier / np.where(is_monotone, last, 1)
    return np.where(is_monotone, np.interp(ratio, ratio_by_order, orders), np.nan)
