"""Warnings of what a model's geometry does to its reactions that its author may not expect.

A *step* is one direction of a reaction. Its *kernel* gives the rate at which a pair reacts, by
their separation; Doi's is constant within a ball. A kernel of radius 0 is local, and acts within
one voxel. A mesh is *cut* if the model has regions, absorbing faces, or walls other than the sides
of a box.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from crdme.discrete.discretization import Discretization
from crdme.errors import refusals
from crdme.model.chemistry.steps import Step
from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from lattice.mesh.overlaps import overlaps
from lattice.rates.kernels import Kernel

# A region is thin if less than this share of a kernel stays inside it. That is the share for a
# slab about as thick as the diameter of Doi's ball.
_THIN_SHARE = 0.8
# A region's share is found to about 1% from so many points inside it. They are sought in rounds.
_POINTS_INSIDE, _POINTS_PER_ROUND, _MOST_ROUNDS = 2000, 2**15, 16
_QUADRATURE_POINTS = 1e6  # in all, to find out whether a step can happen anywhere
_MOST_NAMED = 5  # reactions of one kind that get a sentence each


def cautions(system: Discretization) -> list[str]:
    """Return sentences on reactions that can never happen, and on regions thinner than a kernel."""
    impossible = dict(_impossible(system))
    thin = list(_slowed_by_thin_regions(system, skipped=set(impossible)))
    return _gathered([*impossible.values()], "never happen") + _gathered(thin, "are slowed")


def impossible_reactions(system: Discretization) -> list[str]:
    """Return a sentence, with the fix, for each reaction whose species' regions never meet.

    It is cheap enough for every run: only a step between different regions is looked at.
    """
    return _gathered([sentence for _, sentence in _impossible(system)], "never happen")


def _gathered(sentences: list[str], verb: str) -> list[str]:
    """Return the first few of some like sentences, and then one that counts the rest.

    `verb` says in that last one what the reactions do, as in "never happen".
    """
    if len(sentences) <= _MOST_NAMED + 1:
        return sentences
    rest = len(sentences) - _MOST_NAMED
    return [*sentences[:_MOST_NAMED], f"{rest:,} more reactions {verb}, for the same reason."]


def _volume_reactions(system: Discretization) -> Iterator[tuple[int, Step]]:
    """Yield one step of each reaction that walls or regions can hinder, after the step's number.

    It is the direction with two reactants, or failing that the one that was written. There are none
    unless the mesh is cut. Those at a membrane are left out, and so are those whose products are
    placed anywhere.
    """
    model = system.resolved
    if not system.mesh.cut:
        return
    for reaction in range(len(model.source.reactions)):
        number = model.directions(reaction)[0]
        step = model.steps[number]
        if step.membrane is None and not step.anywhere:
            yield number, step


def _title(step: Step) -> str:
    """Return how messages name a step's reaction."""
    return f"reactions[{step.reaction}] ({step.label})"


def _regions(model: ResolvedModel, step: Step) -> list[str]:
    """Return the regions that a step's species live in, and the one that it is confined to.

    Each is listed once. The whole domain is not a region, and adds nothing.
    """
    regions = [model.region_by_species[name] for name in step.reactants + step.products]
    return [name for name in dict.fromkeys([*regions, step.region]) if name]


def _impossible(system: Discretization) -> Iterator[tuple[int, str]]:
    """Yield the number and the sentence of each step that has no place to happen.

    Only a step that involves two or more regions is tested. Steps with the same `rule` have the
    same geometry, and so the same answer.
    """
    model = system.resolved
    known: dict[object, bool] = {}  # whether there is room, by a step's geometric rule
    for number, step in _volume_reactions(system):
        regions = _regions(model, step)
        if len(regions) < 2:
            continue
        rule = system.volume_events(number).rule
        if rule not in known:
            known[rule] = _has_room(system, number, regions)
        if not known[rule]:
            yield number, f"{_title(step)} never happens: {_why_apart(model, step)}"


def _has_room(system: Discretization, number: int, regions: list[str]) -> bool:
    """Return whether a step's regions overlap, or come within its kernel's reach."""
    with refusals():
        _, shared_volumes = overlaps(system.mesh, sorted({system.spaces[name] for name in regions}))
        if shared_volumes.any():
            return True
        # `totals` is the step's rate at each voxel, at unit strength, by quadrature of its kernel.
        return bool(system.volume_events(number).quadrature.totals(_QUADRATURE_POINTS).any())


def _why_apart(model: ResolvedModel, step: Step) -> str:
    """Return where a step's species live, and how to let it happen."""
    places = [
        f"{name} lives in {model.region_by_species[name]!r}"
        for name in dict.fromkeys(step.reactants + step.products)
        if model.region_by_species[name]
    ]
    if step.region:
        places.append(f"the reaction is confined to {step.region!r}")
    reach = " within the kernel's reach" if step.kernel and step.kernel.radius else ""
    if step.region:
        fix = "Drop the reaction's region, or let the regions overlap"
    elif len(step.reactants) == 1:
        fix = (
            "For transport between regions that touch, give the reaction the membrane between "
            "them, and a rate in length per time. Otherwise give it "
            'placement = { type = "anywhere" }'
        )
    else:
        fix = "Let the regions overlap, or add a step that carries a species from one to the other"
    return f"{', '.join(places)}, and those regions never meet{reach}. {fix}."


def _slowed_by_thin_regions(system: Discretization, skipped: set[int]) -> Iterator[str]:
    """Yield a sentence for each reaction and region of it that is thinner than its kernel.

    The steps whose numbers are in `skipped` are left out.
    """
    model = system.resolved
    share_inside = cache(lambda region, kernel: _share_inside(model, region, kernel))
    for number, step in _volume_reactions(system):
        if number in skipped or not (step.kernel and step.kernel.radius):
            continue
        regions: list[str | None] = [*_regions(model, step)] or [None]
        for region in regions:
            share = share_inside(region, step.kernel)
            if share < _THIN_SHARE:
                place = f"the region {region!r}" if region else "the domain"
                yield (
                    f"{_title(step)}: {place} is thinner than the kernel of radius "
                    f"{format_quantity(model, step.kernel.radius, 1, 0)}, {1 - share:.0%} of which "
                    "falls outside it, so the reaction is slower there than its rate constant "
                    "says. If it stands for a surface, use a membrane; otherwise use a smaller "
                    "radius."
                )


def _share_inside(model: ResolvedModel, region: str | None, kernel: Kernel) -> float:
    """Return the chance that x + r is in a region, for x uniform in it and r drawn from the kernel.

    A region of None is the whole domain. The sides of the domain's own box do not count as its
    boundary. Returns 1 if the region is so small that no point is found in it.
    """
    from scipy.stats import qmc

    # A point's depth is positive inside the shape. Only its sign is read, so the depth need be
    # right only within a short distance of the boundary.
    shape, precision = model.solid(region), kernel.radius / 100
    low, high = shape.bounds()
    sobol, stays = qmc.Sobol(3 + model.dim, seed=0), np.zeros(0, bool)
    for _ in range(_MOST_ROUNDS):
        draws = sobol.random(_POINTS_PER_ROUND)  # three numbers for r, and the rest for x
        points = low + (high - low) * draws[:, 3:]
        inside = np.flatnonzero(shape.depth(points, precision) > 0)[:_POINTS_INSIDE]
        if len(inside):
            moved = points[inside] + kernel.quantiles(draws[inside, :3])
            # `model.box` is the box that the domain is, or is cut from, if there is one.
            if model.box is not None:  # bring a point that has left the box back just inside it
                margin = 1e-9 * (model.high - model.low)
                moved = np.clip(moved, model.low + margin, model.high - margin)
            stays = np.append(stays, shape.depth(moved, precision) > 0)
        if len(stays) >= _POINTS_INSIDE:
            break
    return float(stays.mean()) if len(stays) else 1.0
