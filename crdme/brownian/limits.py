"""Refuses what Brownian dynamics cannot simulate, and finds the longest time step for a model.

Each `_..._limits` function yields pairs of a longest dt and the name of what sets it.

A `step` in the code is one direction of a reaction, and `before` lists its reactants. A FLUX step
takes volume molecules at a membrane, and its rate is the reactivity κ. A *version* is the model
under the rates that one timed change gives.

A *kernel* is a pair's reaction rate as a function of its separation. A *contact* kernel makes
partners react on touching, and keeps them from overlapping (`exclusions`). A *bath* is a species
held at a fixed concentration, which has no molecules of its own. D is a diffusion constant, and
potentials are in kT. The *exact* method has no time step.

A *reservoir* is a concentration held at absorbing faces. `transport_fields` has an entry only for a
species with a potential, a drift or a D by region. Its `smooth_potential` and `drift` are functions
of points, or None. A change's `resolved` is its version, or None if it sets no rates. A kernel's
`peak` is its largest value at unit rate, and a *local* kernel acts only within one voxel.
"""

import math
from collections.abc import Iterator

import numpy as np

from crdme.brownian.environment.builder import used_membranes
from crdme.brownian.shapes.formulas import leaves
from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.reaction_types import ReactionType
from lattice.rates.kernels import KernelShape

# Beyond each of these limits the error of a time step passes a few percent.
_LONGEST_STEP = 0.5  # √(2 D dt) over a kernel's radius; a third of that for contact
_LIKELIEST = 0.2  # rate × dt
_BEND = 0.2  # √(2 D dt) over the size of a shape that it must resolve
_LAG = 0.02  # dt over the time to leave through a membrane
_FORCE_SAMPLES = 4096  # points at which a potential or a drift is judged
_FORCE_VERSIONS = 20  # about so many of the rates that events give are judged in that way


def check_supported(resolved: ResolvedModel, exact: bool) -> None:
    """Raise a ModelError that names any feature which the stepped or the `exact` method lacks."""
    for step in resolved.steps:
        if step.kernel and step.kernel.kind == KernelShape.LOCAL:
            raise ModelError(
                f"reactions[{step.reaction}]: the local kernel has no continuous form, so Brownian "
                "dynamics cannot simulate it. Use a doi, gaussian or contact kernel"
            )
    if exact and (reason := obstacle_to_exact(resolved)):
        raise ModelError(f"exact Brownian dynamics cannot simulate {reason}. Use time steps (dt)")
    if resolved.exclusions and (resolved.reservoirs or used_membranes(resolved)):
        raise ModelError(
            "Brownian dynamics cannot simulate a contact kernel together with "
            f"{'a reservoir' if resolved.reservoirs else 'a membrane'}. Use a doi kernel"
        )


def obstacle_to_exact(resolved: ResolvedModel) -> str | None:
    """Return the name of a feature that keeps the exact method from a model, or None."""
    confined = any(
        home for name, home in resolved.region_by_species.items() if name not in resolved.baths
    )
    features = {
        "a contact kernel": resolved.exclusions,
        "membranes": used_membranes(resolved),
        "a potential, a drift or diffusion by region": resolved.transport_fields,
        "a reservoir": resolved.reservoirs,
        "absorbing faces": resolved.absorbing,
        "confined species or a domain that is not a box": confined or not resolved.is_box,
    }
    return next((name for name, used in features.items() if used), None)


def longest_step(resolved: ResolvedModel) -> tuple[float, str]:
    """Return the dt above which a result is noticeably off, and what sets it.

    The rates that events give count too. If nothing sets a limit, the result is (inf, "").
    """
    versions = dict.fromkeys(
        [resolved, *(change.resolved for change in resolved.timeline if change.resolved)]
    )
    limits = [
        limit
        for version in versions
        for limit in (*_reaction_limits(version), *_uptake_limits(version))
    ]
    for version in list(versions)[:: len(versions) // _FORCE_VERSIONS + 1]:
        limits += _force_limits(version)
    return min([(math.inf, ""), *limits])


def _fastest(resolved: ResolvedModel, name: str) -> float:
    """Return a species' largest diffusion constant, in any region."""
    field = resolved.transport_fields.get(name)
    regional = field.region_diffusion if field else []
    return max([resolved.diffusion[name], *(value for _, value in regional)])


def _reaction_limits(resolved: ResolvedModel) -> Iterator[tuple[float, str]]:
    """Yield the limits that keep a time step's move short beside each kernel's radius, and its
    chance of each reaction small.
    """
    for step in resolved.steps:
        # The rate of one molecule or one close pair. Sources set no limit, and those of fluxes and
        # contacts come from their geometry.
        rate = step.rate if step.before and step.reaction_type != ReactionType.FLUX else 0.0
        if step.kernel and len(step.before) == 2:
            rate = 0.0 if step.contact else rate * step.kernel.peak
            longest = step.kernel.radius * _LONGEST_STEP / (3 if step.contact else 1)
            if diffusion := sum(_fastest(resolved, name) for name in step.reactants):
                yield longest**2 / (2 * diffusion), f"the radius of {step.label}"
        if 0 < rate < math.inf:
            yield _LIKELIEST / rate, f"the rate of {step.label}"


def _uptake_limits(resolved: ResolvedModel) -> Iterator[tuple[float, str]]:
    """Yield the limit that each flux into a membrane sets.

    The flux is calibrated at a flat wall, in a steady state. So a move must be short beside R, half
    the least side of the simple shapes that make up the membrane and the reactant's region. The
    flux also lags by about one step, which must be short beside the mean time to leave a ball of
    that radius, R²/15D + R/3κ.
    """
    for step in resolved.steps:
        if step.reaction_type != ReactionType.FLUX or not step.rate:
            continue
        name = step.reactants[0]
        if diffusion := _fastest(resolved, name):
            # The region whose surface the membrane is, and the reactant's; None is the domain.
            regions = resolved.membranes[str(step.membrane)].of, resolved.region_by_species[name]
            bounds = [leaf.bounds() for leaf in leaves(resolved.solid(*regions))]
            least = min(float((high - low).min()) / 2 for low, high in bounds)
            stay = least**2 / (15 * diffusion) + least / (3 * step.rate)
            limit = min((_BEND * least) ** 2 / (2 * diffusion), _LAG * stay)
            yield limit, f"the membrane of {step.label}"


def _force_limits(resolved: ResolvedModel) -> Iterator[tuple[float, str]]:
    """Yield the limits that potentials and drifts set.

    Metropolis's rule refuses steps along which a force changes much, which slows diffusion. A
    potential is judged by its curvature, averaged over Boltzmann's distribution.
    """
    size, dim = resolved.high - resolved.low, resolved.dim
    # The multiples of √2, √3 and √5, modulo 1, are evenly spread. The points keep 1% of the box
    # from its faces, which leaves room for the `shifts` of the finite differences.
    unit = np.arange(1, _FORCE_SAMPLES + 1)[:, None] * np.sqrt([2, 3, 5])[:dim] % 1
    points, shifts = resolved.low + size * (0.01 + 0.98 * unit), np.diag(size) / 200
    for name, field in resolved.transport_fields.items():
        if not (diffusion := _fastest(resolved, name)):
            continue
        if field.smooth_potential:
            here = field.smooth_potential(points)
            bends = [
                field.smooth_potential(points + shift)
                + field.smooth_potential(points - shift)
                - 2 * here
                for shift in shifts
            ]
            bend = np.max(np.abs(bends) / shifts.diagonal()[:, None] ** 2, axis=0)
            if stiffness := np.average(bend, weights=np.exp(here.min() - here)):
                # D × curvature is the rate at which a molecule relaxes in a well.
                yield _LIKELIEST / 2 / (diffusion * stiffness), f"the potential of {name}"
        if field.drift and (speed := np.linalg.norm(field.drift(points), axis=1).mean()):
            # In this time the drift carries a molecule about as far as diffusion does.
            yield diffusion / speed**2, f"the drift of {name}"
