"""What Brownian dynamics cannot simulate, and the time steps that are too coarse for a model."""

import math
from collections.abc import Iterator

import numpy as np

from crdme.bd.shapes.formulas import leaves
from crdme.bd.terrain.survey import used_membranes
from crdme.errors import ModelError
from crdme.model.forms import Form
from crdme.model.scheme import Scheme
from lattice.rates.kernels import Kind

_LONGEST_STEP = 0.5  # of a kernel's radius; a third of that for contact
_LIKELIEST = 0.2  # rate × dt
_BEND = 0.2  # a step's spread, over the size of a shape that it must resolve
_LAG = 0.02


def check(scheme: Scheme, exact: bool) -> None:
    for step in scheme.steps:
        if step.kernel and step.kernel.kind == Kind.LOCAL:
            raise ModelError(
                f"reactions[{step.reaction}]: the local kernel has no continuous form, so Brownian "
                "dynamics cannot simulate it. Use a doi, gaussian or contact kernel"
            )
    if exact and (reason := obstacle(scheme)):
        raise ModelError(f"exact Brownian dynamics cannot simulate {reason}. Use time steps (dt)")
    if scheme.exclusions and (scheme.reservoirs or used_membranes(scheme)):
        raise ModelError(
            "Brownian dynamics cannot simulate a contact kernel together with "
            f"{'a reservoir' if scheme.reservoirs else 'a membrane'}. Use a doi kernel"
        )


def obstacle(scheme: Scheme) -> str | None:
    """What keeps the exact method from a model, if anything does."""
    confined = any(home for name, home in scheme.homes.items() if name not in scheme.baths)
    features = {
        "a contact kernel": scheme.exclusions,
        "membranes": used_membranes(scheme),
        "a potential, a drift or diffusion by region": scheme.landscapes,
        "a reservoir": scheme.reservoirs,
        "absorbing faces": scheme.absorbing,
        "confined species or a domain that is not a box": confined or not scheme.is_box,
    }
    return next((name for name, used in features.items() if used), None)


def longest_step(first: Scheme) -> tuple[float, str]:
    """The dt above which a result is noticeably off, under any of the model's rates, and why."""
    schemes = dict.fromkeys([first, *(change.scheme for change in first.timeline if change.scheme)])
    limits = [limit for own in schemes for limit in (*_kinetic(own), *_curved(own))]
    for own in list(schemes)[:: len(schemes) // 20 + 1]:
        limits += _forced(own)
    return min([(math.inf, ""), *limits])


def _fastest(scheme: Scheme, name: str) -> float:
    regional = scheme.landscapes[name].diffusion if name in scheme.landscapes else []
    return max([scheme.diffusion[name], *(value for _, value in regional)])


def _kinetic(scheme: Scheme) -> Iterator[tuple[float, str]]:
    for step in scheme.steps:
        rate = step.rate if step.before and step.form != Form.FLUX else 0.0
        if step.kernel and len(step.before) == 2:
            rate *= 0 if step.contact else step.kernel.peak
            longest = step.kernel.radius * _LONGEST_STEP / (3 if step.contact else 1)
            if diffusion := sum(_fastest(scheme, name) for name in step.reactants):
                yield longest**2 / (2 * diffusion), f"the radius of {step.label}"
        if 0 < rate < math.inf:
            yield _LIKELIEST / rate, f"the rate of {step.label}"


def _curved(scheme: Scheme) -> Iterator[tuple[float, str]]:
    """A flux into a membrane is calibrated at a flat wall, in a steady state. It lags by about one
    step, which is to be short beside the time to leave a ball of the membrane's size."""
    for step in scheme.steps:
        if step.form == Form.FLUX and (diffusion := _fastest(scheme, name := step.reactants[0])):
            regions = scheme.membranes[str(step.membrane)].of, scheme.homes[name]
            bounds = [leaf.bounds() for leaf in leaves(scheme.solid(*regions))]
            least = min(float((high - low).min()) / 2 for low, high in bounds)
            stay = least**2 / (15 * diffusion) + least / (3 * step.rate or math.inf)
            limit = min((_BEND * least) ** 2 / (2 * diffusion), _LAG * stay)
            yield limit if step.rate else math.inf, f"the membrane of {step.label}"


def _forced(scheme: Scheme) -> Iterator[tuple[float, str]]:
    """Metropolis's rule refuses steps where a force changes much along one, which slows them."""
    size, dim = scheme.high - scheme.low, scheme.dim
    unit = np.arange(1, 4097)[:, None] * np.sqrt([2, 3, 5])[:dim] % 1
    points, shifts = scheme.low + size * (0.01 + 0.98 * unit), np.diag(size) / 200
    for name, own in scheme.landscapes.items():
        if not (diffusion := _fastest(scheme, name)):
            continue
        if own.smooth:
            here = own.smooth(points)
            bends = [own.smooth(points + s) + own.smooth(points - s) - 2 * here for s in shifts]
            bend = np.max(np.abs(bends) / shifts.diagonal()[:, None] ** 2, axis=0)
            if stiffness := np.average(bend, weights=np.exp(here.min() - here)):
                yield _LIKELIEST / 2 / (diffusion * stiffness), f"the potential of {name}"
        if own.drift and (speed := np.linalg.norm(own.drift(points), axis=1).mean()):
            yield diffusion / speed**2, f"the drift of {name}"
