"""Finds shapes and potentials that a periodic boundary cuts.

Molecules wrap round a periodic axis, but shapes and potentials do not: each is read only within
the box. An author who expects the nearest image would get a different model without noticing.

A seam is the pair of opposite faces that a periodic axis joins, and the period is their distance. A
point's image is the point moved by one period. An overhang is the part of a shape beyond a face. A
solid's `depth` is positive inside it and negative outside. `geometry.low` and `geometry.high` are
the box's corners, and a smooth potential is the sum of the terms that are not steps at regions.

`geometry.source` is the model as it was written. There, a difference or an intersection lists its
parts in `of`, and a difference is the first part less the others. `geometry.transport_fields` has
an entry for each species with a potential, a drift or diffusion by region.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from crdme.errors import ModelError
from crdme.model.schema import domains
from crdme.model.schema.functions import spread_points
from crdme.model.schema.potentials import Linear
from crdme.model.space.geometry import ModelGeometry
from crdme.model.space.transport_fields import TransportField
from lattice.shapes.solids import Array, Intersection, Shape, Union

_POINTS = 4096  # on a face, or beyond it: 64 along each side
_OVERHANG = 1e-6  # of the period: a shape that reaches less far past a face is flush with it
_LOST = 0.01  # a shape is cut if more than this share of its overhang has no copy in the box
_JUMP = 0.05  # kT: the least jump that is reported, which changes the density by 5%
_VISITED = 7.0  # kT above the lowest energy, where the density is a thousandth of its peak


def shape_cautions(geometry: ModelGeometry) -> Iterator[str]:
    """Yield a sentence for each region, and each hole in the domain, that a seam cuts."""
    if not (axes := _periodic_axes(geometry)):
        return
    solids = {f"regions.{name}": solid for name, solid in geometry.regions.items()}
    shape, key = geometry.source.domain, "domain"
    # The domain is a box, or is cut from one: follow the first parts down, and keep the others.
    while isinstance(shape, domains.Difference | domains.Intersection):
        others = tuple(map(domains.solid, shape.of[1:]))
        if others:  # together, since one may be the shifted copy of another
            combine = Union if isinstance(shape, domains.Difference) else Intersection
            solids[f"{key}.of"] = combine(others)
        shape, key = shape.of[0], f"{key}.of[0]"
    for key, solid in solids.items():
        if cut := [axis for axis in axes if _is_cut(geometry, solid, axis)]:
            yield (
                f"{key}: crosses the periodic seam at {_seam(geometry, cut[0])}, and is cut off "
                "there: a shape does not wrap round. Move it, or make it a union with a copy "
                "that is shifted by the box's side"
            )


def potential_cautions(geometry: ModelGeometry) -> Iterator[str]:
    """Yield a sentence for each species whose potential jumps at a seam that it visits."""
    axes = _periodic_axes(geometry)
    for name, field in geometry.transport_fields.items():
        if not field.smooth_potential:
            continue
        for axis in axes:
            if (jump := _largest_jump(geometry, field, axis)) < _JUMP:
                continue
            terms = geometry.source.species[geometry.species_index[name]].potential or ()
            if any(isinstance(term, Linear) and term.gradient[axis] for term in terms):
                advice = "so a linear one is a sawtooth. For a steady force, give a drift instead"
            else:
                advice = "so a well is cut off there. Centre it, or give a periodic function"
            yield (
                f"species.{name}.potential: jumps by up to {jump:.3g} kT across the periodic seam "
                f"at {_seam(geometry, axis)}. A potential does not wrap round, {advice}"
            )
            break


def _periodic_axes(geometry: ModelGeometry) -> list[int]:
    """List the axes that wrap round."""
    return [axis for axis, (face, _) in enumerate(geometry.faces) if face == "periodic"]


def _seam(geometry: ModelGeometry, axis: int) -> str:
    """Name the two faces that an axis joins."""
    return f"{'xyz'[axis]} = {geometry.low[axis]:g} and {geometry.high[axis]:g}"


def _is_cut(geometry: ModelGeometry, solid: Shape, axis: int) -> bool:
    """Return whether a solid reaches past a face, to points whose images are outside it.

    A slab that runs through the whole box is therefore not cut, however long it is drawn.
    """
    period = geometry.high[axis] - geometry.low[axis]
    reach = period / 1000  # how far depths must be exact; only their sign is used, so any will do
    solid_low, solid_high = solid.bounds()
    for face, outward in (geometry.low[axis], -1), (geometry.high[axis], 1):
        # Sample the solid's bounds within the box on the other axes, and up to a period beyond
        # the face on this one.
        low, high = np.maximum(solid_low, geometry.low), np.minimum(solid_high, geometry.high)
        beyond = sorted([face + outward * _OVERHANG * period, face + outward * period])
        low[axis], high[axis] = max(beyond[0], solid_low[axis]), min(beyond[1], solid_high[axis])
        if not (high > low).all():
            continue
        points = spread_points(low, high, _POINTS)
        points = points[solid.depth(points, reach) > 0]
        points[:, axis] -= outward * period  # the images of the overhang's points
        if len(points) and (solid.depth(points, reach) < 0).mean() > _LOST:
            return True
    return False


def _largest_jump(geometry: ModelGeometry, field: TransportField, axis: int) -> float:
    """Return the largest jump of a smooth potential across an axis's seam, in kT.

    Only the places that molecules visit count: those where the energy on either face is within
    `_VISITED` of the lowest in the box. The result is 0 if there are none, or if the potential
    cannot be evaluated.
    """
    assert field.smooth_potential is not None
    inside = spread_points(geometry.low, geometry.high, _POINTS)
    energies: list[Array] = []
    with contextlib.suppress(ModelError):  # a faulty function is reported where it is used
        for face in geometry.low[axis], geometry.high[axis]:
            on_face = inside.copy()
            on_face[:, axis] = face
            energies.append(field.smooth_potential(on_face))
        visited = np.minimum(*energies) < field.smooth_potential(inside).min() + _VISITED
        return float(abs(energies[1] - energies[0])[visited].max(initial=0))
    return 0.0
