"""How long two molecules remain a reactive pair, against closed forms."""

import numpy as np
import pytest

from crdme import Doi, Reaction
from crdme.model.model import resolved_of
from lattice.rates.green import UNSCREENED
from tests.helpers import model

KERNEL = Doi(0.1, 100)
WAVES = np.array([0.01, 1, 30, 1e4])  # q², at which Green's functions are compared


def memory(pair, *reactions, **diffusion):
    """All species have D = ½ unless told, so that a pair's is 1."""
    species = {name: {"diffusion": diffusion.get(name, 0.5)} for name in "ABCEIJP"}
    resolved = resolved_of(model([9, 9], species, Reaction(pair, kernel=KERNEL), *reactions))
    return resolved.lifetimes.memory(resolved.steps[0], 1.0, {})


def transform(found):
    return sum(share / (WAVES + rate) for share, rate in found.screening)


def step(equation, rate, off_rate=None):
    return Reaction(equation, rate=rate, off_rate=off_rate)


def test_the_losses_of_both_partners_add_and_a_catalyst_is_not_lost():
    assert memory("A + B -> 0", step("A -> A + C", 9)).screening == UNSCREENED
    found = memory("A + B -> 0", step("A -> 0", 2), step("B -> C", 3), step("B -> C + P", 4))
    assert found == (((1, 9),), 9)
    assert memory("A + A -> 0", step("A -> 0", 2)).loss_rate == 4


def test_a_swap_with_a_fast_form_is_a_plain_loss():
    assert memory("A + E -> I + E", step("A <-> I", 13, 36), I=3000) == (((1, 13),), 13)


def test_a_switch_in_place_leaves_the_active_share_unscreened():
    found = memory("A + B -> 0", step("A <-> I", 3, 1))
    assert transform(found) == pytest.approx(0.25 / WAVES + 0.75 / (WAVES + 4), rel=2e-4)


def test_two_partners_that_switch_remember_by_the_product_of_their_chances():
    found = memory("A + B -> 0", step("A <-> I", 1, 1), step("B <-> J", 1, 1))
    exact = 0.25 / WAVES + 0.5 / (WAVES + 2) + 0.25 / (WAVES + 4)
    assert transform(found) == pytest.approx(exact, rel=4e-4)


def test_a_cycle_through_two_idle_forms_keeps_the_active_share():
    found = memory("A + B -> 0", step("A -> I", 1), step("I -> J", 2), step("J -> A", 2))
    assert found.screening[0] == pytest.approx((0.5, 0), abs=1e-4)


@pytest.mark.parametrize(("forward", "decay"), [(0, 0), (2, 0), (0, 5)])
def test_a_product_that_reverts_in_place_fills_the_hole(forward, decay):
    """With a decay of 5, the two modes have one rate."""
    found = memory("A + E -> P + E", step("A <-> P", forward, 5), step("A -> 0", decay))
    determinant = (WAVES + forward + decay) * (WAVES + 5) - 5 * forward
    assert transform(found) == pytest.approx(WAVES / determinant, rel=3e-4)


def test_a_form_that_stays_and_reacts_alike_is_no_loss():
    alike = Reaction("I + B -> 0", kernel=KERNEL)
    assert memory("A + B -> 0", alike, step("A <-> I", 50, 50)).loss_rate == 0
    assert memory("A + B -> 0", alike, step("A -> I", 50), I=100).loss_rate == 50
    only_one_decays = memory("A + B -> 0", alike, step("A <-> I", 1e4, 1e4), step("I -> 0", 2))
    assert only_one_decays.loss_rate == pytest.approx(1, rel=1e-3)


def test_a_complex_that_rebinds_at_once_has_not_parted():
    def loss_rate(binding):
        parting = Reaction("I + J <-> A", kernel=Doi(0.1, binding), off_rate=7)
        return memory("A + B -> 0", parting).loss_rate

    assert loss_rate(0.01) == pytest.approx(7, rel=1e-3)
    assert loss_rate(1e4) < 0.1
