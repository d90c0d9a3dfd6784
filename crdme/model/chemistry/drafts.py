"""Makes the one or two steps of a single reaction, without regard to any other reaction.

A step is one direction of a reaction. Its kernel says how fast a pair reacts at each distance, or
how far apart two products appear. Its `rate` is the microscopic factor on the kernel, its
`constant` is its mass-action constant when well mixed, and its `measured_constant` is the one that
diffusion has slowed, such as k_on. A rate that must be solved from a k_on is left at 0 here.

`reaction.sides` is the equation, turned round if it is reversible and only its right side is a
pair. "Forward" always means from the left of `sides`. With the placement "anywhere", each product
appears uniformly in its own region or membrane.

A step's `before` and `after` are its reactants and products, each with its point in the event. Its
`reverse` says that it runs against the equation as the user wrote it. Of the reaction types,
SURFACE has all its reactants on a membrane. In VOLUME_SURFACE a volume molecule meets a membrane
molecule, and in RELEASE a membrane molecule parts into such a pair. `kd` is the dissociation
constant, and `reaction.reverse_rate` is the microscopic rate from the right of `sides`, or None if
it is not given.

A step's `competing_channels` are the other ways in which its pair reacts, with their rates. Its
`macroscopic_constant` is its measured constant if it has one. Otherwise it is computed: the
constant as slowed by diffusion, while those channels compete for the same encounters.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from crdme.errors import ModelError
from crdme.model.chemistry.steps import (
    Arrangement,
    Step,
    arrange_pair,
    arrange_volume_surface,
    at_site,
)
from crdme.model.schema.kernels import AnyKernel, Contact
from crdme.model.schema.reaction_types import ReactionType, membrane_in, reaction_types_of
from crdme.model.schema.reactions import Reaction
from crdme.model.space.geometry import ModelGeometry
from lattice.rates.kernels import Kernel, KernelShape, Placement, sphere_area
from lattice.rates.rule import WallRule

DEFAULT_RADIUS = 5e-9
"""The radius of a kernel that is not given, in metres: two typical proteins that touch.

`kinetics` widens it later if a pair's k_on would ask for more than half the diffusion limit.
"""

KERNEL_SHAPES = {
    "local": KernelShape.LOCAL,
    "doi": KernelShape.BALL,
    "gaussian": KernelShape.GAUSSIAN,
    "contact": KernelShape.SPHERE,
}


@dataclass(eq=False)
class Draft:
    """Holds a reaction while it is solved. `forward` starts from the left of `reaction.sides`."""

    reaction: Reaction
    forward: Step  # its rate is 0 until a k_on has been solved
    reverse_type: ReactionType
    reverse: Step | None = None

    @property
    def k_on(self) -> float | None:
        """Return the measured constant that the rate is to be solved from, if there is one."""
        return self.forward.measured_constant


@dataclass(frozen=True)
class Drafter:
    """Makes the steps of one reaction at a time, in a given model."""

    geometry: ModelGeometry
    diffusion: Mapping[str, float]  # by species
    metre: float | None  # one metre in the model's length unit; None if the model has no units

    def membrane_of(self, reaction: Reaction) -> str | None:
        """Return the membrane at which a reaction happens, if any. With "anywhere" it is none."""
        if reaction.anywhere:
            return None
        geometry = self.geometry
        return membrane_in(
            reaction.sides, reaction.membrane, geometry.membrane_by_species, geometry.membranes
        )

    def draft(self, reaction: Reaction, turned: bool, number: int) -> Draft:
        """Make a reaction's forward step, with all but the rate that a k_on will give.

        `turned` says whether that step runs against the user's equation, and `number` is the
        reaction's index in the model.
        """
        geometry, sides, given_kernel = self.geometry, reaction.sides, reaction.kernel
        membrane_by_species, membrane = geometry.membrane_by_species, self.membrane_of(reaction)
        has_kernel = given_kernel is not None or len(sides.reactants) == 2
        forward_type = reverse_type = ReactionType.VOLUME
        if reaction.anywhere:
            forward_type = reverse_type = ReactionType.ANYWHERE
        elif membrane:
            forward_type, reverse_type = reaction_types_of(sides, has_kernel, membrane_by_species)
        kernel = None
        # An arrangement says where each molecule is. With no kernel, all are at one point.
        arrangement = Arrangement(at_site(sides.reactants), at_site(sides.products), Placement())
        if has_kernel:
            within_membrane = forward_type == ReactionType.SURFACE
            kernel = self.kernel(
                given_kernel, geometry.dim - 1 if within_membrane else geometry.dim
            )
            if forward_type in (ReactionType.VOLUME_SURFACE, ReactionType.RELEASE):
                arrangement = arrange_volume_surface(
                    sides, membrane_by_species, geometry.region_by_species
                )
            else:
                arrangement = arrange_pair(reaction, self.diffusion, membrane_by_species)
        rate = reaction.rate
        if len(sides.reactants) == 2:
            rate = (given_kernel and given_kernel.rate) or 0.0
            if isinstance(given_kernel, Contact) and given_kernel.alpha is not None:
                # alpha is a reactivity in length/time. `Contact` defines the intrinsic constant as
                # √2 alpha times the area of the sphere of contact.
                rate = (
                    math.sqrt(2)
                    * given_kernel.alpha
                    * sphere_area(given_kernel.radius, geometry.dim)
                )
        in_potential = any(map(geometry.has_potential, sides.reactants + sides.products))
        forward = Step(
            reaction=number,
            reverse=turned,
            before=arrangement.before,
            after=arrangement.after,
            rate=rate,
            kernel=kernel,
            placement=arrangement.placement,
            walls=WallRule[reaction.walls.upper()],
            region=reaction.region,
            line_of_sight=reaction.line_of_sight,
            contact=isinstance(given_kernel, Contact),
            reaction_type=forward_type,
            membrane=membrane,
            metropolis=sides.reversible and in_potential,  # energies must enter detailed balance
            measured_constant=reaction.measured_k_on,
        )
        return Draft(reaction, forward, reverse_type)

    def kernel(self, given: AnyKernel | None, dim: int) -> Kernel:
        """Return the shape and radius of a given kernel, for a space with `dim` axes.

        If none is given, it is Doi's with the default radius or, in a well-mixed box, the local one
        that acts within a voxel and has no radius.
        """
        if given is not None:
            return Kernel(KERNEL_SHAPES[given.type], getattr(given, "radius", 0.0), dim)
        if self.geometry.well_mixed:
            return Kernel(KernelShape.LOCAL, 0.0, dim)
        if self.metre is None:
            raise ModelError(
                "k_on with no kernel takes a radius of 5 nm, so the model needs units. Add "
                '[units], or give kernel = { type = "doi", radius = ... }'
            )
        radius = float(f"{DEFAULT_RADIUS * self.metre:.15g}")  # without the product's round-off
        return Kernel(KernelShape.BALL, radius, dim)

    def reverse(self, draft: Draft) -> Step:
        """Make the reverse step of a reaction whose forward rate is solved.

        Diffusion slows both directions alike, so k_off / k_on is also the ratio of their well-mixed
        constants. Infinite rates have no ratio, so if the forward one is infinite, the reverse one
        is too, and the step carries their ratio as its `kd`.
        """
        forward, reaction = draft.forward, draft.reaction
        kernel = forward.kernel
        if reaction.unbinding_radius is not None:  # the products part at exactly that distance
            kernel = Kernel(KernelShape.SPHERE, reaction.unbinding_radius, self.geometry.dim)
        unit = replace(  # the reverse step at a rate of 1
            forward,
            before=forward.after,
            after=forward.before,
            reverse=not forward.reverse,
            rate=1.0,
            kernel=kernel,
            reaction_type=draft.reverse_type,
            competing_channels=(),
        )
        if math.isinf(forward.rate):
            if not reaction.kd:
                raise ModelError(
                    "a reversible reaction with rate = inf needs a kd above zero, the ratio of the "
                    "way back to the way there"
                )
            return replace(unit, rate=math.inf, kd=reaction.kd)
        # The reverse is given in one way: as a microscopic rate, as k_off, or as kd.
        rate, kd = reaction.reverse_rate, reaction.kd
        if reaction.k_off is not None and not forward.constant:  # no binding, so no slowing
            rate = reaction.k_off / unit.constant
        elif reaction.k_off is not None:
            if not (k_on := forward.macroscopic_constant(self.diffusion)):
                raise ModelError("k_off needs a forward rate constant above zero; give off_rate")
            kd = reaction.k_off / k_on
        if kd is not None:
            rate = kd * forward.constant / unit.constant
        reverse = replace(unit, rate=rate)
        if forward.measured_constant is None:
            return reverse
        slowing = forward.measured_constant / forward.constant if forward.constant else 1.0
        return replace(reverse, measured_constant=reverse.constant * slowing)
