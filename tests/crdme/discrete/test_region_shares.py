"""Counts by region, for molecules that cannot move and for potentials that change."""

import math

import pytest

import crdme
from crdme import Ball, Box, Doi, Event, Membrane, Reaction
from tests.helpers import agree, model

# These counts must be right however coarse the mesh is beside the regions.
REGIONS = {"motor": Ball(0.025, center=[0.53, 0.44]), "left": Box([0.57, 1])}
IN_MOTOR = {"diffusion": 0, "initial": {"count": 34, "region": "motor"}}
FIXED = {"diffusion": 0}


def built(species, *reactions, **more):
    return model([1, 1], species, *reactions, diffusion=1, regions=REGIONS, **more)


def solved(*arguments, times=(1,), **more):
    result = crdme.mean_field(built(*arguments, **more), times=times, h=0.2, by_region=True)
    return result["region_counts"].isel(run=0)


def test_fixed_molecules_and_their_complexes_are_counted_whole_in_every_run():
    binding = Reaction("Y + M <-> C", kernel=Doi(0.01, 100), off_rate=3)
    motor = built({"M": IN_MOTOR, "Y": 100, "C": FIXED}, binding)
    counts = crdme.simulate(motor, 1, h=0.2, runs=3, seed=1, by_region=True)["region_counts"]
    assert counts.sel(species=["M", "C"]).sum("species").to_numpy() == pytest.approx(34)
    assert counts.sel(species="C", region="motor")[:, -1].min() > 0


def test_several_starts_are_each_counted_where_they_are():
    starts = [{"count": 5, "at": [0.53, 0.44]}, {"count": 7, "at": [0.59, 0.44]}, {"count": 1000}]
    counts = solved({"M": FIXED | {"initial": starts}}).sel(species="M")[0]
    assert counts.to_numpy() == pytest.approx([1012, 5 + 1000 * math.pi * 0.025**2, 575], rel=1e-3)


def test_what_a_reaction_or_an_event_makes_in_a_region_stays_there():
    species = {"A": 100, "B": FIXED, "C": FIXED, "D": FIXED}
    reactions = Reaction("A -> B", rate=50, region="motor"), Reaction("B -> C", rate=1)
    adding = Event(0.5, add={"D": {"count": 9, "region": "motor"}})
    counts = solved(species, *reactions, events=[adding]).sel(species=["B", "C", "D"])[0]
    assert counts.min() > 1
    assert counts.sel(region="motor").to_numpy() == pytest.approx(counts[0].to_numpy())


def test_a_bleach_empties_its_region_of_fixed_molecules():
    bleach = Event(0.5, convert={"equation": "M -> B", "region": "left"})
    counts = solved({"M": FIXED | {"initial": 1000}, "B": FIXED}, events=[bleach], times=[0.2, 1])
    assert counts.sel(region="left").to_numpy().ravel() == pytest.approx([570, 0, 0, 570], abs=0.01)


@pytest.mark.parametrize("place", [{}, {"membrane": "pm"}])
def test_a_reaction_in_a_region_reaches_all_the_fixed_molecules_there(place):
    regions = {"spot": Ball(0.02, center=[0.53, 0])}
    species = {"M": {"initial": {"count": 34, "region": "spot"}} | place, "B": place}
    reaction = Reaction("M -> B", rate=1, region="spot")
    spot = model(
        [1, 1], species, reaction, diffusion=0, regions=regions, membranes={"pm": Membrane()}
    )
    left = crdme.mean_field(spot, times=[1], h=0.2)["counts"].sel(species="M")
    assert left.item() == pytest.approx(34 / math.e, rel=1e-4)
    runs = crdme.simulate(spot, times=[1], h=0.2, runs=100, seed=1)["counts"].sel(species="M")
    agree(runs, 34 / math.e)


def test_molecules_that_an_event_sets_free_are_counted_by_their_cells_again():
    freed = Event(0.5, set={"speed": 10})
    species = {"M": IN_MOTOR | {"diffusion": "speed"}}
    counts = solved(species, events=[freed], parameters={"speed": 0}, times=[0.2, 2])
    assert counts.sel(region="left").to_numpy().ravel() == pytest.approx([34, 34 * 0.57], rel=1e-4)


def test_fixed_molecules_that_the_mesh_cannot_tell_apart_are_warned_of():
    species = {
        "M": IN_MOTOR,
        "N": FIXED | {"initial": {"count": 34, "at": [0.59, 0.5]}},
        "C": FIXED,
    }
    with pytest.warns(crdme.MeshWarning, match="by region of C are approximate"):
        solved(species, Reaction("M -> C", rate=1), Reaction("N -> C", rate=0.01))


def test_shares_follow_a_potential_that_an_event_changes():
    well = {"type": "step", "region": "drop", "energy": "depth"}
    switched = model(
        [1, 1],
        {"A": {"initial": 1000, "potential": well}},
        diffusion=1,
        regions={"drop": Ball(0.2, center=[0.5, 0.5])},
        parameters={"depth": 0},
        events=[Event(0.01, set={"depth": -3})],
    )
    area, options = math.pi * 0.04, {"times": [0.005, 2], "h": 0.1, "by_region": True}
    exact = [1000 * area, 1000 / (1 + (1 / area - 1) * math.exp(-3))]
    mean, runs = (
        crdme.mean_field(switched, **options),
        crdme.simulate(switched, runs=8, seed=1, **options),
    )
    assert mean["region_counts"].sel(region="drop").to_numpy().ravel() == pytest.approx(
        exact, rel=1e-3
    )
    agree(runs["region_counts"].sel(region="drop", species="A"), exact)
