"""Models whose final count has a closed form, for trying the estimates of a mesh's error on.

Lengths are in µm and times in s. Each count is that of A, in one region or in all.
"""

import math

import numpy as np
from scipy import special

from crdme import Ball, Box, Membrane, Reaction
from tests.helpers import model
from tests.small_features import UNITS, Known


def gradient(shape="ball", by_enzyme=True):
    """Brown and Kholodenko's gradient: the membrane turns U into A, which reverts everywhere.

    With D = 5 and a rate of 1, A falls off over ℓ = √5. If its slope at the membrane is g times
    its level there, that level is κ / (κ + D g) of the total, and D g times it flows in.
    """
    length, speed = math.sqrt(5), 1.66054  # κ, which is k_on times the density of K
    x = 10 / length
    domain, slope, area_per_volume = {
        "ball": (Ball(10), 1 / math.tanh(x) - 1 / x, 0.3),
        "disc": (Ball(10, [0, 0]), special.i1(x) / special.i0(x), 0.2),
        "slab": (Box([20, 20], boundary=["reflect", "periodic"]), math.tanh(x), 0.1),
    }[shape]
    species = {"U": 100_000, "A": 0}
    making = Reaction("U -> A", rate=speed, membrane="pm")
    if by_enzyme:
        enzymes = 125_664
        species["K"] = {"membrane": "pm", "initial": enzymes, "diffusion": 0.1}
        area = {"ball": 400 * math.pi, "disc": 20 * math.pi, "slab": 40}[shape]
        making = Reaction("U + K -> A + K", k_on=speed * area / enzymes)
    more = {"diffusion": 5, "membranes": {"pm": Membrane()}, "units": UNITS}
    built = model(domain, species, making, Reaction("A -> U", rate=1), **more)
    inflow = 5 * slope / length
    return Known(built, "", 10, "", 100_000 * speed / (speed + inflow) * inflow * area_per_volume)


def absorbing_square():
    """Between four absorbing faces. The count is by the Fourier series."""
    odd = np.arange(1, 20, 2) * math.pi
    share = float((8 / odd**2 * np.exp(-(odd**2) * 0.1)).sum()) ** 2
    built = model(Box([1, 1], boundary="absorb"), {"A": 1000}, diffusion=1)
    return Known(built, "", 0.1, "", 1000 * share)


def absorbing_disc():
    """Within an absorbing circle. The count is by the series in Bessel functions."""
    zeros = special.jn_zeros(0, 20)
    loss = Reaction("A -> 0", rate=math.inf, membrane="pm")
    built = model(Ball(1, [0, 0]), {"A": 1000}, loss, diffusion=1, membranes={"pm": Membrane()})
    return Known(built, "", 0.3, "", 1000 * float((4 / zeros**2 * np.exp(-0.3 * zeros**2)).sum()))


def spreading_spot(radius=0.4, t_end=0.05):
    """Released in the middle of a reflecting disc. The count is by the same kind of series."""
    zeros = special.jn_zeros(1, 40)
    terms = (2 * special.j1(zeros * radius) / (zeros * special.j0(zeros))) ** 2
    share = radius**2 + float((terms * np.exp(-t_end * zeros**2)).sum())
    start = {"initial": {"count": 1000, "region": "spot"}}
    more = {"diffusion": 1, "regions": {"spot": Ball(radius, [0, 0])}}
    return Known(model(Ball(1, [0, 0]), {"A": start}, **more), "", t_end, "spot", 1000 * share)


def decaying_wave(t_end=0.002):
    """A cosine that is counted in one of its troughs. No feature of it is small."""
    start = {"count": 1000, "density": lambda x, y: 1 + np.cos(6 * np.pi * x)}
    regions = {"trough": Box([1 / 6, 1], origin=[1 / 12, 0])}
    built = model([1, 1], {"A": {"initial": start}}, diffusion=1, regions=regions)
    count = 1000 / 6 * (1 - 2 / math.pi * math.exp(-36 * math.pi**2 * t_end))
    return Known(built, "", t_end, "trough", count)
