"""The hybrid method against closed forms, exact runs and the mean field.

The closed forms are sampled along one long run, at times far enough apart to be independent.
"""

import numpy as np
import pytest
from scipy import stats

import crdme
from benchmarks.hybrid import puff_statistics, puffs
from crdme import Ball, Box, Doi, Event, Local, Membrane, Reaction
from tests.helpers import agree, alike, counts, final, model

FIXED = {"diffusion": 0}


def hybrid(built, *arguments, **keywords):
    return crdme.simulate(
        built, *arguments, **{"method": "hybrid", "seed": 1, "workers": 1} | keywords
    )


def agree_in_mean_and_variance(samples, mean, variance):
    agree(samples, mean)
    agree((samples - mean) ** 2, variance)


def test_a_gene_that_a_field_switches_on_has_the_telegraph_law():
    a, b, m, decay, level = 0.6, 0.9, 20.0, 1.0, 1e6
    gene = {"diffusion": 0, "initial": {"count": 1, "at": [0.3, 0.3, 0.3]}}
    built = model(
        [1, 1, 1],
        {"F": level, "off": gene, "on": FIXED, "M": 0},
        Reaction("F + off <-> on", kernel=Doi(0.005), k_on=a / level, k_off=b),
        Reaction("on -> on + M", rate=m),
        Reaction("M -> 0", rate=decay),
        diffusion=1,
    )
    result = hybrid(built, times=8.0 * np.arange(1, 2501), h=0.5)
    assert result.attrs["continuous"] in ("F", ["F"])
    mean, fano = m * a / (decay * (a + b)), 1 + m * b / ((a + b) * (a + b + decay))
    agree_in_mean_and_variance(counts(result, "M")[0], mean, fano * mean)
    np.testing.assert_allclose(counts(result, "F") + counts(result, "on"), level, rtol=1e-12)


def channel(a, b, inflow=1e4, decay=1.0):
    return model(
        Box([1, 1, 1], well_mixed=True),
        {"shut": 1, "open": 0, "F": 0},
        Reaction("shut <-> open", rate=a, off_rate=b),
        Reaction("open -> open + F", rate=inflow),
        Reaction("F -> 0", rate=decay),
    )


@pytest.mark.parametrize("samples", [100, pytest.param(800, marks=pytest.mark.slow)])
def test_a_channel_that_feeds_a_field_gives_the_beta_law(samples):
    result = hybrid(channel(0.7, 1.2), times=4.0 * np.arange(2, samples + 2))
    shares, law = counts(result, "F")[0] / 1e4, stats.beta(0.7, 1.2)
    agree_in_mean_and_variance(shares, law.mean(), law.var())
    assert stats.kstest(shares, law.cdf).pvalue > 6e-5


def test_the_error_falls_with_dt():
    """A field that is held while it is drawn on decays as by Euler's method."""
    built = model([1, 1], {"F": 2e5, "M": 0}, Reaction("F -> M", rate=1), diffusion=0)
    left = [
        final(hybrid(built, times=[1], h=1, continuous=["F"], dt=dt), "F")[0] / 2e5
        for dt in (0.25, 0.0625, 0.0025)
    ]
    errors, noise = abs(np.array(left) - np.exp(-1)), (0.37 * 0.63 / 2e5) ** 0.5
    assert errors[0] > 3 * errors[1] > 12 * noise and errors[2] < 4 * noise


def cell(kinase=300, receptors=30):
    species = {
        "K": kinase,
        "Kp": 0,
        "R": {"membrane": "pm", "initial": receptors, "diffusion": 0.1},
        "RK": {"membrane": "pm", "diffusion": 0.1},
    }
    reactions = (
        Reaction("K + R <-> RK", kernel=Doi(0.01), k_on=2e-3, k_off=1),
        Reaction("RK -> R + Kp", rate=2),
        Reaction("Kp -> K", rate=0.2),
    )
    ball = Ball(0.5, center=[0, 0, 0])
    return model(ball, species, *reactions, diffusion=1, membranes={"pm": Membrane()})


def test_with_no_fields_it_is_the_exact_sampler():
    given = {"t_end": 0.6, "h": 0.25, "runs": 3}
    ours, exact = hybrid(cell(), continuous=[], **given), hybrid(cell(), method="thinning", **given)
    assert exact["fired"].sum() > 20
    for name in "counts", "fired", "hops":
        np.testing.assert_array_equal(ours[name], exact[name])


def test_with_all_fields_it_is_the_mean_field():
    built, given = cell(3000, 1000), {"times": [0.1, 0.5, 2], "h": 0.25, "record": True}
    ours = hybrid(built, continuous=["K", "Kp", "R", "RK"], **given)
    limit = crdme.mean_field(built, **given)
    for name in "counts", "fired", "voxel_counts":
        np.testing.assert_allclose(ours[name], limit[name], rtol=3e-4, atol=1e-4)


@pytest.mark.slow
def test_receptors_that_turn_over_a_field_agree_with_exact_runs():
    given = {"times": [0.5, 2], "h": 0.25, "runs": 240}
    ours = hybrid(cell(600), continuous=["K"], **given)
    alike(ours["counts"], hybrid(cell(600), method="thinning", **given)["counts"])


def test_a_catalyst_depletes_its_field_and_still_works_at_its_k_on():
    """A fixed enzyme at half its diffusion limit."""
    enzyme = {"diffusion": 0, "initial": {"count": 1, "at": [0.475, 0.475, 0.475]}}
    built = model(
        Box([1, 1, 1], boundary="periodic"),
        {"S": 1e6, "E": enzyme, "P": 0},
        Reaction("S + E -> P + E", kernel=Doi(0.01), k_on=0.06),
        diffusion=1,
    )
    result = hybrid(built, times=[2, 3], h=0.05, continuous=["S", "P"])
    first, second = counts(result, "S")[0]
    # In a periodic cube of side L the others' images lower the resistance by 2.837 / (4π D L).
    assert np.log(first / second) == pytest.approx(1 / (1 / 0.06 - 2.837 / (4 * np.pi)), rel=0.01)


def test_a_brief_pulse_is_felt_whatever_dt_is():
    """A spike that lasts a millionth of the run switches each sensor with the chance 1 − 1/e."""
    built = model(
        Box([1, 1, 1], well_mixed=True),
        {"F": 0, "idle": 4000, "fired": 0},
        Reaction("F -> 0", rate=1e6),
        Reaction("F + idle -> F + fired", k_on=1),
        events=[Event(at=0.3, add={"F": 1e6})],
    )
    result = hybrid(built, times=[1])
    assert abs(final(result, "fired")[0] / 4000 - (1 - np.exp(-1))) < 4 * 0.0076


def test_a_cluster_of_sinks_shields_itself_as_in_the_mean_field():
    sinks = {"diffusion": 0, "initial": {"count": 200, "at": [0.5, 0.5, 0.5]}}
    built = model(
        [1, 1, 1],
        {"F": 1e5, "free": sinks, "busy": FIXED},
        Reaction("F + free -> busy", kernel=Local(), k_on=0.004),
        Reaction("busy -> free", rate=1e5),
        diffusion=1,
    )
    given = {"times": [0.2], "h": 0.2}
    limit = float(crdme.mean_field(built, **given)["fired"][0, 0, 0])
    assert limit < 0.7 * 0.004 * 200 * 1e5 * 0.2
    assert float(hybrid(built, **given)["fired"][0, 0, 0]) == pytest.approx(limit, rel=0.04)


def test_fields_with_a_potential_a_reservoir_and_a_bath_set_the_rates_of_molecules():
    """F is Boltzmann's profile from a reservoir at x = 0, and each M is made from it."""
    slope = {"type": "linear", "gradient": [2, 0]}
    built = model(
        Box([1, 1], boundary=[["absorb", "reflect"], "reflect"]),
        {
            "F": {"reservoir": 1e4, "potential": slope, "diffusion": 100},
            "B": {"initial": {"concentration": 2}, "constant": True},
            "M": FIXED,
        },
        Reaction("F + B -> F + B + M", kernel=Local(), k_on=0.25),
        regions={"far": Box([0.5, 1], origin=[0.5, 0])},
    )
    result = hybrid(built, times=[1, 2], h=0.125, continuous=["F"], by_region=True)
    limit = crdme.mean_field(built, times=[1, 2], h=0.125, by_region=True)["region_counts"]
    found = result["region_counts"]
    np.testing.assert_allclose(found.sel(species="F"), limit.sel(species="F"), rtol=1e-3)
    assert found.sel(species="F")[0, -1, 0] == pytest.approx(1e4 * -np.expm1(-2) / 2, rel=0.01)
    expected = limit.sel(species="M")
    assert (abs(found.sel(species="M") - expected) < 4 * expected**0.5).all()


@pytest.mark.parametrize("fields", [["A"], ["B"], ["A", "B"]])
def test_products_are_placed_anywhere_whichever_side_is_a_field(fields):
    built = model(
        [3, 1],
        {"A": {"initial": 6000, "region": "left"}, "B": {"region": "right"}},
        Reaction("A <-> B", rate=2, off_rate=1, placement={"type": "anywhere"}),
        diffusion=0.01,
        regions={"left": Box([1, 1]), "right": Box([1, 1], origin=[2, 0])},
    )
    result = hybrid(built, times=[0.5], h=0.5, continuous=fields, record=True)
    share = 2 / 3 * -np.expm1(-1.5)
    assert abs(final(result, "B")[0] - 6000 * share) < 4 * (6000 * share * (1 - share)) ** 0.5
    assert result["counts"].sum() == pytest.approx(6000, rel=1e-12)
    right = result["voxel_counts"].sel(species="B")[0, 0, 4:].values
    assert abs(right - right.mean()).max() < 4 * right.mean() ** 0.5


@pytest.mark.slow
def test_channels_that_open_each_other_puff_as_in_exact_runs():
    given = {"times": np.arange(1, 1001) * 1e-3, "runs": 12}
    with pytest.warns(UserWarning, match="too few molecules for a field: Ca"):
        ours = puff_statistics(hybrid(puffs(), continuous=["Ca", "B", "CaB"], **given))
    exact = puff_statistics(hybrid(puffs(), method="thinning", **given))
    for name in ours:
        alike(ours[name], exact[name])
    assert exact["puffs per second"].mean() > 2  # so there were puffs to compare
