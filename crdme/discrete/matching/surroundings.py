"""What the matcher must be told of the volume, or the membrane, in which a pair reacts.

A step is one direction of a reaction, and its kernel is its pair's reaction rate as a function of
their separation. To match a step is to find the factor s on its rate at which the mesh gives the
rate constant of the particle model, which is the same reaction in continuous space. A strength is a
rate over the pair's relative diffusion constant. A place is what takes one factor: a sample point
in the volume, or a cell of a membrane. A screening is the chance that two partners are still a
reactive pair after a time, as a sum of exponentials. ΔU is the products' potential less the
reactants', in kT.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from crdme.discrete.meshed import MeshedModel
from crdme.model.chemistry.steps import Step
from lattice.rates.cell_rates import Indices
from lattice.rates.green import Screening
from lattice.rates.kernels import Kernel
from lattice.shapes.solids import Array


class Channels(NamedTuple):
    """Describes a pair at a set of places that share one screening.

    A channel is all the steps that have one kernel and take one factor.
    """

    kernels: tuple[Kernel, ...]  # of each channel
    strengths: Array  # over (channel, place)
    screening: Screening
    places: Indices  # the numbers of these places, among all the pair's


class Reading(NamedTuple):
    """Describes a matched pair at the place, or in the mean, that a report is about."""

    strengths: Array  # of each channel
    ratio: float  # the mesh's constant over the particle model's


class Surroundings(ABC):
    """Tells the matcher what the model and the mesh are like where a pair reacts.

    Coefficients come as arrays over sample points of the surroundings' own choosing, or of length
    1. `by_place` reduces them to the places that each take a factor.
    """

    meshed: MeshedModel
    factor_per_kernel = True  # False if all of a pair's kernels take one and the same factor
    places = 1  # the least number of places, even if all coefficients are uniform

    @abstractmethod
    def diffusion(self, step: Step) -> Array:
        """Return the relative diffusion constant of a step's two reactants."""

    @abstractmethod
    def acceptance(self, step: Step) -> Array:
        """Return Metropolis's chance min(1, exp(−ΔU)) for a step whose molecules coincide."""

    @abstractmethod
    def share(self, step: Step) -> Array:
        """Return, for each sample point, the share of it on which a step can happen, from 0 to 1.

        On a membrane a sample point stands for a facet, which a region may hold only in part.
        """

    @abstractmethod
    def by_place(self, values: Array) -> Array:
        """Return the mean of a coefficient at each place, given its values at the sample points."""

    @abstractmethod
    def weights(self, step: Step) -> Array:
        """Return numbers in proportion to how often a step of the pair happens at each place."""

    @abstractmethod
    def size(self) -> float:
        """Return the volume or area in which the pair's partners move."""

    @abstractmethod
    def factors(self, channels: Channels, held: Array) -> Array:
        """Return s over (channel, place), or NaN where there is none.

        `held` has the same shape. It has the factors that are already settled, and NaN for those
        that are to be found.
        """

    @abstractmethod
    def reported_place(
        self, weights: Array, strengths: Array, unmatched: Array
    ) -> tuple[int, bool]:
        """Return the place to report a step's constant for, and whether its match has failed.

        The arguments are by place: how often the step happens, its strength, and whether it has no
        factor. The place is returned as an index into them.
        """

    @abstractmethod
    def reading(self, channels: Channels, factors: Array, channel: int, place: int) -> Reading:
        """Compare the mesh with the particle model, for one channel at the reported place.

        `factors` is s over (channel, place), and `place` is a position in `channels.places`.
        """

    def immobile_note(self) -> str:
        """Say why a pair whose relative diffusion constant is 0 is not matched."""
        return "Neither partner diffuses"
