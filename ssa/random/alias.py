"""Walker's alias tables: one draw picks a column, and then its own outcome or its alias."""

import numpy as np
from numpy.typing import NDArray


def alias_tables(chances: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """For each row of chances that add up to 1, each column's threshold in 0..1, and its alias."""
    count, width = chances.shape
    left, rows = chances * width, np.arange(count)
    thresholds, aliases = np.ones((count, width)), np.tile(np.arange(width), (count, 1))
    done = np.zeros((count, width), bool)
    for _ in range(width - 1):  # the emptiest column is topped up from the fullest
        small = np.where(done, np.inf, left).argmin(axis=1)
        done[rows, small] = True
        large = np.where(done, -np.inf, left).argmax(axis=1)
        thresholds[rows, small], aliases[rows, small] = np.clip(left[rows, small], 0, 1), large
        left[rows, large] -= 1 - thresholds[rows, small]
    return thresholds, aliases
