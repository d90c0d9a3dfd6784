"""Draw the net displacement of a symmetric walk after a Poisson number of hops: Skellam's law.

Displacements over disjoint times add. So the expected number of hops is written with two digits of
base 64: as a multiple of _FINE, plus a multiple of _COARSE, plus a remainder below _FINE. Each
value of each digit has an alias table of the displacement, and the remainder is mostly no hop at
all. In an alias table one draw picks a column, and then keeps it or takes its alias.
"""

import math
from functools import cache

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from lattice.compile.jit import inline, inner, never_inline
from ssa.random.streams import Rng, bits, fraction, poisson, uniform

_DIGITS = 64  # the values of one digit
# For each digit, the expected hops that one unit of it stands for, and the columns of its tables.
# Tables of these widths lose a chance of under 1e-16 off their ends.
_FINE, _FINE_WIDTH = 1 / 8, 64
_COARSE, _COARSE_WIDTH = _FINE * _DIGITS, 512
_ALIAS_BITS = 9  # enough for a column of the wider tables; a word's other bits are its threshold
# At a mean of _FINE or less, the chance of so many hops is below 1e-36.
_MOST_HOPS = 20


def _aliases(chances: list[float]) -> list[int]:
    """Return Walker's table, each of whose entries has a 55-bit threshold over a 9-bit alias.

    Each column that is below the mean height is topped up from one above it, which is its alias. A
    column that is left over has a threshold of 0, and itself as its alias.
    """
    scaled = [chance * len(chances) for chance in chances]
    table = list(range(len(scaled)))
    small = [n for n, share in enumerate(scaled) if share < 1]
    large = [n for n, share in enumerate(scaled) if share >= 1]
    while small and large:
        poor, rich = small.pop(), large[-1]
        table[poor] = int(scaled[poor] * 2 ** (64 - _ALIAS_BITS)) << _ALIAS_BITS | rich
        scaled[rich] -= 1 - scaled[poor]
        if scaled[rich] < 1:
            small.append(large.pop())
    return table


@cache
def tables() -> NDArray[np.uint64]:
    """Return the alias tables for each value of the fine digit, and then of the coarse one.

    They lie end to end. `walk` is the law of the displacement after a given number of hops, and
    `one_unit` is its law for one unit of a digit. `law` is that for each value of the digit in
    turn. All are centred on the index _COARSE_WIDTH.
    """
    size = 2 * _COARSE_WIDTH + 1
    one_unit, walk = np.zeros(size), np.eye(1, size, _COARSE_WIDTH)[0]
    for hops in range(_MOST_HOPS):
        one_unit += math.exp(-_FINE) * _FINE**hops / math.factorial(hops) * walk
        walk = np.convolve(walk, [0.5, 0, 0.5], "same")
    entries: list[int] = []
    for width in _FINE_WIDTH, _COARSE_WIDTH:
        law = np.eye(1, size, _COARSE_WIDTH)[0]
        for _ in range(_DIGITS):
            middle = law[_COARSE_WIDTH - width // 2 : _COARSE_WIDTH + width // 2]
            entries += _aliases((middle / middle.sum()).tolist())
            law = np.convolve(law, one_unit, "same")
            law[law < 1e-100] = 0  # so that products of two do not underflow
        one_unit = law  # _DIGITS fine units make one coarse unit
    return np.array(entries, np.uint64)


@inline
def _look_up(rng: Rng, table: NDArray[np.uint64], start: int, width: int) -> int:
    """Draw a displacement from the alias table at `start`, whose middle column stands for zero.

    `width` is its number of columns, a power of two. One draw's low bits pick the column, and its
    high 55 bits are compared with that column's threshold.
    """
    drawn = bits(rng)
    column = drawn & uint64(width - 1)
    entry = table[uint64(start) + column]
    alias = entry & uint64((1 << _ALIAS_BITS) - 1)
    keeps_column = drawn >> uint64(_ALIAS_BITS) < entry >> uint64(_ALIAS_BITS)
    return int64(column if keeps_column else alias) - width // 2


@inner
def _few_hops(rng: Rng, mean: float, tail: float) -> int:
    """Return the displacement after a small mean number of hops.

    Their number is found by inverting its tail probability at `tail`, a uniform number between 0
    and 1. `term` is the Poisson chance of exactly `hops`, and `beyond` is the chance of more.
    """
    never_inline()
    term, beyond, hops, moved = math.exp(-mean), -math.expm1(-mean), 0, 0
    while tail < beyond and hops < 30:  # rounding may keep `beyond` above a tiny `tail` for ever
        hops += 1
        term *= mean / hops
        beyond -= term
        moved += 1 if uniform(rng) < 0.5 else -1
    return moved


@inline
def displacement(rng: Rng, table: NDArray[np.uint64], mean: float) -> int:
    """Draw the displacement after `mean` expected hops, counting both ways together.

    `table` is the result of `tables`. A mean that is too large for two digits is drawn as the
    difference of the hops each way.
    """
    if mean >= _COARSE * _DIGITS:
        return poisson(rng, mean / 2) - poisson(rng, mean / 2)
    fine_units = int64(mean / _FINE)
    moved = _look_up(rng, table, (fine_units & (_DIGITS - 1)) * _FINE_WIDTH, _FINE_WIDTH)
    if fine_units >= _DIGITS:
        start = _DIGITS * _FINE_WIDTH + fine_units // _DIGITS * _COARSE_WIDTH
        moved += _look_up(rng, table, start, _COARSE_WIDTH)
    rest, tail = mean - fine_units * _FINE, fraction(bits(rng))
    # The chance of any hop, 1 − exp(−rest), is below `rest`, so a larger `tail` means none.
    return moved + _few_hops(rng, rest, tail) if tail < rest else moved
