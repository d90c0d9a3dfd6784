"""The voxel width at which a model is drawn well: half its shortest length, if that is cheap.

It takes no account of what the run is for, so it is only where the choice of h starts.

A kernel is unmatched if its rate is only averaged over voxels, and not scaled so that the mesh
gives the particle model's rate constant. The argument `species` is a `Populations`: the rough
counts, rates of loss and places of all the model's species. A species' *home* is the region that it
lives in, or None for the whole domain. A *bath* is a species of constant concentration.

h is the voxel's width. A `case` is the model, `resolved`, with what it is run for. Its `rates` is
"matched" to match every kernel that can be, "averaged" to match none, or "auto" to decide by
whether a measured k_on was given. `resolved.is_box` says that the domain fills its bounding box. A
shape's `depth` is positive inside it. A *step* is one direction of a reaction, and `step.before`
lists its reactants.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from crdme.accuracy.budget import CHEAP, finest_within
from crdme.accuracy.case import Case, rounded_down
from crdme.accuracy.species import Populations
from crdme.discrete.matching import TOLERANCE, wanted
from crdme.model.meshing import place_name
from crdme.model.resolved import ResolvedModel
from lattice.rates.kernels import KernelShape
from lattice.rates.matching import encounter

_ACROSS = 16  # voxels along the longest side, at least; the slowest mode is then right to 0.3%
_PROBES = 100_000  # points at which a shape is tested
_NEGLIGIBLE = 0.005  # of a shape's volume, which may be thinner than its thinnest part

Limit = tuple[float, str]
"""A voxel width, and a noun phrase for what asks for it."""


def guess(case: Case, species: Populations) -> Limit:
    """Return the first guess at h, and what set it."""
    resolved = case.resolved
    size = resolved.high - resolved.low
    limits = [(size.max() / _ACROSS, "the size of the domain"), *_thinnest_parts(resolved)]
    h, reason = min([*limits, *_reaction_lengths(species), *_potential_lengths(species)])
    # The finest cheap mesh is found by widening one that is far too fine.
    cheapest = finest_within(CHEAP, case, species, np.full(resolved.dim, size.max() * 1e-5)).min()
    h, reason = min([(h, reason), *_unmatched_kernels(case, species, h, cheapest)])
    if h < cheapest:
        h, reason = cheapest, f"{reason}, as far as that is cheap"
    for radius in resolved.exclusions.values():  # within which a contact kernel keeps a pair apart
        for side, (face, _) in zip(size, resolved.faces):  # the kinds of an axis' two faces
            # A pair's exclusion zone, and two voxels on each side of it, must fit in the period.
            if face == "periodic" and 0 < (most := (side - 2 * radius) / 5) < h:
                h, reason = most, "a contact kernel in this periodic box"
    return rounded_down(h), reason


def _thinnest_parts(resolved: ResolvedModel) -> Iterator[Limit]:
    """Yield half the thinnest part of each place where species live.

    Other regions ask nothing here. One that holds a start or a reaction, or is only counted, gets
    its true share of each voxel on any mesh. The domain always counts, unless it is a plain box.
    """
    homes = (
        home for name, home in resolved.region_by_species.items() if name not in resolved.baths
    )
    for home in dict.fromkeys([None, *homes]):
        if home or not resolved.is_box:
            yield _thickness(resolved, home) / 2, f"the thinnest part of {place_name(home)}"


def _thickness(resolved: ResolvedModel, region: str | None) -> float:
    """Return the side of the largest cube that can come near almost all of a place, from inside it.

    The place is a region, or the domain for None. It is drawn on a grid of about _PROBES points,
    and the cube is found by bisection, to about an eighth. The sides of the domain's own box do not
    count as walls. An empty place gives inf.
    """
    solid = resolved.solid(region)
    low, high = solid.bounds()
    if (high <= low).any():
        return math.inf
    sides = np.sort(high - low)[::-1]
    # The probes' spacing. A side that is thinner than that takes one layer of them.
    width = max((sides[:n].prod() / _PROBES) ** (1 / n) for n in range(1, len(sides) + 1))
    shape = tuple(np.ceil((high - low) / width).astype(int).tolist())
    points = low + (np.indices(shape).reshape(len(sides), -1).T + 0.5) / shape * (high - low)
    inside = (solid.depth(points, width) > 0).reshape(shape)
    if not inside.any():
        return width / 4  # it slips between the probes, so it is well below their spacing
    spans = (high - low) > (resolved.high - resolved.low) * (1 - 1e-9)
    # Along an axis that the place spans, it goes on past the grid's edge; otherwise it ends there.
    modes = ["nearest" if whole else "constant" for whole in spans]
    least, most = 1, max(shape) + 1  # a cube of `least` probes reaches, and one of `most` does not
    while most - least > 1 + least // 8:
        side = round(math.sqrt(least * most) + 0.1)
        least, most = (side, most) if _reaches(inside, side, modes) else (least, side)
    return float(min([least * width, *(high - low)[~spans]]))


def _reaches(inside: NDArray[np.bool_], side: int, modes: list[str]) -> bool:
    """Return whether nearly all of a mask lies close to a cube of this side that fits in it.

    The cube may be anywhere that it fits, and close is within about half its side. So rounded edges
    do not count as thin parts. `side` is in points of the mask. `modes` says, for each axis, how
    scipy extends the mask.
    """
    from scipy import ndimage

    near = ndimage.maximum_filter(ndimage.minimum_filter(inside, side, mode=modes), 2 * side + 1)
    return bool((inside & ~near).sum() <= _NEGLIGIBLE * inside.sum())


def _reaction_lengths(species: Populations) -> Iterator[Limit]:
    """Yield half of √(D / k) for each species, where k is the rate at which it reacts."""
    for name in species.mobile:
        if 0 < (rate := species.reaction_rate(name)) < math.inf:
            reach = math.sqrt(species.resolved.diffusion[name] / rate)
            yield reach / 2, f"the distance that {name} diffuses before it reacts"


def _potential_lengths(species: Populations) -> Iterator[Limit]:
    """Yield half the distance in which a potential changes by kT, or drift overtakes diffusion.

    A potential's slope is its root mean square over where its molecules are at equilibrium. Only
    its smooth part counts, and not its steps at regions. A place's `points` are spread through it,
    and `extent` is the domain's longest side.
    """
    resolved = species.resolved
    for name, field in resolved.transport_fields.items():
        points = species.places.place(resolved.region_by_species[name]).points
        if not len(points) or not resolved.diffusion[name]:
            continue
        slopes, step = [], 1e-4 * species.places.extent  # for a finite difference
        if potential := field.smooth_potential:
            here = potential(points)
            moved = (
                np.minimum(points + move, resolved.high) for move in step * np.eye(resolved.dim)
            )
            squares = sum((potential(there) - here) ** 2 for there in moved) / step**2
            slopes.append(math.sqrt(np.average(squares, weights=np.exp(here.min() - here))))
        if field.drift:
            speed = np.linalg.norm(field.drift(points), axis=1).mean()
            slopes.append(speed / resolved.diffusion[name])
        if 0 < (steepest := max(slopes, default=0)) < math.inf:
            yield 0.5 / steepest, f"the potential or drift of {name}"


def _unmatched_kernels(
    case: Case, species: Populations, h: float, cheapest: float
) -> Iterator[Limit]:
    """Yield a width, from h down, at which averaging each unmatched kernel hardly changes its rate.

    That is by under half of the error at which a run warns. The search gives up well below the
    `cheapest` width, since the answer would not be used. If neither partner moves, the width is
    half the kernel's radius. Each kernel's search starts from the width that the last one reached.
    """
    resolved, rates = case.resolved, case.rates
    # In a plane the rate depends on how far partners come from: say a quarter of the domain.
    partners_come_from = species.places.place().volume ** (1 / resolved.dim) / 4
    for step in species.steps:
        kernel = step.kernel
        if len(step.before) < 2 or wanted(resolved, rates, step):
            continue  # it is no pair, or it is matched in the volume
        if kernel is None or kernel.kind == KernelShape.LOCAL or kernel.dim == 1:
            continue  # a local kernel has no radius to resolve, and a line needs no matching
        if step.membrane and (rates == "matched" or (rates == "auto" and step.given_by_k_on)):
            continue  # it is matched at its membrane
        diffusion = step.relative_diffusion(resolved.diffusion)
        excluded = kernel.radius if step.contact else 0.0  # contact partners cannot come nearer
        while diffusion and h > min(cheapest, kernel.radius) / 8:
            pair = encounter((kernel,), (h,) * kernel.dim, excluded)
            # The ratio is the rate constant on the mesh over that of the particle model.
            if pair.ratios([step.rate / diffusion], far=partners_come_from)[0] < 1 + TOLERANCE / 2:
                break
            h /= math.sqrt(2)
        yield h if diffusion else kernel.radius / 2, f"the unmatched kernel of {step.label}"
