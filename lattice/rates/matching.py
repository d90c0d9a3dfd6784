"""Finds the factor s on a kernel's rate that gives the lattice the particle model's rate constant.

Averaged over voxels a kernel is spread out, and so is reached more easily. What is matched is the
resistance D / k. For partners that last in 2D, that is ln(outer / a) / 2π, so it is the length a
that is matched. For partners that do not last it is the screened resistance, which is finite.

A kernel is a pair's reaction rate as a function of its separation, and its reach is the distance
beyond which it is zero. The particle model is the same pair in continuous space. k is the steady
rate constant, D the pair's relative diffusion constant, and a the radius of the perfect absorber
that has the same k. A sink (see `sinks`) gives each kernel's flux k / D from the strengths, rate /
D. The stencil is the set of voxel offsets at which the pair can react. `screening` is the chance
that a pair is still reactive after a time, as terms (share, decay rate / D); partners "last" if
that rate is 0.

G is the Green's function of diffusion. `outer` is the radius from which partners come in 2D, and
`excluded` the contact radius, within which the two cannot come. A side is an axis's number of
voxels and whether it is periodic; it is None for an axis that is taken as endless. A mesh that is
very fine beside the kernels is solved on one whose voxels are `finer` times as wide. Errors fall as
h², so the logarithm of a factor or a ratio found there is divided by finer².

A kernel's `mass` is its integral at unit rate, so the well-mixed k / D is strength × mass. Its
`kind` is flat within a BALL, a GAUSSIAN, a SPHERE that reacts on contact, or LOCAL to one voxel.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from lattice.rates.green import UNSCREENED, Screening, Side, short_axes
from lattice.rates.kernels import Kernel, KernelShape
from lattice.rates.sinks import Sink, lattice_sink, offset_rates, radial_sink
from lattice.shapes.solids import Array

MAX_FACTOR = 100.0
"""If a rate so many times higher does not give the constant, there is no match."""

# The most voxels across a kernel's reach that are solved for in 3D; in 2D, four times as many.
# The error on a finer mesh, a few parts in a thousand, is that of this one scaled by h².
_FINEST = {
    KernelShape.BALL: 16,
    KernelShape.GAUSSIAN: 28,
    KernelShape.SPHERE: 10,
    KernelShape.LOCAL: 1,
}
_FINEST_MIXED = 40  # for kernels of several sizes, so that the smaller is still resolved
_OUTER = 8  # times the stencil's radius: there the lattice's G is the continuum's, to 1e-4
_SCREENED_RADIUS = 2 * math.exp(-np.euler_gamma)  # K₀(r / ℓ) tends to ln(this × ℓ / r)


@dataclass(frozen=True, eq=False)
class Encounter:
    """Compares how a pair of species meets on an endless lattice and in the particle model.

    It is made by `encounter`. A strength is a kernel's rate over the pair's relative diffusion
    constant, and strengths come one per kernel.
    """

    kernels: tuple[Kernel, ...]
    h: tuple[float, ...]  # the voxel widths that are solved on
    excluded: float  # the contact radius, or 0
    sides: tuple[Side | None, ...]  # of the axes that are too short to be taken as endless
    finer: float  # the true mesh's widths are h over this
    screening: Screening = UNSCREENED

    @cached_property
    def outer(self) -> float:
        """Return a radius well outside the stencil, to which resistances are measured in 2D."""
        return _OUTER * (max(self.excluded, *(k.reach for k in self.kernels)) + 2 * max(self.h))

    @cached_property
    def lattice(self) -> Sink:
        """Return the sink on the lattice."""
        return lattice_sink(self.kernels, self.h, self.excluded, self.outer, self.screening)

    @cached_property
    def particles(self) -> Sink:
        """Return the sink in the particle model."""
        return radial_sink(self.kernels, self.excluded, self.outer, self.screening)

    def far_resistance(self, far: float) -> float:
        """Return what both sinks' resistances gain if partners come from the distance `far`.

        It is 0 in 3D, and if `far` is 0. The distance is taken to be at least the stencil's radius.
        """
        if len(self.h) != 2 or not far:
            return 0.0
        return _far_resistance(max(far, self.outer / _OUTER), self.outer, self.screening)

    def ratios(self, strengths: ArrayLike, factors: ArrayLike = 1.0, far: float = 0.0) -> Array:
        """Return each kernel's constant on the lattice, with these factors, over the particles'.

        In 2D both are for partners that come from the distance `far`; 0 adds no resistance for it.
        The ratio is inf for a kernel that has no flux in the particle model.
        """
        inside, excess = self._short_axes
        given = inside * np.asarray(strengths, float)
        meshed = self.lattice.fluxes(given * np.asarray(factors) ** self.finer**2)
        true = self.particles.fluxes(given)
        shared = max(-excess, 0) + self.far_resistance(far)  # the resistance that both have
        # A resistance R in series divides every kernel's flux by 1 + R × the total flux.
        meshed = meshed / (1 + meshed.sum() * (shared + excess))
        true = true / (1 + true.sum() * shared)
        return np.divide(meshed, true, np.full(len(true), np.inf), where=true > 0) ** self.finer**-2

    def common_factor(
        self, strengths: ArrayLike, multiples: ArrayLike = 1.0, added: ArrayLike = 0.0
    ) -> Array:
        """Return the one s for all the kernels that matches their summed constant, or NaN.

        The result has the shape of `multiples`: there is one s for each multiple of the
        `strengths`. `added` is a resistance that the mesh has beyond the endless lattice's, for
        each multiple. NaN means that no s up to `MAX_FACTOR` gives the constant.
        """
        inside, excess = self._short_axes[0], np.add(self._short_axes[1], added)
        given, inverse = inside * np.asarray(strengths, float), 1 / np.asarray(multiples, float)
        # At the multiple x, a sink's flux is Σ c / (1/x + μ), where μ are the `values` and c the
        # `weights`. `wanted` is the resistance that the endless lattice must have.
        values, weights = self.particles.modes(given)
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted = 1 / (1 / (inverse[..., None] + values) @ weights.sum(axis=0)) - excess
        values, weights = self.lattice.modes(given)
        # Solve 1 / Σ c / (y + μ) = wanted for y = 1 / (s × multiple). The left side is concave, so
        # Newton's steps rise to the root. If the first does not rise, s is past its limit.
        y = inverse / MAX_FACTOR
        for step in range(60):  # only a bound: the loop ends once every y has settled
            terms = 1 / (y[..., None] + values)
            flux = terms @ weights.sum(axis=0)
            change = (wanted * flux - 1) * flux / (terms**2 @ weights.sum(axis=0))
            y = np.where(np.isfinite(change) & ((change >= 0) | (step > 0)), y + change, np.nan)
            if not (abs(change) > 1e-12 * y).any():
                break
        return (inverse / y) ** self.finer**-2

    def factors(self, strengths: ArrayLike, fixed: ArrayLike = math.nan) -> Array:
        """Return, for each kernel, the s that matches its own share of the constant, or NaN.

        A kernel whose entry in `fixed` is a number keeps that as its factor; NaN there marks those
        that are to be solved for. If none is fixed and all the kernels are equal, they get one s.
        If there is no match, every factor that was to be solved for is NaN.
        """
        free = np.isnan(fixed) & np.ones(len(self.kernels), bool)
        factors = np.where(free, self.common_factor(strengths), fixed)
        if (free.all() and len(set(self.kernels)) == 1) or not np.isfinite(factors).all():
            return factors

        def errors(logs: Array) -> Array:
            """Set the free factors to exp(logs), and return the logarithms of their ratios."""
            factors[free] = np.exp(logs)
            return np.log(self.ratios(strengths, factors)[free])

        logs = np.log(factors[free])
        for _ in range(30):  # Newton's method in ln s, with slopes by differences
            if not np.isfinite(error := errors(logs)).all() or logs.max() > math.log(MAX_FACTOR):
                break
            if abs(error).max() < 1e-8:
                return factors
            # A step of 1e-5 is far above round-off, and gives slopes good to about that share.
            slopes = [(errors(logs + 1e-5 * unit) - error) / 1e-5 for unit in np.eye(len(logs))]
            # No step changes a factor by more than e, so that a poor slope cannot throw it far.
            logs = logs - np.clip(np.linalg.lstsq(np.transpose(slopes), error)[0], -1, 1)
        return np.where(free, np.nan, fixed)

    @cached_property
    def _short_axes(self) -> tuple[float, float]:
        """Return two corrections for the axes in `sides`, which are too short to count as endless.

        The first is the share of the kernel that their walls leave. The second is the resistance
        that the lattice has there beyond the particle model's, and may be negative. Both are worked
        out for the kernel of the largest radius. With no such axis they are 1 and 0.
        """
        if not any(self.sides):
            return 1.0, 0.0
        kernel = max(self.kernels, key=lambda k: k.radius)
        shape = tuple(math.ceil(kernel.reach / width) + 1 for width in self.h)
        shares = (offset_rates(kernel, self.h, shape) / kernel.mass).ravel()
        offsets = np.indices(shape).reshape(len(shape), -1)
        inside = np.ones(len(shares))
        for offset, side in zip(offsets, self.sides):
            if side is not None and not side[1]:
                # Between walls n voxels apart, this share of the pairs at an offset fits.
                inside *= np.maximum(1 - offset / side[0], 0)
        # The variance of the pair's separation along each axis, on the lattice and in the
        # continuum. The latter is rough: it is a sphere's radius² / dim, and for a ball it lies
        # between that and the radius² / (dim + 2) of its volume.
        meshed_spread = (offsets**2 @ shares) * np.square(self.h)
        spread = kernel.radius**2 / (kernel.dim + (kernel.kind == KernelShape.BALL))
        excess = short_axes(self.h, self.sides, spread, meshed_spread, self.screening)
        return float(inside @ shares), excess


@lru_cache(maxsize=256)
def encounter(
    kernels: tuple[Kernel, ...],
    h: tuple[float, ...],
    excluded: float = 0.0,
    sides: tuple[Side | None, ...] = (),
    screening: Screening = UNSCREENED,
) -> Encounter:
    """Return the encounter of a pair with these kernels, on voxels of the widths h.

    `excluded` is the pair's contact radius, or 0. `sides` has each axis's side, or is empty if all
    are endless. A mesh that is very fine beside the kernels is solved on a coarser one.
    """
    shapes = set(kernels)
    if excluded:
        shapes.add(Kernel(KernelShape.SPHERE, excluded, len(h)))
    mixed = len(shapes) > 1 and not excluded
    # `finest` is the least width of a voxel that is solved on.
    finest = max(k.reach / (_FINEST_MIXED if mixed else _FINEST[k.kind]) for k in shapes)
    if len(h) == 2:
        finest /= 4
    finer = max(finest / max(h), 1)
    solved = tuple(max(width * finer, finest) for width in h)
    # An axis that was coarsened no longer has its own number of voxels, and is taken as endless.
    sides = tuple(side if true == used else None for side, true, used in zip(sides, h, solved))
    return Encounter(kernels, solved, excluded, sides, finer, screening)


def slowing(
    kernels: tuple[Kernel, ...],
    strengths: ArrayLike,
    excluded: float = 0.0,
    screening: Screening = UNSCREENED,
    far: float = math.inf,
) -> Array:
    """Return each kernel's constant in the particle model, over its well-mixed constant.

    In 2D partners come from no further than `far`, which must be finite if they last.
    """
    strengths = np.asarray(strengths, float)
    outer = _OUTER * max(excluded, *(kernel.reach for kernel in kernels))
    fluxes = radial_sink(kernels, excluded, outer, screening).fluxes(strengths)
    if kernels[0].dim == 2:
        fluxes /= 1 + fluxes.sum() * _far_resistance(max(far, outer / _OUTER), outer, screening)
    return fluxes / (strengths * [kernel.mass for kernel in kernels])


def _far_resistance(far: float, outer: float, screening: Screening) -> float:
    """Return the resistance that a sink in 2D gains if its partners come from the distance `far`.

    For partners that last, `far` takes the place of `outer`, which adds ln(far / outer) / 2π.
    Screened ones come from about their screening length 1 / √rate, so for them `far` counts only if
    it is nearer than that.
    """
    logs = 0.0
    for share, rate in screening:
        if rate:
            logs += share * min(math.log(far * math.sqrt(rate) / _SCREENED_RADIUS), 0)
        else:
            logs += share * math.log(far / outer)
    return logs / (2 * math.pi)
