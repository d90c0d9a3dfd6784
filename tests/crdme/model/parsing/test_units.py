"""Quantities, measured constants, and the two parsers."""

import contextlib
import math

import pint
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import crdme
from crdme import Doi, Reaction
from crdme.model.model import resolved_of
from crdme.model.parsing.equations import parse_equation
from crdme.model.parsing.quantities import parse_quantity
from tests.helpers import agree, annihilation, binding, model, periodic, refused

NM_S = {"length": "nm", "time": "s"}


@pytest.mark.parametrize(
    "text",
    [
        "1 um^2/s",
        "1 µm²/s",
        "1 μm**2 s^-1",
        "1e-8 cm2/s",
        "1×10⁻¹² m²·s⁻¹",
        "60 micrometer^2/min",
        1e6,
        pint.Quantity(1, "um**2/s"),
    ],
)
def test_spellings_of_one_quantity(text):
    built = model([9, 9], {"A": 1}, diffusion=text, units=NM_S)
    assert resolved_of(built).diffusion["A"] == pytest.approx(1e6, rel=1e-14)


def test_two_systems_of_units_give_the_same_rates():
    def rates(length, time, per_second):
        reaction = Reaction("A + B <-> C", kernel=Doi("10 nm", k_on="1e7 /M/s"), kd="0.5 uM")
        units = {"length": length, "time": time}
        built = model(
            ["50 nm"] * 3,
            dict.fromkeys("ABC", "80 uM"),
            reaction,
            diffusion="1 um^2/s",
            units=units,
        )
        system, voxel = crdme.discretize(built, "5 nm"), (0, 1, 2)
        found = system.binding_rate(voxel, (1, 1, 1)), system.unbinding_rate(voxel)
        return [rate * per_second for rate in found] + [resolved_of(built).initial[0]]

    assert rates("um", "ms", 1e3) == pytest.approx(rates("nm", "s", 1), rel=1e-9)  # s is a root
    assert rates("nm", "s", 1)[2] == 6


def test_results_carry_units():
    built = model([9, 9], {"A": 1}, diffusion=1, units={"length": "um", "time": "ms"})
    result = crdme.simulate(built, "0.002 s", h="3000 nm", record=True)
    assert (float(result["time"][-1]), result["time"].units, result["x"].units) == (2, "ms", "um")


def test_dimensions_and_mixtures_are_checked():
    reaction = Reaction("A + B -> 0", kernel=Doi(1, k_on="1e7 /M/s"))
    refused("k_on.*2D", model, [9, 9], {"A": 1, "B": 1}, reaction, units=NM_S)
    refused(r"species.A.diffusion.*has a unit", model, [9, 9], {"A": 1}, diffusion="1 um^2/s")
    refused(r"species.A.diffusion.*no unit", model, ["9 nm", "9 nm"], {"A": 1}, diffusion=1)


def test_k_on_inverts_the_doi_constant():
    z = 10 * math.sqrt(1e5 / 2e6)
    k_on = 4 * math.pi * 2e6 * 10 * (1 - math.tanh(z) / z)
    built = binding([50] * 3, kernel=Doi(10, k_on=k_on), off_rate=None, k_off=7)
    assert resolved_of(built).steps[0].rate == pytest.approx(1e5, rel=1e-10)
    assert crdme.audit(built, 10).kd == pytest.approx([7 / k_on])
    refused("radius above 20", annihilation, [50] * 3, Doi(10, k_on=4 * math.pi * 2e6 * 20))


def test_in_two_dimensions_k_on_is_reaction_limited():
    built = annihilation([50, 50], Doi(10, k_on=1e9))
    assert resolved_of(built).steps[0].rate == pytest.approx(1e9 / math.pi / 100)
    assert "reaction-limited" in str(built)


@pytest.mark.parametrize("kind", [Doi, crdme.Gaussian, crdme.Contact])
def test_a_dilute_pair_shows_its_k_on_as_h_falls(kind):
    """In a periodic cube of side L the mean time is V/k − 2.837 L²/4πD, up to O(ε²/D)."""
    built = annihilation(periodic(200, 200, 200), kind(10, k_on=1.2e8))
    shown = [
        200**3 / (crdme.mean_reaction_time(built, h) + 2.837 * 200**2 / (8e6 * math.pi))
        for h in (8, 4, 2)
    ]
    errors = [abs(k / 1.2e8 - 1) for k in shown]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.012


def test_sampled_decay_shows_k_on():
    built = annihilation(periodic(1000, 1000, 1000), Doi(10, k_on=5e7), count=100)
    result = crdme.simulate(built, times=[0.2], h=4, runs=30, seed=1)
    mixed = crdme.simulate(
        annihilation([1000] * 3, crdme.Local(5e7), 100), times=[0.2], h=1000, runs=3000, seed=1
    )
    agree(result["counts"][:, 0, 0], float(mixed["counts"][:, 0, 0].mean()), 0.1)


def texts(*pieces):
    return st.one_of(
        st.text(max_size=40), st.lists(st.sampled_from(pieces), max_size=14).map("".join)
    )


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(
    texts(
        "9",
        "1e999",
        "0",
        ".",
        "-",
        "**",
        "^",
        "²",
        "(",
        ")",
        "/",
        "*",
        " ",
        "nm",
        "M",
        "s",
        "degC",
        "pc",
        "10",
    )
)
@example("9**9**9 nm")
@example("1 " + "(" * 5000)
@example("1 ((((pc^9)^9)^9)^9)")
def test_a_quantity_is_a_number_or_an_error(text):
    with contextlib.suppress(crdme.ModelError):
        assert isinstance(parse_quantity(text)[0], float)
        assert math.isfinite(
            resolved_of(model([9, 9], {"A": 1}, diffusion=text, units=NM_S)).diffusion["A"]
        )


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(texts("A", "B_1", "2", "999999999", "0", "∅", " ", "+", "->", "<->", "⇌", "*", "-", "²"))
def test_an_equation_reads_back_or_is_an_error(text):
    try:
        equation = parse_equation(text)
    except crdme.ModelError:
        return
    assert parse_equation(str(equation)) == equation


def test_a_tower_of_powers_is_refused():
    refused("cannot read", parse_quantity, "9**9**9 nm")


def test_likely_slips_warn():
    with pytest.warns(UserWarning, match="0.012 molecules.*rounds to none"):
        crdme.simulate(model([100] * 3, {"A": "20 nM"}, units=NM_S), times=[0], h=50)
    built = model([9, 9], {"A": 1}, diffusion="d", parameters={"d": "1 um^2/s"}, units=NM_S)
    with pytest.warns(UserWarning, match=r"d = 2 is in the model's nm\^2/s"):
        built.with_parameters(d=2)


def test_a_sweep_keeps_the_unit_that_it_is_given():
    built = model([100] * 3, {"A": "c"}, parameters={"c": "5 uM"}, units=NM_S)
    result = crdme.sweep(built, {"c": ["10 uM", "0.1 mM"]}, times=[0], h=50)
    assert result["c"].units == "uM" and result["counts"].sel(c=100).item() == 60
