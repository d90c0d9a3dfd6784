"""Gives the correction by which probes reproduce a membrane's uptake.

A membrane takes up a volume molecule by *probes*. At the rate ν the molecule casts a line, drawn
like a step of spread σ, and reacts if that meets the membrane. The flux is then κ' c with
κ' = ν σ / √(2π), on any shape. Probes reach past the depleted layer, so the flux κ c of the model
needs κ' = κ / (1 + lag), which is finite for κ = ∞ too. The *lag* is g × load, where the *load* is
κ σ / D, with κ summed over the channels that take the molecule at that place. A step and its
reverse are both divided by 1 + the sum of their lags, which keeps their equilibrium.

Here c is the concentration at the membrane, κ its reactivity, and σ = √(2 D dt). A *channel*, or
step, is one direction of a reaction. Its `rule` lists the uptakes that act on its reactant or on
its product. Each of those may be confined to a `region`, and its membrane may be confined `within`
another; -1 stands for none.
"""

import math

from crdme.brownian.shapes.layout import Environment, Rule
from crdme.brownian.shapes.solids import borders
from lattice.compile.jit import inline, inner, never_inline
from lattice.mesh.geometry import Point


@inline
def _overreach(strength: float) -> float:
    """Return g at this ν dt: a fit, good to 1e-3, to the steps' steady state at a flat wall."""
    return 0.8905 + 0.1105 * strength - 0.0125 * strength**2


@inner
def lag_of(load: float) -> float:
    """Return the lag that solves lag = g × load, by fixed-point iteration.

    g depends on ν dt, which is √(π/2) load / (1 + lag). It varies so little that 19 rounds are
    ample. This function is called from Python as well as from compiled code.

    An infinite load gives an infinite lag.
    """
    if math.isinf(load):
        return load
    lag = load * _overreach(0.0)
    for _ in range(19):
        lag = load * _overreach(load / (1 + lag) * math.sqrt(math.pi / 2))
    return lag


@inner
def local_lag(env: Environment, rule: Rule, site: Point, normal: Point) -> tuple[float, bool]:
    """Return a channel's lag at a site of its membrane, and whether an uptake undoes it there.

    `normal` is the membrane's at the site. An uptake counts if its regions hold the site, or reach
    it from one side (`borders`). It `takes_product` if it acts on the channel's product and not on
    its reactant, and it `undoes` the channel if it is the reverse. The product's lag is added only
    if the reverse is among those that count.
    """
    never_inline()
    on_reactant = on_product = 0.0
    undone = False
    for index in range(rule.uptakes[0], rule.uptakes[1]):
        uptake = env.uptakes[index]
        in_region = uptake.region < 0 or borders(env, uptake.region, site, normal)
        if in_region and (uptake.within < 0 or borders(env, uptake.within, site, normal)):
            undone |= uptake.undoes
            if uptake.takes_product:
                on_product += uptake.load
            else:
                on_reactant += uptake.load
    return lag_of(on_reactant) + (lag_of(on_product) if undone else 0.0), undone
