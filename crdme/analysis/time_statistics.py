"""One number from the time courses of some runs: the final value, the mean, the peak, the period.

Each public function takes the output times and the values over (run, time). It returns a sample for
each run, so that their mean is the statistic and their spread gives its standard error. (`period`
leaves out the runs that have no cycle.) A *swing* is a run's course at evenly spaced times, less
its linear trend.
"""

import warnings
from collections.abc import Callable

import numpy as np

from lattice.shapes.solids import Array

_MISSED_PEAK = 0.02  # of the peak, that may lie between two output times without a warning
_TRANSIENT = 0.25  # of the times, which are left out when a period is sought
_FEWEST_PER_CYCLE = 6  # output times
_LEAST_SWING = 1e-5  # of the largest value; a smaller swing may be a solver's error
# An oscillation's autocorrelation must fall below the first of these and then rise above the
# second. A sine gives about −1 and 1; for noise that only decays, both tend to 0.
_TROUGH, _CREST = -0.2, 0.15


def final(times: Array, values: Array) -> Array:
    """Return each run's last value."""
    return values[:, -1]


def time_average(times: Array, values: Array) -> Array:
    """Return each run's mean from the first output time to the last, by the trapezoid rule."""
    if len(times) == 1:
        return values[:, 0]
    return np.trapezoid(values, times, axis=1) / (times[-1] - times[0])


def peak(times: Array, values: Array) -> Array:
    """Return each run's value at the time when the mean over runs is highest.

    The mean of each run's own maximum would grow with the noise and with the number of output
    times, and the mean field (the deterministic solution) could not be compared with it.

    Warns if the true peak may lie between two output times and be over 2% higher. That estimate
    takes the times to be evenly spaced, and is not made for a peak at the first or the last time.
    """
    top = int(values.mean(axis=0).argmax())
    if 0 < top < len(times) - 1:
        # A parabola through three points rises between them by at most an eighth of `bend`. Four
        # standard errors are taken off, so that noise alone gives no warning.
        bend = 2 * values[:, top] - values[:, top - 1] - values[:, top + 1]
        noise = 4 * bend.std() / np.sqrt(max(len(bend) - 1, 1))
        if (bend.mean() - noise) / 8 > _MISSED_PEAK * abs(values[:, top].mean()):
            warnings.warn(
                f"the peak near t = {times[top]:g} is too sharp for the output times, so its "
                "height may be missed. Give more times round it",
                stacklevel=2,
            )
    return values[:, top]


def period(times: Array, values: Array) -> Array:
    """Return the mean length of a cycle in each run that has one; empty unless most runs do.

    The first quarter of the time is left out, and so is a linear trend. The autocorrelation over
    all the runs tells whether there is an oscillation, and roughly its period. Each run's cycles
    are then timed between upward crossings of its mean. A cycle counts only if its length is within
    50% of the rough period.

    The result is also empty if fewer than 12 output times are left, if any value is not finite, if
    the swings are too small to tell from a solver's error, or if no rough period is found.
    """
    from scipy import ndimage, signal

    even = np.linspace(times[0], times[-1], len(times))[int(_TRANSIENT * len(times)) :]
    if len(even) < 2 * _FEWEST_PER_CYCLE or not np.isfinite(values).all():
        return np.zeros(0)
    swings = signal.detrend([np.interp(even, times, run) for run in values], axis=1)
    if swings.std() <= _LEAST_SWING * abs(values).max():
        return np.zeros(0)
    rough = _rough_period(swings)  # in output times
    if not rough:
        return np.zeros(0)
    periods = []
    # A blur over a small part of a cycle removes noise, and leaves the cycle.
    for run in ndimage.gaussian_filter1d(swings, rough / 16, axis=1, mode="nearest"):
        crossings = _upward_crossings(run)
        # The blur is one-sided near the ends, and moves the crossings there.
        cycles = np.diff(crossings[(crossings > rough / 5) & (crossings < len(run) - rough / 5)])
        cycles = cycles[abs(cycles / rough - 1) < 0.5]  # a missed crossing would count two as one
        if len(cycles):
            periods.append(cycles.mean() * (even[1] - even[0]))
    most_runs_oscillate = 2 * len(periods) > len(values)
    return np.array(periods if most_runs_oscillate else [])


def _rough_period(swings: Array) -> int:
    """Return the lag, in output times, of the autocorrelation's first crest; 0 if it has none.

    `swings` is over (run, time). The result is also 0 if the crest is weak, lies at the longest lag
    that is tried (half the length), or comes before `_FEWEST_PER_CYCLE`.
    """
    length = swings.shape[1]
    # The transform is padded to twice the length, so that the correlation does not wrap round.
    power = (abs(np.fft.rfft(swings, 2 * length, axis=1)) ** 2).mean(axis=0)
    correlation = np.fft.irfft(power)[: length // 2 + 1]
    correlation /= correlation[0]
    # White noise alone gives correlations of about 1 / √samples, and seldom three times that.
    chance = 3 / np.sqrt(swings.size)
    low = np.flatnonzero(correlation < min(_TROUGH, -chance))
    if not len(low):
        return 0
    # The trough begins after a quarter of a cycle, so the first crest is within five times that.
    after = correlation[low[0] : 5 * low[0] + 1]
    crest = low[0] + int(after.argmax())
    is_clear = correlation[crest] > max(_CREST, chance) and crest < len(correlation) - 1
    return int(crest) if is_clear and crest >= _FEWEST_PER_CYCLE else 0


def _upward_crossings(swing: Array) -> Array:
    """Return the fractional indices at which a signal passes 0, from well below to well above."""
    clear = np.flatnonzero(abs(swing) > swing.std() / 3)  # noise near 0 must not count
    arrivals = clear[1:][np.diff(np.sign(swing[clear])) > 0]  # well above, after being well below
    rising = np.flatnonzero((swing[:-1] <= 0) & (swing[1:] > 0))
    before = rising[np.searchsorted(rising, arrivals) - 1]  # the last rise before each arrival
    return before + swing[before] / (swing[before] - swing[before + 1])


STATISTICS: dict[str, Callable[[Array, Array], Array]] = {
    "final": final,
    "mean": time_average,
    "peak": peak,
    "period": period,
}
