"""Events, baths, uneven starts, counts by region and tracks, on the lattice."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import stats

import crdme
from crdme import Event, Reaction
from crdme.discrete.discretization import Discretization
from crdme.model.model import resolved_of
from tests.helpers import HOPPERS, agree, counts, distributed_as, final, model, periodic, refused

LEFT = {"left": crdme.Box([0.5, 1])}
every_sampler = pytest.mark.parametrize("method", HOPPERS)


def run(built, times, method="auto", **more):
    given = {"h": 0.25, "runs": 200, "seed": 1, "workers": 1} | more
    return crdme.simulate(built, times=times, method=method, **given)


def square(species, *reactions, **more):
    return model([1, 1], species, *reactions, diffusion=1, **more)


def within(result, region, species):
    return result["region_counts"].sel(region=region, species=species).to_numpy()


def poisson(samples, mean):
    most = int(max(samples.max(), 10 * mean)) + 1
    distributed_as(np.bincount(samples, minlength=most), stats.poisson.pmf(np.arange(most), mean))


@every_sampler
def test_the_bleach_curve(method):
    """At h = 1/40 the lattice's own curve is within 4e-4 of this, a third of a standard error."""
    bleach = Event(0.01, convert={"equation": "F -> Dark", "region": "left"})
    regions = {"left": crdme.Box([0.5, 0.025])}
    built = model([1, 0.025], {"F": 2000, "Dark": 0}, diffusion=1, regions=regions, events=[bleach])
    lags, odd = np.array([0.02, 0.05, 0.1, 0.2]), np.arange(1, 99, 2)[:, None]
    result = run(built, [0.01, *(0.01 + lags)], method, h=0.025, runs=40, by_region=True)
    share = within(result, "left", "F") / counts(result, "F")
    assert not share[:, 0].any() and (result["counts"].sum("species") == 2000).all()
    series = (np.exp(-((odd * np.pi) ** 2) * lags) / odd**2).sum(axis=0)
    agree(share[:, 1:], 0.5 - 4 / np.pi**2 * series)


@every_sampler
def test_reservoirs_give_a_poisson_count(method):
    box = crdme.Box([1, 1, 0.5], boundary="absorb")
    built = model(box, {"A": {"reservoir": 12}}, diffusion=1)
    poisson(final(run(built, [0.25], method, runs=2000), "A"), 6)


@every_sampler
def test_a_source_that_starts_at_0_is_switched_on_and_off(method):
    events = [Event(1, set={"influx": 20}), Event("stop", set={"influx": 0})]
    reactions = Reaction("0 -> A", rate="influx"), Reaction("A -> 0", rate=1)
    built = square({"A": 0}, *reactions, parameters={"influx": 0, "stop": 2}, events=events)
    found = counts(run(built, [1, 1.5, 2, 3], method, runs=1000, h=0.5), "A")
    peak = 20 * (1 - np.exp(-1))
    agree(found, [0, 20 * (1 - np.exp(-0.5)), peak, peak / np.e])
    poisson(found[:, -1], peak / np.e)


@every_sampler
def test_set_recomputes_a_matched_rate(method):
    """One pair, whose mean time to react is 0.367960 at this k_on and h. Its clock starts at 1."""
    binding = Reaction("A + B -> 0", kernel=crdme.Doi(10, k_on="k"))
    given = {"parameters": {"k": 0}, "units": {"length": "nm", "time": "s"}}
    events = [Event(0.2, set={"k": "1e8 /M/s"})]
    built = model(periodic(400, 400, 400), {"A": 1, "B": 1}, binding, events=events, **given)
    times = run(built, [8], method, h=100, runs=1500)["first_reaction"]
    assert times.min() > 0.2
    agree(times, 0.2 + 0.367960)


@every_sampler
def test_set_changes_a_diffusion_constant(method):
    species = {"A": {"initial": 1000, "diffusion": "D"}}
    events = [Event(1, set={"D": 1}), Event(2, set={"D": 0})]
    built = model(periodic(1, 1), species, parameters={"D": 0}, events=events)
    tracks = run(built, [0, 1, 2, 3], method, runs=1, record=True, track="A")["tracks"][0].values
    agree(((tracks - tracks[0]) ** 2).sum(axis=2).T, [0, 0, 4, 4])


@every_sampler
def test_events_act_in_order_and_an_output_at_their_time_includes_them(method):
    events = [
        Event(0.3, add={"A": "n"}, convert="A -> B", set={"n": 7}),
        Event([0, 0.3], add={"C": 2}),
        Event(0.3, convert="C -> 0"),
    ]
    built = square({"A": 3, "B": 0, "C": 0}, parameters={"n": 1}, events=events)
    found = crdme.simulate(built, 1, h=0.5, method=method)["counts"][0]
    assert found[[0, 29, 30, 100]].values.tolist() == [[3, 0, 2], [3, 0, 2], [7, 3, 0], [7, 3, 0]]


@every_sampler
def test_a_region_that_cuts_voxels_is_bleached_by_its_share(method):
    bleach = Event(0, convert={"equation": "F -> 0", "region": "spot", "fraction": 0.8})
    spot = {"spot": crdme.Ball(0.3, center=[0.4, 0.5])}
    found = final(run(square({"F": 100}, regions=spot, events=[bleach]), [0], method), "F")
    agree(found, 100 * (1 - 0.8 * np.pi * 0.09))


@pytest.mark.slow
@every_sampler
def test_ten_thousand_pulses_build_two_sets_of_rates(method):
    starts = np.arange(10_000.0)
    events = [Event(starts, set={"k": 2}, add={"B": 1}), Event(starts + 0.5, set={"k": 0})]
    built = square(
        {"A": 0, "B": 0}, Reaction("0 -> A", rate="k"), parameters={"k": 0}, events=events
    )
    network = Discretization(resolved_of(built), np.ones(2)).network
    assert len({id(change.network) for change in network.changes}) == 2
    result = run(built, [4999.75, 10_000], method, h=1, runs=2)
    assert counts(result, "B").tolist() == [[5000, 10_000]] * 2
    assert (abs(counts(result, "A") - [5000, 10_000]) < [4 * 5000**0.5, 400]).all()


@every_sampler
def test_a_bath_costs_nothing_and_an_event_changes_its_level(method):
    species = {"ATP": {"constant": True, "initial": "level"}, "E": 100, "Bound": 0}
    built = model(
        [1, 1, 1],
        species,
        Reaction("E + ATP -> Bound", k_on="1e3 /M/s"),
        diffusion=1,
        units={"length": "um", "time": "s"},
        parameters={"level": "2 mM"},
        events=[Event(0.5, set={"level": "0.5 mM"})],
    )
    result = run(built, [0.25, 0.5, 1.5], method, h=0.5)
    agree(counts(result, "E"), 100 * np.exp([-0.5, -1, -1.5]))
    assert counts(result, "ATP")[0].tolist() == [1_204_428, 301_107, 301_107]
    assert result["hops"].max() < 5000


@pytest.mark.parametrize("form", ["function", "array", "image"])
@pytest.mark.parametrize("added", [False, True])
def test_an_uneven_start(form, added):
    """Three times as dense on the left."""
    PIL.Image.fromarray(np.array([[150, 50]] * 2, np.uint8)).save("d.png")
    density = {"function": lambda x, y: 1 + 2 * (x < 0.5), "array": [[3], [1]], "image": "d.png"}
    start = {"count": 100, "density": density[form]}
    events = [Event(0, add={"A": start})] * added
    built = square({"A": {"initial": 0 if added else start}}, regions=LEFT, events=events)
    result = run(built, [0], by_region=True)
    assert (final(result, "A") == 100).all()
    agree(within(result, "left", "A"), 75)


def test_converge_observes_a_region():
    """The left half's share on n voxels is a sum over the lattice's cosine modes."""
    built = square({"A": {"initial": {"count": 200, "region": "left"}}}, regions=LEFT)

    def left(result):
        return result["region_counts"].sel(region="left", species="A").isel(time=-1)

    given = {"t_end": 0.1, "runs": 100, "seed": 1, "by_region": True}
    study = crdme.converge(built, [0.5, 0.25], left, **given)
    for n, value, error in zip((2, 4), study["value"], study["error"]):
        angles = np.arange(1, n, 2) * np.pi / (2 * n)
        decay = np.exp(-0.1 * (2 * n * np.sin(angles)) ** 2)
        assert abs(value - 200 * (0.5 + (decay / (n * np.sin(angles)) ** 2).sum())) < 4 * error


def test_counts_by_region_are_those_of_the_frames_and_need_none():
    built = square({"A": 50}, Reaction("A -> 0", rate=1), regions=LEFT)
    framed = run(built, [0, 0.5, 1], runs=3, by_region=True, record=True)
    summed = framed["voxel_counts"][:, :, 0, :2].sum(["x", "y"])
    assert (within(framed, "left", "A") == summed).all()
    assert (within(framed, "(domain)", "A") == counts(framed, "A")).all()
    assert not run(built, [1], runs=1, by_region=True).keys() & {"voxel_counts", "open_fraction"}


@every_sampler
def test_tracks_give_2dDt_while_others_react(method):
    """T turns into U and back, and catalyses, which its track outlasts. A's ends as it binds."""
    kernel = crdme.Doi(0.2, 5)
    reactions = [
        Reaction("A + B <-> C", kernel=kernel, off_rate=5),
        Reaction("T <-> U", rate=3, off_rate=3),
        Reaction("T + B -> T + B2", kernel=crdme.Doi(0.2, 0.1)),
    ]
    species = {"A": 40, "B": 40, "B2": 0, "C": 0, "T": 200, "U": 0}
    built = model(periodic(1, 1, 1), species, *reactions, diffusion=1)
    result = run(built, [0, 0.2, 1], method, runs=10, record=True, track=["T", "A"])
    assert (result["fired"].sum("direction") > 0).all()
    tracks = result["tracks"].transpose("run", "track", ...).to_numpy()
    own = result["track_species"].to_numpy() == "T"
    squares = ((tracks - tracks[:, :, :1]) ** 2).sum(axis=3)
    agree(squares[:, own].reshape(-1, 3), [0, 1.2, 6])
    alive = np.isfinite(squares[:, ~own])
    assert alive[..., 0].all() and (np.diff(alive.astype(int)) <= 0).all()
    assert (alive.sum(axis=1) <= counts(result, "A")).all() and alive[..., -1].mean() < 0.5


@every_sampler
def test_a_track_outlasts_a_bleach_and_added_molecules_get_none(method):
    events = [Event(1, convert="A -> B", add={"A": 9}), Event(2, convert="B -> 0")]
    built = model([1, 1], {"A": 20, "B": 0}, diffusion=0, events=events)
    tracks = run(built, [0, 1, 2], method, runs=1, record=True, track="A")["tracks"][0].values
    assert tracks.shape == (3, 20, 2)
    assert (tracks[1] == tracks[0]).all() and np.isnan(tracks[2]).all()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": -1, "add": {"A": 1}}, "at: .*negative"),
        ({"at": [1, np.nan], "add": {"A": 1}}, "at"),
        ({"at": 1}, "needs set, convert or add"),
        ({"at": 1, "set": {"kk": 1}}, "unknown parameter 'kk'"),
        ({"at": 1, "set": {"k": -1}}, "rate"),
        ({"at": 1, "set": {"side": 2}}, "side cannot be set.*mesh"),
        ({"at": 1, "add": {"Z": 1}}, "unknown species 'Z'"),
        ({"at": 1, "add": {"A": -1}}, "A"),
        ({"at": 1, "add": {"A": {"count": 1, "region": "lft"}}}, "unknown region 'lft'"),
        ({"at": 1, "convert": "A -> Z"}, "unknown species 'Z'"),
        ({"at": 1, "convert": "A + A -> 0"}, "must be like"),
        ({"at": 1, "convert": {"equation": "A -> 0", "region": "lft"}}, "unknown region 'lft'"),
        ({"at": 1, "convert": {"equation": "A -> 0", "fraction": 1.5}}, "fraction"),
        ({"at": 1, "add": {"A": {"count": 1, "density": [[1], [-1]]}}}, "negative"),
        ({"at": 1, "add": {"A": {"count": 1, "density": [[0], [0]]}}}, "density"),
        ({"at": 1, "add": {"A": {"count": 1, "density": lambda x, y: x - 0.5}}}, "negative"),
        ({"at": 1, "add": {"A": {"count": 1, "density": lambda x, y: 0 * x}}}, "density"),
    ],
)
def test_a_bad_event_is_refused_before_any_run(event, message):
    def attempt():
        given = {"parameters": {"k": 1, "side": 1}, "regions": LEFT, "events": [event]}
        run(model(["side", 1], {"A": 1}, Reaction("0 -> A", rate="k"), **given), [1e12])

    refused(message, attempt)


def test_what_cannot_be_measured_is_refused_and_a_late_event_is_warned_of():
    built = square({"A": 1, "B": 0}, events=[Event(5, add={"B": 1})])
    with pytest.warns(UserWarning, match="t = 5 is after the end"):
        assert final(run(built, [1], runs=1), "B") == 0
    refused("no regions", run, built, [5], by_region=True)
    refused("needs record", run, built, [5], track="A")
    refused("unknown species 'Z'", run, built, [5], track="Z", record=True)
    refused("no B at the start", run, built, [5], track="B", record=True)


def test_a_start_from_one_channel_of_a_micrograph():
    channels = np.array([[[9, 0], [9, 0]], [[0, 9], [0, 9]]], np.uint16)
    tifffile.imwrite("d.tif", channels, imagej=True, metadata={"axes": "CYX"})

    def left(**choice):
        start = {"count": 50, "density": {"file": "d.tif", **choice}}
        result = run(square({"A": {"initial": start}}, regions=LEFT), [0], runs=1, by_region=True)
        return within(result, "left", "A").item()

    assert (left(channel=0), left(channel=1)) == (50, 0)
    refused("has 2 channels", left)
    refused("channel: must be a whole number", left, channel=-1)
