"""What is measured of the cell models."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import crdme

RECOVERY = 6.93e5  # per second: a half-life of 1 µs


def mean_of(samples: Any) -> tuple[float, float]:
    return float(np.mean(samples)), float(np.std(samples, ddof=1) / len(samples) ** 0.5)


def period(times: NDArray, along: NDArray) -> tuple[float, float]:
    """From amounts over (time, slice): the mean time between swings to one pole. A swing counts
    once the asymmetry passes half its spread, so noise near zero adds none."""
    tilt = (along @ np.linspace(-1, 1, along.shape[1]))[times > 60]
    clear = np.flatnonzero(abs(tilt) > tilt.std() / 2)
    swings = times[times > 60][clear[1:][np.diff(np.sign(tilt[clear])) > 0]]
    return mean_of(np.diff(swings)) if len(swings) > 2 else (np.nan, np.nan)


def rebinding(complexes: int = 100) -> crdme.Model:
    """MAPK's second site alone: each complex lets its substrate go, and may catch it again."""
    touch = partial(crdme.Contact, 0.005)
    return crdme.Model(
        crdme.Box([1] * 3, boundary="periodic"),
        [
            crdme.Species(name, diffusion=1, initial=complexes * (name == "first"))
            for name in ("again", "first", "idle", "enzyme", "substrate")
        ],
        [
            crdme.Reaction("first -> idle + substrate", kernel=touch(), rate=1e5),
            crdme.Reaction("idle -> enzyme", rate=RECOVERY),
            crdme.Reaction("enzyme + substrate -> again", kernel=touch(k_on=0.0531373)),
        ],
    )
