"""Refuses, when a model is read, the steps that no method could simulate exactly.

A step is one direction of a reaction. A FLUX step takes up one volume molecule at a membrane. A
VOLUME_SURFACE step is a meeting of a volume molecule and a membrane molecule, and a RELEASE is its
reverse. A kernel says how fast a pair reacts at each distance, up to its `reach`, and a contact
kernel also keeps the pair at least its radius apart. `walls` says what becomes of an unbinding that
would put a product outside. The placement "anywhere" puts products uniformly in their own places. A
step is `metropolis` if it is reversible and one of its species has a potential.

A step's `membrane` is the one at which it happens, and its `region` the one to which it is
confined; either may be None. `before` lists its reactants, `reaction` is its reaction's index in
the model, and `reverse` says that it runs against the equation as written.
"""

import math
from collections.abc import Iterator

from crdme.errors import ModelError
from crdme.model.chemistry.steps import Step
from crdme.model.schema.reaction_types import ReactionType
from crdme.model.space.geometry import ModelGeometry
from lattice.rates.rule import WallRule

Exclusions = dict[tuple[str, str], float]
"""The radius within which two species exclude each other, by their names in sorted order."""


def check_step(geometry: ModelGeometry, step: Step) -> None:
    """Raise ModelError if a step does not suit the model's geometry or its species."""
    if math.isinf(step.rate):
        _check_infinite(step)
    if step.anywhere and step.metropolis:
        raise ModelError(
            'the placement "anywhere" is uniform, so with a potential it cannot keep detailed '
            "balance. Drop the potential, or write two one-way reactions"
        )
    if step.kernel is None:
        return
    # Each axis has a low and a high face, and is periodic at both or at neither.
    for side, (face, _) in zip(geometry.high - geometry.low, geometry.faces):
        if face == "periodic" and side < 2 * step.kernel.reach * (1 - 1e-12):  # less round-off
            raise ModelError(
                f"a periodic side of {side:g} is shorter than twice the kernel's reach, "
                f"{step.kernel.reach:g}, so a pair would meet through two images at once. "
                "Use a larger box or a smaller radius"
            )
    if step.walls == WallRule.REFLECT and not geometry.is_box:
        raise ModelError('walls = "reflect" needs a domain that is a box; use "reject"')
    written = geometry.source.reactions[step.reaction]
    crosses = step.reaction_type in (ReactionType.VOLUME_SURFACE, ReactionType.RELEASE)
    if crosses and written.placement is not None:
        raise ModelError("products take the membrane reactant's place; drop placement")
    if step.walls != WallRule.REJECT or written.unbinding_radius is not None:
        option = "walls" if step.walls != WallRule.REJECT else "unbinding_radius"
        if step.membrane:
            raise ModelError(f"{option} is not for a reaction at a membrane; drop it")
        if any(map(geometry.has_potential, step.reactants + step.products)):
            raise ModelError(f"{option} is not for species that have a potential; drop it")
    if step.contact and (obstacle := _obstacle_to_contact(geometry, step)):
        raise ModelError(
            f"a contact kernel cannot be simulated {obstacle}. Use a doi kernel of the same k_on"
        )


def _check_infinite(step: Step) -> None:
    """Check that an infinite rate belongs to a membrane's uptake of a molecule, or its reverse.

    The reverse of an infinite uptake is infinite too, and `kd` gives their ratio. Any reverse step
    at a membrane passes the first test, which the direction as written has to pass by itself.
    """
    is_uptake_or_reverse = step.reaction_type == ReactionType.FLUX or step.reverse
    if not (is_uptake_or_reverse and step.membrane):
        raise ModelError(
            "rate = inf is for one volume reactant at a membrane, written on the left, as in "
            '"L -> Lm"; give a finite rate'
        )
    consumed, _ = step.changes  # per reactant; False for a catalyst, which stays where it was
    if not all(consumed):
        raise ModelError("with rate = inf a catalyst would react without end; give a finite rate")


def _obstacle_to_contact(geometry: ModelGeometry, step: Step) -> str | None:
    """Say what in the model rules out a contact kernel, if anything does."""
    if step.membrane:
        return "on or at a membrane"
    for name, membrane in geometry.membrane_by_species.items():
        if membrane:
            return f"in a model with a membrane species ({name})"
    # This has an entry for each species with a potential, a drift or diffusion by region.
    if geometry.transport_fields:
        name = next(iter(geometry.transport_fields))
        return f"in a model with a potential, a drift or diffusion by region ({name})"
    return None


def note_exclusion(exclusions: Exclusions, step: Step) -> None:
    """Enter a contact step's pair in `exclusions`, and refuse a second radius for it."""
    if step.contact and step.kernel:
        pair = step.reactants if len(step.before) == 2 else step.products  # it meets, or parts
        first, second = sorted(pair[:2])
        if exclusions.setdefault((first, second), step.kernel.radius) != step.kernel.radius:
            raise ModelError(f"{first} and {second} have contact kernels of different radii")


def clashes(steps: list[Step], exclusions: Exclusions) -> Iterator[str]:
    """Yield a message for each conflict between steps that would each be possible alone."""
    # The uptakes with an infinite rate that have been seen so far, by reactant and membrane.
    instant: dict[tuple[str, str | None], list[Step]] = {}
    for step in steps:
        if exclusions and step.anywhere:
            yield (
                f'reactions[{step.reaction}]: the placement "anywhere" cannot be simulated in a '
                "model with a contact kernel. Use a doi kernel of the same k_on"
            )
        elif exclusions and step.kernel is None:  # all its products appear at one point
            names = sorted(set(step.products))
            for one, other in ((a, b) for a in names for b in names if (a, b) in exclusions):
                if one != other or step.products.count(one) > 1:
                    yield (
                        f"reactions[{step.reaction}]: {one} and {other} exclude each other, but "
                        "would appear at one point. Give this reaction the contact kernel too"
                    )
        if math.isinf(step.rate) and step.reaction_type == ReactionType.FLUX:
            earlier = instant.setdefault((step.reactants[0], step.membrane), [])
            # Two may coexist only if they are confined to different regions.
            if any(not s.region or step.region in (None, s.region) for s in earlier):
                yield (
                    f"reactions[{step.reaction}]: {step.reactants[0]} has two reactions with rate "
                    f"= inf at {step.membrane!r}, so their shares are undefined. Give finite rates"
                )
            earlier.append(step)
