"""Draw random numbers in compiled loops, with SFC64 inlined and its state in a four-word array.

numpy's generators cost a call through a pointer per draw, and their state cannot be saved from
compiled code. From a given state, the words (a, b, c, counter), the stream is the same as that of
`numpy.random.SFC64`. A *draw* is its next 64 bits, and a function that takes `rng` advances that
state in place. The shifts in `next_state` are that generator's definition.

Exponential and normal numbers come from a *ziggurat*, a stack of 256 rectangular *layers* of equal
area that covers the density. A draw's low 8 bits pick a layer, and its top bits a point x across
it. If x is within the width of the layer above, it is under the density, and is the result.
Otherwise it is in the layer's *wedge*, which needs a further test, or for layer 0 in the tail.
"""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numba.extending import intrinsic
from numpy.typing import NDArray

from lattice.compile.intrinsics import Context, Intrinsic, Signature
from lattice.compile.jit import inline, inner, never_inline

Rng = NDArray[np.uint64]
Bits = int  # 64 random bits. In compiled code this is a uint64, whose arithmetic wraps round.


def stream(seed: int, run: int) -> Rng:
    """Return the state that a run's stream starts from, whichever worker takes it."""
    state = np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(4, np.uint64)
    state[3] = 1  # the counter
    return state.astype(np.uint64)


@inline
def peek(a: Bits, b: Bits, counter: Bits) -> Bits:
    """Return the next draw of a state, without advancing it."""
    return a + b + counter


@inline
def next_state(a: Bits, b: Bits, c: Bits, counter: Bits) -> tuple[Bits, Bits, Bits, Bits, Bits]:
    """Return one draw and the next state, for loops that keep the state in registers."""
    drawn = peek(a, b, counter)
    rotated = (c << uint64(24)) | (c >> uint64(40))
    return drawn, b ^ (b >> uint64(11)), c + (c << uint64(3)), rotated + drawn, counter + uint64(1)


@inline
def bits(rng: Rng) -> Bits:
    """Draw 64 uniform bits."""
    drawn, rng[0], rng[1], rng[2], rng[3] = next_state(rng[0], rng[1], rng[2], rng[3])
    return drawn


@inline
def fraction(drawn: Bits) -> float:
    """Return a draw's top 53 bits as a number in [0, 1)."""
    return int64(drawn >> uint64(11)) * 2.0**-53


@inline
def uniform(rng: Rng) -> float:
    """Draw a uniform number in [0, 1)."""
    return fraction(bits(rng))


@intrinsic
def scaled(typing_context: object, drawn: types.Integer, count: types.Integer) -> Intrinsic:
    """Return a draw as an integer below `count`: the high word of their 128-bit product.

    The low word, `drawn * count`, is uniform again and can decide something else.
    """

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        """Emit the wide multiplication."""
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return int64(uint64, int64), generate


@inline
def remixed(drawn: Bits) -> Bits:
    """Return bits that are uniform again, given that the draw is known to lie in some range.

    Multiples of the golden ratio spread any run of integers evenly. So one draw can choose a kind
    of event by the range that it lies in, and then a molecule by these bits.
    """
    return drawn * uint64(0x9E3779B97F4A7C15)


@inline
def integer_below(rng: Rng, count: int) -> int:
    """Draw a uniform integer from 0 to `count` − 1."""
    return scaled(bits(rng), count)


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], edge: float, area: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the widths and floor heights of 256 layers of equal area under a falling density.

    This is Marsaglia and Tsang's ziggurat (2000). `inverse` is the density's inverse, and `area`
    that of one layer. The lowest layer includes the tail past `edge`, so its width is that of a
    rectangle of the same area, and its entry among the heights is never used. Both arrays have a
    last entry for the top, of width 0.
    """
    widths = [area / density(edge), edge]
    while len(widths) < 256:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([density(x) for x in widths])


# Where the tails begin: the values at which 256 layers of equal area close exactly at the top.
_EXP_EDGE, _NORMAL_EDGE = 7.69711747013105, 3.6541528853610088
_EXP_X, _EXP_Y = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXP_EDGE, (_EXP_EDGE + 1) / math.exp(_EXP_EDGE)
)
_NORMAL_X, _NORMAL_Y = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_EDGE,
    _NORMAL_EDGE * math.exp(-(_NORMAL_EDGE**2) / 2)
    + math.sqrt(math.pi / 2) * math.erfc(_NORMAL_EDGE / math.sqrt(2)),
)


@inner
def _exponential_wedge(rng: Rng, layer: int, x: float) -> float:
    """Finish an exponential draw at x that fell in the tail, or in a layer's wedge.

    The tail is a shifted exponential. In a wedge, x is kept if a uniform height in the layer is
    under the density. Otherwise the draw starts again, by inversion.
    """
    never_inline()
    if layer == 0:
        return _EXP_EDGE - math.log(1 - uniform(rng))
    if _EXP_Y[layer] + uniform(rng) * (_EXP_Y[layer + 1] - _EXP_Y[layer]) < math.exp(-x):
        return x
    return -math.log(1 - uniform(rng))


@inline
def exponential(rng: Rng) -> float:
    """Draw from the exponential law of mean 1."""
    drawn = bits(rng)
    layer = int64(drawn & uint64(255))
    x = fraction(drawn) * _EXP_X[layer]
    return x if x < _EXP_X[layer + 1] else _exponential_wedge(rng, layer, x)


@inner
def _normal_wedge(rng: Rng, layer: int, x: float) -> float:
    """Finish a normal draw at x that fell in the tail, or in a layer's wedge.

    The tail is drawn by rejection from an exponential. In a wedge, x is kept if a uniform height in
    the layer is under the density. Otherwise the draw starts again, by the Box-Muller method.
    """
    never_inline()
    while layer == 0:
        beyond = exponential(rng) / _NORMAL_EDGE
        if 2 * exponential(rng) > beyond * beyond:
            return math.copysign(_NORMAL_EDGE + beyond, x)
    height = _NORMAL_Y[layer] + uniform(rng) * (_NORMAL_Y[layer + 1] - _NORMAL_Y[layer])
    if height < math.exp(-x * x / 2):
        return x
    return math.sqrt(2 * exponential(rng)) * math.cos(2 * math.pi * uniform(rng))


@inline
def normal(rng: Rng) -> float:
    """Draw from the standard normal law."""
    drawn = bits(rng)
    layer = int64(drawn & uint64(255))
    x = (2 * fraction(drawn) - 1) * _NORMAL_X[layer]
    return x if abs(x) < _NORMAL_X[layer + 1] else _normal_wedge(rng, layer, x)


@inner
def gamma(rng: Rng, shape: float) -> float:
    """Draw from the gamma law of scale 1, for a shape of 1 or more (Marsaglia and Tsang, 2000)."""
    never_inline()
    d = shape - 1 / 3
    while True:
        x = normal(rng)
        root = 1 + x / math.sqrt(9 * d)
        if root > 0 and -exponential(rng) < x * x / 2 + d * (1 - root**3 + 3 * math.log(root)):
            return d * root**3


@inner
def poisson(rng: Rng, mean: float) -> int:
    """Draw from Poisson's law.

    A mean below 10 goes by counting arrivals. From there on it goes by transformed rejection, with
    the constants of Hörmann (1993). That turns a uniform u into a candidate k, which a second
    uniform v accepts: at once within a central box, and otherwise against the Poisson probability.
    """
    never_inline()
    if mean < 10:
        count, time = 0, exponential(rng)
        while time < mean:
            count, time = count + 1, time + exponential(rng)
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(rng) - 0.5, 1 - uniform(rng)
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if k >= 0 and (margin >= 0.013 or v <= margin):
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
            if math.log(hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
                return int(k)
