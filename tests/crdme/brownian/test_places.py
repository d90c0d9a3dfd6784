"""Products that appear anywhere, several starts, uneven reservoirs, and parts of a membrane."""

import numpy as np
import pytest

import crdme
from crdme import Ball, Box, Doi, Membrane, Reaction
from crdme.brownian.tables import BrownianTables
from crdme.model.model import resolved_of
from tests.helpers import agree, counts, distributed_as, final, model

ANYWHERE = {"type": "anywhere"}
CAP = Box([50, 50, 50], origin=[-25, -25, 10])  # a quarter of the sphere of radius 20
AREA, VOLUME = 1600 * np.pi, 4 / 3 * np.pi * 8000
PARTS = {"regions": {"cap": CAP}, "membranes": {"pm": Membrane(), "patch": Membrane(within="cap")}}
WHOLE, PATCH = {"membrane": "pm"}, {"membrane": "patch"}


def simulate(built, times, dt, **more):
    return crdme.bd.simulate(built, times=times, dt=dt, seed=1, **more)


def coarse():
    return pytest.warns(UserWarning, match="too coarse")


def test_products_appear_evenly_on_another_membrane_and_in_a_region():
    species = {"R": WHOLE | {"initial": 3000}, "E": {"membrane": "inner"}, "N": {"region": "core"}}
    built = model(
        Ball(20),
        species,
        Reaction("R <-> E", rate=3, off_rate=1, placement=ANYWHERE),
        Reaction("R -> R + N", rate=1, placement=ANYWHERE),
        diffusion=0,
        regions={"core": Ball(5)},
        membranes={"pm": Membrane(), "inner": Membrane("core")},
    )
    result = simulate(built, [0.5], 0.05, record=True)
    points, kinds = result["positions"].values[0, 0], result["molecule_species"].values[0, 0]
    agree(kinds[kinds < 2], 0.75 * -np.expm1(-2))
    radii = np.linalg.norm(points, axis=1)
    np.testing.assert_allclose(radii[kinds < 2], np.where(kinds[kinds < 2], 5, 20))
    distributed_as(np.histogram(points[kinds == 1, 2], 8, (-5, 5))[0], np.ones(8))
    distributed_as(np.histogram(radii[kinds == 2] ** 3, 8, (0, 125))[0], np.ones(8))


@pytest.mark.parametrize(
    "how", [{"dt": 0.1}, pytest.param({"method": "exact"}, marks=pytest.mark.slow)]
)
def test_only_molecules_in_the_reactions_region_are_carried_off(how):
    reaction = Reaction("A -> B", rate=1, region="left", placement=ANYWHERE)
    built = model([4, 1], {"A": 8000, "B": 0}, reaction, diffusion=0, regions={"left": Box([1, 1])})
    result = crdme.bd.simulate(built, times=[1], record=True, seed=1, **how)
    made = result["molecule_species"].values[0, 0] == 1
    agree(made, -np.expm1(-1) / 4)
    distributed_as(np.histogram(result["positions"].values[0, 0, made, 0], 4)[0], np.ones(4))


def test_a_species_has_several_starts():
    starts = [{"count": 30, "at": [0, 0, 20]}, {"count": 50, "at": [20, 0, 0]}]
    inner = [{"count": 7, "at": [1, 2, 3]}, {"count": 9, "region": "cap"}]
    built = model(Ball(20), {"M": WHOLE | {"initial": starts}, "A": {"initial": inner}}, **PARTS)
    points = simulate(built, [0], 1e-6, record=True)["positions"].values[0, 0]
    expected = [[0, 0, 20]] * 30 + [[20, 0, 0]] * 50 + [[1, 2, 3]] * 7
    np.testing.assert_allclose(points[:87], expected, atol=1e-9)
    assert len(points) == 96 and (points[87:, 2] >= 10).all()


@pytest.mark.parametrize("place", [{}, WHOLE])
def test_the_profile_between_two_reservoirs_is_a_straight_line(place):
    chamber = Box([10, 2], boundary=["absorb", "reflect"])
    species = {"L": place | {"reservoir": {"x_low": 100, "x_high": 20}}}
    built = model(chamber, species, diffusion=100, membranes={"pm": Membrane()})
    x = simulate(built, [1], 4e-3, runs=8, record=True)["positions"].values[:, 0, :, 0]
    found, expected = np.histogram(x[~np.isnan(x)], 5, (0, 10))[0], 32 * np.linspace(92, 28, 5)
    assert (abs(found - expected) < 4 * expected**0.5).all()


def test_a_species_converts_between_a_patch_and_the_whole_membrane():
    reaction = Reaction("W <-> P", rate=4e3, off_rate=1e3)
    built = model(Ball(20), {"W": WHOLE | {"initial": 1500}, "P": PATCH}, reaction, **PARTS)
    result = simulate(built, [5e-3], 4e-5, record=True)
    confined = result["molecule_species"].values[0, 0] == 1
    agree(confined, 0.5)
    assert result["positions"].values[0, 0, confined, 2].min() > 10 - 1e-6


def test_a_pair_binds_across_the_border_of_a_patch():
    """With the complex free to roam, the weights are k_d × both areas, and the whole area."""
    reaction = Reaction("P + W <-> C", kernel=Doi(10, 2e4), kd=4 / AREA)
    built = model(
        Ball(20), {"P": PATCH, "W": WHOLE, "C": WHOLE | {"initial": 1}}, reaction, **PARTS
    )
    with coarse():
        agree(counts(simulate(built, np.arange(3, 1500) * 2e-3, 1e-4), "C")[0], 0.5)


@pytest.mark.parametrize("adsorbs_in", [{"region": "cap"}, {}])
def test_one_way_steps_are_each_others_reverse_only_where_both_happen(adsorbs_in):
    """Bound molecules stay put, so each place is in its own balance, even at a long step."""
    species = {"L": 3000, "Lm": WHOLE | {"diffusion": 0}}
    on = [Reaction("L -> Lm", rate=2e5, region="cap"), Reaction("L -> Lm", rate=1e5, **adsorbs_in)]
    built = model(Ball(20), species, *on, Reaction("Lm -> L", rate=2e4), **PARTS)
    with coarse():
        bound = counts(simulate(built, np.arange(2, 22) * 1e-3, 4e-5), "Lm")[0]
    held = AREA * (10 / 4 + (5 / 4 if adsorbs_in else 5))
    agree(bound / 3000, held / (held + VOLUME))


def test_a_step_outside_its_reverses_region_keeps_its_own_rate():
    species = {
        "L": 0,
        "Lm": WHOLE | {"diffusion": 0, "initial": {"count": 4000, "at": [0, 0, -20]}},
    }
    reactions = Reaction("L -> Lm", rate=1e6, region="cap"), Reaction("Lm -> L", rate=5e3)
    with coarse():
        result = simulate(model(Ball(20), species, *reactions, **PARTS), [4e-5], 4e-5)
    agree(np.arange(4000) < final(result, "Lm")[0], np.exp(-0.2))


def spot(centre, width):
    def density(*axes):
        return np.exp(-sum((x - c) ** 2 for x, c in zip(axes, centre)) / (2 * width**2))

    return density


@pytest.mark.parametrize("centre", [[50.7, 49.1, 50.2], [100 * 25 / 51 + 0.2, 50.1, 49.8]])
def test_a_start_keeps_the_shape_of_a_peak_narrower_than_the_samplers_boxes(centre):
    """The second peak reaches across a face between two boxes."""
    start = {"count": 4000, "density": spot(centre, 0.2)}
    built = model([100] * 3, {"A": {"diffusion": 0, "initial": start}})
    offsets = (simulate(built, [1e-6], 1e-6, record=True)["positions"].values[0, 0] - centre) / 0.2
    agree(offsets, [0, 0, 0])
    agree(offsets**2, [1, 1, 1])


def test_the_bound_on_a_membrane_holds_a_peak_between_its_samples():
    start = {"count": 1, "density": spot([12, 0, 16], 0.05)}
    built = model(Ball(20), {"R": WHOLE | {"initial": start}}, membranes={"pm": Membrane()})
    (sampler,) = BrownianTables(resolved_of(built), 1e-6).start.samplers
    assert start["density"](*sampler.samples.T).max() < 0.5
    assert 1 <= sampler.bound <= 1.25
