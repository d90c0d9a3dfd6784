"""This package turns a `Network` into the fixed tables that the compiled samplers read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def triple(values: Iterable[float], fill: int) -> list[int]:
    """Return two or three numbers as three integers, with `fill` for a missing third."""
    return [*map(int, values), fill][:3]


class ArrayBuilder:
    """This class lays arrays end to end, and tells where each starts."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.parts, self.size = [np.zeros(0, dtype)], 0

    def add(self, values: NDArray) -> int:
        """Append the values, flattened, and return the index at which they start."""
        self.parts.append(values.ravel())
        self.size += values.size
        return self.size - values.size

    def joined(self) -> Any:  # a plain array or `Records`, by the dtype
        """Return all the values as one array, of the dtype that was given."""
        return np.concatenate(self.parts, dtype=self.parts[0].dtype, casting="unsafe")
