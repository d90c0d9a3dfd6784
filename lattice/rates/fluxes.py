"""Hop rates in uneven space, from the exact steady flux in one dimension (Scharfetter and Gummel).

With ρ = exp(−U) and u = c / ρ, the flux is J = −D ρ u′. For a constant J, the contents n of two
neighbouring cells of weights Z = ∫ ρ obey, exactly,

    n_i / Z_i − n_j / Z_j = J (R_i + R_j)        R = ∫ F(s) / (D ρ) ds

where s runs across a cell toward the common face, and F is the share of its Z that lies behind s.
So a step anywhere in a cell is exact, and a sliver of a deep well is joined to the rest of that
well, which keeps it from being a trap. Across the other axes, ρ and D ρ are averaged; see the
module `barriers` for where that fails.

U is the potential in kT, c the concentration and v the drift velocity. A face has the open area A,
a cell the volume |V|, and a voxel the width h. A half is the record `HALF` of one cell toward one
of its faces, and a cell's energy is −ln of its mean ρ. Space is even where U and D are constant.

D is the diffusion constant, and a cell's node is the point at which its concentration is taken to
hold. A drift's push on a half is ∫ v·dx from the node to the face.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattice.shapes.solids import Array

Indices = NDArray[np.int64]

# A cell toward one of its faces. Lengths are in voxels, and ρ is over its mean in the cell.
HALF = np.dtype(
    [
        ("resistance", float),  # R; 1 / 2D in even space
        ("slowness", float),  # R with ρ = 1
        ("rise", float),  # of U across the voxel toward the face, jumps left out
        ("face", float),  # ρ at the face
    ]
)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What the hop rates in uneven space need to know about each cell."""

    energy: Array  # per cell, −ln of the mean of ρ
    halves: NDArray  # of HALF, over (cell, axis, low or high face)
    log_mobility: Array  # over (cell, 2): the lowest and the highest ln(D ρ) at its points


def even(diffusion: Array, dim: int) -> NDArray:
    """Return the halves of cells within which nothing varies, given each cell's D."""
    halves = np.zeros((len(diffusion), dim, 2), HALF)
    halves["resistance"] = halves["slowness"] = 0.5 / diffusion[:, None, None]
    halves["face"] = 1
    return halves


def nodes(count: int) -> Array:
    """Return one point in each of `count` equal slices of 0..1, where `count` is even.

    Every pair of slices holds the two points of Gauss's rule. These are nodes of quadrature, and
    not the cells' nodes.
    """
    index = np.arange(count)
    return (index // 2 * 2 + 1 + (2 * (index % 2) - 1) / np.sqrt(3)) / count


def halves_of(room: Array, mass: Array, carried: Array, mobility: Array) -> NDArray:
    """Return the halves of cells along one axis, as `HALF` over (cell, low or high face).

    The arguments are ∫ 1, ∫ ρ, ∫ D ρ and ∫ D over (cell, slice across that axis), with ρ divided by
    its mean in the cell. The slices are equally thick, run from the low face to the high one, and
    are even in number. Each is sampled at its point from `nodes`, and every cell must have room in
    at least one. A slice with no room takes the means of the last open one before it, or of the
    first open one if there is none before it.

    A membrane gives means over whole slices instead. A linear U's slope then comes out 13% low,
    which moves a hop's rate by 0.1% at 1 kT a voxel and 1% at 4 kT, and no equilibrium.
    """
    count, sums = room.shape[1], [room, mass, carried, mobility]
    if not room.all():
        index = np.where(room > 0, np.arange(count), -1)
        behind = np.maximum.accumulate(index, axis=1)
        nearest = np.where(behind < 0, (room > 0).argmax(axis=1)[:, None], behind)
        sums = [np.take_along_axis(values, nearest, axis=1) for values in sums]
    rho, sigma, diffusion = (values / sums[0] for values in sums[1:])
    # The slope of U between the two Gauss points of each pair, which are 2 / (√3 count) apart.
    slopes = np.log(rho[:, ::2] / rho[:, 1::2]) * (count * np.sqrt(3) / 2)
    middle = np.argsort(abs(slopes), axis=1)[:, (count // 2 - 1) // 2]
    slope = slopes[np.arange(len(slopes)), middle]  # the median in size, which no jump moves
    halves = np.zeros((len(rho), 2), HALF)
    # `::sign` puts the slices in order toward the face.
    for half, sign in zip(halves.T, (-1, 1)):
        rise = half["rise"] = sign * slope
        linear = np.exp(-rise[:, None] * (nodes(count) - 0.5))
        # This factor makes the sum over slices exact for a linear U, however steep.
        correction = np.exp(_log_exprel(rise)) * _lag(rise) / _resistance(linear, linear)
        correction /= linear.mean(axis=1)
        half["resistance"] = correction * _resistance(rho[:, ::sign], sigma[:, ::sign])
        half["slowness"] = _resistance(np.ones_like(rho), diffusion[:, ::sign])
        # ρ is carried on from the last slice's point to the face, along the slope of U.
        half["face"] = rho[:, ::sign][:, -1] * np.exp(-rise * (1 - nodes(count)[-1]))
    return halves


def _resistance(rho: Array, sigma: Array) -> Array:
    """Return ∫ F / σ ds across each cell, for ρ and σ = D ρ that are constant on each slice.

    Both are over (cell, slice), with the slices in order toward the face.
    """
    behind = np.cumsum(rho, axis=1)
    return ((behind - rho / 2) / behind[:, -1:] / sigma).mean(axis=1)


def _log_exprel(x: Array) -> Array:
    """Return ln((eˣ − 1) / x), without overflow."""
    # The floor gives the limit 0 at x = 0.
    size = np.maximum(abs(x), 1e-300)
    return np.maximum(x, 0) + np.log(-np.expm1(-size) / size)


def _lag(x: Array) -> Array:
    """Return 1/x − 1/(eˣ − 1), which is R D ρ(face) for a cell in which U rises linearly by x."""
    # Near 0 the two terms cancel, and the series is used. Past 700, eˣ would overflow.
    small = abs(x) < 1e-3
    safe = np.where(small, 1, x)
    return np.where(small, 0.5 - x / 12, 1 / safe - 1 / np.expm1(np.minimum(safe, 700)))


def _drifted(halves: NDArray, push: Array | None) -> tuple[Array, Array, Array]:
    """Return ln R, the change in ln Z, and the Péclet number of half cells under a drift.

    Along one line a drift is the potential −∫ v/D ds, taken here as 0 at the face. `push` is ∫ v·dx
    from the node to the face, or None if there is no drift. The Péclet number is positive for a
    drift toward the face. With no drift, the last two results are a single 0, which broadcasts.
    """
    resistance = np.log(halves["resistance"])
    if push is None:
        return resistance, np.zeros(1), np.zeros(1)
    # The Péclet number v h / D of the whole voxel: `push` is v h / 2, and the slowness 1 / 2D.
    peclet, rise = 4 * push * halves["slowness"], halves["rise"]
    resistance += np.log(_lag(rise - peclet) / _lag(rise))
    return resistance, _log_exprel(rise - peclet) - _log_exprel(rise), peclet


def hop_rates(
    halves: tuple[NDArray, NDArray], climb: Array, pushes: tuple[Array | None, Array | None]
) -> tuple[Array, Array]:
    """Return the effective D of each face in the rate D A / (h |V|), forward and backward.

    Forward is from the face's first cell to its second, and |V| is that of the cell that is left.
    `halves` and `pushes` hold those of the first cell and of the second, each toward this face,
    with an entry for each face. A push is None with no drift. `climb` is the second's energy less
    the first's. The ratio of the two results is exp(∫ v/D ds − `climb`).
    """
    # For each half, r is ln R, z the drift's change in ln Z, and p the Péclet number.
    (r1, z1, p1), (r2, z2, p2) = map(_drifted, halves, pushes)
    forward = -np.logaddexp(r1 + z1, r2 + z1 + climb)
    backward = -np.logaddexp(r2 + z2, r1 + z2 - climb)
    # Only the faster direction is kept. The other follows from `bias`, the logarithm of their
    # ratio, so that the ratio is exact.
    bias = (p1 - p2) / 2 - climb
    larger = np.exp(np.where(bias >= 0, forward, backward))
    return larger * np.exp(np.minimum(bias, 0)), larger * np.exp(np.minimum(-bias, 0))


def boundary_rates(halves: NDArray, push: Array | None) -> tuple[Array, Array]:
    """Return the effective D₁ and D₂ of absorbing faces, out of their cells and into them.

    `halves` are those of the cells toward the faces, and `push` is None with no drift. Where such a
    face holds the concentration c, the flux out through it is (D₁ n/|V| − D₂ c) / (h/2), for n
    molecules in the cell.
    """
    resistance, weight, _ = _drifted(halves, push)
    return np.exp(-resistance - weight) / 2, np.exp(-resistance) / halves["face"] / 2
