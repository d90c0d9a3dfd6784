"""Build Walker's alias tables, in which one draw picks a column, and then its outcome or alias."""

import numpy as np
from numpy.typing import NDArray


def alias_tables(chances: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Return each column's threshold in 0..1 and its alias, for rows of chances that add up to 1.

    A draw takes a uniform column. It keeps that column's outcome if a uniform number is below the
    threshold, and otherwise takes the alias. `chances` and both results are over (table, outcome),
    and column n has the outcome n.
    """
    count, width = chances.shape
    heights, rows = chances * width, np.arange(count)
    thresholds, aliases = np.ones((count, width)), np.tile(np.arange(width), (count, 1))
    done = np.zeros((count, width), bool)
    for _ in range(width - 1):  # the emptiest column is topped up from the fullest
        small = np.where(done, np.inf, heights).argmin(axis=1)
        done[rows, small] = True
        large = np.where(done, -np.inf, heights).argmax(axis=1)
        thresholds[rows, small], aliases[rows, small] = np.clip(heights[rows, small], 0, 1), large
        heights[rows, large] -= 1 - thresholds[rows, small]
    return thresholds, aliases
