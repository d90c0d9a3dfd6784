"""Hybrid runs as a user meets them: choices, warnings, refusals, events, and saved work."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import crdme
from crdme import Box, Contact, Doi, Event, Local, Reaction
from crdme.discrete.discretization import Discretization
from crdme.hybrid.plan import plan_hybrid
from crdme.model.model import resolved_of
from crdme.model.settings import Schedule, run_arguments
from tests.helpers import counts, final, model, refused
from tests.net_files import net

LEFT = {"left": Box([0.5, 1])}


def hybrid(built, *arguments, **keywords):
    usual = {"method": "hybrid", "seed": 1, "workers": 1, "h": 0.25}
    return crdme.simulate(built, *arguments, **usual | keywords)


def enzymes(substrate=2000, **more):
    """Sampled steps take from a field and give to one, and a catalyst drives a term."""
    return model(
        [1, 1],
        {"S": {"initial": {"count": substrate, "region": "left"}}, "P": 1500, "E": 20, "ES": 0},
        Reaction("E + S <-> ES", kernel=Local(), k_on="k", k_off=2),
        Reaction("ES -> E + P", rate=3),
        Reaction("P + ES -> S + ES", kernel=Local(), k_on=0.005),
        diffusion=1,
        regions=LEFT,
        parameters={"k": 4 / substrate},
        **more,
    )


def test_the_fields_and_dt_are_chosen_and_explained(capsys):
    result = hybrid(enzymes(), 0.2)
    said = capsys.readouterr().err
    assert "the fields are S, P" in said and "molecules are E, ES" in said and "no noise" in said
    assert f"dt = {result.attrs['dt']:g}" in said and result["counts"].dtype == float
    assert (counts(result, "E") % 1 == 0).all() and final(result, "S")[0] % 1


@pytest.mark.parametrize("h", [0.25, 0.03125])
def test_totals_are_kept_and_nothing_is_negative(h):
    """At the finer h most cells hold less than the molecule that an event takes."""
    result = hybrid(
        enzymes(300), times=np.linspace(0, 0.3, 7), h=h, continuous=["S", "P"], record=True
    )
    total = sum(counts(result, name) for name in ("S", "P", "ES"))
    np.testing.assert_allclose(total, 1800, rtol=1e-13)
    assert result["voxel_counts"].min() >= 0 and result["fired"][0, 0, 0] > 10
    np.testing.assert_allclose(result["voxel_counts"].sum(("x", "y")), result["counts"], rtol=1e-6)
    (bound, parted), (done, _), (back, _) = result["fired"].values[0]
    assert final(result, "S")[0] == pytest.approx(300 - bound + parted + back, abs=1e-2)
    assert final(result, "ES")[0] == bound - parted - done


def test_each_piece_gives_only_the_whole_molecules_that_it_has():
    rooms = crdme.Union([Box([1, 1]), Box([1, 1], origin=[2, 0])])
    starts = [{"count": 300, "at": [0.1, 0.1]}, {"concentration": 0.75}]
    with pytest.warns(UserWarning, match="pieces|too few molecules"):
        built = model(
            rooms, {"F": {"initial": starts}, "M": 0}, Reaction("F -> M", rate=1), diffusion=1
        )
        result = hybrid(built, times=[30], continuous=["F"], dt=0.5, record=True)
    field = result["voxel_counts"].sel(species="F")[0, 0]
    assert final(result, "M")[0] == 300
    np.testing.assert_allclose([field[:4].sum(), field[8:].sum()], 0.75, rtol=1e-2)


def test_fields_have_no_limit_and_cost_nothing_more():
    result = hybrid(enzymes(1e15), 0.1)
    assert counts(result, "S")[0, 0] == pytest.approx(1e15) and final(result, "ES")[0] > 0
    refused("limit", hybrid, enzymes(1e15), 0.1, continuous=["P"])


def test_events_convert_between_fields_and_molecules_in_order():
    events = [
        Event(at=1, convert={"equation": "F -> M", "region": "left"}),
        Event(at=1, add={"F": 100, "M": 5}),
        Event(at=2, convert={"equation": "M -> G"}),
        Event(at=2, add={"M": 7}),
        Event(at=3, convert={"equation": "G -> F", "fraction": 0.5}, set={"k": 1}),
    ]
    decay = Reaction("F -> 0", rate="k")
    species = {"F": 2000, "G": 0, "M": 0}
    built = model(
        [1, 1], species, decay, diffusion=0, regions=LEFT, events=events, parameters={"k": 0}
    )
    result = hybrid(built, times=[0, 1, 2, 3, 4], continuous=["F", "G"], by_region=True)
    expected = [[2000, 0, 0], [1100, 0, 1005], [1100, 1005, 7], [1602.5, 502.5, 7]]
    np.testing.assert_allclose(result["counts"][0, :4], expected, rtol=1e-12)
    assert final(result, "F")[0] == pytest.approx(1602.5 / np.e, rel=1e-3)
    left = result["region_counts"].sel(region="left", run=0)
    assert 1000 <= left.sel(species="M", time=1) == left.sel(species="G", time=2)


def test_molecules_can_be_tracked_through_steps_with_fields():
    result = hybrid(enzymes(), times=[0, 0.1, 0.2], record=True, track=["E"])
    assert result["tracks"].shape[2] == 20 and np.isfinite(result["tracks"]).all()
    assert (result["tracks"][0, 0] != result["tracks"][0, -1]).any()


def test_a_run_is_the_same_however_it_is_paused_saved_and_sent():
    events = [
        Event(at=0.05, set={"k": 0.01}),
        Event(at=0.1, convert={"equation": "P -> E", "fraction": 0.01}),
    ]
    resolved = resolved_of(enzymes(events=events))
    run = run_arguments(resolved, times=[0.05, 0.1, 0.15])
    schedule = Schedule.of(resolved, run)
    plan = plan_hybrid(Discretization(resolved, np.full(2, 0.1), sampled=False), run, schedule)
    sent = pickle.loads(cloudpickle.dumps(plan))
    straight, paused = (each.engine(schedule.times, np.ones(3, bool)) for each in (plan, sent))
    for number in 1, 0:  # an earlier run leaves no trace
        straight.start(5, number)
        while not straight.advance(3):
            pass
    paused.start(5, 0)
    pauses = 0
    while not paused.advance(3, 40):
        state, pauses = paused.save(), pauses + 1
        paused = sent.engine(schedule.times, np.ones(3, bool))
        assert paused.restore(state)
    assert pauses > 50
    for ours, theirs in (paused.tally(), straight.tally()), (paused.frame(), straight.frame()):
        for name in ours:
            np.testing.assert_array_equal(ours[name], theirs[name])


def test_threads_executors_and_checkpoints_give_the_same_runs(tmp_path):
    given = {"times": [0.05, 0.1], "runs": 3, "record": True}
    plain = hybrid(enzymes(), **given)
    xr.testing.assert_equal(hybrid(enzymes(), **given, workers=2), plain)
    with ThreadPoolExecutor(1) as pool:
        xr.testing.assert_equal(hybrid(enzymes(), **given, executor=pool), plain)
    hybrid(enzymes(), **given | {"runs": 1}, checkpoint=tmp_path / "saved.db")
    xr.testing.assert_equal(hybrid(enzymes(), **given, checkpoint=tmp_path / "saved.db"), plain)


def test_a_sweep_takes_the_method():
    result = crdme.sweep(
        enzymes(), {"k": [0, 0.01]}, t_end=0.1, h=0.25, method="hybrid", seed=1, workers=1
    )
    bound = result["counts"].sel(species="ES")[:, 0, -1].values
    assert bound[0] == 0 < bound[1]


def test_choices_that_cannot_be_trusted_name_the_species():
    with (
        pytest.warns(UserWarning, match=r"too few molecules for a field: ES \(about"),
        pytest.warns(crdme.MeshWarning, match="too coarse for the 0.14 that S diffuses"),
    ):
        hybrid(enzymes(), 0.01, continuous=["S", "P", "ES"])
    fast = Reaction("F + M <-> C", kernel=Doi(0.05), k_on=0.5, k_off=1e3)
    with pytest.warns(UserWarning, match=r"one molecule's return matters: F \(by 25%\)"):
        hybrid(model([1, 1, 1], {"F": 2000, "M": 2, "C": 0}, fast, diffusion=1), 1e-3)
    limited = Reaction("F + G -> 0", kernel=Doi(0.01, 1e5))
    with pytest.warns(UserWarning, match=r"faster than in an exact run: F \+ G"):
        hybrid(model([1, 1, 1], {"F": 2000, "G": 2000}, limited, diffusion=1), 1e-4)
    planar = Reaction("F + G -> 0", kernel=Doi(0.05, 1e3))
    with pytest.warns(UserWarning, match=r"faster than in an exact run: F \+ G"):
        hybrid(model([1, 1], {"F": 2000, "G": 2000}, planar, diffusion=1), 1e-6)


def test_bad_input_is_refused_before_any_run():
    refused("unknown species.*Q", hybrid, enzymes(), 1, continuous=["Q"])
    refused("S is tracked", hybrid, enzymes(), 1, continuous=["S"], track=["S"], record=True)
    refused("limit of 1e\\+10 exchanges", hybrid, enzymes(), 1, dt=1e-12)
    touching = Reaction("A + B -> 0", kernel=Contact(0.25, 1))
    built = model(
        [1, 1], {"A": 1, "B": 1, "F": 2000}, touching, Reaction("F -> A", rate=1), diffusion=1
    )
    refused("A is in A \\+ B -> 0, whose contact kernel", hybrid, built, 1, continuous=["A"])
    refused("contact kernel of A \\+ B while", hybrid, built, 1e-3, continuous=["F"], h=0.05)


def test_a_coupled_step_with_no_place_to_happen_does_nothing():
    regions = LEFT | {"right": Box([0.25, 1], origin=[0.75, 0])}
    species = {"F": {"initial": 2000, "region": "left"}, "M": {"region": "right"}}
    built = model([1, 1], species, Reaction("F -> M", rate=1), diffusion=1, regions=regions)
    with pytest.warns(UserWarning, match="never happens"):
        assert final(hybrid(built, times=[1]), "M")[0] == 0


@pytest.mark.parametrize("fields", [["C"], ["B", "C"], ["A", "C"]])
def test_a_binding_has_its_equilibrium_whichever_species_are_fields(fields):
    """With C alone a field, two molecules must meet in order to make it."""
    binding = Reaction("A + B <-> C", kernel=Doi(0.02), k_on=0.002, kd=1000)
    built = model([1, 1, 1], {"A": 0, "B": 0, "C": 2000}, binding, diffusion=1)
    result = hybrid(built, times=[2], h=0.5, continuous=fields)
    assert abs(final(result, "C")[0] - 1000) < 4 * 18.3  # the spread of exact runs
    np.testing.assert_allclose(result["counts"][0, 0, :2] + final(result, "C"), 2000, rtol=1e-12)


def binding_in_a_region(unbinding_region=None, **strength):
    """At half the diffusion limit, so the kernel is over twice the constant that the pair shows."""
    reactions = (
        Reaction("A + B -> C", region="half", **strength),
        Reaction("C -> A + B", kernel=Doi(0.001), rate=50, region=unbinding_region),
    )
    species, regions = {"A": 2000, "B": 2000, "C": 2000}, {"half": Box([0.5, 1, 1])}
    return model([1, 1, 1], species, *reactions, diffusion=1, regions=regions)


def plan_for(built, fields):
    resolved = resolved_of(built)
    run = run_arguments(resolved, times=[1e-3], method="hybrid", continuous=fields)
    system = Discretization(resolved, np.full(3, 0.25), sampled=False)
    return plan_hybrid(system, run, Schedule.of(resolved, run))


BY_K_ON, BY_KERNEL = {"kernel": Doi(0.001), "k_on": 0.0125}, {"kernel": Doi(0.001, 7.3e6)}


@pytest.mark.parametrize(
    ("fields", "strength"), [(["A", "B", "C"], BY_K_ON), (["A"], BY_K_ON), (["A"], BY_KERNEL)]
)
def test_an_unbinding_that_cannot_share_the_slowing_of_a_binding_in_a_region_is_told(
    fields, strength
):
    with pytest.warns(UserWarning, match=r"reactions\[1\].*'half'.*hybrid method's K_d is 2\.. t"):
        plan_for(binding_in_a_region(**strength), fields)


@pytest.mark.parametrize(("fields", "region"), [(["C"], None), (["A"], "half")])
def test_an_unbinding_that_keeps_its_equilibrium_is_not_warned_of(fields, region):
    """Two molecules bind as in an exact run, and an unbinding in the same region is slowed too."""
    assert plan_for(binding_in_a_region(region, **BY_K_ON), fields).continuous == fields


def test_a_field_that_blows_up_is_named():
    built = model(Box([1, 1, 1], well_mixed=True), {"A": 1e4}, Reaction("2 A -> 3 A", k_on=1e-4))
    refused("past t = .*A has reached", hybrid, built, 2, continuous=["A"], dt=1)


def test_a_checkpoint_tells_fields_apart_whose_starts_round_alike():
    def run(start):
        built = crdme.load(net([f"A() {start}", "B() 5"], ["1 0 k", "2 0 k"], ["k 1"]))
        return hybrid(built, t_end=1, h=None, continuous=["S1"], checkpoint="saved.db")

    assert run(1000.1)["counts"].sel(species="S1")[0, 0] == pytest.approx(1000.1)
    refused("starting amounts", run, 1000.4)
