"""Converts between a kernel's microscopic rate and the rate constant that is measured.

Both are per unordered pair, and `diffusion` is the sum of the two molecules' constants. A kernel's
`dim` is that of the space that it acts in, so it is one less for two partners on a membrane. Below
three dimensions no diffusion-influenced constant exists, so there, and for the local kernel, the
constant is the reaction-limited one, rate × ∫β.

β(r) is the kernel at a rate of 1, `kernel.mass` is its integral ∫β, ε is its radius, and D is
`diffusion`. BALL is Doi's kernel, SPHERE reacts at contact, and LOCAL within one voxel. The
diffusion limit, 4πDε, is the constant of a sphere that absorbs every partner that touches it. A
kernel's capture radius is that of the absorbing sphere with the same constant.
"""

import math

from crdme.errors import ModelError
from lattice.rates.kernels import Kernel, KernelShape

# A Gaussian's capture radius grows as √log(rate), without bound. Past this many radii the rate
# is too high to simulate, and the cut-off would start to count.
_GAUSSIAN_CAPTURE = 2.0

IMMOBILE = "k_on needs a partner that diffuses; give the kernel's rate instead"


def reaction_limited(kernel: Kernel) -> bool:
    """Return whether a kernel's constant is defined as rate × ∫β, with no slowing by diffusion."""
    return kernel.dim < 3 or kernel.kind == KernelShape.LOCAL


def macroscopic(kernel: Kernel, rate: float, diffusion: float) -> float:
    """Return the steady rate constant of a kernel with this rate, in a dilute solution.

    In three dimensions it is 0 if neither molecule moves, unless the kernel is LOCAL.
    """
    intrinsic = rate * kernel.mass
    if reaction_limited(kernel):
        return intrinsic
    limit = 4 * math.pi * diffusion * kernel.radius
    return limit * _capture(kernel.kind, intrinsic / limit) if limit else 0.0


def microscopic(kernel: Kernel, constant: float, diffusion: float, what: str = "k_on") -> float:
    """Return the rate at which a kernel has this constant, or refuse one past its diffusion limit.

    `what` names the constant in that message. For a Gaussian the limit is taken as twice 4πDε.
    """
    if reaction_limited(kernel) or constant == 0:
        return constant / kernel.mass
    if diffusion == 0:
        raise ModelError(IMMOBILE)
    from scipy.optimize import brentq

    limit = 4 * math.pi * diffusion * kernel.radius
    most = _GAUSSIAN_CAPTURE if kernel.kind == KernelShape.GAUSSIAN else 1.0
    share = constant / limit
    if share >= most * (1 - 1e-9):  # at the limit but for round-off, the rate would be infinite
        raise ModelError(
            f"{what} is {share / most:.4g} times the diffusion limit at this radius. It needs a "
            f"radius above {kernel.radius * share / most:.4g}. (In the model's units, the pair's "
            f"constant is {constant:.4g}, and the diffusion constants add up to {diffusion:.4g}.)"
        )
    # Solve for x = ln(rate × ∫β / limit). Diffusion only slows, so x is at least ln(share). Both
    # ends of the bracket are moved out a little, so that round-off cannot put the root outside it.
    low = high = math.log(share)
    while _capture(kernel.kind, math.exp(high)) < share:
        high += 1
    root = brentq(
        lambda x: _capture(kernel.kind, math.exp(x)) - share, low - 1, high + 1e-6, xtol=1e-15
    )
    return math.exp(root) * limit / kernel.mass


def _capture(kind: KernelShape, strength: float) -> float:
    """Return a kernel's rate constant, given its `strength`, rate × ∫β. Both are in units of 4πDε.

    So the result is also the capture radius over ε.
    """
    if kind == KernelShape.SPHERE:  # Collins and Kimball's
        return strength / (1 + strength)
    if kind == KernelShape.BALL:  # z is ε √(rate / D)
        z = math.sqrt(3 * strength)
        if z < 0.03:  # by its series, where the formula would lose digits
            return z**2 / 3 - 2 * z**4 / 15 + 17 * z**6 / 315 - 62 * z**8 / 2835
        return 1 - math.tanh(z) / z
    from scipy.integrate import solve_ivp

    # The Gaussian, β ∝ exp(−3 r² / 2ε²), has no closed form.
    # Let a(r) be the capture radius of the kernel cut off at r.
    # Then a(0) = 0, and a' = (rate β / D) (r − a)², in radii. `peak` is rate β(0) / D at a strength
    # of 1. By 5 radii β has fallen by exp(−37.5), so the integration ends there.
    peak = 4 * math.pi * (3 / (2 * math.pi)) ** 1.5

    def slope(r: float, scaled: list[float]) -> list[float]:
        """Return the derivative of a / strength, at the distance r in radii."""
        return [peak * math.exp(-1.5 * r * r) * (r - strength * scaled[0]) ** 2]

    tolerance = 1e-14 / max(strength, 1)  # of a / strength, so that a itself is good to 1e-14
    solution = solve_ivp(slope, (0, 5), [0.0], "LSODA", rtol=1e-12, atol=tolerance)
    return strength * float(solution.y[0, -1])
