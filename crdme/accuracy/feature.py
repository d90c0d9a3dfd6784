"""A small feature of a model, and how an error in the rate through it shows in the counts.

Most features control one rate: that at which molecules pass a neck, cross a barrier or reach a
sink. The mesh gets that rate wrong by a factor that grows with h. Whether it matters depends on the
run: a rate so fast that all is settled by the first output may be far off and do no harm. So each
feature sketches the counts that its rate governs, and compares the sketch at the true rate with the
one at the mesh's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crdme.accuracy.case import AIM, relative_error, rounded_down
from crdme.accuracy.species import Populations
from lattice.shapes.solids import Array

Sketch = Callable[[float], Array]
"""A function from a rate to the counts that it governs, over (time, count).

Each count is given as a share of all the molecules of its species.
"""

UNBOUNDED = 1e9
"""The factor on a sketched count whose size beside its species' total is unknown.

`relative_error` plays down counts that are small beside that total. This keeps it from doing so.
"""

_FINER = 2 ** (-1 / 8)  # the steps in which an h that serves is sought
_MOST_STEPS = 160  # which reach a millionth of the h that they start from


@dataclass(frozen=True)
class Feature:
    """Something in a model that the mesh must resolve.

    Attributes
    ----------
    name
        A noun phrase for messages, such as "the passage 0.02 µm wide at (0, 0, 0)".
    error
        The function from a voxel's width to the likely relative error in the counts.
    axes
        The axes along which the voxels must be narrow.
    place
        The region, membrane or faces that it is about, if any. A message names each just once.
    """

    name: str
    error: Callable[[float], float]
    axes: tuple[int, ...]
    place: str | None = None

    def error_at(self, h: Array) -> float:
        """Return the likely error with voxels of these widths.

        `h` has one width for each axis. The widest along this feature's axes counts, and with no
        such axes the error is 0.
        """
        return self.error(float(h[list(self.axes)].max())) if self.axes else 0.0

    def refined(self, h: Array) -> Array:
        """Return the widths h, reduced along this feature's axes until its error is within AIM.

        AIM is the relative error at which an h is chosen or advised. If no width that is tried
        meets it, the narrowest of them is returned.
        """
        if self.error_at(h) <= AIM:
            return h
        finer, width = h.copy(), float(h[list(self.axes)].max())
        for _ in range(_MOST_STEPS):
            width = rounded_down(width * _FINER)
            if self.error(width) <= AIM:
                break
        finer[list(self.axes)] = np.minimum(h[list(self.axes)], width)
        return finer


def error_of_rate(
    sketch: Sketch, rate: float, rate_error: Callable[[float], float]
) -> Callable[[float], float]:
    """Return a feature's `error`, given the relative error of its rate at each voxel width.

    `rate` is the true rate. The sign of its error is mostly unknown, so the mesh is taken to make
    it too fast, as it more often does. Each sketch is measured against the other, and the larger
    error is taken.
    """
    true = sketch(rate)

    def error(width: float) -> float:
        """Return the largest relative error in a sketched count's last value, peak or mean."""
        # The 1 below is the species' total, since the sketched counts are shares of it.
        meshed = sketch(rate * (1 + rate_error(width)))
        return float(
            max(relative_error(meshed, true, 1).max(), relative_error(true, meshed, 1).max())
        )

    return error


def exchange(species: Populations, name: str, times: Array, share: float) -> Sketch:
    """Return the sketch of a species that passes between a pool and the rest of its place.

    The pool is the volume behind a neck or a barrier, or in a well. It holds this `share` of the
    species `name` at equilibrium, taken as at most a half, and as 0 if any face absorbs. The
    sketch's rate is that at which a molecule leaves the pool. `species` has the rough counts and
    rates of all the model's species. One is *released* if a start or an event spreads it unevenly,
    and *made* if a reaction produces it. Its *turnover* is the rate at which a well-mixed molecule
    is lost.

    `species.reactants` are those that react with a partner or at a membrane. A *reservoir* feeds a
    species in at the absorbing faces.
    """
    turnover = min(species.turnover_rate(name), 1e100)  # an infinite one would give NaN
    is_released, is_made = name in species.released, name in species.made
    share = 0.0 if species.resolved.absorbing else min(share, 0.5)

    def sketch(rate: float) -> Array:
        """Return the counts in the pool and beyond it that depend on the rate."""
        curves = [np.zeros(len(times))]  # so that there is one, even if the rate governs nothing
        if is_released:  # all start in the pool; the counts are those in it and those beyond
            left = np.exp(-rate / (1 - share) * times)  # of the excess over equilibrium
            curves += [share + (1 - share) * left, (1 - share) * (1 - left)]
            if name in species.reactants:  # what it does in the pool goes by the time spent there
                stay = share * times + (1 - share) ** 2 * (1 - left) / rate
                curves.append(UNBOUNDED * stay / times[-1])
        if is_made or name in species.resolved.reservoirs:  # it arrives on one side, and is lost
            curves.append(rate / (rate + turnover) * -np.expm1(-(rate + turnover) * times))
        elif turnover:  # it must pass to where it is lost
            curves.append(np.exp(-rate * turnover / (rate + turnover) * times))
        return np.stack(curves, axis=1)

    return sketch
