"""Which mesh of a refinement study is within a tolerance of h = 0, or what the study still lacks."""

import math
from dataclasses import dataclass

import numpy as np

from crdme.analysis.fitting import fit
from lattice.shapes.solids import Array

_SURE = 2.0  # standard errors
_NOISE_SHARE = 0.3  # of the tolerance, that a value's noise may take


@dataclass(frozen=True)
class Assessment:
    h: float = math.nan  # the coarsest that is within the tolerance, as all finer ones are
    more_runs: float = 1.0  # the factor on runs that would bring the noise within its share


def assess(h: Array, values: Array, errors: Array, biases: Array, tolerance: float) -> Assessment:
    """With h falling. `biases` are the meshes' largest relative errors in a rate constant.

    A value is within the tolerance if |value − reference| + doubt ≤ tolerance × |reference|. The
    reference is the fitted limit, or else the finest value. That may itself be off by the last
    change, as at first order, or by more while the biases fall more slowly than that: far above a
    kernel's radius, averaged rates give values that agree and are all wrong.
    """
    if not (np.isfinite(values).all() and np.isfinite(errors).all()):
        return Assessment()
    allowed, noise = tolerance * abs(values[-1]), _SURE * errors.max()
    if noise > _NOISE_SHARE * allowed:
        return Assessment(more_runs=(noise / (_NOISE_SHARE * allowed or 1e-100)) ** 2)
    if len(h) < 3:
        return Assessment()
    change = abs(values[-1] - values[-2]) / min(h[-2] / h[-1] - 1, 1)
    if biases[-1] > tolerance:
        if biases[-1] > 0.75 * biases[-2]:
            return Assessment()
        change *= max(biases[-1] / (biases[-2] - biases[-1]), 1)
    reference, doubt = values[-1], np.hypot(change, _SURE * np.hypot(errors, errors[-1]))
    if (found := fit(h, values, errors)).verdict == "converges":
        fitted = np.hypot(found.limit_error * (_SURE if errors.any() else 1), _SURE * errors)
        if fitted[-1] < doubt[-1]:
            reference, doubt = found.limit, fitted
    within = abs(values - reference) + doubt <= tolerance * abs(reference)
    count = int(np.cumprod(within[::-1]).sum())
    return Assessment(float(h[-count]) if count else math.nan)
