"""A constant species must act as a plentiful simulated one would in its place."""

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Difference, Reaction, Species
from crdme.model.model import resolved_of

LEVEL = 1e5
NUCLEUS = Ball(0.6, [1, 1])
REGIONS = {
    "nucleus": NUCLEUS,
    "around": Ball(0.9, [1, 1]),
    "outside": Difference([Box([2, 2]), NUCLEUS]),
    "left": Box([1, 2]),
    "outside_left": Difference([Box([1, 2]), NUCLEUS]),
    "corner": Box([0.2, 0.2]),
    "past_the_walls": Box([2, 4], origin=[-1, -1]),
    "almost_all": Box([1.98, 1.98], origin=[0.01, 0.01]),
}


def model_with(reaction, others, surface_of="nucleus", region=None, constant=True):
    """Return a square with the membrane m, in which L is a bath or else plentiful and fast."""
    ligand = Species(
        "L", diffusion=100, constant=constant, region=region, initial={"concentration": LEVEL}
    )
    membranes = {"m": {"of": surface_of}}
    return crdme.Model(
        Box([2, 2]), [ligand, *others], [reaction], regions=REGIONS, membranes=membranes
    )


def adsorption(surface_of, region):
    """Return the one step of L -> C, by which the bath sticks to the membrane."""
    bound = Species("C", diffusion=1, membrane="m")
    (step,) = resolved_of(model_with(Reaction("L -> C", rate=1), [bound], surface_of, region)).steps
    return step


@pytest.mark.parametrize(
    ("surface_of", "region", "sides", "confined_to"),
    [
        ("nucleus", None, 2, None),
        ("nucleus", "nucleus", 1, None),
        ("nucleus", "outside", 1, None),
        ("nucleus", "around", 2, None),
        ("nucleus", "left", 2, "left"),
        ("nucleus", "outside_left", 1, "outside_left"),
        ("domain", None, 1, None),
        ("domain", "outside", 1, None),
        ("domain", "left", 1, "left"),
        ("past_the_walls", None, 2, None),
        ("almost_all", None, 2, None),
    ],
)
def test_a_bath_meets_a_membrane_only_where_it_lives(surface_of, region, sides, confined_to):
    step = adsorption(surface_of, region)
    assert (step.rate, step.region) == (sides * LEVEL, confined_to)


def test_a_bath_that_never_touches_the_membrane_is_refused():
    with pytest.raises(crdme.ModelError, match="'corner', which never touches the membrane 'm'"):
        adsorption("nucleus", "corner")


def test_a_bath_on_both_sides_of_only_part_of_a_membrane_warns():
    # Three of the region's four sides lie on the domain's wall.
    with pytest.warns(UserWarning, match="both sides of only part of 'm'.*one side throughout"):
        assert adsorption("left", None).rate == LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("region", [None, "nucleus"])
@pytest.mark.parametrize(
    "reaction",
    [
        Reaction("L <-> B", rate=1e-4, off_rate=1, membrane="m"),
        Reaction("L + R <-> R + B", k_on=1e-5, k_off=0.01, kernel=crdme.Local()),
        Reaction("B + R <-> R + L", k_on=0.01, k_off=1e-5, kernel=crdme.Local()),
    ],
    ids=lambda reaction: reaction.equation,
)
def test_transport_from_a_bath_is_that_from_a_plentiful_species(reaction, region):
    others = [
        Species("B", diffusion=100, region=region),
        Species("R", diffusion=10, membrane="m", initial=100),
    ]
    with_bath, simulated = (
        crdme.mean_field(model_with(reaction, others, constant=constant), times=[0.05, 5], h=0.25)
        .counts.sel(species="B")
        .values
        for constant in (True, False)
    )
    # The simulated L loses at most 400 of its 400,000 molecules.
    np.testing.assert_allclose(with_bath, simulated, rtol=2e-3)


@pytest.mark.parametrize("key", ["rate", "off_rate"])
def test_an_unbinding_written_first_takes_its_rate_from_either_key(key):
    species = [Species("A", diffusion=1), Species("C", diffusion=1)]
    model = model_with(Reaction("C <-> A + L", k_on=2, **{key: 3}), species)
    assert {step.label: step.rate for step in resolved_of(model).steps} == {
        "C -> A": 3,
        "A -> C": 2 * LEVEL,
    }


def test_periodic_faces_are_no_part_of_a_slab_s_membrane():
    model = crdme.Model(
        Box([2, 2], boundary="periodic"),
        [
            Species("L", constant=True, initial={"concentration": LEVEL}),
            Species("C", diffusion=1, membrane="m"),
        ],
        [Reaction("L -> C", rate=1)],
        regions={"slab": Box([2, 1], origin=[0, 0.5])},
        membranes={"m": {"of": "slab"}},
    )
    assert resolved_of(model).steps[0].rate == 2 * LEVEL
