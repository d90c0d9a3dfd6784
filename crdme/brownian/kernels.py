"""Tests and draws the separation r of a pair by its channel's kernel, and draws its site.

A *channel* is one direction of a reaction. Its *kernel* β(r) is the rate at which a pair at x and y
reacts, with r = x − y. It is flat between the radii `inner` and `reach` or, if `sigma` is not 0, a
Gaussian with that standard deviation on each axis, cut off on a cube of half-width `reach`.

The *site* is where a single product appears. It is γ x + (1 − γ) y, and the channel's `weight` is
γ. But if the channel's placement is `either`, the site is x or y, and `weight` is the chance ρ that
it is x. `s` is the run's whole state. The decorator `inner` has nothing to do with the radius: it
marks a function that only compiled code may call.
"""

import math

from crdme.brownian.layout import Channel, State
from crdme.brownian.space import squared
from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point
from ssa.random.streams import normal, uniform


@inline
def in_kernel(channel: Channel, r: Point) -> bool:
    """Return whether the kernel is above zero at the separation r."""
    if channel.sigma:
        return max(abs(r[0]), abs(r[1]), abs(r[2])) < channel.reach
    return channel.inner**2 <= squared(r) < channel.reach**2


@inner
def draw_separation(s: State, channel: Channel) -> Point:
    """Return a separation drawn in proportion to the kernel.

    A channel with no kernel has a `reach` of 0, and gives the zero vector. One that sets its
    products a fixed distance apart has `inner` equal to `reach`, and only the direction is random.
    """
    never_inline()
    dim = s.dim
    while channel.reach:  # a Gaussian is drawn again until it falls within its cube
        x, y, z = normal(s.rng), normal(s.rng), normal(s.rng) * (dim - 2)  # z is 0 in 2D
        scale = channel.sigma
        if not channel.sigma:
            # Keep the direction, and draw a length that is uniform by volume in the shell.
            hollow = (channel.inner / channel.reach) ** dim
            length = channel.reach * (hollow + (1 - hollow) * uniform(s.rng)) ** (1 / dim)
            scale = length / math.sqrt(squared((x, y, z)))
        r = x * scale, y * scale, z * scale
        if not channel.sigma or in_kernel(channel, r):
            return r
    return 0.0, 0.0, 0.0


@inline
def draw_gamma(s: State, channel: Channel) -> float:
    """Return the γ that puts the site at γ x + (1 − γ) y.

    If the channel is `either`, γ is 1 with the chance `weight`, and otherwise 0. If it is not, γ is
    `weight` itself.
    """
    return 1.0 * (uniform(s.rng) < channel.weight) if channel.either else channel.weight


@inline
def kernel_accepts(s: State, channel: Channel, r: Point) -> bool:
    """Return True with the chance β(r) over the kernel's peak."""
    if not in_kernel(channel, r):
        return False
    return not channel.sigma or uniform(s.rng) < math.exp(-squared(r) / (2 * channel.sigma**2))
