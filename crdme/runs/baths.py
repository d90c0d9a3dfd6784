"""The counts of constant species, which no engine holds."""

import numpy as np

from crdme.model.scheme import Scheme
from lattice.shapes.solids import Array


def bath_counts(scheme: Scheme, times: Array, regions: list[str | None]) -> Array:
    """c(t) × volume, over (time, region, bath). A level holds from its event's time on."""
    changes = [change for change in scheme.timeline if change.scheme is not None]
    schemes = [scheme, *(change.scheme for change in changes if change.scheme)]
    current = np.searchsorted([change.time for change in changes], times, "right")
    levels = np.array([[schemes[n].baths[name] for name in scheme.baths] for n in current])
    volumes = [[scheme.volume(scheme.homes[name], r) for name in scheme.baths] for r in regions]
    return levels[:, None] * volumes
