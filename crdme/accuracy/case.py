"""A run whose mesh is to be judged, and the measure of error by which it is judged."""

import math
from dataclasses import dataclass

import numpy as np

from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel
from lattice.shapes.solids import Array

TOLERANCE = 0.05
"""The relative error in a count from which a mesh is too coarse."""

AIM = 0.035
"""The error at which an h is chosen or advised. It leaves room for the estimates' own errors."""

# A count is measured against no less than these shares of its own peak and of its species' peak.
# Otherwise the tail of a decay, or a region that few molecules reach, would set the mesh.
_OF_OWN_PEAK, _OF_SPECIES = 0.02, 0.005
_MOST_TIMES = 26  # that are compared; a quarter of the default 101 gives the same mean


@dataclass(frozen=True, eq=False)
class Case:
    """A model, and how it is to be run.

    Attributes
    ----------
    times
        The times of the counts. None stands for those of the model's [run], if it has any.
    rates
        How the rates of pairs are put on the mesh: "auto", "matched" or "averaged".
    method
        "sampled" if molecules hop one by one, which has a cost, or else "mean-field".
    """

    resolved: ResolvedModel
    times: Array | None = None
    rates: str = "auto"
    method: str = "sampled"

    def compared_times(self) -> Array:
        """Return up to _MOST_TIMES evenly picked output times, the last among them.

        The array is empty if the run's length is unknown, or zero. `source.run` is the model's
        [run] table, or None; it may give a list of `times`, or just the last one as `t_end`.
        """
        times, run = self.times, self.resolved.source.run
        if times is None and run and run.times:
            times = run.times
        elif times is None and run and run.t_end:
            times = np.linspace(0, run.t_end, 101)  # as a run has by default
        if times is None or not times[-1]:
            return np.zeros(0)
        picks = np.linspace(len(times) - 1, 0, min(len(times), _MOST_TIMES))
        return np.asarray(times, float)[np.unique(picks.round().astype(int))]


def relative_error(counts: Array, reference: Array, species_peak: Array | float) -> Array:
    """Return how far counts are from a reference, both over (time, ...), as a share of it.

    It is the largest of the errors in the last count, in the peak and in the mean over time.
    `species_peak` is the most that the whole domain ever holds of the species.
    """
    differences = abs(compared_figures(counts) - compared_figures(reference))
    return np.max(differences / error_scale(reference, species_peak), axis=0)


def compared_figures(counts: Array) -> Array:
    """Return the last value, the peak and the mean of counts over (time, ...), as three rows."""
    return np.array([counts[-1], counts.max(axis=0), counts.mean(axis=0)])


def error_scale(reference: Array, species_peak: Array | float) -> Array:
    """Return what an error in each of the `compared_figures` of some counts is divided by.

    That is the figure itself, but no less than a small share of the count's own peak, nor than one
    of `species_peak`, the most that the whole domain ever holds of the species. It is never zero.
    `reference` is over (time, ...), and the result over (figure, ...).
    """
    floor = np.maximum(_OF_OWN_PEAK * reference.max(axis=0), _OF_SPECIES * np.asarray(species_peak))
    return np.maximum(compared_figures(reference), np.maximum(floor, 1e-300))


def rounded_down(width: float) -> float:
    """Return a width rounded down to two significant digits, forgiving round-off just below."""
    unit = 10.0 ** (math.floor(math.log10(width)) - 1)
    return float(f"{math.floor(width / unit * (1 + 1e-9)) * unit:.2g}")


def length_text(resolved: ResolvedModel, length: float | Array, digits: int = 2) -> str:
    """Return a length, or one per axis, as text with its unit, to so many significant `digits`.

    If all the axes then have the same, it is shown once.
    """
    values = [float(f"{value:.{digits}g}") for value in np.atleast_1d(length)]
    return format_quantity(resolved, values[:1] if len(set(values)) == 1 else values, 1, 0)


def error_text(error: float) -> str:
    """Return a likely relative error in words, no more exact than such an estimate is."""
    if error >= 1:
        return "a factor of two or more"
    percent = 100 * error
    return f"about {percent:.0f}%" if percent < 15 else f"about {round(percent, -1):.0f}%"
