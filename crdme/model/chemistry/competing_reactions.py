"""Solves the channels by which one pair of species reacts, which share one diffusion limit.

A channel is a kernel with its rate. Each depletes the partners that the others would meet, so
their rates are solved together, from the steady density of one partner around the other. All
constants here are per unordered pair, in free three-dimensional space.

A kernel β(r) says how fast the pair reacts at the distance r, and its `mass` is ∫β at a rate of 1.
A rate is the microscopic factor on a kernel, and a constant is the k_on that would be measured.
`diffusion`, or D, is the pair's relative diffusion constant. The diffusion limit of a kernel of
radius ε is 4πDε. A kernel is reaction-limited if its constant is simply rate × ∫β, with no such
limit: that is so in two dimensions, and for the kernel that acts within one voxel.
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from crdme.errors import ModelError
from crdme.model.chemistry import constants
from lattice.rates.kernels import Kernel, KernelShape

if TYPE_CHECKING:
    from lattice.rates.sinks import Sink

Channels = tuple[tuple[Kernel, float], ...]  # each kernel with its rate, or with its constant

_MOST_STRENGTH = 1e9  # rate × ∫β over the constant: past this, a higher rate changes nothing
_MOST_MISFIT = 1e-5  # a relative error in a constant beyond this means that no rates can give it


@lru_cache(maxsize=1024)
def shared_constant(kernel: Kernel, rate: float, competitors: Channels, diffusion: float) -> float:
    """Return the rate constant of one channel, among competitors whose rates are given.

    `constants.macroscopic` is the constant of a kernel that has no competitors.
    """
    if constants.reaction_limited(kernel) or not (rate and diffusion):
        return constants.macroscopic(kernel, rate, diffusion)
    kernels, rates = zip((kernel, rate), *competitors)
    if len(set(kernels)) == 1:  # they act as one kernel, whose constant they share by their rates
        return constants.macroscopic(kernel, sum(rates), diffusion) * (rate / sum(rates))
    return float(_sink(kernels).fluxes(np.array(rates) / diffusion)[0] * diffusion)


@lru_cache(maxsize=1024)
def shared_rates(asked: Channels, competitors: Channels, diffusion: float) -> tuple[float, ...]:
    """Return the rates that give the `asked` constants, among competitors whose rates are given.

    `asked` pairs each kernel with the constant that it is to have, and the rates are in its order.
    A reaction-limited kernel is never grouped with others, so the first kernel speaks for all.
    Raises ModelError if no rates can give the constants, as when D is 0.
    """
    kernels = [kernel for kernel, _ in asked + competitors]
    total = sum(k for _, k in asked)
    if not total or constants.reaction_limited(kernels[0]):
        return tuple(k / kernel.mass for kernel, k in asked)
    if len(set(kernels)) == 1 and not any(rate for _, rate in competitors):
        # They act as one kernel: solve its rate for the total, and share that by the constants.
        several = sum(k > 0 for _, k in asked) > 1
        what = "the sum of this pair's k_on" if several else "k_on"
        rate = constants.microscopic(kernels[0], total, diffusion, what)
        return tuple(rate * (k / total) for _, k in asked)
    if not diffusion:
        raise ModelError(constants.IMMOBILE)
    nonzero = tuple((kernel, k) for kernel, k in asked if k)  # a constant of 0 has a rate of 0
    solved = iter(_solve(nonzero, competitors, diffusion))
    return tuple(next(solved) if k else 0.0 for _, k in asked)


def _sink(kernels: tuple[Kernel, ...]) -> "Sink":
    """Return the solver for the steady density of one partner around the other, with these kernels.

    Its `fluxes` takes each kernel's rate over D, and returns each one's constant over D. Partners
    come from infinitely far, and no nearer than the radius of any contact (SPHERE) kernel.
    """
    from lattice.rates.sinks import radial_sink

    contacts = [kernel.radius for kernel in kernels if kernel.kind == KernelShape.SPHERE]
    return radial_sink(kernels, max(contacts, default=0.0), math.inf)


def _solve(asked: Channels, competitors: Channels, diffusion: float) -> list[float]:
    """Find the rates of unlike kernels that give the `asked` constants, by least squares.

    Rates and constants are divided by D while they are solved. The unknowns, `boosts`, are the
    logarithms of each rate over the one that would do if diffusion slowed nothing.
    """
    from scipy.optimize import least_squares

    kernels = tuple(kernel for kernel, _ in asked + competitors)
    sink, wanted = _sink(kernels), np.array([k for _, k in asked]) / diffusion
    competing_rates = np.array([rate for _, rate in competitors]) / diffusion
    well_mixed_rates = wanted / [kernel.mass for kernel, _ in asked]

    def misfit(boosts: np.ndarray) -> np.ndarray:
        """Return ln(constant / asked), with the reaction-limited rates raised by exp(boosts)."""
        fluxes = sink.fluxes(np.append(well_mixed_rates * np.exp(boosts), competing_rates))[
            : len(asked)
        ]
        return np.log(np.maximum(fluxes / wanted, 1e-300))  # the floor keeps the logarithm finite

    # No boost is negative, but the search starts at 0, which should lie within its bounds.
    bounds = -1, math.log(_MOST_STRENGTH)
    fit = least_squares(
        misfit, np.zeros(len(asked)), bounds=bounds, xtol=1e-13, ftol=None, gtol=None
    )
    if abs(fit.fun).max() > _MOST_MISFIT:
        radius = max(kernel.radius for kernel in kernels)
        raise ModelError(
            "no rates give this pair's k_on, since its channels share one diffusion limit. They "
            f"ask for {wanted.sum() / (4 * math.pi * radius):.3g} of that limit at the largest "
            "radius, and a wide or fast channel starves a narrow one. Give them all one larger "
            "radius, or drop their kernels and give k_on alone"
        )
    return (well_mixed_rates * np.exp(fit.x) * diffusion).tolist()
