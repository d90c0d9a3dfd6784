import numpy as np
import pytest

import crdme
from crdme import Box, Doi, Reaction
from crdme.discrete.step_events import VolumeEvents
from tests.helpers import binding, model, periodic

CORNER = crdme.Difference([Box([40, 40]), Box([30, 30], origin=[17, 19])])
NOTCHED = crdme.Difference([Box([24] * 3), crdme.Ball(13, [24, 24, 20])])


@pytest.mark.parametrize(
    "built",
    [
        binding([40] * 3),
        binding([40] * 3, walls="uniform"),
        binding([40] * 3, placement=crdme.Either(0.3)),
        binding([40] * 3, kernel=crdme.Gaussian(5, 1e4)),
        binding([40] * 3, kernel=crdme.Contact(10, 1.7e5)),
        binding(periodic(40, 40), walls="reflect"),
        binding(CORNER),
        binding(CORNER, line_of_sight=False),
        binding(CORNER, kernel=crdme.Contact(10, 1e4)),
        binding(NOTCHED),
    ],
)
def test_balanced_models(built):
    found = crdme.audit(built, 5)
    assert found.balanced and found.violation < 1e-10 and found.where is None


@pytest.mark.parametrize(("weight_back", "balanced"), [(0.75, True), (0.25, False)])
def test_steps_written_apart_with_the_pair_in_either_order(weight_back, balanced):
    """The complex forms a quarter of the way from B to A, and must part from the same point."""
    reactions = (
        Reaction("A + B -> C", kernel=Doi(10, 40), placement=crdme.Line(0.25)),
        Reaction("C -> B + A", kernel=Doi(10), rate=3, placement=crdme.Line(weight_back)),
    )
    found = crdme.audit(model(CORNER, {"A": 0, "B": 0, "C": 1}, *reactions), 5)
    assert found.balanced == balanced
    assert found.violation < 1e-10 if balanced else found.violation > 0.5


def test_a_fault_in_the_events_that_the_solvers_read_is_found(monkeypatch):
    stream = VolumeEvents.stream

    def skewed(self, *arguments):
        factor = 1.01 if self.step.reverse else 1
        return (batch.scaled(factor) for batch in stream(self, *arguments))

    monkeypatch.setattr(VolumeEvents, "stream", skewed)
    assert crdme.audit(binding(CORNER), 5).violation == pytest.approx(1 - 1 / 1.01)


def test_reflection_fails_at_the_walls_only():
    found = crdme.audit(binding([50] * 3, walls="reflect"), 5)
    assert not found.balanced and found.violation > 0.1 and found.interior_violation < 1e-12
    assert {0, 9} & set(found.where)


def test_an_unbinding_radius_fails_everywhere():
    found = crdme.audit(binding(periodic(60, 60), unbinding_radius=15), 5)
    assert not found.balanced and found.interior_violation > 0.5


@pytest.mark.parametrize(("last", "balanced"), [(1 / 6, True), (1, False)])
def test_cycles(last, balanced):
    steps = {"A <-> B": 2, "B <-> C": 3, "C <-> A": last, "C <-> D": 5}
    reactions = [Reaction(equation, rate=rate, off_rate=1) for equation, rate in steps.items()]
    found = crdme.audit(model([9, 9], {"A": 7, "B": 0, "C": 0, "D": 0}, *reactions), 3)
    assert found.balanced == balanced
    assert [len(cycle) for cycle in found.cycles] == [3] * (not balanced)
    assert found.conserved == {"A + B + C + D": 7}
    assert found.kd == pytest.approx([1 / rate for rate in steps.values()])


def test_an_irreversible_model_is_described():
    found = crdme.audit(model([9, 9], {"A": 1}, Reaction("A -> 0", rate=1)), 3)
    assert not found.balanced and "A -> 0 is irreversible" in str(found)


@pytest.mark.parametrize("gamma", [0.5, 0.25, 1])
def test_the_unbinding_map_is_whole_beyond_the_longer_arm(gamma):
    built = binding([40, 50, 30], kernel=Doi(10, 1), off_rate=3, placement=crdme.Line(gamma))
    rates = crdme.audit(built, 2.5).unbinding_map().to_numpy()
    layers = round(max(gamma, 1 - gamma) * 10 / 2.5)
    inner = np.pad(np.ones(np.array(rates.shape) - 2 * layers, bool), layers)
    assert rates[inner] == pytest.approx(3, rel=1e-9)
    assert (rates[~inner] < 3 * (1 - 1e-4)).all()


def test_a_cycle_of_rounded_constants_is_told_from_a_driven_one():
    def report(last):
        steps = {"A <-> B": 2, "B <-> C": 3, "C <-> A": last}
        reactions = [Reaction(equation, rate=rate, off_rate=1) for equation, rate in steps.items()]
        return str(crdme.audit(model([9, 9], {"A": 7, "B": 0, "C": 0}, *reactions), 3))

    rounded, driven = report(0.1668), report(1)
    assert "multiply to 1.0008, not 1" in rounded and "off by only 0.08%" in rounded
    assert "rounding may explain" in rounded and "driven" not in rounded
    assert "driven" in driven and "1.79 kT" in driven and "rounding" not in driven


@pytest.mark.parametrize(("back", "balanced"), [(1, True), (2, False)])
def test_steps_placed_anywhere_are_balanced_and_count_in_cycles(back, balanced):
    """In place, B settles at 3 times A's concentration. It has half A's room, so 1.5 A's count."""
    reactions = (
        Reaction("A <-> B", rate=3, off_rate=1),
        Reaction("A <-> B", rate=1.5, off_rate=back, placement={"type": "anywhere"}),
    )
    built = model(
        [2, 1], {"A": 10, "B": {"region": "half"}}, *reactions, regions={"half": Box([1, 1])}
    )
    found = crdme.audit(built, 0.5)
    assert found.violation < 1e-10 and found.balanced == balanced
    if balanced:
        assert crdme.equilibrium(built)["mean"].values == pytest.approx([4, 6])


@pytest.mark.parametrize(("high", "driven"), [(2, False), (1, True), (0, True)])
def test_reservoirs_that_differ_by_face_drive_a_current(high, driven):
    starts = [{"count": 3, "at": [1, 1]}, {"count": 4, "at": [8, 1]}]
    species = {
        "L": {"reservoir": {"x_low": 2, "x_high": high}},
        "M": {"diffusion": 0, "initial": starts},
    }
    found = crdme.audit(model(Box([9, 3], boundary=["absorb", "reflect"]), species), 3)
    assert found.driven == driven != found.balanced and found.conserved == {"M": 7}


def test_a_model_too_large_to_sample_is_audited():
    assert crdme.audit(binding([40] * 3, bound=1e12), 10).balanced


def test_the_report_of_a_large_network_is_short():
    steps = [Reaction(f"S{n} + E -> S{n + 1} + E", kernel=Doi(1, 1)) for n in range(200)]
    found = crdme.audit(model([9, 9], {"E": 1} | {f"S{n}": 1 for n in range(201)}, *steps), 3)
    assert len(found.reasons) == 200 and len(str(found).splitlines()) < 170
    assert max(map(len, str(found).splitlines())) < 160


def test_a_species_that_an_event_sets_moving_toward_absorbing_faces_is_not_conserved():
    species = {"A": {"diffusion": "D", "initial": 9}, "M": {"diffusion": 0, "initial": 7}}
    freed = {"parameters": {"D": 0}, "events": [crdme.Event(1, set={"D": 1})]}
    found = crdme.audit(model(Box([1, 1], boundary="absorb"), species, **freed), 0.25)
    assert found.conserved == {"M": 7}
